"""Queries on a standalone fab.duckdb, in a process with the current DuckDB or with 1.4."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits

CLIENT_VERSIONS = ["2.", pytest.param("1.4", marks=pytest.mark.slow)]
# For a module whose `run_query` fixture uses the current DuckDB by default.
in_both_versions = pytest.mark.parametrize("run_query", CLIENT_VERSIONS, indirect=True)
_CLIENT_SCRIPT = """
import duckdb, json, os, sys
assert duckdb.__version__.startswith(sys.argv[2])
connection = duckdb.connect(sys.argv[1], read_only=True)
connection.execute("SET enable_progress_bar = false")
for line in sys.stdin:
    directory, query = json.loads(line)
    os.chdir(directory)
    try:
        cursor = connection.execute(query)
        response = {"columns": [item[0] for item in cursor.description], "data": cursor.fetchall()}
    except duckdb.Error as error:
        response = {"error": str(error)}
    print(json.dumps(response, default=str), flush=True)
"""


class QueryError(Exception):
    pass


@contextlib.contextmanager
def start_client(tables, version):
    """Yield a function that runs a query in the working directory, and returns a DataFrame."""
    environment = dict(os.environ)
    if version == "1.4":
        if "FABTABLES_TEST_OLD_DUCKDB" not in environment:
            pytest.skip("FABTABLES_TEST_OLD_DUCKDB does not name a directory with DuckDB 1.4")
        environment["PYTHONPATH"] = environment["FABTABLES_TEST_OLD_DUCKDB"]
    command = [sys.executable, "-c", _CLIENT_SCRIPT, tables / "fab.duckdb", version]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
    ) as process:

        def run_query(query):
            print(json.dumps([str(Path.cwd()), query]), file=process.stdin, flush=True)
            response = json.loads(process.stdout.readline())
            if "error" in response:
                raise QueryError(response["error"])
            return pd.DataFrame(**response)

        yield run_query


def format_arguments(options):
    return "".join(f", {name} := {value!r}" for name, value in options.items())


def assert_matches_python(actual, expected, link=np.positive):
    """Limits are within 1% of the width on the scale of `link`, and p-values within 0.1%."""
    assert list(actual) == list(expected), list(actual)
    for name in expected.columns.drop(["fab_lower", "fab_upper", "fab_source"]):
        if pd.api.types.is_numeric_dtype(expected[name]):
            rtol = 1e-3 if name in ("fab_p", "fab_q") else 1e-7
            np.testing.assert_allclose(
                actual[name].astype(float), expected[name], rtol, 1e-15, err_msg=name
            )
        else:
            np.testing.assert_array_equal(
                actual[name].fillna("").map(str), expected[name].fillna(""), name
            )
    with np.errstate(all="ignore"):
        limits, expected_limits = (link(get_limits(rows)) for rows in (actual, expected))
        assert (np.isfinite(limits) == np.isfinite(expected_limits)).all()
        assert np.nanmax(abs(limits - expected_limits) / np.ptp(expected_limits, axis=0)) < 0.01
