"""Column validation: a command specifies column roles and gets validated, typed columns."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._errors import InputError
from .._io.cell_conversion import get_time_unit
from .._io.prefetch import map_prefetched
from .._io.source import Source
from .._io.spool import Spool
from .._log import log
from .._option_names import flag
from .._types import Floats
from .column_options import parse_covariate_term
from .footers import get_table_body
from .labelled_values import is_mostly_labelled
from .labels import factorize_labels
from .levels import Levels
from .number_parser import NumberParser, ParsedColumn, is_numeric
from .numerals import to_floats, to_mask
from .zero_dashes import infer_zero_dashes

_NUMERIC_KINDS = "count", "weight", "number"
_NON_NEGATIVE_KINDS = "count", "weight"
_ZERO_PADDED_CODE_PATTERN = re.compile(r"0\d+")


class ColumnRole(NamedTuple):
    kind: str  # count, weight or number; or label or covariate, which are registered on first read
    header: str
    option: str  # the option that specifies the column


class CovariateColumn(NamedTuple):
    name: str
    column_index: int
    numeric_values: Floats | None  # NaN where missing; None for categories


def warn_about_time_unit(source: Source, column_index: int) -> None:
    """Log the unit in which a duration column is parsed.

    It is logged as a warning so that the result metadata and the report retain it.
    """
    if unit := get_time_unit(source.schema.field(column_index)):
        header = source.schema.names[column_index]
        log.warning(f"{source.name}: column {header!r} holds durations, and is read in {unit}.")


class ColumnValidator:
    """Validates the columns of a source, excluding its footer.

    The numeric roles share one decimal mark and are parsed once.
    """

    def __init__(
        self,
        source: Source,
        roles: Mapping[str, ColumnRole],
        role_by_column: dict[int, ColumnRole] | None = None,
    ) -> None:
        """Resolve each role to a column index.

        `role_by_column` contains the roles assigned by another validator of the same file.
        """
        self.source, self.roles = get_table_body(source), roles
        self._role_by_column = {} if role_by_column is None else role_by_column
        self.column_indices = {
            name: self.register_column_role(role) for name, role in roles.items()
        }
        count_columns = [
            self.column_indices[name] for name, role in roles.items() if role.kind == "count"
        ]
        self.source = infer_zero_dashes(self.source, count_columns, self.column_indices.values())
        self.number_parser = NumberParser(
            self.source,
            self.column_indices.values(),
            count_columns,
            self.column_indices.get("exposure"),
        )

    def filter_rows(
        self, is_retained: NDArray[np.bool_], reason: str | None = None
    ) -> ColumnValidator:
        """Return a validator with the same roles for the rows in `is_retained`.

        `reason` is recorded with the excluded rows of the source.
        """
        if is_retained.all():
            return self
        return ColumnValidator(
            self.source.filter_rows(is_retained, reason), self.roles, self._role_by_column
        )

    def with_roles(self, roles: Mapping[str, ColumnRole]) -> ColumnValidator:
        """Return a validator for additional `roles` on the same rows."""
        return ColumnValidator(self.source, roles, self._role_by_column)

    def register_column_role(self, role: ColumnRole) -> int:
        """Return the index of the column for `role`.

        Two options may share a column, unless both are numeric or either header matches inexactly,
        such as in a different letter case.
        """
        source = self.source
        column_index = source.require_column(role.header, role.option)
        if column_index not in self._role_by_column and role.kind != "label":
            warn_about_time_unit(source, column_index)
        existing_role, column_name = (
            self._role_by_column.setdefault(column_index, role),
            source.schema.names[column_index],
        )
        inexact_roles = [
            column_role
            for column_role in (existing_role, role)
            if column_role.header != column_name.strip()
        ]
        are_both_numeric = existing_role.kind in _NUMERIC_KINDS and role.kind in _NUMERIC_KINDS
        if existing_role.option != role.option and (are_both_numeric or inexact_roles):
            conflicting_role = inexact_roles[0] if inexact_roles else existing_role
            raise InputError(
                f"{source.name}: {existing_role.option} and {role.option} resolve to the same "
                f"column, {column_name!r}. Specify the correct one with {conflicting_role.option}.",
                code="column-used-twice",
            )
        return column_index

    def iter_batches(self) -> Iterator[tuple[int, pa.RecordBatch, dict[str, Floats]]]:
        """Yield each batch's start row, record batch and parsed values by role (NaN if missing or
        unparseable)."""
        for (start, batch), parsed_batch in zip(
            self.source.enumerate_batches(), self._iter_parsed_batches(), strict=True
        ):
            yield (
                start,
                batch,
                {name: to_floats(parsed_batch[name]) for name in self.column_indices},
            )

    def read_values(self, name: str, allow_missing: bool = False) -> Floats:
        """Return the values of role `name`, raising InputError for an invalid cell.

        If `allow_missing` is true, a missing cell is NaN.
        """
        chunks = [batch[name] for batch in self._iter_parsed_batches()]
        column = pa.chunked_array(chunks, pa.float64()).combine_chunks()
        values = to_floats(column)
        is_invalid = (
            to_mask(column.is_null()) | np.isinf(values) if allow_missing else ~np.isfinite(values)
        )
        self._reject_unparseable(self.column_indices[name], is_invalid, allow_missing=allow_missing)
        role_kind = self.roles[name].kind
        if role_kind in _NON_NEGATIVE_KINDS:
            self.check_rule(name, values, ~(values < 0), f"a {role_kind} cannot be negative")
        return values

    def check_rule(self, name: str, values: Floats, is_valid: NDArray[np.bool_], rule: str) -> None:
        """Raise InputError, citing `rule`, for the first row where `is_valid` is false."""
        if not is_valid.all():
            row = int(is_valid.argmin())
            location = self.source.format_location(row, self.column_indices[name])
            actual_text = "no number" if np.isnan(values[row]) else f"{values[row]:.15g}"
            raise InputError(
                f"{location}: found {actual_text}, but {rule}.", code="value-out-of-range"
            )

    def read_levels(
        self, header: str, option: str, missing_labels: Sequence[str] | None = None
    ) -> Levels:
        return Levels(
            self.source,
            self.register_column_role(ColumnRole("label", header, option)),
            missing_labels,
        )

    def is_categorical(self, term: str) -> bool:
        """Return True if the column is wrapped in factor(), has a categorical type, is mostly
        value-labelled, or has zero-padded codes."""
        header, is_factor = parse_covariate_term(term)
        source, column_index = self.source, self.source.require_column(header, "")
        if is_factor or _has_categorical_type(source.schema, column_index):
            return True
        if column_index in source.value_labels:
            return is_mostly_labelled(source, column_index)
        if is_numeric(source.schema.types[column_index]):
            return False
        _, labels = factorize_labels(source.read_column(column_index))
        return any(map(_ZERO_PADDED_CODE_PATTERN.fullmatch, labels))

    def parse_levels(self, levels: Levels) -> Floats | None:
        """Return the numeric value of each level, or None if any level is not a finite number."""
        _, first_rows = np.unique(levels.codes, return_index=True)
        values = self._parse_column(levels.column_index).values[first_rows]
        return values if np.isfinite(values).all() else None

    def read_covariate(self, term: str, option: str) -> CovariateColumn:
        """Read a covariate, which is categorical if `is_categorical` is true or it is mostly text.

        Otherwise it is numeric, and an unparseable cell raises InputError.
        """
        source = self.source
        column_index = self.register_column_role(
            ColumnRole("covariate", parse_covariate_term(term)[0], option)
        )
        name = source.schema.names[column_index]
        if self.is_categorical(term):
            return CovariateColumn(name, column_index, None)
        values, is_unparseable = self._parse_column(column_index)
        if np.count_nonzero(is_unparseable) > np.count_nonzero(~np.isnan(values)):
            return CovariateColumn(name, column_index, None)
        self._reject_unparseable(
            column_index, is_unparseable | np.isinf(values), allow_missing=True
        )
        return CovariateColumn(name, column_index, values)

    def _parse_column(self, column_index: int) -> ParsedColumn:
        """Parse a column without a numeric role, detecting its decimal mark independently."""
        return NumberParser(self.source, [column_index]).parse(
            self.source.read_column(column_index), column_index
        )

    def _reject_unparseable(
        self, column_index: int, is_invalid: NDArray[np.bool_], allow_missing: bool
    ) -> None:
        if is_invalid.any():
            row, other_count = int(is_invalid.argmax()), int(is_invalid.sum()) - 1
            cell = self.source.read_column(column_index)[row].as_py()
            hint = "Correct the cell" + (
                f", and {other_count:,} more invalid cells." if other_count else "."
            )
            # Never suggest dropping the row, which would lose its count or weight.
            if allow_missing and isinstance(cell, str) and "," not in cell:
                missing_tokens = ",".join([*(self.source.missing_codes or ()), cell.strip()])
                hint += (
                    f" If it denotes a missing value, give {flag.missing(missing_tokens)}, and "
                    "include every other missing-value token in the file, even NA."
                )
            raise InputError(
                f"{self.source.format_location(row, column_index)}: expected a number, found "
                f"{cell!r}. {hint}",
                code="invalid-number",
            )

    def _iter_parsed_batches(self) -> Iterator[pa.RecordBatch]:
        """Yield each batch's parsed values, with NaN for a missing cell and null for an unparseable
        one."""
        if self._spool is None:
            return map(self._parse_batch, self.source.enumerate_batches())
        return self._spool.iter_batches()

    @functools.cached_property
    def _spool(self) -> Spool | None:
        if all(
            is_numeric(self.source.schema.types[column_index])
            for column_index in self.column_indices.values()
        ):
            return None  # there is nothing to parse
        parsed_batches = map_prefetched(self._parse_batch, self.source.enumerate_batches())
        return Spool(pa.schema(dict.fromkeys(self.column_indices, pa.float64())), parsed_batches)

    def _parse_batch(self, numbered_batch: tuple[int, pa.RecordBatch]) -> pa.RecordBatch:
        start, batch = numbered_batch
        columns = {}
        for name, column_index in self.column_indices.items():
            values, is_unparseable = self.number_parser.parse(
                batch.column(column_index), column_index, start
            )
            columns[name] = pa.array(values, mask=is_unparseable if is_unparseable.any() else None)
        return pa.record_batch(columns)


def _has_categorical_type(schema: pa.Schema, column_index: int) -> bool:
    """Return True for a categorical type. Parquet records integer categoricals only in the pandas
    metadata."""
    pandas_columns = (schema.pandas_metadata or {}).get("columns", [])
    categorical_names = {
        column.get("field_name")
        for column in pandas_columns
        if column.get("pandas_type") == "categorical"
    }
    return (
        pa.types.is_dictionary(schema.types[column_index])
        or schema.names[column_index] in categorical_names
    )
