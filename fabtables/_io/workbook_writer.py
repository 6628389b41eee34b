"""Write a table as an xlsx workbook."""

import datetime
import decimal
import functools
import math
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from .._errors import InputError
from . import metadata_storage
from .cell_conversion import to_python_values
from .format_writers import Batches, MetadataProvider

MAX_SHEET_ROWS, MAX_SHEET_COLUMNS, MAX_CELL_CHARACTERS = 1_048_575, 16_384, 32_767
MAX_NUMBER_DIGITS = 15


def check_worksheet_size(row_count: int, column_count: int) -> None:
    if row_count > MAX_SHEET_ROWS or column_count > MAX_SHEET_COLUMNS:
        raise InputError(
            f"a worksheet holds at most {MAX_SHEET_ROWS:,} rows and {MAX_SHEET_COLUMNS:,} "
            f"columns; the output has at least {row_count:,} rows and {column_count:,} columns. "
            "Write CSV or Parquet instead.",
            code="worksheet-too-large",
        )


def write_workbook(
    stream: IO[bytes], schema: pa.Schema, batches: Batches, get_metadata: MetadataProvider
) -> None:
    import xlsxwriter

    with tempfile.TemporaryDirectory() as temporary_directory:
        # A zip archive needs a seekable file, which a pipe or a gzip stream is not.
        path = Path(temporary_directory, "book.xlsx")
        workbook = xlsxwriter.Workbook(
            path, {"constant_memory": True, "tmpdir": temporary_directory}
        )
        _write_table(workbook, schema, batches)
        if records := get_metadata():
            _write_metadata_sheet(workbook, records)
        try:
            workbook.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # the underlying OSError, such as a full disk
        with path.open("rb") as workbook_file:
            shutil.copyfileobj(workbook_file, stream)


def _write_table(workbook: Any, schema: pa.Schema, batches: Batches) -> None:
    sheet = workbook.add_worksheet()
    sheet.freeze_panes(1, 0)
    format_by_type: dict[type, Any] = {
        datetime.date: workbook.add_format({"num_format": "yyyy-mm-dd"}),
        datetime.datetime: workbook.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
    }
    for column_index, name in enumerate(schema.names):
        sheet.set_column(column_index, column_index, min(max(len(name) + 2, 12), 40))
        _write_cell(sheet, 0, column_index, name, format_by_type)
    row_index = 0
    for batch in batches:
        check_worksheet_size(row_index + len(batch), len(schema))
        writers = [_select_cell_writer(sheet, column, format_by_type) for column in batch.columns]
        for values in zip(*map(to_python_values, batch.columns), strict=True):
            row_index += 1
            for column_index, value in enumerate(values):
                if value is not None:
                    writers[column_index](row_index, column_index, value)


def _select_cell_writer(
    sheet: Any, column: pa.Array, format_by_type: dict[type, Any]
) -> Callable[[int, int, Any], None]:
    """Return a function that writes one cell of `column`, without per-cell checks if it can."""
    is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if is_number and np.all(np.abs(np.asarray(column.drop_null(), float)) < 10**MAX_NUMBER_DIGITS):
        return sheet.write_number
    return functools.partial(_write_cell, sheet, format_by_type=format_by_type)


def _write_metadata_sheet(workbook: Any, records: list[metadata_storage.MetadataRecord]) -> None:
    sheet = workbook.add_worksheet(metadata_storage.METADATA_SHEET_NAME)
    sheet.set_column(0, 0, 20)
    sheet.set_column(1, 1, 100)
    for row_index, cells in enumerate(metadata_storage.format_sheet_rows(records)):
        for column_index, text in enumerate(cells):
            _write_cell(sheet, row_index, column_index, text, {})


def _write_cell(
    sheet: Any, row_index: int, column_index: int, value: Any, format_by_type: dict[type, Any]
) -> None:
    """Write one cell.

    A string is never written as a formula, and a value that Excel would alter is written as a
    string.
    """
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return
    if isinstance(value, bool):
        sheet.write_boolean(row_index, column_index, value)
    elif _is_safe_number(value):
        sheet.write_number(row_index, column_index, value)
    elif type(value) in format_by_type and value.year > 1900 and not getattr(value, "tzinfo", None):
        sheet.write_datetime(row_index, column_index, value, format_by_type[type(value)])
    else:
        _write_text(sheet, row_index, column_index, str(value))


def _is_safe_number(value: object) -> bool:
    if isinstance(value, int | decimal.Decimal):
        return len(str(abs(value))) <= MAX_NUMBER_DIGITS
    return isinstance(value, float) and math.isfinite(value)


def _write_text(sheet: Any, row_index: int, column_index: int, text: str) -> None:
    if len(text) > MAX_CELL_CHARACTERS:
        raise InputError(
            f"row {row_index}, column {column_index + 1} exceeds the limit of "
            f"{MAX_CELL_CHARACTERS:,} characters per worksheet cell. Write CSV or Parquet instead.",
            code="cell-too-long",
        )
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would treat it as XML
        sheet.write_rich_string(row_index, column_index, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(row_index, column_index, text)
