"""Changes and trends over dates, from the commands and from their saved output."""

import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, assert_cli_error, raises_error, run_cli
from report_helpers import read_summary

from fabtables import annotate, contrast, describe, report, standardize, trend

PERIOD_CASES = CASES / "periods"
CASE_RATES = {"y": "cases", "exposure": "people"}
US_FORMAT = "%m/%d/%Y"
US_DAYS = ["6/6/2020", "6/7/2020", "6/8/2020", "6/9/2020"]


def test_newest_first_dotted_dates_rise():
    table = pd.read_csv(PERIOD_CASES / "dotted_dates.csv")
    rows = contrast(table, y="admitted", exposure="people", across="date", baseline="previous")
    assert rows.estimate[rows.district == "Ash Bay"].tolist() == pytest.approx([2, 1.5, 4 / 3])


def test_excel_serial_dates_give_a_yearly_trend(issued_warnings):
    table = pd.read_csv(PERIOD_CASES / "date_serial.csv")
    iso_dates = pd.to_datetime(table.date, unit="D", origin="1899-12-30").dt.strftime("%Y-%m-%d")
    serial_trends, iso_trends = (
        trend(rows, y="admitted", exposure="people", period="date")
        for rows in (table, table.assign(date=iso_dates))
    )
    assert serial_trends.estimate.tolist() == pytest.approx(iso_trends.estimate.tolist())
    assert serial_trends.estimate[0] == pytest.approx(1.71, abs=0.005)


@pytest.mark.parametrize(
    ("name", "options", "unit"),
    [
        ("epiweeks", {"period": "epiweek"}, "week"),
        ("us_days", {"period": "day", "period_format": US_FORMAT}, "day"),
    ],
)
def test_report_gives_trend_in_the_periods_unit(name, options, unit):
    report(PERIOD_CASES / f"{name}.csv", "page.html", **CASE_RATES, **options)
    assert f"went up 10% each {unit}" in read_summary("page.html")


@pytest.mark.parametrize(
    ("name", "column", "code"),
    [("us_days", "day", "ambiguous-period-format"), ("mixed_dates", "date", "unparsed-periods")],
)
def test_uncertain_dates_stop_changes_but_not_levels(name, column, code):
    arguments = PERIOD_CASES / f"{name}.csv", "--y", "cases", "--exposure", "people"
    for command, *flags in (
        ("report", "--period", column, "-o", "page.html"),
        ("trend", "--period", column),
        ("contrast", "--across", column, "--baseline", "previous"),
    ):
        assert_cli_error(code, command, *arguments, *flags, mentions=["%d/%m/%Y", US_FORMAT])
    run_cli("annotate", *arguments, "--period", column, "-o", "out.csv")
    assert pd.read_csv("out.csv").fab_lower.notna().all()


def test_named_baseline_needs_no_order():
    table = pd.read_csv(PERIOD_CASES / "us_days.csv")
    rows = contrast(table, **CASE_RATES, across="day", baseline=US_DAYS[0])
    assert rows.estimate[0] == pytest.approx(1.1) and describe(rows)["time_unit"] is None


@pytest.mark.parametrize("saved_format", [None, "%Y-%m-%d", "%d/%m/%Y"])
def test_saved_result_keeps_its_periods(saved_format):
    """A spreadsheet may rewrite the dates in `saved_format`, and the rows may be sorted."""
    table = pd.read_csv(PERIOD_CASES / "us_days.csv")
    rows = annotate(table, **CASE_RATES, period="day", period_format=US_FORMAT)
    if saved_format:
        rows["day"] = pd.to_datetime(rows.day, format=US_FORMAT).dt.strftime(saved_format)
    report(rows[::-1], "page.html")
    assert "went up 10% each day" in read_summary("page.html")


def test_filtered_result_keeps_its_reading():
    table = pd.read_csv(PERIOD_CASES / "us_days.csv").replace(US_DAYS[-1], "6/13/2020")
    rows = annotate(table, **CASE_RATES, period="day")
    report(rows[rows.day != "6/13/2020"], "page.html")
    assert "went up 10% each day" in read_summary("page.html")


def test_format_can_be_chosen_for_a_saved_result():
    rows = annotate(pd.read_csv(PERIOD_CASES / "us_days.csv"), **CASE_RATES, period="day")
    with raises_error("ambiguous-period-format"):
        report(rows, "page.html")
    report(rows, "page.html", period_format=US_FORMAT)
    assert "went up 10% each day" in read_summary("page.html")


def test_format_passes_through_standardize_and_contrast():
    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    table = pd.concat(deaths.assign(day=day) for day in ("1/2/2020", "2/1/2020"))
    options = {"domain": "county", "y": "deaths", "n": "people", "period": "day"}
    rates = standardize(table, **options, period_format="%d/%m/%Y")
    changes = contrast(rates, across="day", baseline="previous")
    assert set(changes.baseline) == {"2/1/2020"}
    assert describe(changes)["period_format"] == "%d/%m/%Y"


def test_format_without_periods_is_rejected():
    with raises_error("option-has-no-effect", "`period`"):
        annotate(EXAMPLES / "counts.csv", period_format=US_FORMAT)
