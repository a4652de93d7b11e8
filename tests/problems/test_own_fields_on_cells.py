"""On cells, too, data, parameters and messages are in the user's fields, whatever the action needs."""

import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Dirichlet, Fourier, Gauss, InputError, Model, Problem, d, dt, dW, t, x

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

m, u, v = msgen.fields("m u v")
a, b = sp.symbols("a b", real=True)
INVENTED = re.compile(r"phi_|\bw_|pi_|lambda_|aux")


def warnings_of(solver, problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msgen.MsgenWarning)
        result = solver.run(problem, threads=1, **options)
    return result, result.attrs["warnings"]


@cache
def camassa_holm():
    equations = [m.diff(t) + u * m.diff(x) + 2 * m * u.diff(x), sp.Eq(m, u - u.diff(x, 2))]
    return msgen.generate(Model.from_equations(equations, [m, u]), Gauss(1))


def test_camassa_holm_starts_from_either_field():
    in_u = Problem({x: (0, 2 * sp.pi)}, 63, {u: sp.cos(x) / 4}, 0.1, 0.01)
    from_u = camassa_holm().run(in_u, threads=1)
    from_m = camassa_holm().run(replace(in_u, initial={m: sp.cos(x) / 2}), threads=1)
    assert np.abs(from_m["u"].values[0, 0] - np.cos(from_m["x"].values) / 4).max() < 1e-3
    assert np.abs(from_m["u"].values - from_u["u"].values).max() < 1e-3


def test_data_that_are_missing_or_not_periodic_are_named_in_own_fields():
    problem = Problem({x: (0, 2)}, 63, {}, 0.01, 0.01)
    with pytest.raises(InputError, match=r"no value for u\."):
        camassa_holm().run(problem)
    _, said = warnings_of(camassa_holm(), replace(problem, initial={u: x / 4}))
    assert "periodic boundary: u changes" in said
    assert not INVENTED.search(said)


@cache
def heat_with_flux(space):
    return msgen.generate(Model.from_equations([u.diff(t) + v.diff(x), v + u.diff(x)], [u, v]), space)


@pytest.mark.parametrize("space", [Gauss(1), Fourier()], ids=repr)
def test_a_flux_serves_as_initial_data_between_fixed_ends(space):
    exact = {u: sp.exp(-t) * sp.sin(x)}
    problem = Problem({x: (0, sp.pi)}, 40, {v: -sp.cos(x)}, 0.2, 0.01, Dirichlet({u: 0}), exact=exact)
    assert heat_with_flux(space).run(problem, threads=1)["error"].values.max() < 2e-3


@pytest.mark.parametrize("space", [Gauss(1), Fourier()], ids=repr)
def test_a_flux_serves_as_a_condition_and_then_leaves_a_constant_free(space):
    exact = {u: sp.exp(-t) * sp.cos(x)}
    problem = Problem({x: (0, sp.pi)}, 40, exact, 0.2, 0.01, Dirichlet({v: 0}), exact=exact)
    assert heat_with_flux(space).run(problem, threads=1)["error"].values.max() < 2e-3
    with pytest.raises(InputError, match=r"no value for u\."):
        heat_with_flux(space).run(replace(problem, initial={v: sp.sin(x)}))


def test_a_viscous_string_typed_as_a_pair_takes_two_conditions():
    """u = exp(λt) sin x, with λ² + 2λ + 1 = 0."""
    equations = [u.diff(t) - v, v.diff(t) - u.diff(x, 2) - 2 * v.diff(x, 2)]
    exact = {u: sp.exp(-t) * sp.sin(x), v: -sp.exp(-t) * sp.sin(x)}
    problem = Problem({x: (0, sp.pi)}, 40, exact, 0.5, 0.01, Dirichlet({u: 0}), exact=exact)
    solver = msgen.generate(Model.from_equations(equations, [u, v]), Gauss(1))
    assert solver.run(problem, threads=1)["error"].values.max() < 2e-3


def test_a_coupling_is_swept_from_zero():
    p, q = msgen.fields("p q", complex=True)
    equations = [
        sp.I * p.diff(t) + p.diff(x, 2) + a * sp.Abs(q) ** 2 * p,
        sp.I * q.diff(t) + q.diff(x, 2) + b * sp.Abs(p) ** 2 * q,
    ]
    solver = msgen.generate(Model.from_equations(equations, [p, q], {a: 1, b: 1}), Gauss(1))
    exact = {p: sp.exp(sp.I * (x + (a - 1) * t)), q: sp.exp(sp.I * b * t)}
    problem = Problem({x: (0, 2 * sp.pi)}, 101, exact, 0.5, 0.01, parameters={a: [0, 0.5]}, exact=exact)
    swept = solver.run(problem, threads=1)
    assert swept["error"].values.max() < 1e-3
    # Alone, this member is stepped in the action's form, which is the same scheme.
    alone = solver.run(replace(problem, parameters={a: 0.5}), threads=1)
    assert np.abs(swept["p"].values[1] - alone["p"].values[0]).max() < 1e-11


@pytest.fixture(scope="module")
def damped_kdv():
    noise = sp.sqrt(2) / 10 * msgen.wiener("B", modes="white")
    equation = sp.Eq(d(u), -(u * u.diff(x) + u.diff(x, 3) + u) * dt + noise)
    return msgen.generate(Model.from_equations([equation], [u]))


@pytest.mark.parametrize("step", [0.05, 0.002])
def test_white_noise_fills_every_mode_of_kdv_at_its_true_rate(damped_kdv, step):
    """Each of the nine modes obeys dc = (iω − 1) c dt + √2 dW, so it holds 1 − exp(−2t)."""
    problem = Problem({x: (0, 8)}, 9, {u: 0}, 2, step)
    options = {"members": 800, "seed": 1, "save_every": problem.steps // 4, "observables": {"E": 100 * u**2}}
    result, said = warnings_of(damped_kdv, problem, **options)
    expected = 9 * (1 - np.exp(-2 * result["time"].values))
    assert (np.abs(result["E_mean"].values - expected) <= 3.5 * result["E_stderr"].values).all()
    assert not said


def test_a_step_that_resolves_every_mode_takes_white_noise_as_the_midpoint_rule_does(damped_kdv):
    problem = Problem({x: (0, 80)}, 9, {u: 0}, 0.2, 0.02)
    assert "noise=" not in damped_kdv.run(problem, seed=1, threads=1).attrs["scheme"]
    assert damped_kdv.verify_discrete(replace(problem, domain={x: (0, 8)}, initial={u: 1})).ok


def test_a_store_that_was_begun_without_kicks_goes_on_without(damped_kdv, tmp_path, monkeypatch):
    problem = Problem({x: (0, 8)}, 9, {u: 0}, 0.2, 0.02)
    options = {"seed": 1, "out": tmp_path / "run.zarr"}
    with monkeypatch.context() as patch:
        patch.setattr("msgen.variants.may_kick_first", lambda evolution: False)
        begun, _ = warnings_of(damped_kdv, problem, **options)
    resumed, _ = warnings_of(damped_kdv, problem, resume=True, **options)
    assert resumed.attrs["scheme"] == begun.attrs["scheme"] == "space=Gauss(1), time=Gauss(1)"


def test_a_speed_that_changes_its_sign_is_reported_with_a_remedy():
    speed = (a + sp.cos(x)) / 4
    model = Model(v * d(u) - (v**2 + u.diff(x) ** 2) / 2 * dt - speed * v * u.diff(x) * dW, [u, v], {a: 0})
    problem = Problem({x: (0, 2 * sp.pi)}, 257, {u: sp.sin(x), v: sp.cos(x)}, 0.02, 0.01)
    solver = msgen.generate(model, Gauss(1))
    assert "Use space=Fourier()" in warnings_of(solver, problem, seed=0)[1]
    assert "changes sign" not in warnings_of(solver, replace(problem, cells=33), seed=0)[1]
    assert np.abs(msgen.generate(model, Fourier()).run(problem, seed=0, threads=1)["v"].values).max() < 1.1


def test_zero_viscosity_leaves_no_slope_free_on_an_even_periodic_grid():
    equation = sp.Eq(d(u), a * u.diff(x, 2) * dt + u.diff(x) * dW)
    solver = msgen.generate(Model.from_equations([equation], [u], {a: 1}), Gauss(1))
    exact = {u: sp.exp(-a * t) * sp.sin(x + sp.Symbol("W"))}
    problem = Problem({x: (0, 2 * sp.pi)}, 128, exact, 0.1, 0.001, parameters={a: 0}, exact=exact)
    assert solver.run(problem, seed=0, threads=1)["error"].values.max() < 1e-3

    sweep = replace(problem, parameters={a: [1, 0]})
    with pytest.raises(msgen.InputError, match="Use 129 cells"):
        solver.run(sweep, seed=0, threads=1)
    result, _ = warnings_of(solver, replace(sweep, cells=129), seed=0)
    assert result["error"].values.max() < 1e-3


def test_a_law_that_rests_on_a_constant_of_integration_says_so():
    """uₜₓ = vₓ leaves uₜ = v + f(t), and u = 1, v = −t is a solution on which ∫(u² + v²) grows."""
    model = Model.from_equations([u.diff(t, x) - v.diff(x), v.diff(t) + u], [u, v])
    assert "up to a function of t" in model.conserves(u**2 + v**2).caveat
    momentum = model.conserves(u * v.diff(x))
    assert momentum
    assert not momentum.caveat


def test_a_slope_takes_its_condition_in_a_sweep_of_a_coupling_from_zero():
    """Thermoelasticity, whose two fields part as the coupling vanishes."""
    equations = [u.diff(t, 2) - u.diff(x, 2) + a * v.diff(x), v.diff(t) + a * u.diff(x, t) - v.diff(x, 2)]
    solver = msgen.generate(Model.from_equations(equations, [u, v], {a: 0.5}), Gauss(1))
    exact = {u: sp.sin(x) * sp.cos(t), v: sp.exp(-t) * sp.cos(x)}
    ends = msgen.Dirichlet({u: 0, v.diff(x): 0})
    problem = Problem({x: (0, sp.pi)}, 41, exact | {u.diff(t): 0}, 0.5, 0.02, ends, {a: [0, 1e-6]}, exact)
    result, _ = warnings_of(solver, problem)
    assert result["error"].values.max() < 2e-3
