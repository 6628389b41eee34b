"""The ranked plot: areas sorted by estimate, with their intervals and the benchmark."""

import numpy as np
from matplotlib.axes import Axes

from .axis_ranges import compute_axis_range, format_clipping_note
from .chart_elements import (
    MAX_SPARSE_AREAS,
    Points,
    add_legend,
    configure_row_axes,
    configure_value_axis,
    draw_bars,
    get_marker_style,
    label_extremes,
)
from .label_selection import has_labelled_rows
from .verdict_styles import group_by_verdict
from .view import View


def get_figure_size(view: View) -> tuple[float, float]:
    """Return the figure's width and height, in inches."""
    area_count = int(view.is_drawn.sum())
    if not has_labelled_rows(view):
        return 8, 4.8
    return 8, 1.8 + area_count * (0.27 if area_count <= 20 else 0.19)


def get_ranked_points(view: View) -> Points:
    """Return the areas' points, from the lowest estimate to the highest."""
    ordered_rows = view.ranking[view.is_drawn[view.ranking]]
    ranks, estimates = np.arange(len(ordered_rows), dtype=float), view.estimate[ordered_rows]
    if has_labelled_rows(view):
        return Points(ordered_rows, estimates, ranks)
    return Points(ordered_rows, ranks + 1, estimates)


def draw_ranked(view: View, ax: Axes) -> Axes:
    if has_labelled_rows(view):
        _draw_labelled_rows(view, get_ranked_points(view), ax)
    else:
        _draw_vertical_bars(view, get_ranked_points(view), ax)
    if view.common_benchmark is not None:
        draw_line = ax.axvline if has_labelled_rows(view) else ax.axhline
        draw_line(
            view.common_benchmark, color="black", lw=0.9, linestyle="--", label=view.reference_name
        )
    return add_legend(view, ax)


def _draw_labelled_rows(view: View, points: Points, ax: Axes) -> None:
    ordered_rows, x, y = points
    axis_range = compute_axis_range(view, view.limits[:, ordered_rows])
    for verdict_style, is_member, label in group_by_verdict(view, ordered_rows):
        draw_bars(
            ax,
            axis_range,
            y[is_member],
            view.limits[:, ordered_rows[is_member]],
            verdict_style.colour,
            is_vertical=False,
            linewidth=2,
        )
        style = get_marker_style(verdict_style, "#555555" if verdict_style.is_similar else None)
        ax.plot(axis_range.clip(x[is_member]), y[is_member], label=label, zorder=3, **style)
    configure_row_axes(view, ordered_rows, axis_range, ax)


def _draw_vertical_bars(view: View, points: Points, ax: Axes) -> None:
    ordered_rows, x, y = points
    lower, upper = view.limits[:, ordered_rows]
    is_dense, axis_range = (
        len(ordered_rows) > MAX_SPARSE_AREAS,
        compute_axis_range(view, view.limits[:, ordered_rows]),
    )
    for verdict_style, is_member, label in group_by_verdict(view, ordered_rows):
        if verdict_style.is_similar:
            bar_colour, marker_colour, min_width, marker_size = (
                "#c9c9c9",
                "#555555",
                0.3,
                1.2 if is_dense else 2.5,
            )
        elif verdict_style.is_hollow:
            bar_colour, marker_colour, min_width, marker_size = (
                verdict_style.fill,
                verdict_style.colour,
                0.7,
                4,
            )
        else:
            bar_colour, marker_colour, min_width, marker_size = (
                verdict_style.colour,
                verdict_style.colour,
                0.7,
                5.5,
            )
        width = float(np.clip(330 / len(ordered_rows), min_width, 3))
        style = {"linewidth": width, "rasterized": is_dense}
        draw_bars(
            ax,
            axis_range,
            x[is_member],
            view.limits[:, ordered_rows[is_member]],
            bar_colour,
            is_vertical=True,
            **style,
        )
        ax.plot(
            x[is_member],
            axis_range.clip(y[is_member]),
            markersize=marker_size,
            label=label,
            rasterized=is_dense,
            zorder=3 if verdict_style.is_similar else 4,
            **get_marker_style(verdict_style, marker_colour),
        )
    margin = 0.01 * len(ordered_rows)
    ax.set(xlim=(-margin, len(ordered_rows) + margin))
    ax.set_xlabel(f"{view.format_area_count(ordered_rows)}, ranked by estimate", parse_math=False)
    configure_value_axis(
        view, ax, axis_range, format_clipping_note(axis_range, lower, upper, "interval")
    )
    label_extremes(view, points, axis_range, ax)
