"""Checks that a command does not mix true prevalence with rates of positive tests."""

from .._errors import InputError
from .._io.metadata_storage import get_schema_records
from .._io.source import Source
from .._measures.accuracy import Accuracy
from .._option_names import flag
from .._options.resolved_options import ResolvedOptions
from . import columns

_OPTIONS = f"{flag.sensitivity} and {flag.specificity}"


def is_corrected_model_output(source: Source) -> bool:
    return all(map(source.has_column, (columns.APPARENT_ESTIMATE_COLUMN, columns.N_EFF_COLUMN)))


def has_corrected_results(source: Source, suffix: str) -> bool:
    """Return True if the intervals with `suffix` were computed with a sensitivity or specificity.
    The columns show that even after a pipe has dropped the metadata."""
    return is_corrected_model_output(source) or source.has_column(
        columns.PREVALENCE_COLUMN + suffix
    )


def check_correction_is_kept(source: Source, options: ResolvedOptions) -> None:
    """Raise `InputError` if the command would ignore a correction in `source`, or would apply one
    to only some of its results.

    The output of `annotate` keeps its counts, so it is accepted if the accuracy is stated again.
    """
    is_corrected = any(name.startswith(columns.PREVALENCE_COLUMN) for name in source.schema.names)
    is_corrected |= any(record.get("sensitivity") for record in get_schema_records(source.schema))
    if is_corrected_model_output(source):
        hint = "Only report and plot can read it."
    elif options.has("sensitivity") or options.has("specificity"):
        if not is_corrected:
            _check_results_can_be_corrected(source, options)
        return
    elif not is_corrected:
        return
    elif options.command_name in ("annotate", "report", "fit", "summarize"):
        hint = f"Give them again, or {flag.sensitivity(1)} for the rate of positive tests."
    else:
        hint = "To analyse the rate of positive tests, pass the original counts."
    raise InputError(
        f"{source.name} was corrected with {_OPTIONS}, which this {options.command_name} run "
        f"would ignore. {hint}",
        code="input-is-corrected",
    )


def _check_results_can_be_corrected(source: Source, options: ResolvedOptions) -> None:
    """Reject an earlier output whose priors or model describe the rate of positive tests."""
    if (
        options.command_name not in ("annotate", "report")
        or Accuracy.from_options(options).is_perfect
    ):
        return
    is_prior_specified = options.has("prior") or options.has("mu")
    if all(map(source.has_column, (columns.POSTERIOR_MEAN_COLUMN, columns.OBSERVED_SHARE_COLUMN))):
        content, hint = "model", "Give them to the fit or summarize command that wrote it."
    elif (
        all(map(source.has_column, (columns.LOWER_COLUMN, columns.MU_COLUMN)))
        and not is_prior_specified
    ):
        content, hint = "priors", f"Add {flag.prior('held-out')} to fit new ones."
    else:
        return
    raise InputError(
        f"the {content} in {source.name} did not use {_OPTIONS}. {hint}", code="conflicting-options"
    )
