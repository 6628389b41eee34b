"""Priors for means, each fitted without its own area's data.

The model is Fay and Herriot's (1979): x ~ N(θ, se²) and θ ~ N(Xβ, τ²), with τ² by restricted
maximum likelihood. An area's prior has the fitted mean, and τ² plus the variance of that mean.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import elementwise

from .._types import Codes, Floats
from .folds import assign_folds, build_design_matrix

RIDGE = 1e-10  # relative; an unidentified slope then gives a very wide prior
MIN_STEP, MAX_STEP = 0.7, 3.0  # step bounds of the search for maxima, in log(1 + τ²)
MAX_BATCH_ELEMENTS = 1_000_000  # folds × areas × terms; small groups fit all folds in one batch


class Folds(NamedTuple):
    """The standardised training data of a batch of folds. Each array is folds × areas."""

    x: Floats  # the estimate minus the fold's mean; 0 outside its training set
    variance: Floats  # relative to the fold's minimum; infinite outside its training set

    def take(self, folds: NDArray[np.intp]) -> Folds:
        return Folds(self.x[folds], self.variance[folds])


class _Regression(NamedTuple):
    """Weighted least squares in each fold."""

    weights: Floats
    beta: Floats
    covariance: Floats


def fit_held_out_priors(
    x: Floats, se: Floats, df: Floats | None, covariates: Floats, identities: Codes | None = None
) -> tuple[Floats, Floats]:
    """Return mu and tau2 for each row. A row whose x is NaN gets a prior, but is excluded from
    every fit.

    With `df`, each se comes from a sample of df + 1. A small sample's own sd is too noisy to weight
    it by, so each fold pools the sds of its training areas.
    """
    design = build_design_matrix(covariates)
    fold_count, fold_indices = assign_folds(len(x), identities)

    mu, tau2 = np.empty((2, len(x)))
    batch_size = max(1, MAX_BATCH_ELEMENTS // design.size)
    for start in range(0, fold_count, batch_size):
        is_held_out = fold_indices == np.arange(start, min(start + batch_size, fold_count))[:, None]
        is_training = ~is_held_out & ~np.isnan(x)
        means, variances = _predict_priors(
            is_training, x, compute_sampling_variances(is_training, se, df), design
        )
        rows = np.nonzero(is_held_out)[1]
        mu[rows], tau2[rows] = means[is_held_out], variances[is_held_out]
    return mu, tau2


def fit_stacked_priors(x: Floats, se: Floats) -> tuple[Floats, Floats]:
    """Return the leave-one-out mu and tau2 without covariates, for arrays of groups × areas.

    The groups share their root searches, whose overhead would otherwise dominate.
    """
    group_count, area_count = x.shape
    priors = np.empty((2, x.size))
    batch_size = MAX_BATCH_ELEMENTS // area_count
    for start in range(0, x.size, batch_size):
        folds = np.arange(start, min(start + batch_size, x.size))
        groups, held_out_areas = np.divmod(folds, area_count)
        is_training = (np.arange(area_count) != held_out_areas[:, None]) & ~np.isnan(x[groups])
        variances = compute_sampling_variances(is_training, se[groups], None)
        predictions = _predict_priors(is_training, x[groups], variances, np.ones((area_count, 1)))
        priors[:, folds] = np.array(predictions)[:, :, 0]  # equal for all areas of a fold
    mu, tau2 = priors.reshape(2, group_count, area_count)
    return mu, tau2


def compute_sampling_variances(
    is_training: NDArray[np.bool_], se: Floats, df: Floats | None
) -> Floats:
    """Return each area's sampling variance in each fold, or NaN if the fold cannot estimate it."""
    if df is None:
        return np.where(is_training, se**2, np.nan)
    has_sd = is_training & (df > 0)
    sum_of_squares = np.where(has_sd, df * (df + 1) * se**2, 0).sum(axis=1, keepdims=True)
    pooled_df = np.where(has_sd, df, 0).sum(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.where(
            is_training & (sum_of_squares > 0), sum_of_squares / pooled_df / (df + 1), np.nan
        )


def _predict_priors(
    is_training: NDArray[np.bool_], x: Floats, variance: Floats, design: Floats
) -> tuple[Floats, Floats]:
    """Return the predictive mean and variance of every area's θ in each fold; NaN in a fold with no
    more training areas than terms."""
    means, variances = np.full((2, *is_training.shape), np.nan)
    is_training = is_training & ~np.isnan(variance)
    identifiable_folds = np.flatnonzero(is_training.sum(axis=1) > design.shape[1])
    is_training, variance = is_training[identifiable_folds], variance[identifiable_folds]

    # Standardise within each fold, so that the fit is invariant to location and scale.
    centre = np.mean(
        np.broadcast_to(x, is_training.shape), axis=1, where=is_training, keepdims=True
    )
    min_variance = np.min(variance, axis=1, where=is_training, initial=np.inf, keepdims=True)
    folds = Folds(
        x=np.where(is_training, x - centre, 0) / np.sqrt(min_variance),
        variance=np.where(is_training, variance / min_variance, np.inf),
    )
    tau2 = estimate_reml_tau2(folds, design)
    fit = fit_regression(folds, design, tau2)
    prediction_variance = np.sum((design @ fit.covariance) * design, axis=2)
    means[identifiable_folds] = centre + np.sqrt(min_variance) * (fit.beta @ design.T)
    variances[identifiable_folds] = min_variance * (tau2[:, None] + prediction_variance)
    return means, variances


def estimate_reml_tau2(folds: Folds, design: Floats) -> Floats:
    """Return each fold's τ².

    The likelihood can have several maxima, as when only the precise areas are homogeneous, so all
    are located, and the global maximum is returned.
    """
    fold_indices, low, high = _bracket_maxima(folds, design)
    log1p_tau2, is_interior = np.zeros(len(fold_indices)), high > 0
    if is_interior.any():
        log1p_tau2[is_interior] = elementwise.find_root(
            lambda point, indices: _compute_score(folds.take(indices), design, point),
            (low[is_interior], high[is_interior]),
            args=(fold_indices[is_interior],),
            tolerances={"xatol": 1e-7},
        ).x
    tau2, deviance = np.expm1(log1p_tau2), np.zeros(len(fold_indices))
    has_multiple_maxima = np.bincount(fold_indices)[fold_indices] > 1
    if has_multiple_maxima.any():
        deviance[has_multiple_maxima] = _compute_deviance(
            folds.take(fold_indices[has_multiple_maxima]), design, tau2[has_multiple_maxima]
        )
    order = np.lexsort((deviance, fold_indices))
    return tau2[order[np.searchsorted(fold_indices[order], np.arange(len(folds.x)))]]


def _bracket_maxima(folds: Folds, design: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Return each local maximum's fold and its bracket in log(1 + τ²), which is (0, 0) at τ² = 0.

    The score's slope lies between −2 and 1, so a score far from 0 allows a long step. Beyond
    `max_variance` the score is decreasing, and at `upper_bound` it is negative.
    """
    max_variance = np.max(folds.variance, axis=1, where=folds.variance < np.inf, initial=1)
    upper_bound = np.log1p(4 * np.sum(folds.x**2, axis=1) + 4 * max_variance)
    fold_indices, point = np.arange(len(folds.x)), np.zeros(len(folds.x))
    score = _compute_score(folds, design, point)
    brackets = [(fold_indices[score <= 0], point[score <= 0], point[score <= 0])]
    while len(fold_indices):
        next_point = point + np.clip(np.maximum(score / 2, -score), MIN_STEP, MAX_STEP)
        is_active = point < np.log(max_variance[fold_indices])
        next_point, next_score = (
            np.where(is_active, next_point, upper_bound[fold_indices]),
            np.full(len(fold_indices), -np.inf),
        )
        next_score[is_active] = _compute_score(
            folds.take(fold_indices[is_active]), design, next_point[is_active]
        )
        has_maximum = (score > 0) & (next_score <= 0)
        brackets.append((fold_indices[has_maximum], point[has_maximum], next_point[has_maximum]))
        fold_indices, point, score = (
            fold_indices[is_active],
            next_point[is_active],
            next_score[is_active],
        )
    fold_indices, low, high = map(np.concatenate, zip(*brackets, strict=True))
    return fold_indices, low, high


def _compute_score(folds: Folds, design: Floats, log1p_tau2: Floats) -> Floats:
    """Return a score that has the sign of the likelihood's derivative, and is nearly linear in
    `log1p_tau2`."""
    fit = fit_regression(folds, design, np.expm1(log1p_tau2))
    squared_weights = fit.weights**2
    observed_sum_of_squares = np.vecdot(squared_weights, (folds.x - fit.beta @ design.T) ** 2)
    leverage_correction = np.sum(
        fit.covariance * _compute_cross_products(design, squared_weights), axis=(1, 2)
    )
    expected_sum_of_squares = fit.weights.sum(axis=1) - leverage_correction
    return np.log(np.maximum(observed_sum_of_squares, 1e-300)) - np.log(
        np.maximum(expected_sum_of_squares, 1e-300)
    )


def _compute_deviance(folds: Folds, design: Floats, tau2: Floats) -> Floats:
    """Return minus twice the restricted log likelihood, up to a constant."""
    fit = fit_regression(folds, design, tau2)
    sum_of_squares = np.vecdot(fit.weights, (folds.x - fit.beta @ design.T) ** 2)
    log_weights = np.log(np.where(fit.weights > 0, fit.weights, 1)).sum(axis=1)
    return sum_of_squares - log_weights - np.linalg.slogdet(fit.covariance).logabsdet


def fit_regression(folds: Folds, design: Floats, tau2: Floats) -> _Regression:
    weights = 1 / (folds.variance + tau2[:, None])
    information = _compute_cross_products(design, weights)
    slope_mask = np.diag(np.arange(design.shape[1]) > 0)
    penalized_information = information + RIDGE * information[:, :1, :1] * slope_mask
    covariance = np.asarray(np.linalg.inv(penalized_information), float)
    beta = covariance @ ((weights * folds.x) @ design)[:, :, None]
    return _Regression(weights, beta[:, :, 0], covariance)


def _compute_cross_products(design: Floats, weights: Floats) -> Floats:
    """Return X'WX in each fold."""
    return (design.T * weights[:, None, :]) @ design
