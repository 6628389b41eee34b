"""Changes in a measure: one group against another, or a slope over time.

An area's `components` are the inputs of its change: an estimate, a size and so on for each group or
period. Its prior is for the change, and is fitted to a normal approximation of the other areas'
changes, on the scale of the link. Only the intervals and the tests need to be exact.
"""

from ..measure import Measure
from .change import RATIO, Change
from .contrasts import MeldedContrast, RateRatio
from .mean_change import MeanChange
from .trend import Trend


def make_contrast_measure(base: Measure, effect: str) -> Change:
    if not base.has_events:
        return MeanChange(base)
    is_conditional = effect == RATIO and not base.has_trials
    return RateRatio(base, effect) if is_conditional else MeldedContrast(base, effect)


def make_trend_measure(base: Measure, step: float = 1.0) -> Change:
    return Trend(base, step) if base.has_events else MeanChange(base, is_trend=True, step=step)
