"""Calling the SQL macros from tests."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits

OLD_DUCKDB_SCRIPT = """import duckdb, sys
assert duckdb.__version__.startswith("1.4")
connection = duckdb.connect(sys.argv[1], read_only=True)
for index, query in enumerate(sys.argv[2:]):
    connection.sql(query).write_parquet(f"result{index}.parquet")"""


def format_call(source, macro="fab_annotate", **options):
    arguments = "".join(f", {name} := {value!r}" for name, value in options.items())
    return f"FROM {macro}('{source}'{arguments})"


def call_macro(connection, rows, macro="fab_annotate", **options):
    connection.register("input_rows", rows)
    return connection.execute(format_call("input_rows", macro, **options)).df()


def assert_limits_match(result, expected):
    """Computed limits equal `expected`. Interpolated ones are outside it, by at most 1% of the
    width."""
    expected = np.array(expected)
    excess = (get_limits(result) - expected) * [[-1], [1]] / np.ptp(expected, axis=0)
    tolerance = np.where(result.fab_source == "interpolated", 0.01, 1e-6)
    assert ((excess >= -1e-6) & (excess <= tolerance)).all()


def run_in_duckdb_1_4(tables, queries):
    """Return the result of each query on the standalone fab.duckdb of `tables`."""
    if "FABTABLES_TEST_OLD_DUCKDB" not in os.environ:
        pytest.skip("FABTABLES_TEST_OLD_DUCKDB does not name a directory with DuckDB 1.4")
    process = subprocess.run(
        [sys.executable, "-c", OLD_DUCKDB_SCRIPT, tables / "fab.duckdb", *queries],
        env=os.environ | {"PYTHONPATH": os.environ["FABTABLES_TEST_OLD_DUCKDB"]},
        stderr=subprocess.PIPE,
        text=True,
        check=False,
    )
    assert process.returncode == 0, process.stderr
    return [pd.read_parquet(f"result{index}.parquet") for index in range(len(queries))]
