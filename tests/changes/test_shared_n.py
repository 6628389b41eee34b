"""Contrasts of groups that could be shares of one n."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits
from scipy import stats

from fabtables import contrast

CASE = Path(__file__).parents[1] / "data/cases/defaults/shared_n.csv"


def run_contrast(counts, n, **options):
    table = pd.DataFrame(
        {
            "area": [f"Area {k}" for k in range(len(counts))] * 2,
            "answer": np.repeat(["yes", "no"], len(counts)),
            "y": np.transpose(counts).ravel(),
            "n": n,
        }
    )
    return contrast(table, across="answer", baseline="yes", totals="none", **options)


def test_shared_n_contrast_uses_multinomial_variance():
    rows = contrast(CASE, across="party", baseline="Red", compare=True).to_pandas()
    n = rows.area.map(pd.read_csv(CASE).groupby("area").n.first())
    se = np.sqrt((rows.baseline_estimate + rows.group_estimate - rows.estimate**2) / n)
    half_widths = (rows.classical_upper - rows.classical_lower) / 2
    np.testing.assert_allclose(half_widths, 1.96 * se + 1 / n, rtol=0.015)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_the_test_of_no_difference_is_the_sign_test(effect):
    counts = [(3, 9), (0, 6), (40, 0), (21, 19), (1, 1), (4, 33)]
    rows = run_contrast(counts, 40, effect=effect)
    expected = [stats.binomtest(second, first + second).pvalue for first, second in counts]
    assert rows.fab_p.tolist() == pytest.approx(expected, rel=1e-4)


def test_limits_are_quantiles_of_the_dirichlet_distribution():
    counts, random = [(3, 9), (11, 2), (18, 22), (1, 38)], np.random.default_rng(0)
    rows = run_contrast(counts, 40, compare=True)
    for (first, second), limit in zip(counts, rows.classical_lower, strict=True):
        draws = random.gamma([second, first + 1, 40 - first - second], size=(200_000, 3))
        differences = (draws[:, 0] - draws[:, 1]) / draws.sum(axis=1)
        assert limit == pytest.approx(np.quantile(differences, 0.025), abs=0.002)


@pytest.mark.parametrize(("effect", "mu", "tau"), [("difference", 0.2, 0.03), ("ratio", 0.5, 0.1)])
@pytest.mark.parametrize("n", [6, 30])
def test_coverage_is_exact_for_shares_and_for_independent_samples(n, effect, mu, tau):
    counts = np.array(list(itertools.product(range(n + 1), repeat=2)))
    lower, upper = get_limits(run_contrast(counts, n, effect=effect, mu=mu, tau=tau))
    is_possible = counts.sum(axis=1) <= n
    cells = np.column_stack([counts, n - counts.sum(axis=1)])[is_possible]
    for first, second in itertools.product(np.linspace(0.02, 0.98, 17), repeat=2):
        truth = second / first if effect == "ratio" else second - first
        is_covered = ~((truth < lower) | (truth > upper))
        assert stats.binom.pmf(counts, n, [first, second]).prod(axis=1) @ is_covered >= 0.95
        if (remainder := 1 - first - second) > -1e-9:
            probabilities = stats.multinomial.pmf(cells, n, [first, second, max(remainder, 0)])
            assert probabilities @ is_covered[is_possible] >= 0.95


@pytest.mark.parametrize("baseline", ["previous", 2021, 2022])
def test_periods_of_a_cohort_are_independent(baseline):
    table = pd.read_csv(CASE)
    table["year"] = table.pop("party").map({"Red": 2021, "Blue": 2022, "Green": 2023})
    default, independent = (
        contrast(table, across="year", baseline=baseline, trust_input=trust_input)
        for trust_input in (False, True)
    )
    np.testing.assert_array_equal(get_limits(default), get_limits(independent))


def test_published_shares_that_sum_to_1_share_their_n():
    table = pd.read_csv(CASE)
    published = table[["area", "party"]].assign(estimate=table.y / table.n)
    published["se"] = np.sqrt(published.estimate * (1 - published.estimate) / table.n)
    actual = contrast(published, across="party", baseline="Red", se="se", compare=True)
    expected = contrast(table, across="party", baseline="Red", compare=True)
    np.testing.assert_allclose(actual["classical_lower"], expected["classical_lower"], atol=1e-3)
