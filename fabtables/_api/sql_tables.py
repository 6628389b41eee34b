"""Conversion of a source to a typed table for a SQL query."""

import dataclasses
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._io.cell_conversion import cast_to_string
from .._io.format_writers import deduplicate_names
from .._io.source import Source, normalize_header
from .._log import log
from .._validation.column_options import QUANTITIES
from .._validation.column_validator import warn_about_time_unit
from .._validation.footers import get_table_body
from .._validation.labels import read_labels
from .._validation.number_parser import NumberParser, is_mostly_numeric, is_numeric
from .._validation.numerals import match_regex
from .._validation.type_conversion import cast_column, infer_lossless_type
from .sql_arithmetic import QueryInspector, coerce_for_arithmetic, warn_about_unsafe_sums
from .sql_filters import find_summed_rows

_COUNT_PATTERN = r"^\s*([<≤]?=? ?\d+|\d{1,3}(,\d{3})+|[^\d%]*)\s*$"
_NON_SQL_CHARACTER_PATTERNS = {"point": "[,%−]", "comma": "[.,%−]"}  # by the file's decimal mark


def build_typed_table(source: Source, sql: str, table_name: str) -> pa.Table:
    """Return `source` as an Arrow table for the query `sql`, which calls it `table_name`.

    The footer is removed, delimited text columns are converted to numbers where possible, and the
    tokens in `source.missing` become nulls.
    """
    body, query_inspector = get_table_body(source), QueryInspector(sql)
    if body.row_count < source.row_count:
        log.info(f"{source.name}: read {body.format_row_counts()}.")
    source, table = body, body.to_table()
    columns, column_names = (
        [column.combine_chunks() for column in table.columns],
        table.column_names,
    )
    for column_index, header in enumerate(column_names):
        if _may_use_column(sql, header):
            warn_about_time_unit(source, column_index)
    if source.missing_codes:
        columns = [
            _replace_missing_with_null(source, column_index, column)
            for column_index, column in enumerate(columns)
        ]
        table = pa.table(columns, column_names)
        source = dataclasses.replace(source, iter_batches=lambda: iter(table.to_batches()))

    operand_indices = [
        column_index
        for column_index, column in enumerate(columns)
        if query_inspector.uses_in_arithmetic(column_names[column_index])
        and (is_numeric(column.type) or _is_text(column.type))
    ]
    numeric_text_indices = [
        column_index
        for column_index, cells in enumerate(columns)
        if source.delimiter and is_mostly_numeric(cells)
    ]
    parser, parsed_indices = _build_parser(
        source, columns, sorted({*numeric_text_indices, *operand_indices}), sql
    )
    for column_index in parsed_indices:
        cells = columns[column_index]
        if column_index in numeric_text_indices:
            columns[column_index] = _convert_for_sql(parser, cells, column_index)
        if column_index in operand_indices:
            is_numeric_column = is_numeric(columns[column_index].type)
            coerced_column = coerce_for_arithmetic(
                parser, columns[column_index] if is_numeric_column else cells, column_index
            )
            columns[column_index] = (
                columns[column_index] if coerced_column is None else coerced_column
            )

    numeric_columns = {
        column_index: column
        for column_index, column in enumerate(columns)
        if is_numeric(column.type)
    }
    for column_index in parsed_indices:  # the query may cast these itself
        if (
            column_index not in numeric_columns
            and query_inspector.sums_column(column_names[column_index])
            and column_index in numeric_text_indices
        ):
            parsed_values = parser.parse_literals(
                table.column(column_index).combine_chunks(), column_index
            ).values
            numeric_columns[column_index] = pa.array(parsed_values, from_pandas=True)
    table = pa.table(
        columns,
        deduplicate_names(
            [name.strip() or f"column{index + 1}" for index, name in enumerate(column_names)]
        ),
    )
    is_summed = find_summed_rows(sql, table_name, table)
    warn_about_unsafe_sums(source, query_inspector, numeric_columns, is_summed)
    return table


def _is_text(data_type: pa.DataType) -> bool:
    if pa.types.is_dictionary(data_type):
        return _is_text(data_type.value_type)
    return pa.types.is_string(data_type) or pa.types.is_large_string(data_type)


def _build_parser(
    source: Source, columns: list[pa.Array], candidate_indices: list[int], sql: str
) -> tuple[NumberParser, list[int]]:
    """Return a number parser, and the subset of `candidate_indices` that it can parse."""
    count_column_indices = [
        column_index
        for column_index in candidate_indices
        if match_regex(cast_to_string(columns[column_index]).fill_null(""), _COUNT_PATTERN).all()
    ]
    try:
        return NumberParser(source, candidate_indices, count_column_indices), candidate_indices
    except InputError:  # an ambiguous decimal mark in an unused column must not fail the query
        used_indices = [
            column_index
            for column_index in candidate_indices
            if _may_use_column(sql, source.schema.names[column_index])
        ]
        return NumberParser(source, used_indices, count_column_indices), used_indices


def _replace_missing_with_null(source: Source, column_index: int, column: pa.Array) -> pa.Array:
    row_codes, labels = read_labels(source, column_index)
    return column.take(pa.array(np.arange(len(column)), mask=(labels == "")[row_codes]))


def _may_use_column(sql: str, header: str) -> bool:
    """Return True if `sql` names the column, or a macro would use the column by default."""
    name = normalize_header(header)
    is_named = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", normalize_header(sql)) is not None
    return is_named or name in (*QUANTITIES, "n_eff", "population")


def _convert_for_sql(parser: NumberParser, text: pa.Array, column_index: int) -> pa.Array:
    """Convert a text column to a numeric type, if that is lossless.

    A column that mixes numbers and text stays text, with its numbers reformatted as SQL literals.
    """
    data_type = infer_lossless_type(parser.source, parser, column_index)
    if data_type != text.type:
        return cast_column(parser, text, column_index, data_type)
    parsed_values = parser.parse_literals(text, column_index).values
    needs_reformatting = match_regex(
        text, _NON_SQL_CHARACTER_PATTERNS[parser.decimal_mark]
    ) & ~np.isnan(parsed_values)
    return pc.if_else(needs_reformatting, pa.array(parsed_values).cast(pa.string()), text)
