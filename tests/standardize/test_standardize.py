import math

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    get_numeric_columns,
    get_public_data_path,
    parse_csv,
    raises_error,
    run_cli,
)

from fabtables import standardize
from fabtables._estimators.standardization.age_bands import parse_band

COLUMNS = {"domain": "county", "y": "deaths", "n": "people"}
# The US 2000 standard million, summed into the example's bands.
SHARES = np.array([488_920, 297_447, 87_247, 66_037, 60_349]) / 1e6


@pytest.fixture
def cells():
    return pd.read_csv(EXAMPLES / "deaths.csv")


def test_rate_matches_fay_feuer_published_example():
    cells = pd.read_csv(get_public_data_path("rates/fay_feuer_downs.csv")).assign(
        age=list("abcdef"), order=5
    )
    options = {"domain": "order", "y": "cases", "n": "births", "per": 100_000, "compare": True}
    (row,) = standardize(cells, standard=cells[["age", "standard"]], **options).to_dict("records")
    actual = row["estimate"], row["classical_lower"], row["classical_upper"]
    assert actual == pytest.approx([75.529, 67.702, 188.300], abs=5e-4)


def test_rate_and_effective_size_match_reference_calculation(cells):
    rows = standardize(cells, **COLUMNS, benchmark="overall")
    y, n = (cells[name].to_numpy().reshape(-1, 5) for name in ("deaths", "people"))
    assert rows.estimate.tolist() == pytest.approx(y / n @ SHARES)
    q = y[1:].sum(axis=0) / n[1:].sum(axis=0)
    assert rows.n_eff[0] == pytest.approx(
        q @ SHARES * (1 - q @ SHARES) / (q * (1 - q) / n[0] @ SHARES**2)
    )
    overall = y.sum(axis=0) / n.sum(axis=0) @ SHARES
    assert rows.fab_p.tolist() == pytest.approx(
        standardize(cells, **COLUMNS, benchmark=overall)["fab_p"].tolist()
    )
    european = standardize(cells, **COLUMNS, standard="esp2013")["estimate"].tolist()
    assert european == pytest.approx(y / n @ [0.4, 0.28, 0.125, 0.105, 0.09])


@pytest.mark.parametrize(
    ("labels", "band"),
    [
        (
            "35-44|35 to 44 years|35 – 44|35.44|Ages 35_44|Y35-44|X35.44|"
            "[35,45)|(34,44]|35 to under 45",
            (35, 45),
        ),
        (
            "85+|85 years and over|85 +|85plus|>=85|≥ 85|>84|over 85|Y_GE85|85-120|X85.|"
            "85-|[85.0, inf)|(84,Inf]",
            (85, math.inf),
        ),
        ("< 1 year|<1|Under.1|less than 1 year old|0|00 years|Y_LT1", (0, 1)),
        ("7|05-Sep|adult|44-35|1-11 months", None),
    ],
)
def test_parse_band_accepts_common_formats(labels, band):
    assert {label: parse_band(label) for label in labels.split("|")} == dict.fromkeys(
        labels.split("|"), band
    )


def test_shared_band_limits_and_special_age_rows(cells, issued_warnings):
    shared = {"0-34": "0-35", "35-54": "35-55", "55-64": "55-65", "65-74": "65-75"}
    totals = cells.groupby("county", as_index=False).sum().assign(age="All ages")
    unknown = totals.assign(age="Not Stated", deaths=1, people=np.nan)
    assert standardize(pd.concat([cells.replace(shared), totals, unknown]), **COLUMNS).equals(
        standardize(cells, **COLUMNS)
    )
    assert (
        "with 40 events, are left out" in issued_warnings.text
        and "renormalised" not in issued_warnings.text
    )


@pytest.mark.parametrize(
    ("replacement", "error"),
    [
        ({"0-34": "0-32"}, ("incompatible-age-bands", "'0-32'")),
        ({"55-64": "50-64"}, ("overlapping-age-bands", "'50-64'")),
        ({"0-34": "01-Apr"}, ("invalid-age-band", "'01-Apr'", "dates")),
    ],
)
def test_invalid_bands_are_rejected(cells, replacement, error):
    with raises_error(*error):
        standardize(cells.replace(replacement), **COLUMNS)


def test_missing_cell_is_not_treated_as_zero(cells):
    cells = cells.astype({"deaths": object}).drop(index=7)
    cells.loc[2, "deaths"], cells.loc[14, ["deaths", "people"]] = "<5", 0
    rows = standardize(cells, **COLUMNS, compare=True, reliability="nchs")
    assert rows.fab_source.tolist() == ["invalid"] * 3 + ["exact"] * 37
    assert (
        rows[["estimate", "fab_upper", "classical_upper", "fab_reliability"]][:3]
        .isna()
        .all(axis=None)
    )
    assert ["55-64 is missing" in note for note in rows.fab_note[:3]] == [True, True, False]


def test_restricted_age_range_renormalizes_weights():
    path = get_public_data_path("rates/michigan_heart.csv")
    result = run_cli(
        "standardize", path, "--domain", "fips", "--y", "deaths", "--n", "population", "--per", 1e5
    )
    assert "'35-44' is 35-39 + 40-44" in result.stderr and "renormalised" in result.stderr
    cells = pd.read_csv(path).query("fips == 26001").groupby("age").sum()
    standard_population = pd.read_csv(
        get_public_data_path("rates/us2000_standard.csv")
    ).standard_pop[8:]
    expected = np.average(
        cells.deaths / cells.population,
        weights=np.add.reduceat(standard_population.to_numpy(), range(0, 11, 2)),
    )
    assert get_numeric_columns(parse_csv(result.stdout), "estimate")[0] == pytest.approx(
        1e5 * expected
    )


def test_small_counts_are_suppressed_and_zero_counts_get_an_interval(cells):
    rows = standardize(cells.assign(deaths=cells.deaths // 8), **COLUMNS, reliability="nchs")
    is_small = (cells.deaths // 8).groupby(cells.county).sum().to_numpy() < 10
    assert set(rows.fab_reliability[is_small]) == {"suppress"} and "publish" in set(
        rows.fab_reliability
    )
    no_deaths = standardize(cells.assign(deaths=0), **COLUMNS)
    assert (no_deaths.fab_lower == 0).all() and no_deaths.fab_upper.between(1e-7, 0.01).all()


@pytest.mark.parametrize("total_label", ["Persons", "T", "MF", 0])
def test_both_sexes_total_is_not_double_counted(cells, total_label, issued_warnings):
    women = cells.assign(sex=1, deaths=cells.deaths // 3, people=cells.people * 4 // 7)
    men = cells.assign(
        sex=2, deaths=cells.deaths - women.deaths, people=cells.people - women.people
    )
    with_total = pd.concat([women, men, cells.assign(sex=total_label)])
    assert standardize(with_total, **COLUMNS).equals(standardize(cells, **COLUMNS))
    standardize(pd.concat([women, men[5:]]), **COLUMNS)
    assert "such as county 'County 01', have fewer rows" in issued_warnings.text


def test_standard_with_numeric_looking_age_labels(cells):
    cells["age"] = cells.age.str.replace("-", ".")
    standard = pd.DataFrame({"age": cells.age[:5], "people": SHARES})
    expected = standardize(cells, **COLUMNS)["estimate"].tolist()
    assert standardize(cells, **COLUMNS, standard=standard)["estimate"].tolist() == pytest.approx(
        expected
    )
