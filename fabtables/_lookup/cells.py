"""Interpolation cells for Lei and Si's methods: the limits at 16 corners, and an error bound.

The coordinates make the limits nearly linear. The axes are ln n, μ, ln τ² and a position for the
estimate, and the value is (arcsin √limit − arcsin √x)·2√n. The limits have high curvature where the
estimate is a few standard deviations from the prior, and at counts near 0 or n. So the position is
fixed at x = 0, at the prior median and at x = 1, and its steps are densest there, which aligns
those regions across corners. `queries/interpolate.sql` has the inverse of `compute_estimate`.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._stats import exact
from .._stats.methods import NormalTest, Procedure
from .._types import Floats
from .curves import compute_guard_z, compute_predictive_scale

BOX_COLUMNS = ("n", "n_to", "mu", "mu_to", "tau2", "tau2_to", "steps")
CORNER_SCALE = 1000  # corner values are stored as integer thousandths

# Probes are points of the unit cube in (n, μ, τ², position).
CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=4)))
_HALF_STEP_POINTS = np.array(list(itertools.product((0.0, 0.5, 1.0), repeat=4)))
# The midpoints of every edge and face, and the center of the cube.
MIDPOINTS = _HALF_STEP_POINTS[(_HALF_STEP_POINTS == 0.5).any(axis=1)]
# The limits are discontinuous, and a low-discrepancy sequence detects jumps between midpoints.
QUASI_RANDOM_POINTS = (
    0.5 + np.arange(1, 81)[:, None] * 1.1673039782614187 ** -np.arange(1.0, 5)
) % 1
# Two points in five are moved to the faces that contain x = 0 and x = 1.
QUASI_RANDOM_POINTS[::5, 3], QUASI_RANDOM_POINTS[1::5, 3] = 0, 1
PROBE_BATCHES = (
    QUASI_RANDOM_POINTS[2:4],
    QUASI_RANDOM_POINTS[4:12],
    MIDPOINTS,
    QUASI_RANDOM_POINTS[12:],
)

SAFETY_FACTOR = 1.25  # the error between probes can exceed the error at the probes
MAX_CELL_ERROR = 0.025  # a cell with a larger error is discarded


def compute_estimate(position: Floats, n: Floats, mu: Floats, tau2: Floats) -> Floats:
    """Return the estimate x at `position`: x is 0 at 0, the prior median at 1/2, and 1 at 1."""
    center, sd = compute_predictive_scale(n, mu, tau2)
    center_offset = np.abs(2 * position - 1)
    distance = 1 - ((np.sqrt(9 - 8 * center_offset) - 1) / 2) ** 2
    boundary = np.where(position < 0.5, 0, np.pi / 2)
    phi = center + 2 * sd * np.sinh(distance * np.arcsinh((boundary - center) / (2 * sd)))
    return np.sin(np.where(center_offset == 1, boundary, phi)) ** 2


class Probes:
    """Exact limits at the same points of many cells. Arrays have the shape cells × points."""

    def __init__(
        self, procedure: Procedure, boxes: pa.Table, cell_indices: NDArray[np.intp], points: Floats
    ) -> None:
        steps = boxes["steps"][0].as_py()
        box_index, step = np.divmod(cell_indices, steps)
        priors = np.stack(
            [
                _interpolate_axis(boxes, name, points[:, k])
                for k, name in enumerate(BOX_COLUMNS[:-1:2])
            ],
            -1,
        )
        # Neighbouring cells share points: compute each point once, grouped by prior.
        priors, prior_indices = np.unique(priors.reshape(-1, 3), axis=0, return_inverse=True)
        positions, position_indices = np.unique(
            np.arange(steps)[:, None] + points[:, 3], return_inverse=True
        )
        key = (
            prior_indices.reshape(len(boxes), -1)[box_index] * len(positions)
            + position_indices.reshape(steps, -1)[step]
        )
        key, inverse_indices = np.unique(key, return_inverse=True)
        n, mu, tau2 = priors[key // len(positions)].T
        x = compute_estimate(positions[key % len(positions)] / steps, n, mu, tau2)

        inverse_indices = inverse_indices.reshape(len(cell_indices), len(points))
        limits = exact.compute_intervals(procedure, n, x, mu, tau2)
        self.limits, self.violates_guard = (
            limits[:, inverse_indices],
            _violates_guard(procedure, n, x, limits)[inverse_indices],
        )
        self.phi, self.scale = (
            np.arcsin(np.sqrt(x))[inverse_indices],
            2 * CORNER_SCALE * np.sqrt(n)[inverse_indices],
        )
        self.weights = np.where(CORNERS[:, None], points, 1 - points).prod(axis=-1)

    def compute_transformed_limits(self) -> Floats:
        return (np.arcsin(np.sqrt(self.limits)) - self.phi) * self.scale

    def interpolate_corners(self, corners: Floats) -> Floats:
        # A matrix product is avoided, since its rounding would depend on the batch of cells.
        terms = (corners[:, :, k, None] * weights for k, weights in enumerate(self.weights))
        return functools.reduce(np.add, terms)

    def compute_error(self, corners: Floats) -> Floats:
        """Return each cell's maximum error over the interval's width, times SAFETY_FACTOR."""
        limits = (
            np.sin(np.clip(self.phi + self.interpolate_corners(corners) / self.scale, 0, np.pi / 2))
            ** 2
        )
        width = self.limits[1] - self.limits[0]
        absolute_error = np.abs(limits - self.limits).max(axis=0)
        is_usable = (width > 0) & ~self.violates_guard
        relative_errors = np.divide(
            absolute_error, width, out=np.full_like(absolute_error, np.inf), where=is_usable
        )
        return SAFETY_FACTOR * relative_errors.max(axis=1)


def tabulate_cells(procedure: Procedure, boxes: pa.Table) -> pa.Table:
    steps = boxes["steps"][0].as_py()
    create_probes = functools.partial(Probes, procedure, boxes)
    cell_indices = np.arange(len(boxes) * steps)
    corners = _round_to_int16(create_probes(cell_indices, CORNERS).compute_transformed_limits())
    error = _estimate_cell_errors(corners, create_probes)
    corners[:, np.isinf(error)] = 0

    box_index, step = np.divmod(cell_indices, steps)
    columns = {"step": step.astype(np.int16), "error": error.astype(np.float32)}
    for side, corner_values in zip("lu", corners.astype(np.int16), strict=True):
        columns |= {f"{side}{k}": corner_values[:, k] for k in range(len(CORNERS))}
    keys = boxes.take(box_index)
    return pa.table(dict(zip(keys.column_names, keys.columns, strict=True)) | columns)


def verify_cell_errors(procedure: Procedure, cells: pa.Table) -> bool:
    """Return True if the recomputed error of each stored cell equals its `error` column.

    `cells` must contain whole boxes, in order. This verifies the tail methods' cells of format
    version 1, which are no longer built.
    """
    boxes = cells.filter(pc.equal(cells["step"], 0)).select(BOX_COLUMNS).combine_chunks()
    corners = [[cells[f"{side}{k}"] for k in range(len(CORNERS))] for side in "lu"]
    probes = Probes(procedure, boxes, np.arange(len(cells)), MIDPOINTS)
    error = probes.compute_error(np.array(corners, float).transpose(0, 2, 1))
    return np.allclose(error, cells["error"], rtol=1e-5, atol=1e-3)


def _estimate_cell_errors(corners: Floats, create_probes: Callable[..., Probes]) -> Floats:
    """Return each cell's error, or infinity once a batch of probes exceeds MAX_CELL_ERROR."""
    error = np.zeros(corners.shape[1])
    for points in PROBE_BATCHES:
        if len(active_cell_indices := np.flatnonzero(error <= MAX_CELL_ERROR)):
            error[active_cell_indices] = np.maximum(
                error[active_cell_indices],
                create_probes(active_cell_indices, points).compute_error(
                    corners[:, active_cell_indices]
                ),
            )
    return np.where(error > MAX_CELL_ERROR, np.inf, error)


def _round_to_int16(values: Floats) -> Floats:
    return np.clip(np.rint(values), -(2**15), 2**15 - 1)


def _violates_guard(
    procedure: Procedure, n: Floats, x: Floats, limits: Floats
) -> NDArray[np.bool_]:
    """Return True where the guard in `queries/nearest.sql` would widen a score test's interval.

    Interpolating at such a point would reintroduce undercoverage in standalone SQL.
    """
    if not (isinstance(procedure.test, NormalTest) and procedure.test.is_score_test):
        return np.zeros(len(n), bool)
    corrected_estimates = np.clip([x - 0.5 / n, x + 0.5 / n], 0, 1)
    guard_excess = compute_guard_z(procedure) * np.sqrt(limits * (1 - limits) / n) - np.abs(
        limits - corrected_estimates
    )
    return (
        (guard_excess > 1e-12)
        | (np.array([limits[0] > corrected_estimates[0], limits[1] < corrected_estimates[1]]))
    ).any(axis=0)


def _interpolate_axis(boxes: pa.Table, axis: str, fractions: Floats) -> Floats:
    """Return the points at `fractions` of each box along `axis`, which are exact at 0 and 1."""
    axis_start, axis_end = (boxes[name].to_numpy()[:, None] for name in (axis, f"{axis}_to"))
    interior_points = (
        axis_start + fractions * (axis_end - axis_start)
        if axis == "mu"
        else axis_start * (axis_end / axis_start) ** fractions
    )
    return np.where(fractions == 1, axis_end, interior_points)
