"""`fabtables.annotate`, which returns the same type of data frame that it receives."""

import dataclasses
import os
import sys
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from .._estimators.aggregation.options import resolve_input_options
from .._estimators.counts.annotation import Annotation
from .._inference.options import AnalysisOptions
from .._io import metadata_storage
from .._io.data_frames import is_data_frame, move_index_to_columns
from .._io.options import MissingArgument, WhereArgument
from .._io.source import Source
from .._io.workbook_writer import check_worksheet_size
from .._io.writer import Destination
from .._log import log
from .._options.choices import (
    DecimalMark,
    Fallback,
    Multiplicity,
    PriorKind,
    ReliabilityRules,
    TestName,
)
from .._options.keywords import public_api
from .._options.parsers import TotalsArgument
from .._options.resolved_options import ResolvedOptions
from .._presets import PresetName
from .._stats.arguments import require_exactly_one
from .._stats.methods import MethodName, Penalty
from .._validation.column_options import DATA_QUANTITIES, ColumnOptions
from .._validation.row_filters import apply_row_filter
from .arrays import prepare_arguments, resolve_procedure
from .inputs import read_input
from .outputs import convert_table


@public_api("annotate")
def annotate(
    frame: Any,
    tables: str | os.PathLike[str] | None = None,
    *,
    preset: PresetName = "recommended",
    method: MethodName | None = None,
    penalty: Penalty | None = None,
    level: float = 0.95,
    tolerance: float = 0.01,
    fallback: Fallback = "exact",
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    mu: str | float | None = None,
    tau2: str | float | None = None,
    tau: str | float | None = None,
    prior: PriorKind | None = None,
    covariates: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    to: str | None = None,
    pool: int | None = None,
    compare: bool = False,
    strict: bool = False,
    suffix: str = "",
    percent: bool = False,
    trust_input: bool = False,
    totals: TotalsArgument = "auto",
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    lower: str | None = None,
    upper: str | None = None,
    limits_level: float = 0.95,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    per: float | None = None,
    reliability: ReliabilityRules | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    ranks: bool = False,
    sensitivity: float | None = None,
    specificity: float | None = None,
    where: WhereArgument = None,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    key: str | None = None,
    label: str | None = None,
) -> Any:
    """Add a FAB interval to every area in a table.

    The table may hold counts, published proportions, observed and expected events, events and
    person-time, or means. An invalid area gets null limits, and the reason in `fab_note`.

    Parameters
    ----------
    frame : path, pandas or polars DataFrame, Arrow table, or dict of columns
        One row per area.
    where : dict, str or list of str, optional
        Use only the rows that match, as in `{"year": 2017}`, `{"sex": ["F", "M"]}` or
        `"region!=England"`.

    Returns
    -------
    DataFrame or Arrow table
        The same type as `frame`, or Arrow for a path or a dict. It has every column of `frame`,
        then `mu` and `tau2` if they were fitted, `fab_lower`, `fab_upper`, `fab_source`,
        `fab_note`, and with a benchmark `fab_benchmark`, `fab_p`, `fab_q` and `fab_versus`.
        With `to` or `pool` it has one row per sum. `describe` returns its metadata.

    Examples
    --------
    >>> counts = {"n": [120, 80, 200, 45, 150, 0], "y": [14, 6, 25, 9, 15, 0]}
    >>> rows = annotate(counts)
    >>> rows["fab_source"].to_pylist()
    ['exact', 'exact', 'exact', 'exact', 'exact', 'invalid']
    >>> [round(rows[name][0].as_py(), 3) for name in ("fab_lower", "fab_upper")]
    [0.071, 0.177]
    """
    annotation = run_annotate(frame, ResolvedOptions("annotate", locals()))
    if annotation.sums:
        result = convert_table(_build_arrow_table(annotation, is_batch=False), frame)
    elif is_data_frame("pandas", frame):
        result = _build_pandas_frame(frame, annotation)
    elif is_data_frame("polars", frame):
        result = _build_polars_frame(frame, annotation)
    else:
        result = _build_arrow_table(annotation, is_batch=isinstance(frame, pa.RecordBatch))
    log.info(annotation.format_summary())
    return result


def run_annotate(
    data: Any, options: ResolvedOptions, destination: Destination | None = None
) -> Annotation:
    """Validate `data`, and return the `Annotation` that yields its output in batches."""
    column_options, aggregation_options = resolve_input_options(options)
    analysis_options = dataclasses.replace(
        AnalysisOptions.from_options(options, column_options.preset), credible=options.compare
    )
    has_every_row = not aggregation_options.is_active
    if not has_every_row:  # otherwise the output keeps the index
        data = move_index_to_columns(data)
    source = read_input(data, options, column_options.headers, destination, allow_empty=True)
    if destination and destination.format == "xlsx" and has_every_row:
        check_worksheet_size(
            apply_row_filter(source, analysis_options.where).row_count, len(source.schema)
        )
    return Annotation(
        source,
        column_options,
        analysis_options,
        aggregation_options=aggregation_options,
        strict=options.strict,
        suffix=options.suffix,
    )


def run_interval(options: ResolvedOptions) -> Annotation:
    """Return the `Annotation` of the one row whose values are the `interval` command's options."""
    data = {name: options.get(name) for name in DATA_QUANTITIES if options.has(name)}
    prior = {"mu": options.mu, **require_exactly_one(tau2=options.tau2, tau=options.tau)}
    measure = prepare_arguments(data, prior, options.moe_level, options.per).measure
    row = pa.table({name: [value] for name, value in (data | prior).items()})
    column_options = options.make(ColumnOptions, **{name: name for name in row.column_names})
    analysis_options = AnalysisOptions(
        resolve_procedure(measure, options.method, options.penalty, options.level, options.preset)
    )
    return Annotation(Source.from_table(row, "the options"), column_options, analysis_options)


def _collect_added_columns(annotation: Annotation) -> pa.Table:
    """Return the columns that `annotate` adds.

    Only these are converted from Arrow, which preserves the input frame's dtypes and index.
    """
    return pa.Table.from_batches(
        (added_columns for _, added_columns in annotation.iter_batches()), annotation.added_schema
    )


def _build_pandas_frame(frame: Any, annotation: Annotation) -> Any:
    row_mask = annotation.source.row_mask
    added_columns = _collect_added_columns(annotation).to_pandas()
    rows = frame if row_mask is None else frame[row_mask]
    result = rows.drop(columns=annotation.replaced_columns).assign(
        **{name: column.array for name, column in added_columns.items()}
    )
    result.attrs[metadata_storage.METADATA_KEY] = annotation.build_metadata_records()
    return result


def _build_polars_frame(frame: Any, annotation: Annotation) -> Any:
    row_mask = annotation.source.row_mask
    rows = frame if row_mask is None else frame.filter(row_mask)
    return rows.drop(annotation.replaced_columns).hstack(
        sys.modules["polars"].from_arrow(_collect_added_columns(annotation))
    )


def _build_arrow_table(annotation: Annotation, is_batch: bool) -> pa.Table | pa.RecordBatch:
    schema, batches = annotation.stream_output(should_infer_types=True)
    table = pa.Table.from_batches(batches, schema)
    schema = metadata_storage.attach_metadata_records(schema, annotation.build_metadata_records())
    if is_batch:
        columns = [column.combine_chunks() for column in table.columns]
        return pa.RecordBatch.from_arrays(columns, schema=schema)
    return table.replace_schema_metadata(schema.metadata)
