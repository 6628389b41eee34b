"""Periods that a publisher may have suppressed because of small counts.

A line fitted to the remaining periods is biased, so an area with such a period gets no trend.
"""

import numpy as np

from ..._inference.estimates import Estimates
from ..._inference.notes import Notes, add_note
from ..._layout.groups import Groups
from ..._measures.changes.change import Components
from ..._stats.moments import MIN_AREA_COUNT
from ..._types import Floats, Mask, Rows

SUPPRESSED_PERIOD_NOTE = "some of the area's periods are suppressed"
BLANK_PERIOD_NOTE = "a period is blank, and a trend would be biased if a small count was withheld"
ABSENT_PERIOD_NOTE = (
    "a period has no row, and a trend would be biased if a small count was withheld"
)
MIN_LARGE_COUNT = 50  # suppression is unlikely in an area whose counts all reach this threshold


def note_suppressed_periods(
    notes: Notes, estimates: Estimates, row_matrix: Rows, components: Components, groups: Groups
) -> Notes:
    """Return `notes`, with a reason for each row of `row_matrix` that may lack a suppressed
    period."""
    has_row, has_estimate = row_matrix >= 0, ~np.isnan(components.estimate)
    is_suppressed = has_row & estimates.is_suppressed[row_matrix]
    # A period with a size of 0 has no count to suppress.
    is_empty = has_row & ((estimates.n[row_matrix] == 0) | (components.size == 0))
    is_small = _find_small_areas(estimates, components, groups)

    # A period that every area lacks was not collected, unless there are so few areas, all with
    # small counts, that each may have been suppressed.
    area_counts = _count_rows(groups, has_estimate.any(axis=1))
    has_large_area = _count_rows(groups, has_estimate.any(axis=1) & ~is_small) > 0
    is_collected = np.column_stack([_count_rows(groups, mask) > 0 for mask in has_estimate.T])
    is_collected |= ((area_counts < MIN_AREA_COUNT) & ~has_large_area)[:, None]
    is_missing = is_collected[groups.codes] & ~has_estimate & ~is_empty

    has_suppressed_period = is_suppressed.any(axis=1)
    has_blank_period = (is_missing & has_row).any(axis=1) & ~has_suppressed_period
    has_absent_period = (
        (is_missing & ~has_row).any(axis=1) & is_small & ~has_suppressed_period & ~has_blank_period
    )
    notes = add_note(notes, has_suppressed_period, SUPPRESSED_PERIOD_NOTE)
    notes = add_note(notes, has_blank_period, BLANK_PERIOD_NOTE)
    return add_note(notes, has_absent_period, ABSENT_PERIOD_NOTE)


def _count_rows(groups: Groups, mask: Mask) -> Floats:
    return groups.compute_sums(mask.astype(float))


def _find_small_areas(estimates: Estimates, components: Components, groups: Groups) -> Mask:
    """Return a mask of the areas whose counts are small enough for one to have been suppressed.

    A group that contains both a count of 0 and a count of 1 or 2 has no suppression threshold.
    """
    if not estimates.measure.has_events:
        return np.zeros(len(components.estimate), bool)
    suppressible_counts = events = components.events
    if estimates.measure.has_trials:
        suppressible_counts = np.minimum(events, components.size - events)
    has_zero, has_small_count = (
        _count_rows(groups, cell_mask.any(axis=1)) > 0
        for cell_mask in (events == 0, (events > 0) & (events <= 2))
    )
    return (suppressible_counts < MIN_LARGE_COUNT).any(axis=1) & ~(has_zero & has_small_count)[
        groups.codes
    ]
