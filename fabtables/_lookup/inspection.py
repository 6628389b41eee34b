"""Describing a table's contents, and verifying its integrity."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from .._log import create_progress_bar, log
from .._stats.methods import Procedure, TailTest
from .cells import verify_cell_errors
from .manifest import CorruptTableError, Manifest, PartRecord
from .parts import PART_KINDS, PRIOR_COLUMNS, Part, read_part
from .recipe import Grid
from .sql import Connection
from .store import CATALOG, attach_table, read_current_manifest, read_version_and_id

SAMPLED_PART_COUNT = 4  # the number of parts sampled per part kind and procedure
SAMPLED_KEY_COUNT = 3  # the number of keys sampled per part
GridKey = tuple[Procedure, str]


def describe_table(path: Path) -> pa.Table:
    """Return a row per procedure and kind, for a table directory or a standalone fab.duckdb."""
    with duckdb.connect() as connection:
        manifest = attach_table(connection, path)
        version = read_version_and_id(connection)[0]
        row_counts, grids = (
            _count_manifest_rows(manifest)
            if manifest
            else _count_database_rows(connection, version)
        )
    records = []
    for (procedure, part_kind), row_count in sorted(row_counts.items()):
        grid = grids.get((procedure, part_kind), Grid())
        axes = {name: _format_axis(getattr(grid, name)) or None for name in PRIOR_COLUMNS}
        records.append(vars(procedure) | {"holds": part_kind, "rows": row_count} | axes)
    byte_count = sum(file.bytes for file in manifest.files) if manifest else path.stat().st_size
    description = f" {manifest.recipe.description}" if manifest else ""
    log.info(
        f"{path}:{description} Format version {version}, "
        f"{row_counts.total():,} rows, {byte_count / 1e6:,.1f} MB."
    )
    return pa.Table.from_pylist(records)


def _count_manifest_rows(manifest: Manifest) -> tuple[Counter[GridKey], Mapping[GridKey, Grid]]:
    row_counts: Counter[GridKey] = Counter(dict.fromkeys(manifest.recipe.grids, 0))
    for part in manifest.parts:
        row_counts[part.procedure, part.kind] += part.rows
    return row_counts, manifest.recipe.grids


def _count_database_rows(
    connection: Connection, version: int
) -> tuple[Counter[GridKey], Mapping[GridKey, Grid]]:
    """Count the rows of a database.

    The database has only the usable cells, and has curves and cells only for μ ≤ 0.
    """
    row_counts: Counter[GridKey] = Counter()
    grids = {}
    part_kinds = ["endpoints", "curves", "cells"]
    if version > 1:
        part_kinds.append("tails")
    for part_kind in part_kinds:
        axes = (
            ""
            if part_kind == "tails"
            else "".join(f", list(DISTINCT {name})" for name in PRIOR_COLUMNS)
        )
        query = (
            f"SELECT method, penalty, level, count(*){axes} FROM "
            f"{CATALOG}.{PART_KINDS[part_kind].table_name}"
        )
        for method, penalty, level, row_count, *points in connection.sql(
            f"{query} GROUP BY ALL"
        ).fetchall():
            key = Procedure(method, penalty, level), part_kind
            row_counts[key], grids[key] = row_count, Grid() | Grid(*points)
    return row_counts, grids


def _format_axis(axis: tuple[float, ...]) -> str:
    if len(axis) <= 3:
        return " ".join(f"{point:.10g}" for point in axis)
    return f"{axis[0]:.10g} to {axis[-1]:.10g} ({len(axis)} points)"


def verify_table(table_directory: Path) -> None:
    manifest = read_current_manifest(table_directory)
    manifest.check_files(table_directory, verify_checksum=True)
    parts_by_grid: dict[tuple, list[PartRecord]] = {}
    for part in manifest.parts:
        parts_by_grid.setdefault((part.procedure, part.kind), []).append(part)
    rng, recomputed_row_count = np.random.default_rng(0), 0
    with create_progress_bar(len(parts_by_grid), "recomputing", "grids") as progress_bar:
        for parts in parts_by_grid.values():
            for k in rng.permutation(len(parts))[:SAMPLED_PART_COUNT]:
                recomputed_row_count += _verify_part(table_directory, parts[k], rng)
            progress_bar.update()
    log.info(
        f"{table_directory} is valid: {len(manifest.files):,} checksums match, and "
        f"{recomputed_row_count:,} rows "
        "recomputed agree."
    )


def _verify_part(table_directory: Path, record: PartRecord, rng: np.random.Generator) -> int:
    table, key = read_part(table_directory / record.file), PART_KINDS[record.kind].key_columns
    keys = (
        table.select(key)
        .take(rng.choice(len(table), SAMPLED_KEY_COUNT))
        .group_by(key)
        .aggregate([])
    )
    part = Part(record.procedure, record.kind, keys.select(key))
    stored_rows = part.compute([table])[0]
    if record.kind == "cells" and isinstance(record.procedure.test, TailTest):
        if not verify_cell_errors(record.procedure, stored_rows):
            raise CorruptTableError(
                table_directory, f"{record.file} has cell errors that differ from recomputed ones"
            )
        return len(stored_rows)
    recomputed_rows = part.compute()[0]
    for name in stored_rows.column_names[3:]:
        absolute_tolerance = _get_absolute_tolerance(record.kind, stored_rows.schema.field(name))
        if len(stored_rows) != len(recomputed_rows) or not np.allclose(
            stored_rows[name], recomputed_rows[name], 1e-5, absolute_tolerance
        ):
            raise CorruptTableError(
                table_directory,
                f"{record.file} has values of {name} that differ from recomputed ones",
            )
    return len(stored_rows)


def _get_absolute_tolerance(part_kind: str, column: pa.Field) -> float:
    """Return the maximum difference in a stored value from another machine's rounding errors."""
    if part_kind == "tails":
        return 1e-4  # the unit is a standard deviation; the margins are at least 0.002
    if pa.types.is_integer(column.type):
        return 1  # the rounding unit of a cell's corner value
    return 1e-3 if column.name == "error" else 1e-9
