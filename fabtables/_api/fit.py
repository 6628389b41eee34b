"""`fabtables.fit`: MRP estimates and intervals for each area, from survey cells."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from .._estimators.mrp.diagnostics import Diagnostics
from .._estimators.mrp.fit import estimate_mrp
from .._estimators.mrp.options import ModelVariables
from .._io.options import MissingArgument, WhereArgument
from .._io.writer import Destination
from .._options.choices import (
    AreaPrior,
    DecimalMark,
    DirectEstimate,
    DomainPrior,
    Engine,
    Multiplicity,
    TestName,
)
from .._options.keywords import public_api
from .._options.parsers import TotalsArgument
from .._options.resolved_options import ResolvedOptions
from .._presets import PresetName
from .._stats.methods import MethodName
from .inputs import read_input
from .outputs import build_table, convert_table


class Fit(NamedTuple):
    """The result of `fit`. Its tables have the type of `cells`, or Arrow for a path or a dict.

    Attributes
    ----------
    domains : DataFrame or Arrow table
        One row per area; with `by` or `period`, one for each area in each group.
    draws : DataFrame or Arrow table
        One row per draw: `chain`, `draw`, the model's parameters, and `theta[i]`, the rate of row i
        of `domains`.
    diagnostics : named tuple
        `rhat` (the largest), `ess` (the smallest), `divergences` and `transitions`.
    coefficients : DataFrame or Arrow table
        One row per fixed effect and scale: its `term`, its `kind` ("coefficient" or "scale"), its
        posterior mean `estimate` and sd `se`, and its credible limits `lower` and `upper`.
    """

    domains: Any
    draws: Any
    diagnostics: Diagnostics
    coefficients: Any

    def __repr__(self) -> str:
        return f"<Fit: {len(self.domains):,} rows, {len(self.draws):,} draws; {self.diagnostics}>"


@public_api("fit")
def fit(
    cells: Any,
    population: Any,
    *,
    domain: str,
    y: str,
    n: str | None = None,
    population_count: str,
    fixed: str | Sequence[str] | None = None,
    varying: str | Sequence[str] | None = None,
    domain_prior: DomainPrior = "independent",
    bandwidth: float | Sequence[float] | None = None,
    hyperpriors: Mapping[str, str] | None = None,
    domains: Any = None,
    domains_key: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    loose_coordinates: bool = False,
    prior: AreaPrior | None = None,
    folds: int = 5,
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
    shapes: Any = None,
    shapes_key: str | None = None,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    to: str | None = None,
    crosswalk: Any = None,
    weight: str | None = None,
    totals: TotalsArgument = "auto",
    trust_input: bool = False,
    where: WhereArgument = None,
    missing: MissingArgument = None,
    sheet: str | None = None,
    skip: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    engine: Engine = "auto",
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    seed: int = 1,
    adapt_delta: float = 0.95,
) -> Fit:
    """Fit a binomial multilevel regression to a poll, and poststratify it (MRP).

    Parameters
    ----------
    cells : path, pandas or polars DataFrame, Arrow table, or dict of columns
        The sample: one row per cell, or one row per respondent.
    hyperpriors : dict, optional
        Overrides of the paper's hyperpriors, as in ``{"scale": "normal(3)"}``.

    Returns
    -------
    Fit
        Its `domains` has one row per area, with its FAB interval and its verdict against the
        overall rate; it also has the `draws`, the `diagnostics` and the `coefficients`.

    Examples
    --------
    >>> areas, sexes = list("AABBCC"), ["f", "m"] * 3
    >>> poll = {"area": areas, "sex": sexes, "n": [40, 22, 31, 37, 18, 29], "y": [9, 8, 6, 9, 7, 9]}
    >>> census = {"area": areas, "sex": sexes, "count": [510, 490, 820, 790, 300, 330]}
    >>> columns = {"domain": "area", "y": "y", "n": "n", "population_count": "count"}
    >>> result = fit(poll, census, **columns, fixed="sex", engine="laplace")
    >>> result.domains["n"].to_pylist(), result.domains["fab_lower"].null_count
    ([62.0, 68.0, 47.0], 0)
    """
    result = run_fit(cells, ResolvedOptions("fit", locals()))
    return Fit(
        convert_table(result.domains, cells),
        convert_table(result.draws, cells),
        result.diagnostics,
        convert_table(result.coefficients, cells),
    )


def run_fit(
    data: Any,
    options: ResolvedOptions,
    destination: Destination | None = None,
    *,
    keep_draws: bool = True,
) -> Fit:
    """Return a `Fit` of Arrow tables. Unless `keep_draws`, its `draws` is empty."""
    sample = read_input(data, options, options.make(ModelVariables).headers, destination)
    output, draws, diagnostics = estimate_mrp(sample, options, keep_draws)
    coefficients = pa.Table.from_pylist(output.metadata_overrides["coefficients"])
    return Fit(build_table(output), draws, diagnostics, coefficients.drop_columns("group"))
