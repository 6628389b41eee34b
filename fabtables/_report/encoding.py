"""Compact JSON encoding of the report's numbers and columns."""

import math
from typing import Any

import numpy as np

from .._types import Floats

Cell = float | str | None
# Significant digits.
TABLE_DIGITS = 7
CHART_DIGITS = 4


def encode_numbers(values: Floats, decimals: int = 0, digits: int = TABLE_DIGITS) -> list[Any]:
    """Round `values` to `digits` significant digits, but to at least `decimals` + 1 decimal places.

    NaN becomes None and infinity becomes a string, since JSON has neither.
    """
    with np.errstate(all="ignore"):
        places = np.maximum(decimals + 1, digits - 1 - np.floor(np.log10(np.abs(values))))
        # Powers of ten are exact only if they are positive and at most 10^22.
        multiplier, divisor = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
        rounded = np.rint(values * multiplier / divisor) * divisor / multiplier
    rounded = np.where(np.isfinite(rounded), rounded, values)
    return [
        (int(value) if value.is_integer() and abs(value) < 1e15 else value)
        if math.isfinite(value)
        else (None if math.isnan(value) else str(value))
        for value in rounded.tolist()
    ]


def encode_number(value: float, decimals: int = 0) -> Cell:
    cell: Cell = encode_numbers(np.array([value], float), decimals)[0]
    return cell


def dictionary_encode(values: list[Any]) -> list[Any] | dict[str, list[Any]]:
    """Return `values` dictionary-encoded if at most half are distinct, or else unchanged."""
    code_by_value = {value: code for code, value in enumerate(dict.fromkeys(values))}
    if 2 * len(code_by_value) > len(values):
        return values
    return {"distinct": list(code_by_value), "codes": [code_by_value[value] for value in values]}
