"""The table that describes a user's draws: one row per element, with its labels and counts."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._io.draws.elements import Draws
from ..._io.options import Condition
from ..._io.source import Source
from ..._layout.totals import DetectedTotals, find_totals, get_totals_to_drop
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.area_inputs import AreaInputs
from ..._validation.column_options import ColumnOptions
from ..._validation.column_validator import ColumnRole, ColumnValidator
from ..._validation.plausibility_checks import check_plausibility
from ..._validation.row_filters import apply_row_filter, match_all_conditions
from .draws.label_matching import MATCH_BY_POSITION, ElementMatcher
from .draws.position_matching import check_order_against_counts, match_by_position
from .options import ElementOptions


class ElementRows(NamedTuple):
    validator: ColumnValidator
    counts: list[Floats]  # n and y; empty if the table has no counts


def read_elements(source: Source, element_options: ElementOptions) -> ElementRows:
    roles = {}
    if element_options.population_count:
        roles["population"] = ColumnRole(
            "count", element_options.population_count, flag.population_count
        )
    has_counts = (
        source.find_column("n") is not None and source.find_column("y", "estimate") is not None
    )
    if has_counts or element_options.n or element_options.y or element_options.estimate:
        roles["n"] = ColumnRole("count", element_options.n or "n", flag.n)
        if not element_options.y and (element_options.estimate or source.find_column("y") is None):
            roles["estimate"] = ColumnRole(
                "number", element_options.estimate or "estimate", flag.estimate
            )
        else:
            roles["y"] = ColumnRole("count", element_options.y or "y", flag.y)
    if source.find_column("respondent_weight") is not None:
        roles["respondent_weight"] = ColumnRole("number", "respondent_weight", "respondent_weight")
    validator = ColumnValidator(source, roles)
    if "n" in roles and not element_options.trust_input:
        headers = {name: roles[name].header for name in ("n", "y", "estimate") if name in roles}
        check_plausibility(AreaInputs(source, ColumnOptions(**headers), with_prior=False))  # type: ignore[arg-type]
    return _read_counts(validator)


def match_elements(
    source: Source, draws: Draws, element_options: ElementOptions, where: Sequence[Condition]
) -> tuple[ElementRows, Floats]:
    """Return the rows that `where` selects, and their draws as draws × rows.

    `where` is applied before rows are matched to elements if it has also filtered the draws, or if
    it selects one row per element. Otherwise it is applied last, since matching may be by position.
    """
    filtered_source = apply_row_filter(source, where)
    if filtered_source.row_count == len(draws.indices) or set(where) <= set(
        draws.applied_conditions
    ):
        source, where = filtered_source, ()
    rows, element_indices = _drop_totals(
        read_elements(source, element_options), draws, element_options
    )
    if where:
        is_selected = match_all_conditions(rows.validator.source, where)
        rows, element_indices = (
            _read_counts(rows.validator.filter_rows(is_selected, f"by {flag.where}")),
            element_indices[is_selected],
        )
    is_identity = np.array_equal(element_indices, np.arange(len(draws.indices)))
    return rows, draws.values if is_identity else draws.values[:, element_indices]


def _drop_totals(
    rows: ElementRows, draws: Draws, element_options: ElementOptions
) -> tuple[ElementRows, Codes]:
    """Drop the totals, and return the remaining rows and the element index of each.

    A total of cells is always dropped. A total of areas is dropped only if it has no draws.
    """
    detected_totals, element_indices = _detect_element_totals(rows, element_options), None
    if np.any(detected_totals) and rows.validator.source.row_count == len(draws.indices):
        with contextlib.suppress(InputError):
            element_indices = _match_element_indices(rows, draws, element_options)
    if element_indices is not None and not element_options.population_count:
        return rows, element_indices
    sizes = rows.counts[0] if rows.counts else None
    is_total = get_totals_to_drop(rows.validator.source, detected_totals, sizes)
    rows = _read_counts(rows.validator.filter_rows(~is_total, "as totals"))
    return rows, _match_element_indices(
        rows, draws, element_options
    ) if element_indices is None else element_indices[~is_total]


def _read_counts(validator: ColumnValidator) -> ElementRows:
    if "n" not in validator.column_indices:
        return ElementRows(validator, [])
    outcome_role = "y" if "y" in validator.column_indices else "estimate"
    n, outcome = (
        np.nan_to_num(validator.read_values("n", allow_missing=True)),
        validator.read_values(outcome_role, allow_missing=True),
    )
    y = outcome * n if outcome_role == "estimate" else outcome
    y = np.where((n == 0) & np.isnan(y), 0, y)  # a blank n is an unsampled row
    rule = (
        "an estimate must be from 0 to 1" if outcome_role == "estimate" else "y must be from 0 to n"
    )
    validator.check_rule(outcome_role, outcome, (y >= 0) & (y <= n), rule)
    return ElementRows(validator, [n, y])


def _detect_element_totals(rows: ElementRows, element_options: ElementOptions) -> DetectedTotals:
    validator = rows.validator

    def detect_totals(n: Floats, y: Floats | None) -> DetectedTotals:
        return find_totals(
            validator.source, n, y, validator.column_indices.values(), element_options.totals
        )

    population = (
        validator.read_values("population", allow_missing=True)
        if element_options.population_count
        else None
    )
    if not rows.counts:
        return detect_totals(
            np.full(validator.source.row_count, np.nan) if population is None else population, None
        )
    totals = detect_totals(*rows.counts)
    if population is None or not np.any(totals):
        return totals
    is_population_total = np.any(detect_totals(population, population), axis=0) | np.isnan(
        population
    )
    return DetectedTotals(
        totals.is_confirmed & is_population_total, totals.is_possible & is_population_total
    )


def _match_element_indices(
    rows: ElementRows, draws: Draws, element_options: ElementOptions
) -> Codes:
    """Return the element index of each row."""
    source = rows.validator.source
    if tuple(element_options.match_by) == (MATCH_BY_POSITION,):
        return match_by_position(source, draws, element_options.element_order)
    domain_column_index = (
        source.find_column(element_options.domain) if element_options.domain else None
    )
    matcher = ElementMatcher(source, rows.validator.column_indices.values(), domain_column_index)
    if element_options.match_by:
        return matcher.match_by_columns(draws, element_options.match_by)

    element_indices = matcher.match_by_labels(draws)
    if element_indices is None:
        element_indices = match_by_position(source, draws, element_options.element_order)
        matcher.require_no_other_numbering(draws, element_indices)
        if rows.counts and not element_options.trust_input:
            n, y = rows.counts
            check_order_against_counts(
                source, draws, element_options.element_order, n, y, element_options.accuracy
            )
    matcher.require_consistent_labels(draws, element_indices)
    return element_indices
