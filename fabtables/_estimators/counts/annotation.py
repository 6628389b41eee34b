"""Validate a source, and append interval columns to its rows."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError, format_list
from ..._inference import columns as output
from ..._inference.analysis import check_measure_supports_options
from ..._inference.estimates import Estimates
from ..._inference.fay_feuer import N_EFF_MIN_COLUMN, restore_upper_correction
from ..._inference.interval_resolver import IntervalResolver
from ..._inference.metadata import ColumnMapping
from ..._inference.options import AnalysisOptions, get_default_benchmark
from ..._inference.pipeline import run_pipeline
from ..._inference.priors import TooFewAreasError
from ..._inference.reliability_assessment import assess_saved_reliability
from ..._inference.result import Result
from ..._inference.saved_inputs import read_model_estimates
from ..._inference.saving import build_record
from ..._inference.verdicts import OVERALL_BENCHMARK
from ..._io.metadata_storage import MetadataRecord, get_schema_records
from ..._io.source import Source, normalize_header
from ..._layout.summary import log_independent_rows
from ..._log import create_progress_bar, get_recorded_warnings, log, suppress_logging
from ..._lookup.lookup_result import INVALID
from ..._measures import MEASURES
from ..._option_names import flag
from ..._validation.area_inputs import InputBatch
from ..._validation.column_options import ColumnOptions, validate_per
from ..._validation.row_filters import apply_row_filter
from ..._validation.type_conversion import cast_column, format_for_round_trip, infer_lossless_type
from ..aggregation.area_sums import AreaSums, build_weighted_input_error, sum_area_rows
from ..aggregation.options import NO_AGGREGATION, AggregationOptions
from .estimates import (
    build_batch_estimates,
    build_estimates,
    read_benchmark,
    starts_with_rounded_counts,
)
from .input_selection import apply_preset, validate_inputs
from .overall import is_overall_known, warn_about_overall_benchmark
from .run_statistics import RunStatistics
from .upstream_metadata import (
    drop_model_intervals,
    find_upstream_metadata,
    inherit_upstream_settings,
    merge_upstream_metadata,
    restore_provenance,
)


class Annotation:
    """A validated source and its intervals.

    The constructor raises all input errors, so the output of `iter_batches` can be written
    incrementally. Independent rows are streamed in constant memory. Fitted priors, benchmarks and
    reports require the numeric columns of all rows in memory.
    """

    def __init__(
        self,
        source: Source,
        column_options: ColumnOptions,
        analysis_options: AnalysisOptions,
        *,
        aggregation_options: AggregationOptions = NO_AGGREGATION,
        strict: bool = False,
        suffix: str = "",
        is_for_report: bool = False,
        should_analyse: bool = True,
    ) -> None:
        """Read and analyse `source`. If `should_analyse` is False, only build `estimates`."""
        # The metadata is validated before the rows are filtered.
        self.upstream_metadata = find_upstream_metadata(source, column_options)
        source = apply_row_filter(source, analysis_options.where)
        self.sums: AreaSums | None = None  # if set, its rows replace those of the source
        if aggregation_options.is_active:
            if self.upstream_metadata:
                raise build_weighted_input_error(source, aggregation_options)
            self.sums = sum_area_rows(
                source, column_options, aggregation_options, analysis_options.benchmark
            )
            source, column_options = self.sums.source, self.sums.column_options
        self.suffix = suffix
        self.estimates: Estimates | None = None
        if self.upstream_metadata:
            column_options = inherit_upstream_settings(
                self.upstream_metadata, source, column_options
            )
        self.column_options = column_options = apply_preset(source, column_options)
        analysis_options, measure = (
            _resolve_options_for_source(analysis_options, source, column_options),
            MEASURES[column_options.form.measure],
        )
        self._is_benchmark_required = is_for_report
        if not (column_options.is_held_out or is_for_report):
            analysis_options = dataclasses.replace(
                analysis_options, is_benchmark_default=False
            ).resolve_benchmark(None)
        self.analysis_options = analysis_options
        self.source = drop_model_intervals(source, suffix)
        self.replaced_columns = [
            name for name in source.schema.names if name not in self.source.schema.names
        ]
        source = self.source
        _check_collisions(source, self._build_added_schema().names)
        check_measure_supports_options(analysis_options, measure)
        needs_all_rows = (
            is_for_report or analysis_options.ranks or column_options.sd is not None
        )  # t-intervals use a pooled sd
        needs_all_rows |= self.sums is not None
        needs_all_rows |= bool(
            self.upstream_metadata and analysis_options.reliability
        ) or source.has_column(N_EFF_MIN_COLUMN)
        needs_all_rows = (
            needs_all_rows or column_options.is_held_out or analysis_options.benchmark is not None
        )
        if column_options.by and not (needs_all_rows or column_options.period):
            raise InputError(
                f"{flag.by} requires a fitted prior: add {flag.prior('held-out')}.",
                code="option-requires-option",
            )

        self._resolver = IntervalResolver(analysis_options.procedure, analysis_options.lookup)
        self.inputs = validate_inputs(source, column_options)
        self._statistics = RunStatistics()
        self.result: Result | None = None
        specifies_layout = (
            column_options.totals.has_explicit_rows
            or column_options.key
            or column_options.label
            or column_options.period
        )
        if (
            needs_all_rows
            or specifies_layout
            or starts_with_rounded_counts(self.inputs, column_options)
        ):
            self.estimates = self._build_all_estimates()
        elif source.row_count > 1:
            log_independent_rows(self.inputs.source.row_count)
        self.added_schema = self._build_added_schema()
        _check_collisions(source, self.added_schema.names)
        if self.estimates is not None and should_analyse:
            self.analyse()
        if strict and (error_message := self.find_first_error()):
            raise InputError(
                f"{error_message}. Correct the row, or omit {flag.strict} to write it with null "
                "limits.",
                code="invalid-row",
            )
        self._interval_count = 0
        self._columns_per = self.inputs.unit

    def analyse(self, estimates: Estimates | None = None) -> Result:
        """Analyse `estimates`, which default to the source's."""
        estimates = self.estimates if estimates is None else estimates
        assert estimates is not None
        self._statistics = RunStatistics()
        try:
            self.result = self._run_analysis(estimates)
        except TooFewAreasError as error:
            if error_message := self._find_first_parse_error():
                raise InputError(
                    f"{error} The first invalid row is {error_message}.", code=error.code
                ) from None
            raise
        return self.result

    def stream_output(self, should_infer_types: bool) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
        """Return the schema and batches of the source with the output columns appended.

        If `should_infer_types` is True, text columns that were parsed as numbers get numeric types.
        """
        input_schema, number_parser = self.source.schema, self.inputs.validator.number_parser
        if should_infer_types:
            for column_index in self.inputs.column_indices.values():
                input_schema = input_schema.set(
                    column_index,
                    input_schema.field(column_index).with_type(
                        infer_lossless_type(self.source, number_parser, column_index)
                    ),
                )
            if self.inputs.has_only_percent_signs():
                self._columns_per = 1  # 35% becomes the number 0.35
        schema = pa.schema([*input_schema, *self.added_schema], input_schema.metadata)

        def iter_batches() -> Iterator[pa.RecordBatch]:
            for batch, added_columns in self.iter_batches():
                column_types = enumerate(input_schema.types)
                input_arrays = [
                    cast_column(number_parser, batch.column(column_index), column_index, data_type)
                    for column_index, data_type in column_types
                ]
                for column_index in self.inputs.column_indices.values():
                    input_arrays[column_index] = format_for_round_trip(
                        number_parser, input_arrays[column_index], column_index
                    )
                yield pa.RecordBatch.from_arrays(
                    input_arrays + added_columns.columns, schema=schema
                )

        return schema, iter_batches()

    def iter_batches(self) -> Iterator[tuple[pa.RecordBatch, pa.RecordBatch]]:
        """Yield each batch of the source, and the columns to add to it."""
        all_added_columns = None if self.result is None else self._build_added_columns(self.result)
        with create_progress_bar(self.source.row_count, "intervals", "rows") as progress_bar:
            for input_batch in self.inputs.iter_batches_or_empty():
                added_columns = (
                    self._annotate_batch(input_batch)
                    if all_added_columns is None
                    else all_added_columns[input_batch.row_slice]
                )
                upper_limits = added_columns[output.UPPER_COLUMN + self.suffix]
                self._interval_count += len(upper_limits) - upper_limits.null_count
                yield input_batch.batch, added_columns
                progress_bar.update(len(added_columns))
        is_footer = np.arange(self.source.row_count) >= self.inputs.source.row_count
        if is_footer.any():
            for batch in self.source.filter_rows(is_footer).iter_batches():
                null_arrays = [
                    pa.nulls(len(batch), data_type) for data_type in self.added_schema.types
                ]
                yield batch, pa.RecordBatch.from_arrays(null_arrays, schema=self.added_schema)

    def build_metadata_records(self) -> list[MetadataRecord]:
        """Return the source's metadata records, followed by the record for these intervals.

        Call this method after the batches have been consumed.
        """
        inputs, layout = self.inputs, self.result.estimates.required_layout if self.result else None
        column_mapping = ColumnMapping(
            suffix=self.suffix,
            names=self.upstream_metadata.column_mapping.names if self.upstream_metadata else (),
            columns={name: inputs.get_header(name) for name in inputs.column_indices},
            constants=inputs.constants,
            columns_per=self._columns_per,
            moe_level=self.column_options.moe_level,
            limits_level=self.column_options.limits_level,
            decimal=inputs.validator.number_parser.detected_mark,
            missing=self.source.missing_codes,
            zero_dashes=list(
                map(inputs.source.get_header, sorted(inputs.source.zero_dash_columns))
            ),
            covariate_terms=self.column_options.covariates,
            key=self.column_options.key,
            label=self.column_options.label,
            period=self.column_options.period,
            totals_noted=self.result is not None
            or not self.column_options.totals.is_detection_enabled,
        )
        metadata = dataclasses.replace(self._metadata, warnings=get_recorded_warnings())
        if self.upstream_metadata:
            metadata = merge_upstream_metadata(
                metadata, self.upstream_metadata, self.column_options
            )
        if self.column_options.percent and isinstance(metadata.benchmark, float):
            metadata = dataclasses.replace(metadata, benchmark=metadata.benchmark / 100)
        source_records = get_schema_records(self.source.schema)
        retained_records = [
            record for record in source_records if record.get("suffix") != self.suffix
        ]
        return [
            *retained_records,
            build_record(metadata, column_mapping, layout, self._interval_count),
        ]

    def find_first_error(self) -> str | None:
        """Return the location of the first row that has no interval, and the reason."""
        prior_error = None
        if self.result is not None and self.result.sources is not None:
            has_estimate = ~np.isnan(self.result.estimates.direct_estimates.estimate)
            invalid_rows = np.flatnonzero(self.result.sources == INVALID)
            # Disclosure control reorders the rows, so their indices are not the file's.
            if (
                len(invalid_rows)
                and has_estimate[invalid_rows[0]]
                and not self.result.estimates.disclosure
            ):
                row_index = invalid_rows[0]
                location = self.inputs.source.format_location(row_index)
                prior_error = f"{location}: {self.result.notes[row_index]}"
        return prior_error or self._find_first_parse_error()

    def format_summary(self) -> str:
        """Return a one-line summary of the run that accounts for every row."""
        procedure = self._format_procedure()
        summary = (
            f"{self.inputs.source.format_row_counts()}, {procedure}: "
            f"{self._statistics.format_source_counts()}"
        )
        if self._statistics.source_counts[INVALID]:
            summary += f" (the first is {self.find_first_error()})"
        summary += self._statistics.format_details()
        finder = self._resolver.table_lookup
        if finder and finder.has_curves and self._statistics.is_mostly_exact():
            summary += (
                f". {flag.fallback('nearest')} answers such rows from the table's curves, far "
                "faster."
            )
        return summary

    def _format_procedure(self) -> str:
        measure, procedure = MEASURES[self.inputs.measure], self.analysis_options.procedure
        if measure.supports_normal_tests:
            return str(procedure)
        method = measure.get_method_label(self._metadata.method or procedure.method)
        return f"{measure.noun}s, {method} at {procedure.level * 100:g}%"

    def _build_all_estimates(self) -> Estimates:
        if self.sums is None:
            estimates = build_estimates(self.inputs, self.column_options)
        else:
            with suppress_logging():  # the layout of the parts has been checked and logged
                estimates = build_estimates(
                    self.inputs, self.column_options, self.sums.totals, is_layout_checked=False
                )
            notes = pc.coalesce(self.sums.notes, estimates.notes)
            estimates = dataclasses.replace(estimates, notes=notes)
        alpha = self.analysis_options.procedure.alpha
        estimates = restore_upper_correction(estimates, self.inputs.source, alpha)
        measure, unit = estimates.measure, self.inputs.unit
        if self.upstream_metadata:
            reliability = assess_saved_reliability(
                self.inputs.source, self.upstream_metadata, estimates, unit
            )
            estimates = dataclasses.replace(estimates, reliability=reliability)
            estimates = restore_provenance(estimates, self.upstream_metadata, self.column_options)
        has_default_benchmark = self._is_benchmark_required or measure.null_value is not None
        has_default_benchmark = has_default_benchmark or is_overall_known(estimates, self.inputs)
        default_benchmark = get_default_benchmark(measure, unit) if has_default_benchmark else None
        self.analysis_options = analysis_options = self.analysis_options.resolve_benchmark(
            default_benchmark
        )
        benchmark = read_benchmark(
            self.inputs, analysis_options.benchmark, analysis_options.test, measure, unit
        )
        if analysis_options.benchmark == OVERALL_BENCHMARK:
            warn_about_overall_benchmark(estimates, self.inputs)
        model_estimates = read_model_estimates(self.inputs.source, self.upstream_metadata, unit)
        return dataclasses.replace(estimates, benchmark=benchmark, model_estimates=model_estimates)

    def _annotate_batch(self, input_batch: InputBatch) -> pa.RecordBatch:
        estimates = build_batch_estimates(self.inputs, input_batch)
        if self.upstream_metadata:
            estimates = restore_provenance(estimates, self.upstream_metadata, self.column_options)
        return self._build_added_columns(self._run_analysis(estimates))

    def _run_analysis(self, estimates: Estimates) -> Result:
        result = run_pipeline(estimates, self.analysis_options, self._resolver)
        self._statistics.add_result(result)
        self._metadata = result.metadata
        return result

    def _find_first_parse_error(self) -> str | None:
        if self.sums and self.sums.first_error:
            return self.sums.first_error
        return next(filter(None, map(self.inputs.format_first_error, self.inputs)), None)

    def _build_added_schema(self) -> pa.Schema:
        has_totals = self.estimates is not None and bool(self.estimates.may_be_total.any())
        derived_names = []
        if self.column_options.error:
            derived_names.append(output.N_EFF_COLUMN)
        if self.column_options.is_held_out:
            derived_names += [output.MU_COLUMN, output.TAU2_COLUMN]
        self._added_names = derived_names + output.get_result_column_names(
            self.analysis_options, has_totals
        )
        return pa.schema(
            (name + self.suffix, output.get_column_type(name)) for name in self._added_names
        )

    def _build_added_columns(self, result: Result) -> pa.RecordBatch:
        added_columns = output.build_result_columns(result)
        if self.column_options.error:
            added_columns |= output.build_numeric_columns(
                {output.N_EFF_COLUMN: result.estimates.direct_estimates.size}, per=1
            )
        if self.column_options.is_held_out:
            added_columns |= output.build_prior_columns(result)
        return pa.RecordBatch.from_arrays(
            [added_columns[name] for name in self._added_names], schema=self.added_schema
        )


def _resolve_options_for_source(
    analysis_options: AnalysisOptions, source: Source, column_options: ColumnOptions
) -> AnalysisOptions:
    analysis_options = dataclasses.replace(
        analysis_options.resolve_for_columns(source.has_column),
        per=validate_per(column_options.per),
    )
    posterior_columns = *output.CREDIBLE_COLUMNS, output.POSTERIOR_MEAN_COLUMN
    if analysis_options.credible and all(
        source.find_column(name) is not None for name in posterior_columns
    ):
        # These rows came from a model, whose posterior must not be updated with the data again.
        log.info(
            f"{source.name} has its own credible intervals and posterior means; they are "
            "kept, at their original level."
        )
        return dataclasses.replace(analysis_options, credible=False)
    return analysis_options


def _check_collisions(source: Source, added_names: list[str]) -> None:
    collisions = [
        name
        for name in source.schema.names
        if normalize_header(name) in map(normalize_header, added_names)
    ]
    if collisions:
        raise InputError(
            f"{source.name} already has {format_list(collisions)}, which would be added. "
            f"Keep both with {flag.suffix('_2')}, or rename or drop the old columns.",
            code="output-column-exists",
        )
