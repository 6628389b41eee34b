"""Building and extending tables, and recovery from failures."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import (
    COMMAND,
    EXAMPLES,
    assert_cli_error,
    get_limits,
    read_cli_rows,
    run_cli,
    run_failing_cli,
    write_input_file,
)

from fabtables import annotate, connect
from fabtables._lookup import parts, store

SAMPLE_ROWS = pa.table({"n": [10, 13], "y": [3, 3], "mu": [-1, -0.7], "tau2": [1, 0.8]})


def write_recipe(
    n="[10, 20]", mu="[-1, 0]", methods='["wilson"]', extra_lines="", name="recipe.toml"
):
    grid = f"methods = {methods}\nn = {n}\nmu = {mu}\ntau2 = [0.5, 1]\nsteps = 4\n{extra_lines}"
    return write_input_file(f'description = "Tiny."\n[[grid]]\n{grid}', name)


def read_table_contents(table_directory):
    """Return the manifest's grids and parts, and every row of the database."""
    manifest = json.loads(Path(table_directory, "manifest.json").read_text())
    assert {part["file"] for part in manifest["parts"]} == {
        f"parts/{p.name}" for p in Path(table_directory, "parts").iterdir()
    }
    with duckdb.connect(Path(table_directory, "fab.duckdb"), read_only=True) as connection:
        rows = [
            connection.sql(f"FROM {name} ORDER BY ALL").fetchall()
            for (name,) in connection.sql("SHOW TABLES").fetchall()
        ]
    return manifest["grids"], manifest["parts"], rows


def read_modification_times(table_directory):
    return {
        path: path.stat().st_mtime_ns
        for path in Path(table_directory).rglob("[!.]*")
        if path.is_file()
    }


def parse_computed_row_count(result):
    return int(re.search(r"of which ([\d,]+) were", result.stderr)[1].replace(",", ""))


@pytest.mark.slow
def test_extend_equals_a_single_build_and_computes_only_missing_rows():
    combined_recipe = write_recipe(
        "[10, 15, 20]", "[-2, -1, 0]", '["wilson", "mid-p"]', "levels = [0.9, 0.95]", "both.toml"
    )
    total_row_count = parse_computed_row_count(run_cli("build", combined_recipe, "-o", "both"))
    first = run_cli("build", write_recipe(), "-o", "t")
    reused_row_count = sum(
        int(row["rows"]) for row in read_cli_rows("info", "t") if row["holds"] != "cells"
    )
    assert parse_computed_row_count(first) > reused_row_count
    extend_arguments = [
        "extend",
        "t",
        "--n",
        15,
        "--mu",
        -2,
        "--method",
        "mid-p,wilson",
        "--level",
        "0.9,0.95",
    ]
    assert (
        parse_computed_row_count(run_cli(*extend_arguments)) == total_row_count - reused_row_count
    )  # the new n splits every old cell
    assert read_table_contents("t") == read_table_contents("both")
    before = read_modification_times("t")
    assert (
        "nothing to do" in run_cli(*extend_arguments).stderr
        and "nothing to do" in run_cli("build", combined_recipe, "-o", "t").stderr
    )
    assert read_modification_times("t") == before
    run_cli("extend", "t", "--mu", -3)
    run_cli(
        "build",
        write_input_file(Path(combined_recipe).read_text().replace("[-2,", "[-3, -2,"), "all.toml"),
        "-o",
        "fresh",
    )
    assert read_table_contents("t") == read_table_contents("fresh")


@pytest.mark.slow
def test_extend_stores_the_rows_of_a_file():
    run_cli("build", write_recipe(), "-o", "t")
    path = write_input_file(
        "total,y,mu,tau\n10,3,-1,1\n77,7,0.5,0.3\n77,7,0.5,0.3\n9.5,2.5,-0.0,2\n0,0,0,1\n"
    )
    command = ["extend", "t", "--for", path, "--n", "total"]
    assert parse_computed_row_count(run_cli(*command)) == 2
    assert "nothing to do" in run_cli(*command).stderr
    run_cli(
        "extend", "t", "--n", 77, "--mu", 0.5, "--tau", 0.3
    )  # the grid now includes one of the rows
    with duckdb.connect("t/fab.duckdb", read_only=True) as connection:
        stored = connection.sql(
            f"FROM fab_annotate('{path}', n := 'total', method := 'wilson')"
        ).to_arrow_table()
    assert stored["fab_source"].to_pylist() == ["table"] * 4 + ["invalid"]
    np.testing.assert_array_equal(
        get_limits(stored), get_limits(annotate(path, n="total", method="wilson"))
    )


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="uses SIGKILL")
def test_a_build_killed_at_random_moments_resumes():
    path = write_recipe("{ from = 10, to = 300, count = 20 }", "{ from = -3, to = 0, count = 7 }")
    run_cli("build", path, "-o", "whole")
    rng, total = np.random.default_rng(0), len(list(Path("whole/parts").iterdir()))
    for part_count in [*sorted(rng.integers(1, total - 5, 3)), total]:
        with subprocess.Popen([*COMMAND, "build", path, "-o", "t"]) as process:
            while (
                len(list(Path("t").glob("parts/*.parquet"))) < part_count and process.poll() is None
            ):
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.01))
            process.send_signal(signal.SIGKILL)
        if not Path("t/fab.duckdb").exists():
            assert_cli_error("incomplete-table-build", "info", "t")
    run_cli("build", path, "-o", "t")
    assert read_table_contents("t") == read_table_contents("whole")
    assert not list(Path("t").rglob("*draft*"))


@pytest.mark.slow
def test_commit_is_atomic_if_any_rename_fails(monkeypatch):
    """Each step of a commit ends in a rename. Fail each rename in turn with ENOSPC."""
    run_cli("build", write_recipe("[10, 20, 30]"), "-o", "whole")
    run_cli("build", write_recipe(), "-o", "old")
    expected, rename = annotate(SAMPLE_ROWS, "old", method="wilson", tolerance=0), Path.replace
    for allowed_renames in range(6):
        remaining_renames = iter(range(allowed_renames))

        def replace_or_fail(self, target, remaining_renames=remaining_renames):
            if next(remaining_renames, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            return rename(self, target)

        table_directory = shutil.copytree("old", f"t{allowed_renames}")
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace_or_fail)
            assert "No space left" in run_failing_cli(
                "extend", table_directory, "--n", 30, status=1
            )
        run_cli("verify", table_directory)
        assert annotate(SAMPLE_ROWS, table_directory, method="wilson", tolerance=0) == expected
        run_cli("extend", table_directory, "--n", 30)
        assert read_table_contents(table_directory) == read_table_contents("whole")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="uses ulimit")
def test_database_write_failure_preserves_the_table():
    run_cli("build", write_recipe(), "-o", "t")
    before = read_table_contents("t")[2]
    limited_command = [
        "bash",
        "-c",
        'ulimit -f 300; exec "$@"',
        "-",
        *COMMAND,
        "extend",
        "t",
        "--n",
        "30",
    ]
    result = subprocess.run(limited_command, capture_output=True, text=True)
    assert (
        result.returncode == 1
        and "[cannot-write-database]" in result.stderr
        and "Traceback" not in result.stderr
    )
    run_cli("verify", "t")
    run_cli("build", "recipe.toml", "-o", "t")
    assert read_table_contents("t")[2] == before


@pytest.mark.slow
def test_write_lock_allows_readers_and_rejects_a_second_writer():
    run_cli("build", write_recipe(), "-o", "t")
    query = "SELECT fab_source FROM fab_annotate('r', method := 'wilson', tolerance := 0)"
    with connect("t") as reader:
        reader.execute("CREATE TABLE r AS SELECT 30 AS n, 3 AS y, 0 AS mu, 1 AS tau2")
        with store.lock_for_writing(Path("t")):
            second = subprocess.run(
                [*COMMAND, "extend", "t", "--n", "30"], capture_output=True, text=True
            )
            assert second.returncode == 1 and "[table-locked]" in second.stderr
            run_cli("info", "t")
        run_cli("extend", "t", "--n", 30)
        assert reader.sql(query).fetchall() == [("exact",)]  # the table as it was opened
        result = annotate(reader.table("r").to_arrow_table(), "t", method="wilson")
        assert result["fab_source"].to_pylist() == ["table"]


@pytest.mark.parametrize("file", ["notes.txt", "manifest.json", "fab.duckdb"])
def test_build_does_not_modify_an_unrelated_directory(file):
    Path("unrelated").mkdir()
    Path("unrelated", file).write_text("{}")
    assert_cli_error(
        "not-a-table", "build", write_recipe(), "-o", "unrelated", mentions=["unrelated"]
    )
    assert [(path.name, path.read_text()) for path in Path("unrelated").iterdir()] == [(file, "{}")]
    assert_cli_error("table-not-found", "extend", "typo", "--n", 5, mentions=["typo"])
    assert not Path("typo").exists()


def flip_bits(path, stride):
    data = np.frombuffer(Path(path).read_bytes(), np.uint8).copy()
    data[len(data) // 100 + 20 :: stride] ^= 0x10
    Path(path).write_bytes(data.tobytes())


CORRUPTIONS = {
    "database truncated": lambda: os.truncate("t/fab.duckdb", 300_000),
    "database bits flipped": lambda: flip_bits("t/fab.duckdb", 50_000),
    "database deleted": lambda: Path("t/fab.duckdb").unlink(),
    "part deleted": lambda: next(Path("t/parts").iterdir()).unlink(),
    "manifest truncated": lambda: os.truncate("t/manifest.json", 100),
    "manifest edited": lambda: write_input_file(
        Path("t/manifest.json").read_text().replace("0.95", "0.9"), "t/manifest.json"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_corruption_raises_an_error_and_a_rebuild_repairs_it(corruption):
    run_cli("build", write_recipe(), "-o", "t")
    before = read_table_contents("t")
    CORRUPTIONS[corruption]()
    assert_cli_error("damaged-table", "verify", "t", status=1)
    assert_cli_error(
        "damaged-table",
        "annotate",
        EXAMPLES / "counties.csv",
        "--tables",
        "t",
        "-o",
        "o.csv",
        status=1,
    )
    run_cli("build", "recipe.toml", "-o", "t")
    assert read_table_contents("t") == before


def test_verify_detects_flipped_bits_and_incorrect_limits(monkeypatch):
    run_cli("build", write_recipe(), "-o", "t")
    flip_bits(next(Path("t/parts").iterdir()), 10**6)
    assert_cli_error("damaged-table", "verify", "t", mentions=["checksum"], status=1)
    with monkeypatch.context() as patch:
        exact = parts.exact.compute_intervals
        patch.setattr(parts.exact, "compute_intervals", lambda *rows: exact(*rows) * 0.99)
        run_cli("build", "recipe.toml", "-o", "wrong")
    assert_cli_error("damaged-table", "verify", "wrong", mentions=["recomputed"], status=1)


def test_a_newer_format_version_is_rejected():
    run_cli("build", write_recipe(), "-o", "t")
    manifest = json.loads(Path("t/manifest.json").read_text())
    write_input_file(json.dumps(manifest | {"format_version": 3}), "t/manifest.json")
    for command in (
        ["info", "t"],
        ["build", "recipe.toml", "-o", "t"],
        ["sql", "--tables", "t", "SELECT 1"],
    ):
        assert_cli_error("unsupported-table-version", *command, mentions=["version 3"])


def test_parts_are_standard_parquet_files():
    run_cli("build", write_recipe(), "-o", "t")
    stored = pq.read_table(list(Path("t/parts").glob("endpoints-*")))
    assert len(stored) == (11 + 21) * 4
    exact = annotate(stored.select(["n", "estimate", "mu", "tau2"]), method="wilson")
    assert np.array_equal([stored["lower"], stored["upper"]], get_limits(exact))


@pytest.mark.parametrize(
    ("overrides", "code", "mentions"),
    [
        ({"n": "[0]"}, "value-out-of-range", ["grid 1", "n", 0]),
        ({"n": "[]"}, "empty-recipe-key", ["n"]),
        ({"n": '"ten"'}, "invalid-grid-axis", ["n", "ten"]),
        ({"n": "{ from = 1, to = 9 }"}, "missing-recipe-key", ["count"]),
        ({"n": "[1,"}, "invalid-recipe", ["line"]),
        ({"methods": '["score"]'}, "invalid-choice", ["method", "score"]),
        ({"extra_lines": "level = 0.9"}, "invalid-choice", ["'level'"]),
        ({"extra_lines": "levels = [95]"}, "option-out-of-range", ["level", 95, 0.95]),
        (
            {
                "n": "{ from = 1, to = 1e9, count = 9000 }",
                "mu": "{ from = -9, to = 0, count = 9000 }",
            },
            "table-too-large",
            ["50 GB"],
        ),
    ],
)
def test_an_invalid_recipe_is_rejected_before_building(overrides, code, mentions):
    assert_cli_error(code, "build", write_recipe(**overrides), "-o", "t", mentions=mentions)
    assert not Path("t").exists()


def test_a_dry_run_estimates_the_rows_and_builds_nothing():
    estimate = run_cli("build", write_recipe(), "-o", "t", "--dry-run").stdout
    assert not Path("t").exists()
    rows = int(re.search(r"about ([\d,]+) rows", estimate)[1].replace(",", ""))
    assert rows == pytest.approx(
        parse_computed_row_count(run_cli("build", "recipe.toml", "-o", "t")), rel=0.5
    )
    for name in ("starter", "standard", "paper"):
        assert " MB " in run_cli("build", name, "--dry-run").stdout


@pytest.mark.slow
def test_rebuild_recovers_stored_rows_without_a_manifest():
    run_cli("build", write_recipe(), "-o", "t")
    run_cli("extend", "t", "--for", write_input_file("n,y,mu,tau\n77,7,0.5,0.3\n"))
    before = read_table_contents("t")
    Path("t/manifest.json").unlink()
    run_cli("build", "recipe.toml", "-o", "t")
    assert read_table_contents("t") == before
