"""The risk of exact counts: python benchmarks/suppression.py [TABLES [SEED]]

The tables and the auditor come from tests/disclosure_audit.py.
"""

import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from common import print_header, print_row

import fabtables

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from disclosure_audit import audit_report, generate_table, get_published_frame

THRESHOLD = 5


def run_audits(page_path, table_count, seed):
    tallies = defaultdict(Counter)
    for table_index in range(table_count):
        table = generate_table(np.random.default_rng([seed, table_index]))
        fabtables.report(
            get_published_frame(table),
            page_path,
            suppress=THRESHOLD,
            round_to=1,
            mu=-5,
            tau=1,
            **table.options,
        )
        findings = audit_report(table, page_path, THRESHOLD)
        if findings.disclosed_rows or findings.undersized_sums:
            print(f"Table {table_index} ({table.traits}): {findings}", file=sys.stderr)
        for kind in ("all", table.traits.split(",")[0]):
            tallies[kind].update(
                tables=1,
                rows=len(table.frame),
                small=(table.frame.y < THRESHOLD).sum(),
                hidden=findings.suppressed,
                disclosed_rows=len(findings.disclosed_rows),
                undersized_sums=len(findings.undersized_sums),
            )
    print_header("Groups", "Tables", "Given away", "Sums under K", "Rows small", "Rows hidden")
    for kind, tally in sorted(tallies.items()):
        fractions = (f"{tally[name] / tally['rows']:.1%}" for name in ("small", "hidden"))
        print_row(
            kind, tally["tables"], tally["disclosed_rows"], tally["undersized_sums"], *fractions
        )


def main(table_count=2000, seed=3):
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    with tempfile.TemporaryDirectory() as directory:
        page_path = Path(directory, "page.html")
        run_audits(page_path, table_count, seed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
