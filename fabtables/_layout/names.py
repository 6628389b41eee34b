"""The display names of areas."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._io.options import parse_column_names
from .._io.source import Source
from .._option_names import flag
from .._options.noun import AREA_NOUN, Noun
from .._types import Codes, Labels, Mask, Rows
from .._validation.labels import factorize_rows
from .._validation.numerals import to_mask
from .descriptor_columns import DescriptorColumn

MAX_NAME_COLUMNS = 4
MAX_CATEGORIES = 8
_COUNTRY_HEADER_PATTERN = re.compile(r"country|nation|state", re.IGNORECASE)


@dataclass(frozen=True)
class AreaNames:
    """Each row's display name, and the key that joins it to a map."""

    columns: tuple[str, ...]  # the source columns of the names; empty if the rows are only numbered
    heading: str
    raw_labels: pa.Array  # the names, or the row numbers, which are formatted lazily
    key_heading: str | None = None
    keys: Labels | None = None
    are_specified: bool = False  # whether the user specified the labels
    noun: Noun = AREA_NOUN
    # If false, keys only disambiguate names and are not joined to a map.
    keys_are_specified: bool = True
    # A detected code column other than the key. It is only displayed.
    code_heading: str | None = None
    codes: Labels | None = None

    @functools.cached_property
    def texts(self) -> pa.Array:
        if self.raw_labels.type == pa.string():
            return self.raw_labels
        return pc.binary_join_element_wise("Row", self.raw_labels.cast(pa.string()), " ")

    @functools.cached_property
    def labels(self) -> Labels:
        return self.texts.to_numpy(zero_copy_only=False)

    @property
    def is_blank(self) -> Mask:
        return (
            to_mask(pc.equal(self.texts, ""))
            if self.columns
            else np.zeros(len(self.raw_labels), bool)
        )

    @property
    def identifiers(self) -> Labels:
        return self.keys if self.keys is not None and self.keys_are_specified else self.labels

    @property
    def identifier_heading(self) -> str:
        return (self.keys_are_specified and self.key_heading) or self.heading

    def take(self, rows: Rows) -> AreaNames:
        keys, codes = (
            None if values is None else values[rows] for values in (self.keys, self.codes)
        )
        return replace(self, raw_labels=self.raw_labels.take(rows), keys=keys, codes=codes)

    def with_labels(self, heading: str, labels: Labels) -> AreaNames:
        return replace(self, heading=heading, raw_labels=pa.array(labels, pa.string()))


def resolve_label_columns(source: Source, label: str) -> list[DescriptorColumn]:
    """Return the columns that `--label` specifies. A header may itself contain a comma."""
    headers = [label] if source.has_column(label) else parse_column_names(label)
    return [
        DescriptorColumn(source, source.require_column(header, flag.label)) for header in headers
    ]


def build_area_names(source: Source, columns: Sequence[DescriptorColumn], noun: Noun) -> AreaNames:
    default_heading = noun.substitute("Area")
    if not columns:
        return AreaNames((), default_heading, pa.array(source.get_row_numbers()), noun=noun)
    labels = functools.reduce(_join_labels, (column.labels for column in columns))
    headers = tuple(source.get_header(column.column_index) for column in columns)
    heading = ", ".join(column.header or default_heading for column in columns)
    return AreaNames(headers, heading, pa.array(labels, pa.string()), noun=noun)


def complete_names(
    names: AreaNames,
    name_columns: Sequence[DescriptorColumn],
    other_columns: Sequence[DescriptorColumn],
    group_codes: Codes,
    is_total: Mask,
) -> AreaNames:
    """Name an unnamed area by its code, and a total by the columns that distinguish it."""
    is_blank = np.all([column.is_blank for column in name_columns], axis=0)
    if not name_columns or not (is_blank.any() or is_total.any()):
        return names
    labels = np.where(is_blank, "", names.labels)
    for codes in (names.keys if names.keys_are_specified else None, names.codes):
        if codes is not None:
            labels = np.where((labels == "") & ~is_total, codes, labels)

    rows = np.flatnonzero(is_total)
    text_columns = [
        column
        for column in other_columns
        if column.is_mostly_alphabetic
        and not column.has_code_header
        and (len(column.distinct_labels) > 1 or _COUNTRY_HEADER_PATTERN.search(column.header))
    ]
    # A parent's column usually precedes that of its parts.
    name_index = name_columns[0].column_index
    text_columns.sort(
        key=lambda column: (column.column_index > name_index, abs(column.column_index - name_index))
    )
    for column in text_columns:
        name_codes, _ = factorize_rows([group_codes[rows], labels[rows]])
        _, first_rows = factorize_rows([name_codes, column.codes[rows]])
        is_ambiguous = np.bincount(name_codes[first_rows])[name_codes] > 1
        renamed_rows = rows[(is_ambiguous | (labels[rows] == "")) & ~column.is_blank[rows]]
        labels[renamed_rows] = _join_labels(labels[renamed_rows], column.labels[renamed_rows])
    labels[is_total & (labels == "")] = "Total"
    return names.with_labels(names.heading, labels)


def _join_labels(first: Labels, second: Labels) -> Labels:
    return first + np.where((first != "") & (second != ""), ", ", "") + second


def select_name_columns(
    descriptors: list[DescriptorColumn],
    candidates: list[DescriptorColumn],
    group_codes: Codes,
    is_area: Mask,
    key: DescriptorColumn | None,
) -> list[DescriptorColumn]:
    """Return the first of `candidates` that distinguishes most areas within groups, preferring text
    to codes. Otherwise return `key`, or several columns combined."""
    area_count = int(is_area.sum())

    def count_distinct_labels(*columns: DescriptorColumn) -> int:
        is_named = is_area & np.any([~column.is_blank for column in columns], axis=0)
        code_columns = [group_codes, *(column.codes for column in columns)]
        return len(factorize_rows([codes[is_named] for codes in code_columns])[1])

    distinct_counts = {
        column: count_distinct_labels(column) for column in candidates if not column.has_fractions
    }
    best_column = min(
        (column for column, count in distinct_counts.items() if 2 * count > area_count),
        key=lambda column: (column.has_measurements, column.has_codes, column.has_code_header),
        default=None,
    )
    varying_columns = [
        column
        for column, count in distinct_counts.items()
        if count > group_codes.max(initial=0) + 1
    ]
    text_columns = [column for column in varying_columns if not column.has_measurements]
    if best_column is None or (
        best_column.has_measurements and not (key and best_column.column_index == key.column_index)
    ):
        min_count = area_count // 2 + 1 if best_column is None else distinct_counts[best_column]
        for column in descriptors:  # the name column may follow the numeric columns
            if column.is_mostly_alphabetic and count_distinct_labels(column) >= min_count:
                return [column]
        text_columns = _drop_redundant_columns(text_columns, count_distinct_labels)
        text_columns = text_columns[:MAX_NAME_COLUMNS]
        if not key and text_columns and count_distinct_labels(*text_columns) == area_count:
            return text_columns
    elif best_column.is_mostly_alphabetic and 4 * distinct_counts[best_column] < 3 * area_count:
        # Many names repeat, so a category such as sex may be a part of each name.
        columns = [
            column
            for column in text_columns
            if column is best_column or len(column.distinct_labels) <= MAX_CATEGORIES
        ]
        if not key and columns and count_distinct_labels(*columns) == area_count:
            return columns
    if single_column := best_column or key:
        return [single_column]
    for column in descriptors:  # a part of the name may follow the numeric columns
        if varying_columns and column.is_mostly_alphabetic and not column.has_annotation_header:
            name_count = count_distinct_labels(*varying_columns)
            if count_distinct_labels(*varying_columns, column) >= 1.5 * name_count:
                varying_columns.append(column)
    return _drop_redundant_columns(varying_columns, count_distinct_labels)[:MAX_NAME_COLUMNS]


def _drop_redundant_columns(
    columns: list[DescriptorColumn], count_distinct_labels: Callable[..., int]
) -> list[DescriptorColumn]:
    """If there are too many columns, drop those that distinguish no more rows, codes first."""
    if len(columns) <= MAX_NAME_COLUMNS:
        return columns
    max_count = count_distinct_labels(*columns)
    for column in sorted(
        columns, key=lambda column: column.is_mostly_alphabetic and not column.has_code_header
    ):
        other_columns = [other for other in columns if other is not column]
        if other_columns and count_distinct_labels(*other_columns) == max_count:
            columns = other_columns
    return columns


def find_disambiguating_column(
    name_codes: Codes, is_area: Mask, columns: Sequence[DescriptorColumn]
) -> DescriptorColumn | None:
    """Return the column that disambiguates most duplicate names, such as the state of a county."""

    def count_duplicates(*codes: Codes) -> int:
        return int(is_area.sum()) - len(
            factorize_rows([column_codes[is_area] for column_codes in codes])[1]
        )

    if not columns or not is_area.any() or not (duplicate_count := count_duplicates(name_codes)):
        return None
    # Never select a measurement column, whose values may need to be suppressed.
    remaining_duplicate_counts = {
        column: count_duplicates(name_codes, column.codes)
        for column in columns
        if column.has_code_header or column.is_mostly_alphabetic
    }
    discriminating_columns = [
        column
        for column in remaining_duplicate_counts
        if 2 * remaining_duplicate_counts[column] < duplicate_count
    ]
    return min(
        discriminating_columns,
        key=lambda column: (remaining_duplicate_counts[column], column.has_codes),
        default=None,
    )
