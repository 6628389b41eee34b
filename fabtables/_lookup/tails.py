"""The tail methods' table, which needs no grid of priors.

The prior enters a tail method only through the mean m and variance v of φ = arcsin √θ. The lower
limit is the root of g + (Q(z) − m)/(v√n), where z = Φ⁻¹(αs), g = z − Φ⁻¹(α(1 − s)), and Q(z) is the
classical limit with a tail probability of Φ(z). So three functions are tabulated separately: z and
g at knots in s; Q over the successes and failures; and m and v over μ and τ. `queries/tails.sql`
combines them.
"""

import functools

import numpy as np
import pyarrow as pa
from scipy import special

from .._stats import exact, tails
from .._stats import tabulated as axes
from .._stats.methods import Procedure
from .._stats.tabulated import TailTable
from .._types import Floats

LIMIT_COLUMNS = [*(f"q{k}" for k in range(12)), "margin"]
MOMENT_COLUMNS = [f"m{k}" for k in range(8)]
FIT_POINTS = np.array([-0.87, 0, 0.87])  # Chebyshev nodes minimize the quadratic's maximum error
PROBE_POINTS = np.array([-1, -0.5, 0.5, 1])
PROBES_PER_STEP, PROBE_ROW_COUNT = 3, 40_000
SAFETY_FACTOR = 1.3  # the error between probes can exceed the error at the probes


def compute_knots(level: float) -> dict[str, Floats]:
    """Return the s curve, with knots that are densest where its curvature is highest.

    z is scaled to [−1, 1].
    """
    uniform_points = np.linspace(1, -1, axes.KNOT_COUNT)
    s = special.expit(
        (0.6 * uniform_points + 0.4 * uniform_points**3) * special.logit(tails.S_CLIP)
    )
    z = special.ndtri((1 - level) * s)
    return {"s": s, "z": 2 * (z - z[0]) / (z[-1] - z[0]) - 1, "g": z - z[::-1]}


@functools.cache
def compute_moments() -> Floats:
    """Return m and √v relative to their delta-method values at μ, so that they vary little."""
    mu = np.linspace(0, axes.MIN_MU, axes.MU_STEPS + 1)[:, None]
    warped_tau = np.linspace(0, 1 / (1 + axes.TAU_SCALE / axes.TAU_RANGE[1]), axes.TAU_STEPS + 1)
    mu, tau = np.broadcast_arrays(
        mu, np.maximum(axes.TAU_SCALE * warped_tau / (1 - warped_tau), 1e-5)
    )
    mean, variance = tails.compute_arcsine_moments(mu.ravel(), tau.ravel()).reshape(2, *mu.shape)
    sqrt_odds, sd = np.exp(mu / 2), np.sqrt(variance)
    surfaces = (
        (mean - np.arctan(sqrt_odds)) / sd,
        np.log(sd * (1 + sqrt_odds**2) / (tau * sqrt_odds)),
    )
    return _round_to_float32(
        np.hstack([_compute_bilinear_coefficients(surface) for surface in surfaces])
    )


def tabulate_tails(procedure: Procedure, _: pa.Table) -> pa.Table:
    """Tabulate Q as a quadratic in z, and the margin by which each cell's limits are widened."""
    corners = _compute_classical_limits(procedure, 1, FIT_POINTS)
    coefficients = np.tensordot(np.linalg.inv(np.vander(FIT_POINTS, increasing=True)), corners, 1)
    surfaces = _round_to_float32(
        np.hstack([_compute_bilinear_coefficients(coefficient) for coefficient in coefficients])
    )
    margin = SAFETY_FACTOR * _compute_surface_errors(procedure, surfaces)
    margin += SAFETY_FACTOR * _compute_residual_error(
        procedure, np.column_stack([surfaces, margin])
    )
    columns = zip(
        LIMIT_COLUMNS, np.column_stack([surfaces, margin]).T.astype(np.float32), strict=True
    )
    cell_indices = np.arange(len(margin), dtype=np.int32)
    return pa.table(
        {
            "steps": np.full(len(cell_indices), axes.COUNT_STEPS, np.int16),
            "cell": cell_indices,
            **dict(columns),
        }
    )


def _compute_classical_limits(
    procedure: Procedure, points_per_step: int, scaled_quantiles: Floats
) -> Floats:
    """Return (Q − arctan √((a + ½)/(b + ½))) · 2√(a + b + 1), as z × successes a × failures b."""
    count_grid = (
        np.linspace(1, axes.MIN_COUNT_ROOT, axes.COUNT_STEPS * points_per_step + 1) ** -4.0 - 1
    )
    count_grid[0] = 1e-9  # approximates 0, since the estimate is undefined at n = 0
    smaller_index, larger_index = np.triu_indices(len(count_grid))
    n = count_grid[smaller_index] + count_grid[larger_index]
    min_z, max_z = special.ndtri(procedure.alpha * np.array([tails.S_CLIP, 1 - tails.S_CLIP]))
    phi = np.empty((len(scaled_quantiles), len(count_grid), len(count_grid)))
    for k, z in enumerate(min_z + (scaled_quantiles + 1) / 2 * (max_z - min_z)):
        equal_tailed_procedure = Procedure(
            procedure.method, procedure.penalty, 1 - 2 * special.ndtr(z)
        )
        lower, upper = np.arcsin(
            np.sqrt(
                exact.compute_classical_intervals(
                    equal_tailed_procedure, n, count_grid[smaller_index] / n
                )
            )
        )
        phi[k, larger_index, smaller_index], phi[k, smaller_index, larger_index] = (
            np.pi / 2 - upper,
            lower,
        )
    a, b = count_grid[:, None], count_grid
    return (phi - np.arctan(np.sqrt((a + 0.5) / (b + 0.5)))) * 2 * np.sqrt(a + b + 1)


def _compute_surface_errors(procedure: Procedure, surfaces: Floats) -> Floats:
    """Return each cell's maximum absolute error in Q over its probe points."""
    probes, steps = (
        _compute_classical_limits(procedure, PROBES_PER_STEP, PROBE_POINTS),
        axes.COUNT_STEPS,
    )
    max_errors = np.zeros(len(surfaces))
    for i, j in np.ndindex(PROBES_PER_STEP + 1, PROBES_PER_STEP + 1):
        s, t = i / PROBES_PER_STEP, j / PROBES_PER_STEP
        coefficients = surfaces.reshape(-1, 3, 4) @ [1, s, t, s * t]
        expected_limits = probes[:, i::PROBES_PER_STEP, j::PROBES_PER_STEP][:, :steps, :steps]
        approximate_limits = np.vander(PROBE_POINTS, 3, increasing=True) @ coefficients.T
        max_errors = np.maximum(
            max_errors,
            np.abs(approximate_limits - expected_limits.reshape(approximate_limits.shape)).max(
                axis=0
            ),
        )
    return max_errors


def _compute_residual_error(procedure: Procedure, limit_coefficients: Floats) -> float:
    """Return the maximum error from the knots and moments, in excess of the cells' margins.

    It is measured on rows whose limits are near their priors, where both errors are largest.
    """
    rng = np.random.RandomState(0)  # its stream is stable across NumPy versions
    mu = rng.uniform(axes.MIN_MU, 0, PROBE_ROW_COUNT) * rng.choice([0.2, 1], PROBE_ROW_COUNT)
    tau = np.exp(rng.uniform(np.log(0.02), np.log(axes.TAU_RANGE[1]), PROBE_ROW_COUNT))
    mean, variance = tails.compute_arcsine_moments(mu, tau)
    n = np.clip(10 ** rng.uniform(-2, 1.5, PROBE_ROW_COUNT) / variance, 1, 1e12)
    half_range = 2 / np.sqrt(n) + 2 * variance * np.sqrt(n)
    x = np.sin(mean + half_range * rng.uniform(-1, 1, PROBE_ROW_COUNT)) ** 2
    table = TailTable(
        limit_coefficients,
        compute_moments(),
        np.array([compute_knots(procedure.level)[name] for name in "zg"]),
    )
    unpadded_table = table._replace(limits=limit_coefficients * (np.arange(13) < 12))
    expected_limits, padded_limits, approximate_limits = (
        np.arcsin(np.sqrt(limits[:2])) * 2 * np.sqrt(n + 1)
        for limits in (
            exact.compute_intervals(procedure, n, x, mu, tau**2),
            axes.interpolate_tail_intervals(table, n, x, mu, tau**2),
            axes.interpolate_tail_intervals(unpadded_table, n, x, mu, tau**2),
        )
    )
    is_interior = (padded_limits > 0) & (padded_limits < np.pi * np.sqrt(n + 1) * (1 - 1e-9))
    return float(
        (
            np.abs(approximate_limits - expected_limits)
            - np.abs(padded_limits - approximate_limits) / SAFETY_FACTOR
        )[is_interior].max(initial=0)
    )


def _compute_bilinear_coefficients(corners: Floats) -> Floats:
    """Return the four coefficients of the bilinear surface in each cell."""
    row_differences = np.diff(corners, axis=0)
    coefficients = (
        corners[:-1, :-1],
        row_differences[:, :-1],
        np.diff(corners)[:-1],
        np.diff(row_differences),
    )
    return np.column_stack([coefficient.ravel() for coefficient in coefficients])


def _round_to_float32(values: Floats) -> Floats:
    return values.astype(np.float32).astype(np.float64)
