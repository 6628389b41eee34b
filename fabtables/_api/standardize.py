"""`fabtables.standardize`: each domain's standardised rate or ratio, from counts by age."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from .._estimators.domains.options import DomainOptions
from .._estimators.standardization.estimator import estimate_standardized
from .._estimators.standardization.options import StandardizationOptions
from .._io.options import MissingArgument, WhereArgument
from .._io.writer import Destination
from .._options.choices import (
    DecimalMark,
    EventLayout,
    Multiplicity,
    ReliabilityRules,
    RepeatedN,
    TestName,
)
from .._options.keywords import public_api
from .._options.parsers import TotalsArgument
from .._options.resolved_options import ResolvedOptions
from .._presets import PresetName
from .._stats.methods import MethodName
from .inputs import read_input
from .outputs import build_table, convert_table


@public_api("standardize")
def standardize(
    cells: Any,
    *,
    domain: str | Sequence[str],
    age: str = "age",
    y: str = "y",
    n: str = "n",
    standard: Any = "us2000",
    indirect: bool = False,
    reference: Any = None,
    adjust: str | Sequence[str] | None = None,
    events: EventLayout | None = None,
    repeated_n: RepeatedN | None = None,
    covariates: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    to: str | None = None,
    pool: int | None = None,
    domains: Any = None,
    totals: TotalsArgument = "auto",
    preset: PresetName = "recommended",
    method: MethodName | None = None,
    level: float = 0.95,
    per: float | None = None,
    compare: bool = False,
    reliability: ReliabilityRules | None = None,
    benchmark: str | float | None = None,
    test: TestName | None = None,
    multiplicity: Multiplicity | None = None,
    ranks: bool = False,
    trust_input: bool = False,
    where: WhereArgument = None,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
) -> Any:
    """Compute each domain's age-standardised rate or ratio, and its FAB interval.

    A direct rate weights the domain's own rates at each age by a standard population. An indirect
    ratio, such as an SMR, divides its events by those expected at reference rates; it suits
    domains whose counts by age are sparse or suppressed.

    Parameters
    ----------
    cells : path, pandas or polars DataFrame, Arrow table, or dict of columns
        Event and population counts, with one row or more for each domain and age.

    Returns
    -------
    DataFrame or Arrow table
        The same type as `cells`, or Arrow for a path or a dict.
        One row per domain: its labels and `n`; `estimate`, `n_eff` and `n_eff_min` for a rate, or
        `observed`, `expected` and `estimate` for a ratio; then `mu`, `tau2`, `fab_lower`,
        `fab_upper`, `fab_source`, `fab_note`, the verdict's columns, and any optional columns.
        `describe` returns its metadata.

    Examples
    --------
    >>> cells = {
    ...     "area": ["a", "a", "b", "b"],
    ...     "age": ["0-64", "65+", "0-64", "65+"],
    ...     "y": [1, 9, 3, 6],
    ...     "n": [1000, 100, 1000, 400],
    ... }
    >>> rates = standardize(cells, domain="area", per=1000)
    >>> [round(rate, 1) for rate in rates["estimate"].to_pylist()]
    [12.2, 4.5]
    >>> standardize(cells, domain="area", indirect=True)["expected"].to_pylist()
    [5.0, 14.0]
    """
    return convert_table(run_standardize(cells, ResolvedOptions("standardize", locals())), cells)


def run_standardize(
    data: Any, options: ResolvedOptions, destination: Destination | None = None
) -> pa.Table:
    headers = [*options.make(DomainOptions).headers, *options.make(StandardizationOptions).headers]
    source = read_input(data, options, headers, destination)
    return build_table(estimate_standardized(source, options))
