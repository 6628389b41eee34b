"""How reports and plots describe counts that were rounded at the source."""

import re

import pytest
from helpers import CASES, strip_metadata
from matplotlib.figure import Figure
from report_helpers import read_summary

from fabtables import annotate, plot_ranked, report

ROUNDED = CASES / "pictures/rounded.csv"


def get_width_sentence(path):
    return re.search("The typical area's .* are shorter", read_summary(path))[0]


@pytest.mark.parametrize("is_saved", [False, True])
def test_report_states_rounding_and_qualifies_guarantee(is_saved):
    report(annotate(ROUNDED) if is_saved else ROUNDED, "out.html")
    text = read_summary("out.html")
    assert "multiples of 5" in text and "verdicts allow for rounding" in text
    assert "and that any rounding was to the nearest multiple" in text
    assert "suppressed" not in text and "published figures" not in text


def test_trusted_counts_have_no_statement_of_rounding():
    report(ROUNDED, "out.html", trust_input=True)
    assert "round" not in read_summary("out.html")


def test_intervals_of_unknown_origin_get_no_guarantee_for_rounded_counts():
    rows = strip_metadata(annotate(ROUNDED, trust_input=True))
    report(rows, "out.html", method="clopper-pearson", level=0.95)
    assert "not guaranteed" in read_summary("out.html") and "allow for round" not in read_summary(
        "out.html"
    )


def test_saved_intervals_are_compared_with_classical_ones_that_allow_for_rounding():
    report(ROUNDED, "computed.html")
    report(annotate(ROUNDED), "saved.html")
    assert get_width_sentence("saved.html") == get_width_sentence("computed.html")


def test_plot_states_the_rounding():
    legend = plot_ranked(annotate(ROUNDED), Figure().subplots()).get_legend()
    assert "allow for counts rounded to the nearest 5" in legend.get_title().get_text()
