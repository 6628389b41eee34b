"""Combination of each area's rows from several groups into one estimate of change."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._error_codes import ErrorCode
from ..._errors import InputError
from ..._inference.estimates import Estimates
from ..._inference.notes import Notes, add_note
from ..._io.source import normalize_header
from ..._layout.groups import Groups
from ..._layout.totals import DetectedTotals
from ..._measures.changes.change import Change, Components
from ..._measures.measure import DirectEstimates
from ..._option_names import flag
from ..._types import Codes, Floats, Mask, Rows


class IncomparableGroupsError(InputError):
    """The groups cannot be compared. A report omits the change, and shows `reason`."""

    def __init__(self, source_name: str, reason: str, hint: str, *, code: ErrorCode) -> None:
        super().__init__(f"{source_name}: {reason}. {hint}", code=code)
        self.reason, self.hint = reason, hint


def require_common_reference(estimates: Estimates, across_indices: Sequence[int]) -> None:
    """Raise IncomparableGroupsError for indirect ratios whose reference rates differ by group.

    A rate that falls by a third in every area would otherwise show no change.
    """
    compared_headers, overall_estimates = (
        [estimates.groups.columns[column_index] for column_index in across_indices],
        estimates.overall_values,
    )
    differing_headers = [
        header
        for header in compared_headers
        if normalize_header(header) in map(normalize_header, estimates.standard_by)
    ]
    # Older metadata has no `standard_by`, but pooled rates make each overall ratio exactly 1.
    is_indirect = estimates.input_kind == "standardised" and estimates.measure.null_value == 1
    if (
        is_indirect
        and overall_estimates is not None
        and np.allclose(overall_estimates.values, 1, rtol=1e-9)
    ):
        differing_headers = differing_headers or compared_headers
    if differing_headers:
        raise IncomparableGroupsError(
            estimates.source_name,
            f"each {differing_headers[0]} is standardised to its own reference rates, so its "
            "ratios cannot be compared with another's",
            f"Standardise again, either directly or with a {flag.reference} that has no column "
            f"{differing_headers[0]!r}.",
            code="reference-rates-differ",
        )


def build_row_matrix(
    estimates: Estimates, group_sets: Sequence[Sequence[int]]
) -> tuple[Rows, Codes]:
    """Return a matrix of input row indices, and the index in `group_sets` of each matrix row.

    For each set, the matrix has one row per area that occurs in any of its groups, and one column
    per group. An entry is −1 if the area is absent from the group. Group −1 has no rows.
    """
    layout = estimates.required_layout
    area_codes, rows_by_group = (
        layout.require_area_codes(),
        estimates.groups.split_rows(np.arange(len(estimates))),
    )
    if not layout.repeats_areas and np.bincount(area_codes).max(initial=0) < 2:
        raise build_no_common_areas_error(estimates)
    matrices = []
    for group_set in group_sets:
        group_rows = [rows_by_group.get(group, area_codes[:0]) for group in group_set]
        set_areas, area_indices = np.unique(
            area_codes[np.concatenate(group_rows)], return_inverse=True
        )
        matrices.append(np.full((len(set_areas), len(group_set)), -1))
        matrices[-1][area_indices, np.repeat(range(len(group_set)), list(map(len, group_rows)))] = (
            np.concatenate(group_rows)
        )
    return np.vstack(matrices), np.repeat(range(len(group_sets)), list(map(len, matrices)))


def build_no_common_areas_error(estimates: Estimates) -> IncomparableGroupsError:
    return IncomparableGroupsError(
        estimates.source_name,
        "no area is in more than one group of a comparison",
        f"Specify the area code column with {flag.key}, or the area name column with {flag.label}. "
        f"To compare larger areas, first sum the counts with annotate and {flag.to}.",
        code="no-common-areas",
    )


def gather_components(
    direct_estimates: DirectEstimates, row_matrix: Rows, times: Floats
) -> Components:
    def gather_values(values: Floats | None) -> Floats:
        return (
            np.full(row_matrix.shape, np.nan)
            if values is None
            else np.append(values, np.nan)[row_matrix]
        )

    size, se, df = map(
        gather_values, (direct_estimates.size, direct_estimates.se, direct_estimates.df)
    )
    estimate = np.where(size > 0, gather_values(direct_estimates.estimate), np.nan)
    zeros = np.zeros(row_matrix.shape)
    return Components(estimate, size, se, df, times + zeros, zeros, zeros, zeros)


def compute_change(measure: Change, components: Components, is_usable: Mask) -> DirectEstimates:
    """Return the change in the areas where `is_usable` is True, and NaN in the others."""

    def scatter_values(values: Floats | None) -> Floats | None:
        if values is None:
            return None
        scattered_values = np.full((len(is_usable), *values.shape[1:]), np.nan)
        scattered_values[is_usable] = values
        return scattered_values

    usable_components = Components._make(values[is_usable] for values in components)
    return DirectEstimates._make(map(scatter_values, measure.estimate_change(usable_components)))


def build_change_estimates(
    estimates: Estimates,
    measure: Change,
    row_matrix: Rows,
    components: Components,
    groups: Groups,
    notes: Notes,
) -> Estimates:
    """Return the change for each row of `row_matrix`, or NaN for a row that has a note.

    Each change's name, covariates and given prior come from its last input row.
    """
    for reason, is_undefined in measure.find_undefined_changes(components):
        notes = add_note(
            notes, is_undefined & notes.is_null().to_numpy(zero_copy_only=False), reason
        )
    is_usable = notes.is_null().to_numpy(zero_copy_only=False)

    extreme_changes = []
    # The change is greatest if the early counts are low and the late counts are high.
    if estimates.estimate_bounds:
        low_components, high_components = (
            gather_components(
                estimates.estimate_bounds[extreme_index], row_matrix, components.time
            )._replace(is_shared=components.is_shared)
            for extreme_index in (0, -1)
        )
        weights = np.where(np.isnan(components.estimate), 0, components.size)
        is_late = components.time * weights.sum(axis=1, keepdims=True) > (
            weights * components.time
        ).sum(axis=1, keepdims=True)
        for late_components, early_components in (
            (low_components, high_components),
            (high_components, low_components),
        ):
            extreme_changes.append(
                compute_change(
                    measure,
                    Components._make(np.where(is_late, late_components, early_components)),
                    is_usable,
                )
            )

    last_rows = row_matrix[
        np.arange(len(row_matrix)),
        row_matrix.shape[1] - 1 - (row_matrix[:, ::-1] >= 0).argmax(axis=1),
    ]
    last_estimates = estimates.take(last_rows)
    is_confirmed_total, is_possible_total = (
        np.count_nonzero(mask[row_matrix] & (row_matrix >= 0), axis=1) > 0
        for mask in estimates.required_layout.totals
    )
    layout = dataclasses.replace(
        last_estimates.required_layout,
        groups=groups,
        totals=DetectedTotals(is_confirmed_total, is_possible_total & ~is_confirmed_total),
    )
    direct_estimates = compute_change(measure, components, is_usable)
    return Estimates(
        source_name=estimates.source_name,
        measure=measure,
        input_kind=estimates.input_kind,
        direct_estimates=direct_estimates,
        estimate_bounds=extreme_changes,
        rounding_base=estimates.rounding_base,
        n=np.full(len(row_matrix), np.nan),
        notes=notes,
        groups=groups,
        layout=layout,
        prior=last_estimates.prior,
        prior_kind=estimates.prior_kind,
        covariates=last_estimates.covariates,
        benchmark=last_estimates.benchmark,
        standard=estimates.standard,
        age_range=estimates.age_range,
    )
