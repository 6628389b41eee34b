"""Table lookups, from Python and from a standalone fab.duckdb."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reference_implementations
from helpers import (
    COMMAND,
    DATA,
    EXAMPLES,
    ROOT,
    TAIL_METHODS,
    assert_cli_error,
    generate_areas,
    get_limits,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, classical, connect, interval, spending

COUNTIES = str(EXAMPLES / "counties.csv")
LIMIT_COLUMNS = ["fab_lower", "fab_upper"]


@pytest.fixture(scope="module")
def annotate_standalone(tables):
    """A function that runs fab_annotate in a standalone fab.duckdb."""
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:

        def run_query(rows, **options):
            connection.register("input_rows", pa.table(rows))
            arguments = "".join(f", {name} := {value!r}" for name, value in options.items())
            return connection.sql(f"FROM fab_annotate('input_rows'{arguments})").to_arrow_table()

        yield run_query


def get_sources(table):
    return table["fab_source"].to_numpy()


def enumerate_counts(n, mu, tau):
    return {"n": [n] * (n + 1), "y": np.arange(n + 1), "mu": [mu] * (n + 1), "tau": [tau] * (n + 1)}


@pytest.mark.parametrize("method", ["wilson", "wald", "clopper-pearson"])
@pytest.mark.slow
def test_stored_limits_equal_exact_limits(tables, annotate_standalone, method):
    rows = enumerate_counts(100, 1.0, 0.5)
    for result in (
        annotate(pa.table(rows), tables, method=method),
        annotate_standalone(rows, method=method),
    ):
        assert set(get_sources(result)) == {"table"}
        assert np.array_equal(get_limits(result), interval(**rows, method=method))


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.01, 0.004])
@pytest.mark.parametrize("method", [*TAIL_METHODS, "wilson", "wald", "agresti-coull"])
def test_interpolation_error_is_within_tolerance(tables, method, tolerance):
    rows = generate_areas(8000)
    if method not in TAIL_METHODS:
        # Uniform counts fall in more of the few usable cells.
        rows["y"] = np.random.default_rng(1).integers(0, rows["n"] + 1)
    result = annotate(pa.table(rows), tables, method=method, tolerance=tolerance)
    limits, exact = get_limits(result), np.array(interval(**rows, method=method))
    is_interpolated = get_sources(result) == "interpolated"
    assert np.array_equal(limits[:, ~is_interpolated], exact[:, ~is_interpolated])
    error = (
        np.abs(limits - exact).max(axis=0)[is_interpolated] / (exact[1] - exact[0])[is_interpolated]
    )
    if tolerance == 0.01:
        assert is_interpolated.mean() > (0.8 if method in TAIL_METHODS else 0)
    assert np.count_nonzero(error > tolerance) <= len(error) * (
        0.001 if method in TAIL_METHODS else 0.005
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_flat", [False, True])
@pytest.mark.parametrize("method", TAIL_METHODS)
def test_tail_limits_are_conservative_and_within_1_percent(annotate_standalone, method, is_flat):
    rows, rng = (
        generate_areas(30_000, n=(1, 1e12), mu=(-14, 14), tau=(0.02, 3)),
        np.random.default_rng(1),
    )
    small_counts = np.minimum(rng.choice([0, 0.3, 1, 2, 7.5], 30_000), rows["n"])
    uniform_counts = rng.uniform(0, rows["n"])
    rows["y"] = np.choose(
        np.arange(30_000) % 4, [rows["y"], uniform_counts, small_counts, rows["n"] - small_counts]
    )
    if is_flat:
        rows |= {"mu": np.zeros(30_000), "tau2": np.full(30_000, 100.0)}
    result, exact = (
        annotate_standalone(rows, method=method),
        np.array(interval(**rows, method=method)),
    )
    limits = get_limits(result)
    assert set(get_sources(result)) == {"interpolated"}
    assert (np.abs(limits - exact) <= 0.01 * (exact[1] - exact[0])).all()
    assert (limits[0] <= exact[0]).all() and (limits[1] >= exact[1]).all()


def test_nothing_is_extrapolated_and_tolerance_0_never_interpolates(tables):
    inside = {"n": 50.0, "estimate": 0.2, "mu": -1.3, "tau": 0.9}
    edges = [{}, {"n": 1e12}, {"mu": 20.0}, {"tau": 16.0}, {"tau": 0.001}]
    outside = [{"mu": -20.01}, {"mu": 20.01}, {"tau": 16.01}, {"tau": 0.00099}]
    table = pa.Table.from_pylist([inside | overrides for overrides in edges + outside])
    result = annotate(table, tables, method="mid-p", tolerance=1)
    assert get_sources(result).tolist() == ["interpolated"] * 5 + ["exact"] * 4
    assert set(get_sources(annotate(table, tables, method="mid-p", tolerance=0))) == {"exact"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "mu", "tau"), [(23, -2.6, 0.27), (37, 0.35, 0.8), (87, -1.1, 0.42), (171, -2.2, 0.6)]
)
@pytest.mark.parametrize(("method", "min_coverage"), [("clopper-pearson", 0.95), ("wilson", 0.89)])
def test_standalone_coverage_and_width_between_grid_points(
    annotate_standalone, method, min_coverage, n, mu, tau
):
    rows = enumerate_counts(n, mu, tau)
    limits, exact = (
        get_limits(annotate_standalone(rows, method=method)),
        np.array(interval(**rows, method=method)),
    )
    assert reference_implementations.compute_min_coverage(*limits) >= min_coverage
    p = reference_implementations.compute_marginal_pmf(n, mu, tau)
    assert p @ (limits[1] - limits[0]) == pytest.approx(p @ (exact[1] - exact[0]), rel=0.05)


@pytest.mark.parametrize(
    ("n", "mu", "tau"), [(1, 0, 30), (7, -2, 1e-4), (60, 29, 0.01), (400, -9, 80)]
)
def test_coverage_is_nominal_outside_the_grid(annotate_standalone, n, mu, tau):
    result = annotate_standalone(enumerate_counts(n, mu, tau), method="clopper-pearson")
    assert set(get_sources(result)) == {"nearest"}
    assert reference_implementations.compute_min_coverage(*get_limits(result)) >= 0.95


def test_version_1_fallback_contains_the_classical_interval():
    zipfile.ZipFile(DATA / "table-v1.zip").extractall("old")
    rng = np.random.default_rng(0)
    n = np.append(10 ** rng.uniform(2.4, 12, 5000), rng.uniform(0.1, 9, 2000))
    x = rng.uniform(0, 1, len(n)) ** rng.choice([0.1, 1, 20], len(n))
    options = {"mu": 0, "tau": 1, "method": "clopper-pearson", "fallback": "nearest"}
    limits = get_limits(annotate(pa.table({"n": n, "estimate": x}), "old", **options))
    exact = classical(n=n, estimate=x, method="clopper-pearson")
    assert (limits[0] <= exact.lower + 1e-12).all() and (limits[1] >= exact.upper - 1e-12).all()
    is_large = n * np.minimum(x, 1 - x) > 200
    assert ((limits[1] - limits[0]) / (exact.upper - exact.lower))[is_large].max() < 1.03


@pytest.mark.slow
@pytest.mark.parametrize("fallback", ["nearest", "none"])
@pytest.mark.parametrize("method", ["wilson", "wald", "agresti-coull", *TAIL_METHODS])
def test_python_fast_path_matches_standalone_sql(tables, annotate_standalone, method, fallback):
    wide_rows, grid_rows = (
        generate_areas(3000, n=(1, 1e9), mu=(-25, 25), tau=(0.0003, 30)),
        generate_areas(1000),
    )
    grid_rows |= {
        "n": np.where(grid_rows["y"] < 9, 20, grid_rows["n"]),
        "mu": np.rint(grid_rows["mu"]),
    }
    grid_rows["tau2"][::2] = 1  # some of these are stored
    rows = {name: np.append(wide_rows[name], grid_rows[name]) for name in wide_rows}
    result = annotate_standalone(rows, method=method, fallback=fallback)
    lower, upper = get_limits(result)
    assert fallback == "none" or ((lower >= 0) & (lower <= upper) & (upper <= 1)).all()
    python_result = annotate(pa.table(rows), tables, method=method, fallback=fallback)
    assert get_limits(python_result) == pytest.approx(get_limits(result), abs=1e-13, nan_ok=True)
    assert python_result.drop(LIMIT_COLUMNS).to_pydict() == result.drop(LIMIT_COLUMNS).to_pydict()


@pytest.mark.parametrize("method", ["wilson", "wald", "agresti-coull"])
def test_the_nearest_curve_at_a_grid_point_is_nearly_exact(annotate_standalone, method):
    rows = enumerate_counts(200, -1.0, 1.0)
    limits, exact = (
        get_limits(annotate_standalone(rows, method=method, tolerance=0)),
        np.array(interval(**rows, method=method)),
    )
    assert np.median(np.abs(limits - exact)) < 1e-4


def test_a_miss_has_a_note_with_the_cause(tables, annotate_standalone):
    rows = {"n": [33], "y": [4], "mu": [0.1], "tau2": [9]}
    for options, expected_note in (
        ({"level": 0.9}, "fabtables extend DIR --method clopper-pearson --level 0.9"),
        ({"method": "wilson", "level": 0.9}, "not tabulated"),
        ({"fallback": "none", "tolerance": 0}, "fallback is none"),
        ({"fallback": "none", "method": "wilson"}, "fallback is none"),
    ):
        (row,) = annotate_standalone(rows, **options).to_pylist()
        assert (row["fab_source"], row["fab_lower"], row["fab_upper"]) == ("miss", None, None)
        assert expected_note in row["fab_note"]
    assert get_sources(annotate(pa.table(rows), tables, level=0.9)) == ["exact"]
    assert get_sources(annotate(pa.table(rows), fallback="none")) == ["miss"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "score"}, "method must be one of wilson"),
        ({"level": 95}, "level must be from 0.5 to 0.9999; got 95"),
        ({"penalty": "some"}, "penalty must be"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"fallback": "exact"}, "needs Python"),
        ({"n": "total"}, "no column 'total' among n, y, mu, tau2"),
    ],
)
def test_sql_rejects_invalid_arguments(annotate_standalone, options, message):
    with pytest.raises(duckdb.Error, match=message):
        annotate_standalone(generate_areas(3), **options)


def test_sql_accepts_unusual_column_names(annotate_standalone):
    rows = generate_areas(3)
    unusual_columns = dict.fromkeys(
        ["method", "level", "source", "id", "lower", 'a "b"; --', "c"], ("x", "y", "z")
    )
    result = annotate_standalone(
        unusual_columns
        | {
            "it is N": rows["n"],
            " Y ": rows["y"].astype(str),
            "MU": rows["mu"],
            "tau2": rows["tau2"],
        },
        n="it is N",
    )
    assert result.column_names[: len(unusual_columns)] == list(unusual_columns)
    assert np.array_equal(get_limits(result), get_limits(annotate_standalone(rows)))
    with pytest.raises(duckdb.Error, match="already has fab_lower"):
        annotate_standalone(result, n="it is N")
    (row,) = annotate_standalone({"n": [50], "y": [5], "estimate": [0.3]}, mu=0, tau=1).to_pylist()
    assert row["fab_source"] == "invalid" and "disagree" in row["fab_note"]


def test_connect_computes_rows_outside_the_table(tables):
    rows = pa.table(generate_areas(5000, n=(5, 400), tau=(0.1, 30)) | {"fips": np.arange(5000)})
    with connect(tables) as connection:
        connection.register("estimates", rows)
        joined = connection.sql(
            "FROM fab_annotate('estimates', method := 'mid-p') "
            "JOIN range(5000) AS r(fips) USING (fips) ORDER BY fips"
        ).to_arrow_table()
    assert set(get_sources(joined)) == {"interpolated", "exact"}
    python_result = get_limits(annotate(rows, tables, method="mid-p"))
    assert get_limits(joined) == pytest.approx(python_result, abs=1e-13)
    assert_cli_error("sql-error", "sql", "FROM nowhere", mentions=["nowhere"])


STANDALONE_SCRIPT = """
import duckdb, json, sys
assert duckdb.__version__.startswith(sys.argv[1]), duckdb.__version__
direct = duckdb.connect("copy.duckdb", read_only=True)
attached = duckdb.connect()
attached.execute("CREATE TABLE curves AS SELECT 1; CREATE TABLE cells AS SELECT 1")
attached.execute("ATTACH 'other.duckdb' AS fab (READ_ONLY); SET search_path = 'memory,fab'")
for con in (direct, attached):
    con.execute("SET enable_progress_bar = false")  # it would print to stdout
    con.execute("SET lambda_syntax = 'DISABLE_SINGLE_ARROW'")  # as later versions will
queries = json.loads(sys.stdin.read())
print(json.dumps([[con.sql(query).fetchall() for query in queries] for con in (direct, attached)]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("client", ["2.", "1.4"])
def test_the_database_works_without_fabtables(tables, client):
    environment = dict(os.environ)
    if client == "1.4":
        if "FABTABLES_TEST_OLD_DUCKDB" not in environment:
            pytest.skip("FABTABLES_TEST_OLD_DUCKDB does not name a directory with DuckDB 1.4")
        environment["PYTHONPATH"] = environment["FABTABLES_TEST_OLD_DUCKDB"]
    shutil.copytree(EXAMPLES, "examples")
    for name in ("copy.duckdb", "other.duckdb"):
        shutil.copy(tables / "fab.duckdb", name)
    queries = [
        path.read_text("utf-8") for path in sorted((ROOT / "queries" / "examples").glob("*.sql"))
    ]
    queries = [query.replace("n = 100", "n = 200") for query in queries]  # this table's grid
    for method in ("clopper-pearson", "wilson"):
        queries.append(f"SELECT fab_lower, fab_upper FROM fab_annotate({COUNTIES!r}, {method!r})")
    command = [sys.executable, "-c", STANDALONE_SCRIPT, client]
    direct, attached = json.loads(
        subprocess.check_output(command, input=json.dumps(queries), env=environment, text=True)
    )
    assert [len(rows) for rows in direct] == [len(rows) for rows in attached]
    assert len(direct[0]) == 3 and len(direct[3]) == 8 and all(direct)
    for query_index, method in ((-2, "clopper-pearson"), (-1, "wilson")):
        expected = get_limits(annotate(COUNTIES, tables, method=method, fallback="nearest"))
        for results in (direct, attached):
            assert pytest.approx(expected, abs=1e-12) == np.array(results[query_index]).T


NODE_SCRIPT = """
const { DuckDBInstance } = require("@duckdb/node-api");
DuckDBInstance.create(process.argv[1], { access_mode: "READ_ONLY" })
  .then((database) => database.connect())
  .then((connection) => connection.runAndReadAll(process.argv[2]))
  .then((result) => console.log(JSON.stringify(result.getRows())));
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clopper-pearson", "wilson"])
def test_the_database_works_from_node(tables, method):
    if "FABTABLES_TEST_NODE_MODULES" not in os.environ:
        pytest.skip("FABTABLES_TEST_NODE_MODULES does not name a directory with @duckdb/node-api")
    query = f"SELECT fab_lower, fab_upper FROM fab_annotate({COUNTIES!r}, {method!r})"
    limits = subprocess.check_output(
        ["node", "-e", NODE_SCRIPT, tables / "fab.duckdb", query],
        env=os.environ | {"NODE_PATH": os.environ["FABTABLES_TEST_NODE_MODULES"]},
    )
    expected = get_limits(annotate(COUNTIES, tables, method=method, fallback="nearest"))
    assert pytest.approx(expected, abs=1e-12) == np.array(json.loads(limits)).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "level", "row"),
    [
        ("n=[251,398]\nmu=[-4.4,-4]\ntau=[0.1,0.147]\nsteps=32", 0.95, (372, -4.37, 0.13)),
        ("n=[464,1000]\nmu=[-4,-3]\ntau=[0.3,1]\nsteps=128", 0.8, (534, -3.07, 0.41)),
    ],
)
def test_cells_of_a_tail_method_are_built_as_tails(grid, level, row):
    recipe = f'[[grid]]\nmethods="clopper-pearson"\nholds="cells"\nlevels={level}\n{grid}'
    run_cli("build", write_input_file(recipe, "coarse.toml"), "-o", "coarse")
    (n, mu, tau), options = row, {"method": "clopper-pearson", "level": level}
    rows = pa.table({"n": [n] * (n + 1), "y": np.arange(n + 1)})
    limits = get_limits(annotate(rows, "coarse", mu=mu, tau=tau, fallback="nearest", **options))
    assert [row["holds"] for row in read_cli_rows("info", "coarse/fab.duckdb")] == ["tails"]
    lower, upper = interval(n=n, y=np.arange(n + 1), mu=mu, tau=tau, **options)
    assert (limits[0] <= lower).all() and (limits[1] >= upper).all()


@pytest.mark.slow
def test_the_paper_recipe_stores_curves_and_endpoints():
    run_cli("build", "paper", "-o", "t")
    info_rows = read_cli_rows("info", "t")
    assert [row["rows"] for row in info_rows if row["holds"] == "endpoints"] == ["101"] * 10
    query = (ROOT / "queries" / "examples" / "spending_curve.sql").read_text("utf-8")
    pieces = np.array(
        [
            list(map(float, row.values()))
            for row in read_cli_rows("sql", "--tables", "t", "-", stdin=query)
        ]
    )
    assert (pieces[0, 0], pieces[-1, 1]) == (0, 1) and np.array_equal(pieces[1:, 0], pieces[:-1, 1])
    theta = np.linspace(0.001, 0.999, 500)
    stored = pieces[np.searchsorted(pieces[:, 1], theta), 2]
    assert np.median(np.abs(stored - spending(theta, n=100, mu=0, tau2=1, method="wilson"))) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_each_format_version_is_readable_and_extensible(version):
    """Each fixture was built by the release that introduced its format, and is never rebuilt."""
    zipfile.ZipFile(DATA / f"table-v{version}.zip").extractall("old")
    assert f"Format version {version}," in run_cli("info", "old/fab.duckdb").stderr
    rows = {"n": [10, 11, 77], "y": [3, 3, 7], "mu": [-1, -0.9, 0.5], "tau2": [1, 0.9, 2]}
    for _ in range(2):
        run_cli("verify", "old")
        result = annotate(pa.table(rows), "old", method="clopper-pearson", tolerance=0.1)
        assert get_sources(result).tolist() == ["table", "interpolated", "table"]
        assert get_limits(result) == pytest.approx(
            np.array(interval(**rows, method="clopper-pearson")), abs=0.02
        )
        assert (
            get_sources(
                annotate(
                    pa.table(rows),
                    Path("old/fab.duckdb"),
                    preset="paper",
                    tolerance=0,
                    fallback="nearest",
                )
            )[1]
            == "nearest"
        )
        run_cli("extend", "old", "--n", 15)


def test_sql_string_arguments_select_exactly_the_named_column(annotate_standalone):
    years = {"n": [5000, 5000], "2020": [7, None]}
    assert get_sources(annotate_standalone(years, y="2020", mu=-3, tau=1)).tolist() == [
        "interpolated",
        "invalid",
    ]
    for options in (
        {"y": "2021"},
        {"y": "2020", "estimate": "2021"},
        {"y": "2020", "tau2": "2021"},
    ):
        with pytest.raises(duckdb.Error, match="no column '2021'"):
            annotate_standalone(years, mu=-3, tau=1, **options)
    with pytest.raises(duckdb.Error, match="two columns are called y"):
        annotate_standalone({"n": [100], "Y": [60], "y": [10]}, mu=0, tau=1)


def test_a_large_exact_fallback_logs_the_nearest_option(tables, caplog):
    caplog.set_level("INFO", "fabtables")
    rows = pa.table(generate_areas(11_000, n=(5, 10)))
    annotate(rows, tables, method="wald")
    assert "fallback='nearest'" in caplog.text


@pytest.mark.slow
def test_a_locked_table_is_not_reported_as_corrupt(tables):
    shutil.copy(tables / "fab.duckdb", "fab.duckdb")
    with duckdb.connect("fab.duckdb"):
        result = subprocess.run([*COMMAND, "info", "fab.duckdb"], capture_output=True, text=True)
    assert "[table-locked]" in result.stderr and "damaged" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    ["default_order = 'desc'", "default_null_order = 'nulls_first'", "integer_division = true"],
)
def test_results_are_independent_of_duckdb_settings(tables, setting):
    rows = pa.table(generate_areas(200))
    queries = [
        f"FROM fab_annotate('input_rows', method := '{method}')" for method in ("mid-p", "wilson")
    ]
    queries.append(f"FROM fab_summarize('{EXAMPLES}/draws.csv', '{EXAMPLES}/cells.csv')")
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:
        connection.register("input_rows", rows)
        expected = [connection.sql(query).df() for query in queries]
        connection.execute(f"SET {setting}")
        for query, frame in zip(queries, expected, strict=True):
            pd.testing.assert_frame_equal(connection.sql(query).df(), frame, rtol=1e-12)


def test_every_order_by_has_an_explicit_direction():
    text = "".join(path.read_text("utf-8") for path in (ROOT / "queries").rglob("*.sql"))
    term = r"(?:\w+\([\w.]+\)|[\w.]+) (?:ASC|DESC)"
    assert not re.findall(rf"ORDER BY (?!{term}(?:, {term})*[;)\s])[^\n]*", text)
