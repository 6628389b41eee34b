"""Model fitting: engine dispatch and bandwidth selection."""

import dataclasses

import numpy as np

from ..._errors import InputError
from ..._log import log
from ..._option_names import flag
from .cells import SurveyCells
from .diagnostics import compute_psis_loo
from .engines import choose_engine
from .laplace import fit_laplace
from .options import ModelOptions, ModelVariables, SamplerOptions
from .posterior import Posterior
from .stan import sample_posterior

SECONDS_PER_CELL = 2.5e-6  # cost of one Stan iteration; measured at 1.5e-6 to 3e-6 on two cores
RUNTIME_WARNING_SECONDS = 90


def resolve_engine(sampler: SamplerOptions, model: ModelOptions) -> SamplerOptions:
    """Return `sampler` with the engine `auto` resolved, after checking that it supports `model`."""
    if sampler.engine == "laplace" and model.domain_prior != "independent":
        raise InputError(
            f"{flag.engine('laplace')} fits only the independent domain prior, not "
            f"{model.domain_prior}. Omit {flag.engine} to fit it in Stan, or omit "
            f"{flag.domain_prior}.",
            code="prior-unsupported-by-engine",
        )
    return dataclasses.replace(sampler, engine=choose_engine(sampler.engine))


def format_model(survey: SurveyCells, variables: ModelVariables, model: ModelOptions) -> str:
    """Return the model's formula in lme4's notation, with its domain prior."""
    terms = variables.terms[: len(variables.fixed)] or ["1"]
    terms += [f"(1 | {factor.name})" for factor in survey.random_factors]
    return (
        f"{variables.y} ~ {' + '.join(terms)}, with the {model.domain_prior} prior for "
        f"{survey.domain.name}"
    )


def log_fit_start(
    survey: SurveyCells, model: ModelOptions, sampler: SamplerOptions, refit_count: int
) -> None:
    cell_count = np.count_nonzero(survey.n)
    if sampler.engine == "laplace":
        log.info(f"Fitting {cell_count:,} cells by Laplace's approximation.")
        return
    log.info(
        f"Sampling {cell_count:,} cells with {sampler.engine}: {sampler.chains} chains of "
        f"{sampler.warmup:,} warm-up and {sampler.draws:,} kept draws."
    )
    fit_count = (1 + refit_count) * (len(model.bandwidths) if model.is_gaussian_process else 1)
    estimated_seconds = (
        SECONDS_PER_CELL
        * cell_count
        * fit_count
        * sampler.chains
        * (sampler.warmup + sampler.draws)
    )
    if estimated_seconds > RUNTIME_WARNING_SECONDS:
        qualifier = (
            "" if model.domain_prior == "independent" else "With independent domain effects, "
        )
        log.warning(
            f"This will be long: approximately {estimated_seconds / 60:,.0f} minutes on two cores. "
            f"{qualifier}{flag.engine('laplace')} takes seconds, and gives nearly the same FAB "
            "intervals."
        )


def fit_model(survey: SurveyCells, model: ModelOptions, sampler: SamplerOptions) -> Posterior:
    """Fit the model. Under the Gaussian process, keep the best of the bandwidths by PSIS-LOO."""
    if sampler.engine == "laplace":
        return fit_laplace(survey, model, sampler)
    if not model.is_gaussian_process:
        return sample_posterior(survey, model, sampler, None)
    fits = [
        sample_posterior(survey, model, sampler, bandwidth_km) for bandwidth_km in model.bandwidths
    ]
    if len(fits) == 1:
        return fits[0]
    loo_scores = [compute_psis_loo(fit.compute_log_likelihood()) for fit in fits]
    best_index = int(np.argmax([elpd for elpd, _ in loo_scores]))
    score_text = ", ".join(
        f"{bandwidth_km:g} km: {elpd:.1f}"
        for bandwidth_km, (elpd, _) in zip(model.bandwidths, loo_scores, strict=True)
    )
    best_bandwidth_km = model.bandwidths[best_index]
    message = (
        f"Bandwidth {best_bandwidth_km:g} km predicts best by PSIS-LOO (elpd at {score_text})."
    )
    _, unreliable_count = loo_scores[best_index]
    if unreliable_count:
        message += f" The estimate is unreliable (Pareto k > 0.7) for {unreliable_count} cells."
    log.info(message)
    return fits[best_index]
