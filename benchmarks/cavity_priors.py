"""The cavity prior against refits, by domain prior: python benchmarks/cavity_priors.py [SAMPLES]

The cavity prior takes the domain effect's prior to be normal, which the global-local one is not.
The simulation is adversarial: 24 areas along a line, whose rates vary smoothly but for two
outliers.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import special, stats

import fabtables

AREAS = pd.DataFrame({"area": range(24), "lat": np.arange(24) * 0.03, "lon": 0.0, "people": 1})
AREAS["n"] = np.tile([25, 200, 60], 8)
LOGITS = -1 + 0.3 * np.sin(np.arange(24) / 2.5)
LOGITS[[6, 17]] += [1.0, -1.0]
TRUTH = special.expit(LOGITS)


def fit_areas(y, domain_prior, prior, seed):
    cells = AREAS.assign(y=y)
    return fabtables.fit(
        cells, cells, domain="area", y="y", n="n", population_count="people", engine="stanli",
        domain_prior=domain_prior, bandwidth=5 if domain_prior == "gaussian-process" else None,
        prior=prior, benchmark="none", chains=2, warmup=250, draws=1000, seed=seed,
    ).domains  # fmt: skip


def main(sample_count):
    print_header(
        "Domain prior", "Prior", "Samples", "Mean coverage", "Worst area", "Mean width", "Fallback"
    )
    for domain_prior in ("independent", "gaussian-process", "global-local"):
        # Refits cost six times as much, but their coverage can be summed exactly over y.
        for prior, replicate_count in (
            ("cavity", sample_count),
            ("held-out", max(sample_count // 40, 1)),
        ):
            rng, scores = np.random.default_rng(0), []
            for seed in range(replicate_count):
                rows = fit_areas(rng.binomial(AREAS.n, TRUTH), domain_prior, prior, seed)
                y, probability = rows.estimate.to_numpy()[None] * AREAS.n.to_numpy(), 1
                if prior == "held-out":
                    y = np.arange(AREAS.n.max() + 1)[:, None]
                    probability = stats.binom.pmf(y, AREAS.n, TRUTH)
                lower, upper = fabtables.interval(
                    n=rows.n, y=np.minimum(y, rows.n.to_numpy()), mu=rows.mu, tau2=rows.tau2,
                    method="clopper-pearson",
                )  # fmt: skip
                terms = (lower <= TRUTH) & (upper >= TRUTH), upper - lower
                scores.append(
                    [
                        *((probability * term).sum(axis=0) for term in terms),
                        rows.prior_kind != prior,
                    ]
                )
            coverage, width, fallback_rate = np.mean(scores, axis=0)
            statistics = coverage.mean(), coverage.min(), width.mean(), fallback_rate.mean()
            print_row(
                domain_prior, prior, replicate_count, *(f"{value:.3f}" for value in statistics)
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
