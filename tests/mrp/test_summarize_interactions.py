"""summarize and fab_summarize detect an interaction with the area from the cells' draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from fabtables import connect, summarize

COLUMNS = {"domain": "domain", "population_count": "population"}
AREA_COUNT, CELLS_PER_AREA = 12, 3


def simulate_cells(n, **columns):
    """Return cells with equal populations. `n` is the sample size of each cell of an area."""
    area = np.arange(AREA_COUNT * CELLS_PER_AREA) // CELLS_PER_AREA
    cells = pd.DataFrame({"element": np.arange(len(area)) + 1, "domain": area, "population": 1000})
    cells["n"] = np.resize(n, len(area))
    cells["y"] = np.random.default_rng(0).binomial(cells.n, 0.5)
    return cells.assign(**{name: np.resize(value, len(area)) for name, value in columns.items()})


def sample_posterior(cells, area_sd, interaction_sd):
    """Return draws from the normal approximation to the posterior, at a prior mean logit of 0."""
    area = cells.domain.to_numpy(int)
    design = np.hstack([area_sd * np.eye(AREA_COUNT)[area], interaction_sd * np.eye(len(area))])
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T * cells.n.to_numpy() / 4 @ design)
    mean = covariance @ design.T @ (cells.y - cells.n / 2)
    effects = np.random.default_rng(1).multivariate_normal(mean, covariance, 2000)
    return pd.DataFrame(expit(effects @ design.T), columns=[f"theta[{k}]" for k in cells.element])


@pytest.mark.parametrize("weights", [1, [1, 8, 8]], ids=["unweighted", "poststratified"])
def test_n_eff_is_that_of_poststratified_mean(weights):
    """With large cells, the estimate is the poststratified mean, whose size is 1 / Σ(W² / n)."""
    cells = simulate_cells([4000, 500, 500], respondent_weight=weights)
    rows = summarize(sample_posterior(cells, 0.3, 1), domains=cells, **COLUMNS)
    assert rows.n_eff.mean() == pytest.approx(9 / (1 / 4000 + 2 / 500), rel=0.03)


@pytest.mark.parametrize("weights", [1, [1, 6, 6]], ids=["unweighted", "poststratified"])
def test_prior_ignores_own_interaction(weights):
    """Area 0 has the same total in both samples, but opposite contrasts between its cells."""
    cells, rows = simulate_cells([18, 3, 3], respondent_weight=weights), []
    for y in ([12, 0, 0], [6, 3, 3]):
        cells.loc[:2, "y"] = y
        rows.append(summarize(sample_posterior(cells, 0.3, 0.6), domains=cells, **COLUMNS).iloc[0])
    assert rows[1].posterior_mean - rows[0].posterior_mean > 0.05
    assert rows[0].mu == pytest.approx(rows[1].mu, abs=0.01)


def test_model_without_interaction_is_not_corrected():
    cells = simulate_cells([18, 3, 3])
    rows = summarize(sample_posterior(cells, 0.3, 0), domains=cells, **COLUMNS)
    assert set(rows.n_eff) == {24} and set(rows.prior_kind) == {"cavity"}


def test_domains_of_crosswalk_are_not_an_interaction():
    """Each county has three domains with unequal samples, of which one has no respondents."""
    cells = simulate_cells(np.repeat([20, 2, 0], CELLS_PER_AREA), respondent_weight=1)
    crosswalk = pd.DataFrame({"domain": range(AREA_COUNT), "county": np.arange(AREA_COUNT) // 3})
    draws = sample_posterior(cells, 0.5, 0)
    rows = summarize(draws, domains=cells, crosswalk=crosswalk, to="county", **COLUMNS)
    assert set(rows.n_eff) == {66} and set(rows.prior_kind) == {"cavity"}


@pytest.mark.parametrize("direct", ["assisted", "observed"])
def test_fab_summarize_matches_python(direct):
    """The areas' samples are unbalanced, balanced, nearly balanced and empty."""
    cells = simulate_cells(
        [40, 3, 0, 10, 10, 10, 12, 8, 8, 0, 0, 0], respondent_weight=[1, 1.5, 1.2]
    ).astype({"domain": str})
    draws, options = sample_posterior(cells, 0.3, 0.6), {"direct": direct, "benchmark": "none"}
    expected = summarize(draws, domains=cells, **COLUMNS, **options)
    assert expected.prior_kind[:4].tolist() == ["moments", "cavity", "cavity", "cavity"]
    with connect() as connection:
        connection.register("draws", draws)
        connection.register("cells", cells)
        actual = connection.sql(
            f"FROM fab_summarize('draws', 'cells', direct := '{direct}', benchmark := 'none')"
        ).to_arrow_table()
    pd.testing.assert_frame_equal(actual.to_pandas(), expected, rtol=1e-7)
