"""Comparison of a candidate total with the sum of its parts, and the p-value of their agreement."""

import copy
from typing import NamedTuple

import numpy as np

from ..._types import Codes, Floats, Mask, Rows

FLOAT_RELATIVE_TOLERANCE = 1e-9  # the relative tolerance for floating-point summation
SQRT_TWO_PI = np.sqrt(2 * np.pi)
MAX_QUOTA_CV = 0.25  # parts with a coefficient of variation below this may share a quota
MAX_SUPPRESSED_SHARE = 0.4  # the share of a total in its suppressed parts
SUPPRESSION_THRESHOLD = 10  # agencies suppress counts below about this
MAX_RELATIVE_RISK = 3  # the bound on a secondarily suppressed part's rate over the total's rate
MIN_RELIABLE_PART_COUNT = 5  # fewer parts match by chance too often for the weaker criteria
APPROXIMATE_N_ERROR = 0.02  # the relative tolerance of an approximate sum
EFFECTIVE_N_ERROR = 0.03  # effective sizes are only approximately additive
MIN_ROUNDED_TOTAL = 100  # the smallest total that may be off by one


class RowSets(NamedTuple):
    """Sets of rows, which may overlap, in coordinate format: one entry per member in each array."""

    rows: Rows
    set_indices: Codes  # each member's set
    set_count: int

    @classmethod
    def from_singletons(cls, rows: Rows) -> RowSets:
        return cls(rows, np.arange(len(rows)), len(rows))

    @classmethod
    def from_spans(cls, order: Rows, starts: Rows, stops: Rows) -> RowSets:
        """Return the sets `order[start:stop]`."""
        lengths = stops - starts
        set_indices = np.repeat(np.arange(len(starts)), lengths)
        offsets = np.arange(len(set_indices)) - (np.cumsum(lengths) - lengths)[set_indices]
        return cls(order[starts[set_indices] + offsets], set_indices, len(starts))

    def sum_by_set(self, member_values: Floats | Mask) -> Floats:
        return np.bincount(self.set_indices, member_values, self.set_count).astype(float)

    def are_subsets_of(self, row_mask: Mask) -> Mask:
        return self.sum_by_set(~row_mask[self.rows]) == 0

    def get_rows(self, set_mask: Mask) -> Rows:
        return self.rows[set_mask[self.set_indices]]


class SetSums(NamedTuple):
    """Sums over each set of a `RowSets`."""

    row_count: Floats  # the number of rows with n > 0
    n: Floats
    y: Floats
    n_squared: Floats
    round_row_count: Floats  # the number of rows for which `is_round(n)` is true
    y_variance: Floats  # the sampling variance of y
    missing_n_count: Floats
    missing_y_count: Floats
    n_without_y: Floats


class SumComparison(NamedTuple):
    """The comparison of each candidate total with its parts."""

    n: Floats  # the total's n
    total_row_count: Floats  # the number of rows that form the total
    part_count: Floats  # the number of parts with n > 0
    typical_part_share: Floats  # the n of a typical part, over that of the total
    are_round: Mask  # most parts have a round n
    has_y: Mask  # the total's y is not missing
    surplus_share: Floats  # (total n − sum of the parts' n) / total n
    is_at_least_sum: Mask  # the total is at least the sum of its parts
    is_within_tolerance: (
        Mask  # the total equals the sum, allowing for rounding and suppressed parts
    )
    is_n_exact: Mask
    is_exact: Mask  # both n and y equal their sums
    is_within_rounding: Mask  # both n and y equal their sums within the rounding tolerance
    n_p_value: Floats  # the null probability of an n difference at most as large as observed
    y_p_value: Floats  # the corresponding probability for y, conditional on n

    @property
    def p_value(self) -> Floats:
        return self.n_p_value * self.y_p_value

    def take(self, total_indices: Rows | Mask) -> SumComparison:
        return SumComparison._make(values[total_indices] for values in self)


class AdditiveQuantities:
    """The two additive quantities of each row: its size n, and y = n × estimate."""

    def __init__(
        self,
        n: Floats,
        y: Floats | None,
        *,
        se: Floats | None = None,
        n_is_effective: bool = False,
        rate_error: float = 0.0,
    ) -> None:
        """Store each row's size and event count.

        If `se`, the standard error of each estimate, is None, y is a count. Effective sizes are
        only approximately additive. `rate_error` is the relative tolerance, beyond rounding,
        between a total's estimate and the weighted average of its parts.
        """
        self.has_y, self.is_count = y is not None, se is None
        self.n_is_effective, self.rate_error = n_is_effective, rate_error
        self.n = n = np.where(np.isfinite(n), n, np.nan)
        self.y = y = np.zeros(len(n)) if y is None else np.where(np.isfinite(y), y, np.nan)
        self.se, self.n_error = se, EFFECTIVE_N_ERROR * n_is_effective
        self.n_unit, self.y_unit = detect_rounding_unit(n), detect_rounding_unit(y)
        self.is_y_equal_to_n = np.array_equal(y, n, equal_nan=True)  # as in a table of populations
        self.is_proportion = self.is_count and not (y > n).any()
        with np.errstate(all="ignore"):
            self.rate_unit = 0.0 if self.y_unit >= 1 else detect_rounding_unit(y / n)

    def loosen_tolerances(self, total_rows: Rows) -> AdditiveQuantities:
        """Return a copy for totals that are rounded more coarsely than their parts, or that
        include a few unlisted people."""
        quantities = copy.copy(self)
        quantities.n_unit = max(self.n_unit, detect_rounding_unit(self.n[total_rows]))
        quantities.y_unit = max(self.y_unit, detect_rounding_unit(self.y[total_rows]))
        quantities.n_error = APPROXIMATE_N_ERROR * (5 if self.n_is_effective else 1)
        quantities.rate_error = 2 * APPROXIMATE_N_ERROR
        return quantities

    def compute_sums(self, row_sets: RowSets) -> SetSums:
        n, y = self.n[row_sets.rows], self.y[row_sets.rows]
        with np.errstate(all="ignore"):
            if self.se is not None:
                variance = (n * self.se[row_sets.rows]) ** 2
            else:
                variance = y * (1 - y / n) if self.is_proportion else y
        n_or_zero, is_y_missing = np.where(np.isnan(n), 0, n), np.isnan(y) & (n != 0)
        return SetSums(
            row_count=row_sets.sum_by_set(n_or_zero > 0),
            n=row_sets.sum_by_set(n_or_zero),
            y=row_sets.sum_by_set(np.where(np.isnan(y), 0, y)),
            n_squared=row_sets.sum_by_set(n_or_zero**2),
            round_row_count=row_sets.sum_by_set(is_round(n_or_zero)),
            y_variance=row_sets.sum_by_set(np.where(np.isfinite(variance), variance, 0)),
            missing_n_count=row_sets.sum_by_set(np.isnan(n)),
            missing_y_count=row_sets.sum_by_set(is_y_missing),
            n_without_y=row_sets.sum_by_set(n_or_zero * is_y_missing),
        )

    def compute_n_tolerance(self, n: Floats, part_count: Floats | Rows) -> Floats:
        """Return the rounding tolerance between a total's `n` and the sum of `part_count` parts."""
        if self.n_is_effective:
            return self.n_error * n
        return _compute_tolerance(self.n_unit, n, part_count) + self.n_error * n

    def compare(
        self, total_sums: SetSums, part_sums: SetSums, alternative_count: Floats | float = 1.0
    ) -> SumComparison:
        """Compare each total with its parts.

        `alternative_count` is the number of rows or sets that could have been selected instead for
        having a similar n.
        """
        with np.errstate(all="ignore"):
            n_difference, n_tolerance = (
                total_sums.n - part_sums.n,
                self.compute_n_tolerance(total_sums.n, part_sums.row_count),
            )
            is_n_exact = np.abs(n_difference) <= FLOAT_RELATIVE_TOLERANCE * total_sums.n
            is_n_within_rounding = np.abs(n_difference) <= n_tolerance
            imputed_n = part_sums.missing_n_count * part_sums.n / part_sums.row_count
            max_suppressed_n = np.where(
                is_n_within_rounding, 0, np.minimum(imputed_n, MAX_SUPPRESSED_SHARE * total_sums.n)
            )
            is_n_within_tolerance = (-n_tolerance <= n_difference) & (
                n_difference <= n_tolerance + max_suppressed_n
            )
            n_window_width = np.where(is_n_exact, 0, 2 * n_tolerance + max_suppressed_n)
            n_window_width = np.maximum(
                n_window_width, np.maximum(self.n_unit, 1e-6 * total_sums.n)
            )

            parts_y = (
                part_sums.y * total_sums.n / part_sums.n if self.n_is_effective else part_sums.y
            )
            y_difference = np.where(total_sums.missing_y_count > 0, np.nan, total_sums.y - parts_y)
            y_tolerance = self._compute_y_tolerance(total_sums, part_sums)
            is_y_within_rounding = np.abs(y_difference) <= y_tolerance
            max_suppressed_y = np.where(
                is_y_within_rounding, 0, self._compute_max_suppressed_y(total_sums, part_sums)
            )
            is_y_below_sum = (y_difference < -y_tolerance) & self.is_count
            is_y_within_tolerance = ~is_y_below_sum & ~(
                np.abs(y_difference) > y_tolerance + max_suppressed_y
            )
            is_count_exact = is_n_exact & (self.y_unit == 1) & (np.abs(y_difference) < 0.5)
            y_window_width = np.where(is_count_exact, 0, 2 * y_tolerance + max_suppressed_y)
            y_window_width = np.maximum(y_window_width, self.y_unit)
            y_p_value = y_window_width / (SQRT_TWO_PI * np.sqrt(2 * total_sums.y_variance))

            typical_n = part_sums.n_squared / part_sums.n
            # If one part dominates, an approximate match may be a match with that part alone.
            is_informative = is_n_exact | (typical_n < 0.9 * part_sums.n)
            if self.n_is_effective:
                is_at_least_sum = total_sums.n >= np.maximum(part_sums.n / 2, typical_n)
            else:
                is_at_least_sum = (total_sums.n >= 0.98 * part_sums.n) & ~(
                    is_y_below_sum & (total_sums.y < 0.95 * part_sums.y)
                )
            are_round = part_sums.round_row_count >= 0.75 * part_sums.row_count
            n_p_value = (
                n_window_width * alternative_count * _compute_null_density(total_sums, part_sums)
            )
            comparison = SumComparison(
                n=total_sums.n,
                total_row_count=total_sums.row_count,
                part_count=part_sums.row_count,
                typical_part_share=typical_n / total_sums.n,
                are_round=are_round,
                has_y=total_sums.missing_y_count == 0,
                surplus_share=n_difference / total_sums.n,
                is_at_least_sum=is_at_least_sum,
                is_within_tolerance=is_n_within_tolerance
                & is_y_within_tolerance
                & is_informative
                & (part_sums.row_count > 0),
                is_n_exact=is_n_exact,
                is_exact=is_n_exact & is_y_within_rounding,
                is_within_rounding=is_n_within_rounding & is_y_within_rounding,
                n_p_value=np.where(are_round, 1, np.fmin(n_p_value, 1)),
                y_p_value=np.where(
                    np.isnan(y_difference) | ~is_y_within_tolerance, 1, np.fmin(y_p_value, 1)
                ),
            )
        return self._discount_fixed_shares(comparison)

    def _discount_fixed_shares(self, comparison: SumComparison) -> SumComparison:
        """Discount matches that a fixed allocation explains.

        If each area's population is split 20%, 30% and 50%, two parts sum to the third by design.
        """
        is_match = (
            comparison.is_within_tolerance
            & (comparison.part_count >= 2)
            & ((comparison.total_row_count == 1) | self.is_y_equal_to_n)
        )
        if is_match.sum() < 2:
            return comparison
        deviations = (
            np.abs(
                comparison.typical_part_share - np.median(comparison.typical_part_share[is_match])
            )
            * comparison.n
        )
        is_fixed_share = is_match & (deviations <= max(self.n_unit, 1e-4))
        if is_fixed_share.sum() < 0.9 * is_match.sum():
            return comparison
        comparison = comparison._replace(n_p_value=np.where(is_match, 1, comparison.n_p_value))
        return (
            comparison._replace(is_exact=comparison.is_exact & ~is_match)
            if self.is_y_equal_to_n
            else comparison
        )

    def _compute_y_tolerance(self, total_sums: SetSums, part_sums: SetSums) -> Floats:
        absolute_y = np.abs(total_sums.y)
        rate_tolerance = self.rate_unit * total_sums.n + self.rate_error * absolute_y
        return _compute_tolerance(self.y_unit, absolute_y, part_sums.row_count) + rate_tolerance

    def _compute_max_suppressed_y(self, total_sums: SetSums, part_sums: SetSums) -> Floats:
        """Return the maximum contribution of the suppressed parts to y."""
        if not self.is_count:
            return np.where(part_sums.missing_y_count > 0, np.inf, 0)
        missing_n = np.where(
            part_sums.missing_n_count > 0, np.maximum(total_sums.n - part_sums.n, 0), 0
        )
        trial_count = part_sums.n_without_y + missing_n
        upper_bound = (
            MAX_RELATIVE_RISK * trial_count * total_sums.y / total_sums.n
            + SUPPRESSION_THRESHOLD * part_sums.missing_y_count
        )
        return np.minimum(upper_bound, trial_count) if self.is_proportion else upper_bound


def _compute_null_density(total_sums: SetSums, part_sums: SetSums) -> Floats:
    """Return the null probability density of a row's n at the sum of `part_sums`.

    Nearly equal sizes may be approximately met quotas, so only their dispersion is random. Unequal
    sizes are modelled by Zipf's law, like town populations: a row exceeds t times a typical row
    with probability 1/t.
    """
    mean = part_sums.n / part_sums.row_count
    dispersion = np.sqrt(np.maximum(part_sums.n_squared - part_sums.row_count * mean**2, 0))
    are_quotas = dispersion < MAX_QUOTA_CV * mean * np.sqrt(part_sums.row_count)
    zipf_density = 2 * part_sums.n_squared / part_sums.n / total_sums.n**2
    return np.where(are_quotas, 1 / (SQRT_TWO_PI * dispersion), zipf_density)


def _compute_tolerance(unit: float, total: Floats, part_count: Floats | Rows) -> Floats:
    """Return the tolerance between `total` and the sum of its parts, if all are rounded to
    `unit`."""
    worst_case_error, three_sigma_error = (part_count + 1) / 2, 1 + np.sqrt(part_count)
    # A unit of 1 usually indicates exact counts, and a coarse unit a sample design.
    max_relative_error = 0.002 if unit == 1 else 0.05
    max_tolerance = np.maximum(
        max_relative_error * total,
        (total >= MIN_ROUNDED_TOTAL) & (part_count >= MIN_RELIABLE_PART_COUNT),
    )
    return (
        np.minimum(unit * np.minimum(worst_case_error, three_sigma_error), max_tolerance)
        + 1e-6 * total
    )


def is_round(n: Floats) -> Mask:
    """Return True for round sizes typical of a sample design, such as 30, 75, 125, 1,200 and
    36,000."""
    round_mask = (n >= 10) & (n / 5 == np.rint(n / 5))
    multiples_of_five = n[round_mask]
    second_digit_unit = 10 ** np.floor(np.log10(multiples_of_five) - 1)
    round_mask[round_mask] = (multiples_of_five % second_digit_unit == 0) | (
        (multiples_of_five < 1000) & (multiples_of_five % 25 == 0)
    )
    return round_mask


def detect_rounding_unit(values: Floats) -> float:
    """Return the largest common rounding unit that divides all `values`, or 0 if there is none."""
    values = values[np.isfinite(values) & (values != 0)][:1000]
    for unit in (1000, 100, 10, 5, 1, 0.1, 0.01, 0.001, 1e-4):
        # A few integers can all end in 0 or 5 by chance.
        if unit > 1 and len(values) < 5:
            continue
        multiples = np.rint(values / unit)
        if (np.abs(values / unit - multiples) < 1e-6).all() and multiples.all():
            return unit
    return 0.0
