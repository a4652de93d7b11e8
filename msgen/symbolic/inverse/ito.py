"""From Itô's calculus to Stratonovich's.

An equation is Σ A d(f) + F dt + G dW = 0, where A, f, F and G are functions of the fields. A differential
d(f) is the true increment of f in either calculus, so Itô's formula holds for it. The two calculi differ in
where a coefficient is taken, which for Itô is the start of the step. With δₖ for the kick that mode k of a
noise gives to the fields, and a prime for the derivative along a kick,

    G dW = G ∘ dW − ½ Σₖ G′ₖ[δₖ] dt    and    A d(f) = A ∘ d(f) − ½ Σₖ A′[δₖ] f′[δₖ] dt.

So d(hu) needs no correction, whereas h d(u) + u d(h) does.

The modes of white noise are the points of the grid. Its sum is δ(0) G′G, with δ(0) from grid_sums.py.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

import sympy as sp

from msgen.algebra.calculus import Calculus, derive, fields_in, places, substitute, total_derivative, variable
from msgen.algebra.chain import may_jump
from msgen.algebra.jet import SPARE_FIELD, place_of, symbol
from msgen.algebra.linear import echelon, inverse
from msgen.algebra.modes import filtered_modes, for_each_mode, sum_as_table
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.algebra.polynomial import ZERO, Monomial, Poly, exact, generator, poly, term, total
from msgen.algebra.rules import Rules
from msgen.algebra.slopes import Modes
from msgen.algebra.zero import without_deltas
from msgen.errors import InputError
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.grid_sums import GridSum, covariance, with_grid_sums
from msgen.symbolic.inverse.equations import Equations, Term, added, terms_of
from msgen.symbolic.inverse.rewriting import solved, without_formulas
from msgen.symbolic.notation import Increment, d, dt
from msgen.symbolic.structure import Directions
from msgen.symbolic.views import as_fluxes, rate_and_slopes, read_filter, read_modes
from msgen.symbolic.vocabulary import Vocabulary

_ROUND_OFF = 1e-13
_LONGEST_SUM = 64  # terms of a sum over the modes that is written out in a correction with slopes
_MINUS_HALF = Fraction(-1, 2)


def stratonovich(equations: Equations) -> Equations:
    """Return the equations with the terms added that make their noise Stratonovich's."""
    result = corrected(equations, with_formulas=True)
    leading = [result.leading(r) for r in result.rows]
    if any(fields_in(p.diff(s)) for p in leading for s in result.leaders(p)):
        return solved(result) or result
    return result


def corrected(equations: Equations, with_formulas: bool) -> Equations:
    """Return each equation plus its correction, in which fields may be replaced by their formulas."""
    differentials = _differentials(equations)
    corrections = []
    sums: set[GridSum] = set()
    periodic: set[int] = set()
    for noise in (view for view in equations.rates if view == view.first_view):
        kick = _Kick(equations, noise)
        corrections += _corrections(kick, differentials)
        sums |= kick.sums
        periodic |= kick.periodic
    equations = replace(equations, white=bool(sums), periodic=frozenset(periodic))
    if not corrections:
        return equations

    # A sum may cancel, as between the two parts of a complex noise. The model then does not depend on it.
    remaining = set().union(*(p.symbols() for p in added(t.rows for t in corrections).values()))
    cancelled = {each.ours: ZERO for each in sums if each.ours not in remaining}
    corrections = [t.mapped(lambda _, p: p.subs(cancelled)) for t in corrections]
    parameters = with_grid_sums(equations.vocabulary.parameters, (s for s in sums if s.ours in remaining))
    equations = replace(equations, vocabulary=replace(equations.vocabulary, parameters=parameters))
    if with_formulas:
        corrections = [_with_formulas(t, equations) for t in corrections]
    plain = equations.with_terms(_with_plain_sines(t) for t in equations.terms)
    whole = equations.with_terms([*plain.terms, *map(_with_plain_sines, corrections)])
    return _without_round_off(whole, plain)


class _Kick:
    """The increments that one noise gives to the fields, or to the velocities of those of second order.

    They are linear in the rates of the noise's views, which stand for any one of its modes.
    """

    def __init__(self, equations: Equations, noise: Increment) -> None:
        self.equations = equations
        self.noise = noise
        self.rates = {view: rate for view, rate in equations.rates.items() if view.first_view == noise}
        self.sums: set[GridSum] = set()  # those that the corrections of a white noise have come to hold
        self.periodic: set[int] = set()  # the directions that they take to be periodic

    @cached_property
    def modes(self) -> dict[sp.Expr, Modes]:
        """The modes that each rate stands for. A noise that is uniform in space has the one mode 1."""
        vocabulary = self.equations.vocabulary
        return {
            rate: filtered_modes(read_modes(view, vocabulary) or (sp.S.One,), read_filter(view, vocabulary))
            for view, rate in self.rates.items()
        }

    @cached_property
    def has_long_sums(self) -> bool:
        """Whether the sums over the modes are better left to a run than written out.

        Slopes and components multiply the terms, and slow everything that is derived from them. But a typed
        drift that is as long as the sums may cancel them, which only shows if they are written out.
        """
        if self.equations.writes_sums_out:
            return False
        rows = self.equations.whole.values()
        if len(self.rates) == 1 and not any(_has_slopes(row, self) for row in rows):
            return False
        modes = [own for own in self.modes.values() if not sp.Tuple(*own).has(Multiplier)]
        if len(modes) < len(self.modes) or may_jump(sp.Tuple(*modes), *self.equations.jet.x):
            return False
        length = max(len(_mode_sum(rate**2, tuple(self.modes.items()))) for rate in self.modes)
        return length > max(_LONGEST_SUM, sum(map(len, rows)))

    def rates_in(self, monomial: Monomial) -> Monomial:
        """Return the factors that hold the noise's rates or their slopes."""
        return frozenset(item for item in monomial if item[0].has(*self.rates.values()))

    def noisy_part(self, p: Poly) -> Poly:
        return p.where(lambda monomial: term(monomial).expr().has(*self.rates.values()))

    def kicked(self, p: Poly) -> list[sp.Symbol]:
        """Return the symbols in p that a noise can move. Of a second-order field, that is the velocity."""
        time = self.equations.jet.dimension
        return [
            s
            for s, (a, J) in places(p).items()
            if a in self.equations.fields and J.count(time) == max(self.equations.orders[a] - 1, 0)
        ]

    def along(self, p: Poly, symbols: Iterable[sp.Symbol], t: Term) -> Poly:
        """Return the derivative of p along the kick, where only the symbols move. A refusal names t."""
        values, remaining = self.solution
        change = self._linearised(p, symbols)
        missing = [a for a in _unknowns(change) if a not in values]
        if missing and any(self.equations.orders[a] for a in missing):
            raise _refusal(
                t,
                "is in a system that is not solved for each d(field). Solve it for those, with a multiplier "
                "for the inverse of an operator, as 1/(1 + k**2) is for u - u.diff(x, 2)",
            )
        if missing:
            raise _refusal(
                t,
                "holds a field that has no d() and no formula. Write that field out in the others, with a "
                "multiplier for the inverse of an operator",
            )
        if change and not all(self._holds(row, t) for row in remaining if not _unknowns(row)):
            raise _refusal(
                t,
                "is in a system in which a field without d() takes up a part of the noise. Eliminate that "
                "field, so that each noise stands beside a d() and keeps the constraints",
            )
        return self._with_values(change, values)

    def _linearised(self, p: Poly, symbols: Iterable[sp.Symbol]) -> Poly:
        """Return the derivative of p along an unknown kick. That of field a is the field SPARE_FIELD + a."""
        time = self.equations.jet.dimension
        found = places(sp.Tuple(*symbols))
        images = {s: variable(SPARE_FIELD + a, *(i for i in J if i != time)) for s, (a, J) in found.items()}
        return derive(p, images)

    def _with_values(self, p: Poly, values: Mapping[int, Poly]) -> Poly:
        return substitute(p, self.equations.jet, {SPARE_FIELD + a: value for a, value in values.items()})

    def _holds(self, row: Poly, t: Term) -> bool:
        """Tell whether a row that is linear in the rate is zero for every mode, given the constraints."""
        rules = Rules(Calculus(self.equations.jet), self._constraints.values())
        if rules.implies(row):
            return True
        return not self.noise.white and rules.implies(_summed(row * row, self, t))

    @cached_property
    def _constraints(self) -> dict[int, Poly]:
        """The rows without d() or noise. One on second-order fields is taken on their velocities."""
        equations = self.equations
        constraints = {}
        for r, row in equations.whole.items():
            if not equations.leading(r) and not row.expr().has(*equations.rates.values()):
                slope = total_derivative(row, equations.jet, equations.jet.dimension)
                constraints[r] = row if self.kicked(row) else slope
        return constraints

    @cached_property
    def solution(self) -> tuple[dict[int, Poly], list[Poly]]:
        """The kicks that the equations give point by point, and the rows that are then left over."""
        rows = [self._row(r) for r in self.equations.rows]
        values: dict[int, Poly] = {}
        while True:
            found = _solve_a_block(rows)
            if not found:
                return values, [row for row in rows if row]
            values |= found
            rows = [self._with_values(row, found) for row in rows]

    def _row(self, r: int) -> Poly:
        """Return what one equation demands of the kick. A constraint must hold after it as it did before."""
        if r in self._constraints:
            return self._linearised(self._constraints[r], self.kicked(self._constraints[r]))
        leading = self.equations.leading(r)
        noisy = self.noisy_part(self.equations.whole.get(r, ZERO))
        return self._linearised(leading, self.equations.leaders(leading)) + noisy


def _unknowns(p: Poly) -> list[int]:
    """Return the fields whose unknown kicks p holds."""
    return sorted(a - SPARE_FIELD for a in fields_in(p) if a >= SPARE_FIELD)


def _is_pointwise(row: Poly) -> bool:
    """Tell whether no derivative and no multiplier acts on an unknown kick."""
    if any(J for a, J in places(row).values() if a >= SPARE_FIELD):
        return False
    return not any(_unknowns(poly(node.argument)) for node in nodes(row.expr()))


def _solve_a_block(rows: list[Poly]) -> dict[int, Poly]:
    """Return the kicks of the smallest set of fields that some of the rows determine, or nothing."""
    rows = [row for row in rows if _unknowns(row) and _is_pointwise(row)]
    blocks = sorted((_unknowns(row) for row in rows), key=len)
    for block in [*blocks, sorted(set().union(*blocks))] if rows else ():
        unknowns = [symbol(SPARE_FIELD + a) for a in block]
        inside = [row for row in rows if set(_unknowns(row)) <= set(block)]
        matrix = sp.Matrix([[row.diff(s).expr() for s in unknowns] for row in inside])
        independent = list(echelon(matrix.T)[1])
        if len(independent) < len(block):
            continue
        weights = inverse(matrix[independent, :])
        sources = [inside[n].subs(dict.fromkeys(unknowns, ZERO)) for n in independent]
        return {
            a: -total(poly(weights[j, n]) * source for n, source in enumerate(sources))
            for j, a in enumerate(block)
        }
    return {}


def _corrections(kick: _Kick, differentials: list[Term]) -> list[Term]:
    """Return all the terms that one noise adds to the drift."""
    of_noise = _noise_products(kick)
    of_differentials = _differential_products(kick, differentials)
    products = [*of_noise, *of_differentials]
    if kick.noise.white and any(_has_slopes(p, kick) for t in products for p in t.rows.values()):
        if of_differentials:
            raise _white_refusal(of_differentials[0])
        return _conserved_white_corrections(kick, of_noise[0])
    corrections = []
    for t in products:
        rows = {r: _summed(p * _MINUS_HALF, kick, t) for r, p in t.rows.items()}
        corrections.append(Term({r: p for r, p in rows.items() if p}, t.written))
    return [t for t in corrections if t.rows]


def _noise_products(kick: _Kick) -> list[Term]:
    """Return G′[δ] for each term G dW. It is quadratic in the rates."""
    products = []
    for t in kick.equations.terms:
        noisy = t.mapped(lambda _, p: kick.noisy_part(p))
        rows = {r: kick.along(p, kick.kicked(p), t) for r, p in noisy.rows.items() if kick.kicked(p)}
        products.append(Term({r: p for r, p in rows.items() if p}, t.written))
    return [t for t in products if t.rows]


def _differential_products(kick: _Kick, differentials: list[Term]) -> list[Term]:
    """Return A′[δ] f′[δ] for each term A d(f). The terms are those of `_differentials`."""
    equations = kick.equations
    size = equations.jet.size
    products = []
    for t in differentials:
        rows = {}
        for r, p in t.rows.items():
            if not kick.kicked(p):
                continue
            varied = kick.along(p, kick.kicked(p), t)
            varied = varied.subs({s: variable(a % size, *J) for s, (a, J) in places(varied).items()})
            if equations.leaders(varied):
                rows[r] = kick.along(varied, equations.leaders(varied), t)
        products.append(Term({r: p for r, p in rows.items() if p}, t.written))
    return [t for t in products if t.rows]


def _has_slopes(p: Poly, kick: _Kick) -> bool:
    """Tell whether a derivative or a multiplier acts on a rate in p."""
    return any(g.has(*kick.rates.values()) and g not in kick.rates.values() for g in p.generators())


def _conserved_white_corrections(kick: _Kick, t: Term) -> list[Term]:
    """Return the correction of terms Σ_K D_K(f_K dW), in which no f_K holds a slope. A refusal names t.

    Leibniz's rule fails for a noise that is as rough as the grid, so the sum is taken on the grid itself.
    The mode of point j kicks the field there by Σ_L (D_L)ⱼⱼ f_L. On a periodic grid an odd derivative has no
    diagonal, so only the term without a derivative is left.
    """
    equations = kick.equations
    jet = equations.jet
    if len(kick.rates) > 1 or not all(map(equations.has_constant_leaders, equations.rows)):
        raise _white_refusal(t)
    rate = kick.rates[kick.noise]

    def fluxes_of(p: Poly) -> dict[Directions, Poly]:
        if not p.is_local():
            raise _white_refusal(t)
        coefficients = {}
        for factors, c in p.collected(kick.rates_in).items():
            _, slopes = rate_and_slopes(term(factors).expr(), jet)
            coefficients[slopes] = c
        fluxes = as_fluxes(coefficients, jet)
        if any(set(J) - {jet.dimension} for f in fluxes.values() for _, J in places(f).values()):
            raise _white_refusal(t)
        return {K: without_deltas(flux) for K, flux in fluxes.items()}

    def on_the_diagonal(s: sp.Symbol) -> Poly:
        fluxes = fluxes_of(kick.solution[0][place_of(s)[0]])
        for L in filter(None, fluxes):
            odd = {i for i in L if L.count(i) % 2}
            if not odd:
                raise _white_refusal(t)
            kick.periodic.add(min(odd))
        return fluxes.get((), ZERO)

    rows = {}
    for r, row in equations.whole.items():
        changes = {}
        for K, flux in fluxes_of(kick.noisy_part(row)).items():
            changes[K] = derive(flux, {s: on_the_diagonal(s) for s in kick.kicked(flux)})
        rows[r] = total(total_derivative(change, jet, *K) for K, change in changes.items())
    weight = _white_sum(rate**2, kick) * _MINUS_HALF
    correction = Term(rows, t.written).times(weight)
    return [correction] if correction.rows else []


def _white_sum(product: sp.Expr, kick: _Kick) -> Poly:
    """Return the sum over the modes of a product of two rates of white noise, which have no slopes."""
    views = [view for view, rate in kick.rates.items() if product.has(rate)]
    total_sum = covariance(views[0].filter, views[-1].filter)
    kick.sums.add(total_sum)
    kick.periodic.update(
        i for i in range(kick.equations.jet.dimension) if total_sum.summand.has(WAVENUMBERS[i])
    )
    return generator(total_sum.ours)


def _white_refusal(t: Term) -> InputError:
    return _refusal(
        t,
        "joins white noise, a field and a derivative in a way that has no correction at each point. Only "
        "f(u)*dW and its first derivatives, as in (f(u)*dW).diff(x), have one. Use "
        "modes=msgen.fourier_modes(...), up to the wavenumber that you mean to resolve",
    )


@dataclass(frozen=True)
class _Marking(Vocabulary):
    """Reads field a as the further field `size + a` under each differential that a noise can move."""

    equations: Equations | None = None

    def _node(self, e: sp.Basic, visit: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
        if self.equations is None or not _is_differential(e, self.time):
            return super()._node(e, visit)
        plain = self.equations.vocabulary.read(e)
        if not self.equations.leaders(*map(poly, real_parts(plain))):
            return plain  # the velocity of a second-order field, which is a coefficient like any other
        return plain.xreplace({s: symbol(self.jet.size + a, *J) for s, (a, J) in places(plain).items()})


def _is_differential(e: sp.Basic, time: sp.Symbol) -> bool:
    return isinstance(e, d) or (isinstance(e, sp.Derivative) and time.name in map(str, e.variables))


def _differentials(equations: Equations) -> list[Term]:
    """Return the terms A d(f) as typed, with the fields of f marked to tell them from those of A."""
    user = equations.vocabulary
    marking = _Marking(user.time, user.coords, user.fields, user.parameters, equations=equations)
    terms = []
    for n, side in enumerate(equations.sides):
        for written in terms_of(side):
            if not any(_is_differential(e, user.time) for e in written.atoms(d, sp.Derivative)):
                continue
            parts = real_parts(marking.read(written).xreplace({dt: sp.S.One}))
            rows = {2 * n + k: poly(part) for k, part in enumerate(parts) if 2 * n + k in equations.rows}
            marked = {r: p for r, p in rows.items() if max(fields_in(p), default=0) >= user.jet.size}
            terms.append(Term(marked, written))
    return terms


def _with_formulas(correction: Term, equations: Equations) -> Term:
    """Return the correction with its formula in place of each field that has one."""
    formulas = dict((without_formulas(equations) or equations).formulas)
    return correction.mapped(lambda _, p: substitute(p, equations.jet, formulas))


def _with_plain_sines(t: Term) -> Term:
    return t.mapped(lambda _, p: _without_squared_sines(p))


def _summed(p: Poly, kick: _Kick, t: Term) -> Poly:
    """Write each product of two rates as its sum over the modes, such as Σₖ σₖ σₖ′."""
    if kick.noise.white:
        return total(c * _white_sum(term(m).expr(), kick) for m, c in p.collected(kick.rates_in).items())
    modes = {rate: own for rate, own in kick.modes.items() if p.expr().has(rate)}
    if any(mode.has(Multiplier) for own in modes.values() for mode in own):
        raise _refusal(
            t,
            "multiplies a field by a filtered noise whose modes are no sines and cosines. Filter the modes "
            "yourself, and give them to wiener",
        )

    def rates(monomial: Monomial) -> Monomial:
        if any(isinstance(g, Multiplier) and g.has(*modes) for g, _ in monomial):
            raise _refusal(t, "has a multiplier and a noise with modes. Use a noise for each mode")
        return frozenset(item for item in monomial if item[0].has(*modes))

    products = p.collected(rates).items()
    if kick.has_long_sums:
        return total(
            c * poly(sum_as_table(term(m).expr(), kick.modes, kick.noise.stem[1:])) for m, c in products
        )
    whole = total(c * _mode_sum(term(m).expr(), tuple(kick.modes.items())) for m, c in products)
    if whole.expr().has(sp.DiracDelta) and not p.expr().has(sp.DiracDelta):
        raise _refusal(t, "needs the slope of a mode that jumps. Smooth the jump, for example with tanh")
    return whole


@lru_cache(maxsize=256)
def _mode_sum(product: sp.Expr, modes: tuple[tuple[sp.Expr, Modes], ...]) -> Poly:
    whole = _without_squared_sines(total(map(poly, for_each_mode(product, dict(modes)))))
    if not any(sp.Tuple(*own).has(sp.Float) for _, own in modes):
        return whole
    return total(term(m) * poly(exact(sp.Float(float(c)))) for m, c in whole)


def _without_squared_sines(p: Poly) -> Poly:
    """Write sin² as 1 − cos², so that the sum over a pair of Fourier modes is seen to be constant."""
    terms = []
    for monomial, c in p:
        sine = next((g for g, n in monomial if isinstance(g, sp.sin) and n == 2 and not places(g)), None)
        factor = poly(1 if sine is None else 1 - sp.cos(sine.args[0]) ** 2)
        terms.append(term(monomial - {(sine, 2)}, c) * factor)
    return total(terms)


def _without_round_off(converted: Equations, given: Equations) -> Equations:
    """A drift typed with floats cancels the correction only to round-off, which must not become a force."""
    residue: dict[int, Poly] = defaultdict(Poly)
    for r, p in converted.whole.items():
        typed = given.whole.get(r, ZERO).terms
        residue[r] = -Poly((m, c) for m, c in p if m in typed and abs(float(c / typed[m])) < _ROUND_OFF)
    rows = {r: p for r, p in residue.items() if p}
    return converted.with_terms([*converted.terms, Term(rows, sp.S.Zero)])


def _refusal(t: Term, reason: str) -> InputError:
    return InputError(f"The Itô term {t.written} {reason}, or type its Stratonovich form with ito=False.")
