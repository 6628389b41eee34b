"""A report's text for pooled periods."""

import pandas as pd
from report_helpers import read_summary

from fabtables import report


def test_trend_spans_from_the_first_pooled_month_to_the_last():
    rows = pd.DataFrame(
        (
            (f"Area {area}", f"2024-{month:02}", 40 + 7 * area + month, 900 + 31 * area)
            for area in range(6)
            for month in range(1, 13)
        ),
        columns=["area", "month", "y", "n"],
    )
    report(rows, "page.html", period="month", pool=3)
    assert "Over 2024-01 to 2024-12" in read_summary("page.html")
