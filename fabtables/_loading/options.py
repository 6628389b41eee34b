"""The options of `report` and `plot` that apply to loading a result."""

from dataclasses import dataclass

from .._inference.disclosure import DEFAULT_ROUNDING_MULTIPLE, DisclosureRule
from .._measures.accuracy import Accuracy
from .._stats.methods import validate_level


@dataclass(frozen=True)
class LoadOptions:
    """The disclosure control to apply, and the settings of the intervals and tests.

    For a saved result, the settings must agree with its metadata, or replace missing metadata.
    """

    method: str | None = None
    level: float | None = None
    benchmark: str | float | None = None
    test: str | None = None
    multiplicity: str | None = None
    sensitivity: float | None = None
    specificity: float | None = None
    ranks: bool = False
    suffix: str = ""
    suppress: str | int | None = None  # nchs, or the minimum event count to publish
    round_to: int | None = None  # 1 for exact counts; None for the default

    @property
    def rule(self) -> DisclosureRule:
        if self.suppress is not None and self.round_to is None:
            return DisclosureRule(
                self.suppress, DEFAULT_ROUNDING_MULTIPLE, is_rounding_default=True
            )
        return DisclosureRule(self.suppress, None if self.round_to == 1 else self.round_to)

    @property
    def accuracy(self) -> Accuracy:
        values = (1 if value is None else value for value in (self.sensitivity, self.specificity))
        return Accuracy(*values)

    def __post_init__(self) -> None:
        if self.level is not None:
            validate_level(self.level)
