"""Helpers that read an HTML report, and GeoJSON for its map."""

import html
import json
import re
from pathlib import Path

import pandas as pd
from helpers import parse_csv


def read_summary(path):
    """Return the HTML of the summaries of all groups, then of the analysts' paragraphs on the
    method, with entities unescaped."""
    pattern = '<header>(.*)</header>.*<div id="method">(.*?)</div>'
    parts = re.search(pattern, Path(path).read_text("utf-8"), re.DOTALL).groups()
    return html.unescape("".join(parts))


def read_analyst_section(path):
    """Return the HTML of the collapsed section for analysts, with entities unescaped."""
    text = Path(path).read_text("utf-8")
    return html.unescape(text.split('id="analyst">')[1].split("</footer>")[0])


def get_column_texts(page, column_number):
    """Return the cell texts of the table's column `column_number`, counted from 1."""
    return page.locator(f"#table tbody td:nth-child({column_number})").all_text_contents()


def get_table_headings(page):
    return page.locator("#table thead th").all_text_contents()


def download_table(page, button="#download"):
    with page.expect_download() as download:
        page.click(button)
    return pd.DataFrame(parse_csv(Path(download.value.path()).read_text("utf-8-sig")))


def make_square_shapes(names):
    """Return GeoJSON with a row of adjacent squares, one for each of `names`."""
    features = [
        {
            "type": "Feature",
            "properties": {"area": name},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[x, 50], [x + 1, 50], [x + 1, 51], [x, 51], [x, 50]]],
            },
        }
        for x, name in enumerate(names)
    ]
    return {"type": "FeatureCollection", "features": features}


def read_page_data(path):
    """Return the report's JSON data, decoded; "values" maps each role to its first column."""
    text = Path(path).read_text("utf-8")
    data = json.loads(re.search(r'id="data">(.*?)</script>', text, re.DOTALL)[1])
    for entry in data["columns"]:
        if isinstance(encoded := entry["values"], dict):
            entry["values"] = [encoded["distinct"][code] for code in encoded["codes"]]
    return data | {
        "values": {entry["role"]: entry["values"] for entry in reversed(data["columns"])}
    }


def read_suppressed_names(path="page.html"):
    """Return the names of the suppressed rows, each followed by its group labels."""
    data = read_page_data(path)
    names = [entry["values"] for entry in data["columns"] if entry["role"] in ("label", "group")]
    rows = zip(*names, data["values"]["versus"], strict=True)
    return {", ".join(labels) for *labels, verdict in rows if verdict == "suppressed"}
