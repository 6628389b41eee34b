"""The rates of `--reference`, by age and by the columns of `--adjust`."""

import re
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._io.options import ReadOptions
from ..._io.source import Source, normalize_header
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import factorize_rows
from ..._validation.levels import Levels
from .age_bands import find_special_age_labels
from .band_matching import AgeTable, match_bands
from .cells import Cells
from .options import StandardizationOptions
from .repeated_values import resolve_populations
from .side_tables import open_auxiliary_table, read_auxiliary_table

# A header takes the first role whose pattern it matches.
_HEADER_PATTERNS = {
    "rate": r"rate(?!g)",
    "n": r"^n$|pop|people|person|denominator|exposure",
    "y": r"^y$|count(?![yir])|deaths|cases|events|observed|numerator",
}


class Reference(NamedTuple):
    validator: ColumnValidator  # a validator with the roles y and n, or rate
    age_levels: Levels

    @property
    def name(self) -> str:
        return self.validator.source.name

    @property
    def has_unspecified_unit(self) -> bool:
        roles = self.validator.roles
        return "rate" in roles and _parse_rate_unit(roles["rate"].header) is None

    def varies_by(self, header: str) -> bool:
        column_index = self.validator.source.find_column(header)
        return column_index is not None and len(Levels(self.validator.source, column_index, ())) > 1


def read_reference(options: StandardizationOptions, read_options: ReadOptions) -> Reference:
    validator = open_auxiliary_table(options.reference, "the given reference", read_options)
    auxiliary_table = read_auxiliary_table(validator, options.age, flag.reference)
    headers = _find_value_headers(validator.source, list(auxiliary_table.numeric_columns), options)
    roles = {role: ColumnRole("count", header, flag.reference) for role, header in headers.items()}
    validator = ColumnValidator(validator.source, roles)
    ages = validator.read_levels(auxiliary_table.age_header, flag.age, ())
    special_labels = find_special_age_labels(ages.labels)
    is_band = np.append(~(special_labels.is_all_ages | special_labels.is_unknown), False)[
        ages.codes
    ]
    if not is_band.any():
        raise InputError(
            f"{validator.source.name} has no rows by age, which {flag.reference} requires.",
            code="no-rows-by-age",
        )
    validator = validator.filter_rows(is_band, "as having no single age band")
    log.info(
        f"The reference rates are from {' over '.join(map(repr, headers.values()))}, in "
        f"{validator.source.format_row_counts()} of {validator.source.name}."
    )
    return Reference(validator, validator.read_levels(auxiliary_table.age_header, flag.age))


def _find_value_headers(
    source: Source, numeric_headers: list[str], options: StandardizationOptions
) -> dict[str, str]:
    """Return the headers of the events and the population, or else of the rate, by role.

    They either equal the main file's headers or match `_HEADER_PATTERNS`.
    """
    if source.find_column(options.y) is not None and source.find_column(options.n) is not None:
        return {"y": options.y, "n": options.n}
    headers_by_role: dict[str, list[str]] = {role: [] for role in _HEADER_PATTERNS}
    for header in numeric_headers:
        matching_roles = [
            role
            for role, pattern in _HEADER_PATTERNS.items()
            if re.search(pattern, normalize_header(header))
        ]
        if matching_roles:
            headers_by_role[matching_roles[0]].append(header)
    for role, header in (("y", options.y), ("n", options.n)):
        if source.find_column(header) is not None:
            headers_by_role[role] = [header]
    if len(headers_by_role["y"]) == len(headers_by_role["n"]) == 1:
        return {"y": headers_by_role["y"][0], "n": headers_by_role["n"][0]}
    if len(headers_by_role["rate"]) == 1:
        return {"rate": headers_by_role["rate"][0]}
    raise InputError(
        f"{source.name}: cannot determine which of {format_list(source.schema.names)} contain "
        f"the rates for {flag.reference}. Rename its event and population columns to "
        f"{options.y!r} and {options.n!r}, or provide one column with a name like 'rate' or "
        "'rate_per_100000'.",
        code="ambiguous-reference-columns",
    )


def _parse_rate_unit(header: str) -> float | None:
    """Return the denominator in a `header` such as "Rate per 100,000" or "rate_100k", or None."""
    text = (
        re.sub(r"(?<=\d)[,._ ](?=000)", "", normalize_header(header))
        .replace("_", " ")
        .replace(".", " ")
    )
    text = re.sub(r"(?<=0)k\b", "000", text).replace("1e5", "100000")
    if re.search(r"per ?person", text):
        return 1
    match = re.search(r"per ?(10*)(?!\d)|(?<!\d)(1000+)(?!\d)", text)
    return float(match[1] or match[2]) if match else None


def lookup_reference_rates(
    reference: Reference, cells: Cells, options: StandardizationOptions, read_options: ReadOptions
) -> Floats:
    """Return the rate for each of the main file's rows."""
    validator, source = reference.validator, reference.validator.source
    table = AgeTable(reference.name, flag.reference, reference.age_levels.labels)
    common_bands = match_bands(cells.age_levels, table)
    key_columns = _get_key_columns(reference, cells, read_options)
    file_keys = [
        common_bands.file_codes[cells.age_levels.codes],
        *(levels.codes for levels in key_columns),
    ]
    reference_keys = [common_bands.table_codes[reference.age_levels.codes]]
    for levels in key_columns:
        reference_keys.append(
            levels.lookup_codes(source, source.require_column(levels.name, flag.adjust))
        )
    stratum_codes, first_rows = factorize_rows(
        [np.concatenate(pair) for pair in zip(file_keys, reference_keys, strict=True)]
    )
    file_stratum, reference_stratum = stratum_codes[: len(cells.y)], stratum_codes[len(cells.y) :]

    if "rate" in validator.roles:
        rates = _read_specified_rates(validator, reference_stratum, file_stratum, len(first_rows))
    else:
        cell, _ = factorize_rows([reference_stratum, reference.age_levels.codes])
        n = validator.read_values("n", allow_missing=True)
        n = resolve_populations(
            source, n, cell, [*validator.column_indices.values()], options.repeated_n
        )
        events = np.bincount(
            reference_stratum, validator.read_values("y", allow_missing=True), len(first_rows)
        )
        rates = events / np.bincount(reference_stratum, n, len(first_rows))

    lacks_rate = ~np.isfinite(rates[file_stratum])
    if (lacks_rate & (cells.n > 0)).any():
        row_index = int((lacks_rate & (cells.n > 0)).argmax())
        stratum_name = ", ".join(
            f"{levels.name} {levels.get_row_labels()[row_index]!r}"
            for levels in [cells.age_levels, *key_columns]
        )
        raise InputError(
            f"{reference.name} has no rate for {stratum_name}, which "
            f"{cells.validator.source.format_location(row_index)} requires: the reference row is "
            "absent or blank, or has a population of 0. Correct the reference. If you exclude "
            f"such rows with {flag.where}, the ratios cover only the remaining population, and no "
            "event total may include the excluded rows.",
            code="missing-reference-rate",
        )
    return np.where(lacks_rate, 0, rates[file_stratum])


def _get_key_columns(reference: Reference, cells: Cells, read_options: ReadOptions) -> list[Levels]:
    """Return the join columns other than age: the --adjust columns, and the --by columns that
    vary in the reference.

    The reference's rows are pooled over any other column.
    """
    key_columns = list(cells.adjustment_levels)

    def varies_in_reference(header: str) -> bool:
        is_key = normalize_header(header) in [
            normalize_header(levels.name) for levels in [cells.age_levels, *key_columns]
        ]
        return not is_key and reference.varies_by(header)

    for header in filter(varies_in_reference, cells.domains.domain_options.by):
        log.info(f"Each {header} uses its own rates from {reference.name}.")
        key_columns.append(cells.validator.read_levels(header, flag.by))
    for condition in read_options.where:
        if varies_in_reference(condition.column):
            raise InputError(
                f"{flag.where} filters on {condition.column}, which has several values in "
                f"{reference.name}. To use only the rates of the selected rows, add "
                f"{flag.adjust(condition.column)}. To pool all rows, drop that column "
                f"from {reference.name}.",
                code="ambiguous-reference-filter",
            )
    return key_columns


def _read_specified_rates(
    validator: ColumnValidator, stratum: Codes, required_strata: Codes, stratum_count: int
) -> Floats:
    """Return each stratum's rate per person. Rates cannot be pooled without their populations."""
    row_rates = validator.read_values("rate", allow_missing=True) / (
        _parse_rate_unit(validator.roles["rate"].header) or 1
    )
    rates = np.full(stratum_count, np.nan)
    np.fmax.at(rates, stratum, row_rates)
    conflicting_rows = np.flatnonzero(
        (row_rates < rates[stratum]) & np.isin(stratum, required_strata)
    )
    if len(conflicting_rows):
        raise InputError(
            f"{validator.source.format_location(conflicting_rows[0])} is one of several rates for "
            f"the same stratum. Specify the column that distinguishes them with {flag.adjust}; "
            f"or, if its age bands are finer than the input's, pass {flag.reference} event counts "
            "and populations, which can be summed.",
            code="duplicate-reference-rate",
        )
    return rates
