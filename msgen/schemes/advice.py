"""Whether a model's noises commute, the strong order that follows, and the scheme to use."""

from dataclasses import dataclass

import sympy as sp

from msgen.errors import InputError
from msgen.schemes.analysis.brackets import Brackets
from msgen.schemes.analysis.equations import forces
from msgen.schemes.split.splitting import splitting
from msgen.schemes.split.terms import Unsplittable
from msgen.schemes.tableau import Gauss, Split
from msgen.symbolic.structure import Structure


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
    brackets, noisy, remarks = Brackets(structure), bool(structure.noises), []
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
        if all(map(brackets.is_additive, brackets.flows)):
            remarks.insert(0, "The area lowers the error but not the order, and more stages do not help.")
        else:
            remarks.insert(
                0,
                "The area lowers the error but not the order. A strong noise needs Gauss(3, area=True) for "
                "that.",
            )
    else:
        time, order = Split(area=True), sp.Integer(1) if parts.mixed else sp.Rational(3, 2)
        if parts.mixed:
            remarks.append("A noise has both a linear and a pointwise part, which rules out order 3/2.")
    if any(noise.white for noise in structure.noises):
        remarks.append(
            "With white noise, that order shows only once the step resolves the grid's highest mode."
        )
    return Advice(noisy, mutual, with_drift, time, order, tuple(remarks))
