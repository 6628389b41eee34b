"""Durations, and the time zones of R timestamps."""

import datetime
import os
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import (
    CASES,
    COMMAND,
    get_numeric_columns,
    parse_csv,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, describe, interval, standardize

PARQUET = CASES / "tables/duration.parquet"
EVENTS, DAYS = [12, 30, 22, 9, 41, 18], [1000, 2100, 1900, 800, 3000, 1500]
DURATIONS = [datetime.timedelta(days) for days in DAYS]
RATE = {"y": "events", "exposure": "followup", "per": 1000}
FLAGS = "--y", "events", "--exposure", "followup", "--per", 1000
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")


def compute_upper_limits(followup):
    return np.array(annotate({"events": EVENTS, "followup": followup}, **RATE)["fab_upper"])


def write_workbook(*rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save("in.xlsx")
    return "in.xlsx"


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_are_read_as_days_at_any_resolution(unit, issued_warnings):
    table = pa.table({"events": EVENTS, "followup": pa.array(DURATIONS, pa.duration(unit))})
    for frame in (table, table.to_pandas(), pl.from_arrow(table)):
        issued_warnings.clear()
        assert np.array(annotate(frame, **RATE)["fab_upper"]) == pytest.approx(
            compute_upper_limits(DAYS)
        )
        assert issued_warnings.text.count("'followup' holds durations, and is read in days") == 1


@pytest.mark.parametrize("output", ["csv", "parquet", "xlsx", "jsonl"])
@pytest.mark.slow
def test_durations_round_trip_through_files(output):
    workbook_path = write_workbook(
        ["events", "followup"], *zip(EVENTS, DURATIONS, strict=True), [5, "n/a"]
    )
    for file in (PARQUET, workbook_path):
        run_cli("annotate", file, *FLAGS, "-o", f"out.{output}")
        assert "is read in days" in describe(f"out.{output}")["warnings"][0]
        rows = read_cli_rows(
            "annotate", f"out.{output}", *FLAGS, "--benchmark", "overall", "--suffix", 2
        )[:6]
        assert get_numeric_columns(rows, "followup").tolist() == DAYS
        for name in ("fab_upper", "fab_upper2"):
            assert get_numeric_columns(rows, name) == pytest.approx(compute_upper_limits(DAYS))


def test_person_time_by_age():
    cells = pd.DataFrame({"area": "a", "age": ["0-64", "65+"], "y": [1, 9], "n": [1000.5, 100]})
    duration_cells = cells.assign(n=pd.to_timedelta(cells.n, unit="D"))
    assert standardize(duration_cells, domain="area")["n"].tolist() == [1100.5]


def test_unused_duration_column_is_unmodified():
    workbook_path = write_workbook(["n", "y", "wait"], [9, 1, datetime.timedelta(minutes=90)])
    result = run_cli("annotate", workbook_path, "--mu", 0, "--tau", 1)
    assert parse_csv(result.stdout)[0]["wait"] == "1:30:00" and "durations" not in result.stderr
    assert read_cli_rows("sql", "SELECT INTERVAL 36 HOUR AS wait") == [{"wait": "1.5"}]


@needs_r
def test_difftime_keeps_unit_and_logs_warning():
    script = f"""saveRDS(data.frame(events = c{tuple(EVENTS)},
        followup = as.difftime(c{tuple(DAYS)}, units = "weeks")), "in.rds")"""
    subprocess.run(["Rscript", write_input_file(script, "weeks.R")], check=True)
    rows = annotate("in.rds", **RATE)
    assert np.array(rows["fab_upper"]) == pytest.approx(compute_upper_limits(DAYS))
    assert "is read in weeks" in describe(rows)["warnings"][0]


TIME_ZONE_SCRIPT = """
days <- c("2020-01-02", "2020-07-02", NA)
d <- data.frame(n = 9, y = 1:3, berlin = as.POSIXct(days, tz = "Europe/Berlin"),
    lima = as.POSIXct(days, tz = "America/Lima"), local = as.POSIXct(days),
    odd = structure(c(0, 0, 0), class = c("POSIXct", "POSIXt"), tzone = "Nowhere/Land"))
saveRDS(d, "in.rds")
"""


@pytest.mark.slow
@needs_r
@pytest.mark.parametrize("system_zone", ["UTC", "Australia/Sydney"])
def test_r_timestamps_keep_local_date(system_zone):
    options = {"env": os.environ | {"TZ": system_zone}, "check": True, "capture_output": True}
    subprocess.run(["Rscript", write_input_file(TIME_ZONE_SCRIPT, "zones.R")], **options)
    process = subprocess.run([*COMMAND, "annotate", "in.rds", "--mu", "0", "--tau", "1"], **options)
    assert b"'Nowhere/Land' is not known" in process.stderr
    for column in ("berlin", "lima", "local"):
        timestamps = [row[column][:16] for row in parse_csv(process.stdout.decode())]
        assert timestamps == ["2020-01-02 00:00", "2020-07-02 00:00", ""]


@pytest.mark.slow
def test_durations_in_sql_and_in_arrays():
    expected = interval(y=EVENTS, exposure=DAYS, mu=-4, tau=1).upper
    actual = interval(y=EVENTS, exposure=pd.Series(DURATIONS), mu=-4, tau=1).upper
    assert actual == pytest.approx(expected)
    query = "FROM fab_annotate('t', y := 'events', exposure := 'followup', mu := -4, tau := 1)"
    for file in (
        PARQUET,
        write_workbook(["events", "followup"], *zip(EVENTS, DURATIONS, strict=True)),
    ):
        result = run_cli("sql", "--read", f"t={file}", query)
        assert get_numeric_columns(parse_csv(result.stdout), "fab_upper") == pytest.approx(expected)
        assert "is read in days" in result.stderr


def test_date_matches_midnight_timestamp_in_any_zone():
    days = pd.to_datetime(["2020-01-02", "2020-07-02"]).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"day": days, "n": 9, "y": [1, 2]})
    assert annotate(frame, mu=0, tau=1, where={"day": "2020-07-02"}).y.tolist() == [2]
