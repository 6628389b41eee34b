"""Valid survey responses, and the design-based precision of their domain means."""

from typing import NamedTuple

import numpy as np

from ..._types import Codes, Floats
from ..._validation.labels import factorize_rows

MIN_RELIABLE_PSUS = 4  # a domain with fewer PSUs has an unreliable variance estimate
MIN_VARIANCE = 1e-28  # smaller values are rounding error: the scores of a single PSU sum to 0


class Responses(NamedTuple):
    """The respondents with a domain, a non-missing outcome and a positive weight."""

    row_indices: Codes  # row indices in the design
    domain: Codes
    y: Floats
    weight: Floats
    domain_count: int  # the number of domains

    def sum_by_domain(self, values: Floats | None = None) -> Floats:
        """Return the sum of `values` in each domain, or the respondent count if it is None."""
        return np.bincount(self.domain, values, self.domain_count).astype(float)

    def compute_means(self) -> Floats:
        return self.sum_by_domain(self.weight * self.y) / self.sum_by_domain(self.weight)

    def count_psus(self, psu: Codes) -> Codes:
        """Count the PSUs in each domain, given each respondent's PSU code."""
        _, first_rows = factorize_rows([self.domain, psu])
        return np.bincount(self.domain[first_rows], minlength=self.domain_count)


class VarianceEstimate(NamedTuple):
    variance: Floats  # the variance of each domain's weighted mean
    df: Floats  # the degrees of freedom of `variance`
    rank: Floats  # the rank of `variance` as a quadratic form in the PSU totals; at least `df`
    psu: Codes  # each respondent's PSU code
