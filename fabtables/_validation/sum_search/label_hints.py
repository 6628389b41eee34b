"""Evidence from label columns: row groupings, and keywords that denote totals."""

import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._io.cell_conversion import cast_to_string
from ..._io.source import Source, normalize_header
from ..._types import Codes, Mask
from ..labels import MISSING_LABELS, factorize
from ..numerals import match_regex, to_mask

MAX_LABEL_CELLS = 40_000_000  # the maximum number of cells read as labels
MAX_GROUPINGS = 60
MIN_NAME_COUNT = 8  # a column with fewer labels contains categories or sources, not area names
MAX_GROUPED_ROWS = 6_000_000  # the maximum row count, summed over all multicolumn groupings
# A column with a larger share of blanks contains remarks, so its blanks are uninformative.
MAX_BLANK_SHARE = 0.4

_CODE_HEADER_PATTERN = re.compile(
    r"(?<![a-z])(id|key|fips|geo|parent|state|county|region|district|area|year|month|week|quarter"
    r"|period|date|sex|age|code|level|sumlev|nr|jahr|ann[eé]e|a[nñ]o)(?![a-z])|(code|id|fips?|fp)$"
)
_TOTAL_WORD_PATTERN = (
    r"((grand|sub|overall)[- ]?)?(totals?|totale[ns]?|totaal|totalt|(ins)?gesamt|summe)"
)
_TOTAL_WORD_PATTERN += r"|razem|ogółem|итого|всего|[合小総总][计計]"
_CATEGORY_NOUN_PATTERN = (
    r"(area|count(y|ie|rie)|region|state|district|school|site|hospital|group|age|age group|race"
    r"|sexe|gender|person|people|year|ethnicitie|categorie|cause)s?"
)
# Phrases that name what is totalled, and rarely have another meaning.
_TOTAL_PHRASE_PATTERN = (
    rf"(.* - )?(all|total|both) (the )?{_CATEGORY_NOUN_PATTERN}( combined)?"
    r"|(grand|overall)[- ]?total|sub-?totals?( .*)?"
    r"|totals?\s*([:(,-]|for |of |all ).*|.*\w\W+(sub-?)?totals?|all of .*|.*\bpooled data\b.*"
)
# Words that may also be a category, as in None, Some and All.
_AMBIGUOUS_WORD_PATTERN = (
    r"overall|all|sum|both|persons|combined|pooled|national|(state|nation|country)-?wide|t"
    r"|ensemble|tous|todos|[合小総总]|.*[(,:-] ?(all|overall|combined|pooled)|(whole|entire) .*"
)
_ALL_PREFIX_PATTERN = r"(all|any|total|alle|alla|tou(te)?s|tod[ao]s|tutt[ei]|samtliga)\b.*"
# Aggregates that overlap one another in international tables, so that no sum proves them.
_AGGREGATE_NAME_PATTERN = (
    r"world(wide)?|global|wld|owid_wrl|(european union|euro area|oecd)\b.*|e[ua]-?\d\d(_\d{4})?"
)
_ANY_KEYWORD_PATTERN = f"{_TOTAL_WORD_PATTERN}|{_TOTAL_PHRASE_PATTERN}|{_AMBIGUOUS_WORD_PATTERN}"


class LabelHints(NamedTuple):
    """Masks of the rows whose labels suggest a total."""

    keyword_masks: list[Mask]  # one mask per column that has a total word or phrase
    blank_masks: list[Mask]  # one mask per column with a blank share up to MAX_BLANK_SHARE
    has_keyword: Mask
    has_literal_total: Mask  # the word Total, in any supported language
    is_explicit: Mask  # a total phrase, or a keyword in a row with a blank label
    is_distinctive: Mask  # a phrase unique in its table, or a keyword in a row with a blank label
    is_sole_total: Mask  # the only row in its table that is distinctive or has the word Total
    has_all_prefix: Mask  # a label such as All offences, which may also be a name: All Saints
    has_aggregate_name: Mask  # a name such as World or EU27

    @property
    def masks(self) -> list[Mask]:
        return [*self.keyword_masks, *self.blank_masks]

    def with_keywords(self, has_keyword: Mask) -> LabelHints:
        if not (has_keyword & ~self.has_keyword).any():
            return self
        return self._replace(
            keyword_masks=[*self.keyword_masks, has_keyword],
            has_keyword=self.has_keyword | has_keyword,
        )


class LabelColumn(NamedTuple):
    """A column of labels."""

    codes: Codes
    has_keyword: Mask  # the rows whose label is a total keyword
    is_hinted: Mask  # the rows whose label is a total keyword or is blank


def read_label_hints(
    source: Source, skipped_columns: Collection[int], table_codes: Codes
) -> tuple[LabelHints, list[LabelColumn]]:
    """Read the columns not in `skipped_columns`. The result is independent of their order and
    types."""
    column_names = source.schema.names
    candidate_indices = sorted(
        set(range(len(column_names))) - set(skipped_columns), key=column_names.__getitem__
    )
    columns, blank_masks, has_all_prefix = [], [], np.zeros(source.row_count, bool)
    has_keyword, has_literal_total, has_phrase, has_unique_phrase, has_aggregate_name = np.zeros(
        (5, source.row_count), bool
    )
    for column_index in candidate_indices[: max(MAX_LABEL_CELLS // source.row_count, 10)]:
        if (encoded_column := _read_label_column(source, column_index)) is None:
            continue
        codes, labels = encoded_column
        is_blank = to_mask(pc.is_in(labels, pa.array(["", *MISSING_LABELS])))[codes]
        if 0 < is_blank.mean() <= MAX_BLANK_SHARE:
            blank_masks.append(is_blank)
        is_keyword = _match_whole_label(labels, _ANY_KEYWORD_PATTERN)[codes]
        columns.append(LabelColumn(codes, is_keyword, is_keyword | is_blank))
        has_all_prefix |= _match_whole_label(labels, _ALL_PREFIX_PATTERN)[codes]
        if len(labels) > MIN_NAME_COUNT:
            has_aggregate_name |= _match_whole_label(labels, _AGGREGATE_NAME_PATTERN)[codes]
        if columns[-1].has_keyword.any():
            cell_codes, is_phrase = (
                cross_codes([table_codes, codes]),
                _match_whole_label(labels, _TOTAL_PHRASE_PATTERN)[codes],
            )
            has_keyword |= columns[-1].has_keyword
            has_literal_total |= _match_whole_label(labels, _TOTAL_WORD_PATTERN)[codes]
            has_phrase |= is_phrase
            has_unique_phrase |= is_phrase & (np.bincount(cell_codes) == 1)[cell_codes]

    has_keyword_and_blank = has_keyword & np.any(blank_masks, axis=0)
    is_distinctive = has_unique_phrase | has_keyword_and_blank
    is_sole_total = is_distinctive | has_literal_total
    if is_sole_total.any():
        is_sole_total &= (np.bincount(table_codes, is_sole_total) == 1)[table_codes]
    keyword_masks = [column.has_keyword for column in columns if column.has_keyword.any()]
    hints = LabelHints(
        keyword_masks,
        blank_masks,
        has_keyword,
        has_literal_total,
        has_phrase | has_keyword_and_blank,
        is_distinctive,
        is_sole_total,
        has_all_prefix,
        has_aggregate_name,
    )
    return hints, sorted(columns, key=lambda column: column.codes.max())


def is_code_header(header: str) -> bool:
    return _CODE_HEADER_PATTERN.search(normalize_header(header)) is not None


def match_total_keywords(labels: list[str]) -> Mask:
    return _match_whole_label(pa.array(labels, pa.string()), _ANY_KEYWORD_PATTERN)


def build_groupings(table_codes: Codes, columns: list[LabelColumn]) -> list[Codes]:
    """Return the distinct groupings of each table's rows by one column, then by several columns."""
    category_codes = [codes for codes, *_ in columns if codes.max() < 0.7 * len(codes)]
    seen_hashes = {hash(table_codes.tobytes())}

    def is_useful(groups: Codes) -> bool:
        fingerprint = hash(groups.tobytes())
        is_new = fingerprint not in seen_hashes
        seen_hashes.add(fingerprint)
        return is_new and int(np.bincount(groups).max()) >= 3

    single_column_groupings = list(
        filter(is_useful, (cross_codes([table_codes, codes]) for codes in category_codes))
    )
    max_subsets = min(MAX_GROUPINGS, MAX_GROUPED_ROWS // len(table_codes))
    multicolumn_groupings = map(
        cross_codes, itertools.islice(_iter_subsets(single_column_groupings), max_subsets)
    )
    return [*single_column_groupings, *filter(is_useful, multicolumn_groupings)]


def _iter_subsets(columns: list[Codes]) -> Iterator[tuple[Codes, ...]]:
    for size in range(2, len(columns) + 1):
        yield from itertools.combinations(columns, size)


def cross_codes(columns: Collection[Codes]) -> Codes:
    """Return a code for each distinct combination of `columns`, in order of first appearance."""
    codes, *other_columns = columns
    for column in other_columns:
        codes = factorize(codes * (column.max() + 1) + column)
    return codes


def _read_label_column(source: Source, column_index: int) -> tuple[Codes, pa.Array] | None:
    """Return each row's code and the distinct labels, or None if the column is not a label column.

    A numeric column is a measurement, which never defines a set of parts, unless it is identified
    as codes by its header, by leading zeros, or by equal frequencies, as years have.
    """
    if pa.types.is_nested(source.schema.types[column_index]):
        return None
    first_cells = cast_to_string(next(source.iter_batches()).column(column_index)[:200])
    is_fraction = to_mask(pc.match_substring_regex(first_cells, r"^-?\d*[.,]\d*[1-9]\d*(e.*)?%?$"))
    if len(first_cells.filter(is_fraction).unique()) > len(first_cells) / 2:
        return None
    encoded_column = pc.utf8_trim_whitespace(
        cast_to_string(source.read_column(column_index)).fill_null("")
    ).dictionary_encode()
    codes, labels = encoded_column.indices.to_numpy().astype(np.intp), encoded_column.dictionary
    frequencies = np.bincount(codes)
    are_labels = (
        2 * match_regex(labels, r"^[-+<>]?[\d., ]*\d ?%?$").sum() <= len(labels)
        or is_code_header(source.schema.names[column_index])
        or match_regex(labels, r"^0\d").any()
        or frequencies.min() == frequencies.max() > 1
    )
    return (codes, labels) if are_labels and len(labels) > 1 else None


def _match_whole_label(labels: pa.Array, pattern: str) -> Mask:
    anchored_pattern = rf"^[^\pL\pN]*({pattern})[^\pL\pN]*$"
    return to_mask(pc.match_substring_regex(labels, anchored_pattern, ignore_case=True))
