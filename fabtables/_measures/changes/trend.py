"""The trend in a proportion, a rate or a ratio."""

from collections.abc import Iterator

import numpy as np

from ..._stats import inversion, poisson, trends
from ..._types import Floats, Mask
from ..measure import DirectEstimates, Measure
from .change import RATIO, Components, InvertedTestChange
from .dispersion import Observations


class Trend(InvertedTestChange):
    """The factor by which a rate, or the odds, change in a unit of time."""

    method = "conditional"

    def __init__(self, base: Measure, step: float = 1.0) -> None:
        """`step` is the length, in units of time, of one step of the components' times."""
        super().__init__(base, RATIO, is_trend=True)
        self.step = step

    def find_undefined_changes(self, components: Components) -> Iterator[tuple[str, Mask]]:
        yield from super().find_undefined_changes(components)
        if self.base.has_trials:
            yield (
                "every trial is an event",
                np.nansum(components.size - components.events, axis=1) == 0,
            )

    def estimate_change(self, components: Components) -> DirectEstimates:
        series = self._make_series(components)
        smoothed_fit = trends.fit_line(series, pseudo_count=0.5)
        estimate, se = (
            self.from_link(trends.fit_line(series).slope / self.step),
            smoothed_fit.se / self.step,
        )
        sigma, link_values = series.compute_null_se() / self.step, smoothed_fit.slope / self.step
        components = components.with_constants(sampling_se=se)
        return DirectEstimates(
            estimate,
            se**-2,
            se=se,
            pooled_sd=sigma,
            link_estimate=link_values,
            components=components.to_array(),
        )

    def linearize(self, components: Components, rounding_variance: Floats) -> Observations:
        series = self._make_series(components)
        probabilities = trends.compute_probabilities(
            series, trends.fit_line(series, pseudo_count=0.5)
        )
        weights = series.n * probabilities * (1 - probabilities)
        divisor = np.where(weights > 0, weights, np.inf)
        count_variance = weights + np.nan_to_num(rounding_variance * components.size**2)
        return Observations(
            values=(series.y - series.n * probabilities) / divisor,
            times=components.time * self.step,
            weights=weights,
            design_weights=series.n,
            variances=count_variance / divisor / divisor,
            influences=np.minimum(weights, 1),  # caps the influence of sparse counts
            variance_df=np.full(len(weights), np.inf),
        )

    def compute_overall_weights(
        self, direct_estimates: DirectEstimates, level_weights: Floats
    ) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore"):
            return (
                self._make_series(Components.from_direct(direct_estimates)).compute_null_se() ** -2
            )

    def _make_series(self, components: Components) -> trends.Series:
        is_observed = ~np.isnan(components.estimate)
        events, n = (
            np.where(is_observed, components.events, 0),
            np.where(is_observed, components.size, 0),
        )
        if not self.base.has_trials:
            n = n * (poisson.choose_trial_count(events.sum(axis=1)) / n.sum(axis=1))[:, None]
        return trends.Series(events, n, components.time)

    def _make_one_sided_tests(
        self, direct_estimates: DirectEstimates, extend_range: bool = False
    ) -> inversion.OneSidedTests:
        assert direct_estimates.link_estimate is not None and direct_estimates.se is not None
        components, se = Components.from_direct(direct_estimates), direct_estimates.se
        sampling_se = self._get_sampling_se(direct_estimates)
        step_tests = trends.make_one_sided_tests(
            self._make_series(components),
            direct_estimates.link_estimate * self.step,
            sampling_se * self.step,
        )

        def rescale_to_time_units(test: inversion.OneSidedTest) -> inversion.OneSidedTest:
            return inversion.OneSidedTest(
                lambda slope, rows: test.upper_tail(slope * self.step, rows),
                test.estimate / self.step,
                test.se / self.step,
                test.is_unbounded,
            )

        upper_test, lower_test = map(rescale_to_time_units, step_tests)
        if direct_estimates.df is None:
            return upper_test, lower_test
        return inversion.inflate_standard_error(
            upper_test, se, direct_estimates.df
        ), inversion.inflate_standard_error(lower_test, se, direct_estimates.df)
