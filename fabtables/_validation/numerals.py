"""Parsing of formatted numbers, such as 1,200, 1.200,5 and 3.5%, and of missing-value tokens."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._io.cell_conversion import cast_to_string, convert_to_days
from .._io.label_normalization import MISSING_VALUE_PATTERN, normalize_digits_and_width
from .._types import Floats, Mask

# These constants are compared with the output of `normalize_cells`.
MISSING_TOKENS = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "..", "-", "—"]
_DASHES = ["-", "–", "—", "−"]
FLOAT32_ERROR = 2.0**-23  # the maximum relative error of float32 storage
SUPPRESSED_PATTERN = rf"^(n|{MISSING_VALUE_PATTERN})$"  # N is the Census Bureau's marker
SMALL_COUNT_PATTERN = r"^(<|≤)=? ?\d+$"
CENSUS_SENTINELS = [-111111111 * digit for digit in (2, 3, 5, 6, 8, 9)]
CONTROLLED_PATTERN = r"^\s*(\*{5}|-555555555(\.0*)?)\s*$"  # a margin that denotes no sampling error
TRUE_TOKENS, FALSE_TOKENS = ["yes", "y", "true"], ["no", "n", "false"]
_ANNOTATION_PATTERN = (
    r"^(±|\+/-)\s*|\s*\(unreliable\)$"  # annotations that do not change a number's value
)
_GROUP_SEPARATOR = "[ \u00a0\u202f\u2009'’]"  # digit group separators
_THOUSANDS_SEPARATORS = {"point": ",", "comma": r"\."}


def _build_number_pattern(decimal_mark: str, thousands_separator: str) -> str:
    integer_part = rf"(\d+|[1-9]\d{{0,2}}(({thousands_separator}|{_GROUP_SEPARATOR})\d{{3}})+)"
    mantissa = rf"({integer_part}({decimal_mark}\d*)?|{decimal_mark}\d+)"
    return rf"^[-+]?{mantissa}(e[-+]?\d+)?{_GROUP_SEPARATOR}?%?$"


# The regular expression for a number, keyed by decimal mark.
NUMBER_PATTERNS = {
    "point": _build_number_pattern(r"\.", ","),
    "comma": _build_number_pattern(",", r"\."),
}


def parse_numbers(text: pa.Array, decimal_mark: str, is_count: bool = False) -> Floats:
    """Parse each cell of `text`, the output of `normalize_cells`, as a number or NaN.

    If `is_count` is true, yes and no are accepted and percentages are not.
    """
    is_number = pc.match_substring_regex(text, NUMBER_PATTERNS[decimal_mark])
    is_percent = pc.ends_with(text, "%")
    if is_count:
        is_number = pc.and_not(is_number, is_percent)
    digits = pc.replace_substring_regex(
        text, f"{_GROUP_SEPARATOR}|%|{_THOUSANDS_SEPARATORS[decimal_mark]}", ""
    )
    is_number = pc.or_(
        is_number, pc.is_in(text, pa.array(["inf", "-inf"]))
    )  # as in fabtables output
    digits = pc.if_else(is_number, pc.replace_substring(digits, ",", "."), None)

    # An exponent parses 3.5% to exactly the same double as 0.035; division by 100 may not.
    needs_exponent = pc.and_not(is_percent, pc.match_substring(text, "e"))
    digits = pc.if_else(needs_exponent, pc.binary_join_element_wise(digits, "e-2", ""), digits)
    values = to_floats(digits) / np.where(to_mask(pc.and_not(is_percent, needs_exponent)), 100, 1)
    if is_count:
        values[is_in(text, TRUE_TOKENS)] = 1
        # The meaning of N depends on the column's other cells.
        values[is_in(text, FALSE_TOKENS) & ~is_in(text, ["n"])] = 0
    return values


def normalize_cells(text: pa.Array) -> pa.Array:
    """Return the text trimmed, in lower case, with ASCII digits and minus signs, and "" for
    null."""
    text = text.fill_null("")
    needs_normalization = match_regex(text, r"[！-～]|[^\P{Nd}0-9]")
    if needs_normalization.any():
        normalized_text = pa.array(
            map(normalize_digits_and_width, text.filter(needs_normalization).to_pylist()),
            pa.string(),
        )
        text = pc.replace_with_mask(text, needs_normalization, normalized_text)
    return pc.replace_substring_regex(pc.utf8_lower(pc.utf8_trim_whitespace(text)), "[−–]", "-")


def is_dash(column: pa.Array) -> Mask:
    return is_in(pc.utf8_trim_whitespace(cast_to_string(column)), _DASHES)


def strip_annotations(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _ANNOTATION_PATTERN, "")


def to_floats(column: pa.Array) -> Floats:
    if pa.types.is_decimal(column.type):  # Arrow's direct cast can miss the nearest double
        column = column.cast(pa.string())
    return convert_to_days(column).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def is_rounded(values: Floats, decimals: int) -> Mask:
    """Return True where a value has at most `decimals` decimal places, within float32 error."""
    return np.abs(values.round(decimals) - values) <= FLOAT32_ERROR * np.abs(values)


def parse_float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def match_regex(text: pa.Array, pattern: str) -> Mask:
    return to_mask(pc.match_substring_regex(text, pattern))


def is_in(text: pa.Array, tokens: list[str]) -> Mask:
    return to_mask(pc.is_in(text, pa.array(tokens, pa.string())))


def to_mask(column: pa.Array) -> Mask:
    return column.fill_null(False).to_numpy(zero_copy_only=False)
