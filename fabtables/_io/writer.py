"""Write batches to a file atomically, or to standard output."""

import contextlib
import gzip
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from .._errors import InputError
from .._log import log
from .._option_names import flag
from . import format_writers
from .delimited_writer import write_delimited_text
from .format_writers import Batches, MetadataProvider
from .metadata_storage import (
    MetadataRecord,
    format_sidecar,
    get_schema_records,
    get_sidecar_path,
    is_sidecar,
)
from .options import OUTPUT_FORMATS, OutputDialect
from .terminal_writer import write_terminal_table
from .workbook_writer import check_worksheet_size, write_workbook

_FORMAT_BY_EXTENSION = {f".{name}": name for name in OUTPUT_FORMATS} | {
    ".ndjson": "jsonl",
    ".pq": "parquet",
}


class Destination:
    """An output path and format. The constructor validates them, before any computation."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        format: str | None = None,
        input_paths: Iterable[object] = (),
    ) -> None:
        self.path = None if path is None or str(path) == "-" else Path(path)
        self.format = format
        self.dialect: OutputDialect | None = None  # overrides the format's default dialect
        if self.path is None:
            return
        check_output_path(self.path, input_paths)
        suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        self.format = format or _FORMAT_BY_EXTENSION.get(suffix)
        if self.format is None:
            raise InputError(
                f"cannot infer the format of {self.path}. Use one of the extensions "
                f"{', '.join('.' + name for name in OUTPUT_FORMATS)}, or specify {flag.format}.",
                code="unknown-output-format",
            )

    @property
    def is_typed(self) -> bool:
        """Return True if the format distinguishes numbers from strings."""
        return self.format in ("parquet", "xlsx", "jsonl")

    def write_table(self, table: pa.Table) -> None:
        if self.format == "xlsx":
            check_worksheet_size(table.num_rows, table.num_columns)
        self.write(table.schema, table.to_batches(), lambda: get_schema_records(table.schema))

    def write(
        self, schema: pa.Schema, batches: Batches, get_metadata: MetadataProvider = list
    ) -> None:
        """Write `batches`. By default the table has no metadata records."""
        if self.path is None:
            if self.format is None and sys.stdout.isatty():
                write_terminal_table(sys.stdout.buffer, schema, batches)
            else:
                self._write_format(sys.stdout.buffer, schema, batches, get_metadata)
            sys.stdout.buffer.flush()
            return
        with _open_output(self.path) as stream:
            self._write_format(stream, schema, batches, get_metadata)
        if self.format not in ("parquet", "xlsx") and _is_regular_file(self.path):
            _write_sidecar(self.path, get_metadata())

    def _write_format(
        self, stream: IO[bytes], schema: pa.Schema, batches: Batches, get_metadata: MetadataProvider
    ) -> None:
        if self.format == "parquet":
            format_writers.write_parquet(stream, schema, batches, get_metadata)
        elif self.format == "xlsx":
            write_workbook(stream, schema, batches, get_metadata)
        elif self.format == "jsonl":
            format_writers.write_json_lines(stream, schema, batches)
        else:
            dialect = self.dialect or OutputDialect("\t" if self.format == "tsv" else ",")
            write_delimited_text(stream, schema, batches, dialect)


@contextlib.contextmanager
def _open_output(path: Path) -> Iterator[IO[bytes]]:
    with write_atomically(path) as temporary_path, temporary_path.open("wb") as stream:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile(
                filename="", mode="wb", compresslevel=6, fileobj=stream
            ) as gzip_stream:
                yield cast(IO[bytes], gzip_stream)
        else:
            yield stream


def _is_regular_file(path: Path) -> bool:
    """Return False for a pipe, a device, or a path such as /dev/stdout redirected to a file."""
    return path.is_file() and path.parent not in (Path("/dev"), Path("/dev/fd"))


def _write_sidecar(path: Path, records: list[MetadataRecord]) -> None:
    """Write the metadata sidecar of a text file.

    The table is already written, so a sidecar write failure only logs a warning.
    """
    sidecar_path = get_sidecar_path(path)
    try:
        if not records:
            if is_sidecar(sidecar_path):
                sidecar_path.unlink()  # stale: it describes the replaced file
        elif os.path.lexists(sidecar_path) and not is_sidecar(sidecar_path):
            log.warning(
                f"{sidecar_path} is not a fabtables sidecar file, and is not overwritten. So "
                f"{path} has no metadata for its report. Move that file, or write Parquet or "
                "xlsx."
            )
        else:
            with write_atomically(sidecar_path) as temporary_path:
                temporary_path.write_text(format_sidecar(records), encoding="utf-8")
    except OSError as error:
        log.warning(f"{path} has no metadata: cannot write {sidecar_path} ({error.strerror}).")


def check_output_path(path: Path, input_paths: Iterable[object] = ()) -> None:
    if path.is_dir():
        raise InputError(
            f"cannot write {path}: it is a directory. Specify a file.", code="output-is-directory"
        )
    if not path.parent.is_dir():
        raise InputError(
            f"cannot write {path}: the directory {path.parent} does not exist. Create it first.",
            code="output-directory-not-found",
        )
    for input_path in input_paths:
        if input_path and _is_same_file(path, str(input_path)):
            raise InputError(
                f"{path} is also an input, and would be overwritten. Choose another path.",
                code="output-overwrites-input",
            )
    try:
        _check_path_writable(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Choose another path.",
            code="cannot-write-output",
        ) from None


def _check_path_writable(path: Path) -> None:
    """Raise the OSError that `write_atomically(path)` would raise, without modifying `path`."""
    with contextlib.suppress(FileNotFoundError):
        if not stat.S_ISREG(path.stat().st_mode):
            return  # opening a named pipe would block, and closing it would signal end of file
    tempfile.TemporaryFile(dir=path.resolve().parent).close()


def _is_same_file(path: Path, other_path: str) -> bool:
    try:
        return path.samefile(other_path)
    except OSError, ValueError:  # a path does not exist, or is invalid
        return False


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that is synced and renamed to `path` if the block succeeds."""
    if path.exists() and not path.is_file():  # a device or a named pipe cannot be replaced
        yield path
        return
    path = path.resolve()
    temporary_path = path.with_name(f".{path.name[:100]}.{os.getpid()}.draft")
    try:
        yield temporary_path
        with temporary_path.open("rb+") as temporary_file:
            os.fsync(temporary_file.fileno())
        if path.exists():
            shutil.copymode(path, temporary_path)
        temporary_path.replace(path)
    except OSError as error:
        if error.filename is None or Path(error.filename) == temporary_path:
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary_path.unlink()
