"""Builds the secondary suppression problem: one cell per row, and one per overall value."""

import itertools
from typing import NamedTuple

import numpy as np

from .._inference.estimates import Estimates
from .._layout.sum_constraints import SumConstraint, SumConstraints
from .._types import Mask
from .primary_suppression import get_counts
from .secondary_suppression import Cells, SuppressionSolver


class Suppression(NamedTuple):
    is_suppressed: Mask
    is_overall_suppressed: Mask  # per group: whether its overall value is suppressed
    sum_constraints: (
        SumConstraints | None
    )  # the protected sums, or None if secondary suppression did not run


def add_secondary_suppressions(
    estimates: Estimates, is_primary: Mask, min_count: int
) -> Suppression:
    """Return the `is_primary` rows, and the rows that could be used to derive their counts."""
    row_count, groups, layout = len(estimates), estimates.groups, estimates.required_layout
    cells = _build_row_cells(estimates)
    n = np.full(row_count, np.nan) if estimates.n_is_effective else estimates.n
    assert layout.find_sums is not None
    detected_sums = layout.find_sums(cells.counts, n, estimates.measure.has_trials)
    sum_constraints = list(detected_sums.count_constraints)
    within_group_sums = [
        row_sum
        for row_sum in sum_constraints
        if np.ptp(groups.codes[[*row_sum.left_rows, *row_sum.right_rows]]) == 0
    ]
    has_known_parts = np.isin(
        np.arange(row_count),
        [row_sum.left_rows[0] for row_sum in within_group_sums if len(row_sum.left_rows) == 1],
    )
    is_part = np.isin(
        np.arange(row_count),
        [row_index for row_sum in within_group_sums for row_index in row_sum.right_rows],
    )

    # A possible total counts in the overall value, but a reader may exclude it: protect both sums.
    is_in_overall = select_overall_rows(estimates)
    row_groupings = (
        groups.split_rows(np.flatnonzero(mask))
        for mask in (is_in_overall, is_in_overall & ~has_known_parts)
    )
    overall_row_sets = sorted(
        {tuple(rows.tolist()) for rows_by_group in row_groupings for rows in rows_by_group.values()}
    )
    events, upper_bounds = (
        np.array([np.nansum(values[list(rows)]) for rows in overall_row_sets])
        for values in cells[:2]
    )
    # An n that is a sum of counts is also a cell. Suppressing it suppresses the rows that show it.
    size_sums = list(filter(all, detected_sums.size_constraints))
    aggregate_sizes = n[[size_sum.left_rows[0] for size_sum in size_sums]]
    aggregate_parts = [*overall_row_sets, *(size_sum.right_rows for size_sum in size_sums)]
    sum_constraints += [
        SumConstraint((row_count + index,), parts) for index, parts in enumerate(aggregate_parts)
    ]
    aggregate_cells = (
        np.append(events, aggregate_sizes),
        np.append(upper_bounds, aggregate_sizes + np.inf),
        np.full(len(aggregate_parts), np.inf),
    )
    solver = SuppressionSolver(
        Cells._make(map(np.append, cells, aggregate_cells, strict=False)),
        sum_constraints,
        min_count,
    )

    def find_unresolved_totals(is_suppressed: Mask) -> Mask:
        """Return the totals with unknown parts, in each group that has a suppressed row.

        Such a total may be the sum of any rows in its group.
        """
        has_suppressed_row = np.bincount(groups.codes, is_suppressed)[groups.codes] > 0
        return estimates.may_be_total & ~has_known_parts & has_suppressed_row

    is_masked = np.isnan(cells.counts)
    is_required = is_primary | find_unresolved_totals(
        is_primary | (is_masked & (is_part | (estimates.n > 0)))
    )
    is_small_aggregate = np.append(
        np.minimum(events, upper_bounds - events) < min_count, np.zeros(len(aggregate_sizes), bool)
    )
    while True:
        is_suppressed = solver.solve(np.append(is_required, is_small_aggregate))
        suppressed_size_sums = itertools.compress(
            size_sums, is_suppressed[row_count + len(overall_row_sets) :]
        )
        reveals_size = np.isin(
            np.arange(row_count),
            [row_index for size_sum in suppressed_size_sums for row_index in size_sum.left_rows],
        )
        if not (reveals_size & ~is_required).any():
            break
        is_required |= reveals_size
    suppressed_groups = groups.codes[[rows[0] for rows in overall_row_sets]][
        is_suppressed[row_count : row_count + len(overall_row_sets)]
    ]
    is_suppressed = (is_suppressed[:row_count] & (~is_masked | reveals_size)) | is_primary
    is_overall_suppressed = np.isin(np.arange(len(groups.labels)), suppressed_groups)
    return Suppression(
        is_suppressed | find_unresolved_totals(is_suppressed), is_overall_suppressed, detected_sums
    )


def _build_row_cells(estimates: Estimates) -> Cells:
    counts, direct_estimates, n = get_counts(estimates), estimates.direct_estimates, estimates.n
    if counts is None:  # a published total still approximates a weighted sum of its parts
        counts = direct_estimates.size * (
            direct_estimates.estimate if estimates.measure.has_events else 1
        )
    counts = np.where(counts >= 0, counts, np.nan)
    is_bounded = (n >= np.nan_to_num(counts)) & (estimates.measure.has_trials | (n == 0))
    # The cost order is totals, then ascending counts, then zeros, which give little protection.
    order = np.lexsort(
        (estimates.required_layout.names.labels, n, counts, counts == 0, ~estimates.is_total)
    )
    return Cells(counts, np.where(is_bounded, n, np.inf), np.argsort(order).astype(float))


def select_overall_rows(estimates: Estimates) -> Mask:
    """Return the rows that define each group's overall value: its grand total, or its areas."""
    groups, has_value = estimates.groups.codes, ~np.isnan(estimates.direct_estimates.estimate)
    is_grand_total = estimates.required_layout.is_grand_total & estimates.is_total & has_value
    return np.where(
        np.bincount(groups, is_grand_total)[groups] > 0,
        is_grand_total,
        has_value & ~estimates.is_total,
    )
