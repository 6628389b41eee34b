"""Bindings that let numba kernels call scipy's special functions."""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import scipy.special
from scipy.special import cython_special

from .compilation import kernel

_CALLBACKS: list[Any] = []  # references that keep the ctypes callbacks alive for the kernels


def _bind_function(name: str, argument_count: int) -> Callable[..., float]:
    """Return the function `name` of scipy.special as a numba external function.

    It is linked by symbol name, since a kernel that embeds an address cannot be cached.
    """
    address = _get_cython_address(name, argument_count) or _create_callback_address(
        name, argument_count
    )
    llvmlite.binding.add_symbol(f"fabtables_{name}", address)
    signature = numba.float64(*[numba.float64] * argument_count, numba.intc)
    return numba.types.ExternalFunction(f"fabtables_{name}", signature)


def _get_cython_address(name: str, argument_count: int) -> int | None:
    """Return the address of the function's specialisation for doubles, or None if there is none.

    The symbol names that Cython generates are not part of scipy's public API.
    """
    get_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    expected_signature = f"double ({'double, ' * argument_count}int __pyx_skip_dispatch)".encode()
    for symbol, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        is_name_match = symbol.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if is_name_match and get_capsule_name(capsule) == expected_signature:
            return numba.extending.get_cython_function_address(cython_special.__name__, symbol)
    return None


def _create_callback_address(name: str, argument_count: int) -> Any:
    """Return the address of a Python callback to the function: equally accurate, but far slower."""
    function = getattr(scipy.special, name)
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * argument_count, ctypes.c_int)
    _CALLBACKS.append(prototype(lambda *values: function(*values[:-1])))
    return ctypes.cast(_CALLBACKS[-1], ctypes.c_void_p).value


_betainc, _ndtri = _bind_function("betainc", 3), _bind_function("ndtri", 1)


@kernel
def betainc(a: float, b: float, x: float) -> float:
    return _betainc(a, b, x, 0)


@kernel
def ndtri(p: float) -> float:
    return _ndtri(p, 0)
