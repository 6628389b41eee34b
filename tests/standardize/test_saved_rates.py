"""Fay and Feuer's correction is preserved when a table of standardised rates is reanalysed."""

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits, run_cli, strip_metadata

from fabtables import annotate, contrast, standardize, trend

STANDARD = {"age": ["0-64", "65+"], "people": [80, 20]}
OPTIONS = {"domain": "area", "standard": STANDARD, "per": 100_000, "totals": "none"}


def make_cells(young_people):
    """Area 0 has a low rate, much of the population, and `young_people` with no events."""
    rows = [(0, "0-64", 0, young_people), (0, "65+", 500, 200_000)]
    for area in range(1, 8):
        rows += [(area, "0-64", 0, 80_000), (area, "65+", 100 + 14 * area, 20_000)]
    return pd.DataFrame(rows, columns=["area", "age", "y", "n"])


@pytest.mark.parametrize("level", [0.95, 0.99])
def test_annotate_restores_the_correction_from_the_columns(level):
    options = {"level": level, "benchmark": "none"}
    saved = standardize(make_cells(500), **OPTIONS, benchmark="none")
    expected = get_limits(standardize(make_cells(500), **OPTIONS, **options))
    assert expected[1, 0] > 5 * saved["estimate"][0]
    for rows, prior in ((saved, "given"), (strip_metadata(saved), "given"), (saved, "held-out")):
        annotated = annotate(rows, **options, prior=prior, per=100_000, suffix="_2")
        limits = np.array([annotated["fab_lower_2"], annotated["fab_upper_2"]])
        assert limits == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "options"),
    [(contrast, {"across": "year", "baseline": "2020"}), (trend, {"period": "year"})],
)
def test_changes_are_wider_with_the_correction(function, options):
    cells = pd.concat(make_cells(500).assign(year=year) for year in (2020, 2021, 2022))
    saved = standardize(cells, **OPTIONS, by="year")
    corrected, uncorrected = (
        get_limits(function(rows, **options))[:, 0]
        for rows in (saved, saved.drop(columns="n_eff_min"))
    )
    assert corrected[0] < uncorrected[0] - 0.2 and corrected[1] > uncorrected[1] + 0.5


@pytest.mark.parametrize("options", [[], ["--reliability", "nchs"]])
def test_suppressed_report_keeps_the_correction(options, monkeypatch):
    from fabtables._loading import disclosure_control

    results, analyse = [], disclosure_control.reanalyse_result
    monkeypatch.setattr(
        disclosure_control,
        "reanalyse_result",
        lambda *arguments: results.append(analyse(*arguments)) or results[-1],
    )
    make_cells(500).to_csv("in.csv", index=False)
    run_cli(
        "standardize", "in.csv", "--domain", "area", "--totals", "none", *options, "-o", "out.csv"
    )
    run_cli("report", "out.csv", "--suppress", 130, "-o", "page.html")
    (result,) = results
    assert result.estimates.is_suppressed.any()
    assert result.limits[1, 0] == pytest.approx(pd.read_csv("out.csv").fab_upper[0], rel=0.15)


def test_verdict_agrees_with_the_corrected_limit_in_a_large_area():
    sizes = np.linspace(5300, 6300, 21).round()
    cells = pd.concat(make_cells(size).assign(group=f"g{size}") for size in sizes)
    rows = standardize(cells, **OPTIONS, by="group").query("area == 0")
    is_lower = rows.fab_versus.str.endswith("lower")
    assert is_lower.any() and not is_lower.all()
    assert is_lower.tolist() == (rows.fab_upper < rows.fab_benchmark).tolist()
