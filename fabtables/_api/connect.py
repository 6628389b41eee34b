"""`fabtables.connect`: FAB intervals inside SQL."""

import contextvars
import glob
import os
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pyarrow as pa

from .._errors import FabtablesError, InputError
from .._io.options import ReadOptions
from .._io.source import BATCH_ROWS
from .._io.writer import Destination, check_output_path
from .._lookup.connection import open_tables
from .._options.keywords import public_api
from .._options.resolved_options import ResolvedOptions
from .._validation.row_filters import apply_row_filter_to_each
from .inputs import read_input
from .sql_tables import build_typed_table


@public_api()
def connect(tables: str | os.PathLike[str] | None = None) -> duckdb.DuckDBPyConnection:
    """Open an in-memory DuckDB connection with the SQL macros.

    They are `fab_annotate`, `fab_contrast`, `fab_read_draws` and `fab_summarize`.

    Parameters
    ----------
    tables : path, optional
        A directory written by `fabtables build`, or its fab.duckdb, which is opened read-only.
        Areas that it does not cover, or all areas if it is omitted, are computed exactly.

    Returns
    -------
    DuckDB connection

    Examples
    --------
    >>> con = connect()
    >>> _ = con.execute("CREATE TABLE areas AS SELECT 100 AS n, 10 AS y, 0 AS mu, 1 AS tau2")
    >>> con.sql("SELECT round(fab_upper, 3), fab_source FROM fab_annotate('areas')").fetchall()
    [(0.194, 'exact')]
    """
    return open_tables(tables)


def run_sql(
    query: str, paths: Mapping[str, str], options: ResolvedOptions, destination: Destination
) -> None:
    """Run `query` with each of `paths` registered under its key, and write the last result."""
    sources = [
        read_input(path, options, [], destination, allow_empty=True) for path in paths.values()
    ]
    sources = apply_row_filter_to_each(sources, options.make(ReadOptions.from_arguments).where)
    if destination.path:
        check_output_path(destination.path, _find_candidate_paths(query))
    with open_tables(options.tables) as connection:
        for name, source in zip(paths, sources, strict=True):
            connection.register(name, build_typed_table(source, query, name))
        try:
            result = _execute_interruptibly(connection, query)
            if result is not None:
                destination.write_table(result)
        except (
            duckdb.FatalException,
            duckdb.InternalException,
            duckdb.OutOfMemoryException,
        ) as error:
            raise FabtablesError(str(error), code="sql-error") from None
        except duckdb.Error as error:
            raise InputError(str(error), code="sql-error") from None


def _execute_interruptibly(connection: duckdb.DuckDBPyConnection, query: str) -> pa.Table | None:
    """Execute `query` on a worker thread, and return its last statement's rows, if any.

    Python runs signal handlers on the main thread only, which DuckDB can block for a whole query.
    """

    def execute() -> pa.Table | None:
        relation = connection.sql(query)
        return None if relation is None else relation.to_arrow_table(BATCH_ROWS)

    with ThreadPoolExecutor(1) as executor:
        try:
            return executor.submit(contextvars.copy_context().run, execute).result()
        except KeyboardInterrupt, SystemExit:
            connection.interrupt()
            raise


def _find_candidate_paths(query: str) -> list[str]:
    """Return every path that `query` might read: each word or string, as a path or a glob."""
    tokens = re.findall(r"[^\s'\",;()]+", query) + re.split(r"['\"]", query)
    patterns = {os.path.expanduser(word) for word in tokens if 0 < len(word) < 250}  # noqa: PTH111
    return [*patterns, *(path for word in patterns if "." in word for path in glob.glob(word))]  # noqa: PTH207
