"""Disclosure control's cost and a real file's audit: python benchmarks/disclosure_control.py DATA

DATA is the directory of public data sets. `suppression.py` audits generated tables.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import stats

import fabtables


def make_published_table(frame, temporary_directory, **options):
    path = temporary_directory / "table.parquet"
    fabtables.report(frame, temporary_directory / "page.html", save_table=path, **options)
    return pd.read_parquet(path)


def measure_rounding(temporary_directory):
    """Sum over every count, with a prior of sd 0.3 that is centred on the typical value."""
    print_header(
        "Rounded to 5", "Expected events", "Least coverage", "Width over FAB", "Over classical"
    )
    for kind in ("Ratios", "Proportions near 20%"):
        for events in (10, 25, 50, 200):
            if kind == "Ratios":
                y, typical_value, per = np.arange(8 * events), 1.0, 1
                frame, options = {"e": events + 0 * y}, {"expected": "e", "mu": 0}

                def compute_probabilities(truth):
                    return stats.poisson.pmf(y, events * truth)
            else:
                n = 5 * events + 2
                y, typical_value, per = np.arange(n + 1), 0.2, 100
                frame, options = {"n": n + 0 * y}, {"mu": np.log(0.25)}

                def compute_probabilities(truth):
                    return stats.binom.pmf(y, n, truth)

            frame = pd.DataFrame({"area": [f"A{k:05}" for k in y], "y": y, **frame})
            options |= {"tau": 0.3, "totals": "none", "trust_input": True}
            rows = make_published_table(frame, temporary_directory, round_to=5, per=per, **options)
            lower, upper = rows.fab_lower.to_numpy() / per, rows.fab_upper.to_numpy() / per
            truths = np.concatenate([lower * (1 - 1e-6), upper * (1 + 1e-6)])
            truths = truths[(truths > 0) & (truths < 4 * typical_value)][:, None]
            min_coverage = (
                (compute_probabilities(truths) * ((lower <= truths) & (truths <= upper)))
                .sum(axis=1)
                .min()
            )
            exact = fabtables.annotate(frame, compare=True, **options)
            widths = upper - lower, exact.fab_upper - exact.fab_lower
            widths += (exact.classical_upper - exact.classical_lower,)
            rounded_width, fab, classical = (
                compute_probabilities(typical_value) @ width for width in widths
            )
            print_row(
                kind,
                events,
                f"{min_coverage:.4f}",
                f"{rounded_width / fab:.2f}",
                f"{rounded_width / classical:.2f}",
            )


def measure_widening(data_directory, temporary_directory):
    colon = {"Indicator Name": "SSI Colon"}
    data_sets = {
        "Kidney cancer": ("kidney-cancer/KidneyCancerClean.csv", {"y": "dc", "n": "pop"}),
        "WONDER's counties": (
            "rates/wonder_counties.txt",
            {"y": "Deaths", "n": "Population", "by": "Year"},
        ),
        "New York's colon surgery": (
            "downloads/new_york_infections.csv.gz",
            {
                "y": "Infections Observed",
                "expected": "Infections Predicted",
                "by": "Year",
                "where": colon,
            },
        ),
        "California's MRSA": (
            "ratios/cdph_mrsa_2023.csv",
            {"y": "Infections_Reported", "expected": "Infections_Predicted"},
        ),
        "Scotland's lip cancer": (
            "ratios/scotland_lip.csv",
            {"y": "cases", "expected": "expected"},
        ),
    }
    print_header(
        "Priors from the shown rows", "K", "Rows hidden", "Not small", "Mean width, over all rows'"
    )
    for name, (path, options) in data_sets.items():
        unsuppressed = make_published_table(data_directory / path, temporary_directory, **options)
        count_column = "observed" if "observed" in unsuppressed else "events"
        keys = list(unsuppressed.columns[: unsuppressed.columns.get_loc("estimate")])
        for threshold in (5, 10):
            rows = make_published_table(
                data_directory / path,
                temporary_directory,
                suppress=threshold,
                round_to=1,
                **options,
            )
            merged = rows.merge(unsuppressed.drop_duplicates(keys), on=keys, suffixes=("", "_all"))
            ratios = (merged.fab_upper - merged.fab_lower) / (
                merged.fab_upper_all - merged.fab_lower_all
            )
            is_suppressed = merged.versus == "suppressed"
            secondary_count = (is_suppressed & (merged[f"{count_column}_all"] >= threshold)).sum()
            print_row(
                name,
                threshold,
                f"{is_suppressed.mean():.0%}",
                secondary_count,
                f"{ratios.mean():.3f}",
            )


def audit_new_york(data_directory, temporary_directory):
    """In each hospital and year, an overall count is usually the sum of its procedures or wards."""
    path = data_directory / "downloads/new_york_infections.csv.gz"
    original = pd.read_csv(path, thousands=",", dtype={"Facility ID": str, "Year": str})
    options = {"y": "Infections Observed", "expected": "Infections Predicted"}
    rows = make_published_table(
        path, temporary_directory, by="Indicator Name,Year", suppress=5, round_to=1, **options
    )
    keys = ["Facility ID", "Indicator Name", "Year"]
    rows = original.merge(rows[[*keys, "observed"]].drop_duplicates(keys), on=keys)
    rows["count"] = rows["Infections Observed"]
    sum_count = disclosed_count = 0
    for _, group in rows.groupby(
        ["Facility ID", "Year", rows["Indicator Name"].str.split().str[0]]
    ):
        has_blank, group = group["count"].isna().any(), group.dropna(subset="count")
        is_overall = group["Indicator Name"].str.contains("Overall")
        if is_overall.sum() == 1 and 2 * group["count"][is_overall].item() == group["count"].sum():
            sum_count += 1
            suppressed = group["count"][group.observed.isna()]
            # A small count is treated as disclosed even if a blank must be assumed to be 0.
            disclosed_count += len(suppressed) == 1 < len(group) and (
                not has_blank or suppressed.item() < 5
            )
    print_header("New York's whole file", "Sums that hold", "Counts that follow from one")
    print_row("The overall rows of each hospital and year", sum_count, disclosed_count)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    with tempfile.TemporaryDirectory() as directory:
        measure_rounding(Path(directory))
        measure_widening(Path(sys.argv[1]), Path(directory))
        audit_new_york(Path(sys.argv[1]), Path(directory))
