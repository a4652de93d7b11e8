"""One step of Fourier collocation: the iteration that kernels/fourier/mathematics.py describes."""

import functools
from dataclasses import replace
from typing import Any

from msgen.kernels.convergence import any_busy, judge
from msgen.kernels.fourier.mathematics import Collocation, FourierWork
from msgen.kernels.fourier.modes import AtModes
from msgen.kernels.lanes import Index, Mask, Real
from msgen.kernels.layout import Layout
from msgen.kernels.spectral.mirrors import keep_real
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.system import System
from msgen.kernels.tracing import Variable, loop, routine, when, while_

LEAST_SCALE = 1e-300


class FourierMethod(AtModes):
    """Iterates until each group of inputs has converged on its own scale, so that units do not matter.

    That scale is its size plus a floor: the sizes of the terms in the outputs, times its response to them.
    Without the floor, a field that is only the round-off of terms that cancel would never settle.
    """

    def __init__(self, system: System, mathematics: Collocation, layout: Layout, *options: Any) -> None:
        """The options are the items of Collocation.imaginary."""
        super().__init__(system, replace(mathematics, imaginary=dict(options) or None), layout, *options)

    @functools.cached_property
    def transform(self) -> Transform:
        return Transform(self.layout, self.system.dimension)

    def solve_step(self, work: FourierWork, rank: Index, k: Index) -> None:
        scheme = self.mathematics
        has_floors = len(scheme.groups) > 1
        with when(rank.equals(0)):
            self.start_clock(work, k)
        self.layout.barrier(work)
        self.tabulate(work, rank, k)
        if scheme.sources:
            self._transform_sources(work, rank)
        self.measure_last_step(work, rank)
        self.layout.barrier(work)
        self.predict(work, rank)
        self.freeze(work, rank)
        self.factorise(work, rank)
        if not scheme.outputs:  # the equations are linear, and the responses solve them
            return
        if has_floors:
            self.measure_gains(work, rank)
        self.evaluate(work, rank, corrects=False)
        self.transform_outputs(work, rank)
        if has_floors:
            self.set_floors(work, rank)
        for _ in while_(lambda: self._iterate(work, rank)):
            pass

    def finish_step(self, work: FourierWork, rank: Index, k: Index) -> None:
        self.update_state(work, rank)
        if self.mathematics.damping:
            self.decay_stages(work, rank)
        self.layout.barrier(work)
        with when(rank.equals(0)):
            keep_real(work, rows=len(self.system.evolving))

    def transform_outputs(self, work: FourierWork, rank: Index) -> None:
        """Take the outputs in work.physical to work.spectrum."""
        self.layout.barrier(work)
        rows = len(self.mathematics.outputs) * self.mathematics.mixtures
        self.transform.to_spectrum(work, rank, work.physical, work.spectrum, rows)
        self.remove_aliased_means(work, rank)

    def transform_inputs(self, work: FourierWork, rank: Index, driven: bool = True) -> None:
        """Solve for the inputs that the outputs in work.spectrum give, and take them to work.physical."""
        self.respond(work, rank, driven=driven)
        self.layout.barrier(work)
        rows = len(self.mathematics.inputs) * self.mathematics.stages
        self.transform.to_physical(work, rank, work.spectrum, work.physical, rows)

    @routine
    def set_floors(self, work: FourierWork, rank: Index) -> None:
        """Find each group's floor. Unrolled, these loops would take seconds to compile for many fields."""
        columns = self.mathematics.columns
        outputs = len(self.mathematics.outputs)
        for g in loop(0, len(self.mathematics.groups)):
            floor = Variable(0.0)
            for o in loop(0, outputs):
                value = self.reduced(work, work.partial, o + columns["value", 0])
                terms = self.reduced(work, work.partial, o + columns["terms", 0])
                gain = self.reduced(work, work.partial, g * outputs + o + columns["gain", 0, 0])
                floor.value += gain * (value + terms)
            work.floor[rank, g] = floor.value

    def relative_change(self, work: FourierWork, scales: list[Real]) -> Real:
        """Return the mean over the groups of their latest change against their scale."""
        changes = []
        for g, scale in enumerate(scales):
            overflow = scale - scale  # NaN if the scale is infinite, and otherwise 0
            changes.append(self.total(work, "change", g) / (scale + LEAST_SCALE) + overflow)
        return sum(changes) / len(scales)

    def _transform_sources(self, work: FourierWork, rank: Index) -> None:
        """Find work.source_spectrum, which serves every iteration of the step."""
        self.evaluate_sources(work, rank)
        self.layout.barrier(work)
        rows = len(self.mathematics.sources) * self.mathematics.mixtures
        of_sources = work.replace(transform_factors=work.source_factors, transform_rows=work.source_rows)
        self.transform.to_spectrum(of_sources, rank, work.physical, work.source_spectrum, rows)

    def _iterate(self, work: FourierWork, rank: Index) -> Mask:
        """Make one iteration, and tell whether any lane needs another."""
        self.transform_inputs(work, rank)
        self.evaluate(work, rank, corrects=True)
        self.layout.barrier(work)
        with when(rank.equals(0)):
            groups = range(len(self.mathematics.groups))
            if len(groups) > 1:
                scales = [self.total(work, "size", g) + work.floor[rank, g] for g in groups]
                change = self.relative_change(work, scales)
                size: Real = 1.0
            else:
                change = self.total(work, "change", 0)
                size = self.total(work, "size", 0)
            judge(work, change, size, newton=False, patience=30, slowest=0.9)
        self.transform_outputs(work, rank)
        return any_busy(work)
