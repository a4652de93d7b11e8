"""The unknowns of a ground state on a row of cells.

Gauss(s) in space makes a field a continuous polynomial of degree s in each cell, and integrates by its own
quadrature. The least energy among those fields is therefore a stationary state of the scheme itself. The
unknowns are their values at s + 1 nodes of each cell, of which the outer two are shared. A component whose
slope is in no density needs no continuity, and has its values at the points instead.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from msgen.algebra.evaluate import Values
from msgen.runtime.ground.space import Curvature, Group, Operator, Preconditioner, Space, matrix_function
from msgen.schemes.grids.grid import Grid, fit
from msgen.symbolic.structure import Directions

_SMOOTHING = 1e-3  # of a fit to the points, which cannot see one sawtooth


class CellSpace(Space):
    """`continuous` are the components with a slope. `ends` has the fixed values, by component and side."""

    rough = 0.15
    too_rough = 0.7

    def __init__(
        self,
        grid: Grid,
        groups: Sequence[Group],
        weight: Any,
        known: Values,
        continuous: Collection[int],
        ends: Mapping[tuple[int, int], float],
    ) -> None:
        super().__init__(grid, groups, weight, known)
        count = grid.shape[0]
        self.volume = float(grid.lengths[0] / count)
        self._continuous = [a for a in self.components if a in continuous]
        self._ends = ends
        self._quadrature = grid.weights / self.volume

        of_nodes = (_at_points(grid, 0), _at_points(grid, 1))
        of_points = (sparse.identity(count), sparse.csr_matrix((count, count)))
        pairs = [of_nodes if a in continuous else of_points for a in self.components]
        # From the unknowns to the values and to the slopes of all components, one after the other.
        self._values = sparse.block_diag([values for values, _ in pairs], format="csr")
        self._slopes = sparse.block_diag([slopes for _, slopes in pairs], format="csr")

        starts = np.cumsum([0, *(values.shape[1] for values, _ in pairs)])
        self._free = np.ones(starts[-1], bool)
        self._fixed = np.zeros(starts[-1])
        for (a, side), value in ends.items():
            if a in self._continuous:
                row = self.components.index(a)
                place = starts[row + 1] - 1 if side else starts[row]
                self._free[place] = False
                self._fixed[place] = value
        self._gram = self._fitting(self.weight)

    def _diagonal(self, factor: Any) -> Any:
        """Return the quadrature's matrix, with a factor, for all components."""
        return sparse.diags(np.tile(self._quadrature * factor, len(self.components)))

    def _fitting(self, weight: Any) -> Any:
        """Return the matrix of a weighted least-squares fit to values at the points."""
        quadrature = self._diagonal(weight)
        smoothing = _SMOOTHING * self.volume**2 * self._slopes.T @ quadrature @ self._slopes
        return self._values.T @ quadrature @ self._values + smoothing

    def _inverse(self, matrix: Any) -> Operator:
        """Return the inverse of a matrix on the unknowns that no condition fixes."""
        factors = splu(matrix.tocsr()[self._free][:, self._free].tocsc())

        def apply(gradient: NDArray) -> NDArray:
            change = np.zeros_like(gradient)
            change[self._free] = factors.solve(gradient[self._free])
            return change

        return apply

    def unknowns(self, values: Mapping[int, NDArray]) -> NDArray:
        matrix = self._fitting(1.0)
        moments = self.gradient({(a, ()): values[a] for a in self.components})
        return self._fixed + self._inverse(matrix)(moments - matrix @ self._fixed)

    def sample(self, unknowns: NDArray, a: int, directions: Directions = ()) -> NDArray:
        matrix = self._slopes if directions else self._values
        return (matrix @ unknowns).reshape(len(self.components), -1)[self.components.index(a)]

    def gradient(self, slopes: Mapping[tuple[int, Directions], Any]) -> NDArray:
        by_order = np.zeros((2, len(self.components), *self.grid.shape))
        for (a, directions), slope in slopes.items():
            by_order[len(directions), self.components.index(a)] = slope * self._quadrature
        return self._free * (by_order[0].ravel() @ self._values + by_order[1].ravel() @ self._slopes)

    def as_change(self, gradient: NDArray) -> NDArray:
        return self._inverse(self._gram)(gradient)

    def _stiffness(self, curvature: Curvature, place: int) -> NDArray:
        """Return the second derivative of the density by the slope of one of a field's components."""
        terms = [value for first, second, value in curvature.stiffness[place] if first == second]
        return sum(terms, np.zeros(self.grid.shape))

    def leading_sign(self, curvature: Curvature) -> float:
        stiffness = self._stiffness(curvature, 0).mean()
        return float(np.sign(stiffness or np.mean(curvature.pointwise[0][0])))

    def preconditioner(self, unknowns: NDArray, curvatures: Sequence[Curvature]) -> Preconditioner:
        """Return the inverse of the Hessian's positive part, shifted by the size of its kinetic term."""
        stiffness = []
        blocks = []
        for curvature in curvatures:
            stiffness += [np.abs(self._stiffness(curvature, i)) for i in range(len(curvature.group))]
            positive = matrix_function(curvature.pointwise, lambda v: np.maximum(v, 0))
            entries = [[sparse.diags(entry * self._quadrature) for entry in row] for row in positive]
            blocks.append(sparse.bmat(entries))
        weighted = sparse.diags((np.array(stiffness) * self._quadrature).ravel())
        kinetic = self._slopes.T @ weighted @ self._slopes
        potential = self._values.T @ sparse.block_diag(blocks) @ self._values

        scale = float(np.mean(self.weight))
        of_longest_wave = np.mean(stiffness) / scale / self.grid.lengths[0] ** 2
        of_state = unknowns @ kinetic @ unknowns / (unknowns @ self._gram @ unknowns or 1)
        shift = float(max(of_state, of_longest_wave)) or 1.0
        matrix = kinetic + potential + shift * self._gram
        return Preconditioner(self._inverse(matrix), scale * shift, 2 * float(matrix.diagonal().max()))

    def roughness(self, unknowns: NDArray) -> float:
        """Return the relative jump of the slope from cell to cell, or its part of highest degree if larger.

        The power of the second makes both go as the root of the relative error in the kinetic energy.
        """
        stages = len(self.grid.nodes)
        cells = self.grid.cells[0]
        weight = np.broadcast_to(self.weight, self.grid.shape).reshape(cells, stages).mean(axis=1)
        slopes = (self._slopes @ unknowns).reshape(-1, cells, stages)
        size = np.sum(slopes**2 @ self.grid.rule(0)[1] * weight)
        # A state that is flat has only round-off for slopes.
        size += 1e-6 * unknowns @ self._gram @ unknowns / self.grid.lengths[0] ** 2 + np.finfo(float).tiny
        at_ends = slopes @ fit(self.grid.nodes, np.array([0.0, 1.0]), stages - 1).T
        jumps = at_ends[:, 1:, 0] - at_ends[:, :-1, 1]
        roughness = np.sqrt(np.sum(jumps**2 * weight[1:]) / size)
        if stages == 1:
            return float(roughness)
        highest = slopes @ np.linalg.inv(legendre.legvander(2 * self.grid.nodes - 1, stages - 1))[-1]
        share = np.sqrt(np.sum(highest**2 * weight) / (2 * stages - 1) / size)
        return float(max(roughness, share ** (stages / (stages - 1))))

    def open_faces(self) -> list[tuple[int, int]]:
        held = {side for _, side in self._ends}
        weight = np.broadcast_to(self.weight, self.grid.shape)
        # An end at which the weight is least is an axis, or the centre of a sphere.
        return [(0, -side) for side in (0, 1) if side not in held and weight[-side] >= weight.mean()]


def _at_points(grid: Grid, order: int) -> Any:
    """Return the matrix from the values at the nodes to the values or the slopes at the points."""
    stages = len(grid.nodes)
    cells = grid.cells[0]
    nodes = (1 - np.cos(np.pi * np.arange(stages + 1) / stages)) / 2
    local = fit(nodes, grid.nodes, stages, order) * (cells / grid.lengths[0]) ** order
    count = cells * stages + (0 if grid.periodic else 1)
    cell, point, node = np.indices((cells, stages, stages + 1)).reshape(3, -1)
    places = (cell * stages + point, (cell * stages + node) % count)
    return sparse.csr_matrix((local[point, node], places), shape=(cells * stages, count))
