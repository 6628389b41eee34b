"""The interface that every measure implements, and its data types."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._lookup.lookup_result import LookupResult
from .._option_names import flag
from .._presets import FLAT_MU, FLAT_TAU2
from .._stats.anchor import Anchor
from .._stats.methods import Procedure, TailTest
from .._stats.moments import Link
from .._stats.valid_ranges import Values
from .._types import Codes, Floats, Mask
from .accuracy import PERFECT_ACCURACY

Selection = Mask | NDArray[np.intp] | slice
# Binomial intervals from n, the estimate, mu, tau2 and the anchor: looked up, or computed.
BinomialIntervals = Callable[[Floats, Floats, Floats, Floats, Anchor], LookupResult]


class DirectEstimates(NamedTuple):
    """Each area's estimate from its own data alone, and its precision."""

    estimate: Floats  # NaN where the area has none
    size: Floats  # the effective trials; the expected count or person-time; or a mean's precision

    # Fields of means only. `df` and `pooled_sd` are set only if the input has the sample sd and n.
    se: Floats | None = None
    df: Floats | None = None
    pooled_sd: Floats | None = None  # the other areas' pooled sd; 0 if none has an sd

    # Fields of changes only: see `changes`.
    link_estimate: Floats | None = (
        None  # a finite estimate on the scale of the link, whose error is `se`
    )
    components: Floats | None = None

    # Fields of skewed means only: see `skewed_means.GammaModel`.
    gamma_shape: Floats | None = None
    includes_t: Floats | None = None  # 1 or 0, so that a suppressed row can be NaN

    def take(self, rows: Selection) -> DirectEstimates:
        return DirectEstimates._make(None if values is None else values[rows] for values in self)


class Prior(NamedTuple):
    """Each area's normal prior, on the scale of the measure's link. NaN where it has none."""

    mu: Floats
    tau2: Floats

    def take(self, rows: Selection) -> Prior:
        return Prior(self.mu[rows], self.tau2[rows])


class Unit(NamedTuple):
    """The display unit of a measure's values."""

    per: float  # the multiplier
    title: str  # the title of an axis or a legend
    suffix: str  # the text that follows a number in a sentence


class MeasureLabels(NamedTuple):
    """The labels that plots and reports use for a measure and its inputs."""

    definition: str
    size_heading: str  # the heading of `Estimates.n`
    size_column: str  # the size column's header in a download
    events_heading: str  # the heading of the counts
    funnel_axis: str
    weighting_description: str  # the weighting of an average over areas that cannot be pooled
    assumption: str  # the condition under which the exact methods attain their coverage


class Measure(ABC):
    """All values are unscaled: `per` applies only to input, output and display."""

    name: str
    noun: str  # as in "the overall rate" and "its true rate"
    labels: MeasureLabels
    link: Link  # the scale of the prior
    min_value: float
    max_value: float
    null_value: float | None = None  # the value that means no difference, if there is one
    has_unit = True  # whether values can be per 100 or 100,000
    supports_normal_tests = False  # the tail methods support every measure
    has_events = True  # whether an estimate is a count of events over its size
    has_trials = False  # whether that size is a count of Bernoulli trials
    exact_methods: tuple[str, ...] = ("clopper-pearson",)  # the names used in the metadata
    accuracy = PERFECT_ACCURACY  # converts direct estimates to the scale of the intervals

    # Attributes of changes only.
    effect: str | None = None  # ratio or difference
    is_trend = False

    def to_additive_scale(self, values: Floats) -> Floats:
        """Convert estimates to the scale on which the overall value is their weighted mean."""
        return values

    def from_additive_scale(self, values: Floats) -> Floats:
        return np.clip(values, self.min_value, self.max_value)

    def get_moment_inputs(self, direct_estimates: DirectEstimates) -> tuple[Link, Floats, Floats]:
        """Return the link, the estimates and the sizes from which priors take their moments."""
        return self.link, direct_estimates.estimate, direct_estimates.size

    def convert_fitted_prior(self, prior: Prior) -> Prior:
        """Convert a prior that was fitted to the direct estimates to the scale of the intervals."""
        return prior

    def get_method_name(self, procedure: Procedure, direct_estimates: DirectEstimates) -> str:
        """Return the method's name as it is stored in the metadata."""
        return procedure.method

    def get_method_label(self, method: str) -> str:
        """Return a method's name as the report displays it."""
        return method

    def with_pooled_sd(
        self, direct_estimates: DirectEstimates, groups: list[Selection]
    ) -> DirectEstimates:
        """Add the pooled sd of each group's other areas, which only a sample's mean needs."""
        return direct_estimates

    def fit_sampling_model(
        self, direct_estimates: DirectEstimates, groups: Codes, is_area: Mask
    ) -> DirectEstimates:
        """Add the sampling distribution's parameters, if the measure chooses it from the data."""
        return direct_estimates

    def pin_method(self, method: str | None) -> Measure:
        """Return a measure that keeps the sampling model of a saved table's `get_method_name`."""
        return self

    def make_typical_areas(
        self, direct_estimates: DirectEstimates, sizes: Floats, estimate: float
    ) -> DirectEstimates:
        """Return synthetic areas with the given `sizes` and `estimate`, for a funnel's curves."""
        return DirectEstimates(np.full(len(sizes), estimate), sizes, se=sizes**-0.5)

    def compute_funnel_position(self, size: Floats) -> Floats:
        """Return the funnel plot's x coordinate for an estimate of this `size`."""
        return size

    def generate_notes(self, direct_estimates: DirectEstimates) -> Iterator[tuple[str, Mask]]:
        """Yield each note for rows that have an interval, and the rows that it applies to."""
        return iter(())

    @abstractmethod
    def make_direct_estimates(self, values: Values) -> DirectEstimates:
        """Return the estimates, from input `values` keyed as in `valid_ranges.RULES`."""

    @abstractmethod
    def get_unit(self, per: float) -> Unit: ...

    @abstractmethod
    def choose_display_per(self, typical_value: float) -> float:
        """Return the `per` in which values near `typical_value` are usually published."""

    @abstractmethod
    def from_link(self, link_values: Floats) -> Floats:
        """Convert values from the scale of the prior to that of the estimates."""

    @abstractmethod
    def find_violations(
        self, direct_estimates: DirectEstimates, prior: Prior
    ) -> Iterator[tuple[str, Mask]]:
        """Yield each rule that a row must meet to have an interval, and the rows that violate
        it."""

    def make_flat_prior(self, direct_estimates: DirectEstimates) -> Prior:
        """Return a prior so wide that the interval is nearly the classical one.

        This suits a logit or a log scale; a measure in the data's own units needs its own.
        """
        return Prior(
            np.full_like(direct_estimates.size, FLAT_MU),
            np.full_like(direct_estimates.size, FLAT_TAU2),
        )

    @abstractmethod
    def fit_held_out_priors(
        self, direct_estimates: DirectEstimates, covariates: Floats, fold_keys: Codes | None
    ) -> Prior:
        """Return each row's prior, fitted without its own outcome. `fold_keys` choose the folds,
        as in `assign_folds`."""

    @abstractmethod
    def compute_intervals(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        anchor: Anchor,
        binomial_intervals: BinomialIntervals,
    ) -> LookupResult: ...

    @abstractmethod
    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        """Return as rows the lower and upper limits of the same method's interval with no prior."""

    @abstractmethod
    def compute_credible_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates, prior: Prior
    ) -> Floats:
        """Return as rows the limits of the equal-tailed credible interval, and the posterior
        mean."""

    @abstractmethod
    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        """Return as rows the p-value of the test that the FAB interval inverts, and the side of the
        benchmark that the area is on, as 1 or −1."""

    @abstractmethod
    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        """Return as rows the probabilities of an estimate at least as high, and of one at least as
        low."""

    @abstractmethod
    def compute_predictive_p_values(
        self, direct_estimates: DirectEstimates, prior: Prior, df: Floats
    ) -> Floats:
        """Return the rows of `compute_p_values` when the true value is drawn from the prior, as
        Student's t on `df`."""


def require_method(procedure: Procedure, measure: Measure) -> None:
    if not measure.supports_normal_tests and not isinstance(procedure.test, TailTest):
        raise InputError(
            f"{procedure.method} is one of the paper's methods, which are for proportions, and "
            f"this is a {measure.noun}. Omit {flag.method} and {flag.preset}.",
            code="method-unsupported-for-measure",
        )
