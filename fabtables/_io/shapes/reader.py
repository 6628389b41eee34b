"""Read the layers of a boundary file, whose signature identifies its format.

The file is never passed to `pyogrio.read_arrow`. Whether given a path or bytes, GDAL requests the
URL in a GeoJSON `crs` link, and opens the files that VRT content names, whatever its extension.
"""

import io
import json
import os
import zipfile
from collections import defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

import shapely

from ..._errors import InputError
from ..._log import log
from ..reader import open_input
from .geopackage import WAL_SUFFIX, ViewOnlyLayersError, is_geopackage, read_geopackage_layers
from .json_formats import is_json, read_json_layers
from .layer import Layer, UnreadableShapesError
from .shapefile import COMPONENT_SUFFIXES, is_shapefile, read_shapefile_layer

_SINGLE_FILE_SUFFIXES = ".geojson", ".topojson", ".json", ".gpkg"
_SUPPORTED_SUFFIXES = *COMPONENT_SUFFIXES, *_SINGLE_FILE_SUFFIXES, f".gpkg{WAL_SUFFIX}"


def get_shapes_name(shapes: Any) -> str:
    return os.fspath(shapes) if isinstance(shapes, str | os.PathLike) else "the shapes"


def read_layers(shapes: Any) -> list[Layer]:
    """Return the layers that have polygons.

    `shapes` is a path, a dict of GeoJSON or a GeoDataFrame.
    """
    reason = ""
    try:
        layers = (
            _read_file(shapes) if isinstance(shapes, str | os.PathLike) else _read_object(shapes)
        )
    except ViewOnlyLayersError as error:
        raise InputError(f"{get_shapes_name(shapes)}: {error}.", code="unreadable-shapes") from None
    except UnreadableShapesError as error:
        layers, reason = [], f": {error}"
    layers = [layer for layer in layers if not shapely.is_empty(layer.geometry).all()]
    if not layers:
        raise InputError(
            f"{get_shapes_name(shapes)} contains no readable polygons{reason}. Expected GeoJSON, "
            "TopoJSON, a GeoPackage or a shapefile.",
            code="no-polygons",
        )
    return layers


def _read_object(shapes: Any) -> list[Layer]:
    text = json.dumps(getattr(shapes, "__geo_interface__", shapes), default=_to_json_value)
    layers = _read_content(text.encode(), "shapes")
    crs = getattr(shapes, "crs", None)  # a GeoDataFrame omits it from its GeoJSON
    if hasattr(crs, "geodetic_crs"):
        return [layer._replace(crs=crs) for layer in layers]
    return layers


def _to_json_value(value: Any) -> Any:
    """Convert a numpy value to its Python equivalent, and any other value to a string."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _read_file(path: str | os.PathLike[str]) -> list[Layer]:
    with open_input(path) as (stream, file_name):
        content = stream.read()
    if content.startswith(b"PK"):
        return _read_zip(content, file_name)
    if is_shapefile(content):
        components = (
            _read_shapefile_components(Path(path).resolve())
            | _read_shapefile_components(Path(path))
            | {".shp": content}
        )
        return [read_shapefile_layer(components, Path(path).stem)]
    return _read_content(content, file_name, _read_write_ahead_log(path))


def _read_content(content: bytes, file_name: str, write_ahead_log: bytes = b"") -> list[Layer]:
    if is_geopackage(content):
        return read_geopackage_layers(content, file_name, write_ahead_log)
    return read_json_layers(content, file_name) if is_json(content) else []


def _read_write_ahead_log(path: str | os.PathLike[str]) -> bytes:
    log_path = Path(f"{Path(path).resolve()}{WAL_SUFFIX}")
    if not log_path.is_file():
        return b""
    with open_input(log_path) as (stream, _):
        return stream.read()


def _read_shapefile_components(path: Path) -> dict[str, bytes]:
    return {
        suffix: component_path.read_bytes()
        for suffix in COMPONENT_SUFFIXES
        for component_path in (path.with_suffix(suffix.upper()), path.with_suffix(suffix))
        if suffix != ".shp" and component_path.is_file()
    }


def _read_zip(content: bytes, file_name: str) -> list[Layer]:
    """Return the layers in a zip archive.

    Each layer is named by its path, since two directories may contain the same file name.
    """
    members = _read_zip_members(content)
    components_by_stem: dict[str, dict[str, bytes]] = defaultdict(dict)
    for path, member in members.items():
        components_by_stem[str(path.with_suffix("")).lower()][path.suffix.lower()] = member

    layers, errors = [], []
    for path, member in members.items():
        stem, suffix = str(path.with_suffix("")), path.suffix.lower()
        try:
            if suffix == ".shp":
                layers.append(read_shapefile_layer(components_by_stem[stem.lower()], stem))
            elif suffix in _SINGLE_FILE_SUFFIXES:
                write_ahead_log = components_by_stem[stem.lower()].get(suffix + WAL_SUFFIX, b"")
                for layer in _read_content(member, str(path), write_ahead_log):
                    layers.append(layer._replace(name=f"{path}/{layer.name}"))
        except UnreadableShapesError as error:
            errors.append((path, error))
    for path, member_error in errors:
        if not layers:
            raise member_error
        log.warning(f"{file_name}: {path} is skipped, because {member_error}.")
    return layers


def _read_zip_members(content: bytes) -> dict[PurePosixPath, bytes]:
    """Return the members of a zip archive that may contain shapes.

    Dotfiles are skipped: macOS uses them for resource forks.
    """
    members = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for entry in archive.infolist():
                path = PurePosixPath(entry.filename.replace("\\", "/"))
                if path.suffix.lower() in _SUPPORTED_SUFFIXES and not path.name.startswith("."):
                    members[path] = archive.read(entry)
    except Exception as error:  # zipfile propagates each decompressor's own error types
        raise UnreadableShapesError(f"it cannot be unzipped ({error})") from None
    return members
