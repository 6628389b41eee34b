"""Period labels parse under one format, and no change is computed from an uncertain order."""

import datetime

import pandas as pd
import pytest
from helpers import raises_error

from fabtables._layout.periods import format_period_range, infer_periods

DAYS_PER_YEAR = 365.25


def infer_column(header, labels, label_format=None):
    return infer_periods([header], [(label,) for label in labels], [header], label_format)


def get_gaps_in_days(periods):
    starts = pd.Series([periods.spans[period].start for period in periods.order])
    return (DAYS_PER_YEAR * starts.diff().dropna()).round().tolist()


@pytest.mark.parametrize(
    ("header", "labels", "label_format", "expected_gaps"),
    [
        ("when", "30.09.2023|31.12.2023|31.3.2024", None, [92, 91]),
        ("when", "2023.09.30|2023.12.31|2024.03.31", None, [92, 91]),
        ("when", "30. 9. 2023|31. 12. 2023", None, [92]),
        ("when", "30SEP2023|31DEC2023", None, [92]),
        ("when", "30-Sep-23|31-Dec-23", None, [92]),
        ("when", "September 30th, 2023|December 31st, 2023", None, [92]),
        ("when", "30092023|31122023", None, [92]),
        ("when", "20230930|20231231", None, [92]),
        ("when", "09/30/2023 12:00:00 AM|12/31/2023 12:00:00 AM", None, [92]),
        ("when", "2023-09-30T00:00:00.000|2023-12-31T00:00:00.000", None, [92]),
        ("when", "2023-09-30 02:00:00+01:00|2023-09-30 20:00:00+01:00", None, [1]),
        ("when", "01/04/2021|01/04/2022|01/04/2023", None, [365, 365]),
        ("when", "Week ending 30 September 2023|Week ending 7 October 2023", None, [7]),
        ("when", "2023-09-30 00:00:00.000000000|2023-12-31 00:00:00.000000000", None, [92]),
        ("when", "2020-01-06/2020-01-12|2020-01-13/2020-01-19", None, [7]),
        ("when", "01/04/2019-31/03/2020|01/04/2020-31/03/2021", None, [366]),
        ("week", "20213|20214", None, [7]),
        ("week", "20219|202110", None, [7]),
        ("quarter", "20214|20221", None, [91]),
        ("quarter", "2021-4|2022-1", None, [91]),
        ("quarter", "202104|202201", None, [91]),
        ("month", "2312|2401", "%y%m", [30]),
        ("when", "Dec-21|Dec-22|Dec-23", None, [365, 365]),
        ("when", "Dec-23|Jan-24", None, [30]),
        ("year", "65|70", None, [1826]),
        ("date", "45199|45291|45382", None, [92, 91]),
        ("Week ending", "45199.0|45206.0", None, [7]),
        ("epiweek", "202101|202102|202104", None, [7, 14]),
        ("year_week", "2021-01|2021-02", None, [7]),
        ("KW", "1/2021|2/2021", None, [7]),
        ("when", "202051|202052|202053|202101", None, [7, 7, 7]),
        ("MMWR week", "202552|202553|202601", None, [7, 7]),
        ("MMWR week", "201551|201552|201601", None, [7, 7]),
        ("when", "Week 52 2022|Week 1 2023", None, [7]),
        ("when", "2022W52|2023W01", None, [7]),
        ("month", "202101|202102", None, [30]),
        ("when", "2021-01|2021-02", None, [30]),
        ("when", "2021M01|2021M02", None, [30]),
        ("when", "Nov-Jan 2021|Feb-Apr 2021", None, [91]),
        ("when", "2010-11|2011-12", None, [365]),
        ("when", "201011|201112", None, [365]),
        ("season", "19/20|20/21", None, [365]),
        ("when", "6/6/2020|6/7/2020", "%m/%d/%Y", [1]),
        ("when", "6/6/2020|6/7/2020", "%d/%m/%Y", [30]),
        ("when", "202101|202102", "%G%V", [7]),
        ("when", "202101|202102", "%Y%W", [7]),
        ("week", "202101|202102", "%Y%m", [30]),
        ("when", "20234|20241", "%Y%q", [91]),
        ("when", "230930|231231", "%y%m%d", [92]),
        ("when", "2023年12月|2024年1月", "%Y年%m月", [30]),
        ("when", "Dec 23|Jan 24", "%b %y", [30]),
        ("when", "30/09/2023 01h|30/09/2023 23h", "%d/%m/%Y %Hh", [1]),
        ("when", "45199|45291", "excel", [92]),
    ],
)
def test_labels_determine_order_and_spacing(header, labels, label_format, expected_gaps):
    labels = labels.split("|")
    for file_order in (labels, labels[::-1]):
        periods = infer_column(header, file_order, label_format)
        assert periods.problem is None and periods.names == labels
        assert get_gaps_in_days(periods) == expected_gaps


@pytest.mark.parametrize(
    ("labels", "expected_formats"),
    [
        ("6/6/2020|6/7/2020|6/8/2020", ["%d/%m/%Y", "%m/%d/%Y"]),
        ("01.02.2020|02.01.2020", ["%d.%m.%Y", "%m.%d.%Y"]),
        ("30/12/22|31/12/22|01/01/23", ["%d/%m/%y", "%y/%m/%d"]),
        ("202101|202102|202103", ["%Y%m", "%G%V"]),
        ("01/2021|02/2021", ["%m/%Y", "%V/%G"]),
        ("20233|20234|20241", ["%Y%q", "number"]),
        ("45199|45291", ["excel", "number"]),
        ("2311|2312|2401", ["%y%m", "%y%V", "number"]),
        ("2051|2052|2101", ["%y%V", "number"]),
    ],
)
def test_ambiguous_labels_give_each_format(labels, expected_formats):
    labels = labels.split("|")
    with raises_error("ambiguous-period-format", *expected_formats):
        infer_column("period", labels).require_order("counts.csv")
    for label_format in expected_formats:
        assert infer_column("period", labels, label_format).spans


@pytest.mark.parametrize(
    "labels",
    [
        "2020-04-05|04/08/2020",
        "2020-04-05|13/04/2020",
        "13/04/2020|04/14/2020",
        "2020-04-05|43927",
        "31.02.2023|31.01.2023",
        "2020|2021|Not stated",
        "Autumn 2020|Spring 2020",
        "mars 2020|janv. 2020",
        "Nov 11|Nov 4|Oct 28",
        "28/10|21/10",
        "231231|230930",
        "2023.11|2023.1|2023.09",
        "09:00|08:00",
        "01.01.|31.12.",
        "W01-21|W52-20",
        "21W01|20W52",
        "Spring 23|Autumn 22",
        "Nov-01|Oct-31|Oct-30",
        "2122|2021|1920",
        "Jun|Jan",
        "Week 1|Week 2|Week 51|Week 52",
    ],
)
def test_unparsed_dates_require_explicit_file_order(labels):
    labels = labels.split("|")
    with raises_error("unparsed-periods", "'period'", "file"):
        infer_column("period", labels).require_order("counts.csv")
    periods = infer_column("period", labels, "file")
    assert periods.problem is None and periods.names == labels


@pytest.mark.parametrize(
    ("label_format", "mention"),
    [("%Y-%m-%d", "'6/6/2020'"), ("dmy", "'dmy'"), ("%d/%m", "year"), ("%d%d%Y", "'6/6/2020'")],
)
def test_mismatched_format_is_rejected(label_format, mention):
    with raises_error("period-format-mismatch", mention):
        infer_column("day", ["6/6/2020", "6/7/2020"], label_format)


def test_years_under_a_header_of_weeks_are_ambiguous():
    with raises_error("ambiguous-period-format", "%y%V", "%Y"):
        infer_column("week", ["2001", "2002", "2003"]).require_order("counts.csv")


@pytest.mark.parametrize(
    ("headers", "labels"),
    [
        ("fiscal_year,month", "2023,Jan|2023,Nov|2023,Feb|2023,Dec"),
        ("year,month", "2022/23,Jan|2022/23,Feb|2022/23,Nov|2022/23,Dec"),
        ("year,months", "2022/23,Jan-Mar|2022/23,Apr-Jun|2022/23,Jul-Sep|2022/23,Oct-Dec"),
        ("season,week", "2022-23,1|2022-23,2|2022-23,51|2022-23,52"),
    ],
)
def test_fiscal_year_with_unknown_start_is_rejected(headers, labels):
    headers, labels = headers.split(","), [label.split(",") for label in labels.split("|")]
    with raises_error("unparsed-periods", "first"):
        infer_periods(headers, labels, headers).require_order("counts.csv")


def test_shuffled_quarters_do_not_imply_a_fiscal_year():
    labels = [("2022", "Q4"), ("2022", "Q3"), ("2023", "Q1"), ("2023", "Q2")]
    periods = infer_periods(["year", "quarter"], labels, ["year", "quarter"])
    assert periods.order == sorted(labels) and get_gaps_in_days(periods) == [91] * 3


def test_month_ranges_are_quarters():
    labels = [("2015", "July-September"), ("2015", "Oct to Dec"), ("2016", "January - March")]
    periods = infer_periods(["year", "months"], labels[::-1], ["year", "months"])
    assert periods.order == labels and get_gaps_in_days(periods) == [91, 91]


def test_age_bands_are_not_dates():
    periods = infer_column("age", ["10-14", "15+", "0-4", "5-9"])
    assert periods.names == ["0-4", "5-9", "10-14", "15+"] and not periods.problem


def test_distinct_years_order_unparsed_labels():
    periods = infer_column("source", ["Census 2021", "Survey 2016", "Census 2011"])
    assert periods.names == ["Census 2011", "Survey 2016", "Census 2021"] and not periods.problem


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [([3, 2, 1], [1, 2, 3]), ([2, 1], [1, 2]), ([1, 10, 2], [1, 2, 10]), ([2, 3, 1], [2, 3, 1])],
)
def test_numbered_labels_are_sorted_unless_cyclic(numbers, expected):
    periods = infer_column("wave", [f"Wave {number}" for number in numbers])
    assert periods.names == [f"Wave {number}" for number in expected]


def test_day_numbers_outside_the_usual_excel_range_are_ambiguous():
    with raises_error("ambiguous-period-format", "excel", "number"):
        infer_column("date", ["15000", "15100"]).require_order("counts.csv")


def test_several_columns_form_one_period():
    days = [("2021", "1", "2"), ("2020", "12", "31")]
    periods = infer_periods(["y", "m", "d"], days, ["y", "m", "d"])
    assert periods.order == days[::-1] and get_gaps_in_days(periods) == [2]
    waves = [("2021", "1"), ("2020", "10"), ("2020", "9")]
    assert infer_periods(["year", "wave"], waves, ["year", "wave"]).order == waves[::-1]


@pytest.mark.parametrize(
    ("header", "expected_columns"),
    [("deprivation", (1,)), ("IMD quintile", (1,)), ("quarter", (1, 0)), ("fiscal_qtr", (1, 0))],
)
def test_q_labels_are_quarters_only_under_time_header(header, expected_columns):
    labels = [(f"Q{number}", year) for year in ("2022", "2023") for number in (1, 2, 3)]
    assert infer_periods([header, "year"], labels).columns == expected_columns


@pytest.mark.parametrize(
    "labels",
    [
        [str(year) for year in range(2016, 2025)],
        [f"{year}/{year - 1999}" for year in range(2016, 2025)],
        [f"2024-{month:02}" for month in range(1, 10)],
        [f"2024-W{week:02}" for week in range(1, 10)],
        [f"{year} Q{quarter}" for year in (2022, 2023, 2024) for quarter in (1, 2, 3, 4)],
        [f"{datetime.date(2024, 1, day):%d.%m.%Y}" for day in range(10, 19)],
    ],
)
@pytest.mark.parametrize("window_size", [2, 3])
def test_pooled_labels_are_consecutive(labels, window_size):
    starts = range(0, len(labels) - window_size + 1, window_size)
    ranges = [format_period_range(labels[i], labels[i + window_size - 1]) for i in starts]
    periods = infer_column("period", ranges[::-1])
    assert periods.names == ranges and periods.find_overlap() is None
    assert periods.compute_steps()[0].tolist() == list(range(len(ranges)))


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "W", "D", "28D"])
@pytest.mark.parametrize("first_month", range(1, 13))
@pytest.mark.parametrize("omitted", [range(0), range(12, 24)])
def test_regular_dates_are_whole_steps(frequency, first_month, omitted):
    days = pd.date_range(f"2016-{first_month}-01", periods=50, freq=frequency).strftime("%Y-%m-%d")
    expected_steps = [step for step in range(50) if step not in omitted]
    steps, _ = infer_column("date", days[expected_steps]).compute_steps()
    assert steps.tolist() == expected_steps
