"""Respondents' weights, from raking the whole sample to the population's margins.

Raking is the iterative proportional fitting of Deming and Stephan (1940).
"""

from collections.abc import Sequence

import numpy as np

from ..._errors import format_list
from ..._log import log
from ..._types import Floats
from ..._validation.labels import factorize_rows
from .factors import Factor
from .poststratify import divide_or_nan

MAX_ITERATIONS, MARGIN_TOLERANCE = 200, 1e-9
MARGIN_WARNING_THRESHOLD = 0.01  # relative error in a level's population
WEIGHT_WARNING_THRESHOLD = 50  # a multiple of the mean weight
WEIGHT_RANGE = 1e-6, 1e6  # margins that conflict would drive weights to 0 or infinity
MIN_RESPONDENTS_PER_LEVEL = 10  # required to rake a group separately without noisy weights


def compute_raking_weights(margins: Sequence[Factor], population: Floats, n: Floats) -> Floats:
    """Return each cell's respondent weight, with mean 1, by iterative proportional fitting."""
    weights, cell_indices = np.ones(len(n)), np.flatnonzero(n)
    if not margins or not len(cell_indices):
        return weights
    target_population = _exclude_unsampled_levels(margins, population, n)
    respondent_counts = n[cell_indices]
    codes = [margin.codes[cell_indices] for margin in margins]
    margin_targets = [
        np.bincount(
            margin.codes, target_population * respondent_counts.sum() / target_population.sum()
        )
        for margin in margins
    ]
    cell_weights, margin_errors = np.ones(len(cell_indices)), np.zeros(len(margins))
    for _ in range(MAX_ITERATIONS):
        for margin_index, (code, target) in enumerate(zip(codes, margin_targets, strict=True)):
            adjustment = target[code] / np.bincount(code, cell_weights * respondent_counts)[code]
            cell_weights, margin_errors[margin_index] = (
                np.clip(cell_weights * adjustment, *WEIGHT_RANGE),
                np.abs(adjustment - 1).max(),
            )
        if margin_errors.max() < MARGIN_TOLERANCE:
            break
    weights[cell_indices] = cell_weights

    margin_names = format_list(margin.name for margin in margins)
    if margin_errors.max() > MARGIN_WARNING_THRESHOLD:
        log.warning(
            f"No weights meet the margins of {margin_names} at once, so the raking is only "
            "approximate. Merge the levels that have few respondents."
        )
    elif cell_weights.max() > WEIGHT_WARNING_THRESHOLD:
        cell = cell_indices[cell_weights.argmax()]
        cell_label = ", ".join(
            f"{margin.name} = {margin.labels[margin.codes[cell]]!r}" for margin in margins
        )
        log.warning(
            f"Raking gives a respondent with {cell_label} {cell_weights.max():,.0f} times the mean "
            "weight. This reduces n_eff, so intervals are wide: merge rare levels to shorten them."
        )
    return weights


def split_margins_by_group(
    margins: Sequence[Factor], group: Factor, population: Floats, n: Floats
) -> tuple[list[Factor], Floats]:
    """Return the margins and target population that rake each group to its own population.

    Response rates may vary by week, so a margin is fitted separately in each group that has at
    least `MIN_RESPONDENTS_PER_LEVEL` at every level. The other groups are pooled. Each group's
    population is scaled to its sample size, so that a group with a small sample does not get
    uniformly large weights.
    """
    sample_sizes, group_population = (
        np.bincount(group.codes, counts).astype(float) for counts in (n, population)
    )
    scaled_population = (
        population * np.nan_to_num(divide_or_nan(sample_sizes, group_population))[group.codes]
    )
    group_margins = []
    for margin in margins:
        level, first_indices = factorize_rows([group.codes, margin.codes])
        is_undersampled = np.bincount(level, n) < MIN_RESPONDENTS_PER_LEVEL
        is_undersampled &= np.bincount(level, population) > 0
        is_pooled = np.isin(group.codes, group.codes[first_indices[is_undersampled]])
        codes, first_indices = factorize_rows([np.where(is_pooled, -1, group.codes), margin.codes])
        labels = [margin.labels[code] for code in margin.codes[first_indices]]
        group_margins.append(Factor(margin.name, labels, codes))
    return group_margins, scaled_population


def _exclude_unsampled_levels(margins: Sequence[Factor], population: Floats, n: Floats) -> Floats:
    """Return `population` with zeros at levels without respondents, which no weights can match."""
    target_population = population
    for margin in margins:
        is_unsampled = (np.bincount(margin.codes, n) == 0) & (
            np.bincount(margin.codes, population) > 0
        )
        if is_unsampled.any():
            labels = [margin.labels[index] for index in np.flatnonzero(is_unsampled)]
            share = population[is_unsampled[margin.codes]].sum() / population.sum()
            log.warning(
                f"There are no respondents with {margin.name} "
                f"{format_list(labels, 4)} ({share:.1%} "
                "of the population). Their rates come from the model alone, and the intervals do "
                "not account for model error at those levels."
            )
            target_population = target_population * ~is_unsampled[margin.codes]
    return target_population
