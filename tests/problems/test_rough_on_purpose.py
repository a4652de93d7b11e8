"""Fields that noise or a random start makes rough raise no alarm, and real faults beside them still do."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp
from prepared import gives, problem, says, setup_of, stored, u, v, wave

import msgen
from msgen import Dirichlet, Fourier, Gauss, GridWarning, Model, Periodic, StepWarning, d, dt, dW, x, y, z

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")
dB = msgen.wiener("B", modes="white")
DIFFUSION = u.diff(x, 2) * dt


@cache
def model_of(*changes):
    fields = [u, v][: len(changes)]
    return Model.from_equations(
        [sp.Eq(d(f), change) for f, change in zip(fields, changes, strict=True)], fields
    )


@cache
def solver_of(change):
    return msgen.generate(model_of(change), Fourier(), Gauss(1))


def white(rng, *coordinates):
    return rng.normal(size=coordinates[0].shape)


def start_warnings(setup, members=8, seed=0):
    return setup.of([0] * members, [(seed, number) for number in range(members)]).warnings


def rough_later(model, initial):
    """The fields that are reported when all of them have become white noise."""
    setup = setup_of(model, problem(initial))
    state = np.random.default_rng(0).normal(size=stored(model, setup).shape)
    warnings = setup.observe(state, 0.5, np.zeros((1, 33))).warnings
    return [name for name in "uv" if says(warnings, f"variation of {name} ")]


def test_conserved_white_noise_has_its_variance_and_no_warning():
    case = msgen.Problem({x: (0, 4)}, 17, {u: 0}, t_end=2, dt=0.005)
    result = solver_of(DIFFUSION + sp.sqrt(2) * dB.diff(x)).run(case, members=200, seed=1)
    assert float(result["u"][:, -1].var()) == pytest.approx(16 / 4, rel=0.08)


@pytest.mark.parametrize(
    ("changes", "reported"),
    [
        ((DIFFUSION + dB.diff(x), -v * dt), ["v"]),
        ((-u * dt + dB.diff(x, 2), -v * dt), ["v"]),
        ((DIFFUSION + (u * dB).diff(x), -v * dt), ["v"]),
        ((DIFFUSION + dB.diff(x), msgen.multiplier(sp.Abs)(u) * dt), []),
        ((DIFFUSION + dB, -v * dt + u * dW), []),
        ((DIFFUSION + v * dB, -v * dt), ["v"]),
        ((DIFFUSION + u.diff(x) * dW, -v * dt), ["u", "v"]),
    ],
)
def test_just_the_fields_that_white_noise_reaches_are_excused(changes, reported):
    assert rough_later(model_of(*changes), {u: 0, v: 0}) == reported


@pytest.mark.parametrize("cells", [6, 9, 16, 64])
@pytest.mark.parametrize(
    ("space", "boundary"),
    [
        (Fourier(), Periodic()),
        (Fourier(), Dirichlet({u: 0})),
        (Gauss(2), Periodic()),
        (Gauss(1), Dirichlet({u: 0})),
    ],
)
def test_a_random_start_does_not_contradict_the_boundary(space, boundary, cells):
    setup = setup_of(
        wave(), problem({u: white, v: white}, cells, boundary=boundary, parameters={"sigma": 0}), space
    )
    assert not [warning for seed in range(10) for warning in start_warnings(setup, seed=seed)]


@pytest.mark.parametrize("dimension", [2, 3])
def test_noise_on_a_small_grid_raises_no_alarm_in_more_dimensions(dimension):
    coords = (x, y, z)[:dimension]
    p, q = msgen.fields("p q", coords=coords)
    model = Model(p * d(q) - (p**2 + q**2) * dt, [p, q])
    array = np.random.default_rng(0).normal(size=[8] * dimension)
    box = dict.fromkeys(coords, (0, 1))
    assert not start_warnings(setup_of(model, problem({p: white, q: 0}, 8, box)))
    assert not setup_of(model, problem({p: array, q: 0}, 8, box)).warnings
    disc = lambda *xs: 1.0 * (sum((each - 0.5) ** 2 for each in xs) < 0.1)  # noqa: E731
    assert gives(setup_of(model, problem({p: disc, q: 0}, 8, box)).warnings, msgen.GridWarning)


@pytest.mark.parametrize(("trend", "boundary"), [(lambda x: x, Periodic()), (np.cos, Dirichlet({u: 0}))])
@pytest.mark.parametrize("level", [0, 0.005])
def test_a_trend_that_contradicts_the_boundary_is_reported_through_the_noise(trend, boundary, level):
    given = problem({u: lambda x, rng: trend(x) + level * white(rng, x), v: 0}, 64, boundary=boundary)
    assert gives(start_warnings(setup_of(wave(), given)), msgen.DataWarning)


def test_a_random_start_does_not_break_the_constraint_of_a_potential_unless_both_are_given():
    burgers = model_of(DIFFUSION - u * u.diff(x) * dt)
    assert not start_warnings(setup_of(burgers, problem({u: white}, 32)))
    both = problem({"phi": white, u: white}, 32)
    assert gives(start_warnings(setup_of(msgen.load("kdv").model, both)), msgen.ConstraintWarning)


@pytest.mark.parametrize("cells", [7, 9, 17])
def test_a_rough_result_is_continued_without_an_alarm(cells):
    noisy = solver_of(DIFFUSION + sp.sqrt(2) * dB.diff(x))
    case = msgen.Problem({x: (0, 8)}, cells, {u: 0}, t_end=0.1, dt=0.01)
    for seed in range(5):
        end = noisy.run(case, seed=seed)["u"][0, -1]
        assert abs(end).max() > 0.1
        noisy.run(replace(case, initial={u: end.values}, t_start=0.1, t_end=0.2), seed=seed)
        assert not setup_of(model_of(DIFFUSION), replace(case, initial={u: end})).warnings


def test_a_step_is_still_reported_beside_white_noise_and_in_the_result_of_a_smooth_model():
    case = problem({u: sp.sign(sp.sin(x + 0.1))}, 64, dt=0.001, t_end=0.001)
    assert says(setup_of(model_of(DIFFUSION + dB), case).warnings, "does not resolve the initial data")
    with pytest.warns(GridWarning):
        end = solver_of(DIFFUSION).run(case)["u"][0, -1]
    assert gives(setup_of(model_of(DIFFUSION), replace(case, initial={u: end})).warnings, msgen.GridWarning)


def test_fine_scales_that_linger_are_blamed_on_the_step_and_a_shorter_one_cures_them():
    case = msgen.Problem({x: (0, 1)}, 32, {u: x * (1 - x)}, t_end=1, dt=0.01, boundary=Dirichlet({u: 0}))
    with pytest.warns(StepWarning, match="lingered"):
        solver_of(DIFFUSION).run(case)
    result = solver_of(DIFFUSION).run(replace(case, dt=0.001))
    exact = 8 / np.pi**3 * np.exp(-(np.pi**2)) * np.sin(np.pi * result["x"])
    np.testing.assert_allclose(result["u"][0, -1], exact, rtol=1e-3)


def test_a_solution_that_decays_to_round_off_has_not_outgrown_the_grid():
    case = msgen.Problem(
        {x: (0, 1)}, 32, {u: sp.sin(sp.pi * x)}, t_end=5, dt=0.05, boundary=Dirichlet({u: 0})
    )
    assert abs(solver_of(DIFFUSION).run(case)["u"][0, -1]).max() < 1e-14


def test_a_solution_that_decays_to_round_off_breaks_no_constraint():
    phi, w = msgen.fields("phi w")
    burgers = Model(u * d(phi) / 2 + (w * (phi.diff(x) - u) + u**3 / 6) * dt, [u, phi, w])
    setup = setup_of(burgers, problem({u: sp.sin(x)}))
    noise = np.random.default_rng(0).normal(size=stored(burgers, setup).shape)
    for level, broken in [(1e-16, False), (1e-8, True)]:
        warnings = setup.observe(level * noise, 0.5, np.zeros((1, 0))).warnings
        assert gives(warnings, msgen.ConstraintWarning) == broken
