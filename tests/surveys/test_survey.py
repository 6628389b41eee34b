import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    assert_cli_error,
    build_cli_arguments,
    get_limits,
    get_numeric_columns,
    get_public_data_path,
    parse_csv,
    raises_error,
    read_cli_rows,
    run_cli,
    write_input_file,
)

from fabtables import annotate, survey

DESIGN = {
    "domain": "county",
    "y": "smokes",
    "success": 1,
    "weight": "weight",
    "strata": "stratum",
    "psu": "psu",
}
STATISTICS = ["n", "estimate", "se", "df", "classical_lower", "classical_upper"]


@pytest.fixture
def people():
    return pd.read_csv(EXAMPLES / "people.csv")


@pytest.mark.parametrize(
    ("name", "file", "options"),
    [
        (
            "nhanes",
            "nhanes",
            "race,agecat,RIAGENDR --y HI_CHOL --weight WTMEC2YR --strata SDMVSTRA --psu SDMVPSU",
        ),
        ("brfss", "brfss_king_county", "hracode --y diab2 --weight rwt_llcp --strata strata"),
        (
            "pums",
            "acs_pums_louisville",
            "EDUC_ATTAINMENT --y SEX --success Female --weight PWGTP --replicates PWGTP*",
        ),
    ],
)
def test_real_surveys_match_r_survey_package(name, file, options):
    rows = read_cli_rows(
        "survey",
        get_public_data_path(f"surveys/{file}.csv"),
        "--domain",
        *options.split(),
        "--compare",
    )
    headers = options.split()[0].split(",")
    names = ["|".join(row[header] for header in headers) for row in rows]
    expected = pd.read_csv(get_public_data_path(f"surveys/ref_{name}.csv"), index_col=0)
    assert sorted(names) == sorted(expected.index)
    np.testing.assert_allclose(
        get_numeric_columns(rows, *STATISTICS).T, expected.loc[names], rtol=1e-6, atol=1e-9
    )
    assert {row["fab_source"] for row in rows} == {"exact"}


R_SCRIPT = """
suppressMessages(library(survey)); options(survey.lonely.psu = "adjust", warn = -1)
d <- read.csv("in.csv"); d$y <- as.numeric(d$smokes == 1)
s <- {}
for (county in sort(unique(d$county[d$chosen]))) {{
  domain <- s[d$county == county & !is.na(d$y) & d$chosen, ]
  m <- svymean(~y, domain)
  limits <- c(NaN, NaN)
  if (degf(domain) > 0) limits <- attr(svyciprop(~y, domain, method = "beta"), "ci")
  cat(sprintf("%.15g", c(nrow(domain), coef(m), SE(m), degf(domain), limits)), "\\n")
}}
"""


STRATIFIED = "svydesign(~psu, strata = ~stratum, weights = ~weight, data = d)"
HALF_SAMPLES = 'svrepdesign(data=d, repweights="^rep", weights=~weight, type="BRR", mse=TRUE)'
HALF_SAMPLE_OPTIONS = {"replicates": "rep*", "replicate_type": "brr", "psu": None, "strata": None}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("r_design", "options"),
    [
        (STRATIFIED, {}),
        (STRATIFIED, {"where": {"chosen": True}}),
        ("svydesign(~psu, strata = ~lonely, weights = ~weight, data = d)", {"strata": "lonely"}),
        (
            "svydesign(~psu, strata = ~stratum, fpc = ~psus, weights = ~weight, data = d)",
            {"fpc": "psus"},
        ),
        (
            "svydesign(~1, fpc = ~share, weights = ~weight, data = d)",
            {"fpc": "share", "psu": None, "strata": None},
        ),
        (HALF_SAMPLES, HALF_SAMPLE_OPTIONS),
        (HALF_SAMPLES, HALF_SAMPLE_OPTIONS | {"where": "chosen!=FALSE"}),
    ],
)
def test_simulated_designs_match_r_survey_package(people, r_design, options):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(survey)"], capture_output=True).returncode
    ):
        pytest.skip("R's survey package is not installed")
    people["psus"], people["share"] = 100 * people.stratum, 0.2
    people["lonely"] = people.stratum.mask(people.psu == 7, 9)
    people["chosen"] = True
    if "where" in options:  # a subpopulation that misses a third of the PSUs
        people["chosen"] = (people.psu % 3 > 0) & (people.index % 4 > 0)
    people["chosen"] = people.chosen.map({True: "TRUE", False: "FALSE"})
    for k, factors in enumerate(np.random.default_rng(0).choice([0.5, 1.5], (16, 241))):
        people[f"rep{k}"] = people.weight * factors[people.psu]
    people.to_csv("in.csv", index=False)
    r_output = subprocess.check_output(["Rscript", "-"], input=R_SCRIPT.format(r_design), text=True)
    expected = np.loadtxt(r_output.splitlines())
    actual = survey("in.csv", **DESIGN | options, compare=True).to_pandas()[STATISTICS].to_numpy()
    expected[expected[:, 2] < 1e-12, 4:] = np.nan  # where R's interval is rounding error
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


def test_rows_outside_a_subpopulation_need_only_their_stratum_and_psu(people):
    is_adult = people.psu % 3 > 0
    people["age"] = np.where(is_adult, "adult", "child")
    expected = survey(people, **DESIGN, where={"age": "adult"})
    incomplete = people.assign(
        weight=people.weight.where(is_adult), smokes=people.smokes.where(is_adult, 9)
    )
    assert survey(incomplete, **DESIGN, where="age!=child").equals(expected)
    assert not survey(people[is_adult], **DESIGN)["se"].equals(expected["se"])


def test_summary_counts_used_and_excluded_rows():
    rows = ["a,1,1,x"] * 5 + ["b,0,2,x"] * 4 + ["a,1,1,z"] * 4 + [",1,1,x"] * 3 + ["a,9,1,x"] * 2
    path = write_input_file(
        "\n".join(["area,y,w,kind", *rows, "b,1,0,x", "Source: a made-up survey,,,"])
    )
    options = ["--domain", "area", "--y", "y", "--weight", "w", "--where", "kind=x", "--missing", 9]
    assert (
        "2 domains from 9 of 20 rows (left out: 1 as a footer, 4 by --where, 3 with no domain, "
        "2 with no answer, 1 with a weight of 0)" in run_cli("survey", path, *options).stderr
    )


def test_effective_sizes_match_reference_calculation(people):
    pooled = DESIGN | {"effective_size": "pooled"}
    rows = survey(people, **pooled, benchmark="none").set_index("county")
    respondents = people.dropna().assign(y=lambda answered: answered.smokes == 1)
    respondents["r"] = respondents.y - np.average(respondents.y, weights=respondents.weight)
    pairs = (
        respondents.reset_index()
        .merge(respondents.reset_index(), on=["county", "psu"])
        .query("index_x != index_y")
    )
    rho = (pairs.r_x * pairs.r_y).mean() / (respondents.r**2).mean()
    psu_squares = (respondents.groupby(["county", "psu"]).weight.sum() ** 2).groupby("county").sum()
    respondent_squares, squared_total = (
        (respondents.weight**2).groupby(respondents.county).sum(),
        respondents.groupby("county").weight.sum() ** 2,
    )
    assert rho > 0 and rows.n_eff.tolist() == pytest.approx(
        squared_total / ((1 - rho) * respondent_squares + rho * psu_squares)
    )
    assert survey(people, **pooled | {"psu": None})["n_eff"].tolist() == pytest.approx(
        squared_total / respondent_squares
    )

    annotated = annotate(rows[["n_eff", "estimate"]], benchmark="none")
    assert get_limits(annotated) == pytest.approx(get_limits(rows), rel=1e-9)
    nchs = survey(people, **DESIGN, effective_size="korn-graubard")
    assert (
        (nchs.n_eff <= nchs.n).all()
        and (nchs.n_eff < nchs.n).any()
        and nchs.fab_lower.notna().all()
    )


def test_outcome_codings_give_equal_results(people):
    expected = survey(people, **DESIGN)
    labels = people.smokes.map({1: "Y", 2: "N"})
    for smokes, options in (
        (2 - people.smokes, {"success": None}),
        (labels.fillna("Refused"), {"success": "y"}),
        (people.smokes.fillna(9), {"failure": 2}),
    ):
        assert survey(
            people.assign(smokes=smokes)[::-1], **DESIGN | options
        ).fab_upper.tolist() == pytest.approx(expected["fab_upper"].tolist())
    with raises_error("non-binary-outcome", "'1', '2'", "`success`"):
        survey(people, **DESIGN | {"success": None})
    with raises_error("value-not-found", "'3'"):
        survey(people, **DESIGN | {"success": 3})


@pytest.mark.parametrize(
    ("column", "value", "code", "mentions"),
    [
        ("weight", -1, "value-out-of-range", ["-1"]),
        ("weight", None, "value-out-of-range", [0]),
        ("psu", None, "missing-value", ["--psu"]),
    ],
)
def test_invalid_design_value_error_names_its_cell(people, column, value, code, mentions):
    people[column] = people[column].mask(people.index == 4, value)
    people.to_csv("in.csv", index=False)
    mentions = [f"row 5, column '{column}'", *mentions]
    assert_cli_error(code, "survey", "in.csv", *build_cli_arguments(DESIGN), mentions=mentions)


def test_total_row_is_rejected_and_whitespace_is_normalized(people):
    with raises_error("value-out-of-range", f"row {len(people) + 1}", "'weight'"):
        survey(pd.concat([people, people[:1].assign(weight=people.weight.sum())]), **DESIGN)
    spaced = people.county.mask(people.index == 3, people.county[3].replace(" ", "\u00a0"))
    assert survey(people.assign(county=spaced), **DESIGN).equals(survey(people, **DESIGN))


def test_zero_weights_and_blank_domains_stay_in_the_design(people):
    is_excluded = people.psu < 30
    expected = survey(people.assign(smokes=people.smokes.mask(is_excluded)), **DESIGN).dropna(
        subset="se"
    )
    for modified in (
        people.assign(weight=people.weight * ~is_excluded),
        people.assign(county=people.county.mask(is_excluded)),
    ):
        actual = survey(modified, **DESIGN).dropna(subset="se")
        assert actual.se.tolist() == pytest.approx(expected.se)
    assert survey(people[~is_excluded], **DESIGN)["se"].tolist() != pytest.approx(expected.se)


def test_covariates_must_be_constant_within_domains(people):
    baseline = survey(people, **DESIGN)
    areas = pd.DataFrame(
        {"county": baseline.county.str.upper(), "z": np.arange(len(baseline)) % 7 / 2}
    )
    rows = survey(people, **DESIGN, covariates="z", domains=areas[::-1])
    expected = annotate(
        baseline[["n_eff", "estimate"]].assign(z=areas.z), preset="recommended", covariates="z"
    )
    assert rows["mu"].tolist() == pytest.approx(expected.mu.tolist(), rel=1e-12)
    assert survey(
        people.merge(areas.assign(county=baseline.county)), **DESIGN, covariates="z"
    ).equals(rows)
    missing_covariate = survey(people, **DESIGN, covariates="z", domains=areas[1:]).to_dict(
        "records"
    )[0]
    assert (
        missing_covariate["tau2"] == 100
        and "z is missing" in missing_covariate["fab_note"]
        and missing_covariate["fab_upper"] < 1
    )
    with raises_error("column-varies-within-domain", "weight", "county"):
        survey(people, **DESIGN, covariates="weight")


def test_per_benchmark_and_reliability(people):
    respondents = people.dropna()
    overall = 100 * np.average(respondents.smokes == 1, weights=respondents.weight)
    rows = survey(people, **DESIGN, per=100, benchmark="overall", reliability="nchs", compare=True)
    assert rows.fab_p.tolist() == pytest.approx(
        survey(people, **DESIGN, per=100, benchmark=overall)["fab_p"].tolist()
    )
    assert get_limits(rows) == pytest.approx(100 * get_limits(survey(people, **DESIGN)))
    assert set(rows.fab_reliability[rows.n < 30]) == {"suppress"}
    assert set(rows.fab_reliability[rows.df < 8]) == {"suppress", "review"}
    assert set(rows.fab_reliability[rows.n > 120]) == {"publish"}


@pytest.mark.slow
def test_survey_study_coverage_and_width():
    run_cli("study", "survey", "-o", "out", "--replicates", 12)
    rows = {
        (row["design"], row["interval"]): row
        for row in parse_csv(Path("out/summary.csv").read_text())
    }
    # Over 20 seeds, coverage is 0.975 and 0.985 ± 0.004, and 0.89 ± 0.01 at the raw n. The ratio of
    # widths is 0.89 ± 0.004 under the first design, and ± 0.019 under the second.
    for design, max_width_ratio in {"stratified": 0.92, "two-stage": 0.99}.items():
        assert float(rows[design, "FAB at conservative"]["mean_coverage"]) > 0.95
        assert float(rows[design, "FAB at pooled"]["mean_coverage"]) > 0.95
        assert float(rows[design, "FAB at pooled"]["width_ratio"]) < max_width_ratio
    assert float(rows["two-stage", "Clopper-Pearson at raw n"]["mean_coverage"]) < 0.94


def test_warning_names_domain_labels_treated_as_missing(issued_warnings):
    path = write_input_file("area,y\nNA,1\nEMEA,0\n9,1\n")
    assert survey(path, domain="area", y="y")["area"].to_pylist() == ["9", "EMEA"]
    assert "'NA' is taken as blank. If it is a name, give `missing`" in issued_warnings.text
    assert survey(path, domain="area", y="y", missing=9)["area"].to_pylist() == ["EMEA", "NA"]
    assert "'9' is blank by `missing`" in issued_warnings.text
    countries = write_input_file("area,y\n" + "ZA,1\n" * 600 + "NA,0\n")
    assert survey(countries, domain="area", y="y")["area"].to_pylist() == ["NA", "ZA"]


def test_survey_accepts_reticulate_column_types(people):
    """reticulate passes R's factors as categoricals, and its whole numbers as doubles."""
    from_r = people.astype({"county": "category", "stratum": float, "psu": float})
    from_r["smokes"] = people.smokes.map({1: "1", 2: "2"}).astype("category")
    options = DESIGN | {"success": 1.0, "failure": np.array([2.0])}
    actual = survey(from_r, **options, where={"stratum": [1.0, 2.0]})
    assert actual.equals(survey(people, **DESIGN, where=["stratum=1", "stratum=2"]))
