"""Contrasts between the event counts of two groups."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._lookup.lookup_result import LookupResult
from ..._stats import inversion, means, melding, tails
from ..._stats.anchor import Anchor
from ..._stats.methods import Procedure
from ..._types import Floats, Mask
from ..events import NON_INTEGER_COUNT_NOTE
from ..measure import BinomialIntervals, DirectEstimates, Prior, Selection
from .change import RATIO, Change, Components, InvertedTestChange


class RateRatio(Change):
    """Given their total T, a group's events are binomial, with logit π = ln ρ + ln(E₁/E₀). So the
    intervals for a proportion apply, with their coverage guarantee and their tables."""

    def get_method_name(self, procedure: Procedure, direct_estimates: DirectEstimates) -> str:
        return procedure.method

    def get_method_label(self, method: str) -> str:
        return f"{'mid-p' if method == 'mid-p' else 'exact'} conditional"

    def estimate_change(self, components: Components) -> DirectEstimates:
        """Return each area's ratio, with its normal approximation.

        `queries/contrast.sql` has the same normal approximation.
        """
        events, exposure_fractions = (
            components.events,
            components.size / components.size.sum(axis=1, keepdims=True),
        )
        with np.errstate(divide="ignore"):
            estimate = components.estimate[:, 1] / components.estimate[:, 0]
        # One pseudo-event, split in proportion to exposure, keeps the logarithm finite. The
        # variance is shrunk further toward no change, or larger changes would get less weight.
        link_values = np.diff(np.log(events / exposure_fractions + 1))[:, 0]
        total = events.sum(axis=1)
        size = total * np.prod((events + 4 * exposure_fractions) / (total + 4)[:, None], axis=1)
        return DirectEstimates(
            estimate,
            size,
            se=size**-0.5,
            link_estimate=link_values,
            components=components.to_array(),
        )

    def with_pooled_sd(
        self, direct_estimates: DirectEstimates, groups: list[Selection]
    ) -> DirectEstimates:
        """Add σ: the standard error that this area's total would give at the other areas' pooled
        ratio."""
        components, sigma = (
            Components.from_direct(direct_estimates),
            np.zeros(len(direct_estimates.size)),
        )
        total = components.events.sum(axis=1)
        for rows in groups:
            expected_events = components.size[rows] * pool_other_areas(
                direct_estimates.take(rows), has_trials=False
            )
            sigma[rows] = expected_events.sum(axis=1) / np.sqrt(
                total[rows] * expected_events.prod(axis=1)
            )
        return direct_estimates._replace(pooled_sd=sigma)

    def generate_notes(self, direct_estimates: DirectEstimates) -> Iterator[tuple[str, Mask]]:
        yield (
            NON_INTEGER_COUNT_NOTE,
            (Components.from_direct(direct_estimates).events % 1).sum(axis=1) > 0,
        )

    def compute_intervals(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        anchor: Anchor,
        binomial_intervals: BinomialIntervals,
    ) -> LookupResult:
        total, proportion, offset = self._to_binomial(direct_estimates)
        anchor = anchor.transform(lambda ratio: special.expit(self.to_link(ratio) + offset))
        result = binomial_intervals(
            total, proportion, np.clip(prior.mu + offset, -100, 100), prior.tau2, anchor
        )
        return result._replace(limits=np.exp(special.logit(result.limits) - offset))

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        total, proportion, offset = self._to_binomial(direct_estimates)
        return np.exp(
            special.logit(tails.compute_classical_intervals(procedure, total, proportion)) - offset
        )

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        total, proportion, offset = self._to_binomial(direct_estimates)
        null = special.expit(self.to_link(benchmark) + offset)
        return tails.compute_p_values(
            procedure, total, proportion, prior.mu + offset, np.sqrt(prior.tau2), null
        )

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        total, proportion, offset = self._to_binomial(direct_estimates)
        return tails.compute_tails(total, proportion, special.expit(self.to_link(theta) + offset))

    def _to_binomial(self, direct_estimates: DirectEstimates) -> tuple[Floats, Floats, Floats]:
        components = Components.from_direct(direct_estimates)
        total = components.events.sum(axis=1)
        return (
            total,
            components.events[:, 1] / total,
            np.log(components.size[:, 1] / components.size[:, 0]),
        )


class MeldedContrast(InvertedTestChange):
    """The difference or the ratio of two proportions, or the difference of two rates."""

    method = "melded"

    def estimate_change(self, components: Components) -> DirectEstimates:
        # Shares of one n have one size. If effective sizes differ, the smaller is conservative.
        common_size = components.size.min(axis=1, keepdims=True)
        components = components._replace(
            size=np.where(components.is_shared > 0, common_size, components.size)
        )
        smoothed_estimates = (components.events + 0.5) / (components.size + self.base.has_trials)
        if self.effect == RATIO:
            with np.errstate(divide="ignore"):
                estimate, link_values = (
                    components.estimate[:, 1] / components.estimate[:, 0],
                    np.diff(np.log(smoothed_estimates))[:, 0],
                )
        else:
            estimate = link_values = np.diff(components.estimate)[:, 0]
        se = self._compute_se(smoothed_estimates, components)
        return DirectEstimates(
            estimate, se**-2, se=se, link_estimate=link_values, components=components.to_array()
        )

    def with_pooled_sd(
        self, direct_estimates: DirectEstimates, groups: list[Selection]
    ) -> DirectEstimates:
        """Add σ, which determines each interval's tail shares.

        σ is the standard error that this area's sizes would give at the other areas' pooled values.
        """
        if self.has_shared_baseline:
            return direct_estimates
        sigma = np.zeros(len(direct_estimates.size))
        for rows in groups:
            group_estimates = direct_estimates.take(rows)
            if np.count_nonzero(~np.isnan(group_estimates.estimate)) > 1:
                pooled_estimates = pool_other_areas(group_estimates, self.base.has_trials)
                sigma[rows] = self._compute_se(
                    pooled_estimates, Components.from_direct(group_estimates)
                )
        return direct_estimates._replace(pooled_sd=sigma)

    def _compute_se(self, values: Floats, components: Components) -> Floats:
        variances = values * (1 - values if self.base.has_trials else 1) / components.size
        covariance = -components.is_shared[:, 0] * values.prod(axis=1) / components.size[:, 0]
        if self.effect == RATIO:
            variances, covariance = variances / values**2, covariance / values.prod(axis=1)
        return np.sqrt(variances.sum(axis=1) - 2 * covariance)

    def _make_one_sided_tests(
        self, direct_estimates: DirectEstimates, extend_range: bool = False
    ) -> inversion.OneSidedTests:
        assert direct_estimates.link_estimate is not None and direct_estimates.se is not None
        components = Components.from_direct(direct_estimates)
        baseline, group = (
            melding.Sample.from_counts(
                components.events[:, k], components.size[:, k], self.base.has_trials
            )
            for k in (0, 1)
        )
        is_shared, is_ratio = components.is_shared[:, 0] > 0, self.effect == RATIO
        return melding.make_one_sided_tests(
            baseline,
            group,
            is_shared,
            is_ratio,
            direct_estimates.link_estimate,
            direct_estimates.se,
            extend_range,
        )


def pool_other_areas(direct_estimates: DirectEstimates, has_trials: bool) -> Floats:
    """Return, for each area, the other areas' pooled value in each of the two groups."""
    components, has_change = (
        Components.from_direct(direct_estimates),
        ~np.isnan(direct_estimates.estimate)[:, None],
    )
    events, sizes = (
        means.sum_other_rows(np.where(has_change, values, 0))
        for values in (components.events, components.size)
    )
    return (events + 0.5) / np.where(sizes > 0, sizes + has_trials, 1)
