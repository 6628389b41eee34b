"""Importing matplotlib when MPLBACKEND names an unavailable backend."""

import contextlib
import os
import sys


def load_matplotlib() -> None:
    """Import matplotlib. Call this before importing any plotting module.

    Jupyter sets MPLBACKEND for its subprocesses. If fabtables is installed in another environment,
    that backend is missing, and `import matplotlib` fails.
    """
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = backend
