"""The constraints, rearranged to give the auxiliary fields.

What can be solved for explicitly is substituted. The rest is cut into blocks that are solved in turn.
A constraint that holds no unknown restricts the state, and its time derivative takes its place.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from msgen.algebra.calculus import total_derivative
from msgen.algebra.jet import Jet
from msgen.schemes.equations import carried
from msgen.symbolic.structure import Structure

_MAX_INDEX = 4  # how many times a constraint is differentiated before giving up


@dataclass(frozen=True)
class Block:
    """Equations that fix some components, once the earlier blocks are solved."""

    jet: Jet
    unknowns: tuple[int, ...]
    equations: tuple[sp.Expr, ...]

    def variables_in(self, expression: sp.Basic) -> list[tuple[sp.Symbol, int, tuple[int, ...]]]:
        """The symbols of the unknowns and their derivatives, each with its place and directions."""
        found = self.jet.variables(expression).items()
        return [
            (symbol, self.unknowns.index(a), directions)
            for symbol, (a, directions) in found
            if a in self.unknowns
        ]

    @cached_property
    def variables(self) -> list[tuple[sp.Symbol, int, tuple[int, ...]]]:
        return self.variables_in(sp.Tuple(*self.equations))

    @cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(self.equations).jacobian([symbol for symbol, _, _ in self.variables])

    @cached_property
    def orders(self) -> list[int]:
        """How many times each unknown is differentiated."""
        places = range(len(self.unknowns))
        return [
            max(len(directions) for _, other, directions in self.variables if other == place)
            for place in places
        ]

    @cached_property
    def linear(self) -> bool:
        return not self.variables_in(self.jacobian)

    @property
    def potentials(self) -> list[int]:
        """The places of the unknowns that appear only through their derivatives."""
        plain = {place for _, place, directions in self.variables if not directions}
        return [place for place in range(len(self.unknowns)) if place not in plain]


@dataclass(frozen=True)
class Reduction:
    """Here the jet symbol of a known component stands for what is stored of it, which is μ during a run."""

    jet: Jet
    z: tuple[sp.Expr, ...]  # each component, in terms of the known ones and of the blocks' unknowns
    blocks: tuple[Block, ...]
    undetermined: tuple[int, ...]  # unknowns that no equation holds
    restrictions: tuple[sp.Expr, ...]  # on the known components alone
    rates: tuple[sp.Expr, ...]  # dμ/dt without the noise, or 0 for an auxiliary component

    def reduced(self, expression: sp.Expr) -> sp.Expr:
        return substitute(self.jet, expression, dict(enumerate(self.z)))

    def rate(self, expression: sp.Expr) -> sp.Expr:
        return _time_derivative(self.jet, expression, self.rates)


def substitute(jet: Jet, expression: sp.Expr, components: Mapping[int, sp.Expr]) -> sp.Expr:
    """Replace components, and their derivatives by those of what replaces them."""
    return expression.xreplace(
        {
            symbol: _derivative(jet, components[a], directions)
            for symbol, (a, directions) in jet.variables(expression).items()
            if a in components
        }
    )


def held(jet: Jet, expression: sp.Expr) -> set[int]:
    """The components that an expression holds, differentiated or not."""
    return {a for a, _ in jet.variables(expression).values()}


@lru_cache(maxsize=32)
def reduce_constraints(structure: Structure, zeros: frozenset[sp.Symbol]) -> Reduction:
    """The auxiliary components in terms of μ, with z = μ + Σ aⱼ nⱼ. The parameters in `zeros` vanish."""
    jet, drift, evolving = structure.jet, structure.drift, list(structure.evolving)
    mu = carried(structure)
    z = list(jet.z)
    for e, a in enumerate(evolving):
        z[a] -= sum(mu[e, b] * jet.z[b] for b in structure.auxiliary)
    side = sp.Matrix(drift.force)
    for i, K in enumerate(drift.K):
        side -= K * sp.Matrix(jet.slopes(i))
    rates = dict(zip(evolving, structure.M[evolving, evolving].inv() * side[evolving, :], strict=True))

    def in_mu(expression: sp.Expr) -> sp.Expr:
        return substitute(jet, expression, dict(enumerate(z))).xreplace(dict.fromkeys(zeros, sp.S.Zero))

    equations = [in_mu(constraint) for constraint in structure.constraints]
    return _reduce(
        jet, z, equations, structure.auxiliary, [in_mu(rates.get(a, sp.S.Zero)) for a in range(len(z))]
    )


@lru_cache(maxsize=32)
def complete(structure: Structure, zeros: frozenset[sp.Symbol], missing: tuple[int, ...]) -> Reduction:
    """Some components in terms of the others, as far as the constraints themselves give them."""
    jet = structure.jet
    equations = [constraint.xreplace(dict.fromkeys(zeros, sp.S.Zero)) for constraint in structure.constraints]
    return _reduce(jet, list(jet.z), equations, missing, [])


@lru_cache(maxsize=256)
def reduced_density(reduction: Reduction, density: sp.Expr) -> tuple[sp.Expr, bool]:
    """The density in terms of what is stored, and whether it takes the tableau's own derivative.

    The scheme conserves an energy, which is nonlinear in the slopes, when those are its own. A momentum is
    linear in them, and is conserved as far as the chain rule holds, so it takes the more accurate ones.
    """
    expression, jet = reduction.reduced(density), reduction.jet
    slopes = [symbol for symbol, (_, directions) in jet.variables(expression).items() if directions]
    return expression, any(expression.diff(slope).has(*slopes) for slope in slopes)


def _reduce(
    jet: Jet, z: list[sp.Expr], equations: list[sp.Expr], missing: Collection[int], rates: list[sp.Expr]
) -> Reduction:
    unknowns, restrictions = set(missing), list[sp.Expr]()
    for index in range(_MAX_INDEX + 1):
        while found := _explicit(jet, equations, unknowns):
            row, a, value = found
            unknowns.remove(a)
            del equations[row]
            z, equations, rates = (
                [substitute(jet, e, {a: value}) for e in group] for group in (z, equations, rates)
            )
        equations = [equation for equation in map(sp.expand_mul, equations) if equation != 0]
        hidden = [equation for equation in equations if not held(jet, equation) & unknowns]
        equations = [equation for equation in equations if equation not in hidden]
        restrictions += hidden
        if not (hidden and rates and unknowns) or index == _MAX_INDEX:
            break
        equations += [sp.expand_mul(_time_derivative(jet, equation, rates)) for equation in hidden]
    blocks = []
    while equations:
        block = _next_block(jet, equations, unknowns)
        blocks.append(block)
        unknowns -= set(block.unknowns)
        equations = [equation for equation in equations if held(jet, equation) & unknowns]
    return Reduction(jet, tuple(z), tuple(blocks), tuple(sorted(unknowns)), tuple(restrictions), tuple(rates))


def _explicit(jet: Jet, equations: list[sp.Expr], unknowns: set[int]) -> tuple[int, int, sp.Expr] | None:
    """The simplest equation c a + rest = 0 in which neither c nor the rest holds a, with a and −rest/c."""
    candidates = []
    for row, equation in enumerate(equations):
        places = list(jet.variables(equation).values())
        others = len({a for a, _ in places} & unknowns) - 1
        for a in (a for a, directions in places if a in unknowns and not directions):
            terms = sp.Add.make_args(sp.expand_mul(equation))
            factor = sp.Add(*(term / jet.z[a] for term in terms if term.has(jet.z[a])))
            rest = sp.Add(*(term for term in terms if not term.has(jet.z[a])))
            varies = bool(held(jet, factor)) or factor.has(*jet.x, jet.t)
            if factor != 0 and a not in held(jet, rest) and not held(jet, factor) & unknowns:
                candidates.append(((varies, others, sp.count_ops(rest), row, a), -rest / factor))
    # A factor that varies may vanish somewhere, so it is divided by only where there is no other way.
    usable = [(key, value) for key, value in candidates if not (key[0] and key[1])]
    if not usable:
        return None
    (*_, row, a), value = min(usable, key=lambda candidate: candidate[0])
    return row, a, value


def _next_block(jet: Jet, equations: list[sp.Expr], unknowns: set[int]) -> Block:
    sets = [held(jet, equation) & unknowns for equation in equations]
    closed = [group for group in sets if sum(other <= group for other in sets) >= len(group)]
    smallest = min(closed, key=len, default=set().union(*sets))
    chosen = sorted(smallest)
    rows = tuple(equation for equation, group in zip(equations, sets, strict=True) if group <= smallest)
    return Block(jet, tuple(chosen), rows)


def _derivative(jet: Jet, expression: sp.Expr, directions: tuple[int, ...]) -> sp.Expr:
    for direction in directions:
        expression = total_derivative(expression, jet, direction)
    return expression


def _time_derivative(jet: Jet, expression: sp.Expr, rates: Collection[sp.Expr]) -> sp.Expr:
    by_component = list(rates)
    return expression.diff(jet.t) + sp.Add(
        *(
            expression.diff(symbol) * _derivative(jet, by_component[a], directions)
            for symbol, (a, directions) in jet.variables(expression).items()
        )
    )
