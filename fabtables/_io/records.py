"""Convert dynamically typed records to Arrow: JSON Lines, and the rows of a workbook."""

import datetime
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from .._errors import InputError
from .cell_conversion import replace_surrogates
from .file_contents import FileContents
from .header_detection import check_column_count
from .line_reader import LineReader

# Marks a column of nested or mixed values, stored as JSON.
JSON_FIELD_METADATA = {b"fabtables": b"json"}
BATCH_ROWS = 32_768

_FLOAT_OVERFLOW_TYPE, _INT64_OVERFLOW_TYPE = "an integer above 2^53", "an integer above 2^63"
# The cell types that each Arrow type represents losslessly.
_LOSSLESS_ARROW_TYPES: list[tuple[set[object], pa.DataType]] = [
    ({str}, pa.string()),
    ({bool}, pa.bool_()),
    ({int, _FLOAT_OVERFLOW_TYPE}, pa.int64()),
    ({int, float}, pa.float64()),
    ({datetime.date}, pa.date32()),
    ({datetime.datetime}, pa.timestamp("us")),
    ({datetime.time}, pa.time64("us")),
]


def read_json_lines(reopen_lines: Callable[[], LineReader]) -> FileContents:
    """Read JSON Lines in two passes, since a key or a type may first appear on the last line."""
    lines = reopen_lines()
    cell_types: dict[str, set[object]] = {}
    for record in _parse_json_records(lines):
        for key, value in record.items():
            cell_types.setdefault(key, set()).add(get_cell_type(value))
        check_column_count(lines.name, len(cell_types))
    schema = pa.schema(
        infer_field(replace_surrogates(key), key_types, JSON_FIELD_METADATA)
        for key, key_types in cell_types.items()
    )
    rows = (
        [record.get(key) for key in cell_types] for record in _parse_json_records(reopen_lines())
    )
    return FileContents(schema, build_batches(schema, rows))


def unquote_json_strings(column: pa.Array, field: pa.Field) -> pa.Array:
    """Decode the JSON strings in a `JSON_FIELD_METADATA` column. Other columns are unchanged."""
    if field.metadata != JSON_FIELD_METADATA:
        return column
    cells = column.to_pylist()
    texts = [json.loads(cell) if cell and cell.startswith('"') else cell for cell in cells]
    return pa.array(texts, pa.string())


def get_cell_type(value: object) -> object:
    if type(value) is int and abs(value) > 2**53:
        return _FLOAT_OVERFLOW_TYPE if abs(value) < 2**63 else _INT64_OVERFLOW_TYPE
    return type(value)


def infer_field(
    name: str, cell_types: set[object], mixed_metadata: dict[bytes, bytes] | None
) -> pa.Field:
    """Return a field whose type represents all `cell_types` losslessly.

    If there is no such type, return a string field with `mixed_metadata`.
    """
    for allowed_types, arrow_type in _LOSSLESS_ARROW_TYPES:
        if cell_types - {type(None)} <= allowed_types:
            return pa.field(name, arrow_type)
    return pa.field(name, pa.string(), metadata=mixed_metadata)


def build_batches(schema: pa.Schema, rows: Iterable[Sequence[Any]]) -> Iterator[pa.RecordBatch]:
    rows = iter(rows)
    while chunk := list(itertools.islice(rows, BATCH_ROWS)):
        columns = zip(*chunk, strict=True)
        arrays = [_make_array(field, cells) for field, cells in zip(schema, columns, strict=True)]
        yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def _make_array(field: pa.Field, cells: Sequence[Any]) -> pa.Array:
    if field.type == pa.string():
        format_cell = _dump_json if field.metadata == JSON_FIELD_METADATA else str
        cells = [None if cell is None else replace_surrogates(format_cell(cell)) for cell in cells]
    return pa.array(cells, field.type)


def _dump_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _parse_json_records(lines: LineReader) -> Iterator[dict[str, Any]]:
    for line in lines:
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError, RecursionError:
            record = None
        if not isinstance(record, dict):
            raise InputError(
                f"{lines.name}, line {lines.line_number}: not a JSON object. "
                'JSON Lines has one per line, such as {"n": 100, "y": 10}.',
                code="invalid-json-line",
            )
        yield record
