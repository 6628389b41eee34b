"""Control limits for a funnel plot: the estimates at which a test's p-value equals each level.

The plot, with limits at p = 0.05 and p = 0.002, follows Spiegelhalter (2005).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from .._measures.changes.change import Change
from .._types import Floats, Rows
from .benchmark_tests import BenchmarkTestInputs, PValueFunction, get_benchmark_test
from .peers import PeerDistribution
from .result import Result
from .verdicts import build_test_inputs

P_VALUES = 0.05, 0.002
CURVE_POINTS = 150
CURVE_RANGE_FACTORS = 1 / 1.3, 1.5  # extends the curves beyond the minimum and maximum area size
MAX_LOG_DISTANCE = 30  # the root search extends to e^30 events or standard errors


class Funnel(NamedTuple):
    """The areas of one funnel plot."""

    result: Result
    rows: Rows
    centre: float | None  # their benchmark, if they share one


class FunnelLimits(NamedTuple):
    sizes: Floats
    limits_by_p_value: dict[
        float, Floats
    ]  # maps each p-value to the lower and upper limit at each size
    are_curves: bool  # False if each area has its own peers, and so its own limits


def compute_funnel_limits(
    funnels: Sequence[Funnel], point_count: int = CURVE_POINTS
) -> list[FunnelLimits | None]:
    """Return the control limits of each funnel, or None where they are undefined.

    The funnels are groups of one analysis. Each root-finding iteration has a fixed overhead, so all
    curves are solved in one batch, and all per-area limits in another.
    """
    all_inputs = [_build_funnel_inputs(funnel, point_count) for funnel in funnels]
    limits: list[FunnelLimits | None] = [None] * len(funnels)
    for are_curves in (True, False):
        batch = {
            index: inputs
            for index, inputs in enumerate(all_inputs)
            if inputs is not None and (funnels[index].centre is not None) == are_curves
        }
        if not batch:
            continue
        benchmark_test = get_benchmark_test(funnels[0].result.metadata.test)
        batch_limits = _solve_batch(benchmark_test.compute_funnel_p_values, [*batch.values()])
        for (index, inputs), funnel_limits in zip(batch.items(), batch_limits, strict=True):
            limits_by_p_value = dict(zip(P_VALUES, funnel_limits, strict=True))
            limits[index] = FunnelLimits(
                inputs.direct_estimates.size, limits_by_p_value, are_curves
            )
    return limits


def _build_funnel_inputs(funnel: Funnel, point_count: int) -> BenchmarkTestInputs | None:
    """Return the test inputs to solve for: typical areas along a curve if the funnel has a
    `centre`, otherwise the actual areas."""
    result, rows, centre = funnel
    if result.verdicts is None:
        return None
    metadata = result.metadata
    uses_priors = (
        get_benchmark_test(metadata.test).prior_benchmark and result.estimates.prior is not None
    )
    if uses_priors:
        rows = rows[~np.isnan(result.verdicts.side[rows])]
    if not len(rows) or metadata.per is None or (centre is None and not uses_priors):
        return None

    inputs = build_test_inputs(
        result.estimates, metadata.procedure, result.verdicts.benchmark
    ).take(rows)
    inputs = inputs._replace(peers=inputs.peers if uses_priors else None)
    if centre is None:
        return inputs
    min_size, max_size = compute_size_range(inputs.direct_estimates.size)
    sizes = np.geomspace(min_size, max_size, point_count)
    return _build_typical_inputs(
        inputs, np.unique(np.ceil(sizes)) if inputs.measure.has_trials else sizes, centre
    )


def _solve_batch(
    compute_p_values: PValueFunction, all_inputs: list[BenchmarkTestInputs]
) -> list[Floats]:
    """Return the limits for each element of `all_inputs`, indexed by p-value, side and area."""
    inputs = BenchmarkTestInputs(
        all_inputs[0].measure,
        _concatenate_fields([part.direct_estimates for part in all_inputs]),
        np.concatenate([part.benchmark for part in all_inputs]),
        all_inputs[0].procedure,
        peers=_concatenate_fields([part.peers for part in all_inputs]),
    )
    p, side, row = np.meshgrid(P_VALUES, (-1, 1), range(len(inputs.benchmark)), indexing="ij")
    arguments = inputs.take(row.ravel()), p.ravel(), side.ravel()
    limits = (
        _approximate_change_limits(*arguments)
        if inputs.measure.effect
        else _solve_limits(compute_p_values, *arguments)
    )
    return np.split(
        limits.reshape(p.shape),
        np.cumsum([len(part.benchmark) for part in all_inputs])[:-1],
        axis=-1,
    )


def _concatenate_fields(parts: list[Any]) -> Any:
    """Concatenate arrays, or named tuples of arrays field by field. None stays None."""
    if parts[0] is None:
        return None
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return type(parts[0])._make(
        _concatenate_fields(list(field)) for field in zip(*parts, strict=True)
    )


def compute_size_range(sizes: Floats) -> Floats:
    return np.array([sizes.min(), sizes.max()]) * CURVE_RANGE_FACTORS


def _build_typical_inputs(
    inputs: BenchmarkTestInputs, sizes: Floats, centre: float
) -> BenchmarkTestInputs:
    """Return the test inputs for typical areas of the given `sizes`.

    Held-out priors differ slightly, because each excludes a different area, so their median is
    used.
    """

    def broadcast_median(values: Floats) -> Floats:
        return np.full(len(sizes), np.median(values))

    return BenchmarkTestInputs(
        inputs.measure,
        inputs.measure.make_typical_areas(inputs.direct_estimates, sizes, centre),
        benchmark=np.full(len(sizes), centre),
        procedure=inputs.procedure,
        peers=inputs.peers and PeerDistribution._make(map(broadcast_median, inputs.peers)),
    )


def _approximate_change_limits(inputs: BenchmarkTestInputs, p: Floats, side: Floats) -> Floats:
    """Return a change's control limits by the normal approximation. Its exact test depends on the
    underlying counts, not only on the standard error."""
    assert isinstance(inputs.measure, Change)
    centre, variance, z = (
        inputs.measure.to_link(inputs.benchmark),
        1 / inputs.direct_estimates.size,
        special.ndtri(p / 2),
    )
    if inputs.peers:
        variance, z = variance + inputs.peers.tau2, special.stdtrit(inputs.peers.df, p / 2)
    return inputs.measure.from_link(centre - side * z * np.sqrt(variance))


def _solve_limits(
    compute_p_values: PValueFunction, inputs: BenchmarkTestInputs, p: Floats, side: Floats
) -> Floats:
    """Return the estimate at which the p-value equals `p`.

    Exact tail probabilities are continuous between integer counts, so a count is outside its limit
    if and only if its p-value is below `p`. If there is no root, the limit is the boundary of the
    measure's range.
    """
    measure, size = inputs.measure, inputs.direct_estimates.size
    step = side * (1 / size if measure.has_events else size**-0.5)
    centres = measure.accuracy.to_apparent(inputs.benchmark)

    def compute_estimate(log_distance: Floats, rows: Rows) -> Floats:
        unclipped_estimate = centres[rows] + step[rows] * np.expm1(log_distance)
        return np.clip(unclipped_estimate, measure.min_value, measure.max_value)

    def compute_log_p_ratio(log_distance: Floats, rows: Rows) -> Floats:
        row_inputs = inputs.take(rows)
        p_values, sides = compute_p_values(
            row_inputs._replace(
                direct_estimates=row_inputs.direct_estimates._replace(
                    estimate=compute_estimate(log_distance, rows)
                )
            )
        )
        return np.log(p[rows]) - (sides == side[rows]) * np.log(np.maximum(p_values, 1e-300))

    rows = np.arange(len(size))
    root = elementwise.find_root(
        compute_log_p_ratio, (0, MAX_LOG_DISTANCE), args=(rows,), tolerances={"xatol": 1e-7}
    )
    log_distances = np.where(root.success, root.x, MAX_LOG_DISTANCE)
    return measure.accuracy.to_prevalence(compute_estimate(log_distances, rows))
