"""The default behaviour, when only column names are specified."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    DATA,
    EXAMPLES,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    read_cli_rows,
    run_cli,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from fabtables import annotate, describe, interval

MEASURE_OPTIONS = {
    "proportion": {},
    "rate": {"exposure": "n"},
    "ratio": {"expected": "expected"},
    "z": {"mean": "mean", "se": "se", "benchmark": 0.3},
    "t": {"mean": "mean", "sd": "sd", "n": "n"},
}


def simulate_areas(seed, area_count, has_large_area=False):
    """Return areas of uneven sizes and heavy-tailed true values, with every measure's columns."""
    rng = np.random.default_rng(seed)
    n = np.rint(np.exp(rng.uniform(1, rng.uniform(2, 8), area_count))).astype(int)
    if has_large_area:
        n[0] = n[1:].sum() // 2 + 2
    effects = rng.choice([0.02, 0.3]) * rng.standard_t(3, area_count)
    centre = rng.uniform(-5, 1)
    sd = np.sqrt(rng.chisquare(n - 1) / (n - 1))
    return pd.DataFrame(
        {
            "area": [f"Area {index}" for index in range(area_count)],
            "n": n,
            "y": rng.binomial(n, special.expit(centre + effects)),
            "expected": 1.3 * n * special.expit(centre),
            "mean": rng.normal(effects, n**-0.5),
            "sd": sd,
            "se": n**-0.5,
        }
    )


@pytest.mark.parametrize("measure", MEASURE_OPTIONS)
@given(st.integers(0, 10**6), st.sampled_from([2, 4, 8, 30, 130]), st.booleans())
@settings(max_examples=25)
@pytest.mark.slow
def test_verdicts_agree_with_intervals_in_any_row_order(measure, seed, area_count, has_large_area):
    areas = simulate_areas(seed, area_count, has_large_area)
    options = MEASURE_OPTIONS[measure] | {"totals": "none", "trust_input": True}
    rows = annotate(areas, **options)
    sides = rows.fab_versus.map(lambda verdict: ("higher" in verdict) - ("lower" in verdict))
    is_above, is_below = rows.fab_lower > rows.fab_benchmark, rows.fab_upper < rows.fab_benchmark
    assert sides.tolist() == (is_above.astype(int) - is_below).tolist()
    assert (sides != 0).tolist() == (rows.fab_p <= 0.05).tolist()
    assert rows.fab_versus.isin(["higher", "lower"]).tolist() == (rows.fab_q <= 0.05).tolist()

    shuffled = annotate(areas.sample(frac=1, random_state=0), **options).sort_index()
    np.testing.assert_allclose(get_limits(shuffled), get_limits(rows), rtol=1e-9, atol=1e-12)
    assert shuffled.fab_versus.tolist() == rows.fab_versus.tolist()


def test_row_order_invariance_without_names_or_with_categorical_covariate():
    areas = simulate_areas(3, 400).assign(kind=list("abcd") * 100)
    for frame, options in [(areas[["n", "y"]], {}), (areas, {"covariates": "kind"})]:
        shuffled = annotate(frame.sample(frac=1, random_state=0), **options).sort_index()
        np.testing.assert_allclose(
            get_limits(shuffled), get_limits(annotate(frame, **options)), 1e-9
        )


def test_indistinguishable_rows_get_held_out_priors():
    areas = pd.DataFrame({"n": 50, "y": np.random.default_rng(0).binomial(50, 0.2, 150)})
    rows, changed = annotate(areas), annotate(areas.assign(y=[50, *areas.y[1:]]))
    assert rows.mu.between(-1.6, -1.2).all() and changed.mu[0] == rows.mu[0]


def compute_min_coverage(lower, upper, distribution, true_values):
    """Return the exact minimum coverage, given the limits for the counts 0, 1, 2 and so on."""
    is_covered = (lower[:, None] <= true_values) & (true_values <= upper[:, None])
    probabilities = distribution(true_values).pmf(np.arange(len(lower))[:, None])
    return (probabilities * is_covered).sum(axis=0).min()


@pytest.mark.parametrize("prior", ["held-out", "moments"])
@pytest.mark.parametrize("is_rate", [False, True])
@pytest.mark.parametrize("size", [12, 120], ids=["small area", "a third of the overall value"])
@pytest.mark.slow
def test_exact_coverage_is_at_least_the_level(size, is_rate, prior):
    """Each group is the same eight other areas, and one outcome of the target area."""
    others = [(30, y) for y in (5, 6, 6, 7, 4, 8, 6, 7)]
    outcomes = range(2 * size + 30 if is_rate else size + 1)
    cells = [
        (y, index, *counts) for y in outcomes for index, counts in enumerate([(size, y), *others])
    ]
    frame = pd.DataFrame(cells, columns=["outcome", "area", "n", "y"])
    options = {"exposure": "n"} if is_rate else {}
    rows = annotate(frame, by="outcome", prior=prior, totals="none", trust_input=True, **options)
    lower, upper = get_limits(rows[rows.area == 0])
    true_values = np.concatenate([lower * (1 - 1e-9), upper * (1 + 1e-9)])
    true_values = true_values[(true_values > 0) & (true_values < 1)]

    def get_distribution(true_value):
        return stats.poisson(size * true_value) if is_rate else stats.binom(size, true_value)

    assert 0.95 <= compute_min_coverage(lower, upper, get_distribution, true_values) < 0.955


def solve_anchored_limit(n, y, mu, tau, benchmark, side):
    """Return one limit from the definition of the anchored s(θ), with scipy alone."""
    prior = stats.norm(mu, tau)
    mean = prior.expect(lambda eta: np.arcsin(np.sqrt(special.expit(eta))))
    variance = prior.expect(lambda eta: (np.arcsin(np.sqrt(special.expit(eta))) - mean) ** 2)
    flat_range = sorted([mean, np.arcsin(np.sqrt(benchmark))])

    def compute_g(w):
        return special.ndtri(0.05 * w) - special.ndtri(0.05 * (1 - w))

    def compute_excess(theta):
        phi = np.arcsin(np.sqrt(theta))
        g = (phi - np.clip(phi, *flat_range)) / (np.sqrt(n) * variance)
        g = np.clip(g, compute_g(0.0100001), compute_g(0.9899999))
        s = 1 - optimize.brentq(lambda w: compute_g(w) - g, 0.01, 0.99)
        if side < 0:
            return stats.binom.sf(y - 1, n, theta) - 0.05 * s
        return stats.binom.cdf(y, n, theta) - 0.05 * (1 - s)

    return optimize.brentq(compute_excess, 1e-9, 1 - 1e-9)


@pytest.mark.parametrize("benchmark", [0.05, 0.45])
def test_anchored_limits_match_their_definition(benchmark):
    frame = pd.DataFrame({"n": 80, "y": [2, 9, 16, 30, 47, 66]})
    rows = annotate(frame, mu=-1.4, tau=0.4, benchmark=benchmark)
    expected = [
        [solve_anchored_limit(80, y, -1.4, 0.4, benchmark, side) for y in frame.y]
        for side in (-1, 1)
    ]
    np.testing.assert_allclose(get_limits(rows), expected, rtol=1e-5)


def test_a_large_area_gets_the_equal_tailed_test():
    city, *_ = read_cli_rows("annotate", CASES / "defaults/large_area.csv", "--exposure", "people")
    benchmark, p = get_numeric_columns([city], "fab_benchmark", "fab_p")
    assert p == pytest.approx(2 * stats.poisson.sf(719, 600_000 * benchmark))
    assert p == pytest.approx(0.069, abs=5e-4) and city["fab_versus"] == "similar"


@pytest.mark.parametrize("area_count", [1, 4])
def test_fewer_than_five_areas_get_the_classical_interval(area_count):
    frame = pd.DataFrame({"n": [9, 40, 25, 300], "y": [1, 17, 0, 61]})[:area_count]
    expected = [stats.binomtest(y, n).proportion_ci() for n, y in frame.to_numpy()]
    for options in ({}, {"benchmark": "none"}):
        np.testing.assert_allclose(get_limits(annotate(frame, **options)).T, expected, atol=1e-7)


def test_the_default_benchmark_of_each_kind_of_input():
    areas = simulate_areas(1, 30)
    assert annotate(areas).fab_benchmark.tolist() == pytest.approx(
        [areas.y.sum() / areas.n.sum()] * 30
    )
    assert set(annotate(areas, expected="expected", per=100).fab_benchmark) == {100}
    for untested in (
        annotate(areas, mu=-1, tau=1),
        annotate(areas, mean="mean", se="se"),  # whose overall value is unknown
        annotate(areas, benchmark="none"),
    ):
        assert "fab_versus" not in untested and describe(untested)["benchmark"] is None
    assert set(annotate(areas.assign(none=0.3), benchmark="none").fab_benchmark) == {0.3}
    options = "--benchmark", "none", "--test", "fab"
    assert_cli_error(
        "option-has-no-effect", "annotate", EXAMPLES / "counts.csv", *options, mentions=["--test"]
    )


def test_the_fab_test_keeps_the_unanchored_interval():
    areas = simulate_areas(2, 40)
    rows = annotate(areas, test="fab")
    unanchored = interval(n=rows.n, y=rows.y, mu=rows.mu, tau2=rows.tau2)
    np.testing.assert_array_equal(get_limits(rows), unanchored)
    np.testing.assert_array_equal(get_limits(annotate(areas, benchmark="none")), unanchored)


def test_no_row_is_similar_whose_unanchored_interval_excludes_the_benchmark():
    rows = annotate(pd.read_csv(EXAMPLES / "counts.csv"), method="wilson")
    is_excluded = (rows.fab_lower > rows.fab_benchmark) | (rows.fab_upper < rows.fab_benchmark)
    assert (is_excluded & (rows.fab_p > 0.05)).any()
    assert "similar" not in set(rows.fab_versus[is_excluded])


def test_the_paper_preset_gives_the_released_results():
    released = pd.read_csv(DATA / "released/version-3/paper.csv")
    counts = released[["code", "county", "n", "y"]]
    rows = annotate(counts, mu=-2, tau=0.4, preset="paper")
    assert list(rows) == list(released)
    np.testing.assert_allclose(get_limits(rows), get_limits(released), rtol=1e-9)
    limits = interval(n=counts.n, y=counts.y, mu=-2, tau=0.4, preset="paper")
    np.testing.assert_allclose(limits, get_limits(released), rtol=1e-9)
    options = "--n", counts.n[0], "--y", counts.y[0], "--mu", -2, "--tau", 0.4
    (row,) = read_cli_rows("interval", *options, "--preset", "paper")
    assert float(row["fab_upper"]) == pytest.approx(released.fab_upper[0], rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        ("--benchmark", 0.2),
        ("--benchmark", "peers"),
        ("--test", "fab"),
        ("--multiplicity", "none"),
    ],
)
@pytest.mark.slow
def test_report_can_override_saved_default_benchmark_test(options):
    run_cli("annotate", EXAMPLES / "counts.csv", "-o", "saved.csv")
    tables = []
    for source in ("saved.csv", EXAMPLES / "counts.csv"):
        run_cli("report", source, *options, "--save-table", "table.csv", "-o", "page.html")
        tables.append(pd.read_csv("table.csv"))
    np.testing.assert_allclose(*map(get_limits, tables), rtol=1e-6)
    assert tables[0].versus.tolist() == tables[1].versus.tolist()


@pytest.mark.slow
def test_verdicts_match_new_york_published_high_outliers():
    rows = annotate(
        get_public_data_path("downloads/new_york_infections.csv.gz"),
        y="Infections Observed",
        expected="Infections Predicted",
        by="Indicator Name",
        where={"Year": 2016},
    ).to_pandas()
    flagged = rows[rows["Comparison Results"].str.contains("higher", na=False)]
    assert len(flagged) == 79 and set(flagged.fab_versus) == {"higher", "possibly higher"}
