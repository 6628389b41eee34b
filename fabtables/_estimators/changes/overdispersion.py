"""Trends whose standard errors allow for variation between periods beyond sampling error."""

import dataclasses

import numpy as np

from ..._inference.estimates import Estimates
from ..._inference.notes import add_note
from ..._log import log
from ..._measures.changes.change import Change, Components
from ..._measures.changes.dispersion import MAX_DF, Dispersion, estimate_dispersion
from ..._measures.measure import DirectEstimates
from ..._types import Floats

OUTLIER_NOTE = (
    "its periods vary more than the other areas' do, so its interval uses its own residuals"
)


def adjust_for_overdispersion(trends: Estimates) -> Estimates:
    """Return the trends with the between-period variance added to each slope's, and log its sd."""
    dispersion = _estimate_dispersion_by_group(trends)
    _log_period_sd(trends, dispersion)
    return dataclasses.replace(
        trends,
        direct_estimates=_add_variance(trends.direct_estimates, dispersion),
        estimate_bounds=[_add_variance(extreme, dispersion) for extreme in trends.estimate_bounds],
        notes=add_note(trends.notes, dispersion.is_outlier, OUTLIER_NOTE),
    )


def _estimate_dispersion_by_group(trends: Estimates) -> Dispersion:
    measure, direct_estimates = trends.measure, trends.direct_estimates
    assert isinstance(measure, Change) and direct_estimates.se is not None
    rounding_variance = np.zeros_like(Components.from_direct(direct_estimates).estimate)
    if trends.estimate_bounds:
        first_extreme, last_extreme = (
            Components.from_direct(extreme).estimate for extreme in trends.estimate_bounds
        )
        rounding_variance = (last_extreme - first_extreme) ** 2 / 12  # uniform variance

    has_trend = ~np.isnan(direct_estimates.estimate)
    row_sets = list(trends.groups.split_rows(np.flatnonzero(has_trend & ~trends.is_total)).values())
    # A total averages its areas' deviations, so it is excluded from their dispersion estimate.
    row_sets += list(np.flatnonzero(has_trend & trends.is_total)[:, None])
    variances, masks = np.zeros((4, len(trends))), np.zeros((2, len(trends)), bool)
    for row_indices in row_sets:
        observations = measure.linearize(
            Components.from_direct(direct_estimates.take(row_indices)),
            rounding_variance[row_indices],
        )
        dispersion = estimate_dispersion(observations, direct_estimates.se[row_indices] ** 2)
        variances[:, row_indices], masks[:, row_indices] = dispersion[:4], dispersion[4:]
    return Dispersion._make([*variances, *masks])


def _add_variance(direct_estimates: DirectEstimates, dispersion: Dispersion) -> DirectEstimates:
    assert direct_estimates.se is not None and direct_estimates.pooled_sd is not None
    components = Components.from_direct(direct_estimates).with_constants(
        held_out_variance=dispersion.held_out_variance
    )
    # A prior that shares the area's error would bias the tail shares. At σ = 0 the prior is unused.
    sigma = (
        np.sqrt(direct_estimates.pooled_sd**2 + dispersion.held_out_variance)
        * ~dispersion.is_correlated
    )
    direct_estimates = direct_estimates._replace(pooled_sd=sigma, components=components.to_array())
    is_inflated = dispersion.added_variance > 0
    if not is_inflated.any():
        return direct_estimates
    assert direct_estimates.se is not None
    sampling_df = (
        np.full(len(direct_estimates.se), MAX_DF)
        if direct_estimates.df is None
        else direct_estimates.df
    )
    variance = direct_estimates.se**2 + dispersion.added_variance
    df = variance**2 / (direct_estimates.se**4 / sampling_df + dispersion.added_uncertainty / 2)
    residual_df = np.count_nonzero(~np.isnan(components.estimate), axis=1) - 2
    df = np.where(is_inflated, np.maximum(df, np.minimum(residual_df, sampling_df)), sampling_df)
    return direct_estimates._replace(size=1 / variance, se=np.sqrt(variance), df=df)


def _log_period_sd(trends: Estimates, dispersion: Dispersion) -> None:
    is_inflated = (dispersion.added_variance > 0) & ~dispersion.is_outlier & ~trends.is_total
    if not is_inflated.any():
        return
    period_sds: Floats = np.sqrt(dispersion.period_variance[is_inflated])
    scale, suffix = (100, "%") if trends.measure.link == "log" else (1, "")
    formatted_bounds = (
        f"{float(f'{scale * sd:.2g}'):g}{suffix}" for sd in (period_sds.min(), period_sds.max())
    )
    message = (
        f"Beyond sampling error, periods vary about each area's trend with an estimated sd of "
        f"{' to '.join(dict.fromkeys(formatted_bounds))}. The intervals and tests of "
        f"{is_inflated.sum():,} trends allow for that."
    )
    if correlated_count := np.count_nonzero(dispersion.is_correlated):
        message += (
            f" Part of it is common to all areas, so {correlated_count:,} get the classical "
            "interval, which uses no prior."
        )
    log.info(message)
