"""The calculus that is pasted into each certificate. msgen never imports it, and it imports no msgen."""

# mypy: allow-untyped-defs

from functools import reduce

import sympy as sp

# The calculus

BY_DIVERGENCE: dict[tuple, list] = {}  # for u and x with uₓ + Σ vᵧ = 0, each of those v and y
COORDINATES: list[sp.Symbol] = []  # time, and then space
DEPENDS: dict[str, tuple] = {}  # the coordinates on which each unknown function depends
WAVES: dict[sp.Symbol, sp.Symbol] = {}  # the coordinate of each wavenumber
dt = 1


def unknown(name, *coordinates):
    """Return a real function of the coordinates. Each derivative of it is a symbol too: "u,t,x" is u_tx."""
    DEPENDS[name] = coordinates
    return sp.Symbol(name, real=True)


def derivatives_in(f):
    """Return the symbols of f that are unknowns or their derivatives, each with the unknown and
    the directions.
    """
    words = {s: s.name.split(",") for s in sp.sympify(f).free_symbols}
    ours = {s: [sp.Symbol(word, real=True) for word in w] for s, w in words.items() if w[0] in DEPENDS}
    return {s: (u, directions) for s, (u, *directions) in ours.items()}


def along(f, rates):
    """Return the rate of change of f as each symbol s changes at rates[s]."""
    f = sp.sympify(f)
    e = sp.Dummy(real=True)
    if f.is_Atom:
        return sp.sympify(rates.get(f, 0))
    if f.is_Add:
        return sp.Add(*(along(term, rates) for term in f.args))
    if f.is_Mul:
        return sp.Add(
            *(along(g, rates) * sp.Mul(*f.args[:k], *f.args[k + 1 :]) for k, g in enumerate(f.args))
        )
    if f.is_Pow and f.exp.is_number:
        return f.exp * f.base ** (f.exp - 1) * along(f.base, rates)
    return f.xreplace({s: s + e * rate for s, rate in rates.items()}).diff(e).xreplace({e: 0})


def D(f, *coordinates):
    """Return the total derivative by each of the coordinates."""
    for c in coordinates:
        rates = {
            s: sp.Symbol(",".join([u.name, *sorted(map(str, [*directions, c]))]), real=True)
            for s, (u, directions) in derivatives_in(f).items()
            if c in DEPENDS[u.name]
        }
        for s, (u, directions) in derivatives_in(f).items() if BY_DIVERGENCE else ():
            if (u, c) in BY_DIVERGENCE:
                rates[s] = -sp.Add(*(D(v, x, *directions) for v, x in BY_DIVERGENCE[u, c]))
        means = {mean: sp.Dummy(real=True) for mean in sp.sympify(f).atoms(Mean) if c != COORDINATES[0]}
        f = along(sp.sympify(f).xreplace(means), rates | {c: 1})
        f = f.xreplace({mask: mean for mean, mask in means.items()})
    return f


def d(f):
    """Return the Stratonovich differential of f, divided by dt."""
    return D(f, COORDINATES[0])


def images(f, values):
    """Return the same derivative of values[u] for each derivative of an unknown u in f."""
    return {s: D(values[u], *directions) for s, (u, directions) in derivatives_in(f).items() if u in values}


def put(f, values):
    """Return f with values[u] in place of each unknown u."""
    return sp.sympify(f).xreplace(images(f, values))


def vary(f, changes):
    """Return the change of f, to first order, as each unknown u changes by changes[u]."""
    return along(f, images(f, changes))


def euler(f, u):
    """Return the variation of the integral of f by u: vary, and integrate by parts."""
    test = unknown("#test", *DEPENDS[u.name])
    variation = by_parts(vary(f, {u: test}), test)
    return variation if len(DEPENDS[u.name]) == len(COORDINATES) else Mean(variation)


def by_parts(f, test):
    """Return the g for which f, which is linear in the test function, is g * test plus a divergence."""
    own = {s: directions for s, (u, directions) in derivatives_in(f).items() if u == test}
    operators = {
        n: sp.Dummy(real=True) for n in f.atoms(sp.Function) if hasattr(n, "adjoint_on") and n.has(*own)
    }
    f = f.xreplace(operators)
    local = [(-1) ** len(directions) * D(f.diff(s), *directions) for s, directions in own.items()]
    return sp.Add(
        *local, *(by_parts(n.args[-1] * n.adjoint_on(f.diff(s)), test) for n, s in operators.items())
    )


def real(f):
    """Return the real part. Every symbol is real, and so is every function of them that does not hold I."""
    return (f + sp.sympify(f).xreplace({sp.I: -sp.I})) / 2


def imaginary(f):
    return real(-sp.I * f)


def without_an_inverse(f):
    """Return P g + h for f = g + P⁻¹h, where P is an invertible operator such as 1 − ∂², or else None."""
    for core in {operator.args[0] for operator in f.atoms(Operator)}:
        if not (1 / core).is_polynomial(*WAVES) or not (1 / core).is_positive:
            continue
        inverses = {n: sp.Dummy() for n in f.atoms(Operator) if n.args[0] == core}
        masked = f.xreplace(inverses)
        weights = {n: masked.diff(s) for n, s in inverses.items()}
        constant = sp.Tuple(*weights.values())
        if not derivatives_in(constant) and not constant.has(*COORDINATES[1:], *inverses.values()):
            g = masked.xreplace(dict.fromkeys(inverses.values(), 0))
            return multiplier(1 / core, g) + sum(c * n.args[1] for n, c in weights.items())
    return None


def over_one_pole(f):
    """Return f with all its poles at k = 0 of the same order, by ∂⁻¹g = ∂⁻²gₓ."""
    for k, x in WAVES.items():
        powers = {n: sp.S(n.args[0].as_powers_dict().get(k, 0)) for n in f.atoms(Operator)}
        poles = {n: power for n, power in powers.items() if power.is_Integer and power < 0}
        deeper = {}
        for n, power in poles.items():
            steps = power - min(poles.values())
            symbol = Operator.symbol_of(n.args[0]) / (sp.I * k) ** steps
            deeper[n] = multiplier(symbol, D(n.args[1], *[x] * steps))
        f = f.xreplace(deeper)
    return f


def without_idle_delta(term):
    """Return the term with g δ(g) = 0 and g δ′(g) = −δ(g), unless it has a pole."""
    powers = term.as_powers_dict()
    if any(not sp.S(power).is_positive for power in powers.values()):
        return term
    for delta, power in powers.items():
        if isinstance(delta, sp.DiracDelta) and power == 1:
            g = delta.args[0]
            order = sum(delta.args[1:])
            if order == 0 and (g in powers or sp.Abs(g) in powers):
                return sp.S.Zero
            if g in powers:
                return without_idle_delta(-order * sp.DiracDelta(g, order - 1) * term / (g * delta))
    return term


def is_zero(f):
    """Tell whether f is shown to be zero identically."""
    f = sp.expand(sp.expand(f).replace(lambda e: hasattr(e, "cancelled"), lambda e: e.cancelled()))
    f = f.replace(lambda e: e.is_Pow and e.exp.is_Add, lambda e: sp.Mul(*(e.base**n for n in e.exp.args)))
    if f.has(sp.DiracDelta):
        f = sp.Add(*map(without_idle_delta, sp.Add.make_args(f)))
    if f == 0 or sp.expand(sp.together(f).as_numer_denom()[0]) == 0:
        return True
    if f.has(Mean) and sp.expand(sp.together(f.replace(Mean, balanced_mean)).as_numer_denom()[0]) == 0:
        return True
    if f.has(Operator) and sp.expand(over_one_pole(f)) == 0:
        return True
    cleared = without_an_inverse(f)
    if cleared is not None:
        return is_zero(cleared)
    return sp.simplify(f.replace(sp.sign, lambda g: g / sp.Abs(g)).xreplace({sp.nan: sp.Dummy()})) == 0


class Table(sp.Function):
    """Table(n, x, i, y, j): unknown function number n, differentiated i times by x and j times by y."""

    is_real = True

    def fdiff(self, argindex=1):
        return Table(*self.args[:argindex], self.args[argindex] + 1, *self.args[argindex + 1 :])


class Mean(sp.Function):
    """The mean over a period. It has no slope, and is its own adjoint."""

    @classmethod
    def eval(cls, f):
        if not varies(f):
            return f
        terms = []
        for term in sp.Add.make_args(sp.expand(f, power_exp=False)):
            varying = sp.Mul(*filter(varies, sp.Mul.make_args(term)))
            uniform = sp.Mul(*(g for g in sp.Mul.make_args(term) if not varies(g)))
            _, directions = derivatives_in(varying).get(varying, (varying, []))
            if set(directions) <= {COORDINATES[0]}:  # the slope of a periodic function has no mean
                terms.append((uniform, varying))
        return None if terms == [(1, f)] else sp.Add(*(c * cls(g) for c, g in terms))

    def adjoint_on(self, f):
        return Mean(f)

    def _eval_is_extended_real(self):
        return None if self.has(sp.I) else True

    def _eval_derivative(self, s):
        return Mean(self.args[0].diff(s))


def varies(f):
    """Tell whether f depends on space."""
    if f.is_Symbol:
        return f in COORDINATES[1:] or len(DEPENDS.get(f.name.split(",")[0], ())) > 1
    return not isinstance(f, Mean) and any(map(varies, f.args))


def balanced_mean(f):
    """Return the mean of f in a form that integration by parts does not change, if f is a monomial.

    For f of degree n in the unknowns u, the mean of n f is that of Σ u δf/δu. A time derivative counts as an
    unknown of its own.
    """
    found = {s: own for s, own in derivatives_in(f).items() if varies(s)}
    if not found or f.has(Mean, Operator) or not f.is_polynomial(*found):
        return Mean(f)
    total = sp.S.Zero
    for s, (u, directions) in found.items():
        in_space = [x for x in directions if x != COORDINATES[0]]
        bare = D(u, *(c for c in directions if c == COORDINATES[0]))
        total += bare * (-1) ** len(in_space) * D(f.diff(s), *in_space)
    return Mean(total) / sp.Poly(f, *found).total_degree()


def multiplier(symbol, f):
    """Return the Fourier multiplier, in a normal form.

    Symbols are compared away from their singular points.
    """
    opaque = {g: sp.Dummy() for g in symbol.atoms(sp.Function, sp.Pow) if not g.is_polynomial(*WAVES)}
    opaque |= {sp.Abs(k): k * sp.sign(k) for k in WAVES}
    total = sp.S.Zero
    mean = sp.S.Zero
    terms = sp.Add.make_args(sp.expand(symbol.xreplace(opaque)))
    for term in terms:
        c, core = term.xreplace({v: g for g, v in opaque.items() if v.is_Dummy}).as_independent(
            *WAVES, as_Add=False
        )
        g = f
        for k, x in WAVES.items():
            core = core.replace(
                lambda e, k=k: e.is_Pow and e.base == sp.sign(k), lambda e: e.base ** (e.exp % 2)
            )
            while sp.S(core.as_powers_dict().get(k, 0)).is_positive:
                core = core / k
                g = -sp.I * D(g, x)
        mirrored = core.xreplace({k: -k for k in WAVES})
        assert mirrored in (core, -core), "the symbol must be a sum of even and odd terms"
        total += c * (g if core == 1 else Operator(core, g) * (1 if mirrored == core else sp.I))
        if g == f and len(terms) > 1:
            mean += c * (at_origin(core) or 0)
    # A term such as k coth(k) has become a derivative, although it does act on the mean.
    if len(terms) > 1 and symbol.xreplace(dict.fromkeys(WAVES, sp.S.Zero)).has(sp.nan):
        lost = sp.simplify((at_origin(symbol) or 0) - mean)
        total += lost * Operator(Guarded(0, 1, sum(k**2 for k in WAVES)), f)
    return total


def at_origin(symbol):
    """Return what a constant is multiplied by: the symbol's value or limit at k = 0, or None at a pole."""
    if symbol.has(Guarded):
        return symbol.xreplace(dict.fromkeys(WAVES, sp.S.Zero))
    symbol = symbol.rewrite([sp.coth, sp.csch], sp.exp)  # SymPy takes the limit of k coth(k) to be 0
    values = [reduce(lambda s, k: sp.limit(s, k, 0, side), WAVES, symbol) for side in "+-"]
    return None if sp.Tuple(*values).has(sp.oo, -sp.oo, sp.zoo) else sum(values) / 2


class Guarded(sp.Function):
    """Guarded(formula, value, level) is the value where the level is zero, and the formula elsewhere."""

    @classmethod
    def eval(cls, formula, value, level):
        if level == 0:
            return value
        return -cls(-formula, -value, level) if (formula or value).could_extract_minus_sign() else None


class Operator(sp.Function):
    """The real operator whose symbol is the first argument if that is even, and -I times it if it is odd."""

    is_real = True

    @classmethod
    def eval(cls, core, f):
        if f == 1:
            return at_origin(core) or sp.S.Zero  # a symbol is taken to be 0 at its pole
        spatial = [s for s, (u, _) in derivatives_in(f).items() if len(DEPENDS[u.name]) > 1]
        terms = [
            t.as_independent(*spatial, *WAVES.values(), as_Add=False) for t in sp.Add.make_args(sp.expand(f))
        ]
        if f == 0 or terms != [(1, f)]:
            return sp.Add(*(c * cls(core, g) for c, g in terms if c != 0 and g != 0))
        return (
            multiplier(cls.symbol_of(core) * cls.symbol_of(f.args[0]), f.args[1])
            if isinstance(f, cls)
            else None
        )

    @staticmethod
    def symbol_of(core):
        return core if core.xreplace({k: -k for k in WAVES}) == core else -sp.I * core

    def cancelled(self):
        """Set each 1/k of the symbol off against a derivative of a bare unknown."""
        core, f = self.args
        u, directions = derivatives_in(f).get(f, (f, []))
        symbol = self.symbol_of(core)
        for k, x in WAVES.items():
            while x in directions and sp.S(symbol.as_powers_dict().get(k, 0)).is_negative:
                symbol *= sp.I * k
                directions.remove(x)
        return multiplier(symbol, D(u, *directions))

    def adjoint_on(self, f):
        return multiplier(self.symbol_of(self.args[0]).xreplace({k: -k for k in WAVES}), f)

    def _eval_derivative(self, s):
        return Operator(self.args[0], self.args[1].diff(s))
