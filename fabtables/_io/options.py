"""The reader's options and limits. It has no heavy imports, so the CLI starts quickly."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from .._errors import InputError
from .._option_names import flag

MAX_LINE_LENGTH = 32_000_000  # the limit in characters
MAX_COLUMNS = 200_000
OutputFormat = Literal["csv", "tsv", "parquet", "xlsx", "jsonl"]
OUTPUT_FORMATS = get_args(OutputFormat)

WhereArgument = Mapping[str, Any] | str | Sequence[str] | None
MissingArgument = str | float | Sequence[str | float] | None


class Condition(NamedTuple):
    """One `--where` condition. An empty `value` matches a blank cell."""

    column: str
    value: str
    is_negated: bool = False

    @classmethod
    def parse(cls, text: object) -> Condition:
        """Parse a condition such as year=2017.

        The first = ends the column name, so the value may contain any character.
        """
        column, separator, value = str(text).partition("=")
        if not isinstance(text, str) or not separator or column.endswith(("<", ">")):
            raise InputError(
                f"{flag.where} takes COL=VALUE or COL!=VALUE; got {text!r}. Repeat it for more "
                "values.",
                code="invalid-filter",
            )
        return cls(column.removesuffix("!").strip(), value.strip(), column.endswith("!"))

    def __str__(self) -> str:
        return f"{self.column}{'!=' if self.is_negated else '='}{self.value}"


@dataclass(frozen=True)
class ReadOptions:
    """Options for reading a file. `None` means that the value is detected from the file.

    `read_source` applies all except `where`, which each command applies as a row filter.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None
    sheet: str | None = None
    where: tuple[Condition, ...] = ()
    missing: tuple[str, ...] | None = None  # missing-value codes that replace the defaults

    @classmethod
    def from_arguments(
        cls,
        *,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        skip: int | None = None,
        sheet: str | None = None,
        where: WhereArgument = None,
        missing: MissingArgument = None,
    ) -> ReadOptions:
        """Build the options from user arguments, from Python or the command line."""
        missing_codes = None if missing is None else tuple(map(_format_cell, ensure_list(missing)))
        return cls(
            encoding, delimiter, decimal, skip, sheet, parse_conditions(where), missing_codes
        )


@dataclass(frozen=True)
class OutputDialect:
    """The dialect of delimited output."""

    delimiter: str
    has_decimal_comma: bool = False
    encoding: str = "utf-8"


def parse_column_names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return column names from a sequence or from one comma-separated string."""
    if isinstance(names, str):
        return tuple(name.strip() for name in names.split(",") if name.strip())
    return () if names is None else tuple(names)


def parse_conditions(where: WhereArgument, option_name: str = "where") -> tuple[Condition, ...]:
    if where is None:
        return ()
    if not isinstance(where, Mapping):
        return tuple(Condition.parse(text) for text in ensure_list(where))
    conditions = []
    for column, column_values in where.items():
        condition_values = ensure_list(column_values)
        if not condition_values:
            raise InputError(
                f"{option_name} has no value for {column!r}; expected one or more.",
                code="invalid-filter",
            )
        conditions += [Condition(str(column), _format_cell(value)) for value in condition_values]
    return tuple(conditions)


def ensure_list(value: object) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def _format_cell(value: object) -> str:
    """Format a Python value as the text of a cell, with "" for a null."""
    text = str(value).strip()
    is_blank = not isinstance(value, str) and text in ("None", "nan", "<NA>", "NaT")
    return "" if is_blank else text
