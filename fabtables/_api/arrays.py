"""The public functions on scalars and arrays, which validate and broadcast their arguments."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._log import log
from .._lookup.lookup_result import LookupResult
from .._measures import MEASURES
from .._measures.measure import DirectEstimates, Measure, Prior, require_method
from .._options.keywords import public_api
from .._options.resolved_options import ResolvedOptions
from .._presets import DEFAULT_PRESET, PresetName
from .._stats import exact
from .._stats.anchor import Anchor
from .._stats.arguments import require_exactly_one, validate_arguments
from .._stats.methods import MethodName, Penalty, Procedure
from .._stats.valid_ranges import compute_critical_value, compute_tau2
from .._types import Floats
from .._validation.column_options import DATA_QUANTITIES, validate_per
from .._validation.input_forms import select_input_form


class Interval(NamedTuple):
    """The limits of an interval: floats for scalar arguments, otherwise arrays.

    Attributes
    ----------
    lower, upper : float or numpy.ndarray
        In the shape to which the arguments broadcast.
    """

    lower: Any
    upper: Any


@public_api()
def interval(
    *,
    n: ArrayLike | None = None,
    y: ArrayLike | None = None,
    estimate: ArrayLike | None = None,
    expected: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    se: ArrayLike | None = None,
    moe: ArrayLike | None = None,
    moe_level: float = 0.9,
    sd: ArrayLike | None = None,
    mu: ArrayLike,
    tau2: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    per: float | None = None,
    preset: PresetName = "recommended",
    method: MethodName | None = None,
    penalty: Penalty | None = None,
    level: float = 0.95,
) -> Interval:
    """Compute the FAB interval for a proportion, a ratio, a rate or a mean, given a normal prior.

    The arguments broadcast. A value that is out of range raises `InputError`.

    Parameters
    ----------
    n : array_like, optional
        The trials of a proportion, or the sample size of `mean` and `sd`.
    y, estimate : array_like, optional
        One of: the successes or events, which may be fractional; or the proportion, ratio or rate.
    expected, exposure : array_like, optional
        In place of `n`: the expected count, for a ratio; or the person-time, for a rate.
    mean : array_like, optional
        A mean, with `se` or `moe` for a z-interval, or with `sd` and `n` for a t-interval.
    se, moe : array_like, optional
        The mean's standard error, or its margin of error.
    moe_level : float, default 0.9
        The confidence level of `moe`.
    sd : array_like, optional
        The standard deviation of the mean's sample. A t-interval's tail shares use the pooled sd
        of the other samples in the call, so a single sample gets the classical t-interval.
    mu : array_like
        The prior's mean: of logit θ for a proportion, of the logarithm of a ratio or a rate (not
        scaled by `per`), or of a mean itself. It must not depend on the area's own data.
    tau2, tau : array_like, optional
        One of: the prior's variance, or its standard deviation.
    per : float, optional
        The scale of `estimate` and the limits, such as 100000.
    preset : {"recommended", "paper"}, default "recommended"
        Chooses the default `method`: "clopper-pearson", or for "paper", "wilson".
    method : str, optional
        Only "clopper-pearson" guarantees its level. "wilson", "wald" and "agresti-coull" are those
        of Lei and Si (arXiv:2512.18479), and apply only to proportions.
    penalty : {"all-in", "none"}, optional
        For the paper's methods. By default "all-in", but "none" for "wald".
    level : float, default 0.95
        The confidence level, from 0.5 to 0.9999.

    Returns
    -------
    Interval
        The lower and upper limits.

    Examples
    --------
    >>> [round(limit, 3) for limit in interval(n=100, y=10, mu=0, tau2=1)]
    [0.055, 0.194]
    >>> [round(limit, 2) for limit in interval(y=9, expected=6.5, mu=0, tau=0.3)]
    [0.72, 2.42]
    >>> [round(limit, 2) for limit in interval(mean=-1.2, se=0.5, mu=-1, tau=0.3)]
    [-2.02, -0.38]
    """
    options = ResolvedOptions("interval", locals())
    data = {name: options.get(name) for name in DATA_QUANTITIES}
    prepared_arguments = prepare_arguments(
        data, {"mu": mu, **require_exactly_one(tau2=tau2, tau=tau)}, moe_level, per
    )
    procedure = resolve_procedure(
        prepared_arguments.measure, method, penalty, level, options.preset
    )
    for note_text, is_affected in prepared_arguments.measure.generate_notes(
        prepared_arguments.direct_estimates
    ):
        if is_affected.any():
            log.warning(f"For {is_affected.sum():,} of {len(is_affected):,} values, {note_text}.")

    def compute_exactly(
        n: Floats, x: Floats, mu: Floats, tau2: Floats, anchor: Anchor
    ) -> LookupResult:
        limits = exact.compute_intervals(procedure, n, x, mu, tau2, anchor)
        return LookupResult.create_empty(len(n))._replace(limits=limits)

    anchor = Anchor.none(len(prepared_arguments.prior.mu))
    result = prepared_arguments.measure.compute_intervals(
        procedure,
        prepared_arguments.direct_estimates,
        prepared_arguments.prior,
        anchor,
        compute_exactly,
    )
    return _build_interval(validate_per(per) * result.limits, prepared_arguments.shape)


@public_api()
def spending(
    theta: ArrayLike,
    *,
    n: ArrayLike,
    mu: ArrayLike,
    tau2: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    method: MethodName = "clopper-pearson",
    penalty: Penalty | None = None,
    level: float = 0.95,
) -> Any:
    """Compute s(θ), the fraction of 1 − level that the test of θ allocates to its upper tail.

    Parameters
    ----------
    theta : array_like
        The proportion that is tested, from 0 to 1.
    n : array_like
        The number of trials.
    mu : array_like
        The prior's mean of logit θ.
    tau2, tau : array_like, optional
        One of: the prior's variance, or its standard deviation.
    method, penalty, level : optional
        As for `interval`.

    Returns
    -------
    float or numpy.ndarray
        From 0 to 1. At 0.5 the test is the classical one, with equal tails.

    Examples
    --------
    >>> round(spending(0.5, n=100, mu=0, tau2=1), 6)
    0.5
    """
    procedure = Procedure.from_options(method, penalty, level)
    shape, argument_arrays = validate_arguments(
        theta=theta, n=n, mu=mu, **require_exactly_one(tau2=tau2, tau=tau)
    )
    tail_shares = exact.compute_spending(
        procedure,
        argument_arrays["n"],
        argument_arrays["theta"],
        argument_arrays["mu"],
        compute_tau2(argument_arrays),
    )
    return _reshape_output(tail_shares, shape)


@public_api()
def classical(
    *,
    n: ArrayLike | None = None,
    y: ArrayLike | None = None,
    estimate: ArrayLike | None = None,
    expected: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    method: MethodName | None = None,
    level: float = 0.95,
) -> Interval:
    """Compute the classical interval for a proportion, a ratio or a rate, with no prior.

    Parameters
    ----------
    n, y, estimate, expected, exposure : array_like, optional
        The data, as for `interval`.
    method : str, optional
        As for `interval`. "agresti-coull" adds two successes and two failures. For a ratio or a
        rate, "clopper-pearson" is the exact Poisson interval of Garwood.
    level : float, default 0.95
        The confidence level, from 0.5 to 0.9999.

    Returns
    -------
    Interval
        The lower and upper limits.

    Examples
    --------
    >>> [round(limit, 4) for limit in classical(n=154, y=36)]
    [0.1694, 0.3086]
    """
    data = {"n": n, "y": y, "estimate": estimate, "expected": expected, "exposure": exposure}
    prepared_arguments = prepare_arguments(data, {})
    procedure = resolve_procedure(prepared_arguments.measure, method, None, level)
    return _build_interval(
        prepared_arguments.measure.compute_classical_intervals(
            procedure, prepared_arguments.direct_estimates
        ),
        prepared_arguments.shape,
    )


@public_api()
def credible(
    *,
    n: ArrayLike | None = None,
    y: ArrayLike | None = None,
    estimate: ArrayLike | None = None,
    expected: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    mu: ArrayLike,
    tau2: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    level: float = 0.95,
) -> Interval:
    """Compute the equal-tailed Bayesian credible interval for a proportion, a ratio or a rate.

    Parameters
    ----------
    n, y, estimate, expected, exposure : array_like, optional
        The data, as for `interval`.
    mu, tau2, tau : array_like
        The prior, as for `interval`.
    level : float, default 0.95
        The interval's posterior probability, from 0.5 to 0.9999.

    Returns
    -------
    Interval
        The lower and upper limits, by quadrature.

    Examples
    --------
    >>> [round(limit, 3) for limit in credible(n=100, y=10, mu=0, tau2=1)]
    [0.067, 0.187]
    """
    data = {"n": n, "y": y, "estimate": estimate, "expected": expected, "exposure": exposure}
    prepared_arguments = prepare_arguments(
        data, {"mu": mu, **require_exactly_one(tau2=tau2, tau=tau)}
    )
    procedure = resolve_procedure(prepared_arguments.measure, None, None, level)
    return _build_interval(
        prepared_arguments.measure.compute_credible_intervals(
            procedure, prepared_arguments.direct_estimates, prepared_arguments.prior
        ),
        prepared_arguments.shape,
    )


class PreparedArguments(NamedTuple):
    """Validated arguments, as flat arrays."""

    measure: Measure
    shape: tuple[int, ...]
    direct_estimates: DirectEstimates
    prior: Prior


def prepare_arguments(
    data: dict[str, Any], prior: dict[str, Any], moe_level: float = 0.9, per: float | None = None
) -> PreparedArguments:
    """Validate and broadcast the areas' data and priors.

    `data` has None for each omitted quantity, and `prior` may be empty.
    """
    data = {name: value for name, value in data.items() if value is not None}
    input_form = select_input_form(data)
    measure = MEASURES[input_form.measure]
    if input_form.selecting_options in (("se",), ("moe",)):
        raise InputError(
            "se and moe require mean. For published proportions, use annotate.",
            code="option-unsupported-for-measure",
        )
    for alternative_names in input_form.requirements:
        require_exactly_one(**{name: data.get(name) for name in alternative_names})
    if validate_per(per) != 1 and not measure.has_unit:
        raise InputError(
            f"a {measure.noun} cannot be scaled: omit per.",
            code="option-unsupported-for-measure",
        )

    shape, argument_arrays = validate_arguments(measure.name, validate_per(per), **data, **prior)
    if "moe" in argument_arrays:
        argument_arrays["se"] = argument_arrays["moe"] / compute_critical_value(moe_level)
    direct_estimates = measure.with_pooled_sd(
        measure.make_direct_estimates(argument_arrays), [slice(None)]
    )
    row_count = len(direct_estimates.estimate)
    direct_estimates = measure.fit_sampling_model(
        direct_estimates, np.zeros(row_count, np.intp), np.ones(row_count, bool)
    )
    if not prior:
        return PreparedArguments(
            measure, shape, direct_estimates, measure.make_flat_prior(direct_estimates)
        )

    prepared_arguments = PreparedArguments(
        measure,
        shape,
        direct_estimates,
        Prior(argument_arrays["mu"], compute_tau2(argument_arrays)),
    )
    for reason, is_affected in measure.find_violations(
        prepared_arguments.direct_estimates, prepared_arguments.prior
    ):
        if is_affected.any():
            position_text = f" (first at index {is_affected.argmax()})" if shape else ""
            raise InputError(
                f"{reason}{position_text}. annotate writes null limits for such a row.",
                code="invalid-row",
            )
    return prepared_arguments


def resolve_procedure(
    measure: Measure,
    method: str | None,
    penalty: str | None,
    level: float,
    preset: str = DEFAULT_PRESET,
) -> Procedure:
    procedure = Procedure.from_preset(preset, method, penalty, level)
    require_method(procedure, measure)
    return procedure


def _reshape_output(values: Floats, shape: tuple[int, ...]) -> Any:
    return np.ascontiguousarray(values).reshape(shape) if shape else float(values[0])


def _build_interval(limits: Floats, shape: tuple[int, ...]) -> Interval:
    return Interval(_reshape_output(limits[0], shape), _reshape_output(limits[1], shape))
