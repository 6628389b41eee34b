"""The invariant that a table's areas add up to no more than its grand total.

A violation means that the search missed a total. The rows whose removal restores the balance are
graded POSSIBLE, which stops the run. If no column identifies them, every area is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Codes, Floats, Mask, Rows
from .amounts import detect_rounding_unit, is_round
from .evidence import CONFIRMED, POSSIBLE
from .label_hints import LabelColumn
from .search import TotalSearch
from .search_space import SearchSpace

EXCESS_TOLERANCE = 0.005  # relative, beyond rounding
MAX_UNLISTED_SHARE = 0.02  # the share of a total in no area, such as people of unknown residence
RATE_TOLERANCE = 0.01  # the relative difference between the pooled rates of two levels
MIN_LEVEL_ROWS = 5  # fewer rows match a sum by chance too often
MIN_LABELLED_ROWS = 8
MIN_LONG_TABLE_ROWS = 12
MIN_SIZE = 20  # smaller sizes match a sum by chance too often
MAX_BLANK_SHARE = 0.1  # with more blanks, a level matches a sum by chance too often
MAX_LEVELS = 4  # below the grand total
MAX_BREAKDOWNS = 6  # of one population, as by age, by sex and by area
MAX_LABELLED_EXCESS = 15  # the areas' n over that of a grand total with a keyword


class _Sums(NamedTuple):
    """The sums over each of several sets of rows."""

    row_count: Floats  # the rows with n > 0
    n: Floats
    y: Floats
    n_with_y: Floats
    max_blank_n: Floats  # the n that the rows without one may have
    quota_count: Floats  # the rows with a round or tiny n

    @property
    def rate(self) -> Floats:
        return self.y / self.n_with_y

    @property
    def is_level(self) -> Mask:
        """Return True for the sets that seldom match a sum by chance."""
        return (self.row_count >= MIN_LEVEL_ROWS) & (2 * self.quota_count <= self.row_count)

    @property
    def blank_share(self) -> Floats:
        return 1 - self.n_with_y / (self.n + self.max_blank_n)


class _Tables:
    """Sums by table, and each table's largest row: its only candidate for a grand total."""

    def __init__(self, space: SearchSpace, is_total: Mask) -> None:
        quantities, self.codes, self.count = space.quantities, space.table_codes, space.table_count
        n, y = np.fmax(quantities.n, 0), quantities.y
        self.has_events = quantities.has_y and quantities.is_count
        self.n_unit = max(quantities.n_unit, detect_rounding_unit(n[is_total]))
        self.y_unit = max(quantities.y_unit, detect_rounding_unit(y[is_total]))
        has_y, is_blank = ~np.isnan(y), np.isnan(quantities.n)
        # Publishers withhold their smallest areas.
        blank_n = is_blank * np.quantile(n[n > 0], 0.25) if is_blank.any() else 0.0 * n
        is_quota = is_round(n) | ((n > 0) & (n < MIN_SIZE))
        self._values = n > 0, n, np.where(has_y & ~is_blank, y, 0), n * has_y, blank_n, is_quota

        max_n = np.zeros(self.count)
        np.maximum.at(max_n, self.codes, n)
        rows = np.flatnonzero(n == max_n[self.codes])
        rows = rows[np.lexsort((np.nan_to_num(y[rows]), is_total[rows]))]
        self.largest_rows: Rows = np.zeros(self.count, np.intp)
        self.largest_rows[self.codes[rows]] = rows  # the last assignment takes precedence
        self.is_largest = np.zeros(len(n), bool)
        self.is_largest[rows] = self.largest_rows[self.codes[rows]] == rows
        self.largest = self.sum_rows(self.is_largest)
        self.others = self.sum_rows(~self.is_largest)  # areas and totals

    def count_rows(self, is_selected: Mask) -> Rows:
        return np.bincount(self.codes[is_selected], minlength=self.count)

    def sum_rows(self, is_selected: Mask, set_codes: Codes | None = None) -> _Sums:
        """Sum the selected rows by `set_codes`, which default to the tables."""
        codes = self.codes if set_codes is None else set_codes
        rows, set_count = np.flatnonzero(is_selected), codes.max() + 1
        return _Sums._make(
            np.bincount(codes[rows], values[rows], set_count) + 0.0 for values in self._values
        )

    def has_excess(self, parts: _Sums, tolerance: float = EXCESS_TOLERANCE) -> Mask:
        """Rows by cause share one n, so both n and y must exceed the largest row's."""
        n_limit, y_limit = (
            (1 + tolerance) * total + _get_rounding_error(unit, parts)
            for total, unit in ((self.largest.n, self.n_unit), (self.largest.y, self.y_unit))
        )
        has_y = self.has_events & (self.largest.n_with_y > 0)
        return (parts.n > n_limit) & ((parts.y > y_limit) | ~has_y)

    def matches_sum(self, total: _Sums, parts: _Sums, multiple: Floats | float = 1.0) -> Mask:
        """Return True where `parts` have `multiple` times the n of `total`, and the same rate."""
        n, rounding_error = multiple * total.n, _get_rounding_error(self.n_unit, parts)
        rate_tolerance = RATE_TOLERANCE + parts.blank_share / 2
        rate_tolerance += _get_rounding_error(self.y_unit, parts) / (multiple * total.y)
        return (
            (parts.n <= (1 + EXCESS_TOLERANCE) * n + rounding_error)
            & (parts.n + parts.max_blank_n >= (1 - MAX_UNLISTED_SHARE) * n - rounding_error)
            & ~(np.abs(parts.rate / total.rate - 1) > rate_tolerance)
        )

    def matches_multiple(self, total: _Sums, parts: _Sums, min_multiple: int) -> Mask:
        """Return True where `parts` may be several levels, each of which sums to `total`."""
        multiple = np.clip(np.rint(parts.n / total.n), min_multiple, MAX_LEVELS)
        return (
            self.matches_sum(total, parts, multiple)
            & parts.is_level
            & (parts.row_count >= 4 * multiple)
            & (parts.blank_share <= MAX_BLANK_SHARE)
            & (total.y != 0)
        )


def _get_rounding_error(unit: float, parts: _Sums) -> Floats:
    return (0 if unit == 1 else unit) * (1 + np.sqrt(parts.row_count)) / 2


def enforce_sum_invariant(
    search: TotalSearch, space: SearchSpace, columns: list[LabelColumn]
) -> None:
    """Grade as POSSIBLE the rows that make a table's areas exceed its grand total."""
    if space.quantities.n_is_effective or not len(space.positive_rows):
        return
    table_n = np.bincount(space.table_codes[space.positive_rows], space.n)
    has_large_row = MAX_LABELLED_EXCESS * space.n.max() >= table_n.min() - space.n.max()
    if has_large_row or space.groupings or search.is_total.any():
        with np.errstate(all="ignore"):
            is_suspect = _find_suspect_rows(search, space, columns)
        search.grades = np.maximum(search.grades, POSSIBLE * (is_suspect & ~search.is_total))


def _find_suspect_rows(search: TotalSearch, space: SearchSpace, columns: list[LabelColumn]) -> Mask:
    is_total, quantities = search.is_total, space.quantities
    tables = _Tables(space, is_total)
    is_area = ~is_total & ~tables.is_largest
    is_unproved = ~is_total & (quantities.n > 0) & ~search.find_all_parts()
    areas = tables.sum_rows(is_area)
    is_missed = _find_missed_grand_totals(space, tables, areas) & is_unproved[tables.largest_rows]
    is_missed &= 2 * is_missed.sum() > np.count_nonzero(areas.n)
    is_violated = tables.has_excess(areas)
    # A slight excess is no missed total if most tables have as many areas, and no excess.
    if 2 * is_violated.sum() < tables.count:
        has_more_areas = areas.row_count > areas.row_count[~is_violated].max()
        is_violated &= has_more_areas | tables.has_excess(areas, MAX_UNLISTED_SHARE)
    if is_violated.any():
        is_violated &= is_missed | _find_grand_totals(search, space, tables, areas, is_unproved)
    is_suspect = tables.is_largest & is_missed[tables.codes]

    if not is_violated.any():
        if is_missed.any() or not quantities.has_y or quantities.is_y_equal_to_n:
            return is_suspect
        return _find_coarse_levels(tables, columns, ~is_total, is_unproved)
    best_row_count, is_best = 0.4 * areas.row_count[is_violated].sum(), np.zeros_like(is_area)
    for is_level in (*_iter_levels(tables, columns, is_area), ~is_unproved, search.grades == 0):
        level = tables.sum_rows(is_level & is_area)
        row_count = level.row_count[is_violated].sum()
        is_balanced = tables.matches_sum(tables.largest, level) & ~tables.has_excess(level)
        if row_count > best_row_count and is_balanced[is_violated].mean() > 0.5:
            best_row_count, is_best = row_count, is_level
    if not is_best.any():  # the error then offers the grand total as the only total
        search.grades[is_suspect] = CONFIRMED
    return is_suspect | ~is_best


def _find_grand_totals(
    search: TotalSearch, space: SearchSpace, tables: _Tables, areas: _Sums, is_unproved: Mask
) -> Mask:
    """Return the tables whose largest row is a total that seems to include every area.

    It may instead be a subtotal: one of several regions, or a city among counties.
    """
    is_total = search.is_total
    if not is_total[tables.largest_rows].any():
        return is_total[tables.largest_rows]
    is_part = search.find_parts(is_total & tables.is_largest)
    parts = tables.sum_rows(is_part & ~is_total)
    has_unproved_areas = tables.count_rows(is_unproved) > 0
    has_siblings = parts.row_count + tables.count_rows(is_unproved) < areas.row_count
    is_top_level = (
        (2 * parts.row_count > areas.row_count)
        | (tables.count_rows(is_part & is_total) > 1)
        | ((tables.count_rows(is_total) == 1) & (parts.row_count == 0))
    )
    is_grand = (
        (is_top_level & ~has_siblings & has_unproved_areas)
        | tables.has_excess(parts)
        | _has_distinct_keyword(space, tables)
        | (
            tables.matches_multiple(tables.largest, areas, 2)
            & (has_unproved_areas | (4 * parts.row_count <= areas.row_count))
        )
        | (tables.matches_multiple(tables.largest, tables.others, 2) & has_unproved_areas)
    )
    return is_total[tables.largest_rows] & is_grand


def _find_missed_grand_totals(space: SearchSpace, tables: _Tables, others: _Sums) -> Mask:
    """Return the tables whose largest row resembles a grand total, although no sum proves it."""
    size_ratios = tables.largest.n / others.n
    rate_differences = np.abs(tables.largest.rate / others.rate - 1)
    is_near_sum = (
        (others.row_count >= MIN_LONG_TABLE_ROWS)
        & (size_ratios > 0.95)
        & (size_ratios < 1.1)
        & ~(rate_differences > 0.1)
    )
    is_labelled = (
        _has_distinct_keyword(space, tables)
        & (others.row_count >= MIN_LABELLED_ROWS)
        & (size_ratios * others.row_count >= 3.5)
        & (size_ratios * MAX_LABELLED_EXCESS >= 1)
        & ~(rate_differences > 0.25)
    )
    is_missed = is_near_sum | is_labelled | tables.matches_multiple(tables.largest, others, 1)
    is_missed |= tables.matches_multiple(tables.largest, tables.others, 2)
    return is_missed & others.is_level & space.quantities.has_y


def _has_distinct_keyword(space: SearchSpace, tables: _Tables) -> Mask:
    """Return the tables whose largest row has more keywords than any other row."""
    hints = space.hints
    # The prefix counts twice, so that "All workers" outranks "Private sector: all".
    keyword_counts = np.sum(hints.keyword_masks, axis=0) + 2 * hints.has_all_prefix
    is_rival = keyword_counts >= keyword_counts[tables.largest_rows][tables.codes]
    return (tables.count_rows(is_rival) == 1) | hints.has_aggregate_name[tables.largest_rows]


def _iter_levels(tables: _Tables, columns: list[LabelColumn], is_area: Mask) -> Iterator[Mask]:
    """Yield the sets of rows that one column may define as the finest level."""
    for column in columns:
        yield column.codes == np.bincount(column.codes, is_area).argmax()
        yield ~np.isin(column.codes, column.codes[tables.is_largest])
        if column.is_hinted.any():
            yield ~column.is_hinted


def _find_coarse_levels(
    tables: _Tables, columns: list[LabelColumn], is_area: Mask, is_unproved: Mask
) -> Mask:
    """Return the rows outside a fine level whose sums equal those of a much coarser level.

    The coarser level is another value of the same column, or the largest row of each table.
    """
    for column in columns:
        values = tables.sum_rows(is_area, column.codes)
        is_large = MAX_BREAKDOWNS * values.n >= values.n.sum()
        if not is_large.any():
            continue
        mode = values.row_count.argmax()
        for is_complement in (False, True):
            fine = _Sums._make(
                sums.sum() - sums if is_complement else sums[mode] for sums in values
            )
            is_coarse = is_large & tables.matches_sum(values, fine) & fine.is_level
            is_coarse &= (values.row_count >= 2) & (values.row_count < fine.row_count)
            if is_coarse.sum() < 2 or is_complement:  # two matches are rare at any row count
                is_coarse &= 2.5 * values.row_count <= fine.row_count
                is_coarse &= 2 * fine.row_count > values.row_count.sum()
            is_coarse &= fine.row_count >= MIN_LEVEL_ROWS * tables.count
            if is_coarse.any():
                return column.codes == is_coarse.argmax() if is_complement else column.codes != mode

    is_area = is_area & ~tables.is_largest
    areas = tables.sum_rows(is_area)
    is_eligible = (MAX_LABELLED_EXCESS * tables.largest.n >= areas.n) & tables.has_excess(areas)
    for is_level in _iter_levels(tables, columns, is_area) if is_eligible.any() else ():
        level = tables.sum_rows(is_level & is_area)
        is_match = is_eligible & tables.matches_sum(tables.largest, level) & level.is_level
        is_match &= 2 * level.row_count > areas.row_count
        if 2 * is_match.sum() > tables.count and (is_unproved & ~is_level).any():
            return ~is_level | tables.is_largest
    return np.zeros(len(is_area), bool)
