"""Tolerances for tests that sample or simulate.

A seed gives different draws on another processor, so such a test must hold under any seed. Each of
its comparisons allows five standard errors, which chance exceeds about once in a million times.
"""

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

MAX_STANDARD_ERRORS = 5
FALSE_FAILURE_PROBABILITY = 2 * stats.norm.sf(MAX_STANDARD_ERRORS)


def compute_monte_carlo_error(draws, chains, of="mean"):
    """Return the MCSE of each column's "mean" or "sd". `draws` holds the chains consecutively."""
    values = np.asarray(draws, float)
    by_chain = values.reshape(chains, -1, *values.shape[1:])
    if of == "sd":
        # ArviZ's MCSE of the sd uses the ESS of the draws in place of that of their squares,
        # which is several times smaller under Stan's antithetic sampling.
        by_chain = (by_chain - values.mean(axis=0)) ** 2 / (2 * values.std(axis=0))
    return array_stats.mcse(by_chain, chain_axis=0, draw_axis=1, method="mean")


def compute_min_proportion(trials, probability):
    """Return the lower binomial quantile of the success proportion at FALSE_FAILURE_PROBABILITY."""
    return stats.binom.ppf(FALSE_FAILURE_PROBABILITY, trials, probability) / trials


def assert_prior_recovered(rows, covariate, variance, line, tau):
    """Assert that the fitted priors are N(intercept + slope × covariate, tau²), where `line` is the
    intercept and the slope. The errors are from Fisher's information, for estimates that are normal
    with these sampling variances and a covariate whose mean is 0."""
    weights = 1 / (variance + tau**2)
    standard_errors = [weights.sum() ** -0.5, (weights @ covariate**2) ** -0.5]
    slope, intercept = np.polyfit(covariate, rows.mu, 1)
    assert (
        np.abs(np.subtract([intercept, slope], line))
        < MAX_STANDARD_ERRORS * np.array(standard_errors)
    ).all()
    assert abs(rows.tau2.mean() - tau**2) < MAX_STANDARD_ERRORS * np.sqrt(2 / (weights @ weights))
    # Each fold's line differs from the folds' mean line by about a third of a standard error.
    residuals = rows.mu - intercept - slope * covariate
    assert (
        np.abs(residuals)
        < MAX_STANDARD_ERRORS * np.hypot(standard_errors[0], standard_errors[1] * covariate) / 3
    ).all()
