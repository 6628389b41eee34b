"""The conventions that all public functions share: frames, warnings, validation and threads."""

import warnings
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    assert_cli_error,
    build_cli_arguments,
    get_limits,
    raises_error,
    run_cli,
)
from threadpoolctl import threadpool_info, threadpool_limits

import fabtables
from fabtables import FabtablesWarning
from fabtables._blas import limit_blas_threads

RATES = {"y": "admitted", "exposure": "people"}
COMMANDS = {
    "survey": ("people.csv", {"domain": "county", "y": "smokes", "success": 1}),
    "standardize": ("deaths.csv", {"domain": "county", "y": "deaths", "n": "people"}),
    "contrast": ("admissions.csv", RATES | {"across": "year", "baseline": "previous"}),
    "trend": ("admissions.csv", RATES | {"period": "year"}),
}
FRAME_TYPES = [(pd.read_csv, pd.DataFrame), (pl.read_csv, pl.DataFrame)]
AMBIGUOUS_PERCENTAGES = {"n": [50] * 3, "pct": [0.1] * 3}
PERCENTAGE_OPTIONS = {"estimate": "pct", "mu": -2, "tau": 1}


@pytest.mark.parametrize("command", COMMANDS)
def test_output_has_the_input_frame_type(command):
    (name, options), function = COMMANDS[command], getattr(fabtables, command)
    expected = function(EXAMPLES / name, **options)
    assert isinstance(expected, pa.Table)
    for read_csv, frame_type in FRAME_TYPES:
        actual = function(read_csv(EXAMPLES / name), **options)
        assert isinstance(actual, frame_type) and list(actual.columns) == expected.column_names
        assert get_limits(actual) == pytest.approx(get_limits(expected), nan_ok=True)
        if frame_type is pd.DataFrame:
            assert fabtables.describe(actual)["overall"] == fabtables.describe(expected)["overall"]


@pytest.mark.parametrize(("read_csv", "frame_type"), FRAME_TYPES)
def test_fit_and_summarize_return_the_input_frame_type(read_csv, frame_type):
    cells = read_csv(EXAMPLES / "poll.csv")
    result = fabtables.fit(cells, EXAMPLES / "census.csv", **POLL, engine="laplace", draws=100)
    assert isinstance(result.domains, frame_type) and isinstance(result.draws, frame_type)
    assert repr(result).startswith(f"<Fit: {len(result.domains)} rows, 400 draws; ")
    assert len(repr(result)) < 160
    assert isinstance(fabtables.summarize(result.draws), frame_type)
    domains = read_csv(EXAMPLES / "cells.csv")
    assert isinstance(fabtables.summarize(EXAMPLES / "draws.csv", domains=domains), frame_type)


@pytest.mark.parametrize("command", COMMANDS)
def test_python_and_cli_validate_the_input_identically(command):
    (name, options), function = COMMANDS[command], getattr(fabtables, command)
    with raises_error("option-has-no-effect", "`sheet`") as raised:
        function(EXAMPLES / name, **options, sheet="first")
    arguments = command, EXAMPLES / name, *build_cli_arguments(options), "--sheet", "first"
    assert_cli_error(raised.value.code, *arguments, mentions=["--sheet"])
    with raises_error("no-data-rows"):
        function(pd.read_csv(EXAMPLES / name)[:0], **options)


def test_warning_is_issued_once_at_the_calling_line(caplog):
    with pytest.warns(FabtablesWarning, match="percent=True") as records:
        fabtables.annotate(AMBIGUOUS_PERCENTAGES, **PERCENTAGE_OPTIONS)
    (record,) = records
    assert record.filename == __file__ and not caplog.records
    assert issubclass(FabtablesWarning, UserWarning)


def test_warning_filters_apply_but_do_not_change_the_metadata():
    with warnings.catch_warnings(action="ignore"):
        rows = fabtables.annotate(AMBIGUOUS_PERCENTAGES, **PERCENTAGE_OPTIONS)
    assert "percent=True" in fabtables.describe(rows)["warnings"][0]
    with warnings.catch_warnings(action="error"), pytest.raises(FabtablesWarning):
        fabtables.annotate(AMBIGUOUS_PERCENTAGES, **PERCENTAGE_OPTIONS)


def test_cli_prints_a_warning_once_and_does_not_issue_it(issued_warnings):
    pd.DataFrame(AMBIGUOUS_PERCENTAGES).to_csv("in.csv", index=False)
    assert (
        run_cli("annotate", "in.csv", *build_cli_arguments(PERCENTAGE_OPTIONS)).stderr.count(
            "Warning: "
        )
        == 1
    )
    assert not issued_warnings.text


def get_blas_thread_counts():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def test_blas_has_one_thread_during_a_call_and_is_restored_after_an_error():
    observed = []

    class Probe:
        def __arrow_c_stream__(self, requested_schema=None):
            observed.append(get_blas_thread_counts())
            return pa.table({"unrelated": [1]}).__arrow_c_stream__(requested_schema)

    with threadpool_limits(2, "blas"):
        with pytest.raises(fabtables.InputError):
            fabtables.annotate(Probe())
        assert observed == [{1}] and get_blas_thread_counts() == {2}


def test_overlapping_calls_restore_blas_threads_when_the_last_exits():
    first, second = limit_blas_threads(), limit_blas_threads()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert get_blas_thread_counts() == {1}
        assert get_blas_thread_counts() == {2}


@pytest.mark.parametrize("byte_count", [0, 100])
def test_info_distinguishes_a_truncated_sidecar_from_a_missing_one(byte_count):
    run_cli("annotate", EXAMPLES / "counts.csv", "-o", "out.csv")
    sidecar_path = Path("out.csv.json")
    sidecar_path.write_bytes(sidecar_path.read_bytes()[:byte_count])
    arguments = "metadata-not-found", "info", "out.csv"
    assert_cli_error(*arguments, mentions=["out.csv.json", "truncated"])
    sidecar_path.unlink()
    assert "truncated" not in assert_cli_error(*arguments, mentions=["out.csv.json"])
