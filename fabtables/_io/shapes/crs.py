"""Parse a file's coordinate reference system, without opening paths or URLs that it references."""

import re

import pyproj
from pyproj.exceptions import CRSError

# Matches EPSG:4326, urn:ogc:def:crs:EPSG:6.6:4326 and .../def/crs/EPSG/0/4326.
_AUTHORITY_CODE_PATTERN = re.compile(r"\b(EPSG|ESRI)[:/]+(?:[\d.]+[:/])?(\d+)\]?$", re.IGNORECASE)
# Well-known text can hold a PROJ string, whose parameters can be paths.
_WKT_ANNOTATION_PATTERN = re.compile(
    r'(?:,\s*)?(?:EXTENSION|REMARK)\s*\[(?:"[^"]*"|[^]"])*\]', re.IGNORECASE
)
_FILE_REFERENCE_PATTERN = re.compile(
    r'PARAMETERFILE|EXTENSION|REMARK|GEOIDMODEL|"PROJ[ -]', re.IGNORECASE
)


def parse_crs(text: str) -> pyproj.CRS | None:
    """Parse an authority code or well-known text. Return None for any other `text`."""
    text = _WKT_ANNOTATION_PATTERN.sub("", text.strip())
    try:
        if code_match := _AUTHORITY_CODE_PATTERN.search(text):
            return pyproj.CRS.from_authority(code_match[1].upper(), code_match[2])
        if re.match(r"\w+\s*\[", text) and not _FILE_REFERENCE_PATTERN.search(text):
            return pyproj.CRS.from_wkt(text.replace("=", " "))
    except CRSError:
        pass
    return None
