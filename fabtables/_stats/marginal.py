"""The marginal probability of a range of y under the prior, in bounded time and memory.

A narrow window of y is summed term by term. A wide one is interpolated from the marginal
distribution function, whose normal quantile is nearly linear in logit(y/n). Either way a range is
measured from the nearer tail, so that tiny probabilities keep their relative precision.
"""

import math
from typing import Any

import numpy as np

from .compilation import inline_kernel, kernel
from .quadrature import (
    LOG_ROOT_2PI,
    choose_nodes,
    compute_node_step,
    expit,
    find_posterior_mode,
    log_likelihood,
    log_posterior,
    max_log_likelihood,
)
from .scipy_bindings import betainc, ndtri

BLOCK_SIZE = 32  # values of y that share their quadrature nodes
MAX_WINDOW_SIZE = 4096  # the maximum number of values of y that are summed term by term
BLOCK_CACHE_SIZE, KNOT_CACHE_SIZE = 256, 1024  # cache slots
PADDED_GRID_SIZE = 112  # the 101 values of s, padded to a multiple of the SIMD width
MAX_UNCENTRED_TRIALS = 2000
UNDERFLOW_THRESHOLD = 1e-280  # smaller probabilities have lost precision, and are set to 0

# One record, not a tuple of arrays, to avoid reference counting in the inner loops.
MARGINAL = np.dtype(
    [
        ("n", "f8"),
        ("mu", "f8"),
        ("tau", "f8"),
        ("summed", "i8"),  # whether the window below is in use
        ("first", "f8"),  # the window's first y
        ("below", "f8", MAX_WINDOW_SIZE + 1),  # cumulative sums from the left
        ("above", "f8", MAX_WINDOW_SIZE + 1),  # cumulative sums from the right
        ("ratio", "f8", BLOCK_SIZE),
        ("block_in_slot", "i8", BLOCK_CACHE_SIZE),
        ("blocks", "f8", (BLOCK_CACHE_SIZE, BLOCK_SIZE)),
        ("knot_step", "f8"),
        ("knot_in_slot", "f8", KNOT_CACHE_SIZE),
        ("knots", "f8", KNOT_CACHE_SIZE),
        # Buffers for Algorithm 1's grid of s.
        *((name, "f8", PADDED_GRID_SIZE) for name in ("z_low", "z_high", "masses", "risks")),
        *((name, "i4", PADDED_GRID_SIZE) for name in ("starts", "stops")),
    ]
)
Marginal = Any  # a MARGINAL record


def allocate_workspace() -> np.ndarray:
    return np.zeros(1, MARGINAL)


@kernel
def set_prior(p: Marginal, n: float, mu: float, tau: float) -> None:
    """Set the prior.

    The caches hold pure functions of the prior, so rows that share it can share them.
    """
    if (p.n, p.mu, p.tau) == (n, mu, tau):
        return
    p.n, p.mu, p.tau = n, mu, tau
    p.knot_step = min(0.05, 0.25 * math.sqrt(tau * tau + 1 / (n * expit(mu) * expit(-mu))))
    for slot in range(BLOCK_CACHE_SIZE):
        p.block_in_slot[slot] = -1
    for slot in range(KNOT_CACHE_SIZE):
        p.knot_in_slot[slot] = math.inf


@kernel
def set_window(p: Marginal, first_y: float, last_y: float) -> None:
    """Prepare for ranges that lie within `first_y` to `last_y`."""
    first_y, last_y = max(np.floor(first_y), 0.0), min(np.ceil(last_y), p.n)
    window_size = int(last_y - first_y) + 1
    p.first, p.summed = first_y, window_size <= MAX_WINDOW_SIZE
    if window_size <= 0 or not p.summed:
        return
    p.below[0] = p.above[window_size] = 0.0
    for i in range(window_size):
        p.above[i] = _compute_point_mass(p, int(first_y) + i)
        p.below[i + 1] = p.below[i] + p.above[i]
    for i in range(window_size - 1, -1, -1):
        p.above[i] += p.above[i + 1]


@inline_kernel
def compute_summed_mass(p: Marginal, a: Any, b: Any) -> float:
    """Return P(a ≤ y − first < b) in a narrow window."""
    left_cumulative_mass, right_cumulative_mass = p.below[b] - p.below[a], p.above[a] - p.above[b]
    mass = left_cumulative_mass if p.below[b] < p.above[a] else right_cumulative_mass
    return mass if mass > UNDERFLOW_THRESHOLD else 0.0


@kernel
def compute_interpolated_mass(p: Marginal, first_y: float, last_y: float) -> float:
    """Return P(first ≤ y ≤ last) in a wide window."""
    a, b = _interpolate_normal_score(p, first_y - 1), _interpolate_normal_score(p, last_y)
    mass = _normal_cdf(b) - _normal_cdf(a) if b < -a else _normal_cdf(-a) - _normal_cdf(-b)
    return mass if mass > UNDERFLOW_THRESHOLD else 0.0


@inline_kernel
def _compute_point_mass(p: Marginal, y: int) -> float:
    n = int(p.n)
    if p.mu == 0:
        y = min(y, n - y)  # mirror-image ranges must tie exactly
    # y = n has a block of its own: its long tail in η would underflow in the recurrence.
    block, offset = (y // BLOCK_SIZE, y % BLOCK_SIZE) if y < n else (y // BLOCK_SIZE + 1, 0)
    slot = block % BLOCK_CACHE_SIZE
    if p.block_in_slot[slot] != block:
        p.block_in_slot[slot] = block
        _fill_block(p, slot, float(y - offset), min(BLOCK_SIZE, n - y + offset) if y < n else 1)
    return p.blocks[slot, offset]


@kernel
def _fill_block(p: Marginal, slot: int, first_y: float, block_size: int) -> None:
    """Fill in p(y) for `block_size` values of y: one exponential at each node, then a recurrence in
    y."""
    n, mu, tau = p.n, p.mu, p.tau
    for k in range(block_size):
        p.blocks[slot, k] = 0.0
        p.ratio[k] = (n - first_y - k) / (first_y + k + 1)
    start, step, node_count = choose_nodes(first_y, first_y + block_size - 1, n, mu, tau)
    log_constant = max_log_likelihood(first_y, n) + math.log(step) - LOG_ROOT_2PI

    odds_ratio = math.exp(tau * step)
    # For a small n, the uncentred log likelihood is accurate, and needs only the odds.
    is_uncentred = (
        n <= MAX_UNCENTRED_TRIALS and abs(mu) + tau * (abs(start) + node_count * step) < 600
    )
    centring_term = log_likelihood(first_y, n, 0.0) + n * math.log(2.0)

    def evaluate_node(j: int, odds: float) -> float:
        if j >= node_count:
            return 0.0
        u = start + j * step
        if not is_uncentred:
            return math.exp(log_constant + log_posterior(first_y, n, mu, tau, u))
        centred_log_likelihood = first_y * (mu + tau * u) - n * math.log(1 + odds) + centring_term
        return math.exp(log_constant + centred_log_likelihood - 0.5 * u * u)

    # Unrolled four times, to break the dependency chain between products.
    for j in range(0, node_count, 4):
        a_odds = math.exp(mu + tau * (start + j * step))
        b_odds, c_odds, d_odds = a_odds * odds_ratio, a_odds * odds_ratio**2, a_odds * odds_ratio**3
        a, b = evaluate_node(j, a_odds), evaluate_node(j + 1, b_odds)
        c, d = evaluate_node(j + 2, c_odds), evaluate_node(j + 3, d_odds)
        for k in range(block_size):
            p.blocks[slot, k] = p.blocks[slot, k] + a + b + c + d
            ratio = p.ratio[k]
            a, b = a * (a_odds * ratio), b * (b_odds * ratio)
            c, d = c * (c_odds * ratio), d * (d_odds * ratio)


@kernel
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@kernel
def _interpolate_normal_score(p: Marginal, y: float) -> float:
    """Return Φ⁻¹(P(Y ≤ y)), from a cubic through the four nearest knots."""
    if y < 0 or y >= p.n:
        return math.copysign(40.0, y)
    position = math.log((y + 1) / (p.n - y)) / p.knot_step
    knot = np.floor(position)
    t = position - knot
    outer_knot_terms = (
        (_get_knot_value(p, knot + 2) * (t + 1) - _get_knot_value(p, knot - 1) * (t - 2))
        * t
        * (t - 1)
        / 6
    )
    inner_knot_terms = (
        (_get_knot_value(p, knot) * (t - 1) - _get_knot_value(p, knot + 1) * t)
        * (t + 1)
        * (t - 2)
        / 2
    )
    return outer_knot_terms + inner_knot_terms


@kernel
def _get_knot_value(p: Marginal, knot: float) -> float:
    slot = int(knot) % KNOT_CACHE_SIZE
    if p.knot_in_slot[slot] != knot:
        p.knot_in_slot[slot] = knot
        logit = knot * p.knot_step
        side = 1.0 if logit < p.mu else -1.0  # integrate the smaller tail, by reflection
        tail = _compute_lower_tail(side * logit, p.n, side * p.mu, p.tau)
        p.knots[slot] = side * max(ndtri(tail), -38.0)
    return p.knots[slot]


@kernel
def _compute_lower_tail(logit: float, n: float, mu: float, tau: float) -> float:
    """Return P(Y ≤ y), where `logit` is the logit of (y + 1)/(n + 1).

    It is P(θ < B), with B ~ Beta(y + 1, n − y): integrate the density of the narrower of the two
    against the distribution of the wider.
    """
    a, b = (n + 1) * expit(logit), (n + 1) * expit(-logit)
    is_beta_narrower = 1 / a + 1 / b < tau * tau
    log_beta_scale = max_log_likelihood(a, n + 1) + math.log(tau * a * b / (n + 1))
    mode = find_posterior_mode(a, n + 1, mu, tau)
    step = compute_node_step(n + 1, tau, mu + tau * mode)
    total = 0.0
    for side in (-1.0, 1.0):
        u = mode + 0.5 * side * step
        while True:
            eta = mu + tau * u
            if is_beta_narrower:
                term = math.exp(log_beta_scale + log_likelihood(a, n + 1, eta)) * _normal_cdf(u)
            else:
                term = math.exp(-0.5 * u * u - LOG_ROOT_2PI) * betainc(b, a, expit(-eta))
            total += term
            u += side * step
            if not term > 1e-14 * total:
                break
    return total * step
