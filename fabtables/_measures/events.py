"""Counts of events, over person-time or an expected count: y ~ Poisson(λE), log λ ~ N(mu, tau2)."""

from collections.abc import Iterator

import numpy as np

from .._lookup.lookup_result import LookupResult
from .._stats import poisson, predictive, valid_ranges
from .._stats.anchor import Anchor
from .._stats.methods import Procedure
from .._types import Codes, Floats, Mask
from .measure import BinomialIntervals, DirectEstimates, Measure, MeasureLabels, Prior, Unit

NON_INTEGER_COUNT_NOTE = "the count is not whole, so the level is not guaranteed"


class Events(Measure):
    """The size of each estimate is its E."""

    link = "log"
    min_value, max_value = 0.0, np.inf
    size_quantity: str

    def get_method_label(self, method: str) -> str:
        return "mid-p Poisson" if method == "mid-p" else "exact Poisson"

    def from_link(self, link_values: Floats) -> Floats:
        return np.exp(link_values)

    def make_direct_estimates(self, values: valid_ranges.Values) -> DirectEstimates:
        return DirectEstimates(valid_ranges.compute_estimate(values), valid_ranges.get_size(values))

    def find_violations(
        self, direct_estimates: DirectEstimates, prior: Prior
    ) -> Iterator[tuple[str, Mask]]:
        values = {
            self.size_quantity: direct_estimates.size,
            "estimate": direct_estimates.estimate,
            **prior._asdict(),
        }
        return valid_ranges.find_violations(values, self.name)

    def generate_notes(self, direct_estimates: DirectEstimates) -> Iterator[tuple[str, Mask]]:
        events = direct_estimates.estimate * direct_estimates.size
        yield NON_INTEGER_COUNT_NOTE, np.abs(events - np.rint(events)) > 1e-9 + 1e-13 * events

    def fit_held_out_priors(
        self, direct_estimates: DirectEstimates, covariates: Floats, fold_keys: Codes | None
    ) -> Prior:
        return Prior(
            *poisson.fit_held_out_priors(
                direct_estimates.size, direct_estimates.estimate, covariates, fold_keys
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
        approximation = poisson.BinomialApproximation.from_poisson(
            direct_estimates.size, direct_estimates.estimate, prior.mu
        )
        anchor = anchor.transform(lambda rate: rate / approximation.scale)
        result = binomial_intervals(
            approximation.n, approximation.x, approximation.mu, prior.tau2, anchor
        )
        return result._replace(limits=approximation.to_poisson_limits(result.limits))

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        return poisson.compute_classical_intervals(
            procedure, direct_estimates.size, direct_estimates.estimate
        )

    def compute_credible_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates, prior: Prior
    ) -> Floats:
        return poisson.compute_credible_intervals(
            procedure.alpha, direct_estimates.size, direct_estimates.estimate, *prior
        )

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        return poisson.compute_p_values(
            procedure, direct_estimates.size, direct_estimates.estimate, *prior, null=benchmark
        )

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        return poisson.compute_tails(
            direct_estimates.size * direct_estimates.estimate, direct_estimates.size * theta
        )

    def compute_predictive_p_values(
        self, direct_estimates: DirectEstimates, prior: Prior, df: Floats
    ) -> Floats:
        y, tau = direct_estimates.size * direct_estimates.estimate, np.sqrt(prior.tau2)
        return predictive.compute_poisson_p_values(direct_estimates.size, y, prior.mu, tau, df)


class Rate(Events):
    name = noun = "rate"
    labels = MeasureLabels(
        definition="A rate: events over person-time",
        size_heading="Person-time",
        size_column="exposure",
        events_heading="Events",
        funnel_axis="Person-time",
        weighting_description="person-time",
        assumption="its count of events is Poisson",
    )
    size_quantity = "exposure"

    def get_unit(self, per: float) -> Unit:
        if per == 1:
            return Unit(per, "Rate", "")
        return Unit(per, f"Rate per {per:,.0f}", f" per {per:,.0f}")

    def choose_display_per(self, typical_value: float) -> float:
        if 0 < typical_value < 0.001:
            return 100_000
        return 1000 if 0 < typical_value < 0.1 else 1


class Ratio(Events):
    name = noun = "ratio"
    labels = MeasureLabels(
        definition="A ratio: observed events over expected events",
        size_heading="Expected",
        size_column="expected",
        events_heading="Observed",
        funnel_axis="Expected count",
        weighting_description="expected count",
        assumption="its observed count is Poisson and its expected count is right",
    )
    size_quantity = "expected"
    null_value = 1.0

    def get_unit(self, per: float) -> Unit:
        if per == 1:
            return Unit(per, "Observed over expected", "")
        return Unit(per, f"Observed per {per:,.0f} expected", "")

    def choose_display_per(self, typical_value: float) -> float:
        return 1
