"""Per-area statistics from the cells' draws, shared by `fit` and `summarize`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._measures.accuracy import PERFECT_ACCURACY, Accuracy
from ..._presets import FLAT_MU, FLAT_TAU2
from ..._stats.compilation import map_in_parallel
from ..._types import Floats
from ..._validation.labels import factorize_rows
from .cavity import SampleParts, compute_cavity_priors, logit
from .direct_estimates import CellCounts, compute_assisted_estimates, compute_observed_estimates
from .factors import Factor
from .groups import CellGroups
from .likelihood import compute_apparent_logits
from .poststratify import Areas, divide_or_nan
from .predictions import WeightedSums
from .raking import compute_raking_weights, split_margins_by_group

AreaStatistics = dict[str, np.ndarray]
LOGIT_MEAN_KEY, LOGIT_VARIANCE_KEY = "logit_mean", "logit_variance"  # posterior moments; not output
AREA_BATCH_SIZE = 24  # small enough that a batch's draws fit in the CPU cache
# Thresholds for `_compute_variance_ratios`. queries/summarize.sql has the same values.
NEGLIGIBLE_VARIANCE_RATIO = 0.02  # would widen an interval by 1%
MAX_CAVITY_VARIANCE_RATIO = 0.1  # above this, the contrasts between cells bias the cavity prior


@dataclass(frozen=True)
class FittedCells:
    """A model's cells, and the areas that they aggregate to."""

    areas: Areas
    counts: CellCounts
    unit: Factor  # domain × group, or the domain if there are no groups
    compute_weighted_sums: WeightedSums  # sums the cells' rates in each draw
    compute_mean_logits: Callable[[], Floats]
    margins: Sequence[Factor] = ()  # raking margins; used if they vary within an area
    weights: Floats | None = None  # respondent weights, which replace raking
    has_population: bool = True  # if False, each cell is an area, with a population of 1
    groups: CellGroups | None = None
    local_interactions: Sequence[Factor] | None = None  # as in `SurveyCells`; None if unknown
    accuracy: Accuracy = PERFECT_ACCURACY


def compute_direct_estimates(cells: FittedCells, direct_kind: str) -> AreaStatistics:
    """Return the direct estimates, which for an imperfect test are rates of positive tests."""
    areas, counts, weights = cells.areas, cells.counts, cells.weights
    if direct_kind == "observed":
        return compute_observed_estimates(areas, counts)
    if weights is None:
        population = counts.population
        margins = [factor for factor in cells.margins if areas.is_split_by(factor.codes)]
        if cells.groups is not None:
            margins, population = split_margins_by_group(
                margins, cells.groups.factor, population, counts.n
            )
        # The estimate of an area with several domains depends on each domain's effect, so the
        # domains are a margin too.
        if areas.is_split_by(cells.unit.codes):
            margins.append(cells.unit)
        weights = compute_raking_weights(margins, population, counts.n)
    logits = compute_apparent_logits(cells.compute_mean_logits(), cells.accuracy)
    statistics = compute_assisted_estimates(areas, counts, logits, weights)
    n_eff, weighted_n = statistics["n_eff"], weights * counts.n
    if cells.local_interactions is None:
        ratios = _compute_variance_ratios(cells, weighted_n, n_eff)
        statistics["n_eff"] = n_eff / np.where(ratios > NEGLIGIBLE_VARIANCE_RATIO, 1 + ratios, 1)
    elif cells.local_interactions:
        variances = _compute_adjustment_variances(cells, counts.population, weighted_n)
        statistics["n_eff"] = n_eff / (1 + n_eff * variances)
    return statistics


def _compute_variance_ratios(cells: FittedCells, weighted_n: Floats, sizes: Floats) -> Floats:
    """Return the variance of each area's adjustment, over the binomial variance at `sizes`.

    This detects a local interaction from the draws: without one, the adjustment depends on
    coefficients that all areas share, and the ratio is near 0. To exclude the differences between
    an area's units, each unit's sample is scaled to its population, and empty units are omitted.
    """
    unit, population = cells.unit.codes, cells.counts.population
    if len(cells.unit.labels) == len(unit):
        return np.zeros(len(sizes))
    unit_population, unit_n = (np.bincount(unit, x).astype(float) for x in (population, weighted_n))
    scales = np.nan_to_num(divide_or_nan(unit_population, unit_n))[unit]
    variances = _compute_adjustment_variances(cells, population * (scales > 0), weighted_n * scales)
    return sizes * variances


def _compute_adjustment_variances(
    cells: FittedCells, population: Floats, weighted_n: Floats
) -> Floats:
    """Return the posterior variance of each area's adjustment, divided by p(1 − p).

    The adjustment is the area's rate minus the expected rate of its weighted sample. With a local
    interaction it is estimated from the area's own data, so its variance is not negligible.
    """
    population_weights = cells.areas.compute_weights(population)
    sample_weights = cells.areas.compute_weights(weighted_n)

    def compute_batch(batch: slice) -> Floats:
        weights = sparse.vstack([population_weights[batch], sample_weights[batch]], format="csr")
        rates, sample_rates = np.split(
            cells.accuracy.to_apparent(cells.compute_weighted_sums(weights)), 2
        )
        variances = (rates - sample_rates).var(axis=1)
        return np.nan_to_num(divide_or_nan(variances, (rates * (1 - rates)).mean(axis=1)))

    return np.concatenate(map_in_parallel(compute_batch, _split_into_batches(cells.areas)))


def _split_into_batches(areas: Areas) -> list[slice]:
    area_count = len(areas.labels)
    starts = range(0, area_count, AREA_BATCH_SIZE)
    return [slice(start, min(start + AREA_BATCH_SIZE, area_count)) for start in starts]


def compute_model_summaries(
    cells: FittedCells, level: float, use_cavity_prior: bool, draws_out: Floats | None = None
) -> AreaStatistics:
    """Return each area's prior and posterior summaries, computed in batches of areas.

    If `draws_out` is not None, it is filled with the areas' rates, as areas × draws.
    """
    weights = cells.areas.compute_weights(cells.counts.population)
    part_codes, _ = factorize_rows(
        [factor.codes for factor in (cells.unit, *(cells.local_interactions or ()))]
    )
    sample_parts = SampleParts.from_areas(cells.areas, cells.counts, part_codes)

    def summarize_batch(batch: slice) -> AreaStatistics:
        if use_cavity_prior:
            batch_parts = sample_parts.select_areas(batch)
            weighted_sums = cells.compute_weighted_sums(
                sparse.vstack([weights[batch], batch_parts.trials], format="csr")
            )
            rates, expected_successes = np.split(weighted_sums, [batch.stop - batch.start])
            rates = np.minimum(rates, 1)
            logits = logit(rates)
            prior = compute_cavity_priors(logits, batch_parts, expected_successes, cells.accuracy)
            prior[LOGIT_MEAN_KEY], prior[LOGIT_VARIANCE_KEY] = _compute_logit_moments(logits)
        else:
            rates = np.minimum(cells.compute_weighted_sums(weights[batch]), 1)
            prior = compute_moment_priors(rates)
        if draws_out is not None:
            draws_out[batch] = rates
        mean = rates.mean(axis=1)
        rates.sort(axis=1)  # much faster than the partitioning in np.quantile
        lower, upper = _compute_quantiles(rates, [(1 - level) / 2, (1 + level) / 2])
        return prior | {"posterior_mean": mean, "credible_lower": lower, "credible_upper": upper}

    batch_results = map_in_parallel(summarize_batch, _split_into_batches(cells.areas))
    statistics = {
        name: np.concatenate([result[name] for result in batch_results])
        for name in batch_results[0]
    }
    if use_cavity_prior and cells.local_interactions is None:
        # The cavity prior removes each unit's total count, but not the contrasts between its cells.
        ratios = _compute_variance_ratios(cells, cells.counts.n, cells.areas.share @ cells.counts.n)
        for name, value in {"mu": FLAT_MU, "tau2": FLAT_TAU2, "flat": True}.items():
            statistics[name][ratios > MAX_CAVITY_VARIANCE_RATIO] = value
    is_unpopulated = weights.sum(axis=1) == 0
    for values in statistics.values():
        values[is_unpopulated] = np.nan if values.dtype == float else False
    if draws_out is not None:
        draws_out[is_unpopulated] = np.nan
    return statistics


def _compute_quantiles(sorted_rows: Floats, probabilities: list[float]) -> Floats:
    """Return the quantiles of each row, interpolated as numpy and R do by default."""
    positions = np.array(probabilities) * (sorted_rows.shape[1] - 1)
    lower_indices = positions.astype(int)
    return (
        sorted_rows[:, lower_indices]
        + (positions - lower_indices)
        * (sorted_rows[:, lower_indices + 1] - sorted_rows[:, lower_indices])
    ).T


def compute_moment_priors(rates: Floats) -> AreaStatistics:
    """Return the mean and variance of each area's logits, from areas × draws.

    An area with a draw of exactly 0 or 1 has no finite logit.
    """
    mu, tau2 = _compute_logit_moments(logit(rates))
    return {"mu": mu, "tau2": tau2}


def _compute_logit_moments(logits: Floats) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore"):
        variances = logits.var(axis=1, ddof=1)
        return np.where(np.isnan(variances), np.nan, logits.mean(axis=1)), variances
