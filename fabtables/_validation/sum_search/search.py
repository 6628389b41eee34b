"""Iterative search: grade the candidates, remove the totals, and repeat until none is found."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._types import Mask
from ..labels import factorize
from . import candidate_generation
from .amounts import AdditiveQuantities, RowSets, is_round
from .evidence import (
    CONFIRMED,
    MIN_PARTS,
    NOT_TOTAL,
    PATTERN_SHARE,
    POSSIBLE,
    Grades,
    grade_candidates,
)
from .label_hints import cross_codes
from .search_space import Candidates, SearchSpace

CandidateGenerator = Callable[[SearchSpace], Iterator[Candidates]]
MAX_ITERATIONS = 8  # each iteration finds at least one more level of totals
MAX_QUOTA = 1000  # the largest round n that rows may share by sample design
MAX_EVENT_MULTIPLE = 8  # the bound on a table's sum of y over its total's y, including subtotals
# Expected false positives among the exact sums kept without a graded total.
MAX_FALSE_POSITIVES = 0.05


class TotalSearch:
    """The search state: each row's grade, and the sums that support the grades."""

    def __init__(self, specified: Mask) -> None:
        self.is_specified_total, self.grades = specified, np.full(len(specified), NOT_TOTAL)
        self.sums: list[
            tuple[RowSets, RowSets, Mask]
        ] = []  # totals, parts, and a mask of the valid sums
        # The parts of the totals that an invariant confirmed, which records no sum.
        self.is_approximate_part = np.zeros(len(specified), bool)
        self.has_all_sums = True

    @property
    def is_total(self) -> Mask:
        return (self.grades == CONFIRMED) | self.is_specified_total

    def find_all_parts(self) -> Mask:
        return self.find_parts(self.is_total) | self.is_approximate_part

    def find_parts(self, is_root: Mask) -> Mask:
        """Return the proved parts of the totals in `is_root`, and recursively of those parts."""
        is_total, is_part = self.is_total, np.zeros(len(is_root), bool)
        for _ in range(MAX_ITERATIONS):
            is_reached = is_root | (is_part & is_total)
            for totals, parts, is_valid in self.sums:
                is_part[parts.get_rows(is_valid & totals.are_subsets_of(is_reached))] = True
            if not (is_part & is_total & ~is_reached).any():
                break
        return is_part

    def run(
        self,
        full_space: SearchSpace,
        generate_candidates: CandidateGenerator,
        max_grade: Grades | np.int8 = CONFIRMED,
    ) -> None:
        """Search `full_space` with the candidates from `generate_candidates`.

        Grades are capped at `max_grade`. A total found after possible totals were removed is at
        most POSSIBLE.
        """
        is_removed = np.zeros(len(self.grades), bool)
        for _ in range(MAX_ITERATIONS):
            if len((space := full_space.exclude_rows(is_removed)).positive_rows) < 3:
                break
            self._run_iteration(space, generate_candidates, max_grade)
            if not (is_new_total := (self.grades == CONFIRMED) & ~is_removed).any():
                is_new_total = self.is_specified_total & ~is_removed
            if not is_new_total.any():
                is_new_total, max_grade = (
                    (self.grades == POSSIBLE) & ~is_removed,
                    np.minimum(max_grade, POSSIBLE),
                )
            if not is_new_total[full_space.rows].any():
                break
            is_removed |= is_new_total

    def _run_iteration(
        self,
        space: SearchSpace,
        generate_candidates: CandidateGenerator,
        max_grade: Grades | np.int8,
    ) -> None:
        # A grand total obscures the pattern of subtotals, so also search without it.
        is_grand_total, graded_candidates = _find_likely_grand_totals(space), []
        for subspace in (
            (space, space.exclude_rows(is_grand_total)) if is_grand_total.any() else (space,)
        ):
            for candidates in (
                generate_candidates(subspace) if len(subspace.positive_rows) >= 3 else ()
            ):
                comparison = subspace.compare(candidates)
                graded_candidates.append(
                    (candidates, comparison, grade_candidates(subspace, candidates, comparison))
                )

        row_grades, are_areas = (
            np.full(len(is_grand_total), NOT_TOTAL),
            np.zeros(len(is_grand_total), bool),
        )
        for candidates, comparison, grades in graded_candidates:
            # A single part duplicates its total, and would be graded as the total in the reverse
            # order.
            is_duplicate = (
                comparison.is_exact & (comparison.part_count == 1) & (grades == CONFIRMED)
            )
            is_duplicate &= candidates.totals.are_subsets_of(~are_areas)
            are_areas[candidates.parts.get_rows(is_duplicate)] = True
            np.maximum.at(row_grades, candidates.totals.rows, grades[candidates.totals.set_indices])
            if candidates.larger_rows is not None:
                table_codes = space.table_codes[candidates.totals.get_rows(grades == CONFIRMED)]
                row_grades[
                    candidates.larger_rows[
                        np.isin(space.table_codes[candidates.larger_rows], table_codes)
                    ]
                ] = CONFIRMED
            is_valid = (grades > NOT_TOTAL) | (
                comparison.is_within_tolerance
                & candidates.totals.are_subsets_of(self.is_specified_total)
            )
            is_valid |= (
                comparison.is_exact
                & (comparison.part_count >= 2)
                & (comparison.p_value * candidates.comparison_count <= MAX_FALSE_POSITIVES)
            )
            if is_valid.any():
                self.sums.append((candidates.totals, candidates.parts, is_valid))
        self.grades = np.maximum(self.grades, np.minimum(row_grades * ~are_areas, max_grade))

    def search_by_events(self, space: SearchSpace) -> None:
        """Find totals from y alone: rows by cause share one n, and a total's n may be missing."""
        n, y, hints = space.quantities.n, np.nan_to_num(space.quantities.y), space.hints
        denominator_codes = (
            cross_codes([space.table_codes, factorize(n)])
            if space.table_count > 1
            else factorize(n)
        )
        may_have_total = (
            space.groupings
            or (MAX_EVENT_MULTIPLE * y > np.bincount(denominator_codes, y)[denominator_codes]).any()
        )
        if (
            may_have_total
            and np.mean(np.bincount(denominator_codes)[denominator_codes] >= 3) >= PATTERN_SHARE
        ):
            groupings = [
                cross_codes([denominator_codes, group_codes]) for group_codes in space.groupings
            ]
            row_order, events = np.argsort(denominator_codes, kind="stable"), space.quantities.y
            cause_hints = hints.with_keywords(hints.has_all_prefix)
            cause_space = SearchSpace(
                AdditiveQuantities(events, events),
                cause_hints,
                denominator_codes,
                groupings,
                row_order,
            )
            is_quota = is_round(np.nan_to_num(n)) & (n <= MAX_QUOTA)
            max_grade = np.where(is_quota, POSSIBLE * cause_hints.has_keyword, CONFIRMED)
            self.run(cause_space, candidate_generation.generate_group_totals, max_grade)

        if hints.keyword_masks:
            is_part = ~np.isnan(n) & ~hints.is_sole_total & (self.grades < CONFIRMED)
            parts_y, part_count = (
                np.bincount(space.table_codes, is_part * weights)[space.table_codes]
                for weights in (y, y > 0)
            )
            is_sum = (
                hints.is_sole_total
                & (y == parts_y)
                & (part_count > MIN_PARTS)
                & (y > 2 * part_count)
            )
            # One table may match by chance, while in other tables the row is less than the sum.
            if is_sum.sum() >= np.sum(hints.is_sole_total & (space.quantities.y < parts_y)):
                self.grades[is_sum] = CONFIRMED
            # A row without n has no interval, so grading it as a total loses no output.
            self.grades[hints.has_keyword & np.isnan(n) & (y >= parts_y) & (parts_y > 0)] = (
                CONFIRMED
            )


def _find_likely_grand_totals(space: SearchSpace) -> Mask:
    """Return the rows for which the table's other rows sum to an integer multiple, as in a table
    with subtotals."""
    is_grand_total, largest_rows = (
        np.zeros(len(space.table_codes), bool),
        space.find_largest_rows(space.table_codes, 0.16),
    )
    if len(largest_rows):
        totals, parts = space.split_groups(largest_rows, space.table_codes)
        total_sums, part_sums = (
            space.quantities.compute_sums(totals),
            space.quantities.compute_sums(parts),
        )
        for multiple in range(2, 6):
            comparison = space.quantities.compare(
                total_sums._replace(n=multiple * total_sums.n, y=multiple * total_sums.y), part_sums
            )
            is_grand_total[
                totals.get_rows(
                    comparison.is_within_tolerance
                    & (comparison.is_exact | (comparison.p_value <= 0.002))
                )
            ] = True
    return is_grand_total
