"""Ratios of observed to expected events, and rates over person-time."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    TAIL_METHODS,
    assert_cli_error,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    write_input_file,
)
from monte_carlo_tolerances import assert_prior_recovered
from scipy import integrate, optimize, stats

from fabtables import annotate, classical, credible, describe, interval


def simulate_hospitals(area_count=40, seed=0):
    random = np.random.default_rng(seed)
    expected = np.exp(random.uniform(-1, 4, area_count))
    risk = random.normal(size=area_count)
    y = random.poisson(expected * np.exp(0.3 * risk + random.normal(0, 0.15, area_count)))
    return pd.DataFrame({"y": y, "e": expected, "risk": risk})


def compute_reference_interval(y, expected, mu, tau2, observed_weight=1.0, alpha=0.05):
    """From the definition, with Poisson tails and the closed-form moments of √λ."""
    mean = np.exp(mu / 2 + tau2 / 8)
    variance = np.exp(mu + tau2 / 2) - mean**2

    def compute_g(w):
        return stats.norm.ppf(alpha * w) - stats.norm.ppf(alpha * (1 - w))

    def compute_lower_share(rate):
        target = (np.sqrt(rate) - mean) / (np.sqrt(expected) * variance)
        target = np.clip(target, compute_g(0.01), compute_g(0.99))
        return optimize.brentq(lambda w: compute_g(w) - target, 0.009, 0.991, xtol=1e-14)

    def compute_tail_excess(log_rate, side):
        rate = np.exp(log_rate)
        counts = stats.poisson(expected * rate)
        observed_mass = observed_weight * counts.pmf(y)
        if side > 0:
            return counts.cdf(y - 1) + observed_mass - alpha * compute_lower_share(rate)
        return counts.sf(y) + observed_mass - alpha * (1 - compute_lower_share(rate))

    centre = np.log((y + 0.1) / expected)
    lower = np.exp(optimize.brentq(compute_tail_excess, centre - 15, centre, (-1,))) if y else 0
    return lower, np.exp(optimize.brentq(compute_tail_excess, centre, centre + 8, (1,)))


@pytest.mark.parametrize(("method", "observed_weight"), [("clopper-pearson", 1), ("mid-p", 0.5)])
@pytest.mark.parametrize(
    ("y", "expected", "mu", "tau2"),
    [
        (0, 0.01, 0, 0.2),
        (2, 0.01, 0, 0.2),
        (9, 6.5, 0.1, 0.09),
        (39, 8.7, 0, 0.5),
        (10_100, 1e4, 0, 0.001),
        (12, 4e5, -10, 0.1),  # a rate of 3 per 100,000
        (900, 30, 3, 1),  # more events than person-years
    ],
)
@pytest.mark.slow
def test_the_limit_of_the_binomial_is_the_poisson_interval(
    y, expected, mu, tau2, method, observed_weight
):
    reference = compute_reference_interval(y, expected, mu, tau2, observed_weight)
    for size in ("expected", "exposure"):
        actual = interval(y=y, **{size: expected}, mu=mu, tau2=tau2, method=method)
        assert actual == pytest.approx(reference, abs=2e-5 * (reference[1] - reference[0]))


@pytest.mark.parametrize("expected", [0.05, 1, 17, 300, 1e4])
@pytest.mark.parametrize(("mu", "tau"), [(0, 0.05), (0, 0.5), (-1, 0.2), (1, 2)])
@pytest.mark.slow
def test_coverage_by_exact_sums_is_never_below_the_level(expected, mu, tau):
    """Coverage is minimal just outside a limit, so it is summed there."""
    counts = np.arange(int(4 * expected + 60))
    lower, upper = interval(y=counts, expected=expected, mu=mu, tau=tau)
    assert (np.diff(lower) > 0).all() and (np.diff(upper) > 0).all()
    truths = np.concatenate([lower[1:] * (1 - 1e-12), upper * (1 + 1e-12)])
    truths = truths[truths < lower[-1]]
    first, last = np.searchsorted(upper, truths), np.searchsorted(lower, truths, "right") - 1
    events = stats.poisson(expected * truths)
    assert (events.cdf(last) - events.cdf(first - 1)).min() >= 0.95


def test_classical_limits_match_phe():
    rates = pd.read_csv(get_public_data_path("ratios/phe_rate_expected.csv")).query(
        "method == 'Exact'"
    )
    for level, name in ((0.95, "95_0cl"), (0.998, "99_8cl")):
        limits = classical(y=rates.Numerator, exposure=rates.Denominator, level=level)
        published = rates[[f"lower{name}", f"upper{name}"]].to_numpy().T
        np.testing.assert_allclose(limits * rates.multiplier.to_numpy(), published, 0, 1e-6)


def test_classical_limits_match_california():
    """It gives mid-p limits where one infection or more is predicted, and exact ones below, and
    for two other hospitals. It rounds them to three decimals and then to two."""
    file = get_public_data_path("ratios/cdph_mrsa_2023.csv")
    rows = pd.read_csv(file, encoding="cp1252").dropna(subset="SIR_CI_95_Upper_Limit")
    published = rows[["SIR_CI_95_Lower_Limit", "SIR_CI_95_Upper_Limit"]].to_numpy().T
    agrees = {}
    for method in TAIL_METHODS:
        # The predicted counts are rounded too, so the true limits lie between these.
        max_limits, min_limits = (
            np.array(classical(y=rows.Infections_Reported, expected=expected, method=method))
            for expected in (rows.Infections_Predicted - 0.005, rows.Infections_Predicted + 0.005)
        )
        agrees[method] = (
            (min_limits - 0.0055 <= published) & (published <= max_limits + 0.0055)
        ).all(axis=0)
    is_mid_p = agrees["mid-p"] & (rows.Infections_Predicted >= 1)
    assert (is_mid_p | agrees["clopper-pearson"]).all()
    assert is_mid_p.sum() == (rows.Infections_Predicted >= 1).sum() - 2


def test_lip_cancer_is_shorter_than_the_exact_interval():
    districts = pd.read_csv(get_public_data_path("ratios/scotland_lip.csv"))
    rows = annotate(districts, y="cases", expected="expected", compare=True)
    exact = rows[["exact_lower", "exact_upper"]].to_numpy()
    np.testing.assert_allclose(rows[["classical_lower", "classical_upper"]], exact, 1e-9)
    assert np.ptp(get_limits(rows), axis=0).mean() <= 0.93 * np.ptp(exact, axis=1).mean()


def test_the_credible_interval_is_that_of_the_poisson_posterior():
    def compute_density(log_rate):
        return stats.poisson.pmf(9, 6.5 * np.exp(log_rate)) * stats.norm.pdf(log_rate, 0.1, 0.3)

    limits = np.log(credible(y=9, expected=6.5, mu=0.1, tau=0.3))
    cumulative_mass = [integrate.quad(compute_density, -4, limit)[0] for limit in (*limits, 4)]
    assert np.divide(cumulative_mass[:2], cumulative_mass[2]) == pytest.approx(
        [0.025, 0.975], abs=1e-6
    )


def test_prior_is_independent_of_the_areas_own_count():
    rows = simulate_hospitals()
    before = annotate(rows, expected="e", covariates="risk")
    rows.loc[3, "y"] = 500
    after = annotate(rows, expected="e", covariates="risk")
    assert after.loc[3, ["mu", "tau2"]].tolist() == before.loc[3, ["mu", "tau2"]].tolist()
    assert (after.mu != before.mu).sum() == len(rows) - 1


@pytest.mark.slow
def test_fitted_prior_is_on_the_log_scale():
    rows = annotate(simulate_hospitals(12_000), expected="e", covariates="risk")
    assert_prior_recovered(
        rows, rows.risk, 1 / (rows.e * np.exp(0.3 * rows.risk)), (0, 0.3), tau=0.15
    )


def test_the_unit_of_person_time_only_rescales_a_rate():
    rows = simulate_hospitals()
    in_years = annotate(rows.assign(e=rows.e * 1e5), exposure="e", per=1e5)
    in_100_000s = annotate(rows, exposure="e")
    np.testing.assert_allclose(get_limits(in_years), get_limits(in_100_000s), 2e-3)
    assert (describe(in_years)["measure"], describe(in_years)["per"]) == ("rate", 1e5)


@pytest.mark.parametrize("method", TAIL_METHODS)
@pytest.mark.parametrize("test", ["fab", "classical"])
def test_the_p_value_is_alpha_at_the_limits_of_the_tests_own_interval(method, test):
    rows = simulate_hospitals(300)
    options = {"expected": "e", "method": method, "test": test}
    limits = annotate(rows, **options, compare=True)
    for limit in (limits[f"{test}_lower"], limits[f"{test}_upper"]):
        tested = annotate(rows.assign(at=limit.where(limit > 0)), **options, benchmark="at")
        np.testing.assert_allclose(tested.fab_p.dropna(), 0.05, 1e-4)
    assert (limits.fab_benchmark == 1).all()
    assert (limits.fab_versus.str.endswith("higher") == (limits.fab_lower > 1)).all()
    assert (limits.fab_versus.str.endswith("lower") == (limits.fab_upper < 1)).all()
    assert ((limits.fab_versus == "similar") == (limits.fab_p > 0.05)).all()
    assert limits.fab_versus.nunique() == 5


def test_the_overall_ratio_is_the_sum_of_observed_over_the_sum_of_expected():
    rows = simulate_hospitals()
    overall = describe(annotate(rows, expected="e", benchmark="overall", per=100))["overall"]
    assert overall == pytest.approx(100 * rows.y.sum() / rows.e.sum())


def test_table_lookup_supports_ratios_and_rates(tables):
    rows = simulate_hospitals(2000)
    for options in ({"expected": "e"}, {"exposure": "e", "mu": 0.2, "tau": 0.4}):
        exact, looked_up = annotate(rows, **options), annotate(rows, tables, **options)
        assert set(looked_up.fab_source) == {"interpolated"}
        error = np.abs(get_limits(looked_up) - get_limits(exact)) / np.ptp(
            get_limits(exact), axis=0
        )
        assert error.max() < 0.01


def test_invalid_rows_have_notes():
    file = write_input_file("y,e\n0,0.01\n3,0\n3,-1\n-1,2\n2.5,2\n3,\n7,0.3\n")
    rows = read_cli_rows("annotate", file, "--expected", "e", "--mu", 0, "--tau", 0.5)
    assert [row["fab_note"] for row in rows] == [
        "",
        "expected must be above 0",
        "expected must be above 0",
        "y must be from 0 to 1e10",
        "the count is not whole, so the level is not guaranteed",
        "expected is missing or not a number",
        "",
    ]
    assert np.isfinite(get_numeric_columns(rows, "fab_upper")).tolist() == [1, 0, 0, 0, 1, 0, 1]


def test_interval_command_matches_function():
    options = ["--y", 12, "--exposure", 4e5, "--mu", -10, "--tau2", 0.1, "--per", 1e5]
    limits = get_numeric_columns(read_cli_rows("interval", *options), "fab_lower", "fab_upper")
    assert limits == pytest.approx(
        1e5 * np.array(compute_reference_interval(12, 4e5, -10, 0.1)), 1e-5
    )
    assert limits == pytest.approx(interval(estimate=3, exposure=4e5, mu=-10, tau2=0.1, per=1e5))


@pytest.mark.parametrize(
    ("options", "code", "mentions"),
    [
        (["--method", "wilson"], "method-unsupported-for-measure", ["wilson"]),
        (["--preset", "paper"], "method-unsupported-for-measure", ["--method", "--preset"]),
        (["--n", "e"], "conflicting-options", ["--expected", "--n"]),
        (["--exposure", "e"], "conflicting-options", ["--exposure"]),
    ],
)
def test_options_unsupported_for_ratios_are_rejected(options, code, mentions):
    simulate_hospitals().to_csv("in.csv", index=False)
    assert_cli_error(code, "annotate", "in.csv", "--expected", "e", *options, mentions=mentions)
    with raises_error("method-unsupported-for-measure", "wald"):
        interval(y=1, expected=2, mu=0, tau=1, method="wald")
