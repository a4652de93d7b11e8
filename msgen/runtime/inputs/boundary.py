"""A problem's boundary, by real component."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.algebra.evaluate import Values
from msgen.algebra.expressions import collect
from msgen.algebra.jet import symbol
from msgen.errors import InputError
from msgen.kernels.cells.ends import combination
from msgen.runtime.inputs.grid import check_weights, is_axis, named_faces
from msgen.runtime.inputs.sample import numbers, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Periodic, Problem, is_sequence
from msgen.schemes.conditions import in_nodal_values
from msgen.schemes.fourier_grid import FourierGrid
from msgen.schemes.grid import Grid, Parity
from msgen.schemes.nodal import nodal_values, obstacle
from msgen.schemes.parity import Box, parities
from msgen.symbolic import complexes
from msgen.symbolic.structure import Field


@dataclass(frozen=True, eq=False)
class EndValue:
    """What a condition sets at one end, as a function of an array of times."""

    what: str
    source: sp.Expr | Callable[[float], Any]
    known: Mapping[sp.Symbol, float]
    time: sp.Symbol
    part: int  # 0 for the real part, and 1 for the imaginary part
    parts: int
    factor: float
    dt: float
    start: float = 0.0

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
            raise InputError(f"{self.what} is not finite at t = {time:g}. It must be, throughout the run.")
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
        h = self.dt / 256 * (-1 if time > self.start else 1)
        return float(self(time + h * np.arange(5)) @ [-25, 48, -36, 16, -3]) / (12 * h)


@dataclass(frozen=True, eq=False)
class Boundary:
    jumps: NDArray  # (directions, components)
    dirichlet: list[tuple[Any, int, EndValue]] | None = None  # this and the next are as a Stepper takes them
    walls: NDArray | None = None
    # At the ends of a row of cells: what is set, as an expression in z, on which side, and to what.
    conditions: Sequence[tuple[sp.Expr, int, EndValue]] = ()
    parameters: frozenset[sp.Symbol] = frozenset()  # those that the conditions' coefficients depend on

    def ends(self, component: int, time: float) -> dict[int, float]:
        """The values that are set for a component itself, by side."""
        return {side: float(value(time)) for e, side, value in self.conditions if e == symbol(component)}

    def parity(self, component: int) -> Parity:
        return None if self.walls is None else tuple(self.walls[0, :, component].tolist())


def make_boundary(
    scope: Scope, grid: Grid, reduction: Any, problem: Problem, initial: Mapping[int, NDArray]
) -> Boundary:
    """`initial` has the components that the user gave."""
    jet = scope.structure.jet
    jumps = np.zeros((jet.dimension, jet.size))
    if isinstance(problem.boundary, Periodic):
        for field, value in scope.by_field("jump", problem.boundary.jump).items():
            jumps[:, field.components] = _jump(scope, field, value, initial)
    if isinstance(grid, FourierGrid):
        return Boundary(jumps, walls=None if grid.periodic else _walls(scope, grid, problem))
    check_weights(scope, grid, jumps[0])
    return Boundary(jumps) if grid.periodic else _Ends(scope, grid, problem).boundary(jumps)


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


def _walls(scope: Scope, grid: Grid, problem: Problem) -> NDArray:
    """Sine and cosine series vanish, or their slopes do, on both walls."""
    conditions = []
    for key, faces in named_faces(scope, problem):
        for direction, value in faces.items():
            sources = [_source(scope, key, source) for source in _pair(key, value)]
            if not all(isinstance(source, sp.Expr) and source.is_zero for source in sources):
                remedy = (
                    "Use Gauss(s) in space"
                    if scope.structure.jet.dimension == 1
                    else ("Write the field as a known function that meets the conditions plus a new field")
                )
                raise InputError(
                    f"{_what(key)} is {value} in {scope.structure.coords[direction]}, but on a Fourier "
                    f"grid it must be 0 on both walls. {remedy}."
                )
            conditions += [(direction, part) for part in _parts(scope, key)]
    return parities(
        scope.structure, conditions, Box(grid.domain, (problem.t_start, problem.t_end), scope.values)
    )


class _Ends:
    """The conditions at the ends of a row of cells, on its nodal values."""

    def __init__(self, scope: Scope, grid: Grid, problem: Problem) -> None:
        self._scope, self._grid, self._problem, self._structure = scope, grid, problem, scope.structure
        self._values = {symbol: np.ravel(value)[0] for symbol, value in scope.values.items()}
        self._zeros = frozenset(symbol for symbol, value in scope.values.items() if not np.any(value))
        self._nodal = None if obstacle(scope.structure) else nodal_values(scope.structure)
        self._found: dict[tuple[Any, int], EndValue] = {}
        self._parameters: set[sp.Symbol] = set()

    def boundary(self, jumps: NDArray) -> Boundary:
        for key, faces in named_faces(self._scope, self._problem):
            parts = _parts(self._scope, key)
            for side, source in enumerate(_pair(key, faces.get(0))):
                for part, expression in enumerate(parts if source is not None else ()):
                    self._add(key, expression, side, self._value(key, source, side, part, len(parts)))
        for a, side in self._implied():
            self._found[a, side] = self._value(self._structure.names[a], 0, side, 0, 1)
        order = sorted(self._found, key=lambda entry: (list(combination(entry[0])), entry[1]))
        dirichlet = [(target, side, self._found[target, side]) for target, side in order]
        conditions = [(self._expression(target), side, value) for target, side, value in dirichlet]
        return Boundary(jumps, dirichlet, None, conditions, frozenset(self._parameters & self._values.keys()))

    def _value(self, key: Any, source: Any, side: int, part: int, parts: int) -> EndValue:
        jet, problem, start = self._structure.jet, self._problem, self._problem.t_start
        known = {**self._values, jet.x[0]: np.float64(self._grid.domain[0][side])}
        value = EndValue(
            _what(key), _source(self._scope, key, source), known, jet.t, part, parts, 1, problem.dt, start
        )
        value(np.linspace(start, problem.t_end, 257))  # refuse bad values before the first step
        return value

    def _add(self, key: Any, expression: sp.Expr, side: int, value: EndValue) -> None:
        structure, nodal = self._structure, self._nodal
        target: Any = structure.jet.z.index(expression) if expression in structure.jet.z else None
        rewrite = nodal is not None and (nodal.varies or target not in nodal.plain({}))
        if rewrite and (found := in_nodal_values(structure, expression, self._zeros)):
            target, value = self._at_end(key, *found, value)
        if target is None:
            choices = ", ".join(structure.names[a] for a in nodal.plain(self._values)) if nodal else "none"
            raise InputError(
                f"Dirichlet names {key}, but the constraints do not make that a combination of the fields "
                f"that can take a value at an end. Those are: {choices or 'none'}."
            )
        if (target, side) in self._found:
            name = key if isinstance(target, tuple) else structure.names[target]
            raise InputError(f"Dirichlet gives {name} twice. Keep one of the values.")
        self._found[target, side] = value

    def _at_end(
        self, key: Any, factor: sp.Expr, terms: dict[int, sp.Expr], value: EndValue
    ) -> tuple[Any, EndValue]:
        """The condition factor · value = Σ terms[a] · yₐ, with numbers for its coefficients."""
        assert self._nodal is not None
        at, where = (
            Values(value.known),
            f"{self._structure.coords[0]} = {value.known[self._structure.jet.x[0]]:g}",
        )
        scale, found = float(at(factor)), {a: float(at(term)) for a, term in terms.items()}
        found = {a: coefficient for a, coefficient in found.items() if coefficient}
        if not (found and np.isfinite([scale, *found.values()]).all()):
            raise InputError(f"At {where}, {key} has a coefficient that is 0 or not finite. Divide that out.")
        if not scale and np.any(value(np.linspace(value.start, self._problem.t_end, 257))):
            raise InputError(
                f"{value.what} must be 0 at {where}: the weight vanishes there, as on an axis, so that no "
                "regular solution has any other value."
            )
        if len(terms) > 1 or value.source != 0:
            self._parameters |= sp.Tuple(factor, *terms.values()).free_symbols
        (first, lead), *others = found.items()
        plain = not others and first in self._nodal.plain(dict.fromkeys(self._zeros, sp.S.Zero))
        target = first if plain else tuple((a, coefficient / lead) for a, coefficient in found.items())
        return target, replace(value, factor=scale / lead)

    def _implied(self) -> Iterator[tuple[int, int]]:
        """What vanishes unasked: a hidden potential at the left end, and the fluxes on a free axis."""
        if (nodal := self._nodal) is None:
            return
        structure, jet = self._structure, self._structure.jet
        yield from (
            (a, 0) for a, _, _ in structure.potentials if a in nodal.components and (a, 0) not in self._found
        )
        fluxes = [a for a in nodal.components if a in structure.auxiliary]
        for side, end in enumerate(self._grid.domain[0]):
            free = len(nodal.components) - len(self._found) == len(fluxes) and side not in {
                s for _, s in self._found
            }
            if free and structure.M.has(*jet.x) and is_axis(structure, self._values, self._grid, end):
                yield from ((a, side) for a in fluxes)

    def _expression(self, target: Any) -> sp.Expr:
        z, nodal = sp.Matrix(self._structure.jet.z), self._nodal
        values = dict(zip(nodal.components, nodal.quiet * z, strict=True)) if nodal else {}
        if not isinstance(target, tuple):
            return values[target] if nodal and nodal.varies and target in values else z[target]
        return sp.Add(*(coefficient * values[a] for a, coefficient in target))


def _what(key: Any) -> str:
    return f"The boundary value of {key.func if isinstance(key, AppliedUndef) else key}"


def _pair(key: Any, value: Any) -> Any:
    if is_sequence(value) and len(value) != 2:
        raise InputError(f"{_what(key)} must be one value or a pair (left, right), but got {value!r}.")
    return value if is_sequence(value) else (value, value)


def _source(scope: Scope, key: Any, source: Any) -> Any:
    if isinstance(source, sp.Lambda) and len(source.variables) == 1:
        source = source(scope.structure.time)
    if source is None or (callable(source) and not isinstance(source, sp.Basic)):
        return source
    return scope.translate(_what(key), source, "xt")


def _parts(scope: Scope, key: Any) -> list[sp.Expr]:
    """The real part of a key in jet symbols, and the imaginary part if it has one."""

    def ours(atom: Any) -> sp.Expr:
        inner, variables = (atom.expr, atom.variables) if isinstance(atom, sp.Derivative) else (atom, ())
        directions = [scope.direction("Dirichlet", variable) for variable in variables]
        components = scope.field("Dirichlet", inner).components
        return sum(sp.I**part * symbol(a, *directions) for part, a in enumerate(components))

    jet = scope.structure.jet
    if not isinstance(key, sp.Expr) or isinstance(key, sp.Symbol | AppliedUndef):
        expression = ours(key)
    else:
        whole = key if isinstance(key, sp.Derivative) and isinstance(key.expr, AppliedUndef) else key.doit()
        expression = whole.xreplace({atom: ours(atom) for atom in whole.atoms(sp.Derivative, AppliedUndef)})
        expression = scope.translate(f"The condition on {key}", expression, "x", jet.variables(expression))
    parts = [part for part in complexes.real_parts(expression) if part != 0]
    variables = jet.variables(expression)
    if not parts or any(monomial not in variables for part in parts for monomial in collect(part, variables)):
        raise InputError(
            f"Dirichlet names {key}, but a condition must be linear in the fields and their space "
            "derivatives, as in {u.diff(x) + 2 * u: 1}. Move any other term into the value."
        )
    return parts
