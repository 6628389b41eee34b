"""Detects the parts of a sum that have no row, as when an export omits its withheld rows."""

from typing import NamedTuple

import numpy as np

from ..._errors import format_list
from ..._layout.layout import Layout
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats, Mask, Rows
from ..._validation.labels import factorize_rows

MAX_TOTAL_EXCESS = 0.005  # relative; allows for rounding, and for people of unknown area


class Parts(NamedTuple):
    """The rows that are summed. Each array has one value per element of `rows`."""

    rows: Rows
    sum_codes: Codes
    series_codes: Codes  # equal for the sums that differ only in their period
    area_codes: Codes


def find_sums_with_absent_parts(
    layout: Layout, parts: Parts, sizes: Floats, parent_codes: Codes | None, window_length: int
) -> Mask:
    """Return a mask of the sums that lack a row, and log a warning if there are any.

    In each of its periods, a sum requires a row for every area that it has in any period. A total
    overrides that rule, since areas are also split and merged.
    """
    rows, sum_codes, series_codes, area_codes = parts
    # A cell is the parts of a sum in one period.
    cell_codes, cell_parts = factorize_rows([sum_codes, layout.groups.codes[rows]])
    member_codes, member_parts = factorize_rows([series_codes, area_codes])
    area_counts = np.bincount(series_codes[member_parts])
    is_complete = np.bincount(cell_codes) == area_counts[series_codes[cell_parts]]
    if parent_codes is not None and layout.totals.is_confirmed.any():
        matches_total, is_below_total = _compare_with_totals(
            layout, rows, cell_codes, sizes, parent_codes
        )
        is_complete = (is_complete | matches_total) & ~is_below_total

    has_absent_parts = np.bincount(sum_codes[cell_parts], is_complete) < window_length
    if has_absent_parts.any():
        affected_parts = np.flatnonzero(
            np.isin(series_codes, series_codes[has_absent_parts[sum_codes]])
        )
        row_counts = np.bincount(member_codes)[member_codes]
        rarest_part = affected_parts[row_counts[affected_parts].argmin()]
        cause = "their parts add up to less than the file's totals"
        if parent_codes is None or row_counts[rarest_part] < row_counts[affected_parts].max():
            name = format_list(layout.names.take(rows[[rarest_part]]).labels)
            cause = f"areas such as {name} have no row in some periods"
        log.warning(
            f"{layout.source_name}: {has_absent_parts.sum():,} of {len(has_absent_parts):,} sums "
            f"are incomplete, because {cause}. To sum the rows that are present, as when a "
            f"hospital has closed, add {flag.trust_input}."
        )
    return has_absent_parts


def _compare_with_totals(
    layout: Layout, rows: Rows, cell_codes: Codes, sizes: Floats, parent_codes: Codes
) -> tuple[Mask, Mask]:
    """Return masks of the cells whose size matches a total, and that are below their own total.

    A cell matches its parent's largest total, or else its whole group matches the group's.
    """
    groups, is_total = layout.groups.codes, layout.totals.is_confirmed
    cell_rows = rows[np.unique(cell_codes, return_index=True)[1]]
    excesses, tolerances = [], []
    for set_codes in (factorize_rows([groups, parent_codes + 1])[0], groups):
        total_sizes, min_sizes = np.full((2, set_codes.max() + 1), np.nan)
        np.fmax.at(total_sizes, set_codes[is_total], sizes[is_total])
        np.fmin.at(min_sizes, set_codes[rows], np.where(sizes > 0, sizes, np.nan)[rows])
        part_sizes = np.bincount(set_codes[rows], sizes[rows], len(total_sizes))
        excesses.append((total_sizes - part_sizes)[set_codes[cell_rows]])
        tolerances.append(min_sizes[set_codes[cell_rows]] / 2)
    matches_total = (np.abs(excesses) < tolerances).any(axis=0)
    min_excess = np.maximum(tolerances[0], MAX_TOTAL_EXCESS * np.bincount(cell_codes, sizes[rows]))
    return matches_total, excesses[0] > min_excess
