"""Interactions, and the default terms."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    assert_mentions,
    build_cli_arguments,
    get_limits,
    raises_error,
    run_cli,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS
from scipy import special

from fabtables import fit

COLUMNS = {name: value for name, value in POLL.items() if name not in ("fixed", "varying")}
COLUMNS["engine"] = "laplace"


@pytest.fixture
def poll():
    return [pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("poll", "census")]


def get_term_names(result):
    return [name for name in result.draws if name.startswith(("beta:", "sigma:"))]


def simulate_cells(n, interaction_sd=0.6, area_count=40):
    """Return areas by race, with equal populations. `n` is each race's sample size."""
    rng = np.random.default_rng(2)
    area, race = np.indices((area_count, 3)).reshape(2, -1)
    cells = pd.DataFrame({"area": area, "race": np.array(["a", "b", "c"])[race], "people": 1000})
    cells["interaction"] = rng.normal(0, interaction_sd, len(cells))
    rates = special.expit(0.3 * race + rng.normal(0, 0.3, area_count)[area] + cells.interaction)
    cells["n"] = np.resize(n, len(cells))
    return cells.assign(y=rng.binomial(cells.n, rates))


def fit_cells(cells, varying="race,area:race", **options):
    return fit(
        cells[cells.n > 0], cells, domain="area", y="y", n="n", population_count="people",
        varying=varying, totals="none", **{"engine": "laplace"} | options,
    )  # fmt: skip


def test_default_terms_are_shared_categorical_columns():
    command = ["fit", EXAMPLES / "poll.csv", "--population", EXAMPLES / "census.csv"]
    command += build_cli_arguments(COLUMNS)
    result = run_cli(*command)
    assert result.stdout == run_cli(*command, "--fixed", "sex", "--varying", "age").stdout
    assert_mentions(result.stderr, "--fixed sex --varying age", "--varying none")
    assert "Model: yes ~ sex + (1 | age) + (1 | district)" in result.stderr


@pytest.mark.parametrize("option_names", [["fixed"], ["varying"], ["fixed", "varying"]])
def test_none_fits_only_domain_effect(poll, option_names):
    result = fit(*poll, **COLUMNS, **dict.fromkeys(option_names, "none"))
    assert get_term_names(result) == ["sigma:district"]
    sums = poll[0].groupby("district")[["yes", "asked"]].sum()
    assert result.domains.estimate.tolist() == pytest.approx((sums.yes / sums.asked).tolist())


def test_default_terms_include_numeric_codes(poll):
    codes = {"female": 1, "male": 2, "18-34": 1, "35-64": 2, "65+": 3}
    recoded = [table.assign(sex=table.sex.map(codes), age=table.age.map(codes)) for table in poll]
    np.testing.assert_allclose(
        *(get_limits(fit(*tables, **COLUMNS).domains) for tables in (recoded, poll))
    )


def test_default_terms_exclude_other_shared_columns(poll):
    sample, population = (
        table.assign(
            row_id=[f"row {index}" for index in table.index],
            district_name=table.district + " name",
            source=source,
            income=table.district.str[-1].map(ord),
            visits=table.index % 4,
            note=np.where(table.index == 3, "checked", ""),
        )
        for table, source in zip(poll, ("poll", "census"), strict=True)
    )
    expected_names = ["beta:sex=male", "sigma:age", "sigma:district"]
    assert get_term_names(fit(sample, population, **COLUMNS)) == expected_names


def test_default_terms_ignore_total_rows(poll):
    sample, population = poll
    totals = population.groupby(["district", "age"], as_index=False).people.sum()
    population = pd.concat([population, totals.assign(sex="Total")])
    assert fit(sample, population, **COLUMNS).domains.equals(
        fit(*poll, **POLL, engine="laplace").domains
    )


def test_default_terms_leave_grouping_column_to_its_own_effects(poll):
    result = fit(*poll, **COLUMNS, by="sex")
    assert result.domains.equals(fit(*poll, **COLUMNS, by="sex", varying="age").domains)


def test_default_terms_reject_mismatched_categories(poll):
    with raises_error("unmatched-levels", "'old'"):
        fit(poll[0].replace("65+", "old"), poll[1], **COLUMNS)


@pytest.mark.parametrize("varying", ["race,area:race", "area:race,race", "AREA: Race,race"])
def test_interaction_effects_are_recovered(varying):
    cells = simulate_cells(400)
    draws = fit_cells(cells, varying).draws
    log_scales = np.log(draws["sigma:area:race"] / 0.6)
    assert abs(log_scales.mean()) < MAX_STANDARD_ERRORS * log_scales.std() < 0.6
    effects = draws[[f"effect:area:race={cell.area}, {cell.race}" for cell in cells.itertuples()]]
    errors = (effects.mean() - cells.interaction.to_numpy()) / effects.std()
    assert abs(errors).max() < MAX_STANDARD_ERRORS and effects.std().max() < 0.4


@pytest.mark.parametrize("varying", ["race,area:race", "race,area:race,region:race"])
def test_unsampled_interaction_level_is_drawn_from_prior(varying):
    cells = simulate_cells(100)
    cells = cells.assign(region=cells.area // 10)
    cells.loc[(cells.region == 0) & (cells.race == "c"), "n"] = 0
    result = fit_cells(cells, varying)
    assert result.domains.fab_lower.notna().all()
    for term in varying.split(",")[1:]:
        standardized = result.draws[f"effect:{term}=0, c"] / result.draws[f"sigma:{term}"]
        assert [standardized.mean(), standardized.std()] == pytest.approx(
            [0, 1], abs=MAX_STANDARD_ERRORS / np.sqrt(len(standardized))
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "fold_count", "tolerance"), [("cavity", None, 0.05), ("held-out", 2, 0)]
)
def test_prior_ignores_own_interaction(prior, fold_count, tolerance):
    """Area 0 has the same total in both samples, but opposite contrasts between its races."""
    cells, rows = simulate_cells([18, 3, 3, *[60] * 117]), []
    for y in ([12, 0, 0], [6, 3, 3]):
        cells.loc[:2, "y"] = y
        rows.append(fit_cells(cells, prior=prior, folds=fold_count, draws=2500).domains.iloc[0])
    assert rows[0].prior_kind == rows[1].prior_kind == prior
    assert special.logit(rows[1].posterior_mean) - special.logit(rows[0].posterior_mean) > 0.15
    assert rows[0].mu == pytest.approx(rows[1].mu, abs=tolerance)


def test_n_eff_includes_variance_of_interaction():
    """With large cells, the estimate is the poststratified mean, whose size is 1 / Σ(W² / n)."""
    cells = simulate_cells([4000, 500, 500, 500, 4000, 500, 500, 500, 4000], area_count=30)
    expected_n_eff = 9 / (1 / 4000 + 2 / 500)
    assert fit_cells(cells).domains.n_eff.median() == pytest.approx(expected_n_eff, rel=0.15)


def test_interaction_columns_are_raking_margins(poll):
    n_eff_values = [
        fit(*poll, **COLUMNS, varying=varying).domains.n_eff for varying in ("sex:age", "sex,age")
    ]
    assert n_eff_values[0].tolist() == pytest.approx(n_eff_values[1].tolist())


def test_column_name_may_contain_colon(poll):
    renamed = [table.rename(columns={"age": "age: band"}) for table in poll]
    result = fit(*renamed, **COLUMNS, varying="age: band")
    assert result.domains.equals(fit(*poll, **COLUMNS, varying="age").domains)


def test_interaction_with_grouping_column_is_not_repeated(poll):
    result = fit(*poll, **COLUMNS, by="sex", varying="age,sex:district")
    assert result.domains.equals(fit(*poll, **COLUMNS, by="sex", varying="age").domains)


@pytest.mark.parametrize(
    ("options", "code", "mention"),
    [
        ({"fixed": "sex:age"}, "invalid-interaction", "sex:age"),
        ({"varying": "age:age"}, "invalid-interaction", "age:age"),
        ({"varying": "age:"}, "invalid-interaction", "age:"),
        ({"varying": "district:race"}, "column-not-found", "'race'"),
        ({"varying": "district:yes"}, "column-used-twice", "'yes'"),
    ],
)
def test_invalid_interaction_is_rejected(poll, options, code, mention):
    with raises_error(code, mention):
        fit(*poll, **COLUMNS, **options)
