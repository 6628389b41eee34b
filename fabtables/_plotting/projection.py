"""Equal-area projection of boundaries, cropped to the shapes that have rows."""

from typing import NamedTuple

import numpy as np
import pyproj
import shapely
from pyproj.exceptions import ProjError

from .._errors import InputError, format_list
from .._io.shapes.layer import extract_polygons, repair_geometry
from .._log import log
from .._option_names import flag
from .._types import Floats
from .antimeridian import split_at_antimeridian
from .shape_join import JoinedShapes
from .us_insets import project_with_insets

FRAME_SIZE = 2000  # length of the frame's longer side
MARGIN_FRACTION = 0.015  # a fraction of the shapes' longer side
MAX_PIXEL_COORDINATE = 5000  # a map in metres has far larger coordinates
MIN_CENTRE_COSINE = 0.2  # cos 78°: shapes further from the centre need a world projection


class ProjectedShapes(NamedTuple):
    """The shapes within the frame, with x from 0 to at most `FRAME_SIZE`, and y upward from 0."""

    shape_indices: np.ndarray  # indices into `JoinedShapes`
    rings: list[list[Floats]]  # per shape: exteriors anticlockwise, holes clockwise
    width: float
    height: float
    has_insets: bool
    undrawn_indices: np.ndarray  # shapes that have a row but no area in the frame


def project_shapes(shapes: JoinedShapes) -> ProjectedShapes:
    is_matched = shapes.rows >= 0
    if not (shapely.length(shapes.geometry[is_matched]) > 0).any():
        raise InputError(
            f"the shapes that match the rows, {format_list(shapes.names[is_matched], 4)}, have no "
            "polygons. Give a file of boundaries, not of points or lines.",
            code="no-polygons",
        )
    # If the rows cover one state and the shapes cover the nation, crop to that state.
    is_framed = is_matched | (is_matched.mean() >= 0.5)
    geometry, has_insets = _project_geometry(shapes, is_matched, is_framed)
    geometry, width, height = _fit_to_frame(geometry, is_framed)

    drawn_indices = np.flatnonzero(shapely.area(geometry) > 0)
    undrawn_indices = np.setdiff1d(np.flatnonzero(is_matched), drawn_indices)
    if len(undrawn_indices):
        examples = format_list(shapes.names[undrawn_indices], 8)
        log.warning(f"Shapes that have a row but are not drawn: {examples}.")
    return ProjectedShapes(
        shape_indices=drawn_indices,
        rings=_extract_rings(geometry[drawn_indices]),
        width=width,
        height=height,
        has_insets=has_insets,
        undrawn_indices=undrawn_indices,
    )


def _project_geometry(
    shapes: JoinedShapes, is_matched: np.ndarray, is_framed: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the projected geometry, and whether it has insets."""
    geographic_geometry = _convert_to_degrees(shapes)
    if geographic_geometry is None:
        return _orient_y_axis(shapes), False
    composite_geometry = project_with_insets(geographic_geometry, is_matched, is_framed)
    if composite_geometry is not None:
        return composite_geometry, True
    return _project_equal_area(geographic_geometry, is_framed), False


def _convert_to_degrees(shapes: JoinedShapes) -> np.ndarray | None:
    """Return the geometry in degrees, or None if it is not georeferenced."""
    geometry, crs = shapes.geometry, shapes.crs
    if crs is not None and crs.is_projected:
        # Keep the datum: a shift would be invisible, and PROJ may download a grid for it.
        geodetic_crs = crs.geodetic_crs
        if geodetic_crs is None:
            return None
        try:
            inverse_transformer = pyproj.Transformer.from_crs(crs, geodetic_crs, always_xy=True)
        except ProjError:
            return None
        geometry = shapely.transform(geometry, inverse_transformer.transform, interleaved=False)
        radians_per_unit = geodetic_crs.axis_info[0].unit_conversion_factor
        geometry = shapely.transform(geometry, lambda points: points * np.degrees(radians_per_unit))
    elif crs is not None and crs.is_engineering and "undefined" not in crs.name.lower():
        return None
    longitude, latitude = np.abs(shapely.get_coordinates(geometry)).max(axis=0)
    if not (longitude <= 360.01 and latitude <= 90.01):
        return None
    return shapely.transform(geometry, lambda points: points.clip((-360, -90), (360, 90)))


def _orient_y_axis(shapes: JoinedShapes) -> np.ndarray:
    """Return geometry that is not georeferenced, with y increasing upward."""
    if shapes.may_be_pixels and _has_pixel_coordinates(shapes.geometry):
        log.warning(
            "The shapes are in a screen's pixels, and are drawn with y running down. If the map "
            f"is upside down, give {flag.shapes} a file in degrees."
        )
        return shapely.transform(shapes.geometry, lambda points: points * (1, -1))
    log.warning(
        "The shapes are not in degrees, and name no projection that is known: they are drawn as "
        f"they are, with y running up. If the map is upside down, give {flag.shapes} a file in "
        "degrees."
    )
    return shapes.geometry


def _has_pixel_coordinates(geometry: np.ndarray) -> bool:
    """Return True if `geometry` appears to be in screen coordinates.

    TopoJSON's exterior rings are clockwise, so anticlockwise rings imply an inverted y-axis.
    """
    outlines = shapely.get_exterior_ring(shapely.get_parts(geometry))
    is_within_pixel_range = np.abs(shapely.total_bounds(geometry)).max() <= MAX_PIXEL_COORDINATE
    return bool(is_within_pixel_range and shapely.is_ccw(outlines).mean() > 0.5)


def _project_equal_area(geometry: np.ndarray, is_framed: np.ndarray) -> np.ndarray:
    """Apply Lambert's azimuthal projection about the centre, or Equal Earth for a world map."""
    points, shape_indices = shapely.get_coordinates(geometry, return_index=True)
    longitude, latitude = np.radians(points.T)
    # Unit vectors have no discontinuity at the antimeridian.
    directions = np.column_stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )
    is_in_frame = is_framed[shape_indices]
    # Each shape has equal weight in the centre, regardless of its vertex count.
    weights = is_in_frame / np.bincount(shape_indices)[shape_indices]
    centre = weights @ directions
    cosines = directions @ centre / np.linalg.norm(centre)
    if not cosines[is_in_frame].min() >= MIN_CENTRE_COSINE:
        split_geometry = split_at_antimeridian(geometry)
        return shapely.transform(split_geometry, pyproj.Proj(proj="eqearth"), interleaved=False)

    x, y, z = centre
    lambert_projection = pyproj.Proj(
        proj="laea",
        lon_0=np.degrees(np.arctan2(y, x)),
        lat_0=np.degrees(np.arctan2(z, np.hypot(x, y))),
    )
    visible_geometry = geometry.copy()
    polar_indices = np.unique(shape_indices[np.abs(points[:, 1]) > 89])  # invalid until split
    visible_geometry[polar_indices] = split_at_antimeridian(visible_geometry[polar_indices])
    visible_geometry[shape_indices[cosines < -0.9]] = (
        shapely.MultiPolygon()
    )  # shapes at the antipode
    return shapely.transform(visible_geometry, lambert_projection, interleaved=False)


def _fit_to_frame(geometry: np.ndarray, is_framed: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return `geometry` scaled and clipped to the frame, and the frame's width and height."""
    left, bottom, right, top = shapely.total_bounds(geometry[is_framed])
    longer_side = max(right - left, top - bottom)
    margin = MARGIN_FRACTION * longer_side
    scale = FRAME_SIZE / (longer_side + 2 * margin)
    width, height = scale * (right - left + 2 * margin), scale * (top - bottom + 2 * margin)
    corner = left - margin, bottom - margin
    geometry = shapely.transform(geometry, lambda points: (points - corner) * scale)

    frame = shapely.box(0, 0, width, height)
    geometry[~shapely.intersects(shapely.envelope(geometry), frame)] = shapely.MultiPolygon()
    geometry = shapely.simplify(geometry, 0.5)
    geometry[~is_framed] = shapely.intersection(repair_geometry(geometry[~is_framed]), frame)
    return extract_polygons(geometry), width, height


def _extract_rings(geometry: np.ndarray) -> list[list[Floats]]:
    polygons, shape_indices = shapely.get_parts(
        shapely.orient_polygons(geometry), return_index=True
    )
    rings, polygon_indices = shapely.get_rings(polygons, return_index=True)
    rings_by_shape: list[list[Floats]] = [[] for _ in geometry]
    for shape_index, ring in zip(shape_indices[polygon_indices], rings, strict=True):
        rings_by_shape[shape_index].append(shapely.get_coordinates(ring))
    return rings_by_shape
