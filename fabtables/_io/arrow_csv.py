"""Arrow's CSV parser, for blocks with balanced quotes and no ragged or blank row."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .options import MAX_LINE_LENGTH


class ParsedBlock(NamedTuple):
    table: pa.Table
    line_count: int


def try_parse_block(block: str, delimiter: str, width: int) -> ParsedBlock | None:
    """Parse `block`, or return None if `csv.reader` might differ or report a problem."""
    has_bare_carriage_return = "\r" in block and block.count("\r") != block.count("\r\n")
    if (
        has_bare_carriage_return
        or len(block) > MAX_LINE_LENGTH
        or block[0] == "\ufeff"
        or not delimiter.isascii()
    ):
        return None
    block_bytes, has_quotes = block.encode(), '"' in block
    if has_quotes and not _has_valid_quoting(block_bytes, delimiter):
        return None
    column_names = [str(column_index) for column_index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block_bytes),
            pyarrow.csv.ReadOptions(
                column_names=column_names, block_size=len(block_bytes) + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(column_names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if _has_blank_row(table):
        return None
    return ParsedBlock(
        table, int(np.count_nonzero(np.frombuffer(block_bytes, np.uint8) == ord("\n")))
    )


def _has_valid_quoting(data: bytes, delimiter: str) -> bool:
    """Return True if each cell is fully quoted, with inner quotes doubled, or has no quotes."""
    terminators = rf"\x{ord(delimiter):02x}\r\n"
    cell_pattern = rf'("([^"]|"")*"|[^"{terminators}]*)'
    return pc.match_substring_regex(
        pa.scalar(data), rf"^({cell_pattern}[{terminators}])*{cell_pattern}$"
    ).as_py()


def _has_blank_row(table: pa.Table) -> bool:
    candidate_rows = table
    for column_index in range(table.num_columns):
        is_blank = pc.equal(pc.utf8_trim_whitespace(candidate_rows[column_index]), "")
        candidate_rows = candidate_rows.filter(is_blank)
        if not len(candidate_rows):
            return False
    return True
