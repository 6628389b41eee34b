"""The `Layer` that each boundary format is read into, and its geometry helpers."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from ..._types import Labels


class Layer(NamedTuple):
    name: str
    geometry: np.ndarray  # one MultiPolygon per shape, empty if the shape has no polygons
    crs: pyproj.CRS | None
    properties: dict[str, Labels]
    may_be_pixels: bool = False  # whether its format often stores screen coordinates


class UnreadableShapesError(Exception):
    """A file yields no shapes. The message is a clause that can follow a colon."""


def format_property_values(values: Iterable[Any]) -> Labels:
    """Convert a property's values to strings, with "" for a missing or non-scalar value."""
    return np.array([_format_label(value) for value in values], object)


def _format_label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if value is None or isinstance(value, list | dict | bytes):
        return ""
    # JSON can encode a lone surrogate, which could not be written as UTF-8.
    return str(value).strip().encode(errors="replace").decode()


def extract_polygons(geometry: np.ndarray) -> np.ndarray:
    """Return each geometry's polygons as a MultiPolygon, flattening nested collections."""
    parts, geometry_indices = shapely.get_parts(geometry, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, parent_indices = shapely.get_parts(parts, return_index=True)
        geometry_indices = geometry_indices[parent_indices]
    return group_polygons(parts, geometry_indices, len(geometry))


def group_polygons(
    parts: np.ndarray, geometry_indices: np.ndarray, geometry_count: int
) -> np.ndarray:
    """Group the polygons in `parts` by `geometry_indices`, into `geometry_count` shapes."""
    is_polygon = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(
        parts
    )
    geometry = np.full(geometry_count, shapely.MultiPolygon(), object)
    if is_polygon.any():
        shapely.multipolygons(parts[is_polygon], indices=geometry_indices[is_polygon], out=geometry)
    return geometry


def repair_geometry(geometry: Any) -> Any:
    """Return valid polygons, as clipping requires. Simplified boundaries often self-intersect."""
    return shapely.make_valid(geometry, method="structure", keep_collapsed=False)
