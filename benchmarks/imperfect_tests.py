"""Coverage of true prevalence from an imperfect test: python benchmarks/imperfect_tests.py

Each table has 60 areas with n from 20 to 2,000, three of them unusual, and fitted priors. The test
has a sensitivity of 0.7 and a specificity of 0.98.
"""

import warnings

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import special

import fabtables

REPLICATES, AREA_COUNT, UNUSUAL_OFFSETS = 400, 60, [-1.5, 1.5, 2.5]
SENSITIVITY, SPECIFICITY = 0.7, 0.98
STATED_SENSITIVITIES = {"0.7": 0.7, "0.75, which is wrong": 0.75, "Not given": None}


def simulate_tables(median_prevalence):
    rng = np.random.default_rng(0)
    replicate, area = np.divmod(np.arange(REPLICATES * AREA_COUNT), AREA_COUNT)
    offsets = rng.normal(0, 0.4, (REPLICATES, AREA_COUNT))
    offsets[:, : len(UNUSUAL_OFFSETS)] = UNUSUAL_OFFSETS
    truth = special.expit(special.logit(median_prevalence) + offsets.ravel())
    n = np.exp(rng.uniform(np.log(20), np.log(2000), len(truth))).astype(int)
    y = rng.binomial(n, SENSITIVITY * truth + (1 - SPECIFICITY) * (1 - truth))
    return pd.DataFrame({"area": area, "replicate": replicate, "n": n, "y": y}), truth


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    print_header("Prevalence", "Sensitivity", "Coverage", "Unusual areas", "Width over classical")
    for median_prevalence in (0.01, 0.2):
        counts, truth = simulate_tables(median_prevalence)
        for label, sensitivity in STATED_SENSITIVITIES.items():
            accuracy = {"sensitivity": sensitivity, "specificity": sensitivity and SPECIFICITY}
            rows = fabtables.annotate(
                counts, by="replicate", totals="none", compare=True, **accuracy
            )
            is_covered = (rows.fab_lower <= truth) & (truth <= rows.fab_upper)
            figures = (
                is_covered.mean(),
                is_covered[rows.area < len(UNUSUAL_OFFSETS)].mean(),
                (rows.fab_upper - rows.fab_lower).sum()
                / (rows.classical_upper - rows.classical_lower).sum(),
            )
            print_row(f"{median_prevalence:.0%}", label, *(f"{figure:.3f}" for figure in figures))
