"""Given a bracket, find the Hamiltonians for which it gives as much of some balances as it can.

The equation P(Z) g = F is linear in g, and so is Helmholtz's condition that g be a gradient. Both are solved
at once by ansatz.py, for dt and for all noises. A noise's rate is a coefficient like any other, so a noise
with modes is solved for once, whatever its modes are.

The states need not be the quantities X of the balances:

- X may be a velocity, whose momentum is ρX for a density ρ.
- A state may have a *shift* that is a function of x: βy for vorticity, or the depth at rest for an elevation.
  The momentum of a rotating fluid has the shift ρR, where curl R is Coriolis's parameter. Likewise a
  vorticity may have the shift bR for an advected scalar b, as in thermal quasi-geostrophic flow.
- Each block has a constant *scale*, such as the thickness of its layer.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import euler, fields_in, places, substitute, variable, vary
from msgen.algebra.expressions import tidy
from msgen.algebra.jet import SPARE_FIELD
from msgen.algebra.polynomial import ONE, ZERO, Poly, dot, poly, term, total
from msgen.algebra.relations import relations
from msgen.algebra.zero import vanishes
from msgen.symbolic.inverse.equations import Column, Equations, added
from msgen.symbolic.poisson.ansatz import Candidate, Group, Operator, combined, groups
from msgen.symbolic.poisson.balances import Balances, Piece, sources
from msgen.symbolic.poisson.brackets import Block, Bracket, Jacobian

# Spare fields stand for these functions of balance i, or of field i, at these numbers plus i.
_QUANTITY = SPARE_FIELD
_UNKNOWN = SPARE_FIELD + 100
_ROTATION = SPARE_FIELD + 200
_TEST = SPARE_FIELD + 300


class Stream(AppliedUndef):
    """Stream(x, y, a, b) is the stream function S of a noise (a, b) without divergence: a = −S_y, b = S_x."""

    is_real = True
    name = "Stream"

    def _eval_derivative(self, coordinate: sp.Symbol) -> sp.Expr:
        x, y, a, b = self.args
        return {x: b, y: -a}[coordinate]


@dataclass(frozen=True)
class Arrangement:
    """A bracket for the quantities X of some balances, in spare fields.

    The unknowns U are the gradients g, but for a density in a block with a velocity or a rotation.
    Bernoulli's function is then the unknown, and the gradient by a scalar is divided by ρ. Those are what the
    balances show.

    in_velocity     whether the quantities of the momenta are velocities
    """

    bracket: Bracket
    in_velocity: bool = False

    @cached_property
    def states(self) -> list[Poly]:
        """Z, as functions of X and R."""
        Z = [variable(_QUANTITY + i) for i in range(self.bracket.size)]
        for block, carrier in self._carriers:
            for i in block.momenta:
                own = ZERO if self.in_velocity else Z[i]
                Z[i] = own + Z[carrier] * self._per_mass(i)
        return Z

    @cached_property
    def gradients(self) -> list[Poly]:
        """g, as functions of U, X and R."""
        g = [variable(_UNKNOWN + i) for i in range(self.bracket.size)]
        for block, carrier in self._carriers:
            g[carrier] -= total(g[i] * self._per_mass(i) for i in block.momenta)
            for a in block.scalars if self.in_velocity else ():
                g[a] *= variable(_QUANTITY + carrier)
        return g

    @cached_property
    def inverse(self) -> dict[tuple[int, int], Poly]:
        """The matrix ∂Xᵢ/∂Zⱼ, without its zeros."""
        matrix = {(i, i): ONE for i in range(self.bracket.size)}
        for block, carrier in self._carriers:
            for i in block.momenta:
                if self.in_velocity:
                    matrix[i, i] = variable(_QUANTITY + carrier) ** -1
                matrix[i, carrier] = -matrix[i, i] * self._per_mass(i)
        return matrix

    @cached_property
    def rates(self) -> list[Poly]:
        """The rates of the X that the bracket gives, as functions of U, X and R."""
        flow = self.bracket.flow(self.states, self.gradients)
        rates = added({i: weight * flow[j]} for (i, j), weight in self.inverse.items())
        return [rates.get(i, ZERO) for i in range(self.bracket.size)]

    @property
    def _carriers(self) -> list[tuple[Block, int]]:
        """Each block with the advected state of which its momentum may hold a multiple, if it has one."""
        is_planar = isinstance(self.bracket.family, Jacobian)
        pairs = [(block, block.scalars if is_planar else block.densities) for block in self.bracket.blocks]
        return [(block, advected[0]) for block, advected in pairs if advected]

    def _per_mass(self, i: int) -> Poly:
        """Return the part of momentum i that its carrier multiplies."""
        return variable((_QUANTITY if self.in_velocity else _ROTATION) + i)


@dataclass(frozen=True, eq=False)
class Fit:
    """An arrangement fitted to some balances: dX = rates(unknowns) + forces."""

    balances: Balances
    arrangement: Arrangement
    shifts: Mapping[int, Poly]  # by the spare field of a quantity or of a rotation
    unknowns: Column = field(default_factory=dict)
    scales: Sequence[Poly] = ()  # for each state, that of its block
    forces: Sequence[Piece] = ()

    def filled(self, p: Poly, with_unknowns: bool = True) -> Poly:
        """Return a function of the arrangement's spare fields as one of the free fields."""
        values = {}
        for i, quantity in enumerate(self.balances.quantities):
            values[_QUANTITY + i] = quantity + self.shifts.get(_QUANTITY + i, ZERO)
            values[_ROTATION + i] = self.shifts.get(_ROTATION + i, ZERO)
            if with_unknowns:
                values[_UNKNOWN + i] = self.unknowns.get(_UNKNOWN + i, ZERO)
        return substitute(p, self.balances.jet, values)

    @property
    def velocities(self) -> list[Poly]:
        """The part in dt of the gradient by each momentum."""
        momenta = [i for block in self.arrangement.bracket.blocks for i in block.momenta]
        return [drift(self.unknowns.get(_UNKNOWN + i, ZERO), self.balances.equations) for i in momenta]

    @property
    def cost(self) -> tuple[int, int]:
        """How many terms are left to the forces."""
        return count_terms(added({piece.balance: piece.value} for piece in self.forces).values())


def count_terms(forces: Iterable[Poly]) -> tuple[int, int]:
    """Return the number of terms with fields, which matters most, and then that of the sources."""
    forces = list(forces)
    return sum(len(_with_fields(p)) for p in forces), sum(len(sources(p)) for p in forces)


def drift(p: Poly, equations: Equations) -> Poly:
    """Return the terms of p that hold no noise."""
    rates = list(equations.rates.values())
    return p.where(lambda monomial: not any(g.has(*rates) for g, _ in monomial))


def fitted(balances: Balances, arrangement: Arrangement) -> Fit:
    """Return the fit without shifts, or a better one with those that its left-over terms call for."""
    fit = _Solver(Fit(balances, arrangement, {})).solved(rounds=1)
    if not fields_in(*fit.velocities):
        return fit
    shifts = _shifts(fit)
    if not shifts:
        return fit
    solver = _Solver(Fit(balances, arrangement, shifts))
    shifted = solver.solved(rounds=1)
    if shifted.forces and any(block.scalars for block in arrangement.bracket.blocks):
        # The push of a shifted scalar may hide terms of the Hamiltonian that cancel in the equations.
        shifted = min(shifted, solver.solved(rounds=2), key=lambda each: each.cost)
    # A drag on u passes for the shift x. It then leaves forces that grow with x, where the equations do not.
    typed = set().union(*(piece.value.generators() for piece in balances.pieces))
    left = set().union(*(piece.value.generators() for piece in shifted.forces))
    if (left - typed) & set(balances.jet.x):
        return fit
    return min(fit, shifted, key=lambda each: each.cost)


def _with_fields(p: Poly) -> Poly:
    return p - sources(p)


def _shifts(fit: Fit) -> Column:
    """Return shifts that explain left-over terms in the flow that was found, such as βψₓ = J(ψ, βy)."""
    balances = fit.balances
    jet = balances.jet
    pieces = [piece for piece in fit.forces if _with_fields(drift(piece.value, balances.equations))]
    size = len(balances.quantities)
    flow = {
        _UNKNOWN + i: drift(fit.unknowns.get(_UNKNOWN + i, ZERO), balances.equations) for i in range(size)
    }

    # To first order, the rates change through the shifts, and through a flow that holds no field.
    spare = [start + i for start in (_QUANTITY, _ROTATION) for i in range(size)]
    tests = {_TEST + k: a for k, a in enumerate(spare)}
    rows = []
    for rate in fit.arrangement.rates:
        by_shifts = vary(rate, jet, {a: variable(test) for test, a in tests.items()})
        rows.append(fit.filled(substitute(by_shifts, jet, flow) + rate, with_unknowns=False))
    operator = Operator(rows, [*tests, *flow], jet)
    found = operator.candidates({piece.balance: piece.value} for piece in pieces)
    steady = [(a, m) for a, m in found if not fields_in(term(m)) and jet.t not in term(m).symbols()]
    solutions = (group.solution(lambda _: ONE) for group in groups(operator, steady, pieces, _with_fields))
    values = added(solution.values for solution in solutions if solution)
    return {tests[a]: value for a, value in values.items() if a in tests}


class _Solver:
    """Finds the unknowns of a fit whose shifts are given."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.balances = fit.balances
        self.jet = fit.balances.jet
        self.blocks = fit.arrangement.bracket.blocks
        self.unknowns = [_UNKNOWN + i for i in range(fit.arrangement.bracket.size)]
        self.block_of = {i: b for b, block in enumerate(self.blocks) for i in block.states}
        rates = [fit.filled(rate, with_unknowns=False) for rate in fit.arrangement.rates]
        densities = [fit.balances.quantities[a].expr() for block in self.blocks for a in block.densities]
        self.operator = Operator(rates, self.unknowns, self.jet, densities)

    def solved(self, rounds: int) -> Fit:
        """Return the fit. Each further round adds candidates that cancel terms of the earlier ones."""
        pieces = [piece for piece in self.balances.pieces if _with_fields(piece.value)]
        candidates = self._candidates(pieces) | self._streams()
        for _ in range(rounds - 1):
            candidates |= self.operator.candidates(self.operator({a: term(m)}) for a, m in candidates)
        found = groups(self.operator, candidates, pieces, _with_fields, self._curl)
        scales = self._scales(found)
        solutions = (group.solution(lambda piece: scales[self.block_of[piece.balance]]) for group in found)
        whole = combined((ONE, solution) for solution in solutions if solution)
        by_state = [scales[self.block_of[i]] for i in range(len(self.unknowns))]
        unknowns = {a: self._divided(p, by_state[a - _UNKNOWN]) for a, p in whole.values.items()}

        # A source, such as the slope of a bottom, is whatever is then missing. Some are gradients too.
        forces = [piece for piece in pieces if piece not in whole.weights]
        missing = self._missing_sources(unknowns, forces)
        found = groups(self.operator, self._candidates(missing), missing, lambda p: p, self._curl)
        solutions = (group.solution(lambda _: ONE) for group in found)
        rest = combined((ONE, solution) for solution in solutions if solution)
        forces += [piece for piece in missing if piece not in rest.weights]
        return replace(self.fit, unknowns=added([unknowns, rest.values]), scales=by_state, forces=forces)

    def _candidates(self, pieces: Sequence[Piece]) -> set[Candidate]:
        """Return the candidates, without any that hold a differential, as Gilbert's damping would give."""
        found = self.operator.candidates({piece.balance: piece.value} for piece in pieces)
        time = self.jet.dimension
        return {(a, m) for a, m in found if all(time not in J for _, J in places(term(m)).values())}

    def _streams(self) -> set[Candidate]:
        """Return the stream function of each vector noise without divergence, if a Jacobian can take it."""
        family = self.fit.arrangement.bracket.family
        if not isinstance(family, Jacobian):
            return set()
        rates = self.balances.equations.rates
        varying = [rate for noise, rate in rates.items() if noise.modes]
        pairs = [pair for pair in permutations(varying, 2) if not family.divergence(list(map(poly, pair)))]
        streams = [frozenset([(Stream(*self.jet.x, *pair), 1)]) for pair in pairs]
        return {(_UNKNOWN + block.momenta[0], stream) for block in self.blocks for stream in streams}

    def _divided(self, p: Poly, scale: Poly) -> Poly:
        """Return p over a constant, with each coefficient in lowest terms."""
        coefficients = p.collected(self.operator.calculus.variable_part)
        return total(term(m) * poly(tidy(c.expr() / scale.expr())) for m, c in coefficients.items())

    def _missing_sources(self, unknowns: Column, forces: Sequence[Piece]) -> list[Piece]:
        """Return the terms without fields that neither the bracket nor the forces give."""
        typed = [{piece.balance: piece.value} for piece in self.balances.pieces if piece not in forces]
        given = {i: -rate for i, rate in self.operator(unknowns).items()}
        missing = []
        for i, difference in sorted(added([*typed, given]).items()):
            for monomial, c in sources(difference).collected(self.operator.calculus.variable_part).items():
                if not vanishes(c):
                    missing.append(Piece(i, c * term(monomial), c * term(monomial)))
        return sorted(missing, key=lambda piece: (piece.balance, str(piece.typed)))

    @cached_property
    def _variations(self) -> Operator:
        """The map from the unknowns to δH/δy for each free field y, in order."""
        arrangement = self.fit.arrangement
        held = [variable(_TEST + i) for i in range(len(self.unknowns))]
        pairing = dot(held, (self.fit.filled(state) for state in arrangement.states))
        gradients = {_TEST + i: g for i, g in enumerate(arrangement.gradients)}
        rows = [substitute(euler(pairing, self.jet, a), self.jet, gradients) for a in self.balances.free]
        return Operator([self.fit.filled(row, with_unknowns=False) for row in rows], self.unknowns, self.jet)

    def _curl(self, unknowns: Column) -> dict[Hashable, Poly]:
        """Return what keeps the variations from being those of a Hamiltonian: their skew linearisation."""
        free = self.balances.free
        variations = self._variations(unknowns)
        tests = {a: variable(_TEST + a) for a in free}
        work = total(tests[free[k]] * p for k, p in variations.items())
        return {
            a: euler(work, self.jet, a) - vary(variations.get(k, ZERO), self.jet, tests)
            for k, a in enumerate(free)
        }

    def _scales(self, found: Sequence[Group]) -> list[Poly]:
        """Return a scale for each block. Their ratios are those that the groups which link blocks ask for."""
        scales = {0: ONE}
        ratios = [self._ratios(group) for group in sorted(found, key=lambda group: -len(group.pieces))]
        while len(scales) < len(self.blocks):
            link = next((r for r in ratios if r.keys() & scales.keys() and r.keys() - scales.keys()), None)
            if link is None:
                scales[min(set(range(len(self.blocks))) - scales.keys())] = ONE
                continue
            known = min(link.keys() & scales.keys())
            for b in link.keys() - scales.keys():
                scales[b] = poly(tidy(scales[known].expr() * link[b].expr() / link[known].expr()))
        return [scales[b] for b in range(len(self.blocks))]

    def _ratios(self, group: Group) -> dict[int, Poly]:
        """Return weights for the pieces of some blocks, with which the group has a solution."""
        blocks = sorted({self.block_of[piece.balance] for piece in group.pieces})
        if len(blocks) == 1:
            return {}
        columns = [{p: ONE for p in group.pieces if self.block_of[p.balance] == b} for b in blocks]
        count = len(group.basis)
        spanning = [solution.weights for solution in group.basis.values()]
        found = relations(self.operator.calculus, [*spanning, *columns])
        return added({blocks[j - count]: c for j, c in own.items() if j >= count} for own in found.values())
