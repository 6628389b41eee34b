"""Store and load result metadata in each file format, with one record per set of intervals.

In this module a record is any JSON object. In memory, records are always in the schema metadata.
"""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from .._log import log

MetadataRecord = dict[str, Any]

METADATA_KEY = "fabtables"  # the key in a schema's metadata and in a pandas frame's attrs
METADATA_SHEET_NAME = "fabtables description"
# The key of pandas' second copy of the attrs, which takes precedence in `read_parquet`.
_PANDAS_ATTRS_KEY = b"PANDAS_ATTRS"
_SIDECAR_KEY = "fabtables_descriptions"  # identifies a JSON file as a fabtables sidecar
_JSON_ROW_LABEL = "as JSON"  # marks the machine-readable worksheet rows
_MAX_CELL_CHARACTERS = 30_000
_MAX_LISTED_ITEMS = 20
_MAX_SIDECAR_BYTES = 64 << 20


def get_schema_records(schema: pa.Schema) -> list[MetadataRecord]:
    """Return the metadata records in `schema`.

    A table that pandas wrote has the records in the frame's attrs, within the pandas metadata.
    """
    metadata = schema.metadata or {}
    if METADATA_KEY.encode() in metadata:
        return _filter_records(_parse_json(metadata[METADATA_KEY.encode()]))
    return get_attrs_records(_get_pandas_attrs(schema))


def attach_metadata_records(schema: pa.Schema, records: Sequence[MetadataRecord]) -> pa.Schema:
    """Return `schema` with `records` in its metadata.

    `records` are also added to the pandas metadata, so `to_pandas` and `read_parquet` keep them.
    """
    if not records:
        return schema
    metadata = schema.metadata or {}
    attrs = {**_get_pandas_attrs(schema), METADATA_KEY: records}
    pandas_metadata = {
        "index_columns": [],
        "columns": [],
        **_parse_json_object(metadata.get(b"pandas")),
    }
    entries = {
        METADATA_KEY.encode(): records,
        b"pandas": pandas_metadata | {"attributes": attrs},
        _PANDAS_ATTRS_KEY: attrs,
    }
    return schema.with_metadata(
        metadata | {key: json.dumps(value) for key, value in entries.items()}
    )


def get_attrs_records(attrs: object) -> list[MetadataRecord]:
    return _filter_records(attrs.get(METADATA_KEY)) if isinstance(attrs, dict) else []


def get_sidecar_path(path: str | os.PathLike[str]) -> Path:
    """Return the path of a text file's metadata sidecar: rates.csv.json for rates.csv."""
    return Path(f"{os.fspath(path)}.json")


def read_sidecar(path: str | os.PathLike[str]) -> list[MetadataRecord]:
    """Return the records in the sidecar file of `path`. Warn if that file is corrupt."""
    sidecar_path = get_sidecar_path(path)
    if not is_sidecar(sidecar_path):
        return []
    document = _parse_json_object(sidecar_path.read_bytes())
    if _SIDECAR_KEY not in document:
        log.warning(
            f"{sidecar_path} is truncated or corrupt, so {path} is read without its metadata. "
            f"To restore it, rerun the command that wrote {path}."
        )
    return _filter_records(document.get(_SIDECAR_KEY))


def is_sidecar(path: Path) -> bool:
    """Return True if `path` is a sidecar file of fabtables, even if truncated to 0 bytes."""
    try:
        if not path.is_file() or path.stat().st_size > _MAX_SIDECAR_BYTES:
            return False
        content = path.read_bytes()
    except OSError:
        return False
    signature = f'{{"{_SIDECAR_KEY}"'.encode()
    prefix = b"".join(content[:64].split())[: len(signature)]
    return signature.startswith(prefix) or _SIDECAR_KEY in _parse_json_object(content)


def format_sidecar(records: Sequence[MetadataRecord]) -> str:
    return json.dumps({_SIDECAR_KEY: records}, indent=2) + "\n"


def format_record_rows(record: MetadataRecord) -> Iterator[tuple[str, str]]:
    """Yield `record` as human-readable (name, value) pairs."""
    for name, value in record.items():
        if isinstance(value, dict) and len(value) > _MAX_LISTED_ITEMS:
            yield name, f"{len(value):,} values"
        elif name == "layout" and isinstance(value, dict):
            yield from (
                (name, f"{key}: {json.dumps(item, ensure_ascii=False)}")
                for key, item in value.items()
            )
        elif isinstance(value, dict):
            yield from ((name, f"{key}: {item}") for key, item in value.items())
        elif isinstance(value, list):
            yield from ((name, _format_list_item(item)) for item in value)
        elif value is not None and value != "":
            yield name, f"{value:.15g}" if isinstance(value, float) else str(value)


def _format_list_item(item: object) -> str:
    """Format a dict, such as a coefficient, as its non-empty fields."""
    if not isinstance(item, dict):
        return str(item)
    return ", ".join(
        f"{key}: {value:.6g}" if isinstance(value, float) else f"{key}: {value}"
        for key, value in item.items()
        if value not in (None, "")
    )


def format_sheet_rows(records: Sequence[MetadataRecord]) -> Iterator[tuple[str, str]]:
    for record in records:
        yield from (
            (name, value[:_MAX_CELL_CHARACTERS]) for name, value in format_record_rows(record)
        )
        yield "", ""
    text = json.dumps(records)
    for start in range(0, len(text), _MAX_CELL_CHARACTERS):
        # The "|" delimiters protect leading and trailing spaces, which a spreadsheet might trim.
        yield _JSON_ROW_LABEL, f"|{text[start : start + _MAX_CELL_CHARACTERS]}|"


def parse_sheet_rows(rows: Iterable[Sequence[object]]) -> list[MetadataRecord]:
    chunks = [str(row[1])[1:-1] for row in rows if len(row) > 1 and row[0] == _JSON_ROW_LABEL]
    return _filter_records(_parse_json("".join(chunks)))


def _get_pandas_attrs(schema: pa.Schema) -> dict[str, Any]:
    metadata = schema.metadata or {}
    attrs = _parse_json_object(metadata.get(_PANDAS_ATTRS_KEY)) or _parse_json_object(
        metadata.get(b"pandas")
    ).get("attributes")
    return attrs if isinstance(attrs, dict) else {}


def _parse_json_object(text: bytes | None) -> dict[str, Any]:
    json_value = _parse_json(text or b"")
    return json_value if isinstance(json_value, dict) else {}


def _parse_json(text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except ValueError, RecursionError:
        return None


def _filter_records(value: object) -> list[MetadataRecord]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
