"""Detection of sentinel values, such as −999999, that some publishers use for missing data."""

import re

import numpy as np

from .._errors import InputError
from .._option_names import flag
from .._types import Floats
from .area_inputs import AreaInputs

MIN_REGULAR_VALUES = 5
MAX_EXTREME_VALUES = 3  # the number of distinct values tested at each extreme of a column
MIN_SENTINEL_GAP = 3  # the gap as a multiple of the range of the regular values
_SENTINEL_PATTERN = re.compile(r"-?9{2,}[78]?(\.9+)?|-?(7{3,}|8{3,})|-[1789]")
# Excludes counts: 999 is a plausible count.
_CONTINUOUS_QUANTITIES = "mean", "estimate", "ratio", "sd", "se", "moe"


def check_missing_value_sentinels(inputs: AreaInputs) -> None:
    """Raise InputError for a value that matches a sentinel pattern and is an extreme outlier."""
    for batch in inputs if inputs.column_indices.keys() & _CONTINUOUS_QUANTITIES else ():
        for name in (name for name in _CONTINUOUS_QUANTITIES if name in batch.raw_values):
            values = np.where(batch.is_valid, batch.raw_values[name], np.nan)
            if sentinels := _find_sentinels(values[~np.isnan(values)]):
                row = int(np.isin(values, sentinels).argmax())
                missing_tokens = [
                    *(inputs.source.missing_codes or ()),
                    *(f"{sentinel:.15g}" for sentinel in sentinels),
                ]
                raise InputError(
                    f"{inputs.format_location(batch.start_row + row, name)} has "
                    f"{values[row]:.15g}, "
                    "far from all the other values. If it denotes a missing value, give "
                    f"{flag.missing}={','.join(missing_tokens)}. If it is valid, add "
                    f"{flag.trust_input}.",
                    code="suspected-missing-code",
                )


def _find_sentinels(values: Floats) -> list[float]:
    distinct_values = np.unique(values)
    extreme_values = {
        *distinct_values[:MAX_EXTREME_VALUES].tolist(),
        *distinct_values[-MAX_EXTREME_VALUES:].tolist(),
    }
    sentinels = sorted(
        value for value in extreme_values if _SENTINEL_PATTERN.fullmatch(f"{value:.15g}")
    )
    regular_values = distinct_values[~np.isin(distinct_values, sentinels)]
    if len(regular_values) < MIN_REGULAR_VALUES:
        return []

    def is_sentinel(sentinel: float) -> bool:
        gap = max(regular_values[0] - sentinel, sentinel - regular_values[-1]) / np.ptp(
            regular_values
        )
        if abs(sentinel) >= 100:
            return bool(gap > MIN_SENTINEL_GAP)
        # A short sentinel is more often a real value, so it must be the only negative value, and
        # either be repeated or be less than −9.
        is_repeated = np.count_nonzero(values == sentinel) > 1
        return bool(gap > 1 and sentinel < 0 < regular_values[0] and (is_repeated or sentinel < -9))

    return list(filter(is_sentinel, sentinels))
