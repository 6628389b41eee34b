import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    write_input_file,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS, assert_prior_recovered
from scipy import optimize, stats
from scipy.special import expit, logit

from fabtables import annotate, credible, interval
from fabtables._stats import held_out, posterior

# A random row can equal the sum of its neighbours, and would then get a flat prior.
COVARIATE_OPTIONS = {"prior": "held-out", "covariates": "z", "totals": "none"}


def simulate_counts(count, seed=0, slope=0.0):
    rng = np.random.default_rng(seed)
    n, z = rng.integers(5, 120, count), rng.normal(50, 10, count)
    theta = expit(rng.normal(-1.5 + slope * (z - 50), 0.6))
    return pd.DataFrame({"n": n, "y": rng.binomial(n, theta), "z": z})


@pytest.mark.parametrize("count", [8, 400, 20_000])  # leave-one-out, folds, and pilot fits
@pytest.mark.slow
def test_prior_is_independent_of_the_rows_outcome(count):
    frame = simulate_counts(count)
    before = annotate(frame, **COVARIATE_OPTIONS)
    frame.loc[3, "y"] = frame.n[3]
    after = annotate(frame, **COVARIATE_OPTIONS)
    assert (after.mu[3], after.tau2[3]) == (before.mu[3], before.tau2[3])
    assert (after.mu != before.mu).mean() > 0.8


@pytest.mark.slow
def test_newton_step_from_pilot_matches_the_full_fit(monkeypatch):
    frame = simulate_counts(20_000, slope=0.05)
    from_pilot = annotate(frame, prior="held-out", covariates="z", method="wald")
    monkeypatch.setattr(held_out, "MIN_PILOT_ROWS", len(frame))
    full_fit = annotate(frame, prior="held-out", covariates="z", method="wald")
    # The standard error of the intercept.
    assert 0 < np.abs(from_pilot.mu - full_fit.mu).max() < 0.005
    assert np.abs(from_pilot.tau2 / full_fit.tau2 - 1).max() < 0.01


@pytest.mark.slow
def test_simulated_parameters_are_recovered():
    rows = annotate(
        simulate_counts(11_000, slope=0.05), **COVARIATE_OPTIONS | {"covariates": ["z"]}
    )
    rate = expit(-1.5 + 0.05 * (rows.z - 50))
    assert_prior_recovered(
        rows, rows.z - 50, 1 / (rows.n * rate * (1 - rate)), (-1.5, 0.05), tau=0.6
    )


@pytest.mark.slow
def test_groups_and_categorical_covariates_recover_each_mean():
    low, high = simulate_counts(1000), simulate_counts(1000, seed=1)
    frame = pd.concat([low.assign(year="a"), high.assign(year="b", y=high.n - high.y)])
    error = np.sum(1 / (0.6**2 + 1 / (low.n * expit(1.5) * expit(-1.5)))) ** -0.5
    for option in ({"by": "year"}, {"covariates": "year"}):
        means = annotate(frame, prior="held-out", **option).groupby("year").mu.mean()
        assert means.tolist() == pytest.approx([-1.5, 1.5], abs=MAX_STANDARD_ERRORS * error)
    baseline = annotate(low, prior="held-out")
    assert annotate(frame, prior="held-out", by="year").mu[:1000].tolist() == baseline.mu.tolist()


def test_codes_are_categories_when_marked_or_zero_padded():
    frame = simulate_counts(60).assign(code=np.arange(60) % 3)
    frame = frame.assign(text="c" + frame.code.astype(str), padded="0" + frame.code.astype(str))
    text, marked, padded, numeric = (
        annotate(frame, prior="held-out", covariates=term).mu.tolist()
        for term in ("text", "factor(code)", "padded", "code")
    )
    assert text == marked == padded != numeric


def assert_clopper_pearson(rows):
    expected = [stats.binomtest(y, n).proportion_ci() for y, n in zip(rows.y, rows.n, strict=True)]
    np.testing.assert_allclose(get_limits(rows).T, expected, atol=1e-8)


def test_total_rows_and_null_groups_are_excluded_from_the_fit():
    frame = simulate_counts(12)[["n", "y"]]
    baseline = annotate(frame, prior="held-out").mu.to_numpy()
    with_total = annotate(pd.concat([frame, frame.sum().to_frame().T]), prior="held-out")
    assert with_total.mu[:12].to_numpy() == pytest.approx(baseline, abs=1e-9)
    assert with_total.fab_note.iloc[-1].startswith("a total of other rows")
    frame["year"] = ["2020"] * 6 + [None] * 6
    merged = annotate(frame, by="year")
    assert merged.mu[:6].tolist() == pytest.approx(annotate(frame[:6]).mu.tolist())
    assert_clopper_pearson(merged[6:])
    paper = annotate(frame, preset="paper", prior="held-out", by="year")
    assert paper.fab_source.tolist() == ["exact"] * 6 + ["invalid"] * 6


def test_fit_is_finite_for_zero_counts_and_identical_rates():
    for y in (0, 100_000, 500_000):
        result = annotate(pd.DataFrame({"n": [500_000] * 12, "y": y}), prior="held-out")
        assert (result.fab_source == "exact").all()
        assert (result.tau2 >= 0.05**2).all()
        assert expit(result.mu).tolist() == pytest.approx([y / 500_000] * 12, abs=1e-3)


def test_fewer_than_five_areas_get_the_classical_interval():
    assert_clopper_pearson(annotate(simulate_counts(4)))
    small_group = annotate(simulate_counts(22).assign(g=[1] * 20 + [2] * 2), by="g")[20:]
    assert_clopper_pearson(small_group)
    assert "too few domains with g = '2'" in small_group.fab_note[21]


def test_the_paper_preset_rejects_too_few_domains():
    options = {"preset": "paper", "prior": "held-out"}
    with raises_error("too-few-areas", 3, 5):
        annotate(simulate_counts(3), **options)
    result = annotate(simulate_counts(22).assign(g=[1] * 20 + [2] * 2), **options, by="g")
    assert result.fab_source.tolist() == ["exact"] * 20 + ["invalid"] * 2
    assert "too few domains with g = '2'" in result.fab_note[21]


def test_invalid_rows_and_covariates_are_excluded_or_rejected():
    frame = simulate_counts(30)
    frame.loc[0, ["n", "y"]], frame.loc[1, "z"] = (0, 1), np.nan
    result = annotate(frame, prior="held-out", covariates="z")
    assert result.fab_source.tolist() == ["invalid"] + ["exact"] * 29
    assert result.fab_note[1] == "covariate z is missing, so the prior is flat"
    assert_clopper_pearson(result[1:2])
    rate = round(100 * frame.y / frame.n, 1)
    with raises_error("invalid-number", "row 1", "'rate'", "inf"):
        annotate(frame.assign(rate=rate), prior="held-out", covariates="rate")
    with raises_error("covariate-is-outcome", "rate"):
        annotate(frame.assign(rate=rate)[1:], prior="held-out", covariates="rate")


def test_counts_without_priors_default_to_held_out_priors():
    frame = simulate_counts(12)[["n", "y"]]
    pd.testing.assert_frame_equal(annotate(frame), annotate(frame, prior="held-out"))


def test_the_paper_preset_names_the_option_that_fits_priors():
    arguments = "annotate", write_input_file("n,y\n10,1\n"), "--preset", "paper"
    assert_cli_error("prior-column-not-found", *arguments, mentions=["--prior held-out"])


def test_compare_adds_the_baselines():
    path = write_input_file("n,y,mu,tau2\n154,36,-1,1e-8\n")
    (row,) = read_cli_rows("annotate", path, "--compare")
    assert get_numeric_columns([row], "classical_lower", "classical_upper") == pytest.approx(
        stats.binomtest(36, 154).proportion_ci()
    )
    (row,) = read_cli_rows("annotate", path, "--compare", "--method", "wilson")
    # SAS PROC FREQ's Wilson interval for 36/154; and so tight a prior is its own posterior.
    assert get_numeric_columns([row], "classical_lower", "classical_upper") == pytest.approx(
        [0.1739, 0.3066], abs=5e-5
    )
    assert logit(
        get_numeric_columns([row], "credible_lower", "posterior_mean", "credible_upper")
    ) == pytest.approx([-1 - 1.96e-4, -1, -1 + 1.96e-4], abs=1e-6)


def test_fab_covers_chem97_truth_where_credible_intervals_undercover():
    """An area's prior is independent of its own count, so its coverage is an exact sum over that
    count."""
    pupils = pd.read_csv(get_public_data_path("chem97/chem97.csv"))
    truth = (pupils.score >= 8).groupby(pupils.lea).mean().to_numpy()
    rng, y = np.random.default_rng(0), np.arange(21)[:, None]
    credible_coverage, fab_coverage = [], []
    for _ in range(5):
        rows = annotate(pd.DataFrame({"n": 20, "y": rng.binomial(20, truth)}), prior="held-out")
        arguments = {"n": 20, "y": y, "mu": rows.mu.to_numpy(), "tau2": rows.tau2.to_numpy()}
        intervals = credible(**arguments), interval(**arguments, method="clopper-pearson")
        for coverages, (lower, upper) in zip(
            (credible_coverage, fab_coverage), intervals, strict=True
        ):
            is_covered = (lower <= truth) & (truth <= upper)
            coverages.append((stats.binom.pmf(y, 20, truth) * is_covered).sum(axis=0))
    assert np.min(fab_coverage) >= 0.95 and np.min(credible_coverage) < 0.2


@pytest.mark.parametrize("logit_sd", [0, 0.6, 3])
@pytest.mark.parametrize("max_n", [3, 10**7])
def test_batch_fit_matches_scipy_trust_region(logit_sd, max_n, monkeypatch):
    rng = np.random.default_rng(0)
    n, z = rng.integers(1, max_n, 30).astype(float), rng.normal(size=(30, 1))
    x = rng.binomial(n.astype(int), expit(rng.normal(-3 + z[:, 0], logit_sd))) / n
    x[4] = np.nan
    mu, tau2 = held_out.fit_held_out_priors(n, x, z)
    monkeypatch.setattr(held_out, "MAX_ITERATIONS", 0)
    expected_mu, expected_tau2 = held_out.fit_held_out_priors(n, x, z)
    # Each stops where its gradient is small, and small samples leave the cost flat.
    assert mu == pytest.approx(expected_mu, abs=3e-3)
    assert tau2 == pytest.approx(expected_tau2, rel=3e-3)


@pytest.mark.parametrize("slope", [0, 0.2])  # 0.2 truncates the first steps
@pytest.mark.slow
def test_ten_fold_batch_fit_reproduces_scipy_iterates(slope, monkeypatch):
    frame = simulate_counts(1200, slope=slope)
    n = frame.n.to_numpy(float)
    arguments = n, frame.y.to_numpy() / n, frame[["z"]].to_numpy()
    batch_priors = held_out.fit_held_out_priors(*arguments)
    monkeypatch.setattr(held_out, "MAX_ITERATIONS", 0)
    # The two quadratures agree to about 1e-10. Another path to the minimum would end 1e-6 away.
    np.testing.assert_allclose(
        batch_priors, held_out.fit_held_out_priors(*arguments), rtol=0, atol=1e-9
    )


def test_lattice_evidence_matches_direct_quadrature():
    rng = np.random.default_rng(0)
    n = np.rint(10 ** rng.uniform(0, 12, 200))
    x = np.rint(n * rng.choice([0, 1e-6, 0.02, 0.5, 1], 200)) / n
    mu, tau = rng.uniform(-20, 5, (12, 200)), np.geomspace(0.01, 20, 12)
    on_lattice = posterior.compute_evidence_per_prior(n, x, mu, tau)
    for prior, sd in enumerate(tau):
        direct = posterior.compute_evidence(n, x, mu[prior], np.full(200, sd))
        np.testing.assert_allclose(on_lattice[:, prior], direct, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_lattice_fit_matches_nelder_mead(seed):
    rng = np.random.default_rng(seed)
    n = np.rint(rng.lognormal(3 + seed, 1, 30)) + 1
    x = rng.binomial(n.astype(int), expit(rng.normal(-2, 0.2 * seed, 30))) / n
    mu, tau2 = held_out.fit_held_out_priors(n, x, np.empty((30, 0)))
    for row in range(0, 30, 7):
        is_training = np.arange(30) != row
        training_data = held_out.TrainingData(n, x, np.ones((30, 1))).take(is_training)

        def compute_cost(point, training_data=training_data):
            return (
                held_out.compute_negative_log_likelihood(point, training_data)
                .add(held_out.compute_penalty(point, 0.0))
                .value
            )

        best = optimize.minimize(
            compute_cost, [-2, -1], method="Nelder-Mead", options={"xatol": 1e-7}
        )
        expected = best.x[0], max(np.exp(best.x[1]), 0.05) ** 2
        assert (mu[row], tau2[row]) == pytest.approx(expected, abs=1e-4)
