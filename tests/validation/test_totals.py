"""Totals and footers are excluded from priors, and areas that resemble them are not."""

import numpy as np
import pandas as pd
import pytest
from generated_files import (
    check_file,
    detect_totals,
    generate_with_totals,
    generate_without_totals,
    get_suggested_totals,
    has_leak,
)
from helpers import (
    CASES,
    EXAMPLES,
    POLL,
    build_cli_arguments,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import InputError, annotate, fit, summarize

HELD_OUT = {"prior": "held-out", "method": "clopper-pearson"}


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    n = rng.integers(200, 900, 12)
    names = [f"Area {k}" for k in range(11)] + ["All Saints"]
    return pd.DataFrame(
        {
            "region": np.repeat(["N", "S", "E"], 4),
            "area": names,
            "n": n,
            "y": rng.binomial(n, 0.2),
        }
    )


def add_totals(areas, label, subtotals, first=False):
    def append_total(rows, parts, region):
        total = {"region": region, "area": label.format(region), **parts[["n", "y"]].sum()}
        return pd.concat([rows, pd.DataFrame([total], index=[-1])][:: -1 if first else 1])

    regions = [append_total(rows, rows, name) for name, rows in areas.groupby("region", sort=False)]
    return append_total(pd.concat(regions) if subtotals else areas, areas, "Land")


def assert_totals_have_no_effect(frame, may_stop=False, **options):
    # A total changes the default benchmark if some areas are blank.
    options |= {"benchmark": "none"} if frame.isna().any(axis=None) else {}
    try:
        actual = annotate(frame, **HELD_OUT, **options)
    except InputError as error:
        assert may_stop
        actual = annotate(frame, **HELD_OUT, **options, totals=get_suggested_totals(error))
    if actual.fab_note.str.contains("may be a total").any():
        options |= {"benchmark": "none"}
        actual = annotate(frame, **HELD_OUT, **options)
    expected = annotate(frame[frame.index >= 0], **HELD_OUT, **options, totals="none")
    np.testing.assert_array_equal(get_limits(actual[actual.index >= 0]), get_limits(expected))
    assert actual[actual.index < 0].fab_note.str.contains("a total").all()


def test_total_row_is_excluded_from_held_out_priors():
    result = run_cli(
        "annotate", CASES / "total.csv", "--prior", "held-out", "--method", "clopper-pearson"
    )
    assert "(--totals area=Total, or --totals none)" in result.stderr
    rows = read_cli_rows("annotate", CASES / "total.csv", "--benchmark", "none")
    assert get_numeric_columns(rows[5:6], "fab_lower", "fab_upper") == pytest.approx(
        [0.1963, 0.2726], abs=5e-5
    )
    overridden = read_cli_rows(
        "annotate", CASES / "total.csv", "--benchmark", "none", "--totals", "none"
    )
    assert float(overridden[5]["fab_lower"]) == pytest.approx(0.2003, abs=5e-5)


@pytest.mark.parametrize(
    "label", ["TOTAL", "All", "{} total", "Insgesamt", "", "All of {}", "{}-land"]
)
@pytest.mark.parametrize("subtotals", [False, True])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.slow
def test_totals_are_detected_under_any_label(areas, label, subtotals, first):
    frame = add_totals(areas, label, subtotals, first)
    assert_totals_have_no_effect(frame)
    assert_totals_have_no_effect(frame.drop(columns="region"))
    assert_totals_have_no_effect(frame, covariates="region")


@pytest.mark.parametrize("subtotals", [False, True])
@pytest.mark.parametrize("perturbation", ["rounded", "no y", "no counts", "rates"])
def test_unlabelled_totals_with_inexact_sums_are_detected(areas, perturbation, subtotals):
    frame = add_totals(areas, "{}-land", subtotals).astype({"n": float, "y": float})
    if perturbation == "rounded":
        frame[["n", "y"]] = 5 * (frame[["n", "y"]] / 5).round()
    elif perturbation == "rates":
        frame["estimate"] = (frame.pop("y") / frame.n).round(2)
    else:
        frame.loc[areas.n.idxmin(), ["y"] if perturbation == "no y" else ["n", "y"]] = np.nan
    assert_totals_have_no_effect(frame, may_stop=perturbation in ("rounded", "no counts"))


def test_areas_resembling_totals_are_not_detected(areas, issued_warnings):
    annotate(areas, **HELD_OUT)
    annotate(areas.assign(surgery=["Total", "Partial", "Partial"] * 4), **HELD_OUT)
    annotate(areas.assign(ages="All ages", note=[""] * 11 + ["Total Wine & More"]), **HELD_OUT)
    sexes = pd.concat(
        [
            areas.assign(sex="f"),
            areas.assign(sex="m"),
            areas.assign(sex="Total", n=2 * areas.n, y=2 * areas.y),
        ]
    )
    annotate(sexes, by="sex", **HELD_OUT)
    assert "total" not in issued_warnings.text
    assert annotate(sexes, **HELD_OUT).fab_note.notna().tolist() == [False] * 24 + [True] * 12


def test_totals_option_accepts_row_numbers(areas):
    assert annotate(areas, totals=[2, 12], **HELD_OUT).tau2.eq(100).tolist() == [
        k in (1, 11) for k in range(12)
    ]
    with raises_error("total-row-not-found", "row 13"):
        annotate(areas, totals="13", **HELD_OUT)


@pytest.mark.parametrize(
    ("name", "areas", "totals"),
    [
        ("wonder.txt", 7, 1),
        ("rates/wonder_states.txt", 26, 1),
        ("rates/wonder_counties.txt", 266, 0),
    ],
)
def test_cdc_wonder_totals_and_footers_are_detected(name, areas, totals):
    path = get_public_data_path(name) if "/" in name else CASES / name
    options = ["--n", "Population", "--y", "Deaths", "--benchmark", "none"]
    lines = path.read_bytes().splitlines(keepends=True)
    rows, expected = (
        read_cli_rows("annotate", file, *options)
        for file in (path, write_input_file(b"".join(lines[: areas + 1])))
    )
    assert {row.pop("fab_total", None) for row in rows[:areas]} == {"no" if totals else None}
    assert rows[:areas] == expected
    assert [row["Notes"] for row in rows[areas:]][totals] == "---"
    assert {row["fab_source"] for row in rows[areas + totals :]} == {""}


def test_footer_is_not_invalid_but_area_without_counts_is():
    text = "area,n,y\n" + "".join(f"A{k},50,{k % 7}\n" for k in range(150))
    expected = read_cli_rows("annotate", write_input_file(text), "--prior", "held-out")
    with_footer = write_input_file(text + "Source: our own,,\nDraft\n")
    assert (
        read_cli_rows("annotate", with_footer, "--prior", "held-out", "--strict")[:150] == expected
    )
    rows = read_cli_rows(
        "annotate", write_input_file(text + "Isle of Man,,\n"), "--prior", "held-out"
    )
    assert rows[-1]["fab_source"] == "invalid"


def test_fit_and_summarize_exclude_totals():
    poll, census = (pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("poll", "census"))
    expected = fit(poll, census, **POLL, engine="laplace").domains
    tables_with_totals = [
        pd.concat(
            [
                cells,
                cells.groupby("district", as_index=False)[sums]
                .sum()
                .assign(sex="Both sexes", age="All ages"),
            ]
        )
        for cells, sums in ((poll, ["asked", "yes"]), (census, ["people"]))
    ]
    assert fit(*tables_with_totals, **POLL, engine="laplace").domains.equals(expected)

    draws, cells = EXAMPLES / "draws.csv", (EXAMPLES / "cells.csv").read_text()
    options = {"domain": "domain", "population_count": "population"}
    sums = pd.read_csv(EXAMPLES / "cells.csv")[["population", "n", "y"]].sum()
    with_total = write_input_file(
        cells + ",Total,{},{},{}\nSource: made up\n".format(*sums), "total.csv"
    )
    assert summarize(draws, domains=with_total, **options) == summarize(
        draws, domains=write_input_file(cells), **options
    )


@pytest.mark.parametrize(
    ("name", "n", "y", "by"),
    [
        ("chem97/chem97_school_counts.csv", "n", "y", None),
        ("ces2018-poll/CES_data_aggregated.csv", "total", "positive", None),
        ("covid-zip/covid_binomial_prep.csv", "total", "positive", "zip"),
        ("rates/pennLC.csv", "population", "cases", "age"),
        ("rates/michigan_heart.csv", "population", "deaths", "year"),
        ("small-classics/surgical-mortality.csv", "K", "y", None),
    ],
)
@pytest.mark.slow
def test_public_files_without_totals_have_none_detected(name, n, y, by, issued_warnings):
    annotate(get_public_data_path(name), n=n, y=y, by=by, **HELD_OUT)
    assert "totals=" not in issued_warnings.text


@pytest.mark.parametrize(
    "labels",
    [
        ["None", "Some", "All"] * 4,
        ["All"] * 10 + ["Boys", "Girls"],
        ["Total", "Partial", "Revision"] * 4,
        [*"abcdefghijk", "Sum"],
    ],
)
def test_keyword_category_smaller_than_parts_is_not_total(areas, labels, issued_warnings):
    annotate(areas.assign(kind=labels), **HELD_OUT)
    cells = areas.assign(kind=labels, people=areas.n * 50)
    assert (
        sum(
            fit(
                cells,
                cells,
                domain="area",
                y="y",
                n="n",
                population_count="people",
                engine="laplace",
            )
            .domains["n"]
            .tolist()
        )
        == areas.n.sum()
    )
    assert "totals=" not in issued_warnings.text


def test_unlabelled_totals_are_detected_in_other_layouts(areas):
    def build_total_row(name, parts, multiple=1):
        return pd.DataFrame([{"area": name, **multiple * parts[["n", "y"]].sum()}], index=[-1])

    without_region = areas.drop(columns="region")
    regions = [build_total_row(name, parts) for name, parts in areas.groupby("region")]
    single_area = pd.DataFrame({"area": ["Capital"], "n": 333, "y": 70}, index=[12])
    for pieces in (
        [
            without_region,
            build_total_row("Ohio", areas),
            build_total_row("United States", areas, 30),
        ],
        [*regions, without_region],
        [build_total_row("England", areas), *regions, without_region],
        [without_region, *regions],
        [
            build_total_row("C", single_area),
            single_area,
            *(
                piece
                for k in (0, 4, 8)
                for piece in (
                    build_total_row("R", without_region[k : k + 4]),
                    without_region[k : k + 4],
                )
            ),
        ],
    ):
        assert_totals_have_no_effect(pd.concat(pieces), may_stop=True)


def test_cells_with_nonadditive_populations_are_not_totals():
    cells = pd.DataFrame(
        {
            "area": list("aabb"),
            "people": [100, 200, 300, 700],
            "n": [10, 10, 20, 40],
            "y": [1, 5, 16, 22],
        }
    )
    draws = np.array([[0.1, 0.4, 0.7, 0.5], [0.2, 0.5, 0.8, 0.6]])
    assert summarize(draws, domains=cells, domain="area", population_count="people")[
        "n"
    ].tolist() == [20, 60]


@pytest.mark.parametrize(
    "note",
    [
        "Data as of 1 March 2020,,",
        "Prepared by the health department",
        "Page 1 of 1,,",
        "(12 rows)",
    ],
)
def test_common_footer_texts_are_detected(areas, note):
    path = write_input_file(areas[["area", "n", "y"]].to_csv(index=False) + note)
    assert (
        read_cli_rows("annotate", path, "--mu", -1, "--tau", 1, "--strict")[-1]["fab_source"] == ""
    )


# Negative cases: a label without parts, or a sum that arises by design or by chance.


def test_keyword_without_parts_is_not_total():
    rows = annotate(CASES / "rows/mixed_schools.csv", **HELD_OUT)
    assert len(rows) == 30 and rows["fab_note"].null_count == 30


def test_area_matching_sum_of_unsuppressed_rows_is_not_total():
    rows = annotate(CASES / "rows/suppressed.csv", **HELD_OUT, benchmark="overall")
    assert rows["fab_versus"][0].as_py() and "a total of" not in str(rows["fab_note"])


def test_year_with_only_all_ages_rows_has_no_totals():
    path = CASES / "rows/all_ages.csv"
    rows = annotate(path, **HELD_OUT, by="year", benchmark="overall").to_pandas()
    assert rows.fab_note.isna().all()
    assert rows[(rows.year == "2021") & (rows.fab_versus == "higher")].area.tolist() == ["Cedar"]


def test_quota_equal_to_sum_of_others_is_not_total():
    files = CASES / "rows/capital.csv", CASES / "rows/capital_pop.csv"
    options = {"domain": "area", "y": "y", "n": "n", "population_count": "people"}
    rows = fit(*files, **options, engine="laplace", preset="recommended").domains
    assert rows["n"].to_pylist() == [500] + [100] * 5


@pytest.fixture
def possible_total_frame():
    """The first row is the sum of the others, which can happen by chance with small counts."""
    n, y = [21, 4, 3, 5, 2, 4, 3], [6, 1, 0, 2, 1, 1, 1]
    return pd.DataFrame({"area": list("ABCDEFG"), "n": n, "y": y})


def test_possible_total_stays_area_and_is_excluded_from_priors(
    possible_total_frame, issued_warnings
):
    rows = annotate(possible_total_frame, **HELD_OUT, benchmark="overall")
    assert "If so, give totals='area=A'. If not, give totals='none'." in issued_warnings.text
    assert "may be a total" in rows.fab_note[0] and rows.tau2[0] == 100
    assert rows.fab_versus[0] == "similar"
    expected = annotate(
        possible_total_frame[1:],
        **HELD_OUT,
        benchmark=possible_total_frame.y.sum() / possible_total_frame.n.sum(),
    )
    np.testing.assert_allclose(get_limits(rows[1:]), get_limits(expected), atol=1e-9)


def test_fit_rejects_possible_total(possible_total_frame):
    people = possible_total_frame[["area"]].assign(people=1000)
    options = {"domain": "area", "y": "y", "n": "n", "population_count": "people"}
    with raises_error("suspected-total-row", "row 1", "totals='area=A'", "totals='none'"):
        fit(possible_total_frame, people, **options, engine="laplace")
    for totals, respondents in (("none", 42), (1, 21)):
        rows = fit(possible_total_frame, people, **options, engine="laplace", totals=totals).domains
        assert np.sum(rows["n"]) == respondents


@pytest.mark.slow
def test_generated_files_without_totals_have_no_confirmed_total():
    """benchmarks/totals.py runs 10,000 files, enough to measure the share that is stopped."""
    rng, stopped_count = np.random.default_rng(0), 0
    for _ in range(300):
        frame, by, traits = generate_without_totals(rng)
        confirmed, _, is_stopped = check_file(frame, by)
        assert not confirmed.any(), traits
        stopped_count += is_stopped
    assert stopped_count <= 3


@pytest.mark.slow
def test_generated_totals_are_excluded_from_priors():
    rng = np.random.default_rng(0)
    for _ in range(100):
        frame, by, is_total, traits = generate_with_totals(rng)
        confirmed, possible = detect_totals(frame, by)
        assert not has_leak(frame, is_total, confirmed | possible), traits
        assert not confirmed[~is_total].any(), traits


@pytest.mark.parametrize(
    "name",
    ["Lake of the Woods", "Prince of Wales-Hyder Census Area of the State of Alaska", "27077"],
)
def test_last_area_without_counts_is_not_footer(name):
    text = (CASES / "rows/last_row.csv").read_text().replace("Lake of the Woods", name)
    for footer in ("", "Source: our own,,\n"):
        rows = read_cli_rows("annotate", write_input_file(text + footer), "--prior", "held-out")
        assert [row["fab_source"] for row in rows[:7]] == ["exact"] * 6 + ["invalid"]


def test_footnote_pattern_in_area_names_is_not_footer(areas):
    named = areas[["area", "n", "y"]].assign(area="Ward: " + areas.area)
    rows = read_cli_rows(
        "annotate",
        write_input_file(named.to_csv(index=False) + "Ward: Z,,\n"),
        *build_cli_arguments(HELD_OUT),
    )
    assert rows[-1]["fab_source"] == "invalid"


def test_footnote_wrapped_onto_number_is_footer():
    options = ["--domain", "county", "--y", "deaths", "--n", "people"]
    result = run_cli("standardize", CASES / "rows/footer.txt", *options)
    assert "6 domains from 18 of 23 rows (left out: 5 as a footer)" in result.stderr


@pytest.mark.parametrize("word", ["Total", "All ages", "Both sexes", "Subtotal", "Overall"])
def test_dominant_keyword_category_is_not_total(word):
    rng = np.random.default_rng(0)
    n = (rng.integers(200, 900, (20, 1)) * rng.normal([0.7, 0.2, 0.1], 0.02, (20, 3))).round()
    cells = pd.DataFrame(
        {"area": np.arange(60) // 3, "kind": [word, "b", "c"] * 20, "n": n.ravel()}
    )
    cells["y"] = rng.binomial(cells.n.astype(int), 0.2)
    assert not detect_totals(cells, []).any()


def test_subtotals_are_detected_when_suppressed_rows_are_omitted(areas):
    frame = add_totals(areas, "Total", subtotals=True)[:-1].reset_index(drop=True)
    is_total = frame.area == "Total"
    frame = frame.assign(notes=frame.area.where(is_total), area=frame.area.mask(is_total))
    listed = frame.drop([0, 5, 10])
    confirmed, possible = detect_totals(listed, [])
    assert (confirmed | possible).tolist() == listed.notes.notna().tolist()


COUNTIES = (
    "A,{},4319\nB,{},8131\nC,41,7005\nD,55,8167\nE,38,8040\nF,62,8259\nG,47,4863\nH,33,5831\n"
)


@pytest.mark.parametrize(
    "rows",
    [
        COUNTIES.format(29, 52) + "Unknown,2,\nTotal,359,54615\n",
        COUNTIES.format(29, 52) + "Total,366,54615\n",  # with events that no county has
        COUNTIES.format("*", "*") + "Ohio,283,54615\nSource: Dept of Health, 2021\n",
    ],
)
def test_total_with_additive_n_and_incomplete_y_is_detected(rows):
    result = annotate(
        write_input_file("county,y,n\n" + rows), mu=-5, tau=1, method="mid-p", benchmark=0.01
    ).to_pandas()
    assert result.county[result.fab_note.str.contains("^a total of", na=False)].isin(
        ["Total", "Ohio"]
    ).tolist() == [True]


def test_matches_with_many_tiny_groups_do_not_confirm_total():
    n = "322211111112222111332131221322"
    y_by_year = [
        "010000001101210100110011111110",
        "000000000000000000000000010000",
        "212110001110121000111121120212",
    ]
    names = [f"Area {k}" for k in range(30)]
    names[22] = "Both sexes"
    frame = pd.DataFrame(
        (name, int(size), int(events), year)
        for year, y in enumerate(y_by_year)
        for name, size, events in zip(names, n, y, strict=True)
    ).set_axis(["area", "n", "y", "year"], axis=1)
    confirmed, _ = detect_totals(frame, [])
    assert not confirmed.any()
