"""Reads covariates for the prior, and rejects any that duplicates the outcome."""

import numpy as np

from .._errors import InputError
from .._measures.measure import DirectEstimates, Measure
from .._option_names import OptionMarker, flag
from .._stats.moments import MIN_AREA_COUNT
from .._types import Floats
from .._validation.column_validator import ColumnValidator
from .._validation.labels import MISSING_LABELS
from .._validation.levels import Levels
from .._validation.plausibility_checks import OVERRIDE_HINT
from .estimates import Covariate, Estimates


def read_covariate(
    validator: ColumnValidator, term: str, option: str = flag.covariates
) -> Covariate:
    """Read a numeric or categorical covariate, with one value per row."""
    name, column_index, numeric_values = validator.read_covariate(term, option)
    if numeric_values is not None:
        return Covariate(name, numeric_values)
    levels = Levels(validator.source, column_index, MISSING_LABELS)
    return Covariate(name, np.where(levels.codes < 0, np.nan, levels.codes), levels.labels)


def check_covariates_for_leakage(estimates: Estimates) -> None:
    """Raise `InputError` if any covariate is a copy of the outcome.

    For a weighted or standardised estimate, the crude rate `events / n` is checked too.
    """
    outcomes, n, events = [estimates.direct_estimates], estimates.n, estimates.events
    if events is not None:
        outcomes.append(DirectEstimates(events / np.where(n > 0, n, np.nan), n))
    for covariate in estimates.covariates:
        for outcome in outcomes:
            check_covariate_for_leakage(covariate, outcome, estimates.measure, flag.covariates)


def check_covariate_for_leakage(
    covariate: Covariate, direct_estimates: DirectEstimates, measure: Measure, option: OptionMarker
) -> None:
    """Raise `InputError` if `covariate` is a copy of the outcome.

    Such a covariate would leak each area's own data into its prior.
    """
    is_finite = np.isfinite(covariate.values + direct_estimates.estimate + direct_estimates.size)
    if covariate.categories is not None or is_finite.sum() < MIN_AREA_COUNT:
        return
    values, direct_estimates = covariate.values[is_finite], direct_estimates.take(is_finite)
    is_copy = _are_collinear(values, direct_estimates.estimate)
    if measure.has_events:
        is_copy = is_copy or _is_copy_of_counts(values, direct_estimates)
    if is_copy:
        raise InputError(
            f"{option(covariate.name)} is the outcome, or a copy of it, which a prior must "
            f"not use. Remove this covariate. {OVERRIDE_HINT}",
            code="covariate-is-outcome",
        )


def _are_collinear(values: Floats, reference_values: Floats) -> bool:
    """Return True if `values` is a linear function of `reference_values`, up to rounding."""
    if min(len(np.unique(values)), len(np.unique(reference_values))) < 3:
        return False
    return bool(abs(np.corrcoef(values, reference_values)[0, 1]) > 0.999)


def _is_copy_of_counts(values: Floats, direct_estimates: DirectEstimates) -> bool:
    """Return True if `values` is a copy of the event counts.

    The previous year's count and the population are also nearly collinear with y, because all three
    are proportional to n. Only a copy also reproduces y's sampling noise.
    """
    event_counts = direct_estimates.size * direct_estimates.estimate
    if not _are_collinear(values, event_counts):
        return False
    weights = 1 / np.sqrt(np.maximum(event_counts, 1))  # 1 / the Poisson standard deviation

    def compute_weighted_mse(predictor: Floats) -> float:
        design = np.column_stack([np.ones(len(event_counts)), predictor / np.abs(predictor).max()])
        slopes = np.linalg.lstsq(design * weights[:, None], event_counts * weights)[0]
        return float(np.mean(((event_counts - design @ slopes) * weights) ** 2))

    return compute_weighted_mse(values) < min(
        0.01, compute_weighted_mse(direct_estimates.size) / 100
    )
