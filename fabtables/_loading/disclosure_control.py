"""Disclosure control for a report or plot, applied to input rows or to a saved result."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from .._disclosure import apply_disclosure_control, select_primary_suppressions, select_suppressions
from .._disclosure.primary_suppression import find_unreliable_rows
from .._disclosure.rounding import resolve_rounding
from .._errors import InputError
from .._estimators.counts.estimates import build_estimates
from .._inference.disclosure import DisclosureRule
from .._inference.estimates import Estimates
from .._inference.reliability_assessment import build_missing_intervals_error
from .._inference.result import Result
from .._io.options import Condition
from .._io.source import Source, normalize_header
from .._log import log, record_warnings, suppress_logging
from .._option_names import flag
from .._types import Mask, Rows
from .._validation.area_inputs import AreaInputs
from .._validation.column_options import ColumnOptions
from .._validation.column_validator import get_table_body
from .._validation.row_filters import match_all_conditions
from .reanalysis import AGGREGATED_INPUT_KINDS, reanalyse_result

# By kind of result: the values that depend on all rows, including the suppressed ones.
_RESIDUAL_RISKS = {
    "modelled": "The priors and the estimates come from a model of all the data",
    "weighted": "The effective sizes come from the whole survey",
    "expected": "The expected counts come from the rates of all the areas together",
    "standardised": "The effective sizes come from the age-specific counts of all the areas",
    "given": "The priors were given, and may have been fitted to all the data",
    "unknown": "How the intervals were made is not known, so they may rest on all the data",
}
_RESIDUAL_RISK_BASES = "modelled", "weighted", "standardised"


def apply_rule_to_input(
    estimates: Estimates,
    full_source: Source,
    column_options: ColumnOptions,
    where: Sequence[Condition],
    rule: DisclosureRule,
    per: float,
) -> Estimates:
    """Apply `rule` to `estimates`, which are the rows that `where` selected from `full_source`."""
    rule = resolve_rounding(rule, estimates)
    extra_suppressions = find_full_file_suppressions(full_source, column_options, where, rule, per)
    is_unreliable = find_unreliable_rows(estimates, per) if rule.suppress == "nchs" else None
    estimates, _ = apply_disclosure_control(estimates, rule, is_unreliable, extra_suppressions)
    return _record_residual_risk(estimates, None if estimates.prior is None else "given")


def apply_rule_to_result(
    saved_result: Result, rule: DisclosureRule, extra_suppressions: Mask | None
) -> tuple[Result, Rows]:
    """Apply `rule` to `saved_result`, and recompute intervals and verdicts from published values.

    Return the result and each row's original index.
    """
    estimates = saved_result.estimates
    # The stored coefficients were fitted to the counts that the rule hides.
    metadata = dataclasses.replace(saved_result.metadata, coefficients=None)
    is_unreliable = _find_unreliable_saved_rows(saved_result) if rule.suppress == "nchs" else None
    if metadata.warnings is None and metadata.basis == "counts" and metadata.per is not None:
        # Without metadata the priors are unknown, but raw counts suffice to fit new ones.
        procedure = metadata.procedure_or_default
        metadata = dataclasses.replace(
            metadata, method=procedure.method, level=procedure.level, prior="held-out"
        )
        log.info(f"With no metadata, the intervals are recomputed: {procedure}.")
        saved_result = dataclasses.replace(saved_result, verdicts=None)

    is_fitted = metadata.has_refittable_priors
    can_recompute = metadata.procedure is not None and bool(is_fitted or estimates.prior)
    rule = resolve_rounding(rule, estimates, can_recompute)
    if metadata.basis in AGGREGATED_INPUT_KINDS and not rule.round_to:
        estimates = dataclasses.replace(estimates, notes=saved_result.notes)
    estimates, order = apply_disclosure_control(
        estimates, rule, is_unreliable, None if rule.round_to else extra_suppressions
    )
    if is_fitted and len(estimates.covariates) < len(metadata.covariates):
        log.info("The file lacks its covariates, so the priors are refitted without them.")
        metadata, estimates = (
            dataclasses.replace(metadata, covariates=()),
            dataclasses.replace(estimates, covariates=()),
        )
    saved_result = dataclasses.replace(saved_result.take(order), metadata=metadata)
    if not can_recompute:
        return _null_suppressed_rows(
            saved_result, _record_residual_risk(estimates, "unknown")
        ), order

    risk_kind: str | None = metadata.basis if metadata.basis in _RESIDUAL_RISK_BASES else None
    if metadata.basis == "standardised" and estimates.measure.null_value is not None:
        risk_kind = "expected"
    estimates = _record_residual_risk(estimates, risk_kind or (None if is_fitted else "given"))
    log.info("The intervals and verdicts are recomputed from the published values.")
    result = reanalyse_result(saved_result, estimates)
    if saved_result.reliability is not None and not rule.round_to:
        result = dataclasses.replace(
            result, reliability=pc.if_else(estimates.is_suppressed, None, saved_result.reliability)
        )
    return result, order


def find_full_file_suppressions(
    full_source: Source,
    column_options: ColumnOptions,
    where: Sequence[Condition],
    rule: DisclosureRule,
    per: float,
) -> Mask | None:
    """Return a mask of the selected rows that a report of `full_source` would suppress.

    That report has one group for each value that `where` could select, so reports of different
    groups cannot be combined to disclose a suppressed value. The mask applies only to exact counts,
    which a rule with default rounding may still publish.
    """
    if not where or rule.suppress is None or (rule.round_to and not rule.is_rounding_default):
        return None
    rule = DisclosureRule(rule.suppress)
    filter_columns = [
        condition.column
        for condition in where
        if not condition.is_negated and "*" not in condition.value
    ]
    group_columns = list(
        {
            normalize_header(header): header for header in [*column_options.by, *filter_columns]
        }.values()
    )
    column_options = dataclasses.replace(
        column_options, by=group_columns, covariates=(), trust_input=True
    )
    with contextlib.suppress(InputError), record_warnings(), suppress_logging():
        inputs = AreaInputs(get_table_body(full_source), column_options, with_prior=False)
        estimates = build_estimates(inputs, column_options, is_layout_checked=False)
        is_unreliable = find_unreliable_rows(estimates, per) if rule.suppress == "nchs" else None
        suppression = select_suppressions(
            estimates, rule, select_primary_suppressions(estimates, rule, is_unreliable)[0]
        )
        return suppression.is_suppressed[match_all_conditions(inputs.source, where)]
    log.info(f"The sum search failed for the rows that {flag.where} excludes.")
    return None


def _find_unreliable_saved_rows(saved_result: Result) -> Mask:
    estimates, metadata = saved_result.estimates, saved_result.metadata
    has_estimate = ~np.isnan(estimates.direct_estimates.estimate)
    if saved_result.reliability is not None:
        is_flagged = pc.equal(saved_result.reliability.fill_null("suppress"), "suppress")
        return has_estimate & is_flagged.to_numpy(zero_copy_only=False)
    if metadata.per is None:
        raise InputError(
            f"{flag.suppress('nchs')} needs the unit of {estimates.source_name}: give {flag.per}.",
            code="unknown-unit",
        )
    has_raw_sizes = np.allclose(
        estimates.direct_estimates.size[has_estimate], estimates.n[has_estimate]
    )
    is_unassessed = metadata.warnings is None and estimates.reliability is None
    if is_unassessed and not has_raw_sizes and estimates.measure.has_unit:
        raise build_missing_intervals_error(estimates, "the command that made it")
    return find_unreliable_rows(estimates, metadata.per)


def _record_residual_risk(estimates: Estimates, risk_kind: str | None) -> Estimates:
    disclosure = estimates.disclosure
    assert disclosure is not None
    if risk_kind is None:
        return estimates
    residual_risk = f"{_RESIDUAL_RISKS[risk_kind]}, including figures that are not published here."
    log.info(f"Residual disclosure risk: {residual_risk[0].lower()}{residual_risk[1:]}")
    return dataclasses.replace(
        estimates, disclosure=disclosure._replace(residual_risk=residual_risk)
    )


def _null_suppressed_rows(saved_result: Result, estimates: Estimates) -> Result:
    """Null the suppressed rows of `saved_result`, whose intervals cannot be recomputed.

    The verdicts are dropped, because their multiplicity adjustment included the suppressed rows.
    """
    is_suppressed = estimates.is_suppressed
    if estimates.disclosure and estimates.disclosure.rule.round_to:
        raise InputError(
            f"{flag.round_to} requires recomputing the intervals of {estimates.source_name}, whose "
            "settings are unknown. Pass the counts without the intervals.",
            code="cannot-recompute-intervals",
        )
    return Result(
        estimates=estimates,
        limits=np.where(is_suppressed, np.nan, saved_result.limits),
        notes=pc.if_else(is_suppressed, None, saved_result.notes),
        metadata=saved_result.metadata,
        classical_limits=None
        if saved_result.classical_limits is None
        else np.where(is_suppressed, np.nan, saved_result.classical_limits),
        reliability=None
        if saved_result.reliability is None
        else pc.if_else(is_suppressed, None, saved_result.reliability),
    )
