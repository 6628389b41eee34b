"""Whole commands against R's survey and lme4 packages: python benchmarks/speed_against_r.py

R gives only the estimates and their standard errors, or the model's fit, and no FAB intervals.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import speed_inputs as inputs
from common import measure_seconds, print_header, print_row, run_command
from speed import JOBS, format_cli_options, prepare_job

SVYBY = (
    "library(survey); design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = rows);"
    "result <- svyby(~y, ~area, design, svymean)"
)
GLMER = (
    "result <- lme4::glmer(cbind(y, n - y) ~ (1 | area) + "
    + " + ".join(f"(1 | {term})" for term in inputs.POLL_TERMS)
    + ", rows, binomial)"
)
COMPARISONS = {"survey": (1000, "svyby", SVYBY), "fit": (3000, "glmer", GLMER)}


def main(directory):
    print_header("Job", "Areas", "Seconds", "R's function", "Ratio to R")
    for job in (job for job in JOBS if job.command in COMPARISONS):
        area_count, r_function, r_code = COMPARISONS[job.command]
        path, options = prepare_job(job, area_count, directory)
        arguments = job.command, path, *format_cli_options(options), "-o", directory / "out.csv"
        seconds = measure_seconds(partial(run_command, *arguments), 2)
        r_command = ["Rscript", "-e", f"rows <- read.csv(commandArgs(TRUE)); {r_code}", path]
        r_seconds = measure_seconds(partial(subprocess.run, r_command, check=True), 1)
        ratio = f"{seconds / r_seconds:.2f}"
        print_row(f"`{job.name}`", f"{area_count:,}", f"{seconds:.1f}", f"`{r_function}`", ratio)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        main(Path(temporary_directory))
