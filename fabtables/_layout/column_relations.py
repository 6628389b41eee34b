"""Detection of additive relations between the columns of a count matrix."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._types import Floats, Mask

MAX_SUBSETS = 2**14  # the number of subsets tested per total
SCREENING_ROW_COUNT = 24  # the number of rows used to select the candidate subsets
MAX_CANDIDATE_SUBSETS = 12  # the number of subsets per total that are checked on all rows
MAX_PARTS_BY_LEFT_SIZE = {2: 12, 3: 8}  # the maximum part count, by number of columns on the left
MAX_RELAXATION = 8  # the factor by which masking may relax the significance level
MAX_MASKING_THRESHOLD = 16  # the highest threshold below which publishers mask counts


class Relation(NamedTuple):
    """The sum of the `left_columns` columns equals the sum of the `right_columns` columns."""

    left_columns: tuple[int, ...]
    right_columns: tuple[int, ...]
    is_satisfied: Mask  # the rows in which the relation holds or may hold


class CountMatrix(NamedTuple):
    """Counts with one row per area and one column per group."""

    counts: Floats  # 0 where the count is unknown
    is_masked: Mask
    is_absent: Mask  # the file has no such row: it has no events, or was omitted
    rounding_unit: Floats  # each row's rounding unit

    def take(self, rows: np.ndarray) -> CountMatrix:
        return CountMatrix._make(values[rows] for values in self)


def is_search_exhaustive(column_count: int) -> bool:
    """Return True if every subset of `column_count` columns is tested."""
    return 2 ** (column_count - 1) <= MAX_SUBSETS


def find_relations(
    matrix: CountMatrix, part_count: int, max_false_positives: float
) -> list[Relation]:
    """Return the relations that hold in most rows and are unlikely to hold by chance.

    The first `part_count` columns may be parts, and the other columns only totals. A row with a
    masked count can refute a relation, but is not evidence for it.
    """
    columns, relations = range(matrix.counts.shape[1]), []
    for total_column in columns:
        relations += _find_relations_for_columns(
            matrix, (total_column,), part_count, max_false_positives / len(columns)
        )
    # Male + female can equal young + old even if no column contains the total.
    for subset_size in (
        subset_size
        for subset_size, max_parts in MAX_PARTS_BY_LEFT_SIZE.items()
        if part_count <= max_parts
    ):
        for left_columns in itertools.combinations(range(part_count), subset_size):
            if not any(
                {*relation.left_columns} <= {*left_columns}
                or {*relation.right_columns} <= {*left_columns}
                for relation in relations
            ):
                candidate_relations = _find_relations_for_columns(
                    matrix,
                    left_columns,
                    part_count,
                    max_false_positives / math.comb(part_count, subset_size),
                )
                relations += [
                    relation
                    for relation in candidate_relations
                    if len(relation.right_columns) >= subset_size
                ]
    # An all-zero column adds nothing, but may be a part that subtraction would disclose.
    zero_columns = tuple(np.flatnonzero(~matrix.counts[:, :part_count].any(axis=0)).tolist())
    return relations + [
        relation._replace(right_columns=relation.right_columns + zero_columns)
        for relation in relations
        if zero_columns and len(relation.left_columns) == 1
    ]


def _find_relations_for_columns(
    matrix: CountMatrix, left_columns: tuple[int, ...], part_count: int, alpha: float
) -> list[Relation]:
    """Return the exact relations for `left_columns`, or else the most significant relation that
    holds within rounding."""
    total = matrix.counts[:, left_columns].sum(axis=1)
    is_known = ~(matrix.is_masked | matrix.is_absent)[:, left_columns].any(axis=1)
    rows = np.flatnonzero(is_known & (total > 0))
    counts = matrix.counts[rows, :part_count]
    excess_row_counts = np.sum(counts > (total + matrix.rounding_unit)[rows, None], axis=0)
    may_be_part = 2 * excess_row_counts < np.count_nonzero(counts, axis=0)
    columns = np.array(
        [
            column_index
            for column_index in np.flatnonzero(may_be_part).tolist()
            if column_index not in left_columns
        ],
        np.intp,
    )
    if not len(columns):
        return []

    subsets = np.vstack(
        [
            _enumerate_subsets(len(columns)),
            *_select_subset_by_regression(counts[:, columns], total[rows]),
        ]
    )
    screening_rows = rows[np.lexsort((-total[rows], matrix.is_masked[rows].sum(axis=1)))][
        :SCREENING_ROW_COUNT
    ]
    is_exact, is_within_tolerance, is_refuted = _compare_subsets(
        matrix.take(screening_rows), total[screening_rows], columns, subsets
    )
    scores = (is_exact + is_within_tolerance.astype(int) - 2 * is_refuted).sum(axis=0)
    candidate_indices = np.argsort(-scores, kind="stable")[:MAX_CANDIDATE_SUBSETS]
    subsets = np.unique(subsets[candidate_indices[scores[candidate_indices] > 0]], axis=0)

    is_exact, is_within_tolerance, is_refuted = _compare_subsets(matrix, total, columns, subsets)
    exact_relations, rounded_relations = [], []
    for subset_index, subset in enumerate(subsets):
        right_columns = columns[subset > 0]
        relation = Relation(
            left_columns, tuple(right_columns.tolist()), ~(is_refuted[:, subset_index] & is_known)
        )
        other_column_count = part_count - sum(
            column_index < part_count for column_index in left_columns
        )
        comparison_count = math.comb(other_column_count, len(right_columns))
        if np.ptp(right_columns) < len(right_columns) + len(
            left_columns
        ):  # adjacent columns are a priori the most likely
            comparison_count = min(comparison_count, other_column_count)
        is_testable = (is_within_tolerance | is_refuted)[rows, subset_index]
        tested_totals, units = total[rows][is_testable], matrix.rounding_unit[rows][is_testable]
        p_value = _compute_p_value(
            tested_totals, units, is_exact[rows, subset_index][is_testable], 0.5
        )
        if is_exact[rows, subset_index].sum() > 1 and not is_refuted[rows, subset_index].any():
            # If masking leaves few testable rows, a relation that holds in them needs less
            # evidence.
            p_value /= min(1.0 + 3 * np.count_nonzero(~is_testable), MAX_RELAXATION)
        if comparison_count * p_value <= alpha:
            exact_relations.append(relation)
        elif len(right_columns) > 1:
            p_value = _compute_p_value(
                tested_totals,
                units * (len(right_columns) + 2),
                is_within_tolerance[rows, subset_index][is_testable],
                0.9,
            )
            rounded_relations.append((comparison_count * p_value, subset_index, relation))
    return exact_relations or [
        relation for p_value, _, relation in sorted(rounded_relations)[:1] if p_value <= alpha
    ]


def _compare_subsets(
    matrix: CountMatrix, total: Floats, columns: np.ndarray, subsets: Floats
) -> tuple[Mask, Mask, Mask]:
    """Return masks, by row and subset, of where the sum is exact, is within rounding, and is
    refuted."""
    subset_sums, masked_counts, absent_counts = (
        values[:, columns] @ subsets.T for values in matrix[:3]
    )
    difference, unit = total[:, None] - subset_sums, matrix.rounding_unit[:, None]
    tolerance = unit * (subsets.sum(axis=1) + 1.001) / 2
    is_within_tolerance = (np.abs(difference) <= tolerance) & (masked_counts == 0)
    is_refuted = (difference < -tolerance) | (
        (difference > tolerance + MAX_MASKING_THRESHOLD * absent_counts) & (masked_counts == 0)
    )
    return (
        is_within_tolerance & (np.abs(difference) <= 1e-3 * unit),
        is_within_tolerance,
        is_refuted,
    )


def _compute_p_value(
    total: Floats, window_width: Floats, is_satisfied: Mask, min_share: float
) -> float:
    """Return the p-value of the matches in `is_satisfied`, or infinity if their share is at most
    `min_share`.

    Under the null, the largest total matches with probability window/total, and the other totals
    differ by Poisson noise.
    """
    match_count = int(is_satisfied.sum())
    if match_count <= min_share * len(is_satisfied):
        return math.inf
    total, window_width = total[is_satisfied], window_width[is_satisfied]
    spread = np.sqrt(4 * np.pi * total)
    spread[total.argmax()] = max(spread.max(), total.max())
    log_binomial = -special.betaln(match_count + 1, len(is_satisfied) - match_count + 1) - np.log(
        len(is_satisfied) + 1
    )
    return float(np.exp(min(log_binomial + np.log(np.minimum(window_width / spread, 1)).sum(), 0)))


@functools.cache
def _enumerate_subsets(column_count: int) -> Floats:
    """Return a 0/1 indicator row for each subset of the columns.

    Beyond MAX_SUBSETS, return only the smallest subsets and the contiguous ranges.
    """
    index_tuples: list[tuple[int, ...]] = []
    for subset_size in range(1, column_count + 1):
        if len(index_tuples) + math.comb(column_count, subset_size) > MAX_SUBSETS:
            index_ranges = itertools.combinations(range(column_count + 1), 2)
            index_tuples += [
                tuple(range(start, stop))
                for start, stop in index_ranges
                if stop - start >= subset_size
            ]
            break
        index_tuples += itertools.combinations(range(column_count), subset_size)
    subsets = np.zeros((len(index_tuples), column_count))
    subsets[
        np.repeat(range(len(index_tuples)), list(map(len, index_tuples))),
        list(itertools.chain(*index_tuples)),
    ] = 1
    return subsets


def _select_subset_by_regression(counts: Floats, total: Floats) -> Iterator[Floats]:
    """Yield the subset selected by least absolute deviations, which is robust to outlying rows."""
    if is_search_exhaustive(counts.shape[1] + 1) or len(total) < counts.shape[1]:
        return
    weights = 1 / np.sqrt(total)
    for _ in range(8):
        coefficients = optimize.lsq_linear(
            counts * weights[:, None], total * weights, (0, 1), "bvls"
        ).x
        weights = 1 / np.sqrt(np.abs(total - counts @ coefficients) + 0.01)
    if (coefficients > 0.5).any():
        yield (coefficients > 0.5) + 0.0
