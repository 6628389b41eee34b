"""Read draws from cmdstanpy fits, and from ArviZ and xarray objects and NetCDF files."""

import importlib.util
import itertools
import sys
from typing import IO, Any

import numpy as np

from ..._errors import InputError, import_optional_module
from ..reader import read_signature
from ..source import normalize_header
from .elements import Draws, is_sequential_index, make_variable_not_found_error, select_elements
from .stan_csv import make_optimizer_output_error

_HDF5_SIGNATURE = b"\x89HDF\r\n"
NETCDF_SIGNATURES = _HDF5_SIGNATURE, b"CDF\x01", b"CDF\x02"
_DRAW_GROUPS = "posterior", "posterior_predictive", "predictions"
_DRAW_DIMENSIONS = "chain", "draw", "sample", "__sample__"


def read_cmdstanpy_fit(fit: Any, variable: str, source_name: str) -> Draws:
    if hasattr(type(fit), "optimized_params_np"):
        raise make_optimizer_output_error(source_name)
    element_indices, column_indices = select_elements(fit.column_names, variable)
    if not column_indices:
        raise make_variable_not_found_error(source_name, variable, fit.column_names)
    draw_values = (
        fit.variational_sample if hasattr(type(fit), "variational_sample") else fit.draws()
    )
    draw_values = draw_values[..., column_indices]
    if draw_values.ndim == 3:  # draws × chains × elements
        draw_values = np.concatenate(draw_values.transpose(1, 0, 2))
    return Draws(variable, element_indices, draw_values).sort_elements()


def is_labelled_array(data: Any) -> bool:
    return type(data).__module__.startswith(("xarray", "arviz"))


def read_netcdf(stream: IO[bytes], variable: str, source_name: str) -> Draws:
    xarray = import_optional_module("xarray", f"reading {source_name}")
    if read_signature(stream).startswith(_HDF5_SIGNATURE):
        _require_hdf5_modules(source_name)
        open_file = xarray.open_datatree
    else:  # the classic formats have no groups, and scipy reads them
        open_file = xarray.open_dataset
    try:
        tree = open_file(stream)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{source_name} is not a readable NetCDF file ({error}). Save it again.",
            code="unreadable-file",
        ) from None
    with tree:
        return read_labelled_array(tree, variable, source_name)


def _require_hdf5_modules(source_name: str) -> None:
    if sys.version_info >= (3, 15) and not importlib.util.find_spec("h5py"):
        raise InputError(
            f"{source_name} is a NetCDF file, and reading it needs h5py, which fabtables[formats] "
            "omits on Python 3.15 and later because h5py has no build for those versions. Run "
            "fabtables on Python 3.14, or save the draws as CSV or Parquet.",
            code="missing-dependency",
        )
    for module_name in ("h5py", "h5netcdf"):
        import_optional_module(module_name, f"reading {source_name}")


def read_labelled_array(data: Any, variable: str, source_name: str) -> Draws:
    """Read draws from InferenceData, a DataTree, a Dataset or a DataArray.

    Warm-up draws are in a separate group, which is not read.
    """
    array = data
    if not hasattr(type(data), "dtype"):
        groups = [getattr(data, group) for group in _DRAW_GROUPS if hasattr(data, group)] or [data]
        matching_groups = [group for group in groups if variable in getattr(group, "data_vars", ())]
        if not matching_groups:
            variables = [str(key) for group in groups for key in getattr(group, "data_vars", ())]
            raise make_variable_not_found_error(source_name, variable, variables)
        array = matching_groups[0][variable]
    draw_dimensions = [dimension for dimension in _DRAW_DIMENSIONS if dimension in array.dims]
    if not draw_dimensions:
        raise InputError(
            f"{source_name}: {variable} has the dimensions {array.dims}; expected one named "
            "'draw'. Rename the dimension of the draws.",
            code="missing-draw-dimension",
        )
    element_dimensions = [dimension for dimension in array.dims if dimension not in draw_dimensions]
    labels_by_axis = [
        [_decode_label(label) for label in array[dimension].values]
        for dimension in element_dimensions
    ]
    element_indices = list(itertools.product(*labels_by_axis))
    draw_values = np.array(array.transpose(*draw_dimensions, *element_dimensions), float).reshape(
        -1, len(element_indices)
    )
    labels_by_column = {
        normalize_header(dimension): [index[axis_index] for index in element_indices]
        for axis_index, dimension in enumerate(element_dimensions)
        if dimension in array.coords
    }
    draws = Draws(variable, element_indices, draw_values, columns=labels_by_column)
    if any(
        is_sequential_index(axis) and axis != sorted(axis, key=float) for axis in labels_by_axis
    ):
        return draws._replace(has_coded_indices=True)
    return draws.sort_elements()


def _decode_label(label: Any) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)
