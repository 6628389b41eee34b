"""The variance of the periods' true values about each area's trend line.

On the scale of the link, a period's estimate is a + βt + ε + e, where e is sampling error and
Var ε = ω². The areas of a group share ω², which is estimated by moments from their residuals. It
adds ω² Σc² to the variance of the slope Σc·x, whose t distribution has Satterthwaite's df.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._stats.means import sum_other_rows
from ..._types import Floats, Mask

# A fraction of the slope's sampling variance. Ignoring it lowers a 95% interval's coverage to
# 94.1%.
NEGLIGIBLE_VARIANCE_FRACTION = 0.08
OUTLIER_P_VALUE = 0.002  # the threshold of the test against the other areas' ω²
# A slope counts as independent of the others up to this shared fraction of its variance.
MAX_SHARED_FRACTION = 0.05
REWEIGHTING_STEPS = 2
MAX_DF = 1e9  # a finite substitute for infinity, which the t density does not accept


class Observations(NamedTuple):
    """Each array has a row for each area, and a column for each period."""

    values: Floats  # on the scale of the link; any line may have been subtracted
    times: Floats
    weights: Floats  # the least-squares weights; 0 for a missing period
    design_weights: Floats  # proportional to `weights` at a slope of 0; independent of the outcomes
    variances: Floats  # the variances from sampling and rounding
    influences: Floats  # in [0, 1]: the factor of each squared residual in the estimate of ω²
    variance_df: Floats  # the joint df of each row's `variances`; inf if they are known


class Dispersion(NamedTuple):
    """Each array has a value for each area."""

    period_variance: Floats  # ω²
    added_variance: Floats  # the addition to the slope's variance; 0 where it is negligible
    added_uncertainty: Floats  # the variance of the estimate `added_variance`
    held_out_variance: Floats  # `added_variance`, from the other areas alone
    is_outlier: Mask  # True where ω² comes from the area's own outlying residuals
    is_correlated: Mask  # True where the slope's error is correlated with the other areas'


class _Moments(NamedTuple):
    """Each area's weighted sum of squared residuals has the mean a + b·ω², where a is the
    sampling term and b is the variance coefficient."""

    sum_of_squares: Floats
    sampling_term: Floats
    variance_coefficient: Floats
    df: Floats
    sampling_df: Floats

    def compute_variance(self, period_variance: Floats | float) -> Floats:
        """Return the variance of the sum of squares minus its sampling term."""
        expected_sum_of_squares = self.sampling_term + self.variance_coefficient * period_variance
        return (
            2 * expected_sum_of_squares**2 / self.df + 2 * self.sampling_term**2 / self.sampling_df
        )


def estimate_dispersion(data: Observations, sampling_variance: Floats) -> Dispersion:
    """Return the dispersion of one group's areas, whose slopes have `sampling_variance`."""
    weights = data.weights
    total_weight = weights.sum(axis=1, keepdims=True)
    times, coefficients = _compute_slope_coefficients(data.times, weights)
    residuals = data.values - (weights * data.values).sum(axis=1, keepdims=True) / total_weight
    residuals -= times * (coefficients * data.values).sum(axis=1, keepdims=True)
    period_df = np.where(weights > 0, 1 - weights / total_weight - coefficients * times, 0)
    residual_df = np.count_nonzero(weights, axis=1) - 2.0
    gains = data.influences * weights * period_df
    moments = _Moments(
        (data.influences * weights * residuals**2).sum(axis=1),
        (gains * data.variances).sum(axis=1),
        gains.sum(axis=1),
        residual_df,
        data.variance_df,
    )

    held_out_period_variance, p_values = _test_excess_dispersion(
        moments, (data.influences * period_df).sum(axis=1)
    )
    is_outlier = p_values < OUTLIER_P_VALUE
    variance = (
        np.maximum(moments.sum_of_squares - moments.sampling_term, 0) / moments.variance_coefficient
    )
    uncertainty = moments.compute_variance(variance) / moments.variance_coefficient**2
    shared_variance = 0.0
    if (is_pooled := ~is_outlier).sum() > 1:
        pooled_variance, pooled_uncertainty = _pool_moments(
            _Moments._make(field[is_pooled] for field in moments)
        )
        pooled_data = Observations._make(
            field[is_pooled] for field in data._replace(values=residuals)
        )
        shared_variance = min(
            _estimate_shared_variance(pooled_data, period_df[is_pooled], pooled_variance),
            pooled_variance,
        )
        uncertainty[is_pooled] = pooled_uncertainty
        variance[is_pooled] = pooled_variance

    variance_factor = (coefficients**2).sum(axis=1)
    added_variance = (
        variance_factor
        * variance
        * (variance_factor * variance > NEGLIGIBLE_VARIANCE_FRACTION * sampling_variance)
    )
    design_factor = (_compute_slope_coefficients(data.times, data.design_weights)[1] ** 2).sum(
        axis=1
    )
    is_non_negligible = held_out_period_variance * sum_other_rows(
        moments.variance_coefficient
    ) > NEGLIGIBLE_VARIANCE_FRACTION * sum_other_rows(moments.sampling_term)
    # Deviations that all areas share have the df of one series, whatever the number of areas. They
    # enter 1/df in proportion to their share, since Satterthwaite's square of it is too liberal.
    total_variance, added_shared_variance = (
        sampling_variance + added_variance,
        variance_factor * shared_variance,
    )
    uncertainty = (
        variance_factor**2 * uncertainty
        + 2 * added_shared_variance * total_variance / residual_df.max()
    )
    is_inflated = added_variance > 0
    return Dispersion(
        period_variance=variance,
        added_variance=added_variance,
        added_uncertainty=np.where(is_inflated, uncertainty, 0),
        held_out_variance=design_factor * held_out_period_variance * is_non_negligible,
        is_outlier=is_inflated & is_outlier,
        is_correlated=is_inflated & (added_shared_variance > MAX_SHARED_FRACTION * total_variance),
    )


def _compute_slope_coefficients(times: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the centred times, and each period's coefficient c in the slope Σc·x."""
    centred_times = times - np.average(times, axis=1, weights=weights, keepdims=True)
    return centred_times, weights * centred_times / (weights * centred_times**2).sum(
        axis=1, keepdims=True
    )


def _test_excess_dispersion(moments: _Moments, effective_df: Floats) -> tuple[Floats, Floats]:
    """Return each area's ω² from the other areas, by DerSimonian and Laird's estimator; and the
    p-value of the F test that its own is no larger."""
    if len(moments.variance_coefficient) == 1:
        return np.zeros(1), np.ones(1)
    held_out_gain = sum_other_rows(moments.variance_coefficient)
    variance = (
        np.maximum(sum_other_rows(moments.sum_of_squares - moments.sampling_term), 0)
        / held_out_gain
    )
    # `compute_variance` is quadratic in ω², so its sum over the other areas is too.
    constant_term = sum_other_rows(moments.compute_variance(0))
    linear_term = sum_other_rows(
        4 * moments.sampling_term * moments.variance_coefficient / moments.df
    )
    quadratic_term = sum_other_rows(2 * moments.variance_coefficient**2 / moments.df)
    uncertainty = (
        constant_term + variance * (linear_term + variance * quadratic_term)
    ) / held_out_gain**2

    # Sparse counts have an `effective_df` below `df`, and heavier tails than F.
    expected_sum_of_squares = (
        (moments.sampling_term + moments.variance_coefficient * variance)
        * moments.df
        / effective_df
    )
    expected_variance = (
        moments.variance_coefficient**2 * uncertainty
        + 2 * moments.sampling_term**2 / moments.sampling_df
    )
    denominator_df = np.clip(
        2 * expected_sum_of_squares**2 / expected_variance,
        sum_other_rows(moments.df).clip(max=4),
        MAX_DF,
    )
    return variance, special.fdtrc(
        moments.df, denominator_df, moments.sum_of_squares / expected_sum_of_squares
    )


def _pool_moments(moments: _Moments) -> tuple[float, float]:
    """Return the inverse-variance weighted estimate of ω², and the variance of that estimate."""
    # Weights from an area's own estimated noise would correlate with its excess, and bias ω².
    typical_noise = np.where(
        np.isfinite(moments.sampling_df),
        moments.df * np.mean(moments.sampling_term / moments.df),
        moments.df,
    )
    weights, variance = np.ones(len(moments.variance_coefficient)), 0.0
    for step in range(REWEIGHTING_STEPS + 1):
        if step:
            weights = (
                moments.variance_coefficient
                * moments.df
                / (typical_noise + moments.variance_coefficient * variance) ** 2
            )
        weights /= weights @ moments.variance_coefficient
        variance = max(float(weights @ (moments.sum_of_squares - moments.sampling_term)), 0.0)
    return variance, float(weights**2 @ moments.compute_variance(variance))


def _estimate_shared_variance(data: Observations, period_df: Floats, variance: float) -> float:
    """Return the part of ω² (`variance`) that is common to all areas. `data.values` are
    residuals."""
    if variance == 0:
        return 0.0
    total_variances = data.variances + variance
    weights = np.where(data.weights > 0, data.influences / total_variances, 0)
    excess_squares = (weights * data.values).sum(axis=0) ** 2 - (
        weights**2 * total_variances * period_df
    ).sum(axis=0)
    period_weights = weights.sum(axis=0)
    has_data = period_weights > 0
    return max(
        (excess_squares[has_data] / period_weights[has_data]).sum() / (weights * period_df).sum(), 0
    )
