"""Read a shapefile from the bytes of its component files."""

import io
import warnings
import zipfile
from typing import Any

import pyogrio.raw
import shapely

from ..._log import log
from .code_pages import get_codec_name
from .crs import parse_crs
from .layer import Layer, UnreadableShapesError, extract_polygons, format_property_values

COMPONENT_SUFFIXES = ".shp", ".shx", ".dbf", ".prj", ".cpg"
_SIGNATURE = b"\x00\x00\x27\x0a"
_LANGUAGE_DRIVER_OFFSET = 29  # the .dbf header byte that declares its code page, or is 0
_GENERIC_ANSI_DRIVER = 0x57  # many programs write this value for any code page


def is_shapefile(content: bytes) -> bool:
    return content.startswith(_SIGNATURE)


def read_shapefile_layer(components: dict[str, bytes], stem: str) -> Layer:
    """Read a shapefile. `components` maps each suffix to that file's bytes."""
    for suffix in (".shx", ".dbf"):
        if suffix not in components:
            raise UnreadableShapesError(f"{stem}.shp needs {stem}{suffix} in the same directory")
    if not is_shapefile(components[".shp"]) or not is_shapefile(components[".shx"]):
        raise UnreadableShapesError(f"{stem}.shp is not a shapefile")

    encoding = _detect_dbf_encoding(components, stem)
    try:
        with warnings.catch_warnings(action="ignore"):
            # Latin-1 preserves every byte, so a character truncated by the field width causes no
            # error.
            layer_metadata, _, wkb_geometries, columns = pyogrio.raw.read(
                _zip_components(components),
                encoding="ISO-8859-1" if encoding else None,
                force_2d=True,
            )
    except RuntimeError, ValueError, LookupError:
        raise UnreadableShapesError(f"{stem}.shp is corrupt or truncated") from None

    def decode_value(value: Any) -> Any:
        if encoding and isinstance(value, str):
            return value.encode("latin-1").decode(encoding, "replace")
        return value

    properties = {
        decode_value(field): format_property_values(map(decode_value, values))
        for field, values in zip(layer_metadata["fields"], columns, strict=True)
    }
    geometry = shapely.from_wkb([] if wkb_geometries is None else wkb_geometries, on_invalid="fix")
    crs = parse_crs(components.get(".prj", b"").decode("utf-8-sig", "replace"))
    return Layer(stem, extract_polygons(geometry), crs, properties)


def _detect_dbf_encoding(components: dict[str, bytes], stem: str) -> str | None:
    """Return the .dbf encoding, or None if only its header declares one, which GDAL applies."""
    dbf, declared_code_page = (
        components[".dbf"],
        components.get(".cpg", b"").decode("utf-8-sig", "replace").strip(),
    )
    codec = get_codec_name(declared_code_page)
    if codec not in (None, "utf-8"):
        return codec
    header_size = int.from_bytes(dbf[8:10], "little")
    field_names = (
        dbf[offset : offset + 11].split(b"\0")[0] for offset in range(32, header_size - 31, 32)
    )
    text = b" ".join([*field_names, dbf[header_size:]]).decode("utf-8", "replace")
    invalid_count = text.count("\N{REPLACEMENT CHARACTER}")
    non_ascii_count = len(text) - len(text.encode("ascii", "ignore"))
    if 4 * invalid_count <= non_ascii_count:
        return "utf-8"
    if not codec and dbf[_LANGUAGE_DRIVER_OFFSET] not in (0, _GENERIC_ANSI_DRIVER):
        return None
    # The Western European code pages of DOS and Windows.
    fallback_code_page = 850 if declared_code_page.upper() == "OEM" else 1252
    log.warning(
        f"{stem}.dbf is not in UTF-8, and is read in the code page {fallback_code_page}. If its "
        f"names are decoded incorrectly, write the correct code page number in {stem}.cpg."
    )
    return f"cp{fallback_code_page}"


def _zip_components(components: dict[str, bytes]) -> bytes:
    """Zip `components` under a fixed name, without the .prj and .cpg files.

    A .prj can reference other files, and GDAL does not recognize many code page names in a .cpg.
    """
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for suffix, content in components.items():
            if suffix not in (".prj", ".cpg"):
                archive.writestr(f"layer{suffix}", content)
    return buffer.getvalue()
