import itertools
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    assert_cli_error,
    build_cli_arguments,
    get_numeric_columns,
    get_public_data_path,
    parse_csv,
    raises_error,
    read_cli_rows,
    run_cli,
    skip_without_cmdstan,
    write_input_file,
)
from monte_carlo_tolerances import (
    FALSE_FAILURE_PROBABILITY,
    MAX_STANDARD_ERRORS,
    compute_monte_carlo_error,
)
from scipy import optimize, special, stats

from fabtables import annotate, fit, summarize
from fabtables._estimators.mrp import engines
from fabtables._estimators.mrp.distances import compute_haversine_distances

FAST_SAMPLER = {"engine": "stanli", "chains": 2, "warmup": 200, "draws": 200}
DOMAIN_PRIORS = ["independent", "gaussian-process", "global-local"]


@pytest.fixture
def poll():
    return [pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("poll", "census", "districts")]


def simulate_cells(domain_prior, domain_count=30):
    rng = np.random.default_rng(3)
    domain_table = pd.DataFrame({"d": range(domain_count), "z": rng.normal(size=domain_count)})
    # Standardize as `fit` does, over the sampled domains: all but the first three.
    domain_table["z"] = (domain_table.z - domain_table.z[3:].mean()) / domain_table.z[3:].std(
        ddof=0
    )
    domain_table["lat"], domain_table["lon"] = rng.uniform(0, 0.5, (2, domain_count))
    kernel = np.exp(
        -0.5
        * (
            compute_haversine_distances(domain_table.lat.to_numpy(), domain_table.lon.to_numpy())
            / 10
        )
        ** 2
    )
    effect = {
        "independent": rng.normal(0, 0.6, domain_count),
        "gaussian-process": rng.multivariate_normal(np.zeros(domain_count), 0.36 * kernel),
        "global-local": rng.normal(0, 0.6 * np.abs(rng.normal(size=domain_count))),
    }[domain_prior]
    cells = pd.DataFrame(
        itertools.product(range(domain_count), (0, 1), range(6)), columns=["d", "male", "age"]
    )
    age = 0.4 * stats.zscore(np.arange(6))  # fixed values: six random ones could have any sd
    cells["rate"] = special.expit(
        -1
        + 0.5 * cells.male
        + 0.3 * domain_table.z.to_numpy()[cells.d]
        + age[cells.age]
        + effect[cells.d]
    )
    cells["n"], cells["people"] = 40, rng.integers(50, 500, len(cells))
    cells["y"] = rng.binomial(40, cells.rate)
    return cells, domain_table


def fit_simulated(domain_prior, unsampled_count=0, **options):
    cells, domain_table = simulate_cells(domain_prior)
    return fit(
        cells[cells.d >= unsampled_count], cells, domain="d", y="y", n="n",
        population_count="people", fixed="male,z", varying="age", domains=domain_table,
        domain_prior=domain_prior,
        **{"bandwidth": 10 if domain_prior == "gaussian-process" else None} | options,
    )  # fmt: skip


@pytest.fixture(scope="module", params=DOMAIN_PRIORS)
def fit_with_unsampled_domains(request):
    return request.param, fit_simulated(
        request.param, unsampled_count=3, prior="posterior", **FAST_SAMPLER | {"draws": 600}
    )


@pytest.mark.slow
def test_fit_recovers_simulated_parameters(fit_with_unsampled_domains):
    domain_prior, result = fit_with_unsampled_domains
    cells = simulate_cells(domain_prior)[0].query("d >= 3")
    draws, rows = result.draws, result.domains
    assert annotate(rows).fab_source.tolist() == ["invalid"] * 3 + ["exact"] * 27

    # The true value is distributed as a posterior draw, which is log-normal for a scale.
    for name, value in {"intercept": -1, "beta:male": 0.5, "beta:z": 0.3}.items():
        assert abs(draws[name].mean() - value) < MAX_STANDARD_ERRORS * draws[name].std(), name
    for name, value in {"sigma:age": 0.4, "sigma:d": 0.6}.items():
        logs = np.log(draws[name] / value)
        assert abs(logs.mean()) < MAX_STANDARD_ERRORS * logs.std(), name
    truth = (cells.rate * cells.people).groupby(cells.d).sum() / cells.groupby("d").people.sum()
    squares = (rows.mu[3:] - special.logit(truth)) ** 2 / rows.tau2[3:]
    assert squares.max() < MAX_STANDARD_ERRORS**2 and squares.sum() < stats.chi2.isf(
        FALSE_FAILURE_PROBABILITY, 27
    )

    # A diffuse posterior would pass those, so compare its sd with the Fisher information too.
    information = cells.n * cells.rate * (1 - cells.rate)
    design = pd.get_dummies(cells[["male", "age", "d"]], columns=["age", "d"]).to_numpy(float)
    expected = np.linalg.pinv(design.T * information.to_numpy() @ design, 1e-9)[0, 0] ** 0.5
    error = compute_monte_carlo_error(draws["beta:male"], 2, "sd")
    assert draws["beta:male"].std() == pytest.approx(expected, abs=MAX_STANDARD_ERRORS * error)
    # A domain's own data alone would give a variance of 1 / information. 27 variances of 1,200
    # draws average to within 1%, and the information is within 1% of that at the truth.
    assert (
        rows.tau2[3:] * information.groupby(cells.d).sum()
    ).mean() < 1 + MAX_STANDARD_ERRORS * 0.015


@pytest.mark.slow
def test_unsampled_domain_effects_follow_conditional_prior(fit_with_unsampled_domains):
    """The conditional distribution given the other parameters is known, regardless of mixing."""
    domain_prior, result = fit_with_unsampled_domains
    (cells, domain_table), draws = simulate_cells(domain_prior), result.draws

    def solve_domain_effects(d):
        domain_cells = cells[cells.d == d]
        other_terms = draws[[f"effect:age={age}" for age in domain_cells.age]].to_numpy()
        other_terms = other_terms + np.outer(draws["beta:male"], domain_cells.male)
        other_terms = (
            other_terms
            + (draws.intercept + domain_table.z[d] * draws["beta:z"]).to_numpy()[:, None]
        )
        logits = special.logit(draws.filter(like="theta").iloc[:, d].to_numpy(float))

        def compute_residual(effect):
            rates = special.expit(other_terms + effect[:, None])
            return special.logit(np.average(rates, 1, domain_cells.people)) - logits

        return optimize.newton(compute_residual, logits - other_terms.mean(axis=1), tol=1e-7)

    effects = np.array([solve_domain_effects(d) for d in range(3)])
    if domain_prior == "gaussian-process":
        distances = compute_haversine_distances(
            domain_table.lat.to_numpy(), domain_table.lon.to_numpy()
        )
        precision = np.linalg.inv(np.exp(-0.5 * (distances / 10) ** 2) + 1e-6 * np.eye(30))
        sampled_effects = draws[[f"effect:d={d}" for d in range(3, 30)]].to_numpy().T
        mean = -np.linalg.solve(precision[:3, :3], precision[:3, 3:] @ sampled_effects)
        effects = np.linalg.cholesky(precision[:3, :3]).T @ (effects - mean)
    # These are independent: standard normals, or under global-local, products of two.
    standardized = (effects / draws["sigma:d"].to_numpy()).ravel()
    expected_magnitude = 2 / np.pi if domain_prior == "global-local" else np.sqrt(2 / np.pi)
    assert abs(standardized.mean()) < MAX_STANDARD_ERRORS / np.sqrt(len(standardized))
    assert abs(np.abs(standardized).mean() - expected_magnitude) < MAX_STANDARD_ERRORS * np.sqrt(
        (1 - expected_magnitude**2) / len(standardized)
    )


@pytest.mark.slow
@pytest.mark.parametrize("domain_prior", DOMAIN_PRIORS)
def test_stanli_matches_cmdstan(domain_prior):
    if engines.choose_engine("auto") != "cmdstan":
        skip_without_cmdstan("no CmdStan is installed, so only stanli was tested")
    fits = [
        fit_simulated(domain_prior, engine=engine, chains=2, warmup=400, draws=1000, seed=seed)
        for seed, engine in enumerate(("stanli", "cmdstan"))
    ]
    a, b = (result.draws.drop(columns=["chain", "draw"]) for result in fits)
    # Use the minimum effective sample size, since each parameter's estimate of it is noisy.
    error = np.sqrt(a.var() / fits[0].diagnostics.ess + b.var() / fits[1].diagnostics.ess)
    assert (abs(a.mean() - b.mean()) < MAX_STANDARD_ERRORS * error).all()
    a, b = a.filter(like="theta"), b.filter(like="theta")
    error = np.hypot(compute_monte_carlo_error(a, 2, "sd"), compute_monte_carlo_error(b, 2, "sd"))
    assert (abs(a.std() - b.std()) < MAX_STANDARD_ERRORS * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("domain_prior", DOMAIN_PRIORS)
def test_reparameterization_preserves_posterior(domain_prior):
    """Compare with importance sampling from the prior, which is feasible with so little data."""
    cells = pd.DataFrame(itertools.product("ab", (0, 1), "pqr"), columns=["d", "x", "g"])
    cells = cells.assign(
        n=2, y=[0, 1, 2, 1, 1, 2, 0, 0, 1, 0, 1, 1], people=1, lon=0, lat=(cells.d == "b") * 0.05
    )
    domain_hyperprior = {"gaussian-process": "gp-variance", "global-local": "global"}.get(
        domain_prior
    )
    hyperpriors = dict.fromkeys(
        ["intercept", "fixed", "scale", domain_hyperprior or "scale"], "normal(1)"
    )
    spatial = domain_prior == "gaussian-process"
    draws = fit(
        cells, cells, domain="d", y="y", n="n", population_count="people", fixed="x", varying="g",
        domain_prior=domain_prior, bandwidth=5 if spatial else None, hyperpriors=hyperpriors,
        engine="stanli", draws=4000,
    ).draws  # fmt: skip

    normal = np.random.default_rng(0).normal(size=(11, 600_000))
    intercept, beta, sigma_g, sigma_d = *normal[:2], *np.abs(normal[2:4])
    g, d = sigma_g * normal[4:7], normal[7:9]
    if spatial:
        rho = np.exp(-0.5 * (0.05 * 111.195 / 5) ** 2)
        sigma_d, d = np.sqrt(sigma_d), np.linalg.cholesky([[1, rho], [rho, 1]]) @ d
    d = sigma_d * d * (np.abs(normal[9:]) if domain_prior == "global-local" else 1)
    eta = intercept + np.outer(cells.x, beta) + g[np.arange(12) % 3] + d[np.arange(12) // 6]
    weight = stats.binom.pmf(cells.y.to_numpy()[:, None], 2, special.expit(eta)).prod(axis=0)
    expected = {"intercept": intercept, "beta:x": beta, "sigma:g": sigma_g, "sigma:d": sigma_d}
    weight /= weight.sum()
    for name, values in (expected | {"effect:g=r": g[2], "effect:d=a": d[0]}).items():
        mean = weight @ values
        sd = np.sqrt(weight @ (values - mean) ** 2)
        # Importance sampling has an error too: the root sum of squares of each point's influence.
        for statistic, actual, value, influence in (
            ("mean", draws[name].mean(), mean, values - mean),
            ("sd", draws[name].std(), sd, ((values - mean) ** 2 - sd**2) / (2 * sd)),
        ):
            errors = (
                compute_monte_carlo_error(draws[name], 4, statistic),
                np.linalg.norm(weight * influence),
            )
            assert actual == pytest.approx(value, abs=MAX_STANDARD_ERRORS * np.hypot(*errors)), (
                name,
                statistic,
            )


@pytest.mark.slow
def test_psis_loo_selects_true_bandwidth(caplog):
    cells = pd.DataFrame(
        {"d": range(80), "lat": np.linspace(0, 1, 80), "lon": 0, "n": 15, "people": 1}
    )
    cells["y"] = np.random.default_rng(0).binomial(15, special.expit(1.5 * np.sin(cells.lat * 9)))
    with caplog.at_level(logging.INFO, "fabtables"):
        fit(cells, cells, domain="d", y="y", n="n", population_count="people",
            domain_prior="gaussian-process", bandwidth=[0.1, 15, 3000], **FAST_SAMPLER)  # fmt: skip
    assert "Bandwidth 15 km predicts best" in caplog.text
    # Nashville to Los Angeles airports, the usual worked example: 2,886 km at this radius.
    assert compute_haversine_distances(np.array([36.12, 33.94]), np.array([-86.67, -118.40]))[
        0, 1
    ] == pytest.approx(2886.4, abs=0.1)


def test_direct_estimates_match_reference_with_and_without_crosswalk():
    cells = pd.DataFrame(
        {
            "zip": ["1", "1", "02", "02"],
            "g": ["A", "b"] * 2,
            "n": [10, 30, 20, 0],
            "y": [5, 3, 4, 0],
        }
    )
    people = pd.DataFrame(
        {"zip": ["01", "01", "02", "02", "03"], "g": [*"ababa"], "people": [300, 100, 50, 150, 80]}
    )
    options = {
        "domain": "zip",
        "y": "y",
        "n": "n",
        "population_count": "people",
        "varying": "g",
        "direct": "observed",
    } | FAST_SAMPLER
    zips = fit(cells, people, **options).domains
    assert zips.zip.tolist() == ["01", "02", "03"] and zips.n.tolist() == [40, 20, 0]
    assert zips.estimate.tolist() == pytest.approx([0.4, 0.2, np.nan], nan_ok=True)
    assert zips.n_eff.tolist() == pytest.approx([400**2 / (300**2 / 10 + 100**2 / 30), 20, 0])
    assert zips.observed_share.tolist() == [1, 0.25, 0]

    crosswalk = pd.DataFrame(
        {"zip": [1, 1, 2, 3, 9], "county": ["x", "y", "Y", "y", "z"], "w": [0.75, 0.25, 1, 1, 1]}
    )
    counties = fit(cells, people, crosswalk=crosswalk, to="county", weight="w", **options).domains
    assert counties.n.tolist() == [30, 30]
    assert counties.estimate.tolist() == pytest.approx([0.4, (100 * 0.4 + 50 * 0.2) / 150])
    assert counties.posterior_mean[1] == pytest.approx(
        np.average(zips.posterior_mean, weights=[100, 200, 80])
    )
    with raises_error("duplicate-domain", "zip '01'", "`weight`"):
        fit(cells, people, crosswalk=crosswalk, to="county", **options)
    groups = fit(cells, people, to="g", **options).domains
    assert groups.estimate.tolist() == pytest.approx([(300 * 0.5 + 50 * 0.2) / 350, 0.1])


def test_respondent_rows_match_aggregated_cells(poll):
    cells, census, _ = poll
    respondents = cells.loc[cells.index.repeat(cells.asked)]
    respondents["yes"] = respondents.groupby(level=0).cumcount() < respondents.yes
    assert fit(respondents, census, **POLL | {"n": None}, **FAST_SAMPLER).domains.equals(
        fit(cells, census, **POLL, **FAST_SAMPLER).domains
    )


@pytest.mark.slow
def test_held_out_prior_is_independent_of_domain_data(poll):
    cells, census, _ = poll
    before = fit(cells, census, **POLL, **FAST_SAMPLER, prior="held-out", folds=3).domains
    cells.loc[cells.district == "District A", "yes"] = 0
    after = fit(cells, census, **POLL, **FAST_SAMPLER, prior="held-out", folds=3).domains
    assert (after.mu[0], after.tau2[0]) == (before.mu[0], before.tau2[0])
    assert after.posterior_mean[0] < before.posterior_mean[0] - 0.03


def test_fit_command_reports_diagnostics_and_saves_draws():
    files = [EXAMPLES / "poll.csv", "--population", EXAMPLES / "census.csv"]
    result = run_cli(
        "fit",
        *files,
        *build_cli_arguments(POLL | FAST_SAMPLER | {"draws": 30}),
        "--save-draws",
        "draws.parquet",
    )
    assert (
        "largest R-hat" in result.stderr and "Warning: The effective sample size" in result.stderr
    )
    assert summarize("draws.parquet")["posterior_mean"].to_pylist() == pytest.approx(
        get_numeric_columns(parse_csv(result.stdout), "posterior_mean")
    )
    rows = read_cli_rows("annotate", "-", "--compare", stdin=result.stdout)
    assert [row["fab_source"] for row in rows] == ["exact"] * 12
    assert [row["credible_lower"] for row in rows] == [
        row["credible_lower"] for row in parse_csv(result.stdout)
    ]


@pytest.mark.parametrize(
    ("corrupt_inputs", "options", "code", "mentions"),
    [
        (
            lambda s, p, d: (s.replace("65+", "old"), p, d),
            {},
            "unmatched-levels",
            ["row 3, column 'age'", "'old'"],
        ),
        (lambda s, p, d: (s[s.age != "65+"], p, d), {}, "level-not-in-sample", ["age", "'65+'"]),
        (
            lambda s, p, d: (s, p[p.district != "District B"], d),
            {},
            "unmatched-levels",
            ["'District B'"],
        ),
        (
            lambda s, p, d: (s.assign(yes=s.asked + 1), p, d),
            {},
            "value-out-of-range",
            ["row 1, column 'yes'", "asked"],
        ),
        (
            lambda s, p, d: (s.assign(yes=0.5), p, d),
            {},
            "value-out-of-range",
            ["column 'yes'", 0.5, "2^31"],
        ),
        (lambda s, p, d: (s, p.assign(people=None), d), {}, "invalid-number", ["column 'people'"]),
        (lambda s, p, d: (s, p, d), {"n": None}, "value-out-of-range", ["column 'yes'", "`n`"]),
        (
            lambda s, p, d: (s, p.drop(columns="age"), d),
            {},
            "predictor-not-in-population",
            ["'age'"],
        ),
        (lambda s, p, d: (s, p, d), {"fixed": "sexx"}, "column-not-found", ["fixed='sex'"]),
        (
            lambda s, p, d: (s, p, d),
            {"fixed": "sex+age"},
            "column-not-found",
            ["'sex+age'", "commas"],
        ),
        (lambda s, p, d: (s, p, d), {"varying": "district"}, "column-used-twice", ["'district'"]),
        (
            lambda s, p, d: (s, p, d[1:]),
            {},
            "invalid-coordinates",
            ["missing", "district 'District A'"],
        ),
        (
            lambda s, p, d: (s, p, d.assign(lat=1, lon=2)),
            {},
            "invalid-coordinates",
            ["repeated", "loose_coordinates=True"],
        ),
        (
            lambda s, p, d: (s, p, pd.concat([d, d.assign(lat=3)])),
            {},
            "column-varies-within-domain",
            ["'District A'", "lat"],
        ),
        (
            lambda s, p, d: (s, p, d.assign(lat=d.lon)),
            {},
            "value-out-of-range",
            ["column 'lat'", "-90 to 90"],
        ),
        (lambda s, p, d: (s, p, None), {}, "coordinates-not-found", ["'lat'", "'lon'"]),
        (
            lambda s, p, d: (s, p, d),
            {"hyperpriors": {"scale": "gamma(2)"}},
            "invalid-hyperprior",
            ["normal(SCALE)", "'gamma(2)'"],
        ),
        (lambda s, p, d: (s, p, d), {"chains": 0}, "option-out-of-range", ["`chains`", 0]),
    ],
)
def test_fit_rejects_invalid_input(poll, corrupt_inputs, options, code, mentions):
    sample, population, domain_table = corrupt_inputs(*poll)
    with raises_error(code, *mentions):
        fit(
            sample,
            population,
            domains=domain_table,
            domain_prior="gaussian-process",
            **POLL | FAST_SAMPLER | options,
        )


def test_engine_selection_without_cmdstan(monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(Path("nowhere").absolute()))
    assert engines.choose_engine("auto") == "stanli"
    files = [EXAMPLES / "poll.csv", "--population", EXAMPLES / "census.csv"]
    command = ["fit", *files, *build_cli_arguments(POLL), "--engine", "cmdstan"]
    assert_cli_error("cmdstan-not-found", *command, mentions=["--engine stanli"])


@pytest.mark.slow
@pytest.mark.parametrize(("level", "area_count"), [("zip", 10), ("county", 7)])
def test_fit_poststratifies_covid_data_to_zip_codes_and_counties(level, area_count):
    data_directory = get_public_data_path("covid-zip")
    options = {
        "domain": "zip",
        "y": "positive",
        "n": "total",
        "population_count": "total",
        "to": level,
    }
    options |= {
        "fixed": "sex,ADI",
        "varying": "race,age",
        "domain_prior": "gaussian-process",
        "bandwidth": 7.5,
    }
    options |= {
        "population": data_directory / "covid_pstrat.csv",
        "domains": data_directory / "zip_centroids_cut.csv",
    }
    command = [
        "fit",
        data_directory / "covid_aggregated.csv",
        *build_cli_arguments(options | FAST_SAMPLER),
        "--domains-key",
        "zipcode",
    ]
    assert_cli_error("invalid-coordinates", *command, mentions=["missing", "zip '61601'"])
    result = run_cli(*command, "--loose-coordinates")
    assert "'Female' as 'female'" in result.stderr
    rows = read_cli_rows("annotate", write_input_file(result.stdout))
    assert [row["fab_source"] for row in rows] == ["exact"] * area_count
    tests, people = (
        pd.read_csv(data_directory / f"covid_{name}.csv") for name in ("aggregated", "pstrat")
    )
    tests = tests.assign(sex=tests.sex.str.lower(), race=tests.race.str.lower())
    populated_cells = tests.merge(people[people.total > 0][["zip", "sex", "race", "age"]])
    assert get_numeric_columns(rows, "n").sum() == populated_cells.total.sum() < 10_000


def test_fit_warns_on_duplicate_rows_and_conflicting_predictors(poll, issued_warnings):
    cells, census, _ = poll
    cells["coast"], census["coast"] = cells.district > "District C", census.district > "District D"
    fit(cells, pd.concat([census, census[:2]]), **POLL | {"fixed": "coast"}, **FAST_SAMPLER)
    assert (
        "2 rows repeat earlier ones" in issued_warnings.text
        and "column 'coast' disagrees" in issued_warnings.text
    )


def test_sampled_cell_is_not_detected_as_total(poll):
    cells, census = (frame.replace("District L", "All") for frame in poll[:2])
    same_profile_counts = census.query("sex == 'male' and age == '65+'").people
    census.loc[same_profile_counts.index[-1], "people"] = same_profile_counts.iloc[:-1].sum()
    rows = fit(cells, census, **POLL, engine="laplace", draws=25).domains
    assert rows.n.tolist() == cells.groupby("district", sort=False).asked.sum().tolist()


def test_bandwidth_selection_rejects_too_few_draws(poll):
    with raises_error("too-few-draws", 25, 24):
        fit(
            *poll[:2],
            domains=poll[2],
            domain_prior="gaussian-process",
            **POLL,
            **FAST_SAMPLER | {"draws": 12},
        )
