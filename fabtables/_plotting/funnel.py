"""The funnel plot: each area's estimate against its size, with control limits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .._inference.funnel_limits import FunnelLimits, compute_funnel_limits, compute_size_range
from .._types import Floats
from .axis_ranges import compute_axis_range, format_clipping_note
from .chart_elements import (
    MAX_SPARSE_AREAS,
    Points,
    Style,
    add_legend,
    configure_value_axis,
    get_marker_style,
    label_extremes,
)
from .verdict_styles import VerdictStyle, group_by_verdict
from .view import View

LIMIT_LINESTYLES = {0.05: "--", 0.002: ":"}  # keyed by p-value
LIMIT_TICK_COLOURS = {0.05: "#999999", 0.002: "#333333"}


def get_figure_size(view: View) -> tuple[float, float]:
    """Return the figure's width and height, in inches."""
    return 8, 4.8


def get_funnel_points(view: View) -> Points:
    rows = np.flatnonzero(view.has_size)
    return Points(rows, view.measure.compute_funnel_position(view.size[rows]), view.estimate[rows])


def draw_funnel(view: View, ax: Axes) -> Axes:
    points = rows, x, y = get_funnel_points(view)
    axis_range = compute_axis_range(view, y)
    for verdict_style, is_member, label in group_by_verdict(view, rows):
        ax.plot(
            x[is_member],
            axis_range.clip(y[is_member]),
            label=label,
            **_get_point_style(verdict_style, len(rows) > MAX_SPARSE_AREAS),
        )

    [limits] = compute_funnel_limits([view.funnel])
    if limits:
        _draw_control_limits(ax, view, limits)
    _configure_size_axis(
        ax, view, view.measure.compute_funnel_position(compute_size_range(view.size[rows]))
    )
    configure_value_axis(view, ax, axis_range, format_clipping_note(axis_range, y, y, "estimate"))
    label_extremes(view, points, axis_range, ax)
    return add_legend(view, ax, column_count=3)


def _get_point_style(verdict_style: VerdictStyle, is_dense: bool) -> Style:
    style = get_marker_style(verdict_style) | {"rasterized": is_dense}
    if not verdict_style.is_similar:
        return style | {"markersize": 5.5 if is_dense else 7, "zorder": 4}
    return style | {"markersize": 2.5 if is_dense else 5, "alpha": 0.6 if is_dense else 1}


def _draw_control_limits(ax: Axes, view: View, limits: FunnelLimits) -> None:
    if view.common_benchmark is not None:
        ax.axhline(
            view.common_benchmark, color="black", lw=0.9, label=view.reference_name, zorder=3
        )
    x = view.measure.compute_funnel_position(limits.sizes)
    for p, (lower, upper) in limits.limits_by_p_value.items():
        style: Style = {"color": "#333333", "linestyle": LIMIT_LINESTYLES[p], "linewidth": 0.9}
        if not limits.are_curves:
            style = {
                "color": LIMIT_TICK_COLOURS[p],
                "linestyle": "",
                "marker": "_",
                "markersize": 5,
            }
        label = view.format_control_limit_label(p)
        ax.plot(x, view.per * lower, label=label, zorder=3, **style)
        ax.plot(x, view.per * upper, label=f"_{label}", zorder=3, **style)  # "_" omits the legend


def _configure_size_axis(ax: Axes, view: View, x_limits: Floats) -> None:
    """Configure the x-axis of sizes, with the least precise areas on the left."""
    scale_label = "log scale" if x_limits[0] < x_limits[1] else "log scale, reversed"
    ax.set(xscale="log", xlim=tuple(x_limits), xlabel=f"{view.size_title} ({scale_label})")
    limit_ratio = x_limits.max() / x_limits.min()
    if limit_ratio < 6:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if limit_ratio < 600 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(_format_compact_number))
    ax.xaxis.set_minor_formatter(NullFormatter())


def _format_compact_number(value: float, _: int) -> str:
    """Format a tick value in compact notation, such as 0.05, 200, 20k or 5M."""
    for magnitude, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= magnitude:
            return f"{value / magnitude:g}{suffix}"
    return f"{value:g}"
