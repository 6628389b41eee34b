"""With --suppress, no value of a suppressed area appears anywhere in the output."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, assert_cli_error, raises_error, run_cli, strip_metadata
from matplotlib.figure import Figure
from report_helpers import (
    download_table,
    make_square_shapes,
    read_analyst_section,
    read_summary,
    read_suppressed_names,
)

from fabtables import annotate, plot_forest, plot_funnel, report, standardize, survey


@pytest.fixture
def counts():
    """Ash has a small count, and Birch the next smallest. Their sizes are unique in the report."""
    return pd.DataFrame(
        {
            "area": ["Ash", "Birch", "Cedar", "Dale", "Elm", "Fir", "Glen", "Holt"],
            "n": [70_123, 80_456, 91_000, 88_300, 95_100, 73_900, 99_700, 64_200],
            "y": [3, 17, 45, 39, 120, 41, 52, 33],
        }
    )


@pytest.mark.slow
def test_suppressed_values_are_absent_from_report_and_download(counts, open_report):
    options = {
        "suppress": 5,
        "round_to": 1,
        "shapes": make_square_shapes(counts.area),
        "save_intervals": "rows.csv",
    }
    report(counts, "out.html", **options)
    text = Path("out.html").read_text("utf-8")
    for row in pd.read_csv("rows.csv")[:2].itertuples():
        values = [row.y / row.n, row.fab_lower, row.fab_upper]
        for formatted in (str(row.n), f"{row.n:,}", *(f"{value:.10g}"[:9] for value in values)):
            assert formatted not in text
    assert "2 areas are suppressed" in read_summary("out.html")

    page = open_report("out.html")
    assert not re.search("Ash|Birch", "".join(page.locator("header, .chart").all_text_contents()))
    saved = download_table(page).set_index("area")
    assert set(saved.loc[["Ash", "Birch"]].drop(columns="rates_are_per").values.flat) == {
        "",
        "suppressed",
    }
    assert page.inner_text("tbody tr:has-text('Ash')").split() == ["Ash", "suppressed"]
    page.locator("#shapes g path").first.hover()
    assert page.inner_text("#tip") == "Ash\nSuppressed"


@pytest.mark.slow
def test_report_depends_only_on_sum_of_suppressed_counts(counts):
    """Priors are given, so other areas depend only on the sums of the suppressed counts."""
    other = counts.assign(y=[16, 4, *counts.y[2:]], n=[90_000, 60_579, *counts.n[2:]])
    pages = []
    for frame in (counts, other.iloc[[2, 1, 3, 0, 4, 5, 6, 7]]):
        report(
            frame,
            "out.html",
            suppress=5,
            round_to=1,
            mu=-7.5,
            tau=0.5,
            shapes=make_square_shapes(counts.area),
        )
        pages.append(Path("out.html").read_text("utf-8"))
    assert pages[0] == pages[1]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({0: 5}, set()),
        ({0: 0}, {"Ash", "Birch"}),
        ({3: 4}, {"Ash", "Dale"}),  # two primary suppressions protect each other
        ({0: 30, 4: 95_098}, {"Elm", "Birch"}),  # two non-events
    ],
)
@pytest.mark.slow
def test_primary_and_secondary_suppression_select_expected_areas(counts, changes, expected):
    counts.loc[list(changes), "y"] = list(changes.values())
    report(counts, "out.html", suppress=5, round_to=1)
    assert read_suppressed_names("out.html") == expected


@pytest.mark.slow
def test_secondary_suppression_applies_within_and_across_groups(counts):
    later = counts.assign(y=counts.y[::-1].to_numpy())
    report(
        pd.concat([counts.assign(year=1), later.assign(year=2)]),
        "a.html",
        suppress=5,
        round_to=1,
        by="year",
    )
    assert read_suppressed_names("a.html") == {"Ash, 1", "Birch, 1", "Glen, 2", "Holt, 2"}

    men = counts.assign(y=counts.y + 20)
    both = counts.assign(n=2 * counts.n, y=counts.y + men.y)
    sexes = pd.concat([counts.assign(sex="F"), men.assign(sex="M"), both.assign(sex="All")])
    report(sexes, "a.html", suppress=5, round_to=1, by="sex")
    assert read_suppressed_names("a.html") == {"Ash, F", "Birch, F", "Ash, M", "Birch, M"}


def test_subtotals_disclose_no_count(counts):
    counts.loc[5, "y"] = 2
    halves = [counts[:4], counts[4:]]
    rows = [
        pd.concat([half, pd.DataFrame([{"area": f"{name} total", **half[["n", "y"]].sum()}])])
        for name, half in zip(("North", "South"), halves, strict=True)
    ]
    report(pd.concat(rows), "out.html", suppress=5, round_to=1)
    assert read_suppressed_names("out.html") == {"Ash", "Birch", "Fir", "Holt"}


@pytest.mark.slow
def test_fully_suppressed_group_has_no_overall_rate(counts, open_report):
    years = pd.concat([counts.assign(year=2020), counts.assign(year=2021, y=[1, 0] * 4)])
    report(
        years, "out.html", suppress=5, round_to=1, by="year", shapes=make_square_shapes(counts.area)
    )
    header_text = open_report("out.html").inner_text("header")
    findings, _ = header_text.split("Each area is suppressed if")  # the rule applies to all groups
    assert "8 areas are suppressed" in findings and "overall" not in findings


@pytest.mark.slow
def test_weighted_and_standardised_rates_are_suppressed_by_raw_counts():
    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    events = deaths.groupby("county").deaths.sum()
    min_count = int(events.nsmallest(4).max())
    rates = standardize(deaths, domain="county", y="deaths", n="people", per=100_000)
    report(rates, "out.html", suppress=min_count)
    assert read_suppressed_names("out.html") == set(events.index[events < min_count])
    with raises_error("counts-required", f"suppress={min_count}", "suppress='nchs'"):
        report(strip_metadata(rates), "out.html", suppress=min_count, per=100_000)

    people = pd.read_csv(EXAMPLES / "people.csv")
    rows = survey(people, domain="county", y="smokes", success=1, weight="weight")
    smokers = (people.smokes == 1).groupby(people.county).sum()
    report(rows, "out.html", suppress=8)
    assert read_suppressed_names("out.html") == set(smokers.index[smokers < 8])


@pytest.mark.slow
def test_nchs_suppression_with_or_without_reliability_column():
    flagged = annotate(EXAMPLES / "state.csv", preset="recommended", reliability="nchs").to_pandas()
    expected = set(flagged.county[flagged.fab_reliability == "suppress"])
    for table in (flagged, EXAMPLES / "state.csv"):
        report(table, "out.html", suppress="nchs")
        assert read_suppressed_names("out.html") == expected and len(expected) > 1


@pytest.mark.slow
def test_warning_about_suppressed_area_is_withheld(counts):
    report(
        counts,
        "out.html",
        suppress=5,
        round_to=1,
        shapes=make_square_shapes([*counts.area[1:], "Zed"]),
    )
    footer = read_analyst_section("out.html").split("<h3>The map")[0]
    assert "Ash" not in footer and "A warning is left out" in footer and "Zed" in footer


def test_plots_omit_suppressed_areas(counts):
    rows = annotate(counts, preset="recommended", compare=True)
    funnel = plot_funnel(rows, Figure().subplots(), suppress=5, round_to=1)
    plotted_sizes = np.concatenate(
        [line.get_xdata() for line in funnel.lines if line.get_linestyle() == "None"]
    )
    assert sorted(plotted_sizes) == sorted(counts.n[2:])
    forest = plot_forest(rows, Figure().subplots(), suppress=5, round_to=1)
    assert [text.get_text() for text in forest.texts] == ["suppressed"] * 2
    rows.to_csv("rows.csv")
    run_cli("plot", "rows.csv", "--suppress", 5, "--round-to", 1, "-o", "a.svg")
    arguments = "plot", "rows.csv", "-o", "a.svg", "--suppress"
    assert_cli_error("no-areas-to-plot", *arguments, 500)
    assert_cli_error("invalid-option-value", *arguments, "few", mentions=["--suppress", "few", 10])


def test_zero_counts_do_not_protect_each_other(counts):
    counts.loc[[0, 3], "y"] = 0
    report(counts, "out.html", suppress=5, round_to=1)
    assert read_suppressed_names("out.html") == {"Ash", "Dale", "Birch"}


@pytest.mark.slow
def test_grand_total_is_suppressed_if_it_discloses_masked_count(counts):
    with_total = pd.concat([counts, pd.DataFrame([{"area": "Total", **counts[["n", "y"]].sum()}])])
    report(with_total, "out.html", suppress=5, round_to=1)
    assert read_suppressed_names("out.html") == {"Ash", "Birch"}
    report(with_total.replace({"y": {3: np.nan}}), "out.html", suppress=5, round_to=1)
    assert read_suppressed_names("out.html") == {"Total"}


@pytest.mark.slow
def test_single_group_rate_is_not_reported_as_overall_rate(counts):
    south = counts.assign(area=counts.area + " South", region="S", y=1)
    report(
        pd.concat([counts.assign(region="N"), south]),
        "out.html",
        suppress=5,
        round_to=1,
        by="region",
    )
    assert "The overall rate is" not in read_summary("out.html").split('data-panel="1"')[0]
