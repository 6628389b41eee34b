"""The windows of `--pool`: consecutive periods, counted back from the latest, with no overlap."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._layout.dates import FILE_ORDER_FORMAT, NUMBER_FORMAT
from ..._layout.layout import Layout
from ..._layout.period_formats import SPACING_TOLERANCE, find_readings
from ..._layout.periods import Period, Periods, format_period_range, infer_periods
from ..._log import log
from ..._option_names import flag
from ..._types import Codes


class Windows(NamedTuple):
    codes: Codes  # each row's window, or −1 if its period is in none
    period_ranks: Codes  # the chronological rank of each row's period
    labels: list[str]
    label_format: str | None  # the --period-format that parses `labels`


def assign_windows(layout: Layout, window_length: int) -> Windows:
    """Assign each row to a window. Periods that do not fill a window are left out."""
    periods, option = _require_periods(layout, window_length), flag.pool(window_length)
    offsets = _compute_offsets_from_latest(periods)
    window_periods: dict[int, list[Period]] = {}
    for period, offset in zip(periods.order, offsets, strict=True):
        window_periods.setdefault(offset // window_length, []).append(period)
    windows = [window for window in window_periods.values() if len(window) == window_length]
    if not windows:
        raise InputError(
            f"{option} requires {window_length} consecutive periods, counting back from the "
            f"latest, but those of {layout.source_name} are {format_list(periods.names, 12)}.",
            code="too-few-periods",
        )

    window_by_period = {period: index for index, window in enumerate(windows) for period in window}
    group_periods = [periods.get_period(labels) for labels in layout.groups.labels]
    if excluded_periods := [
        " ".join(period)
        for period in dict.fromkeys([*periods.order, *group_periods])
        if period not in window_by_period
    ]:
        has_gap = offsets[0] >= len(offsets)
        (log.warning if has_gap else log.info)(
            f"{option} leaves out {format_list(excluded_periods, 8)}: a window requires "
            f"{window_length} consecutive periods, counting back from the latest"
            f"{', and the periods have a gap' if has_gap else ''}."
        )
    rank_by_period = {period: rank for rank, period in enumerate(periods.order)}
    codes, period_ranks = (
        np.array([mapping.get(period, -1) for period in group_periods])[layout.groups.codes]
        for mapping in (window_by_period, rank_by_period)
    )
    labels, header = list(map(_format_window, windows)), layout.groups.columns[periods.columns[0]]
    label_format = _select_label_format(periods, windows, labels, header)
    return Windows(codes, period_ranks, labels, label_format)


def _select_label_format(
    periods: Periods, windows: list[list[Period]], labels: list[str], header: str
) -> str | None:
    """Return a format under which `labels` have the spacing of `windows`, or FILE_ORDER_FORMAT.

    A window's label can be more ambiguous than its periods: "2021 1" has lost the header "week".
    """
    if not (spans := periods.spans):
        return FILE_ORDER_FORMAT
    expected_gaps = np.diff([np.mean([spans[period] for period in window]) for window in windows])
    pooled_order = [(label,) for label in labels]
    for label_format in (periods.label_format, *find_readings(labels), NUMBER_FORMAT):
        with contextlib.suppress(InputError):
            pooled = infer_periods([header], pooled_order, [header], label_format)
            if pooled and pooled.spans and not pooled.problem and pooled.order == pooled_order:
                gaps = np.diff([np.mean(pooled.spans[period]) for period in pooled_order])
                if np.allclose(gaps, expected_gaps, rtol=SPACING_TOLERANCE, atol=0):
                    return label_format
    return FILE_ORDER_FORMAT


def _require_periods(layout: Layout, window_length: int) -> Periods:
    periods, option = layout.periods, flag.pool(window_length)
    if periods is None or not periods.order:
        raise InputError(
            f"{option} requires periods, but {layout.source_name} has none that are known. "
            f"Specify their column with {flag.period}.",
            code="option-requires-option",
        )
    periods.require_order(layout.source_name)
    if overlap := periods.find_overlap():
        raise InputError(
            f"{layout.source_name}: the periods {overlap[0]!r} and {overlap[1]!r} overlap, so "
            f"{option} would count events twice. Select periods that do not overlap with "
            f"{flag.where}.",
            code="overlapping-periods",
        )
    return periods


def _compute_offsets_from_latest(periods: Periods) -> list[int]:
    """Return each period's number of steps before the latest, counting any absent periods."""
    spacing = periods.compute_steps()
    steps = np.arange(len(periods.order)) if spacing is None else spacing[0]
    return np.floor(steps[-1] - steps + 0.5).astype(int).tolist()


def _format_window(window: list[Period]) -> str:
    # A column of timestamps gives every date a time of midnight.
    first, last = (re.sub(r" 00:00:00(\.0+)?$", "", " ".join(window[index])) for index in (0, -1))
    return first if len(window) == 1 else format_period_range(first, last)
