"""One step by simplified Newton: the forces at the points, then one small linear solve for each mode."""

from functools import cached_property

from msgen.kernels.convergence import any_busy, judge
from msgen.kernels.fourier.mathematics import FourierWork
from msgen.kernels.fourier.modes import AtModes
from msgen.kernels.fourier.points import CHANGE, MAGNITUDE
from msgen.kernels.lanes import Index, Mask
from msgen.kernels.method import has_flag
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.tracing import compiled, when, while_

REFACTOR, TANGENT, COMPLETE = 1, 2, 4  # the options of sweep_once


class FourierMethod(AtModes):
    @cached_property
    def transform(self) -> Transform:
        return Transform(self.layout, self.system.dimension)

    def solve_step(self, work: FourierWork, rank: Index, k: Index) -> None:
        with when(rank.equals(0)):
            self.start_clock(work, k)
        self.layout.barrier(work)
        self.tabulate(work, rank, k)
        self.measure_last_step(work, rank)
        self.layout.barrier(work)
        self.predict(work, rank)
        self.factorise(work, rank)
        self.evaluate(work, rank, source="stage")
        self._transform_outputs(work, rank)
        for _ in while_(lambda: self._iterate(work, rank)) if self.mathematics.inputs else ():
            pass

    def finish_step(self, work: FourierWork, rank: Index, k: Index) -> None:
        self.update_state(work, rank)
        self.layout.barrier(work)
        with when(rank.equals(0)):
            self.keep_real(work)

    @compiled
    def sweep_once(self, work: FourierWork, rank: Index, options: Index) -> None:
        with when(has_flag(options, REFACTOR)):
            self.factorise(work, rank)
        with when(has_flag(options, TANGENT)):
            self.evaluate(work, rank, source="tangent")
        with when(~has_flag(options, TANGENT)):
            self.evaluate(work, rank, source="stage")
        self._transform_outputs(work, rank)
        with when(has_flag(options, COMPLETE)):
            self._transform_inputs(work, rank)

    def _iterate(self, work: FourierWork, rank: Index) -> Mask:
        self._transform_inputs(work, rank)
        self.evaluate(work, rank, source="mixtures")
        self.layout.barrier(work)
        with when(rank.equals(0)):
            # A slower iteration is given up for Newton–Krylov, which costs hundreds of sweeps.
            judge(
                work, self.total(work, CHANGE), self.total(work, MAGNITUDE), False, patience=30, slowest=0.9
            )
        self._transform_outputs(work, rank)
        return any_busy(work)

    def _transform_outputs(self, work: FourierWork, rank: Index) -> None:
        self.layout.barrier(work)
        rows = len(self.mathematics.outputs) * self.mathematics.mixtures
        self.transform.to_spectrum(work, rank, work.physical, work.spectrum, rows)

    def _transform_inputs(self, work: FourierWork, rank: Index) -> None:
        self.respond(work, rank)
        self.layout.barrier(work)
        rows = len(self.mathematics.inputs) * self.mathematics.stages
        self.transform.to_physical(work, rank, work.spectrum, work.physical, rows)
