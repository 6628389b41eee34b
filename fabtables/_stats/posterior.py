"""The posterior of one area's θ, by quadrature."""

import math

import numpy as np

from .._types import Floats
from .compilation import entry_point, inline_kernel, kernel, map_in_parallel, map_rows
from .quadrature import (
    choose_nodes,
    compute_node_step,
    expit,
    find_posterior_mode,
    log_likelihood,
    log_posterior,
)

# Gauss-Legendre on [0, 1]: a quantile needs the integral up to a point, which trapezoids lack.
# scipy's rule for that range would load scipy.linalg in every run.
_QUADRATURE_RULE = np.polynomial.legendre.leggauss(4)
_POINTS, _WEIGHTS = (_QUADRATURE_RULE[0] + 1) / 2, _QUADRATURE_RULE[1] / 2
MIN_PARALLEL_ROWS = 500  # below this, thread overhead exceeds the work; fits make many calls
CACHE_SIZE = 512  # cached likelihoods; a power of 2
RELATIVE_TOLERANCE = 1e-14  # summation stops at a term this small relative to the sum
MIN_LOG_LIKELIHOOD = -400  # a lower bound that keeps the likelihood from underflowing


def compute_credible_intervals(
    alpha: float, n: Floats, x: Floats, mu: Floats, tau: Floats
) -> Floats:
    """Return as rows the limits of the equal-tailed credible interval, and the posterior mean."""
    return map_rows(_credible_kernel, (alpha,), [n, x, mu, tau], 3)


def compute_evidence(n: Floats, x: Floats, mu: Floats, tau: Floats) -> Floats:
    """Return as rows log p(y), minus a term independent of the prior, and the first four posterior
    moments of u = (logit θ − μ)/τ, from which its derivatives follow."""
    return map_rows(_evidence_kernel, (), [n, x, mu, tau], 5, is_fast=len(n) < MIN_PARALLEL_ROWS)


def compute_evidence_per_prior(n: Floats, x: Floats, mu: Floats, tau: Floats) -> Floats:
    """Return `compute_evidence` for the same areas under many priors, about ten times faster.

    `mu` is priors × areas, and `tau` has one value per prior. The result is 5 × priors × areas.
    """
    out = np.empty((*mu.shape, 5))

    def run_batch(first: int) -> None:
        _lattice_evidence_kernel(n, x, mu, tau, first, min(first + MIN_PARALLEL_ROWS, len(n)), out)

    map_in_parallel(run_batch, range(0, len(n), MIN_PARALLEL_ROWS))
    return np.moveaxis(out, -1, 0)


@kernel
def _integrate_mass(
    y: float, n: float, mu: float, tau: float, log_mode_density: float, u: float, length: float
) -> float:
    """Return the unnormalised posterior mass between u and u + length."""
    total = 0.0
    for k in range(len(_POINTS)):
        total += _WEIGHTS[k] * math.exp(
            log_posterior(y, n, mu, tau, u + length * _POINTS[k]) - log_mode_density
        )
    return total * length


@kernel
def _find_quantile(
    y: float,
    n: float,
    mu: float,
    tau: float,
    log_mode_density: float,
    u: float,
    step: float,
    mass: float,
) -> float:
    """Return the θ at which the mass integrated from `u` in the direction of `step` is `mass`."""
    while True:
        panel_mass = abs(_integrate_mass(y, n, mu, tau, log_mode_density, u, step))
        if not panel_mass < mass:
            break
        mass, u = mass - panel_mass, u + step
    fraction = mass / panel_mass
    for _ in range(6):
        residual = abs(_integrate_mass(y, n, mu, tau, log_mode_density, u, fraction * step)) - mass
        density = math.exp(log_posterior(y, n, mu, tau, u + fraction * step) - log_mode_density)
        fraction = min(max(fraction - residual / (density * abs(step)), 0.0), 1.0)
    return expit(mu + tau * (u + fraction * step))


@entry_point
def _credible_kernel(alpha: float, rows: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        n, y, mu, tau = rows[i, 0], rows[i, 0] * rows[i, 1], rows[i, 2], rows[i, 3]
        start, step, node_count = choose_nodes(y, y, n, mu, tau)
        log_mode_density = log_posterior(y, n, mu, tau, find_posterior_mode(y, n, mu, tau))
        total_mass = mean = 0.0
        for j in range(node_count):
            u = start + j * step
            weight = step * math.exp(log_posterior(y, n, mu, tau, u) - log_mode_density)
            total_mass += weight
            mean += weight * expit(mu + tau * u)
        tail_mass = total_mass * alpha / 2
        out[i, 0] = _find_quantile(y, n, mu, tau, log_mode_density, start, step, tail_mass)
        out[i, 1] = _find_quantile(
            y, n, mu, tau, log_mode_density, start + node_count * step, -step, tail_mass
        )
        out[i, 2] = mean / total_mass


@entry_point
def _evidence_kernel(rows: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        _compute_row_evidence(rows[i, 0] * rows[i, 1], rows[i, 0], rows[i, 2], rows[i, 3], out[i])


@kernel
def _compute_row_evidence(y: float, n: float, mu: float, tau: float, out: Floats) -> None:
    start, step, node_count = choose_nodes(y, y, n, mu, tau)
    log_mode_density = log_posterior(y, n, mu, tau, find_posterior_mode(y, n, mu, tau))
    for power in range(5):
        out[power] = 0.0
    for j in range(node_count):
        u = start + j * step
        term = math.exp(log_posterior(y, n, mu, tau, u) - log_mode_density)
        for power in range(5):
            out[power] += term
            term *= u
    for power in range(1, 5):
        out[power] /= out[0]
    out[0] = log_mode_density + math.log(step * out[0])


@entry_point
def _lattice_evidence_kernel(
    n: Floats, x: Floats, mu: Floats, tau: Floats, start: int, stop: int, out: Floats
) -> None:
    cached_etas, likelihoods = np.empty(CACHE_SIZE), np.empty(CACHE_SIZE)
    for area in range(start, stop):
        trials, y = n[area], n[area] * x[area]
        for slot in range(CACHE_SIZE):
            cached_etas[slot] = math.inf
        for prior in range(len(tau)):
            centre, moments = mu[prior, area], out[prior, area]
            compute_cached_evidence(
                y, trials, centre, tau[prior], cached_etas, likelihoods, moments
            )


@inline_kernel
def compute_cached_evidence(
    y: float,
    trials: float,
    centre: float,
    sd: float,
    cached_etas: Floats,
    likelihoods: Floats,
    moments: Floats,
) -> None:
    """Fill in one area's `moments`, as `compute_evidence` returns them.

    The nodes are integer multiples of a quantised step in η, so that similar priors share them.
    The likelihood at each is cached in `likelihoods`. The prior's density is a recurrence.
    """
    mode = centre + sd * find_posterior_mode(y, trials, centre, sd)
    if not log_likelihood(y, trials, mode) > MIN_LOG_LIKELIHOOD:
        _compute_row_evidence(y, trials, centre, sd, moments)
        return
    spacing = 2 ** (np.floor(4 * math.log2(sd * compute_node_step(trials, sd, mode))) / 4)
    mode_node, step = round(mode / spacing), spacing / sd
    mode_node_u = (mode_node * spacing - centre) / sd
    decay = math.exp(-step * step)
    m0 = m1 = m2 = m3 = m4 = 0.0
    for side in (-1, 1):
        ratio = math.exp(-side * step * mode_node_u - step * step / 2)
        node, density = mode_node, 1.0
        if side > 0:
            node, density, ratio = mode_node + 1, ratio, ratio * decay
        while True:
            eta, slot = node * spacing, node & (CACHE_SIZE - 1)
            if cached_etas[slot] != eta:
                cached_etas[slot] = eta
                likelihoods[slot] = math.exp(log_likelihood(y, trials, eta))
            term, u = density * likelihoods[slot], mode_node_u + (node - mode_node) * step
            m0, m1, m2 = m0 + term, m1 + term * u, m2 + term * u**2
            m3, m4 = m3 + term * u**3, m4 + term * u**4
            if not term > RELATIVE_TOLERANCE * m0:
                break
            node, density, ratio = node + side, density * ratio, ratio * decay
    moments[0] = math.log(step * m0) - mode_node_u * mode_node_u / 2
    moments[1], moments[2], moments[3], moments[4] = m1 / m0, m2 / m0, m3 / m0, m4 / m0
