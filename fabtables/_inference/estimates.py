"""`Estimates`, the common representation of every kind of input."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._layout.groups import Groups
from .._layout.layout import Layout
from .._measures.measure import DirectEstimates, Measure, Prior
from .._types import Floats, Mask, Rows
from .disclosure import Disclosure
from .model_estimates import ModelEstimates
from .notes import Notes
from .reliability import Reliability

# The source data of the estimates: raw counts; proportions or rates with their sizes; sample means
# with their sd and n; published estimates with their errors; survey weights; a standard population;
# or a model's cells.
InputKind = Literal[
    "counts", "given", "samples", "published", "weighted", "standardised", "modelled"
]


class Covariate(NamedTuple):
    """A predictor for the prior."""

    name: str
    values: Floats  # numbers, or indices into `categories`; NaN where missing
    categories: Sequence[str] | None = None


class FitSizes(NamedTuple):
    """The dimensions of each group's prior regression; NaN if the group was not fitted."""

    area_counts: Floats
    term_counts: Floats  # the intercept, and the covariates' columns


class OverallValues(NamedTuple):
    """The pooled value of all the areas in each group."""

    values: Floats
    is_average: bool = False  # an average of the estimates, as counts or weights are unavailable
    includes_absent_areas: bool = False  # whether it covers removed rows, e.g. by --where
    is_sum: Mask | None = None  # per group: whether it is the sum of the rows, as for causes


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """Each area's direct estimate and related data, as arrays that are not scaled by `per`.

    For an imperfect test, `direct_estimates`, `estimate_bounds` and `overall_values` are rates of
    positive tests, whereas `prior` and `benchmark` are for true prevalence.
    """

    source_name: str  # the input's name, for messages
    measure: Measure
    input_kind: InputKind
    direct_estimates: DirectEstimates
    n: Floats  # the nominal sample size, which may exceed the effective size; NaN if unknown
    notes: Notes  # includes the reason for each missing estimate
    groups: Groups
    n_is_effective: bool = False  # whether n is the effective size, as the nominal one is unknown
    events: Floats | None = None  # the raw event counts, if the input has them

    prior: Prior | None = None  # if None, it is fitted from the other areas
    prior_kind: str = "held-out"
    fit_sizes: FitSizes | None = None  # the regression dimensions of any held-out priors
    covariates: Sequence[Covariate] = ()

    # These fields require the whole input, so they are None for a streamed batch.
    layout: Layout | None = None
    overall_values: OverallValues | None = None
    overall_weights: Floats | None = None  # each area's weight in the overall value, if not n
    # The totals that give their group's overall value, because some of its areas are blank.
    is_covering_total: Mask | None = None
    benchmark: Floats | None = None  # each area's benchmark, from a user-specified number or column

    # With --suppress or --round-to, the fields above contain only publishable values.
    disclosure: Disclosure | None = None
    estimate_bounds: Sequence[
        DirectEstimates
    ] = ()  # the bounds on rounded values, in ascending order
    rounding_base: int | None = None  # the multiple to which the publisher rounded the counts
    part_counts: Floats | None = None  # for sums: the number of rounded counts in each

    # Fields specific to some kinds of input.
    standard: str | None = None  # the name of the standard population
    baseline: str | None = None  # a contrast's baseline: a group's label, or "previous"
    time_unit: str | None = None  # a trend's time unit, or "period" for a contrast of periods
    standard_by: Sequence[str] = ()  # the columns whose groups each have their own reference rates
    age_range: str | None = None  # the age range of a standardised rate, if restricted
    margins: Floats | None = None  # if positive, a margin of error that the interval must contain
    is_controlled: Mask | None = None  # estimates with no sampling error, and so with no size
    classical_limits: Floats | None = None  # the conventional interval, overriding the method's
    reliability: Reliability | None = None  # flags that need more than the estimate and size
    model_estimates: ModelEstimates | None = None  # read from the output of fit or summarize

    def __len__(self) -> int:
        return len(self.n)

    def take(self, rows: Rows) -> Estimates:
        """Return the areas at `rows`, in that order.

        Group codes and overall values are unchanged.
        """
        return dataclasses.replace(
            self,
            direct_estimates=self.direct_estimates.take(rows),
            n=self.n[rows],
            notes=self.notes.take(rows),
            groups=self.groups._replace(codes=self.groups.codes[rows]),
            events=take_rows(self.events, rows),
            prior=self.prior and self.prior.take(rows),
            covariates=[term._replace(values=term.values[rows]) for term in self.covariates],
            layout=self.layout and self.layout.take(rows),
            disclosure=self.disclosure and self.disclosure.take(rows),
            estimate_bounds=[
                direct_estimates.take(rows) for direct_estimates in self.estimate_bounds
            ],
            overall_weights=take_rows(self.overall_weights, rows),
            is_covering_total=take_rows(self.is_covering_total, rows),
            part_counts=take_rows(self.part_counts, rows),
            benchmark=take_rows(self.benchmark, rows),
            margins=take_rows(self.margins, rows),
            is_controlled=take_rows(self.is_controlled, rows),
            classical_limits=take_rows(self.classical_limits, rows),
            reliability=self.reliability and self.reliability.take(rows),
            model_estimates=self.model_estimates and self.model_estimates.take(rows),
        )

    @property
    def required_layout(self) -> Layout:
        """Return `layout`, which is set once the whole table has been read."""
        assert self.layout is not None
        return self.layout

    @property
    def is_total(self) -> Mask:
        """Return a mask of the confirmed totals, which are not areas."""
        return np.zeros(len(self), bool) if self.layout is None else self.layout.totals.is_confirmed

    @property
    def is_suppressed(self) -> Mask:
        return (
            np.zeros(len(self), bool) if self.disclosure is None else self.disclosure.is_suppressed
        )

    @property
    def may_be_total(self) -> Mask:
        """Return a mask of the confirmed and possible totals."""
        return (
            self.is_total if self.layout is None else self.is_total | self.layout.totals.is_possible
        )

    @property
    def has_informative_prior(self) -> Mask:
        """Return a mask that is False where the prior is missing, or is the flat fallback."""
        assert self.prior is not None
        if self.prior_kind == "given":
            return ~np.isnan(self.prior.tau2)
        return self.prior.tau2 < 0.99 * self.measure.make_flat_prior(self.direct_estimates).tau2

    def replace_layout(self, **changes: Any) -> Estimates:
        return dataclasses.replace(
            self, layout=dataclasses.replace(self.required_layout, **changes)
        )

    def get_sizes(self) -> Floats:
        """Return `n`, or the direct estimates' sizes if no row has an `n`."""
        return self.direct_estimates.size if np.isnan(self.n).all() else self.n

    def get_reported_estimates(self) -> Floats:
        """Return the direct estimates, corrected for any imperfect test."""
        return self.measure.accuracy.to_prevalence(self.direct_estimates.estimate)

    def get_overall_weights(self) -> Floats:
        """Return each area's weight in its group's overall value; by default, its size."""
        return self.get_sizes() if self.overall_weights is None else self.overall_weights

    def get_rounding_ranges(self) -> Floats:
        """Return the range of true counts that each row's count represents; 0 if it is exact."""
        part_counts = np.ones(len(self)) if self.part_counts is None else self.part_counts
        return (self.rounding_base or 0) * part_counts

    def pool_covering_totals(self) -> DirectEstimates:
        """Return each group's estimate and size from its covering totals.

        Both are NaN if the group has no such totals, or if one is suppressed.
        """
        is_covering = False if self.is_covering_total is None else self.is_covering_total
        row_sizes = np.where(self.is_suppressed, np.nan, self.get_sizes())
        sizes, weighted_sums = (
            self.groups.compute_sums(np.where(is_covering, row_sizes * factor, 0))
            for factor in (1, self.direct_estimates.estimate)
        )
        sizes[(sizes == 0) | np.isnan(weighted_sums)] = np.nan
        return DirectEstimates(weighted_sums / sizes, sizes)

    def get_overall_values(self) -> Floats:
        """Return the overall value of each area's group, corrected for any imperfect test; NaN if
        it is not known."""
        if self.overall_values is None:
            return np.full(len(self), np.nan)
        return self.measure.accuracy.to_prevalence(self.overall_values.values[self.groups.codes])

    def get_overall_benchmark(self) -> Floats:
        """Return each area's overall value for use as a benchmark.

        It is NaN where the overall value is the sum of the rows, since every row is then
        necessarily lower.
        """
        if self.overall_values is None or self.overall_values.is_sum is None:
            return self.get_overall_values()
        return np.where(
            self.overall_values.is_sum[self.groups.codes], np.nan, self.get_overall_values()
        )


def take_rows(values: NDArray[Any] | None, rows: Rows) -> Any:
    """Return `values[..., rows]`, or None if `values` is None."""
    return None if values is None else values[..., rows]
