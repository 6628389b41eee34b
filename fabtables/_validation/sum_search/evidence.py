"""Grading of candidate totals as confirmed, possible or not a total.

A match is graded by its p-value. A total keyword in the label relaxes the
significance level, and a pattern across the whole file gives at least the grade POSSIBLE.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._stats.false_discovery_rate import compute_q_values
from ..._types import Mask
from .amounts import MIN_RELIABLE_PART_COUNT, SumComparison
from .search_space import Candidates, SearchSpace

Grades = NDArray[np.int8]
NOT_TOTAL, POSSIBLE, CONFIRMED = np.arange(3, dtype=np.int8)
PATTERN_SHARE = 0.8  # the share of a file's groups or rows that constitutes a pattern
MIN_LABEL_SHARE = 0.6  # the share of a label's rows that must match; one may be a grand total
MIN_TABLE_SHARE = 0.25  # the share of the tables with a match that no p-value supports
MIN_PARTS = 3  # in a short table, one row often equals the sum of two others
MIN_LONG_LIST_PARTS = 10
MAX_UNLISTED_SHARE = 0.02  # the share of a total in no part, such as the count of unknown sex


class SignificanceLevels(NamedTuple):
    """The maximum p-value for each grade."""

    confirmed_alpha: float
    possible_alpha: float


UNLABELLED_THRESHOLDS = SignificanceLevels(confirmed_alpha=1e-5, possible_alpha=2e-3)
EXACT_GRAND_TOTAL_THRESHOLDS = SignificanceLevels(confirmed_alpha=1e-4, possible_alpha=2e-3)
LABELLED_THRESHOLDS = SignificanceLevels(confirmed_alpha=1e-3, possible_alpha=1e-2)


def grade_candidates(
    space: SearchSpace, candidates: Candidates, comparison: SumComparison
) -> Grades:
    """Return each candidate's highest grade, from its sums alone or combined with a label hint."""
    grades = np.full(len(comparison.n), NOT_TOTAL)
    # Synthetic populations often match by chance, so without y or a label only grand totals are
    # graded.
    if space.quantities.has_y or candidates.are_grand_totals:
        grades = _grade_by_sums(space, candidates, comparison)
    for hint_mask in space.hints.masks:
        is_hinted = (
            candidates.totals.are_subsets_of(hint_mask)
            & (comparison.is_at_least_sum | comparison.is_n_exact)
            & (comparison.part_count > 0)
        )
        if is_hinted.any():
            grades = np.maximum(
                grades, _grade_by_label(space, candidates, comparison, hint_mask, is_hinted)
            )
    return grades


def _grade_by_sums(space: SearchSpace, candidates: Candidates, comparison: SumComparison) -> Grades:
    is_match, has_many_parts = (
        comparison.is_within_tolerance & (comparison.part_count >= 2),
        comparison.part_count >= MIN_RELIABLE_PART_COUNT,
    )
    grades = _grade_by_significance(
        comparison,
        is_match,
        candidates.comparison_count,
        UNLABELLED_THRESHOLDS,
        candidates.grouping_count,
    )
    if not space.quantities.has_y:
        return grades

    if candidates.are_grand_totals:
        # y need not agree: it may be suppressed, or derived from a rate.
        for is_exact, thresholds in (
            (comparison.is_n_exact, UNLABELLED_THRESHOLDS),
            (comparison.is_n_exact & is_match, EXACT_GRAND_TOTAL_THRESHOLDS),
        ):
            grades = np.maximum(
                grades,
                _grade_by_significance(
                    comparison, is_exact & has_many_parts, candidates.comparison_count, thresholds
                ),
            )
        # Suppressed parts make the sum inexact, but few areas are as large as many others combined.
        is_large = is_match & ~comparison.are_round & (comparison.typical_part_share <= 1 / 8)
        is_possible = is_large | (comparison.is_within_rounding & has_many_parts)
        # Among many tables, a few match by chance.
        if is_possible.sum() >= MIN_TABLE_SHARE * candidates.comparison_count:
            grades = np.maximum(grades, POSSIBLE * is_possible)

    if _is_pattern(
        comparison,
        comparison.is_within_tolerance,
        comparison.is_exact,
        candidates.pattern_row_count,
    ):
        grades[is_match] = np.maximum(grades[is_match], POSSIBLE)
        is_duplicate = comparison.is_exact & ~is_match & (comparison.part_count == 1)
        grades[is_duplicate] = (
            grades[is_match].min()
            if _are_positions_consistent(candidates, is_match | is_duplicate)
            else POSSIBLE
        )
    return grades


def _grade_by_label(
    space: SearchSpace,
    candidates: Candidates,
    comparison: SumComparison,
    hint_mask: Mask,
    is_hinted: Mask,
) -> Grades:
    """Grade the `is_hinted` candidates, which are labelled as totals and are at least as large as
    their parts."""
    hints, is_match = (
        space.hints,
        is_hinted & comparison.is_within_tolerance & (comparison.part_count >= 2),
    )
    table_codes = space.table_codes[
        candidates.totals.get_rows(is_hinted & (comparison.part_count >= 2))
    ]
    hinted_row_count = np.isin(
        space.table_codes[space.positive_rows[hint_mask[space.positive_rows]]], table_codes
    ).sum()
    labelled_count = float(hinted_row_count / comparison.total_row_count[is_hinted].mean())
    grades = _grade_by_significance(
        comparison, is_match, round(labelled_count), LABELLED_THRESHOLDS
    )

    # Small counts are weak evidence individually, but strong if most rows with the label match.
    is_sum_within_tolerance = (
        is_hinted & comparison.is_within_tolerance & (comparison.is_n_exact | is_match)
    )
    if is_match.any() and is_sum_within_tolerance.sum() >= MIN_LABEL_SHARE * labelled_count:
        is_informative = comparison.is_exact | (
            comparison.is_n_exact
            & candidates.totals.are_subsets_of(hints.is_explicit | hints.has_literal_total)
        )
        if _is_pattern(
            comparison,
            is_sum_within_tolerance,
            is_informative & (comparison.has_y | ~comparison.are_round),
            candidates.pattern_row_count,
        ):
            grades[is_sum_within_tolerance] = CONFIRMED
        elif (
            candidates.pattern_row_count
            and comparison.part_count[is_match & is_informative].sum() >= MIN_PARTS
        ):
            grades[is_sum_within_tolerance] = np.maximum(grades[is_sum_within_tolerance], POSSIBLE)

    if candidates.pattern_row_count and any(
        hint_mask is keyword_mask for keyword_mask in hints.keyword_masks
    ):
        grades = np.maximum(
            grades, _grade_by_size(space, candidates, comparison, is_hinted, labelled_count)
        )
    return grades


def _grade_by_size(
    space: SearchSpace,
    candidates: Candidates,
    comparison: SumComparison,
    keyword_mask: Mask,
    labelled_count: float,
) -> Grades:
    """Grade rows that have a total keyword by n alone.

    Exports omit suppressed rows, so a total may exceed the sum of its parts. A large category may
    also exceed the sum of the other rows: in most hospitals, most knee replacements are of type
    Total. Therefore only a distinctive label can confirm a total by size.
    """
    grades = np.full(len(keyword_mask), NOT_TOTAL)
    keyword_mask = (
        keyword_mask
        & (comparison.total_row_count == 1)
        & (comparison.is_n_exact | ~comparison.are_round)
    )
    is_distinctive = candidates.totals.are_subsets_of(space.hints.is_distinctive)
    is_covering = (
        keyword_mask
        & (comparison.part_count >= 2)
        & (is_distinctive | (comparison.surplus_share <= MAX_UNLISTED_SHARE))
    )
    is_prevalent = is_covering.sum() >= max(
        PATTERN_SHARE * candidates.comparison_count, MIN_LABEL_SHARE * labelled_count
    )
    if is_prevalent and comparison.part_count[is_covering].sum() >= MIN_PARTS:
        # By Zipf's law, a typical part's share is the probability that an area is this large. Sizes
        # repeat across years, so the tables are not independent and only the minimum is used.
        table_codes = space.table_codes[candidates.totals.get_rows(is_covering)]
        is_significant = np.bincount(
            table_codes, np.log(comparison.typical_part_share[is_covering])
        ).min() <= np.log(LABELLED_THRESHOLDS.confirmed_alpha)
        grades[is_covering] = (
            CONFIRMED if is_significant and is_distinctive[is_covering].all() else POSSIBLE
        )

    if candidates.are_grand_totals:
        is_sole_total = keyword_mask & candidates.totals.are_subsets_of(space.hints.is_sole_total)
        is_large = is_sole_total & (comparison.typical_part_share <= 0.25) & ~comparison.are_round
        grades = np.maximum(grades, POSSIBLE * is_large)
        is_sum = comparison.is_n_exact & (
            (comparison.part_count >= MIN_RELIABLE_PART_COUNT)
            | (comparison.n_p_value <= LABELLED_THRESHOLDS.confirmed_alpha)
        )
        grades[is_sole_total & is_sum & ~comparison.are_round] = CONFIRMED
        grades[is_large & (comparison.part_count >= MIN_LONG_LIST_PARTS)] = CONFIRMED
    return grades


def _grade_by_significance(
    comparison: SumComparison,
    is_match: Mask,
    comparison_count: int,
    thresholds: SignificanceLevels,
    grouping_count: int = 1,
) -> Grades:
    """Grade each match, adjusting for `comparison_count` tests in each of `grouping_count`
    groupings.

    The most significant matches must establish the grouping. The other matches then need only be
    significant at `thresholds.possible`.
    """
    p_values, grades = np.ones(len(is_match)), np.full(len(is_match), NOT_TOTAL)
    if not is_match.any():
        return grades
    p_values[is_match] = compute_q_values(comparison.p_value[is_match], comparison_count)
    if is_match.sum() >= max(PATTERN_SHARE * comparison_count, 2):
        p_values[is_match] = np.minimum(
            p_values[is_match], compute_joint_p_value(comparison.take(is_match), comparison_count)
        )
    is_significant = p_values <= thresholds.possible_alpha
    if is_significant.any():
        min_p_value = grouping_count * min(
            p_values.min(),
            compute_joint_p_value(comparison.take(is_significant), comparison_count),
        )
        if min_p_value <= thresholds.possible_alpha:
            grades[is_significant] = (
                CONFIRMED if min_p_value <= thresholds.confirmed_alpha else POSSIBLE
            )
    return grades


def compute_joint_p_value(matches: SumComparison, comparison_count: int) -> float:
    """Return the joint p-value of `matches`. A design repeats its sizes, so each n counts once."""
    match_count = len(matches.n)
    _, unique_indices = np.unique(matches.n, return_index=True)
    log_binomial = -special.betaln(
        match_count + 1, max(comparison_count - match_count, 0) + 1
    ) - np.log(max(comparison_count, match_count) + 1)
    with np.errstate(divide="ignore"):
        log_p_value = (
            log_binomial
            + np.log(matches.n_p_value[unique_indices]).sum()
            + np.log(matches.y_p_value).sum()
        )
    return float(np.exp(min(log_p_value, 0)))


def _is_pattern(
    comparison: SumComparison, is_match: Mask, is_exact: Mask, pattern_row_count: int
) -> bool:
    """Return True if the matching totals and their parts cover most of `pattern_row_count`,
    mostly with exact sums.

    Small or round counts can match by chance, but are then indistinguishable from real totals.
    """
    has_multiple_parts = is_match & (comparison.part_count >= 2)
    return bool(
        comparison.part_count[has_multiple_parts].sum() >= max(MIN_PARTS, int(is_match.sum()))
        and np.sum((comparison.part_count + comparison.total_row_count)[is_match])
        >= PATTERN_SHARE * pattern_row_count
        > 0
        and is_exact[has_multiple_parts].mean() >= 0.5
    )


def _are_positions_consistent(candidates: Candidates, set_mask: Mask) -> bool:
    """Return True if the selected totals all precede their parts, or all follow them."""
    total_rows = np.zeros(candidates.totals.set_count, np.intp)
    total_rows[candidates.totals.set_indices] = candidates.totals.rows
    is_below = (total_rows[candidates.parts.set_indices] > candidates.parts.rows)[
        set_mask[candidates.parts.set_indices]
    ]
    return bool(is_below.all() or not is_below.any())
