"""The compiled transforms against NumPy's."""

import numpy as np
import pytest

from msgen.kernels.arrays import Work
from msgen.kernels.internals import LANES
from msgen.kernels.layout import Layout
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.tracing import compiled


@pytest.mark.parametrize("shapes", [[(n,) for n in range(1, 50)], [(16, 24), (9, 13), (22, 1)]])
def test_transforms_agree_with_numpy(shapes):
    layout = Layout(len(shapes[0]) == 1)
    transform = Transform(layout, len(shapes[0]))

    @compiled
    def there_and_back(work, rank):
        transform.to_spectrum(work, rank, work.physical, work.spectrum, 2)
        transform.to_physical(work, rank, work.spectrum, work.physical, 2)

    for shape in shapes:
        space = FourierSpace(shape, [(0, 1)] * len(shape))
        values = np.random.default_rng(0).normal(size=(2, layout.batch, *shape))
        flat = np.moveaxis(values, 1, -1).reshape(2, -1)
        work = Work(
            counters=np.array([0, 0, 1]), arrivals=np.zeros(1, np.int64), **transform.allocate(space, 1, 2)
        )
        work.physical, work.spectrum = (layout.rows(rows, flat.shape[1] // LANES) for rows in (2, 4))
        work.physical.reshape(2, -1)[:, : flat.shape[1]] = flat
        there_and_back(work, 0)
        size = np.prod(shape)
        np.testing.assert_allclose(work.physical.reshape(2, -1)[:, : flat.shape[1]] / size, flat, atol=1e-14)
        if layout.by_member:
            modes = (work.spectrum[0::2] + 1j * work.spectrum[1::2])[:, : space.modes[0]].swapaxes(1, 2)
            np.testing.assert_allclose(modes / size, space.forward(values), atol=1e-14)
