"""Options as Python and R keywords, in messages and docstrings."""

import functools
import json
import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

from .._blas import limit_blas_threads
from .._errors import FabtablesError
from .._log import issue_warnings_on_exit, record_warnings
from .._option_names import format_cli_option, format_option_names, use_option_formatter
from .declarations import ALL_OPTIONS, get_command_options
from .option import Option

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS_BY_FLAG = {option.flag: option for option in ALL_OPTIONS if not option.is_cli_only}
_NUMBER_PATTERN = re.compile(r"-?[\d.]+(e[-+]?\d+)?")
_PLACEHOLDERS = "FILE", "ROWS"
_TYPE_NAMES = {str: "str", float: "float", int: "int", bool: "bool", Path: "path"}


def public_api(command: str | None = None) -> Callable[[Function], Function]:
    """Return a decorator for a public function.

    Its warnings are recorded and issued as `FabtablesWarning`, its messages name keywords, BLAS
    uses one thread during it, and its docstring gains those options of `command` that it
    does not describe itself.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            with (
                issue_warnings_on_exit(),
                record_warnings(),
                use_option_formatter(format_python_option),
                limit_blas_threads(),
            ):
                try:
                    return function(*arguments, **keywords)
                except FabtablesError as error:
                    # It may have been raised in a worker thread, without the caller's context.
                    error.args = (format_option_names(error._message),)
                    raise

        if command and function.__doc__:
            wrapper.__doc__ = _append_parameter_docs(
                function, get_command_options(command), command
            )
        return cast(Function, wrapper)

    return decorate


def format_python_option(name: str, values: Sequence[str]) -> str:
    """Format an option as a Python keyword argument, as in `per=100`."""
    return _format_keyword(name, values, "{}={}", "True", "[{}]", repr)


def format_r_option(name: str, values: Sequence[str]) -> str:
    """Format an option as an R argument, as in `per = 100`."""
    quote = functools.partial(json.dumps, ensure_ascii=False)
    return _format_keyword(name, values, "{} = {}", "TRUE", "c({})", quote)


def _format_keyword(
    name: str,
    values: Sequence[str],
    keyword_template: str,
    true_literal: str,
    list_template: str,
    quote: Callable[[str], str],
) -> str:
    """Format an option as a keyword argument, with one language's templates and literals."""
    option = _OPTIONS_BY_FLAG.get(f"--{name}")
    if option is None:  # a CLI-only option
        return format_cli_option(name, values)
    if not values:
        return (
            keyword_template.format(option.name, true_literal)
            if option.type is bool
            else f"`{option.name}`"
        )
    if option.name == "totals" and re.fullmatch(r"[\d,]+", values[0]):  # row numbers
        return keyword_template.format(option.name, list_template.format(values[0]))
    literals = [
        item if _NUMBER_PATTERN.fullmatch(item) or item in _PLACEHOLDERS else quote(item)
        for item in values
    ]
    value_literal = list_template.format(", ".join(literals)) if len(values) > 1 else literals[0]
    return keyword_template.format(option.name, value_literal)


def _append_parameter_docs(
    function: Callable[..., Any], options: dict[str, Option], command: str
) -> str:
    docstring_head, returns_section = re.split(r"(?=\n\nReturns\n)", function.__doc__ or "")
    code = function.__code__
    keywords = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
    documented_names = ", ".join(
        re.findall(r"^(\w[\w, ]*) : ", docstring_head, re.MULTILINE)
    ).split(", ")
    for name, option in options.items():
        if name in keywords and name not in documented_names:
            text = textwrap.fill(format_option_names(option.help, format_python_option), 92)
            docstring_head += (
                f"\n{name} : {_format_type_line(option, command)}\n{textwrap.indent(text, '    ')}"
            )
    return docstring_head + returns_section


def _format_type_line(option: Option, command: str) -> str:
    """Return the option's numpydoc type line, such as "float, default 0.95"."""
    if option.choices:
        type_text = "{" + ", ".join(f'"{choice}"' for choice in option.choices) + "}"
    else:
        type_text = option.python_type_text or _TYPE_NAMES[option.type]
    if option.is_list:
        type_text += f" or list of {type_text}"
    default = option.get_default(command)
    if option.is_required_by(command):
        return type_text
    default_text = f'"{default}"' if isinstance(default, str) else default
    return f"{type_text}, optional" if default is None else f"{type_text}, default {default_text}"
