"""The composite Albers projection of the United States, with outlying regions as insets."""

from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from .._io.shapes.layer import extract_polygons, group_polygons, repair_geometry


class Region(NamedTuple):
    # West, south, east and north, in degrees. Longitudes west of the antimeridian are below −180.
    bounds: tuple[float, float, float, float]
    centre: tuple[float, float]  # the centre of the region's Albers projection
    parallels: tuple[float, float]
    scale: float = 1
    offset: tuple[float, float] = 0, 0  # the displacement from the map's centre, in km
    clip_distance: float | None = None  # the distance in km beyond which atolls are omitted


MAINLAND = Region(bounds=(-125.5, 24, -66, 49.5), centre=(-96, 38), parallels=(29.5, 45.5))
ALASKA = Region(
    bounds=(-190, 50, -129, 72),
    centre=(-154, 62),
    parallels=(55, 65),
    scale=0.35,
    offset=(-1750, -1150),
)
HAWAII = Region(
    bounds=(-179, 18, -154, 29),
    centre=(-157.5, 20.5),
    parallels=(8, 18),
    offset=(-850, -1300),
    clip_distance=400,
)
PUERTO_RICO = Region(
    bounds=(-68.1, 17, -64, 19),
    centre=(-66.3, 18.2),
    parallels=(8, 18),
    scale=1.5,
    offset=(2050, -1300),
)
MARIANAS = Region(
    bounds=(-216, 13, -213, 21),
    centre=(145.3, 14.2),
    parallels=(8, 18),
    scale=1.5,
    offset=(2250, -800),
    clip_distance=150,
)
SAMOA = Region(
    bounds=(-172, -15, -167.5, -10),
    centre=(-170.3, -14.2),
    parallels=(-18, -8),
    scale=1.5,
    offset=(2150, -1080),
    clip_distance=150,
)
STATES = [MAINLAND, ALASKA, HAWAII]
REGIONS = [*STATES, PUERTO_RICO, MARIANAS, SAMOA]
_NO_REGION = -1


def project_with_insets(
    geometry: np.ndarray, is_matched: np.ndarray, is_framed: np.ndarray
) -> np.ndarray | None:
    """Return `geometry` projected to km, or None unless all rows are in the US and need an inset.

    Each polygon is projected separately, since one shape, such as the West, may span several
    regions.
    """
    parts, shape_indices = shapely.get_parts(geometry, return_index=True)
    region_indices = _assign_regions(parts)
    is_foreign = np.isin(shape_indices, shape_indices[region_indices == _NO_REGION])
    if is_foreign[is_matched[shape_indices]].any():
        return None
    is_part_in_extent = is_framed[shape_indices] & ~is_foreign
    visible_region_indices = [
        region_index
        for region_index, region in enumerate(REGIONS)
        # A territory is shown only if it has a row.
        if region_index
        in region_indices[is_part_in_extent if region in STATES else is_matched[shape_indices]]
    ]
    if REGIONS.index(MAINLAND) not in visible_region_indices or len(visible_region_indices) == 1:
        return None

    projected_polygons = np.full(len(parts), None, object)
    for region_index in visible_region_indices:
        is_in_region = (region_indices == region_index) & ~is_foreign
        if REGIONS[region_index] is not MAINLAND:
            is_in_region &= is_part_in_extent
        projected_polygons[is_in_region] = _project_region(
            parts[is_in_region], REGIONS[region_index]
        )
    polygons, part_indices = shapely.get_parts(projected_polygons, return_index=True)
    return group_polygons(polygons, shape_indices[part_indices], len(geometry))


def _assign_regions(polygons: np.ndarray) -> np.ndarray:
    """Return the index in `REGIONS` of the bounds that contain each polygon, or `_NO_REGION`."""
    points, polygon_indices = shapely.get_coordinates(polygons, return_index=True)
    longitude, latitude = points[:, 0] % 360 - 360, points[:, 1]
    region_indices = np.full(len(polygons), _NO_REGION)
    for region_index, region in enumerate(REGIONS):
        west, south, east, north = region.bounds
        is_outside = (
            (longitude < west) | (longitude > east) | (latitude < south) | (latitude > north)
        )
        region_indices[np.bincount(polygon_indices[is_outside], minlength=len(polygons)) == 0] = (
            region_index
        )
    return region_indices


def _project_region(polygons: np.ndarray, region: Region) -> np.ndarray:
    (longitude, latitude), (first_parallel, second_parallel) = region.centre, region.parallels
    albers_projection = pyproj.Proj(
        proj="aea",
        lon_0=longitude,
        lat_0=latitude,
        lat_1=first_parallel,
        lat_2=second_parallel,
        units="km",
    )
    projected_polygons = shapely.transform(polygons, albers_projection, interleaved=False)
    if region.clip_distance:
        clip_box = shapely.box(
            -region.clip_distance, -region.clip_distance, region.clip_distance, region.clip_distance
        )
        projected_polygons = extract_polygons(
            shapely.intersection(repair_geometry(projected_polygons), clip_box)
        )
    return shapely.transform(
        projected_polygons, lambda points: points * region.scale + region.offset
    )
