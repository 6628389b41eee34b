"""What anchoring at the benchmark costs in width on real data: python benchmarks/anchoring.py DATA

DATA is the directory of public data sets that the tests read.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row

import fabtables


def list_analyses(directory):
    """Yield each data set's name, and a function that analyses it under further options."""
    annotate = partial(fabtables.annotate, compare=True)
    mrsa = pd.read_csv(directory / "ratios/cdph_mrsa_2023.csv", encoding="cp1252")
    mrsa = mrsa[mrsa.Facility_ID.notna() & (mrsa.Infections_Predicted >= 0.2)]
    yield (
        "California's MRSA",
        partial(annotate, mrsa, y="Infections_Reported", expected="Infections_Predicted"),
    )
    colon = pd.read_csv(directory / "downloads/new_york_infections.csv.gz")
    colon = colon[colon["Indicator Name"] == "SSI Colon"]
    yield (
        "New York's colon surgery",
        partial(
            annotate, colon, y="Infections Observed", expected="Infections Predicted", by="Year"
        ),
    )
    schools = pd.read_csv(directory / "chem97/chem97_school_counts.csv")
    yield "Chem97's schools", partial(annotate, schools)
    glasgow = pd.read_csv(directory / "ratios/glasgow_respiratory_2007_2011.csv")
    ratios = {"y": "observed", "expected": "expected"}
    yield (
        "Glasgow in 2011, with a strong covariate",
        partial(annotate, glasgow.query("year == 2011"), covariates="jsa", **ratios),
    )
    change = {"across": "year", "baseline": 2010, "compare": True}
    yield (
        "Glasgow, the change from 2010",
        partial(fabtables.contrast, glasgow.query("year >= 2010"), **change, **ratios),
    )
    screening = Path(__file__).parent.parent / "examples/screening.csv"
    yield (
        "`examples/screening.csv`, against a distant 30%",
        partial(annotate, screening, n="tested", y="positive", benchmark=0.3),
    )


def measure_intervals(table, p_values):
    """Return the mean width over the classical one, and the rows that contradict its test."""
    rows = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    ratios = (rows.fab_upper - rows.fab_lower) / (rows.classical_upper - rows.classical_lower)
    is_excluded = (rows.fab_lower > rows.fab_benchmark) | (rows.fab_upper < rows.fab_benchmark)
    return ratios.mean(), np.count_nonzero(is_excluded.to_numpy() != (p_values <= 0.05))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    print_header(
        "Data", "Rows", "Width: unanchored", "Anchored", "Contradictions: unanchored", "Anchored"
    )
    for name, analyse in list_analyses(Path(sys.argv[1])):
        anchored, unanchored = analyse(), analyse(test="fab")
        p = np.array(anchored["fab_p"], float)
        widths, contradictions = zip(
            *(measure_intervals(table, p) for table in (unanchored, anchored)), strict=True
        )
        print_row(
            name, f"{np.sum(p >= 0):,}", *(f"{width:.3f}" for width in widths), *contradictions
        )
