import os
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COMMAND,
    EXAMPLES,
    POLL,
    assert_cli_error,
    build_cli_arguments,
    get_limits,
    get_public_data_path,
)
from monte_carlo_tolerances import MAX_STANDARD_ERRORS, compute_monte_carlo_error
from scipy import stats

from fabtables import fit
from fabtables._estimators.mrp.laplace import SCALE_POINT_COUNT

POLL_FILES = [EXAMPLES / "poll.csv", "--population", EXAMPLES / "census.csv"]


@pytest.mark.slow
def test_laplace_matches_stan_on_ces_poll():
    files = [
        get_public_data_path(f"ces2018-poll/{name}.csv")
        for name in ("poll_binomial_prep", "pstrat_poll")
    ]
    columns = {"domain": "state", "y": "positive", "n": "total", "population_count": "total"}
    columns |= {"fixed": "sex,repvote", "varying": "race,age,edu"}
    stan, laplace = (fit(*files, **columns, engine=engine) for engine in ("stanli", "laplace"))
    # Over 19 seeds, R-hat is 1.004 ± 0.001, with no divergence.
    assert stan.diagnostics.rhat < 1.02 and stan.diagnostics.divergences < 20
    assert stan.domains["fab_source"].to_pylist() == ["exact"] * 50
    assert laplace.domains.schema == stan.domains.schema
    assert laplace.draws.schema == stan.draws.schema
    laplace_limits, stan_limits = get_limits(laplace.domains), get_limits(stan.domains)
    assert (
        np.median(
            np.abs(laplace_limits - stan_limits).max(axis=0) / (stan_limits[1] - stan_limits[0])
        )
        < 0.03
    )
    a, b = (result.draws.to_pandas().drop(columns=["chain", "draw"]) for result in (stan, laplace))
    # Approximation error, averaged over 14 seeds: 0.1 sd in a parameter, 4% in a rate's sd.
    differences, is_scale = abs(a.mean() - b.mean()) / a.std(), a.columns.str.startswith("sigma")
    assert differences[~is_scale].max() < 0.1 + MAX_STANDARD_ERRORS * np.sqrt(
        1 / stan.diagnostics.ess + 1 / len(b)
    )
    assert (
        differences[is_scale].max() < 0.16 + MAX_STANDARD_ERRORS * 0.075
    )  # few importance samples
    a, b = a.filter(like="theta"), b.filter(like="theta")
    error = np.hypot(compute_monte_carlo_error(a, 4, "sd"), compute_monte_carlo_error(b, 4, "sd"))
    assert (abs(a.std() - b.std()) < 0.04 * a.std() + MAX_STANDARD_ERRORS * error).all()


def test_laplace_uses_hyperpriors_and_seed():
    files = EXAMPLES / "poll.csv", EXAMPLES / "census.csv"
    narrow_hyperpriors = {"scale": "normal(0.01)", "fixed": "normal(0.01)"}
    draws = fit(*files, **POLL, engine="laplace", hyperpriors=narrow_hyperpriors).draws.to_pandas()
    # The prior dominates the likelihood. A half-normal has mean 0.8 and sd 0.6 times its scale.
    error = 0.006 / np.sqrt(SCALE_POINT_COUNT)
    assert draws["sigma:district"].mean() == pytest.approx(0.008, abs=MAX_STANDARD_ERRORS * error)
    assert draws["beta:sex=male"].std() == pytest.approx(
        0.01, rel=MAX_STANDARD_ERRORS / np.sqrt(2 * len(draws))
    )
    first, same_seed, other_seed = (
        fit(*files, **POLL, engine="laplace", seed=seed).domains for seed in (1, 1, 2)
    )
    assert first == same_seed != other_seed


@pytest.mark.parametrize(
    ("n", "rate"), [(30, 0), (30, 1), (1, 0.5), (2 * 10**9, 0.3), (10**6, 1e-6)]
)
@pytest.mark.slow
def test_laplace_handles_extreme_counts(n, rate):
    cells = pd.DataFrame({"d": np.arange(40) // 2, "g": ["a", "b"] * 20, "n": n, "people": 1})
    # Use permuted binomial quantiles, since a random sample could be atypical.
    cells["y"] = stats.binom.ppf((17 * np.arange(40) % 40 + 0.5) / 40, n, rate)
    rows = fit(
        cells[2:], cells, domain="d", y="y", n="n", population_count="people", varying="g",
        engine="laplace",
    ).domains  # fmt: skip
    assert rows.fab_source.tolist() == ["invalid"] + ["exact"] * 19
    assert ((rows.fab_lower <= rate) & (rate <= rows.fab_upper)).sum() >= 16
    assert rows.posterior_mean.tolist() == pytest.approx([rate] * 20, abs=0.25 if n == 1 else 0.01)


@pytest.mark.parametrize("prior", ["gaussian-process", "global-local"])
def test_laplace_rejects_unsupported_domain_priors(prior):
    options = [
        "--engine",
        "laplace",
        "--domain-prior",
        prior,
        "--domains",
        EXAMPLES / "districts.csv",
    ]
    command = ["fit", *POLL_FILES, *build_cli_arguments(POLL), *options]
    assert_cli_error("prior-unsupported-by-engine", *command, mentions=[prior])


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="uses SIGTERM")
def test_long_stan_fit_warns_shows_progress_and_stops_on_sigterm():
    options = [
        *build_cli_arguments(POLL),
        "--engine",
        "stanli",
        "--warmup",
        "5000000",
        "--draws",
        "10",
    ]
    master_fd, slave_fd = os.openpty()  # on a terminal, the bar is drawn without delay
    pytest.importorskip("termios").tcsetwinsize(slave_fd, (24, 100))
    with subprocess.Popen([*COMMAND, "fit", *POLL_FILES, *options], stderr=slave_fd) as process:
        os.close(slave_fd)
        stderr = b""
        while b"sampling:" not in stderr:
            stderr += os.read(master_fd, 1000)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 128 + signal.SIGTERM
    os.close(master_fd)
    assert b"This will be long" in stderr and b"--engine laplace" in stderr
