"""Row filtering with --where, and missing-value tokens with --missing."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import (
    CASES,
    assert_cli_error,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)
from metamorphic_transforms import FORMATS, write_frame

import fabtables

PRIOR = "--mu", -1, "--tau", 1
YEARS = """area,year,age,y,n
Ash,2016,"<5, or unknown",1,10
Birch,2016,a=b,oops,20
Ash,2017,"<5, or unknown",3,30
Birch,2017.0,,4,40
Cedar,2018,a=b,50,5
Source: a survey of 2019
"""


def build_where_arguments(*conditions):
    return [part for condition in conditions for part in ("--where", condition)]


@pytest.mark.parametrize(
    ("conditions", "sizes"),
    [
        (["year=2017"], ["30", "40"]),
        (["year=2016", "year=2018"], ["10", "20", "5"]),
        (["year!=2016"], ["30", "40", "5"]),
        (["year!=2016", "YEAR!=2018"], ["30", "40"]),
        (["year=2017", " Area = ash "], ["30"]),
        (["age=<5, or unknown"], ["10", "30"]),
        (["age=a=b"], ["20", "5"]),
        (["age="], ["40"]),
        (["age!=", "area=Birch"], ["20"]),
    ],
)
def test_where_filters_rows(conditions, sizes):
    rows = read_cli_rows(
        "annotate", write_input_file(YEARS), *PRIOR, *build_where_arguments(*conditions)
    )
    assert [row["n"] for row in rows] == sizes


def test_excluded_rows_are_counted_and_not_validated():
    result = run_cli(
        "annotate", write_input_file(YEARS), *PRIOR, "--strict", *build_where_arguments("year=2017")
    )
    assert "2 of 6 rows (left out: 1 as a footer, 3 by --where)" in result.stderr
    arguments = "annotate", "in.csv", *PRIOR, "--strict", *build_where_arguments("year=2018")
    assert_cli_error("invalid-row", *arguments, mentions=["row 5"])


def test_last_filtered_row_is_not_footer():
    file = write_input_file("area,kind,y,n\nAsh,a,1,10\nNote: unknown,a,,\nCedar,b,3,30\n")
    assert "1 invalid" in run_cli("annotate", file, *PRIOR, *build_where_arguments("kind=a")).stderr


@pytest.mark.parametrize(
    ("conditions", "code", "mentions"),
    [
        (["year=2019"], "value-not-found", ["'2016', '2017', '2017.0', '2018'."]),
        (["year=2017", "year=2019"], "value-not-found", ["'2019'"]),
        (["area!=Asj"], "value-not-found", ["'Ash', 'Birch', 'Cedar'."]),
        (["year=2018", "area=Ash"], "no-matching-rows", ["'year=2018'", "'area'", "'Cedar'"]),
        (["yaer=2017"], "column-not-found", ["'yaer'"]),
        (["year>2016"], "invalid-filter", ["'year>2016'", "COL=VALUE", "COL!=VALUE"]),
        (["year>=2016"], "invalid-filter", ["'year>=2016'", "COL=VALUE", "COL!=VALUE"]),
    ],
)
def test_unmatched_filter_is_rejected(conditions, code, mentions):
    assert_cli_error(
        code,
        "annotate",
        write_input_file(YEARS),
        *PRIOR,
        *build_where_arguments(*conditions),
        mentions=mentions,
    )


def test_unmatched_filter_is_rejected_in_python():
    with raises_error("value-not-found", "'year'", 2019, "where"):
        fabtables.annotate(write_input_file(YEARS), mu=-1, tau=1, where={"year": 2019})


@pytest.mark.parametrize("kind", [pa.table, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "conditions",
    [{"year": [2016, 2017.0]}, {"dose": 0.5}, "year!=2015", ["dose=.50"], {"new": True}],
)
def test_where_in_python(kind, conditions):
    columns = {"year": [2015, 2016, 2017], "dose": [1.0, 0.5, 0.5], "new": [False, True, True]}
    frame = kind(columns | {"y": [1, 2, 3], "n": [10, 20, 30]})
    rows = fabtables.annotate(frame, mu=-1, tau=1, where=conditions)
    assert pa.table(rows)["n"].to_pylist() == [20, 30]


def test_filtered_output_keeps_per_metadata():
    rows = {"area": list("aabbcc"), "y": [0, 1, 0, 1, 0, 0]}
    earlier = fabtables.survey(rows, domain="area", y="y", per=1000)
    conditions = fabtables.annotate(earlier, mu=0, tau=1, suffix="_2", where="area!=c")
    assert fabtables.describe(conditions, "_2")["per"] == 1000


@pytest.mark.parametrize("extension", FORMATS)
@pytest.mark.parametrize("condition", ["day=2020-01-03", "Sex (1=male)!=1", "ward=b", "ward!=07"])
def test_condition_is_consistent_across_formats(extension, condition):
    frame = pd.DataFrame({"Sex (1=male)": [1, 2], "ward": [7, "B"], "n": [10, 20], "y": 1})
    frame["day"] = pd.to_datetime(["2020-01-02", "2020-01-03"])
    if extension in ("parquet", "arrow"):  # these formats have no mixed-type columns
        frame = frame.astype({"ward": str})
    elif extension == "jsonl":  # JSON has no date type
        frame = frame.astype({"day": str})
    rows = read_cli_rows(
        "annotate", write_frame(frame, extension), *PRIOR, *build_where_arguments(condition)
    )
    assert [row["n"] for row in rows] == ["20"]


def test_sql_filters_each_file_with_column():
    write_input_file(YEARS, "a.csv")
    write_input_file("k,v\n1,2\n3,4\n", "b.csv")
    files = "--read", "a=a.csv", "--read", "b=b.csv"
    rows = read_cli_rows(
        "sql", "SELECT count(*) AS k FROM a, b", *files, *build_where_arguments("year=2017")
    )
    assert rows == [{"k": "4"}]


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.xlsx", "out.jsonl"])
def test_missing_codes_give_invalid_rows_and_are_recorded(output):
    file = write_input_file("area,y,n\nAsh,1,10\nBirch,99.0,200\nCedar,k.A.,30\nDale,4,40\n")
    result = run_cli("annotate", file, *PRIOR, "--missing", "99,K.a.", "-o", output)
    assert "2 invalid" in result.stderr
    assert fabtables.describe(output)["missing"] == ["99", "K.a."]


def test_missing_option_replaces_default_tokens():
    file = write_input_file("region,y\nNA,1\nNA,0\nEMEA,1\n?,0\nEMEA,-9\n")
    rows = read_cli_rows("survey", file, "--domain", "region", "--y", "y", "--missing", "?,-9")
    assert {row["region"]: row["n"] for row in rows} == {"EMEA": "1", "NA": "2"}
    file = write_input_file("region,y\nEMEA,1\nEMEA,NA\n")
    arguments = "survey", file, "--domain", "region", "--y", "y", "--missing", ""
    assert_cli_error("non-binary-outcome", *arguments, mentions=["row 2"])


def test_rows_without_last_column_are_read():
    rows = read_cli_rows("annotate", CASES / "rows" / "short_rows.csv", *PRIOR)
    assert [(row["y"], row["n"], row["goal"]) for row in rows[:2]] == [
        ("10", "200", ""),
        ("11", "209", ""),
    ]


def test_fingertips_export_is_filtered_without_editing():
    file = get_public_data_path("downloads/fingertips_campylobacter.csv")
    conditions = build_where_arguments(
        "Area Type=Country", "Age=All ages", "Category=", "Time period=2015"
    )
    rows = read_cli_rows(
        "annotate", file, "--y", "Count", "--n", "Denominator", *PRIOR, *conditions
    )
    assert [row["Count"] for row in rows] == ["51897"]


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("code=01*", ["01000", "01003"]),
        ("code=*000", ["01000", "10000"]),
        ("code!=*000", ["01003", "1*", "[1]?x", ""]),
        ("code=1*", ["1*"]),  # a literal match takes precedence
        ("code=[1]?*", ["[1]?x"]),  # only * is special
        ("code=*X", ["[1]?x"]),
        ("code!=*", [""]),
    ],
)
def test_wildcard_matches_any_substring(condition, kept):
    codes = ["01000", "01003", "10000", "1*", "[1]?x", ""]
    rows = fabtables.annotate(
        {"code": codes, "n": [9] * 6, "y": [1] * 6}, mu=0, tau=1, where=condition
    )
    assert rows["code"].to_pylist() == kept
