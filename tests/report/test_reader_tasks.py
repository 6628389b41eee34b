"""What a reader does on the page, in Chromium and Firefox, with a mouse and by touch."""

import json
import shutil
import time
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
from firefox_page import FirefoxPage
from report_helpers import make_square_shapes

from fabtables import contrast, report

pytestmark = pytest.mark.slow

PHONE_WIDTH, DESKTOP_WIDTH, VIEWPORT_HEIGHT = 390, 1280, 800
TIMEOUT_SECONDS = 20
LONG_INDICATOR = "Surgical site infections, overall standardised infection ratio"
INDICATORS = [LONG_INDICATOR, "Colon", "Hip", "Knee", "Spine", "Bypass"]
NAMES = ["Albany", "Albany Memorial", "Brook", *(f"Site {index}" for index in range(67))]
CODES = [f"0{1000 + 7 * index}" for index in range(len(NAMES))]


@pytest.fixture(scope="module")
def hospitals():
    """Counts at their expected values, except that Brook's triple in the last year."""
    index = pd.MultiIndex.from_product([INDICATORS, [2021, 2022, 2023], NAMES])
    frame = index.to_frame(False, ["indicator", "year", "hospital"])
    frame.insert(0, "facility_id", np.tile(CODES, 18))
    frame["expected"] = np.tile(30.25 + np.arange(len(NAMES)), 18)
    frame["y"] = frame.expected.round() + np.random.default_rng(0).integers(-3, 4, len(frame))
    frame.loc[frame.hospital == "Brook", "y"] = np.tile([32, 32, 96], 6)
    frame.loc[frame.hospital == "Site 0", "y"] = np.tile([33, 33, 5], 6)
    return frame[(frame.indicator != "Hip") | (frame.year < 2023)]


@pytest.fixture(scope="module")
def report_directory(hospitals, tmp_path_factory):
    directory = tmp_path_factory.mktemp("reader")
    options = {"expected": "expected", "by": "indicator"}
    report(
        hospitals, directory / "levels.html", **options, period="year", noun="hospital",
        shapes=make_square_shapes(NAMES[:-1]), save_table=directory / "levels.csv",
    )  # fmt: skip
    colon = hospitals[hospitals.indicator == "Colon"]
    changes = contrast(colon, expected="expected", across="year", baseline="2021")
    report(changes, directory / "changes.html")
    return directory


@pytest.fixture(scope="module")
def firefox():
    paths = shutil.which("firefox"), shutil.which("geckodriver")
    if not all(paths):
        pytest.skip("Firefox or geckodriver is not installed")
    page = FirefoxPage(*paths)
    yield page
    page.driver.quit()


@pytest.fixture(params=["chromium", "firefox"])
def open_page(request, report_directory):
    """Return a function that opens a report on a touch screen. A script error fails the test."""
    if request.param == "firefox":
        page = request.getfixturevalue("firefox")
        errors = page.errors
        errors.clear()
    else:
        context, errors = request.getfixturevalue("browser").new_context(has_touch=True), []
        request.addfinalizer(context.close)
        page = context.new_page()
        page.on("pageerror", errors.append)

    def open_report(fragment="", width=DESKTOP_WIDTH, name="levels.html"):
        page.goto("about:blank")
        page.set_viewport_size({"width": width, "height": VIEWPORT_HEIGHT})
        page.goto(f"{(report_directory / name).as_uri()}#{quote(fragment, '=&')}")
        return page

    yield open_report
    assert not errors


def map_elements(page, selector, expression="element.textContent"):
    query = f"document.querySelectorAll({json.dumps(selector)})"
    return page.evaluate(f"[...{query}].map((element) => {expression})")


def get_box(page, selector):
    return map_elements(page, selector, "element.getBoundingClientRect().toJSON()")[0]


def is_in_viewport(page, selector):
    box = get_box(page, selector)
    return 0 <= box["top"] < round(box["bottom"]) <= VIEWPORT_HEIGHT


def get_row_names(page):
    return map_elements(page, "#table tbody .is-label")


def get_chosen_name(page):
    return map_elements(page, "#area option:checked")[0]


def wait_until(is_satisfied):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not is_satisfied():
        assert time.monotonic() < deadline, f"timed out after {TIMEOUT_SECONDS} s"
        time.sleep(0.02)


@pytest.mark.parametrize("width", [DESKTOP_WIDTH, PHONE_WIDTH])
def test_search_shows_statement_on_first_screen_and_in_profile(open_page, report_directory, width):
    table = pd.read_csv(report_directory / "levels.csv")
    row = table.query("hospital == 'Brook' and year == 2023").iloc[0]
    page = open_page(width=width)
    assert is_in_viewport(page, "#search")
    page.fill("#search", "bro")
    page.tap("#matches button")
    wait_until(lambda: page.is_visible("#answer"))
    statement = page.inner_text("#answer .statement")
    assert is_in_viewport(page, "#answer .statement") and page.evaluate("scrollY") == 0
    assert page.inner_text("#answer h2") == "Brook (01014)"
    assert " ".join(statement.split()) == (
        "Its ratio is 2.98, or 198% more events than expected. The benchmark is 1.00. Allowing for "
        f"chance, its true ratio is probably between {row.fab_lower:.2f} and {row.fab_upper:.2f}. "
        "It is higher than the benchmark. Since 2022 it is up 200%, and the true change is "
        f"probably between {row.change_lower - 1:+.0%} and {row.change_upper - 1:+.0%}: a clear "
        "rise."
    )
    page.click("#open-profile")
    assert page.inner_text("#profile .answer").endswith(statement)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_choosing_far_down_the_page_docks_the_statement(open_page):
    page = open_page(width=PHONE_WIDTH)
    page.tap("#table tbody tr:nth-child(3)")
    wait_until(lambda: page.is_visible("#docked-answer"))
    assert is_in_viewport(page, "#docked-answer")
    assert "Brook (01014). Its ratio is 2.98" in page.inner_text("#docked-answer")


def test_indicator_and_period_have_separate_selectors_and_name_every_view(open_page):
    page = open_page()
    assert map_elements(page, "#group option") == INDICATORS
    selector_width = get_box(page, "#group")["width"]
    page.evaluate("document.querySelector('#group').style.minWidth = 'max-content'")
    assert get_box(page, "#group")["width"] == selector_width
    page.select_option("#period", label="2021")
    page.select_option("#group", label="Colon")
    for section in ("map", "funnel", "ranked", "table"):
        assert page.inner_text(f"#{section} .scope") == "indicator: Colon; year: 2021"
    page.select_option("#period", label="2023")
    page.select_option("#group", label="Hip")
    assert map_elements(page, "#period option") == ["2021", "2022"]
    assert page.input_value("#period") == "2022"
    assert {"Change since 2021", "facility_id"} <= set(map_elements(page, "#table th"))


def test_tooltip_from_touch_is_dismissed_by_search_and_by_tap(open_page):
    page = open_page(width=PHONE_WIDTH)
    page.tap("#table tbody tr:nth-child(2)")
    wait_until(lambda: page.is_visible("#tip"))
    page.fill("#table-search", "site")
    assert not page.is_visible("#tip")

    page.tap("#table tbody tr:nth-child(2)")
    wait_until(lambda: page.is_visible("#tip"))
    chosen_name = get_chosen_name(page)
    page.tap("#tip")
    wait_until(lambda: not page.is_visible("#tip"))
    assert get_chosen_name(page) == chosen_name == "Site 1 (01028)"


def test_typing_over_a_search_keeps_it_in_history(open_page):
    page = open_page()
    page.type("#search", "albany")
    page.fill("#search", "b")
    page.type("#search", "rook")
    assert get_row_names(page) == ["Brook"]
    for expected_search in ("albany", ""):
        page.go_back()
        wait_until(lambda: page.input_value("#search") == expected_search)  # noqa: B023


def test_enter_chooses_a_sole_or_exact_match(open_page):
    page = open_page()
    for selector, query, expected_name in (
        ("#search", "alb", "None chosen"),
        ("#search", "memor", "Albany Memorial (01007)"),
        ("#search", "albany", "Albany (01000)"),
        ("#table-search", "01014", "Brook (01014)"),
    ):
        page.fill(selector, query)
        page.press(selector, "Enter")
        assert get_chosen_name(page) == expected_name


def test_chosen_row_stays_in_table_after_clearing_search_and_sorting(open_page):
    page = open_page()
    page.fill("#table-search", "site 60")
    page.click("#table tbody td")
    page.fill("#table-search", "")
    assert page.inner_text("#count") == "Rows 51 to 70 of 70"
    for _ in range(2):
        assert page.inner_text("#table [aria-current] .is-label") == "Site 60"
        page.click("#table th.is-key button")
    assert page.inner_text("#table [aria-current] .is-label") == "Site 60"
    assert get_row_names(page)[0] == "Site 66"


def test_link_matches_area_by_code_and_reports_what_it_cannot_match(open_page):
    for area in ("Former name (01014)", "01014", "1014", "Brook"):
        page = open_page(f"area={area}")
        assert get_chosen_name(page) == "Brook (01014)" and not page.is_visible("#notice")
    page = open_page("group=Colon, 1999&area=<b>Brook (99)")
    notice = page.inner_text("#notice")
    assert "“Colon, 1999”, which is not in this report" in notice
    assert f"shows “{LONG_INDICATOR}, 2023” instead" in notice
    assert "“<b>Brook (99)”, which matches no single hospital" in notice
    page.select_option("#period", label="2021")
    assert not page.is_visible("#notice")


def test_table_with_changes_fits_desktop_width_in_a_wide_font(open_page):
    page = open_page()
    page.evaluate("document.body.style.fontFamily = 'DejaVu Sans'")
    assert len(map_elements(page, "#table th")) == 10
    assert get_box(page, "#table table")["right"] <= get_box(page, "#table .scroll")["right"]


def test_long_profile_has_contents_and_shows_one_indicator(open_page):
    page = open_page("area=01014&profile=1")

    def get_visible_headings():
        headings = map_elements(page, "#profile h2", "element.offsetParent && element.textContent")
        return list(filter(None, headings))

    assert map_elements(page, "#contents button") == INDICATORS
    assert map_elements(page, "#contents small")[1:3] == ["2023: higher", "2022: similar"]
    assert get_visible_headings() == [LONG_INDICATOR]
    page.click("#contents li:nth-child(4) button")
    assert get_visible_headings() == ["Knee"]
    assert is_in_viewport(page, "#profile section:not(.print-only) h2")


def test_filter_selects_areas_that_rose_or_fell(open_page):
    page = open_page()
    page.select_option("#verdict", label="Change: rose or fell")
    assert get_row_names(page) == ["Brook", "Site 0"]
    page = open_page(name="changes.html")
    for label, expected_names in (("Rose or fell", ["Brook", "Site 0"]), ("Fell", ["Site 0"])):
        page.select_option("#verdict", label=label)
        assert get_row_names(page) == expected_names


def test_page_of_changes_names_baseline_and_equates_ratios_with_percentages(open_page):
    page = open_page("area=Site 0", name="changes.html")
    assert "Since 2021, its ratio is down 85% (a ratio of 0.15)." in page.inner_text("#answer")
    assert "0.65 is the same as down 35%" in page.inner_text("header")
    for section in ("trend", "funnel", "ranked", "table"):
        assert "compared with 2021" in page.inner_text(f"#{section}")
    page.click("#open-profile")
    assert "Of 2 comparisons with 2021" in page.inner_text("#profile")
    assert "Change since 2021" in map_elements(page, "#profile th")


def test_map_zooms_to_a_small_area_and_reports_a_missing_shape(open_page):
    page, shape = open_page("area=Brook", PHONE_WIDTH), "#shapes g path:nth-child(3)"
    full_width = get_box(page, shape)["width"]
    assert full_width < 10
    page.tap("#zoom-area")
    wait_until(lambda: get_box(page, shape)["width"] > 30)
    page.tap("#shapes g path:nth-child(4)")
    wait_until(lambda: get_chosen_name(page) == "Site 0 (01021)")
    page.tap("#tip")
    wait_until(lambda: not page.is_visible("#tip"))
    page.tap("#zoom-reset")
    wait_until(lambda: get_box(page, shape)["width"] == pytest.approx(full_width))

    page.select_option("#area", label="Site 66 (01483)")
    for section in ("map", "answer"):
        assert "The map has no shape for Site 66" in page.inner_text(f"#{section}")


def test_map_zooms_by_pinching_and_pans_without_selecting(report_directory, open_report):
    page = open_report(report_directory / "levels.html", PHONE_WIDTH)
    page.locator("#shapes").scroll_into_view_if_needed()
    box, session = get_box(page, "#shapes"), page.context.new_cdp_session(page)
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def get_view_box():
        return np.array(page.get_attribute("#shapes", "viewBox").split(), float)

    full_box = get_view_box()
    for kind, offsets in (
        ("Start", [-20, 20]),
        ("Move", [-40, 40]),
        ("Move", [-80, 80]),
        ("End", []),
    ):
        points = [{"id": index, "x": x + offset, "y": y} for index, offset in enumerate(offsets)]
        session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    wait_until(lambda: get_view_box()[2] == pytest.approx(full_box[2] / 4))

    left, _, width, _ = get_view_box()
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x - box["width"] / 4, y, steps=4)
    page.mouse.up()
    assert get_view_box()[0] == pytest.approx(left + width / 4, rel=0.02)
    assert get_chosen_name(page) == "None chosen"


def test_print_fits_the_paper_and_names_the_period(report_directory, open_report):
    page = open_report(report_directory / "levels.html", DESKTOP_WIDTH)
    page.evaluate("document.body.style.fontFamily = 'DejaVu Sans'")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": (printable_width := 672), "height": VIEWPORT_HEIGHT})  # A4
    # The browser shrinks a page that is wider than the paper.
    assert page.evaluate("document.documentElement.scrollWidth") <= printable_width
    sizes = map_elements(page, "#table :is(th, td, small)", "getComputedStyle(element).fontSize")
    assert min(0.75 * float(size.removesuffix("px")) for size in sizes) >= 7
    assert map_elements(page, ".chart > svg", "element.viewBox.baseVal.width") == [670, 670]
    assert "year: 2023" in page.inner_text("#table thead") and not page.is_visible("#trend")

    page.emulate_media(media="screen")
    page.select_option("#area", label="Brook (01014)")
    page.click("#open-profile")
    page.emulate_media(media="print")
    assert page.locator("h2:visible").all_text_contents() == INDICATORS
