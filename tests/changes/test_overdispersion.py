"""Trends whose periods vary about the line by more than sampling error."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from fabtables import report, trend

CASE = Path(__file__).parents[1] / "data/cases/defaults/overdispersed.csv"
TIMES = np.arange(6)
OPTIONS = {
    "rate": {"exposure": "n"},
    "ratio": {"expected": "n"},
    "proportion": {},
    "mean": {"mean": "mean", "se": "se"},
    "sample": {"mean": "mean", "sd": "sd", "n": "n"},
}


def build_table(**columns):
    area, time = np.indices(next(iter(columns.values())).shape)
    columns = {
        name: np.broadcast_to(values, area.shape).ravel() for name, values in columns.items()
    }
    return pd.DataFrame(
        {"area": [f"Area {k}" for k in area.ravel()], "year": 2000 + time.ravel(), **columns}
    )


def simulate_table(measure, linear_predictor, random):
    """Return estimates about `linear_predictor`, with a sampling sd near 0.03 on the link scale."""
    if measure in ("rate", "ratio"):
        return build_table(y=random.poisson(1000 * np.exp(linear_predictor)), n=1000)
    if measure == "proportion":
        return build_table(y=random.binomial(4000, special.expit(linear_predictor)), n=4000)
    means = random.normal(linear_predictor, 0.03)
    if measure == "mean":
        return build_table(mean=means, se=0.03)
    return build_table(mean=means, sd=0.12 * np.sqrt(random.chisquare(15, means.shape) / 15), n=16)


def run_trend(table, measure="rate", **options):
    return trend(table, period="year", totals="none", compare=True, **OPTIONS[measure], **options)


def get_limits(rows, measure="rate", prefix="fab"):
    limits = rows[[f"{prefix}_lower", f"{prefix}_upper"]].to_numpy().T
    return limits if "mean" in OPTIONS[measure] else np.log(limits)


def test_no_area_has_a_trend_when_years_vary_by_10_percent(caplog):
    caplog.set_level(logging.INFO, "fabtables")
    rows = trend(CASE, exposure="E", period="year").to_pandas()
    assert not rows.fab_versus.isin(["higher", "lower"]).any()
    assert (rows.fab_versus == "similar").mean() >= 0.94
    assert "estimated sd of 9.9%" in caplog.text


@pytest.mark.slow
def test_a_report_allows_for_overdispersion():
    report(CASE, "page.html", exposure="E", period="year", save_table="table.csv")
    assert not pd.read_csv("table.csv").trend_versus.isin(["rose", "fell"]).any()


@pytest.mark.parametrize("measure", OPTIONS)
def test_overdispersed_trends_have_nominal_coverage(measure):
    random = np.random.default_rng(0)
    slopes = 0.02 * random.standard_t(3, (1500, 1))
    linear_predictor = slopes * (TIMES - 2.5) + random.normal(0, 0.1, (1500, 6))
    lower, upper = get_limits(
        run_trend(simulate_table(measure, linear_predictor, random), measure), measure
    )
    assert 0.935 < np.mean((lower <= slopes[:, 0]) & (slopes[:, 0] <= upper)) < 0.965


@pytest.mark.parametrize("measure", ["rate", "proportion", "mean", "sample"])
@pytest.mark.slow
def test_trends_without_overdispersion_lose_under_2_percent_in_width(measure, monkeypatch):
    random = np.random.default_rng(0)
    table = simulate_table(measure, random.normal(0, 0.01, (2400, 1)) * TIMES, random)
    table["repeat"] = np.arange(len(table)) // (60 * len(TIMES))
    options = {"by": "repeat", "prior": "moments"}
    widths = np.diff(get_limits(run_trend(table, measure, **options), measure), axis=0)
    monkeypatch.setattr(
        "fabtables._estimators.changes.trend.adjust_for_overdispersion", lambda trends: trends
    )
    baseline = np.diff(get_limits(run_trend(table, measure, **options), measure), axis=0)
    assert np.mean(widths / baseline) < 1.02


def test_single_area_mean_matches_ols_t_interval():
    means = np.array([[5.1, 6.6, 5.4, 7.3, 6.2, 7.9]])
    rows = run_trend(build_table(mean=means, se=0.1), "mean")
    fit = stats.linregress(TIMES, means[0])
    expected = stats.t.interval(0.95, 4, fit.slope, fit.stderr)
    assert get_limits(rows, "mean")[:, 0] == pytest.approx(expected, rel=1e-5)
    assert rows.fab_p[0] == pytest.approx(fit.pvalue, rel=1e-5)


def test_single_area_rate_matches_quasi_poisson_interval():
    counts = np.array([[10_000, 19_000, 9_500, 20_000, 9_000, 18_500]])
    # From R: glm(y ~ t, quasipoisson), with the slope ± qt(0.975, 4) standard errors.
    expected = -0.22306, 0.31488
    limits = get_limits(run_trend(build_table(y=counts, n=1e6), trust_input=True))
    assert limits[:, 0] == pytest.approx(expected, abs=0.004)


def test_outlier_area_uses_its_own_residuals():
    random = np.random.default_rng(0)
    linear_predictor = np.zeros((60, 6))
    baseline = run_trend(simulate_table("rate", linear_predictor, random))
    linear_predictor[0] = 0.3, -0.3, 0.3, 0.3, -0.3, 0.3
    rows = run_trend(simulate_table("rate", linear_predictor, random))
    assert rows.fab_note.notna().tolist() == [True] + [False] * 59
    ratios = np.ptp(get_limits(rows, prefix="classical"), axis=0) / np.ptp(
        get_limits(baseline, prefix="classical"), axis=0
    )
    assert ratios[0] > 10 and ratios[1:].max() < 1.15


def test_common_period_shock_is_not_a_trend():
    table = simulate_table("rate", np.tile(-0.3 * (TIMES == 5), (60, 1)), np.random.default_rng(0))
    rows = run_trend(table)
    assert (rows.fab_versus == "similar").all()
    np.testing.assert_allclose(get_limits(rows), get_limits(rows, prefix="classical"), atol=1e-6)


@pytest.mark.parametrize("measure", ["rate", "proportion", "mean"])
@pytest.mark.parametrize("prior", ["held-out", "moments"])
def test_the_prior_does_not_depend_on_the_areas_own_residuals(measure, prior):
    random = np.random.default_rng(0)
    table = simulate_table(measure, random.normal(0, 0.1, (20, 6)), random)
    changed, column = table.copy(), "mean" if measure == "mean" else "y"
    changed.loc[:5, column] *= [1, 2, 1, 1, 1, 1] if measure != "proportion" else [1, 0, 1, 1, 1, 1]
    before, after = (run_trend(frame, measure, prior=prior) for frame in (table, changed))
    assert (after.mu[0], after.tau2[0]) == pytest.approx((before.mu[0], before.tau2[0]), rel=1e-9)
    assert not np.allclose(before.tau2[1:], after.tau2[1:], rtol=1e-6, atol=0)
