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

NEGLIGIBLE = 0.05  # of its natural size: a smaller quantity is measured against that much
_BACKGROUND = 1e-6  # the share of a uniform background that counts as variation, for its round-off
_ROUND_OFF = 1e-11  # of the terms of an equation at the start, as many steps add it up
_LONGEST_CYCLE = 4


class Scales:
    """The natural sizes in one frame. They cost a few transforms, so ask only when there is a suspicion."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._reduction = frame.shared.reduction
        self._component_sensitivities: dict[int, NDArray] = {}
        self._variations: dict[int, NDArray] = {}

    def of(self, expression: sp.Expr) -> NDArray:
        """Return Σₐ |∂f/∂zᵃ| sᵃ for each member: how much f varies when the fields have natural sizes s."""
        return (self._sensitivity(expression) * self._natural).sum(axis=1)

    def misfit(self, equation: sp.Expr, limit: float, mean: bool = False) -> NDArray:
        """Return |Σ terms| / Σ |terms| of an equation for each member, or 0 where it is within the limit.

        With `mean`, only the mean of the sum over the box counts.
        """
        frame = self._frame
        terms = [frame.smooth(term) for term in sp.Add.make_args(equation)]
        total = frame.grid.spread(sum(terms), frame.members)
        size = frame.size(sum(map(abs, terms)))
        error = abs(frame.grid.mean(total)).ravel() if mean else frame.size(total)
        if (error > limit * size).any():
            size = np.maximum(size, NEGLIGIBLE * self.of(equation))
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
        """The natural sizes as (members, components). They are 0 for components that are not stored."""
        reduction = self._reduction
        G = np.stack([self._sensitivity(rate) for rate in reduction.rates], axis=1)
        unknowns = {a for block in reduction.blocks for a in block.unknowns}
        sizes = np.zeros(G.shape[:2])
        for a in fields_in(*reduction.z) - unknowns:
            sizes[:, a] = self._variation(a)

        # ω is the largest of (Gⁿ)ᵃₐ^(1/n) over short cycles, and at least 1 over the length of the run.
        omega = np.full_like(sizes, 1 / np.ptp(self._frame.shared.span))
        power = G
        for length in range(1, _LONGEST_CYCLE + 1):
            omega = np.fmax(omega, np.einsum("maa->ma", power) ** (1 / length))
            power = power @ G

        for _ in range(_LONGEST_CYCLE - 1):
            driven = (G * sizes[:, None]).max(axis=2) / omega
            sizes = np.fmax(sizes, driven)
        return sizes

    def _variation(self, a: int) -> NDArray:
        """Return the mean of |zᵃ − its mean| for each member, plus a small share of the mean of |zᵃ|."""
        if a not in self._variations:
            frame = self._frame
            values = frame.sampled(a).values
            # Without space there is no background, and the whole value counts.
            about_mean = frame.size(values - frame.grid.mean(values) if frame.grid.axes else values)
            self._variations[a] = about_mean + _BACKGROUND * frame.size(values)
        return self._variations[a]

    def _sensitivity(self, expression: sp.Expr, without: int | None = None) -> NDArray:
        """Return how much an expression changes with each stored component, as (members, components).

        What it owes to the component `without` is left out.
        """
        total = np.zeros((self._frame.members, len(self._reduction.z)))
        for variable, weight in self._weights(expression):
            if isinstance(variable, Multiplier):
                total += weight[:, None] * self._sensitivity(variable.argument, without)
                continue
            a, _ = place_of(variable)
            if a != without:
                total += weight[:, None] * self._component_sensitivity(a)
        return total

    def _weights(self, expression: sp.Expr) -> list[tuple[sp.Expr, NDArray]]:
        """Return each variable s of an expression f, with |∂f/∂s| times the gain of s."""
        frame = self._frame
        weights = []
        for variable, slope in slopes(expression):
            gain = self._gain(variable)
            coefficient = frame.size(np.nan_to_num(frame.smooth(slope), posinf=0, neginf=0))
            weights.append((variable, coefficient * gain))
        return weights

    def _gain(self, variable: sp.Expr) -> NDArray:
        """Return by what factor a multiplier or a derivative enlarges its argument, for each member.

        A derivative has at least the gain of the longest wave in the box, and a plain field has 1.
        """
        frame = self._frame
        size = frame.size(frame.smooth(variable))
        if isinstance(variable, Multiplier):
            return np.fmax(size / frame.size(frame.smooth(variable.argument)), 0.0)
        a, directions = place_of(variable)
        if not directions:
            return np.ones_like(size)
        of_longest_wave = prod(2 * np.pi / frame.grid.lengths[i] for i in directions)
        return np.fmax(size / self._variation(a), of_longest_wave)

    def _component_sensitivity(self, a: int) -> NDArray:
        """Return the sensitivity of a component. A stored one depends on itself alone.

        The unknown of an equation f = 0 changes with another component b by |∂f/∂zᵇ| / |∂f/∂zᵃ|.
        """
        known = self._component_sensitivities
        if a in known:
            return known[a]
        blocks = [block for block in self._reduction.blocks if a in block.unknowns]
        equations = [equation for block in blocks for equation in block.equations]
        known[a] = np.zeros(len(self._reduction.z))  # set first, since coupled unknowns lead back here
        if not equations:
            known[a][a] = 1.0
        for equation in equations:
            if a not in fields_in(equation):
                continue
            to_itself = sum(weight for s, weight in self._weights(equation) if a in fields_in(s))
            to_others = self._sensitivity(equation, without=a) / np.reshape(to_itself, (-1, 1))
            known[a] = np.fmax(known[a], np.nan_to_num(to_others, posinf=0))
        return known[a]
