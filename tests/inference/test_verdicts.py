"""Verdicts against a benchmark, and the NCHS reliability flags."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    TAIL_METHODS,
    assert_cli_error,
    generate_areas,
    raises_error,
    read_cli_rows,
    write_input_file,
)
from scipy import special, stats

from fabtables import annotate, spending

CLOPPER_PEARSON = {"method": "clopper-pearson"}


def test_fab_p_value_matches_its_formula():
    frame = pd.DataFrame(generate_areas(300))
    rows = annotate(frame, benchmark=0.2, test="fab")
    s = spending(0.2, n=frame.n, mu=frame.mu, tau2=frame.tau2, **CLOPPER_PEARSON)
    high, low = stats.binom.sf(frame.y - 1, frame.n, 0.2), stats.binom.cdf(frame.y, frame.n, 0.2)
    assert rows.fab_p.tolist() == pytest.approx(
        np.minimum(1, np.minimum(high / s, low / (1 - s))), rel=1e-9
    )
    assert rows.fab_q.tolist() == pytest.approx(stats.false_discovery_control(rows.fab_p))
    side = np.where(frame.y / frame.n > 0.2, "higher", "lower").astype(object)
    tiers = [rows.fab_q <= 0.05, rows.fab_p <= 0.05]
    assert (
        rows.fab_versus.tolist() == np.select(tiers, [side, "possibly " + side], "similar").tolist()
    )


@pytest.mark.parametrize("test", ["classical", "fab"])
@pytest.mark.parametrize("method", TAIL_METHODS)
def test_p_value_is_significant_iff_interval_excludes_benchmark(method, test):
    frame = pd.DataFrame(generate_areas(3000, n=(2, 5000))).assign(goal=np.linspace(1, 70, 3000))
    rows = annotate(frame, benchmark="goal", per=100, level=0.9, method=method, test=test)
    is_excluded = (rows.goal < rows.fab_lower) | (rows.goal > rows.fab_upper)
    assert ((rows.fab_p <= 0.1) == is_excluded).all() and 0.3 < is_excluded.mean() < 0.9


def test_overall_is_each_groups_pooled_rate_or_the_total_that_covers_a_blank_area():
    frame = pd.DataFrame(generate_areas(20)).assign(
        year=[1, 2] * 10, area=list("abcdefghijklmnopqrst")
    )
    sums = frame.groupby("year")[["y", "n"]].transform("sum")
    n, y = [sums.n[0] + 50, 50], [sums.y[0] + 9, None]
    pooled = np.where(frame.year == 1, y[0] / n[0], sums.y / sums.n)
    expected = annotate(frame.assign(pooled=pooled), benchmark="pooled", by="year").fab_q
    extra_rows = pd.DataFrame(
        {"area": ["Total", "u"], "n": n, "y": y, "mu": 0, "tau2": 1, "year": 1}
    )
    rows = annotate(
        pd.concat([frame, extra_rows]), benchmark="overall", by="year", **CLOPPER_PEARSON
    )
    assert rows.fab_q[:20].tolist() == pytest.approx(expected) and rows.fab_versus[20:].isna().all()


@pytest.mark.slow
def test_the_false_discovery_rate_holds_under_held_out_priors():
    """Uneven sizes, and rates that no normal prior fits: most equal the benchmark."""
    rng, false_discovery_proportions, true_positive_count = np.random.default_rng(0), [], 0
    n = np.rint(np.exp(rng.uniform(2, 7, 150)))
    is_non_null = np.arange(150) < 30
    true_values = special.expit(special.logit(0.2) + is_non_null * rng.choice([-0.5, 0.9], 150))
    for _ in range(40):
        frame = pd.DataFrame({"n": n, "y": rng.binomial(n.astype(int), true_values)})
        is_flagged = annotate(frame, benchmark=0.2).fab_versus.isin(["higher", "lower"])
        false_discovery_proportions.append(
            (is_flagged & ~is_non_null).sum() / max(is_flagged.sum(), 1)
        )
        true_positive_count += (is_flagged & is_non_null).sum()
    assert np.mean(false_discovery_proportions) < 0.05 and true_positive_count > 40 * 10


def test_invalid_benchmarks_are_rejected():
    path = write_input_file("n,y,mu,tau\n50,5,-1,1\n")
    arguments = "annotate", path, "--benchmark", "overall", "--preset", "paper"
    mentions = ["--method clopper-pearson"]
    assert_cli_error("option-unsupported-for-method", *arguments, mentions=mentions)
    with raises_error("benchmark-out-of-range", 12, "below 1"):
        annotate(path, benchmark=12, **CLOPPER_PEARSON)
    with raises_error("column-not-found", "'goal'"):
        annotate(path, benchmark="goal", **CLOPPER_PEARSON)


def test_reliability_flags_match_nchs_rules():
    cases = {(29, 2): "suppress", (36, 18): "suppress", (50, 25): "publish", (100, 5): "suppress"}
    cases |= {(150, 1): "publish", (100, 0): "review", (30, 30): "review", (0, 0): ""}
    text = "n,y\n" + "".join(f"{n},{y}\n" for n, y in cases)
    options = ["--mu", 0, "--tau", 1, "--reliability", "nchs"]
    assert [
        row["fab_reliability"]
        for row in read_cli_rows("annotate", write_input_file(text), *options)
    ] == list(cases.values())
    rates = read_cli_rows(
        "annotate", write_input_file("n,y\n90001,9\n90001,10\n"), *options, "--per", 100000
    )
    assert [row["fab_reliability"] for row in rates] == ["suppress", "publish"]


@pytest.mark.parametrize(
    ("options", "distribution"),
    [({}, stats.binom(400, 0.2)), ({"exposure": "n"}, stats.poisson(80))],
)
def test_very_small_mid_p_values_match_scipy(options, distribution):
    y = np.array([0, 15, 22, 150, 170])
    rows = annotate(
        {"n": [400] * 5, "y": y}, mu=-1, tau=1, method="mid-p", benchmark=0.2, **options
    )
    tails = np.minimum(distribution.cdf(y - 1), distribution.sf(y)) + distribution.pmf(y) / 2
    np.testing.assert_allclose(rows["fab_p"], 2 * tails, rtol=1e-8)
