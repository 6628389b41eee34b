"""Detect a second header row, which holds the columns' labels or units."""

import re

import numpy as np
import pyarrow as pa

from .._log import log
from .cell_conversion import cast_to_string
from .label_normalization import MISSING_VALUE_PATTERN
from .source import Source, normalize_header

SAMPLE_ROW_COUNT = 200
MAX_SAMPLED_COLUMNS = 60
_NUMBER_PATTERN = re.compile(r"[-+−<]?[\d., ]*\d ?%?")
_UNIT_PATTERN = re.compile(r"\(?(no\.|number|count|%|percent|rate|persons|anzahl|nombre)\)?")
_PLACEHOLDER_PATTERN = re.compile(
    rf"{MISSING_VALUE_PATTERN}|n/?a|nan|null|none|yes|no|true|false|[\W\d_]*[a-z]?[\W\d_]*"
)


def drop_second_header(source: Source) -> Source:
    if source.row_count < 2 or not _has_second_header(source):
        return source
    log.info(f"{source.name}: skipped row 1, which is a second header.")
    return source.filter_rows(np.arange(source.row_count) > 0, "as a second header")


def _has_second_header(source: Source) -> bool:
    """Return True if every numeric column starts with text that occurs in no other row.

    A first area whose values are replaced by a remark has the same remark in each column, so the
    texts must differ, unless they name a unit. A data.census.gov download is recognized by its
    GEO_ID column.
    """
    first_rows, first_cells = next(source.iter_batches())[:SAMPLE_ROW_COUNT], []
    for header, column in zip(
        source.schema.names, first_rows.columns[:MAX_SAMPLED_COLUMNS], strict=False
    ):
        if pa.types.is_nested(column.type):
            continue
        first_cell, *cells = (
            normalize_header(cell or "") for cell in cast_to_string(column).to_pylist()
        )
        if normalize_header(header) == "geo_id" and first_cell in ("geography", "id"):
            return True
        if 2 * sum(map(bool, map(_NUMBER_PATTERN.fullmatch, cells))) > len(cells) and first_cell:
            if first_cell in cells or (
                _PLACEHOLDER_PATTERN.fullmatch(first_cell)
                and not _UNIT_PATTERN.fullmatch(first_cell)
            ):
                return False
            first_cells.append(first_cell)
    return len(first_cells) >= 2 and (
        len(set(first_cells)) > 1 or bool(_UNIT_PATTERN.fullmatch(first_cells[0]))
    )
