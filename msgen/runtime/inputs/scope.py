"""The user's names in a Problem, matched to the model's coordinates, parameters, fields and noises.

A symbol is first matched as it is and then by its name, so that Symbol("x") serves for the coordinate x.
"""

from collections.abc import Collection, Mapping
from inspect import signature
from numbers import Number
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.errors import InputError
from msgen.runtime.problem import Problem, leaves, real_number
from msgen.symbolic.structure import Field, Structure

_ASSUMPTIONS = ("positive", "negative", "nonnegative", "nonpositive", "nonzero", "integer", "even", "odd")


class Scope:
    """`values` has a number for each parameter: the model's, and those of the problem alone.

    `paths` has the noise and the mode of each path met so far. Without a mode it is Σₖ σₖ(x) Wₖ.
    """

    def __init__(self, structure: Structure, problem: Problem) -> None:
        self.structure = structure
        self._same = {parameter.user: parameter.symbol for parameter in structure.parameters}
        self._named = {parameter.name: parameter.symbol for parameter in structure.parameters}
        self.values: dict[sp.Symbol, Any] = {p.symbol: p.default for p in structure.parameters}
        self.paths: dict[sp.Symbol, tuple[int, int | None]] = {}
        self._set_parameters(problem)

    def _set_parameters(self, problem: Problem) -> None:
        given: dict[sp.Symbol, Any] = {}
        for key, value in problem.parameters.items():
            name = _name(key)
            symbol = self._same.get(key, self._named.get(name))
            if symbol is None:
                structure = self.structure
                reserved = [s.name for s in (structure.time, *structure.coords, *structure.noises)]
                if name in reserved or name not in names_in(problem):
                    known = ", ".join(parameter.name for parameter in structure.parameters) or "none"
                    raise InputError(
                        f"{key} is not a parameter of the model, nor one that the problem's data use. "
                        f"The model's parameters: {known}."
                    )
                symbol = self._named[name] = sp.Symbol(f"_given{len(given)}", real=True)
            if symbol in given:
                raise InputError(f"parameters gives {key} twice. Keep one of the values.")
            given[symbol] = key
            self.values[symbol] = value
        for symbol, key in given.items():
            if isinstance(self.values[symbol], sp.Expr):
                self.values[symbol] = self.translate(f"The parameter {key}", self.values[symbol], "")
        for _ in given:  # one value may be written in terms of others
            formulas = {s: v for s, v in self.values.items() if isinstance(v, sp.Expr) and v.free_symbols}
            self.values |= {s: sp.sympify(v.xreplace(self.values)) for s, v in formulas.items()}
        names = {symbol: name for name, symbol in self._named.items()}
        for symbol, value in self.values.items():
            if isinstance(value, sp.Expr) and value.free_symbols:
                raise InputError(f"The parameter {names[symbol]} is defined in a circle. Give it a number.")
            self.values[symbol] = real_number(f"The parameter {names[symbol]}", value)
        for parameter in self.structure.parameters:
            if parameter.symbol in given:
                _check_assumptions(parameter.user, self.values[parameter.symbol])

    def translate(self, what: str, value: Any, allowed: str, kept: Collection[sp.Symbol] = ()) -> sp.Expr:
        """A number or an expression in our symbols. `allowed` has x, t or W for each that it may hold."""
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if not isinstance(value, Number | sp.Expr):
            raise InputError(f"{what} must be a number or a SymPy expression, but got {value!r}.")
        expression, time = sp.sympify(value), self.structure.time.name
        paths = [noise.name for noise in self.structure.noises if "W" in allowed]
        for function in sorted(expression.atoms(AppliedUndef), key=str):
            if function.name in paths and len(function.args) == 1 and _name(function.args[0]) == time:
                expression = expression.xreplace({function: sp.Symbol(function.name)})
            elif not hasattr(function, "_imp_"):
                raise InputError(f"{what} holds {function}, which has no value. Write it out.")
        if expression.has(sp.DiracDelta):
            raise InputError(f"{what} holds a DiracDelta, which no grid can sample. Use a narrow Gaussian.")
        ours = {symbol: self._symbol(what, symbol, allowed) for symbol in expression.free_symbols - set(kept)}
        expression = expression.xreplace(ours)
        unevaluated = (sp.Derivative, sp.Subs, sp.Sum, sp.Product, sp.Integral, sp.UnevaluatedExpr)
        return expression.doit() if expression.has(*unevaluated) else expression

    def with_own_coordinates(self, expression: sp.Expr) -> sp.Expr:
        """With the model's coordinates for other symbols of their names, so that it can be differentiated."""
        coords = {coordinate.name: coordinate for coordinate in self.structure.coords}
        others = expression.free_symbols - self._same.keys()
        return expression.xreplace({symbol: coords.get(symbol.name, symbol) for symbol in others})

    def number(self, what: str, value: Any) -> Any:
        """The value of something that may hold parameters."""
        if isinstance(value, sp.Expr) and value.free_symbols:
            return sp.sympify(self.translate(what, value, "").xreplace(self.values))
        return value

    def _symbol(self, what: str, symbol: sp.Symbol, allowed: str) -> sp.Symbol:
        structure, name = self.structure, _name(symbol)
        if symbol in self._same:
            return self._same[symbol]
        variables = [(structure.time, structure.jet.t, "t")]
        variables += [(user, ours, "x") for user, ours in zip(structure.coords, structure.jet.x, strict=True)]
        matches = [(ours, kind) for user, ours, kind in variables if user == symbol]
        matches += [(ours, kind) for user, ours, kind in variables if user.name == name]
        for k, noise in enumerate(structure.noises):
            modes = {f"{noise.name}[{mode}]": mode for mode in range(len(noise.modes or ()))}
            if name == noise.name or name in modes:
                matches.append((path := sp.Symbol(f"_W{k}_{modes.get(name)}", real=True), "W"))
                self.paths[path] = k, modes.get(name)
        if matches and matches[0][1] in allowed:
            return matches[0][0]
        if matches:
            raise InputError(f"{what} cannot depend on {name}. Take it out.")
        if name in self._named:
            return self._named[name]
        paths = ", ".join(noise.name for noise in structure.noises)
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
        """The field that a key names: the field itself, or a function, symbol or text of its name."""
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


def argument_names(function: Any) -> list[str]:
    """Those that a Python function must be given. Anything else has none."""
    try:
        arguments = () if isinstance(function, sp.Basic) else signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [a.name for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]


def _name(key: Any) -> str:
    return str(getattr(key, "name", key))


def names_in(problem: Problem) -> set[str]:
    """The names of all that a problem's data depend on."""
    data = [leaf for leaf, is_key in leaves(problem) if not is_key and isinstance(leaf, sp.Basic)]
    arguments = map(argument_names, (problem.exact or {}).values())
    return {symbol.name for symbol in sp.Tuple(*data).atoms(sp.Symbol)}.union(*arguments)


def _check_assumptions(symbol: sp.Symbol, value: float) -> None:
    """SymPy may have simplified the action with them, as in sqrt(a**2) = a."""
    number = sp.Rational(value)
    for assumption in _ASSUMPTIONS:
        if getattr(symbol, f"is_{assumption}") and not getattr(number, f"is_{assumption}"):
            raise InputError(
                f"The parameter {symbol} was declared {assumption}, but its value is {value:g}. Change the "
                "value, or declare the symbol with real=True alone."
            )
