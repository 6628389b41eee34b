"""The contrast and trend estimators: from estimates by group or period to one row per change."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._inference import columns
from ..._inference.benchmark_tests import PEERS_TEST
from ..._inference.changes import OmissionReason, OverallScope
from ..._inference.estimates import Estimates
from ..._inference.metadata import ColumnMapping
from ..._inference.options import AnalysisOptions, get_default_benchmark
from ..._inference.pipeline import EstimatorOutput
from ..._inference.result import Result
from ..._inference.verdicts import OVERALL_BENCHMARK, resolve_specified_benchmark
from ..._io.source import Source
from ..._layout.dates import DAY
from ..._layout.periods import YEAR
from ..._log import log
from ..._measures.changes.change import PREVIOUS_PERIOD
from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._presets import DEFAULT_PRESET
from ..._types import Floats, Rows
from ..._validation.column_validator import ColumnRole
from .area_contrast import compute_area_contrasts
from .contrast import Contrasts, compute_contrasts
from .inputs import ChangeInputs, read_change_inputs
from .trend import MIN_ANNUAL_SPAN, Trends, compute_trends


def estimate_contrasts(source: Source, options: ResolvedOptions) -> EstimatorOutput:
    baseline = str(options.baseline)
    change_inputs = read_change_inputs(
        source, options, options.across, are_periods=baseline == PREVIOUS_PERIOD
    )
    estimates, area_labels = change_inputs.estimates, change_inputs.area_labels
    settings = baseline, options.effect, options.trust_input
    if area_labels is None:
        contrasts = compute_contrasts(estimates, change_inputs.across_indices, *settings)
    else:
        _reject_options_for_independent_rows(options)
        contrasts = compute_area_contrasts(estimates, area_labels, *settings)
    component_estimates = change_inputs.per * contrasts.components.estimate.T
    extra_columns = {
        columns.BASELINE_COLUMN: pa.array(contrasts.baseline_names).take(
            contrasts.estimates.groups.codes
        ),
        **columns.build_numeric_columns(
            dict(zip(columns.CONTRAST_COMPONENT_COLUMNS, component_estimates, strict=True)), per=1
        ),
    }
    return _build_change_output(change_inputs, contrasts, extra_columns, options)


def estimate_trends(source: Source, options: ResolvedOptions) -> EstimatorOutput:
    change_inputs = read_change_inputs(source, options, options.period, are_periods=True)
    trends = compute_trends(change_inputs.estimates, change_inputs.per)
    if trends.total_duration < MIN_ANNUAL_SPAN and trends.estimates.time_unit == YEAR:
        log.warning(
            f"The periods span only {trends.total_duration / DAY:.0f} days, so each trend "
            "compounds their change over a whole year, and may be extreme. For the change in one "
            f"period, number the periods in a column, and give that as {flag.period}."
        )
    extra_columns = {columns.PERIODS_COLUMN: pa.array(trends.period_counts)}
    return _build_change_output(change_inputs, trends, extra_columns, options)


def _reject_options_for_independent_rows(options: ResolvedOptions) -> None:
    mentions: list[str] = [flag[name] for name in ("covariates", "ranks") if options.has(name)]
    mentions += [
        flag[name](options.get(name))
        for name in ("benchmark", "test")
        if options.get(name) in (OVERALL_BENCHMARK, PEERS_TEST)
    ]
    if mentions:
        raise InputError(
            f"{mentions[0]} needs independent rows, but contrasts between areas share their "
            "baseline. Omit it, or use it with annotate.",
            code="option-unsupported-for-measure",
        )


def _log_overall_scope(changes: Estimates, scope: OverallScope, options: ResolvedOptions) -> None:
    """Warn of rebased expected counts. For the overall benchmark, log what it excludes."""
    if OmissionReason.REBASED in scope.omission_reasons.tolist():
        log.warning(
            f"{changes.source_name}: the expected counts add up to the observed total in each "
            "period or group compared, allowing for any blank rows, so each change is relative to "
            "the whole, and the overall change is unknown. For absolute changes, use expected "
            f"counts from one set of reference rates, or give {flag.exposure}."
        )
    if options.benchmark != OVERALL_BENCHMARK:
        return
    is_unknown = np.isnan(changes.get_overall_values())
    if unknown_count := np.count_nonzero(is_unknown & ~np.isnan(changes.direct_estimates.estimate)):
        log.warning(
            f"{unknown_count:,} of {len(changes):,} changes have no verdict, because their overall "
            f"change is unknown. Give a number as {flag.benchmark}, or use {flag.where} to select "
            "periods in which most areas have estimates."
        )
    if max_excluded_count := int(scope.excluded_counts.max(initial=0)):
        qualifier = "up to " if np.ptp(scope.excluded_counts) else ""
        log.info(
            "The overall change uses only the areas with an estimate in each period or group "
            f"compared, which excludes {qualifier}{max_excluded_count:,}."
        )


def _build_change_output(
    change_inputs: ChangeInputs,
    comparison: Contrasts | Trends,
    extra_columns: dict[str, pa.Array],
    options: ResolvedOptions,
) -> EstimatorOutput:
    """Return the estimator output for `comparison`, with the command's `extra_columns`."""
    changes, row_matrix, scope = (
        comparison.estimates,
        comparison.row_matrix,
        comparison.overall_scope,
    )
    if scope:
        _log_overall_scope(changes, scope, options)
    inputs, measure, last_rows = change_inputs.inputs, changes.measure, row_matrix.max(axis=1)
    last_rows = np.where(row_matrix[:, -1] >= 0, row_matrix[:, -1], last_rows)
    per, unit = (
        (change_inputs.per, 100 if options.percent else change_inputs.per)
        if measure.has_unit
        else (1, 1)
    )
    analysis_options = dataclasses.replace(
        AnalysisOptions.from_options(options, DEFAULT_PRESET), per=per
    ).resolve_for_columns(inputs.source.has_column)
    analysis_options = analysis_options.resolve_benchmark(get_default_benchmark(measure, unit))

    def read_benchmark_column(header: str) -> Floats:
        validator = inputs.validator.with_roles(
            {"benchmark": ColumnRole("number", header, flag.benchmark)}
        )
        return validator.read_values("benchmark", allow_missing=True)[last_rows] / unit

    benchmark_values = resolve_specified_benchmark(
        analysis_options.benchmark,
        analysis_options.test,
        measure,
        unit,
        len(changes),
        read_benchmark_column,
    )

    across_headers = () if change_inputs.area_labels is None else options.across
    name_table, label_headers = _build_name_columns(
        change_inputs, changes, last_rows, across_headers
    )
    assert changes.direct_estimates.se is not None
    error_column = columns.LOG_SE_COLUMN if measure.link == "log" else columns.SE_COLUMN
    numeric_columns = {
        columns.ESTIMATE_COLUMN: changes.direct_estimates.estimate,
        error_column: changes.direct_estimates.se,
    }
    layout = changes.required_layout
    column_mapping = ColumnMapping(
        names=name_table.column_names,
        columns={columns.ESTIMATE_COLUMN: columns.ESTIMATE_COLUMN},
        columns_per=per,
        key=layout.names.key_heading if layout.names.keys_are_specified else None,
        label=",".join(label_headers) or None,
        period=layout.options.period if layout.periods else (),
    )
    benchmark = (
        analysis_options.benchmark * per / unit
        if isinstance(analysis_options.benchmark, float)
        else analysis_options.benchmark
    )
    return EstimatorOutput(
        estimates=dataclasses.replace(changes, benchmark=benchmark_values),
        analysis_options=analysis_options,
        identifier_columns=name_table,
        columns=extra_columns | columns.build_numeric_columns(numeric_columns, per),
        column_mapping=column_mapping,
        metadata_overrides={
            "benchmark": benchmark,
            "base_per": change_inputs.per,
            "overall_scope": scope and scope.to_record(changes.groups.names),
        },
        summarize_result=lambda result: _format_summary(result, inputs.source.format_row_counts()),
    )


def _build_name_columns(
    change_inputs: ChangeInputs, changes: Estimates, last_rows: Rows, extra_headers: Sequence[str]
) -> tuple[pa.Table, list[str]]:
    """Return the input columns that identify each change's area and group, and the headers of
    the area name columns."""
    source, layout, groups = change_inputs.inputs.source, changes.required_layout, changes.groups
    label_headers = list(layout.names.columns)
    name_headers = dict.fromkeys(
        [*label_headers, *extra_headers, *layout.areas.columns, *filter(None, [layout.options.key])]
    )
    rows_by_column = {source.require_column(header, ""): last_rows for header in name_headers}
    # An area may have no row in a group, so the group's labels come from the group's first row.
    input_groups = change_inputs.estimates.groups
    first_rows = dict(
        zip(input_groups.labels, np.unique(input_groups.codes, return_index=True)[1], strict=True)
    )
    for header in groups.columns:
        has_all_columns = len(groups.columns) == len(input_groups.columns)
        row_indices = (
            np.array([first_rows[group_labels] for group_labels in groups.labels])[groups.codes]
            if has_all_columns
            else last_rows
        )
        rows_by_column[source.require_column(header, "")] = row_indices
    headers = {
        column_index: source.schema.names[column_index].strip() or f"column{column_index + 1}"
        for column_index in rows_by_column
    }
    name_table = pa.table(
        [
            _take_rows(source.read_column(column_index), row_indices)
            for column_index, row_indices in rows_by_column.items()
        ],
        list(headers.values()),
    )
    return name_table, [headers[source.require_column(header, "")] for header in label_headers]


def _take_rows(column: pa.ChunkedArray, rows: Rows) -> pa.ChunkedArray:
    """Arrow has no `take` kernel for string_view, which is the type of polars' text columns."""
    is_view = pa.types.is_string_view(column.type)
    return (column.cast(pa.string()) if is_view else column).take(rows)


def _format_summary(result: Result, row_summary: str) -> str:
    estimates, metadata = result.estimates, result.metadata
    assert metadata.method is not None and metadata.level is not None
    lacks_interval = np.isnan(result.limits[0])
    measure_noun = (
        f"trends for each {metadata.time_unit}"
        if estimates.measure.is_trend
        else f"{estimates.measure.noun}s"
    )
    summary = (
        f"{len(estimates):,} {measure_noun}, from {row_summary}: "
        f"{estimates.measure.get_method_label(metadata.method)} at {metadata.level * 100:g}%."
    )
    if lacks_interval.any():
        summary += (
            f" {lacks_interval.sum():,} have no interval, the first because "
            f"{result.notes[int(lacks_interval.argmax())]}."
        )
    return summary
