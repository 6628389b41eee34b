"""Compilation of kernels with numba, and their parallel execution."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numba
import numpy as np

from .._log import log
from .._types import Floats

# Small enough to balance the load across threads, and large enough to amortise the dispatch.
BATCH_SIZE_RANGE = 32, 4096
FAST_KERNEL_BATCH_SIZE = 16_384

_config: Any = numba.config
_CONFIG_LOCK = threading.RLock()
_INTERNAL_KERNEL_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, _compile(function, **_INTERNAL_KERNEL_OPTIONS))


def inline_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a small, frequently called kernel that is inlined to avoid the call overhead."""
    return cast(Function, _compile(function, forceinline=True, **_INTERNAL_KERNEL_OPTIONS))


def entry_point[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a kernel that Python calls: cached on disk, and releasing the GIL."""
    dispatcher = _compile(function, nogil=True, error_model="numpy")
    try:
        from .kernel_cache import KernelCache

        dispatcher._cache = KernelCache(function)
    except (ImportError, AttributeError, TypeError, RuntimeError, OSError) as error:
        _warn_once(
            f"The kernels cannot be cached under numba {numba.__version__} ({error}), so every run "
            "compiles them, which takes some seconds. Upgrade fabtables, or try another numba."
        )
    # numba compiles at the first call, so the JIT must be enabled then too.
    return cast(Function, _enable_jit()(dispatcher) if _config.DISABLE_JIT else dispatcher)


@functools.cache
def _warn_once(message: str) -> None:
    log.logger.warning(message)  # `log.warning` would store it in the result's metadata


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    with _enable_jit():
        return numba.njit(**options)(function)


@contextlib.contextmanager
def _enable_jit() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT within the context.

    That setting is for debugging user code. This package's kernels cannot run as plain Python.
    """
    with _CONFIG_LOCK:
        was_disabled, _config.DISABLE_JIT = _config.DISABLE_JIT, False
        try:
            yield
        finally:
            _config.DISABLE_JIT = was_disabled


def map_rows(
    row_kernel: Callable[..., None],
    settings: tuple,
    columns: list[Floats],
    output_count: int,
    is_fast: bool = False,
) -> Floats:
    """Call `row_kernel(*settings, rows, out)` on batches of rows in parallel, and return an array
    of shape (`output_count`, rows).

    `is_fast` selects larger batches, for a kernel that takes under a microsecond a row.
    """
    out = np.empty((len(columns[0]), output_count))
    batch_size = len(out) // (4 * _config.NUMBA_NUM_THREADS)
    batch_size = FAST_KERNEL_BATCH_SIZE if is_fast else int(np.clip(batch_size, *BATCH_SIZE_RANGE))

    def run_batch(start: int) -> None:
        batch = slice(start, start + batch_size)
        rows = np.stack([column[batch] for column in columns], axis=1, dtype=np.float64)
        row_kernel(*settings, rows, out[batch])

    map_in_parallel(run_batch, range(0, len(out), batch_size))
    return out.T


def map_in_parallel[Output](
    function: Callable[[Any], Output], items: Sequence[Any]
) -> list[Output]:
    """Map `function` over `items` in a thread pool.

    Python threads, unlike numba's `parallel=True`, are safe inside DuckDB's and after a fork.
    """
    if len(items) <= 1 or _config.NUMBA_NUM_THREADS == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(_config.NUMBA_NUM_THREADS) as pool:
        return list(pool.map(function, items))
