"""Normalization of label spellings.

7 and 007 are usually one label, but 042 and 0042 are different diagnosis codes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from .._io.cell_conversion import cast_to_string
from .._io.label_normalization import normalize_label
from .._io.source import Source
from .._types import Codes, Mask
from .labels import factorize_labels
from .number_parser import is_numeric
from .numerals import match_regex

MIN_SHARED_AREAS = 3
MIN_AREA_OVERLAP = 0.8
MAX_COLUMNS = 40
_ZERO_PADDED_PATTERN = r"^\s*(0\d[\d.]*|\d+\.0*)\s*$"


def build_label_normalizer(source: Source, column_index: int) -> Callable[[str], str]:
    """Return a function that maps each label of a column to its key, by default `normalize_label`.

    Codes that differ only in zero padding keep distinct keys if the file has both for the same
    areas.
    """
    source = source.unfiltered
    has_padding_by_batch = (
        match_regex(cast_to_string(batch.column(column_index)), _ZERO_PADDED_PATTERN).any()
        for batch in source.iter_batches()
    )
    if is_numeric(source.schema.types[column_index]) or not any(has_padding_by_batch):
        return normalize_label
    codes, labels = factorize_labels(source.read_column(column_index), ())
    codes_by_key = defaultdict(list)
    for code, label in enumerate(labels):
        if label.replace(".", "", 1).isdecimal():
            codes_by_key[normalize_label(label)].append(code)
    collisions = [variants for variants in codes_by_key.values() if len(variants) > 1]
    if not collisions:
        return normalize_label
    other_columns = [
        factorize_labels(source.read_column(index), ())[0]
        for index, data_type in enumerate(source.schema.types[:MAX_COLUMNS])
        if index != column_index and not pa.types.is_nested(data_type)
    ]
    # One distinct pair determines the convention for the whole column.
    for variants in collisions[:MAX_COLUMNS]:
        first_mask, second_mask = (codes == code for code in variants[:2])
        if _are_distinct_codes(first_mask, second_mask, other_columns):
            distinct_spellings = {labels[code] for variants in collisions for code in variants}
            return lambda label: (
                f" {label}" if label in distinct_spellings else normalize_label(label)
            )
    return normalize_label


def _are_distinct_codes(first_mask: Mask, second_mask: Mask, columns: list[Codes]) -> bool:
    """Return True if both spellings cover the same areas, and no other column, such as the year,
    separates them as it would in concatenated files."""
    have_same_areas = False
    for column in columns:
        first_counts, second_counts = (
            Counter(column[first_mask].tolist()),
            Counter(column[second_mask].tolist()),
        )
        shared_codes = first_counts.keys() & second_counts.keys()
        occurs_in_other_rows = np.isin(
            column[~first_mask & ~second_mask], [*first_counts, *second_counts]
        )
        if not shared_codes and occurs_in_other_rows.sum() > MIN_AREA_OVERLAP * len(
            occurs_in_other_rows
        ):
            return False
        has_overlap = len(shared_codes) >= max(
            MIN_SHARED_AREAS, MIN_AREA_OVERLAP * min(len(first_counts), len(second_counts))
        )
        have_same_areas |= has_overlap and all(
            first_counts[value] == second_counts[value] for value in shared_codes
        )
    return have_same_areas
