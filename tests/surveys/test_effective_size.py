"""The default effective size of a survey's domain, and the coverage that it gives."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, ROOT
from scipy import stats

from fabtables import survey

DESIGN = {"domain": "county", "y": "smokes", "success": 1, "weight": "weight", "psu": "psu"}
REPLICATED = {"domain": "area", "y": "y", "weight": "w", "replicates": "rw*"}


@pytest.fixture
def people():
    return pd.read_csv(EXAMPLES / "people.csv")


def get_sizes(rows, **options):
    return survey(rows, **options)["n_eff"].to_numpy()


def test_default_size_is_the_minimum_of_pooled_and_korn_graubard(people):
    pooled, korn_graubard = (
        get_sizes(people, **DESIGN, effective_size=method) for method in ("pooled", "korn-graubard")
    )
    assert (pooled < korn_graubard).any() and (korn_graubard < pooled).any()
    assert get_sizes(people, **DESIGN) == pytest.approx(np.minimum(pooled, korn_graubard))
    assert survey(people, **DESIGN, effective_size="conservative").equals(survey(people, **DESIGN))


@pytest.mark.parametrize(
    ("strata", "expected_df", "expected_rank"),
    [
        ([0, 1, 2, 3, 0, 1, 2, 3], 0, 3),  # one PSU of each stratum
        ([0, 0, 1, 2, 1, 2, 3, 3], 1, 3),
        ([0, 0, 1, 1, 2, 2, 3, 3], 2, 2),  # two whole strata
    ],
)
def test_own_variance_has_the_degrees_of_freedom_of_its_rank(strata, expected_df, expected_rank):
    psu = np.repeat(range(8), 20)
    successes = np.array([1, 17, 3, 19, 10, 10, 10, 10])
    rows = {"area": psu // 4, "psu": psu, "stratum": np.array(strata)[psu]}
    rows["y"] = (np.arange(160) % 20 < successes[psu]).astype(int)
    row = survey(rows, domain="area", y="y", strata="stratum", psu="psu").to_pylist()[0]
    t_ratio = stats.t.ppf(0.975, 79) / stats.t.ppf(0.975, expected_rank)
    assert row["df"] == expected_df
    assert row["n_eff"] == pytest.approx(0.25 / row["se"] ** 2 * t_ratio**2)


def test_paper_preset_defaults_to_a_single_size_method(people):
    assert get_sizes(people, **DESIGN, preset="paper") == pytest.approx(
        get_sizes(people, **DESIGN, effective_size="pooled")
    )
    rows, options = CASES / "surveys/one_psu.csv", REPLICATED | {"replicate_scale": 0.5}
    korn_graubard = get_sizes(rows, **options, effective_size="korn-graubard")
    assert get_sizes(rows, **options, preset="paper") == pytest.approx(korn_graubard)
    default = get_sizes(rows, **options)
    assert (default <= korn_graubard).all() and (default < korn_graubard).any()


def test_default_size_notes_only_domains_with_one_psu(people):
    psu_counts = people.dropna().groupby("county").psu.nunique().to_numpy()
    for options, min_psus in (({}, 2), ({"effective_size": "pooled"}, 4)):
        notes = survey(people, **DESIGN, **options).fab_note
        assert notes.notna().tolist() == (psu_counts < min_psus).tolist()
    assert np.isin(psu_counts, (2, 3)).any()


@pytest.mark.slow
def test_default_size_covers_highly_clustered_domains(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = runpy.run_path(str(ROOT / "benchmarks/clustering_coverage.py"))
    configurations = {name: study["CONFIGURATIONS"][name] for name in ("`pooled`", "Default")}
    pooled, default = study["measure_intervals"](configurations, 6, 0.3).values()
    is_clustered = study["IS_CLUSTERED"]
    assert pooled[0, is_clustered].mean() < 0.9 and default[0, is_clustered].mean() >= 0.94
    is_ordinary = ~is_clustered & (study["DOMAIN_PSU_COUNTS"] == 20)
    assert default[1, is_ordinary].mean() < 1.03 * pooled[1, is_ordinary].mean()
