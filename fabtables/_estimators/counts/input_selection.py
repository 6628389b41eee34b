"""Select and validate the input columns of `annotate`."""

import dataclasses

from ..._inference.columns import MU_COLUMN, N_EFF_COLUMN, POSTERIOR_MEAN_COLUMN
from ..._io.source import Source
from ..._log import log
from ..._option_names import flag
from ..._presets import get_preset
from ..._validation.area_inputs import AreaInputs
from ..._validation.column_options import ColumnOptions
from ..._validation.input_forms import COUNTS_FORM
from ..._validation.plausibility_checks import check_plausibility


def apply_preset(source: Source, column_options: ColumnOptions) -> ColumnOptions:
    """Resolve the preset's defaults that depend on the file: the prior and the size column."""
    preset = get_preset(column_options.preset)
    if column_options.prior is None:
        has_prior = source.find_column(MU_COLUMN) is not None or bool(
            column_options.specified_prior
        )
        column_options = dataclasses.replace(
            column_options, prior="given" if has_prior else preset.counts_prior
        )

    is_size_unspecified = column_options.n is None and column_options.form is COUNTS_FORM
    if (
        preset.uses_effective_size
        and is_size_unspecified
        and source.find_column(N_EFF_COLUMN) is not None
    ):
        has_successes = (
            source.find_column(column_options.y or "y") is not None
            and column_options.estimate is None
        )
        if has_successes and source.find_column("n") is not None:
            column_options = dataclasses.replace(column_options, n_eff=N_EFF_COLUMN)
        else:
            column_options = dataclasses.replace(column_options, n=N_EFF_COLUMN)

    is_from_paper_fit = (
        source.find_column(POSTERIOR_MEAN_COLUMN) is not None
        and source.find_column("prior_kind") is None
    )
    expects_cavity_prior = (
        preset.draws_prior != "posterior" and column_options.form.measure == "proportion"
    )
    if expects_cavity_prior and is_from_paper_fit and column_options.mu is None:
        log.warning(
            f"{source.name}: if its mu and tau2 are posteriors, as under the paper's settings, "
            f"the intervals fall short of their level. Run fit or summarize without "
            f"{flag.preset('paper')}."
        )
    return column_options


def validate_inputs(source: Source, column_options: ColumnOptions) -> AreaInputs:
    inputs = AreaInputs(source, column_options, with_prior=not column_options.is_held_out)
    _log_column_choices(inputs, column_options)
    if not column_options.trust_input:
        check_plausibility(inputs)
    return inputs


def _log_column_choices(inputs: AreaInputs, column_options: ColumnOptions) -> None:
    headers = inputs.source.schema.names
    if column_options.n is None and column_options.form is COUNTS_FORM:
        if headers[inputs.column_indices["n"]].strip() == "N":
            log.info(
                "Using column 'N' as the trial count. If it is a survey's population size, that "
                f"makes the intervals far too narrow: give {flag.n} the number sampled."
            )
        if not column_options.n_eff and N_EFF_COLUMN in headers:
            log.info(
                f"Using n, as the paper does. {flag.n('n_eff')} allows for poststratification."
            )
    if column_options.percent:
        log.info("The estimates are read as percent; the intervals are proportions, from 0 to 1.")
