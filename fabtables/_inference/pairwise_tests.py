"""One-sided tests that one area's true value exceeds another's, for every pair in a group."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._measures.measure import DirectEstimates, Measure
from .._stats.methods import Procedure
from .._types import Floats, Rows
from .estimates import Estimates

# Takes a batch of groups and of their areas, and returns each area's p-value for exceeding each one
# of its group. A p-value outside the range of the thresholds may be replaced by 0 or 1.
type PairwiseTests = Callable[[slice, slice], Floats]

CONTROLLED_SIZE = 1e10  # the trial count that represents an estimate with no sampling error
SERIES_TOLERANCE = 1e-4  # relative
MAX_SERIES_TERMS, MIN_SERIES_TERMS = 20_000, 20  # the first is divided by the number of areas
MAX_LEVEL_COUNT = 4  # the number of Holm's thresholds at which classical limits are computed
_EXACT_PROCEDURE = Procedure.from_options("clopper-pearson", None, 0.95)


def has_independent_trials(estimates: Estimates, rows: Rows) -> bool:
    """Return True for proportions, unless they could be shares of one n, as causes of death are.

    Such counts are negatively correlated. The test of two rates holds its level for them, as it
    does for independent ones.
    """
    low_estimates = (estimates.estimate_bounds or [estimates.direct_estimates])[0].estimate
    could_be_shares = not np.ptp(estimates.n[rows]) and low_estimates[rows].sum() <= 1 + 1e-9
    return estimates.measure.has_trials and not could_be_shares


def make_pairwise_tests(
    estimates: Estimates, rows: Rows, has_trials: bool, thresholds: Floats
) -> PairwiseTests:
    """Return the tests among `rows`, which is groups × areas, for the ascending significance levels
    in `thresholds`.

    A rounded count exceeds another only if it does for all the true counts in their ranges.
    """
    bounds = estimates.estimate_bounds or [estimates.direct_estimates]
    if not estimates.measure.has_events:
        return _make_limit_tests(estimates.measure, bounds, rows, thresholds)
    low_counts, high_counts = (_Counts.from_direct(bounds[index].take(rows)) for index in (0, -1))
    return _make_count_tests(low_counts, high_counts, has_trials, thresholds)


class _Counts(NamedTuple):
    events: Floats
    size: Floats

    @classmethod
    def from_direct(cls, direct_estimates: DirectEstimates) -> _Counts:
        size = np.nan_to_num(direct_estimates.size, nan=CONTROLLED_SIZE)
        return cls(direct_estimates.estimate * size, size)

    def take(self, groups: Rows, areas: Rows) -> _Counts:
        return _Counts(self.events[groups, areas], self.size[groups, areas])

    def compute_limits(self, tail: float, has_trials: bool) -> Floats:
        """Return as rows the exact lower and upper limits, each with probability `tail`."""
        y, n = self
        if has_trials:
            lower, upper = (
                special.betaincinv(y, n - y + 1, tail),
                special.betainccinv(y + 1, n - y, tail),
            )
        else:
            lower, upper = special.gammaincinv(y, tail) / n, special.gammainccinv(y + 1, tail) / n
        return np.array([np.nan_to_num(lower), np.nan_to_num(upper, nan=1)])


def _make_count_tests(
    low_counts: _Counts, high_counts: _Counts, has_trials: bool, thresholds: Floats
) -> PairwiseTests:
    """Return Fisher's exact test, or without trials the conditional binomial test of two rates.

    Either p-value is P(L ≤ U), for independent L and U whose quantiles are one area's exact lower
    limits and the other's upper limits (Fay, Proschan and Brittain 2015). So it is under 2t if the
    limits at tail t are disjoint, and over t² if they overlap, which decides most pairs.
    """
    (outer_lower, outer_upper), (inner_lower, inner_upper) = (
        (
            low_counts.compute_limits(tail, has_trials)[0],
            high_counts.compute_limits(tail, has_trials)[1],
        )
        for tail in (thresholds[0] / 2, min(np.sqrt(thresholds[-1]), 0.5))
    )

    def compute_p_values(groups: slice, areas: slice) -> Floats:
        is_overlapping = outer_lower[groups, areas, None] <= outer_upper[groups, None]
        is_undecided = is_overlapping & (
            inner_lower[groups, areas, None] > inner_upper[groups, None]
        )
        group, first_area, second_area = np.nonzero(is_undecided)
        p = is_overlapping.astype(float)
        p[is_undecided] = _bound_conditional_tails(
            low_counts.take(groups.start + group, areas.start + first_area),
            high_counts.take(groups.start + group, second_area),
            has_trials,
            thresholds,
        )
        return p

    return compute_p_values


def _bound_conditional_tails(
    first: _Counts, second: _Counts, has_trials: bool, thresholds: Floats
) -> Floats:
    """Return an upper bound on P(Y₁ ≥ y₁ | Y₁ + Y₂), which is tight near `thresholds`.

    The ratio of consecutive terms decreases, so a geometric series bounds the terms that have not
    been summed. scipy's hypergeometric tail is too slow here, and needs integer counts.
    """
    (y1, n1), (y2, n2) = first, second
    y, n = y1 + y2, n1 + n2
    if has_trials:
        log_term = _log_binomial(n1, y1) + _log_binomial(n2, y2) - _log_binomial(n, y)
    else:
        log_term = _log_binomial(y, y1) + special.xlogy(y1, n1 / n) + special.xlogy(y2, n2 / n)
    term = np.exp(log_term)
    partial_sum = np.zeros_like(term)
    p = np.ones(len(y))
    pairs: Rows = np.arange(len(y))
    for index in range(max(MAX_SERIES_TERMS // len(thresholds), MIN_SERIES_TERMS)):
        ratio = np.maximum(y2 - index, 0) / (y1 + index + 1)
        ratio *= np.maximum(n1 - y1 - index, 0) / (n2 - y2 + index + 1) if has_trials else n1 / n2
        upper_bound = partial_sum + term / np.maximum(1 - ratio, 1e-300)
        p[pairs], partial_sum = upper_bound, partial_sum + term
        is_active = (upper_bound > thresholds[0]) & (partial_sum <= thresholds[-1])
        is_active &= upper_bound > (1 + SERIES_TOLERANCE) * partial_sum
        if not is_active.any():
            break
        active_indices = np.flatnonzero(is_active)
        pairs = pairs[active_indices]
        term, partial_sum, y1, n1, y2, n2 = (
            values[active_indices] for values in (term * ratio, partial_sum, y1, n1, y2, n2)
        )
    return p


def _log_binomial(n: Floats, k: Floats) -> Floats:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def _make_limit_tests(
    measure: Measure, bounds: Sequence[DirectEstimates], rows: Rows, thresholds: Floats
) -> PairwiseTests:
    """Return the test that rejects if two estimates differ by more than the root sum of squares of
    the distances to their classical limits.

    That is the z-test for known standard errors, and Banerjee's test for sample means, which holds
    its level with unequal variances. A p-value is rounded up to the next threshold that is tried.
    """
    indices = np.linspace(0, len(thresholds) - 2, MAX_LEVEL_COUNT).astype(int)
    levels = np.unique(thresholds[indices])
    bounds = [bound.take(rows.ravel()) for bound in bounds]
    centres = [
        bound.estimate if bound.link_estimate is None else bound.link_estimate for bound in bounds
    ]
    low_centres, high_centres = np.sort(centres, axis=0)[[0, -1]].reshape(2, *rows.shape)

    def compute_squared_distances(level: float) -> Floats:
        procedure = dataclasses.replace(_EXACT_PROCEDURE, level=1 - 2 * level)
        limits = measure.to_additive_scale(
            np.array([measure.compute_classical_intervals(procedure, bound) for bound in bounds])
        ).reshape(-1, 2, *rows.shape)
        distances = [
            low_centres - limits[:, 0].min(axis=0),
            limits[:, 1].max(axis=0) - high_centres,
        ]
        return np.maximum(distances, 0) ** 2

    squared_distances = [compute_squared_distances(level) for level in levels]

    def compute_p_values(groups: slice, areas: slice) -> Floats:
        gaps = low_centres[groups, areas, None] - high_centres[groups, None]
        squared_gaps = np.maximum(gaps, 0) ** 2
        p = np.ones(squared_gaps.shape)
        for level, (below, above) in zip(levels[::-1], squared_distances[::-1], strict=True):
            p[squared_gaps > below[groups, areas, None] + above[groups, None]] = level
        return p

    return compute_p_values
