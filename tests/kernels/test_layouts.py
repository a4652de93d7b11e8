"""One member on a line has the lanes for its points, and gets what it would get among others."""

import numpy as np
import pytest
from prepared import bundled_problem, setup_of

import msgen
from msgen import Fourier, Gauss, Split
from msgen.kernels.layout import SHORTEST_LINE, Layout


def test_only_a_lone_member_on_a_long_line_changes_the_layout():
    assert not Layout.choose((SHORTEST_LINE,), alone=True).by_member
    assert Layout.choose((SHORTEST_LINE - 1,), alone=True).by_member
    assert Layout.choose((4096,), alone=False).by_member
    assert not Layout.choose((8, 8), alone=False).by_member


@pytest.mark.parametrize(
    ("name", "time"), [("kdv", Gauss(2)), ("gross_pitaevskii", Split(area=True))], ids=str
)
def test_the_layouts_agree_and_share_their_checkpoints(name, time):
    """Lengths that are smooth, that end within a vector, and that are odd."""
    model = msgen.load(name).model
    kernel = msgen.generate(model, Fourier(), time)._kernel
    for cells in (256, 300, 333):
        inputs = setup_of(model, bundled_problem(name, cells=cells, dt=0.001)).inputs
        points, members, resumed = (kernel.stepper(1, inputs, alone=alone) for alone in (True, False, True))
        assert members.layout.by_member and not points.layout.by_member
        increments = np.random.default_rng(cells).normal(0, 0.03, (2, 1, 10, points.work.channels[-1]))
        start = members.state()
        for stepper in (points, members):
            stepper.advance(increments[0])
        resumed.restore(members.checkpoint())
        for stepper in (points, members, resumed):
            stepper.advance(increments[1])
        assert abs(members.state() - start).max() > 1e-3
        for stepper in (points, resumed):
            np.testing.assert_allclose(stepper.state(), members.state(), rtol=0, atol=2e-13)
