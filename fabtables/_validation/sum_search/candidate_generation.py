"""Generation of candidate totals, with one generator per arrangement of a total and its parts.

Each generator yields candidates whose n approximately matches, from the rows not yet removed as
totals. `evidence` grades all candidates by the same rules.
"""

from collections.abc import Iterator

import numpy as np

from ..._types import Codes, Mask, Rows
from .amounts import RowSets
from .search_space import Candidates, SearchSpace

MAX_TIED_ROWS = 8  # an n shared by more rows is uninformative
MAX_UNCOVERED_SHARE = 0.1  # the share of a table's rows that its subtotals may leave uncovered


def generate_all_candidates(space: SearchSpace) -> Iterator[Candidates]:
    yield from generate_group_totals(space)
    for hint_mask in space.hints.masks:
        yield from _generate_segment_totals(space, hint_mask)
    for group_codes in (
        *space.groupings,
        *(2 * space.table_codes + keyword_mask for keyword_mask in space.hints.keyword_masks),
    ):
        yield from _generate_category_totals(space, group_codes)
    for group_codes in space.groupings:
        yield from _generate_parent_rows(space, group_codes)
        yield from _generate_coarse_groupings(space, group_codes)
    yield from _generate_adjacent_subtotals(space)
    yield from _generate_block_totals(space)


def generate_group_totals(space: SearchSpace) -> Iterator[Candidates]:
    """Yield the largest row of each table or group, with the other rows as its parts."""
    largest_rows = space.find_largest_rows(space.table_codes, 0.3)
    if len(largest_rows):
        yield _build_group_candidates(space, largest_rows, space.table_codes)._replace(
            grouping_count=1, are_grand_totals=True
        )
        yield from _generate_totals_below_larger_rows(space, largest_rows)
    for group_codes in space.groupings:
        largest_rows = space.find_largest_rows(
            group_codes, 0.3 if space.quantities.n_is_effective else 0.48
        )
        if len(largest_rows):
            yield _build_group_candidates(space, largest_rows, group_codes)


def _build_group_candidates(space: SearchSpace, total_rows: Rows, group_codes: Codes) -> Candidates:
    group_sizes = np.bincount(group_codes[space.positive_rows])
    comparison_count, pattern_row_count = (
        int(np.sum(group_sizes >= 3)),
        int(group_sizes[group_sizes >= 2].sum()),
    )
    return Candidates(
        *space.split_groups(total_rows, group_codes),
        comparison_count,
        len(space.groupings) or 1,
        pattern_row_count=pattern_row_count,
    )


def _generate_segment_totals(space: SearchSpace, hint_mask: Mask) -> Iterator[Candidates]:
    """Yield each row in `hint_mask`, with the rows up to the previous or next row in `hint_mask`
    as its parts."""
    for row_order in (space.rows, space.rows[::-1]):
        segment_codes = np.zeros(len(hint_mask), np.intp)
        segment_codes[row_order] = np.cumsum(
            hint_mask[row_order] | (np.diff(space.table_codes[row_order], prepend=-1) != 0)
        )
        largest_rows = space.find_largest_rows(
            segment_codes, 0.3 if space.quantities.n_is_effective else 0.48
        )
        if hint_mask[largest_rows].any():
            yield _build_group_candidates(
                space, largest_rows[hint_mask[largest_rows]], segment_codes
            )


def _generate_totals_below_larger_rows(
    space: SearchSpace, larger_rows: Rows
) -> Iterator[Candidates]:
    """Yield totals of all rows except one or two larger rows, such as a state listed with its
    nation.

    The larger rows cannot be parts of the candidate total, and would dominate the overall value.
    """
    for _ in range(2):
        remaining_space = space.exclude_rows(
            np.isin(np.arange(len(space.table_codes)), larger_rows)
        )
        largest_rows = remaining_space.find_largest_rows(space.table_codes, 0.48)
        largest_rows = largest_rows[
            np.bincount(space.table_codes[remaining_space.positive_rows])[
                space.table_codes[largest_rows]
            ]
            > 5
        ]
        if len(largest_rows):
            yield Candidates(
                *remaining_space.split_groups(largest_rows, space.table_codes),
                space.table_count,
                larger_rows=larger_rows,
            )
        larger_rows = np.append(
            larger_rows, remaining_space.find_largest_rows(space.table_codes, 0.3)
        )


def _generate_parent_rows(space: SearchSpace, row_group_codes: Codes) -> Iterator[Candidates]:
    """Yield rows whose n matches the sum of a group that does not contain them.

    For example, a region is the total of the rows that name it as their parent.
    """
    row_counts, n, table_codes = space.aggregate_groups(row_group_codes)
    group_codes = np.flatnonzero((row_counts >= 2) & (n <= 1.05 * space.n.max()))
    if not len(group_codes):
        return
    row_counts, n, table_codes = row_counts[group_codes], n[group_codes], table_codes[group_codes]
    tolerance = space.quantities.compute_n_tolerance(n, row_counts)
    for eligible_rows in (
        space.rows_by_size,
        *(space.rows_by_size[mask[space.rows_by_size]] for mask in space.hints.masks),
    ):
        # Complex numbers sort by their real part, and then by their imaginary part.
        sort_keys = space.table_codes[eligible_rows] + 1j * space.quantities.n[eligible_rows]
        starts, half_n_indices = np.searchsorted(
            sort_keys, table_codes + 1j * np.array([n - tolerance, n / 2])
        )
        stops, double_n_indices = np.searchsorted(
            sort_keys, table_codes + 1j * np.array([n + tolerance, n * 2]), "right"
        )
        parent_rows, set_indices, _ = RowSets.from_spans(
            eligible_rows, starts, np.where(stops - starts > MAX_TIED_ROWS, starts, stops)
        )
        is_outside = row_group_codes[parent_rows] != group_codes[set_indices]
        parent_rows, set_indices = parent_rows[is_outside], set_indices[is_outside]
        if not len(parent_rows):
            continue
        # Any row whose n is within a factor of 2 of the group's n might have matched.
        alternative_count = (row_counts * (double_n_indices - half_n_indices))[set_indices]
        candidates = Candidates(
            RowSets.from_singletons(parent_rows),
            space.get_members(row_group_codes, group_codes[set_indices]),
            0,
        )
        # Discard a set that two rows match, and use each row at most once.
        is_within_tolerance = space.compare(candidates).is_within_tolerance
        selected_indices = np.flatnonzero(
            is_within_tolerance & (np.bincount(set_indices, is_within_tolerance)[set_indices] == 1)
        )
        selected_indices = selected_indices[
            np.unique(parent_rows[selected_indices], return_index=True)[1]
        ]
        totals, parts = (
            RowSets.from_singletons(parent_rows[selected_indices]),
            space.get_members(row_group_codes, group_codes[set_indices[selected_indices]]),
        )
        yield Candidates(
            totals,
            parts,
            len(group_codes),
            len(space.groupings),
            alternative_count[selected_indices],
        )


def _generate_category_totals(space: SearchSpace, group_codes: Codes) -> Iterator[Candidates]:
    """Yield a small category whose sum matches that of all other rows.

    For example, the regions together are the total of the counties, and the Both sexes rows are the
    total of the male and female rows.
    """
    row_counts, n, table_codes = space.aggregate_groups(group_codes)
    other_n = np.bincount(table_codes, n)[table_codes] - n
    other_row_counts = np.bincount(table_codes, row_counts)[table_codes] - row_counts
    is_small = (row_counts >= 2) & (other_row_counts >= 1.5 * row_counts)
    # A synthetic population may have half its count in one of three age groups.
    if space.quantities.is_y_equal_to_n:
        has_keyword = np.bincount(group_codes, space.hints.has_keyword) == np.bincount(group_codes)
        is_small &= has_keyword | (other_row_counts > 2 * row_counts)
    is_half = is_small & (np.abs(n - other_n) <= 0.05 * n)
    if is_half.any():
        category_sets, remaining_sets = space.split_groups(
            space.rows[is_half[group_codes[space.rows]]], space.table_codes
        )
        alternative_count, pattern_row_count = (
            np.bincount(remaining_sets.set_indices, minlength=remaining_sets.set_count).astype(
                float
            ),
            len(space.positive_rows),
        )
        yield Candidates(
            category_sets,
            remaining_sets,
            space.table_count,
            len(space.groupings) or 1,
            alternative_count,
            pattern_row_count,
        )


def _generate_coarse_groupings(space: SearchSpace, group_codes: Codes) -> Iterator[Candidates]:
    """Yield candidate totals: a coarse grouping whose sums of n and y equal those of a finer
    grouping.

    For example, ten deciles contain the same population as 150 authorities.
    """
    row_counts, n, table_codes = space.aggregate_groups(group_codes)
    multirow_groups = np.flatnonzero(row_counts >= 2)
    if len(multirow_groups) < 3:
        return
    y = np.bincount(
        group_codes[space.positive_rows],
        np.nan_to_num(space.quantities.y[space.positive_rows]),
        len(n),
    )
    # Sort so that groups with equal sums are adjacent, with the finest first.
    sort_keys = np.array([y.round(6), n.round(6), table_codes])
    sorted_groups = multirow_groups[
        np.lexsort((-row_counts[multirow_groups], *sort_keys[:, multirow_groups]))
    ]
    is_finest = np.append(True, np.diff(sort_keys[:, sorted_groups]).any(axis=0))
    finest_groups = sorted_groups[is_finest][np.cumsum(is_finest) - 1]
    is_coarser = 2 * row_counts[sorted_groups] <= row_counts[finest_groups]
    if is_coarser.any():
        coarse_sets, fine_sets = (
            space.get_members(group_codes, codes[is_coarser])
            for codes in (sorted_groups, finest_groups)
        )
        pair_count = int(np.sum(np.bincount(table_codes[multirow_groups]) ** 2))
        yield Candidates(
            coarse_sets,
            fine_sets,
            pair_count,
            len(space.groupings),
            row_counts[finest_groups[is_coarser]] + 0.0,
        )


def _generate_block_totals(space: SearchSpace) -> Iterator[Candidates]:
    """Yield the first, last or largest few rows of each table, if they have exactly half of its
    n."""
    rows_by_descending_size = space.rows_by_size[::-1]
    for row_order in (space.positive_rows, space.positive_rows[::-1], rows_by_descending_size):
        table_lengths = (
            space.table_lengths
            if space.table_codes[row_order[0]] <= space.table_codes[row_order[-1]]
            else space.table_lengths[::-1]
        )
        stops = np.cumsum(table_lengths)
        starts = stops - table_lengths
        cumulative_n = np.append(0, np.cumsum(space.quantities.n[row_order]))
        midpoint_n = (cumulative_n[starts] + cumulative_n[stops]) / 2
        tolerance = (
            space.quantities.compute_n_tolerance(midpoint_n - cumulative_n[starts], stops - starts)
            / 2
        )
        exact_splits, approximate_splits = np.searchsorted(
            cumulative_n, [midpoint_n, midpoint_n - tolerance]
        )
        split_indices = np.where(
            cumulative_n[exact_splits] == midpoint_n, exact_splits, approximate_splits
        )
        block_lengths, remainder_lengths = split_indices - starts, stops - split_indices
        is_match = (
            (cumulative_n[split_indices] <= midpoint_n + tolerance)
            & (block_lengths >= 2)
            & (2 * block_lengths <= remainder_lengths)
        )
        if (
            is_match.any() and row_order is rows_by_descending_size
        ):  # of two equal rows, either may be the total
            min_block_n, max_remainder_n = space.quantities.n[
                row_order[[split_indices[is_match] - 1, split_indices[is_match]]]
            ]
            is_match[is_match] = min_block_n > max_remainder_n
        # In a long table some n always matches approximately.
        if is_match.any() and space.quantities.y_unit == 1:
            cumulative_y = np.append(0, np.cumsum(space.quantities.y[row_order]))
            block_y, remainder_y = (
                cumulative_y[split_indices] - cumulative_y[starts],
                cumulative_y[stops] - cumulative_y[split_indices],
            )
            is_match &= ~(np.abs(block_y - remainder_y) > 1 + np.sqrt(stops - starts))
        if is_match.any():
            totals = RowSets.from_spans(row_order, starts[is_match], split_indices[is_match])
            parts = RowSets.from_spans(row_order, split_indices[is_match], stops[is_match])
            # At any split, the block and remainder sums differ by less than one block row's n.
            alternative_count = (block_lengths * remainder_lengths / 2)[is_match]
            pattern_row_count = (
                len(row_order)
                if _are_sums_of_consecutive_parts(space, totals.rows, parts.rows)
                else 0
            )
            yield Candidates(
                totals, parts, space.table_count, 1, alternative_count, pattern_row_count
            )


def _are_sums_of_consecutive_parts(space: SearchSpace, total_rows: Rows, part_rows: Rows) -> bool:
    """Return True if each total's n equals the sum over the next consecutive parts."""
    n = space.quantities.n
    return bool(np.isin(np.cumsum(n[total_rows]), np.cumsum(n[part_rows])).all())


def _generate_adjacent_subtotals(space: SearchSpace) -> Iterator[Candidates]:
    """Yield rows whose n matches the sum of the run of rows directly above or below."""
    row_count = len(space.positive_rows)
    for row_order in (space.positive_rows, space.positive_rows[::-1]):
        starts, stops = _find_matching_runs(space, row_order)
        if not (stops - starts >= 2).any():
            continue
        totals, parts = (
            RowSets.from_singletons(row_order[stops]),
            RowSets.from_spans(row_order, starts, stops),
        )
        run_candidates = Candidates(totals, parts, 2 * row_count, 1, stops - starts + 0.0)
        yield run_candidates

        # Subtotals throughout the file leave few rows uncovered, which is unlikely by chance.
        if np.sum(stops - starts + 1) >= (1 - MAX_UNCOVERED_SHARE) * row_count:
            comparison = space.compare(run_candidates)
            selected_runs = _select_disjoint_runs(
                starts,
                stops,
                np.flatnonzero(
                    comparison.is_within_tolerance
                    & (comparison.is_exact | (comparison.part_count > 1))
                ),
            )
            starts, stops = starts[selected_runs], stops[selected_runs]
            uncovered_count = row_count - int(np.sum(stops - starts + 1))
            if len(selected_runs) >= 2 and uncovered_count <= MAX_UNCOVERED_SHARE * row_count:
                totals, parts = (
                    RowSets.from_singletons(row_order[stops]),
                    RowSets.from_spans(row_order, starts, stops),
                )
                comparison_count = int(np.sum(stops - starts >= 2)) + uncovered_count
                yield Candidates(
                    totals, parts, comparison_count, 1, stops - starts + 0.0, row_count
                )


def _find_matching_runs(space: SearchSpace, row_order: Rows) -> tuple[Rows, Rows]:
    """Return each start and stop, within one table, for which the sum of n over `order[start:stop]`
    approximately equals the n of `order[stop]`."""
    n = space.quantities.n[row_order]
    preceding_n = np.cumsum(n) - n
    # A total either equals the previous row, or is at least the sum of the previous two.
    may_be_total = n[1:] == n[:-1]
    may_be_total[1:] |= 1.05 * n[2:] >= n[1:-1] + n[:-2]
    stops = np.flatnonzero(may_be_total) + 1
    total_n = n[stops]
    target_n = preceding_n[stops] - total_n
    # Find the row whose cumulative n is nearest to `target_n`.
    starts = np.searchsorted(preceding_n + n / 2, target_n)
    differences = np.abs(preceding_n[starts] - target_n)
    match_indices = np.flatnonzero(
        differences
        <= space.quantities.compute_n_tolerance(
            total_n.max(initial=0), (stops - starts).max(initial=0)
        )
    )
    match_indices = match_indices[
        differences[match_indices]
        <= space.quantities.compute_n_tolerance(
            total_n[match_indices], (stops - starts)[match_indices]
        )
    ]
    starts, stops = starts[match_indices], stops[match_indices]
    is_match = (starts < stops) & (
        space.table_codes[row_order[starts]] == space.table_codes[row_order[stops]]
    )
    return starts[is_match], stops[is_match]


def _select_disjoint_runs(starts: Rows, stops: Rows, run_indices: Rows) -> list[int]:
    """Return the non-overlapping subset of `run_indices` that covers the most rows, including
    the totals.

    This is weighted interval scheduling: `max_coverage[k]` is the optimum for the first k runs.
    """
    run_lengths = (stops[run_indices] + 1 - starts[run_indices]).tolist()
    predecessor_counts = np.searchsorted(stops[run_indices], starts[run_indices]).tolist()
    max_coverage = [0]
    for length, predecessor_count in zip(run_lengths, predecessor_counts, strict=True):
        max_coverage.append(max(max_coverage[-1], max_coverage[predecessor_count] + length))
    selected_runs, k = [], len(run_indices)
    while k:
        if max_coverage[k] > max_coverage[k - 1]:
            selected_runs.append(run_indices[k - 1])
            k = predecessor_counts[k - 1]
        else:
            k -= 1
    return selected_runs
