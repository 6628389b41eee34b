"""Each sentence, heading and axis of a report is accurate for its data and measure."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, run_cli
from matplotlib.figure import Figure
from report_helpers import (
    get_table_headings,
    make_square_shapes,
    read_analyst_section,
    read_summary,
)
from scipy import special, stats

from fabtables import annotate, plot_forest, plot_funnel, plot_map, report


def make_counts(n, y):
    return pd.DataFrame({"area": [f"A{k}" for k in range(len(y))], "n": n, "y": y})


def render_page(frame, **options):
    report(frame, "out.html", **options)
    return html.unescape(Path("out.html").read_text("utf-8"))


@pytest.mark.slow
def test_sentences_handle_counts_of_zero_and_one():
    similar_counts = make_counts(400, [38, 41, 40, 36, 44, 39])
    assert "cannot tell any area apart" in render_page(similar_counts) and not re.search(
        "(the |an)other (one|[0-9])", read_summary("out.html")
    )
    assert "covers 1 area." in render_page(similar_counts[:1], mu=-2, tau=1)
    assert "1 area is higher than the overall rate, and none is lower." in render_page(
        similar_counts.assign(y=[38, 41, 40, 36, 74, 39])
    )
    assert "the other one apart" in render_page(make_counts(400, [10, 40, 90]), mu=-2, tau=1)


@pytest.mark.slow
def test_map_caption_mentions_small_areas_only_if_they_are_extreme():
    n = np.rint(np.geomspace(20, 20_000, 80)).astype(int)
    homogeneous = make_counts(n, np.random.default_rng(0).binomial(n, 0.3))
    extreme_large_areas = make_counts(
        n, np.rint(n * (0.3 + 0.2 * (-1) ** np.arange(80) * n / n.max()))
    )
    for frame, has_caption in ((homogeneous, True), (extreme_large_areas[20:], False)):
        assert (
            "those of smaller areas" in render_page(frame, shapes=make_square_shapes(frame.area))
        ) == has_caption


@pytest.mark.slow
def test_caption_mentions_reference_line_only_if_drawn():
    frame = make_counts(400, [38, 41, 40, 36, 64, 39]).assign(target=np.linspace(0.08, 0.13, 6))
    assert "The dashed line is the overall rate" in render_page(frame)
    captions = re.findall('class="caption">(.*)', render_page(frame, benchmark="target"))
    assert not re.search(r"\blines?\b", " ".join(captions))


@pytest.mark.slow
def test_high_between_area_variation_is_reported_with_prior_range():
    random = np.random.default_rng(0)
    logits = -2 + 0.5 * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    frame = make_counts(20_000, random.binomial(20_000, special.expit(logits)))
    page = render_page(frame)
    bounds = re.search(r"Real variation .* wide.*lie between ([\d.]+) and ([\d.]+)%", page).groups()
    truth = 100 * special.expit(-2 + 0.5 * np.array([-1.96, 1.96]))
    assert np.array(bounds, float) == pytest.approx(truth, rel=0.03)
    assert "lie between" not in render_page(frame, mu=-2, tau=0.5)
    assert "Real variation" not in render_page(
        make_counts(20_000, [2400, 2410, 2390] * 3), benchmark=0.5
    )


@pytest.mark.parametrize(
    ("file", "options", "sizes"),
    [
        ("counts.csv", {}, ["Events", "n"]),
        ("tracts.csv", {"estimate": "poverty", "moe": "margin", "per": 100}, ["Effective size"]),
        ("hospitals.csv", {"y": "infections", "expected": "predicted"}, ["Observed", "Expected"]),
    ],
)
@pytest.mark.slow
def test_size_column_headings_match_measure(file, options, sizes, open_report):
    report(EXAMPLES / file, "out.html", **options)
    actual = [
        heading for heading in get_table_headings(open_report("out.html")) if heading != "Note"
    ]
    assert actual[actual.index("Compared") + 1 :] == sizes


def test_ratio_has_matching_text_funnel_limits_and_map_colours():
    frame = pd.read_csv(CASES / "rates/expected.csv")
    page = render_page(frame, y="observed", expected="expected")
    assert "benchmark of 1.00" in page and "higher: Ash; Birch." in page and "true ratio" in page
    rows = annotate(frame, y="observed", expected="expected")
    ax = plot_funnel(rows, Figure().subplots())
    assert ax.get_xlabel() == "Expected count (log scale)"
    expected, limit = {line.get_label(): line.get_data() for line in ax.lines}["_1 in 20 by chance"]
    assert special.gammainc(expected * limit, expected) == pytest.approx(0.025, rel=1e-4)

    collections = plot_map(
        rows, Figure().subplots(), shapes=make_square_shapes(frame.area)
    ).collections
    for shapes in collections:
        red, _, blue, _ = shapes.get_facecolor()[0]
        low = float(re.match(r"[\d.]*", shapes.get_label())[0] or 0)
        assert (red > blue + 0.1) == (low > 1)
    assert len(collections) > 2


@pytest.mark.slow
def test_mean_is_never_a_percentage_and_may_be_negative(open_report):
    frame = pd.DataFrame({"area": list("ABCDEF"), "m": [-0.3, -0.1, 0, 0.1, 0.2, 0.9], "se": 0.1})
    render_page(frame, mean="m", se="se")
    assert "weighted by precision, is 0.13." in read_summary("out.html")
    for chart in open_report("out.html").locator(".chart").all_text_contents():
        assert "Percent" not in chart and "Mean" in chart and "−0." in chart
    ax = plot_forest(annotate(frame, mean="m", se="se"), Figure().subplots())
    assert ax.get_xlabel() == "Mean" and ax.lines[0].get_xdata()[0] == -0.3


@pytest.mark.slow
def test_charts_render_labels_with_control_characters(open_report):
    run_cli("report", CASES / "results/control.csv", "-o", "out.html")
    rows = len(pd.read_csv(CASES / "results/control.csv"))
    assert open_report("out.html").locator(".chart .mark [data-row]").count() == 2 * rows


@pytest.mark.slow
def test_table_fits_narrow_viewport_and_prints_all_rows(open_report):
    frame = pd.read_csv(EXAMPLES / "state.csv", dtype={"code": str})
    frame.loc[0, ["county", "y"]] = "Prince of Wales-Hyder Census Area", frame.n[0] + 1
    report(frame, "out.html", key="code", reliability="nchs")
    page = open_report("out.html", 390)
    boxes = page.evaluate(
        "[...document.querySelectorAll('tbody tr, tbody td')]"
        ".map((element) => element.getBoundingClientRect())"
    )
    assert max(box["right"] for box in boxes) <= 390 and max(box["height"] for box in boxes) < 75
    assert "The figures given cannot be right" in page.inner_text("#notes")
    assert "y must be from 0 to n" in read_analyst_section("out.html")

    page.evaluate(
        "addEventListener('beforeprint', () => {"
        "  window.printed = document.querySelectorAll('tbody tr').length; })"
    )
    page.pdf()
    assert page.evaluate("window.printed") == len(frame) and page.locator("tbody tr").count() == 25


@pytest.mark.parametrize("options", [{}, {"benchmark": "peers"}, {"suppress": 30}])
@pytest.mark.slow
def test_noun_option_replaces_area_except_in_labels(options, open_report):
    names = ["Bay Area", *"BCDEFG"]
    frame = pd.DataFrame({"name": names * 2, "year": np.repeat([2020, 2021], 7), "n": 4000})
    frame["y"] = [990, 400, 300, 20, 500, 410, 350] * 2
    shapes = json.loads(json.dumps(make_square_shapes(names)).replace('"area"', '"name"'))
    report(frame, "out.html", by="year", noun="NHS authority", shapes=shapes, **options)
    text = open_report("out.html").inner_text("main")
    assert "Rates by NHS authority" in text and "7 NHS authorities" in text and "Bay Area" in text
    assert not re.search(r"(?i)(?<!Bay )\bareas?\b", text)
    assert "covers 7 people" in render_page(frame[:7], noun="person,people")


@pytest.mark.slow
def test_heading_states_where_filters(open_report):
    frame = make_counts(400, [38, 41, 40, 36, 44, 39] * 2).assign(year=[1] * 6 + [2] * 6, sex="F")
    annotate(frame, preset="recommended", where="year!=1").to_parquet("rows.parquet")
    report("rows.parquet", "out.html", where={"sex": "F"})
    assert "year is not 1; sex: F" in open_report("out.html").inner_text("h1")
