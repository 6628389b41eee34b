"""Direct standardisation: each domain's rates by age, weighted by a standard population."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._inference import reliability as rules
from ..._inference.fay_feuer import N_EFF_MIN_COLUMN, compute_gamma_quantile, compute_upper_limit
from ..._inference.notes import create_empty_notes
from ..._layout.groups import Groups
from ..._log import log
from ..._option_names import flag
from ..._types import Floats
from ..aggregation.summed_domains import SummedDomains
from ..domains.estimates import DomainStatistics
from .absent_rows import warn_about_absent_rows
from .age_bands import format_age_range
from .band_matching import match_bands
from .cells import Cells
from .standard_populations import StandardPopulation, compute_standard_weights


def compute_standardized_rates(
    cells: Cells,
    sums: SummedDomains | None,
    standard: StandardPopulation,
    alpha: float,
    uses_effective_size: bool,
) -> DomainStatistics:
    """Return the directly standardised rate of each domain, or of each of `sums`.

    If `uses_effective_size`, n_eff is capped by the domain's own variance, and the result includes
    the column that Fay and Feuer's correction requires.
    """
    _check_swapped_columns(cells)
    common_bands = match_bands(cells.age_levels, standard.age_table)
    standard_weights = compute_standard_weights(standard, common_bands)
    band_codes = common_bands.file_codes[cells.band]
    if len(common_bands.labels) < len(np.unique(cells.band)):
        log.info(
            f"Bands that are finer than those of {standard.age_table.name} are added together."
        )

    # y and n have the shape domains × common bands, and NaN where a cell is missing.
    y, n = cells.sum_by_stratum(cells.y, band_codes), cells.sum_by_stratum(cells.n, band_codes)
    # An absent row may have been suppressed, like a blank row.
    incomplete_domains, incomplete_bands = np.nonzero(cells.find_incomplete_strata(cells.band))
    y[incomplete_domains, common_bands.file_codes[incomplete_bands]] = np.nan
    warn_about_absent_rows(cells)

    incomplete_notes = create_empty_notes(len(y))
    if sums:
        incomplete_notes = sums.plan.build_notes(np.isnan(y + n).any(axis=1))
        y, n = sums.plan.sum_parts(y), sums.plan.sum_parts(n)

    notes = np.full(len(y), None, object)
    for is_invalid, reason in (
        (n == 0, "has no people"),
        (y > n, "has more events than people"),
        (np.isnan(y + n), "is missing or suppressed, in whole or part"),
    ):
        for domain in np.flatnonzero(is_invalid.any(axis=1)):
            notes[domain] = f"the age {common_bands.labels[is_invalid[domain].argmax()]} {reason}"
    is_valid = ~notes.astype(bool)
    rate = np.where(is_valid, np.minimum((y / n) @ standard_weights, 1), np.nan)

    n_eff, overall_rates = _compute_sizes_and_overall_rates(
        y, n, standard_weights, (sums or cells.domains).build_groups()
    )
    size_columns = {"n_eff": n_eff}
    if uses_effective_size:
        # The size implied by the Poisson variance; NaN with no events.
        poisson_size = rate / (y / n**2 @ standard_weights**2)
        size_columns = {
            "n_eff": np.fmin(n_eff, poisson_size),
            N_EFF_MIN_COLUMN: (n / standard_weights).min(axis=1),
        }
    size_columns = {name: np.where(is_valid, size, np.nan) for name, size in size_columns.items()}
    nchs_width = np.ptp(
        _compute_fay_feuer_limits(y, n, standard_weights, rules.NCHS_PROCEDURE.alpha), axis=0
    )
    return DomainStatistics(
        input_kind="standardised",
        standard=standard.age_table.name,
        age_range=format_age_range(common_bands.labels),
        numeric_columns={"n": n.sum(axis=1), "estimate": rate, **size_columns},
        events=np.where(is_valid, y.sum(axis=1), np.nan),
        notes=pc.coalesce(incomplete_notes, pa.array(notes, pa.string())),
        overall_values=overall_rates,
        classical_limits=np.where(
            is_valid, _compute_fay_feuer_limits(y, n, standard_weights, alpha), np.nan
        ),
        reliability=rules.assess_rates(rate, events=y.sum(axis=1), width=nchs_width),
        fay_feuer_widths=np.where(is_valid, nchs_width, np.nan),
        row_summary=cells.validator.source.format_row_counts(),
    )


def _check_swapped_columns(cells: Cells) -> None:
    """Raise InputError if the event and population columns appear to be swapped.

    One small band may have more deaths than its mid-year population, but most bands cannot.
    """
    source, population = (
        cells.validator.source,
        cells.validator.read_values("n", allow_missing=True),
    )
    exceeds_population = cells.y > population
    if exceeds_population.sum() > np.count_nonzero(cells.y <= population):
        raise InputError(
            f"{source.format_location(int(exceeds_population.argmax()))} has more events than "
            f"people, as do most rows. Check that {flag.y} is the event count and {flag.n} the "
            f"population, and that {flag.n} is not in thousands.",
            code="events-exceed-trials",
        )


def _compute_sizes_and_overall_rates(
    y: Floats, n: Floats, standard_weights: Floats, groups: Groups
) -> tuple[Floats, Floats]:
    """Return each domain's effective size, and each group's standardised rate.

    A domain's size uses the age-specific rates of the other domains, so that one death in a small
    band cannot dominate it.
    """
    is_valid_cell = y <= n
    domain_events, domain_population = np.where(is_valid_cell, y, 0), np.where(is_valid_cell, n, 0)
    group_events, group_population = (
        sum_by_group(domain_events, groups),
        sum_by_group(domain_population, groups),
    )
    other_events, other_population = (
        group_events[groups.codes] - domain_events,
        group_population[groups.codes] - domain_population,
    )

    half_event_rate = 0.5 / (other_population.sum(axis=1, keepdims=True) + 1)
    held_out_rates = np.minimum(
        np.where(other_events > 0, other_events / other_population, half_event_rate), 1 - 1e-9
    )
    held_out_standardised_rate = held_out_rates @ standard_weights
    variance = (held_out_rates * (1 - held_out_rates) / n) @ standard_weights**2
    return held_out_standardised_rate * (1 - held_out_standardised_rate) / variance, (
        group_events / group_population
    ) @ standard_weights


def sum_by_group(domain_matrix: Floats, groups: Groups) -> Floats:
    """Sum the rows of `domain_matrix`, one per domain, within each group."""
    group_sums = np.zeros((len(groups.labels), domain_matrix.shape[1]))
    np.add.at(group_sums, groups.codes, domain_matrix)
    return group_sums


def _compute_fay_feuer_limits(
    y: Floats, n: Floats, standard_weights: Floats, alpha: float
) -> Floats:
    """Return the gamma limits of Fay and Feuer (1997). The upper limit adds one event with the
    maximum weight."""
    event_weights = standard_weights / n
    rate, variance = (event_weights * y).sum(axis=1), (event_weights**2 * y).sum(axis=1)
    lower_limits = np.where(rate == 0, 0, compute_gamma_quantile(rate, variance, alpha / 2))
    return np.array(
        [lower_limits, compute_upper_limit(rate, variance, event_weights.max(axis=1), alpha)]
    )
