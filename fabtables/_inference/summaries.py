"""Summary statistics across areas, for the report. Values are not scaled by `per`."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._measures.changes.change import PAIRWISE_PRIOR
from .._types import Codes, Floats, Mask, Rows
from .estimates import Estimates
from .result import Result

CENTRAL_RANGE_PROBABILITY = 0.95  # the probability of the reported central range of true values
MIN_AREAS_FOR_SIZE_PATTERN = 20


class WidthComparison(NamedTuple):
    """The widths of the FAB intervals relative to the classical intervals."""

    median_ratio: float  # the median, which is robust to very small areas
    shorter_count: int
    area_count: int


def compute_central_range(result: Result, rows: Mask) -> tuple[float, float] | None:
    """Return the central range of the mixture of the areas' priors, or None if not fitted."""
    estimates = result.estimates
    if estimates.prior is None or result.metadata.prior in (None, "given", PAIRWISE_PRIOR):
        return None
    mu, tau2 = estimates.prior.take(rows & estimates.has_informative_prior)
    if 2 * len(mu) <= rows.sum():
        return None
    sd = np.sqrt(tau2)

    def compute_quantile(probability: float) -> float:
        bracket = (mu - 4 * sd).min(), (mu + 4 * sd).max()
        link_value = optimize.brentq(
            lambda value: special.ndtr((value - mu) / sd).mean() - probability, *bracket
        )
        return float(estimates.measure.from_link(np.array(link_value)))

    return compute_quantile((1 - CENTRAL_RANGE_PROBABILITY) / 2), compute_quantile(
        (1 + CENTRAL_RANGE_PROBABILITY) / 2
    )


def _compute_classical_limits(result: Result, rows: Rows) -> Floats | None:
    """Return the classical intervals of `rows`, or None if `result` cannot provide them. Like the
    FAB intervals, they allow for any rounding of the counts."""
    procedure, estimates = result.metadata.procedure, result.estimates
    if result.classical_limits is not None:
        return result.classical_limits[:, rows]
    if not procedure or not result.metadata.per or estimates.measure.effect:
        return None
    estimate_bounds = estimates.estimate_bounds or [estimates.direct_estimates]
    limits = np.array(
        [
            estimates.measure.compute_classical_intervals(procedure, estimate_bound.take(rows))
            for estimate_bound in estimate_bounds
        ]
    )
    return np.array([limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)])


def compare_widths_to_classical(result: Result, rows: Mask) -> WidthComparison | None:
    classical_limits = _compute_classical_limits(result, np.flatnonzero(rows))
    if classical_limits is None:
        return None
    classical_widths, fab_widths = (
        _compute_widths(result, classical_limits),
        _compute_widths(result, result.limits[:, rows]),
    )
    is_comparable = (classical_widths > 0) & np.isfinite(classical_widths + fab_widths)
    ratios = fab_widths[is_comparable] / classical_widths[is_comparable]
    if not len(ratios):
        return None
    return WidthComparison(float(np.median(ratios)), int(np.sum(ratios < 1)), len(ratios))


def _compute_widths(result: Result, limits: Floats) -> Floats:
    """Return the intervals' widths, on the log scale for ratios between groups or periods."""
    if result.estimates.measure.effect == "ratio":
        with np.errstate(divide="ignore"):
            limits = np.log(limits)
    with np.errstate(invalid="ignore"):
        return limits[1] - limits[0]


def compute_tiers(result: Result) -> Floats:
    """Return each row's verdict as a signed tier: ±2 for higher or lower, ±1 for possibly higher or
    lower, 0 for similar, and NaN for no verdict."""
    if (verdicts := result.verdicts) is None:
        return np.full(len(result.estimates), np.nan)
    possible_side = 0 if verdicts.possible_side is None else np.nan_to_num(verdicts.possible_side)
    return 2 * verdicts.side + possible_side


def rank_by_evidence(result: Result) -> Codes:
    """Return each row's rank by p-value, from 0 for the smallest.

    Large counts make p-values underflow to 0, so ties are broken by the log likelihood ratio, and
    then by the estimate. A saved file may lack the p-values or the benchmark.
    """
    verdicts, estimates = result.verdicts, result.estimates
    finite_estimates = np.nan_to_num(estimates.direct_estimates.estimate, nan=np.nan)
    sort_keys = [-np.sign(compute_tiers(result)) * finite_estimates]
    if verdicts and verdicts.benchmark is not None:
        sort_keys.append(-_compute_log_likelihood_ratios(estimates, verdicts.benchmark))
    if verdicts and verdicts.p is not None:
        sort_keys.append(verdicts.p)
    return np.argsort(np.lexsort(sort_keys))


def _compute_log_likelihood_ratios(estimates: Estimates, benchmark: Floats) -> Floats:
    """Return the log likelihood ratio of each estimate against `benchmark`, which approximates
    −log p where p is small."""
    measure, direct_estimates = estimates.measure, estimates.direct_estimates
    with np.errstate(invalid="ignore"):
        if not measure.has_events:
            estimate = measure.to_additive_scale(direct_estimates.estimate)
            estimate = (
                estimate
                if direct_estimates.link_estimate is None
                else direct_estimates.link_estimate
            )
            return (
                direct_estimates.size * (estimate - measure.to_additive_scale(benchmark)) ** 2 / 2
            )
        benchmark = measure.accuracy.to_apparent(benchmark)
        divergence = special.kl_div(direct_estimates.estimate, benchmark)
        if measure.has_trials:
            divergence += special.kl_div(1 - direct_estimates.estimate, 1 - benchmark)
        return direct_estimates.size * divergence


def are_extreme_areas_small(result: Result, rows: Mask) -> bool:
    """Return True if at least 75% of both the top and the bottom decile of estimates have sizes
    below the median."""
    estimate, size, *_ = result.estimates.direct_estimates.take(rows)
    if len(size) < MIN_AREAS_FOR_SIZE_PATTERN:
        return False
    lower_decile, upper_decile = np.quantile(np.nan_to_num(estimate), [0.1, 0.9])
    is_small = size < np.median(size)
    return bool(
        min(is_small[estimate <= lower_decile].mean(), is_small[estimate >= upper_decile].mean())
        >= 0.75
    )
