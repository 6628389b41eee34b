"""The report's interactive features: URL state, selection, search, download and printing."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, assert_cli_error, read_cli_rows, run_cli
from matplotlib.figure import Figure
from report_helpers import (
    download_table,
    get_column_texts,
    make_square_shapes,
    read_analyst_section,
    read_page_data,
    read_summary,
)

from fabtables import annotate, plot_map, report, standardize
from fabtables._report.analyst_section import strip_directories

NAMES = ["St. Peter’s", "Bassett & Sons", "Doña Ana", "Lower Manhattan", "West End", "<b>#1&x=2"]


@pytest.fixture(scope="module")
def report_and_table(tmp_path_factory):
    """The path of a report of two indicators in three years, and its saved table."""
    directory, random = tmp_path_factory.mktemp("page"), np.random.default_rng(0)
    names = [*NAMES, *(f"Site {k}" for k in range(64))]
    index = pd.MultiIndex.from_product([["Flu", "Falls"], [2021, 2022, 2023], names])
    frame = index.to_frame(False, ["what", "year", "area"])
    frame["n"] = random.integers(200, 3000, len(frame))
    frame["y"] = random.binomial(frame.n, np.tile(random.beta(12, 90, len(names)), 6))
    options = {"by": "what", "period": "year", "save_table": directory / "table.csv"}
    report(frame, directory / "page.html", shapes=make_square_shapes([*names, "Sea"]), **options)
    return directory / "page.html", pd.read_csv(directory / "table.csv")


def get_ui_state(page):
    selected = [
        page.inner_text(f"{selector} option:checked")
        for selector in ("#group", "#period", "#area", "#verdict")
    ]
    map_variable = page.get_attribute("#map input:checked", "value")
    return [
        *selected,
        page.input_value("#search"),
        map_variable,
        get_column_texts(page, 1),
        page.title(),
    ]


@pytest.mark.slow
def test_url_restores_state_on_reload_link_and_back(report_and_table, open_report):
    page = open_report(report_and_table[0])
    history = [get_ui_state(page)]
    for step in (
        lambda: page.select_option("#group", label="Falls"),
        lambda: page.select_option("#period", label="2022"),
        lambda: page.select_option("#area", label=NAMES[-1]),
        lambda: page.check("#map input[value=width]"),
        lambda: page.fill("#search", "site 1"),
        lambda: page.select_option("#verdict", "similar"),
        lambda: page.click("th button:text-is('Estimate')"),
        lambda: page.click("#open-profile"),
    ):
        step()
        assert get_ui_state(page) != history[-1]
        history.append(get_ui_state(page))
    linked_page = open_report(report_and_table[0])
    linked_page.goto(page.url)
    page.reload()
    assert get_ui_state(page) == get_ui_state(linked_page) == history.pop()
    while history:
        page.go_back()
        assert get_ui_state(page) == history.pop()


@pytest.mark.slow
def test_selection_persists_until_another_area_is_selected(report_and_table, open_report):
    page, table = open_report(report_and_table[0]), report_and_table[1]

    def get_selected_area():
        rows = {
            int(element.get_attribute("data-selected"))
            for element in page.locator("[data-selected]").all()
        }
        (row,) = rows | {int(page.get_attribute("#table tr[aria-current]", "data-row"))}
        outline = page.get_attribute(f"#shapes [data-row='{row}']", "d")
        assert page.get_attribute("#selected-outline", "d") == outline
        return table.area[row], table.year[row]

    page.focus("#table tbody tr")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    assert get_selected_area() == (NAMES[1], 2023)
    page.select_option("#period", label="2021")
    page.focus("#ranked .chart")
    page.keyboard.press("End")
    for kind in ("pointerdown", "pointermove", "pointercancel"):
        page.dispatch_event("#shapes g path", kind, {"pointerType": "touch"})
    assert get_selected_area() == (NAMES[1], 2021)
    page.keyboard.press("Enter")
    assert get_selected_area() == (
        table.area[table.query("what == 'Flu' and year == 2021").estimate.idxmax()],
        2021,
    )


@pytest.mark.slow
def test_search_filters_rows_and_download_matches_table(report_and_table, open_report):
    page, table = open_report(report_and_table[0]), report_and_table[1]
    for query, name in {
        "St. Peter's": 0, "saint peters": 0, "bassett and sons": 1, "T & S": None, "&": (1, 5),
        "DONA": 2, "lower": 3,
    }.items():  # fmt: skip
        page.fill("#search", query)
        assert get_column_texts(page, 1) == [NAMES[k] for k in np.atleast_1d(name) if k is not None]
    page.fill("#search", "")
    page.select_option("#verdict", "lower")
    page.click("th button:text-is('Estimate')")
    rows = download_table(page)
    assert rows.area.tolist() == get_column_texts(page, 1) and set(rows.versus) == {"lower"}
    assert [f"{float(value):.1f}" for value in rows.estimate] == get_column_texts(page, 2)
    with page.expect_download() as download:
        page.click("#download-all")
    pd.testing.assert_frame_equal(pd.read_csv(download.value.path()), table)


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.slow
def test_chart_coordinates_match_table_values(report_and_table, open_report, width):
    page, table = (
        open_report(report_and_table[0], width),
        report_and_table[1].query("what == 'Flu' and year == 2023"),
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width

    def get_bounding_boxes(selector):
        boxes = page.eval_on_selector_all(
            f"{selector} [data-row]",
            """(marks) => marks.map((mark) => { const { x, y, width, height } = mark.getBBox();
                const kind = mark.parentNode.classList[1];
                return [+mark.dataset.row, x + width / 2, y, y + height, kind]; })""",
        )
        boxes = pd.DataFrame(boxes, columns=["row", "x", "top", "bottom", "kind"]).set_index("row")
        assert sorted(boxes.index) == table.index.tolist()
        return boxes.loc[table.index]

    def is_linear_mapping(values, pixels):
        return np.abs(np.polyval(np.polyfit(values, pixels, 1), values) - pixels).max() < 0.3

    marks, bars = get_bounding_boxes("#funnel .mark"), get_bounding_boxes("#ranked .bar")
    assert marks.kind.str.replace("-", " ").tolist() == table.versus.tolist()
    assert is_linear_mapping(np.log(table.n), marks.x)
    assert is_linear_mapping(table.estimate, (marks.top + marks.bottom) / 2)
    assert is_linear_mapping([*table.fab_lower, *table.fab_upper], [*bars.bottom, *bars.top])
    assert table.estimate[bars.x.sort_values().index].is_monotonic_increasing


@pytest.mark.slow
def test_profile_lists_all_panels_and_hides_overview_in_print(report_and_table, open_report):
    page, table = open_report(report_and_table[0]), report_and_table[1]
    page.select_option("#area", label=NAMES[-1])
    page.click("#open-profile")
    page.emulate_media(media="print")
    assert page.locator("h1:visible").all_text_contents() == [NAMES[-1]]
    assert page.locator("h2:visible").all_text_contents() == ["Flu", "Falls"]
    area_rows = table[table.area == NAMES[-1]]
    verdicts = "higher", "possibly higher", "similar", "possibly lower", "lower"
    counts = area_rows.versus.value_counts()
    expected = ", ".join(f"{word} in {counts[word]}" for word in verdicts if word in counts)
    assert f"Of 6 comparisons: {expected}." in page.inner_text("#profile")
    lines = page.locator("#profile tbody tr").all_inner_texts()
    for row_text, row in zip(lines, area_rows.itertuples(), strict=True):
        assert row_text.startswith(f"{row.year}\t{row.estimate:.1f}\t{row.fab_lower:.1f}")
    assert not re.search(r"\d(st|nd|rd|th)\b", page.inner_text("#profile"))  # no bare rank


@pytest.mark.slow
def test_summary_is_visible_without_javascript(report_and_table, browser):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(report_and_table[0].as_uri())
    assert "This report covers 70 areas" in page.inner_text("main")
    assert page.is_visible("noscript p") and not page.locator("section:visible").count()


@pytest.mark.slow
def test_map_distinguishes_unmatched_shape_from_missing_data(open_report):
    frame = pd.DataFrame({"area": list("ABCDEFG"), "n": 400, "y": [38, 41, 40, 36, 44, 39, None]})
    report(frame, "page.html", shapes=make_square_shapes([*frame.area, "Sea"]))
    page = open_report("page.html")
    reason = "No count is given: it is missing, or the publisher withheld it."
    for shape, expected_tooltip in (
        (6, f"G\nNo interval\nn = 400\n{reason}"),
        (7, "Sea\nNot in the table"),
    ):
        page.locator("#shapes g path").nth(shape).hover()
        assert page.inner_text("#tip") == expected_tooltip
    fills = [element.get_attribute("fill") for element in page.locator("#map .legend rect").all()]
    assert sorted(fills) == sorted(
        {element.get_attribute("fill") for element in page.locator("#shapes g path").all()}
    )


def test_frequent_zero_gets_separate_map_class():
    rows = annotate(CASES / "maps/many_zeros.csv", preset="recommended")
    ax = plot_map(rows, Figure().subplots(), shapes=CASES / "maps/grid.geojson", key="code")
    sizes = {collection.get_label(): len(collection.get_paths()) for collection in ax.collections}
    assert sizes.pop("0") == 51 and len(sizes) > 2


@pytest.mark.slow
def test_higher_is_better_swaps_colours_and_preserves_verdicts(open_report):
    frame, colours = (
        pd.DataFrame({"area": list("ABCDEF"), "n": 400, "y": [38, 41, 40, 36, 84, 39]}),
        [],
    )
    for judgement in ("better", "worse"):
        report(frame, "page.html", higher_is=judgement)
        page = open_report("page.html")
        assert (
            get_column_texts(page, 5)[4] == f"higher ({judgement})"
            and download_table(page).versus[4] == "higher"
        )
        colour = page.eval_on_selector(
            "#ranked .mark.higher", "(mark) => getComputedStyle(mark).fill"
        )
        colours.append(list(map(int, re.findall(r"\d+", colour))))
    assert [red > blue for red, _, blue in colours] == [False, True]


@pytest.mark.slow
def test_report_contains_no_directory_names(tmp_path):
    directory = tmp_path / "Private Work"
    directory.mkdir()
    pd.read_csv(EXAMPLES / "state.csv").to_csv(directory / "in.csv", index=False)
    output_options = ["--save-intervals", directory / "rows.csv", "-o", directory / "a.html"]
    run_cli(
        "report",
        directory / "in.csv",
        "--shapes",
        EXAMPLES / "state.geojson",
        "--key",
        "code",
        *output_options,
    )
    report(directory / "rows.csv", directory / "b.html")
    for name in ("a.html", "b.html"):
        assert not re.search(
            f"Private|Work/|{tmp_path.name}|examples/", (directory / name).read_text("utf-8")
        )
    assert "in.csv, row" in read_analyst_section(directory / "a.html")
    # Metadata masks the row's number in a stored warning.
    saved_section = read_analyst_section(directory / "b.html")
    assert "'rows.csv'" in saved_section and "in.csv, row […]" in saved_section


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"C:\Users\A B\x.xlsx: row 3", "x.xlsx: row 3"),
        ("My Data/2024/x.csv, row 3", "x.csv, row 3"),
        ("in ~/a b/x.csv and data/y.csv.gz.", "in x.csv and y.csv.gz."),
        ("y/n is 3/4.5 for 'HIV/AIDS' in 2015/16.", "y/n is 3/4.5 for 'HIV/AIDS' in 2015/16."),
    ],
)
def test_directories_are_stripped_by_pattern(text, expected):
    assert strip_directories(text) == expected


@pytest.mark.parametrize("gap", [None, "blank", "absent"])
def test_report_explains_trend_omitted_for_period_without_data(gap):
    frame = pd.read_csv(EXAMPLES / "admissions.csv")
    is_first_district = frame.district == "District 01"
    frame.loc[is_first_district, ["admitted", "people"]] = 6, 900
    is_gap = is_first_district & (frame.year == 2024)
    if gap == "blank":
        frame = frame.assign(admitted=frame.admitted.mask(is_gap))
    elif gap == "absent":
        frame = frame[~is_gap]
    options = {"y": "admitted", "exposure": "people", "save_table": "table.csv"}
    report(frame, "page.html", period="year", **options)
    table, text = pd.read_csv("table.csv"), read_summary("page.html")
    assert set(table.district[table.trend.isna()]) == ({"District 01"} if gap else set())
    assert ("Areas with no figures for a period have no trend" in text) == bool(gap)
    assert "suppressed period" not in text


def test_report_states_age_range_of_standardised_rate():
    deaths = pd.read_csv(EXAMPLES / "deaths.csv")
    older = deaths[deaths.age.isin(deaths.age.unique()[-2:])]
    report(standardize(older, domain="county", y="deaths", n="people"), "page.html")
    assert re.search(r"They are for ages \d+ and over", read_summary("page.html"))


@pytest.mark.parametrize(
    ("options", "can_contradict"),
    [
        ({}, False),
        ({"multiplicity": "none"}, False),
        ({"test": "fab"}, False),
        ({"benchmark": "peers"}, True),
    ],
)
def test_verdict_that_contradicts_interval_has_note(options, can_contradict):
    random = np.random.default_rng(0)
    expected_counts = random.lognormal(2, 0.8, 600)
    frame = pd.DataFrame(
        {
            "due": expected_counts,
            "y": random.poisson(expected_counts * random.lognormal(-0.25, 0.25, 600)),
        }
    )
    report(frame, "page.html", expected="due", save_table="table.csv", **options)
    rows, reference = (
        pd.read_csv("table.csv"),
        read_page_data("page.html")["panels"][0]["reference"],
    )
    margin = 0.02 if "benchmark" in options else 0  # the peer benchmark differs by area
    excludes_reference = (rows.fab_lower > reference + margin) | (
        rows.fab_upper < reference - margin
    )
    includes_reference = (rows.fab_lower < reference - margin) & (
        rows.fab_upper > reference + margin
    )
    contradictions = rows[
        (excludes_reference & (rows.versus == "similar"))
        | (includes_reference & (rows.versus != "similar"))
    ]
    assert (len(contradictions) > 0) == ("fab_note" in rows) == can_contradict
    if can_contradict:
        assert contradictions.fab_note.str.contains("The interval .*, but the verdict").all()


def test_unanchored_interval_that_contradicts_the_classical_test_has_a_note():
    options = {"method": "wilson", "benchmark": 0.12, "save_table": "table.csv"}
    report(EXAMPLES / "counts.csv", "page.html", **options)
    rows = pd.read_csv("table.csv")
    is_contradiction = (rows.fab_lower < 12) & (rows.fab_upper > 12) & (rows.versus != "similar")
    assert is_contradiction.any() and rows.fab_note.notna().equals(is_contradiction)
    assert rows.fab_note.dropna().str.startswith("The interval includes the benchmark, but").all()


SURVEY = [
    "--domain",
    "county",
    "--y",
    "smokes",
    "--success",
    1,
    "--weight",
    "weight",
    "--psu",
    "psu",
]


@pytest.mark.parametrize(
    ("command", "benchmarks"),
    [
        (["survey", EXAMPLES / "people.csv", *SURVEY, "--strata", "stratum"], [0.1, 0.2, 0.3]),
        (
            [
                "standardize",
                EXAMPLES / "deaths.csv",
                "--domain",
                "county",
                "--y",
                "deaths",
                "--n",
                "people",
            ],
            [0.0016, 0.002, 0.0024],
        ),
        *(
            (["annotate", EXAMPLES / "counties.csv", "--method", method], [0.1])
            for method in ("wilson", "wald", "agresti-coull", "mid-p")
        ),
    ],
    ids=lambda parameter: str(parameter[-1]),
)
@pytest.mark.slow
def test_classical_test_inverts_the_classical_or_anchored_interval(command, benchmarks):
    def compare_interval(row, kind, benchmark):
        lower, upper = float(row[f"{kind}_lower"]), float(row[f"{kind}_upper"])
        return "higher" if lower > benchmark else "lower" if upper < benchmark else "similar"

    for benchmark in benchmarks:
        tests = ["--benchmark", benchmark, "--test", "classical", "--multiplicity", "none"]
        rows = [
            row for row in read_cli_rows(*command, *tests, "--compare") if row["classical_lower"]
        ]
        for row in rows:
            expected = compare_interval(row, "fab", benchmark)
            if command[0] == "annotate":  # its classical interval uses the same method
                classical = compare_interval(row, "classical", benchmark)
                # An unanchored interval can exclude a benchmark that the test does not reject.
                is_possible = classical == "similar" and expected != "similar"
                expected = f"possibly {expected}" if is_possible else classical
            assert row["fab_versus"] == expected
        assert len({row["fab_versus"] for row in rows}) > 1


def test_peers_benchmark_reports_specified_prior_and_rejects_test_option():
    options = [EXAMPLES / "state.csv", "--mu", -2, "--tau", 0.02, "--benchmark", "peers"]
    run_cli("report", *options, "-o", "page.html")
    assert "the given prior" in read_summary("page.html") and "really vary" not in read_summary(
        "page.html"
    )
    assert_cli_error(
        "conflicting-options",
        "annotate",
        *options,
        "--test",
        "fab",
        mentions=["--benchmark peers", "--test"],
    )


def test_published_ratios_require_ratio_option_and_keep_interval_width():
    limits = ["--lower", "Lower", "--upper", "Upper"]
    for name in ("sir.csv", "sir_mostly_below_1.csv"):
        assert_cli_error(
            "proportion-above-one",
            "report",
            CASES / "verdicts" / name,
            "--estimate",
            "SIR",
            *limits,
            "-o",
            "a.html",
            mentions=["--ratio"],
        )
    options = ["--ratio", "SIR", *limits, "--benchmark", 1, "--test", "classical", "--compare"]
    rows = read_cli_rows("annotate", CASES / "verdicts/sir.csv", *options)
    for row in rows:
        width = float(row["classical_upper"]) - float(row["classical_lower"])
        assert width == pytest.approx(float(row["Upper"]) - float(row["Lower"]))
    assert float(next(row for row in rows if row["SIR"] == "0.18")["fab_p"]) == pytest.approx(
        0.053, abs=5e-4
    )
    run_cli("annotate", CASES / "verdicts/sir.csv", *options, "-o", "rows.csv")
    run_cli("report", "rows.csv", "-o", "a.html")
    assert "published limits" in read_summary("a.html") and "not guaranteed" in read_summary(
        "a.html"
    )
    assert "Percent" not in Path("a.html").read_text("utf-8")


def test_annotate_rejects_benchmark_at_range_boundary():
    options = ["--benchmark", 100, "--per", 100, "--preset", "recommended"]
    assert_cli_error(
        "benchmark-at-boundary",
        "annotate",
        CASES / "verdicts/near_full.csv",
        *options,
        mentions=["--benchmark 99.9"],
    )
