"""The report's map: one SVG path per shape, and each row's class in each panel."""

from typing import Any

import numpy as np

from .._plotting.map_classification import (
    MISSING_CLASSES,
    MODELLED_LABEL,
    MapClass,
    check_map_variable,
    classify_areas,
    get_map_variables,
)
from .._plotting.options import MapOptions
from .._plotting.panels import Series
from .._plotting.projection import ProjectedShapes, project_shapes
from .._plotting.shape_join import JoinedShapes, apply_shape_names, read_shapes
from .._plotting.view import View
from .._types import Codes, Floats, Mask

BASE36_DIGITS = np.array(list("0123456789abcdefghijklmnopqrstuvwxyz"))  # one digit per class


def build_map(
    view: View, area_codes: Codes, series: list[Series], options: MapOptions
) -> tuple[View, dict[str, Any]]:
    """Return `view` with any names from the shapes, and the map's template context.

    `area_codes` holds each row's area. Shapes are joined to areas once for all groups.
    """
    check_map_variable(view, options.show)
    _, first_rows = np.unique(area_codes, return_index=True)
    area_view = view.take(first_rows)
    shapes = read_shapes(options, area_view)
    projected_shapes = project_shapes(shapes)
    named_view = apply_shape_names(shapes, area_view)
    if named_view is not area_view:
        view = view.with_names(named_view.names.take(area_codes))

    shape_area_codes, panels = shapes.rows[projected_shapes.shape_indices], []
    scales: list[dict[str, Any]] = []
    for period_panels in series:
        # All periods of a series share class breaks, so that colours are comparable over time.
        series_view = view.take(np.concatenate([panel.rows for panel in period_panels]))
        classifications = {
            show: classify_areas(series_view, show) for show in get_map_variables(view)
        }
        start_index = 0
        for panel in period_panels:
            rows = slice(start_index, start_index := start_index + len(panel.rows))
            is_in_panel = (
                np.isin(shape_area_codes, area_codes[panel.rows]) if panel.is_subset else None
            )
            panels.append(
                {
                    "scale": len(scales),
                    "classes": {
                        show: "".join(BASE36_DIGITS[classification.codes[rows]])
                        for show, classification in classifications.items()
                    },
                    "viewBox": _compute_view_box(projected_shapes, is_in_panel),
                    "isSubset": panel.is_subset,
                }
            )
        scales.append(
            {
                show: {
                    "title": classification.title,
                    "classes": [
                        (map_class.name, _get_fill(map_class))
                        for map_class in classification.classes
                    ],
                }
                for show, classification in classifications.items()
            }
        )
    outlines = (
        "".join(_format_ring_path(ring, projected_shapes.height) for ring in rings)
        for rings in projected_shapes.rings
    )
    return view, {
        "outlines": list(outlines),
        "variables": list(scales[0]),
        "hatches": {_get_pattern_id(map_class): map_class.hatch for map_class in MISSING_CLASSES},
        "has_insets": projected_shapes.has_insets,
        "key": named_view.names.identifier_heading,
        "property": shapes.property,
        "unmapped_count": np.count_nonzero(~named_view.is_total[shapes.unmatched_rows]),
        "unmatched": _list_unmatched_names(named_view, shapes, projected_shapes),
        "data": {
            "show": options.show,
            "modelledLabel": MODELLED_LABEL,
            "area": shape_area_codes.tolist(),
            "name": shapes.names[projected_shapes.shape_indices].tolist(),
            "scales": scales,
            "panels": panels,
        },
    }


def _compute_view_box(projected_shapes: ProjectedShapes, is_shown: Mask | None) -> str:
    """Return the SVG viewBox of the shapes in `is_shown`, or else of the whole map."""
    if is_shown is None or not is_shown.any():
        return f"0 0 {projected_shapes.width:.1f} {projected_shapes.height:.1f}"
    points = np.vstack(
        [ring for shape in np.flatnonzero(is_shown) for ring in projected_shapes.rings[shape]]
    )
    margin = 0.02 * np.ptp(points, axis=0).max()
    (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
    return f"{left:.1f} {projected_shapes.height - top:.1f} {right - left:.1f} {top - bottom:.1f}"


def _list_unmatched_names(
    area_view: View, shapes: JoinedShapes, projected_shapes: ProjectedShapes
) -> dict[str, list[str]]:
    unmatched_names = area_view.names.take(shapes.unmatched_rows)
    return {
        "Rows with no shape": [
            label if label == key else f"{label} ({key})"
            for label, key in zip(unmatched_names.labels, unmatched_names.identifiers, strict=True)
        ],
        "Shapes with no row": shapes.names[shapes.rows < 0].tolist(),
        "Shapes that have a row but are not drawn": shapes.names[
            projected_shapes.undrawn_indices
        ].tolist(),
    }


def _get_fill(map_class: MapClass) -> str:
    return map_class.fill if map_class.hatch is None else f"url(#{_get_pattern_id(map_class)})"


def _get_pattern_id(map_class: MapClass) -> str:
    return f"hatch-{MISSING_CLASSES.index(map_class)}"


def _format_ring_path(ring: Floats, height: float) -> str:
    points = np.round(ring[:-1] * [1, -1] + [0, height], 1)
    return "M" + " ".join(f"{x:g},{y:g}" for x, y in points) + "Z"
