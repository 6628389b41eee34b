"""The groups of `--by` and `--period`: their names, their order, and their effects in the model."""

import graphlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._io.label_normalization import normalize_label
from ..._io.source import Source
from ..._layout.groups import Groups
from ..._option_names import flag
from ..._types import Codes
from ..._validation.column_validator import ColumnValidator
from ..._validation.labels import MISSING_LABELS, factorize_rows, to_labels
from ..._validation.levels import Levels
from .factors import Factor, cross_factors


class CellGroups(NamedTuple):
    """The group that each cell is in."""

    factor: Factor
    labels: list[tuple[str, ...]]  # each group's label in each grouping column
    label_table: pa.Table  # the labels as typed output columns, with one row per group

    @classmethod
    def from_factors(cls, group_factors: Sequence[Factor], sources: Sequence[Source]) -> CellGroups:
        """Combine the columns of `--by`. `sources` holds the file that each was read from."""
        factor = cross_factors(group_factors)
        _, first_indices = np.unique(factor.codes, return_index=True)
        labels = [
            [column.labels[code] for code in column.codes[first_indices]]
            for column in group_factors
        ]
        label_columns = {}
        for column, source, column_labels in zip(group_factors, sources, labels, strict=True):
            column_index = source.require_column(column.name, flag.by)
            label_columns[source.schema.names[column_index]] = _cast_labels(
                source.read_column(column_index), column_labels
            )
        return cls(factor, list(zip(*labels, strict=True)), pa.table(label_columns))

    def select_cells(self, cell_indices: Codes) -> Groups:
        """Return the groups of output rows, given the index of one cell in each row."""
        return Groups(
            tuple(self.label_table.column_names), self.labels, self.factor.codes[cell_indices]
        )


def _cast_labels(column: pa.Array, labels: list[str]) -> pa.Array:
    """Return `labels` in the type of `column` if that is numeric or temporal, else as strings."""
    if not pa.types.is_primitive(column.type):
        return pa.array(labels, pa.string())
    distinct_values = column.unique()
    index_by_label = {label: index for index, label in enumerate(to_labels(distinct_values, ()))}
    return distinct_values.take([index_by_label[label] for label in labels])


def read_group_column(validator: ColumnValidator, header: str, option: str) -> Levels:
    """Read a grouping column or a group-level predictor. Missing values are an error."""
    levels = validator.read_levels(header, option, MISSING_LABELS)
    if (levels.codes < 0).any():
        raise InputError(
            f"{validator.source.format_location(int(levels.codes.argmin()), levels.column_index)}: "
            f"the value is missing, and {option} requires one in every row. Add it, or drop the "
            "row.",
            code="missing-value",
        )
    return levels


def encode_in_file_order(group_factors: Sequence[Factor], cell_codes: Codes) -> tuple[Codes, Codes]:
    """Encode the combinations of `group_factors`, and return each row's code and each code's first
    row.

    Only row order can show that week 52 precedes week 1, or spring precedes autumn. So the codes
    follow row order if it is consistent across all cells, and otherwise the sorted labels.
    """
    codes, first_indices = factorize_rows([column.codes for column in group_factors])
    row_order = np.argsort(cell_codes, kind="stable")
    previous_codes, next_codes = codes[row_order[:-1]], codes[row_order[1:]]
    is_edge = (np.diff(cell_codes[row_order]) == 0) & (previous_codes != next_codes)
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(len(first_indices)), ()))
    for edge in np.unique(
        previous_codes[is_edge] * len(first_indices) + next_codes[is_edge]
    ).tolist():
        predecessor, successor = divmod(edge, len(first_indices))
        sorter.add(successor, predecessor)

    def get_sort_key(code: int) -> list[tuple[float, str]]:
        keys = (
            normalize_label(column.labels[column.codes[first_indices[code]]])
            for column in group_factors
        )
        return [(int(key) if key.isdecimal() else np.inf, key) for key in keys]

    try:
        code_order = list(sorter.static_order())
    except graphlib.CycleError:
        code_order = sorted(range(len(first_indices)), key=get_sort_key)
    return np.argsort(code_order)[codes], first_indices[code_order]


def build_group_effects(
    group_factors: Sequence[Factor], existing_factors: Sequence[Factor]
) -> list[Factor]:
    """Return the groups' varying effects: one per column, and one for their interaction.

    An effect is omitted if it has one level, or is equivalent to one of `existing_factors`.
    """
    effects: list[Factor] = []
    for factor in (*group_factors, cross_factors(group_factors)):
        if len(factor.labels) > 1 and not factor.find_equivalent([*existing_factors, *effects]):
            effects.append(factor)
    return effects


def build_domain_group_factor(domain: Factor, groups: CellGroups | None) -> Factor | None:
    """Return the domain × group factor, or None if each domain is in only one group."""
    if groups is None or domain.is_nested_in(groups.factor):
        return None
    return cross_factors([domain, groups.factor])
