"""The domains' adjacency graph, and the covariance of BYM2's spatial component."""

from typing import Any

import numpy as np
import shapely
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..._errors import InputError
from ..._io.shapes.join_selection import (
    JoinKeys,
    choose_join,
    depends_on_shape_order,
    normalize_join_key,
)
from ..._io.shapes.reader import get_shapes_name, read_layers
from ..._log import log
from ..._option_names import flag
from ..._types import Codes, Floats
from ..._validation.levels import Levels

GAP_TOLERANCE = 1e-3  # a fraction of a shape's diagonal; rounded coordinates leave such gaps
MAX_UNMATCHED_FRACTION = 0.1  # more unmatched domains suggest the wrong file or the wrong codes


def read_adjacency(shapes: Any, shapes_key: str | None, domains: Levels) -> sparse.csr_array:
    """Return the boolean adjacency matrix of the domains whose shapes share a point."""
    file_name = get_shapes_name(shapes)
    row_by_key = {normalize_join_key(label): row for row, label in enumerate(domains.labels)}
    keys = JoinKeys(domains.name, np.array(domains.labels, object), row_by_key, flag.domain)
    join = choose_join(read_layers(shapes), keys, shapes_key, file_name)
    if depends_on_shape_order(join, keys):
        raise InputError(
            f"the property {join.property!r} of {file_name} numbers the shapes in their order. If "
            f"{domains.name} holds those numbers, add {join.format_option()}.",
            code="suspected-shape-index",
        )
    is_used = (join.row_indices >= 0) & ~shapely.is_empty(join.layer.geometry)
    geometry, shape_domains = join.layer.geometry[is_used], join.row_indices[is_used]
    is_unmatched = np.bincount(shape_domains, minlength=len(domains)) == 0
    if is_unmatched.any():
        message = (
            f"{file_name} has no shape for {is_unmatched.sum():,} of {len(domains):,} values of "
            f"{domains.name}: {domains.format_levels(is_unmatched)}"
        )
        if is_unmatched.mean() > MAX_UNMATCHED_FRACTION:
            raise InputError(
                f"{message}. Add their shapes, or name another property with {flag.shapes_key}.",
                code="no-matching-shapes",
            )
        log.warning(f"{message}. They are treated as islands.")

    adjacency = _find_neighbours(geometry, shape_domains, len(domains))
    if not adjacency.nnz:
        raise InputError(
            f"no two shapes of {file_name} touch, so {flag.domain_prior('bym2')} has no neighbours "
            f"to use. Pass contiguous boundaries, or use {flag.domain_prior('gaussian-process')}.",
            code="no-adjacent-shapes",
        )
    is_island = adjacency.sum(axis=1) == 0
    component_count = csgraph.connected_components(adjacency)[0] - is_island.sum()
    island_text = f"; no neighbours for {domains.format_levels(is_island)}" * bool(is_island.any())
    log.info(
        f"{file_name}: its property {join.option_value!r} matches {domains.name}, with "
        f"{adjacency.nnz // 2:,} pairs of neighbours in {component_count:,} connected "
        f"component(s){island_text}."
    )
    return adjacency


def _find_neighbours(
    geometry: np.ndarray, shape_domains: Codes, domain_count: int
) -> sparse.csr_array:
    west, south, east, north = shapely.bounds(geometry).T
    diagonals = np.hypot(east - west, north - south)
    tolerances = GAP_TOLERANCE * np.minimum(diagonals, np.median(diagonals))
    pairs = shape_domains[shapely.STRtree(geometry).query(geometry, "dwithin", tolerances)]
    pairs = pairs[:, pairs[0] != pairs[1]]
    matrix = sparse.csr_array((np.ones(pairs.shape[1], bool), pairs), (domain_count, domain_count))
    return matrix.multiply(matrix.T)  # a pair must be within the tolerance of both shapes


def compute_icar_covariance(adjacency: sparse.csr_array) -> Floats:
    """Return the covariance of the scaled intrinsic autoregression on `adjacency`.

    In each connected component, the effects sum to 0 and their variances have a geometric mean of
    1. An island's effect is independent, with variance 1.
    """
    covariance = np.eye(adjacency.shape[0])
    _, component = csgraph.connected_components(adjacency)
    for code in np.flatnonzero(np.bincount(component) > 1):
        indices = np.ix_(component == code, component == code)
        laplacian = csgraph.laplacian(adjacency[indices].toarray().astype(float))
        # This is the pseudoinverse, since the Laplacian's null space is the constant vectors.
        block = linalg.inv(laplacian + 1 / len(laplacian)) - 1 / len(laplacian)
        covariance[indices] = block / np.exp(np.log(np.diag(block)).mean())
    return covariance
