"""`fit` and `summarize` with no option other than column names."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    DATA,
    EXAMPLES,
    POLL,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    parse_csv,
    run_cli,
)
from scipy import stats
from scipy.special import expit, logit

from fabtables import fit, summarize

DRAWS_FILE = EXAMPLES / "draws.csv"
POSTERIOR_COLUMNS = ["mu", "tau2", "posterior_mean", "credible_lower", "credible_upper"]


def compute_posterior_draws(n, y, prior, draw_count=2000):
    """Return evenly spaced posterior quantiles of each area's rate, as draws × areas.

    `prior` is the scipy distribution of the logit.
    """
    grid, probabilities = np.linspace(-7, 6, 4001), (np.arange(draw_count) + 0.5) / draw_count
    density = stats.binom.pmf(np.c_[y], np.c_[n], expit(grid)) * prior.pdf(grid)
    cumulative = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
    return expit([np.interp(probabilities, cdf, grid) for cdf in cumulative]).T


def test_fit_writes_verdicts_that_agree_with_the_intervals():
    poll = pd.read_csv(EXAMPLES / "poll.csv")
    poll.loc[poll.district == "District B", "yes"] //= 2
    result = fit(poll, EXAMPLES / "census.csv", **POLL, engine="laplace", compare=True)
    rows = result.domains
    assert set(rows.direct_kind) == {"assisted"} and "cavity" in set(rows.prior_kind)
    includes_benchmark = rows.fab_benchmark.between(rows.fab_lower, rows.fab_upper)
    assert 0 < includes_benchmark.sum() < len(rows)
    assert includes_benchmark.equals(rows.fab_versus == "similar")
    assert includes_benchmark.equals(
        rows.fab_benchmark.between(rows.classical_lower, rows.classical_upper)
    )


def test_benchmark_is_pooled_rate_without_population_counts():
    counts = pd.DataFrame({"n": [40, 50, 200, 30, 0], "y": [2, 15, 64, 20, 0]})
    draws = compute_posterior_draws(counts.n, counts.y, stats.norm(-1, 0.4))
    rows = summarize(draws, domains=counts)
    assert rows.fab_benchmark.tolist() == pytest.approx([101 / 320] * 4 + [np.nan], nan_ok=True)
    assert rows.fab_versus[:4].tolist() == ["lower", "similar", "similar", "higher"]
    expected_p = 2 * stats.binom.cdf(2, 40, 101 / 320)
    assert rows.fab_p[0] == pytest.approx(expected_p)


@pytest.mark.parametrize(
    "counts", [{"n": [40], "y": [15]}, {"n": [0, 0], "y": [0, 0]}], ids=["one area", "no sample"]
)
def test_default_benchmark_requires_overall_rate(counts):
    draws = compute_posterior_draws(counts["n"], counts["y"], stats.norm(-1, 0.2))
    names = summarize(draws, domains=counts).column_names
    assert "fab_lower" in names and "fab_versus" not in names


def test_summarize_returns_posterior_summaries_without_counts():
    result, draws = run_cli("summarize", DRAWS_FILE), pd.read_csv(DRAWS_FILE)
    rows = parse_csv(result.stdout)
    assert list(rows[0]) == ["domain", *POSTERIOR_COLUMNS]
    assert get_numeric_columns(rows, "mu") == pytest.approx(logit(draws).mean())
    assert "no counts, so there are no FAB intervals" in result.stderr
    assert result.stderr.count("Warning") == 1


def test_cells_without_counts_are_poststratified():
    cells, draws = pd.read_csv(EXAMPLES / "cells.csv"), pd.read_csv(DRAWS_FILE)
    rows = summarize(
        draws,
        domains=cells.drop(columns=["n", "y"]),
        domain="domain",
        population_count="population",
    )
    assert list(rows) == ["domain", *POSTERIOR_COLUMNS]
    expected = np.average(draws.iloc[:, :2].mean(), weights=cells.population[:2])
    assert rows.posterior_mean[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "option",
    ["--compare", "--method=wilson", "--benchmark=0.3", "--direct=assisted", "--test=classical"],
)
def test_summarize_rejects_interval_options_without_counts(option):
    assert_cli_error("counts-required", "summarize", DRAWS_FILE, option, mentions=["--domains"])


def test_fallback_prior_uses_moments_of_other_areas_in_group():
    cells = pd.DataFrame({"area": list("ABCDEF") * 2, "week": np.repeat([1, 2], 6)})
    cells["n"], cells["y"] = [5000, *[20] * 11], [1500, 3, 5, 6, 8, 4, *[15] * 6]
    draws = compute_posterior_draws(cells.n, cells.y, stats.norm(-1, 0.5))
    rows = summarize(draws, domains=cells, domain="area", period="week")
    assert rows.prior_kind.tolist() == ["moments"] + ["cavity"] * 11
    other_logits = logit(draws[:, 1:6])
    assert (rows.mu[0], rows.tau2[0]) == pytest.approx(
        (other_logits.mean(), other_logits.var()), rel=1e-3
    )


@pytest.mark.slow
def test_outlier_coverage_holds_when_prior_kind_depends_on_count():
    """Under a heavy-tailed prior, as when the scale is estimated, only moderate counts have a
    cavity prior. A flat prior for the others would give a worst coverage below 0.93."""
    size, prior = 50, stats.t(4, -0.8, 0.2)
    counts, other_counts = np.arange(size + 1), [11, 13, 15, 16, 18, 20]
    draws = compute_posterior_draws([size] * len(counts), counts, prior)
    rows = pd.concat(
        summarize(
            draws[:, [count, *other_counts]], domains={"n": [size] * 7, "y": [count, *other_counts]}
        ).to_pandas()[:1]
        for count in counts
    )
    assert set(rows.prior_kind) == {"cavity", "moments"}
    rates = np.linspace(0.02, 0.9, 400)[:, None]
    lower, upper = get_limits(rows)
    is_covered = (lower <= rates) & (rates <= upper)
    assert (stats.binom.pmf(counts, size, rates) * is_covered).sum(axis=1).min() >= 0.94


def test_paper_preset_matches_released_output():
    released = pd.read_csv(DATA / "released" / "version-3" / "posteriors.csv")
    rows = summarize(DRAWS_FILE, domains=EXAMPLES / "cells.csv", preset="paper").to_pandas()
    assert list(rows) == [*released, "events"]
    assert rows.pop("events").tolist() == pd.read_csv(EXAMPLES / "cells.csv").y.tolist()
    np.testing.assert_allclose(rows.iloc[:, 3:], released.iloc[:, 3:], rtol=1e-12)
