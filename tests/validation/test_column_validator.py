"""Validation of column roles, missing-value codes and types, at every entry point."""

import decimal
import re
import sys

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from helpers import (
    CASES,
    ROOT,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    parse_csv,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, connect, fit, interval, summarize

FIT = {"n": "n", "y": "y", "population_count": "people", "engine": "laplace"}
CELLS = ["--domain", "area", "--population-count"]
PRIOR = {"mu": -1, "tau": 1, "method": "clopper-pearson"}


def read_case(name, **options):
    return pd.read_csv(CASES / f"{name}.csv", **options)


def summarize_in_sql(cells, draws=None):
    with connect() as connection:
        connection.register("draws", read_case("d3") if draws is None else draws)
        connection.register("cells", cells)
        return connection.sql("FROM fab_summarize('draws', 'cells', direct := 'observed')").df()


@pytest.mark.slow
def test_population_column_n_is_not_also_sample_size():
    command = ["summarize", CASES / "d3.csv", "--domains", CASES / "bigN.csv", *CELLS, "N"]
    assert_cli_error("column-used-twice", *command, mentions=["--n", "'N'"])
    rows = read_cli_rows(*command, "--n", "sampled", "--direct", "observed")
    assert get_numeric_columns(rows[:1], "n", "estimate").tolist() == [20, 0.25]
    with raises_error("column-used-twice", "`n`", "'N'"):
        fit(
            CASES / "bigN.csv", CASES / "bigN.csv", domain="area", **FIT | {"population_count": "N"}
        )
    with pytest.raises(duckdb.Error, match="two columns are called y"):
        summarize_in_sql(
            pd.concat([pd.DataFrame({"Y": [2] * 3}), read_case("shadow_cells")], axis=1)
        )
    with raises_error("column-used-twice", "`n`", "'N'"):
        annotate(CASES / "bigN.csv", prior="held-out", covariates="N")
    with connect() as connection:
        for query in (
            f"FROM fab_summarize('{CASES}/d3.csv', 'cells')",
            f"FROM fab_annotate('{CASES}/bigN.csv', mu := 0, tau2 := 'N')",
        ):
            cells = f"SELECT *, N AS population FROM '{CASES}/Nn_cells.csv'"
            with pytest.raises(duckdb.Error, match=r"taken for the sample size|two roles"):
                connection.sql(f"WITH cells AS ({cells}) {query}").fetchall()


@pytest.mark.slow
def test_user_columns_do_not_shadow_macro_identifiers():
    text = " ".join(path.read_text("utf-8") for path in (ROOT / "queries").glob("*.sql"))
    identifiers = set(re.findall(r"\b[a-z][a-z_0-9]*", re.sub(r"--.*", "", text)))
    reserved = {"estimate", "apparent_estimate", "mu", "tau", "tau2", "n_eff", "respondent_weight"}
    reserved |= {"log_p__", "log_g__"}
    identifiers = sorted(
        identifier
        for identifier in identifiers - reserved
        if not identifier.startswith(("fab", "theta"))
    )
    cells = read_case("shadow_cells")

    def add_shadowing_columns(frame):
        return pd.concat(
            [
                pd.DataFrame(
                    {identifier: [7] * 3 for identifier in identifiers if identifier not in frame}
                ),
                frame,
            ],
            axis=1,
        )

    expected = summarize_in_sql(cells)
    assert expected.estimate[0] == pytest.approx(0.14)
    pd.testing.assert_frame_equal(
        summarize_in_sql(add_shadowing_columns(cells), add_shadowing_columns(read_case("d3"))),
        expected,
    )
    with connect() as connection:
        query = "FROM fab_annotate('t', mu := -1, tau := 1, method := 'clopper-pearson')"
        connection.register("t", add_shadowing_columns(cells))
        assert np.array_equal(
            get_limits(connection.sql(query).df()), get_limits(annotate(cells, **PRIOR))
        )
        connection.register("t", cells.assign(fabtables_id=[3, 1, 1]))
        with pytest.raises(duckdb.Error, match="rename the column fabtables_id"):
            connection.sql(query).fetchall()


@pytest.mark.parametrize("form", ["padded", "factor", "category", "category in the sample"])
def test_fit_treats_codes_as_categorical(form):
    sample, population = (
        read_case(name, dtype={"group": str} if form == "padded" else None)
        for name in ("codes_sample", "codes_pop")
    )
    if form.startswith("category"):
        sample = sample.astype({"group": "category"})
        population = population.astype({"group": "category"}) if form == "category" else population
    fixed = "factor(group)" if form == "factor" else "group"
    rows = fit(sample, population, domain="area", fixed=fixed, **FIT).domains
    assert rows["posterior_mean"].tolist() == pytest.approx([0.58, 0.58, 0.135, 0.135], abs=0.01)


def test_annotate_treats_categorical_types_as_categorical():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"n": 40, "y": rng.binomial(40, [0.1, 0.6, 0.1] * 8), "g": [1, 2, 3] * 8})
    expected = annotate(frame, prior="held-out", covariates="factor(g)").mu.tolist()
    frame.astype({"g": "category"}).to_parquet("in.parquet")
    assert annotate("in.parquet", prior="held-out", covariates="g")["mu"].to_pylist() == expected
    spellings = ["1", "2", "3", "1.0", "002", "３"] * 4
    for other in (
        frame.astype({"g": "category"}),
        frame.assign(g=pd.cut(frame.g, [0, 1, 2, 3])),
        frame.assign(g=spellings),
        pl.from_pandas(frame).with_columns(pl.col("g").cast(str).cast(pl.Enum(["1", "2", "3"]))),
    ):
        # Text labels become area keys, which change the order of floating-point sums.
        actual = list(annotate(other, prior="held-out", covariates="g")["mu"])
        assert actual == pytest.approx(expected, rel=1e-12)
    by = [
        annotate(table, prior="held-out", by="g").mu.tolist()
        for table in (frame, frame.assign(g=spellings))
    ]
    assert by[0] == by[1]
    cells = read_case("shadow_cells").assign(domain=["7", "007", "8"], element=["1.0", "02", "3"])
    assert summarize_in_sql(cells).estimate.tolist() == pytest.approx([0.14, 0.3])


@pytest.mark.parametrize("code", ["-666666666", "-999999999.0", "(X)", "N", "**"])
@pytest.mark.slow
def test_census_sentinels_are_missing(code):
    text = (CASES / "acs.csv").read_text().replace("-666666666", code)
    rows = annotate(write_input_file(text), covariates="income", benchmark="none")
    assert get_limits(rows)[:, 0] == pytest.approx([0.294, 0.410], abs=5e-4)
    population = write_input_file((CASES / "acs_pop.csv").read_text().replace("-666666666", code))
    with raises_error("missing-domain-predictor", "row 8", "'income'", "tract", "'H'"):
        fit(CASES / "acs_sample.csv", population, domain="tract", fixed="income", **FIT)
    path = write_input_file(f"n,y\n9,{code}\n")
    query = "FROM fab_annotate('in.csv', mu := 0, tau := 1)"
    assert "is missing" in read_cli_rows("sql", query)[0]["fab_note"]
    run_cli("annotate", path, "--mu", 0, "--tau", 1, "-o", "out.parquet")
    assert pq.read_table("out.parquet")["y"].null_count == 0  # the sentinel is preserved


def test_typed_numbers_are_not_reparsed():
    expected = np.array(interval(n=[12.345, 20.5], y=[3, 3], **PRIOR))
    workbook = openpyxl.Workbook()
    for row in (["n", "y"], [12.345, 3], ["20,5", 3], ["n/a", "<5"]):
        workbook.active.append(row)
    workbook.save("in.xlsx")
    jsonl_path = write_input_file('{"n": 12.345, "y": 3}\n{"n": "20,5", "y": 3}\n', "in.jsonl")
    sizes = [decimal.Decimal("12.345"), decimal.Decimal("20.500")]
    for source in (
        "in.xlsx",
        jsonl_path,
        pd.DataFrame({"n": [12.345, "20,5"], "y": 3}),
        pa.table({"n": sizes, "y": [3, 3]}),
        pl.DataFrame({"n": sizes, "y": pl.Series([3, 3], dtype=pl.Int128)}),
        write_input_file("n,y\n１２．３４５e0,３\n20.5,3\n"),
    ):
        assert np.array_equal(get_limits(annotate(source, **PRIOR))[:, :2], expected), source
    assert annotate(write_input_file("n,y\n90,3¹\n"), **PRIOR)["fab_source"].to_pylist() == [
        "invalid"
    ]


def test_polars_categoricals_keep_labels():
    frame = pl.DataFrame({"area": ["a", "b"], "n": 50, "y": [5, 40]}).cast({"area": pl.Categorical})
    frame.write_ipc("in.feather")
    run_cli("annotate", "in.feather", "--mu", 0, "--tau", 1, "-o", "out.parquet")
    assert pq.read_table("out.parquet")["area"].to_pylist() == ["a", "b"]
    rows = summarize(
        CASES / "epred.csv",
        domains=frame.with_columns(people=1),
        domain="area",
        population_count="people",
    )
    assert rows["area"].to_list() == ["a", "b"]


def test_misaligned_series_are_rejected():
    n, y = pd.Series({"B": 100, "A": 40}), pd.Series({"A": 20, "B": 10})
    for call in (lambda: interval(n=n, y=y, **PRIOR), lambda: annotate({"n": n, "y": y}, **PRIOR)):
        with raises_error("misaligned-series", "n", "y"):
            call()
    assert np.array_equal(
        interval(n=n, y=y[n.index], **PRIOR), interval(n=[100, 40], y=[10, 20], **PRIOR)
    )


def test_fit_and_summarize_drop_missing_responses_and_empty_cells(issued_warnings):
    options = FIT | {"domain": "state", "y": "answer", "n": None, "fixed": "sex"}
    sample, population = read_case("blank_sample"), read_case("blank_pop")
    expected = fit(sample.dropna(), population, **options).domains
    from_files = fit(CASES / "blank_sample.csv", CASES / "blank_pop.csv", **options).domains
    assert from_files.to_pandas().equals(expected)
    assert "1 respondents have a blank answer" in issued_warnings.text
    population.loc[0, "people"] = 0
    other_respondents = sample[(sample.state != 7) | (sample.sex != "f")]
    with_empty_cells, without_empty_cells = (
        fit(table, population, **options).domains for table in (sample, other_respondents)
    )
    assert (
        with_empty_cells.equals(without_empty_cells)
        and "1 of 5 respondents are in cells with no" in issued_warnings.text
    )

    files = [CASES / "d3.csv", "--domains", CASES / "zero_pop.csv"]
    result = run_cli("summarize", *files, *CELLS, "population", "--method", "clopper-pearson")
    assert "400 of 438 respondents" in result.stderr
    actual = get_numeric_columns(parse_csv(result.stdout)[:1], "n", "fab_lower", "fab_upper")
    # With fewer than five areas, this is the classical interval for 0 events in 8 trials.
    assert actual == pytest.approx([8, 0, 1 - 0.025 ** (1 / 8)], abs=5e-5)


def test_summarize_runs_plausibility_checks():
    path = write_input_file("n,y\n100,0.35\n200,0.41\n90,0.5\n")
    command = "summarize", CASES / "d3.csv", "--domains", path
    assert_cli_error("implausible-input", *command, mentions=["--estimate y"])


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt", "rds", "rda"])
def test_reads_statistical_package_formats(kind):
    frame = pd.DataFrame(
        {"area": ["Ana", "007"], "n": [1200.0, 30], "y": [45, np.nan], "sex": [1.0, 2.0]}
    )
    labels = {"variable_value_labels": {"sex": {1: "male", 2: "female"}}}
    if kind == "dta":
        coded = frame.assign(y=[45, "a"])
        pyreadstat.write_dta(coded, "in.dta", missing_user_values={"y": ["a"]}, **labels)
    elif kind == "sav":
        pyreadstat.write_sav(frame.fillna(9), "in.sav", missing_ranges={"y": [9]}, **labels)
    elif kind == "xpt":
        pyreadstat.write_xport(frame.assign(sex=["male", "female"]), "in.xpt")
    else:
        frame = frame.astype({"area": object}).assign(
            sex=pd.Categorical.from_codes([0, 1], pd.Index(["male", "female"], object))
        )
        getattr(rdata, f"write_{kind}")(f"in.{kind}", frame if kind == "rds" else {"areas": frame})
    rows = read_cli_rows("annotate", f"in.{kind}", "--mu", -1, "--tau", 1)
    assert [(row["area"], row["sex"], row["fab_source"]) for row in rows] == [
        ("Ana", "male", "exact"),
        ("007", "female", "invalid"),
    ]
    assert float(rows[0]["fab_upper"]) == interval(n=1200, y=45, mu=-1, tau=1).upper


def test_value_labels_join_by_code_or_label():
    sample, population = read_case("blank_sample").fillna(8), read_case("blank_pop")
    options = FIT | {"domain": "state", "y": "answer", "n": None}
    labels = {"state": {7: "Ohio", 8: "Utah"}, "answer": {0: "against", 1: "for", 8: "Refused"}}
    pyreadstat.write_sav(sample, "in.sav", variable_value_labels=labels)
    expected = fit(read_case("blank_sample"), population, **options).domains
    assert fit("in.sav", population, **options).domains.to_pandas().equals(expected)
    named = fit("in.sav", population.replace(labels), **options).domains
    assert (
        named["state"].to_pylist() == ["Ohio", "Utah"]
        and named["mu"].to_pylist() == expected["mu"].tolist()
    )


def test_missing_reader_dependency_names_extra(monkeypatch):
    pyreadstat.write_dta(read_case("two"), "in.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert_cli_error(
        "missing-dependency", "annotate", "in.dta", mentions=["pip install 'fabtables[formats]'"]
    )
