"""Result metadata: the settings that produced a result, and the mapping to its table's columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._io.label_normalization import normalize_label
from .._io.source import normalize_header
from .._layout.groups import Groups
from .._layout.period_formats import match_reformatted_dates
from .._layout.periods import restore_period_order
from .._log import warn_once
from .._measures.accuracy import Accuracy
from .._options.choices import HELD_OUT_PRIOR_KINDS
from .._stats.methods import METHODS, Procedure
from .._types import Floats
from .estimates import Estimates, FitSizes, InputKind, OverallValues

# The input kinds whose overall values can be recomputed from the output rows.
POOLABLE_INPUT_KINDS = "counts", "given", "samples", "published"


@dataclass(frozen=True, kw_only=True)
class ResultMetadata:
    """The settings and summaries of one run.

    None means unknown, as for a file that has lost its metadata. Values are in output units, that
    is, scaled by `per`.
    """

    measure: str
    basis: InputKind
    standard: str | None = None  # the standard population
    standard_by: Sequence[str] = ()  # the columns whose groups each have their own reference rates
    ages: str | None = None  # a standardised rate's restricted age range, e.g. "35 and over"
    baseline: str | None = None  # a contrast's baseline: a group's label, or "previous"
    time_unit: str | None = None  # a trend's time unit, or "period" for a contrast of periods
    base_per: float | None = None  # the `per` of a contrast's underlying estimates
    method: str | None = None
    penalty: str | None = None
    level: float | None = None
    model_level: float | None = None  # the level of the credible intervals of fit or summarize
    sensitivity: float | None = None  # None, like `specificity`, for a perfect test
    specificity: float | None = None
    prior: str | None = None  # given, held-out, moments, posterior or cavity
    covariates: Sequence[str] = ()
    fitted_areas: Mapping[str, float | None] | None = None  # each group's area count in the fit
    fitted_terms: Mapping[str, float | None] | None = None
    coefficients: Sequence[Mapping[str, Any]] | None = None  # from `Coefficient.to_record`
    per: float | None = None
    where: Sequence[str] = ()
    to: str | None = None  # the column of the larger areas into which rows were summed
    pool: int | None = None  # the number of periods in each sum
    by: Sequence[str] = ()
    periods: Sequence[str] | None = None  # the periods in `by`, in chronological order
    period_format: str | None = None  # the user-specified format of `periods`
    layout: Mapping[str, Any] | None = None  # the areas, periods and totals
    overall: float | Mapping[str, float | None] | None = None  # one value, or one per group name
    overall_is_average: bool = False
    overall_scope: Mapping[str, Any] | None = None  # for changes: see `OverallScope.to_record`
    benchmark: str | float | None = None  # overall, peers, a number, or a column's name
    test: str | None = None  # the benchmark test: fab, classical or peers
    multiplicity: str | None = None  # the scope of the FDR adjustment: all, group or none
    is_benchmark_default: bool = False  # if True, a plot or report may use another benchmark
    is_anchored: bool = False  # as in `AnalysisOptions`
    rounding_base: int | None = None  # the multiple to which the publisher rounded the counts
    reliability: str | None = None
    warnings: Sequence[str] | None = None

    @property
    def procedure(self) -> Procedure | None:
        """Return a procedure that reproduces these intervals, or None if it is unknown.

        For a mean, all tail methods give the same interval.
        """
        if self.method is None or self.level is None:
            return None
        method = self.method if self.method in METHODS else "clopper-pearson"
        return Procedure.from_options(method, self.penalty, self.level)

    @property
    def procedure_or_default(self) -> Procedure:
        """Return `procedure`, or if it is unknown, Clopper–Pearson at `level` (default 0.95)."""
        return self.procedure or Procedure.from_options("clopper-pearson", None, self.level or 0.95)

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.sensitivity or 1, self.specificity or 1)

    @property
    def has_refittable_priors(self) -> bool:
        """Return True if the priors were fitted to the table's other rows, and not by a model."""
        return self.prior in HELD_OUT_PRIOR_KINDS and self.basis != "modelled"

    def restore_provenance(self, estimates: Estimates) -> Estimates:
        """Return `estimates` with the properties that only metadata stores: the input kind, the
        standard population and the overall value."""
        return replace(
            estimates,
            input_kind=self.basis,
            standard=self.standard,
            standard_by=self.standard_by,
            age_range=self.ages,
            overall_values=self.restore_overall_values(estimates),
        )

    def restore_period_order(self, estimates: Estimates) -> Estimates:
        """Return `estimates` with its periods in the stored order."""
        if periods := estimates.required_layout.periods:
            return estimates.replace_layout(
                periods=restore_period_order(
                    estimates.groups, periods, self.periods, self.period_format
                )
            )
        return estimates

    def restore_overall_values(self, estimates: Estimates) -> OverallValues | None:
        """Return the stored overall values, unscaled, if they are grouped by the same columns as
        `estimates`. Otherwise return `estimates.overall`."""
        groups, computed_overall_values = estimates.groups, estimates.overall_values
        if self.overall is None or not are_headers_equal(groups.columns, self.by):
            return computed_overall_values
        overall_by_group = self.overall if isinstance(self.overall, Mapping) else {"": self.overall}
        values = look_up_values(overall_by_group, groups.names) / (self.per or 1)
        values = self.accuracy.to_apparent(values)
        is_missing = np.isnan(look_up_values(dict.fromkeys(overall_by_group, 0.0), groups.names))
        if (
            is_missing.any()
            and computed_overall_values is not None
            and self.basis in POOLABLE_INPUT_KINDS
        ):
            values = np.where(is_missing, computed_overall_values.values, values)
        elif is_missing.any():
            warn_once(
                f"{estimates.source_name}: the group {groups.names[is_missing.argmax()]!r} is "
                "not in the metadata, so its overall value is unknown. Restore the group's "
                "original label."
            )
        return OverallValues(
            values,
            self.overall_is_average,
            is_sum=None if computed_overall_values is None else computed_overall_values.is_sum,
        )

    def restore_fit_sizes(self, groups: Groups) -> FitSizes | None:
        area_counts, term_counts = self.fitted_areas, self.fitted_terms
        if (
            area_counts is None
            or term_counts is None
            or not are_headers_equal(groups.columns, self.by)
        ):
            return None
        return FitSizes(
            look_up_values(area_counts, groups.names), look_up_values(term_counts, groups.names)
        )


@dataclass(frozen=True, kw_only=True)
class ColumnMapping:
    """The columns that hold a result in its table, and the options used to parse them."""

    suffix: str = ""  # the suffix of the added columns
    names: Sequence[str] = ()  # the area identifier columns, if the command created them
    columns: Mapping[str, str]  # the header of each quantity that was read, such as n and y
    constants: Mapping[str, float] = field(default_factory=dict)  # a prior given as numbers
    columns_per: float = 1.0  # the `per` of the estimates in `columns`
    moe_level: float = 0.9
    limits_level: float = 0.95
    decimal: str | None = None  # the decimal separator of `columns`, if they are text
    missing: Sequence[str] | None = None  # the user-specified missing-value markers
    zero_dashes: Sequence[str] = ()  # the columns in which a dash is 0
    covariate_terms: Sequence[str] = ()  # the specified terms, including any factor()
    key: str | None = None  # `key`, `label` and `period` are as the user specified them
    label: str | None = None
    period: Sequence[str] = ()
    totals_noted: bool = True  # whether totals detection ran


def build_value_dict(names: Iterable[str], values: Iterable[float]) -> dict[str, float | None]:
    """Return a dict from `names` to `values`, with None for NaN, which JSON cannot represent."""
    pairs = zip(names, values, strict=True)
    return {name: None if math.isnan(value) else float(value) for name, value in pairs}


def look_up_values(values: Mapping[str, float | None], names: Sequence[str]) -> Floats:
    """Return the value for each of `names`, or NaN. Matching ignores changes that other programs
    make to case, leading zeros and date formats."""
    matches: Sequence[str | None] = names
    if not all(name in values for name in names):
        original_dates = match_reformatted_dates(
            ", ".join(names).split(", "), ", ".join(values).split(", ")
        )

        def build_key(name: str) -> tuple[str, ...]:
            labels = name.split(", ")
            return tuple(normalize_label(original_dates.get(label, label)) for label in labels)

        names_by_key = {tuple(map(normalize_label, name.split(", "))): name for name in values}
        matches = [name if name in values else names_by_key.get(build_key(name)) for name in names]
    return np.array([None if name is None else values[name] for name in matches], float)


def are_headers_equal(headers: Sequence[str], other_headers: Sequence[str]) -> bool:
    return list(map(normalize_header, headers)) == list(map(normalize_header, other_headers))
