"""Interpretation of a dash in a count column.

Some agencies use a dash for 0 and others for a missing count. It is parsed as missing unless the
totals in the file confirm that it is 0.
"""

import dataclasses
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from .._io.source import Source
from .._log import warn_once
from .._option_names import flag
from .._types import Floats, Mask
from .number_parser import NumberParser, is_numeric, parse_first_rows
from .numerals import is_dash
from .sum_search.amounts import AdditiveQuantities
from .sum_search.detection import search_for_totals

MIN_PARTS = 3  # nonzero parts; fewer often sum to the total by chance


def infer_zero_dashes(
    source: Source, count_columns: Collection[int], numeric_columns: Collection[int]
) -> Source:
    """Return `source` with the columns in which a dash is confirmed as 0 in `zero_dash_columns`.

    `count_columns` is a subset of `numeric_columns`. Each other numeric column is tried as the
    denominator.
    """
    if source.missing_codes is not None:
        return source
    for column_index in set(count_columns) - source.zero_dash_columns:
        confirmations = (
            _confirm_zero_dashes(source.unfiltered, column_index, size_index)
            for size_index in set(numeric_columns) - {column_index}
        )
        if _has_dashes(source, column_index) and any(confirmations):
            warn_once(
                f"{source.name}: by its totals, a dash in column "
                f"{source.schema.names[column_index]!r} is 0. If it is a missing count, give "
                f"{flag.missing}=-."
            )
            source = dataclasses.replace(
                source, zero_dash_columns=source.zero_dash_columns | {column_index}
            )
    return source


def _has_dashes(source: Source, column_index: int) -> bool:
    data_type = source.schema.types[column_index]
    if is_numeric(data_type) or pa.types.is_nested(data_type):
        return False
    return any(is_dash(batch.column(column_index)).any() for batch in source.iter_batches())


def _confirm_zero_dashes(source: Source, column_index: int, size_index: int) -> bool:
    parser = NumberParser(source, [column_index, size_index], [column_index])
    y, n = (
        parser.parse(source.read_column(index), index).values
        for index in (column_index, size_index)
    )
    dash_mask = is_dash(source.read_column(column_index))
    y, n = np.nan_to_num([y, n])
    if np.count_nonzero(y > 0) < MIN_PARTS or not n[dash_mask].any():
        return False
    return _has_matching_total_row(
        source, y, n, dash_mask, (column_index, size_index)
    ) or _has_matching_total_column(source, column_index, size_index)


def _has_matching_total_row(
    source: Source, y: Floats, n: Floats, dash_mask: Mask, used_columns: Collection[int]
) -> bool:
    """Return True if a total row's n includes the rows with dashes, and its y equals the sum of y
    over the other rows."""
    table_codes, is_specified_total = (
        np.zeros(source.row_count, np.intp),
        np.zeros(source.row_count, bool),
    )
    for totals, parts, is_match in search_for_totals(
        source, AdditiveQuantities(n, y), used_columns, table_codes, is_specified_total
    ).sums:
        y_sums, n_sums = (
            [row_sets.sum_by_set(values[row_sets.rows]) for row_sets in (totals, parts)]
            for values in (y, n)
        )
        is_match = (
            is_match & (y_sums[0] == y_sums[1]) & (parts.sum_by_set(y[parts.rows] > 0) >= MIN_PARTS)
        )
        dash_n_sums = parts.sum_by_set((dash_mask * n)[parts.rows])
        has_shared_denominator = n_sums[0] * parts.sum_by_set(n[parts.rows] > 0) == n_sums[1]
        if (
            is_match
            & (dash_n_sums > 0)
            & (has_shared_denominator | (abs(n_sums[0] - n_sums[1]) < dash_n_sums / 2))
        ).any():
            return True
    return False


def _has_matching_total_column(source: Source, column_index: int, total_index: int) -> bool:
    """Return True if consecutive columns adjacent to `total_index`, including `column_index`, sum
    to the total column in every row."""
    source = dataclasses.replace(source, zero_dash_columns=frozenset(range(len(source.schema))))
    total_values = parse_first_rows(source, total_index, source.row_count, are_counts=True)
    step, running_sum, includes_column = (
        (1 if column_index > total_index else -1),
        np.zeros(1),
        False,
    )
    for other_index in range(total_index + step, len(source.schema) if step > 0 else -1, step):
        values = parse_first_rows(source, other_index, source.row_count, are_counts=True)
        if values is None or total_values is None:
            break
        running_sum, includes_column = (
            running_sum + values,
            includes_column or other_index == column_index,
        )
        if (
            includes_column
            and abs(other_index - total_index) > 1
            and (running_sum == total_values)[~np.isnan(total_values)].all()
        ):
            return True
    return False
