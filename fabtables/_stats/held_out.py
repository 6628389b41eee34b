"""Priors fitted by marginal likelihood, each without its own area's outcome.

The model is logit θ ~ N(Xβ, τ²). Weak penalties keep every fit finite, all-zero counts included,
and τ positive. They affect only the prior, and so not the intervals' coverage.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._types import Codes, Floats
from . import posterior
from .folds import FOLD_COUNT, assign_folds, build_design_matrix
from .leave_one_out import Penalties, fit_leave_one_out

INTERCEPT_SD, SLOPE_SD = 10.0, 5.0  # normal penalties; covariates are standardised
TAU_RATE = 1.0  # the rate of the Gamma(2, rate) penalty on τ, whose density vanishes at 0
TAU_RANGE = 0.05, 20.0
MIN_PILOT_ROWS, PILOT_ROWS_PER_TERM = 3000, 100
MAX_PILOT_STEP = 0.3  # in prior sds for any μ, and in log τ; one such Newton step suffices
GRADIENT_TOLERANCE = 1e-4  # the bound on the gradient's norm, divided by √(row count)
MAX_TRUST_RADIUS = 3.0
MAX_ITERATIONS = 30
LOG_TAU_STEP = 1.0  # the grid spacing in log τ of the search for other minima
MAX_BATCH_ELEMENTS = 1_000_000  # the maximum of folds × rows × terms


class Objective(NamedTuple):
    """The cost at a point, which is β and then log τ, with its derivatives.

    For a batch of points, the first axis indexes the points.
    """

    value: Floats
    gradient: Floats
    hessian: Floats

    def add(self, other: Objective) -> Objective:
        return Objective._make(
            term + other_term for term, other_term in zip(self, other, strict=True)
        )


class TrainingData(NamedTuple):
    n: Floats
    x: Floats
    design: Floats

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> TrainingData:
        return TrainingData(self.n[rows], self.x[rows], self.design[rows])


def fit_held_out_priors(
    n: Floats,
    x: Floats,
    covariates: Floats,
    intercept_centre: float = 0.0,
    identities: Codes | None = None,
) -> tuple[Floats, Floats]:
    """Return μ and τ² for each row. A row whose x is NaN gets a prior, but is excluded from every
    fit."""
    design = build_design_matrix(covariates)
    fold_count, fold_indices = assign_folds(len(n), identities)
    is_observed = ~np.isnan(x)
    data, observed_fold_indices = (
        TrainingData(n, x, design).take(is_observed),
        fold_indices[is_observed],
    )

    # Fast paths, each of which leaves NaN for a fold that it cannot fit.
    points = np.full((fold_count, design.shape[1] + 1), np.nan)
    is_training = observed_fold_indices != np.arange(fold_count)[:, None]
    pilot_size = max(MIN_PILOT_ROWS, PILOT_ROWS_PER_TERM * design.shape[1])
    folds_to_search = np.arange(fold_count)
    if fold_count == len(n) and design.shape[1] == 1:
        held_out_rows = np.full(fold_count, -1)
        held_out_rows[observed_fold_indices] = np.arange(len(data.n))
        penalties = Penalties(intercept_centre, INTERCEPT_SD, TAU_RATE)
        points, may_be_local = fit_leave_one_out(
            data.n, data.x, held_out_rows, penalties, LOG_TAU_STEP
        )
        folds_to_search = np.flatnonzero(may_be_local)
    elif fold_count == len(n):
        points = _fit_batch(data, is_training, intercept_centre)
    elif len(n) > 6 * pilot_size:
        points = _fit_from_pilots(data, observed_fold_indices, pilot_size, intercept_centre)
        folds_to_search = np.flatnonzero(np.isnan(points[:, 0]))
    elif fold_count * design.size <= MAX_BATCH_ELEMENTS:
        points = _fit_batch(data, is_training, intercept_centre, require_full_steps=True)
    for fold in np.flatnonzero(np.isnan(points[:, 0])):
        # No warm start: another fold's solution would leak this fold's y.
        points[fold] = _fit_trust_region(data.take(is_training[fold]), intercept_centre)
    batch_size = max(1, MAX_BATCH_ELEMENTS // design.size)
    for start in range(0, len(folds_to_search), batch_size):
        batch = folds_to_search[start : start + batch_size]
        points[batch] = _find_global_minima(
            points[batch], data, is_training[batch], intercept_centre
        )

    mu = (design * points[fold_indices, :-1]).sum(axis=1)
    tau = np.clip(np.exp(points[fold_indices, -1]), *TAU_RANGE)
    return np.clip(mu, -100, 100), tau * tau


def _fit_trust_region(
    data: TrainingData, intercept_centre: float, start: Floats | None = None
) -> Floats:
    """Return β and log τ at a minimum of the cost, by trust-region Newton steps."""
    from scipy import optimize  # slow to import, and most fits do not need it

    @functools.lru_cache(maxsize=1)
    def compute_cost(point: tuple[float, ...]) -> Objective:
        return _compute_objective(np.array(point), data, None, intercept_centre)

    return optimize.minimize(
        lambda point: compute_cost(tuple(point))[:2],
        _compute_initial_point(data, np.ones(len(data.n), bool)) if start is None else start,
        jac=True,
        hess=lambda point: compute_cost(tuple(point)).hessian,
        method="trust-exact",
        options={
            "gtol": GRADIENT_TOLERANCE * np.sqrt(len(data.n)),
            "max_trust_radius": MAX_TRUST_RADIUS,
            "maxiter": 100,
        },
    ).x


def _fit_batch(
    data: TrainingData,
    is_training: NDArray[np.bool_],
    intercept_centre: float,
    require_full_steps: bool = False,
) -> Floats:
    """Return one fit for each row of `is_training`, by vectorised Newton steps.

    `require_full_steps` abandons a fit whose step must be truncated or redirected. The other fits
    take the same steps as `_fit_trust_region`, and so reproduce its result.
    """
    candidates = _compute_initial_point(data, is_training)
    best_points, min_cost = candidates.copy(), np.full(len(is_training), np.inf)
    points, active_folds = np.full(candidates.shape, np.nan), np.arange(len(is_training))
    tolerances = GRADIENT_TOLERANCE * np.sqrt(is_training.sum(axis=1))
    for _ in range(MAX_ITERATIONS):
        candidate = candidates[active_folds]
        cost, gradient, hessian = _compute_objective(
            candidate, data, is_training[active_folds], intercept_centre
        )
        has_improved = cost < min_cost[active_folds]
        best_points[active_folds[has_improved]], min_cost[active_folds[has_improved]] = (
            candidate[has_improved],
            cost[has_improved],
        )

        # Where the cost is not convex, absolute eigenvalues still give a descent direction.
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(hessian))
        rotated_step = (gradient[:, None] @ eigenvectors)[:, 0] / np.maximum(
            np.abs(eigenvalues), 1e-6
        )
        step = (eigenvectors @ rotated_step[..., None])[..., 0]
        step_length = np.linalg.norm(step, axis=1, keepdims=True)
        next_point, backtracked_point = (
            candidate - step / np.maximum(step_length, 1),
            (candidate + best_points[active_folds]) / 2,
        )
        candidates[active_folds] = np.where(has_improved[:, None], next_point, backtracked_point)

        has_converged = has_improved & (np.linalg.norm(gradient, axis=1) < tolerances[active_folds])
        points[active_folds[has_converged]] = candidate[has_converged]
        is_active = ~has_converged & np.isfinite(step_length[:, 0])
        if require_full_steps:
            is_active &= has_improved & (eigenvalues[:, 0] > 0) & (step_length[:, 0] <= 1)
        active_folds = active_folds[is_active]
        if not len(active_folds):
            break
    return points


def _fit_from_pilots(
    data: TrainingData, fold_indices: NDArray[np.intp], pilot_size: int, intercept_centre: float
) -> Floats:
    """Fit all folds of a large data set in one pass over the rows, instead of about fifty.

    A pilot fit to `pilot_size` rows from half the folds is independent of the other half, and lies
    one Newton step from each of their fits.
    """
    fold_rows = [np.flatnonzero(fold_indices == fold) for fold in range(FOLD_COUNT)]

    def fit_pilot(half: int) -> Floats:
        eligible_rows = np.concatenate(fold_rows[1 - half :: 2])
        pilot_data = data.take(np.random.RandomState(0).permutation(eligible_rows)[:pilot_size])
        is_training = np.ones((1, len(pilot_data.n)), bool)
        point = _fit_batch(pilot_data, is_training, intercept_centre)
        if np.isnan(point).any():
            point = _fit_trust_region(pilot_data, intercept_centre)[None]
        return _find_global_minima(point, pilot_data, is_training, intercept_centre)[0]

    starts = np.array([fit_pilot(0), fit_pilot(1)])
    fold_costs = [
        compute_negative_log_likelihood(starts, data.take(rows), np.ones((2, len(rows)), bool))
        for rows in fold_rows
    ]
    points = np.full((FOLD_COUNT, data.design.shape[1] + 1), np.nan)
    for fold in range(FOLD_COUNT):
        training_costs = fold_costs[:fold] + fold_costs[fold + 1 :]
        cost = functools.reduce(
            Objective.add, training_costs, compute_penalty(starts, intercept_centre)
        )
        start, gradient, hessian = (values[fold % 2] for values in (starts, *cost[1:]))
        if np.linalg.eigvalsh(hessian)[0] > 0:
            step = np.linalg.solve(hessian, gradient)
            step_sizes = np.abs(data.design @ step[:-1]).max() / np.exp(start[-1]), abs(step[-1])
            if max(step_sizes) < MAX_PILOT_STEP:
                points[fold] = start - step
    return points


def _find_global_minima(
    points: Floats, data: TrainingData, is_training: NDArray[np.bool_], intercept_centre: float
) -> Floats:
    """Return the global minimum for each row of `is_training`, given local minima in `points`.

    The cost is convex in β. In τ it can have several minima, as when only the large areas are
    homogeneous, with local maxima only within the range of the areas' standard errors. So
    scan that range in both directions, and refit from every point where the cost decreases.
    """

    def compute_cost(points: Floats, folds: NDArray[np.intp]) -> Objective:
        return _compute_objective(points, data, is_training[folds], intercept_centre)

    y = data.n * data.x
    log_se = 0.5 * np.log(1 / (y + 0.5) + 1 / (data.n - y + 0.5))
    initial_costs = compute_cost(points, np.arange(len(points))).value
    best_points, min_cost = points.copy(), initial_costs.copy()
    for side in (-1, 1):
        search_bound = np.where(is_training, side * log_se, -np.inf).max(axis=1)
        candidates, previous_costs = points.copy(), initial_costs.copy()
        while len(folds := np.flatnonzero(side * candidates[:, -1] < search_bound)):
            candidates[folds, -1] += side * LOG_TAU_STEP
            candidate_costs, gradient, hessian = compute_cost(candidates[folds], folds)
            step = np.linalg.solve(hessian[:, :-1, :-1], gradient[:, :-1, None])[..., 0]
            candidates[folds, :-1] -= step
            # The predicted cost after the step in β.
            candidate_costs = candidate_costs - np.vecdot(gradient[:, :-1], step) / 2
            for fold in folds[candidate_costs < previous_costs[folds]]:
                minimum = _fit_trust_region(
                    data.take(is_training[fold]), intercept_centre, candidates[fold]
                )
                (cost,) = compute_cost(minimum[None], np.array([fold])).value
                if cost < min_cost[fold]:
                    best_points[fold], min_cost[fold] = minimum, cost
            previous_costs[folds] = candidate_costs
    return best_points


def _compute_initial_point(data: TrainingData, is_training: NDArray[np.bool_]) -> Floats:
    """Return the pooled rate of the training rows, zero slopes, and τ = 0.5."""
    successes, trials = (
        (is_training * data.n * data.x).sum(axis=-1),
        (is_training * data.n).sum(axis=-1),
    )
    start = np.zeros((*is_training.shape[:-1], data.design.shape[1] + 1))
    start[..., 0], start[..., -1] = special.logit((successes + 0.5) / (trials + 1)), np.log(0.5)
    return start


def _compute_objective(
    point: Floats,
    data: TrainingData,
    is_training: NDArray[np.bool_] | None,
    intercept_centre: float,
) -> Objective:
    """Return the penalised negative log likelihood, with its derivatives."""
    return compute_negative_log_likelihood(point, data, is_training).add(
        compute_penalty(point, intercept_centre)
    )


def compute_negative_log_likelihood(
    point: Floats, data: TrainingData, is_training: NDArray[np.bool_] | None = None
) -> Objective:
    """Return minus the log likelihood, with its derivatives by Louis's identity.

    With several points, `is_training` selects the rows of each.
    """
    design, tau = data.design, np.exp(point[..., -1:])
    mu = (design @ point[..., :-1, None])[..., 0]
    if is_training is None:
        moments = posterior.compute_evidence(data.n, data.x, mu, np.full(len(mu), tau))
    else:
        moments = posterior.compute_evidence_per_prior(data.n, data.x, mu, tau[:, 0])
    log_p, m1, m2, m3, m4 = moments

    def mask_rows(terms: Floats) -> Floats:
        return terms if is_training is None else np.where(is_training, terms, 0)

    def project_on_design(terms: Floats) -> Floats:
        return (mask_rows(terms / tau)[..., None, :] @ design)[..., 0, :]

    gradient, hessian = np.empty(point.shape), np.empty((*point.shape, point.shape[-1]))
    gradient[..., :-1], gradient[..., -1] = project_on_design(m1), mask_rows(m2 - 1).sum(axis=-1)
    curvature = mask_rows((m2 - m1 * m1 - 1) / tau**2)
    hessian[..., :-1, :-1] = (design.T * curvature[..., None, :]) @ design
    hessian[..., :-1, -1] = hessian[..., -1, :-1] = project_on_design(m3 - m1 * m2 - 2 * m1)
    hessian[..., -1, -1] = mask_rows(m4 - m2 * m2 - 2 * m2).sum(axis=-1)
    return Objective(-mask_rows(log_p).sum(axis=-1), -gradient, -hessian)


def compute_penalty(point: Floats, intercept_centre: float) -> Objective:
    parameter_count = point.shape[-1]
    precision = np.array([INTERCEPT_SD] + [SLOPE_SD] * (parameter_count - 2)) ** -2
    beta, rate = point[..., :-1].copy(), TAU_RATE * np.exp(point[..., -1:])
    beta[..., 0] -= intercept_centre
    penalty = 0.5 * (precision * beta**2).sum(axis=-1) + rate[..., 0] - point[..., -1]
    curvatures = np.concatenate([np.broadcast_to(precision, beta.shape), rate], axis=-1)
    gradient = np.concatenate([precision * beta, rate - 1], axis=-1)
    return Objective(penalty, gradient, curvatures[..., None] * np.eye(parameter_count))
