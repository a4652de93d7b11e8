"""The kernels' library by itself, with no model and no generated text."""

import numpy as np
import pytest

from msgen.codegen.bundle import LIBRARY, bundle
from msgen.kernels.arrays import Work, aligned
from msgen.kernels.convergence import BUSY, ENVELOPE, SETTLED, STATUS, STUCK, judge, start_judging
from msgen.kernels.elimination import ONE, eliminate
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import libm, maximum, sqrt, where
from msgen.kernels.tracing import Variable, compiled, loop, routine, when


def test_lanes_compute_as_numpy_does():
    def formula(a, b, sqrt, where, maximum, tanh):
        return where(a > b, sqrt(abs(a)) / b, maximum(a, 0.3) ** 3 - 2 * tanh(b))

    @compiled
    def apply(work, count):
        for i in loop(0, count):
            work.out[i] = formula(work.a[i], work.b[i], sqrt, where, maximum, libm("tanh"))

    a, b = np.random.default_rng(0).normal(size=(2, 5, LANES))
    a[2, 1] = np.nan
    work = Work(a=a, b=b, out=aligned(5, LANES))
    apply(work, 5)
    np.testing.assert_allclose(work.out, formula(a, b, np.sqrt, np.where, np.maximum, np.tanh), rtol=1e-14)


def test_routines_loops_and_integers():
    @routine
    def add(work, i, factor):
        work.sums[factor - 1] += factor * work.values[work.order[i]]

    @compiled
    def count_even(work):
        count = Variable(work.order[0] * 0)
        for i in loop(0, work.order.shape[0]):
            with when((work.order[i] % 2).equals(0)):
                add(work, i, factor=1)
                add(work, i, factor=2)
                count.value += 1
        return count.value

    work = Work(values=np.arange(7.0) ** 2, order=np.array([6, 1, 4, 4]), sums=np.zeros(2))
    assert count_even(work) == 3 and work.sums.tolist() == [68, 136]


def test_elimination_solves_as_numpy_does():
    matrix = np.random.default_rng(1).normal(size=(4, 5))
    rows = [dict(zip([0, 1, 2, 3, ONE], row, strict=True)) for row in matrix]
    solved = eliminate(rows, [(2, 0), (0, 3), (1, 1), (3, 2)])
    np.testing.assert_allclose(
        [solved[j][ONE] for j in range(4)], np.linalg.solve(matrix[:, :4], -matrix[:, 4])
    )


def test_each_lane_is_judged_by_itself():
    @compiled
    def look(work):
        judge(work, work.change[0], work.size[0], newton=True, patience=30, slowest=0.6)

    work = Work(
        progress=aligned(ENVELOPE + 1, LANES), settings=np.array([0.1, 1e-15]), change=aligned(1, LANES)
    )
    work.size = np.ones((1, LANES))
    start_judging(work, BUSY)
    for changes in ([1e-3, 1e-3, 1e-3, 1e-3], [1e-10, 1e-4, 1.0, np.nan]):
        work.change[0, :4] = changes
        look(work)
    assert work.progress[STATUS, :4].tolist() == [SETTLED, BUSY, STUCK, STUCK]


def test_bundle_stands_alone_and_refuses_a_clash():
    head = '"""Text."""\nfrom msgen.kernels.elimination import eliminate\n'
    text, names = bundle(head + "x = eliminate([{0: 2.0, 1: -6.0}], [(0, 0)])\n"), {}
    exec(text, names)
    assert "msgen" not in text and names["x"] == {0: {1: 3.0}}
    with pytest.raises(AssertionError, match="substitute"):
        bundle(head + "substitute = 1\n")


def test_any_modules_of_the_library_can_share_a_solver():
    paths = [path.relative_to(LIBRARY).with_suffix("") for path in sorted(LIBRARY.rglob("[a-z]*.py"))]
    imports = "".join(f"from msgen.kernels.{'.'.join(path.parts)} import anything\n" for path in paths)
    text = bundle(f'"""Text."""\n{imports}')
    assert "class BaseStepper" in text and "from msgen" not in text
