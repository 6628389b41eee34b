"""Reports and plots under the user's matplotlib settings and fonts."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import COMMAND, run_cli, write_input_file

from fabtables import annotate, plot_forest, plot_funnel, plot_spending, report

mpl.use("agg")
CUSTOM_RCPARAMS = {
    "text.usetex": True,
    "savefig.bbox": "tight",
    "savefig.transparent": True,
    "font.size": 30,
    "font.family": ["No Such Font"],
    "figure.autolayout": True,
    "figure.dpi": 300,
    "axes.facecolor": "black",
    "svg.image_inline": False,
}


def make_intervals(*names):
    counts = pd.DataFrame({"name": [*names, "Oak", "Elm"], "n": 200})
    return annotate(counts.assign(y=20 + 10 * counts.index), mu=-1, tau=1, method="mid-p")


@pytest.mark.slow
def test_output_ignores_and_preserves_user_rcparams():
    make_intervals("R&D_1 50%").to_csv("rows.csv", index=False)

    def render_outputs():
        report("rows.csv", "page.html")
        run_cli("plot", "rows.csv", "-o", "plot.png")
        return Path("page.html").read_bytes(), Path("plot.png").read_bytes()

    expected = render_outputs()
    with mpl.rc_context(CUSTOM_RCPARAMS):
        before = dict(mpl.rcParams.copy())
        assert render_outputs() == expected
        assert dict(mpl.rcParams.copy()) == before


def test_plot_command_preserves_user_font():
    make_intervals().to_csv("rows.csv", index=False)
    with mpl.rc_context({"font.family": "DejaVu Serif", "svg.fonttype": "none"}):
        run_cli("plot", "rows.csv", "-o", "plot.svg")
    assert "DejaVu Serif" in Path("plot.svg").read_text("utf-8")


@pytest.mark.slow
def test_plot_functions_use_user_rcparams_except_usetex():
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "yellow"}):
        rows = make_intervals("R&D_1 50%")
        for ax in (plot_forest(rows), plot_funnel(rows), plot_spending(n=20, mu=0, tau=1)):
            ax.figure.savefig("plot.png")
            assert ax.get_facecolor() == (1, 1, 0, 1)
            assert not any(text.get_usetex() for text in ax.findobj(mpl.text.Text))
    plt.close("all")


@pytest.mark.slow
def test_plots_work_with_unavailable_backend():
    make_intervals().to_csv("rows.csv", index=False)
    backend = "module://matplotlib_inline.backend_inline"
    environment = os.environ | {"MPLBACKEND": backend}
    write_input_file("backend: module://no_such_backend\n", "matplotlibrc")
    code = f"""
import os, fabtables
fabtables.report("rows.csv", "page.html")
fabtables.plot_forest("rows.csv").figure.savefig("function.png")
assert os.environ["MPLBACKEND"] == {backend!r}
"""
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    subprocess.run([*COMMAND, "plot", "rows.csv", "-o", "command.png"], env=environment, check=True)
    assert all(Path(name).stat().st_size for name in ("page.html", "function.png", "command.png"))


@pytest.mark.parametrize(
    ("name", "expected_warning_count"),
    [
        ("Doña Ana", 0),
        ("Ⓐ ward", 0),  # DejaVu Sans lacks it, and matplotlib's STIX has it
        ("\N{TANGUT COMPONENT-001}\N{TANGUT COMPONENT-002}", 1),
    ],
)
@pytest.mark.slow
def test_missing_glyphs_use_fallback_font_or_warn_once(name, expected_warning_count, monkeypatch):
    fonts = mpl.font_manager.fontManager
    bundled_fonts = [font for font in fonts.ttflist if font.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(fonts, "ttflist", bundled_fonts)
    make_intervals(name).to_csv("rows.csv", index=False)
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always", UserWarning)
        stderr = run_cli("plot", "rows.csv", "-o", "plot.pdf").stderr
        assert "font" not in run_cli("report", "rows.csv", "-o", "page.html").stderr
        plot_forest("rows.csv").figure.savefig("plot.png")
    plt.close("all")
    assert stderr.count("No installed font") == expected_warning_count
    assert not [warning for warning in caught_warnings if "Glyph" in str(warning.message)]
