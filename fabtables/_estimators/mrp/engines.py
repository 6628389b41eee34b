"""The two engines that sample stan/mrp.stan. Both return chains × draws × elements."""

import contextlib
import functools
import hashlib
import io
import os
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ..._errors import FabtablesError, InputError
from ..._log import create_progress_bar, log
from ..._option_names import flag
from ..._paths import get_cache_path, get_resource_path
from ..._types import Floats
from .options import SamplerOptions

MIN_CMDSTAN_VERSION = (2, 37)  # cmdstanpy 2 requires this version
STAN_PROGRAM_PATH = get_resource_path("stan") / "mrp.stan"
SamplerOutput = tuple[list[str], Floats]  # column names, and chains × draws × columns


def choose_engine(requested_engine: str) -> str:
    if requested_engine in ("stanli", "laplace"):
        return requested_engine
    import cmdstanpy

    with _suppress_cmdstanpy_logging(), contextlib.suppress(ValueError, RuntimeError):
        if (cmdstanpy.cmdstan_version() or (0,)) >= MIN_CMDSTAN_VERSION:
            return "cmdstan"
    if requested_engine == "cmdstan":
        raise InputError(
            "no CmdStan of version 2.37 or later was found. Set CMDSTAN to its directory, or use "
            f"{flag.engine('stanli')}.",
            code="cmdstan-not-found",
        )
    return "stanli"


def run_sampler(data: Mapping[str, Any], sampler: SamplerOptions) -> Callable[[str], Floats]:
    """Run the chains, and return a function that gives a variable's draws."""
    engine = choose_engine(sampler.engine)
    try:
        column_names, draws = (
            _sample_with_cmdstan if engine == "cmdstan" else _sample_with_stanli
        )(data, sampler)
    except (RuntimeError, ValueError) as error:
        other_engine = "stanli" if engine == "cmdstan" else "cmdstan"
        raise FabtablesError(
            f"{engine} could not sample: {error}\nTry {flag.engine(other_engine)}.",
            code="sampling-failed",
        ) from error
    variable_names = np.array([name.partition("[")[0] for name in column_names])
    return lambda variable: draws[:, :, variable_names == variable]


class _ProgressStream(io.StringIO):
    """A replacement for stdout that updates a progress bar from Stan's iteration messages."""

    def __init__(self, bar: Any) -> None:
        super().__init__()
        self.bar = bar
        self.iteration_by_chain: dict[str, int] = {}

    def write(self, text: str) -> int:
        if match := re.search(r"(.*)Iteration:\s*(\d+)", text):
            self.iteration_by_chain[match[1]] = int(match[2])
            self.bar.update(sum(self.iteration_by_chain.values()) - self.bar.n)
        return len(text)


@contextlib.contextmanager
def _show_progress(sampler: SamplerOptions) -> Iterator[int]:
    """Show a progress bar, and yield Stan's `refresh` interval, or 0 if the bar is disabled."""
    with create_progress_bar(
        sampler.chains * (sampler.warmup + sampler.draws), "sampling", "steps"
    ) as bar:
        if bar.disable:
            yield 0
        else:
            with contextlib.redirect_stdout(_ProgressStream(bar)):
                yield 10


def _sample_with_stanli(data: Mapping[str, Any], sampler: SamplerOptions) -> SamplerOutput:
    import stanli

    model = stanli.Model(mir=_compile_stanli_program(), data=dict(data))
    with _show_progress(sampler) as refresh, _forward_sigterm():
        fit = model.sample(
            chains=sampler.chains,
            seed=sampler.seed,
            warmup=sampler.warmup,
            samples=sampler.draws,
            delta=sampler.adapt_delta,
            refresh=refresh,
        )
    column_names = [*fit.names, "divergent__"]
    columns = [fit[name].reshape(sampler.chains, sampler.draws) for name in column_names]
    return column_names, np.stack(columns, axis=-1)


@contextlib.contextmanager
def _forward_sigterm() -> Iterator[None]:
    """Let SIGTERM stop the sampler.

    stanli stops only on SIGINT, and discards exceptions from other handlers. So forward SIGTERM as
    SIGINT, and raise SIGTERM again once the chains have stopped. The caller's SIGINT handler is
    replaced meanwhile, because stanli would call it for the forwarded signal.
    """
    previous_handler, received_signals = signal.getsignal(signal.SIGTERM), []
    if not callable(previous_handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def raise_sigint(signal_number: int, _: object) -> None:
        received_signals.append(signal_number)
        signal.raise_signal(signal.SIGINT)

    previous_sigint_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, raise_sigint)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
        signal.signal(signal.SIGINT, previous_sigint_handler)
        if received_signals:
            signal.raise_signal(signal.SIGTERM)


@functools.cache
def _compile_stanli_program() -> Any:
    import stanli

    return stanli.stan_to_mir(STAN_PROGRAM_PATH.read_text())


def _sample_with_cmdstan(data: Mapping[str, Any], sampler: SamplerOptions) -> SamplerOutput:
    with _suppress_cmdstanpy_logging():
        model = _compile_cmdstan_model()
    with (
        _suppress_cmdstanpy_logging(),
        tempfile.TemporaryDirectory() as output_directory,
        _show_progress(sampler) as refresh,
    ):
        fit = model.sample(
            data,
            chains=sampler.chains,
            parallel_chains=min(sampler.chains, os.cpu_count() or 1),
            seed=sampler.seed,
            iter_warmup=sampler.warmup,
            iter_sampling=sampler.draws,
            adapt_delta=sampler.adapt_delta,
            output_dir=output_directory,
            show_progress=False,
            show_console=bool(refresh),
            refresh=refresh or None,
        )
        return list(fit.column_names), fit.draws().transpose(1, 0, 2)


def _compile_cmdstan_model() -> Any:
    """Return the model, compiled in the cache directory once per program and CmdStan version."""
    import cmdstanpy

    program = STAN_PROGRAM_PATH.read_bytes()
    toolchain = f"{cmdstanpy.cmdstan_path()} {cmdstanpy.cmdstan_version()}".encode()
    cache_directory = get_cache_path(f"stan-{hashlib.sha256(program + toolchain).hexdigest()[:12]}")
    cache_directory.mkdir(parents=True, exist_ok=True)
    program_copy, marker_path = (
        Path(cache_directory, STAN_PROGRAM_PATH.name),
        cache_directory / "compiled",
    )
    with FileLock(cache_directory / "lock"):
        if not marker_path.exists():
            log.info("Compiling the Stan model: about a minute, the first time only.")
            program_copy.write_bytes(program)
        model = cmdstanpy.CmdStanModel(
            stan_file=program_copy, force_compile=not marker_path.exists()
        )
        marker_path.touch()
    return model


def _suppress_cmdstanpy_logging() -> contextlib.AbstractContextManager[Any]:
    import cmdstanpy

    return cmdstanpy.disable_logging()
