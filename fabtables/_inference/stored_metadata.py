"""Reads a saved table's metadata, and the columns that fabtables added to it."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._io.metadata_storage import MetadataRecord, get_schema_records
from .._io.source import Source
from .._layout.totals import DetectedTotals
from .._types import Floats, Labels
from .._validation.column_validator import ColumnRole, ColumnValidator
from .._validation.labels import to_labels
from .._validation.number_parser import NumberParser
from . import columns
from .metadata import ColumnMapping, ResultMetadata
from .migration import migrate_record, recover_column, recover_totals
from .serialization import VERSION, deserialize_metadata, is_record_intact


class StoredMetadata(NamedTuple):
    metadata: ResultMetadata
    column_mapping: ColumnMapping
    record: MetadataRecord  # the raw record, before migration


def has_metadata(source: Source, suffix: str) -> bool:
    """Return True if `source` has a metadata record for `suffix`, whether or not it is valid."""
    return any(record.get("suffix") == suffix for record in get_schema_records(source.schema))


def iter_intact_metadata(source: Source, suffix: str | None) -> Iterator[StoredMetadata]:
    """Yield the records with a valid checksum, without checking them against the rows."""
    for record in filter(is_record_intact, get_schema_records(source.schema)):
        if suffix in (None, record["suffix"]):
            yield StoredMetadata(*deserialize_metadata(migrate_record(record)), record)


def apply_input_parsing(source: Source, column_mapping: ColumnMapping) -> Source:
    """Return `source` with the parsing options that the original run used for its input columns."""
    missing_codes = None if column_mapping.missing is None else tuple(column_mapping.missing)
    zero_dash_indices = frozenset(
        column_index
        for column_index in map(source.find_column, column_mapping.zero_dashes)
        if column_index is not None
    )
    return dataclasses.replace(
        source,
        decimal=column_mapping.decimal,
        missing_codes=missing_codes,
        zero_dash_columns=zero_dash_indices,
    )


def apply_output_parsing(source: Source) -> Source:
    """Return `source` with default parsing options, which apply to the output columns."""
    return dataclasses.replace(source, decimal=None, missing_codes=None)


def read_output_numbers(
    source: Source, names: Iterable[str], suffix: str = ""
) -> dict[str, Floats]:
    """Return the numeric output columns in `names` that `source` has with `suffix`."""
    present_names = [name for name in names if source.has_column(name + suffix)]
    validator = ColumnValidator(
        apply_output_parsing(source),
        {name: ColumnRole("number", name + suffix, name) for name in present_names},
    )
    return {name: validator.read_values(name, allow_missing=True) for name in present_names}


def read_unbounded_numbers(
    source: Source, names: Iterable[str], suffix: str = ""
) -> dict[str, Floats]:
    """Like `read_output_numbers`, but allows infinite values, as in a ratio's limits."""
    indices = {
        name: index for name in names if (index := source.find_column(name + suffix)) is not None
    }
    parser = NumberParser(apply_output_parsing(source), indices.values())
    return {
        name: parser.parse(source.read_column(index), index).values
        for name, index in indices.items()
    }


def read_output_column(source: Source, column: str) -> Floats | None:
    """Return one of the numeric columns that earlier versions kept in their metadata."""
    return (
        read_output_numbers(source, [column])[column]
        if source.has_column(column)
        else recover_column(source, column)
    )


def read_output_texts(source: Source, suffix: str) -> dict[str, Labels]:
    column_indices = {name: source.find_column(name + suffix) for name in columns.TEXT_COLUMNS}
    return {
        name: to_labels(source.read_column(column_index), ("NA",))
        for name, column_index in column_indices.items()
        if column_index is not None
    }


def read_stored_totals(
    source: Source, stored_metadata: StoredMetadata | None, suffix: str
) -> DetectedTotals | None:
    """Return the totals used to compute the intervals, or None if they are not recorded."""
    texts = read_output_texts(source, suffix)
    if columns.TOTAL_COLUMN in texts:
        return DetectedTotals(
            *(texts[columns.TOTAL_COLUMN] == flag for flag in columns.TOTAL_FLAGS[1:])
        )
    if stored_metadata and not stored_metadata.column_mapping.totals_noted:
        return None
    if stored_metadata is None or stored_metadata.record["version"] < VERSION:
        return recover_totals(
            source, stored_metadata and stored_metadata.record, texts.get(columns.NOTE_COLUMN)
        )
    totals = (stored_metadata.metadata.layout or {}).get("totals", {})
    has_lost_column = totals.get("rows") or totals.get("doubtful")
    return (
        None if has_lost_column else DetectedTotals.from_confirmed(np.zeros(source.row_count, bool))
    )
