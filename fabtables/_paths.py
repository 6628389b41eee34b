"""The paths of package resources and caches."""

import os
from importlib import resources
from pathlib import Path

import platformdirs


def get_resource_path(name: str) -> Path:
    """Return the resource directory `name`: `builders`, `queries` or `stan`.

    It is inside the installed package, or at the root of a source checkout.
    """
    package_directory = Path(
        str(resources.files("fabtables"))
    )  # CmdStan needs a path on the filesystem
    installed_path = package_directory / "_data" / name
    return installed_path if installed_path.is_dir() else package_directory.parent / name


def get_cache_path(name: str) -> Path:
    """Return a cache directory for compiled code, outside the possibly read-only package."""
    return Path(os.environ.get("FABTABLES_CACHE") or platformdirs.user_cache_dir("fabtables"), name)
