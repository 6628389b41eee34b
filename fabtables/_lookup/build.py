"""Building and extending a table: compute the missing parts, then commit."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from .._io.writer import write_atomically
from .._log import create_progress_bar, log
from .._option_names import flag
from .._stats.methods import Procedure
from . import store
from .cost import check_build_cost, estimate_cost
from .manifest import (
    FORMAT_VERSION,
    MANIFEST_NAME,
    CorruptTableError,
    FileRecord,
    Manifest,
    PartRecord,
)
from .parts import ROW_COLUMNS, Part, iter_grid_slices, read_part, split_into_parts
from .recipe import Grid, ProcedureSelection, Recipe

RowsToStore = dict[Procedure, pa.Table]


def build_table(recipe: Recipe, table_directory: Path) -> None:
    """Build `recipe` in `table_directory`, keeping any rows stored by `extend --for`."""
    cost = check_build_cost(recipe)
    with store.lock_for_writing(table_directory):
        log.info(f"Building {table_directory}: {cost}.")
        old_manifest = None
        with contextlib.suppress(CorruptTableError, FileNotFoundError):
            old_manifest = Manifest.read(table_directory / MANIFEST_NAME)
        recovered_rows = {} if old_manifest else _recover_stored_rows(table_directory)
        _update_table(table_directory, old_manifest, recipe, recovered_rows)


def extend_table(table_directory: Path, selection: ProcedureSelection, points: Grid) -> None:
    with _lock_existing_table(table_directory) as old_manifest:
        recipe = old_manifest.recipe.extend(selection, points)
        check_build_cost(recipe)
        _update_table(table_directory, old_manifest, recipe, {})


def store_rows(table_directory: Path, selection: ProcedureSelection, rows: pa.Table) -> None:
    """Store the exact intervals of `rows`, which has the columns n, mu, tau2 and estimate."""
    with _lock_existing_table(table_directory) as old_manifest:
        # This adds the `tails` grids to a table of format version 1.
        recipe = Recipe.from_grids(old_manifest.recipe.description, old_manifest.recipe.grids)
        procedures = selection.resolve_procedures(recipe.procedures)
        _update_table(table_directory, old_manifest, recipe, dict.fromkeys(procedures, rows))


@contextlib.contextmanager
def _lock_existing_table(table_directory: Path) -> Iterator[Manifest]:
    store.read_current_manifest(table_directory)  # raises before a mistyped path is created
    with store.lock_for_writing(table_directory):
        yield store.read_current_manifest(table_directory)


def _recover_stored_rows(table_directory: Path) -> RowsToStore:
    """Return the rows stored by `extend --for`, for a table without a readable manifest."""
    tables_by_procedure: dict[Procedure, list[pa.Table]] = {}
    for path in filter(_is_part_readable, sorted(table_directory.glob("parts/rows-*.parquet"))):
        table = read_part(path)
        procedure = Procedure(**table.select(range(3)).slice(0, 1).to_pylist()[0])
        tables_by_procedure.setdefault(procedure, []).append(table.select(ROW_COLUMNS))
    return {
        procedure: pa.concat_tables(tables) for procedure, tables in tables_by_procedure.items()
    }


def _update_table(
    table_directory: Path, old_manifest: Manifest | None, recipe: Recipe, rows: RowsToStore
) -> None:
    builder = PartitionBuilder(table_directory, old_manifest.parts if old_manifest else [])
    grid_slices = list(iter_grid_slices(recipe))
    parts = []
    with create_progress_bar(
        round(estimate_cost(*grid_slices).seconds, 1), "tabulating", ""
    ) as progress_bar:
        progress_bar.bar_format = "{l_bar}{bar}| {elapsed}, {remaining} left"
        for grid_slice in grid_slices:
            parts += [builder.build_part(part) for part in grid_slice.iter_parts()]
            progress_bar.update(
                min(estimate_cost(grid_slice).seconds, progress_bar.total - progress_bar.n)
            )
    procedures_with_rows = {
        part.procedure for part in builder.valid_parts.values() if part.kind == "rows"
    }
    for procedure in sorted({*rows, *procedures_with_rows}):
        keys = builder.collect_row_keys(procedure, rows.get(procedure), parts)
        parts += [builder.build_part(part) for part in split_into_parts(procedure, "rows", keys)]

    if (
        old_manifest
        and old_manifest.version == FORMAT_VERSION
        and (recipe, parts) == (old_manifest.recipe, old_manifest.parts)
        and not old_manifest.database.find_corruption(table_directory, verify_checksum=True)
        and store.has_current_macros(table_directory)
    ):
        store.remove_unused_parts(table_directory, parts)
        log.info(f"{table_directory} is up to date; nothing to do.")
        return
    store.commit_table(table_directory, recipe, parts)
    total_row_count = sum(part.rows for part in parts)
    log.info(
        f"{table_directory} has {total_row_count:,} rows, of which "
        f"{builder.computed_row_count:,} were computed now."
    )


class PartitionBuilder:
    """Builds parts, reusing the rows of the previous table's valid parts."""

    def __init__(self, table_directory: Path, old_parts: list[PartRecord]) -> None:
        self.table_directory, self.computed_row_count = table_directory, 0
        self.valid_parts: dict[str, PartRecord] = {}
        for part in old_parts:
            if error_message := part.find_corruption(table_directory, verify_checksum=True):
                hint = (
                    f" Run extend {flag['for']} again for its rows." if part.kind == "rows" else ""
                )
                log.warning(f"{error_message}, and is not reused.{hint}")
                (table_directory / part.file).unlink(missing_ok=True)
            else:
                self.valid_parts[part.file] = part

    def build_part(self, part: Part) -> PartRecord:
        path, valid_record = self.table_directory / part.file, self.valid_parts.get(part.file)
        if not valid_record and not _is_part_readable(path):
            related_parts = _filter_parts(self.valid_parts.values(), part.procedure, part.kind)
            table, new_row_count = part.compute(
                self._read_parts(
                    related_part
                    for related_part in related_parts
                    if part.kind == "rows" or related_part.n == part.n
                )
            )
            with write_atomically(path) as temporary_path:
                pq.write_table(table, temporary_path, compression="zstd", write_page_checksum=True)
            self.computed_row_count += new_row_count
        record = valid_record or FileRecord(part.file, **FileRecord.compute_fingerprint(path))
        row_count = pq.read_metadata(path).num_rows
        return PartRecord(
            record.file, record.bytes, record.sha256, part.procedure, part.kind, part.n, row_count
        )

    def collect_row_keys(
        self, procedure: Procedure, new_rows: pa.Table | None, parts: list[PartRecord]
    ) -> pa.Table:
        """Return the keys of the stored and new rows, excluding those in the endpoints grid."""
        stored_tables = self._read_parts(
            _filter_parts(self.valid_parts.values(), procedure, "rows")
        )
        tables = [
            table.select(ROW_COLUMNS)
            for table in [*stored_tables, *([] if new_rows is None else [new_rows])]
        ]
        keys = pa.concat_tables(tables).group_by(ROW_COLUMNS).aggregate([])
        for table in self._read_parts(_filter_parts(parts, procedure, "endpoints")):
            keys = keys.join(table.select(ROW_COLUMNS), ROW_COLUMNS, join_type="left anti")
        return (
            keys.select(ROW_COLUMNS)
            .sort_by([(name, "ascending") for name in ROW_COLUMNS])
            .combine_chunks()
        )

    def _read_parts(self, parts: Iterable[PartRecord]) -> Iterator[pa.Table]:
        return (read_part(self.table_directory / part.file) for part in parts)


def _filter_parts(
    parts: Iterable[PartRecord], procedure: Procedure, part_kind: str
) -> Iterator[PartRecord]:
    return (part for part in parts if (part.procedure, part.kind) == (procedure, part_kind))


def _is_part_readable(path: Path) -> bool:
    """Return True if the part at `path` exists and its page checksums match."""
    try:
        read_part(path)
    except OSError, pa.ArrowException:
        return False
    return True
