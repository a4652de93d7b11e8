"""Ends through which waves enter and leave a row of cells, against exact solutions."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Dirichlet, Gauss, InputError, Model, Problem, d, dt, dW, t, x
from msgen.runtime.setup import prepare

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

u, v = msgen.fields("u v")
c, g, h, sigma = sp.symbols("c g h sigma", real=True)
W = sp.Symbol("W")

EQUATIONS = {
    "advection": ([d(u) + ((c + g * x) * u.diff(x) - h * sp.cos(x)) * dt - sigma * dW], [u]),
    "transport": ([d(u) + u.diff(x) * dt + sigma * u.diff(x) * dW], [u]),
    "burgers": ([u.diff(t) + u * u.diff(x)], [u]),
    "acoustics": ([u.diff(t) - v.diff(x), v.diff(t) - u.diff(x)], [u, v]),
    "kdv": ([u.diff(t) + 6 * u * u.diff(x) + u.diff(x, 3)], [u]),
    "string": ([u.diff(t, 2) - c**2 * u.diff(x, 2)], [u]),
    "heat": ([u.diff(t) - u.diff(x, 2)], [u]),
}


@cache
def solver_of(name, space=1, time=1):
    equations, fields = EQUATIONS[name]
    held = sp.Tuple(*equations).free_symbols
    defaults = {symbol: value for symbol, value in {c: 1, g: 0, h: 0, sigma: 0}.items() if symbol in held}
    return msgen.generate(Model.from_equations(equations, fields, defaults), Gauss(space), Gauss(time))


def error_of(solver, problem, **options):
    return float(solver.run(problem, threads=1, **options)["error"].values.max())


def flow(exact, side=0, **parameters):
    ends = Dirichlet({u: (None, exact) if side else (exact, None)})
    return Problem({x: (0, 2)}, 20, {u: exact}, 1, 0.02, ends, parameters, {u: exact})


@pytest.mark.parametrize(
    "problem",
    [
        flow(sp.sin(x - t)),
        flow(sp.sin(x + 2 * t), side=1, c=-2),
        flow(sp.sin(sp.log(1 + x) - t), g=1),
        flow(sp.sin(x - t) + sp.sin(x), h=1),
    ],
    ids=["rightward", "leftward", "variable speed", "source"],
)
def test_advection_takes_its_inflow(problem):
    assert error_of(solver_of("advection", 2, 2), problem) < 2e-4


def test_noise_builds_up_along_the_flow():
    """With u = 0 flowing in, u(t, x) = σ (W(t) − W(t − x)). Midpoints are exact if Δx = Δt."""
    problem = Problem({x: (0, 1)}, 20, {u: 0}, 1, 0.05, Dirichlet({u: (0, None)}), {sigma: 1})
    increments = np.random.default_rng(0).normal(scale=0.05**0.5, size=(2, 20, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msgen.GridWarning)  # the solution is as rough as the path
        result = solver_of("advection").run(problem, increments=increments, threads=1)
    backwards = increments[:, ::-1, 0]
    assert np.abs(result["u"].values[:, -1] - (backwards.cumsum(axis=1) - backwards / 2)).max() < 1e-12


def test_an_inflow_converges_at_second_order():
    study = solver_of("advection").converge(replace(flow(sp.sin(x - t)), dt=0.002), "cells", 3, threads=1)
    errors = study.strong.errors
    assert np.all(np.abs(np.log2(errors[:-1] / errors[1:]) - 2) < 0.2)


def test_burgers_takes_its_inflow():
    assert error_of(solver_of("burgers"), flow((1 + x) / (1 + t))) < 2e-4


PULSE = sp.exp(-4 * (x - t) ** 2)
MIRRORED = sp.exp(-4 * (x + t - 4) ** 2)  # its image in the end x = 2


@pytest.mark.parametrize(
    ("right", "reflection"),
    [(u + v, 0), (u, -1), (v, 1), (u + 3 * v, sp.S.Half), (u.diff(t) + u.diff(x), 0), (u.diff(x), 1)],
    ids=str,
)
def test_sound_is_reflected_as_the_impedance_says(right, reflection):
    exact = {u: PULSE + reflection * MIRRORED, v: -PULSE + reflection * MIRRORED}
    ends = Dirichlet({u - v: (0, None), right: (None, 0)})
    problem = Problem({x: (-2, 2)}, 60, exact, 2.4, 0.02, ends, exact=exact)
    assert error_of(solver_of("acoustics", 2, 2), problem) < 2e-3


def soliton(left, right):
    exact = 2 * sp.sech(x - 4 * t) ** 2
    ends = Dirichlet(
        {u: exact, u.diff(x): (exact.diff(x) if left else None, exact.diff(x) if right else None)}
    )
    return Problem({x: (-2, 2)}, 80, {u: exact}, 0.4, 0.002, ends, exact={u: exact})


def test_a_soliton_of_kdv_leaves_under_three_conditions():
    assert error_of(solver_of("kdv"), soliton(left=False, right=True)) < 1e-2


def string(exact, ends, t_end=2.4, **parameters):
    initial = {u: exact, u.diff(t): exact.diff(t)}
    return Problem({x: (-2, 2)}, 40, initial, t_end, 0.02, Dirichlet(ends), parameters, {u: exact})


OUTGOING = {u.diff(t) - c * u.diff(x): (0, None), u.diff(t) + c * u.diff(x): (None, 0)}


def test_pulses_leave_a_string_by_both_ends():
    exact = sp.exp(-4 * (x - c * t) ** 2) + sp.exp(-4 * (x + c * t) ** 2) / 2 + 1
    assert error_of(solver_of("string", 3, 2), string(exact, OUTGOING, c=[1, 1.5]), save_every=20) < 1e-4


def test_a_string_that_a_pulse_has_left_is_at_rest_and_raises_no_alarm():
    problem = replace(string(PULSE, OUTGOING, t_end=8), exact=None)
    assert np.abs(solver_of("string", 3, 2).run(problem, threads=1)["u"].values[0, -1]).max() < 1e-5


def test_a_dashpot_reflects_its_share():
    exact = PULSE + (1 - h) / (1 + h) * MIRRORED
    problem = string(exact, {u: (0, None), u.diff(x) + h * u.diff(t): (None, 0)}, h=[0, 0.5, 1, 3])
    assert error_of(solver_of("string", 3, 2), problem) < 1e-4


@pytest.mark.parametrize("key", [u.diff(t), "u_t", u.diff(t) + u.diff(x) + 2 * u], ids=str)
def test_a_condition_on_a_velocity_takes_a_value_that_moves(key):
    exact = sp.sin(x) * sp.cos(t) + sp.cos(2 * (x - t))
    value = exact.diff(t) if key == "u_t" else key.subs(u, exact).doit()
    assert error_of(solver_of("string", 3, 2), string(exact, {u: (exact, None), key: (None, value)})) < 1e-4


def test_an_end_of_a_rod_may_store_heat():
    exact = sp.exp(-t) * sp.sin(x)
    ends = Dirichlet({u: (0, None), u.diff(t) + u.diff(x): (None, exact.diff(t) + exact.diff(x))})
    problem = Problem({x: (0, 1)}, 20, {u: exact}, 0.5, 0.01, ends, exact={u: exact})
    assert error_of(solver_of("heat"), problem) < 1e-3


def test_cells_keep_their_two_form_law_between_outgoing_ends():
    assert solver_of("string", 3, 2).verify_discrete(string(PULSE, OUTGOING)).ok


def test_a_checkpoint_holds_the_values_at_outgoing_ends():
    kernel = solver_of("string", 3, 2)._kernel
    inputs = prepare(kernel.structure, kernel.space, string(PULSE, OUTGOING), {}).inputs
    unbroken = kernel.stepper(1, inputs)
    unbroken.advance(np.zeros((1, 100, 0)))  # the pulse is now halfway out
    resumed = kernel.stepper(1, inputs)
    resumed.restore(unbroken.checkpoint())
    for stepper in (unbroken, resumed):
        stepper.advance(np.zeros((1, 20, 0)))
    assert np.array_equal(resumed.state(), unbroken.state())


def test_sound_leaves_alike_in_any_units():
    density, speed = 1000, 1500
    equations = [u.diff(t) + density * speed**2 * v.diff(x), density * v.diff(t) + u.diff(x)]
    pressure = 1e5 * PULSE.subs(t, speed * t)
    exact = {u: pressure, v: pressure / (density * speed)}
    ends = Dirichlet({v: (0, None), u - density * speed * v: (None, 0)})
    problem = Problem({x: (-2, 2)}, 200, exact, 2 / speed, 0.01 / speed, ends, exact=exact)
    assert error_of(msgen.generate(Model.from_equations(equations, [u, v])), problem) < 2e-3


def test_shallow_water_flows_in_faster_than_its_waves():
    fan = (x + 1) / (t + 4)
    exact = {v: (2 - fan) ** 2 / 9, u: 2 * (1 + fan) / 3}
    equations = [v.diff(t) + (u * v).diff(x), u.diff(t) + u * u.diff(x) + v.diff(x)]
    ends = Dirichlet({field: (value, None) for field, value in exact.items()})
    problem = Problem({x: (0, 1)}, 40, exact, 1, 0.02, ends, exact=exact)
    assert error_of(msgen.generate(Model.from_equations(equations, [v, u])), problem) < 1e-5


def test_a_damped_spherical_wave_leaves():
    exact = sp.exp(-t / 2) * PULSE.subs(x, x - 3) / x
    action = x**2 * (u.diff(t) ** 2 - u.diff(x) ** 2 - u**2 / 4) / 2 * dt
    solver = msgen.generate(Model(action, [u], forces={u: -(x**2) * d(u)}))
    ends = Dirichlet({u: (0, None), u.diff(t) + u.diff(x) + u / x + u / 2: (None, 0)})
    problem = Problem({x: (1, 5)}, 200, {u: exact, "u_t": exact.diff(t)}, 2, 0.01, ends, exact={u: exact})
    assert error_of(solver, problem) < 3e-3


def test_the_typed_equations_claim_no_two_form_law():
    with pytest.raises(InputError, match="no 2-form law"):
        solver_of("advection").verify_discrete(flow(sp.sin(x - t)))


def test_an_outgoing_condition_that_the_equation_implies_changes_nothing():
    problem = flow(sp.sin(x - t))
    outgoing = Dirichlet({u: (-sp.sin(t), None), u.diff(t) + u.diff(x): (None, 0)})
    solver = msgen.generate(Model.from_equations([u.diff(t) + u.diff(x)], [u]))
    assert error_of(solver, replace(problem, boundary=outgoing)) == error_of(solver, problem) < 2e-3


SOUND = Problem({x: (-2, 2)}, 60, {u: PULSE, v: -PULSE}, 1, 0.02)


@pytest.mark.parametrize(
    ("solver", "problem", "cause"),
    [
        (("advection",), flow(sp.sin(x - t), side=1), "At the left end, x = 0, 1 wave enters"),
        (("advection",), flow(sp.sin(x + t), c=-1), "At the right end, x = 2, 1 wave enters"),
        (("advection",), flow(sp.sin(x), c=1, g=-1), "its speed changes sign"),
        (("advection",), replace(flow(x), boundary=Dirichlet({u: x})), "takes 1 boundary condition,"),
        (("advection",), replace(flow(x), boundary=Dirichlet({})), "takes 1 boundary condition,"),
        (("burgers",), flow(-1 - x), "At the right end"),
        (("kdv",), soliton(left=True, right=False), "At the right end, x = 2, 2 waves enter"),
        (("kdv",), soliton(left=False, right=False), "takes 3 boundary conditions"),
        (("acoustics", 2, 2), replace(SOUND, boundary=Dirichlet({u: (0, None), v: (0, None)})), "right end"),
        (("acoustics", 2, 2), replace(SOUND, boundary=Dirichlet({u + v: 0})), "left end.*Check their signs"),
        (("string", 3, 2), string(PULSE, {u.diff(t) - u.diff(x): 0}), "right end.*Check their signs"),
        (("string", 3, 2), string(PULSE, {u.diff(t, 2): 0}), "only first time derivatives"),
        (("transport",), flow(sp.sin(x - t), sigma=0.5), "noise W outruns the waves"),
    ],
)
def test_conditions_that_do_not_fit_the_waves_are_refused(solver, problem, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        solver_of(*solver).run(problem, threads=1)
    assert not any(name in str(refusal.value) for name in ("phi_", "w_u", "pi_", "potential"))


def test_a_weak_transport_noise_passes_an_inflow_end():
    exact = sp.exp(-4 * (x - 1 - t - sigma * W) ** 2)
    problem = Problem(
        {x: (-1, 2)}, 150, {u: exact}, 1, 0.01, Dirichlet({u: (0, None)}), {sigma: 0.015}, {u: exact}
    )
    assert error_of(solver_of("transport"), problem, members=4, seed=0) < 3e-3


def test_walls_refuse_a_velocity():
    solver = msgen.generate(Model.from_equations(*EQUATIONS["string"], {c: 1}), msgen.Fourier())
    with pytest.raises(InputError, match=r"time derivative\. Use Gauss"):
        solver.run(string(PULSE, {u.diff(t) + u.diff(x): 0}))


@pytest.mark.parametrize("coupling, t_end", [(1, 1), (0, 0.1)])
def test_conditions_where_two_waves_leave_are_refused_if_they_are_coupled_or_the_run_is_short(
    coupling, t_end
):
    equations = [u.diff(t) + u.diff(x) + coupling * v, v.diff(t) - v.diff(x) - coupling * u]
    solver = msgen.generate(msgen.Model.from_equations(equations, [u, v]), msgen.Gauss(1))
    swapped = Dirichlet({u: (None, 0), v: (0, None)})
    with pytest.raises(msgen.InputError, match="swap their ends"):
        solver.run(msgen.Problem({x: (0, 1)}, 9, {u: 0, v: 0}, t_end, 0.02, swapped))
