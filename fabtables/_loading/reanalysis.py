"""Reanalysis of a saved result under the settings in its metadata."""

import dataclasses

from .._inference.benchmark_tests import (
    BENCHMARK_TESTS,
    CLASSICAL_TEST,
    FAB_TEST,
    get_benchmark_test,
)
from .._inference.estimates import Estimates
from .._inference.options import AnalysisOptions
from .._inference.pipeline import run_pipeline
from .._inference.result import Result
from .._inference.verdicts import OVERALL_BENCHMARK

AGGREGATED_INPUT_KINDS = "weighted", "standardised"  # outputs of survey and standardize


def reanalyse_result(saved_result: Result, estimates: Estimates, refit: bool = True) -> Result:
    """Analyse `estimates` with the method, prior and test of `saved_result`.

    If `refit` is True and the covariates are available, held-out priors are refitted. The result
    has verdicts only if `saved_result` has verdicts with a known test and benchmark.
    """
    metadata, verdicts = saved_result.metadata, saved_result.verdicts
    assert metadata.procedure is not None
    if (
        refit
        and metadata.has_refittable_priors
        and len(estimates.covariates) == len(metadata.covariates)
    ):
        estimates = dataclasses.replace(
            estimates, prior=None, fit_sizes=None, prior_kind=str(metadata.prior)
        )
    is_tested = verdicts is not None and metadata.test in BENCHMARK_TESTS
    has_explicit_benchmark = (
        metadata.benchmark != OVERALL_BENCHMARK
        and not get_benchmark_test(metadata.test).prior_benchmark
    )
    if verdicts is not None and has_explicit_benchmark:
        estimates = dataclasses.replace(estimates, benchmark=verdicts.benchmark)
        is_tested &= verdicts.benchmark is not None
    is_rounded = estimates.disclosure and estimates.disclosure.rule.round_to
    analysis_options = AnalysisOptions(
        metadata.procedure,
        # A survey's classical interval cannot be recomputed without its microdata.
        classical=saved_result.classical_limits is not None
        and (
            estimates.classical_limits is not None or metadata.basis not in AGGREGATED_INPUT_KINDS
        ),
        credible=saved_result.credible_limits is not None and metadata.basis != "modelled",
        accuracy=metadata.accuracy,
        reliability=metadata.reliability if is_rounded else None,
        per=metadata.per or 1,
        benchmark=OVERALL_BENCHMARK if is_tested else None,
        test=metadata.test
        if is_tested and metadata.test
        else (CLASSICAL_TEST if metadata.is_anchored else FAB_TEST),
        multiplicity=metadata.multiplicity or "all",
        flat_if_unfitted=metadata.is_anchored or metadata.basis in AGGREGATED_INPUT_KINDS,
    )
    result = run_pipeline(estimates, analysis_options)
    if estimates.prior is None:
        metadata = dataclasses.replace(metadata, coefficients=result.metadata.coefficients)
    return dataclasses.replace(result, metadata=metadata)
