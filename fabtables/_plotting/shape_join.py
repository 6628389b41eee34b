"""Joining shapes to rows by key, with warnings for unmatched shapes and rows."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from .._errors import InputError, format_list
from .._io.shapes.join_selection import (
    JoinCandidate,
    JoinKeys,
    choose_join,
    depends_on_shape_order,
    normalize_join_key,
)
from .._io.shapes.reader import get_shapes_name, read_layers
from .._log import log
from .._option_names import flag
from .._types import Codes, Labels
from .options import MapOptions
from .view import View


class JoinedShapes(NamedTuple):
    geometry: np.ndarray  # one MultiPolygon per shape
    crs: pyproj.CRS | None
    may_be_pixels: bool
    property: str  # the join property, as --shapes-key names it
    names: Labels  # one name per shape, for lists and tooltips
    titles: Labels | None  # the `name` property, if it can be used to label rows
    rows: Codes  # row index per shape, or −1 if unmatched
    unmatched_rows: Codes


def read_shapes(options: MapOptions, view: View) -> JoinedShapes:
    file_name = get_shapes_name(options.shapes)
    layers = read_layers(options.shapes)
    keys, duplicate_rows = _index_keys(view)
    candidate = choose_join(layers, keys, options.shapes_key, file_name)
    _check_duplicate_keys(keys, duplicate_rows)

    is_selected = _select_shapes(candidate)
    layer, rows = candidate.layer, candidate.row_indices[is_selected]
    names = layer.properties[candidate.property][is_selected]
    titles = _get_name_property(candidate)
    if titles is not None:
        titles = titles[is_selected]
        names = np.where(titles == "", names, titles + " (" + names + ")")

    log.info(
        f"{file_name}: its property {candidate.option_value!r} matches {keys.column_name} in "
        f"{np.count_nonzero(rows >= 0):,} of {len(rows):,} shapes."
    )
    if depends_on_shape_order(candidate, keys):
        titles = None
        log.warning(
            f"The property {candidate.property!r} of {file_name} numbers the shapes in their "
            f"order. The map is right only if {keys.column_name} holds those numbers: to confirm "
            f"it, add {candidate.format_option()}."
        )
    shapes = JoinedShapes(
        geometry=layer.geometry[is_selected],
        crs=layer.crs,
        may_be_pixels=layer.may_be_pixels,
        property=candidate.option_value,
        names=names,
        titles=titles,
        rows=rows,
        unmatched_rows=np.setdiff1d(np.flatnonzero(~view.is_total), [*rows, *duplicate_rows]),
    )
    _warn_about_unmatched_keys(shapes, keys, file_name)
    return shapes


def apply_shape_names(shapes: JoinedShapes, view: View) -> View:
    """Return `view`, with rows labelled by their shapes' names if they have only a code.

    The output of `fit` often has only codes.
    """
    has_labels = view.names.identifier_heading != view.names.heading
    if shapes.titles is None or view.names.are_specified or has_labels:
        return view
    titles_by_row: dict[int, set[str]] = {}
    for row, title in zip(shapes.rows, shapes.titles, strict=True):
        if row >= 0 and title:
            titles_by_row.setdefault(row, set()).add(title)
    # A state that is drawn as its counties must not be labelled with a county's name.
    titles = {
        row: row_titles.pop() for row, row_titles in titles_by_row.items() if len(row_titles) == 1
    }
    if not titles:
        return view
    codes, labels, title_counts = view.labels, view.labels.copy(), Counter(titles.values())
    for row, title in titles.items():
        labels[row] = title if title_counts[title] == 1 else f"{title} ({codes[row]})"
    names = dataclasses.replace(
        view.names, key_heading=view.names.heading, keys=codes, keys_are_specified=True
    )
    return view.with_names(names.with_labels("Name on the map", labels))


def _index_keys(view: View) -> tuple[JoinKeys, list[int]]:
    """Return the areas' join keys, and the indices of rows that duplicate an earlier key."""
    labels = view.names.identifiers
    row_by_key: dict[str, int] = {}
    duplicate_rows = []
    for row in np.flatnonzero(~view.is_total).tolist():
        key = normalize_join_key(labels[row])
        if key in row_by_key:
            duplicate_rows.append(row)
        elif key:
            row_by_key[key] = row
    return JoinKeys(view.names.identifier_heading, labels, row_by_key), duplicate_rows


def _check_duplicate_keys(keys: JoinKeys, duplicate_rows: list[int]) -> None:
    if len(duplicate_rows) > max((len(keys.row_by_key) + len(duplicate_rows)) / 10, 1):
        raise InputError(
            f"{len(duplicate_rows):,} rows repeat a {keys.column_name}, such as "
            f"{keys.labels[duplicate_rows[0]]!r}; a map needs one row per key. Select one period "
            f"or group with {flag.where}, or give {flag.key} another column.",
            code="duplicate-map-key",
        )
    if duplicate_rows:
        duplicate_keys_text = format_list(keys.labels[duplicate_rows], 5)
        log.warning(
            f"{keys.column_name} {duplicate_keys_text} is in several rows; the map shows the first."
        )


def _select_shapes(candidate: JoinCandidate) -> np.ndarray:
    """Return a mask of the non-empty shapes, and the empty shapes whose row has no polygons."""
    has_polygons = ~shapely.is_empty(candidate.layer.geometry)
    return has_polygons | (
        (candidate.row_indices >= 0)
        & ~np.isin(candidate.row_indices, candidate.row_indices[has_polygons])
    )


def _get_name_property(candidate: JoinCandidate) -> Labels | None:
    for name, labels in candidate.layer.properties.items():
        if name.lower() == "name" and name != candidate.property:
            return labels
    return None


def _warn_about_unmatched_keys(shapes: JoinedShapes, keys: JoinKeys, file_name: str) -> None:
    is_matched = shapes.rows >= 0
    multi_shape_rows = np.flatnonzero(np.bincount(shapes.rows[is_matched]) > 1)
    if len(multi_shape_rows):
        examples = format_list(keys.labels[multi_shape_rows], 5)
        log.warning(f"{file_name} has several shapes for {examples}: is each one area?")
    if len(shapes.unmatched_rows):
        examples = format_list(keys.labels[shapes.unmatched_rows], 8)
        log.warning(f"Rows with no shape in {file_name}: {examples}.")
    if not is_matched.all():
        log.warning(f"Shapes with no row: {format_list(shapes.names[~is_matched], 8)}.")
