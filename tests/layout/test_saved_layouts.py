"""A saved output keeps its layout, and is recomputed if an option overrides the layout."""

import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, assert_cli_error, run_cli
from report_helpers import read_page_data, read_summary

from fabtables import annotate, report, standardize

LAYOUT = CASES / "layout"


@pytest.mark.slow
def test_overriding_totals_matches_fresh_analysis():
    options = "--benchmark", "overall", "--preset", "recommended"
    run_cli("annotate", LAYOUT / "nation.csv", *options, "--totals", "none", "-o", "out.csv")
    run_cli("report", "out.csv", "--totals", "fips=*000", "-o", "again.html")
    run_cli("report", LAYOUT / "nation.csv", "--totals", "fips=*000", "-o", "first.html")
    recomputed, fresh = (read_page_data(f"{name}.html")["values"] for name in ("again", "first"))
    assert recomputed["lower"] == fresh["lower"] and "lower" not in recomputed["versus"]
    assert "The overall rate is 10.0%" in read_summary("again.html")


def test_overriding_totals_is_rejected_for_aggregated_output():
    options = "--domain", "county", "--y", "deaths", "--n", "people"
    run_cli("standardize", EXAMPLES / "deaths.csv", *options, "-o", "out.csv")
    command = "report", "out.csv", "--totals", "1", "-o", "page.html"
    assert_cli_error("cannot-recompute-intervals", *command, mentions=["--totals"])


def test_saved_total_is_recognized_after_part_is_removed():
    report(LAYOUT / "ohio_row_dropped.csv", "page.html")
    assert "covers 7 areas" in read_summary("page.html") and "is 10.0%" in read_summary("page.html")


@pytest.mark.slow
def test_periods_reformatted_by_spreadsheet_are_recognized():
    report(LAYOUT / "excel_dates.csv", "page.html")
    assert "The overall rate is 22.5%" in read_summary("page.html")

    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    days = {"2023-09-30": "30/09/2023", "2024-03-31": "31/03/2024"}
    two_periods = pd.concat(
        deaths.assign(day=day, deaths=deaths.deaths + k) for k, day in enumerate(days)
    )
    rows = standardize(two_periods, domain="county", y="deaths", n="people", by="day")
    report(rows, "page.html")
    report(rows.replace(days), "respelt.html")
    assert read_summary("respelt.html").count("The overall rate is") == 2
    assert (
        read_page_data("respelt.html")["values"]["versus"]
        == read_page_data("page.html")["values"]["versus"]
    )


def test_report_uses_saved_key_and_label():
    frame = pd.read_csv(LAYOUT / "nation.csv", dtype={"fips": str})[3:]
    report(annotate(frame, preset="recommended", label="fips", key="name"), "page.html")
    values = read_page_data("page.html")["values"]
    assert (values["label"][0], values["key"][0]) == ("01001", "Ashford")


def test_report_accepts_subset_of_result_rows():
    rows = annotate(EXAMPLES / "screening.csv", n="tested", y="positive", preset="recommended")
    report(rows.to_pandas()[:20], "page.html")
    assert "covers 20 areas" in read_summary("page.html")
