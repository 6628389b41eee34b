"""The registry of measures. Each defines its range, link function, intervals and labels."""

from .changes import make_contrast_measure, make_trend_measure
from .events import Rate, Ratio
from .mean import Mean
from .measure import Measure
from .proportion import Proportion, UnspecifiedMeasure

PROPORTION, RATE, RATIO, MEAN = Proportion(), Rate(), Ratio(), Mean()
MEASURES: dict[str, Measure] = {
    measure.name: measure for measure in (PROPORTION, RATE, RATIO, MEAN)
}
_CONTRAST_MEASURES = [
    make_contrast_measure(base, effect)
    for base in MEASURES.values()
    for effect in ("ratio", "difference")
]
CHANGE_MEASURES = {
    change.name: change
    for change in (*_CONTRAST_MEASURES, *map(make_trend_measure, MEASURES.values()))
}
UNSPECIFIED_MEASURE = UnspecifiedMeasure()
