"""Interpretation of value-labelled columns: parsing as numbers, and resolving user-specified
values."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from .._errors import InputError, format_list
from .._io.label_normalization import MISSING_VALUE_PATTERN, normalize_label
from .._io.source import Source
from .._io.value_labels import LabelledValue
from .._log import log
from .._option_names import flag
from .numerals import (
    FALSE_TOKENS,
    SMALL_COUNT_PATTERN,
    TRUE_TOKENS,
    normalize_cells,
    parse_float_or_nan,
    parse_numbers,
)

_NONRESPONSE_LABEL_PATTERN = re.compile(
    rf"({MISSING_VALUE_PATTERN}|n/?a|niu|dk|dk ?/ ?(na|rf|ref|refused)|refusal|no response|"
    r"inapplicable|"
    r"do not know|not (sure|in universe|ascertained|answered|reported)|valid skip)"
    r"(\s*[-/,:(].*)?"  # as in "NIU (not in universe)" and "Unknown-refused"
)
_YES_LABEL_PATTERN = re.compile(rf"{'|'.join(TRUE_TOKENS)}|yes(\s*[-,:;(].*|\s.*)?")
# "No, not covered" is a no, but "No difficulty" is not.
_NO_LABEL_PATTERN = re.compile(rf"{'|'.join(FALSE_TOKENS)}|no(\s*[,:;(].*|\s+-.*)?")


def parse_labelled_values(
    source: Source, column_index: int, decimal_mark: str, is_count: bool
) -> dict[str, float | None]:
    """Map each distinct cell to its number: NaN if missing, None if unparseable.

    The column is parsed entirely from labels or entirely from codes. Labels are used if they
    include a yes and a no, or if a label parses to a number other than its code. An ambiguous
    column raises InputError.
    """
    labels, header = source.value_labels[column_index], source.schema.names[column_index]
    responses = {
        name: value
        for name, value in labels.value_by_text.items()
        if is_valid_response(value, source) and not re.match(SMALL_COUNT_PATTERN, value.label or "")
    }
    defined_values = [value for value in labels.defined_values if is_valid_response(value, source)]
    label_numbers = dict(
        zip(responses, _parse_labels(responses.values(), decimal_mark, is_count), strict=True)
    )
    codes = {name: parse_float_or_nan(value.code) for name, value in responses.items()}

    is_yes_or_no = is_count and {0, 1} <= set(map(_parse_yes_no, defined_values))
    has_conflict = any(
        label_numbers[name] != codes[name] and not np.isnan(label_numbers[name])
        for name in responses
    )
    should_use_labels = is_yes_or_no or (
        has_conflict and not np.isnan(list(label_numbers.values())).any()
    )
    if should_use_labels:
        is_ambiguous = is_count and _has_multiple_yes_labels(responses.values())
    else:
        observed_values = labels.value_by_text.values()
        is_ambiguous = has_conflict or (
            is_count and _may_be_non_count(observed_values, defined_values, source)
        )
    if is_ambiguous:
        raise InputError(
            f"{source.name}: column {header!r} holds "
            f"{format_list(value.full_name for value in labels.value_by_text.values())}, which "
            "may be read by the labels or by the codes in brackets. In survey, specify the "
            f"responses with {flag.success} and {flag.failure}; or else recode the column as "
            "plain numbers.",
            code="ambiguous-value-labels",
        )
    number_by_cell = label_numbers if should_use_labels else codes
    parsed_values = {
        name: None if np.isnan(number) else number for name, number in number_by_cell.items()
    }
    if has_conflict:
        log.info(
            f"{source.name}: read {header} by its labels, {format_list(label_numbers, 4)}, not its "
            f"codes."
        )
    elif is_count and not should_use_labels and set(codes.values()) == {0, 1}:
        success_labels = [name for name in responses if codes[name] == 1]
        log.info(
            f"{source.name}: read {header} by its codes, so {format_list(success_labels)} counts "
            "as 1."
        )
    return dict.fromkeys(labels.value_by_text, np.nan) | parsed_values


def is_valid_response(value: LabelledValue, source: Source) -> bool:
    """Return False for a nonresponse such as 9 "Refused", or a value in `source.missing_codes`."""
    if source.missing_codes is not None:
        keys = {
            normalize_label(value.code),
            normalize_label(value.label or value.code),
            normalize_label(value.full_name),
        }
        return keys.isdisjoint(map(normalize_label, source.missing_codes))
    return not _NONRESPONSE_LABEL_PATTERN.fullmatch(_normalize_value_label(value))


def is_mostly_labelled(source: Source, column_index: int) -> bool:
    """Return True if most of a column's codes have labels, as in a categorical variable.

    A continuous variable has few labels, such as 90 "90 or over".
    """
    values = source.value_labels[column_index].value_by_text.values()
    has_label = [value.label is not None for value in values if is_valid_response(value, source)]
    return 2 * sum(has_label) > len(has_label)


def resolve_labelled_value(source: Source, column_index: int, text: str) -> list[str]:
    """Return the cells that `text` identifies by label, by code, or by both as in "Washington
    (3)"."""
    values, key = source.value_labels[column_index].value_by_text, normalize_label(text)
    label_matches = [
        name
        for name, value in values.items()
        if value.label and normalize_label(value.label) == key
    ]
    code_matches = [name for name, value in values.items() if normalize_label(value.code) == key]
    location = f"{source.name}: in column {source.schema.names[column_index]!r}"
    if label_matches and code_matches and label_matches != code_matches:
        full_names = format_list(
            values[name].full_name for name in dict.fromkeys(label_matches + code_matches)
        )
        raise InputError(
            f"{location}, {text!r} is both a label and a code. Give one of {full_names}.",
            code="ambiguous-value-labels",
        )
    if len(label_matches) > 1:
        log.info(f"{location}, {text!r} stands for {format_list(label_matches)}.")
    full_name_matches = [
        name for name, value in values.items() if normalize_label(value.full_name) == key
    ]
    return label_matches or code_matches or full_name_matches


def _normalize_value_label(value: LabelledValue) -> str:
    """Return the case-folded label without a leading copy of its code, as in Stata's "1. Yes"."""
    code_prefix = rf"^[\[(]?{re.escape(value.code)}[\]).:= -]+(?=[^\W\d])"
    return re.sub(code_prefix, "", " ".join((value.label or "").casefold().split()))


def _parse_yes_no(value: LabelledValue) -> float:
    label = _normalize_value_label(value)
    if _YES_LABEL_PATTERN.fullmatch(label):
        return 1.0
    return 0.0 if _NO_LABEL_PATTERN.fullmatch(label) else np.nan


def _parse_labels(
    values: Collection[LabelledValue], decimal_mark: str, is_count: bool
) -> list[float]:
    """Parse each label as a number, ignoring its code. An unparseable label gives NaN."""
    label_numbers = parse_numbers(
        normalize_cells(pa.array([value.label for value in values], pa.string())), decimal_mark
    )
    if is_count:
        label_numbers = np.where(
            np.isnan(label_numbers), [_parse_yes_no(value) for value in values], label_numbers
        )
    return label_numbers.tolist()


def _has_multiple_yes_labels(responses: Iterable[LabelledValue]) -> bool:
    """Return True if there are several affirmative labels, such as "Yes" and "Yes, but only in
    pregnancy", which may not both be successes."""
    return (
        len({_normalize_value_label(value) for value in responses if _parse_yes_no(value) == 1}) > 1
    )


def _may_be_non_count(
    observed_values: Iterable[LabelledValue], defined_values: list[LabelledValue], source: Source
) -> bool:
    """Return True if the codes of a labelled column may not be counts.

    Two text responses coded 1 and 2 are not counts. In a 0/1 column, a label such as "Not
    applicable" may be one of the two responses.
    """
    codes = {value: parse_float_or_nan(value.code) for value in observed_values}
    responses = [value for value in codes if is_valid_response(value, source)]
    text_label_codes = {
        value.code for value in defined_values if np.isnan(parse_float_or_nan(value.label or ""))
    }
    if text_label_codes == {"1", "2"} and all(value.label for value in responses):
        return True
    is_binary = set(codes.values()) == {0, 1}
    return source.missing_codes is None and is_binary and len(responses) == 1
