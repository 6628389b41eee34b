"""Indirect standardisation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    EXAMPLES,
    assert_cli_error,
    build_cli_arguments,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    write_input_file,
)
from scipy import stats

from fabtables import FabtablesWarning, annotate, describe, standardize

COLUMNS = {"domain": "county", "y": "deaths", "n": "people"}
AGES = ["0-34", "35-54", "55-64", "65-74", "75+"]
NATION = pd.DataFrame({"age": AGES, "deaths": [9, 80, 310, 770, 2100], "people": 100_000})


@pytest.fixture
def cells():
    """Eight counties, each with a row for each of the five ages."""
    return pd.read_csv(EXAMPLES / "deaths.csv")[:40]


def compute_ratios(cells, **options):
    return standardize(cells, **COLUMNS | options, indirect=True)


def compute_reference_counts(cells, rates):
    expected = cells.people * cells.age.map(rates)
    return [cells.deaths.groupby(cells.county).sum(), expected.groupby(cells.county).sum()]


def get_counts(rows):
    return rows[["observed", "expected"]].to_numpy().T


def approx_national_counts(cells):
    rates = dict(zip(AGES, NATION.deaths / NATION.people, strict=True))
    return pytest.approx(np.array(compute_reference_counts(cells, rates)))


def split_by_sex(cells):
    men = cells.assign(sex="M", deaths=cells.deaths * 2 // 3, people=cells.people * 4 // 9)
    women = cells.assign(
        sex="F", deaths=cells.deaths - men.deaths, people=cells.people - men.people
    )
    return pd.concat([men, women], ignore_index=True)


def test_ratios_match_phe_reference_values():
    """The expected values are from PHEindicatormethods, which treats the one blank cell as 0."""
    cells = get_public_data_path("ratios/phe_multiarea_input.csv")
    options = ["--domain", "area", "--age", "ageband", "--y", "count", "--n", "pop", "--compare"]
    options += ["--indirect", "--reference", get_public_data_path("ratios/phe_isr_refdata.csv")]
    rows = read_cli_rows("standardize", cells, *options)
    assert get_numeric_columns(rows, "expected") == pytest.approx([835.883561231174] * 3, abs=1e-9)
    assert [row["observed"] for row in rows] == ["895", "91", ""]
    assert "the events of ageband 10-14 are missing" in rows[2]["fab_note"]

    Path("in.csv").write_text(cells.read_text().replace(",,", ",0,"))
    for level, limits in (
        (0.95, [0.492338082509578, 2.04392145554997]),
        (0.998, [0.293393065506826, 2.71058965146902]),
    ):
        small_area = read_cli_rows(
            "standardize", "in.csv", *options, "--level", level, "--per", 100
        )[2:]
        actual = get_numeric_columns(small_area, "estimate", "classical_lower", "classical_upper")
        assert actual == pytest.approx([1.07670498828137, *limits], rel=1e-6)


def test_pooled_rates_by_age_race_and_sex():
    cells = pd.read_csv(get_public_data_path("rates/pennLC.csv"))
    rows = compute_ratios(cells, y="cases", n="population", adjust="race,gender")
    sums = cells.groupby(["age", "race", "gender"])[["cases", "population"]].transform("sum")
    expected = (cells.population * sums.cases / sums.population).groupby(cells.county).sum()
    assert rows.expected.tolist() == pytest.approx(expected.tolist(), rel=1e-12)
    assert rows.observed.sum() == 10_279 and rows.fab_note.isna().all()


def test_intervals_match_annotate_on_the_same_counts(cells):
    cells["z"] = np.repeat([0.3, 1.1, 0.2, 0.9, 0.4, 1.5, 0.8, 0.1], 5)
    options = {"covariates": "z", "per": 100, "benchmark": 100, "compare": True}
    rows = compute_ratios(cells, **options, reliability="nchs")
    pooled = cells.groupby("age").deaths.sum() / cells.groupby("age").people.sum()
    observed, expected = compute_reference_counts(cells, pooled)
    assert get_counts(rows) == pytest.approx(np.array([observed, expected]))
    assert rows.estimate.tolist() == pytest.approx((100 * observed / expected).tolist())
    garwood = 100 * stats.gamma.ppf(0.975, observed + 1) / expected
    assert rows.classical_upper.tolist() == pytest.approx(garwood.tolist(), rel=1e-6)

    counts_by_county = {"y": observed, "e": expected, "z": cells.groupby("county").z.first()}
    annotated = annotate(
        pd.DataFrame(counts_by_county), expected="e", **options, reliability="nchs"
    )
    assert get_limits(rows) == pytest.approx(get_limits(annotated), rel=1e-6)
    assert rows.fab_p.tolist() == pytest.approx(annotated.fab_p.tolist(), rel=1e-6)
    assert rows.fab_reliability.tolist() == annotated.fab_reliability.tolist()


def test_pooled_and_reference_rates_are_per_group(cells):
    years = pd.concat([cells.assign(year=1), cells.assign(year=2, deaths=3 * cells.deaths)])
    rows = compute_ratios(years, by="year")
    assert rows.estimate[::2].tolist() == pytest.approx(rows.estimate[1::2].tolist())
    assert compute_ratios(years, by="year", reference=years).expected.tolist() == pytest.approx(
        rows.expected
    )
    single_reference = compute_ratios(years, by="year", reference=NATION.assign(year=1990))
    assert single_reference.expected[::2].tolist() == single_reference.expected[1::2].tolist()

    with raises_error("ambiguous-reference-filter", "adjust='year'"):
        compute_ratios(years, where={"year": 2}, reference=years)
    filtered = compute_ratios(years, where={"year": 2}, reference=years, adjust="year")
    assert filtered.expected.tolist() == pytest.approx(rows.expected[1::2].tolist())


def build_references():
    rate = NATION.deaths / NATION.people
    finer = pd.DataFrame({"age": ["75-84", "85+"], "deaths": [900, 1200], "people": [7e4, 3e4]})
    total = pd.DataFrame({"age": ["Total", "Unknown"], "deaths": [3269, 2], "people": [5e5, None]})
    return {
        "other headers": NATION.set_axis(["Age group", "ref_cases", "Population count"], axis=1),
        "finer bands": pd.concat([NATION[:4], finer]),
        "a total": pd.concat([total, NATION]),
        "by sex": split_by_sex(NATION),
        "a rate": pd.DataFrame({"age": AGES, "rate": rate, "people": 5}),
        "a rate per 100,000": pd.DataFrame({"age": AGES, "Rate per 100,000": 1e5 * rate}),
        "a rate per 1,000": pd.DataFrame({"age": AGES, "rate_per_1000": 1e3 * rate}),
    }


@pytest.mark.parametrize("form", build_references())
def test_reference_formats_give_equal_counts(cells, form):
    assert get_counts(
        compute_ratios(cells, reference=build_references()[form])
    ) == approx_national_counts(cells)


def test_reference_with_coarser_bands(cells):
    reference = pd.DataFrame({"age": ["under 55", "55+"], "rate": [0.001, 0.01]})
    rates = dict(zip(AGES, [0.001, 0.001, 0.01, 0.01, 0.01], strict=True))
    assert get_counts(compute_ratios(cells, reference=reference)) == pytest.approx(
        np.array(compute_reference_counts(cells, rates))
    )


@pytest.mark.parametrize(
    ("reference", "options", "error"),
    [
        (
            NATION.assign(rate=NATION.deaths)[["age", "rate"]],
            {},
            ("unknown-reference-unit", "'rate_per_100000'"),
        ),
        (
            NATION.set_axis(["age", "a", "b"], axis=1),
            {},
            ("ambiguous-reference-columns", "'deaths'"),
        ),
        (NATION[:4], {}, ("incompatible-age-bands", "'75+'")),
        (NATION.assign(deaths=[1, 2, None, 4, 5]), {}, ("missing-reference-rate", "age '55-64'")),
        (NATION, {"adjust": "sex"}, ("column-not-found", "'sex'")),
        (
            NATION.assign(sex="F"),
            {"adjust": "sex"},
            ("missing-reference-rate", "age '0-34', sex 'M'"),
        ),
        (
            split_by_sex(NATION).eval("rate = deaths / people")[["age", "rate"]],
            {},
            ("duplicate-reference-rate", "`adjust`"),
        ),
    ],
)
def test_invalid_reference_is_rejected(cells, reference, options, error):
    with raises_error(*error):
        compute_ratios(split_by_sex(cells), reference=reference, **options)


def convert_to_totals(cells, layout, within=("county",)):
    """Return `cells` with the events as one total per area, or per area and sex."""
    groups = cells.groupby(list(within))
    totals = groups.deaths.transform("sum")
    total_rows = groups[["deaths", "people"]].sum().reset_index().assign(age="All ages")
    return {
        "repeated": cells.assign(deaths=totals),
        "on the first row": cells.assign(deaths=totals.where(groups.cumcount() == 0)),
        "beside zeros": cells.assign(deaths=totals.where(groups.cumcount() == 0, 0)),
        "on its own row": pd.concat([cells.assign(deaths=None), total_rows]),
        "with no age": pd.concat([cells.assign(deaths=None), total_rows.assign(age=None)]),
        "beside suppressed cells": pd.concat(
            [cells.assign(deaths=cells.deaths.astype(str).mask(cells.deaths < 5, "<5")), total_rows]
        ).astype({"deaths": str}),
        "beside whole cells": pd.concat([total_rows, cells]),
    }[layout]


LAYOUTS = ["repeated", "on the first row", "beside zeros", "on its own row", "with no age"]
LAYOUTS += ["beside suppressed cells", "beside whole cells"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_event_total_layouts_give_equal_counts(cells, layout):
    rows = compute_ratios(
        convert_to_totals(cells, layout).reset_index(names="id"), reference=NATION
    )
    assert get_counts(rows) == approx_national_counts(cells) and rows.fab_note.isna().all()

    sexes, reference = split_by_sex(cells), split_by_sex(NATION)
    expected = get_counts(compute_ratios(sexes, reference=reference, adjust="sex"))
    for within in (["county"], ["county", "sex"]):
        actual = compute_ratios(
            convert_to_totals(sexes, layout, within), reference=reference, adjust="sex"
        )
        assert get_counts(actual) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("layout", "code"),
    [
        ("repeated", "suspected-event-totals"),
        ("on the first row", "suspected-event-totals"),
        ("on its own row", "events-by-age-required"),
    ],
)
def test_event_totals_require_a_reference(cells, layout, code):
    with raises_error(code, "`reference`"):
        compute_ratios(convert_to_totals(cells, layout))


def test_ambiguous_event_counts_require_the_events_option(cells):
    repeated = convert_to_totals(cells, "repeated")
    on_the_oldest = repeated.assign(deaths=repeated.deaths.where(cells.age == "75+"))
    for ambiguous, total, by_age in (
        (cells[:2].assign(deaths=1), 1, 2),
        (cells.assign(deaths=3, people=1000), 3, 15),
        (on_the_oldest, repeated.deaths[0], np.nan),
    ):
        with raises_error("ambiguous-event-counts", "events='total'", "events='by-age'"):
            compute_ratios(ambiguous, reference=NATION)
        actual = [
            compute_ratios(ambiguous, reference=NATION, events=events).observed[0]
            for events in ("total", "by-age")
        ]
        assert actual == pytest.approx([total, by_age], nan_ok=True)

    repeated.loc[6, "deaths"] += 1
    for file in (repeated, repeated.reset_index(names="id")):
        with raises_error("ambiguous-event-counts", "county 'County 02'"):
            compute_ratios(file, reference=NATION)
        with raises_error("event-totals-vary-by-age", "deaths"):
            compute_ratios(file, reference=NATION, events="total")


def test_sparse_counts_by_age_are_not_treated_as_totals(cells):
    random = np.random.default_rng(0)
    for mean in (0, 0.05, 0.3, 1):
        sparse = cells.assign(deaths=random.poisson(mean, len(cells)))
        assert get_counts(compute_ratios(sparse, reference=NATION)) == approx_national_counts(
            sparse
        )
    suppressed = cells.assign(deaths=cells.deaths.astype(str).where(cells.age == "75+", "<5"))
    assert compute_ratios(suppressed, reference=NATION).estimate.isna().all()


def test_all_ages_total_requires_a_matching_population(cells):
    file = convert_to_totals(cells, "on its own row").reset_index(drop=True)
    rows = compute_ratios(file.drop(index=0), reference=NATION)
    assert rows.estimate.isna().tolist() == [True] + [False] * 7
    assert "no one row gives the total for the same people" in rows.fab_note[0]
    with raises_error("inconsistent-age-total", "row 5"):
        compute_ratios(
            cells.assign(age=cells.age.mask(cells.index == 4), deaths=cells.index[::-1]),
            reference=NATION,
        )


def test_missing_and_absent_cells(cells):
    cells = cells.astype({"deaths": float, "people": float}).drop(index=10)
    cells.loc[0, "deaths"] = cells.loc[6, "people"] = np.nan
    cells.loc[15:19, ["deaths", "people"]] = 0
    table = standardize(cells, **COLUMNS, indirect=True)
    assert table["fab_note"].to_numpy(object, na_value=None).tolist()[:5] == [
        "the events of age 0-34 are missing or suppressed",
        "the people of age 35-54 are missing",
        "a row for age 0-34 is absent, and is taken to have no people",
        "no events are expected",
        None,
    ]
    assert table["fab_source"].tolist()[:5] == [
        "invalid",
        "invalid",
        "exact",
        "invalid",
        "exact",
    ]
    assert "the pooled rates come from the rest" in describe(table)["warnings"][0]


def test_causes_and_overlapping_bands(cells):
    causes = pd.read_csv(CASES / "rates/causes.csv")
    with raises_error("repeated-population", "repeated_n='once'"):
        compute_ratios(causes)
    added = causes.groupby(["county", "age", "people"], as_index=False).deaths.sum()
    assert get_counts(compute_ratios(causes, repeated_n="once")) == pytest.approx(
        get_counts(compute_ratios(added, events="by-age"))
    )

    young = cells[cells.age < "55"].groupby("county", as_index=False).sum().assign(age="0-54")
    with raises_error("overlapping-age-bands", "where='age!=0-54'"):
        compute_ratios(pd.concat([cells, young]), totals="none")
    with raises_error("overlapping-age-bands"):  # one county has different bands
        compute_ratios(pd.concat([young[:1], cells[2:]]))


@pytest.mark.parametrize(
    ("options", "code", "mention"),
    [
        ("--adjust sex", "option-requires-option", "--indirect"),
        ("--indirect --standard esp2013", "conflicting-options", "--reference"),
        ("--indirect --events total", "events-by-age-required", "--reference"),
        ("--indirect --preset paper", "method-unsupported-for-measure", "--preset"),
    ],
)
def test_incompatible_options_are_rejected(options, code, mention):
    command = [
        "standardize",
        EXAMPLES / "deaths.csv",
        *build_cli_arguments(COLUMNS),
        *options.split(),
    ]
    assert_cli_error(code, *command, mentions=[mention])


@pytest.mark.parametrize("kind", [["--indirect"], ["--standard", "esp2013"]])
def test_suppression_markers_are_missing_values(kind):
    text = (CASES / "tables/marker.csv").read_text()
    command = ["standardize", "in.csv", "--domain", "area", "--y", "deaths", "--n", "pop", *kind]
    write_input_file(text.replace("[c]", ""))
    expected = read_cli_rows(*command)
    assert [row["area"] for row in expected if not row["estimate"]] == ["Elm"]
    for marker in ("[c]", "[x]", " [Z]", "[REDACTED]", "Redacted"):
        write_input_file(text.replace("[c]", marker))
        assert read_cli_rows(*command) == expected

    write_input_file(text.replace("[c]", "held back"))
    mentions = ["row 87, column 'deaths'", "--missing 'held back'"]
    assert "drop" not in assert_cli_error("invalid-number", *command, mentions=mentions)
    assert read_cli_rows(*command, "--missing", "held back") == expected


def test_export_without_zero_event_rows_is_rejected(cells):
    command = ["standardize", CASES / "tables/absent_rows.csv", "--domain", "area", "--indirect"]
    command += ["--y", "deaths", "--n", "pop"]
    mentions = ["30 of the 30 domains", "area 'D00', age '45-49'", "--trust-input"]
    for reference in ([], ["--reference", CASES / "tables/reference.csv"]):
        assert_cli_error("suspected-omitted-rows", *command, *reference, mentions=mentions)
    assert_cli_error("suspected-omitted-rows", *command, *reference, "--where", "area=D04")

    sexes = split_by_sex(cells.assign(deaths=cells.deaths + 3))
    suppressed = sexes.assign(deaths=sexes.deaths.mask(sexes.index == 7))
    for file, options in ((sexes, {}), (sexes, {"adjust": "sex"}), (suppressed, {})):
        with raises_error("suspected-omitted-rows", "1 of the 8 domains"):
            compute_ratios(file.drop(index=0), **options)
    with pytest.warns(FabtablesWarning, match="the overall rate is too high"):
        standardize(sexes.drop(index=0), **COLUMNS)


def test_structurally_absent_rows_are_accepted(cells):
    cells = cells.assign(deaths=cells.deaths + 3)
    sexes = split_by_sex(cells)
    years = pd.concat([cells.assign(year=1), cells[cells.age != "75+"].assign(year=2)])
    for file, options in (
        (cells[cells.age != "0-34"], {"reference": NATION}),
        (sexes, {"domain": "county,sex", "adjust": "sex"}),
        (years, {"by": "year"}),
    ):
        assert not describe(standardize(file, **COLUMNS | options, indirect=True))["warnings"]

    incomplete = cells.drop(index=0)
    with_zero = incomplete.assign(deaths=incomplete.deaths.mask(incomplete.index == 5, 0))
    for file, by_age in (
        (with_zero, with_zero),
        (convert_to_totals(incomplete, "repeated"), incomplete),
        (convert_to_totals(incomplete, "on its own row"), incomplete),
    ):
        with pytest.warns(FabtablesWarning, match="taken to have no people"):
            table = standardize(file, **COLUMNS, indirect=True, reference=NATION)
        assert get_counts(table) == approx_national_counts(by_age)


def test_trust_input_treats_absent_rows_as_zero_population(cells):
    incomplete = cells.assign(deaths=cells.deaths + 3).drop(index=0)
    assert get_counts(
        compute_ratios(incomplete, reference=NATION, trust_input=True)
    ) == approx_national_counts(incomplete)
    path = write_input_file(incomplete.to_csv(index=False))
    assert (
        len(
            read_cli_rows(
                "standardize", path, *build_cli_arguments(COLUMNS), "--indirect", "--trust-input"
            )
        )
        == 8
    )


@pytest.mark.parametrize("label", ["Y_OPEN", "oldest"])
def test_inconsistent_open_ended_band_is_rejected(label):
    cells = pd.read_csv(CASES / "layout" / "open_age.csv").replace("Y_OPEN", label)
    options = {"domain": "area", "y": "deaths", "n": "pop", "indirect": True, "benchmark": 1}
    with raises_error("inconsistent-age-bands", "85 in area 'Alder'", "100 in area 'Damson'"):
        standardize(cells, **options)

    is_old = pd.to_numeric(cells.age.str[1:], errors="coerce") >= 85
    table = standardize(cells.assign(age=cells.age.mask(is_old, label)), **options)
    assert set(table["fab_versus"].tolist()) == {"similar"}
    np.testing.assert_allclose(table["estimate"], 1, atol=0.01)
