"""Laws that hold t or a path W themselves: boosts, dilations, and decays and oscillations that are undone.

Take densities b, such as the known laws and their moments in x, of which one part of the differential is
db = A b ds up to divergences, for a constant matrix A and with s for t or for a W. Then exp(−As) b does not
change in that part. The largest such set is found for dt, and within it for each dW in turn. This only
proposes densities, each of which is then decided like any other.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy as sp

from msgen.algebra.calculus import variable
from msgen.algebra.jet import path_symbol
from msgen.algebra.linear import null_space
from msgen.algebra.polynomial import ZERO, Poly, dot, poly, total
from msgen.algebra.relations import Column, Weights, relations
from msgen.laws.candidates import Candidate, is_in_own_fields, mixture, momenta
from msgen.laws.decide import rate_of
from msgen.laws.names import word
from msgen.laws.paths import explicit_rate
from msgen.laws.system import System

_MOST_MODES = 4  # of a noise whose modes are undone one by one


def moments(system: System, laws: Sequence[Candidate]) -> tuple[list[Candidate], list[Candidate]]:
    """Return, from the laws of the noiseless action: the densities proposed for the dt part,
    and those for all.
    """
    trials = [b for b in _trials(system, laws) if is_in_own_fields(system, b.density)]
    dependent = relations(system.calculus, [_variations(system, b.density) for b in trials])
    trials = [b for k, b in enumerate(trials) if k not in dependent]
    found = noiseless = _undone(system, 0, system.calculus.t, trials)
    for part, noise in enumerate(system.structure.independent, 1):
        if 0 < len(noise.modes or ()) <= _MOST_MODES:
            for k, single in enumerate(system.modes(part)):
                found = _undone(single, part, path_symbol(part - 1, k), found)
        else:
            found = _undone(system, part, path_symbol(part - 1), found)
    return noiseless, found


def _trials(system: System, laws: Sequence[Candidate]) -> Iterator[Candidate]:
    """A law takes the name of the last of these that it holds."""
    structure = system.structure
    x = list(map(poly, system.calculus.x))
    names = list(map(word, structure.names))
    evolving = structure.evolving
    axes = [f"_{word(str(c))}" * (len(x) > 1) for c in structure.coords]
    translations = momenta(system, laws)
    yield from (replace(law, name=f"compensated_{law.name}") for law in (*laws, *translations))
    yield from (Candidate(f"mean_{names[a]}", variable(a), None) for a in evolving)
    pairs = ((a, b) for a in evolving for b in evolving if a < b and system.M[a][b])
    yield from (
        Candidate(f"product_{names[a]}_{names[b]}", variable(a) * variable(b), None) for a, b in pairs
    )
    # The integral of a potential's slope is a mass too, as in KdV.
    slopes = [law for law in laws if law.name.startswith(("shift", "integral")) and system.multipliers]
    masses = [law for law in laws if law.name == "mass"]
    for law in (*masses, *slopes, *(law for law in laws if law.name == "energy")):
        yield from (Candidate(f"boost{axis}", x[i] * law.density, None) for i, axis in enumerate(axes))
    yield from (Candidate("dilation", f * law.density, None) for f, law in zip(x, translations, strict=False))
    yield from (Candidate("pseudoconformal", f * f * law.density, None) for law in masses for f in x)


def _variations(system: System, p: Poly) -> Column:
    return system.calculus.euler(system.simplify(p))


def _undone(system: System, part: int, s: sp.Symbol, trials: Sequence[Candidate]) -> list[Candidate]:
    """Return the independent densities exp(−As) b."""
    basis, A = _closed(system, part, trials)
    if A.is_zero_matrix:
        return basis
    found = []
    for start, flow in sorted(_flows(system, A, s), key=lambda pair: pair[0]):
        weights = {j: w for j, w in enumerate(map(poly, flow)) if w}
        found.append(replace(mixture(weights, basis), name=basis[start].name))
    return found


def _closed(system: System, part: int, trials: Sequence[Candidate]) -> tuple[list[Candidate], sp.Matrix]:
    """Return a basis of the largest span of the trials that holds its own rates, and the matrix
    of those rates.
    """
    calculus = system.calculus
    basis = []
    columns = []
    for trial in trials:
        if trial.Q and system.implicit:  # constraints without a formula leave a rate no one form
            rate = explicit_rate(system, trial.density, part) - dot(trial.Q, system.F[part])
        else:
            rate = system.solutions.rules.reduce(rate_of(system, system.simplify(trial.density), part))
        if not calculus.increments_in(rate):
            basis.append(trial)
            columns.append((_variations(system, trial.density), _variations(system, rate)))
    while True:
        n = len(basis)
        found = relations(calculus, [own for own, _ in columns] + [rate for _, rate in columns])
        closed = {k - n: weights for k, weights in found.items() if k >= n}
        if len(closed) == n:
            return basis, sp.Matrix([[-closed[k].get(j, ZERO).expr() for j in range(n)] for k in range(n)])
        kept = {k: {j - n: w for j, w in weights.items() if j >= n} for k, weights in closed.items()}
        basis = [replace(mixture(weights, basis), name=basis[k].name) for k, weights in kept.items()]
        owns, rates = zip(*columns, strict=True)
        columns = [(_mixed(weights, owns), _mixed(weights, rates)) for weights in kept.values()]


def _mixed(weights: Weights, columns: Sequence[Column]) -> Column:
    labels = {label for j in weights for label in columns[j]}
    return {label: total(w * columns[j].get(label, ZERO) for j, w in weights.items()) for label in labels}


def _flows(system: System, A: sp.Matrix, s: sp.Symbol) -> Iterator[tuple[int, sp.Matrix]]:
    """Return rows c exp(−As), each with the last place at which c is not zero.

    They are found for each real eigenvalue, and for each pair a ± iω.
    """
    rate = sp.Dummy()
    unit = sp.eye(A.rows)
    defaults = {parameter.symbol: parameter.default for parameter in system.structure.parameters}
    characteristic = sum(c * rate**n for n, c in enumerate(reversed(A.charpoly().all_coeffs())))
    for factor, count in sp.factor_list(sp.numer(sp.together(characteristic)), rate)[1]:
        coefficients = sp.Poly(factor, rate).monic().all_coeffs()
        if len(coefficients) == 2:
            B = A + coefficients[1] * unit
            decay = sp.exp(coefficients[1] * s)
            flow = sum(((-s * B) ** n / math.factorial(n) for n in range(1, count)), unit)
            kernel = B**count
        elif len(coefficients) == 3:
            B = A + coefficients[1] / 2 * unit
            decay = sp.exp(coefficients[1] / 2 * s)
            square = sp.factor(coefficients[2] - coefficients[1] ** 2 / 4)
            grows = bool(square.xreplace(defaults).is_negative)
            omega = sp.sqrt(-square if grows else square).replace(
                sp.Abs, lambda f: f
            )  # the flow is even in ω
            even, odd = (sp.cosh, sp.sinh) if grows else (sp.cos, sp.sin)
            flow = even(omega * s) * unit - odd(omega * s) / omega * B
            kernel = B**2 + square * unit
        else:
            continue
        for start, c in null_space(kernel.T.applyfunc(sp.cancel)).items():
            yield start, decay * c.T * flow
