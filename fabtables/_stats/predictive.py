"""Prior predictive p-values of a count, when its true value is drawn from its prior: link θ = mu +
τT, where T is Student's t or normal.

A binomial tail is a beta probability: P(Y ≥ y | θ) = P(B ≤ θ), with B ~ Beta(y, n − y + 1). So the
predictive tail is the mean over B of P(mu + τT ≥ logit B), which needs only T's tail. A Poisson's
is the limit of that, with a gamma for B.
"""

import functools

import numpy as np
from scipy import special

from .._types import Floats
from .compilation import map_in_parallel

# Gauss-Legendre panels end where B's log density has fallen by each of LOG_DENSITY_DROPS, and at
# each of T_EDGES. Either distribution may be much narrower than the other.
LOG_DENSITY_DROPS = np.array([1.5, 6, 16, 40])
T_EDGES = np.array([-20, -5, -1.7, 0, 1.7, 5, 20])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)
T_TABLE = np.linspace(-9, 9, 6001)  # the grid of asinh T, in which the log of a tail is smooth
BATCH_SIZE = 512
GAMMA_LIMIT = 1e30  # a beta with so large a second parameter is a gamma


def compute_binomial_p_values(n: Floats, y: Floats, mu: Floats, tau: Floats, df: Floats) -> Floats:
    """Return as rows twice the smaller tail; and 1 if that is the upper, or else −1."""
    return _compute_p_values(y, n - y, mu, tau, df)


def compute_poisson_p_values(
    expected: Floats, y: Floats, mu: Floats, tau: Floats, df: Floats
) -> Floats:
    return _compute_p_values(
        y, np.full(len(y), GAMMA_LIMIT), mu + np.log(expected / GAMMA_LIMIT), tau, df
    )


def _compute_p_values(y: Floats, failures: Floats, mu: Floats, tau: Floats, df: Floats) -> Floats:
    results = np.empty((2, len(y)))

    def compute_tail(rows: np.ndarray, side: Floats) -> Floats:
        a, b = y[rows] + (side < 0), failures[rows] + (side > 0)
        is_certain = (a <= 0) | (b <= 0)  # P(Y ≥ 0) = P(Y ≤ n) = 1
        a, b = np.where(is_certain, 1, a), np.where(is_certain, 1, b)
        table = _tabulate_log_upper_tails(float(df[rows[0]]))
        return np.where(is_certain, 1, _integrate_tail(a, b, mu[rows], tau[rows], side, table))

    def compute_batch(rows: np.ndarray) -> None:
        side = np.where(np.log((y[rows] + 0.5) / (failures[rows] + 0.5)) > mu[rows], 1.0, -1.0)
        min_tail = compute_tail(rows, side)
        # The two tails sum to at least 1, so a tail below 0.5 is the smaller.
        if (is_ambiguous := min_tail > 0.5).any():
            opposite_tail = compute_tail(rows[is_ambiguous], -side[is_ambiguous])
            side[is_ambiguous] *= np.where(opposite_tail < min_tail[is_ambiguous], -1, 1)
            min_tail[is_ambiguous] = np.minimum(min_tail[is_ambiguous], opposite_tail)
        results[:, rows] = np.minimum(2 * min_tail, 1), side

    order = np.argsort(df, kind="stable")
    df_groups = np.split(order, np.flatnonzero(df[order][1:] != df[order][:-1]) + 1)
    starts = ((rows, start) for rows in df_groups for start in range(0, len(rows), BATCH_SIZE))
    map_in_parallel(compute_batch, [rows[start : start + BATCH_SIZE] for rows, start in starts])
    return results


def _integrate_tail(
    a: Floats, b: Floats, mu: Floats, tau: Floats, side: Floats, table: Floats
) -> Floats:
    """Return the mean of P(side × T ≥ side × (logit B − mu)/τ), over B ~ Beta(a, b).

    x is logit B minus its mode.
    """
    a, b, mu, tau, side = (values[:, None] for values in (a, b, mu, tau, side))
    centre = mu - np.log(a / b)
    # logit B is a difference of two log gammas, each of which has a long left tail.
    width_a, width_b = (
        np.sqrt(2 * LOG_DENSITY_DROPS / shape) + LOG_DENSITY_DROPS / shape for shape in (a, b)
    )
    left_edges, right_edges = (
        -np.hypot(width_a, np.log1p(width_b)),
        np.hypot(np.log1p(width_a), width_b),
    )
    prior_edges = np.clip(centre + tau * T_EDGES, 2 * left_edges[:, -1:], 2 * right_edges[:, -1:])
    edges = np.sort(np.hstack([left_edges, np.zeros_like(a), right_edges, prior_edges]))
    half_width = np.diff(edges)[..., None] / 2
    x = (edges[:, :-1, None] + half_width * (1 + NODES)).reshape(len(a), -1)

    # Reflected where a > b, to avoid cancellation.
    min_shape, signed_x = np.minimum(a, b), np.where(a > b, -x, x)
    with np.errstate(over="ignore"):
        log_density = min_shape * signed_x - (a + b) * np.log1p(
            min_shape / (a + b) * np.expm1(signed_x)
        )
    weights = np.exp(log_density) * (half_width * WEIGHTS).reshape(x.shape)
    tails = np.exp(_interpolate(table, np.arcsinh(side / tau * (x - centre))))
    return (weights * tails).sum(axis=1) / weights.sum(axis=1)


def _interpolate(table: Floats, x: Floats) -> Floats:
    """Interpolate `table` linearly at `x`.

    T_TABLE is evenly spaced. np.interp would use a binary search, which would dominate the time.
    """
    last_index = len(T_TABLE) - 1
    position = np.clip((x - T_TABLE[0]) * (last_index / np.ptp(T_TABLE)), 0, last_index)
    index = np.fmin(position, last_index - 1).astype(np.intp)
    left_value = table.take(index)
    return left_value + (position - index) * (table.take(index + 1) - left_value)


@functools.lru_cache(maxsize=64)
def _tabulate_log_upper_tails(df: float) -> Floats:
    t = -np.sinh(T_TABLE)
    return special.log_ndtr(t) if np.isinf(df) else np.log(special.stdtr(df, t) + 1e-300)
