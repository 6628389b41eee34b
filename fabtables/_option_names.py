"""Markers for option names in messages, which the CLI, Python and R each format differently.

A message contains `flag.per`, or with a value `flag.per(100)`. When it is emitted,
`format_option_names` replaces each marker with `--per 100`, `per=100` or `per = 100`.
"""

import contextlib
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar

OptionFormatter = Callable[[str, Sequence[str]], str]  # takes the flag without "--", and its values

# Unicode private-use characters, so that user data is not mistaken for a marker.
_MARKER_START, _VALUE_SEPARATOR, _MARKER_END = "\U0010fff0", "\U0010fff1", "\U0010fff2"
_MARKER_PATTERN = re.compile(f"{_MARKER_START}(.*?){_MARKER_END}", re.DOTALL)
_current_formatter: ContextVar[OptionFormatter | None] = ContextVar("formatter", default=None)


class OptionMarker(str):
    """The marker of an option. Call it to attach one or more values."""

    def __call__(self, *values: object) -> str:
        return "".join(
            [
                self.removesuffix(_MARKER_END),
                *(f"{_VALUE_SEPARATOR}{value}" for value in values),
                _MARKER_END,
            ]
        )


class _MarkerFactory:
    def __getitem__(self, name: str) -> OptionMarker:
        return OptionMarker(f"{_MARKER_START}{name.replace('_', '-')}{_MARKER_END}")

    def __getattr__(self, name: str) -> OptionMarker:
        if name.startswith("_"):  # introspection, such as doctest's
            raise AttributeError(name)
        return self[name]


flag = _MarkerFactory()


def format_cli_option(name: str, values: Sequence[str]) -> str:
    """Format an option for the command line, repeating the flag for each value."""
    return " ".join(f"--{name} {shlex.quote(value)}" for value in values) or f"--{name}"


def format_option_names(message: str, formatter: OptionFormatter | None = None) -> str:
    """Format the option markers in `message` with `formatter`, or else the context's formatter."""
    format_option = formatter or _current_formatter.get() or format_cli_option

    def format_marker(marker: re.Match[str]) -> str:
        name, *values = marker[1].split(_VALUE_SEPARATOR)
        return format_option(name, values)

    return _MARKER_PATTERN.sub(format_marker, message)


@contextlib.contextmanager
def use_option_formatter(formatter: OptionFormatter) -> Iterator[None]:
    """Set the context's option formatter, unless an outer caller, such as R, has set one."""
    token = _current_formatter.set(_current_formatter.get() or formatter)
    try:
        yield
    finally:
        _current_formatter.reset(token)
