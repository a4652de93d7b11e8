"""The constraints that a step does not impose on the state that it hands on.

A constraint on the evolving fields alone holds at the stages, and its time derivatives not even there. So a
saved state is projected onto those hidden constraints, and all are checked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import euler, fields_in, places, substitute, total_derivative
from msgen.algebra.chain import partial
from msgen.algebra.operators import WAVENUMBERS, nodes
from msgen.errors import ConstraintWarning, Notice
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.auxiliary.newton import slopes
from msgen.runtime.observing.scales import Scales
from msgen.schemes.analysis.constraints import Block, Reduction
from msgen.symbolic.conversion import two_form
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user

PLAINLY = 0.05  # the relative misfit beyond which the grid's own error is no longer the likely cause
_POINTWISE = 0.01  # the same for an equation without derivatives
_MEAN = {True: 1e-5, False: 1e-3}  # and for the mean of a linear one, on a Fourier grid and on cells


@dataclass(frozen=True, eq=False)
class Restrictions:
    structure: Structure
    shared: Auxiliaries

    def at_start(self, frame: Frame, detailed: bool) -> Iterator[str]:
        scales = Scales(frame)
        for restriction in self.shared.reduction.restrictions:
            if misfit := self._misfit(scales, restriction, PLAINLY):
                names = ", ".join(self._visible(fields_in(restriction)))
                by = f", by {100 * misfit:.2g}%" * detailed
                yield Notice(
                    ConstraintWarning,
                    f"The initial data of {names} break a constraint of the model{by}, and the solution "
                    f"will be wrong by as much. Make them satisfy {self._named(restriction)}, with the "
                    "jump of any potential.",
                )
                return

    def later(self, frame: Frame) -> Iterator[str]:
        """The words are the same at every time, so that a run says each thing once."""
        scales = Scales(frame)
        for restriction in self.shared.reduction.restrictions:
            smooth = any(directions for _, directions in places(restriction).values())
            if self._misfit(scales, restriction, PLAINLY if smooth else _POINTWISE):
                yield Notice(
                    ConstraintWarning,
                    f"The solution breaks the constraint {self._named(restriction)} at some saved "
                    "times, so it does not solve the model's equations. Check that the initial data "
                    "meet it closely, and that the result does not change with a smaller dt and more "
                    "cells. If it holds a potential, a source may have a mean that a periodic box "
                    "cannot take.",
                )

    def unsolvable(self, frame: Frame) -> Iterator[str]:
        """No scheme can impose the mean of an equation for a potential, such as Poisson's."""
        scales, moving = Scales(frame), {a for p in self.shared.potentials for a in p.components}
        for block in (block for block in self.shared.reduction.blocks if block.potentials):
            if not moving.issuperset(block.unknowns):
                frame.sampled(block.unknowns[0])
            for equation in block.equations if block in frame.solved else ():
                if self._misfit(scales, equation, PLAINLY, block.linear):
                    yield Notice(
                        ConstraintWarning,
                        f"The constraints on {', '.join(self.shared.names[a] for a in block.unknowns)} "
                        f"have no solution on this grid: {self._named(equation)} fails, and the result "
                        "holds the best fit. Check that the data meet the condition of solvability, "
                        "such as a source of zero mean, or give the potential its jump.",
                    )
                    break

    def _misfit(self, scales: Scales, equation: sp.Expr, limit: float, linear: bool | None = None) -> float:
        """In the worst member, or 0 if it is within the limit. Derivatives add no error to the mean."""
        grid, misfit = self.shared.grid, scales.misfit(equation, limit).max()
        if not misfit and grid.periodic and (_is_linear(equation) if linear is None else linear):
            misfit = scales.misfit(equation, _MEAN[grid.space.is_fourier], mean=True).max()
        return float(misfit)

    def _visible(self, components: set[int]) -> list[str]:
        fields = [field for field in self.structure.fields if components & set(field.components)]
        return [field.name for field in fields if not field.hidden] or [field.name for field in fields]

    def _named(self, equation: sp.Expr) -> str:
        return _named(self.structure, self.shared.reduction, equation)

    def projected(self, state: NDArray, time: float | NDArray) -> NDArray:
        """With the hidden constraints met, by the impulse of their multipliers that it takes."""
        if self._impulses is None:
            return state
        frame, state = Frame(self._impulses, state, time), state.copy()
        for a in self.structure.evolving:
            values = frame.smooth(self._impulses.reduction.z[a])
            state[:, a] = np.where(np.isfinite(values), values, state[:, a])
        return state

    @cached_property
    def _impulses(self) -> Auxiliaries | None:
        shared = self.shared
        if (reduction := _projection(self.structure, shared.reduction)) is None:
            return None
        guess = shared.guess.copy()
        guess[:, list(self.structure.auxiliary)] = 0
        return replace(shared, reduction=reduction, guess=guess, gauged=(), potentials=())


@lru_cache(maxsize=32)
def _projection(structure: Structure, reduction: Reduction) -> Reduction | None:
    """μ + M⁻¹ δ(Σ λₖ gₖ)/δμ for the constraints gₖ, with the equations dgₖ/dt = 0 for λ.

    That is how the multipliers act, so it does not depend on units. λ takes the places of auxiliary
    components, which a state does not use.
    """
    jet, evolving = reduction.jet, list(structure.evolving)
    rates = {g: sp.expand_mul(reduction.rate(g)) for g in reduction.restrictions}
    hidden = {g: rate for g, rate in rates.items() if rate in rates}
    if not (first := [g for g in hidden if g not in hidden.values()]):
        return None
    last = [rate for rate in hidden.values() if rate not in hidden]
    spare = [a for a in structure.auxiliary if a not in fields_in(*rates)][: len(first)]
    action = sp.Add(*(jet.z[a] * g for a, g in zip(spare, first, strict=True)))
    pairing = two_form(structure)
    if pairing.has(*WAVENUMBERS) or pairing.rank() < len(evolving):
        return None  # the multipliers of equations that no action gives have no such impulse
    impulse = pairing.inv() * sp.Matrix([euler(action, jet, a) for a in evolving])
    moved = {a: jet.z[a] + change for a, change in zip(evolving, impulse, strict=True)}
    block = Block(jet, tuple(spare), tuple(sp.expand_mul(substitute(e, jet, moved)) for e in last))
    z = tuple(moved.get(a, symbol) for a, symbol in enumerate(jet.z))
    # At an end, the rate of a component that a condition fixes says what the impulse must be.
    free = [
        substitute(e, jet, moved) if fields_in(e) <= set(evolving) else sp.S.Zero for e in reduction.rates
    ]
    return Reduction(jet, z, (block,), (), reduction.restrictions, tuple(free))


@lru_cache(maxsize=256)
def _is_linear(equation: sp.Expr) -> bool:
    return all(not places(slope) and (s.is_Symbol or _is_linear(s.argument)) for s, slope in slopes(equation))


@lru_cache(maxsize=256)
def _named(structure: Structure, reduction: Reduction, equation: sp.Expr) -> str:
    """Such as  a² + b² − 1 = 0 (the equation of λ)."""
    text = f"{to_user(structure, equation)} = 0"
    for a, constraint in zip(structure.auxiliary, structure.constraints, strict=True):
        if constraint != 0 and not places(sp.cancel(reduction.reduced(constraint) / equation) or equation):
            return f"{text} (the equation of {structure.names[a]})"
    return text


@lru_cache(maxsize=32)
def fixed_slopes(reduction: Reduction) -> dict[tuple[int, int], sp.Expr]:
    """By component and direction, the slopes that a restriction such as φₓ = u gives by other fields."""
    jet = reduction.jet
    found: dict[tuple[int, int], sp.Expr] = {}
    for restriction in (r for r in reduction.restrictions if not nodes(r)):
        for symbol, (a, J) in places(restriction).items():
            factor, rest = partial(restriction, symbol), restriction.xreplace({symbol: sp.S.Zero})
            constant = not (places(factor) or factor.has(jet.t, *jet.x))
            others = places(rest).values()
            if len(J) == 1 and constant and all(b != a and not K for b, K in others):
                found.setdefault((a, J[0]), -rest / factor)
    return found


@lru_cache(maxsize=256)
def observable(reduction: Reduction, density: sp.Expr) -> tuple[sp.Expr, bool]:
    """The density in terms of what is stored, and whether it takes the tableau's own derivative.

    Where a constraint makes φₓ and u one, u stands for both, so that every spelling gives one number.
    The scheme conserves an energy, which is nonlinear in the slopes, when those are its own. A momentum is
    linear in them, and is conserved as far as the chain rule holds, so it takes the more accurate ones.
    """
    fixed, density = fixed_slopes(reduction), reduction.reduced(density)
    density = density.xreplace(
        {
            symbol: total_derivative(fixed[a, i], reduction.jet, *J[:place], *J[place + 1 :])
            for symbol, (a, J) in places(density).items()
            for place, i in enumerate(J)
            if (a, i) in fixed
        }
    )
    derivatives = [symbol for symbol, (_, J) in places(density).items() if J]
    return density, any(slope.has(*derivatives) for s, slope in slopes(density) if s in derivatives)
