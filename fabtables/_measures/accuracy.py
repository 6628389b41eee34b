"""The accuracy of a diagnostic test, which links true prevalence to the rate of positive tests."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from .._errors import InputError
from .._option_names import flag
from .._options.resolved_options import ResolvedOptions
from .._types import Floats


@dataclass(frozen=True)
class Accuracy:
    """At prevalence θ, a test is positive with probability p = aθ + (1 − c)(1 − θ), where a is the
    sensitivity and c the specificity. p is the apparent prevalence."""

    sensitivity: float = 1.0
    specificity: float = 1.0

    def __post_init__(self) -> None:
        for name, value in (("sensitivity", self.sensitivity), ("specificity", self.specificity)):
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value <= 1:
                raise InputError(
                    f"{flag[name]} must be a proportion above 0 and at most 1, such as 0.9 for "
                    f"90%; got {value!r}",
                    code="option-out-of-range",
                )
        if self.sensitivity + self.specificity <= 1 + 1e-9:
            raise InputError(
                f"{flag.sensitivity} and {flag.specificity} must sum to more than 1, or the test "
                f"is no better than chance; got {self.sensitivity:g} and {self.specificity:g}",
                code="option-out-of-range",
            )

    @classmethod
    def from_options(cls, options: ResolvedOptions) -> Accuracy:
        return options.make(cls)

    @property
    def is_perfect(self) -> bool:
        return self.sensitivity == self.specificity == 1

    @property
    def youden_index(self) -> float:
        """Return the slope of the apparent prevalence against the true prevalence."""
        return self.sensitivity - (1 - self.specificity)

    def to_apparent(self, prevalence: Floats) -> Floats:
        """Return the probability of a positive test. A perfect test changes no value."""
        if self.is_perfect:
            return prevalence
        return (1 - self.specificity) + self.youden_index * prevalence

    def to_prevalence(self, apparent_prevalence: Floats) -> Floats:
        """Return the inverse of `to_apparent`, clipped to [0, 1]: the Rogan–Gladen estimator."""
        if self.is_perfect:
            return apparent_prevalence
        return np.clip((apparent_prevalence - (1 - self.specificity)) / self.youden_index, 0, 1)


PERFECT_ACCURACY = Accuracy()
