"""Each area's latest change and trend, for a report with `--period`, and the overall changes.

All are computed from the report's estimates after disclosure control, so they depend only on
published values.
"""

import dataclasses

import numpy as np

from .._estimators.changes.combination import IncomparableGroupsError
from .._estimators.changes.contrast import compute_contrasts
from .._estimators.changes.trend import MIN_PERIODS, compute_trends
from .._inference.benchmark_tests import FAB_TEST
from .._inference.changes import ChangeEstimates, Changes, OverallChanges, OverallScope
from .._inference.estimates import Estimates
from .._inference.options import AnalysisOptions
from .._inference.pipeline import run_pipeline
from .._inference.result import Result
from .._inference.summaries import compute_tiers, rank_by_evidence
from .._inference.verdicts import INTERVAL_TEST, UNKNOWN_MULTIPLICITY
from .._layout.periods import YEAR
from .._log import log, record_warnings, suppress_logging
from .._measures.changes.change import PREVIOUS_PERIOD, Change
from .._option_names import flag
from .._presets import DEFAULT_PRESET, PRESETS
from .._stats.methods import Procedure
from .._types import Floats, Labels, Rows


def add_changes(result: Result) -> Result:
    """Add the changes to `result`, if its rows span several periods.

    Without `--period`, add only the latest overall change, and only if the periods were parsed.
    """
    estimates, metadata = result.estimates, result.metadata
    layout, groups = estimates.required_layout, estimates.groups
    if layout.periods is None or estimates.measure.effect:
        return result
    if not layout.options.period and (layout.periods.problem or not layout.periods.spans):
        return result
    present_periods = {
        layout.periods.get_period(groups.labels[group]) for group in np.unique(groups.codes)
    }
    periods = layout.periods._replace(
        order=[period for period in layout.periods.order if period in present_periods]
    )
    if len(periods.order) < 2:
        return result

    # The priors and the benchmark describe the levels, and do not apply to changes.
    prior_kind = "moments" if metadata.prior == "moments" else "held-out"
    level_estimates = dataclasses.replace(
        estimates.replace_layout(periods=periods), prior=None, prior_kind=prior_kind, covariates=()
    )
    changes = Changes(None, None, np.full(len(estimates), np.nan), periods.unit, {})
    analysis_options = _build_analysis_options(result) if layout.options.period else None
    try:
        if metadata.per is None:
            raise IncomparableGroupsError(
                estimates.source_name,
                "the unit is not known",
                f"Give {flag.per}.",
                code="unknown-unit",
            )
        if not estimates.measure.accuracy.is_perfect:
            raise IncomparableGroupsError(
                estimates.source_name,
                "changes cannot be corrected for an imperfect test",
                f"Omit {flag.sensitivity} and {flag.specificity} for changes in positive tests.",
                code="option-unsupported-for-measure",
            )
        changes = _add_latest_changes(changes, level_estimates, analysis_options)
        if analysis_options and len(periods.order) >= MIN_PERIODS:
            changes = _add_trend(changes, level_estimates, analysis_options, metadata.per)
    except IncomparableGroupsError as error:
        if analysis_options is None:
            return result
        omitted_item = "trend" if changes.latest_change else "change"
        log.info(f"The report gives no {omitted_item}: {error.reason}. {error.hint}")
        changes = changes._replace(omission_reasons={omitted_item: error.reason})
    return dataclasses.replace(result, changes=changes)


def _build_analysis_options(result: Result) -> AnalysisOptions:
    """Return the analysis options for the changes in `result`.

    The options are the `contrast` and `trend` defaults, with the test and multiplicity of `result`
    if these settings apply to a change.
    """
    metadata, defaults = result.metadata, PRESETS[DEFAULT_PRESET]
    is_multiplicity_known = metadata.test != INTERVAL_TEST and metadata.multiplicity not in (
        None,
        UNKNOWN_MULTIPLICITY,
    )
    return AnalysisOptions(
        Procedure.from_options(defaults.method, None, metadata.level or 0.95),
        is_benchmark_default=result.verdicts is not None,
        test=FAB_TEST if metadata.test == FAB_TEST else defaults.test,
        multiplicity=str(metadata.multiplicity) if is_multiplicity_known else defaults.multiplicity,
    )


def _add_latest_changes(
    changes: Changes, level_estimates: Estimates, analysis_options: AnalysisOptions | None
) -> Changes:
    """Add the overall change from each previous period, and with `analysis_options` each area's."""
    assert level_estimates.required_layout.periods is not None
    contrast = compute_contrasts(
        level_estimates, level_estimates.required_layout.periods.columns, PREVIOUS_PERIOD
    )
    assert contrast.overall_scope is not None
    baselines = [_format_period(name, level_estimates) for name in contrast.baseline_names]
    change_indices = _invert_row_matrix(contrast.row_matrix[:, 1:], len(level_estimates))
    overall_changes = _map_overall_changes(
        contrast.estimates, contrast.overall_scope, np.array(baselines, object), change_indices
    )
    changes = changes._replace(overall_changes=[overall_changes])
    if analysis_options is None:
        return changes
    return changes._replace(
        latest_change=_analyse_changes(
            contrast.estimates, analysis_options, overall_changes, change_indices
        )
    )


def _add_trend(
    changes: Changes, level_estimates: Estimates, analysis_options: AnalysisOptions, per: float
) -> Changes:
    trend_fit = compute_trends(level_estimates, per, within_span=True)
    trends, is_observed = trend_fit.estimates, trend_fit.row_matrix >= 0
    assert (
        isinstance(trends.measure, Change) and level_estimates.required_layout.periods is not None
    )
    fitted_values = np.full(len(level_estimates), np.nan)
    fitted_values[trend_fit.row_matrix[is_observed]] = trends.measure.compute_fitted_values(
        trends.direct_estimates
    )[is_observed]

    period_names = np.array(level_estimates.required_layout.periods.names, object)
    period_ranges = np.full(len(trends.groups.labels), "", object)
    has_estimate = is_observed & ~trends.is_total[:, None]
    has_estimate &= ~np.isnan(level_estimates.direct_estimates.estimate[trend_fit.row_matrix])
    for group, member_rows in trends.groups.split_rows(np.arange(len(trends))).items():
        if len(names := period_names[has_estimate[member_rows].any(axis=0)]):
            # A pooled period is itself named as a range.
            first, last = names[0].partition(" to ")[0], names[-1].rpartition(" to ")[2]
            period_ranges[group] = f"{_format_period(first, level_estimates)} to {last}"
    change_indices = _invert_row_matrix(trend_fit.row_matrix, len(level_estimates))
    overall_trends = _map_overall_changes(
        trends, trend_fit.overall_scope, period_ranges, change_indices
    )
    return changes._replace(
        trend=_analyse_changes(trends, analysis_options, overall_trends, change_indices),
        fitted_values=fitted_values,
        time_unit=str(trends.time_unit),
        overall_changes=[*changes.overall_changes, overall_trends],
    )


def _format_period(period: str, level_estimates: Estimates) -> str:
    """Format `period` for a sentence. Prefix a numeric label with its unit, as in "week 11"."""
    assert level_estimates.required_layout.periods is not None
    unit = level_estimates.required_layout.periods.unit
    return f"{unit} {period}" if period.isdecimal() and unit != YEAR else period


def _invert_row_matrix(row_matrix: Rows, row_count: int) -> Rows:
    """Return, for each of `row_count` input rows, the index of the `row_matrix` row that contains
    it, or −1.
    """
    change_indices = np.full(row_count, -1)
    change_indices[row_matrix[row_matrix >= 0]] = np.nonzero(row_matrix >= 0)[0]
    return change_indices


def _map_overall_changes(
    changes: Estimates, scope: OverallScope, reference_periods: Labels, change_indices: Rows
) -> OverallChanges:
    """Map the values of each group of `changes` to input rows by `change_indices`."""
    assert isinstance(changes.measure, Change)
    group_codes = np.append(changes.groups.codes, -1)[change_indices]
    return OverallChanges(
        changes.measure,
        is_average=bool(changes.overall_values and changes.overall_values.is_average),
        reference_period=np.append(reference_periods, "")[group_codes],
        estimate=np.append(changes.get_overall_values(), np.nan)[change_indices],
        excluded_count=np.append(scope.excluded_counts, 0)[group_codes],
        omission_reason=np.append(scope.omission_reasons, "")[group_codes],
    )


def _analyse_changes(
    changes: Estimates,
    analysis_options: AnalysisOptions,
    overall_changes: OverallChanges,
    change_indices: Rows,
) -> ChangeEstimates:
    """Analyse `changes` as `contrast` and `trend` do, and map them to input rows by
    `change_indices`.
    """
    measure = changes.measure
    assert isinstance(measure, Change)
    analysis_options = analysis_options.resolve_benchmark(measure.null_value)
    null_values = np.full(len(changes), measure.null_value)
    with record_warnings(), suppress_logging():  # omit warnings about flat priors in small groups
        result = run_pipeline(dataclasses.replace(changes, benchmark=null_values), analysis_options)

    def map_to_input_rows(values: Floats) -> Floats:
        return np.insert(values + 0.0, values.shape[-1], np.nan, axis=-1)[..., change_indices]

    return ChangeEstimates(
        measure,
        multiplicity=result.metadata.multiplicity,
        reference_period=overall_changes.reference_period,
        estimate=map_to_input_rows(changes.direct_estimates.estimate),
        limits=map_to_input_rows(result.limits),
        tier=map_to_input_rows(compute_tiers(result)),
        evidence_rank=map_to_input_rows(rank_by_evidence(result).astype(float)),
    )
