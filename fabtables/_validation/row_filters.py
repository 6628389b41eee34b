"""Row filtering for `--where`. Only the columns in the conditions are read."""

import fnmatch
import glob
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from .._errors import InputError, format_list
from .._io.options import Condition
from .._io.records import unquote_json_strings
from .._io.source import Source, normalize_header
from .._option_names import flag
from .._types import Codes, Labels, Mask
from .footers import get_table_body
from .label_normalization import build_label_normalizer
from .labelled_values import resolve_labelled_value
from .labels import factorize_labels, get_user_missing_labels
from .number_parser import is_numeric
from .numerals import parse_float_or_nan

MAX_LISTED_VALUES = 30


def apply_row_filter(source: Source, where: Sequence[Condition]) -> Source:
    """Return the rows that satisfy `where`, with their original row numbers and without the
    footer."""
    if not where:
        return source
    body = get_table_body(source)
    return body.filter_rows(match_all_conditions(body, where), f"by {flag.where}")


def match_all_conditions(source: Source, where: Sequence[Condition]) -> Mask:
    """Return the mask of the rows that satisfy `where`. `source` must have no footer.

    In every column, a row must match one of the = values and none of the != values.
    """
    if where and not source.row_count:
        raise InputError(
            f"{source.name} has no rows for {flag.where} to filter.", code="no-data-rows"
        )
    is_retained = np.ones(source.row_count, bool)
    applied_conditions: list[Condition] = []
    for column_index, conditions in _group_by_column(source, where, flag.where).items():
        is_match = is_retained & _match_column(source, column_index, conditions, flag.where)
        if not is_match.any():
            context = f"Where {format_list(applied_conditions)}, " if applied_conditions else ""
            raise InputError(
                f"{source.name} has no row where {format_list(applied_conditions + conditions)}. "
                f"{context}{source.schema.names[column_index]!r} holds "
                f"{_format_values(source.filter_rows(is_retained), column_index)}.",
                code="no-matching-rows",
            )
        is_retained = is_match
        applied_conditions += conditions
    return is_retained


def match_any_condition(source: Source, conditions: Sequence[Condition], option: str) -> Mask:
    """Return the mask of the rows that satisfy the conditions on at least one column."""
    is_match = np.zeros(source.row_count, bool)
    for column_index, column_conditions in _group_by_column(source, conditions, option).items():
        is_match |= _match_column(source, column_index, column_conditions, option)
    return is_match


def apply_row_filter_to_each(sources: Sequence[Source], where: Sequence[Condition]) -> list[Source]:
    """Filter each of `sources` by the conditions on the columns that it has."""
    if where and not sources:
        raise InputError(
            f"{flag.where} filters a file's rows, but no file is read. Omit it.",
            code="option-has-no-effect",
        )
    for condition in where:
        if not any(get_applicable_conditions(source, [condition]) for source in sources):
            raise InputError(
                sources[0].format_missing_column_error(condition.column, flag.where),
                code="column-not-found",
            )
    return [
        apply_row_filter(source, get_applicable_conditions(source, where)) for source in sources
    ]


def get_applicable_conditions(source: Source, where: Sequence[Condition]) -> list[Condition]:
    """Return the conditions whose columns this source has."""
    resolved_conditions = (_resolve_condition(condition, source) for condition in where)
    return [
        condition
        for condition in resolved_conditions
        if source.find_column(condition.column) is not None
    ]


def _group_by_column(
    source: Source, conditions: Sequence[Condition], option: str
) -> dict[int, list[Condition]]:
    conditions_by_column: dict[int, list[Condition]] = {}
    for unresolved_condition in conditions:
        condition = _resolve_condition(unresolved_condition, source)
        conditions_by_column.setdefault(source.require_column(condition.column, option), []).append(
            condition
        )
    return conditions_by_column


def _resolve_condition(condition: Condition, source: Source) -> Condition:
    """Return `condition`, split at the = whose left side is a header of `source`.

    A header may itself contain =, as in "Sex (1=male)".
    """
    text = str(condition)
    if source.find_column(condition.column) is None:
        for operator_match in re.finditer("!?=", text):
            column, value = text[: operator_match.start()], text[operator_match.end() :].strip()
            if source.find_column(column) is not None:
                return Condition(column, value, is_negated=operator_match[0] == "!=")
    return condition


def _match_column(
    source: Source, column_index: int, conditions: Sequence[Condition], option: str
) -> Mask:
    has_inclusions = not all(condition.is_negated for condition in conditions)
    is_included = np.full(source.row_count, not has_inclusions)
    is_excluded = np.zeros(source.row_count, bool)
    normalize = build_label_normalizer(source, column_index)
    for condition in conditions:
        is_match = _match_value(source, column_index, condition.value, normalize)
        if not is_match.any() and "*" in condition.value:
            is_match = _match_predicate(source, column_index, compile_wildcard(condition.value))
        if not is_match.any():  # also for !=, where a misspelled value would exclude nothing
            context = (
                " in the selected rows" if f"by {flag.where}" in source.excluded_counts else ""
            )
            raise InputError(
                f"{source.name}: column {source.schema.names[column_index]!r} is never "
                f"{condition.value!r}{context}. Give {option} one of "
                f"{_format_values(source, column_index)}.",
                code="value-not-found",
            )
        if condition.is_negated:
            is_excluded |= is_match
        else:
            is_included |= is_match
    return is_included & ~is_excluded


def _match_value(
    source: Source, column_index: int, value: str, normalize: Callable[[str], str]
) -> Mask:
    """Return the mask of the rows that equal `value`.

    An empty `value` matches blank cells and the tokens in `source.missing_codes`.
    """
    spellings = (
        resolve_labelled_value(source, column_index, value)
        if value and column_index in source.value_labels
        else [value]
    )
    keys = set(map(normalize, spellings))
    numeric_value = (
        parse_float_or_nan(value) if is_numeric(source.schema.types[column_index]) else np.nan
    )

    def is_value(labels: Labels) -> Mask:
        if not value:
            keys.update(map(normalize, get_user_missing_labels(source, column_index, labels)))
        is_match = np.array([normalize(label) in keys for label in labels], bool)
        if not np.isnan(
            numeric_value
        ):  # 0.50 equals 0.5 in a numeric column, but not in a text column
            is_match |= np.array(
                [parse_float_or_nan(label) == numeric_value for label in labels], bool
            )
        return is_match

    return _match_predicate(source, column_index, is_value)


def compile_wildcard(pattern: str) -> Callable[[Labels], Mask]:
    """Return a predicate on labels, in which * matches any substring. A blank label never
    matches."""
    escaped_pattern = "*".join(map(glob.escape, normalize_header(pattern).split("*")))
    match_pattern = re.compile(fnmatch.translate(escaped_pattern)).match
    return lambda labels: np.array(
        [bool(label and match_pattern(normalize_header(label))) for label in labels], bool
    )


def _match_predicate(
    source: Source, column_index: int, predicate: Callable[[Labels], Mask]
) -> Mask:
    is_match = np.zeros(source.row_count, bool)
    for start, batch in source.enumerate_batches():
        codes, labels = _factorize_batch(batch, column_index)
        is_match[start : start + len(batch)] = predicate(labels)[codes]
    return is_match


def _factorize_batch(batch: pa.RecordBatch, column_index: int) -> tuple[Codes, Labels]:
    return factorize_labels(
        unquote_json_strings(batch.column(column_index), batch.schema.field(column_index)), ()
    )


def _format_values(source: Source, column_index: int) -> str:
    values: dict[str, None] = {}
    for batch in source.iter_batches():
        _, labels = _factorize_batch(batch, column_index)
        values |= dict.fromkeys(labels)
    return format_list(values, MAX_LISTED_VALUES)
