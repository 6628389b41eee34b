"""Splitting geographic polygons at the antimeridian (180°), so that none spans a world map."""

import numpy as np
import shapely
from shapely.affinity import translate

from .._io.shapes.layer import extract_polygons, repair_geometry
from .._types import Floats


def split_at_antimeridian(geometry: np.ndarray) -> np.ndarray:
    split_geometry = geometry.copy()
    for index, shape in enumerate(geometry):
        if any(map(_crosses_antimeridian, shape.geoms)):
            split_geometry[index] = shapely.GeometryCollection(
                [_split_polygon(polygon) for polygon in shape.geoms]
            )
    return extract_polygons(split_geometry)


def _crosses_antimeridian(polygon: shapely.Polygon) -> bool:
    """Return True if `polygon` crosses the antimeridian.

    Each edge takes the shorter arc of longitude. Longitudes may also exceed 180°.
    """
    longitudes = shapely.get_coordinates(polygon)[:, 0]
    return bool((np.abs(np.diff(longitudes)) > 180).any() or (np.abs(longitudes) > 180).any())


def _split_polygon(polygon: shapely.Polygon) -> shapely.Geometry:
    if not _crosses_antimeridian(polygon):
        return polygon
    # Around a pole, either ring may be the exterior, so apply the even-odd rule.
    interior = shapely.Polygon()
    for ring in shapely.get_rings(polygon):
        interior = interior.symmetric_difference(
            _compute_ring_interior(shapely.get_coordinates(ring))
        )
    # A band from −180° to 180° has edges that span the longer arc.
    if interior.is_empty:
        interior = repair_geometry(polygon)
    return shapely.segmentize(interior, 2)  # so that the split edge follows its meridian


def _compute_ring_interior(ring: Floats) -> shapely.Geometry:
    """Return the interior of `ring`, split into parts between −180° and 180°."""
    longitudes, latitudes = np.unwrap(ring[:, 0], period=360), ring[:, 1]
    points = np.column_stack([longitudes, latitudes])
    encircles_pole = abs(longitudes[-1] - longitudes[0]) > 180
    if encircles_pole:
        pole_latitude = np.copysign(90, latitudes.mean())
        points = np.vstack(
            [points, [longitudes[-1], pole_latitude], [longitudes[0], pole_latitude]]
        )
    unwrapped_polygon = repair_geometry(shapely.Polygon(points))
    world_box = shapely.box(-180, -90, 180, 90)
    parts = [
        translate(unwrapped_polygon, offset).intersection(world_box)
        for offset in (-720, -360, 0, 360)
    ]
    return shapely.union_all(extract_polygons(np.array(parts)))
