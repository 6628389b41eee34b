"""The installed package, and the structure of its source."""

import ast
import gzip
import os
import re
import shutil
import subprocess
import sys
import zipfile
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import COMMAND, EXAMPLES, ROOT, parse_csv
from scipy.sparse.csgraph import connected_components

import fabtables

LAYERS = [
    {"_error_codes", "_option_names"},
    {"_blas", "_errors", "_paths", "_log", "_types", "__init__"},
    {"_presets"},
    {"_stats", "_io"},
    {"_options"},
    {"_lookup", "_validation"},
    {"_measures", "_layout"},
    {"_inference"},
    {"_disclosure"},
    {"_estimators"},
    {"_plotting", "_loading"},
    {"_report"},
    {"_api"},
    {"_simulation"},
    {"_cli"},
    {"__main__"},
]


@pytest.mark.slow
def test_wheel_runs_without_writing_to_its_directory(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    wheel = zipfile.ZipFile(next(tmp_path.glob("*.whl")))
    assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"fabtables"}
    assert {"fabtables/py.typed", "fabtables/_data/stan/mrp.stan"} <= set(wheel.namelist())
    wheel.extractall("site")
    before = set(Path("site").rglob("*"))
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "PYTHONDONTWRITEBYTECODE": "1",
        "FABTABLES_CACHE": str(tmp_path / "cache"),
    }

    def run_installed(*arguments):
        command = [sys.executable, "-m", "fabtables", *map(str, arguments)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    annotate = ["annotate", EXAMPLES / "counties.csv", "--method", "mid-p"]
    first, second = run_installed(*annotate), run_installed(*annotate)
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr
    assert len(parse_csv(second.stdout)) == 3000
    assert "rows" in run_installed("build", "paper", "--dry-run").stdout
    query = f"SELECT count(fab_lower) AS k FROM fab_annotate('{EXAMPLES}/counties.csv', 'mid-p')"
    assert parse_csv(run_installed("sql", query).stdout) == [{"k": "3000"}]
    assert set(Path("site").rglob("*")) == before


def test_help_loads_no_heavy_library():
    code = "import sys, fabtables._cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pyarrow", "duckdb", "tqdm"} & set(loaded)


@pytest.mark.slow
def test_a_short_run_loads_neither_the_optimizer_nor_the_compiler():
    options = ["--n", "tested", "--y", "positive", "--preset", "recommended"]
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "annotate", *options]
    for _ in range(2):  # the first may compile
        process = subprocess.run(
            [*command, EXAMPLES / "screening.csv"], capture_output=True, text=True
        )
    # Before 1.17, scipy.special loads scipy.linalg itself.
    special = [sys.executable, "-X", "importtime", "-c", "import scipy.special"]
    loaded_by_scipy = subprocess.run(special, capture_output=True, text=True).stderr.split()
    loaded = set(process.stderr.split()) - set(loaded_by_scipy)
    assert process.returncode == 0 and "numba" in loaded
    assert not {"scipy.optimize._optimize", "scipy.linalg._basic", "numba.np.linalg"} & loaded


def test_only_the_documented_names_are_public():
    assert {name for name in dir(fabtables) if name[0] != "_"} == set(fabtables.__all__)
    assert [path.name for path in (ROOT / "fabtables").glob("[!_]*")] == ["py.typed"]
    with pytest.raises(AttributeError):
        fabtables.tables  # noqa: B018


def test_imports_follow_the_layer_order():
    layer_indices = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "fabtables").rglob("*.py"):
        parts = path.relative_to(ROOT / "fabtables").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(parts)
                and parts != ("__init__",)
            ):
                target = (node.module or "__init__").split(".")[0]
                assert layer_indices[target] < layer_indices[parts[0]], f"{path} imports {target}"


def build_import_graph():
    """Map each module to the fabtables modules that it imports, at any scope."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "fabtables").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), package)
                candidates = (f"{base}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else base for name in candidates}
    return graph


def find_import_cycles(graph):
    """Return the sets of modules that import each other, directly or indirectly."""
    modules = np.array(list(graph))
    adjacency = np.array([[target in graph[source] for target in graph] for source in graph])
    _, labels = connected_components(adjacency, connection="strong")
    return {
        frozenset(modules[labels == label].tolist())
        for label in np.flatnonzero(np.bincount(labels) > 1)
    }


def test_package_has_no_import_cycles():
    assert find_import_cycles(build_import_graph()) == set()


def test_plotting_does_not_import_column_validation():
    sources = [path.read_text("utf-8") for path in (ROOT / "fabtables/_plotting").rglob("*.py")]
    assert not re.findall(r"_validation\.(\w+) import", "".join(sources))


GLOBAL_STATE_SCRIPT = """
import csv, os, sys, warnings, logging, matplotlib, numba, numpy as np, fabtables
def state():
    return (csv.field_size_limit(), numba.config.CACHE_DIR, dict(os.environ),
        dict(matplotlib.rcParams.copy()),
        logging.root.level, logging.root.handlers[:], np.geterr(), np.random.get_state()[1].sum())
before = state()
fabtables.annotate(sys.argv[1], method="mid-p")
assert state() == before

@numba.experimental.jitclass([("x", numba.float64)])
class Own:
    def __init__(self, x):
        self.x = x
print(Own(2.0).x)
"""


@pytest.mark.slow
def test_annotate_changes_no_global_state():
    command = [sys.executable, "-c", GLOBAL_STATE_SCRIPT, EXAMPLES / "counties.csv"]
    assert subprocess.check_output(command, text=True) == "2.0\n"


def run_in_subprocess(setup_code="", **environment):
    """Run `setup_code`, then kernels that call scipy, in a subprocess. Return its stderr."""
    code = f"""{setup_code}
import logging, fabtables
logging.basicConfig(level="INFO")
print(fabtables.classical(n=10, y=0, method="clopper-pearson").upper)"""
    settings = os.environ | {"FABTABLES_CACHE": "cache", "NUMBA_CACHE_DIR": ""} | environment
    process = subprocess.run(
        [sys.executable, "-c", code], env=settings, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    assert float(process.stdout) == pytest.approx(1 - 0.025**0.1)
    return process.stderr


@pytest.mark.slow
def test_corrupt_cache_file_is_recompiled():
    run_in_subprocess()
    for pattern, corrupt in [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:100] + bytes(200) + content[300:]),
        ("*.nbc", lambda content: b""),
        ("*.nbc", lambda content: content[:4096] + bytes(4096) + content[8192:]),
    ]:
        for path in Path("cache").rglob(pattern):
            path.write_bytes(corrupt(path.read_bytes()))
        assert "Compiling" in run_in_subprocess()
    assert "Compiling" not in run_in_subprocess()


@pytest.mark.slow
def test_editing_a_callee_invalidates_the_kernel_cache():
    shutil.copytree(ROOT / "fabtables", "fabtables", ignore=shutil.ignore_patterns("__pycache__"))
    run_in_subprocess()  # `python -c` imports the copy in the working directory
    callee_path = Path("fabtables/_stats/scipy_bindings.py")
    callee_path.write_text(callee_path.read_text("utf-8") + "# edited\n", "utf-8")
    assert "Compiling" in run_in_subprocess()


READ_ONLY_CACHE_SETUP = """
import errno, sys
def reject_write(event, arguments):
    is_write = event == "os.mkdir" or (event == "open" and arguments[2] & 3)
    if is_write and "cache" in str(arguments[0]).split("/"):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(reject_write)"""


@pytest.mark.slow
def test_read_only_cache_is_used_if_populated_and_skipped_otherwise():
    """The tests may run as root, which bypasses file permissions."""
    assert (
        "cannot be cached" in run_in_subprocess(READ_ONLY_CACHE_SETUP)
        and not Path("cache").exists()
    )
    run_in_subprocess()
    assert "Compiling" not in run_in_subprocess(READ_ONLY_CACHE_SETUP)


@pytest.mark.slow
def test_kernels_run_with_jit_disabled():
    run_in_subprocess(NUMBA_DISABLE_JIT="1")


@pytest.mark.slow
def test_kernels_run_without_private_numba_and_scipy_apis():
    run_in_subprocess("""
import numba.core.caching, scipy.special.cython_special
del numba.core.caching.InTreeCacheLocator, scipy.special.cython_special.__pyx_capi__""")
    assert not Path("cache").exists()


@pytest.mark.slow
def test_cli_reads_a_gzipped_rds_file():
    rdata.write_rds("plain.rds", pd.DataFrame({"n": [50.0], "y": [7.0]}), compression=None)
    Path("x.rds.gz").write_bytes(gzip.compress(Path("plain.rds").read_bytes()))
    command = [*COMMAND, "annotate", "x.rds.gz", "--mu", "0", "--tau", "1", "--method", "mid-p"]
    (row,) = parse_csv(subprocess.check_output(command, text=True))
    assert float(row["fab_lower"]) < 7 / 50 < float(row["fab_upper"])


@pytest.mark.parametrize(("ci", "outcome"), [("true", "1 failed, 1 skipped"), ("", "2 skipped")])
@pytest.mark.slow
def test_under_ci_a_skip_is_a_failure(ci, outcome):
    for name in ("conftest.py", "helpers.py"):
        shutil.copy(ROOT / "tests" / name, name)
    Path("test_it.py").write_text(
        "import helpers, pytest\n"
        "def test_tool(): pytest.skip('no Chromium')\n"
        "def test_data(): helpers.get_public_data_path('no such file')\n"
    )
    command = [sys.executable, "-m", "pytest", "-q", "test_it.py"]
    process = subprocess.run(command, env=os.environ | {"CI": ci}, capture_output=True, text=True)
    assert outcome in process.stdout


def test_help_in_a_windows_code_page():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert b"logit theta" in subprocess.check_output([*COMMAND, "annotate", "-h"], env=environment)
