"""`annotate` replaces the intervals and verdicts in the output of `fit` and `summarize`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    build_cli_arguments,
    get_limits,
    get_numeric_columns,
    parse_csv,
    read_cli_rows,
    run_cli,
)
from scipy import stats

from fabtables import annotate, connect, describe, fit, interval

POLL_FILES = EXAMPLES / "poll.csv", EXAMPLES / "census.csv"
FIT_OPTIONS = POLL | {"engine": "laplace", "draws": 100, "compare": True}
VERDICT_COLUMNS = {"fab_benchmark", "fab_p", "fab_q", "fab_versus"}


@pytest.fixture(scope="module")
def fitted():
    return fit(*POLL_FILES, **FIT_OPTIONS).domains


def annotate_via_transport(transport, table, options):
    """Return `annotate`'s output as a pandas DataFrame, where `transport` carries its input."""
    if transport == "pandas":
        return annotate(table.to_pandas(), **options)
    if transport == "polars":
        return annotate(pl.from_arrow(table), **options).to_pandas()
    if transport == "arrow":
        return annotate(table, **options).to_pandas()

    def format_flags(options):
        return [part for part in build_cli_arguments(options) if part is not True]

    command = ["fit", POLL_FILES[0], "--population", POLL_FILES[1], *format_flags(FIT_OPTIONS)]
    path, stdin = f"fit.{transport}", None
    if transport == "pipe":
        path, stdin = "-", run_cli(*command).stdout
    else:
        run_cli(*command, "-o", path)
    run_cli("annotate", path, *format_flags(options), "-o", "out.parquet", stdin=stdin)
    return pd.read_parquet("out.parquet")


@pytest.mark.parametrize(
    "transport",
    [
        *("pandas", "polars", "arrow"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("pipe", "csv", "parquet")),
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compare": True, "level": 0.8},
        {"method": "wilson"},
        {"where": "district=District B"},
        {"suffix": "_2", "level": 0.8},
    ],
    ids=str,
)
def test_annotate_recomputes_intervals_from_model_priors(fitted, transport, options):
    rows, source = annotate_via_transport(transport, fitted, options), fitted.to_pandas()
    if "where" in options:
        source = source[source.district == "District B"]
    suffix, level = options.get("suffix", ""), options.get("level", 0.95)
    expected = interval(
        n=source.n_eff, estimate=source.estimate, mu=source.mu, tau2=source.tau2,
        method=options.get("method", "clopper-pearson"), level=level,
    )  # fmt: skip
    limits = rows[[f"fab_lower{suffix}", f"fab_upper{suffix}"]].to_numpy(float).T
    np.testing.assert_allclose(limits, expected, rtol=1e-9)
    np.testing.assert_allclose(rows.credible_lower.astype(float), source.credible_lower)
    assert rows.columns.is_unique

    if suffix:
        np.testing.assert_allclose(get_limits(rows), get_limits(source))
        assert rows.fab_versus.tolist() == source.fab_versus.tolist()
    else:
        assert not VERDICT_COLUMNS & set(rows)
        assert ("classical_lower" in rows) == ("compare" in options)
    if "compare" in options:
        events = source.n_eff * source.estimate
        expected_lower = stats.beta.ppf((1 - level) / 2, events, source.n_eff - events + 1)
        np.testing.assert_allclose(rows.classical_lower, expected_lower, rtol=1e-7)


def test_annotate_uses_model_overall_rate(fitted):
    rows = annotate(fitted, benchmark="overall")
    assert describe(rows)["overall"] == describe(fitted)["overall"]
    assert rows["fab_versus"] == fitted["fab_versus"]
    np.testing.assert_allclose(rows["fab_p"], fitted["fab_p"])


def test_annotate_reads_summarize_output_from_stdin():
    output = run_cli(
        "summarize", EXAMPLES / "draws.csv", "--domains", EXAMPLES / "cells.csv"
    ).stdout
    n, estimate, mu, tau2 = get_numeric_columns(
        parse_csv(output), "n_eff", "estimate", "mu", "tau2"
    )
    is_sampled = n > 0
    expected = interval(
        n=n[is_sampled], estimate=estimate[is_sampled], mu=mu[is_sampled], tau2=tau2[is_sampled]
    )
    limits = get_numeric_columns(
        read_cli_rows("annotate", "-", stdin=output), "fab_lower", "fab_upper"
    )
    np.testing.assert_allclose(limits[:, is_sampled], expected)


@pytest.mark.slow
def test_fab_annotate_macro_matches_annotate_on_fit_output(fitted):
    fitted = fitted.drop_columns(["classical_lower", "classical_upper"])  # SQL has no `compare`
    with connect() as connection:
        connection.register("fitted", fitted)
        rows = connection.sql("FROM fab_annotate('fitted', level := 0.8)").to_arrow_table()
    expected = annotate(fitted, level=0.8)
    assert rows.column_names == expected.column_names
    np.testing.assert_allclose(get_limits(rows), get_limits(expected), rtol=1e-7)
