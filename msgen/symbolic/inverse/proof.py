"""The fields that an action needs beyond the given ones, and the proof that it has the given equations."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import filterfalse

import sympy as sp

from msgen.algebra.calculus import euler, places, substitute, total_derivative, variable
from msgen.algebra.jet import is_parameter, locate, place_of, symbol
from msgen.algebra.operators import WAVENUMBERS, Multiplier, generic
from msgen.algebra.polynomial import ZERO, Poly, poly, term, total
from msgen.algebra.zero import is_zero, vanishes, without_deltas
from msgen.errors import InputError
from msgen.symbolic.action import read_action
from msgen.symbolic.forces import read_forces
from msgen.symbolic.inverse.equations import Equations
from msgen.symbolic.inverse.helmholtz import Division, times
from msgen.symbolic.inverse.writing import Writer
from msgen.symbolic.structure import Structure
from msgen.symbolic.vocabulary import Vocabulary


class Hidden:
    """The fields that are invented for a division. They are numbered after the given ones, in this order.

    partners        for each partner π, the component u that it pairs with in π du
    potentials      for each component u with a potential: φ, and the Lagrange multiplier w of φₓ = u
    multipliers     for each component v that a formula eliminated, the Lagrange multiplier λ of v = formula
    """

    def __init__(self, division: Division) -> None:
        equations = division.equations
        names = equations.vocabulary.names
        self.division = division
        self.vocabulary = equations.vocabulary
        self.partners: dict[int, int] = {}
        for _, row in equations.partners:
            leaders = equations.leaders(equations.leading(row))
            advanced, _ = place_of(leaders[0])
            partner = self._new(f"pi_{names[advanced]}")
            self.partners[partner] = advanced
        self.potentials = {
            a: (self._new(f"phi_{names[a]}"), self._new(f"w_{names[a]}")) for a in division.potentials
        }
        self.multipliers = {a: self._new(f"lambda_{names[a]}") for a, _ in equations.formulas}

    def _new(self, name: str) -> int:
        """Add a real field to the vocabulary, and return its number."""
        self.vocabulary = self.vocabulary.with_field(name)
        return self.vocabulary.jet.size - 1

    def owner(self, a: int) -> sp.Expr:
        """Return the given field whose equation is the row of field a."""
        if a in self.partners:
            return self.vocabulary.component(self.partners[a])
        return next(field.user for field in self.vocabulary.fields if a in field.components)


def with_hidden_fields(structure: Structure, given: Vocabulary, invented: Vocabulary) -> Structure:
    """Mark the invented fields as hidden. `derive` took them for the user's own, which they follow."""
    fields = list(structure.fields)
    for k in range(len(given.fields), len(invented.fields)):
        fields[k] = replace(fields[k], lifted=True, hidden=True)
    return replace(structure, fields=tuple(fields))


def with_slopes(p: Poly, hidden: Hidden, in_time: bool = True) -> Poly:
    """Return p with u for each ∂ᵢφ, and so uₓ for φₓₓ. Unless `in_time`, a symbol such as φₓₜ stays."""
    time = hidden.vocabulary.jet.dimension
    values = {}
    for a, (phi, _) in hidden.potentials.items():
        direction = hidden.division.potentials[a]
        for s, (b, J) in places(p).items():
            if b == phi and direction in J and (in_time or time not in J):
                remaining = list(J)
                remaining.remove(direction)
                values[s] = variable(a, *remaining)
    return p.subs(values)


def variations(
    action: sp.Expr, forces: Mapping[sp.Expr, sp.Expr], vocabulary: Vocabulary, equations: Equations
) -> list[Poly]:
    """Return δ(action)/δz + force for each component z, divided by dt as the equations are."""
    jet = vocabulary.jet
    read = read_action(action, vocabulary, read_forces(forces, vocabulary))
    rates = [poly(1), *map(equations.rate_of, read.noises)]
    L = total(rate * poly(part) for rate, part in zip(rates, read.lagrangians, strict=True))
    return [
        euler(L, jet, a) + total(rate * poly(F[a]) for rate, F in zip(rates, read.forces, strict=True))
        for a in range(jet.size)
    ]


def recovered(
    action: sp.Expr, forces: Mapping[sp.Expr, sp.Expr], hidden: Hidden, writer: Writer
) -> tuple[tuple[sp.Eq, sp.Expr], ...]:
    """Prove that the action and the forces give the equations E, and return each with its residual, 0.

    They are read as if a user had written them. The action is varied, the hidden fields are eliminated, and
    the rows are compared with ΛE. If they differ, the model is refused.
    """
    division = hidden.division
    equations = division.equations
    vocabulary = hidden.vocabulary
    jet = vocabulary.jet
    rows = variations(action, forces, vocabulary, equations)
    residuals = []
    for a, (phi, w) in hidden.potentials.items():
        i = division.potentials[a]
        # The row of w must read φₓ − u. The row of φ less Dᵢ of the row of u holds no w.
        residuals.append(rows[w] - variable(phi, i) + variable(a))
        rows[a] = with_slopes(rows[phi] - total_derivative(rows[a], jet, i), hidden)
    for a, value in equations.formulas:
        multiplier = hidden.multipliers[a]
        residuals += [rows[multiplier] - variable(a) + value, rows[a] - variable(multiplier)]
    expected = times(division.factor, equations.whole)
    idle = dict.fromkeys(hidden.multipliers.values(), ZERO)  # the row of each v says that its λ is 0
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
    """Tell whether p is zero once the operators on each field are added up, as ∂ₓ∂ₓ⁻²uₓₓ and uₓ are."""
    sums: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for monomial, c in p:
        moving = [(g, n) for g, n in monomial if places(g)]
        if len(moving) != 1 or moving[0][1] != 1:
            return False
        g, _ = moving[0]
        factor = term(monomial - set(moving), c).expr()
        operator, argument = (g.symbol, g.argument) if isinstance(g, Multiplier) else (sp.S.One, g)
        place = locate(argument) if argument.is_Symbol else None
        if place:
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
