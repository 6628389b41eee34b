"""`--success` without `--failure`, where several answers could be failures."""

import re
import shlex

import pandas as pd
import pyreadstat
import pytest
from helpers import assert_cli_error, get_numeric_columns, raises_error, read_cli_rows

from fabtables import survey

COMMAND = ["survey", "in.csv", "--domain", "area", "--y", "y", "--success"]


@pytest.mark.parametrize(
    "answers",
    [
        [1, 2, 7, 9],
        [1, 0, 88, 99],
        [1, 2, -8, -9],
        ["Daily", "Never", "Yes, in the past", "Unsure"],
    ],
)
def test_ambiguous_failures_error_suggests_valid_options(answers):
    pd.DataFrame({"area": "a", "y": pd.Series(answers).repeat([2, 3, 1, 4])}).to_csv(
        "in.csv", index=False
    )
    message = assert_cli_error("ambiguous-failure-values", *COMMAND, answers[0])
    options = re.findall(
        r"--failure (?:'[^']*'|[\w,-]+)(?: --failure (?:'[^']*'|[\w,-]+))*", message
    )
    all_failures, some_failures = (
        get_numeric_columns(
            read_cli_rows(*COMMAND, answers[0], *shlex.split(option)), "n", "estimate"
        ).tolist()
        for option in options
    )
    assert all_failures == pytest.approx([10, 0.2])
    expected_n = 9 if isinstance(answers[0], str) else 5
    assert some_failures == pytest.approx([expected_n, 2 / expected_n])


@pytest.mark.parametrize("labels", [{1: "Ill"}, {1: "Ill", 2: "Well"}, {2: "Well", 9: "Unsure"}])
def test_codes_without_a_shared_value_label_are_distinct_answers(labels):
    rows = pd.DataFrame({"area": "a", "y": [1, 2, 2, 9]})
    pyreadstat.write_sav(rows, "in.sav", variable_value_labels={"y": labels})
    with raises_error("ambiguous-failure-values", "2 answers") as error:
        survey("in.sav", domain="area", y="y", success=1)
    failure = re.search("failure='(.*?)'", str(error.value))[1]
    rows = survey("in.sav", domain="area", y="y", success=1, failure=failure)
    assert rows["estimate"].to_pylist() == [0.25]


def test_ambiguous_failures_error_uses_python_keywords():
    with raises_error("ambiguous-failure-values", "failure='2,9'", "failure=2", "'9'"):
        survey({"area": ["a"] * 3, "y": [1, 2, 9]}, domain="area", y="y", success=1)


@pytest.mark.parametrize(
    ("answers", "success", "expected"),
    [([1, 2, 2, None], 1, 1 / 3), ([1, 2, 3, 3], [1, 2], 0.5), (["a", "b", "Refused"], "a", 0.5)],
)
def test_single_failure_value_needs_no_option(answers, success, expected):
    rows = survey(
        {"area": ["a"] * len(answers), "y": answers}, domain="area", y="y", success=success
    )
    assert rows["estimate"].to_pylist() == pytest.approx([expected])
