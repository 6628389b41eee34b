"""Calls from R, through the package in r/ (which has its own tests) or directly."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, ROOT, get_limits, has_r_package

import fabtables

pytestmark = pytest.mark.slow
R_DOCUMENTATION = (ROOT / "docs" / "r.md").read_text("utf-8")
(RETICULATE_VERSION,) = re.findall(
    r"reticulate \(>= ([\d.]+)\)", (ROOT / "r" / "DESCRIPTION").read_text("utf-8")
)


@pytest.fixture(scope="module", autouse=True)
def installed_by_the_documented_command(tmp_path_factory):
    if not (has_r_package("reticulate", RETICULATE_VERSION) and has_r_package("survey")):
        pytest.skip(f"needs R with survey, and reticulate {RETICULATE_VERSION} or later")
    libraries = [str(tmp_path_factory.mktemp("library")), os.environ.get("R_LIBS", "")]
    (command,) = re.findall(r"R CMD INSTALL \S+", R_DOCUMENTATION)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("R_LIBS", os.pathsep.join(libraries))
        subprocess.run(command.split(), cwd=ROOT, capture_output=True, check=True)
        yield


def run_r_script(script, python=sys.executable):
    Path("script.R").write_text(script, "utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": str(python)}
    process = subprocess.run(
        ["Rscript", "script.R"], env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return process


def test_documented_r_examples_match_python():
    shutil.copytree(EXAMPLES, "examples")
    script = "".join(re.findall(r"^```r\n(.*?)^```", R_DOCUMENTATION, re.DOTALL | re.MULTILINE))
    design = {"domain": "county", "psu": "psu", "strata": "stratum", "weight": "weight"}
    cells = {"domain": "domain", "population_count": "population"}
    expected = {
        "intervals": fabtables.annotate("examples/state.csv", covariates="poverty"),
        "by_county": fabtables.survey("examples/people.csv", y="smokes", success=1, **design),
        "by_school": fabtables.summarize(
            "examples/chain-1.csv", domains="examples/grades.csv", rake="grade", **cells
        ),
    }
    for name in expected:
        script += f'stopifnot(is.data.frame({name})); write.csv({name}, "{name}.csv")\n'
    run_r_script(script)
    for name, table in expected.items():
        np.testing.assert_allclose(get_limits(pd.read_csv(f"{name}.csv")), get_limits(table), 1e-9)
    assert "clopper-pearson" in Path("report.html").read_text("utf-8").lower()


def test_annotate_returns_one_row_per_sum():
    run_r_script(f"""
        rows <- read.csv("{(EXAMPLES / "stillbirths.csv").as_posix()}", stringsAsFactors = TRUE)
        sums <- fabtables::fab_annotate(
          rows, y = "stillbirths", n = "births", period = "year", pool = 6, to = "region"
        )
        stopifnot(
          sums$year == "2019-2024", is.factor(sums$region),
          sums$births == tapply(rows$births, rows$region, sum)
        )
    """)


def test_na_in_a_directly_passed_frame_is_excluded():
    process = run_r_script("""
        fabtables <- reticulate::import("fabtables")
        people <- data.frame(area = "A", code = c(1L, 2L, 2L, 2L, NA), yes = c(TRUE, rep(FALSE, 4)))
        rows <- fabtables$survey(people, domain = "area", y = "code", success = 1)
        cat(rows$estimate)
        invisible(fabtables$survey(people, domain = "area", y = "yes"))
    """)
    assert process.stdout == "0.25" and process.stderr.count("as.numeric()") == 1


def test_report_accepts_the_result_of_a_direct_call():
    run_r_script(f"""
        fabtables <- reticulate::import("fabtables", convert = FALSE)
        counties <- reticulate::r_to_py(read.csv("{EXAMPLES.as_posix()}/state.csv"))
        rows <- fabtables$annotate(counties, level = 0.8)
        fabtables$report(rows, "report.html")
    """)
    assert "80% " in Path("report.html").read_text("utf-8")


PRINT_ERROR_SCRIPT = (
    'cat(tryCatch(fabtables::fab_annotate("a.csv"), fabtables_error = conditionMessage))'
)


def test_missing_extra_error_gives_the_install_command():
    block_import = """reticulate::py_run_string("import sys; sys.modules['rdata'] = None")\n"""
    message = run_r_script(block_import + PRINT_ERROR_SCRIPT).stdout
    assert f"'{sys.executable}' -m pip install '{ROOT.resolve()}[formats]'" in message
    assert "rdata" in message and "Traceback" not in message


def test_missing_python_error_gives_the_setup_commands():
    message = run_r_script(PRINT_ERROR_SCRIPT, python="no-python").stdout
    assert "python3 -m venv" in message and f"pip install '{ROOT.resolve()}[formats]'" in message


def test_error_names_the_required_reticulate_version():
    Path("reticulate").mkdir()
    Path("reticulate/DESCRIPTION").write_text("Package: reticulate\nVersion: 1.28\n")
    Path("reticulate/NAMESPACE").touch()
    process = run_r_script("""
        dir.create("library")
        install.packages("reticulate", "library", repos = NULL, type = "source", quiet = TRUE)
        .libPaths(c("library", .libPaths()))
        cat(tryCatch(loadNamespace("fabtables"), error = conditionMessage))
    """)
    assert "reticulate" in process.stdout and f">= {RETICULATE_VERSION}" in process.stdout
