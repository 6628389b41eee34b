"""Log messages, warnings and progress bars, and their delivery to each kind of caller."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from ._option_names import format_option_names

_recorded_warnings: ContextVar[list[str] | None] = ContextVar("recorded_warnings", default=None)
_warning_handler: ContextVar[Callable[[str], None] | None] = ContextVar(
    "warning_handler", default=None
)


class FabtablesWarning(UserWarning):
    """A warning about the data or the statistics, such as a column that may be misread.

    It is recorded in the output's metadata, regardless of the warning filters.
    """


class _RecordingAdapter(logging.LoggerAdapter):
    """A logger adapter that records each warning for the metadata, regardless of the handler."""

    def process(self, msg: object, kwargs: Any) -> tuple[str, Any]:
        return format_option_names(str(msg)), kwargs

    def warning(self, msg: object, *args: object, **kwargs: Any) -> None:
        recorded_warnings, text = _recorded_warnings.get(), format_option_names(str(msg))
        if recorded_warnings is not None and text not in recorded_warnings:
            recorded_warnings.append(text)
        (_warning_handler.get() or self.logger.warning)(text)


log = _RecordingAdapter(logging.getLogger("fabtables"))


@contextlib.contextmanager
def record_warnings() -> Iterator[None]:
    """Record the warnings of one run of a command or a public function."""
    token = _recorded_warnings.set([])
    try:
        yield
    finally:
        _recorded_warnings.reset(token)


@contextlib.contextmanager
def redirect_warnings(handler: Callable[[str], None]) -> Iterator[None]:
    """Pass each warning's text to `handler`, instead of issuing a `FabtablesWarning`."""
    token = _warning_handler.set(handler)
    try:
        yield
    finally:
        _warning_handler.reset(token)


@contextlib.contextmanager
def issue_warnings_on_exit() -> Iterator[None]:
    """Issue each distinct warning as a `FabtablesWarning`, unless a handler is already set.

    The warnings are attributed to the caller of the function that enters this block. Deferring them
    keeps that stack level constant, and bypasses the filters set around library calls.
    """
    messages: list[str] = []
    try:
        with redirect_warnings(_warning_handler.get() or messages.append):
            yield
    finally:
        for message in dict.fromkeys(messages):
            # The levels are this generator, contextlib, the block's function and its caller.
            warnings.warn(message, FabtablesWarning, stacklevel=4)


def warn_once(message: str) -> None:
    """Log `message` as a warning, unless the current run has already logged it."""
    if format_option_names(message) not in get_recorded_warnings():
        log.warning(message)


def get_recorded_warnings() -> list[str]:
    """Return the distinct warnings of the current run."""
    return list(_recorded_warnings.get() or ())


@contextlib.contextmanager
def suppress_logging() -> Iterator[None]:
    """Suppress log messages, warnings and progress bars."""
    level = log.logger.level
    log.setLevel(logging.ERROR)
    try:
        with redirect_warnings(lambda _: None):
            yield
    finally:
        log.setLevel(level)


def create_progress_bar(total: float, label: str, unit: str) -> Any:
    """Return a bar that shows after a second, and only when the log is set to INFO."""
    from tqdm import tqdm  # a lazy import, so that --help does not load tqdm

    return tqdm(
        total=total,
        desc=label,
        unit=f" {unit}",
        unit_scale=total > 10_000,
        delay=1,
        mininterval=0.2 if sys.stderr.isatty() else 15,  # a log file keeps every update
        leave=False,
        disable=not log.isEnabledFor(logging.INFO),
    )
