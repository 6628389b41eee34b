"""Contrast intervals and tests, against reference values and exact coverage sums."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import get_limits
from scipy import optimize, stats

from fabtables import contrast

GROUP_OPTIONS = {"across": "group", "baseline": "a", "trust_input": True}


def build_pairs(y0, y1, n0, n1):
    """Return a table with one area per pair of counts."""
    y0, y1, n0, n1 = np.broadcast_arrays(y0, y1, n0, n1)
    areas = [f"Area {k}" for k in range(len(y0))]
    columns = {"area": areas * 2, "group": np.repeat(["a", "b"], len(areas))}
    return pd.DataFrame(columns | {"y": np.append(y0, y1), "n": np.append(n0, n1)})


def run_contrast(frame, **options):
    return contrast(frame, totals="none", **GROUP_OPTIONS | options)


def get_classical_limits(rows):
    return rows[["classical_lower", "classical_upper"]].to_numpy().T


def test_rate_ratio_matches_scipy_exact_binomial_interval():
    y0, y1, e0, e1 = (
        [12, 0, 7, 400, 3],
        [20, 5, 0, 310, 3],
        [100, 80, 9.5, 1e6, 2],
        [90, 80, 30, 9e5, 7],
    )
    rows = run_contrast(build_pairs(y0, y1, e0, e1), exposure="n", compare=True, test="classical")
    for k, row in rows.iterrows():
        test = stats.binomtest(y1[k], y0[k] + y1[k], e1[k] / (e0[k] + e1[k]))
        with np.errstate(divide="ignore"):
            limits = np.array(test.proportion_ci())
            expected = limits / (1 - limits) * e0[k] / e1[k]
        assert [row.classical_lower, row.classical_upper] == pytest.approx(expected, rel=1e-6)
    assert rows.fab_upper[1] == np.inf and rows.fab_lower[2] == 0


def compute_melded_limits(y0, y1, n0, n1, effect, has_trials=True):
    """Integrate over the quantiles of one variable, and solve for each limit with brentq."""

    def get_confidence_distributions(y, n):
        if has_trials:
            return stats.beta(max(y, 1e-12), n - y + 1), stats.beta(y + 1, max(n - y, 1e-12))
        return stats.gamma(max(y, 1e-12), scale=1 / n), stats.gamma(y + 1, scale=1 / n)

    def solve_lower_limit(high, low):
        scores = np.linspace(-7, 7, 4001)
        quantiles, weights = low.ppf(stats.norm.cdf(scores)), stats.norm.pdf(scores)
        shift = (
            (lambda link_effect: quantiles * np.exp(link_effect))
            if effect == "ratio"
            else (lambda link_effect: quantiles + link_effect)
        )
        return optimize.brentq(
            lambda link_effect: np.average(high.cdf(shift(link_effect)), weights=weights) - 0.025,
            -40,
            40,
        )

    (l0, u0), (l1, u1) = get_confidence_distributions(y0, n0), get_confidence_distributions(y1, n1)
    limits = np.array([solve_lower_limit(l1, u0), -solve_lower_limit(l0, u1)])
    return np.exp(limits) if effect == "ratio" else limits


CASES = [
    (3, 9, 20, 25),
    (1, 1, 8, 300),
    (40, 55, 60, 60),
    (510, 20, 4000, 90),
    (2.4, 7.7, 31.5, 48.2),
]
EDGE_CASES = [(0, 4, 10, 12), (10, 0, 10, 7), (0, 0, 15, 40), (5, 12, 9, 12)]


@pytest.mark.parametrize(
    ("effect", "size", "cases"),
    [
        ("difference", "n", CASES + EDGE_CASES),
        ("ratio", "n", CASES),
        ("difference", "exposure", CASES + EDGE_CASES),
    ],
)
@pytest.mark.slow
def test_melded_intervals_match_reference_implementation(effect, size, cases):
    rows = run_contrast(
        build_pairs(*zip(*cases, strict=True)), effect=effect, compare=True, **{size: "n"}
    )
    expected = np.transpose([compute_melded_limits(*case, effect, size == "n") for case in cases])
    np.testing.assert_allclose(
        get_classical_limits(rows), expected, rtol=1e-3 * (effect == "ratio"), atol=5e-5
    )


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_classical_test_matches_fisher_exact_test(effect):
    cases = [*CASES[:4], (0, 4, 10, 12), (10, 0, 10, 7), (20, 190, 300, 300), (5, 12, 9, 12)]
    rows = run_contrast(build_pairs(*zip(*cases, strict=True)), effect=effect, test="classical")
    for (y0, y1, n0, n1), p in zip(cases, rows.fab_p, strict=True):
        table = [[y1, n1 - y1], [y0, n0 - y0]]
        tails = [stats.fisher_exact(table, side).pvalue for side in ("less", "greater")]
        assert p == pytest.approx(min(1, 2 * min(tails)), rel=1e-4)


def test_mean_difference_matches_welch_interval():
    frame = build_pairs([5.1, 7.0], [6.3, 6.1], [12, 40], [7, 35]).assign(sd=[1.1, 2.0, 2.5, 1.7])
    rows = run_contrast(
        frame.rename(columns={"y": "m"}), mean="m", sd="sd", n="n", compare=True, test="classical"
    )
    welch = stats.ttest_ind_from_stats(6.3, 2.5, 7, 5.1, 1.1, 12, equal_var=False)
    assert rows.fab_p[0] == pytest.approx(welch.pvalue)
    se = np.hypot(2.5 / 7**0.5, 1.1 / 12**0.5)
    df = se**4 / ((2.5**2 / 7) ** 2 / 6 + (1.1**2 / 12) ** 2 / 11)
    assert get_classical_limits(rows)[:, 0] == pytest.approx(stats.t.interval(0.95, df, 1.2, se))


@pytest.mark.parametrize(("mu", "tau"), [(0, 0.05), (0.7, 0.3)])
@pytest.mark.parametrize(("e0", "e1"), [(5, 5), (20, 3)])
def test_rate_ratio_has_nominal_coverage(mu, tau, e0, e1):
    """Coverage holds conditionally on each total count, and therefore at any rates."""
    for total in (1, 2, 7, 30):
        y1 = np.arange(total + 1)
        lower, upper = get_limits(
            run_contrast(build_pairs(total - y1, y1, e0, e1), exposure="n", mu=mu, tau=tau)
        )
        ratios = np.append(lower[1:] * (1 - 1e-9), upper[:-1] * (1 + 1e-9))[:, None]
        probabilities = stats.binom.pmf(y1, total, ratios * e1 / (e0 + ratios * e1))
        assert (probabilities * ((lower <= ratios) & (ratios <= upper))).sum(axis=1).min() >= 0.95


@pytest.mark.parametrize(
    ("n0", "n1", "mu", "tau"),
    [(10, 10, 0, 0.05), (8, 30, 0.1, 0.03), (60, 60, 0, 0.02), (40, 25, -0.3, 0.2)],
)
@pytest.mark.slow
def test_proportion_difference_has_nominal_coverage(n0, n1, mu, tau):
    y0, y1 = np.array(list(itertools.product(range(n0 + 1), range(n1 + 1)))).T
    lower, upper = get_limits(run_contrast(build_pairs(y0, y1, n0, n1), mu=mu, tau=tau))
    rates = np.linspace(0.001, 0.999, 61)
    for p0 in rates:
        probabilities = stats.binom.pmf(y0, n0, p0) * stats.binom.pmf(y1, n1, rates[:, None])
        truth = (rates - p0)[:, None]
        assert (probabilities * ((lower <= truth) & (truth <= upper))).sum(axis=1).min() >= 0.95


@pytest.mark.parametrize(
    "options",
    [{}, {"effect": "ratio"}, {"exposure": "n"}, {"exposure": "n", "effect": "difference"}],
)
@pytest.mark.parametrize("prior", ["held-out", "moments"])
def test_prior_is_independent_of_the_held_out_area(options, prior):
    random = np.random.default_rng(0)
    n = random.integers(100, 900, (2, 30))
    frame = build_pairs(*random.binomial(n, 0.1), *n)
    perturbed = frame.copy()
    perturbed.loc[[0, 30], "y"] = 1, 77
    before, after = (run_contrast(table, prior=prior, **options) for table in (frame, perturbed))
    assert after.loc[0, ["mu", "tau2"]].tolist() == pytest.approx(
        before.loc[0, ["mu", "tau2"]].tolist(), 1e-9
    )
    assert not np.allclose(before.mu[1:], after.mu[1:])


@pytest.mark.parametrize("options", [{}, {"effect": "ratio"}, {"exposure": "n"}])
def test_p_value_agrees_with_interval(options):
    random = np.random.default_rng(1)
    n = random.integers(20, 400, (2, 200))
    rows = run_contrast(
        build_pairs(*random.binomial(n, random.uniform(0.1, 0.3, (2, 200))), *n), **options
    )
    null = 0 if not options else 1
    is_outside = (rows.fab_lower > null) | (rows.fab_upper < null)
    assert is_outside.sum() > 20 and (is_outside == (rows.fab_p <= 0.05)).all()
