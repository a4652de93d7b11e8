"""The fields that a lift adds, and the two moves that take multipliers out of its way.

Both rest on one device: an expression g becomes a field a, tied to it by the term λ(g − a).
"""

from dataclasses import dataclass

import sympy as sp

from msgen.algebra.calculus import euler, fields_in, places
from msgen.algebra.chain import partial
from msgen.algebra.expressions import collect, tidy
from msgen.algebra.jet import Jet, symbol
from msgen.algebra.operators import Multiplier, adjoint, gathered, is_constant, linear_terms, nodes
from msgen.algebra.polynomial import multiplied, poly
from msgen.symbolic.limits import MAX_COMPONENTS, check_components


@dataclass(frozen=True)
class NewFields:
    """New fields, and the fields whose equations can be solved for them."""

    unknowns: tuple[int, ...]
    rows: tuple[int, ...]


class Additions:
    def __init__(self, jet: Jet) -> None:
        self.jet = jet
        self.sources: list[sp.Expr] = []  # for each new field, the slope or expression that it is there for
        self.blocks: list[NewFields] = []

    def new(self, source: sp.Expr) -> int:
        self.sources.append(source)
        check_components(self.jet.size + len(self.sources))
        return self.jet.size + len(self.sources) - 1

    def tie(self, value: sp.Expr, source: sp.Expr | None = None) -> tuple[sp.Symbol, sp.Expr]:
        """Return a new field a, and the term λ(value − a)."""
        field = self.new(value if source is None else source)
        multiplier = self.new(value)
        self.blocks += [NewFields((field,), (multiplier,)), NewFields((multiplier,), (field,))]
        return symbol(field), symbol(multiplier) * (value - symbol(field))


def with_momenta(lagrangian: sp.Expr, additions: Additions) -> sp.Expr | None:
    """Write c·A(zₜ) as m zₜ + λ(A†c − m), for operators A in space. None unless it is affine in the zₜ.

    Unlike a chain of promoted slopes, this leaves the row of z free to take a source.
    """
    jet = additions.jet
    offset = MAX_COMPONENTS
    rates = {s: symbol(offset + a, *J[:-1]) for s, (a, J) in places(lagrangian).items() if jet.dimension in J}
    marked = lagrangian.xreplace(rates)
    result = lagrangian.xreplace(dict.fromkeys(rates, sp.S.Zero))
    momenta = {a - offset: euler(marked, jet, a) for a in sorted(fields_in(*rates.values()))}
    if any(a >= offset for a in fields_in(*momenta.values())):
        return None
    for a, momentum in momenta.items():
        velocity = symbol(a, jet.dimension)
        if momentum.has(Multiplier) or any(J for _, J in places(momentum).values()):
            momentum, link = additions.tie(momentum, velocity)
            result += link
        result += momentum * velocity
    return result


@dataclass(frozen=True)
class Pairing:
    """left · N(right), where both are linear in the fields and their slopes, with constant coefficients."""

    left: sp.Expr
    symbol: sp.Expr
    right: sp.Expr

    def bare(self) -> sp.Expr:
        """Return the same up to a divergence, as a sum of terms zᵃ N(zᵇ)."""
        right = linear_terms(self.right) or []
        return sp.Add(
            *(
                z * gathered((adjoint(outer) * self.symbol * inner, w) for inner, w in right)
                for outer, z in linear_terms(self.left) or []
            )
        )


def without_multipliers(lagrangian: sp.Expr, additions: Additions) -> tuple[sp.Expr, list[Pairing]]:
    """Return the Lagrangian as a local one and pairings. So ρ N(ρ) becomes b N(b) + λ(ρ − b)."""
    pairings = []
    tied = dict[sp.Expr, sp.Symbol]()
    links = []

    def linear(f: sp.Expr) -> sp.Expr:
        if linear_terms(f) is not None:
            return f
        for known, field in tied.items():
            ratio = tidy(f / known)
            if is_constant(ratio) and not ratio.has(Multiplier):
                return ratio * field
        tied[f], link = additions.tie(f)
        links.append(link)
        return tied[f]

    while lagrangian.has(Multiplier):
        masks = {node: sp.Dummy() for node in nodes(lagrangian)}
        unmasks = {mask: node for node, mask in masks.items()}
        terms = collect(lagrangian.xreplace(masks), unmasks)
        lagrangian = terms.pop(sp.S.One, sp.S.Zero)
        for masked, c in terms.items():
            monomial = masked.xreplace(unmasks)
            factors = (
                [monomial.base] * 2 if monomial.is_Pow and monomial.exp == 2 else sp.Mul.make_args(monomial)
            )
            first = factors[0]
            last = factors[-1]
            if isinstance(monomial, Multiplier) and is_constant(c):
                lagrangian += multiplied(adjoint(first.symbol), poly(c)).expr() * first.argument
            elif isinstance(monomial, Multiplier):
                right = linear(first.argument)
                pairings.append(Pairing(linear(c), first.symbol, right))
            elif len(factors) == 2 and all(isinstance(f, Multiplier) for f in factors) and is_constant(c):
                product = adjoint(first.symbol) * last.symbol
                pairings.append(Pairing(c * linear(first.argument), product, linear(last.argument)))
            else:
                lagrangian += c * monomial.xreplace({node: linear(node) for node in nodes(monomial)})
        lagrangian += sp.Add(*links)
        links.clear()
    return lagrangian, pairings


def gradient(H: sp.Expr, jet: Jet) -> list[sp.Expr]:
    """Return ∇H, for an H whose multipliers stand in bare pairings.

    Each such gives N to one row, and N† to one.
    """
    found = nodes(H)
    local = H.xreplace(dict.fromkeys(found, sp.S.Zero))
    terms = [(z, c, n) for n in found for c, z in linear_terms(partial(H, n)) or []]
    return [
        partial(local, row)
        + gathered(
            [(c * n.symbol, n.argument) for z, c, n in terms if z == row]
            + [(c * adjoint(n.symbol), z) for z, c, n in terms if n.argument == row]
        )
        for row in jet.z
    ]
