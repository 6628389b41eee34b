"""fab_annotate sets a grand total aside, stops at any other total, and accepts ordinary tables."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, EXAMPLES, get_limits
from sql_helpers import call_macro, format_call, run_in_duckdb_1_4

pytestmark = pytest.mark.slow

TOTAL_ERROR = "looks like a total of other rows.*totals := 'none'"
SUBTOTALS = pd.read_csv(CASES / "sql" / "subtotals.csv")


def build_areas(area_count=24):
    rng = np.random.default_rng(3)
    n = np.round(rng.lognormal(5, 1, area_count)).astype(int) + 20
    regions = np.sort(rng.choice(["Ayle", "Brent", "Calder", "Dove"], area_count))
    names = [f"Ward {index}" for index in range(area_count)]
    return pd.DataFrame({"region": regions, "area": names, "n": n, "y": rng.binomial(n, 0.2)})


AREAS = build_areas()
REGIONS = AREAS.groupby("region", as_index=False)[["n", "y"]].sum().eval("area = region")
NATION = pd.DataFrame({"region": "", "area": "Eland", "n": [AREAS.n.sum()], "y": AREAS.y.sum()})


def stack(*frames):
    return pd.concat(frames, ignore_index=True)


def shuffle(rows):
    return rows.sample(frac=1, random_state=0)


def build_tables_with_totals():
    """Return tables with totals, and the options for each. Few have a label such as Total."""
    listed = stack(REGIONS, AREAS).sort_values("region", kind="stable").drop(columns="region")
    years = stack(*(stack(AREAS, NATION).assign(year=k).eval(f"n = n * {k}") for k in (1, 2)))
    by_sex = stack(
        AREAS.assign(sex=1), AREAS.assign(sex=2), AREAS.eval("n = 2 * n\ny = 2 * y").assign(sex=0)
    )
    by_cause = stack(*(AREAS[:1].assign(area=name, y=y) for name, y in
        [("Falls", 9), ("Fire", 4), ("Road", 12), ("Other", 7), ("All causes", 32)]))  # fmt: skip
    published = stack(AREAS, NATION.assign(area="Total")).eval(
        "estimate = y / n\nse = 0.4 / n**0.5"
    )
    published = published[["area", "estimate", "se"]]
    rounded_estimates = stack(AREAS, NATION).eval("estimate = y / n").round(3).drop(columns="y")
    return {
        "subtotals and a total": (SUBTOTALS, {"prior": "moments"}),
        "subtotals at the end": (SUBTOTALS[:-1], {}),
        "subtotals above their parts": (listed, {}),
        "subtotals below their parts": (listed[::-1], {"exposure": "n"}),
        "one subtotal": (stack(REGIONS[:1], AREAS).drop(columns="region"), {}),
        "a parent column": (shuffle(stack(AREAS, REGIONS)), {}),
        "three levels": (shuffle(stack(AREAS, REGIONS, NATION)).drop(columns="region"), {}),
        "blank labels": (shuffle(stack(AREAS, REGIONS.assign(area=None))[["area", "n", "y"]]), {}),
        "a code for both sexes": (shuffle(by_sex), {}),
        "ungrouped years": (years, {}),
        "grouped years": (stack(listed.assign(k=1), listed.assign(k=2)), {"group_by": "k"}),
        "suppressed counts": (listed.assign(y=listed.y.where(listed.y > 20)), {}),
        "rounded counts": (listed.assign(y=(listed.y + 2) // 5 * 5), {}),
        "rounded estimates": (rounded_estimates, {}),
        "omitted rows": (stack(AREAS[3:], NATION.assign(area="Total")), {}),
        "causes": (by_cause, {}),
        "means": (published, {"mean": "estimate", "se": "se"}),
        "published errors": (published, {"se": "se"}),
        "given priors": (listed, {"mu": -1, "tau": 1, "benchmark": "overall"}),
    }


TABLES_WITH_TOTALS = build_tables_with_totals()


@pytest.mark.parametrize("name", TABLES_WITH_TOTALS)
def test_a_table_with_totals_is_an_error(standalone_connection, name):
    rows, options = TABLES_WITH_TOTALS[name]
    with pytest.raises(duckdb.InvalidInputException, match=TOTAL_ERROR):
        call_macro(standalone_connection, rows, **options)


def test_a_table_with_subtotals_is_an_error_in_duckdb_1_4(tables):
    with pytest.raises(AssertionError, match=TOTAL_ERROR):
        run_in_duckdb_1_4(tables, [format_call(CASES / "sql" / "subtotals.csv")])


def test_the_error_names_a_total_and_its_remedies_work(standalone_connection):
    with pytest.raises(duckdb.InvalidInputException, match="row 11, with area = 'Total', looks"):
        call_macro(standalone_connection, SUBTOTALS)
    query = """WITH areas AS (FROM input_rows WHERE area NOT IN ('North', 'South', 'Total'))
        SELECT DISTINCT fab_benchmark FROM fab_annotate('areas')"""
    assert standalone_connection.execute(query).fetchall() == [(pytest.approx(162 / 610),)]
    assert call_macro(standalone_connection, SUBTOTALS, totals="none").fab_p.notna().all()


@pytest.mark.parametrize("options", [{}, {"mu": -1, "tau": 1, "benchmark": "overall"}])
def test_a_grand_total_changes_no_area(standalone_connection, options):
    expected = call_macro(standalone_connection, AREAS, **options)
    result = call_macro(standalone_connection, stack(AREAS, NATION.assign(area="Total")), **options)
    np.testing.assert_allclose(get_limits(result[:-1]), get_limits(expected))
    np.testing.assert_allclose(result.fab_q[:-1], expected.fab_q)
    assert result.fab_note.iloc[-1].startswith("a total of other rows")
    assert result.fab_versus.isna().tolist() == [False] * len(AREAS) + [True]


def test_the_overall_value_includes_blank_areas_only_through_a_clear_total(standalone_connection):
    rows = stack(AREAS, NATION)
    result = call_macro(standalone_connection, rows.assign(y=rows.y.where(rows.y > 15)))
    assert result.fab_benchmark.dropna().tolist() == pytest.approx(
        [AREAS.y.sum() / AREAS.n.sum()] * (AREAS.y > 15).sum()
    )
    quotas = pd.DataFrame({"n": [100] * 5 + [500], "y": [12, 9, None, 14, 11, 83]})
    with pytest.raises(duckdb.InvalidInputException, match="row 6 may be a total"):
        call_macro(standalone_connection, quotas)


def test_totals_do_not_affect_independent_rows(standalone_connection):
    result = call_macro(standalone_connection, SUBTOTALS.assign(mu=-1, tau2=1))
    assert result.fab_lower.notna().all()


@pytest.mark.parametrize(
    "rows",
    [
        AREAS.assign(n=np.where(AREAS.index % 3, 100, 200), y=AREAS.y % 9 + 10),
        AREAS.assign(age="All ages", sex="Total"),
        AREAS.assign(area=AREAS.area.mask(AREAS.n == AREAS.n.max(), "All Saints")),
        stack(*(AREAS.assign(year=year, y=AREAS.y + year % 3) for year in range(2015, 2025))),
        AREAS.sort_values("n"),
        pd.read_csv(EXAMPLES / "counts.csv")[:8].eval("y = n"),
        pd.read_csv(EXAMPLES / "counts.csv"),
    ],
    ids=["quotas", "constant labels", "a name", "fixed n", "sorted", "all events", "counties"],
)
def test_an_ordinary_table_is_accepted(standalone_connection, rows):
    assert call_macro(standalone_connection, rows).fab_versus.notna().all()
