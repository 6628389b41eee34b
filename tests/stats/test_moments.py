"""Priors from moments, in Python and in fab.duckdb alone, against explicit leave-one-out."""

import json
import math
import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, describe
from fabtables._stats.moments import compute_moment_priors

MOMENT_OPTIONS = {"prior": "moments", "benchmark": "none"}
COLUMN_OPTIONS = {
    "logit": {"y": "value", "n": "base"},
    "log": {"y": "value", "exposure": "base"},
    "identity": {"mean": "value", "se": "base"},
}


def compute_reference_prior(link, estimates, sizes):
    """Evaluate the formulas of docs/method.md, with exact sums."""
    x, w, k = list(map(Fraction, estimates)), list(map(Fraction, sizes)), len(sizes)
    roots = [Fraction(math.sqrt(size)) for size in sizes]
    centre, n = np.dot(roots, x) / sum(roots), sum(roots) ** 2 / k
    half = Fraction(1, 2)
    p = {"logit": (n * centre + half) / (n + 1), "log": (n * centre + half) / n, "identity": 1}[
        link
    ]
    q = 1 - p if link == "logit" else 1
    squares = np.dot(w, np.square(x)) - np.dot(w, x) ** 2 / sum(w)
    v = max(squares - (k - 1) * p * q, 0) / (sum(w) - np.dot(w, w) / sum(w))
    if link == "identity":
        return float(centre), float(v + 1 / n)
    tau2 = max(math.log1p(v / (p * q) ** 2) + 1 / (n * centre * q + half), 0.05**2)
    return math.log(p / q) + tau2 * (p - 0.5 if link == "logit" else -0.5), tau2


def get_estimates_and_sizes(link, rows):
    value, base = rows.value.to_numpy(float), rows.base.to_numpy(float)
    return (value, base**-2) if link == "identity" else (value / base, base)


def compute_leave_one_out_priors(link, rows, flat_if_too_few=True):
    estimate, size = get_estimates_and_sizes(link, rows)
    fit_priors = np.full((len(rows), 2), np.nan)
    for row, part in enumerate(rows.part):
        peers = (rows.part == part).to_numpy() & ~np.isnan(estimate)
        if peers.sum() >= 5:
            peers[row] = False
            fit_priors[row] = compute_reference_prior(link, estimate[peers], size[peers])
        elif flat_if_too_few and not np.isnan(estimate[row]):
            fit_priors[row] = (estimate[row], 1e6 / size[row]) if link == "identity" else (0, 100)
    return fit_priors.T


def make_ill_conditioned_rows(link):
    """Return groups of 8, shuffled. Each has one row that is far larger, smaller or further out
    than the rest, or two, or none; the last group has too few."""
    rng, groups = np.random.default_rng(0), []
    scale_factors = [(1, 1), (1e7, 1), (1e-5, 1), (1, 1e7), (1e7, 1e3), (1, np.nan), (1, 0)]
    for part, (size_factor, value_factor) in enumerate(scale_factors * 2):
        size = rng.integers(50, 900, 8).astype(float)
        size[0] *= size_factor
        if link == "identity":
            value, base = rng.normal(0, 0.2, 8), size**-0.5
            value[part // 7] *= value_factor
            value += 1e6 * (part % 2)
        else:
            value, base = size * rng.uniform(0.05, 0.3, 8) * 1e-3 ** (part % 2), size
            value[part // 7] *= value_factor
            value = np.minimum(np.rint(value), size if link == "logit" else 1e10)
        groups.append(pd.DataFrame({"value": value, "base": base, "part": part}))
    groups.append(groups[0][:4].assign(part=99))
    return pd.concat(groups).sample(frac=1, random_state=0).reset_index(drop=True)


def build_query(source="given", **options):
    arguments = "".join(f", {name} := {value!r}" for name, value in options.items())
    return f"FROM fab_annotate('{source}'{arguments})"


@pytest.fixture(scope="module")
def run_sql(tables):
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:

        def query(rows, **options):
            connection.register("given", pd.DataFrame(rows))
            return connection.sql(build_query(**options)).df()

        yield query


@pytest.fixture(params=["python", "sql"])
def fit_priors(request, run_sql):
    def fit(link, rows):
        if request.param == "python":
            skip_checks = {"trust_input": True, "totals": "none"}  # random sizes may add up
            actual = annotate(
                rows, by="part", **skip_checks, **MOMENT_OPTIONS, **COLUMN_OPTIONS[link]
            )
        else:
            actual = run_sql(rows, group_by="part", **COLUMN_OPTIONS[link])
        return actual[["mu", "tau2"]].to_numpy().T

    return fit


def assert_same_priors(actual, expected):
    """Assert that tau2 agrees to 1e-8, and mu to 1e-9 of tau or to rounding error."""
    np.testing.assert_allclose(actual[1], expected[1], rtol=1e-8)
    tolerance = 1e-9 * np.sqrt(expected[1]) + 1e-15 * np.abs(expected[0])
    assert np.array_equal(np.isnan(actual[0]), np.isnan(expected[0]))
    assert not (np.abs(actual[0] - expected[0]) > tolerance).any()


@pytest.mark.parametrize("link", COLUMN_OPTIONS)
@pytest.mark.slow
def test_each_prior_is_from_the_other_rows_in_any_order(fit_priors, link):
    rows = make_ill_conditioned_rows(link)
    expected = compute_leave_one_out_priors(link, rows)
    assert not np.isnan(expected).any()
    assert_same_priors(fit_priors(link, rows), expected)
    assert_same_priors(fit_priors(link, rows[::-1]), expected[:, ::-1])


@pytest.mark.parametrize("link", COLUMN_OPTIONS)
@pytest.mark.parametrize("size", [1e-3, 40, 1e10])
@pytest.mark.slow
def test_prior_is_invariant_to_the_rows_outcome(fit_priors, link, size):
    values = {"logit": [0, size / 3, size], "log": [0, 7, 1e10], "identity": [0, 5, -1e5, 1e6]}[
        link
    ]
    others = [(3, 50), (0, 21), (14, 80), (9, 33), (2, 64)]
    row_base = size**-0.5 if link == "identity" else size
    rows = pd.DataFrame(
        [
            (*row, part)
            for part, value in enumerate([*values, np.nan])
            for row in [(value, row_base), *others]
        ],
        columns=["value", "base", "part"],
    )
    actual = fit_priors(link, rows)[:, ::6]
    assert_same_priors(actual, np.broadcast_to(actual[:, -1:], actual.shape))


@pytest.mark.parametrize(
    ("link", "value"), [("logit", 0), ("logit", 20), ("log", 0), ("identity", 0.1)]
)
def test_identical_rows_match_the_reference(fit_priors, link, value):
    rows = pd.DataFrame({"value": [value] * 7, "base": 20, "part": 0})
    assert_same_priors(fit_priors(link, rows), compute_leave_one_out_priors(link, rows))


def test_priors_are_correct_across_batches_and_for_empty_input():
    rows = make_ill_conditioned_rows("log")
    replicated = pd.concat([rows.assign(part=rows.part + 100 * copy) for copy in range(200)])
    actual = compute_moment_priors(
        "log", *get_estimates_and_sizes("log", replicated), replicated.part.to_numpy()
    )
    assert_same_priors(
        np.array(actual),
        np.tile(compute_leave_one_out_priors("log", rows, flat_if_too_few=False), 200),
    )
    assert np.shape(compute_moment_priors("log", np.empty(0), np.empty(0), np.empty(0, int))) == (
        2,
        0,
    )


COUNTS = {"n": [446, 247, 96, 130, 811, 59], "y": [55, 30, 10, 25, 71, 3]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"expected": "n"},
        {"exposure": "n", "per": 1000},
        {"estimate": "percent", "moe": "margin", "per": 100},
        {"mean": "percent", "moe": "margin"},
    ],
)
def test_sql_agrees_with_python(run_sql, options):
    rows = pd.read_csv(EXAMPLES / "counts.csv").eval("percent = 100 * y / n\nmargin = 90 / n**0.5")
    actual, in_python = run_sql(rows, **options), annotate(rows, prior="moments", **options)
    assert list(actual) == list(in_python)
    assert_same_priors(*(table[["mu", "tau2"]].to_numpy().T for table in (actual, in_python)))
    expected = get_limits(in_python)
    assert (np.abs(get_limits(actual) - expected) < 0.01 * np.ptp(expected, axis=0)).all()
    if "moe" in options:
        size = actual.n_eff if "per" in options else (1.6448536269514722 / rows.margin) ** 2
        estimate = rows.percent / options.get("per", 1)
        link = "logit" if "per" in options else "identity"
        reference = compute_reference_prior(link, estimate[1:], size[1:])
        assert (actual.mu[0], actual.tau2[0]) == pytest.approx(reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    "invalid_row", [(0, 0), (10, 11), (-5, 1), (40, None), (np.inf, 3), (None, 9)]
)
def test_invalid_row_is_excluded_from_priors(run_sql, invalid_row):
    rows = {name: [*COUNTS[name], cell] for name, cell in zip("ny", invalid_row, strict=True)}
    expected = run_sql(COUNTS)[["mu", "tau2"]]
    for actual in run_sql(rows), annotate(pd.DataFrame(rows), **MOMENT_OPTIONS):
        assert actual.fab_source[6] == "invalid"
        np.testing.assert_allclose(actual[["mu", "tau2"]][:6], expected, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"exposure": "n"}])
def test_sql_totals_and_notes_match_python(run_sql, options):
    counts = pd.DataFrame(COUNTS)
    with_total = pd.concat([counts.sum().to_frame().T, counts])
    parts = [with_total.assign(year="2020"), counts[:4].assign(year="2021")]
    rows = pd.concat([*parts, counts[:2].assign(year=[None, " "])], ignore_index=True)
    actual = run_sql(rows, group_by="year", **options)
    expected = annotate(rows, by="year", **MOMENT_OPTIONS, **options)
    assert actual.fab_note.fillna("").tolist() == expected.fab_note.fillna("").tolist()
    assert actual.fab_lower.isna().tolist() == expected.fab_lower.isna().tolist()
    np.testing.assert_allclose(actual[["mu", "tau2"]], expected[["mu", "tau2"]], rtol=1e-12)
    np.testing.assert_allclose(actual.tau2[1:7], run_sql(counts, **options).tau2, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra_columns", "is_total"),
    [
        ({"n": [30, 1819], "y": [None, 196]}, True),  # it includes a suppressed row
        ({"n": [None, 1789], "y": [4, 198]}, True),  # and here those of unknown residence
        ({"n": [1800], "y": [194]}, False),  # further off than rounding explains
    ],
)
def test_sql_detects_possible_totals(run_sql, extra_columns, is_total):
    actual = run_sql({name: COUNTS[name] + extra_columns[name] for name in COUNTS})
    assert actual.fab_note.fillna("").iloc[-1].startswith("it may be a total") == is_total
    assert np.allclose(actual.mu[:6], run_sql(COUNTS).mu) == is_total


@pytest.mark.slow
def test_sql_stops_at_a_total_that_is_one_event_off(run_sql):
    with pytest.raises(duckdb.InvalidInputException, match="row 7 looks like a total"):
        run_sql({"n": [*COUNTS["n"], 1789], "y": [*COUNTS["y"], 195]})


@pytest.mark.slow
@pytest.mark.parametrize("group_by", [["pool", "K "], "pool,k"])
def test_multi_column_groups_tolerate_internal_column_names(run_sql, group_by):
    internal_names = (
        "id size spelling labels headers fault note unit origin r c name prior group_by tau"
    )
    labels = [("a", 7), ("a", 8), ("b", 7)]
    groups = [pd.DataFrame(COUNTS).eval(f"y = y + {k}") for k in range(3)]
    parts = [rows.assign(k=k, pool=pool) for rows, (pool, k) in zip(groups, labels, strict=True)]
    rows = pd.concat(parts, ignore_index=True).assign(**dict.fromkeys(internal_names.split(), -1))
    rows.loc[0, "pool"] = " A"
    actual = run_sql(rows, group_by=group_by)
    pd.testing.assert_frame_equal(actual[list(rows)], rows, check_dtype=False)
    np.testing.assert_allclose(actual.mu, np.concatenate([run_sql(group).mu for group in groups]))
    expected_note = "too few domains with pool = 'b', k = '7' to fit a prior: 4 with data, 5 needed"
    note = run_sql(rows[:-2], group_by=group_by).fab_note.iloc[-1]
    assert note == f"{expected_note}, so the prior is flat"


@pytest.mark.parametrize(
    ("extra_columns", "options", "pattern"),
    [
        ({}, {"prior": "given"}, "no column 'mu'.*add prior := 'moments'"),
        ({}, {"prior": "held-out"}, "needs fabtables annotate"),
        ({}, {"preset": "paper"}, "no column 'mu'.*add prior := 'moments'"),
        ({}, {"prior": "moments", "mu": -2}, "leave out mu"),
        ({}, {"mu": "mu", "tau": 1}, "no column 'mu'"),
        ({"MU": 0}, {"prior": "moments"}, "already has mu"),
        ({"MU": 0}, {}, "no column 'tau2'.*A prior needs mu, and tau2 or tau"),
        ({"tau2": 1}, {}, "no column 'mu'.*A prior needs mu, and tau2 or tau"),
        ({"mu": 0, "tau": 1, "k": 1}, {"group_by": "k"}, "only to derived priors"),
        ({}, {"group_by": "year"}, "no column 'year' among n, y. Give group_by"),
        ({}, {"group_by": "y"}, "two roles"),
        ({"k": 1}, {"prior": "given", "group_by": "k"}, "add prior := 'moments'"),
    ],
)
@pytest.mark.slow
def test_sql_rejects_invalid_arguments(run_sql, extra_columns, options, pattern):
    with pytest.raises(duckdb.Error, match=pattern):
        run_sql(COUNTS | extra_columns, **options)


@pytest.mark.parametrize(
    ("row_count", "options", "code", "mentions"),
    [
        (6, ["--preset", "paper"], "prior-column-not-found", ["--prior moments"]),
        (6, ["--prior", "moments", "--mu", -2], "conflicting-options", ["--prior moments", "--mu"]),
        (
            6,
            ["--prior", "moments", "--covariates", "z"],
            "conflicting-options",
            ["--prior moments", "--covariates"],
        ),
        (4, ["--preset", "paper", "--prior", "moments"], "too-few-areas", [4, 5]),
    ],
)
def test_cli_rejects_invalid_options(row_count, options, code, mentions):
    path = write_input_file(
        pd.DataFrame(COUNTS).assign(z=[3, 1, 4, 1, 5, 9])[:row_count].to_csv(index=False)
    )
    assert_cli_error(code, "annotate", path, *options, mentions=mentions)


def test_samples_are_weighted_by_standard_error():
    """The last two rows, with n = 1 and with sd = 0, have no standard error."""
    rows = pd.DataFrame(
        {"m": [5, 9, 4, 7, 12, 40, 50], "s": [2, 3, 1, 4, 2, 0, 0], "n": [9, 4, 7, 30, 5, 1, 3]}
    )
    actual = annotate(rows, mean="m", sd="s", n="n", prior="moments")
    expected = compute_reference_prior("identity", rows.m[1:5].tolist(), (rows.n / rows.s**2)[1:5])
    assert (actual.mu[0], actual.tau2[0]) == pytest.approx(expected)
    assert actual.fab_lower.isna().tolist() == [False] * 5 + [True] * 2


@pytest.mark.slow
def test_metadata_and_report_record_the_moment_prior():
    options = "--prior", "moments", "--save-intervals", "rows.csv"
    run_cli("report", EXAMPLES / "counts.csv", *options, "-o", "first.html")
    assert describe("rows.csv")["prior"] == "moments"
    run_cli("report", "rows.csv", "-o", "again.html")
    for page in "first.html", "again.html":
        assert "provided that its trials are independent." in Path(page).read_text("utf-8")


def test_sql_command_computes_moment_priors():
    rows = read_cli_rows("sql", "--read", f"given={EXAMPLES / 'counts.csv'}", build_query())
    n, y, *prior = get_numeric_columns(rows, "n", "y", "mu", "tau2")
    assert_same_priors(prior, compute_moment_priors("logit", y / n, n, np.zeros(len(n), int)))
    assert {row["fab_source"] for row in rows} == {"exact"}


@pytest.mark.slow
def test_moment_priors_run_in_duckdb_1_4(tables):
    if "FABTABLES_TEST_OLD_DUCKDB" not in os.environ:
        pytest.skip("FABTABLES_TEST_OLD_DUCKDB does not name a directory with DuckDB 1.4")
    code = """import duckdb, json, sys
assert duckdb.__version__.startswith("1.4")
old = duckdb.connect(sys.argv[1], read_only=True)
old.execute("SET enable_progress_bar = false")
print(json.dumps([old.sql(f"SELECT mu, tau2, fab_upper {q}").fetchall() for q in sys.argv[2:]]))"""
    command = [sys.executable, "-c", code, tables / "fab.duckdb"]
    for link, options in COLUMN_OPTIONS.items():
        make_ill_conditioned_rows(link).to_parquet(f"{link}.parquet")
        command.append(build_query(f"{link}.parquet", group_by="part", **options))
    environment = os.environ | {"PYTHONPATH": os.environ["FABTABLES_TEST_OLD_DUCKDB"]}
    results = json.loads(subprocess.check_output(command, env=environment))
    for link, actual in zip(COLUMN_OPTIONS, results, strict=True):
        rows, (*prior, upper) = make_ill_conditioned_rows(link), np.array(actual, float).T
        assert_same_priors(prior, compute_leave_one_out_priors(link, rows))
        assert np.array_equal(np.isnan(upper), rows.value.isna())
