"""The constraints that a step does not impose on the state that it hands on.

A constraint on the evolving fields alone holds at the stages, and its time derivatives not even there. So a
saved state is projected onto those hidden constraints, and all are checked.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import euler, fields_in, places, substitute, total_derivative
from msgen.algebra.operators import WAVENUMBERS
from msgen.errors import ConstraintWarning, Notice
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.auxiliary.newton import slopes
from msgen.runtime.observing.scales import Scales
from msgen.schemes.analysis.constraints import Block, Reduction
from msgen.schemes.analysis.equations import carried
from msgen.schemes.analysis.potentials import fixed_slopes
from msgen.symbolic.conversion import two_form
from msgen.symbolic.naming import shown_expression, shown_name, shown_names
from msgen.symbolic.structure import Structure

PLAINLY = 0.05  # the relative misfit beyond which the grid's own error is no longer the likely cause
_POINTWISE = 0.01  # the same for an equation without derivatives
_MEAN_ON_FOURIER_GRID = 1e-5  # and for the mean of a linear one
_MEAN_ON_CELLS = 1e-3


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Checks the constraints of a model's solution, and projects a state onto the hidden ones."""

    structure: Structure
    shared: Auxiliaries

    def at_start(self, frame: Frame, detailed: bool) -> Iterator[Notice]:
        """Yield a warning for the first restriction that the initial data break, with figures if detailed."""
        scales = Scales(frame)
        for restriction in self._meaningful(self.shared.reduction.restrictions):
            misfit = self._misfit(scales, restriction, PLAINLY)
            if not misfit:
                continue
            names = ", ".join(self._visible(fields_in(restriction))) or "the fields"
            by = f", by {100 * misfit:.2g}%" if detailed else ""
            yield Notice(
                ConstraintWarning,
                f"The initial data of {names} break a constraint of the model{by}, and the solution "
                f"will be wrong by as much. Make them satisfy {self._named(restriction)}, with the "
                "jump of any potential.",
            )
            return

    def later(self, frame: Frame) -> Iterator[Notice]:
        """Yield a warning for each restriction that the solution breaks.

        The words are the same at every time, so that a run says each thing once.
        """
        scales = Scales(frame)
        for restriction in self._meaningful(self.shared.reduction.restrictions):
            has_derivative = any(directions for _, directions in places(restriction).values())
            if self._misfit(scales, restriction, PLAINLY if has_derivative else _POINTWISE):
                yield Notice(
                    ConstraintWarning,
                    f"The solution breaks the constraint {self._named(restriction)} at some saved "
                    "times, so it does not solve the model's equations. Check that the initial data "
                    "meet it closely, and that the result does not change with a smaller dt and more "
                    "cells. If it holds a potential, a source may have a mean that a periodic box "
                    "cannot take.",
                )

    def unsolvable(self, frame: Frame) -> Iterator[Notice]:
        """Yield a warning for each block of constraints on a potential that has no solution.

        No scheme can impose the mean of such an equation. In Poisson's, the source must have none.
        """
        scales = Scales(frame)
        moving = {a for potential in self.shared.potentials for a in potential.components}
        for block in self.shared.reduction.blocks:
            if not block.potentials:
                continue
            if not moving.issuperset(block.unknowns):
                frame.sampled(block.unknowns[0])  # solves the block, even if nothing saved needs it
            if block not in frame.solved:
                continue
            names = shown_names(self.structure, block.unknowns) or "the fields"
            for equation in self._meaningful(block.equations):
                if self._misfit(scales, equation, PLAINLY, block.linear):
                    yield Notice(
                        ConstraintWarning,
                        f"The constraints on {names} "
                        f"have no solution on this grid: {self._named(equation)} fails, and the result "
                        "holds the best fit. Check that the data meet the condition of solvability, "
                        "such as a source of zero mean, or give the potential its jump.",
                    )
                    break

    def _misfit(self, scales: Scales, equation: sp.Expr, limit: float, linear: bool | None = None) -> float:
        """Return the relative misfit of an equation in the worst member, or 0 if it is within the limit.

        On a periodic box the mean of a linear equation has a tighter limit, since derivatives add no error
        to it.
        """
        grid = self.shared.grid
        misfit = float(scales.misfit(equation, limit).max())
        if misfit or not grid.periodic:
            return misfit
        if linear is None:
            linear = _is_linear(equation)
        if not linear:
            return 0.0
        mean_limit = _MEAN_ON_FOURIER_GRID if grid.space.is_fourier else _MEAN_ON_CELLS
        return float(scales.misfit(equation, mean_limit, mean=True).max())

    def _meaningful(self, equations: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Return the equations that say something of the user's fields, as φₓ = u for a hidden φ does not."""
        return [equation for equation in equations if _shown(self.structure, equation) is not None]

    def _visible(self, components: set[int]) -> list[str]:
        """Return the names of the fields with these components, without those that msgen invented."""
        fields = [field for field in self.structure.fields if components & set(field.components)]
        names = [shown_name(self.structure, f.components[0]) if f.lifted else f.name for f in fields]
        return [name for name in names if name is not None]

    def _named(self, equation: sp.Expr) -> str:
        return _named(self.structure, self.shared.reduction, equation)

    def projected(self, state: NDArray, time: float | NDArray) -> NDArray:
        """Return the state after the impulse of the multipliers that makes the hidden constraints hold."""
        if self._impulses is None:
            return state
        frame = Frame(self._impulses, state, time)
        projected = state.copy()
        for a in self.structure.evolving:
            values = frame.smooth(self._impulses.reduction.z[a])
            projected[:, a] = np.where(np.isfinite(values), values, state[:, a])
        return projected

    @cached_property
    def _impulses(self) -> Auxiliaries | None:
        """The system whose auxiliary fields are the impulses, or None if there is nothing to project."""
        reduction = _projection(self.structure, self.shared.reduction)
        if reduction is None:
            return None
        guess = self.shared.guess.copy()
        guess[:, list(self.structure.auxiliary)] = 0
        return replace(self.shared, reduction=reduction, guess=guess, gauged=(), potentials=())


@lru_cache(maxsize=32)
def _projection(structure: Structure, reduction: Reduction) -> Reduction | None:
    """Return the stored components μ moved to μ + M⁻¹ δ(Σ λₖ gₖ)/δμ, with the equations dgₖ/dt = 0 for λ.

    The gₖ are the constraints whose rates are constraints too, as |q|² = 1 has the rate q·p = 0. That is how
    their Lagrange multipliers act, so it does not depend on units. λ takes the places of auxiliary
    components, which a state does not use.
    """
    jet = reduction.jet
    evolving = list(structure.evolving)
    rates = {g: sp.expand_mul(reduction.rate(g)) for g in reduction.restrictions}
    # The constraints form chains g, dg/dt, d²g/dt², ... The first of each pushes, so that the last holds.
    successors = {g: rate for g, rate in rates.items() if rate in rates}
    firsts = [g for g in successors if g not in successors.values()]
    lasts = [rate for rate in successors.values() if rate not in successors]
    if not firsts:
        return None
    pairing = two_form(structure)
    if pairing.has(*WAVENUMBERS) or pairing.rank() < len(evolving):
        return None  # the multipliers of equations that no action gives have no such impulse

    spare = [a for a in structure.auxiliary if a not in fields_in(*rates)][: len(firsts)]
    action = sp.Add(*(jet.z[a] * g for a, g in zip(spare, firsts, strict=True)))
    impulse = pairing.inv() * sp.Matrix([euler(action, jet, a) for a in evolving])
    moved = {a: jet.z[a] + change for a, change in zip(evolving, impulse, strict=True)}
    equations = tuple(sp.expand_mul(substitute(last, jet, moved)) for last in lasts)
    block = Block(jet, tuple(spare), equations)
    z = tuple(moved.get(a, symbol) for a, symbol in enumerate(jet.z))
    # At an end, the rate of a component that a condition fixes says what the impulse must be.
    moved_rates = tuple(
        substitute(rate, jet, moved) if fields_in(rate) <= set(evolving) else sp.S.Zero
        for rate in reduction.rates
    )
    return Reduction(jet, z, (block,), (), reduction.restrictions, moved_rates)


@lru_cache(maxsize=256)
def _is_linear(equation: sp.Expr) -> bool:
    """Tell whether an equation is linear in the fields, also under its multipliers."""
    for variable, slope in slopes(equation):
        if places(slope):
            return False
        if not variable.is_Symbol and not _is_linear(variable.argument):
            return False
    return True


@lru_cache(maxsize=256)
def _shown(structure: Structure, equation: sp.Expr) -> sp.Expr | None:
    """Return a reduced equation in the user's fields, or None if it says nothing about those.

    In a reduction the symbol of an evolving component stands for μ, which may hold auxiliary ones too.
    """
    mu = carried(structure) * sp.Matrix(structure.jet.z)
    in_components = substitute(equation, structure.jet, dict(zip(structure.evolving, mu, strict=True)))
    return shown_expression(structure, in_components)


@lru_cache(maxsize=256)
def _named(structure: Structure, reduction: Reduction, equation: sp.Expr) -> str:
    """Return an equation as a message shows it, such as  a² + b² − 1 = 0 (the equation of λ)."""
    text = f"{_shown(structure, equation)} = 0"
    for a, constraint in zip(structure.auxiliary, structure.constraints, strict=True):
        name = shown_name(structure, a)
        if constraint == 0 or name is None:
            continue
        ratio = sp.cancel(reduction.reduced(constraint) / equation)
        if not places(ratio or equation):  # a constraint that reduces to 0 is no multiple of the equation
            return f"{text} (the equation of {name})"
    return text


@lru_cache(maxsize=256)
def observable(reduction: Reduction, density: sp.Expr) -> tuple[sp.Expr, bool]:
    """Return the density in terms of what is stored, and whether it takes the tableau's own derivative.

    Where a constraint makes φₓ and u one, u stands for both, so that every spelling gives one number.
    The scheme conserves an energy, which is nonlinear in the slopes, when those are its own. A momentum is
    linear in them, and is conserved as far as the chain rule holds, so it takes the more accurate ones.
    """
    fixed = fixed_slopes(reduction)
    density = reduction.reduced(density)
    spellings = {}
    for symbol, (a, J) in places(density).items():
        for place, i in enumerate(J):
            if (a, i) in fixed:
                spellings[symbol] = total_derivative(fixed[a, i], reduction.jet, *J[:place], *J[place + 1 :])
    density = density.xreplace(spellings)
    derivatives = [symbol for symbol, (_, J) in places(density).items() if J]
    is_nonlinear = any(slope.has(*derivatives) for symbol, slope in slopes(density) if symbol in derivatives)
    return density, is_nonlinear
