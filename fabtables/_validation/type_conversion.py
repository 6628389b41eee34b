"""Type conversion and number formatting for input columns that are written to an output."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._io.cell_conversion import cast_to_string
from .._io.options import OutputDialect
from .._io.source import Source
from .number_parser import NumberParser, is_mostly_numeric
from .numerals import match_regex

# Matches an identifier: leading zeros, a phone prefix or a long ID.
_IDENTIFIER_PATTERN = r"^\s*(-?0\d|\+\d{7}|-?\d{16,}\s*$)"


def infer_lossless_type(source: Source, parser: NumberParser, column_index: int) -> pa.DataType:
    """Return int64 or float64 if every cell of a delimited text column is a number or blank.

    Otherwise return the column's current type.
    """
    current_type = source.schema.types[column_index]
    if source.delimiter is None:
        return current_type
    has_numbers, are_integers = False, True
    for batch in source.iter_batches():
        text = batch.column(column_index)
        values, is_unparseable = parser.parse_literals(text, column_index)
        if is_unparseable.any() or match_regex(text, _IDENTIFIER_PATTERN).any():
            return current_type
        values = values[~np.isnan(values)]
        has_numbers |= len(values) > 0
        are_integers &= bool(((values == np.rint(values)) & (np.abs(values) < 2**53)).all())
    if not has_numbers:
        return current_type
    return pa.int64() if are_integers else pa.float64()


def cast_column(
    parser: NumberParser, column: pa.Array, column_index: int, target_type: pa.DataType
) -> pa.Array:
    if column.type == target_type:
        return column
    return pa.array(parser.parse_literals(column, column_index).values, from_pandas=True).cast(
        target_type
    )


def format_for_round_trip(parser: NumberParser, column: pa.Array, column_index: int) -> pa.Array:
    """Return the cells of `column` in a form that parses back to the same numbers.

    A value label that parses differently, such as "None" for 0, is replaced by its number, because
    no output format stores the codes.
    """
    if column_index not in parser.source.value_labels:
        return column
    text, values = cast_to_string(column), parser.parse_literals(column, column_index).values
    needs_replacement = ~np.isnan(values) & (parser.parse_text(text, column_index).values != values)
    return pc.if_else(needs_replacement, cast_to_string(pa.array(values)), text).cast(column.type)


def detect_csv_style(source: Source) -> OutputDialect | None:
    """Return the delimiter, decimal mark and encoding of a delimited text file, or None.

    A semicolon delimiter implies a decimal comma unless a number has a decimal point.
    """
    if source.delimiter is None:
        return None
    decimal_marks = set()
    first_batch = next(source.iter_batches(), pa.table({}))
    for column_index, text in enumerate(first_batch.columns):
        if is_mostly_numeric(text):
            with contextlib.suppress(InputError):  # ignore an ambiguous column
                decimal_marks.add(NumberParser(source, [column_index]).detected_mark)
    has_decimal_comma = "comma" in decimal_marks or (
        source.delimiter == ";" and "point" not in decimal_marks
    )
    return OutputDialect(source.delimiter, has_decimal_comma, source.encoding or "utf-8")
