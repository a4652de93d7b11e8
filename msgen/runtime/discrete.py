"""The discrete conservation laws, measured on a generated kernel.

For two solutions U and V of the linearised step, with ω = UᵀMV and κ = UᵀKV, the paper's Theorem 3.1 says

    Σₘ bₘ (ω₁ₘ − ω₀ₘ) Δx + Σᵢ b̄ᵢ (κᵢ₁ − κᵢ₀) Δt + Σᵢ β̄ᵢ (κ̃ᵢ₁ − κ̃ᵢ₀) ΔW = 0

in each cell. If the Hamiltonians are quadratic, z and δₓz are such a pair, and theirs is the momentum law of
Theorem 3.2. Fourier collocation has no cells, and keeps the sum of ω over the points. With uniform damping at
the rate γ, ω₀ is multiplied by exp(−2γΔt), and each flux by what is left of it at the end of the step.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import places
from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS
from msgen.codegen.gauss import GaussPlan
from msgen.codegen.kernel import Kernel
from msgen.errors import InputError, RunError
from msgen.kernels.units import natural_units
from msgen.runtime.setup import Setup
from msgen.schemes.analysis.equations import has_constant_K
from msgen.schemes.analysis.units import ties
from msgen.schemes.analysis.walls import Walls, symmetry
from msgen.schemes.cells.nodal import total_K
from msgen.schemes.grids.cell_grid import CellGrid
from msgen.schemes.grids.grid import Grid
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.symbols import PER_DT, entry, rates
from msgen.symbolic.conversion import two_form
from msgen.symbolic.structure import Structure

TOLERANCE = 1e-11
_WAVES = 3  # random data hold this many wavenumbers in each direction
_NO_MOMENTUM_LAW = "  momentum law  does not apply: it needs quadratic Hamiltonians and no explicit x"
_OPPOSITE = (
    "M pairs even fields with odd ones, so the 2-form pairs a solution between these walls with one between\n"
    "walls of the opposite parities, as conducting walls go with magnetic ones."
)


@dataclass(frozen=True)
class DiscreteReport:
    """`residuals` holds the worst residual of each law, relative to its terms.

    The laws are "2-form" and "momentum", or the Casimirs of a Lie–Poisson bracket. A report on none is not
    `ok`.
    """

    residuals: dict[str, float]
    _heading: str
    _remarks: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return bool(self.residuals) and all(residual <= TOLERANCE for residual in self.residuals.values())

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [
            f"  {law + ' law':13} {'holds' if residual <= TOLERANCE else 'FAILS'}: the residual is "
            f"{residual:.1e} of the size of its terms"
            for law, residual in self.residuals.items()
        ]
        return "\n".join([self._heading, *lines, *self._remarks])

    __repr__ = __str__


def verify_discrete(kernel: Kernel, setup: Setup, seed: int = 0, steps: int = 3) -> DiscreteReport:
    """Take a few steps with random tangent vectors, and report the residual of each law that applies."""
    structure = kernel.structure
    trial = _Trial(kernel, setup.grid, setup.inputs, seed)
    flips = _pairing(trial)
    other = _opposite(trial, flips) if (flips < 0).any() else None
    residuals = {"2-form": _two_form(trial, steps, other)}
    if structure.coords and _has_momentum_law(structure):
        residuals["momentum"] = _momentum(trial, steps)
    remarks = [_NO_MOMENTUM_LAW] if structure.coords and "momentum" not in residuals else []
    remarks += [_OPPOSITE] if other else []
    remarks += _remarks_on_forces(trial, setup.dt, residuals["2-form"] > TOLERANCE)
    extent = "in total" if kernel.space.is_fourier else "cell by cell"
    scheme = f"{kernel.space!r} in space and {kernel.time!r} in time"
    heading = f"{structure.name} with {scheme}, {extent}, over {steps} steps"
    if not structure.coords:
        heading = f"{structure.name} with {kernel.time!r}, over {steps} steps"
    return DiscreteReport(residuals, heading, tuple(remarks))


def _remarks_on_forces(trial: "_Trial", dt: float, fails: bool) -> list[str]:
    """Return what form the 2-form law takes under damping, and why forces make it fail if it `fails`."""
    structure = trial.structure
    remarks = []
    if trial.damping and trial.balances_damping:
        remarks.append(
            f"This is the law with the loss {2 * trial.damping:.6g} ω at the step's midpoint. With this "
            "additive noise the scheme keeps the stationary variances, in place of the exact exponential "
            "decay."
        )
    elif trial.damping:
        remarks.append(f"These are the conformal laws, with decay at the rate {2 * trial.damping:.6g}.")
    if fails and structure.forced and structure.damping is None:
        remarks.append(
            "The model's forces are a source of the 2-form, so the equations do not keep it either."
        )
    elif fails and trial.forgoes_factor and abs(trial.damping * dt) <= 1:
        remarks.append(
            "With this additive noise the scheme keeps the stationary variances, and that rate only to its "
            "order. Without areas it keeps the rate."
        )
    elif fails and abs(trial.damping * dt) > 1:
        remarks.append(f"The scheme keeps that rate only for dt up to {1 / abs(trial.damping):.3g}.")
    return remarks


class _Trial:
    """One member, stepped with tangent vectors on the increments of a seed."""

    def __init__(self, kernel: Kernel, grid: Grid, inputs: StepperInputs, seed: int) -> None:
        self.kernel = kernel
        self.grid = grid
        self.inputs = inputs
        self.seed = seed
        self.path = np.random.default_rng(seed)  # draws the increments
        self.random = np.random.default_rng([seed, 1])  # draws the data
        self.structure = kernel.structure
        self.stepper = kernel.stepper(1, inputs)
        self.evolving = list(self.structure.evolving)
        jet = self.structure.jet
        self.parameters = {
            p.symbol: v for p, v in zip(self.structure.parameters, self.stepper.values[0], strict=True)
        }
        self.values = Values({**self.parameters, **dict(zip(jet.x, grid.mesh, strict=True))})
        self.damping = float(self.values(self.structure.damping or sp.S.Zero))
        # Without its integrating factor, the midpoint rule has the law ω₁ − ω₀ = −2γΔt ω(midpoint).
        self.forgoes_factor = bool(self.stepper.forgoes_factor[0])
        self.balances_damping = self.forgoes_factor and kernel.stages.count == 1
        # Split rebuilds a potential from its slope, which random data do not obey until after a step.
        self.settling = int(kernel.time.rebuilds_potentials)

    def state(self) -> NDArray:
        return self.stepper.state()[0, self.evolving]

    def step(self, tangents: list[NDArray]) -> Any:
        """Take one step, and return its stages and the images of the tangent vectors."""
        noises = self.structure.independent
        dt = self.stepper.dt
        channels = sum(self.grid.weights.size if noise.white else noise.channels for noise in noises)
        increment = self.path.normal(scale=np.sqrt(dt), size=channels)
        area = self.path.normal(scale=np.sqrt(dt / 12), size=channels) if self.stepper.system.area else None
        result = self.stepper.linearised_step(increment, tangents, area)
        if self.stepper.failed_at[0] >= 0:
            raise RunError(
                f"Step {self.stepper.step} could not be solved, so no law can be measured. Use a smaller dt."
            )
        return result

    def waves(self, components: list[int], grid: Grid | None = None) -> NDArray:
        """Return random long waves as large as the solution, in which all fields count alike in any units."""
        grid = grid or self.grid
        walls = self.inputs.walls
        waves = []
        for a in components:
            values = self.random.normal(size=[2 * _WAVES] * len(grid.shape))
            for i in range(len(grid.shape)):
                parity = walls.components[a][i] if walls is not None and grid.walls[i] else 0
                values = np.tensordot(values, _basis(grid, i, parity), (0, 0))
            if a in self.structure.uniform:
                values = np.full(grid.shape, values.flat[0])
            waves.append(values * self._units()[a])
        return np.array(waves)

    def _units(self) -> NDArray:
        """Return the natural size of each component, scaled so that the largest fits the solution."""
        known = self.parameters | {PER_DT: 1 / self.stepper.dt}
        for i, (low, high) in enumerate(self.grid.domain):
            known[entry("at.per_length", i)] = 2 * np.pi * _WAVES / (high - low)
            known[entry("at.extent", i)] = max(abs(low), abs(high))
        links = ties(self.structure)
        with np.errstate(all="ignore"):
            units = natural_units(self.structure.jet.size, list(links), [*map(Values(known), links.values())])
        sizes = np.abs(self.stepper.starts[0]).reshape(len(units), -1).max(axis=1)
        return units * ((sizes / units)[self.evolving].max() or 1)

    def residual(self, before: Any, after: Any, stages: Any = None, ends: Any = None) -> float:
        """Return the residual of the 2-form law over one step, relative to the law's terms.

        `before` and `after` each hold two solutions μ of the linearised step. With the `stages`, and the
        solutions at the `ends` of the cells, it is that of the worst cell. Otherwise it is that of the total.
        """
        old = self._density(*before) * self.grid.weights
        new = self._density(*after) * self.grid.weights
        if self.balances_damping:
            middle = [(start + end) / 2 for start, end in zip(before, after, strict=True)]
            old = old - 2 * self.damping * self.stepper.dt * self._density(*middle) * self.grid.weights
        else:
            old = old * np.exp(-2 * self.damping * self.stepper.dt)
        if stages is None:
            return abs((new - old).sum()) / (np.abs(new) + np.abs(old)).sum()
        flux = self._flux(stages, ends)
        terms = [omega.reshape(*self.grid.cells, -1).sum(axis=1) for omega in (new, -old)]
        terms += [*flux[:, 1:], *-flux[:, :-1]]
        return np.abs(np.sum(terms, axis=0)).max() / np.abs(terms).sum(axis=0).max()

    def _density(self, U: NDArray, V: NDArray) -> NDArray:
        """Return ω = U·ΩV at the points. Where the action has a potential, Ω holds an antiderivative."""
        pairing = two_form(self.structure)
        if not pairing.has(*WAVENUMBERS):
            return _form(pairing, self.values, U, V)
        space = self.stepper.space
        symbols = Values({**self.parameters, **dict(zip(WAVENUMBERS, space.k, strict=False))})
        density = np.zeros(U.shape[1:])
        for (a, b), term in pairing.todok().items():
            parities = [self.inputs.parity(self.evolving[e]) for e in (a, b)]
            with np.errstate(all="ignore"):
                symbol = symbols(term)
            modes = np.where(np.isfinite(symbol), symbol, 0) * space.forward(V[b], parities[1])
            density += U[a] * space.inverse(modes, parities[0])
        return density

    def _flux(self, stages: Any, ends: Any) -> NDArray:
        """Return b̄ κ Δt + β̄ κ̃ ΔW as (time stages, ends). In the nodal values, K is the same at every x."""
        kernel = self.kernel
        structure = self.structure
        assert isinstance(kernel.plan, GaussPlan)
        nodal = kernel.plan.cell.nodal
        time = kernel.stages.tableau
        shares = (kernel.noise or time).b / np.where(time.b, time.b, 1)
        K = (
            nodal.inverse.T
            * total_K(structure)[list(nodal.components), list(nodal.components)]
            * nodal.inverse
        )
        known = self.parameters | {
            structure.jet.x[0]: self.grid.points[0][-1],
            structure.jet.t: self.stepper.t_start,
        }
        known |= dict(zip(rates(structure), (stages.rates.T * shares)[..., None], strict=True))
        return _form(K, Values(known), *ends) * (stages.weights * time.b * self.stepper.dt)[:, None]


def _form(matrix: sp.Matrix, values: Values, U: NDArray, V: NDArray) -> NDArray:
    """Return Uᵀ matrix V at the points."""
    return sum((values(c) * U[a] * V[b] for (a, b), c in matrix.todok().items()), np.zeros(U.shape[1:]))


def _pairing(trial: _Trial) -> NDArray:
    """Return for each direction −1 if M pairs fields of opposite parity, and else 1.

    Between such walls the 2-form of two solutions is odd, and has a flux through them. That of two solutions
    of opposite parities has none, but they solve the same linearised equations only if the model is linear.
    """
    structure = trial.structure
    walls = trial.inputs.walls
    if walls is None:
        return np.ones(structure.jet.dimension, int)
    signs = np.unique(
        [_sign_of_pair(structure, walls, *pair) for pair in two_form(structure).todok().items()], axis=0
    )
    if len(signs) > 1 or (signs.min() < 0 and not _has_linear_equations(structure)):
        raise InputError(
            "The 2-form of this model flows through the walls, so it has no law in total between them. "
            "Measure it on a periodic problem."
        )
    return signs[0]


def _sign_of_pair(structure: Structure, walls: Walls, pair: tuple[int, int], symbol: sp.Expr) -> NDArray:
    """Return, by direction, the parity of the term U_a Ω_ab V_b of the 2-form, and 1 where it is periodic."""
    a, b = (structure.evolving[e] for e in pair)
    of_symbol = [symmetry(symbol, k) or 1 for k in WAVENUMBERS[: structure.jet.dimension]]
    return np.where(np.equal(walls.components[a], np.multiply(walls.components[b], of_symbol)), 1, -1)


def _has_linear_equations(structure: Structure) -> bool:
    """Tell whether the equations are linear in the fields. They may have sources."""
    forces = [force for part in structure.parts for force in part.terms]
    coefficients = [derivative(force, variable) for force in forces for variable in places(force)]
    return not places(sp.Tuple(*coefficients, *(K for part in structure.parts for K in part.K)))


def _opposite(trial: _Trial, flips: NDArray) -> _Trial:
    """Return a trial that starts from zero between walls of the opposite parities."""
    given = trial.inputs
    assert given.walls is not None
    opposite = replace(given, walls=given.walls.flipped(flips.tolist()), initial=np.zeros_like(given.initial))
    return _Trial(trial.kernel, trial.grid, opposite, trial.seed)


def _two_form(trial: _Trial, steps: int, other: _Trial | None = None) -> float:
    """Return the worst residual of the 2-form law. `other` may carry the second tangent vector."""
    before = [trial.waves(trial.evolving), (other or trial).waves(trial.evolving)]
    residuals = []
    for _ in range(trial.settling + steps):
        if other is None:
            stages, images = trial.step(before)
        else:
            stages, first_image = trial.step(before[:1])
            _, second_image = other.step(before[1:])
            images = first_image + second_image
        after, ends = zip(*images, strict=True)
        residuals.append(trial.residual(before, after, stages, ends))
        before = [image * np.exp(np.clip(trial.damping * trial.stepper.dt, -1, 1)) for image in after]
    return float(np.max(residuals[trial.settling :]))


def _momentum(given: _Trial, steps: int) -> float:
    """Return the worst residual of the momentum law, which is the 2-form law of z and δₓz.

    It is measured on long periodic waves, and on cells on an odd number of them, so that δₓz is determined.
    """
    cells = given.grid.cells
    if not given.kernel.space.is_fourier:
        count = max(cells[0], 7)
        cells = (count if count % 2 else count + 1,)
    grid = replace(given.grid, cells=cells, walls=(False,) * len(cells))
    initial = given.waves(list(range(given.structure.jet.size)), grid)
    jumps = np.zeros_like(given.inputs.jumps)
    periodic = replace(
        given.inputs, initial=initial, jumps=jumps, moving_jumps=None, dirichlet=None, walls=None
    )
    trial = _Trial(given.kernel, grid, periodic, given.seed)
    residuals = []
    for _ in range(trial.settling):
        trial.step([])
    for _ in range(steps):
        before = trial.state()
        stages, _ = trial.step([])
        after = trial.state()
        if isinstance(grid, CellGrid):
            old = (before, grid.collocate(before)[0])
            new = (after, grid.collocate(after)[0])
            ends = (stages.ends, grid.collocate(stages.slopes)[1])
            residuals.append(trial.residual(old, new, stages, ends))
            continue
        for direction in range(len(cells)):
            old = (before, grid.derivative(before, (direction,)))
            new = (after, grid.derivative(after, (direction,)))
            residuals.append(trial.residual(old, new))
    return float(np.max(residuals))


def _has_momentum_law(structure: Structure) -> bool:
    """Tell whether z and its slopes solve the linearised equations, and those keep a 2-form law."""
    forces = sp.Tuple(*(force for part in structure.parts for force in part.terms))
    has_modes = any(noise.modes is not None for noise in structure.noises)
    varies = has_modes or sp.Tuple(forces, structure.M).has(*structure.jet.x)
    if varies or structure.nonlocal_ or (structure.forced and structure.damping is None):
        return False
    at_rest = forces.xreplace(dict.fromkeys(places(forces), sp.S.Zero))
    return has_constant_K(structure) and _has_linear_equations(structure) and not any(map(sp.expand, at_rest))


def _basis(grid: Grid, direction: int, parity: int) -> NDArray:
    """Return long waves along one direction, without the mean and the highest mode, which a gauge forbids."""
    low, high = grid.domain[direction]
    cells = grid.cells[direction]
    numbers = np.minimum(np.arange(1, _WAVES + 1), max(1, (cells - 1) // 2))
    phases = 2 * np.pi * np.outer(numbers, grid.points[direction] - low) / (high - low)
    if not parity:
        return np.vstack([np.cos(phases), np.sin(phases)])
    return (np.cos if parity > 0 else np.sin)(np.vstack([phases, phases / 2]))
