"""py-pde: central differences and classical Runge–Kutta, compiled by Numba, with the members as one axis.

Its own noise terms take neither a given path nor one that is the same at every point, so the path enters
the rate as a piecewise constant dW/dt. Stability needs Δt ≤ 0.7 Δx², which takes several steps for each ΔW.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pde
from soliton import MEMBERS, SAVES, XI, Complex, Mesh, Real, Run, Solution, exact


class _Schrodinger(pde.PDEBase):
    """The n-th ΔW is solved from t = n, so that every stage of a step, the last too, sees the same dW/dt."""

    complex_valued = True
    explicit_time_dependence = True

    def __init__(self, speeds: Real) -> None:
        super().__init__()
        self.speeds = speeds

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        return pde.ScalarField(state.grid, self.make_evolution_rate(state, "numba")(state.data, t))

    def make_evolution_rate(self, state: Any, backend: Any) -> Callable[[Any, float], Any]:
        speeds = self.speeds
        second, first = (
            state.grid.make_operator(name, bc="periodic", backend=backend, dtype=complex)
            for name in ("d2_dy2", "d_dy")
        )

        def rate(psi: Complex, t: float = 0) -> Complex:
            return 1j * (second(psi) + 2 * (psi.real**2 + psi.imag**2) * psi) - speeds[int(t)] * first(psi)

        return rate


def prepare(mesh: Mesh, substeps: int) -> Run:
    grid = pde.CartesianGrid([(0, MEMBERS), mesh.box], [MEMBERS, mesh.points], periodic=True)
    x = mesh.x + mesh.dx / 2  # the centres of the cells
    initial = pde.ScalarField(grid, np.tile(exact(x), (MEMBERS, 1)), dtype=complex)
    equation = _Schrodinger(np.ascontiguousarray(XI * mesh.increments().T[:, :, None] / mesh.dt))
    solver = pde.solvers.RungeKuttaSolver(equation, backend="numba", adaptive=False)
    advance = solver.make_stepper(initial, mesh.dt / substeps)
    advance(initial.copy(), 0.0, mesh.dt)  # compiles

    def run() -> Solution:
        state, saved = initial.copy(), [initial.data]
        for interval in np.split(np.arange(mesh.steps, dtype=float), SAVES):
            for start in interval:
                advance(state, start, start + mesh.dt)
            saved.append(state.data.copy())
        return Solution(np.stack(saved, axis=1), x, mesh.dx)

    return run
