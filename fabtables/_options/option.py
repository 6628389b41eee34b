"""The declaration of one option."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, get_args

from .._option_names import OptionMarker, flag


class Precondition(NamedTuple):
    """A precondition without which an option has no effect."""

    failure_text: str  # completes the phrase "has no effect"
    is_met: Callable[[Any], object]  # takes the `ResolvedOptions`


@dataclass(frozen=True)
class Option:
    name: str  # the keyword; the flag has dashes for its underscores
    commands: str  # space-separated; each command's function takes the option too
    help: str  # self-contained; also used in the docstrings
    _: KW_ONLY
    type: Any = str  # str, float, int, bool, Path, or a Literal of the choices
    metavar: str | None = None
    default: Any = None
    defaults: Mapping[str, Any] = field(default_factory=dict)  # per-command `default` values
    required_by: str = ""  # the commands that require it
    minimum: int = 0  # the minimum of an integer option
    is_list: bool = False  # several values: A,B on the command line, or a list in Python
    is_repeatable: bool = False  # the flag may be repeated, and its value may contain commas
    parse: Callable[[Any], Any] | None = None  # converts and validates the user's value
    precondition: Precondition | None = None
    flag_override: str | None = None  # the flag, if it is not derived from `name`
    is_cli_only: bool = False  # no Python keyword, such as `--output`
    python_type_text: str | None = None  # the docstring's type text, if not derived from `type`

    @property
    def flag(self) -> str:
        return self.flag_override or f"--{self.name.replace('_', '-')}"

    @property
    def mention(self) -> OptionMarker:
        """Return the marker that names the option in a message."""
        return flag[self.flag.removeprefix("--")]

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.type)

    @property
    def is_file(self) -> bool:
        return self.type is Path or self.metavar in ("FILE", "DIR")

    def is_required_by(self, command: str) -> bool:
        return command in self.required_by.split()

    def get_default(self, command: str) -> Any:
        return False if self.type is bool else self.defaults.get(command, self.default)
