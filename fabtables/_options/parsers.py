"""Parsers and validators for option values, from command-line text or Python objects."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

from .._errors import InputError, format_list
from .._io.options import Condition, WhereArgument, ensure_list, parse_conditions
from .._option_names import flag

TotalsArgument = Literal["auto", "none"] | WhereArgument | Sequence[int]


class TotalsOption(NamedTuple):
    """The parsed `totals` option: which rows are totals of other rows."""

    is_detection_enabled: bool = True
    row_numbers: tuple[int, ...] = ()  # if non-empty, these rows are the only totals
    conditions: tuple[Condition, ...] = ()

    @classmethod
    def from_option(cls, value: Any) -> TotalsOption:
        if isinstance(value, Mapping):
            return cls(conditions=parse_conditions(value, "totals"))
        texts = [str(item).strip() for item in ensure_list(value)]
        non_condition_texts = [text for text in texts if "=" not in text and text != "auto"]
        row_number_texts = [
            part for text in non_condition_texts if text != "none" for part in text.split(",")
        ]
        if not all(
            re.fullmatch(r" *-?\d+(\.0)? *", number_text) for number_text in row_number_texts
        ):
            raise InputError(
                f"{flag.totals} takes COL=VALUE, rows such as 4,8, auto or none; got "
                f"{format_list(non_condition_texts)}.",
                code="invalid-option-value",
            )
        return cls(
            is_detection_enabled=bool(texts) and not non_condition_texts,
            row_numbers=tuple(int(float(number_text)) for number_text in row_number_texts),
            conditions=tuple(Condition.parse(text) for text in texts if "=" in text),
        )

    @property
    def is_default(self) -> bool:
        """Return True if the option has its default, auto."""
        return self.is_detection_enabled and not self.has_explicit_rows

    @property
    def has_explicit_rows(self) -> bool:
        return bool(self.row_numbers or self.conditions)


AUTO_TOTALS = TotalsOption()


def parse_suppression_rule(value: object) -> str | int:
    if value == "nchs":
        return "nchs"
    if not str(value).isdecimal() or int(str(value)) < 1:
        raise InputError(
            f"{flag.suppress} must be nchs, or a minimum event count, such as 10; got {value!r}",
            code="invalid-option-value",
        )
    return int(str(value))


def validate_published_level(name: str, level: float) -> float:
    if not isinstance(level, Real) or not 0.5 <= level <= 0.9999:
        raise InputError(
            f"{flag[name]} must be from 0.5 to 0.9999; got {level!r}", code="option-out-of-range"
        )
    return float(level)


def validate_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, Real) or not 0 <= tolerance <= 1:
        raise InputError(
            f"{flag.tolerance} must be a fraction of the interval width, from 0 to 1; "
            f"got {tolerance!r}",
            code="option-out-of-range",
        )
    return float(tolerance)


def parse_outcome_values(value: object) -> tuple[str, ...]:
    """Return one value of an outcome, or several, as text."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (str(value),)
    return tuple(map(str, value))


def parse_hyperpriors(value: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    if isinstance(value, Mapping):
        return dict(value)
    pairs = (setting.partition("=")[::2] for setting in parse_outcome_values(value))
    return {name.strip(): text for name, text in pairs}
