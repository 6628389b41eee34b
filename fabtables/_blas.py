"""Limits BLAS to one thread for the duration of a fabtables call.

The matrices are small and the package's thread pools already use every core, so BLAS worker
threads only busy-wait.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_OPENMP_VARIABLE = "KMP_DUPLICATE_LIB_OK"  # importing threadpoolctl sets it as a side effect

# The limit is process-wide, so overlapping calls share it and the last to finish restores it.
_lock = threading.Lock()
_active_call_count = 0
_active_limit = contextlib.ExitStack()


@contextlib.contextmanager
def limit_blas_threads() -> Iterator[None]:
    global _active_call_count
    with _lock:
        if not _active_call_count:
            _active_limit.enter_context(_get_controller().limit(limits=1))
        _active_call_count += 1
    try:
        yield
    finally:
        with _lock:
            _active_call_count -= 1
            if not _active_call_count:
                _active_limit.close()


@functools.cache
def _get_controller() -> Any:
    """Return the controller of numpy's and scipy's BLAS. It is cached, as the scan is slow."""
    # The scan finds only libraries that are loaded.
    import scipy.special  # noqa: F401

    was_variable_set = _OPENMP_VARIABLE in os.environ
    from threadpoolctl import ThreadpoolController

    if not was_variable_set:
        os.environ.pop(_OPENMP_VARIABLE, None)

    return ThreadpoolController().select(user_api="blas")
