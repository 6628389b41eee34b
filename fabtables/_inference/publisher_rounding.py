"""Detects counts that the publisher rounded, so that their intervals can allow for it."""

import dataclasses

import numpy as np
from scipy import special

from .._layout.groups import Groups
from .._log import log
from .._measures.measure import DirectEstimates, Measure
from .._option_names import flag
from .._types import Floats
from .estimates import Estimates

ROUNDING_BASES = 3, 5, 10, 20, 25, 50, 100, 1000  # `queries/` has the same rule
MIN_SHARE_OF_MULTIPLES = 0.9  # a few totals may be exact
MIN_DISTINCT_COUNTS = 3  # the minimum applies only if no count is 0
MAX_P_VALUE = 1e-6  # the significance level for the number of multiples, given exact counts


def allow_for_rounding(estimates: Estimates) -> Estimates:
    """Return `estimates`, with `estimate_bounds` set if rounded counts are detected."""
    events, measure = estimates.events, estimates.measure
    if estimates.input_kind != "counts" or events is None:
        return estimates
    events = np.where(np.isnan(estimates.direct_estimates.estimate), np.nan, events)
    # A count equal to its n is a multiple whenever n is, so it is uninformative.
    is_informative = (events != estimates.n) | (not measure.has_trials)
    event_bases = _detect_bases(np.where(is_informative, events, np.nan), estimates.groups)
    if event_bases.max(initial=1) == 1:
        return estimates

    base = int(event_bases.max())
    event_bases = np.where(events % event_bases == 0, event_bases, 1)
    size_bases = np.ones(len(events))
    if measure.has_trials:
        has_rounded_size = _detect_bases(estimates.n, estimates.groups) % event_bases == 0
        size_bases = np.where(has_rounded_size, event_bases, 1)
    log.info(
        f"{estimates.source_name}: {np.sum(event_bases > 1):,} counts are multiples of {base}, "
        "too many for chance, so their intervals allow for rounding to the nearest multiple. If "
        f"the counts are exact, give {flag.trust_input}."
    )
    estimate_bounds = compute_estimate_bounds(
        measure, events, estimates.direct_estimates.size, event_bases, size_bases
    )
    return dataclasses.replace(estimates, estimate_bounds=estimate_bounds, rounding_base=base)


def compute_estimate_bounds(
    measure: Measure, events: Floats, size: Floats, event_bases: Floats, size_bases: Floats
) -> list[DirectEstimates]:
    """Return the estimates at the corners of the ranges of the true counts, in ascending order.

    A base of 1 means an exact count. `size` is treated as rounded only if it counts trials.
    """
    sizes = [size]
    if measure.has_trials:
        sizes = [size + (size_bases - 1) // 2, np.maximum(size - size_bases // 2, np.fmin(size, 1))]
    counts = events - event_bases // 2, events + (event_bases - 1) // 2
    return [divide_counts(measure, y, n) for y in counts for n in sizes]


def divide_counts(measure: Measure, events: Floats, size: Floats) -> DirectEstimates:
    with np.errstate(invalid="ignore"):
        return DirectEstimates(
            np.clip(events, 0, size if measure.has_trials else np.inf) / size, size
        )


def _detect_bases(counts: Floats, groups: Groups) -> Floats:
    """Return each row's rounding base, or 1 if none is detected.

    It is the largest base with significantly many multiples, in the whole table or in the row's
    group. Zeros and NaN are ignored.
    """
    bases, is_positive = np.ones(len(counts)), counts > 0
    for base in ROUNDING_BASES:
        is_multiple = is_positive & (counts % base == 0)
        for scope in (Groups.from_area_count(len(counts)), groups)[: 1 + bool(groups.columns)]:
            multiple_counts, positive_counts = (
                scope.compute_sums(is_multiple.astype(float)),
                scope.compute_sums(is_positive.astype(float)),
            )
            p_value = special.betainc(
                np.maximum(multiple_counts, 1), positive_counts - multiple_counts + 1, 1 / base
            )
            is_rounded = (multiple_counts >= MIN_SHARE_OF_MULTIPLES * positive_counts) & (
                p_value < MAX_P_VALUE
            )
            rows = np.flatnonzero(is_rounded[scope.codes])
            for member_rows in scope.split_rows(rows).values():
                distinct_count = len(np.unique(counts[member_rows[is_multiple[member_rows]]]))
                if distinct_count >= MIN_DISTINCT_COUNTS or (counts[member_rows] == 0).any():
                    bases[member_rows] = base
    return bases
