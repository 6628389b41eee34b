"""Several surveys in one file, whose strata share their codes."""

import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, get_public_data_path, parse_csv, run_cli

from fabtables import survey

STACKED = CASES / "surveys" / "stacked.csv"
COMMAND = ["survey", STACKED, "--y", "y", "--weight", "w", "--psu", "psu", "--domain", "area"]


def test_composite_strata_match_per_year_standard_errors():
    result = run_cli(*COMMAND, "--by", "year", "--strata", "year,stratum")
    standard_errors = {
        (row["area"], row["year"]): float(row["se"]) for row in parse_csv(result.stdout)
    }
    assert standard_errors["Cedar", "2021"] == pytest.approx(0.0293, abs=5e-5)  # from R's svyby
    assert "PSUs differ" not in result.stderr
    for year, rows in pd.read_csv(STACKED).groupby("year"):
        single_year = survey(rows, domain="area", y="y", weight="w", strata="stratum", psu="psu")
        expected = [standard_errors[area, str(year)] for area in single_year["area"].tolist()]
        assert single_year["se"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "year_option", ["--by year", "--period year", "--domain year", "--where year=2021"]
)
def test_warning_if_psus_differ_by_year(year_option):
    stderr = run_cli(*COMMAND, "--strata", "stratum", *year_option.split()).stderr
    assert (
        "In 8 of 8 strata the PSUs differ by year" in stderr and "--strata year,stratum" in stderr
    )


def test_no_warning_if_groups_lack_psus_by_chance(issued_warnings):
    people = pd.read_csv(EXAMPLES / "people.csv").sample(600, random_state=0)
    people["sex"] = ["f", "m"] * 300
    assert (people.groupby("psu").sex.nunique() == 1).sum() > 20
    survey(people, domain="county", y="smokes", success=1, strata="stratum", psu="psu", by="sex")
    assert "PSUs differ" not in issued_warnings.text


def test_no_warning_for_the_groups_of_a_real_survey(issued_warnings):
    design = {"weight": "WTMEC2YR", "strata": "SDMVSTRA", "psu": "SDMVPSU"}
    file = get_public_data_path("surveys/nhanes.csv")
    survey(file, domain="agecat", y="HI_CHOL", by="race,RIAGENDR", **design)
    assert "PSUs differ" not in issued_warnings.text
