"""The bridge that the R package in r/ calls.

reticulate's conversions are lossy. Arguments therefore arrive in R's serialization format, which
the .rds reader parses, and numeric columns are returned as bytes.
"""

import collections
import contextlib
import dataclasses
import difflib
import importlib
import inspect
import io
import json
import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import FabtablesError, InputError
from .._inference.columns import UPPER_COLUMN
from .._io.cell_conversion import cast_to_string
from .._io.metadata_storage import MetadataRecord, attach_metadata_records, get_schema_records
from .._io.options import ReadOptions
from .._io.r_objects import RValue, read_r_objects
from .._io.reader import read_stream
from .._io.source import Source
from .._log import log, redirect_warnings
from .._option_names import flag, use_option_formatter
from .._options.keywords import format_r_option
from .._validation.row_filters import apply_row_filter
from .inputs import SECONDARY_INPUTS


class _CachedResult(NamedTuple):
    headers: set[str]  # the names of the result's fab_ columns
    upper_limits: list[pa.ChunkedArray]  # the upper limits, which identify its rows
    records: list[MetadataRecord]


# R's merge and transform drop the attribute that holds the metadata, so recent results are cached.
_recent_results: collections.deque[_CachedResult] = collections.deque(maxlen=50)


class DataFrame(Source):
    """An R data frame. A report prints each table argument as the name of its class."""


def call(function: str, options: bytes, tables: Mapping[str, Any], encoding: str) -> dict[str, Any]:
    """Call `function`, and return its value or error, with its log messages.

    `encoding` is the R session's native encoding.
    """
    response: dict[str, Any] = {}
    with _capture_log() as messages, use_option_formatter(format_r_option):
        try:
            arguments = _convert_r_value(
                read_r_objects(bytes(options), "An option", "rds", encoding)[""]
            )
            response["value"] = _call_function(function, arguments or {}, tables or {}, encoding)
        except (FabtablesError, OSError) as error:
            response |= {"error": str(error), "code": getattr(error, "code", None)}
        except Exception as error:
            response["error"] = f"{type(error).__name__}: {error}"
    return response | {"messages": messages}


def _call_function(
    name: str, arguments: dict[str, Any], tables: Mapping[str, Any], encoding: str
) -> Any:
    function = getattr(importlib.import_module("fabtables"), name)
    keywords = list(inspect.signature(function).parameters)
    for unknown_name in {*arguments, *tables}.difference(keywords):
        close_matches = difflib.get_close_matches(unknown_name, keywords, n=1)
        hint = (
            f"Did you mean {close_matches[0]}?"
            if close_matches
            else f"Its options are {', '.join(keywords)}."
        )
        raise InputError(f"fab_{name} has no option {unknown_name}. {hint}", code="unknown-option")

    read_options = ReadOptions.from_arguments(
        missing=arguments.get("missing"),
        decimal=arguments.get("decimal"),
        encoding=arguments.get("encoding", encoding),
    )
    for keyword, payload in tables.items():
        if "geojson" in payload:
            arguments[keyword] = json.loads(bytes(payload["geojson"]))
        else:
            arguments[keyword] = _deserialize_source(payload, read_options)

    if keywords[0] in tables and not any(keyword in arguments for keyword in SECONDARY_INPUTS):
        for option in ("sheet", "delimiter", "skip"):  # `read_input` does not check a parsed table
            if arguments.get(option) is not None:
                raise InputError(
                    f"{flag[option]} has no effect on a data frame. Omit it.",
                    code="option-has-no-effect",
                )

    result = function(**arguments)
    if name == "fit":
        frames = {
            "domains": _serialize_table(result.domains),
            "draws": _serialize_table(result.draws),
            "coefficients": _serialize_table(result.coefficients),
        }
        return frames | {"diagnostics": result.diagnostics._asdict()}
    has_input_rows = name == "annotate" and not (arguments.get("to") or arguments.get("pool"))
    if has_input_rows and isinstance(source := arguments["frame"], Source):
        with _capture_log():  # annotate has already logged these messages
            row_mask = apply_row_filter(
                source, ReadOptions.from_arguments(where=arguments.get("where")).where
            ).row_mask
        row_indices = np.arange(source.row_count) if row_mask is None else np.flatnonzero(row_mask)
        assert len(row_indices) == len(result)
        return _serialize_table(result, start_index=len(source.schema)) | {
            "rows": _serialize_doubles(pa.array(row_indices + 1))
        }
    return None if result is None else _serialize_table(result)


def _convert_r_value(r_value: RValue) -> Any:
    """Convert an R option to a Python value.

    Vectors of length 1 become scalars, and integral doubles become integers.
    """
    elements = [
        _convert_r_value(element) if isinstance(element, RValue) else _convert_scalar(element)
        for element in r_value.get_elements()
    ]
    if names := r_value.get_attribute("names"):
        return dict(zip(names, elements, strict=True))
    return elements[0] if len(elements) == 1 else elements


def _convert_scalar(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return np.nan if value is None else value


def _deserialize_source(payload: Mapping[str, Any], read_options: ReadOptions) -> Source:
    source = read_stream(io.BytesIO(payload["rds"]), payload["name"], (), read_options)
    text_columns = read_r_objects(
        bytes(payload["text"]), source.name, "rds", read_options.encoding
    )[""].get_elements()
    schema = pa.schema(  # character columns are serialized as factors
        field.with_type(pa.string())
        if field.name in text_columns and pa.types.is_dictionary(field.type)
        else field
        for field in source.schema
    )
    batches = source.to_table().cast(schema).to_batches()
    source = DataFrame(**vars(source))
    source = dataclasses.replace(source, schema=schema, iter_batches=lambda: iter(batches))
    if payload["metadata"]:
        schema_with_metadata = schema.with_metadata({"fabtables": payload["metadata"]})
        return _attach_metadata(source, get_schema_records(schema_with_metadata))
    return _attach_metadata(source, _find_cached_metadata(source))


def _attach_metadata(source: Source, records: list[MetadataRecord]) -> Source:
    return dataclasses.replace(source, schema=attach_metadata_records(source.schema, records))


def _find_cached_metadata(source: Source) -> list[MetadataRecord]:
    """Return the metadata of the unique recent result that contains the limits of `source`."""
    result_headers = _get_result_headers(source.schema)
    if not result_headers:
        return []
    limits = _get_upper_limits(source.to_table())
    matching_records: list[list[MetadataRecord]] = []
    for result in _recent_results:
        contains_rows = result.headers == result_headers and all(
            current_limits.type == cached_limits.type
            and pc.all(pc.is_in(current_limits.drop_null(), cached_limits)).as_py()
            for current_limits, cached_limits in zip(limits, result.upper_limits, strict=True)
        )
        if contains_rows and result.records not in matching_records:
            matching_records.append(result.records)
    if len(matching_records) == 1:
        return matching_records[0]
    log.warning(
        f"{source.name.capitalize()} has intervals, but has lost its metadata. To restore it: "
        'attr(new, "fabtables") <- attr(result, "fabtables").'
    )
    return []


def _get_upper_limits(table: pa.Table) -> list[pa.ChunkedArray]:
    return [
        table[name]
        for name in sorted(_get_result_headers(table.schema))
        if name.startswith(UPPER_COLUMN)
    ]


def _get_result_headers(schema: pa.Schema) -> set[str]:
    return {name for name in schema.names if name.startswith("fab_")}


def _serialize_table(table: pa.Table, start_index: int = 0) -> dict[str, Any]:
    """Serialize the columns of `table` from index `start_index` for R."""
    records = get_schema_records(table.schema)
    if records:
        _recent_results.append(
            _CachedResult(_get_result_headers(table.schema), _get_upper_limits(table), records)
        )
    return {
        "names": table.column_names[start_index:],
        "columns": [
            _serialize_column(column.combine_chunks()) for column in table.columns[start_index:]
        ],
        "metadata": json.dumps(records) if records else None,
    }


def _serialize_column(cells: pa.Array) -> dict[str, Any]:
    data_type = cells.type
    if pa.types.is_floating(data_type):
        return {"kind": "double", "numbers": _serialize_doubles(cells)}
    if pa.types.is_boolean(data_type):
        return {"kind": "logical", "numbers": _serialize_doubles(cells)}
    if pa.types.is_date(data_type):
        return {
            "kind": "Date",
            "numbers": _serialize_doubles(cells.cast(pa.date32()).cast(pa.int32())),
        }
    if pa.types.is_timestamp(data_type):
        microseconds = cells.cast(pa.timestamp("us", data_type.tz), safe=False).cast(pa.int64())
        return {
            "kind": "POSIXct",
            "numbers": _serialize_doubles(microseconds),
            "zone": data_type.tz or "UTC",
        }
    dictionary_array = cast_to_string(
        cells
    ).dictionary_encode()  # a double cannot hold every integer
    return {
        "kind": "integer" if pa.types.is_integer(data_type) else "character",
        "numbers": _serialize_doubles(dictionary_array.indices),
        "levels": dictionary_array.dictionary.to_pylist(),
    }


def _serialize_doubles(cells: pa.Array) -> bytearray:
    """Return `cells` as float64 bytes, with NaN for null. reticulate converts them to raw."""
    return bytearray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False).tobytes())


@contextlib.contextmanager
def _capture_log() -> Iterator[list[dict[str, Any]]]:
    """Capture log messages and warnings instead of emitting them."""
    messages: list[dict[str, Any]] = []

    def collect(record: logging.LogRecord) -> bool:
        message = {"text": record.getMessage(), "is_warning": record.levelno >= logging.WARNING}
        if message not in messages:
            messages.append(message)
        return False

    logger = log.logger
    level, filters = logger.level, logger.filters
    logger.setLevel(logging.INFO)
    logger.filters = [collect]
    try:
        with redirect_warnings(logger.warning):
            yield messages
    finally:
        logger.setLevel(level)
        logger.filters = filters
