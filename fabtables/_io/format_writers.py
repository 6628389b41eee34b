"""Write Parquet and JSON Lines."""

import base64
import itertools
import json
from collections.abc import Callable, Iterable
from typing import IO

import pyarrow as pa

from .._errors import InputError
from .._log import log
from . import metadata_storage
from .cell_conversion import format_json, to_python_values
from .records import JSON_FIELD_METADATA

Batches = Iterable[pa.RecordBatch]
# Returns the metadata records. They include the row count, so call it after the last batch.
MetadataProvider = Callable[[], list[metadata_storage.MetadataRecord]]


def deduplicate_names(names: list[str]) -> list[str]:
    """Append a numeric suffix to each duplicate name, for formats that key columns by name."""
    used_names = set(names)
    unique_names: dict[str, None] = {}  # an ordered set
    for original_name in names:
        name = original_name
        if original_name in unique_names:
            candidates = (f"{original_name}_{suffix}" for suffix in itertools.count(2))
            name = next(candidate for candidate in candidates if candidate not in used_names)
            log.warning(f"A repeated column {original_name!r} is written as {name!r}.")
        used_names.add(name)
        unique_names[name] = None
    return list(unique_names)


def write_parquet(
    stream: IO[bytes], schema: pa.Schema, batches: Batches, get_metadata: MetadataProvider
) -> None:
    import pyarrow.parquet as pq

    names = deduplicate_names(schema.names)
    fields = [field.with_name(name) for field, name in zip(schema, names, strict=True)]
    schema = pa.schema(fields, schema.metadata)
    try:
        writer = pq.ParquetWriter(stream, schema, write_page_checksum=True)
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"{error}. Cast that column to text, or write CSV.", code="unsupported-column-type"
        ) from None
    with writer:
        for batch in batches:
            writer.write_batch(pa.RecordBatch.from_arrays(batch.columns, schema=schema))
        records = get_metadata()
        if records:
            # Arrow reads a file's metadata from its serialized schema, so the schema is rewritten.
            schema_with_metadata = metadata_storage.attach_metadata_records(schema, records)
            serialized_schema = {
                b"ARROW:schema": base64.b64encode(schema_with_metadata.serialize())
            }
            writer.add_key_value_metadata(schema_with_metadata.metadata | serialized_schema)


def write_json_lines(stream: IO[bytes], schema: pa.Schema, batches: Batches) -> None:
    names = deduplicate_names(schema.names)
    for batch in batches:
        columns = [to_python_values(column) for column in batch.columns]
        for column_index, field in enumerate(schema):
            if field.metadata == JSON_FIELD_METADATA:
                columns[column_index] = [
                    None if text is None else json.loads(text) for text in columns[column_index]
                ]
        for row in zip(*columns, strict=True):
            stream.write((format_json(dict(zip(names, row, strict=True))) + "\n").encode())
