"""Load a `Result` from a table that already contains intervals.

The settings come from the table's metadata. Without metadata, they are limited to the settings
that the user specifies or the columns confirm.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._estimators.counts.overall import compute_overall_values
from .._inference import columns as output
from .._inference.consistency import find_valid_metadata
from .._inference.options import parse_benchmark, resolve_test
from .._inference.ranks import add_ranks, can_rank
from .._inference.result import Result
from .._inference.stored_metadata import (
    StoredMetadata,
    apply_input_parsing,
    has_metadata,
    iter_intact_metadata,
    read_stored_totals,
)
from .._inference.verdicts import NO_BENCHMARK
from .._io.data_frames import move_index_to_columns
from .._io.options import Condition, ReadOptions
from .._io.reader import read_single_input
from .._io.source import Source
from .._layout.descriptor_columns import get_descriptor_columns
from .._layout.layout import identify_rows
from .._layout.totals_option import resolve_specified_totals
from .._log import log
from .._option_names import flag
from .._types import Mask, Rows
from .._validation.area_inputs import AreaInputs
from .._validation.column_options import ColumnOptions
from .._validation.row_filters import apply_row_filter, match_all_conditions
from . import inferred_settings, stored_settings
from .change_loader import find_change_metadata, load_changes
from .disclosure_control import apply_rule_to_result, find_full_file_suppressions
from .options import LoadOptions
from .reanalysis import reanalyse_result
from .result_parser import build_no_intervals_error, parse_result
from .verdicts import add_verdicts, resolve_requested_benchmark, restore_verdicts


def read_rows(frame: Any, column_options: ColumnOptions, read_options: ReadOptions) -> Source:
    source = read_single_input(move_index_to_columns(frame), column_options.headers, read_options)
    has_counts = column_options.specified_headers or source.has_column(output.N_COLUMN)
    is_summary = source.has_column(output.POSTERIOR_MEAN_COLUMN) and not has_intervals(source, "")
    if is_summary and not has_counts:
        raise InputError(
            f"{source.name} summarizes a model's draws without counts, so it has no intervals to "
            f"show. Run summarize again, with the sample's n and y in {flag.domains}.",
            code="counts-required",
        )
    return source


def has_intervals(source: Source, suffix: str) -> bool:
    return source.find_column(output.LOWER_COLUMN + suffix) is not None


def load_result(
    source: Source,
    column_options: ColumnOptions,
    load_options: LoadOptions,
    where: Sequence[Condition] = (),
) -> Result:
    """Return the rows that `where` selects, with verdicts and any requested disclosure control."""
    if not load_options.suffix and (change_metadata := find_change_metadata(source)):
        return load_changes(source, change_metadata, column_options, load_options, where)
    benchmark = parse_benchmark(load_options.benchmark, source.has_column)
    load_options = dataclasses.replace(
        load_options,
        benchmark=benchmark,
        test=resolve_test(load_options.test, benchmark, source.has_column),
    )
    full_source, conditions = source, where
    stored_metadata = _find_usable_metadata(source, load_options.suffix)
    if not stored_metadata or stored_metadata.metadata.overall is None:
        source, where = apply_row_filter(source, where), ()
    if stored_metadata:
        input_column_options = stored_settings.resolve_column_options(
            stored_metadata, source, column_options, load_options
        )
        inputs = AreaInputs(
            apply_input_parsing(source, stored_metadata.column_mapping),
            input_column_options,
            with_prior=False,
        )
    else:
        column_options = _get_column_options_from_stale_metadata(
            source, column_options, load_options
        )
        input_column_options = inferred_settings.infer_column_options(
            source, column_options, load_options.suffix
        )
        inputs = AreaInputs(
            source,
            input_column_options,
            with_prior=False,
            any_unit=not (input_column_options.per or input_column_options.percent),
        )

    result = parse_result(inputs, input_column_options, load_options, stored_metadata)
    if stored_metadata and _is_subset(result, stored_metadata):
        result = _mark_as_subset(result)
    if not column_options.totals.is_default:
        result = _apply_specified_totals(result, inputs, load_options, stored_metadata)
    metadata = result.metadata
    metadata = dataclasses.replace(
        metadata, where=list(dict.fromkeys([*metadata.where, *map(str, conditions)]))
    )
    result = dataclasses.replace(result, metadata=metadata)
    is_untested = load_options.benchmark == NO_BENCHMARK and not source.has_column(NO_BENCHMARK)
    if is_untested:
        metadata = dataclasses.replace(metadata, benchmark=None, test=None, multiplicity=None)
        result = dataclasses.replace(result, metadata=metadata, verdicts=None)
    requested_benchmark = (
        None
        if is_untested
        else resolve_requested_benchmark(result, inputs, column_options, load_options)
    )
    if result.verdicts is not None:
        result = restore_verdicts(
            result, inputs, requested_benchmark, load_options, stored_metadata
        )

    is_selected, order = (
        match_all_conditions(inputs.source, where),
        np.arange(len(result.estimates)),
    )
    source = inputs.source.filter_rows(is_selected, f"by {flag.where}")
    resolve_specified_totals(source, column_options.totals)  # each must be among the selected rows
    if np.isnan(result.limits[:, is_selected]).all():
        raise build_no_intervals_error(source)
    log.info(f"Showing {source.format_row_counts()}.")

    if load_options.rule.is_active:  # the rule applies to the whole file, before row selection
        rule, per = load_options.rule, metadata.per or 1
        extra_suppressions = (
            None
            if where
            else find_full_file_suppressions(
                full_source, input_column_options, conditions, rule, per
            )
        )
        if stored_metadata:
            covariates = stored_settings.read_covariates(stored_metadata, inputs)
            estimates = dataclasses.replace(result.estimates, covariates=covariates)
            result = dataclasses.replace(result, estimates=estimates)
        result, order = apply_rule_to_result(result, rule, extra_suppressions)
        requested_benchmark = requested_benchmark and requested_benchmark._replace(
            values=requested_benchmark.values[order]
        )
    if result.verdicts is None and not is_untested:
        result = add_verdicts(result, inputs, requested_benchmark, load_options)
    if not is_selected.all():
        result = _recompute_names(
            _select_rows(result, is_selected[order]),
            source,
            order[is_selected[order]],
            inputs,
            input_column_options,
        )
    # Saved ranks would count rows that have since been removed or suppressed.
    has_saved_ranks = source.has_column(output.RANK_COLUMNS[0] + load_options.suffix)
    needs_ranks = load_options.ranks or (has_saved_ranks and can_rank(result))
    return add_ranks(result) if needs_ranks else result


def _is_subset(result: Result, stored_metadata: StoredMetadata) -> bool:
    interval_count = np.count_nonzero(~np.isnan(result.limits[1]))
    return bool(interval_count < stored_metadata.record.get("intervals", 0))


def _mark_as_subset(result: Result) -> Result:
    """Mark the overall values of a table from which rows have been removed.

    Stored values include absent areas. Without stored values, they are averages of the remaining
    rows.
    """
    overall_values, is_recorded = (
        result.estimates.overall_values,
        result.metadata.overall is not None,
    )
    assert overall_values is not None
    overall_values = overall_values._replace(
        includes_absent_areas=is_recorded, is_average=overall_values.is_average or not is_recorded
    )
    estimates = dataclasses.replace(result.estimates, overall_values=overall_values)
    return dataclasses.replace(result, estimates=estimates)


def _recompute_names(
    result: Result, source: Source, rows: Rows, inputs: AreaInputs, column_options: ColumnOptions
) -> Result:
    """Recompute the names of the selected rows, which fewer columns may suffice to identify.

    `rows` are their indices in the full file. `source` contains only those rows, in file order.
    """
    numeric_indices, estimates = (
        inputs.column_indices.values(),
        result.estimates.take(np.argsort(rows)),
    )
    descriptor_columns = get_descriptor_columns(
        source,
        {
            *numeric_indices,
            *(source.require_column(header, flag.by) for header in column_options.by),
        },
    )
    names, areas = identify_rows(
        source,
        descriptor_columns,
        min(numeric_indices),
        estimates.groups,
        estimates.is_total,
        estimates.required_layout.options,
    )
    inverse_order = np.argsort(np.argsort(rows))
    estimates = result.estimates.replace_layout(
        names=names.take(inverse_order), areas=areas.take(inverse_order)
    )
    return dataclasses.replace(result, estimates=estimates)


def _apply_specified_totals(
    saved_result: Result,
    inputs: AreaInputs,
    load_options: LoadOptions,
    stored_metadata: StoredMetadata | None,
) -> Result:
    """Return `saved_result` under the totals that the user specifies.

    If they differ from the stored totals, the priors, overall values and verdicts are recomputed.
    """
    estimates, metadata = saved_result.estimates, saved_result.metadata
    stored_totals = read_stored_totals(inputs.source, stored_metadata, load_options.suffix)
    if stored_totals is not None and np.array_equal(
        stored_totals, estimates.required_layout.totals
    ):
        return saved_result
    if not stored_metadata or stored_metadata.column_mapping.names or estimates.prior is None:
        if saved_result.verdicts is None and not stored_metadata:  # only the intervals are used
            return saved_result
        raise InputError(
            f"the intervals of {estimates.source_name} were computed with other totals, and cannot "
            f"be recomputed from that file. Pass {flag.totals} to the command that wrote it.",
            code="cannot-recompute-intervals",
        )
    if saved_result.verdicts is not None:
        saved_result = stored_settings.restore_benchmark(
            saved_result, inputs, stored_metadata, None, load_options
        )
    estimates = dataclasses.replace(
        estimates,
        overall_values=compute_overall_values(estimates),
        covariates=stored_settings.read_covariates(stored_metadata, inputs),
    )
    if len(estimates.covariates) < len(metadata.covariates):
        raise InputError(
            f"{estimates.source_name} lacks the covariates of its priors, so they cannot be fitted "
            f"with other totals. Pass {flag.totals} to the command that wrote it.",
            code="missing-prior-covariates",
        )
    if metadata.prior == "given":
        log.info("The overall values and the verdicts are recomputed with the specified totals.")
    else:
        log.info("The priors, intervals and verdicts are recomputed with the specified totals.")
    return reanalyse_result(saved_result, estimates)


def _select_rows(result: Result, is_selected: Mask) -> Result:
    """Return the selected rows, with the overall values of their complete groups."""
    estimates, groups = result.estimates, result.estimates.groups.codes
    has_partial_group = np.isin(
        groups[~is_selected & ~estimates.is_total], groups[is_selected]
    ).any()
    if estimates.overall_values and has_partial_group:
        overall_values = estimates.overall_values._replace(includes_absent_areas=True)
        result = dataclasses.replace(
            result, estimates=dataclasses.replace(estimates, overall_values=overall_values)
        )
    return result.take(np.flatnonzero(is_selected))


def _get_column_options_from_stale_metadata(
    source: Source, column_options: ColumnOptions, load_options: LoadOptions
) -> ColumnOptions:
    """Return the column options in stale metadata, or else `column_options`.

    Stale metadata does not match the values, but still identifies their columns. The user's options
    take precedence.
    """
    stale_metadata = next(iter_intact_metadata(source, load_options.suffix), None)
    if (
        stale_metadata is None
        or column_options.specified_headers
        or stale_metadata.column_mapping.names
    ):
        return column_options
    with contextlib.suppress(InputError):
        input_column_options = stored_settings.resolve_column_options(
            stale_metadata, source, column_options, LoadOptions()
        )
        if all(map(source.has_column, input_column_options.specified_headers.values())):
            is_percent = input_column_options.per == 100 and stale_metadata.metadata.per == 1
            per = None if is_percent else column_options.per or input_column_options.per
            return dataclasses.replace(input_column_options, per=per, percent=is_percent)
    return column_options


def _find_usable_metadata(source: Source, suffix: str) -> StoredMetadata | None:
    stored_metadata = find_valid_metadata(source, suffix)
    if stored_metadata and stored_metadata.metadata.method:
        return stored_metadata
    if not stored_metadata and has_metadata(source, suffix):
        log.warning(
            f"The metadata of {source.name} no longer fits its numbers, and is not used. "
            f"State how it was made with {flag.method}, {flag.level}, {flag.per} and "
            f"{flag.benchmark}."
        )
    return None
