"""White noise with friction, and measured data, on each of the three paths."""

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Fourier, Gauss, Split, d, dt, t, x

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")
(u,) = msgen.fields("u")
v = u.diff(t)


@pytest.mark.parametrize("time", [Gauss(2), Split(area=True)], ids=str)
def test_a_linear_langevin_field_samples_the_gibbs_variance_of_each_mode(time):
    noise = sp.sqrt(2 * 0.3) * msgen.wiener("B", modes="white")
    model = msgen.Model.from_equations([sp.Eq(d(v), (u.diff(x, 2) - u - v) * dt + noise)], [u])
    problem = msgen.Problem({x: (0, 8)}, 15, {u: 0, v: 0}, t_end=12, dt=0.05)
    end = msgen.generate(model, Fourier(), time).run(problem, members=900, seed=0)["u"].values[:, -1]
    power = abs(np.fft.rfft(end, norm="forward")) ** 2
    gibbs, error = 0.3 / 8 / (1 + (2 * np.pi * np.arange(8) / 8) ** 2), power.std(axis=0) / 30
    assert (abs(power.mean(axis=0) - gibbs) < 3.5 * error).all() and (error < 0.06 * gibbs).all()


@pytest.mark.parametrize(
    "schemes", [(Gauss(3), Gauss(2)), (Fourier(), Gauss(2)), (Fourier(), Split())], ids=str
)
def test_tables_drive_a_string_as_their_formulas_do_and_new_values_need_no_new_text(schemes):
    points, times = np.linspace(0, 2 * np.pi, 300), np.linspace(1, 2, 200)

    def solver(height):
        force = msgen.tabulated({x: points}, height * np.sin(points)) * msgen.tabulated({t: times}, times**2)
        return msgen.generate(msgen.Model(((v**2 - u.diff(x) ** 2) / 2 + force * u) * dt, [u]), *schemes)

    solvers = {height: solver(height) for height in (1, 3)}
    assert solvers[1].source == solvers[3].source
    for height, each in solvers.items():
        exact = height * (t**2 - 2) * sp.sin(x)
        initial = {u: exact, v: exact.diff(t)}
        problem = msgen.Problem({x: (0, 2 * sp.pi)}, 41, initial, 2, 0.001, exact={u: exact}, t_start=1)
        assert each.run(problem)["error"].values[0, -1] < 1e-5
