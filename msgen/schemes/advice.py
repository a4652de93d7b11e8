"""Whether a model's noises commute, the strong order that follows, and the scheme to use."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from msgen.errors import InputError
from msgen.schemes.analysis.brackets import Brackets
from msgen.schemes.analysis.equations import forces
from msgen.schemes.scheme import NoiseKind, TimeScheme
from msgen.schemes.table import IN_TIME, offered_in_time
from msgen.symbolic.structure import Structure

_FINDINGS = {
    NoiseKind.ABSENT: "There is no noise.",
    NoiseKind.COMMUTES_WITH_DRIFT: "The noises commute with each other and with the drift.",
    NoiseKind.COMMUTATIVE: (
        "The noises commute with each other, but were not found to commute with the drift."
    ),
    NoiseKind.GENERAL: "The noises were not found to commute with each other, so expect strong order 1/2.",
}


@dataclass(frozen=True)
class Advice:
    """The scheme in time that suits a model. Noises commute only if their Lie bracket was shown to vanish."""

    noise: NoiseKind
    time: TimeScheme
    order: sp.Rational  # the strong order of that scheme
    remarks: tuple[str, ...] = ()
    has_space: bool = True

    @property
    def with_each_other(self) -> bool:
        return self.noise is not NoiseKind.GENERAL

    @property
    def with_drift(self) -> bool:
        return self.noise in (NoiseKind.ABSENT, NoiseKind.COMMUTES_WITH_DRIFT)

    def lines(self) -> list[str]:
        """Return the advice as sentences."""
        schemes = f"time={self.time!r}"
        if self.time.needs_fourier and self.has_space:
            schemes = f"space=Fourier(), {schemes}"
        order = "order" if self.noise is NoiseKind.ABSENT else "strong order"
        return [_FINDINGS[self.noise], f"Use {schemes}, which has {order} {self.order}.", *self.remarks]


def advise(structure: Structure, aliased: Sequence[str] = ()) -> Advice | None:
    """Return the advice for a model, or None if no scheme can solve it.

    `aliased` names the conserved integrals that only exact products keep.
    """
    try:
        forces(structure)
    except InputError:
        return None
    noise = kind_of_noise(structure)
    offered = offered_in_time(structure, noise)
    symplectic = [scheme for scheme in offered if not scheme.broken_in_time(None)]
    # Where the noise sets the order, the cheapest step is best. Otherwise order 4 repays its cost.
    is_ruled_by_noise = noise in (NoiseKind.COMMUTATIVE, NoiseKind.GENERAL)
    time = next(s for s in symplectic if is_ruled_by_noise or _order(s, structure, NoiseKind.ABSENT) >= 4)

    remarks = []
    if noise is NoiseKind.COMMUTATIVE:
        remarks += _about_areas(structure, time)
    elif not is_ruled_by_noise:
        order = "2r" if noise is NoiseKind.ABSENT else "r"
        remarks.append(f"Gauss(r) has order {order}, so take more stages for small errors.")
    for scheme in offered:
        if scheme.cost < time.cost:
            its_order = _order(scheme, structure, noise)
            cheaper = f"{scheme!r} has order {its_order}, and its steps are several times cheaper"
            remarks.append(f"{cheaper}." if scheme in symplectic else f"{cheaper}, but it is not symplectic.")
    for scheme in IN_TIME:
        refusal = scheme.refusal(structure)
        if refusal is not None and not scheme.broken_in_time(None):
            remarks.append(f"{scheme!r} does not apply. {refusal}.")
    if aliased:
        remarks.append(f"Gauss(r) on Fourier(dealias=True) also keeps {' and '.join(aliased)} to round-off.")
    if any(each.white for each in structure.noises):
        remarks.append(
            "With white noise, that order shows only once the step resolves the grid's highest mode."
        )
    return Advice(noise, time, time.strong_order(structure, noise), tuple(remarks), bool(structure.coords))


@lru_cache(maxsize=32)
def kind_of_noise(structure: Structure) -> NoiseKind:
    """Return how the noises commute with each other and with the drift."""
    if not structure.noises:
        return NoiseKind.ABSENT
    brackets = Brackets(structure)
    if not brackets.noises_commute():
        return NoiseKind.GENERAL
    return NoiseKind.COMMUTES_WITH_DRIFT if brackets.commute_with_drift() else NoiseKind.COMMUTATIVE


def _order(scheme: TimeScheme, structure: Structure, noise: NoiseKind) -> sp.Rational:
    return scheme.strong_order(structure, noise) or sp.Integer(1)


def _about_areas(structure: Structure, time: TimeScheme) -> list[str]:
    """Return why the areas of a commutative noise do not raise the order, if they do not."""
    if _order(time, structure, NoiseKind.COMMUTATIVE) > 1:
        return []
    if not time.is_implicit:
        return ["A noise has both a linear and a pointwise part, which rules out order 3/2."]
    brackets = Brackets(structure)
    if all(brackets.is_additive(flow) for flow in brackets.flows):
        return ["The area lowers the error but not the order, and more stages do not help."]
    return ["The area lowers the error but not the order. A strong noise needs Gauss(3, area=True) for that."]
