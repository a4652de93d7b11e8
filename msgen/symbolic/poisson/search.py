"""The search for a Lie–Poisson bracket that gives more of some typed equations than their other action does.

Each spelling of the equations as balances is tried with each way to give its quantities roles in a bracket.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import (
    Calculus,
    euler,
    field_part,
    fields_in,
    places,
    substitute,
    total_derivative,
    variable,
)
from msgen.algebra.expressions import tidy
from msgen.algebra.jet import SPARE_FIELD, Jet
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.polynomial import ZERO, Monomial, Poly, dot, poly, term, total
from msgen.algebra.primitive import is_divergence
from msgen.algebra.zero import vanishes
from msgen.errors import InputError
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.inverse.equations import Column, Equations, added, read_equations
from msgen.symbolic.inverse.integration import lagrangian
from msgen.symbolic.inverse.ito import corrected
from msgen.symbolic.inverse.rewriting import without_inverses
from msgen.symbolic.notation import Increment
from msgen.symbolic.poisson.balances import Balances, Mixing, sources, spellings, with_outer_slopes
from msgen.symbolic.poisson.brackets import Block, Bracket, CrossProduct, Diffeomorphisms, Family, Jacobian
from msgen.symbolic.poisson.hamiltonian import Arrangement, Fit, count_terms, drift, fitted
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import vocabulary_of

_MOST_STATES = 6
_MOST_ARRANGEMENTS = 60  # of one family, with one number of blocks
_WORK_FOR_THE_SEARCH = 4_000_000


@dataclass(frozen=True, eq=False)
class LiePoisson:
    """Typed equations as dZ = P(Z) δH/δZ, plus forces. All but the forces is in the free fields.

    A noise stands as its rate, so H is the Hamiltonian of dt plus that of each noise times its rate. Typed
    row r is Σᵢ weights[r, i] (dZᵢ − (P g)ᵢ) − Σᵢ mixing[r, i] forces[i], once the formulas are put in.
    """

    equations: Equations  # in Stratonovich's form
    formulas: Mapping[int, Poly]  # for the fields that are not free
    bracket: Bracket
    owners: tuple[int, ...]  # for each state, the user's field by which it is known
    scales: tuple[Poly, ...]  # the constant factor that each state holds
    states: tuple[Poly, ...]  # Z
    gradients: tuple[Poly, ...]  # g = δH/δZ
    hamiltonian: Poly  # the density of H
    forces: Column  # what the bracket leaves of the right side of each balance
    weights: Mixing
    mixing: Mixing

    @property
    def free(self) -> list[int]:
        return [a for a in self.equations.fields if a not in self.formulas]

    @property
    def typed_states(self) -> list[Poly]:
        """The states without their scales, and with a field such as q in place of its formula."""
        typed = []
        for state, scale, owner in zip(self.states, self.scales, self.owners, strict=True):
            plain = state * scale**-1 if len(scale) == 1 else poly(tidy(state.expr() / scale.expr()))
            formula = self.formulas.get(owner)
            if formula is not None and not fields_in(plain - formula) & fields_in(formula):
                plain += variable(owner) - formula
            typed.append(plain)
        return typed

    @property
    def typed_hamiltonian(self) -> Poly:
        """The density of H, in which each prescribed flow multiplies its state as that was typed."""
        hamiltonian = self.hamiltonian
        for g, state, scale, typed in zip(
            self.gradients, self.states, self.scales, self.typed_states, strict=True
        ):
            hamiltonian += sources(g) * (scale * typed - state)
        return hamiltonian - sources(hamiltonian)

    def residuals(self) -> list[Poly]:
        """Return by how much the bracket and the forces miss each typed row, and g misses δH/δZ."""
        jet = self.equations.jet
        flow = self.bracket.flow(self.states, self.gradients)
        misses = [
            total_derivative(Z, jet, jet.dimension) - rate for Z, rate in zip(self.states, flow, strict=True)
        ]
        found = []
        for r in self.equations.rows:
            given = total(self.weights.get((r, i), ZERO) * miss for i, miss in enumerate(misses))
            found.append(substitute(self.conservative(r), jet, self.formulas) - given)
        variations = _variations(self.states, self.gradients, self.free, jet)
        found += [euler(self.hamiltonian, jet, a) - variations.get(a, ZERO) for a in self.free]
        return [with_outer_slopes(p, jet) for p in found]

    def conservative(self, r: int) -> Poly:
        """Return typed row r without its forces."""
        forces = total(self.mixing.get((r, i), ZERO) * force for i, force in self.forces.items())
        return self.equations.whole[r] + forces


def lie_poisson(structure: Structure) -> LiePoisson | None:
    """Return the bracket of a model's typed equations, if it leaves fewer forces than this action does."""
    found = structure.origin.found
    if found is None:
        return None
    vocabulary = vocabulary_of(structure)
    forces = [poly(part) for _, force in found.forces for part in real_parts(vocabulary.read(force))]
    if not any(_may_be_a_bracket(monomial, structure) for force in forces for monomial in force.terms):
        return None
    own = tuple(field for field in structure.fields if not field.lifted)
    equations = read_equations(list(found.equations), replace(vocabulary, fields=own, noises=()))
    if found.ito:
        try:
            equations = replace(equations, writes_sums_out=found.writes_sums_out)
            equations = corrected(equations, with_formulas=False)
        except InputError:
            return None

    fit = within(_WORK_FOR_THE_SEARCH, lambda: _best_fit(equations))
    if fit is None:
        return None
    balances = fit.balances
    left = added({piece.balance: balances.restored(piece.value)} for piece in fit.forces)
    before = (substitute(force, equations.jet, balances.formulas) for force in forces)
    # The other action's forces are solved for d(), so they cannot be compared with Gilbert's m × dm.
    is_better = equations.leaders(*left.values()) or count_terms(left.values()) < count_terms(before)
    return _completed(fit) if is_better else None


def _may_be_a_bracket(monomial: Monomial, structure: Structure) -> bool:
    """Tell whether a force is more than a source, or a linear term in dt with a constant coefficient."""
    factors = field_part(monomial)
    has_noise = any(isinstance(g, Increment) and g.name != "dt" for g, _ in monomial)
    varies = any(g.has(*structure.jet.x, structure.jet.t) for g, _ in monomial)
    return bool(factors) and (has_noise or varies or not _has_degree(monomial, 0, 1))


def _has_degree(monomial: Monomial, *degrees: int) -> bool:
    """Tell whether a term is a polynomial of one of these degrees in the fields and multipliers of them."""
    factors = []
    for g, exponent in field_part(monomial):
        argument = g.argument if isinstance(g, Multiplier) else g
        if not argument.is_Symbol or exponent < 0 or exponent % 1:
            return False
        factors.append(exponent)
    return sum(factors) in degrees


def _best_fit(equations: Equations) -> Fit | None:
    """Return the first fit whose flow the fields drive, or else the best with a prescribed flow."""
    prescribed = []
    forms = filter(None, (equations, without_inverses(equations)))
    for balances in itertools.chain.from_iterable(map(spellings, forms)):
        for arrangement in _arrangements(balances):
            fit = fitted(balances, arrangement)
            if not fit.unknowns or not _leaves_only_losses(fit):
                continue
            if fields_in(*fit.velocities) or not fit.forces:
                return fit
            prescribed.append(fit)
    return min(prescribed, key=lambda fit: fit.cost, default=None)


def _leaves_only_losses(fit: Fit) -> bool:
    """Tell whether each nonlinear force in dt has the shape of a viscosity, a drag or Gilbert's damping.

    Otherwise the bracket has missed terms of its own kind, and says little about the equations.
    """
    balances = fit.balances
    family = fit.arrangement.bracket.family
    forces = added({piece.balance: drift(piece.value, balances.equations)} for piece in fit.forces)
    nonlinear = {
        i: force.where(lambda monomial: not _has_degree(monomial, 0, 1)) for i, force in forces.items()
    }
    is_driven = bool(fields_in(*fit.velocities))
    if isinstance(family, CrossProduct):
        # Damping turns a vector and never stretches it. It may seem to, if its cubic terms assume |m| = 1.
        stretching = ZERO
        for i, force in nonlinear.items():
            suspect = force.where(lambda monomial: _has_degree(monomial, 2) or not is_driven)
            stretching += balances.quantities[i] * suspect
        return bool(vanishes(stretching))
    if any(nonlinear.values()) and not is_driven:
        return False
    return not any(_may_advect(monomial, family) for force in nonlinear.values() for monomial in force.terms)


def _may_advect(monomial: Monomial, family: Family) -> bool:
    """Tell whether a term has an odd number of derivatives: in all as u·∇u has, or along x as a Jacobian has.

    A coefficient that varies in space may hide one of them, so such a term does not count.
    """
    if any(g.has(*family.jet.x) for g, _ in monomial):
        return False
    directions = []
    for g, exponent in field_part(monomial):
        if g.is_Symbol or isinstance(g, Multiplier):
            directions += [i for _, J in places(g).values() for i in J] * abs(int(exponent))
    count = directions.count(0) if isinstance(family, Jacobian) else len(directions)
    return count % 2 == 1


def _arrangements(balances: Balances) -> Iterator[Arrangement]:
    """Yield the ways to give each quantity a role in a bracket, the likeliest first."""
    jet = balances.jet
    size = len(balances.quantities)
    if size > _MOST_STATES:
        return
    advection = [_advection(balances, i) for i in range(size)]
    if size % 3 == 0:
        spins = (blocks for blocks in _blocks(range(size), 3, size // 3, ()) if _is_ascending(blocks))
        yield from (Arrangement(Bracket(CrossProduct(jet), blocks)) for blocks in spins)
    if jet.dimension == 2:
        for bracket in _brackets(Jacobian(jet), size, ()):
            yield from map(Arrangement, _with_each_scalar_first(bracket))
    if jet.dimension:
        densities = [i for i, terms in enumerate(advection) if is_divergence(Calculus(jet), terms)]
        for bracket in _brackets(Diffeomorphisms(jet), size, densities):
            yield Arrangement(bracket)
            if all(block.densities for block in bracket.blocks):
                yield Arrangement(bracket, in_velocity=True)


def _with_each_scalar_first(bracket: Bracket) -> Iterator[Bracket]:
    """Yield the bracket with its scalars in turn, since a vorticity may hold a multiple of the first."""
    for turn in range(max(1, *(len(block.scalars) for block in bracket.blocks))):
        turned = [replace(b, scalars=b.scalars[turn:] + b.scalars[:turn]) for b in bracket.blocks]
        yield replace(bracket, blocks=tuple(turned))


def _advection(balances: Balances, i: int) -> Poly:
    """Return the nonlinear terms of balance i that hold a slope. For a density they are a divergence."""
    side = total(piece.value for piece in balances.pieces if piece.balance == i)
    nonlinear = drift(side, balances.equations).where(lambda monomial: not _has_degree(monomial, 0, 1))
    return nonlinear.where(lambda monomial: any(J for _, J in places(term(monomial)).values()))


def _brackets(family: Family, size: int, densities: Sequence[int]) -> Iterator[Bracket]:
    """Yield the brackets of a family by their number of blocks. What is advected may be among `densities`."""
    states = sorted(range(size), key=lambda i: i in densities)
    for count in range(1, size // family.momenta + 1):
        for blocks in itertools.islice(_blocks(states, family.momenta, count, densities), _MOST_ARRANGEMENTS):
            yield Bracket(family, blocks)


def _blocks(
    states: Sequence[int], width: int, count: int, densities: Sequence[int]
) -> Iterator[tuple[Block, ...]]:
    """Yield each way to make `count` blocks with `width` momenta each, and to share out the other states."""
    for chosen in itertools.combinations(states, width * count):
        others = [i for i in states if i not in chosen]
        for order in itertools.permutations(chosen):
            momenta = [order[b * width : (b + 1) * width] for b in range(count)]
            if momenta != sorted(momenta):
                continue
            for homes in itertools.product(range(count), repeat=len(others)):
                advected = [
                    [i for i, home in zip(others, homes, strict=True) if home == b] for b in range(count)
                ]
                yield tuple(_block(*parts, densities) for parts in zip(momenta, advected, strict=True))


def _block(momenta: tuple[int, ...], advected: Sequence[int], densities: Sequence[int]) -> Block:
    scalars = tuple(i for i in advected if i not in densities)
    return Block(momenta, tuple(i for i in advected if i in densities), scalars)


def _is_ascending(blocks: Sequence[Block]) -> bool:
    """Tell whether each block is in order. Another order of a vector's components only turns its sign."""
    return all(list(block.momenta) == sorted(block.momenta) for block in blocks)


def _completed(fit: Fit) -> LiePoisson | None:
    """Return the system of a fit, or None if its Hamiltonian has no closed form."""
    balances = fit.balances
    arrangement = fit.arrangement
    jet = balances.jet
    states = [scale * fit.filled(Z) for scale, Z in zip(fit.scales, arrangement.states, strict=True)]
    gradients = [fit.filled(g) for g in arrangement.gradients]
    if isinstance(arrangement.bracket.family, CrossProduct):
        gradients = _without_casimirs(gradients, balances, arrangement.bracket)
    hamiltonian = _integrated(states, gradients, balances)
    if hamiltonian is None:
        return None
    has_density = any(block.densities for block in arrangement.bracket.blocks)  # which must stay positive
    sign = 1 if has_density else _sign(hamiltonian, balances)

    def in_free_fields(p: Poly) -> Poly:
        return substitute(balances.restored(p), jet, balances.formulas)

    weights = added(
        {(r, j): in_free_fields(mixing * fit.filled(entry)) * fit.scales[j] ** -1 * sign}
        for (r, i), mixing in balances.mixing.items()
        for (row, j), entry in arrangement.inverse.items()
        if row == i
    )
    forces = added({piece.balance: balances.restored(piece.typed)} for piece in fit.forces)
    return LiePoisson(
        equations=balances.equations,
        formulas=balances.formulas,
        bracket=arrangement.bracket,
        owners=balances.owners,
        scales=tuple(scale * sign for scale in fit.scales),
        states=tuple(balances.restored(state) * sign for state in states),
        gradients=tuple(map(balances.restored, gradients)),
        hamiltonian=balances.restored(hamiltonian) * sign,
        forces={i: force for i, force in forces.items() if not vanishes(force)},
        weights=weights,
        mixing={entry: balances.restored(weight) for entry, weight in balances.mixing.items()},
    )


def _without_casimirs(gradients: Sequence[Poly], balances: Balances, bracket: Bracket) -> list[Poly]:
    """Return the gradients less the constant multiple of each vector that leaves the fewest terms.

    That multiple turns nothing. So an anisotropy is −κm₃² and not κ(m₁² + m₂²).
    """
    calculus = Calculus(balances.jet)
    shortest = list(gradients)
    for block in bracket.blocks:
        m = {i: balances.quantities[i] for i in block.momenta}
        ratios = [gradients[i] * m[i] ** -1 for i in m if len(m[i]) == 1]
        constants = [term(*item) for p in ratios for item in p.ordered() if calculus.is_constant(term(*item))]
        options = [[g - c * m.get(i, ZERO) for i, g in enumerate(shortest)] for c in (ZERO, *constants)]
        shortest = min(options, key=lambda option: sum(map(len, option)))
    return shortest


def _integrated(states: Sequence[Poly], gradients: Sequence[Poly], balances: Balances) -> Poly | None:
    """Return the density of H with δH = g·δZ. The terms of g without fields simply multiply Z."""
    prescribed = [sources(g) for g in gradients]
    rest = [g - sources(g) for g in gradients]
    integrated = lagrangian(_variations(states, rest, balances.free, balances.jet), balances.jet, set())
    if integrated is None:
        return None
    hamiltonian = integrated + dot(prescribed, states)
    return hamiltonian - sources(hamiltonian)


def _variations(states: Sequence[Poly], gradients: Sequence[Poly], free: Sequence[int], jet: Jet) -> Column:
    """Return the coefficient of the change of each free field in ∫g·δZ."""
    held = dict(enumerate(gradients, SPARE_FIELD))
    pairing = dot(map(variable, held), states)
    return added({a: substitute(euler(pairing, jet, a), jet, held)} for a in free)


def _sign(hamiltonian: Poly, balances: Balances) -> int:
    """Return the sign of the Hamiltonian's highest square at the default parameters, so that it can be +1."""
    defaults = {p.symbol: p.default for p in balances.equations.vocabulary.parameters}
    defaults |= dict.fromkeys(WAVENUMBERS, sp.S.One)
    squares = []
    for monomial, c in drift(hamiltonian, balances.equations).collected(field_part).items():
        operators = [g for g, _ in monomial if isinstance(g, Multiplier)]
        bare = term(monomial).replace({g: poly(g.argument) for g in operators})
        value = sp.Mul(c.expr(), *(g.symbol for g in operators)).xreplace(defaults)
        for s, (_, J) in places(bare).items():
            if value.is_nonzero and not bare - poly(s**2):
                squares.append((-len(J), s.name, bool(value.is_negative)))
    return -1 if squares and min(squares)[2] else 1
