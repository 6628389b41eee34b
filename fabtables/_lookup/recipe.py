"""Recipes: the grids to tabulate for each procedure."""

import functools
import itertools
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, format_list, require_choice
from .._option_names import flag
from .._paths import get_resource_path
from .._stats.arguments import validate_arguments
from .._stats.methods import Procedure, TailTest

GRID_KINDS = ("endpoints", "curves", "cells", "tails")
MAX_AXIS_POINTS = 10_000
DEFAULT_STEPS, MAX_STEPS = 32, 1024
Axis = tuple[float, ...]


@dataclass(frozen=True)
class Grid:
    n: Axis = ()
    mu: Axis = ()
    tau2: Axis = ()
    steps: int = 0  # the number of cells along the estimate's axis

    def __or__(self, other: Grid) -> Grid:
        return Grid(
            n=_make_axis([*self.n, *other.n]),
            mu=_make_axis([*self.mu, *other.mu]),
            tau2=_make_axis([*self.tau2, *other.tau2]),
            steps=max(self.steps, other.steps),
        )

    def mirror(self) -> Grid:
        """Return the stored grid.

        Curves and cells are stored for μ ≤ 0, and apply to −μ by symmetry.
        """
        points = [0.0 - abs(mu) for mu in self.mu]
        if self.mu[0] < 0 < self.mu[-1]:
            points.append(0.0)
        return replace(self, mu=_make_axis(points))


def _make_axis(points: Iterable[float]) -> Axis:
    return tuple(sorted(set(map(float, points))))


@dataclass(frozen=True)
class Recipe:
    description: str
    grids: Mapping[tuple[Procedure, str], Grid] = field(default_factory=dict)

    @classmethod
    def from_grids(cls, description: str, grids: Mapping[tuple[Procedure, str], Grid]) -> Recipe:
        """Create a recipe in which each tail method has `tails`, with no grid, and no cells."""
        normalized_grids = {}
        for (procedure, part_kind), grid in grids.items():
            is_tail = isinstance(procedure.test, TailTest)
            if is_tail:
                normalized_grids[procedure, "tails"] = Grid()
            if part_kind != "tails" and not (is_tail and part_kind == "cells"):
                normalized_grids[procedure, part_kind] = grid
        return cls(description, dict(sorted(normalized_grids.items())))

    @property
    def procedures(self) -> list[Procedure]:
        return sorted({procedure for procedure, _ in self.grids})

    def extend(self, selection: ProcedureSelection, points: Grid) -> Recipe:
        """Return the recipe with `points` added to every grid, and with the selected procedures.

        Each new procedure inherits the grids of the most similar existing one.
        """
        existing_procedures, grids = self.procedures, dict(self.grids)
        for new_procedure in set(selection.resolve_procedures(existing_procedures)) - set(
            existing_procedures
        ):
            most_similar_procedure = max(
                existing_procedures, key=functools.partial(_compute_similarity, new_procedure)
            )
            inherited_grids = {
                (new_procedure, part_kind): grid
                for (procedure, part_kind), grid in self.grids.items()
                if procedure == most_similar_procedure and part_kind != "tails"
            }
            if isinstance(new_procedure.test, TailTest):
                inherited_grids[new_procedure, "tails"] = Grid()
            grids |= inherited_grids or _create_initial_grids(new_procedure, points)
        return Recipe.from_grids(
            self.description, {key: grid | points for key, grid in grids.items()}
        )


def _compute_similarity(procedure: Procedure, other_procedure: Procedure) -> tuple[bool, bool]:
    return type(procedure.test) is type(
        other_procedure.test
    ), procedure.method == other_procedure.method


def _create_initial_grids(procedure: Procedure, points: Grid) -> dict[tuple[Procedure, str], Grid]:
    if not (points.n and points.mu and points.tau2):
        raise InputError(
            f"{procedure.method} needs a grid, and the table has none: add {flag.n}, {flag.mu} "
            f"and {flag.tau}.",
            code="grid-required",
        )
    return {(procedure, part_kind): points for part_kind in ("endpoints", "curves")}


class ProcedureSelection(NamedTuple):
    """A selection of methods, penalties and levels, any of which may be empty."""

    methods: Sequence[str]
    penalties: Sequence[str]
    levels: Sequence[float]

    def resolve_procedures(self, existing_procedures: list[Procedure]) -> list[Procedure]:
        """Return the selected procedures. An empty field takes its values from
        `existing_procedures`."""
        selected_procedures = set()
        for procedure in existing_procedures:
            methods, levels = self.methods or [procedure.method], self.levels or [procedure.level]
            # A specified method uses its default penalty.
            penalties = self.penalties or ([] if self.methods else [procedure.penalty])
            selected_procedures |= set(list_procedures(methods, penalties, levels))
        return sorted(selected_procedures)


def list_procedures(
    methods: Sequence[str], penalties: Sequence[str], levels: Sequence[float]
) -> list[Procedure]:
    """Return every combination, ignoring `penalties` for the tail methods."""
    combinations = set()
    for method, level in itertools.product(methods, levels):
        default_procedure = Procedure.from_options(method, None, level)
        method_penalties = [] if isinstance(default_procedure.test, TailTest) else penalties
        variants = {Procedure.from_options(method, penalty, level) for penalty in method_penalties}
        combinations |= variants or {default_procedure}
    return sorted(combinations)


def make_grid(axes: Mapping[str, Sequence[float]], steps: int = 0) -> Grid:
    """Make a grid from any of the axes n, mu, tau2 and tau."""
    points_by_axis = {
        name: validate_arguments(**{name: list(axis)})[1][name] + 0.0 for name, axis in axes.items()
    }
    tau2 = [*points_by_axis.get("tau2", ()), *(tau * tau for tau in points_by_axis.get("tau", ()))]
    return Grid(
        _make_axis(points_by_axis.get("n", ())),
        _make_axis(points_by_axis.get("mu", ())),
        _make_axis(tau2),
        steps,
    )


def read_recipe(name: str) -> Recipe:
    """Read a recipe shipped in builders/, or a TOML file."""
    shipped_recipes = {
        path.stem: path for path in sorted(get_resource_path("builders").glob("*.toml"))
    }
    path = shipped_recipes.get(name, Path(name))
    if not path.is_file():
        raise InputError(
            f"no recipe {name!r}. Specify one of {format_list(shipped_recipes)}, or a TOML file.",
            code="recipe-not-found",
        )
    location = str(name)
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        _check_keys(document, allowed_keys=["description", "grid"], required_keys=["grid"])
        if not isinstance(document["grid"], list) or not document["grid"]:
            raise InputError(
                "start each grid with [[grid]], in double brackets", code="invalid-recipe"
            )
        grids: dict[tuple[Procedure, str], Grid] = {}
        for grid_number, section in enumerate(document["grid"], 1):
            location = f"{name}, grid {grid_number}"
            grid, keys = _read_section(section)
            grids |= {key: grids.get(key, Grid()) | grid for key in keys}
    except (InputError, tomllib.TOMLDecodeError, UnicodeError) as error:
        code = error.code if isinstance(error, InputError) else "invalid-recipe"
        raise InputError(f"{location}: {error}", code=code) from None
    return Recipe.from_grids(str(document.get("description", path.stem)), grids)


def _read_section(section: Any) -> tuple[Grid, list[tuple[Procedure, str]]]:
    axes = ["n", "mu", "tau2", "tau"]
    scale_axis = "tau" if isinstance(section, dict) and "tau" in section else "tau2"
    other_keys = ["methods", "penalties", "levels", "holds", "steps"]
    _check_keys(section, allowed_keys=axes + other_keys, required_keys=["methods"])
    selected_procedures = list_procedures(
        _get_list(section, "methods", []),
        _get_list(section, "penalties", []),
        _get_list(section, "levels", [0.95]),
    )
    gridded_methods = [
        procedure.method
        for procedure in selected_procedures
        if not isinstance(procedure.test, TailTest)
    ]
    part_kinds = _get_list(
        section, "holds", GRID_KINDS[:3] if gridded_methods or section.keys() & axes else ["tails"]
    )
    for part_kind in part_kinds:
        require_choice("holds", part_kind, GRID_KINDS)
    if "tails" in part_kinds and gridded_methods:
        raise InputError(
            f"{gridded_methods[0]} is not a tail method, so holds cannot include 'tails'",
            code="tails-unsupported-for-method",
        )
    if set(part_kinds) != {"tails"}:
        _check_keys(section, allowed_keys=axes + other_keys, required_keys=["n", "mu", scale_axis])
    steps = section.get("steps", DEFAULT_STEPS)
    if type(steps) is not int or steps % 2 or not 2 <= steps <= MAX_STEPS:
        raise InputError(
            f"steps must be an even number from 2 to {MAX_STEPS}; got {steps!r}",
            code="invalid-grid-steps",
        )
    points = {
        name: [
            point
            for entry in _get_list(section, name, [])
            for point in _parse_axis_points(name, entry)
        ]
        for name in axes
    }
    return make_grid(points, steps), list(itertools.product(selected_procedures, part_kinds))


def _parse_axis_points(axis: str, entry: Any) -> list[float]:
    """Return the points of `entry`, which is a number or {from, to, count}.

    They are evenly spaced on the linear scale for mu, and on the log scale for the other axes.
    """
    if type(entry) in (int, float):
        return [entry]
    if not isinstance(entry, dict):
        raise InputError(
            f"{axis} takes numbers, or {{from, to, count}}; got {entry!r}", code="invalid-grid-axis"
        )
    _check_keys(entry, allowed_keys=["from", "to", "count"], required_keys=["from", "to", "count"])
    if type(entry["count"]) is not int or not 2 <= entry["count"] <= MAX_AXIS_POINTS:
        raise InputError(
            f"the count of {axis} must be from 2 to {MAX_AXIS_POINTS:,}; got {entry['count']!r}",
            code="invalid-grid-axis",
        )
    axis_start, axis_end = (
        validate_arguments(**{axis: entry[bound]})[1][axis].ravel()[0] for bound in ("from", "to")
    )
    space_points = np.linspace if axis == "mu" else np.geomspace
    interior_points = space_points(axis_start, axis_end, entry["count"])[1:-1]
    # Rounded values are identical on every machine, and can be typed in a query.
    if axis == "mu":
        return [axis_start, *np.round(interior_points, 6), axis_end]
    if axis == "n" and axis_start >= 10:
        return [axis_start, *map(round, interior_points), axis_end]
    return [axis_start, *(float(f"{point:.4g}") for point in interior_points), axis_end]


def _get_list(section: dict[str, Any], key: str, default: Sequence[Any]) -> list[Any]:
    if section.get(key) == []:
        raise InputError(f"{key} is empty; expected at least one value", code="empty-recipe-key")
    value = section.get(key, list(default))
    return value if isinstance(value, list) else [value]


def _check_keys(table: Any, allowed_keys: list[str], required_keys: list[str]) -> None:
    for key in table if isinstance(table, dict) else ():
        require_choice("a key", key, allowed_keys)
    for key in required_keys:
        if not isinstance(table, dict) or key not in table:
            raise InputError(f"{key} is missing", code="missing-recipe-key")
