"""MRP with a row for each area in each week or subgroup."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    build_cli_arguments,
    get_limits,
    get_public_data_path,
    raises_error,
    run_cli,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS
from report_helpers import read_page_data, read_summary
from scipy.special import expit

from fabtables import contrast, describe, fit, report, summarize, trend

COLUMNS = {"domain": "area", "y": "y", "n": "n", "population_count": "people"}
LAPLACE = COLUMNS | {"fixed": "sex", "engine": "laplace"}


@pytest.fixture(scope="module")
def weekly_data():
    """Twelve areas in four weeks that cross a new year, and a census that has no weeks."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([[f"A{k}" for k in range(12)], ["f", "m"]])
    census = index.to_frame(False, ["area", "sex"]).assign(people=rng.integers(500, 5000, 24))
    census["county"] = np.repeat(["North", "South", "East"], 8)
    cells = census.merge(pd.DataFrame({"week": [51, 52, 1, 2]}), how="cross")
    logits = np.repeat(rng.normal(-1, 0.6, 12), 8) + np.tile([0, 0.2, 0.5, 0.9], 24)
    cells["n"] = rng.integers(10, 60, len(cells))
    cells["y"] = rng.binomial(cells.n, expit(logits + 0.4 * (cells.sex == "m")))
    return cells.drop(columns=["people", "county"]), census


def test_population_is_replicated_by_week_and_split_by_sex(weekly_data):
    cells, census = weekly_data
    options = LAPLACE | {"direct": "observed"}
    weighted = cells.merge(census).eval("cases = people * y / n")
    for by in (["week"], ["sex", "week"]):
        result = fit(cells, census, **options, by=by[:-1] or None, period="week")
        rows = result.domains.set_index(["area", *by])
        sums = weighted.groupby(["area", *by])[["cases", "people", "n"]].sum().loc[rows.index]
        np.testing.assert_allclose(rows.estimate, sums.cases / sums.people)
        assert rows.n.tolist() == sums.n.tolist() and len(rows) == len(sums)
    metadata = describe(fit(cells, census, **options, period="week").domains)
    assert (
        metadata["periods"] == ["51", "52", "1", "2"]
        and np.diff([*metadata["overall"].values()]).min() > 0
    )


@pytest.mark.slow
def test_held_out_prior_depends_only_on_other_weeks(weekly_data):
    cells, census = weekly_data

    def fit_prior_means(frame):
        rows = fit(frame, census, **LAPLACE, period="week", prior="held-out").domains
        return rows.set_index(["area", "week"]).mu

    baseline, is_target_area = fit_prior_means(cells), cells.area == "A0"
    other_weeks_raised = fit_prior_means(
        cells.assign(y=cells.y.mask(is_target_area & (cells.week != 1), cells.n - 2))
    )
    target_week_raised = fit_prior_means(
        cells.assign(y=cells.y.mask(is_target_area & (cells.week == 1), cells.n - 2))
    )
    assert other_weeks_raised["A0", 1] > baseline["A0", 1] + 1
    assert target_week_raised["A0", 1] == pytest.approx(baseline["A0", 1], abs=1e-9)


@pytest.mark.slow
def test_laplace_matches_stan_with_groups(weekly_data):
    options = LAPLACE | {"period": "week", "to": "county"}
    laplace = fit(*weekly_data, **options)
    stan = fit(*weekly_data, **options | {"engine": "auto"}, chains=2, warmup=400)
    assert stan.draws.columns.tolist() == laplace.draws.columns.tolist() and len(stan.domains) == 12
    assert "sigma:area:week" in stan.draws.columns.tolist()
    stan_draws, laplace_draws = (result.draws.filter(like="theta") for result in (stan, laplace))
    error = stan_draws.std() * np.sqrt(1 / stan.diagnostics.ess + 1 / len(laplace_draws))
    assert (
        abs(stan_draws.mean() - laplace_draws.mean())
        < MAX_STANDARD_ERRORS * error + 0.05 * stan_draws.std()
    ).all()
    # The cavity prior amplifies Monte Carlo error, so the tolerance is a fraction of the width.
    limits = get_limits(laplace.domains)
    assert (np.abs(get_limits(stan.domains) - limits) < 0.2 * np.ptp(limits, axis=0)).all()


@pytest.mark.parametrize("domain_prior", ["global-local", "gaussian-process"])
@pytest.mark.slow
def test_stan_domain_priors_support_groups(domain_prior):
    spatial_options = {"domains": EXAMPLES / "districts.csv", "bandwidth": 10}
    options = POLL | (spatial_options if domain_prior == "gaussian-process" else {})
    rows = fit(
        EXAMPLES / "poll.csv", EXAMPLES / "census.csv", **options, by="sex", engine="stanli",
        domain_prior=domain_prior, chains=2, warmup=200, draws=200,
    ).domains.to_pandas()  # fmt: skip
    assert len(rows) == 24 and rows.fab_lower.notna().equals(rows.n > 0)
    assert rows.posterior_mean.between(rows.credible_lower, rows.credible_upper).all()


@pytest.mark.slow
def test_report_contrast_and_trend_accept_grouped_output(weekly_data):
    cells, census = weekly_data
    rows = fit(
        cells.assign(week=cells.week % 50 + 2 * (cells.week < 50)), census, **LAPLACE, period="week"
    ).domains
    report(rows, "page.html")
    assert [panel["name"] for panel in read_page_data("page.html")["panels"]] == list("1234")
    assert "Since week 3" in read_summary("page.html")
    assert np.median(trend(rows, period="week")["estimate"]) == pytest.approx(np.exp(0.3), rel=0.15)
    assert len(contrast(rows, across="week", baseline="previous")) == 36


def test_summarize_poststratifies_by_period(weekly_data):
    cells = weekly_data[0].merge(weekly_data[1])
    draws = np.random.default_rng(0).beta(cells.y + 20, cells.n - cells.y + 40, (500, len(cells)))
    rows = summarize(draws, domains=cells, **COLUMNS, period="week")
    sums = cells.assign(cases=cells.people * draws.mean(axis=0)).groupby(["area", "week"]).sum()
    expected = (sums.cases / sums.people)[list(zip(rows.area, rows.week, strict=True))]
    np.testing.assert_allclose(rows.posterior_mean, expected)


def test_fit_rejects_invalid_grouping_columns(weekly_data):
    cells, census = weekly_data
    with raises_error("column-used-twice", "'area'", "`by`"):
        fit(cells, census, **LAPLACE, by="area")
    with raises_error("missing-value", "row 3, column 'week'"):
        fit(cells.assign(week=cells.week.mask(cells.index == 2)), census, **LAPLACE, period="week")


@pytest.mark.slow
def test_covid_report_has_one_panel_per_week():
    data_directory = get_public_data_path("covid-zip")
    options = {"domain": "zip", "y": "positive", "n": "total", "population_count": "total"}
    options |= {"fixed": "sex", "varying": "race,age", "period": "date", "engine": "laplace"}
    files = [
        data_directory / "covid_aggregated.csv",
        "--population",
        data_directory / "covid_pstrat.csv",
    ]
    run_cli("fit", *files, *build_cli_arguments(options), "-o", "weeks.csv")
    run_cli("report", "weeks.csv", "-o", "page.html")
    weeks = sorted(pd.read_csv(data_directory / "covid_aggregated.csv").date.unique())
    assert [panel["name"] for panel in read_page_data("page.html")["panels"]] == weeks
