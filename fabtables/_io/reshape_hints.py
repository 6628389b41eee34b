"""Detect two common table shapes that must be pivoted to get one row per area."""

import re

import pyarrow as pa

from .cell_conversion import cast_to_string

SAMPLE_ROW_COUNT = 2000
MAX_SAMPLED_COLUMNS = 40
MAX_MEASURE_LABELS = 30  # distinct labels in a column that names each row's measure
_PERIOD_PATTERN = re.compile(
    r"\s*[xy_]?(19|20)\d\d(([-_/ ]?[qm]?\d\d?){1,2}|\s*\[yr\d{4}\])?\s*", re.IGNORECASE
)
_MEASURE_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"numerator|observed|\b(count|number|cases|deaths)\b",
        r"denominator|expected|population|sample size",
        r"\b(low(er)?|l95|lci|lcl)\b.*(ci|conf|limit|bound|95)|^(lci|lcl|lower)$",
        r"\b(upper|high|u95|uci|ucl)\b.*(ci|conf|limit|bound|95)|^(uci|ucl|upper)$",
        r"standard error|margin of error",
    )
]


def get_reshape_hint(
    schema: pa.Schema, first_rows: pa.RecordBatch | None, missing_column: str
) -> str:
    """Return a hint that names a recipe if the table has one of these shapes, or else ""."""
    if sum(bool(_PERIOD_PATTERN.fullmatch(name)) for name in schema.names) >= 3:
        return (
            ' The table has one column per year: to unpivot it, see "Turn a column for each '
            'year into rows" in docs/recipes.md.'
        )
    columns = (
        [] if first_rows is None else first_rows[:SAMPLE_ROW_COUNT].columns[:MAX_SAMPLED_COLUMNS]
    )
    for name, column in zip(schema.names, columns, strict=False):
        labels = (
            []
            if pa.types.is_nested(column.type)
            else cast_to_string(column).drop_null().unique().to_pylist()
        )
        if not 2 <= len(labels) <= min(MAX_MEASURE_LABELS, len(column) / 2):
            continue
        # Each measure must match a different label.
        measure_indices = {
            next(
                (index for index, pattern in enumerate(_MEASURE_PATTERNS) if pattern.search(label)),
                None,
            )
            for label in labels
        }
        has_missing_column_label = len(missing_column) > 1 and missing_column.casefold() in map(
            str.casefold, labels
        )
        if has_missing_column_label or len(measure_indices - {None}) >= 2:
            return (
                f" The table appears to have one row per measure, labelled by {name!r}: see "
                '"Gather figures that stand in different rows" in docs/recipes.md.'
            )
    return ""
