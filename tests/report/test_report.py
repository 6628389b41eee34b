"""The HTML report, as text and in a browser."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    assert_cli_error,
    generate_areas,
    get_limits,
    get_public_data_path,
    raises_error,
    run_cli,
    strip_metadata,
    write_input_file,
)
from report_helpers import (
    download_table,
    get_column_texts,
    read_analyst_section,
    read_page_data,
    read_summary,
)

from fabtables import annotate, report, standardize, survey

NAMES = ["</script><img src=x onerror=alert(1)>", "=1+1", 'Doña "Ana", $x$ & <b>', "{{ 7 * 7 }}"]


@pytest.fixture(scope="module")
def state_report(tmp_path_factory):
    directory = tmp_path_factory.mktemp("report")
    counts = pd.read_csv(EXAMPLES / "state.csv", dtype={"code": str})
    counts.loc[counts.n.nlargest(4).index, "county"] = NAMES
    report(
        counts, directory / "report.html", label="county", title=NAMES[0], key="code",
        shapes=EXAMPLES / "state.geojson", save_intervals=directory / "rows.csv",
    )  # fmt: skip
    # pandas' own parser drops the last digit before 3.1.
    converters = dict.fromkeys(["fab_lower", "fab_upper"], lambda text: float(text or "nan"))
    return directory / "report.html", pd.read_csv(
        directory / "rows.csv", dtype={"code": str}, converters=converters
    )


def test_summary_matches_values_computed_from_input(state_report):
    rows, text = state_report[1], read_summary(state_report[0])
    expected = annotate(rows[["code", "county", "n", "y"]], key="code")
    np.testing.assert_array_equal(get_limits(rows), get_limits(expected))
    observed_rows, verdict_counts = rows.dropna(subset="y"), expected.fab_versus.value_counts()
    widths = (observed_rows.fab_upper - observed_rows.fab_lower) / (
        observed_rows.classical_upper - observed_rows.classical_lower
    )
    gain = 1 - widths.median()
    for phrase in (
        f"{len(rows)} areas, of which {len(rows) - len(observed_rows)} have no interval",
        f"overall rate is {observed_rows.y.sum() / observed_rows.n.sum():.1%}",
        f"{verdict_counts.higher} areas are higher than the overall rate, "
        f"and {verdict_counts.lower} are lower",
        "95% FAB intervals (clopper-pearson). That level is guaranteed",
        f"{gain:.0%} shorter than the classical",
    ):
        assert phrase in text


@pytest.mark.slow
def test_search_sort_and_download(state_report, open_report):
    rows, page = state_report[1], open_report(state_report[0])
    assert page.inner_text("h1") == NAMES[0] and "invalid (the first is" in read_analyst_section(
        state_report[0]
    )
    page.focus("th button:text-is('n')")
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    assert get_column_texts(page, 1)[:4] == NAMES
    page.click("#next")
    assert (
        get_column_texts(page, 1)
        == rows.sort_values("n", ascending=False, kind="stable").county[25:50].tolist()
    )
    page.fill("#search", "dona ana")
    assert get_column_texts(page, 1) == [NAMES[2]]
    page.fill("#search", "")
    page.select_option("#verdict", "higher")
    assert set(get_column_texts(page, 1)) == set(rows.county[rows.fab_versus == "higher"])

    table = download_table(page, "#download-all")
    assert table.county.tolist() == rows.county.replace("=1+1", "'=1+1").tolist()
    assert table.code.tolist() == rows.code.tolist()
    assert pd.to_numeric(table.fab_upper).tolist() == pytest.approx(
        (100 * rows.fab_upper).tolist(), nan_ok=True
    )


@pytest.mark.parametrize("width", [1000, 360])
@pytest.mark.slow
def test_hover_and_keyboard_show_tooltip_in_every_chart(state_report, open_report, width):
    rows, page = state_report[1], open_report(state_report[0], width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width

    def assert_tooltip(row):
        name, estimate_text = page.inner_text("#tip").splitlines()[:2]
        record = rows.loc[row]
        assert name == f"{record.county} ({record.code})"
        assert (
            estimate_text == f"{record.y / record.n:.1%} "
            f"({100 * record.fab_lower:.1f} to {100 * record.fab_upper:.1f})"
        )

    largest, highest = rows.n.idxmax(), (rows.y / rows.n).idxmax()
    page.hover(f"#shapes [data-row='{largest}']")
    assert_tooltip(largest)
    page.hover("tbody tr")
    assert_tooltip(0)
    for chart, row in (("funnel", largest), ("ranked", highest)):
        page.locator(f"#{chart} .chart:visible").focus()
        page.keyboard.press("End")
        assert_tooltip(row)
        ring = page.locator(f"#{chart} .ring:visible").bounding_box()
        page.keyboard.press("Escape")
        assert page.is_hidden("#tip")
        page.mouse.move(
            ring["x"] + ring["width"] / 2 + (chart == "ranked"), ring["y"] + ring["height"] / 2
        )
        assert_tooltip(row)

    page.focus("input[value=estimate]")
    page.keyboard.press("ArrowLeft")
    fills = [
        page.get_attribute(f"#shapes [data-row='{row}']", "fill")
        for row in rows.drop_duplicates("fab_versus").index
    ]
    assert len(set(fills)) == 6 and "Higher" in page.inner_text(".legend:visible")


@pytest.mark.slow
def test_unlabelled_rows_use_shape_names(open_report):
    shapes = json.loads((EXAMPLES / "state.geojson").read_text("utf-8"))
    shapes["features"] = shapes["features"][:5]
    names = ["Elm", "Oak", "Oak", NAMES[0], None]
    for feature, name in zip(shapes["features"], names, strict=True):
        feature["properties"]["NAME"] = name
    codes = [feature["properties"]["code"] for feature in shapes["features"]] + ["99999"]
    counts = pd.DataFrame({"code": codes, "n": 400, "y": [120, 41, 40, 36, 44, 39]})
    report(counts, "out.html", shapes=shapes, key="code")
    page = open_report("out.html")
    expected = ["Elm", f"Oak ({codes[1]})", f"Oak ({codes[2]})", NAMES[0], *codes[4:]]
    assert dict(zip(get_column_texts(page, 2), get_column_texts(page, 1), strict=True)) == dict(
        zip(codes, expected, strict=True)
    )
    assert "Most clearly higher: Elm" in read_summary("out.html")
    report(counts, "out.html", shapes=shapes, key="code", label="code")
    assert f"Most clearly higher: {codes[0]}" in read_summary("out.html")


@pytest.mark.slow
def test_large_report_is_paginated_searchable_and_compact(open_report):
    rows = annotate(pd.DataFrame(generate_areas(30_000)), method="mid-p")
    report(rows.rename(index="Area {}".format).reset_index(), "many.html")
    page = open_report("many.html")
    assert page.inner_text("#count") == "Rows 1 to 25 of 30,000"
    page.fill("#search", "area 29999")
    assert get_column_texts(page, 1) == ["Area 29999"] and Path("many.html").stat().st_size < 6e6


@pytest.mark.slow
def test_report_states_method_and_level_only_when_known():
    rows = survey(
        EXAMPLES / "people.csv",
        domain="county",
        y="smokes",
        success=1,
        weight="weight",
        psu="psu",
        level=0.8,
    )
    report(rows, "with_metadata.html")
    assert "80% FAB intervals (clopper-pearson)" in read_summary("with_metadata.html")
    rows = strip_metadata(rows)
    report(rows, "without_metadata.html")
    assert "method and level not stated" in read_summary(
        "without_metadata.html"
    ) and "no guarantee" in read_summary("without_metadata.html")
    assert not re.search("clopper|wilson|95%|80%", read_summary("without_metadata.html"))
    report(rows, "with_options.html", method="clopper-pearson", level=0.8)
    assert "80% FAB intervals (clopper-pearson)" in read_summary(
        "with_options.html"
    ) and "not guaranteed" in read_summary("with_options.html")


@pytest.mark.slow
def test_report_records_command_and_rejects_invalid_output_paths():
    shutil.copy(EXAMPLES / "tracts.csv", "in.html")
    command = ["report", "in.html", "--estimate", "poverty", "--moe", "margin", "--per", "100"]
    run_cli(*command, "-o", "out.html")
    assert f"fabtables {' '.join(command)} -o out.html" in Path("out.html").read_text("utf-8")
    assert_cli_error("output-overwrites-input", *command, "-o", "in.html", mentions=["in.html"])
    assert_cli_error(
        "unknown-output-format", *command, "-o", "out.pdf", mentions=["out.pdf", ".html"]
    )


def test_report_rejects_input_without_valid_rows():
    options = ["--mu", 0, "--tau", 1, "-o", "out.html"]
    assert_cli_error(
        "no-valid-rows", "report", write_input_file("area,n,y\n"), *options, mentions=["no rows"]
    )
    path = write_input_file("area,n,y\nA,0,0\n")
    assert_cli_error("no-valid-rows", "report", path, *options, mentions=["row 1", "'n'"])


@pytest.mark.slow
def test_per_rescales_saved_results():
    rates = standardize(EXAMPLES / "deaths.csv", domain="county", y="deaths", n="people")
    totals_by_age = pd.read_csv(EXAMPLES / "deaths.csv").groupby("age")[["deaths", "people"]].sum()
    pooled = totals_by_age.reset_index().assign(county="state")
    overall = standardize(pooled, domain="county", y="deaths", n="people")["estimate"][0]
    for rows in (
        rates,
        standardize(EXAMPLES / "deaths.csv", domain="county", y="deaths", n="people", per=1000),
    ):
        report(rows, "out.html", per=100_000, benchmark=200)
        assert f"overall rate is {1e5 * overall:.0f} per 100,000" in read_summary("out.html")
        assert "higher than the benchmark of 200" in read_summary("out.html")
        data = read_page_data("out.html")["values"]
        is_higher = [verdict.endswith("higher") for verdict in data["versus"]]
        assert any(is_higher) and is_higher == (rates["fab_lower"].to_numpy() > 0.002).tolist()


@pytest.mark.slow
def test_saved_verdicts_are_shown_only_with_matching_benchmark():
    rows = annotate(EXAMPLES / "state.csv", preset="recommended", benchmark=0.05)
    for other_benchmark in (0.3, 0.02, "overall"):
        with raises_error("option-contradicts-metadata", "fab_versus"):
            report(rows, "out.html", benchmark=other_benchmark)
    # Without metadata, the verdicts are recomputed from the intervals.
    report(strip_metadata(rows), "out.html", benchmark=0.3)
    lower_count = np.sum(rows["fab_upper"].to_numpy() < 0.3)
    assert f"than the benchmark of 30.0%, and {lower_count} are lower" in read_summary("out.html")
    for table, benchmark in ((rows, None), (rows, 0.05), (strip_metadata(rows), None)):
        report(table, "out.html", benchmark=benchmark)
        assert "higher than the benchmark of 5.0%" in read_summary("out.html")
    report(strip_metadata(rows).drop_columns("fab_benchmark"), "out.html")
    assert "no limits are drawn" in Path("out.html").read_text("utf-8")


@pytest.mark.slow
def test_survey_average_is_not_reported_as_overall_rate():
    design = {"domain": "county,stratum", "y": "smokes", "success": 1, "weight": "weight"}
    rows = survey(EXAMPLES / "people.csv", **design, benchmark="overall")
    report(strip_metadata(rows), "out.html", benchmark="overall")
    assert "apart from the benchmark" in read_summary("out.html") and '"County 01, 1"' in Path(
        "out.html"
    ).read_text("utf-8")
    rows = survey(EXAMPLES / "people.csv", **design, benchmark="none")
    report(strip_metadata(rows), "out.html", per=1)
    assert "does not hold the overall rate" in Path("out.html").read_text("utf-8")


def test_summary_does_not_name_unreliable_area():
    counts = pd.DataFrame(
        {"n": [400] * 7 + [12], "y": [38, 41, 40, 36, 44, 39, 42, 9]}, index=list("ABCDEFGH")
    )
    report(counts, "out.html")
    assert "Most clearly higher: H" in read_summary("out.html")
    report(counts, "out.html", reliability="nchs")
    assert "Most clearly" not in read_summary(
        "out.html"
    ) and "1 area is too unreliable" in read_summary("out.html")


@pytest.mark.slow
def test_report_reads_wonder_export_with_footer():
    options = ["--n", "Population", "--y", "Deaths", "--label", "County,Year"]
    run_cli(
        "report",
        get_public_data_path("rates/wonder_counties.txt"),
        *options,
        "-o",
        "a.html",
        "--save-intervals",
        "rows.parquet",
    )
    run_cli("report", "rows.parquet", *options, "-o", "b.html")
    assert "covers 266 areas" in read_summary("a.html") and "covers 266 areas" in read_summary(
        "b.html"
    )
