"""The base classes of contrasts and trends."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._lookup.lookup_result import LookupResult
from ..._stats import inversion, means, valid_ranges
from ..._stats.anchor import Anchor
from ..._stats.methods import Procedure
from ..._stats.moments import Link
from ..._types import Codes, Floats, Mask
from ..mean import FLAT_PRIOR_SD
from ..measure import BinomialIntervals, DirectEstimates, Measure, MeasureLabels, Prior, Unit
from .dispersion import Observations

RATIO, DIFFERENCE = "ratio", "difference"
PREVIOUS_PERIOD = "previous"  # the baseline that selects each period's predecessor
REST_BASELINE = "rest"  # the baseline that pools all the other areas
# The prior kind of contrasts between areas. It is centred on no difference, whatever the baseline.
PAIRWISE_PRIOR = "pairwise"
LINKS: dict[str, np.ufunc] = {"identity": np.positive, "log": np.log, "logit": special.logit}
CENTRING_STEPS = 20
# The minimum fraction of tau2 that remains after the between-period variance is subtracted.
MIN_PRIOR_VARIANCE_FRACTION = 0.1


class Components(NamedTuple):
    """Each array has a row for each area, and a column for each group or period."""

    estimate: Floats  # NaN where the area has none
    size: Floats
    se: Floats  # `se` and `df` are NaN unless the estimates are means
    df: Floats
    time: Floats  # 0 for a baseline and 1 for its group; or else in a trend's steps

    # The fields below are constant along each row, and 0 until they are set.
    is_shared: Floats  # 1 where a contrast's two groups could be shares of one n
    sampling_se: Floats  # a trend's standard error, without the between-period variance
    held_out_variance: Floats  # the variance that the other areas' ω² adds to a trend's slope

    @classmethod
    def from_direct(cls, direct_estimates: DirectEstimates) -> Components:
        assert direct_estimates.components is not None
        return cls._make(np.swapaxes(direct_estimates.components, 0, 1))

    def with_constants(self, **columns: Floats) -> Components:
        """Return the components with each named field set to one value for each area."""
        shape = self.estimate.shape
        return self._replace(
            **{name: np.broadcast_to(values[:, None], shape) for name, values in columns.items()}
        )

    def to_array(self) -> Floats:
        return np.stack(self, axis=1)

    @property
    def events(self) -> Floats:
        """Return each component's event count.

        Integer counts are recovered exactly, despite the rounding error of estimate × size.
        """
        events = self.estimate * self.size
        return np.where(
            np.abs(events - np.rint(events)) <= 1e-9 + 1e-13 * events, np.rint(events), events
        )


class Change(Measure):
    """The size of each estimate is its precision on the link's scale, 1/se². Its `pooled_sd` is the
    σ that determines its tail shares, and is independent of its own outcomes."""

    has_events = False
    method: str  # the name used in the metadata
    base: Measure
    step = 1.0  # the length of one step of the components' times, in units of time
    # If True, the other areas' changes depend on each area's baseline, so the estimator sets σ.
    has_shared_baseline = False

    def __init__(self, base: Measure, effect: str, is_trend: bool = False) -> None:
        self.base, self.effect, self.is_trend = base, effect, is_trend
        self.name = f"{base.name} {'trend' if is_trend else effect}"
        self.noun = "trend" if is_trend else effect
        is_ratio = effect == RATIO
        self.link, self.null_value = ("log", 1.0) if is_ratio else ("identity", 0.0)
        self.max_value = np.inf if is_ratio else base.max_value
        self.min_value = 0.0 if is_ratio else -base.max_value
        self.has_unit = base.has_unit and not is_ratio
        self.labels = MeasureLabels(
            definition=f"A {self.noun} of {base.name}s",
            size_heading="",
            size_column="",
            events_heading="",
            funnel_axis="Standard error of the log ratio" if is_ratio else "Standard error",
            weighting_description="precision",
            assumption=f"{base.labels.assumption}, and its groups are independent",
        )

    @abstractmethod
    def estimate_change(self, components: Components) -> DirectEstimates:
        """Return the change in each area, all of whose components are valid."""

    def find_undefined_changes(self, components: Components) -> Iterator[tuple[str, Mask]]:
        """Yield each reason for which a change is undefined, and a mask of the areas affected."""
        if self.effect == RATIO:
            yield "there are no events to compare", np.nansum(components.events, axis=1) == 0

    def linearize(self, components: Components, rounding_variance: Floats) -> Observations:
        """Return a trend's periods as a linear model. `rounding_variance` is the variance that
        rounding adds to each period's estimate."""
        raise NotImplementedError(f"a {self.name} has no residuals")

    def compute_overall_weights(
        self, direct_estimates: DirectEstimates, level_weights: Floats
    ) -> Floats:
        """Return each area's weight in the overall change, on the scale of the link.

        `level_weights` are its components' weights in the overall levels. The weight of a ratio
        depends on the area's outcomes only through their total, on which its test conditions.
        """
        if self.effect == RATIO:
            level_weights = level_weights * Components.from_direct(direct_estimates).estimate
        return np.nansum(level_weights, axis=1)

    def compute_fitted_values(self, direct_estimates: DirectEstimates) -> Floats:
        """Return a trend's fitted value in each period. Weighted by size, these have the same mean
        as the estimates, as a fit by maximum likelihood does."""
        components, base = Components.from_direct(direct_estimates), self.base
        weights = np.where(np.isnan(components.estimate), 0, components.size)

        def compute_link_mean(values: Floats) -> Floats:
            mean = np.nansum(weights * values, axis=1) / weights.sum(axis=1)
            return LINKS[base.link](mean)[:, None]

        with np.errstate(all="ignore"):  # an infinite slope has no line
            slope = self.step * self.to_link(direct_estimates.estimate)[:, None]
            link_values = slope * (components.time - components.time.mean(axis=1, keepdims=True))
            for _ in range(CENTRING_STEPS if base.link == "logit" else 1):
                link_values += compute_link_mean(components.estimate) - compute_link_mean(
                    base.from_link(link_values)
                )
            return np.where(np.isfinite(link_values), base.from_link(link_values), np.nan)

    def get_method_name(self, procedure: Procedure, direct_estimates: DirectEstimates) -> str:
        return self.method

    def compute_funnel_position(self, size: Floats) -> Floats:
        return size**-0.5

    def get_unit(self, per: float) -> Unit:
        if self.effect == RATIO:
            return Unit(1, "Odds ratio" if self.is_trend and self.base.has_trials else "Ratio", "")
        base_unit = self.base.get_unit(per)
        if base_unit.suffix == "%":
            return Unit(per, "Difference, in percentage points", " points")
        return Unit(base_unit.per, f"Difference{base_unit.suffix}", base_unit.suffix)

    def choose_display_per(self, typical_value: float) -> float:
        return 1 if self.effect == RATIO else self.base.choose_display_per(typical_value)

    def from_link(self, link_values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (
                np.exp(link_values)
                if self.effect == RATIO
                else np.clip(link_values, self.min_value, self.max_value)
            )

    def to_link(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(values) if self.effect == RATIO else values

    def to_additive_scale(self, values: Floats) -> Floats:
        return self.to_link(values)

    def from_additive_scale(self, values: Floats) -> Floats:
        return self.from_link(values)

    def make_direct_estimates(self, values: valid_ranges.Values) -> DirectEstimates:
        """Return the estimates of a saved table.

        A saved change has only its estimate and its standard error.
        """
        return DirectEstimates(values["estimate"], values["se"] ** -2.0, se=values["se"])

    def find_violations(
        self, direct_estimates: DirectEstimates, prior: Prior
    ) -> Iterator[tuple[str, Mask]]:
        yield "there is no estimate", np.isnan(direct_estimates.estimate)
        yield from valid_ranges.find_violations(
            prior._asdict(), "rate" if self.effect == RATIO else "mean"
        )

    def make_flat_prior(self, direct_estimates: DirectEstimates) -> Prior:
        if self.effect == RATIO:
            return super().make_flat_prior(direct_estimates)
        return Prior(np.zeros(len(direct_estimates.size)), FLAT_PRIOR_SD**2 / direct_estimates.size)

    def get_moment_inputs(self, direct_estimates: DirectEstimates) -> tuple[Link, Floats, Floats]:
        assert direct_estimates.link_estimate is not None
        return (
            "identity",
            direct_estimates.link_estimate,
            self._get_sampling_se(direct_estimates) ** -2,
        )

    def fit_held_out_priors(
        self, direct_estimates: DirectEstimates, covariates: Floats, fold_keys: Codes | None
    ) -> Prior:
        from ..._stats import fay_herriot  # imported lazily: only fitted priors need it

        assert direct_estimates.link_estimate is not None
        mu, tau2 = fay_herriot.fit_held_out_priors(
            direct_estimates.link_estimate,
            self._get_sampling_se(direct_estimates),
            None,
            covariates,
            fold_keys,
        )
        return self._build_prior(direct_estimates, mu, tau2)

    def fit_stacked_priors(self, direct_estimates: DirectEstimates, group_size: int) -> Prior:
        """Return the leave-one-out priors of consecutive groups of `group_size` rows."""
        from ..._stats import fay_herriot

        assert direct_estimates.link_estimate is not None
        mu, tau2 = fay_herriot.fit_stacked_priors(
            direct_estimates.link_estimate.reshape(-1, group_size),
            self._get_sampling_se(direct_estimates).reshape(-1, group_size),
        )
        return self._build_prior(direct_estimates, mu.ravel(), tau2.ravel())

    @staticmethod
    def _build_prior(direct_estimates: DirectEstimates, mu: Floats, tau2: Floats) -> Prior:
        # The fitted variance of the slopes includes the between-period variance of each slope.
        added_variance = np.nan_to_num(
            Components.from_direct(direct_estimates).held_out_variance[:, 0]
        )
        return Prior(mu, np.maximum(tau2 - added_variance, MIN_PRIOR_VARIANCE_FRACTION * tau2))

    def _get_sampling_se(self, direct_estimates: DirectEstimates) -> Floats:
        """Return standard errors that depend on no other area, as a held-out prior needs."""
        assert direct_estimates.se is not None
        return (
            Components.from_direct(direct_estimates).sampling_se[:, 0]
            if self.is_trend
            else direct_estimates.se
        )

    def compute_predictive_p_values(
        self, direct_estimates: DirectEstimates, prior: Prior, df: Floats
    ) -> Floats:
        assert direct_estimates.link_estimate is not None and direct_estimates.se is not None
        sample = means.MeanData(
            direct_estimates.link_estimate,
            direct_estimates.se,
            direct_estimates.df,
            direct_estimates.se,
        )
        return means.compute_predictive_p_values(sample, *prior, df)

    def compute_credible_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates, prior: Prior
    ) -> Floats:
        assert direct_estimates.link_estimate is not None and direct_estimates.se is not None
        sample = means.MeanData(
            direct_estimates.link_estimate, direct_estimates.se, None, direct_estimates.se
        )
        return self.from_link(means.compute_credible_intervals(procedure.alpha, sample, *prior))


class InvertedTestChange(Change):
    """A change whose interval inverts two one-sided tests."""

    @abstractmethod
    def _make_one_sided_tests(
        self, direct_estimates: DirectEstimates, extend_range: bool = False
    ) -> inversion.OneSidedTests: ...

    def compute_intervals(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        anchor: Anchor,
        binomial_intervals: BinomialIntervals,
    ) -> LookupResult:
        assert direct_estimates.pooled_sd is not None
        tests, anchor = self._make_one_sided_tests(direct_estimates), anchor.transform(self.to_link)
        limits = inversion.compute_intervals(
            procedure.alpha, tests, direct_estimates.pooled_sd, *prior, anchor
        )
        return LookupResult.create_empty(len(prior.mu))._replace(limits=self.from_link(limits))

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        zeros = np.zeros(len(direct_estimates.size))
        return self.from_link(
            inversion.compute_intervals(
                procedure.alpha,
                self._make_one_sided_tests(direct_estimates),
                zeros,
                zeros,
                zeros + 1,
            )
        )

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        assert direct_estimates.pooled_sd is not None
        tails, null = self.compute_tails(direct_estimates, benchmark), self.to_link(benchmark)
        return inversion.compute_p_values(
            procedure.alpha, tails, direct_estimates.pooled_sd, *prior, null=null
        )

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        return inversion.compute_tails(
            self._make_one_sided_tests(direct_estimates, extend_range=True), self.to_link(theta)
        )
