"""Conversion of a source's columns to per-row numeric inputs, with a note for each invalid row."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._errors import InputError, format_list
from .._io.cell_conversion import cast_to_string
from .._io.reshape_hints import get_reshape_hint
from .._io.source import Source
from .._option_names import flag
from .._stats.arguments import validate_arguments
from .._stats.valid_ranges import (
    check_rules,
    compute_critical_value,
    compute_estimate,
    is_rounding_noise,
)
from .._types import Floats
from .column_options import PUBLISHED_PRECISION, ColumnOptions, parse_float_or_none
from .column_validator import ColumnRole, ColumnValidator
from .input_forms import PRIOR_REQUIREMENTS
from .numerals import CONTROLLED_PATTERN, match_regex, to_mask
from .published_limits import find_limit_columns, solve_expected_count, solve_wilson_size

BOUNDARY_NOTE = (
    "at 0 or 100%, n_eff comes from the margin, and the interval holds the published one"
)
CONTROLLED_NOTE = "the estimate is controlled, and so has no sampling error"
# The quantities that --per and --percent apply to.
_SCALED_QUANTITIES = {"estimate", "ratio", *PUBLISHED_PRECISION}
_ALTERNATIVE_FORM_HINTS = {
    "n": f" For a published error or limits, use {flag.se}, {flag.moe}, or {flag.lower} and "
    f"{flag.upper}; for a ratio or a rate over person-time, {flag.expected} or {flag.exposure}.",
    "y": f" For proportions, use {flag.estimate}.",
}


class InvalidCell(NamedTuple):
    row: int
    quantity: str


@dataclass
class InputBatch:
    """The parsed and validated quantities of one record batch."""

    start_row: int
    batch: pa.RecordBatch
    raw_values: dict[str, Floats]  # the quantities in the file's units
    values: dict[str, Floats]  # rescaled to unit 1, plus constants and derived quantities
    note: NDArray[np.object_]  # why a row has no interval, another note, or None
    is_valid: NDArray[np.bool_]
    first_invalid_cell: InvalidCell | None = None  # the invalid cell of the first invalid row
    has_notes: bool = False
    margins: Floats | None = None  # if positive, a published margin that the interval must contain
    is_controlled: NDArray[np.bool_] | None = None  # the valid rows whose estimates have no error

    @property
    def row_slice(self) -> slice:
        return slice(self.start_row, self.start_row + len(self.is_valid))

    def add_note(self, mask: NDArray[np.bool_], note: str) -> None:
        mask = mask & self.is_valid
        if mask.any():
            self.note[mask] = note
            self.has_notes = True

    def mark_invalid(self, mask: NDArray[np.bool_], quantity: str, reason: str) -> None:
        """Mark the rows in `mask` as invalid. A row keeps its first `reason`."""
        mask = mask & self.is_valid
        if mask.any():
            self.note[mask] = reason
            self.is_valid &= ~mask
            cell = InvalidCell(int(mask.argmax()), quantity)
            self.first_invalid_cell = min(self.first_invalid_cell or cell, cell)

    def compute_estimate(self) -> Floats:
        return compute_estimate(self.values)


class AreaInputs:
    """Resolves the input columns on construction. Each iteration reads the source from the
    start."""

    def __init__(
        self,
        source: Source,
        column_options: ColumnOptions,
        with_prior: bool,
        any_unit: bool = False,
    ) -> None:
        """Resolve the input columns.

        If `any_unit` is true, as for a saved file with no recorded unit, estimates have no upper
        bound.
        """
        self.is_unit_unknown = any_unit
        self.measure = column_options.form.measure
        self.percent, self.per, self.precision_quantity = (
            column_options.percent,
            column_options.per or 1,
            column_options.error,
        )
        self.unit = 100 if self.percent else self.per  # the multiplier of the file's estimates
        self.moe_level, self.limits_level = column_options.moe_level, column_options.limits_level

        self.requirements = list(column_options.form.requirements)
        if column_options.n_eff:
            self.requirements.append(("n_eff",))
        if with_prior:
            self.requirements += PRIOR_REQUIREMENTS
        self.constants: dict[str, float] = {}
        roles: dict[str, ColumnRole] = {}
        for alternatives in self.requirements:
            for name, header in self._resolve_quantities(
                source, alternatives, column_options
            ).items():
                roles[name] = ColumnRole(
                    "count" if name in ("n", "y") else "number", header, flag[name]
                )
        if self.percent and not roles.keys() & {"estimate", "ratio"}:
            raise InputError(
                f"{flag.percent} applies to estimates: name their column with {flag.estimate}.",
                code="option-requires-option",
            )
        self.validator = ColumnValidator(source, roles)
        self.source, self.column_indices = self.validator.source, self.validator.column_indices

    def __iter__(self) -> Iterator[InputBatch]:
        return itertools.starmap(self._validate_batch, self.validator.iter_batches())

    def iter_batches_or_empty(self) -> Iterator[InputBatch]:
        """Iterate over the batches, yielding one empty batch if the source has no rows."""
        if self.source.row_count:
            return iter(self)
        schema = self.source.schema
        empty_batch = pa.RecordBatch.from_arrays(
            [pa.nulls(0, data_type) for data_type in schema.types], schema=schema
        )
        return iter(
            [
                self._validate_batch(
                    0, empty_batch, {name: np.empty(0) for name in self.column_indices}
                )
            ]
        )

    def get_header(self, quantity: str) -> str:
        return self.source.get_header(self.column_indices[quantity])

    def has_only_percent_signs(self) -> bool:
        """Return True if every estimate has a % suffix, and is therefore independent of `unit`."""
        if self.unit == 1 or "estimate" not in self.column_indices or not self.source.delimiter:
            return False
        columns = (
            batch.column(self.column_indices["estimate"]) for batch in self.source.iter_batches()
        )
        unsuffixed_number_pattern = r"^[^%]*\d[^%]*$"
        return not any(
            to_mask(pc.match_substring_regex(text, unsuffixed_number_pattern)).any()
            for text in columns
        )

    def format_location(self, row: int, quantity: str) -> str:
        return self.source.format_location(row, self.column_indices.get(quantity))

    def to_proportions(self, values: Floats, cells: pa.Array) -> Floats:
        """Divide `values` by `unit`, except for cells with a % suffix, which the parser has
        scaled."""
        if self.unit == 1:
            return values
        return values / np.where(
            to_mask(pc.match_substring(cast_to_string(cells), "%")), 1, self.unit
        )

    def format_first_error(self, input_batch: InputBatch) -> str | None:
        if input_batch.first_invalid_cell is None:
            return None
        row, quantity = input_batch.first_invalid_cell
        location = self.format_location(input_batch.start_row + row, quantity)
        return f"{location}: {input_batch.note[row]}"

    def _resolve_quantities(
        self, source: Source, alternatives: tuple[str, ...], column_options: ColumnOptions
    ) -> dict[str, str]:
        """Return the header of each quantity in `alternatives` that is read from a column.

        A quantity specified as a number is stored in `constants`.
        """
        specified_options = {name: getattr(column_options, name) for name in alternatives}
        specified_options = {
            name: option_value
            for name, option_value in specified_options.items()
            if option_value is not None
        }
        if not specified_options:
            default_headers = {
                name: name for name in alternatives if source.find_column(name) is not None
            }
            if not default_headers:
                raise self._build_missing_column_error(source, alternatives, column_options)
            return default_headers

        headers = {}
        for name, option_value in specified_options.items():
            is_header = (
                isinstance(option_value, str) and source.find_column(option_value) is not None
            )
            constant_value = (
                parse_float_or_none(option_value)
                if alternatives in PRIOR_REQUIREMENTS and not is_header
                else None
            )
            if constant_value is None:
                headers[name] = str(option_value)
            else:
                validate_arguments(self.measure, **{name: constant_value})
                self.constants[name] = constant_value
        return headers

    def _build_missing_column_error(
        self, source: Source, alternatives: tuple[str, ...], column_options: ColumnOptions
    ) -> InputError:
        name = alternatives[0]
        if alternatives in PRIOR_REQUIREMENTS:
            return InputError(
                f"{source.name} has no column {' or '.join(map(repr, alternatives))} for the "
                f"prior. Its columns are {format_list(source.schema.names, 40)}. Fit a prior from "
                f"the counts with {flag.prior('held-out')} or {flag.prior('moments')}, or give "
                f"{flag[name]} a column or a number.",
                code="prior-column-not-found",
            )
        estimate_index = source.find_column(column_options.estimate or "estimate")
        if (
            name == "n"
            and estimate_index is not None
            and not (column_options.y or column_options.mean)
        ):
            return _build_missing_precision_error(source, estimate_index)
        hint = _ALTERNATIVE_FORM_HINTS.get(name, "") if self.measure == "proportion" else ""
        return InputError(
            source.format_missing_column_error(name, flag[name]) + hint, code="column-not-found"
        )

    def _validate_batch(
        self, start: int, batch: pa.RecordBatch, raw_values: dict[str, Floats]
    ) -> InputBatch:
        row_count = len(batch)
        values = raw_values | {
            name: np.full(row_count, value) for name, value in self.constants.items()
        }
        for name in _SCALED_QUANTITIES & values.keys():
            values[name] = self.to_proportions(
                values[name], batch.column(self.column_indices[name])
            )
        if "ratio" in values:
            values["estimate"] = values["ratio"]
        if "sd" in values:  # the SD is undefined for n = 1
            values["sd"] = np.where(values["n"] == 1, 0, values["sd"])
        input_batch = InputBatch(
            start,
            batch,
            raw_values,
            values,
            np.full(row_count, None, object),
            np.ones(row_count, bool),
        )

        # The Census Bureau controls some estimates to a known value, and flags their margins.
        error_quantity = next((name for name in ("se", "moe") if name in self.column_indices), None)
        is_controlled = np.zeros(row_count, bool)
        if error_quantity and np.isnan(values[error_quantity]).any():
            is_controlled = match_regex(
                cast_to_string(batch.column(self.column_indices[error_quantity])),
                CONTROLLED_PATTERN,
            )
            # 0.1 is a placeholder that passes validation.
            values[error_quantity] = np.where(is_controlled, 0.1, values[error_quantity])

        violations = self._find_violations(values)
        for alternatives in self.requirements:
            present_quantities = [name for name in alternatives if name in values]
            is_unresolved = np.ones(row_count, bool)
            for name in present_quantities:
                rule, is_violation = violations[name]
                is_used = is_unresolved & ~np.isnan(values[name])
                input_batch.mark_invalid(is_used & is_violation, name, rule)
                is_unresolved &= ~is_used
            suffix = "".join(f" (or {name})" for name in alternatives[1:])
            input_batch.mark_invalid(
                is_unresolved,
                present_quantities[0],
                f"{alternatives[0]}{suffix} is missing or not a number",
            )

        if "lower" in values:
            self._derive_precision_from_limits(input_batch)
        elif self.precision_quantity:
            self._derive_size_from_error(input_batch, self.precision_quantity)
        elif "moe" in values:
            values["se"] = values["moe"] / compute_critical_value(self.moe_level)
        if (is_controlled := is_controlled & input_batch.is_valid).any():
            for name in values.keys() & {"n", "se", "moe"}:
                values[name] = np.where(is_controlled, np.nan, values[name])
            input_batch.add_note(is_controlled, CONTROLLED_NOTE)
            input_batch.is_controlled = is_controlled
        return input_batch

    def _find_violations(
        self, values: dict[str, Floats]
    ) -> dict[str, tuple[str, NDArray[np.bool_]]]:
        """Return, for each quantity, its rule in the file's units and the mask of violating
        rows."""
        if "ratio" in values:  # the expected count is derived later
            values = {"expected": np.ones_like(values["ratio"]), **values}
        violations = {name: (rule, mask) for name, rule, mask in check_rules(values, self.measure)}
        if "ratio" in values:
            violations["ratio"] = "a ratio must be 0 or more", violations["estimate"][1]
        if "lower" in values:  # Wald limits may lie outside [0, 1] and still give a valid width
            quantity = "mean" if "mean" in values else "estimate"
            rule = f"the limits must hold the {quantity}"
            violations["lower"] = rule, ~(values["lower"] <= values[quantity])
            violations["upper"] = rule, ~(values["upper"] >= values[quantity])
        elif self.precision_quantity:
            error_values = values[self.precision_quantity]
            is_degenerate = ~(error_values > 0) | is_rounding_noise(
                error_values, values["estimate"]
            )
            violations[self.precision_quantity] = (
                f"{self.precision_quantity} must be above 0",
                is_degenerate,
            )
        if "estimate" in violations and self.measure == "proportion":
            _, mask = violations["estimate"]
            if self.is_unit_unknown:
                violations["estimate"] = "estimate cannot be negative", values["estimate"] < 0
            elif self.per != 1:
                violations["estimate"] = f"estimate must be from 0 to {self.per:.15g}", mask
        return violations

    def _derive_precision_from_limits(self, input_batch: InputBatch) -> None:
        values, z = input_batch.values, compute_critical_value(self.limits_level)
        with np.errstate(all="ignore"):
            width = values["upper"] - values["lower"]
            is_degenerate = is_rounding_noise(
                width, values.get("mean", values.get("estimate", width))
            )
            input_batch.mark_invalid(
                is_degenerate | np.isinf(width), "upper", "the limits must differ, and be finite"
            )
            if "mean" in values:
                values["se"] = np.where(input_batch.is_valid, width / (2 * z), np.nan)
                return
            if "ratio" in values:
                expected_counts = solve_expected_count(values["ratio"], width, self.limits_level)
                input_batch.mark_invalid(
                    np.isnan(expected_counts), "upper", "no count of events has these limits"
                )
                values["expected"] = np.where(input_batch.is_valid, expected_counts, np.nan)
                return
            n = solve_wilson_size(values["estimate"], width, z)
        if not self.is_unit_unknown:
            input_batch.mark_invalid(width >= 1, "upper", "the limits span every possible value")
            for _, rule, mask in check_rules({"n_eff": n}):
                input_batch.mark_invalid(mask, "upper", rule)
        values["n"] = np.where(input_batch.is_valid, n, np.nan)

    def _derive_size_from_error(self, input_batch: InputBatch, error_quantity: str) -> None:
        """Compute each row's effective sample size, n = p(1 − p)/se².

        At p = 0 or 1 the formula gives 0, so n is the size at which the exact interval has the
        published margin.
        """
        p, z = input_batch.values["estimate"], compute_critical_value(self.moe_level)
        margin = input_batch.values[error_quantity] * (z if error_quantity == "se" else 1)
        is_boundary = (p == 0) | (p == 1)
        with np.errstate(all="ignore"):
            boundary_n = np.log((1 - self.moe_level) / 2) / np.log(1 - np.minimum(margin, 0.999))
            n = np.where(is_boundary, boundary_n, p * (1 - p) * (z / margin) ** 2)
        for _, rule, mask in check_rules({"n_eff": n}):
            input_batch.mark_invalid(mask, error_quantity, rule)
        input_batch.values["n"] = np.where(input_batch.is_valid, n, np.nan)
        input_batch.margins = np.where(is_boundary, margin, 0)
        input_batch.add_note(is_boundary, BOUNDARY_NOTE)


def _build_missing_precision_error(source: Source, estimate_index: int) -> InputError:
    """Build the error for estimates without a precision column.

    The message warns against passing a population as n, which makes every interval far too narrow.
    """
    message = f"{source.name} has no column 'n', and an estimate needs its precision."
    if limit_columns := find_limit_columns(source, estimate_index):
        return InputError(
            f"{message} Limit columns were detected: specify "
            f"{limit_columns.format_options(source)}.",
            code="missing-precision",
        )
    reshape_hint = get_reshape_hint(source.schema, next(source.iter_batches(), None), "n")
    return InputError(
        f"{message}{reshape_hint} Its columns are {format_list(source.schema.names, 40)}. Name its "
        f"published error with {flag.se} or {flag.moe}, or its limits with {flag.lower} and "
        f"{flag.upper}. {flag.n} must be the number counted or sampled, never the population "
        f"that a survey's estimate represents.",
        code="missing-precision",
    )
