import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, POLL, build_cli_arguments, get_public_data_path, run_cli

from fabtables import fit

STATES = ["CA", "TX", "NY", "FL", "GA", "MA"]
# From lme4 2.0.6 on R 4.5.3, for ces2018-poll/CES_data_aggregated.csv:
#   glmer(cbind(positive, total - positive) ~ FORMULA, poll, binomial, glmerControl("bobyqa"))
# Each entry has the options, fixef() with standard errors, VarCorr()'s sds, and ranef() of STATES.
GLMER_FITS = {
    "sex + race + repvote + (1 | age) + (1 | edu) + (1 | state)": (
        {"fixed": "sex,race,repvote", "varying": "age,edu"},
        {
            "intercept": (-1.9663, 0.2961),
            "sex=male": (0.2473, 0.0602),
            "race=other": (0.4683, 0.1300),
            "race=white": (0.5461, 0.1120),
            "repvote": (2.2146, 0.4452),
        },
        {"age": 0.2458, "edu": 0.2433, "state": 0.1913},
        [0.1345, 0.1062, -0.2078, 0.0037, 0.3648, -0.1872],
    ),
    "sex + race + edu + (1 | state) + (1 | state:age)": (
        {"fixed": "sex,race,edu", "varying": "state:age"},
        {
            "intercept": (-1.0213, 0.1310),
            "sex=male": (0.2802, 0.0605),
            "race=other": (0.4598, 0.1314),
            "race=white": (0.6372, 0.1122),
            "edu=hs": (0.2585, 0.0838),
            "edu=no hs": (0.4583, 0.1640),
            "edu=post-grad": (-0.3087, 0.1022),
            "edu=some college": (0.1632, 0.0808),
        },
        {"state:age": 0.2728, "state": 0.2754},
        [-0.1693, 0.1929, -0.4426, -0.0064, 0.4320, -0.4377],
    ),
}


@pytest.mark.parametrize("formula", GLMER_FITS)
def test_coefficients_match_glmer(formula):
    options, fixed_effects, scales, state_effects = GLMER_FITS[formula]
    poll = pd.read_csv(get_public_data_path("ces2018-poll/CES_data_aggregated.csv"))
    result = fit(
        poll, poll.rename(columns={"total": "people"}), domain="state", y="positive", n="total",
        population_count="people", engine="laplace", **options,
    )  # fmt: skip
    summary = result.coefficients.set_index("term")
    assert list(summary.index) == [*fixed_effects, *scales]
    estimates, errors = np.array(list(fixed_effects.values())).T
    fixed_summary = summary[summary.kind == "coefficient"]
    assert (abs(fixed_summary.estimate - estimates) < 0.2 * errors).all()
    # glmer ignores the uncertainty of the scales, which matters for the intercept.
    assert fixed_summary.se.tolist()[1:] == pytest.approx(errors[1:], rel=0.1)
    for term, scale in scales.items():
        assert abs(summary.estimate[term] - scale) < summary.se[term], term
    draws = result.draws[[f"effect:state={state}" for state in STATES]]
    assert (abs(draws.mean() - state_effects) < 0.25 * draws.std()).all()


def test_coefficients_summarize_draws_at_the_level():
    files = [pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("poll", "census")]
    result = fit(*files, **POLL, engine="laplace", level=0.8)
    draws = result.draws[["intercept", "beta:sex=male", "sigma:age", "sigma:district"]]
    assert result.coefficients.term.tolist() == ["intercept", "sex=male", "age", "district"]
    np.testing.assert_allclose(
        result.coefficients[["estimate", "se", "lower", "upper"]].T.to_numpy(float),
        [draws.mean(), draws.std(), draws.quantile(0.1), draws.quantile(0.9)],
    )


def test_info_lists_coefficients():
    files = EXAMPLES / "poll.csv", EXAMPLES / "census.csv"
    options = [*build_cli_arguments(POLL), "--engine", "laplace", "-o", "districts.csv"]
    run_cli("fit", files[0], "--population", files[1], *options)
    lines = run_cli("info", "districts.csv").stdout.splitlines()
    for row in fit(*files, **POLL, engine="laplace").coefficients.to_pylist():
        assert any(row["term"] in line and f"{row['estimate']:.6g}" in line for line in lines)
