"""Load a `Result` from the output of `contrast` or `trend`.

That output contains each change and its interval but not the underlying counts, so nothing can be
recomputed from it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._inference import columns as output
from .._inference.consistency import find_valid_metadata
from .._inference.estimates import Estimates
from .._inference.ranks import add_ranks
from .._inference.result import Result
from .._inference.stored_metadata import (
    StoredMetadata,
    iter_intact_metadata,
    read_output_column,
    read_output_texts,
    read_stored_totals,
    read_unbounded_numbers,
)
from .._inference.verdicts import NO_BENCHMARK, get_benchmark_values, reconcile_with_intervals
from .._io.options import Condition
from .._io.source import Source
from .._layout.layout import Layout, LayoutOptions, infer_layout
from .._layout.totals import DetectedTotals
from .._log import log
from .._measures import CHANGE_MEASURES
from .._measures.changes.change import PAIRWISE_PRIOR
from .._measures.measure import DirectEstimates, Prior
from .._option_names import flag
from .._types import Floats
from .._validation.column_options import ColumnOptions
from .._validation.column_validator import ColumnValidator
from .._validation.row_filters import match_all_conditions
from .._validation.sum_search.amounts import AdditiveQuantities
from .options import LoadOptions
from .result_parser import (
    build_no_intervals_error,
    build_text_column,
    parse_ranks,
    parse_verdicts,
    stack_limits,
)
from .stored_settings import read_stored_benchmark

_NUMERIC_COLUMNS = (
    *(
        output.ESTIMATE_COLUMN,
        output.MU_COLUMN,
        output.TAU2_COLUMN,
        output.LOWER_COLUMN,
        output.UPPER_COLUMN,
    ),
    *(output.BENCHMARK_COLUMN, output.P_COLUMN, output.Q_COLUMN, *output.CLASSICAL_COLUMNS),
    *output.RANK_COLUMNS,
)


def find_change_metadata(source: Source) -> StoredMetadata | None:
    """Return the metadata of a table of changes, or None for any other table."""
    stored_metadata = next(iter_intact_metadata(source, ""), None)
    if stored_metadata is None:
        is_trend = source.has_column(output.PERIODS_COLUMN) and not source.has_column(
            output.N_COLUMN
        )
        is_change = is_trend or all(map(source.has_column, output.CONTRAST_COMPONENT_COLUMNS))
        if is_change and all(map(source.has_column, (output.ESTIMATE_COLUMN, output.LOWER_COLUMN))):
            raise InputError(
                f"{source.name} is the output of contrast or trend, but lacks the metadata that "
                "identifies the comparison. Keep its .json sidecar file in the same directory, or "
                "write Parquet or xlsx.",
                code="metadata-not-found",
            )
    if stored_metadata is None or stored_metadata.metadata.measure not in CHANGE_MEASURES:
        return None
    if find_valid_metadata(source, "") is None:
        log.warning(
            f"The metadata of {source.name} no longer fits its numbers, so its method is not "
            "stated. Run the command that made it again."
        )
        return stored_metadata._replace(
            metadata=dataclasses.replace(stored_metadata.metadata, method=None)
        )
    return stored_metadata


def load_changes(
    source: Source,
    stored_metadata: StoredMetadata,
    column_options: ColumnOptions,
    load_options: LoadOptions,
    where: Sequence[Condition],
) -> Result:
    _reject_unsupported_options(source, stored_metadata, column_options, load_options)
    metadata, text_columns = stored_metadata.metadata, read_output_texts(source, "")
    numeric_columns, per = read_unbounded_numbers(source, _NUMERIC_COLUMNS), metadata.per or 1
    numeric_columns |= {
        name: numeric_columns[name] / per for name in output.SCALED_COLUMNS & numeric_columns.keys()
    }
    is_ratio = CHANGE_MEASURES[metadata.measure].link == "log"
    standard_errors = read_output_column(
        source, output.LOG_SE_COLUMN if is_ratio else output.SE_COLUMN
    )
    required_columns = [
        *_NUMERIC_COLUMNS[:5],
        *(
            [output.P_COLUMN, output.Q_COLUMN, output.VERSUS_COLUMN]
            if metadata.benchmark is not None
            else []
        ),
    ]
    if standard_errors is None or not all(map(source.has_column, required_columns)):
        raise InputError(
            f"{source.name} lacks some of its original result columns.",
            code="missing-result-columns",
        )

    standard_errors = standard_errors / per
    layout = _build_layout(source, stored_metadata, column_options, standard_errors)
    estimates = Estimates(
        source_name=source.name,
        measure=CHANGE_MEASURES[metadata.measure],
        input_kind=metadata.basis,
        direct_estimates=DirectEstimates(
            numeric_columns[output.ESTIMATE_COLUMN], standard_errors**-2.0, se=standard_errors
        ),
        n=np.full(source.row_count, np.nan),
        notes=build_text_column(
            text_columns.get(output.NOTE_COLUMN, np.full(source.row_count, "", object))
        ),
        groups=layout.groups,
        layout=layout,
        prior=Prior(numeric_columns[output.MU_COLUMN], numeric_columns[output.TAU2_COLUMN]),
        prior_kind=metadata.prior or "given",
        fit_sizes=metadata.restore_fit_sizes(layout.groups),
        benchmark=read_stored_benchmark(stored_metadata, source),
    )
    estimates = dataclasses.replace(
        metadata.restore_period_order(estimates),
        overall_values=metadata.restore_overall_values(estimates),
    )
    limits, verdicts = (
        np.array([numeric_columns[output.LOWER_COLUMN], numeric_columns[output.UPPER_COLUMN]]),
        None,
    )
    if metadata.benchmark is not None and load_options.benchmark != NO_BENCHMARK:
        verdicts = parse_verdicts(text_columns[output.VERSUS_COLUMN], numeric_columns)
        verdicts = verdicts._replace(benchmark=get_benchmark_values(estimates, metadata.test))
        verdicts = reconcile_with_intervals(verdicts, limits, metadata.test)
    result = Result(
        estimates=estimates,
        limits=limits,
        notes=estimates.notes,
        metadata=dataclasses.replace(metadata, where=[*metadata.where, *map(str, where)]),
        classical_limits=stack_limits(numeric_columns, output.CLASSICAL_COLUMNS),
        verdicts=verdicts,
        ranks=parse_ranks(numeric_columns, layout.groups),
    )
    if load_options.ranks:
        result = add_ranks(result)
    is_selected = match_all_conditions(source, where)
    if np.isnan(result.limits[:, is_selected]).all():
        raise build_no_intervals_error(source)
    selected_source = source.filter_rows(is_selected, f"by {flag.where}")
    log.info(f"Showing {selected_source.format_row_counts()}.")
    return result.take(np.flatnonzero(is_selected))


def _reject_unsupported_options(
    source: Source,
    stored_metadata: StoredMetadata,
    column_options: ColumnOptions,
    load_options: LoadOptions,
) -> None:
    if load_options.rule.is_active:
        hint = f"Create the report from the counts, with {flag.period}."
        if stored_metadata.metadata.prior == PAIRWISE_PRIOR:
            hint = (
                f"Run report on the counts with {flag.suppress} and {flag.save_table}, and run "
                "contrast on the counts in that table."
            )
        raise InputError(
            f"{source.name} contains changes computed from unsuppressed counts, so disclosure "
            f"control cannot be applied. {hint}",
            code="cannot-protect-changes",
        )
    metadata, unsupported_options = stored_metadata.metadata, [*column_options.specified_headers]
    for name in (
        "method",
        "level",
        "benchmark",
        "test",
        "multiplicity",
        "sensitivity",
        "specificity",
    ):
        requested_value, stored_value = getattr(load_options, name), getattr(metadata, name)
        if requested_value not in (None, NO_BENCHMARK if name == "benchmark" else None) and str(
            requested_value
        ).removesuffix(".0") != str(stored_value).removesuffix(".0"):
            unsupported_options.append(name)
    if unsupported_options or not column_options.totals.is_default:
        raise InputError(
            f"{source.name} contains changes, which cannot be recomputed. Pass "
            f"{flag[[*unsupported_options, 'totals'][0]]} to contrast or trend instead.",
            code="cannot-recompute-changes",
        )
    if column_options.per and not CHANGE_MEASURES[metadata.measure].has_unit:
        raise InputError(
            f"the changes in {source.name} are dimensionless. Omit {flag.per}.",
            code="option-unsupported-for-measure",
        )


def _build_layout(
    source: Source,
    stored_metadata: StoredMetadata,
    column_options: ColumnOptions,
    standard_errors: Floats,
) -> Layout:
    metadata, column_mapping, validator = (
        stored_metadata.metadata,
        stored_metadata.column_mapping,
        ColumnValidator(source, {}),
    )
    output_columns = (
        *_NUMERIC_COLUMNS,
        output.SE_COLUMN,
        output.LOG_SE_COLUMN,
        *output.TEXT_COLUMNS,
        *output.CONTRAST_COMPONENT_COLUMNS,
        output.BASELINE_COLUMN,
        output.PERIODS_COLUMN,
    )
    return infer_layout(
        source,
        AdditiveQuantities(standard_errors**-2.0, standard_errors * np.nan, n_is_effective=True),
        [index for index in map(source.find_column, output_columns) if index is not None],
        [validator.read_levels(header, flag.by, missing_labels=()) for header in metadata.by],
        LayoutOptions(
            column_options.key or column_mapping.key,
            column_options.label or column_mapping.label,
            column_mapping.period,
            noun=column_options.noun,
            period_format=column_options.period_format,
        ),
        totals=read_stored_totals(source, stored_metadata, "")
        or DetectedTotals.from_confirmed(standard_errors < 0),
    )
