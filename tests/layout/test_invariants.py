"""A layout that violates an invariant is completed from the sums, or else stops the run."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from generated_files import detect_totals, get_suggested_totals
from generated_hierarchies import generate_hierarchy
from helpers import CASES, raises_error, read_cli_rows, run_failing_cli, write_input_file

from fabtables import InputError, annotate, contrast, describe, report, standardize, trend

LAYOUT = CASES / "layout"
TOWNS = ["Ash", "Bay", "Cove", "Dell", "Eyot", "Fen", "Glen", "Holt", "Isle", "Kirk", "Lea", "Moor"]
SIZES = np.array([2110, 1803, 2607, 2404, 1511, 3265, 947, 4312, 1278, 3871, 2956, 1642])
EVENTS = np.array([190, 214, 251, 290, 138, 311, 201, 902, 251, 833, 570, 349])


def get_metadata(frame, **options):
    return describe(annotate(frame, benchmark="overall", **options))


def build_towns():
    return pd.DataFrame({"name": TOWNS, "y": EVENTS, "n": SIZES})


def append_rows(frame, *rows):
    return pd.concat([frame, pd.DataFrame(rows, columns=frame.columns)], ignore_index=True)


@pytest.mark.parametrize("name", ["nested_exact.csv", "nested_rounded.csv"])
@pytest.mark.parametrize("dropped_columns", [[], ["level"]])
def test_every_row_of_a_level_is_a_total(name, dropped_columns):
    frame = pd.read_csv(LAYOUT / name).drop(columns=dropped_columns)
    metadata = get_metadata(frame, period="year")
    assert metadata["layout"]["areas"]["count"] == 20
    assert metadata["overall"]["2024"] == pytest.approx(17375 / 72615)
    assert {"North", "Metro", "Inner Metro"} < set(metadata["layout"]["totals"]["labels"])


def test_national_rows_by_category_are_totals():
    options = {"y": "deaths", "exposure": "people", "per": 100_000, "period": "year"}
    metadata = get_metadata(LAYOUT / "crossed.csv", **options)
    areas = metadata["layout"]["areas"]
    assert (areas["count"], areas["label"]) == (8, ["state"])
    assert metadata["overall"]["2022"] == pytest.approx(110.1, abs=0.05)


@pytest.mark.parametrize("decimal_mark", [",", "."])
def test_approximate_totals_follow_their_label_and_measurements_are_not_names(decimal_mark):
    text = (LAYOUT / "owners.csv").read_text().replace(",", decimal_mark)
    layout = get_metadata(write_input_file(text))["layout"]
    assert (layout["areas"]["label"], layout["totals"]["rows"]) == (["town", "owner"], 12)


@pytest.mark.parametrize("unknown_size", [np.nan, 0])
def test_rows_of_unknown_residence_are_not_totals(unknown_size):
    frame = pd.read_csv(LAYOUT / "unknown.csv").fillna({"people": unknown_size})
    rows = annotate(frame, y="deaths", exposure="people", period="year")
    assert (rows.fab_total == "yes").equals(rows.town == "Total")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("St. Elm", "St Elm"),
        ("Saint Elm", "ST. ELM"),
        ("Elm & Oak", "Elm and Oak"),
        ("Elm-on-Sea", "Elm on Sea"),
        ("L'Élm", "L’Elm"),
        ("Elm", "Elm*"),
        ("Elm", "Elm (a)"),
    ],
)
def test_respelled_name_is_one_area(first, second):
    frame = pd.read_csv(LAYOUT / "respelled.csv").replace({"St. Elm": first, "St Elm": second})
    rows = contrast(frame, y="cases", exposure="people", across="year", baseline="previous")
    assert (rows.estimate.notna().sum(), np.isclose(rows.estimate, 2).sum()) == (30, 1)


@pytest.mark.parametrize(("first", "second"), [("Ward 1.1", "Ward 11"), ("East Elm", "West Elm")])
def test_different_names_in_different_periods_are_two_areas(first, second):
    frame = pd.read_csv(LAYOUT / "respelled.csv").replace({"St. Elm": first, "St Elm": second})
    metadata = get_metadata(frame, y="cases", exposure="people", period="year")
    assert metadata["layout"]["areas"]["count"] == 7


def test_similar_names_in_one_period_are_two_areas():
    frame = pd.read_csv(LAYOUT / "respelled.csv").replace({"Fir": "St-Elm", "St Elm": "St. Elm"})
    metadata = get_metadata(frame, y="cases", exposure="people", period="year")
    assert metadata["layout"]["areas"]["count"] == 6


@pytest.mark.parametrize("label", ["All offences", "Total recorded crime", "Toutes infractions"])
@pytest.mark.parametrize("counts", [[412, 96, 230, 51], [31, 12, 45], [9, 4, 7, 2, 11]])
def test_exact_sum_of_rows_that_share_a_population_is_not_an_area(label, counts):
    frame = pd.DataFrame({"offence": [*TOWNS[: len(counts)], label], "y": [*counts, sum(counts)]})
    rows = annotate(frame.assign(people=51_234), exposure="people", per=1000)
    assert rows.fab_total.tolist() == ["no"] * len(counts) + ["yes"]
    assert describe(rows)["overall"] == pytest.approx(sum(counts) / 51.234)


def test_area_named_all_saints_is_not_a_total():
    frame = build_towns().replace("Holt", "All Saints").assign(n=5123)
    assert get_metadata(frame)["layout"]["totals"]["rows"] == 0


def build_overlapping_levels():
    """Return a nation, three regions that overlap, and twelve towns."""
    sums = [[name, EVENTS[rows].sum(), SIZES[rows].sum()] for name, rows in REGIONS.items()]
    frame = append_rows(build_towns(), *sums, ["Erewhon", EVENTS.sum(), SIZES.sum()])
    return frame.assign(level=["town"] * 12 + ["region"] * 3 + ["nation"])


REGIONS = {"Coast": [0, 2, 7, 9], "Hills": [1, 7, 9, 10], "Plain": [3, 6, 9, 11]}


def test_error_gives_shares_and_an_option_that_corrects_the_layout():
    path = write_input_file(build_overlapping_levels().to_csv(index=False))
    stderr = run_failing_cli("annotate", path)
    assert "Column 'level' seems to separate the levels" in stderr
    assert re.findall(r"(\w+) +([\d.]+)% in (\d+) row", stderr) == [
        ("region", "37.7", "3"),
        ("town", "31.2", "12"),
        ("nation", "31.2", "1"),
    ]
    option = shlex.split(re.search(r"If so, give (.*)\. If not", stderr)[1])
    rows = read_cli_rows("annotate", path, *option)
    assert [row["fab_total"] for row in rows] == ["no"] * 12 + ["yes"] * 4
    assert float(rows[0]["fab_benchmark"]) == pytest.approx(EVENTS.sum() / SIZES.sum())
    option = shlex.split(re.search(r"If not, give (.*)\. To", stderr)[1])
    assert [row["fab_total"] for row in read_cli_rows("annotate", path, *option)].count("yes") == 1


def test_every_command_stops():
    frame = pd.concat([build_overlapping_levels().assign(year=year) for year in (2020, 2021, 2022)])
    for run_command in (
        lambda: report(frame, "page.html", period="year"),
        lambda: contrast(frame, across="year", baseline="previous"),
        lambda: trend(frame, period="year"),
        lambda: standardize(frame.assign(age="0-99"), domain="name", by="year", y="y", n="n"),
    ):
        with raises_error("suspected-total-row", "'level'", "totals='level!=town'"):
            run_command()


@pytest.mark.parametrize("name", ["World", "Total", "EU27_2020"])
def test_excess_over_labelled_total_stops_without_a_level_column(name):
    frame = build_overlapping_levels().drop(columns="level").replace("Erewhon", name)
    with raises_error("areas-exceed-total", name, f"totals=['none', 'name={name}']"):
        annotate(frame)
    metadata = get_metadata(frame, totals={"name": [name, *REGIONS]})
    assert metadata["overall"] == pytest.approx(EVENTS.sum() / SIZES.sum())


def test_city_among_counties_is_a_subtotal():
    frame = pd.concat([build_towns(), build_towns().assign(name=lambda rows: rows.name + "shire")])
    frame[["y", "n"]] = frame[["y", "n"]] * 37 + np.arange(24)[:, None]
    frame = pd.concat([append_rows(frame[:6], ["City", *frame[:6][["y", "n"]].sum()]), frame[6:]])
    assert get_metadata(frame)["layout"]["totals"]["labels"] == ["City"]


@pytest.mark.parametrize("blank", ["", " ", "NA"])
def test_area_without_name_or_code_stops_run(blank):
    frame = append_rows(build_towns(), [blank, 1403, 9127])
    path = write_input_file(frame.to_csv(index=False))
    with pytest.raises(InputError, match="row 13") as error:
        annotate(path)
    assert error.value.code == "unnamed-area"
    for reading, expected in (
        ("so", EVENTS.sum() / SIZES.sum()),
        ("not", frame.y.sum() / frame.n.sum()),
    ):
        metadata = get_metadata(path, totals=get_suggested_totals(error.value, reading))
        assert metadata["overall"] == pytest.approx(expected)


def test_area_with_only_a_code_is_an_area():
    frame = append_rows(build_towns(), ["", 1403, 9127])
    frame.insert(0, "code", [f"E{7 * k + 100}" for k in range(13)])
    assert get_metadata(frame)["layout"]["areas"]["count"] == 13


def test_doubtful_total_cannot_reverse_the_overall_change():
    """Every area falls, while the total, which also has people in no area, rises."""
    text = "area,year,rate,se\n" + "".join(
        f"{name},{year},{rate},{se}\n"
        for year, rates in ((2020, [5, 6, 7, 8, 6]), (2021, [4.9, 5.9, 6.9, 7.9, 9]))
        for name, rate, se in zip([*TOWNS[:4], "Total"], rates, [0.5] * 5, strict=True)
    )
    with raises_error("suspected-total-row", "totals='area=Total'"):
        contrast(
            pd.read_csv(io.StringIO(text)), mean="rate", se="se", across="year", baseline="previous"
        )


def build_age_bands(bands):
    """Return twelve towns by `bands`, each a range of four age groups, with their totals."""
    rng = np.random.default_rng(0)
    n = (SIZES[:, None] * rng.uniform(0.8, 1.2, (12, 4))).astype(int)
    y = rng.binomial(n, [0.05, 0.1, 0.2, 0.4])
    return pd.DataFrame(
        {"town": town, "age": band, "y": y[k, ages].sum(), "n": n[k, ages].sum()}
        for k, town in enumerate(TOWNS)
        for band, ages in {"All": slice(0, 4), **bands}.items()
    )


def test_overlapping_parts_of_each_total_stop_run():
    frame = build_age_bands({"0-39": slice(0, 2), "20-59": slice(1, 3), "40+": slice(2, 4)})
    with raises_error("areas-exceed-total", "'age'", "`where`"):
        annotate(frame)
    totals = frame[frame.age == "All"]
    assert get_metadata(frame, where="age=All")["overall"] == pytest.approx(
        totals.y.sum() / totals.n.sum()
    )


def test_totals_with_omitted_parts_stop_run():
    frame = build_age_bands({"20-39": slice(1, 2), "40-59": slice(2, 3), "60+": slice(3, 4)})
    with raises_error("suspected-total-row", "totals='age=All'"):
        annotate(frame)


def test_several_breakdowns_of_one_population_stop_run():
    rows = [
        [f"{group} {k}", EVENTS[k::count].sum(), SIZES[k::count].sum() - 7 * count, group]
        for group, count in (("age", 6), ("sex", 2), ("borough", 4), ("poverty", 3))
        for k in range(count)
    ]
    frame = pd.DataFrame(rows, columns=["name", "y", "n", "group"])
    with raises_error("suspected-total-row", "'group'", "totals='group!=age'"):
        annotate(frame)


def test_level_of_totals_is_completed_although_some_years_have_no_rows_by_sex():
    tables = []
    for year in range(4):
        females, males = (
            build_towns().assign(sex=sex, y=EVENTS + 9 * year + k, n=(k + 2) * SIZES + 31 * year)
            for k, sex in enumerate(["Female", "Male"])
        )
        persons = females.assign(sex="Persons", y=females.y + males.y, n=females.n + males.n)
        towns = pd.concat([persons, females, males] if year else [persons]).assign(level="town")
        nation = towns.groupby("sex", as_index=False)[["y", "n"]].sum()
        nation = nation.assign(name="Erewhon", level="nation", y=nation.y + 23)
        tables.append(pd.concat([nation, towns]).assign(year=2020 + year))
    frame = pd.concat(tables, ignore_index=True)[["year", "level", "name", "sex", "y", "n"]]
    is_total = (frame.level == "nation") | ((frame.sex == "Persons") & (frame.year > 2020))
    assert (annotate(frame, period="year").fab_total == "yes").equals(is_total)


def test_largest_row_that_begins_with_all_is_not_an_area():
    frame = build_overlapping_levels().drop(columns="level").replace("Erewhon", "all workers")
    with raises_error("areas-exceed-total", "name=all workers"):
        annotate(frame)


def test_published_national_rows_by_sex_stop_run():
    rows = []
    for year in range(2010, 2020):
        rates = 20 + np.random.default_rng(year).normal(0, 2, 12)
        rows += [
            [year, town, "Both sexes", rate, 1.0] for town, rate in zip(TOWNS, rates, strict=True)
        ]
        rows += [
            [year, "Erewhon", *row]
            for row in (["Both sexes", 20, 0.3], ["F", 15, 0.3], ["M", 25, 0.4])
        ]
    frame = pd.DataFrame(rows, columns=["year", "name", "sex", "rate", "se"])
    options = {"mean": "rate", "se": "se", "period": "year"}
    with raises_error("suspected-total-row", "totals='name=Erewhon'"):
        annotate(frame, **options)
    assert get_metadata(frame, totals="name=Erewhon", **options)["layout"]["areas"]["count"] == 12


def test_remark_on_many_totals_and_a_few_small_areas_defines_no_totals():
    frame = build_age_bands({"0-19": slice(0, 1), "20-39": slice(1, 2), "40+": slice(2, 4)})
    has_remark = (frame.age == "All") & (frame.index < 40) | (frame.n == frame.n.min())
    rows = annotate(frame.assign(remark=np.where(has_remark, "*", "final")))
    assert (rows.fab_total == "yes").equals(frame.age == "All")


def test_labelled_subtotals_by_age_without_a_grand_total_are_found():
    rng = np.random.default_rng(0)
    cells = build_towns().assign(region=np.repeat(["North", "South", "West"], 4))
    cells = cells.merge(pd.DataFrame({"age": [f"{k}0-{k}9" for k in range(1, 8)]}), "cross")
    cells["n"] += rng.integers(0, 500, len(cells))
    totals = cells.groupby(["region", "age"], as_index=False)[["y", "n"]].sum()
    frame = pd.concat([cells, totals.assign(name=totals.region + " total")])
    assert (annotate(frame).fab_total == "yes").tolist() == [False] * 84 + [True] * 21


@pytest.mark.parametrize("by", [[], ["group"]])
def test_chance_sums_in_a_large_file_are_not_totals(by):
    """Many rows share an n by chance, and there are many groups of seven rows."""
    rng, row_count = np.random.default_rng(0), 21_000
    n = rng.integers(1000, 4000, row_count) if not by else rng.lognormal(5, 1, row_count) // 1 + 1
    y = rng.binomial(n.astype(int), rng.choice([0.002, 0.005, 0.01, 0.04], row_count))
    frame = pd.DataFrame({"group": np.arange(row_count) // 7, "n": n, "y": y})
    assert not detect_totals(frame, by).any()


def test_smaller_region_of_a_crossed_table_keeps_its_areas():
    towns = build_towns().assign(region=["North"] * 3 + ["South"] * 9)
    cells = pd.concat(
        [towns.assign(sex="Female"), towns.assign(sex="Male", y=2 * EVENTS, n=SIZES[::-1] + 7)]
    )
    margins = [
        cells.groupby(keys, as_index=False)[["y", "n"]].sum()
        for keys in (["region", "name"], ["region", "sex"], ["region"])
    ]
    frame = pd.concat([cells, *margins])[["region", "name", "sex", "y", "n"]]
    rows = annotate(frame.fillna({"sex": "Both sexes"}))
    assert (rows.fab_total == "yes").tolist() == [False] * 24 + [True] * 18


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_generated_hierarchy_is_right_or_stops(seed):
    frame, is_total, traits = generate_hierarchy(np.random.default_rng(seed))
    options = {"period": "year", "benchmark": "overall"}
    try:
        rows = annotate(frame, **options)
    except InputError as error:
        assert error.code in ("suspected-total-row", "areas-exceed-total"), traits
        if error.code == "areas-exceed-total":
            return
        rows = annotate(frame, totals=get_suggested_totals(error), **options)
    has_counts = frame.n.notna()
    assert (rows.fab_total == "yes")[has_counts].tolist() == is_total[has_counts].tolist(), traits
    sums = frame[~is_total & (frame.year == 2020)].dropna(subset="y")[["y", "n"]].sum()
    # With blank areas, the overall value comes from the totals that include them.
    tolerance = 0.03 if "blank rows" in traits else 1e-9
    assert describe(rows)["overall"]["2020"] == pytest.approx(sums.y / sums.n, rel=tolerance)
