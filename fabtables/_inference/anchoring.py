"""Each area's anchor: the values of θ at which its FAB test is the classical, equal-tailed one."""

import numpy as np
from scipy import special

from .._measures.changes.change import RATIO, Components
from .._measures.changes.contrasts import MeldedContrast, pool_other_areas
from .._measures.measure import DirectEstimates
from .._stats import skewed_means
from .._stats.anchor import Anchor
from .._stats.tails import S_CLIP
from .._types import Floats
from .benchmark_tests import CLASSICAL_TEST
from .estimates import Estimates
from .options import AnalysisOptions

# Outside the bounds computed below, both the FAB test and the classical test reject the benchmark.
# These margins allow for the error of the normal approximation used to compute the bounds.
Z_MARGIN = 0.7
EVENT_MARGIN = 3
SD_MARGIN = 2.0  # the factor by which a sample's own sd may exceed the other areas' pooled sd
LARGE_SAMPLE_SD_MARGIN = 4.0  # replaces SD_MARGIN where Student's quantile is almost normal


def compute_anchors(estimates: Estimates, analysis_options: AnalysisOptions) -> Anchor:
    """Return each area's anchor, which does not depend on its own outcome."""
    measure, anchor = estimates.measure, Anchor.none(len(estimates))
    if not analysis_options.is_anchored:
        return anchor
    if analysis_options.benchmark is not None and analysis_options.test == CLASSICAL_TEST:
        if estimates.benchmark is None:
            anchor = _bound_overall_values(estimates, analysis_options.procedure.alpha)
        else:
            anchor = Anchor(estimates.benchmark, estimates.benchmark)
    # A flat prior is uninformative, so the whole range is anchored and the interval is classical.
    is_flat = ~estimates.has_informative_prior
    lower_bounds = np.select([is_flat, estimates.is_total], [measure.min_value, np.nan], anchor.low)
    upper_bounds = np.select(
        [is_flat, estimates.is_total], [measure.max_value, np.nan], anchor.high
    )
    return Anchor(lower_bounds, upper_bounds)


def _bound_overall_values(estimates: Estimates, alpha: float) -> Anchor:
    """Return the range of the overall value over the area's outcomes that a test could accept.

    The overall value b = (1 − w) r + w x includes the area's own estimate x, so it cannot be the
    anchor. The other areas' value r does not, and b − r = (x − b) w/(1 − w).
    """
    measure, direct_estimates = estimates.measure, estimates.direct_estimates
    overall_values = estimates.get_overall_benchmark()
    if estimates.overall_values and not measure.accuracy.is_perfect:
        # Only the unclipped rate of positive tests is linear in the area's estimate.
        apparent_values = estimates.overall_values.values[estimates.groups.codes]
        overall_values = np.where(np.isnan(overall_values), np.nan, apparent_values)
    overall_values = measure.to_additive_scale(overall_values)
    area_value = (
        direct_estimates.estimate
        if direct_estimates.link_estimate is None
        else direct_estimates.link_estimate
    )
    weight_share = _compute_shares(estimates)
    tail_probability = alpha * S_CLIP
    # Fay and Feuer's correction makes a test accept outcomes that are further from the benchmark.
    estimate_bounds = estimates.estimate_bounds if estimates.input_kind == "standardised" else ()
    size = np.min(
        [estimate_bound.size for estimate_bound in (direct_estimates, *estimate_bounds)], axis=0
    )
    bound_values = [
        estimate_bound.estimate
        if estimate_bound.link_estimate is None
        else estimate_bound.link_estimate
        for estimate_bound in estimate_bounds
    ]
    correction = np.ptp([area_value, *bound_values], axis=0)
    with np.errstate(all="ignore"):
        odds, other_areas_value = (
            weight_share / (1 - weight_share),
            (overall_values - weight_share * area_value) / (1 - weight_share),
        )
        if isinstance(measure, MeldedContrast) and measure.effect == RATIO:
            # With a count near 0, the overall log ratio is nonlinear in the area's log ratio.
            other_areas_value, size_share = _pool_other_log_ratios(estimates)
            odds = np.fmax(odds, size_share / (1 - size_share))
        if measure.has_events:
            z = Z_MARGIN - special.ndtri(tail_probability)
            margin = odds * (EVENT_MARGIN + _get_rounding_range(estimates)) / size
            margin += odds * correction
            shifted_values = np.clip(
                [other_areas_value - margin, other_areas_value + margin],
                measure.min_value,
                measure.max_value,
            )
            bounds = _solve_score_bounds(shifted_values, (odds * z) ** 2 / size, measure.has_trials)
        else:
            assert direct_estimates.se is not None
            # An anchor must not depend on a sample's own sd, which is in `se`.
            sigma = (
                direct_estimates.se
                if direct_estimates.pooled_sd is None
                else direct_estimates.pooled_sd
            )
            if direct_estimates.df is None:
                z = Z_MARGIN - special.ndtri(tail_probability)
            else:
                z = -np.minimum(
                    SD_MARGIN * special.stdtrit(direct_estimates.df, tail_probability),
                    LARGE_SAMPLE_SD_MARGIN * special.ndtri(tail_probability),
                )
                if not measure.effect:  # a change's `pooled_sd` is already a standard error
                    sigma = sigma / np.sqrt(direct_estimates.df + 1)
            bounds = other_areas_value + np.multiply.outer([-1, 1], odds * (z * sigma + correction))
    is_unbounded = ~np.isnan(overall_values) & ~np.isfinite(bounds).all(
        axis=0
    )  # e.g. a single area
    bounds = np.where(is_unbounded, [[-np.inf], [np.inf]], bounds)
    lower_bounds, upper_bounds = _replace_gamma_bounds(
        bounds, direct_estimates, other_areas_value, odds, tail_probability
    )
    anchor = Anchor(lower_bounds, upper_bounds).transform(measure.from_additive_scale)
    return anchor.transform(measure.accuracy.to_prevalence)


def _replace_gamma_bounds(
    bounds: Floats,
    direct_estimates: DirectEstimates,
    other_areas_value: Floats,
    odds: Floats,
    tail_probability: float,
) -> Floats:
    """Return `bounds`, or for skewed means the bounds of b = r/(1 − (x/b − 1) w/(1 − w)).

    x/b is above 0, and the gamma test rejects it above a bound that holds for any sd. Student's t
    has no such bound.
    """
    if direct_estimates.gamma_shape is None or direct_estimates.includes_t is None:
        return bounds
    with np.errstate(all="ignore"):
        denominator = 1 - odds * (skewed_means.compute_max_ratio(tail_probability) - 1)
        upper_bounds = np.where(
            (denominator > 0) & (direct_estimates.includes_t == 0),
            other_areas_value / denominator,
            np.inf,
        )
        lower_bounds = other_areas_value / (1 + odds)
    return np.where(
        np.isnan(direct_estimates.gamma_shape + lower_bounds), bounds, [lower_bounds, upper_bounds]
    )


def _pool_other_log_ratios(estimates: Estimates) -> tuple[Floats, Floats]:
    """Return the log ratio of the other areas' proportions, pooled with the fixed weights of the
    overall change, and each area's share of its group's fixed weights."""
    assert estimates.overall_weights is not None
    components = Components.from_direct(estimates.direct_estimates)
    # A ratio's overall weight is the area's fixed weight times its proportion over both groups.
    proportions = components.events.sum(axis=1) / components.size.sum(axis=1)
    weights = np.nan_to_num(estimates.overall_weights / proportions)
    weighted_estimates = estimates.direct_estimates._replace(
        components=components.with_constants(size=weights).to_array()
    )
    log_ratios, shares = np.full((2, len(estimates)), np.nan)
    for rows in estimates.groups.split_rows(np.flatnonzero(~estimates.is_total)).values():
        pooled_proportions = pool_other_areas(weighted_estimates.take(rows), has_trials=True)
        log_ratios[rows] = np.diff(np.log(pooled_proportions))[:, 0]
        shares[rows] = weights[rows] / weights[rows].sum()
    return log_ratios, shares


def _solve_score_bounds(centres: Floats, scale: Floats, has_trials: bool) -> Floats:
    """Return the lower root for `centres[0]`, and the upper for `centres[1]`, of
    (b − centre)² = scale · b(1 − b); or without trials, of (b − centre)² = scale · b."""
    variances = centres * (1 - centres) if has_trials else centres
    half_widths = np.sqrt(scale * variances + scale**2 / 4)
    return (centres + scale / 2 + [[-1], [1]] * half_widths) / (1 + scale * has_trials)


def _compute_shares(estimates: Estimates) -> Floats:
    """Return each area's share of the weight in its group's overall value."""
    weights, direct_estimates = estimates.get_overall_weights(), estimates.direct_estimates
    is_pooled = ~np.isnan(direct_estimates.estimate + weights) & ~estimates.is_total
    weights = np.where(is_pooled, weights, 0)
    group_weights = np.fmax(
        estimates.groups.compute_sums(weights), estimates.pool_covering_totals().size
    )
    with np.errstate(invalid="ignore"):
        return weights / group_weights[estimates.groups.codes]


def _get_rounding_range(estimates: Estimates) -> Floats:
    """Return an upper bound on the range, in events, of a rounded count's true value."""
    rule = estimates.disclosure and estimates.disclosure.rule
    return estimates.get_rounding_ranges() + ((rule and rule.round_to) or 0)
