"""A problem's boundary, by real component."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.jet import symbol
from msgen.errors import InputError
from msgen.runtime.inputs.ends import Ends, EndValue, holds_rate, key_parts, sources_of, value_name
from msgen.runtime.inputs.grid import named_faces
from msgen.runtime.inputs.sample import real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Periodic, Problem, is_sequence
from msgen.schemes.analysis.walls import Box, Walls, find_walls
from msgen.schemes.cells.nodal import obstacle
from msgen.schemes.cells.weights import check_weights
from msgen.schemes.grids.grid import Grid, Parity
from msgen.symbolic.structure import Field


@dataclass(frozen=True, eq=False)
class Boundary:
    jumps: NDArray  # (directions, components)
    dirichlet: list[tuple[Any, int, EndValue]] | None = None  # as a Stepper takes them
    walls: Walls | None = None
    # At the ends of a row of cells: what is set, as an expression in z, on which side, and to what.
    conditions: Sequence[tuple[sp.Expr, int, EndValue]] = ()
    parameters: frozenset[sp.Symbol] = frozenset()  # those that the conditions' coefficients depend on
    is_open: bool = False  # whether the ends are such that a solution may leave altogether

    def ends(self, component: int, time: float) -> dict[int, float]:
        """The values that are set for a component itself, by side."""
        return {side: float(value(time)) for e, side, value in self.conditions if e == symbol(component)}

    def vanishes(self, component: int) -> bool:
        """Tell whether conditions hold a component at 0 on both ends of a row of cells."""
        own = [(side, value) for e, side, value in self.conditions if e == symbol(component)]
        return {side for side, value in own if value.source == 0} == {0, 1}

    def parity(self, component: int) -> Parity:
        return None if self.walls is None else self.walls.components[component]

    def parity_of(self, expression: sp.Expr) -> Parity:
        return None if self.walls is None else self.walls.parity(expression)


def make_boundary(scope: Scope, grid: Grid, problem: Problem, initial: Mapping[int, NDArray]) -> Boundary:
    """`initial` has the components that the user gave."""
    jet = scope.structure.jet
    jumps = np.zeros((jet.dimension, jet.size))
    if isinstance(problem.boundary, Periodic):
        for field, value in scope.by_field("jump", problem.boundary.jump).items():
            jumps[:, field.components] = _jump(scope, field, value, initial)
    if grid.space.is_fourier:
        return Boundary(jumps, walls=None if grid.periodic else _walls(scope, grid, problem))
    check_weights(scope.structure, {**scope.values, jet.t: problem.t_start}, grid, jumps[0])
    if grid.periodic:
        return Boundary(jumps)
    ends = Ends(scope, grid, problem)
    return Boundary(jumps, ends.dirichlet, None, ends.conditions, ends.parameters, _is_open(scope, ends))


def _is_open(scope: Scope, ends: Ends) -> bool:
    """Tell whether a condition holds a time derivative, or the equations are of first order in x."""
    has_rates = len(ends.conditions) < len(ends.dirichlet)
    return has_rates or not scope.structure.auxiliary


def _jump(scope: Scope, field: Field, value: Any, initial: Mapping[int, NDArray]) -> NDArray:
    """By direction and by component of the field."""
    what, coords = f"The jump of {field.name}", scope.structure.coords
    if isinstance(value, Mapping):
        value = scope.by_direction(what, value, default=0)
    entries = value if is_sequence(value) else [value]
    values = np.array([Values(scope.values)(scope.translate(what, entry, "")) for entry in entries])
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite, but got {value}.")
    advice = f"Name the direction, as in jump={{{field.name}: {{{coords[0]}: 2 * pi}}}}."
    if is_sequence(value) and len(value) != len(coords):
        raise InputError(
            f"{what} needs one value for each of the {len(coords)} directions, but has {len(value)}. {advice}"
        )
    jump = real_parts(what, values, len(field.components)).T
    if len(jump) == len(coords) or not jump.any():
        return jump
    data = np.array([initial[a] for a in field.components if a in initial])
    shown = [len(data) > 0 and _shows(data, i, jump[0]) for i in range(len(coords))]
    if not any(shown):
        raise InputError(f"{what} is one number, and the initial data show it in no direction. {advice}")
    return np.outer(shown, jump[0])


def _shows(data: NDArray, direction: int, jump: NDArray) -> bool:
    """Whether the change of (components, *points) across the box is about the jump."""
    lines = np.moveaxis(data, 1 + direction, -1).reshape(len(data), -1, data.shape[1 + direction])
    change = (lines[..., -1] - lines[..., 0]).mean(axis=1)
    if lines.shape[-1] > 1:  # the last point lies a cell short of the edge
        change += np.diff(lines)[..., [0, -1]].mean(axis=(1, 2))
    return bool(np.linalg.norm(change - jump) < np.linalg.norm(jump) / 2)


def _walls(scope: Scope, grid: Grid, problem: Problem) -> Walls:
    """Sine and cosine series vanish, or their slopes do, on both walls."""
    conditions = []
    for key, faces in named_faces(scope, problem):
        for direction, value in faces.items():
            sources = sources_of(scope, key, value)
            if not all(isinstance(source, sp.Expr) and source.is_zero for source in sources):
                remedy = (
                    "Use Gauss(s) in space, with Gauss(r) in time"
                    if obstacle(scope.structure) is None
                    else ("Write the field as a known function that meets the conditions plus a new field")
                )
                raise InputError(
                    f"{value_name(key)} is {value} in {scope.structure.coords[direction]}, but on a Fourier "
                    f"grid it must be 0 on both walls. {remedy}."
                )
            parts = key_parts(scope, key)
            if any(holds_rate(scope.structure, part) for part in parts):
                remedy = " Use Gauss(s) in space." if obstacle(scope.structure) is None else ""
                raise InputError(
                    f"Dirichlet names {key}, but the walls of a Fourier grid are mirrors, and take no "
                    f"condition on a time derivative.{remedy}"
                )
            conditions += [(direction, part) for part in parts]
    return find_walls(
        scope.structure, conditions, Box(grid.domain, (problem.t_start, problem.t_end), scope.values)
    )
