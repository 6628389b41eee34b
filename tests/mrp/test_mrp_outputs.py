"""Output options of `fit` and `summarize`, and invariance under metamorphic transforms."""

import subprocess

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import (
    EXAMPLES,
    POLL,
    build_cli_arguments,
    get_limits,
    has_r_package,
    raises_error,
    run_cli,
)
from metamorphic_transforms import (
    FORMATS,
    add_unused_column,
    assert_same_or_rejected,
    relabel_frames,
    shuffle_columns,
    shuffle_rows,
    write_frame,
)
from report_helpers import read_summary

from fabtables import Fit, annotate, describe, fit, report, summarize

FIT_OPTIONS = POLL | {"engine": "laplace", "draws": 100}
CELL_COLUMNS = {"domain": "domain", "population_count": "population"}


@pytest.fixture(scope="module")
def poll():
    return pd.read_csv(EXAMPLES / "poll.csv")


@pytest.fixture(scope="module")
def census():
    return pd.read_csv(EXAMPLES / "census.csv")


def test_per_scales_estimates_and_overall_rate(poll, census):
    unscaled = fit(poll, census, **FIT_OPTIONS)
    assert isinstance(unscaled, Fit)
    rows = fit(poll, census, **FIT_OPTIONS, per=100).domains
    for name in ("estimate", "posterior_mean", "credible_upper", "fab_lower"):
        assert rows[name].to_numpy() == pytest.approx(
            100 * unscaled.domains[name].to_numpy(), nan_ok=True
        )
    district_population = census.groupby("district", sort=False).people.sum()
    overall = np.average(rows["posterior_mean"], weights=district_population)
    assert describe(rows)["overall"] == pytest.approx(overall)
    assert rows["fab_benchmark"].tolist() == pytest.approx([overall] * 12)
    explicit = fit(poll, census, **FIT_OPTIONS, per=100, benchmark=overall).domains
    assert explicit["fab_p"].to_numpy() == pytest.approx(rows["fab_p"].to_numpy(), nan_ok=True)
    report(rows, "out.html")
    assert f"overall rate is {overall:.1f}%" in read_summary("out.html")


def test_annotate_preserves_scale_of_paper_preset_output(poll, census):
    options = FIT_OPTIONS | {"preset": "paper"}
    proportions, percent = (
        annotate(fit(poll, census, **options, per=per).domains, preset="paper") for per in (1, 100)
    )
    assert get_limits(percent) == pytest.approx(
        100 * get_limits(proportions), nan_ok=True, rel=1e-6
    )
    with raises_error("option-unsupported-for-method", "`benchmark`"):
        fit(poll, census, **options, benchmark="overall")


def test_benchmark_column_sets_area_benchmarks(poll, census):
    is_first = census.district == census.district[0]
    targets = census.assign(target=np.where(is_first, 1, 99))
    rows = fit(poll, targets, **FIT_OPTIONS, per=100, benchmark="target").domains
    assert rows["fab_versus"].tolist()[:2] == ["higher", "lower"]
    report(rows, "out.html")
    assert "1 area is higher than the benchmark," in read_summary("out.html")

    cells = pd.read_csv(EXAMPLES / "cells.csv").assign(target=0.99)
    rows = summarize(EXAMPLES / "draws.csv", domains=cells, **CELL_COLUMNS, benchmark="target")
    assert set(rows["fab_versus"].dropna()) == {"lower"}
    cells.loc[0, "target"] = 0.5
    with raises_error("column-varies-within-domain", "'target'", "domain 'North'"):
        summarize(EXAMPLES / "draws.csv", domains=cells, **CELL_COLUMNS, benchmark="target")


def test_fit_reports_rows_dropped_by_where_and_missing(poll, census):
    expected = fit(poll[1:], census, **FIT_OPTIONS).domains
    with_missing_code = poll.assign(yes=poll.yes.where(poll.index > 0, -9))
    years = pd.concat([poll.assign(year=1, yes=0), with_missing_code.assign(year=2)])
    files = [write_frame(years, "csv"), "--population", EXAMPLES / "census.csv"]
    arguments = ["--where", "year=2", "--missing=-9", "-o", "rows.parquet"]
    stderr = run_cli("fit", *files, *build_cli_arguments(FIT_OPTIONS), *arguments).stderr
    assert f"(left out: {len(poll)} by --where, 1 with no answer)" in stderr
    np.testing.assert_array_equal(get_limits(pd.read_parquet("rows.parquet")), get_limits(expected))


def test_summarize_where_preserves_row_to_element_matching():
    cells, draws = (
        pd.read_csv(EXAMPLES / "cells.csv").drop(columns="element"),
        EXAMPLES / "draws.csv",
    )
    options = CELL_COLUMNS | {"benchmark": "none"}  # the overall rate depends on the selected rows
    unfiltered = summarize(draws, domains=cells, **options)
    last_domain = unfiltered["domain"].iloc[-1]
    filtered = summarize(draws, domains=cells, **options, where={"domain": last_domain})
    assert get_limits(filtered) == pytest.approx(get_limits(unfiltered)[:, -1:])
    two_years = pd.concat([cells.assign(year=1, y=0), cells.assign(year=2)])
    assert get_limits(
        summarize(draws, domains=two_years, **options, where="year=2")
    ) == pytest.approx(get_limits(unfiltered))

    long_draws = pd.DataFrame(
        {"model": list("aabb"), "draw": [1, 2] * 2, "theta": [0.1, 0.3, 0.6, 0.8]}
    )
    assert summarize(long_draws, where="model=b")["posterior_mean"].tolist() == pytest.approx([0.7])
    with raises_error("column-not-found", "year", "`domains`"):
        summarize(long_draws, where="year=2")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_fit_is_invariant_under_metamorphic_transforms(poll, census, seed):
    """Monte Carlo error depends on the order of the areas, so compare the direct estimates."""
    rng, options = np.random.default_rng(seed), FIT_OPTIONS | {"direct": "observed", "draws": 20}

    def compute_estimates(*files, **extra_options):
        rows = pa.table(fit(*files, **options, **extra_options).domains).to_pandas()
        return rows.sort_values(["n", "estimate"])[["n", "n_eff", "estimate"]].to_numpy()

    sample, population = relabel_frames([poll, census], ["district", "sex", "age"], rng)
    files = [
        write_frame(
            shuffle_columns(add_unused_column(frame, rng), rng),
            rng.choice(FORMATS),
            stem,
        )
        for stem, frame in (("sample", sample), ("people", shuffle_rows(population, rng)))
    ]
    # A fixed effect may be numeric, so a level renamed to 1,200 is ambiguous.
    expected = compute_estimates(poll, census)
    if assert_same_or_rejected(
        lambda: compute_estimates(*files), expected, "", ["decimal='point'"]
    ):
        assert not assert_same_or_rejected(
            lambda: compute_estimates(*files, decimal="point"), expected, ""
        )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_summarize_is_invariant_under_metamorphic_transforms(seed):
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame({"domain": np.repeat(list("ABCDE"), 3), "age": list("xyz") * 5})
    cells["population"], cells["n"] = rng.integers(100, 900, 15), rng.integers(10, 60, 15)
    cells["y"] = rng.binomial(cells.n, 0.3)
    draws = cells[["domain", "age"]].merge(pd.DataFrame({".draw": range(1, 41)}), how="cross")
    draws["theta"] = rng.beta(300, 700, len(draws))

    def compute_estimates(long_draws, table):
        rows = pa.table(
            summarize(long_draws, domains=table, **CELL_COLUMNS, rake="age")
        ).to_pandas()
        return rows.sort_values("posterior_mean")[["posterior_mean", "fab_lower"]].to_numpy()

    long_draws, table = relabel_frames([draws, cells], ["domain", "age"], rng)
    table = add_unused_column(shuffle_rows(table, rng), rng)
    files = [
        write_frame(shuffle_columns(frame, rng), rng.choice(FORMATS), stem)
        for stem, frame in (("draws", long_draws), ("cells", table))
    ]
    assert not assert_same_or_rejected(
        lambda: compute_estimates(*files), compute_estimates(draws, cells), ""
    )


@pytest.mark.slow
@pytest.mark.skipif(not has_r_package("posterior"), reason="R has no package posterior")
@pytest.mark.parametrize("draws_format", ["array", "matrix", "df"])
def test_summarize_reads_r_posterior_formats(draws_format):
    code = f"""x <- array(1:24 / 25, c(4, 2, 3), list(NULL, NULL, c("theta[2]", "s", "theta[1]")))
        saveRDS(posterior::as_draws_{draws_format}(posterior::as_draws_array(x)), "draws.rds")"""
    subprocess.run(["Rscript", "-e", code], check=True)
    assert summarize("draws.rds")["posterior_mean"].to_pylist() == pytest.approx(
        [20.5 / 25, 4.5 / 25]
    )
