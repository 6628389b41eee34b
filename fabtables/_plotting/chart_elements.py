"""Markers, titles, axes and labels, shared by the forest, ranked and funnel plots."""

import re
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.markers import CARETDOWN, CARETLEFT, CARETRIGHT, CARETUP
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .._types import Floats, Rows
from .axis_ranges import AxisRange, format_clipping_note
from .label_selection import select_extremes
from .verdict_styles import VerdictStyle
from .view import View

MAX_LABEL_LENGTH = 40
MAX_SPARSE_AREAS = 500  # above this count, markers are smaller
Style = dict[str, Any]


class Points(NamedTuple):
    """The data coordinates at which a plot draws each of `rows`."""

    rows: Rows
    x: Floats
    y: Floats


def get_marker_style(verdict_style: VerdictStyle, colour: str | None = None) -> Style:
    """Return the marker style for a verdict. Clipping is off, for markers on an axis edge."""
    style = {"marker": verdict_style.marker, "linestyle": "", "clip_on": False, "in_layout": False}
    if verdict_style.is_hollow:
        return style | {
            "color": verdict_style.colour,
            "markerfacecolor": "white",
            "markeredgewidth": 1.2,
        }
    return style | {"color": colour or verdict_style.colour, "markeredgewidth": 0}


def draw_bars(
    ax: Axes,
    axis_range: AxisRange,
    positions: Floats,
    limits: Floats,
    colour: str,
    *,
    is_vertical: bool,
    **bar_style: Any,
) -> None:
    """Draw an interval at each of `positions`. An unbounded limit is an arrow at the axis edge."""
    lower, upper = axis_range.clip_unbounded(limits)
    (ax.vlines if is_vertical else ax.hlines)(positions, lower, upper, colour, **bar_style)
    arrows = (CARETDOWN, CARETUP) if is_vertical else (CARETLEFT, CARETRIGHT)
    for limit, arrow in zip(limits, arrows, strict=True):
        if (is_unbounded := axis_range.is_unbounded(limit)).any():
            points = positions[is_unbounded], axis_range.clip(limit[is_unbounded])
            arrow_style: Style = {
                "linestyle": "",
                "markersize": 6,
                "clip_on": False,
                "in_layout": False,
            }
            ax.plot(
                *(points if is_vertical else points[::-1]),
                marker=arrow,
                color=colour,
                **arrow_style,
            )


def is_narrow(ax: Axes) -> bool:
    return ax.figure.bbox.width / ax.figure.dpi < 5


def strip_control_characters(text: str) -> str:
    """Return `text` without the control characters that would make an SVG file invalid."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+", " ", text).strip()


def truncate_labels(ax: Axes, labels: np.ndarray) -> list[str]:
    max_length = MAX_LABEL_LENGTH // 2 if is_narrow(ax) else MAX_LABEL_LENGTH
    names = map(strip_control_characters, labels)
    return [name if len(name) <= max_length else name[: max_length - 1] + "…" for name in names]


def format_heading(view: View, width: int = 80) -> str:
    """Return a plot's heading: its filter, group, method, level and any disclosure control."""
    qualifiers = strip_control_characters(", ".join(view.qualifiers))
    lines = [
        *textwrap.wrap(
            strip_control_characters(
                "" if view.filter_label == view.group_name else view.filter_label
            ),
            width,
        ),
        *textwrap.wrap(strip_control_characters(view.group_name), width),
        *textwrap.wrap(qualifiers[:1].upper() + qualifiers[1:], width),
        view.title,
    ]
    if suppressed_count := np.count_nonzero(view.is_suppressed):
        subject = "1 area is" if suppressed_count == 1 else f"{suppressed_count:,} areas are"
        lines.append(view.substitute_noun(f"{subject} suppressed"))
    disclosure = view.result.estimates.disclosure
    if disclosure and disclosure.rule.round_to:
        lines.append(f"Counts are rounded to the nearest {disclosure.rule.round_to:,}")
    elif rounding_base := view.metadata.rounding_base:
        lines.append(f"Intervals allow for counts rounded to the nearest {rounding_base:,}")
    return "\n".join(filter(None, lines))


def add_legend(view: View, ax: Axes, column_count: int = 5) -> Axes:
    """Add a legend above `ax`, with the heading as its title."""
    if view.has_possible_verdicts:  # the "possibly" legend labels are long
        column_count = 1 if is_narrow(ax) else 3
    elif is_narrow(ax):
        column_count = 2
    legend = ax.legend(
        loc="lower right" if is_narrow(ax) else "lower center",
        bbox_to_anchor=(1 if is_narrow(ax) else 0.5, 1),
        ncols=column_count,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        handlelength=1.5,
        title=format_heading(view, 45 if is_narrow(ax) else 80),
    )
    legend.get_title().set(parse_math=False, multialignment="center")
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.5))
        line.set_markersize(6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def format_value_ticks(view: View, axis: Axis) -> None:
    """Format ticks without scientific notation, with no label below the measure's minimum."""

    def format_tick(value: float, _: int) -> str:
        axis_length = np.ptp(axis.get_view_interval())
        value = 0 if abs(value) < 1e-9 * axis_length and not view.is_log else value
        significant_digits = 6 if view.is_log else 10  # a log axis may span many powers of ten
        return (
            f"{value:,.{significant_digits}g}".replace("-", "−")
            if value >= view.measure.min_value
            else ""
        )

    if view.is_log:
        minimum, maximum = axis.get_view_interval()
        tick_multiples = (1, 2, 5) if maximum / minimum < 600 else (1,)
        axis.set_major_locator(
            MaxNLocator(6) if maximum / minimum < 6 else LogLocator(subs=tick_multiples)
        )
        axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(format_tick))


def configure_row_axes(view: View, ordered_rows: Rows, axis_range: AxisRange, ax: Axes) -> None:
    """Configure `ax` with a labelled, striped row per area in `ordered_rows`, bottom to top."""
    shaded_rows = np.arange(0, len(ordered_rows), 2)
    transform = ax.get_yaxis_transform()
    ax.barh(shaded_rows, 1, height=1, color="#f5f5f5", linewidth=0, zorder=0, transform=transform)
    names = truncate_labels(ax, view.labels[ordered_rows])
    ax.set_yticks(range(len(ordered_rows)), names, parse_math=False)  # $ in a label is literal
    is_compact = len(ordered_rows) > 20 or is_narrow(ax)
    ax.tick_params(axis="y", length=0, labelsize="small" if is_compact else None)
    lower, upper = view.limits[:, ordered_rows]
    ax.set(xlabel=view.axis_title + format_clipping_note(axis_range, lower, upper, "interval"))
    ax.set(ylim=(-0.6, len(ordered_rows) - 0.4))
    if axis_range.is_log:
        ax.set_xscale("log")
    if axis_range.is_clipped or axis_range.is_log:
        ax.set_xlim(axis_range.get_padded_limits(0.05))
    format_value_ticks(view, ax.xaxis)
    if is_narrow(ax) and not axis_range.is_log:
        ax.locator_params(axis="x", nbins=4)


def configure_value_axis(view: View, ax: Axes, axis_range: AxisRange, clipping_note: str) -> None:
    """Configure the y-axis, with padding above and below for labels."""
    bottom, top = axis_range.get_padded_limits(0.2)
    if axis_range.is_log:
        ax.set_yscale("log")
    ax.set(ylabel=view.axis_title + clipping_note, ylim=(bottom, top))
    format_value_ticks(view, ax.yaxis)
    min_tick, max_tick = (
        max(bottom, view.measure.min_value),
        min(top, view.per * view.measure.max_value),
    )
    ax.set_yticks([tick for tick in ax.get_yticks() if min_tick <= tick <= max_tick])


def to_axes_coordinates(ax: Axes, x: Floats, y: Floats) -> Floats:
    """Return the points (`x`, `y`) in axes coordinates, clipped to [0, 1]."""
    axes_transform = ax.transData + ax.transAxes.inverted()
    return np.clip(axes_transform.transform(np.column_stack([x, y])), 0, 1)


def label_extremes(view: View, points: Points, axis_range: AxisRange, ax: Axes) -> None:
    """Label the extreme areas, above and below the data, with leader lines that do not cross."""
    positions = np.zeros((len(view.labels), 2))
    positions[points.rows] = to_axes_coordinates(ax, points.x, axis_range.clip_unbounded(points.y))
    high_rows, low_rows = select_extremes(view, points.rows, axis_range)
    for rows, edge, step in ((high_rows, 0.975, -0.05), (low_rows, 0.03, 0.05)):
        rows = rows[np.argsort(-np.abs(positions[rows, 0] - 0.5), kind="stable")]
        for index, name in enumerate(truncate_labels(ax, view.labels[rows])):
            _label_point(ax, name, positions[rows[index]], height=edge + step * index)


def _label_point(ax: Axes, name: str, position: Floats, height: float) -> None:
    x, y = position
    is_right = bool(x > 0.5)
    # The leader line starts at the label's edge. Clipping it (patchA) is slower than drawing it.
    arrow_properties = {
        "arrowstyle": "-",
        "lw": 0.6,
        "relpos": (is_right, 0.5),
        "shrinkA": 0,
        "patchA": None,
    }
    ax.annotate(
        name,
        (x, y),
        (x + (-0.015 if is_right else 0.015), height),
        xycoords="axes fraction",
        ha="right" if is_right else "left",
        va="center",
        fontsize="small",
        parse_math=False,
        zorder=5,
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.85},
        arrowprops=arrow_properties,
    )
