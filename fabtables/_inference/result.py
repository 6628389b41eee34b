"""`Result`, the input to every output table, plot and report."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._types import Floats, Rows
from .changes import Changes
from .estimates import Estimates, take_rows
from .metadata import ResultMetadata
from .model_estimates import ModelEstimates
from .notes import Notes
from .verdicts import Verdicts


class Ranks(NamedTuple):
    """Each row's rank in its group, from 1 for the highest, with its confidence limits. NaN if the
    row is not ranked."""

    rank: Floats
    lower: Floats
    upper: Floats
    area_count: Floats  # the number of ranked areas in the row's group

    def take(self, rows: Rows) -> Ranks:
        return Ranks._make(values[rows] for values in self)


@dataclass(frozen=True, kw_only=True)
class Result:
    """Each area's interval and verdict. Values are not scaled by `per`, and are NaN if missing."""

    estimates: Estimates  # the estimates, including their priors
    limits: Floats  # rows: lower and upper
    notes: Notes
    metadata: ResultMetadata
    sources: NDArray[np.int8] | None = None  # each row's source code, as in `LookupResult`
    classical_limits: Floats | None = None  # rows: lower and upper
    credible_limits: Floats | None = None  # rows: lower and upper
    posterior_mean: Floats | None = None
    reliability: pa.Array | None = None
    verdicts: Verdicts | None = None
    changes: Changes | None = None
    ranks: Ranks | None = None

    @property
    def is_model_withheld(self) -> bool:
        """Return True if disclosure control withholds the model's estimates, which depend on every
        count, including the suppressed and the unrounded ones."""
        return self.estimates.model_estimates is not None and self.estimates.disclosure is not None

    @property
    def model_estimates(self) -> ModelEstimates | None:
        """Return the estimates of `fit` or `summarize`, if there are any to publish."""
        return None if self.is_model_withheld else self.estimates.model_estimates

    def take(self, rows: Rows) -> Result:
        """Return the areas at `rows`, in that order."""
        return Result(
            estimates=self.estimates.take(rows),
            limits=self.limits[:, rows],
            notes=self.notes.take(rows),
            metadata=self.metadata,
            sources=take_rows(self.sources, rows),
            classical_limits=take_rows(self.classical_limits, rows),
            credible_limits=take_rows(self.credible_limits, rows),
            posterior_mean=take_rows(self.posterior_mean, rows),
            reliability=None if self.reliability is None else self.reliability.take(rows),
            verdicts=self.verdicts and self.verdicts.take(rows),
            changes=self.changes and self.changes.take(rows),
            ranks=self.ranks and self.ranks.take(rows),
        )
