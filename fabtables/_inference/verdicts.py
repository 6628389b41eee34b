"""Verdicts: whether each area is higher or lower than its benchmark."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._layout.groups import Groups
from .._measures.measure import Measure
from .._option_names import flag
from .._stats.false_discovery_rate import compute_q_values
from .._stats.methods import Procedure
from .._types import Floats, Mask, Rows
from .benchmark_tests import BENCHMARK_TESTS, BenchmarkTestInputs, get_benchmark_test
from .estimates import Estimates, take_rows
from .peers import compute_peer_distribution

OVERALL_BENCHMARK, NO_BENCHMARK = "overall", "none"
# Placeholders for a saved file's test (derived from its intervals) and unknown multiplicity.
INTERVAL_TEST, UNKNOWN_MULTIPLICITY = "intervals", "somehow"


class Benchmark(NamedTuple):
    specification: str | float  # as in `ResultMetadata.benchmark`
    values: Floats  # each area's benchmark, not scaled by `per`


class Verdicts(NamedTuple):
    """Each row's verdict, or NaN if the row is not tested."""

    side: Floats  # 1 for higher and −1 for lower, where q ≤ α; otherwise 0
    benchmark: Floats | None  # None for a file that has verdicts but no benchmark
    p: Floats | None = None
    q: Floats | None = None
    possible_side: Floats | None = None  # 1 for possibly higher, −1 for possibly lower; otherwise 0

    def take(self, rows: Rows) -> Verdicts:
        return Verdicts._make(take_rows(values, rows) for values in self)


def resolve_specified_benchmark(
    benchmark: str | float | None,
    test: str | None,
    measure: Measure,
    per: float,
    area_count: int,
    read_column: Callable[[str], Floats] | None = None,
) -> Floats | None:
    """Return each area's unscaled benchmark, or None if it is absent or derived from the data.

    A numeric `benchmark` is scaled by `per`. A string other than a keyword names a column, whose
    unscaled values `read_column` returns.
    """
    if (
        benchmark is None
        or benchmark == OVERALL_BENCHMARK
        or get_benchmark_test(test).prior_benchmark
    ):
        return None
    min_benchmark, max_benchmark = measure.min_value * per, measure.max_value * per
    requirement = "a benchmark must be a finite number"
    if np.isfinite(min_benchmark):
        requirement = f"a benchmark must be above {min_benchmark:,.15g}"
    if np.isfinite(max_benchmark):
        requirement += f" and below {max_benchmark:,.15g}"
    requirement += ", in the units of the estimates"

    if not isinstance(benchmark, str):
        if benchmark in (min_benchmark, max_benchmark) and np.isfinite(benchmark):
            raise InputError(
                _format_boundary_error(benchmark, is_maximum=benchmark == max_benchmark, per=per),
                code="benchmark-at-boundary",
            )
        if not min_benchmark < benchmark < max_benchmark:
            hint = (
                f". If it is in other units, such as percent, give {flag.per}"
                if benchmark > 0
                else ""
            )
            raise InputError(
                f"{requirement}; got {benchmark:.15g}{hint}", code="benchmark-out-of-range"
            )
        return np.full(area_count, benchmark / per)
    if read_column is None:
        raise InputError(
            f"{flag.benchmark} must be overall, peers, none or a number here; got {benchmark!r}",
            code="invalid-benchmark",
        )
    values = read_column(benchmark)
    is_out_of_range = (values < measure.min_value) | (values > measure.max_value)
    if is_out_of_range.any():
        raise InputError(
            f"{requirement}, but column {benchmark!r} has {per * values[is_out_of_range][0]:.15g}.",
            code="benchmark-out-of-range",
        )
    return values


def _format_boundary_error(benchmark: float, is_maximum: bool, per: float) -> str:
    """Return the error message for a benchmark on the boundary of the measure's range."""
    outcome, side = ("non-event", "below") if is_maximum else ("event", "above")
    unit_hint = (
        f" If it is in other units, such as percent, give {flag.per}." if benchmark == 1 else ""
    )
    suggested_value = benchmark + per * (-0.001 if is_maximum else 0.001)
    return (
        f"a benchmark of {benchmark:.15g} cannot be tested: one {outcome} proves that an area is "
        f"{side} it, and no data can prove that an area equals it. Give a benchmark just {side} "
        f"it, as in {flag.benchmark(format(suggested_value, '.6g'))}.{unit_hint}"
    )


def run_benchmark_test(
    estimates: Estimates,
    rows: Mask,
    limits: Floats,
    procedure: Procedure,
    test: str,
    multiplicity: str,
) -> Verdicts:
    """Return the verdicts for `rows` at `procedure.level`. `limits` covers all rows."""
    benchmark = get_benchmark_values(estimates, test)
    assert benchmark is not None
    rows = rows & ~np.isnan(benchmark) & ~estimates.is_total
    inputs = build_test_inputs(estimates, procedure, benchmark)
    verdicts = _compute_verdicts(
        test, inputs, rows, estimates.groups, multiplicity, procedure.alpha
    )
    return reconcile_with_intervals(verdicts, limits, test)


def reconcile_with_intervals(verdicts: Verdicts, limits: Floats, test: str | None) -> Verdicts:
    """Return `verdicts` with "similar" changed to "possibly higher" or "possibly lower" where the
    interval excludes the benchmark.

    That happens only for unanchored intervals, such as those of Lei and Si's methods. For the peers
    test the benchmark is a distribution, so the interval does not determine the verdict.
    """
    if (
        verdicts.benchmark is None
        or verdicts.possible_side is None
        or get_benchmark_test(test).prior_benchmark
    ):
        return verdicts
    excluded_side = np.nan_to_num(derive_verdicts_from_intervals(limits, verdicts.benchmark).side)
    is_similar = (verdicts.side == 0) & (verdicts.possible_side == 0)
    return verdicts._replace(
        possible_side=np.where(is_similar, excluded_side, verdicts.possible_side)
    )


def derive_verdicts_from_intervals(limits: Floats, benchmark: Floats) -> Verdicts:
    """Return "higher" or "lower" for each area whose interval excludes `benchmark`."""
    lower, upper = limits
    return Verdicts(np.sign(np.clip(benchmark, lower, upper) - benchmark), benchmark)


def get_benchmark_values(estimates: Estimates, test: str | None) -> Floats | None:
    """Return each area's benchmark: prior-derived, user-specified, or else the overall value."""
    if prior_benchmark := get_benchmark_test(test).prior_benchmark:
        return prior_benchmark.compute_values(estimates)
    return estimates.get_overall_benchmark() if estimates.benchmark is None else estimates.benchmark


def build_test_inputs(
    estimates: Estimates, procedure: Procedure | None, benchmark: Floats | None
) -> BenchmarkTestInputs:
    return BenchmarkTestInputs(
        estimates.measure,
        estimates.direct_estimates,
        np.full(len(estimates), np.nan) if benchmark is None else benchmark,
        procedure,
        estimates.prior,
        compute_peer_distribution(estimates),
        estimates.estimate_bounds,
    )


def _compute_verdicts(
    test: str,
    inputs: BenchmarkTestInputs,
    is_tested: Mask,
    groups: Groups,
    multiplicity: str,
    alpha: float,
) -> Verdicts:
    """Return the verdicts of `test`.

    The false discovery rate is controlled at `alpha` over all rows, within each group, or not at
    all, according to `multiplicity`.
    """
    rows, benchmark = np.flatnonzero(is_tested), inputs.benchmark
    p, side = np.full((2, len(is_tested)), np.nan)
    inputs = inputs.take(rows)
    # A rounded count differs from its benchmark only if every possible true count does.
    bound_results = (
        BENCHMARK_TESTS[test].compute_p_values(inputs._replace(direct_estimates=estimate_bound))
        for estimate_bound in inputs.estimate_bounds or [inputs.direct_estimates]
    )
    p_values, sides = np.swapaxes(list(bound_results), 0, 1)
    p[rows], side[rows] = np.where(np.ptp(sides, axis=0) > 0, 1, p_values.max(axis=0)), sides[0]
    if not inputs.measure.accuracy.is_perfect:
        # A rate of positive tests can differ from its benchmark where no prevalence can.
        p[((benchmark <= 0) & (side < 0)) | ((benchmark >= 1) & (side > 0))] = 1
    q = p.copy()
    if multiplicity != "none":
        for family in groups.split_rows(rows).values() if multiplicity == "group" else [rows]:
            q[family] = compute_q_values(p[family], len(family))
    return Verdicts(
        side * (q <= alpha) + 0.0, benchmark, p, q, side * ((p <= alpha) & (q > alpha)) + 0.0
    )
