"""The invariant that a total is defined by one column's value, or by a blank in one column.

If most rows with a value are totals, the remaining rows are totals too. They are confirmed if the
sums support that, and are otherwise graded POSSIBLE, which stops the run.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._types import Codes, Floats, Mask, Rows
from .amounts import APPROXIMATE_N_ERROR, RowSets, SumComparison
from .evidence import (
    CONFIRMED,
    LABELLED_THRESHOLDS,
    NOT_TOTAL,
    POSSIBLE,
    UNLABELLED_THRESHOLDS,
    compute_joint_p_value,
)
from .label_hints import LabelColumn, cross_codes
from .search import TotalSearch
from .search_space import Candidates, SearchSpace

MAX_LEVELS = 4
MAX_VALUES_PER_COLUMN = 3
MIN_LEVEL_SHARE = 0.15  # a level's share of the areas' n
MIN_SIZE_RATIO = 1.2  # the mean n of a level's rows over that of the other areas
MIN_PARTS_RATIO, MAX_PARTS_RATIO = 0.6, 1.3  # the listed parts' n over their total's n
MAX_VALUE_SHARE = 0.75  # a value with more of a table's area rows does not define totals
MIN_PROVED_SHARE = 0.2  # the share of a value's rows that casts doubt on the others
MAX_CHANCE_SIZE = 100  # below this n, isolated sums match by chance
DEFINING_ALPHA = 1e-4  # the significance level of a value's association with the totals
MIN_DEFINED_SHARE = 0.95  # the share of the totals that must have a defining value in common


def enforce_label_invariant(
    search: TotalSearch, space: SearchSpace, columns: list[LabelColumn]
) -> None:
    """Update `search.grades` so that all the rows with a defining value have the same status."""
    _discard_isolated_matches(search, space)
    _propagate_across_tables(search, space, columns)
    is_doubtful = np.zeros(len(search.grades), bool)
    for _ in range(MAX_LEVELS):
        total_count = search.is_total.sum()
        for has_value, is_hinted in _iter_candidate_values(space, columns, search.is_total):
            is_confirmed, is_possible = _grade_value(search, space, has_value, is_hinted)
            if is_possible.any() and not is_hinted:
                is_possible &= not _is_explained(has_value, search.is_total, columns)
            search.grades[is_confirmed] = CONFIRMED
            is_doubtful |= is_possible
        if search.is_total.sum() == total_count:
            break
        search.has_all_sums = False
    is_doubtful &= ~_is_balanced(space, search.is_total)[space.table_codes]
    search.grades = np.maximum(search.grades, POSSIBLE * is_doubtful)
    _confirm_blank_rows(search, space)
    _downgrade_parts(search, space, columns)


def _discard_isolated_matches(search: TotalSearch, space: SearchSpace) -> None:
    """Discard possible totals that are small and form no level, since such sums match by chance."""
    is_possible, n = search.grades == POSSIBLE, np.fmax(space.quantities.n, 0)
    if (
        not space.quantities.n_is_effective
        and not search.is_total.any()
        and (n[is_possible] < MAX_CHANCE_SIZE).all()
        and n[is_possible].sum() < MIN_LEVEL_SHARE * n.sum()
    ):
        search.grades[is_possible] = NOT_TOTAL


def _propagate_across_tables(
    search: TotalSearch, space: SearchSpace, columns: list[LabelColumn]
) -> None:
    """Give one grade to the rows of a label that occurs once in each table, such as a name.

    The label is a total if it is confirmed in most tables, and is none if it is only a possible
    total in a few.
    """
    if space.table_count == 1 or not search.grades.any():
        return
    has_n, is_confirmed = space.quantities.n > 0, search.grades == CONFIRMED
    has_siblings = np.bincount(space.table_codes, has_n)[space.table_codes] > 2
    for column in columns:
        cell_codes = cross_codes([space.table_codes, column.codes])
        repeated_count, confirmed_count, graded_count, row_count = (
            np.bincount(column.codes, mask)[column.codes]
            for mask in (
                np.bincount(cell_codes)[cell_codes] > 1,
                is_confirmed,
                search.grades > NOT_TOTAL,
                has_n & has_siblings,
            )
        )
        is_name = (repeated_count == 0) & (np.bincount(space.table_codes) > 1)[space.table_codes]
        is_mostly_confirmed = (2 * confirmed_count > row_count) & (confirmed_count >= 2)
        # A rare remark in an unrelated column may coincide with totals by chance.
        if is_confirmed.any() and (is_mostly_confirmed & is_name)[is_confirmed].mean() >= 0.5:
            search.grades[is_name & is_mostly_confirmed] = CONFIRMED
        is_name &= (row_count >= 3) & (2 * row_count > space.table_count)
        is_chance = is_name & (confirmed_count == 0) & (2 * graded_count < row_count)
        search.grades[is_chance & ~column.has_keyword] = NOT_TOTAL


def _confirm_blank_rows(search: TotalSearch, space: SearchSpace) -> None:
    """Confirm the rows without n that have an explicit keyword, if all the others with it are."""
    n = space.quantities.n
    for has_keyword in space.hints.keyword_masks:
        if (has_keyword & (n > 0)).any() and search.is_total[has_keyword & (n > 0)].all():
            search.grades[has_keyword & np.isnan(n) & space.hints.is_explicit] = CONFIRMED


def _iter_candidate_values(
    space: SearchSpace, columns: list[LabelColumn], is_total: Mask
) -> Iterator[tuple[Mask, bool]]:
    """Yield the rows of each value that may define totals, and whether it is a keyword or blank."""
    n = np.fmax(space.quantities.n, 0)
    is_area, area_n = (n > 0) & ~is_total, n * ~is_total
    for column in columns:
        area_counts, total_counts, value_n, hint_counts = (
            np.bincount(column.codes, weights)
            for weights in (is_area, is_total & (n > 0), area_n, column.is_hinted)
        )
        is_coarse = (value_n >= MIN_LEVEL_SHARE * value_n.sum()) & (
            value_n * (area_counts.sum() - area_counts)
            > MIN_SIZE_RATIO * area_counts * (value_n.sum() - value_n)
        )
        is_candidate = is_coarse | (hint_counts > 0) | (total_counts > area_counts)
        is_candidate &= (area_counts > 0) & (area_counts < area_counts.sum())
        codes = np.flatnonzero(is_candidate & (area_counts + total_counts >= 2))
        order = np.lexsort((-value_n[codes], -total_counts[codes]))
        for code in codes[order[:MAX_VALUES_PER_COLUMN]]:
            yield column.codes == code, bool(hint_counts[code])


def _grade_value(
    search: TotalSearch, space: SearchSpace, has_value: Mask, is_hinted: bool
) -> tuple[Mask, Mask]:
    """Return the masks of the rows in `has_value` to confirm, and to grade as possible totals."""
    is_total, no_rows, n = search.is_total, np.zeros(len(has_value), bool), space.quantities.n
    is_area, table_codes = (n > 0) & ~is_total, space.table_codes
    # In a table without the finer level, as in a year with no rows by sex, these rows are areas.
    value_counts, area_counts = (
        np.bincount(table_codes, mask) for mask in (has_value & is_area, is_area)
    )
    has_value = has_value & (value_counts <= MAX_VALUE_SHARE * area_counts)[table_codes]
    is_pending, proved_count = has_value & is_area, np.sum(has_value & is_total & (n > 0))
    if not is_pending.any():
        return no_rows, no_rows
    is_match, p_value = _match_rows(space, is_pending, is_total)
    is_significant = p_value <= LABELLED_THRESHOLDS.confirmed_alpha
    if proved_count < 2 and not is_significant:
        return no_rows, no_rows

    row_count, tables = proved_count + is_pending.sum(), np.unique(table_codes[is_pending])
    is_majority = 2 * (proved_count + is_match.sum()) > row_count
    # In a crossed table most rows are totals, whatever their value in an unrelated column.
    base_share = is_total[(n > 0) & ~has_value].mean()
    is_defining = special.bdtrc(proved_count - 1, row_count, base_share) <= DEFINING_ALPHA
    is_coarse = n[is_pending].mean() > MIN_SIZE_RATIO * n[is_area & ~has_value].mean()
    is_common = is_defining and is_coarse and proved_count >= MIN_PROVED_SHARE * row_count
    # With one proved row per table, the value may be a level that is broken down for one area only.
    if is_majority or (is_coarse and proved_count >= 2 * len(tables)):
        is_restored = _is_balanced(space, is_total | has_value) & ~_is_balanced(space, is_total)
        if is_restored[tables].mean() > 0.5 and not _is_sibling(search, space, has_value):
            return has_value, no_rows

    is_unproved = is_pending & ~search.find_all_parts()
    # A remark such as "unreliable" may mostly go with totals, but otherwise marks small areas.
    is_plausible = is_hinted or is_coarse or is_significant
    if not ((is_majority and is_plausible) or (is_hinted and is_common)):
        return no_rows, is_unproved & is_common
    # Sizes persist across periods, so approximate matches alone confirm no unlabelled value.
    if not proved_count and not (is_hinted and p_value <= UNLABELLED_THRESHOLDS.confirmed_alpha):
        return no_rows, is_pending
    if not (is_significant or is_defining):
        return no_rows, is_pending if is_hinted and is_coarse else is_unproved
    has_parts, is_part = _find_groups(space, has_value & (n > 0), is_match | is_total, is_total)
    search.is_approximate_part |= is_part
    is_resolved = is_pending & (is_match | has_parts)
    return is_resolved, (is_pending if is_majority else is_unproved) & ~is_resolved


def _is_sibling(search: TotalSearch, space: SearchSpace, has_value: Mask) -> bool:
    """Return True if the value marks another branch than that of the largest totals, as a second
    region does. Removing its rows would also leave the areas equal to the largest total."""
    is_largest = np.zeros(len(has_value), bool)
    is_largest[space.exclude_rows(~search.is_total).find_largest_rows(space.table_codes, 0)] = True
    is_other_part = search.find_all_parts() & ~search.find_parts(is_largest) & ~search.is_total
    return bool((has_value & is_other_part).any() and not (has_value & is_largest).any())


def _is_explained(has_value: Mask, is_total: Mask, columns: list[LabelColumn]) -> bool:
    """Return True if the totals with a value are only some of those that another value defines."""
    rows = np.flatnonzero(has_value & is_total)
    for column in columns if len(rows) else ():
        has_other_value = column.codes == column.codes[rows[0]]
        is_superset = has_other_value[rows].all() and has_other_value.sum() > len(rows)
        if is_superset and is_total[has_other_value].all():
            return True
    return False


def _iter_size_ratios(
    space: SearchSpace, rows: Rows, is_area: Mask
) -> Iterator[tuple[Codes, Floats]]:
    """Yield each grouping, and for each of `rows` the n of its group's areas over its own n."""
    area_n, n = np.fmax(space.quantities.n, 0) * is_area, space.quantities.n[rows]
    for group_codes in (space.table_codes, *space.groupings):
        yield group_codes, np.bincount(group_codes, area_n)[group_codes[rows]] / n


def _match_rows(space: SearchSpace, is_pending: Mask, is_total: Mask) -> tuple[Mask, float]:
    """Return the pending rows that approximately equal the sum of the areas in one of their groups,
    and the p-value of the best grouping."""
    is_match, p_value = np.zeros(len(is_pending), bool), 1.0
    # Without y, sizes match too often by design.
    if not space.quantities.has_y or space.quantities.is_y_equal_to_n:
        return is_match, p_value
    rows, is_area = np.flatnonzero(is_pending), ~is_pending & ~is_total
    for group_codes, size_ratios in _iter_size_ratios(space, rows, is_area):
        is_close = (size_ratios > MIN_PARTS_RATIO) & (size_ratios < MAX_PARTS_RATIO)
        if is_close.mean() < 0.1:
            continue
        comparison = _compare_with_groups(space, rows[is_close], group_codes, is_area)
        is_sum = comparison.is_within_tolerance & (comparison.part_count >= 2)
        # A total of one part duplicates it, which is no evidence for the grouping.
        is_duplicate = comparison.is_exact & (comparison.part_count == 1)
        if not is_sum.any():
            continue
        joint_p_value = (len(space.groupings) + 1) * compute_joint_p_value(
            comparison.take(is_sum), len(rows) - is_duplicate.sum()
        )
        if joint_p_value <= 0.1:
            is_match[rows[is_close][is_sum | is_duplicate]] = True
            p_value = min(p_value, joint_p_value)
    return is_match, p_value


def _find_groups(
    space: SearchSpace, has_value: Mask, is_proved: Mask, is_total: Mask
) -> tuple[Mask, Mask]:
    """Return the rows in `has_value` that share a group with areas, and those areas.

    Only the groupings under which many proved rows are the sum of their group are used.
    """
    has_parts, is_part = np.zeros((2, len(has_value)), bool)
    rows, is_area = np.flatnonzero(has_value), ~has_value & ~is_total
    for group_codes, size_ratios in _iter_size_ratios(space, rows, is_area):
        if np.mean(np.abs(size_ratios[is_proved[rows]] - 1) < 0.1) >= 0.25:
            has_areas = np.bincount(group_codes, is_area)[group_codes[rows]] > 0
            total_rows = rows[has_areas & (size_ratios < MAX_PARTS_RATIO)]
            has_parts[total_rows] = True
            is_part |= is_area & np.isin(group_codes, group_codes[total_rows])
    return has_parts, is_part


def _compare_with_groups(
    space: SearchSpace, rows: Rows, group_codes: Codes, is_area: Mask
) -> SumComparison:
    """Compare each of `rows` with the approximate sum of the areas in its group."""
    parts = space.exclude_rows(~is_area).get_members(group_codes, group_codes[rows])
    return space.loosen_tolerances(rows).compare(
        Candidates(RowSets.from_singletons(rows), parts, len(rows))
    )


def _is_balanced(space: SearchSpace, is_total: Mask) -> Mask:
    """Return True for each table whose largest total approximately equals the sum of its areas."""
    is_balanced = np.zeros(space.table_count, bool)
    if is_total.any() and not space.quantities.n_is_effective:
        rows = space.exclude_rows(~is_total).find_largest_rows(space.table_codes, 0)
        comparison = _compare_with_groups(space, rows, space.table_codes, ~is_total)
        # The allowance for blank parts is wide enough to hide a missed subtotal.
        is_close = comparison.is_within_rounding | (comparison.surplus_share <= APPROXIMATE_N_ERROR)
        is_balanced[space.table_codes[rows]] = comparison.is_within_tolerance & is_close
    return is_balanced


def _downgrade_parts(search: TotalSearch, space: SearchSpace, columns: list[LabelColumn]) -> None:
    """Downgrade the totals that are proved parts of a sum whose other parts are all areas.

    Such a row without n contains the events of unknown residence, and only shares a blank with the
    totals. Such a row with n, but without the value that defines the other totals, may have matched
    a sum by chance.
    """
    is_total, n = search.is_total, space.quantities.n
    if not is_total.any():
        return
    is_defined = np.zeros(len(n), bool)
    for column in columns:
        is_pure = np.bincount(column.codes, ~is_total & (n > 0)) == 0
        is_defined |= (is_pure & (np.bincount(column.codes, is_total) > 2))[column.codes]
    is_beside_areas = np.zeros(len(n), bool)
    for totals, parts, is_valid in search.sums:
        is_selected = is_valid & totals.are_subsets_of(is_total)
        is_selected &= parts.sum_by_set(is_total[parts.rows]) == 1
        is_beside_areas[parts.get_rows(is_selected & (parts.sum_by_set(n[parts.rows] > 0) > 1))] = 1
    if is_defined[is_total].mean() >= MIN_DEFINED_SHARE:
        search.grades[is_total & is_beside_areas & ~is_defined] = POSSIBLE
    is_remainder = is_beside_areas | _has_few_events(space, is_total & (n > 0))
    search.grades[~(n > 0) & ~space.hints.has_keyword & is_remainder] = NOT_TOTAL


def _has_few_events(space: SearchSpace, is_total: Mask) -> Mask:
    """Return the rows with under half the events of the smallest total in their table."""
    y: Floats = space.quantities.y
    min_events = np.full(space.table_count, np.inf)
    np.fmin.at(min_events, space.table_codes[is_total], y[is_total])
    return np.isfinite(min_events)[space.table_codes] & (2 * y < min_events[space.table_codes])
