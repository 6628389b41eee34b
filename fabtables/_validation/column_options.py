"""The options that specify the input columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .._errors import InputError
from .._option_names import flag
from .._options.choices import HELD_OUT_PRIOR_KINDS, LIMITS_LEVEL, MOE_LEVEL
from .._options.noun import AREA_NOUN, Noun
from .._options.parsers import AUTO_TOTALS, TotalsOption
from .._options.resolved_options import ResolvedOptions
from .._presets import DEFAULT_PRESET, get_preset
from .input_forms import InputForm, select_input_form

PRIOR_QUANTITIES = ("mu", "tau2", "tau")
PUBLISHED_PRECISION = ("se", "moe", "lower", "upper")
DATA_QUANTITIES = (
    "n",
    "y",
    "estimate",
    "expected",
    "exposure",
    "ratio",
    "mean",
    "sd",
    *PUBLISHED_PRECISION,
)
QUANTITIES = (*DATA_QUANTITIES, *PRIOR_QUANTITIES)


@dataclass(frozen=True)
class ColumnOptions:
    """The source of each quantity: a column header or, for the prior, one number for all rows."""

    n: str | None = None
    y: str | None = None
    estimate: str | None = None
    mu: str | float | None = None
    tau2: str | float | None = None
    tau: str | float | None = None
    prior: str | None = None  # None selects the preset's prior
    covariates: Sequence[str] = ()
    by: Sequence[str] = ()
    period: Sequence[str] = ()  # the columns of `by` that are specified as periods
    period_format: str | None = None
    key: str | None = None
    label: str | None = None
    noun: Noun = AREA_NOUN
    percent: bool = False
    trust_input: bool = False
    totals: TotalsOption = AUTO_TOTALS
    se: str | None = None
    moe: str | None = None
    moe_level: float = MOE_LEVEL
    lower: str | None = None
    upper: str | None = None
    limits_level: float = LIMITS_LEVEL
    expected: str | None = None
    exposure: str | None = None
    ratio: str | None = None
    mean: str | None = None
    sd: str | None = None
    per: float | None = None  # the multiplier of estimates, errors and intervals, if not 1
    preset: str = DEFAULT_PRESET
    n_eff: str | None = None  # a column of effective sizes, for counts whose denominator is n

    @classmethod
    def from_options(cls, options: ResolvedOptions) -> ColumnOptions:
        return options.make(cls)

    def __post_init__(self) -> None:
        for name in QUANTITIES:
            option_value = getattr(self, name)
            if not isinstance(option_value, str | Real | None):
                raise InputError(
                    f"{flag[name]} must be a column's name, or for the prior one number; got "
                    f"{type(option_value).__name__}. Store the values in a column.",
                    code="invalid-option-type",
                )
        select_input_form(self.specified_headers)
        self._check_prior()
        self._check_units()

    def _check_prior(self) -> None:
        prior_kind = get_preset(self.preset).counts_prior if self.prior is None else self.prior
        if self.is_held_out and self.specified_prior:
            option = self.specified_prior[0]
            raise InputError(
                f"{flag.prior(prior_kind)} fits the prior itself: omit {flag[option]}.",
                code="conflicting-options",
            )
        if prior_kind == "moments" and self.covariates:
            raise InputError(
                f"{flag.prior('moments')} takes no {flag.covariates}: "
                f"use {flag.prior('held-out')}.",
                code="conflicting-options",
            )
        if prior_kind == "given" and self.covariates:
            raise InputError(
                f"{flag.covariates} require a fitted prior: add {flag.prior('held-out')}.",
                code="option-requires-option",
            )

    def _check_units(self) -> None:
        per = validate_per(self.per)
        if self.per and self.percent:
            raise InputError(
                f"give {flag.per} or {flag.percent}, not both. {flag.per(100)} is percent, in and "
                "out.",
                code="conflicting-options",
            )
        if self.mean and (self.percent or per != 1):
            option = flag.percent if self.percent else flag.per
            raise InputError(
                f"a mean is not rescaled: omit {option}.",
                code="option-unsupported-for-measure",
            )

    @property
    def form(self) -> InputForm:
        return select_input_form(self.specified_headers)

    @property
    def error(self) -> str | None:
        """Return the quantity (se, moe or a limit) from which effective sizes are derived, if
        any."""
        if self.mean:
            return None
        return next((name for name in PUBLISHED_PRECISION if getattr(self, name)), None)

    @property
    def specified_headers(self) -> dict[str, str]:
        """Return the user-specified headers for the estimate and its precision."""
        headers = {name: getattr(self, name) for name in DATA_QUANTITIES}
        return {name: header for name, header in headers.items() if header is not None}

    @property
    def specified_prior(self) -> list[str]:
        return [name for name in PRIOR_QUANTITIES if getattr(self, name) is not None]

    @property
    def is_held_out(self) -> bool:
        """Return True if each row's prior is fitted from the other rows."""
        return self.prior in HELD_OUT_PRIOR_KINDS

    @property
    def headers(self) -> list[str]:
        """Return the column names to look for in the header row."""
        headers = {name: name for name in ("n", "y", "estimate", *PRIOR_QUANTITIES)}
        for name in QUANTITIES:
            if isinstance(getattr(self, name), str):
                headers[name] = getattr(self, name)
        covariates = [parse_covariate_term(term)[0] for term in self.covariates]
        return [*headers.values(), *covariates, *self.by]


def validate_per(per: float | None) -> float:
    if per is not None and not (isinstance(per, Real) and 1 <= per <= 1e12):
        raise InputError(
            f"{flag.per} must be a number from 1 to 1e12, such as 100000; got {per!r}",
            code="option-out-of-range",
        )
    return float(per or 1)


def parse_covariate_term(term: str) -> tuple[str, bool]:
    """Return the column name in `term`, and whether it is wrapped as in R's factor(state)."""
    match = re.fullmatch(r"factor\((.+)\)", term)
    return (match[1], True) if match else (term, False)


def parse_float_or_none(value: Any) -> float | None:
    try:
        return float(value.replace("−", "-") if isinstance(value, str) else value)
    except TypeError, ValueError:
        return None
