"""The range of a chart's value axis.

The wide intervals of a few small areas would compress the other intervals, so they may be clipped.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask
from .view import View

MAX_TYPICAL_WIDTH_RATIO = 1.5  # the ratio of a width to the median width
INNER_LIMIT_FACTOR = 1.25  # multiplies the distance from the median to an interval's inner limit
INFINITY_PADDING = 0.06  # fraction of the range, so that infinity is beyond every finite limit
MIN_CLIPPED_FRACTION = 0.75  # clipping must remove at least this fraction of the core extent


class AxisRange(NamedTuple):
    minimum: float
    maximum: float
    is_clipped_below: bool
    is_clipped_above: bool
    is_log: bool = False

    @property
    def is_clipped(self) -> bool:
        return self.is_clipped_below or self.is_clipped_above

    def clip(self, values: Floats) -> Floats:
        """Return `values` clipped to the range."""
        return np.clip(values, self.minimum, self.maximum)

    def is_unbounded(self, values: Floats) -> Mask:
        """Return True where a value has no finite position: infinity, or 0 on a log axis."""
        return np.isinf(values) | (self.is_log & (values == 0))

    def clip_unbounded(self, values: Floats) -> Floats:
        """Return `values`, with only the unbounded values clipped to the range."""
        return np.where(self.is_unbounded(values), self.clip(values), values)

    def get_padded_limits(self, padding_fraction: float) -> tuple[float, float]:
        """Return the limits, padded by `padding_fraction` of the range on each unclipped side."""
        minimum, maximum = (
            np.log([self.minimum, self.maximum]) if self.is_log else (self.minimum, self.maximum)
        )
        padding = padding_fraction * ((maximum - minimum) or abs(maximum) or 1)
        limits = np.array(
            [
                minimum - padding * (not self.is_clipped_below),
                maximum + padding * (not self.is_clipped_above),
            ]
        )
        bottom, top = (np.exp(limits) if self.is_log else limits).tolist()
        return bottom, top


class CoreRange(NamedTuple):
    """The part of the axis that every chart of a view shows, on the axis scale."""

    median: float
    reference: float
    extent: Floats  # below and above `median`
    is_log: bool

    def extend_to(self, values: Floats) -> AxisRange:
        """Return the range that also holds `values`, clipped on a side where they are too far."""
        median, values = self.median, np.append(values, [self.reference, self.median])
        finite_values = _select_finite_values(values)
        full_extent = np.array([median - finite_values.min(), finite_values.max() - median])
        is_clipped = full_extent - self.extent > MIN_CLIPPED_FRACTION * self.extent.sum()
        extent = np.where(is_clipped, self.extent, full_extent)

        is_unbounded = np.array([-np.inf in values, np.inf in values])
        extent += (is_unbounded & ~is_clipped) * INFINITY_PADDING * (extent.sum() or 1)
        limits = median + extent * [-1, 1]
        minimum, maximum = (np.exp(limits) if self.is_log else limits).tolist()
        is_clipped_below, is_clipped_above = (is_clipped | is_unbounded).tolist()
        return AxisRange(minimum, maximum, is_clipped_below, is_clipped_above, self.is_log)


def compute_axis_range(view: View, values: Floats) -> AxisRange:
    """Return the axis range for `values` and the benchmark."""
    return compute_core_range(view).extend_to(view.to_axis_scale(values))


def compute_core_range(view: View) -> CoreRange:
    estimates = _select_finite_values(view.to_axis_scale(view.estimate[view.is_drawn]))
    median = float(np.median(estimates)) if len(estimates) else 0.0
    reference = (
        median
        if view.common_benchmark is None
        else view.to_axis_scale(np.array([view.common_benchmark]))[0]
    )
    return CoreRange(median, reference, _compute_core_extent(view, median, reference), view.is_log)


def _compute_core_extent(view: View, median: float, reference: float) -> Floats:
    """Return the extent of the core of the intervals below and above `median`.

    The core comprises each interval of typical width, and a part of each wider interval.
    """
    lower, upper = view.to_axis_scale(view.limits[:, view.is_drawn])
    widths, area_sizes = view.widths[view.is_drawn], view.size[view.is_drawn]
    is_typical = widths <= MAX_TYPICAL_WIDTH_RATIO * np.median(widths)
    # An outlier's interval is also wide, as it extends towards the prior. Keep it unless the area
    # is small.
    if view.has_size.any():
        is_typical |= MAX_TYPICAL_WIDTH_RATIO * area_sizes >= np.median(view.size[view.has_size])
    extended_limits = median + INNER_LIMIT_FACTOR * (np.array([upper.min(), lower.max()]) - median)
    core_values = _select_finite_values(
        np.hstack([lower[is_typical], upper[is_typical], extended_limits, reference, median])
    )
    return np.array([median - core_values.min(), core_values.max() - median])


def _select_finite_values(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def format_clipping_note(axis_range: AxisRange, lower: Floats, upper: Floats, noun: str) -> str:
    """Return the axis-title suffix that counts the values outside `axis_range`, or ""."""
    clipped_count = np.count_nonzero(
        (axis_range.is_clipped_above & (upper > axis_range.maximum))
        | (axis_range.is_clipped_below & (lower < axis_range.minimum))
    )
    if not clipped_count:
        return ""
    return f"\n({clipped_count:,} {noun}{'s run' if clipped_count > 1 else ' runs'} off the chart)"
