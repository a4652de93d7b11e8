"""SymPy expressions on NumPy arrays, by walking the tree.

Unlike lambdify this needs no setting up, prints no user's name as code, and leaves nothing that cannot be
pickled. Callers silence NumPy's warnings and look for NaN themselves.
"""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.tables import Table, Tabulated
from msgen.errors import InputError

_SAME = "sin cos tan sinh cosh tanh exp sign floor conjugate"
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(sp, name): getattr(np, name) for name in _SAME.split()},
    **{getattr(sp, f"a{name}"): getattr(np, f"arc{name}") for name in _SAME.split()[:6]},
    sp.log: np.log,
    sp.atan2: np.arctan2,
    sp.Abs: np.abs,
    sp.re: np.real,
    sp.im: np.imag,
    sp.arg: np.angle,
    sp.ceiling: np.ceil,
    sp.Mod: np.mod,
    sp.Heaviside: np.heaviside,
    sp.frac: lambda a: a - np.floor(a),
    sp.sinc: lambda a: np.sinc(a / np.pi),
    sp.sec: lambda a: 1 / np.cos(a),
    sp.csc: lambda a: 1 / np.sin(a),
    sp.cot: lambda a: 1 / np.tan(a),
    sp.sech: lambda a: 1 / np.cosh(a),
    sp.csch: lambda a: 1 / np.sinh(a),
    sp.coth: lambda a: 1 / np.tanh(a),
    sp.Max: lambda *a: reduce(np.maximum, a),
    sp.Min: lambda *a: reduce(np.minimum, a),
    sp.And: lambda *a: reduce(np.logical_and, a),
    sp.Or: lambda *a: reduce(np.logical_or, a),
    sp.Not: np.logical_not,
    sp.ITE: np.where,
    sp.Eq: np.equal,
    sp.Ne: np.not_equal,
    sp.Lt: np.less,
    sp.Le: np.less_equal,
    sp.Gt: np.greater,
    sp.Ge: np.greater_equal,
}


class Values(dict[sp.Basic, Any]):
    """Numbers or arrays for symbols. Called with an expression, it gives that expression's value.

    `lookup` supplies the symbols that are missing. Functions are remembered, so that sech(x − t) is evaluated
    once for all the expressions that hold it. `multiply` applies a Fourier multiplier to the value of its
    argument, which takes a grid.
    """

    def __init__(
        self,
        known: Any = (),
        lookup: Callable[[sp.Symbol], Any] | None = None,
        multiply: Callable[[Multiplier, Any], Any] | None = None,
    ) -> None:
        super().__init__(known)
        self._lookup = lookup
        self._multiply: Any = multiply or getattr(lookup, "_multiply", None)

    def __call__(self, expression: sp.Basic) -> Any:
        if expression.is_Add or expression.is_Mul:
            # Small terms first, in an order that the number of members cannot change.
            terms = sorted(map(self, expression.args), key=lambda term: np.shape(term)[-1:] > (1,))
            return reduce(np.add if expression.is_Add else np.multiply, terms)
        if expression.is_Pow:
            return self._power(*expression.args)
        if expression.is_Atom and not expression.is_Symbol:
            return _number(expression)
        return self[expression]

    def matrix(self, matrix: sp.MatrixBase) -> Any:
        """Return a real matrix whose entries are single numbers."""
        return np.array([self(entry) for entry in matrix], dtype=float).reshape(matrix.shape)

    def __missing__(self, expression: sp.Basic) -> Any:
        if expression.is_Symbol:
            if self._lookup is None:
                raise KeyError(expression)
            value = self._lookup(expression)
        elif expression.func in _FUNCTIONS:
            value = _FUNCTIONS[expression.func](*map(self, expression.args))
        elif hasattr(expression, "_imp_"):
            value = _implemented(expression, *map(self, expression.args))
        elif isinstance(expression, Tabulated) and expression.has(*WAVENUMBERS):
            value = _within_range(expression.table, *map(self, expression.arguments))
        elif isinstance(expression, Tabulated):
            value = expression.table(*map(self, expression.arguments))
        elif isinstance(expression, Multiplier):
            if self._multiply is None:
                raise InputError("A multiplier acts on fields only. Here, write out what it gives.")
            value = self._multiply(expression, self(expression.argument))
        elif isinstance(expression, sp.SingularityFunction):  # a step, or a delta
            value = self(expression.rewrite(sp.Heaviside))
        elif isinstance(expression, sp.DiracDelta):
            raise InputError("A DiracDelta has no value that a grid can sample. Use a narrow Gaussian.")
        elif expression.is_Piecewise:
            value = np.nan
            for branch, condition in reversed(expression.args):
                value = np.where(self(condition), self(branch), value)
        else:
            symbols = tuple(sorted(expression.free_symbols, key=str))
            value = _special(expression, symbols)(*map(self, symbols))
        self[expression] = value
        return value

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Any:
        if not (exponent.is_Rational and exponent.q <= 2 and abs(exponent.p) <= 64):
            return np.power(self(base), self(exponent))
        # Products are many times quicker than pow, above all for a negative base.
        value = result = np.sqrt(self(base)) if exponent.q == 2 else self(base)
        for bit in f"{abs(exponent.p):b}"[1:]:
            result = result * result * value if bit == "1" else result * result
        return np.divide(1.0, result) if exponent.p < 0 else result


@lru_cache(maxsize=4096)
def _number(atom: sp.Basic) -> Any:
    if atom in (sp.true, sp.false):
        return bool(atom)
    value = complex(atom)
    return np.complex128(value) if value.imag and value == value else np.float64(value.real)


def call(function: Callable[..., Any], *arguments: Any, pointwise: Callable[..., Any] | None = None) -> Any:
    """Return a Python function of arrays.

    If it refuses them, as math and `if` do, it is called point by point.
    """
    try:
        values = function(*map(np.array, np.broadcast_arrays(*arguments)))
        if isinstance(values, sp.Basic) and not values.is_Atom:
            raise TypeError("SymPy's functions take no arrays")
        return values
    except Exception:
        return np.vectorize(pointwise or function, otypes=[complex])(*arguments)


def _within_range(table: Table, *arguments: Any) -> Any:
    """Return a table in a multiplier's symbol. Beyond its range it is NaN, since a Piecewise may end it."""
    inside = True
    clipped = []
    for values, points in zip(arguments, table.data.points, strict=True):
        inside = inside & (points[0] <= values) & (values <= points[-1])
        clipped.append(np.clip(np.nan_to_num(values), points[0], points[-1]))
    return np.where(inside, table(*clipped), np.nan)


def _real_if_possible(values: Any) -> Any:
    values = np.asarray(values, dtype=complex)
    return values if values.imag.any() else values.real


def _implemented(expression: sp.Basic, *arguments: Any) -> Any:
    """Return a Python function inside an expression."""
    try:
        values = _real_if_possible(call(expression._imp_, *arguments))
        return np.broadcast_to(values, np.broadcast(*arguments).shape)
    except Exception as error:
        raise InputError(
            f"The function given as {expression.func} must return numbers, but raised {error!r}."
        ) from error


@lru_cache(maxsize=256)
def _special(expression: sp.Basic, symbols: tuple[sp.Symbol, ...]) -> Callable[..., Any]:
    """Return a function that NumPy lacks: SciPy's if there is one, or else SymPy's own, point by point."""

    def pointwise(*numbers: Any) -> complex:
        return complex(expression.xreplace(dict(zip(symbols, map(sp.sympify, numbers), strict=True))).evalf())

    def function(*arguments: Any) -> Any:
        try:
            return _real_if_possible(call(quick, *arguments, pointwise=pointwise))
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{expression.func.__name__}(...) cannot be evaluated to a number. Write it with SymPy's "
                "functions, or give a Python function or an array in its place."
            ) from error

    try:
        quick = sp.lambdify(symbols, expression, ["scipy", "numpy"], dummify=True)
    except NotImplementedError:
        quick = pointwise
    return function
