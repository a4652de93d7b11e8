"""What the tests of the proofs share: models, and a check of a law that uses nothing but SymPy."""

from functools import cache

import sympy as sp

import msgen
from msgen import d, dt, t, x

a, b = sp.symbols("a b", real=True)


@cache
def bundled(name):
    return msgen.load(name).model


def model(action, *fields, **options):
    return msgen.Model(action, fields, {s: 0.5 for s in (a, b) if action.has(s)}, **options)


def symbols(model, names):
    """The model's fields and parameters, by name."""
    functions = {f for z in model.fields for f in z.atoms(sp.core.function.AppliedUndef)}
    known = {s.name: s for s in (*functions, *model.parameters)}
    return [known[name] for name in names.split()]


def schrodinger(psi):
    """The free equation, in any dimension."""
    return sp.I * sp.conjugate(psi) * d(psi) - sum(sp.Abs(psi.diff(c)) ** 2 for c in psi.args[1:]) * dt


def wave(u):
    return (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt


def imbalance(density, flux, rates, coords=(x,), explicit=False):
    """d(density) + div(flux) along the flow dz = rates, which the test has written out by hand."""
    s = sp.Dummy(real=True)
    change = density.subs({z: z + s * rate for z, rate in rates.items()}, simultaneous=True)
    change = change.doit().diff(s).subs(s, 0).doit()
    if explicit:
        frozen = {f: sp.Dummy() for f in density.atoms(sp.Derivative) | set(rates)}
        change += density.xreplace(frozen).diff(t).xreplace({v: k for k, v in frozen.items()})
    return sp.simplify(sp.expand(change + sum(f.diff(c) for f, c in zip(flux, coords, strict=True))))


def differ_by_a_divergence(first, second, fields):
    difference = sp.expand(first - second)
    varied = sp.euler_equations(difference + sum(f**2 for f in fields), fields, list(fields[0].args))
    return all(sp.simplify(equation.lhs - 2 * f) == 0 for equation, f in zip(varied, fields, strict=True))
