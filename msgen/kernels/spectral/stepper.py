"""What the steppers of all time schemes share on a Fourier grid."""

from functools import cached_property

from numpy.typing import NDArray

from msgen.kernels.layout import Layout
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.stepper import BaseStepper


class SpectralStepper(BaseStepper):
    @cached_property
    def space(self) -> FourierSpace:
        return self._space(real=True)

    def points(self) -> list[NDArray]:
        return self.space.points()

    def _space(self, real: bool) -> FourierSpace:
        walled = None if self.walls is None else self.walls[0].any(axis=1).tolist()
        return FourierSpace(self.shape, self.domain, real, walled)

    def _choose_layout(self, alone: bool) -> Layout:
        return Layout.choose(self.shape, alone)

    def _by_member(self, rows: NDArray, shape: tuple[int, ...] = ()) -> NDArray:
        """(rows, vectors, LANES) -> (members, rows, *points or *shape), as a view."""
        return self.layout.view(rows, self.members, shape or self.shape)
