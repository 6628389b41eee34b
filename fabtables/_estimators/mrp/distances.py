"""Distances between domains, for the Gaussian process."""

import numpy as np

from ..._errors import InputError
from ..._log import log
from ..._option_names import flag
from ..._types import Floats
from ..._validation.column_validator import ColumnRole, ColumnValidator
from .cells import CellBuilder
from .options import DomainTableOptions

EARTH_RADIUS_KM = 6371.0
_LATITUDE_HEADERS, _LONGITUDE_HEADERS = ("lat", "latitude"), ("lon", "lng", "long", "longitude")


def compute_haversine_distances(lat: Floats, lon: Floats) -> Floats:
    """Return pairwise great-circle distances in km, for `lat` and `lon` in degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    longitude_term = (
        np.outer(np.cos(lat), np.cos(lat)) * np.sin(np.subtract.outer(lon, lon) / 2) ** 2
    )
    chord = np.sqrt(np.sin(np.subtract.outer(lat, lat) / 2) ** 2 + longitude_term)
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord, 1))


def compute_domain_distances(builder: CellBuilder, domain_options: DomainTableOptions) -> Floats:
    """Return the pairwise distances between domains, in km.

    With `loose_coordinates`, a domain without coordinates is at infinite distance from all others.
    """
    domains = builder.domains
    source_name, lat, lon = _read_coordinates(builder, domain_options)
    distances = compute_haversine_distances(lat, lon)
    is_missing = np.isnan(lat + lon)
    is_duplicate = (distances == 0).sum(axis=1) > 1
    for is_invalid, problem_text, fallback_text in (
        (is_missing, "missing coordinates", "an independent effect"),
        (is_duplicate, "repeated coordinates", "the same effect as the coincident domains"),
    ):
        if is_invalid.any():
            message = (
                f"{source_name} has {problem_text} for {domains.name} "
                f"{domains.format_levels(is_invalid)}"
            )
            if not domain_options.loose_coordinates:
                raise InputError(
                    f"{message}. Correct them, or add {flag.loose_coordinates} to give each "
                    f"{fallback_text}.",
                    code="invalid-coordinates",
                )
            log.warning(f"{message}: each gets {fallback_text}.")
    distances[np.isnan(distances)] = np.inf
    np.fill_diagonal(distances, 0)
    return distances


def _read_coordinates(
    builder: CellBuilder, domain_options: DomainTableOptions
) -> tuple[str, Floats, Floats]:
    lat_headers = [domain_options.lat] if domain_options.lat else _LATITUDE_HEADERS
    lon_headers = [domain_options.lon] if domain_options.lon else _LONGITUDE_HEADERS
    for rows in builder.files:
        source = rows.source
        lat, lon = source.find_column(*lat_headers), source.find_column(*lon_headers)
        if lat is not None and lon is not None:
            headers = source.schema.names
            roles = {
                "lat": ColumnRole("number", headers[lat], flag.lat),
                "lon": ColumnRole("number", headers[lon], flag.lon),
            }
            validator = ColumnValidator(source, roles)
            coordinate_columns = []
            for name, limit in (("lat", 90), ("lon", 360)):
                coordinates = validator.read_values(name, allow_missing=True)
                rule = f"{name} must be in degrees, from -{limit} to {limit}"
                validator.check_rule(name, coordinates, ~(np.abs(coordinates) > limit), rule)
                coordinate_columns.append(
                    builder.get_domain_values(
                        rows, validator.column_indices[name], coordinates, np.nan
                    )
                )
            return source.name, coordinate_columns[0], coordinate_columns[1]
    raise InputError(
        f"the Gaussian process needs coordinates, and no file has the columns {lat_headers[0]!r} "
        f"and {lon_headers[0]!r}. Pass a file that has them to {flag.domains}, and name them with "
        f"{flag.lat} and {flag.lon}.",
        code="coordinates-not-found",
    )
