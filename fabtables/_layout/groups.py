"""The groups of `--by`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Codes, Floats, Rows
from .._validation.levels import Levels, compute_group_codes


class Groups(NamedTuple):
    """The groups of `--by`. With no columns, all the areas are in one group."""

    columns: tuple[str, ...]
    labels: list[tuple[str, ...]]  # each group's label in each column; "" if the label is missing
    codes: Codes  # each area's group

    @classmethod
    def from_area_count(cls, area_count: int) -> Groups:
        return cls((), [()], np.zeros(area_count, np.intp))

    @classmethod
    def from_levels(cls, by: Sequence[Levels], rows: Codes) -> Groups:
        """Build the groups of `rows`, which index the source that the levels in `by` were read
        from."""
        if not by or not len(rows):
            return cls.from_area_count(len(rows))
        row_groups = compute_group_codes(by, len(by[0].codes))[rows]
        _, first_rows, codes = np.unique(row_groups, return_index=True, return_inverse=True)
        labels = zip(*(levels.get_row_labels()[rows[first_rows]] for levels in by), strict=True)
        return cls(tuple(levels.name for levels in by), list(labels), codes)

    @property
    def names(self) -> list[str]:
        return [", ".join(labels) for labels in self.labels]

    def split_rows(self, rows: Rows) -> dict[int, Rows]:
        """Split `rows` by group, preserving their order and omitting empty groups."""
        ordered_rows = rows[np.argsort(self.codes[rows], kind="stable")]
        group_rows = np.split(ordered_rows, np.flatnonzero(np.diff(self.codes[ordered_rows])) + 1)
        return {
            int(self.codes[member_rows[0]]): member_rows
            for member_rows in group_rows
            if len(member_rows)
        }

    def compute_sums(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self.labels)).astype(float)

    def compute_averages(self, values: Floats, weights: Floats) -> Floats:
        """Return each group's weighted average, over the rows that have a value."""
        weights = np.where(np.isnan(values), 0, weights)
        with np.errstate(invalid="ignore"):
            return self.compute_sums(weights * np.nan_to_num(values)) / self.compute_sums(weights)
