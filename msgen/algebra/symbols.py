"""A multiplier's symbol on arrays of wavenumbers.

Doubles give nearly all values. Those that a small error in each operation would spoil, through cancellation,
overflow or a singular point, are found again by precise.py.
"""

import hashlib
import random
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS, symbol_text
from msgen.algebra.precise import STEPS, agree, continued_value, is_elementary, placeholders, skeleton
from msgen.algebra.tables import Tabulated
from msgen.errors import InputError

_ERROR = 2.0**-40  # the artificial error of each operation
_MAGNIFIED = _ERROR / np.finfo(float).eps
_TOLERANCE = 1e-12
_SPOT_CHECKS = 5  # of SciPy's special functions, which take some orders as integers without a word
_MOST_CACHED_BYTES = 2**27
_CACHE: dict[Any, NDArray] = {}


def symbol_values(symbol: sp.Expr, k: Sequence[Any], parameters: Mapping[sp.Symbol, Any]) -> Any:
    """Return a symbol in WAVENUMBERS at the wavevectors k, or raise an InputError where it has no value.

    A parameter is a number, or an array whose first axis is that of the members, as the result's then is.
    """
    names = sorted(symbol.free_symbols - set(WAVENUMBERS), key=str)
    wave = {s: np.asarray(values, float) for s, values in zip(WAVENUMBERS, k, strict=False) if symbol.has(s)}
    columns = np.broadcast_arrays(*(parameters[name] for name in names))
    rows = []
    for row in zip(*map(np.ravel, columns), strict=True) if names else [()]:
        rows.append(_checked(symbol, wave, dict(zip(names, map(float, row), strict=True))))
    return np.stack(rows) if names and np.ndim(columns[0]) else rows[0]


def _checked(symbol: sp.Expr, wave: dict[sp.Symbol, NDArray], parameters: dict[sp.Symbol, float]) -> NDArray:
    digests = ((s, k.shape, hashlib.sha1(k.tobytes()).digest()) for s, k in wave.items())
    key = symbol, tuple(parameters.values()), *digests
    values = _CACHE.get(key)
    if values is None:
        values = sound_values(symbol, wave, parameters, strict=True)
        values.flags.writeable = False
        if sum(array.nbytes for array in list(_CACHE.values())) > _MOST_CACHED_BYTES or len(_CACHE) > 1024:
            _CACHE.clear()
        _CACHE[key] = values
    return values


@np.errstate(all="ignore")
def sound_values(
    symbol: sp.Expr, wave: Mapping[sp.Symbol, NDArray], parameters: Mapping[sp.Symbol, float], strict: bool
) -> NDArray:
    """Return the symbol for one value of each parameter. Unless `strict`, it is NaN where it has no value."""
    known = {**wave, **{p: np.float64(value) for p, value in parameters.items()}}
    shape = np.broadcast_shapes(*map(np.shape, wave.values()))
    plain = Values(known)
    values = np.array(np.broadcast_to(plain(symbol), shape), complex)
    is_real = not symbol.has(sp.I)
    trusted = np.isfinite(values) & (values.imag == 0 if is_real else True)
    for seed in (0, 1):
        error = np.abs(_Disturbed(plain, seed)(symbol) - values) / _MAGNIFIED
        trusted = trusted & (error <= _TOLERANCE * np.abs(values) + 1e-200)

    components = {s: np.broadcast_to(k, shape) for s, k in wave.items()}

    def precisely(index: int) -> complex:
        point = {s: float(k.flat[index]) for s, k in components.items()}
        try:
            value = continued_value(symbol, point, parameters)
        except InputError as error:
            raise InputError(f"{_place(symbol, point, parameters)} cannot be evaluated. {error}") from error
        if np.isfinite(value) and not (is_real and value.imag):
            return value
        if strict:
            raise InputError(f"{_place(symbol, point, parameters)} {_complaint(value)}")
        return np.nan

    if not is_elementary(symbol) and trusted.any():
        spots = np.flatnonzero(trusted)[np.linspace(0, trusted.sum() - 1, _SPOT_CHECKS).astype(int)]
        if not all(agree(values.flat[i], precisely(i)) or abs(values.flat[i]) < 1e-200 for i in spots):
            trusted = np.zeros(shape, bool)
    doubtful = np.flatnonzero(~trusted)
    if len(doubtful):
        # The symbol sees the wavevector only through a few polynomials, which many modes share.
        polynomials = [np.broadcast_to(plain(p), shape).flat[doubtful] for p in _polynomials(symbol, wave)]
        zeros = [k.flat[doubtful] == 0 for k in components.values()]
        keys = np.array([np.zeros(len(doubtful)), *polynomials, *zeros]).T
        _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        values.flat[doubtful] = np.array([precisely(i) for i in doubtful[firsts]])[groups.ravel()]
    return values.real.copy() if is_real else values


def _polynomials(e: sp.Basic, wave: Mapping[sp.Symbol, Any]) -> list[sp.Expr]:
    """Return the largest parts of e that are polynomials in the wavenumbers alone, or moduli of such."""
    if not e.has(*wave):
        return []
    inner = e.args[0] if isinstance(e, sp.Abs) else e
    if isinstance(e, sp.Expr) and e.free_symbols <= set(wave) and not e.has(sp.I) and inner.is_polynomial():
        return [e]
    return [p for argument in e.args for p in _polynomials(argument, wave)]


def _place(symbol: sp.Expr, point: Mapping[sp.Symbol, float], parameters: Mapping[sp.Symbol, float]) -> str:
    values = {p: sp.Symbol(f"{value:g}" if value >= 0 else f"({value:g})") for p, value in parameters.items()}
    components = (f"k_{'xyz45678'[WAVENUMBERS.index(s)]} = {value:.9g}" for s, value in point.items())
    where = f"k = {point[WAVENUMBERS[0]]:.9g}" if list(point) == [WAVENUMBERS[0]] else ", ".join(components)
    return (
        f"At the grid's wavenumber {where or 'k = 0'}, the symbol of {symbol_text(symbol.xreplace(values))}"
    )


def _complaint(value: complex) -> str:
    if np.isfinite(value):
        return (
            f"is {value:.6g}, although its formula holds no I. Write the imaginary part out, as in "
            "Piecewise((sqrt(1 - k**2), k**2 < 1), (I*sqrt(k**2 - 1), True))."
        )
    return (
        "is not finite. Change the parameters, the box or the number of points so that the grid misses that "
        "place, or give the symbol a value around it with Piecewise."
    )


class _Disturbed(Values):
    """An evaluation in which each result is slightly off, and overflow and underflow leave a mark."""

    def __init__(self, plain: Values, seed: int) -> None:
        super().__init__((s, value) for s, value in plain.items() if s.is_Symbol)
        self._plain = plain
        self._random = random.Random(seed)
        self._weights: dict[sp.Basic, float] = {}

    def __call__(self, e: sp.Basic) -> Any:
        if e.is_Integer or not isinstance(e, sp.Expr) or isinstance(e, STEPS):
            return self._plain(e)
        if e.is_Function and not is_elementary(e) and not isinstance(e, Tabulated | sp.Piecewise):
            function, arguments = skeleton(e)
            value = Values(zip(placeholders(len(arguments)), map(self, arguments), strict=True))(function)
        elif e.is_Pow and not e.exp.has(*WAVENUMBERS) and not e.exp.is_Rational:
            value = np.power(self(e.base), self._plain(e.exp))
        else:
            value = super().__call__(e)
        if e not in self._weights:
            self._weights[e] = self._random.uniform(-1, 1)
        if not e.is_Atom and not e.is_Add and not np.iscomplexobj(value):
            value = np.clip(value, -1e307, 1e307) + 1e-304 * (e.is_Function or e.is_Pow)
        return value * (1 + _ERROR * self._weights[e])
