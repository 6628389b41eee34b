"""Grand totals that give their group's overall value where pooling the areas would not."""

import numpy as np

from .._types import Floats, Mask, Rows
from .._validation.sum_search.amounts import AdditiveQuantities
from .groups import Groups
from .totals import DetectedTotals

MIN_EVENT_SHARE = 0.95  # the share of the parts' events in a total, allowing for rounding
MAX_PRECISION_RATIO = 1.25  # the ratio of a total's precision to the sum of its parts' precisions


def find_grand_totals(
    totals: DetectedTotals, row_values: AdditiveQuantities, groups: Groups, are_published: bool
) -> Mask:
    """Return the mask of the totals that cover all the areas of their group.

    Published estimates cannot be pooled, so their grand total is identified by its precision. Rows
    by cause share one denominator and cannot be pooled either, so their grand total is
    identified by its events.
    """
    is_grand_total, is_total = (
        np.zeros(len(groups.codes), bool),
        totals.is_confirmed | totals.is_possible,
    )
    if not is_total.any():
        return is_grand_total
    has_value = ~np.isnan(row_values.y) | (are_published & is_total)
    for rows in groups.split_rows(np.flatnonzero(has_value)).values():
        area_rows = rows[~is_total[rows]]
        if are_published:
            is_grand_total[
                _select_totals_by_precision(
                    rows[totals.is_confirmed[rows]], area_rows, row_values.n
                )
            ] = True
        elif row_values.is_count:
            is_grand_total[
                _select_totals_by_events(
                    rows[is_total[rows]], area_rows, row_values.n, row_values.y
                )
            ] = True
    return is_grand_total


def _select_totals_by_precision(totals: Rows, area_rows: Rows, precision: Floats) -> Rows:
    """Return the only total, or the total whose precision matches the sum over `area_rows`.

    This distinguishes a state from its nation and from its regions.
    """
    if len(totals) <= 1:
        return totals
    precision_ratios = precision[totals] / max(precision[area_rows].sum(), np.finfo(float).tiny)
    is_smaller = precision_ratios < 1 / MAX_PRECISION_RATIO
    matching_totals = totals[~is_smaller & (precision_ratios <= MAX_PRECISION_RATIO)]
    is_largest_of_siblings = 0 < precision_ratios[is_smaller].sum() < 1 / MAX_PRECISION_RATIO
    return (
        matching_totals
        if len(matching_totals) == 1 and not is_largest_of_siblings
        else matching_totals[:0]
    )


def _select_totals_by_events(totals: Rows, area_rows: Rows, n: Floats, events: Floats) -> Rows:
    """Return the totals that contain all the events, if every area has the same n as some total."""
    if not len(area_rows) or not np.isin(n[area_rows], n[totals]).all():
        return totals[:0]
    totals = totals[np.isin(n[totals], n[area_rows])]
    if events[totals].sum() > events[area_rows].sum() / MIN_EVENT_SHARE:  # may include subtotals
        sorted_totals = totals[np.argsort(-events[totals], kind="stable")]
        totals = sorted_totals[np.unique(n[sorted_totals], return_index=True)[1]]
    covers_all_events = events[totals].sum() >= MIN_EVENT_SHARE * events[area_rows].sum() > 0
    return totals if covers_all_events and len(area_rows) > len(totals) else totals[:0]
