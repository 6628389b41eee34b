"""The coefficients of a model, and those of the prior's regression on its covariates."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from .._stats.folds import build_design_matrix
from .._types import Floats, Rows
from .estimates import Estimates

RANK_TOLERANCE = 1e-7


class Coefficient(NamedTuple):
    """One parameter of a model, on the scale of its link."""

    term: str  # such as intercept, income, race=Black or tau
    kind: Literal["coefficient", "scale"]
    estimate: float  # NaN if the term is collinear with the earlier ones
    se: float | None = None
    lower: float | None = None
    upper: float | None = None
    group: str = ""

    def to_record(self) -> dict[str, Any]:
        """Return the stored form, with None for NaN, which JSON cannot represent."""
        record: dict[str, Any] = {"group": self.group, "term": self.term, "kind": self.kind}
        values = {
            "estimate": self.estimate,
            "se": self.se,
            "lower": self.lower,
            "upper": self.upper,
        }
        return record | {
            key: None if value is None or math.isnan(value) else float(value)
            for key, value in values.items()
        }


def fit_prior_coefficients(estimates: Estimates) -> list[Coefficient]:
    """Return each group's regression, fitted to all the areas that have a fitted prior."""
    is_fitted = estimates.has_informative_prior & ~np.isnan(estimates.direct_estimates.estimate)
    return [
        coefficient._replace(group=estimates.groups.names[group])
        for group, rows in estimates.groups.split_rows(np.flatnonzero(is_fitted)).items()
        for coefficient in _fit_group(estimates, rows)
    ]


def _fit_group(estimates: Estimates, rows: Rows) -> Iterator[Coefficient]:
    from .regression import fit_regression  # imported lazily: only covariates need it

    terms = _build_terms(estimates, rows)
    columns = _select_independent_columns(terms, len(rows))
    design = build_design_matrix(np.array([*columns.values()]).reshape(-1, len(rows)).T)
    # An area that is alone in its category would have its own value stored in a coefficient.
    is_reproduced = np.sum(np.linalg.qr(design).Q ** 2, axis=1) > 1 - RANK_TOLERANCE
    if is_reproduced.all():
        return
    if is_reproduced.any():
        yield from _fit_group(estimates, rows[~is_reproduced])
        return

    assert estimates.prior is not None
    beta, covariance, tau = fit_regression(
        estimates.measure, estimates.direct_estimates.take(rows), design, estimates.prior.take(rows)
    )
    # This matrix undoes the standardisation of the covariates.
    transform = np.diag([1, *(1 / values.std() for values in columns.values())])
    transform[0, 1:] = [-values.mean() / values.std() for values in columns.values()]
    beta, errors = transform @ beta, np.sqrt(np.diag(transform @ covariance @ transform.T))
    yield Coefficient("intercept", "coefficient", beta[0], errors[0])
    fitted_terms = dict(zip(columns, zip(beta[1:], errors[1:], strict=True), strict=True))
    for term, values in terms.items():
        estimate, se = fitted_terms.get(term, (0 if values is None else np.nan, None))
        yield Coefficient(term, "coefficient", estimate, se)
    yield Coefficient("tau", "scale", tau)


def _build_terms(estimates: Estimates, rows: Rows) -> dict[str, Floats | None]:
    """Return each term's values in `rows`; None for a reference category, which sorts first."""
    terms: dict[str, Floats | None] = {}
    for name, all_values, labels in estimates.covariates:
        values = all_values[rows]
        if labels is None:
            terms[name] = values
            continue
        categories = sorted(np.unique(values).astype(int), key=labels.__getitem__)
        for index, category in enumerate(categories):
            terms[f"{name}={labels[category]}"] = (values == category) + 0.0 if index else None
    return terms


def _select_independent_columns(
    terms: dict[str, Floats | None], row_count: int
) -> dict[str, Floats]:
    """Return the terms that are not linear in the intercept and the earlier terms."""
    columns, basis = {}, np.empty((0, row_count))
    for term, values in terms.items():
        if values is None or not np.ptp(values):
            continue
        centred_values = values - values.mean()
        residuals = centred_values - (basis @ centred_values) @ basis
        if (norm := np.linalg.norm(residuals)) > RANK_TOLERANCE * np.linalg.norm(centred_values):
            columns[term], basis = values, np.vstack([basis, residuals / norm])
    return columns
