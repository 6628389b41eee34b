"""Coverage and width of contrasts between areas, with an unusual area and an unusual baseline.

python benchmarks/area_contrasts.py
"""

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy.special import expit

import fabtables

AREA_COUNT, REPLICATE_COUNT = 20, 1000
TAU, OUTLIER_EFFECT = 0.15, 0.9  # on the scale of the link; area 0 is the outlier
BASELINES = {"An ordinary area": "1", "The unusual area": "0", "The rest": "rest"}


def simulate_areas(measure, random):
    """Return the replicates' rows, the options that read them, and each area's size and truth."""
    sizes = np.rint(np.exp(random.uniform(np.log(30), np.log(600), AREA_COUNT)))
    effects = np.append(OUTLIER_EFFECT, random.normal(0, TAU, AREA_COUNT - 1))
    n, shape = np.tile(sizes, REPLICATE_COUNT).astype(int), AREA_COUNT * REPLICATE_COUNT
    replicates, areas = np.divmod(np.arange(shape), AREA_COUNT)
    rows = pd.DataFrame({"batch": [f"r{k}" for k in replicates], "area": areas, "n": n})
    if measure == "Ratio of rates":
        truth = 0.1 * np.exp(effects)
        return rows.assign(y=random.poisson(n * truth[areas])), {"exposure": "n"}, sizes, truth
    if measure == "Difference of proportions":
        truth = expit(effects - 2)
        return rows.assign(y=random.binomial(n, truth[areas])), {}, sizes, truth
    rows["mean"] = random.normal(effects[areas], 2 / np.sqrt(n))
    rows["sd"] = 2 * np.sqrt(random.chisquare(n - 1) / (n - 1))
    return rows, {"mean": "mean", "sd": "sd"}, sizes, effects


def measure_contrasts(measure, baseline):
    """Return each area's coverage, and the median width over the classical."""
    rows, options, sizes, truth = simulate_areas(measure, np.random.default_rng(1))
    result = fabtables.contrast(
        rows,
        across="area",
        baseline=baseline,
        by="batch",
        label="area",
        totals="none",
        trust_input=True,
        compare=True,
        **options,
    ).dropna(subset="fab_lower")
    if baseline == "rest":
        baseline_truth = (sizes @ truth - sizes * truth) / (sizes.sum() - sizes)
    else:
        baseline_truth = truth[int(baseline)]
    transform = np.log if measure == "Ratio of rates" else np.positive
    true_contrasts = (transform(truth) - transform(baseline_truth))[result.area]
    with np.errstate(all="ignore"):
        lower, upper, classical_lower, classical_upper = (
            transform(result[f"{kind}_{side}"])
            for kind in ("fab", "classical")
            for side in ("lower", "upper")
        )
    is_covered = (lower <= true_contrasts) & (true_contrasts <= upper)
    width_ratios = (upper - lower) / (classical_upper - classical_lower)
    return is_covered.groupby(result.area).mean(), width_ratios.median()


if __name__ == "__main__":
    print_header("Contrast", "Baseline", "Mean coverage", "Unusual area", "Lowest", "Width")
    for measure in ("Ratio of rates", "Difference of proportions", "Difference of means"):
        for name, baseline in BASELINES.items():
            coverage, width_ratio = measure_contrasts(measure, baseline)
            figures = coverage.mean(), coverage.get(0, np.nan), coverage.min(), width_ratio
            print_row(measure, name, *(f"{value:.3f}".replace("nan", "") for value in figures))
