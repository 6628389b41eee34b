"""A `Result` from the output of `fit` or `summarize` carries the model's estimates."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXAMPLES, POLL, raises_error, run_cli, strip_metadata
from saved_results import load_saved_result

import fabtables

MODEL_COLUMNS = ["posterior_mean", "credible_lower", "credible_upper"]


@pytest.fixture(scope="module")
def fitted():
    """A fit in which one district has no respondents."""
    poll = pd.read_csv(EXAMPLES / "poll.csv")
    poll = poll[poll.district != poll.district[0]]
    options = POLL | {"engine": "laplace", "per": 100, "level": 0.9}
    return fabtables.fit(poll, EXAMPLES / "census.csv", **options).domains


def get_model_values(result):
    return np.array([result.model_estimates.estimate, *result.model_estimates.limits]).T


def test_unsampled_area_has_the_models_estimate(fitted):
    result = load_saved_result(fitted)
    np.testing.assert_allclose(
        100 * get_model_values(result), fitted[MODEL_COLUMNS], equal_nan=False
    )
    assert np.isnan(result.limits[0]).any()
    assert result.model_estimates.level == 0.9


def test_estimates_survive_reanalysis(fitted):
    for result in (
        load_saved_result(fitted, benchmark=30),
        load_saved_result(fabtables.annotate(fitted, level=0.99, compare=True)),
    ):
        np.testing.assert_allclose(100 * get_model_values(result), fitted[MODEL_COLUMNS])
        assert result.model_estimates.level == 0.9


def test_table_without_metadata_has_no_level(fitted):
    rows = strip_metadata(fitted)
    result = load_saved_result(rows, per=100)
    np.testing.assert_allclose(100 * get_model_values(result), fitted[MODEL_COLUMNS])
    assert result.model_estimates.level is None


def test_released_posteriors_keep_their_estimates():
    path = DATA / "released/version-3/posteriors.csv"
    run_cli("annotate", path, "--level", 0.8, "-o", "out.csv")
    result = load_saved_result("out.csv")
    np.testing.assert_allclose(get_model_values(result), pd.read_csv(path)[MODEL_COLUMNS])
    assert result.model_estimates.level == 0.95


@pytest.mark.parametrize("rule", [8, "nchs"])
def test_estimates_are_withheld_under_suppression(fitted, rule):
    result = load_saved_result(fitted, suppress=rule)
    assert result.is_model_withheld
    assert result.model_estimates is result.posterior_mean is result.credible_limits is None


def test_posterior_from_annotate_is_not_a_models_estimate():
    result = load_saved_result(fabtables.annotate(EXAMPLES / "state.csv", compare=True))
    assert result.model_estimates is None and result.posterior_mean is not None


def test_report_of_draws_without_counts_asks_for_counts():
    rows = fabtables.summarize({"theta[1]": [0.2, 0.3], "theta[2]": [0.4, 0.6]})
    with raises_error("counts-required", "summarize", "domains"):
        fabtables.report(rows, "report.html")
