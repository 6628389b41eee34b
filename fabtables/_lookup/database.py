"""fab.duckdb: the parts, an index of the grids and the macros, in one standalone file."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from scipy import special

from .._errors import FabtablesError
from .._stats.tabulated import KNOT_COUNT
from . import tails
from .curves import compute_guard_z
from .generated_sql import BUCKETS_PER_UNIT, quote_literal
from .manifest import FORMAT_VERSION, PartRecord, compute_content_id
from .parts import PART_KINDS, PRIOR_COLUMNS, get_adjacent_pairs, get_stored_grid, read_part
from .recipe import Axis, Recipe
from .sql import (
    REACHES_QUERY,
    Connection,
    create_macros,
    execute_query_file,
)

# DuckDB 2's default format does not open in 1.x, which R users have. The 1.0 format stores lambdas
# in the deprecated arrow syntax, for which the DuckDB shell prints a warning to stdout.
STORAGE_VERSION = "v1.4.0"


def write_database(
    path: Path, table_directory: Path, recipe: Recipe, parts: list[PartRecord]
) -> None:
    try:
        with duckdb.connect(
            config={"memory_limit": "700MB", "temp_directory": f"{path}.tmp"}
        ) as connection:
            connection.execute(
                f"ATTACH {quote_literal(path)} AS new (STORAGE_VERSION '{STORAGE_VERSION}')"
            )
            connection.execute("USE new")
            connection.execute("BEGIN")
            execute_query_file(connection, "schema")
            create_macros(connection)
            connection.execute(
                "INSERT INTO fabtables_about VALUES (?, ?)",
                [FORMAT_VERSION, compute_content_id(recipe, parts)],
            )
            _index_grids(connection, recipe)
            _add_tail_curves(connection, recipe)
            for part in parts:
                _insert_rows(
                    connection,
                    PART_KINDS[part.kind].table_name,
                    _select_lookup_data(read_part(table_directory / part.file)),
                )
            connection.execute(f"INSERT INTO fabtables_reaches {REACHES_QUERY} ORDER BY ALL")
            connection.execute("COMMIT; CHECKPOINT new; USE memory; DETACH new")
    except duckdb.Error as error:
        raise FabtablesError(
            f"cannot write the database in {table_directory}: {error}", code="cannot-write-database"
        ) from error


def _select_lookup_data(part: pa.Table) -> pa.Table:
    if "margin" in part.column_names:
        return part.drop_columns("steps")
    if "error" not in part.column_names:
        return part
    is_usable = np.isfinite(part["error"].to_numpy())
    return part.filter(is_usable).drop_columns(["n_to", "mu_to", "tau2_to", "steps"])


def _insert_rows(connection: Connection, table_name: str, rows: pa.Table) -> None:
    if len(rows):
        connection.register("fabtables_rows", rows)
        connection.execute(f"INSERT INTO {table_name} BY NAME FROM fabtables_rows")
        connection.unregister("fabtables_rows")


def _add_tail_curves(connection: Connection, recipe: Recipe) -> None:
    """Insert the tail methods' knots and prior moments, which are too cheap to store as parts."""
    procedures = [procedure for procedure, part_kind in recipe.grids if part_kind == "tails"]
    for procedure in procedures:
        key = {name: [value] * KNOT_COUNT for name, value in vars(procedure).items()}
        _insert_rows(
            connection, "fabtables_shares", pa.table(key | tails.compute_knots(procedure.level))
        )
    if procedures:
        columns = dict(zip(tails.MOMENT_COLUMNS, tails.compute_moments().T, strict=True))
        cell_indices = np.arange(len(tails.compute_moments()))
        _insert_rows(connection, "fabtables_moments", pa.table({"cell": cell_indices, **columns}))


def _index_grids(connection: Connection, recipe: Recipe) -> None:
    grids, slots = [], []
    for (procedure, part_kind), grid in recipe.grids.items():
        if part_kind != "endpoints":
            key = vars(procedure) | {"kind": part_kind}
            entry = key | {"steps": grid.steps, "z": special.ndtri(1 - procedure.alpha / 2)}
            entry["z_guard"] = compute_guard_z(procedure)
            entry |= {f"{name}_{bound}": None for name in PRIOR_COLUMNS for bound in ("min", "max")}
            for name in PRIOR_COLUMNS if grid.n else ():
                axis = getattr(get_stored_grid(part_kind, grid), name)
                entry |= {f"{name}_min": axis[0], f"{name}_max": axis[-1]}
                slots += [key | slot for slot in _iter_slots(part_kind, name, axis)]
            grids.append(entry)
    _insert_rows(connection, "fabtables_grids", pa.Table.from_pylist(grids))
    _insert_rows(connection, "fabtables_slots", pa.Table.from_pylist(slots))


def _iter_slots(part_kind: str, name: str, axis: Axis) -> Iterator[dict[str, Any]]:
    """Yield the coordinate range of each grid point, once per bucket that it overlaps.

    A cell's range extends to the next grid point, and a curve's to the midpoints.
    """
    coordinates = np.array(axis) if name == "mu" else np.log(axis)
    boundaries = (
        coordinates[1:-1] if part_kind == "cells" else (coordinates[1:] + coordinates[:-1]) / 2
    )
    boundaries = np.concatenate([[-np.inf], boundaries, [np.inf]])
    for k, (lower_bound, upper_bound) in enumerate(get_adjacent_pairs(tuple(boundaries))):
        span_length = coordinates[min(k + 1, len(coordinates) - 1)] - coordinates[k]
        slot = {"axis": name, "at_least": lower_bound, "below": upper_bound, "value": axis[k]}
        slot |= {"origin": coordinates[k], "per_unit": 1 / span_length if span_length else 0.0}
        # Pad the range, since the client's logarithm may round differently.
        range_start, range_end = (
            max(lower_bound, coordinates[0]) - 1e-9,
            min(upper_bound, coordinates[-1]) + 1e-9,
        )
        for bucket in range(
            math.floor(range_start * BUCKETS_PER_UNIT), math.floor(range_end * BUCKETS_PER_UNIT) + 1
        ):
            yield slot | {"bucket": bucket}
