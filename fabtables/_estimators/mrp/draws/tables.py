"""Read draws from a wide table (one column per element) or a long one (one row per value)."""

import contextlib
import csv
import re
from collections.abc import Callable, Sequence
from typing import IO

import numpy as np

from ...._errors import InputError
from ...._io.draws.elements import (
    Draws,
    ElementIndex,
    make_variable_not_found_error,
    select_elements,
)
from ...._io.draws.numeric_csv import read_numeric_columns
from ...._io.options import Condition
from ...._io.source import Source, normalize_header
from ...._log import log
from ...._types import Floats
from ...._validation.labels import factorize_labels
from ...._validation.number_parser import NumberParser
from ...._validation.row_filters import apply_row_filter, get_applicable_conditions
from .long_format import DRAW_COLUMN_PATTERN, read_long_table

LabelPredicate = Callable[[Sequence[str]], bool]  # whether the user's table has these area labels
MIN_WIDE_COLUMNS = 50  # the minimum column count for the fast Stan CSV parser
_NON_ELEMENT_HEADER_PATTERN = re.compile(
    rf"|x|\.\.\.1|unnamed: 0|column0|row|\.log_weight|.*__|{DRAW_COLUMN_PATTERN.pattern}"
)
_VALUE_HEADERS, _NAME_HEADERS = (
    (".value", "value"),
    (".variable", "variable", "parameter", "parameters"),
)


def read_wide_csv(stream: IO[bytes], variable: str, has_labels: LabelPredicate) -> Draws | None:
    """Read a wide numeric CSV file with the fast parser, or return None for any other file."""
    with contextlib.suppress(ValueError, csv.Error):
        headers = next(csv.reader([stream.readline(1 << 25).decode("utf-8-sig")]), [])
        indices, column_indices = _select_wide_columns(headers, variable, has_labels)
        if len(column_indices) >= MIN_WIDE_COLUMNS and not {".log_weight", "log_g__"} & set(
            headers
        ):
            values = read_numeric_columns(stream, len(headers), column_indices)
            if np.isfinite(values).all():
                return Draws(variable, indices, values).sort_elements()
    stream.seek(0)
    return None


def read_table(
    source: Source, variable: str, has_labels: LabelPredicate, where: Sequence[Condition]
) -> Draws:
    """Read draws from `source`, applying the `where` conditions whose columns it has."""
    conditions = get_applicable_conditions(source, where)
    draws = _extract_draws(apply_row_filter(source, conditions), variable, has_labels)
    return draws._replace(applied_conditions=conditions)


def _extract_draws(source: Source, variable: str, has_labels: LabelPredicate) -> Draws:
    headers = source.schema.names
    if (
        ".log_weight" in headers
        and np.ptp(_parse_numeric_columns(source, [headers.index(".log_weight")])) != 0
    ):
        raise InputError(
            f"{source.name} has a .log_weight, so its rows are not equally likely. Resample them "
            "first, as with R's posterior::resample_draws.",
            code="weighted-draws",
        )
    if source.row_count and {"log_p__", "log_g__"} <= set(headers):
        log_densities = _parse_numeric_columns(
            source, [headers.index("log_p__"), headers.index("log_g__")]
        )
        if log_densities.any():  # a variational fit's mean has zeros in both columns
            source = source.filter_rows(np.abs(log_densities).sum(axis=1) > 0)
    if (
        chain_column := source.find_column(".chain", "chain", "chain__")
    ) is not None and source.row_count:
        chain_lengths = np.bincount(factorize_labels(source.read_column(chain_column))[0])
        if np.ptp(chain_lengths):
            log.warning(
                f"{source.name}: one chain has {chain_lengths.min():,} rows, and another "
                f"{chain_lengths.max():,}. Check that it was not truncated."
            )
    indices, column_indices = _select_wide_columns(headers, variable, has_labels)
    if indices == [()]:
        return read_long_table(
            source,
            variable,
            _parse_numeric_columns(source, column_indices),
            column_indices[0],
            None,
        )
    if column_indices:
        return Draws(
            variable, indices, _parse_numeric_columns(source, column_indices)
        ).sort_elements()
    value_index, name_index = (
        source.find_column(*_VALUE_HEADERS),
        source.find_column(*_NAME_HEADERS),
    )
    if value_index is None or name_index is None:
        raise make_variable_not_found_error(source.name, variable, headers)
    label_codes, labels = factorize_labels(source.read_column(name_index))
    if not len(selected_codes := select_elements(list(labels), variable)[1]):
        raise make_variable_not_found_error(source.name, variable, list(labels))
    source = source.filter_rows(np.isin(label_codes, selected_codes))
    return read_long_table(
        source, variable, _parse_numeric_columns(source, [value_index]), value_index, name_index
    )


def _select_wide_columns(
    column_names: list[str], variable: str, has_labels: LabelPredicate
) -> tuple[list[ElementIndex], list[int]]:
    """Return the indices and columns of `variable`, or all the columns of an unnamed matrix."""
    if (selection := select_elements(column_names, variable))[1]:
        return selection
    column_indices = [
        column_index
        for column_index, name in enumerate(column_names)
        if not _NON_ELEMENT_HEADER_PATTERN.fullmatch(normalize_header(name))
    ]
    headers = [column_names[column_index].strip() for column_index in column_indices]
    if all(re.fullmatch(r"[VX]?\d+", header) for header in headers):
        return [(header.lstrip("VX"),) for header in headers], column_indices
    return ([(header,) for header in headers], column_indices) if has_labels(headers) else ([], [])


def _parse_numeric_columns(source: Source, column_indices: list[int]) -> Floats:
    number_parser = NumberParser(source, column_indices[:20])  # enough to detect the decimal mark
    values, start_row = np.empty((len(column_indices), source.row_count)), 0
    for batch in source.iter_batches():
        for output_index, column_index in enumerate(column_indices):
            values[output_index, start_row : start_row + len(batch)] = number_parser.parse(
                batch.column(column_index), column_index, start_row
            )[0]
        start_row += len(batch)
    return values.T
