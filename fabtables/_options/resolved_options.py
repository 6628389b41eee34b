"""The resolved options of one CLI command or function call."""

import inspect
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

from .._errors import InputError, require_choice
from .._io.options import parse_column_names
from .declarations import get_command_options
from .option import Option


class ResolvedOptions:
    """Validated option values, exposed as attributes.

    The constructor rejects a value outside an option's choices, and an option that has no effect.
    """

    def __init__(
        self, command: str, values: Mapping[str, Any], explicit_names: Collection[str] = ()
    ) -> None:
        """Validate the options of `command`.

        Other keys of `values` are ignored, so a function can pass its `locals()`. `explicit_names`
        are the options on the command line; a function cannot distinguish an argument from an equal
        default.
        """
        self.command_name, self._explicit_names, self._options = (
            command,
            explicit_names,
            get_command_options(command),
        )
        self._values: dict[str, Any] = {}
        for name, option in self._options.items():
            value = values.get(name)
            if value is None and name in values and option.is_required_by(command):
                raise InputError(
                    f"{option.mention} is required. {option.help}", code="missing-option"
                )
            if value is None:
                value = _get_default(option, command)
            elif option.choices:
                require_choice(name, value, option.choices)
            elif option.type is int:
                _check_integer(option.mention, value, option.minimum)
            elif option.type is bool and isinstance(value, str):
                raise InputError(
                    f"{name} must be True or False; got {value!r}", code="invalid-option-value"
                )
            elif option.parse:
                value = option.parse(value)
            elif option.is_list:
                value = (value,) if isinstance(value, Real) else parse_column_names(value)
            self._values[name] = value
        if period := self._values.get("period"):  # periods are groups too
            group_columns = self._values.get("by") or ()
            self._values["by"] = (
                *group_columns,
                *(name for name in period if name not in group_columns),
            )
        for name, option in self._options.items():
            if option.precondition and self.has(name) and not option.precondition.is_met(self):
                self.reject_options([name], option.precondition.failure_text)

    def __getattr__(self, name: str) -> Any:
        try:
            return self._values[name]
        except KeyError:
            raise AttributeError(f"{self.command_name} has no option {name}") from None

    def get(self, name: str) -> Any:
        """Return an option's value, or None if this command does not take it."""
        return self._values.get(name)

    def has(self, name: str) -> bool:
        """Return True if the option's value differs from its default."""
        value = self.get(name)
        if value is None or (isinstance(value, tuple) and not value and name != "missing"):
            return False
        # A frame or an array cannot be compared with the default.
        is_comparable = isinstance(value, str | Real | tuple)
        return not is_comparable or bool(
            value != _get_default(self._options[name], self.command_name)
        )

    def is_specified(self, name: str) -> bool:
        """Return True if the user specified the option, as far as that can be determined."""
        return self.has(name) or name in self._explicit_names

    def get_mention_for_column(self, header: str, *names: str) -> str:
        """Return the mention of the first option in `names` that lists `header`, or else of the
        last.
        """
        name = next((name for name in names if header in (self.get(name) or ())), names[-1])
        return self._options[name].mention

    def reject_options(self, names: Collection[str], condition: str, hint: str = "Omit it") -> None:
        """Raise an error if any option in `names` was specified.

        `condition` completes the phrase "has no effect".
        """
        for name in names:
            if self.is_specified(name):
                raise InputError(
                    f"{self._options[name].mention} has no effect {condition}. {hint}.",
                    code="option-has-no-effect",
                )

    def reject_options_except(self, names: Collection[str], condition: str) -> None:
        self.reject_options([name for name in self._options if name not in names], condition)

    def make[T](self, factory: Callable[..., T], **overrides: Any) -> T:
        """Call `factory` with the options named in its signature, except those that are None."""
        arguments = {name: self.get(name) for name in inspect.signature(factory).parameters}
        return factory(
            **{name: value for name, value in arguments.items() if value is not None} | overrides
        )


def _get_default(option: Option, command: str) -> Any:
    default = option.get_default(command)
    return option.parse(default) if option.parse and default is not None else default


def _check_integer(option_mention: str, value: Any, minimum: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not minimum <= int(value) < 2**31
    ):
        raise InputError(
            f"{option_mention} must be an integer from {minimum} to 2^31 - 1; got {value!r}",
            code="option-out-of-range",
        )
