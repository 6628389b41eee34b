"""Read draws from files, data frames, arrays or fits, and concatenate the chains."""

import os
from typing import Any

import numpy as np

from ...._errors import InputError
from ...._io.data_frames import is_data_frame, move_index_to_columns
from ...._io.draws import library_objects
from ...._io.draws.elements import Draws
from ...._io.draws.stan_csv import StanCsvReader, is_stan_csv
from ...._io.options import ReadOptions
from ...._io.reader import open_input, read_signature, read_source, read_stream
from ...._log import log
from .tables import LabelPredicate, read_table, read_wide_csv


def read_draws(
    draws_inputs: Any, variable: str, has_labels: LabelPredicate, read_options: ReadOptions
) -> Draws:
    chain_inputs = draws_inputs if isinstance(draws_inputs, list | tuple) else [draws_inputs]
    if not chain_inputs:
        raise InputError("no draws were given.", code="no-draws")
    chains = [
        _validate_draws(
            _read_chain(chain_input, variable, has_labels, read_options),
            _get_input_name(chain_input),
        )
        for chain_input in chain_inputs
    ]
    first_chain, max_draw_count = chains[0], max(len(chain.values) for chain in chains)
    for chain_index, (chain, source_name) in enumerate(
        zip(chains, map(_get_input_name, chain_inputs), strict=True)
    ):
        if chain.indices != first_chain.indices:
            raise InputError(
                f"{source_name} and {_get_input_name(chain_inputs[0])} have different elements of "
                f"{variable} ({len(chain.indices):,} and {len(first_chain.indices):,}). Pass the "
                "chains of one fit.",
                code="inconsistent-chains",
            )
        if any(
            np.array_equal(chain.values, earlier_chain.values)
            for earlier_chain in chains[:chain_index]
        ):
            raise InputError(
                f"{source_name} duplicates an earlier chain. Pass each chain once.",
                code="duplicate-chain",
            )
        if len(chain.values) < max_draw_count:
            log.warning(
                f"{source_name} has {len(chain.values):,} draws, and another chain "
                f"{max_draw_count:,}. Check that it was not truncated."
            )
    values = (
        first_chain.values if len(chains) == 1 else np.vstack([chain.values for chain in chains])
    )
    if len(values) < 2:
        raise InputError(
            f"{_get_input_name(chain_inputs[0])} has {len(values)} draw(s); a variance needs two "
            "or more.",
            code="too-few-draws",
        )
    return first_chain._replace(values=values)


def _read_chain(
    chain_input: Any, variable: str, has_labels: LabelPredicate, read_options: ReadOptions
) -> Draws:
    if hasattr(type(chain_input), "stan_variable"):
        return library_objects.read_cmdstanpy_fit(
            chain_input, variable, _get_input_name(chain_input)
        )
    if library_objects.is_labelled_array(chain_input):
        return library_objects.read_labelled_array(
            chain_input, variable, _get_input_name(chain_input)
        )
    if isinstance(chain_input, np.ndarray) and chain_input.ndim == 2:  # draws × elements
        return Draws(
            variable,
            [(str(element_index + 1),) for element_index in range(chain_input.shape[1])],
            chain_input.astype(float),
        )
    if not isinstance(chain_input, str | os.PathLike):
        # xarray's to_dataframe stores the dimensions in a named index.
        has_named_index = is_data_frame("pandas", chain_input) and all(chain_input.index.names)
        source = read_source(move_index_to_columns(chain_input) if has_named_index else chain_input)
        return read_table(source, variable, has_labels, read_options.where)
    with open_input(chain_input) as (stream, source_name):
        if read_signature(stream).startswith(library_objects.NETCDF_SIGNATURES):
            return library_objects.read_netcdf(stream, variable, source_name)
        if is_stan_csv(stream):
            return StanCsvReader(stream, source_name).read_draws(variable)
        wide_draws = (
            read_wide_csv(stream, variable, has_labels) if read_options == ReadOptions() else None
        )
        if wide_draws:
            return wide_draws
        return read_table(
            read_stream(stream, source_name, (), read_options),
            variable,
            has_labels,
            read_options.where,
        )


def _validate_draws(draws: Draws, source_name: str) -> Draws:
    if len(set(draws.indices)) < len(draws.indices):
        raise InputError(
            f"{source_name} has an element of {draws.variable} in two columns. Keep one of each.",
            code="duplicate-element",
        )
    if not (is_finite := np.isfinite(draws.values)).all():
        draw_index, element_index = np.unravel_index(is_finite.argmin(), is_finite.shape)
        raise InputError(
            f"{source_name}, draw {draw_index + 1}: {draws.format_element(int(element_index))} is "
            "missing or not a finite number. Correct the model or the file.",
            code="non-finite-draw",
        )
    return draws


def _get_input_name(chain_input: Any) -> str:
    return str(chain_input) if isinstance(chain_input, str | os.PathLike) else "the draws"
