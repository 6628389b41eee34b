"""fab_annotate's anchored intervals, p-values and verdicts, against Python and scipy."""

import zipfile

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, get_limits, run_cli
from scipy import special, stats
from sql_helpers import assert_limits_match, call_macro, format_call, run_in_duckdb_1_4

from fabtables import annotate, connect

TEST_COLUMNS = ["fab_benchmark", "fab_p", "fab_q", "fab_versus"]
GIVEN_PRIOR = {"mu": -2, "tau2": 0.25}

pytestmark = pytest.mark.slow


def build_areas():
    """Return groups with a dominant area, with outliers, with no events, and with too few areas."""
    rng = np.random.default_rng(1)
    n = np.round(np.exp(rng.uniform(2, 8, 130)))
    n[0] = 40_000
    rates = special.expit(rng.normal(-2, 0.4, 130))
    rows = pd.DataFrame({"n": n, "y": rng.binomial(n.astype(int), rates).astype(float)})
    rows["part"] = np.repeat([*"abcde"], [30, 90, 6, 3, 1])
    rows.loc[rows.part == "c", "y"] = 0
    rows.loc[40, "y"] = np.nan
    return rows


AREAS = build_areas()
TARGETS = np.where(np.arange(len(AREAS)) % 9, np.linspace(5, 25, len(AREAS)), np.nan)
PUBLISHED = AREAS.query("y > 0").eval("estimate = y / n").eval("se = (y + 1) ** 0.5 / n")
PUBLISHED = PUBLISHED[["part", "estimate", "se"]].reset_index(drop=True)
LARGE_AREAS = AREAS.query("n > 50 and part < 'c'").reset_index(drop=True)
WITH_TOTAL = pd.concat([AREAS[:30], AREAS[:30].groupby("part", as_index=False).sum()])
CASES = {
    "proportions": (AREAS, {}),
    "mid-p": (AREAS, {"method": "mid-p"}),
    "all groups": (AREAS, {"multiplicity": "all"}),
    "a number": (AREAS, {"benchmark": 30, "per": 100, "multiplicity": "none"}),
    "a column": (AREAS.assign(target=TARGETS), {"benchmark": "target", "per": 100}),
    "rates": (AREAS, {"exposure": "n", "per": 1000}),
    "ratios": (AREAS.eval("n = n / 8"), {"expected": "n", "per": 100}),
    "overall ratio": (AREAS.eval("n = n / 8"), {"expected": "n", "benchmark": "overall"}),
    "given priors": (AREAS, {"benchmark": "overall", **GIVEN_PRIOR}),
    "effective sizes": (AREAS.eval("n_eff = n / 1.7"), {"benchmark": "overall"}),
    "estimates": (AREAS.eval("estimate = y / n").drop(columns="y"), {}),
    "errors": (PUBLISHED, {"se": "se", "benchmark": 0.1}),
    "means": (PUBLISHED, {"mean": "estimate", "se": "se", "benchmark": "overall"}),
    "a mean's target": (PUBLISHED, {"mean": "estimate", "se": "se", "benchmark": 0.2}),
    "rounded events": (LARGE_AREAS.assign(y=LARGE_AREAS.y // 5 * 5), {"exposure": "n"}),
    "rounded trials": (
        LARGE_AREAS.assign(y=LARGE_AREAS.y // 10 * 10, n=LARGE_AREAS.n // 10 * 10),
        {},
    ),
    "a total": (WITH_TOTAL, {}),
    "a total of blank areas": (WITH_TOTAL.assign(y=WITH_TOTAL.y.where(WITH_TOTAL.y > 20)), {}),
}


def annotate_in_python(rows, **options):
    prior = {} if "mu" in options else {"prior": "moments"}
    return annotate(rows.reset_index(drop=True), by="part", **prior, **options)


def assert_matches_python(result, rows, options):
    expected = annotate_in_python(rows, **options)
    has_interval = expected.fab_lower.notna()
    assert result.fab_lower.notna().equals(has_interval)
    assert_limits_match(result[has_interval], get_limits(expected[has_interval]))
    np.testing.assert_allclose(result.fab_benchmark, expected.fab_benchmark, rtol=1e-12)
    for name in ("fab_p", "fab_q"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-3, atol=1e-15)
    assert result.fab_versus.fillna("").tolist() == expected.fab_versus.fillna("").tolist()


def assert_verdicts_match_intervals(result):
    is_higher, is_lower = (result.fab_versus.str.endswith(side) for side in ("higher", "lower"))
    assert (is_higher == (result.fab_lower > result.fab_benchmark)).all()
    assert (is_lower == (result.fab_upper < result.fab_benchmark)).all()


@pytest.mark.parametrize("name", CASES)
def test_results_match_python(standalone_connection, name):
    rows, options = CASES[name]
    result = call_macro(standalone_connection, rows, group_by="part", **options)
    assert list(result)[-8:] == ["fab_lower", "fab_upper", "fab_source", "fab_note", *TEST_COLUMNS]
    assert_matches_python(result, rows, options)


@pytest.mark.parametrize("name", ["proportions", "rounded events"])
def test_computed_results_match_python(python_connection, name):
    rows, options = CASES[name]
    result = call_macro(python_connection, rows, group_by="part", **options)
    assert set(result.fab_source) <= {"exact", "invalid"}
    assert_matches_python(result, rows, options)


def test_results_match_python_in_duckdb_1_4(tables):
    names = ["proportions", "a column", "ratios", "means", "rounded trials", "given priors"]
    for name in names:
        CASES[name][0].to_parquet(f"{name}.parquet", index=False)
    queries = [format_call(f"{name}.parquet", group_by="part", **CASES[name][1]) for name in names]
    for name, result in zip(names, run_in_duckdb_1_4(tables, queries), strict=True):
        assert_matches_python(result, *CASES[name])


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_table_gives_verdicts(version):
    zipfile.ZipFile(DATA / f"table-v{version}.zip").extractall("old")
    with connect("old") as connection:
        assert_matches_python(call_macro(connection, AREAS, group_by="part"), AREAS, {})
        result = call_macro(connection, LARGE_AREAS.dropna(), fallback="nearest")
        assert_verdicts_match_intervals(result)
    run_cli("extend", "old", "--method", "clopper-pearson")
    with duckdb.connect("old/fab.duckdb", read_only=True) as connection:
        assert_matches_python(call_macro(connection, AREAS, group_by="part"), AREAS, {})


@pytest.mark.parametrize("method", ["clopper-pearson", "mid-p"])
@pytest.mark.parametrize("size_argument", ["n", "exposure"])
def test_p_values_match_scipy(standalone_connection, method, size_argument):
    """The counts are from 0 to 1e10, and half of them are fractional."""
    rng, row_count = np.random.default_rng(0), 20_000
    n = np.ceil(10 ** rng.uniform(0, 12 if size_argument == "n" else 10, row_count))
    y = n * special.expit(rng.uniform(-1, 1, row_count) * np.log(n + 2))
    y[::2] = np.round(y[::2])
    z = rng.normal(0, 4, row_count)
    if size_argument == "n":
        failures = n - y
        log_odds = np.log((y + 0.5) / (failures + 0.5))
        theta = target = special.expit(log_odds + z * np.sqrt(1 / (y + 1) + 1 / (failures + 1)))
    else:  # scipy's incomplete gamma function is inaccurate above 1e6, so this is its beta limit
        target = (y + 0.5) * np.exp(z / np.sqrt(y + 1)) / n
        failures, theta = 1e22, n * target / (1e22 + n * target)
    upper = np.where(y > 0, special.betainc(y, failures + 1, theta), 1)
    lower = np.where(failures > 0, special.betaincc(y + 1, failures, theta), 1)
    if method == "mid-p":
        upper = (upper + np.where(failures > 0, special.betainc(y + 1, failures, theta), 0)) / 2
        lower = (lower + np.where(y > 0, special.betaincc(y, failures + 1, theta), 0)) / 2
    expected = np.minimum(2 * np.minimum(upper, lower), 1)
    assert np.sum((expected > 1e-14) & (expected < 1e-10)) > 500

    rows = pd.DataFrame({"n": n, "y": y, "target": target})
    options = {size_argument: "n", "method": method, "totals": "none", **GIVEN_PRIOR}
    result = call_macro(standalone_connection, rows, benchmark="target", **options)
    np.testing.assert_allclose(result.fab_p, expected, rtol=1e-3, atol=1e-17)
    expected_q = stats.false_discovery_control(result.fab_p)
    np.testing.assert_allclose(result.fab_q, expected_q, rtol=1e-12)
    assert_verdicts_match_intervals(result)
    assert ((result.fab_versus == "similar") == (result.fab_p > 0.05)).all()


def test_p_values_of_means_match_scipy(standalone_connection):
    rows = pd.DataFrame({"mean": np.linspace(-18, 12, 301), "se": 2.0})
    result = call_macro(standalone_connection, rows, mean="mean", se="se", benchmark=-3)
    expected = 2 * stats.norm.sf(np.abs(rows["mean"] + 3) / 2)
    np.testing.assert_allclose(result.fab_p, expected, rtol=1e-5)


def test_a_benchmark_just_outside_the_exact_interval_is_excluded(standalone_connection):
    """A looked-up limit has a safety margin, which would include these benchmarks."""
    n, y = np.tile([12, 40, 300, 5000], 4), np.tile([3, 11, 31, 700], 4)
    limits = stats.beta.ppf(0.025, y, n - y + 1), stats.beta.ppf(0.975, y + 1, n - y)
    is_lower_limit, is_outside = np.arange(16) < 8, np.arange(16) % 8 < 4
    offsets = np.where(is_lower_limit == is_outside, -1e-5, 1e-5) * np.ptp(limits, axis=0)
    rows = pd.DataFrame({"n": n, "y": y, "target": np.where(is_lower_limit, *limits) + offsets})
    options = {"benchmark": "target", "multiplicity": "none", "totals": "none", **GIVEN_PRIOR}
    result = call_macro(standalone_connection, rows, **options)
    assert result.fab_versus.tolist()[::4] == ["higher", "similar", "lower", "similar"]
    assert ((result.fab_versus != "similar") == is_outside).all()
    assert_verdicts_match_intervals(result)
    assert_limits_match(result, get_limits(annotate(rows, **options)))


@pytest.mark.parametrize("method", ["wilson", "wald", "agresti-coull"])
def test_the_papers_methods_have_their_own_classical_tests(python_connection, method):
    rows, options = LARGE_AREAS.dropna()[:40], {"method": method, "benchmark": 0.15}
    result = call_macro(python_connection, rows, group_by="part", **options)
    expected = annotate_in_python(rows, **options)
    assert_limits_match(result, get_limits(expected))
    np.testing.assert_allclose(result.fab_p, expected.fab_p, rtol=1e-3, atol=1e-15)
    assert_verdicts_match_intervals(result)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (AREAS, {"benchmark": "none"}),
        (AREAS.assign(**GIVEN_PRIOR), {}),
        (AREAS, {"expected": "n", **GIVEN_PRIOR}),
        (AREAS.eval("n_eff = n / 2"), {}),
        (PUBLISHED, {"se": "se"}),
        (PUBLISHED, {"mean": "estimate", "se": "se"}),
        (AREAS, {"preset": "paper", "method": "clopper-pearson", "prior": "moments"}),
    ],
)
def test_there_is_no_benchmark_where_python_has_none(standalone_connection, rows, options):
    assert "fab_p" not in annotate(rows, **options)
    assert list(call_macro(standalone_connection, rows, **options))[-1] == "fab_note"


def test_an_average_benchmark_has_a_note(standalone_connection):
    rows = PUBLISHED[:20].assign(n=500, n_eff=np.arange(100, 300, 10))
    result = call_macro(standalone_connection, rows, benchmark="overall")
    assert result.fab_note.str.contains("average of the areas").all()
    np.testing.assert_allclose(result.fab_benchmark, np.average(rows.estimate, weights=rows.n_eff))


def test_estimates_that_are_corrected_for_an_imperfect_test_are_an_error(standalone_connection):
    rows = pd.DataFrame({"n": [50], "estimate": 0.2, "apparent_estimate": 0.15, **GIVEN_PRIOR})
    with pytest.raises(duckdb.InvalidInputException, match="imperfect test"):
        call_macro(standalone_connection, rows)


def test_a_query_without_verdicts_does_not_compute_q_values(standalone_connection):
    standalone_connection.register("areas", AREAS)
    plans = [
        standalone_connection.execute(
            f"EXPLAIN (FORMAT json) SELECT {columns} FROM fab_annotate('areas')"
        ).fetchall()[0][1]
        for columns in ("fab_lower, fab_upper, fab_note", "fab_q")
    ]
    assert ["cume_dist" in plan.lower() for plan in plans] == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"benchmark": 12}, "above 0 and below 1.*got 12.*give per"),
        ({"benchmark": 0, "exposure": "n"}, "above 0, in the units"),
        ({"benchmark": "target"}, "in row 2, benchmark must be above 0 and below 1"),
        ({"benchmark": "goal"}, "no column 'goal'.*overall, none or a number"),
        ({"benchmark": "peers"}, "needs the fabtables command"),
        ({"benchmark": 0.1, "preset": "paper", **GIVEN_PRIOR}, "FAB test"),
        ({"multiplicity": "holm"}, "group, all or none; got holm"),
        ({"multiplicity": "all", "benchmark": "none"}, "no effect without a benchmark"),
        ({"multiplicity": "all", **GIVEN_PRIOR}, "no effect without a benchmark"),
        ({"totals": "area=All"}, "totals must be none"),
    ],
)
def test_bad_arguments_are_errors(standalone_connection, options, message):
    rows = AREAS[:6].assign(target=[0.1, 12, 0.1, 0.1, 0.1, 0.1])
    with pytest.raises(duckdb.InvalidInputException, match=message):
        call_macro(standalone_connection, rows, **options)
