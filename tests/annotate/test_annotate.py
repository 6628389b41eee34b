import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import (
    METHODS,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, connect, interval

PRIOR = ["--mu", "-1", "--tau2", "0.5"]


def annotate_with_sql(table, options=""):
    with connect() as connection:
        connection.register("given", table)
        return connection.sql(f"FROM fab_annotate('given'{options})").to_arrow_table()


def test_input_frame_type_and_columns_are_preserved():
    columns = {
        "id": ["007", "8"],
        "n": [100, 0],
        "y": [10, 0],
        "mu": [0.0, 0.0],
        "tau2": [1.0, 1.0],
    }
    upper = interval(n=100, y=10, mu=0, tau2=1).upper
    indexed = pd.DataFrame(columns, index=[5, 5]).astype({"id": "category", "n": "Int32"})
    for frame in (pa.table(columns), pa.record_batch(columns), pl.DataFrame(columns), indexed):
        result = annotate(frame)
        assert type(result) is type(frame)
        assert pa.table(result)["fab_upper"].to_pylist() == [upper, None]
    pd.testing.assert_frame_equal(annotate(indexed)[list(columns)], indexed)
    assert annotate(pl.DataFrame(columns)[:0]).shape == (0, 9)
    assert annotate(indexed[:0]).shape == (0, 9)


def test_python_and_sql_write_the_same_notes():
    valid_row = {"n": 10.0, "y": 1.0, "estimate": None, "mu": 0.0, "tau2": 1.0, "tau": None}
    cases = [
        ({}, None),
        ({"y": None, "estimate": 0.1, "tau2": None, "tau": 1.0}, None),
        ({"estimate": 0.1, "tau2": 0.11, "tau": 0.333}, None),
        ({"n": 0.0, "y": 0.0}, "n must be above 0 and at most 1e12"),
        ({"n": np.inf}, "n must be above 0 and at most 1e12"),
        ({"n": np.nan}, "n is missing or not a number"),
        ({"y": 11.0}, "y must be from 0 to n"),
        ({"y": -1.0}, "y must be from 0 to n"),
        ({"y": None}, "y (or estimate) is missing or not a number"),
        ({"y": None, "estimate": -0.2}, "estimate must be from 0 to 1"),
        ({"mu": None}, "mu is missing or not a number"),
        ({"mu": -np.inf}, "mu must be from -100 to 100"),
        ({"tau2": 0.0}, "tau2 must be above 0 and at most 1e6"),
        ({"tau2": None}, "tau2 (or tau) is missing or not a number"),
        ({"tau2": None, "tau": -1.0}, "tau must be above 0 and at most 1000"),
    ]
    table = pa.Table.from_pylist([valid_row | overrides for overrides, _ in cases])
    python, sql = annotate(table), annotate_with_sql(table)
    for result in (python, sql):
        assert result["fab_note"].to_pylist() == [note for _, note in cases]
        assert result["fab_source"].to_pylist() == ["exact"] * 3 + ["invalid"] * 12
        assert result["fab_lower"].null_count == result["fab_upper"].null_count == 12
    np.testing.assert_array_equal(get_limits(python), get_limits(sql))


@pytest.mark.parametrize("method", METHODS)
def test_boundary_counts_give_valid_limits(method):
    counts = [(30, 0), (30, 1), (30, 29), (30, 30), (38, 38), (45, 0), (45, 45), (0, 0)]
    text = "n,y\n" + "".join(f"{n},{y}\n" for n, y in counts)
    rows = read_cli_rows(
        "annotate", write_input_file(text), "--mu", 0, "--tau", 1, "--method", method
    )
    lower, upper = get_numeric_columns(rows[:-1], "fab_lower", "fab_upper")
    assert ((lower >= 0) & (lower <= upper) & (upper <= 1)).all()
    assert (lower[6], upper[6]) == pytest.approx((1 - upper[5], 1 - lower[5]), abs=1e-12)
    assert (rows[-1]["fab_lower"], rows[-1]["fab_source"]) == ("", "invalid")
    assert ("single point" in rows[0]["fab_note"]) == (method == "wald")
    lower, upper = interval(n=500, y=0, mu=-4, tau=1, level=0.9999, method=method)
    assert lower == 0 and upper < 0.1


def test_counts_are_neither_rounded_nor_overflowed():
    rows = read_cli_rows("annotate", write_input_file("n,y\n10,3\n10,3.0\n10,2.5\n"), *PRIOR)
    expected = interval(n=10, estimate=[0.3, 0.3, 0.25], mu=-1, tau2=0.5).upper
    assert get_numeric_columns(rows, "fab_upper").tolist() == expected.tolist()
    large_counts = pa.table(
        {name: pa.array([k], pa.int32()) for name, k in (("n", 2 * 10**9), ("y", 10**9))}
    )
    for result in (
        annotate(large_counts, mu=0, tau=1),
        annotate_with_sql(large_counts, ", mu := 0, tau := 1"),
    ):
        lower, upper = get_limits(result).ravel()
        assert 0.4999 < lower < 0.5 < upper < 0.5001


def test_summary_counts_invalid_rows_and_strict_rejects_them():
    path = write_input_file("n,y\n10,1\n10,11\n0,0\n")
    summary = run_cli("annotate", path, *PRIOR).stderr
    assert "3 rows" in summary and "1 exact, 2 invalid" in summary
    mentions = ["in.csv, row 2, column 'y'", "0 to n", "--strict"]
    assert_cli_error("invalid-row", "annotate", path, *PRIOR, "--strict", mentions=mentions)


@pytest.mark.parametrize(
    ("text", "options", "code", "mentions"),
    [
        (
            "n,estimate\n50,12\n60,30.5\n",
            PRIOR,
            "proportion-above-one",
            ["row 1, column 'estimate'", "--percent"],
        ),
        (
            "n,estimate,mu,tau\n" + "900,0.5,-5,1\n" * 30 + "900,1.1,-5,1\n",
            [],
            "proportion-above-one",
            ["row 31", "--percent"],
        ),
        (
            "n,y,estimate\n50,5,0.1\n50,5,0.3\n",
            PRIOR,
            "inconsistent-columns",
            ["row 2", "--y", "--estimate"],
        ),
        ("n,y,estimate\n1000,1,0.004\n", PRIOR, "inconsistent-columns", ["0.004"]),
        ("n,y,mu,tau,tau2\n50,5,-1,0.5,0.5\n", [], "inconsistent-columns", ["--tau2", "--tau"]),
        (
            "n,y,mu,tau\n50,5,0.11,1\n50,9,0.15,1\n80,4,0.07,1\n",
            [],
            "implausible-input",
            ["mu", "logit", "--trust-input"],
        ),
        ("n,y\n100,0.35\n200,0.41\n90,0.5\n", PRIOR, "implausible-input", ["--estimate y"]),
        ("n,estimate\n100,0.35\n", [*PRIOR, "--percent"], "implausible-input", ["--percent"]),
        ("total,y\n5,1\n", PRIOR, "column-not-found", ["'n'", "'total', 'y'", "--n total"]),
        ("n,positive\n5,1\n", PRIOR, "column-not-found", ["--y positive", "--estimate"]),
        ("total,y\n5,1\n", [*PRIOR, "--n", "totl"], "column-not-found", ["--n total"]),
        ("n,N,y\n5,500,1\n", [*PRIOR, "--y", "Y", "--n", " n"], "ambiguous-column", ["' n'"]),
        ("n,y,FAB_Lower\n5,1,0\n", PRIOR, "output-column-exists", ["'FAB_Lower'", "--suffix"]),
        ("n,y,mu\n5,1,0\n", ["--prior", "held-out"], "output-column-exists", ["'mu'"]),
        ("n,y\n5,1\n", [*PRIOR, "--level", "95"], "option-out-of-range", ["level", "0.95"]),
        ("n,y\n5,1\n", [*PRIOR, "--level", "0.05"], "option-out-of-range", ["level", "0.95"]),
        ("n,y\n5,1\n", ["--mu", "0", "--tau2", "-1"], "value-out-of-range", ["tau2", "-1"]),
        (
            "n,y\n5,1\n",
            [*PRIOR, "--tolerance", "5"],
            "option-out-of-range",
            ["--tolerance", "0 to 1"],
        ),
        ("n,y\n5,1\n", [*PRIOR, "--by", "n"], "option-requires-option", ["--prior held-out"]),
    ],
)
def test_invalid_input_is_rejected(text, options, code, mentions):
    assert_cli_error(code, "annotate", write_input_file(text), *options, mentions=mentions)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("n,estimate\n50,12\n50,12%\n", ["--percent"]),
        ("n,y,estimate\n50,6,0.9\n", ["--y", "y"]),
        ("n,y,estimate\n50,40,0.12\n", ["--estimate", "estimate"]),
        ("n,y,estimate\n50,6,0.9\n", ["--trust-input"]),
        ("n,N,y\n50,9000,6\n", []),
    ],
)
def test_options_resolve_inconsistent_input(text, options):
    upper_limits = get_numeric_columns(
        read_cli_rows("annotate", write_input_file(text), *PRIOR, *options), "fab_upper"
    )
    assert np.allclose(upper_limits, interval(n=50, y=6, mu=-1, tau2=0.5).upper, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "options", "expected_message"),
    [
        ("n,y\n612,5.1\n500,7.3\n800,9.9\n", PRIOR, "use --estimate y --percent"),
        ("N,y\n50,6\n", PRIOR, "If it is a survey's population size"),
        ("n,n_eff,y\n50,30,6\n", [*PRIOR, "--preset", "paper"], "--n n_eff"),
        ("n,y\n50,6\n50,4\n50,5\n", ["--mu", 10, "--tau", 1], "priors centre on 1"),
        ("n,estimate\n50,12\n", [*PRIOR, "--percent"], "the intervals are proportions"),
    ],
)
def test_ambiguous_input_is_logged(text, options, expected_message):
    assert expected_message in run_cli("annotate", write_input_file(text), *options).stderr


def test_an_effective_size_is_used_by_default():
    rows = read_cli_rows("annotate", write_input_file("n,n_eff,y\n50,30,6\n"), *PRIOR)
    expected = interval(n=30, estimate=0.12, mu=-1, tau2=0.5)
    assert get_numeric_columns(rows, "fab_lower", "fab_upper") == pytest.approx(expected)


def test_plausibility_checks_run_without_a_given_prior():
    path = write_input_file("n,y,rate\n" + "".join(f"80,{y},{y / 80}\n" for y in range(15, 21)))
    command = ["annotate", path, "--prior", "held-out"]
    for code, options, mentions in [
        ("suspected-wrong-measure", ["--estimate", "rate", "--percent"], ["'rate'", "--percent"]),
        ("column-used-twice", ["--y", "n"], ["--n", "--y", "'n'"]),
        ("events-exceed-trials", ["--n", "y", "--y", "n"], ["'n'", "'y'"]),
    ]:
        assert_cli_error(code, *command, *options, mentions=mentions)


def test_valid_logits_between_0_and_1_are_accepted():
    mu = np.linspace(0.1, 0.9, 40)
    frame = pd.DataFrame(
        {"n": 50, "y": np.random.default_rng(0).binomial(50, 1 / (1 + np.exp(-mu))), "mu": mu}
    )
    assert (annotate(frame, tau=0.3).fab_source == "exact").all()


def test_a_column_k_is_suggested_for_the_trials():
    assert_cli_error(
        "column-not-found", "annotate", write_input_file("K,y\n50,6\n"), *PRIOR, mentions=["--n K"]
    )


def test_a_suffix_keeps_both_sets_of_columns():
    once = annotate(pa.table({"n": [50], "y": [6]}), mu=0, tau=1)
    twice = annotate(once, mu=0, tau=1, method="wald", suffix="_wald")
    assert twice.select(once.column_names) == once
    assert (
        twice["fab_lower_wald"][0].as_py() == interval(n=50, y=6, mu=0, tau=1, method="wald").lower
    )
    with raises_error("unsupported-input-type", "int"):
        annotate(3)
    with raises_error("invalid-option-type", "`mu`", "ndarray"):
        annotate(once, mu=np.zeros(2), tau=1)


def test_interval_command_matches_function():
    (row,) = read_cli_rows("interval", "--n", 100, "--y", 10, "--mu", 0, "--tau2", 1)
    assert tuple(get_numeric_columns([row], "fab_lower", "fab_upper")) == interval(
        n=100, y=10, mu=0, tau2=1
    )
    assert "--estimate" in run_cli("interval", "--n", 100, "--y", 0.1, *PRIOR).stderr
    assert_cli_error(
        "value-out-of-range",
        "interval",
        "--n",
        100,
        "--y",
        101,
        *PRIOR,
        mentions=["y", "0 to n", 101],
    )


def test_kidney_cancer_limits_match_in_cli_python_and_sql():
    path = get_public_data_path("kidney-cancer/KidneyCancerClean.csv")
    cli_rows = read_cli_rows(
        "annotate", path, "--n", "pop", "--y", "dc", "--mu", -9.9, "--tau2", 0.06
    )
    python = annotate(pd.read_csv(path, comment="#"), n="pop", y="dc", mu=-9.9, tau2=0.06)
    query = "FROM fab_annotate('counties', n := 'pop', y := 'dc', mu := -9.9, tau2 := 0.06)"
    sql = read_cli_rows("sql", "--read", f"counties={path}", query)
    assert len(python) == 3110 and (python.fab_lower < python.fab_upper).all()
    for rows in (cli_rows, sql):
        assert np.array_equal(
            get_numeric_columns(rows, "fab_lower", "fab_upper"), get_limits(python)
        )


@pytest.mark.parametrize(
    ("name", "options", "row_count"),
    [
        ("kidney-cancer/KidneyCancerClean.csv", "--n pop.2 --y dc.2", 3110),
        ("chem97/chem97_school_counts.csv", "", 2410),
        ("small-classics/rat-tumors.csv", "--n K", 71),
        ("small-classics/surgical-mortality.csv", "--n K", 12),
        ("ces2018-poll/CES_data_aggregated.csv", "--n total --y positive", 2364),
        ("ces2018-poll/poll_binomial_prep.csv", "--n total --y positive", 778),
        ("covid-zip/covid_aggregated.csv", "--n total --y positive", 3356),
        ("covid-zip/covid_binomial_prep.csv", "--n total --y positive", 863),
        ("covid-zip/covid_test_records_aggregated.csv", "--n total --y positive", 900),
    ],
)
@pytest.mark.slow
def test_public_count_files_need_no_preprocessing(name, options, row_count):
    rows = read_cli_rows(
        "annotate", get_public_data_path(name), *options.split(), "--prior", "held-out"
    )
    assert [row["fab_source"] for row in rows] == ["exact"] * row_count
