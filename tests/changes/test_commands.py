"""End-to-end tests of contrast and trend: inputs, errors, outputs and reports."""

import json
import os
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, assert_cli_error, get_limits, raises_error, run_cli
from matplotlib.figure import Figure
from report_helpers import (
    get_column_texts,
    get_table_headings,
    make_square_shapes,
    read_page_data,
    read_summary,
)

from fabtables import (
    annotate,
    contrast,
    describe,
    plot_map,
    plot_ranked,
    report,
    standardize,
    trend,
)

RATES = {"y": "admitted", "exposure": "people"}
FLAGS = ["--y", "admitted", "--exposure", "people"]
LATEST = {"across": "year", "baseline": "previous", **RATES}


@pytest.fixture
def years():
    return pd.read_csv(EXAMPLES / "admissions.csv")


@pytest.fixture
def edge_cases(years):
    """District 01 has no baseline events, 02 has no events, and 03 has no row for 2024."""
    last_two_years = years[years.year >= 2023].set_index(["district", "year"])
    last_two_years.loc[
        [("District 01", 2023), ("District 02", 2023), ("District 02", 2024)], "admitted"
    ] = 0
    return last_two_years.drop(index=("District 03", 2024)).reset_index()


def test_simulated_changes_are_detected(years):
    change = contrast(years[years.year >= 2023], **LATEST)
    assert change.district[change.fab_versus == "higher"].tolist() == ["District 21"]
    trends = trend(years, period="year", **RATES)
    assert trends.district[trends.fab_versus == "higher"].tolist() == ["District 07"]
    assert trends.estimate.median() == pytest.approx(0.96, abs=0.01)


def test_contrast_of_saved_output_matches_contrast_of_counts(years):
    saved = annotate(years, **RATES, period="year", per=1000)
    from_saved = contrast(saved, across="year", baseline="previous")
    np.testing.assert_allclose(get_limits(from_saved), get_limits(contrast(years, **LATEST)))


def test_area_without_a_contrast_keeps_its_row(edge_cases):
    rows = contrast(edge_cases, **LATEST).set_index("district")
    assert rows.fab_upper["District 01"] == np.inf and rows.fab_lower["District 01"] > 1
    assert rows.fab_note["District 02"] == "there are no events to compare"
    assert rows.fab_note["District 03"] == "the area has no estimate in this group"


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "jsonl"])
@pytest.mark.slow
def test_infinite_limit_round_trips_through_formats_and_report(edge_cases, suffix):
    edge_cases.to_csv("in.csv", index=False)
    run_cli(
        "contrast", "in.csv", *FLAGS, "--across", "year", "--baseline", 2023, "-o", f"out.{suffix}"
    )
    stderr = run_cli("report", f"out.{suffix}", "-o", "page.html").stderr
    assert read_page_data("page.html")["values"]["upper"][0] == "inf" and "Warning" not in stderr
    assert "rose, and" in read_summary("page.html") and "95% FAB intervals" in read_summary(
        "page.html"
    )
    for kind in ("forest", "ranked", "funnel"):
        run_cli("plot", f"out.{suffix}", "--kind", kind, "-o", "a.png")


def test_invalid_comparisons_are_rejected(years):
    with raises_error("value-not-found", "'1999'", "'2019', '2020'"):
        contrast(years, **RATES, across="year", baseline=1999)
    pooled = years.assign(year=years.year.map(lambda year: f"{year} - {year - 1998}"))
    with raises_error("overlapping-groups", "'2019 - 21'", "'2020 - 22'"):
        contrast(pooled, **LATEST)
    report(pooled, "page.html", period="year", **RATES)
    assert "gives no change: the periods '2019 - 21' and '2020 - 22' overlap" in read_summary(
        "page.html"
    )
    waves = years.assign(year=years.year.map(dict(zip(range(2019, 2025), "abcdef", strict=True))))
    with raises_error("unknown-period-spacing", "'a'"):
        trend(waves, period="year", **RATES)

    men = years[years.year == 2024].assign(sex="Male")
    both = pd.concat(
        [men, men.assign(sex="Persons", admitted=2 * men.admitted + 3, people=2 * men.people)]
    )
    with raises_error("group-is-total", "'Persons'", "'Male'", "sex!=Persons"):
        contrast(both, **RATES, across="sex", baseline="Persons")


@pytest.mark.slow
def test_report_changes_match_contrast_and_trend(years, open_report):
    report(years, "page.html", period="year", **RATES, save_table="table.csv")
    table = pd.read_csv("table.csv")
    for name, rows in {
        "change": contrast(years, **LATEST),
        "trend": trend(years, period="year", **RATES),
    }.items():
        merged = table.merge(rows, on=[header for header in ("district", "year") if header in rows])
        np.testing.assert_allclose(merged[f"{name}_upper"], merged.fab_upper_y, rtol=1e-6)
        assert ((merged[f"{name}_versus"] == "fell") == (merged.fab_versus == "lower")).all()

    page, last = open_report("page.html"), table[table.year == 2024]
    overall = years.groupby("year").sum(numeric_only=True).eval("admitted / people")
    fall = f"{100 - 100 * overall[2024] / overall[2023]:.1f}".removesuffix(".0")
    assert f"Since 2023, the overall rate is down {fall}%" in page.inner_text("header")
    assert f"and {(last.trend_versus == 'fell').sum()} fell" in page.inner_text("header")
    page.select_option("#area", label="District 21")
    rise = last.change[last.district == "District 21"].item() - 1
    assert f"Change since 2023: up {rise:.0%}" in page.inner_text("#trend-summary")
    assert (
        f"up {rise:.0%}"
        in get_column_texts(page, get_table_headings(page).index("Change since 2023") + 1)[20]
    )
    assert page.locator("#trend .over-time > svg .fitted").count() == 1
    report(years, "page.html", by="year", **RATES)
    assert "In that time" not in read_summary("page.html")


def test_change_map_uses_diverging_colours_and_change_labels(years):
    rows = trend(years, period="year", **RATES)
    shapes = make_square_shapes(years.district.unique())
    for collection in plot_map(rows, Figure().subplots(), shapes=shapes).collections:
        red, _, blue, _ = collection.get_facecolor()[0]
        assert (red > blue + 0.1) == collection.get_label().startswith("1.")
    legend = plot_ranked(rows, Figure().subplots()).get_legend()
    assert {"Fell", "Rose"} <= {text.get_text().split()[0] for text in legend.get_texts()}


def test_saved_changes_reject_disclosure_control():
    run_cli("trend", EXAMPLES / "admissions.csv", *FLAGS, "--period", "year", "-o", "out.csv")
    command = ["report", "out.csv", "--suppress", 5, "-o", "a.html"]
    assert_cli_error("cannot-protect-changes", *command, mentions=["--period"])


AS_IN_SQL = {"prior": "moments"}
QUERY = """FROM fab_contrast('in.csv', key := 'district', across := 'year', y := 'admitted',
    exposure := 'people', {})"""


@pytest.mark.parametrize("baseline", ["previous", 2019])
def test_sql_contrasts_match_python(years, tables, baseline):
    small_counts = years.assign(part="few", admitted=years.admitted // 25)
    frame = pd.concat([years.assign(part="many"), small_counts]).drop(index=[5, 300])
    frame.to_csv("in.csv", index=False)
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:
        actual = connection.sql(QUERY.format(f"baseline := {baseline!r}, group_by := 'part'")).df()
    rows = contrast(frame, **RATES, across="year", baseline=baseline, by="part", **AS_IN_SQL)
    merged = actual.merge(rows, on=["district", "year", "part"], suffixes=("", "_py"))
    assert len(merged) == len(actual) == len(rows)
    assert merged.fab_note.fillna("").tolist() == merged.fab_note_py.fillna("").tolist()
    for name in ("estimate", "mu", "tau2"):
        with_limits = merged.dropna(subset="fab_lower")
        np.testing.assert_allclose(
            with_limits[name], with_limits[f"{name}_py"], rtol=1e-9, atol=1e-12
        )
    with np.errstate(all="ignore"):
        limits, exact = (
            np.log(get_limits(merged)),
            np.log([merged.fab_lower_py, merged.fab_upper_py]),
        )
        assert (np.isinf(limits) == np.isinf(exact)).all()
        assert np.nanmax(np.abs(limits - exact) / np.ptp(exact, axis=0)) < 0.01


@pytest.mark.parametrize(
    ("transform", "baseline", "pattern"),
    [
        (lambda rows: rows, 1999, "never 1999"),
        (lambda rows: pd.concat([rows, rows[:1]]), 2019, "District 01 has several rows"),
        (
            lambda rows: rows.replace({"year": {2019: "2019 - 21", 2020: "2020 - 22"}}),
            "2019 - 21",
            "overlap",
        ),
        (lambda rows: rows.replace({"year": {2019: "All years"}}), 2020, "is a total"),
        (lambda rows: rows.drop(columns="people"), 2019, "no column people"),
    ],
)
def test_sql_rejects_invalid_comparisons(years, tables, transform, baseline, pattern):
    transform(years).to_csv("in.csv", index=False)
    with (
        duckdb.connect(tables / "fab.duckdb", read_only=True) as connection,
        pytest.raises(duckdb.Error, match=pattern),
    ):
        connection.sql(QUERY.format(f"baseline := {baseline!r}")).fetchall()


@pytest.mark.slow
def test_sql_in_duckdb_1_4(years, tables):
    if "FABTABLES_TEST_OLD_DUCKDB" not in os.environ:
        pytest.skip("FABTABLES_TEST_OLD_DUCKDB does not name a directory with DuckDB 1.4")
    years.to_csv("in.csv", index=False)
    code = """import duckdb, json, sys
old = duckdb.connect(sys.argv[1], read_only=True)
old.sql('''CREATE TEMP TABLE cased AS SELECT admitted AS y, people AS n,
    (CASE WHEN year = 2019 THEN 'a' ELSE 'A' END) COLLATE NOCASE AS g FROM 'in.csv' ''')
cased = "FROM fab_annotate('cased', preset := 'recommended', prior := 'moments', group_by := 'g')"
queries = f"SELECT fab_lower, fab_upper {sys.argv[2]}", f"SELECT count(*), count(mu) {cased}"
print(json.dumps([old.sql(query).fetchall() for query in queries]))"""
    command = [sys.executable, "-c", code, tables / "fab.duckdb", QUERY.format("baseline := 2019")]
    environment = os.environ | {"PYTHONPATH": os.environ["FABTABLES_TEST_OLD_DUCKDB"]}
    limits, [counts] = json.loads(subprocess.check_output(command, env=environment))
    rows = contrast(years, **RATES, across="year", baseline=2019, **AS_IN_SQL)
    np.testing.assert_allclose(np.transpose(limits), get_limits(rows), rtol=0.005)
    assert counts == [len(years)] * 2  # every row gets a prior, whatever the collation


@pytest.fixture
def by_age():
    """Return deaths whose rates fall by 10% a year, in every county and at every age."""
    random, deaths = np.random.default_rng(0), pd.read_csv(EXAMPLES / "deaths.csv")
    sums = deaths.groupby("age")[["deaths", "people"]].transform("sum")
    expected = deaths.people * sums.deaths / sums.people
    return pd.concat(
        deaths.assign(year=2020 + k, deaths=random.poisson(expected * 0.9**k)) for k in range(4)
    ).reset_index(drop=True)


AGES = {"domain": "county", "y": "deaths", "n": "people", "period": "year"}


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["pooled", "by year", "one"])
def test_ratio_changes_require_common_reference_rates(by_age, reference):
    nation = by_age.groupby(["year", "age"], as_index=False)[["deaths", "people"]].sum()
    nation["deaths"] += 5
    references = {"pooled": None, "by year": nation, "one": nation[nation.year == 2020].iloc[:, 1:]}
    ratios = standardize(by_age, **AGES, indirect=True, reference=references[reference])
    report(ratios, "page.html", period="year")
    if reference == "one":
        assert describe(trend(ratios, period="year"))["overall"] == pytest.approx(0.9, abs=0.04)
        assert "same reference rates" in read_summary("page.html")
        return
    assert "gives no change: each year is standardised to its own" in read_summary("page.html")
    with raises_error("reference-rates-differ", "'year'"):
        trend(ratios, period="year")
    with raises_error("reference-rates-differ", "'year'"):
        contrast(ratios, across="year", baseline=2020)


@pytest.mark.slow
def test_standardised_rate_trend_is_a_rate_ratio(by_age):
    rates = standardize(by_age, **AGES, per=100_000)
    metadata = describe(trend(rates, period="year"))
    assert metadata["measure"] == "rate trend" and metadata["overall"] == pytest.approx(
        0.9, abs=0.04
    )
    report(rates, "page.html", period="year")
    assert "the overall rate went down" in read_summary("page.html") and "odds" not in read_summary(
        "page.html"
    )


def test_area_with_a_suppressed_period_has_no_trend(years):
    is_small_cell = (years.district == "District 01") & (years.year == 2024)
    years.loc[is_small_cell, "admitted"] = 1
    disclosure_options = {"suppress": 2, "round_to": 2, "save_table": "public.csv"}
    report(years, "page.html", period="year", **RATES, **disclosure_options)
    public = pd.read_csv("public.csv")
    has_suppressed = public.versus.eq("suppressed").groupby(public.district).transform("any")
    assert has_suppressed[public.district == "District 01"].all()
    assert public.trend.isna().equals(has_suppressed)
    assert "Areas with a suppressed period have no trend" in read_summary("page.html")

    masked = years.assign(admitted=years.admitted.mask(is_small_cell))
    notes = trend(masked, period="year", **RATES).set_index("district").fab_note
    assert notes.index[notes.str.contains("is blank", na=False)].tolist() == ["District 01"]
    report(masked, "page.html", period="year", **RATES, save_table="public.csv")
    public = pd.read_csv("public.csv")
    assert public.trend.isna().equals(public.district == "District 01")


def test_report_of_subannual_dates_gives_weekly_trends(years, issued_warnings):
    start = pd.Timestamp("2024-03-04")
    weeks = years.assign(date=(start + pd.to_timedelta(7 * (years.year - 2019), "D")).astype(str))
    weeks = weeks.assign(week=weeks.pop("year") - 2008)
    by_number = trend(weeks, period="week", **RATES).estimate
    assert "span only" not in issued_warnings.text
    by_date = trend(weeks, period="date", **RATES).estimate
    assert "span only 42 days" in issued_warnings.text
    np.testing.assert_allclose(by_date ** (7 / 365.25), by_number, rtol=1e-3)
    for period in ("date", "week"):
        report(weeks, "page.html", period=period, **RATES, save_table="public.csv")
        public = pd.read_csv("public.csv").drop_duplicates("district")
        np.testing.assert_allclose(public.trend, by_number, rtol=1e-3)
        assert set(public.trend_is_per) == {"week"} and "% each week" in read_summary("page.html")
    assert "Since week 15" in read_summary("page.html") and "Over week 11 to 16" in read_summary(
        "page.html"
    )


def test_error_names_a_time_column_among_the_groups(years):
    with raises_error("too-few-periods-per-area", "'wave'", "`period`"):
        trend(years.assign(wave=years.year - 2018), period="year", by="wave", **RATES)


def test_report_of_saved_output_matches_trend_verdicts(years):
    report(annotate(years, period="year", **RATES), "page.html", period="year", save_table="t.csv")
    reported = pd.read_csv("t.csv").drop_duplicates("district").trend_versus
    trends = trend(years, period="year", **RATES)
    assert (trends.fab_p < 0.05).sum() > (trends.fab_q < 0.05).sum()
    label_by_verdict = {"higher": "rose", "lower": "fell", "similar": "no clear change"}
    label_by_verdict |= {"possibly higher": "possibly rose", "possibly lower": "possibly fell"}
    assert reported.tolist() == trends.fab_versus.map(label_by_verdict).tolist()
    assert "These verdicts allow for looking at many areas" in read_summary("page.html")


def test_plot_of_changes_labels_the_comparison(years):
    def get_plot_labels(rows):
        ax = plot_ranked(rows, ax=Figure().subplots())
        return ax.get_legend().get_title().get_text(), ax.get_xlabel()

    title, axis = get_plot_labels(contrast(years, across="year", baseline=2019, **RATES))
    assert "Compared with 2019" in title and axis.startswith("300 estimates")
    assert "Trend for each year" in get_plot_labels(trend(years, period="year", **RATES))[0]


def test_wide_log_axis_has_no_tick_at_0(years):
    days = years.assign(year="2024-03-0" + (years.year - 2018).astype(str))
    ax = plot_ranked(trend(days, period="year", **RATES), ax=Figure().subplots())
    labels = [tick.get_text() for tick in ax.get_xticklabels()]
    assert len(set(labels)) == len(labels) > 2 and "0" not in labels


def test_annotate_rejects_saved_changes(years):
    with raises_error("input-holds-changes"):
        annotate(trend(years, period="year", **RATES))
