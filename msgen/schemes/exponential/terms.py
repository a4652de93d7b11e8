"""The terms of a model's equations, parted by where a step can evaluate them.

A *linear* term has a coefficient that is the same at all points, so it acts on each Fourier mode alone. That
coefficient may hold a *speed*, which is a function of t and of the rates of the noises that have no modes.
All other terms are evaluated at the points. Each stands in a *slot*: an equation, and the derivative that
acts on the term there.

For du = (−D(3u²) − D³u) dt + uₓ ∘ dW the linear terms are −D³ with the speed 1, and D with the speed rate[0].
The term −3u² stands in the slot (0, (0,)).
"""

from collections import defaultdict

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.chain import partial
from msgen.algebra.operators import Multiplier, nodes, on_constants
from msgen.algebra.polynomial import exact
from msgen.errors import InputError
from msgen.schemes.analysis.equations import Force, forces, varying_symbols
from msgen.schemes.analysis.linear import multiplied_out
from msgen.symbolic.structure import Directions, Structure
from msgen.symbolic.translate import to_user

DERIVATIVES = sp.symbols("_D0:3")  # the operators ∂/∂xⁱ, which multiply a mode by ikᵢ
Slot = tuple[int, Directions]
Spelling = dict[Slot, sp.Expr]  # the sum, for each equation, of D_J(spelling[equation, J])


class NotSemilinear(InputError):
    """The model has a feature that an exponential step cannot take. `reason` names it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"Exponential() cannot step this model. {self.reason}. Use Gauss(2) in time."


def derivative_operator(directions: Directions) -> sp.Expr:
    """Return D_J as a product of the DERIVATIVES."""
    return sp.Mul(*(DERIVATIVES[i] for i in directions))


def with_term(spelling: Spelling, slot: Slot, term: sp.Expr) -> Spelling:
    """Return the spelling with one more term. A slot whose terms cancel is left out."""
    added = spelling | {slot: spelling.get(slot, sp.S.Zero) + term}
    return {key: value for key, value in added.items() if value != 0}


class Terms:
    """The right sides of dμ/dt = force and 0 = constraint, with one row for each component.

    linear          by speed, the matrix that acts on the components. It is written in the DERIVATIVES, and in
                    one symbol for each multiplier.
    multipliers     the function of k for which each such symbol stands
    nonlinear       the other terms that hold a field
    fieldless       the terms that hold none, such as a forcing or an additive noise

    With `writes_formulas_out`, a field with a pointwise formula, such as p = ρ², is replaced by that formula
    in the nonlinear terms, which spares two transforms. Galerkin's method must truncate p instead.
    """

    def __init__(self, structure: Structure, writes_formulas_out: bool) -> None:
        self.structure = structure
        size = structure.jet.size
        self.linear: dict[sp.Expr, sp.Matrix] = defaultdict(lambda: sp.zeros(size))
        self.linear[sp.S.One] = sp.zeros(size)
        self.multipliers: dict[sp.Symbol, sp.Expr] = {}
        self.nonlinear: Spelling = {}
        self.fieldless: Spelling = {}
        self.parameters = {parameter.symbol for parameter in structure.parameters}
        self._pointwise_symbols = varying_symbols(structure) - {structure.jet.t}

        equations = [self._normalised(force) for force in forces(structure)]
        for force in equations:
            for directions, expression in force.terms:
                self._add((force.row, directions), expression)
        if writes_formulas_out:
            self._write_formulas_out(equations)

    def varies_in_space(self, expression: sp.Expr) -> bool:
        """Tell whether an expression holds a field, a coordinate, or a noise with modes."""
        return bool(expression.free_symbols & self._pointwise_symbols or places(expression))

    def noises_in(self, expression: sp.Basic) -> set[sp.Symbol]:
        """Return the symbols in an expression that stand for the rates of noises."""
        jet = self.structure.jet
        return expression.free_symbols - {jet.t, *jet.x, *self.parameters, *places(expression)}

    def rows_with_pointwise_terms(self) -> set[int]:
        return {row for row, _ in (*self.nonlinear, *self.fieldless)}

    def at_origin(self, entry: sp.Expr) -> sp.Expr:
        """Return what an entry of a linear matrix does to the mean mode."""
        values = {name: on_constants(symbol) for name, symbol in self.multipliers.items()}
        return entry.xreplace(values | dict.fromkeys(DERIVATIVES, sp.S.Zero))

    def on_ramps(self, matrix: sp.Matrix, direction: int) -> sp.Matrix:
        """Return the constants that a linear matrix makes of ramps with the slope 1 in one direction."""
        return matrix.diff(DERIVATIVES[direction]).applyfunc(self.at_origin)

    def _add(self, slot: Slot, expression: sp.Expr) -> None:
        for term in multiplied_out(self._with_switches_outside(expression)):
            if not places(term):
                self.fieldless = with_term(self.fieldless, slot, term)
            elif not self._add_if_linear(slot, term):
                if term.has(Multiplier):
                    raise NotSemilinear(
                        f"The equations hold {to_user(self.structure, nodes(term)[0])} with a factor that "
                        "varies. Give that term a field of its own, tied to it by a constraint"
                    )
                self.nonlinear = with_term(self.nonlinear, slot, term)

    def _with_switches_outside(self, expression: sp.Expr) -> sp.Expr:
        """Return the expression with the linear terms taken out of each Piecewise whose cases are times.

        The algebra writes s(t) uₓₓ with a piecewise s as a Piecewise that holds uₓₓ, which hides its speed.
        """
        rewritten = {}
        for cases in expression.atoms(sp.Piecewise):
            conditions = [condition for _, condition in cases.args]
            if places(cases) and not any(map(self.varies_in_space, conditions)):
                rewritten[cases] = _by_variable(cases)
        return expression.xreplace(rewritten)

    def _add_if_linear(self, slot: Slot, term: sp.Expr) -> bool:
        """Add the term to a linear matrix if it belongs in one, and tell whether it did."""
        row, outer = slot
        coefficient, variable = term.as_independent(*places(term), as_Add=False)
        operator = derivative_operator(outer)
        if isinstance(variable, Multiplier):
            operator *= self._name_of(variable.symbol)
            variable = variable.argument
        if variable not in places(term) or self.varies_in_space(coefficient):
            return False
        in_time = coefficient.free_symbols - self.parameters
        constant, speed = coefficient.as_independent(*in_time, as_Add=False)
        if speed != 1 and row in self.structure.auxiliary:
            return False  # the constraints are solved once, for all times
        component, inner = places(term)[variable]
        constant = constant.xreplace({number: exact(number) for number in constant.atoms(sp.Float)})
        self.linear[speed][row, component] += constant * operator * derivative_operator(inner)
        return True

    def _name_of(self, symbol: sp.Expr) -> sp.Symbol:
        names = {known: name for name, known in self.multipliers.items()}
        name = names.get(symbol, sp.Symbol(f"_N{len(names)}"))
        self.multipliers[name] = symbol
        return name

    def _normalised(self, force: Force) -> Force:
        """Return a constraint c a + g = 0 on one auxiliary field a as a + g/c = 0, if c varies."""
        unknowns = fields_in(force.source) & set(self.structure.auxiliary)
        if len(unknowns) != 1:
            return force
        (a,) = unknowns
        value = self._formula(force, a)
        z = self.structure.jet.z[a]
        if value is None or partial(force.source, z).free_symbols <= self.parameters:
            return force
        return Force(force.row, force.weights, z - value, {})

    def _formula(self, force: Force, a: int) -> sp.Expr | None:
        """Return the value that a pointwise constraint gives a component, if it is affine in that."""
        z = self.structure.jet.z[a]
        if force.row not in self.structure.auxiliary or force.fluxes or force.source.has(Multiplier):
            return None
        factor = sp.S.Zero
        rest = sp.S.Zero
        for term in multiplied_out(force.source):
            coefficient, dependent = term.as_independent(z, as_Add=False)
            if dependent == z:
                factor += coefficient
            else:
                rest += term
        if factor == 0 or a in fields_in(factor, rest):
            return None
        return -rest / factor

    def _write_formulas_out(self, equations: list[Force]) -> None:
        """Replace each auxiliary field that has a nonlinear pointwise formula, but not its slopes."""
        formulas = {}
        for force in equations:
            if force.row not in self.rows_with_pointwise_terms():
                continue
            for a in self.structure.auxiliary:
                z = self.structure.jet.z[a]
                has_plain_factor = self.linear[sp.S.One][force.row, a].is_Number
                value = self._formula(force, a) if has_plain_factor and z not in formulas else None
                if value is not None and partial(force.source, z).is_Number:
                    formulas[z] = value
                    break
        for _ in formulas:  # one formula may hold the field of another
            spelling = self.nonlinear
            self.nonlinear = {}
            for slot, expression in spelling.items():
                self._add(slot, expression.xreplace(formulas))


def _by_variable(cases: sp.Piecewise) -> sp.Expr:
    """Return a Piecewise as the sum of each variable times a piecewise coefficient, and of a rest."""
    values: dict[sp.Expr, list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(cases.args))
    for case, (value, _) in enumerate(cases.args):
        for term in multiplied_out(value):
            coefficient, variable = term.as_independent(*places(term), as_Add=False)
            if variable in places(term) or isinstance(variable, Multiplier):
                values[variable][case] += coefficient
            else:
                values[sp.S.One][case] += term
    conditions = [condition for _, condition in cases.args]
    summands = (factor * sp.Piecewise(*zip(own, conditions, strict=True)) for factor, own in values.items())
    return sp.Add(*summands)
