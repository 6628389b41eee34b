"""Coverage of age-standardised rates: python benchmarks/rates_coverage.py DATA [SAMPLES]

DATA is the directory of public data sets. The truth is each Michigan county's rate of death from
heart disease at each age, over ten years. A sample draws one year's deaths, or a twentieth of a
year's.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row

import fabtables

OPTIONS = {"domain": "fips", "y": "deaths", "n": "population", "per": 100_000}


def main(data_directory, sample_count):
    cells = pd.read_csv(data_directory / "rates/michigan_heart.csv")
    cells = cells.groupby(["fips", "age"], as_index=False)[["deaths", "population"]].sum()
    truth = fabtables.standardize(cells, **OPTIONS)["estimate"].to_numpy()
    rng, rates = np.random.default_rng(0), cells.deaths / cells.population
    print_header(
        "Median deaths", "Interval", "Mean coverage", "Worst county", "Mean width", "Ratio"
    )
    for divisor in (10, 200):
        population = np.ceil(cells.population / divisor).astype(int)
        scores = np.zeros((2, 2, len(truth)))
        for _ in range(sample_count):
            sample = cells.assign(population=population, deaths=rng.binomial(population, rates))
            rows = fabtables.standardize(sample, **OPTIONS, compare=True)
            for score, kind in zip(scores, ("classical", "fab"), strict=True):
                lower, upper = (rows[f"{kind}_{side}"].to_numpy() for side in ("lower", "upper"))
                score += (
                    np.array([(lower <= truth) & (truth <= upper), upper - lower]) / sample_count
                )
        deaths = f"{(population * rates).groupby(cells.fips).sum().median():.0f}"
        for name, (coverage, width) in zip(("Fay-Feuer", "FAB"), scores, strict=True):
            widths = f"{width.mean():,.0f}", f"{width.mean() / scores[0, 1].mean():.3f}"
            print_row(deaths, name, f"{coverage.mean():.3f}", f"{coverage.min():.3f}", *widths)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 300)
