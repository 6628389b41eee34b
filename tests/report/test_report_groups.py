"""Reports with several periods or indicators."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import CASES, assert_cli_error, get_public_data_path, raises_error, run_cli
from matplotlib.figure import Figure
from report_helpers import (
    download_table,
    get_column_texts,
    get_table_headings,
    make_square_shapes,
    read_summary,
)

from fabtables import annotate, plot_forest, plot_map, plot_ranked, report

YEARS = CASES / "results/years.csv"


@pytest.fixture
def years():
    return pd.read_csv(YEARS)


def get_group_options(page, selector="#group"):
    return page.locator(f"{selector} option").all_text_contents()


def get_map_fills(page):
    return [path.get_attribute("fill") for path in page.locator("#shapes g path").all()]


@pytest.mark.slow
def test_group_selection_updates_summary_map_charts_and_table(years, open_report):
    years.loc[years.year == 2021, "y"] *= 3
    shapes = make_square_shapes(years.area.unique())
    report(years[::-1], "out.html", by="year", label="area", shapes=shapes)
    assert Path("out.html").read_text("utf-8").count("<path d=") == 8
    page, legends, colours = open_report("out.html"), set(), {}
    assert get_group_options(page, "#period") == ["2020", "2021", "2022"]
    assert not get_group_options(page) and page.inner_text("#period option:checked") == "2022"
    for year, rows in years[::-1].groupby("year"):
        page.select_option("#period", label=str(year))
        text = page.inner_text("header")
        assert "covers 8 areas" in text and "Most clearly higher: Elm." in text
        assert f"overall rate is {rows.y.sum() / rows.n.sum():.1%}" in text
        assert get_column_texts(page, 1) == rows.area.tolist()
        assert get_column_texts(page, 6) == rows.y.astype(str).tolist()
        elm = rows[rows.area == "Elm"].iloc[0]
        page.locator("#shapes g path").nth(4).hover()
        assert f"Elm\n{elm.y / elm.n:.1%}" in page.inner_text("#tip")
        page.locator("#ranked .chart:visible").focus()
        page.keyboard.press("End")
        assert f"Elm\n{elm.y / elm.n:.1%}" in page.inner_text("#tip")
        legends.update(page.locator("#map .legend li").all_text_contents()[1:])
        colours[year] = get_map_fills(page)
    assert len(legends) <= 6 and colours[2020][0] != colours[2021][0]
    assert download_table(page, "#download-all").groupby("year").size().tolist() == [8, 8, 8]


@pytest.mark.slow
def test_time_series_shows_selected_area_intervals(years, open_report):
    report(years[1:], "out.html", by="year", save_intervals="rows.csv")
    page, rows = open_report("out.html"), pd.read_csv("rows.csv")
    assert "no test of change" in page.inner_text("#trend")
    page.click("tbody td:text-is('Elm')")
    assert page.locator("#trend-figures li").all_text_contents() == [
        f"{row.year}: {row.y / row.n:.1%} ({100 * row.fab_lower:.1f} to "
        f"{100 * row.fab_upper:.1f}), higher"
        for row in rows[rows.area == "Elm"].itertuples()
    ]
    assert page.locator("#trend [data-row]").count() == 3
    page.select_option("#area", label="Ash")
    assert page.inner_text("#trend-figures li") == "2020: Not in the table"
    assert page.locator("#trend [data-row]").count() == 2


@pytest.mark.slow
def test_indicators_have_separate_scales_and_series(years, open_report):
    indicators = pd.concat([years.assign(what="Flu"), years.assign(what="Colds", y=5 * years.y)])
    report(indicators, "out.html", by="what,year", shapes=make_square_shapes(years.area.unique()))
    page = open_report("out.html")
    assert page.locator("#toolbar option:checked").all_text_contents() == ["Flu", "2022"]
    page.select_option("#area", label="Elm")
    flu_texts = page.inner_text("#map .legend"), page.inner_text("#trend-figures")
    page.select_option("#group", label="Colds")
    assert page.inner_text("#map .legend") != flu_texts[0]
    assert page.inner_text("#trend-figures") != flu_texts[1]

    report(indicators, "out.html", by="what", where={"year": 2020})
    page = open_report("out.html")
    assert get_group_options(page) == ["Flu", "Colds"] and not page.locator("#trend").count()


@pytest.mark.slow
def test_disjoint_groups_default_to_combined_panel(years, open_report):
    regions = years.assign(
        area=years.area + years.index.astype(str), region="R" + years.pop("year").astype(str)
    )
    report(regions, "out.html", by="region", shapes=make_square_shapes(regions.area))
    page = open_report("out.html")
    assert get_group_options(page) == ["All areas", "R2020", "R2021", "R2022"]
    assert "covers 24 areas" in page.inner_text("header") and "region" in get_table_headings(page)
    page.select_option("#group", label="R2021")
    assert page.locator(
        "#shapes g path:visible"
    ).count() == 8 and "region" not in get_table_headings(page)


@pytest.mark.slow
def test_saved_groups_are_preserved_and_filtered_by_where():
    run_cli("annotate", YEARS, "--preset", "recommended", "--by", "year", "-o", "rows.csv")
    run_cli("report", "rows.csv", "-o", "all.html")
    assert read_summary("all.html").count("covers 8 areas") == 3
    run_cli("report", "rows.csv", "--where", "year=2021", "-o", "one.html")
    assert read_summary("one.html").count("covers") == 1 and "not stated" not in read_summary(
        "one.html"
    )
    run_cli("report", "rows.csv", "--where", "year=2021", "--where", "area!=Elm", "-o", "some.html")
    assert "with the areas that are not shown here, is" in read_summary("some.html")
    assert_cli_error(
        "value-not-found",
        "plot",
        "rows.csv",
        "--where",
        "year=1999",
        "-o",
        "a.png",
        mentions=["'1999'"],
    )


def test_plots_label_groups_and_map_requires_single_group(years):
    rows = annotate(years, preset="recommended", by="year", benchmark="overall")
    ax = plot_ranked(rows, Figure().subplots(), where={"year": 2021})
    assert len(ax.get_yticklabels()) == 8
    assert ax.get_legend().get_title().get_text().startswith("year: 2021\n95% FAB")
    names = [text.get_text() for text in plot_forest(rows, Figure().subplots()).get_yticklabels()]
    assert len(set(names)) == 24 and "Elm, 2021" in names
    shapes = make_square_shapes(years.area.unique())
    with raises_error("duplicate-map-key", "`where`"):
        plot_map(rows, Figure().subplots(), shapes=shapes)
    assert (
        "2020" in plot_map(rows, Figure().subplots(), shapes=shapes, where="year=2020").get_title()
    )


@pytest.mark.slow
def test_report_reads_unmodified_fingertips_download():
    run_cli(
        *(
            "report",
            get_public_data_path("downloads/fingertips_campylobacter.csv"),
            "-o",
            "out.html",
        ),
        *("--where", "Area Type=County & UA", "--where", "Age=All ages", "--by", "Time period"),
        *("--y", "Count", "--exposure", "Denominator", "--per", 100_000, "--key", "Area Code"),
        *("--shapes", get_public_data_path("maps/england_authorities.geojson")),
    )
    text = read_summary("out.html")
    assert text.count("covers 152 areas, of which 2 have no interval") == 3
    assert "The overall rate is 97 per 100,000" in text  # England's own row has 96.6
