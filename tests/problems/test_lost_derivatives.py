"""A value of a parameter that removes a highest derivative acts on cells as if it had been typed."""

from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Dirichlet, Gauss, InputError, Model, Problem, dt, t, x

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

(u,) = msgen.fields("u")
a, b = sp.symbols("a b", real=True)
RAMP = (1 + x) / (1 + 6 * t)
INFLOW = {u: (RAMP, None)}
LOST = {
    "dispersion": (a * u.diff(x, 3), {a: 0}),
    "viscosity": (-a * u.diff(x, 2), {a: 0}),
    "regularisation": (-a * u.diff(t, x, x), {a: 0}),
    "difference": ((a - b) * u.diff(x, 3), {a: 0.1, b: 0.1}),
}


@cache
def hopf_with(term):
    model = Model.from_equations(u.diff(t) + 6 * u * u.diff(x) + term, [u], {a: 1, b: 2})
    return msgen.generate(model, Gauss(3), Gauss(2))


def ramp(conditions, parameters):
    boundary = Dirichlet(conditions)
    return Problem({x: (0, 1)}, 10, {u: RAMP}, 0.5, 0.005, boundary, parameters=parameters, exact={u: RAMP})


@pytest.mark.parametrize("name", LOST)
def test_the_one_inflow_condition_runs(name):
    term, values = LOST[name]
    assert hopf_with(term).run(ramp(INFLOW, values))["error"].max() < 1e-5


@pytest.mark.parametrize(
    "conditions",
    [
        {u: RAMP},
        {u: (None, RAMP)},
        {u.diff(x): 1},
        INFLOW | {u.diff(x): (None, 1)},
        INFLOW | {u.diff(x): (1, None)},
    ],
    ids=str,
)
def test_any_other_conditions_are_refused(conditions):
    term, values = LOST["dispersion"]
    with pytest.raises(InputError):
        hopf_with(term).run(ramp(conditions, values))


def test_a_sweep_is_refused_only_if_its_members_need_different_conditions():
    solver = hopf_with(-a * u.diff(x, 2))
    with pytest.raises(InputError, match="At a = 0 .* sweep"):
        solver.run(ramp({u: RAMP}, {a: [0.1, 0]}))
    assert solver.run(ramp(INFLOW, {a: [0, 0]}))["error"].max() < 1e-5


def test_a_beam_without_stiffness_is_a_string():
    action = (u.diff(t) ** 2 - u.diff(x) ** 2 - a * u.diff(x, 2) ** 2) / 2 * dt
    solver = msgen.generate(Model(action, [u], {a: 1}, densities={"square": u**2}), Gauss(3), Gauss(2))
    initial = {u: sp.sin(x), u.diff(t): 0}
    problem = Problem({x: (0, sp.pi)}, 16, initial, 1, 0.05, Dirichlet({u: 0}), parameters={a: 0})
    result = solver.run(problem)
    np.testing.assert_allclose(result["u"][0, -1], np.cos(1) * np.sin(result["x"]), atol=1e-3)
    np.testing.assert_allclose(result["square"][0, -1], np.cos(1) ** 2 * np.pi / 2, atol=1e-3)
