"""Intervals and tests for the mean of non-negative, skewed data, such as costs.

Student's t undercovers there, because a sample with a low mean also has a low sd. So x/θ is
modelled as gamma with mean 1 and shape n/CV², where CV is the larger of the sample's own
coefficient of variation and the other areas' pooled one.

Normal data near 0 can have positive means and a high CV too, and the gamma model's lower limit is
too high for them. The models differ in whether the sd grows with the mean. Where the data do not
identify the model, each tail probability is the larger of the gamma's and Student's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Codes, Floats, Mask, Rows
from . import inversion, means
from .anchor import Anchor
from .gamma import compute_gamma_cdf
from .means import MeanData

MIN_POOLED_CV = 0.5
# A sample of non-negative values has mean ≥ se, so its shape (mean/se)² is at least 1.
MIN_SHAPE = 1.0
MIN_MEAN_OVER_SE = 0.5  # the bound mean ≥ se, relaxed for a rounded mean
# The slope of log sd on log mean is 0 for normal data, 1/2 for Poisson data and 1 for costs.
SLOPE_THRESHOLD = 0.3
SLOPE_TEST_ALPHA = 0.005  # the significance level in each tail


class GammaModel(NamedTuple):
    shape: Floats  # NaN in a row that uses Student's t
    includes_t: Mask  # True where the data may be normal, so that both models must reject a value


def fit_model(
    mean: Floats, se: Floats, df: Floats, groups: Codes, is_area: Mask, is_skewed: bool = False
) -> GammaModel:
    """Choose one model for each group, from its rows in `is_area`, and return each row's shape.

    With `is_skewed`, no group uses Student's t alone.
    """
    n = df + 1
    has_positive_cv = (se > 0) & (mean > 0)
    weights = np.where(has_positive_cv & is_area, df, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        sample_cv2 = np.where(has_positive_cv, n * (se / mean) ** 2, 0)
        held_out_cv2 = _pool_held_out_cv2(sample_cv2, n, weights, groups)
        shape = np.maximum(n / np.fmax(sample_cv2, held_out_cv2), MIN_SHAPE)
        min_slope, max_slope = _bound_slope(np.log([mean, se * np.sqrt(n)]), weights, groups)
    has_negative_values = mean < MIN_MEAN_OVER_SE * np.nan_to_num(se)
    has_low_cv = (weights > 0) & ~(held_out_cv2 > MIN_POOLED_CV**2)
    uses_t = _sum_by_group(is_area & (has_negative_values | has_low_cv), groups) > 0
    uses_t |= (max_slope < SLOPE_THRESHOLD) | (_sum_by_group(weights, groups) == 0)
    is_gamma = has_positive_cv & (is_skewed | ~uses_t)
    return GammaModel(np.where(is_gamma, shape, np.nan), is_gamma & ~(min_slope > SLOPE_THRESHOLD))


def compute_intervals(
    alpha: float, sample: MeanData, model: GammaModel, mu: Floats, tau2: Floats, anchor: Anchor
) -> Floats:
    """Return as rows the lower and upper FAB limits. s(θ) is that of the t-interval."""
    scale, is_unbounded = sample.mean / np.sqrt(model.shape), np.zeros(len(mu), bool)

    def make_test(sign: int) -> inversion.OneSidedTest:
        def compute_upper_tail(theta: Floats, rows: Rows) -> Floats:
            row_model = GammaModel._make(values[rows] for values in model)
            return _compute_tail(sample.take(rows), row_model, sign * theta, sign)

        return inversion.OneSidedTest(compute_upper_tail, sign * sample.mean, scale, is_unbounded)

    return inversion.compute_intervals(
        alpha, (make_test(1), make_test(-1)), sample.sigma, mu, tau2, anchor
    )


def compute_classical_intervals(alpha: float, sample: MeanData, model: GammaModel) -> Floats:
    quantiles = special.gammaincinv(model.shape, [[1 - alpha / 2], [alpha / 2]]) / model.shape
    limits, t_limits = sample.mean / quantiles, means.compute_classical_intervals(alpha, sample)
    hull = np.minimum(limits[0], t_limits[0]), np.maximum(limits[1], t_limits[1])
    return np.where(model.includes_t, hull, limits)


def compute_tails(sample: MeanData, model: GammaModel, theta: Floats) -> Floats:
    """Return as rows the probabilities of a mean at least as high, and of one at least as low."""
    return np.array([_compute_tail(sample, model, theta, sign) for sign in (1, -1)])


def compute_p_values(
    alpha: float, sample: MeanData, model: GammaModel, mu: Floats, tau2: Floats, null: Floats
) -> Floats:
    """Return the p-value and the side of the test that the unanchored FAB interval inverts."""
    tails = compute_tails(sample, model, null)
    return inversion.compute_p_values(alpha, tails, sample.sigma, mu, tau2, null)


def compute_predictive_p_values(
    sample: MeanData, model: GammaModel, mu: Floats, tau2: Floats, df: Floats
) -> Floats:
    """Return the two-sided p-value and its side, if θ is drawn from a prior fitted on `df` degrees
    of freedom.

    The sample's mean is modelled as gamma, with its predictive mean and variance. Its normal score
    is referred to Student's t, to allow for estimation error. Where `mu` is not positive, there is
    no such gamma, and the result is computed under the normal model.
    """
    normal_result = means.compute_predictive_p_values(sample, mu, tau2, df)
    shape = mu**2 / (tau2 + (mu**2 + tau2) / model.shape)
    upper_tail, lower_tail = (_compute_gamma_tail(sample.mean, shape, mu, sign) for sign in (1, -1))
    p = 2 * special.stdtr(df, special.ndtri(np.minimum(upper_tail, lower_tail)))
    p = np.where(model.includes_t, np.maximum(p, normal_result[0]), p)
    return np.where(mu > 0, [p, np.where(upper_tail < lower_tail, 1, -1)], normal_result)


def compute_max_ratio(tail: float) -> float:
    """Return the x/θ above which the upper tail probability is under `tail` at every shape."""
    return float(special.gammainccinv(MIN_SHAPE, tail)) / MIN_SHAPE


def _compute_tail(sample: MeanData, model: GammaModel, theta: Floats, sign: int) -> Floats:
    """Return the upper tail probability for `sign` 1, and the lower for −1."""
    tail = _compute_gamma_tail(sample.mean, model.shape, theta, sign)
    rows = np.flatnonzero(model.includes_t)
    tail[rows] = np.maximum(
        tail[rows], means.compute_tails(sample.take(rows), theta[rows])[int(sign < 0)]
    )
    return tail


def _compute_gamma_tail(mean: Floats, shape: Floats, theta: Floats, sign: int) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(theta <= 0, np.inf, shape * np.maximum(mean, 0) / theta)
    return (special.gammaincc if sign > 0 else compute_gamma_cdf)(shape, statistic)


def _pool_held_out_cv2(cv2: Floats, n: Floats, weights: Floats, groups: Codes) -> Floats:
    """Return the squared CV that the other rows of each group estimate; NaN if there are none.

    A small sample's squared CV c is biased low: for gamma data, E[c] = CV² (1 − E[c]/n). Heavier
    tails bias it more, and the factor 1 + 1/n allows for that of lognormal data.
    """
    numerator, denominator = (
        _sum_by_group(terms, groups) - terms
        for terms in weights * np.nan_to_num([cv2 * (1 + 1 / n), np.maximum(1 - cv2 / n, 0)])
    )
    return numerator / denominator


def _bound_slope(points: Floats, weights: Floats, groups: Codes) -> Floats:
    """Return as rows the confidence limits of the weighted least-squares slope of `points[1]` on
    `points[0]` in each row's group. They are NaN for a group with under three points."""
    x, y = (
        values - _sum_by_group(weights * values, groups) / _sum_by_group(weights, groups)
        for values in np.where(weights > 0, points, 0)
    )
    x_sum_of_squares = _sum_by_group(weights * x**2, groups)
    slope = _sum_by_group(weights * x * y, groups) / x_sum_of_squares
    df = _sum_by_group(weights > 0, groups) - 2
    se = np.sqrt(_sum_by_group(weights * (y - slope * x) ** 2, groups) / (df * x_sum_of_squares))
    distinct_df, df_index = np.unique(df, return_inverse=True)
    quantile = special.stdtrit(distinct_df, SLOPE_TEST_ALPHA)[df_index]
    return slope + np.multiply.outer([1, -1], quantile * se)


def _sum_by_group(values: Floats | Mask, groups: Codes) -> Floats:
    """Return the sum over each row's group."""
    return np.bincount(groups, values)[groups]
