"""Recoding of each respondent's outcome to 1, 0 or NaN."""

import re
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError, format_list
from ..._io.source import Source
from ..._log import log
from ..._option_names import flag
from ..._types import Floats, Mask
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import MISSING_LABELS
from ..._validation.levels import Levels
from .options import OutcomeOptions

# Conventional codes for nonresponse: negative, or such as 7, 88 and 997. The pattern only selects
# the example in an error message.
NONRESPONSE_CODE_PATTERN = re.compile(r"-\d+|9*[789]|7+|8+")


def read_outcome(validator: ColumnValidator, outcome_options: OutcomeOptions) -> Floats:
    source = validator.source
    if outcome_options.success:
        y = _recode_outcome(
            validator.read_levels(outcome_options.y, flag.y, MISSING_LABELS),
            outcome_options,
            source,
        )
    else:
        validator = validator.with_roles({"y": ColumnRole("count", outcome_options.y, flag.y)})
        column_index = validator.column_indices["y"]
        y, is_unparsed = validator.number_parser.parse(
            source.read_column(column_index), column_index
        )
        if (is_non_binary := is_unparsed | ~((y == 0) | (y == 1) | np.isnan(y))).any():
            row_index = int(is_non_binary.argmax())
            labels = sorted(Levels(source, column_index, MISSING_LABELS).labels)
            raise InputError(
                f"{source.format_location(row_index, column_index)} is neither 0 nor 1. The column "
                f"contains {format_list(labels)}. Specify the success values with "
                f"{flag.success}.",
                code="non-binary-outcome",
            )
    if np.isnan(y).all():
        raise InputError(
            f"{source.name}: column {outcome_options.y!r} contains no answers. Specify another "
            "column.",
            code="empty-outcome",
        )
    if missing_count := np.count_nonzero(np.isnan(y)):
        log.warning(
            f"{source.name}: {missing_count:,} of {len(y):,} respondents have no "
            f"{outcome_options.y}. They are left out of the estimates, and stay in the design."
        )
    return y


def _recode_outcome(levels: Levels, outcome_options: OutcomeOptions, source: Source) -> Floats:
    outcome_by_level = np.full(len(levels) + 1, np.nan)  # the last entry is for code −1
    if outcome_options.failure:
        outcome_by_level[_find_level_codes(levels, outcome_options.failure, flag.failure)] = 0
    else:
        outcome_by_level[:-1] = np.where(levels.get_response_mask(), 0, np.nan)
    success_codes = _find_level_codes(levels, outcome_options.success, flag.success)
    if outcome_options.failure and (outcome_by_level[success_codes] == 0).any():
        raise InputError(
            f"{flag.success} and {flag.failure} contain the same value. List it in only one of "
            "them.",
            code="conflicting-options",
        )
    outcome_by_level[success_codes] = 1
    if (
        not outcome_options.failure
        and _count_distinct_answers(levels, outcome_by_level == 0, source) > 1
    ):
        raise InputError(
            _describe_ambiguous_failures(levels, outcome_by_level == 0),
            code="ambiguous-failure-values",
        )
    return outcome_by_level[levels.codes]


def _count_distinct_answers(levels: Levels, mask: Mask, source: Source) -> int:
    """Count the levels in `mask`. Codes that share a value label count once."""
    labels = [levels.labels[code] for code in np.flatnonzero(mask)]
    if value_labels := source.value_labels.get(levels.column_index):
        return len({value_labels.value_by_text[label].label or label for label in labels})
    return len(labels)


def _describe_ambiguous_failures(levels: Levels, is_candidate: Mask) -> str:
    """Return the error message for several answers that may each be a failure or a nonresponse."""
    labels = sorted(
        (levels.labels[code] for code in np.flatnonzero(is_candidate)),
        key=lambda label: (len(label), label),
    )
    example_labels = [label for label in labels if not NONRESPONSE_CODE_PATTERN.fullmatch(label)]
    if len(example_labels) in (0, len(labels)):
        example_labels = labels[:-1]
    excluded_labels = [label for label in labels if label not in example_labels]
    return (
        f"{levels.source_name}: column {levels.name!r} has {len(labels):,} answers that are not in "
        f"{flag.success}. If they are all failures, add {_format_failure_option(labels)}. If some "
        "mean no answer (don't know, refused), list only the failures: for example, "
        f"{_format_failure_option(example_labels)} excludes {format_list(excluded_labels)} from "
        "the estimates."
    )


def _format_failure_option(labels: Sequence[str]) -> str:
    if any("," in label for label in labels):
        return flag.failure(*labels)
    return flag.failure(",".join(labels))


def _find_level_codes(levels: Levels, values: Sequence[str], option: str) -> list[int]:
    """Return the codes of the levels that `values` specify.

    A value is split at commas, unless it matches a label as a whole.
    """
    codes = []
    for value in values:
        for part in [value] if levels.find_codes(value) else value.split(","):
            matching_codes = levels.find_codes(part)
            if not matching_codes:
                raise InputError(
                    f"{levels.source_name}: {levels.name} has no value {part!r}. {option} must be "
                    f"one of {format_list(sorted(levels.labels))}.",
                    code="value-not-found",
                )
            codes += matching_codes
    return codes
