"""A Lagrangian or a force on the jet space as a user would write it: with d(u), dW and complex fields."""

from collections import defaultdict

import sympy as sp

from msgen.algebra.calculus import places, slope, total_derivative
from msgen.algebra.grouping import grouped
from msgen.algebra.jet import locate, place_of, symbol
from msgen.algebra.operators import Multiplier, is_constant, nodes
from msgen.algebra.polynomial import Monomial, Poly, generator, poly, term, total
from msgen.algebra.recombine import recombine
from msgen.errors import InputError
from msgen.symbolic.integrals import unaveraged, with_fewest_means, with_integrals, without_idle_means
from msgen.symbolic.inverse.equations import Equations
from msgen.symbolic.notation import d, dt
from msgen.symbolic.vocabulary import Vocabulary


def without_rate_slopes(L: Poly, equations: Equations) -> Poly:
    """Write c ∂ₓr as −cₓ r, for the rate r of a noise."""
    jet = equations.jet
    slopes = [g for g in L.generators() if isinstance(g, sp.Derivative)]
    for g in (g for g in slopes if g.expr in equations.rates.values()):
        c = Poly((monomial - {(g, 1)}, n) for monomial, n in L if (g, 1) in monomial)
        moved = total_derivative(c, jet, *map(jet.x.index, g.variables)) * (-1) ** len(g.variables)
        L += moved * generator(g.expr) - c * generator(g)
    return L


class Writer:
    """`user` has the hidden fields too."""

    def __init__(self, equations: Equations, user: Vocabulary) -> None:
        self.equations = equations
        self.user = user
        self.jet = user.jet
        self._differentials = {rate: noise for noise, rate in equations.rates.items()}

    def action(self, L: Poly) -> sp.Expr:
        """Im(ψ̄ dψ) is written −iψ̄ dψ, which differs from it by a total derivative."""
        action = self.expression(unaveraged(L, self.user.uniform))
        for field in (field for field in self.user.fields if len(field.components) == 2):
            product = sp.conjugate(field.user, evaluate=False) * d(field.user)
            for sign, form in ((1, product), (-1, field.user * sp.conjugate(d(field.user), evaluate=False))):
                part = sp.im(form, evaluate=False)
                c = action.coeff(part)
                if not c.has(*field.user.args):
                    action += -sign * c * sp.I * product - c * part
        return action

    def expression(self, real: Poly, imaginary: Poly | None = None) -> sp.Expr:
        """Return each term with its differential."""
        parts: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for unit, p in ((1, real), (sp.I, imaginary or Poly())):
            if self.user.uniform:
                p = poly(without_idle_means(p.expr(), self.user.uniform))
            for region, inside in p.collected(_indicators).items():
                for rate, c in inside.collected(self._rates).items():
                    differential = self._differential(term(rate).expr())
                    where = term(region).expr()
                    moving = c.where(self._moves) if differential == dt else Poly()
                    parts[differential, where] += unit * _bundled(c - moving)
                    parts[sp.S.One, where] += unit * _bundled(moving)
        return sp.Add(
            *(
                _within(self.user.write(where), self._written(e, differential == 1)) * differential
                for (differential, where), e in parts.items()
            )
        )

    def _rates(self, monomial: Monomial) -> Monomial:
        if any(isinstance(g, Multiplier) and g.has(*self._differentials) for g, _ in monomial):
            raise InputError(
                "A multiplier would act on the product of a field and a noise with modes. Solve the equation "
                "for d(field) without that, or give each mode a noise of its own."
            )
        return frozenset(item for item in monomial if item[0].has(*self._differentials))

    def _differential(self, rate: sp.Expr) -> sp.Expr:
        if isinstance(rate, sp.Derivative):
            return self._differentials[rate.expr].diff(*map(self.user.write, rate.variables))
        return self._differentials.get(rate, dt)

    def _moves(self, monomial: Monomial) -> bool:
        """Tell whether it is linear in the time derivative of a first-order field, and holds no other."""
        rates = [(g, n) for g, n in monomial if any(self.jet.dimension in J for _, J in places(g).values())]
        if len(rates) != 1 or rates[0][1] != 1 or not rates[0][0].is_Symbol:
            return False
        a, J = place_of(rates[0][0])
        return self.equations.orders.get(a, 1) == J.count(self.jet.dimension) == 1

    def _written(self, e: sp.Expr, moving: bool) -> sp.Expr:
        axes = (*self.user.coords, self.user.time)
        time = self.jet.dimension
        e = with_fewest_means(e, self.user.uniform)
        outer = {node: sp.Dummy(real=True) for node in nodes(e)}
        e = e.xreplace(outer)
        parts = []
        values = {}

        def value(field: sp.Expr, J: tuple[int, ...]) -> sp.Expr:
            if moving and time in J:
                return d(field.diff(*(axes[i] for i in J[:-1])) if J[:-1] else field)
            return field.diff(*(axes[i] for i in J)) if J else field

        for field in self.user.fields:
            for s, (a, J) in places(e).items():
                if a in field.components and len(field.components) == 2:
                    parts.append((*(symbol(b, *J) for b in field.components), value(field.user, J)))
                elif a in field.components:
                    values[s] = value(field.user, J)
            for node in list(outer):
                place = node.argument.is_Symbol and locate(node.argument)
                if place and place[0] in field.components and len(field.components) == 2:
                    pair = (Multiplier(node.symbol, symbol(b, *place[1])) for b in field.components)
                    whole = Multiplier(self.user.write(node.symbol), value(field.user, place[1]))
                    parts.append((*(outer.setdefault(n, sp.Dummy(real=True)) for n in pair), whole))
        for node, mask in outer.items():
            values[mask] = Multiplier(self.user.write(node.symbol), self._written(node.argument, False))
        e = recombine(e, list(dict.fromkeys(parts))) if parts else e
        return self.user.write(with_integrals(_with_joined_powers(e).xreplace(values), self.user.coords))


def as_formula(p: Poly) -> sp.Expr:
    """Return p as an expression on the jet space that is cheap and safe to evaluate."""
    regions = p.collected(_indicators).items()
    return sp.Add(*(_within(term(where).expr(), _with_joined_powers(_bundled(q))) for where, q in regions))


def _with_joined_powers(e: sp.Expr) -> sp.Expr:
    """Return e with |ψ|²|ψ|ᵃ as one power, since the product has a derivative that is 0/0 where ψ is zero."""
    if all(power.exp.is_Rational for power in e.atoms(sp.Pow)):
        return e
    return sp.powsimp(e, combine="exp")


def _indicators(monomial: Monomial) -> Monomial:
    return frozenset((g, n) for g, n in monomial if isinstance(g, sp.Piecewise) and not places(g))


def _within(indicator: sp.Expr, value: sp.Expr) -> sp.Expr:
    """Return the product, without evaluating the value where it is not wanted."""
    if indicator.is_number:
        return indicator * value
    return sp.Piecewise((value, indicator.args[0].cond), (0, True))


def _bundled(p: Poly) -> sp.Expr:
    """Write f N(p²) + f N(q²) as f N(p² + q²), which needs fewer auxiliary fields."""
    bundles: dict[tuple[sp.Expr, sp.Expr], list[Poly]] = defaultdict(list)
    for node in nodes(sp.Tuple(*p.generators())):
        c = slope(p, node)
        if c and not node.argument.is_Symbol and not c.expr().has(Multiplier):
            ((monomial, number), *_) = c.ordered()
            scale = term(frozenset(item for item in monomial if is_constant(item[0])), number)
            bundles[node.symbol, grouped(c * scale**-1)].append(scale * poly(node.argument))
            p -= c * generator(node)
    joined = []
    for (operator, c), inside in bundles.items():
        argument = sp.factor_terms(total(inside).expr())
        constant = sp.Mul(*filter(is_constant, sp.Mul.make_args(argument)))
        joined.append(constant * c * Multiplier(operator, argument / constant))
    return sp.Add(grouped(p), *joined)
