"""Coercion and checks for the columns that a SQL query uses in arithmetic.

Downloaded files often contain text markers, nulls and total rows. SQL cannot sum text, treats NULL
as 0 in a sum, and double-counts total rows.
"""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from .._io.cell_conversion import cast_to_string
from .._io.source import Source, normalize_header
from .._layout.totals import find_totals
from .._layout.totals_option import MAX_CONDITIONS, find_selecting_conditions
from .._log import log
from .._option_names import flag
from .._types import Floats, Mask
from .._validation.number_parser import NumberParser, is_numeric
from .._validation.numerals import (
    FALSE_TOKENS,
    TRUE_TOKENS,
    is_in,
    normalize_cells,
    to_floats,
    to_mask,
)

_QUOTED_TOKEN_OR_COMMENT_PATTERN = re.compile(r"\"([^\"]*)\"|'[^']*'|--[^\n]*|/\*.*?\*/", re.DOTALL)


class QueryInspector:
    """Detects, by pattern matching on SQL text, how a query uses a column."""

    def __init__(self, sql: str) -> None:
        stripped_sql = _QUOTED_TOKEN_OR_COMMENT_PATTERN.sub(
            lambda match: f" {_to_identifier(match[1] or '')} ", sql
        )
        self._normalized_sql = normalize_header(stripped_sql)

    def uses_in_arithmetic(self, header: str) -> bool:
        """Return True if column `header` is an operand of arithmetic, which SQL rejects for
        text."""
        return self._matches_pattern(r"\b(sum|avg) ?\( ?{0} ?\)|{0} ?[-+*/]|[-+*/] ?{0}", header)

    def sums_column(self, header: str) -> bool:
        return self._matches_pattern(r"\bsum ?\([^)]*{0}", header)

    def may_sum_nulls(self, header: str) -> bool:
        """Return True if the query may sum column `header`, possibly through an alias, without
        handling nulls."""
        handles_nulls = self._matches_pattern(
            r"\b(count|coalesce|ifnull) ?\([^)]*{0}|{0} is (not )?null", header
        )
        return (
            not handles_nulls
            and self._matches_pattern(r"\bsum ?\(", header)
            and self._matches_pattern("{0}", header)
        )

    def _matches_pattern(self, pattern: str, header: str) -> bool:
        name = _to_identifier(header)
        column = rf"(\w+ ?\. ?)?\b{name}\b"
        return bool(name) and re.search(pattern.format(column), self._normalized_sql) is not None


def _to_identifier(name: str) -> str:
    return re.sub(r"\W", lambda match: f"_{ord(match[0])}_", normalize_header(name))


def coerce_for_arithmetic(
    parser: NumberParser, column: pa.Array, column_index: int
) -> pa.Array | None:
    """Return `column` coerced for SQL arithmetic, with yes and no as 1 and 0.

    In a numeric column, a marker such as "Suppressed" becomes NaN, which propagates through sums.
    Return None if the column needs neither conversion or is mostly non-numeric text.
    """
    parsed_values, is_unparseable = parser.parse(column, column_index)
    booleans = _parse_booleans(parser.source, column, column_index, parsed_values, is_unparseable)
    if booleans is not None:
        return booleans
    if 2 * np.count_nonzero(is_unparseable) > len(column):
        return None

    literals = parser.parse_literals(column, column_index)
    is_blank = np.isnan(literals.values) & ~literals.is_unparseable
    is_marker = np.isnan(parsed_values) & ~is_blank
    if is_marker.any():
        _warn_about_markers(parser.source, column, column_index, is_marker)
    elif is_numeric(column.type):
        return None
    return pa.array(parsed_values, mask=is_blank)


def _warn_about_markers(
    source: Source, column: pa.Array, column_index: int, is_marker: Mask
) -> None:
    row_index = int(is_marker.argmax())
    log.warning(
        f"{source.format_location(row_index, column_index)} has {column[row_index].as_py()!r}, "
        "so any value computed from that cell is missing. "
        f"Non-numeric cells in the column: {is_marker.sum():,}."
    )


def _parse_booleans(
    source: Source, column: pa.Array, column_index: int, parsed_values: Floats, is_unparseable: Mask
) -> pa.Array | None:
    """Parse a yes/no column as 1, 0 and NULL (nonresponse), or return None for any other column.

    A column of 0 and "Suppressed" is a count column.
    """
    if is_numeric(column.type):
        return None
    if column_index not in source.value_labels:
        tokens = normalize_cells(cast_to_string(column))
        is_yes, is_no = is_in(tokens, TRUE_TOKENS), is_in(tokens, FALSE_TOKENS)
        if not (is_yes | (is_no & ~is_in(tokens, ["n"]))).any():  # a lone N may be a marker
            return None
        parsed_values = np.where(is_yes | is_no, is_yes, parsed_values)
        is_unparseable = is_unparseable & ~is_yes & ~is_no
        if 0 < is_unparseable.sum() <= np.sum(is_yes | is_no):
            _warn_about_markers(source, column, column_index, is_unparseable)
            return pa.array(parsed_values, mask=np.isnan(parsed_values) & ~is_unparseable)
    if is_unparseable.any() or not np.isin(parsed_values[~np.isnan(parsed_values)], (0, 1)).all():
        return None
    return pa.array(parsed_values, from_pandas=True).cast(pa.int64())


def warn_about_unsafe_sums(
    source: Source,
    query_inspector: QueryInspector,
    columns: Mapping[int, pa.Array],
    is_summed: Mask,
) -> None:
    """Warn if a sum in `query_inspector` would skip nulls or double-count total rows.

    `columns` maps column indices to numeric arrays, with a null for each cell that sum() skips.
    `is_summed` is False for the rows that the query's conditions exclude.
    """
    column_names, counts_by_column = source.schema.names, {}
    for column_index, column in columns.items():
        is_null = to_mask(column.is_null()) & is_summed
        if is_null.any() and query_inspector.may_sum_nulls(column_names[column_index]):
            quoted_name = f'"{column_names[column_index].strip()}"'
            log.warning(
                f"{source.format_location(int(is_null.argmax()), column_index)} is missing, and "
                f"sum() takes it for 0. Missing cells in the column: {is_null.sum():,}. "
                "To return NULL for an incomplete sum, write "
                f"CASE WHEN count({quoted_name}) = count(*) THEN sum({quoted_name}) END."
            )
        # A value above 1 distinguishes a count from a binary outcome.
        if (
            query_inspector.sums_column(column_names[column_index])
            and (to_floats(column) > 1).any()
        ):
            counts_by_column[column_index] = to_floats(column)
    if not counts_by_column:
        return
    is_total = _find_total_rows(source, counts_by_column) & is_summed
    if is_total.any() and is_total[is_summed].all():  # only a total of these totals counts twice
        is_total[is_summed] = _find_total_rows(
            Source.from_table(source.to_table().filter(is_summed), source.name),
            {column_index: counts[is_summed] for column_index, counts in counts_by_column.items()},
        )
    if is_total.any():
        exclusions = [
            condition._replace(is_negated=not condition.is_negated)
            for condition in find_selecting_conditions(source, is_total)
        ]
        where_option = flag.where(*[*map(str, exclusions[:MAX_CONDITIONS])] or ["COL!=VALUE"])
        log.warning(
            f"{source.format_location(int(is_total.argmax()))} looks like a total of other rows, "
            f"which sum() would count twice. Rows like it: {is_total.sum():,}. Exclude them by "
            f"their label: {where_option}."
        )


def _find_total_rows(source: Source, counts_by_column: Mapping[int, Floats]) -> Mask:
    denominators, *event_counts = sorted(counts_by_column.values(), key=np.nansum, reverse=True)
    totals = find_totals(
        source, denominators, event_counts[0] if event_counts else None, counts_by_column.keys()
    )
    return totals.is_confirmed if totals.is_confirmed.any() else totals.is_possible
