"""Convert data frames to Arrow. A column that Arrow cannot represent becomes strings.

narwhals cannot replace this module: it rejects duplicate column names, and its `to_arrow` raises
for a column of mixed types, such as counts with "<5" among them.
"""

import sys
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._errors import InputError, require_aligned
from .cell_conversion import replace_surrogates
from .file_contents import FileContents
from .source import BATCH_ROWS

# Raised by Arrow for mixed types, oversized integers, complex numbers and invalid Unicode.
_CONVERSION_ERRORS = pa.ArrowException, OverflowError, TypeError, ValueError


def is_data_frame(library: str, frame: object) -> bool:
    return library in sys.modules and isinstance(frame, sys.modules[library].DataFrame)


def move_index_to_columns(frame: Any) -> Any:
    """Move a pandas frame's index into its columns, if the index is named or holds strings."""
    if not is_data_frame("pandas", frame):
        return frame
    if all(frame.index.names) or frame.index.inferred_type == "string":
        has_duplicate_column = not set(frame.index.names).isdisjoint(frame.columns)
        return frame.reset_index(drop=has_duplicate_column)
    return frame


def read_frame(frame: Any) -> FileContents:
    try:
        if is_data_frame("pandas", frame):
            return _convert_columns(
                (name, _normalize_series(cells)) for name, cells in frame.items()
            )
        if isinstance(frame, Mapping):
            require_aligned(frame)
            return _convert_columns(frame.items())
        table = pa.table(
            _normalize_polars_frame(frame) if is_data_frame("polars", frame) else frame
        )
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"expected an Arrow table, a pandas or polars data frame, or a path; "
            f"got {type(frame).__name__} ({error})",
            code="unsupported-input-type",
        ) from None
    return FileContents(table.schema, table.to_batches(BATCH_ROWS))


def to_arrow_array(cells: Any) -> pa.Array:
    """Convert `cells` to an array of their common type, or to strings if they have none."""
    try:
        return pa.array(cells, from_pandas=True)
    except _CONVERSION_ERRORS:
        return _to_string_array(cells)


def extract_numeric_cells(cells: Iterable[object]) -> NDArray[np.float64]:
    """Return the numeric cells of a mixed-type column as floats, with NaN for other cells."""
    return np.array([_to_float(cell) for cell in cells], float)


def _to_float(cell: object) -> float:
    try:
        return float(cell) if isinstance(cell, Real | Decimal) else np.nan
    except OverflowError, ValueError:
        return np.nan


def _convert_columns(columns: Iterable[tuple[object, Any]]) -> FileContents:
    column_names, arrays, numeric_cells = [], [], {}
    for column_index, (name, cells) in enumerate(columns):
        column_names.append(str(name))
        if isinstance(cells, pa.Array | pa.ChunkedArray):
            arrays.append(cells)
            continue
        try:
            arrays.append(pa.array(cells, from_pandas=True))
        except _CONVERSION_ERRORS:
            arrays.append(_to_string_array(cells))
            numeric_cells[column_index] = extract_numeric_cells(cells)
    table = pa.Table.from_arrays(arrays, column_names)
    return FileContents(table.schema, table.to_batches(BATCH_ROWS), numeric_cells)


def _to_string_array(cells: Iterable[object]) -> pa.Array:
    texts: list[str | None] = []
    for cell in cells:
        text = replace_surrogates(str(cell))
        is_null = not isinstance(cell, str) and text in ("None", "nan", "<NA>", "NaT")
        texts.append(None if is_null else text)
    return pa.array(texts, pa.string())


def _normalize_series(column: Any) -> Any:
    """Return a pandas column that Arrow can convert.

    Periods and `pd.cut` intervals become their string labels, such as 2017Q1 and (18, 30].
    """
    label_dtypes = "interval", "period"
    if str(column.dtype).startswith("Sparse"):
        column = column.sparse.to_dense()
    if str(column.dtype).startswith(label_dtypes):
        column = column.astype("category")
    if column.dtype == "category" and str(column.cat.categories.dtype).startswith(label_dtypes):
        return column.cat.rename_categories(str)
    return column


def _normalize_polars_frame(frame: Any) -> Any:
    """Convert a polars frame's Int128 and Object columns, for which Arrow has no type."""
    polars = sys.modules["polars"]
    for name, dtype in frame.schema.items():
        if str(dtype).endswith("Int128") or dtype == polars.Object:
            frame = frame.with_columns(polars.Series(name, to_arrow_array(frame[name].to_list())))
    return frame
