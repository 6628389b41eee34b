"""The forest plot: each area's FAB interval, with its classical and credible intervals."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._log import log
from .._option_names import flag
from .._types import Rows
from .axis_ranges import compute_axis_range, format_clipping_note
from .chart_elements import (
    Points,
    Style,
    add_legend,
    configure_row_axes,
    configure_value_axis,
    draw_bars,
    get_marker_style,
    label_extremes,
    strip_control_characters,
)
from .figures import BLUE, BROWN, GREY, ORANGE, SKY, VERMILION
from .label_selection import MAX_LABELLED_AREAS
from .verdict_styles import VERDICT_KINDS, get_verdict_styles, group_by_verdict
from .view import View


class BarStyle(NamedTuple):
    offset: float  # the distance from the centre of the area's row
    colour: str
    width: float


BAR_STYLES = {
    "FAB": BarStyle(0, BLUE, 2.6),
    "Classical": BarStyle(0.25, GREY, 1.2),
    "Credible": BarStyle(-0.25, VERMILION, 1.8),
}


def get_figure_size(view: View) -> tuple[float, float]:
    """Return the figure's width and height, in inches."""
    area_count = len(view.labels)
    if area_count > MAX_LABELLED_AREAS:
        return 10, 5.5
    return 8, 1.8 + area_count * (0.36 if area_count <= 20 else 0.24)


def draw_forest(view: View, ax: Axes) -> Axes:
    if "Classical" not in view.intervals:
        log.info(f"To draw the classical intervals too, make the file with {flag.compare}.")
    ordered_rows = view.ranking
    if len(ordered_rows) <= MAX_LABELLED_AREAS:
        _draw_labelled_rows(view, ordered_rows, ax)
    else:
        _draw_vertical_bars(view, ordered_rows[view.is_drawn[ordered_rows]], ax)
    draw_line = ax.axvline if len(ordered_rows) <= MAX_LABELLED_AREAS else ax.axhline
    style: Style = {"color": "black", "linewidth": 0.9, "linestyle": "--"}
    if view.common_benchmark is not None:
        draw_line(view.common_benchmark, label=view.reference_name, **style)
    elif view.effect and view.has_verdicts:
        draw_line(view.per * float(view.measure.null_value or 0), **style)
    return add_legend(view, ax, column_count=6)


def _draw_labelled_rows(view: View, ordered_rows: Rows, ax: Axes) -> None:
    positions = np.arange(len(ordered_rows), dtype=float)
    axis_range = compute_axis_range(
        view, np.array(list(view.intervals.values()))[..., ordered_rows]
    )
    for name, limits in view.intervals.items():
        offset, colour, width = BAR_STYLES[name]
        style: Style = {"linewidth": width, "label": name}
        draw_bars(
            ax,
            axis_range,
            positions + offset,
            limits[:, ordered_rows],
            colour,
            is_vertical=False,
            **style,
        )
    estimates = axis_range.clip_unbounded(view.estimate[ordered_rows])
    ax.plot(estimates, positions, "o", color="black", markersize=5, label="Direct estimate")
    if view.posterior_mean is not None:
        marker_style: Style = {"color": VERMILION, "markerfacecolor": "white", "markersize": 5}
        y = positions + BAR_STYLES["Credible"].offset
        ax.plot(view.posterior_mean[ordered_rows], y, "^", label="Posterior mean", **marker_style)
    transform = ax.get_yaxis_transform()
    for y in positions[view.is_suppressed[ordered_rows]]:
        ax.text(0.01, y, "suppressed", transform=transform, va="center", color=GREY, size="small")
    configure_row_axes(view, ordered_rows, axis_range, ax)
    ax.set_ylabel(strip_control_characters(view.names.heading), parse_math=False)
    if view.has_verdicts:
        _label_verdicts(view, ordered_rows, ax)


def _label_verdicts(view: View, ordered_rows: Rows, ax: Axes) -> None:
    """Label the right edge of each row in `ordered_rows` with its verdict, if it has one."""
    indices = np.flatnonzero(view.is_drawn[ordered_rows] & ~np.isnan(view.tier[ordered_rows]))
    tiers, verdict_styles = (
        view.tier[ordered_rows[indices]].astype(int).tolist(),
        get_verdict_styles(view),
    )
    axis = ax.secondary_yaxis("right")
    axis.set_yticks(indices, [view.format_verdict(tier) for tier in tiers])
    axis.tick_params(length=0, labelsize="small")
    axis.spines["right"].set_visible(False)
    for label, tier in zip(axis.get_yticklabels(), tiers, strict=True):
        label.set_color(verdict_styles[VERDICT_KINDS[tier]].colour if tier else GREY)
        label.set_fontweight("bold" if abs(tier) == 2 else "normal")


def _draw_vertical_bars(view: View, ordered_rows: Rows, ax: Axes) -> None:
    ranks = np.arange(1.0, len(ordered_rows) + 1)
    bar_style: Style = {"linewidth": float(np.clip(500 / len(ranks), 0.3, 4)), "rasterized": True}
    point_style: Style = {
        "linestyle": "",
        "marker": ".",
        "markersize": 1.5 if len(ranks) > 500 else 2.5,
        "rasterized": True,
    }
    intervals = {name: limits[:, ordered_rows] for name, limits in view.intervals.items()}
    lower, upper = intervals["FAB"]
    axis_range = compute_axis_range(view, intervals["FAB"])
    draw_bars(
        ax, axis_range, ranks, intervals["FAB"], SKY, is_vertical=True, label="FAB", **bar_style
    )
    if "Classical" in intervals:
        classical_limits = axis_range.clip_unbounded(np.ravel(intervals["Classical"]))
        ax.plot(
            np.tile(ranks, 2), classical_limits, color=GREY, label="Classical ends", **point_style
        )
    if "Credible" in intervals:
        draw_bars(
            ax,
            axis_range,
            ranks,
            intervals["Credible"],
            ORANGE,
            is_vertical=True,
            label="Credible",
            **bar_style,
        )
    if view.posterior_mean is not None:
        ax.plot(
            ranks,
            view.posterior_mean[ordered_rows],
            color=BROWN,
            label="Posterior mean",
            **point_style,
        )
    ax.plot(
        ranks,
        axis_range.clip_unbounded(view.estimate[ordered_rows]),
        color="black",
        label="Direct estimate",
        **point_style,
    )
    for verdict_style, is_member, label in group_by_verdict(view, ordered_rows):
        if not verdict_style.is_similar:
            estimates = axis_range.clip(view.estimate[ordered_rows[is_member]])
            ax.plot(
                ranks[is_member],
                estimates,
                markersize=4.5,
                label=label,
                **get_marker_style(verdict_style),
            )
    ax.set(xlim=(0, len(ranks) + 1))
    ax.set_xlabel(
        f"{view.format_area_count(ordered_rows)}, ranked by direct estimate", parse_math=False
    )
    configure_value_axis(
        view, ax, axis_range, format_clipping_note(axis_range, lower, upper, "interval")
    )
    label_extremes(view, Points(ordered_rows, ranks, view.estimate[ordered_rows]), axis_range, ax)
