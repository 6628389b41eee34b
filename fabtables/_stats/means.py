"""The FAB interval for a mean (Yu and Hoff 2018): x ~ N(θ, se²), with θ ~ N(mu, tau2).

With q the quantile function of (x − θ)/se, which is normal or Student's t, θ is accepted when

    q(αw) < (x − θ)/se < q(1 − α(1 − w)),    w = g⁻¹(2σ(θ − mu)/tau2)

where g is as in `tails.py`. σ is the standard error estimated without the area's own sample.
All quantities are in units of se, so that the computation is scale-invariant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Floats, Rows
from .anchor import Anchor
from .compilation import FAST_KERNEL_BATCH_SIZE, map_in_parallel
from .tails import S_CLIP

LOGIT_CLIP = -special.logit(S_CLIP)
STEP_TOLERANCE = 1e-4  # in logit w. Newton's method squares the error, so 1e-8 is left after it
MAX_ITERATIONS = 50
# Maps p, Φ⁻¹(p) and their row indices to q(p) and the density at q(p).
Quantile = Callable[[Floats, Floats, Rows], tuple[Floats, Floats]]


class Solution(NamedTuple):
    logit_w: Floats
    q: Floats  # the quantile at αw


class MeanData(NamedTuple):
    """Each area's sample mean and its precision."""

    mean: Floats
    se: Floats
    df: Floats | None  # the degrees of freedom of Student's t; None where se is known
    sigma: Floats  # σ. At 0, w is 1/2 and the interval is the classical one

    def take(self, rows: Rows) -> MeanData:
        return MeanData._make(None if values is None else values[rows] for values in self)


def compute_intervals(
    alpha: float, sample: MeanData, mu: Floats, tau2: Floats, anchor: Anchor | None = None
) -> Floats:
    """Return as rows the lower and upper limits."""
    tau = np.sqrt(tau2)
    slope = 2 * (sample.sigma / tau) * (sample.se / tau)
    centres = np.array([mu, mu])
    if anchor is not None and anchor.is_set.any():
        # Each limit's tail share is centred on the point of the flat range that is nearest to the
        # classical limit.
        centres = np.clip(compute_classical_intervals(alpha, sample), *anchor.include(mu))
    gaps = (sample.mean - centres) / sample.se
    offsets = np.empty((2, len(mu)))

    def solve_batch(start: int) -> None:
        rows = slice(start, start + FAST_KERNEL_BATCH_SIZE)
        df = None if sample.df is None else sample.df[rows]
        # The lower limit is the upper limit of the reflected data.
        for limit_index, side in enumerate((-1, 1)):
            offsets[limit_index, rows] = -side * _find_upper_limit_quantile(
                alpha, slope[rows], side * gaps[limit_index, rows], df
            )

    map_in_parallel(solve_batch, range(0, len(mu), FAST_KERNEL_BATCH_SIZE))
    return sample.mean + sample.se * offsets


def compute_classical_intervals(alpha: float, sample: MeanData) -> Floats:
    margin = -sample.se * _quantile(np.full_like(sample.se, alpha / 2), sample.df)
    return np.array([sample.mean - margin, sample.mean + margin])


def compute_credible_intervals(alpha: float, sample: MeanData, mu: Floats, tau2: Floats) -> Floats:
    """Return as rows the limits of the credible interval, and the posterior mean, treating se as
    known."""
    data_weight = 1 / (1 + sample.se**2 / tau2)
    mean = mu + data_weight * (sample.mean - mu)
    margin = -special.ndtri(alpha / 2) * sample.se * np.sqrt(data_weight)
    return np.array([mean - margin, mean + margin, mean])


def compute_p_values(
    alpha: float, sample: MeanData, mu: Floats, tau2: Floats, null: Floats
) -> Floats:
    """Test that θ is `null`, as the interval does.

    Return two rows: the p-value, and 1 if the upper tail gives it, or else −1.
    """
    g = 2 * sample.sigma * (null - mu) / tau2
    w = special.expit(_solve_tail_share(alpha, np.zeros_like(g), g, _normal_quantile).logit_w)
    upper_p, lower_p = compute_tails(sample, null) / [1 - w, w]
    return np.array(
        [np.minimum(np.minimum(upper_p, lower_p), 1), np.where(upper_p < lower_p, 1, -1)]
    )


def compute_tails(sample: MeanData, theta: Floats) -> Floats:
    """Return as rows the probabilities of a mean as high, and of one as low."""
    statistic = (sample.mean - theta) / sample.se
    return np.array([_cdf(-statistic, sample.df), _cdf(statistic, sample.df)])


def compute_predictive_p_values(sample: MeanData, mu: Floats, tau2: Floats, df: Floats) -> Floats:
    """Return the rows of `compute_p_values` when θ is drawn from a prior that was fitted on `df`
    degrees of freedom.

    An estimated se reduces the degrees of freedom further, by Satterthwaite's rule.
    """
    variance, inverse_df = tau2 + sample.se**2, 1 / df
    if sample.df is not None:
        # A small sample's sd is often an underestimate, which must not also inflate the df.
        sampling_variance = np.maximum(sample.se, sample.sigma) ** 2
        inverse_df = inverse_df + (sampling_variance / (tau2 + sampling_variance)) ** 2 / sample.df
    statistic = (sample.mean - mu) / np.sqrt(variance)
    p = 2 * special.stdtr(1 / np.maximum(inverse_df, 1e-12), -np.abs(statistic))
    return np.array([p, np.where(statistic > 0, 1, -1)])


def sum_other_rows(values: Floats) -> Floats:
    """Return each row's sum over all other rows. Subtracting a row from the total would leak its
    value through the rounding error."""
    zeros = np.zeros_like(values[:1])
    prefix_sums = np.concatenate([zeros, np.cumsum(values[:-1], axis=0)])
    return prefix_sums + np.concatenate([np.cumsum(values[:0:-1], axis=0)[::-1], zeros])


def compute_held_out_pooled_sd(sd: Floats, df: Floats) -> Floats:
    """Return, for each row, the pooled sd of all other rows; or 0 if none has an sd.

    Rows with df 0 add nothing.
    """
    sum_of_squares, pooled_df = sum_other_rows(np.where(df > 0, df * sd**2, 0)), sum_other_rows(df)
    return np.sqrt(sum_of_squares / np.where(pooled_df > 0, pooled_df, 1))


def _find_upper_limit_quantile(
    alpha: float, slope: Floats, gap: Floats, df: Floats | None
) -> Floats:
    """Return the quantile at which the upper limit lies.

    At the upper limit, (θ − mu)/se is gap − q(αw), so g(w) = slope · (gap − q(αw)).
    """
    if df is None:
        return _solve_tail_share(alpha, slope, slope * gap, _normal_quantile).q
    density_at_zero = np.exp(-special.betaln(df / 2, 0.5)) / np.sqrt(df)

    def approximate_quantile(p: Floats, z: Floats, rows: Rows) -> tuple[Floats, Floats]:
        """Return the quantile by Cornish and Fisher's expansion, to three terms."""
        z_squared, inverse_df = z * z, 1 / df[rows]
        first_term, second_term = (z_squared + 1) / 4, ((5 * z_squared + 16) * z_squared + 3) / 96
        third_term = (((3 * z_squared + 19) * z_squared + 17) * z_squared - 15) / 384
        factor = 1 + inverse_df * (
            first_term + inverse_df * (second_term + inverse_df * third_term)
        )
        return z * factor, _normal_density(z) / (3 * factor - 2)

    def compute_exact_quantile(p: Floats, z: Floats, rows: Rows) -> tuple[Floats, Floats]:
        q = special.stdtrit(df[rows], p)
        return q, density_at_zero[rows] * (1 + q * q / df[rows]) ** -(df[rows] / 2 + 0.5)

    # Student's quantile is slow, so start from the solution under the approximate one.
    start = _solve_tail_share(
        alpha, slope, slope * gap, approximate_quantile, step_tolerance=0.01
    ).logit_w
    return _solve_tail_share(alpha, slope, slope * gap, compute_exact_quantile, start).q


def _solve_tail_share(
    alpha: float,
    slope: Floats,
    target: Floats,
    quantile: Quantile,
    start: Floats | None = None,
    step_tolerance: float = STEP_TOLERANCE,
) -> Solution:
    """Return the w at which g(w) + slope · q(αw) reaches `target`, or the clip that is nearest to
    it.

    The sum is increasing in w and nearly linear in logit w, where Newton's method is used. A row
    stops when its own step is small, so its result depends on no other row.
    """
    logit_w = np.zeros(len(slope)) if start is None else start
    quantiles, rows = np.empty(len(slope)), np.arange(len(slope))
    for _ in range(MAX_ITERATIONS):
        current_logit_w = logit_w[rows]
        w = special.expit(current_logit_w)
        z_lower, z_upper = special.ndtri(alpha * w), special.ndtri(alpha * (1 - w))
        q, density = quantile(alpha * w, z_lower, rows)
        residual = z_lower - z_upper + slope[rows] * q - target[rows]
        derivative = (
            1 / _normal_density(z_lower) + 1 / _normal_density(z_upper) + slope[rows] / density
        )
        jacobian = alpha * w * (1 - w)  # the derivative of αw with respect to logit w
        logit_w[rows] = np.clip(
            current_logit_w - residual / (jacobian * derivative), -LOGIT_CLIP, LOGIT_CLIP
        )
        step = logit_w[rows] - current_logit_w
        quantiles[rows] = q + step * jacobian / density
        rows = rows[np.abs(step) > step_tolerance]
        if not len(rows):
            break
    return Solution(logit_w, quantiles)


def _normal_quantile(p: Floats, z: Floats, rows: Rows) -> tuple[Floats, Floats]:
    return z, _normal_density(z)


def _quantile(p: Floats, df: Floats | None) -> Floats:
    return special.ndtri(p) if df is None else special.stdtrit(df, p)


def _cdf(x: Floats, df: Floats | None) -> Floats:
    return special.ndtr(x) if df is None else special.stdtr(df, x)


def _normal_density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
