"""Parse very wide numeric CSV, for which a columnar parser's per-column overhead dominates."""

import collections
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._types import Floats

BLOCK_BYTES = 4_000_000


class MalformedLineError(ValueError):
    def __init__(self, row_index: int, error_message: str) -> None:
        super().__init__(f"row {row_index + 1} {error_message}")


def read_numeric_columns(
    lines: Iterable[bytes], width: int, selected_indices: Sequence[int]
) -> Floats:
    """Return the values of `selected_indices`, with one row per line. Other columns are not
    validated."""
    column_indices, parsed_blocks = (
        np.array(selected_indices),
        [np.empty((0, len(selected_indices)))],
    )
    with ThreadPoolExecutor(pa.cpu_count()) as executor:
        pending_futures: collections.deque[Future[Floats]] = collections.deque()
        for start_row, block in _split_blocks(lines, width):
            pending_futures.append(
                executor.submit(_parse_block, start_row, block, width, column_indices)
            )
            if len(pending_futures) > 2 * pa.cpu_count():
                parsed_blocks.append(pending_futures.popleft().result())
        return np.concatenate(parsed_blocks + [future.result() for future in pending_futures])


def _split_blocks(lines: Iterable[bytes], width: int) -> Iterator[tuple[int, list[bytes]]]:
    block: list[bytes] = []
    start_row = block_bytes = 0
    for row_index, line in enumerate(lines):
        if not line.endswith(b"\n") or line.count(b",") != width - 1:
            raise MalformedLineError(row_index, "is truncated")
        block.append(line)
        if (block_bytes := block_bytes + len(line)) > BLOCK_BYTES:
            yield start_row, block
            block, start_row, block_bytes = [], row_index + 1, 0
    if block:
        yield start_row, block


def _parse_block(
    start_row: int, block: list[bytes], width: int, column_indices: np.ndarray
) -> Floats:
    """Parse a block of lines as a single column, by replacing each comma with a newline."""
    data = np.frombuffer(b"".join(block), np.uint8)
    data = data - (data == ord(",")).view(np.uint8) * np.uint8(ord(",") - ord("\n"))

    def parse_cells(data_type: pa.DataType) -> pa.ChunkedArray:
        return pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=["cell"]),
            pyarrow.csv.ParseOptions(quote_char=False, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types={"cell": data_type}, check_utf8=False),
        )["cell"]

    if 2 * len(column_indices) > width and not block[0].startswith(b'"'):
        with contextlib.suppress(pa.ArrowInvalid):
            return parse_cells(pa.float64()).to_numpy().reshape(-1, width)[:, column_indices]
    cell_indices = (width * np.arange(len(block))[:, None] + column_indices).ravel()
    text = pc.ascii_trim_whitespace(parse_cells(pa.string()).take(cell_indices))
    try:
        return text.cast(pa.float64()).to_numpy().reshape(len(block), -1)
    except pa.ArrowInvalid:
        is_number = pc.match_substring_regex(text, r"(?i)^[-+]?([\d.]+(e[-+]?\d+)?|inf|nan)$")
        invalid_index = max(pc.index(is_number, False).as_py(), 0)
        raise MalformedLineError(
            start_row + invalid_index // len(column_indices),
            f"has the non-numeric value {text[invalid_index]}",
        ) from None
