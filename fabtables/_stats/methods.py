"""The registry of methods. Data only, so that the CLI can list it without slow imports.

The tail methods reduce to the interval of Clopper and Pearson (1934), or its mid-p version, under a
flat prior. The others are the types of Lei and Si (arXiv:2512.18479).
"""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple, get_args

from .._errors import InputError, require_choice
from .._option_names import flag
from .._presets import get_preset


class NormalTest(NamedTuple):
    """A test from the normal approximation: one row of Table 1 in Lei and Si."""

    pseudo_count: float = 0.0  # successes, and as many failures, added to the counts
    is_score_test: bool = False  # the standard error is evaluated at θ, and the risk scale is sd(θ)
    is_centered: bool = False  # sd(θ) is computed under N(0, τ²), as in the authors' code


class TailTest(NamedTuple):
    """A test from exact binomial tails."""

    point_mass_weight: float  # the weight of P(Y = y) in each tail probability


class Method(NamedTuple):
    test: NormalTest | TailTest
    default_penalty: str


MethodName = Literal[
    "wilson", "wald", "agresti-coull", "wilson-centered", "clopper-pearson", "mid-p"
]
Penalty = Literal["all-in", "none"]
METHODS = {
    "wilson": Method(NormalTest(is_score_test=True), "all-in"),
    "wald": Method(NormalTest(), "none"),
    "agresti-coull": Method(NormalTest(pseudo_count=2.0), "all-in"),
    "wilson-centered": Method(NormalTest(is_score_test=True, is_centered=True), "all-in"),
    "clopper-pearson": Method(TailTest(point_mass_weight=1.0), "none"),
    "mid-p": Method(TailTest(point_mass_weight=0.5), "none"),
}
PENALTIES = get_args(Penalty)
MIN_LEVEL, MAX_LEVEL = 0.5, 0.9999


@dataclass(frozen=True, order=True)
class Procedure:
    """A method, a penalty and a level: the settings that are common to all areas."""

    method: str
    penalty: str
    level: float

    @classmethod
    def from_options(
        cls, method: str, penalty: str | None = None, level: float = 0.95
    ) -> Procedure:
        """Validate the options. A `penalty` of None selects the method's default."""
        require_choice("method", method, METHODS)
        test, default_penalty = METHODS[method]
        penalty = default_penalty if penalty is None else penalty
        require_choice("penalty", penalty, PENALTIES)
        if isinstance(test, TailTest) and penalty != default_penalty:
            raise InputError(
                f"{method} takes no penalty; got penalty {penalty!r}. Omit it, or choose one of "
                f"the paper's methods, as with {flag.method('wilson')}.",
                code="option-unsupported-for-method",
            )
        return cls(method, penalty, validate_level(level))

    @classmethod
    def from_preset(
        cls, preset: str, method: str | None, penalty: str | None, level: float
    ) -> Procedure:
        return cls.from_options(
            get_preset(preset).method if method is None else method, penalty, level
        )

    @property
    def test(self) -> NormalTest | TailTest:
        return METHODS[self.method].test

    @property
    def alpha(self) -> float:
        return 1 - self.level

    def __str__(self) -> str:
        penalty = f" (penalty {self.penalty})" if isinstance(self.test, NormalTest) else ""
        return f"{self.method}{penalty} at {self.level * 100:g}%"


def validate_level(level: float) -> float:
    hint = ""
    if isinstance(level, Real):
        if MIN_LEVEL <= float(level) <= MAX_LEVEL:
            return float(level)
        for suggestion in (level / 100, 1 - level):
            if MIN_LEVEL <= round(suggestion, 12) <= MAX_LEVEL:
                hint = f". Did you mean {suggestion:g}?"
    raise InputError(
        f"level must be from {MIN_LEVEL} to {MAX_LEVEL}; got {level!r}{hint}",
        code="option-out-of-range",
    )
