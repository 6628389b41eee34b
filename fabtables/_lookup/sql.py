"""Loading queries/ into a DuckDB connection."""

import hashlib

import duckdb

from .._paths import get_resource_path
from .generated_sql import build_constant_macros, build_method_macros, quote_literal
from .manifest import FORMAT_VERSION

Connection = duckdb.DuckDBPyConnection

# The macros that depend on the host. fabtables.connect replaces both, to compute in Python.
_STANDALONE_MACROS = """
    CREATE MACRO fabtables_get_default_fallback() AS 'nearest';
    CREATE MACRO fabtables_compute_exact_limits(
        n, estimate, mu, tau2, anchor_low, anchor_high, method, penalty, level
    ) AS {'lower': NULL::DOUBLE, 'upper': NULL::DOUBLE};
"""

# The rows of fabtables_reaches. A curve's outermost pieces have its largest z, but are excluded:
# they extend to 0 and 1, so no piece lies beyond them.
REACHES_QUERY = """
    SELECT method, penalty, level, n, mu, tau2,
        0.001 + max(CASE WHEN theta_from > 0 THEN z_upper ELSE 0 END) AS z_below,
        0.001 - min(CASE WHEN theta_to < 1 THEN z_lower ELSE 0 END) AS z_above
    FROM fabtables_curves GROUP BY ALL
"""


def execute_query_file(connection: Connection, name: str) -> None:
    connection.execute(_read_query_file(name))


def create_macros(
    connection: Connection, host_macros: str = _STANDALONE_MACROS, version: int = FORMAT_VERSION
) -> None:
    connection.execute(_build_macro_script(host_macros, version))
    connection.execute(
        f"CREATE MACRO fabtables_get_macros_id() AS {quote_literal(compute_macros_id())}"
    )


def compute_macros_id() -> str:
    """Return a hash of the macros that this release stores in fab.duckdb."""
    return hashlib.sha256(
        _build_macro_script(_STANDALONE_MACROS, FORMAT_VERSION).encode()
    ).hexdigest()[:16]


def _build_macro_script(host_macros: str, version: int) -> str:
    """Return the SQL that creates all the macros, with each file after its dependencies."""
    tails_file = "version1" if version == 1 else "tails"
    lookup_files = "probabilities", "interpolate", "nearest", tails_file, "lookup"
    step_files = "benchmarks", "arguments", "measures", "rounding", "totals", "subtotals", "moments"
    command_files = "annotate", "levels", "contrast", "read_draws", "poststratify", "summarize"
    files = "columns", *lookup_files, "margins", *step_files, *command_files
    generated_macros = build_method_macros(), build_constant_macros()
    return "\n".join([*generated_macros, host_macros, *map(_read_query_file, files)])


def _read_query_file(name: str) -> str:
    return (get_resource_path("queries") / f"{name}.sql").read_text(encoding="utf-8")
