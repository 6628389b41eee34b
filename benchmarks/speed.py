"""Time each feature through each interface: python benchmarks/speed.py [TEXT]

TEXT selects the jobs whose names contain it. Every job starts from a CSV file. Its floor reads the
same file with pyarrow, and computes scipy's classical interval for each row that has y and n. For
the CLI, the floor is a process of its own that also writes the rows as CSV.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import duckdb
import speed_inputs as inputs
from common import measure_seconds, print_header, print_row, run_command, run_python

import fabtables

FLOOR_SOURCE = """
import pyarrow.csv
from scipy.special import betaincinv

def run_floor(path):
    table = pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(block_size=1 << 26))
    if {"y", "n"} <= {*table.column_names}:
        y, n = table["y"].to_numpy(), table["n"].to_numpy()
        table = table.append_column("lower", [betaincinv(y, n - y + 1, 0.025)])
        table = table.append_column("upper", [betaincinv(y + 1, n - y, 0.975)])
    return table
"""
floor_namespace = {}
exec(FLOOR_SOURCE, floor_namespace)


class Job(NamedTuple):
    name: str
    command: str
    simulate: Callable
    area_counts: tuple[int, int]  # small and large
    options: dict  # a callable value simulates a second input file
    sql: str = ""  # {input} and each option that is a file are replaced by their paths


RATES, PERIODS = {"exposure": "n"}, {"period": "period"}
PREVIOUS_YEAR = {"across": "period", "baseline": 2023}
CELLS = {"domain": "area", "population_count": "people"}
COUNTS, TWO_YEARS, TEN_YEARS = (
    (inputs.simulate_counts, (150, 150_000)),
    (inputs.simulate_two_years, (150, 30_000)),
    (inputs.simulate_ten_years, (150, 15_000)),
)
PAGE, YEARLY_PAGE = (inputs.simulate_counts, (150, 20_000)), (inputs.simulate_ten_years, (50, 2000))
JOBS = [
    Job("annotate", "annotate", *COUNTS, {}, "FROM fab_annotate('{input}')"),
    Job(
        "annotate --exposure",
        "annotate",
        *COUNTS,
        RATES,
        "FROM fab_annotate('{input}', exposure := 'n')",
    ),
    Job(
        "annotate --mean",
        "annotate",
        inputs.simulate_means,
        (150, 150_000),
        {"mean": "score", "se": "se"},
        "FROM fab_annotate('{input}', mean := 'score', se := 'se')",
    ),
    Job("annotate --tables", "annotate", *COUNTS, {"mu": -2.4, "tau": 0.3, "tables": None}),
    Job("annotate --sensitivity", "annotate", *COUNTS, {"sensitivity": 0.8}),
    Job("annotate --ranks", "annotate", inputs.simulate_counts, (150, 3000), {"ranks": True}),
    Job("annotate --to --pool", "annotate", *TEN_YEARS, PERIODS | {"to": "region", "pool": 2}),
    Job(
        "contrast --exposure",
        "contrast",
        *TWO_YEARS,
        PREVIOUS_YEAR | RATES,
        "FROM fab_contrast('{input}', key := 'area', across := 'period', baseline := 2023, "
        "y := 'y', exposure := 'n')",
    ),
    Job("contrast", "contrast", *TWO_YEARS, PREVIOUS_YEAR),
    Job("contrast --baseline rest", "contrast", *PAGE, {"across": "area", "baseline": "rest"}),
    Job("trend", "trend", *TEN_YEARS, PERIODS),
    Job(
        "standardize",
        "standardize",
        inputs.simulate_deaths_by_age,
        (150, 20_000),
        {"domain": "area", "standard": "us2000"},
    ),
    Job(
        "survey",
        "survey",
        inputs.simulate_respondents,
        (30, 6000),
        {"domain": "area", "y": "y", "weight": "weight", "strata": "stratum", "psu": "psu"},
    ),
    Job(
        "fit --engine laplace",
        "fit",
        inputs.simulate_sample,
        (50, 2000),
        CELLS
        | {"population": inputs.simulate_population, "y": "y", "n": "n"}
        | {"varying": ",".join(inputs.POLL_TERMS), "engine": "laplace"},
    ),
    Job(
        "summarize",
        "summarize",
        inputs.simulate_draws,
        (10, 400),
        CELLS | {"domains": inputs.simulate_cell_counts},
        "WITH draws AS (FROM fab_read_draws('{input}')) FROM fab_summarize('draws', '{domains}', "
        "domain := 'area', population_count := 'people')",
    ),
    Job("report", "report", *PAGE, {}),
    Job("report --period", "report", *YEARLY_PAGE, PERIODS),
    Job("report --period --suppress", "report", *YEARLY_PAGE, PERIODS | {"suppress": 5}),
]


def write_input(simulate, area_count, directory):
    path = directory / f"{simulate.__name__}-{area_count}.csv"
    if not path.exists():
        simulate(area_count).to_csv(path, index=False)
    return path


def prepare_job(job, area_count, directory):
    """Write the job's files. Return the input's path, and the options with the others' paths."""
    options = {
        name: write_input(value, area_count, directory) if callable(value) else value
        for name, value in job.options.items()
    }
    if "tables" in options:
        options["tables"] = directory / "tables"
    return write_input(job.simulate, area_count, directory), options


def format_cli_options(options):
    return [
        argument
        for name, value in options.items()
        for argument in (f"--{name.replace('_', '-')}", *([] if value is True else [value]))
    ]


def measure_job(job, area_count, directory, connection):
    """Return the seconds and the ratio to the floor, for the CLI, Python and SQL."""
    path, options = prepare_job(job, area_count, directory)
    is_page = job.command == "report"
    output_path = directory / ("out.html" if is_page else "out.csv")
    floor_script = f"{FLOOR_SOURCE}\npyarrow.csv.write_csv(run_floor({str(path)!r}), 'floor.csv')"
    run_floor = partial(floor_namespace["run_floor"], path)
    arguments = (path, output_path) if is_page else (path,)
    call_function = partial(getattr(fabtables, job.command), *arguments, **options)
    call_function()  # compiles the kernels, and loads the libraries
    workloads = [
        (
            partial(
                run_command, job.command, path, *format_cli_options(options), "-o", output_path
            ),
            partial(run_python, "-c", floor_script, cwd=directory),
        ),
        (call_function, run_floor),
    ]
    if job.sql:
        query = job.sql.format(input=path, **options)
        workloads.append((lambda: connection.sql(query).to_arrow_table(), run_floor))
    timings = [
        (measure_seconds(workload, 1), measure_seconds(floor, 2)) for workload, floor in workloads
    ]
    return [f"{seconds:.2f} ({seconds / floor:,.1f})" for seconds, floor in timings]


def main(directory, name_filter=""):
    run_command("build", "starter", "-o", directory / "tables")
    print_header("Job", "Areas", "CLI", "Python", "SQL alone")
    with duckdb.connect(directory / "tables/fab.duckdb", read_only=True) as connection:
        for job in JOBS:
            for area_count in job.area_counts if name_filter in job.name else ():
                cells = measure_job(job, area_count, directory, connection)
                print_row(f"`{job.name}`", f"{area_count:,}", *cells, *[""] * (3 - len(cells)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    with tempfile.TemporaryDirectory() as temporary_directory:
        main(Path(temporary_directory), *sys.argv[1:])
