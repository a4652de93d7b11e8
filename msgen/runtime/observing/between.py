"""Whether a formula does something between the points at which a scheme samples it.

The formula is probed between the points too, and wherever the argument of one of its functions vanishes,
which is where a narrow pulse stands. What the points miss then shows as variation that they do not have. A
step, a kink or a steep slope adds none, so those raise no alarm. Nothing here depends on units.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import product
from math import ceil, prod
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.modes import data_of
from msgen.algebra.tables import Tabulated

_EXCESS = 1.6  # of the true variation over the sampled one. A wave of two points to its length has π/2.
_WINDOW = 8  # intervals over which those are compared
_VISIBLE = 0.01  # of a term's range: smaller excursions do not count
_WEAKEST = 1e-4  # of the range of a sum: weaker terms do not count
_MISWEIGHED = 0.25  # the relative error in the weight of a bump
_PROBES = 1024  # in all, unless that leaves an interval fewer than three
_MOST_LANDMARKS = 512
_MOST_TERMS = 48
_GOLDEN = (5**0.5 - 1) / 2  # its multiples keep step with no wave


def is_missed(
    formula: sp.Expr, axis: sp.Symbol, samples: Mapping[sp.Symbol, NDArray], known: Mapping[sp.Symbol, Any]
) -> bool:
    """Tell whether the points of one axis miss something of a formula, or of one of its terms.

    `samples` has the ascending points of `axis` and of the other variables. Values that are `known` may
    differ by member.
    """
    if not formula.has(axis) or len(samples[axis]) < 2:
        return False
    points = samples[axis]
    others = [symbol for symbol in samples if symbol != axis and formula.has(symbol)]
    shape = (-1, *[1] * (len(others) + 1))
    known = {s: np.reshape(value, shape) if np.ndim(value) else value for s, value in known.items()}
    lines = [_lines(formula, symbol, samples[symbol], known) for symbol in others]
    known |= dict(zip(others, np.meshgrid(*lines, [0], indexing="ij", sparse=True), strict=False))

    count = max(3, _PROBES // len(points) // prod(map(len, lines)))
    inside = points[:-1, None] + np.diff(points)[:, None] * (np.arange(count + 1) * _GOLDEN % 1)
    probes = np.append(np.sort(inside, axis=1), points[-1])
    probes = np.union1d(probes, _around(formula, axis, landmarks(formula, axis, probes, known), points))
    values = Values({**known, axis: probes})
    seen = np.searchsorted(probes, points)  # the places of the scheme's points among the probes

    whole, *terms = (_by_line(values(term), len(others)) for term in _terms(formula, axis))
    extent = _range(whole)
    round_off = 1e-9 * sum(abs(term).max(axis=(1, 2)) for term in (whole, *terms))
    for term in (whole, *terms):
        size = _range(term)
        # A term that is far larger than the sum cancels against another.
        matters = (size > np.maximum(round_off, _WEAKEST * extent)) & (size <= 10 * extent)
        if matters.any():
            unit = np.where(size > 0, size, 1)[:, None, None]
            if (matters & _strays(term / unit, probes, seen)).any():
                return True
    return False


def landmarks(formula: sp.Expr, axis: sp.Symbol, probes: NDArray, known: Mapping[sp.Symbol, Any]) -> NDArray:
    """Return the places where a narrow pulse may stand.

    They are the spikes of the formula's tables, and the zeros of those arguments of its functions that hold
    only what is known.
    """
    marks = [_spikes(formula, axis, probes, known)]
    for argument in _arguments(formula, axis):
        if not argument.has(Tabulated) and argument.free_symbols - {axis} <= known.keys():
            marks.append(_zeros(argument, axis, probes, known))
    return np.unique(np.concatenate(marks))[: 4 * _MOST_LANDMARKS]


def _zeros(argument: sp.Expr, axis: sp.Symbol, probes: NDArray, known: Mapping[sp.Symbol, Any]) -> NDArray:
    """Return where an expression changes sign between the probes, by the rule of false position."""
    roots = np.empty(0)
    for _ in range(1 if _is_linear(argument, axis) else 4):
        if roots.size:
            probes = np.union1d(probes, roots)
        value = np.asarray(Values({**known, axis: probes})(argument)).reshape(-1, len(probes))
        value = value.real if value.real.any() else value.imag
        line, i = np.nonzero(np.sign(value[:, :-1]) != np.sign(value[:, 1:]))
        left = value[line, i]
        right = value[line, i + 1]
        roots = probes[i] + (probes[i + 1] - probes[i]) * left / (left - right)
        roots = np.unique(roots[np.isfinite(roots)])[:_MOST_LANDMARKS]
        if not roots.size:
            break
    return roots


def _spikes(formula: sp.Expr, axis: sp.Symbol, probes: NDArray, known: Mapping[sp.Symbol, Any]) -> NDArray:
    """Return where the formula's tables stand out from their surroundings, the highest spike first."""
    spikes = [np.empty(0)]
    for node in (node for node in formula.atoms(Tabulated) if data_of([node]) is None):
        for i, argument in enumerate(node.arguments):
            if not (argument.free_symbols - known.keys() == {axis} and _is_linear(argument, axis)):
                continue
            knots = node.table.data.points[i]
            values = np.moveaxis(node.table.data.values, i, 0)
            width = ceil(len(knots) / len(probes))
            values = np.pad(values.reshape(len(knots), -1), [(width, width), (0, 0)], "edge")
            height = abs(2 * values[width:-width] - values[: -2 * width] - values[2 * width :]).max(axis=1)
            low, high = np.reshape(Values({**known, axis: probes[[0, -1]]})(argument), (-1, 2))[0]
            share = (knots[np.argsort(-height)[:_MOST_LANDMARKS]] - low) / (high - low)
            spikes.append(probes[0] + np.ptp(probes) * share[(share > 0) & (share < 1)])
    return np.concatenate(spikes)


def _lines(formula: sp.Expr, symbol: sp.Symbol, points: NDArray, known: Mapping[sp.Symbol, Any]) -> NDArray:
    """Return a few values of another variable, at which the formula is likely to show what it has."""
    spread = points[(np.arange(1, 5) * _GOLDEN % 1 * len(points)).astype(int)]
    marks = landmarks(formula, symbol, points, known)[:3]
    return np.unique(
        [*spread, *_spikes(formula, symbol, points, known)[:2], *marks, *(marks[1:] + marks[:-1]) / 2]
    )


def _around(formula: sp.Expr, axis: sp.Symbol, marks: NDArray, points: NDArray) -> NDArray:
    """Return probes at the landmarks and between them. A quotient is probed only beside one, to avoid 0/0."""
    divides = any(power.exp.is_negative and power.base.has(axis) for power in formula.atoms(sp.Pow))
    offsets = 1e-5 * np.ptp(points) / len(points) * np.array([-1, 1] if divides else [-1, 0, 1])
    probes = (np.append(marks, (marks[1:] + marks[:-1]) / 2)[:, None] + offsets).ravel()
    return probes[(probes > points[0]) & (probes < points[-1])]


def _by_line(values: NDArray, others: int) -> NDArray:
    """Return the values as (members, lines, probes). Where there is none, the one before it stands in."""
    values = values.reshape(len(values) if values.ndim == others + 2 else 1, -1, values.shape[-1])
    finite = np.isfinite(values)
    if finite.all():
        return values
    first = finite.argmax(axis=-1, keepdims=True)
    last = np.maximum.accumulate(np.where(finite, np.arange(values.shape[-1]), first), axis=-1)
    return np.nan_to_num(np.take_along_axis(values, last, axis=-1), posinf=0, neginf=0)


def _range(values: NDArray) -> NDArray:
    return abs(values - values[..., :1]).max(axis=(1, 2))


def _strays(values: NDArray, probes: NDArray, seen: NDArray) -> NDArray:
    """Tell for each member whether values of range about 1 alias, hide a bump, or misweigh one.

    The variation Σ|Δf| over each interval is taken twice: over all the probes, and over the points `seen`.
    """
    sampled = values[..., seen]
    points = probes[seen]
    true = np.add.reduceat(abs(np.diff(values)), seen[:-1], axis=-1)
    apparent = abs(np.diff(sampled))
    detours = true - apparent > 2 * _VISIBLE
    if not detours.any() and apparent.max() < 0.5:
        return np.zeros(len(values), bool)
    interval = np.minimum(np.searchsorted(seen, np.arange(len(probes)), "right") - 1, len(seen) - 2)
    share = (probes - points[interval]) / np.diff(points)[interval]
    chord = sampled[..., interval] * (1 - share) + sampled[..., interval + 1] * share
    detours &= np.maximum.reduceat(abs(values - chord), seen[:-1], axis=-1) > _VISIBLE
    hidden = detours & (_running_sum(true) > _EXCESS * _running_sum(apparent))

    level = (values[..., :1] + values[..., -1:]) / 2
    height = abs(values - level).max(axis=-1)
    is_bump = (height > 0.5) & (abs(values[..., -1] - values[..., 0]) < 0.1 * height)
    weight = np.trapezoid(abs(values - level) ** 2, probes)
    felt = np.trapezoid(abs(sampled - level) ** 2, points)
    misweighed = is_bump & (abs(felt - weight) > _MISWEIGHED * weight)
    return (hidden.any(axis=-1) | misweighed).any(axis=1)


def _running_sum(values: NDArray) -> NDArray:
    """Return the sum over a window about each interval."""
    sums = np.cumsum(np.pad(values, [(0, 0), (0, 0), (_WINDOW // 2 + 1, _WINDOW // 2)]), axis=-1)
    return sums[..., _WINDOW + 1 :] - sums[..., : -_WINDOW - 1]


@lru_cache(maxsize=256)
def _terms(formula: sp.Expr, axis: sp.Symbol) -> list[sp.Expr]:
    """Return the formula, and its terms if they are few, so that a weak one is not lost in the sum."""

    def split(e: sp.Expr) -> list[sp.Expr]:
        if e.is_Add and e.has(axis):
            return [term for argument in e.args for term in split(argument)]
        factors = [split(argument) for argument in e.args] if e.is_Mul else []
        if not 1 < prod(map(len, factors)) <= _MOST_TERMS:
            return [e]
        return [sp.Mul(*choice, evaluate=False) for choice in product(*factors)]

    terms = [term for term in split(formula) if term.has(axis)]
    return [formula, *terms] if 1 < len(terms) <= _MOST_TERMS else [formula]


@lru_cache(maxsize=256)
def _arguments(formula: sp.Expr, axis: sp.Symbol) -> list[sp.Expr]:
    """Return expressions that vanish where the formula may switch or peak."""

    def inner(e: sp.Basic) -> Iterator[sp.Expr]:
        if e.is_Relational:
            if not isinstance(e, sp.Eq | sp.Ne):
                yield e.lhs - e.rhs
        elif isinstance(e, sp.Mod | sp.frac | sp.floor | sp.ceiling):
            period = e.args[1] if isinstance(e, sp.Mod) else 1
            yield sp.sin(sp.pi * e.args[0] / period, evaluate=False)
        elif isinstance(e, sp.Max | sp.Min):
            yield e.args[0] - e.args[-1]
        elif (e.is_Function or e.is_Pow) and not isinstance(e, sp.sin | sp.cos):
            for argument in (a for a in e.args if isinstance(a, sp.Expr) and a.has(axis)):
                yield argument
                # A square that was multiplied out has its centre where its slope vanishes.
                if argument.is_Add and argument.has(axis**2) and argument.is_polynomial(axis):
                    yield argument.diff(axis)

    arguments = [a for node in sp.preorder_traversal(formula) for a in inner(node) if a.has(axis)]
    return list(dict.fromkeys(arguments))[:_MOST_TERMS]


def _is_linear(argument: sp.Expr, axis: sp.Symbol) -> bool:
    holders = [a for a in argument.args if a.has(axis)]
    if argument.is_Add or (argument.is_Mul and len(holders) == 1):
        return all(_is_linear(a, axis) for a in holders)
    return argument == axis
