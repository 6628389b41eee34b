"""Convert R data frames and matrices to columns. An unsupported column class does not raise."""

import math
import time
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from rdata.parser import RObjectType

from .._errors import InputError, format_list
from .._log import log
from .._option_names import flag
from .cell_conversion import format_json
from .file_contents import CodedColumn
from .options import ReadOptions
from .r_objects import RValue, read_r_objects

_NUMERIC_TYPES = RObjectType.LGL, RObjectType.INT, RObjectType.REAL
_NA_INTEGER64 = -(2**63)
_UTC_ZONES = "UTC", "GMT"
_MAX_DAYS = 2_000_000  # the maximum offset from 1970 that every output format can represent


def read_r_columns(
    data: bytes, file_name: str, file_format: str, read_options: ReadOptions
) -> list[CodedColumn]:
    objects = read_r_objects(data, file_name, file_format, read_options.encoding)
    tables = {name: value for name, value in objects.items() if _is_table(value)}
    if not tables:
        raise InputError(
            f"{file_name} contains no data frame or matrix. Save one with saveRDS.",
            code="no-data-frame",
        )
    if file_format == "rda" and read_options.sheet in tables:
        table = tables[read_options.sheet]
    elif file_format == "rda" and (read_options.sheet or len(tables) > 1):
        raise InputError(
            f"{file_name} contains {format_list(tables)}. Select one with {flag.sheet}.",
            code="ambiguous-sheet",
        )
    else:
        (table,) = tables.values()
    return _prepend_row_names(list(_convert_table(table)), _get_row_names(table))


def _is_table(value: RValue) -> bool:
    return (
        "data.frame" in value.classes
        or len(value.get_attribute("dim") or ()) == 2
        or _is_draws_array(value)
    )


def _is_draws_array(value: RValue) -> bool:
    """Return True for an array of iterations × chains × variables, from posterior or rstan.

    Its memory layout equals that of a matrix with one row per draw.
    """
    dimension_names = value.attributes.get("dimnames")
    axis_names = (dimension_names and dimension_names.get_attribute("names")) or []
    return len(axis_names) == 3 and axis_names[1] in ("chain", "chains")


def _get_row_names(table: RValue) -> list[Any]:
    if "data.frame" not in table.classes:
        row_names = [] if _is_draws_array(table) else _get_dimension_names(table, 0)
        return row_names or list(range(1, math.prod(table.get_attribute("dim")[:-1]) + 1))
    row_names = table.get_attribute("row.names") or []
    if len(row_names) == 2 and row_names[0] is None:  # R's compact form of 1:n
        return list(range(1, abs(int(row_names[1])) + 1))
    return row_names


def _get_dimension_names(matrix: RValue, axis: int) -> list[str]:
    dimension_names = matrix.get_attribute("dimnames")
    return dimension_names[axis].get_elements() if dimension_names else []


def _prepend_row_names(columns: list[CodedColumn], row_names: list[Any]) -> list[CodedColumn]:
    """Add R's row names as the first column, unless they are the sequence 1, 2, 3, ...

    Integer row names usually result from subsetting, so they are kept only if no text column could
    identify the rows.
    """
    if all(str(name) == str(row_number) for row_number, name in enumerate(row_names, 1)):
        return columns
    has_text = any(not pa.types.is_primitive(column.codes.type) for column in columns)
    if has_text and not isinstance(row_names[0], str):
        return columns
    header = "" if any(column.name == "row" for column in columns) else "row"
    return [CodedColumn(header, pa.array(row_names).cast(pa.string())), *columns]


def _convert_table(table: RValue) -> Iterator[CodedColumn]:
    row_count = len(_get_row_names(table))
    if "data.frame" not in table.classes:
        cells, column_names = _convert_vector(table), _get_dimension_names(table, -1)
        for column_index in range(table.get_attribute("dim")[-1]):
            name = column_names[column_index] if column_names else f"V{column_index + 1}"
            yield CodedColumn(name or "", cells.slice(column_index * row_count, row_count))
        return
    for name, column in zip(table.get_attribute("names") or [], table.get_elements(), strict=True):
        yield from _convert_frame_column(name or "", column, row_count)


def _convert_frame_column(name: str, column: RValue, row_count: int) -> list[CodedColumn]:
    """Convert one data frame column to one or more columns.

    A nested matrix or data frame, as from scale or aggregate, is flattened.
    """
    if _is_table(column):
        nested_columns = list(_convert_table(column))
        if len(nested_columns) == 1:
            return [nested_columns[0]._replace(name=name)]
        return [
            nested_column._replace(name=f"{name}.{nested_column.name}")
            for nested_column in nested_columns
        ]
    cells = _convert_vector(column)
    is_record = column.type == RObjectType.VEC and {"POSIXlt", "vctrs_rcrd"} & set(column.classes)
    if len(cells) != row_count or is_record:
        log.info(f"Column {name!r} is of a kind that only R can read, and is left blank.")
        return [CodedColumn(name, pa.nulls(row_count, pa.string()))]
    # A difftime keeps its unit, which is also the unit of the unclassed result of sd().
    units = column.get_attribute("units") if "difftime" in column.classes else None
    return [CodedColumn(name, cells, _get_value_labels(column), str(units[0]) if units else None)]


def _convert_vector(vector: RValue) -> pa.Array:
    if "factor" in vector.classes:
        return _convert_factor(vector)
    if vector.type == RObjectType.STR:
        return _mask_missing_codes(pa.array(vector.get_elements(), pa.string()), vector)
    if vector.type not in _NUMERIC_TYPES:
        return pa.array(
            [format_json(_to_json_value(item)) for item in vector.get_elements()], pa.string()
        )

    numeric_values = np.ma.getdata(vector.get_numeric_values())
    if "integer64" in vector.classes:  # int64 bits stored in a double
        int64_values = numeric_values.view(np.int64)
        return pa.array(int64_values, mask=int64_values == _NA_INTEGER64)
    is_missing = np.ma.getmaskarray(vector.get_numeric_values()) | np.isnan(numeric_values)
    if "Date" in vector.classes:
        return _convert_ticks(numeric_values, is_missing, 1).cast(pa.int32()).cast(pa.date32())
    if "POSIXct" in vector.classes:
        microseconds = _convert_ticks(np.rint(numeric_values * 1e6), is_missing, 86_400e6)
        return _apply_time_zone(microseconds, (vector.get_attribute("tzone") or [""])[0])
    return _mask_missing_codes(pa.array(numeric_values, mask=is_missing), vector)


def _convert_factor(vector: RValue) -> pa.Array:
    """Return a factor as a dictionary array. NA may be one of the levels, as after addNA."""
    levels = vector.get_attribute("levels") or []
    unique_levels = list(dict.fromkeys(level for level in levels if level is not None))
    index_by_level = {level: index for index, level in enumerate(unique_levels)}
    index_by_code = {code: index_by_level.get(level) for code, level in enumerate(levels, 1)}
    indices = pa.array([index_by_code.get(code) for code in vector.get_elements()], pa.int32())
    return pa.DictionaryArray.from_arrays(indices, pa.array(unique_levels, pa.string()))


def _convert_ticks(ticks: np.ndarray, is_missing: np.ndarray, ticks_per_day: float) -> pa.Array:
    is_missing = is_missing | (np.abs(ticks.astype(float)) > _MAX_DAYS * ticks_per_day)
    return pa.array(np.floor(np.where(is_missing, 0, ticks)).astype(np.int64), mask=is_missing)


def _apply_time_zone(microseconds: pa.Array, zone: str | None) -> pa.Array:
    """Return timestamps as R prints them: in `zone`, or else in the system time zone."""
    if not zone and (time.timezone or time.daylight):
        unique_times = pc.unique(microseconds).drop_null()
        offsets = pa.array(
            [_get_local_offset(timestamp) for timestamp in unique_times.to_pylist()], pa.int64()
        )
        local_times = pc.add(microseconds, offsets.take(pc.index_in(microseconds, unique_times)))
        return local_times.cast(pa.timestamp("us"))
    if zone and zone not in _UTC_ZONES:
        try:
            zoneinfo.ZoneInfo(zone)
            return microseconds.cast(pa.timestamp("us", zone))
        except zoneinfo.ZoneInfoNotFoundError, ValueError, OSError:
            log.warning(f"The time zone {zone!r} is not known, so its times are given in UTC.")
    return microseconds.cast(pa.timestamp("us", "UTC"))


def _get_local_offset(microseconds: int) -> int:
    try:
        return time.localtime(microseconds // 10**6).tm_gmtoff * 10**6
    except OSError, OverflowError:  # Windows has no local time before 1970
        return -time.timezone * 10**6


def _mask_missing_codes(cells: pa.Array, vector: RValue) -> pa.Array:
    """Set to null the SPSS missing codes that haven stores in `na_values` and `na_range`."""
    if codes := vector.get_attribute("na_values"):
        cells = pc.if_else(pc.is_in(cells, pa.array(codes)), None, cells)
    if bounds := vector.get_attribute("na_range"):
        is_in_range = pc.and_(pc.greater_equal(cells, bounds[0]), pc.less_equal(cells, bounds[1]))
        cells = pc.if_else(is_in_range, None, cells)
    return cells


def _get_value_labels(vector: RValue) -> dict[Any, str]:
    labels = vector.attributes.get("labels")
    if labels is None or not {"haven_labelled", "labelled"} & set(vector.classes):
        return {}
    return dict(
        zip(_convert_vector(labels).to_pylist(), labels.get_attribute("names") or [], strict=False)
    )


def _to_json_value(item: Any) -> Any:
    """Convert an element of an R list to a JSON value. A vector of length 1 becomes a scalar."""
    if not isinstance(item, RValue):
        return item
    values = [_to_json_value(element) for element in item.get_elements()]
    return values[0] if len(values) == 1 else values
