"""The user's symbols beside ours, and expressions carried from one to the other."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import places, substitute, total_derivative
from msgen.algebra.chain import may_jump, partial
from msgen.algebra.expressions import collect
from msgen.algebra.jet import Jet, path_of, path_symbol
from msgen.algebra.means import VOLUME, mean
from msgen.algebra.operators import WAVENUMBERS, Multiplier, factored, is_constant
from msgen.algebra.polynomial import exact, multiplied, poly
from msgen.algebra.tables import Table, Tabulated
from msgen.algebra.zero import without_deltas
from msgen.errors import InputError
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.grid_sums import GridSum, OurGridSum
from msgen.symbolic.integrals import (
    USER_VOLUME,
    integral,
    read_integral,
    with_fewest_means,
    with_integrals,
    with_plain_rates,
)
from msgen.symbolic.limits import MAX_ORDER, check_size
from msgen.symbolic.multipliers import check_wavenumbers, real_operators
from msgen.symbolic.notation import Increment, d, dt
from msgen.symbolic.structure import Field, Noise, Parameter

_OF_PARTS: dict[type, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    sp.re: lambda a, b: a,
    sp.im: lambda a, b: b,
    sp.conjugate: lambda a, b: a - sp.I * b,
    sp.Abs: lambda a, b: sp.Abs(a) if b == 0 else sp.sqrt(a**2 + b**2),
    sp.arg: lambda a, b: sp.atan2(b, a),
    sp.sign: lambda a, b: sp.sign(a) if b == 0 else (a + sp.I * b) / sp.sqrt(a**2 + b**2),
}
_MODE = re.compile(r"(.+)\[(\d+)\]")
PENDING = (sp.Sum, sp.Product, sp.Integral, sp.Subs, sp.Limit, sp.UnevaluatedExpr)


@dataclass(frozen=True)
class Vocabulary:
    time: sp.Symbol
    coords: tuple[sp.Symbol, ...]
    fields: tuple[Field, ...]
    parameters: tuple[Parameter, ...]
    noises: tuple[Noise, ...] = ()  # whose paths may be named. An action may not name them.

    @cached_property
    def jet(self) -> Jet:
        return Jet(sum(len(field.components) for field in self.fields), len(self.coords))

    @property
    def all_real(self) -> bool:
        return self.jet.size == len(self.fields)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A distinct name for each real component."""
        taken = [field.name for field in self.fields]
        names = list[str]()
        for field in self.fields:
            parts = distinct([f"re_{field.name}", f"im_{field.name}"], taken + names)
            names += parts if len(field.components) == 2 else [field.name]
        return tuple(names)

    @cached_property
    def _symbols(self) -> dict[sp.Symbol, sp.Symbol]:
        ours = dict(zip((*self.coords, self.time), (*self.jet.x, self.jet.t), strict=True))
        if self.coords:
            ours[USER_VOLUME] = VOLUME
        return ours | {parameter.user: parameter.symbol for parameter in self.parameters}

    @cached_property
    def uniform(self) -> frozenset[int]:
        """The components of the functions of t alone that stand beside fields in space: see integrals.py."""
        of_time = [field for field in self.fields if self.coords and len(field.user.args) == 1]
        return frozenset(a for field in of_time for a in field.components)

    def unused(self, name: str) -> str:
        """Return the name, with a number after it if a field, a parameter or a coordinate has it."""
        taken = [*self.names, *(f.name for f in self.fields), *(p.name for p in self.parameters)]
        return distinct([name], taken + [s.name for s in (self.time, *self.coords)])[0]

    def with_field(self, name: str, **description: Any) -> "Vocabulary":
        """Return the vocabulary with a new real field after the others."""
        name = self.unused(name)
        user = sp.Function(name, real=True)(self.time, *self.coords)
        return replace(self, fields=(*self.fields, Field(name, user, (self.jet.size,), **description)))

    def with_lifted(self, source: sp.Expr, definition: sp.Expr) -> "Vocabulary":
        """Return the vocabulary with a field that equals `definition`, and is there for `source`.

        It is named like u_x if it is a derivative, like pi_u_x if only its source is, and otherwise aux.
        """
        name = self._derivative_name(definition)
        source_name = self._derivative_name(source)
        if name is None and source_name:
            name = f"pi_{source_name}"
        return self.with_field(name or "aux", lifted=True, definition=self.write(definition))

    def with_abbreviation(self, expression: sp.Expr) -> "Vocabulary":
        """Return the vocabulary with a field that stands for the expression, and is always shown as that."""
        expression = self._written_out(expression)
        definition = self.write(expression)
        arguments = str((self.time, *self.coords))
        name = self._derivative_name(expression) or str(definition).replace(arguments, "")
        return self.with_field(name, lifted=True, definition=definition, abbreviates=expression)

    def _derivative_name(self, expression: sp.Expr) -> str | None:
        """Return a name such as u_xt if the expression is a derivative of one component."""
        a, J = places(expression).get(expression, (0, ()))
        axes = [s.name for s in (*self.coords, self.time)]
        return f"{self.names[a]}_{''.join(axes[i] for i in J)}" if J else None

    def _written_out(self, expression: Any) -> Any:
        """Return an expression or a matrix with each abbreviation replaced by what it stands for."""
        values = {f.components[0]: f.abbreviates for f in self.fields if f.abbreviates is not None}
        return substitute(expression, self.jet, values) if values else expression

    def component(self, index: int, *directions: int) -> sp.Expr:
        """Return a real component in the user's symbols, differentiated once in each of the directions."""
        field = next(field for field in self.fields if index in field.components)
        variables = [(*self.coords, self.time)[i] for i in directions]
        value = field.user.diff(*variables) if variables else field.user
        if len(field.components) == 1:
            return value
        return (sp.re, sp.im)[field.components.index(index)](value, evaluate=False)

    def components(self, key: Any) -> tuple[int, ...]:
        """Return the components of a field, given as itself or by its name, or the one of re(ψ) or im(ψ)."""
        homes: dict[Any, tuple[int, ...]] = {self.component(a): (a,) for a in range(self.jet.size)}
        homes |= {label: field.components for field in self.fields for label in (field.user, field.name)}
        if key not in homes:
            known = ", ".join(str(field.user) for field in self.fields if not field.lifted)
            raise InputError(f"{key} is not one of the fields, which are {known}. Use those as keys.")
        return homes[key]

    def write(self, expression: Any) -> Any:
        """Return an expression or matrix in the user's symbols.

        Symbols that are not ours stay as they are.
        """
        expression = with_fewest_means(self._written_out(sp.sympify(expression)), self.uniform)
        theirs = {ours: user for user, ours in self._symbols.items()}
        theirs |= {total: total.user for total in expression.atoms(OurGridSum)}
        for symbol, (a, J) in self.jet.variables(expression).items():
            if a < self.jet.size:
                theirs[symbol] = self.component(a, *J)
        for symbol in expression.free_symbols if self.noises else ():
            path = path_of(symbol)
            if path:
                noise = self.noises[path[0]]
                mode = path[1]
                theirs[symbol] = sp.Symbol(noise.label if mode is None else f"{noise.name}[{mode}]")
        return with_integrals(expression.xreplace(theirs), self.coords)

    def read(self, expression: sp.Expr) -> sp.Expr:
        """Return an expression in our symbols, with ψ as p + I q, d(f) as fₜ dt, and derivatives taken."""
        check_size(expression)

        @cache
        def visit(e: sp.Basic) -> sp.Basic:
            return self._node(e, visit)

        result = visit(expression)
        check_size(result)
        return with_plain_rates(result, self.uniform, self.jet.dimension) if self.uniform else result

    def symbol(self, symbol: sp.Symbol) -> sp.Symbol:
        """Return our symbol for a coordinate or a parameter. A coordinate is also known by its name alone."""
        if symbol in self._symbols:
            return self._symbols[symbol]
        if isinstance(symbol, GridSum):
            return symbol.ours
        for coordinate in (self.time, *self.coords):
            if symbol.name == coordinate.name:
                return self._symbols[coordinate]
        path = self.path(symbol.name)
        if path:
            return path
        advice = f"Give it one with Model(..., parameters={{{symbol}: 1.0}})."
        if any(symbol.name == parameter.user.name for parameter in self.parameters):
            advice = "A parameter has the same name but other assumptions, so it is another symbol. Use one."
        elif symbol.name in ("dt", "dW"):
            advice = f"For the differential, use `from msgen import {symbol}`."
        elif symbol.name in ("y", "z"):
            advice += " If it is a coordinate, make the fields depend on it with fields(..., coords=...)."
        raise InputError(f"The symbol {symbol} has no value. {advice}")

    def path(self, name: str) -> sp.Symbol | None:
        """Return our symbol for the path of the noise W, or for that of one of its modes, W[k]."""
        found = _MODE.fullmatch(name)
        stem, mode = (found[1], int(found[2])) if found else (name, None)
        independent = (noise for noise in self.noises if noise.view_of is None)
        index = next((k for k, noise in enumerate(independent) if stem in (noise.name, noise.label)), None)
        if index is None or any(parameter.user.name == name for parameter in self.parameters):
            return None
        if mode is None and stem != self.noises[index].label:
            raise InputError(f"The path {name} is a vector. Write it with its Brownian motions {name}[k].")
        modes = self.noises[index].modes or ()
        if mode is not None and mode >= len(modes):
            raise InputError(f"There is no path {name}: the noise {stem} has {len(modes)} modes, from 0 on.")
        return path_symbol(index, mode)

    def _node(self, e: sp.Basic, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
        if isinstance(e, Increment):
            return self._increment(e)
        if isinstance(e, integral) or e == USER_VOLUME:
            return self._integral(e, visit)
        if isinstance(e, sp.Symbol):
            return e if e in WAVENUMBERS else self.symbol(e)
        if e in (sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise InputError(f"The expression holds {e}. Look for a division by zero.")
        if e.is_Atom:
            return _constant(e)
        if isinstance(e, AppliedUndef):
            is_field = any(field.name == e.name for field in self.fields)
            path = None if is_field else self.path(e.name)
            if path:
                return path
            real, *imaginary = map(self._value, self._field(e).components)
            return real + sp.I * sum(imaginary)
        if isinstance(e, d):
            return self._total_derivative(visit(e.args[0]), self.jet.dimension) * dt
        if isinstance(e, sp.Derivative):
            return self._derivative(e, visit)
        if isinstance(e, Multiplier):
            return self._multiplier(e, visit)
        if isinstance(e, PENDING):
            done = e.doit()
            if done.has(type(e)):
                raise InputError(
                    f"SymPy cannot evaluate {e}. Write it out; only local terms are supported, integrals "
                    "over the whole domain with msgen.integral, and convolutions with msgen.multiplier."
                )
            return visit(done)
        if e.func in _OF_PARTS:
            return _OF_PARTS[e.func](*real_parts(visit(e.args[0])))
        if isinstance(e, sp.Piecewise):
            return sp.Piecewise(*((v if v is sp.nan else visit(v), visit(c)) for v, c in e.args))
        arguments = [visit(argument) for argument in e.args]
        if e.is_Pow and e.exp.is_Float and arguments[1].q > 1000:
            arguments[1] = e.exp  # as a fraction it would make a polynomial of enormous degree
        if isinstance(e, Tabulated) and any(a.has(sp.I) or self.jet.variables(a) for a in arguments):
            raise InputError(
                f"{e} takes a table at a field or a complex value. A table may be taken only at "
                "coordinates, parameters and a multiplier's wavenumbers. For a function of a field, fit a "
                "formula to the data."
            )
        if e.is_Relational or isinstance(e, sp.Max | sp.Min | sp.Heaviside):
            pairs = [real_parts(argument) for argument in arguments]
            if any(imaginary != 0 for _, imaginary in pairs):
                raise InputError(f"{e} compares complex values. Compare their Abs, re or im.")
            arguments = [real for real, _ in pairs]
        return e.func(*arguments)

    def _increment(self, e: Increment) -> Increment:
        """Return a differential, if any multiplier on it took as many wavenumbers as there are directions."""
        if e.wavenumbers is None:
            return e
        check_wavenumbers(e.wavenumbers, self.jet.dimension)
        return e.changed(wavenumbers=None)

    def _value(self, a: int) -> sp.Expr:
        """Return a component as the equations hold it."""
        return mean(self.jet.z[a], self.jet.dimension) if a in self.uniform else self.jet.z[a]

    def _integral(self, e: sp.Expr, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr:
        """Return an integral, or that of 1, as means of real expressions that hold no differential."""
        if not self.coords:
            raise InputError(f"The model's fields depend on t alone, so {e} has no domain. Leave it out.")
        if e == USER_VOLUME:
            return VOLUME
        integrand = visit(e.args[0])
        noises = integrand.atoms(Increment)
        if any(noise.varies(coordinate) for noise in noises for coordinate in self.coords):
            raise InputError(
                f"{e} integrates a noise that varies in space. Give each mode that you mean to resolve a "
                'noise of its own, as in integral(u*sin(x))*dA with dA = wiener("A").'
            )
        result = sp.S.Zero
        for differential, coefficient in collect(integrand, noises).items():
            for phase, part in zip((1, sp.I), real_parts(coefficient), strict=True):
                result += phase * differential * read_integral(part, self.jet.dimension, e)
        return result

    def _field(self, e: AppliedUndef) -> Field:
        """Return the field itself, or failing that the only one that is spelled the same."""
        matches = [field for field in self.fields if field.user == e]
        matches = matches or [field for field in self.fields if str(field.user) == str(e)]
        if len(matches) != 1:
            known = ", ".join(str(field.user) for field in self.fields if not field.lifted)
            raise InputError(
                f"{e} is not one of the fields, which are {known}. List it in `fields` if it is an unknown, "
                "or else write out its formula."
            )
        return matches[0]

    def _derivative(self, e: sp.Derivative, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr:
        if not sp.sympify(e.derivative_count).is_Integer or e.derivative_count > MAX_ORDER:
            raise InputError(f"The order of {e} must be a number, and the limit is {MAX_ORDER}.")
        result = visit(e.expr)
        axes = (*self.jet.x, self.jet.t)
        for variable in e.variables:
            ours = visit(variable)
            if not ours.is_Symbol:
                raise InputError(f"{e} is a derivative by a complex field. Write out its value.")
            if ours in axes:
                result = self._total_derivative(result, axes.index(ours))
            else:
                result = partial(result, ours)
        return result

    def _total_derivative(self, f: sp.Expr, i: int) -> sp.Expr:
        """Differentiate with the slopes of the noises, and with the δ of a jump, as SymPy's own
        `diff` would give them.
        """
        for noise, mode in filter(None, map(path_of, f.free_symbols)):
            if i == self.jet.dimension or (mode is None and self.noises[noise].varies(self.jet.x[i])):
                name = self.noises[noise].name
                raise InputError(f"The path {name} stands in a derivative. Take it out, and write d{name}.")
        result = total_derivative(f, self.jet, i)
        if may_jump(f, *f.free_symbols):
            whole = total_derivative(poly(f), self.jet, i)
            result += (whole - without_deltas(whole)).expr()
        noises = f.atoms(Increment) if i < self.jet.dimension else ()
        return result + sp.Add(*(partial(f, n) * n._eval_derivative(self.coords[i]) for n in noises))

    def _multiplier(self, e: Multiplier, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Expr:
        """Return the multiplier as real operators on real arguments.

        A polynomial symbol becomes derivatives.
        """
        symbol = visit(e.symbol)
        argument = visit(e.argument)
        if not is_constant(symbol) or symbol.has(Increment):
            raise InputError(
                f"The symbol of {e} may hold only wavenumbers and parameters. Put other factors outside it."
            )
        symbol = symbol.xreplace(dict.fromkeys(WAVENUMBERS[self.jet.dimension :], sp.S.Zero))
        result = sp.S.Zero
        defaults = {p.symbol: p.default for p in self.parameters}
        declared = {p.symbol: p.user for p in self.parameters}
        for unit, operator in real_operators(symbol, self.jet.dimension, defaults, declared):
            for differential, coefficient in collect(argument, argument.atoms(Increment)).items():
                if any(noise.varies(x) for noise in differential.atoms(Increment) for x in self.coords):
                    result += unit * self._on_noise(e, operator, coefficient, differential)
                    continue
                for phase, f in zip((1, sp.I), real_parts(coefficient), strict=True):
                    local = operator.is_polynomial(*WAVENUMBERS) or is_constant(f)
                    value = multiplied(operator, poly(f)).expr() if local else Multiplier(operator, f)
                    result += unit * phase * differential * value
        return result

    def _on_noise(self, e: Multiplier, operator: sp.Expr, coefficient: sp.Expr, noise: sp.Expr) -> sp.Expr:
        """Return a real operator on coefficient · noise, for a noise that varies in space."""
        is_uniform = not self.jet.variables(coefficient) and not coefficient.has(*self.jet.x)
        if not operator.has(*WAVENUMBERS):
            return operator * coefficient * noise
        if is_uniform and isinstance(noise, Increment):
            symbol = operator.xreplace({p.symbol: p.user for p in self.parameters})
            return coefficient * noise.changed(filter=symbol * (1 if noise.filter is None else noise.filter))
        if not operator.is_polynomial(*WAVENUMBERS):
            raise InputError(
                f"{e} applies a multiplier to a noise that varies in space, times a field or a function of "
                "space. Put that factor outside, as in u*N(dB), or give each mode that you mean to resolve a "
                'noise of its own, as in N(u*sin(x))*dA + N(u*cos(x))*dB with dA, dB = wiener("A B").'
            )
        terms = []
        for constant, directions, _ in factored(operator):
            terms.append(constant * reduce(self._total_derivative, directions, coefficient * noise))
        return sp.Add(*terms)


def _constant(atom: sp.Basic) -> sp.Basic:
    if atom.is_Float:
        return exact(atom)
    if atom.is_number or isinstance(atom, Table | sp.logic.boolalg.BooleanAtom):
        return atom
    raise InputError(
        f"{atom} is a {type(atom).__name__}, which has no numerical value here. Write a plain number in "
        "your units, or a sympy.Symbol with a value in `parameters`."
    )


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Return the names, with _2, _3, ... added to those that are taken or repeated."""
    names = list(names)
    used = set(taken)
    result = []
    for name in names:
        candidate = name
        count = 1
        while candidate in used or (count > 1 and candidate in names):
            count += 1
            candidate = f"{name}_{count}"
        used.add(candidate)
        result.append(candidate)
    return result
