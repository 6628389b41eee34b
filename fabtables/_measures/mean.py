"""Means of any scale: x ~ N(θ, se²), with θ ~ N(mu, tau2) in the mean's own units.

For skewed samples, x/θ is gamma instead: see `_stats/skewed_means.py`.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._lookup.lookup_result import LookupResult
from .._stats import means, skewed_means, valid_ranges
from .._stats.anchor import Anchor
from .._stats.methods import Procedure
from .._stats.skewed_means import GammaModel
from .._types import Codes, Floats, Mask, Rows
from .measure import (
    BinomialIntervals,
    DirectEstimates,
    Measure,
    MeasureLabels,
    Prior,
    Selection,
    Unit,
)

SINGLE_OBSERVATION_NOTE = "a sample of one has no interval"
ZERO_SD_NOTE = "a sample whose sd is 0 has no interval"
NO_POOLED_SD_NOTE = "no other area has an sd to pool, so the interval is the classical one"
FLAT_PRIOR_SD = 1000  # in standard errors
GAMMA, GAMMA_OR_T = "gamma", "gamma-or-t"  # GAMMA_OR_T: the model varies by group
METHOD_LABELS = {
    "z": "z-intervals",
    "t": "t-intervals",
    GAMMA: "gamma intervals for skewed data",
    GAMMA_OR_T: "gamma intervals in groups with skewed data and t-intervals in the others",
}


class Mean(Measure):
    """The size of each estimate is its precision, 1/se². Under the gamma model the standard error
    is proportional to θ, and is evaluated at the group's overall mean."""

    name = noun = "mean"
    labels = MeasureLabels(
        definition="A mean",
        size_heading="n",
        size_column="n",
        events_heading="",
        funnel_axis="Standard error",
        weighting_description="precision",
        assumption="its data are normally distributed",
    )
    link = "identity"
    min_value, max_value = -np.inf, np.inf
    has_unit = has_events = False
    exact_methods = ("z", "t")

    def __init__(self, pinned_method: str | None = None) -> None:
        self.pinned_method = pinned_method

    def get_unit(self, per: float) -> Unit:
        return Unit(1, "Mean", "")

    def choose_display_per(self, typical_value: float) -> float:
        return 1

    def get_method_name(self, procedure: Procedure, direct_estimates: DirectEstimates) -> str:
        """Return the name of the sampling model. The tail methods differ only for counts."""
        if direct_estimates.gamma_shape is None or np.isnan(direct_estimates.gamma_shape).all():
            return "z" if direct_estimates.df is None else "t"
        uses_t = np.isnan(direct_estimates.gamma_shape) & ~np.isnan(
            direct_estimates.estimate + direct_estimates.size
        )
        return GAMMA_OR_T if uses_t.any() else GAMMA

    def get_method_label(self, method: str) -> str:
        return METHOD_LABELS.get(method, "intervals for means")

    def compute_funnel_position(self, size: Floats) -> Floats:
        return size**-0.5

    def from_link(self, link_values: Floats) -> Floats:
        return link_values

    def make_direct_estimates(self, values: valid_ranges.Values) -> DirectEstimates:
        with np.errstate(all="ignore"):
            if "sd" not in values:
                return DirectEstimates(values["mean"], values["se"] ** -2.0, se=values["se"])
            n = values["n"]
            sd = np.where(
                valid_ranges.is_rounding_noise(values["sd"], values["mean"]), 0, values["sd"]
            )
            se = np.where(n > 1, sd / np.sqrt(n), np.nan)
            precision = _compute_precision(se)
            return DirectEstimates(
                values["mean"], precision, se=se, df=n - 1, pooled_sd=np.zeros_like(n)
            )

    def with_pooled_sd(
        self, direct_estimates: DirectEstimates, groups: list[Selection]
    ) -> DirectEstimates:
        """Add the pooled sd of the other areas in each area's group.

        The FAB t-interval keeps its coverage only if the tail shares are independent of the area's
        own sd.
        """
        if direct_estimates.se is None or direct_estimates.df is None:
            return direct_estimates
        df = np.where(np.isnan(direct_estimates.estimate), 0, direct_estimates.df)
        sd = direct_estimates.se * np.sqrt(df + 1)
        pooled_sd = np.zeros(len(df))
        for rows in groups:
            pooled_sd[rows] = means.compute_held_out_pooled_sd(sd[rows], df[rows])
        return direct_estimates._replace(pooled_sd=pooled_sd)

    def fit_sampling_model(
        self, direct_estimates: DirectEstimates, groups: Codes, is_area: Mask
    ) -> DirectEstimates:
        if direct_estimates.se is None or direct_estimates.df is None or self.pinned_method == "t":
            return direct_estimates
        shape, includes_t = skewed_means.fit_model(
            direct_estimates.estimate,
            direct_estimates.se,
            direct_estimates.df,
            groups,
            is_area,
            self.pinned_method == GAMMA,
        )
        is_gamma = ~np.isnan(shape)
        if not is_gamma.any() and direct_estimates.gamma_shape is None:
            return direct_estimates
        n = np.where(is_gamma & is_area, direct_estimates.df + 1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            weighted_sums = np.bincount(groups, n * np.nan_to_num(direct_estimates.estimate))
            overall_means = (weighted_sums / np.bincount(groups, n))[groups]
            size = np.where(
                is_gamma, shape / overall_means**2, _compute_precision(direct_estimates.se)
            )
        return direct_estimates._replace(
            size=size, gamma_shape=shape, includes_t=includes_t.astype(float)
        )

    def pin_method(self, method: str | None) -> Measure:
        return Mean(method)

    def make_typical_areas(
        self, direct_estimates: DirectEstimates, sizes: Floats, estimate: float
    ) -> DirectEstimates:
        typical_areas = super().make_typical_areas(direct_estimates, sizes, estimate)
        if direct_estimates.gamma_shape is None or direct_estimates.includes_t is None:
            return typical_areas
        # The areas of one group share `shape_per_size` and `includes_t`. fmax skips NaN.
        shape_per_size, includes_t = np.fmax.reduce(
            [direct_estimates.gamma_shape / direct_estimates.size, direct_estimates.includes_t],
            axis=1,
        )
        return typical_areas._replace(
            gamma_shape=shape_per_size * sizes, includes_t=np.full(len(sizes), includes_t)
        )

    def find_violations(
        self, direct_estimates: DirectEstimates, prior: Prior
    ) -> Iterator[tuple[str, Mask]]:
        assert direct_estimates.se is not None
        if direct_estimates.df is not None:
            yield SINGLE_OBSERVATION_NOTE, direct_estimates.df == 0
            yield ZERO_SD_NOTE, direct_estimates.se == 0
        values = {"mean": direct_estimates.estimate, "se": direct_estimates.se, **prior._asdict()}
        yield from valid_ranges.find_violations(values, self.name)

    def generate_notes(self, direct_estimates: DirectEstimates) -> Iterator[tuple[str, Mask]]:
        if direct_estimates.pooled_sd is not None:
            yield NO_POOLED_SD_NOTE, direct_estimates.pooled_sd == 0

    def make_flat_prior(self, direct_estimates: DirectEstimates) -> Prior:
        assert direct_estimates.se is not None
        return Prior(direct_estimates.estimate, (FLAT_PRIOR_SD * direct_estimates.se) ** 2)

    def fit_held_out_priors(
        self, direct_estimates: DirectEstimates, covariates: Floats, fold_keys: Codes | None
    ) -> Prior:
        from .._stats import fay_herriot  # imported lazily: only fitted priors need it

        assert direct_estimates.se is not None
        return Prior(
            *fay_herriot.fit_held_out_priors(
                direct_estimates.estimate,
                direct_estimates.se,
                direct_estimates.df,
                covariates,
                fold_keys,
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
        """Return the FAB intervals.

        Computing them is as fast as a lookup, so no table is used.
        """
        alpha = procedure.alpha
        limits = _replace_skewed_rows(
            means.compute_intervals(alpha, _make_mean_data(direct_estimates), *prior, anchor),
            direct_estimates,
            lambda sample, model, rows: skewed_means.compute_intervals(
                alpha, sample, model, *prior.take(rows), anchor.take(rows)
            ),
        )
        return LookupResult.create_empty(len(prior.mu))._replace(limits=limits)

    def compute_classical_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates
    ) -> Floats:
        return _replace_skewed_rows(
            means.compute_classical_intervals(procedure.alpha, _make_mean_data(direct_estimates)),
            direct_estimates,
            lambda sample, model, _: skewed_means.compute_classical_intervals(
                procedure.alpha, sample, model
            ),
        )

    def compute_credible_intervals(
        self, procedure: Procedure, direct_estimates: DirectEstimates, prior: Prior
    ) -> Floats:
        return means.compute_credible_intervals(
            procedure.alpha, _make_mean_data(direct_estimates), *prior
        )

    def compute_p_values(
        self,
        procedure: Procedure,
        direct_estimates: DirectEstimates,
        prior: Prior,
        benchmark: Floats,
    ) -> Floats:
        return _replace_skewed_rows(
            means.compute_p_values(
                procedure.alpha, _make_mean_data(direct_estimates), *prior, null=benchmark
            ),
            direct_estimates,
            lambda sample, model, rows: skewed_means.compute_p_values(
                procedure.alpha, sample, model, *prior.take(rows), benchmark[rows]
            ),
        )

    def compute_tails(self, direct_estimates: DirectEstimates, theta: Floats) -> Floats:
        return _replace_skewed_rows(
            means.compute_tails(_make_mean_data(direct_estimates), theta),
            direct_estimates,
            lambda sample, model, rows: skewed_means.compute_tails(sample, model, theta[rows]),
        )

    def compute_predictive_p_values(
        self, direct_estimates: DirectEstimates, prior: Prior, df: Floats
    ) -> Floats:
        return _replace_skewed_rows(
            means.compute_predictive_p_values(_make_mean_data(direct_estimates), *prior, df),
            direct_estimates,
            lambda sample, model, rows: skewed_means.compute_predictive_p_values(
                sample, model, *prior.take(rows), df[rows]
            ),
        )


def _compute_precision(se: Floats) -> Floats:
    return np.where(se > 0, se**-2.0, np.nan)


def _replace_skewed_rows(
    results: Floats,
    direct_estimates: DirectEstimates,
    compute: Callable[[means.MeanData, GammaModel, Rows], Floats],
) -> Floats:
    """Return `results`, with the output of `compute` for the areas that have a gamma model."""
    if direct_estimates.gamma_shape is not None and direct_estimates.includes_t is not None:
        rows = np.flatnonzero(~np.isnan(direct_estimates.gamma_shape))
        model = GammaModel(
            direct_estimates.gamma_shape[rows], direct_estimates.includes_t[rows] == 1
        )
        results[:, rows] = compute(_make_mean_data(direct_estimates).take(rows), model, rows)
    return results


def _make_mean_data(direct_estimates: DirectEstimates) -> means.MeanData:
    assert direct_estimates.se is not None
    sigma = direct_estimates.se
    if direct_estimates.df is not None and direct_estimates.pooled_sd is not None:
        sigma = direct_estimates.pooled_sd / np.sqrt(direct_estimates.df + 1)
    return means.MeanData(
        direct_estimates.estimate, direct_estimates.se, direct_estimates.df, sigma
    )
