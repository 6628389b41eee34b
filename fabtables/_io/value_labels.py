"""Value labels from Stata, SPSS, SAS and R's haven. A code identifies a value; a label names it.

A labelled column is read as strings that are unique per code, so grouping and writing distinguish
two codes that share a label.
"""

import collections
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from .cell_conversion import cast_to_string
from .label_normalization import normalize_label


class LabelledValue(NamedTuple):
    code: str
    label: str | None
    shares_label: bool  # True if another code, used or not, has the same label

    @property
    def full_name(self) -> str:
        return self.code if self.label is None else f"{self.label} ({self.code})"


@dataclass(frozen=True)
class ValueLabels:
    value_by_text: Mapping[str, LabelledValue]  # the values in the column, keyed by cell text
    defined_values: tuple[LabelledValue, ...]  # every code that has a label


def apply_value_labels(
    codes: pa.Array, labels: Mapping[Any, str]
) -> tuple[pa.Array, ValueLabels] | None:
    """Return the column as names, with their `ValueLabels`; or None if no used code has a label.

    If every used code has a label, the column is dictionary-encoded.
    """
    labels = {code: label.strip() for code, label in labels.items() if label and label.strip()}
    if pa.types.is_string(codes.type):
        codes = pc.utf8_trim_whitespace(codes)
        codes = pc.if_else(pc.equal(codes, ""), None, codes)
    encoded_codes = codes.dictionary_encode()
    used_codes = encoded_codes.dictionary.to_pylist()
    if labels.keys().isdisjoint(used_codes):
        return None

    label_counts = collections.Counter(normalize_label(label) for label in labels.values())

    def make_value(code: Any, text: str) -> LabelledValue:
        label = labels.get(code)
        return LabelledValue(
            text, label, label is not None and label_counts[normalize_label(label)] > 1
        )

    used_values = list(
        map(
            make_value,
            used_codes,
            cast_to_string(encoded_codes.dictionary).to_pylist(),
            strict=True,
        )
    )
    defined_values = tuple(make_value(code, str(code).removesuffix(".0")) for code in labels)
    value_names = _make_unique_names(used_values)
    column = pa.DictionaryArray.from_arrays(
        encoded_codes.indices, pa.array(value_names, pa.string())
    )
    if any(value.label is None for value in used_values):
        column = column.dictionary_decode()
    return column, ValueLabels(dict(zip(value_names, used_values, strict=True)), defined_values)


def _make_unique_names(values: list[LabelledValue]) -> list[str]:
    """Return each value's label, with its code appended if the normalized label is not unique."""
    name_counts = collections.Counter(
        normalize_label(value.label or value.code) for value in values
    )
    names = []
    for value in values:
        if value.label is not None and name_counts[normalize_label(value.label)] == 1:
            names.append(value.label)
        else:
            names.append(value.full_name)
    return names
