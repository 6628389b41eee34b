"""Checks for absent rows. An export may omit the rows with no events, and their population."""

import itertools

import numpy as np

from ..._errors import InputError
from ..._log import log
from ..._option_names import flag
from ..._types import Floats
from ..._validation.labels import factorize_rows
from .age_bands import AgeBand, parse_bands
from .cells import Cells

_EXPORT_HINT = "export it again with those rows, each with its people"


def check_absent_rows(cells: Cells, events: Floats, has_reference: bool, trust_input: bool) -> None:
    """Check for absent rows in an indirect ratio, where they contribute 0 to the expected count.

    An age gap matters only if `has_reference`: at pooled rates, ages at which no domain has events
    contribute 0 anyway.
    """
    description = _describe_absent_rows(cells) or (
        _describe_age_gap(cells) if has_reference else None
    )
    if description is None:
        return
    if _has_only_positive_counts(events) and not trust_input:
        raise InputError(
            f"{description}, and no row has 0 events. If the file omits rows with few or no "
            f"events, the ratios would be too high: {_EXPORT_HINT}. If the absent rows have a "
            f"population of 0, add {flag.trust_input}.",
            code="suspected-omitted-rows",
        )
    log.warning(f"{description}. They are taken to have no people.")


def warn_about_absent_rows(cells: Cells) -> None:
    """Warn about absent rows in a direct rate.

    A domain with an absent row gets no rate, but its other rows still enter the pooled rate.
    """
    if _has_only_positive_counts(cells.y) and (description := _describe_absent_rows(cells)):
        log.warning(
            f"{description}, and no row has 0 events. If the file omits rows with few or no "
            f"events, the overall rate is too high: {_EXPORT_HINT}."
        )


def _has_only_positive_counts(events: Floats) -> bool:
    return bool((events > 0).any() and not (events == 0).any())


def _describe_absent_rows(cells: Cells) -> str | None:
    """Describe the rows that some domains lack and others in their group have, or return None."""
    # Domains are compared within groups: a domain of women needs no row for men, and one year needs
    # no row for another year's ages.
    domain_column_indices = {levels.column_index for levels in cells.domains.levels}
    grouping_columns = [
        *cells.domains.group_levels,
        *(
            levels
            for levels in cells.adjustment_levels
            if levels.column_index in domain_column_indices
        ),
    ]
    group, _ = factorize_rows(
        [np.zeros(len(cells.y), np.intp), *(levels.codes for levels in grouping_columns)]
    )
    stratum, first_rows = factorize_rows(
        [cells.band, *(levels.codes for levels in cells.adjustment_levels)]
    )
    group_has_stratum = np.zeros((group.max() + 1, len(first_rows)), bool)
    group_has_stratum[group, stratum] = True
    group_by_domain = group[np.unique(cells.domain, return_index=True)[1]]

    row_counts = cells.sum_by_stratum(None, stratum)
    is_absent = (row_counts < row_counts.max(axis=1, keepdims=True)) & group_has_stratum[
        group_by_domain
    ]
    if not is_absent.any():
        return None
    domain, stratum_index = np.argwhere(is_absent)[0]
    example = ", ".join(
        f"{levels.name} {levels.get_row_labels()[first_rows[stratum_index]]!r}"
        for levels in [cells.age_levels, *cells.adjustment_levels]
    )
    return (
        f"{cells.validator.source.name}: rows are absent in {is_absent.any(axis=1).sum():,} of the "
        f"{len(row_counts):,} domains, such as that of {cells.domains.format_name(domain)}, "
        f"{example}"
    )


def _describe_age_gap(cells: Cells) -> str | None:
    """Describe the first gap between age bands that no domain covers, or return None."""
    bands = parse_bands(cells.age_levels.labels)
    if None in bands:
        return None
    max_stop_age = 0.0
    for younger_band, older_band in itertools.pairwise(sorted(filter(None, bands))):
        max_stop_age = max(max_stop_age, younger_band.stop)
        if max_stop_age < older_band.start:
            gap = AgeBand(max_stop_age, older_band.start)
            return f"{cells.validator.source.name}: the rows of age {gap} are absent"
    return None
