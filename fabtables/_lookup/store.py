"""A table directory, with concurrent readers, a single writer and atomic updates.

A writer adds parts under new names, writes manifest.next.json, and then commits by renaming a new
fab.duckdb over the old one. Only then does it rename the manifest and delete the old parts. The
database stores its manifest's id, so a reader can always identify the current manifest.
"""

import contextlib
import os
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from .._errors import FabtablesError, InputError
from .._io.writer import write_atomically
from .generated_sql import quote_literal
from .manifest import (
    DATABASE_NAME,
    MANIFEST_NAME,
    NEXT_MANIFEST_NAME,
    CorruptTableError,
    FileRecord,
    Manifest,
    PartRecord,
    check_version,
)
from .recipe import Recipe
from .sql import Connection, compute_macros_id

CATALOG = "fabtables_store"
MARKER_NAME, LOCK_NAME = ".fabtables", ".fabtables.lock"
_PART_PATTERN = re.compile(r"[a-z-]+-[0-9a-f]{20}\.parquet")
_TEMPORARY_FILE_PATTERN = re.compile(r"\..+\.\d+\.draft(\..+)?")


def read_version_and_id(connection: Connection) -> tuple[int, str]:
    """Return the format version of the attached table, and the id of its contents."""
    ((version, stored_id),) = connection.sql(f"FROM {CATALOG}.fabtables_about").fetchall()
    return version, stored_id


def attach_table(connection: Connection, path: str | os.PathLike[str]) -> Manifest | None:
    """Attach a table read-only, and return its manifest, or None for a standalone fab.duckdb."""
    path = Path(path)
    if path.is_file():
        _attach_database(connection, path, path)
        return None
    if not (path / MANIFEST_NAME).exists() and not (path / DATABASE_NAME).exists():
        if (path / MARKER_NAME).exists():
            raise InputError(
                f"the build of {path} has not finished. Run it again to resume it.",
                code="incomplete-table-build",
            )
        raise InputError(
            f"there is no table in {path}. Build one: fabtables build starter -o {path}",
            code="table-not-found",
        )
    for _ in range(3):  # a writer may commit between two of these steps
        with contextlib.suppress(CorruptTableError, FileNotFoundError):
            return _attach_directory(connection, path)
        time.sleep(0.05)
    return _attach_directory(connection, path)


def read_current_manifest(table_directory: Path) -> Manifest:
    with duckdb.connect() as connection:
        manifest = attach_table(connection, table_directory)
    if manifest is None:
        raise InputError(
            f"{table_directory} is a file; expected the table's directory.",
            code="table-path-is-file",
        )
    return manifest


def has_current_macros(table_directory: Path) -> bool:
    with duckdb.connect() as connection:
        attach_table(connection, table_directory)
        try:
            stored_id_rows = connection.sql(
                f"SELECT {CATALOG}.fabtables_get_macros_id()"
            ).fetchall()
        except duckdb.Error:  # early releases did not store a macros id
            return False
    return stored_id_rows == [(compute_macros_id(),)]


def _attach_directory(connection: Connection, table_directory: Path) -> Manifest:
    manifests = [
        Manifest.read(path)
        for name in (MANIFEST_NAME, NEXT_MANIFEST_NAME)
        if (path := table_directory / name).exists()
    ]
    if not manifests:
        raise CorruptTableError(table_directory, f"{MANIFEST_NAME} is missing")
    stored_id = _attach_database(connection, table_directory / DATABASE_NAME, table_directory)
    manifest = {manifest.id: manifest for manifest in reversed(manifests)}.get(stored_id)
    if manifest is None:
        raise CorruptTableError(table_directory, f"{MANIFEST_NAME} does not match {DATABASE_NAME}")
    manifest.check_files(table_directory, verify_checksum=False)
    return manifest


def _attach_database(connection: Connection, path: Path, table_path: Path) -> str:
    """Attach a table's database, and return its content id.

    DuckDB verifies each block's checksum as it reads it, so corrupt data raise an error.
    """
    try:
        connection.execute(f"DETACH DATABASE IF EXISTS {CATALOG}")
        connection.execute(
            f"ATTACH {quote_literal(path.resolve())} AS {CATALOG} (READ_ONLY, TYPE duckdb)"
        )
        version, stored_id = read_version_and_id(connection)
    except duckdb.Error as error:
        if re.search("set lock|file handle conflict|used by another process", str(error)):
            raise FabtablesError(
                f"{path} is open for writing in another program or connection. Close that "
                "connection, or open the file read-only.",
                code="table-locked",
            ) from None
        raise CorruptTableError(
            table_path, f"{path.name} cannot be read ({str(error).splitlines()[0]})"
        ) from None
    check_version(table_path, version)
    return stored_id


@contextlib.contextmanager
def lock_for_writing(table_directory: Path) -> Iterator[None]:
    """Hold an exclusive lock on `table_directory`, which must be a table, empty or absent."""
    if table_directory.exists() and not _is_table_or_empty(table_directory):
        raise InputError(
            f"{table_directory} is not a fabtables table, and will not be overwritten. "
            "Choose a new or empty directory.",
            code="not-a-table",
        )
    table_directory.mkdir(parents=True, exist_ok=True)
    if not (table_directory / MARKER_NAME).exists():
        (table_directory / MARKER_NAME).touch()
    try:
        with FileLock(table_directory / LOCK_NAME, timeout=0):
            (table_directory / "parts").mkdir(exist_ok=True)
            _remove_matching_paths(table_directory, _TEMPORARY_FILE_PATTERN)
            _remove_matching_paths(table_directory / "parts", _TEMPORARY_FILE_PATTERN)
            _recover_commit(table_directory)
            yield
    except Timeout:
        raise FabtablesError(
            f"another process is writing {table_directory}. Wait for it to finish, then rerun "
            "the command.",
            code="table-locked",
        ) from None


def commit_table(table_directory: Path, recipe: Recipe, parts: list[PartRecord]) -> None:
    from .database import write_database

    try:
        with write_atomically(table_directory / DATABASE_NAME) as temporary_path:
            write_database(temporary_path, table_directory, recipe, parts)
            with write_atomically(table_directory / NEXT_MANIFEST_NAME) as next_manifest:
                Manifest(
                    recipe,
                    parts,
                    FileRecord(DATABASE_NAME, **FileRecord.compute_fingerprint(temporary_path)),
                ).write(next_manifest)
    finally:
        _remove_matching_paths(table_directory, _TEMPORARY_FILE_PATTERN)
    (table_directory / NEXT_MANIFEST_NAME).replace(table_directory / MANIFEST_NAME)
    remove_unused_parts(table_directory, parts)


def remove_unused_parts(table_directory: Path, parts: list[PartRecord]) -> None:
    """Delete the part files that are not in `parts`."""
    _remove_matching_paths(
        table_directory / "parts",
        _PART_PATTERN,
        kept_names=frozenset(Path(part.file).name for part in parts),
    )


def _is_table_or_empty(table_directory: Path) -> bool:
    if not table_directory.is_dir():
        return False
    if (table_directory / MANIFEST_NAME).exists():
        with contextlib.suppress(CorruptTableError):
            return bool(Manifest.read(table_directory / MANIFEST_NAME))  # a newer format raises
    return (table_directory / MARKER_NAME).exists() or not any(table_directory.iterdir())


def _recover_commit(table_directory: Path) -> None:
    """Complete or roll back an interrupted commit."""
    pending_manifest = table_directory / NEXT_MANIFEST_NAME
    if pending_manifest.exists():
        if Manifest.read(pending_manifest).database.find_corruption(
            table_directory, verify_checksum=True
        ):
            pending_manifest.unlink()
        else:
            pending_manifest.replace(table_directory / MANIFEST_NAME)


def _remove_matching_paths(
    directory: Path, pattern: re.Pattern[str], kept_names: frozenset[str] = frozenset()
) -> None:
    for path in directory.iterdir():
        if pattern.fullmatch(path.name) and path.name not in kept_names:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
