"""A noise's modes as a stepper takes them: plane waves by their wavevectors, and the others as a table."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.kernels.spectral.waves import WaveGrid, half_periods
from msgen.schemes.grids.grid import Grid

Exponentials = dict[tuple[float, ...], Any]  # Σ a exp(i k·x), as a by k
_FEWEST = {1: 16, 2: 8, 3: 8}  # by dimension: fewer waves are added up more quickly from a table
_MOST_TERMS = 64  # in one mode


class PlaneWaves(NamedTuple):
    """Each row adds Re(amplitude exp(i k·x)) to a mode. `others` are the modes that are no such sums."""

    mode: NDArray
    k: NDArray  # (rows, directions)
    amplitude: NDArray  # (members or 1, rows)
    others: list[int]


def describe_modes(
    waves: PlaneWaves,
    count: int,
    grid: Grid,
    tabulate: Callable[[int], NDArray],
    reserve: Callable[[int], None] = lambda count: None,
) -> dict[str, Any]:
    """Return a noise's entry in a stepper's `modes`. `tabulate` gives one mode, perhaps for each member.

    `reserve` is told first how many modes need that, and may refuse.
    """
    misfits = waves.mode[np.isnan(half_periods(waves.k, grid.domain)).any(axis=1)]
    kept = ~np.isin(waves.mode, misfits)
    described: dict[str, Any] = {"count": count}
    fitting = np.unique(waves.mode[kept])
    if len(fitting) >= _FEWEST[len(grid.shape)]:
        described["waves"] = {
            "mode": waves.mode[kept],
            "k": waves.k[kept],
            "amplitude": waves.amplitude[:, kept],
        }
    rest = np.setdiff1d(np.arange(count), fitting if "waves" in described else [])
    if rest.size:
        reserve(len(rest))
        table = np.stack(np.broadcast_arrays(*map(tabulate, rest)), axis=-1 - len(grid.shape))
        described |= {"table": table, "tabulated": rest}
    return described


def describe_white(grid: Grid) -> dict[str, Any]:
    """Return the entry of white noise, whose increment at a point has the variance Δt over its weight."""
    return {"white": grid.weights**-0.5}


def add_up(described: Mapping[str, Any], grid: Grid, W: NDArray) -> NDArray:
    """Return Σⱼ σⱼ(x) Wⱼ as (members, *points), from the first channels of W."""
    if "white" in described:
        return W[:, : grid.weights.size].reshape(-1, *grid.shape) * described["white"]
    total = np.zeros((len(W), *grid.shape))
    if "table" in described:
        table = np.broadcast_to(described["table"], (len(W), len(described["tabulated"]), *grid.shape))
        total += np.einsum("mj,mj...->m...", W[:, described["tabulated"]], table)
    if "waves" in described:
        wave_grid = WaveGrid(grid.points, grid.domain, [described["waves"]])
        total += wave_grid.total(wave_grid.spectra(described["waves"]), W)
    return total


def plane_waves(
    modes: tuple[sp.Expr, ...], x: tuple[sp.Symbol, ...], values: Mapping[Any, Any]
) -> PlaneWaves:
    """Read the modes as sums of plane waves. `values` are the parameters': numbers, or arrays by member."""
    parameters = tuple((p, tuple(np.ravel(values[p]).tolist())) for p in _symbols_in(modes) if p in values)
    return _plane_waves(modes, x, parameters)


@lru_cache(maxsize=16)
def _symbols_in(modes: tuple[sp.Expr, ...]) -> list[sp.Symbol]:
    return sorted(sp.Tuple(*modes).free_symbols, key=str)


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def _plane_waves(modes: tuple[sp.Expr, ...], x: tuple[sp.Symbol, ...], parameters: Any) -> PlaneWaves:
    values = {p: np.array(row) if len(row) > 1 else np.float64(row[0]) for p, row in parameters}
    members = max((len(row) for _, row in parameters), default=1)
    reader = _Reader(x, Values(values))
    numbers = []
    wavevectors = []
    amplitudes = []
    others = []
    for j, mode in enumerate(modes):
        terms = reader.exponentials(mode)
        if terms is None or not reader.is_real(terms):
            others.append(j)
            continue
        for k, amplitude in terms.items():
            if k >= reader.zero:  # the term of −k is the conjugate, which doubles the real part
                numbers.append(j)
                wavevectors.append(k)
                amplitudes.append(2 * amplitude if any(k) else amplitude)
    if members > 1:
        amplitudes = [amplitude * np.ones(members) for amplitude in amplitudes]
    by_member = np.array(amplitudes, complex).reshape(-1, members).T
    return PlaneWaves(np.array(numbers, int), np.reshape(wavevectors, (-1, len(x))), by_member, others)


class _Reader:
    """Multiplies out sums and products of sines and cosines in numbers, as SymPy is too slow to."""

    def __init__(self, x: Sequence[sp.Symbol], values: Values) -> None:
        self.x = x
        self.values = values
        self.zero = (0.0,) * len(x)
        self._slopes: dict[sp.Basic, Any] = {}

    def exponentials(self, f: sp.Basic) -> Exponentials | None:
        """Return f as Σ a exp(i k·x), or None if it is no short sum of that kind."""
        if f.is_Number:
            return {self.zero: float(f)}
        phase = self._linear(f.args[0]) if isinstance(f, sp.cos | sp.sin) else None
        if phase is not None:
            constant, k = phase
            half = np.exp(1j * constant) * (0.5 if isinstance(f, sp.cos) else -0.5j)
            return _summed([(k, half), (_opposite(k), half.conjugate())])
        if f.is_Add or f.is_Mul or (f.is_Pow and f.exp.is_Integer and 0 < f.exp <= 8):
            operands = [f.base] * f.exp if f.is_Pow else f.args
            parts: list[Any] = [self.exponentials(operand) for operand in operands]
            if None in parts:
                return None
            if f.is_Add:
                return _summed([term for part in parts for term in part.items()])
            return reduce(_product, parts)
        return None if f.has(*self.x) else {self.zero: self.values(f)}

    def is_real(self, terms: Exponentials) -> bool:
        """Tell whether the sum is real and finite. If not, tabulating the mode will say what is wrong."""
        for k, amplitude in terms.items():
            partner = terms.get(_opposite(k), 0.0)
            matches = abs(amplitude - partner.conjugate()) <= 1e-14 * abs(amplitude)
            # np.all is slow on one number, and a noise may have many thousands of terms.
            if not (matches.all() if isinstance(matches, np.ndarray) else matches):
                return False
        return True

    def _linear(self, phase: sp.Expr) -> tuple[Any, tuple[float, ...]] | None:
        """Return c and k if the phase is c + k·x."""
        constant = 0.0
        k = list(self.zero)
        for term in sp.Add.make_args(phase):
            if term not in self._slopes:
                self._slopes[term] = self._read_term(term)
            if self._slopes[term] is None:
                return None
            offset, slopes = self._slopes[term]
            constant = constant + offset
            k = [a + b for a, b in zip(k, slopes, strict=True)]
        return constant, tuple(k)

    def _read_term(self, term: sp.Expr) -> tuple[Any, list[float]] | None:
        factors = sp.Mul.make_args(term)
        varying = [f for f in factors if not f.is_number and f.has(*self.x)]
        scale = reduce(np.multiply, (self.values(f) for f in factors if f not in varying), 1.0)
        if np.iscomplexobj(scale) or len(varying) > 1 or (varying and np.ndim(scale)):
            return None
        if not varying:
            return scale, [*self.zero]
        if varying[0] in self.x:
            return 0.0, [float(scale) if x == varying[0] else 0.0 for x in self.x]
        inner = self._linear(varying[0]) if varying[0].is_Add else None
        if inner is None:
            return None
        offset, slopes = inner
        return scale * offset, [float(scale) * slope for slope in slopes]


def _opposite(k: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(0.0 - entry for entry in k)  # which, unlike −entry, never gives −0.0


def _summed(terms: Sequence[tuple[tuple[float, ...], Any]]) -> Exponentials | None:
    sums: Exponentials = defaultdict(float)
    for k, amplitude in terms:
        sums[k] = sums[k] + amplitude
    return sums if len(sums) <= _MOST_TERMS else None


def _product(first: Exponentials | None, second: Exponentials) -> Exponentials | None:
    if not first:
        return first
    pairs = itertools.product(first.items(), second.items())
    return _summed([(tuple(map(float.__add__, k, m)), a * b) for (k, a), (m, b) in pairs])
