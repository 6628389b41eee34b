"""Integrals over the prior logit θ = η = μ + τu, where u is standard normal.

All use the trapezoid rule, whose error falls exponentially for smooth, decaying integrands. At
large n the integrand is sharply peaked, so the nodes are centred on it.
"""

import math

from .compilation import inline_kernel, kernel

STEP_IN_SDS = 0.7  # an error near 1e-17 on a normal curve
STEP_IN_LOGITS = 0.4  # the likelihood of a small count drops to 0 within about one logit
LOG_TRUNCATION_THRESHOLD = 28.0  # nodes end where the integrand has fallen by e to this power
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@inline_kernel
def expit(eta: float) -> float:
    return 1 / (1 + math.exp(-eta))


@inline_kernel
def log_likelihood(y: float, n: float, eta: float) -> float:
    """Return the binomial log likelihood minus its maximum, in a form that does not cancel at large
    n."""
    if y > n - y:
        y, eta = n - y, -eta
    if y <= 0:
        return -n * (eta if eta > 40 else math.log1p(math.exp(eta)))
    shift = eta - math.log(y / (n - y))
    if shift > 700:
        return (y - n) * shift - n * math.log(y / n)
    return y * shift - n * math.log1p(y / n * math.expm1(shift))


@kernel
def max_log_likelihood(y: float, n: float) -> float:
    """Return log Binomial(y | n, y/n): the maximum that `log_likelihood` subtracts."""
    return _log_factorial_excess(n) - _log_factorial_excess(y) - _log_factorial_excess(n - y)


@kernel
def _log_factorial_excess(k: float) -> float:
    """Return log k! − (k log k − k), by Stirling's series where the difference would cancel."""
    if k <= 0:
        return 0.0
    if k < 30:
        return math.lgamma(k + 1) - k * math.log(k) + k
    r = 1 / (k * k)
    return LOG_ROOT_2PI + 0.5 * math.log(k) + (1 / 12 - r * (1 / 360 - r / 1260)) / k


@inline_kernel
def log_posterior(y: float, n: float, mu: float, tau: float, u: float) -> float:
    return log_likelihood(y, n, mu + tau * u) - 0.5 * u * u


@kernel
def find_posterior_mode(y: float, n: float, mu: float, tau: float) -> float:
    """Return the mode in u, by Newton's method inside a shrinking bracket."""
    low, high = tau * (y - n), tau * y
    information = (y + 0.5) * (n - y + 0.5) / (n + 1)
    u = (math.log((y + 0.5) / (n - y + 0.5)) - mu) * tau / (tau * tau + 1 / information)
    previous_step = 0.0
    for _ in range(300):
        theta, complement = expit(mu + tau * u), expit(-mu - tau * u)
        slope = tau * (y * complement - (n - y) * theta) - u
        curvature = 1 + tau * tau * n * theta * complement
        if slope * slope < 1e-4 * curvature:
            break
        low, high = (max(low, u), high) if slope > 0 else (low, min(high, u))
        step = slope / curvature
        # Far from the mode, Newton's method can oscillate without converging.
        if not low <= u + step <= high or (
            step * previous_step < 0 and abs(step) > 0.5 * abs(previous_step)
        ):
            step = 0.5 * (low + high) - u
        u, previous_step = u + step, step
    return u


@kernel
def _approximate_posterior_sd(n: float, tau: float, eta: float) -> float:
    """Return the posterior's sd in u, from its curvature at η."""
    odds = math.exp(-abs(eta))
    return 1 / math.sqrt(1 + tau * tau * n * odds / (1 + odds) ** 2)


@kernel
def compute_node_step(n: float, tau: float, eta: float) -> float:
    return 1 / math.hypot(
        1 / (STEP_IN_SDS * _approximate_posterior_sd(n, tau, eta)), tau / STEP_IN_LOGITS
    )


@kernel
def _find_integration_bound(
    y: float, n: float, mu: float, tau: float, mode: float, side: float
) -> float:
    """Return a point beyond which the posterior is negligible, on one side of its mode."""
    threshold = log_posterior(y, n, mu, tau, mode) - LOG_TRUNCATION_THRESHOLD
    distance = 5.7 * min(_approximate_posterior_sd(n, tau, mu + tau * mode), 1 / tau)
    while log_posterior(y, n, mu, tau, mode + side * distance) > threshold:
        distance *= 1.35
    return mode + side * distance


@kernel
def choose_nodes(
    first_y: float, last_y: float, n: float, mu: float, tau: float
) -> tuple[float, float, int]:
    """Return the start, step and count of nodes in u that cover every y from `first_y` to
    `last_y`."""
    left_mode = find_posterior_mode(first_y, n, mu, tau)
    right_mode = left_mode if last_y == first_y else find_posterior_mode(last_y, n, mu, tau)
    max_curvature_eta = min(max(0.0, mu + tau * left_mode), mu + tau * right_mode)
    step = compute_node_step(n, tau, max_curvature_eta)
    start = _find_integration_bound(first_y, n, mu, tau, left_mode, -1.0)
    return (
        start,
        step,
        int((_find_integration_bound(last_y, n, mu, tau, right_mode, 1.0) - start) / step) + 2,
    )


@kernel
def _inverse_link(eta: float, use_arcsine: bool) -> float:
    return math.atan(math.exp(0.5 * eta)) if use_arcsine else expit(eta)


@kernel
def compute_prior_moments(mu: float, tau: float, use_arcsine: bool) -> tuple[float, float]:
    """Return the prior mean and variance of θ, or of arcsin √θ."""
    negative_mu = -abs(mu)  # small values keep their precision; the mean is reflected back below
    centre = _inverse_link(negative_mu, use_arcsine)
    step = min(STEP_IN_SDS, 0.6 / tau)
    # A rare rate's variance comes from the prior's upper tail.
    tilt = min(2 * tau, -negative_mu / tau)
    first_moment = second_moment = 0.0
    for j in range(-int(7.5 / step), int((7.5 + tilt) / step) + 1):
        u = j * step
        weight = step * math.exp(-0.5 * u * u - LOG_ROOT_2PI)
        deviation = _inverse_link(negative_mu + tau * u, use_arcsine) - centre
        first_moment += weight * deviation
        second_moment += weight * deviation * deviation
    mean = centre + first_moment
    if mu > 0:
        mean = (math.pi / 2 if use_arcsine else 1.0) - mean
    return mean, max(second_moment - first_moment * first_moment, 1e-300)
