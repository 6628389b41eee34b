"""Compare each command's numeric output on examples/ with the tables in data/snapshots.

The snapshots detect unintended changes; the other tests check that the values are correct.
After an intended change, regenerate them and review the diff:

    python tests/test_snapshots.py [NAME...]
"""

import contextlib
import csv
import math
import shlex
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import DATA, EXAMPLES, run_cli

SNAPSHOT_DIRECTORY = DATA / "snapshots"
RELATIVE_TOLERANCE = 2e-6  # `report --save-table` rounds to 7 significant digits
ABSOLUTE_TOLERANCE = 1e-10
MAX_SAMPLED_ROWS = 50
ROW_INDEX_COLUMN = "snapshot_row_index"
VERDICT_SUFFIXES = ("versus", "reliability")

TABLE_RECIPE = """
[[grid]]
methods = ["clopper-pearson"]
holds = "tails"
"""

COUNTS = "examples/state.csv"
RATIOS = "examples/hospitals.csv --y infections --expected predicted"
RATES = "examples/hospitals.csv --y infections --exposure patient_days --per 10000"
MEANS = "examples/progress.csv --mean score --sd sd --n pupils"
ADMISSIONS = "examples/admissions.csv --y admitted --exposure people --per 100000"
SURVEY = (
    "examples/people.csv --domain county --y smokes --success 1"
    " --weight weight --strata stratum --psu psu"
)
DEATHS = "examples/deaths.csv --domain county --age age --y deaths --n people"
POLL = (
    "examples/poll.csv --population examples/census.csv --domain district --y yes --n asked"
    " --population-count people --fixed sex --varying age --engine laplace --seed 1"
)
DRAWS = "examples/draws.csv --variable theta --domains examples/cells.csv"
CHAINS = (
    "examples/chain-1.csv examples/chain-2.csv --domains examples/grades.csv --domain domain"
    " --population-count population"
)

COMMANDS = {
    "interval_proportion": "interval --n 100 --y 10 --mu -2.2 --tau 0.5",
    "interval_wald": "interval --n 100 --y 10 --mu 0 --tau2 1 --method wald",
    "interval_mid_p": "interval --n 100 --y 10 --mu 0 --tau2 1 --method mid-p --level 0.9",
    "interval_ratio": "interval --y 9 --expected 6.5 --mu 0 --tau 0.3",
    "interval_mean": "interval --mean -1.2 --se 0.5 --mu -1 --tau 0.3",
    "annotate_given_priors": "annotate examples/counties.csv",
    "annotate_paper_preset": "annotate examples/counties.csv --preset paper",
    "annotate_with_table": (
        "annotate examples/counties.csv --method clopper-pearson --tables tables"
    ),
    "annotate_proportion": f"annotate {COUNTS} --compare",
    "annotate_covariates": f"annotate {COUNTS} --covariates poverty",
    "annotate_moments": f"annotate {COUNTS} --prior moments",
    "annotate_fab_test": f"annotate {COUNTS} --benchmark 12 --per 100 --test fab",
    "annotate_classical_test": (
        f"annotate {COUNTS} --benchmark 12 --per 100 --test classical --reliability nchs"
    ),
    "annotate_peers_test": f"annotate {COUNTS} --benchmark peers",
    "annotate_ratio": f"annotate {RATIOS} --compare",
    "annotate_rate": f"annotate {RATES} --compare",
    "annotate_mean": f"annotate {MEANS} --covariates free_meals --benchmark 0 --compare",
    "annotate_margins": "annotate examples/tracts.csv --estimate poverty --moe margin --per 100",
    "survey": f"survey {SURVEY} --compare",
    "standardize_direct": f"standardize {DEATHS} --standard us2000 --per 100000 --compare",
    "standardize_indirect": f"standardize {DEATHS} --indirect --compare",
    "contrast": f"contrast {ADMISSIONS} --across year --baseline 2019",
    "trend": f"trend {ADMISSIONS} --period year",
    "fit_laplace": f"fit {POLL} --compare",
    "summarize": f"summarize {DRAWS}",
    "summarize_poststratified": f"summarize {CHAINS}",
    "coverage": "coverage --n 30 --mu -2 --tau 0.5",
    "sql_annotate_given_priors": "sql \"FROM fab_annotate('examples/counties.csv')\"",
    "sql_annotate_moments": "sql \"FROM fab_annotate('examples/state.csv')\"",
    "sql_contrast": (
        "sql \"FROM fab_contrast('examples/admissions.csv', key := 'district', across := 'year',"
        " baseline := 2019, y := 'admitted', exposure := 'people') ORDER BY ALL\""
    ),
    "sql_summarize": (
        "sql \"FROM fab_summarize('examples/draws.csv', 'examples/cells.csv',"
        " variable := 'theta') ORDER BY ALL\""
    ),
    "report": f"report {COUNTS} --label county",
    "report_period": f"report {ADMISSIONS} --period year",
    "report_suppressed": f"report {COUNTS} --label county --suppress 8",
    "report_rounded": f"report {COUNTS} --label county --round-to 5",
}


def read_rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def run_command(name):
    """Run COMMANDS[name] in the working directory, and return its output rows."""
    arguments = [
        argument.replace("examples/", f"{EXAMPLES.as_posix()}/")
        for argument in shlex.split(COMMANDS[name])
    ]
    if "--tables" in arguments:
        Path("recipe.toml").write_text(TABLE_RECIPE)
        run_cli("build", "recipe.toml", "-o", "tables")
    output_options = ["-o", "report.html", "--save-table"] if arguments[0] == "report" else ["-o"]
    run_cli(*arguments, *output_options, "output.csv")
    return read_rows("output.csv")


def sample_row_indices(name, row_count):
    """Return evenly spaced indices. The last row is included, so they determine row_count."""
    # Suppression affects only a few rows, which a sample could miss.
    step = 1 if "--suppress" in COMMANDS[name] else math.ceil(row_count / MAX_SAMPLED_ROWS)
    return sorted({*range(0, row_count, step), row_count - 1})


def parse_cell(text):
    try:
        return float(text)
    except ValueError:
        return text


def is_snapshot_column(column, rows):
    has_numbers = any(isinstance(parse_cell(row[column]), float) for row in rows)
    return has_numbers or column.lower().endswith(VERDICT_SUFFIXES)


def write_snapshot(name):
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        rows = run_command(name)
    columns = [column for column in rows[0] if is_snapshot_column(column, rows)]
    with (SNAPSHOT_DIRECTORY / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([ROW_INDEX_COLUMN, *columns])
        for index in sample_row_indices(name, len(rows)):
            cells = [parse_cell(rows[index][column]) for column in columns]
            writer.writerow(
                [index, *(f"{cell:.10g}" if isinstance(cell, float) else cell for cell in cells)]
            )


@pytest.mark.parametrize("name", COMMANDS)
def test_output_matches_snapshot(name):
    expected_rows = read_rows(SNAPSHOT_DIRECTORY / f"{name}.csv")
    actual_rows = run_command(name)
    indices = [int(row.pop(ROW_INDEX_COLUMN)) for row in expected_rows]
    assert sample_row_indices(name, len(actual_rows)) == indices, "the row count changed"
    for index, expected_row in zip(indices, expected_rows, strict=True):
        for column, text in expected_row.items():
            expected = parse_cell(text)
            if isinstance(expected, float):
                expected = pytest.approx(
                    expected, rel=RELATIVE_TOLERANCE, abs=ABSOLUTE_TOLERANCE, nan_ok=True
                )
            actual = parse_cell(actual_rows[index][column])
            assert actual == expected, f"row index {index}, column {column!r}"


def test_every_snapshot_has_a_command():
    assert {path.stem for path in SNAPSHOT_DIRECTORY.glob("*.csv")} == set(COMMANDS)


if __name__ == "__main__":
    SNAPSHOT_DIRECTORY.mkdir(exist_ok=True)
    for snapshot_name in sys.argv[1:] or COMMANDS:
        write_snapshot(snapshot_name)
