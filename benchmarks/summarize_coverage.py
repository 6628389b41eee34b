"""Coverage of `summarize` on the cells' draws, which do not state the model's interactions.

    python benchmarks/summarize_coverage.py DATA [SAMPLES] [POPULATION ...]

DATA is the directory of public data sets. Every sample is refitted. The populations are those of
mrp_coverage.py, and `fit`'s intervals from the same posterior are the reference.
"""

import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import print_header, print_row
from mrp_coverage import simulate_ces_population, simulate_interactions, simulate_unusual_areas

import fabtables

COLUMNS = {"domain": "area", "y": "y", "n": "n", "population_count": "people"}


def compute_rows(sample, options, margins):
    """Return the rows of `fit` and `summarize`. With one seed, the two fits have the same draws."""
    options = COLUMNS | options | {"engine": "laplace", "chains": 1, "draws": 1000}
    sampled_cells = sample[sample.n > 0]
    cell_fit = fabtables.fit(sampled_cells, sample, to="cell", preset="paper", **options)
    draws = cell_fit.draws.filter(like="theta[")
    cells = sample[[*COLUMNS.values(), *margins]]
    return {
        "fit": fabtables.fit(sampled_cells, sample, **options).domains,
        "summarize": fabtables.summarize(
            draws, domains=cells, rake=margins, totals="none", **COLUMNS
        ),
    }


def run_simulation(name, cells, options, sample_size, sample_count):
    cells = cells[cells.people > 0].assign(cell=lambda rows: np.arange(len(rows)))
    margins = [column for column in ("sex", "race", "age", "edu") if column in cells]
    by_area = cells.assign(successes=cells.people * cells.rate).groupby("area", sort=False)
    truth = (by_area.successes.sum() / by_area.people.sum()).to_numpy()
    limits, rng = defaultdict(list), np.random.default_rng(1)
    for seed in range(sample_count):
        n = rng.multinomial(sample_size, cells.sampling_weight / cells.sampling_weight.sum())
        sample = cells.assign(n=n, y=rng.binomial(n, cells.rate))
        for command, rows in compute_rows(sample, options | {"seed": seed}, margins).items():
            limits[command].append(rows[["fab_lower", "fab_upper"]].to_numpy(float).T)
    for command, command_limits in limits.items():
        lower, upper = np.stack(command_limits, axis=1)
        covered_counts = ((lower <= truth) & (truth <= upper)).sum(axis=0)
        interval_counts = np.isfinite(lower).sum(axis=0)
        coverages = np.sort(covered_counts / interval_counts)
        statistics = (
            covered_counts.sum() / interval_counts.sum(),
            coverages[: len(coverages) // 10].mean(),
            coverages[0],
            np.nanmean(upper - lower),
        )
        print_row(name, command, *(f"{value:.4f}" for value in statistics))


def main(directory, sample_count="200", *selected_names):
    ces_cells, ces_terms = simulate_ces_population(Path(directory), 2)
    populations = {
        "unusual": (simulate_unusual_areas(), 2000),
        "interaction": (simulate_interactions(), 2000),
        "interaction-large": (simulate_interactions(), 20_000),
        "strong": ((ces_cells, ces_terms), 5000),
        "strong-race": ((ces_cells, ces_terms | {"varying": "race,age,edu,area:race"}), 20_000),
    }
    print_header("World", "Command", "Mean coverage", "Worst tenth", "Worst area", "Mean width")
    for name in selected_names or populations:
        (cells, terms), sample_size = populations[name]
        run_simulation(name, cells, terms, sample_size, int(sample_count))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(*sys.argv[1:])
