"""Rounds published counts to a multiple, as the NHS and OpenSAFELY do.

A rounded count represents a range of true counts. Its interval must contain the interval of each,
so it is computed at the extremes of that range.
"""

import dataclasses

import numpy as np

from .._errors import InputError
from .._inference.disclosure import DisclosureRule
from .._inference.estimates import Estimates, OverallValues
from .._inference.notes import add_note
from .._inference.publisher_rounding import compute_estimate_bounds, divide_counts
from .._log import log
from .._option_names import flag
from .._types import Floats
from .cell_model import select_overall_rows

_INPUT_KIND_DESCRIPTIONS = {
    "given": "estimates with their sizes",
    "samples": "means",
    "published": "published estimates",
    "weighted": "weighted estimates",
    "standardised": "standardised rates",
    "modelled": "a model's estimates",
}


def resolve_rounding(
    rule: DisclosureRule, estimates: Estimates, can_recompute: bool = True
) -> DisclosureRule:
    """Return `rule`, without its default rounding if `estimates` cannot be rounded.

    `can_recompute` is False for saved intervals whose settings are unknown.
    """
    if not rule.is_rounding_default:
        return rule
    input_description = _describe_unroundable_input(estimates)
    if input_description is None and can_recompute:
        return rule._replace(is_rounding_default=False)
    log.info(
        f"{estimates.source_name} contains "
        f"{input_description or 'intervals whose settings are unknown'}, which cannot be rounded, "
        "so secondary suppression is used."
    )
    return DisclosureRule(rule.suppress)


def require_counts(estimates: Estimates) -> None:
    if input_description := _describe_unroundable_input(estimates):
        raise InputError(
            f"{flag.round_to} requires integer event counts, so that each interval can allow for "
            f"the rounding, but {estimates.source_name} contains {input_description}. Use "
            f"{flag.suppress} alone, or give the counts with {flag.y}.",
            code="option-unsupported-for-measure",
        )


def _describe_unroundable_input(estimates: Estimates) -> str | None:
    """Return the kind of input, or None if each estimate follows from one integer event count."""
    events, n, direct_estimates = estimates.events, estimates.n, estimates.direct_estimates
    row_mask = ~np.isnan(direct_estimates.estimate)
    size = n if estimates.measure.has_trials else direct_estimates.size
    input_description = _INPUT_KIND_DESCRIPTIONS.get(estimates.input_kind, "estimates")
    if events is not None and np.allclose(
        (size * direct_estimates.estimate)[row_mask], events[row_mask]
    ):
        counts = np.array([events, n] if estimates.measure.has_trials else [events])[:, row_mask]
        if (
            np.allclose(size[row_mask], direct_estimates.size[row_mask])
            and (counts == np.rint(counts)).all()
        ):
            return None
        input_description = (
            "non-integer counts" if estimates.input_kind == "counts" else input_description
        )
    return input_description


def round_counts(estimates: Estimates, multiple: int, min_count: int) -> Estimates:
    """Round the events and trials to `multiple`, and each overall count from its true value.
    Expected counts and person-time are not population counts, and are unchanged."""
    assert estimates.events is not None
    has_trials, is_valid = (
        estimates.measure.has_trials,
        ~np.isnan(estimates.direct_estimates.estimate),
    )
    events = _round_to_multiple(estimates.events, multiple)
    size = (
        _round_to_multiple(estimates.n, multiple) if has_trials else estimates.direct_estimates.size
    )
    rounds_to_zero = is_valid & (size == 0)
    is_valid &= ~rounds_to_zero

    # For counts that the publisher already rounded, the two rounding ranges add.
    rounding_ranges = np.maximum(estimates.get_rounding_ranges(), 1)
    if (estimates.rounding_base or 1) % multiple:
        rounding_ranges = multiple + rounding_ranges // 2 * 2
    valid_events = np.where(is_valid, events, np.nan)
    return dataclasses.replace(
        estimates,
        direct_estimates=divide_counts(estimates.measure, valid_events, size),
        estimate_bounds=compute_estimate_bounds(
            estimates.measure, valid_events, size, rounding_ranges, rounding_ranges
        ),
        events=events,
        n=size if has_trials else estimates.n,
        notes=add_note(estimates.notes, rounds_to_zero, "n rounds to 0"),
        overall_values=estimates.overall_values
        and _round_overall_values(estimates, estimates.overall_values, multiple, min_count),
        reliability=None,
    )


def _round_overall_values(
    estimates: Estimates, overall_values: OverallValues, multiple: int, min_count: int
) -> OverallValues:
    assert estimates.events is not None
    row_mask, groups = select_overall_rows(estimates), estimates.groups
    events, size = (
        groups.compute_sums(np.where(row_mask, values, 0))
        for values in (estimates.events, estimates.direct_estimates.size)
    )
    is_small = (
        np.minimum(events, size - events) if estimates.measure.has_trials else events
    ) < min_count
    size = _round_to_multiple(size, multiple) if estimates.measure.has_trials else size
    is_known = ~np.isnan(overall_values.values) & ~is_small & (size > 0)
    values = _round_to_multiple(events, multiple) / np.where(is_known, size, np.nan)
    return overall_values._replace(values=values)


def _round_to_multiple(counts: Floats, multiple: int) -> Floats:
    """Round to the nearest multiple, with ties rounded up."""
    return np.floor(counts / multiple + 0.5) * multiple
