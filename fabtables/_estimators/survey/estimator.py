"""The survey estimator: from one row per respondent to one estimate per domain."""

import numpy as np

from ..._errors import InputError
from ..._inference import reliability as rules
from ..._inference.notes import Notes, add_note, create_empty_notes
from ..._inference.options import AnalysisOptions
from ..._inference.pipeline import EstimatorOutput
from ..._io.options import ReadOptions
from ..._io.source import Source
from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._stats import korn_graubard
from ..._types import Codes
from ..._validation.column_validator import ColumnValidator
from ..._validation.row_filters import match_all_conditions
from ..domains.domains import Domains
from ..domains.estimates import DomainStatistics, build_domain_output
from ..domains.options import DomainOptions
from . import effective_size
from .design import Design, read_design
from .options import DesignOptions, OutcomeOptions
from .outcomes import read_outcome
from .responses import MIN_RELIABLE_PSUS, Responses
from .stacked_surveys import iter_wave_columns


def estimate_survey(source: Source, options: ResolvedOptions) -> EstimatorOutput:
    domain_options, outcome_options, design_options = (
        options.make(DomainOptions),
        options.make(OutcomeOptions),
        options.make(DesignOptions),
    )
    analysis_options, read_options = (
        AnalysisOptions.from_options(options, options.preset),
        options.make(ReadOptions.from_arguments),
    )
    full_sample = ColumnValidator(source, {})
    is_selected = match_all_conditions(full_sample.source, read_options.where)
    subpopulation = full_sample.filter_rows(is_selected, f"by {flag.where}")
    domains = Domains(subpopulation, domain_options, read_options)
    y = read_outcome(subpopulation, outcome_options)
    design = read_design(
        full_sample,
        design_options,
        is_selected,
        iter_wave_columns(full_sample.source, domain_options, read_options.where),
    )

    valid_rows, valid_source = np.arange(len(y)), subpopulation.source
    for reason, is_usable in (
        ("with no domain", domains.codes >= 0),
        ("with no answer", ~np.isnan(y)),
        ("with a weight of 0", design.weight > 0),
    ):
        valid_source = valid_source.filter_rows(is_usable[valid_rows], reason)
        valid_rows = valid_rows[is_usable[valid_rows]]
    if not len(valid_rows):
        raise InputError(
            f"{valid_source.name}: no row has a domain, an answer and a weight above 0.",
            code="no-valid-rows",
        )
    responses = Responses(
        row_indices=valid_rows,
        domain=domains.codes[valid_rows],
        y=y[valid_rows],
        weight=design.weight[valid_rows],
        domain_count=len(domains),
    )
    level, size_method = (
        analysis_options.procedure.level,
        design_options.resolve_effective_size(options.preset),
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        statistics = _compute_statistics(
            design,
            responses,
            domains,
            design_options,
            size_method,
            level,
            valid_source.format_row_counts(),
        )
    return build_domain_output(domains, statistics, analysis_options, options)


def _compute_statistics(
    design: Design,
    responses: Responses,
    domains: Domains,
    design_options: DesignOptions,
    size_method: str,
    level: float,
    row_summary: str,
) -> DomainStatistics:
    n, p = responses.sum_by_domain(), np.minimum(responses.compute_means(), 1)
    has_responses, weight_sums = n > 0, responses.sum_by_domain(responses.weight)
    variance_estimate = design.estimate_variance(responses)
    variance, df = variance_estimate.variance, variance_estimate.df
    korn_graubard_size = korn_graubard.compute_effective_size(p, variance, n, df, 1 - level)
    n_eff = effective_size.compute_effective_size(
        size_method, responses, variance_estimate, 1 - level, bool(design_options.replicates)
    )

    notes = add_note(
        create_empty_notes(len(n)), ~has_responses, "no respondent has both an answer and a weight"
    )
    if design_options.psu or design_options.replicates:
        min_psu_count = 2 if size_method == "conservative" else MIN_RELIABLE_PSUS
        notes = _note_few_psus(notes, responses.count_psus(variance_estimate.psu), min_psu_count)

    return DomainStatistics(
        input_kind="weighted",
        numeric_columns={
            "n": n,
            "estimate": p,
            "se": np.where(has_responses, np.sqrt(variance), np.nan),
            "df": np.where(has_responses, df, np.nan),
            "n_eff": np.where(has_responses, n_eff, 0),
        },
        events=responses.sum_by_domain(responses.y),
        notes=notes,
        overall_values=domains.build_groups().compute_averages(p, weight_sums),
        overall_weights=weight_sums,
        classical_limits=korn_graubard.compute_limits(korn_graubard_size, p, level),
        reliability=rules.assess_survey_estimates(p, variance, n, df),
        row_summary=row_summary,
    )


def _note_few_psus(notes: Notes, psu_counts: Codes, min_psu_count: int) -> Notes:
    for psu_count in range(1, min_psu_count):
        psu_text = "one PSU" if psu_count == 1 else f"{psu_count} PSUs"
        notes = add_note(
            notes,
            psu_counts == psu_count,
            f"it rests on {psu_text}, so its interval may be too narrow",
        )
    return notes
