"""Exact coverage of contrasts and trends under the defaults, in an area that holds a third of the
overall value; and how many of its outcomes give a p-value that contradicts the interval.

python benchmarks/change_anchors.py

Each outcome of the first area is a group of its own, beside the same five other areas.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import special, stats

import fabtables

N = 20  # of the first area, in each group or period
OTHER_N = 8
OTHER_COUNTS = np.array([[1, 2, 4], [2, 2, 4], [1, 3, 5], [2, 3, 4], [1, 2, 3]])  # all rise


def analyse_outcomes(outcomes, benchmark, across="year", **options):
    """Return the first area's row of the output for each of its `outcomes`."""
    is_trend = outcomes.shape[1] == 3
    others = OTHER_COUNTS if is_trend else OTHER_COUNTS[:, ::2]
    counts = np.array([[outcome, *others] for outcome in outcomes])
    outcome, area, level = np.indices(counts.shape).reshape(3, -1)
    labels = np.array(["2000", "2001", "2002"] if across == "year" else ["yes", "no"])
    table = pd.DataFrame({"outcome": outcome, "area": [f"Area {k}" for k in area]})
    table = table.assign(y=counts.ravel(), n=np.where(area, OTHER_N, N), **{across: labels[level]})
    options |= {"by": "outcome", "key": "area", "totals": "none", "benchmark": benchmark}
    if is_trend:
        rows = fabtables.trend(table, period=across, **options)
    else:
        rows = fabtables.contrast(table, across=across, baseline=labels[0], **options)
    return rows[rows.area == "Area 0"].sort_values("outcome", key=lambda column: column.astype(int))


def generate_cases():
    """Yield each case's name, options and outcomes, with true values and each outcome's probability
    under them."""
    slopes = np.linspace(-2.5, 2.5, 501)[:, None]
    for period_count, name in ((2, "Ratio of rates"), (3, "Trend in rates")):
        outcomes = itertools.product(range(N + 1), repeat=period_count)
        # The tests condition on the total count.
        outcomes = np.array([counts for counts in outcomes if sum(counts) == 17])
        shares = special.softmax(slopes * np.arange(period_count), axis=1)
        probabilities = stats.multinomial.pmf(outcomes, 17, shares[:, None])
        yield name, {"exposure": "n"}, outcomes, np.exp(slopes), probabilities

    pairs = np.array(list(itertools.product(range(N + 1), repeat=2)))
    truths = np.array(list(itertools.product(np.linspace(0.01, 0.99, 50), repeat=2)))
    for effect in ("difference", "ratio"):
        change = np.diff(truths) if effect == "difference" else truths[:, 1:] / truths[:, :1]
        probabilities = stats.binom.pmf(pairs, N, truths[:, None]).prod(axis=2)
        yield f"{effect.title()} of proportions", {"effect": effect}, pairs, change, probabilities

        outcomes, is_valid = pairs[pairs.sum(axis=1) <= N], truths.sum(axis=1) < 0.999
        cells = np.column_stack([outcomes, N - outcomes.sum(axis=1)])
        shares = np.column_stack([truths, 1 - truths.sum(axis=1)])[is_valid]
        probabilities = stats.multinomial.pmf(cells, N, shares[:, None])
        options = {"effect": effect, "across": "answer"}
        yield (
            f"{effect.title()} of shares of one n",
            options,
            outcomes,
            change[is_valid],
            probabilities,
        )


def print_coverage():
    print_header("Change", "Benchmark", "Least coverage", "Contradictions", "Outcomes")
    for name, options, outcomes, truths, probabilities in generate_cases():
        for benchmark in (None, "overall"):
            rows = analyse_outcomes(outcomes, benchmark, **options)
            lower, upper = rows.fab_lower.to_numpy(), rows.fab_upper.to_numpy()
            coverage = (probabilities * ~((truths < lower) | (truths > upper))).sum(axis=1).min()
            is_excluded = (rows.fab_benchmark < lower) | (rows.fab_benchmark > upper)
            contradictions = (is_excluded != (rows.fab_p <= 0.05)).sum()
            print_row(
                name, benchmark or "no change", f"{coverage:.4f}", contradictions, len(outcomes)
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    print_coverage()
