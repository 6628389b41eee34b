"""The view model of a `Result`: values in display units, and the labels that describe them."""

import dataclasses
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from .._inference.benchmark_tests import BenchmarkTest, get_benchmark_test
from .._inference.columns import VERDICT_LABELS
from .._inference.funnel_limits import Funnel
from .._inference.metadata import ResultMetadata
from .._inference.result import Result
from .._inference.summaries import compute_tiers
from .._inference.verdicts import OVERALL_BENCHMARK
from .._layout.names import AreaNames
from .._measures.changes.change import PAIRWISE_PRIOR, PREVIOUS_PERIOD, REST_BASELINE, Change
from .._measures.measure import Measure, Unit
from .._options.choices import HigherIs
from .._types import Floats, Labels, Mask, Rows

# Keyed by tier, as `compute_tiers` returns it.
LEVEL_LABELS = dict(enumerate(VERDICT_LABELS, -2))
CHANGE_LABELS = {
    -2: "fell",
    -1: "possibly fell",
    0: "no clear change",
    1: "possibly rose",
    2: "rose",
}


@dataclass(frozen=True)
class View:
    """A `Result` for display. Values are multiplied by `per`, and are NaN where missing."""

    result: Result  # includes names, and verdicts if any
    per: float
    higher_is: HigherIs | None = None

    def with_names(self, names: AreaNames) -> View:
        estimates = self.result.estimates.replace_layout(names=names)
        return self.with_result(dataclasses.replace(self.result, estimates=estimates))

    def take(self, rows: Rows) -> View:
        return self.with_result(self.result.take(rows))

    def with_result(self, result: Result) -> View:
        return dataclasses.replace(self, result=result)

    @property
    def metadata(self) -> ResultMetadata:
        return self.result.metadata

    @property
    def measure(self) -> Measure:
        return self.result.estimates.measure

    @property
    def unit(self) -> Unit:
        return self.measure.get_unit(self.per)

    @property
    def effect(self) -> str | None:
        """Return "ratio" or "difference" if the values are contrasts or trends, or else None."""
        return self.measure.effect

    @property
    def is_log(self) -> bool:
        """Return True if the values need a log axis, on which a ratio and its inverse are
        symmetric.
        """
        return self.effect == "ratio"

    @property
    def axis_title(self) -> str:
        return f"{self.unit.title} (log scale)" if self.is_log else self.unit.title

    @property
    def change_heading(self) -> str:
        """Return a heading with a contrast's baseline or a trend's time unit, or "" for levels."""
        metadata = self.metadata
        if self.measure.is_trend:
            return f"Trend for each {metadata.time_unit}"
        return f"Compared with {self.baseline}" if self.effect else ""

    @property
    def qualifiers(self) -> list[str]:
        """Return the phrases that a reader needs, besides the unit, to interpret the values."""
        phrases = [
            self.standardization_label,
            self.age_range_label,
            "" if self.metadata.accuracy.is_perfect else "corrected for an imperfect test",
            f"summed by {self.metadata.to}" if self.metadata.to else "",
            f"pooled over {self.metadata.pool} periods" if (self.metadata.pool or 1) > 1 else "",
            self.change_heading[:1].lower() + self.change_heading[1:],
        ]
        return list(filter(None, phrases))

    @property
    def value_title(self) -> str:
        """Return the unit and its qualifiers, such as "Rate per 1,000, age-standardised"."""
        return ", ".join([self.unit.title, *self.qualifiers])

    @property
    def base_measure(self) -> Measure:
        """Return the measure of the levels from which a contrast or trend is computed."""
        return self.measure.base if isinstance(self.measure, Change) else self.measure

    @property
    def standardization_label(self) -> str:
        if self.metadata.basis != "standardised":
            return ""
        is_ratio = self.base_measure.null_value is not None
        return "indirectly standardised" if is_ratio else "age-standardised"

    @property
    def baseline(self) -> str | None:
        """Return a contrast's baseline, formatted for use in a sentence."""
        baseline = self.metadata.baseline
        if baseline == REST_BASELINE and self.metadata.prior == PAIRWISE_PRIOR:
            return f"all the other {self.names.noun.many}"
        return "the period before" if baseline == PREVIOUS_PERIOD else baseline

    def format_area_count(self, rows: Rows) -> str:
        """Return a label such as "83 areas", or "747 estimates" if areas repeat across groups."""
        has_repeated_areas = (
            self.has_multiple_groups and self.result.estimates.required_layout.repeats_areas
        )
        return self.substitute_noun(
            f"{len(rows):,} {'estimates' if has_repeated_areas else 'areas'}"
        )

    @property
    def age_range_label(self) -> str:
        """Return the ages that a standardised rate covers, such as "ages 35 and over", or ""."""
        return f"ages {self.metadata.ages}" if self.metadata.ages else ""

    def to_axis_scale(self, values: Floats) -> Floats:
        """Return `values` on the axis scale. On a log axis, 0 maps to −infinity."""
        if not self.is_log:
            return values
        with np.errstate(divide="ignore"):
            return np.log(values)

    @cached_property
    def widths(self) -> Floats:
        """Return each interval's width on the scale of its axis, which may be infinite."""
        lower, upper = self.to_axis_scale(self.limits)
        return upper - lower

    @cached_property
    def decimals(self) -> int:
        """Return the decimal places that show the narrower intervals' widths to two digits."""
        widths = np.ptp(self.limits[:, self.is_drawn], axis=0)
        widths = widths[np.isfinite(widths)]
        width = np.quantile(widths, 0.1) if len(widths) else 1
        min_decimals = 1 if self.measure.has_unit and self.per <= 100 else 0
        if self.measure.null_value == 1 and self.per == 1:
            min_decimals = 2  # the convention for published ratios
        return int(np.clip(1 - np.floor(np.log10(width or 1)), min_decimals, 12))

    @property
    def names(self) -> AreaNames:
        return self.result.estimates.required_layout.names

    @property
    def labels(self) -> Labels:
        return self.names.labels

    @cached_property
    def full_names(self) -> Labels:
        """Return each name for a sentence, with its code where another area has the same name."""
        names = self.names
        if names.keys is None or names.key_heading == names.heading or self.has_multiple_groups:
            return names.labels
        _, label_indices, label_counts = np.unique(
            names.labels, return_inverse=True, return_counts=True
        )
        return np.where(
            label_counts[label_indices] > 1, names.labels + " (" + names.keys + ")", names.labels
        )

    def substitute_noun(self, text: str) -> str:
        """Return `text` with "area" replaced by the noun from `--noun`."""
        return self.names.noun.substitute(text)

    @property
    def filter_label(self) -> str:
        """Return the `--where` conditions formatted for display, or ""."""
        conditions = (
            re.sub("(!?)=", lambda sign: " is not " if sign[1] else ": ", text, count=1)
            for text in self.metadata.where
        )
        return "; ".join(conditions)

    @property
    def has_verdicts(self) -> bool:
        """Return False under `--benchmark none`."""
        return self.result.verdicts is not None

    @property
    def benchmark(self) -> Floats | None:
        """Return each row's benchmark, not multiplied by `per`; None if absent or unknown."""
        return None if self.result.verdicts is None else self.result.verdicts.benchmark

    @cached_property
    def tier(self) -> Floats:
        """Return each row's verdict, from −2 for lower to 2 for higher; NaN if absent."""
        return compute_tiers(self.result)

    @cached_property
    def flag_tier(self) -> Floats:
        """Return `tier`, with 0 for a row that has no verdict."""
        return np.where(np.isnan(self.tier), 0, self.tier)

    @cached_property
    def has_possible_verdicts(self) -> bool:
        return bool(np.any(np.abs(self.tier[self.is_drawn]) == 1))

    @cached_property
    def is_tested_against_null(self) -> bool:
        """Return True if the values are contrasts or trends, tested against the neutral value."""
        if self.effect is None or self.benchmark_test.prior_benchmark or self.benchmark is None:
            return False
        benchmarks = self.benchmark
        return bool(np.all(benchmarks[~np.isnan(benchmarks)] == self.measure.null_value))

    @property
    def is_temporal_change(self) -> bool:
        """Return True if the verdicts indicate an increase or decrease over time."""
        return self.is_tested_against_null and self.metadata.time_unit is not None

    @cached_property
    def verdict_labels(self) -> dict[int, str]:
        """Return the label of each tier."""
        return CHANGE_LABELS if self.is_temporal_change else LEVEL_LABELS

    def get_polarity_label(self, tier: int) -> str:
        """Return "better" or "worse" for the sign of `tier`, or "" if `higher_is` is None."""
        if self.higher_is is None or not tier:
            return ""
        return "better" if (tier > 0) == (self.higher_is == "better") else "worse"

    def format_verdict(self, tier: int) -> str:
        """Return the label of `tier` with any judgement, such as "higher (worse)"."""
        polarity_label = self.get_polarity_label(tier)
        return self.verdict_labels[tier] + (f" ({polarity_label})" if polarity_label else "")

    @property
    def benchmark_test(self) -> BenchmarkTest:
        return get_benchmark_test(self.metadata.test)

    @property
    def n(self) -> Floats:
        return self.result.estimates.n

    @property
    def size(self) -> Floats:
        return self.result.estimates.direct_estimates.size

    @cached_property
    def has_effective_sizes(self) -> bool:
        """Return True if the intervals use effective sizes instead of `n`; False for means."""
        if not self.measure.has_events:
            return False
        are_sizes_equal_to_n = np.allclose(self.size[self.is_drawn], self.n[self.is_drawn])
        return self.result.estimates.n_is_effective or not are_sizes_equal_to_n

    @cached_property
    def estimate(self) -> Floats:
        return self.per * self.result.estimates.get_reported_estimates()

    @cached_property
    def limits(self) -> Floats:
        return self.per * self.result.limits

    @cached_property
    def model_estimate(self) -> Floats:
        """Return the estimates of `fit` or `summarize`; NaN if there are none to publish."""
        model = self.result.model_estimates
        return np.full(len(self.n), np.nan) if model is None else self.per * model.estimate

    @property
    def is_only_modelled(self) -> Mask:
        """Return a mask of the rows that have a model's estimate, but no direct estimate."""
        return np.isnan(self.estimate) & ~np.isnan(self.model_estimate)

    @cached_property
    def ranking(self) -> Rows:
        """Return row indices by ascending estimate, with missing estimates last."""
        return np.lexsort([self.limits[1], self.estimate])

    @cached_property
    def intervals(self) -> dict[str, Floats]:
        """Return the FAB limits, and any classical and credible limits, keyed by name."""
        result = self.result
        limits_by_name = {
            "FAB": result.limits,
            "Classical": result.classical_limits,
            "Credible": result.credible_limits,
        }
        return {
            interval_name: self.per * limits
            for interval_name, limits in limits_by_name.items()
            if limits is not None
        }

    @cached_property
    def posterior_mean(self) -> Floats | None:
        mean = self.result.posterior_mean
        return None if mean is None else self.per * mean

    @cached_property
    def notes(self) -> Labels:
        return _to_string_array(self.result.notes)

    @cached_property
    def reliability(self) -> Labels:
        flags = self.result.reliability
        return np.full(len(self.n), "", object) if flags is None else _to_string_array(flags)

    @property
    def is_total(self) -> Mask:
        return self.result.estimates.is_total

    @property
    def is_suppressed(self) -> Mask:
        """Return a mask of the suppressed areas, excluding totals."""
        return self.result.estimates.is_suppressed & ~self.is_total

    @cached_property
    def is_drawn(self) -> Mask:
        """Return a mask of the areas that have an interval, excluding totals."""
        return ~np.isnan(self.limits[0]) & ~self.is_total

    @property
    def has_count(self) -> Mask:
        """Return a mask of the rows whose count of events is known."""
        events = self.result.estimates.events
        return np.zeros(len(self.n), bool) if events is None else ~np.isnan(events)

    @cached_property
    def has_size(self) -> Mask:
        """Return a mask of the drawn areas that have a size. A controlled estimate has none."""
        return self.is_drawn & ~np.isnan(self.size)

    @cached_property
    def is_publishable(self) -> Mask:
        return self.is_drawn & (self.reliability != "suppress")

    @cached_property
    def has_multiple_groups(self) -> bool:
        return len(np.unique(self.result.estimates.groups.codes[~self.is_total])) > 1

    @cached_property
    def overall_value(self) -> float | None:
        """Return the overall value, if it is known and all the areas share it."""
        return (
            None
            if self.has_multiple_groups
            else self._get_common_value(self.result.estimates.get_overall_values())
        )

    @property
    def overall_is_average(self) -> bool:
        overall = self.result.estimates.overall_values
        return overall is not None and overall.is_average

    @cached_property
    def common_benchmark(self) -> float | None:
        """Return the benchmark, if it is known and all the areas share it."""
        if prior_benchmark := self.benchmark_test.prior_benchmark:
            rows, benchmarks = self.is_drawn & ~np.isnan(self.tier), self.benchmark
            if benchmarks is None or not rows.any():
                return None
            is_shared = prior_benchmark.is_shared(
                self.result.estimates, rows, bool(self.metadata.covariates)
            )
            return self.per * float(np.median(benchmarks[rows])) if is_shared else None
        if self.has_multiple_groups and self.metadata.benchmark == OVERALL_BENCHMARK:
            return None
        return self._get_common_value(self.benchmark)

    @property
    def funnel(self) -> Funnel:
        """Return the inputs for computing the funnel plot's control limits."""
        centre = None if self.common_benchmark is None else self.common_benchmark / self.per
        return Funnel(self.result, np.flatnonzero(self.has_size), centre)

    @property
    def size_title(self) -> str:
        """Return the title of the funnel plot's x-axis."""
        return "Effective size" if self.has_effective_sizes else self.measure.labels.funnel_axis

    def format_control_limit_label(self, p: float) -> str:
        """Return the legend label of the control limits at p-value `p`."""
        return f"1 in {1 / p:.0f} {self.benchmark_test.report_text.limits_label}"

    @cached_property
    def benchmark_label(self) -> str:
        """Return a noun phrase for the benchmark, such as "the overall rate"."""
        if prior_benchmark := self.benchmark_test.prior_benchmark:
            return prior_benchmark.name
        if self.is_tested_against_null:
            return "no change" if self.is_temporal_change else "no difference"
        if self.benchmark is None or self.metadata.benchmark != OVERALL_BENCHMARK:
            return "the benchmark"
        overall_label = "average" if self.overall_is_average else f"overall {self.measure.noun}"
        return (
            f"their group's {overall_label}"
            if self.common_benchmark is None
            else f"the {overall_label}"
        )

    @property
    def reference_name(self) -> str:
        if prior_benchmark := self.benchmark_test.prior_benchmark:
            return prior_benchmark.line_label.format(rate=self.measure.noun)
        return self.benchmark_label.removeprefix("the ").capitalize()

    @property
    def group_name(self) -> str:
        """Return a name such as "year: 2021", if all the rows are in one group of `--by`."""
        groups = self.result.estimates.groups
        if not groups.columns or np.ptp(groups.codes):
            return ""
        pairs = zip(groups.columns, groups.labels[groups.codes[0]], strict=True)
        return "; ".join(f"{column}: {label or '(blank)'}" for column, label in pairs)

    @property
    def title(self) -> str:
        """Return the intervals' title: the method and level, or a note if they are unknown."""
        method, level = self.metadata.method, self.metadata.level
        details = [] if method is None else [self.measure.get_method_label(method)]
        unknown_fields = [
            name for name, value in (("method", method), ("level", level)) if value is None
        ]
        if unknown_fields:
            details.append(f"{' and '.join(unknown_fields)} not stated")
        title = f"FAB intervals ({'; '.join(details)})"
        return title if level is None else f"{level * 100:g}% {title}"

    def _get_common_value(self, values: Floats | None) -> float | None:
        distinct_values = np.unique(() if values is None else values[self.is_drawn])
        is_shared = len(distinct_values) == 1 and not np.isnan(distinct_values[0])
        return self.per * float(distinct_values[0]) if is_shared else None


def _to_string_array(column: pa.Array) -> Labels:
    return column.fill_null("").to_numpy(zero_copy_only=False)
