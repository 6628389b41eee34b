"""Matching of a file's age bands to those of a standard population."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, raises_error

from fabtables import describe, standardize
from fabtables._estimators.standardization.age_bands import format_age_range

RATES = CASES / "rates"
WHO = RATES / "who_standard.csv"


def compute_rates(cells, **options):
    rows = standardize(cells, domain="area", per=100_000, **options)
    return np.asarray(rows["estimate"]).tolist()


@pytest.mark.parametrize(
    ("file", "standard", "expected_rate"),
    [
        ("age_85plus.csv", WHO, 775.27),
        ("age_20bands.csv", "us2000", 1251.82),
        ("age_20bands.csv", "esp2013", 1759.12),
        ("esp21.csv", "esp2013", 300),
        ("esp21.csv", "us2000", 300),
        ("age_0-1.csv", "us2000", 1162.05),
        ("age_y_over_n.csv", "us2000", 1117.94),
    ],
)
def test_published_band_formats_give_expected_rates(file, standard, expected_rate):
    assert compute_rates(RATES / file, standard=standard)[0] == pytest.approx(
        expected_rate, abs=0.005
    )


def test_events_above_population_invalidate_one_area_or_reject_the_file():
    rows = standardize(RATES / "age_y_over_n.csv", domain="area").to_pandas()
    assert rows.fab_note[1] == "the age 85+ has more events than people"
    assert rows.estimate.isna().tolist() == [False, True, False, False, False, False]
    with raises_error("events-exceed-trials", "`y`", "`n`"):
        standardize(RATES / "age_85plus.csv", domain="area", y="n", n="y")


def test_absent_finer_band_is_missing_rather_than_zero():
    cells = pd.read_csv(RATES / "age_20bands.csv")
    rows = standardize(cells.drop(index=19), domain="area")
    assert rows.fab_note[0] == "the age 85+ is missing or suppressed, in whole or part"
    assert rows.estimate.notna().sum() == 5


@pytest.mark.parametrize("oldest", ["90", "90+"])
@pytest.mark.parametrize("spelling", ["{}", "{} years", "{}.0"])
def test_single_years_of_age(spelling, oldest):
    years = np.arange(91)
    labels = [*map(spelling.format, years[:-1]), oldest]
    cells = pd.DataFrame({"area": "a", "age": labels, "y": years // 3, "n": 2000 - 10 * years})
    bands = cells.groupby(years // 5)[["y", "n"]].sum()
    thousands = [5, 5.5, 5.5, 5.5, 6, 6, 6.5, 7, 7, 7, 7, 6.5, 6, 5.5, 5, 4, 2.5, 1.5, 1]
    expected = 1e5 * np.average(bands.y / bands.n, weights=thousands)
    assert compute_rates(cells, standard="esp2013") == pytest.approx([expected])


def test_start_ages_match_the_standard_bands():
    cells = pd.read_csv(CASES / "tables/age_starts.csv")
    alder = cells[cells.area == "Alder"]
    thousands = [5, 5.5, 5.5, 5.5, 6, 6, 6.5, 7, 7, 7, 7, 6.5, 6, 5.5, 5, 4, 2.5, 1.5, 1]
    expected = 1e5 * np.average(alder.deaths / alder["pop"], weights=thousands)
    assert compute_rates(cells, y="deaths", n="pop", standard="esp2013")[0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("starts", "standard"),
    [
        ([0, 1, *range(5, 90, 5)], "us2000"),
        (range(0, 90, 5), "us2000"),
        (range(0, 100, 5), "esp2013"),
        (range(40, 95, 5), "esp2013"),
        (range(0, 90, 5), WHO),
        ([0, 15, 45, 65], {"age": ["0-14", "15-44", "45-64", "65+"], "people": [20, 45, 25, 10]}),
    ],
)
def test_start_ages_are_equivalent_to_band_labels(starts, standard):
    band_labels = [f"{age}-{later - 1}" for age, later in itertools.pairwise(starts)]
    cells = pd.DataFrame({"area": "a", "age": starts, "y": np.arange(len(starts)) ** 2, "n": 900})
    expected = compute_rates(cells.assign(age=[*band_labels, f"{starts[-1]}+"]), standard=standard)
    for ages in (starts, np.array(starts, float), [*map(str, starts[:-1]), f"{starts[-1]}+"]):
        assert compute_rates(cells.assign(age=ages)[::-1], standard=standard) == pytest.approx(
            expected
        )


def test_start_ages_are_accepted_in_file_or_reference():
    cells = pd.read_csv(CASES / "tables/age_starts.csv")
    band_labels = {age: f"{age}-{age + 4}" for age in range(0, 90, 5)} | {90: "90+"}
    nation = pd.DataFrame({"age": list(band_labels), "rate": np.geomspace(1e-4, 0.1, 19)})
    expected = (
        (cells["pop"] * cells.age.map(nation.set_index("age").rate)).groupby(cells.area).sum()
    )
    for file, reference in (
        (cells, nation.assign(age=nation.age.map(band_labels))),
        (cells.assign(age=cells.age.map(band_labels)), nation),
    ):
        options = {"domain": "area", "y": "deaths", "n": "pop", "indirect": True}
        rows = standardize(file, **options, reference=reference)
        assert rows["expected"].tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    "ages",
    [
        range(19),
        range(1, 87),
        range(0, 65, 5),  # 60 may be 60-64 or 60+
        [0, 5, *range(35, 90, 5)],  # 5 may be 5-9 or 5-34
        [*range(0, 90, 5), 99],
        range(4, 90, 5),
    ],
)
def test_ambiguous_numeric_ages_are_rejected(ages):
    with raises_error("invalid-age-band"):
        compute_rates(pd.DataFrame({"area": "a", "age": ages, "y": 1, "n": 100}))


def test_band_to_99_is_open_ended_unless_the_standard_continues():
    cells = {"area": ["a", "a"], "age": ["0-84", "85-99"], "y": [1, 30], "n": [100, 100]}
    assert compute_rates(cells) == pytest.approx([(984_492 * 0.01 + 15_508 * 0.3) / 10])
    assert compute_rates(cells, standard=WHO) == pytest.approx(
        [1e5 * (99_400 * 0.01 + 630 * 0.3) / 100_030]
    )


def test_standard_columns_are_inferred_or_rejected_as_ambiguous():
    who = pd.read_csv(WHO).set_axis(["Band", "Persons"], axis=1)
    cells, expected = RATES / "age_85plus.csv", pytest.approx(775.27, abs=0.005)
    total = pd.DataFrame({"Band": ["All ages"], "Persons": [who.Persons.sum()]})
    for standard in (
        who.assign(note="WHO", id=range(1, 22)).iloc[::-1, ::-1],
        who.assign(weight=(who.Persons / who.Persons.sum()).round(4)),
        who.assign(std_pop=who.Persons, Persons=7),
        pd.concat([who, total]),
    ):
        rows = standardize(cells, domain="area", per=100_000, standard=standard)
        assert rows["estimate"][0].as_py() == expected
        assert not describe(rows)["warnings"]
    with raises_error("ambiguous-standard-column", "'Persons', 'share'", "'standard'"):
        compute_rates(cells, standard=who.assign(share=np.linspace(0, 1, 21)))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["0-34", "35-64", "65+"], None),
        (["0-64", "65-99"], None),
        (["55+", "35-44", "45-54"], "35 and over"),
        (["under 15", "15-74"], "0 to 74"),
        (["0-14", "65+"], "0 to 14, 65 and over"),
        (["young", "old"], None),
    ],
)
def test_format_age_range(labels, expected):
    assert format_age_range(labels) == expected
