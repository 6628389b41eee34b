"""Reads result metadata of versions 1 to 3, which held some per-row values in place of columns."""

import numpy as np

from .._io.label_normalization import normalize_label
from .._io.metadata_storage import MetadataRecord, get_schema_records
from .._io.source import Source
from .._layout.totals import DetectedTotals
from .._types import Floats, Labels
from .._validation.labels import to_labels
from . import columns
from .metadata import look_up_values
from .serialization import VERSION, is_record_intact

# The value of each key in the versions that lacked it.
_DEFAULT_FIELD_VALUES: MetadataRecord = {
    **dict.fromkeys(["ages", "baseline", "time_unit", "base_per", "fitted_areas", "fitted_terms"]),
    **dict.fromkeys(["periods", "layout", "test", "multiplicity", "rounding_base"]),
    **dict.fromkeys(["model_level", "sensitivity", "specificity", "coefficients", "to", "pool"]),
    **dict.fromkeys(["decimal", "missing", "key", "label", "period_format", "overall_scope"]),
    **dict.fromkeys(
        ["covariates", "where", "standard_by", "zero_dashes", "covariate_terms", "period"], ()
    ),
    "constants": {},
    "is_benchmark_default": False,
    "is_anchored": False,
    "limits_level": 0.95,
    "totals_noted": True,
}
# The record key that held each column's values, as a dict keyed by row name.
_KEYS_BY_COLUMN = {
    columns.EVENTS_COLUMN: "events",
    columns.BENCHMARK_COLUMN: "benchmarks",
    columns.FAY_FEUER_WIDTH_COLUMN: "widths",
    columns.SE_COLUMN: "errors",
    columns.LOG_SE_COLUMN: "errors",
}
_TOTAL_NOTES = "a total of other rows:", "it may be a total of other rows,"


def migrate_record(record: MetadataRecord) -> MetadataRecord:
    """Return a record with every key of the current version."""
    if record["version"] == VERSION:
        return record
    if record["version"] == 1 and record["benchmark"] is not None:
        record = record | {"test": "fab", "multiplicity": "all"}
    if record["method"] is None:  # with intervals, `level` may be that of a later annotate run
        record = record | {"model_level": record["level"]}
    return _DEFAULT_FIELD_VALUES | record


def recover_column(source: Source, column: str) -> Floats | None:
    """Return the values of `column` from an earlier version's record. Return None if no record has
    the values, or if the table has lost its identifier columns."""
    for record in filter(is_record_intact, get_schema_records(source.schema)):
        values = record.get(_KEYS_BY_COLUMN[column])
        if values is not None and all(map(source.has_column, record["names"])):
            row_names = [", ".join(labels) for labels in _read_labels(source, record["names"])]
            row_values = look_up_values(values, row_names)
            is_unscaled = (
                column == columns.SE_COLUMN
            )  # earlier versions stored it without applying `per`
            return row_values * (record["per"] or 1) if is_unscaled else row_values
    return None


def recover_totals(
    source: Source, record: MetadataRecord | None, notes: Labels | None
) -> DetectedTotals | None:
    """Return the totals of a table that has no column for them, from the labels in its earlier
    `record`, or else from its `notes`. Return None if neither records totals."""
    stored_totals = record and record.get("totals")
    if (
        stored_totals
        and stored_totals["columns"]
        and all(map(source.has_column, stored_totals["columns"]))
    ):
        keys = [
            tuple(map(normalize_label, labels))
            for labels in _read_labels(source, stored_totals["columns"])
        ]
        key_sets = [
            {tuple(map(normalize_label, labels)) for labels in rows}
            for rows in stored_totals["rows"]
        ]
        if set().union(*key_sets) <= set(keys):
            return DetectedTotals(
                *(np.array([key in key_set for key in keys], bool) for key_set in key_sets)
            )
    if notes is None:
        has_no_totals = stored_totals and not stored_totals["columns"]
        return (
            DetectedTotals.from_confirmed(np.zeros(source.row_count, bool))
            if has_no_totals
            else None
        )
    total_masks = [np.array([text in note for note in notes], bool) for text in _TOTAL_NOTES]
    # Without a record, the absence of these notes does not imply that totals detection ran.
    return DetectedTotals(*total_masks) if record or np.any(total_masks) else None


def _read_labels(source: Source, headers: list[str]) -> list[tuple[str, ...]]:
    labels_by_column = (
        to_labels(source.read_column(source.require_column(header, "")), ()) for header in headers
    )
    return list(zip(*labels_by_column, strict=True))
