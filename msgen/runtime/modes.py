"""The modes of a noise that is stationary in space, from its spectrum or its covariance length."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.errors import InputError
from msgen.runtime.inputs.functions import Offer, is_function, match_arguments
from msgen.runtime.inputs.sample import numbers
from msgen.runtime.problem import Problem, interval, is_sequence, real_number

MAX_MODES = 2**18  # each is a SymPy expression, of which so many take minutes to make
_LATTICE = 2**20  # the most wavevectors at which a spectrum is examined
_LINE = 2**16  # and in one dimension, unless more than a sixteenth of them are needed
_CHECKED = 64  # how many low wavenumbers, and how many others, test the formula of a function


def fourier_modes(
    domain: Mapping[sp.Symbol, Any],
    length: float | None = None,
    *,
    spectrum: Callable[[NDArray], Any] | sp.Expr | None = None,
    variance: float | sp.Expr = 1,
    count: int | None = None,
    tolerance: float = 1e-3,
) -> list[sp.Expr]:
    """Modes for `wiener("W", modes=...)` on a periodic box, such as {x: (0, 40)}, lowest wavenumber first.

    They are aₖ cos k·x and aₖ sin k·x for the box's wavevectors, with aₖ² in proportion to S(|k|), so that

        E[W(x, t) W(y, t)] = t · variance · Σₖ S(|k|) cos k·(x − y) / Σₖ S(|k|)

    on any grid. Give one of `length` and `spectrum`.

    length: ℓ, for S = exp(−ℓ²k²/2) and hence the covariance exp(−|x − y|²/2ℓ²), repeated with the box.
    spectrum: S, as a function of |k| or an expression in one symbol. Its scale does not matter, and it may be
        infinite at k = 0, which leaves out the constant mode.
    variance: of W(x, 1) at every point. It may be an expression in the model's parameters.
    count: the most modes to keep. Wavevectors of one length are kept or dropped together.
    tolerance: without a count, the share of the spectrum that may be dropped.

    Example:
        >>> modes = msgen.fourier_modes({x: (0, 40)}, length=2)
        >>> len(modes)
        21
        >>> dB = msgen.wiener("B", modes=modes)
    """
    coords, lengths = _box(domain)
    density = _density(length, spectrum)
    amplitude = _amplitude(variance)
    if count is not None and (
        isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= MAX_MODES
    ):
        raise InputError(f"count must be a whole number from 1 to {MAX_MODES:,}, but got {count!r}.")
    if not 0 < real_number("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is a share of the spectrum, between 0 and 1, but got {tolerance!r}.")

    sides = np.array([float(side) for side in lengths])
    index, power = _select(sides, _LINE if len(sides) == 1 else _LATTICE, density, count, tolerance)
    if len(sides) == 1 and (count or 2 * len(index) - 1) > _LINE // 16:
        index, power = _select(sides, _LATTICE, density, count, tolerance)
    units = [2 * sp.pi / side * x for side, x in zip(lengths, coords, strict=True)]
    result = []
    for n, share in zip(index.tolist(), power / power.sum(), strict=True):
        phase = sp.Add(*(i * unit for i, unit in zip(n, units, strict=True)))
        factor = amplitude * float(share**0.5)
        # Looking for special values, or asking if it is zero, would take SymPy a millisecond for each mode.
        waves = [f(phase, evaluate=False) for f in (sp.cos, sp.sin)]
        result += [sp.Mul(factor, f, evaluate=not factor.is_Float) for f in waves] if any(n) else [factor]
    return result


def _select(
    sides: NDArray, size: int, density: Callable[[NDArray], Any], count: int | None, tolerance: float
) -> tuple[NDArray, NDArray]:
    """Return the wavevectors to keep from a lattice of this size, and the power of each with its opposite."""
    index, k = _half_lattice(sides, size)
    power = _power(density, k) * np.where(k > 0, 2, 1)
    present = power > 0
    index = index[present]
    k = k[present]
    power = power[present]
    ends = np.flatnonzero(np.append(np.diff(k) > 1e-12 * k[1:], True))  # the last wavevector of each shell
    modes = np.cumsum(np.where(k > 0, 2, 1))[ends]
    if count is None:
        shell = np.argmax(np.cumsum(power)[ends] >= (1 - tolerance) * np.cumsum(power)[-1])
        if modes[shell] > MAX_MODES:
            raise InputError(
                f"It takes over {MAX_MODES:,} modes to keep all but {tolerance:g} of this spectrum. Set "
                "count, raise tolerance, or use a longer covariance length or a spectrum that falls faster. "
                'For noise with no correlation at all, write modes="white".'
            )
    else:
        shell = np.searchsorted(modes, count, "right") - 1
    if shell < 0:
        raise InputError(f"The lowest wavenumber of this spectrum has {modes[0]} modes. Raise count to that.")
    return index[: ends[shell] + 1], power[: ends[shell] + 1]


def _box(domain: Any) -> tuple[list[sp.Symbol], list[sp.Expr]]:
    domain = domain.domain if isinstance(domain, Problem) else domain
    if not (
        isinstance(domain, Mapping)
        and 1 <= len(domain) <= 3
        and all(
            isinstance(x, sp.Symbol) and is_sequence(ends) and len(ends) == 2 for x, ends in domain.items()
        )
    ):
        raise InputError(
            f"domain must give the interval of 1 to 3 coordinates, as in {{x: (0, 40)}}, but got {domain!r}."
        )
    for x, ends in domain.items():
        interval(x, *ends)
    return list(domain), [sp.sympify(high - low) for low, high in domain.values()]


def _density(length: Any, spectrum: Any) -> Callable[[NDArray], Any]:
    if (length is None) == (spectrum is None):
        raise InputError(
            "fourier_modes needs either length, the covariance length, or spectrum, and not both."
        )
    if spectrum is None:
        ell = real_number("length", length)
        if ell <= 0:
            raise InputError(f"length must be greater than 0, but got {length!r}.")
        return lambda k: np.exp(-((ell * k) ** 2) / 2)
    if isinstance(spectrum, sp.Lambda):
        spectrum = spectrum.expr
    if isinstance(spectrum, sp.Expr) and len(spectrum.free_symbols) <= 1:
        return lambda k: Values(dict.fromkeys(spectrum.free_symbols, k))(spectrum)
    if not is_function(spectrum):
        raise InputError(
            f"spectrum must be a function of |k|, or an expression in one symbol, but got {spectrum!r}."
        )
    function = match_arguments("spectrum", spectrum, Offer(["k"])).of(["k"], {})
    return partial(_values_of, function)


def _values_of(function: Callable[[Any], Any], k: NDArray) -> Any:
    """Return a user's function at ascending wavenumbers. It may take arrays, symbols or single numbers."""
    if not _is_written_with_sympy(function, k[len(k) // 2]):
        with suppress(Exception):
            values = function(k.copy())
            if not isinstance(values, sp.Basic):
                return values
    distinct, places = np.unique(k, return_inverse=True)
    values = _through_formula(function, distinct)
    if values is None:
        values = _one_by_one(function, distinct)
    return values[places]


def _is_written_with_sympy(function: Callable[[Any], Any], wavenumber: float) -> bool:
    """SymPy would take seconds to refuse an array."""
    try:
        return isinstance(function(wavenumber), sp.Basic)
    except Exception:
        return False


def _through_formula(function: Callable[[Any], Any], k: NDArray) -> NDArray | None:
    """Return the values of a function that is written with SymPy, which would take minutes one by one.

    A symbol passes a test such as `if k == 0` without an error, so the formula is checked against the
    function: at each of the lowest wavenumbers, and at a sample of the others.
    """
    symbol = sp.Dummy("k", nonnegative=True)
    try:
        values = np.broadcast_to(Values({symbol: k})(sp.sympify(function(symbol), strict=True)), k.shape)
    except Exception:
        return None
    checked = np.union1d(np.arange(len(k))[:_CHECKED], np.geomspace(1, len(k), _CHECKED).astype(int) - 1)
    values = values.astype(complex)
    values[:1] = _one_by_one(function, k[:1])
    agree = np.isclose(
        values[checked], _one_by_one(function, k[checked]), rtol=1e-9, atol=1e-300, equal_nan=True
    )
    return values if agree.all() else None


def _one_by_one(function: Callable[[float], Any], k: NDArray) -> NDArray:
    """Call the function for each wavenumber. `math` raises errors where NumPy would give an infinity."""
    values = np.zeros(len(k), complex)
    for i, wavenumber in enumerate(k):
        try:
            values[i] = complex(function(wavenumber))
        except Exception as error:
            if wavenumber == 0 and isinstance(error, ZeroDivisionError | ValueError):
                values[i] = np.inf
            elif isinstance(error, OverflowError) and _has_died_away(values[:i]):
                break  # as 1/cosh(k) does, long after it has ceased to matter
            else:
                raise InputError(
                    f"spectrum must be a function of |k| that returns numbers, but at k = {wavenumber:g} "
                    f"calling it raised {error!r}. Write it with the functions of NumPy, SymPy or math, one "
                    "of them alone, and with no symbols. A parameter can stand in `variance`."
                ) from error
    return values


def _has_died_away(values: NDArray) -> bool:
    sizes = abs(values[np.isfinite(values)])
    return len(sizes) > 0 and sizes[-1] <= 1e-30 * sizes.max()


def _amplitude(variance: Any) -> sp.Expr:
    if isinstance(variance, sp.Expr) and variance.free_symbols:
        return sp.sqrt(variance)
    if real_number("variance", variance) < 0:
        raise InputError(f"variance cannot be negative, but got {variance!r}.")
    return sp.Float(float(variance) ** 0.5)


def _half_lattice(lengths: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """Return one of each pair ±n of integer vectors in a large ball of wavevectors, and |k|, by |k|."""
    reach = lengths / lengths.min()
    reach = reach * (size / prod(2 * reach)) ** (1 / len(lengths))
    for _ in lengths:  # a thin box has one plane of wavevectors, however short its reach
        reach = reach * min(1, _LATTICE / prod(2 * reach.astype(int) + 1)) ** (1 / len(lengths))
    sides = reach.astype(int)
    index = np.indices(2 * sides + 1).reshape(len(sides), -1).T - sides
    index = index[len(index) // 2 :]
    k = 2 * np.pi * np.linalg.norm(index / lengths, axis=1)
    inside = np.flatnonzero(k <= 2 * np.pi * reach[0] / lengths[0])
    order = inside[np.argsort(k[inside], kind="stable")]
    return index[order], k[order]


@np.errstate(all="ignore")
def _power(density: Callable[[NDArray], Any], k: NDArray) -> NDArray:
    power = numbers("The spectrum", density(k))
    if power.shape not in ((), k.shape):
        raise InputError(
            f"spectrum must return one number for each |k|, but returned the shape {power.shape}."
        )
    power = np.where((k == 0) & ~np.isfinite(power), 0, power)
    bad = ~np.isfinite(power) | (power.real < 0) | (power.imag != 0)
    if bad.any():
        raise InputError(
            f"A spectrum must be finite and not negative, but at k = {k[bad][0]:g} it is {power[bad][0]}."
        )
    if not power.any():
        raise InputError(
            f"The spectrum is zero at every wavenumber of the box, the first of which is {k[1]:g}."
        )
    return power.real / power.real.max()
