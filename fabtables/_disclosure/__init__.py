"""Disclosure control, applied before any inference.

Intervals depend on other areas' counts through their priors, and verdicts through the multiplicity
adjustment. Suppressed values are therefore removed, and published values rounded, first, so that
no later step can leak unpublished values.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from .._inference.disclosure import Disclosure, DisclosureRule
from .._inference.estimates import Estimates
from .._layout.sum_constraints import SumConstraint, SumConstraints
from .._log import get_recorded_warnings, log
from .._measures.measure import DirectEstimates, Prior
from .._option_names import flag
from .._types import Floats, Mask, Rows
from .._validation.labels import factorize_rows
from .cell_model import Suppression, add_secondary_suppressions
from .overall_values import compute_publishable_overall_values, select_restricted_groups
from .primary_suppression import find_small_counts
from .rounding import require_counts, round_counts

WITHHELD_WARNING = (
    "A warning is left out of this page, since it may concern figures that are not shown."
)


def select_suppressions(
    estimates: Estimates, rule: DisclosureRule, is_primary: Mask, is_additional: Mask | None = None
) -> Suppression:
    """Return the rows in `is_primary` or `is_additional`, and the secondary suppressions that
    prevent their recovery from sums. Rounded counts need no secondary suppression."""
    is_required = is_primary if is_additional is None else is_primary | is_additional
    if rule.suppress is None or rule.round_to:
        return Suppression(is_required, np.zeros(len(estimates.groups.labels), bool), None)
    return add_secondary_suppressions(estimates, is_required, rule.min_count)


def apply_disclosure_control(
    estimates: Estimates,
    rule: DisclosureRule,
    is_unreliable: Mask | None = None,
    is_additional: Mask | None = None,
) -> tuple[Estimates, Rows]:
    """Return the publishable estimates, and the original index of each row.

    `is_unreliable` marks the rows that NCHS's rules suppress, if `rule` selects those rules.
    `is_additional` marks rows that are suppressed to protect other rows of the file.
    """
    if rule.round_to:
        require_counts(estimates)
    is_primary, reason = select_primary_suppressions(estimates, rule, is_unreliable)
    suppression = select_suppressions(estimates, rule, is_primary, is_additional)
    if rule.round_to:
        estimates = round_counts(estimates, rule.round_to, rule.min_count)
    disclosure = Disclosure(
        rule,
        suppression.is_suppressed,
        reason,
        _describe_sums(estimates, suppression.sum_constraints),
        get_recorded_warnings(),
        select_restricted_groups(estimates, rule, suppression.is_suppressed),
    )
    _log_suppression(estimates, rule, is_primary, suppression)
    estimates = _remove_suppressed_values(
        dataclasses.replace(estimates, disclosure=disclosure), suppression
    )
    order = _compute_safe_row_order(estimates)
    return estimates.take(order), order


def select_primary_suppressions(
    estimates: Estimates, rule: DisclosureRule, is_unreliable: Mask | None
) -> tuple[Mask, str]:
    """Return the mask of primary suppressions, and the reason to show in the report."""
    if is_unreliable is not None:
        return is_unreliable, "it is too unreliable by NCHS's rules"
    return (
        find_small_counts(estimates, rule.min_count)
        if rule.min_count
        else (np.zeros(len(estimates), bool), "")
    )


def filter_publishable_warnings(warnings: Sequence[str], estimates: Estimates) -> list[str]:
    """Return `warnings`, replacing any that names a row or a suppressed area, or that contains a
    number and was emitted before disclosure control."""
    assert estimates.disclosure is not None
    names, is_suppressed = estimates.required_layout.names, estimates.is_suppressed
    suppressed_names = {*names.labels[is_suppressed], *names.identifiers[is_suppressed]} - {""}
    later_warnings = set(get_recorded_warnings()) - set(estimates.disclosure.earlier_warnings)

    def is_publishable(warning: str) -> bool:
        patterns = [re.escape(name) for name in suppressed_names if name in warning] + [
            "rows? [0-9]+"
        ]
        if warning not in later_warnings:
            patterns.append(r"(?<![-.])\d+")
        text = warning.replace(estimates.source_name, "")
        return not re.search(rf"(?<!\w)({'|'.join(patterns)})(?!\w)", text)

    return list(
        dict.fromkeys(text if is_publishable(text) else WITHHELD_WARNING for text in warnings)
    )


def _describe_sums(estimates: Estimates, constraints: SumConstraints | None) -> list[str]:
    """Return the descriptions of the protected sums that can be published.

    A sum among one group's areas, none of which is a total, may hold by chance. Its description
    would then be new information about the suppressed counts.
    """
    if constraints is None:
        return []
    area_codes, may_be_total = estimates.required_layout.areas.codes, estimates.may_be_total

    def may_hold_by_chance(constraint: SumConstraint) -> bool:
        rows = [*constraint.left_rows, *constraint.right_rows]
        is_within_group = np.ptp(estimates.groups.codes[rows]) == 0
        return bool(is_within_group and np.ptp(area_codes[rows]) and not may_be_total[rows].any())

    return sorted(
        {
            *constraints.size_constraints.values(),
            *(
                description
                for constraint, description in constraints.count_constraints.items()
                if not may_hold_by_chance(constraint)
            ),
        }
    )


def _log_suppression(
    estimates: Estimates, rule: DisclosureRule, is_primary: Mask, suppression: Suppression
) -> None:
    if rule.suppress is not None:
        reason = "as too small" if rule.min_count else "as unreliable"
        secondary_count = np.sum(suppression.is_suppressed & ~is_primary)
        secondary_summary = f", and {secondary_count:,} more to protect hidden counts"
        log.info(
            f"Suppressed {is_primary.sum():,} of {len(is_primary):,} rows {reason}"
            f"{secondary_summary if suppression.sum_constraints else ''}."
        )
    if suppression.sum_constraints is not None:
        if suppression.sum_constraints.search_limitations:
            limitations = "; nor for ".join(suppression.sum_constraints.search_limitations)
            log.info(f"The search was cut short. It did not check for {limitations}.")
        log.info(
            "Only the detected sums are protected, and the pattern of suppression can itself "
            f"disclose a count. Rounded integer counts, as with {flag.round_to(5)}, are safer."
        )
    if not estimates.required_layout.names.columns:
        log.info(
            "The rows are named by their numbers in the file. If it is sorted by its values, "
            f"the row numbers bound the suppressed values: name the areas with {flag.label}."
        )


def _remove_suppressed_values(estimates: Estimates, suppression: Suppression) -> Estimates:
    assert estimates.disclosure is not None

    def mask_values(values: Floats | None) -> Floats | None:
        return None if values is None else np.where(suppression.is_suppressed, np.nan, values)

    def mask_flags(flags: Mask | None) -> Mask | None:
        return None if flags is None else flags & ~suppression.is_suppressed

    return dataclasses.replace(
        estimates,
        direct_estimates=DirectEstimates._make(map(mask_values, estimates.direct_estimates)),
        estimate_bounds=[
            DirectEstimates._make(map(mask_values, direct_estimates))
            for direct_estimates in estimates.estimate_bounds
        ],
        n=np.where(suppression.is_suppressed, np.nan, estimates.n),
        events=mask_values(estimates.events),
        notes=pc.if_else(suppression.is_suppressed, None, estimates.notes),
        prior=estimates.prior and Prior._make(map(mask_values, estimates.prior)),
        benchmark=mask_values(estimates.benchmark),
        overall_values=estimates.overall_values
        and compute_publishable_overall_values(
            estimates,
            estimates.overall_values,
            suppression,
            estimates.disclosure.is_overall_restricted,
        ),
        margins=mask_values(estimates.margins),
        is_controlled=mask_flags(estimates.is_controlled),
        classical_limits=mask_values(estimates.classical_limits),
    )


def _compute_safe_row_order(estimates: Estimates) -> Rows:
    """Return a row order that discloses nothing, even if the file is sorted by its counts.

    Suppressed rows go last, sorted by name. If counts are rounded, all rows are sorted by name.
    Groups keep the file's order only if each is contiguous.
    """
    assert estimates.disclosure is not None
    names, groups, is_suppressed = (
        estimates.required_layout.names,
        estimates.groups,
        estimates.is_suppressed,
    )
    published_rows = np.flatnonzero(~is_suppressed)
    group_ranks = np.argsort(np.argsort(np.array(groups.names, object), kind="stable"))[
        groups.codes
    ]
    if np.count_nonzero(np.diff(groups.codes)) < len(np.unique(groups.codes)):
        group_ranks, _ = factorize_rows([groups.codes])
    keys = names.labels if names.keys is None else names.keys
    name_order = np.lexsort(
        (estimates.n, estimates.direct_estimates.estimate, keys, names.labels, group_ranks)
    )
    if estimates.disclosure.rule.round_to:
        return name_order
    return np.append(published_rows, name_order[is_suppressed[name_order]])
