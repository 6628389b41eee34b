"""The choropleth map, drawn with matplotlib."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import Patch
from matplotlib.path import Path

from .chart_elements import Style, format_heading
from .label_selection import MAX_LABELLED_AREAS
from .map_classification import MODELLED_LABEL, classify_areas
from .projection import ProjectedShapes
from .shape_join import JoinedShapes
from .view import View


def get_figure_size(projected_shapes: ProjectedShapes) -> tuple[float, float]:
    """Return the figure's width and height in inches, including the legend."""
    scale = min(7.5 / projected_shapes.width, 6.5 / projected_shapes.height)
    return max(scale * projected_shapes.width, 3) + 2.6, scale * projected_shapes.height + 0.6


def draw_map(
    view: View, shapes: JoinedShapes, projected_shapes: ProjectedShapes, show: str, ax: Axes
) -> Axes:
    classification = classify_areas(view, show)
    shape_rows = shapes.rows[projected_shapes.shape_indices]
    class_codes = classification.get_shape_codes(shape_rows)
    paths = [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        for rings in projected_shapes.rings
    ]
    border_width = 0.5 if len(paths) <= MAX_LABELLED_AREAS else 0.3 if len(paths) < 1000 else 0.08
    handles = []
    for code in np.unique(class_codes):
        name, fill, hatch = classification.classes[code]
        style: Style = {"label": name, "facecolor": fill, "edgecolor": "#777777"}
        style |= {"hatch": hatch, "hatch_linewidth": 0.4}
        class_paths = [paths[shape_index] for shape_index in np.flatnonzero(class_codes == code)]
        ax.add_collection(PathCollection(class_paths, linewidth=border_width, **style))
        handles.append(Patch(linewidth=0.4, **style))
    if len(
        modelled_shapes := np.flatnonzero(
            classification.is_modelled[shape_rows] & (shape_rows >= 0)
        )
    ):
        style = {"label": MODELLED_LABEL, "facecolor": "none", "edgecolor": "black"}
        style |= {"linestyle": ":", "linewidth": 1.2}
        ax.add_collection(PathCollection([paths[index] for index in modelled_shapes], **style))
        handles.append(Patch(**style))

    ax.set(xlim=(0, projected_shapes.width), ylim=(0, projected_shapes.height), aspect="equal")
    ax.set_axis_off()
    title = (
        f"{format_heading(view)}; insets are not to scale"
        if projected_shapes.has_insets
        else format_heading(view)
    )
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.legend(
        handles=handles,
        title=textwrap.fill(classification.title, 17),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        alignment="left",
    )
    return ax
