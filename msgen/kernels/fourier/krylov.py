"""Newton–Krylov, for tangents, and for the steps on which the ordinary iteration x → G(x) does not contract.

Newton's method solves x = G(x), and GMRES its equations (1 − G′) d = G(x) − x, so the ordinary iteration
serves as the preconditioner. Each lane iterates and stops by itself. It is compiled only when first needed.
"""

import itertools
import math

import numpy as np

from msgen.kernels.arrays import Buffer, aligned
from msgen.kernels.convergence import SETTLED, STATUS, STUCK, corrected
from msgen.kernels.fourier.mathematics import FourierWork
from msgen.kernels.fourier.method import LEAST_SCALE, FourierMethod
from msgen.kernels.fourier.points import weighted
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Mask, Real, compare, maximum, minimum, sqrt, where
from msgen.kernels.system import TOLERANCE
from msgen.kernels.tracing import Variable, compiled, loop, routine, when, while_

NEWTON_STEPS, SETBACKS = 40, 6  # it gives up after so many steps, or so many in a row that gained nothing
COSINE, SINE, RIGHT = range(3)  # work.rotations
WANTED, FACTOR = range(2)  # work.controls


class KrylovWork(FourierWork):
    """Each thread repeats the small computations in a row of its own, which spares barriers."""

    unknown: Buffer  # x, laid out as `stage` is
    direction: Buffer  # what G′ acts on
    basis: Buffer  # [vector, input and stage, point], in units of the scales
    scales: Buffer  # [thread, input]
    products: Buffer  # [thread, vector]: its part of the inner products
    triangle: Buffer  # [thread, column, row]: the Hessenberg matrix, rotated
    rotations: Buffer  # [thread, column]: each rotation, and the right side that it leaves
    controls: Buffer  # [thread]: by how much the residual is to fall, 1 on an idle lane; a vector's factor


def krylov_arrays(stage: np.ndarray, team: int) -> dict[str, np.ndarray]:
    """Return the arrays of a KrylovWork. The basis has at most a gigabyte, and only a part is touched."""
    limit = int(np.clip(2**27 // max(stage.size, 1), 20, 300))
    return {
        "unknown": aligned(*stage.shape),
        "direction": aligned(*stage.shape),
        "basis": aligned(limit + 1, *stage.shape),
        "scales": aligned(team, len(stage), LANES),
        "products": aligned(team, limit + 2, LANES),
        "triangle": aligned(team, limit, limit + 1, LANES),
        "rotations": aligned(team, limit + 1, 3, LANES),
        "controls": aligned(team, 2, LANES),
    }


class KrylovMethod(FourierMethod):
    @compiled
    def newton_krylov(self, work: KrylovWork, rank: Index, tangent: Index) -> None:
        """Solve for the stuck lanes from work.unknown, and leave the outputs' spectrum as an iteration does.

        With `tangent`, work.state is a tangent, and the equations are those linearised about work.stage.
        """
        linear = tangent.equals(1)
        if self.mathematics.zero_diagonals:
            self._fill_zero_diagonals(work, rank)
        self.factorise(work, rank)
        if self.mathematics.inputs:
            self.measure_gains(work, rank)
            self._newton(work, rank, linear)
        self._outputs(work, rank, linear)

    def _fill_zero_diagonals(self, work: KrylovWork, rank: Index) -> None:
        """Precondition a curved constraint by the size of its Schur complement, and not by its mean gradient.

        A gradient that turns, as that of a² + b² = 1 does, has no useful mean, and would spread the
        eigenvalues all around 0. This way they fall into three clusters.
        """
        scheme = self.mathematics
        for diagonal, (row, column) in scheme.constraint_gradients.items():
            for n in [diagonal, *row, *column]:
                work.frozen[rank, n] = float(n == diagonal)
        self.factorise(work, rank)
        self.measure_gains(work, rank)
        self.layout.barrier(work)
        for diagonal, (row, column) in scheme.constraint_gradients.items():
            complement = 0.0
            for in_row, in_column in itertools.product(row, column):
                _, v = scheme.frozen[scheme.freezings[in_row][1]]
                o, _ = scheme.frozen[scheme.freezings[in_column][1]]
                group = next(g for g, members in enumerate(scheme.groups) if v in members)
                sizes = [self.total(work, "magnitude", n) * work.per_point[0] for n in (in_row, in_column)]
                complement += self.total(work, "gain", group, o) * sizes[0] * sizes[1]
            work.frozen[rank, diagonal] = where(compare(complement, ">", 0), complement, 1.0)
        self.layout.barrier(work)

    def _newton(self, work: KrylovWork, rank: Index, linear: Mask) -> None:
        """Take Newton's steps until each lane that was stuck has settled, or is stuck for good."""
        tolerance = work.settings[TOLERANCE]
        status = Variable(-work.progress[STATUS])  # the stuck lanes are now the busy ones
        best = Variable(math.inf)  # the least error so far
        setbacks = Variable(0.0)
        steps = Variable(rank * 0)
        for _ in while_(lambda: (status.value > 0).any()):
            self._outputs(work, rank, linear)
            self.set_floors(work, rank)
            self.transform_inputs(work, rank)
            self._residual(work, rank)
            self.layout.barrier(work)
            scales = [
                self.total(work, "size", g) + where(linear, 0.0, work.floor[rank, g])
                for g in range(len(self.mathematics.groups))
            ]
            for g, group in enumerate(self.mathematics.groups):
                for v in group:
                    work.scales[rank, v] = scales[g]
            error = self.relative_change(work, scales)
            settled = (error <= tolerance) | ((error < 1e-12) & (error > 0.3 * best.value))
            setbacks.value = where(error < 0.9 * best.value, 0.0, setbacks.value + 1)
            best.value = minimum(best.value, error)
            steps.value += 1
            hopeful = (error < math.inf) & (setbacks.value < SETBACKS) & (steps.value.lanes() < NEWTON_STEPS)
            status.value = where(
                status.value > 0, where(settled, SETTLED, where(hopeful, 1.0, STUCK)), status.value
            )
            # No more than Newton's method can use, nor than the tolerance asks for.
            wanted = minimum(maximum(maximum(0.01 * error, 0.3 * tolerance / error), 1e-7), 0.1)
            work.controls[rank, WANTED] = where(status.value > 0, wanted, 1.0)
            self._gmres(work, rank)
        self.layout.barrier(work)
        with when(rank.equals(0)):
            work.progress[STATUS] = status.value

    def _outputs(self, work: KrylovWork, rank: Index, linear: Mask) -> None:
        """Find the spectrum of the outputs at the unknown, which is the first half of G(x)."""
        with when(linear):
            self._copy_unknown(work, rank, work.direction)
            self.evaluate_tangent(work, rank)
        with when(~linear):
            self._copy_unknown(work, rank, work.stage)
            self.evaluate(work, rank, corrects=False)
        self.transform_outputs(work, rank)

    def _copy_unknown(self, work: KrylovWork, rank: Index, target: Buffer) -> None:
        for point in self.each_point(work, rank):
            for row in self._rows_of_inputs():
                target[row, point] = work.unknown[row, point]

    @routine
    def _residual(self, work: KrylovWork, rank: Index) -> None:
        """Put G(x) − x in work.direction."""
        sums = self.new_sums("change", "size")
        for point in self.each_point(work, rank):
            corrections = self.corrections(work, point, self.by_stage(work.unknown, point), sums)
            for row, value in enumerate(itertools.chain(*corrections)):
                work.direction[row, point] = value
        self.publish(work, rank, sums)

    def _gmres(self, work: KrylovWork, rank: Index) -> None:
        """Make one cycle, and add its result to the unknown. An idle lane gets columns of the identity."""
        unmixing = self.mathematics.unmixing
        j = Variable(rank * 0)  # the number of columns so far
        weights = [where(s > LEAST_SCALE, 1 / s, 0.0) for s in self._scales(work, rank)]
        for point in self.each_point(work, rank):
            for row, weight in enumerate(weights):
                work.basis[0, row, point] = work.direction[row, point] * weight
        length = Variable(self._length(work, rank, j.value))
        left = Variable(length.value)  # the residual that is left
        goal = length.value * work.controls[rank, WANTED]
        for _ in while_(lambda: (abs(left.value) > goal).any() & (j.value < work.triangle.shape[1])):
            active = abs(left.value) > goal
            column = j.value
            work.controls[rank, FACTOR] = where(active, 1 / length.value, 0.0)
            self._normalise(work, rank, column)
            self.evaluate_tangent(work, rank)
            self.transform_outputs(work, rank)
            self.transform_inputs(work, rank, driven=False)
            for point in self.each_point(work, rank):
                stages = [weighted(w, own) for own in self.by_stage(work.physical, point) for w in unmixing]
                for row, (value, weight) in enumerate(zip(stages, weights, strict=True)):
                    work.basis[column + 1, row, point] = self.on_grid(work, point, value * -weight)
            self._orthogonalise(work, rank, column)
            length.value = self._length(work, rank, column + 1)
            cosine, sine = self._rotate(work, rank, column, length.value)
            work.rotations[rank, column, RIGHT] = where(active, cosine * left.value, 0.0)
            left.value = where(active, -sine * left.value, 0.0)
            j.value = column + 1
        self._correct(work, rank, j.value)

    @routine
    def _normalise(self, work: KrylovWork, rank: Index, j: Index) -> None:
        """Give vector j its factor, and make it the direction."""
        factor = work.controls[rank, FACTOR]
        scales = self._scales(work, rank)
        for point in self.each_point(work, rank):
            for row, scale in enumerate(scales):
                value = work.basis[j, row, point] * factor
                work.basis[j, row, point] = value
                work.direction[row, point] = value * scale

    @routine
    def _orthogonalise(self, work: KrylovWork, rank: Index, j: Index) -> None:
        """Make vector j + 1 orthogonal to the others. Newton's next step mends what one pass leaves."""
        for i in loop(0, j + 1):
            work.products[rank, i] = self._product(work, rank, i, j + 1)
        self.layout.barrier(work)
        for i in loop(0, j + 1):
            overlap = self.reduced(work, work.products, i)
            work.triangle[rank, j, i] = overlap
            for point in self.each_point(work, rank):
                for row in self._rows_of_inputs():
                    work.basis[j + 1, row, point] -= overlap * work.basis[i, row, point]
        work.triangle[rank, j, j] += 1.0  # the vector was −G′v alone, without the v that would cancel

    def _rotate(self, work: KrylovWork, rank: Index, j: Index, below: Real) -> tuple[Real, Real]:
        """Bring column j, which ends in `below`, to triangular form. Return the new rotation."""
        for i in loop(0, j):
            cosine = work.rotations[rank, i, COSINE]
            sine = work.rotations[rank, i, SINE]
            upper = work.triangle[rank, j, i]
            lower = work.triangle[rank, j, i + 1]
            work.triangle[rank, j, i] = cosine * upper + sine * lower
            work.triangle[rank, j, i + 1] = cosine * lower - sine * upper
        diagonal = work.triangle[rank, j, j]
        radius = sqrt(diagonal * diagonal + below * below)
        cosine = diagonal / radius
        sine = below / radius
        work.triangle[rank, j, j] = radius
        work.rotations[rank, j, COSINE] = cosine
        work.rotations[rank, j, SINE] = sine
        return cosine, sine

    @routine
    def _correct(self, work: KrylovWork, rank: Index, count: Index) -> None:
        """Solve the triangle from its last column back, and add each vector's share to the unknown."""
        scales = self._scales(work, rank)
        busy = work.controls[rank, WANTED] < 1
        for back in loop(0, count):
            j = count - back - 1
            weight = work.rotations[rank, j, RIGHT] / work.triangle[rank, j, j]
            for i in loop(0, j):
                work.rotations[rank, i, RIGHT] -= weight * work.triangle[rank, j, i]
            for point in self.each_point(work, rank):
                for row, scale in enumerate(scales):
                    step = work.basis[j, row, point] * (weight * scale)
                    work.unknown[row, point] = corrected(work.unknown[row, point], step, busy)

    def _length(self, work: KrylovWork, rank: Index, j: Index) -> Real:
        last = work.products.shape[1] - 1
        work.products[rank, last] = self._product(work, rank, j, j)
        self.layout.barrier(work)
        return sqrt(self.reduced(work, work.products, last))

    def _product(self, work: KrylovWork, rank: Index, i: Index, j: Index) -> Real:
        """Return this thread's part of an inner product. Each row has a sum, so that no addition waits."""
        sums = [Variable(0.0) for _ in self._rows_of_inputs()]
        for point in self.each_point(work, rank):
            for row, part in enumerate(sums):
                part.value += work.basis[i, row, point] * work.basis[j, row, point]
        return sum(part.value for part in sums)

    def _scales(self, work: KrylovWork, rank: Index) -> list[Real]:
        return [work.scales[rank, row // self.mathematics.stages] for row in self._rows_of_inputs()]

    def _rows_of_inputs(self) -> range:
        return range(len(self.mathematics.inputs) * self.mathematics.stages)
