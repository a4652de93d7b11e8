"""Each term of the equations, sorted into the linear part or the pointwise part, or refused.

A linear term has a coefficient that is the same at all points, so it acts on each Fourier mode alone. A
pointwise term holds no derivative of a field. It may hold potentials, which are operators with constant
coefficients applied to pointwise sources, as V is in ΔV = |ψ|².
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import NoReturn

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.chain import partial
from msgen.algebra.linear import echelon
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.polynomial import poly
from msgen.errors import InputError
from msgen.schemes.analysis.constraints import Block
from msgen.schemes.analysis.rates import ExplicitSystem, Operator, written_out
from msgen.schemes.symbols import entry
from msgen.symbolic.inverse.integration import antiderivative
from msgen.symbolic.translate import to_user


@dataclass(frozen=True)
class Sorted:
    """A column of rates, as Σ factor(t) A(k) μ + pointwise."""

    linear: dict[sp.Expr, sp.Matrix]  # A, by factor
    pointwise: sp.Matrix


def summands(expression: sp.Expr) -> list[sp.Expr]:
    """The terms, with products multiplied out. Powers and the arguments of functions stay as they are."""
    if expression.is_Add:
        return [term for argument in expression.args for term in summands(argument)]
    if not expression.is_Mul:
        return [expression]
    terms = [sp.S.One]
    for factor in expression.args:
        terms = [term * other for term in terms for other in summands(factor)]
    return terms


def multiplied_out(expression: sp.Expr) -> list[sp.Expr]:
    """The summands that do not cancel."""
    return [term for term in sp.Add.make_args(sp.Add(*summands(expression))) if term != 0]


class Sorter:
    """Sorts the terms of one model. The symbol of potential j is at.potential[j]."""

    def __init__(self, system: ExplicitSystem) -> None:
        self.structure, self._system = system.structure, system
        self.potentials: dict[sp.Symbol, Operator] = {}
        self._z = [self.structure.jet.z[a] for a in system.stepped]
        self._blocks = {a: block for block in system.reduction.blocks for a in block.unknowns}
        self.solved: set[int] = set()  # the unknowns of blocks that the terms hold
        self._open: set[int] = set()  # the fields that are being worked out

    def sort(self, rates: sp.Matrix, part: int) -> Sorted:
        jet, pointwise = self.structure.jet, sp.zeros(len(rates), 1)
        linear: dict[sp.Expr, sp.Matrix] = defaultdict(lambda: sp.zeros(len(rates)))
        for row, rate in enumerate(rates):
            for term in multiplied_out(rate):
                coefficient, core = term.as_independent(*places(term), as_Add=False)
                try:
                    if coefficient.has(*jet.x) or core not in places(term):
                        pointwise[row] += self._pointwise(term)
                        continue
                    constant, factor = coefficient.as_independent(jet.t, as_Add=False)
                    for source, symbol in self._sources(core).items():
                        if source in self._z and (factor == 1 or core != source):
                            linear[factor][row, self._z.index(source)] += constant * symbol
                        else:
                            pointwise[row] += coefficient * self._applied(symbol, source)
                except _Reason as reason:
                    self.refuse(term, row, part, str(reason))
        return Sorted(dict(linear), pointwise)

    def regroup(self, columns: list[sp.Matrix]) -> list[sp.Matrix]:
        """Join the potentials of one operator that stand only together, as N(p²) and N(q²) do in N(|ψ|²).

        A flow may keep the joint source although it keeps neither part.
        """
        entries = [rate for column in columns for rate in column]
        joined, renamed = dict[sp.Symbol, Operator](), dict[sp.Symbol, sp.Expr]()
        for symbol in dict.fromkeys(potential.symbol for potential in self.potentials.values()):
            names = [name for name, potential in self.potentials.items() if potential.symbol == symbol]
            uses: dict[tuple[int, sp.Expr], list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(names))  # noqa: B023
            for (e, rate), (j, name) in product(enumerate(entries), enumerate(names)):
                for term in multiplied_out(partial(rate, name)):
                    constant, rest = term.as_independent(*self._varying(term), as_Add=False)
                    uses[e, rest][j] += constant
            renamed |= dict.fromkeys(names, sp.S.Zero)
            rows, pivots = echelon(sp.Matrix(list(uses.values())))
            for row, pivot in zip(rows.tolist(), pivots, strict=True):
                source = sp.Add(
                    *(c * self.potentials[name].argument for c, name in zip(row, names, strict=True))
                )
                renamed[names[pivot]] = entry("at.potential", len(joined))
                joined[renamed[names[pivot]]] = Operator(symbol, source)
        self.potentials = joined
        return [column.xreplace(renamed) for column in columns]

    def refuse(self, term: sp.Expr, row: int, part: int, reason: str) -> NoReturn:
        differential = "dt" if part == 0 else self.structure.noises[part - 1].differential
        raise Unsplittable(
            f"The equation for {self.structure.names[self._system.stepped[row]]} has the term "
            f"({self._shown(term)})*{differential}, which {reason}"
        )

    def _shown(self, term: sp.Expr) -> sp.Expr:
        written = {
            name: written_out(potential, self.structure.jet) for name, potential in self.potentials.items()
        }
        return to_user(self.structure, self._system.shown(term).xreplace(written))

    def _varying(self, term: sp.Expr) -> set[sp.Symbol]:
        return term.free_symbols - {parameter.symbol for parameter in self.structure.parameters}

    def _sources(self, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
        """A field or a derivative of one as Σ symbol(k) source, with pointwise sources."""
        (a, directions), operators = places(variable)[variable], self._system.operators
        if a in self._system.stepped:
            return {self.structure.jet.z[a]: _symbol_of(directions)}
        if a in self._open or a not in operators.keys() | self._blocks.keys():
            raise _Reason("holds a field for which the constraints give no formula")
        self._open.add(a)
        if a in operators:
            symbol, found = operators[a].symbol, self._combination(operators[a].argument)
        else:
            symbol, found = sp.S.One, self._solved(self._blocks[a], a)
            self.solved |= set(self._blocks[a].unknowns)
        self._open.remove(a)
        return {source: _symbol_of(directions) * symbol * inner for source, inner in found.items()}

    def _combination(self, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Return an expression as Σ symbol(k) source, by pointwise source."""
        found: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        others = sp.S.Zero
        for term in multiplied_out(expression):
            coefficient, core = term.as_independent(*self._varying(term), as_Add=False)
            if core in places(term):
                for source, symbol in self._sources(core).items():
                    found[source] += coefficient * symbol
            elif set(places(term)) <= set(self._z):
                found[core] += coefficient
            else:
                others += term
        if others != 0:
            i, f = self._as_derivative(others)
            for source, symbol in self._combination(f).items():
                found[source] += _symbol_of((i,)) * symbol
        return found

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
        """One unknown of a block of constraints. A mode that they leave free, such as a mean, is zero."""
        jet, variables = self.structure.jet, [symbol for symbol, _, _ in block.variables]
        matrix = sp.zeros(len(block.equations), len(block.unknowns))
        for column, (_, place, directions) in enumerate(block.variables):
            matrix[:, place] += block.jacobian[:, column] * _symbol_of(directions)
        if (
            fields_in(matrix)
            or matrix.has(*jet.x, jet.t)
            or not matrix.is_square
            or (determinant := sp.expand(matrix.det())) == 0
        ):
            raise _Reason(
                f"holds {self.structure.names[a]}, whose constraint is not linear in it with constant "
                "coefficients"
            )
        found: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        inverse = reciprocal(determinant)
        for equation, cofactor in zip(
            block.equations, matrix.adjugate()[block.unknowns.index(a), :], strict=True
        ):
            for source, symbol in self._combination(equation.xreplace(dict.fromkeys(variables, 0))).items():
                found[source] -= cofactor * symbol * inverse
        return found

    def _pointwise(self, term: sp.Expr) -> sp.Expr:
        """The term with a symbol for each potential in it."""
        potentials = {}
        for variable, (a, directions) in places(term).items():
            if a in self._system.stepped and directions:
                raise _Reason("holds a derivative, but is not linear with a coefficient free of x")
            potentials[variable] = sp.Add(
                *(self._applied(s, source) for source, s in self._sources(variable).items())
            )
        return term.xreplace(potentials)

    def _applied(self, symbol: sp.Expr, source: sp.Expr) -> sp.Expr:
        if not symbol.has(*WAVENUMBERS):
            return symbol * source
        coefficient, symbol = symbol.as_independent(*WAVENUMBERS, sp.I, as_Add=False)
        known = {potential: name for name, potential in self.potentials.items()}
        name = known.get(Operator(symbol, source), entry("at.potential", len(known)))
        self.potentials[name] = Operator(symbol, source)
        return coefficient * name


class _Reason(Exception):
    """Its text completes "The equation has this term, which ..."."""


class Unsplittable(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return (
            f"Split() cannot split this model. {self.reason}. Use Gauss(2) in time, or Gauss(2, area=True)."
        )


def parts_of(symbol: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and imaginary parts of a symbol, in which all but the number i is real."""
    if not symbol.has(sp.I):
        return symbol, sp.S.Zero
    if isinstance(symbol, sp.Piecewise):
        branches = [(parts_of(value), condition) for value, condition in symbol.args]
        real, imag = (sp.Piecewise(*((value[i], c) for value, c in branches)) for i in range(2))
        return real, imag
    if symbol.is_Add:
        real, imag = (sp.Add(*part) for part in zip(*map(parts_of, symbol.args), strict=True))
        return real, imag
    if symbol.is_Mul:
        real, imag = sp.S.One, sp.S.Zero
        for a, b in map(parts_of, symbol.args):
            real, imag = real * a - imag * b, real * b + imag * a
        return real, imag
    return symbol.as_real_imag()


def reciprocal(symbol: sp.Expr) -> sp.Expr:
    """1/symbol, and 0 where the symbol vanishes."""
    real, imag = parts_of(symbol)
    top, bottom = (
        (1, real) if imag == 0 else (-sp.I, imag) if real == 0 else (real - sp.I * imag, real**2 + imag**2)
    )
    return top * sp.Piecewise((0, sp.Eq(bottom, 0)), (1 / bottom, True))


def _symbol_of(directions: tuple[int, ...]) -> sp.Expr:
    return sp.Mul(*(sp.I * WAVENUMBERS[i] for i in directions))
