"""Read a GeoPackage, which is a SQLite database with one table per layer."""

import contextlib
import io
import sqlite3
import tempfile
import warnings
from pathlib import Path

import numpy as np
import shapely

from ..._errors import format_list
from ..._log import log
from .crs import parse_crs
from .layer import Layer, UnreadableShapesError, extract_polygons, format_property_values

WAL_SUFFIX = "-wal"  # suffix of the write-ahead log, which holds an open editor's committed changes
_ENVELOPE_BYTES = 0, 32, 48, 48, 64  # the envelope size for each code in a geometry's flags
_BASE_TABLES_QUERY = "SELECT lower(name) FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
_LAYERS_QUERY = """
    SELECT table_name, column_name, organization || ':' || organization_coordsys_id, definition
    FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id)
    ORDER BY table_name ASC
"""


class ViewOnlyLayersError(UnreadableShapesError):
    """All the polygon layers are SQL views, which are not executed."""


def is_geopackage(content: bytes) -> bool:
    return content.startswith(b"SQLite format 3\0")


def read_geopackage_layers(
    content: bytes, file_name: str, write_ahead_log: bytes = b""
) -> list[Layer]:
    """Return the layers of a GeoPackage, after applying its `write_ahead_log`.

    Only base tables are read, because a view or a virtual table executes code from the file.
    """
    try:
        if write_ahead_log:
            content = _apply_write_ahead_log(content, write_ahead_log)
        # Bytes 18 and 19 may enable WAL mode, which an in-memory database does not support.
        content = content[:18] + b"\1\1" + content[20:]
        with contextlib.closing(sqlite3.connect(":memory:")) as database:
            database.deserialize(content)
            database.text_factory = lambda text: text.decode(errors="replace")
            base_tables = {table for (table,) in database.execute(_BASE_TABLES_QUERY)}
            if not {"gpkg_geometry_columns", "gpkg_spatial_ref_sys"} <= base_tables:
                raise UnreadableShapesError("it is a SQLite database, but not a vector GeoPackage")
            layer_rows = database.execute(_LAYERS_QUERY).fetchall()
            layers = [
                _read_layer(database, *layer_row)
                for layer_row in layer_rows
                if layer_row[0].lower() in base_tables
            ]
    except sqlite3.Error, AttributeError, LookupError, RuntimeError, TypeError, ValueError:
        raise UnreadableShapesError("the GeoPackage is corrupt or truncated") from None
    if views := [table for table, *_ in layer_rows if table.lower() not in base_tables]:
        reason = (
            f"its layers {format_list(views)} are views, whose SQL is not run. To use one, export "
            "it from your GIS as a separate file"
        )
        if all(shapely.is_empty(layer.geometry).all() for layer in layers):
            raise ViewOnlyLayersError(reason)
        log.warning(f"{file_name}: {reason}.")
    return layers


def _apply_write_ahead_log(content: bytes, write_ahead_log: bytes) -> bytes:
    """Return a GeoPackage with its write-ahead log applied.

    SQLite applies the log to a copy, so the user's files are neither locked nor modified.
    """
    with tempfile.TemporaryDirectory() as temporary_directory:
        copy_path = Path(temporary_directory, "copy")
        copy_path.write_bytes(content)
        Path(f"{copy_path}{WAL_SUFFIX}").write_bytes(write_ahead_log)
        with contextlib.closing(sqlite3.connect(copy_path)) as database:
            return database.serialize()


def _read_layer(
    database: sqlite3.Connection, table: str, column: str, code: str | None, definition: str | None
) -> Layer:
    escaped_table = table.replace('"', '""')
    cursor = database.execute(f'SELECT * FROM "{escaped_table}"')
    rows = cursor.fetchall()
    column_names = [name for name, *_ in cursor.description]
    geometry_index = [name.lower() for name in column_names].index(column.lower())
    properties = {
        name: format_property_values(row[column_index] for row in rows)
        for column_index, name in enumerate(column_names)
        if column_index != geometry_index
    }
    wkb_geometries = np.array([_extract_wkb(row[geometry_index]) for row in rows], object)
    crs = parse_crs(code or "") or parse_crs(definition or "")
    return Layer(table, extract_polygons(_parse_wkb(wkb_geometries)), crs, properties)


def _extract_wkb(blob: bytes | None) -> bytes | None:
    """Return a geometry's well-known binary, which follows an 8-byte header and an envelope."""
    if not blob:
        return None
    envelope_code = (blob[3] >> 1) & 0b111
    return blob[8 + _ENVELOPE_BYTES[envelope_code] :]


def _parse_wkb(wkb_geometries: np.ndarray) -> np.ndarray:
    try:
        return shapely.force_2d(shapely.from_wkb(wkb_geometries, on_invalid="fix"))
    except NotImplementedError:
        return shapely.from_wkb(_linearize_curves(wkb_geometries), on_invalid="fix")


def _linearize_curves(wkb_geometries: np.ndarray) -> np.ndarray:
    """Approximate circular arcs by line segments.

    Shapely does not support arcs. GDAL linearizes them when it reads a file.
    """
    import pyogrio.raw  # only this function needs GDAL

    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(buffer, wkb_geometries, [], [], driver="GPKG", geometry_type="Unknown")
        _, _, linear_geometries, _ = pyogrio.raw.read(buffer.getvalue(), force_2d=True)
    return linear_geometries
