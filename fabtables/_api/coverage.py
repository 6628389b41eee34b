"""`fabtables.coverage`: the exact coverage and expected width of every method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._options.keywords import public_api
from .._stats import operating_characteristics
from .._stats.arguments import require_exactly_one, validate_arguments
from .._stats.methods import METHODS, NormalTest, Penalty, validate_level
from .._stats.valid_ranges import compute_tau2
from .._types import Floats
from .arrays import classical, credible, interval

MAX_N = 100_000
THETA_GRID = (np.arange(2000) + 0.5) / 2000

# The centred variant has the classical interval of `wilson`.
CLASSICAL_METHODS = [
    name for name, (test, _) in METHODS.items() if test != NormalTest(0, True, True)
]


class Coverage(NamedTuple):
    summary: pa.Table
    curves: pa.Table


@dataclass(frozen=True)
class CoverageScenario:
    """A sample size, prior and level, with methods that compute the limits for y = 0, ..., n."""

    n: int
    mu: float
    tau2: float
    level: float

    @classmethod
    def from_arguments(
        cls, n: float, mu: float, tau2: float | None, tau: float | None, level: float
    ) -> CoverageScenario:
        shape, argument_arrays = validate_arguments(
            n=n, mu=mu, **require_exactly_one(tau2=tau2, tau=tau)
        )
        if shape or not float(n).is_integer() or float(n) > MAX_N:
            raise InputError(
                f"coverage requires a scalar prior and an integer n from 1 to {MAX_N:,}; "
                f"got n = {n}",
                code="invalid-coverage-arguments",
            )
        return cls(
            int(n), float(mu), float(compute_tau2(argument_arrays)[0]), validate_level(level)
        )

    @property
    def y(self) -> Floats:
        return np.arange(self.n + 1.0)

    def compute_fab_limits(self, method: Any, penalty: Penalty | None = None) -> Floats:
        return np.array(interval(y=self.y, method=method, penalty=penalty, **vars(self)))

    def compute_classical_limits(self, method: Any) -> Floats:
        return np.array(classical(n=self.n, y=self.y, method=method, level=self.level))

    def compute_credible_limits(self) -> Floats:
        return np.array(credible(y=self.y, **vars(self)))


@public_api()
def coverage(
    *, n: int, mu: float, tau2: float | None = None, tau: float | None = None, level: float = 0.95
) -> Coverage:
    """Compute the exact coverage and expected width of every interval, for one n and prior.

    Parameters
    ----------
    n : int
        The number of trials, at most 100,000.
    mu, tau2, tau : float
        The prior's mean of logit θ, and either its variance or its sd.
    level : float, default 0.95
        The intervals' level.

    Returns
    -------
    named tuple of two Arrow tables
        `summary` has a row for each `interval` (fab, classical, credible) and `method`. Its
        `worst_coverage` is the infimum over θ, `mean_coverage` the integral over θ,
        `expected_width` the mean width under the prior, and `width_ratio` is `expected_width`
        divided by that of the classical Wilson interval.
        `curves` has the `coverage` at each of 2,000 values of `theta`.

    Examples
    --------
    >>> rows = coverage(n=30, mu=-2, tau=0.5).summary.to_pylist()
    >>> [row["interval"] for row in rows if row["worst_coverage"] >= 0.95]
    ['fab', 'classical']
    """
    scenario = CoverageScenario.from_arguments(n, mu, tau2, tau, level)
    limits_by_method = {("fab", method): scenario.compute_fab_limits(method) for method in METHODS}
    limits_by_method |= {
        ("classical", method): scenario.compute_classical_limits(method)
        for method in CLASSICAL_METHODS
    }
    limits_by_method["credible", "logit-normal"] = scenario.compute_credible_limits()

    marginal_pmf = operating_characteristics.compute_marginal_pmf(
        scenario.n, scenario.mu, scenario.tau2**0.5
    )
    widths = {
        key: float(marginal_pmf @ (upper - lower))
        for key, (lower, upper) in limits_by_method.items()
    }
    summary = [
        {
            "interval": interval_kind,
            "method": method,
            "worst_coverage": round(operating_characteristics.compute_min_coverage(limits), 15),
            "mean_coverage": operating_characteristics.compute_mean_coverage(limits),
            "expected_width": widths[interval_kind, method],
            "width_ratio": widths[interval_kind, method] / widths["classical", "wilson"],
        }
        for (interval_kind, method), limits in limits_by_method.items()
    ]
    curves = [
        build_coverage_curve(limits, interval=interval_kind, method=method)
        for (interval_kind, method), limits in limits_by_method.items()
    ]
    return Coverage(pa.Table.from_pylist(summary), pa.concat_tables(curves))


def build_coverage_curve(limits: Floats, **labels: object) -> pa.Table:
    return build_labelled_table(
        {
            "theta": THETA_GRID,
            "coverage": operating_characteristics.compute_coverage(limits, THETA_GRID),
        },
        **labels,
    )


def build_labelled_table(columns: dict[str, np.ndarray], **labels: object) -> pa.Table:
    """Return a table with one constant column for each of `labels`, followed by `columns`."""
    row_count = len(next(iter(columns.values())))
    return pa.table({name: pa.repeat(value, row_count) for name, value in labels.items()} | columns)
