"""Unwritable outputs, signals, corrupt files and escaped text."""

import errno
import json
import os
import signal
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import xlsxwriter
from helpers import assert_cli_error, read_cli_rows, run_cli, write_input_file

from fabtables import describe
from fabtables._estimators.counts.annotation import Annotation
from fabtables._io import workbook_writer
from fabtables._io.reader import read_source

COUNTS_CSV = "area,n,y\nElm,10,1\nFir,20,2\nOak,30,3\n"
ANNOTATE = "annotate", "in.csv", "--mu", -2, "--tau", 1


@pytest.fixture
def forbid_analysis(monkeypatch):
    monkeypatch.setattr(Annotation, "__init__", lambda *_, **__: pytest.fail("analysis started"))


def test_unwritable_output_is_rejected_before_analysis(forbid_analysis, monkeypatch):
    def deny_permission(**_):  # permission bits do not restrict root
        raise PermissionError(errno.EACCES, "Permission denied")

    write_input_file(COUNTS_CSV)
    assert_cli_error("cannot-write-output", *ANNOTATE, "-o", "x" * 300 + ".csv")
    monkeypatch.setattr(tempfile, "TemporaryFile", deny_permission)
    assert_cli_error(
        "cannot-write-output", *ANNOTATE, "-o", "out.csv", mentions=["out.csv: Permission denied"]
    )


def test_too_many_worksheet_rows_are_rejected_before_analysis(forbid_analysis, monkeypatch):
    write_input_file(COUNTS_CSV)
    monkeypatch.setattr(workbook_writer, "MAX_SHEET_ROWS", 2)
    assert_cli_error("worksheet-too-large", *ANNOTATE, "-o", "out.xlsx", mentions=["3 rows"])


def test_worksheet_row_limit_applies_after_where(monkeypatch):
    write_input_file(COUNTS_CSV)
    monkeypatch.setattr(workbook_writer, "MAX_SHEET_ROWS", 2)
    run_cli(*ANNOTATE, "--where", "area!=Oak", "-o", "out.xlsx")
    assert read_source("out.xlsx").row_count == 2


# Runs the CLI with a DuckDB function, and a writer, that send a signal to their own process.
SIGNAL_SCRIPT = """
import os, signal, sys
from fabtables._api import connect as _connect
from fabtables._cli.main import main
from fabtables._io import writer

signal_number, stage, disposition = sys.argv[1:4]
signal.signal(int(signal_number), getattr(signal, disposition))
def send_signal(*_):
    os.kill(os.getpid(), int(signal_number))
open_tables = _connect.open_tables
def open_with_function(tables):
    connection = open_tables(tables)
    connection.create_function("send_signal", lambda x: send_signal() or x, ["INT"], "INT")
    return connection
_connect.open_tables = open_with_function
if stage == "write":
    writer.write_delimited_text = send_signal
endless_query = "SELECT sum(hash(range)) FROM range(1e15::BIGINT)"
query = f"SELECT send_signal(0) UNION ALL {endless_query}" if stage == "query" else "SELECT 1"
sys.argv[1:] = ["sql", query, "-o", "out.csv"]
main()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("signal_name", "stage", "disposition", "expected_status"),
    [
        ("SIGINT", "query", "SIG_DFL", 1),
        ("SIGTERM", "query", "SIG_DFL", 143),
        ("SIGHUP", "write", "SIG_DFL", 129),
        ("SIGHUP", "write", "SIG_IGN", 0),  # as under nohup
    ],
)
def test_signal_is_not_an_input_error(signal_name, stage, disposition, expected_status):
    arguments = str(getattr(signal, signal_name).value), stage, disposition
    process = subprocess.run(
        [sys.executable, "-c", SIGNAL_SCRIPT, *arguments],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert process.returncode == expected_status, process.stderr
    assert "Error" not in process.stderr
    assert os.listdir() == ([] if expected_status else ["out.csv"])  # noqa: PTH208


@pytest.mark.parametrize("length", [0, 10, 200])
def test_truncated_sidecar_is_reported_and_rewritten(length):
    write_input_file(COUNTS_CSV)
    run_cli(*ANNOTATE, "-o", "out.csv")
    sidecar_path = Path("out.csv.json")
    sidecar_path.write_bytes(sidecar_path.read_bytes()[:length])
    stderr = run_cli("info", "out.csv", status=2).stderr
    assert "out.csv.json is truncated" in stderr  # a warning that precedes the error
    assert_cli_error("metadata-not-found", "info", "out.csv")
    run_cli(*ANNOTATE, "--level", 0.8, "-o", "out.csv")
    assert describe("out.csv")["level"] == 0.8


def test_flipped_bit_in_parquet_page_is_detected():
    run_cli("sql", "SELECT 0.123456789::DOUBLE AS x", "-o", "out.parquet")
    content = bytearray(Path("out.parquet").read_bytes())
    content[content.index(struct.pack("<d", 0.123456789))] ^= 1
    assert_cli_error(
        "corrupt-file", "sql", "--read", f"t={write_input_file(content, 'out.parquet')}", "FROM t"
    )


ESCAPED_LABELS = ["a_x000D_b", "a\rb", "_x005F_", "_x0041_", "ax005F_b", "a\x1bb"]


def test_xlsx_round_trip_preserves_escape_sequences():
    write_input_file(
        "\n".join(json.dumps({"label": label}) for label in ESCAPED_LABELS), "in.jsonl"
    )
    run_cli("sql", "--read", "t=in.jsonl", "FROM t", "-o", "out.xlsx")
    assert read_source("out.xlsx").read_column(0).to_pylist() == ESCAPED_LABELS


def test_xlsx_shared_strings_preserve_escape_sequences():
    with xlsxwriter.Workbook("in.xlsx") as workbook:  # a shared string table, as Excel writes
        workbook.add_worksheet().write_column(0, 0, ["label", *ESCAPED_LABELS])
    rows = read_cli_rows("sql", "--read", "t=in.xlsx", "FROM t")
    assert [row["label"] for row in rows] == ESCAPED_LABELS
