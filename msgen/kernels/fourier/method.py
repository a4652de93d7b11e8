"""One step by simplified Newton: the forces at the points, then one small linear solve for each mode."""

import functools
from dataclasses import replace
from typing import Any

from msgen.kernels.convergence import any_busy, judge
from msgen.kernels.fourier.mathematics import Collocation, FourierWork
from msgen.kernels.fourier.modes import AtModes
from msgen.kernels.lanes import Index, Mask, Real
from msgen.kernels.layout import Layout
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.system import System
from msgen.kernels.tracing import Variable, loop, routine, when, while_

LEAST_SCALE = 1e-300


class FourierMethod(AtModes):
    """Each group of inputs converges on its own scale, so that units do not matter.

    That scale is its size plus a floor: the sizes of the terms in the forces, times its response to them.
    Without the floor, a field that is only the round-off of terms that cancel would never settle.
    """

    def __init__(self, system: System, mathematics: Collocation, layout: Layout, *options: Any) -> None:
        super().__init__(system, replace(mathematics, imaginary=dict(options) or None), layout, *options)

    @functools.cached_property
    def transform(self) -> Transform:
        return Transform(self.layout, self.system.dimension)

    def solve_step(self, work: FourierWork, rank: Index, k: Index) -> None:
        m = self.mathematics
        with when(rank.equals(0)):
            self.start_clock(work, k)
        self.layout.barrier(work)
        self.tabulate(work, rank, k)
        self.measure_last_step(work, rank)
        self.layout.barrier(work)
        self.predict(work, rank)
        self.freeze(work, rank)
        self.factorise(work, rank)
        if len(m.groups) > 1:
            self.measure_gains(work, rank)
        self.evaluate(work, rank, source="stage")
        self.transform_outputs(work, rank)
        if len(m.groups) > 1:
            self.set_floors(work, rank)
        for _ in while_(lambda: self._iterate(work, rank)) if m.inputs else ():
            pass

    def finish_step(self, work: FourierWork, rank: Index, k: Index) -> None:
        self.update_state(work, rank)
        if self.mathematics.damping:
            self.decay_stages(work, rank)
        self.layout.barrier(work)
        with when(rank.equals(0)):
            self.keep_real(work)

    def transform_outputs(self, work: FourierWork, rank: Index) -> None:
        self.layout.barrier(work)
        rows = len(self.mathematics.outputs) * self.mathematics.mixtures
        self.transform.to_spectrum(work, rank, work.physical, work.spectrum, rows)

    def transform_inputs(self, work: FourierWork, rank: Index, driven: bool = True) -> None:
        self.respond(work, rank, driven=driven)
        self.layout.barrier(work)
        rows = len(self.mathematics.inputs) * self.mathematics.stages
        self.transform.to_physical(work, rank, work.spectrum, work.physical, rows)

    @routine
    def set_floors(self, work: FourierWork, rank: Index) -> None:
        """In real loops: unrolled, the sums of many fields would take seconds to compile."""
        columns, outputs = self.mathematics.columns, len(self.mathematics.outputs)
        for g in loop(0, len(self.mathematics.groups)):
            floor = Variable(0.0)
            for o in loop(0, outputs):
                force, terms = (
                    self.reduced(work, work.partial, o + columns[n, 0]) for n in ("force", "terms")
                )
                gain = self.reduced(work, work.partial, g * outputs + o + columns["gain", 0, 0])
                floor.value += gain * (force + terms)
            work.floor[rank, g] = floor.value

    def relative_change(self, work: FourierWork, scales: list[Real]) -> Real:
        """The mean over the groups. It is NaN once a scale has overflowed."""
        changes = (self.total(work, "change", g) / (s + LEAST_SCALE) + (s - s) for g, s in enumerate(scales))
        return sum(changes) / len(scales)

    def _iterate(self, work: FourierWork, rank: Index) -> Mask:
        self.transform_inputs(work, rank)
        self.evaluate(work, rank, source="mixtures")
        self.layout.barrier(work)
        with when(rank.equals(0)):
            groups = range(len(self.mathematics.groups))
            change, size = self.total(work, "change", 0), self.total(work, "size", 0)
            if len(groups) > 1:
                scales = [self.total(work, "size", g) + work.floor[rank, g] for g in groups]
                change, size = self.relative_change(work, scales), 1.0
            judge(work, change, size, newton=False, patience=30, slowest=0.9)
        self.transform_outputs(work, rank)
        return any_busy(work)
