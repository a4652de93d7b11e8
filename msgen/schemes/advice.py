"""Whether a model's noises commute, the strong order that follows, and the scheme to use."""

from dataclasses import dataclass
from itertools import combinations, product

import sympy as sp

from msgen.algebra.calculus import fields_in, total_derivative, vary
from msgen.algebra.chain import partial
from msgen.algebra.operators import Multiplier, nodes
from msgen.algebra.zero import is_zero
from msgen.errors import InputError
from msgen.schemes.equations import forces
from msgen.schemes.evolution import evolution
from msgen.schemes.split.splitting import splitting
from msgen.schemes.split.terms import Unsplittable
from msgen.schemes.tableau import Gauss, Split
from msgen.symbolic.structure import Noise, Structure


@dataclass(frozen=True)
class Advice:
    """Commuting is True only where the Lie bracket was shown to vanish."""

    noisy: bool
    with_each_other: bool
    with_drift: bool
    time: Gauss | Split
    order: sp.Rational  # the strong order of that scheme
    remarks: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        if not self.noisy:
            finding = "There is no noise."
        elif not self.with_each_other:
            finding = "The noises were not found to commute with each other, so expect strong order 1/2."
        elif self.with_drift:
            finding = "The noises commute with each other and with the drift."
        else:
            finding = "The noises commute with each other, but were not found to commute with the drift."
        schemes = (
            f"space=Fourier(), time={self.time!r}" if isinstance(self.time, Split) else f"time={self.time!r}"
        )
        return [
            finding,
            f"Use {schemes}, which has {'strong ' * self.noisy}order {self.order}.",
            *self.remarks,
        ]


def advise(structure: Structure) -> Advice | None:
    """None if the model has no solver."""
    try:
        forces(structure)
    except InputError:
        return None
    brackets, noisy, remarks = _Brackets(structure), bool(structure.noises), []
    mutual = brackets.noises_commute()
    with_drift = mutual and brackets.commute_with_drift()
    try:
        parts = splitting(structure)
    except Unsplittable as refusal:
        parts = None
        remarks.append(f"Split() does not apply. {refusal.reason}.")
    time: Gauss | Split
    if not mutual:
        time, order = Gauss(2) if parts is None else Split(), sp.Rational(1, 2)
    elif with_drift:
        time, order = Gauss(2), sp.Integer(2 if noisy else 4)
        remarks.insert(
            0, f"Gauss(r) has order {'r' if noisy else '2r'}, so take more stages for small errors."
        )
        if parts is not None:
            remarks.append(f"Split() has order {2 - parts.mixed}, and its steps are several times cheaper.")
    elif parts is None:
        time, order = Gauss(2, area=True), sp.Integer(1)
        remarks.insert(0, "The area lowers the error but not the order, and more stages do not help.")
    else:
        time, order = Split(area=True), sp.Integer(1) if parts.mixed else sp.Rational(3, 2)
        if parts.mixed:
            remarks.append("A noise has both a linear and a pointwise part, which rules out order 3/2.")
    if any(noise.white for noise in structure.noises):
        remarks.append(
            "With white noise, that order shows only once the step resolves the grid's highest mode."
        )
    return Advice(noisy, mutual, with_drift, time, order, tuple(remarks))


class _Brackets:
    """Lie brackets of the vector fields on μ. Modes and nonlocal terms count as further fields of the jet."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._jet, self._evolution = structure, structure.jet, evolution(structure)
        found = nodes(sp.Tuple(*(rate for rates in self._evolution.rates for rate in rates)))
        self._nodes = {node: structure.jet.size + 2 + i for i, node in enumerate(found)}
        self._blocks = self._evolution.reduction.blocks

    def noises_commute(self) -> bool:
        noises = range(len(self._structure.noises))
        pairs = [
            *combinations(noises, 2),
            *((k, k) for k in noises if _has_many_modes(self._structure.noises[k])),
        ]
        return all(self._commute(self._noise(j, 0), self._noise(k, 1)) for j, k in pairs)

    def commute_with_drift(self) -> bool:
        drift = self._field(self._evolution.rates[0])
        noises = (self._noise(k, 0) for k in range(len(self._structure.noises)))
        return all(
            not sp.Tuple(*noise.values()).has(self._jet.t) and self._commute(noise, drift) for noise in noises
        )

    def _field(self, rates: sp.Matrix) -> dict[int, sp.Expr]:
        symbols = {node: self._jet.symbol(a) for node, a in self._nodes.items()}
        return dict(zip(self._structure.evolving, rates.xreplace(symbols), strict=True))

    def _noise(self, k: int, copy: int) -> dict[int, sp.Expr]:
        """That of one mode, which is an arbitrary function of x if there are many."""
        structure, noise, jet = self._structure, self._structure.noises[k], self._jet
        mode = jet.symbol(jet.size + copy) if _has_many_modes(noise) else (noise.modes or [sp.S.One])[0]
        evolving, rates = list(structure.evolving), mode * self._evolution.rates[k + 1]
        for i, L in enumerate(noise.part.L):
            flux = L[evolving, :].applyfunc(self._evolution.reduction.reduced)
            rates += structure.M[evolving, evolving].inv() * flux * total_derivative(mode, jet, i)
        return self._field(rates)

    def _commute(self, first: dict[int, sp.Expr], second: dict[int, sp.Expr]) -> bool:
        changes = self._extended(first, second), self._extended(second, first)
        if changes[0] is None or changes[1] is None:
            return False
        jet = self._jet
        return all(is_zero(vary(second[a], jet, changes[0]) - vary(first[a], jet, changes[1])) for a in first)

    def _extended(self, field: dict[int, sp.Expr], onto: dict[int, sp.Expr]) -> dict[int, sp.Expr] | None:
        """The field with what it does to the nonlocal terms in the other one, or None if that is not plain.

        It is plain if the field carries their arguments along at one velocity, and perhaps mixes them.
        """
        jet, needed, change = self._jet, fields_in(*onto.values()), dict(field)
        first = self._structure.evolving[0]
        velocity = [partial(field[first], jet.symbol(first, i)) for i in range(jet.dimension)]
        velocity = [0 if fields_in(v) or v.has(*jet.x) else v for v in velocity]

        def carried(f: sp.Expr) -> sp.Expr:
            return sp.Add(*(v * total_derivative(f, jet, i) for i, v in enumerate(velocity) if v != 0))

        if needed & set(self._evolution.reduction.undetermined):
            return None
        if any(needed & set(block.unknowns) for block in self._blocks):
            change |= {a: carried(jet.z[a]) for block in self._blocks for a in block.unknowns}
            equations = [equation for block in self._blocks for equation in block.equations]
            if not all(
                not e.has(Multiplier) and is_zero(vary(e, jet, change) - carried(e)) for e in equations
            ):
                return None
        for node in (node for node, a in self._nodes.items() if a in needed):
            if node.argument.has(Multiplier) or not fields_in(node.argument) <= change.keys():
                return None
            rest = vary(node.argument, jet, change) - carried(node.argument)
            if (image := self._multiple_of_node(node, rest)) is None:
                return None
            change[self._nodes[node]] = carried(jet.symbol(self._nodes[node])) + image
        return change

    def _multiple_of_node(self, node: Multiplier, argument: sp.Expr) -> sp.Expr | None:
        """The node's operator on another argument, if that is a constant times one that it acts on."""
        if is_zero(argument):
            return sp.S.Zero
        for (other, a), sign in product(self._nodes.items(), (1, -1)):
            factor = sign * sp.cancel(argument / other.argument)
            if other.symbol == sign * node.symbol and not (fields_in(factor) or factor.has(*self._jet.x)):
                return factor * self._jet.symbol(a)
        return None


def _has_many_modes(noise: Noise) -> bool:
    return noise.white or noise.channels > 1
