"""Each domain's observed events. With a reference, a file may give one total per domain.

The total may be repeated on each of the domain's rows, appear on one row with the others blank, or
have a separate row, such as "All ages".
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._errors import InputError, format_list
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.labels import factorize_labels, factorize_rows
from .cells import Cells
from .options import StandardizationOptions
from .repeated_values import (
    ConstantSets,
    compute_set_maxima,
    deduplicate_values,
    find_constant_sets,
)

# Equal counts at every age confirm a total if their probability is below this threshold.
SIGNIFICANCE_LEVEL = 0.01


class _TotalsEvidence(NamedTuple):
    """Evidence that the file's event counts are totals over all ages."""

    description: str  # completes "its events ..."
    is_conclusive: bool


def resolve_event_counts(
    cells: Cells, options: StandardizationOptions, expected_counts: Floats | None = None
) -> Floats:
    """Return each row's events, such that they sum to their domain's total.

    `expected_counts` is each row's expected count at the reference rates, if there is a reference.
    """
    if options.events == "by-age":
        return cells.y
    source, constant_sets = cells.validator.source, _find_sets_constant_over_ages(cells)
    if options.events == "total":
        if constant_sets is None:
            raise InputError(
                f"{source.name}: {options.y} differs between the ages of an area, so it is not a "
                "total. If it should be, correct it. If the counts are age-specific, specify "
                f"{flag.events('by-age')}.",
                code="event-totals-vary-by-age",
            )
        return deduplicate_values(cells.y, constant_sets.codes)

    evidence = (
        _assess_constant_sets(cells, constant_sets, expected_counts)
        if constant_sets
        else _assess_constant_domains(cells)
    )
    if evidence is None or (expected_counts is None and not evidence.is_conclusive):
        return cells.y
    description = f"{source.name}: its events {evidence.description}"
    if expected_counts is None:
        raise InputError(
            f"{description}, which suggests totals. The file's pooled rates require events by "
            f"age: specify external rates with {flag.reference}. If the counts are age-specific, "
            f"specify {flag.events('by-age')}.",
            code="suspected-event-totals",
        )
    if constant_sets is None or not evidence.is_conclusive:
        raise InputError(
            f"{description}. If each is a total over all ages, specify "
            f"{flag.events('total')}. If the counts are age-specific, specify "
            f"{flag.events('by-age')}.",
            code="ambiguous-event-counts",
        )
    log.info(
        f"{description}, and so are treated as totals. If they are by age, give "
        f"{flag.events('by-age')}."
    )
    return deduplicate_values(cells.y, constant_sets.codes)


def _find_sets_constant_over_ages(cells: Cells) -> ConstantSets | None:
    """Return the sets of a domain's rows with a constant event count, or None unless most sets
    span several age bands."""
    excluded_columns = [*cells.validator.column_indices.values(), cells.age_levels.column_index]
    constant_sets = find_constant_sets(
        cells.validator.source, cells.y, cells.domain, excluded_columns
    )
    if constant_sets is None:
        return None
    _, first_rows = factorize_rows([constant_sets.codes, cells.band])
    band_counts = np.bincount(constant_sets.codes[first_rows])
    return constant_sets if np.mean(band_counts > 1) > 0.5 else None


def _assess_constant_sets(
    cells: Cells, constant_sets: ConstantSets, expected_counts: Floats | None
) -> _TotalsEvidence | None:
    set_codes, has_value = constant_sets.codes, ~np.isnan(cells.y)
    row_counts, value_counts = np.bincount(set_codes), np.bincount(set_codes, has_value)
    is_partly_blank = (value_counts > 0) & (value_counts < row_counts)
    # A total per sex is expected with --adjust sex. A total per cause or year is weaker evidence.
    headers = cells.validator.source.schema.names
    adjust_columns = [levels.column_index for levels in cells.adjustment_levels]
    other_headers = [
        headers[column_index]
        for column_index in constant_sets.column_indices
        if column_index not in adjust_columns
    ]
    scope = f"an area and {format_list(other_headers)}" if other_headers else "an area"

    if (np.bincount(set_codes, cells.y > 0) > 1).any():
        has_varying_population = len(factorize_rows([set_codes, np.nan_to_num(cells.n)])[1]) > len(
            row_counts
        )
        is_conclusive = (
            has_varying_population
            and _compute_equal_counts_probability(cells.y, set_codes) < SIGNIFICANCE_LEVEL
        )
        is_conclusive = is_conclusive and not other_headers and not is_partly_blank.any()
        return _TotalsEvidence(f"are the same at every age of {scope}", is_conclusive)

    if not is_partly_blank.any() or value_counts.max() > 1 or len(cells.all_ages_rows.domain):
        return None
    codes, cell_labels = factorize_labels(
        cells.validator.source.read_column(cells.validator.column_indices["y"])
    )
    if (cell_labels[codes[~has_value]] != "").any():  # such as "<5": the counts are by age
        return None
    is_conclusive = not other_headers and not (
        expected_counts is not None and _is_suppression_likely(cells, set_codes, expected_counts)
    )
    return _TotalsEvidence(f"are on one row of {scope}, with the others blank", is_conclusive)


def _is_suppression_likely(cells: Cells, set_codes: Codes, expected_counts: Floats) -> bool:
    """Return True if the blanks resemble suppressed counts rather than a total given once.

    Suppression would keep the row with the most events. A total would be on the first row.
    """
    value_rows = np.flatnonzero(~np.isnan(cells.y))
    max_expected_counts = compute_set_maxima(set_codes, expected_counts)
    _, first_rows = np.unique(set_codes, return_index=True)
    is_on_largest_row = (
        np.mean(expected_counts[value_rows] == max_expected_counts[set_codes[value_rows]]) > 0.5
    )
    return bool(is_on_largest_row) and not np.isin(value_rows, first_rows).all()


def _assess_constant_domains(cells: Cells) -> _TotalsEvidence | None:
    """Return the evidence that most domains' events are totals, or None.

    A single typo in a file of repeated totals must not cause all of them to be summed.
    """
    has_value = ~np.isnan(cells.y)
    y, domain = cells.y[has_value], cells.domain[has_value]
    _, first_rows = factorize_rows([domain, y])
    is_informative = np.bincount(domain, y > 0) > 1
    is_constant = is_informative & (np.bincount(domain[first_rows]) == 1)
    if 2 * is_constant.sum() <= is_informative.sum():
        return None
    is_constant_row = is_constant[domain]
    if (
        _compute_equal_counts_probability(y[is_constant_row], domain[is_constant_row])
        >= SIGNIFICANCE_LEVEL
    ):
        return None
    pattern = "are the same at every age of most areas"
    if (is_exception := is_informative & ~is_constant).any():
        pattern += f", but not of {cells.domains.format_name(int(is_exception.argmax()))}"
    return _TotalsEvidence(pattern, is_conclusive=False)


def _compute_equal_counts_probability(y: Floats, set_codes: Codes) -> float:
    """Return the probability that each set's events are divided equally among its rows.

    The multinomial probability is greatest if all rows are equally likely, so this is an upper
    bound.
    """
    y, set_codes = y[y > 0], set_codes[y > 0]
    totals, row_counts = np.bincount(set_codes, y), np.bincount(set_codes)
    log_multinomial_coefficient = special.gammaln(totals + 1).sum() - special.gammaln(y + 1).sum()
    return float(np.exp(log_multinomial_coefficient - special.xlogy(totals, row_counts).sum()))


def compute_all_ages_totals(cells: Cells, events: Floats) -> Floats:
    """Return each domain's event count from its all-ages rows.

    The count is NaN if the domain has no such row, or if their population differs from the
    population of its rows by age.
    """
    (validator, domain), domain_count = cells.all_ages_rows, len(cells.domains)
    if not len(domain):
        return np.full(domain_count, np.nan)
    row_counts = np.bincount(domain, minlength=domain_count)
    totals = np.bincount(domain, validator.read_values("y", allow_missing=True), domain_count)
    population = np.bincount(domain, validator.read_values("n", allow_missing=True), domain_count)
    events_by_age = np.bincount(cells.domain, np.nan_to_num(events), domain_count)
    population_by_age = np.bincount(cells.domain, cells.n, domain_count)
    has_same_population = np.isclose(population, population_by_age, rtol=0.01)

    is_too_small = (totals < events_by_age) | (
        (population < population_by_age) & ~has_same_population
    )
    if is_too_small[domain].any():
        row_index = int(is_too_small[domain].argmax())
        raise InputError(
            f"{validator.source.format_location(row_index)} has no single age band, so it is "
            "treated as a total. But the rows by age of "
            f"{cells.domains.format_name(domain[row_index])} sum to more events or a larger "
            "population. If the row is a total, correct its values. Otherwise enter its age, or "
            "the age Unknown.",
            code="inconsistent-age-total",
        )
    is_usable = ((row_counts > 0) & has_same_population) | (
        (row_counts == 1) & np.isnan(population)
    )
    return np.where(is_usable, totals, np.nan)
