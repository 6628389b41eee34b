"""`fabtables.contrast` and `fabtables.trend`."""

import os
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from .._estimators.changes.estimator import estimate_contrasts, estimate_trends
from .._io.data_frames import move_index_to_columns
from .._io.options import MissingArgument, WhereArgument
from .._io.writer import Destination
from .._options.choices import DecimalMark, Effect, Fallback, Multiplicity, PriorKind, TestName
from .._options.keywords import public_api
from .._options.parsers import TotalsArgument
from .._options.resolved_options import ResolvedOptions
from .._stats.methods import MethodName
from .._validation.column_options import ColumnOptions
from .inputs import read_input
from .outputs import build_table, convert_table


@public_api("contrast")
def contrast(
    frame: Any,
    *,
    across: str | Sequence[str],
    baseline: object,
    effect: Effect | None = None,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    key: str | None = None,
    label: str | None = None,
    where: WhereArgument = None,
    totals: TotalsArgument = "auto",
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    moe_level: float = 0.9,
    limits_level: float = 0.95,
    percent: bool = False,
    per: float | None = None,
    level: float = 0.95,
    prior: PriorKind | None = None,
    covariates: str | Sequence[str] | None = None,
    mu: str | float | None = None,
    tau2: str | float | None = None,
    tau: str | float | None = None,
    compare: bool = False,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    ranks: bool = False,
    trust_input: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    method: MethodName | None = None,
    tables: str | os.PathLike[str] | None = None,
    tolerance: float = 0.01,
    fallback: Fallback = "exact",
) -> Any:
    """Compare each area's other groups with a baseline group, or each period with its predecessor.

    Each ratio or difference gets a FAB interval, whose prior comes from the other areas' changes.
    If `across` names the areas, each is compared with one baseline area, or with the rest pooled.

    Parameters
    ----------
    frame : path, pandas or polars DataFrame, Arrow table, or dict of columns
        A table that `annotate` takes, or the output of any command, with a row for each area in
        each group.

    Returns
    -------
    DataFrame or Arrow table
        The same type as `frame`, or Arrow for a path or a dict.
        A row for each area in each group but the baseline. It has the area's name, its group,
        `baseline`, `baseline_estimate`, `group_estimate`, `estimate`, the prior, the interval and
        the verdict.

    Examples
    --------
    >>> cases = [40, 52, 31, 66, 45, 38] + [38, 49, 62, 60, 44, 35]
    >>> counts = {"area": list("ABCDEF") * 2, "year": [2023] * 6 + [2024] * 6, "y": cases}
    >>> counts["population"] = [90_000] * 12
    >>> rows = contrast(counts, across="year", baseline=2023, exposure="population")
    >>> rows["estimate"][2].as_py()
    2.0
    """
    return convert_table(run_contrast(frame, ResolvedOptions("contrast", locals())), frame)


@public_api("trend")
def trend(
    frame: Any,
    *,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str],
    period_format: str | None = None,
    key: str | None = None,
    label: str | None = None,
    where: WhereArgument = None,
    totals: TotalsArgument = "auto",
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    expected: str | None = None,
    exposure: str | None = None,
    ratio: str | None = None,
    mean: str | None = None,
    sd: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    moe_level: float = 0.9,
    limits_level: float = 0.95,
    percent: bool = False,
    per: float | None = None,
    level: float = 0.95,
    prior: PriorKind | None = None,
    covariates: str | Sequence[str] | None = None,
    mu: str | float | None = None,
    tau2: str | float | None = None,
    tau: str | float | None = None,
    compare: bool = False,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    ranks: bool = False,
    trust_input: bool = False,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Any:
    """Estimate each area's change per unit of time, from three or more periods.

    The change is a multiplicative factor for rates and ratios, an odds ratio for proportions,
    and a difference for means. Where the periods are years or dates, the unit is a year.

    Parameters
    ----------
    frame : path, pandas or polars DataFrame, Arrow table, or dict of columns
        A table that `annotate` takes, or the output of any command, with a row for each area in
        each period.

    Returns
    -------
    DataFrame or Arrow table
        The same type as `frame`, or Arrow for a path or a dict.
        A row for each area, with its name, `periods`, `estimate`, the prior, the interval and the
        verdict.

    Examples
    --------
    >>> counts = {"area": sorted("ABCDE" * 3), "year": [2022, 2023, 2024] * 5}
    >>> counts["population"] = [9e4] * 15
    >>> cases = [20, 40, 80, 52, 50, 47, 31, 36, 29, 66, 60, 61, 45, 44, 40]
    >>> rows = trend(counts | {"y": cases}, period="year", exposure="population")
    >>> round(rows["estimate"][0].as_py(), 6), rows["fab_versus"][0].as_py()
    (2.0, 'higher')
    """
    return convert_table(run_trend(frame, ResolvedOptions("trend", locals())), frame)


def run_contrast(
    data: Any, options: ResolvedOptions, destination: Destination | None = None
) -> pa.Table:
    headers = [*options.make(ColumnOptions).headers, *options.across]
    source = read_input(move_index_to_columns(data), options, headers, destination)
    return build_table(estimate_contrasts(source, options))


def run_trend(
    data: Any, options: ResolvedOptions, destination: Destination | None = None
) -> pa.Table:
    source = read_input(
        move_index_to_columns(data), options, options.make(ColumnOptions).headers, destination
    )
    return build_table(estimate_trends(source, options))
