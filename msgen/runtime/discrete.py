"""The discrete conservation laws, measured on a generated kernel.

For two solutions U and V of the linearised step, with ω = UᵀMV and κ = UᵀKV, the paper's Theorem 3.1 says

    Σₘ bₘ (ω₁ₘ − ω₀ₘ) Δx + Σᵢ b̄ᵢ (κᵢ₁ − κᵢ₀) Δt + Σᵢ β̄ᵢ (κ̃ᵢ₁ − κ̃ᵢ₀) ΔW = 0.

in each cell. If the Hamiltonians are quadratic, z and δₓz are such a pair, and theirs is the momentum law of
Theorem 3.2. Fourier collocation has no cells, and keeps the sum of ω over the points.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.codegen.gauss import GaussPlan
from msgen.codegen.kernel import Kernel
from msgen.errors import RunError
from msgen.runtime.setup import Setup
from msgen.schemes.cell_grid import CellGrid
from msgen.schemes.equations import has_constant_K
from msgen.schemes.grid import Grid
from msgen.symbolic.structure import Structure

TOLERANCE = 1e-11
_WAVES = 3  # random data hold this many wavenumbers in each direction


@dataclass(frozen=True)
class DiscreteReport:
    """`residuals` holds the worst residual of each law, "2-form" or "momentum", relative to its terms."""

    residuals: dict[str, float]
    _heading: str

    @property
    def ok(self) -> bool:
        return all(residual <= TOLERANCE for residual in self.residuals.values())

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [
            f"  {law + ' law':13} {'holds' if residual <= TOLERANCE else 'FAILS'}: the residual is "
            f"{residual:.1e} of the size of its terms"
            for law, residual in self.residuals.items()
        ]
        if "momentum" not in self.residuals:
            lines.append("  momentum law  does not apply: it needs quadratic Hamiltonians and no explicit x")
        return "\n".join([self._heading, *lines])

    __repr__ = __str__


def verify_discrete(kernel: Kernel, setup: Setup, seed: int = 0, steps: int = 3) -> DiscreteReport:
    random, arguments = np.random.default_rng(seed), setup.stepper_arguments
    channels = sum(noise.channels for noise in kernel.structure.noises)
    increments = random.normal(scale=np.sqrt(setup.dt), size=(steps, channels))
    residuals = {"2-form": _two_form(_Trial(kernel, setup.grid, arguments), increments, random)}
    if _is_linear(kernel.structure):
        residuals["momentum"] = _momentum(kernel, setup.grid, arguments, increments, random)
    extent = "cell by cell" if isinstance(setup.grid, CellGrid) else "in total"
    scheme = f"{kernel.space!r} in space and {kernel.time!r} in time"
    return DiscreteReport(residuals, f"{kernel.structure.name} with {scheme}, {extent}, over {steps} steps")


class _Trial:
    """One member, stepped with tangent vectors."""

    def __init__(self, kernel: Kernel, grid: Grid, arguments: dict[str, Any]) -> None:
        self.kernel, self.grid, self.stepper = kernel, grid, kernel.stepper(1, **arguments)
        self.evolving = list(kernel.structure.evolving)
        self.values = {
            p.symbol: v for p, v in zip(kernel.structure.parameters, arguments["parameters"], strict=True)
        }

    def state(self) -> NDArray:
        return self.stepper.state()[0, self.evolving]

    def step(self, increment: NDArray, tangents: list[NDArray]) -> Any:
        result = self.stepper.linearised_step(increment, tangents)
        if self.stepper.failed_at[0] >= 0:
            raise RunError(
                f"Step {self.stepper.step} could not be solved, so no law can be measured. Use a smaller dt."
            )
        return result

    def residual(self, increment: NDArray, before: Any, after: Any, ends: Any) -> float:
        """Of the law of two solutions, given as μ before and after a step, and at the cells' ends."""
        kernel, structure = self.kernel, self.kernel.structure
        old, new = (
            self._form(structure.M, self.evolving, *pair) * self.grid.weights for pair in (before, after)
        )
        if not isinstance(kernel.plan, GaussPlan):
            return abs((new - old).sum()) / (np.abs(new) + np.abs(old)).sum()
        terms = [omega.reshape(*self.grid.cells, -1).sum(axis=1) for omega in (new, -old)]
        # With cells a correlated noise has no K̃, so its first increment will do.
        first = increment[np.cumsum([0, *(noise.channels for noise in structure.noises)])[:-1]]
        shares = [kernel.time.b * self.stepper.dt, *(kernel.noise.b * dW for dW in first)]
        for part, share in zip(structure.parts, shares, strict=True):
            flux = share @ self._form(part.K[0], kernel.plan.cell.nodal, *ends)
            terms += [flux[1:], -flux[:-1]]
        return np.abs(np.sum(terms, axis=0)).max() / np.abs(terms).sum(axis=0).max()

    def _form(self, matrix: sp.Matrix, components: list[int], U: NDArray, V: NDArray) -> NDArray:
        block = np.array(matrix[components, components].xreplace(self.values), dtype=float)
        return np.einsum("a...,ab,b...->...", U, block.reshape(len(U), len(V)), V)


def _two_form(trial: _Trial, increments: NDArray, random: Any) -> float:
    before, residuals = [_waves(trial.grid, len(trial.evolving), random) for _ in range(2)], []
    for increment in increments:
        after, ends = zip(*trial.step(increment, before)[1], strict=True)
        residuals.append(trial.residual(increment, before, after, ends))
        before = list(after)
    return float(np.max(residuals))


def _momentum(
    kernel: Kernel, grid: Grid, arguments: dict[str, Any], increments: NDArray, random: Any
) -> float:
    """Measured on long periodic waves, for which δₓz is determined whatever the number of cells."""
    cells = (max(grid.cells[0], 7) | 1,) if isinstance(grid, CellGrid) else grid.cells
    grid = replace(grid, cells=cells, walls=(False,) * len(cells))
    initial = _waves(grid, kernel.structure.jet.size, random)
    trial = _Trial(kernel, grid, arguments | {"initial": initial, "jumps": None, "dirichlet": None})
    residuals = []
    for increment in increments:
        before, (stages, _), after = trial.state(), trial.step(increment, []), trial.state()
        if isinstance(grid, CellGrid):
            old, new = ((mu, grid.collocate(mu)[0]) for mu in (before, after))
            residuals.append(
                trial.residual(increment, old, new, (stages.ends, grid.collocate(stages.slopes)[1]))
            )
            continue
        for direction in range(len(cells)):
            old, new = ((mu, grid.derivative(mu, (direction,))) for mu in (before, after))
            residuals.append(trial.residual(increment, old, new, None))
    return float(np.max(residuals))


def _is_linear(structure: Structure) -> bool:
    jet = structure.jet
    return (
        has_constant_K(structure)
        and all(noise.modes is None for noise in structure.noises)
        and not any(
            force.has(*jet.x) or sp.expand(force - sum(z * derivative(force, z) for z in jet.z)) != 0
            or any(derivative(force, z).has(*jet.z) for z in jet.z)
            for part in structure.parts
            for force in part.force
        )
    )  # fmt: skip


def _waves(grid: Grid, count: int, random: Any) -> NDArray:
    """Random long waves. They have no mean and no highest mode, which a gauge would forbid."""
    values = random.normal(size=(count, *[2 * _WAVES] * len(grid.shape)))
    for x, cells, (low, high) in zip(grid.points, grid.cells, grid.domain, strict=True):
        numbers = np.minimum(np.arange(1, _WAVES + 1), max(1, (cells - 1) // 2))
        phases = 2 * np.pi * np.outer(numbers, x - low) / (high - low)
        values = np.tensordot(values, np.vstack([np.cos(phases), np.sin(phases)]), (1, 0))
    return values
