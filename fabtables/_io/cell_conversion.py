"""Convert an Arrow column of any type to strings or to Python values."""

import decimal
import json
import math
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_JSON_ENCODER = json.JSONEncoder(ensure_ascii=False, default=str)
_MAX_EXACT_INTEGER = 2.0**53
_OUT_OF_RANGE_PATTERN = r"<value out of range: (-?)\d+>"  # Arrow's string for an infinite date

_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
TIME_UNIT_KEY = b"fabtables time unit"  # field metadata key of a numeric column of durations


def get_time_unit(field: pa.Field) -> str | None:
    """Return the time unit of a duration column, or None for any other column."""
    if pa.types.is_duration(field.type) or pa.types.is_interval(field.type):
        return "days"
    return (field.metadata or {}).get(TIME_UNIT_KEY, b"").decode(errors="replace") or None


def convert_to_days(column: pa.Array) -> pa.Array:
    """Convert a duration column of any resolution to days. Return other columns unchanged."""
    if not pa.types.is_duration(column.type):
        return column
    ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
    return pc.divide(ticks, _TICKS_PER_DAY[column.type.unit])


def cast_to_string(column: pa.Array) -> pa.Array:
    """Cast `column` to strings. Floats keep full precision."""
    if pa.types.is_dictionary(column.type):
        return cast_to_string(column.dictionary).take(column.indices)
    if isinstance(column.type, pa.BaseExtensionType):  # a cast would give a UUID's raw bytes
        return _format_in_python(column)
    column = convert_to_days(column)
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:  # raised for list, struct and binary columns
        return _format_in_python(column)
    if pa.types.is_temporal(column.type):  # SQL and R allow infinite dates
        return pc.replace_substring_regex(text, _OUT_OF_RANGE_PATTERN, r"\1infinity")
    if column.type == pa.float64() and contains_any_character(text, "+"):
        return _expand_integers(column, text)
    return text


def _format_in_python(column: pa.Array) -> pa.Array:
    def format_value(value: object) -> str:
        return format_json(value) if isinstance(value, list | dict | float) else str(value)

    texts = [None if value is None else format_value(value) for value in to_python_values(column)]
    return pa.array(texts, pa.string())


def _expand_integers(column: pa.Array, text: pa.Array) -> pa.Array:
    """Format integer-valued floats without scientific notation.

    Stata and R store long codes as doubles, and Arrow would format a tract code as 3.60610001e+10.
    """
    is_exact = pc.less(pc.abs(column), _MAX_EXACT_INTEGER)
    is_integer = pc.and_(is_exact, pc.equal(pc.floor(column), column))
    integer_text = pc.if_else(is_integer, column, 0).cast(pa.int64()).cast(pa.string())
    return pc.if_else(is_integer, integer_text, text)


def to_python_values(column: pa.Array) -> list[Any]:
    """Convert `column` to a list of Python values.

    A value that Python cannot represent, such as a date after 9999, becomes Arrow's string for it.
    """
    if pa.types.is_interval(column.type):  # a SQL INTERVAL; a month has no fixed number of days
        return [
            interval
            if interval is None or interval.months
            else interval.days + interval.nanoseconds / _TICKS_PER_DAY["ns"]
            for interval in column.to_pylist()
        ]
    try:
        return convert_to_days(column).to_pylist()
    except OverflowError, ValueError, KeyError:
        return [_to_python_value(column.slice(row_index, 1)) for row_index in range(len(column))]


def _to_python_value(cell: pa.Array) -> Any:
    try:
        return cell[0].as_py()
    except OverflowError, ValueError, KeyError:
        formatted_cell = cell.to_string(skip_new_lines=True)[1:-1]
        return re.sub(_OUT_OF_RANGE_PATTERN, r"\1infinity", formatted_cell)


def format_json(value: object) -> str:
    """Serialize `value` as JSON.

    A decimal keeps full precision, NaN becomes null, and infinity becomes the string "inf".
    """
    if isinstance(value, dict):
        pairs = (f"{format_json(str(key))}: {format_json(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(format_json, value)) + "]"
    if isinstance(value, float | decimal.Decimal):
        if math.isinf(value):
            return f'"{float(value)}"'
        return "null" if math.isnan(value) else str(value)
    return _JSON_ENCODER.encode(value)


def replace_surrogates(text: str) -> str:
    """Replace each lone surrogate with "?". Python and JSON allow them, but UTF-8 does not."""
    return text if text.isascii() else text.encode("utf-8", "replace").decode()


def get_string_bytes(text: pa.Array) -> pa.Buffer:
    """Return the concatenated bytes of all the values in a string array."""
    _, offsets, data = text.buffers()
    if not len(text) or data is None:
        return pa.py_buffer(b"")
    start, stop = np.frombuffer(offsets, np.int32)[[text.offset, text.offset + len(text)]]
    return data[start:stop]


def contains_any_character(text: pa.Array, ascii_characters: str) -> bool:
    """Return True if any value in `text` contains one of `ascii_characters`.

    One scan of the data buffer is much faster than a test of each value.
    """
    data = get_string_bytes(text).to_pybytes()
    return any(byte in data for byte in ascii_characters.encode())
