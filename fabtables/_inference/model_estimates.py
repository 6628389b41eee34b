"""The estimates of the model behind the output of `fit` or `summarize`."""

from typing import NamedTuple

from .._types import Floats, Rows


class ModelEstimates(NamedTuple):
    """Each row's posterior mean and credible interval, including rows with no respondents."""

    estimate: Floats
    limits: Floats  # rows: lower and upper
    level: float | None  # None if the table's metadata does not record it

    def take(self, rows: Rows) -> ModelEstimates:
        return ModelEstimates(self.estimate[rows], self.limits[:, rows], self.level)
