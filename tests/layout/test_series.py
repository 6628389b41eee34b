"""Matching of areas across groups, and detection and ordering of periods."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, get_public_data_path, raises_error
from report_helpers import read_page_data, read_summary

from fabtables import annotate, report
from fabtables._layout.periods import infer_periods

TABLES = CASES / "tables"
SITES = {"y": "seen", "expected": "due", "by": "year"}


@pytest.fixture
def sites():
    return pd.read_csv(TABLES / "namesakes.csv")


def get_series(frame, **options):
    """Return each area's estimates in period order."""
    report(frame, "page.html", **options)
    data, series = read_page_data("page.html"), {}
    for panel in data["series"][0]:
        for row in data["panels"][panel]["rows"]:
            series.setdefault(data["area"][row], []).append(data["values"]["estimate"][row])
    return list(series.values())


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows,
        lambda rows: rows[["year", "site", "seen", "due", "site_id"]],
        lambda rows: rows.rename(columns={"site_id": "licence"}),
        lambda rows: rows.assign(id=range(len(rows))),
    ],
)
@pytest.mark.slow
def test_duplicate_names_are_matched_by_disambiguating_column(sites, change):
    series = get_series(change(sites), **SITES)
    assert len(series) == 12 and [0.25, 0.3] in series


def test_state_disambiguates_duplicate_county_names(sites):
    sites.insert(1, "state", np.where(sites.pop("site_id") == 202, "East", "West"))
    assert [0.25, 0.3] in get_series(sites, **SITES)


@pytest.mark.slow
def test_report_text_disambiguates_duplicate_names(sites):
    report(sites, "page.html", **SITES)
    assert "Most clearly higher: Union Clinic (201)" in read_summary("page.html")


@pytest.mark.parametrize("other", [{}, {"place": [*range(1, 13)] * 2}, {"beds": range(50, 74)}])
def test_duplicate_names_without_key_are_rejected(sites, other):
    frame = pd.DataFrame(other).join(sites.drop(columns="site_id"), how="right")
    with raises_error("ambiguous-area-label", "'Union Clinic'", "`key`"):
        report(frame, "page.html", label="site", **SITES)


def test_rows_with_duplicate_keys_are_not_joined(sites, issued_warnings):
    series = get_series(sites.replace({"site_id": {202: 201}}), key="site_id", **SITES)
    assert sorted(map(len, series)) == [1] * 4 + [2] * 10
    assert "not followed over time: 'Union Clinic'" in issued_warnings.text


def test_renamed_site_is_one_series(sites):
    frame = sites[sites.site_id < 200].copy()
    frame.loc[(frame.year == 2032) & (frame.site_id < 104), "site"] += " North"
    assert list(map(len, get_series(frame, **SITES))) == [2] * 10


def test_rank_column_is_not_join_key(sites):
    frame = sites[sites.site_id < 200].drop(columns="site_id").drop(index=8)
    frame.insert(0, "rank", frame.groupby("year").cumcount() + 1)
    series = get_series(frame, label="site", **SITES)
    assert [round(29 / 28, 3), round(frame.seen.iloc[-1] / frame.due.iloc[-1], 3)] in [
        np.round(estimates, 3).tolist() for estimates in series
    ]


def test_labels_prefer_names_to_codes():
    report(TABLES / "code_not_name.csv", "page.html")
    assert read_page_data("page.html")["values"]["label"][-1] == "Hazel"


@pytest.mark.slow
def test_new_york_hospitals_are_each_one_series():
    path = get_public_data_path("downloads/new_york_infections.csv.gz")
    options = {"y": "Infections Observed", "expected": "Infections Predicted", "by": "Year"}
    series = get_series(path, where={"Indicator Name": "SSI Colon"}, **options)
    rows = pd.read_csv(path).query("`Indicator Name` == 'SSI Colon'")
    shared_id_count = rows[rows["Facility ID"] == 1464]["Hospital Name"].nunique()
    assert len(series) == rows["Facility ID"].nunique() + shared_id_count - 1


def get_period_order(header, labels):
    periods = infer_periods([header], [(label,) for label in labels])
    return periods and periods.names


@pytest.mark.parametrize(
    "labels",
    [
        ["2015", "2015 - 17", "2016"],
        ["2030", "2031", "2032", "2032 Aug"],
        ["Q3 2024", "Q4 2024", "Q1 2025"],
        ["2024Q4", "2025Q1", "2025Q2"],
        ["Sept 2024", "Oct 2024", "January 2025"],
        ["Nov-24", "Dec-24", "Jan-25"],
        ["FY99", "FY09", "FY23"],
        ["Q4 FY23", "Q1 FY24", "Q2 FY24"],
        ["2019/20", "2020/21", "2021/22"],
        ["2024-W9", "2024-W10", "2025-W1"],
        ["202411", "202412", "202501"],
        ["30/11/2024", "02/12/2024", "01/01/2025"],
        ["11/30/2024", "12/2/2024", "1/1/2025"],
        ["9 Dec 2024", "16 Dec 2024", "6 Jan 2025"],
        ["Oct 2023 - Sep 2024", "Jan 2024 - Dec 2024", "Apr 2024 - Mar 2025"],
    ],
)
def test_dates_are_sorted_regardless_of_file_order(labels):
    for shuffled in (labels, labels[::-1], labels[1:] + labels[:1]):
        assert get_period_order("label", shuffled) == labels


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("week", ["50", "51", "52", "1", "2"]),
        ("when", ["October", "November", "December", "January"]),
        ("when", ["Q3", "Q4", "Q1"]),
        ("when", ["Week 52", "Week 1"]),
        ("month", ["Oct 28", "Nov 4", "Nov 11"]),
        ("wave", ["Baseline", "After", "Follow-up"]),
    ],
)
def test_periods_without_years_keep_file_order(header, labels):
    assert get_period_order(header, labels) == labels


def test_nonchronological_file_order_is_sorted():
    assert get_period_order("week", ["1", "10", "11", "2"]) == ["1", "2", "10", "11"]
    assert get_period_order("wave", ["3", "2", "1"]) == ["1", "2", "3"]
    assert get_period_order("month", ["Apr", "Feb", "Jan", "Mar"]) == ["Jan", "Feb", "Mar", "Apr"]


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("sex", ["F", "M"]),
        ("sex", ["1", "2"]),
        ("age", ["0-4", "5-9"]),
        ("icd", ["1830", "4280", "5990"]),
        ("town", ["March", "Ely", "Wisbech"]),
        ("year group", ["Reception", "Sixth form"]),
    ],
)
def test_categories_are_not_periods(header, labels):
    assert get_period_order(header, labels) is None


def test_months_follow_calendar_or_fiscal_year():
    months = ["Jan", "Apr", "Oct"]
    calendar = infer_periods(
        ["month", "year"], [(m, y) for y in ("2025", "2024") for m in months[::-1]]
    )
    assert calendar.names[:4] == ["2024, Jan", "2024, Apr", "2024, Oct", "2025, Jan"]
    fiscal = infer_periods(["year", "month"], [("2024/25", m) for m in ("Apr", "Oct", "Jan")])
    assert fiscal.names[-1] == "2024/25, Jan"


@pytest.mark.parametrize(
    ("name", "by", "periods"),
    [
        ("weeks", "week", "50|51|52|1|2|3"),
        ("year_week", "year,week", None),
        ("quarters", "quarter", "Q3 2024|Q4 2024|Q1 2025|Q2 2025"),
        ("cohorts", "cohort", "2030|2031|2032|2032 Aug"),
    ],
)
@pytest.mark.slow
def test_report_opens_on_latest_period_after_rows_are_sorted(name, by, periods):
    frame = pd.read_csv(TABLES / f"{name}.csv", dtype={"cohort": str})
    options = {"preset": "recommended"} if "n" in frame else {"y": "obs", "expected": "exp"}
    rows = annotate(frame, by=by, **options)
    report(rows.sort_values(by.split(",")[::-1]), "page.html")
    data = read_page_data("page.html")
    actual = [panel["period"] for panel in data["panels"]]
    file_order = frame[by.split(",")].drop_duplicates().astype(str).agg(", ".join, axis=1)
    assert actual == (periods.split("|") if periods else file_order.tolist())
    assert data["series"] == [list(range(len(actual)))] and data["opening"] == len(actual) - 1
