"""The unused columns of a source, which may name or describe the areas."""

import re
import unicodedata
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pyarrow as pa

from .._io.source import Source
from .._types import Codes, Labels, Mask
from .._validation.label_normalization import build_label_normalizer
from .._validation.labels import MISSING_LABELS, factorize, factorize_labels, factorize_rows
from .._validation.number_parser import is_numeric

MAX_DESCRIPTOR_COLUMNS = 40
MAX_SAMPLE_SIZE = 1000  # the labels sampled to classify a column
OUTPUT_PREFIX = "fab_"

_CODE_HEADER_PATTERN = re.compile(
    r"(?i:(?<![a-z])(id|key|fips|ccn|tract|iso)(?![a-z])|(code|geoid)$|(?<!row)[ _](no|number)\.?$)"
    r"|[a-z]I[Dd]$"
)
_ANNOTATION_HEADER_PATTERN = re.compile(
    r"note|flag|comment|remark|status|compar|signific|versus|trend|verdict|rating|rank|quality"
    r"|reliab|suppress|result|perform|level|band|class|categor|type|tile|source|method",
    re.IGNORECASE,
)
_NUMBER_PATTERN = re.compile(r"[-+<>≤≥~\s]*\d[\d.,'\s]*%?")
_FRACTION_PATTERN = re.compile(r"\d[.,]\d*[1-9]|%")
# A trailing footnote mark, such as (a), [2] or ¹.
_FOOTNOTE_PATTERN = re.compile(r"(\s*([(\[](\w|note \d+)[)\]]|[¹²³⁴⁵⁶⁷⁸⁹]))+$")
_ABBREVIATIONS = {"saint": "st", "sainte": "ste", "mount": "mt", "fort": "ft", "&": "and"}


class DescriptorColumn:
    def __init__(self, source: Source, column_index: int) -> None:
        self.source, self.column_index = source, column_index
        self.header = source.schema.names[column_index]
        self.codes, self.distinct_labels = factorize_labels(source.read_column(column_index), ())
        self._sample_labels = [label for label in self.distinct_labels[:MAX_SAMPLE_SIZE] if label]

    @property
    def labels(self) -> Labels:
        return self.distinct_labels[self.codes]

    @cached_property
    def keys(self) -> Codes:
        """Return a code per row that is equal for all spellings of a label, and −1 for a blank."""
        codes, labels = factorize_labels(self.source.read_column(self.column_index))
        normalize, code_by_key = (
            build_label_normalizer(self.source, self.column_index),
            dict[str, int](),
        )
        key_codes = [
            code_by_key.setdefault(normalize(label), len(code_by_key)) if label else -1
            for label in labels
        ]
        return np.array(key_codes, np.intp)[codes]

    @property
    def has_code_header(self) -> bool:
        return _CODE_HEADER_PATTERN.search(self.header.strip()) is not None

    @property
    def has_annotation_header(self) -> bool:
        """Return True if the header denotes a rating or a class, which may change between
        periods."""
        return _ANNOTATION_HEADER_PATTERN.search(self.header) is not None

    @cached_property
    def is_mostly_alphabetic(self) -> bool:
        """Return True if most labels have more letters than digits, unlike intervals or
        coordinates."""
        is_number = is_numeric(self.source.schema.types[self.column_index])
        if is_number and self.column_index not in self.source.value_labels:
            return False
        return self._is_majority(
            [
                sum(map(str.isalpha, label)) > sum(map(str.isdigit, label))
                for label in self._sample_labels
            ]
        )

    @property
    def has_codes(self) -> bool:
        """Return True for labels such as 01001 and E06000001: most have a digit, and no space."""
        return self._is_majority(
            [any(map(str.isdigit, label)) and " " not in label for label in self._sample_labels]
        )

    @cached_property
    def has_numbers(self) -> bool:
        is_number = is_numeric(self.source.schema.types[self.column_index])
        return is_number or self._is_majority(
            [bool(_NUMBER_PATTERN.fullmatch(label)) for label in self._sample_labels]
        )

    @property
    def has_measurements(self) -> bool:
        """Return True for a numeric column whose header does not identify it as codes."""
        return self.has_numbers and not self.has_code_header and not self.is_mostly_alphabetic

    @property
    def has_fractions(self) -> bool:
        """Return True for measurements with a decimal mark or a percent sign, which never name an
        area."""
        fraction_count = sum(bool(_FRACTION_PATTERN.search(label)) for label in self._sample_labels)
        return self.has_measurements and 4 * fraction_count > len(self._sample_labels)

    @property
    def is_blank(self) -> Mask:
        """Return the rows without a label. Among short codes, NA is Namibia."""
        has_short_labels = self._is_majority([len(label) <= 2 for label in self._sample_labels])
        blank_labels = ["", *(() if has_short_labels else MISSING_LABELS)]
        return np.isin(self.distinct_labels, blank_labels)[self.codes]

    def merge_spellings(self, group_codes: Codes) -> None:
        """Give one key to names that differ only in punctuation, accents, a footnote mark or an
        abbreviation, unless a group has both."""
        keys, first_rows = np.unique(self.keys, return_index=True)
        labels = self.distinct_labels[self.codes[first_rows]]
        simple_names = np.array(list(map(_simplify_name, labels)), object)
        merged_keys = factorize(simple_names)[np.searchsorted(keys, self.keys)]
        _, spelling_rows = factorize_rows([group_codes, self.keys])
        cell_codes, _ = factorize_rows([group_codes[spelling_rows], merged_keys[spelling_rows]])
        is_distinct = np.isin(
            merged_keys, merged_keys[spelling_rows][np.bincount(cell_codes)[cell_codes] > 1]
        )
        codes, _ = factorize_rows([merged_keys, np.where(is_distinct, self.keys, -1)])
        if codes.max() + 1 < len(keys):
            self.keys = np.where(self.keys < 0, -1, codes)

    @staticmethod
    def _is_majority(conditions: list[bool]) -> bool:
        return 2 * sum(conditions) > len(conditions)


def _simplify_name(name: str) -> str:
    text = unicodedata.normalize("NFKD", _FOOTNOTE_PATTERN.sub("", name.casefold()))
    text = re.sub("[\u0300-\u036f]", "", text)  # Latin accents
    # Punctuation beside a digit is significant, as in 1-4, 65+ and <1.
    if any(map(str.isdigit, text)):
        return "".join(text.split())
    text = re.sub(r"[a-z]+|&", lambda word: _ABBREVIATIONS.get(word[0], word[0]), text)
    return re.sub(r"[\s.,'’‘`*†‡()_/–—]|-(?=.)", "", text) or name


def get_descriptor_columns(source: Source, used_columns: Collection[int]) -> list[DescriptorColumn]:
    """Return the columns not in `used_columns`, excluding `fab_` columns, nested columns, and
    floating-point columns to the right of the first used column."""
    column_indices = [
        column_index
        for column_index, field in enumerate(source.schema)
        if column_index not in used_columns
        and not field.name.startswith(OUTPUT_PREFIX)
        and not pa.types.is_nested(field.type)
        and (column_index < min(used_columns, default=0) or not pa.types.is_floating(field.type))
    ]
    columns = (
        DescriptorColumn(source, column_index)
        for column_index in column_indices[:MAX_DESCRIPTOR_COLUMNS]
    )
    # A numeric column without a header is usually an exported row index.
    return [column for column in columns if column.header.strip() or column.is_mostly_alphabetic]
