"""Plausibility checks that detect likely input mistakes in a whole file, before the analysis."""

import re
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._errors import InputError
from .._io.source import normalize_header
from .._log import log
from .._option_names import flag
from .._options.choices import LIMITS_LEVEL
from .._stats.valid_ranges import compute_critical_value, get_size
from .._types import Floats
from .area_inputs import AreaInputs, InputBatch
from .input_forms import ESTIMATED_COUNTS_HINT
from .missing_value_sentinels import check_missing_value_sentinels
from .numerals import FLOAT32_ERROR, is_rounded
from .published_limits import find_limit_columns, parse_confidence_level, solve_wilson_size
from .scale_detection import detect_scale_mismatch, find_count_margin_column

MIN_ROWS_FOR_ERROR = 3  # with fewer rows, an unusual area is as likely as a mistake: only warn
WARNING_DESIGN_EFFECT, ERROR_DESIGN_EFFECT = 1.5, 10
MAX_MEDIAN_RATIO = 20  # the upper bound on the median of observed / expected
MAX_ASYMMETRY = 1.2  # (upper − estimate) / (estimate − lower)
_Z = compute_critical_value(LIMITS_LEVEL)
OVERRIDE_HINT = f"If the input is correct, add {flag.trust_input}."
LOGIT_HINT = "Give mu and tau2 on the logit scale: mu = log(p / (1 - p))."
UNITS_HINT = (
    f"If the estimates are in percent, add {flag.percent}; if per 1,000 or more, add {flag.per}."
)
_RATIO_HINT = (
    "If they are ratios of observed to expected events, name the expected counts with "
    f"{flag.expected}, or name the ratios with {flag.ratio}, beside their {flag.lower} and "
    f"{flag.upper} limits."
)
_ADJUSTED_ESTIMATE_HINT = (
    " An estimate that is weighted or adjusted needs its own error or limits instead of n."
)
_RELATIVE_ERROR_HEADER_PATTERN = re.compile(
    r"(?<![a-z])(cv|rse)$|relative (s|m)|coefficient of var"
)
_EXPOSURE_HEADER_PATTERN = re.compile(
    r"expect|predict|exposure|person.?(year|time)|^(e|exp|pyr?s?)$"
)


@dataclass
class InputStatistics:
    """File-level statistics for the checks, which are summed over batches."""

    # Row counts
    estimate_count: int = 0
    estimate_above_one_count: int = 0
    estimate_above_one_percent_count: int = 0
    y_count: int = 0
    y_in_unit_interval_count: int = 0
    y_above_one_count: int = 0
    y_above_hundred_count: int = 0
    y_above_n_count: int = 0
    only_y_fractional_count: int = 0
    only_n_fractional_count: int = 0
    error_count: int = 0
    too_wide_error_count: int = 0
    fractional_implied_y_count: int = 0  # rows with a fractional n × estimate, if in percent
    fractional_hundredfold_y_count: int = 0
    mu_count: int = 0
    mu_outside_unit_interval_count: int = 0
    # Sums over the valid rows that have a mu
    direct_estimate_sum: float = 0
    mu_sum: float = 0
    prior_mean_sum: float = 0  # expit(mu)
    mu_distance_sum: float = 0  # the sum of abs(mu − direct estimate)
    prior_distance_sum: float = 0

    def __add__(self, other: InputStatistics) -> InputStatistics:
        names = [field.name for field in fields(self)]
        return InputStatistics(*(getattr(self, name) + getattr(other, name) for name in names))


def check_plausibility(inputs: AreaInputs) -> None:
    _check_limits(inputs)
    _check_relative_errors(inputs)
    check_missing_value_sentinels(inputs)
    if inputs.measure == "mean":
        return
    _check_scale(inputs)
    if inputs.measure != "proportion":
        _check_events(inputs)
        if {"y", "estimate"} <= inputs.column_indices.keys():
            for batch in inputs:
                _check_column_consistency(inputs, batch)
        return
    _check_margins_of_counts(inputs)

    statistics = InputStatistics()
    above_one_example = None
    for batch in inputs:
        _check_column_consistency(inputs, batch)
        above_one_example = above_one_example or _format_first_estimate_above_one(inputs, batch)
        statistics += _compute_statistics(inputs, batch)
    _check_percent(inputs, statistics, above_one_example)
    _check_error_widths(inputs, statistics)
    _check_trials(inputs, statistics)
    _check_y(inputs, statistics)
    _check_mu(inputs, statistics)


def _compute_statistics(inputs: AreaInputs, batch: InputBatch) -> InputStatistics:
    n, estimate = batch.values["n"], _get_estimates(batch)
    y = batch.values.get("y", np.full(len(n), np.nan))
    statistics = InputStatistics(
        estimate_count=_count_true(estimate >= 0),
        estimate_above_one_count=_count_true(_may_be_percent(estimate)),
        estimate_above_one_percent_count=_count_true(estimate > 0.01),
        y_count=_count_true(y >= 0),
        y_in_unit_interval_count=_count_true((y > 0) & (y < 1)),
        y_above_one_count=_count_true(y > 1),
        y_above_hundred_count=_count_true(y > 100),
        y_above_n_count=_count_true(y > n),
        only_y_fractional_count=_count_true(_is_fractional(y) & ~_is_fractional(n)),
        only_n_fractional_count=_count_true(_is_fractional(n) & ~_is_fractional(y)),
    )
    if inputs.precision_quantity:
        statistics.error_count, statistics.too_wide_error_count = (
            _count_true(n > 0),
            _count_true(n < 0.5),
        )
    if inputs.unit == 100:
        statistics.fractional_implied_y_count = _count_true(
            _is_fractional(n * estimate, FLOAT32_ERROR)
        )
        statistics.fractional_hundredfold_y_count = _count_true(
            _is_fractional(100 * n * estimate, FLOAT32_ERROR)
        )
    if "mu" in batch.values:
        direct_estimates, mu = (
            batch.compute_estimate()[batch.is_valid],
            batch.values["mu"][batch.is_valid],
        )
        prior_means = special.expit(mu)
        statistics.mu_count, statistics.mu_outside_unit_interval_count = (
            len(mu),
            _count_true((mu <= 0) | (mu >= 1)),
        )
        statistics.direct_estimate_sum, statistics.mu_sum, statistics.prior_mean_sum = (
            direct_estimates.sum(),
            mu.sum(),
            prior_means.sum(),
        )
        statistics.mu_distance_sum, statistics.prior_distance_sum = (
            abs(mu - direct_estimates).sum(),
            abs(prior_means - direct_estimates).sum(),
        )
    return statistics


def _count_true(mask: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(mask))


def _get_estimates(batch: InputBatch) -> Floats:
    """Return the estimates, with NaN for rows that have a count y, which takes precedence."""
    nan_values = np.full(len(batch.is_valid), np.nan)
    return np.where(
        np.isnan(batch.values.get("y", nan_values)),
        batch.values.get("estimate", nan_values),
        np.nan,
    )


def _may_be_percent(estimate: Floats) -> NDArray[np.bool_]:
    return (estimate > 1) & (estimate <= 100)


def _is_fractional(values: Floats, relative_error: float = 0) -> NDArray[np.bool_]:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 1e-6 + relative_error * np.abs(values)


def _format_first_estimate_above_one(inputs: AreaInputs, batch: InputBatch) -> str | None:
    estimate = _get_estimates(batch)
    rows_above_one = np.flatnonzero(_may_be_percent(estimate))
    if not len(rows_above_one):
        return None
    return (
        f"{inputs.format_location(batch.start_row + int(rows_above_one[0]), 'estimate')} has "
        f"{estimate[rows_above_one[0]]:g}"
    )


def _raise_or_warn(message: str, is_fatal: bool) -> None:
    if is_fatal:
        raise InputError(f"{message} {OVERRIDE_HINT}", code="implausible-input")
    log.warning(message)


def _check_limits(inputs: AreaInputs) -> None:
    """Check the specified limit columns, or detected ones if another precision column is
    specified."""
    column_indices, source = inputs.column_indices, inputs.source
    estimate_index = next(
        (column_indices[name] for name in ("mean", "ratio", "estimate") if name in column_indices),
        None,
    )
    if estimate_index is None or "y" in column_indices or not source.row_count:
        return
    if "lower" in column_indices:
        _check_specified_limits(inputs)
        return
    error_quantity = next((name for name in ("se", "moe") if name in column_indices), None)
    has_sample_size = inputs.measure == "proportion" and not error_quantity
    limit_columns = (
        find_limit_columns(source, estimate_index) if error_quantity or has_sample_size else None
    )
    if limit_columns is None:
        return
    if error_quantity and column_indices[error_quantity] in (
        limit_columns.lower_index,
        limit_columns.upper_index,
    ):
        raise InputError(
            f"{source.name}: column {inputs.get_header(error_quantity)!r} is probably a confidence "
            "limit, and not its distance from the estimate. Give "
            f"{limit_columns.format_options(source)} instead of {flag[error_quantity]}. "
            f"{OVERRIDE_HINT}",
            code="limit-given-as-error",
        )
    if has_sample_size:
        values = {
            name: column[: len(limit_columns.widths)]
            for name, column in next(iter(inputs)).values.items()
        }
        with np.errstate(all="ignore"):
            widths = limit_columns.widths[: len(values["n"])] / inputs.unit
            design_effects = values.get("n_eff", values["n"]) / solve_wilson_size(
                values["estimate"], widths, _Z
            )
        design_effect = (
            np.median(design_effects[np.isfinite(design_effects)])
            if np.isfinite(design_effects).any()
            else 1
        )
        if design_effect > WARNING_DESIGN_EFFECT:
            _raise_or_warn(
                f"{source.name}: its own limits are {np.sqrt(design_effect):.2g} times as wide as "
                f"a simple sample of {inputs.get_header('n')!r} gives. Give "
                f"{limit_columns.format_options(source)} instead of {flag.n}.",
                is_fatal=bool(design_effect > ERROR_DESIGN_EFFECT),
            )


def _check_relative_errors(inputs: AreaInputs) -> None:
    for name in inputs.column_indices.keys() & {"se", "moe"}:
        if _RELATIVE_ERROR_HEADER_PATTERN.search(normalize_header(inputs.get_header(name))):
            raise InputError(
                f"{inputs.source.name}: by its header, column {inputs.get_header(name)!r} is an "
                f"error relative to the estimate. Give {flag[name]} one in the estimate's own "
                f"units, or give {flag.lower} and {flag.upper}. {OVERRIDE_HINT}",
                code="relative-error-column",
            )


def _check_specified_limits(inputs: AreaInputs) -> None:
    source_name, values = inputs.source.name, next(iter(inputs)).values
    if _count_true(values["lower"] > values["upper"]) > _count_true(
        values["lower"] < values["upper"]
    ):
        raise InputError(
            f"{source_name}: most lower limits are above the upper. Swap {flag.lower} and "
            f"{flag.upper}.",
            code="swapped-limits",
        )
    _check_range_of_limits(inputs, values)
    for header in map(inputs.get_header, ("lower", "upper")):
        if parse_confidence_level(header) not in (None, inputs.limits_level):
            raise InputError(
                f"{source_name}: column {header!r} is read as limits at {inputs.limits_level:.1%}. "
                f"By its header, give {flag.limits_level(parse_confidence_level(header))}. "
                f"{OVERRIDE_HINT}",
                code="level-contradicts-header",
            )


def _check_range_of_limits(inputs: AreaInputs, values: dict[str, Floats]) -> None:
    """Reject ratios specified as proportions, and ratios scaled by 100 without `--per`."""
    if inputs.measure == "mean":
        return
    source_name = inputs.source.name
    lower, estimate, upper = values["lower"], values["estimate"], values["upper"]
    row_count = _count_true(estimate >= 0)
    if inputs.measure == "ratio":
        if row_count and np.nanmedian(estimate) > MAX_MEDIAN_RATIO:
            raise InputError(
                f"{source_name}: most ratios in column {inputs.get_header('ratio')!r} are over "
                f"{MAX_MEDIAN_RATIO}. If the ratios are scaled by 100, add {flag.per(100)}. "
                f"{OVERRIDE_HINT}",
                code="suspected-ratio-scale",
            )
        return
    # Wald limits for a proportion can also exceed 1, but they are symmetric about the estimate.
    asymmetric_count = _count_true(
        (upper > 1) & (upper - estimate > MAX_ASYMMETRY * (estimate - lower))
    )
    if asymmetric_count > max(MIN_ROWS_FOR_ERROR - 1, row_count / 20):
        raise InputError(
            f"{source_name}: {_count_true(upper > 1):,} of {row_count:,} upper limits are above "
            f"{inputs.unit:,.0f}, the maximum for a proportion. {UNITS_HINT} {_RATIO_HINT} "
            f"{OVERRIDE_HINT}",
            code="proportion-above-one",
        )


def _check_scale(inputs: AreaInputs) -> None:
    detected_scale = detect_scale_mismatch(inputs)
    if detected_scale is None:
        return
    scale, evidence = detected_scale
    if scale == 1:
        diagnosis = (
            f"holds {inputs.measure}s, and needs no {flag.percent if inputs.percent else flag.per}"
        )
    else:
        diagnosis = f"is per {scale:,.0f}. If so, add {flag.per(format(scale, '.0f'))}"
    if scale == 100:
        diagnosis += f" or {flag.percent}"
    header = inputs.get_header("estimate")
    raise InputError(
        f"{inputs.source.name}: by {evidence}, column {header!r} {diagnosis}. {OVERRIDE_HINT}",
        code="suspected-wrong-measure",
    )


def _check_events(inputs: AreaInputs) -> None:
    """Check that most event counts are integers.

    The first batch is sufficient to detect a wrong column.
    """
    if "y" not in inputs.column_indices or not inputs.source.row_count:
        return
    y, header = next(iter(inputs)).values["y"], inputs.get_header("y")
    if _is_fractional(y).sum() > max(np.sum(y >= 0) / 2, MIN_ROWS_FOR_ERROR - 1):
        is_coordinate = (
            normalize_header(header) == "y" and inputs.source.find_column("x") is not None
        )
        _raise_or_warn(
            f"{inputs.source.name}: column {header!r} is read as counts of events, but most are "
            f"not whole. Check that {flag.y} names the events.",
            is_fatal=is_coordinate,
        )


def _check_margins_of_counts(inputs: AreaInputs) -> None:
    if margin_header := find_count_margin_column(inputs):
        raise InputError(
            f"{inputs.source.name}: column {inputs.get_header('y')!r} probably has estimated "
            f"counts: its margins in {margin_header!r} are too wide for a sample. "
            f"{ESTIMATED_COUNTS_HINT} {OVERRIDE_HINT}",
            code="suspected-estimated-counts",
        )


def _check_percent(
    inputs: AreaInputs, statistics: InputStatistics, above_one_example: str | None
) -> None:
    source_name, estimate_count = inputs.source.name, statistics.estimate_count
    # Rare rates in percent are mostly below 1, but are about 100 times their prior means.
    is_hundredfold = (
        30 * statistics.prior_mean_sum
        < statistics.direct_estimate_sum
        < 300 * statistics.prior_mean_sum
    )
    is_hundredfold &= "y" not in inputs.column_indices
    are_many_above_one = statistics.estimate_above_one_count > min(
        estimate_count / 2, max(2, estimate_count / 20)
    )
    if above_one_example and (are_many_above_one or is_hundredfold):
        raise InputError(
            f"{above_one_example}, but an estimate is from 0 to 1. {UNITS_HINT} {_RATIO_HINT} "
            f"{OVERRIDE_HINT}",
            code="proportion-above-one",
        )

    if inputs.unit == 1 and estimate_count:
        header = inputs.get_header("estimate")
        if re.search("percent|pct", header, re.IGNORECASE):
            log.warning(
                f"{source_name}: column {header!r} is read as proportions, from 0 to 1. "
                f"{UNITS_HINT}"
            )
        elif is_hundredfold:
            ratio = statistics.direct_estimate_sum / statistics.prior_mean_sum
            log.warning(
                f"{source_name}: the estimates are {ratio:.0f} times their priors. {UNITS_HINT}"
            )

    if inputs.unit == 100 and estimate_count and not statistics.estimate_above_one_percent_count:
        option = flag.percent if inputs.percent else flag.per(100)
        are_unscaled_counts_integers = (
            statistics.fractional_implied_y_count >= MIN_ROWS_FOR_ERROR
            and not statistics.fractional_hundredfold_y_count
        )
        _raise_or_warn(
            f"{source_name}: with {option}, every estimate is at most 1%. A spreadsheet's 35% is "
            f"stored as 0.35, and needs no {option}.",
            is_fatal=are_unscaled_counts_integers
            or 0 < 30 * statistics.direct_estimate_sum < statistics.prior_mean_sum,
        )


def _check_error_widths(inputs: AreaInputs, statistics: InputStatistics) -> None:
    if statistics.too_wide_error_count > statistics.error_count / 2:
        _raise_or_warn(
            f"{inputs.source.name}: most of the errors exceed the maximum for a proportion. "
            f"Give {flag[str(inputs.precision_quantity)]} the column that is in the units of the "
            "estimate.",
            is_fatal=statistics.error_count >= MIN_ROWS_FOR_ERROR,
        )


def _check_trials(inputs: AreaInputs, statistics: InputStatistics) -> None:
    """Reject an n that is an expected count or person-time, which would invalidate every
    interval."""
    if not statistics.y_count:
        return
    header, exceeding_count = inputs.get_header("n"), statistics.y_above_n_count
    has_exposure_header = _EXPOSURE_HEADER_PATTERN.search(normalize_header(header)) is not None
    is_fractional = statistics.only_n_fractional_count > statistics.y_count / 2
    are_many_above_n = (
        exceeding_count >= MIN_ROWS_FOR_ERROR and exceeding_count > statistics.y_count / 4
    )
    if are_many_above_n or (exceeding_count and (has_exposure_header or is_fractional)):
        evidence = (
            f"{inputs.get_header('y')!r} exceeds {header!r} in {exceeding_count:,.0f} of the rows"
        )
    elif has_exposure_header and is_fractional:
        evidence = f"{header!r} is not whole"
    else:
        return
    raise InputError(
        f"{inputs.source.name}: n counts trials, and y must be from 0 to n; but {evidence}. If "
        f"{header!r} holds expected counts, name it with {flag.expected}; if person-time, with "
        f"{flag.exposure}; if events, with {flag.y}. {OVERRIDE_HINT}",
        code="events-exceed-trials",
    )


def _check_y(inputs: AreaInputs, statistics: InputStatistics) -> None:
    """Check that y contains counts and not proportions.

    Fractional counts below 1 are valid for rare outcomes, but then the priors agree with them.
    """
    if (
        "y" not in inputs.column_indices
        or 5 * statistics.direct_estimate_sum > statistics.prior_mean_sum > 0
    ):
        return
    source_name, header, row_count = inputs.source.name, inputs.get_header("y"), statistics.y_count
    if not statistics.y_above_one_count and statistics.y_in_unit_interval_count > row_count / 2:
        _raise_or_warn(
            f"{source_name}: column {header!r} probably has proportions, but y is a count. If so, "
            f"use {flag.estimate(header)}.",
            is_fatal=row_count >= MIN_ROWS_FOR_ERROR,
        )
    elif not statistics.y_above_hundred_count and statistics.only_y_fractional_count > max(
        row_count / 2, MIN_ROWS_FOR_ERROR - 1
    ):
        log.warning(
            f"{source_name}: column {header!r} is read as counts, but most are not whole. If they "
            f"are percentages, use {flag.estimate(header)} {flag.percent}."
        )


def _check_mu(inputs: AreaInputs, statistics: InputStatistics) -> None:
    """Check that mu is on the logit scale.

    The check fails if mu fits the estimates much better than expit(mu), per row or on average.
    """
    source_name, row_count = inputs.source.name, statistics.mu_count
    if not row_count:
        return
    mean_estimate, mean_prior, mean_mu = (
        statistics.direct_estimate_sum / row_count,
        statistics.prior_mean_sum / row_count,
        statistics.mu_sum / row_count,
    )
    if row_count >= MIN_ROWS_FOR_ERROR and abs(mean_prior - mean_estimate) > 0.6:
        log.warning(
            f"{source_name}: the priors centre on {mean_prior:.2g}, but the estimates on "
            f"{mean_estimate:.2g}. {LOGIT_HINT}"
        )
    is_mu_closer_per_row = statistics.prior_distance_sum > max(
        3 * statistics.mu_distance_sum, 0.05 * row_count
    )
    is_mu_closer_on_average = abs(mean_prior - mean_estimate) > max(
        3 * abs(mean_mu - mean_estimate), 0.1
    )
    if not statistics.mu_outside_unit_interval_count and (
        is_mu_closer_per_row or is_mu_closer_on_average
    ):
        _raise_or_warn(
            f"{source_name}: every mu is between 0 and 1 and close to the estimates, as a "
            f"proportion would be. {LOGIT_HINT}",
            is_fatal=row_count >= MIN_ROWS_FOR_ERROR,
        )


def _check_column_consistency(inputs: AreaInputs, batch: InputBatch) -> None:
    """Check that redundant columns (y and estimate, tau2 and tau) are consistent."""
    values, conflicts = batch.values, {}
    with np.errstate(all="ignore"):
        if "y" in values and "estimate" in values:
            conflicts["y", "estimate"] = _is_inconsistent(
                values["y"] / get_size(values), values["estimate"]
            )
        if "tau2" in values and "tau" in values:
            tau2, tau = values["tau2"], values["tau"]
            conflicts["tau2", "tau"] = _is_inconsistent(tau**2, tau2) & _is_inconsistent(
                np.sqrt(tau2), tau
            )
    for (first_quantity, second_quantity), is_inconsistent in conflicts.items():
        if (is_inconsistent & batch.is_valid).any():
            row = int(np.argmax(is_inconsistent & batch.is_valid))
            raise InputError(
                f"{inputs.format_location(batch.start_row + row, second_quantity)}: "
                f"{second_quantity} = {values[second_quantity][row]:g} disagrees with "
                f"{first_quantity} = {values[first_quantity][row]:g}. "
                "Specify which column to use, with "
                f"{flag[first_quantity]} or {flag[second_quantity]}."
                f"{_ADJUSTED_ESTIMATE_HINT if second_quantity == 'estimate' else ''}",
                code="inconsistent-columns",
            )


def _is_inconsistent(exact_values: Floats, reported_values: Floats) -> NDArray[np.bool_]:
    """Return True where `reported_values` is neither close to `exact_values` nor equal to
    `exact_values` rounded to 2 or more decimal places."""
    is_inconsistent = np.abs(exact_values - reported_values) > 1e-3 * np.abs(exact_values)
    for decimals in range(2, 12):
        if is_inconsistent.any():
            is_within_rounding = (
                np.abs(exact_values - reported_values.round(decimals)) <= 0.501 * 10.0**-decimals
            )
            is_inconsistent &= ~(is_rounded(reported_values, decimals) & is_within_rounding)
    return is_inconsistent
