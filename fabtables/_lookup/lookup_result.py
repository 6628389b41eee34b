"""The result of a lookup, in a separate module so that exact intervals do not import DuckDB."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._types import Floats

SOURCES = ("table", "interpolated", "exact", "nearest", "miss", "invalid")
TABLE, INTERPOLATED, EXACT, NEAREST, MISS, INVALID = range(len(SOURCES))


class LookupResult(NamedTuple):
    """Limits, source and note per row. The caller computes the rows whose source is `EXACT`."""

    limits: Floats
    source: NDArray[np.int8]
    note: pa.Array

    @classmethod
    def create_empty(cls, row_count: int) -> LookupResult:
        return cls(
            np.empty((2, row_count)),
            np.full(row_count, EXACT, np.int8),
            pa.nulls(row_count, pa.string()),
        )
