"""Evidence about the scale of the input columns, from headers and from unused columns."""

import re

import numpy as np

from .._types import Floats
from .area_inputs import AreaInputs
from .number_parser import parse_first_rows
from .numerals import is_rounded

SCALES = 1, 100, 1000, 10_000, 100_000, 1_000_000
MAX_COLUMNS, MAX_ROWS = 60, 2000  # the search limits
_MULTIPLIERS = {"thousand": 1e3, "mille": 1e3, "million": 1e6, "k": 1e3, "m": 1e6}
_RATE_SCALE_PATTERN = re.compile(
    r"(?:per|pro|pour|por|/)[ _.-]*(1(?:[,. _]?0)*)?[ _.-]*(thousand|mille|million|k|m)?(?![a-z\d])"
    r"|rate\D*(10*)(k)(?![a-z])"
)


def detect_scale_mismatch(inputs: AreaInputs) -> tuple[float, str] | None:
    """Return the detected scale of the estimates and its evidence, if it differs from
    `inputs.unit`."""
    if "estimate" not in inputs.column_indices:
        return None
    detected_scale = _infer_scale_from_counts(inputs) or _infer_scale_from_header(
        inputs.get_header("estimate")
    )
    return None if detected_scale is None or detected_scale[0] == inputs.unit else detected_scale


def find_count_margin_column(inputs: AreaInputs) -> str | None:
    """Return the header of a margin-of-error column for y, if its margins are much wider than
    binomial sampling with size n implies."""
    if "y" not in inputs.column_indices or not inputs.source.row_count:
        return None
    header = inputs.get_header("y").strip().lower()
    # As in tidycensus's estimate and moe, and the Census Bureau's B17001_002E and B17001_002M.
    candidate_headers = [
        f"{header}_moe",
        re.sub("est(imate)?$", "moe", header),
        re.sub("e$", "m", header),
    ]
    for name in dict.fromkeys(candidate_headers):
        column_index = inputs.source.find_column(name)
        margins = (
            None
            if column_index is None or name == header
            else parse_first_rows(inputs.source, column_index, MAX_ROWS, are_counts=True)
        )
        if column_index is None or margins is None:
            continue
        values = next(iter(inputs)).values
        n, y = values["n"][:MAX_ROWS], values["y"][:MAX_ROWS]
        is_usable = (y > 0) & (y < n) & (margins > 0)
        # Binomial margins would be about twice `standard_error`, as a count or in percent.
        standard_error = np.sqrt(y * (1 - y / n), where=is_usable, out=np.zeros(len(y)))
        is_too_wide = margins[is_usable] > 4 * standard_error[is_usable] * np.maximum(
            1, 100 / n[is_usable]
        )
        if is_too_wide.sum() > is_usable.sum() / 2:
            return inputs.source.schema.names[column_index]
    return None


def _infer_scale_from_header(header: str) -> tuple[float, str] | None:
    for match in _RATE_SCALE_PATTERN.finditer(header.lower().replace("‰", " per mille")):
        digits, multiplier_word = match[1] or match[3], match[2] or match[4]
        scale = int(re.sub(r"\D", "", digits or "1")) * _MULTIPLIERS.get(multiplier_word, 1)
        if scale in SCALES[2:] and (digits or len(multiplier_word) > 1):
            return scale, "its header"
    return None


def _infer_scale_from_counts(inputs: AreaInputs) -> tuple[float, str] | None:
    size_quantity = next(
        (name for name in ("n", "exposure", "expected") if name in inputs.column_indices), None
    )
    if size_quantity is None or not inputs.source.row_count:
        return None
    values = next(iter(inputs)).values
    denominators, rates = (
        values[size_quantity][:MAX_ROWS],
        inputs.unit * values["estimate"][:MAX_ROWS],
    )
    for column_index, header in enumerate(inputs.source.schema.names[:MAX_COLUMNS]):
        if column_index in (
            inputs.column_indices[size_quantity],
            inputs.column_indices["estimate"],
        ):
            continue
        event_counts = parse_first_rows(inputs.source, column_index, MAX_ROWS, are_counts=True)
        if event_counts is None:
            continue
        if size_quantity == "n":
            event_counts = np.where(event_counts <= denominators, event_counts, np.nan)
        for scale in SCALES:
            if _are_rates_consistent_with_counts(event_counts, denominators, rates, scale):
                return scale, f"the counts in {header!r}"
    return None


def _are_rates_consistent_with_counts(
    event_counts: Floats, denominators: Floats, rates: Floats, scale: float
) -> bool:
    """Return True if the nonzero `rates` equal `scale` × `event_counts` / `denominators` within
    rounding error."""
    is_usable = (event_counts > 0) & (denominators > 0) & (rates > 0)
    if (
        is_usable.sum() < 2
        or (event_counts[is_usable] % 1).any()
        or not np.ptp(event_counts[is_usable])
    ):
        return False
    rates, exact_rates = rates[is_usable], scale * event_counts[is_usable] / denominators[is_usable]
    decimals = next((k for k in range(9) if is_rounded(rates, k).all()), 9)
    is_close = np.abs(exact_rates - rates) <= np.minimum(
        0.51 * 10.0**-decimals + 0.002 * rates, 0.5 * rates
    )
    return bool(is_close.mean() >= 0.9)
