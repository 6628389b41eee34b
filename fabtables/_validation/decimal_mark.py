"""Detection of a file's decimal mark.

A cell that parses under only one mark determines it. 1,200 and 1.200 are ambiguous.
"""

import enum

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._io.cell_conversion import contains_any_character
from .._io.source import Source
from .._option_names import flag
from .._types import Mask
from .numerals import NUMBER_PATTERNS, match_regex, normalize_cells, strip_annotations

_DECIMAL_HINT = f"Specify the decimal mark with {flag.decimal('point')} or {flag.decimal('comma')}."


class MarkEvidenceKind(enum.Enum):
    POINT = enum.auto()  # 0.35
    COMMA = enum.auto()  # 0,35
    COMMA_IN_COUNT = enum.auto()  # 12,00, which may be a typo for 1,200
    THOUSANDS_IN_COUNT = enum.auto()  # 1,200
    AMBIGUOUS = enum.auto()


class DecimalMarkDetector:
    """Records the first cell of each `MarkEvidenceKind` in the columns in use."""

    def __init__(self, source: Source, exposure_index: int | None = None) -> None:
        self._source, self._exposure_index = source, exposure_index
        self._first_cells: dict[
            MarkEvidenceKind, str
        ] = {}  # cell location and text, for error messages

    def is_informative(self, text: pa.Array, is_count: bool) -> bool:
        """Return True if `text` may contain new evidence about the decimal mark.

        Once a decimal point has been seen, further points matter only in a count column.
        """
        has_decimal_point = MarkEvidenceKind.POINT in self._first_cells and not is_count
        return contains_any_character(text, "," if has_decimal_point else ".,")

    def add_cells(self, text: pa.Array, column_index: int, start_row: int, is_count: bool) -> None:
        """Record the evidence in `text`, the cells of `column_index` from row `start_row`."""
        rows = np.flatnonzero(match_regex(text, "[.,]"))
        cells = strip_annotations(normalize_cells(text.take(rows)))
        for evidence_kind, mask in self._classify_cells(cells, column_index, is_count).items():
            if mask.any() and evidence_kind not in self._first_cells:
                row = int(rows[mask.argmax()])
                location = self._source.format_location(start_row + row, column_index)
                self._first_cells[evidence_kind] = f"{location} has {text[row].as_py()!r}"

    def infer_mark(self) -> str | None:
        """Return the decimal mark, or None if no cell has one."""
        first_cells = self._first_cells
        comma_evidence = first_cells.get(MarkEvidenceKind.COMMA) or first_cells.get(
            MarkEvidenceKind.COMMA_IN_COUNT
        )
        point_evidence = first_cells.get(MarkEvidenceKind.POINT)
        if MarkEvidenceKind.COMMA not in first_cells:  # one typo must not turn every 1,200 into 1.2
            point_evidence = point_evidence or first_cells.get(MarkEvidenceKind.THOUSANDS_IN_COUNT)
        if point_evidence and comma_evidence:
            raise InputError(
                f"{point_evidence}, but {comma_evidence}. Correct the cells that have the wrong "
                f"decimal mark, or specify it with {flag.decimal('point')} or "
                f"{flag.decimal('comma')}: the other mark is then parsed as a thousands separator.",
                code="mixed-decimal-marks",
            )
        if comma_evidence:
            return "comma"
        if MarkEvidenceKind.AMBIGUOUS in first_cells and MarkEvidenceKind.POINT not in first_cells:
            raise InputError(
                f"{first_cells[MarkEvidenceKind.AMBIGUOUS]}, which may contain a thousands "
                f"separator or a decimal mark. {_DECIMAL_HINT}",
                code="ambiguous-decimal-mark",
            )
        return "point" if point_evidence else None

    def _classify_cells(
        self, cells: pa.Array, column_index: int, is_count: bool
    ) -> dict[MarkEvidenceKind, Mask]:
        is_valid_with_point, is_valid_with_comma = (
            match_regex(cells, NUMBER_PATTERNS[mark]) for mark in ("point", "comma")
        )
        is_point_only, is_comma_only = (
            is_valid_with_point & ~is_valid_with_comma,
            is_valid_with_comma & ~is_valid_with_point,
        )
        is_ambiguous, has_comma = is_valid_with_point & is_valid_with_comma, match_regex(cells, ",")
        if self._source.delimiter == ";":
            return {
                MarkEvidenceKind.POINT: is_point_only,
                MarkEvidenceKind.COMMA: is_comma_only,
                MarkEvidenceKind.AMBIGUOUS: is_ambiguous,
            }
        if column_index == self._exposure_index and self._source.delimiter == ",":
            # An exposure is usually a population, but unlike a count it may be fractional.
            return {
                MarkEvidenceKind.POINT: is_point_only,
                MarkEvidenceKind.COMMA: is_comma_only,
                MarkEvidenceKind.THOUSANDS_IN_COUNT: is_ambiguous & has_comma,
            }
        if not is_count:
            return {
                MarkEvidenceKind.POINT: is_point_only,
                MarkEvidenceKind.COMMA: is_comma_only,
                MarkEvidenceKind.AMBIGUOUS: is_ambiguous & has_comma,
            }
        return {  # 1,200 is a likely count, and 1.200 an unlikely one
            MarkEvidenceKind.POINT: is_point_only,
            MarkEvidenceKind.COMMA_IN_COUNT: is_comma_only,
            MarkEvidenceKind.THOUSANDS_IN_COUNT: is_ambiguous & has_comma,
            MarkEvidenceKind.AMBIGUOUS: is_ambiguous & ~has_comma,
        }
