"""Under the defaults, each verdict agrees with its interval, and row order changes nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from fabtables import contrast, describe, trend

OPTIONS = {
    "proportion": {},
    "rate": {"exposure": "n"},
    "ratio": {"expected": "n"},
    "mean": {"mean": "mean", "se": "se"},
    "sample": {"mean": "mean", "sd": "sd", "n": "n"},
}
COUNT_CHANGES = [
    *(
        (measure, change)
        for measure in ("proportion", "rate")
        for change in ("ratio", "difference", "trend")
    ),
    ("proportion", "shares"),
    ("ratio", "ratio"),
    ("ratio", "trend"),
]
CHANGES = COUNT_CHANGES + [
    (measure, change) for measure in ("mean", "sample") for change in ("difference", "trend")
]


def simulate_table(measure, change, area_count, seed, rounding_base=1):
    """Return a table in which most areas rise alike, a few do not, and one is a third of the
    whole. Odd seeds add variation between periods."""
    random, period_count = np.random.default_rng(seed), 5 if change == "trend" else 2
    n = np.rint(random.lognormal(5, 1, (area_count, 1)) + 20)
    n[0] = n[1:].sum() // 2
    n = (n + (change != "shares") * random.integers(0, 9, (area_count, period_count))).astype(int)
    slopes = 0.3 + 0.03 * random.standard_t(1.5, (area_count, 1)).clip(-30, 30)
    linear_predictor = random.normal(-2, 0.3, (area_count, 1)) + slopes * np.linspace(
        0, 1, period_count
    )
    linear_predictor += random.normal(0, 0.15 * (seed % 2), n.shape)
    if "mean" in OPTIONS[measure]:
        columns = {"mean": random.normal(linear_predictor, 2 / np.sqrt(n)), "se": 2 / np.sqrt(n)}
        if measure == "sample":
            columns = {
                "mean": columns["mean"],
                "sd": np.sqrt(4 * random.chisquare(n - 1) / n),
                "n": n,
            }
    else:
        counts = random.binomial(n, special.expit(linear_predictor))
        columns = {"y": np.rint(counts / rounding_base) * rounding_base, "n": n}
    area, period = np.indices(n.shape).reshape(2, -1)
    columns = {name: values.ravel() for name, values in columns.items()}
    columns["area"] = [f"Area {k}" for k in area]
    if change == "shares":
        return pd.DataFrame(columns | {"answer": np.array(["yes", "no"])[period]})
    return pd.DataFrame(columns | {"year": 2000 + period})


def run_change(table, measure, change, **options):
    options |= OPTIONS[measure] | {"totals": "none"}
    if change == "trend":
        return trend(table, period="year", **options)
    if change == "shares":
        return contrast(table, across="answer", baseline="yes", **options)
    return contrast(table, across="year", baseline=2000, effect=change, **options)


def assert_verdicts_agree(result):
    """Compare the intervals with `fab_p`, since a verdict also consults the interval."""
    rows = result.dropna(subset="fab_lower")
    is_above, is_below = rows.fab_lower > rows.fab_benchmark, rows.fab_upper < rows.fab_benchmark
    assert ((is_above | is_below) == (rows.fab_p <= 0.05)).all()
    assert (rows.fab_versus.str.endswith("higher") == is_above).all()
    assert (rows.fab_versus.str.endswith("lower") == is_below).all()


@pytest.mark.parametrize(("measure", "change"), CHANGES)
@pytest.mark.parametrize("benchmark", [None, "overall"])
def test_verdicts_agree_and_row_order_changes_nothing(measure, change, benchmark):
    for seed, area_count in enumerate([8, 130]):
        table = simulate_table(measure, change, area_count, seed)
        shuffled = table.sample(frac=1, random_state=seed)
        results = [
            run_change(frame, measure, change, benchmark=benchmark) for frame in (table, shuffled)
        ]
        assert_verdicts_agree(results[0])
        first, second = (frame.set_index("area").sort_index() for frame in results)
        pd.testing.assert_frame_equal(first, second, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("measure", "change"), COUNT_CHANGES)
@pytest.mark.parametrize("benchmark", [None, "overall"])
def test_verdicts_agree_with_rounded_counts(measure, change, benchmark):
    table = simulate_table(measure, change, 80, seed=1, rounding_base=5)
    result = run_change(table, measure, change, benchmark=benchmark)
    assert describe(result)["rounding_base"] == 5
    assert_verdicts_agree(result)


@pytest.mark.parametrize(("measure", "change"), CHANGES)
def test_the_fab_test_and_no_benchmark_give_the_unanchored_interval(measure, change):
    table = simulate_table(measure, change, 40, seed=1)
    tested = run_change(table, measure, change, test="fab")
    untested = run_change(table, measure, change, benchmark="none")
    assert_verdicts_agree(tested)
    assert "fab_versus" not in untested.columns
    np.testing.assert_array_equal(tested["fab_lower"], untested["fab_lower"])


@pytest.mark.parametrize("baseline_count", [4, 5, 6, 7])
def test_a_large_area_with_no_events_agrees_with_the_overall_ratio(baseline_count):
    table = pd.DataFrame({"area": list("ABCDEF") * 2, "year": np.repeat([2000, 2001], 6)})
    table["y"] = [baseline_count, 1, 2, 1, 2, 1, 0, 4, 4, 5, 4, 3]
    table["n"] = [20, 8, 8, 8, 8, 8] * 2
    assert_verdicts_agree(run_change(table, "proportion", "ratio", benchmark="overall"))


@pytest.mark.parametrize(("measure", "change"), [case for case in CHANGES if case[1] != "shares"])
def test_verdicts_agree_with_unmatched_areas_and_changing_sizes(measure, change):
    table = simulate_table(measure, change, 60, seed=2)
    if "y" in table:
        is_scaled = (table.year == 2001) & (table.y / table.n > 0.17)
        table.loc[is_scaled, ["y", "n"]] *= 6
    result = run_change(table.drop(index=[1, 20, 31]), measure, change, benchmark="overall")
    assert result.fab_benchmark.notna().sum() >= 57
    assert_verdicts_agree(result)
