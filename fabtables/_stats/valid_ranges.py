"""The valid range of each input. `queries/annotate.sql` repeats the rules; a test compares them."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Values = Mapping[str, NDArray[np.float64]]  # each quantity that is given, such as n and y


class Rule(NamedTuple):
    requirement: str  # completes "n must be"
    # Takes the quantity to check, and all quantities by name.
    is_valid: Callable[[NDArray[np.float64], Values], NDArray[np.bool_]]


def _make_closed_range_rule(minimum: float, maximum: float, requirement: str) -> Rule:
    return Rule(requirement, lambda value, _: (value >= minimum) & (value <= maximum))


def _make_left_open_range_rule(minimum: float, maximum: float, requirement: str) -> Rule:
    return Rule(requirement, lambda value, _: (value > minimum) & (value <= maximum))


_SIZE_RULE = _make_left_open_range_rule(0, 1e12, "above 0 and at most 1e12")
_PROPORTION_RULE = _make_closed_range_rule(0, 1, "from 0 to 1")
_LINK_SCALE_PRIOR_RULES = {
    "mu": _make_closed_range_rule(-100, 100, "from -100 to 100"),
    "tau2": _make_left_open_range_rule(0, 1e6, "above 0 and at most 1e6"),
    "tau": _make_left_open_range_rule(1e-150, 1e3, "above 0 and at most 1000"),
}
_MAX_EVENTS = 1e10  # 1% of the maximum trial count of the binomial approximation
_EXPOSURE_RULE = _make_left_open_range_rule(1e-100, 1e100, "above 0")
_EVENT_RULES = {
    "expected": _EXPOSURE_RULE,
    "exposure": _EXPOSURE_RULE,
    "y": _make_closed_range_rule(0, _MAX_EVENTS, "from 0 to 1e10"),
    "estimate": Rule(
        "0 or more, and stand for at most 1e10 events",
        lambda value, values: (value >= 0) & (value * get_size(values) <= _MAX_EVENTS),
    ),
    **_LINK_SCALE_PRIOR_RULES,
}
# The limits on means only keep their squares within floating point.
_FINITE_RULE = _make_closed_range_rule(-1e150, 1e150, "finite")
_SD_RULE = _make_left_open_range_rule(1e-150, 1e150, "above 0")
_STANDARD_ERROR_RULE = Rule(
    "above 0",
    lambda value, values: (
        _SD_RULE.is_valid(value, values) & ~is_rounding_noise(value, values["mean"])
    ),
)
RELATIVE_ROUNDING_TOLERANCE = 1e-12  # a fraction of the estimate

RULES: dict[str, dict[str, Rule]] = {  # keyed by measure name, then by quantity
    "proportion": {
        "n": _SIZE_RULE,
        "n_eff": _SIZE_RULE,
        "y": Rule("from 0 to n", lambda value, values: (value >= 0) & (value <= values["n"])),
        "estimate": _PROPORTION_RULE,
        "theta": _PROPORTION_RULE,
        **_LINK_SCALE_PRIOR_RULES,
    },
    "rate": _EVENT_RULES,
    "ratio": _EVENT_RULES,
    "mean": {
        "mean": _FINITE_RULE,
        "se": _STANDARD_ERROR_RULE,
        "moe": _STANDARD_ERROR_RULE,
        "n": Rule(
            "1, or from 2 to 1e12", lambda value, _: (value == 1) | ((value >= 2) & (value <= 1e12))
        ),
        "sd": _make_closed_range_rule(0, 1e150, "0 or more"),
        "mu": _FINITE_RULE,
        "tau2": _make_left_open_range_rule(1e-300, 1e300, "above 0"),
        "tau": _SD_RULE,
    },
}


def check_rules(
    values: Values, measure: str = "proportion"
) -> Iterator[tuple[str, str, NDArray[np.bool_]]]:
    """Yield the name of each quantity in `values`, its rule's message, and a mask of the rows that
    violate the rule or are NaN."""
    for name, rule in RULES[measure].items():
        if name in values:
            with np.errstate(all="ignore"):
                is_invalid = ~rule.is_valid(values[name], values)
            yield name, f"{name} must be {rule.requirement}", is_invalid


def find_violations(
    values: Values, measure: str = "proportion"
) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """Yield each reason for which a row has no interval, and the rows that it applies to."""
    for name, rule, is_invalid in check_rules(values, measure):
        if is_invalid.any():
            is_missing = np.isnan(values[name])
            yield f"{name} is missing or not a number", is_missing
            yield rule, is_invalid & ~is_missing


def is_rounding_noise(sd: NDArray[np.float64], estimate: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return True where `sd` is 0 up to rounding error, such as R's 3e-15 for a single cluster."""
    return sd <= RELATIVE_ROUNDING_TOLERANCE * np.abs(estimate)


def get_size(values: Values) -> NDArray[np.float64]:
    """Return the trials, the expected count, the person-time, or a mean's n; NaN for a mean with
    none."""
    for name in ("expected", "exposure", "n"):
        if name in values:
            return values[name]
    return np.full_like(values["mean"], np.nan)


def compute_estimate(values: Values) -> NDArray[np.float64]:
    """Return the count over its size, or in a row that has no count, the input estimate."""
    if "y" not in values:
        return values["estimate"]
    with np.errstate(all="ignore"):
        count_estimate = values["y"] / get_size(values)
    if "estimate" not in values:
        return count_estimate
    return np.where(np.isnan(values["y"]), values["estimate"], count_estimate)


def compute_tau2(values: Values) -> NDArray[np.float64]:
    """Return tau2, or in a row that has none, the square of tau."""
    if "tau" not in values:
        return values["tau2"]
    with np.errstate(all="ignore"):
        squared_tau = values["tau"] * values["tau"]
    if "tau2" not in values:
        return squared_tau
    return np.where(np.isnan(values["tau2"]), squared_tau, values["tau2"])


def compute_critical_value(moe_level: float) -> float:
    """Return the number of standard errors in a margin of error at `moe_level`."""
    return special.ndtri((1 + moe_level) / 2)
