"""Contrasts between areas: each area against one baseline area, or against the rest pooled.

The contrasts share their baseline, so a prior fitted to the other contrasts would use an area's own
baseline. The priors here are fitted to the levels of the areas that a contrast does not involve.
"""

import dataclasses

import numpy as np

from ..._errors import InputError, format_list
from ..._inference.analysis import add_pooled_sd
from ..._inference.estimates import Estimates
from ..._inference.notes import Notes, add_note, create_empty_notes
from ..._inference.priors import add_held_out_priors
from ..._io.label_normalization import normalize_label
from ..._log import log, record_warnings, suppress_logging
from ..._measures.changes.change import PAIRWISE_PRIOR, RATIO, REST_BASELINE, Change, Components
from ..._measures.measure import DirectEstimates, Prior
from ..._option_names import flag
from ..._stats.means import sum_other_rows
from ..._types import Floats, Labels, Mask
from ..._validation.sum_search.label_hints import match_total_keywords
from .combination import build_change_estimates, gather_components
from .contrast import Contrasts, select_contrast_measure
from .shared_denominators import SUM_TOLERANCE

TOTAL_NOTE = "it is a total of other rows, so it is not compared"
REST_PRIOR_NOTE = "the baseline includes every other area, so the interval is the classical one"
FLAT_PRIOR_NOTE = "too few other areas to fit a prior, so the interval is the classical one"


def compute_area_contrasts(
    estimates: Estimates, area_labels: Labels, baseline: str, effect: str | None, trust_input: bool
) -> Contrasts:
    """Return each area's contrast with `baseline`, within each group.

    `baseline` is one of `area_labels`, which has a label for each row, or else REST_BASELINE.
    """
    measure, groups = select_contrast_measure(estimates, effect), estimates.groups
    measure.has_shared_baseline = True
    is_baseline = _match_baseline(estimates, area_labels, baseline)
    is_total = estimates.may_be_total | _find_labelled_totals(estimates, area_labels)
    shares_denominator = _find_partitions(estimates, is_total) & (not trust_input)
    rows = np.flatnonzero(~is_baseline)
    if is_baseline.any():
        if (is_baseline & is_total).any():
            raise InputError(
                f"{estimates.source_name}: {baseline!r} is, or may be, a total that includes the "
                f"areas, so it is not independent of them. Give {flag.baseline(REST_BASELINE)}. If "
                f"it is not a total, give {flag.totals('none')}.",
                code="group-is-total",
            )
        baseline_by_group = np.full(len(groups.labels), -1)
        baseline_by_group[groups.codes[is_baseline]] = np.flatnonzero(is_baseline)
        levels, baseline_rows = estimates, baseline_by_group[groups.codes[rows]]
        baseline_label = area_labels[is_baseline.argmax()]
        baseline_name = estimates.required_layout.names.labels[is_baseline.argmax()]
    else:
        _require_poolable(estimates, area_labels, is_total, shares_denominator)
        levels, baseline_rows = _append_rest_rows(estimates), len(estimates) + rows
        baseline_label = baseline_name = REST_BASELINE

    row_matrix = np.column_stack([baseline_rows, rows])
    components = gather_components(levels.direct_estimates, row_matrix, np.array([0.0, 1.0]))
    components = components.with_constants(is_shared=shares_denominator[rows].astype(float))
    if shares_denominator.any():
        log.info(
            "The rows are shares of one n, so the intervals use the multinomial variance. If they "
            f"are independent samples, give {flag.trust_input}."
        )
    changes = build_change_estimates(
        levels,
        measure,
        row_matrix,
        components,
        groups._replace(codes=groups.codes[rows]),
        _build_notes(components, is_total[rows]),
    )
    fitted_changes = _add_priors(changes, estimates, is_baseline)
    if estimates.prior_kind == "given":
        changes = dataclasses.replace(changes, direct_estimates=fitted_changes.direct_estimates)
    else:
        changes = fitted_changes
    return Contrasts(
        dataclasses.replace(changes, baseline=baseline_name),
        np.where(row_matrix < len(estimates), row_matrix, -1),
        [baseline_label] * len(groups.labels),
        components,
        None,
    )


def _match_baseline(estimates: Estimates, area_labels: Labels, baseline: str) -> Mask:
    """Return a mask of the baseline area's rows, which is all False for REST_BASELINE."""
    if baseline == REST_BASELINE:
        return np.zeros(len(area_labels), bool)

    def build_key(label: str) -> list[str]:
        return list(map(normalize_label, label.split(",")))

    distinct_labels, baseline_key = dict.fromkeys(area_labels), build_key(baseline)
    matches = [label for label in distinct_labels if build_key(label) == baseline_key]
    if not matches:
        raise InputError(
            f"{estimates.source_name} has no area {baseline!r}. Specify "
            f"{flag.baseline(REST_BASELINE)}, or one of {format_list(distinct_labels, 30)}.",
            code="value-not-found",
        )
    is_baseline = np.isin(area_labels, matches)
    if np.bincount(estimates.groups.codes[is_baseline]).max() > 1:
        raise InputError(
            f"{estimates.source_name}: several rows of one group have the label {baseline!r}. Give "
            f"{flag.across} a column of codes, or several columns that identify an area.",
            code="ambiguous-area-label",
        )
    if is_baseline.all():
        raise InputError(
            f"{estimates.source_name} has no area other than {baseline!r}. Check {flag.across} and "
            f"{flag.where}.",
            code="too-few-groups",
        )
    return is_baseline


def _find_labelled_totals(estimates: Estimates, area_labels: Labels) -> Mask:
    """Return a mask of the rows that are labelled as totals, and are the largest of their group.

    No sum confirms such a row if most of its parts are absent.
    """
    if not estimates.required_layout.options.totals.is_detection_enabled:
        return np.zeros(len(estimates), bool)
    sizes, codes = np.nan_to_num(estimates.get_sizes()), estimates.groups.codes
    max_sizes = np.zeros(len(estimates.groups.labels))
    np.maximum.at(max_sizes, codes, sizes)
    is_largest = sizes == max_sizes[codes]
    is_largest &= estimates.groups.compute_sums(is_largest.astype(float))[codes] == 1
    return is_largest & match_total_keywords(list(area_labels))


def _find_partitions(estimates: Estimates, is_total: Mask) -> Mask:
    """Return a mask of the rows whose group has one n, and proportions that sum to 1."""
    if not estimates.measure.has_trials or estimates.input_kind == "standardised":
        return np.zeros(len(estimates), bool)
    groups, estimate = estimates.groups, estimates.direct_estimates.estimate
    is_part = ~is_total & ~np.isnan(estimate)
    mean_n = groups.compute_averages(estimates.n, is_part.astype(float))[groups.codes]
    has_other_n = is_part & ~np.isclose(estimates.n, mean_n) & (estimates.input_kind == "counts")
    is_partition = np.abs(groups.compute_sums(np.where(is_part, estimate, 0)) - 1) <= SUM_TOLERANCE
    return (is_partition & (groups.compute_sums(has_other_n.astype(float)) == 0))[groups.codes]


def _require_poolable(
    estimates: Estimates, area_labels: Labels, is_total: Mask, shares_denominator: Mask
) -> None:
    """Raise InputError unless the other areas of each row can be pooled."""
    name, is_sum = (
        estimates.source_name,
        estimates.overall_values and estimates.overall_values.is_sum,
    )
    is_indirect = estimates.input_kind == "standardised" and estimates.measure.null_value == 1
    has_sizes = estimates.input_kind in ("counts", "given", "samples")
    if not is_indirect and (estimates.n_is_effective or not has_sizes):
        raise InputError(
            f"{name} has {estimates.input_kind} estimates, which cannot be pooled without their "
            f"counts. Give one area as {flag.baseline}.",
            code="cannot-pool-areas",
        )
    if shares_denominator.any() or (is_sum is not None and is_sum.any()):
        raise InputError(
            f"{name}: the rows share one denominator, so they are not areas that can be pooled. "
            f"Give one row as {flag.baseline}. If they are independent samples, give "
            f"{flag.trust_input}.",
            code="cannot-pool-areas",
        )
    if (is_possible_total := is_total & ~estimates.is_total).any():
        raise InputError(
            f"{name}: {format_list(dict.fromkeys(area_labels[is_possible_total]), 5)} may be a "
            f"total, which must not be part of the rest. If it is, specify it with {flag.totals}. "
            f"If it is an area, give {flag.totals('none')}.",
            code="suspected-total-row",
        )
    if blank_count := np.count_nonzero(~is_total & np.isnan(estimates.direct_estimates.estimate)):
        log.warning(f"Rows with no estimate are not part of the rest: {blank_count:,}.")


def _append_rest_rows(estimates: Estimates) -> Estimates:
    """Return the rows of `estimates`, followed by a row for each one's other areas, pooled."""
    all_rows, direct_estimates = np.arange(len(estimates)), estimates.direct_estimates
    is_pooled = ~estimates.is_total & ~np.isnan(direct_estimates.estimate)
    group_rows = estimates.groups.split_rows(all_rows).values()
    with np.errstate(divide="ignore", invalid="ignore"):
        # An area's weight is its nominal size, which may exceed its effective size.
        is_nominal = estimates.input_kind != "standardised"
        design_effects = estimates.get_sizes() / direct_estimates.size if is_nominal else 1.0

    def sum_rest(values: Floats) -> Floats:
        sums, values = np.zeros(len(values)), np.where(is_pooled, values, 0)
        for rows in group_rows:
            sums[rows] = sum_other_rows(values[rows])
        return sums

    @np.errstate(divide="ignore", invalid="ignore")
    def append_rest(levels: DirectEstimates) -> DirectEstimates:
        weights = levels.size * design_effects
        weight_sums = sum_rest(weights)
        rest = DirectEstimates(
            sum_rest(weights * levels.estimate) / weight_sums,
            weight_sums * (weight_sums / sum_rest(weights * design_effects)),
        )
        if levels.se is not None and levels.df is not None:  # a stratified mean
            variances = (weights * levels.se) ** 2
            rest = rest._replace(
                se=np.sqrt(sum_rest(variances)) / weight_sums,
                df=sum_rest(variances) ** 2 / sum_rest(variances**2 / levels.df),
            )
        return DirectEstimates._make(
            None if values is None or rest_values is None else np.append(values, rest_values)
            for values, rest_values in zip(levels, rest, strict=True)
        )

    return dataclasses.replace(
        estimates.take(np.tile(all_rows, 2)),
        direct_estimates=append_rest(direct_estimates),
        estimate_bounds=list(map(append_rest, estimates.estimate_bounds)),
    )


def _build_notes(components: Components, is_total: Mask) -> Notes:
    lacks_baseline, lacks_estimate = np.isnan(components.estimate).T & ~is_total
    notes = add_note(create_empty_notes(len(is_total)), is_total, TOTAL_NOTE)
    notes = add_note(notes, lacks_estimate, "the area has no estimate")
    return add_note(notes, lacks_baseline, "the baseline has no estimate")


def _add_priors(changes: Estimates, levels: Estimates, is_baseline: Mask) -> Estimates:
    """Return `changes` with priors and σ that use neither the area's nor the baseline's outcomes.

    Two exchangeable areas differ by 0 on average, with twice the variance of one. Without a
    baseline area, no area is independent of a contrast, so every prior is flat.
    """
    measure, direct_estimates = changes.measure, changes.direct_estimates
    assert isinstance(measure, Change) and direct_estimates.se is not None
    prior, is_fitted = measure.make_flat_prior(direct_estimates), np.zeros(len(changes), bool)
    sigma = np.zeros(len(changes))
    if is_baseline.any():
        other_areas = dataclasses.replace(
            levels.take(np.flatnonzero(~is_baseline)),
            prior=None,
            prior_kind="moments" if levels.prior_kind == "moments" else "held-out",
        )
        with record_warnings(), suppress_logging():  # flat priors get a note below
            other_areas = add_held_out_priors(add_pooled_sd(other_areas), flat_if_unfitted=True)
        tau2, fitted_sigma = _convert_level_priors(other_areas, measure, direct_estimates)
        is_fitted = (
            other_areas.has_informative_prior & (tau2 > 0) & np.isfinite(tau2 + fitted_sigma)
        )
        prior = Prior(np.where(is_fitted, 0, prior.mu), np.where(is_fitted, tau2, prior.tau2))
        sigma = np.where(is_fitted, fitted_sigma, 0)
    return dataclasses.replace(
        changes,
        prior=prior,
        prior_kind=PAIRWISE_PRIOR,
        direct_estimates=direct_estimates._replace(pooled_sd=sigma),
        notes=add_note(
            changes.notes,
            ~is_fitted & ~np.isnan(direct_estimates.estimate),
            FLAT_PRIOR_NOTE if is_baseline.any() else REST_PRIOR_NOTE,
        ),
    )


@np.errstate(all="ignore")
def _convert_level_priors(
    levels: Estimates, measure: Change, contrasts: DirectEstimates
) -> tuple[Floats, Floats]:
    """Return each contrast's prior variance, and its standard error at the prior mean level."""
    assert levels.prior is not None and contrasts.se is not None
    base, (mu, tau2), components = measure.base, levels.prior, Components.from_direct(contrasts)
    low, high = (measure.to_link(base.from_link(mu + sign * np.sqrt(tau2))) for sign in (-1, 1))
    if base.has_events:
        level = base.from_link(mu)
        variance = level * (1 - level if base.has_trials else 1)
        variance /= level**2 if measure.effect == RATIO else 1
        sigma = np.sqrt(variance * np.sum(1 / components.size, axis=1))
    elif contrasts.df is None:
        sigma = contrasts.se
    else:
        sigma = levels.direct_estimates.pooled_sd * np.sqrt(np.sum(1 / (components.df + 1), axis=1))
    return 2 * ((high - low) / 2) ** 2, sigma
