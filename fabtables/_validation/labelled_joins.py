"""Joins between two files on a column that has value labels in one or both."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from .._errors import InputError, format_list
from .._io.label_normalization import normalize_label
from .._io.source import Source
from .._io.value_labels import LabelledValue
from .._log import log
from .._types import Codes, Labels


class JoinColumn:
    """The distinct cells of one file's join column.

    Without value labels, a cell may be either a label or a code.
    """

    def __init__(self, source: Source, column_index: int, cells: Sequence[str] | Labels) -> None:
        self.source_name, self.column_name, self.cells = (
            source.name,
            source.schema.names[column_index],
            list(cells),
        )
        self.is_labelled = column_index in source.value_labels
        labelled_values = (
            source.value_labels[column_index].value_by_text if self.is_labelled else {}
        )
        self.values = [
            labelled_values.get(cell) or LabelledValue(cell, None, False) for cell in self.cells
        ]
        self.shared_labels = {_get_label_key(value) for value in self.values if value.shares_label}

    def get_code_keys(self) -> list[str]:
        return [normalize_label(value.code) for value in self.values]

    def get_label_keys(self, other_column: JoinColumn) -> list[Hashable]:
        """Return each value's key for a join on labels.

        A label shared by several codes is keyed by (label, code).
        """
        if not (self.is_labelled and other_column.is_labelled):
            return [normalize_label(cell) for cell in self.cells]
        shared_labels = self.shared_labels | other_column.shared_labels
        labels = map(_get_label_key, self.values)
        pairs = zip(labels, self.get_code_keys(), strict=True)
        return [(label, code) if label in shared_labels else label for label, code in pairs]


def join_labelled_columns(left: JoinColumn, right: JoinColumn) -> Codes:
    """Return the index in `left` of each cell of `right`, or −1 if it has no match.

    If the joins on labels and on codes are consistent, both are used. Otherwise two labelled files
    are joined on labels, and an unlabelled file uses the join that matches all of its values.
    """
    _reject_ambiguous_label(left, right)
    _reject_ambiguous_label(right, left)
    right_labels, right_codes = right.get_label_keys(left), right.get_code_keys()
    label_join = _find_indices(right_labels, left.get_label_keys(right))
    code_join = _find_indices(right_codes, left.get_code_keys())
    are_both_labelled = left.is_labelled and right.is_labelled
    if _are_joins_consistent(label_join, code_join, right_codes):
        if are_both_labelled:
            _warn_about_label_mismatch(left, right, np.where(label_join < 0, code_join, -1))
        return np.where(label_join < 0, code_join, label_join)
    if are_both_labelled:
        log.info(
            f"{left.source_name} and {right.source_name} code {left.column_name} apart: "
            "joined by the labels."
        )
        return label_join

    min_value_count = min(len(left.cells), len(set(right_codes) - {""}))
    complete_joins = [
        join for join in (label_join, code_join) if len(set(join) - {-1}) == min_value_count
    ]
    if len(complete_joins) == 1:
        return complete_joins[0]
    labelled_column, unlabelled_column = (left, right) if left.is_labelled else (right, left)
    raise InputError(
        f"{unlabelled_column.source_name}: {unlabelled_column.column_name} may contain the labels "
        f"or the codes of {labelled_column.source_name}, which has "
        f"{format_list((value.full_name for value in labelled_column.values), 4)}. "
        f"The two join differently. Save column {labelled_column.column_name!r} of "
        f"{labelled_column.source_name} as plain labels or as plain codes.",
        code="ambiguous-value-labels",
    )


def _get_label_key(value: LabelledValue) -> str:
    return normalize_label(value.label or value.code)


def _find_indices(keys: Iterable[Hashable], reference_keys: Iterable[Hashable]) -> Codes:
    index_by_key = {key: index for index, key in enumerate(reference_keys)}
    return np.array([index_by_key.get(key, -1) for key in keys], np.intp)


def _are_joins_consistent(label_join: Codes, code_join: Codes, keys: list[str]) -> bool:
    """Return True if the union of the two joins is one-to-one."""
    pairs = {
        (key, index)
        for join in (label_join, code_join)
        for key, index in zip(keys, join, strict=True)
        if index >= 0
    }
    return len(pairs) == len({key for key, _ in pairs}) == len({index for _, index in pairs})


def _reject_ambiguous_label(labelled_column: JoinColumn, unlabelled_column: JoinColumn) -> None:
    if unlabelled_column.is_labelled:
        return
    unambiguous_keys = {normalize_label(cell) for cell in labelled_column.cells} | set(
        labelled_column.get_code_keys()
    )
    ambiguous_labels = labelled_column.shared_labels - unambiguous_keys
    for cell in unlabelled_column.cells:
        if normalize_label(cell) in ambiguous_labels:
            candidates = [
                value
                for value in labelled_column.values
                if _get_label_key(value) == normalize_label(cell)
            ]
            raise InputError(
                f"{unlabelled_column.source_name}: {unlabelled_column.column_name} {cell!r} "
                f"may be any of {format_list(value.full_name for value in candidates)} in "
                f"{labelled_column.source_name}. Specify the codes or the listed full names.",
                code="ambiguous-join-value",
            )


def _warn_about_label_mismatch(
    left: JoinColumn, right: JoinColumn, code_only_matches: Codes
) -> None:
    for value, index in zip(right.values, code_only_matches, strict=True):
        if index >= 0 and value.label and left.values[index].label:
            log.warning(
                f"{right.source_name} and {left.source_name} label {left.column_name} differently, "
                f"and are joined by its codes: {value.full_name!r} as "
                f"{left.values[index].full_name!r}."
            )
            return
