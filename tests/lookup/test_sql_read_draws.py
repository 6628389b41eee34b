"""fab_read_draws, on real output of Stan and on invented files."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, get_public_data_path
from standalone_client import CLIENT_VERSIONS, QueryError, format_arguments, start_client

ROWS = "lp__,theta.1,theta.2\n0,0.1,0.2\n0,0.3,0.4\n"
DRAWS = [[1, "1", 0.1], [1, "2", 0.2], [2, "1", 0.3], [2, "2", 0.4]]
WITH_WARMUP = ROWS.replace("\n", "\n0,0.9,0.9\n0,0.8,0.8\n", 1)


@pytest.fixture(scope="module", params=CLIENT_VERSIONS)
def read_draws(tables, request):
    with start_client(tables, request.param) as run_query:
        yield lambda files, **options: run_query(
            f"FROM fab_read_draws({files!r}{format_arguments(options)})"
        )


def format_settings(**settings):
    return "".join(
        f"#   {name} = {value}\n" for name, value in ({"stan_version_major": 2} | settings).items()
    )


def write_chains(*contents):
    for number, content in enumerate(contents, 1):
        Path(f"chain-{number}.csv").write_bytes(content.encode())
    return "chain-*.csv"


@pytest.mark.parametrize(
    ("pattern", "variable", "draw_count"),
    [
        ("bern?.csv", "theta", 1000),
        ("bernoulli_warmup.csv", "theta", 1000),
        ("bern_fitted_params_thin.csv", "theta", 100),
        ("multidim_vars.csv", "y_rep", 20),
        ("no_param_hmc_sample.csv", "y_sim", 100),
        ("output_warmup?.csv", "Z", 100),
    ],
)
def test_real_chains_have_their_last_rows_as_draws(read_draws, pattern, variable, draw_count):
    directory = get_public_data_path("stan-csv")
    chains = [pd.read_csv(path, comment="#") for path in sorted(directory.glob(pattern))]
    expected = pd.concat(chain[-draw_count:] for chain in chains).filter(regex=rf"^{variable}\b")
    elements = [name.partition(".")[2].replace(".", ",") or "1" for name in expected]
    rows = read_draws(str(directory / pattern), variable=variable)
    assert rows.columns.tolist() == ["draw", "element", "value"] and len(rows) == expected.size
    np.testing.assert_allclose(
        rows.pivot(index="draw", columns="element", values="value")[elements], expected, 1e-14
    )


def test_real_variational_output_excludes_its_mean(read_draws):
    path = get_public_data_path("stan-csv/bern_variational_params.csv")
    assert read_draws(str(path)).value.tolist() == pd.read_csv(path, comment="#").theta[1:].tolist()


@pytest.mark.parametrize(
    ("name", "variable", "message"),
    [
        ("bern_optimized_params", "theta", "optimiser output"),
        ("eight_schools_mle_iters", "theta", "optimiser output"),
        ("rstan_doc_ex_incomplete_2", "mu", "truncated: .* 100 draws after warm-up, and it has 70"),
        ("cmdstan-2-35-0-stansummary", "theta", "no variable theta"),
        ("multidim_vars", "theta", "one of beta, frac_60, y_rep"),
    ],
)
def test_real_files_without_usable_draws_are_rejected(read_draws, name, variable, message):
    with pytest.raises(QueryError, match=message):
        read_draws(str(get_public_data_path(f"stan-csv/{name}.csv")), variable=variable)


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        ROWS.rstrip(),
        "\ufeff" + format_settings(num_samples=2, thin=1) + ROWS,
        (format_settings(num_samples=2) + ROWS + "\n# Elapsed Time\n").replace("\n", "\r\n"),
        format_settings(num_samples=2, num_warmup=2, save_warmup="false (Default)") + ROWS,
        format_settings(num_samples=2, num_warmup=2, save_warmup="true") + WITH_WARMUP,
        format_settings(num_samples=4, num_warmup=5, save_warmup=1, thin=3) + WITH_WARMUP,
        format_settings(iter=4, warmup=2, save_warmup=1) + WITH_WARMUP,
        format_settings(num_samples=2, num_warmup=9, save_warmup=1, algorithm="fixed_param") + ROWS,
        format_settings() + WITH_WARMUP.replace("0.8\n", "0.8\n# Adaptation terminated\n"),
        format_settings(stan_version_minor=36, method="generate_quantities") + ROWS,
        format_settings(method="laplace", draws=2) + ROWS,
        '"","theta[1]","theta_raw[1,2]","theta[2]"\n"1",0.1,7,0.2\n"2",0.3,7,0.4\n',
        ",theta.1.,theta2.1,theta.2.\n0,0.1,x,0.2\n1,0.3,x,0.4\n",
    ],
)
def test_only_draws_are_read(read_draws, content):
    assert read_draws(write_chains(content)).to_numpy().tolist() == DRAWS


def test_draws_are_numbered_across_chains_with_different_settings(read_draws):
    write_chains(
        format_settings(num_samples=2, num_warmup=2, save_warmup=1) + WITH_WARMUP,
        (format_settings(num_samples=2) + ROWS).replace("\n", "\r\n"),
    )
    Path("chain-3.csv.gz").write_bytes(gzip.compress((format_settings() + ROWS).encode()))
    rows = read_draws(["chain-1.csv", "chain-2.csv", "chain-3.csv.gz"])
    assert rows.draw.tolist() == np.repeat(range(1, 7), 2).tolist()
    assert rows.value.tolist() == 3 * [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize("distinct_count", [5000, 7])
def test_draws_keep_their_order_with_and_without_repeated_lines(read_draws, distinct_count):
    values = [index % distinct_count for index in range(5000)]
    content = "theta\n" + "".join(f"{value}\n" for value in values)
    rows = read_draws(write_chains(content, content))
    assert rows.draw.tolist() == list(range(1, 10_001))
    assert rows.value.tolist() == 2 * values


def test_matrices_names_and_non_finite_values(read_draws):
    header = "p.1.1,p.2.1,p[1,2],p[O'Brien, IA],p.3.1\n"
    rows = read_draws(write_chains(header + "nan,inf,-inf,1e-005,+inf\n"), variable="p")
    assert rows.element.tolist() == ["1,1", "2,1", "1,2", "O'Brien, IA", "3,1"]
    np.testing.assert_equal(rows.value.to_numpy(), [np.nan, np.inf, -np.inf, 1e-5, np.inf])


def test_old_generated_quantities_need_warmup_rows(read_draws):
    settings = format_settings(stan_version_minor=35, method="generate_quantities")
    files = write_chains(settings + WITH_WARMUP)
    with pytest.raises(QueryError, match="warmup_rows := 0"):
        read_draws(files)
    assert read_draws(files, warmup_rows=2).to_numpy().tolist() == DRAWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "chain-2.csv is truncated: it ends before its first draw"),
        (format_settings(), "chain-2.csv is truncated: it ends before"),
        (format_settings(num_warmup=9, save_warmup=1) + ROWS, "it ends before its first draw"),
        (format_settings(num_samples=3) + ROWS, "chain-2.csv is truncated: .* 3 draws .* has 2"),
        (format_settings(num_samples=1) + ROWS, "chain-2.csv is not one chain"),
        (format_settings(num_samples=2) + ROWS[:-2], "its last line is incomplete"),
        ((format_settings() + ROWS[:-2]).replace("\n", "\r\n"), "its last line is incomplete"),
        (ROWS + "0,0.5\n", "a line has 2 fields, and the header has 3"),
        (ROWS + "0,0.5,NA\n", r"chain-2.csv has 'NA' for theta\[2\]"),
        (ROWS.replace("theta.2", "theta.3"), "chain-1.csv and chain-2.csv have different columns"),
    ],
)
def test_a_bad_chain_is_rejected(read_draws, content, message):
    with pytest.raises(QueryError, match=message):
        read_draws(write_chains(ROWS, content))


def test_weighted_draws_are_rejected(read_draws):
    with pytest.raises(QueryError, match="Resample"):
        read_draws(str(CASES / "weighted.csv"))
