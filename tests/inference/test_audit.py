"""No suppressed count can be derived from the report, by an auditor that knows the true sums."""

import numpy as np
import pandas as pd
import pytest
from disclosure_audit import audit_report, generate_table, get_published_frame
from generated_files import get_suggested_totals
from helpers import CASES, run_cli
from report_helpers import read_page_data, read_summary, read_suppressed_names

from fabtables import InputError, annotate, plot_forest, report
from fabtables._layout.sum_constraints import SumConstraints

SUPPRESSION, PRIOR = CASES / "suppression", {"mu": -5, "tau": 1}


def audit_generated_table(seed, series=0):
    table = generate_table(np.random.default_rng([series, seed]))
    frame, options = get_published_frame(table), {"suppress": 5, "round_to": 1, **table.options}
    try:
        report(frame, "page.html", **PRIOR, **options)
    except InputError as error:
        assert error.code == "suspected-total-row"
        reading = "not" if "=Area " in str(get_suggested_totals(error)) else "so"
        report(frame, "page.html", **PRIOR, **options, totals=get_suggested_totals(error, reading))
    return audit_report(table, "page.html", 5)


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 10)) for k in range(80)]
)
@pytest.mark.slow
def test_generated_tables_disclose_no_count(seed):
    audit_result = audit_generated_table(seed)
    assert (audit_result.disclosed_rows, audit_result.undersized_sums) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(258, id="only non-integer perturbations"),
        pytest.param(399, id="few unmasked rows confirm the sum"),
        pytest.param(824, id="five areas, mostly masked"),
    ],
)
def test_benchmark_edge_cases_disclose_no_count(seed):
    audit_result = audit_generated_table(seed, series=3)
    assert (audit_result.disclosed_rows, audit_result.undersized_sums) == ([], [])


@pytest.mark.slow
def test_audit_fails_when_sum_detection_is_disabled(monkeypatch):
    monkeypatch.setattr(
        "fabtables._layout.sum_constraints.find_sum_constraints",
        lambda *_: SumConstraints({}, {}, []),
    )
    assert any(audit_generated_table(seed).disclosed_rows for seed in range(80))


@pytest.mark.parametrize(
    ("name", "size", "by", "suppressed_groups"),
    [
        ("pooled_periods", "denominator", "period", {"2019", "2021", "2022"}),
        ("causes", "pop", "cause", {"Road", "Poisoning"}),
        ("quarters", "pop", "period", {"2024 Q1", "2024 Q2"}),
        ("breakdowns", "pop", "group", {"Male", "Female"}),
    ],
)
@pytest.mark.slow
def test_secondary_suppression_prevents_differencing(name, size, by, suppressed_groups):
    """The same groups of a second area are suppressed, or overall rates would disclose them."""
    path, options = SUPPRESSION / f"{name}.csv", ["--y", "count", "--exposure", size]
    stderr = run_cli(
        "report", path, *options, "--by", by, "--suppress", 5, "--round-to", 1, "-o", "page.html"
    ).stderr
    assert read_suppressed_names() == {
        f"{area}, {group}" for area in ("Alder", "Cedar") for group in suppressed_groups
    }
    assert f"rows as too small, and {2 * len(suppressed_groups) - 1} more to protect" in stderr
    assert "no hidden count follows from the protected sums by subtraction" in read_summary(
        "page.html"
    ) and " + " in read_summary("page.html")

    rows = annotate(path, y="count", exposure=size, by=by).to_pandas()
    ax = plot_forest(rows.sample(frac=1, random_state=0), suppress=5, round_to=1)
    assert [text.get_text() for text in ax.texts].count("suppressed") == 2 * len(suppressed_groups)
    if name == "breakdowns":  # without --by, the rows by sex and by age count each person twice
        options += ["--totals", "none", "--totals", "group=Persons"]
    run_cli("report", path, *options, "--suppress", 5, "--round-to", 1, "-o", "page.html")
    assert {f"Cedar, {group}" for group in suppressed_groups} <= read_suppressed_names()


def test_suppressed_parts_total_at_least_the_threshold():
    report(SUPPRESSION / "two_ones_total.csv", "page.html", suppress=5, round_to=1)
    assert read_suppressed_names() == {"Alder", "Cedar", "Elm"}
    flipped = pd.read_csv(SUPPRESSION / "two_ones_total.csv").eval("y = n - y")
    report(flipped, "page.html", suppress=5, round_to=1)
    assert len(read_suppressed_names()) == 3


def test_small_n_of_masked_count_is_suppressed():
    report(SUPPRESSION / "masked.csv", "page.html", suppress=5, round_to=1)
    assert read_suppressed_names() == {"Cove", "Fen"}


def test_sum_with_rounding_error_is_protected():
    frame = pd.read_csv(SUPPRESSION / "causes.csv")
    frame.loc[frame.cause == "All injuries", "count"] += [1, 0, -1, 0, 1, 0]
    report(frame, "page.html", y="count", exposure="pop", by="cause", suppress=5, round_to=1)
    assert "Cedar, Road" in read_suppressed_names()


@pytest.mark.parametrize("area_count", [5, 60])
@pytest.mark.slow
def test_monthly_counts_are_protected_within_annual_totals(area_count):
    rng = np.random.default_rng(0)
    months = rng.poisson(30, (3, 12, area_count))
    months[1, 4, 0] = 2
    counts = {
        f"{2020 + year}": monthly_counts.sum(axis=0) for year, monthly_counts in enumerate(months)
    }
    counts |= {f"{2020 + k // 12}-{k % 12 + 1:02}": y for k, y in enumerate(months.reshape(36, -1))}
    frame = pd.DataFrame(counts).rename_axis("area").reset_index().melt("area", value_name="y")
    frame = frame.assign(area="Area " + frame.area.astype(str), pop=50_000)
    report(frame, "page.html", exposure="pop", by="variable", suppress=5, round_to=1, **PRIOR)
    assert (
        len(read_suppressed_names()) == 4
        and sum(name.startswith("Area 0, 2021") for name in read_suppressed_names()) == 2
    )


@pytest.mark.parametrize("totals", ["auto", "none"])
def test_totals_referenced_by_parent_column_are_protected(totals):
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": [f"Area {k}" for k in range(40)], "parent": [*"ABCD"] * 10})
    areas = areas.assign(n=rng.integers(900, 9000, 40), y=rng.poisson(30, 40))
    areas.loc[[0, 1], "y"] = 2, 3
    regions = areas.groupby("parent")[["n", "y"]].sum().rename_axis("area").reset_index()
    report(
        pd.concat([regions.assign(parent="Land"), areas]),
        "page.html",
        suppress=5,
        round_to=1,
        totals=totals,
    )
    suppressed_by_parent = areas.parent[areas.area.isin(read_suppressed_names())].value_counts()
    assert suppressed_by_parent.to_dict() == {"A": 2, "B": 2}


def test_report_is_independent_of_suppressed_row_order():
    frame, pages = pd.read_csv(SUPPRESSION / "causes.csv"), []
    is_suppressed = frame.area.isin(["Alder", "Cedar"]) & frame.cause.isin(["Road", "Poisoning"])
    for rows in (frame[is_suppressed], frame[is_suppressed][::-1]):
        frames = [frame[~is_suppressed], rows]
        report(
            pd.concat(frames),
            "page.html",
            y="count",
            exposure="pop",
            by="cause",
            suppress=5,
            round_to=1,
        )
        pages.append(read_page_data("page.html"))
    assert pages[0] == pages[1]


@pytest.mark.parametrize("count", [0, np.nan])
def test_all_zero_or_masked_group_causes_minimal_suppression(count):
    frame = pd.read_csv(SUPPRESSION / "causes.csv")
    empty = frame[frame.cause == "Falls"].assign(cause="Lightning", count=count)
    frame["count"] += 40 * (1 + 2 * (frame.cause == "All injuries"))
    report(
        pd.concat([frame, empty]),
        "page.html",
        y="count",
        exposure="pop",
        by="cause",
        suppress=5,
        round_to=1,
    )
    # Each area's sum implies 0 for lightning, so each area needs two more suppressed parts.
    others = [name.split(", ")[0] for name in read_suppressed_names() if "Lightning" not in name]
    assert sorted(others) == sorted([*frame.area.unique()] * 2)


@pytest.mark.parametrize("events", [0, 3])
def test_sums_are_protected_when_small_rows_are_omitted(events):
    frame = pd.read_csv(SUPPRESSION / "causes.csv").set_index(["area", "cause"])
    frame.loc[("Elm", "All injuries"), "count"] += events - frame.loc[("Elm", "Road"), "count"]
    frame = frame.drop(index=("Elm", "Road")).reset_index()
    report(frame, "page.html", y="count", exposure="pop", by="cause", suppress=5, round_to=1)
    assert sum(name.startswith("Cedar") for name in read_suppressed_names()) == 2


def test_empty_row_outside_total_causes_no_suppression():
    frame = pd.read_csv(SUPPRESSION / "two_ones_total.csv").replace({"y": {1: 21, 117: 157}})
    frame = pd.concat([pd.DataFrame({"area": ["Combined with Alder"]}), frame])
    report(frame, "page.html", suppress=5, round_to=1)
    assert read_suppressed_names() == set()
