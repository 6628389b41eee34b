"""Reports and plots of the sums of `--to` and `--pool`."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import run_cli
from report_helpers import make_square_shapes, read_page_data, read_summary, read_suppressed_names
from test_aggregation import REGIONS, WINDOWS, make_counties, sum_with_pandas

import fabtables


@pytest.mark.parametrize("disclosure", [[], ["--suppress", 5], ["--suppress", 5, "--round-to", 1]])
@pytest.mark.parametrize(
    ("options", "keys"),
    [(["--to", "region"], ["region", "year"]), ([], ["county", "region", "year"])],
)
def test_report_equals_the_report_of_the_sums(options, keys, disclosure):
    frame = make_counties()
    frame["y"] //= 25  # most parts would be suppressed
    frame.to_csv("parts.csv", index=False)
    sum_with_pandas(frame, keys, WINDOWS).to_csv("sums.csv", index=False)
    options = "--period", "year", "--pool", 3, *options
    run_cli("annotate", "parts.csv", *options, "-o", "saved.csv")

    def read_report(*arguments):
        run_cli("report", *arguments, *disclosure, "--title", "Rates", "-o", "page.html")
        findings = re.findall('class="finding">(.*?)</p>', read_summary("page.html"))
        values = read_page_data("page.html")["values"]
        values.pop("description", None)  # it says that the rows are sums
        return " ".join(findings), values

    expected = read_report("sums.csv", "--period", "year")
    assert "2019-2021" in expected[0]
    assert read_report("parts.csv", *options) == expected
    assert read_report("saved.csv") == expected
    assert "combines 3 consecutive periods" in Path("page.html").read_text("utf-8")


def test_counts_are_summed_before_they_are_suppressed():
    frame = make_counties([2024]).assign(y=np.repeat([1, 2, 3, 4, 4, 3], 3), sex="F")
    for round_to in (None, 1):
        fabtables.report(
            frame, "page.html", to="region", where={"sex": "F"}, suppress=5, round_to=round_to
        )
        assert "North" in read_suppressed_names()
        assert len(read_suppressed_names()) == (2 if round_to else 1)


def test_key_of_the_parents_joins_them_to_a_map():
    frame = make_counties([2024])
    frame["region_code"] = "R" + (frame.region.factorize()[0] + 10).astype(str)
    shapes = make_square_shapes(frame.region_code.unique())
    fabtables.report(frame, "page.html", to="region", key="region_code", shapes=shapes)
    assert set(read_page_data("page.html")["values"]["label"]) == set(REGIONS)


def test_saved_sums_can_be_plotted():
    make_counties().to_csv("parts.csv", index=False)
    run_cli("annotate", "parts.csv", "--by", "year", "--to", "region", "--pool", 3, "-o", "out.csv")
    run_cli("plot", "out.csv", "-o", "plot.svg")
    assert "2022-2024" in Path("plot.svg").read_text("utf-8")
