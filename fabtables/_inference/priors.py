"""Held-out priors, estimated from the other areas in a group by regression or by moments."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import InputError
from .._layout.groups import Groups
from .._log import create_progress_bar, log
from .._measures.changes.change import Change
from .._measures.measure import Prior
from .._option_names import flag
from .._stats.compilation import map_in_parallel
from .._stats.folds import MAX_LEAVE_ONE_OUT_ROWS
from .._stats.moments import MIN_AREA_COUNT, compute_moment_priors
from .._types import Codes, Floats, Mask, Rows
from .estimates import Covariate, Estimates, FitSizes, take_rows
from .notes import Notes, add_note, create_empty_notes, join_notes

MAX_CATEGORIES = 200
POSSIBLE_TOTAL_NOTE = "it may be a total of other rows, so it informs no prior, and has a flat one"
FLAT_PRIOR_SUFFIX = ", so the prior is flat"


class TooFewAreasError(InputError):
    """No group has enough areas with data to fit a prior."""


class _FailureReasons:
    """The reason that each row has no fitted prior, dictionary-encoded for speed on large
    tables."""

    def __init__(self, row_count: int) -> None:
        self.codes, self.texts = np.zeros(row_count, np.int32), [""]

    def assign(self, rows: Rows | Mask, text: str) -> None:
        self.texts.append(text)
        self.codes[rows] = len(self.texts) - 1

    def to_notes(self, suffix: str) -> Notes:
        texts = pa.array([None, *(text + suffix for text in self.texts[1:])], pa.string())
        return texts.take(self.codes) if self.codes.any() else create_empty_notes(len(self.codes))


def add_held_out_priors(
    estimates: Estimates, flat_if_unfitted: bool, folds_by_key: bool = True
) -> Estimates:
    """Return `estimates` with each area's prior estimated from the other areas.

    If an area's prior cannot be fitted, the reason is added to its note, and its prior is flat if
    `flat_if_unfitted` or else missing. With `folds_by_key`, priors are independent of row order.
    """
    uses_regression = estimates.prior_kind != "moments"
    identity_ranks = _rank_identities(estimates) if folds_by_key and uses_regression else None
    order = (
        np.arange(len(estimates))
        if identity_ranks is None
        else identity_ranks.argsort(kind="stable")
    )
    design = [
        _build_design_columns(covariate, estimates, order) for covariate in estimates.covariates
    ]
    reasons = _find_missing_inputs(estimates, design)
    prior = Prior(np.full(len(estimates), np.nan), np.full(len(estimates), np.nan))
    is_excluded = estimates.may_be_total
    reasons.codes[is_excluded] = 0

    fit_rows = order[((reasons.codes == 0) & ~is_excluded & ~estimates.is_suppressed)[order]]
    fit_sizes = FitSizes(*np.full((2, len(estimates.groups.labels)), np.nan))
    if uses_regression:
        covariates = np.column_stack([np.empty((len(estimates), 0)), *design])
        group_errors = _fit_each_group(
            estimates, covariates, identity_ranks, fit_rows, prior, fit_sizes, reasons
        )
    else:
        group_errors = _estimate_moment_priors(estimates, fit_rows, prior, fit_sizes, reasons)

    prior = estimates.measure.convert_fitted_prior(prior)

    has_estimate = ~np.isnan(estimates.direct_estimates.estimate)
    is_unfitted = np.isnan(prior.mu) & has_estimate & ~is_excluded
    if group_errors and not flat_if_unfitted:
        flat_if_unfitted = _have_enough_rows_with_totals(
            estimates, fit_rows[is_unfitted[fit_rows]], is_excluded
        )
    if flat_if_unfitted and is_unfitted.any():
        log.warning(
            f"{is_unfitted.sum():,} of {len(estimates):,} domains have no fitted prior: "
            f"{reasons.texts[reasons.codes[is_unfitted][0]]}{FLAT_PRIOR_SUFFIX}."
        )
    elif group_errors and not flat_if_unfitted:
        hint = f"Pool more domains, or give {flag.mu} and {flag.tau2}."
        message = f"{estimates.source_name}: {group_errors[0]}. {hint}"
        if np.isnan(prior.mu).all():
            raise TooFewAreasError(message, code="too-few-areas")
        log.warning(f"{message} Groups without intervals: {len(group_errors)}.")

    is_flat = (is_excluded & ~estimates.is_suppressed) | (is_unfitted & flat_if_unfitted)
    prior.mu[is_flat], prior.tau2[is_flat] = estimates.measure.make_flat_prior(
        estimates.direct_estimates.take(is_flat)
    )
    reasons.codes[~has_estimate] = 0  # these rows already have a note
    notes = join_notes(
        estimates.notes, reasons.to_notes(FLAT_PRIOR_SUFFIX if flat_if_unfitted else "")
    )
    is_possible_total = is_excluded & ~estimates.is_total & has_estimate
    notes = add_note(notes, is_possible_total, POSSIBLE_TOTAL_NOTE)
    return dataclasses.replace(estimates, prior=prior, fit_sizes=fit_sizes, notes=notes)


def _rank_identities(estimates: Estimates) -> Codes:
    """Return each row's dense rank by its size and then its area's key, or with no key its
    covariates. None of these depends on the row's outcome, or on its position in the file."""
    names = estimates.layout and estimates.layout.names
    sizes = np.zeros(len(estimates)) if estimates.n_is_effective else np.nan_to_num(estimates.n)
    sort_columns = [pa.array(sizes)]
    if names and names.keys is not None:
        sort_columns.append(pa.array(names.keys, pa.string()))
    if names and names.columns:
        sort_columns.append(names.texts)
    else:
        sort_columns += [
            pa.array(covariate.values)
            for covariate in estimates.covariates
            if not covariate.categories
        ]
    table = pa.table(sort_columns, [str(index) for index in range(len(sort_columns))])
    sort_keys = [(name, "ascending") for name in table.column_names]
    order = pc.sort_indices(table, sort_keys).to_numpy()
    starts_new_rank = np.zeros(len(order), bool)
    for column in table.take(order).columns:
        starts_new_rank[1:] |= pc.not_equal(column[1:], column[:-1]).to_numpy()
    ranks = np.empty(len(order), np.intp)
    ranks[order] = np.cumsum(starts_new_rank)
    return ranks


def _have_enough_rows_with_totals(
    estimates: Estimates, unfitted_rows: Rows, is_excluded: Mask
) -> bool:
    """Return True if every group in `unfitted_rows` has enough rows when totals are counted.

    Detecting a total must not remove the intervals of a small group.
    """
    groups = estimates.groups.codes
    estimate_counts = np.bincount(groups, ~np.isnan(estimates.direct_estimates.estimate))
    has_enough_rows = (np.bincount(groups, is_excluded) > 0) & (estimate_counts >= MIN_AREA_COUNT)
    return bool(len(unfitted_rows) and has_enough_rows[groups[unfitted_rows]].all())


def _find_missing_inputs(estimates: Estimates, design: list[Floats]) -> _FailureReasons:
    reasons = _FailureReasons(len(estimates))
    for covariate, columns in zip(estimates.covariates, design, strict=True):
        reasons.assign(~np.isfinite(columns.sum(axis=1)), f"covariate {covariate.name} is missing")
    groups = estimates.groups
    for column_index, column in enumerate(groups.columns):
        is_missing = np.array([labels[column_index] == "" for labels in groups.labels])
        reasons.assign(is_missing[groups.codes], f"{column} is missing, so the row is in no group")
    return reasons


def _fit_each_group(
    estimates: Estimates,
    covariates: Floats,
    identity_ranks: Codes | None,
    rows: Rows,
    prior: Prior,
    fit_sizes: FitSizes,
    reasons: _FailureReasons,
) -> list[str]:
    """Fill `prior` for `rows` and `fit_sizes` for their groups, or `reasons` on failure. Return one
    message per group that has too few areas."""

    def fit_group(item: tuple[int, Rows]) -> str | None:
        group, member_rows = item
        direct_estimates = estimates.direct_estimates.take(member_rows)
        varying_covariates = covariates[member_rows][:, np.ptp(covariates[member_rows], axis=0) > 0]
        usable_count = np.count_nonzero(~np.isnan(direct_estimates.estimate))
        required_count = MIN_AREA_COUNT + varying_covariates.shape[1]
        group_error = None
        if usable_count >= required_count:
            group_prior = estimates.measure.fit_held_out_priors(
                direct_estimates, varying_covariates, take_rows(identity_ranks, member_rows)
            )
            prior.mu[member_rows], prior.tau2[member_rows] = group_prior
            fit_sizes.area_counts[group], fit_sizes.term_counts[group] = (
                usable_count,
                1 + varying_covariates.shape[1],
            )
        else:
            group_error = _format_too_few_areas(
                estimates.groups, group, usable_count, required_count
            )
        progress_bar.update(len(member_rows))
        return group_error

    with create_progress_bar(len(estimates), "fitting priors", "rows") as progress_bar:
        groups = estimates.groups.split_rows(rows)
        if not covariates.shape[1]:
            groups = _fit_small_groups_of_changes(estimates, groups, prior, fit_sizes)
        group_errors = map_in_parallel(fit_group, list(groups.items()))
    for member_rows, group_error in zip(groups.values(), group_errors, strict=True):
        if group_error:
            reasons.assign(member_rows, group_error)
    return [group_error for group_error in group_errors if group_error]


def _fit_small_groups_of_changes(
    estimates: Estimates, groups: dict[int, Rows], prior: Prior, fit_sizes: FitSizes
) -> dict[int, Rows]:
    """Fill `prior` and `fit_sizes` for the leave-one-out groups of a change, in one fit for each
    group size. Return the other groups."""
    if not isinstance(estimates.measure, Change):
        return groups
    groups_by_size: dict[int, list[int]] = {}
    remaining_groups, has_estimate = {}, ~np.isnan(estimates.direct_estimates.estimate)
    for group, rows in groups.items():
        usable_count = np.count_nonzero(has_estimate[rows])
        if usable_count >= MIN_AREA_COUNT and len(rows) <= MAX_LEAVE_ONE_OUT_ROWS:
            groups_by_size.setdefault(len(rows), []).append(group)
            fit_sizes.area_counts[group], fit_sizes.term_counts[group] = usable_count, 1
        else:
            remaining_groups[group] = rows
    for group_size, members in groups_by_size.items():
        rows = np.concatenate([groups[group] for group in members])
        prior.mu[rows], prior.tau2[rows] = estimates.measure.fit_stacked_priors(
            estimates.direct_estimates.take(rows), group_size
        )
    return remaining_groups


def _estimate_moment_priors(
    estimates: Estimates, rows: Rows, prior: Prior, fit_sizes: FitSizes, reasons: _FailureReasons
) -> list[str]:
    """Equivalent to `_fit_each_group`, using the method of moments, vectorised over groups."""
    groups, selection = estimates.groups, slice(None) if len(rows) == len(estimates) else rows
    codes = groups.codes[selection]
    link, estimate, size = estimates.measure.get_moment_inputs(
        estimates.direct_estimates.take(selection)
    )
    prior.mu[selection], prior.tau2[selection] = compute_moment_priors(link, estimate, size, codes)
    usable_count = np.bincount(codes[~np.isnan(estimate + size)], minlength=len(groups.labels))
    has_enough_areas = usable_count >= MIN_AREA_COUNT
    fit_sizes.area_counts[has_enough_areas], fit_sizes.term_counts[has_enough_areas] = (
        usable_count[has_enough_areas],
        1,
    )
    group_errors = []
    for group, member_rows in groups.split_rows(rows[~has_enough_areas[codes]]).items():
        group_errors.append(
            _format_too_few_areas(groups, group, usable_count[group], MIN_AREA_COUNT)
        )
        reasons.assign(member_rows, group_errors[-1])
    return group_errors


def _format_too_few_areas(
    groups: Groups, group: int, usable_count: int | np.integer, required_count: int
) -> str:
    pairs = zip(groups.columns, groups.labels[group], strict=True)
    conditions = ", ".join(f"{column} = {label!r}" for column, label in pairs)
    subject = f"domains with {conditions}" if conditions else "domains"
    return f"too few {subject} to fit a prior: {usable_count} with data, {required_count} needed"


def _build_design_columns(covariate: Covariate, estimates: Estimates, order: Rows) -> Floats:
    """Return a covariate's design matrix columns: its numeric values, or an indicator for each
    category except the first."""
    name, values, labels = covariate
    if labels is None:
        if not (values % 1 > 0).any() and len(np.unique(values)) > 2:
            log.info(
                f"Covariate {name} is treated as numeric. If it is categorical, use "
                f"'factor({name})'."
            )
        return values[:, None]
    # Categories follow `order`, so that the reference category does not depend on their labels.
    has_category = ~estimates.is_total & ~np.isnan(values)
    categories = list(dict.fromkeys(values[order[has_category[order]]].tolist()))
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"{estimates.source_name}: covariate {name!r} has {len(categories):,} categories; the "
            f"limit is {MAX_CATEGORIES}. Merge some, or use {flag.by}.",
            code="too-many-categories",
        )
    # A single category still needs a column, to mark the rows where it is missing.
    indicators = values[:, None] == (categories[1:] or [0])
    return np.where(np.isnan(values)[:, None], np.nan, indicators)
