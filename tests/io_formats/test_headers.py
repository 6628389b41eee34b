"""Multi-row headers, and sentinel codes for missing numbers."""

import pandas as pd
import pytest
from helpers import CASES, assert_cli_error, raises_error, read_cli_rows, run_cli, write_input_file

from fabtables import annotate, describe, survey

LAYOUT_CASES = CASES / "layout"


@pytest.mark.parametrize("file_format", ["csv", "xlsx"])
def test_column_names_span_multiple_header_rows(file_format, issued_warnings):
    path = LAYOUT_CASES / "stacked_header.csv"
    if file_format == "xlsx":
        pd.read_csv(path, header=None).to_excel(path := "in.xlsx", header=False, index=False)
    metadata = describe(annotate(path, y="Deaths", exposure="Total", per=1000))
    assert (metadata["intervals"], round(metadata["overall"], 2)) == (10, 6.99)
    assert "'Deaths' above 'no.'" in issued_warnings.text


def test_title_equal_to_expected_column_is_not_a_header():
    path = write_input_file("deaths,,\narea,n,y\nA,50,5\nB,60,7\n")
    options = "--y", "deaths", "--mu", 0, "--tau", 1
    assert_cli_error("column-not-found", "annotate", path, *options, mentions=["'deaths'"])


@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_second_header_row_is_dropped(read):
    rows = annotate(read(LAYOUT_CASES / "label_row.csv"), y="OBS", expected="EXP")
    assert len(rows) == 8


@pytest.mark.parametrize(
    "first_cells",
    ["Suppressed,Not Available", "closed,closed", "*,**", "<5,N", "see note,120", "x,.."],
)
def test_non_numeric_first_row_is_not_a_second_header(first_cells):
    path = write_input_file(f"area,y,n\nA,{first_cells}\nB,7,60\nC,9,70\nD,4,55\n")
    assert len(read_cli_rows("annotate", path, "--mu", 0, "--tau", 1)) == 4


def test_row_of_years_is_detected_as_header():
    rows = read_cli_rows("sql", "--read", f"t={LAYOUT_CASES / 'years_header.xlsx'}", "FROM t")
    assert len(rows) == 12 and rows[0]["2025"] == "301"


@pytest.mark.parametrize("code", [-999999, 9999, -99, 888.0])
def test_sentinel_mean_is_rejected(code):
    frame = pd.read_csv(LAYOUT_CASES / "sentinel_mean.csv").replace(-999999, code)
    options = {"mean": "stay", "sd": "sd", "n": "n"}
    with raises_error("suspected-missing-code", "row 4, column 'stay'", "missing", "trust_input"):
        annotate(frame, **options)
    overall = describe(annotate(frame, missing=f"{code:g}", **options))["overall"]
    assert overall == pytest.approx(38.21, abs=0.005)


@pytest.mark.parametrize("means", [[999, 870, 1020, 940, 1100, 905], [-1, -1, 2, 0.5, -3, 4, 1]])
def test_sentinel_value_within_data_range_is_accepted(means):
    rows = annotate({"m": means, "se": [1.0] * len(means)}, mean="m", se="se")
    assert rows["fab_upper"].null_count == 0


def test_sql_reports_non_boolean_value():
    stderr = run_cli(
        "sql", "--read", f"p={LAYOUT_CASES / 'ynu.csv'}", "SELECT sum(died) FROM p"
    ).stderr
    assert "has 'U'" in stderr and "'Y'" not in stderr


def test_survey_parses_y_and_n_as_booleans():
    respondents = pd.DataFrame({"area": [*"AB"] * 10, "died": ["Y", "N", "N", "N"] * 5})
    assert survey(respondents, domain="area", y="died")["estimate"].tolist() == [0.5, 0]
