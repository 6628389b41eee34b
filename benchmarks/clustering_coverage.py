"""Coverage of `survey` where some domains are far more clustered than the others:
python benchmarks/clustering_coverage.py [SAMPLES] [PREVALENCE]

One domain in ten has an intraclass correlation of 0.2, and the others 0.01. A domain has 2 to 20
PSUs of 10 to 30 respondents, with unequal weights. The domains' logits have heavy tails. PSUs are
paired into strata at random, so a domain seldom has both PSUs of a stratum.
"""

import sys
import warnings

import numpy as np
from common import print_header, print_row
from scipy import linalg, special

import fabtables

PSU_COUNTS = 2, 3, 4, 6, 10, 20
DOMAINS_PER_PSU_COUNT = 100
DOMAIN_PSU_COUNTS = np.repeat(PSU_COUNTS, DOMAINS_PER_PSU_COUNT)
IS_CLUSTERED = np.arange(len(DOMAIN_PSU_COUNTS)) % 10 == 0
HADAMARD = linalg.hadamard(64)[1:]
STRATIFIED = {"strata": "stratum", "psu": "psu"}
REPLICATED = {"replicates": "rw*", "replicate_scale": 4 / len(HADAMARD.T)}
CONFIGURATIONS = {
    "`pooled`": STRATIFIED | {"effective_size": "pooled"},
    "`korn-graubard`": STRATIFIED | {"effective_size": "korn-graubard"},
    "Default": STRATIFIED,
    "Default, with replicate weights": REPLICATED,
}


def simulate_survey(rng, prevalence):
    """Return the respondents' columns, and each domain's true proportion."""
    logit = special.logit(prevalence) + 0.2 * rng.standard_t(4, len(DOMAIN_PSU_COUNTS))
    truth = special.expit(logit)
    domain = rng.permutation(np.repeat(np.arange(len(truth)), DOMAIN_PSU_COUNTS))
    concentration = 1 / np.where(IS_CLUSTERED, 0.2, 0.01) - 1
    rate = rng.beta((concentration * truth)[domain], (concentration * (1 - truth))[domain])
    psu = np.repeat(np.arange(len(domain)), rng.integers(10, 31, len(domain)))
    weight = rng.lognormal(3, 0.3, len(domain))[psu] * rng.lognormal(0, 0.3, len(psu))
    design = {"domain": domain[psu], "stratum": psu // 2, "psu": psu, "weight": weight}
    return design | {"y": rng.binomial(1, rate[psu])}, truth


def make_fay_replicates(respondents):
    """Return Fay's replicate weights at ρ = 0.5, with the strata combined into 63."""
    sign = 1 - 2 * (respondents["psu"] % 2)
    factors = 1 + 0.5 * sign * HADAMARD[respondents["stratum"] % len(HADAMARD)].T
    return {f"rw{index}": respondents["weight"] * factor for index, factor in enumerate(factors, 1)}


def measure_intervals(configurations, sample_count, prevalence):
    """Return each domain's coverage and mean width as two rows, for each configuration."""
    rng = np.random.default_rng(0)
    results = {name: np.zeros((2, len(DOMAIN_PSU_COUNTS))) for name in configurations}
    for _ in range(sample_count):
        respondents, truth = simulate_survey(rng, prevalence)
        for name, options in configurations.items():
            replicates = make_fay_replicates(respondents) if "replicates" in options else {}
            table = fabtables.survey(
                respondents | replicates, domain="domain", y="y", weight="weight", **options
            )
            lower, upper = table["fab_lower"].to_numpy(), table["fab_upper"].to_numpy()
            results[name] += [(lower <= truth) & (truth <= upper), upper - lower]
    return {name: sums / sample_count for name, sums in results.items()}


def average_by_psu_count(values, mask):
    return values[mask].reshape(len(PSU_COUNTS), -1).mean(axis=1)


def main(sample_count=100, prevalence=0.3):
    results = measure_intervals(CONFIGURATIONS, int(sample_count), float(prevalence))
    pooled_width = average_by_psu_count(results["`pooled`"][1], ~IS_CLUSTERED)
    print("Coverage in clustered domains / in the others / the others' width over `pooled`'s.")
    print_header("Effective size", *(f"{count} PSUs" for count in PSU_COUNTS))
    for name, (coverage, width) in results.items():
        cells = zip(
            average_by_psu_count(coverage, IS_CLUSTERED),
            average_by_psu_count(coverage, ~IS_CLUSTERED),
            average_by_psu_count(width, ~IS_CLUSTERED) / pooled_width,
            strict=True,
        )
        print_row(name, *("{:.3f} / {:.3f} / {:.2f}".format(*cell) for cell in cells))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(*sys.argv[1:])
