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
from msgen.kernels.cells.ends import target_components, target_terms
from msgen.runtime.inputs.fields import velocity_names
from msgen.runtime.inputs.functions import ONE_LIBRARY, Call, is_function, match_arguments
from msgen.runtime.inputs.grid import named_faces
from msgen.runtime.inputs.sample import numbers, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem, is_sequence
from msgen.schemes.cells.conditions import Rewritten, in_nodal_rates, in_nodal_values, settable_fields
from msgen.schemes.cells.nodal import nodal_values
from msgen.schemes.cells.weights import is_axis
from msgen.schemes.grids.grid import Grid
from msgen.symbolic import complexes
from msgen.symbolic.naming import shown_name
from msgen.symbolic.structure import Structure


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
        """Return the time derivative by a one-sided difference, since the value may end with the run."""
        h = self.dt / 256 * (-1 if time > self.start else 1)
        return float(self(time + h * np.arange(5)) @ [-25, 48, -36, 16, -3]) / (12 * h)


class Ends:
    """A problem's conditions on the nodal values. Boundary explains the three results.

    The target of a condition is what it sets, in the form that kernels/cells/ends.py describes.
    """

    def __init__(self, scope: Scope, grid: Grid, problem: Problem) -> None:
        self._scope = scope
        self._grid = grid
        self._problem = problem
        self._structure = scope.structure
        self._nodal = nodal_values(scope.structure)
        self._values = {symbol: np.ravel(value)[0] for symbol, value in scope.values.items()}
        self._zeros = frozenset(symbol for symbol, value in scope.values.items() if not np.any(value))
        self._found: dict[tuple[Any, int], EndValue] = {}  # by target and side
        self.parameters = frozenset[sp.Symbol]()

        for key, faces in named_faces(scope, problem):
            self._add_given(key, faces.get(0))
        self._add_gauges()
        self._add_velocities()
        self._add_axes()

        order = sorted(self._found, key=lambda entry: (target_components(entry[0]), entry[1]))
        self.dirichlet = [(target, side, self._found[target, side]) for target, side in order]
        self.conditions = []
        for target, side, value in self.dirichlet:
            if not any(order for _, _, order in target_terms(target)):
                self.conditions.append((self._expression(target), side, value))

    def _add_given(self, key: Any, entry: Any) -> None:
        """Add the conditions of one entry of Dirichlet: one for each side and each real part."""
        parts = key_parts(self._scope, key)
        for side, source in enumerate(sources_of(self._scope, key, entry)):
            if source is None:
                continue
            for part, expression in enumerate(parts):
                self._add(key, expression, side, self._value(key, source, side, part, len(parts)))

    def _value(self, key: Any, source: Any, side: int, part: int = 0, parts: int = 1) -> EndValue:
        jet = self._structure.jet
        problem = self._problem
        known = {**self._values, jet.x[0]: np.float64(self._grid.domain[0][side])}
        if isinstance(source, Call):
            source = self._of_time(source, known)
        value = EndValue(value_name(key), source, known, jet.t, part, parts, 1, problem.dt, problem.t_start)
        self._over_run(value)  # bad values are refused before the first step
        return value

    def _over_run(self, value: EndValue) -> NDArray:
        return value(np.linspace(self._problem.t_start, self._problem.t_end, 257))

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
        """Add the condition that a real expression has this value at one end."""
        structure = self._structure
        nodal = self._nodal
        component = structure.jet.z.index(expression) if expression in structure.jet.z else None
        is_plain = component in nodal.plain({})
        target: Any = component
        if nodal.varies or not is_plain:
            # A parameter that is 0 now may be another value in a sweep.
            deciding = sp.Tuple(expression, nodal.matrix, *structure.constraints).free_symbols
            self.parameters |= self._zeros & deciding
            rewritten = in_nodal_values(structure, expression, self._zeros)
            if rewritten is None and not is_plain:
                rewritten = self._in_rates(expression)
                if rewritten is not None and not rewritten.terms and value.source == 0:
                    return  # the equations themselves say so, as of uₜ + uₓ where a flow leaves
            if rewritten is not None and rewritten.terms:
                target, value = self._at_end(key, rewritten, value)
            elif is_plain and value.source != 0:  # its weight holds a noise
                target = None
        if target is None:
            raise InputError(
                f"Dirichlet names {key}, but the constraints do not make that a combination of the fields "
                "that can take a value at an end, and of their time derivatives. Those are: "
                f"{settable_fields(structure, nodal, self._values)}. A flow that leaves needs no condition."
            )
        if (target, side) in self._found:
            name = key if isinstance(target, tuple) else shown_name(structure, target)
            raise InputError(f"Dirichlet gives {name} twice. Keep one of the values.")
        self._found[target, side] = value

    def _in_rates(self, expression: sp.Expr) -> Rewritten | None:
        """Rewrite a condition with time derivatives. Where a field is hidden, the user's own form does so."""
        structure = self._structure
        if any(field.hidden for field in structure.fields):
            return None
        in_equations = sp.Tuple(structure.M, structure.drift.K[0], structure.drift.force).free_symbols
        self.parameters |= self._zeros & in_equations
        return in_nodal_rates(structure, expression, self._zeros)

    def _at_end(self, key: Any, rewritten: Rewritten, value: EndValue) -> tuple[Any, EndValue]:
        """Return the target and the value of a condition, with numbers for its coefficients."""
        jet = self._structure.jet
        factor, terms = rewritten
        coefficients = sp.Tuple(factor, *terms.values())
        if len(terms) > 1 or value.source != 0:
            self.parameters |= coefficients.free_symbols & self._values.keys()
        if coefficients.has(jet.t):
            if len(terms) > 1 or not isinstance(value.source, sp.Expr):
                raise InputError(
                    f"The flux of this model depends on t, so {key} must be a multiple of one flux, and its "
                    "value a SymPy expression."
                )
            value = replace(value, source=value.source * factor / sp.Mul(*terms.values()))
            factor = sp.S.One
            terms = dict.fromkeys(terms, sp.S.One)

        at_end = Values(value.known)
        where = f"{self._structure.coords[0]} = {value.known[jet.x[0]]:g}"
        scale = float(at_end(factor))
        numbers = {place: float(at_end(term)) for place, term in terms.items()}
        numbers = {place: number for place, number in numbers.items() if number}
        if not (numbers and np.isfinite([scale, *numbers.values()]).all()):
            raise InputError(f"At {where}, {key} has a coefficient that is 0 or not finite. Divide that out.")
        if not scale and np.any(self._over_run(value)):
            raise InputError(
                f"{value.what} must be 0 at {where}: the weight vanishes there, as on an axis, so that no "
                "regular solution has any other value."
            )
        leading = next(iter(numbers.values()))
        target = self._target({place: number / leading for place, number in numbers.items()})
        return target, replace(value, factor=scale / leading)

    def _target(self, terms: dict[tuple[int, int], float]) -> Any:
        """Return the shortest form of a target, from its coefficients by component and time derivative."""
        if any(order for _, order in terms):
            return tuple((a, coefficient, order) for (a, order), coefficient in terms.items())
        (first, _), *others = terms
        if not others and first in self._nodal.plain(dict.fromkeys(self._zeros, sp.S.Zero)):
            return first
        return tuple((a, coefficient) for (a, _), coefficient in terms.items())

    def _zero(self, component: int, side: int) -> EndValue:
        return self._value(shown_name(self._structure, component), sp.S.Zero, side)

    def _add_gauges(self) -> None:
        """Set each hidden potential to 0 at the left end. The user's fields do not depend on that value."""
        for a, _, _ in self._structure.potentials:
            if a in self._nodal.components:
                self._found.setdefault((a, 0), self._zero(a, 0))

    def _add_velocities(self) -> None:
        """Where viscosity differentiates a velocity, give it the rate of its field at one fixed end."""
        structure = self._structure
        velocities = dict(structure.velocities)
        for a in self._nodal.components:
            side = next((side for side in (0, 1) if (a, side) in self._found), None)
            if side is None or len(self._found) >= len(self._nodal.components):
                continue
            if a in velocities:
                velocity = velocities[a]
                rewritten = in_nodal_values(structure, velocity, self._zeros)
            else:  # the user may have made the velocity a field of their own
                velocity = symbol(a, structure.jet.dimension)
                rewritten = self._in_rates(velocity)
            if rewritten is None or not rewritten.terms or any(order for _, order in rewritten.terms):
                continue
            if not any((target, 0) in rewritten.terms for target, _ in self._found):
                value = self._found[a, side]
                rate = value.source if value.source == 0 else value.rate
                self._add(structure.names[a], velocity, side, self._value(structure.names[a], rate, side))

    def _add_axes(self) -> None:
        """Let no flux cross an axis, if that makes up the number of conditions."""
        structure = self._structure
        fluxes = [a for a in self._nodal.components if a in structure.auxiliary]
        known = self._values | {structure.jet.t: self._problem.t_start}
        free_sides = {0, 1} - {side for _, side in self._found}
        axes = [side for side in free_sides if is_axis(structure, known, self._grid, side)]
        if len(self._found) + len(axes) * len(fluxes) == len(self._nodal.components):
            self._found |= {(a, side): self._zero(a, side) for a in fluxes for side in axes}

    def _expression(self, target: Any) -> sp.Expr:
        """Return what a target without rates sets, as an expression in the components."""
        jet = self._structure.jet
        nodal = self._nodal
        values = dict(zip(nodal.components, nodal.quiet * sp.Matrix(jet.z), strict=True))
        if not isinstance(target, tuple):
            return values[target] if nodal.varies and target in values else jet.z[target]
        return sp.Add(*(coefficient * values[a] for a, coefficient in target))


def value_name(key: Any) -> str:
    return f"The boundary value of {key.func if isinstance(key, AppliedUndef) else key}"


def sources_of(scope: Scope, key: Any, value: Any) -> list[Any]:
    """Return for each end None, an expression in our symbols, or the Call of a Python function."""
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
    """Return the real part of a key in jet symbols, and the imaginary part if it has one."""
    jet = scope.structure.jet
    if not isinstance(key, sp.Expr) or isinstance(key, sp.Symbol | AppliedUndef):
        expression = _in_jet(scope, key)
    else:
        whole = key if isinstance(key, sp.Derivative) and isinstance(key.expr, AppliedUndef) else key.doit()
        atoms = whole.atoms(sp.Derivative, AppliedUndef)
        expression = whole.xreplace({atom: _in_jet(scope, atom) for atom in atoms})
        expression = scope.translate(f"The condition on {key}", expression, "x", jet.variables(expression))
    parts = [part for part in complexes.real_parts(expression) if part != 0]
    variables = jet.variables(expression)
    if not parts or any(monomial not in variables for part in parts for monomial in collect(part, variables)):
        raise InputError(
            f"Dirichlet names {key}, but a condition must be linear in the fields and their space "
            "derivatives, as in {u.diff(x) + 2 * u: 1}, or in their velocities. Move any other term into the "
            "value."
        )
    if any(directions.count(jet.dimension) > 1 for _, directions in variables.values()):
        raise InputError(
            f"Dirichlet names {key}, but a condition may hold only first time derivatives, as in "
            "{u.diff(t) + u.diff(x): 0}."
        )
    return parts


def holds_rate(structure: Structure, expression: sp.Expr) -> bool:
    """Tell whether an expression in jet symbols holds a time derivative."""
    jet = structure.jet
    return any(jet.dimension in directions for _, directions in jet.variables(expression).values())


def _in_jet(scope: Scope, atom: Any) -> sp.Expr:
    """Return a field, a derivative of one, or the name of either, as p + i q in jet symbols."""
    structure = scope.structure
    time = structure.jet.dimension
    velocities = velocity_names(structure)
    if atom in velocities and all(field.name != atom for field in structure.fields):
        field = velocities[atom]
        directions = [time]
    elif isinstance(atom, sp.Derivative):
        field = scope.field("Dirichlet", atom.expr)
        directions = [
            time if variable.name == structure.time.name else scope.direction("Dirichlet", variable)
            for variable in atom.variables
        ]
    else:
        field = scope.field("Dirichlet", atom)
        directions = []
    return sum(sp.I**part * symbol(a, *sorted(directions)) for part, a in enumerate(field.components))
