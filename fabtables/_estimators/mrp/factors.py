"""A factor: a categorical variable, with a level for each cell."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._types import Codes
from ..._validation.labels import factorize_rows
from ..._validation.levels import Levels


class Factor(NamedTuple):
    name: str
    labels: list[str]
    codes: Codes  # the level index of each cell

    @classmethod
    def from_levels(cls, levels: Levels) -> Factor:
        return cls(levels.name, levels.labels, levels.codes)

    def is_nested_in(self, other: Factor) -> bool:
        """Return True if each level of this factor occurs with only one level of `other`."""
        _, pair_first_indices = factorize_rows([self.codes, other.codes])
        return len(pair_first_indices) == len(factorize_rows([self.codes])[1])

    def find_equivalent(self, factors: Sequence[Factor]) -> Factor | None:
        """Return the first of `factors` that partitions the cells as this factor does, if any."""
        matches = (
            other for other in factors if self.is_nested_in(other) and other.is_nested_in(self)
        )
        return next(matches, None)


def cross_factors(factors: Sequence[Factor]) -> Factor:
    """Return the factor whose levels are the combinations that occur, in order of appearance."""
    codes, first_indices = factorize_rows([factor.codes for factor in factors])
    labels_by_factor = [
        [factor.labels[code] for code in factor.codes[first_indices]] for factor in factors
    ]
    labels = [", ".join(combination) for combination in zip(*labels_by_factor, strict=True)]
    return Factor(":".join(factor.name for factor in factors), labels, codes)
