"""Successes out of trials: y ~ Binomial(n, θ), with logit θ ~ N(mu, tau2)."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._lookup.lookup_result import LookupResult
from .._stats import exact, posterior, predictive, tails, valid_ranges
from .._stats.anchor import Anchor
from .._stats.methods import Procedure
from .._types import Codes, Floats, Mask
from .measure import BinomialIntervals, DirectEstimates, Measure, MeasureLabels, Prior, Unit


class Proportion(Measure):
    name = "proportion"
    noun = "rate"
    labels = MeasureLabels(
        definition="A proportion: the share of people, or of other trials, that have the event",
        size_heading="n",
        size_column="n",
        events_heading="Events",
        funnel_axis="Size, n",
        weighting_description="effective size",
        assumption="its trials are independent",
    )
    link = "logit"
    min_value, max_value = 0.0, 1.0
    supports_normal_tests = has_trials = True

    def get_unit(self, per: float) -> Unit:
        if per == 1:
            return Unit(per, "Proportion", "")
        if per == 100:
            return Unit(per, "Percent", "%")
        return Unit(per, f"Rate per {per:,.0f}", f" per {per:,.0f}")

    def choose_display_per(self, typical_value: float) -> float:
        if 0 < typical_value < 0.001:
            return 100_000
        return 1000 if 0 < typical_value < 0.005 else 100

    def from_link(self, link_values: Floats) -> Floats:
        return special.expit(link_values)

    def make_direct_estimates(self, values: valid_ranges.Values) -> DirectEstimates:
        return DirectEstimates(
            valid_ranges.compute_estimate(values), values.get("n_eff", values["n"])
        )

    def find_violations(
        self, direct_estimates: DirectEstimates, prior: Prior
    ) -> Iterator[tuple[str, Mask]]:
        values = {
            "n": direct_estimates.size,
            "estimate": direct_estimates.estimate,
            **prior._asdict(),
        }
        return valid_ranges.find_violations(values)

    def fit_held_out_priors(
        self, direct_estimates: DirectEstimates, covariates: Floats, fold_keys: Codes | None
    ) -> Prior:
        from .._stats import held_out  # imported lazily: only fitted priors need it

        return Prior(
            *held_out.fit_held_out_priors(
                direct_estimates.size, direct_estimates.estimate, covariates, identities=fold_keys
            )
        )

    def compute_intervals(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        anchor: Anchor,
        binomial_intervals: BinomialIntervals,
    ) -> LookupResult:
        return binomial_intervals(
            direct_estimates.size, direct_estimates.estimate, prior.mu, prior.tau2, anchor
        )

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        return exact.compute_classical_intervals(
            procedure, direct_estimates.size, direct_estimates.estimate
        )

    def compute_credible_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates, prior: Prior
    ) -> Floats:
        tau = np.sqrt(prior.tau2)
        return posterior.compute_credible_intervals(
            procedure.alpha, direct_estimates.size, direct_estimates.estimate, prior.mu, tau
        )

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        theta, tau = np.clip(benchmark, 1e-300, 1 - 1e-16), np.sqrt(prior.tau2)
        return tails.compute_p_values(
            procedure, direct_estimates.size, direct_estimates.estimate, prior.mu, tau, theta
        )

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        return tails.compute_tails(direct_estimates.size, direct_estimates.estimate, theta)

    def compute_predictive_p_values(
        self, direct_estimates: DirectEstimates, prior: Prior, df: Floats
    ) -> Floats:
        y, tau = direct_estimates.size * direct_estimates.estimate, np.sqrt(prior.tau2)
        return predictive.compute_binomial_p_values(direct_estimates.size, y, prior.mu, tau, df)


class UnspecifiedMeasure(Proportion):
    """The estimates of a saved file that does not specify its unit. They are displayed unscaled,
    and never analysed."""

    noun = "value"
    labels = Proportion.labels._replace(definition="Not stated")
    max_value = np.inf

    def get_unit(self, per: float) -> Unit:
        return Unit(1, "Estimate (unit not stated)", "")

    def choose_display_per(self, typical_value: float) -> float:
        return 1
