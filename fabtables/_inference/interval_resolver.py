"""Resolves binomial intervals for valid rows, by table lookup or else by the fallback."""

import numpy as np
import pyarrow.compute as pc

from .._lookup.lookup_result import EXACT, MISS, LookupResult
from .._measures.accuracy import Accuracy
from .._stats import exact
from .._stats.anchor import Anchor
from .._stats.methods import Procedure
from .._types import Floats
from .options import LookupOptions


class IntervalResolver:
    def __init__(self, procedure: Procedure, lookup_options: LookupOptions) -> None:
        self.procedure, self.table_lookup = procedure, None
        if lookup_options.tables is not None or lookup_options.fallback != "exact":
            from .._lookup.table_lookup import TableLookup  # loads DuckDB

            self.table_lookup = TableLookup(
                lookup_options.tables, procedure, lookup_options.tolerance, lookup_options.fallback
            )

    def resolve(
        self, n: Floats, x: Floats, mu: Floats, tau2: Floats, anchor: Anchor
    ) -> LookupResult:
        lookup_result = (
            self.table_lookup.look_up_intervals(n, x, mu, tau2, anchor)
            if self.table_lookup
            else LookupResult.create_empty(len(n))
        )
        needs_exact = lookup_result.source == EXACT
        if needs_exact.any():
            lookup_result.limits[:, needs_exact] = exact.compute_intervals(
                self.procedure,
                n[needs_exact],
                x[needs_exact],
                mu[needs_exact],
                tau2[needs_exact],
                anchor.take(needs_exact),
            )
        is_point = (lookup_result.limits[0] == lookup_result.limits[1]) & ((x == 0) | (x == 1))
        if is_point.any():
            interval = "the Wald interval" if self.procedure.method == "wald" else "the interval"
            note = f"{interval} is a single point at an estimate of 0 or 1"
            return lookup_result._replace(note=pc.if_else(is_point, note, lookup_result.note))
        return lookup_result


def widen_to_margins(
    lookup_result: LookupResult, estimate: Floats, margin: Floats, accuracy: Accuracy
) -> LookupResult:
    """Return `lookup_result` with each interval widened to contain `estimate` ± `margin`, in rows
    where `margin` is positive."""
    is_widened = (margin > 0) & (lookup_result.source != MISS)
    lower = np.minimum(lookup_result.limits[0], accuracy.to_prevalence(estimate - margin))
    upper = np.maximum(lookup_result.limits[1], accuracy.to_prevalence(estimate + margin))
    limits = np.where(is_widened, np.clip([lower, upper], 0, 1), lookup_result.limits)
    return lookup_result._replace(
        limits=limits, note=pc.if_else(is_widened, None, lookup_result.note)
    )
