"""Every command rejects a covariate that would leak an area's own outcome into its prior."""

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, POLL, raises_error

from fabtables import fit, standardize, survey

PEOPLE = {"domain": "county", "y": "smokes", "success": 1, "weight": "weight"}
DEATHS = {"domain": "county", "y": "deaths", "n": "people"}


@pytest.mark.parametrize(
    ("command", "file", "options"),
    [
        (survey, "people.csv", PEOPLE),
        (standardize, "deaths.csv", DEATHS),
        (standardize, "deaths.csv", DEATHS | {"indirect": True}),
    ],
)
def test_covariate_that_copies_outcome_is_rejected(command, file, options):
    rows = pd.read_csv(EXAMPLES / file)
    estimates = command(rows, **options).set_index("county")
    if command is survey:
        crude = (rows.smokes == 1)[rows.smokes.notna()].groupby(rows.county).mean()
    else:
        crude = rows.groupby("county").deaths.sum()
    noise = np.random.default_rng(0).normal(size=len(estimates))
    table = pd.DataFrame(
        {"estimate_copy": 100 * estimates.estimate, "crude_copy": crude, "other": noise}
    ).reset_index()
    for copy in ("estimate_copy", "crude_copy"):
        with raises_error("covariate-is-outcome", f"'{copy}'"):
            command(rows, **options, domains=table, covariates=copy)
    command(rows, **options, domains=table, covariates="other")
    command(rows, **options, domains=table, covariates="estimate_copy", trust_input=True)


def test_fixed_effect_that_copies_outcome_is_rejected():
    poll = pd.read_csv(EXAMPLES / "poll.csv")
    sums = poll.groupby("district")[["yes", "asked"]].sum()
    table = pd.read_csv(EXAMPLES / "census.csv")[["district"]].drop_duplicates()
    table["share"] = table.district.map(sums.yes / sums.asked).fillna(0.5)
    options = POLL | {"fixed": "sex,share", "domains": table, "engine": "laplace"}
    with raises_error("covariate-is-outcome", "'share'"):
        fit(poll, EXAMPLES / "census.csv", **options)
