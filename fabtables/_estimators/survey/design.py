"""A survey's weights, strata and PSUs, and the resulting variance of each domain mean.

The variance is by Taylor linearisation (Woodruff, 1971), as in R's package survey.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats, Mask
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.labels import MISSING_LABELS, factorize_rows
from ..._validation.levels import Levels
from .options import DesignOptions
from .replicates import ReplicateDesign, read_replicates
from .responses import MIN_VARIANCE, Responses, VarianceEstimate
from .stacked_surveys import warn_about_stacked_surveys


@dataclass(frozen=True)
class StratifiedDesign:
    """A stratified cluster design. Sampling within PSUs is reflected in the variance of the PSU
    totals (the ultimate cluster approximation)."""

    weight: Floats  # `weight`, `psu` and `stratum` have one value per row
    psu: Codes
    stratum: Codes
    sampled_psu_counts: Codes  # PSU count per stratum, in the full sample
    unsampled_fraction: Floats  # each stratum's finite population correction

    def estimate_variance(self, responses: Responses) -> VarianceEstimate:
        """Return each domain's variance, by Taylor linearisation.

        A PSU with none of a domain's respondents has a total of 0.
        """
        domain, psu = responses.domain, self.psu[responses.row_indices]
        residuals = responses.y - responses.compute_means()[domain]
        scores = responses.weight * residuals / responses.sum_by_domain(responses.weight)[domain]

        # A cell is a (domain, PSU) pair, and a block is a (domain, stratum) pair.
        cell, cell_first_rows = factorize_rows([domain, psu])
        psu_totals = np.bincount(cell, scores)
        cell_domain, cell_stratum = (
            domain[cell_first_rows],
            self.stratum[responses.row_indices[cell_first_rows]],
        )
        block, block_first_rows = factorize_rows([cell_domain, cell_stratum])
        block_domain, block_stratum = cell_domain[block_first_rows], cell_stratum[block_first_rows]

        psu_counts = self.sampled_psu_counts[block_stratum]
        # A singleton PSU is centred on the full sample's mean score, which is 0.
        centring_term = np.where(
            psu_counts > 1, np.bincount(block, psu_totals) ** 2 / psu_counts, 0
        )
        sum_of_squares = np.bincount(block, psu_totals**2) - centring_term
        variance_factors = (
            self.unsampled_fraction[block_stratum] * psu_counts / np.maximum(psu_counts - 1, 1)
        )
        variance = np.bincount(
            block_domain, sum_of_squares * variance_factors, responses.domain_count
        )
        variance = np.where(variance > MIN_VARIANCE, variance, 0.0)

        block_psu_counts = np.bincount(block)
        df = np.bincount(block_domain, block_psu_counts - 1, responses.domain_count).astype(float)
        # Centring costs a degree of freedom only in a stratum whose PSUs are all in the domain.
        # The domain's totals also sum to 0, so the rank is less than its number of PSUs.
        block_ranks = np.minimum(block_psu_counts, np.maximum(psu_counts - 1, 1))
        max_rank = np.maximum(np.bincount(cell_domain, minlength=responses.domain_count) - 1, 0)
        rank = np.minimum(np.bincount(block_domain, block_ranks, responses.domain_count), max_rank)
        return VarianceEstimate(variance, df=df, rank=rank, psu=psu)


Design = StratifiedDesign | ReplicateDesign


def read_design(
    validator: ColumnValidator,
    design_options: DesignOptions,
    is_selected: Mask,
    wave_columns: Iterable[Levels],
) -> Design:
    """Return the design of the rows where `is_selected` is True.

    The other rows need no weights, but their PSUs count towards their strata. `wave_columns` are
    the columns that may distinguish stacked surveys.
    """
    subpopulation = validator.filter_rows(is_selected)
    weight = np.ones(subpopulation.source.row_count)
    if design_options.weight:
        weight = _read_weights(subpopulation, design_options.weight)
    if design_options.replicates:
        return read_replicates(subpopulation, design_options, weight)

    stratum, psu = np.zeros(len(is_selected), np.intp), np.arange(len(is_selected))
    if design_options.strata:
        # A single header may itself contain a comma.
        joined_headers = [separator.join(design_options.strata) for separator in (",", ", ")]
        headers = [*filter(validator.source.has_column, joined_headers)][
            :1
        ] or design_options.strata
        stratum, _ = factorize_rows([_read_codes(validator, name, flag.strata) for name in headers])
    if design_options.psu:  # PSU codes often restart in each stratum
        psu, _ = factorize_rows([stratum, _read_codes(validator, design_options.psu, flag.psu)])
        for wave_column in wave_columns:
            warn_about_stacked_surveys(validator.source, wave_column, stratum, psu, design_options)
    _, psu_first_rows = np.unique(psu, return_index=True)
    sampled_psu_counts = np.bincount(stratum[psu_first_rows])
    unsampled_fraction = np.ones(len(sampled_psu_counts))
    if design_options.fpc:
        unsampled_fraction = _read_unsampled_fraction(
            validator, design_options.fpc, stratum, sampled_psu_counts
        )

    is_singleton = (sampled_psu_counts == 1) & (unsampled_fraction > 0)
    if is_singleton.any():
        log.warning(
            f"{is_singleton.sum():,} of {len(is_singleton):,} strata have one PSU, the first at "
            f"{validator.source.format_location(int(is_singleton[stratum].argmax()))}. Each is "
            "centred on the mean of the whole sample, which errs on the wide side. Merge them "
            "with others to avoid that."
        )
    return StratifiedDesign(
        weight, psu[is_selected], stratum[is_selected], sampled_psu_counts, unsampled_fraction
    )


def _read_codes(validator: ColumnValidator, header: str, option: str) -> Codes:
    levels = validator.read_levels(header, option, MISSING_LABELS)
    if (levels.codes < 0).any():
        row_index = int(levels.codes.argmin())
        hint = "Enter a value. Delete the row only if it has no weight (is not in the sample)."
        if validator.source.missing_codes:
            hint += (
                f" Note that {flag.missing} applies to every column; for answers, use "
                f"{flag.failure}."
            )
        location = validator.source.format_location(row_index, levels.column_index)
        raise InputError(
            f"{location} is blank, but {option} requires a value in every row. {hint}",
            code="missing-value",
        )
    return levels.codes


def _read_weights(validator: ColumnValidator, header: str) -> Floats:
    validator = validator.with_roles({"weight": ColumnRole("weight", header, flag.weight)})
    weight = validator.read_values("weight", allow_missing=True)
    requirement = "every row requires a weight. Use 0 for rows outside the weighted sample"
    validator.check_rule("weight", weight, ~np.isnan(weight), requirement)
    is_total = np.isclose(2 * weight, weight.sum(), rtol=1e-4) & (np.count_nonzero(weight) > 10)
    requirement = "it equals the sum of the other weights. Remove the total row"
    validator.check_rule("weight", weight, ~is_total, requirement)
    if zero_count := np.count_nonzero(weight == 0):
        log.warning(
            f"{validator.source.name}: {zero_count:,} rows have a weight of 0. They are left out "
            "of the estimates, and stay in the design."
        )
    return weight


def _read_unsampled_fraction(
    validator: ColumnValidator, header: str, stratum: Codes, sampled_psu_counts: Codes
) -> Floats:
    """Return 1 minus each stratum's sampling fraction.

    The column `header` contains the number of PSUs in the stratum's population or, if no value
    exceeds 1, the sampling fraction.
    """
    validator = validator.with_roles({"fpc": ColumnRole("number", header, flag.fpc)})
    fpc_values = validator.read_values("fpc")
    _, stratum_first_rows = np.unique(stratum, return_index=True)
    fpc_by_stratum = fpc_values[stratum_first_rows]
    requirement = "it must be constant within a stratum"
    validator.check_rule("fpc", fpc_values, fpc_values == fpc_by_stratum[stratum], requirement)

    requirement = "it must be the stratum's population PSU count, or its sampling fraction"
    if (fpc_values <= 1).all():
        validator.check_rule("fpc", fpc_values, fpc_values >= 0, requirement)
        return 1 - fpc_by_stratum
    validator.check_rule("fpc", fpc_values, fpc_values >= sampled_psu_counts[stratum], requirement)
    return 1 - sampled_psu_counts / fpc_by_stratum
