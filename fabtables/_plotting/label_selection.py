"""Selection of the areas that a chart labels, shared by the plots and the HTML report."""

import numpy as np

from .._types import Rows
from .axis_ranges import AxisRange
from .view import View

MAX_LABELLED_AREAS = 60  # above this count, bars are vertical and only extremes are labelled
MAX_EXTREME_LABELS = 3  # the label count on each side of the data


def has_labelled_rows(view: View) -> bool:
    """Return True if the ranked chart has few enough areas to label each one."""
    return bool(np.count_nonzero(view.is_drawn) <= MAX_LABELLED_AREAS)


def select_extremes(view: View, rows: Rows, axis_range: AxisRange) -> tuple[Rows, Rows]:
    """Return the rows to label above the data, and the rows to label below the data.

    Areas with a verdict of higher or lower come first, by tier and p-value. Other extreme areas
    are labelled only if every such area is. The highest or lowest estimate leads its tier, if it
    is within `axis_range`.
    """
    rows = rows[view.is_publishable[rows]]
    if not len(rows):
        return rows, rows
    estimates, (lower, upper) = view.estimate[rows], view.limits[:, rows]
    tiers = view.flag_tier[rows]
    verdicts = view.result.verdicts
    p_values = np.where(
        tiers != 0, verdicts.p[rows] if verdicts and verdicts.p is not None else 1, 1
    )
    is_in_range = estimates == axis_range.clip(estimates)
    is_maximum = (estimates == estimates.max()) & (is_in_range | (not axis_range.is_clipped_above))
    is_minimum = (estimates == estimates.min()) & (is_in_range | (not axis_range.is_clipped_below))
    are_all_flags_labelled = max(np.sum(tiers > 0), np.sum(tiers < 0)) <= MAX_EXTREME_LABELS
    is_available = (tiers != 0) | are_all_flags_labelled
    labelled_rows = []
    for signed_tiers, is_extreme, inner_limits in (
        (tiers, is_maximum, lower),
        (-tiers, is_minimum, -upper),
    ):
        # Of several equal extremes, such as zeros, only the most precise has precedence.
        is_extreme = is_extreme & (inner_limits == inner_limits[is_extreme].max(initial=-np.inf))
        order = np.lexsort([-inner_limits, p_values, ~is_extreme, -signed_tiers])
        indices = order[(is_available & (signed_tiers >= 0))[order]][:MAX_EXTREME_LABELS]
        is_available[indices] = False
        labelled_rows.append(rows[indices])
    return labelled_rows[0], labelled_rows[1]
