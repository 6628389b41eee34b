"""The cap on a standardised rate's n_eff, and Fay and Feuer's correction to its upper limit."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, ROOT, get_limits, get_public_data_path
from scipy import stats

from fabtables import standardize

COLUMNS = {"domain": "county", "y": "deaths", "n": "people"}
STANDARD = {"age": ["0-64", "65+"], "people": [80, 20]}


def test_flat_prior_gives_the_published_fay_feuer_limits():
    cells = pd.read_csv(get_public_data_path("rates/fay_feuer_downs.csv"))
    cells = cells.assign(age=list("abcdef"), order=5)
    options = {"domain": "order", "y": "cases", "n": "births", "per": 100_000}
    # A second, identical domain makes the pooled age pattern equal the domain's own.
    both = pd.concat([cells, cells.assign(order=6)])
    rows = standardize(both, standard=cells[["age", "standard"]], **options)
    assert get_limits(rows)[:, 0] == pytest.approx([67.702, 188.300], rel=0.002)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
@pytest.mark.parametrize("deaths", [(0, 0), (3, 5), (8, 400)])
def test_limits_match_the_gamma_limits_at_each_level(deaths, level):
    people, alpha = np.array([50_000, 2_000_000]), 1 - level
    cells = {"county": ["a", "a"], "age": STANDARD["age"], "deaths": deaths, "people": people}
    rows = standardize(cells, **COLUMNS, standard=STANDARD, level=level)
    weights = np.array([0.8, 0.2]) / people
    mean, variance = weights @ deaths + weights[0], weights**2 @ deaths + weights[0] ** 2
    expected = stats.gamma.ppf(1 - alpha / 2, mean**2 / variance, scale=variance / mean)
    assert rows["n_eff_min"][0].as_py() == pytest.approx(50_000 / 0.8)
    assert expected * 0.999 <= rows["fab_upper"][0].as_py() <= expected * 1.1
    # The lower limit is the uncorrected one.
    size = rows["n_eff"][0].as_py()
    count = size * weights @ deaths
    expected_lower = stats.beta.ppf(alpha / 2, count, size - count + 1) if count else 0
    assert rows["fab_lower"][0].as_py() == pytest.approx(expected_lower, rel=1e-6)


@pytest.mark.parametrize("deaths", [(0, 0), (4, 9), (800, 200)])
def test_area_with_the_standard_age_structure_gets_clopper_pearson(deaths):
    cells = {"county": ["a", "a"], "age": STANDARD["age"], "deaths": deaths, "people": [800, 200]}
    expected = stats.binomtest(sum(deaths), 1000).proportion_ci()
    limits = get_limits(standardize(cells, **COLUMNS, standard=STANDARD))[:, 0]
    assert limits == pytest.approx(expected, rel=1e-6)


def test_own_variance_caps_the_size_except_under_the_paper_preset():
    cells = pd.read_csv(EXAMPLES / "deaths.csv")
    cells.loc[0, ["deaths", "people"]] = 3, 40
    default, paper = (
        standardize(cells, **COLUMNS, standard="esp2013", preset=preset)
        for preset in ("recommended", "paper")
    )
    y, n = (cells[name].to_numpy().reshape(-1, 5) for name in ("deaths", "people"))
    weights = np.array([0.4, 0.28, 0.125, 0.105, 0.09]) / n
    poisson_size = (weights * y).sum(axis=1) / (weights**2 * y).sum(axis=1)
    assert poisson_size[0] < paper.n_eff[0] / 5 and "n_eff_min" not in paper
    assert default.n_eff.tolist() == pytest.approx(np.fmin(poisson_size, paper.n_eff))


@pytest.mark.slow
def test_default_covers_areas_with_few_young_people(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = runpy.run_path(str(ROOT / "benchmarks/age_structure_coverage.py"))
    (_, gamma_width), (coverage, width) = study["measure_intervals"](10)
    scenario = study["AREA_SCENARIO"]
    assert coverage[scenario >= 2].mean() >= 0.94
    assert width[scenario == 0].mean() < 0.9 * gamma_width[scenario == 0].mean()
