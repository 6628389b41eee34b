"""The two tiers of verdicts in reports and plots, and their absence under `--benchmark none`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, assert_cli_error, run_cli
from matplotlib.figure import Figure
from report_helpers import (
    download_table,
    get_column_texts,
    get_table_headings,
    make_square_shapes,
    read_page_data,
    read_summary,
)
from scipy import stats

from fabtables import (
    annotate,
    contrast,
    plot_forest,
    plot_funnel,
    plot_map,
    plot_ranked,
    report,
    trend,
)

BENCHMARK = 0.1
COUNTS = pd.DataFrame(
    {"area": list("ABCDEFGHIJKL"), "n": 1000, "y": [151, 121, 79, 58, *range(96, 104)]}
)
VERDICTS = ["higher", "possibly higher", "possibly lower", "lower", *["similar"] * 8]
LEGEND = ["Similar (8)", "Possibly lower (1)", "Lower (1)", "Possibly higher (1)", "Higher (1)"]
ADMISSIONS = EXAMPLES / "admissions.csv"
ADMISSION_COLUMNS = {"y": "admitted", "exposure": "people"}
CHANGE_LABELS = {
    "higher": "rose",
    "possibly higher": "possibly rose",
    "similar": "no clear change",
    "possibly lower": "possibly fell",
    "lower": "fell",
}


def get_legend_labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_public_table_tiers_match_reference_implementation():
    binomial = stats.binom(COUNTS.n, BENCHMARK)
    p = np.minimum(2 * np.minimum(binomial.cdf(COUNTS.y), binomial.sf(COUNTS.y - 1)), 1)
    q = stats.false_discovery_control(p)
    side = np.where(COUNTS.y > 100, "higher", "lower")
    expected = np.select([q <= 0.05, p <= 0.05], [side, "possibly " + side], "similar").tolist()

    report(COUNTS, "out.html", benchmark=BENCHMARK, higher_is="worse", save_table="table.csv")
    table = pd.read_csv("table.csv")
    assert table.versus.tolist() == expected == VERDICTS
    judgements = ["worse", "possibly worse", "possibly better", "better"]
    assert table.judgement.dropna().tolist() == judgements


@pytest.mark.parametrize("is_saved", [False, True])
def test_sentences_count_name_and_define_each_tier(is_saved):
    rows = annotate(COUNTS, benchmark=BENCHMARK) if is_saved else COUNTS
    report(rows, "out.html", benchmark=BENCHMARK)
    text = read_summary("out.html")
    assert "1 area is higher than the benchmark of 10.0%, and 1 is lower." in text
    assert "Another 1 is possibly higher, and 1 is possibly lower." in text
    assert "cannot tell the other 8 apart from the benchmark" in text
    assert "higher: A. Most clearly lower: D. Possibly higher: B. Possibly lower: C." in text
    assert "“Possibly” is an alert, not a finding" in text


def test_single_possible_verdict_is_not_reported_as_similar():
    report(COUNTS.drop([0, 2, 3]), "out.html", benchmark=BENCHMARK)
    text = read_summary("out.html")
    assert "clearly higher or lower than the benchmark of 10.0%. 1 area is possibly higher." in text
    assert "cannot tell any" not in text


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.slow
def test_page_marks_filters_and_downloads_the_possible_tier(open_report, width):
    report(
        COUNTS,
        "out.html",
        benchmark=BENCHMARK,
        shapes=make_square_shapes(COUNTS.area),
        show="versus",
    )
    page = open_report("out.html", width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert get_column_texts(page, get_table_headings(page).index("Compared") + 1) == VERDICTS
    for chart in ("#funnel", "#ranked"):
        labels = page.locator(f"{chart} .legend li").all_text_contents()
        assert [label.strip() for label in labels[:5]] == LEGEND
        marks = page.locator(f"{chart} .mark.hollow [data-row]").all()
        assert {mark.get_attribute("data-row") for mark in marks} == {"1", "2"}
    fills = [path.get_attribute("fill") for path in page.locator("#shapes g path").all()]
    assert len(set(fills[:5])) == len(set(fills)) == 5

    page.select_option("#verdict", "possibly higher")
    assert get_column_texts(page, 1) == ["B"] and download_table(page).versus.tolist() == [
        "possibly higher"
    ]
    page.select_option("#area", label="B")
    page.click("#open-profile")
    profile = page.inner_text("#profile")
    assert "possibly higher" in profile and "is an alert" in profile


@pytest.mark.slow
def test_higher_is_labels_possible_tier(open_report):
    report(COUNTS, "out.html", benchmark=BENCHMARK, higher_is="better")
    page = open_report("out.html")
    assert get_column_texts(page, 5)[1:3] == ["possibly higher (better)", "possibly lower (worse)"]
    assert "Possibly lower (worse): 1" in page.inner_text("#funnel .legend")


def test_each_plot_shows_both_tiers():
    rows = annotate(COUNTS, benchmark=BENCHMARK)
    for plot in (plot_ranked, plot_funnel):
        assert get_legend_labels(plot(rows, Figure().subplots()))[:5] == LEGEND
    ax = plot_map(rows, Figure().subplots(), shapes=make_square_shapes(COUNTS.area), show="versus")
    assert get_legend_labels(ax) == [verdict.capitalize() for verdict in CHANGE_LABELS]

    ax = plot_forest(rows, Figure().subplots())
    names, verdicts = (
        [label.get_text() for label in axes.get_yticklabels()] for axes in (ax, *ax.child_axes)
    )
    assert sorted(zip(names, verdicts, strict=True)) == list(
        zip(COUNTS.area, VERDICTS, strict=True)
    )


def test_forest_plot_of_many_areas_marks_both_tiers():
    rows = annotate(pd.read_csv(EXAMPLES / "counts.csv"))
    counts = rows.fab_versus.value_counts().drop("similar")
    expected = {f"{verdict.capitalize()} ({count})" for verdict, count in counts.items()}
    labels = get_legend_labels(plot_forest(rows, Figure().subplots()))
    assert len(expected) == 4 and expected <= set(labels)


@pytest.mark.parametrize("options", [{}, {"test": "fab"}, {"multiplicity": "all"}], ids=str)
@pytest.mark.slow
def test_changes_and_trends_equal_those_of_their_commands(options):
    frame, options = ADMISSIONS, ADMISSION_COLUMNS | options
    report(frame, "out.html", period="year", save_table="table.csv", **options)
    table = pd.read_csv("table.csv")
    changes = contrast(frame, across="year", baseline="previous", **options).to_pandas()
    trends = trend(frame, period="year", **options).to_pandas().assign(year=2024)
    for name, expected in (("change", changes), ("trend", trends)):
        actual = expected[["district", "year"]].astype({"year": int}).merge(table)
        assert actual[f"{name}_versus"].tolist() == expected.fab_versus.map(CHANGE_LABELS).tolist()
        assert actual[f"{name}_lower"].tolist() == pytest.approx(expected.fab_lower, rel=1e-5)
        assert actual[f"{name}_versus"].str.startswith("possibly").any()


@pytest.mark.slow
def test_report_detects_simulated_increase_and_shows_possible_changes(open_report):
    report(ADMISSIONS, "out.html", period="year", **ADMISSION_COLUMNS)
    page = open_report("out.html")
    text = page.inner_text("header")
    assert "Clearest rise: District 21." in text and "Possible fall: District 32." in text
    page.select_option("#verdict", "change: possibly fell")
    assert get_column_texts(page, 1) == ["District 32"]
    page.select_option("#area", label="District 32")
    assert "Possibly fell" in page.inner_text("#trend .legend")


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.slow
def test_page_without_a_benchmark_has_no_verdicts_or_reference_lines(open_report, is_saved):
    frame = pd.concat([COUNTS.assign(year=year, y=COUNTS.y + year % 7) for year in (2021, 2022)])
    rows = annotate(frame, by="year") if is_saved else frame
    report(
        rows, "out.html", period="year", benchmark="none", shapes=make_square_shapes(COUNTS.area)
    )
    page = open_report("out.html")
    page.select_option("#area", label="A")
    page.hover("#table tbody tr")
    assert page.locator(".chart .mark [data-row]").count() == 2 * len(COUNTS)
    assert not page.locator(".reference, .centre, .limit, .verdict, input[value=versus]").count()
    assert not any("versus" in header for header in download_table(page))
    text = page.inner_text("#overview") + page.inner_text("#tip")
    page.click("#open-profile")
    text = (text + page.inner_text("#profile")).lower()
    for word in ("higher", "similar", "verdict", "benchmark", "compar", "clear change", "null"):
        assert word not in text


def test_page_without_a_benchmark_still_labels_suppressed_rows():
    report(COUNTS, "out.html", benchmark="none", suppress=60, round_to=5)
    assert read_page_data("out.html")["values"]["versus"] == [""] * 3 + ["suppressed"] + [""] * 8
    assert "The intervals allow for the rounding" in read_summary("out.html")


@pytest.mark.parametrize("plot", [plot_forest, plot_ranked, plot_funnel])
def test_plot_without_a_benchmark_draws_only_the_estimates(plot):
    ax = plot(annotate(COUNTS), Figure().subplots(), benchmark="none")
    assert len(ax.lines) == 1 and len(ax.lines[0].get_xdata()) == len(COUNTS)
    assert not ax.child_axes and not set(get_legend_labels(ax)) & set(LEGEND)


@pytest.mark.slow
def test_verdict_map_requires_benchmark():
    run_cli("annotate", EXAMPLES / "counts.csv", "-o", "rows.csv")
    options = ["rows.csv", "--shapes", EXAMPLES / "state.geojson", "--key", "code"]
    options += ["--benchmark", "none", "--show", "versus"]
    for command in (["report", "-o", "out.html"], ["plot", "--kind", "map", "-o", "out.png"]):
        assert_cli_error(
            "conflicting-options",
            *command,
            *options,
            mentions=["--show versus", "--benchmark none"],
        )
        assert not Path(command[-1]).exists()
