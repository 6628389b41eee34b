"""The invariants for a keyword that heads each of many groups, such as All ages in each county."""

from collections.abc import Iterator

import numpy as np

from ..._types import Codes, Floats, Mask, Rows
from .amounts import MIN_RELIABLE_PART_COUNT
from .evidence import CONFIRMED, PATTERN_SHARE, POSSIBLE
from .label_hints import LabelColumn
from .search import TotalSearch
from .search_space import SearchSpace

MAX_KEYWORDS_PER_COLUMN = 3
MIN_PUBLISHED_GROUPS = 8
MIN_LARGEST_SHARE = 0.9  # the share of the groups in which the keyword's row is the largest
# The parts' sum over their total. An export may omit suppressed parts, but a row with a lower ratio
# is likely to be a dominant category, such as Total among knee replacements.
MIN_PARTS_RATIO, MAX_PARTS_RATIO = 0.6, 1.05


def check_keyword_totals(
    search: TotalSearch, space: SearchSpace, columns: list[LabelColumn]
) -> None:
    """Grade as POSSIBLE the unproved rows of a keyword that is the largest row of each group.

    If the other rows of most groups add up to more, they overlap, and every area is graded so.
    """
    if not space.quantities.has_y:
        return
    has_n = space.quantities.n > 0
    for has_value in _iter_keyword_values(columns, has_n):
        rows = np.flatnonzero(has_value & has_n)
        is_area = has_n & ~has_value & ~search.is_total & (search.grades != POSSIBLE)
        is_mostly_unproved = 2 * search.is_total[rows].sum() < len(rows)
        if space.quantities.n_is_effective:
            if is_mostly_unproved:
                is_possible = _find_published_totals(space, columns, rows, is_area)
                search.grades = np.maximum(search.grades, POSSIBLE * is_possible)
            continue
        is_other_total = has_n & ~has_value & ~is_area
        ratios = [
            _compute_parts_ratio(space, rows, is_area, group_codes)
            for group_codes in (space.table_codes, *space.groupings)
            # Beside other totals, the row is one of several subtotals.
            if np.isin(group_codes[rows], group_codes[is_other_total]).mean() < 0.5
        ]
        ratio = min(filter(None, ratios), default=0)
        if ratio > MAX_PARTS_RATIO:
            search.grades = np.maximum(search.grades, np.where(has_value, CONFIRMED, POSSIBLE))
        elif ratio > MIN_PARTS_RATIO and is_mostly_unproved:
            search.grades = np.maximum(search.grades, POSSIBLE * has_value)


def _iter_keyword_values(columns: list[LabelColumn], has_n: Mask) -> Iterator[Mask]:
    for column in columns:
        keyword_counts = np.bincount(column.codes, column.has_keyword & has_n)
        # With more labels than groups, the column names the areas, and the keyword heads the table.
        codes = np.flatnonzero(keyword_counts >= max(MIN_RELIABLE_PART_COUNT, len(keyword_counts)))
        for code in codes[np.argsort(-keyword_counts[codes])[:MAX_KEYWORDS_PER_COLUMN]]:
            yield column.codes == code


def _select_group_heads(rows: Rows, is_area: Mask, group_codes: Codes) -> Rows:
    """Return those of `rows` that are alone in a group with several areas."""
    area_counts = np.bincount(group_codes, is_area)
    is_single = np.bincount(group_codes[rows], minlength=len(area_counts)) == 1
    return rows[(is_single & (area_counts >= 2))[group_codes[rows]]]


def _compute_group_maxima(values: Floats, is_area: Mask, group_codes: Codes) -> Floats:
    """Return for each row the maximum of `values` over the areas of its group."""
    maxima = np.full(group_codes.max() + 1, -np.inf)
    np.fmax.at(maxima, group_codes[is_area], values[is_area])
    return maxima[group_codes]


def _find_published_totals(
    space: SearchSpace, columns: list[LabelColumn], rows: Rows, is_area: Mask
) -> Mask:
    """Return those of `rows` that resemble a pooled estimate: between the other estimates of the
    group, and more precise than the least precise.

    If only one value of some column has such groups, as when only the nation is broken down by sex,
    return all the rows with that value.
    """
    n, is_possible = space.quantities.n, np.zeros(len(is_area), bool)
    estimates = space.quantities.y / np.where(n > 0, n, np.nan)
    for group_codes in space.groupings:
        heads = _select_group_heads(rows, is_area, group_codes)
        if len(heads) < MIN_PUBLISHED_GROUPS:
            continue
        max_estimates, negated_min_estimates, negated_min_n = (
            _compute_group_maxima(values, is_area, group_codes)[heads]
            for values in (estimates, -estimates, -n)
        )
        is_between = (estimates[heads] < max_estimates) & (
            -estimates[heads] < negated_min_estimates
        )
        is_precise = n[heads] > -negated_min_n
        if is_between.mean() >= MIN_LARGEST_SHARE and is_precise.mean() >= PATTERN_SHARE:
            is_possible[heads] = True
    for column in reversed(columns) if is_possible.any() else ():
        has_value = column.codes == column.codes[is_possible.argmax()]
        is_breakdown = has_value[is_possible].all() and not column.is_hinted[has_value].any()
        if is_breakdown and 2 * np.sum(has_value & (n > 0)) < np.sum(n > 0):
            return has_value
    return is_possible


def _compute_parts_ratio(
    space: SearchSpace, rows: Rows, is_area: Mask, group_codes: Codes
) -> float | None:
    """Return the median ratio of the sum of a group's areas to its row in `rows`.

    Return None unless most areas are in a group with one such row, which is its largest.
    """
    n, y = space.quantities.n, space.quantities.y
    rows = _select_group_heads(rows, is_area, group_codes)
    groups = group_codes[rows]
    if (
        np.bincount(group_codes, is_area)[groups].sum() < PATTERN_SHARE * is_area.sum()
        or len(np.unique(n[rows])) < MIN_RELIABLE_PART_COUNT
        or np.mean(n[rows] > _compute_group_maxima(n, is_area, group_codes)[rows])
        < MIN_LARGEST_SHARE
    ):
        return None

    def compute_ratios(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.bincount(group_codes, np.nan_to_num(values) * is_area)[groups] / values[rows]

    ratios = compute_ratios(n)
    if space.quantities.is_count:  # an excess needs an excess of events too
        ratios = np.fmin(ratios, np.maximum(compute_ratios(y), 1))
    return float(np.median(ratios))
