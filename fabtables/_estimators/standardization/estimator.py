"""The standardization estimator: from counts by age to one rate or ratio per domain."""

import dataclasses

import numpy as np

from ..._inference.analysis import check_measure_supports_options
from ..._inference.options import AnalysisOptions
from ..._inference.pipeline import EstimatorOutput
from ..._io.options import ReadOptions
from ..._io.source import Source
from ..._measures import RATIO
from ..._options.resolved_options import ResolvedOptions
from ..._presets import get_preset
from ..aggregation.options import AggregationOptions
from ..domains.estimates import build_domain_output
from ..domains.options import DomainOptions
from .cells import open_cells, read_cells
from .direct import compute_standardized_rates
from .indirect import compute_standardized_ratios
from .options import StandardizationOptions
from .reference import read_reference
from .standard_populations import read_standard


def estimate_standardized(source: Source, options: ResolvedOptions) -> EstimatorOutput:
    domain_options, standardization_options = (
        options.make(DomainOptions),
        options.make(StandardizationOptions),
    )
    analysis_options, read_options = (
        AnalysisOptions.from_options(options, options.preset),
        options.make(ReadOptions.from_arguments),
    )
    aggregation_options = options.make(AggregationOptions)
    validator = open_cells(source, domain_options, standardization_options, read_options)
    with np.errstate(invalid="ignore", divide="ignore"):
        if standardization_options.indirect:
            check_measure_supports_options(analysis_options, RATIO)
            reference = (
                None
                if standardization_options.reference is None
                else read_reference(standardization_options, read_options)
            )
            known_labels = reference.age_levels.labels if reference else None
            cells = read_cells(
                validator, domain_options, standardization_options, read_options, known_labels
            )
            sums = cells.sum_domains(aggregation_options, options.trust_input)
            statistics = compute_standardized_ratios(
                cells, sums, reference, standardization_options, read_options
            )
        else:
            standard = read_standard(
                standardization_options.standard, standardization_options.age, read_options
            )
            cells = read_cells(
                validator,
                domain_options,
                standardization_options,
                read_options,
                standard.age_table.labels,
            )
            uses_effective_size = get_preset(options.preset).uses_effective_size
            sums = cells.sum_domains(aggregation_options, options.trust_input)
            statistics = compute_standardized_rates(
                cells, sums, standard, analysis_options.procedure.alpha, uses_effective_size
            )
    domains = sums or cells.domains
    analysis_options = dataclasses.replace(analysis_options, period=domains.domain_options.period)
    return build_domain_output(domains, statistics, analysis_options, options)
