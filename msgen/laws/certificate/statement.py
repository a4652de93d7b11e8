"""A reported law as one identity in the paths, with the combination of the equations that it equals."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import total_derivative
from msgen.algebra.polynomial import Poly, poly, total
from msgen.laws.certificate.identities import Identities
from msgen.laws.results import Law
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.structure import Structure


@dataclass(frozen=True)
class Statement:
    """∂ₜdensity + div flux − source = combination. Without a flux, up to a divergence."""

    density: sp.Expr
    flux: list[sp.Expr]
    source: sp.Expr
    combination: Poly


def stated(law: Law, identities: Identities) -> Statement | None:
    """None if no combination is found."""
    jet, balance = identities.jet, law.balance or law
    fluxes = [] if balance.flux is None else list(zip(balance.flux, *balance.flux_tilde or (), strict=True))
    sources = [law.balance.source, *law.balance.source_tilde] if law.balance else [sp.S.Zero]
    if sp.Tuple(*sp.flatten(fluxes)).has(sp.Integral):
        fluxes = []  # it has no closed form, so the script shows that there is one
    density, source, *flux = (_joined(parts, identities) for parts in ([law.density], sources, *fluxes))
    if None in (density, source, *flux):
        return None
    rates = (total_derivative(poly(f), jet, i) for i, f in ((jet.dimension, density), *enumerate(flux)))
    combination = identities.combination(total(rates) - poly(source), in_total=not flux)
    return None if combination is None else Statement(density, flux, source, combination)


def _joined(parts: Sequence[sp.Expr], identities: Identities) -> sp.Expr | None:
    """f + Σ f̃ dW, for a Law's coefficients of dt and of each dW. None if that needs the modes one by one."""
    structure = identities.structure
    drift, *noises = (_plain(part, structure) for part in parts)
    result = identities.read(drift)
    for k, (noise, f) in enumerate(zip(structure.noises, noises, strict=False)):
        profiles = [g for g in f.atoms(AppliedUndef) if g.name.startswith(f"sigma_{noise.name}")]
        if profiles:  # f is that of one mode, and is linear in it
            result += identities.read(f.xreplace(dict.fromkeys(profiles, noise.differential)))
        elif noise.modes is None or f == 0:
            result += identities.read(f) * identities.rates[1 + k]
        elif identities.by_mode:
            for m in range(noise.channels):
                own = f.xreplace({delta: sp.Integer(m in delta.args) for delta in f.atoms(sp.KroneckerDelta)})
                result += identities.read(own) * identities.path(k, m).diff(identities.jet.t)
        else:
            return None
    return real_parts(result)[0]


def _plain(e: sp.Expr, structure: Structure) -> sp.Expr:
    """With smooth paths, a multiplier λ stands for λ + λ̃ dW, and uₜ for u_dt + u_dW dW."""
    values, ends = {}, ["rough", *(str(noise.differential) for noise in structure.noises)]
    for f in e.atoms(AppliedUndef) - {field.user for field in structure.fields}:
        stem, _, end = f.name.rpartition("_")
        if end == "dt" and stem in structure.names:
            values[f] = structure.z[structure.names.index(stem)].diff(structure.time)
        elif end in ends and not stem.startswith("sigma"):
            values[f] = sp.S.Zero
    return e.xreplace(values)
