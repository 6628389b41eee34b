from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    assert_cli_error,
    generate_areas,
    raises_error,
    run_cli,
    strip_metadata,
)
from matplotlib.figure import Figure
from scipy import special

from fabtables import (
    annotate,
    plot_forest,
    plot_funnel,
    plot_ranked,
    plot_spending,
    spending,
    standardize,
)

mpl.use("agg")
PROCEDURE_OPTIONS = {"method": "clopper-pearson", "level": 0.9}


@pytest.fixture(scope="module")
def state_intervals():
    counts = pd.read_csv(EXAMPLES / "state.csv")  # drops the leading zeros of the codes
    return annotate(counts, preset="recommended", level=0.9, benchmark="overall")


def make_axes():
    return Figure().subplots()


def test_forest_plot_draws_each_areas_limits():
    frame = pd.DataFrame({"name": ["$a_1$ & $\\b$", "B", "C"], "n": [20, 50, 0], "y": [9, 5, 0]})
    rows = annotate(frame, mu=-1, tau=0.5, compare=True)
    ax = Figure().subplots()
    assert plot_forest(rows, ax) is ax
    assert [text.get_text() for text in ax.get_yticklabels()] == ["B", frame.name[0], "C"]
    for lines in ax.collections:
        kind = lines.get_label().lower()
        drawn_limits = [segment[:, 0].tolist() for segment in lines.get_segments()[:2]]
        assert (
            drawn_limits == rows.loc[[1, 0], [f"{kind}_lower", f"{kind}_upper"]].to_numpy().tolist()
        )
    assert len(ax.collections) == 3 and ax.get_xlabel() == "Proportion"
    ax.figure.savefig("dollars.png")  # raises if the label is parsed as mathtext


def test_forest_plot_rejects_percent_estimates_without_metadata_or_option():
    rows = annotate(pd.DataFrame({"n": [50], "estimate": [12]}), mu=-2, tau=1, percent=True)
    with raises_error("missing-estimate", "percent=True"):
        plot_forest(strip_metadata(rows))
    for ax in (plot_forest(rows), plot_forest(strip_metadata(rows), percent=True)):
        assert ax.lines[0].get_xdata() == pytest.approx([0.12])


def test_spending_plot_matches_spending_function():
    theta, s = plot_spending(n=50, mu=-2, tau=0.4, method="mid-p").lines[0].get_data()
    assert np.allclose(s, spending(theta, n=50, mu=-2, tau=0.4, method="mid-p"))
    assert s[0] > 0.98 and s[-1] < 0.02


@pytest.mark.parametrize(
    ("extension", "magic_bytes"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
@pytest.mark.slow
def test_plot_command_writes_each_file_format(extension, magic_bytes):
    run_cli("annotate", EXAMPLES / "counties.csv", "--compare", "-o", "rows.csv")
    run_cli("plot", "rows.csv", "-o", f"forest.{extension}")
    run_cli("plot", "--n", 100, "--mu", 0, "--tau2", 1, "-o", f"s.{extension}")
    assert all(
        Path(f"{name}.{extension}").read_bytes().startswith(magic_bytes) for name in ("forest", "s")
    )
    assert_cli_error(
        "no-intervals",
        "plot",
        EXAMPLES / "counties.csv",
        "-o",
        "x.png",
        mentions=["counties.csv", "annotate"],
    )


@pytest.mark.parametrize("plot", [plot_forest, plot_ranked, plot_funnel])
def test_large_plot_labels_extremes_and_states_only_known_method(state_intervals, plot):
    for ax in (
        plot(state_intervals, make_axes()),
        plot(strip_metadata(state_intervals), make_axes(), label="county", **PROCEDURE_OPTIONS),
    ):
        assert ax.get_legend().get_title().get_text() == "90% FAB intervals (clopper-pearson)"
    extremes = {
        state_intervals.county[(state_intervals.y / state_intervals.n).idxmax()],
        state_intervals.county[state_intervals.fab_upper.idxmin()],
    }
    assert extremes <= {text.get_text() for text in ax.texts}
    assert (
        plot(strip_metadata(state_intervals), make_axes()).get_legend().get_title().get_text()
        == "FAB intervals (method and level not stated)"
    )


def test_funnel_plot_draws_verdicts_and_binomial_control_limits(state_intervals):
    lines = {
        line.get_label(): line.get_data()
        for line in plot_funnel(state_intervals, make_axes()).lines
    }
    higher = state_intervals[state_intervals.fab_versus == "higher"]
    assert np.allclose(lines[f"Higher ({len(higher)})"], [higher.n, higher.y / higher.n])
    overall = state_intervals.y.sum() / state_intervals.n[state_intervals.y.notna()].sum()
    assert lines["Overall rate"][1][0] == pytest.approx(overall)
    n, limit = lines["_1 in 20 by chance"]
    assert special.betainc(n * limit, n * (1 - limit) + 1, overall) == pytest.approx(0.025, 1e-4)


def test_ranked_plot_verdicts_match_intervals_for_new_benchmark():
    rows = annotate(pd.DataFrame(generate_areas(12)), method="mid-p")
    ax = plot_ranked(rows, make_axes(), benchmark=0.2)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert {
        f"Higher ({(rows.fab_lower > 0.2).sum()})",
        f"Lower ({(rows.fab_upper < 0.2).sum()})",
    } <= set(labels)
    assert len(ax.get_yticklabels()) == 12


@pytest.mark.parametrize(
    ("per", "label"), [(1, "Proportion"), (100, "Percent"), (1e5, "Rate per 100,000")]
)
def test_plot_uses_unit_from_metadata(per, label):
    rates = standardize(EXAMPLES / "deaths.csv", domain="county", y="deaths", n="people", per=per)
    counts = annotate(pd.DataFrame({"n": 10**8, "y": [300, 500]}), mu=-12, tau=1, per=per)
    for rows, lowest_estimate in (
        (rates, min(rates["estimate"].to_pylist())),
        (counts, 3e-6 * per),
    ):
        ax = plot_forest(rows, make_axes())
        assert ax.get_xlabel() == label and ax.lines[0].get_xdata()[0] == pytest.approx(
            lowest_estimate
        )


@pytest.mark.parametrize("kind", ["ranked", "funnel", "map"])
@pytest.mark.slow
def test_plot_command_draws_each_kind(state_intervals, kind):
    state_intervals.to_csv("rows.csv", index=False)
    shapes = ["--shapes", EXAMPLES / "state.geojson", "--key", "code"] * (kind == "map")
    run_cli(
        "plot",
        "rows.csv",
        "--kind",
        kind,
        *shapes,
        "--method",
        "mid-p",
        "--level",
        0.9,
        "-o",
        "out.svg",
    )
    assert "90% FAB intervals (mid-p)" in Path("out.svg").read_text("utf-8")
