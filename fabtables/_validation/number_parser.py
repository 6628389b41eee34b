"""Parsing of numeric, text and value-labelled columns as numbers."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._io.cell_conversion import cast_to_string
from .._io.records import JSON_FIELD_METADATA, unquote_json_strings
from .._io.source import Source
from .._types import Floats, Mask
from .decimal_mark import DecimalMarkDetector
from .labelled_values import parse_labelled_values
from .numerals import (
    CENSUS_SENTINELS,
    MISSING_TOKENS,
    NUMBER_PATTERNS,
    SMALL_COUNT_PATTERN,
    SUPPRESSED_PATTERN,
    TRUE_TOKENS,
    is_dash,
    is_in,
    match_regex,
    normalize_cells,
    parse_numbers,
    strip_annotations,
    to_floats,
    to_mask,
)


class ParsedColumn(NamedTuple):
    values: Floats  # NaN where missing or unparseable
    is_unparseable: Mask


class NumberParser:
    """Parses the numeric columns of a source, using one decimal mark detected from all of them.

    Its methods take the cells of column `column_index`, from row `start`.
    """

    def __init__(
        self,
        source: Source,
        column_indices: Collection[int],
        count_columns: Collection[int] = (),
        exposure_index: int | None = None,
    ) -> None:
        self.source, self.count_columns, self._exposure_index = (
            source,
            count_columns,
            exposure_index,
        )
        # `detected_mark` is None if no cell has a decimal mark.
        self.detected_mark = source.decimal or self._detect_decimal_mark(column_indices)
        self.decimal_mark = self.detected_mark or "point"
        self._has_true_token_by_column: dict[int, bool] = {}
        self._labelled_numbers: dict[int, dict[str, float | None]] = {}

    def parse(self, column: pa.Array, column_index: int, start: int = 0) -> ParsedColumn:
        """Parse `column`, with NaN for missing-value tokens and sentinels."""
        values, is_unparseable = self.parse_literals(column, column_index, start)
        is_text = not is_numeric(column.type) and column_index not in self.source.value_labels
        if is_text and (is_unparseable.any() or self.source.missing_codes is not None):
            text = normalize_cells(self._get_text(column, column_index))
            annotated_values = parse_numbers(
                strip_annotations(text), self.decimal_mark, column_index in self.count_columns
            )
            is_missing = self._is_missing_token(text, column_index)
            values = np.where(np.isnan(values), annotated_values, values)
            values[is_missing] = np.nan
            is_unparseable = np.isnan(values) & ~is_missing
        if (values <= CENSUS_SENTINELS[0]).any():
            values = np.where(np.isin(values, CENSUS_SENTINELS), np.nan, values)
        if self.source.missing_codes and column_index not in self.source.value_labels:
            sentinels = parse_numbers(
                normalize_cells(pa.array(self.source.missing_codes)), self.decimal_mark
            )
            values = np.where(np.isin(values, sentinels), np.nan, values)
        return ParsedColumn(values, is_unparseable)

    def parse_literals(self, column: pa.Array, column_index: int, start: int = 0) -> ParsedColumn:
        """Parse only the cells that are numeric literals, without annotations."""
        if is_numeric(column.type):
            return ParsedColumn(to_floats(column), np.zeros(len(column), bool))
        if column_index in self.source.value_labels:
            return self._parse_value_labels(column, column_index)
        parsed_text = self.parse_text(self._get_text(column, column_index), column_index)
        typed_values = self._get_typed_values(column, column_index, start)
        if typed_values is None:
            return parsed_text
        is_text = np.isnan(typed_values)
        return ParsedColumn(
            np.where(is_text, parsed_text.values, typed_values),
            parsed_text.is_unparseable & is_text,
        )

    def parse_text(self, text: pa.Array, column_index: int) -> ParsedColumn:
        """Parse numeric literals from `text` alone, ignoring value labels and stored cell types."""
        if self.decimal_mark == "point":
            try:  # fast path
                return ParsedColumn(to_floats(text), np.zeros(len(text), bool))
            except pa.ArrowInvalid:
                pass
        text = normalize_cells(text)
        if column_index in self.source.zero_dash_columns:
            text = pc.if_else(is_dash(text), "0", text)
        values = parse_numbers(text, self.decimal_mark, column_index in self.count_columns)
        values[self._is_n_for_no(text, column_index)] = 0
        is_blank = is_in(text, MISSING_TOKENS if self.source.missing_codes is None else [""])
        return ParsedColumn(values, np.isnan(values) & ~is_blank)

    def _is_n_for_no(self, text: pa.Array, column_index: int) -> Mask:
        """Return True where a cell is N and means no.

        N means no in a count column that also has a yes. Otherwise it is the Census Bureau's
        suppression marker.
        """
        is_n = is_in(text, ["n"])
        if (
            column_index in self.count_columns
            and is_n.any()
            and column_index not in self._has_true_token_by_column
        ):
            cells = (
                self._get_text(batch.column(column_index), column_index)
                for batch in self.source.unfiltered.iter_batches()
            )
            self._has_true_token_by_column[column_index] = any(
                is_in(normalize_cells(batch_text), TRUE_TOKENS).any() for batch_text in cells
            )
        return is_n & self._has_true_token_by_column.get(column_index, False)

    def _is_missing_token(self, text: pa.Array, column_index: int) -> Mask:
        if self.source.missing_codes is not None:
            return to_mask(
                pc.is_in(text, normalize_cells(pa.array(["", *self.source.missing_codes])))
            )
        is_missing = is_in(text, MISSING_TOKENS) | (
            match_regex(text, SUPPRESSED_PATTERN) & ~self._is_n_for_no(text, column_index)
        )
        return (
            is_missing | match_regex(text, SMALL_COUNT_PATTERN)
            if column_index in self.count_columns
            else is_missing
        )

    def _parse_value_labels(self, column: pa.Array, column_index: int) -> ParsedColumn:
        if column_index not in self._labelled_numbers:
            self._labelled_numbers[column_index] = parse_labelled_values(
                self.source, column_index, self.decimal_mark, column_index in self.count_columns
            )
        number_by_cell = self._labelled_numbers[column_index]
        indices = pc.index_in(cast_to_string(column), pa.array(number_by_cell, pa.string()))
        parsed_values = pa.array(number_by_cell.values(), pa.float64()).take(indices)
        return ParsedColumn(
            to_floats(parsed_values), to_mask(pc.and_(parsed_values.is_null(), indices.is_valid()))
        )

    def _get_typed_values(self, column: pa.Array, column_index: int, start: int) -> Floats | None:
        """Return the cells of a text column that the file stores as numbers, with NaN elsewhere."""
        if column_index in self.source.numeric_cells:
            return self.source.numeric_cells[column_index][start : start + len(column)]
        if (
            self.source.schema.field(column_index).metadata == JSON_FIELD_METADATA
        ):  # JSON strings are quoted
            return to_floats(pc.if_else(pc.match_substring_regex(column, r"^-?\d"), column, None))
        return None

    def _get_text(self, column: pa.Array, column_index: int) -> pa.Array:
        if pa.types.is_nested(column.type):
            raise InputError(
                f"{self.source.name}: column {self.source.schema.names[column_index]!r} holds "
                f"{column.type}, not numbers. Choose another column.",
                code="non-numeric-column",
            )
        return cast_to_string(unquote_json_strings(column, self.source.schema.field(column_index)))

    def _detect_decimal_mark(self, column_indices: Collection[int]) -> str | None:
        source = self.source
        text_columns = [
            column_index
            for column_index in column_indices
            if not is_numeric(source.schema.field(column_index).type)
            and column_index not in source.value_labels
        ]
        if not text_columns:
            return None
        detector = DecimalMarkDetector(source, self._exposure_index)
        for start, batch in source.enumerate_batches():
            for column_index in text_columns:
                text, is_count = (
                    self._get_text(batch.column(column_index), column_index),
                    column_index in self.count_columns,
                )
                if detector.is_informative(text, is_count):
                    typed_values = self._get_typed_values(
                        batch.column(column_index), column_index, start
                    )
                    if typed_values is not None:
                        text = pc.if_else(np.isnan(typed_values), text, "")
                    detector.add_cells(text, column_index, start, is_count)
        return detector.infer_mark()


def parse_first_rows(
    source: Source, column_index: int, row_count: int, are_counts: bool = False
) -> Floats | None:
    """Parse the first `row_count` cells of an unused column, or return None if it is not numeric.

    Never raises InputError: an unused column must not fail a run.
    """
    batch = next(source.iter_batches())[:row_count]
    column = batch.column(column_index)
    if pa.types.is_nested(column.type) or not (
        is_numeric(column.type) or is_mostly_numeric(cast_to_string(column))
    ):
        return None
    truncated_source = dataclasses.replace(source, iter_batches=lambda: iter([batch]))
    try:
        return (
            NumberParser(truncated_source, [column_index], [column_index] if are_counts else [])
            .parse(column, column_index)
            .values
        )
    except InputError:
        return None


def is_mostly_numeric(text: pa.Array) -> bool:
    """Return True if most non-missing cells parse as numbers under either decimal mark."""
    text = normalize_cells(text)
    number_count = np.count_nonzero(match_regex(text, "|".join(NUMBER_PATTERNS.values())))
    return bool(2 * number_count > np.count_nonzero(~is_in(text, MISSING_TOKENS)))


def is_numeric(data_type: pa.DataType) -> bool:
    types = pa.types
    if types.is_dictionary(data_type):
        return is_numeric(data_type.value_type)
    predicates = (
        types.is_integer,
        types.is_floating,
        types.is_decimal,
        types.is_boolean,
        types.is_null,
    )
    return any(predicate(data_type) for predicate in predicates) or types.is_duration(data_type)
