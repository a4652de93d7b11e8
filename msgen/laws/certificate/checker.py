"""The checks that are pasted into each certificate, after calculus.py. msgen never imports them.

They trust nothing that msgen supplies but what was typed. A check reads its claim from the list at the head
of the script, so that the list says what is checked.
"""

# mypy: allow-untyped-defs

import ast
import builtins
import itertools
import re
import sys
from pathlib import Path

import sympy as sp

from msgen.laws.certificate.calculus import (
    BY_DIVERGENCE,
    COORDINATES,
    DEPENDS,
    WAVES,
    D,
    Guarded,
    Mean,
    Operator,
    Table,
    along,
    d,
    derivatives_in,
    euler,
    imaginary,
    is_zero,
    multiplier,
    put,
    real,
    unknown,
    vary,
)

CLAIMS: dict[str, str] = {}  # a script has its own

# The checks

CHECKED: list[str] = []
FAILED: list[str] = []
PATHS: list[sp.Symbol] = []
SOLENOIDAL: list[tuple[sp.Symbol, ...]] = []  # the vectors of paths that have no divergence
MODES: dict[sp.Symbol, dict] = {}  # for the path of a noise with modes: the path of each mode, and its shape
MODEL: dict[str, "Equations"] = {}  # the equations "typed", "solved" and "first order"

IN_TOTAL = " It holds for the integral alone."
BY_MODE = " It needs the modes of the noise."
SOLVED = " It takes the equations in their solved form."
ROUND_OFF = " Numbers agree to 12 digits."
NOT_PERIODIC = r" The flux holds `(?P<jumping>[^`]+)`, and need not be periodic\."
NONZERO = r" It holds where `(?P<nonzero>[^`]+)` is not zero\."
PUSHED = r"The forces `(?P<forces>[^`]+)` act on its labels through pushes, and so equal `(?P<pushes>[^`]+)`"
LAW = (
    r"The density `(?P<density>[^`]+)` (is conserved|has the source `(?P<source>[^`]+)`)\."
    f"({IN_TOTAL})?({BY_MODE})?({SOLVED})?({NOT_PERIODIC})?({NONZERO})?"
)


def report(claim, faults):
    """Record that a claim was checked. It holds if there are no faults."""
    faults = list(faults)
    if claim not in CLAIMS:
        faults.append("it is not in the list of claims")
    print("FAILS:" if faults else "holds:", claim, flush=True)
    for fault in faults:
        print("   ", fault)
    CHECKED.append(claim)
    if faults:
        FAILED.append(claim)


def says(claim, sentence):
    return sentence in CLAIMS.get(claim, "")


def quoted(claim, pattern, group, default):
    """Return the value of a formula that the text of a claim quotes."""
    match = re.search(pattern, CLAIMS.get(claim, ""))
    value = eval(match[group]) if match and match[group] else default
    return sp.Tuple(*value) if isinstance(value, tuple) else sp.sympify(value)


def finish(unchecked):
    """Exit with 1 if a claim fails or was not checked, and with 2 if msgen found no identity for a result."""
    given = [equations.name for role, equations in MODEL.items() if role != "first order"]
    required = ["the equations", *given, "1-form law", "2-form law"]
    for claim in dict.fromkeys([*CLAIMS, *(name for name in required if name not in unchecked)]):
        if claim not in CHECKED:
            report(claim, ["nothing checked it"])
    for claim in unchecked:
        print("NOT CHECKED:", claim)
    if FAILED:
        print(f"{len(FAILED)} checks fail.")
        sys.exit(1)
    print("All other checks hold." if unchecked else "All checks hold.")
    sys.exit(2 if unchecked else 0)


def require(condition, fault):
    """Stop at a fault after which no check would mean anything."""
    if not condition:
        report("the script", [fault])
        sys.exit(1)


# Symbols


def coordinates(names):
    """Return time and the coordinates of space."""
    require(not COORDINATES, "the coordinates are declared twice")
    COORDINATES.extend(sp.Symbol(name, real=True) for name in names.split())
    return tuple(COORDINATES)


def wavenumbers(names):
    """Return the wavenumber of each coordinate of space."""
    require(not WAVES, "the wavenumbers are declared twice")
    for name, x in zip(names.split(), COORDINATES[1:], strict=True):
        WAVES[sp.Symbol(name, real=True)] = x
    return tuple(WAVES)


def new_unknown(name, *axes):
    require(name.isidentifier() and name not in DEPENDS, f"the name {name} is not free")
    return unknown(name, *axes)


def functions(names, of_time=()):
    """Return real functions of time and space. Those at the places `of_time` depend on time alone."""
    axes = [COORDINATES[:1] if a in of_time else COORDINATES for a in range(len(names.split()))]
    return tuple(new_unknown(name, *own) for name, own in zip(names.split(), axes, strict=True))


def path(name, *space):
    """Return the path of a noise. It is any function of time and of these coordinates."""
    PATHS.append(new_unknown(name, COORDINATES[0], *space))
    return PATHS[-1]


def modes(W, shapes):
    """Declare that W is the sum of shapes[k] W[k], and return the paths W[k].

    For a vector, W and `shapes` are lists with an entry for each component. All share the paths W[k].
    """
    components = dict(zip(W, shapes, strict=True)) if isinstance(W, list) else {W: shapes}
    first = next(iter(components))
    paths = [unknown(f"{first}[{k}]", COORDINATES[0]) for k in range(len(components[first]))]
    for component, own in components.items():
        require(component in PATHS and component not in MODES, f"the modes of {component} are declared twice")
        require("typed" not in MODEL, f"the modes of {component} are no part of the model as it was typed")
        MODES[component] = dict(zip(paths, map(sp.sympify, own), strict=True))
    return tuple(paths)


def components_of(W):
    """Return the paths that share their Brownian motions with W, and W among them."""
    return [V for V in PATHS if V == W or MODES.get(V, {}).keys() & MODES.get(W, {}).keys()]


def without_divergence(vector, unchecked):
    """Check that each mode of a vector of paths has no divergence. From then on `D` makes use of that.

    A script does not hold modes from data, so it can only say that it has not checked them.
    """
    claim = f"the divergence of {vector[0]}"
    space = COORDINATES[1:]
    require("typed" not in MODEL, f"{claim} is no part of the model as it was typed")
    require(set(vector) <= set(PATHS) and len(set(vector)) == len(space), f"{claim} is not that of a vector")
    if claim not in unchecked:
        require(vector[0] in MODES and set(vector) == set(components_of(vector[0])), f"{claim} needs modes")
        faults = []
        for Wk in MODES[vector[0]]:
            slopes = [sp.expand(D(MODES[W][Wk], x)) for W, x in zip(vector, space, strict=True)]
            divergence = sp.Add(*slopes)
            for slope in slopes if says(claim, ROUND_OFF) else []:
                divergence = without_round_off(divergence, slope)
            if not is_zero(divergence):
                faults.append(f"the mode of {Wk} has the divergence {divergence}")
        report(claim, faults)
    terms = [(W, x) for W, x in zip(vector, space, strict=True) if x in DEPENDS[W.name]]
    BY_DIVERGENCE[terms[0]] = terms[1:]
    SOLENOIDAL.append(tuple(vector))


def by_mode(f):
    """Return f with each noise whose modes are declared written out as its sum."""
    return put(f, {W: sum(shape * Wk for Wk, shape in own.items()) for W, own in MODES.items()})


def unknowns_in(f):
    return {u for u, _ in derivatives_in(f).values()}


def all_paths():
    return {*PATHS, *(Wk for own in MODES.values() for Wk in own)}


def noises_in(f):
    """Return the differentials dW in f, and their slopes."""
    found = derivatives_in(f).items()
    return [s for s, (W, axes) in found if W in all_paths() and COORDINATES[0] in axes]


# Equations


class Equations(tuple):
    """Real expressions that are zero on solutions. They are made only from an action or from what was typed.

    orders       how often each field is differentiated in time
    constraints  what `constraint` has derived from them
    """

    def __new__(cls, name, rows, fields):
        self = super().__new__(cls, [sp.sympify(row) for row in rows])
        self.name = name
        self.fields = tuple(fields)
        self.constraints = []
        self.orders = dict.fromkeys(fields, 0)
        for u, axes in derivatives_in(sp.Tuple(*self)).values():
            if u in self.orders:
                self.orders[u] = max(self.orders[u], axes.count(COORDINATES[0]))
        return self

    def leaders(self, f):
        """Return the highest time derivatives in f. They are differentials, with no value at an instant."""
        found = derivatives_in(f).items()
        highest = {u: max(order, 1) for u, order in self.orders.items()}
        return [s for s, (u, axes) in found if u in highest and axes.count(COORDINATES[0]) >= highest[u]]

    def restrictions(self):
        """Return the relations without differentials of fields."""
        return [*(row for row in self if not self.leaders(row)), *self.constraints]

    def potentials(self):
        """Return the fields that a constraint holds, but no equation undifferentiated, like φ in φₓ = u."""
        tied = unknowns_in(sp.Tuple(*self.restrictions()))
        bare = sp.Tuple(*(sp.expand(row) for row in self)).free_symbols if tied else set()
        return {u for u in self.fields if u in tied and u not in bare}

    def divisors(self):
        """Return what the equations divide by, as they stand or when they are solved for their unknowns."""
        found = singularities(sp.Tuple(*self), with_kinks=True)
        evolving = [row for row in self if self.leaders(row)]
        leaders = self.leaders(sp.Tuple(*evolving))
        if len(evolving) == len(leaders):
            found.append(sp.Matrix(evolving).jacobian(leaders).det())
        for row in [*self, *self.constraints]:
            wanted = self.leaders(row) or [u for u in self.fields if not self.orders[u] and row.has(u)]
            if len(wanted) == 1:
                found.append(row.diff(wanted[0]))
        return [f for f in found if not noises_in(f)]


def declare(role, equations):
    require(role not in MODEL, f"the {role} equations are declared twice")
    MODEL[role] = equations
    return equations


def real_rows(sides):
    """Return the real and the imaginary part of each side."""
    return [part(side) for side in sides for part in (real, imaginary)]


def typed_equations(sides, fields):
    """Return the real equations of sides(d) = 0, whose noise is Stratonovich's."""
    rows = [row for row in real_rows(sides(d)) if not is_zero(row)]
    return declare("typed", Equations("the typed equations", rows, fields))


def varied(name, action, forces, fields):
    """Return δ(action)/δu + F for each field u. The force on a complex ψ joins the variation by ψ̄."""
    column = dict.fromkeys(fields, sp.S.Zero)
    for field, force in forces:
        if field.is_Symbol:
            column[field] += force
        else:
            column[sp.expand(real(field))] += 2 * real(force)
            column[sp.expand(imaginary(field))] += 2 * imaginary(force)
    lagrangian = real(action)
    equations = Equations(name, [euler(lagrangian, u) + column[u] for u in fields], fields)
    equations.action = lagrangian
    equations.forces = list(column.values())
    return equations


def typed_action(action, forces, fields):
    return declare("typed", varied("the typed action", action, forces, fields))


def found_action(action, forces, fields):
    return varied("the found action", action, forces, fields)


def first_order_action(action, forces, fields):
    return declare("first order", varied("the first-order action", action, forces, fields))


def constraint(equations, weights, differential):
    """Return the coefficient of dt or of one dW in Σ weights[r] equations[r], which must hold no d(field).

    Such a sum is zero only if each of its coefficients is.
    """
    weighting = sp.Tuple(*weights.values())
    is_plain = not equations.leaders(weighting) and not noises_in(weighting)
    require(is_plain, "a constraint has a differential among its weights")
    known = equations.divisors() if singularities(weighting) else []
    faults = division_faults("", weighting, known, parameters_are_nonzero=True)
    require(not faults, f"the weights of a constraint are singular: {faults}")

    row = sp.expand(sum(weight * equations[r] for r, weight in weights.items()))
    leaders = equations.leaders(row)
    rest = row.xreplace(dict.fromkeys(leaders, 0))
    require(not leaders or is_zero(row - rest), "a constraint is taken from a row that holds d(field)")
    noises = noises_in(rest)
    if differential == 1:
        part = rest.xreplace(dict.fromkeys(noises, 0))
    else:
        own = [s for s in noises if unknowns_in(s) == unknowns_in(differential)]
        require(own == [differential], "a constraint is taken from a noise that is absent or has a slope")
        part = rest.diff(differential)
    equations.constraints.append(part)
    return part


def solved_equations(rows, symbols):
    """Check that each typed equation is multiplier(symbol, row), and return the rows.

    A symbol may be zero only at k = 0. The rows then say more than the typed equations, since they fix a
    constant of integration. So a claim that rests on them has to say so.
    """
    typed = MODEL["typed"]
    faults = []
    for row, given, symbol in zip(rows, typed, map(sp.sympify, symbols), strict=True):
        if symbol.free_symbols & set(COORDINATES) or derivatives_in(symbol):
            faults.append("a symbol is not constant")
        elif not factors([sp.numer(symbol).xreplace({sp.I: sp.S.One})]) <= set(WAVES):
            faults.append("a symbol may be zero")
        elif not is_zero(multiplier(symbol, row) - given):
            faults.append("a typed equation does not follow from its solved form")
    report(typed.name, faults)
    return declare("solved", Equations("the solved equations", rows, typed.fields))


# Itô's calculus


def ito_equations(sides, fields, stratonovich):
    """Check that the rows `stratonovich` say what Itô's equations sides(d) = 0 do, and return them."""
    parts = real_rows(sides(d))
    kept = [r for r, row in enumerate(parts) if not is_zero(row)]
    plain = Equations("the typed equations", [parts[r] for r in kept], fields)
    corrections = [sp.S.Zero] * len(plain)
    for W in (W for W in PATHS if components_of(W)[0] == W):
        for r, correction in enumerate(ito_corrections(sides, kept, plain, W)):
            corrections[r] += summed_over_modes(correction, W)

    faults = []
    if len(stratonovich) != len(plain):
        faults.append("the number of equations has changed")
    for r, (row, correction, claimed) in enumerate(zip(plain, corrections, stratonovich, strict=False)):
        difference = without_squared_sines(row + correction - claimed)
        if says("Itô's conversion", ROUND_OFF):
            difference = without_round_off(difference, without_squared_sines(correction))
        if not is_zero(difference):
            faults.append(f"equation {r} is off by {difference}")
    report("Itô's conversion", faults)
    return declare("typed", Equations(plain.name, stratonovich, fields))


def ito_corrections(sides, kept, plain, W):
    """Return what one mode σ of the noise W adds to the drift of each equation in Stratonovich's form.

    Let δ be the derivative along the kick that the mode gives to the fields. By Itô's formula, the drift of
    Itô's d(f) is that of Stratonovich's plus ½ δδf. The dW part N of an equation is zero, and so is δN.
    Subtracting ½ δN removes the kicks of the kicks, and N = 0 then gives the kicks themselves.
    """
    time = COORDINATES[0]
    shapes = {V: unknown(f"#shape {V}", *DEPENDS[V.name][1:]) for V in components_of(W)}
    kicks = {u: unknown(f"#kick {u}", *DEPENDS[u.name]) for u in plain.fields}
    second_kicks = {kick: unknown(f"#second {kick}", *DEPENDS[kick.name]) for kick in kicks.values()}

    def in_space(f, axes):
        return D(f, *(x for x in axes if x != time))

    def delta(f):
        """A noise moves a field of first order, and the velocity of a field of second order."""
        rates = {}
        for s, (u, axes) in derivatives_in(f).items():
            if u in second_kicks:
                rates[s] = in_space(second_kicks[u], axes)
            elif u in kicks and axes.count(time) == max(plain.orders[u] - 1, 0):
                rates[s] = in_space(kicks[u], axes)
        return along(f, rates)

    def noisy_part(row):
        found = derivatives_in(row)
        rates = {s: in_space(kicks[found[s][0]], found[s][1]) for s in plain.leaders(row)}
        rates |= {
            s: in_space(shapes[found[s][0]], found[s][1]) for s in noises_in(row) if found[s][0] in shapes
        }
        return along(row, rates)

    relations = [noisy_part(row) for row in plain]
    for row in plain.restrictions():
        if not noises_in(row):
            relations.append(delta(row) or delta(d(row)))
    values = solve_for(list(kicks.values()), relations)

    with_ito = real_rows(sides(lambda f: d(f) + delta(delta(f)) / 2))
    corrections = []
    for r, row in zip(kept, plain, strict=True):
        correction = sp.expand(with_ito[r] - row - delta(noisy_part(row)) / 2)
        corrections.append(put(correction, values))
    return corrections


def solve_for(wanted, relations):
    """Return formulas for those of the wanted unknowns that linear relations give point by point."""
    values = {}
    while True:
        for relation in sorted(map(sp.expand, relations), key=lambda f: len(unknowns_in(f) & set(wanted))):
            held = [s for s, (u, _) in derivatives_in(relation).items() if u in wanted]
            is_nonlocal = any(operator.has(*held) for operator in relation.atoms(Operator, Mean))
            solvable = [u for u in wanted if u in held and not is_zero(relation.diff(u))]
            if solvable and set(held) <= set(wanted) and not is_nonlocal:
                break
        else:
            return values
        u = solvable[0]
        formula = {u: -relation.xreplace({u: 0}) / relation.diff(u)}
        values = {v: put(value, formula) for v, value in values.items()} | formula
        relations = [put(f, formula) for f in relations]


def summed_over_modes(f, W):
    """Return the sum of f over the modes of W. For white noise there is no such sum, unless f is zero."""
    shapes = {V: sp.Symbol(f"#shape {V}", real=True) for V in components_of(W)}
    if W in MODES:
        return sp.Add(*(put(f, {shape: MODES[V][Wk] for V, shape in shapes.items()}) for Wk in MODES[W]))
    return put(f, {shapes[W]: 1}) if len(DEPENDS[W.name]) == 1 else f


def without_squared_sines(f):
    def is_squared_sine(g):
        return g.is_Pow and g.exp == 2 and isinstance(g.base, sp.sin)

    return sp.expand(sp.expand(f).replace(is_squared_sine, lambda g: 1 - sp.cos(g.base.args[0]) ** 2))


def without_round_off(difference, correction):
    """Drop each term of the difference that is below 1e-12 of the same term in the correction."""
    sizes = correction.as_coefficients_dict()
    terms = difference.as_coefficients_dict().items()
    return sp.Add(*(c * term for term, c in terms if abs(c) * 10**12 > abs(sizes.get(term, 0))))


# Division

CONTINUOUS = (
    *(sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.sech, sp.atan, sp.asinh, sp.erf, sp.erfc),
    *(sp.besselj, sp.besseli, sp.sinc, Table, Operator, Guarded, Mean),
)


def singularities(f, with_kinks=False):
    """Return expressions such that f is continuous wherever none of them is zero."""
    f = sp.sympify(f)
    if isinstance(f, Operator):
        poles = [g.base for g in f.args[0].atoms(sp.Pow) if not g.exp.is_nonnegative]
        return poles + singularities(f.args[1], with_kinks)
    found = [g for argument in f.args for g in singularities(argument, with_kinks)]
    if f.is_Pow:
        if not f.exp.is_nonnegative or (with_kinks and not f.exp.is_integer):
            found.append(f.base)
    elif f.is_Relational:
        found.append(f.lhs - f.rhs)
    elif isinstance(f, (sp.Max, sp.Min)):
        found += [a - b for a in f.args for b in f.args if a != b and with_kinks]
    elif isinstance(f, (sp.Abs, sp.asin, sp.acos)):
        kink = f.args[0] if isinstance(f, sp.Abs) else 1 - f.args[0] ** 2
        found += [kink] if with_kinks else []
    elif isinstance(f, (sp.log, sp.sign, sp.Heaviside, sp.DiracDelta, sp.coth, sp.csch)):
        found.append(f.args[0])
    elif isinstance(f, (sp.tan, sp.sec)):
        found.append(sp.cos(f.args[0]))
    elif isinstance(f, sp.atan2):
        found.append(f.args[0] ** 2 + f.args[1] ** 2)
    elif f.is_Function and not isinstance(f, (*CONTINUOUS, sp.Piecewise, sp.And, sp.Or, sp.Not)):
        found.append(f)
    return found


def factors(expressions):
    """Return the factors at whose zeros one of the expressions is zero, each with a fixed sign."""
    found = set()
    for f in set(map(sp.sympify, expressions)):
        for factor in sp.Mul.make_args(sp.factor(f)):
            base = factor.base if factor.is_Pow else factor
            if isinstance(base, (sp.Abs, sp.sign)):
                found |= factors([base.args[0]])
            elif not base.is_nonzero:
                found.add(-base if base.could_extract_minus_sign() else base)
    return found


def is_uniform(f):
    """Tell whether f holds only parameters, wavenumbers and time."""
    return not derivatives_in(f) and not f.has(*COORDINATES[1:]) and not is_zero(f)


def division_faults(claim, f, known, parameters_are_nonzero=False):
    """Name what f divides by, beyond the `known` divisors and the constants that the claim calls nonzero."""
    left = factors(singularities(f))
    if left:
        left -= factors(g for g in known if g != 0)
    stated = factors([quoted(claim, NONZERO, "nonzero", 1)])
    left = {g for g in left if not (is_uniform(g) and (g in stated or parameters_are_nonzero))}
    return [f"it divides by {g}, which may be zero on solutions" for g in sorted(left, key=str)]


def own_divisors(density, equations):
    """Return what the density itself divides by, but nothing that the constraints could make zero."""
    restrictions = equations.restrictions()
    tied = unknowns_in(sp.Tuple(*restrictions)) & set(equations.fields)
    found = factors(singularities(density, with_kinks=True))
    is_a_field = {g for g in found if g in equations.fields and g not in factors(restrictions)}
    return [g for g in found if g in is_a_field or not unknowns_in(g) & tied]


# Identities


def rounding_faults(*formulas):
    """Refuse floating-point numbers, since a large one would swallow the terms beside it."""
    return ["it holds a floating-point number"] if sp.Tuple(*formulas).has(sp.Float) else []


def combined(claim, combination, E, C, more_divisors=()):
    """Return combination(E, C), and the reasons why it might not be zero on solutions.

    It is first taken on placeholders, since a quotient such as C[0]/(φₓ − u) would cancel unseen.
    """
    faults = []
    if any(c not in E.constraints for c in C):
        faults.append("it uses a constraint that was not derived from the equations")
    labels = [unknown(f"#row {r}", *COORDINATES) for r in range(len(E) + len(C))]
    try:
        general = sp.sympify(combination(labels[: len(E)], labels[len(E) :]))
    except IndexError:
        return sp.S.Zero, [*faults, "it uses an equation or a constraint that there is not"]

    faults += rounding_faults(general)
    zeros = dict.fromkeys(labels, 0)
    divisors = [put(g, zeros) for g in singularities(general)]
    if any(g == 0 for g in divisors):
        faults.append("it divides by an equation or a constraint, or jumps where one is zero")
    elif divisors:
        reciprocals = sp.Tuple(*(1 / g for g in divisors))
        faults += division_faults(claim, reciprocals, [*E.divisors(), *more_divisors])
    if not faults and not is_zero(put(general, zeros)):
        faults.append("the combination does not vanish with the equations")
    return put(general, dict(zip(labels, [*E, *C], strict=True))), faults


def with_potentials(f):
    """Return f with each vector without divergence as a mean plus a curl, whose potentials vary freely."""
    values = {}
    for vector in SOLENOIDAL:
        for W in vector:
            values[W] = unknown(f"#mean of {W}", COORDINATES[0])
        for (V, x), (W, y) in itertools.combinations(zip(vector, COORDINATES[1:], strict=True), 2):
            potential = unknown(f"#potential of {V} and {W}", *DEPENDS[V.name])
            values[V] += D(potential, y)
            values[W] -= D(potential, x)
    return put(f, values) if values else f


def is_divergence(f):
    """Tell whether f is a divergence in space: its variations are zero, and at rest it is a sum of waves."""
    time = COORDINATES[0]
    f = sp.expand(f)
    if f.has(Mean) and is_zero(Mean(f)):
        return True
    f = sp.expand(with_potentials(f))
    separate = {}  # each time derivative counts as a function of its own
    varying = set()
    for s, (u, axes) in derivatives_in(f).items():
        own = unknown(u.name + "'" * axes.count(time), *DEPENDS[u.name])
        separate[s] = D(own, *(x for x in axes if x != time))
        if len(DEPENDS[u.name]) > 1:
            varying.add(own)
    f = f.xreplace(separate)
    if not all(is_zero(euler(f, u)) for u in varying):
        return False
    at_rest = put(f, dict.fromkeys(varying, 0))
    terms = sp.Add.make_args(sp.expand(at_rest.rewrite([sp.sin, sp.cos], sp.exp)))
    return is_zero(at_rest) or all(map(is_wave, terms)) or (f.has(Mean) and is_zero(Mean(at_rest)))


def is_wave(term):
    """Tell whether the term is c exp(i k·x) with a real k that is not zero."""
    k = [sp.expand(term.diff(x) / (sp.I * term)) for x in COORDINATES[1:]]
    return any(own != 0 for own in k) and not sp.Tuple(*k).has(sp.I, sp.nan, *COORDINATES)


def balance_faults(claim, rest, flux):
    """Check that rest + div(flux) is zero. Without a flux, the rest must be some divergence."""
    inexact = rounding_faults(rest, *flux)
    if inexact:
        return inexact
    if not flux and len(COORDINATES) > 1:
        if not says(claim, IN_TOTAL):
            return ["there is no flux, and the claim does not say that it is about the integral"]
        return [] if is_divergence(rest) else ["what is left is no divergence"]
    if len(flux) != len(COORDINATES) - 1:
        return ["the flux does not have one component for each direction"]
    divergence = sum(D(f, x) for f, x in zip(flux, COORDINATES[1:], strict=True))
    return [] if is_zero(rest + divergence) else ["the identity is false"]


# The laws of densities


class Divergence(sp.Function):
    """A divergence that is not carried out, so that `check_law` can see the flux."""


def div(flux):
    return Divergence(*flux) if flux else sp.S.Zero


def check_law(claim, law, combination, E, C):
    """Check that law = d(density) + div(flux) − source is what the claim says, and is combination(E, C)."""
    typed = MODEL["typed"]
    allowed = MODEL.get("solved") if says(claim, SOLVED) else typed
    require(isinstance(E, Equations), f"the equations of {claim} were not derived from the model")
    faults = [] if E is allowed else ["it does not use the equations as they were typed"]

    divergence = next(iter(law.atoms(Divergence)), sp.S.Zero)
    flux = divergence.args
    density = quoted(claim, LAW, "density", 0)
    source = quoted(claim, LAW, "source", 0)
    if not re.fullmatch(LAW, CLAIMS.get(claim, "")) or not is_zero(law - divergence - d(density) + source):
        faults.append("the density or the source is not that of the claim")
    else:
        faults += statement_faults(density, source, E)

    faults += rounding_faults(law, density, source)
    own = own_divisors(density, E)
    statement = sp.Tuple(density, source, *flux)
    if singularities(statement):
        faults += division_faults(claim, statement, [*E.divisors(), *own])
    right, combination_faults = combined(claim, combination, E, C, own)
    rest = law - divergence - right
    if says(claim, BY_MODE):
        rest = by_mode(rest)
        flux = [by_mode(f) for f in flux]
    rest = sp.expand(rest)
    faults += combination_faults + flux_faults(claim, flux, rest, E) + balance_faults(claim, rest, flux)
    report(claim, faults)


def statement_faults(density, source, E):
    """Refuse a law that is true but says nothing."""
    faults = []
    if not unknowns_in(density) & set(E.fields) or is_zero(d(density)):
        faults.append("the density holds no field")
    if E.leaders(density) or noises_in(density):
        faults.append("the density holds a differential")
    if E.leaders(source):
        faults.append("the source holds the differential of a field")
    strangers = unknowns_in(sp.Tuple(density, source)) - {*E.fields, *all_paths()}
    if strangers:
        faults.append(f"the law holds {listing(strangers)}, which is no typed field")
    return faults


def flux_faults(claim, flux, rest, E):
    """Refuse a flux that may differ at the two ends of a period, unless the claim says so.

    A flux that is not given is made of the symbols in the `rest`, whose divergence it is.
    """
    whole = sp.Tuple(*flux) if flux else rest
    faults = []
    strangers = unknowns_in(whole) - {*MODEL["typed"].fields, *all_paths()}
    if strangers:
        faults.append(f"the flux holds {listing(strangers)}, which is no typed field")
    if flux and whole.has(Operator):
        faults.append("the flux is not local")
    if whole.atoms(sp.atan2) - sp.Tuple(*E).atoms(sp.atan2):
        faults.append("the flux holds an angle, which may wind")

    potentials = E.potentials()
    jumping = whole.free_symbols & set(COORDINATES[1:])
    for u, axes in derivatives_in(whole).values():
        if u in potentials and (not flux or set(axes) <= {COORDINATES[0]}):
            jumping.add(u)
    jumping -= quoted(claim, NOT_PERIODIC, "jumping", 0).free_symbols
    if jumping:
        faults.append(f"the flux holds {listing(jumping)}, so it need not be periodic")
    return faults


def listing(symbols):
    return ", ".join(sorted(map(str, symbols)))


# The action


def check_rows(rows):
    """Check that the rows are the equations of the first-order action."""
    E = MODEL["first order"]
    agree = len(rows) == len(E) and all(is_zero(row - own) for row, own in zip(rows, E, strict=True))
    report("the equations", [] if agree else ["the rows are not the variations of the action"])


def check_lift(equations, lift):
    """Check that with the `lift` in place of the added fields, the first-order equations are these."""
    E = MODEL["first order"]
    faults = []
    if E.fields != (*equations.fields, *lift) or unknowns_in(sp.Tuple(*lift.values())) & set(lift):
        faults.append("the lift does not define each added field by the others")
    expected = [*equations, *(0 for _ in lift)]
    if not all(is_zero(put(row, lift) - own) for row, own in zip(E, expected, strict=False)):
        faults.append("the equations differ")
    report(equations.name, faults)


def check_recovery(equations, combinations, C):
    """Check that each of the equations is a combination of the first-order equations and constraints."""
    claim = equations.name
    faults = []
    if len(combinations) != len(equations):
        faults.append("not every equation has a combination")
    for r, (row, combination) in enumerate(zip(equations, combinations, strict=False)):
        right, own_faults = combined(claim, combination, MODEL["first order"], C, equations.divisors())
        faults += own_faults
        if not is_zero(row - right):
            faults.append(f"equation {r} is not its combination")
    report(claim, faults)


def check_clebsch(typed, combinations, found, C):
    """Check that each typed equation is a combination of the found ones, plus its pushes, less its forces.

    A push is a function that stands in the forces of the found action alone. Without pushes nothing is given.
    """
    claim = typed.name
    require(found.name == "the found action", "the found equations were not derived from an action")
    nothing = (0,) * len(typed)
    forces = quoted(claim, PUSHED, "forces", nothing)
    pushes = quoted(claim, PUSHED, "pushes", nothing)
    free = unknowns_in(sp.Tuple(*found.forces)) - unknowns_in(found.action) - set(typed.fields)
    divisors = [*typed.divisors(), quoted(claim, NONZERO, "nonzero", 1)]
    faults = []
    if not len(combinations) == len(forces) == len(pushes) == len(typed):
        faults.append("not every equation has a combination")
    if not all(is_zero(put(push, dict.fromkeys(free, 0))) for push in pushes):
        faults.append("something is given without a push")
    if unknowns_in(forces) - {*typed.fields, *all_paths()}:
        faults.append("a force holds a field that was not typed")
    for r, (row, combination, push, force) in enumerate(
        zip(typed, combinations, pushes, forces, strict=False)
    ):
        right, own_faults = combined(claim, combination, found, C, divisors)
        faults += own_faults
        if not is_zero(row - right - push + force):
            faults.append(f"equation {r} is not its combination")
    report(claim, faults)


def tangent(f, a):
    """Return the change of f along a tangent a to the fields of the first-order action."""
    return vary(f, dict(zip(MODEL["first order"].fields, a, strict=True)))


def form_faults(form, *tangents):
    """Refuse a form that is zero, and tangents that are not arbitrary functions."""
    E = MODEL["first order"]
    everything = [*E.fields, *(u for a in tangents for u in a)]
    kinds = [DEPENDS.get(u.name) if u.is_Symbol else None for u in everything]
    are_free = None not in kinds and kinds == kinds[: len(E)] * (1 + len(tangents))
    are_new = not unknowns_in(sp.Tuple(*E)) & set(everything[len(E) :])
    require(are_free and are_new and len(set(everything)) == len(everything), "a tangent is not arbitrary")
    return ["the form is zero"] if is_zero(form) else rounding_faults(form)


def check_one_form(form, flux, a):
    """Check that d(form) + div(flux) = δL + F·a − E·a, where δL is the change of the action along a."""
    E = MODEL["first order"]
    faults = form_faults(form, a)
    work = sum((force - row) * u for force, row, u in zip(E.forces, E, a, strict=True))
    rest = d(form) - tangent(E.action, a) - work
    report("1-form law", faults + balance_faults("1-form law", rest, flux))


def check_two_form(form, flux, a, b):
    """Check that d(form) + div(flux) = curl(E) − curl(F), where curl(G) = a·G′[b] − b·G′[a].

    Here curl(E) is zero for tangents that solve the linearised equations. Under uniform damping the source
    −curl(F) is a multiple of the form, which is the conformal law.
    """
    E = MODEL["first order"]
    faults = form_faults(form, a, b)

    def curl(rows):
        return sum(u * tangent(G, b) - v * tangent(G, a) for G, u, v in zip(rows, a, b, strict=True))

    rest = d(form) - curl(E)
    source = 0 if says("2-form law", "is conserved") else -curl(E.forces)
    report("2-form law", faults + balance_faults("2-form law", rest - source, flux))
    if "conformal law" in CLAIMS:
        rate = quoted("conformal law", r"at the rate `(?P<rate>[^`]+)`", "rate", 0)
        faults += [] if is_uniform(rate) else ["the rate is not uniform"]
        report("conformal law", faults + balance_faults("conformal law", rest + rate * form, flux))


# The text of the script

VOCABULARY = (
    "sp dt d D div multiplier Mean Guarded Table coordinates wavenumbers functions path modes "
    "typed_equations ito_equations typed_action found_action first_order_action constraint "
    "solved_equations check_rows check_lift check_recovery check_one_form check_two_form "
    "without_divergence check_clebsch check_law finish WITHOUT_IDENTITY"
)
REUSED = ("density", "flux", "source", "combination")
TAKE_A_NAME = ("coordinates", "wavenumbers", "functions", "path", "sp.Symbol", "check_law")
FROM_SYMPY = "Symbol Rational sqrt diff Piecewise Max Min Eq Ne ITE"
FORMULAS = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp),
    *(ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Lambda, ast.arguments, ast.arg),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def audit():
    """Check that the rest of this file only names formulas and calls the checks, and that it ends in finish.

    So no name of the calculus or of the model is given a second meaning, and no verdict is written by hand.
    """
    if "__file__" not in globals():
        print("The script is not run from a file, so it cannot read its own text.")
        return
    statements = ast.parse(Path(__file__).read_text(encoding="utf-8")).body
    start = [ast.unparse(statement) for statement in statements].index("audit()")
    written = next(statement.value for statement in statements if isinstance(statement, ast.Assign))
    require([key.value for key in written.keys] == list(CLAIMS), "a claim is listed twice, or is withdrawn")
    taken = {*globals(), *vars(builtins)}
    known = set(VOCABULARY.split())
    for statement in statements[start + 1 :]:
        place = f"line {statement.lineno}"
        require(isinstance(statement, (ast.Assign, ast.Expr)), f"{place} is neither a formula nor a check")
        audit_formula(statement.value, known, place)
        targets = getattr(statement, "targets", [])
        for node in (node for target in targets for node in ast.walk(target)):
            require(isinstance(node, (ast.Name, ast.List, ast.Tuple, ast.Store)), f"{place} alters a value")
            if isinstance(node, ast.Name):
                require(node.id in REUSED or node.id not in taken | known, f"{place} rebinds {node.id}")
                known.add(node.id)
    require(ast.unparse(statements[-1]).startswith("finish("), "the script does not end with finish")
    for claim, text in CLAIMS.items():
        for formula in text.split("`")[1::2]:
            audit_formula(ast.parse(formula, mode="eval").body, known - set(REUSED), f"the claim {claim}")


def audit_formula(formula, known, place):
    arguments = {node.arg for node in ast.walk(formula) if isinstance(node, ast.arg)}
    require(arguments <= {"E", "C", "d"}, f"{place} rebinds {listing(arguments)}")
    calls = (node for node in ast.walk(formula) if isinstance(node, ast.Call) and node.args)
    names = [call.args[0] for call in calls if ast.unparse(call.func) in TAKE_A_NAME]
    for node in ast.walk(formula):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in names
        require(isinstance(node, FORMULAS) and not is_text, f"{place} is no plain formula")
        if isinstance(node, ast.Name):
            require(node.id in known | arguments, f"{place} uses {node.id}, which is no part of the model")
        if isinstance(node, ast.Attribute):
            value = getattr(sp, node.attr, None) if ast.unparse(node.value) == "sp" else None
            is_mathematics = isinstance(value, (sp.FunctionClass, sp.Expr)) and value is not sp.Function
            is_listed = value is not None and node.attr in FROM_SYMPY.split()
            require(is_mathematics or is_listed, f"{place} uses {ast.unparse(node)}")
