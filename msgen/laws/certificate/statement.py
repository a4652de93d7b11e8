"""A reported law as one identity in the typed fields, with the caveats that its claim has to make."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import fields_in, places, substitute, total_derivative, with_slope_as
from msgen.algebra.means import means_in
from msgen.algebra.polynomial import Poly, poly, total
from msgen.laws.certificate.identities import Identities
from msgen.laws.certificate.relations import Paths, Relations, typed_vocabulary
from msgen.laws.results import Law
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.integrals import as_density
from msgen.symbolic.structure import Structure


@dataclass(frozen=True)
class Statement:
    """∂ₜdensity + div flux − source = combination. Without a flux, it holds up to a divergence."""

    density: sp.Expr
    flux: list[sp.Expr]
    source: sp.Expr
    combination: Poly
    jumping: list[sp.Symbol]  # the coordinates and potentials that keep the flux from being periodic
    nonzero: sp.Expr  # the product of the constants that it divides by


def stated(law: Law, identities: Identities, by_mode: bool) -> Statement | None:
    """Return the law as an identity, or None if none is found. `by_mode` writes each noise out as its sum."""
    paths = Paths(law._structure)
    relations = identities.relations
    balance = law.balance or law
    sources = [law.balance.source, *law.balance.source_tilde] if law.balance else [sp.S.Zero]
    fluxes = [] if balance.flux is None else list(zip(balance.flux, *balance.flux_tilde or (), strict=True))
    if sp.Tuple(*sp.flatten(fluxes)).has(sp.Integral):
        fluxes = []  # it has no closed form, so the script shows that there is one
    meant = as_density(law.density, law._structure.coords)
    density, source, *flux = (_joined(parts, paths, by_mode) for parts in ([meant], sources, *fluxes))
    if None in (density, source, *flux) or not _is_typed(sp.Tuple(density, source), law._structure):
        return None
    if not _is_typed(sp.Tuple(*flux), law._structure):
        flux = []

    jet = relations.jet
    divergence = total(total_derivative(poly(f), jet, i) for i, f in enumerate(flux))
    left = total_derivative(poly(density), jet, jet.dimension) + divergence - poly(source)
    found = identities.combination(paths.by_mode(left) if by_mode else left, in_total=not flux)
    if found is None:
        return None
    combination, rest = found
    formulas = sp.Tuple(density, source, *flux, combination.expr())
    nonzero = constant_divisors(formulas, [relations], density)
    if nonzero is None:
        return None
    if flux:
        jumping = _jumping([paths.by_mode(poly(f)) if by_mode else poly(f) for f in flux], relations)
    else:
        jumping = _jumping([rest], relations, slopes_too=True)
    return Statement(density, flux, source, combination, jumping, nonzero)


def _is_typed(expression: sp.Basic, structure: Structure) -> bool:
    return all(a < typed_vocabulary(structure).jet.size for a in fields_in(expression))


def _joined(parts: Sequence[sp.Expr], paths: Paths, by_mode: bool) -> sp.Expr | None:
    """Return f + Σ f̃ dW for a Law's coefficients of dt and of each dW, or None if that needs `by_mode`."""
    structure = paths.structure
    drift, *noises = (_with_smooth_paths(part, structure) for part in parts)
    result = paths.read(drift)
    views = {}  # by the profile that stands for any one of their modes
    if any(noise.modes is not None for noise in structure.noises):
        user = Translator(System(structure))
        views = {user.profile(k): noise.differential for k, noise in enumerate(structure.noises, 1)}
    for k, (noise, f) in enumerate(zip(structure.independent, noises, strict=False)):
        if f.has(*views):  # f is that of one mode, and is linear in it
            result += paths.read(f.xreplace(views))
        elif noise.modes is None or f == 0:
            result += paths.read(f) * paths.rates[1 + k]
        elif by_mode:
            for m in range(noise.channels):
                own = f.xreplace({delta: sp.Integer(m in delta.args) for delta in f.atoms(sp.KroneckerDelta)})
                result += paths.read(own) * paths.path(k, m).diff(structure.jet.t)
        else:
            return None
    return _without_added_fields(real_parts(result)[0], paths)


def _with_smooth_paths(e: sp.Expr, structure: Structure) -> sp.Expr:
    """Return e with uₜ for u_dt + u_dW dW, and with a multiplier λ for λ + λ̃ dW."""
    endings = ["rough", *(str(noise.differential) for noise in structure.noises)]
    values = {}
    for f in e.atoms(AppliedUndef) - {field.user for field in structure.fields}:
        stem, _, ending = f.name.rpartition("_")
        if ending == "dt" and stem in structure.names:
            values[f] = structure.z[structure.names.index(stem)].diff(structure.time)
        elif f.name.endswith(tuple(f"_{each}" for each in endings)) and not stem.startswith("sigma"):
            values[f] = sp.S.Zero
    return e.xreplace(values)


def _without_added_fields(e: sp.Expr, paths: Paths) -> sp.Expr:
    """Return e with each field that msgen added replaced by its definition, and φₓ by u if φₓ = u."""
    structure = paths.structure
    if _is_typed(e, structure):
        return e
    defined = [field for field in structure.fields if field.definition is not None]
    definitions = {field.components[0]: poly(paths.read(field.definition)) for field in defined}
    p = substitute(poly(e), structure.jet, definitions)
    for potential, field, i in structure.potentials:
        p = with_slope_as(p, potential, i, field)
    return p.expr()


def _jumping(flux: Sequence[Poly], relations: Relations, slopes_too: bool = False) -> list[sp.Symbol]:
    """Return the coordinates in the flux, and the potentials that it holds without a derivative in space."""
    jet = relations.jet
    whole = sp.Tuple(*(f.expr() for f in flux))
    potentials = set()
    for a, J in places(whole).values():
        if a in relations.potentials and (slopes_too or set(J) <= {jet.dimension}):
            potentials.add(a)

    # The coordinates that a path depends on do not count.
    paths = whole.atoms(sp.Derivative, AppliedUndef)
    explicit = whole.xreplace({f: sp.Dummy() for f in paths}).free_symbols
    return [*(x for x in jet.x if x in explicit), *(jet.z[a] for a in sorted(potentials))]


def constant_divisors(
    formulas: sp.Basic, equations: Sequence[Relations], density: sp.Expr = sp.S.Zero
) -> sp.Expr | None:
    """Return the product of the constants that the formulas divide by.

    The result is None if they divide by a function of space that neither the equations nor the density
    divide by, since the script would refuse that.
    """
    divisors = _factors(power.base for power in formulas.atoms(sp.Pow) if not power.exp.is_nonnegative)
    constants = {f for f in divisors if not places(f) and not f.has(*equations[0].jet.x)}
    varying = divisors - constants
    if varying and varying.difference(*(_known_divisors(relations, density) for relations in equations)):
        return None
    return sp.Mul(*constants)


def _known_divisors(relations: Relations, density: sp.Expr) -> set[sp.Expr]:
    """Return the factors at which the equations or the density are singular, or cannot be solved."""
    everything = sp.Tuple(density, *(row.expr() for row in relations.rows))
    known = [power.base for power in everything.atoms(sp.Pow) if not power.exp.is_Integer or power.exp < 0]
    known += [f.args[0] for f in everything.atoms(sp.log, sp.Abs)]
    evolving = [row for row in relations.rows if relations.leaders(row)]
    leaders = list({s: None for row in evolving for s in relations.leaders(row)})
    if len(evolving) == len(leaders):
        known.append(sp.Matrix([[row.diff(s).expr() for s in leaders] for row in evolving]).det())
    for row in [*relations.rows, *(constraint.value for constraint in relations.constraints)]:
        auxiliary = [s for s, (a, J) in places(row).items() if not J and not relations.orders[a]]
        wanted = relations.leaders(row) or auxiliary
        if len(wanted) == 1:
            known.append(row.diff(wanted[0]).expr())
    return _factors(known)


def _factors(expressions: Iterable[sp.Expr]) -> set[sp.Expr]:
    """Return the factors that may be zero, each with a fixed sign."""
    found = set()
    for given in set(expressions):
        expression = poly(given).expr() if means_in(given) else given
        for factor in sp.Mul.make_args(sp.factor(expression)):
            base = factor.base if factor.is_Pow else factor
            if isinstance(base, sp.Abs):
                found |= _factors([base.args[0]])
            elif not base.is_nonzero:
                found.add(-base if base.could_extract_minus_sign() else base)
    return found
