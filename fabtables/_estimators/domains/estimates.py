"""Build the estimator output that `survey` and `standardize` share: one row per domain."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..._inference import columns
from ..._inference.covariates import check_covariates_for_leakage
from ..._inference.estimates import Estimates, InputKind, OverallValues
from ..._inference.fay_feuer import N_EFF_MIN_COLUMN, apply_upper_correction
from ..._inference.metadata import ColumnMapping
from ..._inference.notes import Notes
from ..._inference.options import AnalysisOptions, get_default_benchmark
from ..._inference.pipeline import EstimatorOutput
from ..._inference.reliability import Reliability
from ..._inference.verdicts import OVERALL_BENCHMARK, resolve_specified_benchmark
from ..._layout.layout import build_domain_layout
from ..._layout.summary import log_layout
from ..._log import log
from ..._measures import PROPORTION, RATIO
from ..._measures.measure import DirectEstimates, Measure
from ..._option_names import flag
from ..._options.resolved_options import ResolvedOptions
from ..._presets import get_preset
from ..._types import Floats
from .domains import Domains


@dataclasses.dataclass(frozen=True, kw_only=True)
class DomainStatistics:
    """The per-domain statistics of a survey or a standardisation, not scaled by `per`."""

    measure: Measure = PROPORTION
    input_kind: InputKind
    standard: str | None = None
    standard_by: Sequence[str] = ()
    age_range: str | None = None
    numeric_columns: dict[str, Floats]  # the output columns that precede the prior
    events: Floats | None = None  # unweighted counts, if not in `numeric_columns`
    notes: Notes  # the reason for a missing estimate, or a caveat
    overall_values: Floats  # one value per group
    overall_weights: Floats | None = None  # each domain's weight in `overall_values`, if not n
    classical_limits: Floats | None = (
        None  # the conventional interval, if not the measure's default
    )
    reliability: Reliability | None = None  # overrides the measure's default assessment
    # The widths of the 95% Fay-Feuer intervals, for the reliability rules.
    fay_feuer_widths: Floats | None = None
    row_summary: str  # the counts of used and excluded rows


def build_domain_output(
    domains: Domains,
    statistics: DomainStatistics,
    analysis_options: AnalysisOptions,
    options: ResolvedOptions,
) -> EstimatorOutput:
    analysis_options = dataclasses.replace(
        analysis_options.resolve_for_columns(domains.has_column), flat_if_unfitted=True
    )
    analysis_options = analysis_options.resolve_benchmark(
        get_default_benchmark(statistics.measure, analysis_options.per)
    )
    # The columns from which the intervals are computed, and which `report` reads back.
    size_column = get_preset(options.preset).size_column
    quantity_columns = {
        name: name for name in (columns.N_COLUMN, columns.ESTIMATE_COLUMN, size_column)
    }
    if statistics.measure is RATIO:
        size_column = columns.EXPECTED_COLUMN
        quantity_columns = {"y": columns.OBSERVED_COLUMN, "expected": columns.EXPECTED_COLUMN}

    estimates = _build_estimates(domains, statistics, analysis_options, size_column)
    if not options.trust_input:
        check_covariates_for_leakage(estimates)
    _log_diagnostics(domains, estimates, analysis_options, size_column)
    method_description = f"{analysis_options.procedure}, at {size_column}"
    if not statistics.measure.supports_normal_tests:
        method_name = statistics.measure.get_method_label(analysis_options.procedure.method)
        method_description = f"{method_name} at {analysis_options.procedure.level * 100:g}%"
    summary = (
        f"{len(domains):,} {'domain' if len(domains) == 1 else 'domains'} from "
        f"{statistics.row_summary}. The intervals are {method_description}."
    )

    numeric_columns = dict(statistics.numeric_columns)
    if statistics.events is not None:
        numeric_columns[columns.EVENTS_COLUMN] = statistics.events
    if statistics.fay_feuer_widths is not None:
        numeric_columns[columns.FAY_FEUER_WIDTH_COLUMN] = statistics.fay_feuer_widths
    name_table = domains.build_name_table()
    column_mapping = ColumnMapping(
        names=name_table.column_names,
        columns=quantity_columns,
        columns_per=analysis_options.per,
        period=analysis_options.period,
    )
    return EstimatorOutput(
        estimates=estimates,
        analysis_options=analysis_options,
        identifier_columns=name_table,
        columns=columns.build_numeric_columns(numeric_columns, analysis_options.per),
        column_mapping=column_mapping,
        summary_lines=[summary],
    )


def _build_estimates(
    domains: Domains,
    statistics: DomainStatistics,
    analysis_options: AnalysisOptions,
    size_column: str,
) -> Estimates:
    def read_benchmark_column(header: str) -> Floats:
        column = domains.read_covariate(header, flag.benchmark)
        if column.categories is not None:
            raise InputError(
                f"{flag.benchmark(header)} contains text. Specify a numeric column.",
                code="non-numeric-column",
            )
        return column.values / analysis_options.per

    numeric_columns, groups = statistics.numeric_columns, domains.build_groups()
    layout = build_domain_layout(
        domains.build_name_table(),
        domains.validator.source.name,
        groups,
        domains.domain_options.period,
        domains.domain_options.period_format,
    )
    estimates = Estimates(
        source_name=domains.validator.source.name,
        measure=statistics.measure,
        input_kind=statistics.input_kind,
        direct_estimates=DirectEstimates(
            numeric_columns[columns.ESTIMATE_COLUMN], numeric_columns[size_column]
        ),
        n=numeric_columns[columns.N_COLUMN],
        events=numeric_columns.get(columns.OBSERVED_COLUMN, statistics.events),
        notes=statistics.notes,
        groups=groups,
        layout=log_layout(layout, None, numeric_columns[columns.N_COLUMN], "the sum of n"),
        covariates=[
            domains.read_covariate(term, flag.covariates)
            for term in domains.domain_options.covariates
        ],
        overall_values=OverallValues(statistics.overall_values),
        overall_weights=statistics.overall_weights,
        benchmark=resolve_specified_benchmark(
            analysis_options.benchmark,
            analysis_options.test,
            statistics.measure,
            analysis_options.per,
            len(domains),
            read_benchmark_column,
        ),
        standard=statistics.standard,
        standard_by=statistics.standard_by,
        age_range=statistics.age_range,
        classical_limits=statistics.classical_limits,
        reliability=statistics.reliability,
    )
    if N_EFF_MIN_COLUMN in numeric_columns:
        return apply_upper_correction(
            estimates, numeric_columns[N_EFF_MIN_COLUMN], analysis_options.procedure.alpha
        )
    return estimates


def _log_diagnostics(
    domains: Domains, estimates: Estimates, analysis_options: AnalysisOptions, size_column: str
) -> None:
    missing_domains = np.flatnonzero(np.isnan(estimates.direct_estimates.estimate))
    if len(missing_domains):
        log.warning(
            f"{len(missing_domains):,} of {len(domains):,} domains have no estimate. The first "
            f"is {domains.format_name(missing_domains[0])}: {estimates.notes[missing_domains[0]]}."
        )
    if size_column == columns.N_COLUMN:
        log.warning(
            "The paper's settings take no account of weights, and their intervals fall short of "
            f"their level. Omit {flag.preset('paper')}."
        )
    if analysis_options.benchmark == OVERALL_BENCHMARK and not estimates.groups.columns:
        overall_value = analysis_options.per * estimates.get_overall_values()[0]
        log.info(f"The overall {estimates.measure.noun} is {overall_value:.6g}.")
