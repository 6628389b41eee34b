"""The MRP estimator: from survey cells to one estimate per area."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._inference.covariates import check_covariate_for_leakage
from ..._inference.estimates import Covariate
from ..._inference.pipeline import EstimatorOutput
from ..._io.options import ReadOptions
from ..._io.reader import read_source
from ..._io.source import Source
from ..._log import log
from ..._measures import PROPORTION
from ..._measures.accuracy import Accuracy
from ..._measures.measure import DirectEstimates
from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._types import Floats
from ..._validation.row_filters import apply_row_filter_to_each
from .adjacency import compute_icar_covariance, read_adjacency
from .agreement import check_accuracy_against_counts
from .area_output import build_area_output, resolve_area_benchmarks
from .area_statistics import (
    FittedCells,
    compute_direct_estimates,
    compute_model_summaries,
    compute_moment_priors,
)
from .cells import CellBuilder, SurveyCells
from .diagnostics import Diagnostics
from .direct_estimates import CellCounts
from .distances import compute_domain_distances
from .folds import predict_held_out_rates
from .model import fit_model, format_model, log_fit_start, resolve_engine
from .options import (
    AreaOutputOptions,
    DomainTableOptions,
    ModelOptions,
    ModelVariables,
    SamplerOptions,
    TargetOptions,
)
from .posterior import Posterior
from .poststratify import Areas, apply_crosswalk
from .predictions import Predictions

MAX_SPATIAL_DOMAINS = 5000  # the domains' covariance is a dense matrix


class ModelInputs(NamedTuple):
    """The validated input files, joined into cells and areas."""

    builder: CellBuilder
    survey: SurveyCells
    areas: Areas


def read_model_inputs(sample: Any, options: ResolvedOptions, is_spatial: bool) -> ModelInputs:
    variables, domain_options, target_options = (
        options.make(ModelVariables),
        options.make(DomainTableOptions),
        options.make(TargetOptions),
    )
    headers, read_options, domains_key = (
        variables.headers,
        options.make(ReadOptions.from_arguments),
        domain_options.domains_key,
    )
    sources = [
        read_source(sample, headers, read_options),
        read_source(options.population, headers, read_options),
    ]
    if domain_options.domains is not None:
        sources.append(
            read_source(
                domain_options.domains, [*headers, domains_key or variables.domain], read_options
            )
        )
    builder = CellBuilder(
        variables, domains_key, *apply_row_filter_to_each(sources, read_options.where)
    )
    survey, area_factor = builder.build_cells(
        target_options.to if target_options.crosswalk is None else None
    )
    survey = dataclasses.replace(survey, accuracy=Accuracy.from_options(options))
    check_accuracy_against_counts(survey.n, survey.y, survey.accuracy)
    if not options.trust_input:
        _check_outcome_leakage(survey)
    has_shapes = options.get("shapes") is not None
    if (is_spatial or has_shapes) and len(builder.domains) > MAX_SPATIAL_DOMAINS:
        raise InputError(
            f"a spatial prior supports at most {MAX_SPATIAL_DOMAINS:,} domains; "
            f"{builder.domains.source_name} has {len(builder.domains):,}. Keep the region that was "
            f"sampled, or choose another {flag.domain_prior}.",
            code="too-many-domains",
        )
    if has_shapes:
        adjacency = read_adjacency(options.shapes, options.shapes_key, builder.domains)
        survey = dataclasses.replace(survey, icar_covariance=compute_icar_covariance(adjacency))
    elif is_spatial:
        survey = dataclasses.replace(
            survey, distances=compute_domain_distances(builder, domain_options)
        )
    areas = Areas.from_factor(area_factor)
    if target_options.crosswalk is not None:
        areas = apply_crosswalk(areas, builder.domains, target_options, read_options)
    return ModelInputs(builder, survey, areas.split_by_groups(survey.groups))


def _check_outcome_leakage(survey: SurveyCells) -> None:
    """Raise an InputError if a domain-level fixed effect is a copy of the outcome."""
    domain = survey.domain.codes
    n, y = (np.bincount(domain, counts).astype(float) for counts in (survey.n, survey.y))
    direct_estimates = DirectEstimates(y / np.where(n > 0, n, np.nan), n)
    for name, column in zip(survey.fixed_names, survey.fixed_design.T, strict=True):
        domain_values = np.full(len(n), np.nan)
        domain_values[domain] = column
        if np.array_equal(domain_values[domain], column):
            check_covariate_for_leakage(
                Covariate(name, domain_values), direct_estimates, PROPORTION, flag.fixed
            )


def estimate_mrp(
    sample: Source, options: ResolvedOptions, keep_draws: bool
) -> tuple[EstimatorOutput, pa.Table, Diagnostics]:
    """Fit the model, and return the areas' estimates, the draws and the sampler's diagnostics.

    Unless `keep_draws`, the table of draws is empty, which saves memory.
    """
    model_options, sampler_options, output_options = (
        options.make(ModelOptions),
        options.make(SamplerOptions),
        AreaOutputOptions.from_options(options),
    )
    builder, survey, areas = read_model_inputs(sample, options, model_options.is_gaussian_process)
    output_options = output_options.resolve_for_columns(builder.has_column).resolve_benchmark(
        areas.has_comparable_areas()
    )
    benchmarks = resolve_area_benchmarks(
        areas, output_options, lambda header: builder.read_benchmarks(header, survey)
    )
    sampler_options, uses_held_out_prior = (
        resolve_engine(sampler_options, model_options),
        output_options.prior == "held-out",
    )
    log.info(f"Model: {format_model(survey, builder.variables, model_options)}.")
    log_fit_start(
        survey,
        model_options,
        sampler_options,
        refit_count=options.folds if uses_held_out_prior else 0,
    )
    posterior = fit_model(survey, model_options, sampler_options)
    cells, fit_diagnostics = build_fitted_cells(posterior, areas), [posterior.diagnostics]

    rates = (
        np.empty((len(areas.labels), sampler_options.chains * sampler_options.draws))
        if keep_draws
        else None
    )
    statistics = compute_direct_estimates(cells, output_options.direct)
    statistics |= compute_model_summaries(
        cells,
        output_options.analysis_options.procedure.level,
        output_options.prior == "cavity",
        rates,
    )
    refits = (
        predict_held_out_rates(survey, areas, model_options, sampler_options, options.folds)
        if uses_held_out_prior
        else ()
    )
    for fold, predicted_rates, refit in refits:
        statistics["mu"][fold], statistics["tau2"][fold] = compute_moment_priors(
            predicted_rates
        ).values()
        fit_diagnostics.append(refit.diagnostics)
        log.info(f"Refitted without fold {len(fit_diagnostics) - 1}.")

    diagnostics = Diagnostics.from_fits(fit_diagnostics)
    for message in diagnostics.get_convergence_warnings():
        log.warning(message)
    output = build_area_output(
        areas.build_label_table(), cells, statistics, output_options, benchmarks
    )
    coefficients = posterior.summarize_coefficients(output_options.analysis_options.procedure.level)
    records = [coefficient.to_record() for coefficient in coefficients]
    output = dataclasses.replace(
        output, metadata_overrides={**output.metadata_overrides, "coefficients": records}
    )
    missing_count = output.columns["estimate"].null_count
    summary = (
        f"{areas.format_count()}, {missing_count:,} with no direct estimate, from the "
        f"sample's {builder.sample.source.format_row_counts()} and the population's "
        f"{builder.population.source.format_row_counts()}; {diagnostics}."
    )
    draws = pa.table({}) if rates is None else _build_draws_table(posterior, rates)
    return output.append_summary(summary), draws, diagnostics


def build_fitted_cells(posterior: Posterior, areas: Areas) -> FittedCells:
    survey = posterior.survey
    return FittedCells(
        areas=areas,
        counts=CellCounts(survey.population, survey.n, survey.y),
        unit=survey.unit,
        compute_weighted_sums=Predictions(posterior).compute_weighted_sums,
        compute_mean_logits=posterior.compute_mean_logits,
        margins=survey.margins,
        groups=survey.groups,
        local_interactions=survey.local_interactions,
        accuracy=survey.accuracy,
    )


def _build_draws_table(posterior: Posterior, rates: Floats) -> pa.Table:
    chain, draw = np.divmod(np.arange(rates.shape[1]), rates.shape[1] // posterior.chain_count)
    theta_columns = {
        f"theta[{row_number}]": area_draws for row_number, area_draws in enumerate(rates, 1)
    }
    return pa.table(
        {"chain": chain + 1, "draw": draw + 1} | posterior.get_parameter_draws() | theta_columns
    )
