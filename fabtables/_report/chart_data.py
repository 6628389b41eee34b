"""Script data for the funnel plot and the ranked chart.

Axis ranges, control limits and labelled areas are computed as for `plot`.
"""

from typing import Any

import numpy as np

from .._inference.funnel_limits import FunnelLimits, compute_size_range
from .._plotting.axis_ranges import AxisRange, CoreRange, compute_core_range, format_clipping_note
from .._plotting.label_selection import has_labelled_rows, select_extremes
from .._plotting.verdict_styles import get_verdict_kinds, get_verdict_styles
from .._plotting.view import View
from .._types import Rows
from .encoding import CHART_DIGITS, dictionary_encode, encode_number, encode_numbers

MAX_CURVE_POINTS = 48
TOTAL_CURVE_POINTS = 5000  # shared among the panels, since each point needs a root search
MAX_CURVE_STEP = 0.3  # in log size; a chord is then within 0.3% of the funnel's half-width


def compute_curve_point_count(view: View, panel_count: int) -> int:
    """Return the number of points on each control limit of a funnel."""
    sizes = view.size[view.has_size]
    log_range = np.ptp(np.log(compute_size_range(sizes))) if len(sizes) else 0
    min_count = np.ceil(log_range / MAX_CURVE_STEP) + 1
    return int(min(max(TOTAL_CURVE_POINTS // panel_count, min_count), MAX_CURVE_POINTS))


def build_shared_data(view: View) -> dict[str, Any]:
    """Return the verdict styles, value axis, and each row's verdict kind and funnel position."""
    verdict_kinds = np.where(view.is_drawn, get_verdict_kinds(view), "")
    area_sizes = np.where(view.has_size, view.size, np.nan)
    return {
        "verdictStyles": [
            {
                "kind": style.kind,
                "name": style.name,
                "marker": style.marker,
                "isHollow": style.is_hollow,
            }
            for style in get_verdict_styles(view).values()
        ],
        "hasVerdicts": view.has_verdicts,
        "kind": dictionary_encode(verdict_kinds.tolist()),
        "position": dictionary_encode(
            encode_numbers(view.measure.compute_funnel_position(area_sizes), -9, CHART_DIGITS)
        ),
        "axis": {
            "title": view.axis_title,
            "isLog": view.is_log,
            "lowest": encode_number(view.per * view.measure.min_value),
            "highest": encode_number(view.per * view.measure.max_value),
        },
    }


def build_panel_data(view: View, page_rows: Rows, limits: FunnelLimits | None) -> dict[str, Any]:
    """Return the axes and labelled areas of one panel's charts; None for a chart with no areas.

    `page_rows` maps the row indices of `view` to the row indices of the whole report.
    """
    if not view.is_drawn.any():
        return {"ranked": None, "funnel": None}
    core_range = compute_core_range(view)
    return {
        "ranked": _build_ranked_data(view, page_rows, core_range),
        "funnel": _build_funnel_data(view, page_rows, core_range, limits)
        if view.has_size.any()
        else None,
    }


def _build_ranked_data(view: View, page_rows: Rows, core_range: CoreRange) -> dict[str, Any]:
    rows, is_labelled = np.flatnonzero(view.is_drawn), has_labelled_rows(view)
    lower, upper = limits = view.limits[:, rows]
    axis_range = core_range.extend_to(view.to_axis_scale(limits))
    return {
        **_build_value_axis(view, axis_range, padding=0.05 if is_labelled else 0.2),
        "clippingNote": format_clipping_note(axis_range, lower, upper, "interval").strip(),
        "hasLabelledRows": is_labelled,
        "labelledRows": []
        if is_labelled
        else [
            page_rows[extreme_rows].tolist()
            for extreme_rows in select_extremes(view, rows, axis_range)
        ],
    }


def _build_funnel_data(
    view: View, page_rows: Rows, core_range: CoreRange, limits: FunnelLimits | None
) -> dict[str, Any]:
    rows, get_position = np.flatnonzero(view.has_size), view.measure.compute_funnel_position
    estimates = view.estimate[rows]
    axis_range, x_limits = (
        core_range.extend_to(view.to_axis_scale(estimates)),
        get_position(compute_size_range(view.size[rows])),
    )
    scale_label = "log scale" if x_limits[0] < x_limits[1] else "log scale, reversed"

    return {
        **_build_value_axis(view, axis_range, padding=0.2),
        "clippingNote": format_clipping_note(axis_range, estimates, estimates, "estimate").strip(),
        "labelledRows": [
            page_rows[extreme_rows].tolist()
            for extreme_rows in select_extremes(view, rows, axis_range)
        ],
        "sizes": encode_numbers(x_limits, -9, CHART_DIGITS),
        "sizeTitle": f"{view.size_title} ({scale_label})",
        "limits": limits and _encode_limits(view, limits),
    }


def _encode_limits(view: View, limits: FunnelLimits) -> dict[str, Any]:
    # One call encodes every curve, since a report may have thousands of panels.
    all_bounds = view.per * np.array([*limits.limits_by_p_value.values()])
    cells = np.array(encode_numbers(all_bounds.ravel(), view.decimals, CHART_DIGITS), object)
    positions = view.measure.compute_funnel_position(limits.sizes)
    return {
        "areCurves": limits.are_curves,
        "positions": encode_numbers(positions, -9, CHART_DIGITS),
        "levels": [
            {"name": view.format_control_limit_label(p), "bounds": bounds}
            for p, bounds in zip(
                limits.limits_by_p_value, cells.reshape(all_bounds.shape).tolist(), strict=True
            )
        ],
    }


def _build_value_axis(view: View, axis_range: AxisRange, padding: float) -> dict[str, Any]:
    return {"range": encode_numbers(np.array(axis_range.get_padded_limits(padding)), view.decimals)}
