"""The steps from `Estimates` to a `Result`: priors, then intervals, then verdicts."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._io.source import BATCH_ROWS
from .._log import create_progress_bar, get_recorded_warnings, log, warn_once
from .._lookup.lookup_result import EXACT, INVALID, LookupResult
from .._measures.changes.contrasts import RateRatio
from .._measures.measure import DirectEstimates, Measure, Prior, require_method
from .._measures.prevalence import apply_accuracy
from .._option_names import flag
from .._stats.anchor import Anchor
from .._types import Floats, Mask
from . import reliability_assessment, verdicts
from .anchoring import compute_anchors
from .coefficients import fit_prior_coefficients
from .estimates import Estimates
from .interval_resolver import IntervalResolver, widen_to_margins
from .metadata import ResultMetadata, build_value_dict
from .notes import Notes, add_note, join_notes, scatter_rows
from .options import AnalysisOptions
from .priors import add_held_out_priors
from .ranks import add_ranks, check_group_sizes
from .result import Result


class Analysis:
    """The steps of `run_pipeline`, which is its only caller."""

    def __init__(self, analysis_options: AnalysisOptions, resolver: IntervalResolver) -> None:
        self.analysis_options, self.resolver = analysis_options, resolver

    def run(self, estimates: Estimates) -> Result:
        measure = apply_accuracy(estimates.measure, self.analysis_options.accuracy)
        estimates = dataclasses.replace(estimates, measure=measure)
        _warn_if_accuracy_implausible(estimates)
        if self.analysis_options.ranks:
            check_group_sizes(estimates)
        result = self._compute_result_with_controlled_rows(estimates)
        return add_ranks(result) if self.analysis_options.ranks else result

    def _compute_result_with_controlled_rows(self, estimates: Estimates) -> Result:
        is_controlled, direct_estimates = estimates.is_controlled, estimates.direct_estimates
        if is_controlled is None or not is_controlled.any():
            return self._compute_result(estimates)
        # A controlled estimate is its own interval. It informs no prior, and is not tested.
        uncontrolled_estimates = direct_estimates._replace(
            estimate=np.where(is_controlled, np.nan, direct_estimates.estimate)
        )
        result = self._compute_result(
            dataclasses.replace(estimates, direct_estimates=uncontrolled_estimates)
        )
        assert result.sources is not None
        result.limits[:, is_controlled], result.sources[is_controlled] = (
            estimates.get_reported_estimates()[is_controlled],
            EXACT,
        )
        return dataclasses.replace(
            result,
            estimates=dataclasses.replace(result.estimates, direct_estimates=direct_estimates),
        )

    def _compute_result(self, estimates: Estimates) -> Result:
        analysis_options, measure = self.analysis_options, estimates.measure
        check_measure_supports_options(analysis_options, measure)
        estimates = add_pooled_sd(estimates)
        total_note = "a total of other rows: it is not compared with a benchmark"
        coefficients = None
        if estimates.prior is None:
            # Suppressing some areas must not remove the other areas' intervals.
            is_flat_if_unfitted = analysis_options.flat_if_unfitted or bool(
                estimates.is_suppressed.any()
            )
            estimates = add_held_out_priors(
                estimates, is_flat_if_unfitted, analysis_options.folds_by_key
            )
            if estimates.covariates:
                coefficients = [term.to_record() for term in fit_prior_coefficients(estimates)]
            total_note = "a total of other rows: it informs no prior, and has a flat one"
        assert estimates.prior is not None
        is_valid, notes = _validate_rows(estimates, estimates.prior)
        notes = add_note(notes, estimates.is_total & is_valid, total_note)
        for caution_text, rows in measure.generate_notes(estimates.direct_estimates):
            notes = add_note(notes, rows & is_valid, caution_text)
        selection = slice(None) if is_valid.all() else is_valid
        direct_estimates, prior = (
            estimates.direct_estimates.take(selection),
            estimates.prior.take(selection),
        )

        estimate_bounds = [
            estimate_bound.take(selection) for estimate_bound in estimates.estimate_bounds
        ] or [direct_estimates]
        anchor = compute_anchors(estimates, analysis_options).take(selection)
        lookup_result, *other_results = (
            self._compute_intervals(estimates, estimate_bound, prior, anchor)
            for estimate_bound in estimate_bounds
        )
        lookup_result = lookup_result._replace(
            limits=_compute_hull(
                [lookup_result.limits, *(other_result.limits for other_result in other_results)]
            )
        )
        if estimates.margins is not None:
            lookup_result = widen_to_margins(
                lookup_result,
                direct_estimates.estimate,
                estimates.margins[is_valid],
                measure.accuracy,
            )
        sources = np.full(len(estimates), INVALID, np.int8)
        sources[is_valid] = lookup_result.source

        limits = _expand_to_all_rows(lookup_result.limits, is_valid)
        classical_limits = credible_values = reliability_labels = test_results = None
        if analysis_options.classical:
            classical_limits = estimates.classical_limits
            if classical_limits is None:
                hull_limits = _compute_hull(
                    [
                        measure.compute_classical_intervals(
                            analysis_options.procedure, estimate_bound
                        )
                        for estimate_bound in estimate_bounds
                    ]
                )
                classical_limits = _expand_to_all_rows(hull_limits, is_valid)
        if analysis_options.credible:
            credible_values = _expand_to_all_rows(
                measure.compute_credible_intervals(
                    analysis_options.procedure, direct_estimates, prior
                ),
                is_valid,
            )
        if analysis_options.reliability:
            assessment = reliability_assessment.assess_reliability(
                estimates, is_valid, analysis_options.per
            )
            reliability_labels = scatter_rows(assessment.to_labels(), is_valid)
            notes = join_notes(notes, scatter_rows(assessment.to_notes(), is_valid))
        if analysis_options.benchmark is not None:
            _warn_if_benchmark_implausible(estimates, analysis_options)
            test_results = verdicts.run_benchmark_test(
                estimates,
                is_valid,
                limits,
                analysis_options.procedure,
                analysis_options.test,
                analysis_options.multiplicity,
            )

        return Result(
            estimates=estimates,
            limits=limits,
            notes=_clear_notes(
                join_notes(notes, scatter_rows(lookup_result.note, is_valid)),
                estimates.is_suppressed,
            ),
            metadata=dataclasses.replace(
                build_metadata(estimates, analysis_options), coefficients=coefficients
            ),
            sources=sources,
            classical_limits=classical_limits,
            credible_limits=None if credible_values is None else credible_values[:2],
            posterior_mean=None if credible_values is None else credible_values[2],
            reliability=reliability_labels,
            verdicts=test_results,
        )

    def _compute_intervals(
        self, estimates: Estimates, direct_estimates: DirectEstimates, prior: Prior, anchor: Anchor
    ) -> LookupResult:
        """Compute the intervals in batches, to bound memory use and to report progress."""

        def compute_batch(rows: slice) -> LookupResult:
            return estimates.measure.compute_intervals(
                self.analysis_options.procedure,
                direct_estimates.take(rows),
                prior.take(rows),
                anchor.take(rows),
                self.resolver.resolve,
            )

        row_count = len(direct_estimates.estimate)
        if row_count <= BATCH_ROWS:
            return compute_batch(slice(None))
        batch_results = []
        with create_progress_bar(row_count, "intervals", "rows") as progress_bar:
            for start in range(0, row_count, BATCH_ROWS):
                batch_results.append(compute_batch(slice(start, start + BATCH_ROWS)))
                progress_bar.update(len(batch_results[-1].source))
        return LookupResult(
            np.concatenate([part.limits for part in batch_results], axis=1),
            np.concatenate([part.source for part in batch_results]),
            pa.concat_arrays([part.note for part in batch_results]),
        )


def check_measure_supports_options(analysis_options: AnalysisOptions, measure: Measure) -> None:
    require_method(analysis_options.procedure, measure)
    apply_accuracy(measure, analysis_options.accuracy)
    if (
        measure.effect
        and analysis_options.procedure.method == "mid-p"
        and not isinstance(measure, RateRatio)
    ):
        raise InputError(
            f"the only change that supports mid-p is a ratio of rates: omit {flag.method}.",
            code="method-unsupported-for-measure",
        )
    if analysis_options.reliability and not measure.has_unit:
        raise InputError(
            f"NCHS has no rules for a {measure.noun}: omit {flag.reliability}.",
            code="option-unsupported-for-measure",
        )


def build_metadata(estimates: Estimates, analysis_options: AnalysisOptions) -> ResultMetadata:
    groups, fit_sizes = estimates.groups, estimates.fit_sizes
    layout, accuracy = estimates.layout, analysis_options.accuracy
    overall_values: float | dict[str, float | None] | None = None
    if estimates.overall_values is not None:
        values = analysis_options.per * accuracy.to_prevalence(estimates.overall_values.values)
        overall_by_group = build_value_dict(groups.names, values)
        overall_values = overall_by_group if groups.columns else overall_by_group[""]
    model_level = analysis_options.procedure.level if estimates.input_kind == "modelled" else None
    return ResultMetadata(
        measure=estimates.measure.name,
        basis=estimates.input_kind,
        standard=estimates.standard,
        standard_by=estimates.standard_by,
        ages=estimates.age_range,
        baseline=estimates.baseline,
        time_unit=estimates.time_unit,
        method=estimates.measure.get_method_name(
            analysis_options.procedure, estimates.direct_estimates
        ),
        penalty=analysis_options.procedure.penalty,
        level=analysis_options.procedure.level,
        model_level=estimates.model_estimates.level if estimates.model_estimates else model_level,
        sensitivity=None if accuracy.is_perfect else accuracy.sensitivity,
        specificity=None if accuracy.is_perfect else accuracy.specificity,
        prior=estimates.prior_kind,
        covariates=[covariate.name for covariate in estimates.covariates],
        fitted_areas=fit_sizes and build_value_dict(groups.names, fit_sizes.area_counts),
        fitted_terms=fit_sizes and build_value_dict(groups.names, fit_sizes.term_counts),
        per=analysis_options.per,
        where=list(map(str, analysis_options.where)),
        to=analysis_options.to,
        pool=analysis_options.pool,
        by=groups.columns,
        periods=layout.periods.names if layout and layout.periods else None,
        period_format=layout.periods.label_format if layout and layout.periods else None,
        layout=layout.metadata_record if layout else None,
        overall=overall_values,
        overall_is_average=bool(estimates.overall_values and estimates.overall_values.is_average),
        benchmark=analysis_options.benchmark,
        test=None if analysis_options.benchmark is None else analysis_options.test,
        multiplicity=None if analysis_options.benchmark is None else analysis_options.multiplicity,
        is_benchmark_default=analysis_options.is_benchmark_default
        and analysis_options.benchmark is not None,
        is_anchored=analysis_options.is_anchored,
        rounding_base=estimates.rounding_base,
        reliability=analysis_options.reliability,
        warnings=get_recorded_warnings(),
    )


def _warn_if_benchmark_implausible(estimates: Estimates, analysis_options: AnalysisOptions) -> None:
    """Warn if a numeric benchmark is so far from the estimates that its unit is probably wrong."""
    reported_estimates = estimates.get_reported_estimates()
    positive_estimates = reported_estimates[reported_estimates > 0]
    is_absolute_measure = estimates.measure.has_unit and not estimates.measure.effect
    if (
        not isinstance(analysis_options.benchmark, float)
        or not is_absolute_measure
        or len(positive_estimates) < 5
    ):
        return
    assert estimates.benchmark is not None
    benchmark = estimates.benchmark[0]
    median = np.median(positive_estimates)
    if not (
        median / 30 < benchmark < median * 30
        or positive_estimates.min() <= benchmark <= positive_estimates.max()
    ):
        log.warning(
            "The benchmark is over 30 times as large or as small as the typical estimate. It "
            f"must be in the units of the estimates: check {flag.benchmark} and {flag.per}."
        )


def _warn_if_accuracy_implausible(estimates: Estimates) -> None:
    """Warn if the pooled rate of positive tests is one that no prevalence would give."""
    accuracy, (estimate, size, *_) = estimates.measure.accuracy, estimates.direct_estimates
    is_pooled = np.isfinite(estimate + size) & (size > 0) & ~estimates.is_total
    if accuracy.is_perfect or not is_pooled.any():
        return
    pooled_rate = np.average(estimate[is_pooled], weights=size[is_pooled])
    if pooled_rate < 1 - accuracy.specificity:
        cause, option = "below the false positive rate", flag.specificity
    elif pooled_rate > accuracy.sensitivity:
        cause, option = "above the sensitivity", flag.sensitivity
    else:
        return
    warn_once(f"The pooled rate of positive tests is {cause}: check {option}.")


def add_pooled_sd(estimates: Estimates) -> Estimates:
    """Add the pooled sd, which determines the tail shares, and the sampling model, for measures
    that estimate them from the other areas."""
    if estimates.direct_estimates.se is None:
        return estimates
    groups = estimates.groups.split_rows(np.flatnonzero(~estimates.is_total))
    direct_estimates = estimates.measure.with_pooled_sd(
        estimates.direct_estimates, list(groups.values())
    )
    direct_estimates = estimates.measure.fit_sampling_model(
        direct_estimates, estimates.groups.codes, ~estimates.is_total
    )
    estimate_bounds = [
        estimate_bound._replace(pooled_sd=direct_estimates.pooled_sd)
        if estimate_bound.pooled_sd is None
        else estimate_bound
        for estimate_bound in estimates.estimate_bounds
    ]
    return dataclasses.replace(
        estimates, direct_estimates=direct_estimates, estimate_bounds=estimate_bounds
    )


def _clear_notes(notes: Notes, is_suppressed: Mask) -> Notes:
    return pc.if_else(is_suppressed, None, notes) if is_suppressed.any() else notes


def _validate_rows(estimates: Estimates, prior: Prior) -> tuple[Mask, Notes]:
    """Return a mask of the valid rows, and the notes with a reason added for each invalid row."""
    is_valid, notes = np.ones(len(estimates), bool), estimates.notes
    for rule, is_violated in estimates.measure.find_violations(estimates.direct_estimates, prior):
        has_no_note = pc.is_null(notes).to_numpy(zero_copy_only=False)
        notes = add_note(notes, is_violated & has_no_note, rule)
        is_valid &= ~is_violated
    return is_valid, notes


def _compute_hull(intervals: list[Floats]) -> Floats:
    """Return the shortest interval in each row that contains all of `intervals`."""
    if len(intervals) == 1:
        return intervals[0]
    lower_limits, upper_limits = np.swapaxes(intervals, 0, 1)
    return np.array([lower_limits.min(axis=0), upper_limits.max(axis=0)])


def _expand_to_all_rows(values: Floats, is_valid: Mask) -> Floats:
    if is_valid.all():
        return values
    expanded_values = np.full((len(values), len(is_valid)), np.nan)
    expanded_values[:, is_valid] = values
    return expanded_values
