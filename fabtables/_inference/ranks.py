"""Confidence intervals for ranks: the marginal sets of Mogstad, Romano, Shaikh and Wilhelm (2024).

An area is tested against each of the m others in its group, in both directions, with Holm's
adjustment over those 2m one-sided tests. Its rank is at least 1 plus the number that are higher,
and at most m + 1 minus the number that are lower.
"""

import dataclasses
from collections import defaultdict
from itertools import product

import numpy as np

from .._errors import InputError
from .._option_names import flag
from .._types import Codes, Floats, Mask
from .estimates import Estimates
from .pairwise_tests import PairwiseTests, has_independent_trials, make_pairwise_tests
from .result import Ranks, Result

MAX_GROUP_SIZE = 10_000  # the cost is quadratic in a group's size
BATCH_PAIRS = 250_000


def can_rank(result: Result) -> bool:
    """Return True if `add_ranks` accepts `result`."""
    return result.ranks is not None or (
        _has_sampling_model(result) and _get_max_group_size(result.estimates) <= MAX_GROUP_SIZE
    )


def check_group_sizes(estimates: Estimates) -> None:
    if (group_size := _get_max_group_size(estimates)) > MAX_GROUP_SIZE:
        raise InputError(
            f"{flag.ranks} compares every pair of areas, so a group may have at most "
            f"{MAX_GROUP_SIZE:,}; {estimates.source_name} has one of {group_size:,}. Split it with "
            f"{flag.by}, or select rows with {flag.where}.",
            code="too-many-areas-to-rank",
        )


def add_ranks(result: Result) -> Result:
    """Return `result` with ranks, at the confidence level of its intervals."""
    if result.ranks is not None:
        return result
    estimates, alpha = result.estimates, result.metadata.procedure_or_default.alpha
    if not _has_sampling_model(result):
        raise InputError(
            f"{flag.ranks} needs the counts or the unit of the estimates, which "
            f"{estimates.source_name} lacks. Pass it to the command that wrote that file.",
            code="cannot-recompute-ranks",
        )
    check_group_sizes(estimates)
    ranks = Ranks(*np.full((4, len(estimates)), np.nan))
    ranked_rows = np.flatnonzero(_select_areas(estimates) & ~np.isnan(result.limits[0]))
    reported_estimates = estimates.get_reported_estimates()
    # Groups of one size and one kind of test are processed together, as the rows of a matrix.
    groups_by_kind = defaultdict(list)
    for rows in estimates.groups.split_rows(ranked_rows).values():
        ranks.rank[rows] = _compute_descending_ranks(reported_estimates[rows])
        groups_by_kind[len(rows), has_independent_trials(estimates, rows)].append(rows)
    for (area_count, has_trials), groups in groups_by_kind.items():
        rows = np.array(groups)
        counts: Codes = np.zeros((2, *rows.shape), np.intp)
        if area_count > 1:
            thresholds = alpha / np.arange(2 * (area_count - 1), area_count - 2, -1)
            tests = make_pairwise_tests(estimates, rows, has_trials, thresholds)
            counts = _count_rejections(tests, len(rows), thresholds)
        # Clipping a prevalence to [0, 1] can tie areas whose rates of positive tests differ.
        ranks.lower[rows] = np.minimum(1 + counts[0], ranks.rank[rows])
        ranks.upper[rows] = np.maximum(area_count - counts[1], ranks.rank[rows])
        ranks.area_count[rows] = area_count
    return dataclasses.replace(result, ranks=ranks)


def _has_sampling_model(result: Result) -> bool:
    """Return False for a saved table of changes, or of estimates in an unknown unit."""
    estimates = result.estimates
    is_saved_change = estimates.measure.effect and estimates.direct_estimates.components is None
    return result.metadata.per is not None and not is_saved_change


def _select_areas(estimates: Estimates) -> Mask:
    """Return a mask of the rows that have an estimate and a group, and cannot be totals."""
    groups = estimates.groups
    has_group = np.array(["" not in labels for labels in groups.labels], bool)[groups.codes]
    return has_group & ~estimates.may_be_total & ~np.isnan(estimates.direct_estimates.estimate)


def _get_max_group_size(estimates: Estimates) -> int:
    return int(np.bincount(estimates.groups.codes[_select_areas(estimates)]).max(initial=0))


def _compute_descending_ranks(values: Floats) -> Codes:
    """Return 1 plus the number of strictly higher values, so that ties share a rank."""
    return len(values) - np.sort(values).searchsorted(values, "right") + 1


def _count_rejections(tests: PairwiseTests, group_count: int, thresholds: Floats) -> Codes:
    """Return each area's numbers of higher and of lower areas by Holm's procedure, as 2 × groups ×
    areas. `thresholds[r]` is the significance level after r rejections."""
    area_count = len(thresholds)
    certain_counts, pairs, p_values = np.zeros((2, group_count, area_count), np.intp), [], []
    group_step, area_step = (max(1, BATCH_PAIRS // size) for size in (area_count**2, area_count))
    for group, area in product(range(0, group_count, group_step), range(0, area_count, area_step)):
        groups, areas = slice(group, group + group_step), slice(area, area + area_step)
        p = tests(groups, areas)
        is_certain = p <= thresholds[0]
        certain_counts[0, groups] += is_certain.sum(axis=1)
        certain_counts[1, groups, areas] = is_certain.sum(axis=2)
        # Only the few p-values between the first and the last threshold depend on the steps.
        indices = np.nonzero(~is_certain & (p <= thresholds[-1]))
        group_starts = (group + indices[0]) * area_count
        pairs.append([group_starts + indices[2], group_starts + area + indices[1]])
        p_values.append(p[indices])

    areas_by_side: Codes = np.concatenate(pairs, axis=1)
    p = np.concatenate(p_values)
    counts: Codes = certain_counts
    while True:
        area_thresholds = thresholds[counts.sum(axis=0).ravel()]
        step_counts = [
            np.bincount(side[p <= area_thresholds[side]], minlength=len(area_thresholds))
            for side in areas_by_side
        ]
        next_counts = certain_counts + np.array(step_counts, np.intp).reshape(counts.shape)
        if np.array_equal(next_counts, counts):
            return counts
        counts = next_counts
