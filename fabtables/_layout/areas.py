"""Identification of the same area across groups.

Rows are matched by code, or else by name, provided that no descriptor column contradicts the match.
They are never matched by position.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Codes, Labels, Mask, Rows
from .._validation.labels import factorize, factorize_rows
from .descriptor_columns import DescriptorColumn

MIN_CONSISTENT_SHARE = 0.9
# The share of rows with their code's modal name; allows for renamed hospitals.
MIN_NAME_STABILITY = 0.7


class Areas(NamedTuple):
    codes: Codes  # each row's area
    is_ambiguous: Mask  # duplicate names that no column disambiguates; each row has its own code
    columns: tuple[str, ...] = ()  # the headers of the columns on which rows were joined
    are_specified: bool = False

    def take(self, rows: Rows) -> Areas:
        """Select `rows` and renumber the codes, which would otherwise disclose a suppressed row's
        position."""
        return self._replace(
            codes=factorize(self.codes[rows]), is_ambiguous=self.is_ambiguous[rows]
        )


def identify_areas(
    name_columns: Sequence[DescriptorColumn],
    other_columns: Sequence[DescriptorColumn],
    key: DescriptorColumn | None,
    group_codes: Codes,
    is_area: Mask,
) -> tuple[Areas, DescriptorColumn | None]:
    """Return the areas, and the column that disambiguates duplicate names, if there are any."""
    # A total may have the name of an area, or no code.
    strata, _ = factorize_rows([group_codes, is_area])
    name_codes = np.full(len(group_codes), -1)
    if name_columns:
        is_named = np.any([column.keys >= 0 for column in name_columns], axis=0)
        name_codes[is_named] = factorize_rows([column.keys + 1 for column in name_columns])[0][
            is_named
        ]
    stable_columns = [
        column for column in other_columns if not _is_row_counter(column, name_codes, group_codes)
    ]
    stable_columns.sort(key=lambda column: (not column.has_code_header, column.keys.max()))

    code_column = key or next(
        (column for column in stable_columns if _is_identifier(column.keys, name_codes, strata)),
        None,
    )
    is_by_name = key is None and (code_column is None or code_column in name_columns)
    codes, key_columns = (
        (name_codes, list(name_columns))
        if code_column is None
        else (code_column.keys, [code_column])
    )
    if _is_repeated(codes, strata).any():  # two sites may share a code
        codes = _refine_codes(codes, name_codes, _is_shared(codes, strata))
    for column in stable_columns:
        if _is_repeated(codes, strata)[is_area].any():  # two counties may share a name
            refined_codes = _refine_codes(codes, column.keys, _is_shared(codes, strata))
            if _disambiguates_names(refined_codes, codes, column.keys, strata):
                codes, key_columns = refined_codes, [*key_columns, column]
        elif (
            is_by_name and (is_conflicting := _find_conflicting_rows(codes, column, is_area)).any()
        ):
            codes, key_columns = (
                _refine_codes(codes, column.keys, is_conflicting),
                [*key_columns, column],
            )

    is_repeated = _is_repeated(codes, strata)
    group_counts = np.bincount(codes[factorize_rows([codes, group_codes])[1]] + 1)[codes + 1]
    are_ambiguous = is_repeated & is_area & (codes >= 0) & (group_counts > 1)
    row_ids = np.where(is_repeated, np.arange(len(codes)), -1)
    headers = tuple(column.source.get_header(column.column_index) for column in key_columns)
    areas = Areas(
        factorize_rows([codes, is_area, row_ids])[0], are_ambiguous, headers, key is not None
    )

    has_duplicate_names = _varies_within_group(areas.codes, name_codes)[
        is_area & (name_codes >= 0)
    ].any()
    return areas, key_columns[-1] if has_duplicate_names and key_columns[
        -1
    ] not in name_columns else None


def join_totals_by_name(areas: Areas, names: Labels, group_codes: Codes, is_total: Mask) -> Areas:
    """Join across groups the totals that no code joined, by their names if those are unique."""
    name_codes = factorize(names)
    is_unjoined = is_total & (np.bincount(areas.codes)[areas.codes] == 1)
    is_unjoined &= ~_is_shared(name_codes, factorize_rows([group_codes, is_total])[0])
    return areas._replace(codes=factorize(np.where(is_unjoined, -1 - name_codes, areas.codes)))


def find_code_column(
    areas: Areas, columns: Sequence[DescriptorColumn], group_codes: Codes
) -> DescriptorColumn | None:
    """Return the first of `columns` that holds the areas' codes.

    A row counter is excluded, since it would disclose the position of a suppressed row.
    """
    return next(
        (
            column
            for column in columns
            if (column.has_code_header or column.header in areas.columns)
            and _is_identifier(column.keys, areas.codes, group_codes)
            and not _is_row_counter(column, areas.codes, group_codes)
        ),
        None,
    )


def _is_row_counter(column: DescriptorColumn, name_codes: Codes, group_codes: Codes) -> bool:
    """Return True for a column that enumerates the rows, such as a serial number or a rank."""
    digit_strings = [label.rstrip(".") for label in column.distinct_labels]
    if not any(digit_strings) or not all(text.isdecimal() for text in digit_strings if text):
        return False
    parsed_numbers = np.array([float(text or "nan") for text in digit_strings])[column.codes]
    rows = np.argsort(group_codes, kind="stable")
    rows = rows[~np.isnan(parsed_numbers[rows])]
    starts_at_one = parsed_numbers[rows].min() <= 1
    if starts_at_one and not column.has_code_header:
        return bool((parsed_numbers[rows] <= np.bincount(group_codes)[group_codes[rows]]).all())
    is_restart = (np.diff(group_codes[rows]) != 0) | (parsed_numbers[rows[1:]] <= 1)
    is_consecutive = (is_restart | (np.diff(parsed_numbers[rows]) == 1)).all()
    # Real codes may also be consecutive, but never move between names that both persist.
    return bool(
        is_consecutive
        and (
            starts_at_one
            or (
                _varies_within_group(name_codes, column.keys)
                & _varies_within_group(column.keys, name_codes)
            ).any()
        )
    )


def _find_conflicting_rows(codes: Codes, column: DescriptorColumn, is_area: Mask) -> Mask:
    """Return the rows of the areas within which `column` varies, if it is an area attribute.

    An area attribute contains text or codes, and is constant within nearly all areas.
    """
    is_eligible = is_area & (codes >= 0) & (column.keys >= 0)
    is_varying = np.zeros(len(codes), bool)
    if (
        (column.is_mostly_alphabetic or column.has_code_header)
        and not column.has_annotation_header
        and is_eligible.any()
    ):
        is_varying[is_eligible] = _varies_within_group(column.keys[is_eligible], codes[is_eligible])
        repeated_count = np.count_nonzero(np.bincount(codes[is_eligible]) > 1)
        varying_count = len(np.unique(codes[is_varying]))
        if varying_count <= (1 - MIN_CONSISTENT_SHARE) * repeated_count or (
            varying_count == 1 and repeated_count >= 3
        ):
            return np.isin(codes, codes[is_varying])
    return np.zeros(len(codes), bool)


def _varies_within_group(values: Codes, group_codes: Codes) -> Mask:
    """Return True for each row whose `group_codes` group has more than one distinct value."""
    _, first_rows = factorize_rows([group_codes + 1, values + 1])
    return np.bincount(group_codes[first_rows] + 1)[group_codes + 1] > 1


def _is_repeated(codes: Codes, group_codes: Codes) -> Mask:
    """Return True where a code is blank, or repeats within its group."""
    pair_codes, _ = factorize_rows([group_codes, codes])
    return (np.bincount(pair_codes)[pair_codes] > 1) | (codes < 0)


def _is_shared(codes: Codes, group_codes: Codes) -> Mask:
    """Return True where a code is blank, or repeats within any group."""
    return np.isin(codes, codes[_is_repeated(codes, group_codes)])


def _count_min_areas(codes: Codes, group_codes: Codes) -> int:
    """Return a lower bound on the area count: the sum of each code's maximum frequency in a
    group."""
    pair_codes, first_rows = factorize_rows([group_codes, codes])
    max_counts = np.zeros(codes.max() + 2, int)
    np.maximum.at(max_counts, codes[first_rows] + 1, np.bincount(pair_codes))
    return int(max_counts.sum())


def _compute_modal_share(codes: Codes, values: Codes) -> float:
    """Return the share of the rows whose value is the mode for their code."""
    return _count_min_areas(codes, values) / len(codes)


def _is_identifier(codes: Codes, name_codes: Codes, group_codes: Codes) -> bool:
    """Return True if `codes` are nearly unique per group, and consistent with `name_codes`."""
    return bool(
        np.mean(~_is_repeated(codes, group_codes)) >= MIN_CONSISTENT_SHARE
        and _compute_modal_share(codes, name_codes) >= MIN_NAME_STABILITY
        and MIN_NAME_STABILITY * codes.max() < _count_min_areas(name_codes, group_codes)
    )


def _refine_codes(codes: Codes, by: Codes, should_refine: Mask) -> Codes:
    """Split `codes` by `by` only where `should_refine` is True.

    Other areas may then change name between groups.
    """
    refined_codes, _ = factorize_rows([codes, np.where(should_refine, by, -1)])
    return np.where((codes < 0) & (by < 0), -1, refined_codes)


def _disambiguates_names(
    refined_codes: Codes, codes: Codes, column_keys: Codes, group_codes: Codes
) -> bool:
    """Return True if `column_keys` disambiguates duplicate names and is stable within areas, as a
    state column is and a measurement column is not."""
    is_shared = _is_shared(codes, group_codes)
    area_count = len(np.unique(refined_codes[is_shared]))
    return bool(
        _is_repeated(refined_codes, group_codes).sum() < _is_repeated(codes, group_codes).sum()
        and MIN_NAME_STABILITY * area_count
        <= _count_min_areas(codes[is_shared], group_codes[is_shared])
        and _compute_modal_share(refined_codes, column_keys) >= MIN_CONSISTENT_SHARE
    )
