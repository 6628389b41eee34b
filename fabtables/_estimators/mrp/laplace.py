"""The model of stan/mrp.stan, with independent domain effects, by Laplace's approximation.

Given its scales, the model is a penalised logistic regression. The Hessian has a sparse block for
the local effects (see local_effects.py) and a small dense one for the other coefficients, so a
Newton step and a draw both take time linear in the cells. As in INLA (Rue, Martino and Chopin,
2009), the draws mix such fits over the scales' marginal posterior, and each fit's mean is corrected
for the skew of the likelihood.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from ..._errors import FabtablesError, InputError
from ..._option_names import flag
from ..._types import Floats
from ..._validation.labels import factorize_rows
from .cells import SurveyCells
from .likelihood import compute_derivatives, compute_log_likelihood, estimate_overall_logit
from .local_effects import LocalBlock
from .options import ModelOptions, SamplerOptions
from .posterior import Posterior, build_design_matrix
from .poststratify import divide_or_nan

LOG_SCALE_RANGE = -7.0, 4.0
SCALE_POINT_COUNT = 32  # importance samples of the scales' marginal posterior
MAX_COEFFICIENTS = 3000  # the coefficients' block of the Hessian is dense
NEWTON_TOLERANCE = 1e-6  # bounds the predicted increase in log posterior from a Newton step
MIN_CURVATURE_RATIO = 0.5  # of a unit's observed information to its expected information
BATCH_VALUE_COUNT = 200_000


class ParameterVector(NamedTuple):
    """A vector in parameter space, such as the parameters, a gradient or a Newton step."""

    coefficients: Floats
    local_effects: Floats  # the domains' effects, then any interactions

    def add_scaled(self, step: ParameterVector, step_size: float = 1) -> ParameterVector:
        return ParameterVector(
            self.coefficients + step_size * step.coefficients,
            self.local_effects + step_size * step.local_effects,
        )

    def dot(self, other: ParameterVector) -> float:
        return float(
            self.coefficients @ other.coefficients + self.local_effects @ other.local_effects
        )


def fit_laplace(survey: SurveyCells, model: ModelOptions, sampler: SamplerOptions) -> Posterior:
    """Fit the model, with its largest interaction of the domain in the sparse block if possible."""
    factors = survey.varying_factors
    nested_indices = [
        index for index, factor in enumerate(factors) if factor.is_nested_in(survey.domain)
    ]
    if survey.interaction is not None or not nested_indices:
        return _fit_regression(survey, model, sampler)
    index = max(nested_indices, key=lambda index: len(factors[index].labels))
    sparse_survey = dataclasses.replace(
        survey, varying_factors=factors[:index] + factors[index + 1 :], interaction=factors[index]
    )
    posterior = _fit_regression(sparse_survey, model, sampler)
    assert posterior.interactions is not None
    offset = 1 + len(survey.fixed_names) + sum(len(factor.labels) for factor in factors[:index])
    return dataclasses.replace(
        posterior,
        survey=survey,
        coefficients=np.insert(posterior.coefficients, [offset], posterior.interactions, axis=0),
        scales=np.insert(posterior.scales[:-1], index, posterior.scales[-1], axis=0),
        interactions=None,
    )


def _fit_regression(survey: SurveyCells, model: ModelOptions, sampler: SamplerOptions) -> Posterior:
    regression = _Regression(survey, model)
    rng, draw_count = np.random.default_rng(sampler.seed), sampler.chains * sampler.draws
    coefficients = np.empty((regression.profiles.shape[1], draw_count))
    local_effects = np.empty((regression.local_count, draw_count))
    try:
        log_scales, modes, weights = _importance_sample_scales(regression, rng)
        point_indices = np.searchsorted(
            np.cumsum(weights), (np.arange(draw_count) + 0.5) / draw_count
        )
        shuffled_indices = rng.permutation(point_indices)
        for point_index in np.unique(point_indices):
            start_index, stop_index = np.searchsorted(point_indices, [point_index, point_index + 1])
            fit = _ConditionalFit(regression, log_scales[point_index], modes[point_index])
            coefficients[:, start_index:stop_index], local_effects[:, start_index:stop_index] = (
                fit.sample_parameters(stop_index - start_index, rng)
            )
    except linalg.LinAlgError as error:
        raise FabtablesError(
            f"the Laplace fit failed ({error}). Drop terms that are collinear, or use "
            f"{flag.engine('stanli')}.",
            code="laplace-fit-failed",
        ) from None
    # Draws are contiguous by scale point. Shuffle them, so that any slice is a random sample.
    permutation = np.argsort(np.argsort(shuffled_indices, kind="stable"))
    for draws in (*coefficients, *local_effects):
        draws[:] = draws[permutation]
    scales = np.exp(log_scales[shuffled_indices].T)
    domain_effects, interaction_effects = np.split(local_effects, [len(survey.domain.labels)])
    interactions = None if survey.interaction is None else interaction_effects
    return Posterior(
        survey, coefficients, scales, domain_effects, sampler.chains, None, interactions
    )


class _Regression:
    """The sampled cells and the hyperpriors.

    Cells with the same row of the design matrix share a profile, and most sums need only the
    profiles. Cells with the same local effects form a unit.
    """

    def __init__(self, survey: SurveyCells, model: ModelOptions) -> None:
        cell_indices = np.flatnonzero(survey.n)
        self.n, self.y, self.unit = (
            survey.n[cell_indices],
            survey.y[cell_indices],
            survey.unit.codes[cell_indices],
        )
        self.accuracy, self.unit_count = survey.accuracy, len(survey.unit.labels)
        local_factors, self.parent_domains = [survey.domain], np.empty(0, np.intp)
        # The incidence matrix is units × local effects.
        self.units = sparse.eye_array(len(survey.domain.labels), format="csr")
        if survey.interaction is not None:
            local_factors.append(survey.interaction)
            self.parent_domains = survey.domain.codes[
                np.unique(survey.unit.codes, return_index=True)[1]
            ]
            identity = sparse.eye_array(self.unit_count)
            self.units = sparse.hstack([self.units[self.parent_domains], identity], format="csr")
        self.local_count = self.units.shape[1]
        design = build_design_matrix(survey)[cell_indices]
        if design.shape[1] > MAX_COEFFICIENTS:
            raise InputError(
                f"{flag.engine('laplace')} supports at most {MAX_COEFFICIENTS:,} fixed and varying "
                f"effects besides the domain's; this model has {design.shape[1]:,}. Use Stan.",
                code="too-many-effects",
            )
        terms = [
            np.zeros(len(survey.n)),
            *survey.fixed_design.T,
            *(term.codes for term in survey.varying_factors),
        ]
        self.profile, first_indices = factorize_rows([values[cell_indices] for values in terms])
        self.profiles = design[first_indices]
        # In a small model, transposing at every Newton step would cost more than the arithmetic.
        self.profiles_transposed, self.units_transposed = self.profiles.T.tocsr(), self.units.T
        # `by_unit_and_term @ weights` gives each unit's weighted sum of design matrix rows.
        entries = design.tocoo()
        flat_indices = self.unit[entries.row] * design.shape[1] + entries.col
        shape = self.unit_count * design.shape[1], len(cell_indices)
        self.unit_term_matrix = sparse.csr_array((entries.data, (flat_indices, entries.row)), shape)

        self.fixed_count = 1 + survey.fixed_design.shape[1]
        hyperprior_names = ["intercept"] + ["fixed"] * (self.fixed_count - 1)
        self.fixed_prior = np.array([model.parse_hyperprior(name) for name in hyperprior_names]).T
        self.scale_prior = np.array(model.parse_hyperprior("scale"))
        self.level_counts = np.array(
            [len(term.labels) for term in (*survey.varying_factors, *local_factors)]
        )
        self.scale_index = np.repeat(np.arange(len(self.level_counts)), self.level_counts)

    def get_initial_point(self) -> ParameterVector:
        coefficients = np.zeros(self.profiles.shape[1])
        coefficients[0] = estimate_overall_logit(self.n, self.y, self.accuracy)
        return ParameterVector(coefficients, np.zeros(self.local_count))

    def get_random_effects(self, point: ParameterVector) -> Floats:
        """Return the terms with a normal prior: the varying effects, then the local effects."""
        return np.concatenate([point.coefficients[self.fixed_count :], point.local_effects])

    def compute_logits(self, point: ParameterVector) -> Floats:
        unit_effects = self.units @ point.local_effects
        return (self.profiles @ point.coefficients)[self.profile] + unit_effects[self.unit]

    def sum_by_term(self, cell_values: Floats) -> ParameterVector:
        return ParameterVector(
            self.profiles_transposed @ self.sum_by_profile(cell_values),
            self.sum_by_local_effect(cell_values),
        )

    def compute_gram_matrix(self, weights: Floats) -> Floats:
        """Return XᵀWX, for the design matrix X and the cells' weights W."""
        weighted_profiles = self.profiles_transposed.copy()
        weighted_profiles.data *= self.sum_by_profile(weights)[weighted_profiles.indices]
        return (weighted_profiles @ self.profiles).toarray()

    def sum_by_profile(self, cell_values: Floats) -> Floats:
        return np.bincount(self.profile, cell_values).astype(float, copy=False)

    def sum_by_local_effect(self, cell_values: Floats) -> Floats:
        return self.units_transposed @ np.bincount(self.unit, cell_values, self.unit_count)


class _ConditionalFit:
    """The normal approximation at the mode, for given scales.

    The Hessian's block for the local effects is `block`. `loadings` regress those effects on the
    coefficients, and `cholesky` is the Cholesky factor of the Schur complement of `block`.
    """

    def __init__(
        self, regression: _Regression, log_scales: Floats, initial_point: ParameterVector
    ) -> None:
        self.regression, self.log_scales, self.mode = regression, log_scales, initial_point
        self.precision = np.exp(-2 * log_scales)[regression.scale_index]
        self.log_posterior, self.logits = self._compute_log_posterior(initial_point)
        for _ in range(200):
            gradient = self._linearize()
            step = self._solve_hessian(gradient)
            if gradient.dot(step) / 2 < NEWTON_TOLERANCE or not self._run_line_search(step):
                return
        raise linalg.LinAlgError("Newton's method did not converge")

    def compute_log_marginal(self) -> float:
        """Return the log posterior density of the log scales, up to a constant."""
        regression = self.regression
        log_det = self.block.compute_log_determinant() + 2 * np.log(np.diag(self.cholesky)).sum()
        log_prior = _compute_t_log_density(np.exp(self.log_scales), regression.scale_prior)
        return (
            self.log_posterior
            - log_det / 2
            + (1 - regression.level_counts) @ self.log_scales
            + log_prior
        )

    def compute_marginal_gradient(self) -> Floats:
        regression, covariance_factor = self.regression, self._covariance_factor
        random_effects, scales = regression.get_random_effects(self.mode), np.exp(self.log_scales)
        variances = ParameterVector(
            (covariance_factor**2).sum(axis=1),
            self.block.compute_variances() + ((self.loadings @ covariance_factor) ** 2).sum(axis=1),
        )
        expected_squares = random_effects**2 + regression.get_random_effects(variances)
        expected_squares += (
            2 * random_effects * regression.get_random_effects(self._skew_correction)
        )
        effect_term = np.bincount(regression.scale_index, expected_squares * self.precision)
        prior_term = scales**2 * _compute_t_precision(scales, regression.scale_prior)
        return effect_term + 1 - regression.level_counts - prior_term

    def sample_parameters(self, draw_count: int, rng: np.random.Generator) -> ParameterVector:
        mean = self.mode.add_scaled(self._skew_correction)
        noise = self._covariance_factor @ rng.standard_normal((len(self.cholesky), draw_count))
        local_effects = self.block.sample_effects(draw_count, rng)
        local_effects += mean.local_effects[:, None]
        local_effects -= self.loadings @ noise
        return ParameterVector(mean.coefficients[:, None] + noise, local_effects)

    def _compute_log_posterior(self, point: ParameterVector) -> tuple[float, Floats]:
        """Return the log posterior, and the cells' logits."""
        regression = self.regression
        logits = regression.compute_logits(point)
        log_posterior = np.sum(
            compute_log_likelihood(regression.n, regression.y, logits, regression.accuracy)
        )
        log_posterior -= np.sum(self.precision * regression.get_random_effects(point) ** 2) / 2
        fixed_effects = point.coefficients[: regression.fixed_count]
        return log_posterior + _compute_t_log_density(fixed_effects, regression.fixed_prior), logits

    def _linearize(self) -> ParameterVector:
        """Factor the Hessian at the current point, and return the gradient at that point."""
        regression, (coefficients, local_effects) = self.regression, self.mode
        cell_scores, self.weight, curvature, self.weight_slope = compute_derivatives(
            regression.n, regression.y, self.logits, regression.accuracy
        )
        if not regression.accuracy.is_perfect:
            # A cell's curvature may be negative, which would make the Hessian indefinite. So use
            # Fisher's information, scaled to match each unit's total curvature.
            unit_curvature, unit_information = (
                np.bincount(regression.unit, values)[regression.unit]
                for values in (curvature, self.weight)
            )
            self.weight *= np.fmax(
                divide_or_nan(unit_curvature, unit_information), MIN_CURVATURE_RATIO
            )
        fixed_precision = _compute_t_precision(
            coefficients[: regression.fixed_count], regression.fixed_prior
        )
        varying_precision, local_precision = np.split(self.precision, [-len(local_effects)])
        penalty = np.concatenate([fixed_precision, varying_precision])

        unit_sums = (regression.unit_term_matrix @ self.weight).reshape(regression.unit_count, -1)
        cross_block = regression.units_transposed @ unit_sums
        self.block = LocalBlock(
            regression.sum_by_local_effect(self.weight), local_precision, regression.parent_domains
        )
        self.loadings = self.block.solve(cross_block)
        dense_block = regression.compute_gram_matrix(self.weight) + np.diag(penalty)
        self.cholesky = linalg.cholesky(dense_block - cross_block.T @ self.loadings)

        return regression.sum_by_term(cell_scores).add_scaled(
            ParameterVector(penalty * coefficients, local_precision * local_effects), -1
        )

    def _solve_hessian(self, rhs: ParameterVector) -> ParameterVector:
        """Return the inverse of the Hessian times `rhs`."""
        coefficients = rhs.coefficients - rhs.local_effects @ self.loadings
        coefficients = linalg.cho_solve((self.cholesky, False), coefficients)
        return ParameterVector(
            coefficients, self.block.solve(rhs.local_effects) - self.loadings @ coefficients
        )

    def _run_line_search(self, step: ParameterVector) -> bool:
        """Halve `step` until the log posterior increases, and update the mode.

        Return False if it never increases: the current point is then the mode, to rounding error.
        """
        for step_size in 0.5 ** np.arange(30):
            point = self.mode.add_scaled(step, step_size)
            log_posterior, logits = self._compute_log_posterior(point)
            if log_posterior > self.log_posterior:
                self.mode, self.log_posterior, self.logits = point, log_posterior, logits
                return True
        return False

    @functools.cached_property
    def _covariance_factor(self) -> Floats:
        """The matrix L such that LLᵀ is the coefficients' covariance."""
        return linalg.lapack.dtrtri(self.cholesky)[0]

    @functools.cached_property
    def _skew_correction(self) -> ParameterVector:
        """The mean minus the mode, to first order, from the variance of each cell's logit."""
        regression = self.regression
        unit_loadings = regression.units @ self.loadings @ self._covariance_factor
        variance = self.block.compute_unit_variances()[regression.unit]
        batch_size = max(BATCH_VALUE_COUNT // len(self.cholesky), 1)
        for offset in range(0, len(variance), batch_size):
            batch = slice(offset, offset + batch_size)
            profiles, profile_indices = np.unique(regression.profile[batch], return_inverse=True)
            factors = (regression.profiles[profiles] @ self._covariance_factor)[profile_indices]
            factors -= unit_loadings[regression.unit[batch]]
            variance[batch] += np.einsum("ij,ij->i", factors, factors)
        return self._solve_hessian(regression.sum_by_term(-0.5 * self.weight_slope * variance))


def _importance_sample_scales(
    regression: _Regression, rng: np.random.Generator
) -> tuple[Floats, list[ParameterVector], Floats]:
    """Return log scales sampled around their mode, their conditional modes, and their weights."""
    warm_start = regression.get_initial_point()

    def compute_objective(log_scales: Floats) -> tuple[float, Floats]:
        nonlocal warm_start
        fit = _ConditionalFit(regression, log_scales, warm_start)
        warm_start = fit.mode
        return -fit.compute_log_marginal(), -fit.compute_marginal_gradient()

    scale_count = len(regression.level_counts)
    approximate_sd = 1 / np.sqrt(regression.level_counts)  # posterior SD of each log scale

    def compute_scaled_objective(point: Floats) -> tuple[float, Floats]:
        objective_value, gradient = compute_objective(point * approximate_sd)
        return objective_value, gradient * approximate_sd

    bounds = optimize.Bounds(*(limit / approximate_sd for limit in LOG_SCALE_RANGE))
    optimizer_options = {"gtol": 0.01, "ftol": 0, "maxfun": 100}
    initial_point = np.log(0.4) / approximate_sd
    optimum = (
        approximate_sd
        * optimize.minimize(
            compute_scaled_objective,
            initial_point,
            jac=True,
            bounds=bounds,
            options=optimizer_options,
        ).x
    )

    optimum_gradient, optimum_mode = compute_objective(optimum)[1], warm_start
    hessian = np.array(
        [
            (compute_objective(optimum + 0.05 * axis)[1] - optimum_gradient) / 0.05
            for axis in np.eye(scale_count)
        ]
    )
    eigenvalues, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Latin hypercube sampling reduces the variance of a small normal sample.
    ranks = np.array([rng.permutation(SCALE_POINT_COUNT) for _ in range(scale_count)]).T
    normal_scores = special.ndtri((ranks + 0.5) / SCALE_POINT_COUNT)
    points = optimum + (normal_scores / np.sqrt(np.maximum(eigenvalues, 0.5))) @ eigenvectors.T
    points = np.clip(points, *LOG_SCALE_RANGE)
    modes, log_weights = [], (normal_scores**2).sum(axis=1) / 2
    for point_index, point in enumerate(points):
        fit = _ConditionalFit(regression, point, optimum_mode)
        modes.append(fit.mode)
        log_weights[point_index] += fit.compute_log_marginal()
    return points, modes, special.softmax(log_weights)


def _compute_t_log_density(values: Floats, prior: Floats) -> float:
    df, scale = prior
    return float(np.sum(-(df + 1) / 2 * np.log1p((values / scale) ** 2 / df)))


def _compute_t_precision(values: Floats, prior: Floats) -> Floats:
    """Return the precision of the normal whose log density has the t's gradient at `values`.

    Unlike the t's curvature, it is never negative.
    """
    df, scale = prior
    return (df + 1) / (df * scale**2 + values**2)
