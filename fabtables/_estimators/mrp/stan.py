"""One fit of stan/mrp.stan.

Stan receives only the sampled cells, domains and levels. The other effects are drawn in this module
from their conditional prior, so that they add no sampling cost. In the Stan program, the
interaction of domain and group is an additional varying effect.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Codes, Floats
from . import engines
from .cells import SurveyCells
from .factors import Factor
from .likelihood import compute_derivatives, estimate_overall_logit
from .options import DOMAIN_PRIORS, ModelOptions, SamplerOptions
from .posterior import Posterior

JITTER = 1e-6  # added to the kernel's eigenvalues, which rounding can make negative


class Kernel(NamedTuple):
    """A covariance matrix of the domains, and the eigendecomposition of a submatrix."""

    matrix: Floats
    relative_sd: Floats  # the square roots of the eigenvalues
    eigenvectors: Floats

    @classmethod
    def from_matrix(cls, matrix: Floats, indices: Codes) -> Kernel:
        eigenvalues, eigenvectors = np.linalg.eigh(matrix[np.ix_(indices, indices)])
        return cls(matrix, np.sqrt(np.maximum(eigenvalues, 0) + JITTER), eigenvectors)


def sample_posterior(
    survey: SurveyCells, model: ModelOptions, sampler: SamplerOptions, bandwidth: float | None
) -> Posterior:
    matrix = survey.icar_covariance
    if bandwidth is not None and survey.distances is not None:
        matrix = np.exp(-0.5 * (survey.distances / bandwidth) ** 2)
    kernel = None if matrix is None else Kernel.from_matrix(matrix, survey.get_sampled_domains())
    factors = [*survey.varying_factors, *filter(None, [survey.interaction])]
    get_variable = engines.run_sampler(_build_stan_data(survey, factors, model, kernel), sampler)

    def stack_draws(*names: str) -> Floats:
        """Return the draws of the variables in `names`, as elements × draws."""
        return np.ascontiguousarray(
            np.hstack([np.concatenate(get_variable(name)) for name in names]).T
        )

    rng = np.random.default_rng(sampler.seed)
    factor_scales, domain_scale = stack_draws("factor_scale"), stack_draws("domain_scale")
    rho = stack_draws("rho")[0] if model.domain_prior == "bym2" else None
    domain_effects = _sample_domain_effects(
        survey, model, kernel, stack_draws("domain_effect"), domain_scale, rho, rng
    )
    effects, remaining_effects = [], stack_draws("effect")
    for factor, scale in zip(factors, factor_scales, strict=True):
        sampled_levels = np.unique(factor.codes[survey.n > 0])
        effects.append(rng.normal(0, scale, (len(factor.labels), len(scale))))
        effects[-1][sampled_levels], remaining_effects = np.split(
            remaining_effects, [len(sampled_levels)]
        )
    varying_count = len(survey.varying_factors)
    return Posterior(
        survey=survey,
        coefficients=np.vstack([stack_draws("intercept", "beta"), *effects[:varying_count]]),
        scales=np.insert(factor_scales, varying_count, domain_scale, axis=0),
        domain_effects=domain_effects,
        chain_count=sampler.chains,
        is_divergent=get_variable("divergent__"),
        interactions=None if survey.interaction is None else effects[-1],
        spatial_fraction=rho,
    )


def _build_stan_data(
    survey: SurveyCells, factors: list[Factor], model: ModelOptions, kernel: Kernel | None
) -> dict[str, Any]:
    cell_indices, sampled_domains = np.flatnonzero(survey.n), survey.get_sampled_domains()
    n, y, fixed_design = (
        survey.n[cell_indices],
        survey.y[cell_indices],
        survey.fixed_design[cell_indices],
    )
    domain_indices = np.searchsorted(sampled_domains, survey.domain.codes[cell_indices])
    # The approximate precisions affect only the parameterization, not the posterior.
    overall_logits = np.full(len(n), estimate_overall_logit(n, y, survey.accuracy))
    precision = compute_derivatives(n, y, overall_logits, survey.accuracy).information
    domain_precision = np.bincount(domain_indices, precision)
    levels = [np.unique(factor.codes[cell_indices], return_inverse=True)[1] for factor in factors]
    level_counts = np.array([codes.max() + 1 for codes in levels], int)
    level_offsets = np.cumsum(level_counts) - level_counts + 1
    return {
        "cells": len(cell_indices),
        "n": n.astype(int),
        "y": y.astype(int),
        "sensitivity": survey.accuracy.sensitivity,
        "specificity": survey.accuracy.specificity,
        "fixed": fixed_design.shape[1],
        "X": fixed_design - fixed_design.mean(axis=0),
        "X_mean": fixed_design.mean(axis=0),
        "factors": len(level_counts),
        "factor_size": level_counts,
        "level_of": np.array(levels, int).reshape(len(level_counts), len(cell_indices))
        + level_offsets[:, None],
        "factor_precision": np.array(
            [np.median(np.bincount(codes, precision)) for codes in levels]
        ),
        "domains": len(sampled_domains),
        "domain_of": domain_indices + 1,
        "spatial": int(kernel is not None),
        "bym2": int(model.domain_prior == "bym2"),
        "global_local": int(model.domain_prior == "global-local"),
        "eigenvectors": kernel.eigenvectors if kernel else np.empty((0, 0)),
        "relative_sd": kernel.relative_sd if kernel else np.ones(len(sampled_domains)),
        "domain_precision": domain_precision @ kernel.eigenvectors**2
        if kernel
        else domain_precision,
        "domain_prior": model.parse_hyperprior(DOMAIN_PRIORS[model.domain_prior]),
    } | {
        f"{name}_prior": model.parse_hyperprior(name)
        for name in ("intercept", "fixed", "scale", "local")
    }


def _sample_domain_effects(
    survey: SurveyCells,
    model: ModelOptions,
    kernel: Kernel | None,
    sampled_effects: Floats,
    scale: Floats,
    rho: Floats | None,
    rng: np.random.Generator,
) -> Floats:
    """Return every domain's effect as domains × draws, given those of the sampled domains."""
    sampled_domains, domain_count = survey.get_sampled_domains(), len(survey.domain.labels)
    if len(sampled_domains) == domain_count:
        return sampled_effects
    shape = domain_count, sampled_effects.shape[1]
    effects = scale * rng.standard_normal(shape)
    if model.domain_prior == "global-local":
        df, local_scale = model.parse_hyperprior("local")
        effects *= local_scale * np.abs(rng.standard_t(df, shape))
    if kernel:
        # The covariance is scale² ((1 − rho) I + rho K), with rho = 1 for the Gaussian process.
        # Draw from that prior, then add the regression on the sampled domains' residuals.
        fraction = 1.0 if rho is None else rho

        def compute_variances(kernel: Kernel) -> Floats:
            return 1 - fraction + fraction * kernel.relative_sd[:, None] ** 2

        full_kernel = Kernel.from_matrix(kernel.matrix, np.arange(domain_count))
        effects = full_kernel.eigenvectors @ (np.sqrt(compute_variances(full_kernel)) * effects)
        residuals = kernel.eigenvectors.T @ (sampled_effects - effects[sampled_domains])
        weights = kernel.eigenvectors @ (fraction * residuals / compute_variances(kernel))
        effects += kernel.matrix[:, sampled_domains] @ weights
    effects[sampled_domains] = sampled_effects
    return effects
