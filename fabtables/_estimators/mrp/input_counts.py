"""Reads the sample and population counts, dropping totals and missing outcomes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.label_normalization import normalize_label
from ..._io.source import Source
from ..._layout.totals import DetectedTotals, find_totals, get_totals_to_drop
from ..._layout.totals_option import match_totals_leniently
from ..._log import log
from ..._option_names import flag
from ..._options.parsers import TotalsOption
from ..._types import Floats
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import factorize_labels, factorize_rows
from .options import ModelVariables


def read_population(
    source: Source, variables: ModelVariables, sample: Sample
) -> tuple[ColumnValidator, Floats]:
    """Return the population table without its totals, and each row's population count.

    Round population counts often match sums by chance, so unlabelled subtotals are detected only if
    the sample had totals.
    """
    role = ColumnRole("count", variables.population_count, flag.population_count)
    validator = _create_validator(source, {"population": role})
    population = validator.read_values("population", allow_missing=True)
    y = population if sample.had_totals else None
    # Row numbers in `totals` refer to the sample, not the population.
    totals_option = TotalsOption(
        variables.totals.is_detection_enabled or bool(variables.totals.row_numbers)
    )
    totals = find_totals(
        validator.source, population, y, validator.column_indices.values(), totals_option
    )
    headers = variables.domain, *variables.terms, *variables.by
    totals = _exclude_sampled_cells(totals, validator.source, sample.validator.source, headers)
    totals = totals.with_specified_totals(
        match_totals_leniently(validator.source, variables.totals.conditions)
    )
    validator = validator.filter_rows(
        ~get_totals_to_drop(validator.source, totals, population, can_be_specified=False),
        "as totals",
    )
    _warn_duplicate_rows(validator.source)
    return validator, validator.read_values("population")


def _exclude_sampled_cells(
    totals: DetectedTotals, population: Source, sample: Source, headers: Iterable[str]
) -> DetectedTotals:
    """Return `totals` without the rows that the sample identifies as cells.

    A level with respondents is a category, even if it equals a sum of other rows. A row that is the
    only one for a combination of such levels is a cell.
    """
    if not np.any(totals):
        return totals
    is_cell, code_columns, is_sampled_by_column = np.zeros(population.row_count, bool), [], []
    for header in headers:
        population_index, sample_index = population.find_column(header), sample.find_column(header)
        if population_index is None or sample_index is None:
            continue
        codes, labels = factorize_labels(population.read_column(population_index))
        sampled_labels = set(
            map(normalize_label, factorize_labels(sample.read_column(sample_index))[1])
        )
        is_sampled = np.array([normalize_label(label) in sampled_labels for label in labels])
        is_mostly_totals = np.bincount(codes, np.any(totals, axis=0)) > 0.75 * np.bincount(codes)
        is_cell |= (is_sampled & is_mostly_totals)[codes]
        code_columns.append(
            np.unique(list(map(normalize_label, labels)), return_inverse=True)[1][codes]
        )
        is_sampled_by_column.append(is_sampled[codes])
    if code_columns:
        cell, _ = factorize_rows(code_columns)
        is_cell |= np.all(is_sampled_by_column, axis=0) & (np.bincount(cell)[cell] == 1)
    return DetectedTotals(totals.is_confirmed & ~is_cell, totals.is_possible & ~is_cell)


def _warn_duplicate_rows(source: Source) -> None:
    code_columns = [
        factorize_labels(source.read_column(column_index))[0]
        for column_index in range(len(source.schema))
    ]
    if duplicate_count := source.row_count - len(factorize_rows(code_columns)[1]):
        log.warning(
            f"{source.name}: {duplicate_count:,} rows repeat earlier ones, and are added to them."
        )


class Sample(NamedTuple):
    """A row is a cell's counts, or one respondent's outcome."""

    validator: ColumnValidator
    n: Floats
    y: Floats
    had_totals: bool


def read_sample(source: Source, variables: ModelVariables, population: Source) -> Sample:
    roles = {"y": ColumnRole("count", variables.y, flag.y)}
    if variables.n:
        roles["n"] = ColumnRole("count", variables.n, flag.n)
    validator = _create_validator(source, roles)
    if _has_population_counts(source, population, variables):
        validator.register_column_role(
            ColumnRole("count", variables.population_count, flag.population_count)
        )
    return (
        _read_cell_counts(validator, variables)
        if variables.n
        else _read_respondents(validator, variables)
    )


def _has_population_counts(sample: Source, population: Source, variables: ModelVariables) -> bool:
    """Return True if the sample has the same population count column as the population table.

    A column named N must then not be matched to the role n.
    """
    header = variables.population_count
    sample_index, population_index = sample.find_column(header), population.find_column(header)
    if sample_index is None or population_index is None or variables.n == header:
        return False
    return bool(sample.read_column(sample_index) == population.read_column(population_index))


def _read_respondents(validator: ColumnValidator, variables: ModelVariables) -> Sample:
    is_blank = np.isnan(validator.read_values("y", allow_missing=True))
    if is_blank.any():
        log.warning(
            f"{validator.source.name}: {is_blank.sum():,} respondents have a blank {variables.y}, "
            "and are excluded."
        )
    validator = validator.filter_rows(~is_blank, "with no answer")
    y = validator.read_values("y")
    rule = f"a respondent's outcome must be 0 or 1. Recode it, or name the cell sizes with {flag.n}"
    validator.check_rule("y", y, (y == 0) | (y == 1), rule)
    return Sample(validator, np.ones_like(y), y, had_totals=False)


def _read_cell_counts(validator: ColumnValidator, variables: ModelVariables) -> Sample:
    y, n = (
        validator.read_values("y", allow_missing=True),
        validator.read_values("n", allow_missing=True),
    )
    detected_totals = find_totals(
        validator.source, n, y, validator.column_indices.values(), variables.totals
    )
    is_total = get_totals_to_drop(validator.source, detected_totals, n)
    validator, y, n = validator.filter_rows(~is_total, "as totals"), y[~is_total], n[~is_total]
    if missing_count := np.count_nonzero(np.isnan(y) & (n != 0)):
        log.warning(
            f"{validator.source.name}: {missing_count:,} rows, with "
            f"{np.nansum(n[np.isnan(y)]):,.0f} respondents, have a blank {variables.y}, and are "
            "excluded."
        )
    validator = validator.filter_rows(~np.isnan(y), "with no answer")
    y, n = validator.read_values("y"), validator.read_values("n")
    for name, values in (("n", n), ("y", y)):
        is_integer = (values == np.rint(values)) & (values < 2**31)
        validator.check_rule(name, values, is_integer, "the model needs integer counts below 2^31")
    validator.check_rule("y", y, y <= n, f"{variables.y} cannot exceed {variables.n}")
    return Sample(validator, n, y, had_totals=bool(is_total.any()))


def drop_unpopulated_counts(
    n: Floats, y: Floats, population: Floats, source_name: str
) -> tuple[Floats, Floats]:
    """Return `n` and `y`, set to 0 in the cells whose `population` is 0."""
    if dropped_count := n[population == 0].sum():
        log.warning(
            f"{dropped_count:,.0f} of {n.sum():,.0f} respondents are in cells with no population "
            f"in {source_name}, and are excluded."
        )
    return n * (population > 0), y * (population > 0)


def _create_validator(source: Source, roles: dict[str, ColumnRole]) -> ColumnValidator:
    if not source.row_count:
        raise InputError(f"{source.name} has no rows.", code="no-data-rows")
    return ColumnValidator(source, roles)
