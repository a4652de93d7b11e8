"""What a run says about a failure is true, and the remedy that it names works."""

import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp
from ensembles import increments, problem, solver

import msgen
from msgen import d, dt, x

p, q = msgen.fields("p q")
a, b = sp.symbols("a b", real=True)


@cache
def particle():
    """q̈ = a q³ + b √(2 − q) at every point."""
    H = p**2 / 2 - a * q**4 / 4 + b * 2 * (2 - q) ** sp.Rational(3, 2) / 3
    return msgen.generate(msgen.Model(p * d(q) - H * dt, [p, q], {a: 0, b: 1}), msgen.Fourier())


def failure(solver, case, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solver.run(case, **options)
    (message,) = (str(warning.message) for warning in caught if warning.category is msgen.FailureWarning)
    assert result.attrs["failures"] in message
    return message


def falling(velocity, t_end=4, step=0.05, **parameters):
    return msgen.Problem({x: (0, 1)}, 2, {p: velocity, q: 0}, t_end, step, parameters=parameters)


def test_a_solution_that_blows_up_is_not_blamed_on_the_step():
    message = failure(particle(), falling(-3, a=1))
    assert "blows up" in message and "smaller" not in message
    step = int(re.search(r"at step (\d+)", message)[1])
    assert not particle().run(falling(-3, t_end=(step - 3) * 0.05, a=1))["status"].any()


def test_a_solution_that_leaves_the_domain_of_a_root_is_not_blamed_on_the_step():
    message = failure(particle(), falling(1))
    assert "stays bounded" in message and "smaller" not in message


def test_a_step_that_is_too_large_is_named_and_the_step_that_is_advised_works():
    """The particle turns at q = 1.9, but a step of 0.1 overshoots to where the root is undefined."""
    case = falling(-18, step=0.1, a=-50)
    message = failure(particle(), case)
    assert "use a smaller dt" in message
    advised = float(re.search(r"With dt = (\S+)", message)[1])
    assert not particle().run(replace(case, dt=advised))["status"].any()


def test_an_absurd_increment_is_named():
    assert "scale of the increments" in failure(solver(), problem(), increments=increments(3, [(1, 14)]))


def test_the_cause_is_kept_in_a_store(tmp_path):
    options = {"out": tmp_path / "run.zarr", "resume": True, "checkpoint_seconds": 0}
    assert failure(particle(), falling(1), **options) == failure(particle(), falling(1), **options)


def test_a_run_says_when_the_fallback_carries_it():
    case = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {p: 0, q: sp.sin(x)}, 4, 0.5, parameters={a: -40})
    with pytest.warns(msgen.SpeedWarning) as caught:
        result = particle().run(case, checkpoint_seconds=0)
    assert not result["status"].any() and sum(w.category is msgen.SpeedWarning for w in caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "SpeedWarning" not in particle().run(replace(case, dt=0.02)).attrs.get("warning_classes", "")
    assert np.isfinite(result["q"]).all()


@pytest.mark.parametrize("step", [0.03, 0.003])
@pytest.mark.parametrize("time", [msgen.Split(), msgen.Gauss(2)], ids=str)
def test_a_solution_that_grows_as_a_logarithm_is_said_to_blow_up(time, step):
    """u = −log(1 − t)."""
    (u,) = msgen.fields("u")
    model = msgen.Model.from_equations(u.diff(msgen.t) - u.diff(x, 2) - sp.exp(u), [u])
    problem = msgen.Problem({x: (0, 1)}, 8, {u: 0}, t_end=1.2, dt=step)
    with pytest.warns(msgen.FailureWarning):
        result = msgen.generate(model, msgen.Fourier(), time).run(problem)
    assert "blows up" in result.attrs["failures"]


@pytest.mark.parametrize("step", [0.02, 0.002])
def test_a_collapse_is_not_blamed_on_the_step_or_the_grid(step):
    """The focusing quintic NLS. Its energy is negative, so the virial identity ends it before t = 0.19."""
    (psi,) = msgen.fields("psi", complex=True)
    equation = sp.I * d(psi) + (psi.diff(x, 2) + sp.Abs(psi) ** 4 * psi) * dt
    solver = msgen.generate(msgen.Model.from_equations(equation, [psi]), time=msgen.Exponential())
    message = failure(solver, msgen.Problem({x: (-5, 5)}, 200, {psi: 2 * sp.exp(-(x**2))}, 0.2, step))
    assert 0.08 < float(re.search(r"blows up near t = (\S+)\.", message)[1]) < 0.09


def test_a_grid_that_is_too_coarse_is_named_and_the_one_that_is_advised_works():
    (u,) = msgen.fields("u")
    equation = d(u) + (u * u.diff(x) + u.diff(x, 2) + u.diff(x, 4)) * dt
    solver = msgen.generate(msgen.Model.from_equations(equation, [u]), time=msgen.Exponential())
    case = msgen.Problem({x: (0, 32 * sp.pi)}, 24, {u: sp.cos(x / 16) * (1 + sp.sin(x / 16))}, 50, 0.05)
    message = failure(solver, case)
    cells, step = re.search(r"There is no blow-up there. Use (\d+) cells and dt = (\S+)\.", message).groups()
    assert not solver.run(replace(case, cells=int(cells), dt=float(step)))["status"].any()


@pytest.mark.parametrize("time", [msgen.Gauss(2), msgen.Exponential(), msgen.Split()], ids=str)
def test_a_function_of_time_alone_is_diagnosed_too(time):
    """r = 1/(1 − t), and r = (1 − t/2)² until it reaches 0."""
    (r,) = msgen.fields("r", coords=())
    model = msgen.Model.from_equations(d(r) - (a * r**2 - b * sp.sqrt(r)) * dt, [r], {a: 1, b: 0})
    solver = msgen.generate(model, time=time)
    assert "End the run before" in failure(solver, msgen.Problem(initial={r: 1}, t_end=3, dt=0.03))
    draining = msgen.Problem(initial={r: 1}, t_end=3, dt=0.03, parameters={a: 0, b: 1})
    assert "stays bounded" in failure(solver, draining)


def test_a_smaller_step_is_not_advised_beside_members_that_fail_at_any_step():
    """The first batch overshoots a turning point, and the second leaves the root's domain in earnest."""
    count = particle()._kernel.batch
    velocities = np.repeat([[-18.0, -18.0], [1.0, 1.0]], count, axis=0)
    case = falling(velocities, step=0.1, a=np.repeat([-50.0, 0.0], count))
    message = failure(particle(), case, threads=1)
    assert "stays bounded" in message and "smaller" not in message
