"""Primary suppression: rows with small counts or unreliable estimates."""

import numpy as np

from .._errors import InputError
from .._inference.estimates import Estimates
from .._inference.reliability_assessment import assess_reliability
from .._option_names import flag
from .._types import Floats, Mask


def find_small_counts(estimates: Estimates, min_count: int) -> tuple[Mask, str]:
    counts, measure = get_counts(estimates), estimates.measure
    if counts is None:
        hint = f"Give {flag.suppress('nchs')}, or exclude" if measure.has_unit else "Exclude"
        raise InputError(
            f"{flag.suppress(min_count)} requires each area's count, which "
            f"{estimates.source_name} does not contain. {hint} the rows that must not be shown "
            f"with {flag.where}.",
            code="counts-required",
        )
    noun = "observation" if not measure.has_events else "event"
    if min_count > 1:
        noun += "s"
    if measure.has_trials:
        noun += f" or non-{noun}"
    # An unknown count may be small.
    is_small = np.isnan(counts) & ~np.isnan(estimates.direct_estimates.estimate)
    if measure.has_trials:
        # If the publisher masked the count, an n below 2 · min_count implies that it is small.
        is_small |= (estimates.n > 0) & (estimates.n < 2 * min_count)
        is_small |= estimates.n - counts < min_count
    return is_small | (counts < min_count), f"it has fewer than {min_count:,} {noun}"


def get_counts(estimates: Estimates) -> Floats | None:
    """Return each row's events, or a mean's n."""
    n, events, direct_estimates = estimates.n, estimates.events, estimates.direct_estimates
    if not estimates.measure.has_events:
        return None if np.isnan(n).all() else n
    is_unweighted = estimates.input_kind in ("counts", "given") and not estimates.n_is_effective
    if is_unweighted and np.allclose(direct_estimates.size, n, equal_nan=True):
        implied_counts = np.rint(n * direct_estimates.estimate)
        return (
            implied_counts if events is None else np.where(np.isnan(events), implied_counts, events)
        )
    return events


def find_unreliable_rows(estimates: Estimates, per: float) -> Mask:
    if not estimates.measure.has_unit:
        raise InputError(
            f"NCHS has no rules for a {estimates.measure.noun}: give {flag.suppress} a number.",
            code="option-unsupported-for-measure",
        )
    has_estimate = ~np.isnan(estimates.direct_estimates.estimate + estimates.direct_estimates.size)
    is_suppressed = np.zeros(len(estimates), bool)
    is_suppressed[has_estimate] = assess_reliability(estimates, has_estimate, per).is_suppressed
    return is_suppressed
