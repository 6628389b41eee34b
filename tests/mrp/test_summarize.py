from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXAMPLES,
    assert_cli_error,
    get_numeric_columns,
    get_public_data_path,
    raises_error,
    read_cli_rows,
    skip_without_cmdstan,
    write_input_file,
)
from scipy.special import expit, logit

from fabtables import connect, summarize
from fabtables._estimators.mrp import engines


@pytest.fixture
def draws():
    return pd.read_csv(EXAMPLES / "draws.csv")


@pytest.fixture
def cells():
    return pd.read_csv(EXAMPLES / "cells.csv")


def write_stan_csv(values, settings="num_samples = 3", marker=None, name="chain.csv"):
    lines = [f"-1,{value}" for value in values]
    if marker is not None:
        lines.insert(marker, "# Adaptation terminated")
    header_lines = ["stan_version_major = 2", "method = sample (Default)", *settings.split("; ")]
    return write_input_file(
        "".join(f"# {line}\n" for line in header_lines) + "\n".join(["lp__,theta", *lines, ""]),
        name,
    )


def test_summarize_matches_stansummary():
    chains = [get_public_data_path(f"stan-csv/bern{k}.csv") for k in range(1, 5)]
    summary = pd.read_csv(
        get_public_data_path("stan-csv/cmdstan-2-35-0-stansummary.csv"), comment="#", index_col=0
    )
    (row,) = read_cli_rows("summarize", *chains, "--level", 0.9)
    assert float(row["posterior_mean"]) == pytest.approx(summary.Mean["theta"], rel=1e-10)
    limits = get_numeric_columns([row], "credible_lower", "credible_upper")
    assert limits == pytest.approx(summary.loc["theta", ["5%", "95%"]].tolist(), abs=5e-4)
    assert_cli_error(
        "variable-not-found",
        "summarize",
        get_public_data_path("stan-csv/cmdstan-2-35-0-stansummary.csv"),
        mentions=["'theta'"],
    )


@pytest.mark.parametrize(
    ("name", "variable", "warmup", "elements"),
    [
        ("bernoulli_warmup", "theta", 1000, 1),
        ("bern_fitted_params_thin", "theta", 100, 1),
        ("output_warmup1", "Z", 100, 24),
        ("output_warmup2", "x", 100, 3),
        ("multidim_vars", "y_rep", 0, 60),
        ("no_param_hmc_sample", "eta", 0, 20),
    ],
)
def test_summarize_drops_warmup_from_cmdstan_output(name, variable, warmup, elements):
    path = get_public_data_path(f"stan-csv/{name}.csv")
    post_warmup_draws = pd.read_csv(path, comment="#").filter(regex=rf"^{variable}(\.|$)")[warmup:]
    result = summarize(path, variable=variable, scale="logit").to_pandas()
    assert len(result) == elements
    assert [name.replace("[", ".").replace(",", ".").strip("]") for name in result.domain] == list(
        post_warmup_draws
    )
    assert result.posterior_mean.tolist() == pytest.approx(expit(post_warmup_draws).mean().tolist())


@pytest.mark.parametrize(
    ("settings", "marker", "warmup"),
    [
        ("num_samples = 3; num_warmup = 2; save_warmup = 1", 2, 2),
        ("num_samples = 5; num_warmup = 3; save_warmup = true; thin = 2", None, 2),
        ("num_samples = 3; num_warmup = 9; save_warmup = 1; algorithm = fixed_param", None, 0),
    ],
)
def test_summarize_derives_warmup_count_from_header(settings, marker, warmup):
    path = write_stan_csv([0.9] * warmup + [0.1, 0.2, 0.3], settings, marker)
    assert summarize(path)["posterior_mean"][0].as_py() == pytest.approx(0.2)


def test_summarize_rejects_invalid_chains():
    assert_cli_error(
        "draw-count-mismatch", "summarize", write_stan_csv([0.1, 0.2]), mentions=["3 draws"]
    )
    complete_text = Path(write_stan_csv([0.1, 0.2, 0.35])).read_text()
    assert_cli_error(
        "malformed-chain", "summarize", write_input_file(complete_text[:-2]), mentions=["row 3"]
    )
    path = write_stan_csv([0.1, "nan", 0.2])
    assert_cli_error("non-finite-draw", "summarize", path, mentions=["draw 2", "theta"])
    path = write_stan_csv([0.1, -2, 0.2])
    assert_cli_error("draws-out-of-range", "summarize", path, mentions=["--scale logit"])
    assert_cli_error(
        "variable-not-found", "summarize", path, "--variable", "p", mentions=["'p'", "'theta'."]
    )


def test_summarize_is_invariant_to_draws_format(draws):
    expected = summarize(draws)
    assert expected.mu.tolist() == pytest.approx(logit(draws).mean().tolist())
    assert expected.tau2.tolist() == pytest.approx(logit(draws).var().tolist())
    dotted = draws.rename(columns=lambda name: name.replace("[", ".").strip("]")).assign(
        **{"theta_raw.1": 5}
    )
    dotted[dotted.columns[::-1]].to_csv("dotted.csv")
    draws.to_parquet("draws.parquet")
    for draws_input in ("dotted.csv", "draws.parquet", [draws[:50], draws[50:]]):
        pd.testing.assert_frame_equal(summarize(draws_input).to_pandas(), expected)
    pd.testing.assert_frame_equal(summarize(logit(draws), scale="logit"), expected)


def test_summarize_warns_on_probabilities_with_logit_scale(draws, issued_warnings):
    summarize(draws, scale="logit")
    assert "leave out `scale`" in issued_warnings.text


@pytest.mark.slow
def test_summarize_accepts_cmdstanpy_fit(monkeypatch):
    if engines.choose_engine("auto") != "cmdstan":
        skip_without_cmdstan("no CmdStan is installed, so no cmdstanpy fit was made")
    import cmdstanpy

    from fabtables import fit

    fits, sample = [], cmdstanpy.CmdStanModel.sample

    def record_sample(model, data, **options):
        fits.append(sample(model, data, **options | {"output_dir": "chains", "save_warmup": False}))
        return fits[-1]

    monkeypatch.setattr(cmdstanpy.CmdStanModel, "sample", record_sample)
    files = EXAMPLES / "poll.csv", EXAMPLES / "census.csv"
    fit(
        *files,
        domain="district",
        y="yes",
        n="asked",
        population_count="people",
        chains=2,
        draws=100,
    )
    expected = fits[0].stan_variable("domain_effect").mean(axis=0)
    for draws_input in (fits[0], sorted(Path("chains").glob("*.csv"))):
        assert summarize(draws_input, variable="domain_effect", scale="logit")[
            "mu"
        ].to_pylist() == pytest.approx(expected)


def test_summarize_reads_labels_and_counts_from_domains(draws, cells):
    result = summarize(draws, domains=cells.drop(columns="domain"))
    assert result.element.tolist() == cells.element.tolist()
    assert result.estimate.tolist() == pytest.approx((cells.y / cells.n).tolist())
    assert result.n_eff.tolist() == pytest.approx(cells.n.tolist())
    with raises_error("element-count-mismatch", "5 rows", "theta", "6 elements"):
        summarize(draws, domains=cells[1:])
    with raises_error("multiple-rows-per-area", "`population_count`"):
        summarize(draws, domains=cells, domain="domain")


@pytest.mark.slow
def test_python_and_sql_poststratify_cell_draws_identically(draws, cells):
    cells.loc[[3, 4, 5], ["n", "y"]] = 0
    python = summarize(
        draws, domains=cells, domain="domain", population_count="population", preset="paper"
    )
    north = np.average(draws.iloc[:, :2], weights=cells.population[:2], axis=1)
    assert python.mu[0] == pytest.approx(logit(north).mean())
    assert python.credible_upper[0] == pytest.approx(np.quantile(north, 0.975))
    with connect() as connection:
        for name, frame in {
            "draws": draws,
            "logits": logit(draws),
            "cells": cells,
            "fewer": cells[1:],
        }.items():
            connection.register(name, frame)
        for arguments in ("'draws', 'cells'", "'logits', 'cells', scale := 'logit'"):
            pd.testing.assert_frame_equal(
                connection.sql(f"FROM fab_summarize({arguments}, preset := 'paper')").df(),
                python,
            )
        for arguments, message in (
            ("'draws', 'fewer'", "one row for each element"),
            ("'logits', 'cells'", "outside"),
        ):
            with pytest.raises(duckdb.Error, match=message):
                connection.sql(f"FROM fab_summarize({arguments})").fetchall()


def test_summarize_matches_rows_by_element_and_keeps_na_label(draws, cells):
    options = {"domain": "domain", "population_count": "population"}
    expected = summarize(draws, domains=cells, **options)["mu"].tolist()
    reversed_result = summarize(draws, domains=cells[::-1].replace("West", "NA"), **options)
    assert reversed_result["mu"].tolist() == pytest.approx(expected[::-1])
    assert reversed_result["domain"][0] == "NA"
    with raises_error("invalid-element-column", "1 to 6"):
        summarize(draws, domains=cells.assign(element=1), **options)
    with raises_error("duplicate-chain"):
        summarize([draws, draws])
