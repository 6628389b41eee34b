"""Effective sample sizes: the size of a simple random sample with a domain's precision.

The design effects of weighting and of clustering are those of Kish (1965).
"""

import numpy as np

from ..._stats import korn_graubard
from ..._types import Codes, Floats
from ..._validation.labels import factorize_rows
from .responses import MIN_RELIABLE_PSUS, Responses, VarianceEstimate


def compute_effective_size(
    method: str,
    responses: Responses,
    variance_estimate: VarianceEstimate,
    alpha: float,
    has_replicates: bool,
) -> Floats:
    """Return each domain's n_eff by `method`, which is a value of `effective_size`."""
    pooled_size = _compute_pooled_size(responses, variance_estimate.psu)
    if method == "pooled":
        return pooled_size
    n, p = responses.sum_by_domain(), np.minimum(responses.compute_means(), 1)
    if method == "conservative":
        # `df` is 0 for a domain with one PSU in each of many strata, though it has a variance.
        korn_graubard_size = korn_graubard.compute_effective_size(
            p, variance_estimate.variance, n, variance_estimate.rank, alpha
        )
        return np.fmin(pooled_size, korn_graubard_size)

    korn_graubard_size = korn_graubard.compute_effective_size(
        p, variance_estimate.variance, n, variance_estimate.df, alpha
    )
    lacks_variance = (variance_estimate.df == 0) | (
        np.isnan(korn_graubard_size) & (p > 0) & (p < 1)
    )
    n_eff = np.where(
        lacks_variance, pooled_size, korn_graubard.cap_effective_size(korn_graubard_size, n)
    )
    is_capped = has_replicates & (responses.count_psus(variance_estimate.psu) < MIN_RELIABLE_PSUS)
    return np.where(is_capped, np.minimum(n_eff, pooled_size), n_eff)


def _compute_pooled_size(responses: Responses, psu: Codes) -> Floats:
    """Return Kish's effective size, with one intraclass correlation for all pairs of respondents
    that share a PSU and a domain.

    A domain's own variance estimate uses only its few PSUs; the correlation uses all of them.
    """
    weight = responses.weight
    cell, cell_first_rows = factorize_rows([responses.domain, psu])
    correlation = _estimate_intraclass_correlation(
        cell, responses.y - np.average(responses.y, weights=weight)
    )
    # The sums of squared weights, with respondents and with PSUs as the units.
    respondent_squares = responses.sum_by_domain(weight**2)
    cell_weights = np.bincount(cell, weight)
    psu_squares = np.bincount(
        responses.domain[cell_first_rows], cell_weights**2, responses.domain_count
    )
    return responses.sum_by_domain(weight) ** 2 / (
        (1 - correlation) * respondent_squares + correlation * psu_squares
    )


def _estimate_intraclass_correlation(cell: Codes, residuals: Floats) -> float:
    respondent_counts = np.bincount(cell)
    pair_count, variance = respondent_counts @ (respondent_counts - 1), np.mean(residuals**2)
    if pair_count == 0:
        return 0.0
    if variance == 0:  # all outcomes are equal, so use the most conservative value
        return 1.0
    cross_products = np.sum(np.bincount(cell, residuals) ** 2) - residuals @ residuals
    return float(np.clip(cross_products / (pair_count * variance), 0, 1))
