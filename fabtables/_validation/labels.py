"""Label columns: area names, groups and categories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._io.cell_conversion import cast_to_string
from .._io.label_normalization import normalize_label
from .._io.records import unquote_json_strings
from .._io.source import Source
from .._types import Codes, Labels
from .labelled_values import is_valid_response
from .numerals import CENSUS_SENTINELS

MISSING_LABELS = ("NA", "NaN", "nan", ".")  # "None" and "-" can be real categories
_CENSUS_MISSING_LABELS = [
    "(X)",
    *(f"{code}{zeros}" for code in CENSUS_SENTINELS for zeros in ("", ".0")),
]


def to_labels(column: pa.Array, missing_labels: Sequence[str] = MISSING_LABELS) -> Labels:
    """Return a column as trimmed text, with "" for a missing label."""
    codes, labels = factorize_labels(column, missing_labels)
    return labels[codes]


def factorize_labels(
    column: pa.Array, missing_labels: Sequence[str] = MISSING_LABELS
) -> tuple[Codes, Labels]:
    """Return each row's code, and the distinct labels in order of first appearance."""
    text = pc.utf8_trim_whitespace(cast_to_string(column).fill_null(""))
    missing_tokens = [*missing_labels, *_CENSUS_MISSING_LABELS]
    if pa.types.is_floating(column.type):
        missing_tokens.append("nan")
    encoded_column = pc.if_else(
        pc.is_in(text, pa.array(missing_tokens)), "", text
    ).dictionary_encode()
    return encoded_column.indices.to_numpy().astype(np.intp), encoded_column.dictionary.to_numpy(
        zero_copy_only=False
    )


def read_labels(
    source: Source, column_index: int, missing_labels: Sequence[str] = MISSING_LABELS
) -> tuple[Codes, Labels]:
    """Factorize a source column as `factorize_labels` does.

    `source.missing_codes` overrides `missing_labels`. The default tokens never apply to a value
    label, which names a code that is present in the file.
    """
    column = unquote_json_strings(
        source.read_column(column_index), source.schema.field(column_index)
    )
    if source.missing_codes is None:
        return factorize_labels(
            column, () if column_index in source.value_labels else missing_labels
        )
    _, labels = factorize_labels(column, ())
    return factorize_labels(column, get_user_missing_labels(source, column_index, labels))


def get_user_missing_labels(source: Source, column_index: int, labels: Labels) -> list[str]:
    """Return the `labels` that the user specified as missing values."""
    if source.missing_codes is None:
        return []
    if column_index in source.value_labels:
        labelled_values = source.value_labels[column_index].value_by_text
        return [
            name for name, value in labelled_values.items() if not is_valid_response(value, source)
        ]
    missing_keys = {normalize_label(token) for token in source.missing_codes}
    return [label for label in labels if normalize_label(label) in missing_keys]


def factorize_rows(columns: Sequence[NDArray[Any]]) -> tuple[Codes, Codes]:
    """Factorize rows in order of first appearance. Return each row's code and each code's first
    row."""
    codes = factorize(columns[0])
    for column_codes in map(factorize, columns[1:]):
        codes = factorize(codes * (column_codes.max(initial=0) + 1) + column_codes)
    # A code's first row is where the running maximum increases.
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def factorize(values: NDArray[Any]) -> Codes:
    """Return an integer code for each value, in order of first appearance."""
    is_integer = isinstance(values, np.ndarray) and values.dtype == np.intp and len(values) > 0
    if not is_integer or (span := int(values.max()) - int(values.min())) > 4 * len(values):
        return pa.array(values).dictionary_encode().indices.to_numpy().astype(np.intp)
    # Dense integers, such as other codes, can index a table, which is faster than hashing.
    offsets, row_indices = values - values.min(), np.arange(len(values))
    first_row_by_offset = np.full(span + 1, len(values))
    np.minimum.at(first_row_by_offset, offsets, row_indices)
    first_rows = first_row_by_offset[offsets]
    codes: Codes = (np.cumsum(first_rows == row_indices) - 1)[first_rows]
    return codes
