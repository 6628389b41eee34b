"""Coverage of `fit` in an area that holds a third of the population, at each true rate.

    python benchmarks/mrp_dominant_area.py [SAMPLES]

For each sample of the other areas, the model is refitted by Laplace at every count of the dominant
area. Its coverage is then an exact sum over that count, so it includes the count's effects on the
prior and on the overall rate. The other areas' logits are skewed, where the model's are normal.
"""

import sys
import warnings

import numpy as np
from common import print_header, print_row
from scipy import special, stats

import fabtables

TRUE_RATES = np.linspace(0.03, 0.85, 400)[:, None]
OTHER_AREA_SIZE = 60
# The dominant area's sample size, the number of other areas, and the sd of their logits.
DESIGNS = [(20, 20, 0.15), (50, 20, 0.15), (50, 8, 0.4), (120, 30, 0.3)]


def fit_dominant_area(size, count, other_counts, seed):
    """Return the dominant area's output row."""
    other_count = len(other_counts)
    cells = {
        "area": [f"area {index}" for index in range(other_count + 1)],
        "n": [size] + [OTHER_AREA_SIZE] * other_count,
        "y": [count, *other_counts],
        "people": [500 * other_count] + [1000] * other_count,
    }
    result = fabtables.fit(
        cells, cells, domain="area", y="y", n="n", population_count="people", engine="laplace",
        compare=True, totals="none", seed=seed,
    )  # fmt: skip
    return result.domains.to_pylist()[0]


def measure_design(size, other_count, logit_sd, sample_count):
    rng, counts = np.random.default_rng(0), np.arange(size + 1)
    probabilities = stats.binom.pmf(counts, size, TRUE_RATES)
    quantiles = (np.arange(other_count) + 0.5) / other_count
    other_rates = special.expit(-0.8 + logit_sd * (stats.gamma.ppf(quantiles, 4) - 4) / 2)
    coverage, contradiction_count = 0, 0
    for seed in range(sample_count):
        other_counts = rng.binomial(OTHER_AREA_SIZE, other_rates)
        rows = [fit_dominant_area(size, count, other_counts, seed) for count in counts]
        lower, upper, benchmark, verdict = (
            np.array([area_row[name] for area_row in rows])
            for name in ("fab_lower", "fab_upper", "fab_benchmark", "fab_versus")
        )
        is_covered = (lower <= TRUE_RATES) & (upper >= TRUE_RATES)
        coverage += (probabilities * is_covered).sum(axis=1) / sample_count
        includes_benchmark = (lower <= benchmark) & (benchmark <= upper)
        contradiction_count += np.count_nonzero(includes_benchmark != (verdict == "similar"))
    statistics = (f"{value:.3f}" for value in (coverage.mean(), coverage.min()))
    print_row(size, other_count, logit_sd, *statistics, contradiction_count)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    print_header(
        "Its n", "Other areas", "Their sd", "Mean coverage", "Worst rate", "Contradictions"
    )
    for design in DESIGNS:
        measure_design(*design, int(sys.argv[1]) if len(sys.argv) > 1 else 2)
