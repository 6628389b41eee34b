"""Read a file or a data frame into a `Source`.

A file is parsed once, into a spool that spills from memory to disk. So a parse error anywhere in it
is raised before any output is written, and standard input can be iterated more than once.
"""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from .._errors import InputError
from .._option_names import flag
from .data_frames import read_frame
from .delimited_reader import DelimitedReader, raise_field_size_limit
from .encoding import detect_encoding
from .file_contents import FileContents
from .header_detection import check_column_count
from .line_reader import LineReader
from .metadata_storage import (
    attach_metadata_records,
    get_attrs_records,
    get_schema_records,
    read_sidecar,
)
from .options import ReadOptions
from .records import read_json_lines
from .reticulate import is_called_from_r, restore_r_missing_values
from .second_header import drop_second_header
from .source import BATCH_ROWS, Source
from .spool import Spool
from .statistical_formats import detect_statistical_format, read_statistical_file

_UNSUPPORTED_SUFFIXES = {".ods", ".zip"}
_WORKBOOK_SIGNATURES = {b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls"}
_MARKUP_PATTERN = re.compile(r"<(!doctype|html|head|meta|style|table|div|\?xml)", re.IGNORECASE)
_COMPRESSION_SIGNATURES: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh\d1AY&SY": bz2,
    rb"\xfd7zXZ": lzma,
}


def read_source(
    data: Any, expected_columns: Collection[str] = (), read_options: ReadOptions | None = None
) -> Source:
    """Read a table.

    `data` is a path, "-" for standard input, or a data frame. `expected_columns` guide header
    detection.
    """
    if isinstance(data, Source):
        return data
    read_options = read_options or ReadOptions()
    if not isinstance(data, str | os.PathLike):
        return _read_frame_source(data, expected_columns, read_options)
    expected_columns = [*expected_columns, *(condition.column for condition in read_options.where)]
    with open_input(data) as (stream, file_name):
        source = read_stream(stream, file_name, expected_columns, read_options)
    if str(data) == "-" or get_schema_records(source.schema):
        return source
    schema = attach_metadata_records(source.schema, read_sidecar(data))
    return dataclasses.replace(source, schema=schema)


def read_single_input(
    data: Any, expected_columns: Collection[str], read_options: ReadOptions
) -> Source:
    """Read a command's only input, and reject read options that do not apply to it.

    With several inputs, an option may apply to another input, so `read_source` does not check.
    """
    if isinstance(data, Source):  # `data` was already read with `read_options`
        return data
    source = read_source(data, expected_columns, read_options)
    is_file, is_text = isinstance(data, str | os.PathLike), source.delimiter is not None
    is_applicable_by_option = {
        "sheet": is_file and not is_text,
        "delimiter": is_text,
        "encoding": is_file,
        "skip": is_file,
    }
    for option_name, is_applicable in is_applicable_by_option.items():
        if getattr(read_options, option_name) is not None and not is_applicable:
            input_type = "delimited text" if is_text else "not a file of delimited text"
            raise InputError(
                f"{flag[option_name]} has no effect: {source.name} is {input_type}. Omit it.",
                code="option-has-no-effect",
            )
    return source


def read_stream(
    stream: IO[bytes],
    file_name: str,
    expected_columns: Collection[str],
    read_options: ReadOptions | None,
) -> Source:
    read_options = read_options or ReadOptions()
    with raise_field_size_limit():
        contents = _read_contents(stream, file_name, read_options, expected_columns)
        check_column_count(file_name, len(contents.schema))
        fields = [field.with_type(_replace_view_type(field.type)) for field in contents.schema]
        schema = pa.schema(fields, contents.schema.metadata)
        spool = Spool(schema, _split_batches(schema, contents.batches))
    source = Source(
        name=file_name,
        schema=schema,
        row_count=spool.row_count,
        iter_batches=spool.iter_batches,
        delimiter=contents.delimiter,
        encoding=contents.encoding,
        decimal=read_options.decimal,
        missing_codes=read_options.missing,
        numeric_cells=contents.numeric_cells,
        value_labels=contents.value_labels,
    )
    return drop_second_header(source)


def _read_frame_source(
    frame: Any, expected_columns: Collection[str], read_options: ReadOptions
) -> Source:
    contents = read_frame(frame)
    if is_called_from_r():
        contents = restore_r_missing_values(contents, expected_columns)
    source = Source(
        name="the data frame",
        schema=attach_metadata_records(
            contents.schema, get_attrs_records(getattr(frame, "attrs", None))
        ),
        row_count=sum(len(batch) for batch in contents.batches),
        iter_batches=lambda: iter(contents.batches),
        missing_codes=read_options.missing,
        numeric_cells=contents.numeric_cells,
    )
    return drop_second_header(source)


@contextlib.contextmanager
def open_input(path: str | os.PathLike[str]) -> Iterator[tuple[IO[bytes], str]]:
    """Yield a seekable, decompressed stream for `path`, and its name for messages.

    Decoding and decompression errors in the block are raised as InputError.
    """
    is_stdin = str(path) == "-"
    file_name = "standard input" if is_stdin else str(path)
    with contextlib.ExitStack() as stack:
        try:
            stream = sys.stdin.buffer if is_stdin else stack.enter_context(Path(path).open("rb"))
        except OSError as error:
            raise InputError(
                f"cannot read {file_name}: {error.strerror}. Check the path.",
                code="cannot-open-input",
            ) from None
        if is_stdin or not stream.seekable():
            temporary_file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, temporary_file)
            stream = temporary_file
        for signature, codec_module in _COMPRESSION_SIGNATURES.items():
            if re.match(signature, read_signature(stream)):
                stream = stack.enter_context(codec_module.open(stream))
                break
        try:
            yield stream, file_name
        except UnicodeError as error:
            raise InputError(
                f"{file_name} cannot be decoded ({error}). Specify its encoding with "
                f"{flag.encoding}.",
                code="decoding-failed",
            ) from None
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, pa.ArrowException) as error:
            raise InputError(
                f"{file_name} is corrupt or truncated ({error}). Replace it with an intact copy.",
                code="corrupt-file",
            ) from None


def read_signature(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    signature = stream.read(32)
    stream.seek(0)
    return signature


def _read_contents(
    stream: IO[bytes], file_name: str, read_options: ReadOptions, expected_columns: Collection[str]
) -> FileContents:
    """Read a file in the format that its signature identifies.

    File extensions are often wrong, and a pipe has none.
    """
    signature = read_signature(stream)
    if Path(file_name).suffix.lower() in _UNSUPPORTED_SUFFIXES:
        raise InputError(
            f"{file_name}: this format is not supported. Save it as CSV, xlsx or Parquet.",
            code="unsupported-input-format",
        )
    if signature.startswith(b"PAR1"):
        return _read_parquet(stream, file_name)
    if signature.startswith(b"ARROW1"):
        file = pa.ipc.open_file(stream)
        return FileContents(file.schema, map(file.get_batch, range(file.num_record_batches)))
    if signature.startswith(b"\xff\xff\xff\xff"):
        reader = pa.ipc.open_stream(stream)
        return FileContents(reader.schema, reader)
    if file_format := _WORKBOOK_SIGNATURES.get(signature[:4]):
        from .workbook_reader import read_workbook  # loads openpyxl

        return read_workbook(stream, file_name, file_format, read_options, expected_columns)
    if file_format := detect_statistical_format(signature):
        return read_statistical_file(stream, file_name, file_format, read_options)
    return _read_text(stream, file_name, read_options, expected_columns)


def _read_text(
    stream: IO[bytes], file_name: str, read_options: ReadOptions, expected_columns: Collection[str]
) -> FileContents:
    encoding = detect_encoding(stream, file_name, read_options.encoding)
    text = io.TextIOWrapper(stream, encoding, newline="")

    def reopen_lines() -> LineReader:
        text.seek(0)
        return LineReader(text, file_name)

    text.seek(0)
    prefix = "".join(text.read(200).split())
    if prefix.startswith(('{"', "[{")):
        return read_json_lines(reopen_lines)
    if _MARKUP_PATTERN.match(prefix):  # many websites export HTML with the extension .xls
        raise InputError(
            f"{file_name} is a web page or XML. If it contains your table, open it in a "
            "spreadsheet and save it as xlsx or CSV.",
            code="markup-input",
        )
    reader = DelimitedReader(reopen_lines(), read_options, expected_columns)
    return FileContents(
        reader.schema, reader.iter_batches(), delimiter=reader.delimiter, encoding=encoding
    )


def _read_parquet(stream: IO[bytes], file_name: str) -> FileContents:
    import pyarrow.parquet as pq

    with _translate_parquet_errors(file_name):
        file = pq.ParquetFile(
            stream, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True
        )

    def iter_batches() -> Iterator[pa.RecordBatch]:
        with _translate_parquet_errors(file_name):
            yield from file.iter_batches(BATCH_ROWS, use_threads=False)

    return FileContents(file.schema_arrow, iter_batches())


@contextlib.contextmanager
def _translate_parquet_errors(file_name: str) -> Iterator[None]:
    """Raise InputError for the OSError by which the Parquet library reports a corrupt page."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{file_name} is corrupt ({str(error).strip()}). Replace it with an intact copy.",
            code="corrupt-file",
        ) from None


def _replace_view_type(data_type: pa.DataType) -> pa.DataType:
    """Return `data_type` with string in place of string_view.

    Polars writes string views, which few Arrow compute functions accept.
    """
    if pa.types.is_dictionary(data_type) and pa.types.is_string_view(data_type.value_type):
        return pa.dictionary(pa.int32(), pa.string(), data_type.ordered)
    return pa.string() if pa.types.is_string_view(data_type) else data_type


def _split_batches(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        if batch.schema.types != schema.types:
            batch = batch.cast(schema)
        yield from (batch.slice(start, BATCH_ROWS) for start in range(0, len(batch), BATCH_ROWS))
