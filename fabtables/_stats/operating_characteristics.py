"""Operating characteristics of an interval procedure under binomial sampling.

`limits` holds the lower and upper limits for y = 0, ..., n, as two rows.
"""

import math

import numpy as np
from scipy import special

from .._types import Floats
from . import posterior
from .compilation import entry_point, map_rows
from .quadrature import log_likelihood, max_log_likelihood


def compute_coverage(limits: Floats, theta: Floats) -> Floats:
    return map_rows(_sum_coverage, (np.array(limits, np.float64, order="C"),), [theta], 1)[0]


def compute_min_coverage(limits: Floats) -> float:
    """Return the infimum of the coverage over θ.

    Coverage drops only where θ leaves an interval, so evaluate it just outside each limit.
    """
    theta = np.concatenate(
        [np.nextafter(limits[0], -1), np.nextafter(limits[1], 2), [1e-300, 1 - 1e-16]]
    )
    return float(compute_coverage(limits, theta[(theta > 0) & (theta < 1)]).min())


def compute_mean_coverage(limits: Floats) -> float:
    """Return the integral of the coverage over θ from 0 to 1."""
    y = np.arange(limits.shape[1])
    lower_cdf, upper_cdf = special.betainc(y + 1, y[::-1] + 1, limits)
    return float(np.mean(upper_cdf - lower_cdf))


def compute_marginal_pmf(n: int, mu: float, tau: float) -> Floats:
    """Return p(y) under the prior, for y = 0, ..., n."""
    y, ones = np.arange(n + 1.0), np.ones(n + 1)
    log_pmf_terms = special.xlogy(y, y / n) - special.gammaln(y + 1)
    log_p = (
        posterior.compute_evidence(n * ones, y / n, mu * ones, tau * ones)[0]
        + log_pmf_terms
        + log_pmf_terms[::-1]
    )
    return special.softmax(log_p)


@entry_point
def _sum_coverage(limits: Floats, rows: Floats, out: Floats) -> None:
    n = limits.shape[1] - 1
    for i in range(len(rows)):
        theta = rows[i, 0]
        mode, odds = min(int((n + 1) * theta), n), theta / (1 - theta)
        modal_probability = math.exp(
            max_log_likelihood(mode * 1.0, n * 1.0)
            + log_likelihood(mode * 1.0, n * 1.0, math.log(odds))
        )
        total = modal_probability if limits[0, mode] <= theta <= limits[1, mode] else 0.0
        for side in (-1, 1):
            y, p = mode, modal_probability
            while 0 <= y + side <= n and p > 1e-18:
                p *= odds * (n - y) / (y + 1) if side > 0 else y / (odds * (n - y + 1))
                y += side
                if limits[0, y] <= theta <= limits[1, y]:
                    total += p
        out[i, 0] = total
