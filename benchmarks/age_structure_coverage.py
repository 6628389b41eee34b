"""Coverage of standardised rates in areas with few young people and a raised rate among them:
python benchmarks/age_structure_coverage.py [SAMPLES]

Most areas have nearly the standard's age structure, and the rates by age of heart disease. Some are
older. In the rest 2% or 5% of the people are under 35, against 49% of the standard, and their rate
is 10 or 30 times the usual one. Neither the prior nor the pooled age pattern allows for that.
"""

import sys
import warnings

import numpy as np
from common import print_header, print_row

import fabtables

AGES = ["0-34", "35-54", "55-64", "65-74", "75+"]
STANDARD_SHARES = np.array([488_920, 297_447, 87_247, 66_037, 60_349]) / 1e6  # of us2000
RATES = np.array([2e-4, 8e-4, 3e-3, 8e-3, 4e-2])
POPULATIONS = 2_000, 20_000, 200_000
# For each scenario: the share under 35, the factor on their rate, and the areas of each population.
SCENARIOS = {
    "Ordinary": (0.49, 1, 40),
    "25% under 35": (0.25, 1, 10),
    "5% under 35, at 10 times the rate": (0.05, 10, 4),
    "2% under 35, at 10 times the rate": (0.02, 10, 4),
    "2% under 35, at 30 times the rate": (0.02, 30, 4),
}
AREA_SCENARIO = np.repeat(
    np.arange(len(SCENARIOS)), [len(POPULATIONS) * count for *_, count in SCENARIOS.values()]
)
AREA_POPULATION = np.resize(POPULATIONS, len(AREA_SCENARIO))


def simulate_cells(rng):
    """Return the counts by area and age, and each area's true standardised rate."""
    young_share, young_factor, _ = np.array(list(SCENARIOS.values()))[AREA_SCENARIO].T
    area_count = len(young_share)
    older_shares = np.outer(1 - young_share, STANDARD_SHARES[1:] / STANDARD_SHARES[1:].sum())
    shares = np.column_stack([young_share, older_shares])
    shares *= rng.lognormal(0, 0.15, shares.shape)
    population_counts = np.ceil(AREA_POPULATION[:, None] * shares).astype(int)
    rates = np.outer(rng.lognormal(0, 0.15, area_count), RATES)
    rates[:, 0] *= young_factor
    cells = {
        "area": np.repeat(np.arange(area_count), len(AGES)),
        "age": AGES * area_count,
        "y": rng.binomial(population_counts, rates).ravel(),
        "n": population_counts.ravel(),
    }
    return cells, rates @ STANDARD_SHARES


def measure_intervals(sample_count):
    """Return each area's coverage and mean width as two rows, for Fay-Feuer and then for FAB."""
    rng, results = np.random.default_rng(0), np.zeros((2, 2, len(AREA_SCENARIO)))
    for _ in range(sample_count):
        cells, truth = simulate_cells(rng)
        table = fabtables.standardize(cells, domain="area", compare=True)
        for sums, prefix in zip(results, ("classical", "fab"), strict=True):
            lower, upper = (table[f"{prefix}_{side}"].to_numpy() for side in ("lower", "upper"))
            sums += [(lower <= truth) & (truth <= upper), upper - lower]
    return results / sample_count


def main(sample_count=300):
    results = measure_intervals(int(sample_count))
    print("Coverage of FAB / of Fay-Feuer / FAB's width over Fay-Feuer's.")
    print_header("Areas", *(f"{population:,} people" for population in POPULATIONS))
    for index, name in enumerate(SCENARIOS):
        cells = []
        for population in POPULATIONS:
            mask = (index == AREA_SCENARIO) & (population == AREA_POPULATION)
            (gamma_coverage, gamma_width), (coverage, width) = results[..., mask].mean(axis=-1)
            cells.append(f"{coverage:.3f} / {gamma_coverage:.3f} / {width / gamma_width:.2f}")
        print_row(name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(*sys.argv[1:])
