"""`fabtables.survey`: each domain's estimate and interval, from survey microdata."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from .._estimators.domains.options import DomainOptions
from .._estimators.survey.estimator import estimate_survey
from .._estimators.survey.options import DesignOptions
from .._io.options import MissingArgument, WhereArgument
from .._io.writer import Destination
from .._options.choices import (
    AnswerValues,
    DecimalMark,
    EffectiveSize,
    Multiplicity,
    ReliabilityRules,
    ReplicateType,
    TestName,
)
from .._options.keywords import public_api
from .._options.resolved_options import ResolvedOptions
from .._presets import PresetName
from .._stats.methods import MethodName
from .inputs import read_input
from .outputs import build_table, convert_table


@public_api("survey")
def survey(
    rows: Any,
    *,
    domain: str | Sequence[str],
    y: str,
    success: AnswerValues = None,
    failure: AnswerValues = None,
    weight: str | None = None,
    strata: str | Sequence[str] | None = None,
    psu: str | None = None,
    fpc: str | None = None,
    replicates: str | Sequence[str] | None = None,
    replicate_type: ReplicateType | None = None,
    replicate_scale: float | None = None,
    effective_size: EffectiveSize | None = None,
    covariates: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    period_format: str | None = None,
    domains: Any = None,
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
    """Estimate each domain's proportion from a survey, with its standard error and FAB interval.

    Pass the whole survey, and select a subpopulation with `where`: the standard errors need all
    of the survey's PSUs (primary sampling units).

    Parameters
    ----------
    rows : path, pandas or polars DataFrame, Arrow table, or dict of columns
        One row per respondent.
    where : dict, str or list of str, optional
        The subpopulation, as in `{"sex": "F"}` or `"age!=0-17"`. The other rows stay in the design.

    Returns
    -------
    DataFrame or Arrow table
        The same type as `rows`, or Arrow for a path or a dict.
        One row per domain: its labels, `n`, `estimate`, `se`, `df`, `n_eff`, `mu`, `tau2`,
        `fab_lower`, `fab_upper`, `fab_source`, `fab_note`, and any optional columns.
        `describe` returns its metadata.

    Examples
    --------
    >>> respondents = {"area": ["a", "a", "b"], "smokes": [1, 0, 0], "wt": [1, 3, 2]}
    >>> survey(respondents, domain="area", y="smokes", weight="wt")["estimate"].to_pylist()
    [0.25, 0.0]
    """
    return convert_table(run_survey(rows, ResolvedOptions("survey", locals())), rows)


def run_survey(
    data: Any, options: ResolvedOptions, destination: Destination | None = None
) -> pa.Table:
    headers = [
        *options.make(DomainOptions).headers,
        options.y,
        *options.make(DesignOptions).headers,
    ]
    return build_table(estimate_survey(read_input(data, options, headers, destination), options))
