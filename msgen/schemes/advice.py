"""Whether a model's noises commute, the strong order that follows, and the scheme to use."""

from dataclasses import dataclass
from itertools import combinations

import sympy as sp

from msgen.algebra.calculus import fields_in, total_derivative, vary
from msgen.algebra.chain import partial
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
    """Lie brackets of the vector fields on μ. An arbitrary mode counts as one more field of the jet."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._jet, self._evolution = structure, structure.jet, evolution(structure)

    def noises_commute(self) -> bool:
        noises = self._structure.noises
        alike = [(k, k) for k, noise in enumerate(noises) if _has_many_modes(noise)]
        pairs = [*combinations(range(len(noises)), 2), *alike]
        return all(self._commute(self._noise(j, 0), self._noise(k, 1)) for j, k in pairs)

    def commute_with_drift(self) -> bool:
        drift = dict(zip(self._evolution.stepped, self._evolution.rates[0], strict=True))
        noises = (self._noise(k, 0) for k in range(len(self._structure.noises)))
        return all(not sp.Tuple(*f.values()).has(self._jet.t) and self._commute(f, drift) for f in noises)

    def _noise(self, k: int, copy: int) -> dict[int, sp.Expr]:
        """The vector field of one mode."""
        noise, jet, found = self._structure.noises[k], self._jet, self._evolution
        arbitrary = jet.symbol(jet.size + len(found.operators) + copy)
        mode = arbitrary if _has_many_modes(noise) else (noise.modes or [sp.S.One])[0]
        fluxes = (L * total_derivative(mode, jet, i) for i, L in enumerate(noise.part.L))
        further = dict(
            zip(self._structure.evolving, found.solved(sum(fluxes, 0 * noise.part.force)), strict=True)
        )
        return {
            a: mode * rate + further[a] for a, rate in zip(found.stepped, found.rates[k + 1], strict=True)
        }

    def _commute(self, first: dict[int, sp.Expr], second: dict[int, sp.Expr]) -> bool:
        along_first, along_second = self._extended(first, second), self._extended(second, first)
        if along_first is None or along_second is None:
            return False
        jet = self._jet
        return all(
            is_zero(vary(second[a], jet, along_first) - vary(first[a], jet, along_second)) for a in first
        )

    def _extended(self, field: dict[int, sp.Expr], onto: dict[int, sp.Expr]) -> dict[int, sp.Expr] | None:
        """The field with what it does to the nonlocal terms in the other one, or None if that is not plain.

        It is plain if the field carries their arguments along at one velocity, and perhaps mixes them.
        """
        jet, needed, change = self._jet, fields_in(*onto.values()), dict(field)
        operators, blocks = self._evolution.operators, self._evolution.reduction.blocks
        first = next(iter(field))
        velocity = [partial(field[first], jet.symbol(first, i)) for i in range(jet.dimension)]
        velocity = [0 if fields_in(v) or v.has(*jet.x) else v for v in velocity]

        def carried(f: sp.Expr) -> sp.Expr:
            return sp.Add(*(v * total_derivative(f, jet, i) for i, v in enumerate(velocity) if v != 0))

        def is_known(f: sp.Expr) -> bool:
            return fields_in(f) <= change.keys()

        if any(needed & set(block.unknowns) for block in blocks):
            change |= {a: carried(jet.z[a]) for block in blocks for a in block.unknowns}
            equations = [equation for block in blocks for equation in block.equations]
            if not all(is_known(e) and is_zero(vary(e, jet, change) - carried(e)) for e in equations):
                return None
        for a in sorted(needed & operators.keys()):
            argument = operators[a].argument
            image = self._image(operators[a].symbol, vary(argument, jet, change) - carried(argument))
            if image is None or not is_known(argument):
                return None
            change[a] = carried(jet.symbol(a)) + image
        return None if needed & set(range(jet.size)) - change.keys() else change

    def _image(self, symbol: sp.Expr, argument: sp.Expr) -> sp.Expr | None:
        """An operator on this argument, if that is a constant times one that it is already applied to."""
        if is_zero(argument):
            return sp.S.Zero
        for a, other in self._evolution.operators.items():
            factor = sp.cancel(argument / other.argument)
            if symbol in (other.symbol, -other.symbol) and not (
                fields_in(factor) or factor.has(*self._jet.x)
            ):
                return (factor if symbol == other.symbol else -factor) * self._jet.symbol(a)
        return None


def _has_many_modes(noise: Noise) -> bool:
    return noise.white or noise.channels > 1
