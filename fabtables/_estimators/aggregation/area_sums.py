"""Sums of a file that has one row per area and group, as a table in the file's own form."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import InputError, format_list
from ..._inference.covariates import read_covariate
from ..._inference.estimates import Estimates
from ..._inference.notes import Notes
from ..._inference.stored_metadata import (
    StoredMetadata,
    apply_input_parsing,
    iter_intact_metadata,
    read_output_numbers,
    read_stored_totals,
)
from ..._io.source import Source
from ..._layout.descriptor_columns import OUTPUT_PREFIX
from ..._layout.names import resolve_label_columns
from ..._layout.totals import DetectedTotals
from ..._log import log
from ..._option_names import flag
from ..._options.parsers import AUTO_TOTALS
from ..._types import Floats, Mask
from ..._validation.area_inputs import AreaInputs
from ..._validation.column_options import PRIOR_QUANTITIES, ColumnOptions
from ..._validation.column_validator import ColumnRole
from ..._validation.labels import factorize_labels
from ..counts.estimates import build_estimates, read_benchmark
from ..counts.input_selection import apply_preset, validate_inputs
from ..counts.rounded_sums import PARTS_COLUMN, ROUNDING_BASE_COLUMN
from .options import AggregationOptions
from .parents import find_varying_rows
from .plan import AggregationPlan, plan_aggregation
from .quantities import sum_quantities

_SIZE_QUANTITIES = "n", "expected", "exposure"


class AreaSums(NamedTuple):
    source: Source  # one row per sum
    column_options: ColumnOptions  # the options that read `source`
    totals: DetectedTotals
    notes: Notes  # marks the incomplete sums
    first_error: str | None  # the first part that makes its sum incomplete


def sum_area_rows(
    source: Source,
    column_options: ColumnOptions,
    options: AggregationOptions,
    benchmark: str | float | None,
) -> AreaSums:
    """Validate `source` and infer its layout, then sum its rows."""
    stored_totals = None
    if stored_metadata := next(iter_intact_metadata(source, None), None):
        column_mapping = stored_metadata.column_mapping
        source = apply_input_parsing(source, column_mapping)
        column_options = _inherit_options(stored_metadata, source, column_options, options.to)
        if column_options.totals.is_default:
            stored_totals = read_stored_totals(source, stored_metadata, column_mapping.suffix)
    parent_names = _select_parent_names(source, column_options, options.to)
    unset_options: dict[str, Any] = dict.fromkeys([*PRIOR_QUANTITIES, *parent_names])
    part_options = apply_preset(
        source, dataclasses.replace(column_options, prior="held-out", **unset_options)
    )
    _require_sizes(source, part_options, options)
    inputs = validate_inputs(source, part_options)
    source, estimates = inputs.source, build_estimates(inputs, part_options, stored_totals)
    if stored_metadata:
        estimates = stored_metadata.metadata.restore_period_order(estimates)
    if options.to is not None and source.find_column(options.to) in inputs.column_indices.values():
        raise InputError(
            f"{flag.to(options.to)} is a column of values. Specify the column of larger areas.",
            code="column-used-twice",
        )
    if estimates.input_kind != "published" and (estimates.n_is_effective or part_options.n_eff):
        raise build_weighted_input_error(source, options)

    batches = list(inputs.iter_batches_or_empty())
    values = {
        name: np.concatenate([batch.values[name] for batch in batches])
        for name in inputs.column_indices
    }
    size_index, sizes = _read_sizes(inputs, values, options)
    layout = estimates.required_layout
    plan = plan_aggregation(source, layout, sizes, options, column_options.trust_input)
    is_valid = np.concatenate([batch.is_valid for batch in batches])
    sums, is_missing = sum_quantities(plan, values, sizes, is_valid)
    notes = plan.build_notes(is_missing)

    numeric_columns = {size_index: sums["size"]} | {
        column_index: sums[name] * (1 if name == "y" else inputs.unit)
        for name, column_index in inputs.column_indices.items()
        if name not in _SIZE_QUANTITIES
    }
    numeric_columns = _average_columns(plan, inputs, estimates, sizes, benchmark) | numeric_columns
    prior_columns = _read_prior_columns(plan, inputs, column_options)
    label_headers = (
        [options.to] if options.to is not None else [*layout.areas.columns, *layout.names.columns]
    )
    label_indices = {
        source.require_column(header, flag.label) for header in (*label_headers, *column_options.by)
    }
    table = _build_table(
        plan, prior_columns | numeric_columns, label_indices, layout.totals.is_confirmed
    )
    for name, part_values in _count_parts(plan, estimates).items():
        table = table.append_column(name, _build_numeric_array(part_values))
    _log_sums(plan, table, notes)

    sum_options = dataclasses.replace(
        column_options,
        by=plan.remove_merged_headers(column_options.by),
        period=[source.get_header(index) for index in plan.period_columns[:1]]
        or column_options.period,
        period_format=plan.period_format,
        totals=AUTO_TOTALS,
        trust_input=True,  # the parts have been checked
    )
    if options.to is not None:
        sum_options = dataclasses.replace(
            sum_options, key=parent_names.get("key"), label=parent_names.get("label", options.to)
        )
    return AreaSums(
        dataclasses.replace(
            Source.from_table(table, source.name), missing_codes=source.missing_codes and ()
        ),
        sum_options,
        DetectedTotals._make(plan.sum_present_parts(mask) > 0 for mask in layout.totals),
        notes,
        _describe_first_missing_part(plan, estimates, is_missing),
    )


def build_weighted_input_error(source: Source, options: AggregationOptions) -> InputError:
    return InputError(
        f"{options.mention} requires counts, but the estimates of {source.name} are weighted, "
        f"standardised or modelled. Pass {options.mention} to standardize, or compute the "
        f"estimates for the larger areas with {flag.domain}.",
        code="option-unsupported-for-measure",
    )


def _inherit_options(
    stored_metadata: StoredMetadata,
    source: Source,
    column_options: ColumnOptions,
    parent_header: str | None,
) -> ColumnOptions:
    """Return `column_options` with the groups and the columns of counts of a saved result."""
    metadata, column_mapping = stored_metadata.metadata, stored_metadata.column_mapping
    excluded_indices = {
        source.find_column(header) for header in (*column_options.by, parent_header) if header
    }
    inherited_by = [
        header
        for header in filter(source.has_column, metadata.by)
        if source.find_column(header) not in excluded_indices
    ]
    stored_columns = column_mapping.columns
    inherits_counts = "y" in stored_columns and not column_options.specified_headers
    count_headers: dict[str, Any] = {
        name: stored_columns[name]
        for name in ("y", *_SIZE_QUANTITIES)
        if inherits_counts and name in stored_columns
    }
    return dataclasses.replace(
        column_options,
        **count_headers,
        by=[*inherited_by, *column_options.by],
        period=column_options.period
        or [header for header in column_mapping.period if header in inherited_by],
    )


def _require_sizes(
    source: Source, column_options: ColumnOptions, options: AggregationOptions
) -> None:
    if column_options.ratio:
        hint = f"Give the counts with {flag.y} and {flag.expected}."
    elif options.weights is None and (
        column_options.error or (column_options.mean and not column_options.sd)
    ):
        hint = f"Give the column of the populations that they describe with {flag.n}."
    else:
        return
    raise InputError(
        f"{options.mention} cannot combine the published estimates of {source.name}, because their "
        f"sizes are unknown. {hint}",
        code="unknown-sizes",
    )


def _select_parent_names(
    source: Source, column_options: ColumnOptions, parent_header: str | None
) -> dict[str, str]:
    """Return `key` and `label` if they describe the parents, and not the rows of `source`."""
    if parent_header is None or not source.row_count:
        return {}
    parent_codes, parent_labels = factorize_labels(
        source.read_column(source.require_column(parent_header, flag.to))
    )
    has_parent = (parent_labels != "")[parent_codes]
    return {
        name: header
        for name, header in (("key", column_options.key), ("label", column_options.label))
        if header
        and (name == "label" or source.has_column(header))
        and not any(
            find_varying_rows(column.codes, parent_codes)[has_parent].any()
            for column in resolve_label_columns(source, header)
        )
    }


def _read_sizes(
    inputs: AreaInputs, values: dict[str, Floats], options: AggregationOptions
) -> tuple[int, Floats]:
    """Return the index and the values of the column of sizes."""
    if options.weights is None:
        (name,) = values.keys() & _SIZE_QUANTITIES
        return inputs.column_indices[name], values[name]
    validator = inputs.validator.with_roles({"n": ColumnRole("count", options.weights, flag.n)})
    return validator.column_indices["n"], validator.read_values("n", allow_missing=True)


def _average_columns(
    plan: AggregationPlan,
    inputs: AreaInputs,
    estimates: Estimates,
    sizes: Floats,
    benchmark: str | float | None,
) -> dict[int, Floats]:
    """Return the numeric covariates and any benchmark column, averaged by size."""
    source = inputs.source
    covariates = [plan.average_covariate(covariate, sizes) for covariate in estimates.covariates]
    columns = {
        source.require_column(covariate.name, flag.covariates): covariate.values
        for covariate in covariates
        if covariate.categories is None
    }
    if isinstance(benchmark, str) and source.has_column(benchmark):
        benchmarks = read_benchmark(inputs, benchmark, None, estimates.measure, inputs.unit)
        if benchmarks is not None:
            columns[source.require_column(benchmark, flag.benchmark)] = (
                plan.average_parts(benchmarks, sizes) * inputs.unit
            )
    return columns


def _read_prior_columns(
    plan: AggregationPlan, inputs: AreaInputs, column_options: ColumnOptions
) -> dict[int, Floats | None]:
    """Return the columns of given priors. They are None, and dropped, if the parts differ."""
    source = inputs.source
    headers = [str(getattr(column_options, name) or name) for name in PRIOR_QUANTITIES]
    priors = {
        source.require_column(header, flag.mu): read_covariate(inputs.validator, header, flag.mu)
        for header in filter(source.has_column, headers)
    }
    varying_names = [
        prior.name
        for prior in priors.values()
        if prior.categories is not None or plan.find_varying_sums(prior.values).any()
    ]
    if not varying_names:
        return {index: prior.values[plan.latest_rows] for index, prior in priors.items()}
    if column_options.prior == "given" or any(
        str(getattr(column_options, name)) in varying_names for name in PRIOR_QUANTITIES
    ):
        raise InputError(
            f"{source.name}: the prior in {format_list(varying_names)} differs among the rows that "
            f"{plan.options.mention} sums. Give a prior for the sums, or {flag.prior('held-out')}.",
            code="column-varies-within-sum",
        )
    return dict.fromkeys(priors)


def _build_table(
    plan: AggregationPlan,
    numeric_columns: dict[int, Floats | None],
    label_indices: set[int],
    is_total: Mask,
) -> pa.Table:
    """Return the sums, their labels, and each other column that is constant within every sum."""
    source, columns = plan.source, {}

    def is_retained(column_index: int, field: pa.Field) -> bool:
        if column_index in label_indices:
            return column_index not in plan.period_columns[1:]
        if field.name.startswith(OUTPUT_PREFIX) or pa.types.is_nested(field.type):
            return False
        codes, _ = factorize_labels(source.read_column(column_index), ())
        part_codes = np.unique(codes[plan.codes >= 0])
        # A column such as level=County distinguishes the parts from the totals, and from the sums.
        if len(part_codes) == 1 and is_total.any() and part_codes[0] not in codes[is_total]:
            return False
        return not plan.find_varying_sums(codes).any()

    for column_index, field in enumerate(source.schema):
        header = source.get_header(column_index)
        if column_index in numeric_columns:
            if (values := numeric_columns[column_index]) is not None:
                columns[header] = _build_numeric_array(values)
        elif is_retained(column_index, field):
            columns[header] = plan.read_label_column(column_index)
    return pa.table(columns)


def _build_numeric_array(values: Floats) -> pa.Array:
    """Return `values` with null for NaN, as integers if all are integral."""
    array, known_values = pa.array(values, from_pandas=True), values[~np.isnan(values)]
    are_integers = (known_values == np.rint(known_values)) & (np.abs(known_values) < 2**53)
    return array.cast(pa.int64()) if are_integers.all() else array


def _count_parts(plan: AggregationPlan, estimates: Estimates) -> dict[str, Floats]:
    """Return the columns that give each sum's number of parts, and any base of their rounding."""
    earlier_counts = read_output_numbers(plan.source, [PARTS_COLUMN])  # the rows may be sums
    part_counts = earlier_counts.get(PARTS_COLUMN, np.ones(len(estimates)))
    columns = {PARTS_COLUMN: plan.sum_present_parts(part_counts)}
    if estimates.rounding_base:
        lowest, *_, highest = estimates.estimate_bounds
        is_rounded = plan.sum_present_parts(lowest.estimate < highest.estimate) > 0
        columns[ROUNDING_BASE_COLUMN] = np.where(is_rounded, estimates.rounding_base, 1.0)
    return columns


def _describe_first_missing_part(
    plan: AggregationPlan, estimates: Estimates, is_missing: Mask
) -> str | None:
    source = plan.source
    if len(missing_rows := np.flatnonzero(is_missing & (plan.codes >= 0))):
        reason = estimates.notes[missing_rows[0]].as_py() or "its size is missing"
        return f"{source.format_location(missing_rows[0])}: {reason}, so its sum is incomplete"
    if plan.has_absent_parts.any():
        location = source.format_location(plan.latest_rows[plan.has_absent_parts.argmax()])
        return f"{location}: another part of its sum has no row"
    return None


def _log_sums(plan: AggregationPlan, table: pa.Table, notes: Notes) -> None:
    source = plan.source
    message = (
        f"{plan.options.mention} summed {np.count_nonzero(plan.codes >= 0):,} rows into "
        f"{len(table):,}"
    )
    if incomplete_count := len(notes) - notes.null_count:
        message += f", of which {incomplete_count:,} incomplete"
    if dropped_headers := [
        header
        for index, header in enumerate(map(source.get_header, range(len(source.schema))))
        if header not in table.column_names and index not in plan.period_columns
    ]:
        message += f". Dropped, as they describe the parts: {format_list(dropped_headers, 12)}"
    log.info(f"{message}.")
