"""Sums keep the order and the spacing of their periods, and the settings of a saved result."""

import numpy as np
import pandas as pd
import pytest
from helpers import raises_error, run_cli
from report_helpers import read_summary

import fabtables

GROWTH = 1.2  # per period


def make_towns(headers, periods):
    """Return a row per town and period, whose rate is multiplied by GROWTH in each period."""
    rows = [
        (f"Town {letter}", "NS"[index % 2], *period.split(","), round(size * GROWTH**step), size)
        for step, period in enumerate(periods.split("|"))
        for index, (letter, size) in enumerate(
            zip("ABCDE", [1001, 1702, 2903, 4304, 3506], strict=True)
        )
    ]
    frame = pd.DataFrame(rows, columns=["town", "region", *headers.split(","), "cases", "people"])
    return frame.assign(people=frame.people * 1001)


@pytest.mark.parametrize(
    ("headers", "periods", "period_format", "periods_per_unit"),
    [
        ("wave", "Wave 7|Wave 8|Wave 9|Wave 10|Wave 11|Wave 12", None, None),
        ("source", "|".join(f"Census {year}" for year in range(1971, 2022, 10)), None, None),
        ("month", "Oct|Nov|Dec|Jan|Feb|Mar", None, None),
        ("week", "50|51|52|1|2|3", None, None),
        ("year,week", "2021,1|2021,2|2021,3|2021,4|2021,5|2021,6", None, 365.25 / 7),
        ("year,week", "2020,51|2020,52|2020,53|2021,1|2021,2|2021,3", "%G%V", 365.25 / 7),
        ("year,month", "2021,1|2021,2|2021,3|2021,4|2021,5|2021,6", None, 12),
        ("year,quarter", "2021,1|2021,2|2021,3|2021,4|2022,1|2022,2", None, 4),
        ("year", "2019|2020|2021|2022|2023|2024", "number", 1),
        ("time", "|".join(f"2021-03-0{day} 08h" for day in range(1, 7)), "%Y-%m-%d %Hh", 365.25),
    ],
)
def test_windows_of_newest_first_file_are_chronological(
    headers, periods, period_format, periods_per_unit
):
    frame = make_towns(headers, periods)[::-1]
    sums = fabtables.annotate(
        frame, y="cases", exposure="people", period=headers, period_format=period_format, pool=2
    )
    header = headers.split(",")[0]
    changes = fabtables.contrast(sums, across=header, baseline="previous")
    np.testing.assert_allclose(changes.estimate, [GROWTH**2] * 10, rtol=0.005)
    if periods_per_unit:
        trends = fabtables.trend(sums, period=header)
        expected_slope = periods_per_unit * np.log(GROWTH)
        np.testing.assert_allclose(np.log(trends.estimate), expected_slope, rtol=0.01)


def test_standardized_windows_are_chronological():
    frame = make_towns("wave", "Wave 7|Wave 8|Wave 9|Wave 10|Wave 11|Wave 12")
    frame = frame.merge(pd.DataFrame({"age": ["0-44", "45-64", "65+"]}), how="cross")
    rates = fabtables.standardize(
        frame, domain="town", y="cases", n="people", period="wave", pool=2
    )
    changes = fabtables.contrast(rates, across="wave", baseline="previous")
    np.testing.assert_allclose(changes.estimate, [GROWTH**2] * 10, rtol=0.005)


def test_to_does_not_sum_undeclared_periods():
    frame = make_towns("year", "2022|2023")
    with raises_error("option-requires-option", "period='year'"):
        fabtables.annotate(frame, y="cases", exposure="people", to="region")


def test_sums_of_saved_result_use_its_columns_groups_and_totals(tmp_path):
    frame = make_towns("offence", "Theft|Fraud").rename(columns={"cases": "y", "people": "n"})
    frame.to_csv(tmp_path / "towns.csv", index=False)
    saved_path, sums_path = tmp_path / "saved.csv", tmp_path / "sums.csv"
    options = ["--y", "y", "--exposure", "n", "--by", "offence", "--totals", "1,6", "--trust-input"]
    run_cli("annotate", tmp_path / "towns.csv", *options, "-o", saved_path)
    outputs = "--save-intervals", sums_path, "-o", tmp_path / "sums.html"
    run_cli("report", saved_path, "--to", "region", *outputs)
    expected = frame[frame.town != "Town A"].groupby(["region", "offence"])[["y", "n"]].sum()
    sums = pd.read_csv(sums_path).set_index(["region", "offence"]).sort_index()
    pd.testing.assert_frame_equal(sums[["y", "n"]], expected)
    assert fabtables.describe(sums_path)["measure"] == "rate"


def test_previous_area_is_not_a_baseline():
    frame = make_towns("year", "2022")
    with raises_error("no-common-areas"):
        fabtables.contrast(frame, y="cases", exposure="people", across="town", baseline="previous")


@pytest.mark.parametrize("index", [["town"], ["town", "year"]])
def test_pandas_index_identifies_the_parts(index):
    frame = make_towns("year", "2022|2023")
    sums = fabtables.annotate(
        frame.set_index(index), y="cases", exposure="people", period="year", pool=2
    )
    assert sums.set_index("town").cases.to_dict() == frame.groupby("town").cases.sum().to_dict()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_report_orders_infinite_changes(tmp_path):
    frame = make_towns("year", "2022|2023")
    frame.loc[[0, 5], "cases"] = 0, 1  # an infinite ratio, with no clear change
    page_path = tmp_path / "page.html"
    fabtables.report(frame, page_path, y="cases", exposure="people", period="year")
    assert "Clearest rises: Town D; Town E; Town C" in read_summary(page_path)


def test_windows_of_timestamps_omit_midnight():
    frame = make_towns("date", "2022-06-30|2023-06-30").astype({"date": "datetime64[us]"})
    sums = fabtables.annotate(frame, y="cases", exposure="people", period="date", pool=2)
    assert set(sums.date) == {"2022-06-30 to 2023-06-30"}
