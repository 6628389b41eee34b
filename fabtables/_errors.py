"""The exception classes, and helpers for validation and error messages."""

import importlib
import itertools
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ._error_codes import ErrorCode
from ._option_names import format_option_names


class FabtablesError(Exception):
    """An operation failed, for example on a corrupt table, a locked directory or a sampler error.

    It is the base class of all fabtables errors. Its `code` identifies the condition, such as
    "column-not-found", and is stable across releases.
    """

    def __init__(self, message: str, *, code: ErrorCode) -> None:
        super().__init__(format_option_names(message))
        self._message = message  # with unformatted option markers
        self.code: ErrorCode = code

    def __reduce__(self) -> tuple[Any, ...]:
        # The default calls `__init__(*self.args)`, which omits `code` and a subclass's parameters.
        return Exception.__new__, (type(self), *self.args), self.__dict__


class InputError(FabtablesError, ValueError):
    """A `ValueError` for an invalid argument or input file."""


def format_list(items: Iterable[object], max_items: int = 12) -> str:
    """Format the first `max_items` items, quoted, followed by the number of omitted items."""
    quoted_items = [repr(str(item)) for item in items]
    suffix = f" and {len(quoted_items) - max_items:,} more" if len(quoted_items) > max_items else ""
    return ", ".join(quoted_items[:max_items]) + suffix


def require_choice(name: str, value: object, allowed_values: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed_values:
        raise InputError(
            f"{name} must be one of {format_list(allowed_values)}; got {value!r}",
            code="invalid-choice",
        )


def import_optional_module(name: str, purpose: str) -> Any:
    """Import an optional dependency from the extra `formats`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name}. Install it with: pip install 'fabtables[formats]'",
            code="missing-dependency",
        ) from None


def require_aligned(values_by_name: Mapping[str, object]) -> None:
    """Raise an error if two pandas Series have the same index labels in different orders.

    Values are paired by position, whereas pandas aligns them by label.
    """
    series_type = getattr(sys.modules.get("pandas"), "Series", ())  # avoids importing pandas
    indexes = {
        name: value.index
        for name, value in values_by_name.items()
        if isinstance(value, series_type)
    }
    for (first_name, first_index), (second_name, second_index) in itertools.combinations(
        indexes.items(), 2
    ):
        if not first_index.equals(second_index) and set(first_index) == set(second_index):
            raise InputError(
                f"{first_name} and {second_name} have the same labels in different orders, and "
                "would be paired by position. Align them first, as in "
                f"{second_name}.reindex({first_name}.index).",
                code="misaligned-series",
            )
