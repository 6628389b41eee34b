"""Unpublished values do not affect published output, with the default fitted priors."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CASES,
    EXAMPLES,
    assert_cli_error,
    get_limits,
    get_public_data_path,
    raises_error,
    run_cli,
)
from report_helpers import make_square_shapes, read_page_data, read_summary, read_suppressed_names
from scipy import stats

from fabtables import annotate, report

DISCLOSURE = CASES / "disclosure"
OPTIONS_BY_FORM = {
    "proportions": [],
    "ratios": ["--expected", "due"],
    "rates": ["--exposure", "n", "--per", 1000],
    "groups": ["--by", "year"],
    "changes": ["--exposure", "n", "--period", "year"],
    "peers": ["--benchmark", "peers"],
}


def simulate_table(rng, has_years, area_count=16):
    """In each year, the first three areas have fewer than 5 events, and more than that in all."""
    frames = []
    for year in (2021, 2022, 2023) if has_years else (2023,):
        n = rng.integers(600, 4000, area_count)
        y = 12 + rng.poisson(n * rng.lognormal(-4.3, 0.3, area_count))
        y[:3] = rng.permutation([1, 3, 4])
        names = [f"Area {k:02}" for k in range(area_count)]
        frames.append(pd.DataFrame({"area": names, "year": year, "n": n, "due": n / 53, "y": y}))
    return pd.concat(frames, ignore_index=True)


def render_outputs(frame, options, rule):
    """Return the bytes of the page, the saved table, and two plots of the saved intervals."""
    Path("shapes.geojson").write_text(pd.Series(make_square_shapes(frame.area.unique())).to_json())
    frame.drop(columns=[] if "year" in options else "year").to_csv("in.csv", index=False)
    save_options = ["--save-table", "table.csv", "--save-intervals", "rows.csv"]
    run_cli(
        "report",
        "in.csv",
        *options,
        *rule,
        *save_options,
        "--shapes",
        "shapes.geojson",
        "-o",
        "a.html",
    )
    run_cli("report", "rows.csv", *rule, "-o", "b.html")
    for kind in ("funnel", "forest"):
        filter_options = ["--where", "year=2023"] if "year" in options else []
        run_cli("plot", "rows.csv", "--kind", kind, *filter_options, *rule, "-o", f"{kind}.svg")
    assert not Path("table.csv.json").exists()
    return [
        Path(name).read_bytes()
        for name in ("a.html", "b.html", "table.csv", "funnel.svg", "forest.svg")
    ]


@pytest.mark.parametrize("rule", [["--suppress", 5, "--round-to", 1], ["--suppress", 8]], ids=len)
@pytest.mark.parametrize("form", OPTIONS_BY_FORM)
@pytest.mark.slow
def test_outputs_are_independent_of_unpublished_values(form, rule):
    rng, options = np.random.default_rng(list(OPTIONS_BY_FORM).index(form)), OPTIONS_BY_FORM[form]
    first = simulate_table(rng, "year" in options)
    second = first.copy()
    for rows in first.groupby("year").indices.values():
        second.loc[rows[:3], "y"] = rng.permutation([4, 4, 0])
        if "--round-to" not in rule:  # change pairs of counts, preserving rounded values and sums
            steps = (first.y[rows[3:]] + 2) % 5
            up, down = steps.index[steps < 2], steps.index[steps > 2]
            for increased_row, decreased_row in zip(up, down, strict=False):
                second.loc[[increased_row, decreased_row], "y"] += [2, -2]
    assert (first.y != second.y).sum() >= 2
    assert render_outputs(first, options, rule) == render_outputs(second, options, rule)
    assert len(read_suppressed_names("a.html")) == 3 * first.year.nunique()


def test_report_is_identical_for_all_feasible_suppressed_counts():
    frame, pages = pd.read_csv(DISCLOSURE / "priors.csv"), set()
    small = frame.y < 5
    for counts in ([2, 4, 1], [4, 2, 1], [3, 0, 4]):
        frame.loc[small, "y"] = counts
        report(frame, "page.html", suppress=5)
        pages.add(Path("page.html").read_text("utf-8"))
    assert len(pages) == 1


def compute_rounded_limits(frame, **options):
    report(frame, "page.html", round_to=5, per=1 if "expected" in options else 100, totals="none",
           trust_input=True, benchmark=0.5, save_table="table.parquet", **options)  # fmt: skip
    rows = pd.read_parquet("table.parquet").set_index("area").loc[frame.area]
    return get_limits(rows) / (1 if "expected" in options else 100)


def compute_min_coverage(limits, pmf, scale=1):
    """Return the exact minimum coverage, which occurs just outside a confidence limit."""
    true_values = np.concatenate([limits[0] * (1 - 1e-6), limits[1] * (1 + 1e-6)])
    true_values = true_values[(true_values > 0) & (true_values < limits[1, len(limits[1]) // 2])][
        :, None
    ]
    return np.sum(
        pmf(scale * true_values) * ((limits[0] <= true_values) & (true_values <= limits[1])), axis=1
    ).min()


@pytest.mark.parametrize(("mu", "tau"), [(-1, 0.3), (1.5, 0.2), (0, 3)])
@pytest.mark.slow
def test_rounded_counts_keep_nominal_coverage(mu, tau):
    for n in (8, 12, 23, 52, 198):
        y = np.arange(n + 1)
        frame = pd.DataFrame({"area": [f"A{k}" for k in y], "n": n, "y": y})
        for limits in (
            compute_rounded_limits(frame, mu=mu, tau=tau),
            1 - compute_rounded_limits(frame, mu=-mu, tau=tau)[::-1, ::-1],
        ):
            assert compute_min_coverage(limits, partial(stats.binom.pmf, y, n)) >= 0.95
    y = np.arange(400)
    for expected_count in (2, 10, 50):
        frame = pd.DataFrame({"area": [f"A{k}" for k in y], "due": expected_count, "y": y})
        limits = compute_rounded_limits(frame, expected="due", mu=mu, tau=tau)
        assert compute_min_coverage(limits, partial(stats.poisson.pmf, y), expected_count) >= 0.95


def test_rounding_applies_to_every_count_without_secondary_suppression():
    report(DISCLOSURE / "regions_by_type.csv", "page.html", by="type", suppress=8, round_to=5)
    frame = pd.read_csv(DISCLOSURE / "regions_by_type.csv")
    assert len(read_suppressed_names()) == (np.minimum(frame.y, frame.n - frame.y) < 8).sum()
    counts = [
        column["values"]
        for column in read_page_data("page.html")["columns"]
        if column["role"] == "count"
    ]
    assert {value % 5 for value in itertools.chain(*counts) if value is not None} == {0}
    assert "rounded to the nearest 5" in read_summary("page.html") and "sums" not in read_summary(
        "page.html"
    )


@pytest.mark.parametrize(
    "options", [["tracts.csv", "--estimate", "poverty", "--moe", "margin", "--per", 100]]
)
def test_round_to_rejects_non_count_input(options):
    arguments = "report", EXAMPLES / options[0], *options[1:], "--round-to", 5, "-o", "a.html"
    mentions = ["--round-to", options[0], "published estimates"]
    assert_cli_error("option-unsupported-for-measure", *arguments, mentions=mentions)


@pytest.mark.parametrize(
    ("name", "by"), [("one_row_off", "cause"), ("shares", "stage"), ("cascade", "step")]
)
def test_count_derivable_from_sum_or_n_is_protected(name, by):
    report(DISCLOSURE / f"{name}.csv", "page.html", by=by, suppress=5, round_to=1)
    assert sum(row.startswith("Birch") for row in read_suppressed_names()) >= 2


def test_coincidental_sums_cause_no_suppression():
    report(DISCLOSURE / "chance_sums.csv", "page.html", by="year", suppress=10, round_to=1)
    assert read_suppressed_names() == set()


@pytest.mark.slow
def test_filtered_plot_suppresses_same_rows_as_full_report():
    options = ["--by", "sex", "--suppress", 5, "--round-to", 1, "--save-intervals", "rows.csv"]
    run_cli("report", DISCLOSURE / "plot_where.csv", *options, "-o", "page.html")
    men = {row.removesuffix(", Male") for row in read_suppressed_names() if row.endswith(", Male")}
    run_cli(
        "plot",
        "rows.csv",
        "--kind",
        "ranked",
        "--where",
        "sex=Male",
        "--suppress",
        5,
        "--round-to",
        1,
        "-o",
        "a.svg",
    )
    svg = Path("a.svg").read_text("utf-8")
    assert men and not any(f"<!-- {name} -->" in svg for name in men)
    assert f"{len(men)} areas are suppressed" in svg


def test_report_lists_protected_sums_and_log_recommends_rounding():
    result = run_cli(
        "report",
        DISCLOSURE / "one_row_off.csv",
        "--by",
        "cause",
        "--suppress",
        5,
        "--round-to",
        1,
        "-o",
        "a.html",
    )
    assert "--round-to 5" in result.stderr
    assert "The protected sums" in read_summary("a.html") and "may still follow" in read_summary(
        "a.html"
    )


def test_report_states_that_given_priors_are_unprotected():
    report(DISCLOSURE / "priors.csv", "page.html", suppress=5, mu=-3, tau=0.5)
    assert "may have been fitted to all the data" in read_summary("page.html")


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx", "table.parquet"])
def test_saved_table_uses_report_units_and_omits_other_input_columns(name):
    frame = pd.read_csv(DISCLOSURE / "priors.csv").assign(secret="x").sort_values("y")
    frame = frame.rename(columns={frame.columns[0]: "area"}).replace({"area": {"Birch": "=Birch"}})
    report(frame, "page.html", suppress=5, per=100, save_table=name)
    read = {
        "csv": pd.read_csv,
        "xlsx": partial(pd.read_excel, engine="openpyxl"),
        "parquet": pd.read_parquet,
    }[name[6:]]
    rows = read(name)
    assert "secret" not in rows and set(rows.rates_are_per) == {100}
    assert rows.area[rows.versus == "suppressed"].tolist() == sorted(read_suppressed_names())
    published = rows.dropna(subset="estimate")
    np.testing.assert_allclose(published.estimate, 100 * published.events / published.n, rtol=1e-6)
    assert ("'=Birch" if name.endswith("csv") else "=Birch") in set(rows.area)
    with raises_error("duplicate-output-path", "save_table", "save_intervals"):
        report(frame, "page.html", save_table=name, save_intervals=name)


@pytest.mark.slow
def test_cdc_wonder_counties_need_few_secondary_suppressions():
    path, options = (
        get_public_data_path("rates/wonder_counties.txt"),
        {"y": "Deaths", "n": "Population"},
    )
    report(path, "page.html", by="Year", suppress=10, round_to=1, **options)
    rows = annotate(path, **options, preset="recommended", by="Year").to_pandas()
    events = read_page_data("page.html")["values"]["count"]
    published = sum(count is not None for count in events)
    assert (pd.to_numeric(rows.Deaths, errors="coerce") >= 10).sum() - published <= 5
