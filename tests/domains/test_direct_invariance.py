"""Metamorphic tests: `survey` and `standardize` are invariant to labels, layout and file format."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from metamorphic_transforms import (
    FORMATS,
    add_unused_column,
    assert_same_or_rejected,
    relabel_frames,
    shuffle_columns,
    shuffle_rows,
    write_frame,
)

from fabtables import standardize, survey

AREAS = [f"area {k}" for k in range(7)]
AGES = ["0-44", "45-64", "65-74", "75+"]
DISAMBIGUATING_OPTIONS = ["--totals", "--standard", "--reference", "--events", "--repeated-n"]


def simulate_respondents(random):
    psu = random.integers(0, 24, 240)
    rows = pd.DataFrame({"area": random.choice(AREAS, len(psu)), "y": random.integers(0, 2, 240)})
    rows["stratum"], rows["psu"] = [f"s{k // 2}" for k in psu], [f"p{k}" for k in psu]
    rows["w"] = random.integers(20, 200, len(psu))
    for k in range(12):
        rows[f"rw{k + 1}"] = rows.w * np.where(psu // 2 == k, 2 * (psu % 2), 1)
    return rows


def simulate_cells(random):
    index = pd.MultiIndex.from_product([AREAS, ["F", "M"], AGES], names=["area", "sex", "age"])
    cells = index.to_frame(index=False).assign(n=random.integers(300, 9000, len(index)))
    return cells.assign(y=random.binomial(cells.n, np.resize([1, 6, 20, 70], len(cells)) / 1000))


def build_analyses(random):
    """Return each analysis as its function, its options, and its input frames by keyword."""
    rows, cells = simulate_respondents(random), simulate_cells(random)
    areas = pd.DataFrame({"area": AREAS, "z": random.normal(size=len(AREAS)).round(2)})
    standard = pd.DataFrame({"age": AGES, "people": [650, 220, 70, 60]})
    reference = simulate_cells(random).groupby(["sex", "age"], as_index=False)[["y", "n"]].sum()
    totals = cells.assign(y=cells.groupby("area").y.transform("sum"))
    survey_options, indirect = {"y": "y", "weight": "w"}, {"indirect": True, "adjust": "sex"}
    return {
        "strata": (
            survey,
            survey_options | {"strata": "stratum", "psu": "psu", "covariates": "z"},
            {"rows": rows, "domains": areas},
        ),
        "replicates": (
            survey,
            survey_options | {"replicates": "rw*", "replicate_type": "jk2"},
            {"rows": rows},
        ),
        "direct": (standardize, {}, {"cells": cells, "standard": standard}),
        "pooled": (standardize, indirect, {"cells": cells}),
        "reference": (standardize, indirect, {"cells": cells, "reference": reference}),
        "totals": (standardize, indirect, {"cells": totals, "reference": reference}),
    }


def generate_variants(frames, random):
    """Yield (description, inputs) pairs. `frames[0]` is the main file; the others join to it."""
    relabelled = relabel_frames(
        frames, [c for c in ("area", "sex", "age", "stratum", "psu") if c in frames[0]], random
    )
    yield "renamed", relabelled
    yield "an unused column", [add_unused_column(frame, random) for frame in frames]
    yield "columns reordered", [shuffle_columns(frame, random) for frame in frames]
    yield "rows shuffled", [shuffle_rows(frame, random) for frame in frames]
    for extension in random.choice(FORMATS, 2, replace=False):
        files = [write_frame(frame, extension, f"file{k}") for k, frame in enumerate(relabelled)]
        yield f"renamed and saved as {extension}", files


def count_rejections(kind, seed):
    random = np.random.default_rng(seed)
    function, options, files = build_analyses(random)[kind]

    def compute_statistics(inputs):
        rows = function(**dict(zip(files, inputs, strict=True)), domain="area", **options)
        rows = pa.table(rows).to_pandas().sort_values(["n", "estimate"])  # labels set the order
        return rows[["n", "estimate", "mu", "tau2", "fab_lower", "fab_upper"]].to_numpy()

    expected = compute_statistics(files.values())
    return sum(
        assert_same_or_rejected(
            lambda inputs=inputs: compute_statistics(inputs),
            expected,
            description,
            DISAMBIGUATING_OPTIONS,
        )
        for description, inputs in generate_variants(list(files.values()), random)
    )


@pytest.mark.parametrize(
    "kind", ["strata", "replicates", "direct", "pooled", "reference", "totals"]
)
@pytest.mark.slow
def test_results_are_invariant_under_transforms(kind):
    assert count_rejections(kind, seed=0) <= 1
