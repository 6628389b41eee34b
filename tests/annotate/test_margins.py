"""Published estimates: standard errors, margins of error, and rates per 100,000."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)
from scipy import stats

from fabtables import annotate, connect, interval

CLOPPER_PEARSON = {"method": "clopper-pearson"}
CENSUS = ["--estimate", "S1701_C03_001E", "--moe", "S1701_C03_001M", "--preset", "recommended"]


def test_census_download_needs_no_preprocessing():
    rows = read_cli_rows("annotate", CASES / "census.csv", *CENSUS, "--per", 100)
    assert [row["NAME"] for row in rows] == [f"Tract {k + 1}" for k in range(7)]
    assert [row["fab_source"] == "invalid" for row in rows] == [k == 2 for k in range(7)]
    n_eff, lower, upper = get_numeric_columns(rows, "n_eff", "fab_lower", "fab_upper")
    assert n_eff[0] == pytest.approx(305.8, abs=0.05)
    assert n_eff[3] == pytest.approx(0.279 * 0.721 * (1.644854 / 0.08) ** 2)
    assert lower[1] == 0 and 4.6 <= upper[1] < 12 and "published" in rows[1]["fab_note"]
    assert lower[0] < 12.4 < upper[0] < 17
    assert_cli_error(
        "proportion-above-one", "annotate", CASES / "census.csv", *CENSUS, mentions=["--per"]
    )


@pytest.mark.parametrize("method", ["clopper-pearson", "wald"])
@pytest.mark.parametrize("error", [{"se": "e"}, {"moe": "e"}, {"moe": "e", "moe_level": 0.99}])
@pytest.mark.slow
def test_sql_matches_python_and_boundary_estimates_keep_their_margin(error, method):
    frame = pd.DataFrame(
        {
            "estimate": [12.4, 0, 100, 0, None, 5, 5, 5, 101, -666666666],
            "e": ["3.1", "4.6", "±2", "100", "1", "*****", "0", "-555555555", "1", "1"],
        }
    )
    options = {"mu": -3, "tau": 0.2, "per": 100, "method": method} | error
    python = annotate(frame, **options)
    with connect() as connection:
        connection.register("t", frame)
        sql_arguments = "".join(f", {name} := {value!r}" for name, value in options.items())
        sql = connection.sql(f"FROM fab_annotate('t'{sql_arguments})").df()
    pd.testing.assert_frame_equal(sql, python, check_dtype=False, rtol=1e-7)
    z = 1 if "se" in error else stats.norm.ppf((1 + error.get("moe_level", 0.9)) / 2)
    expected = interval(
        n=0.124 * 0.876 / (0.031 / z) ** 2, estimate=0.124, mu=-3, tau=0.2, method=method
    )
    assert get_limits(python)[:, 0] == pytest.approx(100 * np.array(expected))
    assert python.fab_upper[1] >= 4.6 and python.fab_lower[2] <= 98 and python.fab_upper[3] == 100
    assert np.flatnonzero(python.fab_source == "invalid").tolist() == [4, 6, 8, 9]
    assert get_limits(python)[:, [5, 7]] == pytest.approx(5)  # the controlled estimates


def test_errors_in_other_units_or_with_n_are_rejected():
    frame = pd.DataFrame({"estimate": [0.1, 0.2, 0.3], "moe": [3, 4, 5], "n": 9})
    with raises_error("implausible-input", "`moe`"):
        annotate(frame, moe="moe", mu=0, tau=1)
    with raises_error("conflicting-options", "`moe`", "`n`"):
        annotate(frame, moe="moe", n="n", mu=0, tau=1)


def test_per_scales_input_and_output():
    counts = pd.DataFrame({"n": [200_000, 50_000], "y": [30, 2]})
    options = {"mu": -9, "tau": 0.5, "compare": True} | CLOPPER_PEARSON
    unscaled = annotate(counts, **options).select_dtypes(float)
    for frame in (
        counts,
        counts[["n"]].assign(estimate=[15, 4]),
        counts.assign(estimate=[15.0, 4.0]),
    ):
        actual = annotate(frame, per=100_000, **options)[unscaled.columns]
        pd.testing.assert_frame_equal(actual, 1e5 * unscaled, rtol=1e-8)


@pytest.mark.parametrize(
    ("header", "per"),
    [
        ("rate_per_100k", 100000),
        ("Deaths per 100,000", 100000),
        ("cases/1000", 1000),
        ("rate ‰", 1000),
        ("perMillion", 1000000),
    ],
)
def test_rate_scale_is_detected_from_header(header, per):
    command = [
        "annotate",
        write_input_file(f'n,"{header}"\n90000,0.4\n'),
        "--estimate",
        header,
        "--mu",
        -9,
        "--tau",
        1,
    ]
    assert_cli_error("suspected-wrong-measure", *command, mentions=[f"--per {per}"])
    run_cli(*command, "--per", per)
    run_cli(*command, "--trust-input")


def test_rate_scale_is_detected_from_counts():
    path = get_public_data_path("rates/wonder_states.txt")
    command = [
        "annotate",
        path,
        "--n",
        "Population",
        "--estimate",
        "Crude Rate",
        "--preset",
        "recommended",
    ]
    for wrong_options in ([], ["--per", 1000]):
        assert_cli_error(
            "suspected-wrong-measure",
            *command,
            *wrong_options,
            mentions=["'Deaths'", "--per 100000"],
        )
    first = read_cli_rows(*command, "--per", 100000)[0]
    assert first["Crude Rate"] == "0.3 (Unreliable)"
    assert 0.1 < float(first["fab_lower"]) < 0.3 < float(first["fab_upper"]) < 0.6


def test_georgia_widths_match_published_errors():
    path = get_public_data_path("rates/georgia_acs.csv")
    rows = annotate(
        path, estimate="college", se="college.se", per=100, preset="recommended"
    ).to_pandas()
    widths = (rows.fab_upper - rows.fab_lower) / (2 * 1.96 * rows["college.se"].astype(float))
    assert len(rows) == 159 and 0.9 < widths.median() < 1.1
