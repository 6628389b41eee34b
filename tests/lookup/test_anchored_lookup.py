"""Python's table lookups under the defaults, which anchor the intervals at a benchmark."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, DATA, EXAMPLES, TAIL_METHODS, generate_areas, get_limits, run_cli
from scipy import special

from fabtables import annotate, connect

COUNTS = pd.read_csv(EXAMPLES / "counts.csv")[["n", "y"]][:20]
STORED_ONLY = {"tolerance": 0, "fallback": "none"}


@pytest.mark.slow
@pytest.mark.parametrize("size_argument", ["n", "exposure"])
@pytest.mark.parametrize("method", TAIL_METHODS)
def test_a_lookup_contains_the_exact_interval_and_is_within_tolerance(
    tables, method, size_argument
):
    rows = pd.DataFrame(generate_areas(3000, n=(1, 1e8), mu=(-9, 9), tau=(0.02, 3)))
    # Benchmarks within a few standard errors of the estimate, where the anchor moves a limit.
    offsets = np.random.default_rng(1).normal(0, 3, len(rows))
    logits = special.logit((rows.y + 0.5) / (rows.n + 1))
    standard_errors = np.sqrt(1 / (rows.y + 0.5) + 1 / (rows.n - rows.y + 0.5))
    rows["target"] = special.expit(logits + offsets * standard_errors)
    options = {"method": method, size_argument: "n", "trust_input": True, "totals": "none"}

    result = annotate(rows, tables, benchmark="target", **options)
    exact = get_limits(annotate(rows, benchmark="target", **options))
    width = np.ptp(exact, axis=0)
    excess = (get_limits(result) - exact) * [[-1], [1]] / width
    assert set(result.fab_source) == {"interpolated"}
    assert excess.min() >= 0 and excess.max() <= 0.01
    anchor_shift = np.abs(get_limits(annotate(rows, **options)) - exact).max(axis=0) / width
    assert (anchor_shift > 0.02).mean() > 0.2


def test_an_anchored_row_never_uses_a_stored_interval(tables):
    rows = pd.DataFrame({"n": 100, "y": [21, 33, 48], "mu": -1.0, "tau2": 0.25})
    assert set(annotate(rows, tables).fab_source) == {"table"}
    result = annotate(rows, tables, benchmark=0.55, tolerance=0)
    assert set(result.fab_source) == {"exact"}
    np.testing.assert_array_equal(get_limits(result), get_limits(annotate(rows, benchmark=0.55)))


def test_fallbacks_for_anchored_rows(tables):
    exact = get_limits(annotate(COUNTS))
    nearest = annotate(COUNTS, tables, tolerance=0, fallback="nearest")
    assert set(nearest.fab_source) == {"nearest"}
    assert (nearest.fab_lower <= exact[0]).all() and (nearest.fab_upper >= exact[1]).all()
    assert set(annotate(COUNTS, tables, fallback="none").fab_source) == {"interpolated"}
    for options, expected_note in (
        (STORED_ONLY, "never stored"),
        ({"level": 0.9, "fallback": "nearest"}, "extend DIR --method clopper-pearson --level 0.9"),
    ):
        result = annotate(COUNTS, tables, **options)
        assert set(result.fab_source) == {"miss"} and result.fab_lower.isna().all()
        assert result.fab_note.str.contains(expected_note).all()


def test_a_version_1_table_has_no_anchored_intervals():
    zipfile.ZipFile(DATA / "table-v1.zip").extractall("old")
    np.testing.assert_array_equal(get_limits(annotate(COUNTS, "old")), get_limits(annotate(COUNTS)))
    result = annotate(COUNTS, "old", fallback="nearest")
    assert result.fab_note.str.contains("run fabtables extend").all()


@pytest.mark.slow
def test_extend_stores_the_rows_that_either_preset_looks_up():
    zipfile.ZipFile(DATA / "table-v2.zip").extractall("old")
    COUNTS.to_csv("counts.csv", index=False)
    COUNTS.assign(n_eff=COUNTS.n / 1.7, mu=-2, tau2=0.3).to_csv("weighted.csv", index=False)
    pd.read_csv(CASES / "defaults/rounded.csv").assign(mu=-6, tau=0.4).to_csv(
        "rounded.csv", index=False
    )
    for name in ("weighted.csv", "rounded.csv", "counts.csv"):
        log = run_cli("extend", "old", "--for", name, "--method", "clopper-pearson,wilson").stderr
        assert ("--benchmark none" in log) == (name == "counts.csv")
    for name, options in (
        ("weighted.csv", {}),
        ("weighted.csv", {"preset": "paper"}),
        ("rounded.csv", {}),
        ("counts.csv", {"benchmark": "none"}),
    ):
        result = annotate(name, "old", **STORED_ONLY, **options)
        assert set(result["fab_source"].to_pylist()) == {"table"}
        np.testing.assert_array_equal(get_limits(result), get_limits(annotate(name, **options)))
    with connect("old") as connection:
        query = "SELECT DISTINCT fab_source FROM fab_annotate('weighted.csv')"
        assert connection.execute(query).fetchall() == [("table",)]
