"""`sensitivity` and `specificity`, and the check of draws against counts."""

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, get_limits, raises_error
from monte_carlo_tolerances import MAX_STANDARD_ERRORS
from scipy import special, stats

from fabtables import annotate, fit, summarize

ACCURACY = {"sensitivity": 0.7, "specificity": 0.98}
CELL_COLUMNS = {"domain": "area", "population_count": "people"}
PRIOR = stats.norm(-1.5, 0.3)


def compute_positive_rates(rates):
    return 0.7 * rates + 0.02 * (1 - rates)


def simulate_counts(n, link=compute_positive_rates, area_count=40):
    rng = np.random.default_rng(5)
    rates = special.expit(PRIOR.rvs(area_count, random_state=rng))
    return pd.DataFrame({"n": n, "y": rng.binomial(n, link(rates))})


def compute_posterior_draws(counts, link=compute_positive_rates):
    """Return evenly spaced quantiles of each row's exact posterior, shuffled, as draws × rows."""
    grid, probabilities = np.linspace(-5, 2, 2001), (np.arange(2000) + 0.5) / 2000
    density = stats.binom.pmf(np.c_[counts.y], np.c_[counts.n], link(special.expit(grid)))
    density *= PRIOR.pdf(grid)
    cumulative = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
    draws = special.expit([np.interp(probabilities, cdf, grid) for cdf in cumulative]).T
    return np.random.default_rng(0).permuted(draws, axis=0)


def fit_cells(cells, **options):
    return fit(
        cells, cells, **CELL_COLUMNS, y="y", n="n", fixed="sex", totals="none",
        **ACCURACY | {"engine": "laplace"} | options,
    )  # fmt: skip


def build_cells(n, positive_rates):
    cells = pd.DataFrame({"area": np.arange(60) // 2, "sex": ["f", "m"] * 30, "people": 100})
    return cells.assign(n=n, y=np.random.default_rng(0).binomial(n, positive_rates, 60))


def test_summarize_recovers_prior_of_true_prevalence():
    counts = simulate_counts(150)
    rows = summarize(compute_posterior_draws(counts), domains=counts, **ACCURACY)
    assert rows.mu.tolist() == pytest.approx([-1.5] * 40, abs=0.01)
    assert rows.tau2.tolist() == pytest.approx([0.09] * 40, rel=0.02)
    assert rows.estimate.tolist() == pytest.approx(((counts.y / 150 - 0.02) / 0.68).tolist())
    expected = annotate(counts.assign(mu=rows.mu, tau2=rows.tau2), benchmark="none", **ACCURACY)
    rows = summarize(compute_posterior_draws(counts), domains=counts, benchmark="none", **ACCURACY)
    np.testing.assert_allclose(get_limits(rows), get_limits(expected), rtol=1e-6)


def test_fit_estimates_true_prevalence():
    rates = special.expit(np.linspace(-2.5, 0.5, 30).repeat(2) + np.tile([0, 0.8], 30))
    result = fit_cells(build_cells(np.tile([3000, 1000], 30), compute_positive_rates(rates)))
    rows, truth = result.domains, rates.reshape(30, 2).mean(axis=1)
    standard_errors = np.sqrt(truth / 0.68 / rows.n_eff)  # an upper bound
    for column in ("estimate", "posterior_mean"):
        assert (abs(rows[column] - truth) < MAX_STANDARD_ERRORS * standard_errors).all()
    assert rows.fab_benchmark[0] == pytest.approx(rows.posterior_mean.mean())
    assert ((rows.fab_lower <= truth) & (truth <= rows.fab_upper)).sum() >= 25
    sex_effect = result.coefficients.set_index("term").loc["sex=m"]
    assert abs(sex_effect.estimate - 0.8) < MAX_STANDARD_ERRORS * sex_effect.se < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "positive_rates"),
    [(100, np.geomspace(0.025, 0.08, 60)), (1000, np.repeat([0.01, 0.06], 30))],
    ids=["rare", "half below the false positive rate"],
)
def test_laplace_matches_stan(n, positive_rates):
    cells = build_cells(n, positive_rates)
    laplace = fit_cells(cells).domains
    stan = fit_cells(cells, engine="stanli", chains=2, warmup=300, draws=1000).domains
    widths = stan.credible_upper - stan.credible_lower
    assert (abs(laplace.posterior_mean - stan.posterior_mean) / widths).mean() < 0.06
    limit_errors = abs(get_limits(laplace) - get_limits(stan)).sum()
    assert limit_errors < 0.05 * (stan.fab_upper - stan.fab_lower).sum()


@pytest.mark.parametrize(("rate", "option"), [(0.005, "`specificity`"), (0.9, "`sensitivity`")])
def test_fit_rejects_impossible_positive_rate(rate, option):
    with raises_error("accuracy-contradicts-counts", option):
        fit_cells(build_cells(100, rate))


def test_summarize_requires_counts_for_accuracy():
    with raises_error("counts-required"):
        summarize(EXAMPLES / "draws.csv", **ACCURACY)


def test_summarize_rejects_prevalence_draws_with_positive_counts():
    counts = simulate_counts(150, lambda rates: 0.7 * rates)
    draws = compute_posterior_draws(counts, lambda rates: 0.7 * rates)
    observed_rate = f"{counts.y.sum() / counts.n.sum():.3g}"
    with raises_error(
        "draws-contradict-counts", observed_rate, "`sensitivity`", "`scale`", "order"
    ):
        summarize(draws, domains=counts)
    for options in ({"sensitivity": 0.7}, {"trust_input": True}):
        assert summarize(draws, domains=counts, **options).fab_lower.notna().all()


@pytest.mark.parametrize(
    ("convert_draws", "options"),
    [
        (lambda draws: 1 - draws, {}),
        (lambda draws: draws, {"scale": "logit"}),
        (lambda draws: draws, {"sensitivity": 0.6}),
    ],
    ids=["complement", "wrong scale", "test is perfect"],
)
def test_summarize_rejects_draws_on_another_scale(convert_draws, options):
    counts = simulate_counts(150, np.asarray)
    draws = convert_draws(compute_posterior_draws(counts, np.asarray))
    with raises_error("draws-contradict-counts"):
        summarize(draws, domains=counts, match_by="position", **options)


def simulate_unrepresentative_cells(old_rate):
    """Return cells and their draws. The old are half of the population and 90% of the sample."""
    rng = np.random.default_rng(1)
    cells = pd.DataFrame({"area": np.arange(40) // 2, "age": ["young", "old"] * 20, "people": 500})
    cells["n"] = [100, 900] * 20
    cells["y"] = rng.binomial(cells.n, [0.2, old_rate] * 20)
    return cells, rng.beta(cells.y + 0.5, cells.n - cells.y + 0.5, (500, 40))


def test_summarize_accepts_cells_of_unrepresentative_sample(issued_warnings):
    cells, draws = simulate_unrepresentative_cells(0.7)
    rows = summarize(draws, domains=cells, **CELL_COLUMNS, rake="age", totals="none")
    assert rows.estimate.mean() == pytest.approx(0.45, abs=0.03)
    assert not issued_warnings.records


def test_summarize_warns_of_poststratified_draws_with_unweighted_counts(issued_warnings):
    cells, draws = simulate_unrepresentative_cells(0.3)
    counts = cells.groupby("area")[["n", "y"]].sum().reset_index(drop=True)
    rows = summarize(draws.reshape(500, 20, 2).mean(axis=2), domains=counts)
    assert rows.fab_lower.notna().all()
    assert any("unrepresentative" in str(record.message) for record in issued_warnings.records)
