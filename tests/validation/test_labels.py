"""Value labels: the code identifies a value, and the label is only its display name."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import (
    CASES,
    assert_cli_error,
    get_numeric_columns,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, describe, fit, survey

LABELS = CASES / "labels"
FIT = {"y": "y", "population_count": "people", "engine": "laplace", "domain": "county"}
COUNTIES = {1: "Washington", 2: "Adams", 3: "Washington"}


def write_labelled_file(frame, name="in.sav", **labels):
    write = pyreadstat.write_dta if name.endswith("dta") else pyreadstat.write_sav
    write(pd.DataFrame(frame), name, variable_value_labels=labels)
    return name


def get_estimates(table, column="estimate"):
    return dict(zip(table[0].to_pylist(), table[column].to_pylist(), strict=True))


@pytest.mark.parametrize("name", ["same_label.dta", "same_label.sav"])
def test_areas_with_same_label_stay_distinct(name):
    actual = get_estimates(survey(LABELS / name, domain="county", y="y"))
    assert actual == pytest.approx({"Adams": 0.5, "Washington (1)": 0.1, "Washington (3)": 0.9})


@pytest.mark.parametrize(
    ("codes", "labels", "names"),
    [
        ([1, 2], {1: "DeKalb", 2: "Dekalb "}, ["DeKalb (1)", "Dekalb (2)"]),
        ([1, 2], {1: "2"}, ["2 (1)", "2"]),
        ([1, 2], {1: "NA", 2: "."}, ["NA", "."]),
        (["a", "b"], {"a": "Lee", "b": "Lee"}, ["Lee (a)", "Lee (b)"]),
        ([1, 2], COUNTIES, ["Washington", "Adams"]),
    ],
)
def test_each_code_gets_unique_name(codes, labels, names):
    file = write_labelled_file({"area": np.repeat(codes, 2), "y": [0, 0, 1, 1]}, area=labels)
    assert get_estimates(survey(file, domain="area", y="y")) == dict(
        zip(names, [0, 1], strict=True)
    )


def test_labels_do_not_affect_design_groups_or_covariates():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.integers(1, 5, 600) for name in ("stratum", "psu", "area")})
    frame = frame.assign(y=rng.integers(0, 2, 600))
    identical_labels = dict.fromkeys(range(1, 5), "Same")
    options = {"domain": "area", "y": "y", "strata": "stratum", "psu": "psu"}
    actual = survey(
        write_labelled_file(frame, "in.dta", stratum=identical_labels, psu=identical_labels),
        **options,
    )
    assert actual.to_pydict() == survey(frame, **options).to_dict("list")

    areas = pd.DataFrame({"g": [1, 2, 3] * 8, "n": 40, "y": rng.binomial(40, [0.1, 0.6, 0.2] * 8)})
    file = write_labelled_file(areas, g={2: "Same", 3: "Same"})
    for labelled_options, unlabelled_options in (
        ({"by": "g"}, {"by": "g"}),
        ({"covariates": "g"}, {"covariates": "factor(g)"}),
    ):
        expected = annotate(areas, prior="held-out", **unlabelled_options).mu.tolist()
        assert annotate(file, prior="held-out", **labelled_options)["mu"].to_pylist() == expected


def test_sparsely_labelled_measurement_stays_numeric():
    areas = pd.DataFrame({"age": np.arange(70, 91), "n": 40, "y": np.arange(21) % 7 + 3})
    actual = annotate(
        write_labelled_file(areas, age={90: "90 or over"}), prior="held-out", covariates="age"
    )
    assert (
        actual["mu"].to_pylist() == annotate(areas, prior="held-out", covariates="age").mu.tolist()
    )


def fit_county_means(sample_labels, population, **population_labels):
    """Fit three counties, coded 1, 2 and 3 in the sample, with increasing rates."""
    sample = {"county": [1, 2, 3], "n": 100, "y": [10, 50, 90]}
    population_table = write_labelled_file(
        {"county": population, "people": 1000}, "people.sav", **population_labels
    )
    rows = fit(
        write_labelled_file(sample, county=sample_labels), population_table, n="n", **FIT
    ).domains
    return get_estimates(rows, "estimate")


@pytest.mark.parametrize(
    ("sample_labels", "population", "labels", "expected"),
    [
        (COUNTIES, [3, 2, 1], None, {"3": 0.9, "2": 0.5, "1": 0.1}),
        (
            COUNTIES,
            [3, 2, 1],
            COUNTIES,
            {"Washington (3)": 0.9, "Adams": 0.5, "Washington (1)": 0.1},
        ),
        (COUNTIES, [3, 2, 1], {1: "A", 2: "B", 3: "C"}, {"C": 0.9, "B": 0.5, "A": 0.1}),
        # Different codings, as Stata's encode produces.
        (
            {1: "A", 2: "B", 3: "C"},
            [1, 2, 3],
            {1: "C", 2: "A", 3: "B"},
            {"C": 0.9, "A": 0.1, "B": 0.5},
        ),
        ({1: "01", 2: "03", 3: "05"}, [5, 3, 1], None, {"5": 0.9, "3": 0.5, "1": 0.1}),
        ({1: "2", 2: "4", 3: "6"}, [3, 2, 1], None, {"3": 0.9, "2": 0.5, "1": 0.1}),
    ],
)
def test_join_uses_only_codes_or_only_labels(sample_labels, population, labels, expected):
    actual = fit_county_means(sample_labels, population, **({"county": labels} if labels else {}))
    assert actual == pytest.approx(expected)


def test_ambiguous_labelled_join_is_rejected():
    with raises_error("ambiguous-value-labels", "county", "people.sav", "in.sav"):
        fit_county_means({1: "3", 2: "1", 3: "2"}, [1, 2, 3])
    with raises_error("ambiguous-join-value", "'Washington (1)', 'Washington (3)'"):
        fit_county_means(COUNTIES, ["Washington", "Adams"])


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("yn.dta", {"y": "y"}, 0.25),
        ("zero_niu.rds", {"y": "insured", "weight": "wt"}, 0.57536),
        ("zero_niu.rds", {"y": "insured", "weight": "wt", "success": "Yes"}, 0.57536),
        ("zero_niu.rds", {"y": "insured", "weight": "wt", "success": 2}, 0.57536),
        ("one_is_no.dta", {"y": "insured", "weight": "wt"}, 0.57536),
    ],
)
def test_labelled_outcomes(name, options, expected):
    actual = survey(LABELS / name, domain="area", **options)["estimate"][0].as_py()
    assert actual == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("no", "yes", "labels"),
    [
        (0, 1, {0: "N", 1: "Y"}),
        (2, 1, {1: "Y", 2: "N"}),
        (1, 0, {0: "Yes", 1: "No"}),
        (2, 1, {1: "1. Yes", 2: "2. No"}),
        (1, 2, {1: "0", 2: "1"}),
        (0, 1, {0: "None", 1: "Some"}),
        (0, 1, {0: "No difficulty", 1: "Difficulty"}),
        (0, 1, {1: "Yes"}),
        (0, 1, {0: "Has cover", 1: "No cover"}),
        ("n", "y", {"n": "No", "y": "Yes"}),
    ],
)
@pytest.mark.slow
def test_labelled_outcome_is_consistent_across_entry_points(no, yes, labels):
    refusal_code = "r" if isinstance(no, str) else 9
    frame = {"county": ["a", "b"] * 5, "y": np.repeat([yes, no, no, no, refusal_code], 2), "n": 1}
    file = write_labelled_file(frame, y=labels | {refusal_code: "Don't know/Not sure"})
    population_table = {"county": ["a", "b"], "people": [10, 10]}
    assert get_estimates(survey(file, domain="county", y="y")) == {"a": 0.25, "b": 0.25}
    assert get_estimates(fit(file, population_table, **FIT).domains) == pytest.approx(
        {"a": 0.25, "b": 0.25}
    )
    run_cli("annotate", file, "--mu", 0, "--tau", 1, "-o", "out.csv")
    upper_limits = pd.read_csv("out.csv").fab_upper[::2].tolist()
    assert upper_limits[0] == 1 > upper_limits[1] == upper_limits[2] == upper_limits[
        3
    ] and np.isnan(upper_limits[4])
    assert describe("out.csv") is not None


@pytest.mark.parametrize(
    "labels",
    [
        {1: "Covered", 2: "Not covered"},
        {0: "NIU", 1: "Not covered", 2: "Covered"},
        {0: "Yes", 1: "Never"},
        {0: "Not applicable", 1: "Ticked"},
        {1: "Yes", 2: "Yes, but only in pregnancy", 3: "No"},
    ],
)
def test_ambiguous_labelled_outcome_is_rejected(labels):
    file = write_labelled_file({"county": "a", "y": list(labels), "n": 1}, y=labels)
    population_table = write_input_file("county,people\na,10\n", "people.csv")
    for command in (
        ["survey", file, "--domain", "county", "--y", "y"],
        ["annotate", file, "--mu", 0, "--tau", 1],
        [
            "fit",
            file,
            "--population",
            population_table,
            "--domain",
            "county",
            "--y",
            "y",
            "--population-count",
            "people",
        ],
    ):
        assert_cli_error("ambiguous-value-labels", *command, mentions=["'y'", "--success"])


def test_where_matches_label_code_or_both():
    frame = {"state": [1, 2, 3, 4], "n": [10, 20, 30, 40], "y": 1}
    file = write_labelled_file(frame, state={1: "Lee", 2: "Lee", 3: "4", 4: "5"})

    def get_sizes(*options):
        rows = read_cli_rows("annotate", file, "--mu", 0, "--tau", 1, *options)
        return np.atleast_1d(get_numeric_columns(rows, "n")).tolist()

    assert get_sizes("--where", "state=lee") == [10, 20]
    assert get_sizes("--where", "state=2") == get_sizes("--where", "state=Lee (2)") == [20]
    assert get_sizes("--where", "state=4 (3)") == [30]
    assert get_sizes("--where", "state=", "--missing", "2") == [20]
    command = "annotate", file, "--mu", 0, "--tau", 1, "--where", "state=4"
    assert_cli_error("ambiguous-value-labels", *command, mentions=["'4 (3)', '5 (4)'"])


def test_success_matches_every_code_with_label():
    file = write_labelled_file(
        {"area": "a", "y": [1, 2, 3, 4, 8]},
        y={1: "Ill", 2: "Ill", 3: "Well", 4: "Well", 8: "Refused"},
    )
    assert get_estimates(survey(file, domain="area", y="y", success="Ill")) == {"a": 0.5}


def test_outcome_parsed_by_code_logs_success_label():
    file = write_labelled_file({"area": "a", "y": [0, 0, 1]}, y={0: "Ja", 1: "Nein"})
    assert "'Nein' counts as 1" in run_cli("survey", file, "--domain", "area", "--y", "y").stderr


def test_empty_missing_option_keeps_na_region():
    command = "survey", LABELS / "na_region.csv", "--domain", "region", "--y", "y"
    assert "--missing" in run_cli(*command).stderr
    assert "NA" in [row["region"] for row in read_cli_rows(*command, "--missing", "")]
