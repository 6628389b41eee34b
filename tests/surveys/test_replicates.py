"""Replicate weights: column matching, method inference and PSU recovery."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ROOT, raises_error

from fabtables import describe, survey

IPUMS = {"domain": "area", "y": "y", "weight": "PERWT", "replicates": "REPWTP*"}
NUMBERED = {"domain": "area", "y": "y", "weight": "w", "replicates": "rw*"}


@pytest.fixture
def ipums():
    return pd.read_csv(CASES / "surveys/flag.csv")


def get_first_se(rows, **options):
    return np.asarray(survey(rows, **options)["se"])[0]


def test_flag_and_weight_copy_are_excluded_from_replicates(ipums):
    for rows in (ipums, ipums.assign(REPWTP0=ipums.PERWT), ipums.drop(columns="REPWTP")):
        assert get_first_se(rows, **IPUMS, replicate_type="acs") == pytest.approx(0.07666, abs=5e-6)
        assert get_first_se(rows, **IPUMS) == pytest.approx(0.07666, abs=5e-6)


@pytest.mark.slow
def test_ambiguous_replicate_pattern_is_rejected(ipums):
    households = {f"REPWT{k}": ipums[f"REPWTP{81 - k}"] for k in range(1, 41)}
    for other_columns in (households, {"REPWTP_SUM": 80 * ipums.PERWT}):
        rows = ipums.join(pd.DataFrame(other_columns))
        with raises_error("ambiguous-replicate-pattern", "replicates='repwtp[0-9]*'"):
            survey(rows, **IPUMS | {"replicates": "REPWT*"})
        corrected_options = IPUMS | {"replicates": "repwtp[0-9]*"}
        assert get_first_se(rows, **corrected_options) == pytest.approx(0.07666, abs=5e-6)


def test_replicate_headers_need_no_digits():
    rows = pd.read_csv(CASES / "surveys/one_psu.csv")
    lettered = rows.rename(columns={f"rw{k}": f"rw_{'abcdefgh'[k - 1]}" for k in range(1, 9)})
    options = NUMBERED | {"replicate_scale": 0.5}
    assert survey(lettered, **options).equals(survey(rows, **options))


def test_acs_scale_is_inferred_only_if_weight_variation_matches(ipums):
    jackknife = CASES / "surveys/jk2.csv.gz"
    with raises_error("missing-replicate-method", "acs (0.05)", "jk2 (1)", "about 1."):
        survey(jackknife, **NUMBERED)
    assert get_first_se(jackknife, **NUMBERED, replicate_type="jk2") == pytest.approx(
        0.0160, abs=5e-5
    )

    renamed = ipums.rename(columns=lambda header: header.replace("REPWTP", "rw"))
    assert get_first_se(renamed, **NUMBERED | {"weight": "PERWT"}) == get_first_se(ipums, **IPUMS)
    for perturbation in (1, 0.7):  # balanced half-samples, and Fay's with ρ = 0.3
        factors = 1 + perturbation * np.random.default_rng(0).choice([-1, 1], (len(ipums), 80))
        half_samples = pd.DataFrame(factors * ipums[["PERWT"]].to_numpy()).add_prefix("rw")
        with raises_error("missing-replicate-method", "`replicate_type`"):
            survey(ipums.join(half_samples), **NUMBERED | {"weight": "PERWT"})


def test_implausible_replicate_type_is_used_with_a_warning():
    jackknife = CASES / "surveys/jk2.csv.gz"
    as_acs = survey(jackknife, **NUMBERED, replicate_type="acs")
    assert as_acs["se"][0].as_py() == pytest.approx(0.0036, abs=5e-5)
    assert any("usually have one near 1" in warning for warning in describe(as_acs)["warnings"])
    as_jk2 = survey(jackknife, **NUMBERED, replicate_type="jk2")
    assert not any("scale" in warning for warning in describe(as_jk2)["warnings"])


def load_single_psu_case(rounded):
    """Six domains in 14 PSUs, with Fay's replicates. The last, One, lies in a single PSU."""
    rows = pd.read_csv(CASES / "surveys/one_psu.csv")
    if rounded:
        weights = ["w", *rows.filter(like="rw")]
        row_factors = np.random.default_rng(0).uniform(0.08, 0.12, len(rows))
        rows[weights] = rows[weights].mul(row_factors, axis=0).round()
    return rows


@pytest.mark.parametrize("rounded", [False, True])
def test_single_psu_domain_gets_the_design_based_size(rounded):
    rows = load_single_psu_case(rounded)
    by_design = survey(rows, **NUMBERED | {"replicates": None}, strata="stratum", psu="psu")
    actual = survey(rows, **NUMBERED, replicate_scale=0.5)
    assert actual["n_eff"][5] == pytest.approx(by_design["n_eff"][5])
    assert actual["n_eff"][5] == pytest.approx(3.0, abs=0.2)
    assert actual["df"].tolist() == [7, 7, 7, 7, 7, 0]  # R's, for the weights before rounding
    note = "it rests on one PSU, so its interval may be too narrow"
    assert actual.fab_note.equals(by_design.fab_note) and actual.fab_note.dropna().to_dict() == {
        5: note
    }


@pytest.mark.parametrize("design", [{"replicate_scale": 0.5}, {"replicates": None, "psu": "both"}])
def test_homogeneous_single_psu_has_a_small_effective_size(design):
    rows = load_single_psu_case(rounded=True)
    rows = rows.assign(y=rows.y.mask(rows.area == "One", 1), both=10 * rows.stratum + rows.psu)
    actual = survey(rows, **NUMBERED | design, effective_size="korn-graubard")
    assert actual["n"][5] == 20 and actual["n_eff"][5] < 4


@pytest.mark.slow
def test_psus_are_recovered_for_each_replicate_method(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = runpy.run_path(str(ROOT / "benchmarks/replicate_coverage.py"))
    random = np.random.default_rng(1)
    people, _ = study["draw_survey"](random)
    # Grouping by domain skips prior fitting, which saves time.
    options = {"domain": "area", "by": "area", "y": "y", "weight": "w"}
    by_design = survey(people, **options, psu="psu").to_pandas()
    is_single_psu = study["DOMAIN_PSUS"] == 1
    for name, (factors, method_options) in study["make_replicate_designs"](random).items():
        exact = people["w"][:, None] * factors[people["psu"]]
        replicates = pd.DataFrame(study["calibrate_replicates"](exact, people["w"], random).round())
        rows = pd.DataFrame(people).join(replicates.add_prefix("rw"))
        actual = survey(rows, **options, replicates="rw*", **method_options)
        assert actual.fab_note.tolist() == by_design.fab_note.tolist(), name
        assert actual.n_eff[is_single_psu].tolist() == pytest.approx(
            by_design.n_eff[is_single_psu]
        ), name
        assert (actual.df < study["DOMAIN_PSUS"]).all(), name
        shuffled = survey(
            rows.sample(frac=1, random_state=0), **options, replicates="rw*", **method_options
        )
        assert shuffled["n_eff"].tolist() == pytest.approx(actual.n_eff), name
