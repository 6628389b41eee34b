"""`--to` and `--pool` on files with one row per area."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import (
    assert_cli_error,
    get_limits,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    run_cli,
)

import fabtables

REGIONS = ["North", "South", "East", "West", "Centre", "Coast"]


def make_counties(years=range(2018, 2025)):
    random = np.random.default_rng(0)
    counties = pd.DataFrame(
        {
            "county": [f"County {letter}" for letter in "ABCDEFGHIJKLMNOPQR"],
            "region": np.repeat(REGIONS, 3),
            "n": random.integers(500, 5000, 18),  # the same in every year
        }
    )
    frame = counties.merge(pd.DataFrame({"year": years}), how="cross")
    frame["y"] = random.binomial(frame.n, 0.03)
    return frame[["county", "region", "year", "y", "n"]]


def sum_with_pandas(frame, keys, windows=None):
    if windows:
        frame = frame.assign(year=frame.year.map(windows))
    return frame.groupby(keys, sort=False, as_index=False)[["y", "n"]].sum()


WINDOWS = {year: "2019-2021" if year < 2022 else "2022-2024" for year in range(2019, 2025)}
AGGREGATIONS = {
    "to": ({"to": "region"}, ["region", "year"], None),
    "pool": ({"pool": 3}, ["county", "region", "year"], WINDOWS),
    "both": ({"to": "region", "pool": 3}, ["region", "year"], WINDOWS),
}


@pytest.mark.parametrize("size_option", ["n", "exposure", "expected"])
@pytest.mark.parametrize("aggregation", AGGREGATIONS)
def test_result_equals_annotating_the_sums_of_pandas(aggregation, size_option):
    (options, keys, windows), frame = AGGREGATIONS[aggregation], make_counties()
    if size_option == "expected":
        frame["n"] *= 0.03
    common_options = {size_option: "n", "period": "year"}
    result = fabtables.annotate(frame, **options, **common_options)
    expected = fabtables.annotate(sum_with_pandas(frame, keys, windows), **common_options)
    pd.testing.assert_frame_equal(result.drop(columns="fab_parts"), expected)
    assert set(result.fab_parts) == {3 ** len(options)}
    assert options.items() <= result.attrs["fabtables"][0].items()


def test_pooled_new_york_infections_equal_pandas():
    path = get_public_data_path("downloads/new_york_infections.csv.gz")
    y, expected = "Infections Observed", "Infections Predicted"
    keys = ["Facility ID", "Indicator Name", "Year"]
    frame = pd.read_csv(path, thousands=",")
    frame = frame[frame["Facility ID"] != 1464]  # two hospitals share this code
    first_years = 2008 + (frame.Year - 2008) // 3 * 3
    frame["Year"] = first_years.astype(str) + "-" + (first_years + 2).astype(str)
    expected_sums = frame.groupby(keys)[[y, expected]].sum(min_count=3).dropna()

    options = "--y", y, "--expected", expected, "--by", "Indicator Name", "--period", "Year"
    run_cli("annotate", path, *options, "--pool", 3, "-o", "sums.csv")
    result = pd.read_csv("sums.csv").set_index(keys).sort_index().drop(1464)
    is_incomplete = result.fab_note.fillna("").str.startswith("incomplete")
    pd.testing.assert_frame_equal(result.loc[~is_incomplete, [y, expected]], expected_sums)
    assert result.fab_lower[is_incomplete].isna().all()


def test_other_groups_are_summed_separately():
    women, men = make_counties().assign(sex="F"), make_counties().assign(sex="M")
    frame = pd.concat([women, men.assign(y=men.y + 3, n=men.n + 11)])
    result = fabtables.annotate(frame, by=["sex", "year"], to="region", pool=3)
    expected = sum_with_pandas(frame, ["region", "year", "sex"], WINDOWS)
    pd.testing.assert_frame_equal(result[expected.columns], expected)


def add_totals(frame):
    regions = sum_with_pandas(frame, ["region", "year"]).assign(county="All")
    state = sum_with_pandas(frame, ["year"]).assign(county="All", region="All")
    return pd.concat([frame, regions, state], ignore_index=True)


def test_totals_are_not_added_to_their_parts():
    frame = make_counties()
    result = fabtables.annotate(add_totals(frame), period="year", to="region")
    expected = sum_with_pandas(frame, ["region", "year"])
    pd.testing.assert_frame_equal(result[expected.columns], expected)


def test_column_that_marks_the_parts_is_dropped():
    frame = add_totals(make_counties().assign(level="County")).fillna({"level": "Total"})
    result = fabtables.annotate(frame.assign(sex="F"), period="year", to="region")
    assert ("level" in result, "sex" in result) == (False, True)


@pytest.mark.parametrize("regions", [REGIONS, []])
def test_totals_show_that_a_reorganised_parent_is_complete(regions):
    counties = make_counties()
    counties.loc[(counties.county == "County B") & (counties.year == 2024), "county"] = "New B"
    frame = add_totals(counties)
    frame = frame[(frame.county != "All") | frame.region.isin([*regions, "All"])]
    result = fabtables.annotate(frame, period="year", to="region")
    assert list(result.y) == list(sum_with_pandas(counties, ["region", "year"]).y)


def test_totals_show_that_an_omitted_area_is_missing():
    frame = add_totals(make_counties([2024])).query("county != 'County B'")
    result = fabtables.annotate(frame, to="region", totals="county=All")
    assert list(result.region[result.fab_lower.isna()]) == ["North"]


def test_pooled_totals_remain_totals():
    frame = make_counties()
    result = fabtables.annotate(add_totals(frame), period="year", pool=3)
    assert list(result.fab_total == "yes") == list(result.county == "All")
    state = result[(result.region == "All") & (result.year == "2022-2024")]
    assert state.y.item() == frame.y[frame.year >= 2022].sum()


@pytest.mark.parametrize("cell", ["", "<5", "*", "99999", None])
@pytest.mark.parametrize("aggregation", AGGREGATIONS)
def test_sum_with_a_missing_part_is_incomplete(aggregation, cell):
    frame = make_counties().astype({"y": str})
    is_affected = (frame.county == "County B") & (frame.year == 2024)
    frame = frame[~is_affected] if cell is None else frame.assign(y=frame.y.mask(is_affected, cell))
    options = {"period": "year", **AGGREGATIONS[aggregation][0]}
    result = fabtables.annotate(frame, **options)
    (row,) = result[result.fab_lower.isna()].itertuples()
    assert (row.region, str(row.year)[-4:]) == ("North", "2024")
    assert np.isnan(row.y)
    assert row.fab_note.startswith("incomplete")
    with raises_error("invalid-row"):
        fabtables.annotate(frame, strict=True, **options)


def test_area_that_did_not_exist_leaves_its_sum_complete():
    frame = make_counties()
    is_closed = (frame.county == "County B") & (frame.year == 2024)
    expected = sum_with_pandas(frame[~is_closed], ["region", "year"])
    for result in (
        fabtables.annotate(frame[~is_closed], period="year", to="region", trust_input=True),
        fabtables.annotate(
            frame.assign(y=frame.y * ~is_closed, n=frame.n * ~is_closed), period="year", to="region"
        ),
    ):
        pd.testing.assert_frame_equal(result[expected.columns], expected)


def test_events_with_an_expected_count_of_zero_are_summed():
    frame = {"area": list("abcd"), "region": list("NNSS"), "y": [1, 4, 2, 3], "e": [0, 3.5, 2, 4]}
    result = fabtables.annotate(frame, expected="e", to="region", mu=0, tau=0.3)
    assert result["y"].to_pylist() == [5, 5]


@pytest.mark.parametrize("parent", ["", "NA"])
def test_area_without_a_parent_is_an_error(parent):
    frame = make_counties()
    frame.loc[frame.county == "County E", "region"] = parent
    with raises_error("area-without-parent", "County E", "region"):
        fabtables.annotate(frame, period="year", to="region")


@pytest.mark.parametrize("has_codes", [False, True])
@pytest.mark.parametrize("moved_counties", ["E", "DEF"])
def test_area_that_changes_parent_is_an_error(moved_counties, has_codes):
    frame = make_counties()
    is_moved = frame.county.str[-1].isin(list(moved_counties)) & (frame.year > 2021)
    frame.loc[is_moved, "region"] = "East"
    if has_codes:
        frame.insert(0, "code", 1000 + 2 * frame.county.factorize()[0])
    with raises_error("area-with-several-parents", f"County {moved_counties[0]}", "South", "East"):
        fabtables.annotate(frame, period="year", to="region")


def test_name_under_two_parents_requires_a_label():
    frame = make_counties([2024]).replace("County E", "County A")
    with raises_error("area-with-several-parents", "County A", "North", "South"):
        fabtables.annotate(frame, to="region")
    result = fabtables.annotate(frame, to="region", label="county,region")
    assert list(result.y) == list(sum_with_pandas(frame, ["region"]).y)


def test_names_that_are_unique_only_within_parents_are_accepted():
    frame = make_counties([2024])
    frame.loc[3:5, "county"] = frame.county[:3].to_numpy()
    assert list(fabtables.annotate(frame, to="region").y) == list(
        sum_with_pandas(frame, ["region"]).y
    )


def test_duplicate_row_is_not_counted_twice():
    frame = make_counties([2024])
    with raises_error("duplicate-domain", "row 19", "County A"):
        fabtables.annotate(pd.concat([frame, frame.head(1)], ignore_index=True), to="region")


def test_rows_that_share_a_population_are_not_summed():
    frame = make_counties(range(3)).rename(columns={"year": "cause"})
    frame["cause"] = frame.cause.map(dict(enumerate(["heart", "cancer", "stroke"])))
    with raises_error("repeated-population"):
        fabtables.annotate(frame, to="region")
    assert len(fabtables.annotate(frame, to="region", by="cause")) == 18
    assert set(fabtables.annotate(frame.assign(n=1001), to="region").n) == {9009}


@pytest.mark.parametrize(
    ("periods", "expected_labels"),
    [
        ([2024, 2023, 2022, 2021, 2020], ["2023-2024", "2021-2022"]),
        (
            list(pd.date_range("2016-04-01", periods=36, freq="MS").strftime("%Y-%m-%d")),
            [
                f"{first:%Y-%m-%d} to {first + pd.DateOffset(months=1):%Y-%m-%d}"
                for first in pd.date_range("2016-04-01", periods=18, freq="2MS")
            ],
        ),
        ([2016, 2018, 2020, 2022], ["2016-2018", "2020-2022"]),
        ([2017, 2018, 2019, 2021, 2022], ["2017-2018", "2021-2022"]),
        (["2019/20", "2020/21", "2021/22"], ["2020/21 to 2021/22"]),
        (
            ["2023-11", "2023-12", "2024-01", "2024-02"],
            ["2023-11 to 2023-12", "2024-01 to 2024-02"],
        ),
    ],
)
def test_windows_count_back_from_the_latest_period(periods, expected_labels):
    result = fabtables.annotate(make_counties(periods), period="year", pool=2)
    assert list(result.year.unique()) == expected_labels
    assert result.fab_lower.notna().all()


def test_ambiguous_periods_require_a_format():
    frame = make_counties(["01/02/2024", "02/01/2024", "03/01/2024", "01/03/2024"])
    with pytest.raises(fabtables.InputError, match="period_format"):
        fabtables.annotate(frame, period="year", pool=2)
    frame = make_counties(["01/01/2024", "02/01/2024", "03/01/2024"])
    result = fabtables.annotate(frame, period="year", pool=2, period_format="%m/%d/%Y")
    assert set(result.year) == {"02/01/2024 to 03/01/2024"}


def test_two_period_columns_become_one():
    frame = make_counties(range(8))
    frame = frame.assign(
        quarter="Q" + (frame.year % 4 + 1).astype(str), year=2023 + frame.year // 4
    )
    result = fabtables.annotate(frame, period=["year", "quarter"], pool=4)
    assert list(result.year.unique()) == ["2023 Q1 to 2023 Q4", "2024 Q1 to 2024 Q4"]
    assert list(result.y) == list(sum_with_pandas(frame, ["county", "year"]).y)
    assert "quarter" not in result


def test_row_for_all_years_is_in_no_window():
    frame = make_counties(range(2022, 2025))
    all_years = sum_with_pandas(frame, ["county", "region"]).assign(year="All years")
    result = fabtables.annotate(
        pd.concat([frame, all_years]).astype({"year": str}), by="year", pool=3
    )
    assert list(result.y) == list(all_years.y)


@pytest.mark.parametrize(
    ("periods", "options", "code"),
    [
        ([2023, 2024], ["--period", "year", "--pool", 3], "too-few-periods"),
        (["2019-2021", "2020-2022"], ["--period", "year", "--pool", 2], "overlapping-periods"),
        ([2023, 2024], ["--pool", 2], "option-requires-option"),
        ([2024], ["--by", "region", "--pool", 2], "option-requires-option"),
        ([2024], ["--by", "region", "--to", "region"], "conflicting-options"),
        ([2024], ["--to", "y"], "column-used-twice"),
        ([], ["--period", "year", "--pool", 2], "no-data-rows"),
        ([2024], ["--to", "state"], "column-not-found"),
    ],
)
def test_invalid_options_are_errors(periods, options, code):
    make_counties(periods).to_csv("in.csv", index=False)
    assert_cli_error(code, "annotate", "in.csv", *options)


def test_estimates_with_sizes_are_averaged_by_size():
    frame = make_counties([2024])
    estimates = frame.assign(estimate=1000 * frame.y / frame.n).drop(columns="y")
    result, expected = (
        fabtables.annotate(rows, to="region", per=1000) for rows in (estimates, frame)
    )
    np.testing.assert_allclose(result.estimate, 1000 * expected.y / expected.n)
    np.testing.assert_allclose(get_limits(result), get_limits(expected))


PUBLISHED = {
    "tract": list("abcd"),
    "county": list("NNSS"),
    "people": [1000, 3000, 2000, 2000],
    "estimate": [0.1, 0.2, 0.3, 0.5],
    "moe": [0.04, 0.01, 0.06, 0.08],
}


def test_published_estimates_combine_with_their_sizes():
    options = {"to": "county", "mu": -1, "tau": 1}
    with raises_error("unknown-sizes"):
        fabtables.annotate(PUBLISHED, moe="moe", **options)
    result = fabtables.annotate(PUBLISHED, moe="moe", n="people", **options)
    np.testing.assert_allclose(result["estimate"], [0.175, 0.4])
    np.testing.assert_allclose(result["moe"], [0.0125, 0.05])
    assert result["people"].to_pylist() == [4000, 4000]

    frame = pd.DataFrame(PUBLISHED).eval("low = estimate - moe\nhigh = estimate + moe")
    result = fabtables.annotate(frame, lower="low", upper="high", n="people", **options)
    np.testing.assert_allclose(result[["low", "high"]], [[0.1625, 0.1875], [0.35, 0.45]])


def test_effective_sizes_are_not_summed():
    frame = make_counties([2024]).eval("n_eff = n / 2")
    with raises_error("option-unsupported-for-measure"):
        fabtables.annotate(frame, to="region")


def test_means_combine_as_their_samples_do():
    random = np.random.default_rng(0)
    schools = random.integers(0, 18, 400)
    pupils = pd.DataFrame(
        {"school": schools + 100, "district": schools // 3, "score": random.normal(schools, 9)}
    )
    frame = pupils.groupby(["school", "district"], as_index=False).score.agg(
        ["mean", "std", "size"]
    )
    result = fabtables.annotate(frame, mean="mean", sd="std", n="size", to="district")
    expected = pupils.groupby("district").score.agg(["mean", "std", "size"])
    np.testing.assert_allclose(result[expected.columns], expected)


def test_covariates_and_benchmarks_are_averaged_by_size():
    frame = make_counties([2024])
    frame = frame.assign(poverty=np.linspace(0.1, 0.3, 18), target=np.linspace(2, 4, 18))
    result = fabtables.annotate(
        frame, to="region", covariates="poverty", benchmark="target", per=100
    )
    for input_column, output_column in (("poverty", "poverty"), ("target", "fab_benchmark")):
        weighted_sums = (frame[input_column] * frame.n).groupby(frame.region, sort=False).sum()
        np.testing.assert_allclose(result[output_column], weighted_sums.to_numpy() / result.n)
    with raises_error("column-varies-within-sum", "kind"):
        fabtables.annotate(
            frame.assign(kind=["urban", "rural"] * 9), to="region", covariates="kind"
        )


def test_given_priors_apply_only_if_common_to_the_parts():
    frame = make_counties()
    frame = frame.assign(mu=-3 - frame.n / 5000, tau2=0.25)
    pooled = fabtables.annotate(frame, period="year", pool=3)
    assert set(pooled.mu) == set(frame.mu)
    regions = fabtables.annotate(frame, period="year", to="region")
    assert list(regions.mu) == list(
        fabtables.annotate(make_counties(), period="year", to="region").mu
    )
    with raises_error("column-varies-within-sum", "mu"):
        fabtables.annotate(frame, period="year", to="region", mu="mu")


def test_intervals_allow_for_the_rounding_of_every_part():
    frame = make_counties()
    frame["y"] = (frame.y / 5).round().astype(int) * 5
    options = {"exposure": "n", "period": "year", "mu": -3.5, "tau": 0.3}
    result = fabtables.annotate(frame, to="region", pool=3, **options)
    for rounding_error in (-18, 18):  # 9 parts, each wrong by 2
        exact_sums = result[["region", "year", "y", "n"]].eval(f"y = y + {rounding_error}")
        lower, upper = get_limits(fabtables.annotate(exact_sums, trust_input=True, **options))
        assert (result.fab_lower <= lower + 1e-12).all()
        assert (result.fab_upper >= upper - 1e-12).all()
    saved_sums = result.drop(columns=["fab_lower", "fab_upper", "fab_source", "fab_note"])
    saved_sums.attrs = {}
    np.testing.assert_allclose(
        get_limits(fabtables.annotate(saved_sums, **options)), get_limits(result)
    )


def test_renamed_area_has_its_latest_name():
    frame = make_counties(range(2022, 2025))
    frame.insert(0, "code", 1000 + 2 * frame.county.factorize()[0])
    frame.loc[2, "county"] = "Renamed"
    result = fabtables.annotate(frame, period="year", pool=3)
    assert (len(result), result.county[0]) == (18, "Renamed")


def test_polars_frame_returns_a_polars_frame():
    frame = make_counties()
    result = fabtables.annotate(pl.from_pandas(frame), period="year", to="region")
    assert result["y"].to_list() == list(sum_with_pandas(frame, ["region", "year"]).y)


def test_saved_sums_can_be_contrasted_and_summed_again():
    frame = make_counties()
    frame.to_csv("in.csv", index=False)
    run_cli("annotate", "in.csv", "--period", "year", "--pool", 3, "-o", "pooled.csv")
    expected = sum_with_pandas(frame, ["region", "year"], WINDOWS)
    rows = read_cli_rows("annotate", "pooled.csv", "--period", "year", "--to", "region")
    assert [(int(row["y"]), row["fab_parts"]) for row in rows] == [(y, "9") for y in expected.y]

    changes = read_cli_rows("contrast", "pooled.csv", "--across", "year", "--baseline", "previous")
    assert {(row["baseline"], row["year"]) for row in changes} == {("2019-2021", "2022-2024")}
