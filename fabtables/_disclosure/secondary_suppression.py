"""Secondary suppression: selects further cells so that no sum discloses a suppressed count.

The reader is assumed to know the published counts, the sums, and that each count is between 0 and
its n. A suppressed count is safe if some perturbation of the suppressed counts changes it and
satisfies all those constraints. Two per-sum rules handle most cases; linear algebra then finds the
cells that several sums disclose jointly.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from .._layout.sum_constraints import SumConstraint
from .._types import Floats, Mask, Rows

MAX_PRUNING_WORK = 30_000  # cells × attempts to republish an unnecessary suppression
MAX_INTEGER_PROGRAM_CELLS = 500  # the limit on suppressed cells; each may need an integer program
EPSILON = 1e-7


class Cells(NamedTuple):
    counts: Floats  # each cell's count, or NaN if the publisher masked it
    upper_bounds: Floats  # each cell's n, or infinity
    cost: Floats  # each cell's secondary suppression cost; infinite for the lowest priority


class SuppressionSolver:
    def __init__(self, cells: Cells, sums: Iterable[SumConstraint], min_count: float) -> None:
        """Build the constraint matrix of `sums`.

        The suppressed parts of each sum must total at least `min_count` events and non-events.
        """
        if not cells.upper_bounds.all():  # a count with n = 0 is known to be 0, so protects nothing
            is_nonempty = cells.upper_bounds > 0
            sums = (
                SumConstraint._make(
                    tuple(cell_index for cell_index in side if is_nonempty[cell_index])
                    for side in cell_sum
                )
                for cell_sum in sums
            )
        self.sums = sorted(
            set(filter(all, sums)), key=lambda cell_sum: (len(cell_sum.right_rows), cell_sum)
        )
        self.left_incidence, self.right_incidence = (
            _build_incidence_matrix(
                [cell_sum[side] for cell_sum in self.sums], len(cells.upper_bounds)
            )
            for side in (0, 1)
        )
        self.matrix = (self.left_incidence - self.right_incidence).tocsc()
        self.sums_by_cell = [
            indices.tolist() for indices in np.split(self.matrix.indices, self.matrix.indptr[1:-1])
        ]
        self.min_count, self.upper_bounds, self.cost = (
            max(min_count, EPSILON),
            cells.upper_bounds,
            cells.cost.tolist(),
        )
        self.is_masked = np.isnan(cells.counts)
        self.counts = self._impute_masked_counts(cells.counts)

    def solve(self, is_primary: Mask) -> Mask:
        """Return a mask of the primary, publisher-masked and secondary suppressions."""
        is_required = is_primary | self.is_masked
        is_suppressed, is_disclosed = self._suppress_until_safe(
            self._enforce_rules(is_required), self._find_disclosed_cells
        )
        is_suppressed = self._prune_suppressions(is_suppressed, is_required, is_disclosed)
        return self._suppress_until_safe(is_suppressed, self._find_integer_disclosed_cells)[0]

    def _suppress_until_safe(
        self, is_suppressed: Mask, find_disclosed_cells: Callable[[Mask], Mask]
    ) -> tuple[Mask, Mask]:
        """Suppress cells adjacent to disclosed ones. Return the masks of suppressed cells and of
        cells that remain disclosed."""
        while (is_disclosed := find_disclosed_cells(is_suppressed)).any():
            is_added = self._select_adjacent_cells(
                is_disclosed & ~self._is_forced_to_zero, is_suppressed
            )
            if not is_added.any():
                break
            is_suppressed = self._enforce_rules(is_suppressed | is_added)
        return is_suppressed, is_disclosed

    @functools.cached_property
    def _is_forced_to_zero(self) -> Mask:
        """Return the cells that the sums force to 0, which no suppression can protect."""
        return self._find_disclosed_cells(np.ones(len(self.counts), bool))

    def _enforce_rules(self, is_suppressed: Mask) -> Mask:
        is_suppressed = is_suppressed.copy()
        while (rule_check := self._check_rules(is_suppressed)).is_violated.any():
            gains, violated_sums = (
                rule_check.gains.tolist(),
                np.flatnonzero(rule_check.is_violated).tolist(),
            )
            # Process short sums first, since their new suppressions may also satisfy longer sums.
            max_length = 2 * len(self.sums[violated_sums[0]].right_rows)
            for sum_index in violated_sums:
                left_cells, right_cells = self.sums[sum_index]
                if gains[sum_index] > 0 and len(right_cells) <= max_length:
                    cell_indices = (
                        right_cells
                        if rule_check.requires_part[sum_index]
                        else left_cells + right_cells
                    )
                    self._suppress_best_cell(cell_indices, is_suppressed, gains)
        return is_suppressed

    def _check_rules(self, is_suppressed: Mask) -> _RuleCheck:
        """Check each sum against the two per-sum rules.

        No sum may have exactly one suppressed cell, or suppressed parts totalling under
        `min_count`.
        """
        left_totals, right_totals = (
            self._sum_side(side, is_suppressed)
            for side in (self.left_incidence, self.right_incidence)
        )
        is_left_small, is_right_small = (
            self._is_below_threshold(left_totals, right_totals),
            self._is_below_threshold(right_totals, left_totals),
        )
        left_count, right_count = (
            left_totals.suppressed_cell_count,
            right_totals.suppressed_cell_count,
        )
        # If all suppressed parts are publisher-masked, suppressing their total is sufficient.
        has_unmasked_suppression = (
            self.right_incidence @ (is_suppressed & ~self.is_masked).astype(float) > 0
        )
        requires_part = (
            is_right_small
            & has_unmasked_suppression
            & (right_totals.published_cell_count > 0)
            & (left_totals.suppressed_cell_count + left_totals.published_cell_count == 1)
        )
        is_violated = (left_count + right_count == 1) | requires_part
        is_violated |= (is_right_small & (left_count == 0)) | (is_left_small & (right_count == 0))
        return _RuleCheck(
            is_violated, requires_part, is_violated.astype(int) - (left_count + right_count == 0)
        )

    def _sum_side(self, side: sparse.csr_array, is_suppressed: Mask) -> _SideTotals:
        upper_bounds = np.where(is_suppressed, self.upper_bounds, 0)
        terms = (
            is_suppressed,
            ~is_suppressed,
            is_suppressed * self.counts,
            ~is_suppressed * self.counts,
            upper_bounds,
        )
        return _SideTotals(*(side @ np.column_stack(terms)).T)

    def _is_below_threshold(self, side: _SideTotals, other_side: _SideTotals) -> Mask:
        """Return True for each sum whose suppressed cells on `side` total under `min_count`.

        A total obtained by subtraction is preferred, because masked counts are only imputed.
        """
        events = np.where(
            other_side.suppressed_cell_count,
            side.suppressed_events,
            other_side.published_events - side.published_events,
        )
        events = np.minimum(events, side.suppressed_events)
        return (side.suppressed_cell_count > 0) & (
            np.minimum(events, side.suppressed_upper_bound - events) < self.min_count
        )

    def _suppress_best_cell(
        self, cell_indices: Iterable[int], is_suppressed: Mask, gains: list[int]
    ) -> None:
        """Suppress the cell with the largest net reduction in violated sums, breaking ties by
        cost."""

        def get_sort_key(cell_index: int) -> tuple[bool, int, float]:
            return (
                math.isinf(self.cost[cell_index]),
                -sum(gains[sum_index] for sum_index in self.sums_by_cell[cell_index]),
                self.cost[cell_index],
            )

        best_cell = min(
            (cell_index for cell_index in cell_indices if not is_suppressed[cell_index]),
            key=get_sort_key,
        )
        is_suppressed[best_cell] = True
        for sum_index in self.sums_by_cell[best_cell]:
            gains[sum_index] = 0

    def _find_disclosed_cells(self, is_suppressed: Mask) -> Mask:
        """Return the suppressed cells that no feasible perturbation changes."""
        sum_counts = np.diff(self.matrix.indptr)
        cell_indices, is_disclosed = (
            np.flatnonzero(is_suppressed & (sum_counts > 0)),
            np.zeros(len(is_suppressed), bool),
        )
        if not (sum_counts[cell_indices] > 1).any():  # the per-sum rules suffice for disjoint sums
            return is_disclosed
        directions = (self.counts[cell_indices] <= EPSILON) * 1.0 - (
            self.counts[cell_indices] >= self.upper_bounds[cell_indices] - EPSILON
        )
        free_cells = cell_indices[
            _find_cells_free_of_bounds(self.matrix[:, cell_indices], directions)
        ]
        is_disclosed[cell_indices] = True
        is_disclosed[free_cells[_find_perturbable_cells(self.matrix[:, free_cells])]] = False
        return is_disclosed

    def _find_integer_disclosed_cells(self, is_suppressed: Mask) -> Mask:
        """Return the suppressed cells that no integer perturbation changes.

        This adds cases only if a cell is in three or more sums, as in a sex × age × area table.
        """
        sum_counts = np.diff(self.matrix.indptr)
        cell_indices, is_disclosed = (
            np.flatnonzero(is_suppressed & (sum_counts > 0)),
            np.zeros(len(is_suppressed), bool),
        )
        if len(cell_indices) <= MAX_INTEGER_PROGRAM_CELLS and (sum_counts[cell_indices] > 2).any():
            counts = self.counts[cell_indices]
            bound_distances = np.ceil(
                [counts - EPSILON, self.upper_bounds[cell_indices] - counts - EPSILON]
            )
            is_disclosed[cell_indices] = ~_find_integer_perturbable_cells(
                self.matrix[:, cell_indices], -bound_distances[0], bound_distances[1]
            )
        return is_disclosed

    def _select_adjacent_cells(self, is_disclosed: Mask, is_suppressed: Mask) -> Mask:
        """Return one more cell to suppress for each set of disclosed cells that share sums.

        It is from the shortest adjacent sum with a published cell, or else from the nearest sum
        with a published cell.
        """
        is_selected, gains = is_suppressed.copy(), self._check_rules(is_suppressed).gains.tolist()
        incidence = abs(self.matrix)
        has_published_cell = incidence @ (~is_suppressed).astype(float) > 0
        while not (
            has_published_cell & (is_adjacent_sum := incidence @ is_disclosed.astype(float) > 0)
        ).any():
            is_reachable = incidence.T @ is_adjacent_sum.astype(float) > 0
            if not (is_reachable & ~is_disclosed).any():
                return is_selected & ~is_suppressed
            is_disclosed = is_reachable
        sum_indices = np.flatnonzero(has_published_cell & is_adjacent_sum).tolist()
        is_covered = np.zeros(len(is_suppressed), bool)
        for sum_index in sum_indices:
            cell_indices = [*self.sums[sum_index].left_rows, *self.sums[sum_index].right_rows]
            if (
                len(cell_indices) <= 2 * sum(map(len, self.sums[sum_indices[0]]))
                and not is_covered[cell_indices].any()
            ):
                self._suppress_best_cell(cell_indices, is_selected, gains)
                is_covered[cell_indices] = True
        return is_selected & ~is_suppressed

    def _prune_suppressions(
        self, is_suppressed: Mask, is_required: Mask, is_disclosed: Mask
    ) -> Mask:
        """Republish each unnecessary suppression, with any cells that it then discloses."""
        candidates = sorted(
            np.flatnonzero(is_suppressed & ~is_required),
            key=lambda cell_index: -self.cost[cell_index],
        )
        for cell_index in candidates[: MAX_PRUNING_WORK // len(is_suppressed)]:
            if is_suppressed[cell_index]:
                trial_mask = is_suppressed & (np.arange(len(is_suppressed)) != cell_index)
                is_newly_disclosed = self._find_disclosed_cells(trial_mask) & ~is_disclosed
                trial_mask &= ~is_newly_disclosed
                if (
                    not (is_newly_disclosed & is_required).any()
                    and not self._check_rules(trial_mask).is_violated.any()
                ):
                    is_suppressed = trial_mask
        return is_suppressed

    def _impute_masked_counts(self, counts: Floats) -> Floats:
        """Return `counts` with masked values imputed to minimise the absolute errors in the
        sums."""
        imputed_counts, masked_cells = np.nan_to_num(counts), np.flatnonzero(self.is_masked)
        masked_matrix = self.matrix[:, masked_cells].tocsr()
        sum_indices = np.flatnonzero(np.diff(masked_matrix.indptr))
        if len(sum_indices):
            errors = sparse.eye_array(len(sum_indices))
            costs = np.repeat([0, 1], [len(masked_cells), 2 * len(sum_indices)])
            upper_bounds = np.append(
                self.upper_bounds[masked_cells], np.full(2 * len(sum_indices), np.inf)
            )
            targets = -(self.matrix @ imputed_counts)[sum_indices]
            imputed_counts[masked_cells] = _solve_lp(
                costs, [masked_matrix[sum_indices], errors, -errors], targets, 0, upper_bounds
            )[: len(masked_cells)]
        return imputed_counts


class _SideTotals(NamedTuple):
    """The suppressed and published totals on one side of each sum."""

    suppressed_cell_count: Floats
    published_cell_count: Floats
    suppressed_events: Floats
    published_events: Floats
    suppressed_upper_bound: Floats


class _RuleCheck(NamedTuple):
    """The result of checking each sum against the per-sum rules."""

    is_violated: Mask
    requires_part: Mask  # suppressing the sum's total would be insufficient
    gains: Rows  # the gain from one more suppression: 1 if it fixes the sum, −1 if it violates it


def _build_incidence_matrix(
    index_sets: Sequence[Sequence[int]], cell_count: int
) -> sparse.csr_array:
    member_indices = np.fromiter(itertools.chain(*index_sets), np.intp)
    row_offsets = np.cumsum([0, *map(len, index_sets)])
    return sparse.csr_array(
        (np.ones(len(member_indices)), member_indices, row_offsets), (len(index_sets), cell_count)
    )


def _find_cells_free_of_bounds(matrix: sparse.csc_array, directions: Floats) -> Mask:
    """Return True for the cells that the bounds do not fix.

    A count of 0 can only increase (direction 1), and a count at its n can only decrease (direction
    −1). Perturbations are additive, so one linear program finds every such cell that can change by
    a unit step.
    """
    bounded_cells = np.flatnonzero(directions)
    can_vary = directions == 0
    if len(bounded_cells):
        steps = matrix[:, bounded_cells] @ sparse.diags_array(directions[bounded_cells])
        block_sizes = [
            can_vary.sum(),
            len(bounded_cells),
            len(bounded_cells),
        ]  # free variables, unit steps, excess
        costs, lower_bounds, upper_bounds = np.repeat(
            [[0, -1, 0], [-np.inf, 0, 0], [np.inf, 1, np.inf]], block_sizes, 1
        )
        perturbation = _solve_lp(
            costs, [matrix[:, can_vary], steps, steps], 0, lower_bounds, upper_bounds
        )
        can_vary[bounded_cells] = perturbation[block_sizes[0] :][: len(bounded_cells)] > 0.5
    return can_vary


def _find_perturbable_cells(matrix: sparse.csc_array) -> Mask:
    """Return True for the cells that some sum-preserving perturbation changes.

    A random vector projected onto the null space of `matrix` is nonzero at exactly those cells.
    """
    perturbation = np.random.default_rng(0).normal(size=matrix.shape[1])
    # The ridge term handles linearly dependent sums; iterative refinement removes its bias.
    solve = splu((matrix @ matrix.T + 1e-8 * sparse.eye_array(matrix.shape[0])).tocsc()).solve
    for _ in range(3):
        perturbation -= matrix.T @ solve(matrix @ perturbation)
    return np.abs(perturbation) > EPSILON


def _find_integer_perturbable_cells(
    matrix: sparse.csc_array, lower_bounds: Floats, upper_bounds: Floats
) -> Mask:
    """Return True for the cells that some integer perturbation within the bounds changes.

    Each integer program forces one cell to change. Other cells that change in its solution need no
    program of their own.
    """
    sum_constraint = optimize.LinearConstraint(matrix, 0, 0)
    can_vary = np.zeros(matrix.shape[1], bool)
    for cell_index, direction in itertools.product(range(len(can_vary)), (1, -1)):
        lower, upper = lower_bounds.copy(), upper_bounds.copy()
        lower[cell_index], upper[cell_index] = (
            (1, upper_bounds[cell_index]) if direction > 0 else (lower_bounds[cell_index], -1)
        )
        if not can_vary[cell_index] and lower[cell_index] <= upper[cell_index]:
            bounds, zero_costs = optimize.Bounds(lower, upper), np.zeros(len(can_vary))
            perturbation = optimize.milp(
                zero_costs, constraints=sum_constraint, bounds=bounds, integrality=1
            ).x
            if perturbation is not None:
                can_vary |= np.abs(perturbation) > 0.5
    return can_vary


def _solve_lp(
    costs: Any, blocks: list[Any], targets: Any, lower_bounds: Any, upper_bounds: Any
) -> Floats:
    constraint = optimize.LinearConstraint(sparse.hstack(blocks).tocsc(), targets, targets)
    return optimize.milp(
        costs, constraints=constraint, bounds=optimize.Bounds(lower_bounds, upper_bounds)
    ).x
