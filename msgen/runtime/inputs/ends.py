"""Dirichlet's keys and values, and what they become at the ends of a row of cells."""

from collections.abc import Callable, Mapping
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
from msgen.runtime.inputs.functions import ONE_LIBRARY, Call, is_function, match_arguments
from msgen.runtime.inputs.grid import named_faces
from msgen.runtime.inputs.sample import numbers, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem, is_sequence
from msgen.schemes.cells.conditions import in_nodal_values
from msgen.schemes.cells.nodal import nodal_values, obstacle
from msgen.schemes.cells.weights import is_axis
from msgen.schemes.grids.grid import Grid
from msgen.symbolic import complexes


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
                f"{self.what} must be a function of t, but calling it raised {error!r}. {ONE_LIBRARY}"
            ) from error

    def rate(self, time: float) -> float:
        """By a one-sided difference, since the value need not be defined beyond the run."""
        h = self.dt / 256 * (-1 if time > self.start else 1)
        return float(self(time + h * np.arange(5)) @ [-25, 48, -36, 16, -3]) / (12 * h)


class Ends:
    """The conditions on the nodal values. Boundary explains its three results."""

    def __init__(self, scope: Scope, grid: Grid, problem: Problem) -> None:
        self._grid, self._problem, self._structure = grid, problem, scope.structure
        self._scope = scope
        self._values = {symbol: np.ravel(value)[0] for symbol, value in scope.values.items()}
        self._zeros = frozenset(symbol for symbol, value in scope.values.items() if not np.any(value))
        self._nodal = None if obstacle(scope.structure) else nodal_values(scope.structure)
        self._found: dict[tuple[Any, int], EndValue] = {}
        self.parameters = frozenset[sp.Symbol]()
        for key, faces in named_faces(scope, problem):
            parts = key_parts(scope, key)
            for side, source in enumerate(sources_of(scope, key, faces.get(0))):
                for part, expression in enumerate(parts if source is not None else ()):
                    self._add(key, expression, side, self._value(key, source, side, part, len(parts)))
        self._add_implied()
        order = sorted(self._found, key=lambda entry: (list(combination(entry[0])), entry[1]))
        self.dirichlet = [(target, side, self._found[target, side]) for target, side in order]
        self.conditions = [(self._expression(target), side, value) for target, side, value in self.dirichlet]

    def _value(self, key: Any, source: Any, side: int, part: int = 0, parts: int = 1) -> EndValue:
        jet, problem = self._structure.jet, self._problem
        known = {**self._values, jet.x[0]: np.float64(self._grid.domain[0][side])}
        if isinstance(source, Call):
            source = self._of_time(source, known)
        value = EndValue(value_name(key), source, known, jet.t, part, parts, 1, problem.dt, problem.t_start)
        value(np.linspace(problem.t_start, problem.t_end, 257))  # refuse bad values before the first step
        return value

    def _of_time(self, call: Call, known: Mapping[sp.Symbol, Any]) -> Callable[[float], Any]:
        """Return the function of t that remains at one end and at this batch's parameters."""
        structure = self._structure
        parameters = {name: self._scope.parameter(name) for name in call.names}
        parameters = {name: symbol for name, symbol in parameters.items() if symbol is not None}
        self.parameters |= set(parameters.values())
        constants = {name: known[symbol] for name, symbol in parameters.items()}
        constants[structure.coords[0].name] = known[structure.jet.x[0]]
        return call.of([structure.time.name], constants)

    def _add(self, key: Any, expression: sp.Expr, side: int, value: EndValue) -> None:
        structure, nodal = self._structure, self._nodal
        target: Any = structure.jet.z.index(expression) if expression in structure.jet.z else None
        if nodal is not None and (nodal.varies or target not in nodal.plain({})):
            # A parameter that is 0 now may be another value in a sweep.
            self.parameters |= (
                self._zeros & sp.Tuple(expression, nodal.matrix, *structure.constraints).free_symbols
            )
            if found := in_nodal_values(structure, expression, self._zeros):
                target, value = self._at_end(key, *found, value)
            elif target in nodal.plain({}) and value.source != 0:  # its weight holds a noise
                target = None
        if target is None:
            choices = nodal.choices(structure, self._values) if nodal else "none"
            raise InputError(
                f"Dirichlet names {key}, but the constraints do not make that a combination of the fields "
                f"that can take a value at an end. Those are: {choices}."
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
        jet = self._structure.jet
        if len(terms) > 1 or value.source != 0:
            self.parameters |= sp.Tuple(factor, *terms.values()).free_symbols & self._values.keys()
        if sp.Tuple(factor, *terms.values()).has(jet.t):
            if len(terms) > 1 or not isinstance(value.source, sp.Expr):
                raise InputError(
                    f"The flux of this model depends on t, so {key} must be a multiple of one flux, and its "
                    "value a SymPy expression."
                )
            value = replace(value, source=value.source * factor / sp.Mul(*terms.values()))
            factor, terms = sp.S.One, dict.fromkeys(terms, sp.S.One)
        at, where = Values(value.known), f"{self._structure.coords[0]} = {value.known[jet.x[0]]:g}"
        scale, found = float(at(factor)), {a: float(at(term)) for a, term in terms.items()}
        found = {a: coefficient for a, coefficient in found.items() if coefficient}
        if not (found and np.isfinite([scale, *found.values()]).all()):
            raise InputError(f"At {where}, {key} has a coefficient that is 0 or not finite. Divide that out.")
        if not scale and np.any(value(np.linspace(value.start, self._problem.t_end, 257))):
            raise InputError(
                f"{value.what} must be 0 at {where}: the weight vanishes there, as on an axis, so that no "
                "regular solution has any other value."
            )
        (first, lead), *others = found.items()
        plain = not others and first in self._nodal.plain(dict.fromkeys(self._zeros, sp.S.Zero))
        target = first if plain else tuple((a, coefficient / lead) for a, coefficient in found.items())
        return target, replace(value, factor=scale / lead)

    def _add_implied(self) -> None:
        """The conditions that go without saying, as far as some are missing."""
        if (nodal := self._nodal) is None:
            return
        structure, found = self._structure, self._found
        for a in (a for a, _, _ in structure.potentials if a in nodal.components):  # hidden, and so a gauge
            found.setdefault((a, 0), self._value(structure.names[a], sp.S.Zero, 0))
        # Viscosity differentiates a velocity. That is the rate of its field, also at one end.
        for a, velocity in structure.velocities:
            side = next((side for side in (0, 1) if (a, side) in found), None)
            if side is None or len(found) >= len(nodal.components):
                continue
            rewritten = in_nodal_values(structure, velocity, self._zeros)
            if rewritten and not any(target in rewritten[1] for target, _ in found):
                value = found[a, side]
                rate = value.source if value.source == 0 else value.rate
                self._add(structure.names[a], velocity, side, self._value(structure.names[a], rate, side))
        fluxes = [a for a in nodal.components if a in structure.auxiliary]
        known, free = self._values | {structure.jet.t: self._problem.t_start}, {0, 1} - {s for _, s in found}
        axes = [side for side in free if is_axis(structure, known, self._grid, side)]
        if len(found) + len(axes) * len(fluxes) == len(nodal.components):
            found |= {(a, s): self._value(structure.names[a], sp.S.Zero, s) for a in fluxes for s in axes}

    def _expression(self, target: Any) -> sp.Expr:
        z, nodal = sp.Matrix(self._structure.jet.z), self._nodal
        values = dict(zip(nodal.components, nodal.quiet * z, strict=True)) if nodal else {}
        if not isinstance(target, tuple):
            return values[target] if nodal and nodal.varies and target in values else z[target]
        return sp.Add(*(coefficient * values[a] for a, coefficient in target))


def value_name(key: Any) -> str:
    return f"The boundary value of {key.func if isinstance(key, AppliedUndef) else key}"


def sources_of(scope: Scope, key: Any, value: Any) -> list[Any]:
    """At the two ends: None, an expression in our symbols, or the Call of a Python function."""
    if is_sequence(value) and len(value) != 2:
        raise InputError(f"{value_name(key)} must be one value or a pair (left, right), but got {value!r}.")

    def ours(source: Any) -> Any:
        if source is None:
            return None
        if is_function(source):
            call = match_arguments(value_name(key), source, scope.boundary_offer())
            if not isinstance(source, sp.Lambda):
                return call
            source = call.on_symbols()
        return scope.translate(value_name(key), source, "xt")

    return list(map(ours, value if is_sequence(value) else (value, value)))


def key_parts(scope: Scope, key: Any) -> list[sp.Expr]:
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
