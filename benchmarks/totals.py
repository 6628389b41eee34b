"""How often totals are wrongly found, or missed: python benchmarks/totals.py [FILES [SEED]]

The files come from the tests' generators, so which rows are totals is known. FILES is the number of
files with no total. There are a tenth as many of each other kind.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
from common import print_header, print_row

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from generated_files import check_file, generate_with_totals, generate_without_totals, has_leak
from generated_hierarchies import generate_hierarchy


def generate_plain_file(rng):
    frame, by, traits = generate_without_totals(rng)
    return frame, by, np.zeros(len(frame), bool), traits


def generate_hierarchy_file(rng):
    frame, is_total, traits = generate_hierarchy(rng)
    return frame, ["year"], is_total, traits


def classify_outcome(frame, by, is_total):
    is_confirmed, is_possible, is_stopped = check_file(frame, by)
    if is_stopped:
        return "stop"
    if (is_confirmed & ~is_total & frame.n.notna()).any():
        return "take an area for a total"
    if is_total.any() and has_leak(frame.fillna(0), is_total, is_confirmed | is_possible):
        return "take a total for an area"
    return "warn" if is_possible.any() else "are right"


def main(file_count=10_000, seed=2):
    for kind, generate_file, count in (
        ("with no total", generate_plain_file, file_count),
        ("with exact totals", generate_with_totals, file_count // 10),
        ("with nested, inexact totals", generate_hierarchy_file, file_count // 10),
    ):
        rng, outcomes = np.random.default_rng(seed), Counter()
        for _ in range(count):
            frame, by, is_total, traits = generate_file(rng)
            outcomes[outcome := classify_outcome(frame, by, is_total)] += 1
            if outcome.startswith("take") or (outcome == "stop" and not is_total.any()):
                print(f"{outcome}:", *traits, file=sys.stderr)
        print_header(f"Of {count:,} files {kind}", "Files")
        for outcome, outcome_count in outcomes.most_common():
            print_row(outcome, outcome_count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
