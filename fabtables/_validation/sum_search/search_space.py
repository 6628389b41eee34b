"""The rows that are searched for totals, and the candidate totals among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Codes, Floats, Mask, Rows
from .amounts import AdditiveQuantities, RowSets, SumComparison
from .label_hints import LabelHints


class Candidates(NamedTuple):
    """Candidate totals with their parts, and the counts for multiple-testing adjustment."""

    totals: RowSets  # the candidate totals, usually one row each
    parts: RowSets
    comparison_count: int  # the number of comparisons that could have matched
    grouping_count: int = 1  # the number of row groupings that were tried
    alternative_count: Floats | float = 1.0  # the argument of `AdditiveQuantities.compare`
    pattern_row_count: int = 0  # the rows that a pattern of totals would cover, or 0 if none
    are_grand_totals: bool = False  # whether the parts are all the other rows of their table
    larger_rows: Rows | None = None  # rows larger than the totals, which therefore are not areas


@dataclass(frozen=True)
class SearchSpace:
    """The rows to search. Each `--by` group is a separate table."""

    quantities: AdditiveQuantities
    hints: LabelHints
    table_codes: Codes  # the table code of every row in the file
    groupings: list[Codes]  # the partitions of the tables by one or more label columns
    rows: Rows  # the rows not yet removed as totals, by table and then in file order

    def exclude_rows(self, is_excluded: Mask) -> SearchSpace:
        is_retained = ~is_excluded[self.rows]
        return self if is_retained.all() else replace(self, rows=self.rows[is_retained])

    def loosen_tolerances(self, total_rows: Rows) -> SearchSpace:
        return replace(self, quantities=self.quantities.loosen_tolerances(total_rows))

    def compare(self, candidates: Candidates) -> SumComparison:
        total_sums, part_sums = map(
            self.quantities.compute_sums, (candidates.totals, candidates.parts)
        )
        return self.quantities.compare(total_sums, part_sums, candidates.alternative_count)

    @cached_property
    def table_count(self) -> int:
        return int(self.table_codes.max()) + 1

    @cached_property
    def positive_rows(self) -> Rows:
        """Return the rows with an n above 0."""
        has_n = self.quantities.n > 0
        return self.rows if has_n.all() else self.rows[has_n[self.rows]]

    @cached_property
    def n(self) -> Floats:
        """Return the n of `positive_rows`."""
        return self.quantities.n[self.positive_rows]

    @cached_property
    def table_lengths(self) -> Rows:
        """Return the number of `positive_rows` in each table that has any."""
        lengths = np.bincount(self.table_codes[self.positive_rows])
        return lengths[lengths > 0]

    @cached_property
    def rows_by_size(self) -> Rows:
        """Return `positive_rows` sorted by table, then by ascending n."""
        rows = self.positive_rows[np.argsort(self.n)]
        return (
            rows[np.argsort(self.table_codes[rows], kind="stable")]
            if self.table_count > 1
            else rows
        )

    def aggregate_groups(self, group_codes: Codes) -> tuple[Rows, Floats, Codes]:
        """Return, for each group, its number of rows with n > 0, its sum of n, and its table."""
        row_groups, group_count = group_codes[self.positive_rows], group_codes.max() + 1
        table_codes = np.zeros(group_count, np.intp)
        table_codes[group_codes] = self.table_codes
        return (
            np.bincount(row_groups, minlength=group_count),
            np.bincount(row_groups, self.n, group_count).astype(float),
            table_codes,
        )

    def get_members(self, row_group_codes: Codes, group_codes: Rows) -> RowSets:
        """Return the rows of each group in `group_codes`, which may contain duplicates."""
        rows = self.rows[np.isin(row_group_codes[self.rows], group_codes)]
        rows = rows[np.argsort(row_group_codes[rows], kind="stable")]
        bounds = (
            np.searchsorted(row_group_codes[rows], group_codes, side) for side in ("left", "right")
        )
        return RowSets.from_spans(rows, *bounds)

    def split_groups(self, total_rows: Rows, group_codes: Codes) -> tuple[RowSets, RowSets]:
        """Split each group that contains any of `total_rows` into total rows and part rows."""
        rows, set_indices, set_count = self.get_members(
            group_codes, np.unique(group_codes[total_rows])
        )
        is_total = np.isin(rows, total_rows)
        return RowSets(rows[is_total], set_indices[is_total], set_count), RowSets(
            rows[~is_total], set_indices[~is_total], set_count
        )

    def find_largest_rows(self, group_codes: Codes, min_share: float) -> Rows:
        """Return the largest row of each group, if it has at least `min_share` of the group's n.

        The total of a single part has the same n as that part. `_order_tied_rows` breaks the tie.
        """
        row_groups = group_codes[self.positive_rows]
        min_n = min_share * np.bincount(row_groups, self.n)
        if not len(row_groups) or self.n.max() < min_n.min():
            return row_groups[:0]
        large_rows = self.positive_rows[self.n >= min_n[row_groups]]
        n, max_n = self.quantities.n[large_rows], np.zeros(group_codes.max() + 1)
        np.maximum.at(max_n, group_codes[large_rows], n)
        largest_rows = large_rows[n == max_n[group_codes[large_rows]]]
        selected_rows = np.full(len(max_n), -1)
        for rows in self._order_tied_rows(group_codes, largest_rows):
            selected_rows[group_codes[rows]] = rows  # the last assignment takes precedence
        return selected_rows[selected_rows >= 0]

    def _order_tied_rows(self, group_codes: Codes, largest_rows: Rows) -> list[Rows]:
        """Return `largest_rows`, then the subset of each tie-breaker, by ascending precision.

        A tie-breaker is a row's position in its group (first or last) or a mask in `hints.masks`.
        Its precision is measured on the groups with a unique maximum, so a word such as "Both
        sexes" in an unrelated column cannot override the label or position of the other totals.
        """
        untied_rows = largest_rows[
            np.bincount(group_codes[largest_rows])[group_codes[largest_rows]] == 1
        ]
        if len(untied_rows) == len(largest_rows):
            return [largest_rows]
        sample_rows = self.positive_rows[
            np.isin(group_codes[self.positive_rows], group_codes[untied_rows])
        ]

        def estimate_precision(mask: Mask) -> float:
            """Apply Laplace's rule of succession, which gives 0.5 if `mask` selects no sample."""
            return (mask[untied_rows].sum() + 1) / (mask[sample_rows].sum() + 2)

        def mask_first_rows(rows: Rows) -> Mask:
            mask = np.zeros(len(group_codes), bool)
            mask[rows[np.unique(group_codes[rows], return_index=True)[1]]] = True
            return mask

        is_first, is_last = (
            mask_first_rows(self.positive_rows),
            mask_first_rows(self.positive_rows[::-1]),
        )
        if estimate_precision(is_first) > 0.5:
            position_mask, largest_rows = is_first, largest_rows[::-1]
        else:
            position_mask = is_last
        # The sort is stable, so a label overrides a position of equal precision.
        tie_breaker_masks = sorted(
            [position_mask, *reversed(self.hints.masks)], key=estimate_precision
        )
        return [
            largest_rows,
            *(
                largest_rows[mask[largest_rows]]
                for mask in tie_breaker_masks
                if estimate_precision(mask) >= 0.5
            ),
        ]
