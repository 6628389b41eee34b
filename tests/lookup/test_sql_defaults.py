"""The SQL macros under their defaults, with Python and in a standalone fab.duckdb."""

import zipfile

import duckdb
import numpy as np
import pandas as pd
import pytest
import reference_implementations
from helpers import CASES, DATA, EXAMPLES, ROOT, get_limits, run_cli
from scipy import stats
from sql_helpers import assert_limits_match, call_macro, run_in_duckdb_1_4

from fabtables import annotate, classical, connect, interval, summarize
from fabtables._lookup.recipe import read_recipe
from fabtables._stats.methods import Procedure

RESULT_COLUMNS = ["fab_lower", "fab_upper", "fab_source", "fab_note"]
SMALL_GROUP = pd.DataFrame({"n": [12, 40, 300, 7], "y": [0, 11, 31, 7]})
ROUNDED_FILE = CASES / "defaults" / "rounded.csv"
SUMMARIZE = f"fab_summarize('{EXAMPLES}/draws.csv', '{EXAMPLES}/cells.csv', benchmark := 'none'"
CONTRAST = {"key": "area", "across": "year", "baseline": 1, "exposure": "people"}


def list_macros(connection):
    query = "SELECT function_name FROM duckdb_functions() WHERE NOT internal ORDER BY ALL"
    return connection.execute(query).fetchall()


def compute_clopper_pearson(n, y):
    lower, upper = stats.beta.ppf(0.025, y, n - y + 1), stats.beta.ppf(0.975, y + 1, n - y)
    return np.where(y > 0, lower, 0), np.where(y < n, upper, 1)


def enumerate_outcomes(size, max_count, other_rows):
    """Return one group for each count of the target area, each with the same `other_rows`."""
    return pd.DataFrame(
        [
            (count, index == 0, *row)
            for count in range(max_count + 1)
            for index, row in enumerate([(size, count), *other_rows])
        ],
        columns=["outcome", "is_target", "n", "y"],
    )


OTHER_AREAS = [(31, 2), (44, 7), (58, 4), (23, 1), (37, 6), (47, 3)]  # n sums to 240
DESIGNS = {
    "a third of the overall value": (120, OTHER_AREAS),
    "a small area": (9, OTHER_AREAS),
    "a tight prior": (60, [(4000 + 7 * k, 81 + k) for k in range(6)]),
    "too few areas": (40, OTHER_AREAS[:3]),
}


@pytest.fixture(scope="module")
def all_outcomes():
    return pd.concat(
        enumerate_outcomes(size, size, other_rows).assign(design=name)
        for name, (size, other_rows) in DESIGNS.items()
    )


def assert_exact_coverage(target_rows):
    assert set(target_rows.design) == set(DESIGNS)
    for _, rows in target_rows.groupby("design"):
        assert rows.y.tolist() == list(range(rows.n.iloc[0] + 1))
        assert reference_implementations.compute_min_coverage(*get_limits(rows)) >= 0.95


@pytest.mark.slow
def test_exact_coverage_of_proportions(connection, all_outcomes):
    result = call_macro(connection, all_outcomes, group_by=["design", "outcome"])
    assert_exact_coverage(result[result.is_target])


@pytest.mark.slow
def test_exact_coverage_in_duckdb_1_4(tables, all_outcomes):
    all_outcomes.to_parquet("outcomes.parquet", index=False)
    queries = [
        "FROM fab_annotate('outcomes.parquet', group_by := 'design,outcome') WHERE is_target",
        f"FROM fab_annotate('{ROUNDED_FILE}', benchmark := 'none')",
    ]
    target_rows, rounded_rows = run_in_duckdb_1_4(tables, queries)
    assert_exact_coverage(target_rows)
    expected = annotate(ROUNDED_FILE, tables, prior="moments", benchmark="none")
    np.testing.assert_allclose(get_limits(rounded_rows), get_limits(expected), atol=1e-12)


@pytest.mark.slow
def test_exact_coverage_of_a_rate_with_a_third_of_the_exposure(connection):
    rows = enumerate_outcomes(120, 150, OTHER_AREAS)
    result = call_macro(connection, rows, exposure="n", group_by="outcome")
    lower, upper = get_limits(result[result.is_target])
    rates = np.concatenate([np.nextafter(lower, -1), np.nextafter(upper, 9)])
    rates = rates[(rates > 0) & (rates < 0.7), None]  # P(Y > 150) is under 1e-10
    probabilities = stats.poisson.pmf(np.arange(151), 120 * rates)
    assert (probabilities * ((lower <= rates) & (rates <= upper))).sum(axis=1).min() >= 0.95


def test_the_paper_preset_has_the_wilson_method_and_the_raw_n(python_connection):
    rows = pd.DataFrame({"n": 60, "n_eff": 25.0, "y": np.arange(61), "mu": -2.0, "tau2": 0.25})
    result = call_macro(python_connection, rows, preset="paper")
    expected = interval(n=60, y=rows.y, mu=-2, tau2=0.25, method="wilson")
    np.testing.assert_array_equal(get_limits(result), expected)
    small_group = call_macro(python_connection, SMALL_GROUP, preset="paper", prior="moments")
    assert set(small_group.fab_source) == {"invalid"}


@pytest.mark.parametrize("scale_column", ["tau2", "TAU"])
def test_prior_columns_and_n_eff_are_used(connection, scale_column):
    rows = SMALL_GROUP.assign(n_eff=[5.5, 20, 110, 7], mu=-2.0, **{scale_column: 1.0})
    result = call_macro(connection, rows)
    assert list(result) == [*rows, *RESULT_COLUMNS]
    expected = interval(n=rows.n_eff, estimate=rows.y / rows.n, mu=-2, tau2=1)
    assert_limits_match(result, expected)


@pytest.mark.slow
def test_a_small_group_gets_the_classical_interval(connection):
    n, y = SMALL_GROUP.n, SMALL_GROUP.y
    poisson_limits = np.nan_to_num(stats.gamma.ppf(0.025, y)), stats.gamma.ppf(0.975, y + 1)
    wilson_limits = [
        stats.binomtest(*row).proportion_ci(method="wilson") for row in zip(y, n, strict=True)
    ]
    z = stats.norm.ppf(0.975)
    for options, expected in (
        ({}, compute_clopper_pearson(n, y)),
        ({"method": "wilson"}, np.transpose(wilson_limits)),
        ({"expected": "n"}, poisson_limits / n.to_numpy()),
        ({"mean": "y", "se": "n"}, (y - z * n, y + z * n)),
    ):
        result = call_macro(connection, SMALL_GROUP, **options)
        assert result.fab_note.str.contains("4 with data, 5 needed").all()
        assert_limits_match(result, expected)


@pytest.mark.slow
def test_a_contrast_of_few_areas_gets_the_classical_interval(python_connection):
    rows = pd.DataFrame({"area": [*"abab"], "year": [1, 1, 2, 2], "y": [9, 31, 4, 52], "people": 1})
    result = call_macro(python_connection, rows, "fab_contrast", **CONTRAST)
    shares = np.array(compute_clopper_pearson(np.array([13, 83]), np.array([4, 52])))
    assert_limits_match(result, shares / (1 - shares))
    paper_result = call_macro(python_connection, rows, "fab_contrast", preset="paper", **CONTRAST)
    shares = np.array(interval(n=[13, 83], y=[4, 52], mu=0, tau2=100))
    assert_limits_match(paper_result, shares / (1 - shares))


@pytest.mark.slow
def test_the_intervals_of_a_summary_are_replaced(python_connection):
    sql_summary = python_connection.execute(
        f"WITH draws AS (FROM fab_read_draws('{EXAMPLES}/chain-*.csv')) "
        f"FROM fab_summarize('draws', '{EXAMPLES}/grades.csv', benchmark := 'none')"
    ).df()
    assert (sql_summary.direct_kind[0], sql_summary.prior_kind[0]) == ("assisted", "cavity")
    pd.testing.assert_frame_equal(call_macro(python_connection, sql_summary), sql_summary)

    summary = summarize(
        EXAMPLES / "draws.csv",
        variable="theta",
        domains=EXAMPLES / "cells.csv",
        domain="domain",
        population_count="population",
    ).to_pandas()
    assert {"fab_lower", "fab_versus"} <= set(summary)
    result = call_macro(python_connection, summary, level=0.8)
    assert [name for name in result if name.startswith("fab_")] == RESULT_COLUMNS
    data = {"n": summary.n_eff, "estimate": summary.estimate, "level": 0.8}
    expected = np.where(
        summary.prior_kind == "flat",
        classical(**data),
        interval(**data, mu=summary.mu, tau2=summary.tau2),
    )
    assert_limits_match(result, expected)


@pytest.mark.slow
def test_classical_limits_are_dropped_only_with_a_models_intervals(connection):
    classical_limits = {"classical_lower": 0.1, "Classical_Upper": 0.9}
    summary = connection.execute(f"FROM {SUMMARIZE})").df()
    assert list(call_macro(connection, summary.assign(**classical_limits))) == list(summary)
    counts = SMALL_GROUP.assign(**classical_limits)
    pd.testing.assert_frame_equal(call_macro(connection, counts)[list(counts)], counts)


@pytest.mark.slow
def test_posterior_priors_get_a_note(python_connection):
    summary = python_connection.execute(f"FROM {SUMMARIZE}, preset := 'paper')").df()
    assert call_macro(python_connection, summary).fab_note.str.contains("posteriors").all()
    assert call_macro(python_connection, summary, preset="paper").fab_note.isna().all()


def build_rounding_cases():
    """Return groups that are rounded in different ways, and groups that only look rounded."""
    rng = np.random.default_rng(0)
    n = rng.integers(400, 3000, 30)
    y = rng.binomial(n, 0.02)
    groups = {
        "exact": (n, y),
        "events to 5": (n, y // 5 * 5),
        "both to 10": (n // 10 * 10, y // 10 * 10),
        "mostly to 3": (n, np.append(y[:2] // 3 * 3 + 1, y[2:] // 3 * 3)),
        "too few rows": (n[:8], np.arange(1, 9) * 5),  # 5^-8 is 2.6e-6
        "just enough rows": (n[:9], np.arange(1, 10) * 5),
        "two values": (n, 5 + 5 * (y % 2)),
        "y equals n": (n // 5 * 5, n // 5 * 5),
    }
    frames = [pd.DataFrame({"part": name, "n": n, "y": y}) for name, (n, y) in groups.items()]
    return pd.concat(frames, ignore_index=True)


@pytest.mark.slow
def test_rounding_is_detected_as_in_python(connection):
    rows = build_rounding_cases()
    result = call_macro(connection, rows, group_by="part", benchmark="none")
    is_rounded = result.fab_note.str.contains("rounded", na=False)
    assert sorted(set(rows.part[is_rounded])) == [
        "both to 10", "events to 5", "just enough rows", "mostly to 3"
    ]  # fmt: skip
    expected = annotate(rows, by="part", prior="moments", benchmark="none", totals="none")
    assert_limits_match(result, get_limits(expected))


@pytest.mark.slow
@pytest.mark.parametrize("size_argument", ["n", "exposure"])
def test_a_rounded_count_gets_the_hull_over_its_true_counts(python_connection, size_argument):
    rows, options = pd.read_csv(ROUNDED_FILE), {size_argument: "n"}
    result = call_macro(python_connection, rows, benchmark="none", **options)
    columns = {size_argument: rows.n, "mu": result.mu, "tau2": result.tau2}
    limits = np.array([interval(y=np.maximum(rows.y + k, 0), **columns) for k in range(-2, 3)])
    limits = limits[..., :-1]  # the last row is the total, whose interval is the classical one
    assert_limits_match(result[:-1], [limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)])
    trusted = call_macro(python_connection, rows, benchmark="none", trust_input=True, **options)
    assert_limits_match(trusted[:-1], limits[2])


@pytest.mark.slow
def test_a_total_of_rounded_counts_is_excluded_from_priors(standalone_connection):
    areas = build_rounding_cases().query("part == 'both to 10'")
    total = {"n": [areas.n.sum() + 20], "y": [areas.y.sum() - 30]}
    result = call_macro(standalone_connection, pd.concat([areas, pd.DataFrame(total)]))
    assert result.fab_note.iloc[-1].startswith("it may be a total")
    np.testing.assert_allclose(result.mu[:-1], call_macro(standalone_connection, areas).mu)


@pytest.mark.slow
def test_exact_coverage_of_a_rounded_count(standalone_connection):
    """The area has a third of the trials, and the table has a total that is rounded separately."""
    other_rows = [(20 + k % 3, 5 + 5 * (k % 3)) for k in range(12)]
    size, other_events = 126, sum(y for _, y in other_rows) + 4
    groups = [
        pd.DataFrame(
            [(size, count), *other_rows, (3 * size, count + other_events)], columns=["n", "y"]
        ).assign(outcome=count)
        for count in range(size + 1)
    ]
    rows = pd.concat(groups, ignore_index=True)
    rows["y"] = np.minimum((rows.y + 2) // 5 * 5, rows.n)
    result = call_macro(standalone_connection, rows, group_by="outcome")
    assert (
        reference_implementations.compute_min_coverage(*get_limits(result[result.n == size]))
        >= 0.95
    )


@pytest.mark.slow
def test_a_contrast_of_rounded_counts_gets_the_hull(python_connection):
    y0 = pd.read_csv(ROUNDED_FILE).y.to_numpy() + 5
    y1 = np.roll(y0, 1)
    rows = pd.concat(
        pd.DataFrame({"area": range(len(y)), "year": year, "y": y, "people": 1})
        for year, y in ((1, y0), (2, y1))
    )
    result = call_macro(python_connection, rows, "fab_contrast", benchmark="none", **CONTRAST)
    shares = np.array(
        [
            interval(n=y0 + j + y1 + k, y=y1 + k, mu=result.mu, tau2=result.tau2)
            for j in range(-2, 3)
            for k in range(-2, 3)
        ]
    )
    ratios = shares / (1 - shares)
    assert_limits_match(result, [ratios[:, 0].min(axis=0), ratios[:, 1].max(axis=0)])


@pytest.mark.parametrize("path", sorted((ROOT / "builders").glob("*.toml")), ids=lambda p: p.stem)
def test_each_shipped_recipe_tabulates_the_default_method(path):
    assert (Procedure.from_options("clopper-pearson"), "tails") in read_recipe(path.stem).grids


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_table_supports_the_defaults(standalone_connection, version):
    zipfile.ZipFile(DATA / f"table-v{version}.zip").extractall("old")
    counts = pd.read_csv(EXAMPLES / "counts.csv")[:20].assign(part=1)
    rows = pd.concat([counts[["n", "y", "part"]], SMALL_GROUP.assign(part=2)], ignore_index=True)
    expected = get_limits(annotate(rows, by="part", prior="moments", benchmark="none"))
    with connect("old") as connection:
        result = call_macro(connection, rows, group_by="part", benchmark="none")
        assert (np.abs(get_limits(result) - expected) <= 0.01 * np.ptp(expected, axis=0)).all()
        lower, upper = get_limits(call_macro(connection, SMALL_GROUP, fallback="nearest"))
        assert (lower <= expected[0, -4:]).all() and (upper >= expected[1, -4:]).all()
    run_cli("extend", "old", "--method", "clopper-pearson")
    with duckdb.connect("old/fab.duckdb", read_only=True) as connection:
        assert list_macros(connection) == list_macros(standalone_connection)
        result = call_macro(connection, rows, group_by="part", benchmark="none")
        assert_limits_match(result, expected)
