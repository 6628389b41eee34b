"""True prevalence θ, from an imperfect test: y ~ Binomial(n, p(θ)), with logit θ ~ N(mu, tau2).

p is increasing in θ, so an interval for p maps to one for θ with at least the same coverage.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._errors import InputError
from .._lookup.lookup_result import LookupResult
from .._option_names import flag
from .._presets import FLAT_TAU2
from .._stats.anchor import Anchor
from .._stats.methods import Procedure
from .._types import Floats, Mask
from .accuracy import Accuracy
from .measure import BinomialIntervals, DirectEstimates, Measure, Prior
from .proportion import Proportion

FEW_POSITIVES_NOTE = "fewer tests are positive than false positives alone would explain"
MANY_POSITIVES_NOTE = "more tests are positive than the sensitivity would explain"
RANGE_Z = 2.0  # the half-width, in sds, of the central range that a converted prior preserves
MAX_RANGE_WIDTH = 0.999
MAX_WIDTH_OVER_MEDIAN = 50  # keeps a fitted prior's median away from a prevalence of 0 or 1
MAX_LOGIT = 30


class Prevalence(Proportion):
    """`DirectEstimates` are rates of positive tests. Priors, anchors, benchmarks and limits are
    for true prevalence."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy = accuracy

    def generate_notes(self, direct_estimates: DirectEstimates) -> Iterator[tuple[str, Mask]]:
        min_rate, max_rate = self.accuracy.to_apparent(np.array([0.0, 1.0]))
        yield FEW_POSITIVES_NOTE, direct_estimates.estimate < min_rate - 1e-12
        yield MANY_POSITIVES_NOTE, direct_estimates.estimate > max_rate + 1e-12

    def convert_fitted_prior(self, prior: Prior) -> Prior:
        """Return the inverse of `_to_apparent_prior`, with a median inside (0, 1)."""
        median, width = _compute_median_and_width(prior)
        width = np.minimum(width / self.accuracy.youden_index, MAX_RANGE_WIDTH)
        margin = width / MAX_WIDTH_OVER_MEDIAN
        median = np.clip(
            self.accuracy.to_prevalence(median),
            np.minimum(margin, median),
            np.maximum(1 - margin, median),
        )
        return _build_prior(median, width)

    def _to_apparent_prior(self, prior: Prior) -> Prior:
        """Return the logit-normal prior for p that has the median, and the width of the central
        range, that `prior` implies. A flat prior stays flat."""
        median, width = _compute_median_and_width(prior)
        apparent_prior = _build_prior(
            self.accuracy.to_apparent(median), self.accuracy.youden_index * width
        )
        return Prior(*np.where(prior.tau2 >= FLAT_TAU2, prior, apparent_prior))

    def compute_intervals(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        anchor: Anchor,
        binomial_intervals: BinomialIntervals,
    ) -> LookupResult:
        prior, anchor = self._to_apparent_prior(prior), anchor.transform(self.accuracy.to_apparent)
        result = super().compute_intervals(
            procedure, direct_estimates, prior, anchor, binomial_intervals
        )
        return result._replace(limits=self.accuracy.to_prevalence(result.limits))

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        limits = super().compute_classical_intervals(procedure, direct_estimates)
        return self.accuracy.to_prevalence(limits)

    def compute_credible_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates, prior: Prior
    ) -> Floats:
        prior = self._to_apparent_prior(prior)
        summaries = super().compute_credible_intervals(procedure, direct_estimates, prior)
        return self.accuracy.to_prevalence(summaries)

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        prior, benchmark = self._to_apparent_prior(prior), self.accuracy.to_apparent(benchmark)
        return super().compute_p_values(procedure, direct_estimates, prior, benchmark)

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        return super().compute_tails(direct_estimates, self.accuracy.to_apparent(theta))

    def compute_predictive_p_values(
        self, direct_estimates: DirectEstimates, prior: Prior, df: Floats
    ) -> Floats:
        prior = self._to_apparent_prior(prior)
        return super().compute_predictive_p_values(direct_estimates, prior, df)


def apply_accuracy(measure: Measure, accuracy: Accuracy) -> Measure:
    """Return the measure of true prevalence, or `measure` itself if the test is perfect."""
    if accuracy.is_perfect:
        return measure
    if not measure.has_trials:
        raise InputError(
            f"{flag.sensitivity} and {flag.specificity} apply to a proportion of positive tests, "
            f"but this is a {measure.noun}. Omit them.",
            code="option-unsupported-for-measure",
        )
    return Prevalence(accuracy)


def _compute_median_and_width(prior: Prior) -> tuple[Floats, Floats]:
    """Return expit(mu), and expit(mu + t) − expit(mu − t) for t = `RANGE_Z` · tau."""
    with np.errstate(invalid="ignore"):
        mu, t = np.clip(prior.mu, -MAX_LOGIT, MAX_LOGIT), RANGE_Z * np.sqrt(prior.tau2)
    t = np.minimum(t, MAX_LOGIT)
    return special.expit(mu), np.sinh(t) / (np.cosh(mu) + np.cosh(t))


def _build_prior(median: Floats, width: Floats) -> Prior:
    """Return the inverse of `_compute_median_and_width`."""
    mu = np.clip(special.logit(median), -MAX_LOGIT, MAX_LOGIT)
    t = np.arctanh(width) + np.arcsinh(width * np.cosh(mu) / np.sqrt(1 - width**2))
    return Prior(mu, (t / RANGE_Z) ** 2)
