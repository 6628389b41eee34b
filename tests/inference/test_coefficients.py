"""The prior's regression in the metadata, against independent fits."""

import numpy as np
import pandas as pd
import pytest
from helpers import read_cli_rows, run_cli
from saved_results import load_saved_result
from scipy import optimize, special, stats

import fabtables


def generate_areas(area_count=80, seed=0):
    rng = np.random.default_rng(seed)
    income, region = rng.normal(50_000, 10_000, area_count).round(), np.arange(area_count) % 3
    link = -0.5 - 3e-5 * income + 0.4 * (region == 0) + rng.normal(0, 0.3, area_count)
    n = rng.integers(30, 900, area_count)
    return pd.DataFrame(
        {
            "area": [f"Area {k}" for k in range(area_count)],
            "income": income,
            "region": np.array(["West", "East", "North"])[region],
            "n": n,
            "y": rng.binomial(n, special.expit(link)),
        }
    )


def get_coefficients(rows):
    return pd.DataFrame(fabtables.describe(rows)["coefficients"]).set_index("term")


def fit_by_maximum_likelihood(rows, compute_log_pmf):
    """Return the intercept and slope, their standard errors, and τ, by quadrature on a grid."""
    u, x = np.linspace(-6, 6, 241)[:, None], rows.income.to_numpy() / 1e5

    def compute_cost(point):
        log_terms = compute_log_pmf(point[0] + point[1] * x + point[2] * u) - u**2 / 2
        return -special.logsumexp(log_terms, axis=0).sum()

    point = optimize.minimize(compute_cost, [-1, -1, 0.4]).x
    compute_gradient = lambda point: optimize.approx_fprime(point, compute_cost, 1e-4)  # noqa: E731
    errors = np.diag(np.linalg.inv(optimize.approx_fprime(point, compute_gradient, 1e-4))) ** 0.5
    return point[:2] / [1, 1e5], errors[:2] / [1, 1e5], abs(point[2])


@pytest.mark.parametrize(
    ("options", "compute_log_pmf"),
    [
        ({}, lambda y, n, link: stats.binom.logpmf(y, n, special.expit(link))),
        ({"exposure": "n"}, lambda y, n, link: stats.poisson.logpmf(y, n * np.exp(link))),
        (
            {"sensitivity": 0.8, "specificity": 0.93},
            lambda y, n, link: stats.binom.logpmf(y, n, 0.07 + 0.73 * special.expit(link)),
        ),
    ],
)
def test_counts_match_maximum_likelihood(options, compute_log_pmf):
    rows = generate_areas()
    beta, errors, tau = fit_by_maximum_likelihood(
        rows, lambda link: compute_log_pmf(rows.y.to_numpy(), rows.n.to_numpy(), link)
    )
    fit = get_coefficients(fabtables.annotate(rows, covariates="income", **options))
    assert fit.index.tolist() == ["intercept", "income", "tau"]
    # The weak penalty on τ accounts for the differences.
    assert (np.abs(fit.estimate[:2] - beta) < 0.02 * errors).all()
    np.testing.assert_allclose(fit.se[:2], errors, rtol=0.01)
    assert fit.estimate["tau"] == pytest.approx(tau, rel=0.01)


def test_categories_match_glmer():
    fit = get_coefficients(fabtables.annotate(generate_areas(), covariates="income,region"))
    # lme4 2.0.6:
    # glmer(cbind(y, n - y) ~ I(income / 1e5) + region + (1 | area), binomial, nAGQ = 25)
    expected = pd.DataFrame(
        {
            "estimate": [-0.433221, -3.364335e-5, 0.118392, 0.505106],
            "se": [0.2006301, 0.379923e-5, 0.0887002, 0.0869164],
        },
        index=["intercept", "income", "region=North", "region=West"],
    )
    assert (abs(fit.estimate[expected.index] - expected.estimate) < 0.02 * expected.se).all()
    np.testing.assert_allclose(fit.se[expected.index], expected.se, rtol=0.01)
    assert fit.estimate["tau"] == pytest.approx(0.273431, rel=0.01)
    assert fit.estimate["region=East"] == 0


def test_means_with_equal_errors_match_least_squares():
    rows = generate_areas().assign(score=lambda rows: 1000 * rows.y / rows.n, se=10.0)
    fit = get_coefficients(fabtables.annotate(rows, mean="score", se="se", covariates="income"))
    line = stats.linregress(rows.income, rows.score)
    variance = np.var(rows.score - line.slope * rows.income, ddof=2)
    expected = [line.intercept, line.slope, np.sqrt(variance - 100)]
    np.testing.assert_allclose(fit.estimate, expected, rtol=1e-6)
    np.testing.assert_allclose(fit.se[:2], [line.intercept_stderr, line.stderr], rtol=1e-6)


def test_each_group_has_its_own_fit_in_info():
    years = [generate_areas(seed=year).assign(year=year) for year in (2020, 2021)]
    pd.concat(years).to_csv("in.csv", index=False)
    run_cli("annotate", "in.csv", "--by", "year", "--covariates", "income", "-o", "out.csv")
    fits = get_coefficients("out.csv")
    expected = get_coefficients(fabtables.annotate(years[1], covariates="income"))
    np.testing.assert_allclose(fits[fits.group == "2021"].estimate, expected.estimate, rtol=1e-3)
    lines = [
        row["value"] for row in read_cli_rows("info", "out.csv") if row["name"] == "coefficients"
    ]
    assert len(lines) == 6
    assert "2021" in lines[4] and f"{fits.estimate.iloc[4]:.6g}" in lines[4]


def test_collinear_term_has_no_estimate():
    rows = generate_areas().assign(thousands=lambda rows: rows.income / 1000)
    fit = get_coefficients(fabtables.annotate(rows, covariates="income,thousands"))
    expected = get_coefficients(fabtables.annotate(rows, covariates="income"))
    assert np.isnan(fit.estimate["thousands"])
    np.testing.assert_allclose(fit.estimate[expected.index], expected.estimate, rtol=1e-3)


@pytest.mark.parametrize("label", ["Atoll", "Zone"])
def test_area_alone_in_its_category_is_not_stored(label):
    rows = generate_areas()
    rows.loc[0, "region"] = label
    fit, expected = (
        get_coefficients(fabtables.annotate(areas, covariates="region"))
        for areas in (rows, rows[1:])
    )
    assert fit.index.equals(expected.index)
    np.testing.assert_allclose(fit.estimate, expected.estimate, atol=1e-3)


def test_suppressed_counts_do_not_reach_the_coefficients():
    fits = []
    for hidden_count in (1, 6):
        rows = generate_areas()
        rows.loc[:3, "y"] = hidden_count
        saved = fabtables.annotate(rows, covariates="income")
        fits.append(load_saved_result(saved, suppress=8).metadata.coefficients)
    assert fits[0] == fits[1] and len(fits[0]) == 3
