"""Sums of counts that the publisher rounded, whose error grows with the number of parts."""

import dataclasses

import numpy as np

from ..._inference.estimates import Estimates
from ..._inference.publisher_rounding import compute_estimate_bounds
from ..._inference.stored_metadata import read_output_numbers
from ..._io.source import Source

# The columns that `--to` and `--pool` add. The base is present only if the parts were rounded.
PARTS_COLUMN, ROUNDING_BASE_COLUMN = "fab_parts", "fab_rounding_base"


def has_rounded_parts(source: Source) -> bool:
    return source.has_column(PARTS_COLUMN) and source.has_column(ROUNDING_BASE_COLUMN)


def allow_for_rounded_parts(estimates: Estimates, source: Source) -> Estimates:
    """Return `estimates` with the bounds at which every part has the maximum rounding error."""
    if estimates.input_kind != "counts" or estimates.events is None:
        return estimates
    part_counts, bases = (
        np.nan_to_num(values, nan=1)
        for values in read_output_numbers(source, [PARTS_COLUMN, ROUNDING_BASE_COLUMN]).values()
    )
    estimate, size = estimates.direct_estimates[:2]
    event_ranges = 2 * part_counts * (bases // 2) + 1
    estimate_bounds = compute_estimate_bounds(
        estimates.measure,
        np.where(np.isnan(estimate), np.nan, estimates.events),
        size,
        event_ranges,
        np.where(size % bases == 0, event_ranges, 1),
    )
    return dataclasses.replace(
        estimates,
        estimate_bounds=estimate_bounds,
        rounding_base=int(bases.max(initial=1)),
        part_counts=part_counts,
    )
