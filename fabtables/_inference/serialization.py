"""The stored form of a result's metadata: a JSON object with explicit keys.

The keys are a file format. Renaming an attribute changes only its entry below; changing a key or
its meaning needs a new `VERSION`, and a step in `migration.py`.
"""

import hashlib
import json
from typing import Any

from .. import __version__
from .._io.metadata_storage import MetadataRecord
from .metadata import ColumnMapping, ResultMetadata

VERSION = 4

# Each stored key, with the attribute that holds its value.
METADATA_ATTRIBUTES = {
    "measure": "measure",
    "basis": "basis",
    "standard": "standard",
    "standard_by": "standard_by",
    "ages": "ages",
    "baseline": "baseline",
    "time_unit": "time_unit",
    "base_per": "base_per",
    "method": "method",
    "penalty": "penalty",
    "level": "level",
    "model_level": "model_level",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "prior": "prior",
    "covariates": "covariates",
    "fitted_areas": "fitted_areas",
    "fitted_terms": "fitted_terms",
    "coefficients": "coefficients",
    "per": "per",
    "where": "where",
    "to": "to",
    "pool": "pool",
    "by": "by",
    "periods": "periods",
    "period_format": "period_format",
    "layout": "layout",
    "overall": "overall",
    "overall_is_average": "overall_is_average",
    "overall_scope": "overall_scope",
    "benchmark": "benchmark",
    "test": "test",
    "multiplicity": "multiplicity",
    "is_benchmark_default": "is_benchmark_default",
    "is_anchored": "is_anchored",
    "rounding_base": "rounding_base",
    "reliability": "reliability",
    "warnings": "warnings",
}
COLUMN_MAPPING_ATTRIBUTES = {
    "suffix": "suffix",
    "names": "names",
    "columns": "columns",
    "constants": "constants",
    "columns_per": "columns_per",
    "moe_level": "moe_level",
    "limits_level": "limits_level",
    "decimal": "decimal",
    "missing": "missing",
    "zero_dashes": "zero_dashes",
    "covariate_terms": "covariate_terms",
    "key": "key",
    "label": "label",
    "period": "period",
    "totals_noted": "totals_noted",
}


def serialize_metadata(
    metadata: ResultMetadata, column_mapping: ColumnMapping, interval_count: int
) -> MetadataRecord:
    """Return the record for a table in which `interval_count` rows have an interval."""
    record = {
        "version": VERSION,
        "made_by": f"fabtables {__version__}",
        **{key: getattr(metadata, name) for key, name in METADATA_ATTRIBUTES.items()},
        **{key: getattr(column_mapping, name) for key, name in COLUMN_MAPPING_ATTRIBUTES.items()},
        "intervals": interval_count,
    }
    record = json.loads(json.dumps(record, default=float))  # normalises to JSON types
    return record | {"checksum": _compute_checksum(record)}


def deserialize_metadata(record: MetadataRecord) -> tuple[ResultMetadata, ColumnMapping]:
    """Return the contents of a record of the current version. A missing key is a `KeyError`."""

    def get_arguments(attributes: dict[str, str]) -> dict[str, Any]:
        return {name: record[key] for key, name in attributes.items()}

    return (
        ResultMetadata(**get_arguments(METADATA_ATTRIBUTES)),
        ColumnMapping(**get_arguments(COLUMN_MAPPING_ATTRIBUTES)),
    )


def is_record_intact(record: MetadataRecord) -> bool:
    """Return True if `record` has a known version and a matching checksum."""
    is_known = record.get("version") in range(1, VERSION + 1)
    return is_known and record.get("checksum") == _compute_checksum(record)


def _compute_checksum(record: MetadataRecord) -> str:
    fields = {key: value for key, value in record.items() if key != "checksum"}
    text = json.dumps(fields, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
