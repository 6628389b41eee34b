"""Read GeoJSON, TopoJSON and Esri JSON.

GDAL also reads these formats, but it renumbers duplicate ids and follows links.
"""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any

import numpy as np
import pyproj
import shapely

from ..._log import log
from ..._types import Floats
from .crs import parse_crs
from .layer import (
    Layer,
    UnreadableShapesError,
    extract_polygons,
    format_property_values,
    group_polygons,
    repair_geometry,
)

Json = dict[str, Any]
_DOCUMENT_SEPARATOR_PATTERN = re.compile(r"[\s\x00\x1a\x1e]*")
_STRING_OR_NONSTANDARD_SYNTAX_PATTERN = re.compile(
    r'("(?:[^"\\]|\\.)*")|,(?=\s*[]}])|/\*.*?\*/|//[^\n]*', re.DOTALL
)


def is_json(content: bytes) -> bool:
    prefix = content[:4096].decode(json.detect_encoding(content), "ignore")
    return prefix.lstrip().startswith("{")


def read_json_layers(content: bytes, file_name: str) -> list[Layer]:
    documents = _parse_json(_decode_json(content, file_name))
    first_document = documents[0]
    try:
        if first_document.get("type") == "Topology":
            return _read_topojson_layers(first_document)
        features = [
            feature for document in documents for feature in document.get("features", [document])
        ]
        features = [feature for feature in features if isinstance(feature, dict)]
        geometry_objects = [feature.get("geometry") or feature.get("place") for feature in features]
        if any(
            geometry_object and "rings" in geometry_object for geometry_object in geometry_objects
        ):
            geometry = extract_polygons(
                np.array(
                    [_parse_esri_geometry(geometry_object) for geometry_object in geometry_objects]
                )
            )
        else:
            geometry = _parse_geometries(geometry_objects, "coordinates", _parse_points)
        return [
            Layer(
                PurePath(file_name).stem,
                geometry,
                _get_crs(first_document),
                _get_properties(features),
            )
        ]
    except AttributeError, LookupError, TypeError, ValueError, OverflowError:
        raise UnreadableShapesError("its JSON is not structured as GeoJSON or TopoJSON") from None


def _decode_json(content: bytes, file_name: str) -> str:
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        log.warning(f"{file_name} is not in UTF-8, and is read as Windows-1252. Check its names.")
        return content.decode("cp1252", "replace")


def _parse_json(text: str) -> list[Json]:
    try:
        return list(_iter_documents(text))
    except ValueError, RecursionError:
        # A manually edited file may have comments or trailing commas.
        text = _STRING_OR_NONSTANDARD_SYNTAX_PATTERN.sub(r"\1", text)
    try:
        return list(_iter_documents(text))
    except (ValueError, RecursionError) as error:
        raise UnreadableShapesError(f"its JSON is corrupt or truncated ({error})") from None


def _iter_documents(text: str) -> Iterator[Json]:
    """Yield each JSON document. Some programs write one feature per line."""
    decoder, position = json.JSONDecoder(strict=False), 0
    while True:
        separator = _DOCUMENT_SEPARATOR_PATTERN.match(text, position)
        assert separator is not None
        if separator.end() == len(text):
            return
        document, position = decoder.raw_decode(text, separator.end())
        yield document


def _read_topojson_layers(topology: Json) -> list[Layer]:
    arcs = [_parse_points(arc) for arc in topology["arcs"]]
    if transform := topology.get("transform"):
        scale, translation = np.array(transform["scale"][:2]), np.array(transform["translate"][:2])
        arcs = [arc.cumsum(axis=0) * scale + translation for arc in arcs]

    def build_ring(indices: list[int]) -> Floats:
        """Concatenate arcs into a ring.

        A negative index denotes a reversed arc. Each arc starts at the previous arc's last point.
        """
        segments = [arcs[index] if index >= 0 else arcs[~index][::-1] for index in indices]
        return np.concatenate([segments[0], *(segment[1:] for segment in segments[1:])])

    layers, crs = [], _get_crs(topology)
    for name, topology_object in topology["objects"].items():
        features = topology_object.get("geometries", [topology_object])
        geometry = _parse_geometries(features, "arcs", build_ring)
        layers.append(Layer(name, geometry, crs, _get_properties(features), may_be_pixels=True))
    return layers


def _parse_points(positions: list[list[float]]) -> Floats:
    """Return the x and y coordinates of `positions`, dropping any z."""
    return np.array([position[:2] for position in positions], float).reshape(len(positions), 2)


def _parse_geometries(
    geometry_objects: list[Any], ring_key: str, build_ring: Callable[[Any], Floats]
) -> np.ndarray:
    """Convert `geometry_objects` to MultiPolygons.

    GeoJSON and TopoJSON nest rings identically under `ring_key`; `build_ring` decodes one ring.
    """
    polygons, feature_indices = [], []
    for feature_index, geometry_object in enumerate(geometry_objects):
        for raw_rings in _iter_polygons(geometry_object, ring_key):
            rings = [build_ring(ring) for ring in raw_rings if ring]
            if rings and _is_ring(rings[0]):
                holes = [shapely.linearrings(ring) for ring in rings[1:] if _is_ring(ring)]
                polygons.append(shapely.polygons(rings[0], holes or None))
                feature_indices.append(feature_index)
    return group_polygons(
        np.array(polygons, object), np.array(feature_indices, int), len(geometry_objects)
    )


def _iter_polygons(geometry_object: Json | None, ring_key: str) -> Iterator[list[Any]]:
    if not geometry_object:
        return
    geometry_type = str(geometry_object.get("type")).lower()
    if geometry_type == "polygon":
        yield geometry_object.get(ring_key) or []
    elif geometry_type == "multipolygon":
        yield from geometry_object.get(ring_key) or []
    elif geometry_type == "geometrycollection":
        for part in geometry_object["geometries"]:
            yield from _iter_polygons(part, ring_key)


def _is_ring(points: Floats) -> bool:
    return len(points) >= 3 and bool(np.isfinite(points).all())


def _parse_esri_geometry(geometry_object: Json | None) -> shapely.Geometry:
    """Convert an Esri geometry object to a shape.

    Esri lists exterior rings and holes together, so the even-odd rule determines the interior.
    """
    shape = shapely.Polygon()
    for ring in map(_parse_points, (geometry_object or {}).get("rings", [])):
        if _is_ring(ring):
            shape = shape.symmetric_difference(repair_geometry(shapely.Polygon(ring)))
    return shape


def _get_properties(features: list[Json]) -> dict[str, np.ndarray]:
    records = [feature.get("properties") or feature.get("attributes") or {} for feature in features]
    property_names = dict.fromkeys(name for record in records for name in record)
    properties = {
        name: format_property_values(record.get(name) for record in records)
        for name in property_names
    }
    ids = format_property_values(feature.get("id") for feature in features)
    if any(ids):
        properties["feature id" if "id" in properties else "id"] = ids
    return properties


def _get_crs(document: Json) -> pyproj.CRS | None:
    """Return the coordinate reference system that `document` declares, or None.

    A `crs` of type `link` has neither a name nor a code, and is not followed.
    """
    match document:
        case {"crs": {"properties": {"name": str(name)}}} | {"coordRefSys": str(name)}:
            return parse_crs(name)
        case {"crs": {"properties": {"code": code}}} | {"spatialReference": {"latestWkid": code}}:
            return parse_crs(f"EPSG:{code}")
        case {"spatialReference": {"wkid": code}}:
            return parse_crs(f"EPSG:{code}") or parse_crs(f"ESRI:{code}")
    return None
