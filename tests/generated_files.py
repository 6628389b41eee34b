"""Generators of count tables with known totals: tables without totals that tend to cause false
positives, and tables with exact totals in each common layout."""

import ast
import re
from collections import Counter

import numpy as np
import pandas as pd
from metamorphic_transforms import relabel_frames
from scipy import special

from fabtables import InputError
from fabtables._io.reader import read_source
from fabtables._layout.invariants import check_layout
from fabtables._layout.layout import LayoutOptions, infer_layout
from fabtables._layout.totals import find_totals
from fabtables._log import suppress_logging
from fabtables._validation.column_validator import ColumnValidator
from fabtables._validation.sum_search.amounts import AdditiveQuantities

CATEGORY_WORDS = [
    ["Both sexes", "Both sexes", "Boys", "Girls"],
    ["All ages", "65+", "Under 18"],
    ["Total", "Partial", "Revision"],
    ["None", "Some", "All"],
    ["Overall", "Urban", "Rural", "Rural", "Rural"],
]
TOTAL_LABELS = ["Total", "All", "{} total", "Subtotal", "All of {}", "", "{}-shire"]
LAYOUTS = ["grand", "subtotals", "subtotals and grand", "block", "parents", "margins"]


def detect_totals(frame, by):
    """Return the masks of confirmed totals and of possible totals."""
    validator = ColumnValidator(read_source(frame, ["n", "y"]), {})
    numeric_columns = [frame.columns.get_loc(name) for name in "ny"]
    groups = [validator.read_levels(name, "--by") for name in by]
    n, y = (frame[name].to_numpy(float) for name in "ny")
    masks = np.zeros((2, len(frame)), bool)  # a last row without counts may be dropped as a footer
    row_count = validator.source.row_count
    masks[:, :row_count] = find_totals(
        validator.source, n[:row_count], y[:row_count], numeric_columns, by=groups
    )
    return masks


def check_file(frame, by):
    """Return the masks of `detect_totals`, and whether the layout's invariants stop a run."""
    validator = ColumnValidator(read_source(frame, ["n", "y"]), {})
    source, groups = validator.source, [validator.read_levels(name, "--by") for name in by]
    n, y = (frame[name].to_numpy(float)[: source.row_count] for name in "ny")
    quantities, numeric_columns = AdditiveQuantities(n, y), list(map(frame.columns.get_loc, "ny"))
    layout = infer_layout(source, quantities, numeric_columns, groups, LayoutOptions())
    masks = np.zeros((2, len(frame)), bool)
    masks[:, : source.row_count] = layout.totals
    try:
        with suppress_logging():
            check_layout(layout, source, quantities)
    except InputError:
        return *masks, True
    return *masks, False


def get_suggested_totals(error, reading="so"):
    """Return the `totals` argument that `error` suggests after "If so" or "If not"."""
    argument = re.search(rf"If {reading}, give totals=('.*?'|\[.*?\])\.", str(error))[1]
    return ast.literal_eval(argument)


def has_leak(frame, is_total, is_excluded):
    """Return True if the rows outside `is_excluded` contain counts that belong to no area.

    The total of a single area duplicates that area, so either row may be kept.
    """

    def count_rows(rows):
        return Counter(frame.loc[rows, ["year", "n", "y"]].itertuples(index=False))

    return bool(count_rows(~is_excluded) - count_rows(~is_total))


def generate_sizes(kind, area_count, rng):
    if kind == "tiny":
        return rng.integers(1, rng.choice([4, 8, 15]), area_count)
    if kind == "quota":
        return np.full(area_count, rng.choice([20, 50, 100, 400]))
    if kind == "quota, not quite met":
        return rng.binomial(rng.choice([50, 100, 400]), 0.9, area_count)
    if kind == "round":
        return rng.choice([50, 100]) * rng.choice([1, 1, 2, 3, 4, 5, 10], area_count)
    if kind == "skewed":
        return np.ceil(rng.lognormal(5, rng.uniform(0.7, 1.6), area_count)).astype(int)
    return rng.integers(40, 900, area_count)


SIZES = ["tiny", "quota", "quota, not quite met", "round", "skewed", "even"]


def generate_outcomes(n, rng):
    centre = special.logit(rng.choice([0.03, 0.1, 0.3, 0.5]))
    spread = rng.choice([0, 0.2, 0.5])
    return rng.binomial(n, special.expit(rng.normal(centre, spread, len(n))))


def generate_areas(area_count, kind, region_count, rng):
    n = generate_sizes(kind, area_count, rng)
    region = np.sort(
        np.append(
            np.arange(region_count), rng.integers(region_count, size=area_count - region_count)
        )
    )
    names = {"region": [f"R{k}" for k in region], "area": [f"Area {k}" for k in range(area_count)]}
    return pd.DataFrame(names | {"n": n, "y": generate_outcomes(n, rng)})


def generate_without_totals(rng):
    """Return a table without totals, its `by` columns, and a list of its traits."""
    kind = rng.choice(SIZES)
    area_count = rng.choice([3, 4, 5, 6, 8, 10, 12, 20, 30, 60])
    frame = generate_areas(area_count, kind, rng.integers(1, max(area_count // 3, 1) + 1), rng)
    traits = [kind, f"{area_count} rows"]

    def sample_trait(trait, probability):
        if rng.random() < probability:
            traits.append(trait)
        return trait in traits

    if kind in ("quota", "round") and sample_trait("a capital as large as the rest", 0.3):
        groups = frame.groupby("region" if rng.random() < 0.4 else np.zeros(area_count))
        for _, rows in groups:
            frame.loc[rows.index[0], "n"] = max(rows.n.iloc[1:].sum(), rows.n.iloc[0])
        frame["y"] = generate_outcomes(frame.n, rng)
    if sample_trait("sorted by size", 0.2):
        frame = frame.sort_values("n", ascending=False, ignore_index=True)
    if sample_trait("category words", 0.4):
        words = CATEGORY_WORDS[rng.integers(len(CATEGORY_WORDS))]
        frame.insert(2, "kind", rng.choice(words, area_count))
    if sample_trait("awkward names", 0.2):
        (frame,) = relabel_frames([frame], ["area", "region"], rng)
    by = []
    if sample_trait("years", 0.15):
        years = [frame.assign(year=year, y=generate_outcomes(frame.n, rng)) for year in (1, 2, 3)]
        frame = pd.concat(years, ignore_index=True)
        by = ["year"] if rng.random() < 0.7 else []
    if sample_trait("suppressed rows", 0.3):
        is_suppressed = rng.random(len(frame)) < rng.uniform(0.05, 0.4)
        frame = frame.astype({"n": float, "y": float})
        frame.loc[is_suppressed, ["n", "y"] if rng.random() < 0.5 else ["y"]] = np.nan
    if rng.random() < 0.4:
        frame = frame.drop(columns="region")
    return frame, by, traits


def generate_with_totals(rng):
    """Return a table with exact totals, its `by` columns, the mask of totals, and its traits."""
    kind, layout = rng.choice(SIZES), rng.choice(LAYOUTS)
    label, position = rng.choice(TOTAL_LABELS), rng.choice(["first", "last", "anywhere"])
    region_count = rng.integers(2, 7)
    area_count = region_count * rng.integers(3, 8)
    years = [1, 2, 3] if rng.random() < 0.25 else [1]
    tables = []
    for year in years:
        table = generate_areas(area_count, kind, region_count, rng).assign(is_total=False)
        tables.append(_add_totals(table, layout, label, position, rng).assign(year=year))
    frame = pd.concat(tables, ignore_index=True)
    traits = [kind, layout, repr(str(label)), position]
    # Only a column can tie a subtotal to parts that are scattered.
    if position != "anywhere" and layout not in ("parents", "margins") and rng.random() < 0.5:
        frame = frame.drop(columns="region")
        traits.append("no region")
    is_total = frame.pop("is_total").to_numpy(bool)
    return frame, ["year"] if len(years) > 1 else [], is_total, traits


def _add_totals(table, layout, label, position, rng):
    def build_total_row(parts, name, region):
        labels = {"region": region, "area": label.format(name), "is_total": True}
        return pd.DataFrame([labels | {"n": parts.n.sum(), "y": parts.y.sum()}])

    def concatenate_in_order(totals, parts):
        return pd.concat([totals, parts] if position == "first" else [parts, totals])

    regions = list(table.groupby("region"))
    if layout == "grand":
        rows = concatenate_in_order(build_total_row(table, "Land", "Land"), table)
    elif layout == "block":
        rows = concatenate_in_order(
            pd.concat(build_total_row(parts, name, name) for name, parts in regions), table
        )
    elif layout == "parents":
        block = pd.concat(build_total_row(parts, name, "Land") for name, parts in regions)
        rows = concatenate_in_order(
            build_total_row(table, "Land", ""), concatenate_in_order(block, table)
        )
    elif layout == "margins":
        rows = _add_margins(table, label.format("Land"), rng)
    else:
        rows = pd.concat(
            concatenate_in_order(build_total_row(parts, name, name), parts)
            for name, parts in regions
        )
        if layout == "subtotals and grand":
            rows = concatenate_in_order(build_total_row(table, "Land", "Land"), rows)
    return rows.iloc[rng.permutation(len(rows))] if position == "anywhere" else rows


def _add_margins(table, label, rng):
    """Return each area by sex and age, with the marginal sums over each and over both."""
    cells = table.merge(pd.DataFrame({"sex": list("ffmm"), "age": ["young", "old"] * 2}), "cross")
    cells["n"] = rng.permutation(cells.n)
    cells["y"] = generate_outcomes(cells.n, rng)
    for column, other in (("sex", "age"), ("age", "sex")):
        sums = cells.groupby(["region", "area", other], as_index=False)[["n", "y"]].sum()
        cells = pd.concat([cells, sums.assign(**{column: label, "is_total": True})])
    return cells.sort_values("area", kind="stable")
