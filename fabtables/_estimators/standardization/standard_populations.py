"""Standard populations, and the weight of each of a file's age bands."""

import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._io.options import ReadOptions
from ..._log import log
from ..._option_names import flag
from ..._types import Floats
from ..._validation.column_validator import ColumnRole, ColumnValidator
from .age_bands import AgeBand, find_special_age_labels, is_all_ages_label
from .band_matching import AgeTable, CommonBands
from .side_tables import open_auxiliary_table, read_auxiliary_table

# Population by each band's start age: the US 2000 standard million, and Eurostat's 2013 standard.
STANDARDS = {
    "us2000": {
        0: 13818, 1: 55317, 5: 72533, 10: 73032, 15: 72169, 20: 66478, 25: 64529, 30: 71044,
        35: 80762, 40: 81851, 45: 72118, 50: 62716, 55: 48454, 60: 38793, 65: 34264, 70: 31773,
        75: 26999, 80: 17842, 85: 15508,
    },
    "esp2013": {
        0: 5000, 5: 5500, 10: 5500, 15: 5500, 20: 6000, 25: 6000, 30: 6500, 35: 7000, 40: 7000,
        45: 7000, 50: 7000, 55: 6500, 60: 6000, 65: 5500, 70: 5000, 75: 4000, 80: 2500, 85: 1500,
        90: 1000,
    },
}  # fmt: skip


class StandardPopulation(NamedTuple):
    age_table: AgeTable
    population: Floats


def read_standard(standard: Any, age_header: str, read_options: ReadOptions) -> StandardPopulation:
    """Read a standard population. `standard` is a key of `STANDARDS`, a path or a frame."""
    if isinstance(standard, str) and standard.lower() in STANDARDS:
        population_by_start = STANDARDS[standard.lower()]
        labels = [
            str(AgeBand(*limits)) for limits in itertools.pairwise([*population_by_start, math.inf])
        ]
        population = np.array(list(population_by_start.values()), float)
        return StandardPopulation(AgeTable(standard.lower(), flag.standard, labels), population)
    if isinstance(standard, str) and not re.search(r"[./\\]", standard):
        raise InputError(
            f"{flag.standard} must be {format_list(STANDARDS)} or a file; got {standard!r}",
            code="invalid-choice",
        )

    validator = open_auxiliary_table(standard, "the given standard", read_options)
    source, auxiliary_table = (
        validator.source,
        read_auxiliary_table(validator, age_header, flag.standard),
    )
    header = _find_population_column(auxiliary_table.numeric_columns, source.name)
    validator = ColumnValidator(source, {"population": ColumnRole("weight", header, flag.standard)})
    age_levels, population = (
        validator.read_levels(auxiliary_table.age_header, flag.age),
        validator.read_values("population"),
    )
    if len(age_levels) < source.row_count:
        raise InputError(
            f"{source.name} has a duplicate age. If it contains several standards, keep one. If "
            "its rows are subgroups of one standard, such as sexes, sum them to one row per age.",
            code="duplicate-standard-age",
        )
    labels = age_levels.get_row_labels().tolist()
    is_sum = np.isclose(2 * population, population.sum(), rtol=0.005)
    is_total = find_special_age_labels(labels).is_all_ages | (
        is_sum & list(map(is_all_ages_label, labels))
    )
    labels = list(itertools.compress(labels, ~is_total))
    return StandardPopulation(AgeTable(source.name, flag.standard, labels), population[~is_total])


def _find_population_column(numeric_columns: dict[str, Floats], source_name: str) -> str:
    """Return the header that contains "standard", or else the only numeric column's.

    Several candidates are accepted if they are proportional, as counts and their shares are.
    """
    standard_headers = [
        header for header in numeric_columns if re.search("stand|std", header, re.IGNORECASE)
    ]
    headers = standard_headers or list(numeric_columns)
    shares = [numeric_columns[header] / (numeric_columns[header].sum() or 1) for header in headers]
    if not headers or not np.allclose(shares, shares[0], rtol=0, atol=0.001):
        description = (
            f"its numeric columns are {format_list(numeric_columns)}"
            if numeric_columns
            else "it has no numeric column"
        )
        raise InputError(
            f"{source_name} must have one population column for {flag.standard}, but "
            f"{description}. Rename the population column to 'standard'.",
            code="ambiguous-standard-column",
        )
    if len(numeric_columns) > 1:
        log.info(f"{source_name}: the standard population is in {format_list(headers)}.")
    # The column with the largest sum has the least rounding error.
    return max(headers, key=lambda header: numeric_columns[header].sum())


def compute_standard_weights(standard: StandardPopulation, common_bands: CommonBands) -> Floats:
    """Return the standard population's weight for each common band. The weights sum to 1."""
    standard_name, is_used = standard.age_table.name, common_bands.table_codes >= 0
    population = np.bincount(
        common_bands.table_codes[is_used], standard.population[is_used], len(common_bands.labels)
    )
    if not population.sum():
        raise InputError(
            f"{standard_name} has a population of 0 at these ages. Choose another {flag.standard}.",
            code="empty-standard-population",
        )
    weights = population / population.sum()

    band_descriptions = []
    for band, label in enumerate(common_bands.labels):
        component_labels = itertools.compress(
            standard.age_table.labels, common_bands.table_codes == band
        )
        band_descriptions.append(
            f"{label!r} is {' + '.join(component_labels)} ({weights[band]:.2%})"
        )
    log.info(f"In {standard_name}, {'; '.join(band_descriptions)}.")
    covered_fraction = population.sum() / standard.population.sum()
    if covered_fraction < 1 - 1e-12:
        log.warning(
            f"These ages are {min(covered_fraction, 0.999):.1%} of {standard_name}, and their "
            "weights are renormalised to sum to 1: the rates are of these ages alone."
        )
    return weights
