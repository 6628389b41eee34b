"""fab_contrast in a standalone fab.duckdb: verdicts, the order of periods, and dependent groups."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES
from standalone_client import (
    QueryError,
    assert_matches_python,
    format_arguments,
    in_both_versions,
    start_client,
)

from fabtables import contrast

RATES = {"across": "period", "baseline": "previous", "y": "admitted", "exposure": "people"}


@pytest.fixture(scope="module")
def run_query(tables, request):
    with start_client(tables, getattr(request, "param", "2.")) as run_query:
        yield run_query


@pytest.fixture
def contrast_in_sql(run_query):
    def run_macro(rows, **options):
        """`rows` is a DataFrame, or the path of a file whose types DuckDB infers."""
        if isinstance(rows, pd.DataFrame):
            rows.to_parquet("in.parquet")
            rows = "in.parquet"
        options = {name: value for name, value in (RATES | options).items() if value is not None}
        return run_query(f"FROM fab_contrast('{rows}', 'district'{format_arguments(options)})")

    return run_macro


@pytest.fixture
def years():
    rows = pd.read_csv(EXAMPLES / "admissions.csv").rename(columns={"year": "period"})
    return rows.loc[rows.period > 2021, ["district", "period", "admitted", "people"]]


def build_periods(labels):
    """Return six districts whose rates are in the proportions 1 : 2 : 3 ... over `labels`."""
    return pd.DataFrame(
        [
            (district, label, (index + 1) * (101 + 7 * offset), 10_000 + 1371 * offset)
            for index, label in enumerate(labels)
            for offset, district in enumerate("ABCDEF")
        ],
        columns=["district", "period", "admitted", "people"],
    )


def add_total(rows):
    totals = rows.groupby("period", as_index=False)[["admitted", "people"]].sum()
    return pd.concat([rows, totals.assign(district="Total")], ignore_index=True)


TRANSFORMS = {
    "plain": lambda rows: rows,
    "sparse": lambda rows: rows.assign(admitted=rows.admitted // 40)[1:],
    "rounded": lambda rows: rows.assign(admitted=(rows.admitted / 5).round() * 5),
    "total": add_total,
    "small": lambda rows: rows[rows.district < "District 04"],
}


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        ("plain", {}),
        ("plain", {"benchmark": "none"}),
        ("plain", {"benchmark": 0.6, "multiplicity": "all", "method": "mid-p"}),
        ("sparse", {"multiplicity": "none", "baseline": 2022}),
        *[(name, {}) for name in ("rounded", "total", "small")],
        *[(name, {"benchmark": "overall"}) for name in TRANSFORMS],
    ],
    ids=str,
)
@in_both_versions
@pytest.mark.slow
def test_verdicts_match_python(contrast_in_sql, years, transform, options):
    rows = TRANSFORMS[transform](years)
    actual, expected = (
        result.sort_values(["period", "district"], ignore_index=True)
        for result in (
            contrast_in_sql(rows, **options),
            contrast(rows, **RATES | options, prior="moments"),
        )
    )
    expected = expected.drop(columns=["fab_note", "fab_total"], errors="ignore")
    assert_matches_python(actual.drop(columns="fab_note"), expected, np.log)


@in_both_versions
def test_subtotals_are_rejected(contrast_in_sql, years):
    regions = years.assign(district=np.where(years.district < "District 31", "North", "South"))
    rows = pd.concat([years, regions.groupby(["district", "period"], as_index=False).sum()])
    with pytest.raises(QueryError, match="looks like a total of other rows"):
        contrast_in_sql(rows)
    assert len(contrast_in_sql(rows, totals="none")) == 2 * 62


def test_rebased_expected_counts_have_no_overall_change(contrast_in_sql, years):
    sums = years.groupby("period")[["admitted", "people"]].transform("sum")
    rows = years.assign(e=years.people * sums.admitted / sums.people)
    result = contrast_in_sql(rows, exposure=None, expected="e", benchmark="overall")
    assert result.fab_versus.isna().all() and result.fab_lower.notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"benchmark": 0}, "benchmark must be above 0"),
        ({"benchmark": "people"}, "overall, none or a ratio"),
        ({"benchmark": "none", "multiplicity": "all"}, "no effect without a benchmark"),
    ],
)
def test_invalid_benchmarks_are_rejected(contrast_in_sql, years, options, message):
    with pytest.raises(QueryError, match=message):
        contrast_in_sql(years, **options)


@in_both_versions
def test_timestamps_keep_their_time_of_day(contrast_in_sql):
    rows = contrast_in_sql(CASES / "sql" / "sql_times.csv")
    assert rows.estimate[rows.district == "Ash Bay"].tolist() == pytest.approx(
        [2, 3 / 2, 4 / 3, 5 / 4, 6 / 5]
    )


@pytest.mark.parametrize(
    "labels",
    [
        [9, 10, 11, 12],
        [0.5, 1, 1.5, 2],
        [201819, 201920, 202021, 202122],
        ["2022-12-30", "2023-01-06", "2023-01-13", "2023-02-03"],
        ["2022-10-01", "2022-11-01", "2023-01-01", "2023-02-01"],
        ["2019-12-31", "2020-06-30", "2020-12-31", "2021-06-30"],
        ["2023-01-05 06:00", "2023-01-05 12:00", "2023-01-05 18:00", "2023-01-06 00:00"],
        ["30/12/2022", "06/01/2023", "13/01/2023", "03/02/2023"],
    ],
    ids=lambda labels: str(labels[0]),
)
@pytest.mark.slow
def test_previous_follows_time_in_a_shuffled_file(contrast_in_sql, labels):
    build_periods(labels).sample(frac=1, random_state=0).to_csv("in.csv", index=False)
    rows = contrast_in_sql("in.csv")
    assert rows.estimate.tolist() == pytest.approx(np.repeat([2, 1.5, 4 / 3], 6))


@in_both_versions
def test_dates_that_duckdb_misreads_are_rejected(run_query, contrast_in_sql):
    path = CASES / "sql" / "sql_dmy.csv"
    with pytest.raises(QueryError, match="such as 2030-12-22, may have been read in the wrong"):
        contrast_in_sql(path)
    query = "WITH t AS (FROM read_csv('{}'{})) FROM fab_contrast('t', 'district'{})"
    with pytest.raises(QueryError, match="wrong format"):
        run_query(query.format(path, "", format_arguments(RATES)))
    rows = run_query(query.format(path, ", dateformat = '%d/%m/%y'", format_arguments(RATES)))
    assert rows.estimate[rows.district == "Ash Bay"].tolist() == pytest.approx([2, 1.5, 4 / 3])


@pytest.mark.parametrize(
    ("labels", "header"),
    [
        (["30/12/22", "06/01/23", "13/01/23"], "period"),
        (["30-12-22", "06-01-23", "13-01-23"], "period"),
        (["2023-1-5", "2023-01-05", "2023-01-06"], "period"),
        (["11.2022", "12.2022", "1.2023"], "period"),
        (["2022.9", "2022.11", "2022.12"], "period"),
        ([30122022, 6012023, 13012023], "period"),
        ([51, 52, 1], "week"),
        ([98, 99, 0], "year"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_previous_rejects_labels_whose_order_is_unknown(contrast_in_sql, labels, header):
    with pytest.raises(QueryError, match=r"previous needs periods|may restart"):
        contrast_in_sql(build_periods(labels).rename(columns={"period": header}), across=header)


@pytest.mark.parametrize(
    ("baseline", "label"),
    [
        ("2019/20 - 21/22", "2020/21 - 22/23"),
        ("2019/20-2021/22", "2021/22-2023/24"),
        ("2019_2021", "2021_2023"),
        ("2009-11", "2010-12"),
        ("2019 - 20", "2020 - 21"),
        ("2019–2021 (provisional)", "2020"),
        ("FY19-21", "FY20-22"),
        ("Jan 2019 to Dec 2020", "Dec 2020 to Nov 2022"),
        ("Year ending December 2020", "Year ending March 2021"),
        ("2020-01-01 to 2020-01-14", "2020-01-08 to 2020-01-21"),
        ("2020", "2020 Q1"),
        ("2020-03", "2020"),
    ],
)
@pytest.mark.slow
def test_overlapping_periods_are_rejected(contrast_in_sql, baseline, label):
    with pytest.raises(QueryError, match="overlap, and so share their events"):
        contrast_in_sql(build_periods([baseline, label]), baseline=baseline)


@pytest.mark.parametrize(
    ("baseline", "label"),
    [
        ("2019/20 - 21/22", "2022/23 - 24/25"),
        ("2019_2021", "2022_2024"),
        ("2019-20", "2020-21"),
        ("2019/2020", "2020/2021"),
        ("2001-03", "2001-04"),
        ("2005-01-07", "2005-01-14"),
        ("Apr 2019 - Mar 2020", "Apr 2020 - Mar 2021"),
        ("Year ending March 2020", "Year ending March 2021"),
        ("Q4 2019/20", "Q1 2020/21"),
        ("2020 W01", "2020 W02"),
        ("Men, 2019", "Women, 2019"),
        ("15-24", "25-34"),
    ],
)
@pytest.mark.slow
def test_disjoint_groups_are_compared(contrast_in_sql, baseline, label):
    rows = contrast_in_sql(build_periods([baseline, label]), baseline=baseline)
    assert rows.estimate.tolist() == pytest.approx([2] * 6)


@pytest.mark.parametrize(
    ("total_label", "parts", "baseline"),
    [("T", "M", "M"), ("T", "M", "T"), ("Insgesamt", "M", "M"), ("Samtliga", "MF", "F")],
)
def test_a_total_is_not_compared_with_its_part(contrast_in_sql, total_label, parts, baseline):
    rows = build_periods("MF")
    totals = rows.groupby("district", as_index=False)[["admitted", "people"]].sum()
    rows = pd.concat([rows[rows.period.isin(list(parts))], totals.assign(period=total_label)])
    with pytest.raises(QueryError, match=f"{total_label} is a total that includes"):
        contrast_in_sql(rows, baseline=baseline)
    assert len(contrast_in_sql(rows, baseline=baseline, trust_input=True)) == 6 * len(parts)


def test_a_smaller_group_with_a_total_keyword_is_compared(contrast_in_sql):
    rows = build_periods("CT")
    rows.loc[rows.period == "T", "people"] -= 100
    assert len(contrast_in_sql(rows, baseline="C")) == 6
