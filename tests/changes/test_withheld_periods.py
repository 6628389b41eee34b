"""Trends of areas with blank or absent periods."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fabtables import trend

CASE = Path(__file__).parents[1] / "data/cases/defaults/withheld.csv"


def find_areas_without_trend(table):
    rows = trend(table, exposure="people", period="year")
    assert rows.fab_note[rows.estimate.isna()].notna().all()
    assert rows.fab_lower.isna().equals(rows.estimate.isna())
    return set(rows.area[rows.estimate.isna()])


def build_table(mean_count, area_count=12):
    area, year = np.indices((area_count, 5)).reshape(2, -1)
    counts = np.random.default_rng(0).poisson(mean_count, len(area)).astype(float)
    names = [f"Area {k}" for k in area]
    return pd.DataFrame({"area": names, "year": 2020 + year, "y": counts, "people": 9e4})


@pytest.mark.parametrize("drops_blank_rows", [False, True])
def test_areas_with_suppressed_counts_have_no_trend(drops_blank_rows):
    table = pd.read_csv(CASE)
    expected = set(table.area[table.y.isna()])
    table = table.dropna() if drops_blank_rows else table
    assert find_areas_without_trend(table) == expected & set(table.area)


@pytest.mark.parametrize(("mean_count", "expected"), [(300, set()), (20, {"Area 0"}), (2, set())])
def test_absent_row_is_treated_as_suppressed_only_at_small_counts(mean_count, expected):
    assert find_areas_without_trend(build_table(mean_count).drop(index=0)) == expected


def test_absent_rows_may_be_zeros_if_no_zero_is_shown():
    table = build_table(2)
    assert find_areas_without_trend(table[table.y > 0]) == set(table.area[table.y == 0])


@pytest.mark.parametrize(
    ("area_count", "mean_count", "expected"),
    [(12, 20, set()), (1, 300, set()), (1, 20, {"Area 0"})],
)
def test_a_period_that_is_blank_in_every_area(area_count, mean_count, expected):
    table = build_table(mean_count, area_count)
    table.loc[table.year == 2024, "y"] = np.nan
    assert find_areas_without_trend(table) == expected


def test_period_with_no_exposure_is_not_treated_as_suppressed():
    table = build_table(20)
    table.loc[0, ["y", "people"]] = 0
    assert find_areas_without_trend(table) == set()
