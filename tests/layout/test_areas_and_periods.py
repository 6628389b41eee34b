"""Rows are matched to areas unless a column contradicts it, and only parsed periods are sorted."""

import datetime

import pandas as pd
import pytest
from helpers import CASES, EXAMPLES
from hypothesis import given
from hypothesis import strategies as st

from fabtables import annotate, describe, standardize
from fabtables._layout.periods import infer_periods

LAYOUT = CASES / "layout"


def get_layout(frame, **options):
    frame = LAYOUT / frame if isinstance(frame, str) else frame
    return describe(annotate(frame, preset="recommended", **options))["layout"]


@pytest.mark.parametrize("header", ["Sl. No.", "id", "Row ID", "rank"])
@pytest.mark.parametrize("first", [0, 1, 101])
def test_serial_number_is_not_area_key(header, first):
    frame = pd.read_csv(LAYOUT / "serial.csv").rename(columns={"Sl. No.": header})
    frame[header] += first - 1
    assert get_layout(frame, by="year")["areas"]["key"] == ["district"]


@pytest.mark.parametrize("order", [slice(None), [1, 2, 3, 4, 0]])
def test_state_disambiguates_duplicate_names_across_years(order):
    frame = pd.read_csv(LAYOUT / "namesake.csv").iloc[:, order]
    assert get_layout(frame, by="year")["areas"]["count"] == 8
    assert get_layout(frame, by="year", key="county")["areas"]["count"] == 7


@pytest.mark.parametrize("header", ["Compared to England", "Value note", "Hospital type"])
def test_varying_remark_column_does_not_split_areas(header):
    frame = pd.read_csv(LAYOUT / "namesake.csv").rename(columns={"state": header})
    assert get_layout(frame, by="year")["areas"]["count"] == 7


def test_last_column_disambiguates_duplicate_names():
    areas = get_layout("state_last.csv", by="year")["areas"]
    assert (areas["count"], areas["key"]) == (6, ["name", "state"])


def test_measurement_columns_are_not_names():
    options = {"estimate": "Prevalence", "lower": "Low", "upper": "High", "percent": True}
    layout = get_layout("unnamed_names.csv", by="#2", **options)
    assert layout["areas"]["count"] == 12 and layout["areas"]["label"] == ["#1"]


@pytest.mark.parametrize(
    ("name", "options", "order"),
    [
        ("short_year", {"by": "date"}, "9/30/23|12/31/23|3/31/24|6/30/24|9/30/24"),
        ("short_years", {"by": "annee", "y": "faits", "exposure": "pop"}, "20|21|22"),
        ("provisional", {"by": "year"}, "2021|2022|2023 (provisional)"),
        ("age_years", {"by": "year,Age (years)"}, "2022|2023"),
        (
            "fiscal_quarters",
            {"period": "quarter,year"},
            "2022/23, Q3|2022/23, Q4|2023/24, Q1|2023/24, Q2|2023/24, Q3|2023/24, Q4",
        ),
    ],
)
def test_periods_are_sorted(name, options, order):
    assert get_layout(f"{name}.csv", **options)["periods"]["order"] == order.split("|")


def test_period_option_selects_time_column():
    frame = pd.read_csv(LAYOUT / "provisional.csv").rename(columns={"year": "visit"})
    frame["visit"] = frame.visit.map(
        dict(zip(frame.visit.unique(), ["pre", "mid", "post"], strict=True))
    )
    assert get_layout(frame, by="visit")["periods"] is None
    assert get_layout(frame, period="visit")["periods"]["order"] == ["pre", "mid", "post"]


def test_standardize_records_layout():
    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    years = pd.concat([deaths.assign(year=2021), deaths.assign(year=2020)])
    rows = standardize(years, domain="county", y="deaths", n="people", period="year")
    layout = describe(rows)["layout"]
    assert layout["areas"]["count"] == deaths.county.nunique()
    assert layout["periods"]["order"] == ["2020", "2021"]


FRENCH = [
    "janv.",
    "févr.",
    "mars",
    "avr.",
    "mai",
    "juin",
    "juil.",
    "août",
    "sept.",
    "oct.",
    "nov.",
    "déc.",
]
SPELLINGS = [
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d/%m/%y", "%y/%m/%d", "%d.%m.%Y"),
    *("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y%m%d", "%Y-%m-%d 00:00:00", "Week ending %d %B %Y"),
    *("%Y-%m", "%m/%Y", "%b-%y", "%y-%b", "%B %Y", "%Y %b", "%YM%m", "%Y%m", "%Y年%m月", "%m-%y"),
    lambda day: f"{FRENCH[day.month - 1]} {day.year}",
    lambda day: f"Q{(day.month + 2) // 3} {day.year}",
    lambda day: f"FY{(day.year + (day.month > 6)) % 100:02} {day:%b}",
    lambda day: f"{day.year - (day.month < 4)}/{(day.year + (day.month > 3)) % 100:02} {day:%B}",
    lambda day: f"{['Winter', 'Spring', 'Summer', 'Autumn'][(day.month - 1) // 3]} {day.year}",
    lambda day: "{}-W{:02}".format(*day.isocalendar()[:2]),
    lambda day: f"{day.year}-{(day.year + 1) % 100:02}",
    lambda day: f"{day.year}{' (p)' if day.year % 2 else ''}",
]


@pytest.mark.parametrize("spelling", range(len(SPELLINGS)))
@given(
    st.dates(datetime.date(1990, 1, 1), datetime.date(2030, 1, 1)),
    st.sampled_from([1, 7, 31, 92, 366]),
    st.integers(2, 15),
)
@pytest.mark.slow
def test_chronological_file_order_is_preserved(spelling, start, step, count):
    date_format = SPELLINGS[spelling]
    days = [start + datetime.timedelta(step * k) for k in range(count)]
    labels = list(
        dict.fromkeys(
            date_format(day) if callable(date_format) else f"{day:{date_format}}" for day in days
        )
    )
    assert infer_periods(["when"], [(label,) for label in labels], ["when"]).names == labels


@pytest.mark.parametrize(
    ("labels", "overlap"),
    [
        (["2015 - 17", "2016 - 18"], True),
        (["2015 - 17", "2018 - 20"], False),
        (["2019/20", "2020/21"], False),
        (["2015/16 - 17/18", "2016/17 - 18/19"], True),
        (["2024", "2024 Q1"], True),
        (["Year ending March 2024", "Year ending June 2024"], True),
        (["2020-W53", "2021-W01"], False),
    ],
)
def test_overlapping_periods_are_detected(labels, overlap):
    assert bool(infer_periods(["period"], [(label,) for label in labels]).find_overlap()) == overlap
