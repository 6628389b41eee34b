import contextlib
import csv
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from click.testing import CliRunner
from scipy.special import expit

from fabtables import FabtablesError, InputError
from fabtables._cli.main import fabtables

ROOT = Path(__file__).parent.parent
EXAMPLES, DATA = ROOT / "examples", ROOT / "tests" / "data"
CASES = DATA / "cases"
COMMAND = [sys.executable, "-m", "fabtables"]
PAPER_METHODS = ["wilson", "wald", "agresti-coull", "wilson-centered"]
TAIL_METHODS = ["clopper-pearson", "mid-p"]
METHODS = PAPER_METHODS + TAIL_METHODS
POLL = {  # the options that fit examples/poll.csv
    "domain": "district",
    "y": "yes",
    "n": "asked",
    "population_count": "people",
    "fixed": "sex",
    "varying": "age",
}

NOT_IN_CI = "(CI cannot install it)"  # marks a skip reason that CI does not treat as a failure

SMALL_RECIPE = """
[[grid]]
methods = ["clopper-pearson", "mid-p"]
holds = "tails"

[[grid]]
methods = ["wilson", "wald", "agresti-coull"]
holds = ["curves", "cells"]
n = { from = 20, to = 200, count = 9 }
mu = { from = -3, to = 1, count = 17 }
tau = { from = 0.25, to = 1, count = 6 }
steps = 16

[[grid]]
methods = ["wilson", "wald", "clopper-pearson"]
holds = "endpoints"
n = [20, 100]
mu = [-1, 0, 1]
tau2 = [0.25, 1]
"""


def get_public_data_path(name):
    """Return the path of a public data set, which is not distributed, or skip the test."""
    path = Path(os.environ.get("FABTABLES_TEST_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        pytest.skip(f"FABTABLES_TEST_DATA names no directory of the public data sets {NOT_IN_CI}")
    return path


def skip_without_cmdstan(reason):
    """Skip the test. `.ci/run` sets FABTABLES_TEST_NO_CMDSTAN if it cannot build CmdStan."""
    pytest.skip(f"{reason} {NOT_IN_CI}" if os.environ.get("FABTABLES_TEST_NO_CMDSTAN") else reason)


def has_r_package(name, minimum_version="0.0"):
    check = f'loadNamespace("{name}"); stopifnot(packageVersion("{name}") >= "{minimum_version}")'
    command = ["Rscript", "-e", check]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def run_cli(*arguments, status=0, stdin=None):
    result = CliRunner().invoke(fabtables, list(map(str, arguments)), stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert not re.search("(?i)\U0010fff0|U0010fff0", result.output), "unformatted option marker"
    return result


def build_cli_arguments(options):
    return [
        part for name, value in options.items() for part in (f"--{name.replace('_', '-')}", value)
    ]


def run_failing_cli(*arguments, status=2):
    """Run a command that must fail with empty stdout, and return its stderr."""
    result = run_cli(*arguments, status=status)
    assert result.stdout == ""
    return result.stderr


def assert_mentions(message, *mentions):
    """Assert that `message` contains each mention as a whole token: "row 5" is not in "row 50"."""
    for mention in map(str, mentions):
        start = r"(?<!\w)" if mention[0].isalnum() else ""
        end = r"(?!\w)" if mention[-1].isalnum() else ""
        assert re.search(start + re.escape(mention) + end, message), f"no {mention!r} in: {message}"


def assert_cli_error(code, *arguments, mentions=(), status=2, stdin=None):
    """Assert that a command fails with `code` and empty stdout, and return the error message.

    `mentions` are the values, column names, row numbers and options that the message must contain.
    The message excludes the `Error: [code] ` prefix and any earlier output on stderr.
    """
    assert not isinstance(mentions, str), "mentions must be a tuple or a list"
    result = run_cli(*arguments, status=status, stdin=stdin)
    assert result.stdout == ""
    match = re.search(r"^Error: \[([a-z0-9-]+)\] (.*)\n", result.stderr, re.MULTILINE | re.DOTALL)
    assert match, f"no error code in: {result.stderr}"
    assert match[1] == code, f"expected [{code}], got: {match[0]}"
    assert_mentions(match[2], *mentions)
    return match[2]


@contextlib.contextmanager
def raises_error(code, *mentions, error_type=InputError):
    """Assert that the block raises `error_type` with `code`, and yield pytest's `ExceptionInfo`."""
    assert issubclass(error_type, FabtablesError)
    with pytest.raises(error_type) as raised:
        yield raised
    error = raised.value
    assert error.code == code, f"expected [{code}], got: [{error.code}] {error}"
    assert_mentions(str(error), *mentions)


def parse_csv(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def read_cli_rows(*arguments, stdin=None):
    return parse_csv(run_cli(*arguments, stdin=stdin).stdout_bytes.decode())


def get_numeric_columns(rows, *names):
    return np.array([[float(row[name] or "nan") for row in rows] for name in names]).squeeze()


def write_input_file(content, name="in.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def strip_metadata(rows):
    """Return a copy of an output without its metadata, as another program would save it."""
    if isinstance(rows, pa.Table):
        return rows.replace_schema_metadata()
    stripped = rows.copy()
    stripped.attrs = {}
    return stripped


def get_limits(table):
    return np.array([table["fab_lower"], table["fab_upper"]], float)


def generate_areas(count, seed=0, n=(20, 200), mu=(-3, 1), tau=(0.25, 1)):
    """Generate random areas, by default inside the grid of `SMALL_RECIPE`."""
    random = np.random.default_rng(seed)
    size = np.rint(np.exp(random.uniform(*np.log(n), count))).astype(int)
    mean, sd = random.uniform(*mu, count), np.exp(random.uniform(*np.log(tau), count))
    return {
        "n": size,
        "y": random.binomial(size, expit(random.normal(mean, sd))),
        "mu": mean,
        "tau2": sd**2,
    }
