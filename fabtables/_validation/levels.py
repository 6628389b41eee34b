"""The levels of a categorical column, and matching of another file's labels to them."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._errors import InputError, format_list
from .._io.source import Source
from .._io.value_labels import LabelledValue
from .._log import log
from .._types import Codes, Labels, Mask
from .label_normalization import build_label_normalizer
from .labelled_joins import JoinColumn, join_labelled_columns
from .labelled_values import is_valid_response, resolve_labelled_value
from .labels import factorize_rows, read_labels

_MAX_EXAMPLES = 3


class Levels:
    """The distinct labels of a column, in order of first appearance, and each row's code.

    If `missing` is None, a blank cell raises InputError and NA is a valid label (Namibia); an NA
    that denotes a missing value then fails to match the other file. Otherwise blank cells and the
    tokens in `missing` get the code −1.
    """

    def __init__(
        self, source: Source, column_index: int, missing_labels: Sequence[str] | None = None
    ) -> None:
        self.name, self.column_index, self.source_name = (
            source.schema.names[column_index],
            column_index,
            source.name,
        )
        self._source = source
        self._normalize = build_label_normalizer(source, column_index)
        self._code_by_key: dict[str, int] = {}
        self.labels: list[str] = []
        row_codes, spellings = _read_spellings(source, column_index, missing_labels)
        for label in filter(None, spellings):
            if self._code_by_key.setdefault(self._normalize(label), len(self.labels)) == len(
                self.labels
            ):
                self.labels.append(label)
        self.codes = self._encode_spellings(spellings, source.name)[row_codes]

    def __len__(self) -> int:
        return len(self.labels)

    def find_codes(self, text: str) -> list[int]:
        """Return the codes of the levels that match `text`: several if they share a value label."""
        has_value_labels = self.column_index in self._source.value_labels
        labels = (
            resolve_labelled_value(self._source, self.column_index, text)
            if has_value_labels
            else [text]
        )
        return [
            self._code_by_key[key]
            for key in map(self._normalize, labels)
            if key in self._code_by_key
        ]

    def get_response_mask(self) -> Mask:
        """Return a mask of the levels, False for a nonresponse such as "Refused"."""
        value_labels = self._source.value_labels.get(self.column_index)
        if value_labels:
            values = [value_labels.value_by_text[label] for label in self.labels]
        else:
            values = [
                LabelledValue(code=label, label=label, shares_label=False) for label in self.labels
            ]
        return np.array([is_valid_response(value, self._source) for value in values], bool)

    def lookup_codes(
        self, source: Source, column_index: int, missing_labels: Sequence[str] | None = ()
    ) -> Codes:
        """Return the level code of each row of another file, or −1 for an unknown label."""
        row_codes, spellings = _read_spellings(source, column_index, missing_labels)
        if column_index in source.value_labels or self.column_index in self._source.value_labels:
            left_column, right_column = (
                JoinColumn(self._source, self.column_index, self.labels),
                JoinColumn(source, column_index, spellings),
            )
            return join_labelled_columns(left_column, right_column)[row_codes]
        return self._encode_spellings(spellings, source.name)[row_codes]

    def match_codes(self, source: Source, column_index: int) -> Codes:
        """Return the level code of each row of another file. An unknown label raises InputError."""
        codes = self.lookup_codes(source, column_index, None)
        if (codes < 0).any():
            row_codes, spellings = _read_spellings(source, column_index, None)
            raise InputError(
                f"{source.format_location(int(codes.argmin()), column_index)}: {source.name} has "
                f"levels that {self.source_name} lacks: "
                f"{format_list(spellings[np.unique(row_codes[codes < 0])], 6)}. "
                f"In {self.source_name}, {self.name} is {format_list(self.labels, 6)}. "
                "Recode one file to match the other.",
                code="unmatched-levels",
            )
        return codes

    def get_row_labels(self) -> Labels:
        """Return each row's label, in the first spelling of its level."""
        return np.array([*self.labels, ""], object)[self.codes]

    def format_levels(self, mask: np.ndarray) -> str:
        """Format the levels in `mask` for a message."""
        return format_list((self.labels[code] for code in np.flatnonzero(mask)), 8)

    def _encode_spellings(self, spellings: Iterable[str], source_name: str) -> Codes:
        codes, variants = [], []
        for label in spellings:
            code = self._code_by_key.get(self._normalize(label), -1)
            if code >= 0 and label != self.labels[code]:
                variants.append(f"{label!r} as {self.labels[code]!r}")
            codes.append(code)
        if variants:
            examples = ", ".join(variants[:_MAX_EXAMPLES])
            if len(variants) > _MAX_EXAMPLES:
                examples += ", ..."
            log.warning(
                f"{source_name}: matched {len(variants)} level(s) of {self.name} that differ only "
                f"in case, spacing or zeros: {examples}"
            )
        return np.array(codes, np.intp)


def compute_group_codes(grouping_levels: Sequence[Levels], row_count: int) -> Codes:
    """Return each row's group code, in order of first appearance. A blank is a level of its own."""
    codes, _ = factorize_rows(
        [np.zeros(row_count, np.intp), *(levels.codes + 1 for levels in grouping_levels)]
    )
    return codes


def _read_spellings(
    source: Source, column_index: int, missing_labels: Sequence[str] | None
) -> tuple[Codes, Labels]:
    row_codes, spellings = read_labels(source, column_index, missing_labels or ())
    is_blank = (spellings == "")[row_codes]
    if missing_labels is None and is_blank.any():
        row = int(is_blank.argmax())
        text = str(source.read_column(column_index)[row].as_py() or "").strip()
        cell_text = f" ({text})" if text else ""
        raise InputError(
            f"{source.format_location(row, column_index)}: the value is missing{cell_text}. Fill "
            "it in, with a level such as Unknown if necessary: dropping the row would exclude "
            "its count from every sum.",
            code="missing-value",
        )
    return row_codes, spellings
