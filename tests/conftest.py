import os
import shutil
import warnings
from collections import Counter
from pathlib import Path

import pytest
from helpers import NOT_IN_CI, SMALL_RECIPE, run_cli
from hypothesis import settings
from playwright.sync_api import sync_playwright

from fabtables import FabtablesWarning

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def use_temporary_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class WarningCapture:
    def __init__(self, records):
        self.records = records

    @property
    def text(self):
        """The message of each `FabtablesWarning` so far, one per line."""
        return "\n".join(
            str(record.message) for record in self.records if record.category is FabtablesWarning
        )

    def clear(self):
        self.records.clear()


@pytest.fixture
def issued_warnings():
    """Captures the warnings of Python calls. A command's warnings are in its standard error."""
    with warnings.catch_warnings(record=True, action="always") as records:
        yield WarningCapture(records)


@pytest.fixture(scope="session")
def tables(tmp_path_factory):
    """A small table with every content type. Tests that modify it must copy it."""
    directory = tmp_path_factory.mktemp("it's a table")
    (directory / "recipe.toml").write_text(SMALL_RECIPE)
    run_cli("build", directory / "recipe.toml", "-o", directory / "tables")
    return directory / "tables"


@pytest.fixture(scope="session")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if not path:
        pytest.skip("no Chromium is installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def open_report(browser):
    """Return a function that opens a report. A console message, error or request fails the test."""
    unexpected_events, context = [], browser.new_context(offline=True)

    def open_page(path, width=1000):
        page, url = context.new_page(), Path(path).resolve().as_uri()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda message: unexpected_events.append(message.text))
        page.on("pageerror", lambda error: unexpected_events.append(error))
        allowed_prefixes = url, "data:", "blob:"
        page.on(
            "request",
            lambda request: (
                request.url.startswith(allowed_prefixes) or unexpected_events.append(request)
            ),
        )
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert not unexpected_events


def pytest_collection_modifyitems(items):
    """Files with the most slow tests start first, so that no core is left idle at the end."""
    slow_tests = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow_tests[item.path])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Turn skips into failures under CI, where `.ci/run` installs every test dependency."""
    report = yield
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if is_skip and os.environ.get("CI") == "true" and NOT_IN_CI not in report.longrepr[-1]:
        report.outcome = "failed"
        report.longrepr = f"Under CI=true this test may not skip. {report.longrepr[-1]}"
    return report
