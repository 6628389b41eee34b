"""`fabtables.summarize`: each area's estimate and interval, from a model's posterior draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from .._estimators.mrp.options import ElementOptions
from .._estimators.mrp.summarize import estimate_from_draws
from .._io.options import MissingArgument, WhereArgument
from .._io.writer import Destination
from .._measures.accuracy import Accuracy
from .._option_names import flag
from .._options.choices import (
    DecimalMark,
    DirectEstimate,
    DrawsPrior,
    ElementOrder,
    Multiplicity,
    Scale,
    TestName,
)
from .._options.keywords import public_api
from .._options.parsers import TotalsArgument
from .._options.resolved_options import ResolvedOptions
from .._presets import PresetName
from .._stats.methods import MethodName
from .inputs import read_input
from .outputs import build_table, convert_table


@public_api("summarize")
def summarize(
    draws: Any,
    *,
    variable: str = "theta",
    scale: Scale = "probability",
    domains: Any = None,
    domain: str | None = None,
    population_count: str | None = None,
    n: str | None = None,
    y: str | None = None,
    estimate: str | None = None,
    rake: str | Sequence[str] | None = None,
    match_by: str | Sequence[str] | None = None,
    element_order: ElementOrder = "columns",
    trust_input: bool = False,
    prior: DrawsPrior | None = None,
    preset: PresetName = "recommended",
    direct: DirectEstimate | None = None,
    method: MethodName | None = None,
    level: float = 0.95,
    per: float | None = None,
    compare: bool = False,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    ranks: bool = False,
    sensitivity: float | None = None,
    specificity: float | None = None,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    to: str | None = None,
    crosswalk: Any = None,
    weight: str | None = None,
    totals: TotalsArgument = "auto",
    where: WhereArgument = None,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Any:
    """Summarize an external model's posterior draws as one row per area, as `fit` does.

    Parameters
    ----------
    draws : path or list of paths, table, array, cmdstanpy fit, or ArviZ or xarray object
        The draws of each area's or each cell's rate. An array is draws × elements.

    Returns
    -------
    DataFrame or Arrow table
        The same type as `draws` or else `domains`, if either is a DataFrame; otherwise Arrow.
        One row per area, with `mu`, `tau2`, its posterior mean and its credible interval. If
        `domains` has counts, it also has its direct estimate, its FAB interval and its verdict
        against the overall rate. Without counts, `mu` and `tau2` are the posterior's.

    Examples
    --------
    >>> summarize({"theta[1]": [0.2, 0.8]})["posterior_mean"].to_pylist()
    [0.5]
    """
    return convert_table(
        run_summarize(draws, ResolvedOptions("summarize", locals())), draws, domains
    )


def run_summarize(
    draws: Any, options: ResolvedOptions, destination: Destination | None = None
) -> pa.Table:
    element_options = options.make(ElementOptions, accuracy=Accuracy.from_options(options))
    if options.domains is None:
        options.reject_options(["keep_style"], f"without {flag.domains}")
    else:
        headers = [*element_options.headers, "n", "y", "estimate"]
        source = read_input(options.domains, options, headers, destination)
        element_options = replace(element_options, domains=source)
    return build_table(estimate_from_draws(draws, element_options, options))
