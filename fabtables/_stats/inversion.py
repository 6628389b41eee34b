"""FAB intervals for any parameter θ whose two one-sided tests are known.

As in `tails.py`, θ is accepted when the probability of data at least as high is over α·s(θ), and
that of data at least as low is over α·(1 − s(θ)). Here s(θ) = g⁻¹(2σ(mu − θ)/tau2), as Yu and Hoff
(2018) give it for a normal mean with standard error σ. The upper limit is the lower limit of the
reflected data, so a model need only give one tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Floats, Mask, Rows
from .anchor import Anchor
from .tails import compute_tail_share

LIMIT_TOLERANCE = 1e-7  # in standard errors
MAX_BRACKET_STEPS = 40  # the step length doubles each time
MAX_SECANT_ITERATIONS = 8
MAX_STEP_LENGTH, MIN_SECANT_SLOPE = 3.0, 0.1  # beyond either, the margin is far from linear

type Margin = Callable[[Floats, Rows], Floats]


class OneSidedTest(NamedTuple):
    """The upper-tail test for each area, on a scale on which θ is unbounded."""

    upper_tail: Callable[[Floats, Rows], Floats]  # P(data at least as high | θ); increasing in θ
    estimate: Floats  # an approximate estimate, which is always finite
    se: Floats  # the approximate standard error
    is_unbounded: Mask  # True where the data are at their minimum, so that the lower limit is −∞


OneSidedTests = tuple[OneSidedTest, OneSidedTest]  # the tests for the data and for their reflection


def inflate_standard_error(test: OneSidedTest, se: Floats, df: Floats) -> OneSidedTest:
    """Return the test for an estimate whose standard error is `se`, on `df` degrees of freedom.

    θ is moved to the value that is as extreme under `test.se` and the normal distribution, so the
    tail stays monotone and keeps its skewness. Rows where `se` is not larger are unchanged.
    """
    is_inflated = se > test.se

    def compute_tail(theta: Floats, rows: Rows) -> Floats:
        is_inflated_row = is_inflated[rows]
        inflated_rows, theta = rows[is_inflated_row], theta.copy()
        t = (theta[is_inflated_row] - test.estimate[inflated_rows]) / se[inflated_rows]
        z = -special.ndtri(np.maximum(special.stdtr(df[inflated_rows], -np.abs(t)), 1e-300))
        theta[is_inflated_row] = (
            test.estimate[inflated_rows] + np.sign(t) * z * test.se[inflated_rows]
        )
        return test.upper_tail(theta, rows)

    return test._replace(upper_tail=compute_tail, se=se)


def compute_intervals(
    alpha: float,
    tests: OneSidedTests,
    sigma: Floats,
    mu: Floats,
    tau2: Floats,
    anchor: Anchor | None = None,
) -> Floats:
    """Return the lower and upper limits. Where σ is 0, they are the classical limits."""
    slope = 2 * sigma / tau2
    flat_range = (anchor or Anchor.none(len(mu))).include(mu)
    lower = _find_lower_limits(alpha, tests[0], slope, flat_range)
    return np.array(
        [
            lower,
            -_find_lower_limits(alpha, tests[1], slope, Anchor(-flat_range.high, -flat_range.low)),
        ]
    )


def compute_tails(tests: OneSidedTests, theta: Floats) -> Floats:
    """Return the probabilities of data at least as high, and of data at least as low."""
    rows = np.arange(len(theta))
    return np.array(
        [
            np.where(test.is_unbounded, 1, test.upper_tail(sign * theta, rows))
            for sign, test in zip((1, -1), tests, strict=True)
        ]
    )


def compute_p_values(
    alpha: float, tails: Floats, sigma: Floats, mu: Floats, tau2: Floats, null: Floats
) -> Floats:
    """Return the p-value of the test that the interval inverts, from the two `tails` at `null`; and
    1 if the upper tail gives it, or else −1."""
    share = compute_tail_share(alpha, 2 * sigma / tau2 * (mu - null))
    upper_p, lower_p = tails / [share, 1 - share]
    return np.array(
        [np.minimum(np.minimum(upper_p, lower_p), 1), np.where(upper_p < lower_p, 1, -1)]
    )


def _find_lower_limits(
    alpha: float, test: OneSidedTest, slope: Floats, flat_range: Anchor
) -> Floats:
    def compute_acceptance_margin(offset: Floats, rows: Rows) -> Floats:
        """Return a value that is positive where θ is accepted.

        Normal quantiles make it nearly `offset`, which is in standard errors, plus a constant.
        """
        theta = test.estimate[rows] + offset * test.se[rows]
        tail_alpha = alpha * compute_tail_share(
            alpha, slope[rows] * (np.clip(theta, *flat_range.take(rows)) - theta)
        )
        return special.ndtri(
            np.clip(test.upper_tail(theta, rows), 1e-300, 1 - 1e-16)
        ) - special.ndtri(tail_alpha)

    limits, rows = np.full(len(slope), -np.inf), np.flatnonzero(~test.is_unbounded)
    start = float(special.ndtri(alpha / 2))
    offsets = _solve_by_secants(compute_acceptance_margin, start, rows)
    if (is_unsolved := np.isnan(offsets)).any():
        offsets[is_unsolved] = _solve_in_brackets(
            compute_acceptance_margin, start, rows[is_unsolved]
        )
    limits[rows] = test.estimate[rows] + (offsets - 2 * LIMIT_TOLERANCE) * test.se[rows]
    return limits


def _solve_by_secants(compute_margin: Margin, start: float, rows: Rows) -> Floats:
    """Return the root of each row's increasing margin, or NaN where it is too far from linear.

    This takes about half as many evaluations as bracketing does.
    """
    roots, indices = np.full(len(rows), np.nan), np.arange(len(rows))
    offset, slope = np.full(len(rows), start), np.ones(len(rows))
    margin = compute_margin(offset, rows) if len(rows) else offset
    for _ in range(MAX_SECANT_ITERATIONS):
        step = -margin / slope
        has_converged = np.abs(margin) < LIMIT_TOLERANCE * np.minimum(slope, 1)
        has_converged &= slope > MIN_SECANT_SLOPE
        roots[indices[has_converged]] = (offset + step)[has_converged]
        is_active = ~has_converged & (np.abs(step) < MAX_STEP_LENGTH) & (slope > MIN_SECANT_SLOPE)
        if not is_active.any():
            break
        indices, offset, step = indices[is_active], (offset + step)[is_active], step[is_active]
        previous_margin, margin = margin[is_active], compute_margin(offset, rows[indices])
        slope = np.maximum((margin - previous_margin) / step, MIN_SECANT_SLOPE)
    return roots


def _solve_in_brackets(compute_margin: Margin, initial_offset: float, rows: Rows) -> Floats:
    """Return the root of each row's increasing margin, or −∞ if there is none."""
    from scipy.optimize import elementwise  # slow to import

    start = np.full(len(rows), initial_offset)
    start_margin, stop = compute_margin(start, rows), start.copy()
    active_indices = np.arange(len(rows))
    for step in range(MAX_BRACKET_STEPS):
        margin = start_margin[active_indices]
        step_length = 1.2 * 2**step * (np.clip(margin, -3, 3) + np.where(margin > 0, 0.01, -0.01))
        stop[active_indices] = start[active_indices] - step_length
        stop_margin = compute_margin(stop[active_indices], rows[active_indices])
        has_same_sign = (stop_margin > 0) == (margin > 0)
        active_indices = active_indices[has_same_sign]
        start[active_indices], start_margin[active_indices] = (
            stop[active_indices],
            stop_margin[has_same_sign],
        )
        if not len(active_indices):
            break
    bracket = np.minimum(start, stop), np.maximum(start, stop)
    tolerances = {"xatol": LIMIT_TOLERANCE, "fatol": LIMIT_TOLERANCE / 10}
    root = elementwise.find_root(compute_margin, bracket, args=(rows,), tolerances=tolerances)
    return np.where(root.success, root.x, -np.inf)
