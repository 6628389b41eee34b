"""Contrasts within each area: groups against a baseline group, or consecutive periods."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._disclosure.primary_suppression import get_counts
from ..._errors import InputError, format_list
from ..._inference.changes import OverallScope
from ..._inference.estimates import Estimates
from ..._inference.notes import add_note, create_empty_notes
from ..._io.label_normalization import normalize_label
from ..._layout.groups import Groups
from ..._layout.periods import Period, Periods, infer_periods
from ..._log import log
from ..._measures.changes import make_contrast_measure
from ..._measures.changes.change import (
    DIFFERENCE,
    PREVIOUS_PERIOD,
    RATIO,
    REST_BASELINE,
    Change,
    Components,
)
from ..._option_names import flag
from ..._types import Rows
from ..._validation.sum_search.label_hints import match_total_keywords
from .combination import (
    IncomparableGroupsError,
    build_change_estimates,
    build_no_common_areas_error,
    build_row_matrix,
    gather_components,
    require_common_reference,
)
from .overall import add_overall_changes
from .shared_denominators import find_shared_rows

# The minimum fraction of areas in which a group labelled as a total is at least as large.
MIN_LARGER_FRACTION = 0.9
Level = tuple[str, ...]  # a group's labels in the columns that it is compared across


class Contrasts(NamedTuple):
    estimates: Estimates
    row_matrix: (
        Rows  # per estimate, the input row indices of the baseline and the group; −1 if absent
    )
    baseline_names: list[str]  # the name of each group's baseline
    components: Components
    overall_scope: OverallScope | None  # None for contrasts of areas


def select_contrast_measure(estimates: Estimates, effect: str | None) -> Change:
    """Return the measure for `effect`; by default a ratio for rates, and otherwise a difference."""
    base_measure = estimates.measure
    is_rate = base_measure.link == "log" or estimates.input_kind == "standardised"
    if effect == RATIO and not base_measure.has_events:
        raise InputError(
            f"means may be 0 or negative, so their ratio is undefined: omit {flag.effect}.",
            code="option-unsupported-for-measure",
        )
    return make_contrast_measure(base_measure, effect or (RATIO if is_rate else DIFFERENCE))


def compute_contrasts(
    estimates: Estimates,
    across_indices: Sequence[int],
    baseline: str,
    effect: str | None = None,
    trust_input: bool = False,
) -> Contrasts:
    """Return the contrast of each area's groups with their baseline.

    `across_indices` contains indices into the group columns. The other group columns are held
    constant.
    """
    measure, groups = select_contrast_measure(estimates, effect), estimates.groups
    require_common_reference(estimates, across_indices)

    levels = [
        tuple(labels[column_index] for column_index in across_indices) for labels in groups.labels
    ]
    baseline_by_level, is_chronological, are_periods = _resolve_baselines(
        estimates, across_indices, levels, baseline
    )
    stratum_labels = [
        tuple(
            label for column_index, label in enumerate(labels) if column_index not in across_indices
        )
        for labels in groups.labels
    ]
    group_by_key = {
        key: group for group, key in enumerate(zip(stratum_labels, levels, strict=True))
    }
    compared_keys = [
        (stratum, level)
        for stratum in dict.fromkeys(stratum_labels)
        for level in baseline_by_level
        if (stratum, level) in group_by_key
    ]
    group_pairs = np.array(
        [
            [
                group_by_key.get((stratum, baseline_by_level[level]), -1),
                group_by_key[stratum, level],
            ]
            for stratum, level in compared_keys
        ]
    )
    if not trust_input and not is_chronological:
        _check_no_totals(estimates, group_pairs, levels, across_indices)

    row_matrix, pair_codes = build_row_matrix(estimates, group_pairs.tolist())
    if not (row_matrix >= 0).all(axis=1).any():
        raise build_no_common_areas_error(estimates)
    times, notes = np.array([0.0, 1.0]), create_empty_notes(len(row_matrix))
    components = gather_components(estimates.direct_estimates, row_matrix, times)
    notes = add_note(
        notes, np.isnan(components.estimate[:, 0]), "the area has no estimate in the baseline"
    )
    notes = add_note(
        notes, np.isnan(components.estimate[:, 1]), "the area has no estimate in this group"
    )
    contrast_groups = Groups(
        groups.columns, [groups.labels[group] for group in group_pairs[:, 1]], pair_codes
    )
    if not trust_input and not are_periods:
        stratum_codes = {
            stratum: code for code, stratum in enumerate(dict.fromkeys(stratum_labels))
        }
        strata = np.array([stratum_codes[stratum] for stratum in stratum_labels])
        is_shared = find_shared_rows(estimates, row_matrix, components, contrast_groups, strata)
        components = components.with_constants(is_shared=is_shared.astype(float))
        if is_shared.any():
            log.info(
                f"In {is_shared.sum():,} contrasts the two groups could be shares of one n, so "
                "their intervals use the multinomial variance. If the groups are independent "
                f"samples, give {flag.trust_input}."
            )
    changes = dataclasses.replace(
        build_change_estimates(estimates, measure, row_matrix, components, contrast_groups, notes),
        baseline=baseline,
        time_unit="period" if is_chronological else None,
    )
    changes, overall_scope = add_overall_changes(
        changes, estimates, group_pairs, row_matrix, components
    )
    return Contrasts(
        changes,
        row_matrix,
        [", ".join(baseline_by_level[level]) for _, level in compared_keys],
        components,
        overall_scope,
    )


def _resolve_baselines(
    estimates: Estimates, across_indices: Sequence[int], levels: list[Level], baseline: str
) -> tuple[dict[Level, Level], bool, bool]:
    """Return the baseline of each compared level; whether every level is later than its
    baseline; and whether the levels are periods."""
    headers = [estimates.groups.columns[column_index] for column_index in across_indices]
    column_text, distinct_levels = (
        " and ".join(map(repr, headers)),
        list(filter(all, dict.fromkeys(levels))),
    )
    baseline_key = tuple(
        map(normalize_label, [baseline] if len(across_indices) == 1 else baseline.split(","))
    )
    baseline_level = next(
        (
            candidate
            for candidate in distinct_levels
            if tuple(map(normalize_label, candidate)) == baseline_key
        ),
        None,
    )
    if baseline_level is None and baseline == REST_BASELINE:
        raise InputError(
            f"{estimates.source_name}: {flag.baseline(REST_BASELINE)} needs a column of areas, "
            f"with one row for each in each group, and {column_text} is not one. If the areas "
            f"repeat, as by year, give that column as {flag.by}, or filter with {flag.where}. For "
            f"larger areas, first sum the counts with annotate and {flag.to}.",
            code="ambiguous-area-label",
        )
    if baseline_level is None and baseline != PREVIOUS_PERIOD:
        raise InputError(
            f"{estimates.source_name}: {column_text} has no value {baseline!r}. Specify "
            f"{flag.baseline('previous')}, or one of "
            f"{format_list(map(', '.join, distinct_levels), 30)}.",
            code="value-not-found",
        )

    periods, period_by_level = _resolve_periods(
        estimates, across_indices, levels, are_specified=baseline_level is None
    )
    if periods and baseline_level is None:
        periods.require_order(estimates.source_name)
    period_indices = {
        period: index for index, period in enumerate(periods.order if periods else ())
    }
    ordered_levels = [
        level for level in distinct_levels if period_by_level.get(level) in period_indices
    ]
    ordered_levels.sort(key=lambda level: period_indices[period_by_level[level]])
    if baseline_level is None:
        baseline_by_level = {
            later_level: earlier_level
            for earlier_level, later_level in itertools.pairwise(ordered_levels)
        }
    else:
        baseline_by_level = {
            level: baseline_level
            for level in dict.fromkeys([*ordered_levels, *distinct_levels])
            if level != baseline_level
        }
    if not baseline_by_level:
        raise IncomparableGroupsError(
            estimates.source_name,
            f"{column_text} has no two values to compare",
            f"Check {flag.across} and {flag.where}.",
            code="too-few-groups",
        )

    for pair in baseline_by_level.items():
        pair_periods = [period_by_level[level] for level in ordered_levels if level in pair]
        if periods and (overlap := periods._replace(order=pair_periods).find_overlap()):
            raise build_overlap_error(estimates, overlap)
    are_periods = len(ordered_levels) > len(baseline_by_level)
    is_order_known = are_periods and periods is not None and periods.problem is None
    return (
        baseline_by_level,
        is_order_known and baseline_level in (None, ordered_levels[0]),
        are_periods,
    )


def _resolve_periods(
    estimates: Estimates, across_indices: Sequence[int], levels: list[Level], are_specified: bool
) -> tuple[Periods | None, dict[Level, Period]]:
    """Return the periods that `levels` denote, or None, and the period of each level."""
    periods, groups = estimates.required_layout.periods, estimates.groups
    # Prefer the layout's order, since a saved file may have been sorted.
    if periods and sorted(periods.columns) == sorted(across_indices):
        return periods, dict(zip(levels, map(periods.get_period, groups.labels), strict=True))
    headers, distinct_levels = (
        [groups.columns[column_index] for column_index in across_indices],
        list(filter(all, dict.fromkeys(levels))),
    )
    periods = infer_periods(headers, distinct_levels, headers if are_specified else ())
    return periods, {
        level: periods.get_period(level) for level in distinct_levels
    } if periods else {}


def build_overlap_error(estimates: Estimates, periods: tuple[str, str]) -> IncomparableGroupsError:
    return IncomparableGroupsError(
        estimates.source_name,
        f"the periods {periods[0]!r} and {periods[1]!r} overlap, and so share their events",
        f"Choose periods that do not overlap with {flag.where}.",
        code="overlapping-groups",
    )


def _check_no_totals(
    estimates: Estimates, group_pairs: Rows, levels: list[Level], across_indices: Sequence[int]
) -> None:
    """Raise IncomparableGroupsError if a pair consists of a total and one of its parts.

    The two are not independent. A total is identified by sum constraints, or by its label if it is
    also the larger group in nearly every area.
    """
    group_codes, layout, event_counts = (
        estimates.groups.codes,
        estimates.required_layout,
        get_counts(estimates),
    )
    constraint_counts: Counter[tuple[int, int]] = Counter()
    if (
        event_counts is not None
        and len(set(levels)) > 2
        and layout.find_sums
        and layout.repeats_areas
    ):
        for left_rows, right_rows in layout.find_sums(
            event_counts, estimates.n, False
        ).count_constraints:
            if (
                len(left_rows) == 1
                and len(right_rows) > 1
                and 0 < event_counts[left_rows[0]] == event_counts[list(right_rows)].sum()
            ):
                constraint_counts.update(
                    (group_codes[left_rows[0]], group_codes[part]) for part in right_rows
                )
    has_total_label = match_total_keywords([", ".join(level) for level in levels])
    group_sizes = np.bincount(group_codes)

    for pair in (pair for pair in group_pairs.tolist() if min(pair) >= 0):
        for total_group, part in (pair, pair[::-1]):
            is_total = constraint_counts[total_group, part] >= max(3, group_sizes[part] / 2)
            if has_total_label[total_group] and not has_total_label[part] and not is_total:
                total_n, part_n = np.append(estimates.n, np.nan)[
                    build_row_matrix(estimates, [[total_group, part]])[0]
                ].T
                is_total = (
                    estimates.n_is_effective or np.mean(~(total_n < part_n)) >= MIN_LARGER_FRACTION
                )
            if is_total:
                condition = (
                    f"{estimates.groups.columns[across_indices[0]]}!={levels[total_group][0]}"
                )
                raise IncomparableGroupsError(
                    estimates.source_name,
                    f"{', '.join(levels[total_group])!r} is a total that includes "
                    f"{', '.join(levels[part])!r}, so the two are not independent",
                    f"Exclude it with {flag.where(condition)}. If it is not a total, add "
                    f"{flag.trust_input}.",
                    code="group-is-total",
                )
