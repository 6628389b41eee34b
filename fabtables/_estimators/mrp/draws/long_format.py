"""Read draws from a long table, which has one row per draw and element."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...._errors import InputError, format_list
from ...._io.draws.elements import Draws, ElementIndex, is_sequential_index, parse_element_name
from ...._io.source import Source, normalize_header
from ...._log import log
from ...._types import Codes, Floats, Labels
from ...._validation.labels import factorize_labels, factorize_rows

DRAW_COLUMN_PATTERN = re.compile(r"\.?(chain|draw|iter|iteration|sample|sim)s?(_id|_number|__)?")


class LongColumn(NamedTuple):
    name: str
    column_index: int
    codes: Codes
    labels: Labels

    @property
    def is_continuous(self) -> bool:
        """Return True if the column has fractional values, which cannot be labels."""
        fraction_pattern = r"-?\d*\.\d*[1-9]\d*(e-?\d+)?"
        return any(re.fullmatch(fraction_pattern, label) for label in self.labels[:20])


class ColumnRoles(NamedTuple):
    draw_columns: list[LongColumn]  # the columns that jointly identify a draw
    index_columns: list[LongColumn]  # the columns that identify an element; empty for a scalar
    ambiguity: str | None = None


def read_long_table(
    source: Source, variable: str, values: Floats, value_index: int, name_index: int | None
) -> Draws:
    """Read draws from a table with one row per draw and element.

    `name_index` is the index of the column of names such as theta[2], if the table has one.
    """
    columns = [
        LongColumn(
            normalize_header(field.name),
            column_index,
            *factorize_labels(source.read_column(column_index), ()),
        )
        for column_index, field in enumerate(source.schema)
        if column_index != value_index and not pa.types.is_nested(field.type)
    ]
    draw_columns = [column for column in columns if DRAW_COLUMN_PATTERN.fullmatch(column.name)]
    other_columns = [
        column
        for column in columns
        if 1 < len(column.labels) < source.row_count
        and not DRAW_COLUMN_PATTERN.fullmatch(column.name)
        and not column.name.endswith("__")
    ]
    if all("chain" in draw_column.name for draw_column in draw_columns):
        roles = _infer_roles_without_draw_columns(other_columns, source.row_count)
    else:
        roles = _infer_roles_with_draw_columns(draw_columns, other_columns, source.row_count)
    if not roles.index_columns:
        return Draws(variable, [()], values)

    index_columns = _select_identifying_columns(roles.index_columns)
    element_codes, first_rows = factorize_rows([column.codes for column in index_columns])
    has_duplicates = (
        roles.draw_columns
        and _count_distinct_rows(index_columns + roles.draw_columns) < source.row_count
    )
    if np.ptp(np.bincount(element_codes)) or has_duplicates:
        raise InputError(
            f"{source.name}: indexed by {format_list(column.name for column in index_columns)}, "
            f"some elements of {variable} have missing or duplicate draws. Each element needs "
            "every draw, and each chain needs a number.",
            code="unbalanced-draws",
        )
    log.info(
        f"{source.name}: {variable} is indexed by "
        f"{format_list(column.name for column in index_columns)}."
    )
    order = np.lexsort([*(draw_column.codes for draw_column in roles.draw_columns), element_codes])
    element_labels = {
        column.name: column.labels[column.codes[first_rows]].tolist()
        for column in other_columns
        if not column.is_continuous
        and np.array_equal(column.codes[first_rows][element_codes], column.codes)
    }
    return Draws(
        variable,
        indices=[
            _get_element_index(row_index, index_columns, name_index) for row_index in first_rows
        ],
        values=values[order].reshape(len(first_rows), -1).T,
        columns=element_labels,
        ambiguity_message=roles.ambiguity,
    ).sort_elements()


def _infer_roles_with_draw_columns(
    draw_columns: list[LongColumn], other_columns: list[LongColumn], row_count: int
) -> ColumnRoles:
    """Infer the column roles when `draw_columns` identify the draws.

    An index column has each of its values in every draw. If there is none, every discrete column is
    used, so that the missing draws are reported.
    """
    draw_count = _count_distinct_rows(draw_columns)
    index_columns = [
        column
        for column in other_columns
        if _count_distinct_rows([column, *draw_columns]) == len(column.labels) * draw_count
    ]
    if not index_columns and draw_count < row_count:
        index_columns = [column for column in other_columns if not column.is_continuous]
    return ColumnRoles(draw_columns, index_columns)


def _infer_roles_without_draw_columns(
    other_columns: list[LongColumn], row_count: int
) -> ColumnRoles:
    """Infer the column roles when no column name identifies the draws.

    An index column is balanced: its values are equally frequent. If the balanced columns together
    identify every row, one of them is the draw number.
    """
    other_columns = [column for column in other_columns if not column.is_continuous]
    balanced_columns = [
        column for column in other_columns if np.ptp(np.bincount(column.codes)) == 0
    ]
    if len(balanced_columns) < 2 or _count_distinct_rows(balanced_columns) < row_count:
        text_columns = [
            column for column in other_columns if not column.labels[0].lstrip("-").isdecimal()
        ]
        return ColumnRoles([], balanced_columns or text_columns)

    draw_column = max(
        balanced_columns,
        key=lambda column: (is_sequential_index(column.labels), len(column.labels)),
    )
    index_columns = [column for column in balanced_columns if column is not draw_column]
    alternative_columns = [
        column
        for column in index_columns
        if is_sequential_index(column.labels) == is_sequential_index(draw_column.labels)
    ]
    ambiguity = None
    if alternative_columns:
        ambiguity = (
            f"either {draw_column.name!r} or {alternative_columns[0].name!r} may number the draws. "
            "Rename the draw number column to `draw`."
        )
    return ColumnRoles([draw_column], index_columns, ambiguity)


def _get_element_index(
    row_index: int, index_columns: list[LongColumn], name_index: int | None
) -> ElementIndex:
    parts: list[str] = []
    for column in index_columns:
        label = column.labels[column.codes[row_index]]
        parts += parse_element_name(label)[1] if column.column_index == name_index else [label]
    return tuple(parts)


def _count_distinct_rows(columns: list[LongColumn]) -> int:
    return len(factorize_rows([column.codes for column in columns])[1]) if columns else 1


def _select_identifying_columns(columns: list[LongColumn]) -> list[LongColumn]:
    """Return a subset of `columns` that identifies the elements.

    A single column is preferred, and names or codes are preferred to a sequential index.
    """
    element_count = _count_distinct_rows(columns)
    unique_columns = [column for column in columns if len(column.labels) == element_count]
    if unique_columns:
        return [
            min(
                unique_columns,
                key=lambda column: (column.is_continuous, is_sequential_index(column.labels)),
            )
        ]
    selected_columns: list[LongColumn] = []
    for column in columns:
        if _count_distinct_rows([*selected_columns, column]) > _count_distinct_rows(
            selected_columns
        ):
            selected_columns.append(column)
    return selected_columns
