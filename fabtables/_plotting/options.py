"""Options of the map."""

from typing import Any, NamedTuple, get_args

from .._options.choices import MapQuantity

MAP_VARIABLES = get_args(MapQuantity)


class MapOptions(NamedTuple):
    show: str
    shapes: Any = None  # a path, or GeoJSON
    shapes_key: str | None = None  # the shape property to join on
