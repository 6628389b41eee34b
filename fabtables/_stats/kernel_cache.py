"""The disk cache of compiled kernels, built on numba's private classes.

`njit(cache=True)` cannot replace it. numba's own cache has no checksum, so a corrupt file crashes
every later run; its directory is a process-wide setting; it falls back to the package directory if
its directory is read-only; and a cache hit first loads the whole compiler. If the private classes
change, every run compiles the kernels and logs a warning.
"""

import contextlib
import hashlib
import pickle
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from .. import __version__
from .._log import log
from .._paths import get_cache_path

# numba checks only a kernel's own file, and would serve stale code when a callee's file changes.
_SOURCE_BYTES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_DIRECTORY_NAME = f"kernels-{__version__}-{hashlib.sha256(_SOURCE_BYTES).hexdigest()[:12]}"


class _Locator(caching.InTreeCacheLocator):
    """Selects the fabtables cache directory even if it is read-only, as in a container image."""

    def get_cache_path(self) -> str:
        numba_directory = getattr(numba.config, "CACHE_DIR", "")
        if numba_directory:
            return str(Path(numba_directory, _DIRECTORY_NAME))
        return str(get_cache_path(_DIRECTORY_NAME))

    @classmethod
    def from_function(cls, function: Any, file: str) -> _Locator:
        return cls(function, file)


class _ChecksumSerializer(caching.CompileResultCacheImpl):
    """Stores a checksum with each kernel, and verifies it before LLVM loads the machine code."""

    _locator_classes = [_Locator]  # noqa: RUF012

    def reduce(self, compile_result: Any) -> tuple[bytes, bytes]:
        payload = serialize.dumps(super().reduce(compile_result))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, context: Any, entry: tuple[bytes, bytes]) -> Any:
        checksum, payload = entry
        if hashlib.sha256(payload).digest() != checksum:
            raise pickle.UnpicklingError("checksum mismatch")
        return super().rebuild(context, pickle.loads(payload))


class KernelCache(caching.FunctionCache):
    """Treats a corrupt or unreadable file as a cache miss, and a failed write as non-fatal."""

    _impl_class = _ChecksumSerializer
    has_logged_miss = has_logged_write_failure = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # compiled code needs only the runtime, and not the compiler
        try:
            compile_result = self._load_overload(signature, context)
        except Exception:  # unpickling corrupt data can raise any exception
            compile_result = None
            with contextlib.suppress(OSError):
                self.flush()
        if compile_result is None and not KernelCache.has_logged_miss:
            KernelCache.has_logged_miss = True
            log.info("Compiling the kernels for this machine: some seconds, the first time only.")
        return compile_result

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:  # saving unpickles the index, which may be corrupt and read-only
            if not KernelCache.has_logged_write_failure:
                KernelCache.has_logged_write_failure = True
                log.info(
                    f"The kernels cannot be cached ({error}), so the next run recompiles them. Set "
                    "FABTABLES_CACHE to a writable directory."
                )
