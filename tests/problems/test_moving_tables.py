import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, t, x

(u,) = msgen.fields("u")
POINTS = np.linspace(-1, 7, 161)
TIMES = np.linspace(0, 0.5, 21)


def heat(source):
    return msgen.Model.from_equations(sp.Eq(d(u), (u.diff(x, 2) + source) * dt), [u])


@pytest.mark.parametrize(
    "scheme",
    [(msgen.Gauss(1), msgen.Gauss(1)), (msgen.Fourier(), msgen.Gauss(1)), (msgen.Fourier(), msgen.Split())],
)
def test_a_table_in_space_and_time_is_refused_by_name(scheme):
    travelling = msgen.tabulated({x: POINTS}, np.sin(POINTS), name="V").subs(x, x - t)
    measured = msgen.tabulated({x: POINTS, t: TIMES}, np.outer(np.sin(POINTS), TIMES), name="V")
    for source in (travelling, measured):
        with pytest.raises(msgen.InputError, match=r"V\(.*sum of products"):
            msgen.generate(heat(source), *scheme)


def test_a_product_of_tables_serves_in_its_place():
    source = msgen.tabulated({x: POINTS}, np.sin(POINTS)) * msgen.tabulated({t: TIMES}, 1 + TIMES)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {u: 0}, t_end=0.5, dt=0.005, exact={u: t * sp.sin(x)})
    result = msgen.generate(heat(source), msgen.Fourier(), msgen.Split()).run(problem)
    assert float(result["error"][0, -1]) < 1e-4
