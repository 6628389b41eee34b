"""Detect the header among a file's first rows, below any titles and comments."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from .._errors import InputError, format_list
from .._log import log
from .._option_names import flag
from .options import MAX_COLUMNS
from .source import normalize_header

MAX_HEAD_LINES = 300  # the number of lines searched for the header
MAX_HEADER_ROWS = 5
_YEAR_PATTERN = re.compile(r"(1[89]|20)\d\d")
_NUMBER_PATTERN = re.compile(r"[-+−]?[\d.,]+(e[-+]?\d+)?%?", re.IGNORECASE)


class Header(NamedTuple):
    row_index: int
    match_count: int  # the number of expected columns that the header row names
    width: int  # the most frequent row width
    uniform_row_count: int  # the number of rows of length `width`, from the header onward
    is_ambiguous: bool  # whether a row above the header could be part of the table
    upper_names: Mapping[int, str]  # expected names in the rows above the header, by column index

    @property
    def score(self) -> tuple[int, int, int]:
        """Return the sort key for choosing among delimiters."""
        return self.match_count, self.uniform_row_count, self.width


class _HeaderScore(NamedTuple):
    """The sort key of a candidate header row, with the most significant field first."""

    match_count: int
    is_dense_with_text: bool
    is_not_comment: bool
    matches_at_modal_width: bool
    negated_row_index: int


def find_header(
    rows: Sequence[Sequence[object]], expected_columns: Collection[str]
) -> Header | None:
    """Return the row that matches the most `expected_columns`, or else the first dense row.

    A dense row has more than half as many nonempty cells as the row with the most.
    """
    expected_columns = {normalize_header(name) for name in expected_columns}
    nonempty_cells = {
        row_index: cells for row_index, cells in enumerate(map(_get_nonempty_cells, rows)) if cells
    }
    if not nonempty_cells:
        return None
    comment_row_indices = {
        row_index
        for row_index in nonempty_cells
        if str(rows[row_index][0]).lstrip().startswith("#")
    }
    body_row_indices = [
        row_index for row_index in nonempty_cells if row_index not in comment_row_indices
    ] or list(nonempty_cells)
    modal_width = _get_modal_width([rows[row_index] for row_index in body_row_indices])
    max_cell_count = max(len(nonempty_cells[row_index]) for row_index in body_row_indices)
    dense_row_indices = {
        row_index
        for row_index, cells in nonempty_cells.items()
        if 2 * len(cells) > max_cell_count and len(rows[row_index]) >= modal_width - 1
    }
    first_dense_index = min(dense_row_indices - comment_row_indices, default=len(rows))

    def score_row(row_index: int) -> _HeaderScore:
        number_count = _count_numbers(nonempty_cells[row_index])
        match_count = len(expected_columns.intersection(nonempty_cells[row_index]))
        if match_count < min(2, len(expected_columns)) or (
            number_count and row_index > first_dense_index
        ):
            match_count = 0  # a spurious match, such as a data row with Y for yes and N for no
        return _HeaderScore(
            match_count=match_count,
            is_dense_with_text=row_index in dense_row_indices
            and number_count < len(nonempty_cells[row_index]),
            is_not_comment=row_index not in comment_row_indices,
            matches_at_modal_width=match_count > 0 and len(rows[row_index]) == modal_width,
            negated_row_index=-row_index,
        )

    best_index = max(nonempty_cells, key=score_row)
    last_index, upper_names = _resolve_multirow_header(rows, best_index, expected_columns)
    uniform_row_indices = [
        row_index for row_index in body_row_indices if len(rows[row_index]) == modal_width > 1
    ]
    if upper_names:
        header_names = [*nonempty_cells[last_index], *map(normalize_header, upper_names.values())]
        match_count = len(expected_columns.intersection(header_names))
    else:
        match_count = score_row(best_index).match_count
    return Header(
        row_index=last_index,
        match_count=match_count,
        width=modal_width,
        uniform_row_count=sum(row_index >= best_index for row_index in uniform_row_indices),
        is_ambiguous=any(
            row_index < best_index and len(nonempty_cells[row_index]) > 1
            for row_index in uniform_row_indices
        ),
        upper_names=upper_names,
    )


def _resolve_multirow_header(
    rows: Sequence[Sequence[object]], best_index: int, expected_columns: set[str]
) -> tuple[int, dict[int, str]]:
    """Return the header's last row index, and the expected names above it by column index.

    This applies when `expected_columns` are spread over a multi-row header, which ends at the first
    row that has numbers. Otherwise return `best_index` and no names.
    """

    def is_text_row(row_index: int) -> bool:
        row = rows[row_index]
        return not is_single_cell_row(row) and not _count_numbers(_get_nonempty_cells(row))

    row_range = range(
        max(best_index - MAX_HEADER_ROWS, 0), min(best_index + MAX_HEADER_ROWS, len(rows) - 1)
    )
    upper_row_indices = list(
        itertools.takewhile(is_text_row, reversed(range(row_range.start, best_index)))
    )
    header_row_indices = [
        *upper_row_indices,
        best_index,
        *itertools.takewhile(is_text_row, range(best_index + 1, row_range.stop)),
    ]
    last_index, positions_by_name = max(header_row_indices), defaultdict(list)
    for row_index in header_row_indices:
        for column_index, cell in enumerate(rows[row_index]):
            if normalize_header(cell) in expected_columns:
                positions_by_name[normalize_header(cell)].append((row_index, column_index))
    best_row_names = set(_get_nonempty_cells(rows[best_index]))
    # A single letter, such as Y or N, may be a data value.
    has_additional_names = any(
        name not in best_row_names and len(name) > 1 for name in positions_by_name
    )
    if (
        not has_additional_names
        or last_index + 1 == len(rows)
        or not _count_numbers(_get_nonempty_cells(rows[last_index + 1]))
    ):
        return best_index, {}
    upper_positions = (
        positions_by_name[name]
        for name in positions_by_name.keys() - set(_get_nonempty_cells(rows[last_index]))
    )
    matched_column_indices = {
        column_index
        for column_index, cell in enumerate(rows[last_index])
        if normalize_header(cell) in expected_columns
    }
    return last_index, {
        column_index: str(rows[row_index][column_index])
        for row_index, column_index in itertools.chain(*upper_positions)
        if column_index not in matched_column_indices
    }


def merge_header_rows(
    file_name: str, upper_names: Mapping[int, str], cells: Sequence[Any]
) -> list[Any]:
    """Return the header's `cells`, with `upper_names` substituted by column index."""
    if pair_descriptions := [
        f"{text!r} above {cells[column_index] or ''!r}"
        for column_index, text in sorted(upper_names.items())
    ]:
        log.warning(
            f"{file_name}: the header has several rows. Selected the columns with "
            f"{', '.join(pair_descriptions)}."
        )
    return [upper_names.get(column_index, cell) for column_index, cell in enumerate(cells)]


def check_header(
    file_name: str, header: Header, cells: Sequence[object], expected_columns: Collection[str]
) -> None:
    """Warn or raise if the header row is ambiguous.

    Skipping rows of the table's width always logs a warning. Without `expected_columns` a wrong
    header would go undetected, so one that contains numbers, as a data row would, raises
    InputError.
    """
    if not header.is_ambiguous or header.upper_names:
        return
    cells = [cell for cell in cells if cell is not None]
    hint = f"specify the number of lines above the header with {flag.skip}."
    if not expected_columns and _count_numbers(_get_nonempty_cells(cells)):
        raise InputError(
            f"{file_name}: {format_list(cells, 5)} may be the header, below a title; or a data "
            f"row, below a header with blank cells. To disambiguate, {hint}",
            code="ambiguous-header-row",
        )
    log.warning(
        f"{file_name}: took {format_list(cells, 5)} for the header, and skipped the rows above it. "
        f"If that is wrong, {hint}"
    )


def check_column_count(file_name: str, column_count: int) -> None:
    if column_count > MAX_COLUMNS:
        raise InputError(
            f"{file_name} has {column_count:,} columns; the limit is {MAX_COLUMNS:,}. Remove the "
            "unused columns.",
            code="too-many-columns",
        )


def is_single_cell_row(row: Sequence[object]) -> bool:
    """Return True if every cell after the first is empty, as in a title or a footnote."""
    return not _get_nonempty_cells(row[1:])


def has_number(row: Sequence[object]) -> bool:
    return any(map(_NUMBER_PATTERN.fullmatch, _get_nonempty_cells(row)))


def _get_nonempty_cells(row: Sequence[object]) -> list[str]:
    return [normalize_header(cell) for cell in row if cell is not None and str(cell).strip()]


def _count_numbers(cells: list[str]) -> int:
    """Count the numeric cells. A regular sequence of years counts as column names instead."""
    numeric_cells = list(filter(_NUMBER_PATTERN.fullmatch, cells))
    years = [int(cell) for cell in numeric_cells if _YEAR_PATTERN.fullmatch(cell)]
    year_steps = {
        next_year - previous_year for previous_year, next_year in itertools.pairwise(years)
    }
    are_years = len(years) == len(numeric_cells) >= 3 and (
        year_steps <= {1, 2, 5, 10} or year_steps <= {-1, -2, -5}
    )
    return 0 if are_years else len(numeric_cells)


def _get_modal_width(rows: list[Sequence[object]]) -> int:
    """Return the most frequent row width, excluding titles and footnotes."""
    row_count_by_width = Counter(
        map(len, [row for row in rows if not is_single_cell_row(row)] or rows)
    )
    return max(row_count_by_width, key=lambda width: (width > 1, row_count_by_width[width], width))
