"""Held-out priors for MRP: refit without each fold of areas, and predict it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..._errors import InputError
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.labels import factorize_rows
from .cells import SurveyCells
from .model import fit_model
from .options import ModelOptions, SamplerOptions
from .posterior import Posterior
from .poststratify import Areas, compute_area_rates
from .predictions import Predictions


def predict_held_out_rates(
    survey: SurveyCells, areas: Areas, model: ModelOptions, sampler: SamplerOptions, fold_count: int
) -> Iterator[tuple[np.ndarray, Floats, Posterior]]:
    """Yield each fold's area indices, their rate draws, and the fit that excluded their cells.

    Unsampled areas are in no fold, since they contribute to no fit.
    """
    for fold in _assign_folds(areas, np.flatnonzero(areas.share @ survey.n > 0), fold_count):
        is_training_cell = areas.share[fold].sum(axis=0) == 0
        if not survey.n[is_training_cell].any():
            raise InputError(
                f"too few sampled areas for {flag.prior('held-out')}: without one fold of "
                f"{areas.name}, no training data remains. Raise {flag.folds}, or use "
                f"{flag.prior('cavity')}.",
                code="too-few-areas",
            )
        training_data = dataclasses.replace(
            survey, n=survey.n * is_training_cell, y=survey.y * is_training_cell
        )
        posterior = fit_model(training_data, model, sampler)
        held_out_areas = Areas(
            areas.name, [areas.labels[area_index] for area_index in fold], areas.share[fold]
        )
        rates = compute_area_rates(
            held_out_areas, survey.population, Predictions(posterior).compute_weighted_sums
        )
        yield fold, rates, posterior


def _assign_folds(areas: Areas, sampled_rows: Codes, fold_count: int) -> list[Codes]:
    """Assign the sampled rows to folds at random, with a fixed seed.

    With groups, each area's rows are assigned round-robin, starting from a random fold. A fit that
    excludes one week of an area thus includes most of its other weeks, and most other areas' rows
    for that week.
    """
    rng, fold_count = np.random.RandomState(0), min(fold_count, len(sampled_rows))
    if areas.groups is None:
        return np.array_split(rng.permutation(sampled_rows), fold_count)
    area, first_indices = factorize_rows([np.array(areas.labels, object)[sampled_rows]])
    index_in_area = np.arange(len(sampled_rows)) - first_indices[area]
    fold = (rng.permutation(len(first_indices))[area] + index_in_area) % fold_count
    return [sampled_rows[fold == fold_index] for fold_index in np.unique(fold)]
