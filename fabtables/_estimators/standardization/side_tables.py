"""Reading of a standard or a reference, whose columns are inferred rather than set by options."""

import contextlib
import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._io.options import ReadOptions
from ..._io.reader import read_source
from ..._types import Floats
from ..._validation.column_validator import ColumnValidator
from ..._validation.levels import Levels
from .age_bands import parse_bands


class AuxiliaryTable(NamedTuple):
    age_header: str  # the header of the ages
    numeric_columns: dict[str, Floats]  # the other numeric columns, by header


def open_auxiliary_table(
    path_or_frame: Any, name: str, read_options: ReadOptions
) -> ColumnValidator:
    """Open a standard or a reference.

    A frame is given `name`, which distinguishes it from the main input in messages and metadata.
    """
    source = read_source(path_or_frame, (), read_options)
    is_path = isinstance(path_or_frame, str | os.PathLike)
    return ColumnValidator(source if is_path else dataclasses.replace(source, name=name), {})


def read_auxiliary_table(
    validator: ColumnValidator, age_header: str, option: str
) -> AuxiliaryTable:
    """Return the age header and the numeric columns, ignoring empty columns and row numbers."""
    numeric_columns, text_columns = {}, []
    for header in filter(None, validator.source.schema.names):
        values = None
        with contextlib.suppress(InputError):  # ages such as 40.59 and 70+ are partly numeric
            values = validator.read_covariate(header, option).numeric_values
        if values is None:
            text_columns.append(header)
        elif not np.isnan(values).all() and not _are_row_numbers(values):
            numeric_columns[header] = values
    age_header = _find_age_column(validator, age_header, text_columns, option)
    numeric_columns.pop(age_header, None)
    return AuxiliaryTable(age_header, numeric_columns)


def _are_row_numbers(values: Floats) -> bool:
    return bool(len(values) > 1 and values.min() <= 1 and (np.diff(np.sort(values)) == 1).all())


def _find_age_column(
    validator: ColumnValidator, header: str, text_columns: list[str], option: str
) -> str:
    """Return the header of the age column: `header`, "age", or the column that parses as ages."""
    source = validator.source
    column_index = source.find_column(header, "age")
    if column_index is not None:
        return str(source.schema.names[column_index])

    bands_by_header = {}
    for name in text_columns:
        levels = Levels(source, source.require_column(name, option), ())
        bands = parse_bands(levels.labels)
        if 2 * bands.count(None) < len(bands):
            bands_by_header[name] = tuple(bands[code] for code in levels.codes)
    if len(set(bands_by_header.values())) == 1:  # a code column may accompany its label column
        return next(iter(bands_by_header))
    if len(text_columns) == 1:
        return text_columns[0]
    raise InputError(
        f"{source.name}: cannot determine which of {format_list(source.schema.names)} is the "
        f"age column of {option}. Rename that column to {header!r}.",
        code="ambiguous-age-column",
    )
