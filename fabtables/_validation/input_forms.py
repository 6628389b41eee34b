"""The supported combinations of input columns, and the measure that each estimates."""

from collections.abc import Collection
from typing import NamedTuple

from .._errors import InputError
from .._option_names import flag

# A row needs one quantity per tuple; the first takes precedence.
Requirements = tuple[tuple[str, ...], ...]
PRIOR_REQUIREMENTS: Requirements = (("mu",), ("tau2", "tau"))
ESTIMATED_COUNTS_HINT = (
    "Estimated counts, such as the ACS's, would yield intervals that are much too narrow. Compute "
    f"each proportion p = y / n and its margin, sqrt(moe_y² − p² moe_n²) / n, as the Census Bureau "
    f"advises and tidycensus's moe_prop does. Then specify both columns with {flag.estimate} and "
    f"{flag.moe}."
)


class InputForm(NamedTuple):
    measure: str
    selecting_options: tuple[str, ...]  # the options that together select this form
    requirements: Requirements
    usage: str


_OUTCOME_QUANTITIES = "y", "estimate"
COUNTS_FORM = InputForm(
    "proportion", (), (("n",), _OUTCOME_QUANTITIES), f"{flag.sd} goes with {flag.mean} and {flag.n}"
)
_LIMIT_REQUIREMENTS = ("lower",), ("upper",)
_FORMS = (
    InputForm(
        "mean",
        ("mean", "lower"),
        (("mean",), *_LIMIT_REQUIREMENTS),
        f"{flag.mean} and its limits need no other column",
    ),
    InputForm(
        "mean",
        ("mean", "se"),
        (("mean",), ("se",)),
        f"{flag.mean} and {flag.se} need no other column",
    ),
    InputForm(
        "mean",
        ("mean", "moe"),
        (("mean",), ("moe",)),
        f"{flag.mean} and {flag.moe} need no other column",
    ),
    InputForm(
        "mean",
        ("mean", "sd"),
        (("mean",), ("n",), ("sd",)),
        f"{flag.mean} and {flag.sd} go with {flag.n} alone",
    ),
    InputForm(
        "ratio",
        ("ratio",),
        (("ratio",), *_LIMIT_REQUIREMENTS),
        f"{flag.ratio} and its limits need no other column",
    ),
    InputForm(
        "ratio", ("expected",), (("expected",), _OUTCOME_QUANTITIES), f"{flag.expected} replaces n"
    ),
    InputForm(
        "rate", ("exposure",), (("exposure",), _OUTCOME_QUANTITIES), f"{flag.exposure} replaces n"
    ),
    InputForm(
        "proportion",
        ("se",),
        (("estimate",), ("se",)),
        f"{flag.se} goes with {flag.estimate} alone",
    ),
    InputForm(
        "proportion",
        ("moe",),
        (("estimate",), ("moe",)),
        f"{flag.moe} goes with {flag.estimate} alone",
    ),
    InputForm(
        "proportion",
        ("lower",),
        (("estimate",), *_LIMIT_REQUIREMENTS),
        f"limits go with {flag.estimate} alone",
    ),
    COUNTS_FORM,
)


def select_input_form(specified_quantities: Collection[str]) -> InputForm:
    """Return the input form that the `specified_quantities` quantities select.

    Raise InputError if a quantity is unused by that form.
    """
    if ("lower" in specified_quantities) != ("upper" in specified_quantities):
        raise InputError(
            f"{flag.lower} and {flag.upper} go together: specify both limit columns.",
            code="option-requires-option",
        )
    form = next(form for form in _FORMS if set(form.selecting_options) <= set(specified_quantities))
    if "mean" in specified_quantities and form.measure != "mean":
        raise InputError(
            f"{flag.mean} needs its precision: {flag.se} for standard errors, {flag.moe} for "
            f"margins of error, {flag.lower} and {flag.upper} for limits, or {flag.sd} and "
            f"{flag.n} for each sample's standard deviation and size.",
            code="missing-precision",
        )
    if "ratio" in specified_quantities and "lower" not in specified_quantities:
        raise InputError(
            f"{flag.ratio} needs its published limits, as {flag.lower} and {flag.upper}. If the "
            f"file has the counts, give {flag.y} and {flag.expected} instead.",
            code="missing-precision",
        )
    if form.selecting_options in (("se",), ("moe",)) and {"n", "y"} <= set(specified_quantities):
        raise InputError(
            f"{flag[form.selecting_options[0]]} does not go with {flag.y} and {flag.n}. "
            f"{ESTIMATED_COUNTS_HINT}",
            code="conflicting-options",
        )
    accepted_quantities = {name for names in form.requirements for name in names}
    for name in specified_quantities:
        if name not in accepted_quantities:
            raise InputError(f"{form.usage}: omit {flag[name]}.", code="conflicting-options")
    return form
