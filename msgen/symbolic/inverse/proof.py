"""The fields that an action needs beyond the given ones, and the proof that it has the given equations."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import filterfalse, product

import sympy as sp

from msgen.algebra.calculus import euler, places, substitute, total_derivative, variable
from msgen.algebra.jet import is_parameter, locate, place_of, symbol
from msgen.algebra.operators import WAVENUMBERS, Multiplier, generic
from msgen.algebra.polynomial import ZERO, Poly, poly, term, total
from msgen.algebra.zero import is_zero, vanishes, without_deltas
from msgen.errors import InputError
from msgen.symbolic.action import read_action
from msgen.symbolic.forces import read_forces
from msgen.symbolic.inverse.helmholtz import Division, times
from msgen.symbolic.inverse.writing import Writer


class Hidden:
    """After the given fields come the partners, then φ and w for each potential, then the multipliers λ."""

    def __init__(self, division: Division) -> None:
        self.division, self.vocabulary = division, division.equations.vocabulary
        equations, names = division.equations, self.vocabulary.names
        advanced = (place_of(equations.leaders(equations.leading(r))[0])[0] for _, r in equations.partners)
        self.partners = {self._new(f"pi_{names[a]}"): a for a in advanced}
        self.potentials = {
            a: (self._new(f"phi_{names[a]}"), self._new(f"w_{names[a]}")) for a in division.potentials
        }
        self.multipliers = {a: self._new(f"lambda_{names[a]}") for a, _ in equations.formulas}

    def _new(self, name: str) -> int:
        self.vocabulary = self.vocabulary.with_field(name)
        return self.vocabulary.jet.size - 1

    def owner(self, a: int) -> sp.Expr:
        """The given field whose equation is the row of field a."""
        if a in self.partners:
            return self.vocabulary.component(self.partners[a])
        return next(field.user for field in self.vocabulary.fields if a in field.components)


def with_slopes(p: Poly, hidden: Hidden, in_time: bool = True) -> Poly:
    """With u in place of each ∂ᵢφ."""
    values, time = {}, hidden.vocabulary.jet.dimension
    for (a, (phi, _)), (s, (b, J)) in product(hidden.potentials.items(), places(p).items()):
        if b == phi and (i := hidden.division.potentials[a]) in J and (in_time or time not in J):
            values[s] = variable(a, *J[: J.index(i)], *J[J.index(i) + 1 :])
    return p.subs(values)


def recovered(
    action: sp.Expr, forces: Mapping[sp.Expr, sp.Expr], hidden: Hidden, writer: Writer
) -> tuple[tuple[sp.Eq, sp.Expr], ...]:
    """Read the action and the forces as a user's, vary, eliminate the hidden fields, and compare with ΛE."""
    division, user = hidden.division, hidden.vocabulary
    equations, jet = division.equations, user.jet
    read = read_action(action, user, read_forces(forces, user))
    rates = [poly(1), *(poly(equations.rates[noise]) for noise in read.noises)]
    L = total(rate * poly(part) for rate, part in zip(rates, read.lagrangians, strict=True))
    rows = [
        euler(L, jet, a) + total(rate * poly(F[a]) for rate, F in zip(rates, read.forces, strict=True))
        for a in range(jet.size)
    ]
    residuals = []
    for a, (phi, w) in hidden.potentials.items():
        i = division.potentials[a]
        residuals.append(rows[w] - variable(phi, i) + variable(a))
        rows[a] = with_slopes(rows[phi] - total_derivative(rows[a], jet, i), hidden)
    for a, value in equations.formulas:
        multiplier = hidden.multipliers[a]
        residuals += [rows[multiplier] - variable(a) + value, rows[a] - variable(multiplier)]
    expected, idle = times(division.factor, equations.whole), dict.fromkeys(hidden.multipliers.values(), ZERO)
    residuals += [substitute(rows[a], jet, idle) - expected[a] for a in equations.fields]
    for residual in map(without_deltas, residuals):
        if not vanishes(residual) and not symbols_cancel(residual):
            raise InputError(
                f"The action that was found could not be proved: an equation is off by "
                f"{writer.expression(residual)}. Write the action and the forces yourself, with Model."
            )
    return tuple(
        (sp.Eq(writer.expression(equations.whole[r]), 0, evaluate=False), sp.S.Zero)
        for r in equations.rows[: len(equations.rows) - len(hidden.partners)]
    )


def symbols_cancel(p: Poly) -> bool:
    """Whether it is zero once the operators on each field are added up, as ∂ₓ∂ₓ⁻²uₓₓ and uₓ are."""
    sums: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for monomial, c in p:
        moving = [(g, n) for g, n in monomial if places(g)]
        if len(moving) != 1 or moving[0][1] != 1:
            return False
        g, factor = moving[0][0], term(monomial - set(moving), c).expr()
        operator, argument = (g.symbol, g.argument) if isinstance(g, Multiplier) else (sp.S.One, g)
        if argument.is_Symbol and (place := locate(argument)):
            operator *= sp.Mul(*(sp.I * WAVENUMBERS[i] for i in place[1]))
            argument = symbol(place[0])
        constant, varying = factor.as_independent(
            *filterfalse(is_parameter, factor.free_symbols), as_Add=False
        )
        sums[varying, argument] += constant * operator

    def is_nothing(operator: sp.Expr) -> bool:
        planes = {k for zero in operator.atoms(sp.Eq) for k in zero.free_symbols & set(WAVENUMBERS)}
        return is_zero(sp.expand(generic(operator))) and all(
            is_nothing(operator.xreplace({k: sp.S.Zero})) for k in planes
        )

    return all(map(is_nothing, sums.values()))
