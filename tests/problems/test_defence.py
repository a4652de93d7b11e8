"""What a step does not impose is checked at saved times, and what the constraints hide holds there."""

import dataclasses
from functools import cache

import numpy as np
import pytest
import sympy as sp
from prepared import problem, says, setup_of, start, stored, u, v

import msgen
from msgen import Dirichlet, Fourier, Gauss, Periodic, d, dt, t, x, y
from msgen.runtime.observing.drift import ExpectedInvariants
from msgen.runtime.setup import prepare

lam, a, b, f = msgen.fields("lam a b f")
(psi,) = msgen.fields("psi", complex=True)
NO_NOISE, ONE_NOISE = np.zeros((1, 0)), np.zeros((1, 1))
SOLITON = sp.tanh(x / 2)


def kdv(space=None, **densities):
    model = msgen.load("kdv").model
    given = problem({"phi": SOLITON}, 256, {x: (-30, 30)}, boundary=Periodic({"phi": 2}))
    return model, setup_of(model, given, space, densities)


@pytest.mark.parametrize(("space", "error"), [(Fourier(), 1e-5), (Gauss(1), 1e-3)])
def test_a_mean_that_breaks_a_constraint_is_reported_with_the_equations_name(space, error):
    model, setup = kdv(space)
    state = stored(model, setup)
    state[:, 1] += error
    (message,) = setup.observe(state, 0.5, ONE_NOISE).warnings
    assert "breaks the constraint" in message and "the equation of w" in message
    state[:, 0] += error * (setup.grid.points[0] + 30)
    state[:, 4] += 60 * error  # with a jump that has moved, all is well
    assert not setup.observe(state, 0.5, ONE_NOISE).warnings


def test_a_small_net_charge_is_reported():
    model = msgen.Model(v * d(u) + (f.diff(x) ** 2 / 2 - u * f - v**2) * dt, [u, v, f])
    warnings = start(model, problem({u: sp.cos(x) + 1e-4, v: 0}))[1].warnings
    assert says(warnings, "no solution") and says(warnings, "the equation of f")
    assert not says(start(model, problem({u: sp.cos(x), v: 0}))[1].warnings, "no solution")


@pytest.mark.parametrize("space", [Fourier(), Gauss(2)])
@pytest.mark.parametrize(
    "initial", [{"phi": SOLITON}, {u: SOLITON.diff(x)}, {"phi": SOLITON, u: SOLITON.diff(x)}]
)
def test_a_potential_takes_its_jump_from_the_data_and_may_be_left_out(space, initial):
    boundary = Periodic({} if u in initial else {"phi": 2})
    model = msgen.load("kdv").model
    setup = setup_of(model, problem(initial, 256, {x: (-30, 30)}, boundary=boundary), space)
    potential, points = setup.inputs.initial[0], setup.grid.points[0]
    np.testing.assert_allclose(setup.inputs.moving_jumps, 2, rtol=1e-9)
    np.testing.assert_allclose(potential - potential[0], np.tanh(points / 2) + 1, atol=1e-4)
    assert not setup.warnings


def test_a_jump_that_the_data_contradict_is_reported():
    given = problem({"phi": SOLITON, u: SOLITON.diff(x)}, 256, {x: (-30, 30)}, boundary=Periodic({"phi": 1}))
    (message,) = setup_of(msgen.load("kdv").model, given).warnings
    assert "jump given for phi" in message


@pytest.mark.parametrize("space", [Fourier(), Gauss(1)])
def test_every_spelling_of_a_density_gives_one_number(space):
    (phi,) = msgen.fields("phi")
    model, setup = kdv(space, field=u**2 + u.diff(x) ** 2, potential=phi.diff(x) ** 2 + phi.diff(x, 2) ** 2)
    integrals = setup.observe(stored(model, setup), 0.5, ONE_NOISE).integrals
    assert integrals["field"] == integrals["potential"] == pytest.approx(0.8, rel=1e-2)


@cache
def wave_map(unit=1):
    lagrangian = sum(z.diff(t) ** 2 - z.diff(x) ** 2 for z in (a, b / unit)) / 2 + lam * (
        a**2 + (b / unit) ** 2 - 1
    )
    return msgen.Model(lagrangian * dt, [lam, a, b])


@pytest.mark.parametrize("unit", [1, 10**12])
def test_a_saved_velocity_is_projected_along_the_force_of_the_constraint(unit):
    angle, model = sp.sin(x), wave_map(unit)
    initial = {
        a: sp.cos(angle),
        b: unit * sp.sin(angle),
        a.diff(t): -sp.sin(angle),
        b.diff(t): unit * sp.cos(angle),
    }
    setup = setup_of(model, problem(initial))
    state = stored(model, setup)
    right, names = setup.observe(state, 0.5, NO_NOISE), model._structure.names
    for z, scale in [("a", 1), ("b", unit**-2)]:
        momentum = next(c for c in model._structure.evolving if model.M[names.index(z), c] != 0)
        state[:, momentum] += (
            0.3 * scale / abs(float(model.M[names.index(z), momentum])) * state[:, names.index(z)]
        )
    found = setup.observe(state, 0.5, NO_NOISE)
    for name, values in right.fields.items():
        np.testing.assert_allclose(found.fields[name], values, atol=1e-12 * abs(values).max())
    assert not found.warnings
    state[:, names.index("a")] *= 1.05
    assert says(setup.observe(state, 0.5, NO_NOISE).warnings, "the equation of lam")


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_a_run_of_a_wave_map_saves_the_right_velocity_and_multiplier():
    angle = sp.sin(x) * sp.cos(t)
    exact = {"a": sp.cos(angle), "b": sp.sin(angle), "lam": (angle.diff(x) ** 2 - angle.diff(t) ** 2) / 2}
    exact |= {"a_t": exact["a"].diff(t), "b_t": exact["b"].diff(t)}
    given = problem({name: value for name, value in exact.items() if name != "lam"}, 23, t_end=0.5, dt=0.01)
    result = msgen.generate(wave_map(), Fourier(), Gauss(2)).run(given)
    for name, value in exact.items():
        np.testing.assert_allclose(
            result[name][0, -1], sp.lambdify(x, value.subs(t, 0.5))(result.x.values), atol=2e-4
        )
    assert "breaks the constraint" not in result.attrs["warnings"]


def test_a_velocity_is_made_free_of_divergence():
    p, r, s = msgen.fields("p r s", coords=(x, y))
    lagrangian = sum(z.diff(t) ** 2 - z.diff(x) ** 2 - z.diff(y) ** 2 for z in (r, s)) / 2 + p * (
        r.diff(x) + s.diff(y)
    )
    model, stream = msgen.Model(lagrangian * dt, [p, r, s]), sp.sin(x + 2 * y)
    initial = {
        r: 0,
        s: 0,
        r.diff(t): stream.diff(y) + sp.cos(x - y),
        s.diff(t): -stream.diff(x) - sp.cos(x - y),
    }
    given = problem(
        initial | {r.diff(t): initial[r.diff(t)] + sp.sin(x)}, 12, dict.fromkeys((x, y), (0, 2 * sp.pi))
    )
    snapshot, (X, Y) = start(model, given)[1], setup_of(model, given).grid.mesh
    np.testing.assert_allclose(snapshot.fields["r_t"][0], 2 * np.cos(X + 2 * Y), atol=1e-13)
    assert says(snapshot.warnings, "break a constraint")


@cache
def nls():
    H = sp.Abs(psi.diff(x)) ** 2 - sp.Abs(psi) ** 4
    return msgen.Model(sp.I * sp.conjugate(psi) * d(psi) - H * dt, [psi])


def drift(model, given, space, change):
    """What is said of the laws when the first state is changed."""
    invariants = ExpectedInvariants(model._conserved())
    setup = prepare(model._structure, space, given, model._densities(), invariants)
    channels = sum(noise.channels for noise in model._structure.noises)
    warnings = setup.observe(change(stored(model, setup)), 0.5, np.zeros((1, channels))).warnings
    return {message.split()[2] for message in warnings if message.category is msgen.ConservationWarning}


@pytest.mark.parametrize("size", [1e-12, 1])
@pytest.mark.parametrize("boundary", [Periodic(), Dirichlet({psi: 0})])
def test_a_law_that_drifts_is_reported_by_name(size, boundary):
    given = problem({psi: size * sp.sin(x) * (1 + sp.cos(x) * sp.I)}, boundary=boundary)
    assert drift(nls(), given, Gauss(2), lambda z: z * (1 + 1e-10)) == set()
    assert drift(nls(), given, Gauss(2), lambda z: z * (1 + 1e-6)) == {"mass"}
    assert drift(nls(), given, Gauss(2), lambda z: z * 2) >= {"mass", "energy"}


def test_a_law_that_leaks_through_the_boundary_is_not_held_to_be_constant():
    driven = problem({psi: sp.sin(x)}, boundary=Dirichlet({psi: (sp.sin(t), 0)}))
    assert drift(nls(), driven, Gauss(2), lambda z: 2 * z) == set()
    reflected = problem({psi: sp.sin(x / 2) ** 2 * sp.exp(2 * sp.I * x)}, boundary=Dirichlet({psi: 0}))
    assert drift(nls(), reflected, Gauss(2), lambda z: z[..., ::-1]) == set()  # momentum changes sign


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_a_run_reports_a_law_that_a_loose_tolerance_breaks_and_the_remedy_works():
    solver, given = msgen.generate(nls()), problem({psi: 1.5 * sp.sech(x)}, 256, {x: (-15, 15)}, dt=0.02)
    assert "integral mass is constant" in solver.run(given, tolerance=0.3).attrs["warnings"]
    assert not solver.run(given, tolerance=1e-6).attrs["warnings"]
    assert not solver.run(given).attrs["warnings"]


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_a_tracked_law_equals_its_density_given_as_an_observable():
    file = msgen.load("kdv")
    laws = file.model.conservation_laws()
    observables = {f"{name} again": laws[name].density for name in file.model._densities()}
    given = dataclasses.replace(file.problem, t_end=0.1, cells=128)
    result = msgen.generate(file.model).run(given, seed=0, observables=observables)
    for name in file.model._densities():
        np.testing.assert_allclose(result[f"{name} again"], result[name], rtol=1e-12)


@pytest.mark.parametrize("inertia", [0, 1])
def test_a_hidden_potential_is_the_integral_of_the_field_that_is_given(inertia):
    equation = sp.Eq(d(u) - inertia * d(u.diff(x, 2)), -(u * u.diff(x) + u.diff(x, 3)) * dt)
    model = msgen.Model.from_equations([equation], [u])
    points, snapshot = start(model, problem({u: 1 + sp.sin(x)}))
    assert list(snapshot.fields) == ["u"] and not snapshot.warnings
    np.testing.assert_allclose(snapshot.fields["u"][0], 1 + np.sin(points), atol=1e-13)
    with pytest.raises(msgen.InputError, match="no value for u\\."):
        setup_of(model, problem({}))


@pytest.mark.parametrize(("space", "error"), [(Fourier(), 1e-11), (Gauss(2), 1e-5)])
def test_a_saved_potential_shows_the_jump_to_which_it_has_moved(space, error):
    (phi,) = msgen.fields("phi")
    model = msgen.Model(phi.diff(x) * d(phi) / 2 + (phi.diff(x) ** 3 - phi.diff(x, 2) ** 2 / 2) * dt, [phi])
    points, means = setup_of(model, problem({phi: 0}), space).grid.points[0], np.array([[0.0], [0.3], [-2]])
    batch = setup_of(model, problem({phi: means * points + np.sin(points)}), space).of(range(3), [(0, 0)] * 3)
    np.testing.assert_allclose(batch.inputs.moving_jumps[:, 0] / (2 * np.pi), means + 0 * points, atol=error)
    assert not batch.warnings


@pytest.mark.parametrize(("wall", "shape"), [(lambda U: U, sp.sin(y)), (lambda U: U.diff(y), sp.cos(y))])
def test_a_gauge_is_pinned_only_where_the_walls_allow_it(wall, shape):
    (U,) = msgen.fields("U", coords=(x, y))
    equation = sp.Eq(d(U), -(U.diff(x, 3) + U.diff(x, y, 2)) * dt)
    model, box = msgen.Model.from_equations([equation], [U]), {x: (0, 2 * sp.pi), y: (0, sp.pi)}
    given = problem({U: shape * (1 + sp.sin(x))}, 16, box, boundary=Dirichlet({wall(U): {y: 0}}))
    setup = setup_of(model, given, densities={"slope": U.diff(y) ** 2})
    state, (potential, *_) = stored(model, setup), model._structure.potentials[0]
    state[:, potential] += 0.3 * sp.lambdify(y, shape)(setup.grid.mesh[1])
    snapshot = setup.observe(state, 0.5, NO_NOISE)
    assert snapshot.integrals["slope"][0] == pytest.approx(1.5 * np.pi**2)
    assert not snapshot.warnings and not setup.warnings


def test_a_potential_that_is_even_about_the_walls_has_no_jump():
    model = msgen.Model.from_equations([sp.Eq(d(u), (u.diff(x, 2) - u * u.diff(x)) * dt)], [u])
    setup = setup_of(model, problem({u: sp.sin(x / 2)}, boundary=Dirichlet({u: 0})))
    assert not np.any(setup.inputs.moving_jumps) and not setup.warnings
    assert not setup.observe(stored(model, setup), 0.5, NO_NOISE).warnings
