"""The distinct lookup keys of a file, which `extend --for` stores in a table."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._inference.estimates import Estimates
from ..._inference.priors import add_held_out_priors
from ..._io.source import Source
from ..._log import log, suppress_logging
from ..._option_names import flag
from ..._presets import get_preset
from ..._validation.column_options import ColumnOptions
from .estimates import build_batch_estimates, build_estimates, starts_with_rounded_counts
from .input_selection import apply_preset, validate_inputs


def collect_lookup_keys(source: Source, column_options: ColumnOptions) -> pa.Table:
    """Return each distinct (n, estimate, mu, tau2) that `annotate` looks up under either preset."""
    resolved_options = apply_preset(source, column_options)
    key_tables = list(_read_lookup_keys(source, resolved_options))
    # The paper preset rejects some valid files, such as one with no priors.
    with suppress_logging(), contextlib.suppress(InputError):
        paper_options = dataclasses.replace(column_options, preset="paper")
        key_tables += _read_lookup_keys(source, apply_preset(source, paper_options))
    if not sum(map(len, key_tables)):
        raise InputError(
            f"{source.name} has no valid rows. Run annotate on it to see why.", code="no-valid-rows"
        )
    if resolved_options.is_held_out:
        log.info(
            "Stored rows hold unanchored intervals. With derived priors, annotate uses them for "
            f"clopper-pearson and mid-p only if it is given {flag.benchmark('none')}."
        )
    return pa.concat_tables(key_tables).group_by(key_tables[0].column_names).aggregate([])


def _read_lookup_keys(source: Source, column_options: ColumnOptions) -> Iterator[pa.Table]:
    inputs, preset = validate_inputs(source, column_options), get_preset(column_options.preset)
    if column_options.is_held_out or starts_with_rounded_counts(inputs, column_options):
        estimates = build_estimates(inputs, column_options)
        if column_options.is_held_out:
            estimates = add_held_out_priors(
                estimates, preset.uses_classical_fallback, preset.assigns_folds_by_key
            )
        yield from _extract_valid_keys(estimates)
    else:
        for batch in inputs:
            yield from _extract_valid_keys(build_batch_estimates(inputs, batch))


def _extract_valid_keys(estimates: Estimates) -> Iterator[pa.Table]:
    """Yield the valid rows' keys. Rounded counts are looked up at the extremes of their ranges."""
    prior = estimates.prior
    assert prior is not None
    for direct_estimates in estimates.estimate_bounds or [estimates.direct_estimates]:
        table = pa.table(
            {"n": direct_estimates.size, "estimate": direct_estimates.estimate, **prior._asdict()}
        )
        yield table.filter(~np.isnan(direct_estimates.estimate + prior.mu))
