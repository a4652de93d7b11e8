"""Each term of the equations, sorted into the linear part or the pointwise part, or refused.

A linear term has a coefficient that is the same at all points, so it acts on each Fourier mode alone. A
pointwise term holds no derivative of a field. It may hold nonlocal fields. Each of those is an operator with
constant coefficients applied to a pointwise *source*, as V is in ΔV = |ψ|².
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import NoReturn

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.chain import partial
from msgen.algebra.linear import echelon
from msgen.algebra.means import mean_factor, mean_symbol
from msgen.algebra.operators import WAVENUMBERS, on_constants
from msgen.algebra.polynomial import poly
from msgen.errors import InputError
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.analysis.linear import multiplied_out
from msgen.schemes.analysis.matrices import reciprocal
from msgen.schemes.analysis.rates import ExplicitSystem, Operator, derivative_symbol, written_out
from msgen.schemes.symbols import entry
from msgen.symbolic.integrals import varies_beside
from msgen.symbolic.inverse.integration import antiderivative
from msgen.symbolic.translate import to_user


@dataclass(frozen=True)
class Sorted:
    """A column of rates, as Σ factor(t) A(k) μ + pointwise."""

    linear: dict[sp.Expr, sp.Matrix]  # A, by factor
    pointwise: sp.Matrix

    def __add__(self, other: "Sorted") -> "Sorted":
        """Return the sum of the terms, without the matrices that cancel."""
        linear = dict(self.linear)
        for factor, matrix in other.linear.items():
            linear[factor] = linear.get(factor, 0 * matrix) + matrix
        nonzero = {factor: matrix for factor, matrix in linear.items() if any(item != 0 for item in matrix)}
        return Sorted(nonzero, self.pointwise + other.pointwise)


class Sorter:
    """Sorts the terms of one model, and collects the nonlocal fields that they hold.

    nonlocal_fields     by their symbols, which print as at.potential[j]
    solved              the unknowns of constraints that the terms hold
    """

    def __init__(self, system: ExplicitSystem) -> None:
        self.structure = system.structure
        self.nonlocal_fields: dict[sp.Symbol, Operator] = {}
        self.solved: set[int] = set()
        self._system = system
        self._z = [self.structure.jet.z[a] for a in system.stepped]
        self._blocks = {a: block for block in system.reduction.blocks for a in block.unknowns}
        self._means = {a for a, operator in system.operators.items() if mean_factor(operator.symbol)}
        self._open: set[int] = set()  # the fields that are being worked out

    def sort(self, rates: sp.Matrix, part: int) -> Sorted:
        """Sort a column of rates. `part` is 0 for the drift and k + 1 for noise k, for a refusal to name."""
        pointwise = sp.zeros(len(rates), 1)
        linear: dict[sp.Expr, sp.Matrix] = defaultdict(lambda: sp.zeros(len(rates)))
        for row, rate in enumerate(rates):
            for term in multiplied_out(self._without_idle_means(rate)):
                try:
                    self._sort_term(term, row, linear, pointwise)
                except _Reason as reason:
                    self.refuse(term, row, part, str(reason))
        return Sorted(dict(linear), pointwise)

    def regroup(self, columns: list[sp.Matrix]) -> list[sp.Matrix]:
        """Join the nonlocal fields of one operator that stand only together, as N(p²) and N(q²) in N(|ψ|²).

        A flow may keep the joint source although it keeps neither part.
        """
        rates = [rate for column in columns for rate in column]
        joined: dict[sp.Symbol, Operator] = {}
        renamed = dict.fromkeys(self.nonlocal_fields, sp.S.Zero)
        for symbol in dict.fromkeys(operator.symbol for operator in self.nonlocal_fields.values()):
            names = [name for name, operator in self.nonlocal_fields.items() if operator.symbol == symbol]
            sources = [self.nonlocal_fields[name].argument for name in names]
            rows, pivots = echelon(self._combinations_used(names, rates))
            for row, pivot in zip(rows.tolist(), pivots, strict=True):
                joint_source = sp.Add(*(c * source for c, source in zip(row, sources, strict=True)))
                joint_name = entry("at.potential", len(joined))
                joined[joint_name] = Operator(symbol, joint_source)
                renamed[names[pivot]] = joint_name
        self.nonlocal_fields = joined
        return [column.xreplace(renamed) for column in columns]

    def refuse(self, term: sp.Expr, row: int, part: int, reason: str) -> NoReturn:
        differential = "dt" if part == 0 else self.structure.noises[part - 1].differential
        raise Unsplittable(
            f"The equation for {self.structure.names[self._system.stepped[row]]} has the term "
            f"({self._shown(term)})*{differential}, which {reason}"
        )

    def _without_idle_means(self, expression: sp.Expr, within: tuple[int, ...] = ()) -> sp.Expr:
        """Return the expression with each function of t alone for its own mean, and 0 for a mean's slope."""
        values = {}
        for variable, (a, directions) in places(expression).items():
            if a not in self._means or a in within:
                continue
            operator = self._system.operators[a]
            argument = self._without_idle_means(operator.argument, (*within, a))
            if directions:
                values[variable] = sp.S.Zero
            elif not varies_beside(argument, self.structure.uniform | (self._means - {a})):
                values[variable] = on_constants(operator.symbol) * argument
        return expression.xreplace(values)

    def _sort_term(
        self, term: sp.Expr, row: int, linear: dict[sp.Expr, sp.Matrix], pointwise: sp.Matrix
    ) -> None:
        """Add one term to that row of the linear matrices, or of the pointwise column."""
        jet = self.structure.jet
        coefficient, fields = term.as_independent(*places(term), as_Add=False)
        if coefficient.has(*jet.x) or fields not in places(term):
            pointwise[row] += self._pointwise(term)
            return
        constant, in_time = coefficient.as_independent(jet.t, as_Add=False)
        for source, symbol in self._sources(fields).items():
            # A plain field times a function of t is pointwise too, and is better taken there.
            if source in self._z and (in_time == 1 or fields != source):
                column = self._z.index(source)
                linear[in_time][row, column] += constant * self._coupling(row, column, symbol)
            else:
                pointwise[row] += coefficient * self.applied(symbol, source)

    def _coupling(self, row: int, column: int, symbol: sp.Expr) -> sp.Expr:
        """Return the symbol of a linear term. A function of t drives only the mode k = 0, which drives it."""
        uniform = self.structure.uniform
        if self._system.stepped[column] in uniform and self._system.stepped[row] not in uniform:
            return on_constants(symbol) * mean_symbol(self.structure.jet.dimension)
        return symbol

    def _combinations_used(self, names: list[sp.Symbol], rates: list[sp.Expr]) -> sp.Matrix:
        """Return a row for each constant combination of these nonlocal fields that the rates hold."""
        uses: dict[tuple[int, sp.Expr], list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(names))
        for (e, rate), (j, name) in product(enumerate(rates), enumerate(names)):
            for term in multiplied_out(partial(rate, name)):
                constant, rest = term.as_independent(*self._varying(term), as_Add=False)
                uses[e, rest][j] += constant
        return sp.Matrix(list(uses.values()))

    def _shown(self, term: sp.Expr) -> sp.Expr:
        """Return a term in the user's symbols, for a message."""
        jet = self.structure.jet
        written = {name: written_out(operator, jet) for name, operator in self.nonlocal_fields.items()}
        return to_user(self.structure, self._system.shown(term).xreplace(written))

    def _varying(self, term: sp.Expr) -> set[sp.Symbol]:
        return term.free_symbols - {parameter.symbol for parameter in self.structure.parameters}

    def _sources(self, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
        """Return a field or a derivative of one as Σ symbol(k) source, by pointwise source."""
        a, directions = places(variable)[variable]
        operators = self._system.operators
        if a in self._system.stepped:
            return {self.structure.jet.z[a]: derivative_symbol(directions)}
        if a in self._open or not (a in operators or a in self._blocks):
            raise _Reason("holds a field for which the constraints give no formula")
        self._open.add(a)
        if a in operators:
            outer = derivative_symbol(directions) * operators[a].symbol
            symbols = self._combination(self._without_idle_means(operators[a].argument))
        else:
            outer = derivative_symbol(directions)
            symbols = self._solved(self._blocks[a], a)
            self.solved |= set(self._blocks[a].unknowns)
        self._open.remove(a)
        return {source: _with_plain_mean(outer * inner) for source, inner in symbols.items()}

    def _combination(self, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Return an expression as Σ symbol(k) source, by pointwise source."""
        symbols: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        others = sp.S.Zero
        for term in multiplied_out(expression):
            coefficient, varying = term.as_independent(*self._varying(term), as_Add=False)
            if varying in places(term):
                for source, symbol in self._sources(varying).items():
                    symbols[source] += coefficient * symbol
            elif set(places(term)) <= set(self._z):
                symbols[varying] += coefficient
            else:
                others += term
        if others != 0:
            i, f = self._as_derivative(others)
            for source, symbol in self._combination(f).items():
                symbols[source] += derivative_symbol((i,)) * symbol
        return symbols

    def _as_derivative(self, expression: sp.Expr) -> tuple[int, sp.Expr]:
        """Return i and f with expression = Dᵢf.

        The algebra writes a multiplier with an odd symbol as an even one on a derivative, which it carries
        out. So K∗|ψ|² for a delayed response K arrives here with terms such as ψ̄ψₓ.
        """
        jet = self.structure.jet
        for i in range(jet.dimension):
            f, rest = antiderivative(poly(expression), jet, i)
            if not rest and places(f):
                return i, f.expr()
        term = multiplied_out(expression)[0]
        raise _Reason(f"brings in {self._shown(term)}, a term that is neither linear nor pointwise")

    def _solved(self, block: Block, a: int) -> dict[sp.Expr, sp.Expr]:
        """Return one unknown of a block of constraints as Σ symbol(k) source, by Cramer's rule.

        A mode that the constraints leave free, such as a mean, is zero.
        """
        jet = self.structure.jet
        matrix = sp.zeros(len(block.equations), len(block.unknowns))
        for column, (_, place, directions) in enumerate(block.variables):
            matrix[:, place] += block.jacobian[:, column] * derivative_symbol(directions)
        is_constant = not (fields_in(matrix) or matrix.has(*jet.x, jet.t))
        determinant = sp.expand(matrix.det()) if is_constant and matrix.is_square else 0
        if determinant == 0:
            raise _Reason(
                f"holds {self.structure.names[a]}, whose constraint is not linear in it with constant "
                "coefficients"
            )
        inverse = reciprocal(determinant)
        cofactors = matrix.adjugate()[block.unknowns.index(a), :]
        without_unknowns = {variable: 0 for variable, _, _ in block.variables}
        symbols: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for equation, cofactor in zip(block.equations, cofactors, strict=True):
            for source, symbol in self._combination(equation.xreplace(without_unknowns)).items():
                symbols[source] -= cofactor * symbol * inverse
        return symbols

    def _pointwise(self, term: sp.Expr) -> sp.Expr:
        """Return the term with a symbol for each nonlocal field in it."""
        values = {}
        for variable, (a, directions) in places(term).items():
            if a in self._system.stepped and directions:
                raise _Reason("holds a derivative, but is not linear with a coefficient free of x")
            sources = self._sources(variable)
            values[variable] = sp.Add(*(self.applied(symbol, source) for source, symbol in sources.items()))
        return term.xreplace(values)

    def applied(self, symbol: sp.Expr, source: sp.Expr) -> sp.Expr:
        """Return an operator's value on a source. Unless it is a constant, that is a nonlocal field."""
        if not symbol.has(*WAVENUMBERS):
            return symbol * source
        if mean_factor(symbol) and not varies_beside(source, self.structure.uniform):
            return on_constants(symbol) * source
        coefficient, symbol = symbol.as_independent(*WAVENUMBERS, sp.I, as_Add=False)
        operator = Operator(symbol, source)
        names = {known: name for name, known in self.nonlocal_fields.items()}
        name = names.get(operator, entry("at.potential", len(names)))
        self.nonlocal_fields[name] = operator
        return coefficient * name


def _with_plain_mean(symbol: sp.Expr) -> sp.Expr:
    """Return a symbol that has the mean as a factor as a constant times the mean."""
    mean = mean_factor(symbol)
    return symbol if mean is None else on_constants(symbol) * mean


class _Reason(Exception):
    """Its text completes "The equation has this term, which ..."."""


class Unsplittable(InputError):
    """The model has a term that neither flow can take. `reason` names it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return (
            f"Split() cannot split this model. {self.reason}. Use Gauss(2) in time. With noise, "
            "Gauss(2, area=True) is the better choice."
        )
