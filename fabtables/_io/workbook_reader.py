"""Read one sheet of an Excel workbook.

calamine reads the legacy .xls format. It would read xlsx much faster than openpyxl, but it exposes
neither a cell's number format nor whether it is a formula, so an uncalculated formula would be read
as 0.
"""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import pyarrow as pa
import python_calamine
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.escape import unescape
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from .._errors import InputError, format_list
from .._log import log
from .._option_names import flag
from . import metadata_storage
from .cell_conversion import TIME_UNIT_KEY
from .data_frames import extract_numeric_cells
from .file_contents import FileContents
from .header_detection import MAX_HEAD_LINES, check_header, find_header, merge_header_rows
from .options import ReadOptions
from .records import build_batches, get_cell_type, infer_field
from .source import normalize_header

SheetRows = list[list[Any]]
_FORMULA_SENTINEL = object()  # sentinel for a formula whose cached result is not yet read


class _Sheet(NamedTuple):
    title: str
    rows: SheetRows
    # The list is empty unless fabtables wrote the workbook.
    metadata_records: list[metadata_storage.MetadataRecord]


class _XlsxReader(ExcelReader):
    """Leaves the `_xHHHH_` escapes in shared strings, for `_get_cell_value` to decode.

    openpyxl deletes `x005F_` from them, after which the literal text `_x000D_` cannot be
    distinguished from an escaped carriage return.
    """

    def read_strings(self) -> None:
        if part := self.package.find(SHARED_STRINGS):
            with self.archive.open(part.PartName[1:]) as xml:
                for _, element in iterparse(xml):
                    if element.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(element).content)
                        element.clear()


def _load_xlsx(stream: IO[bytes], data_only: bool = False) -> Any:
    reader = _XlsxReader(stream, read_only=True, data_only=data_only)
    reader.read()
    return reader.wb


def read_workbook(
    stream: IO[bytes],
    file_name: str,
    file_format: str,
    read_options: ReadOptions,
    expected_columns: Collection[str],
) -> FileContents:
    """Read one sheet of a workbook. `file_format` is "xlsx" or "xls"."""
    read_sheet = _read_xlsx if file_format == "xlsx" else _read_xls
    try:
        with warnings.catch_warnings(action="ignore"):  # the warnings concern unused styles
            sheet = read_sheet(stream, file_name, read_options.sheet, expected_columns)
    except InputError, KeyboardInterrupt, SystemExit:
        raise
    except BaseException as error:  # a Rust panic is not an Exception
        raise InputError(
            f"{file_name} is not a readable {file_format} file ({error}). Save it again without a "
            "password.",
            code="unreadable-file",
        ) from None

    rows = _pad_rows(sheet.rows[read_options.skip :])
    header = find_header(
        rows[: MAX_HEAD_LINES if read_options.skip is None else 1], expected_columns
    )
    if header is None:
        raise InputError(
            f"{file_name}: sheet {sheet.title!r} is empty. Select another with {flag.sheet}.",
            code="empty-sheet",
        )
    column_names, data_rows = rows[header.row_index], rows[header.row_index + 1 :]
    check_header(file_name, header, column_names, expected_columns)
    column_names = merge_header_rows(file_name, header.upper_names, column_names)

    fields, numeric_cells = [], {}
    for column_index, column_name in enumerate(column_names):
        # Durations in unused columns keep their displayed form. SQL may use any column.
        may_be_used = not expected_columns or normalize_header(column_name) in map(
            normalize_header, expected_columns
        )
        has_durations = may_be_used and _convert_durations_to_days(data_rows, column_index)
        cells = [row[column_index] for row in data_rows]
        field = infer_field(
            "" if column_name is None else str(column_name), set(map(get_cell_type, cells)), None
        )
        if field.type == pa.string():
            numeric_cells[column_index] = extract_numeric_cells(cells)
        fields.append(field.with_metadata({TIME_UNIT_KEY: "days"}) if has_durations else field)
    schema = metadata_storage.attach_metadata_records(pa.schema(fields), sheet.metadata_records)
    return FileContents(schema, build_batches(schema, data_rows), numeric_cells)


def _read_xlsx(
    stream: IO[bytes], file_name: str, sheet_name: str | None, expected_columns: Collection[str]
) -> _Sheet:
    workbook = _load_xlsx(stream)
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    sheet = sheets[_choose_sheet(sheets, _iter_xlsx_rows, file_name, sheet_name, expected_columns)]
    rows = list(_iter_xlsx_rows(sheet))
    if any(_FORMULA_SENTINEL in row for row in rows):
        _fill_formula_results(rows, stream, file_name, sheet.title)
    records = []
    if metadata_storage.METADATA_SHEET_NAME in workbook.sheetnames:
        records = metadata_storage.parse_sheet_rows(
            _iter_xlsx_rows(workbook[metadata_storage.METADATA_SHEET_NAME])
        )
    return _Sheet(sheet.title, rows, records)


def _read_xls(
    stream: IO[bytes], file_name: str, sheet_name: str | None, expected_columns: Collection[str]
) -> _Sheet:
    workbook = python_calamine.CalamineWorkbook.from_filelike(stream)
    sheets = {title: workbook.get_sheet_by_name(title) for title in workbook.sheet_names}
    title = _choose_sheet(sheets, _iter_xls_rows, file_name, sheet_name, expected_columns)
    metadata_rows = (
        _iter_xls_rows(sheets[metadata_storage.METADATA_SHEET_NAME])
        if metadata_storage.METADATA_SHEET_NAME in sheets
        else ()
    )
    return _Sheet(
        title, list(_iter_xls_rows(sheets[title])), metadata_storage.parse_sheet_rows(metadata_rows)
    )


def _iter_xls_rows(sheet: python_calamine.CalamineSheet) -> Iterator[list[Any]]:
    for cells in sheet.to_python(skip_empty_area=False):  # --skip counts the empty rows too
        yield list(map(_convert_xls_value, cells))


def _convert_xls_value(value: Any) -> Any:
    """Convert an .xls cell as openpyxl would: an integral float to int, and "" to None."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return None if value == "" else value


def _convert_durations_to_days(rows: SheetRows, column_index: int) -> bool:
    """Convert one column's durations to days in place, and return True if it had any."""
    duration_rows = [row for row in rows if isinstance(row[column_index], datetime.timedelta)]
    for row in duration_rows:
        row[column_index] /= datetime.timedelta(days=1)
    return bool(duration_rows)


def _pad_rows(rows: SheetRows) -> SheetRows:
    """Drop the empty rows, and pad the remaining rows to equal length."""
    nonempty_rows = [row for row in map(_trim_row, rows) if row]
    width = max(map(len, nonempty_rows), default=0)
    return [row + [None] * (width - len(row)) for row in nonempty_rows]


def _choose_sheet(
    workbook: Mapping[str, Any],
    iter_rows: Callable[[Any], Iterable[list[Any]]],
    file_name: str,
    sheet_name: str | None,
    expected_columns: Collection[str],
) -> str:
    """Return `sheet_name`, or else the one sheet that matches the most `expected_columns`."""
    sheets = {
        title: sheet
        for title, sheet in workbook.items()
        if title != metadata_storage.METADATA_SHEET_NAME
    }
    if sheet_name is not None:
        if sheet_name not in sheets:
            raise InputError(
                f"{file_name} has no sheet {sheet_name!r}. Set {flag.sheet} to one of "
                f"{format_list(sheets)}.",
                code="sheet-not-found",
            )
        return sheet_name
    match_counts = {}
    for title, sheet in sheets.items():
        head_rows = itertools.islice(iter_rows(sheet), MAX_HEAD_LINES)
        if header := find_header(list(map(_trim_row, head_rows)), expected_columns):
            match_counts[title] = header.match_count
    best_titles = [
        title for title in match_counts if match_counts[title] == max(match_counts.values())
    ]
    if len(best_titles) > 1:
        raise InputError(
            f"{file_name} has the sheets {format_list(best_titles)}. Select one with {flag.sheet}.",
            code="ambiguous-sheet",
        )
    return best_titles[0] if best_titles else next(iter(workbook))


def _iter_xlsx_rows(sheet: Any) -> Iterator[list[Any]]:
    for cells in _iter_cell_rows(sheet):
        yield [
            _FORMULA_SENTINEL if cell.data_type == "f" else _get_cell_value(cell) for cell in cells
        ]


def _fill_formula_results(rows: SheetRows, stream: IO[bytes], file_name: str, title: str) -> None:
    """Replace each formula with its cached result.

    A library that writes a formula caches no result, or 0, and sets Excel to recalculate on load.
    """
    with zipfile.ZipFile(stream) as archive:
        workbook_xml = archive.read("xl/workbook.xml")
    needs_recalculation = re.search(rb'fullCalcOnLoad="(1|true)"', workbook_xml) is not None
    sheet = _load_xlsx(stream, data_only=True)[title]
    uncalculated_cells = []
    for row, cells in zip(rows, _iter_cell_rows(sheet), strict=True):
        for column_index, cell in enumerate(cells):
            if row[column_index] is not _FORMULA_SENTINEL:
                continue
            row[column_index] = _get_cell_value(cell)
            is_placeholder = row[column_index] is None or (
                needs_recalculation and row[column_index] == 0
            )
            if cell.data_type == "n" and is_placeholder:
                row[column_index] = None
                uncalculated_cells.append(cell.coordinate)
    if uncalculated_cells:
        log.warning(
            f"{file_name}: the formulas in {format_list(uncalculated_cells, 3)} have no saved "
            "result, and are read as blank. Open the workbook in a spreadsheet, recalculate it "
            "and save it."
        )


def _iter_cell_rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write incorrect dimensions
    return sheet.iter_rows()


def _get_cell_value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return unescape(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # Excel's ZIP code format
    is_midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    if is_midnight and "h" not in cell.number_format.lower():
        return value.date()
    return value


def _trim_row(row: list[Any]) -> list[Any]:
    while row and row[-1] in (None, ""):
        row.pop()
    return row
