"""Rows that share a domain and an age: populations are summed by sex, but not by cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    assert_cli_error,
    get_numeric_columns,
    raises_error,
    read_cli_rows,
    run_cli,
)

from fabtables import FabtablesWarning, describe, standardize

CAUSES = CASES / "rates/causes.csv"
COLUMNS = {"domain": "county", "y": "deaths", "n": "people", "per": 100_000}
FLAGS = ["--domain", "county", "--y", "deaths", "--n", "people", "--per", 100_000]


def compute_rates(cells, **options):
    return np.asarray(standardize(cells, **COLUMNS, **options)["estimate"]).tolist()


def split_by_sex(cells):
    men = cells.assign(sex="M", deaths=cells.deaths // 3, people=cells.people * 4 // 9)
    women = cells.assign(
        sex="F", deaths=cells.deaths - men.deaths, people=cells.people - men.people
    )
    return pd.concat([men, women], ignore_index=True)


def test_population_repeated_by_cause_requires_repeated_n():
    mentions = ["rows 1 and 2 (60,000)", "--repeated-n once", "--repeated-n add"]
    assert_cli_error("repeated-population", "standardize", CAUSES, *FLAGS, mentions=mentions)
    for choice, expected_rate in (("once", 84.50), ("add", 42.25)):
        rows = read_cli_rows("standardize", CAUSES, *FLAGS, "--repeated-n", choice)
        assert get_numeric_columns(rows, "estimate")[0] == pytest.approx(expected_rate, abs=0.005)


def test_causes_within_sexes():
    cells = split_by_sex(pd.read_csv(CAUSES))
    cells = cells.assign(id=cells.index, crude=cells.deaths / cells.people, code=cells.cause + "!")
    with raises_error("repeated-population", "repeated_n='once'"):
        compute_rates(cells)
    assert compute_rates(cells, repeated_n="once") == pytest.approx(
        compute_rates(CAUSES, repeated_n="once")
    )
    # Equal counts of men and women are still distinct populations.
    cells.loc[(cells.county == "Ash") & (cells.age == "65+"), "people"] = 7500
    assert compute_rates(cells, repeated_n="once") == pytest.approx(
        compute_rates(CAUSES, repeated_n="once")
    )


def test_sexes_are_summed_despite_coincidental_ties():
    both_sexes = pd.read_csv(CAUSES).query("cause == 'fall'")
    cells = split_by_sex(both_sexes)
    cells.loc[(cells.county == "Ash") & (cells.age == "65+"), "people"] = 7500
    for file in (cells, cells.drop(columns="sex")):
        rows = standardize(file, **COLUMNS)
        assert rows["estimate"].tolist() == pytest.approx(compute_rates(both_sexes))
        assert not describe(rows)["warnings"]
    with raises_error("inconsistent-population", "repeated_n='once'"):
        compute_rates(cells, repeated_n="once")


def test_repeated_n_once_accepts_blanks_and_rejects_mismatches():
    cells = pd.read_csv(CAUSES)
    blanked = cells.assign(people=cells.people.where(cells.cause == "fire"))
    assert compute_rates(blanked, repeated_n="once") == compute_rates(cells, repeated_n="once")
    cells.loc[3, "people"] += 1
    with raises_error("inconsistent-population", "row 3", "25,000", "row 4"):
        compute_rates(cells, repeated_n="once")
    with pytest.warns(FabtablesWarning, match="Most repeat its people"):
        standardize(cells, **COLUMNS)


def test_summary_counts_filtered_and_excluded_rows():
    cells = pd.read_csv(CAUSES)
    falls = cells.query("cause == 'fall'")
    assert compute_rates(cells, where={"cause": "fall"}) == compute_rates(falls)
    totals = falls.groupby(["county", "cause"], as_index=False).sum().assign(age="All ages")
    excluded_rows = pd.DataFrame({"county": ["Ash", None], "age": ["?", "65+"], "cause": "fall"})
    rows = pd.concat([cells, totals, excluded_rows.assign(deaths=1, people=[np.nan, 50])])
    rows.to_csv("in.csv", index=False)
    result = run_cli("standardize", "in.csv", *FLAGS, "--where", "cause!=fire", "--missing", "?")
    assert (
        "6 domains from 18 of 44 rows (left out: 18 by --where, 6 as totals over the ages, "
        "1 of unknown age, 1 with no domain)" in result.stderr
    )
