"""How often SQL stops on a table without totals, or misses them.

python benchmarks/sql_totals.py DATA [FILES [SEED]]

DATA is the directory of public data sets that the tests read. The other tables come from
tests/generated_files.py, so which rows are totals is known.
"""

import sys
from collections import defaultdict
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from common import print_header, print_row
from moments import load_data_sets

import fabtables

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from generated_files import generate_with_totals, generate_without_totals, has_leak

# The steps of fab_annotate that concern totals. Planning all its steps takes four times as long.
QUERY = """
    WITH counts AS (
        SELECT fabtables_id AS id, part AS group_id, n AS trials, n AS size,
            CASE WHEN n IS NOT NULL THEN y END AS events,
            CASE WHEN events IS NULL THEN 'missing' END AS error_message,
            NULL::INTEGER AS events_error, NULL::INTEGER AS trials_error
        FROM input_rows JOIN parts USING (fabtables_id)
    ), totals AS (FROM fabtables_detect_totals('counts')),
    areas AS (FROM counts ANTI JOIN totals USING (id))
    SELECT (SELECT list(id) FROM totals)
    FROM fabtables_check_subtotals('areas', 'input_rows', 'fab_annotate') WHERE is_valid
"""
MISLEADING_TRAITS = {"category words", "awkward names", "a capital as large as the rest"}


def find_grand_totals(connection, rows, by):
    """Return the mask of the totals that SQL sets aside, or None if it stops."""
    ids = np.arange(len(rows))
    parts = pd.factorize(rows[by[0]])[0] if by else 0
    connection.register("input_rows", rows.assign(fabtables_id=ids))
    connection.register("parts", pd.DataFrame({"fabtables_id": ids, "part": parts}))
    try:
        return np.isin(ids, connection.execute(QUERY).fetchall()[0][0] or [])
    except duckdb.InvalidInputException as error:
        if "looks like a total" not in str(error):
            raise
        return None


def main(data_directory, file_count=500, seed=7):
    rng, connection = np.random.default_rng(int(seed)), fabtables.connect()
    errors = defaultdict(list)
    for _, link, rows in load_data_sets(Path(data_directory)):
        if link != "identity":
            counts = rows.rename(columns={"value": "y", "base": "n", "part": "stratum"})
            errors["Stopped: real data"].append(
                find_grand_totals(connection, counts, ["stratum"]) is None
            )
    for index in range(2 * int(file_count)):
        rows, by, traits = generate_without_totals(rng)
        kind = "misleading" if MISLEADING_TRAITS & set(traits) else "ordinary"
        errors[f"Stopped: {kind}, with no total"].append(
            find_grand_totals(connection, rows, by) is None
        )
        if index % 2:
            rows, by, is_total, traits = generate_with_totals(rng)
            is_excluded = find_grand_totals(connection, rows, by)
            kind = "varied" if traits[0] in ("skewed", "even") else "tiny, round or fixed"
            errors[f"Missed: totals of {kind} sizes"].append(
                is_excluded is not None and has_leak(rows, is_total, is_excluded)
            )
    print_header("Error", "Tables", "Of")
    for name, outcomes in sorted(errors.items()):
        print_row(name, sum(outcomes), len(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
