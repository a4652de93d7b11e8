"""Integrals over the domain, and functions of t alone that stand beside fields in space.

Both rest on the mean over the box, of algebra/means.py. An integral is the volume times a mean. A function
a(t) is a *uniform* field: it has components like any other, but the equations hold only their mean, except in
d(a). So nothing but the mode k = 0 ever acts, and an action's variation by a is integrated over the box.
"""

from collections.abc import Collection
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import places
from msgen.algebra.means import VOLUME, is_mean, mean, means_in, varies_in_space
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import Poly, poly, term, total
from msgen.algebra.totals import with_joined_means
from msgen.errors import InputError
from msgen.symbolic.notation import Increment, d, x, y, z


class _Volume(sp.Symbol):
    """The integral of 1. It never equals a user's symbol."""

    __slots__ = ()

    def _latex(self, printer: Any) -> str:
        return r"\left(\textstyle\int 1\right)"


USER_VOLUME = _Volume("integral(1)", positive=True)


class integral(sp.Function):
    """The integral of an expression over the whole domain, for an equation, an action or a force.

    It is a function of t alone, and may stand inside other functions. `integral(1)` is the size of the
    domain, so `integral(u) / integral(1)` is the mean of u.

    Example:
        >>> (psi,) = msgen.fields("psi", complex=True)
        >>> gain = 1 / (1 + msgen.integral(abs(psi) ** 2))
        >>> equation = sp.Eq(d(psi), (sp.I * psi.diff(x, 2) + gain * psi) * dt)
        >>> laser = msgen.Model.from_equations(equation, [psi])
    """

    nargs = 1

    @classmethod
    def eval(cls, integrand: sp.Expr) -> sp.Expr | None:
        if integrand.is_Matrix:
            return integrand.applyfunc(cls)
        if not isinstance(integrand, sp.Expr):
            raise InputError(f"integral takes one expression, such as u**2, but got {integrand!r}.")
        return integrand * USER_VOLUME if integrand.is_number else None

    @property
    def free_symbols(self) -> set[sp.Basic]:
        return self.args[0].free_symbols | {USER_VOLUME}

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        integrand = self.args[0]
        coordinates = {x, y, z}.union(*(field.args[1:] for field in integrand.atoms(AppliedUndef)))
        return sp.S.Zero if symbol in coordinates else integral(integrand.diff(symbol))

    def _eval_conjugate(self) -> sp.Expr:
        return integral(sp.conjugate(self.args[0]))

    def _eval_is_extended_real(self) -> bool | None:
        return True if self.args[0].is_extended_real else None

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\left(\textstyle\int {printer.parenthesize(self.args[0], 50, strict=True)}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


# In the user's symbols


def is_uniform(expression: sp.Basic, coords: Collection[sp.Symbol]) -> bool:
    """Tell whether an expression is the same at all points: only its integrals hold what varies in space."""
    if isinstance(expression, integral):
        return True
    if isinstance(expression, Increment):
        return not any(expression.varies(coordinate) for coordinate in coords)
    if expression.is_Symbol:
        return all(expression.name != coordinate.name for coordinate in coords)
    return all(is_uniform(argument, coords) for argument in expression.args)


def is_total(expression: sp.Expr, coords: Collection[sp.Symbol]) -> bool:
    """Tell whether an expression is no density, but a quantity of the whole system, such as a(t)² or ∫u."""
    return bool(coords) and expression.has(AppliedUndef) and is_uniform(expression, coords)


def as_density(expression: sp.Expr, coords: Collection[sp.Symbol]) -> sp.Expr:
    """Return a density as it is, and for a quantity of the whole system the density whose integral it is."""
    if not is_total(expression, coords):
        return expression
    densities = []
    for summand in sp.Add.make_args(sp.expand_mul(expression, deep=False)):
        constant, rest = summand.as_independent(AppliedUndef, as_Add=False)
        densities.append(constant * rest.args[0] if isinstance(rest, integral) else summand / USER_VOLUME)
    return sp.Add(*densities)


def as_typed(density: sp.Expr, coords: Collection[sp.Symbol]) -> sp.Expr:
    """Return what a user types to mean this density, which undoes `as_density`."""
    return total_of(density, coords) if is_total(density, coords) else density


def total_of(density: sp.Expr, coords: Collection[sp.Symbol]) -> sp.Expr:
    """Return the integral of a density."""
    summands = sp.Add.make_args(sp.expand_mul(density, deep=False))
    uniform = [summand for summand in summands if is_uniform(summand, coords)]
    varying = sp.Add(*(summand for summand in summands if summand not in uniform))
    return sp.Add(*(summand * USER_VOLUME for summand in uniform)) + integral(varying)


def with_integrals(expression: Any, coords: Collection[sp.Symbol]) -> Any:
    """Return an expression in the user's symbols with each mean written as an integral."""

    def written(node: Multiplier) -> sp.Expr:
        argument = node.argument
        return argument if is_uniform(argument, coords) else integral(argument) / USER_VOLUME

    return expression.replace(is_mean, written) if means_in(expression) else expression


def with_weighted_integrands(expression: sp.Expr, weight: sp.Expr) -> sp.Expr:
    """Return the expression with a weight on each term of an integrand that may be odd about a wall.

    A term with a derivative stays as it is, since an action integrates it by parts.
    """

    def weighted(summand: sp.Expr) -> sp.Expr:
        fields = [field for field in summand.atoms(AppliedUndef) if len(field.args) > 1]
        is_even = all(summand.xreplace({field: -field}) == summand for field in fields)
        return summand if is_even or summand.has(sp.Derivative, d) else weight * summand

    def with_weights(integrand: sp.Expr) -> sp.Expr:
        return integral(sp.Add(*map(weighted, sp.Add.make_args(sp.expand_mul(integrand)))))

    return expression.replace(integral, with_weights)


def check_is_uniform(expression: sp.Expr, what: str, coords: Collection[sp.Symbol]) -> None:
    """Refuse something that drives a function of t alone, and yet varies in space."""
    for summand in sp.Add.make_args(sp.expand_mul(expression)):
        if not is_uniform(summand, coords):
            raise InputError(
                f"{what} has the term {summand}, which varies in space, but a function of t alone cannot "
                "follow that. Integrate the fields with msgen.integral, and use a noise without modes."
            )


def check_uniform_rates(action: sp.Expr, time: sp.Symbol, coords: Collection[sp.Symbol]) -> None:
    """Refuse an action in which the rate of a function of t multiplies something that varies in space."""

    def is_uniform_rate(part: sp.Basic) -> bool:
        is_rate = isinstance(part, d) or (isinstance(part, sp.Derivative) and time in part.variables)
        return is_rate and any(len(field.args) == 1 for field in part.atoms(AppliedUndef))

    for summand in sp.Add.make_args(sp.expand_mul(action)):
        if summand.find(is_uniform_rate) and not is_uniform(summand, coords):
            raise InputError(
                f"The term {summand} multiplies the rate of a function of t alone by something that varies "
                "in space. Give that function a momentum, and write the term with the momentum."
            )


# On the jet


def read_integral(integrand: sp.Expr, dimension: int, written: sp.Expr) -> sp.Expr:
    """Return the integral of a real expression on the jet. `written` is the user's own, for a message."""
    if not varies_in_space(integrand):
        return VOLUME * integrand
    for monomial, _ in poly(integrand):
        varying = term(frozenset(item for item in monomial if varies_in_space(item[0]))).expr()
        if varying.is_Symbol and any(
            min(J, default=dimension) < dimension for _, J in places(varying).values()
        ):
            raise InputError(
                f"{written} holds the integral of a plain derivative, which is a difference of values on the "
                "boundary. On a periodic box it is 0, so leave it out."
            )
    return VOLUME * mean(integrand, dimension)


def without_idle_means(expression: Any, uniform: Collection[int]) -> Any:
    """Return the expression with each uniform component in place of its own mean."""
    idle = {}
    for node in means_in(expression):
        if node.argument.is_Symbol and any(a in uniform for a, _ in places(node.argument).values()):
            idle[node] = node.argument
    return expression.xreplace(idle)


def with_plain_rates(expression: sp.Expr, uniform: Collection[int], time: int) -> sp.Expr:
    """Return the expression without the means in terms such as p dq, so that M holds no multiplier."""
    rates = {}
    for node in means_in(expression):
        if node.argument.is_Symbol and any(
            a in uniform and time in J for a, J in places(node.argument).values()
        ):
            rates[node] = node.argument
    if not rates:
        return expression
    terms = []
    for summand in _multiplied_out(expression, rates.keys()):
        is_kinetic = summand.has(*rates) and not varies_in_space(summand)
        terms.append(without_idle_means(summand, uniform) if is_kinetic else summand.xreplace(rates))
    return sp.Add(*terms)


def _multiplied_out(expression: sp.Expr, rates: Collection[sp.Expr]) -> list[sp.Expr]:
    """Return the terms of an expression, in which only the sums that hold a rate are multiplied out."""
    if not expression.has(*rates) or not (expression.is_Add or expression.is_Mul):
        return [expression]
    if expression.is_Add:
        return [summand for argument in expression.args for summand in _multiplied_out(argument, rates)]
    terms = [sp.S.One]
    for factor in expression.args:
        terms = [first * second for first in terms for second in _multiplied_out(factor, rates)]
    return terms


def unaveraged(density: Poly, uniform: Collection[int]) -> Poly:
    """Return a density with the same integral, in which c mean(f) is c f wherever c holds no integral."""

    def is_integral(factor: sp.Expr) -> bool:
        return bool(means_in(without_idle_means(factor, uniform)))

    terms = []
    for monomial, c in density:
        integrals = [item for item in monomial if is_integral(item[0])]
        rest = term(monomial.difference(integrals), c)
        is_alone = len(integrals) == 1 and integrals[0][1] == 1 and is_mean(integrals[0][0])
        if is_alone and not varies_beside(rest.expr(), uniform):
            terms.append(rest * poly(integrals[0][0].argument))
        else:
            terms.append(term(monomial, c))
    return total(terms)


def varies_beside(expression: sp.Expr, uniform: Collection[int]) -> bool:
    """Tell whether an expression varies in space, given that the uniform components do not."""
    constants = {s: sp.Dummy() for s, (a, _) in places(expression).items() if a in uniform}
    return varies_in_space(expression.xreplace(constants))


def with_fewest_means(expression: Any, uniform: Collection[int]) -> Any:
    """Return an expression on the jet as it reads best, with as few means as can be."""
    if not means_in(expression):
        return expression
    plain = without_idle_means(expression, uniform)
    if plain.is_Matrix:
        return plain.applyfunc(with_joined_means)
    return with_joined_means(plain) if isinstance(plain, sp.Expr) else plain
