"""Where the precise areas agree and the others do not, a likelihood has several maxima in τ."""

import itertools

import numpy as np
import pytest
from helpers import CASES, get_numeric_columns, read_cli_rows
from scipy import linalg, special, stats

from fabtables._stats import fay_herriot, held_out, poisson
from fabtables._stats.folds import assign_folds


def count_maxima(curve):
    is_rising = np.diff(curve, prepend=-np.inf) > 0
    return np.count_nonzero(is_rising[:-1] & ~is_rising[1:])


def compute_restricted_likelihood(x, se, design, tau2):
    """Return the log density of the contrasts that are independent of β."""
    contrasts = linalg.null_space(design.T)
    variances, eigenvectors = np.linalg.eigh(contrasts.T * se**2 @ contrasts)
    total = variances + tau2[:, None]
    return -0.5 * (np.log(total) + (x @ contrasts @ eigenvectors) ** 2 / total).sum(axis=1)


def test_reml_avoids_the_local_maximum_from_three_precise_means():
    rows = read_cli_rows("annotate", CASES / "verdicts/reml.csv", "--mean", "m", "--se", "se")
    x, se = get_numeric_columns(rows[1:], "m", "se")
    grid = np.linspace(0, 10, 100_001)
    tau2 = grid[compute_restricted_likelihood(x, se, np.ones((11, 1)), grid).argmax()]
    assert tau2 == pytest.approx(2.98, abs=0.005)
    mean_variance = 1 / np.sum(1 / (se**2 + tau2))
    assert float(rows[0]["tau2"]) == pytest.approx(tau2 + mean_variance, abs=1e-4)


def compute_gap_to_grid_search(rng):
    """Return the first fold's log likelihood gap to a grid search, and its number of maxima.

    The means come in up to three tiers, each with its own precision and variance.
    """
    count = rng.integers(7, 25)
    tier = rng.integers(rng.integers(1, 4), size=count)
    se = 10 ** rng.uniform(-2, 1, 3)[tier] * rng.uniform(1, 2, count)
    x = rng.normal(0, se * 10 ** rng.uniform(-0.5, 1, 3)[tier])
    covariates = rng.normal(size=(count, rng.integers(3)))
    actual = fay_herriot.fit_held_out_priors(x, se, None, covariates)[1][0]

    design, grid = np.column_stack([np.ones(count), covariates]), np.geomspace(1e-9, 1e6, 1500)
    curve = compute_restricted_likelihood(x[1:], se[1:], design[1:], grid)
    information = design[1:].T / (se[1:] ** 2 + grid[:, None, None]) @ design[1:]
    prior_variance = grid + np.linalg.inv(information) @ design[0] @ design[0]  # rises with τ²
    return curve.max() - np.interp(actual, prior_variance, curve), count_maxima(curve[::10])


@pytest.mark.slow
def test_mean_prior_is_at_the_global_maximum():
    rng = np.random.default_rng(0)
    gaps, maximum_counts = np.transpose([compute_gap_to_grid_search(rng) for _ in range(300)])
    assert np.count_nonzero(maximum_counts > 1) >= 8  # one in ten has several: 30 ± 5
    assert gaps.max() < 0.01  # interpolation error is up to 0.0004


ETA = np.linspace(-12, 6, 1801)  # a logit, or the log of a rate
MU, TAU = -2 + 0.02 * np.sinh(np.linspace(-5, 5, 41)), np.geomspace(0.01, 5, 40)


@pytest.fixture(scope="module")
def prior_masses():
    """The prior mass of the cell around each ETA, under each TAU and MU."""
    edges = np.concatenate([[-np.inf], (ETA[1:] + ETA[:-1]) / 2, [np.inf]])
    return np.diff(special.ndtr((edges - MU[:, None]) / TAU[:, None, None]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "inverse_link", "likelihood"),
    [
        (held_out, special.expit, stats.binom.pmf),
        (poisson, np.exp, lambda y, n, rate: stats.poisson.pmf(y, n * rate)),
    ],
    ids=["binomial", "poisson"],
)
def test_count_prior_is_at_the_global_maximum(prior_masses, module, inverse_link, likelihood):
    """Compare with the penalised likelihood of docs/method.md, summed on a grid."""
    penalty = np.log(TAU[:, None]) - TAU[:, None] - MU**2 / 200
    global_maxima = set()
    counts = [(3, 6), (8, 6), (20, 6), (20, 20), (70, 40)]  # the last is fitted in ten folds
    for (large, small), size, effect_sd in itertools.product(counts, [8, 30], [1, 2, 3]):
        n = np.repeat([10_000.0, size], [large, small])
        effects = effect_sd * special.ndtri((np.arange(small) + 0.5) / small)
        y = np.rint(n * inverse_link(-2 + np.append(np.zeros(large), effects)))
        tau = np.sqrt(module.fit_held_out_priors(n, y / n, np.empty((len(n), 0)))[1][0])

        _, fold_of = assign_folds(len(n))
        training_rows = np.column_stack([y, n])[fold_of != fold_of[0]]
        rows, repeats = np.unique(training_rows, axis=0, return_counts=True)
        marginals = prior_masses @ likelihood(*rows.T, inverse_link(ETA)[:, None])
        curve = (np.log(np.maximum(marginals, 1e-300)) @ repeats + penalty).max(axis=1)
        best = max(TAU[curve.argmax()], 0.05)
        # Neighbours on the grid are 17% apart.
        assert tau == pytest.approx(best, rel=0.17), (large, small, size, effect_sd)
        if count_maxima(curve) > 1:
            global_maxima.add("lower" if best < 0.3 else "upper")
    assert global_maxima == {"lower", "upper"}
