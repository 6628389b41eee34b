"""The entry point. Exit status: 0 on success, 2 for invalid usage or input, 1 otherwise."""

import atexit
import codecs
import gc
import io
import logging
import os
import signal
import sys
import unicodedata
from typing import Any, NoReturn

import click

from .. import __version__
from .._errors import FabtablesError, InputError
from .._log import record_warnings, redirect_warnings
from .._option_names import format_cli_option, use_option_formatter
from . import changes, domains, intervals, mrp, plots, studies, tables

_CONTEXT_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
_received_signals: list[int] = []


class _RootGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in registration order, not alphabetical

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)  # the report displays the command line
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        log, handler = logging.getLogger("fabtables"), logging.StreamHandler(sys.stderr)
        handler.setFormatter(_LogFormatter())
        level = log.level
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        try:
            with (
                record_warnings(),
                redirect_warnings(log.warning),
                use_option_formatter(format_cli_option),
            ):
                return super().invoke(ctx)
        except BrokenPipeError:  # the reader, such as `head`, closed the pipe
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except FabtablesError as error:
            _exit_with_error(f"[{error.code}] {error}", 2 if isinstance(error, InputError) else 1)
        except OSError as error:
            _exit_with_error(
                f"{error.filename}: {error.strerror}" if error.filename else str(error), 1
            )
        except MemoryError:
            _exit_with_error("there is not enough memory for this input. Split the input.", 1)
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            # DuckDB replaces a signal handler's exception with an error of its own.
            if _received_signals:
                _raise_for_signal(_received_signals[0])


class _LogFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if record.levelno >= logging.WARNING:
            return f"Warning: {record.getMessage()}"
        return record.getMessage()


def _exit_with_error(message: str, status: int) -> NoReturn:
    error = click.ClickException(message)
    error.exit_code = status  # type: ignore[misc]
    raise error


@click.group(cls=_RootGroup, context_settings=_CONTEXT_SETTINGS)
@click.version_option(__version__, prog_name="fabtables")
def fabtables() -> None:
    """FAB confidence intervals for small areas: proportions, rates, ratios and means.

    \b
    Example:
      fabtables report counts.csv -o report.html --save-intervals intervals.csv
    """


for _module in (intervals, changes, domains, mrp, plots, tables, studies):
    for _command in _module.COMMANDS:
        fabtables.add_command(_command)


def _transliterate_character(error: Any) -> tuple[str, int]:
    """Replace a character that the stream cannot encode, as in a Windows pipe: θ becomes theta."""
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    replacement = name.split()[-1].lower() if name.startswith("GREEK") else ascii(character)[1:-1]
    return replacement, error.start + 1


def _raise_for_signal(signal_number: int, _frame: object = None) -> NoReturn:
    """Unwind the stack, so that temporary files are removed."""
    _received_signals.append(signal_number)
    if signal_number == signal.SIGINT:
        raise KeyboardInterrupt
    sys.exit(128 + signal_number)


def main() -> None:
    codecs.register_error("transliterate", _transliterate_character)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="transliterate")
    # Figures are written to files, and Jupyter's backend may not be installed in this environment.
    os.environ.pop("MPLBACKEND", None)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        signal_number = getattr(signal, name, None)  # Windows has no SIGHUP, and nohup ignores it
        if signal_number and signal.getsignal(signal_number) != signal.SIG_IGN:
            signal.signal(signal_number, _raise_for_signal)
    # Garbage collection during imports and at exit would slow every short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # On Windows click would expand every argument, even the * of --missing '*'. See `command.py`.
    fabtables(prog_name="fabtables", windows_expand_args=False)
