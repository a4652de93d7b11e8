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
    """The entry of a stepper's `modes`. `tabulate` gives one mode at the points, perhaps for each member.

    `reserve` is told first how many modes need that, and may refuse.
    """
    misfits = waves.mode[np.isnan(half_periods(waves.k, grid.domain)).any(axis=1)]
    kept, described = ~np.isin(waves.mode, misfits), dict[str, Any](count=count)
    fitting = np.unique(waves.mode[kept])
    if len(fitting) >= _FEWEST[len(grid.shape)]:
        described["waves"] = {
            "mode": waves.mode[kept],
            "k": waves.k[kept],
            "amplitude": waves.amplitude[:, kept],
        }
    if (rest := np.setdiff1d(np.arange(count), fitting if "waves" in described else [])).size:
        reserve(len(rest))
        table = np.stack(np.broadcast_arrays(*map(tabulate, rest)), axis=-1 - len(grid.shape))
        described |= {"table": table, "tabulated": rest}
    return described


def describe_white(grid: Grid) -> dict[str, Any]:
    """Each point's increment then has the variance Δt over its weight."""
    return {"white": grid.weights**-0.5}


def add_up(described: Mapping[str, Any], grid: Grid, W: NDArray) -> NDArray:
    """Σⱼ σⱼ(x) Wⱼ as (members, *points), from the first channels of W."""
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
    """`values` are those of the parameters: numbers, or arrays with one for each member."""
    held = tuple((p, tuple(np.ravel(values[p]).tolist())) for p in _symbols_in(modes) if p in values)
    return _plane_waves(modes, x, held)


@lru_cache(maxsize=16)
def _symbols_in(modes: tuple[sp.Expr, ...]) -> list[sp.Symbol]:
    return sorted(sp.Tuple(*modes).free_symbols, key=str)


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def _plane_waves(modes: tuple[sp.Expr, ...], x: tuple[sp.Symbol, ...], held: Any) -> PlaneWaves:
    reader = _Reader(
        x, Values({p: np.array(value) if len(value) > 1 else np.float64(*value) for p, value in held})
    )
    rows, others = [], []
    for j, mode in enumerate(modes):
        if (terms := reader.exponentials(mode)) is None or not reader.is_real(terms):
            others.append(j)
        else:  # those of −k are the conjugates
            rows += [(j, k, a * (1 + any(k))) for k, a in terms.items() if k >= reader.zero]
    mode, k, amplitude = zip(*rows, strict=True) if rows else ((), (), ())
    members = max((len(value) for _, value in held), default=1)
    amplitudes = np.array([a * np.ones(members) for a in amplitude] if members > 1 else amplitude, complex)
    return PlaneWaves(
        np.array(mode, int), np.reshape(k, (-1, len(x))), amplitudes.reshape(-1, members).T, others
    )


class _Reader:
    """Multiplies out sums and products of sines and cosines in numbers, as SymPy is too slow to."""

    def __init__(self, x: Sequence[sp.Symbol], values: Values) -> None:
        self.x, self.values, self.zero = x, values, (0.0,) * len(x)
        self._slopes: dict[sp.Basic, Any] = {}

    def exponentials(self, f: sp.Basic) -> Exponentials | None:
        if f.is_Number:
            return {self.zero: float(f)}
        if isinstance(f, sp.cos | sp.sin) and (linear := self._linear(f.args[0])):
            k, half = linear[1], np.exp(1j * linear[0]) * (0.5 if isinstance(f, sp.cos) else -0.5j)
            return _summed([(k, half), (tuple(0.0 - entry for entry in k), half.conjugate())])
        if f.is_Add or f.is_Mul or (f.is_Pow and f.exp.is_Integer and 0 < f.exp <= 8):
            parts: list[Any] = [*map(self.exponentials, [f.base] * f.exp if f.is_Pow else f.args)]
            if None in parts:
                return None
            if f.is_Add:
                return _summed([term for part in parts for term in part.items()])
            return reduce(_product, parts)
        return None if f.has(*self.x) else {self.zero: self.values(f)}

    def is_real(self, terms: Exponentials) -> bool:
        """And finite. Where it is not, tabulating the mode will say what is wrong."""
        for k, a in terms.items():
            fine = abs(a - terms.get(tuple(0.0 - entry for entry in k), 0.0).conjugate()) <= 1e-14 * abs(a)
            if not (fine is True or fine is np.True_ or np.all(fine)):
                return False
        return True

    def _linear(self, phase: sp.Expr) -> tuple[Any, tuple[float, ...]] | None:
        """c and k of c + k·x."""
        constant, k = 0.0, [*self.zero]
        for term in sp.Add.make_args(phase):
            if term not in self._slopes:
                self._slopes[term] = self._read_term(term)
            if (found := self._slopes[term]) is None:
                return None
            constant, k = constant + found[0], [a + b for a, b in zip(k, found[1], strict=True)]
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
            return 0.0, [float(scale) * (x == varying[0]) for x in self.x]
        inner = self._linear(varying[0]) if varying[0].is_Add else None
        return inner and (scale * inner[0], [float(scale) * entry for entry in inner[1]])


def _summed(terms: Sequence[tuple[tuple[float, ...], Any]]) -> Exponentials | None:
    sums: Exponentials = defaultdict(float)
    for k, amplitude in terms:
        sums[k] = sums[k] + amplitude
    return sums if len(sums) <= _MOST_TERMS else None


def _product(first: Exponentials | None, second: Exponentials) -> Exponentials | None:
    pairs = itertools.product((first or {}).items(), second.items())
    return first and _summed([(tuple(map(float.__add__, k, m)), a * b) for (k, a), (m, b) in pairs])
