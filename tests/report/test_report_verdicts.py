"""The report's sentences on verdicts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, assert_cli_error, run_cli
from matplotlib.figure import Figure
from report_helpers import read_analyst_section, read_summary

from fabtables import annotate, plot_funnel, plot_ranked, report

VERDICTS = CASES / "verdicts"
RATIOS = {"y": "seen", "expected": "due"}


def render_summary(file, **options):
    report(VERDICTS / file if isinstance(file, str) else file, "out.html", **options)
    return read_summary("out.html")


@pytest.mark.parametrize("is_saved", [False, True])
def test_outlier_far_from_prior_is_higher_by_default(is_saved):
    path = VERDICTS / "missed_outlier.csv"
    text = render_summary(annotate(path, **RATIOS)) if is_saved else render_summary(path, **RATIOS)
    assert "Most clearly higher: Site 0." in text and "FAB test" not in text


def test_fab_test_does_not_attribute_a_similar_verdict_to_the_data():
    text = render_summary("missed_outlier.csv", **RATIOS, test="fab")
    assert "The test cannot tell" in text and "those of the FAB test" in text


@pytest.mark.slow
def test_each_year_has_its_own_multiplicity_adjustment():
    sites = pd.read_csv(VERDICTS / "missed_outlier.csv")
    without_outlier = sites.assign(seen=sites.seen.where(sites.index > 0, 4), year=2021)
    text = render_summary(
        pd.concat([sites.assign(year=2020), without_outlier]), **RATIOS, by="year"
    )
    assert text.count("Site 0") == 1 and "within each year on its own" in text


def test_report_states_test_and_multiplicity():
    text = render_summary("missed_outlier.csv", **RATIOS, test="classical", multiplicity="none")
    assert "classical two-sided test" in text and "no allowance for looking at many" in text
    assert "Most clearly higher: Site 0" in text and "ossibly" not in text


@pytest.mark.slow
def test_peers_benchmark_is_suggested_when_most_areas_differ(open_report):
    frame = pd.DataFrame(
        {"area": list("ABCDEFGHIJKL"), "n": 50_000, "y": np.arange(4000, 6400, 200)}
    )
    assert "--" not in render_summary(frame) and "benchmark='peers' asks" in read_analyst_section(
        "out.html"
    )
    text = render_summary(frame.assign(y=[*frame.y[:11], 15_000]), benchmark="peers")
    assert "1 area is higher than its peers" in text and "'peers' asks" not in read_analyst_section(
        "out.html"
    )
    assert "1 in 20 among peers" in open_report("out.html").inner_text("#funnel")
    render_summary(frame.assign(n=100, y=np.arange(12) % 3 + 9))
    assert "'peers' asks" not in read_analyst_section("out.html")


@pytest.mark.slow
def test_report_uses_test_from_saved_metadata():
    options = ["--y", "seen", "--expected", "due", "--benchmark", "peers", "--multiplicity", "none"]
    run_cli("annotate", VERDICTS / "missed_outlier.csv", *options, "-o", "rows.csv")
    run_cli("report", "rows.csv", "-o", "out.html")
    assert "than its peers" in read_summary("out.html") and "no allowance" in read_summary(
        "out.html"
    )
    assert_cli_error(
        "option-contradicts-metadata",
        "report",
        "rows.csv",
        "-o",
        "out.html",
        "--multiplicity",
        "all",
        mentions=["--multiplicity"],
    )


@pytest.mark.parametrize(("benchmark", "expects_warning"), [(11, False), (0.11, True)])
@pytest.mark.slow
def test_benchmark_in_wrong_unit_logs_warning(benchmark, expects_warning, issued_warnings):
    render_summary("percent.csv", estimate="pct", moe="moe", percent=True, benchmark=benchmark)
    assert ("30 times" in issued_warnings.text) == expects_warning


@pytest.mark.slow
def test_named_areas_are_ordered_by_p_value():
    text = render_summary("most_clearly.csv", mean="score", se="se", benchmark=500)
    assert "Most clearly higher: D; C; B." in text and "strength of the evidence" in text


@pytest.mark.slow
def test_width_summary_reports_median_ratio_and_shorter_count():
    text = render_summary(
        "average_shorter.csv", mean="mean", sd="sd", n="n", save_intervals="means.csv"
    )
    rows = pd.read_csv("means.csv")
    ratios = (rows.fab_upper - rows.fab_lower) / (rows.classical_upper - rows.classical_lower)
    assert (f"{1 - ratios.median():.0%}", f"{1 - ratios.mean():.0%}") == ("2%", "7%")
    assert "interval is 2% shorter" in text
    text = render_summary("all_shorter.csv", **RATIOS, save_intervals="rows.csv")
    rows = pd.read_csv("rows.csv")
    is_shorter = rows.fab_upper - rows.fab_lower < rows.classical_upper - rows.classical_lower
    assert 390 < is_shorter.sum() < 400 and f"{is_shorter.sum()} of 400 are shorter" in text


@pytest.mark.parametrize("count", [40, 300])
def test_axis_clips_wide_intervals_of_small_areas(count):
    expected_counts = np.where(np.arange(count) % 5, 10, 0.06)
    frame = pd.DataFrame(
        {"seen": np.where(expected_counts > 1, 6 + np.arange(count) % 8, 0), "due": expected_counts}
    )
    frame.loc[0, "seen"] = 1  # a ratio of 17
    rows = annotate(frame, **RATIOS, benchmark=1)
    ax = plot_ranked(rows, Figure().subplots())
    assert max(ax.get_xlim() if count == 40 else ax.get_ylim()) < 5 < 20 < rows.fab_upper.max()
    assert "run off the chart" in ax.get_xlabel() + ax.get_ylabel()
    funnel = plot_funnel(rows, Figure().subplots())
    assert funnel.get_ylim()[1] < 5 and "1 estimate runs off" in funnel.get_ylabel()


@pytest.mark.parametrize("requested", [{"benchmark": 0.5, "test": "fab"}, {"benchmark": "peers"}])
def test_verdicts_from_saved_means_match_recomputed_verdicts(requested):
    random, roles = np.random.default_rng(0), {"mean": "m", "sd": "sd", "n": "n"}
    frame = pd.DataFrame({"m": random.normal(0, 0.7, 300), "sd": random.rayleigh(0.7, 300), "n": 3})
    requested = requested | {"multiplicity": "none"}
    saved, recomputed = annotate(frame, **roles), annotate(frame, **roles, **requested)
    plots = (
        plot_ranked(saved, Figure().subplots(), **requested),
        plot_ranked(recomputed, Figure().subplots()),
    )
    actual, expected = ([text.get_text() for text in ax.get_legend().get_texts()] for ax in plots)
    assert actual == expected


def test_funnel_caption_states_known_standard_error_assumption():
    frame = pd.DataFrame({"m": [1, 4, 2, 8, 5, 7], "sd": [2, 3, 1, 4, 2, 3], "n": 3})
    render_summary(frame, mean="m", sd="sd", n="n", test="classical")
    assert "a small sample must lie further out" in Path("out.html").read_text("utf-8")
