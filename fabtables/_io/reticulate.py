"""Restore the R missing values that reticulate alters when it passes a data frame to Python."""

import dataclasses
import sys
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from .._log import log
from .file_contents import FileContents
from .source import normalize_header

R_MISSING_INTEGER = -(2**31)


def is_called_from_r() -> bool:
    return "rpycall" in sys.builtin_module_names


def restore_r_missing_values(
    contents: FileContents, expected_columns: Collection[str]
) -> FileContents:
    """Restore R's missing values in a data frame that was passed through reticulate.

    An integer NA arrives as `R_MISSING_INTEGER`, which is not a valid R integer, so it is converted
    to null. A logical NA arrives as TRUE, and cannot be recovered.
    """
    table = pa.Table.from_batches(contents.batches, contents.schema)
    used_columns = {normalize_header(header) for header in expected_columns}
    for column_index, field in enumerate(table.schema):
        column = table.column(column_index)
        if field.type in (pa.int32(), pa.int64()):
            is_missing = pc.equal(column, R_MISSING_INTEGER)
            table = table.set_column(column_index, field, pc.if_else(is_missing, None, column))
        elif (
            field.type == pa.bool_()
            and normalize_header(field.name) in used_columns
            and not column.null_count
        ):
            log.warning(
                f"If the logical column {field.name!r} had NA in R, reticulate has converted NA to "
                "TRUE. Convert the column with as.numeric() first, or use the R package fabtables."
            )
    return dataclasses.replace(contents, batches=table.to_batches())
