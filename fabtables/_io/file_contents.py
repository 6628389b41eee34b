"""The return type of each format's reader."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .cell_conversion import TIME_UNIT_KEY
from .value_labels import ValueLabels, apply_value_labels


@dataclass(frozen=True)
class FileContents:
    """`batches` may be a single-pass iterator. `Source` documents the other fields."""

    schema: pa.Schema
    batches: Iterable[pa.RecordBatch]
    numeric_cells: Mapping[int, NDArray[np.float64]] = field(default_factory=dict)
    value_labels: Mapping[int, ValueLabels] = field(default_factory=dict)
    delimiter: str | None = None
    encoding: str | None = None


class CodedColumn(NamedTuple):
    """A column of a Stata, SPSS, SAS or R file."""

    name: str
    codes: pa.Array
    labels: Mapping[Any, str] | None = None
    time_unit: str | None = None  # set only for durations


def build_labelled_contents(columns: Iterable[CodedColumn]) -> FileContents:
    fields, arrays, value_labels = [], [], {}
    for column_index, column in enumerate(columns):
        array = column.codes
        if column.labels and (labelled_column := apply_value_labels(array, column.labels)):
            array, value_labels[column_index] = labelled_column
        metadata = {TIME_UNIT_KEY: column.time_unit} if column.time_unit else None
        fields.append(pa.field(column.name, array.type, metadata=metadata))
        arrays.append(array)
    table = pa.Table.from_arrays(arrays, schema=pa.schema(fields))
    return FileContents(table.schema, table.to_batches(), value_labels=value_labels)
