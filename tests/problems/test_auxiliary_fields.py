import pickle

import numpy as np
import pytest
import sympy as sp
from prepared import order, problem, setup_of, start, stored, u, v, w, wave

import msgen
from msgen import Dirichlet, Fourier, Gauss, Periodic, d, dt, t, x, y

f, g = msgen.fields("f g")
BUMP = sp.exp(sp.sin(x))


def at(points, expression):
    return sp.lambdify(x, expression)(points)


def misses(model, make, name, expected, space, cells):
    """The largest error of a field on each grid."""
    found = [start(model, make(count), space) for count in cells]
    return [abs(snapshot.fields[name][0] - at(points, expected)).max() for points, snapshot in found]


@pytest.mark.parametrize(("stages", "cells"), [(1, 9), (3, 5)])
def test_an_explicit_field_is_the_schemes_own_derivative_where_that_is_determined(stages, cells):
    space, h = Gauss(stages), 2 * np.pi / cells
    slopes = np.random.default_rng(0).normal(size=(cells, stages))
    nodes = np.cumsum([0, *(h * slopes @ space.b)])
    values = (nodes[:-1, None] + h * slopes @ space.a.T).ravel()
    given = problem({u: values, v: 0}, cells, boundary=Periodic({u: nodes[-1]}))
    np.testing.assert_allclose(start(wave(), given, space)[1].fields["w"][0], slopes.ravel(), atol=1e-11)


@pytest.mark.parametrize("stages", [1, 2, 3, 4])
@pytest.mark.parametrize("boundary", [Periodic(), Dirichlet({u: 1})])
def test_elsewhere_it_is_as_accurate_as_the_scheme(stages, boundary):
    def make(cells):
        return problem({u: BUMP, v: 0}, cells, boundary=boundary)

    errors = misses(wave(), make, "w", BUMP.diff(x), Gauss(stages), (32, 64))
    assert errors[-1] < 1e-11 or order(errors) > stages + 1


@pytest.mark.parametrize("law", [w + w**3, w**3, sp.sinh(5 * w), sp.atan(w) * 3])
def test_a_nonlinear_constraint_is_solved_at_each_point(law):
    model = msgen.Model(
        v * d(u) + (-(v**2) / 2 + sp.integrate(law.subs(w, y), y).subs(y, w) - w * u.diff(x)) * dt, [u, v, w]
    )
    points, snapshot = start(model, problem({u: 4 * sp.sin(x), v: 0}))
    values = sp.lambdify(y, law.subs(w, y))(snapshot.fields["w"][0])
    np.testing.assert_allclose(values, 4 * np.cos(points), atol=1e-11)
    assert not snapshot.warnings


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_singular_start_is_left_in_any_units(unit):
    model = msgen.Model(v * d(u) + ((w / unit) ** 4 / 4 - w / unit * u.diff(x) - v**2) * dt, [u, v, w])
    points, snapshot = start(model, problem({u: sp.sin(x), v: 0}, 31))
    np.testing.assert_allclose(snapshot.fields["w"][0] / unit, np.cbrt(np.cos(points)))


def test_a_constraint_without_a_solution_gives_nan_and_says_so():
    model = msgen.Model(v * d(u) + (-(v**2) / 2 + sp.sqrt(1 + w**2) - w * u.diff(x)) * dt, [u, v, w])
    points, snapshot = start(model, problem({u: 2 * sp.sin(x), v: 0}, 31))
    np.testing.assert_array_equal(np.isnan(snapshot.fields["w"][0]), abs(2 * np.cos(points)) > 1)
    assert any("could not be solved for w" in message for message in snapshot.warnings)


def test_the_given_value_picks_the_branch():
    model = msgen.Model(v * d(u) + (-(v**2) / 2 + w**3 / 3 - w * (2 + u)) * dt, [u, v, w])
    points, snapshot = start(model, problem({u: sp.sin(x), v: 0, w: -1}))
    np.testing.assert_allclose(snapshot.fields["w"][0], -np.sqrt(2 + np.sin(points)))


def screened(energy, stiffness=1):
    """∂energy/∂f − (stiffness fₓ)ₓ = u."""
    return msgen.Model(
        v * d(u) + (energy - u * f + stiffness * (g * f.diff(x) - g**2 / 2) - v**2) * dt, [u, v, f, g]
    )


@pytest.mark.parametrize(("energy", "stiffness"), [(f**2 / 2, 1), (f**2 / 2, 2 + v), (sp.cosh(f), 1)])
@pytest.mark.parametrize(
    ("space", "boundary"),
    [
        (Fourier(), Periodic()),
        (Gauss(1), Periodic()),
        (Gauss(2), Dirichlet({f: 1})),
        (Gauss(3), Dirichlet({f: (1, None), g: (None, 1)})),
    ],
)
def test_an_elliptic_constraint_is_solved(energy, stiffness, space, boundary):
    source = (energy.diff(f) - (stiffness * f.diff(x)).diff(x)).subs({f: BUMP, v: sp.cos(x)}).doit()

    def make(cells):
        return problem({u: source, v: sp.cos(x)}, cells, boundary=boundary)

    errors = misses(screened(energy, stiffness), make, "f", BUMP, space, (32, 64))
    assert errors[-1] < 1e-12 if space == Fourier() else order(errors) > space.stages + 0.8


@pytest.mark.parametrize("space", [Fourier(), Gauss(3)])
def test_a_potential_without_a_level_or_a_solution_is_reported(space):
    points, snapshot = start(screened(0), problem({u: sp.cos(x), v: 0}), space)
    np.testing.assert_allclose(snapshot.fields["f"][0], np.cos(points), atol=1e-6)
    assert ["only up to a constant" in message for message in snapshot.warnings] == [True]
    charged = start(screened(0), problem({u: 1 + sp.cos(x), v: 0}), space)[1]
    assert any("no solution" in message for message in charged.warnings)


def test_the_ends_of_an_evolving_field_do_not_bind_a_potential():
    (psi,) = msgen.fields("psi", complex=True)
    lagrangian = f.diff(x) ** 2 / 2 - sp.Abs(psi.diff(x)) ** 2 - f * sp.Abs(psi) ** 2
    model = msgen.Model(sp.I * sp.conjugate(psi) * d(psi) + lagrangian * dt, [psi, f])
    points, snapshot = start(model, problem({psi: sp.sin(x)}, boundary=Dirichlet({psi: 0, f: 0})), Gauss(3))
    expected = points * (2 * np.pi - points) / 4 + np.sin(points) ** 2 / 4
    np.testing.assert_allclose(snapshot.fields["f"][0], expected, atol=1e-5)
    assert not snapshot.warnings


def test_the_velocity_of_epdiff_comes_from_labels_with_jumps():
    file = msgen.load("epdiff_2d")
    u1, u2, l1, l2, pi1, pi2 = file.model.fields[:6]
    initial = {l1: x, l2: y + sp.sin(x), pi1: -sp.sin(x + 2 * y), pi2: -1}
    jump = Periodic({l1: {x: 2 * sp.pi}, l2: {y: 2 * sp.pi}})
    box = dict.fromkeys((x, y), (0, 2 * sp.pi))
    given = problem(initial, (12, 9), box, boundary=jump, parameters={"lambda": 2})
    (X, Y), fields = setup_of(file.model, given).grid.mesh, start(file.model, given)[1].fields
    np.testing.assert_allclose(fields[u1.name][0], np.sin(X + 2 * Y) / 21 + np.cos(X) / 5, atol=1e-13)
    np.testing.assert_allclose(fields[u2.name][0], 1)


@pytest.mark.parametrize(("space", "cells"), [(Fourier(), 256), (Gauss(3), 255), (Gauss(4), 128)])
def test_a_multiplier_comes_from_the_time_derivative_of_its_constraint(space, cells):
    model, soliton = msgen.load("kdv").model, sp.tanh(x / 2)
    boundaries = [Periodic({"phi": 2})]
    boundaries += [Dirichlet({"phi": (3 * t - 1, None), u: 0, v: (None, 0)})] * (space != Fourier())
    for boundary, level in zip(boundaries, (0, 1.5), strict=False):
        given = problem({"phi": soliton}, cells, {x: (-30, 30)}, boundary=boundary)
        points, snapshot = start(model, given, space)
        np.testing.assert_allclose(
            snapshot.fields["w"][0], at(points, soliton.diff(x) / 2) + level, atol=3e-4
        )
        assert not snapshot.warnings


def test_a_gauge_is_fixed_at_the_first_point_and_kept_out_of_the_error():
    model, soliton = msgen.load("kdv").model, sp.tanh(x / 2)
    exact = {"phi": soliton + 7 * t, w: soliton.diff(x) / 2 + 3.5}
    setup = setup_of(
        model, problem({"phi": soliton}, 256, {x: (-30, 30)}, boundary=Periodic({"phi": 2}), exact=exact)
    )
    state = stored(model, setup, 2)
    state[0, 0] += 5
    state[1, 0] += 1e-3 * np.sin(np.pi * setup.grid.points[0] / 30)
    snapshot = setup.observe(state, 1.0, np.zeros((2, 1)))
    np.testing.assert_allclose(snapshot.fields["phi"][0], at(setup.grid.points[0], soliton), atol=1e-14)
    assert snapshot.error[0] < 1e-10 and snapshot.error[1] > 5e-5


def test_a_null_vector_may_mix_fields():
    model = msgen.Model((v + w) * d(u) - (v**2 / 2 + w**2 + w * u.diff(x)) * dt, [u, v, w])
    for initial in ({v: sp.cos(x)}, {w: 0}, {v: sp.cos(x), w: 0}):
        points, snapshot = start(model, problem({u: sp.sin(x), **initial}))
        np.testing.assert_allclose(snapshot.fields["v"][0], np.cos(points), atol=1e-13)
        np.testing.assert_allclose(snapshot.fields["w"][0], 0, atol=1e-13)
        assert not snapshot.warnings


@pytest.mark.parametrize("space", [Fourier(), Gauss(2)])
def test_members_are_independent_and_a_used_setup_pickles(space):
    model = screened(sp.cosh(f))
    setup = setup_of(model, problem({u: BUMP, v: 0}), space)
    state = stored(model, setup, 3) * np.array([1, -20, 0])[:, None, None]
    together = setup.observe(state, 0.1, np.zeros((3, 0))).fields["f"]
    copy = pickle.loads(pickle.dumps(setup))
    alone = [copy.observe(member[None], 0.1, np.zeros((1, 0))).fields["f"][0] for member in state]
    assert np.isfinite(together).all()
    np.testing.assert_allclose(together, alone, rtol=1e-13)


@pytest.mark.parametrize(
    ("energy", "stiffness"), [(f**2 / 2, 1), (f**2 / 2, 2 + v**2), (sp.cosh(f), 1), (0, 1)]
)
def test_an_elliptic_constraint_is_solved_between_walls(energy, stiffness):
    shape = sp.sin(x / 2) * sp.exp(sp.cos(x))
    source = (sp.diff(energy, f) - (stiffness * f.diff(x)).diff(x)).subs({f: shape, v: sp.sin(x)}).doit()
    given = problem({u: source, v: sp.sin(x)}, 64, boundary=Dirichlet({f: 0}))
    model = screened(energy, stiffness)
    points, snapshot = start(model, given)
    np.testing.assert_allclose(snapshot.fields["f"][0], at(points, shape), atol=1e-11)
    assert not snapshot.warnings


@pytest.mark.parametrize("boundary", [Periodic(), Dirichlet({f: 0})])
@pytest.mark.parametrize("energy", [f**2 / 2, f**2 / 2 + f**4 / 4])
def test_an_unknown_under_a_multiplier_is_solved_for(energy, boundary):
    half = msgen.multiplier(lambda k: abs(k))
    model = msgen.Model(v * d(u) + (energy + f * half(f) / 2 - u * f - v**2) * dt, [u, v, f])
    shape = sp.sin(x) + sp.sin(3 * x) / 2
    source = energy.diff(f).subs(f, shape) + sp.sin(x) + 3 * sp.sin(3 * x) / 2
    densities = {"seminorm": f * half(f), "nested": half(f * half(f)) ** 2}
    points, snapshot = start(model, problem({u: source, v: 0}, boundary=boundary), densities=densities)
    np.testing.assert_allclose(snapshot.fields["f"][0], at(points, shape), atol=1e-12)
    # f |D|f = 7/8 + cos 2x / 2 − cos 4x − 3 cos 6x / 8
    assert snapshot.integrals["seminorm"][0] == pytest.approx(7 * np.pi / 4)
    assert snapshot.integrals["nested"][0] == pytest.approx(np.pi * (1 + 16 + (9 / 4) ** 2))
    assert not snapshot.warnings


@pytest.mark.parametrize("space", [Fourier(), Gauss(3)])
@pytest.mark.parametrize("stiffness", [0, 1])
def test_unknowns_in_very_different_units_are_solved_together(space, stiffness):
    F, G = 1e12 * f, g / 1e12
    energy = (
        (F + G) ** 2 / 2
        + sp.cos(x) * (F**2 - G**2) / 9
        + (F**2 + G**2 + stiffness * (F.diff(x) ** 2 + G.diff(x) ** 2)) / 2
    )
    energy += (F**4 + G**4) / 4 * (1 - stiffness)
    model = msgen.Model(v * d(u) + (energy - u * F - v * G) * dt, [u, v, f, g])
    shapes = {f: sp.sin(x) / 1e12, g: 1e12 * sp.cos(x)}
    u0, v0 = ((energy.diff(z) - energy.diff(z.diff(x)).diff(x)).subs(shapes).doit() for z in (f, g))
    points, snapshot = start(model, problem({u: u0 / 1e12, v: v0 * 1e12}), space)
    np.testing.assert_allclose(snapshot.fields["f"][0] * 1e12, np.sin(points), atol=1e-6)
    np.testing.assert_allclose(snapshot.fields["g"][0] / 1e12, np.cos(points), atol=1e-6)
