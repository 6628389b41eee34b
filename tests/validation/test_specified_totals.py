"""Totals specified with --totals, and the option values that messages suggest."""

import shlex

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from helpers import (
    CASES,
    EXAMPLES,
    POLL,
    assert_cli_error,
    get_limits,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, describe, fit, standardize
from fabtables._io.source import Source
from fabtables._layout.totals_option import format_totals_option, resolve_specified_totals
from fabtables._option_names import format_option_names
from fabtables._options.parsers import TotalsOption

TABLES = CASES / "tables"
MEANS = TABLES / "totals_outside_where.csv", "--mean", "m", "--se", "se", "--benchmark", "overall"
STATES = TABLES / "states_and_counties.csv", "--estimate", "pct", "--moe", "moe", "--percent"
RECOMMENDED = "--preset", "recommended"


def get_total_row_numbers(rows):
    return [k + 1 for k, row in enumerate(rows) if row["fab_note"].startswith("a total")]


@pytest.mark.parametrize(
    "specified", [["id=*000"], ["name=Northland", "name=southland"], ["name!=*County"], ["1,5"]]
)
def test_totals_accepts_wildcards_labels_negations_and_row_numbers(specified):
    options = [part for value in specified for part in ("--totals", value)]
    assert get_total_row_numbers(read_cli_rows("annotate", *STATES, *RECOMMENDED, *options)) == [
        1,
        5,
    ]


def test_specified_totals_extend_detected_totals_unless_none():
    path = CASES / "total.csv"
    first = "{}={}".format(*next(iter(pd.read_csv(path).iloc[0].items())))
    assert get_total_row_numbers(
        read_cli_rows("annotate", path, *RECOMMENDED, "--totals", first)
    ) == [
        1,
        8,
    ]
    baseline = read_cli_rows("annotate", path, *RECOMMENDED, "--totals", "none", "--totals", first)
    assert get_total_row_numbers(baseline) == [1]


def test_specified_total_is_overall_value():
    options = {"mean": "m", "se": "se", "benchmark": "overall", "where": {"year": 2002}}
    rows = annotate(MEANS[0], totals={"area": "All"}, **options)
    assert describe(rows)["overall"] == pytest.approx(5.15)


@pytest.mark.parametrize(
    ("specified", "code", "mentions"),
    [
        ("5", "total-row-not-found", ["row 5", "--where"]),
        ("11", "total-row-not-found", ["row 11"]),
        ("year=2001", "value-not-found", ["'year'", "'2001'", "'2002'"]),
        ("area=Al*x", "value-not-found", ["--totals", "'Al*x'", "'All'"]),
        ("place=All", "column-not-found", ["'place'"]),
        ("area=*", "all-rows-are-totals", ["--totals"]),
        ("All", "invalid-option-value", ["--totals", "COL=VALUE"]),
    ],
)
def test_invalid_totals_value_is_rejected(specified, code, mentions):
    command = "annotate", *MEANS, "--where", "year=2002", "--totals", specified
    assert_cli_error(code, *command, mentions=mentions)


@pytest.mark.parametrize(
    ("rows", "option"),
    [
        ([0], "--totals 'name=Land A'"),
        ([0, 3, 6, 9, 12], "--totals 'name=Land *'"),
        ([1, 4, 7, 10, 13], "--totals 'id=*001'"),
        ([0, 1, 2], "--totals 'id=1100*'"),
        ([1, 5, 7], "--totals name=Hill --totals name=Cove --totals name=Dell"),
    ],
)
def test_suggested_totals_option_selects_exactly_its_rows(rows, option):
    names = ["Land A", "Hill", "Ash", "Land B", "Bay", "Cove", "Land C", "Dell", "Eyot"]
    names += ["Land D", "Fen", "Glen", "Land E", "Holt", "Isle"]
    ids = [1000 * state + county for state in range(11, 16) for county in (0, 1, 3)]
    source = Source.from_table(pa.table({"id": ids, "name": names}), "areas")
    expected_mask = np.isin(np.arange(15), rows)
    assert (
        format_option_names(
            format_totals_option(source, expected_mask, is_confirmed=np.zeros(15, bool))
        )
        == option
    )
    specified = TotalsOption.from_option(
        shlex.split(format_option_names(format_totals_option(source, expected_mask)))[1::2]
    )
    assert (
        not specified.is_detection_enabled
        and resolve_specified_totals(source, specified).tolist() == expected_mask.tolist()
    )


def test_standardize_and_fit_accept_totals_by_label():
    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    options = {"domain": "county", "y": "deaths", "n": "people"}
    nation = deaths[deaths.county == deaths.county[0]].assign(county="Nation", people=10**7)
    actual = standardize(pd.concat([deaths, nation]), totals={"county": "Nation"}, **options)
    np.testing.assert_array_equal(get_limits(actual), get_limits(standardize(deaths, **options)))

    poll, census = (pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("poll", "census"))
    tables = [pd.concat([rows, rows[:3].assign(sex="either")]) for rows in (poll, census)]
    actual = fit(*tables, **POLL, engine="laplace", totals={"sex": "either"}).domains
    expected = fit(poll, census, **POLL, engine="laplace").domains
    np.testing.assert_array_equal(actual["estimate"], expected["estimate"])


def test_duplicate_headers_are_selected_by_suffix():
    path = write_input_file("area,n,y,y\nA,50,5,9\nB,60,7,8\n")
    prior = "--mu", -2, "--tau", 1
    assert_cli_error("ambiguous-column", "annotate", path, *prior, mentions=["'y#1'", "'y#2'"])
    second = read_cli_rows("annotate", path, *prior, "--y", "y#2")
    baseline = read_cli_rows("annotate", write_input_file("n,y\n50,9\n60,8\n", "alone.csv"), *prior)
    assert [row["fab_upper"] for row in second] == [row["fab_upper"] for row in baseline]
    with raises_error("column-not-found", "'y#3'"):
        annotate(path, y="y#3", mu=-2, tau=1)


def test_unnamed_columns_are_listed_by_usable_index():
    """The file has a two-row header, whose first row names the area columns."""
    workbook = openpyxl.Workbook()
    for row in ["sex", "area", "March", None], [None, None, "y", "n"], ["F", "Ash", 3, 40]:
        workbook.active.append(row)
    workbook.active.append(["M", "Ash", 5, 50])
    workbook.save("in.xlsx")
    command = "annotate", "in.xlsx", "--mu", -2, "--tau2", 1, "--where"
    assert_cli_error(
        "column-not-found", *command, "cause=F", "--skip", 1, mentions=["'#1', '#2', 'y', 'n'"]
    )
    result = run_cli(*command, "#1=F")
    assert "took 'y', 'n' for the header" in result.stderr and "1 of 2 rows" in result.stderr
