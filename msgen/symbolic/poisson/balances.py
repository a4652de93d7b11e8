"""Typed equations as balances dX = F, with one quantity X for each free field.

Each constraint is solved for a field that it gives a formula for, such as m = u − uₓₓ or q = Δψ. The fields
that remain are *free*. So it makes no difference whether Camassa–Holm is typed in m and u, or in u alone:
either way X = u − uₓₓ.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from msgen.algebra.calculus import Calculus, fields_in, places, substitute, total_derivative, variable
from msgen.algebra.jet import Jet, place_of, symbol
from msgen.algebra.linear import echelon, inverse
from msgen.algebra.operators import WAVENUMBERS, Multiplier, factored, is_constant
from msgen.algebra.polynomial import ONE, Poly, multiplied, poly, term, total
from msgen.algebra.relations import express
from msgen.algebra.zero import all_vanish
from msgen.symbolic.inverse.equations import Equations
from msgen.symbolic.inverse.integration import antiderivative

Mixing = dict[tuple[int, int], Poly]  # by typed row and balance


@dataclass(frozen=True, eq=False)
class Piece:
    """One term of the right side of a balance."""

    balance: int
    typed: Poly  # in all the user's fields
    value: Poly  # in the free fields


@dataclass(frozen=True, eq=False)
class Balances:
    """The equations dXᵢ = Σ pieces. Typed row r is Σᵢ mixing[r, i] (dXᵢ − Σ pieces).

    A free field may have an *offset* s(x). Its symbol then stands for the field plus s, so that a depth η + s
    in a denominator is a single symbol, and cancels. `restored` undoes that.
    """

    equations: Equations
    formulas: Mapping[int, Poly]  # for the fields that are not free, in the free ones without offsets
    offsets: Mapping[int, Poly]
    quantities: tuple[Poly, ...]  # the Xᵢ, in the free fields
    owners: tuple[int, ...]  # for each balance, the user's field by which it is known
    pieces: tuple[Piece, ...]
    mixing: Mixing

    @property
    def jet(self) -> Jet:
        return self.equations.jet

    @property
    def free(self) -> list[int]:
        return [a for a in self.equations.fields if a not in self.formulas]

    @property
    def rows(self) -> list[Poly]:
        """dX/dt − Σ pieces for each balance, without offsets."""
        rows = [total_derivative(quantity, self.jet, self.jet.dimension) for quantity in self.quantities]
        for piece in self.pieces:
            rows[piece.balance] -= piece.value
        return list(map(self.restored, rows))

    def restored(self, p: Poly) -> Poly:
        """Return p in the fields as the user means them, without offsets."""
        return substitute(p, self.jet, {a: variable(a) + s for a, s in self.offsets.items()})


def spellings(equations: Equations) -> Iterator[Balances]:
    """Yield the balances of what stands under each d() as it was typed, and then those of single fields."""
    if max(equations.orders.values()) != 1:
        return
    evolving = [r for r in equations.rows if equations.leading(r)]
    formulas = _formulas(equations, [equations.whole[r] for r in equations.rows if r not in evolving])
    if formulas is None:
        return
    offsets = _offsets(equations, formulas)
    rows = {r: _with_offsets(equations.whole[r], equations.jet, offsets) for r in evolving}
    seen = []
    for spell in (_as_typed, _solved):
        spelled = spell(equations, rows)
        if spelled is None or any(equations.jet.t in p.symbols() for p in spelled.quantities):
            continue
        key = {frozenset(p) for p in spelled.quantities}
        if key not in seen:
            seen.append(key)
            yield _balances(equations, formulas, offsets, spelled)


def are_equivalent(first: Equations, second: Equations) -> bool:
    """Tell whether two systems have the same noises and formulas, and spellings with the same balances."""
    if first.rates != second.rates:
        return False
    for ours, theirs in itertools.product(spellings(first), spellings(second)):
        if ours.formulas.keys() != theirs.formulas.keys():
            continue
        gaps = (formula - theirs.formulas[a] for a, formula in ours.formulas.items())
        if all_vanish(gaps) and _spans(ours, theirs) and _spans(theirs, ours):
            return True
    return False


def _spans(first: Balances, second: Balances) -> bool:
    """Tell whether each of the second balances is a combination of the first, with constant weights."""
    columns = [{0: row} for row in first.rows]
    return all(express(Calculus(first.jet), {0: row}, columns) for row in second.rows)


def _formulas(equations: Equations, constraints: Sequence[Poly]) -> dict[int, Poly] | None:
    """Solve each constraint for one field, in terms of the free ones. None if one has no such solution."""
    jet = equations.jet
    differentiated = {a for p in constraints for a, J in places(p).values() if J}
    formulas: dict[int, Poly] = {}
    for constraint in constraints:
        if constraint.expr().has(jet.t):  # as a noise's rate does
            return None
        row = substitute(constraint, jet, formulas)
        solvable = [a for a in sorted(fields_in(row)) if _is_explicit(row, a)]
        if not solvable:
            return None
        # In q₁ = Δψ₁ + ψ₂ − ψ₁ it is q₁ that is wanted, and not ψ₂.
        a = min(solvable, key=lambda a: (a in differentiated, equations.orders[a]))
        formula = variable(a) - row * row.diff(symbol(a)) ** -1
        formulas = {b: substitute(value, jet, {a: formula}) for b, value in formulas.items()}
        formulas[a] = formula
    return formulas


def _is_explicit(row: Poly, a: int) -> bool:
    """Tell whether the row is a constant times field a, plus terms without that field."""
    c = row.diff(symbol(a))
    return len(c) == 1 and is_constant(c.expr()) and a not in fields_in(row - c * variable(a))


def _offsets(equations: Equations, formulas: Mapping[int, Poly]) -> dict[int, Poly]:
    """Return s for each sum η + s(x) that stands in a denominator or a power, or multiplies a d()."""
    sums = []
    for r in equations.rows:
        sums += [poly(g) for g in equations.whole[r].generators() if g.is_Add]
        leading = equations.leading(r)
        sums += [leading.diff(s) for s in equations.leaders(leading) if s in leading.generators()]
    offsets: dict[int, Poly] = {}
    for p in sorted(sums, key=str):
        constant = sources(p)
        for a in fields_in(p) - formulas.keys():
            if constant and not (p - constant - variable(a)) and equations.jet.t not in constant.symbols():
                offsets.setdefault(a, constant)
    return offsets


def _with_offsets(p: Poly, jet: Jet, offsets: Mapping[int, Poly]) -> Poly:
    return substitute(p, jet, {a: variable(a) - s for a, s in offsets.items()})


def sources(p: Poly) -> Poly:
    """Return the terms of p that hold no field."""
    return p.where(lambda monomial: not places(term(monomial)))


@dataclass(frozen=True)
class _Spelling:
    """The balances dXᵢ = Fᵢ before any formula is put in."""

    quantities: list[Poly]
    sides: list[Poly]
    mixing: Mixing


def _as_typed(equations: Equations, rows: Mapping[int, Poly]) -> _Spelling | None:
    """Return a balance for each row, if the row's differentials are that of one quantity, as in d(hu)."""
    jet = equations.jet
    spelling = _Spelling([], [], {})
    for i, (r, row) in enumerate(rows.items()):
        leading = row.where(lambda monomial: equations.leaders(term(monomial)))
        quantity, remainder = antiderivative(leading, jet, jet.dimension)
        if remainder:
            return None
        if len(quantity) == 1 and is_constant(leading.diff(equations.leaders(leading)[0]).expr()):
            scale = _constant_factor(quantity, jet)
        else:
            scale = -ONE if all(c < 0 for _, c in quantity) else ONE
        spelling.quantities.append(quantity * scale**-1)
        spelling.sides.append((total_derivative(quantity, jet, jet.dimension) - row) * scale**-1)
        spelling.mixing[r, i] = scale
    return spelling


def _constant_factor(single: Poly, jet: Jet) -> Poly:
    (factor,) = single.collected(Calculus(jet).variable_part).values()
    return factor


def _solved(equations: Equations, rows: Mapping[int, Poly]) -> _Spelling | None:
    """Return a balance for each evolving field, if the rows can be solved for their differentials.

    If the constant coefficients suffice for that, the other differentials stay on the right side. That is
    Gilbert's damping m × dm.
    """
    leaders = equations.leaders(*rows.values())
    are_plain = all(len(place_of(s)[1]) == 1 for s in leaders)
    if not are_plain or len(leaders) != len(rows) or not all(equations.leading(r).is_local() for r in rows):
        return None
    whole = sp.Matrix([[row.diff(s).expr() for s in leaders] for row in rows.values()])
    constant = whole.applyfunc(lambda entry: entry if is_constant(entry) else 0)
    matrix = next((A for A in (constant, whole) if len(echelon(A)[1]) == len(rows)), None)
    if matrix is None:
        return None
    weights = inverse(matrix)
    mixing = {(r, i): poly(matrix[k, i]) for k, r in enumerate(rows) for i in range(len(rows))}
    rests = [total(mixing[r, i] * poly(s) for i, s in enumerate(leaders)) - row for r, row in rows.items()]
    sides = [total(poly(weights[i, k]) * rest for k, rest in enumerate(rests)) for i in range(len(rows))]
    return _Spelling([variable(place_of(s)[0]) for s in leaders], sides, mixing)


def _balances(
    equations: Equations, formulas: Mapping[int, Poly], offsets: Mapping[int, Poly], spelling: _Spelling
) -> Balances:
    """Return the balances with the formulas put in, and with the terms of each side as pieces."""
    jet = equations.jet
    values = {a: _with_offsets(formula, jet, offsets) for a, formula in formulas.items()}
    pieces = []
    for i, side in enumerate(spelling.sides):
        for monomial, constant in side.collected(Calculus(jet).variable_part).items():
            typed = constant * term(monomial)
            pieces.append(Piece(i, typed, with_outer_slopes(substitute(typed, jet, values), jet)))
    pieces.sort(key=lambda piece: (piece.balance, str(piece.typed)))
    quantities = tuple(
        with_outer_slopes(substitute(quantity, jet, values), jet) for quantity in spelling.quantities
    )
    mixing = {entry: weight for entry, weight in spelling.mixing.items() if weight}
    owners = _owners(spelling.quantities)
    return Balances(equations, formulas, offsets, quantities, owners, tuple(pieces), mixing)


def with_outer_slopes(p: Poly, jet: Jet) -> Poly:
    """Return p with a multiplier such as ikₓ/|k| as 1/|k| of a slope, which shows its stream function.

    The algebra does that by itself, unless the symbol has a case for k = 0.
    """
    images = {}
    for node in p.generators():
        if not isinstance(node, Multiplier):
            continue
        sign, symbol_with_cases = node.symbol.as_independent(sp.Piecewise, as_Add=False)
        if not isinstance(symbol_with_cases, sp.Piecewise) or sign.has(*WAVENUMBERS):
            continue
        *cases, (formula, _) = symbol_with_cases.args
        terms = factored(sign * formula)
        if any(value != 0 for value, _ in cases) or len(terms) != 1 or not terms[0][1]:
            continue
        constant, directions, core = terms[0]
        if not core.has(sp.I):
            slope = total_derivative(poly(node.argument), jet, *directions)
            images[node] = poly(constant) * multiplied(sp.Piecewise(*cases, (core, True)), slope)
    return p.replace(images)


def _owners(quantities: Sequence[Poly]) -> tuple[int, ...]:
    """Give each quantity the field that it differentiates most. So hu gets u, once h has got h."""
    owners: dict[int, int] = {}
    for i in sorted(range(len(quantities)), key=lambda i: len(fields_in(quantities[i]))):
        held = places(quantities[i]).values()
        owners[i], _ = min(held, key=lambda place: (place[0] in owners.values(), -len(place[1])))
    return tuple(owners[i] for i in range(len(quantities)))
