"""Write the first rows of a table as aligned, human-readable text."""

from typing import IO

import pyarrow as pa

from .cell_conversion import to_python_values
from .format_writers import Batches

MAX_TERMINAL_ROWS = 200


def write_terminal_table(stream: IO[bytes], schema: pa.Schema, batches: Batches) -> None:
    rows = [[_format_cell(name) for name in schema.names]]
    row_count = 0
    for batch in batches:
        visible_rows = batch.slice(0, max(MAX_TERMINAL_ROWS - row_count, 0))
        columns = map(to_python_values, visible_rows.columns)
        rows += [[_format_cell(value) for value in row] for row in zip(*columns, strict=True)]
        row_count += len(batch)
    column_widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    justifiers = [
        str.rjust if pa.types.is_primitive(data_type) else str.ljust for data_type in schema.types
    ]
    rows.insert(1, ["-" * width for width in column_widths])
    lines = [
        "  ".join(
            justify(cell, width)
            for justify, cell, width in zip(justifiers, row, column_widths, strict=True)
        )
        for row in rows
    ]
    if row_count > MAX_TERMINAL_ROWS:
        lines.append(
            f"... and {row_count - MAX_TERMINAL_ROWS:,} more rows: use -o FILE, or a pipe, for all."
        )
    stream.write("".join(line.rstrip() + "\n" for line in lines).encode())


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        is_integer = value.is_integer() and abs(value) < 1e15
        return f"{value:.0f}" if is_integer else f"{value:.5g}"
    text = "" if value is None else str(value)
    return text if text.isprintable() else repr(text)[1:-1]  # escapes control characters
