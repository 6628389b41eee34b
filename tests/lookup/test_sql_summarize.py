"""fab_summarize in a standalone fab.duckdb: long and wide draws, groups, verdicts and checks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, get_public_data_path
from scipy import stats
from scipy.special import expit, logit
from standalone_client import (
    QueryError,
    assert_matches_python,
    format_arguments,
    in_both_versions,
    start_client,
)

from fabtables import summarize

CELL_COLUMNS = {"domain": "domain", "population_count": "population"}
CHAINS = f"FROM fab_read_draws('{EXAMPLES}/chain-*.csv')"


@pytest.fixture(scope="module")
def run_query(tables, request):
    with start_client(tables, getattr(request, "param", "2.")) as run_query:
        yield run_query


@pytest.fixture
def summarize_in_sql(run_query):
    def run_macro(draws, cells, **options):
        if not isinstance(draws, str):
            draws.to_parquet("draws.parquet")
            draws = "FROM 'draws.parquet'"
        cells.to_parquet("cells.parquet")
        return run_query(
            f"WITH draws AS ({draws}) "
            f"FROM fab_summarize('draws', 'cells.parquet'{format_arguments(options)})"
        )

    return run_macro


@pytest.fixture
def simulated():
    """Wide draws and cells for 12 domains in 2 weeks, with 3 cells each.

    Domain 0 is unsampled in week 1, domain 1 has no events, and domain 2 is a large outlier.
    """
    rng = np.random.default_rng(0)
    area = np.arange(72) // 3
    cells = pd.DataFrame({"element": np.arange(72) + 1, "domain": area // 2, "week": area % 2 + 1})
    n = rng.poisson(np.select([area == 0, cells.domain == 1, cells.domain == 2], [0, 1, 400], 15))
    offsets = rng.normal(-1, 0.4, 72) + 0.5 * cells.week.to_numpy()
    effects = rng.normal(0, 0.4, 24)[area] + 0.8 * (cells.domain == 2)
    y = rng.binomial(n, expit(offsets + effects)) * (cells.domain != 1)
    rates = expit(offsets)
    precision = 0.4**-2 + np.bincount(area, n * rates * (1 - rates))
    mean = np.bincount(area, y - n * rates) / precision
    draws = expit(offsets + rng.normal(mean, precision**-0.5, (200, 24))[:, area])
    return pd.DataFrame(draws, columns=[f"theta[{k}]" for k in cells.element]), cells.assign(
        population=rng.integers(50, 500, 72), n=n, y=y, target=0.3 + cells.domain / 100
    )


def melt_draws(draws):
    rows = draws.set_axis(range(1, draws.shape[1] + 1), axis=1).rename_axis("draw").reset_index()
    return rows.melt("draw", var_name="element").astype({"element": int})


@in_both_versions
def test_chains_give_the_rows_of_summarize(summarize_in_sql):
    cells = pd.read_csv(EXAMPLES / "grades.csv")
    expected = summarize(sorted(EXAMPLES.glob("chain-*.csv")), domains=cells, **CELL_COLUMNS)
    assert_matches_python(summarize_in_sql(CHAINS, cells), expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"benchmark": "none"},
        {"benchmark": 0.5, "multiplicity": "all", "method": "mid-p"},
        {"benchmark": "target", "multiplicity": "none", "direct": "observed"},
    ],
    ids=str,
)
@in_both_versions
def test_grouped_verdicts_match_python(summarize_in_sql, simulated, options):
    draws, cells = simulated
    expected = summarize(draws, domains=cells, by="week", **CELL_COLUMNS, **options)
    assert set(expected.prior_kind) == {"cavity", "moments"}
    assert_matches_python(summarize_in_sql(draws, cells, group_by="week", **options), expected)


def test_areas_without_populations_are_tested_against_the_pooled_rate(summarize_in_sql, simulated):
    draws, cells = simulated
    areas = cells[["element", "n", "y"]]
    rows = summarize_in_sql(draws, areas, domain="element").dropna(subset="fab_p")
    pooled_rate, (n, y) = areas.y.sum() / areas.n.sum(), rows[["n", "events"]].T.to_numpy()
    tails = stats.binom.cdf(y, n, pooled_rate), stats.binom.sf(y - 1, n, pooled_rate)
    assert rows.fab_benchmark.to_numpy() == pytest.approx(pooled_rate)
    np.testing.assert_allclose(rows.fab_p, np.minimum(2 * np.minimum(*tails), 1), rtol=1e-3)
    expected = summarize(draws, domains=areas).dropna(subset="fab_p")
    assert_matches_python(rows, expected)


@in_both_versions
def test_shuffled_long_draws_with_other_names_equal_wide_draws(summarize_in_sql, simulated):
    draws, cells = simulated
    expected = summarize_in_sql(draws, cells)
    long_draws = melt_draws(draws).sample(frac=1, random_state=0)
    long_draws = pd.DataFrame(
        {
            "Chain": long_draws.draw // 50,
            ".iteration": long_draws.draw % 50,
            "i": long_draws.element.map("{:03}".format),
            "eta": logit(long_draws.value),
        }
    )
    names = {"element": "cell", "domain": "state", "n": "asked", "y": "said yes"}
    cells = cells.rename(columns=names | {"population": "people"})[::-1]
    options = {
        "draw": ["chain", ".iteration"],
        "draw_element": "i",
        "value": "eta",
        "population_count": "people",
    }
    actual = summarize_in_sql(long_draws, cells, scale="logit", **options, **names)
    pd.testing.assert_frame_equal(actual, expected.rename(columns={"domain": "state"}), rtol=1e-7)


def test_matrix_elements_match_cells(summarize_in_sql):
    Path("chain.csv").write_text("theta.1.1,theta.2.1\n0.1,0.5\n0.3,0.7\n")
    cells = pd.DataFrame({"element": ["2, 1", "theta[1,1]"], "domain": ["b", "a"], "n": 0, "y": 0})
    for draws in "FROM fab_read_draws('chain.csv')", "FROM 'chain.csv'":
        assert summarize_in_sql(draws, cells).posterior_mean.tolist() == pytest.approx([0.6, 0.2])


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda rows: rows[1:], "element 1 needs exactly one value in each of the 200 draws"),
        (lambda rows: rows.assign(draw=rows.draw % 50), r"draw := \['chain', 'draw'\]"),
        (lambda rows: rows.assign(draw=[1, *rows.draw[1:]]), "element 1 needs exactly one value"),
        (lambda rows: rows[rows.element < 72], "its element 72 has no draws"),
        (lambda rows: rows.assign(element=rows.element + 1), "has none for element 73"),
        (lambda rows: rows[rows.draw == 0], "at least 2 draws"),
        (lambda rows: rows.assign(value=[np.nan, *rows.value[1:]]), "missing or infinite draw"),
        (lambda rows: rows.drop(columns="draw"), "nor the long columns draw, element, value"),
        (lambda rows: rows.assign(**{".log_weight": 0}), "Resample"),
    ],
)
@pytest.mark.slow
def test_invalid_long_draws_are_rejected(summarize_in_sql, simulated, transform, message):
    draws, cells = simulated
    with pytest.raises(QueryError, match=message):
        summarize_in_sql(transform(melt_draws(draws)), cells)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": "asked"}, "no column asked"),
        ({"element": "cell"}, "no column cell"),
        ({"respondent_weight": "w"}, "no column w"),
        ({"group_by": "sex"}, "no column sex"),
        ({"population_count": "n"}, "two roles"),
        ({"element": "domain"}, "has 6 for element"),
        ({"variable": "p"}, r"neither wide columns such as p\[1\]"),
        ({"level": 95}, "level must be from 0.5"),
        ({"method": "exact"}, "method must be one of"),
        ({"benchmark": 30}, "benchmark must be above 0 and below 1"),
        ({"benchmark": "week"}, "column week must be from 0 to 1|several values"),
        ({"multiplicity": "holm"}, "multiplicity must be"),
    ],
)
@pytest.mark.slow
def test_invalid_arguments_are_rejected(summarize_in_sql, simulated, options, message):
    with pytest.raises(QueryError, match=message):
        summarize_in_sql(*simulated, **options)


def test_cells_without_populations_are_rejected(summarize_in_sql, simulated):
    draws, cells = simulated
    with pytest.raises(QueryError, match="name their weights with population_count"):
        summarize_in_sql(draws, cells.rename(columns={"population": "people"}))


@in_both_versions
def test_draws_of_prevalence_beside_positive_tests_are_rejected(summarize_in_sql, simulated):
    draws, cells = simulated
    cells = cells.assign(y=np.random.default_rng(0).binomial(cells.y, 0.7))
    message = f"overall rate of {cells.y.sum() / cells.n.sum():.3g}, but .* --sensitivity"
    with pytest.raises(QueryError, match=message):
        summarize_in_sql(draws, cells)
    assert len(summarize_in_sql(draws, cells, trust_input=True)) == 12


def test_wide_draws_with_warmup_are_rejected(summarize_in_sql):
    path = get_public_data_path("stan-csv/bernoulli_warmup.csv")
    draws = pd.read_csv(path, comment="#").rename(columns={"theta": "theta.1"})
    cells = pd.DataFrame({"element": [1], "domain": "a", "n": 10, "y": 2})
    with pytest.raises(QueryError, match="include warm-up"):
        summarize_in_sql(draws, cells)
    rows = summarize_in_sql(draws[1000:], cells)
    assert rows.posterior_mean[0] == pytest.approx(draws["theta.1"][1000:].mean())
    assert rows.fab_versus[0] is None


@in_both_versions
@pytest.mark.slow
def test_long_draws_are_streamed(run_query):
    """The 4 million draws would take over 100 MB, which the database cannot spill to disk."""
    run_query("SET threads = 1; SET memory_limit = '90MB'; SET temp_directory = ''")
    try:
        rows = run_query("""
            WITH draws AS (
                SELECT range AS draw, unnest(range(1, 2001))::VARCHAR AS element,
                    0.25 + range % 2 / 2 AS value FROM range(2000)
            ), cells AS (
                SELECT range + 1 AS element, range % 2 AS domain, 1 AS population, 2 AS n, 1 AS y
                FROM range(2000))
            FROM fab_summarize('draws', 'cells')""")
    finally:
        run_query("RESET threads; RESET memory_limit")
    assert rows.posterior_mean.tolist() == pytest.approx([0.5, 0.5])
