"""The options of `standardize`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError
from ..._option_names import flag
from ..._options.choices import DEFAULT_STANDARD
from ..._options.parsers import TotalsOption


@dataclass(frozen=True, kw_only=True)
class StandardizationOptions:
    """The input columns, and the standard population or reference rates."""

    age: str
    y: str
    n: str
    standard: Any  # a name, a path or a frame
    indirect: bool
    reference: Any = None  # a path or a frame; None for the file's own pooled rates
    adjust: Sequence[str] = ()
    events: str | None = None
    repeated_n: str | None = None
    totals: TotalsOption
    trust_input: bool

    def __post_init__(self) -> None:
        if not self.indirect:
            if self.reference is not None or self.adjust or self.events:
                raise InputError(
                    f"{flag.reference}, {flag.adjust} and {flag.events} require {flag.indirect}.",
                    code="option-requires-option",
                )
        elif not (isinstance(self.standard, str) and self.standard == DEFAULT_STANDARD):
            raise InputError(
                f"{flag.standard} applies only to direct standardisation. With {flag.indirect}, "
                f"specify the reference rates with {flag.reference}, or omit both to use the "
                "file's pooled rates.",
                code="conflicting-options",
            )
        elif self.events == "total" and self.reference is None:
            raise InputError(
                "the file's pooled rates require events by age. With "
                f"{flag.events('total')}, add {flag.reference}.",
                code="events-by-age-required",
            )

    @property
    def headers(self) -> list[str]:
        return [self.age, self.y, self.n, *self.adjust]
