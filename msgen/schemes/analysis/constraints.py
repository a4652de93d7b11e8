"""The constraints, rearranged to give the auxiliary fields.

What can be solved for explicitly is substituted. The rest is cut into blocks that are solved in turn.
A constraint that holds no unknown restricts the state, and its time derivative takes its place.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from msgen.algebra.calculus import Calculus, fields_in, substitute, vary
from msgen.algebra.chain import partial
from msgen.algebra.jet import Jet
from msgen.algebra.operators import linear_terms, nodes, on_constants, sparing_limits
from msgen.algebra.polynomial import poly
from msgen.algebra.rules import Rules
from msgen.schemes.analysis.equations import carried
from msgen.symbolic.constraints import space_terms
from msgen.symbolic.structure import Structure

Formulas = dict[int, sp.Expr]
_MAX_INDEX = 4  # how many times a constraint is differentiated before giving up


@dataclass(frozen=True)
class Block:
    """Equations that fix some components, once the earlier blocks are solved."""

    jet: Jet
    unknowns: tuple[int, ...]
    equations: tuple[sp.Expr, ...]

    def variables_in(self, expression: sp.Basic) -> list[tuple[sp.Symbol, int, tuple[int, ...]]]:
        """Return the symbols of the unknowns and their derivatives, each with its place and directions."""
        variables = self.jet.variables(expression).items()
        return [(symbol, self.unknowns.index(a), J) for symbol, (a, J) in variables if a in self.unknowns]

    @cached_property
    def variables(self) -> list[tuple[sp.Symbol, int, tuple[int, ...]]]:
        return self.variables_in(sp.Tuple(*self.equations))

    @cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix([[partial(e, s) for s, _, _ in self.variables] for e in self.equations])

    @cached_property
    def orders(self) -> list[int]:
        """How many times each unknown is differentiated."""
        return [max(len(J) for _, b, J in self.variables if a == b) for a in range(len(self.unknowns))]

    @cached_property
    def linear(self) -> bool:
        return not self.variables_in(self.jacobian)

    @cached_property
    def potentials(self) -> list[int]:
        """The places of the unknowns that appear only through derivatives, or multipliers such as |k|."""
        equations = sp.Tuple(*self.equations)
        blind_to_constants = [
            node
            for node in nodes(equations)
            if linear_terms(node.argument) and on_constants(node.symbol) == 0
        ]
        rest = equations.xreplace(dict.fromkeys(blind_to_constants, sp.Dummy()))
        plain = {place for _, place, directions in self.variables_in(rest) if not directions}
        return [place for place in range(len(self.unknowns)) if place not in plain]


@dataclass(frozen=True)
class Reduction:
    """The constraints, solved as far as formulas go.

    Here the jet symbol of a known component stands for what is stored of it, which is μ during a run.
    """

    jet: Jet
    z: tuple[sp.Expr, ...]  # each component, in terms of the known ones and of the blocks' unknowns
    blocks: tuple[Block, ...]
    undetermined: tuple[int, ...]  # unknowns that no equation holds
    restrictions: tuple[sp.Expr, ...]  # on the known components alone
    rates: tuple[sp.Expr, ...]  # dμ/dt without the noise, or 0 for an auxiliary component

    def reduced(self, expression: sp.Expr) -> sp.Expr:
        """Return an expression in z in terms of the known components and of the blocks' unknowns."""
        return substitute(expression, self.jet, dict(enumerate(self.z)))

    def rate(self, expression: sp.Expr) -> sp.Expr:
        """Return the time derivative of a reduced expression, without the noise."""
        return _time_derivative(self.jet, expression, self.rates)


@lru_cache(maxsize=32)
def reduce_constraints(
    structure: Structure, zeros: frozenset[sp.Symbol], galerkin: bool = False
) -> Reduction:
    """Return the auxiliary components in terms of μ, with z = μ + Σ aⱼ nⱼ. The parameters `zeros` are 0.

    To `galerkin`'s method c(x) w = f is not w = f/c, so it is then left as a block.
    """
    jet = structure.jet
    evolving = list(structure.evolving)
    mu = carried(structure)
    z = list(jet.z)
    for e, a in enumerate(evolving):
        z[a] -= sum(mu[e, b] * jet.z[b] for b in structure.auxiliary)
    side = -space_terms(structure.drift, jet)
    rates = dict(zip(evolving, structure.M[evolving, evolving].inv() * side[evolving, :], strict=True))

    def in_mu(expression: sp.Expr) -> sp.Expr:
        return _switched_off(substitute(expression, jet, dict(enumerate(z))), zeros)

    equations = [in_mu(constraint) for constraint in structure.constraints]
    speeds = [in_mu(rates.get(a, sp.S.Zero)) for a in range(len(z))]
    return _reduce(jet, z, equations, structure.auxiliary, speeds, galerkin)


@lru_cache(maxsize=32)
def complete(structure: Structure, zeros: frozenset[sp.Symbol], missing: tuple[int, ...]) -> Reduction:
    """Return some components in terms of the others, as far as the constraints themselves give them."""
    jet = structure.jet
    equations = [_switched_off(constraint, zeros) for constraint in structure.constraints]
    return _reduce(jet, list(jet.z), equations, missing, [])


def _reduce(
    jet: Jet,
    z: list[sp.Expr],
    equations: list[sp.Expr],
    missing: Collection[int],
    rates: list[sp.Expr],
    galerkin: bool = False,
) -> Reduction:
    """Solve the equations for the missing components. Without `rates`, no restriction is differentiated."""
    unknowns = set(missing)
    restrictions: list[sp.Expr] = []
    for index in range(_MAX_INDEX + 1):
        formulas, equations = _formulas(jet, equations, unknowns, galerkin)
        unknowns -= formulas.keys()
        z = [substitute(component, jet, formulas) for component in z]
        rates = [substitute(rate, jet, formulas) for rate in rates]
        equations = [equation for equation in map(sp.expand_mul, equations) if equation != 0]
        on_known = [equation for equation in equations if not fields_in(equation) & unknowns]
        equations = [equation for equation in equations if equation not in on_known]
        restrictions += on_known
        if not (on_known and rates and unknowns) or index == _MAX_INDEX:
            break
        equations += [sp.expand_mul(_time_derivative(jet, equation, rates)) for equation in on_known]
    blocks = []
    while equations:
        block = _next_block(jet, equations, unknowns)
        blocks.append(block)
        unknowns -= set(block.unknowns)
        equations = [equation for equation in equations if fields_in(equation) & unknowns]
    return Reduction(jet, tuple(z), tuple(blocks), tuple(sorted(unknowns)), tuple(restrictions), tuple(rates))


def _formulas(
    jet: Jet, equations: list[sp.Expr], unknowns: set[int], galerkin: bool
) -> tuple[Formulas, list[sp.Expr]]:
    """Return the unknowns that have a formula, and the equations that are left."""
    calculus = Calculus(jet)
    formulas: Formulas = {}
    while True:
        simplest = _simplest_formula(calculus, equations, unknowns, galerkin)
        if simplest is None:
            return formulas, equations
        row, a, value = simplest
        formulas = {b: substitute(formula, jet, {a: value}) for b, formula in formulas.items()}
        formulas[a] = value
        equations = [substitute(e, jet, {a: value}) for k, e in enumerate(equations) if k != row]


def _simplest_formula(
    calculus: Calculus, equations: list[sp.Expr], unknowns: set[int], galerkin: bool
) -> tuple[int, int, sp.Expr] | None:
    """Return the number of an equation, an unknown that it gives explicitly, and the value.

    A factor that varies may vanish somewhere, so it is divided by only in an equation for one unknown.
    """
    options = []
    for row, equation in enumerate(equations):
        present = fields_in(equation) & unknowns
        for a in sorted(present):
            rules = Rules(calculus, [poly(equation)], [a], implicit=False)
            divides = bool(rules.divisors)
            if galerkin and any(divisor.symbols() & set(calculus.x) for divisor in rules.divisors):
                continue
            if rules.explicit and not (divides and len(present) > 1):
                value = rules.explicit[a].expr()
                cost = (divides, len(present), sp.count_ops(value))
                options.append((cost, (row, a, value)))
    if not options:
        return None
    _, simplest = min(options)
    return simplest


def _next_block(jet: Jet, equations: list[sp.Expr], unknowns: set[int]) -> Block:
    """Return the fewest unknowns that have as many equations to themselves, or else all that are left."""
    groups = [fields_in(equation) & unknowns for equation in equations]
    closed = [group for group in groups if sum(other <= group for other in groups) >= len(group)]
    smallest = min(closed, key=len, default=set().union(*groups))
    rows = tuple(equation for equation, group in zip(equations, groups, strict=True) if group <= smallest)
    return Block(jet, tuple(sorted(smallest)), rows)


def _time_derivative(jet: Jet, expression: sp.Expr, rates: Collection[sp.Expr]) -> sp.Expr:
    return partial(expression, jet.t) + vary(expression, jet, dict(enumerate(rates)))


def _switched_off(expression: sp.Expr, zeros: frozenset[sp.Symbol]) -> sp.Expr:
    """Return the expression with these symbols at 0."""
    return expression.xreplace(sparing_limits(dict.fromkeys(zeros, sp.S.Zero), expression))
