"""The classical test, the peers test, and the multiplicity adjustment."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    EXAMPLES,
    POLL,
    assert_cli_error,
    generate_areas,
    get_numeric_columns,
    parse_csv,
    raises_error,
    run_cli,
    write_input_file,
)
from matplotlib.figure import Figure
from monte_carlo_tolerances import MAX_STANDARD_ERRORS
from scipy import integrate, special, stats

from fabtables import annotate, describe, fit, plot_funnel, standardize, survey

RECOMMENDED = {"preset": "recommended"}
RATIOS = {"y": "seen", "expected": "due"}
OUTLIER = CASES / "verdicts/missed_outlier.csv"


def compute_two_sided_p(upper_tail, lower_tail):
    return np.minimum(1, 2 * np.minimum(upper_tail, lower_tail))


def simulate_hospitals(area_count, tau=0.2, seed=0):
    rng = np.random.default_rng(seed)
    expected_counts = np.exp(rng.uniform(np.log(3), np.log(3000), area_count))
    observed_counts = rng.poisson(expected_counts * np.exp(rng.normal(-0.1, tau, area_count)))
    return pd.DataFrame(
        {
            "site": [f"S{k}" for k in range(area_count)],
            "seen": observed_counts,
            "due": expected_counts,
        }
    )


def simulate_schools(area_count, seed=0):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 200, area_count)
    sd = 10 * np.sqrt(rng.chisquare(n - 1) / (n - 1))
    mean = rng.normal(50, 3, area_count) + rng.normal(0, 10 / np.sqrt(n))
    return pd.DataFrame({"m": mean, "sd": sd, "size": n, "se": 10 / np.sqrt(n)})


def test_classical_p_value_is_twice_the_smaller_exact_tail():
    frame = pd.DataFrame(generate_areas(500, n=(1, 1e6)))
    rows = annotate(frame, benchmark=0.2, test="classical", method="clopper-pearson")
    distribution = stats.binom(frame.n, 0.2)
    expected = compute_two_sided_p(distribution.sf(frame.y - 1), distribution.cdf(frame.y))
    assert rows.fab_p.to_numpy() == pytest.approx(expected, rel=1e-6, abs=1e-280)
    assert (rows.fab_upper < 0.2).tolist() == (distribution.cdf(frame.y) <= 0.025).tolist()

    frame = simulate_hospitals(500)
    rows, distribution = (
        annotate(frame, **RATIOS, benchmark=1, test="classical"),
        stats.poisson(frame.due),
    )
    expected = compute_two_sided_p(distribution.sf(frame.seen - 1), distribution.cdf(frame.seen))
    assert rows.fab_p.to_numpy() == pytest.approx(expected, rel=1e-6, abs=1e-280)
    side = np.where(frame.seen > frame.due, "higher", "lower").astype(object)
    tiers = [stats.false_discovery_control(expected) <= 0.05, expected <= 0.05]
    assert (
        rows.fab_versus.tolist() == np.select(tiers, [side, "possibly " + side], "similar").tolist()
    )


def test_the_classical_test_of_a_mean_is_z_or_t():
    frame, test_options = simulate_schools(200), {"mean": "m", "benchmark": 49, "test": "classical"}
    z, t = (frame.m - 49) / frame.se, (frame.m - 49) / frame.sd * np.sqrt(frame["size"])
    z_rows, t_rows = (
        annotate(frame, se="se", **test_options),
        annotate(frame, sd="sd", n="size", **test_options),
    )
    assert z_rows.fab_p.to_numpy() == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-6)
    assert t_rows.fab_p.to_numpy() == pytest.approx(2 * stats.t.sf(abs(t), frame["size"] - 1), 1e-6)


def integrate_predictive_p(get_distribution, observed, mu, tau, df):
    """Return the two-sided predictive p-value, by adaptive quadrature over the true value."""

    def integrate_tail(tail):
        def integrand(probability):
            return tail(get_distribution(mu + tau * stats.t.ppf(probability, df)))

        breakpoints = special.expit(np.arange(-24, 25, 3))
        return integrate.quad(integrand, 0, 1, points=breakpoints, epsabs=1e-11, limit=200)[0]

    upper_tail = integrate_tail(lambda distribution: distribution.sf(observed - 1))
    return compute_two_sided_p(
        upper_tail, integrate_tail(lambda distribution: distribution.cdf(observed))
    )


@pytest.mark.slow
def test_peers_p_value_matches_quadrature():
    rows = annotate(
        simulate_hospitals(12).assign(z=np.arange(12) / 3),
        **RATIOS,
        benchmark="peers",
        covariates="z",
    )
    for row in rows[:2].itertuples():  # 12 areas and 2 terms leave 9 degrees of freedom
        expected = integrate_predictive_p(
            lambda log, due=row.due: stats.poisson(due * np.exp(min(log, 30))),
            row.seen, row.mu, np.sqrt(row.tau2 * 12 / 9), 9,
        )  # fmt: skip
        assert row.fab_p == pytest.approx(expected, rel=1e-3)

    frame_with_prior = pd.DataFrame({"n": [7, 4000], "y": [7, 200], "mu": -2, "tau2": 0.16})
    for row in annotate(frame_with_prior, benchmark="peers").itertuples():  # known prior
        expected = integrate_predictive_p(
            lambda logit, n=row.n: stats.binom(n, special.expit(logit)), row.y, -2, 0.4, np.inf
        )
        assert row.fab_p == pytest.approx(expected, rel=1e-3)


def test_peers_p_value_of_mean_with_given_prior_is_normal():
    frame = simulate_schools(50)
    rows = annotate(frame, mean="m", se="se", mu=50, tau=3, benchmark="peers")
    expected = 2 * stats.norm.sf(abs(frame.m - 50) / np.hypot(3, frame.se))
    assert rows.fab_p.to_numpy() == pytest.approx(expected)


@pytest.mark.slow
def test_peers_test_controls_false_positives_under_overdispersion():
    frame = simulate_hospitals(3000)
    assert (annotate(frame, **RATIOS, benchmark=1).fab_versus != "similar").mean() > 0.3
    false_positive_rate = (annotate(frame, **RATIOS, benchmark="peers").fab_p < 0.05).mean()
    assert false_positive_rate == pytest.approx(
        0.045, abs=MAX_STANDARD_ERRORS * np.sqrt(0.05 * 0.95 / 3000)
    )
    frame.loc[0, ["seen", "due"]] = 3000, 1000
    assert annotate(frame, **RATIOS, benchmark="peers").fab_versus[0] == "higher"


def test_peers_test_controls_false_positives_in_small_samples():
    """With each sample's own sd in Satterthwaite's rule, 1.5% were under 0.002."""
    rng, area_count = np.random.default_rng(0), 20_000
    n = rng.integers(2, 5, area_count)
    sd = np.sqrt(rng.chisquare(n - 1) / (n - 1))
    frame = pd.DataFrame({"m": rng.normal(0, np.sqrt(0.2**2 + 1 / n)), "sd": sd, "n": n})
    p = annotate(frame, mean="m", sd="sd", n="n", mu=0, tau=0.2, benchmark="peers").fab_p
    for level in 0.05, 0.002:
        assert (p < level).mean() < level + MAX_STANDARD_ERRORS * np.sqrt(level / area_count)


def test_column_named_peers_takes_precedence_over_keyword():
    frame = simulate_hospitals(30).assign(peers=0.9)
    rows = annotate(frame, **RATIOS, benchmark="peers")
    assert rows.fab_p.tolist() == annotate(frame, **RATIOS, benchmark=0.9).fab_p.tolist()
    with raises_error("conflicting-options", "benchmark='peers'", "test"):
        annotate(simulate_hospitals(30), **RATIOS, benchmark="peers", test="classical")


@pytest.mark.parametrize("test_options", [{}, {"test": "fab"}, {"benchmark": "peers"}])
@pytest.mark.slow
def test_group_multiplicity_is_independent_of_other_groups(test_options):
    old, new = (
        simulate_hospitals(80).assign(year=1),
        simulate_hospitals(80, tau=0.9, seed=1).assign(year=2),
    )
    options = RATIOS | {"benchmark": 1} | test_options
    alone = annotate(old, **options)
    rows_by_multiplicity = {
        multiplicity: annotate(
            pd.concat([old, new]), by="year", multiplicity=multiplicity, **options
        )
        for multiplicity in ("all", "group", "none")
    }
    assert rows_by_multiplicity["group"].fab_q[:80].tolist() == alone.fab_q.tolist()
    assert rows_by_multiplicity["all"].fab_q.to_numpy() == pytest.approx(
        stats.false_discovery_control(rows_by_multiplicity["all"].fab_p)
    )
    assert (
        rows_by_multiplicity["none"].fab_q.tolist() == rows_by_multiplicity["none"].fab_p.tolist()
    )
    metadata = describe(rows_by_multiplicity["group"])
    assert (metadata["test"], metadata["multiplicity"]) == (
        next(iter(test_options.values()), "classical"),
        "group",
    )


@pytest.mark.slow
def test_every_command_supports_each_benchmark_test():
    poll = (EXAMPLES / "poll.csv", EXAMPLES / "census.csv")
    people = {"domain": "county", "y": "smokes", "success": 1, "weight": "weight", "psu": "psu"}
    commands = [
        lambda **test_options: survey(
            EXAMPLES / "people.csv", **people, strata="stratum", **test_options
        ),
        lambda **test_options: standardize(
            CASES / "tables/age_starts.csv",
            domain="area",
            y="deaths",
            n="pop",
            indirect=True,
            **test_options,
        ),
        lambda **test_options: (
            fit(*poll, **POLL, engine="laplace", **RECOMMENDED, **test_options).domains
        ),
    ]
    for command in commands:
        classical = command(benchmark="overall", test="classical", multiplicity="none")
        assert classical["fab_p"] == classical["fab_q"] != command(test="fab")["fab_p"]
        peers = command(benchmark="peers")
        assert describe(peers)["test"] == "peers" and peers["fab_p"].null_count < len(peers) / 2
    with raises_error("prior-is-posterior", "benchmark='peers'", "prior='cavity'"):
        fit(*poll, **POLL, engine="laplace", benchmark="peers", prior="posterior")


def test_the_default_test_finds_an_outlier_that_the_fab_test_cannot_confirm():
    options = [OUTLIER, "--y", "seen", "--expected", "due"]
    default, fab = (
        parse_csv(run_cli("annotate", *options, *test_arguments).stdout)
        for test_arguments in ([], ["--test", "fab"])
    )
    assert get_numeric_columns(default, "fab_q")[0] == pytest.approx(0.003, abs=5e-4)
    assert (default[0]["fab_versus"], fab[0]["fab_versus"]) == ("higher", "possibly higher")


def test_test_option_requires_benchmark():
    path = write_input_file("n,y,mu,tau\n50,5,-1,1\n")
    arguments = "annotate", path, "--test", "classical"
    assert_cli_error("option-has-no-effect", *arguments, mentions=["--test", "--benchmark"])


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (simulate_hospitals(300), RATIOS | {"benchmark": 1, "test": "classical"}),
        (
            pd.DataFrame(generate_areas(300, n=(3, 3000))),
            RECOMMENDED | {"benchmark": 0.3, "test": "classical"},
        ),
        (simulate_schools(300), {"mean": "m", "se": "se", "benchmark": 50, "test": "classical"}),
        (
            simulate_hospitals(300, tau=0.3),
            RATIOS | {"benchmark": "peers", "mu": -0.1, "tau": 0.15},
        ),
    ],
)
def test_funnel_limits_agree_with_p_values(frame, options):
    if "mu" in options:
        frame, options = (
            frame.assign(mu=options["mu"], tau=options["tau"]),
            RATIOS | {"benchmark": "peers"},
        )
    rows = annotate(frame, **options)
    lines = {
        line.get_label(): line.get_data() for line in plot_funnel(rows, Figure().subplots()).lines
    }
    if "m" in rows:
        x, estimate = rows.se, rows.m
    else:
        x, estimate = (
            (rows.due, rows.seen / rows.due) if "due" in rows else (rows.n, rows.y / rows.n)
        )
    for p, name in ((0.05, "1 in 20 "), (0.002, "1 in 500 ")):
        (label,) = (label for label in lines if label.startswith(name))
        limits = []
        for sizes, values in (lines[label], lines[f"_{label}"]):
            order = np.argsort(sizes)
            limits.append(np.interp(np.log(x), np.log(sizes[order]), values[order]))
        is_beyond = (estimate < limits[0]) | (estimate > limits[1])
        is_clear = abs(np.log((rows.fab_p + 1e-300) / p)) > 0.02  # the curves are drawn in segments
        assert (is_beyond == (rows.fab_p < p))[is_clear].all() and is_beyond.any()
