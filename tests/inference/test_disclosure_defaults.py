"""Suppression rounds by default, and overall values do not determine suppressed counts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, run_cli
from report_helpers import read_page_data, read_summary, read_suppressed_names

from fabtables import annotate, plot_forest, report, standardize

DISCLOSURE = CASES / "disclosure"
PUBLISHED_ONLY_CLAIM = "computed from the published figures"


def render_page(frame, **options):
    report(frame, "page.html", exposure="people", per=100_000, **options)
    return Path("page.html").read_text("utf-8")


def replace_counts(frame, **count_by_area):
    return frame.assign(y=frame.area.map(count_by_area).fillna(frame.y).astype(int))


def make_table(published_count):
    """Return one area with 4 events, and `published_count` areas with 22 events each."""
    counts = [4, *[22] * published_count]
    names = [f"Area {index:02}" for index in range(len(counts))]
    return pd.DataFrame({"area": names, "y": counts, "people": 10_000})


@pytest.mark.parametrize("round_to", [None, 1])
@pytest.mark.parametrize("where", [None, "region=North"])
def test_filtered_and_full_pages_are_independent_of_suppressed_counts(where, round_to):
    frame = pd.read_csv(DISCLOSURE / "leak_where.csv")
    options = {"suppress": 5, "where": where, "round_to": round_to}
    other = replace_counts(frame, Ash=4, Fir=2)
    assert render_page(frame, **options) == render_page(other, **options)


@pytest.mark.parametrize("round_to", [None, 1])
def test_three_fours_give_the_same_page_as_other_counts(round_to):
    frame = pd.read_csv(DISCLOSURE / "leak_fours.csv")
    options = {"suppress": 5, "round_to": round_to}
    other = replace_counts(frame, Ash=1, Birch=2, Cedar=3)
    assert render_page(frame, **options) == render_page(other, **options)


def test_rounded_total_of_small_group_does_not_determine_count():
    frame = pd.read_csv(DISCLOSURE / "leak_rounded_seven.csv")
    options = {"suppress": 8, "round_to": 5}
    assert render_page(frame, **options) == render_page(replace_counts(frame, Ash=0), **options)


@pytest.mark.slow
@pytest.mark.parametrize("round_to", [None, 1])
def test_chance_sum_is_not_printed(round_to):
    render_page(DISCLOSURE / "chance_sum.csv", period="year", suppress=5, round_to=round_to)
    summary = read_summary("page.html")
    assert "is suppressed if" in summary and "Area 0003 =" not in summary


@pytest.mark.parametrize(
    ("published_count", "round_to", "expected_rate", "is_published_only"),
    [
        (9, None, "200", True),  # 9 · 20 events in 90,000
        (10, None, "205", False),  # 224 events, rounded to 225, in 110,000
        (12, 1, "220", True),  # 11 · 22 events in 110,000, after one secondary suppression
    ],
)
def test_overall_rate_includes_suppressed_count_only_in_large_rounded_group(
    published_count, round_to, expected_rate, is_published_only
):
    render_page(make_table(published_count), suppress=5, round_to=round_to, totals="none")
    summary = read_summary("page.html")
    assert f"The overall rate is {expected_rate}" in summary
    assert (PUBLISHED_ONLY_CLAIM in summary) == is_published_only
    assert ("the rows that are not suppressed" in summary) == is_published_only


def test_report_and_plot_round_to_five_by_default():
    frame = pd.read_csv(DISCLOSURE / "leak_where.csv")
    render_page(frame, suppress=5)
    assert read_page_data("page.html")["values"]["count"] == [None, 15, 20, 25, None, 30, 45, 50]
    ax = plot_forest(annotate(frame, exposure="people"), suppress=5)
    assert "rounded to the nearest 5" in ax.get_legend().get_title().get_text()


def test_round_to_one_without_suppress_changes_nothing():
    frame = pd.read_csv(DISCLOSURE / "leak_where.csv")
    render_page(frame, round_to=1)
    assert read_page_data("page.html")["values"]["count"] == frame.y.tolist()
    assert 'id="disclosure"' not in read_summary("page.html")


def test_means_keep_secondary_suppression():
    frame = pd.DataFrame({"area": list("ABCDEF"), "n": [3, 17, 45, 39, 120, 41], "sd": 2.0})
    frame.assign(mean=np.linspace(9, 11, 6)).to_csv("in.csv", index=False)
    options = "--mean", "mean", "--sd", "sd", "--suppress", 5
    assert "cannot be rounded" in run_cli("report", "in.csv", *options, "-o", "page.html").stderr
    assert read_suppressed_names() == {"A", "B"}


def test_overall_rate_omits_rows_removed_from_saved_result():
    rows = annotate(make_table(12), exposure="people", per=100_000, totals="none")
    report(rows[rows.y >= 5], "page.html", suppress=5, round_to=1)
    assert "The overall rate is 220" in read_summary("page.html")


@pytest.mark.slow
@pytest.mark.parametrize("min_count", [0, 10], ids=["all rows", "publishable rows"])
def test_standardised_page_does_not_claim_published_figures_only(min_count):
    deaths = pd.read_csv(DISCLOSURE / "deaths_small.csv")
    rates = standardize(deaths, domain="county", y="deaths", n="people", per=100_000)
    events = rates.county.map(deaths.groupby("county").deaths.sum())
    report(rates[events >= min_count], "page.html", suppress=10)
    summary = read_summary("page.html")
    assert PUBLISHED_ONLY_CLAIM not in summary and "age-specific counts" in summary


def test_page_names_covariates_as_unpublished_input():
    report(EXAMPLES / "state.csv", "page.html", suppress=8, round_to=1, covariates="poverty")
    summary = read_summary("page.html")
    assert PUBLISHED_ONLY_CLAIM not in summary and "the covariates of the priors" in summary
