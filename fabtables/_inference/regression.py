"""The model of the held-out priors, link(θ) ~ N(Xβ, τ²), fitted to all of a group's areas."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._measures.accuracy import Accuracy
from .._measures.measure import DirectEstimates, Measure, Prior
from .._stats import fay_herriot, held_out
from .._stats.held_out import Objective, TrainingData
from .._stats.poisson import MAX_TRIALS
from .._types import Floats

# The quadrature for an imperfect test has nodes at sinh(u) posterior sds, for evenly spaced u.
QUADRATURE_POINTS = np.linspace(-5, 5, 81)


class RegressionFit(NamedTuple):
    beta: Floats
    covariance: Floats
    tau: float


def fit_regression(
    measure: Measure, direct_estimates: DirectEstimates, design: Floats, prior: Prior
) -> RegressionFit:
    """Fit the model to a standardised `design` of full rank. The held-out `prior` is the start."""
    if not measure.has_events:
        return _fit_normal_model(direct_estimates, design)
    # Poisson counts are the limit of binomial ones, as in `_stats/poisson.py`.
    scale = 1 if measure.has_trials else MAX_TRIALS / direct_estimates.size.max()
    offset = -np.log(scale)
    data = TrainingData(scale * direct_estimates.size, direct_estimates.estimate / scale, design)
    start = np.append(np.linalg.lstsq(design, prior.mu + offset)[0], np.log(prior.tau2).mean() / 2)
    compute_likelihood_cost = (
        functools.partial(held_out.compute_negative_log_likelihood, data=data)
        if measure.accuracy.is_perfect
        else _make_imperfect_test_cost(data, measure.accuracy, prior)
    )

    @functools.cache
    def compute_cost(*point: float) -> Objective:
        penalty = held_out.compute_penalty(np.array(point), offset)
        return compute_likelihood_cost(np.array(point)).add(penalty)

    point = optimize.minimize(
        lambda point: compute_cost(*point)[:2],
        start,
        jac=True,
        hess=lambda point: compute_cost(*point).hessian,
        method="trust-exact",
        options={"gtol": held_out.GRADIENT_TOLERANCE * np.sqrt(len(design)), "maxiter": 100},
    ).x
    covariance = np.linalg.inv(compute_cost(*point).hessian)[:-1, :-1]
    return RegressionFit(np.append(point[0] - offset, point[1:-1]), covariance, np.exp(point[-1]))


def _fit_normal_model(direct_estimates: DirectEstimates, design: Floats) -> RegressionFit:
    """Fit Fay and Herriot's model by restricted maximum likelihood, as one fold of every area."""
    assert direct_estimates.se is not None
    x, df = direct_estimates.estimate, direct_estimates.df
    if direct_estimates.link_estimate is not None:  # a change, whose variances are not pooled
        x, df = direct_estimates.link_estimate, None
    is_training = np.ones((1, len(x)), bool)
    variances = fay_herriot.compute_sampling_variances(is_training, direct_estimates.se, df)
    unit = np.sqrt(variances.min())
    fold = fay_herriot.Folds((x - x.mean())[None] / unit, variances / unit**2)
    tau2 = fay_herriot.estimate_reml_tau2(fold, design)
    _, (beta,), (covariance,) = fay_herriot.fit_regression(fold, design, tau2)
    beta = unit * beta
    beta[0] += x.mean()
    return RegressionFit(beta, unit**2 * covariance, unit * np.sqrt(tau2[0]))


def _make_imperfect_test_cost(
    data: TrainingData, accuracy: Accuracy, prior: Prior
) -> Callable[[Floats], Objective]:
    """Return minus the log likelihood of β and log τ, for the logit of true prevalence."""
    n, x, design = data
    # A normal approximation to each area's posterior only positions the nodes.
    error = np.sqrt((x * (1 - x) + 1 / n) / n) / accuracy.youden_index
    margin = np.minimum(error, 0.5)
    prevalence = np.clip(accuracy.to_prevalence(x), margin, 1 - margin)
    precision = (prevalence * (1 - prevalence) / error) ** 2
    variance = 1 / (precision + 1 / prior.tau2)
    centre = variance * (precision * special.logit(prevalence) + prior.mu / prior.tau2)
    nodes = centre + np.sqrt(variance) * np.sinh(QUADRATURE_POINTS)[:, None]
    p = accuracy.to_apparent(special.expit(nodes))
    log_weights = special.xlogy(n * x, p) + special.xlog1py(n * (1 - x), -p)
    log_weights += np.log(np.cosh(QUADRATURE_POINTS))[:, None] - log_weights.max(axis=0)

    def compute_value_and_gradient(point: Floats) -> tuple[Floats, Floats]:
        tau = np.exp(point[-1])
        u = (nodes - design @ point[:-1]) / tau
        log_terms = log_weights - u**2 / 2 - point[-1]
        log_likelihoods = special.logsumexp(log_terms, axis=0)
        posterior = np.exp(log_terms - log_likelihoods)
        scores = (posterior * u).sum(axis=0) @ design / tau, np.sum(posterior * (u**2 - 1))
        return -log_likelihoods.sum(), -np.append(*scores)

    def compute_cost(point: Floats) -> Objective:
        hessian = optimize.approx_fprime(point, lambda x: compute_value_and_gradient(x)[1], 1e-6)
        return Objective(*compute_value_and_gradient(point), (hessian + hessian.T) / 2)

    return compute_cost
