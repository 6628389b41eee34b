"""Indirect standardisation: the ratio of observed to expected events at reference rates."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError, format_list
from ..._inference import columns as output
from ..._inference.notes import Notes, add_note, create_empty_notes
from ..._io.options import ReadOptions
from ..._log import log
from ..._measures import RATIO
from ..._option_names import flag
from ..._types import Floats, Mask
from ..._validation.labels import factorize_rows
from ..._validation.levels import Levels
from ..aggregation.summed_domains import SummedDomains
from ..domains.estimates import DomainStatistics
from .absent_rows import check_absent_rows
from .age_bands import format_age_range, parse_bands
from .band_matching import build_overlap_error
from .cells import Cells
from .direct import sum_by_group
from .events import compute_all_ages_totals, resolve_event_counts
from .options import StandardizationOptions
from .reference import Reference, lookup_reference_rates

MIN_PLAUSIBLE_RATIO = 0.05  # a reference rate per 100 or more gives a lower overall ratio


class _StratumCounts(NamedTuple):
    """Arrays of domains × strata. A stratum is an age band and a value of each `--adjust`
    column."""

    y: Floats
    n: Floats
    lacks_rows: Mask
    stratum_names: list[str]


def compute_standardized_ratios(
    cells: Cells,
    sums: SummedDomains | None,
    reference: Reference | None,
    options: StandardizationOptions,
    read_options: ReadOptions,
) -> DomainStatistics:
    _check_overlaps(cells)
    _check_unparsed_bands(cells)
    row_summary = cells.validator.source.format_row_counts()
    if reference is None:
        events = resolve_event_counts(cells, options)
        stratum_counts = _count_by_stratum(cells, events, options)
        observed_counts, expected_counts = (
            stratum_counts.y.sum(axis=1),
            _compute_pooled_expected_counts(cells, stratum_counts),
        )
    else:
        row_expected_counts = cells.n * lookup_reference_rates(
            reference, cells, options, read_options
        )
        events = resolve_event_counts(cells, options, row_expected_counts)
        stratum_counts = _count_by_stratum(cells, events, options)
        age_specific_sums, all_ages_totals = (
            stratum_counts.y.sum(axis=1),
            compute_all_ages_totals(cells, events),
        )
        observed_counts = np.where(np.isnan(age_specific_sums), all_ages_totals, age_specific_sums)
        expected_counts = np.bincount(cells.domain, row_expected_counts).astype(float)
        if total_count := np.count_nonzero(
            np.isnan(age_specific_sums) & ~np.isnan(all_ages_totals)
        ):
            row_summary += f", but {total_count:,} of them take their events from those totals"
        if reference.has_unspecified_unit:
            _require_rates_per_person(reference, observed_counts, expected_counts)
    check_absent_rows(cells, events, reference is not None, options.trust_input)

    populations, domains = stratum_counts.n.sum(axis=1), sums or cells.domains
    if sums:
        notes = sums.plan.build_notes(np.isnan(observed_counts + expected_counts))
        populations, observed_counts, expected_counts = map(
            sums.plan.sum_parts, (populations, observed_counts, expected_counts)
        )
    else:
        notes = _build_notes(
            stratum_counts, observed_counts, expected_counts, could_use_totals=reference is not None
        )
    ratio = np.where(expected_counts > 0, observed_counts / expected_counts, np.nan)
    reference_name = reference.name if reference else _format_pooled_name(cells)
    return DomainStatistics(
        measure=RATIO,
        input_kind="standardised",
        standard=(
            f"{reference_name}, by "
            f"{_format_column_names([cells.age_levels, *cells.adjustment_levels])}"
        ),
        standard_by=[
            header
            for header in domains.domain_options.by
            if reference is None or reference.varies_by(header)
        ],
        age_range=format_age_range(cells.age_levels.labels),
        numeric_columns={
            output.N_COLUMN: populations,
            output.OBSERVED_COLUMN: observed_counts,
            output.EXPECTED_COLUMN: expected_counts,
            output.ESTIMATE_COLUMN: ratio,
        },
        notes=add_note(
            notes, (expected_counts == 0) & ~np.isnan(observed_counts), "no events are expected"
        ),
        overall_values=domains.build_groups().compute_averages(ratio, expected_counts),
        overall_weights=expected_counts,
        row_summary=row_summary,
    )


def _count_by_stratum(
    cells: Cells, events: Floats, options: StandardizationOptions
) -> _StratumCounts:
    stratum, first_rows = factorize_rows(
        [cells.band, *(levels.codes for levels in cells.adjustment_levels)]
    )
    y, n = cells.sum_by_stratum(events, stratum), cells.sum_by_stratum(cells.n, stratum)
    lacks_rows = cells.find_incomplete_strata(stratum)
    if options.repeated_n == "once":  # the population is complete, but the events are not
        y[lacks_rows & (n > 0)] = np.nan
    labels = [
        [f"{levels.name} {label}" for label in levels.get_row_labels()[first_rows]]
        for levels in [cells.age_levels, *cells.adjustment_levels]
    ]
    return _StratumCounts(
        y, n, lacks_rows, stratum_names=[", ".join(parts) for parts in zip(*labels, strict=True)]
    )


def _build_notes(
    stratum_counts: _StratumCounts,
    observed_counts: Floats,
    expected_counts: Floats,
    could_use_totals: bool,
) -> Notes:
    lacks_population = np.isnan(stratum_counts.n).any(axis=1)
    missing_events_template = "the events of {} are missing or suppressed"
    if could_use_totals:
        missing_events_template += ", and no one row gives the total for the same people"

    notes = create_empty_notes(len(observed_counts))
    for domain_mask, stratum_mask, template in (
        (lacks_population, np.isnan(stratum_counts.n), "the people of {} are missing"),
        (
            np.isnan(observed_counts) & ~lacks_population,
            np.isnan(stratum_counts.y),
            missing_events_template,
        ),
        (
            ~np.isnan(observed_counts) & (expected_counts > 0),
            stratum_counts.lacks_rows,
            "a row for {} is absent, and is taken to have no people",
        ),
    ):
        is_affected, first_stratum = (
            domain_mask & stratum_mask.any(axis=1),
            stratum_mask.argmax(axis=1),
        )
        for stratum_index in np.unique(first_stratum[is_affected]):
            notes = add_note(
                notes,
                is_affected & (first_stratum == stratum_index),
                template.format(stratum_counts.stratum_names[stratum_index]),
            )
    return notes


def _format_pooled_name(cells: Cells) -> str:
    group_levels = cells.domains.group_levels
    return (
        f"all the areas together in each {_format_column_names(group_levels)}"
        if group_levels
        else "all the areas together"
    )


def _format_column_names(columns: list[Levels]) -> str:
    *leading_names, last_name = [levels.name for levels in columns]
    return f"{', '.join(leading_names)} and {last_name}" if leading_names else last_name


def _compute_pooled_expected_counts(cells: Cells, stratum_counts: _StratumCounts) -> Floats:
    """Return each domain's expected count, at the pooled rates of all domains.

    Rates are pooled separately in each `--by` group.
    """
    y, n = stratum_counts.y, stratum_counts.n
    groups, is_known = cells.domains.build_groups(), ~np.isnan(y + n)
    if np.isnan(y).all():
        raise InputError(
            f"{cells.validator.source.name} has no events by age, which pooled rates require. "
            f"If it has a total for each area, specify external rates with {flag.reference}.",
            code="events-by-age-required",
        )
    if not is_known.all():
        log.warning(
            f"{np.count_nonzero(~is_known):,} cells are missing or suppressed, and the pooled "
            "rates come from the rest. If small counts were suppressed, those rates are too high "
            f"and the ratios too low: give {flag.reference}."
        )
    events = sum_by_group(np.where(is_known, y, 0), groups)
    population = sum_by_group(np.where(is_known, n, 0), groups)
    return np.where(n == 0, 0, n * (events / population)[groups.codes]).sum(axis=1)


def _require_rates_per_person(
    reference: Reference, observed_counts: Floats, expected_counts: Floats
) -> None:
    is_known = ~np.isnan(observed_counts + expected_counts)
    observed_total, expected_total = (
        observed_counts[is_known].sum(),
        expected_counts[is_known].sum(),
    )
    header = reference.validator.roles["rate"].header
    # 3 is the upper limit for a count of 0.
    if observed_total + 3 < MIN_PLAUSIBLE_RATIO * expected_total:
        raise InputError(
            f"{reference.name} does not specify the unit of {header!r}. As a rate per person, it "
            f"predicts {expected_total:,.0f} events, but {observed_total:,.0f} are observed. Put "
            f"the unit in the header of that column of {flag.reference}, as in 'rate_per_100000' "
            "or 'rate_per_person'.",
            code="unknown-reference-unit",
        )
    log.info(f"{reference.name}: {header!r} is interpreted as a rate per person.")


def _check_overlaps(cells: Cells) -> None:
    """Raise InputError for overlapping age bands, unless their populations rule out a total.

    In indirect standardisation, the bands need not match a standard. But a band such as 0-64,
    together with its component bands, would count their population twice.
    """
    age_levels, population = (
        cells.age_levels,
        np.nan_to_num(cells.sum_by_stratum(cells.n, cells.band)),
    )
    bands = parse_bands(age_levels.labels)
    band_by_code = {int(code): band for code in np.unique(cells.band) if (band := bands[code])}
    overlapping_labels = []
    for code, band in band_by_code.items():
        other_codes = [
            other_code
            for other_code in band_by_code
            if other_code != code and band.overlaps(band_by_code[other_code])
        ]
        if not other_codes:
            continue
        band_population, other_population = (
            population[:, code],
            population[:, other_codes].sum(axis=1),
        )
        has_both_bands = (band_population > 0) & (other_population > 0)
        contains_all = all(band.contains(band_by_code[other_code]) for other_code in other_codes)
        may_be_total = (
            contains_all and (band_population >= 0.99 * other_population)[has_both_bands].all()
        )
        if may_be_total or not has_both_bands.any():  # or the domains use different bands
            raise build_overlap_error(
                age_levels, age_levels.labels[code], age_levels.labels[other_codes[0]]
            )
        overlapping_labels.append(age_levels.labels[code])
    if overlapping_labels:
        log.warning(
            f"{age_levels.source_name}: the bands {format_list(overlapping_labels)} overlap. Their "
            "populations show that none is a total of the others, so each counts."
        )


def _check_unparsed_bands(cells: Cells) -> None:
    """Raise InputError if a label such as Y_OPEN covers different ages in different domains.

    An unparsed label covers the ages that the domain's other bands omit. It is therefore consistent
    only if those bands start and stop at the same ages in every domain.
    """
    age_levels, bands = cells.age_levels, parse_bands(cells.age_levels.labels)
    has_band = cells.sum_by_stratum(None, cells.band) > 0
    used_codes = np.unique(cells.band)
    parsed_bands = {int(code): band for code in used_codes if (band := bands[code])}
    if not parsed_bands:
        return
    starts, stops = np.array(list(parsed_bands.values())).T
    min_ages = np.where(has_band[:, list(parsed_bands)], starts, np.inf).min(axis=1)
    max_ages = np.where(has_band[:, list(parsed_bands)], stops, -np.inf).max(axis=1)
    for unparsed_code in (code for code in used_codes if code not in parsed_bands):
        domains = np.flatnonzero(has_band[:, unparsed_code] & np.isfinite(min_ages))
        for limits, limit_verb in ((max_ages[domains], "stop"), (min_ages[domains], "start")):
            if len(np.unique(limits)) > 1:
                min_domain, max_domain = domains[limits.argmin()], domains[limits.argmax()]
                raise InputError(
                    f"{age_levels.source_name}: the band {age_levels.labels[unparsed_code]!r} may "
                    f"cover different ages in different domains. The other bands {limit_verb} at "
                    f"{limits.min():g} in {cells.domains.format_name(min_domain)}, and at "
                    f"{limits.max():g} in {cells.domains.format_name(max_domain)}. If so, merge "
                    "the rows until every domain has the same bands. If not, specify its ages, "
                    "as in 85+.",
                    code="inconsistent-age-bands",
                )
