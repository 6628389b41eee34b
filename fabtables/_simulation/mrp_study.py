"""Lei and Si's second study: repeated samples of MRP cells, with a known truth."""

import dataclasses
import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .._api.coverage import CLASSICAL_METHODS, build_labelled_table
from .._errors import InputError
from .._estimators.mrp.area_statistics import (
    compute_direct_estimates,
    compute_model_summaries,
    compute_moment_priors,
)
from .._estimators.mrp.cells import SurveyCells
from .._estimators.mrp.fit import build_fitted_cells
from .._estimators.mrp.folds import predict_held_out_rates
from .._estimators.mrp.model import fit_model, resolve_engine
from .._estimators.mrp.options import ModelOptions, SamplerOptions
from .._estimators.mrp.poststratify import Areas, compute_area_rates
from .._estimators.mrp.predictions import make_weighted_sums
from .._io.writer import Destination, write_atomically
from .._log import create_progress_bar, log, suppress_logging
from .._presets import PRESETS
from .._stats import exact
from .._stats.methods import Procedure
from .._types import Floats
from .mrp_study_report import LEVEL, write_report
from .simulated_populations import Scenario, build_model_options


@dataclasses.dataclass(frozen=True)
class StudyProtocol:
    sampler: SamplerOptions
    bandwidth: float
    folds: int

    def __post_init__(self) -> None:
        build_model_options("gaussian-process", self.bandwidth)


def run_mrp_study(
    scenario: Scenario, protocol: StudyProtocol, replicate_count: int, output_directory: Path
) -> None:
    """Run the MRP study.

    Each replicate has its own seed and file, so a run can be interrupted, resumed or extended.
    """
    for model in scenario.domain_priors:
        resolve_engine(protocol.sampler, ModelOptions(model))
    _prepare_output_directory(output_directory, scenario, protocol)
    paths = [
        output_directory / "replicates" / f"{replicate_index:04}.parquet"
        for replicate_index in range(replicate_count)
    ]
    pending_indices = [
        replicate_index for replicate_index, path in enumerate(paths) if not path.exists()
    ]
    models_per_replicate = (
        len(scenario.rates) * len(scenario.domain_priors) * (1 if scenario.has_random_sizes else 2)
    )
    with (
        create_progress_bar(
            len(pending_indices) * models_per_replicate, "replicates", "models"
        ) as bar,
        suppress_logging(),
    ):
        for replicate_index in pending_indices:
            tables = []
            for table in _run_replicate(scenario, protocol, replicate_index):
                tables.append(table)
                bar.update()
            Destination(paths[replicate_index]).write_table(
                pa.concat_tables(tables).combine_chunks()
            )
    write_report(pa.concat_tables(map(pq.read_table, paths)), output_directory)
    log.info(
        f"{replicate_count} replicates ({len(pending_indices)} new); figures and their data are in "
        f"{output_directory}."
    )


def _prepare_output_directory(
    output_directory: Path, scenario: Scenario, protocol: StudyProtocol
) -> None:
    arrays = scenario.survey.n, scenario.survey.population, *scenario.rates.values()
    cells_digest = hashlib.sha256(np.array(arrays, np.float32).tobytes()).hexdigest()
    settings = json.dumps(dataclasses.asdict(protocol) | {"cells": cells_digest}, indent=2)
    path = output_directory / "settings.json"
    if path.exists() and path.read_text() != settings:
        raise InputError(
            f"{output_directory} contains a study with different cells or settings (see "
            f"{path.name}). Restore the settings to resume it, or choose another output directory.",
            code="study-settings-mismatch",
        )
    (output_directory / "replicates").mkdir(parents=True, exist_ok=True)
    with write_atomically(path) as temporary_path:
        temporary_path.write_text(settings)


def _run_replicate(
    scenario: Scenario, protocol: StudyProtocol, replicate_index: int
) -> Iterator[pa.Table]:
    areas, seed = Areas.from_factor(scenario.survey.domain), protocol.sampler.seed
    for truth_index, (truth, rates) in enumerate(scenario.rates.items()):
        rng = np.random.default_rng([seed, truth_index, replicate_index + 1])
        true_rate = compute_area_rates(
            areas, scenario.survey.population, make_weighted_sums(rates[:, None])
        )[:, 0]
        if scenario.has_random_sizes:
            samples = {
                "fresh": _sample_outcomes(_sample_cell_sizes(scenario.survey, rng), rates, rng)
            }
        else:
            # The paper bootstraps the cells of one simulated data set, the same in every replicate.
            base_sample = _sample_outcomes(
                scenario.survey, rates, np.random.default_rng([seed, truth_index, 0])
            )
            samples = {"bootstrap": _bootstrap_cells(base_sample, rng)}
            samples["fresh"] = _sample_outcomes(scenario.survey, rates, rng)
        for (sampling, sample), model in itertools.product(samples.items(), scenario.domain_priors):
            sampler = dataclasses.replace(protocol.sampler, seed=int(rng.integers(2**31)))
            table = _compute_intervals(
                sample,
                areas,
                build_model_options(model, protocol.bandwidth),
                sampler,
                protocol.folds,
                true_rate,
            )
            labels = {
                "replicate": replicate_index,
                "truth": truth,
                "sampling": sampling,
                "model": model,
            }
            yield build_labelled_table(
                dict(zip(table.column_names, table.columns, strict=True)), **labels
            )


def _sample_outcomes(survey: SurveyCells, rates: Floats, rng: np.random.Generator) -> SurveyCells:
    return dataclasses.replace(survey, y=rng.binomial(survey.n.astype(int), rates).astype(float))


def _sample_cell_sizes(survey: SurveyCells, rng: np.random.Generator) -> SurveyCells:
    n = rng.multinomial(round(survey.n.sum()), survey.n / survey.n.sum())
    return dataclasses.replace(survey, n=n.astype(float))


def _bootstrap_cells(survey: SurveyCells, rng: np.random.Generator) -> SurveyCells:
    """Resample the sampled cells with replacement, multiplying counts by their multiplicity."""
    cells = np.flatnonzero(survey.n)
    multiplicity = np.bincount(rng.choice(cells, len(cells)), minlength=len(survey.n))
    return dataclasses.replace(survey, n=survey.n * multiplicity, y=survey.y * multiplicity)


def _compute_intervals(
    sample: SurveyCells,
    areas: Areas,
    model: ModelOptions,
    sampler: SamplerOptions,
    fold_count: int,
    true_rate: Floats,
) -> pa.Table:
    """Return every kind of interval for each area that has a direct estimate."""
    posterior = fit_model(sample, model, sampler)
    cells = build_fitted_cells(posterior, areas)
    summary = compute_model_summaries(cells, LEVEL, use_cavity_prior=False)
    priors = {
        "posterior": np.array([summary["mu"], summary["tau2"]]),
        "held-out": np.array([summary["mu"], summary["tau2"]]),
    }
    for fold, predicted_rates, _ in predict_held_out_rates(
        sample, areas, model, sampler, fold_count
    ):
        priors["held-out"][:, fold] = list(compute_moment_priors(predicted_rates).values())

    direct_estimates = compute_direct_estimates(cells, "observed")
    has_estimate = ~np.isnan(direct_estimates["estimate"])
    x, credible_limits = (
        direct_estimates["estimate"][has_estimate],
        [summary["credible_lower"], summary["credible_upper"]],
    )
    limits_by_procedure = {("credible", "-", "-", "-"): np.array(credible_limits)[:, has_estimate]}
    for method, size_column in itertools.product(CLASSICAL_METHODS, ("n", "n_eff")):
        procedure, n = (
            Procedure.from_options(method, None, LEVEL),
            direct_estimates[size_column][has_estimate],
        )
        limits_by_procedure["classical", method, "-", size_column] = (
            exact.compute_classical_intervals(procedure, n, x)
        )
        for name, prior in priors.items():
            limits_by_procedure["fab", method, name, size_column] = exact.compute_intervals(
                procedure, n, x, *prior[:, has_estimate]
            )

    preset, cavity_summary = (
        PRESETS["recommended"],
        compute_model_summaries(cells, LEVEL, use_cavity_prior=True),
    )
    procedure = Procedure.from_options(preset.method, None, LEVEL)
    assisted_estimates = compute_direct_estimates(cells, preset.direct)
    n, x = assisted_estimates["n_eff"][has_estimate], assisted_estimates["estimate"][has_estimate]
    for name, prior in (
        ("held-out", priors["held-out"]),
        ("cavity", np.array([cavity_summary["mu"], cavity_summary["tau2"]])),
    ):
        limits = exact.compute_intervals(procedure, n, x, *prior[:, has_estimate])
        limits_by_procedure["preset", preset.method, name, "n_eff"] = limits

    shared_columns = {
        "domain": np.array(areas.labels)[has_estimate],
        "true_rate": true_rate[has_estimate],
        "n": direct_estimates["n"][has_estimate],
    }
    diagnostics = posterior.diagnostics
    return pa.concat_tables(
        build_labelled_table(
            shared_columns | {"lower": lower, "upper": upper},
            **dict(zip(("interval", "method", "prior", "size"), procedure_key, strict=True)),
            rhat=diagnostics.rhat,
            divergent_share=diagnostics.divergences / max(diagnostics.transitions, 1),
        )
        for procedure_key, (lower, upper) in limits_by_procedure.items()
    )
