"""Counts that default suppression determines: python benchmarks/rounded_suppression.py [TABLES]

Each table is published twice: whole, and filtered to one region. The audit knows the true sums,
and bounds each suppressed count by linear programming over both pages. The sums are nested, so
the bounds are attained by integers.
"""

import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import optimize

import fabtables

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from report_helpers import read_page_data

THRESHOLD, MULTIPLE, PER = 8, 5, 100_000
MAX_ROUNDING_ERROR = MULTIPLE // 2


def generate_table(rng, has_periods, has_totals):
    """Return rows in two regions. `parts` has the index of each area row that a row counts."""
    area_count = rng.choice([4, 6, 8, 12, 16])
    regions = np.repeat(["North", "South"], area_count // 2)
    people = rng.integers(5000, 30_000, area_count)
    rows = []
    for year in (2022, 2023) if has_periods else (2023,):
        counts, indices = rng.poisson(people / 1000), len(rows) + np.arange(area_count)
        members = [(f"Area {k:02}", regions[k], [k]) for k in range(area_count)]
        if has_totals:
            members += [
                (f"{region} total", region, np.flatnonzero(regions == region))
                for region in ("North", "South")
            ]
        rows += [
            (name, region, year, counts[parts].sum(), people[parts].sum(), indices[parts])
            for name, region, parts in members
        ]
    return pd.DataFrame(rows, columns=["area", "region", "year", "y", "people", "parts"])


def read_rounded_sums(table, page_path):
    """Return the page's rounded counts, each with its area rows: for rows, then overall values."""
    data = read_page_data(page_path)
    row_sums, overall_sums = [], []
    # A page on which every row is suppressed has no column of counts.
    counts = data["values"].get("count", [None] * len(table))
    for panel in data["panels"]:
        rows = table[table.year == int(panel["period"] or 2023)].set_index("area")
        names = [data["values"]["label"][index] for index in panel["rows"]]
        rows = rows.loc[names].assign(count=[counts[k] for k in panel["rows"]])
        published = rows.dropna(subset="count")
        row_sums += zip(published["count"], published.parts, strict=True)
        areas, published_areas = (
            part[part.index.str.startswith("Area")] for part in (rows, published)
        )
        if panel["reference"] is None:
            continue
        rate = panel["reference"] / PER
        if not np.isclose(
            rate * published_areas.people.sum(), published_areas["count"].sum(), 1e-6
        ):
            overall_sums.append(
                (round(rate * areas.people.sum()), np.concatenate(areas.parts.tolist()))
            )
    return row_sums, overall_sums


def count_determined(table, sums):
    """Return the number of suppressed counts that have one feasible value, given `sums`."""
    is_suppressed = (table.y < THRESHOLD).to_numpy()
    matrix = np.array([np.isin(table.index, parts) for _, parts in sums], float).reshape(
        -1, len(table)
    )
    counts = np.array([count for count, _ in sums])
    program = {
        "A_ub": np.vstack([matrix, -matrix]),
        "b_ub": np.append(counts, -counts) + MAX_ROUNDING_ERROR,
        "bounds": [
            (0, THRESHOLD - 1) if is_small else (THRESHOLD, None) for is_small in is_suppressed
        ],
    }
    objectives = np.eye(len(table))[is_suppressed & table.area.str.startswith("Area")]
    return sum(
        -optimize.linprog(-objective, **program).fun - optimize.linprog(objective, **program).fun
        < 0.5
        for objective in objectives
    )


def audit_table(table, page_path, has_periods):
    row_sums, overall_sums = [], []
    for where in (None, "region=North"):
        fabtables.report(
            table.drop(columns=["parts", *([] if has_periods else ["year"])]),
            page_path,
            exposure="people",
            per=PER,
            label="area",
            period="year" if has_periods else None,
            where=where,
            suppress=THRESHOLD,
        )
        page_row_sums, page_overall_sums = read_rounded_sums(table, page_path)
        row_sums += page_row_sums
        overall_sums += page_overall_sums
    from_rows = count_determined(table, row_sums)
    return Counter(
        tables=1,
        suppressed=(table.y < THRESHOLD).sum(),
        from_rows=from_rows,
        from_overall=count_determined(table, row_sums + overall_sums) - from_rows,
    )


def main(table_count=2000):
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    tallies = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as directory:
        for index in range(table_count):
            has_periods, has_totals = divmod(index % 4, 2)
            table = generate_table(np.random.default_rng(index), has_periods, has_totals)
            tallies[has_totals, has_periods].update(
                audit_table(table, Path(directory, "page.html"), has_periods)
            )
    print_header(
        "Subtotals", "Periods", "Tables", "Suppressed", "Determined by rows", "By overall values"
    )
    for (has_totals, has_periods), tally in sorted(tallies.items()):
        counts = (tally[name] for name in ("tables", "suppressed", "from_rows", "from_overall"))
        print_row("yes" if has_totals else "no", 1 + has_periods, *counts)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
