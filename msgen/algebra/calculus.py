"""Total derivatives and the Euler operator on the jet space.

They take a SymPy expression, which stays factored and is differentiated away from its jumps, or a Poly, in
which each jump leaves a δ. Direction number `jet.dimension` is time.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import sympy as sp

from msgen.algebra.chain import partial
from msgen.algebra.jet import Jet, Place, locate, path_of, place_of, symbol
from msgen.algebra.means import is_mean
from msgen.algebra.operators import Multiplier, adjoint, nodes
from msgen.algebra.polynomial import (
    ONE,
    ZERO,
    Monomial,
    Poly,
    generator,
    is_in_space,
    multiplied,
    passed_through,
    poly,
    symbols_of,
    times,
    total,
)
from msgen.algebra.zero import settle

Flux = tuple[Poly, ...]
Function = TypeVar("Function", Poly, sp.Expr)


def derive(f: Function, images: Mapping[sp.Symbol, Any]) -> Function:
    """Return Σ images[s] ∂f/∂s, inside the multipliers too."""
    if isinstance(f, Poly):
        return settle(
            passed_through(f, {s: v if isinstance(v, Poly) else poly(v) for s, v in images.items()})
        )
    changing = [node for node in nodes(f) if not (is_mean(node) and is_in_space(images))]
    inside = {node: Multiplier(node.symbol, derive(node.argument, images)) for node in changing}
    return sp.Add(*(image * partial(f, s) for s, image in {**inside, **images}.items()))


def slope(f: Function, s: sp.Expr) -> Function:
    """Return ∂f/∂s, for a symbol or a multiplier s, with the other multipliers held fixed."""
    return settle(f.diff(s)) if isinstance(f, Poly) else partial(f, s)


def total_derivative(f: Function, jet: Jet, *directions: int) -> Function:
    """Return Dᵢf = ∂f/∂xⁱ + Σ z_{J,i} ∂f/∂z_J, once for each of the directions."""
    for i in directions:
        f = derive(f, {(*jet.x, jet.t)[i]: 1} | {s: symbol(a, *J, i) for s, (a, J) in places(f).items()})
    return f


def vary(f: Function, jet: Jet, change: Mapping[int, Function]) -> Function:
    """Return the change of f as each field a moves by change[a]: Σ D_J(changeᵃ) ∂f/∂zᵃ_J."""
    return derive(f, prolonged(f, jet, change))


def substitute(f: Function, jet: Jet, values: Mapping[int, Function]) -> Function:
    """Return f with values[a] in place of each field a, and its derivatives in place of the field's."""
    images = prolonged(f, jet, values)
    return f.subs(images) if isinstance(f, Poly) else f.xreplace(images)


def prolonged(f: Function, jet: Jet, values: Mapping[int, Function]) -> dict[sp.Symbol, Function]:
    """Return D_J(valuesᵃ) for each zᵃ_J in f."""
    return {s: total_derivative(values[a], jet, *J) for s, (a, J) in places(f).items() if a in values}


def euler(f: Function, jet: Jet, field: int, weight: Function | None = None) -> Function:
    """Return δf/δz = Σ_J (−D)_J (weight ∂f/∂z_J), and the same of each g in N(g), by N†(weight ∂f/∂N)."""

    if isinstance(f, Poly):
        by_directions = euler_terms(f, jet, field, ONE if weight is None else weight)
        return total(total_derivative(c * (-1) ** len(J), jet, *J) for J, c in by_directions.items())

    def weighted(s: sp.Expr) -> Function:
        return slope(f, s) if weight is None else weight * slope(f, s)

    own = ((s, J) for s, (a, J) in places(f).items() if a == field)
    terms = [total_derivative(weighted(s) * (-1) ** len(J), jet, *J) for s, J in own]
    inside = (euler(n.argument, jet, field, Multiplier(adjoint(n.symbol), weighted(n))) for n in nodes(f))
    return sp.Add(*terms, *inside)


def euler_terms(f: Poly, jet: Jet, field: int, weight: Poly = ONE) -> dict[tuple[int, ...], Poly]:
    """Return the c_J in δf/δz = Σ_J (−D)_J c_J, which is `euler` before the derivatives are carried out."""
    terms = {J: weight * slope(f, s) for s, (a, J) in places(f).items() if a == field}
    for node in nodes(sp.Tuple(*(g for g in f.generators() if not g.is_Symbol))):
        inner_weight = multiplied(adjoint(node.symbol), weight * slope(f, node))
        for J, c in euler_terms(poly(node.argument), jet, field, inner_weight).items():
            terms[J] = terms.get(J, ZERO) + c
    return terms


def variable(field: int, *directions: int) -> Poly:
    return generator(symbol(field, *directions))


def places(f: Poly | sp.Basic) -> dict[sp.Symbol, Place]:
    """Return the jet symbols in f, in a fixed order."""
    symbols = f.symbols() if isinstance(f, Poly) else f.free_symbols
    return dict(sorted(((s, place) for s in symbols if (place := locate(s))), key=lambda item: item[1]))


def fields_in(*functions: Poly | sp.Basic) -> set[int]:
    """Return the fields that they hold, differentiated or not."""
    return {field for f in functions for field, _ in places(f).values()}


def holds_fields(factor: sp.Expr) -> bool:
    return any(locate(s) for s in symbols_of(factor))


def field_part(monomial: Monomial) -> Monomial:
    return frozenset(item for item in monomial if holds_fields(item[0]))


def lower(s: sp.Expr, i: int) -> sp.Symbol | None:
    """Return the jet symbol whose derivative in direction i is s, if there is one."""
    place = locate(s) if s.is_Symbol else None
    if place is None or i not in place[1]:
        return None
    field, J = place
    return symbol(field, *J[: J.index(i)], *J[J.index(i) + 1 :])


def with_slope_as(p: Poly, potential: int, i: int, field: int) -> Poly:
    """Return p with a field in place of the potential's derivative in direction i, as u for φₓ
    and uₓ for φₓₓ.
    """
    slopes = ((s, lower(s, i)) for s, (a, _) in places(p).items() if a == potential)
    return p.subs({s: variable(field, *place_of(below)[1]) for s, below in slopes if below})


def lowered(monomial: Monomial, i: int) -> list[Monomial]:
    """Return the monomial with one derivative in direction i taken off, for each factor that has one."""
    return [times(monomial, [(g, -1), (s, 1)]) for g, _ in monomial if (s := lower(g, i))]


def add_fluxes(*fluxes: Flux) -> Flux:
    return tuple(map(total, zip(*fluxes, strict=True)))


class Calculus:
    """The jet space of a stochastic system, extended in blocks of m fields.

    Block 0 is z. Block 1 + p is the increment η_p, the coefficient of the p-th differential in
    dz = η_0 dt + Σ η_p ∘ dW_p. Later blocks are further unknowns of the same kind.
    """

    def __init__(self, jet: Jet) -> None:
        self.jet = jet
        self.size = jet.size
        self.t = jet.t
        self.x = jet.x
        self.directions = range(jet.dimension)

    def varies(self, factor: sp.Expr) -> bool:
        """Tell whether an expression depends on anything but the parameters."""
        return any(s in self.x or s == self.t or locate(s) or path_of(s) for s in symbols_of(factor))

    def is_constant(self, p: Poly) -> bool:
        return not any(map(self.varies, p.generators()))

    def variable_part(self, monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if self.varies(item[0]))

    def block(self, number: int) -> list[Poly]:
        return [variable(number * self.size + a) for a in range(self.size)]

    def increment(self, part: int, field: int) -> int:
        """Return the number of the field η_part of z[field]."""
        return (1 + part) * self.size + field

    def increments_in(self, p: Poly) -> set[int]:
        return {field for field in fields_in(p) if field >= self.size}

    def D(self, p: Poly, *directions: int) -> Poly:
        return total_derivative(p, self.jet, *directions)

    def divergence(self, flux: Iterable[Poly]) -> Poly:
        return total(self.D(component, i) for i, component in enumerate(flux))

    def d(self, p: Poly, part: int) -> Poly:
        """Return the coefficient of dt (part 0), or of one dW, in the Stratonovich differential of p."""
        own = {s: symbol(self.increment(part, a), *J) for s, (a, J) in places(p).items() if a < self.size}
        return derive(p, own | {self.t: ONE if part == 0 else ZERO})

    def euler(self, p: Poly, fields: Collection[int] | None = None) -> dict[int, Poly]:
        """Return the variations of p that are not plainly zero. All vanish exactly when p is a divergence."""
        chosen = (a for a in sorted(fields_in(p)) if fields is None or a in fields)
        variations = {a: euler(p, self.jet, a) for a in chosen}
        return {a: varied for a, varied in variations.items() if varied}

    def boundary(self, p: Poly, change: Mapping[int, Poly]) -> Flux:
        """Return the B of integration by parts: Σ D_J(changeᵃ) ∂p/∂zᵃ_J = Σ changeᵃ Eₐ(p) + div B."""
        flux = [ZERO for _ in self.directions]
        for s, (field, J) in places(p).items():
            if field in change and J:
                weight = slope(p, s)
                for k, i in enumerate(J):
                    flux[i] += weight * self.D(change[field], *J[k + 1 :])
                    weight = -self.D(weight, i) if k + 1 < len(J) else ZERO
        return tuple(flux)
