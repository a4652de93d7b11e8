"""A field that has decayed to the round-off of its own start is not judged."""

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Model, Problem, d, dt, x

u, v = msgen.fields("u v")


@pytest.mark.filterwarnings("error::msgen.MsgenWarning")
def test_a_fuel_that_has_burnt_out_draws_no_warning():
    burning = v * sp.exp(20 * (1 - 1 / u)) / 4
    equations = [
        sp.Eq(d(u), (u.diff(x, 2) / 100 + burning) * dt),
        sp.Eq(d(v), (v.diff(x, 2) / 100 - burning) * dt),
    ]
    solver = msgen.generate(Model.from_equations(equations, [u, v]), msgen.Fourier(), msgen.Split())
    problem = Problem({x: (0, 2)}, 64, {u: 1 + sp.cos(sp.pi * x) / 1000, v: 1}, t_end=0.5, dt=0.01)
    end = solver.run(problem, threads=1).isel(member=0, time=-1)

    assert abs(end["v"]).max() < 1e-100
    # The sum u + v obeys the heat equation.
    exact = 2 + np.cos(np.pi * end["x"].values) / 1000 * np.exp(-(np.pi**2) / 200)
    assert end["u"].values == pytest.approx(exact, abs=1e-10)
