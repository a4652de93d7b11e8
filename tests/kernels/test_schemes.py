"""Tableaux, and what `generate` refuses."""

import numpy as np
import pytest
import sympy as sp
from reference import gauss

import msgen
from msgen import d, dt, dW, t, x

u, v, w = msgen.fields("u v w")
WAVE = v * d(u) + ((w**2 - v**2) / 2 - w * u.diff(x)) * dt


@pytest.mark.parametrize("s", [1, 2, 3, 5, 16])
def test_gauss_tableau_integrates_polynomials_of_degree_2s_minus_1(s):
    tableau = msgen.Gauss(s)
    powers = np.arange(1, 2 * s + 1)
    np.testing.assert_allclose(tableau.b @ tableau.c[:, None] ** (powers - 1), 1 / powers, rtol=1e-13)
    if s <= 5:
        np.testing.assert_allclose(tableau.a, gauss(s)[0], atol=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: msgen.Gauss(0), "whole number"),
        (lambda: msgen.Gauss(1.5), "whole number"),
        (lambda: msgen.Gauss(10**6), "too many stages"),
        (lambda: msgen.Tableau([[0.5, 0]], [1]), "shape"),
        (lambda: msgen.Tableau([[0.5]], [0.9]), "sum to 1"),
        (lambda: msgen.Tableau([[np.nan]], [1]), "finite"),
    ],
)
def test_bad_tableau(make, message):
    with pytest.raises(msgen.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ({"time": msgen.Tableau([[1]], [1])}, "time condition.*allow_nonsymplectic"),
        ({"space": msgen.Tableau([[1]], [1])}, "space condition"),
        ({"noise": msgen.Tableau([[0]], [1])}, "noise condition"),
        ({"noise": msgen.Gauss(2)}, "as many"),
        ({"time": msgen.Fourier()}, "`time` must be"),
        ({"space": "gauss1"}, "`space` must be"),
        ({"time": msgen.Gauss(17)}, "limit is 16"),
        ({"space": msgen.Gauss(12), "time": msgen.Gauss(12)}, "limit is 300"),
    ],
)
def test_bad_scheme(scheme, message):
    with pytest.raises(msgen.InputError, match=message):
        msgen.generate(msgen.Model(WAVE + u * dW, [u, v, w]), **scheme)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (WAVE + u**2 * v * d(u), "M depends on the fields"),
        (WAVE + w * u.diff(x) * dW, "No solver exists"),
        (WAVE + u * v * u.diff(x) * dW, "K.*Fourier"),
        (WAVE + sp.besselj(0, u) * dt, "cannot compile besselj"),
    ],
)
def test_unsupported_model_is_refused_with_the_reason(action, message):
    model = msgen.Model(action, [u, v, w])
    with pytest.raises(msgen.InputError, match=message):
        msgen.generate(model, space=msgen.Gauss(1))


def test_gauss_needs_one_dimension():
    with pytest.raises(msgen.InputError, match="one space dimension"):
        msgen.generate(msgen.load("nls_2d").model, space=msgen.Gauss(1))


@pytest.mark.parametrize(
    ("space", "conditions", "message"),
    [
        (msgen.Fourier(), {u: sp.sin(msgen.t)}, r"Gauss\(s\)"),
        (msgen.Gauss(1), {u: 0, w: 0}, "takes 2 boundary conditions"),
    ],
)
def test_boundary_that_does_not_fit(space, conditions, message):
    problem = msgen.Problem({x: (0, 1)}, 8, {u: 0, v: 0}, 0.1, 0.1, msgen.Dirichlet(conditions))
    with pytest.raises(msgen.InputError, match=message):
        msgen.generate(msgen.Model(WAVE, [u, v, w]), space).run(problem)


def test_singular_grid_names_a_count_that_works():
    """A zigzag of b between the cells' ends is invisible at their middles, and c and q absorb its slope."""
    fields = p, q, a, b, c = msgen.fields("p q a b c")
    model = msgen.Model(p * d(q) + (a * b.diff(x) + c * (a - p) - (p**2 + b**2) / 2) * dt, fields)
    solver = msgen.generate(model)

    def run(cells):
        return solver.run(msgen.Problem({x: (0, 2 * sp.pi)}, cells, {p: sp.sin(x), q: 0}, 1, 0.5))

    with pytest.raises(msgen.InputError, match="On 40 cells .* singular. Use 41 cells"):
        run(40)
    end = run(41).isel(member=0, time=-1)
    np.testing.assert_allclose(np.abs(end["q"]), 0, atol=0.01)  # qₜ = p + pₓₓ


def test_potential_whose_mean_only_turns_a_phase():
    (psi,), (phi,) = msgen.fields("psi", complex=True), msgen.fields("phi")
    L = phi.diff(x) ** 2 / 2 - sp.Abs(psi.diff(x)) ** 2 - phi * (sp.Abs(psi) ** 2 - 1)
    model = msgen.Model(sp.I * sp.conjugate(psi) * d(psi) + L * dt, [psi, phi])
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 33, {psi: 1 + 1e-7 * sp.cos(x)}, 1, 0.02)
    with pytest.raises(msgen.InputError, match="singular.*mean of phi.*Fourier"):
        msgen.generate(model, msgen.Gauss(1)).run(problem)
    with pytest.warns(msgen.ConstraintWarning, match="phi only up to a constant"):
        end = msgen.generate(model, msgen.Fourier(), msgen.Gauss(2)).run(problem).isel(member=0, time=-1)
    expected = 1 + 1e-7 * np.cos(end["x"].values) * np.cos(np.sqrt(3))  # ω² = k⁴ + 2
    np.testing.assert_allclose(end["psi"].values.real, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("space", [msgen.Gauss(1), msgen.Fourier()], ids=str)
def test_light_in_physical_units(space):
    n = sp.Symbol("n")
    model = msgen.Model((u.diff(t) ** 2 / 9e16 - u.diff(x) ** 2 / n**2) * dt, [u], {n: 1})
    wave = sp.sin(1e6 * x - 3e14 * t)
    initial = {u: wave.subs(t, 0), u.diff(t): wave.diff(t).subs(t, 0)}
    problem = msgen.Problem({x: (0, 2e-6 * sp.pi)}, 128, initial, 1e-14, 1e-16, exact={u: wave})
    assert msgen.generate(model, space).run(problem)["error"].max(skipna=False) < 1e-3


@pytest.mark.parametrize("space", [msgen.Gauss(1), msgen.Fourier()], ids=str)
def test_null_vector_that_turns_with_a_parameter(space):
    (a, b), angle = msgen.fields("a b"), sp.Symbol("theta")
    along, across = sp.cos(angle) * a + sp.sin(angle) * b, sp.cos(angle) * b - sp.sin(angle) * a
    action = WAVE.subs({u: along, w: across}).doit()
    initial = {a: sp.sin(x - 0.5), b: sp.cos(x - 0.5), v: 0}
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 201, initial, 1, 0.02)
    end = msgen.generate(msgen.Model(action, [a, v, b], {angle: 0.5}), space).run(problem).isel(time=-1)
    assert np.abs(end["a"] - np.cos(1) * np.sin(end["x"] - 0.5)).max(skipna=False) < 1e-3


@pytest.mark.parametrize("space", [msgen.Gauss(1), msgen.Fourier()], ids=str)
def test_increment_that_would_drown_the_step_fails_its_member(space):
    model = msgen.load("nls_transport").model
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 32, {"p": sp.cos(x), "q": 1}, 0.03, 0.01)
    increments = np.array([[0, 1e4, 0], [0, 1e30, 0], [0, 0, -1e200]])[..., None]
    with pytest.warns(msgen.FailureWarning, match="2 of 3 members failed"):
        result = msgen.generate(model, space).run(problem, increments=increments)
    assert result["status"].values.tolist() == [0, 2, 3] and np.ptp(result["mass"].values[0]) < 1e-11


def test_parameter_that_removes_a_term_of_K():
    c = sp.Symbol("c")
    model = msgen.Model(v * d(u) + ((w**2 - v**2 - u**2) / 2 - c * w * u.diff(x)) * dt, [u, v, w], {c: 1})
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {u: sp.sin(x), v: 0}, 1, 0.1, parameters={c: 0})
    for space in (msgen.Gauss(1), msgen.Fourier()):
        result = msgen.generate(model, space).run(problem)
        expected = np.sin(result["x"].values) * np.cos(20 * np.arctan(0.05))
        np.testing.assert_allclose(result["u"].values[0, -1], expected, atol=1e-12)
