"""From an action as physicists write it to one that is affine in first derivatives.

Three moves are used, and each leaves the equations of the original fields as they were:

- integration by parts, as in u uₓₓ → −uₓ²;
- promotion of a slope to a field a with a Lagrange multiplier λ:  L(uₓ, uₓₓ) → L(a, aₓ) + λ(uₓ − a);
- the Legendre transform of a quadratic form in slopes:  ½ sᵀAs → wᵀAs − ½ wᵀAw.

They are chosen so that M is constant and the new terms of K are too. Fourier multipliers are set aside first,
as constant bilinear terms that join H.

In this file a *slope* is any derivative of a field, and a *velocity* one in time. A term is *hard* if it is
not affine in first derivatives. KdV's action has the one hard term −uₓ²/2, which the Legendre transform turns
into −p uₓ + p²/2. The equation of the new field is then p = uₓ.
"""

from dataclasses import dataclass, replace

import sympy as sp

from msgen.algebra.calculus import total_derivative
from msgen.algebra.chain import may_jump, partial
from msgen.algebra.expressions import collect, shortest, tidy
from msgen.algebra.jet import place_of
from msgen.algebra.linear import echelon, inverse
from msgen.algebra.operators import Multiplier
from msgen.algebra.zero import is_zero
from msgen.errors import InputError
from msgen.symbolic.action import Action, velocities_in
from msgen.symbolic.additions import Additions, NewFields, Pairing, with_momenta, without_multipliers
from msgen.symbolic.notation import dt
from msgen.symbolic.vocabulary import Vocabulary


@dataclass(frozen=True)
class Lifted:
    """An action that is affine in first derivatives, and the fields that were added to make it so."""

    action: Action
    sources: tuple[sp.Expr, ...]  # for each new field, the slope or expression that it is there for
    blocks: tuple[NewFields, ...]
    velocities: dict[int, sp.Expr]  # the time derivative of each second-order field


def lift(action: Action, vocabulary: Vocabulary, momenta: bool = False) -> Lifted:
    """Return an equivalent action that is affine in first derivatives.

    The new fields are numbered after those of the vocabulary. For `momenta`, see `with_momenta`.
    """
    lifter = _Lifter(action, vocabulary, momenta)
    lifter.lift_time()
    lifter.lift_space()
    pairs = zip(lifter.lagrangians, lifter.pairings, strict=True)
    lagrangians = tuple(sp.Add(local, *(pairing.bare() for pairing in pairings)) for local, pairings in pairs)
    sources = tuple(lifter.additions.sources)
    blocks = tuple(lifter.additions.blocks)
    return Lifted(replace(action, lagrangians=lagrangians), sources, blocks, lifter.velocities)


class _Lifter:
    """An action while it is being lifted. Part 0 is that of dt, and part k + 1 that of noise k.

    lagrangians     for each part, its terms without Fourier multipliers, as far as they have been lifted
    pairings        for each part, the terms with Fourier multipliers that were set aside
    additions       the new fields
    """

    def __init__(self, action: Action, vocabulary: Vocabulary, momenta: bool) -> None:
        self.action = action
        self.vocabulary = vocabulary
        self.jet = vocabulary.jet
        self.time = self.jet.dimension  # the direction that follows those of space
        self.additions = Additions(self.jet)
        self.velocities: dict[int, sp.Expr] = {}
        self.lagrangians: list[sp.Expr] = []
        self.pairings: list[list[Pairing]] = []
        for part, lagrangian in enumerate(action.lagrangians):
            local, pairings = without_multipliers(self._prepared(lagrangian, part, momenta), self.additions)
            self.lagrangians.append(self._by_parts(local, part))
            self.pairings.append(pairings)
        self.chained = any(  # whether a second derivative multiplies a velocity, as in φₓₓ φₓₜ
            len(J) > 1 and self.time not in J
            for monomial in self._terms(self.lagrangians[0])
            if velocities_in(monomial, self.jet)
            for _, J in self._slopes(monomial).values()
        )

    def _prepared(self, lagrangian: sp.Expr, part: int, momenta: bool) -> sp.Expr:
        """Return the Lagrangian with momenta, if they are asked for or if a multiplier meets a velocity."""
        terms = sp.Add.make_args(sp.expand_mul(lagrangian)) if lagrangian.has(Multiplier) else ()
        nonlocal_terms = [term for term in terms if term.has(Multiplier)]
        if nonlocal_terms and any(self.action.varies(part, x) for x in self.jet.x):
            reason = "a noise with modes may not multiply a multiplier. Use a noise for each mode"
            raise self._refusal(nonlocal_terms[0] * self.action.noises[part - 1], reason)
        moving = [term for term in nonlocal_terms if velocities_in(term, self.jet)]
        prepared = with_momenta(lagrangian, self.additions) if moving or (momenta and not part) else None
        if prepared is None and moving:
            reason = "a multiplier meets a velocity in an action of second order. Write p*d(q) - H*dt"
            raise self._refusal(moving[0] * dt, reason)
        return lagrangian if prepared is None else prepared

    def _by_parts(self, lagrangian: sp.Expr, part: int) -> sp.Expr:
        """Move a derivative off each factor that has at least two more than all the others."""
        axes = (*self.jet.x, self.jet.t)
        terms = self._terms(lagrangian)
        for monomial, coefficient in terms.items():
            for symbol, (a, J) in self._slopes(monomial).items():
                rest = coefficient * monomial / symbol
                lower = all(len(K) <= len(J) - 2 for _, K in self._slopes(rest).values())
                smooth = not may_jump(rest, *rest.free_symbols)
                if len(J) > 1 and lower and smooth and not self.action.varies(part, axes[J[0]]):
                    moved = -total_derivative(rest, self.jet, J[0]) * self.jet.symbol(a, *J[1:])
                    return self._by_parts(_joined(terms | {monomial: sp.S.Zero}) + moved, part)
        return lagrangian

    def _check_time(self) -> None:
        """Refuse a drift with a second derivative in time, or more than quadratic in the velocities."""
        for monomial, coefficient in self._terms(self.lagrangians[0]).items():
            velocities = velocities_in(monomial, self.jet)
            if any(J.count(self.time) > 1 for _, J in self._slopes(monomial).values()):
                reason = "it holds a second derivative in time. Give the velocity a field of its own"
            elif velocities and _degree(monomial, velocities) not in (1, 2):
                reason = (
                    "it is not quadratic in the time derivatives. Write it with a momentum, as p*d(q) - H*dt"
                )
            else:
                continue
            raise self._refusal(coefficient * monomial * dt, reason)

    def lift_time(self) -> None:
        """Make the drift affine in the velocities, with no slope in their coefficients."""
        self._check_time()
        while True:  # uₓₜ becomes aₜ, for a new field a = uₓ
            mixed = [s for s in self._velocities() if len(place_of(s)[1]) > 1]
            if not mixed:
                break
            self._promote_everywhere(mixed[0])
        self.lagrangians[0] = self._legendre(self.lagrangians[0], self._velocities())
        while True:  # uₓ vₜ becomes a vₜ in the same way
            coefficients = [partial(self.lagrangians[0], v) for v in self._velocities()]
            slopes = self._slopes(sp.Tuple(*coefficients))
            if not slopes:
                break
            self._promote_everywhere(next(iter(slopes)))

    def _velocities(self) -> list[sp.Symbol]:
        return velocities_in(self.lagrangians[0], self.jet)

    def _promote_everywhere(self, symbol: sp.Symbol) -> None:
        """Promote a slope in the drift. The new field evolves, so the noise terms may use it too."""
        slope, field, link = self._promotion(symbol)
        drift, *noises = self.lagrangians
        self.lagrangians = [self._promoted(drift, slope, field) + link]
        self.lagrangians += [self._promoted_noise(lagrangian, slope, field) for lagrangian in noises]
        # A potential may jump, and its slope does not.
        affected = self.pairings[:1] if self.chained else self.pairings
        for pairings in affected:
            pairings[:] = [
                Pairing(self._promoted(p.left, slope, field), p.symbol, self._promoted(p.right, slope, field))
                for p in pairings
            ]

    def _promoted_noise(self, lagrangian: sp.Expr, slope: sp.Symbol, field: sp.Symbol) -> sp.Expr:
        """Return a noise's Lagrangian with the field in place of the slope, where that is safe."""
        if self.chained:
            # In a dφ + b da, the rows of φ and b add up to a constraint, which no noise may enter.
            is_original = place_of(slope)[0] < self.jet.size
            return self._promoted(lagrangian, slope, field) if is_original else lagrangian
        hard, rest = self._split(lagrangian)
        for monomial, coefficient in hard.items():
            promoted = self._promoted(monomial, slope, field)
            # φₓ² becomes aφₓ. With a² the multiplier would have to carry a dW part of its own.
            rest += coefficient * (field * slope if monomial == slope**2 else promoted)
        return rest if hard else lagrangian

    def lift_space(self) -> None:
        """Make every part affine in the first derivatives in space.

        Parts whose hard terms are proportional share new fields. Any other part gets its own. So each new
        constraint is the same in all the parts that hold it.
        """
        pending = {}
        for part, lagrangian in enumerate(self.lagrangians):
            hard, _ = self._split(lagrangian)
            if hard:
                pending[part] = hard
        for part, hard in pending.items():
            self._check_modes(part, hard)
        while pending:
            base = next(iter(pending))
            all_ratios = {p: self._ratio(hard, pending[base]) for p, hard in pending.items()}
            ratios = {p: ratio for p, ratio in all_ratios.items() if ratio is not None}
            # A term such as A(x) p qₓ is taken along where it can be, since it would make K vary.
            extras = {p: self._awkward_terms(self.lagrangians[p], pending[p]) for p in ratios}
            extended = {p: pending[p] | extras[p] for p in ratios}
            if any(self._ratio(terms, extended[base]) is None for terms in extended.values()):
                extras = {p: {} for p in ratios}
            affine = self._terms(self._affine(_joined(pending[base] | extras[base])))
            for part, ratio in ratios.items():
                lifted = dict.fromkeys(pending.pop(part) | extras[part], sp.S.Zero)
                # Term by term, so that the denominator of the ratio cancels.
                shared = {m: sp.Add(*(ratio * t for t in sp.Add.make_args(c))) for m, c in affine.items()}
                kept = self._terms(self.lagrangians[part]) | lifted
                self.lagrangians[part] = _joined(kept) + _joined(shared)

    def _check_modes(self, part: int, hard: dict[sp.Expr, sp.Expr]) -> None:
        """Refuse a higher derivative in a direction along which the part's noise varies."""
        for monomial, coefficient in hard.items():
            orders = [J for _, J in self._slopes(monomial).values() if len(J) > 1]
            if any(self.action.varies(part, self.jet.x[i]) for J in orders for i in J):
                term = self.action.noises[part - 1] * coefficient * monomial
                reason = "a noise with modes may multiply only first derivatives. Use a noise without modes"
                raise self._refusal(term, reason)

    def _affine(self, lagrangian: sp.Expr) -> sp.Expr:
        """Promote slopes until what is left is a constant quadratic form, and transform that."""
        links = sp.S.Zero
        targets = self._irregular(lagrangian)
        while targets:
            for symbol in targets:
                if lagrangian.has(symbol):
                    slope, field, link = self._promotion(symbol)
                    lagrangian = self._promoted(lagrangian, slope, field)
                    links += link
            targets = self._irregular(lagrangian)
        return self._legendre(lagrangian, list(self._slopes(lagrangian))) + links

    def _irregular(self, lagrangian: sp.Expr) -> list[sp.Symbol]:
        """Return the slopes that stand in the way of a Legendre transform with a constant matrix."""
        higher = [s for s, (_, J) in self._slopes(lagrangian).items() if len(J) > 1]
        if higher:
            return higher
        for monomial, c in self._split(lagrangian)[0].items():
            slopes = list(self._slopes(monomial))
            # With a coefficient that is zero at the defaults, the transform would leave w undetermined.
            if _degree(monomial, slopes) != 2 or not self._is_constant(c) or self._at_defaults(c) == 0:
                return slopes
        return []

    def _promotion(self, symbol: sp.Symbol) -> tuple[sp.Symbol, sp.Symbol, sp.Expr]:
        """For u_{iJ}, return the slope uᵢ, a new field a, and the term λ(uᵢ − a) that ties them."""
        a, J = place_of(symbol)
        slope = self.jet.symbol(a, J[0])
        return slope, *self.additions.tie(slope)

    def _promoted(self, expression: sp.Expr, slope: sp.Symbol, field: sp.Symbol) -> sp.Expr:
        """Return the expression with the field in place of the slope, and likewise for their derivatives."""
        old, (direction,) = place_of(slope)
        new, _ = place_of(field)
        replacements = {}
        for symbol, (a, J) in self._slopes(expression).items():
            if a == old and direction in J:
                remaining = list(J)
                remaining.remove(direction)
                replacements[symbol] = self.jet.symbol(new, *remaining)
        return expression.xreplace(replacements)

    def _legendre(self, lagrangian: sp.Expr, slopes: list[sp.Symbol]) -> sp.Expr:
        """Make L = ½ sᵀAs + b·s + c affine in s.

        With P an invertible block of A of full rank, complete the square in y = A_P s + b′, where b′ is the
        part of b that would make the structure vary. Then ½ yᵀP⁻¹y → πᵀP⁻¹y − ½ πᵀP⁻¹π, whose equation is
        π = y. The new field is π, or w = P⁻¹π if P is constant, since that is usually the slope itself.
        """
        terms = collect(lagrangian, slopes)
        if all(monomial == 1 or monomial.is_Symbol for monomial in terms):
            return lagrangian
        A = sp.Matrix([[terms.get(r * s, 0) * (2 if r == s else 1) for r in slopes] for s in slopes])
        b = sp.Matrix([terms.get(slope, 0) for slope in slopes])
        s = sp.Matrix(slopes)
        projection, pivots = echelon(A)  # the projection is P⁻¹A_P
        rows = list(pivots)
        P = A[rows, rows]
        absorbed = sp.Matrix([b[k] if self._is_awkward(b[k]) else 0 for k in rows])

        new = tuple(self.additions.new(slopes[k]) for k in rows)
        self.additions.blocks.append(NewFields(new, new))
        w = sp.Matrix([self.jet.symbol(a) for a in new])
        # In the formulas above, `momentum` is π, `rate` is P⁻¹π and `absorbed` is b′.
        if self._is_constant(P):
            momentum = P * w
            rate = w
        else:
            momentum = w
            rate = inverse(P) * w
        shift = inverse(P) * absorbed
        for k, row, value in zip(rows, (projection * s), rate - shift, strict=True):
            a, J = place_of(slopes[k])
            if row == slopes[k] and (self.time,) == J:
                self.velocities[a] = value
        kinetic = (momentum - absorbed).dot(rate - shift) / 2
        rest = terms.get(sp.S.One, 0) - kinetic
        return (b + projection.T * (momentum - absorbed)).dot(s) + (shortest(rest) if any(absorbed) else rest)

    def _slopes(self, expression: sp.Basic) -> dict[sp.Symbol, tuple[int, tuple[int, ...]]]:
        return {symbol: place for symbol, place in self.jet.variables(expression).items() if place[1]}

    def _terms(self, lagrangian: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        return collect(lagrangian, self._slopes(lagrangian))

    def _split(self, lagrangian: sp.Expr) -> tuple[dict[sp.Expr, sp.Expr], sp.Expr]:
        """Return the hard terms, as the coefficient of each monomial, and the sum of the other terms."""
        terms = self._terms(lagrangian)
        hard = {m: c for m, c in terms.items() if m != 1 and not (m.is_Symbol and len(place_of(m)[1]) == 1)}
        return hard, _joined({m: c for m, c in terms.items() if m not in hard})

    def _awkward_terms(self, lagrangian: sp.Expr, hard: dict[sp.Expr, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
        slopes = self._slopes(sp.Tuple(*hard))
        return {m: c for m, c in self._terms(lagrangian).items() if m in slopes and self._is_awkward(c)}

    def _is_awkward(self, coefficient: sp.Expr) -> bool:
        """Tell whether this coefficient of a slope keeps M or K from being constant."""
        symbols = self.jet.variables(coefficient)
        return any(J or not self._is_constant(partial(coefficient, s)) for s, (_, J) in symbols.items())

    def _is_constant(self, expression: sp.Basic) -> bool:
        return expression.free_symbols <= {parameter.symbol for parameter in self.vocabulary.parameters}

    def _at_defaults(self, expression: sp.Expr) -> sp.Expr:
        defaults = {p.symbol: sp.Rational(p.default.evalf()) for p in self.vocabulary.parameters}
        return expression.xreplace(defaults)

    def _ratio(self, terms: dict[sp.Expr, sp.Expr], base: dict[sp.Expr, sp.Expr]) -> sp.Expr | None:
        """Return the constant c with terms = c · base, if there is one that is finite at the defaults."""
        if terms.keys() != base.keys():
            return None
        first = next(iter(base))
        ratio = tidy(terms[first] / base[first])
        usable = self._is_constant(ratio) and self._at_defaults(ratio).is_finite
        return ratio if usable and all(is_zero(terms[m] - ratio * base[m]) for m in base) else None

    def _refusal(self, term: sp.Expr, reason: str) -> InputError:
        shown = self.vocabulary.write(term)
        return InputError(f"The term {shown} cannot be lifted to first order: {reason}.")


def _joined(terms: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    return sp.Add(*(coefficient * monomial for monomial, coefficient in terms.items()))


def _degree(monomial: sp.Expr, symbols: list[sp.Symbol]) -> int | None:
    """Return the degree in the symbols, or None if the monomial is no polynomial in them."""
    return int(sp.total_degree(monomial, *symbols)) if monomial.is_polynomial(*symbols) else None
