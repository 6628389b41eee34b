"""Table lookups from Python. Most rows take a fast path that gives the same result as SQL.

SQL is queried only for a row that may be stored, may be in a cell, or needs the note for a miss.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._errors import FabtablesError
from .._option_names import flag, format_cli_option, format_option_names
from .._stats import tabulated
from .._stats.anchor import Anchor
from .._stats.methods import Procedure, TailTest
from .._types import Floats
from . import store
from .connection import install_macros
from .lookup_result import EXACT, INTERPOLATED, MISS, NEAREST, SOURCES, LookupResult
from .manifest import DATABASE_NAME, MANIFEST_NAME
from .sql import Connection
from .tails import LIMIT_COLUMNS, MOMENT_COLUMNS

ROWS_PER_CHUNK = 16_384  # DuckDB gives each chunk of an Arrow table to one thread


@functools.lru_cache(maxsize=4)
def _get_array_cache(signature: tuple, procedure: Procedure) -> dict[str, Any]:
    """Return the cache of a table's arrays. Opening a table costs as much as 100,000 lookups."""
    return {}


def _compute_file_signature(path: Path) -> tuple:
    """Return the path and the files' inode, size and mtime, which change if the table does."""
    files = [path, *(path / name for name in (DATABASE_NAME, MANIFEST_NAME, "parts"))]
    file_stats = (file.stat() for file in files if file.exists())
    return path.resolve(), *((stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in file_stats)


def _cache_property_per_table(read: Callable[[TableLookup], Any]) -> Any:
    def get_cached(table_lookup: TableLookup) -> Any:
        if read.__name__ not in table_lookup._cache:
            table_lookup._cache[read.__name__] = read(table_lookup)
        return table_lookup._cache[read.__name__]

    return property(get_cached)


class TableLookup:
    def __init__(
        self,
        tables: str | os.PathLike[str] | None,
        procedure: Procedure,
        tolerance: float,
        fallback: str,
    ) -> None:
        self.procedure, self.tolerance, self.fallback = procedure, float(tolerance), fallback
        self.tables = tables
        self._cache = (
            {}
            if tables is None
            else _get_array_cache(_compute_file_signature(Path(tables)), procedure)
        )
        self.grid_kinds: set[str] = set() if tables is None else self._kinds

    @functools.cached_property
    def connection(self) -> Connection:
        connection = duckdb.connect()
        if self.tables is not None:
            store.attach_table(connection, self.tables)
        return connection

    @_cache_property_per_table
    def _kinds(self) -> set[str]:
        return set(self._select_procedure_rows("kind", "grids")["kind"].to_pylist())

    @property
    def has_curves(self) -> bool:
        return "curves" in self.grid_kinds and not isinstance(self.procedure.test, TailTest)

    def look_up_intervals(
        self, n: Floats, x: Floats, mu: Floats, tau2: Floats, anchor: Anchor
    ) -> LookupResult:
        result = LookupResult.create_empty(len(n))
        is_anchored = anchor.is_set & isinstance(self.procedure.test, TailTest)
        needs_sql = np.full(len(n), self.fallback != "exact")
        has_cells = "cells" in self.grid_kinds and not is_anchored.any()
        if has_cells and (self.tolerance or self.fallback != "exact"):
            needs_sql[:] = True
        elif "tails" in self.grid_kinds:
            tail_results = tabulated.interpolate_tail_intervals(self._tails, n, x, mu, tau2, anchor)
            is_within_tolerance = tail_results[2] <= (self.tolerance or -1)
            result.limits[:] = tail_results[:2]
            result.source[:] = NEAREST if self.fallback == "nearest" else EXACT
            result.source[is_within_tolerance] = INTERPOLATED
            needs_sql &= result.source == EXACT
        elif self.has_curves and self.fallback == "nearest":
            result.limits[:] = tabulated.look_up_curve_intervals(
                self.procedure, self._curves, n, x, mu, tau2
            )
            result.source[:], needs_sql[:] = NEAREST, False
        if self.tables is not None:
            needs_sql[self._find_stored_candidates(n, mu, tau2)] = True
        # The stored endpoints and cells are unanchored, so SQL has no more for an anchored row.
        is_miss = is_anchored & (result.source == EXACT) & (self.fallback != "exact")
        if is_miss.any():
            result.limits[:, is_miss], result.source[is_miss] = np.nan, MISS
            result = result._replace(note=pc.if_else(is_miss, self._explain_miss(), result.note))
        needs_sql &= ~is_anchored
        if not needs_sql.any():
            return result
        columns = {"n": n, "estimate": x, "mu": mu, "tau2": tau2}
        sql_results = self._look_up_in_sql({name: columns[name][needs_sql] for name in columns})
        result.limits[:, needs_sql] = [sql_results[side].to_numpy() for side in ("lower", "upper")]
        result.source[needs_sql] = pc.index_in(sql_results["source"], pa.array(SOURCES)).to_numpy()
        return result._replace(
            note=pc.replace_with_mask(result.note, needs_sql, sql_results["note"].combine_chunks())
        )

    def _explain_miss(self) -> str:
        """Return the note for an anchored row that has no interval."""
        if "tails" in self.grid_kinds:
            return (
                "an anchored interval is never stored, this one is not within tolerance, and the "
                "fallback is none"
            )
        method, level = self.procedure.method, self.procedure.level
        options = format_option_names(
            f"{flag.method(method)} {flag.level(level)}", format_cli_option
        )
        return (
            f"an anchored interval needs the tails of {method} at level {level}, which are not "
            f"tabulated: run fabtables extend DIR {options}"
        )

    def _find_stored_candidates(self, n: Floats, mu: Floats, tau2: Floats) -> NDArray[np.intp]:
        stored_axes = self._stored_axes
        row_indices = np.flatnonzero(np.isin(tau2, stored_axes[0]))
        return row_indices[
            np.isin(mu[row_indices], stored_axes[1]) & np.isin(n[row_indices], stored_axes[2])
        ]

    @_cache_property_per_table
    def _stored_axes(self) -> list[Floats]:
        priors = self._select_procedure_rows("DISTINCT tau2, mu, n", "endpoints")
        return [np.unique(axis) for axis in priors.columns]

    @_cache_property_per_table
    def _tails(self) -> tabulated.TailTable:
        limits = self._select_procedure_rows(", ".join(LIMIT_COLUMNS), "tails", "ORDER BY cell")
        moments_table = f"{store.CATALOG}.fabtables_moments"
        moments = self._execute_query(
            f"SELECT {', '.join(MOMENT_COLUMNS)} FROM {moments_table} ORDER BY cell"
        )
        return tabulated.TailTable(
            np.stack(limits.columns, axis=1, dtype=float),
            np.stack(moments.columns, axis=1, dtype=float),
            np.array(self._select_procedure_rows("z, g", "shares", "ORDER BY z").columns),
        )

    @_cache_property_per_table
    def _curves(self) -> tabulated.CurveTable:
        """Return the stored curves.

        The pieces are sorted by n, mu, tau2 and θ, and every curve starts at θ = 0.
        """
        pieces = self._select_procedure_rows(
            "theta_from, theta_to, z_lower, z_upper", "curves", "ORDER BY rowid"
        )
        slots = self._select_procedure_rows(
            "axis, at_least", "slots", "AND kind = 'curves' GROUP BY ALL ORDER BY ALL"
        )
        boundaries = [
            slots["at_least"].filter(pc.equal(slots["axis"], axis)).to_numpy()[1:].copy()
            for axis in ("n", "mu", "tau2")
        ]
        first_piece_indices = np.append(
            np.flatnonzero(pieces["theta_from"].to_numpy() == 0), len(pieces)
        )
        grids = self._select_procedure_rows("z_guard", "grids", "AND kind = 'curves'")
        return tabulated.CurveTable(
            boundaries[0],
            boundaries[1],
            boundaries[2],
            first_piece_indices,
            np.array(pieces.columns),
            grids["z_guard"][0].as_py(),
        )

    def _select_procedure_rows(self, columns: str, table_name: str, clauses: str = "") -> pa.Table:
        """Return the procedure's rows of a stored table."""
        return self._execute_query(
            f"SELECT {columns} FROM {store.CATALOG}.fabtables_{table_name} "
            f"WHERE method = ? AND penalty = ? AND level = ? {clauses}",
            *vars(self.procedure).values(),
        )

    @functools.cached_property
    def _macro_connection(self) -> Connection:
        return install_macros(self.connection, self.tables is not None)

    def _look_up_in_sql(self, rows: dict[str, Floats]) -> pa.Table:
        """Return lower, upper, source and note for each row, in order."""
        request = pa.table(
            {
                "id": np.arange(len(rows["n"])),
                **rows,
                **dict.fromkeys(
                    ("anchor_low", "anchor_high"), pa.nulls(len(rows["n"]), pa.float64())
                ),
                "error_message": pa.nulls(len(rows["n"]), pa.string()),
            }
        )
        chunked_request = pa.Table.from_batches(request.to_batches(ROWS_PER_CHUNK), request.schema)
        self._macro_connection.register("fabtables_requested_rows", chunked_request)
        result = self._execute_query(
            "FROM fabtables_look_up_intervals('fabtables_requested_rows', ?, ?, ?, ?, ?)",
            *vars(self.procedure).values(),
            self.tolerance,
            self.fallback,
        )
        order = np.empty(len(request), np.int64)
        order[result["id"].to_numpy()] = np.arange(len(request))
        return result.take(order)

    def _execute_query(self, query: str, *parameters: object) -> pa.Table:
        try:
            return self.connection.sql(query, params=parameters).to_arrow_table()
        except (duckdb.IOException, duckdb.FatalException, duckdb.InternalException) as error:
            raise FabtablesError(
                f"the table is damaged ({error}). Run fabtables verify on it.", code="damaged-table"
            ) from None
