"""Each area's change per unit of time, over at least three periods."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._errors import format_list
from ..._inference.changes import OverallScope
from ..._inference.estimates import Estimates
from ..._inference.notes import add_note, create_empty_notes
from ..._layout.dates import DAY
from ..._layout.groups import Groups
from ..._layout.periods import YEAR, Periods
from ..._measures import RATE
from ..._measures.changes import make_trend_measure
from ..._option_names import flag
from ..._types import Floats, Rows
from .combination import (
    IncomparableGroupsError,
    build_change_estimates,
    build_row_matrix,
    gather_components,
    require_common_reference,
)
from .contrast import build_overlap_error
from .overall import add_overall_changes
from .overdispersion import adjust_for_overdispersion
from .suppressed_periods import note_suppressed_periods

MIN_PERIODS = 3
MIN_ANNUAL_SPAN = 0.95
SUBANNUAL_UNITS = {"day": DAY, "week": 7 * DAY, "month": 1 / 12}  # in years


class Trends(NamedTuple):
    estimates: Estimates
    row_matrix: Rows  # per estimate, the input row index in each period; −1 if absent
    period_counts: Rows  # the number of periods with an estimate
    total_duration: float  # the total duration of the periods, in their own unit
    overall_scope: OverallScope


def compute_trends(estimates: Estimates, per: float, within_span: bool = False) -> Trends:
    """Return a trend for each area, within each group of the non-period columns.

    Dates give a trend per year. With `within_span`, dates that span less than a year give a trend
    per month, week or day, since a few weeks' growth compounds to an implausible annual value.
    `per` is the multiplier with which the estimates are published.
    """
    groups, periods = estimates.groups, estimates.required_layout.periods
    if periods is None or len(periods.order) < MIN_PERIODS:
        period_count = 0 if periods is None else len(periods.order)
        raise IncomparableGroupsError(
            estimates.source_name,
            f"a trend needs {MIN_PERIODS} periods or more, and there are {period_count}",
            "To compare two, use contrast.",
            code="too-few-periods",
        )
    require_common_reference(estimates, periods.columns)
    times, step = _compute_period_times(estimates, periods)
    time_unit, total_duration = periods.unit, (times[-1] + 1) * step
    if within_span and time_unit == YEAR and total_duration < MIN_ANNUAL_SPAN:
        time_unit = min(SUBANNUAL_UNITS, key=lambda name: abs(np.log(step / SUBANNUAL_UNITS[name])))
        step /= SUBANNUAL_UNITS[time_unit]
    # A standardised rate, or one published per 1,000 or more, is treated as a proportion only for
    # its interval; its odds have no meaning.
    is_rate = estimates.measure.has_trials and (
        estimates.input_kind == "standardised"
        or (estimates.input_kind == "published" and per > 100)
    )
    measure = make_trend_measure(RATE if is_rate else estimates.measure, step)

    stratum_columns = [
        column_index
        for column_index in range(len(groups.columns))
        if column_index not in periods.columns
    ]
    stratum_labels = [
        tuple(labels[column_index] for column_index in stratum_columns) for labels in groups.labels
    ]
    group_by_key = {
        (stratum, periods.get_period(labels)): group
        for group, (stratum, labels) in enumerate(zip(stratum_labels, groups.labels, strict=True))
    }
    groups_by_stratum = {
        stratum: [group_by_key.get((stratum, period), -1) for period in periods.order]
        for stratum in stratum_labels
    }
    groups_by_stratum = {
        stratum: codes for stratum, codes in groups_by_stratum.items() if max(codes) >= 0
    }
    row_matrix, series_codes = build_row_matrix(estimates, list(groups_by_stratum.values()))

    components = gather_components(estimates.direct_estimates, row_matrix, times)
    period_counts = np.count_nonzero(~np.isnan(components.estimate), axis=1)
    if period_counts.max(initial=0) < MIN_PERIODS:
        stratum_headers = format_list(
            groups.columns[column_index] for column_index in stratum_columns
        )
        raise IncomparableGroupsError(
            estimates.source_name,
            f"no area has estimates in {MIN_PERIODS} periods",
            f"Each group of {stratum_headers} has its own trends. If that is a time column, add "
            f"it to {flag.period}."
            if stratum_columns
            else "To compare two, use contrast.",
            code="too-few-periods-per-area",
        )
    too_few_periods_note = f"the area has estimates in fewer than {MIN_PERIODS} periods"
    notes = add_note(
        create_empty_notes(len(row_matrix)), period_counts < MIN_PERIODS, too_few_periods_note
    )
    trend_groups = Groups(
        tuple(groups.columns[column_index] for column_index in stratum_columns),
        list(groups_by_stratum),
        series_codes,
    )
    notes = note_suppressed_periods(notes, estimates, row_matrix, components, trend_groups)
    trends = dataclasses.replace(
        build_change_estimates(
            estimates, measure, row_matrix, components, trend_groups, notes
        ).replace_layout(periods=None),
        time_unit=time_unit,
    )
    trends, overall_scope = add_overall_changes(
        trends, estimates, np.array(list(groups_by_stratum.values())), row_matrix, components
    )
    return Trends(
        adjust_for_overdispersion(trends), row_matrix, period_counts, total_duration, overall_scope
    )


def _compute_period_times(estimates: Estimates, periods: Periods) -> tuple[Floats, float]:
    """Return each period's midpoint, in steps from the first, and the length of a step."""
    periods.require_order(estimates.source_name)
    if overlap := periods.find_overlap():
        raise build_overlap_error(estimates, overlap)
    if (steps := periods.compute_steps()) is None:
        raise IncomparableGroupsError(
            estimates.source_name,
            f"the labels of the periods, such as {periods.names[0]!r}, do not determine their "
            "spacing",
            f"Add a column of their years, dates or other numbers, and pass it as {flag.period}.",
            code="unknown-period-spacing",
        )
    return steps
