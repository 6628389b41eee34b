"""The outputs of `survey` and `standardize` carry the metadata that `report` requires."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, run_cli

from fabtables import describe

DEATHS = ["standardize", "in.csv", "--domain", "county", "--y", "deaths", "--n", "people"]


def run_and_report(*command):
    run_cli(*command, "-o", "out.csv")
    run_cli("report", "out.csv", "-o", "page.html")
    return describe("out.csv"), Path("page.html").read_text("utf-8")


@pytest.fixture
def cells():
    cells = pd.read_csv(EXAMPLES / "deaths.csv")[:40].query("age != '0-34'")
    cells.to_csv("in.csv", index=False)
    return cells


def test_survey_overall_rate_is_weighted():
    rows = pd.read_csv(CASES / "surveys/one_psu.csv")
    rows.assign(w=rows.w + 300 * rows.y, y=rows.y.mask(rows.index == 30)).to_csv(
        "in.csv", index=False
    )
    rows = pd.read_csv("in.csv").dropna().query("stratum != 7")
    options = [
        "--domain",
        "area",
        "--y",
        "y",
        "--weight",
        "w",
        "--where",
        "stratum!=7",
        "--per",
        100,
    ]
    metadata, page = run_and_report("survey", "in.csv", *options)
    overall = 100 * np.average(rows.y, weights=rows.w)
    assert metadata["overall"] == pytest.approx(overall) and f"{overall:.0f}" in page
    assert "have no y" in metadata["warnings"][0] and "have no y" in page


def test_direct_rates_name_their_standard(cells):
    metadata, page = run_and_report(*DEATHS, "--standard", "esp2013", "--per", 100_000)
    by_age = cells.groupby("age")[["deaths", "people"]].sum()
    overall = 1e5 * np.average(by_age.deaths / by_age.people, weights=[28, 12.5, 10.5, 9])
    assert metadata["overall"] == pytest.approx(overall) and f"{overall:.0f}" in page
    assert metadata["standard"] == "esp2013" and "esp2013" in page
    assert "60.0% of esp2013" in metadata["warnings"][0] and "60.0% of esp2013" in page


def test_ratios_name_their_reference(cells):
    pd.DataFrame({"age": ["35+"], "rate": [0.005]}).to_csv("nation.csv", index=False)
    options = ["--indirect", "--reference", "nation.csv", "--per", 100]
    metadata, page = run_and_report(*DEATHS, *options)
    assert metadata["measure"] == "ratio"
    assert metadata["overall"] == pytest.approx(
        100 * cells.deaths.sum() / cells.people.sum() / 0.005
    )
    assert metadata["standard"] == "nation.csv, by age" and "nation.csv, by age" in page
