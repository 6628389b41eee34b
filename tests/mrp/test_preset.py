"""The model-assisted estimate, the cavity prior, and the preset that combines them."""

import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    assert_cli_error,
    build_cli_arguments,
    get_limits,
    get_numeric_columns,
    parse_csv,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS
from scipy import optimize, stats
from scipy.special import expit, logit

from fabtables import annotate, classical, connect, fit, interval, summarize

CELL_COLUMNS = {"domain": "domain", "population_count": "population"}
POLL_FILES = [EXAMPLES / "poll.csv", "--population", EXAMPLES / "census.csv"]


def compute_posterior_logits(n, y, mu, tau, draw_count=4000):
    """Return evenly spaced posterior quantiles of a logit, by numerical integration on a grid."""
    grid = np.linspace(mu - 14 * tau, mu + 14 * tau, 20_001)
    density = stats.binom.pmf(y, n, expit(grid)) * stats.norm.pdf(grid, mu, tau)
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    return np.interp((np.arange(draw_count) + 0.5) / draw_count, cdf, grid)


def build_draws_frame(columns):
    return pd.DataFrame({f"theta[{k + 1}]": expit(logits) for k, logits in enumerate(columns)})


@pytest.fixture
def grades():
    chains = [pd.read_csv(EXAMPLES / f"chain-{k}.csv", comment="#") for k in (1, 2)]
    return pd.concat(chains), pd.read_csv(EXAMPLES / "grades.csv")


def test_cavity_prior_recovers_true_prior_and_nominal_coverage():
    n, y = 60, np.arange(61)
    draws = build_draws_frame(compute_posterior_logits(n, k, -1, 0.5) for k in y)
    rows = summarize(draws, domains=pd.DataFrame({"n": n, "y": y}))
    assert rows.mu.tolist() == pytest.approx([-1] * 61, abs=0.03)
    assert rows.tau2.tolist() == pytest.approx([0.25] * 61, rel=0.02)
    assert set(rows.prior_kind) == {"cavity"} and set(rows.direct_kind) == {"assisted"}
    assert rows.estimate.tolist() == pytest.approx(y / n)

    paper = summarize(
        draws, domains=pd.DataFrame({"n": n, "y": y}), method="clopper-pearson", preset="paper"
    )
    theta = np.linspace(0.02, 0.9, 500)[:, None]
    min_coverage = [
        (stats.binom.pmf(y, n, theta) * ((lower <= theta) & (theta <= upper))).sum(axis=1).min()
        for lower, upper in map(get_limits, (rows, paper))
    ]
    assert min_coverage[0] > 0.949 and min_coverage[1] < 0.93


def test_cavity_prior_removes_likelihood_of_every_domain_in_area():
    rng = np.random.default_rng(0)
    zips = pd.DataFrame({"zip": ["a", "b"], "people": [9, 1], "n": [15, 60], "y": [11, 6]})
    draws = build_draws_frame(
        rng.permutation(compute_posterior_logits(*counts, -1, 0.5, 40_000))
        for counts in ((15, 11), (60, 6))
    )
    crosswalk = pd.DataFrame({"zip": ["a", "b"], "county": "x"})
    (row,) = summarize(
        draws,
        domains=zips,
        domain="zip",
        population_count="people",
        to="county",
        crosswalk=crosswalk,
    ).to_dict("records")
    prior = logit(expit(rng.normal(-1, 0.5, (100_000, 2))) @ [0.9, 0.1])
    assert (row["mu"], row["tau2"]) == pytest.approx((prior.mean(), prior.var()), abs=0.05)
    # The domains are a margin, so the estimate is their poststratified mean.
    assert row["estimate"] == pytest.approx(0.9 * 11 / 15 + 0.1 * 6 / 60)
    assert row["n_eff"] == pytest.approx(1 / (0.81 / 15 + 0.01 / 60))


def test_fallback_prior_is_flat_with_too_few_other_areas():
    counts = pd.DataFrame({"n": [5000, 20, 0], "y": [1500, 5, 0]})
    draws = build_draws_frame(compute_posterior_logits(n, y, -1, 0.5) for n, y in counts.to_numpy())
    rows = summarize(draws, domains=counts)
    assert rows.prior_kind.tolist() == ["flat", "cavity", "cavity"]
    assert rows.tau2[0] == 100 and "flat" in rows.fab_note[0] and "no resp" in rows.fab_note[2]
    classical_limits = classical(n=5000, y=1500, method="clopper-pearson")
    assert get_limits(rows)[:, 0] == pytest.approx(classical_limits)


def test_assisted_estimate_matches_reference_implementation():
    rng = np.random.default_rng(1)
    cells = pd.DataFrame(itertools.product("ABCD", "fm", "pqr"), columns=["domain", "sex", "age"])
    cells["population"], cells["n"] = rng.integers(10, 99, 24), np.resize([2, 0, 3, 1, 4], 24)
    cells["y"] = np.concatenate([cells.n[:12] // 2, [0] * 6, cells.n[18:]])
    cells["element"] = (
        cells.index + 1
    )  # explicit matching: the draws are not fitted to these counts
    eta = rng.normal(-0.5, 1, 24)
    draws = build_draws_frame(eta[:, None] + [-0.1, 0.1])
    rows = summarize(draws, domains=cells, **CELL_COLUMNS, direct="assisted", rake="sex,age")

    # Raking weights are products of one multiplier per level, solved to match the margins.
    design = pd.get_dummies(cells[["sex", "age"]]).to_numpy(float)[:, 1:]
    margin_residuals = lambda beta: design.T @ (cells.n * np.exp(design @ beta) - cells.population)  # noqa: E731
    cells["u"], cells["eta"] = np.exp(design @ optimize.fsolve(margin_residuals, np.ones(4))), eta
    for k, (_, area_cells) in enumerate(list(cells.groupby("domain"))[:2]):
        delta = optimize.brentq(lambda d, c=area_cells: c.u @ (c.n * expit(c.eta + d) - c.y), -9, 9)
        assert rows.estimate[k] == pytest.approx(
            np.average(expit(area_cells.eta + delta), 0, area_cells.population)
        )
        assert rows.n_eff[k] == pytest.approx(
            (area_cells.u @ area_cells.n) ** 2 / (area_cells.u**2 @ area_cells.n)
        )
    assert rows.estimate[2:].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("n", "population", "expected_warning"),
    [
        ([9, 0, 9, 0], [5, 5, 5, 5], "no respondents with age 'old' (50.0%"),
        ([9, 0, 0, 9], [90, 90, 5, 5], "No weights meet the margins"),
        ([900, 1, 900, 1], [5, 5, 5, 5], "450 times the mean weight"),
    ],
)
def test_raking_warns_on_infeasible_or_extreme_margins(
    n, population, expected_warning, issued_warnings
):
    cells = pd.DataFrame(itertools.product("fm", ["young", "old"]), columns=["sex", "age"])
    cells = cells.assign(domain="A", n=n, y=np.array(n) // 3, population=population)
    draws = build_draws_frame(np.random.default_rng(0).normal(-0.7, 0.02, (4, 500)))
    (row,) = summarize(draws, domains=cells, **CELL_COLUMNS, rake="sex,age").to_dict("records")
    assert expected_warning in issued_warnings.text
    assert row["fab_lower"] < row["estimate"] < row["fab_upper"] and row["n_eff"] <= 18.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "mid-p", "level": 0.9},
        {"prior": "posterior", "direct": "observed"},
        {"preset": "paper"},
        {"preset": "paper", "prior": "cavity"},
        {"preset": "paper", "direct": "assisted"},
        {"preset": "paper", "method": "wilson"},
    ],
    ids=str,
)
def test_fab_summarize_macro_matches_python(grades, options):
    draws, cells = grades
    cells["domain"] = cells.domain.astype(str)
    cells.loc[0:2, ["n", "y"]] = 0
    cells.loc[3:5, "y"] = 0
    cells.loc[6:8, ["n", "y"]] *= 500
    cells.loc[9:11, "population"] = 0
    cells.loc[9:11, ["n", "y"]] = 0
    with connect() as connection:
        connection.register("draws", draws)
        connection.register("cells", cells)
        sql_arguments = "".join(f", {name} := {value!r}" for name, value in options.items())
        sql = connection.sql(
            f"FROM fab_summarize('draws', 'cells', benchmark := 'none'{sql_arguments})"
        ).to_arrow_table()
    python = summarize(draws, domains=cells, **CELL_COLUMNS, **options, benchmark="none")
    pd.testing.assert_frame_equal(sql.to_pandas(), python, rtol=1e-7)


@pytest.mark.slow
def test_explicit_option_overrides_preset():
    command = ["fit", *POLL_FILES, *build_cli_arguments(POLL), "--engine", "laplace"]
    result = run_cli(*command, "--benchmark", "none")
    rows = parse_csv(result.stdout)
    n, x, mu, tau2 = get_numeric_columns(rows, "n_eff", "estimate", "mu", "tau2")
    expected = interval(n=n, estimate=x, mu=mu, tau2=tau2, method="clopper-pearson")
    assert np.array_equal(get_numeric_columns(rows, "fab_lower", "fab_upper"), expected)
    assert "fall short" not in result.stderr

    refitted = read_cli_rows(*command, "--prior", "held-out")
    assert {row["prior_kind"] for row in refitted} == {"held-out"}
    assert get_numeric_columns(refitted, "estimate").tolist() == x.tolist()
    # The median, since one seed in 20 gives the largest district a flat prior. It is 0.06 ± 0.007.
    assert (
        np.median(abs(get_numeric_columns(refitted, "mu") - mu))
        < 0.06 + MAX_STANDARD_ERRORS * 0.007
    )

    paper = run_cli(*command, "--preset", "paper")
    assert list(parse_csv(paper.stdout)[0])[-2:] == ["credible_upper", "events"]
    assert paper.stderr.count("fall short of their level. Use --prior cavity") == 1
    annotated = run_cli("annotate", write_input_file(paper.stdout))
    assert "if its mu and tau2 are posteriors" in annotated.stderr


def test_fit_warns_on_low_observed_share(issued_warnings):
    poll, census = (pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("poll", "census"))
    fit(poll, census, **POLL, engine="laplace")
    assert "observed_share" not in issued_warnings.text
    fit(
        poll[(poll.district != "District B") | (poll.age == "65+")],
        census,
        **POLL,
        engine="laplace",
        direct="observed",
    )
    assert (
        "down to 0.20 in 'District B'" in issued_warnings.text
        and "direct='assisted'" in issued_warnings.text
    )


@pytest.mark.slow
def test_annotate_and_macro_apply_default_preset():
    columns = {"n": [100.0], "n_eff": [40.0], "y": [30], "estimate": [0.3], "mu": [-1], "tau2": [1]}
    expected = interval(n=40, estimate=0.3, mu=-1, tau2=1, method="clopper-pearson")
    for dropped in ([], ["y"], ["estimate"], ["n", "y"]):
        rows = pa.table(columns).drop_columns(dropped)
        with connect() as connection:
            connection.register("given", rows)
            sql = connection.sql("FROM fab_annotate('given')")
            for result in (annotate(rows), sql.to_arrow_table()):
                assert get_limits(result).ravel().tolist() == list(expected)
    assert get_limits(annotate(pa.table(columns), n="n", method="wilson")).ravel().tolist() == list(
        interval(n=100, y=30, mu=-1, tau2=1, method="wilson")
    )
    counts = pd.DataFrame({"n": 40, "y": range(5, 17)})
    held_out = annotate(counts, prior="held-out", method="clopper-pearson")
    pd.testing.assert_frame_equal(annotate(counts), held_out)


def test_summarize_rejects_invalid_preset_and_prior(grades):
    assert_cli_error("counts-required", "summarize", EXAMPLES / "draws.csv", "--prior", "cavity")
    with raises_error("invalid-choice", "preset", "'best'"):
        summarize(grades[0], preset="best")
    with raises_error("invalid-choice", "'posterior', 'cavity'", "'held-out'"):
        summarize(grades[0], prior="held-out")
