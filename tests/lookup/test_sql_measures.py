"""Ratios, rates and means in a standalone fab.duckdb, compared with Python's exact intervals."""

import json
import os
import subprocess
import sys
import zipfile

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, DATA, get_limits, run_cli
from scipy import special

from fabtables import annotate, connect

MEASURE_OPTIONS = [
    {"expected": "e"},
    {"exposure": "e", "per": 1000, "method": "mid-p"},
    {"mean": "x", "se": "error", "mu": "center", "tau": "spread"},
    {"mean": "x", "moe": "error", "mu": "center", "tau": "spread", "level": 0.8},
]


@pytest.fixture(scope="module")
def rows():
    rng, count = np.random.default_rng(0), 2000
    e, mu = 10 ** rng.uniform(-2, 5, count), rng.normal(0, 1.5, count)
    tau = 10 ** rng.uniform(-1.3, 0.3, count)
    frame = pd.DataFrame({"e": e, "mu": mu, "tau2": tau**2})
    frame["y"] = rng.poisson(e * np.exp(rng.normal(mu, np.minimum(2 * tau, 2)))).astype(float)
    scale = 10 ** rng.uniform(-6, 6, count)
    frame["error"], frame["spread"] = scale, scale * 10 ** rng.uniform(-2, 2, count)
    frame["center"] = scale * rng.normal(0, 50, count)
    frame["x"] = frame.center + 2 * rng.normal(0, np.hypot(frame.error, frame.spread))
    return frame


@pytest.fixture(scope="module")
def standalone_connection(tables):
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:
        yield connection


def build_query(options, source="input_rows"):
    arguments = ", ".join(f"{name} := {value!r}" for name, value in options.items())
    return f"FROM fab_annotate('{source}', {arguments})"


def compute_max_relative_error(result, expected):
    return np.max(np.abs(result - expected) / np.ptp(expected, axis=0))


@pytest.mark.parametrize("options", MEASURE_OPTIONS)
@pytest.mark.slow
def test_limits_are_within_1_percent_of_python(rows, standalone_connection, options):
    expected = annotate(rows, **options)
    standalone_connection.register("input_rows", rows)
    result = standalone_connection.sql(build_query(options)).df()
    assert list(result) == list(expected) and set(result.fab_source) <= {"interpolated", "exact"}
    assert compute_max_relative_error(get_limits(result), get_limits(expected)) < (
        1e-5 if "mean" in options else 0.01
    )
    with connect() as python_connection:
        python_connection.register("input_rows", rows)
        assert (
            compute_max_relative_error(
                get_limits(python_connection.sql(build_query(options)).df()), get_limits(expected)
            )
            < 1e-5
        )


@pytest.mark.slow
def test_limits_in_duckdb_1_4_are_within_1_percent_of_python(rows, tables):
    if "FABTABLES_TEST_OLD_DUCKDB" not in os.environ:
        pytest.skip("FABTABLES_TEST_OLD_DUCKDB does not name a directory with DuckDB 1.4")
    rows.to_parquet("rows.parquet")
    code = """import duckdb, json, sys
assert duckdb.__version__.startswith("1.4")
old = duckdb.connect(sys.argv[1], read_only=True)
old.execute("SET enable_progress_bar = false")
print(json.dumps([old.sql(f"SELECT fab_lower, fab_upper {q}").fetchall() for q in sys.argv[2:]]))"""
    command = [sys.executable, "-c", code, tables / "fab.duckdb"]
    command += [build_query(options, "rows.parquet") for options in MEASURE_OPTIONS]
    environment = os.environ | {"PYTHONPATH": os.environ["FABTABLES_TEST_OLD_DUCKDB"]}
    results = json.loads(subprocess.check_output(command, env=environment))
    for options, result in zip(MEASURE_OPTIONS, results, strict=True):
        assert (
            compute_max_relative_error(np.transpose(result), get_limits(annotate(rows, **options)))
            < 0.01
        )


@pytest.mark.parametrize("options", MEASURE_OPTIONS)
def test_invalid_rows_have_the_same_notes_as_in_python(rows, standalone_connection, options):
    invalid_rows = rows[:60].copy()
    replacements = [
        (name, value) for name in invalid_rows for value in (np.nan, -1, 0, 2.5, np.inf, 1e200)
    ]
    for row_index, (name, value) in enumerate(replacements):
        invalid_rows.loc[row_index, name] = value
    standalone_connection.register("input_rows", invalid_rows)
    result, expected = (
        standalone_connection.sql(build_query(options)).df(),
        annotate(invalid_rows, **options, trust_input=True),
    )
    assert result.fab_note.fillna("").tolist() == expected.fab_note.fillna("").tolist()
    assert result.fab_lower.isna().tolist() == expected.fab_lower.isna().tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expected": "e", "method": "wilson"}, "the paper's methods"),
        ({"mean": "x", "se": "error", "preset": "paper"}, "the paper's methods"),
        ({"expected": "e", "n": "y"}, "replaces n"),
        ({"expected": "e", "exposure": "e"}, "only one"),
        ({"mean": "x"}, "se or moe"),
        ({"mean": "x", "se": "error", "per": 100}, "per .* mean; got 100"),
        ({"exposure": "years"}, "no column 'years'"),
    ],
)
@pytest.mark.slow
def test_incompatible_arguments_are_rejected(rows, standalone_connection, options, message):
    standalone_connection.register("input_rows", rows)
    with pytest.raises(duckdb.Error, match=message):
        standalone_connection.sql(build_query(options)).fetchall()


@pytest.mark.parametrize("options", [{}, {"expected": "n"}, {"per": 100}])
def test_rounded_estimates_in_single_precision_agree_with_y(standalone_connection, options):
    estimates = options.get("per", 1) * np.array([0.33, 0.014, 0.67, 0.34, 0.3339])
    frame = pd.DataFrame({"n": [3, 70, 3, 3, 3], "y": [1, 1, 2, 1, 1]})
    standalone_connection.register(
        "input_rows", frame.assign(estimate=estimates.astype(np.float32))
    )
    result = standalone_connection.sql(
        build_query(options | {"mu": -1, "tau": 1, "method": "mid-p"})
    ).df()
    assert result.fab_note.fillna("").str.contains("disagree").tolist() == [False] * 3 + [True] * 2


@pytest.mark.parametrize("name", ["se", "moe"])
def test_a_standard_error_at_rounding_level_is_invalid(standalone_connection, name):
    frame = pd.DataFrame({"x": [27, -27, 27, 27, 1e-9], "error": [3e-15, 3e-15, 0, 1e-9, 3e-15]})
    standalone_connection.register("input_rows", frame)
    result = standalone_connection.sql(
        build_query({"mean": "x", name: "error", "mu": 0, "tau": 1})
    ).df()
    assert result.fab_note.fillna("").tolist() == [f"{name} must be above 0"] * 3 + [""] * 2
    assert result.fab_lower.isna().tolist() == [True] * 3 + [False] * 2


def test_normal_tail_matches_scipy(standalone_connection):
    x, tail = np.transpose(
        standalone_connection.sql(
            "SELECT k / 100, fabtables_compute_normal_tail(k / 100) FROM range(801) t(k)"
        ).fetchall()
    )
    np.testing.assert_allclose(tail, special.ndtr(-x), rtol=2e-6)


@pytest.mark.parametrize("multiplier", [1, 7])
def test_summarize_rejects_integer_draws(standalone_connection, multiplier):
    draws = multiplier * pd.read_csv(CASES / "joins/predict01.csv")
    standalone_connection.register("draws", draws.rename(columns=lambda name: f"theta.{name[1]}"))
    cells = pd.read_csv(CASES / "joins/cells.csv").rename(columns={"people": "population"})
    standalone_connection.register("cells", cells.assign(element=[1, 2, 3, 4], domain=cells.state))
    with pytest.raises(duckdb.Error, match="posterior_epred"):
        standalone_connection.sql("FROM fab_summarize('draws', 'cells')").fetchall()


@pytest.mark.slow
def test_extend_updates_the_macros_of_a_released_table(rows):
    zipfile.ZipFile(DATA / "table-v2.zip").extractall("old")
    assert "nothing to do" not in run_cli("extend", "old", "--method", "clopper-pearson").stderr
    assert "nothing to do" in run_cli("extend", "old", "--method", "clopper-pearson").stderr
    with duckdb.connect("old/fab.duckdb", read_only=True) as connection:
        connection.register("input_rows", rows)
        result = connection.sql(build_query(MEASURE_OPTIONS[0])).df()
        connection.register("counts", rows[["y", "e"]])
        assert (
            connection.sql(build_query(MEASURE_OPTIONS[0] | {"prior": "moments"}, "counts"))
            .df()
            .fab_upper.notna()
            .all()
        )
    assert (
        compute_max_relative_error(
            get_limits(result), get_limits(annotate(rows, **MEASURE_OPTIONS[0]))
        )
        < 0.01
    )
