"""Conditional tests for the slope β of the log odds, or of the log rate, over time.

Given an area's total count T, the sum S of its events' times depends on β alone. For integer counts
at evenly spaced times, the distribution of S is found exactly while T is small. Otherwise its tail
comes from the double saddlepoint, with a continuity correction. A rate is the limit of a
proportion.

Skovgaard (1987), "Saddlepoint expansions for conditional distributions", Journal of Applied
Probability 24, 875-887. For rates it reduces to the formula of Lugannani and Rice (1980).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Floats, Rows
from .compilation import entry_point, kernel, map_rows
from .inversion import OneSidedTest, OneSidedTests

MAX_EXACT_OPERATIONS = 1e5  # for one area's exact distribution
MAX_ALWAYS_EXACT_TOTAL = 8  # the saddlepoint is inaccurate up to this total, so is not used
SADDLEPOINT_ERROR = 0.01  # relative; its tails are inflated by this much, to preserve coverage
MAX_ITERATIONS = 200


class Series(NamedTuple):
    """Each array has a row for each area, and a column for each period. A missing one has n = 0."""

    y: Floats
    n: Floats
    t: Floats  # in steps; integers if the periods are evenly spaced apart from gaps

    @property
    def total(self) -> Floats:
        return self.y.sum(axis=1)

    def compute_mean_time(self) -> Floats:
        return (self.n * self.t).sum(axis=1) / self.n.sum(axis=1)

    def compute_null_se(self) -> Floats:
        """Return the slope's standard error at β = 0, which depends on the counts only by T."""
        trials = self.n.sum(axis=1)
        time_variance = (self.n * (self.t - self.compute_mean_time()[:, None]) ** 2).sum(
            axis=1
        ) / trials
        return (self.total * (1 - self.total / trials) * time_variance) ** -0.5

    def reverse_time(self) -> Series:
        return self._replace(t=-self.t)

    def is_at_minimum(self) -> np.ndarray:
        """Return True where no event could be moved to an earlier period."""
        last_event_time = np.max(self.t, axis=1, where=self.y > 0, initial=-np.inf)
        return last_event_time <= np.min(self.t, axis=1, where=self.y < self.n, initial=np.inf)


class TrendLine(NamedTuple):
    intercept: Floats  # the intercept at the mean time
    slope: Floats
    se: Floats


def fit_line(series: Series, pseudo_count: float = 0.0) -> TrendLine:
    """Fit by maximum likelihood, after distributing `pseudo_count` events and as many non-events in
    proportion to n. If `pseudo_count` is 0, the slope is infinite where S is at its minimum or
    maximum."""
    size_fractions = series.n / series.n.sum(axis=1, keepdims=True)
    y, n = series.y + pseudo_count * size_fractions, series.n + 2 * pseudo_count * size_fractions
    t = series.t - series.compute_mean_time()[:, None]
    is_minimum, is_maximum = (
        oriented_series.is_at_minimum() & (pseudo_count == 0)
        for oriented_series in (series, series.reverse_time())
    )
    time_sums = np.where(is_minimum | is_maximum, 0, (y * t).sum(axis=1))
    intercept, slope, se, *_ = map_rows(_fit_kernel, (), [y.sum(axis=1), time_sums, *n.T, *t.T], 5)
    return TrendLine(intercept, np.select([is_minimum, is_maximum], [-np.inf, np.inf], slope), se)


def compute_probabilities(series: Series, line: TrendLine) -> Floats:
    """Return the probability of an event in each period, on a finite line."""
    t = series.t - series.compute_mean_time()[:, None]
    return special.expit(line.intercept[:, None] + line.slope[:, None] * t)


def make_one_sided_tests(series: Series, estimate: Floats, se: Floats) -> OneSidedTests:
    return _make_upper_tail_test(series, estimate, se), _make_upper_tail_test(
        series.reverse_time(), -estimate, se
    )


def _make_upper_tail_test(series: Series, estimate: Floats, se: Floats) -> OneSidedTest:
    # Exchanging events with non-events and reversing time gives an equivalent, smaller problem.
    is_flipped = (2 * series.total > series.n.sum(axis=1))[:, None]
    y, n, t = series = Series(
        np.where(is_flipped, series.n - series.y, series.y),
        series.n,
        np.where(is_flipped, -series.t, series.t),
    )
    t = np.where(n > 0, t - np.min(t, axis=1, where=n > 0, initial=np.inf, keepdims=True), 0)
    total, is_unbounded = series.total, series.is_at_minimum()
    is_evenly_spaced = (t == np.rint(t)).all(axis=1)
    step = np.where(is_evenly_spaced, np.gcd.reduce(np.rint(t).astype(int), axis=1), 1)
    is_integer = (np.abs(y - np.rint(y)) < 1e-6).all(axis=1) & (
        (n > 1e6) | (np.abs(n - np.rint(n)) < 1e-6)
    ).all(axis=1)
    operation_count = total**3 * t.max(axis=1) * np.count_nonzero(n, axis=1) / 6
    is_exact = (
        is_evenly_spaced
        & is_integer
        & ((operation_count <= MAX_EXACT_OPERATIONS) | (total <= MAX_ALWAYS_EXACT_TOTAL))
    )

    # The exact pmf is computed at `estimate`; any other slope is an exponential tilt of it.
    exact_rows, exact_indices = np.flatnonzero(is_exact), np.cumsum(is_exact) - 1
    time_sums = (y * t).sum(axis=1)
    support_size = int(np.rint((total * t.max(axis=1))[exact_rows].max(initial=0))) + 1
    columns = [np.rint(total[exact_rows]), estimate[exact_rows], *n[exact_rows].T, *t[exact_rows].T]
    pmfs = np.ascontiguousarray(map_rows(_distributions_kernel, (), columns, support_size).T)

    centred_times = t - (n * t).sum(axis=1, keepdims=True) / n.sum(axis=1, keepdims=True)
    # The continuity correction is half a step, limited so that S stays inside its support.
    corrected_sums = (y * centred_times).sum(axis=1) - np.minimum(
        step, _compute_distance_to_minimum(y, n, t)
    ) / 2
    _, slope, _, max_log_likelihood, determinant = map_rows(
        _fit_kernel,
        (),
        [total, np.where(is_unbounded | is_exact, 0, corrected_sums), *n.T, *centred_times.T],
        5,
    )

    def compute_upper_tail(beta: Floats, rows: Rows) -> Floats:
        probabilities, is_exact_row = np.empty(len(rows)), is_exact[rows]
        selected_rows = rows[is_exact_row]
        tilt_columns = [
            exact_indices[selected_rows],
            np.rint(time_sums[selected_rows]),
            np.rint(total[selected_rows]) * t[selected_rows].max(axis=1),
            beta[is_exact_row] - estimate[selected_rows],
        ]
        probabilities[is_exact_row] = map_rows(
            _exact_tails_kernel, (pmfs,), tilt_columns, 1, is_fast=True
        )[0]
        selected_rows = rows[~is_exact_row]
        fit_columns = (
            values[selected_rows]
            for values in (total, corrected_sums, slope, max_log_likelihood, determinant, step)
        )
        tails = map_rows(
            _saddlepoint_tails_kernel,
            (),
            [
                beta[~is_exact_row],
                *fit_columns,
                *n[selected_rows].T,
                *centred_times[selected_rows].T,
            ],
            1,
        )[0]
        probabilities[~is_exact_row] = np.minimum(tails * (1 + SADDLEPOINT_ERROR), 1)
        return probabilities

    return OneSidedTest(compute_upper_tail, estimate, se, is_unbounded)


def _compute_distance_to_minimum(y: Floats, n: Floats, t: Floats) -> Floats:
    """Return S minus its minimum over all counts with the same total."""
    order = np.argsort(t, axis=1, kind="stable")
    capacity, times = np.take_along_axis(n, order, 1), np.take_along_axis(t, order, 1)
    earliest_counts = np.clip(
        y.sum(axis=1, keepdims=True) - (np.cumsum(capacity, axis=1) - capacity), 0, capacity
    )
    return (y * t).sum(axis=1) - (earliest_counts * times).sum(axis=1)


@kernel
def _evaluate_cumulant_function(
    n: Floats, t: Floats, a: float, beta: float
) -> tuple[float, float, float, float, float, float]:
    """Return the cumulant function of (T, S), with its two first and three second derivatives."""
    cumulant = d_a = d_beta = aa = ab = bb = 0.0
    for k in range(len(n)):
        eta = a + beta * t[k]
        min_odds = math.exp(-abs(eta))
        p = (1.0 if eta > 0 else min_odds) / (1 + min_odds)
        weight = n[k] * min_odds / (1 + min_odds) ** 2
        cumulant += n[k] * (max(eta, 0.0) + math.log1p(min_odds))
        d_a += n[k] * p
        d_beta += n[k] * p * t[k]
        aa, ab, bb = aa + weight, ab + weight * t[k], bb + weight * t[k] * t[k]
    return cumulant, d_a, d_beta, aa, ab, bb


@kernel
def _solve_intercept(total: float, n: Floats, t: Floats, beta: float) -> float:
    """Return the intercept at which T is expected, by Newton's method inside a shrinking
    bracket."""
    trials = mean = 0.0
    max_term, min_term = -math.inf, math.inf
    for k in range(len(n)):
        if n[k] > 0:
            max_term, min_term = max(max_term, beta * t[k]), min(min_term, beta * t[k])
    for k in range(len(n)):
        if n[k] > 0:
            trials += n[k]
            mean += n[k] * math.exp(beta * t[k] - max_term)
    logit = math.log(total / (trials - total))
    low, high = logit - max_term, logit - min_term
    a = logit - max_term - math.log(mean / trials)
    for _ in range(MAX_ITERATIONS):
        _, expected_total, _, variance, _, _ = _evaluate_cumulant_function(n, t, a, beta)
        step = (total - expected_total) / variance
        if abs(step) < 1e-6:
            return a + step
        low, high = (a, high) if step > 0 else (low, a)
        a = a + step if low < a + step < high else 0.5 * (low + high)
    return a


@entry_point
def _fit_kernel(rows: Floats, out: Floats) -> None:
    """Compute, from T, S, n and t, the intercept, the slope, its standard error, the maximum log
    likelihood, and the determinant of the information."""
    period_count = (rows.shape[1] - 2) // 2
    for i in range(len(rows)):
        total, observed_sum = rows[i, 0], rows[i, 1]
        n, t = rows[i, 2 : 2 + period_count], rows[i, 2 + period_count :]
        beta, low, high, max_abs_time = 0.0, -math.inf, math.inf, 0.0
        for k in range(period_count):
            max_abs_time = max(max_abs_time, abs(t[k]) if n[k] > 0 else 0.0)
        for iteration in range(MAX_ITERATIONS):
            a = _solve_intercept(total, n, t, beta)
            cumulant, _, expected_sum, aa, ab, bb = _evaluate_cumulant_function(n, t, a, beta)
            information = bb - ab * ab / aa
            step = (observed_sum - expected_sum) / information
            if step * step * information < 1e-16 or iteration == MAX_ITERATIONS - 1:
                break
            low, high = (beta, high) if observed_sum > expected_sum else (low, beta)
            max_step = 2 / max_abs_time + abs(beta)
            step = min(max(step, -max_step), max_step)
            beta = beta + step if low < beta + step < high else 0.5 * (low + high)
        out[i, 0], out[i, 1], out[i, 2] = a, beta, information**-0.5
        out[i, 3], out[i, 4] = a * total + beta * observed_sum - cumulant, aa * information


@entry_point
def _saddlepoint_tails_kernel(rows: Floats, out: Floats) -> None:
    period_count = (rows.shape[1] - 7) // 2
    for i in range(len(rows)):
        beta, total, observed_sum, slope = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        max_log_likelihood, determinant, step = rows[i, 4], rows[i, 5], rows[i, 6]
        n, t = rows[i, 7 : 7 + period_count], rows[i, 7 + period_count :]
        a = _solve_intercept(total, n, t, beta)
        cumulant, _, _, variance, _, _ = _evaluate_cumulant_function(n, t, a, beta)
        deviance = 2 * (max_log_likelihood - (a * total + beta * observed_sum - cumulant))
        w = math.copysign(math.sqrt(max(deviance, 0.0)), slope - beta)
        u = 2 / step * math.sinh(step * (slope - beta) / 2) * math.sqrt(determinant / variance)
        tail = 0.5 * math.erfc(w / math.sqrt(2))
        if abs(w) > 0.01:  # at w = 0 the correction is 0/0, and no limit lies near w = 0
            tail += math.exp(-w * w / 2) / math.sqrt(2 * math.pi) * (1 / u - 1 / w)
        out[i, 0] = min(max(tail, 0.0), 1.0)


@entry_point
def _distributions_kernel(rows: Floats, out: Floats) -> None:
    """Compute, from T, a slope, n and t, the probability of each S given T, up to a constant."""
    period_count = (rows.shape[1] - 2) // 2
    for i in range(len(rows)):
        total, beta = int(rows[i, 0]), rows[i, 1]
        n, t = rows[i, 2 : 2 + period_count], rows[i, 2 + period_count :]
        a, max_time = _solve_intercept(rows[i, 0], n, t, beta), 0
        for k in range(period_count):
            max_time = max(max_time, int(t[k]))
        weights = np.zeros((total + 1, total * max_time + 1))  # indexed by partial T and S
        weights[0, 0] = 1.0
        for k in range(period_count):
            odds, time = math.exp(a + beta * t[k]), int(t[k])
            for event_count in range(total, 0, -1):
                weight = 1.0
                for period_events in range(1, event_count + 1):
                    weight *= max(n[k] - period_events + 1, 0.0) / period_events * odds
                    if weight > 0:
                        for s in range((event_count - period_events) * max_time + 1):
                            weights[event_count, s + period_events * time] += (
                                weight * weights[event_count - period_events, s]
                            )
        for s in range(out.shape[1]):
            out[i, s] = weights[total, s] if s <= total * max_time else 0.0


@entry_point
def _exact_tails_kernel(pmfs: Floats, rows: Floats, out: Floats) -> None:
    """Compute P(at least S) by Horner's rule, from a row index of `pmfs`, S, its greatest value and
    a tilt."""
    for i in range(len(rows)):
        pmf, observed_sum, tilt = pmfs[int(rows[i, 0])], int(rows[i, 1]), math.exp(rows[i, 3])
        upper_sum = lower_sum = 0.0
        for s in range(int(rows[i, 2]), observed_sum - 1, -1):
            upper_sum = upper_sum * tilt + pmf[s]
        for s in range(observed_sum):
            lower_sum = (lower_sum + pmf[s]) / tilt
        out[i, 0] = 1 / (1 + lower_sum / upper_sum)
