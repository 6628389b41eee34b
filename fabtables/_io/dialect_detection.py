"""Detect the dialect of a delimited text file from its first lines."""

import csv
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError
from .._log import log
from .._option_names import flag
from .header_detection import Header, check_header, find_header, is_single_cell_row
from .options import ReadOptions
from .source import normalize_header

DELIMITERS = ",\t;|"
_DELIMITER_BY_NAME = {"tab": "\t", "\\t": "\t", "space": " "}
_SEP_LINE_PATTERN = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)  # Excel's directive


@dataclass(frozen=True)
class TextDialect:
    delimiter: str
    header_line_index: int  # zero-based index into the sampled lines
    has_row_names: bool  # True if the first column holds row names and has no header cell
    is_last_column_omitted: bool  # True if no data row has a cell for the header's last column
    upper_names: Mapping[int, str]  # see `Header.upper_names`


class _Candidate(NamedTuple):
    header: Header
    delimiter: str
    rows: list[list[str]]
    start_lines: list[int]  # the line index at which each row starts


def detect_dialect(
    head_lines: list[str],
    is_complete: bool,
    file_name: str,
    read_options: ReadOptions,
    expected_columns: Collection[str],
) -> TextDialect:
    """Detect a text file's delimiter and header.

    `head_lines` is the first lines after any that --skip removes. `is_complete` is True if no more
    follow.
    """
    specified_delimiter = _DELIMITER_BY_NAME.get(
        read_options.delimiter or "", read_options.delimiter
    )
    if head_lines and (sep_match := _SEP_LINE_PATTERN.fullmatch(head_lines[0])):
        specified_delimiter = specified_delimiter or sep_match[1]
        head_lines = ["\n", *head_lines[1:]]
    if specified_delimiter and (len(specified_delimiter) != 1 or specified_delimiter in '"\r\n'):
        raise InputError(
            f"{flag.delimiter} must be one character, or tab; got {specified_delimiter!r}",
            code="invalid-delimiter",
        )

    best_candidate = _choose_candidate(head_lines, specified_delimiter, expected_columns)
    if best_candidate is None:
        raise InputError(
            f"{file_name} is empty; expected a header, then one row per area.", code="empty-file"
        )
    if read_options.skip is None:
        header_index = best_candidate.header.row_index
        check_header(
            file_name, best_candidate.header, best_candidate.rows[header_index], expected_columns
        )
    else:
        header_index = next(
            row for row, line in enumerate(best_candidate.start_lines) if head_lines[line].strip()
        )

    header_line, column_names = (
        best_candidate.start_lines[header_index],
        best_candidate.rows[header_index],
    )
    # The last sampled row of a longer file may be truncated inside a quoted cell.
    rows_below = best_candidate.rows[header_index + 1 : None if is_complete else -1]
    rows = [row for row in rows_below if "".join(row).strip()]
    has_extra_cell = best_candidate.header.width == len(column_names) + 1
    omits_last_column = _is_last_column_omitted(rows, column_names, expected_columns)
    if omits_last_column:
        log.info(
            f"{file_name}: no row has a cell for the last column, {column_names[-1]!r}, so it "
            "is blank."
        )
    return TextDialect(
        delimiter=best_candidate.delimiter,
        header_line_index=header_line,
        has_row_names=has_extra_cell and _has_row_names(rows, head_lines[header_line:]),
        is_last_column_omitted=omits_last_column,
        upper_names=best_candidate.header.upper_names if read_options.skip is None else {},
    )


def _choose_candidate(
    head_lines: list[str], specified_delimiter: str | None, expected_columns: Collection[str]
) -> _Candidate | None:
    candidates = [
        _parse_candidate(head_lines, delimiter, expected_columns)
        for delimiter in specified_delimiter or DELIMITERS
    ]
    best_candidate = max(
        filter(None, candidates), key=lambda candidate: candidate.header.score, default=None
    )
    if best_candidate and best_candidate.header.width == 1 and not specified_delimiter:
        # A space delimiter, as from R's write.table, is tried last, because most text contains
        # spaces.
        space_candidate = _parse_candidate(head_lines, " ", expected_columns)
        if (
            space_candidate
            and space_candidate.header.match_count > best_candidate.header.match_count
        ):
            return space_candidate
    return best_candidate


def _parse_candidate(
    head_lines: list[str], delimiter: str, expected_columns: Collection[str]
) -> _Candidate | None:
    reader = csv.reader(head_lines, delimiter=delimiter)
    rows, start_lines, line_count = [], [], 0
    try:
        for row in reader:
            rows.append(row)
            start_lines.append(line_count)
            line_count = reader.line_num
    except csv.Error:
        return None
    header = find_header(rows, expected_columns)
    return None if header is None else _Candidate(header, delimiter, rows, start_lines)


def _has_row_names(rows: list[list[str]], lines: list[str]) -> bool:
    """Return True if each row starts with a row name that has no header cell.

    R's write.table writes a unique name for each row, and no header cell for it. A stray delimiter
    in every row has the same shape, so the names must be quoted or be the sequence 1, 2, 3, ...
    """
    row_names = [row[0] for row in rows]
    header_and_first_row = [line for line in lines if line.strip()][:2]
    are_quoted = all(line.startswith('"') for line in header_and_first_row)
    are_sequential = row_names == [str(number) for number in range(1, len(row_names) + 1)]
    are_unique = len(set(row_names)) == len(row_names)
    return (are_quoted or are_sequential) and are_unique and any(row[-1] for row in rows)


def _is_last_column_omitted(
    rows: list[list[str]], column_names: list[str], expected_columns: Collection[str]
) -> bool:
    """Return True if every row except footnotes has one cell fewer than the header.

    If the last column is in `expected_columns`, it is more likely that another column is missing
    and the values are shifted, so the result is False.
    """
    widths = {
        len(row) for row in rows if not is_single_cell_row(row) and not row[0].startswith("#")
    }
    return widths == {len(column_names) - 1} and normalize_header(column_names[-1]) not in map(
        normalize_header, expected_columns
    )
