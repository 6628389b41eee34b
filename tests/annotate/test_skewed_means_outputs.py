"""The gamma model for skewed means in `interval`, funnel plots and saved files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, get_limits
from matplotlib.figure import Figure
from report_helpers import read_page_data
from scipy import stats
from simulated_means import SAMPLES, simulate_skewed

from fabtables import annotate, interval, plot_funnel, report

# The output of 0.4.0's `annotate --mean x --sd sd` for lognormal samples, with t-intervals.
RELEASED_FILE = DATA / "skewed-means-0.4.0.parquet"


@pytest.fixture
def costs():
    sizes = np.rint(np.geomspace(80, 4, 200)).astype(int)
    return simulate_skewed("lognormal", sizes, 1, len(sizes))[["area", "x", "sd", "n"]]


def test_interval_agrees_with_annotate(costs):
    limits = interval(mean=costs.x, sd=costs.sd, n=costs.n, mu=1, tau=0.2)
    np.testing.assert_array_equal(limits, get_limits(annotate(costs, **SAMPLES, mu=1, tau=0.2)))


@pytest.mark.parametrize("benchmark", ["overall", 1.4])
def test_an_area_is_outside_the_funnel_exactly_where_its_p_value_is_small(costs, benchmark):
    rows = annotate(costs, **SAMPLES, benchmark=benchmark)
    lines = plot_funnel(rows, Figure().subplots()).lines
    points = np.hstack([line.get_data() for line in lines if line.get_linestyle() == "None"])
    curves = [line.get_data() for line in lines if len(line.get_xdata()) == 150]
    lower, upper = (np.interp(points[0], x[::-1], y[::-1]) for x, y in curves[-4:-2])
    outside = points[1, (points[1] < lower) | (points[1] > upper)]
    assert len(outside) > 5
    np.testing.assert_allclose(np.sort(outside), np.sort(rows.x[rows.fab_p < 0.05]))


@pytest.mark.parametrize("options", [{}, {"suppress": 6}], ids=str)
def test_a_report_of_a_saved_file_states_the_model(costs, options):
    report(annotate(costs, **SAMPLES), "page.html", **options)
    page = Path("page.html").read_text("utf-8")
    assert "gamma intervals for skewed data" in page and "approximate, not guaranteed" in page


def test_a_released_file_keeps_students_t():
    report(RELEASED_FILE, "page.html", benchmark=1.5, test="classical", multiplicity="none")
    page = Path("page.html").read_text("utf-8")
    assert "t-intervals" in page and "gamma intervals" not in page
    rows = pd.read_parquet(RELEASED_FILE).astype({"x": float, "sd": float, "n": float})
    p_values = 2 * stats.t.sf(np.abs(rows.x - 1.5) / rows.sd * np.sqrt(rows.n), rows.n - 1)
    verdicts = read_page_data("page.html")["values"]["versus"]
    assert verdicts.count("lower") + verdicts.count("higher") == (p_values <= 0.05).sum()
