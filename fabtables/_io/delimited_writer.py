"""Write delimited text. Cells are quoted only where needed, so input cells round-trip.

`pyarrow.csv.write_csv` quotes either every string or none, so it writes only the batches that need
no quotes. `csv.writer` takes five times as long.
"""

import codecs
import contextlib
import re
from collections.abc import Iterator
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._errors import InputError
from .._option_names import flag
from .cell_conversion import cast_to_string, contains_any_character, get_string_bytes
from .format_writers import Batches
from .options import OutputDialect
from .prefetch import map_prefetched


def write_delimited_text(
    stream: IO[bytes], schema: pa.Schema, batches: Batches, dialect: OutputDialect
) -> None:
    encoder = codecs.getincrementalencoder(dialect.encoding)()
    for utf8_block in _format_blocks(schema, batches, dialect):
        try:
            stream.write(
                utf8_block
                if dialect.encoding == "utf-8"
                else encoder.encode(bytes(utf8_block).decode())
            )
        except UnicodeEncodeError as error:
            raise InputError(
                f"{dialect.encoding} cannot encode {error.object[error.start]!r}. Omit "
                f"{flag.keep_style}.",
                code="option-has-no-effect",
            ) from None


def _format_blocks(
    schema: pa.Schema, batches: Batches, dialect: OutputDialect
) -> Iterator[bytes | pa.Buffer]:
    """Yield the file as UTF-8 blocks. One batch is formatted while the next is computed."""
    quoted_names = _quote_cells(pa.array(schema.names, pa.string()), dialect.delimiter).to_pylist()
    yield (dialect.delimiter.join(quoted_names) + "\n").encode()
    yield from map_prefetched(lambda batch: _format_batch(batch, dialect), batches)


def _format_batch(batch: pa.RecordBatch, dialect: OutputDialect) -> pa.Buffer:
    columns = [_format_column(column, dialect) for column in batch.columns]
    if dialect.delimiter.isascii():
        with contextlib.suppress(pa.ArrowInvalid):
            return _format_unquoted_columns(columns, dialect.delimiter)
    cells = [_quote_cells(text, dialect.delimiter) for text in columns]
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "", null_handling="replace")
    return get_string_bytes(
        pc.binary_join_element_wise(*cells, dialect.delimiter, null_handling="replace")
    )


def _format_unquoted_columns(columns: list[pa.Array], delimiter: str) -> pa.Buffer:
    """Format `columns` with Arrow's writer, which raises ArrowInvalid if a cell needs quotes."""
    options = pyarrow.csv.WriteOptions(
        include_header=False, batch_size=4096, delimiter=delimiter, quoting_style="none"
    )
    output_stream = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.record_batch(columns, [""] * len(columns)), output_stream, options)
    return output_stream.getvalue()


def _format_column(column: pa.Array, dialect: OutputDialect) -> pa.Array:
    has_fractions = pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)
    text = cast_to_string(column)
    return (
        pc.replace_substring(text, ".", ",")
        if has_fractions and dialect.has_decimal_comma
        else text
    )


def _quote_cells(text: pa.Array, delimiter: str) -> pa.Array:
    if not contains_any_character(text, f'"\r\n{delimiter}'):
        return text
    needs_quotes = pc.match_substring_regex(text, f'["\r\n{re.escape(delimiter)}]')
    escaped_text = pc.replace_substring(text, '"', '""')
    return pc.if_else(needs_quotes, pc.binary_join_element_wise('"', escaped_text, '"', ""), text)
