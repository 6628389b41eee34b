"""The manual's commands and code run, and its reference is current."""

import doctest
import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import matplotlib as mpl
import pytest
from helpers import EXAMPLES, ROOT, parse_csv, run_cli

import fabtables

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# These install, or take minutes. test_package.py and the smaller runs elsewhere cover them.
SKIPPED_COMMANDS = re.compile(
    r"pip install \S+$|.*pytest$|python benchmarks/|.*build standard -o|.*--replicates 60"
)
SAMPLE_OUTPUT_PATTERN = re.compile(r"from the top of `(.+?)`.*\n\n((?:\|.*\n)+)")


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    table_directory = tmp_path_factory.mktemp("starter") / "tables"
    run_cli("build", "starter", "-o", table_directory)
    return table_directory


def find_code_blocks(page):
    return re.findall(
        r"^```(sh|python|sql|toml)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if find_code_blocks(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_every_command_runs(page, starter):
    mpl.use("agg")
    shutil.copytree(EXAMPLES, "examples")
    shutil.copytree(ROOT / "queries", "queries")
    shutil.copytree(starter, "tables")  # so that building it again finds nothing to do
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    namespace, database = {}, duckdb.connect()
    for language, code in find_code_blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "sql":
            assert database.sql(code).fetchall()
        elif language == "toml":
            Path("recipe.toml").write_text(code, "utf-8")
        else:
            for line in code.replace("\\\n", "").splitlines():
                if line and not SKIPPED_COMMANDS.match(line):
                    command = [
                        "bash",
                        "-o",
                        "pipefail",
                        "-c",
                        line.removeprefix("pip install . && "),
                    ]
                    result = subprocess.run(
                        command, env=os.environ | {"PATH": path}, capture_output=True
                    )
                    assert result.returncode == 0, f"{line}\n{result.stderr.decode()}"
    for file, table in re.findall(SAMPLE_OUTPUT_PATTERN, page.read_text("utf-8")):
        headers, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        for documented_row, output_row in zip(
            rows, parse_csv(Path(file).read_text("utf-8")), strict=False
        ):
            for header, cell in zip(headers, documented_row, strict=True):
                value, decimal_places = output_row[header], len(cell.partition(".")[2])
                assert cell == value or cell == f"{float(value):.{decimal_places}f}", (file, header)


@pytest.fixture(scope="module")
def reference():
    return runpy.run_path(str(ROOT / "docs" / "make_reference.py"))


def test_generated_references_are_current(reference):
    for file, page in reference["PAGES"].items():
        assert (ROOT / "docs" / file).read_text("utf-8").split() == page().split()
    commands = reference["build_commands_page"]()
    assert commands.count("Example") == commands.count("\n## ")


@pytest.mark.parametrize("name", fabtables.__all__)
@pytest.mark.slow
def test_public_api_docstring_and_doctest(name):
    mpl.use("agg")
    public = getattr(fabtables, name)
    if not inspect.isclass(public):
        parameters = inspect.signature(public).parameters.values()
        documented_names = re.findall(r"^([\w, ]+) : ", inspect.getdoc(public), re.MULTILINE)
        assert {parameter.name for parameter in parameters} == set(
            ", ".join(documented_names).split(", ")
        )
        assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters)
        assert "Returns\n" in public.__doc__ and ">>>" in public.__doc__
    for test in doctest.DocTestFinder(recurse=False).find(public, name, globs={name: public}):
        assert doctest.DocTestRunner().run(test).failed == 0


def test_documented_method_table_matches_coverage_output():
    page = (ROOT / "docs" / "which-interval.md").read_text("utf-8")
    for row in parse_csv(run_cli("coverage", "--n", 30, "--mu", -2, "--tau", 0.5).stdout):
        kind, method, *statistics = row.values()
        assert " | ".join([kind, method, *(f"{float(value):.3f}" for value in statistics)]) in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            anchors = [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
            assert anchor in anchors, f"{file}#{anchor}"


def test_example_files_match_their_generator():
    shutil.copy(EXAMPLES / "simulate.py", "simulate.py")
    runpy.run_path("simulate.py", run_name="__main__")
    for path in [*EXAMPLES.glob("*.csv"), *EXAMPLES.glob("*.geojson")]:
        assert Path(path.name).read_text() == path.read_text()
