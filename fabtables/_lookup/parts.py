"""A table as Parquet parts: the parts of a recipe, and how each kind is computed.

A part's name is a hash of its keys, and its rows depend only on those keys. So an interrupted build
finds its finished parts by name, and an extended table equals one built in a single run.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .._stats import exact
from .._stats.methods import Procedure
from .._stats.tabulated import COUNT_STEPS
from .cells import BOX_COLUMNS, tabulate_cells
from .curves import CURVE_KNOT_COUNT, tabulate_curves
from .recipe import Axis, Grid, Recipe
from .tails import tabulate_tails

MAX_ENDPOINTS_N = 2000  # the largest n at which a grid's endpoints are stored for every y
PRIOR_COLUMNS = ("n", "mu", "tau2")
ROW_COLUMNS = (*PRIOR_COLUMNS, "estimate")


def tabulate_rows(procedure: Procedure, rows: pa.Table) -> pa.Table:
    n, mu, tau2, x = (rows[name].to_numpy() for name in ROW_COLUMNS)
    lower, upper = exact.compute_intervals(procedure, n, x, mu, tau2)
    return rows.append_column("lower", pa.array(lower)).append_column("upper", pa.array(upper))


def tabulate_endpoints(procedure: Procedure, priors: pa.Table) -> pa.Table:
    n = priors["n"][0].as_py()
    prior_index, y = np.divmod(np.arange(len(priors) * (int(n) + 1)), int(n) + 1)
    return tabulate_rows(
        procedure, priors.take(prior_index).append_column("estimate", pa.array(y / n))
    )


class PartKind(NamedTuple):
    key_columns: tuple[str, ...]  # the columns that identify one unit of work
    sort_columns: tuple[str, ...]  # the sort order of one key's rows
    tabulate: Callable[[Procedure, pa.Table], pa.Table]
    table_name: str  # the name of the table in fab.duckdb


PART_KINDS = {
    "endpoints": PartKind(PRIOR_COLUMNS, ("estimate",), tabulate_endpoints, "fabtables_endpoints"),
    # The "rows" parts are stored by `extend --for`.
    "rows": PartKind(ROW_COLUMNS, (), tabulate_rows, "fabtables_endpoints"),
    "curves": PartKind(PRIOR_COLUMNS, ("theta_from",), tabulate_curves, "fabtables_curves"),
    "cells": PartKind(BOX_COLUMNS, ("step",), tabulate_cells, "fabtables_cells"),
    "tails": PartKind(("steps",), ("cell",), tabulate_tails, "fabtables_tails"),
}
MAX_ROWS_PER_PART = {
    "endpoints": 500_000,
    "rows": 200_000,
    "curves": 500_000,
    "cells": 30_000,
    "tails": 1,
}


@dataclass(frozen=True)
class Part:
    procedure: Procedure
    kind: str
    keys: pa.Table

    @property
    def file(self) -> str:
        keys = np.array([column.to_numpy() for column in self.keys.columns], "<f8")
        digest = hashlib.sha256(repr(vars(self.procedure)).encode() + keys.tobytes()).hexdigest()
        return f"parts/{self.kind}-{self.procedure.method}-{digest[:20]}.parquet"

    @property
    def n(self) -> float:
        return 0.0 if self.kind == "tails" else self.keys["n"][0].as_py()

    def compute(self, existing_parts: Iterable[pa.Table] = ()) -> tuple[pa.Table, int]:
        """Return the part and its count of new rows, reusing rows from `existing_parts`."""
        kind_spec, missing_keys, tables = PART_KINDS[self.kind], self.keys, []
        for existing_part in existing_parts:
            tables.append(
                existing_part.select(existing_part.column_names[3:]).join(
                    missing_keys, kind_spec.key_columns, join_type="left semi"
                )
            )
            missing_keys = missing_keys.join(
                existing_part.select(kind_spec.key_columns),
                kind_spec.key_columns,
                join_type="left anti",
            )
        new_rows = (
            kind_spec.tabulate(self.procedure, missing_keys.combine_chunks())
            if len(missing_keys)
            else None
        )
        table = pa.concat_tables(tables if new_rows is None else [*tables, new_rows])
        table = table.sort_by(
            [(name, "ascending") for name in kind_spec.key_columns + kind_spec.sort_columns]
        )
        for column_index, (name, value) in enumerate(vars(self.procedure).items()):
            table = table.add_column(column_index, name, pa.repeat(value, len(table)))
        return table.combine_chunks(), 0 if new_rows is None else len(new_rows)


class GridSlice(NamedTuple):
    """One grid at one n, stored as axes so that its size is known without listing its keys."""

    procedure: Procedure
    kind: str
    axes: list[list[tuple[float, ...]]]
    rows_per_key: int

    @property
    def n(self) -> float:
        return self.axes[0][0][0]

    @property
    def row_count(self) -> int:
        return self.rows_per_key * int(np.prod([len(axis) for axis in self.axes], dtype=float))

    def iter_parts(self) -> Iterator[Part]:
        keys = np.array([sum(point, ()) for point in itertools.product(*self.axes)], float)
        table = pa.table(dict(zip(PART_KINDS[self.kind].key_columns, keys.T, strict=True)))
        if "steps" in table.column_names:
            table = table.set_column(
                table.num_columns - 1, "steps", table["steps"].cast(pa.int16())
            )
        return split_into_parts(self.procedure, self.kind, table, self.rows_per_key)


def iter_grid_slices(recipe: Recipe) -> Iterator[GridSlice]:
    for (procedure, part_kind), grid in recipe.grids.items():
        if part_kind == "tails":
            yield GridSlice(procedure, part_kind, [[(COUNT_STEPS,)]], COUNT_STEPS**2)
            continue
        mu, tau2 = (
            _get_axis_keys(part_kind, axis)
            for axis in (get_stored_grid(part_kind, grid).mu, grid.tau2)
        )
        for n in _get_axis_keys(part_kind, grid.n):
            if part_kind == "cells":
                yield GridSlice(procedure, part_kind, [[n], mu, tau2, [(grid.steps,)]], grid.steps)
            elif part_kind == "curves":
                yield GridSlice(procedure, part_kind, [[n], mu, tau2], CURVE_KNOT_COUNT)
            elif n[0] <= MAX_ENDPOINTS_N and float(n[0]).is_integer():
                yield GridSlice(procedure, part_kind, [[n], mu, tau2], int(n[0]) + 1)


def read_part(path: Path) -> pa.Table:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read()


def split_into_parts(
    procedure: Procedure, part_kind: str, keys: pa.Table, rows_per_key: int = 1
) -> Iterator[Part]:
    keys_per_part = max(MAX_ROWS_PER_PART[part_kind] // rows_per_key, 1)
    return (
        Part(procedure, part_kind, keys.slice(start, keys_per_part))
        for start in range(0, len(keys), keys_per_part)
    )


def get_stored_grid(part_kind: str, grid: Grid) -> Grid:
    return grid if part_kind == "endpoints" else grid.mirror()


def get_adjacent_pairs(axis: Axis) -> list[tuple[float, ...]]:
    """Return the pairs of adjacent points of `axis`.

    An axis with one point has one span of length 0.
    """
    return list(itertools.pairwise(axis)) or [(axis[0], axis[0])]


def _get_axis_keys(part_kind: str, axis: Axis) -> list[tuple[float, ...]]:
    return get_adjacent_pairs(axis) if part_kind == "cells" else [(point,) for point in axis]
