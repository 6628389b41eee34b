"""From CmdStan's CSV files to intervals: fab.duckdb alone, against `fabtables summarize`.

python benchmarks/sql_draws.py TABLES [small|large]

TABLES is a directory from `fabtables build starter`. The large size writes 360 MB of temporary
files. Each time is the minimum over interleaved runs, and includes starting Python.
"""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import measure_command, measure_python, print_header, print_row
from scipy import special

SIZES = {"small": (16_000, 200, 3), "large": (10_000, 4_000, 1)}  # cells, draws, repeats
CELLS_PER_AREA, CHAIN_COUNT = 10, 4
SQL_SCRIPT = """
import duckdb, sys
database, directory = sys.argv[1:]
duckdb.connect(database, read_only=True).execute(f'''COPY (
    WITH draws AS (FROM fab_read_draws('{directory}/chain-*.csv'))
    FROM fab_summarize('draws', '{directory}/cells.csv')
) TO '{directory}/sql.csv' ''')
"""


def write_inputs(directory, cell_count, draw_count):
    """Write cells.csv, and chains from the normal approximation to each area's posterior."""
    rng = np.random.default_rng(0)
    area_count, chain_length = cell_count // CELLS_PER_AREA, draw_count // CHAIN_COUNT
    area = np.arange(cell_count) % area_count
    offsets, n = rng.normal(-1, 0.3, cell_count), rng.poisson(4, cell_count)
    y = rng.binomial(n, special.expit(offsets + rng.normal(0, 0.3, area_count)[area]))
    cells = {"element": np.arange(cell_count) + 1, "domain": area + 1, "n": n, "y": y}
    pd.DataFrame(cells | {"population": rng.integers(100, 1000, cell_count)}).to_csv(
        directory / "cells.csv", index=False
    )
    rates = special.expit(offsets)
    precision = 0.3**-2 + np.bincount(area, n * rates * (1 - rates))
    mean = np.bincount(area, y - n * rates) / precision
    header = f"# stan_version_major = 2\n# method = sample\n# num_samples = {chain_length}\nlp__,"
    header += ",".join(f"theta.{element}" for element in cells["element"])
    for chain in range(CHAIN_COUNT):
        effects = rng.normal(mean, precision**-0.5, (chain_length, area_count))
        rows = np.column_stack([np.zeros(chain_length), special.expit(offsets + effects[:, area])])
        np.savetxt(
            directory / f"chain-{chain + 1}.csv", rows, "%.6g", ",", header=header, comments=""
        )


def measure_with_cpu(measure, *arguments):
    """Return the wall-clock seconds, the peak megabytes and the CPU seconds of a command."""
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    return *measure(*arguments), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start


def compute_max_error(directory):
    """Return the largest difference between the two outputs' limits, relative to the width."""
    sql, cli = (
        pd.read_csv(directory / name)[["fab_lower", "fab_upper"]].to_numpy()
        for name in ("sql.csv", "cli.csv")
    )
    return np.max(np.abs(sql - cli) / np.diff(cli))


def main(tables, *size_names):
    print_header(
        "Cells", "Draws", "SQL, s", "CLI, s", "Ratio", "SQL, CPU s", "CLI, CPU s", "Ratio",
        "SQL, MB", "CLI, MB", "Largest error in a limit",
    )  # fmt: skip
    for name in size_names or SIZES:
        cell_count, draw_count, repeats = SIZES[name]
        with tempfile.TemporaryDirectory() as directory_name:
            directory = Path(directory_name)
            write_inputs(directory, cell_count, draw_count)
            sql_command = ["-c", SQL_SCRIPT, Path(tables) / "fab.duckdb", directory]
            cli_command = [
                "summarize", *sorted(directory.glob("chain-*.csv")),
                "--domains", directory / "cells.csv", "--domain", "domain",
                "--population-count", "population", "-o", directory / "cli.csv",
            ]  # fmt: skip
            runs = [
                (
                    measure_with_cpu(measure_python, *sql_command),
                    measure_with_cpu(measure_command, *cli_command),
                )
                for _ in range(repeats)
            ]
            wall, memory, cpu = np.min(runs, axis=0).T
            print_row(
                f"{cell_count:,}",
                f"{draw_count:,}",
                *(f"{value:.2f}" for pair in (wall, cpu) for value in (*pair, pair[0] / pair[1])),
                *(f"{value:,.0f}" for value in memory),
                f"{compute_max_error(directory):.2%}",
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
