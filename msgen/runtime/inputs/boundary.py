"""A problem's boundary, by real component."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.algebra.evaluate import Values
from msgen.algebra.jet import symbol
from msgen.errors import InputError
from msgen.runtime.inputs.sample import numbers, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Dirichlet, Problem, is_sequence
from msgen.schemes.constraints import Reduction
from msgen.schemes.fourier_grid import FourierGrid
from msgen.schemes.grid import Grid
from msgen.symbolic.structure import Field


@dataclass(frozen=True, eq=False)
class EndValue:
    """One real component at one end, as a function of an array of times."""

    what: str
    source: sp.Expr | Callable[[float], Any]
    known: Mapping[sp.Symbol, float]
    time: sp.Symbol
    part: int  # 0 for the real part, and 1 for the imaginary part
    parts: int
    factor: float
    dt: float

    def __call__(self, times: Any) -> NDArray:
        times = np.asarray(times, dtype=float)
        with np.errstate(all="ignore"):
            if isinstance(self.source, sp.Expr):
                values = Values({**self.known, self.time: times})(self.source)
            else:
                values = np.reshape(
                    numbers(self.what, [self._call(time) for time in times.flat]), times.shape
                )
        values = np.broadcast_to(values, times.shape)
        if not np.isfinite(values).all():
            time = times[~np.isfinite(values)].flat[0]
            raise InputError(f"{self.what} is not finite at t = {time:g}. It must be, from 0 to t_end.")
        return self.factor * real_parts(self.what, values, self.parts)[self.part]

    def _call(self, time: float) -> Any:
        try:
            return self.source(float(time))
        except Exception as error:
            raise InputError(
                f"{self.what} must be a function of t, but calling it raised {error!r}."
            ) from error

    def rate(self, time: float) -> float:
        """By a one-sided difference, since the value need not be defined beyond the run."""
        h = self.dt / 256 * (-1 if time > 0 else 1)
        return float(self(time + h * np.arange(5)) @ [-25, 48, -36, 16, -3]) / (12 * h)


@dataclass(frozen=True, eq=False)
class Boundary:
    jumps: NDArray  # (directions, components)
    dirichlet: list[tuple[int, int, EndValue]] | None  # component, side and value
    walls: NDArray | None = None

    @property
    def conditions(self) -> list[tuple[sp.Expr, int, EndValue]]:
        return [(symbol(a), side, value) for a, side, value in self.dirichlet or ()]

    def parity(self, component: int) -> tuple[int, ...] | None:
        return None

    def ends(self, component: int, time: float) -> dict[int, float]:
        return {side: float(value(time)) for a, side, value in self.dirichlet or () if a == component}


def make_boundary(
    scope: Scope, grid: Grid, reduction: Reduction, problem: Problem, initial: Mapping[int, NDArray]
) -> Boundary:
    """`initial` has the components that the user gave."""
    jet, boundary = scope.structure.jet, problem.boundary
    jumps = np.zeros((jet.dimension, jet.size))
    if isinstance(boundary, Dirichlet):
        if isinstance(grid, FourierGrid):
            raise InputError("Fourier() needs a periodic box. Use Gauss(s) in space, or Periodic().")
        return Boundary(jumps, _dirichlet(scope, grid, reduction, boundary, problem))
    for field, value in scope.by_field("jump", boundary.jump).items():
        jumps[:, field.components] = _jump(scope, field, value, initial)
    return Boundary(jumps, None)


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


def _dirichlet(
    scope: Scope, grid: Grid, reduction: Reduction, boundary: Dirichlet, problem: Problem
) -> list[tuple[int, int, EndValue]]:
    jet, conditions = scope.structure.jet, dict[tuple[int, int], EndValue]()
    for key, value in boundary.values.items():
        what = f"The boundary value of {key.func if isinstance(key, AppliedUndef) else key}"
        if is_sequence(value) and len(value) != 2:
            raise InputError(f"{what} must be one value or a pair (left, right), but got {value!r}.")
        targets = _targets(scope, reduction, key)
        for side, source in enumerate(value if is_sequence(value) else (value, value)):
            if source is None:
                continue
            if isinstance(source, sp.Lambda) and len(source.variables) == 1:
                source = source(scope.structure.time)
            if isinstance(source, sp.Basic) or not callable(source):
                source = scope.translate(what, source, "xt")
            known = {**scope.values, jet.x[0]: grid.domain[0][side]}
            for part, (a, factor) in enumerate(targets):
                if (a, side) in conditions:
                    raise InputError(
                        f"Dirichlet gives {scope.structure.names[a]} twice. Keep one of the values."
                    )
                end = EndValue(what, source, known, jet.t, part, len(targets), factor, problem.dt)
                end(np.linspace(0, problem.t_end, 257))  # refuse bad values before the first step
                conditions[a, side] = end
    return [(a, side, value) for (a, side), value in sorted(conditions.items())]


def _targets(scope: Scope, reduction: Reduction, key: Any) -> list[tuple[int, float]]:
    """The components that a key stands for, each with the factor by which it exceeds the key.

    A space derivative stands for the field that the constraints make a multiple of it.
    """
    if not isinstance(key, sp.Derivative):
        return [(a, 1.0) for a in scope.field("Dirichlet", key).components]
    structure, targets = scope.structure, []
    field = scope.field("Dirichlet", key.expr)
    directions = [scope.direction("Dirichlet", variable) for variable in key.variables]
    for a in field.components:
        slope = structure.jet.symbol(a, *directions)
        ratios = [(b, sp.cancel(z / slope)) for b, z in enumerate(reduction.z) if z.has(slope)]
        ratios += [
            (b, sp.cancel((z - row / row.diff(z)) / slope))
            for row in reduction.restrictions
            for b, z in enumerate(structure.jet.z)
            if row.has(slope) and row.has(z)
        ]
        usable = [(b, ratio) for b, ratio in ratios if ratio.free_symbols <= scope.values.keys()]
        if not usable:
            raise InputError(
                f"Dirichlet names {key}, but no field of the model is a constant multiple of that. Give the "
                f"value of the flux itself, which is one of {', '.join(structure.names)}."
            )
        targets.append((usable[0][0], float(Values(scope.values)(usable[0][1]))))
    return targets
