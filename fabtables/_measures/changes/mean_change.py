"""The difference of two means, and the trend in several."""

import numpy as np

from ..._lookup.lookup_result import LookupResult
from ..._stats import means
from ..._stats.anchor import Anchor
from ..._stats.methods import Procedure
from ..._types import Floats
from ..measure import BinomialIntervals, DirectEstimates, Measure, Prior, Selection
from .change import DIFFERENCE, Change, Components
from .dispersion import Observations


class MeanChange(Change):
    """The slope of means over time by weighted least squares, of which the difference of two is a
    special case. With samples' sds it has Welch and Satterthwaite's degrees of freedom."""

    exact_methods = ("z",)

    def __init__(self, base: Measure, is_trend: bool = False, step: float = 1.0) -> None:
        super().__init__(base, DIFFERENCE, is_trend)
        self.step = step

    def get_method_name(self, procedure: Procedure, direct_estimates: DirectEstimates) -> str:
        return self.base.get_method_name(procedure, direct_estimates)

    def get_method_label(self, method: str) -> str:
        return self.base.get_method_label(method)

    def estimate_change(self, components: Components) -> DirectEstimates:
        coefficients = self._compute_coefficients(components)
        estimate, variances = (
            np.nansum(coefficients * components.estimate, axis=1),
            (coefficients * components.se) ** 2,
        )
        variance, df = np.nansum(variances, axis=1), None
        if not np.isnan(components.df).all():
            df = variance**2 / np.nansum(variances**2 / components.df, axis=1)
        se = np.sqrt(variance)
        components = components.with_constants(sampling_se=se)
        return DirectEstimates(estimate, 1 / variance, se, df, se, estimate, components.to_array())

    def with_pooled_sd(
        self, direct_estimates: DirectEstimates, groups: list[Selection]
    ) -> DirectEstimates:
        """Add σ, which determines each interval's tail shares.

        σ is the standard error that this area's sizes would give at the other areas' pooled sd.
        """
        components, sigma = (
            Components.from_direct(direct_estimates),
            np.zeros(len(direct_estimates.size)),
        )
        if self.has_shared_baseline or np.isnan(components.df).all():
            return direct_estimates
        df = np.where(
            np.isnan(components.estimate + direct_estimates.estimate[:, None]), 0, components.df
        )
        sum_of_squares = np.where(df > 0, df * (df + 1) * components.se**2, 0).sum(axis=1)
        with np.errstate(invalid="ignore"):
            unit_se = np.sqrt(
                np.nansum(self._compute_coefficients(components) ** 2 / (df + 1), axis=1)
            )
            area_sd = np.sqrt(sum_of_squares / df.sum(axis=1))
        for rows in groups:
            sigma[rows] = unit_se[rows] * means.compute_held_out_pooled_sd(
                area_sd[rows], df[rows].sum(axis=1)
            )
        sigma = np.sqrt(sigma**2 + components.held_out_variance[:, 0])
        # σ is already 0 where the prior must not affect the tail shares.
        return direct_estimates._replace(
            pooled_sd=np.where(direct_estimates.pooled_sd == 0, 0, sigma)
        )

    def linearize(self, components: Components, rounding_variance: Floats) -> Observations:
        weights = _compute_weights(components)
        sample_df = np.where(weights > 0, components.df, 0).sum(axis=1)
        return Observations(
            values=np.nan_to_num(components.estimate),
            times=components.time * self.step,
            weights=weights,
            design_weights=weights,
            variances=np.where(weights > 0, components.se**2 + rounding_variance, 0),
            influences=np.ones_like(weights),
            variance_df=np.where(np.isnan(sample_df), np.inf, sample_df),
        )

    def compute_intervals(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        anchor: Anchor,
        binomial_intervals: BinomialIntervals,
    ) -> LookupResult:
        limits = means.compute_intervals(
            procedure.alpha, _make_mean_data(direct_estimates), *prior, anchor
        )
        return LookupResult.create_empty(len(prior.mu))._replace(limits=limits)

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        return means.compute_classical_intervals(procedure.alpha, _make_mean_data(direct_estimates))

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        return means.compute_p_values(
            procedure.alpha, _make_mean_data(direct_estimates), *prior, null=benchmark
        )

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        return means.compute_tails(_make_mean_data(direct_estimates), theta)

    def _compute_coefficients(self, components: Components) -> Floats:
        """Return the coefficient of each mean in the slope."""
        weights = _compute_weights(components)
        centred_times = components.time - (weights * components.time).sum(
            axis=1, keepdims=True
        ) / weights.sum(axis=1, keepdims=True)
        return (
            weights
            * centred_times
            / (weights * centred_times**2).sum(axis=1, keepdims=True)
            / self.step
        )


def _compute_weights(components: Components) -> Floats:
    """Return each mean's weight in the fit. A small sample's own sd is too noisy to weight it by,
    so samples are weighted by their sizes."""
    weights = np.where(np.isnan(components.df), components.size, components.df + 1)
    return np.where(np.isnan(components.estimate), 0, weights)


def _make_mean_data(direct_estimates: DirectEstimates) -> means.MeanData:
    assert direct_estimates.se is not None and direct_estimates.pooled_sd is not None
    return means.MeanData(
        direct_estimates.estimate,
        direct_estimates.se,
        direct_estimates.df,
        direct_estimates.pooled_sd,
    )
