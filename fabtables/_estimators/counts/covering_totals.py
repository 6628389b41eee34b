"""The totals that give a group's overall value when some of its areas are blank.

Publishers withhold small counts, so pooling the remaining areas overstates the overall value.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._inference.estimates import Estimates
from ..._io.source import Source
from ..._layout.descriptor_columns import get_descriptor_columns
from ..._types import Codes, Mask, Rows

TOLERANCE = 0.005  # relative; allows for rounding, and for people of unknown area
MIN_GRAND_TOTAL_FRACTION = 0.8  # of the largest set's size, whose subtotals may overlap
MAX_BLANK_SIZE_RATIO = 2  # the mean size of the areas with no size, over that of the others


def find_covering_totals(
    estimates: Estimates, source: Source, numeric_columns: Sequence[int]
) -> Mask | None:
    """Return a mask of totals whose sizes sum to those of all their group's areas, blank or not.

    The mask includes any area that is in none of those totals. It is False in a group with no blank
    area. If several sets of totals qualify, a grand total is preferred, or else they must agree.
    """
    estimate, sizes, is_total = estimates.direct_estimates.estimate, estimates.n, estimates.is_total
    is_blank, is_usable = (
        np.isnan(estimate) & ~is_total & (sizes != 0),
        is_total & ~np.isnan(estimate),
    )
    is_poolable = estimates.input_kind != "published" and not estimates.n_is_effective
    if not (is_poolable and is_blank.any() and is_usable.any()):
        return None

    column_codes = [column.codes for column in get_descriptor_columns(source, numeric_columns)]
    is_covering = np.zeros(len(estimates), bool)
    is_grand_total = estimates.required_layout.is_grand_total
    for rows in estimates.groups.split_rows(np.arange(len(estimates))).values():
        area_rows = rows[~is_total[rows] & (sizes[rows] != 0)]
        area_sizes = sizes[area_rows]
        is_known = ~np.isnan(area_sizes)
        if not (is_blank[rows].any() and is_known.any()) or is_grand_total[rows].any():
            continue
        min_size = area_sizes[is_known].sum()
        max_size = min_size * (1 + MAX_BLANK_SIZE_RATIO * (~is_known).sum() / is_known.sum())
        candidates = [
            total_rows
            for total_rows in _iter_candidates(
                rows[is_usable[rows]], area_rows, is_blank, column_codes
            )
            if (1 - TOLERANCE) * min_size <= sizes[total_rows].sum() <= (1 + TOLERANCE) * max_size
            and sizes[total_rows].sum() > 0
        ]
        largest_size = max((sizes[totals].sum() for totals in candidates), default=0)
        candidates = [
            totals
            for totals in candidates
            if len(totals) == 1 and sizes[totals[0]] >= MIN_GRAND_TOTAL_FRACTION * largest_size
        ] or candidates
        values = [np.average(estimate[totals], weights=sizes[totals]) for totals in candidates]
        if candidates and np.allclose(values, values[0], rtol=TOLERANCE, atol=0):
            is_covering[candidates[0]] = True
    return is_covering if is_covering.any() else None


def _iter_candidates(
    total_rows: Rows, area_rows: Rows, is_blank: Mask, column_codes: list[Codes]
) -> Iterator[Rows]:
    """Yield each total alone, then each level of totals with any areas that are outside it."""
    yield from total_rows[:, None]
    # A level of totals has a value in some column that no area has.
    levels = [
        total_rows[codes[total_rows] == code]
        for codes in column_codes
        for code in np.setdiff1d(codes[total_rows], codes[area_rows])
    ]
    for level_rows in [*(rows for rows in levels if len(rows) > 1), total_rows]:
        yield level_rows
        for codes in column_codes:  # a region of one area often has no total
            outside_rows = area_rows[~np.isin(codes[area_rows], codes[level_rows])]
            is_parent_column = np.isin(codes[level_rows], codes[area_rows]).all()
            if len(level_rows) > 1 and is_parent_column and not is_blank[outside_rows].any():
                yield np.append(level_rows, outside_rows)
