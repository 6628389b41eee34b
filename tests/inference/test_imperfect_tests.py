"""`--sensitivity` and `--specificity`: results for true prevalence."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_cli_error, get_limits, raises_error, run_cli, strip_metadata
from saved_results import load_saved_result
from scipy import special, stats

import fabtables
from fabtables._inference.funnel_limits import Funnel, compute_funnel_limits

ACCURACY = {"sensitivity": 0.7, "specificity": 0.95}
FLAGS = "--sensitivity", 0.7, "--specificity", 0.95


def to_apparent(theta):
    return 0.7 * theta + 0.05 * (1 - theta)


def to_prevalence(p):
    return np.clip((p - 0.05) / 0.65, 0, 1)


def generate_counts(mu=-2.0, tau=0.8, area_count=40, max_size=3000, seed=0):
    rng = np.random.default_rng(seed)
    n = np.geomspace(10, max_size, area_count).astype(int)
    y = rng.binomial(n, to_apparent(special.expit(rng.normal(mu, tau, area_count))))
    return pd.DataFrame({"area": [f"Area {k}" for k in range(area_count)], "n": n, "y": y})


@pytest.mark.parametrize("n", [5, 40, 300])
@pytest.mark.parametrize("benchmark", [None, 0.3])
@pytest.mark.parametrize(("mu", "tau"), [(-4, 0.3), (-1, 1), (3, 2)])
def test_coverage_by_exact_sums(n, mu, tau, benchmark):
    y = np.arange(n + 1)
    options = {"mu": mu, "tau": tau, "benchmark": benchmark, "totals": "none", "trust_input": True}
    lower, upper = get_limits(fabtables.annotate({"n": 0 * y + n, "y": y}, **options, **ACCURACY))
    # Coverage is lowest just outside a limit.
    theta = np.clip([*lower - 1e-9, *upper + 1e-9, 0, 1], 0, 1)[:, None]
    is_covered = (lower <= theta) & (theta <= upper)
    assert (stats.binom.pmf(y, n, to_apparent(theta)) * is_covered).sum(axis=1).min() >= 0.95


def test_estimates_classical_limits_and_tests_match_scipy():
    rows = fabtables.annotate(generate_counts(), **ACCURACY, compare=True, per=100)
    y, n = rows.y, rows.n
    overall_rate = y.sum() / n.sum()
    np.testing.assert_allclose(rows.fab_estimate, 100 * to_prevalence(y / n), atol=1e-9)
    expected_upper = to_prevalence(stats.beta.ppf(0.975, y + 1, n - y))
    np.testing.assert_allclose(rows.classical_upper, 100 * expected_upper, rtol=1e-5)
    np.testing.assert_allclose(rows.fab_benchmark, 100 * to_prevalence(overall_rate))
    tails = stats.binom.cdf(y, n, overall_rate), stats.binom.sf(y - 1, n, overall_rate)
    np.testing.assert_allclose(rows.fab_p, np.minimum(2 * np.minimum(*tails), 1), rtol=1e-6)
    metadata = fabtables.describe(rows)
    assert metadata["overall"] == pytest.approx(100 * to_prevalence(overall_rate))
    assert (metadata["sensitivity"], metadata["specificity"]) == (0.7, 0.95)


def test_perfect_test_changes_nothing():
    counts = generate_counts()
    assert fabtables.annotate(counts, sensitivity=1, specificity=1).equals(
        fabtables.annotate(counts)
    )


@pytest.mark.parametrize("prior", ["held-out", "moments"])
def test_fitted_priors_describe_true_prevalence(prior):
    counts = generate_counts(tau=0.4, area_count=400, max_size=20_000)
    rows = fabtables.annotate(counts, **ACCURACY, prior=prior, compare=True)
    assert rows.mu.median() == pytest.approx(-2, abs=0.1)
    assert rows.tau2.median() ** 0.5 == pytest.approx(0.4, abs=0.08)
    widths = rows.fab_upper - rows.fab_lower
    assert widths.sum() < 0.95 * (rows.classical_upper - rows.classical_lower).sum()


@pytest.mark.parametrize("options", [{}, {"benchmark": 0.02}, {"test": "fab"}, {"method": "mid-p"}])
@pytest.mark.parametrize("specificity", [0.95, 0.8])  # at 0.8 the overall value is clipped to 0
def test_verdicts_agree_with_intervals(options, specificity, issued_warnings):
    counts = generate_counts(mu=-3, tau=1.5)
    rows = fabtables.annotate(counts, sensitivity=0.7, specificity=specificity, **options)
    assert (rows.fab_versus.str.endswith("higher") == (rows.fab_lower > rows.fab_benchmark)).all()
    assert (rows.fab_versus.str.endswith("lower") == (rows.fab_upper < rows.fab_benchmark)).all()
    assert ((rows.fab_p <= 0.05) == (rows.fab_versus != "similar")).all()
    assert rows.fab_versus.nunique() > 1
    assert ("false positive rate" in issued_warnings.text) == (specificity == 0.8)
    has_note = rows.fab_note.str.contains("false positives", na=False)
    assert (has_note == (rows.y / rows.n < 1 - specificity - 1e-9)).all()


def test_funnel_limits_separate_the_significant_areas():
    rows = fabtables.annotate(generate_counts(), **ACCURACY)
    funnel = Funnel(load_saved_result(rows), np.arange(len(rows)), rows.fab_benchmark[0])
    ((sizes, limits, _),) = compute_funnel_limits([funnel])
    lower, upper = sizes * to_apparent(limits[0.05])
    overall_rate, is_large = rows.y.sum() / rows.n.sum(), sizes > 200
    upper_tails = special.betainc(upper, sizes - upper + 1, overall_rate)
    lower_tails = special.betaincc(lower + 1, sizes - lower, overall_rate)
    np.testing.assert_allclose([lower_tails[is_large], upper_tails[is_large]], 0.025, rtol=1e-4)


@pytest.mark.parametrize("path", ["out.csv", "out.parquet", "out.xlsx"])
def test_saved_result_reloads(path):
    counts = generate_counts()
    counts.to_csv("in.csv", index=False)
    run_cli("annotate", "in.csv", *FLAGS, "--per", 100, "-o", path)
    expected, result = fabtables.annotate(counts, **ACCURACY), load_saved_result(path)
    assert result.metadata.sensitivity == 0.7
    np.testing.assert_allclose(result.limits, get_limits(expected), atol=1e-9)
    np.testing.assert_allclose(result.estimates.get_reported_estimates(), expected.fab_estimate)
    np.testing.assert_allclose(result.estimates.get_overall_values(), expected.fab_benchmark)
    with raises_error("option-contradicts-metadata", "0.7", "0.8"):
        load_saved_result(path, sensitivity=0.8)


@pytest.mark.parametrize("other_accuracy", [{}, ACCURACY | {"sensitivity": 0.8}])
def test_metadata_of_another_accuracy_is_stale(other_accuracy):
    options = {"mu": -2, "tau": 1}
    rows = fabtables.annotate(generate_counts(), **options, **ACCURACY)
    other_rows = fabtables.annotate(generate_counts(), **options, **other_accuracy)
    assert fabtables.describe(rows) and fabtables.describe(other_rows)
    rows.attrs, other_rows.attrs = other_rows.attrs, rows.attrs
    assert fabtables.describe(rows) is fabtables.describe(other_rows) is None


def test_table_without_metadata_needs_its_accuracy():
    rows = strip_metadata(fabtables.annotate(generate_counts(), **ACCURACY, per=100))
    result = load_saved_result(rows, **ACCURACY)
    np.testing.assert_allclose(100 * result.estimates.get_reported_estimates(), rows.fab_estimate)
    for accuracy in ({}, ACCURACY | {"specificity": 0.96}):
        with raises_error("unknown-accuracy"):
            load_saved_result(rows, **accuracy)
    with raises_error("option-contradicts-results"):
        load_saved_result(strip_metadata(fabtables.annotate(generate_counts())), **ACCURACY)


def test_suppression_and_rounding_act_on_the_counts():
    rows = fabtables.annotate(generate_counts(), **ACCURACY)
    result = load_saved_result(rows, suppress=8)
    rows = rows.set_index("area").loc[result.estimates.layout.names.labels]
    is_shown = ~result.estimates.is_suppressed
    assert is_shown.tolist() == (np.minimum(rows.y, rows.n - rows.y) >= 8).tolist()
    y, n = (5 * np.round(rows[name][is_shown] / 5) for name in ("y", "n"))
    estimates = result.estimates.get_reported_estimates()[is_shown]
    np.testing.assert_allclose(estimates, to_prevalence(y / n))
    lower, upper = result.limits[:, is_shown]
    assert ((lower <= rows.fab_estimate[is_shown]) & (rows.fab_estimate[is_shown] <= upper)).all()
    assert (lower <= to_prevalence((y - 2) / (n + 2))).all()


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("option-out-of-range", {"sensitivity": 90}),
        ("option-out-of-range", {"specificity": 0}),
        ("option-out-of-range", {"sensitivity": float("nan")}),
        ("option-out-of-range", {"sensitivity": 0.4, "specificity": 0.6}),
        ("option-unsupported-for-measure", {"sensitivity": 0.9, "exposure": "n"}),
    ],
)
def test_invalid_accuracy_is_rejected(code, options):
    with raises_error(code, next(iter(options))):
        fabtables.annotate(generate_counts(), **options)


@pytest.mark.parametrize(
    "command",
    ["contrast - --across year --baseline 1", "trend - --period year", "annotate - --suffix _2"],
)
def test_pipe_that_would_drop_the_correction_is_rejected(command):
    years = [generate_counts(seed=year).assign(year=year) for year in (1, 2, 3)]
    pd.concat(years).to_csv("in.csv", index=False)
    output = run_cli("annotate", "in.csv", "--by", "year", *FLAGS).stdout
    assert_cli_error(
        "input-is-corrected", *command.split(), stdin=output, mentions=["--sensitivity"]
    )


def test_uncorrected_priors_and_models_are_rejected():
    rows = fabtables.annotate(generate_counts())
    with raises_error("conflicting-options", "held-out"):
        fabtables.annotate(rows, suffix="_2", **ACCURACY)
    refitted = fabtables.annotate(rows, suffix="_2", prior="held-out", **ACCURACY)
    assert refitted.mu_2.equals(fabtables.annotate(generate_counts(), **ACCURACY).mu)
    with raises_error("conflicting-options", "summarize"):
        fabtables.annotate(DATA / "released/version-3/posteriors.csv", **ACCURACY)


def test_summarize_corrects_its_estimate_and_reloads():
    counts = generate_counts(area_count=12, max_size=500)
    centres = special.logit(to_prevalence(counts.y / counts.n).clip(0.05, 0.95)).to_numpy()
    draws = special.expit(np.random.default_rng(0).normal(centres, 0.2, (400, 12)))
    rows = fabtables.summarize(draws, domains=counts, per=100, trust_input=True, **ACCURACY)
    np.testing.assert_allclose(rows.apparent_estimate, 100 * counts.y / counts.n)
    np.testing.assert_allclose(rows.estimate, 100 * to_prevalence(counts.y / counts.n), atol=1e-9)
    assert (rows.estimate < rows.fab_upper).all()
    for result in (
        load_saved_result(rows),
        load_saved_result(strip_metadata(rows), 100, **ACCURACY),
    ):
        np.testing.assert_allclose(
            100 * result.estimates.get_reported_estimates(), rows.estimate, atol=1e-9
        )
    with raises_error("input-is-corrected"):
        fabtables.annotate(rows, **ACCURACY)
