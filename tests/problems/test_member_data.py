"""Initial data and parameters for each member, as the setup of a batch has them."""

import dataclasses
import pickle

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from prepared import c, problem, says, setup_of, sigma, stored, u, v, w, wave

import msgen
from msgen import Dirichlet, Fourier, Gauss, InputError, Periodic, d, dt, t, x, y
from msgen.schemes.grids.noise_modes import add_up

REST = {u: sp.sin(x), v: 0}
POINTS = np.arange(32) * np.pi / 16
k = sp.Symbol("k")


def seeds(*members, seed=7):
    return [(seed, member) for member in members]


def initial(setup, entries, members=None, seed=7):
    return setup.of(entries, seeds(*(members or entries), seed=seed)).inputs.initial


@pytest.mark.parametrize("wrap", [np.array, list, lambda a: xr.DataArray(a.T, dims=("x", "member"))])
def test_an_array_gives_each_member_its_row(wrap):
    rows = np.arange(1, 6)[:, None] * np.sin(POINTS)
    setup = setup_of(wave(), problem({u: wrap(rows), v: np.ones((1, 32))}))
    assert setup.varied.count == 5 and not setup.varied.random
    z = initial(setup, [4, 1])
    np.testing.assert_array_equal(z[:, 0], rows[[4, 1]])
    np.testing.assert_allclose(z[:, 1:], [[1 + 0 * POINTS, n * np.cos(POINTS)] for n in (5, 2)], atol=1e-13)


def test_a_generator_is_fixed_by_the_seed_and_the_member_and_shared_by_the_fields():
    def noise(x, rng):
        return rng.normal(size=x.shape)

    setup = setup_of(wave(), problem({v: noise, u: noise}))
    z, rng = (
        initial(setup, [0, 0, 0], [3, 4, 5]),
        np.random.default_rng(np.random.SeedSequence(7, spawn_key=(4,))),
    )
    np.testing.assert_array_equal(z[1, :2], rng.normal(size=(2, 32)))
    np.testing.assert_array_equal(initial(setup, [0], [5])[0], z[2])
    assert (z[0, 0] != z[1, 0]).all() and (initial(setup, [0], [3], seed=8)[0, 0] != z[0, 0]).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, rng: rng.normal() * np.sin(x),
        lambda rng, x: rng.normal() * np.sin(x),
        lambda r, *, rng=None: rng.normal() * np.sin(r),
        lambda rng: rng.normal() * sp.sin(x),
        lambda x, c, rng: rng.normal() * np.sin(c * x),
    ],
)
def test_a_random_function_may_be_written_in_many_ways(function):
    amplitude = np.random.default_rng(np.random.SeedSequence(7, spawn_key=(2,))).normal()
    z = initial(setup_of(wave(), problem({u: function, v: 0})), [0], [2])
    np.testing.assert_allclose(z[0, 0], amplitude * np.sin(POINTS))


@pytest.mark.parametrize("value", [k * sp.sin(x), lambda x, k: k * np.sin(x)])
def test_a_sweep_reaches_the_data_the_other_parameters_and_the_observers(value):
    given = problem({u: value, v: 0}, parameters={k: [1, 2, sp.pi], c: 2 * k}, exact={u: c * sp.sin(x) * t})
    setup = setup_of(wave(), given, densities={"energy": c**2 * w**2})
    assert list(setup.varied.swept) == ["k"] and setup.together([0, 1, 2]) == 3
    batch, ks = pickle.loads(pickle.dumps(setup.of([2, 1], seeds(0, 1)))), np.array([np.pi, 2])
    np.testing.assert_allclose(batch.inputs.parameters, [[2 * np.pi, 0.5], [4, 0.5]])
    times = np.array([0.5, 0.5, 1, 1])[:, None]
    snapshot = batch.observe(np.concatenate([stored(wave(), batch)] * 2), times, np.zeros((4, 1)))
    np.testing.assert_allclose(snapshot.integrals["energy"], np.tile(4 * np.pi * ks**4, 2))
    np.testing.assert_allclose(snapshot.error, [0, 0, 0.5, 0.5], atol=1e-14)


@pytest.mark.parametrize("space", [Fourier(), Gauss(3)])
def test_a_swept_parameter_may_stand_in_an_elliptic_constraint(space):
    (f,) = msgen.fields("f")
    model = msgen.Model(
        v * d(u) + ((f**2 + c**2 * f.diff(x) ** 2) / 2 - u * f - v**2) * dt, [u, v, f], {c: 1}
    )
    batch = setup_of(model, problem(REST, parameters={c: [1, 2, 3]}), space).of(range(3), seeds(0, 1, 2))
    found = batch.observe(stored(model, batch), 0.1, np.zeros((3, 0))).fields["f"]
    np.testing.assert_allclose(found, np.sin(batch.grid.points[0]) / [[2], [5], [10]], atol=1e-6)


def test_members_share_a_stepper_unless_it_holds_once_what_they_differ_in():
    def together(space=None, **change):
        return setup_of(wave(), problem(REST, **change), space).together([0, 1, 2, 3])

    assert together(parameters={sigma: [0, 1, 2, 3]}) == 4
    assert together(parameters={c: [1, 2, 0, 3]}) == 2  # the constraint on w vanishes with c
    assert together(parameters={k: [0, 0, 0, 1]}, boundary=Periodic({u: k})) == 3
    assert together(Gauss(1), parameters={k: [0, 1, 1, 1]}, boundary=Dirichlet({u: k * t})) == 1
    noisy = msgen.Model(v * d(u) - v**2 * dt + u * msgen.wiener("B", modes=[c * sp.sin(x)]), [u, v], {c: 1})
    setup = setup_of(noisy, problem(REST, parameters={c: [1, 3]}))
    batch = setup.of([1, 0], seeds(0, 1))
    assert setup.together([0, 1]) == 2
    found = add_up(batch.inputs.modes[0], batch.grid, np.ones((2, 1)))
    np.testing.assert_allclose(found, [[3], [1]] * np.sin(POINTS))


@pytest.mark.parametrize("value", [sp.sin(k * x), lambda x, k: np.sin(k * x)])
def test_a_fault_in_one_member_is_reported_in_the_same_words_by_every_batch(value):
    setup = setup_of(wave(), problem({u: value, v: 0}, parameters={k: [1, 1.25, 1.3, 33]}))
    first, second, third, fourth = (setup.of([0, n], seeds(0, n)).warnings for n in range(4))
    assert not first and says(second, "periodic boundary") and second == third and says(fourth, "oscillates")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {c: np.ones((2, 2))}}, "one-dimensional array.*ravel"),
        ({"parameters": {c: []}}, "one-dimensional array"),
        ({"parameters": {c: [1, np.nan]}}, "Each value of the parameter c must be a finite"),
        ({"parameters": {c: [1, 2], sigma: [1, 2, 3]}}, "c has 2, sigma has 3"),
        ({"parameters": {c: [1, 0], sigma: 1 / c}}, "parameter sigma must be a finite"),
        (
            {"parameters": {c: [1, 2]}, "initial": {u: np.zeros((3, 32)), v: 0}},
            "c has 2, the initial value of u has 3",
        ),
        ({"parameters": {c: [1, 2]}, "domain": {x: (0, c)}}, "share one grid"),
        ({"initial": {u: np.zeros((3, 31)), v: 0}}, r"shape \(3, 31\), but the grid"),
        ({"initial": {u: sp.sqrt(c), v: 0}, "parameters": {c: [1] * 99 + [-1]}}, "u is NaN"),
        ({"initial": {u: np.zeros((0, 32)), v: 0}}, "empty"),
        ({"initial": {u: xr.DataArray(np.zeros((3, 32)), dims=("time", "x")), v: 0}}, "Pick one time"),
        ({"initial": {u: lambda x, rng: rng.normal() * float(x), v: 0}}, "With rng, it must take arrays"),
    ],
)
def test_members_that_cannot_be_told_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        setup_of(wave(), dataclasses.replace(problem(REST), **change))


def test_every_swept_value_must_meet_its_symbols_assumptions():
    mass = sp.Symbol("m", positive=True)
    model = msgen.Model(v * d(u) - mass * v**2 * dt, [u, v], {mass: 1})
    with pytest.raises(InputError, match="declared positive, but its value is -2"):
        setup_of(model, problem(REST, parameters={mass: [1, -2]}))


def test_a_sweep_does_not_follow_its_array():
    values = np.array([1.0, 2.0])
    given = problem(REST, parameters={c: values})
    values[0] = 5
    assert list(given.parameters[c]) == [1, 2]


def test_a_function_in_two_dimensions_gets_a_parameter_and_not_the_second_coordinate():
    p, q = msgen.fields("p q", coords=(x, y))
    model = msgen.Model(p * d(q) - c * p**2 * dt, [p, q], {c: 1})
    given = problem(
        {p: lambda x, c: c, q: lambda y, x, c: c * y}, 4, {x: (0, 1), y: (0, 4)}, parameters={c: 2}
    )
    np.testing.assert_array_equal(setup_of(model, given).inputs.initial[:, 1], [[2, 2, 2, 2], [0, 2, 4, 6]])
