"""The input rows of `standardize`: events and population by domain and age."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import format_list
from ..._io.options import ReadOptions
from ..._io.reader import read_source
from ..._layout.totals import find_totals, get_totals_to_drop
from ..._log import log
from ..._option_names import flag
from ..._options.parsers import AUTO_TOTALS, TotalsOption
from ..._types import Codes, Floats, Mask
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import factorize_rows
from ..._validation.levels import Levels
from ..._validation.row_filters import apply_row_filter
from ..aggregation.options import AggregationOptions
from ..aggregation.summed_domains import SummedDomains
from ..domains.domains import Domains
from ..domains.options import DomainOptions
from .age_bands import find_special_age_labels, parse_bands
from .options import StandardizationOptions
from .repeated_values import resolve_populations


class AllAgesRows(NamedTuple):
    """The rows that are their domains' totals over all ages."""

    validator: ColumnValidator
    domain: Codes


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The rows that are used. Each array has one value per row."""

    validator: ColumnValidator
    domains: Domains
    domain: Codes
    age_levels: Levels
    band: Codes  # `age_levels.codes`, with equivalent labels mapped to the first one's code
    adjustment_levels: list[Levels]  # the stratification columns other than age
    y: Floats  # NaN where it is missing
    n: Floats  # NaN where it is missing; 0 where it repeats another row's population
    all_ages_rows: AllAgesRows

    def sum_by_stratum(self, values: Floats | None, stratum: Codes) -> Floats:
        """Return a domains × strata array of the sums of `values`, or of row counts if None."""
        shape = len(self.domains), stratum.max() + 1
        flat_index = np.ravel_multi_index((self.domain, stratum), shape)
        return np.bincount(flat_index, values, shape[0] * shape[1]).reshape(shape).astype(float)

    def sum_domains(self, options: AggregationOptions, trust_input: bool) -> SummedDomains | None:
        """Return the sums of the domains, if `options` request any."""
        if not options.is_active:
            return None
        populations = np.bincount(self.domain, np.nan_to_num(self.n)).astype(float)
        return SummedDomains(self.domains, populations, options, trust_input)

    def find_incomplete_strata(self, stratum: Codes) -> Mask:
        """Return a domains × strata mask of the strata with fewer rows than their domain's
        maximum."""
        row_counts = self.sum_by_stratum(None, stratum)
        max_row_counts = row_counts.max(axis=1)
        incomplete_domains = np.flatnonzero(max_row_counts < np.median(max_row_counts))
        if len(incomplete_domains):
            log.warning(
                f"{len(incomplete_domains):,} domains, such as "
                f"{self.domains.format_name(incomplete_domains[0])}, have fewer rows for each age "
                "than most. If a sex or a year is missing there, their rates are not comparable."
            )
        return (row_counts < max_row_counts[:, None]) & row_counts.any(axis=0)


def open_cells(
    path_or_frame: Any,
    domain_options: DomainOptions,
    options: StandardizationOptions,
    read_options: ReadOptions,
) -> ColumnValidator:
    source = read_source(path_or_frame, [*domain_options.headers, *options.headers], read_options)
    roles = {
        "y": ColumnRole("count", options.y, flag.y),
        "n": ColumnRole("count", options.n, flag.n),
    }
    return ColumnValidator(apply_row_filter(source, read_options.where), roles)


def read_cells(
    validator: ColumnValidator,
    domain_options: DomainOptions,
    options: StandardizationOptions,
    read_options: ReadOptions,
    known_labels: Collection[str] | None,
) -> Cells:
    """Read the rows by domain and age.

    `known_labels` are the age labels of the standard or the reference, if there is one.
    """
    # User-specified totals may be all-ages rows, so they are dropped before the search for totals.
    totals_option = options.totals
    if totals_option.has_explicit_rows:
        validator = _drop_totals(
            validator, domain_options, totals_option._replace(is_detection_enabled=False)
        )
    validator, all_ages_validator = _split_age_totals(validator, options, known_labels)
    if totals_option.is_detection_enabled:
        validator = _drop_totals(validator, domain_options, AUTO_TOTALS)
    domains = Domains(validator, domain_options, read_options)
    validator = validator.filter_rows(domains.codes >= 0, "with no domain")
    domain = domains.codes[domains.codes >= 0]

    age_levels = validator.read_levels(options.age, flag.age)
    band = _canonicalize_bands(age_levels.labels)[age_levels.codes]
    adjustment_levels = [validator.read_levels(header, flag.adjust) for header in options.adjust]
    cell, _ = factorize_rows([domain, band, *(levels.codes for levels in adjustment_levels)])
    n = validator.read_values("n", allow_missing=True)
    return Cells(
        validator=validator,
        domains=domains,
        domain=domain,
        age_levels=age_levels,
        band=band,
        adjustment_levels=adjustment_levels,
        y=validator.read_values("y", allow_missing=True),
        n=resolve_populations(
            validator.source, n, cell, [*validator.column_indices.values()], options.repeated_n
        ),
        all_ages_rows=_match_age_totals(all_ages_validator, domains),
    )


def _split_age_totals(
    validator: ColumnValidator,
    options: StandardizationOptions,
    known_labels: Collection[str] | None,
) -> tuple[ColumnValidator, ColumnValidator]:
    """Return the rows of a single age band, and the all-ages rows.

    Rows of unknown age are in neither.
    """
    age_levels = validator.read_levels(options.age, flag.age, ())
    special_labels = find_special_age_labels(age_levels.labels, known_labels)
    # A blank age has code −1, which indexes the appended value.
    is_blank_unknown = validator.source.missing_codes is not None
    is_blank_total = options.reference is not None and not is_blank_unknown
    is_all_ages = np.append(special_labels.is_all_ages, is_blank_total)[age_levels.codes]
    is_unknown = np.append(special_labels.is_unknown, is_blank_unknown)[age_levels.codes]

    if special_labels.is_all_ages.any() and options.reference is None:
        log.warning(
            f"The rows of age {age_levels.format_levels(special_labels.is_all_ages)} are totals, "
            "and are left out."
        )
    if is_unknown.any():
        labels = [
            label or "(missing)" for label in dict.fromkeys(age_levels.get_row_labels()[is_unknown])
        ]
        event_count = np.nansum(validator.read_values("y", allow_missing=True)[is_unknown])
        log.warning(
            f"The rows of age {format_list(labels)}, with {event_count:,.0f} events, are left out."
        )
    age_specific_validator = validator.filter_rows(~is_all_ages, "as totals over the ages")
    return age_specific_validator.filter_rows(
        ~is_unknown[~is_all_ages], "of unknown age"
    ), validator.filter_rows(is_all_ages)


def _match_age_totals(all_ages_validator: ColumnValidator, domains: Domains) -> AllAgesRows:
    domain = domains.lookup_codes(all_ages_validator.source)
    if (domain < 0).any():
        log.warning(
            f"{np.count_nonzero(domain < 0):,} rows for all ages are of no domain that has rows by "
            "age, and get no estimate. The first is "
            f"{all_ages_validator.source.format_location(int(domain.argmin()))}."
        )
    return AllAgesRows(all_ages_validator.filter_rows(domain >= 0), domain[domain >= 0])


def _drop_totals(
    validator: ColumnValidator, domain_options: DomainOptions, totals_option: TotalsOption
) -> ColumnValidator:
    y, n = (
        validator.read_values("y", allow_missing=True),
        validator.read_values("n", allow_missing=True),
    )
    group_levels = [validator.read_levels(header, flag.by, ()) for header in domain_options.by]
    totals = find_totals(
        validator.source, n, y, validator.column_indices.values(), totals_option, group_levels
    )
    return validator.filter_rows(~get_totals_to_drop(validator.source, totals, n), "as totals")


def _canonicalize_bands(labels: list[str]) -> Codes:
    """Return, for each label, the index of the first label with the same age range."""
    bands = parse_bands(labels)
    if None in bands:
        return np.arange(len(labels))
    return np.array([bands.index(band) for band in bands])
