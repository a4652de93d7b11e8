"""The discrete conservation laws, measured on a generated kernel.

For two solutions U and V of the linearised step, with ω = UᵀMV and κ = UᵀKV, the 2-form law of a cell is

    Σₘ bₘ (ω₁ₘ − ω₀ₘ) Δx + Σᵢ b̄ᵢ (κᵢ₁ − κᵢ₀) Δt + Σᵢ β̄ᵢ (κ̃ᵢ₁ − κ̃ᵢ₀) ΔW = 0.

If the Hamiltonians are quadratic, z and δₓz are such a pair, and theirs is the momentum law. Fourier
collocation has no cells, and keeps the sum of ω over the points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import derivative
from msgen.codegen.gauss import GaussPlan
from msgen.codegen.kernel import Kernel
from msgen.errors import RunError
from msgen.runtime.setup import Setup
from msgen.schemes.equations import has_constant_K
from msgen.schemes.tableau import Tableau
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
    residuals = {"2-form": _two_form(kernel, arguments, increments, random)}
    if _is_linear(kernel.structure):
        residuals["momentum"] = _momentum(kernel, arguments, increments, random)
    extent = "cell by cell" if isinstance(kernel.space, Tableau) else "in total"
    scheme = f"{kernel.space!r} in space and {kernel.time!r} in time"
    return DiscreteReport(residuals, f"{kernel.structure.name} with {scheme}, {extent}, over {steps} steps")


def _two_form(kernel: Kernel, arguments: dict[str, Any], increments: NDArray, random: Any) -> float:
    stepper = kernel.stepper(1, **arguments)
    count, residuals = len(kernel.structure.evolving), []
    before = [_waves(kernel, stepper, count, random) for _ in range(2)]
    for increment in increments:
        _, carried = _step(stepper, increment, before)
        after, ends = zip(*carried, strict=True)
        residuals.append(_residual(kernel, stepper, increment, before, after, ends))
        before = list(after)
    return float(np.max(residuals))


def _momentum(kernel: Kernel, arguments: dict[str, Any], increments: NDArray, random: Any) -> float:
    """Measured on long periodic waves, for which δₓz is determined whatever the number of cells."""
    structure, shape = kernel.structure, arguments["initial"].shape
    if isinstance(kernel.space, Tableau):
        shape = (shape[0], (max(shape[1] // kernel.space.stages, 7) | 1) * kernel.space.stages)
    arguments = arguments | {"initial": np.zeros(shape), "jumps": None, "dirichlet": None}
    arguments["initial"] = _waves(kernel, kernel.stepper(1, **arguments), shape[0], random)
    stepper, residuals = kernel.stepper(1, **arguments), []
    for increment in increments:
        before = stepper.state()[0, list(structure.evolving)]
        stages, _ = _step(stepper, increment, [])
        after = stepper.state()[0, list(structure.evolving)]
        for axis in range(structure.jet.dimension):
            old, new = ((mu, _collocate(kernel, stepper, mu, axis)[0]) for mu in (before, after))
            ends = stages and (stages.ends, _collocate(kernel, stepper, stages.slopes, axis)[1])
            residuals.append(_residual(kernel, stepper, increment, old, new, ends))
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


def _step(stepper: Any, increment: NDArray, tangents: list[NDArray]) -> Any:
    result = stepper.linearised_step(increment, tangents)
    if stepper.failed_at[0] >= 0:
        raise RunError(
            f"Step {stepper.step} could not be solved, so no law can be measured. Use a smaller dt."
        )
    return result


def _residual(kernel: Kernel, stepper: Any, increment: NDArray, before: Any, after: Any, ends: Any) -> float:
    """Of the law of a pair of solutions, each given as μ before and after a step, and at the cells' ends."""
    structure = kernel.structure
    values = {p.symbol: value for p, value in zip(structure.parameters, stepper.parameters, strict=True)}

    def form(matrix: sp.Matrix, components: list[int], U: NDArray, V: NDArray) -> NDArray:
        block = np.array(matrix[components, components].xreplace(values), dtype=float)
        return np.einsum("a...,ab,b...->...", U, block.reshape(len(U), len(V)), V)

    old, new = (form(structure.M, list(structure.evolving), *pair) for pair in (before, after))
    if not isinstance(kernel.plan, GaussPlan):
        return abs((new - old).sum()) / (np.abs(new) + np.abs(old)).sum()
    b = kernel.plan.space.b
    weights = b * np.ptp(stepper.domain) * len(b) / stepper.shape[0]
    terms = [new.reshape(-1, len(b)) @ weights, -old.reshape(-1, len(b)) @ weights]
    shares = [kernel.time.b * stepper.dt, *(kernel.noise.b * dW for dW in _scalar(structure, increment))]
    for part, share in zip(structure.parts, shares, strict=True):
        flux = share @ form(part.K[0], kernel.plan.cell.nodal, *ends)
        terms += [flux[1:], -flux[:-1]]
    return np.abs(np.sum(terms, axis=0)).max() / np.abs(terms).sum(axis=0).max()


def _scalar(structure: Structure, increment: NDArray) -> NDArray:
    """One increment for each noise. With cells a correlated noise has no K̃, so its first will do."""
    return increment[np.cumsum([0, *(noise.channels for noise in structure.noises)])[:-1]]


def _waves(kernel: Kernel, stepper: Any, count: int, random: Any) -> NDArray:
    """Random long waves. They have no mean and no highest mode, which a gauge would forbid."""
    stages = kernel.space.stages if isinstance(kernel.space, Tableau) else 1
    values = random.normal(size=(count, *[2 * _WAVES] * len(stepper.shape)))
    for x, (low, high) in zip(stepper.points(), stepper.domain, strict=True):
        numbers = np.minimum(np.arange(1, _WAVES + 1), max(1, (len(x) // stages - 1) // 2))
        phases = 2 * np.pi * np.outer(numbers, x - low) / (high - low)
        values = np.tensordot(values, np.vstack([np.cos(phases), np.sin(phases)]), (1, 0))
    return values


def _collocate(kernel: Kernel, stepper: Any, values: NDArray, axis: int) -> tuple[NDArray, Any]:
    """The scheme's δₓ of long periodic waves, and their values at the cells' ends."""
    length, space = np.ptp(stepper.domain[axis]), kernel.space
    if not isinstance(space, Tableau):
        lines = np.moveaxis(values, 1 + axis, -1)
        spectrum = np.fft.rfft(lines)
        spectrum *= 2j * np.pi * np.arange(spectrum.shape[-1]) / length
        return np.moveaxis(np.fft.irfft(spectrum, lines.shape[-1]), -1, 1 + axis), None
    s, cells = space.stages, stepper.shape[0] // space.stages
    spectrum = np.fft.rfft(values.reshape(*values.shape[:-1], cells, s), axis=-2)
    solved = np.zeros((*spectrum.shape[:-1], s + 1), complex)
    for k in range(1, _WAVES + 1):
        # Z = left + Δx a δₓZ, and right − left = Δx bᵀδₓZ.
        bordered = np.block([[space.a, np.ones((s, 1))], [space.b, 1 - np.exp(2j * np.pi * k / cells)]])
        solved[..., k, :] = spectrum[..., k, :] @ np.linalg.inv(bordered)[:, :s].T
    solution = np.fft.irfft(solved, cells, axis=-2)
    ends = np.concatenate([solution[..., s], solution[..., :1, s]], axis=-1)
    return solution[..., :s].reshape(values.shape) * cells / length, ends
