"""Exponential() on one family of scalar equations, against a plain NumPy solver and exact solutions."""

import dataclasses
import runpy
from functools import cache

import numpy as np
import pytest
import sympy as sp
from ensembles import assert_same
from galerkin import Series
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import msgen
from msgen import Exponential, Fourier, d, dt, dW, t, x

# A plain solver on the same grid does not need the data resolved.
pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning", "ignore::msgen.GridWarning")

(u,) = msgen.fields("u")
NAMES = a, nu, delta, kappa, growth, cubic, pump, xi = sp.symbols("a nu delta kappa r c f xi", real=True)
BUMP = sp.Rational(3, 10) + sp.sin(x) / 2 + sp.cos(2 * x) / 5


@cache
def model():
    """KdV, Burgers, Kuramoto–Sivashinsky and Allen–Cahn are all among these."""
    linear = nu * u.diff(x, 2) - delta * u.diff(x, 3) - kappa * u.diff(x, 4) + growth * u
    rest = -a * u * u.diff(x) - cubic * u**3 + pump * sp.cos(x) * sp.sin(3 * t)
    equation = sp.Eq(d(u), (linear + rest) * dt - xi * u.diff(x) * dW)
    return msgen.Model.from_equations(equation, [u], dict.fromkeys(NAMES, 0), name="family")


@cache
def solver(dealias=False):
    return msgen.generate(model(), Fourier(dealias=dealias), Exponential())


def problem(parameters, cells=31, initial=BUMP, t_end=1, steps=20, domain=(0, 2 * sp.pi)):
    return msgen.Problem({x: domain}, cells, {u: initial}, t_end, t_end / steps, parameters=parameters)


def final(case, **options):
    return solver().run(case, **{"seed": 1, "members": 2} | options).u.values[:, -1]


def phi_functions(z):
    """exp(z), φ₁, φ₂ and φ₃ are the first row of the exponential of a bordered matrix."""
    return np.array([expm(np.diag([each, 0, 0, 0]) + np.eye(4, k=1))[0] for each in z]).T


def plain_krogstad(values, linear, rest, h, steps):
    """The method as Krogstad's tableau gives it."""
    half, half1, half2, _ = phi_functions(h * linear / 2)
    whole, phi1, phi2, phi3 = phi_functions(h * linear)
    c = np.fft.fft(values)
    for n in range(steps):
        n1 = rest(c, n * h)
        n2 = rest(half * c + h * half1 / 2 * n1, (n + 0.5) * h)
        n3 = rest(half * c + h * ((half1 / 2 - half2) * n1 + half2 * n2), (n + 0.5) * h)
        n4 = rest(whole * c + h * ((phi1 - 2 * phi2) * n1 + 2 * phi2 * n3), (n + 1) * h)
        outer = (phi1 - 3 * phi2 + 4 * phi3) * n1 + (4 * phi3 - phi2) * n4
        c = whole * c + h * (outer + (2 * phi2 - 4 * phi3) * (n2 + n3))
    return np.fft.ifft(c).real


@pytest.mark.parametrize(("cells", "members"), [(31, 2), (257, 1)], ids=["members", "points"])
def test_a_step_is_krogstads_whatever_the_lanes_hold(cells, members):
    values = {a: 1, nu: -0.5, delta: 0.3, kappa: 0.1, growth: 0.2, cubic: 0.5, pump: 1}
    k = np.fft.fftfreq(cells, 1 / cells)
    points = 2 * np.pi * np.arange(cells) / cells

    def rest(modes, time):
        v = np.fft.ifft(modes).real
        return -0.5j * k * np.fft.fft(v**2) + np.fft.fft(-0.5 * v**3 + np.cos(points) * np.sin(3 * time))

    linear = 0.5 * k**2 + 0.3j * k**3 - 0.1 * k**4 + 0.2
    expected = plain_krogstad(sp.lambdify(x, BUMP)(points), linear, rest, 0.05, 20)
    assert final(problem(values, cells), members=members)[0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("cells", [16, 17])
def test_the_linear_part_and_uniform_transport_are_exact_in_one_huge_step(cells):
    data = np.random.default_rng(0).normal(size=cells)
    case = problem({nu: 0.002, delta: 0.7, growth: -0.1, xi: 3}, cells, data, t_end=10, steps=1)
    k = np.fft.fftfreq(cells, 1 / cells)
    odd = np.where(2 * np.abs(k) == cells, 0, k)
    exponent = 10 * (-0.002 * k**2 + 0.7j * odd**3 - 0.1) - 3j * odd * 2.5
    expected = np.fft.ifft(np.exp(exponent) * np.fft.fft(data)).real
    assert final(case, seed=None, increments=np.full((2, 1, 1), 2.5))[0] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("transport", [0, 2])
def test_a_soliton_has_order_four_and_transport_does_not_cap_its_step(transport):
    """With ξ = 2 the noise alone would turn the highest mode by ten radians in a step."""
    path = np.random.default_rng(2).normal(size=(2, 400, 1)) * np.sqrt(1 / 400)
    points = np.linspace(-20, 20, 384, endpoint=False)
    shifted = (points - 2 - transport * path.sum(axis=1) + 20) % 40 - 20
    errors = []
    for steps in (100, 200, 400):
        case = problem(
            {a: 6, delta: 1, xi: transport}, 384, sp.sech(x / sp.sqrt(2)) ** 2, 1, steps, (-20, 20)
        )
        errors.append(
            np.abs(final(case, seed=None, increments=path) - np.cosh(shifted / np.sqrt(2)) ** -2).max()
        )
    assert errors[-1] < 1e-8
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx(4, abs=0.4)


def test_a_steady_state_does_not_depend_on_the_step():
    """A pair of Allen–Cahn fronts, in which an integrating factor would leave an error of the step."""
    states = []
    for steps in (100, 1000):
        states.append(final(problem({nu: 0.2, growth: 1, cubic: 1}, 128, sp.sin(x), 40, steps))[0])
    k = np.fft.fftfreq(128, 1 / 128)
    residual = np.fft.ifft(-0.2 * k**2 * np.fft.fft(states[0])).real + states[0] - states[0] ** 3
    assert states[0].max() > 0.9
    assert np.abs(residual).max() < 1e-11
    assert states[0] == pytest.approx(states[1], abs=1e-11)


def test_a_sweep_of_the_linear_part_equals_its_single_runs():
    values = {a: 1, kappa: 0.1, xi: 0.3}
    swept = final(problem(values | {nu: [0.1, 0.5, 2]}), members=3, shared_paths=True)
    for row, viscosity in enumerate([0.1, 0.5, 2]):
        assert swept[row] == pytest.approx(final(problem(values | {nu: viscosity}))[0], abs=1e-13)


def test_with_dealiasing_it_solves_galerkins_equations():
    case = problem({a: 1, nu: 0.01, cubic: 0.5}, cells=8, steps=200)
    start = Series.of(sp.lambdify(x, BUMP)(np.arange(8) * np.pi / 4), [2 * np.pi])

    def rate(_, c):
        v = Series(c, start.lengths)
        return (v.diff(0, 2) * 0.01 - v * v.diff(0) - v * v * v * 0.5).resized(c.shape)

    c = solve_ivp(rate, (0, 1), start.c, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    expected = Series(c, start.lengths).values([8]).real
    result = solver(dealias=True).run(case, members=2)
    assert result.u.values[0, -1] == pytest.approx(expected, abs=1e-9)
    assert np.abs(final(case)[0] - expected).max() > 1e-3


def test_a_resumed_store_and_a_written_solver_equal_the_run(tmp_path):
    case = problem({a: 1, nu: 0.2, xi: 0.3, pump: 1})
    options = {"increments": np.random.default_rng(3).normal(0, 0.2, (3, 20, 1)), "save_every": 5}
    whole = solver().run(case, **options)

    def interrupt(done, total):
        if 0 < done < total:
            raise KeyboardInterrupt

    store = tmp_path / "run.zarr"
    with pytest.raises(KeyboardInterrupt):
        solver().run(case, out=store, checkpoint_seconds=0, progress=interrupt, **options)
    assert_same(solver().run(case, out=store, resume=True, **options), whole)

    written = solver()._kernel.module
    assert runpy.run_path(solver().write(tmp_path))["COMPONENTS"] == written.COMPONENTS
    initial = np.zeros((len(written.COMPONENTS), 31))
    initial[0] = whole.u.values[0, 0]
    parameters = [case.parameters.get(symbol, 0) for symbol in sp.symbols(written.PARAMETERS, real=True)]
    states = written.solve(initial, options["increments"], [(0, 2 * np.pi)], 0.05, parameters=parameters)
    assert states[:, -1, 0] == pytest.approx(whole.u.values[:, -1], abs=1e-13)


def test_converge_measures_order_four():
    report = solver().converge(problem({a: 1, nu: 0.3, pump: 1}, cells=63), members=2, seed=0)
    assert report.strong.order == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("steps", [4, 20, 40])
def test_an_unstable_step_fails_its_member_and_the_remedy_works(steps):
    """The second member is advected too fast for this step, and the first is not."""
    case = problem({a: [0.01, 10], nu: 0.05}, 128, 1 + sp.sin(x) / 100, 2, steps)
    with pytest.warns(msgen.FailureWarning, match="use a smaller dt") as caught:
        result = solver().run(case, members=2, seed=0)
    assert "could not be solved" not in str(caught[0].message)
    assert (result.status.values > 0).tolist() == [False, True]
    assert not solver().run(dataclasses.replace(case, dt=0.002), members=2, seed=0).status.any()


def test_a_blow_up_is_not_blamed_on_the_step():
    """u′ = u³ from 1 ends at t = 1/2."""
    with pytest.warns(msgen.FailureWarning, match="blows up"):
        result = solver().run(problem({cubic: -1}, 7, sp.S.One, steps=64), members=2)
    assert abs(result.status.values[0] - 32) <= 2


def test_a_start_from_rest_is_not_taken_for_an_instability():
    result = solver().run(problem({a: 1, nu: 1, pump: 3}, 63, sp.S.Zero, t_end=5, steps=25), members=2)
    assert not result.status.any()


def test_it_needs_no_consent_and_has_no_discrete_law_to_verify():
    assert repr(msgen.generate(model(), time=Exponential())).endswith("space=Fourier(), time=Exponential()>")
    with pytest.raises(msgen.InputError, match="not symplectic, so it has no discrete law"):
        solver().verify_discrete(problem({}))
    with pytest.raises(msgen.InputError, match="Use space=Fourier"):
        msgen.generate(model(), msgen.Gauss(1), Exponential())
    with pytest.raises(msgen.InputError, match="`area` must be True or False"):
        Exponential(area=2)
