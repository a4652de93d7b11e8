"""The user's names in a Problem, matched to the model's coordinates, parameters, fields and noises.

A symbol is first matched as it is and then by its name, so that Symbol("x") serves for the coordinate x.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from math import prod
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from msgen.algebra.evaluate import Values
from msgen.algebra.jet import path_symbol
from msgen.algebra.means import VOLUME
from msgen.algebra.modes import data_of
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.polynomial import poly
from msgen.algebra.tables import Tabulated, tables_in
from msgen.algebra.zero import settle
from msgen.errors import InputError
from msgen.runtime.inputs.functions import Offer, argument_names
from msgen.runtime.problem import Problem, check_data, interval, leaves, real_number
from msgen.schemes.grids.grid import Grid
from msgen.schemes.white import grid_sums, sum_over_waves
from msgen.symbolic.grid_sums import OurGridSum
from msgen.symbolic.integrals import USER_VOLUME, integral
from msgen.symbolic.limits import check_size
from msgen.symbolic.structure import Field, Structure

_ASSUMPTIONS = {
    "positive": lambda value: value > 0,
    "negative": lambda value: value < 0,
    "nonnegative": lambda value: value >= 0,
    "nonpositive": lambda value: value <= 0,
    "nonzero": lambda value: value != 0,
    "integer": lambda value: value % 1 == 0,
    "even": lambda value: value % 2 == 0,
    "odd": lambda value: value % 2 == 1,
}
_MOST_TERMS = 10_000  # of a sum or a product that data leave to be written out
_MOST_DERIVATIVES = 32  # likewise


class Scope:
    """`values` has a number for each parameter: the model's, and those of the problem alone.

    `swept` has all the values of those that differ by member, whose first ones stand in `values`.
    """

    def __init__(self, structure: Structure, problem: Problem) -> None:
        self.structure = structure
        self._same = {parameter.user: parameter.symbol for parameter in structure.parameters}
        self._named = {p.name: p.symbol for p in structure.parameters if not p.of_grid}
        self.values: dict[sp.Symbol, Any] = {p.symbol: p.default for p in structure.parameters}
        self.swept: dict[sp.Symbol, NDArray] = {}
        self._translated: dict[Any, sp.Expr] = {}  # shared with the scopes of batches
        self.members = 1
        self.t_start = problem.t_start
        self._set_parameters(problem)
        self._set_volume(problem)

    def of(self, entries: Sequence[int], alike: Collection[sp.Symbol]) -> "Scope":
        """Return the scope of some entries. Swept values are (members, 1, ...) unless they are `alike`."""
        shape = (-1, *[1] * self.structure.jet.dimension)
        scope = copy(self)
        scope.members = len(entries)
        scope.values = self.values | {
            symbol: float(values[entries[0]]) if symbol in alike else values[list(entries)].reshape(shape)
            for symbol, values in self.swept.items()
        }
        return scope

    def set_grid_sums(self, grid: Grid, densities: Iterable[sp.Expr]) -> None:
        """Give a value to δ(0) and its like, in the model and in the densities. It may be swept."""
        own = {parameter.symbol for parameter in grid_sums(self.structure)}
        for symbol in sorted(own | sp.Tuple(*densities).atoms(OurGridSum), key=str):
            summand = symbol.user.summand.xreplace(self._same)
            if any(wall and summand.has(k) for wall, k in zip(grid.walls, WAVENUMBERS, strict=False)):
                raise InputError(
                    f"An observable holds {symbol.user}, a sum over the waves of a periodic box. Between "
                    "walls it differs from point to point, so leave that observable out."
                )
            total = sum_over_waves(summand, grid, self.values | self.swept)
            self.values[symbol] = float(np.ravel(total)[0])
            if np.ndim(total):
                self.swept[symbol] = total

    def parameter(self, key: Any) -> sp.Symbol | None:
        """Return our symbol for a parameter that is given as itself or by name."""
        return self._same.get(key, self._named.get(_name(key)))

    def initial_offer(self) -> Offer:
        """Return what a function for initial data can receive. At the start, every path is 0."""
        structure = self.structure
        others = {structure.time.name: self.t_start} | {noise.name: 0.0 for noise in structure.noises}
        return replace(self._offer(structure.coords, others), random=True)

    def exact_offer(self) -> Offer:
        """Return what an exact solution can receive. Both (t, x) and (x, t) are common, so it needs names."""
        structure = self.structure
        paths = {noise.name: None for noise in structure.noises}
        return replace(self._offer([structure.time, *structure.coords], paths), by_position=False)

    def boundary_offer(self) -> Offer:
        """Return what a function for a boundary value can receive."""
        coordinates = {coordinate.name: None for coordinate in self.structure.coords}
        return replace(self._offer([self.structure.time], coordinates), always_variable=True)

    def _offer(self, variables: Sequence[sp.Symbol], others: Mapping[str, Any]) -> Offer:
        values = self.values | self.swept
        parameters = {name: values[symbol] for name, symbol in self._named.items() if name not in others}
        return Offer([symbol.name for symbol in variables], {**others, **parameters}, list(parameters))

    def _set_parameters(self, problem: Problem) -> None:
        given: dict[sp.Symbol, Any] = {}
        for key, value in problem.parameters.items():
            name = _name(key)
            symbol = self.parameter(key)
            if symbol is None:
                structure = self.structure
                reserved = [s.name for s in (structure.time, *structure.coords, *structure.noises)]
                if name in reserved or name not in names_in(problem):
                    known = ", ".join(p.name for p in structure.parameters if not p.of_grid) or "none"
                    raise InputError(
                        f"{key} is not a parameter of the model, nor one that the problem's data use. The "
                        f"model's parameters: {known}. A function takes one by an argument without a "
                        "default."
                    )
                symbol = self._named[name] = sp.Symbol(f"_given{len(given)}", real=True)
            if symbol in given:
                raise InputError(f"parameters gives {key} twice. Keep one of the values.")
            given[symbol] = key
            self.values[symbol] = value
        for symbol, key in given.items():
            if isinstance(self.values[symbol], sp.Expr):
                self.values[symbol] = self.translate(f"The parameter {key}", self.values[symbol], "")
        names = {p.symbol: p.name for p in self.structure.parameters}
        names |= {symbol: name for name, symbol in self._named.items()}
        self.swept = {s: values for s, values in self.values.items() if np.ndim(values) == 1}
        if len({len(values) for values in self.swept.values()}) > 1:
            lengths = ", ".join(f"{names[s]} has {len(values)}" for s, values in self.swept.items())
            raise InputError(
                f"Swept parameters need as many values each, one for each member, but {lengths}. For every "
                "combination, ravel the arrays of numpy.meshgrid."
            )
        numbers = {s: value for s, value in self.values.items() if s not in self.swept}
        for _ in given:  # one value may be written in terms of others
            formulas = {s: v for s, v in numbers.items() if isinstance(v, sp.Expr) and v.free_symbols}
            numbers |= {s: sp.sympify(v.xreplace(numbers)) for s, v in formulas.items()}
        for symbol, value in numbers.items():
            what = f"The parameter {names[symbol]}"
            if not (isinstance(value, sp.Expr) and value.free_symbols):
                self.values[symbol] = real_number(what, value)
            elif value.free_symbols <= self.swept.keys():
                with np.errstate(all="ignore"):
                    self.swept[symbol] = np.array([real_number(what, v) for v in Values(self.swept)(value)])
            else:
                raise InputError(f"{what} is defined in a circle. Give it a number.")
        self.values |= {symbol: float(values[0]) for symbol, values in self.swept.items()}
        for p in (p for p in self.structure.parameters if p.symbol in given):
            _check_assumptions(p.user, np.atleast_1d(self.swept.get(p.symbol, self.values[p.symbol])))

    def _set_volume(self, problem: Problem) -> None:
        """Give the volume of the box its value. An observable may hold it even if the model does not."""
        if self.structure.coords and problem.domain is not None:
            self.values[VOLUME] = prod(high - low for low, high in self.intervals(problem))

    def intervals(self, problem: Problem) -> tuple[tuple[float, float], ...]:
        """Return the ends of the domain as numbers, in the order of the model's coordinates."""
        coords = self.structure.coords
        return tuple(
            interval(coordinate, *(self.number(f"The domain of {coordinate}", end) for end in ends))
            for coordinate, ends in zip(coords, self.by_direction("domain", problem.domain), strict=True)
        )

    def translate(self, what: str, value: Any, allowed: str, kept: Collection[sp.Symbol] = ()) -> sp.Expr:
        """A number or an expression in our symbols. `allowed` has x, t or W for each that it may hold."""
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, Number | sp.Expr):
            raise InputError(f"{what} must be a number or a SymPy expression, but got {value!r}.")
        key = sp.sympify(value), allowed, frozenset(kept)
        if key not in self._translated:
            self._translated[key] = self._translate(what, *key)
        return self._translated[key]

    def _translate(self, what: str, expression: sp.Expr, allowed: str, kept: frozenset[sp.Symbol]) -> sp.Expr:
        time = self.structure.time.name
        paths = [noise.name for noise in self.structure.noises if "W" in allowed]
        if expression.has(integral, USER_VOLUME):
            raise InputError(
                f"{what} holds msgen.integral, which only a model or an observable may. Work it out."
            )
        for function in sorted(expression.atoms(AppliedUndef), key=str):
            if function.name in paths and len(function.args) == 1 and _name(function.args[0]) == time:
                expression = expression.xreplace({function: sp.Symbol(function.name)})
            elif not hasattr(function, "_imp_"):
                raise InputError(f"{what} holds {function}, which has no value. Write it out.")
        ours = {symbol: self._symbol(what, symbol, allowed) for symbol in expression.free_symbols - kept}
        expression = expression.xreplace(ours)
        if expression.has(sp.Derivative, sp.Subs, sp.Sum, sp.Product, sp.Integral, sp.UnevaluatedExpr):
            _check_work(what, expression)
            expression = expression.doit()
            check_data(what, expression)
        expression = without_idle_deltas(expression)
        if expression.has(sp.DiracDelta):
            raise InputError(f"{what} holds a DiracDelta, which no grid can sample. Use a narrow Gaussian.")
        return expression

    def with_own_coordinates(self, expression: sp.Expr) -> sp.Expr:
        """With the model's coordinates for other symbols of their names, so that it can be differentiated."""
        coords = {coordinate.name: coordinate for coordinate in self.structure.coords}
        others = expression.free_symbols - self._same.keys()
        return expression.xreplace({symbol: coords.get(symbol.name, symbol) for symbol in others})

    def number(self, what: str, value: Any) -> Any:
        """Return the value of something that may hold parameters."""
        if isinstance(value, sp.Expr) and value.free_symbols:
            formula = self.translate(what, value, "")
            if formula.has(*self.swept):
                raise InputError(
                    f"{what} depends on a swept parameter, but the members of a run share one grid. Run each "
                    "box by itself, or scale the coordinate so that the parameter moves into the action."
                )
            return sp.sympify(formula.xreplace(self.values))
        return value

    def _symbol(self, what: str, symbol: sp.Symbol, allowed: str) -> sp.Symbol:
        structure = self.structure
        name = _name(symbol)
        if symbol in self._same:
            return self._same[symbol]
        variables = [(structure.time, structure.jet.t, "t")]
        variables += [(user, ours, "x") for user, ours in zip(structure.coords, structure.jet.x, strict=True)]
        matches = [(ours, kind) for user, ours, kind in variables if user == symbol]
        matches += [(ours, kind) for user, ours, kind in variables if user.name == name]
        for k, noise in enumerate(structure.independent):
            if noise.is_vector and name == noise.name and "W" in allowed:
                raise InputError(
                    f"{what} holds the path {name}, a vector. Use its Brownian motions {name}[k]."
                )
            if noise.is_vector and name == noise.label:
                matches.append((path_symbol(k), "W"))
            mode = re.fullmatch(re.escape(noise.name) + r"(?:\[(0|[1-9]\d*)\])?", name)
            if mode and (mode[1] is None or int(mode[1]) < len(noise.modes or ())):
                matches.append((path_symbol(k, None if mode[1] is None else int(mode[1])), "W"))
        if matches and matches[0][1] in allowed:
            return matches[0][0]
        if matches:
            raise InputError(f"{what} cannot depend on {name}. Take it out.")
        if name in self._named:
            return self._named[name]
        paths = ", ".join(noise.name for noise in structure.independent)
        raise InputError(
            f"{what} holds the symbol {name}, which has no value. Give it one in the problem's parameters."
            + (f" The paths of the noises are the symbols {paths}." if paths and "W" in allowed else "")
        )

    def direction(self, what: str, key: Any) -> int:
        coords = self.structure.coords
        names = [coordinate.name for coordinate in coords]
        if key in coords or _name(key) in names:
            return coords.index(key) if key in coords else names.index(_name(key))
        raise InputError(f"{what} names {key}, but the model's coordinates are {', '.join(names)}.")

    def by_direction(self, what: str, entries: Mapping[Any, Any], default: Any = None) -> list[Any]:
        """A dict by coordinate as a list in the model's order. Without a default, none may be missing."""
        found = {self.direction(what, key): value for key, value in entries.items()}
        if len(found) < len(entries):
            raise InputError(f"{what} names a coordinate twice. Keep one entry for each.")
        missing = [c.name for i, c in enumerate(self.structure.coords) if i not in found]
        if missing and default is None:
            raise InputError(f"{what} has no entry for {', '.join(missing)}. Give one for each coordinate.")
        return [found.get(i, default) for i in range(len(self.structure.coords))]

    def field(self, what: str, key: Any) -> Field:
        """Return the field that a key names: the field itself, or a function, symbol or text of its name."""
        known = self.structure.fields
        matches = [field for field in known if key is not None and key in (field.user, field.definition)]
        if isinstance(key, str | sp.Symbol | AppliedUndef | sp.FunctionClass):
            matches += [field for field in known if field.name == _name(key)]
        if not matches:
            names = ", ".join(field.name for field in known if not field.lifted)
            raise InputError(f"{what} names {key}, which is not a field of the model. Its fields: {names}.")
        return matches[0]

    def by_field(self, what: str, entries: Mapping[Any, Any]) -> dict[Field, Any]:
        found: dict[Field, Any] = {}
        for key, value in entries.items():
            field = self.field(what, key)
            if field in found:
                raise InputError(f"{what} gives {field.name} twice. Keep one of the values.")
            found[field] = value
        return found


def without_idle_deltas(expression: sp.Expr) -> sp.Expr:
    """Drop each f δ(g) in which f vanishes with g, as SymPy leaves in a derivative of |g|³."""
    if not expression.has(sp.DiracDelta):
        return expression
    check_size(expression)  # it is multiplied out
    return settle(poly(expression)).expr()


class Atoms(NamedTuple):
    symbols: set[sp.Symbol]
    in_modes: set[sp.Symbol]
    tables: list[Tabulated]


@lru_cache(maxsize=32)
def atoms_of(structure: Structure) -> Atoms:
    """Return the symbols and tables of a model, whose modes may be too many to search for each run."""
    terms = sp.Tuple(structure.L0, *(e for part in structure.parts for e in (part.H, part.terms, *part.L)))
    # All modes from data are one array, so the first has the symbols and the digest of them all.
    listed = (
        noise.modes[:1] if data_of(noise.modes) else noise.modes for noise in structure.noises if noise.modes
    )
    modes = sp.Tuple(*(mode for own in listed for mode in own))
    filters = sp.Tuple(*(noise.filter for noise in structure.noises if noise.filter is not None))
    in_modes = modes.free_symbols | (filters.free_symbols - set(WAVENUMBERS))
    return Atoms(terms.free_symbols | in_modes, in_modes, tables_in(terms, modes, filters))


def _name(key: Any) -> str:
    return str(getattr(key, "name", key))


def names_in(problem: Problem) -> set[str]:
    """Return the names of all that a problem's data depend on."""
    data = [leaf for leaf, is_key in leaves(problem) if not is_key and isinstance(leaf, sp.Basic)]
    data += [key for key in getattr(problem.boundary, "values", ()) if isinstance(key, sp.Basic)]
    arguments = [argument_names(leaf) for leaf, is_key in leaves(problem) if not is_key]
    return {symbol.name for symbol in sp.Tuple(*data).atoms(sp.Symbol)}.union(*arguments)


def _check_work(what: str, expression: sp.Expr) -> None:
    """Refuse at once what SymPy would take for ever to write out."""
    for total in expression.atoms(sp.Sum, sp.Product):
        spans = [high - low + 1 for node in total.atoms(sp.Sum, sp.Product) for _, low, high in node.limits]
        if sp.Mul(*(abs(span) for span in spans if span.is_Integer)) > _MOST_TERMS:
            raise InputError(
                f"{what} has a sum or product of more than {_MOST_TERMS:,} terms, which is the limit. "
                "Compute it in a Python function."
            )
    for derivative in expression.atoms(sp.Derivative):
        if (sp.sympify(derivative.derivative_count) > _MOST_DERIVATIVES) is sp.true:
            raise InputError(
                f"{what} has a derivative of order {derivative.derivative_count}, and the limit is "
                f"{_MOST_DERIVATIVES}. Compute it in a Python function."
            )


def _check_assumptions(symbol: sp.Symbol, values: NDArray) -> None:
    """SymPy may have simplified the action with them, as in sqrt(a**2) = a."""
    for assumption, holds in _ASSUMPTIONS.items():
        if not getattr(symbol, f"is_{assumption}"):
            continue
        wrong = values[~holds(values)]
        if wrong.size:
            raise InputError(
                f"The parameter {symbol} was declared {assumption}, but its value is {wrong[0]:g}. Change "
                "the value, or declare the symbol with real=True alone."
            )
