"""The check that stops a run whose layout violates an invariant.

The search grades the rows that violate the invariants about totals as possible totals.
"""

import numpy as np

from .._io.source import Source
from .._log import log
from .._validation.sum_search.amounts import AdditiveQuantities, is_round
from .._validation.sum_search.label_hints import match_total_keywords
from .invariant_errors import (
    build_totals_error,
    build_unnamed_area_error,
    describe_possible_totals,
    format_totals_hint,
)
from .layout import Layout

MAX_CHANCE_SUM_ROWS = 12  # in a longer table, a row is seldom the sum of the others by chance
MAX_OVERALL_DIFFERENCE = 0.002  # the relative effect of a harmless total on the pooled value


def check_layout(layout: Layout, source: Source, quantities: AdditiveQuantities) -> None:
    """Raise InputError if a row may be a total, or if an area has neither a name nor a code."""
    is_confirmed, is_possible = layout.totals
    if is_possible.any() and not _is_harmless(layout, quantities):
        raise build_totals_error(source, is_confirmed, is_possible, quantities.n)
    is_unnamed = layout.names.is_blank & ~is_confirmed & (quantities.n > 0)
    if is_unnamed.any() and layout.options.totals.is_detection_enabled:
        raise build_unnamed_area_error(
            source, layout.names.heading, is_confirmed, is_unnamed, quantities.n
        )
    if is_possible.any():
        log.warning(
            f"{describe_possible_totals(source, is_possible)} The overall value is the same in "
            "both cases, so such a row stays an area, but informs no prior. "
            f"{format_totals_hint(source, is_confirmed, is_possible)}"
        )


def _is_harmless(layout: Layout, quantities: AdditiveQuantities) -> bool:
    """Return True if the possible totals have ordinary names and plausibly match by chance, in a
    table without groups whose pooled value they do not change."""
    is_confirmed, is_possible = layout.totals
    is_area = ~is_confirmed & (quantities.n > 0) & ~np.isnan(quantities.y)
    is_short = is_possible.sum() == 1 and len(is_possible) <= MAX_CHANCE_SUM_ROWS
    if (
        not (is_short or is_round(quantities.n[is_area & ~is_possible]).all())
        or len(layout.groups.labels) > 1
        or quantities.n_is_effective
        or match_total_keywords(layout.names.labels[is_possible].tolist()).any()
    ):
        return False
    with np.errstate(all="ignore"):
        pooled_with, pooled_without = (
            quantities.y[mask].sum() / quantities.n[mask].sum()
            for mask in (is_area, is_area & ~is_possible)
        )
        tolerance = MAX_OVERALL_DIFFERENCE * abs(pooled_with)
        tolerance += quantities.is_count / quantities.n[is_area].sum()  # one event
    return bool(abs(pooled_with - pooled_without) <= tolerance)
