"""Intervals from a precomputed table. `queries/` repeats each kernel, and a test compares them."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .anchor import Anchor
from .compilation import entry_point, inline_kernel, map_rows
from .methods import NormalTest, Procedure
from .tails import OUTWARD_ROUNDING, compute_flat_range

# The axes of the tail methods' table: queries/tails.sql has the same constants.
COUNT_STEPS, MIN_COUNT_ROOT = 48, 1e-3  # uniform in (1 + count)^-¼, which is 1e-3 at 10^12
MU_STEPS, MIN_MU = 200, -20.0
TAU_STEPS, TAU_SCALE, TAU_RANGE = 128, 4.0, (1e-3, 16.0)  # uniform in τ / (τ + 4), from 0
KNOT_COUNT = 17


class TailTable(NamedTuple):
    """Each surface has four coefficients per cell: c₀ + c₁s + c₂t + c₃st, for s and t in [0, 1]."""

    limits: Floats  # cells × (three surfaces, q₀, q₁ and q₂; the margin)
    moments: Floats  # cells × (two surfaces: the shift of the prior's mean, and the log of its sd)
    knots: Floats  # rows: z, scaled to run from −1 to 1; and g


class CurveTable(NamedTuple):
    """s(θ) of one of the paper's methods, at every point of a grid."""

    log_n: Floats  # the boundaries between the grid's points
    mu: Floats
    log_tau2: Floats
    piece_offsets: np.ndarray  # each curve's first piece, and then the number of pieces
    pieces: np.ndarray  # rows: θ from, θ to, and the z of the lower and of the upper tail
    guard: float


def look_up_curve_intervals(
    procedure: Procedure, table: CurveTable, n: Floats, x: Floats, mu: Floats, tau2: Floats
) -> Floats:
    """Return the intervals from the stored curves, as `queries/nearest.sql` does."""
    return map_rows(
        _curve_intervals_kernel, (procedure.test, table), [n, x, mu, tau2], 2, is_fast=True
    )


def interpolate_tail_intervals(
    table: TailTable, n: Floats, x: Floats, mu: Floats, tau2: Floats, anchor: Anchor | None = None
) -> Floats:
    """Return as rows the limits, and their error relative to the width, which is infinite if the
    prior is outside the table's range."""
    columns = [n, x, mu, tau2, *(anchor or Anchor.none(len(n)))]
    return map_rows(_tail_intervals_kernel, tuple(table), columns, 3, is_fast=True)


@inline_kernel
def _evaluate_surface(cells: Floats, cell: int, offset: int, s: float, t: float) -> float:
    t_slope = cells[cell, offset + 2] + s * cells[cell, offset + 3]
    return cells[cell, offset] + s * cells[cell, offset + 1] + t * t_slope


@inline_kernel
def _split_position(position: float, steps: int) -> tuple[int, float]:
    step = min(int(position), steps - 1)
    return step, position - step


@inline_kernel
def _locate_count(count: float) -> tuple[int, float]:
    root = 1 / math.sqrt(math.sqrt(1 + count))
    return _split_position((1 - root) * (COUNT_STEPS / (1 - MIN_COUNT_ROOT)), COUNT_STEPS)


@inline_kernel
def _interpolate_prior_moments(moments: Floats, mu: float, tau: float) -> tuple[float, float]:
    """Return the mean and sd of arcsin √θ, for μ ≤ 0."""
    i, s = _split_position(mu * (MU_STEPS / MIN_MU), MU_STEPS)
    j, t = _split_position(
        tau / (tau + TAU_SCALE) * (TAU_STEPS * (1 + TAU_SCALE / TAU_RANGE[1])), TAU_STEPS
    )
    root, cell = math.exp(mu / 2), i * TAU_STEPS + j
    sd = tau * root / (1 + root * root) * math.exp(_evaluate_surface(moments, cell, 4, s, t))
    return math.atan(root) + sd * _evaluate_surface(moments, cell, 0, s, t), sd


@inline_kernel
def _evaluate_quadratic(q0: float, q1: float, q2: float, z: float) -> float:
    return q0 + z * (q1 + z * q2)


@inline_kernel
def _find_lower_limit(
    limits: Floats, knots: Floats, cell: int, s: float, t: float,
    min_gap: float, max_gap: float, slope: float,
) -> float:  # fmt: skip
    """Return the root of g + slope · (gap + Q), as Q minus the margin, in the table's units.

    The gap is taken from the point of the flat range that is nearest to the classical limit.
    """
    q0, q1, q2 = (
        _evaluate_surface(limits, cell, 0, s, t),
        _evaluate_surface(limits, cell, 4, s, t),
        _evaluate_surface(limits, cell, 8, s, t),
    )
    gap = min(max(-_evaluate_quadratic(q0, q1, q2, knots[0, KNOT_COUNT // 2]), min_gap), max_gap)
    k = 0
    for stride in (8, 4, 2, 1):
        z = knots[0, k + stride]
        k += stride * (
            knots[1, k + stride] + slope * (gap + _evaluate_quadratic(q0, q1, q2, z)) < 0
        )
    left_q, right_q = (
        _evaluate_quadratic(q0, q1, q2, knots[0, k]),
        _evaluate_quadratic(q0, q1, q2, knots[0, k + 1]),
    )
    left_residual, right_residual = (
        knots[1, k] + slope * (gap + left_q),
        knots[1, k + 1] + slope * (gap + right_q),
    )
    fraction = (
        0.0
        if left_residual >= 0
        else 1.0
        if right_residual <= 0
        else left_residual / (left_residual - right_residual)
    )
    return left_q + fraction * (right_q - left_q) - limits[cell, 12]


@entry_point
def _tail_intervals_kernel(
    limits: Floats, moments: Floats, knots: Floats, rows: Floats, out: Floats
) -> None:
    for row in range(len(rows)):
        n, x, mu, tau = rows[row, 0], rows[row, 1], rows[row, 2], math.sqrt(rows[row, 3])
        is_in_range = -abs(mu) >= MIN_MU and TAU_RANGE[0] <= tau <= TAU_RANGE[1]
        tau = min(max(tau, TAU_RANGE[0]), TAU_RANGE[1])
        mean, sd = _interpolate_prior_moments(moments, max(-abs(mu), MIN_MU), tau)
        mean = math.pi / 2 - mean if mu > 0 else mean
        a, b, unit = n * x, n * (1 - x), 0.5 / math.sqrt(n + 1)
        slope = unit / (math.sqrt(n) * sd * sd)
        (i, s), (j, t) = _locate_count(a), _locate_count(b)

        # The upper limit is the lower limit of the reflected data.
        lower_cell, upper_cell = i * COUNT_STEPS + j, j * COUNT_STEPS + i
        centre = math.atan(math.sqrt((a + 0.5) / (b + 0.5)))
        flat_start, flat_end = compute_flat_range(mean, rows[row, 4], rows[row, 5])
        min_gap, max_gap = (centre - flat_end) / unit, (centre - flat_start) / unit
        phi = centre + unit * _find_lower_limit(
            limits, knots, lower_cell, s, t, min_gap, max_gap, slope
        )
        psi = centre - unit * _find_lower_limit(
            limits, knots, upper_cell, t, s, -max_gap, -min_gap, slope
        )
        lower = math.sin(phi) ** 2 if a > 0 and phi > 0 else 0.0
        upper = math.sin(psi) ** 2 if b > 0 and psi < math.pi / 2 else 1.0
        error = max(
            _bound_error(lower, unit * limits[lower_cell, 12]),
            _bound_error(upper, unit * limits[upper_cell, 12]),
        )
        out[row, 0], out[row, 1] = (
            lower * (1 - OUTWARD_ROUNDING),
            min(upper * (1 + OUTWARD_ROUNDING), 1.0),
        )
        out[row, 2] = error / (upper - lower) if is_in_range else math.inf


@inline_kernel
def _bound_error(theta: float, margin: float) -> float:
    """Return a bound on a limit's error.

    A limit is at most twice its margin from the exact one, in arcsin √θ.
    """
    return 4 * margin * (math.sqrt(theta * (1 - theta)) + margin)


@inline_kernel
def _solve_limit(is_score_test: bool, x: float, k: float, side: int) -> float:
    """Return the θ that lies z standard errors from x in direction `side`, with k = z²/n."""
    if not is_score_test:
        return x + side * math.sqrt(k * x * (1 - x))
    scaled_upper_limit = x + k / 2 + math.sqrt(k * (x * (1 - x) + k / 4))
    if side < 0:
        return x * x / scaled_upper_limit if x > 0 else 0.0
    return scaled_upper_limit / (1 + k) if x < 1 else 1.0


@entry_point
def _curve_intervals_kernel(test: NormalTest, table: CurveTable, rows: Floats, out: Floats) -> None:
    starts, stops, z_lower, z_upper = table.pieces
    for row in range(len(rows)):
        n, x, mu, tau2 = rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        x, inverse_trials = 1 - x if mu > 0 else x, 1 / (n + 2 * test.pseudo_count)
        x = (n * x + test.pseudo_count) / (n + 2 * test.pseudo_count) if test.pseudo_count else x
        curve_index = np.searchsorted(table.log_n, math.log(n), "right")
        curve_index = curve_index * (len(table.mu) + 1) + np.searchsorted(
            table.mu, -abs(mu), "right"
        )
        curve_index *= len(table.log_tau2) + 1
        curve_index += np.searchsorted(table.log_tau2, math.log(tau2), "right")
        first_piece, last_piece = (
            table.piece_offsets[curve_index],
            table.piece_offsets[curve_index + 1] - 1,
        )
        piece_index = first_piece + np.searchsorted(stops[first_piece:last_piece], x)

        low, high = 0.0, 1.0
        for k in range(piece_index, first_piece - 1, -1):
            root = _solve_limit(test.is_score_test, x, inverse_trials * z_upper[k] * z_upper[k], -1)
            if root > starts[k]:
                low = min(root, stops[k])
                break
        for k in range(piece_index, last_piece + 1):
            root = _solve_limit(test.is_score_test, x, inverse_trials * z_lower[k] * z_lower[k], 1)
            if root < stops[k]:
                high = max(root, starts[k])
                break
        if test.is_score_test:
            guard = table.guard * table.guard * inverse_trials
            low = min(low, _solve_limit(True, max(x - inverse_trials / 2, 0.0), guard, -1))
            high = max(high, _solve_limit(True, min(x + inverse_trials / 2, 1.0), guard, 1))
        out[row, 0], out[row, 1] = (1 - high, 1 - low) if mu > 0 else (low, high)
