"""The one entry point from `Estimates` to a `Result`, and its input from an estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from .analysis import Analysis
from .estimates import Estimates
from .interval_resolver import IntervalResolver
from .metadata import ColumnMapping
from .options import AnalysisOptions
from .result import Result


@dataclass(frozen=True, kw_only=True)
class EstimatorOutput:
    """An estimator's `Estimates`, with the parts of the output table that are specific to it."""

    estimates: Estimates
    analysis_options: AnalysisOptions  # the options, with the benchmark resolved
    identifier_columns: pa.Table  # the columns that identify each row
    columns: Mapping[str, pa.Array]  # the estimator's columns, before the prior and interval
    column_mapping: ColumnMapping
    has_intervals: bool = True  # False for posterior draws without counts
    metadata_overrides: Mapping[str, Any] = field(
        default_factory=dict
    )  # fields of `ResultMetadata`
    summarize_result: Callable[[Result], str] | None = None  # returns a line to log
    summary_lines: Sequence[str] = ()  # the lines logged after that of `summarize_result`

    def append_summary(self, line: str) -> EstimatorOutput:
        return replace(self, summary_lines=[*self.summary_lines, line])


def run_pipeline(
    estimates: Estimates,
    analysis_options: AnalysisOptions,
    resolver: IntervalResolver | None = None,
) -> Result:
    """Fit the priors, then compute the intervals and tests that `analysis_options` specifies.

    A caller with many batches passes one `resolver`, so that lookup tables are opened once.
    """
    return Analysis(
        analysis_options,
        resolver or IntervalResolver(analysis_options.procedure, analysis_options.lookup),
    ).run(estimates)
