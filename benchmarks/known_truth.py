"""Coverage where the truth is known: python benchmarks/known_truth.py PUPILS.csv [SAMPLES]

PUPILS.csv is the Chem97 data of the R package mlmRev, with the columns lea and score. Each sample
takes 20 pupils with replacement from every authority, and fits held-out priors to the counts. An
authority's own count is independent of its prior, so it is then summed over exactly: otherwise the
worst of 131 coverages would be mostly noise.
"""

import sys
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from common import print_header, print_row
from scipy import stats

import fabtables

METHODS = ["wilson", "wald", "agresti-coull", "clopper-pearson", "mid-p"]
N = 20


def main(path, sample_count):
    pupils = pyarrow.csv.read_csv(path)
    pupils = pupils.append_column("success", pc.greater_equal(pupils["score"], 8))
    rates = pupils.group_by("lea").aggregate([("success", "mean")]).sort_by("lea")
    truth, rng = rates["success_mean"].to_numpy(), np.random.default_rng(0)
    counts = {"n": N, "y": np.arange(N + 1)[:, None]}
    probability, totals = stats.binom.pmf(counts["y"], N, truth), defaultdict(float)
    for _ in range(sample_count):
        sample = pa.table({"n": np.full(len(truth), N), "y": rng.binomial(N, truth)})
        fitted = fabtables.annotate(sample, prior="held-out")
        prior = {name: fitted[name].to_numpy() for name in ("mu", "tau2")}
        limits = {"credible": fabtables.credible(**counts, **prior)}
        for method in METHODS:
            limits[f"FAB `{method}`"] = fabtables.interval(**counts, **prior, method=method)
            limits[f"classical `{method}`"] = fabtables.classical(**counts, method=method)
        for name, (lower, upper) in limits.items():
            scores = (lower <= truth) & (truth <= upper), upper - lower
            totals[name] += (
                np.array([(probability * score).sum(axis=0) for score in scores]) / sample_count
            )
    print_header("Interval", "Mean coverage", "Worst authority", "Mean width", "Widest authority")
    for name, (coverage, width) in totals.items():
        statistics = coverage.mean(), coverage.min(), width.mean(), width.max()
        print_row(name, *(f"{value:.3f}" for value in statistics))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 200)
