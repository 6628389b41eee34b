"""A DuckDB connection with the stored tables and the macros."""

import os

import duckdb
import duckdb.func
import duckdb.sqltypes
import numpy as np
import pyarrow as pa

from .._stats import exact
from .._stats.anchor import Anchor
from .._stats.methods import Procedure
from . import store
from .manifest import FORMAT_VERSION
from .sql import REACHES_QUERY, Connection, create_macros, execute_query_file

VERSION_1_TABLES = ("endpoints", "curves", "cells", "grids", "slots")
TABLES_ADDED_IN_VERSION_2 = ("tails", "shares", "moments", "reaches")


def open_tables(tables: str | os.PathLike[str] | None) -> Connection:
    """Open an in-memory database with this release's macros, over `tables` or empty tables."""
    connection = duckdb.connect()
    if tables is not None:
        store.attach_table(connection, tables)
    return install_macros(connection, is_attached=tables is not None)


def install_macros(connection: Connection, is_attached: bool) -> Connection:
    version = store.read_version_and_id(connection)[0] if is_attached else FORMAT_VERSION
    if is_attached:
        for name in (
            VERSION_1_TABLES if version == 1 else VERSION_1_TABLES + TABLES_ADDED_IN_VERSION_2
        ):
            table = f"fabtables_{name}"
            connection.execute(f"CREATE VIEW {table} AS FROM {store.CATALOG}.{table}")
    else:
        execute_query_file(connection, "schema")
    if version == 1:
        connection.execute(f"CREATE VIEW fabtables_reaches AS {REACHES_QUERY}")
    types = duckdb.sqltypes
    connection.create_function(
        "fabtables_compute_exact_limits",
        _compute_exact_limits,
        [*[types.DOUBLE] * 6, types.VARCHAR, types.VARCHAR, types.DOUBLE],
        duckdb.struct_type({"lower": types.DOUBLE, "upper": types.DOUBLE}),
        type=duckdb.func.ARROW,
    )
    create_macros(connection, "CREATE MACRO fabtables_get_default_fallback() AS 'exact';", version)
    return connection


def _compute_exact_limits(
    n: pa.Array,
    x: pa.Array,
    mu: pa.Array,
    tau2: pa.Array,
    anchor_low: pa.Array,
    anchor_high: pa.Array,
    method: pa.Array,
    penalty: pa.Array,
    level: pa.Array,
) -> pa.Array:
    """Compute exact intervals for SQL.

    fab_annotate passes only valid rows, and one procedure for all of them. An infinite `tau2`
    selects the classical interval, and a NaN anchor an unanchored one.
    """
    procedure = Procedure.from_options(method[0].as_py(), penalty[0].as_py(), level[0].as_py())
    rows = np.array([n, x, mu, tau2])
    limits, has_prior = np.empty((2, len(n))), np.isfinite(rows[3])
    anchor = Anchor(*np.array([anchor_low, anchor_high])).take(has_prior)
    n_values, estimates, mu_values, tau2_values = rows[:, has_prior]
    limits[:, has_prior] = exact.compute_intervals(
        procedure, n_values, estimates, mu_values, tau2_values, anchor
    )
    if not has_prior.all():
        limits[:, ~has_prior] = exact.compute_classical_intervals(procedure, *rows[:2, ~has_prior])
    return pa.StructArray.from_arrays([pa.array(limit) for limit in limits], ["lower", "upper"])
