"""Other ways to write the same equations, in which more of their terms may be variational."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy as sp

from msgen.algebra.calculus import euler, fields_in, places, substitute, total_derivative, variable
from msgen.algebra.expressions import tidy
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.linear import echelon, inverse
from msgen.algebra.operators import WAVENUMBERS, Multiplier, is_constant, linear_terms, nodes
from msgen.algebra.polynomial import ZERO, Poly, generator, multiplied, poly, term, total
from msgen.symbolic.inverse.equations import Equations, Term, added
from msgen.symbolic.inverse.integration import antiderivative, integral, over_wavenumber


def rewritings(equations: Equations) -> Iterator[Equations]:
    """Yield the equations as they are, and then each other way to write them that applies."""
    yield equations
    for base in filter(None, (equations, without_formulas(equations, evolving_too=True))):
        if base is not equations:
            yield base
        yield from filter(
            None, (rewrite(base) for rewrite in (solved, _weighted, _integrated, without_inverses))
        )
    yield from filter(None, [_without_slopes_of_differentials(equations)])


def solved(equations: Equations) -> Equations | None:
    """Return the equations solved for the highest time derivatives, if their coefficients vary
    and no operator acts on them.
    """
    rows = [r for r in equations.rows if equations.leading(r)]
    leaders = equations.leaders(*map(equations.leading, rows))
    matrix = sp.Matrix([[equations.leading(r).diff(s).expr() for s in leaders] for r in rows])
    if is_constant(matrix) or not len(rows) == len(leaders) == len(echelon(matrix)[1]):
        return None
    if any(equations.leaders(poly(node)) for r in rows for node in nodes(equations.leading(r).expr())):
        return None
    weights = inverse(matrix)

    def divided(t: Term) -> Term:
        column = weights * sp.Matrix([t.rows.get(r, ZERO).expr() for r in rows])
        entries = t.rows | {r: poly(tidy(entry)) for r, entry in zip(rows, column, strict=True)}
        return replace(t, rows={r: p for r, p in entries.items() if p})

    def without_leaders(_: int, p: Poly) -> Poly:
        """A term such as d(t u) has a part without the highest derivative, too."""
        return p.where(lambda monomial: not equations.leaders(term(monomial)))

    rest = [divided(t.mapped(without_leaders)) for t in equations.terms]
    return equations.with_terms([*(Term({r: poly(s)}, s) for r, s in zip(rows, leaders, strict=True)), *rest])


def _without_slopes_of_differentials(equations: Equations) -> Equations | None:
    """Return dv = d(u uₓ) with d(u) and its slope taken from an equation that is solved for d(u).

    It is needed only where a field multiplies the slope of a differential, which no action can hold.
    """

    def space(s: sp.Symbol) -> list[int]:
        return [i for i in place_of(s)[1] if i != equations.jet.dimension]

    leading = total(map(equations.leading, equations.rows))
    if not any(space(s) and fields_in(leading.diff(s)) for s in equations.leaders(leading)):
        return None
    rates: dict[int, tuple[int, Poly]] = {}  # for each such field, its row and its highest time derivative
    for r in equations.rows:
        leaders = equations.leaders(equations.leading(r))
        if len(leaders) == 1 and set(place_of(leaders[0])[1]) == {equations.jet.dimension}:
            value = poly(leaders[0]) - equations.whole[r] * equations.leading(r).diff(leaders[0]) ** -1
            rates[place_of(leaders[0])[0]] = r, poly(tidy(value.expr()))

    def replaced(r: int, p: Poly) -> Poly:
        known = {s: rates[place_of(s)[0]] for s in equations.leaders(p) if place_of(s)[0] in rates}
        others = {s: value for s, (row, value) in known.items() if row != r}
        return p.subs({s: total_derivative(value, equations.jet, *space(s)) for s, value in others.items()})

    if not rates:
        return None
    result = equations.with_terms(t.mapped(replaced) for t in equations.terms)
    return solved(result) or result


def _weighted(equations: Equations) -> Equations | None:
    """Multiply each row by the w for which w(a uₓₓ + b uₓ) = (w a uₓ)ₓ, as for a speed c(x) or
    a radial Laplacian.
    """
    by_row = {r: _weight(equations, r) for r in equations.rows}
    weights = {r // 2: poly(weight) for r, weight in by_row.items() if weight is not None}
    if not weights:
        return None

    def scaled(r: int, p: Poly) -> Poly:
        return poly(tidy((p * weights[r // 2]).expr())) if r // 2 in weights else p

    return equations.with_terms(t.mapped(scaled) for t in equations.terms)


def _weight(equations: Equations, r: int) -> sp.Expr | None:
    jet = equations.jet
    row = equations.whole.get(r, ZERO)
    own = fields_in(*(equations.leading(r // 2 * 2 + k) for k in (0, 1)))
    for a, (i, x) in itertools.product(sorted(own), enumerate(jet.x)):
        A, B = (row.diff(symbol(a, *J)).where(lambda m: not places(term(m))).expr() for J in ((i, i), (i,)))
        # A first-order equation would get an M that varies, which only some schemes take.
        if A == 0 or (B == 0 and equations.orders[a] == 1) or sp.Tuple(A, B).has(jet.t):
            continue
        exponent = integral(poly(tidy(B / A)), x)
        if exponent is None:
            continue
        growth = sp.exp(exponent.expr())
        # An exponential, as for a drift, would not be periodic where the equation is.
        if not growth.has(sp.exp):
            weight = tidy(growth / A).as_independent(*jet.x, as_Add=False)[1]
            if weight != 1:
                return weight
    return None


def _integrated(equations: Equations) -> Equations | None:
    """Write (uₜ + f)ₓ + g = 0 as uₜ + f + ∂ₓ⁻¹g = 0, for a linear g, as in Kadomtsev–Petviashvili."""
    jet = equations.jet
    directions = {}
    for r in equations.rows:
        leaders = [place_of(s) for s in equations.leaders(equations.whole[r])]
        for i in range(jet.dimension):
            if leaders and all(i in J and equations.orders[a] == 1 for a, J in leaders):
                directions[r] = i
    terms = [t.mapped(lambda r, p: ZERO if r in directions else p) for t in equations.terms]
    free: set[int] = set()
    for r, i in directions.items():
        exact, rest = antiderivative(equations.whole[r], jet, i)
        if rest and linear_terms(rest.expr()) is None:  # the mean of g would then steer the mean of u
            return None
        row = exact + multiplied(over_wavenumber(sp.S.One, i), rest)
        terms += [Term({r: Poly([item])}, sp.S.Zero) for item in row.ordered()]
        # A g that holds u itself has no mean, and that fixes the constant of integration.
        advanced = {place_of(s)[0] for s in equations.leaders(exact)}
        free |= {a for a in advanced if not rest.diff(symbol(a))}
    if not directions:
        return None
    return replace(equations.with_terms(terms), integrated=tuple(sorted(free)))


def without_inverses(equations: Equations) -> Equations | None:
    """Write du = A⁻¹f as A du = f, where A is a differential operator that is never zero, as 1
    − ∂ₓ² is in BBM.
    """
    inverses = {
        r // 2: g.symbol
        for r, row in equations.whole.items()
        for g in row.generators()
        if isinstance(g, Multiplier) and (1 / g.symbol).is_polynomial(*WAVENUMBERS)
    }

    def undone(r: int, p: Poly) -> Poly:
        inverse = inverses.get(r // 2)
        if inverse is None:
            return p
        own = [g for g in p.generators() if isinstance(g, Multiplier) and g.symbol == inverse]
        pairs = [(p.diff(g), g) for g in own]
        smoothed = [(c, g) for c, g in pairs if not c.expr().has(*equations.jet.x) and not places(c)]
        rest = p - total(c * generator(g) for c, g in smoothed)
        return total(c * poly(g.argument) for c, g in smoothed) + multiplied(1 / inverse, rest)

    local = equations.with_terms(t.mapped(undone) for t in equations.terms)
    return local if inverses and not any(p.expr().has(Multiplier) for p in local.whole.values()) else None


def without_formulas(equations: Equations, evolving_too: bool = False) -> Equations | None:
    """Eliminate each field that an equation without d() or noise gives a formula for."""
    original = equations
    for r in original.rows:
        row = equations.whole.get(r, ZERO)
        in_time = any(equations.jet.dimension in J for _, J in places(row).values())
        if in_time or row.expr().has(*equations.rates.values()):
            continue
        for a in sorted(fields_in(row), key=equations.orders.__getitem__):
            c = row.diff(symbol(a))
            explicit = c and is_constant(c.expr()) and a not in fields_in(row - c * variable(a))
            if explicit and (evolving_too or not equations.orders[a]):
                equations = _eliminated(equations, r, a, variable(a) - row * c**-1)
                break
    return equations if equations is not original else None


def _eliminated(equations: Equations, row: int, field: int, value: Poly) -> Equations:
    def without(r: int | None, p: Poly) -> Poly:
        return ZERO if r == row else substitute(p, equations.jet, {field: value})

    return replace(
        equations.with_terms(t.mapped(without) for t in equations.terms),
        fields=tuple(a for a in equations.fields if a != field),
        rows=tuple(r for r in equations.rows if r != row),
        formulas=(*((a, without(None, p)) for a, p in equations.formulas), (field, value)),
    )


def with_partners(equations: Equations, rows: Sequence[int]) -> Equations | None:
    """Add a new field π for each of these rows, which stays zero: the action π du gives dπ = 0."""
    jet = equations.jet
    first = 2 * (max(equations.rows) // 2 + 1)
    partners = dict(enumerate(rows, jet.size))
    action = total(variable(a) * equations.leading(r) for a, r in partners.items())
    advanced = sorted({place_of(s)[0] for s in equations.leaders(action)})
    if len(advanced) != len(rows) or not all(map(equations.has_constant_leaders, rows)):
        return None
    extra = added({first + 2 * k: euler(action, jet, a)} for k, a in enumerate(advanced))
    fields = (*equations.fields, *partners)
    rows = (*equations.rows, *extra)
    wider = replace(equations, fields=fields, rows=rows, partners=tuple(partners.items()))
    return wider.with_terms([*equations.terms, *(Term({r: p}, sp.S.Zero) for r, p in extra.items())])
