"""The FAB intervals of Lei and Si (arXiv:2512.18479): Algorithms 1 and 2, and the penalty.

One algorithm serves every `NormalTest`. The kernels work with μ ≤ 0 and reflect μ > 0, so
(x, μ) → (1 − x, −μ) reflects the interval exactly.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Floats
from . import marginal
from .compilation import entry_point, inline_kernel, kernel, map_rows
from .marginal import Marginal
from .methods import NormalTest, Procedure
from .quadrature import compute_prior_moments

S_CLIP = 1e-9
S_STRIDE = 128  # seven halvings take the grid of step 0.01 below 1e-4
S_RESOLUTION = 100 * S_STRIDE  # every s that the search visits is k / S_RESOLUTION
S_GRID_SIZE = 101
THETA_STEPS = 100
LIMIT_TOLERANCE, RELATIVE_LIMIT_TOLERANCE = 1e-6, 1e-4
TIED_RISK_RATIO = 1 + 1e-11  # risks in a smaller ratio differ by rounding alone


class Problem(NamedTuple):
    """The inputs of Algorithms 1 and 2 for one area, apart from its estimate."""

    test: NormalTest
    uses_all_in_penalty: bool
    n: float  # the unrounded size, for the standard error; `Marginal.n` is rounded
    scale: float  # ς of the risk interval


def compute_intervals(
    procedure: Procedure, n: Floats, x: Floats, mu: Floats, tau: Floats
) -> Floats:
    return _run_kernel(_intervals_kernel, procedure, [n, x, mu, tau])


def compute_spending(
    procedure: Procedure, n: Floats, theta: Floats, mu: Floats, tau: Floats
) -> Floats:
    return _run_kernel(_spending_kernel, procedure, [n, theta, mu, tau])[0]


def compute_risk_scale(procedure: Procedure, n: float, mu: float, tau: float) -> float:
    """Return ς, the scale of the risk interval."""
    return float(
        _run_kernel(_spending_kernel, procedure, list(np.array([[n], [0.5], [mu], [tau]])))[1, 0]
    )


def compute_classical_intervals(procedure: Procedure, n: Floats, x: Floats) -> Floats:
    z = special.ndtri(1 - procedure.alpha / 2)
    return map_rows(_classical_kernel, (procedure.test, z), [n, x], 2)


def _run_kernel(
    row_kernel: Callable[..., None], procedure: Procedure, columns: list[Floats]
) -> Floats:
    def run_with_workspace(*arguments: object) -> None:
        row_kernel(marginal.allocate_workspace(), *arguments)

    settings = procedure.test, procedure.penalty == "all-in", _compute_quantiles(procedure.alpha)
    return map_rows(run_with_workspace, settings, columns, 2)


@functools.lru_cache(maxsize=16)
def _compute_quantiles(alpha: float) -> Floats:
    """Return the normal quantiles for the grid of s.

    z[k] cuts off an upper tail of α·s at s = k / S_RESOLUTION; −z[S_RESOLUTION − k] cuts off the
    lower.
    """
    return -special.ndtri(
        alpha * np.clip(np.arange(S_RESOLUTION + 1) / S_RESOLUTION, S_CLIP, 1 - S_CLIP)
    )


# Algorithm 1: learn s(θ)


@inline_kernel
def all_in_penalty(low: float, high: float) -> float:
    """Return the risk of an interval that extends beyond [0, 1], which exceeds the risk of any
    interval within [0, 1]."""
    return 1 + max(-low, high - 1)


@inline_kernel
def _compute_count_range(
    problem: Problem, p: Marginal, low: float, high: float
) -> tuple[float, float]:
    """Return the first and last y whose estimates lie from `low` to `high`."""
    pseudo_count = problem.test.pseudo_count
    first_y = max(np.ceil(low * (p.n + 2 * pseudo_count) - pseudo_count), 0.0)
    return first_y, min(np.floor(high * (p.n + 2 * pseudo_count) - pseudo_count), p.n)


@inline_kernel
def compute_risk(problem: Problem, p: Marginal, theta: float, z_low: float, z_high: float) -> float:
    """Return the marginal probability that the estimate falls in the risk interval."""
    low, high = theta - problem.scale * z_low, theta + problem.scale * z_high
    if problem.uses_all_in_penalty and (low < 0 or high > 1):
        return all_in_penalty(low, high)
    first_y, last_y = _compute_count_range(problem, p, low, high)
    if first_y > last_y:
        return 0.0
    if p.summed:
        return marginal.compute_summed_mass(
            p, np.uint32(first_y - p.first), np.uint32(last_y - p.first + 1)
        )
    return marginal.compute_interpolated_mass(p, first_y, last_y)


@inline_kernel
def _compute_grid_risks(problem: Problem, p: Marginal, theta: float) -> None:
    """Evaluate `compute_risk` at every s of the grid.

    This is the hot spot, so a narrow window uses branch-free loops, the first of which is
    vectorised.
    """
    if not p.summed:
        for j in range(S_GRID_SIZE):
            p.risks[j] = compute_risk(problem, p, theta, p.z_low[j], p.z_high[j])
        return
    window_start, has_changed = p.first, np.int32(0)
    for j in range(marginal.PADDED_GRID_SIZE):
        low, high = theta - problem.scale * p.z_low[j], theta + problem.scale * p.z_high[j]
        first_y, last_y = _compute_count_range(problem, p, low, high)
        is_outside = problem.uses_all_in_penalty & ((low < 0) | (high > 1))
        is_empty = is_outside | (first_y > last_y)
        p.risks[j] = all_in_penalty(low, high) if is_outside else 0.0
        start = np.int32(0.0 if is_empty else first_y - window_start)
        stop = np.int32(0.0 if is_empty else last_y - window_start + 1)
        has_changed |= (start ^ p.starts[j]) | (stop ^ p.stops[j])
        p.starts[j], p.stops[j] = start, stop
    if has_changed:  # late in a bisection, θ moves too little to change any range of y
        for j in range(S_GRID_SIZE):
            p.masses[j] = marginal.compute_summed_mass(
                p, np.uint32(p.starts[j]), np.uint32(p.stops[j])
            )
    for j in range(marginal.PADDED_GRID_SIZE):
        p.risks[j] += p.masses[j]


@kernel
def search_grid(problem: Problem, p: Marginal, theta: float) -> tuple[float, int, int]:
    """Return the minimum risk on the grid, and the first and last k that attain it.

    This is the first half of Algorithm 1.
    """
    _compute_grid_risks(problem, p, theta)
    min_risk, first_index, last_index = math.inf, 0, 0
    for j in range(S_GRID_SIZE):
        risk = p.risks[j]
        first_index = j if risk * TIED_RISK_RATIO < min_risk else first_index
        min_risk = min(min_risk, risk)
        last_index = j if risk <= min_risk * TIED_RISK_RATIO else last_index
    return min_risk, first_index * S_STRIDE, last_index * S_STRIDE


@kernel
def learn_s(
    problem: Problem, p: Marginal, z: Floats, theta: float, grid_minimum: tuple[float, int, int]
) -> int:
    """Return the k for which s = k / S_RESOLUTION has the minimum risk, and then the minimum
    length, by Algorithm 1."""
    if p.mu == 0 and theta == 0.5:
        return S_RESOLUTION // 2  # two mirror-image s tie

    min_risk, first_k, last_k = grid_minimum
    stride = S_STRIDE // 2
    while stride:
        k = first_k - stride
        if (
            k > 0
            and compute_risk(problem, p, theta, z[S_RESOLUTION - k], z[k])
            <= min_risk * TIED_RISK_RATIO
        ):
            first_k = k
        k = last_k + stride
        if (
            k < S_RESOLUTION
            and compute_risk(problem, p, theta, z[S_RESOLUTION - k], z[k])
            <= min_risk * TIED_RISK_RATIO
        ):
            last_k = k
        stride //= 2

    best_k, min_length = 0, math.inf
    for k in (min(max(S_RESOLUTION // 2, first_k), last_k), first_k, last_k):
        length = min(problem.scale * z[k], 1 - theta) + min(
            problem.scale * z[S_RESOLUTION - k], theta
        )
        if length < min_length:
            best_k, min_length = k, length
    return best_k


# Algorithm 2: the run of accepted θ that contains the estimate


@kernel
def is_accepted(problem: Problem, p: Marginal, z: Floats, x: float, theta: float) -> bool:
    """Return True if the determination interval at θ contains the estimate x."""
    se_theta = theta if problem.test.is_score_test else x
    se = math.sqrt(se_theta * (1 - se_theta) / (problem.n + 2 * problem.test.pseudo_count))
    distance = abs(x - theta)
    if distance <= z[S_RESOLUTION] * se:  # θ is accepted for every s
        return True
    if distance > z[0] * se:  # θ is rejected for every s
        return False

    def is_accepted_at(k: int) -> bool:
        return distance <= z[k if x > theta else S_RESOLUTION - k] * se

    grid_minimum = search_grid(problem, p, theta)
    first_k, last_k = (
        max(grid_minimum[1] - S_STRIDE, 0),
        min(grid_minimum[2] + S_STRIDE, S_RESOLUTION),
    )
    # Skip the refinement if every candidate s gives the same decision.
    if is_accepted_at(first_k) == is_accepted_at(last_k) and theta != 0.5:
        return is_accepted_at(first_k)
    return is_accepted_at(learn_s(problem, p, z, theta, grid_minimum))


@kernel
def find_limit(problem: Problem, p: Marginal, z: Floats, x: float, side: float) -> float:
    """Find one limit by Algorithm 2: scan the grid to the first rejected θ, and bisect there."""
    step = np.floor(x * THETA_STEPS) + 1 if side > 0 else np.ceil(x * THETA_STEPS) - 1
    accepted_theta = x
    while 0 <= step <= THETA_STEPS and is_accepted(problem, p, z, x, step / THETA_STEPS):
        accepted_theta = step / THETA_STEPS
        step += side
    if not 0 <= step <= THETA_STEPS:
        return accepted_theta

    rejected_theta = step / THETA_STEPS
    for _ in range(80):
        if abs(rejected_theta - accepted_theta) <= min(
            LIMIT_TOLERANCE, RELATIVE_LIMIT_TOLERANCE * abs(accepted_theta - x)
        ):
            break
        midpoint = 0.5 * (accepted_theta + rejected_theta)
        if is_accepted(problem, p, z, x, midpoint):
            accepted_theta = midpoint
        else:
            rejected_theta = midpoint
    return rejected_theta


@kernel
def adjust_estimate(test: NormalTest, n: float, x: float) -> float:
    return (n * x + test.pseudo_count) / (n + 2 * test.pseudo_count) if test.pseudo_count else x


@kernel
def compute_classical_limits(test: NormalTest, n: float, x: float, z: float) -> tuple[float, float]:
    """Return the equal-tailed interval, for an `x` that already includes the pseudo-counts."""
    shift = z * z / (n + 2 * test.pseudo_count)
    if not test.is_score_test:
        half_width = math.sqrt(shift * x * (1 - x))
        return max(x - half_width, 0.0), min(x + half_width, 1.0)
    # The product of Wilson's two roots gives the lower one without cancellation.
    scaled_upper_limit = x + shift / 2 + math.sqrt(shift * (x * (1 - x) + shift / 4))
    return (x * x / scaled_upper_limit if x > 0 else 0.0), (
        min(scaled_upper_limit / (1 + shift), 1.0) if x < 1 else 1.0
    )


@kernel
def _make_problem(
    test: NormalTest, uses_all_in_penalty: bool, p: Marginal, n: float, mu: float, tau: float
) -> Problem:
    """Return a row's problem, with Table 1's risk scale: the prior sd of θ, or the marginal sd of
    the estimate."""
    trials = max(np.rint(n), 1.0)
    marginal.set_prior(p, trials, mu, tau)
    mean, variance = compute_prior_moments(0.0 if test.is_centered else mu, tau, False)
    if not test.is_score_test:
        count_variance = trials * (mean * (1 - mean) - variance) + trials**2 * variance
        variance = count_variance / (trials + 2 * test.pseudo_count) ** 2
    return Problem(test, uses_all_in_penalty, n, math.sqrt(variance))


@kernel
def _prepare_window(problem: Problem, p: Marginal, z: Floats, low: float, high: float) -> None:
    """Set the window of y that the risk intervals of θ from `low` to `high` can reach."""
    for j in range(marginal.PADDED_GRID_SIZE):
        k = min(j * S_STRIDE, S_RESOLUTION)
        p.z_low[j], p.z_high[j] = z[S_RESOLUTION - k], z[k]
    p.starts[0] = -1  # invalidate the masses cached for the previous problem
    pseudo_count, max_distance = problem.test.pseudo_count, problem.scale * z[0]
    adjusted_trials = p.n + 2 * pseudo_count
    marginal.set_window(
        p,
        (low - max_distance) * adjusted_trials - pseudo_count - 1,
        (high + max_distance) * adjusted_trials - pseudo_count + 1,
    )


@entry_point
def _intervals_kernel(
    workspace: np.ndarray,
    test: NormalTest,
    uses_all_in_penalty: bool,
    z: Floats,
    rows: Floats,
    out: Floats,
) -> None:
    p = workspace[0]
    for i in range(len(rows)):
        n, x, mu, tau = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        is_reflected = mu > 0 or (mu == 0 and x > 0.5)
        centre = adjust_estimate(test, n, 1 - x if is_reflected else x)
        # No θ outside these limits is accepted.
        lower, upper = compute_classical_limits(test, n, centre, z[0])
        if lower < upper:
            problem = _make_problem(test, uses_all_in_penalty, p, n, -abs(mu), tau)
            _prepare_window(problem, p, z, lower, upper)
            lower = find_limit(problem, p, z, centre, -1.0)
            upper = find_limit(problem, p, z, centre, 1.0)
        out[i, 0], out[i, 1] = (1 - upper, 1 - lower) if is_reflected else (lower, upper)


@entry_point
def _spending_kernel(
    workspace: np.ndarray,
    test: NormalTest,
    uses_all_in_penalty: bool,
    z: Floats,
    rows: Floats,
    out: Floats,
) -> None:
    p = workspace[0]
    for i in range(len(rows)):
        n, theta, mu, tau = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        is_reflected = mu > 0 or (mu == 0 and theta > 0.5)
        theta = 1 - theta if is_reflected else theta
        problem = _make_problem(test, uses_all_in_penalty, p, n, -abs(mu), tau)
        _prepare_window(problem, p, z, theta, theta)
        k = learn_s(problem, p, z, theta, search_grid(problem, p, theta))
        out[i, 0] = min(
            max((S_RESOLUTION - k if is_reflected else k) / S_RESOLUTION, S_CLIP), 1 - S_CLIP
        )
        out[i, 1] = problem.scale


@entry_point
def _classical_kernel(test: NormalTest, z: float, rows: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        n, x = rows[i, 0], rows[i, 1]
        out[i, 0], out[i, 1] = compute_classical_limits(test, n, adjust_estimate(test, n, x), z)
