"""Densities that hold t or a noise's path W themselves. In Stratonovich's calculus W obeys the chain rule.

The path of a noise with modes is W(x) = Σₖ σₖ(x) Wₖ. Here it is an unknown function, like the profile.
"""

import sympy as sp

from msgen.algebra.calculus import derive, vary
from msgen.algebra.jet import SPARE_FIELD, path_of, path_symbol, symbol
from msgen.algebra.polynomial import ONE, ZERO, Poly, generator, poly, term, total
from msgen.laws.system import System


def path(system: System, part: int) -> sp.Expr:
    """Return the path of a noise: a symbol W, or an unknown function W(x) if the noise varies in space."""
    return system.over_space(system.structure.noises[part - 1], path_symbol(part - 1).name)


def with_paths(system: System, p: Poly) -> Poly:
    """Return p with W(x) for the symbol W of each noise that varies in space."""
    parts = {path_symbol(part - 1): part for part in system.parts[1:]}
    return p.subs({W: generator(path(system, part)) for W, part in parts.items()})


def slopes_of(system: System, e: sp.Expr, function: sp.Expr) -> dict[sp.Expr, tuple[int, ...]]:
    """Return a function of space and those of its derivatives that are in e, each with its directions."""
    found = (D for D in e.atoms(sp.Derivative) if D.expr == function)
    return {function: ()} | {D: tuple(map(system.calculus.x.index, D.variables)) for D in found}


def explicit_rate(system: System, p: Poly, part: int) -> Poly:
    """Return the coefficient of one differential in dp while the fields stand still."""
    if part == 0:
        return derive(p, {system.calculus.t: 1})
    W = path(system, part)
    profile = system.profiles[part]
    indices = {s: path_of(s) for s in p.symbols()}
    modes = {s: index[1] for s, index in indices.items() if index and index[0] == part - 1}
    rate = derive(p, {s: _mode_rate(system, part, mode) for s, mode in modes.items()}) if modes else ZERO
    if W.is_Symbol or not any(g.has(W) for g in p.generators()):
        return rate
    spare = {f: symbol(SPARE_FIELD, *J) for f, J in slopes_of(system, p.expr(), W).items()}
    varied = vary(poly(p.expr().xreplace(spare)), system.calculus.jet, {SPARE_FIELD: profile})
    return rate + varied.subs({s: generator(f) for f, s in spare.items()})


def _mode_rate(system: System, part: int, mode: int | None) -> Poly:
    """Return the rate of a path. That of Wₖ is 1 in mode k and 0 in others, so for any mode it is unknown."""
    if mode is None:
        return system.profiles[part]
    if system.is_generic(part):
        return generator(sp.Symbol(f"_p_mode{mode}", real=True))
    return ONE if system.mode == (part, mode) else ZERO


def by_modes(system: System, p: Poly) -> Poly:
    """Return p with each W(x) written as Σₖ σₖ(x) Wₖ. A refutation needs that: W(x) is not any function."""
    for part, noise in enumerate(system.structure.independent, 1):
        W = path(system, part)
        if noise.modes and not W.is_Symbol and p.expr().has(W):
            whole = total(poly(mode * path_symbol(part - 1, k)) for k, mode in enumerate(noise.modes))
            slopes = slopes_of(system, p.expr(), W).items()
            p = poly(p.expr().xreplace({f: system.calculus.D(whole, *J).expr() for f, J in slopes}))
    return p


def antiderivative(system: System, source: Poly, part: int) -> Poly | None:
    """Return a function of x, t and the paths that has this source as one part of its differential."""
    if part == 0:
        t = system.calculus.t
        groups = source.collected(lambda monomial: frozenset(item for item in monomial if item[0].has(t)))
        integrals = {m: sp.integrate(term(m).expr(), t, conds="none", meijerg=False) for m in groups}
        if any(integral.has(sp.Integral) for integral in integrals.values()):
            return None
        return total(groups[m] * poly(integral) for m, integral in integrals.items())
    W = generator(path(system, part))
    if not system.is_generic(part):
        return source * W
    first, *others = system.unknown_profiles(part).values()
    if source.expr().has(*others):  # only the first view of a noise has a path that a density can name
        return None
    slopes = slopes_of(system, source.expr(), first).items()
    return source.replace({f: system.calculus.D(W, *J) for f, J in slopes})
