"""A model as an exponential step sees it: for each Fourier mode, dμ = (A μ + N) dt + kicks.

terms.py parts the equations, elimination.py solves the constraints, and spelling.py chooses what is
transformed. This file gives each term its place in the step.

A linear term with the speed 1 is in A, and is exact. One with another speed s is a *driver* s B, and has one
of three places:

- The *integrating factor* exp(B ∫s dt) takes it exactly, if B commutes with the rest of the linear part and
  that factor cannot damp a mode strongly. So it takes transport and stochastic dispersion.
- Otherwise a term that may be stiff is *averaged*: A holds its mean over the step, and N what is left.
- N takes the others, mode by mode.

A term without a field is a *source*, whose spectrum is computed once, or a *kick* if it is an additive noise.
The rest are the outputs, which each stage evaluates at the points from the inputs. An input may depend on an
output, as the potential of ΔV = |ψ|² does. A stage then has several *levels*, which it takes in turn.

For du = (−D(3u²) − D³u) dt + dW/10, A is ik³, the input is u, the output is −3u², N is ik times that output,
and the kick is rate[0]/10.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import sympy as sp

from msgen.algebra.calculus import places
from msgen.algebra.jet import Place
from msgen.algebra.operators import WAVENUMBERS
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.analysis.matrices import coupled_groups, matrices_commute, reflected, vanishes
from msgen.schemes.exponential.elimination import Elimination
from msgen.schemes.exponential.spelling import Outputs, Transforms, cheapest_spelling
from msgen.schemes.exponential.terms import (
    NotSemilinear,
    Slot,
    Spelling,
    Terms,
    derivative_operator,
    with_term,
)
from msgen.schemes.symbols import entry, rates
from msgen.symbolic.structure import Structure

# What is known in a mode: ("state", e), ("output", o), ("source", s), or ("ramp", i, a). The last is the
# slope in direction i of the ramp that carries the jump of component a, and is 0 except in the mean mode.
Operand = tuple[Any, ...]
# A sum over operands. Each has terms that are a function of at.speed times a function of k.
Form = dict[Operand, list[tuple[sp.Expr, sp.Expr]]]


@dataclass(frozen=True)
class Driver:
    """The linear term speed × matrix(k) on the stepped components."""

    speed: sp.Expr
    matrix: sp.Matrix

    @property
    def has_derivative(self) -> bool:
        return self.matrix.has(*WAVENUMBERS)

    @property
    def is_skew(self) -> bool:
        """Whether its flow keeps the size of every mode."""
        return vanishes(self.matrix + self.matrix.T.xreplace({sp.I: -sp.I}))


@dataclass(frozen=True)
class Level:
    """The inputs that can be formed once the earlier levels are done, and the outputs that those complete."""

    inputs: list[int]
    outputs: list[int]


@lru_cache(maxsize=16)
def semilinear_system(structure: Structure, dealiased: bool) -> "SemilinearSystem":
    """Return the system of a model, or raise NotSemilinear with what prevents it."""
    return SemilinearSystem(structure, dealiased)


class SemilinearSystem:
    """Matrices and forms are functions of k. Their rows and columns are those of `stepped`.

    drift           the matrix of the linear terms with the speed 1
    factored        the drivers of the integrating factor
    averaged        the drivers whose mean over a step joins the drift
    blocks          the groups of stepped components that those three couple
    projector       the matrix that makes the state obey its restrictions, if it has any
    speeds          the functions for which at.speed[j] stands
    transforms      the inputs and the outputs
    input_forms     each input in a mode
    rate_forms      N, for each stepped component
    sources         each function of x whose spectrum is an operand, with its slot
    kicks           the additive noises
    kick_columns    how each of them enters the stepped components
    """

    def __init__(self, structure: Structure, dealiased: bool) -> None:
        self.structure = structure
        self.terms = Terms(structure, writes_formulas_out=not dealiased)
        if structure.M.has(*structure.jet.x):
            raise NotSemilinear("Its M depends on x")
        self.elimination = Elimination(self.terms)
        self.stepped = self.elimination.stepped
        self.speeds: list[sp.Expr] = []

        projector = self.elimination.projector
        self.projector = None if projector is None else projector.applyfunc(self.elimination.symbol)
        self.drift = self._driver(sp.S.One).matrix
        self.factored: list[Driver] = []
        self.averaged: list[Driver] = []
        self._place_drivers()
        exact = [self.drift, *(driver.matrix for driver in self.factored + self.averaged)]
        self.blocks = [sorted(group) for group in coupled_groups(*exact)]

        pointwise = cheapest_spelling(self.terms)
        self._steady: dict[sp.Expr, Spelling] = defaultdict(dict)  # the sources, by speed
        self._additive: Spelling = {}
        pointwise = self._place_fieldless_terms(pointwise)
        self._check_means(pointwise)
        self.transforms = Transforms.of(self.terms, pointwise)
        self.kicks = Outputs.of(self.terms, self._additive, self._family_of)
        self.kick_columns = [self._kick_column(n) for n in range(len(self.kicks.expressions))]

        self.sources: list[tuple[sp.Expr, Slot]] = []
        self._pointwise_forms = self._forms_of_pointwise_terms()
        self.input_forms = [self._input_form(combination) for combination in self.transforms.inputs]
        self.rate_forms = [self._rate_form(e) for e in range(len(self.stepped))]
        self.levels = self._levels()

    @property
    def factor_takes_all_noise(self) -> bool:
        """Whether no noise has a term outside the integrating factor."""
        factored = {driver.speed for driver in self.factored}
        others = [speed for speed in self.terms.linear if speed not in factored]
        elsewhere = sp.Tuple(*others, *self.terms.nonlinear.values(), *self.terms.fieldless.values())
        return not self.terms.noises_in(elsewhere)

    def speed_place(self, speed: sp.Expr) -> int:
        """Return the j for which at.speed[j] is this speed."""
        if speed not in self.speeds:
            self.speeds.append(speed)
        return self.speeds.index(speed)

    def _named(self, speed: sp.Expr) -> sp.Expr:
        return speed if speed == 1 else entry("at.speed", self.speed_place(speed))

    def _driver(self, speed: sp.Expr) -> Driver:
        on_state = self.elimination.rates[speed][:, : len(self.stepped)]
        return Driver(speed, on_state.applyfunc(self.elimination.symbol))

    def _place_drivers(self) -> None:
        """Sort the drivers into `factored` and `averaged`. Any others stay in N."""
        drivers = [self._driver(speed) for speed in self.terms.linear if speed != 1]
        drivers = [driver for driver in drivers if any(driver.matrix)]
        stiff = [driver for driver in drivers if self._may_be_stiff(driver)]
        for driver in drivers:
            others = [self.drift, *(other.matrix for other in stiff + self.factored if other is not driver)]
            if self._suits_factor(driver) and all(matrices_commute(driver.matrix, A) for A in others):
                self.factored.append(driver)
            elif driver in stiff:
                self.averaged.append(driver)
            else:
                continue
            self.speed_place(driver.speed)

    def _may_be_stiff(self, driver: Driver) -> bool:
        """Tell whether a driver holds a derivative, or is a gain or a loss that changes with time."""
        is_noise = bool(self.terms.noises_in(driver.speed))
        return driver.has_derivative or (not is_noise and any(driver.matrix.diagonal()))

    def _suits_factor(self, driver: Driver) -> bool:
        """Tell whether the integrating factor should take a driver that commutes with the others.

        The factor is inverted within a step, so it must not damp strongly. And it leaves alone the linear
        share of a noise such as u(1 − u) dW, since the whole vanishes at u = 1 and its shares do not.
        """
        noises = self.terms.noises_in(driver.speed)
        if driver.has_derivative or not noises:
            return driver.is_skew
        pointwise = sp.Tuple(*self.terms.nonlinear.values(), *self.terms.fieldless.values())
        return not noises & pointwise.free_symbols

    def _place_fieldless_terms(self, pointwise: Spelling) -> Spelling:
        """Sort out the kicks and the sources, and return the spelling with the terms that are neither."""
        jet = self.structure.jet
        seen = {a for a, _ in places(sp.Tuple(*pointwise.values())).values()}
        for slot, expression in self.terms.fieldless.items():
            for term in multiplied_out(expression):
                in_time = term.free_symbols - {*jet.x, *self.terms.parameters}
                shape, speed = term.as_independent(*in_time, as_Add=False)
                if self._is_kick(slot, term, seen):
                    self._additive = with_term(self._additive, slot, term)
                elif self.terms.varies_in_space(speed):
                    pointwise = with_term(pointwise, slot, term)
                else:
                    self._steady[speed] = with_term(self._steady[speed], slot, shape)
        return pointwise

    def _is_kick(self, slot: Slot, term: sp.Expr, seen: set[int]) -> bool:
        """Tell whether a term is an additive noise that only the drift passes on.

        `seen` are the components that the nonlinear terms hold. The additive share of a noise such as
        (1 − u²) dW stays with the rest of it, unless that noise is white and so needs its variance.
        """
        row, _ = slot
        noises = self.terms.noises_in(term)
        column = len(self.stepped) + row
        driven = [matrix for speed, matrix in self.elimination.rates.items() if speed != 1]
        if not noises or any(any(matrix[:, column]) for matrix in driven):
            return False
        if any(self.elimination.components[a, column] != 0 for a in seen):
            return False
        pairs = zip(rates(self.structure), self.structure.noises, strict=True)
        if any(noise.white and rate in noises for rate, noise in pairs):
            return True
        with_fields = [speed for speed, matrix in self.terms.linear.items() if any(matrix[row, :])]
        with_fields += [value for (other, _), value in self.terms.nonlinear.items() if other == row]
        return not noises & sp.Tuple(*with_fields).free_symbols

    def _check_means(self, pointwise: Spelling) -> None:
        for spelling in self._steady.values():
            for slot, shape in spelling.items():
                pointwise = with_term(pointwise, slot, shape)
        self.elimination.check_means(pointwise)

    def _family_of(self, row: int) -> int:
        """Return the first equation that even symbols couple to this one, and that so shares its parity."""
        if row not in self.stepped:
            return row
        directions = range(self.structure.jet.dimension)
        even = self.drift.applyfunc(lambda A: int(A != 0 and all(reflected(A, i) == A for i in directions)))
        group = next(group for group in coupled_groups(even) if self.stepped.index(row) in group)
        return self.stepped[min(group)]

    def _kick_column(self, n: int) -> sp.Matrix:
        drift = self.elimination.rates[sp.S.One]
        column = sp.zeros(len(self.stepped), 1)
        for ((row, directions), kick), weight in self.kicks.weights.items():
            if kick == n:
                column += drift[:, len(self.stepped) + row] * weight * derivative_operator(directions)
        return column.applyfunc(self.elimination.symbol)

    def _forms_of_pointwise_terms(self) -> list[dict[tuple[Operand, sp.Expr], sp.Expr]]:
        """Return each equation's y, as the operator that acts on each operand at each speed."""
        forms: list[dict] = [defaultdict(lambda: sp.S.Zero) for _ in self.structure.jet.z]
        for ((row, directions), o), weight in self.transforms.outputs.weights.items():
            forms[row][("output", o), sp.S.One] += weight * derivative_operator(directions)
        for speed, spelling in self._steady.items():
            sources = Outputs.of(self.terms, spelling)
            for ((row, directions), s), weight in sources.weights.items():
                operand = ("source", len(self.sources) + s)
                forms[row][operand, speed] += weight * derivative_operator(directions)
            self.sources += zip(sources.expressions, sources.slots, strict=True)

        moving = self.elimination.moving_slopes
        for (speed, matrix), i in product(self.terms.linear.items(), range(self.structure.jet.dimension)):
            for (row, a), constant in self.terms.on_ramps(matrix, i).todok().items():
                if (a, i) not in moving:
                    forms[row][("ramp", i, a), speed] += constant
        return forms

    def _form(self, rows: list[tuple[sp.Expr, sp.Expr, sp.Matrix]]) -> Form:
        """Return the sum of rows over the state and y. Each comes after its factors for those two."""
        count = len(self.stepped)
        sums: dict[tuple[Operand, sp.Expr], sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for on_state, on_terms, row in rows:
            for e in range(count):
                sums[("state", e), on_state] += row[e]
            for weight, pointwise in zip(row[count:], self._pointwise_forms, strict=True):
                for (operand, speed), operator in pointwise.items():
                    if weight != 0:
                        sums[operand, on_terms * self._named(speed)] += weight * operator

        form: Form = defaultdict(list)
        for (operand, factor), operator in sums.items():
            symbol = self.elimination.symbol(operator)
            if operand[0] == "ramp":
                symbol = symbol.xreplace(dict.fromkeys(WAVENUMBERS, sp.S.Zero))
            if factor != 0 and symbol != 0:
                form[operand].append((factor, symbol))
        return dict(form)

    def _input_form(self, combination: dict[Place, sp.Rational]) -> Form:
        components = self.elimination.components
        row = sp.zeros(1, components.cols)
        for (a, directions), weight in combination.items():
            if a in self.elimination.undetermined:
                raise NotSemilinear(
                    f"The Lagrange multiplier {self.structure.names[a]} stands in a term that is not linear "
                    "with a constant coefficient"
                )
            row += components[a, :] * weight * derivative_operator(directions)
        return self._form([(sp.S.One, sp.S.One, row)])

    def _rate_form(self, e: int) -> Form:
        """Return N for one stepped component: all that neither A nor the integrating factor holds."""
        rows = []
        for speed, matrix in self.elimination.rates.items():
            on_state = self._named(speed)
            if speed == 1 or any(driver.speed == speed for driver in self.factored):
                on_state = sp.S.Zero
            elif any(driver.speed == speed for driver in self.averaged):
                on_state -= entry("at.mean_speed", self.speed_place(speed))
            rows.append((on_state, self._named(speed), matrix[e, :]))
        return self._form(rows)

    def _levels(self) -> list[Level]:
        """Return the levels, or refuse a constraint whose pointwise terms hold its own unknown."""
        outputs = self.transforms.outputs
        needs = [{operand[1] for operand in form if operand[0] == "output"} for form in self.input_forms]
        names = [entry("at.input", n) for n in range(len(needs))]
        holds = [{n for n, name in enumerate(names) if value.has(name)} for value in outputs.expressions]

        # An output that nothing uses belongs to a constraint whose formula was written out.
        wanted = {operand[1] for form in self.rate_forms for operand in form if operand[0] == "output"}
        for _ in holds:
            wanted |= {o for output in wanted for n in holds[output] for o in needs[n]}
        used_inputs = {n for output in wanted for n in holds[output]}

        levels: list[Level] = []
        formed: set[int] = set()
        evaluated: set[int] = set()
        while evaluated != wanted:
            inputs = [n for n in sorted(used_inputs - formed) if needs[n] <= evaluated]
            formed.update(inputs)
            complete = [o for o in sorted(wanted - evaluated) if holds[o] <= formed]
            if not complete:
                row, _ = outputs.slots[min(wanted - evaluated)]
                self.elimination.refuse_constraint(
                    row, "is not linear in its unknown with constant coefficients"
                )
            evaluated.update(complete)
            levels.append(Level(inputs, complete))
        return levels
