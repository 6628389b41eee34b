"""The commands of docs/recipes.md, on small files with known results."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    ROOT,
    assert_cli_error,
    get_numeric_columns,
    get_public_data_path,
    parse_csv,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import describe


def run_recipe(title, **files):
    """Run a recipe with `files` replacing the examples, and return its rows and its stderr."""
    page = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    code = re.search(rf"## {title}.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    Path("examples").mkdir(exist_ok=True)
    for name, content in files.items():
        write_input_file(content, f"examples/{name.replace('_', '-')}.csv")
    sql, report = (shlex.split(line)[1:] for line in code.replace("\\\n", "").splitlines())
    messages = run_cli(*sql).stderr
    run_cli("annotate", *report[1:-2], "--preset", "recommended", "-o", "intervals.csv")
    return parse_csv(Path(report[1]).read_text("utf-8")), messages


def run_sql(query, content, *options):
    path = write_input_file(content) if isinstance(content, str) else content
    result = run_cli("sql", "--read", f"t={path}", query, *options)
    return [list(row.values()) for row in parse_csv(result.stdout)], result.stderr


@pytest.mark.parametrize(
    ("yes", "no", "unknown"),
    [("yes", "No", "Unknown"), ("Y", "N", ""), ("TRUE", "FALSE", "NA"), ("1", "0", "")],
)
def test_patient_rows_are_aggregated_by_hospital(yes, no, unknown):
    lines = [
        f"0{k},{answer}\n" for k in range(6) for answer in [yes] * k + [no] * 9 + [unknown] * 2
    ]
    rows, messages = run_recipe("Add up", patients="hospital,died\n" + "".join(lines))
    assert rows == [{"hospital": f"0{k}", "n": str(9 + k), "y": str(k)} for k in range(6)]
    assert "Warning" not in messages


CASES_2022 = """code,county,cases,people
01,Ash,12,"21,500"
02,Box,Suppressed,900
03,Elm,"1,031","2,140,000"
04,Fir,17,"30,210"
05,Oak,,"1,100"
06,Yew,25,"41,007"
07,Bay,9,"18,300"
08,Fig,14,"25,250"
,Total,"1,113","2,278,267"
Source: made up.
"""
CASES_2023 = """Cases in the second year
County\tCODE\tPopulation\tCases\tNotes
Ash\t01\t21 600\t15\t
Box\t02\t910\t6\t
Elm\t03\t2 150 000\t990\trevised
Fir\t04\t30 300\t<5\t
Oak\t05\t1 090\t7\t
Yew\t06\t41 100\t21\t
Bay\t07\t18 400\t11\t
Fig\t08\t25 300\t10\t
"""


def test_years_are_stacked_and_then_pooled():
    rows, _ = run_recipe("Stack", cases_2022=CASES_2022, cases_2023=CASES_2023)
    assert [row["year"] for row in rows] == ["2022"] * 9 + ["2023"] * 8
    assert [list(rows[row_index].values())[1:5] for row_index in (1, 2, 11, 12)] == [
        ["02", "Box", "Suppressed", "900"],
        ["03", "Elm", "1031", "2140000"],
        ["03", "Elm", "990", "2150000"],
        ["04", "Fir", "<5", "30300"],
    ]
    assert "total" in pd.read_csv("intervals.csv").fab_note[8]

    query = """SELECT code, sum(people) AS person_years,
        CASE WHEN count(cases) = count(*) THEN sum(cases) END AS cases
        FROM years WHERE county <> 'Total' GROUP BY code ORDER BY code"""
    result = run_cli("sql", "--read", "years=years.csv", query)
    rows, messages = parse_csv(result.stdout), result.stderr
    assert [row["code"] for row in rows] == [f"0{k}" for k in range(1, 9)]
    cases, person_years = get_numeric_columns(rows, "cases", "person_years")
    np.testing.assert_equal(cases, [27, np.nan, 2021, np.nan, np.nan, 46, 20, 24])
    assert person_years.tolist() == [43100, 1810, 4290000, 60510, 2190, 82107, 36700, 50550]
    assert "row 2, column 'cases' has 'Suppressed'" in messages and "for 0" not in messages
    assert "looks like a total" not in messages


def test_expected_counts_from_ratios():
    # Garwood's upper limit for no events is 3.689.
    lines = ["a,0,0,1.8444", "b,3,1.5,4.38", 'c,"1,200",1.2,1.27', "d,4,Not calculated,"]
    lines += ["e,7,0.7,1.44", "f,9,0.75,1.42"]
    rows, _ = run_recipe("Work out", ratios="\n".join(["hospital,observed,ratio,upper", *lines]))
    np.testing.assert_allclose(
        get_numeric_columns(rows, "expected"), [2, 2, 1000, np.nan, 10, 12], rtol=1e-4
    )
    assert describe("intervals.csv")["overall"] == pytest.approx(1219 / 1026, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("marker", ["Suppressed", "<5", "*", "(X)", "N", "[c]", "-666666666"])
@pytest.mark.parametrize("other_counts", [(0, 0, 1), (30, 12, 7)])
@pytest.mark.parametrize("file_format", ["csv", "xlsx"])
def test_a_missing_value_marker_is_never_summed_as_0(marker, other_counts, file_format):
    frame = pd.DataFrame({"area": list("aabb"), "the count": [marker, *other_counts]})
    getattr(frame, {"csv": "to_csv", "xlsx": "to_excel"}[file_format])(
        f"in.{file_format}", index=False
    )
    query = 'SELECT sum(t."The count") FROM t GROUP BY area ORDER BY area'
    rows, messages = run_sql(query, Path(f"in.{file_format}"))
    np.testing.assert_equal(
        np.array(rows, float).ravel(), [np.nan, other_counts[1] + other_counts[2]]
    )
    assert "row 1, column 'the count' has" in messages


@pytest.mark.parametrize(
    ("cell", "query", "options"),
    [
        ("", "SELECT sum(y) FROM t", []),
        ("-", "SELECT sum(k) FROM (SELECT y AS k FROM t)", []),
        ("Suppressed", "SELECT sum(y) FROM t", ["--missing", "Suppressed"]),
        ("Suppressed", "SELECT sum(TRY_CAST(y AS INTEGER)) FROM t", []),
    ],
)
def test_a_null_in_a_sum_logs_a_warning(cell, query, options):
    rows, messages = run_sql(query, f"area,y\na,5\nb,{cell}\nc,7\n", *options)
    assert rows == [["12"]] and "row 2, column 'y' is missing, and sum() takes it for 0" in messages


TOTALS_BY_YEAR = "area,year,y,n\n" + "".join(
    f"{area},{year},{y},{y * 97 + (22 if year == 'Total' else 11)}\n"
    for area, first, second in [("a", 131, 147), ("b", 58, 71), ("c", 212, 190)]
    for year, y in [(2022, first), (2023, second), ("Total", first + second)]
)


def test_totals_in_a_sum_log_a_warning():
    content, query = TOTALS_BY_YEAR, "SELECT sum(y), sum(n) FROM t"
    assert re.search("row 3 looks like a total.*Rows like it: 3", run_sql(query, content)[1])
    assert run_sql(query, content, "--where", "year!=Total") == ([["809", "78539"]], "")


@pytest.mark.parametrize(
    ("query", "counts_twice"),
    [
        ("SELECT sum(y), sum(n) FROM t WHERE year <> 'Total'", False),
        ("SELECT sum(y), sum(n) FROM t WHERE year = 'Total'", False),
        (
            "SELECT sum(y), sum(n) FROM T a, range(1) r WHERE a.year LIKE '2%' AND r.range = 0",
            False,
        ),
        ("WITH t AS (FROM t WHERE year IN ('2022', '2023')) SELECT sum(y), sum(n) FROM t", False),
        ("SELECT sum(y) FILTER (year <> 'Total') FROM (FROM t UNION FROM t)", False),
        ("SELECT sum(y), sum(n) FROM t WHERE area <> 'a'", True),
        ("SELECT sum(y), sum(n) FROM t WHERE year <> 'total'", True),
        ("SELECT sum(y), sum(n) FROM t WHERE year <> 'Total' OR area = 'c'", True),
        ("SELECT sum(y) FILTER (year <> 'Total'), sum(n) FROM t", True),
        (
            "SELECT sum(y), sum(n) FROM (SELECT y, n, area AS year FROM t) WHERE year <> 'Total'",
            True,
        ),
    ],
)
def test_only_totals_that_reach_a_sum_log_a_warning(query, counts_twice):
    rows, messages = run_sql(query, TOTALS_BY_YEAR)
    assert ("looks like a total" in messages) == counts_twice
    assert counts_twice or rows[0][0] == "809"


def test_a_null_that_where_excludes_logs_no_warning():
    query = "SELECT sum(y) FROM t WHERE area <> 'b'"
    assert run_sql(query, "area,y\na,5\nb,\nc,7\n") == ([["12"]], "")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("FROM t LIMIT 2", [["007", "yes", "5", ""], ["008", "no", "Suppressed", "2"]]),
        ("SELECT sum(CASE WHEN died = 'yes' THEN 1 END) FROM t WHERE y <> 'Suppressed'", [["2"]]),
        (
            "SELECT y, 'sum(y)' AS a -- y / 2\n FROM t WHERE code = '008'",
            [["Suppressed", "sum(y)"]],
        ),
        ("SELECT y AS \"y/n\" FROM t WHERE code = '008'", [["Suppressed"]]),
        ("SELECT sum(coalesce(blank, 0)) FROM t", [["5"]]),
    ],
)
def test_other_queries_read_unconverted_cells(query, expected):
    content = "code,died,y,blank\n007,yes,5,\n008,no,Suppressed,2\n009,yes,7,3\n"
    assert run_sql(query, content) == (expected, "")


def test_value_labels_are_summed_by_label_text():
    path = CASES / "labels" / "one_is_no.dta"
    answers = pd.read_stata(path).insured
    expected = [str((answers == "Yes").sum()), str(answers.str.match("Yes|No,").sum())]
    assert run_sql("SELECT sum(insured), count(insured) FROM t", path)[0] == [expected]


def test_a_real_export_is_pooled():
    path = get_public_data_path("rates/wonder_counties.txt")
    query = 'SELECT "County Code" AS code, sum(Deaths) AS y FROM t GROUP BY code ORDER BY code'
    rows = read_cli_rows(
        "sql", "--read", f"t={path}", query, "--where", "Year=2016", "--where", "Year=2017"
    )
    source_rows = pd.read_csv(path, sep="\t").query("Year >= 2016")
    deaths = pd.to_numeric(source_rows.Deaths, errors="coerce").groupby(source_rows["County Code"])
    expected = deaths.sum(min_count=2)
    assert 0 < expected.isna().sum() < len(expected)
    np.testing.assert_equal(get_numeric_columns(rows, "y"), expected.to_numpy())


def test_long_format_measures_are_pivoted():
    text = "region,year,measure,value\n" + "".join(
        f"R{k},2020,Denominator,{1000 + k}\nR{k},2020,Numerator,{k or 'Suppressed'}\n"
        for k in range(7)
    )
    rows, _ = run_recipe("Gather figures", long=text)
    assert [list(row.values()) for row in rows[:2]] == [
        ["R0", "2020", "Suppressed", "1000"],
        ["R1", "2020", "1", "1001"],
    ]
    assert_cli_error(
        "column-not-found",
        "report",
        "examples/long.csv",
        "-o",
        "page.html",
        mentions=["Gather figures"],
    )
    with pytest.raises(AssertionError, match="a figure is repeated"):
        run_recipe("Gather figures", long=text + "R1,2020,Numerator,5\n")


def test_year_columns_with_flags_are_unpivoted():
    text = "unit,region,2020 ,2021 ,2022 \n" + "".join(
        f"cases,R{k},{10 + k},{20 + k} bp,: c\npeople,R{k},875000 e,9000,9100\n" for k in range(6)
    )
    rows, _ = run_recipe("Turn a column", wide=text)
    assert [list(row.values()) for row in rows[:3]] == [
        ["R0", "2020", "10", "875000", "e"],
        ["R0", "2021", "20", "9000", "bp"],
        ["R0", "2022", ":", "9100", "c"],
    ]
    assert_cli_error(
        "column-not-found",
        "report",
        "examples/wide.csv",
        "-o",
        "page.html",
        mentions=["Turn a column for each year"],
    )


def test_error_for_a_tidy_file_suggests_no_recipe():
    path = write_input_file(
        "area,sex,people,cases\n" + "".join(f"A{k},{'FM'[k % 2]},90,4\n" for k in range(8))
    )
    assert "recipes" not in assert_cli_error("column-not-found", "report", path, "-o", "page.html")
