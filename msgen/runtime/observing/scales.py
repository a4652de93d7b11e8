"""The size that is natural to each field, in its own units.

A field's own size is no measure where it happens to vanish, as the velocity of a standing wave does: what is
left there is the scheme's error. The equations supply one. If |dzᵃ/dt| ≤ Σ Gᵃᵦ |zᵇ|, the cycles of G give
the rate ω at which zᵃ changes, and the other fields bring it to Gᵃᵦ |zᵇ| / ω. Every step of this turns with
the units of x, t and each field, and a weak field that nothing strong drives stays weak.
"""

from functools import cached_property
from math import prod

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.jet import place_of
from msgen.algebra.operators import Multiplier
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.auxiliary.newton import slopes

_BACKGROUND = 1e-6  # the share of a uniform background that counts as variation, for its round-off
_ROUND_OFF = 1e-11  # of the terms of an equation at the start, as many steps add it up
_LONGEST_CYCLE = 4


class Scales:
    """Of the members of one frame. It costs a few transforms, so ask only when there is a suspicion."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._reduction = frame, frame.shared.reduction
        self._through: dict[int, NDArray] = {}
        self._own: dict[int, NDArray] = {}

    def of(self, expression: sp.Expr) -> NDArray:
        """For each member, how much a reduced expression varies when the fields have their natural sizes."""
        return (self._sensitivity(expression) * self._natural).sum(axis=1)

    def misfit(self, equation: sp.Expr, limit: float, mean: bool = False) -> NDArray:
        """The size of a sum, or of its `mean`, against that of its terms, wherever that exceeds the limit."""
        frame = self._frame
        terms = [frame.smooth(term) for term in sp.Add.make_args(equation)]
        total, size = frame.grid.spread(sum(terms), frame.members), frame.size(sum(map(abs, terms)))
        error = abs(frame.grid.mean(total)).ravel() if mean else frame.size(total)
        if (error > limit * size).any():
            size = np.maximum(size, 0.05 * self.of(equation))
            if not mean:
                error = frame.size(self._without_last_mode(total, equation))
            # A solution may decay until nothing is left of it but the round-off of its start.
            first = Frame.first(frame.shared)
            first_size = first.size(sum(abs(first.smooth(term)) for term in sp.Add.make_args(equation)))
            size = np.fmax(size, _ROUND_OFF / limit * frame.by_member(first_size))
        return np.where(error > limit * size, error / size, 0.0)

    def _without_last_mode(self, values: NDArray, equation: sp.Expr) -> NDArray:
        """Return the values without the wave (−1)ʲ of a Fourier grid, in each direction of a derivative.

        That wave has no slope at the points, so no potential can meet φₓ = u in it. Rough data always have
        some of it, and can do nothing about that.
        """
        grid = self._frame.grid
        if not grid.space.is_fourier:
            return values
        for i in sorted({i for _, directions in places(equation).values() for i in directions}):
            if grid.walls[i] or grid.shape[i] % 2 == 0:
                wave = ((-1.0) ** np.arange(grid.shape[i])).reshape(-1, *[1] * (len(grid.shape) - 1 - i))
                values = values - wave * (wave * values).mean(axis=grid.axes[i], keepdims=True)
        return values

    @cached_property
    def _natural(self) -> NDArray:
        """(members, components), and 0 for those that are not stored."""
        frame, reduction = self._frame, self._reduction
        G = np.stack([self._sensitivity(rate) for rate in reduction.rates], axis=1)
        unknown = {a for block in reduction.blocks for a in block.unknowns}
        sizes = np.zeros(G.shape[:2])
        for a in fields_in(*reduction.z) - unknown:
            sizes[:, a] = self._size(a)
        rate, power = np.full_like(sizes, 1 / np.ptp(frame.shared.span)), G
        for length in range(1, _LONGEST_CYCLE + 1):
            rate, power = np.fmax(rate, np.einsum("maa->ma", power) ** (1 / length)), power @ G
        for _ in range(_LONGEST_CYCLE - 1):
            sizes = np.fmax(sizes, (G * sizes[:, None]).max(axis=2) / rate)
        return sizes

    def _size(self, a: int) -> NDArray:
        if a not in self._own:
            frame, values = self._frame, self._frame.sampled(a).values
            self._own[a] = frame.size(values - frame.grid.mean(values)) + _BACKGROUND * frame.size(values)
        return self._own[a]

    def _sensitivity(self, expression: sp.Expr, without: int | None = None) -> NDArray:
        """(members, components): how much it changes for a change of each that is stored."""
        total = np.zeros((self._frame.members, len(self._reduction.z)))
        for variable, weight in self._weights(expression):
            if isinstance(variable, Multiplier):
                total += weight[:, None] * self._sensitivity(variable.argument, without)
            elif (a := place_of(variable)[0]) != without:
                total += weight[:, None] * self._source(a)
        return total

    def _weights(self, expression: sp.Expr) -> list[tuple[sp.Expr, NDArray]]:
        """|∂f/∂s| for each variable s, times the wavenumbers that its derivatives bring."""
        frame, found = self._frame, []
        for variable, slope in slopes(expression):
            gain, least = frame.size(frame.smooth(variable)), 0.0
            if isinstance(variable, Multiplier):
                gain = gain / frame.size(frame.smooth(variable.argument))
            else:
                a, directions = place_of(variable)
                gain = gain / self._size(a) * bool(directions)
                least = prod(2 * np.pi / frame.grid.lengths[i] for i in directions)
            coefficient = frame.size(np.nan_to_num(frame.smooth(slope), posinf=0, neginf=0))
            found.append((variable, coefficient * np.fmax(gain, least)))
        return found

    def _source(self, a: int) -> NDArray:
        """The sensitivity of a component: to itself, unless it is the unknown of some equations."""
        if a not in self._through:
            equations = [e for b in self._reduction.blocks if a in b.unknowns for e in b.equations]
            self._through[a] = np.eye(len(self._reduction.z))[a] * (not equations)
            for equation in (e for e in equations if a in fields_in(e)):
                own = sum(weight for s, weight in self._weights(equation) if a in fields_in(s))
                others = self._sensitivity(equation, without=a) / np.reshape(own, (-1, 1))
                self._through[a] = np.fmax(self._through[a], np.nan_to_num(others, posinf=0))
        return self._through[a]
