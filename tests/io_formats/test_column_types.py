"""R classes are converted correctly, and an unused column of any type causes no error."""

import datetime
import shutil
import subprocess
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from helpers import CASES, assert_cli_error, read_cli_rows, run_cli, write_input_file

from fabtables import annotate, interval

PRIOR = {"mu": -2, "tau": 1, "method": "mid-p"}
FLAGS = "--mu", -2, "--tau", 1, "--method", "mid-p"
COUNTS = {"n": [100, 200, 300], "y": [1, 4, 9]}


def assert_counts_were_read(rows, benchmark=None):
    upper_limits = [float(limit) for limit in pa.table(rows)["fab_upper"].to_pylist()]
    expected = interval(**COUNTS, **PRIOR).upper
    if benchmark:  # the intervals are anchored at it
        expected = annotate(COUNTS, benchmark=benchmark, **PRIOR)["fab_upper"].to_pylist()
    assert upper_limits == pytest.approx(expected, rel=1e-15)  # xlsx precision


@pytest.mark.parametrize(
    ("name", "column", "cells"),
    [
        ("integer64_code.rds", "tract", ["36061000100"]),
        ("integer64_counts.rds", "n", ["100", "200", "300"]),
        ("rownames_codes.rds", "row", ["01001"]),
        ("matrix_rownames.rds", "row", ["Ohio", "Iowa", "Utah"]),
        ("idate_na.rds", "z", ["2020-01-02", ""]),
        ("lab_chr.rds", "z", ["Male", "Female", ""]),
        ("addNA.rds", "z", ["u", "", "v"]),
        ("list.rds", "z", ["1.0", "[2, 3]", '"a"']),
        ("stata7.dta", "y", ["11", "12"]),
    ],
)
def test_reads_r_and_stata_files(name, column, cells):
    rows = read_cli_rows("annotate", CASES / "labels" / name, *FLAGS)
    assert [row[column] for row in rows[: len(cells)]] == cells
    assert rows[0]["fab_source"] == "exact"


R_CLASSES = """
d <- data.frame(area = c("a", "b", "c"), n = c(100, 200, 300), y = c(1L, 4L, 9L))
saveRDS(d[c(3, 1), ], "subset.rds")
saveRDS(data.frame(d[-1], row.names = c(1001L, 1003L, 1005L)), "codes.rds")
d$tract <- c(36061000100, 1e5, NA)
d$deferred <- as.character(c(7L, NA, 9L))
d$flag <- c(TRUE, NA, FALSE)
d$day <- structure(c(0, Inf, NA), class = "Date")
d$time <- as.POSIXct(c("2020-01-02 03:04:05", NA, "9999-01-01 00:00:00"), tz = "UTC")
d$parts <- as.POSIXlt(d$time)
d$wait <- as.difftime(1:3, units = "days")
d$scaled <- scale(1:3)
d$pair <- cbind(low = 1:3, high = 4:6)
d$inner <- data.frame(u = 1:3, v = letters[1:3])
d$cube <- array(1:12, c(3, 2, 2))
d$complex <- c(1i, 2, NA)
d$bytes <- as.raw(1:3)
d$things <- list(function(x) x, globalenv(), list(as.raw(1), NULL, quote(a + b)))
d$broken <- c("Do\\xf1a", "b", "c")
d$spss <- structure(c(1, 8, 99), class = c("haven_labelled_spss", "haven_labelled"),
    labels = c(One = 1), na_values = 8, na_range = c(90, Inf))
saveRDS(d, "odd.rds")
model <- lm(y ~ n, d)
save(d, model, file = "odd.rda")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_converts_r_column_classes():
    subprocess.run(["Rscript", write_input_file(R_CLASSES, "classes.R")], check=True)
    expected = {
        "tract": ["36061000100", "100000", ""],
        "deferred": ["7", "", "9"],
        "flag": ["true", "", "false"],
        "day": ["1970-01-01", "", ""],
        "scaled": ["-1", "0", "1"],
        "pair.high": ["4", "5", "6"],
        "inner.v": ["a", "b", "c"],
        "broken": ["Doña", "b", "c"],
        "spss": ["One", "", ""],
    }
    for file in ("odd.rds", "odd.rda"):
        rows = pa.Table.from_pylist(read_cli_rows("annotate", file, *FLAGS))
        assert_counts_were_read(rows)
        assert rows.select(list(expected)).to_pydict() == expected
        assert rows["time"][0].as_py().startswith("2020-01-02 03:04:05")
    assert "row" not in annotate("subset.rds", **PRIOR).column_names
    assert annotate("codes.rds", **PRIOR)["row"].to_pylist() == ["1001", "1003", "1005"]


@pytest.mark.parametrize(
    "cells",
    [
        [1j, 2, 3],
        [object(), {"a": 1}, [1]],
        ["\ud800", "b", None],
        [10**400, 1, 2],
        [b"\xff", b"", None],
        pd.arrays.SparseArray([0, 0, 1]),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.Categorical([1, "a", 2.5]),
        pd.to_timedelta([1, 2, None]),
        [np.zeros((2, 2))] * 3,
    ],
    ids=lambda cells: type(cells[0]).__name__,
)
def test_unusual_data_frame_columns(cells):
    result_columns = ["fab_upper"]
    frame = pd.DataFrame(COUNTS | {"odd": pd.Series(cells, dtype=getattr(cells, "dtype", object))})
    frame["code"] = ["A1", "A2", "A3"]  # an area with a blank name needs a code
    assert_counts_were_read(
        annotate(frame, benchmark="overall", **PRIOR)[result_columns], "overall"
    )
    assert_counts_were_read(annotate(COUNTS | {"odd": list(cells)}, **PRIOR))


def test_polars_object_column():
    frame = pl.DataFrame(COUNTS).with_columns(pl.Series("odd", [object()] * 3, pl.Object))
    assert_counts_were_read(
        annotate(frame, benchmark="overall", **PRIOR).select("fab_upper"), "overall"
    )


@pytest.mark.parametrize("output", ["csv", "parquet", "xlsx", "jsonl"])
def test_unusual_parquet_columns(output):
    duckdb.sql(
        r"""COPY (SELECT 100 * k AS n, k * k AS y,
        ['infinity'::DATE] AS days, '\xFF'::BLOB AS bytes,
        'infinity'::TIMESTAMP AS never, MAP {1: 'a'} AS pairs, uuid() AS id, INTERVAL 1 DAY AS wait,
        {'at': '2020-01-01 00:00:00.123456789'::TIMESTAMP_NS} AS nested, 'a' AS GEO_ID
        FROM range(1, 4) AS t(k)) TO 'in.parquet'"""
    )
    run_cli("annotate", "in.parquet", *FLAGS, "--benchmark", "overall", "-o", f"out.{output}")
    assert_counts_were_read(annotate(f"out.{output}", suffix="_2", **PRIOR), "overall")


def test_unusual_stata_spss_and_json_lines_columns():
    frame = pd.DataFrame(COUNTS | {"day": [0, 1e9, 2], "name": ["Doqa", "b", "c"]})
    pyreadstat.write_dta(frame, "in.dta", variable_format={"day": "%td"})
    assert_counts_were_read(annotate("in.dta", **PRIOR))
    pyreadstat.write_sav(frame.assign(day=datetime.date(2020, 1, 2)), "in.sav")
    write_input_file(Path("in.sav").read_bytes().replace(b"Doqa", b"Do\xf1a"), "latin.sav")
    assert annotate("latin.sav", **PRIOR)["name"][0].as_py() == "Doña"
    lines = [f'{{"n": {100 * k}, "y": {k * k}, "odd": "\\ud800"}}\n' for k in (1, 2, 3)]
    assert_counts_were_read(annotate(write_input_file("".join(lines)), **PRIOR))


def test_nul_character_in_csv_cell():
    assert_counts_were_read(
        annotate(write_input_file("n,y,odd\n100,1,a\0\n200,4,b\n300,9,c\n"), **PRIOR)
    )


def test_sql_validates_only_referenced_columns():
    file = "t=" + write_input_file('n,y,dose\n100,1,"1,2"\n200,4,1.5\n300,9,1.5\n')
    rows = read_cli_rows(
        "sql", "--read", file, "FROM fab_annotate('t', mu := -2, tau := 1, method := 'mid-p')"
    )
    assert_counts_were_read(pa.Table.from_pylist(rows))
    query = "SELECT max(dose) FROM t"
    assert_cli_error("mixed-decimal-marks", "sql", "--read", file, query, mentions=["--decimal"])
