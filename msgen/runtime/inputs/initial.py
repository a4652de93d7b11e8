"""The initial data as real components at the points."""

from typing import Any

import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.errors import InputError
from msgen.runtime.inputs.fields import velocity_names
from msgen.runtime.inputs.sample import as_formula, finite, on_grid, real_parts, sample
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem
from msgen.schemes.grid import Grid
from msgen.schemes.sampled import Sampled
from msgen.symbolic.structure import Field

Key = tuple[Field, int]  # a field, and how many times it is differentiated in time


class InitialData:
    """`components` has those that the user gave, to which `define_lifted` adds those that follow."""

    def __init__(self, scope: Scope, grid: Grid, problem: Problem) -> None:
        self._scope, self._grid = scope, grid
        self._arrays: dict[Key, NDArray] = {}
        self._formulas: dict[Key, sp.Expr] = {}
        self.components: dict[int, NDArray] = {}

        given = self._keyed(problem)
        for (field, order), value in given.items():
            what = f"The initial {'velocity' if order else 'value'} of {field.name}"
            formula = as_formula(scope, what, _written_out(scope, value, given))
            if formula is None:
                values = sample(scope, grid, what, value)
            else:
                values = finite(scope, grid, what, on_grid(scope, grid)(formula))
                self._formulas[field, order] = formula
            self._arrays[field, order] = values
            parts = real_parts(what, values, len(field.components))
            self.components |= {} if order else dict(zip(field.components, parts, strict=True))

    @property
    def formulas(self) -> dict[Field, sp.Expr]:
        """The fields that were given as expressions, in our symbols."""
        return {field: formula for (field, order), formula in self._formulas.items() if not order}

    def define_lifted(self, jumps: NDArray) -> None:
        missing = set(self._scope.structure.evolving) - self.components.keys()
        for field in self._scope.structure.fields:
            if field.definition is not None and field.components[0] in missing:
                self._define(field, jumps)

    def _keyed(self, problem: Problem) -> dict[Key, Any]:
        structure, given = self._scope.structure, dict[Key, Any]()
        definitions = {field.definition: field for field in structure.fields if field.definition is not None}
        keys = [self._parse(atom)[0] for atom in sp.Tuple(*definitions).atoms(sp.Derivative)]
        velocities = {key for key in keys if key[1]}
        saved = velocity_names(structure)
        for name, value in problem.initial.items():
            if name in saved:
                key = saved[name], 1
            elif not isinstance(name, sp.Derivative):
                key = self._scope.field("initial", name), 0
            else:
                key, directions = self._parse(name)
                if name in definitions and directions:
                    key = definitions[name], 0
                elif directions or key not in velocities or not isinstance(name.expr, AppliedUndef):
                    names = ", ".join(field.name for field in structure.fields if not field.lifted)
                    raise InputError(
                        f"initial gives {name}, but the model's equations fix that derivative. Give values "
                        f"of the fields: {names}."
                    )
            if key in given:
                raise InputError(f"initial gives {name} twice. Keep one of the values.")
            given[key] = value
        return given

    def _parse(self, atom: sp.Expr) -> tuple[Key, tuple[int, ...]]:
        """A field or a derivative of one, as its key and its directions in space."""
        variables = atom.variables if isinstance(atom, sp.Derivative) else ()
        space = [v for v in variables if v.name != self._scope.structure.time.name]
        field = self._scope.field("initial", min(atom.atoms(AppliedUndef), key=str, default=atom))
        return (field, len(variables) - len(space)), tuple(self._scope.direction("initial", v) for v in space)

    def _define(self, field: Field, jumps: NDArray) -> None:
        """Evaluate the definition of a lifted field, such as ρ uₜ or φₓ."""
        definition, scope, values, symbols = sp.sympify(field.definition), self._scope, {}, {}
        for atom in [*definition.atoms(sp.Derivative), *definition.atoms(AppliedUndef)]:
            key, directions = self._parse(atom)
            if key not in self._arrays:
                if not key[1]:
                    return  # reported with the other missing fields
                raise InputError(
                    f"The equation of {key[0].name} is of second order in time, so it needs an initial "
                    f"velocity. Add {key[0].name}.diff({scope.structure.time}): ... to initial; 0 starts it "
                    "from rest."
                )
            symbol = sp.Dummy()
            values[symbol] = self._derivative(key, directions, jumps)
            symbols[atom] = atom.expr.xreplace({key[0].user: symbol}) if atom.is_Derivative else symbol
        what = f"The initial value of {definition}"
        formula = scope.translate(what, definition.xreplace(symbols), "xt", kept=values)
        result = on_grid(scope, self._grid, values | {scope.structure.jet.t: 0.0})(formula)
        self.components[field.components[0]] = finite(scope, self._grid, what, result).real

    def _derivative(self, key: Key, directions: tuple[int, ...], jumps: NDArray) -> Any:
        grid, (field, order) = self._grid, key
        if not directions:
            return self._arrays[key]
        if key in self._formulas:
            formula = self._formulas[key].diff(*(self._scope.structure.jet.x[i] for i in directions))
            if not formula.has(sp.Derivative, sp.DiracDelta):
                return on_grid(self._scope, grid)(formula)
        parts = zip(field.components, real_parts("", self._arrays[key], 2), strict=False)
        slopes = [
            Sampled(grid, part[None], jumps[:, a] * (not order)).derivative(directions) for a, part in parts
        ]
        return sum(unit * slope[0] for unit, slope in zip((1, 1j), slopes, strict=False))


def _written_out(scope: Scope, value: Any, given: dict[Key, Any]) -> Any:
    """An initial value may refer to those of other fields, as in {p: sin(x), v: p.diff(x)}."""
    if not isinstance(value, sp.Expr) or not value.has(AppliedUndef):
        return value
    if any(scope.structure.time in derivative.variables for derivative in value.atoms(sp.Derivative)):
        return value
    formulas = {
        field.user: scope.with_own_coordinates(sp.sympify(other))
        for (field, order), other in given.items()
        if not order and isinstance(other, sp.Expr | int | float)
    }
    for _ in formulas:
        value = value.xreplace(formulas)
    return value
