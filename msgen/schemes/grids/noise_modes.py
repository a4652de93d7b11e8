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
from msgen.algebra.mode_data import OneMode
from msgen.algebra.tables import Tabulated
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.waves import WaveGrid, half_periods
from msgen.schemes.grids.grid import Grid

Exponentials = dict[tuple[float, ...], Any]  # Σ a exp(i k·x), as a by k
Signs = tuple[int, ...]  # the parity about the walls of each direction, or 0
Gain = Callable[[NDArray], NDArray]  # a filter's symbol, from (directions, waves) to (members or 1, waves)
_FEWEST = {1: 16, 2: 8, 3: 8}  # by dimension: fewer waves are added up more quickly from a table
_MOST_TERMS = 64  # in one mode
_COST_OF_A_WAVE = 16  # in entries of a table, which are added up for many points and steps at once
_ROUND_OFF = 1e-14  # of the largest wave in a mode from data


class PlaneWaves(NamedTuple):
    """Each row adds Re(amplitude exp(i k·x)) to a mode. `others` are the modes that are no such sums."""

    mode: NDArray
    k: NDArray  # (rows, directions)
    amplitude: NDArray  # (members or 1, rows)
    others: list[int]


def describe_modes(
    waves: PlaneWaves, count: int, grid: Grid, tabulate: Callable[[NDArray], NDArray]
) -> dict[str, Any]:
    """Return a noise's entry in a stepper's `modes`. `tabulate` gives the modes with some numbers."""
    misfits = waves.mode[np.isnan(half_periods(waves.k, grid.domain)).any(axis=1)]
    kept = ~np.isin(waves.mode, misfits)
    described: dict[str, Any] = {"count": count}
    rest = np.union1d(waves.others, misfits).astype(int)  # a mode in neither of the two parts is zero
    if count - len(rest) >= _FEWEST[len(grid.shape)] and kept.any():
        described["waves"] = {
            "mode": waves.mode[kept],
            "k": waves.k[kept],
            "amplitude": waves.amplitude[:, kept],
        }
    else:
        rest = np.arange(count)
    if rest.size:
        described |= {"table": tabulate(rest), "tabulated": rest}
    return described


def describe_white(grid: Grid) -> dict[str, Any]:
    """Return the entry of white noise, whose increment at a point has the variance Δt over its weight."""
    return {"white": grid.weights**-0.5}


def describe_filter(grid: Grid, gain: Gain, parities: tuple[Signs, Signs] | None) -> dict[str, Any]:
    """Return the entries of a multiplier on a noise. `parities` are those before and after it, at walls.

    The highest mode is as much the wave of k as that of −k, so it takes the mean of their gains.
    """
    space = _fourier_space(grid)
    sides = [space.wavenumbers, np.where(space.highest, -space.wavenumbers, space.wavenumbers)]
    gains = sum(gain(k.reshape(space.dimension, -1)) for k in sides) / 2
    periodic = (0,) * space.dimension
    return {"filter": np.reshape(gains, (-1, *space.modes)), "parities": parities or (periodic, periodic)}


def filtered(values: NDArray, grid: Grid, described: Mapping[str, Any]) -> NDArray:
    """Return values (..., functions, *points) behind a filter. A first axis may be that of the members."""
    space = _fourier_space(grid)
    before, after = described["parities"]
    gains = described["filter"]
    return space.inverse(
        space.forward(values, before) * (gains if len(gains) == 1 else gains[:, None]), after
    )


def filtered_waves(waves: PlaneWaves, grid: Grid, gain: Gain) -> PlaneWaves:
    """Return the waves behind a filter. Only those of a periodic box are multiplied by its symbol."""
    is_periodic = (half_periods(waves.k, grid.domain) % 2 == 0).all(axis=1) & (not any(grid.walls))
    others = np.union1d(waves.others, waves.mode[~is_periodic]).astype(int)
    kept = ~np.isin(waves.mode, others)
    amplitude = waves.amplitude[:, kept]
    if kept.any():
        amplitude = amplitude * gain(waves.k[kept].T)
    return PlaneWaves(waves.mode[kept], waves.k[kept], amplitude, others.tolist())


def _fourier_space(grid: Grid) -> FourierSpace:
    return FourierSpace(grid.shape, grid.domain, walled=grid.walls)


def table_of_data(first: Tabulated, x: Sequence[sp.Symbol], grid: Grid) -> NDArray:
    """Return all the modes from data as (modes, *points). `first` is mode 0, or a slope of it."""
    mode = first.table.data
    assert isinstance(mode, OneMode)
    directions = [x.index(argument) for argument in first.arguments]
    mode.modes.check_box([grid.domain[i] for i in directions])
    table = mode.modes.sample((mode.component, first.table.orders), [grid.points[i] for i in directions])
    table = table.transpose(0, *(1 + np.argsort(directions)))
    shape = [count if i in directions else 1 for i, count in enumerate(grid.shape)]
    return np.broadcast_to(table.reshape(-1, *shape), (len(table), *grid.shape))


def waves_of_data(first: Tabulated, x: Sequence[sp.Symbol], grid: Grid) -> PlaneWaves:
    """Return modes from data as their Fourier series, if those are so short that a table would cost more."""
    mode = first.table.data
    assert isinstance(mode, OneMode)
    axes = mode.modes.axes
    values = mode.modes.values[:, mode.component]
    directions = [x.index(argument) for argument in first.arguments]
    lengths = grid.lengths[directions]
    nothing = PlaneWaves(np.zeros(0, int), np.zeros((0, len(x))), np.zeros((1, 0)), list(range(len(values))))
    if not all(axis.has_period(length) for axis, length in zip(axes, lengths, strict=True)):
        return nothing

    spectra = np.fft.fftn(values, axes=range(1, values.ndim), norm="forward")
    sizes = abs(spectra)
    is_present = sizes > _ROUND_OFF * sizes.max(axis=tuple(range(1, values.ndim)), keepdims=True)
    if is_present.sum() * _COST_OF_A_WAVE > len(values) * grid.weights.size:
        return nothing
    number, *indices = np.nonzero(is_present)
    amplitude = spectra[is_present]
    periods = np.zeros((len(number), len(x)))  # how many each wave has across the box, by direction
    for axis, i, index in zip(axes, directions, indices, strict=True):
        count = len(axis.points)
        periods[:, i] = (index + count // 2) % count - count // 2
    for axis, i in zip(axes, directions, strict=True):
        # The highest wave of an even count is a cosine: half of it runs each way.
        is_highest = 2 * periods[:, i] == -len(axis.points)
        amplitude = np.where(is_highest, amplitude / 2, amplitude)
        opposite = periods[is_highest]
        opposite[:, i] *= -1
        periods = np.concatenate([periods, opposite])
        number = np.concatenate([number, number[is_highest]])
        amplitude = np.concatenate([amplitude, amplitude[is_highest]])
    k = 2 * np.pi * periods / grid.lengths
    for axis, i, order in zip(axes, directions, first.table.orders, strict=True):
        amplitude = amplitude * (1j * k[:, i]) ** order * np.exp(-1j * k[:, i] * axis.points[0])
    return PlaneWaves(number, k, amplitude[None], [])


def add_up(described: Mapping[str, Any], grid: Grid, W: NDArray) -> NDArray:
    """Return Σⱼ σⱼ(x) Wⱼ as (members, *points), from the first channels of W."""
    if "white" in described:
        white = W[:, : grid.weights.size].reshape(-1, *grid.shape) * described["white"]
        return filtered(white[:, None], grid, described)[:, 0] if "filter" in described else white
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
