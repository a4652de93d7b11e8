"""Total derivatives and the Euler operator on the jet space.

The jet space is extended in blocks of m fields. Block 0 is z. Block 1 + p is η_p, the coefficient of the
p-th differential in dz = η_0 dt + Σ η_p ∘ dW_p. Later blocks are further unknowns of the same kind.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import cast

import sympy as sp

from msgen.algebra.jet import Jet
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Poly, generator, symbols_of, times, total
from msgen.algebra.zero import settle

Place = tuple[int, tuple[int, ...]]  # a field, and the directions in which it is differentiated
Flux = tuple[Poly, ...]

_ANY = Jet(0, 0)  # the names of jet symbols do not depend on the size of the space
locate = lru_cache(None)(_ANY.locate)
symbol = lru_cache(None)(_ANY.symbol)


def variable(field: int, *directions: int) -> Poly:
    return generator(symbol(field, *directions))


def place_of(s: sp.Symbol) -> Place:
    """As `locate`, for what is known to be a jet symbol."""
    return cast(Place, locate(s))


def places(p: Poly) -> dict[sp.Symbol, Place]:
    """The jet symbols in p, in a fixed order."""
    found = ((s, place) for s in p.symbols() if (place := locate(s)) is not None)
    return dict(sorted(found, key=lambda item: item[1]))


def fields_in(*polys: Poly) -> set[int]:
    return {field for p in polys for field, _ in places(p).values()}


def holds_fields(factor: sp.Expr) -> bool:
    return any(locate(s) for s in symbols_of(factor))


def field_free(p: Poly) -> Poly:
    return p.where(lambda monomial: not any(holds_fields(g) for g, _ in monomial))


def lower(s: sp.Expr, i: int) -> sp.Symbol | None:
    """The jet symbol whose derivative in direction i is s, if there is one."""
    if not s.is_Symbol or (place := locate(s)) is None or i not in place[1]:
        return None
    field, J = place
    return symbol(field, *J[: J.index(i)], *J[J.index(i) + 1 :])


def lowered(monomial: Monomial, i: int) -> list[Monomial]:
    """The monomial with one derivative in direction i taken off, for each factor that has one."""
    return [times(monomial, [(g, -1), (s, 1)]) for g, _ in monomial if (s := lower(g, i))]


def add_fluxes(*fluxes: Flux) -> Flux:
    return tuple(map(total, zip(*fluxes, strict=True)))


class Calculus:
    def __init__(self, jet: Jet) -> None:
        self.size, self.t, self.x = jet.size, jet.t, jet.x
        self.directions = range(jet.dimension)

    def varies(self, factor: sp.Expr) -> bool:
        """Whether an expression depends on anything but the parameters."""
        return any(s in self.x or s == self.t or locate(s) for s in symbols_of(factor))

    def is_constant(self, p: Poly) -> bool:
        return not any(map(self.varies, p.generators()))

    def variable_part(self, monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if self.varies(item[0]))

    def block(self, number: int) -> list[Poly]:
        return [variable(number * self.size + a) for a in range(self.size)]

    def increment(self, part: int, field: int) -> int:
        """The number of the field η_part of z[field]."""
        return (1 + part) * self.size + field

    def increments_in(self, p: Poly) -> set[int]:
        return {field for field in fields_in(p) if field >= self.size}

    def D(self, p: Poly, *directions: int) -> Poly:
        """Dᵢp = ∂p/∂xⁱ + Σ z_{J,i} ∂p/∂z_J, for each of the directions in turn."""
        for i in directions:
            images = {s: variable(field, *J, i) for s, (field, J) in places(p).items()}
            p = settle(p.derive({self.x[i]: ONE, **images}))
        return p

    def divergence(self, flux: Iterable[Poly]) -> Poly:
        return total(self.D(component, i) for i, component in enumerate(flux))

    def d(self, p: Poly, part: int) -> Poly:
        """The coefficient of dt (part 0), or of one dW, in the Stratonovich differential of p."""
        own = ((s, a, J) for s, (a, J) in places(p).items() if a < self.size)
        images = {s: variable(self.increment(part, a), *J) for s, a, J in own}
        return settle(p.derive({self.t: ONE if part == 0 else ZERO, **images}))

    def vary(self, p: Poly, change: Sequence[Poly]) -> Poly:
        """Σ D_J(changeᵃ) ∂p/∂zᵃ_J."""
        return p.derive({s: self.D(change[a], *J) for s, (a, J) in places(p).items()})

    def euler(self, p: Poly, fields: Collection[int] | None = None) -> dict[int, Poly]:
        """Eₐ(p) = Σ (−D)_J ∂p/∂zᵃ_J. All of them vanish exactly when p is a divergence."""
        result: dict[int, Poly] = {}
        for s, (field, J) in places(p).items():
            if fields is None or field in fields:
                result[field] = result.get(field, ZERO) + self.D(settle(p.diff(s)), *J) * (-1) ** len(J)
        return {field: value for field, value in result.items() if value}

    def boundary(self, p: Poly, change: Mapping[int, Poly]) -> Flux:
        """The B of integration by parts: Σ D_J(changeᵃ) ∂p/∂zᵃ_J = Σ changeᵃ Eₐ(p) + div B."""
        flux = [ZERO for _ in self.directions]
        for s, (field, J) in places(p).items():
            if field in change and J:
                weight = settle(p.diff(s))
                for k, i in enumerate(J):
                    flux[i] += weight * self.D(change[field], *J[k + 1 :])
                    weight = -self.D(weight, i) if k + 1 < len(J) else ZERO
        return tuple(flux)
