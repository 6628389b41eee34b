"""Fay and Feuer's (1997) correction to the upper limit of a directly standardised rate.

An age band with a small population has a large weight per event, and often no events. Its rate
can then be high without affecting the estimate or its variance. The correction computes the upper
limit as if one more event had occurred in the band with the largest weight.
"""

import dataclasses

import numpy as np
from scipy import special

from .._io.source import Source
from .._measures import PROPORTION
from .._measures.measure import DirectEstimates
from .._types import Floats
from .columns import N_EFF_COLUMN, N_EFF_MIN_COLUMN
from .estimates import Estimates
from .stored_metadata import read_output_numbers


def compute_gamma_quantile(mean: Floats, variance: Floats, probability: float) -> Floats:
    return special.gammaincinv(mean**2 / variance, probability) * variance / mean


def compute_upper_limit(rate: Floats, variance: Floats, max_weight: Floats, alpha: float) -> Floats:
    return compute_gamma_quantile(rate + max_weight, variance + max_weight**2, 1 - alpha / 2)


def apply_upper_correction(estimates: Estimates, n_eff_min: Floats, alpha: float) -> Estimates:
    """Return `estimates` with the `extremes` that give Fay and Feuer's upper limit at `alpha`.

    The upper bound keeps the effective count and shrinks the effective size. That scales both
    limits up, so the hull of the two intervals keeps the uncorrected lower limit.
    """
    direct_estimates = estimates.direct_estimates
    rate, size = direct_estimates.estimate, direct_estimates.size
    with np.errstate(invalid="ignore", divide="ignore"):
        corrected_limit, uncorrected_limit = (
            compute_upper_limit(rate, rate / size, 1 / effective_size, alpha)
            for effective_size in (n_eff_min, size)
        )
        scale_factor = np.fmin(np.fmax(corrected_limit / uncorrected_limit, 1), 1 / rate)
    upper_estimate_bound = DirectEstimates(np.minimum(rate * scale_factor, 1), size / scale_factor)
    return dataclasses.replace(estimates, estimate_bounds=[direct_estimates, upper_estimate_bound])


def restore_upper_correction(estimates: Estimates, source: Source, alpha: float) -> Estimates:
    """Apply the correction to `estimates` that were read from the output of `standardize`.

    It needs only the columns of `source`, and so works after a file has lost its metadata.
    Estimates whose size is not the column `n_eff` are returned unchanged.
    """
    if estimates.measure is not PROPORTION or not (
        source.has_column(N_EFF_COLUMN) and source.has_column(N_EFF_MIN_COLUMN)
    ):
        return estimates
    n_eff, n_eff_min = read_output_numbers(source, [N_EFF_COLUMN, N_EFF_MIN_COLUMN]).values()
    has_estimate = ~np.isnan(estimates.direct_estimates.estimate)
    if not np.allclose(estimates.direct_estimates.size[has_estimate], n_eff[has_estimate]):
        return estimates
    return apply_upper_correction(estimates, n_eff_min, alpha)
