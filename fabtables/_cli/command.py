"""Build click commands from the option declarations."""

import glob
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import cloup
from click.core import ParameterSource

from .._blas import limit_blas_threads
from .._io.options import parse_column_names
from .._option_names import format_cli_option, format_option_names
from .._options.declarations import OPTIONS_BY_HEADING, get_command_options
from .._options.option import Option
from .._options.resolved_options import ResolvedOptions

NEEDS_GLOB_EXPANSION = os.name == "nt"


def define_command(command_name: str, *arguments: click.Argument) -> Callable[..., click.Command]:
    """Return a decorator that turns a function into the command `command_name`.

    The function receives the `ResolvedOptions`, and the positional arguments by name.
    """

    def decorate(function: Callable[..., None]) -> click.Command:
        declared_options = get_command_options(command_name)

        def run(**positional_values: Any) -> None:
            get_source = click.get_current_context().get_parameter_source
            explicit_values = {name: positional_values.pop(name) for name in declared_options}
            explicit_values = {
                name: value
                for name, value in explicit_values.items()
                if get_source(name) is ParameterSource.COMMANDLINE
            }
            if NEEDS_GLOB_EXPANSION:
                positional_values |= {
                    name: _expand_paths(value)
                    for name, value in positional_values.items()
                    if name != "query"
                }
                explicit_values |= {
                    name: _expand_paths(value)
                    for name, value in explicit_values.items()
                    if declared_options[name].is_file
                }
            options = ResolvedOptions(command_name, explicit_values, explicit_values)
            with limit_blas_threads():
                function(options, **positional_values)

        parameters: list[click.Parameter] = list(arguments)
        for heading, declarations in OPTIONS_BY_HEADING.items():
            group = cloup.OptionGroup(heading)
            parameters += [
                _build_click_option(option, command_name, group)
                for option in declarations
                if declared_options.get(option.name) is option
            ]
        help_text = inspect.getdoc(function) or ""
        name, summary = command_name.removeprefix("study-"), help_text.partition("\n")[0]
        return cloup.Command(
            name, callback=run, params=parameters, help=help_text, short_help=summary
        )

    return decorate


def _expand_paths(value: Any) -> Any:
    """Expand ~ and wildcards in `value`, as a POSIX shell does.

    If `value` is a single path, a pattern with several matches is returned unchanged.
    """
    if isinstance(value, tuple):
        return tuple(path for pattern in value for path in _expand_pattern(pattern))
    if not isinstance(value, str | Path):
        return value
    first_match, *other_matches = _expand_pattern(value)
    return value if other_matches else first_match


def _expand_pattern(pattern: str | Path) -> list[Any]:
    path = os.path.expanduser(pattern)  # noqa: PTH111, since a Path would normalize it
    matches = [] if Path(path).exists() else sorted(glob.glob(path))  # noqa: PTH207
    return list(map(type(pattern), matches or [path]))


def parse_numbers(text: str, flag: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, parse_column_names(text)))
    except ValueError:
        message = f"expected numbers such as 1,2.5; got {text!r}"
        raise click.BadParameter(message, param_hint=flag) from None


def _build_click_option(
    option: Option, command_name: str, group: cloup.OptionGroup
) -> cloup.Option:
    def split_values(
        _: click.Context, __: click.Parameter, texts: tuple[str, ...]
    ) -> tuple[Any, ...]:
        text = ",".join(texts)
        return (
            parse_numbers(text, option.flag) if option.type is float else parse_column_names(text)
        )

    settings: dict[str, Any] = {"multiple": option.is_repeatable or option.is_list}
    if option.is_list:
        settings["callback"] = split_values
    elif option.type is bool:
        settings["is_flag"] = True
    elif option.choices:
        settings["type"] = click.Choice(option.choices)
    else:
        settings["type"] = click.Path(path_type=Path) if option.type is Path else option.type
    default = option.get_default(command_name)
    if default not in (None, "") and option.type is not bool:
        settings |= {
            "default": [default] if option.is_repeatable else default,
            "show_default": True,
        }
    return cloup.Option(
        [*(["-o"] if option.name == "output" else []), option.flag, option.name],
        metavar=option.metavar,
        required=option.is_required_by(command_name),
        help=format_option_names(option.help, format_cli_option),
        group=group,
        **settings,
    )
