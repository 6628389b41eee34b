"""The false discovery rate of --benchmark: python benchmarks/false_discoveries.py [SAMPLES]

500 areas have sizes log-uniform from 10 to 3,000. Some differ from the benchmark of 10%, most of
those upward, so no normal prior fits them. A discovery is false if the area equals the benchmark,
or lies on the other side of it. Priors are held out, and the test is classical, as by default.
"""

import sys

import numpy as np
import pyarrow as pa
from common import print_header, print_row
from scipy import special

import fabtables

AREA_COUNT, BENCHMARK = 500, 0.1


def main(sample_count):
    rng = np.random.default_rng(0)
    print_header(
        "Areas that differ",
        "Benchmark",
        "False discovery rate",
        "Its error",
        "Of those areas, found",
    )
    for non_null_fraction, benchmark in (
        (0, BENCHMARK),
        (0, "overall"),
        (0.1, BENCHMARK),
        (0.5, BENCHMARK),
    ):
        n = np.rint(np.exp(rng.uniform(np.log(10), np.log(3000), AREA_COUNT))).astype(int)
        side = (np.arange(AREA_COUNT) < non_null_fraction * AREA_COUNT) * rng.choice(
            [1, 1, -1], AREA_COUNT
        )
        truth = special.expit(special.logit(BENCHMARK) + side * rng.uniform(0.2, 1, AREA_COUNT))
        false_proportions, power = np.zeros((2, sample_count))
        for k in range(sample_count):
            counts = pa.table({"n": n, "y": rng.binomial(n, truth)})
            versus = fabtables.annotate(counts, benchmark=benchmark)["fab_versus"]
            direction = (versus.to_numpy() == "higher") * 1 - (versus.to_numpy() == "lower")
            false_proportions[k] = np.sum((direction != 0) & (direction != side)) / max(
                np.count_nonzero(direction), 1
            )
            power[k] = np.sum((direction != 0) & (direction == side)) / max(
                np.count_nonzero(side), 1
            )
        rates = (
            f"{false_proportions.mean():.3f}",
            f"{false_proportions.std() / np.sqrt(sample_count):.3f}",
        )
        print_row(
            f"{non_null_fraction:.0%}",
            f"`{benchmark}`",
            *rates,
            f"{power.mean():.0%}" if non_null_fraction else "",
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
