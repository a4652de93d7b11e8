"""Each term of the equations, sorted into the linear part or the pointwise part, or refused.

A linear term has a coefficient that is the same at all points, so it acts on each Fourier mode alone. A
pointwise term holds no derivative of a field. It may hold potentials, which are operators with constant
coefficients applied to pointwise sources, as V is in ΔV = |ψ|².
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NoReturn

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.errors import InputError
from msgen.schemes.constraints import Block, Reduction
from msgen.schemes.stages import entry
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user


@dataclass(frozen=True)
class Potential:
    symbol: sp.Expr  # of the operator, in the wavenumbers
    source: sp.Expr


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

    def __init__(self, structure: Structure, reduction: Reduction) -> None:
        self.structure, self.potentials = structure, dict[sp.Symbol, Potential]()
        self._blocks = {a: block for block in reduction.blocks for a in block.unknowns}

    def sort(self, rates: sp.Matrix, part: int) -> Sorted:
        size, jet = len(rates), self.structure.jet
        linear: dict[sp.Expr, sp.Matrix] = defaultdict(lambda: sp.zeros(size))
        pointwise = sp.zeros(size, 1)
        for row, rate in enumerate(rates):
            for term in multiplied_out(rate):
                coefficient, core = term.as_independent(*places(term), Multiplier, as_Add=False)
                try:
                    if coefficient.has(*jet.x) or not self._is_operator(core):
                        pointwise[row] += self._pointwise(term)
                        continue
                    constant, factor = coefficient.as_independent(jet.t, as_Add=False)
                    for source, symbol in self._sources(core).items():
                        if source in jet.z and (factor == 1 or core != source):
                            column = self.structure.evolving.index(jet.z.index(source))
                            linear[factor][row, column] += constant * symbol
                        else:
                            pointwise[row] += coefficient * self._applied(symbol, source)
                except _Reason as reason:
                    self.refuse(term, row, part, str(reason))
        return Sorted(dict(linear), pointwise)

    def refuse(self, term: sp.Expr, row: int, part: int, reason: str) -> NoReturn:
        structure = self.structure
        term = term.xreplace({v: Multiplier(p.symbol, p.source) for v, p in self.potentials.items()})
        differential = "dt" if part == 0 else structure.noises[part - 1].differential
        raise Unsplittable(
            f"The equation for {structure.names[structure.evolving[row]]} has the term "
            f"({to_user(structure, term)})*{differential}, which {reason}"
        )

    def _is_operator(self, core: sp.Expr) -> bool:
        return isinstance(core, Multiplier) or core in places(core)

    def _sources(self, core: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """A field, a derivative or a multiplier as Σ symbol(k) source. No source holds an operator."""
        if isinstance(core, Multiplier):
            return {source: core.symbol * s for source, s in self._combination(core.argument).items()}
        a, directions = places(core)[core]
        derivative = _symbol_of(directions)
        if a in self._blocks:
            return {source: derivative * s for source, s in self._solved(self._blocks[a], a).items()}
        if a not in self.structure.evolving:
            raise _Reason(f"holds {self.structure.names[a]}, and no constraint fixes that field")
        return {self.structure.jet.z[a]: derivative}

    def _combination(self, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        jet, found, rest = self.structure.jet, defaultdict(lambda: sp.S.Zero), sp.S.Zero
        for term in multiplied_out(expression):
            coefficient, core = term.as_independent(*places(term), *jet.x, jet.t, Multiplier, as_Add=False)
            if self._is_operator(core):
                for source, symbol in self._sources(core).items():
                    found[source] += coefficient * symbol
            elif term.has(Multiplier) or set(places(term)) - {jet.z[a] for a in self.structure.evolving}:
                raise _Reason(
                    f"brings in {to_user(self.structure, term)}, a term that is neither linear nor pointwise"
                )
            else:
                rest += term
        if rest != 0:
            found[rest] += 1
        return found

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
            or any(node.has(*variables) for node in sp.Tuple(*block.equations).atoms(Multiplier))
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
        if isinstance(term, Multiplier) or (term in places(term) and fields_in(term) <= set(self._blocks)):
            return sp.Add(*(self._applied(symbol, source) for source, symbol in self._sources(term).items()))
        if term in places(term):
            if places(term)[term][1]:
                raise _Reason("holds a derivative, but is not linear with a coefficient free of x")
            (term,) = self._sources(term)
            return term
        if not (places(term) or term.has(Multiplier)):
            return term
        return term.func(*map(self._pointwise, term.args))

    def _applied(self, symbol: sp.Expr, source: sp.Expr) -> sp.Expr:
        if not symbol.has(*WAVENUMBERS):
            return symbol * source
        coefficient, symbol = symbol.as_independent(*WAVENUMBERS, sp.I, as_Add=False)
        known = {potential: name for name, potential in self.potentials.items()}
        name = known.get(Potential(symbol, source), entry("at.potential", len(known)))
        self.potentials[name] = Potential(symbol, source)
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
