"""The order of names in a report's sentences, in the text and as rendered."""

import pandas as pd
import pytest
from helpers import CASES
from report_helpers import read_summary

from fabtables import contrast, report

GET_LEFT_EDGES = """(names) => {
    const paragraphs = [...document.querySelectorAll(".finding")];
    const node = paragraphs.find((element) => element.textContent.includes(names[0])).firstChild;
    return names.map((name) => {
        const range = new Range(), start = node.data.indexOf(name);
        range.setStart(node, start);
        range.setEnd(node, start + name.length);
        return range.getBoundingClientRect().left;
    });
}"""


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.slow
def test_changes_whose_p_values_underflow_are_ordered_by_evidence(step):
    frame = pd.read_csv(CASES / "pictures/ties.csv")[::step]
    columns = {"y": "cases", "exposure": "people"}
    report(frame, "out.html", period="year", **columns)
    assert (
        read_summary("out.html").count("Clearest falls: Hazel; Gorse; Fir.") == 7
    )  # 3 changes, 4 trends

    changes = contrast(frame.query("year > 2021"), across="year", baseline="previous", **columns)
    assert (changes["fab_p"].to_numpy() == 0).sum() > 3
    report(changes, "saved.html")
    assert "Clearest falls: Hazel; Gorse; Fir." in read_summary("saved.html")


@pytest.mark.parametrize(
    "columns", [{}, {"exposure": "n"}, {"mean": "rate", "se": "error"}], ids=str
)
def test_levels_whose_p_values_underflow_are_ordered_by_evidence(columns):
    # Against 0.1, the z-scores are about 67, 167, 333 and 100. D has the highest estimate.
    sizes = [1_000_003, 1_000_003, 100_000_007, 10_007, 1_000_003]
    rates = [0.12, 0.15, 0.11, 0.4, 0.1]
    frame = pd.DataFrame({"area": list("ABCDE"), "n": sizes, "rate": rates})
    frame = frame.assign(y=(frame.n * frame.rate).round() + 1, error=0.3 / frame.n**0.5)
    headers = list(columns.values()) if "mean" in columns else ["n", "y"]
    report(frame[["area", *headers]], "out.html", benchmark=0.1, **columns)
    assert "Most clearly higher: C; B; D." in read_summary("out.html")


@pytest.mark.slow
def test_right_to_left_names_are_displayed_in_rank_order(open_report):
    path = CASES / "pictures/rtl.csv"
    report(path, "out.html")
    names = pd.read_csv(path).area[:3].tolist()
    first, second, third = open_report("out.html").evaluate(GET_LEFT_EDGES, names)
    assert first < second < third
