"""Validation of a caller's numeric arguments, and their broadcasting to flat arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, require_aligned
from .._log import log
from .._types import Floats
from .valid_ranges import check_rules


def validate_arguments(
    measure: str = "proportion", per: float = 1, /, **arguments: Any
) -> tuple[tuple[int, ...], dict[str, Floats]]:
    """Return the broadcast shape of `arguments`, and each one as a validated flat float array.

    `estimate` is divided by `per`.
    """
    require_aligned(arguments)
    arrays = {}
    for name, value in arguments.items():
        try:
            if np.asarray(value).dtype.kind == "m":  # a cast to float would depend on the unit
                log.warning(f"{name} holds durations, and is read in days.")
                value = np.asarray(value) / np.timedelta64(1, "D")
            arrays[name] = np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan)
        except TypeError, ValueError, OverflowError:
            raise InputError(
                f"{name} must be a number or numbers; got {value!r:.80}", code="invalid-option-type"
            ) from None
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"the argument shapes do not broadcast together: {shapes}", code="shape-mismatch"
        ) from None
    values = {name: np.broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    if per != 1 and "estimate" in values:
        values["estimate"] = values["estimate"] / per
    for name, rule, is_invalid in check_rules(values, measure):
        if is_invalid.any():
            index = int(is_invalid.argmax())
            context = (
                f" with n = {values['n'][index]:.15g}" if name == "y" and "n" in values else ""
            )
            location = f" at position {index}" if shape else ""
            raise InputError(
                f"{rule}; got {values[name][index]:.15g}{context}{location}",
                code="value-out-of-range",
            )
    return shape, values


def require_exactly_one(**alternatives: ArrayLike | None) -> dict[str, ArrayLike]:
    specified_arguments = {name: value for name, value in alternatives.items() if value is not None}
    if len(specified_arguments) != 1:
        raise InputError(
            f"specify {' or '.join(alternatives)}" + (", not both" if specified_arguments else ""),
            code="expected-one-of-options",
        )
    return specified_arguments
