"""Parse delimited text. Every cell is returned as an unmodified string.

No single library parser suffices. `csv.reader` counts lines, returns ragged rows in order and
rejects an unclosed quote, but takes six times as long as Arrow. Arrow silently drops the rows after
an unclosed quote, and cannot keep a ragged footnote in position. So Arrow parses only the blocks
that `arrow_csv.py` validates, which in a large file is all except the first and possibly the last.
"""

import collections
import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._log import log
from .._option_names import flag
from .arrow_csv import try_parse_block
from .dialect_detection import detect_dialect
from .header_detection import (
    MAX_HEAD_LINES,
    check_column_count,
    has_number,
    is_single_cell_row,
    merge_header_rows,
)
from .line_reader import LineReader
from .options import MAX_LINE_LENGTH, ReadOptions
from .prefetch import map_prefetched
from .source import BATCH_ROWS

MAX_HEAD_CHARACTERS = 1_000_000  # limits, with MAX_HEAD_LINES, the dialect detection sample
MAX_BATCH_CELLS, MAX_BATCH_CHARACTERS = 2_000_000, 40_000_000
BLOCK_CHARACTERS = 2_000_000
_FOOTNOTE_PREFIX_PATTERN = re.compile(r"\s*(sources?|(foot)?notes?):(\s|$)", re.IGNORECASE)


class DelimitedReader:
    """The constructor detects the dialect; `iter_batches` then parses the data rows."""

    def __init__(
        self, lines: LineReader, read_options: ReadOptions, expected_columns: Collection[str]
    ) -> None:
        self.name, self._lines = lines.name, lines
        remaining_lines = iter(lines)
        skipped_line_count = sum(
            1 for _ in itertools.islice(remaining_lines, read_options.skip or 0)
        )
        head_lines, is_complete = _read_head(remaining_lines, lines)
        self._dialect = detect_dialect(
            head_lines, is_complete, self.name, read_options, expected_columns
        )
        self.delimiter = self._dialect.delimiter
        self._header_offset = skipped_line_count + self._dialect.header_line_index
        self._arrow_line_count = 0
        self._comment_count = 0
        # A ragged row with no number is a footnote if a blank or one-cell row separates it from the
        # data. Its error is deferred, and raised if another data row follows.
        self._follows_separator = False
        self._deferred_error: InputError | None = None

        lines_from_header = itertools.chain(
            head_lines[self._dialect.header_line_index :], remaining_lines
        )
        self._parser = csv.reader(lines_from_header, delimiter=self.delimiter, strict=True)
        self._rows = self._parse_rows()
        column_names = merge_header_rows(self.name, self._dialect.upper_names, next(self._rows))
        check_column_count(self.name, len(column_names))
        if self._dialect.has_row_names:
            column_names = ["", *column_names]
        self.schema = pa.schema([(name, pa.string()) for name in column_names])
        self._width = len(column_names)
        self._data_width = (
            len(column_names) - 1 if self._dialect.is_last_column_omitted else len(column_names)
        )

    def iter_batches(self) -> Iterator[pa.RecordBatch]:
        max_cells = min(BATCH_ROWS * self._width, MAX_BATCH_CELLS)
        cells: list[str] = []
        batch_start = 0
        can_use_arrow = self._data_width > 1
        for row in self._rows:
            cells += self._normalize_row(row)
            character_count = self._lines.character_count - batch_start
            is_full = len(cells) >= max_cells or character_count > MAX_BATCH_CHARACTERS
            # `csv.reader` must have consumed every buffered line.
            should_use_arrow = (
                can_use_arrow
                and not self._follows_separator
                and self._lines.line_number == self._get_line_number() >= MAX_HEAD_LINES
            )
            if cells and (is_full or should_use_arrow):
                yield self._make_batch(cells)
                cells, batch_start = [], self._lines.character_count
            if should_use_arrow:
                yield from self._parse_blocks_with_arrow()
                can_use_arrow = False
        if cells:
            yield self._make_batch(cells)
        if self._comment_count:
            log.warning(
                f"{self.name}: skipped {self._comment_count:,} # comment lines below the header."
            )

    def _get_line_number(self) -> int:
        """Return the number of the last line that was parsed."""
        return self._header_offset + self._arrow_line_count + self._parser.line_num

    def _parse_rows(self) -> Iterator[list[str]]:
        last_valid_line_number = self._get_line_number()
        try:
            for row in self._parser:
                yield row
                last_valid_line_number = self._get_line_number()
        except csv.Error as error:
            raise InputError(
                f"{self.name}, line {last_valid_line_number + 1}: malformed quoting ({error}). "
                'Close each quoted cell, and double the quotes inside it ("").',
                code="malformed-quoting",
            ) from None

    def _normalize_row(self, row: list[str]) -> list[str]:
        """Return the row padded to the header's width, or [] for a blank row or a comment.

        A footnote is returned as one cell. Any other ragged row raises InputError, since its values
        may be in the wrong columns.
        """
        width = self._width
        if not any(map(str.strip, row)):
            self._follows_separator = True
            return []
        if len(row) == width == self._data_width > 1 and not self._follows_separator:
            return row
        if row[0].startswith("#") and (len(row) == 1 or len(row) != self._data_width):
            self._comment_count += 1
            return []
        if is_single_cell_row(row):
            self._follows_separator = True
            row = row[:1]
        elif len(row) != self._data_width and _FOOTNOTE_PREFIX_PATTERN.match(row[0]):
            self._follows_separator = True
            row = [self.delimiter.join(row)]
        elif len(row) < self._data_width or any(map(str.strip, row[self._data_width :])):
            if not self._follows_separator or has_number(row):
                raise self._make_width_error(row)
            self._deferred_error = self._deferred_error or self._make_width_error(row)
            row = [self.delimiter.join(row)]
        elif has_number(row) or sum(map(bool, row)) > min(2, width - 1):  # a data row
            if self._deferred_error:
                raise self._deferred_error
            self._follows_separator = False
        return (row + [""] * width)[:width]

    def _make_width_error(self, row: list[str]) -> InputError:
        expected_width_text = f"the header on line {self._header_offset + 1} has {self._width}"
        if self._dialect.is_last_column_omitted:
            expected_width_text = f"the rows above have {self._data_width}"
        return InputError(
            f"{self.name}, line {self._get_line_number()}: {len(row)} cells, but "
            f"{expected_width_text}. "
            f"Correct the row, quoting any cell that contains {self.delimiter!r}; if the header "
            f"or delimiter is wrong, use {flag.skip} or {flag.delimiter}.",
            code="ragged-row",
        )

    def _make_batch(self, cells: list[str]) -> pa.RecordBatch:
        """Build a batch from `cells` in row-major order, with one conversion for all columns."""
        row_count = len(cells) // self._width
        column_order = np.arange(len(cells)).reshape(row_count, self._width).T.ravel()
        column_major_cells = pa.array(cells, pa.string()).take(column_order)
        columns = [
            column_major_cells.slice(column_index * row_count, row_count)
            for column_index in range(self._width)
        ]
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)

    def _parse_blocks_with_arrow(self) -> Iterator[pa.RecordBatch]:
        """Yield batches until a block fails validation, then push it back for `csv.reader`."""
        pending_blocks: collections.deque[str] = collections.deque()

        def read_blocks() -> Iterator[str]:
            while text := self._lines.read_block(BLOCK_CHARACTERS):
                pending_blocks.append(text)
                yield text

        parse_block = functools.partial(
            try_parse_block, delimiter=self.delimiter, width=self._data_width
        )
        for block in map_prefetched(parse_block, read_blocks()):
            if block is None:
                self._lines.push_back("".join(pending_blocks))
                return
            pending_blocks.popleft()
            self._lines.line_number += block.line_count
            self._arrow_line_count += block.line_count
            table = block.table
            if self._dialect.is_last_column_omitted:
                table = table.append_column("last", pa.repeat("", len(table)))
            yield from table.rename_columns(self.schema.names).to_batches()


def _read_head(remaining_lines: Iterator[str], lines: LineReader) -> tuple[list[str], bool]:
    """Return the first lines, and whether they are the complete file."""
    head_lines = []
    for line in remaining_lines:
        head_lines.append(line)
        if len(head_lines) >= MAX_HEAD_LINES or (
            len(head_lines) > 2 and lines.character_count > MAX_HEAD_CHARACTERS
        ):
            return head_lines, False
    return head_lines, True


@contextlib.contextmanager
def raise_field_size_limit() -> Iterator[None]:
    """Temporarily raise the field size limit of `csv`, which is global to the process."""
    previous_limit = csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)
