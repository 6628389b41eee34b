"""The elements of a model variable, and the parsing of their column names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._option_names import flag
from ..._types import Floats
from ..options import Condition
from ..source import normalize_header

ElementIndex = tuple[str, ...]
# theta[2,1] and theta[Ohio]; Stan's theta.2.1; and the first two as mangled by R's read.csv.
_ELEMENT_PATTERN = re.compile(r"([^\[]+)\[(.+)\]|(.+?)\.(\d+(?:\.\d+)*)\.?|([^.]+)\.(.+)\.")


class Draws(NamedTuple):
    variable: str
    indices: list[ElementIndex]  # the index of each element
    values: Floats  # draws × elements
    has_coded_indices: bool = False  # whether the indices are codes even if they are 1, 2, 3
    columns: Mapping[str, Sequence[str]] = {}  # element labels, by long-table column name
    # The error message if the draw column is ambiguous and no table's row count resolves it.
    ambiguity_message: str | None = None
    # The --where conditions that were applied to the draws table.
    applied_conditions: Sequence[Condition] = ()

    def sort_elements(self) -> Draws:
        """Return the draws with numeric indices sorted in column-major order."""
        order = argsort_indices(self.indices)
        if (np.diff(order) == 1).all():
            return self
        return self._replace(
            indices=[self.indices[element_index] for element_index in order],
            values=self.values[:, order],
            columns={
                name: [labels[element_index] for element_index in order]
                for name, labels in self.columns.items()
            },
        )

    def get_axis_labels(self, axis_index: int) -> list[str]:
        return [index[axis_index] for index in self.indices if axis_index < len(index)]

    def get_column_labels(self, header: str) -> Sequence[str] | None:
        return self.columns.get(normalize_header(header))

    def format_element(self, element_index: int) -> str:
        index = self.indices[element_index]
        return f"{self.variable}[{','.join(index)}]" if index else self.variable


def parse_element_name(header: str) -> tuple[str, ElementIndex]:
    """Return a header's variable and index."""
    match = _ELEMENT_PATTERN.fullmatch(header := header.strip())
    if not match:
        return header, ()
    variable, index = (part for part in match.groups() if part)
    index_parts = index.split("," if match[1] else ".") if not match[5] else [index]
    return variable, tuple(part.strip().strip("'\"") for part in index_parts)


def select_elements(names: Sequence[str], variable: str) -> tuple[list[ElementIndex], list[int]]:
    """Return the indices of the elements of `variable`, and the column index of each."""
    parsed_names = (
        parse_element_name(name) if name.lstrip().startswith(variable) else ("", ())
        for name in names
    )
    matches = [
        (index, column_index)
        for column_index, (name, index) in enumerate(parsed_names)
        if name == variable
    ]
    if not matches or not all(part.isdecimal() for index, _ in matches for part in index):
        # R's theta.District.1. would otherwise be element 1 of a variable theta.District.
        dotted_matches = map(
            re.compile(rf"{re.escape(variable)}\.(.*\D\.[\d.]+)\.").fullmatch, names
        )
        matches += [
            ((match[1],), column_index)
            for column_index, match in enumerate(dotted_matches)
            if match
        ]
    return [index for index, _ in matches], [column_index for _, column_index in matches]


def make_variable_not_found_error(
    file_name: str, variable: str, names: Sequence[str]
) -> InputError:
    variables = dict.fromkeys(parse_element_name(name)[0] for name in names)
    return InputError(
        f"{file_name} has no variable {variable!r}. Set {flag.variable} to one of "
        f"{format_list((name for name in variables if name and not name.endswith('__')), 40)}. "
        "Draws need one row per draw, and one column per element.",
        code="variable-not-found",
    )


def is_sequential_index(labels: Iterable[str]) -> bool:
    """Return True if the distinct `labels` are consecutive integers from 0 or 1.

    Zero-padded labels, such as 01, 02, 03, are codes and give False.
    """
    unique_labels = {label.removesuffix(".0") for label in labels}
    return any(
        unique_labels == {str(position + start) for position in range(len(unique_labels))}
        for start in (0, 1)
    )


def argsort_indices(indices: Sequence[ElementIndex]) -> list[int]:
    """Return the permutation that sorts numeric indices column-major, as Stan does.

    Named indices keep their input order.
    """
    if not all(part.isdecimal() for index in indices for part in index):
        return list(range(len(indices)))
    return sorted(
        range(len(indices)), key=lambda position: [int(part) for part in indices[position][::-1]]
    )
