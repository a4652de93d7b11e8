"""The initial data as real components at the points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.algebra.jet import place_of
from msgen.algebra.operators import Multiplier
from msgen.errors import InputError
from msgen.runtime.inputs.boundary import Boundary
from msgen.runtime.inputs.fields import ROUGH, velocity_names
from msgen.runtime.inputs.functions import takes_rng
from msgen.runtime.inputs.sample import (
    as_formula,
    finite,
    from_array,
    from_function,
    on_grid,
    real_parts,
    spread_in_space,
)
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem, check_data
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.jumps import jump_of
from msgen.schemes.grids.sampled import Sampled
from msgen.symbolic.structure import Field

Key = tuple[Field, int]  # a field, and how many times it is differentiated in time
Seed = tuple[int, int]  # of a run, and the number of a member's path


def generator(seed: Seed) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(int(seed[0]), spawn_key=(int(seed[1]),)))


def describe(key: Key) -> str:
    return f"The initial {'velocity' if key[1] else 'value'} of {key[0].name}"


class InitialData:
    """`components` has those that the user gave, to which `define_lifted` adds those that follow.

    Those that differ by member have a first axis for these `entries` of the arrays and these `seeds`.
    """

    def __init__(
        self, scope: Scope, grid: Grid, problem: Problem, entries: Sequence[int], seeds: Sequence[Seed]
    ) -> None:
        self._scope, self._grid = scope, grid
        self.arrays: dict[Key, NDArray] = {}
        self.formulas: dict[Key, sp.Expr] = {}  # of those given as expressions, in our symbols
        self.functions: dict[Key, Any] = {}
        self.random: set[Key] = set()  # those that take `rng`, or come from a field that is rough on purpose
        self.components: dict[int, NDArray] = {}
        self.jumps: dict[tuple[int, int], NDArray] = {}  # those that can move, as arrays show them

        given, fields = self._keyed(problem), scope.structure.fields
        generators = list(map(generator, seeds)) if any(map(takes_rng, given.values())) else []
        self.given = given  # in the order of the problem's
        self.generators = generators  # as the functions leave them
        for key in sorted(given, key=lambda key: (fields.index(key[0]), key[1])):
            (field, order), value, what = key, given[key], describe(key)
            if (formula := as_formula(scope, what, _written_out(scope, what, value, given))) is not None:
                self.formulas[key], values = formula, finite(scope, grid, what, on_grid(scope, grid)(formula))
            elif callable(value):
                self.functions[key], values = value, from_function(scope, grid, what, value, generators)
            else:
                values = from_array(scope, grid, what, value, entries)
            if field.components[0] in scope.structure.uniform and np.ptp(values, grid.axes).any():
                raise InputError(
                    f"{what} varies in space, but {field.name} depends on t alone. Give one number, or a "
                    "one-dimensional array with a number for each member."
                )
            self.arrays[key] = values
            if takes_rng(value) or ROUGH in getattr(value, "attrs", ()):
                self.random.add(key)
            parts = real_parts(what, values, len(field.components))
            self.components |= {} if order else dict(zip(field.components, parts, strict=True))

    def define_lifted(self, boundary: Boundary) -> None:
        for field, order in self.arrays.keys() - self.formulas.keys():
            for a, i in potentials_of(self._scope.structure).moving_components:
                if a in field.components and not (order or self._grid.walls[i]):
                    values = self._grid.spread(self.components[a], self._scope.members)
                    self.jumps[a, i] = jump_of(self._grid, values, i, boundary.jumps[i, a])
        structure = self._scope.structure
        # The constraints give an abbreviation its value, so that the fields in it start exactly as given.
        defined = [f for f in structure.fields if f.definition is not None and f.abbreviates is None]
        velocities = {place_of(value)[0] for _, value in structure.velocities if value.is_Symbol}
        missing = {*structure.evolving, *velocities} - self.components.keys()
        for field in defined:
            if field.components[0] in missing:
                self._define(field, boundary)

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
            given[key] = spread_in_space(self._scope, name, value, self._grid.shape)
        return given

    def _parse(self, atom: sp.Expr) -> tuple[Key, tuple[int, ...]]:
        """A field or a derivative of one, as its key and its directions in space."""
        variables = atom.variables if isinstance(atom, sp.Derivative) else ()
        space = [v for v in variables if v.name != self._scope.structure.time.name]
        field = self._scope.field("initial", min(atom.atoms(AppliedUndef), key=str, default=atom))
        return (field, len(variables) - len(space)), tuple(self._scope.direction("initial", v) for v in space)

    def _define(self, field: Field, boundary: Boundary) -> None:
        """Evaluate the definition of a lifted field, such as ρ uₜ or φₓ."""
        definition, scope, values, symbols = sp.sympify(field.definition), self._scope, {}, {}
        alike: dict[sp.Symbol, sp.Symbol] = {}  # jet symbols of the same parity
        for atom in [*definition.atoms(sp.Derivative), *definition.atoms(AppliedUndef)]:
            key, directions = self._parse(atom)
            if key not in self.arrays:
                if not key[1]:
                    return  # reported with the other missing fields
                raise InputError(
                    f"The equation of {key[0].name} is of second order in time, so it needs an initial "
                    f"velocity. Add {key[0].name}.diff({scope.structure.time}): ... to initial; 0 starts it "
                    "from rest."
                )
            symbol = sp.Dummy()
            values[symbol] = self._derivative(key, directions, boundary)
            alike[symbol] = scope.structure.jet.symbol(
                key[0].components[0], *directions, *[len(self._grid.shape)] * key[1]
            )
            symbols[atom] = atom.expr.xreplace({key[0].user: symbol}) if atom.is_Derivative else symbol
        what = f"The initial value of {definition}"
        formula = scope.translate(what, definition.xreplace(symbols), "xt", kept=values)
        result = on_grid(scope, self._grid, values, lambda e: boundary.parity_of(e.xreplace(alike)))(formula)
        self.components[field.components[0]] = finite(scope, self._grid, what, result).real

    def _derivative(self, key: Key, directions: tuple[int, ...], boundary: Boundary) -> Any:
        grid, (field, order) = self._grid, key
        if not directions:
            return self.arrays[key]
        if key in self.formulas:
            formula = self.formulas[key].diff(*(self._scope.structure.jet.x[i] for i in directions))
            if not formula.has(sp.Derivative, sp.DiracDelta, Multiplier):
                return on_grid(self._scope, grid)(formula)
        parts = real_parts("", grid.spread(self.arrays[key], self._scope.members), 2)
        total: Any = 0
        for unit, a, part in zip((1, 1j), field.components, parts, strict=False):
            jumps = [
                self.jumps.get((a, i), jump) * (not order) for i, jump in enumerate(boundary.jumps[:, a])
            ]
            total += unit * Sampled(grid, part, jumps, parity=boundary.parity(a)).derivative(directions)
        return total


def _written_out(scope: Scope, what: str, value: Any, given: dict[Key, Any]) -> Any:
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
        check_data(what, value := value.xreplace(formulas))
    return value
