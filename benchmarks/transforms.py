"""A forward and an inverse transform on one core, beside FFTW's with measured plans.

A row is one complex field or one real one. Several members share the lanes; one member has them for its
points. Between walls, the fields are odd in every direction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import measure
import numpy as np
import pyfftw

from msgen.kernels.arrays import Work
from msgen.kernels.internals import LANES
from msgen.kernels.layout import Layout
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.tracing import compiled, loop

CASES = [
    (LANES, (256,)),
    (LANES, (400,)),
    (LANES, (255,)),
    (1, (4096,)),
    (1, (1000,)),
    (1, (128, 128)),
    (1, (100, 100)),
    (1, (512, 512)),
    (1, (48, 48, 48)),
    (1, (64, 64, 64)),
]
POINTS = 2**21  # in each timing


@dataclass(frozen=True)
class Repeater:
    transform: Transform

    @compiled
    def run(self, work, rank, count):
        for _ in loop(0, count):
            self.transform.to_spectrum(work, rank, work.physical, work.spectrum, 1)
            self.transform.to_physical(work, rank, work.spectrum, work.physical, 1)


@cache
def repeater(by_member: bool, dimension: int, real: bool) -> Repeater:
    return Repeater(Transform(Layout(by_member), dimension, real))


def ours(members: int, shape: tuple[int, ...], real: bool, walled: bool, count: int) -> Callable[[], object]:
    """On zeros, since transforms that are not normalised would overflow."""
    repeat, odd = repeater(members > 1, len(shape), real), [[-1] * len(shape)]
    space, layout = (
        FourierSpace(shape, [(0, 1)] * len(shape), real, [walled] * len(shape)),
        repeat.transform.layout,
    )
    work = Work(counters=np.array([0, 0, 1]), arrivals=np.zeros(1, np.int64))
    work = work.replace(**repeat.transform.allocate(space, 1, 1, odd, odd))
    work.physical, work.spectrum = (
        layout.rows(2, -(-members * math.prod(s) // LANES)) for s in (shape, space.modes)
    )
    repeat.run(work, 0, 1)
    return lambda: repeat.run(work, 0, count)


def fftw(members: int, shape: tuple[int, ...], real: bool, count: int) -> Callable[[], object]:
    values = pyfftw.empty_aligned((members, *shape), float if real else complex)
    modes = pyfftw.empty_aligned((members, *shape[:-1], shape[-1] // 2 + 1 if real else shape[-1]), complex)
    axes = range(1, 1 + len(shape))
    plans = pyfftw.FFTW(values, modes, axes), pyfftw.FFTW(modes, values, axes, "FFTW_BACKWARD")
    values[...] = 0
    return lambda: [plan.execute() for _ in range(count) for plan in plans]


def main() -> None:
    options = measure.parser(__doc__, repeats=7).parse_args()
    timer = measure.Timer(options.repeats, options.cpu_time)
    measure.pin_to_one_core()
    print(measure.machine())
    for real in (False, True):
        rows = []
        for members, shape in CASES:
            count = POINTS // (members * math.prod(shape))
            jobs = {walled: ours(members, shape, real, walled, count) for walled in (False, True)}
            times = timer.best(jobs | {"FFTW": fftw(members, shape, real, count)})
            name = f"{members} × {' × '.join(map(str, shape))}"
            rows.append(
                [name, 1e6 * times[False] / count, times[False] / times["FFTW"], times[True] / times[False]]
            )
        headings = ["members × points", "µs", "over FFTW", "walls over periodic"]
        measure.table(f"{'Real' if real else 'Complex'} transforms, {timer}", headings, rows)


if __name__ == "__main__":
    main()
