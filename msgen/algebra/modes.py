"""The modes of a noise as a tuple of expressions: their filters, their divergence, and sums over them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

import sympy as sp

from msgen.algebra.jet import coordinate, is_parameter
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import Poly, poly, total
from msgen.algebra.slopes import Modes, derivatives_of_modes, quick_slope
from msgen.algebra.solenoidal import solenoidal_components
from msgen.algebra.tables import Tabulated
from msgen.algebra.waves import as_single_waves
from msgen.algebra.zero import vanishes

if TYPE_CHECKING:  # a model without data is derived without loading NumPy
    from msgen.algebra.mode_data import ModeData, ModeFormulas

Factor = tuple[sp.Expr, tuple[sp.Symbol, ...]]  # a function, and the variables by which it is differentiated
ROUND_OFF_OF_DATA = 1e-10  # the relative divergence up to which data count as free of it
_ROUND_OFF = Fraction(1, 10**13)


@lru_cache(maxsize=32)
def filtered_modes(modes: Modes, symbol: sp.Expr | None) -> Modes:
    """Return the modes behind a multiplier. It is carried out on waves, and left standing on the others."""
    if symbol is None:
        return modes
    return tuple(as_single_waves(poly(Multiplier(symbol, mode))).expr() for mode in modes)


def data_of(modes: Sequence[sp.Expr]) -> "ModeData | None":
    """Return the data of which these are the modes, their slopes or a sum. Plain formulas give None."""
    first = modes[0] if modes else None
    if not isinstance(first, Tabulated):
        return None
    return getattr(first.table.data, "modes", None)


def axes_of_directions(node: Tabulated, dimension: int) -> list[int | None]:
    """Return for each direction the axis of a table that runs along it, or None."""
    arguments = node.arguments
    return [arguments.index(x) if x in arguments else None for x in map(coordinate, range(dimension))]


@lru_cache(maxsize=32)
def is_solenoidal(components: tuple[Modes, ...]) -> bool:
    """Tell whether each vector mode is free of divergence. Floats and data need be so only to round-off."""
    data = data_of(components[0])
    if data is not None:
        return data.divergence(axes_of_directions(components[0][0], len(components))) <= ROUND_OFF_OF_DATA
    for vector in zip(*components, strict=True):
        slopes = [quick_slope(entry, coordinate(i)) for i, entry in enumerate(vector)]
        terms = [poly(slope) for slope in slopes]
        divergence = total(terms)
        if divergence and sp.Tuple(*slopes).has(sp.Float):
            divergence = _without_round_off(divergence, terms)
        if divergence and not vanishes(divergence):
            return False
    return True


def _without_round_off(whole: Poly, terms: Sequence[Poly]) -> Poly:
    """Return the sum of the terms without what is left where their floats have all but cancelled."""
    kept = []
    for monomial, c in whole:
        largest = max(abs(Fraction(summand.terms.get(monomial, 0))) for summand in terms)
        if abs(Fraction(c)) > _ROUND_OFF * largest:
            kept.append((monomial, c))
    return Poly(kept)


def for_each_mode(product: sp.Expr, modes: Mapping[sp.Expr, Modes]) -> Iterator[sp.Expr]:
    """Yield terms whose sum is Σₖ of a product in which each function stands for mode k of its own modes.

    The functions may be differentiated. A product of two modes from data gives one table for the whole sum.
    """
    factors = _two_factors(product, modes)
    if factors and all(data_of(modes[function]) for function, _ in factors):
        yield _sum_of_data(factors, modes)
        return
    values = {function: own for function, own in modes.items() if product.has(function)}
    for slope in product.atoms(sp.Derivative):
        if slope.expr in modes:
            values[slope] = derivatives_of_modes(modes[slope.expr], slope.variables)
    for k in range(len(next(iter(modes.values())))):
        yield product.xreplace({function: own[k] for function, own in values.items()})


def sums_of_formulas(expression: sp.Basic) -> set[str]:
    """Return the names of the tables that `sum_as_table` has put into an expression."""
    nodes = [node for node in expression.atoms(Tabulated) if data_of([node])]
    if not nodes:
        return set()
    from msgen.algebra.mode_data import ModeFormulas

    return {node.table.data.name for node in nodes if isinstance(data_of([node]), ModeFormulas)}


def sum_as_table(product: sp.Expr, modes: Mapping[sp.Expr, Modes], name: str) -> sp.Expr:
    """Return Σₖ of a product of two of the functions as one table, which only a run evaluates."""
    factors = _two_factors(product, modes)
    assert factors is not None
    formulas = _as_formulas(name, tuple(modes.values()))
    return _mode_sum(formulas, formulas.symbols, factors, dict(zip(modes, range(len(modes)), strict=True)))


@lru_cache(maxsize=8)
def _as_formulas(name: str, components: tuple[Modes, ...]) -> "ModeFormulas":
    from msgen.algebra.mode_data import ModeFormulas

    symbols = sp.Tuple(*(mode for modes in components for mode in modes)).free_symbols
    coordinates_first = sorted(symbols, key=lambda symbol: (is_parameter(symbol), symbol.name))
    return ModeFormulas(name, components, coordinates_first)


def _two_factors(product: sp.Expr, functions: Collection[sp.Expr]) -> list[Factor] | None:
    """Return the factors of a product of two of the functions or their slopes, or None for any other."""
    factors = []
    for base, power in product.as_powers_dict().items():
        factor = (base.expr, base.variables) if isinstance(base, sp.Derivative) else (base, ())
        if factor[0] not in functions or power not in (1, 2):
            return None
        factors += [factor] * int(power)
    return factors if len(factors) == 2 else None


def _sum_of_data(factors: Sequence[Factor], modes: Mapping[sp.Expr, Modes]) -> sp.Expr:
    first_modes = {function: own[0] for function, own in modes.items() if data_of(own)}
    node = first_modes[factors[0][0]]
    components = {function: mode.table.data.component for function, mode in first_modes.items()}
    return _mode_sum(node.table.data.modes, node.arguments, factors, components)


def _mode_sum(
    modes: "ModeData | ModeFormulas",
    arguments: Sequence[sp.Symbol],
    factors: Sequence[Factor],
    components: Mapping[sp.Expr, int],
) -> sp.Expr:
    """Return the table of Σₖ of two factors. `components` has the one that each function stands for."""
    from msgen.algebra.mode_data import ModeSum

    if not all(set(variables) <= set(arguments) for _, variables in factors):
        return sp.S.Zero
    numbered = [(components[f], tuple(map(variables.count, arguments))) for f, variables in factors]
    divergence = []
    for function in components:
        vector = solenoidal_components(function)
        if vector:
            varying = [i for i in range(len(vector)) if coordinate(i) in arguments]
            divergence = [(components[vector[i]], arguments.index(coordinate(i))) for i in varying]
    return Tabulated(ModeSum(modes, numbered, divergence).table, *arguments)
