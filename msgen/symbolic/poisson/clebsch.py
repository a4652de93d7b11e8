"""The Clebsch action of a Lie–Poisson system, and the proof that it gives the typed equations.

With canonical pairs (l, π), their momentum map μ, and the states Z(y) of the free fields y, the action is

    π dl − H(y) + G·(Z(y) − μ(l, π)).

In each noise's part, G is the gradient g = δH/δZ. In the part in dt it is g too if varying y then gives Z =
μ. That is the paper's action: for Camassa–Holm, (u² + uₓ²)/2 dt + π(dl + u lₓ dt + ξ lₓ ∘ dW). Otherwise G is
a Lagrange multiplier w, and varying y gives w = g. An advected field is itself one half of a pair, and needs
no G. A field with a formula is tied to it by a multiplier λ, which turns out to be zero.

A force on a state is a *push* χ on the pairs, which the momentum map takes to that force. Many pushes do so,
since many pairs have the same momentum. So χ stays a free function, and the laws hold for each.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from msgen.algebra.calculus import euler, fields_in, places, substitute, total_derivative, variable, vary
from msgen.algebra.jet import SPARE_FIELD, symbol
from msgen.algebra.linear import inverse
from msgen.algebra.polynomial import ZERO, Poly, dot, poly, total
from msgen.algebra.zero import is_zero, vanishes
from msgen.errors import InputError
from msgen.symbolic.derive import derive
from msgen.symbolic.inverse.equations import Column, added
from msgen.symbolic.inverse.integration import lagrangian
from msgen.symbolic.inverse.proof import variations, with_hidden_fields
from msgen.symbolic.inverse.writing import Writer
from msgen.symbolic.poisson.balances import sources, with_outer_slopes
from msgen.symbolic.poisson.brackets import Block, CrossProduct
from msgen.symbolic.poisson.hamiltonian import Stream, drift
from msgen.symbolic.poisson.search import LiePoisson
from msgen.symbolic.structure import Found, Structure
from msgen.symbolic.vocabulary import Vocabulary

# Spare fields stand for these, at these numbers plus that of a field a or of a state i.
ROW = SPARE_FIELD  # the variation of the action by a, with its push
CONSTRAINT = SPARE_FIELD + 100  # the part in dt of that
_TIE = SPARE_FIELD + 200  # Zᵢ − μᵢ
_SLIP = SPARE_FIELD + 300  # wᵢ − gᵢ
_IDLE = SPARE_FIELD + 400  # the λ of a


@dataclass(frozen=True, eq=False)
class Clebsch:
    """A Clebsch action's multisymplectic form, with the identity by which it gives the typed equations.

    Without its forces, typed row number k is combinations[k] + pushes[k]. A combination holds the spare
    fields ROW + a and CONSTRAINT + a, and is zero where they are. So the typed equations hold wherever the
    action's do, if the pushes equal the forces.
    """

    system: LiePoisson
    structure: Structure
    vocabulary: Vocabulary  # the user's fields and the hidden ones, without those of the lift
    momentum_map: Column  # μ, for each state that is tied to it
    combinations: tuple[Poly, ...]
    pushes: tuple[Poly, ...]  # what the momentum map makes of the χ


def clebsch(system: LiePoisson, typed: Found, name: str) -> Clebsch | None:
    """Return the Clebsch action, or None if it cannot be written, proved or lifted to first order."""
    for multipliers in _choices_of_multipliers(system):
        variables = _Variables(system, multipliers)
        solved = variables.solved_constraints(allow_divisors=bool(multipliers) or not _pointwise(system))
        if solved is not None:
            try:
                return _built(variables, solved, typed, name)
            except InputError:
                continue
    return None


def _choices_of_multipliers(system: LiePoisson) -> list[list[int]]:
    """Return the sets of states that may get a multiplier w: none, or those that hold no derivative."""
    pointwise = _pointwise(system)
    return [[], pointwise] if pointwise else [[]]


def _pointwise(system: LiePoisson) -> list[int]:
    """Return the tied states that hold no derivative and no Fourier multiplier."""
    return [
        i
        for i, state in enumerate(system.states)
        if _own_field(system, i) is None
        and state.is_local()
        and not any(J for _, J in places(state).values())
    ]


def _own_field(system: LiePoisson, i: int) -> int | None:
    """Return the field that an advected state i equals up to a shift and its scale, if there is one."""
    state = system.states[i] - sources(system.states[i])
    if any(i in block.momenta for block in system.bracket.blocks):
        return None
    return next((a for a in fields_in(state) if not state - system.scales[i] * variable(a)), None)


@dataclass(frozen=True)
class _Canonical:
    """One half of a pair. It is its field times a constant, plus a function of x."""

    field: int
    value: Poly

    @property
    def scale(self) -> Poly:
        return self.value.diff(symbol(self.field))


class _Variables:
    """The hidden fields of a Clebsch action. They are numbered after the user's.

    pairs           for each block: its pairs, with those of the labels first
    momentum_map    μ for each state. That of an advected one is its half of a pair.
    tied            the states that are tied to μ by a G
    multipliers     the field w of some of those
    idle            the field λ for each field with a formula
    pushes          for each field whose variation they join: a field χ for each part that holds a force
    """

    def __init__(self, system: LiePoisson, with_multipliers: Sequence[int]) -> None:
        self.system = system
        self.jet = system.equations.jet
        self.vocabulary = system.equations.vocabulary
        self._names = self.vocabulary.names
        self.momentum_map: Column = {}
        self.pairs = [self._new_pairs(block) for block in system.bracket.blocks]
        self.tied = [i for i in range(system.bracket.size) if _own_field(system, i) is None]
        self.multipliers = {i: self._new(f"w_{self._name_of(i)}").field for i in with_multipliers}
        self.idle = {a: self._new(f"lambda_{self._names[a]}").field for a in system.formulas}
        self.pushes = {a: self._new_push(a) for a in self._pushed()}

    def _new(self, name: str) -> _Canonical:
        self.vocabulary = self.vocabulary.with_field(name)
        a = self.vocabulary.jet.size - 1
        return _Canonical(a, variable(a))

    def _new_push(self, a: int) -> Poly:
        equations = self.system.equations
        name = f"chi_{self.vocabulary.names[a]}"
        forces = self.system.forces.values()
        push = self._new(name).value if any(drift(force, equations) for force in forces) else ZERO
        for noise, rate in equations.rates.items():
            if any(force.expr().has(rate) for force in forces):
                push += self._new(f"{name}_{noise.name[1:]}").value * poly(rate)
        return push

    def _name_of(self, i: int) -> str:
        return self._names[self.system.owners[i]]

    def _new_pairs(self, block: Block) -> list[tuple[_Canonical, _Canonical]]:
        system = self.system
        family = system.bracket.family
        before = system.bracket.blocks.index(block) * family.labels
        is_single = family.labels * len(system.bracket.blocks) == 1
        suffixes = [""] if is_single else [f"_{before + k + 1}" for k in range(family.labels)]
        pairs = [(self._new(f"l{suffix}"), self._new(f"pi{suffix}")) for suffix in suffixes]
        for i in block.advected:
            name = self._name_of(i)
            own = _own_field(system, i)
            half = self._new(f"a_{name}") if own is None else _Canonical(own, system.states[i])
            self.momentum_map[i] = half.value
            if i in block.densities:
                pairs.append((self._new(f"phi_{name}"), half))
            else:
                pairs.append((half, self._new(f"pi_{name}")))
        self.momentum_map |= dict(zip(block.momenta, family.momentum_map(_values(pairs)), strict=True))
        return pairs

    def _pushed(self) -> list[int]:
        """Return the fields whose variations need a push. That of one half of a pair moves the other."""
        system = self.system
        family = system.bracket.family
        pushed = []
        for block, pairs in zip(system.bracket.blocks, self.pairs, strict=True):
            if not system.forces.keys() & set(block.states):
                continue
            for label, momentum in pairs[: family.labels]:
                pushed.append(label.field)
                if isinstance(family, CrossProduct):
                    pushed.append(momentum.field)
            for i, (label, momentum) in zip(block.advected, pairs[family.labels :], strict=True):
                if i in system.forces:
                    pushed.append(label.field if i in block.densities else momentum.field)
        return pushed

    def _slip(self, i: int) -> Poly:
        """Return Gᵢ − gᵢ."""
        if i not in self.multipliers:
            return ZERO
        return variable(self.multipliers[i]) - drift(self.system.gradients[i], self.system.equations)

    def _G(self, i: int) -> Poly:
        return self.system.gradients[i] + self._slip(i)

    def _formula(self, a: int) -> Poly:
        return variable(a) - self.system.formulas[a]

    def terms(self) -> tuple[list[tuple[Poly, Poly]], Poly]:
        """Return the action as terms π(dl + v·∇l), each in its two factors, and the rest."""
        system = self.system
        family = system.bracket.family
        products = []
        rest = total(self._G(i) * system.states[i] for i in self.tied) - system.hamiltonian
        rest = self._tidied(rest - sources(rest))
        for block, pairs in zip(system.bracket.blocks, self.pairs, strict=True):
            G = [self._G(i) for i in block.momenta]
            for label, momentum in _values(pairs):
                rate = total_derivative(label, self.jet, self.jet.dimension)
                products.append((momentum, rate + family.advection(G, label)))
            if isinstance(family, CrossProduct):
                rest += family.coupling(G, _values(pairs))
            rest -= total(self._G(i) * self.momentum_map[i] for i in block.advected if i in self.tied)
        for w in self.multipliers.values():
            products.append((variable(w), rest.diff(symbol(w))))
            rest -= variable(w) * rest.diff(symbol(w))
        products += [(variable(idle), self._formula(a)) for a, idle in self.idle.items()]
        return products, rest

    def _tidied(self, L: Poly) -> Poly:
        """Return L less a divergence, with u(u − uₓₓ) as u² + uₓ²."""
        own = drift(L, self.system.equations)
        if self.multipliers or all(len(J) < 2 for _, J in places(own).values()):
            return L
        spread = lagrangian(added({a: euler(own, self.jet, a)} for a in fields_in(own)), self.jet, set())
        return L if spread is None else L - own + spread

    def excess(self, a: int) -> Poly:
        """Return what the row of field a holds beyond Hamilton's equations with the gradients g.

        Those terms vanish with the ties, the slips and the λ, for which spare fields stand.
        """
        system = self.system
        terms = [variable(_TIE + i) * self._G(i) for i in self.tied]
        terms += [variable(_SLIP + i) * (system.states[i] - self.momentum_map[i]) for i in self.multipliers]
        terms += [variable(_IDLE + b) * self._formula(b) for b in self.idle]
        return euler(total(terms), self.jet, a)

    def solved_constraints(self, allow_divisors: bool) -> Column | None:
        """Return each tie, slip and λ in terms of the rows, or None if they do not give them pointwise."""
        system = self.system
        values = {_IDLE + a: variable(ROW + a) for a in self.idle}
        values |= {_TIE + i: variable(ROW + w) for i, w in self.multipliers.items()}
        wanted = [(_SLIP if i in self.multipliers else _TIE) + i for i in self.tied]
        paired = {half.field for pairs in self.pairs for pair in pairs for half in pair}
        fields = [a for a in system.free if a not in paired]
        rows = [substitute(drift(self.excess(a), system.equations), self.jet, values) for a in fields]
        matrix = sp.Matrix([[row.diff(symbol(b)).expr() for b in wanted] for row in rows])
        sides = [
            variable(CONSTRAINT + a) - row + dot(map(poly, matrix[k, :]), map(variable, wanted))
            for k, (a, row) in enumerate(zip(fields, rows, strict=True))
        ]
        if fields_in(*sides) & set(wanted) or not matrix.is_square:
            return None
        determinant = matrix.det()
        if is_zero(determinant) or not (allow_divisors or determinant.is_number):
            return None
        weights = inverse(matrix)
        return values | {b: dot(map(poly, weights[k, :]), sides) for k, b in enumerate(wanted)}

    def moved(self, rows: Mapping[int, Poly]) -> list[Poly]:
        """Return the change of μ if the pairs leave Hamilton's equations by these rows."""
        change = {}
        for label, momentum in (pair for pairs in self.pairs for pair in pairs):
            scale = (label.scale * momentum.scale) ** -1
            change[label.field] = rows.get(momentum.field, ZERO) * scale
            change[momentum.field] = -rows.get(label.field, ZERO) * scale
        return [vary(self.momentum_map[i], self.jet, change) for i in range(self.system.bracket.size)]


def _values(pairs: Sequence[tuple[_Canonical, _Canonical]]) -> list[tuple[Poly, Poly]]:
    return [(label.value, momentum.value) for label, momentum in pairs]


def _identity(variables: _Variables, solved: Column) -> tuple[list[Poly], list[Poly]]:
    """Return the combinations and the pushes of a `Clebsch`.

    The momentum map takes Hamilton's equations of the pairs to dμ = P(μ) g, and P is linear.
    So with T = Z − μ,

        dZ − P(Z) g = dT − P(T) g + μ′(what the pairs' rates have beyond Hamilton's equations).
    """
    system = variables.system
    equations = system.equations
    jet = equations.jet
    size = system.bracket.size
    ties = [variable(_TIE + i) if i in variables.tied else ZERO for i in range(size)]
    flow = system.bracket.flow(ties, system.gradients)
    paired = [half.field for pairs in variables.pairs for pair in pairs for half in pair]
    moved = variables.moved({a: variable(ROW + a) - variables.excess(a) for a in paired})
    pushed = variables.moved({a: -push for a, push in variables.pushes.items()})
    misses = [total_derivative(ties[i], jet, jet.dimension) - flow[i] + moved[i] for i in range(size)]
    misses = [substitute(miss, jet, solved) for miss in misses]

    loosened = {a: formula + variable(ROW + variables.idle[a]) for a, formula in system.formulas.items()}
    combinations = []
    pushes = []
    for r in equations.rows:
        conservative = system.conservative(r)
        weights = [system.weights.get((r, i), ZERO) for i in range(size)]
        by_formulas = substitute(conservative, jet, loosened) - substitute(conservative, jet, system.formulas)
        combinations.append(by_formulas + dot(weights, misses))
        pushes.append(dot(weights, pushed))
    return combinations, pushes


def _built(variables: _Variables, solved: Column, typed: Found, name: str) -> Clebsch | None:
    """Write the action as a user would, vary it again, and check the identity on those variations."""
    system = variables.system
    equations = system.equations
    vocabulary = variables.vocabulary
    writer = Writer(equations, vocabulary)
    products, rest = variables.terms()
    if any(p.expr().has(Stream) for p in (rest, *(second for _, second in products))):
        raise InputError("A stream function is known only by its slopes.")
    action = writer.expression(rest)
    action += sp.Add(
        *(vocabulary.write(first.expr()) * writer.expression(second) for first, second in products)
    )
    applied = {vocabulary.component(a): writer.expression(push) for a, push in variables.pushes.items()}

    combinations, pushes = _identity(variables, solved)
    rows = variations(action, applied, vocabulary, equations)
    values = {ROW + a: row for a, row in enumerate(rows)}
    values |= {CONSTRAINT + a: drift(row, equations) for a, row in enumerate(rows)}
    for r, combination, push in zip(equations.rows, combinations, pushes, strict=True):
        residual = system.conservative(r) - substitute(combination, equations.jet, values) - push
        if not vanishes(with_outer_slopes(residual, equations.jet)):
            raise InputError("The Clebsch action does not give back the equations.")

    unknowns = [field.user for field in vocabulary.fields]
    defaults = {parameter.user: parameter.default for parameter in vocabulary.parameters}
    structure = derive(
        action, unknowns, defaults, name, applied, arbitrary=fields_in(*variables.pushes.values())
    )
    if structure.inconsistencies:
        raise InputError(structure.inconsistencies[0])
    recovered = [
        (sp.Eq(writer.expression(equations.whole[r]), 0, evaluate=False), sp.S.Zero) for r in equations.rows
    ]
    found = replace(typed, forces=_forces_by_field(system, writer), recovered=tuple(recovered))
    structure = with_hidden_fields(structure, equations.vocabulary, vocabulary)
    structure = replace(structure, origin=replace(structure.origin, found=found))
    momentum_map = {i: variables.momentum_map[i] for i in variables.tied}
    return Clebsch(system, structure, vocabulary, momentum_map, tuple(combinations), tuple(pushes))


def _forces_by_field(system: LiePoisson, writer: Writer) -> tuple[tuple[sp.Expr, sp.Expr], ...]:
    """Return the forces in the user's symbols, each after the field on whose right side it stands."""
    by_component = added({system.owners[i]: force} for i, force in system.forces.items())
    found = []
    for field in system.equations.vocabulary.fields:
        parts = [by_component.get(a, ZERO) for a in field.components]
        if any(parts):
            found.append((field.user, writer.expression(*parts)))
    return tuple(found)
