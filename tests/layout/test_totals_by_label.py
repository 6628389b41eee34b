"""Total status is consistent per label, and independent of unrelated columns."""

import shlex

import numpy as np
import pandas as pd
import pytest
from generated_files import detect_totals, generate_with_totals, generate_without_totals
from helpers import CASES, build_cli_arguments, get_limits, read_cli_rows, run_cli
from hypothesis import example, given, settings
from hypothesis import strategies as st
from metamorphic_transforms import generate_unused_columns

from fabtables import annotate, connect, describe

LAYOUT = CASES / "layout"
RECOMMENDED = {"preset": "recommended"}
SEEDS = st.integers(0, 2**32 - 1)


def get_metadata(name, **options):
    return describe(annotate(LAYOUT / name, **RECOMMENDED | options))


def test_unused_measurement_columns_create_no_totals():
    layout = get_metadata("false_totals.csv", estimate="pct", percent=True, n="people")["layout"]
    assert layout["areas"]["count"] == 2000
    assert (layout["totals"]["labels"], layout["totals"]["doubtful"]) == (["Examplia"], [])


@pytest.mark.parametrize("name", ["All centres", "Erewhon"])
def test_total_with_inconsistent_rate_in_one_month_is_total_in_both(name):
    frame = pd.read_csv(LAYOUT / "missed_total.csv").replace("All centres", name)
    rows = annotate(frame, estimate="pass_rate", percent=True, n="tests", by="month", **RECOMMENDED)
    assert rows.fab_note.str.startswith("a total", na=False).equals(rows.centre == name)


def test_totals_of_crossed_table_are_detected():
    metadata = get_metadata("crossed_totals.csv", by="quarter")
    assert (metadata["layout"]["areas"]["count"], metadata["layout"]["totals"]["rows"]) == (19, 20)
    assert metadata["overall"]["2030Q1"] == pytest.approx(0.789, abs=5e-4)


def test_undetected_total_is_logged_among_largest_areas():
    options = {"y": "deaths", "exposure": "people", "per": 1000}
    stderr = run_cli(
        "annotate", CASES / "layout/overlapping_blocs.csv", *build_cli_arguments(options)
    ).stderr
    largest = stderr.partition("largest")[2].split()[:8:2]
    assert largest == ["BLOC_PLUS", "BLOC23", "BLOC22", "COIN12"]
    metadata = get_metadata("overlapping_blocs.csv", totals=["geo=BLOC*", "geo=COIN12"], **options)
    assert metadata["overall"] == pytest.approx(9.171, abs=5e-4)


def test_logged_layout_options_reproduce_result():
    command = (
        "annotate",
        LAYOUT / "crossed_totals.csv",
        "--by",
        "quarter",
        "--preset",
        "recommended",
    )
    lines = run_cli(*command).stderr.splitlines()
    assert [line.split()[0] for line in lines[:5]] == [
        "Read",
        "areas",
        "periods",
        "totals",
        "largest",
    ]
    assert "2 in 'quarter', from 2030Q1 to 2030Q2" in lines[2]
    option = shlex.split(lines[3].split("(")[1].split(", or")[0])
    assert option == ["--totals", "home=NAT"]
    assert read_cli_rows(*command, "--totals", "none", *option) == read_cli_rows(*command)


@pytest.mark.parametrize("perturbed_column", ["n", "y"])
def test_labelled_total_needs_only_n_or_y_to_match(perturbed_column):
    frame = pd.DataFrame({"area": [*"ABCDEF"], "n": [211, 183, 267, 244, 151, 326]})
    frame["y"] = [19, 21, 25, 29, 13, 31]
    frame.loc[6] = "Total", frame.n.sum(), frame.y.sum()
    frame.loc[6, perturbed_column] = round(0.8 * frame.loc[6, perturbed_column])
    assert detect_totals(frame, [])[0].tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("marker", ["*****", "-555555555"])
def test_controlled_estimate_has_zero_error_and_is_benchmark(marker):
    frame = pd.read_csv(LAYOUT / "controlled_total.csv").replace("*****", marker)
    frame.loc[3, "moe"] = marker
    options = {"estimate": "pct", "moe": "moe", "per": 100}
    rows = annotate(frame, totals="county=State", benchmark="overall", **options, **RECOMMENDED)
    assert describe(rows)["overall"] == pytest.approx(20.5)
    assert (
        get_limits(rows)[:, 3] == pytest.approx([33.2, 33.2]) and "controlled" in rows.fab_note[3]
    )
    unanchored = annotate(frame, totals="county=State", benchmark="none", **options)
    others = annotate(frame.drop([0, 3]), benchmark="none", **options)
    np.testing.assert_allclose(get_limits(unanchored.drop([0, 3])), get_limits(others))
    database = connect()
    database.register("t", frame)
    query = (
        "FROM fab_annotate('t', estimate := 'pct', moe := 'moe', per := 100, mu := -1, tau := 1)"
    )
    assert get_limits(database.sql(query).df())[:, 3] == pytest.approx([33.2, 33.2])


def test_sql_detects_total_with_rounded_expected_count():
    path = LAYOUT / "sql_total.csv"
    query = f"FROM fab_annotate('{path}', y := 'y', expected := 'E', prior := 'moments', "
    query += "benchmark := 'none')"
    assert get_limits(connect().sql(query).df())[:, 1] == pytest.approx([0.998, 1.996], abs=1e-3)


def test_suggested_sql_filter_excludes_totals():
    command = "sql", "--read", f"t={LAYOUT / 'years_total.csv'}", "SELECT sum(cases) AS y FROM t"
    suggested_arguments = shlex.split(run_cli(*command).stderr.split("label: ")[1].strip(".\n"))
    assert suggested_arguments == ["--where", "county!=Total"]
    assert read_cli_rows(*command, *suggested_arguments) == [{"y": "240"}]


@given(SEEDS, st.booleans())
@example(seed=59, has_totals=True)  # "Both sexes" marks an area with the same counts as its total
@example(seed=199, has_totals=True)  # in one year, "Both sexes" marks only a total
@example(seed=79, has_totals=True)  # most rows are totals, so rare remarks match them by chance
@example(seed=197, has_totals=True)  # an area with the remark "Pooled" is an exact sum by chance
@settings(max_examples=40)
@pytest.mark.slow
def test_unused_columns_order_and_renaming_create_no_totals(seed, has_totals):
    rng = np.random.default_rng(seed)
    frame, by, *details = generate_with_totals(rng) if has_totals else generate_without_totals(rng)
    before = detect_totals(frame, by)[0]
    extra_columns = generate_unused_columns(len(frame), rng)
    extra_columns |= {f"v{k}": rng.poisson(frame.n.fillna(1) / 50) for k in range(6)}
    changed = frame.assign(**extra_columns)
    changed["area"] = changed.area.replace({f"Area {k}": f"Place {k * 7 % 61}" for k in range(60)})
    after = detect_totals(changed[rng.permutation(changed.columns)], by)[0]
    is_total = details[0] if has_totals else before
    assert not (after & ~before & ~is_total).any()


@given(SEEDS, st.sampled_from(["Erewhon", "All areas", "E92000001"]), st.integers(3, 9))
@settings(max_examples=25)
def test_total_confirmed_in_most_groups_is_total_in_all(seed, name, years):
    rng, tables = np.random.default_rng(seed), []
    for year in range(years):
        n = rng.integers(300, 5000, 12)
        y = rng.binomial(n, 0.2)
        factors = rng.uniform(0.5, 1.5, 2) if 2 * (year + 1) < years else (1, 1)
        names = [*(f"Area {k}" for k in range(12)), name]
        sums = [
            np.append(values, round(values.sum() * factor))
            for values, factor in zip((n, y), factors, strict=True)
        ]
        tables.append(pd.DataFrame({"area": names, "year": year, "n": sums[0], "y": sums[1]}))
    frame = pd.concat(tables, ignore_index=True)
    assert detect_totals(frame, ["year"])[0].tolist() == (frame.area == name).tolist()


@pytest.mark.parametrize("masked", [True, False])
def test_remark_shared_with_totals_does_not_make_area_total(masked):
    areas = pd.DataFrame({"area": list("ABCDEFGH") * 4, "year": np.repeat(range(2020, 2024), 8)})
    areas["n"] = np.random.default_rng(0).integers(1000, 9000, 32)
    areas["y"] = areas.n // 9 + np.arange(32)
    is_not_compared = (areas.area == "C") & (masked | (areas.year == 2021))
    areas["versus"] = np.where(is_not_compared, "Not compared", "Similar")
    if masked:
        areas.loc[is_not_compared, ["n", "y"]] = np.nan
    yearly_totals = areas.groupby("year", as_index=False)[["n", "y"]].sum()
    frame = pd.concat([yearly_totals.assign(area="Erewhon", versus="Not compared"), areas])
    totals = describe(annotate(frame, by="year", label="area", **RECOMMENDED))["layout"]["totals"]
    assert (totals["labels"], totals["rows"], totals["doubtful"]) == (["Erewhon"], 4, [])


def test_events_matching_in_one_of_three_years_confirm_no_total():
    n = [2450, 1135, 804, 558, 468, 137]
    y = [[128, 248, 55, 138, 61, 26], [74, 37, 9, 15, 10, 3], [1178, 569, 365, 278, 221, 68]]
    names = ["All ages", *"ABCDE"] * 3
    frame = {"area": names, "year": np.repeat([2020, 2021, 2022], 6), "n": n * 3, "y": np.ravel(y)}
    assert describe(annotate(frame, by="year", **RECOMMENDED))["layout"]["totals"]["rows"] == 0


def test_area_tied_with_total_is_not_total():
    """In the second year, A0 and its region's total both have y=1 and n=14."""
    frame = pd.DataFrame(
        {
            "region": [
                "R0",
                "R1",
                "R1",
                "R0",
                "R0",
                "R0",
                "R1",
                "R0",
                "R1",
                "R1",
                "R0",
                "R0",
                "R1",
                "R1",
                "R1",
                "R1",
                "R1",
                "R0",
                "R0",
                "R0",
                "R0",
                "R1",
                "R1",
                "R1",
            ],
            "area": [
                "A3",
                "A5",
                "A4",
                "A2",
                "R0",
                "A1",
                "R1",
                "A0",
                "A4",
                "A3",
                "R0",
                "A0",
                "A1",
                "A2",
                "R1",
                "A5",
                "A4",
                "A2",
                "A1",
                "A0",
                "R0",
                "A3",
                "A5",
                "R1",
            ],
            "n": np.ravel(
                [
                    [12, 13, 9, 7, 30, 1, 22, 10],
                    [2, 11, 14, 14, 13, 10, 48, 12],
                    [3, 3, 3, 3, 9, 2, 2, 7],
                ]
            ),
            "y": [3, 1, 1, 0, 3, 0, 2, 0, 0, 2, 1, 1, 2, 0, 5, 1, 1, 2, 0, 0, 2, 1, 0, 2],
            "year": np.repeat([1, 2, 3], 8),
        }
    )
    confirmed, _ = detect_totals(frame, ["year"])
    assert not confirmed[frame.area.str.startswith("A")].any()
