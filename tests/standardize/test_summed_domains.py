"""`--to` and `--pool` on counts by age."""

import numpy as np
import pandas as pd
import pytest
from helpers import get_public_data_path, raises_error

import fabtables

AGES = ["0-44", "45-64", "65+"]
REFERENCE = {"age": AGES, "rate_per_person": [0.002, 0.01, 0.05]}
WINDOWS = {2021: "2021-2022", 2022: "2021-2022", 2023: "2023-2024", 2024: "2023-2024"}


def make_cells():
    random = np.random.default_rng(0)
    counties = pd.DataFrame(
        {
            "county": range(101, 119),
            "region": np.tile(list("FEDCBA"), 3),
            "poverty": random.random(18),
        }
    )
    cells = counties.merge(pd.DataFrame(REFERENCE), how="cross")
    cells["n"] = random.integers(500, 5000, len(cells))  # the same in every year
    cells = cells.merge(pd.DataFrame({"year": range(2020, 2025)}), how="cross")
    return cells.assign(y=random.poisson(cells.n * cells.pop("rate_per_person")))


@pytest.mark.parametrize("method", [{}, {"indirect": True, "reference": REFERENCE}])
@pytest.mark.parametrize("options", [{"to": "region"}, {"pool": 2}, {"to": "region", "pool": 2}])
def test_result_equals_standardizing_the_sums_of_pandas(options, method):
    cells, domain = make_cells(), options.get("to", "county")
    result = fabtables.standardize(cells, domain="county", period="year", **options, **method)
    if "pool" in options:
        cells["year"] = cells.year.map(WINDOWS)
    sums = cells.groupby([domain, "year", "age"], as_index=False)[["y", "n"]].sum()
    expected = fabtables.standardize(sums, domain=domain, period="year", **method)
    pd.testing.assert_frame_equal(result, expected)


def test_summed_michigan_deaths_equal_pandas():
    cells = pd.read_csv(get_public_data_path("rates/michigan_heart.csv"))
    cells["region"] = "R" + (cells.fips % 7).astype(str)
    options = {"y": "deaths", "n": "population", "period": "year"}
    result = fabtables.standardize(cells, domain="fips", to="region", pool=5, **options)
    cells["year"] = np.where(cells.year < 1984, "1979-1983", "1984-1988")
    sums = cells.groupby(["region", "year", "age"], as_index=False)[["deaths", "population"]].sum()
    pd.testing.assert_frame_equal(result, fabtables.standardize(sums, domain="region", **options))


def test_pooled_expected_counts_are_the_sums_of_each_year():
    options = {"domain": "county", "period": "year", "indirect": True}
    yearly = fabtables.standardize(make_cells(), **options)
    expected = yearly.groupby(["county", yearly.year.map(WINDOWS)])[["observed", "expected"]].sum()
    result = fabtables.standardize(make_cells(), pool=2, **options)
    np.testing.assert_allclose(result[expected.columns], expected)


@pytest.mark.parametrize("method", [{}, {"indirect": True, "reference": REFERENCE}])
@pytest.mark.parametrize("is_absent", [False, True])
def test_sum_with_a_missing_part_is_incomplete(is_absent, method):
    cells = make_cells()
    is_affected = (cells.county == 102) & (cells.year == 2023)
    if is_absent:
        cells = cells[~is_affected]
    else:
        cells["y"] = cells.y.mask(is_affected & (cells.age == "0-44"))
    result = fabtables.standardize(
        cells, domain="county", period="year", to="region", pool=2, **method
    )
    (row,) = result[result.fab_lower.isna()].itertuples()
    assert (row.region, row.year) == ("E", "2023-2024")
    assert row.fab_note == "incomplete: a part of this sum is missing or withheld"


def test_totals_are_not_added_to_their_parts():
    cells = make_cells().query("year == 2024").drop(columns="poverty").astype({"county": str})
    state = cells.groupby(["year", "age"], as_index=False)[["y", "n"]].sum()
    with_totals = pd.concat([cells, state.assign(county="All", region="All")])
    pd.testing.assert_frame_equal(
        *(
            fabtables.standardize(rows, domain="county", to="region")
            for rows in (with_totals, cells)
        )
    )


def test_parents_and_covariates_may_come_from_the_table_of_domains():
    cells = make_cells().query("year == 2024")
    domains = cells[["county", "region", "poverty"]].drop_duplicates()
    result = fabtables.standardize(
        cells[["county", "age", "y", "n"]],
        domain="county",
        domains=domains,
        to="region",
        covariates="poverty",
    )
    sums = cells.groupby(["region", "age"], as_index=False)[["y", "n"]].sum()
    poverty = (cells.poverty * cells.n).groupby(cells.region).sum() / cells.groupby(
        "region"
    ).n.sum()
    expected = fabtables.standardize(
        sums.assign(poverty=sums.region.map(poverty)), domain="region", covariates="poverty"
    )
    pd.testing.assert_frame_equal(result, expected)


@pytest.mark.parametrize(
    ("years", "parent", "code"),
    [(range(2020, 2025), None, "area-without-parent"), ([2024], "A", "area-with-several-parents")],
)
def test_area_requires_exactly_one_parent(years, parent, code):
    cells = make_cells()
    cells.loc[(cells.county == 102) & cells.year.isin(years), "region"] = parent
    with raises_error(code, 102):
        fabtables.standardize(cells, domain="county", period="year", to="region")


def test_standardized_rates_are_not_summed():
    rates = fabtables.standardize(make_cells(), domain="county", period="year")
    with raises_error("option-unsupported-for-measure", "standardize"):
        fabtables.annotate(rates, period="year", pool=2)
