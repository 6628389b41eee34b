"""The overall change of each group of changes, from matched areas with fixed weights.

A change in the pooled value would also reflect which areas have estimates, and their weights.
"""

import dataclasses

import numpy as np

from ..._inference.changes import OmissionReason, OverallScope
from ..._inference.estimates import Estimates, OverallValues
from ..._layout.groups import Groups
from ..._measures.changes.change import Change, Components
from ..._measures.measure import DirectEstimates
from ..._types import Floats, Mask, Rows
from .combination import compute_change, gather_components

# The matched areas must have at least this fraction of either the areas or the weight.
MIN_MATCHED_FRACTION = 0.5
REBASED_TOLERANCE = 0.005  # the maximum |observed/expected − 1| of a rebased overall ratio
BLANK_RESIDUAL_SDS = 3  # the blank rows' sum of observed − expected may be this many sds from 0
MAX_WITHHELD_COUNT = 10  # the most by which withholding a small count lowers a row's residual
# For these inputs, n is not an area's weight in the population.
AVERAGED_INPUT_KINDS = ("published", "given", "weighted", "modelled")


def add_overall_changes(
    changes: Estimates,
    levels: Estimates,
    group_sets: Rows,
    row_matrix: Rows,
    components: Components,
) -> tuple[Estimates, OverallScope]:
    """Return `changes` with their overall values and weights, and the scope of those values.

    `group_sets` has a row for each group of `changes`, with the compared groups of `levels`, or −1.
    `row_matrix` and `components` have a row for each change.
    """
    measure, groups, is_area = changes.measure, changes.groups, ~changes.is_total
    assert isinstance(measure, Change)
    level_weights = levels.get_overall_weights()
    has_estimate = is_area[:, None] & ~np.isnan(components.estimate)
    period_weights = np.where(has_estimate, np.nan_to_num(level_weights[row_matrix]), 0)
    weights = _compute_fixed_weights(period_weights, groups)
    is_matched = weights > 0
    changes = dataclasses.replace(
        changes, overall_weights=_compute_change_weights(changes, measure, weights)
    )
    if levels.overall_values is None:
        reasons = np.full(len(group_sets), OmissionReason.UNDEFINED, object)
        return changes, OverallScope(np.zeros(len(group_sets)), reasons)

    # A grand total is a single series, so its own change needs no matching.
    is_compared = _sum_by_group(groups, has_estimate) > 0
    has_grand_total = np.append(_find_groups_with_grand_total(levels), False)[group_sets]
    uses_total = (has_grand_total | ~is_compared).all(axis=1)
    is_included = has_estimate & (is_matched | uses_total[groups.codes])[:, None]
    stored_levels = np.append(levels.overall_values.values, np.nan)[group_sets]
    matched_levels = np.column_stack(
        [groups.compute_averages(values, weights) for values in components.estimate.T]
    )
    values = _estimate_overall_changes(
        measure,
        np.where(uses_total[:, None], stored_levels, matched_levels),
        _sum_by_group(groups, np.where(is_included, components.size, 0)),
        components.time[0],
    )

    is_sum = levels.overall_values.is_sum  # an average of causes is not their sum
    is_omitted = {
        OmissionReason.REBASED: _find_rebased_groups(levels, group_sets),
        OmissionReason.NO_TOTAL: ~uses_total
        & (is_sum is not None and np.append(is_sum, False)[group_sets].any(axis=1)),
        OmissionReason.UNMATCHED: ~uses_total
        & ~_is_representative(is_matched, period_weights, groups),
        OmissionReason.CONTRADICTED: _contradicts_all_areas(values, changes, measure),
        OmissionReason.UNDEFINED: np.isnan(values),
    }
    reasons = np.select(list(is_omitted.values()), list(is_omitted), "").astype(object)
    is_average = levels.overall_values.is_average or (
        levels.input_kind in AVERAGED_INPUT_KINDS
        and levels.overall_weights is None
        and not uses_total.all()
    )
    overall_values = OverallValues(np.where(reasons == "", values, np.nan), is_average)
    is_excluded = is_area & ~is_matched & ~uses_total[groups.codes]
    return (
        dataclasses.replace(changes, overall_values=overall_values),
        OverallScope(groups.compute_sums(is_excluded.astype(float)), reasons),
    )


def _sum_by_group(groups: Groups, matrix: Floats | Mask) -> Floats:
    return np.column_stack([groups.compute_sums(column.astype(float)) for column in matrix.T])


def _compute_fixed_weights(period_weights: Floats, groups: Groups) -> Floats:
    """Return the harmonic mean of each area's weights, or 0 if it lacks a period that another area
    of its group has. For two periods these are the Mantel–Haenszel weights."""
    is_compared = (_sum_by_group(groups, period_weights) > 0)[groups.codes]
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_sums = np.sum(1 / period_weights, axis=1, where=is_compared)
        return np.nan_to_num(is_compared.sum(axis=1) / inverse_sums)


def _compute_change_weights(changes: Estimates, measure: Change, weights: Floats) -> Floats:
    """Return each area's weight in the overall change, on the scale of the link.

    Each fixed weight is split in proportion to size, so that a ratio's weight depends on the area's
    events only through their total.
    """
    components = Components.from_direct(changes.direct_estimates)
    sizes = np.where(np.isnan(components.estimate), np.nan, components.size)
    split_weights = weights[:, None] * sizes / np.nansum(sizes, axis=1, keepdims=True)
    change_weights = measure.compute_overall_weights(changes.direct_estimates, split_weights)
    return np.where(weights > 0, change_weights, 0)


def _find_groups_with_grand_total(levels: Estimates) -> Mask:
    has_estimate = ~np.isnan(levels.direct_estimates.estimate)
    is_grand_total = levels.required_layout.is_grand_total & has_estimate
    return levels.groups.compute_sums(is_grand_total.astype(float)) > 0


def _estimate_overall_changes(
    measure: Change, overall_levels: Floats, sizes: Floats, times: Floats
) -> Floats:
    """Return the change along each row of `overall_levels`, or NaN where it is undefined."""
    with np.errstate(divide="ignore"):
        components = gather_components(
            DirectEstimates(overall_levels.ravel(), sizes.ravel(), sizes.ravel() ** -0.5),
            np.arange(sizes.size).reshape(sizes.shape),
            times,
        )
    is_usable = np.count_nonzero(~np.isnan(components.estimate), axis=1) >= 2
    for _, is_undefined in measure.find_undefined_changes(components):
        is_usable &= ~is_undefined
    values = compute_change(measure, components, is_usable).estimate
    return np.where((values > measure.min_value) & (values < measure.max_value), values, np.nan)


def _is_representative(is_matched: Mask, period_weights: Floats, groups: Groups) -> Mask:
    """Return a mask of the groups whose matched areas reach MIN_MATCHED_FRACTION."""
    max_weights = period_weights.max(axis=1)
    area_fractions, weight_fractions = (
        groups.compute_averages(is_matched.astype(float), weights)
        for weights in (np.sign(max_weights), max_weights)
    )
    return np.fmax(area_fractions, weight_fractions) >= MIN_MATCHED_FRACTION


def _contradicts_all_areas(values: Floats, changes: Estimates, measure: Change) -> Mask:
    """Return a mask of the groups in which every area's change has the opposite sign to `values`.

    Fixed weights exclude this for a contrast of matched areas, but not for a grand total, nor for
    trends through series that are not monotonic.
    """
    area_signs = np.sign(measure.to_link(changes.direct_estimates.estimate))
    mean_signs = changes.groups.compute_averages(area_signs, (~changes.is_total).astype(float))
    return mean_signs * np.sign(measure.to_link(values)) == -1


def _find_rebased_groups(levels: Estimates, group_sets: Rows) -> Mask:
    """Return a mask of the rows of `group_sets` whose overall ratio is 1 in every group."""
    if levels.measure.null_value is None or levels.overall_values is None:
        return np.zeros(len(group_sets), bool)
    groups, (ratios, sizes, *_) = levels.groups, levels.direct_estimates
    expected_counts = groups.compute_sums(np.where(levels.is_total, 0, np.nan_to_num(sizes)))
    rule = levels.disclosure and levels.disclosure.rule
    rounding_error = ((rule and rule.round_to) or 0) // 2
    tolerances = REBASED_TOLERANCE + rounding_error / np.fmax(expected_counts, 1)
    is_unity = np.abs(levels.overall_values.values - 1) <= tolerances + _bound_blank_effect(levels)
    # A total that covers all the areas also includes those with blank counts.
    is_unity_total = (
        levels.is_total
        & (sizes >= (1 - REBASED_TOLERANCE) * expected_counts[groups.codes])
        & (np.abs(ratios - 1) <= tolerances[groups.codes])
    )
    is_unity |= groups.compute_sums(is_unity_total.astype(float)) > 0
    is_known = is_unity | ~np.isnan(levels.overall_values.values)
    unity_counts, known_counts = (
        np.append(mask, False)[group_sets].sum(axis=1) for mask in (is_unity, is_known)
    )
    return (unity_counts == known_counts) & (known_counts >= 2)


def _bound_blank_effect(levels: Estimates) -> Floats:
    """Return, per group, how far the blank rows could move an overall ratio of 1.

    Their residuals, observed − expected, are assumed to vary as those of the other areas do.
    """
    groups, (ratios, sizes, *_) = levels.groups, levels.direct_estimates
    is_observed = ~levels.is_total & ~np.isnan(ratios + sizes)
    mean_sizes = groups.compute_averages(sizes, is_observed.astype(float))[groups.codes]
    blank_sizes = np.where(np.isnan(sizes), mean_sizes, sizes) * (~levels.is_total & ~is_observed)
    observed_sizes = np.where(is_observed, sizes, 0)
    overall_ratios = groups.compute_averages(ratios, observed_sizes)[groups.codes]
    squared_residuals = groups.compute_sums(
        np.nan_to_num(observed_sizes * (ratios - overall_ratios)) ** 2
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        # Sampling variance is proportional to the size, and between-area variance to its square.
        variance_ratios = np.fmax(
            *(
                groups.compute_sums(blank_sizes**power) / groups.compute_sums(observed_sizes**power)
                for power in (1, 2)
            )
        )
        max_residuals = BLANK_RESIDUAL_SDS * np.sqrt(variance_ratios * squared_residuals)
        max_residuals += groups.compute_sums(np.minimum(blank_sizes, MAX_WITHHELD_COUNT))
        return np.nan_to_num(max_residuals / groups.compute_sums(observed_sizes))
