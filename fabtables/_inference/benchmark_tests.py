"""The registry of benchmark tests. Each entry defines its p-values, benchmark and report text."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._measures.measure import DirectEstimates, Measure, Prior
from .._stats.methods import Procedure
from .._types import Floats, Mask, Rows
from . import peers
from .classical_test import compute_classical_tails
from .estimates import Estimates
from .peers import PeerDistribution

FAB_TEST, CLASSICAL_TEST, PEERS_TEST = "fab", "classical", "peers"


class BenchmarkTestInputs(NamedTuple):
    """The inputs to a benchmark test for a set of areas. Each test uses a subset of the fields."""

    measure: Measure
    direct_estimates: DirectEstimates
    benchmark: Floats
    procedure: Procedure | None = None
    prior: Prior | None = None
    peers: PeerDistribution | None = None
    estimate_bounds: Sequence[DirectEstimates] = ()  # copied from `Estimates`

    def take(self, rows: Rows) -> BenchmarkTestInputs:
        return self._replace(
            direct_estimates=self.direct_estimates.take(rows),
            estimate_bounds=[
                direct_estimates.take(rows) for direct_estimates in self.estimate_bounds
            ],
            benchmark=self.benchmark[rows],
            prior=self.prior and self.prior.take(rows),
            peers=self.peers and PeerDistribution._make(values[rows] for values in self.peers),
        )


PValueFunction = Callable[
    [BenchmarkTestInputs], Floats
]  # rows: the p-value, and the side as 1 or −1


class PriorBenchmark(NamedTuple):
    """A benchmark that the test derives from the priors, instead of a user-specified one."""

    compute_values: Callable[[Estimates], Floats | None]
    require_prior: Callable[[str], None]  # raises if this kind of prior cannot provide a benchmark
    is_shared: Callable[[Estimates, Mask, bool], bool]  # args: estimates, rows, has_covariates
    name: str  # completes "higher than"
    line_label: str  # the plot label; {rate} is replaced by the measure's noun
    covariates_text: str


class ReportText(NamedTuple):
    """The report text for a test. An empty string selects the report's default sentence."""

    method_text: str
    given_prior_method_text: str = ""  # used if the user specified the priors
    funnel_caption: str = (
        "The dashed and dotted lines show how far chance alone would take one whose true {rate} is "
        "on the solid line: only 1 in 20, and 1 in 500, would fall beyond them."
    )
    limits_label: str = "by chance"  # completes "1 in 20"
    similar_text: str = ""  # for the remaining areas if some differ; {others} is their count
    all_similar_text: str = ""
    untested_text: str = "no benchmark"  # completes "3 areas have"
    possible_evidence_text: str = (
        "the area's interval leaves out {benchmark}"  # the evidence for "possibly"
    )
    # Explains a verdict that contradicts its interval: among peers, or if it is unanchored.
    contradiction_text: str = "the verdict comes from a test, and not from this interval"


class BenchmarkTest(NamedTuple):
    compute_p_values: PValueFunction
    compute_funnel_p_values: (
        PValueFunction  # the test that defines the funnel plot's control limits
    )
    report_text: ReportText
    prior_benchmark: PriorBenchmark | None = None
    needs_priors: bool = True


def _compute_fab_p_values(inputs: BenchmarkTestInputs) -> Floats:
    assert inputs.procedure and inputs.prior
    return inputs.measure.compute_p_values(
        inputs.procedure, inputs.direct_estimates, inputs.prior, inputs.benchmark
    )


def _compute_classical_p_values(inputs: BenchmarkTestInputs) -> Floats:
    upper_tail, lower_tail = compute_classical_tails(
        inputs.measure, inputs.procedure, inputs.direct_estimates, inputs.benchmark
    )
    p = np.minimum(2 * np.minimum(upper_tail, lower_tail), 1)
    return np.array([p, np.where(upper_tail < lower_tail, 1, -1)])


def _compute_peers_p_values(inputs: BenchmarkTestInputs) -> Floats:
    assert inputs.peers
    mu, tau2, df = inputs.peers
    return inputs.measure.compute_predictive_p_values(inputs.direct_estimates, Prior(mu, tau2), df)


BENCHMARK_TESTS = {
    FAB_TEST: BenchmarkTest(
        _compute_fab_p_values,
        compute_funnel_p_values=_compute_classical_p_values,
        report_text=ReportText(
            "The verdicts are those of the FAB test, which goes with the intervals."
        ),
    ),
    CLASSICAL_TEST: BenchmarkTest(
        _compute_classical_p_values,
        compute_funnel_p_values=_compute_classical_p_values,
        needs_priors=False,
        report_text=ReportText(
            "The verdicts are those of the classical two-sided test, which uses each area's own "
            "data alone.",
            contradiction_text="the verdict is that of the classical test, which does not use "
            "this interval",
        ),
    ),
    PEERS_TEST: BenchmarkTest(
        _compute_peers_p_values,
        compute_funnel_p_values=_compute_peers_p_values,
        prior_benchmark=PriorBenchmark(
            peers.compute_peer_centres,
            peers.require_held_out_prior,
            peers.have_same_peers,
            name="their peers",
            line_label="Typical {rate}",
            covariates_text="Peers are those alike in {covariates}.",
        ),
        report_text=ReportText(
            "The test allows for chance, and for how much the other areas really vary. Several "
            "unusual areas can hide one another.",
            given_prior_method_text=(
                "The test allows for chance, and for the variation that the given prior "
                "describes. That prior was used in place of a fit to the other areas."
            ),
            funnel_caption=(
                "The limits show how far chance and the real variation between areas would take "
                "one: only 1 in 20, and 1 in 500, would fall beyond them."
            ),
            limits_label="among peers",
            similar_text="We call {others} similar: within the usual variation.",
            all_similar_text="No area is unusual among its peers; we call that similar.",
            untested_text="no fitted peers",
            possible_evidence_text="the area stands out from its peers",
            contradiction_text="the verdict also allows for the usual variation among peers",
        ),
    ),
}


def get_benchmark_test(test: str | None) -> BenchmarkTest:
    """Return the entry for `test`. The FAB test's entry is the default, for verdicts that were
    derived from the intervals or whose test is unknown."""
    return BENCHMARK_TESTS.get(test or FAB_TEST, BENCHMARK_TESTS[FAB_TEST])
