"""The overall values that can be published beside suppressed rows.

An exact overall value determines the sum of its group's suppressed counts. A rounded one can still
determine a count, if the group has so few published rows that their rounding errors can all be
extreme. Those groups' overall values are computed from their published rows.
"""

import numpy as np

from .._inference.disclosure import MIN_ROWS_FOR_TRUE_TOTAL, DisclosureRule
from .._inference.estimates import Estimates, OverallValues
from .._types import Floats, Mask
from .cell_model import Suppression, select_overall_rows

OVERALL_SIGNIFICANT_DIGITS = 12  # rounding removes any trace of the summation order


def select_restricted_groups(
    estimates: Estimates, rule: DisclosureRule, is_suppressed: Mask
) -> Mask:
    """Return a mask of the groups whose overall value may depend only on their published rows."""
    groups = estimates.groups
    if estimates.overall_values and estimates.overall_values.includes_absent_areas:
        # Rows were removed from a saved result, possibly because their counts are small.
        return np.ones(len(groups.labels), bool)
    is_restricted: Mask = groups.compute_sums(is_suppressed.astype(float)) > 0
    if rule.round_to:
        is_restricted &= _count_published_areas(estimates, is_suppressed) < MIN_ROWS_FOR_TRUE_TOTAL
    return is_restricted


def compute_publishable_overall_values(
    estimates: Estimates,
    overall_values: OverallValues,
    suppression: Suppression,
    is_restricted: Mask,
) -> OverallValues:
    """Return `overall_values`, recomputed from published rows in the `is_restricted` groups.

    A group with no published area has no overall value.
    """
    is_pooled = select_overall_rows(estimates) & ~suppression.is_suppressed
    is_withheld = (
        np.isnan(overall_values.values)
        | suppression.is_overall_suppressed
        | (_count_published_areas(estimates, suppression.is_suppressed) == 0)
    )
    # Covering totals are used only as published: after rounding, and if none is suppressed.
    covered_values = estimates.pool_covering_totals().estimate
    values = np.select(
        [~np.isnan(covered_values), is_withheld, is_restricted],
        [covered_values, np.nan, _pool_rows(estimates, is_pooled)],
        overall_values.values,
    )
    # Without the underlying records, weighted and standardised estimates can only be averaged.
    is_average = (
        estimates.input_kind not in ("counts", "samples")
        and (is_restricted[estimates.groups.codes] & is_pooled & ~estimates.is_total).any()
    )
    return overall_values._replace(
        values=np.array([float(f"{value:.{OVERALL_SIGNIFICANT_DIGITS}g}") for value in values]),
        is_average=overall_values.is_average or bool(is_average),
        includes_absent_areas=False,
    )


def _count_published_areas(estimates: Estimates, is_suppressed: Mask) -> Floats:
    has_estimate = ~np.isnan(estimates.direct_estimates.estimate)
    is_published = has_estimate & ~is_suppressed & ~estimates.is_total
    return estimates.groups.compute_sums(is_published.astype(float))


def _pool_rows(estimates: Estimates, is_pooled: Mask) -> Floats:
    """Return each group's average over the `is_pooled` rows, with the weights that anchors use."""
    weights = estimates.get_overall_weights()
    weights = np.where(estimates.is_total, 1, np.nan_to_num(weights))  # a total may have no size
    return estimates.groups.compute_averages(
        estimates.direct_estimates.estimate, np.where(is_pooled, weights, 0)
    )
