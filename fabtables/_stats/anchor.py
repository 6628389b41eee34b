"""The range of θ over which s(θ) is held at 1/2, so that the test there has equal tails.

With m the prior mean, s(θ) = 1 − g⁻¹(2σ(φ − c(φ))/v), where c clips φ to the range that covers m
and the anchor. s stays continuous and monotone, so coverage holds for any anchor that does not
depend on the area's own data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Mask


class Anchor(NamedTuple):
    """Each row's range, in the units of θ. Both bounds are NaN in a row that is not anchored."""

    low: Floats
    high: Floats

    @classmethod
    def none(cls, row_count: int) -> Anchor:
        return cls(np.full(row_count, np.nan), np.full(row_count, np.nan))

    @property
    def is_set(self) -> Mask:
        return ~np.isnan(self.low)

    def take(self, rows: Mask | NDArray[np.intp] | slice) -> Anchor:
        return Anchor(self.low[rows], self.high[rows])

    def transform(self, increasing_function: Callable[[Floats], Floats]) -> Anchor:
        return Anchor(increasing_function(self.low), increasing_function(self.high))

    def include(self, values: Floats) -> Anchor:
        """Return the smallest ranges that also contain `values`, such as the prior means."""
        return Anchor(np.fmin(self.low, values), np.fmax(self.high, values))
