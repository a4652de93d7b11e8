import numpy as np
import pytest
import sympy as sp
from prepared import gives, problem, says, setup_of, start, stored, u, v, w, wave

import msgen
from msgen import Dirichlet, Fourier, Gauss, Periodic, x
from msgen.modelfile import bundled
from msgen.runtime.inputs.noises import channel_counts
from msgen.runtime.setup import prepare


@pytest.mark.parametrize("name", list(bundled()))
def test_the_bundled_problems_raise_no_doubt(name):
    file = msgen.load(name)
    space = file.space or (Gauss(1) if len(file.model.coords) == 1 else Fourier())
    kernel = msgen.generate(file.model, space if file.model.coords else None)._kernel
    setup = prepare(kernel.structure, kernel.space, file.problem, {})
    state = setup.observe.auxiliaries.guess.copy()
    state[:, list(kernel.structure.auxiliary)] = 0
    paths = np.zeros((1, sum(channel_counts(kernel.structure, setup.grid))))
    assert [*setup.warnings, *setup.observe(state, setup.t_start, paths).warnings] == []


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    ("shape", "boundary", "complaint"),
    [
        (sp.sin(x), Periodic(), None),
        (1e-30 * sp.cos(x / 2), Periodic(), "periodic boundary: u changes by -"),
        (x, Periodic({u: 2 * sp.pi}), None),
        (x, Periodic({u: -2 * sp.pi}), "its jump is -6.28"),
        (sp.sin(x), Dirichlet({u: 0}), None),
        (sp.cos(x), Dirichlet({u: (1, 0)}), "at x = 6.28319, where the boundary sets 0"),
        (sp.cos(x), Dirichlet({w: 0}), None),
        (sp.sin(x), Dirichlet({w: 0}), "Dirichlet boundary: w is"),
    ],
)
def test_data_that_contradict_the_boundary_are_reported(shape, boundary, complaint, sampled):
    initial = {u: sp.lambdify(x, shape) if sampled else shape, v: 0}
    warnings = start(wave(), problem(initial, 64, boundary=boundary), Gauss(1))[1].warnings
    assert says(warnings, complaint) if complaint else not warnings


def test_a_jump_that_changes_the_equations_is_reported():
    model, kink = msgen.load("sine_gordon").model, 4 * sp.atan(sp.exp(x))
    for share, wrong in ((1, False), (0.25, True)):
        given = problem(
            {u: share * kink, v: 0}, 128, {x: (-20, 20)}, boundary=Periodic({u: share * 2 * sp.pi})
        )
        assert gives(setup_of(model, given).warnings, msgen.DataWarning) == wrong


def test_auxiliary_data_that_contradict_the_constraints_are_reported_and_not_used():
    assert not setup_of(wave(), problem({u: sp.sin(x), v: 0, w: sp.cos(x)}), Gauss(1)).warnings
    points, snapshot = start(wave(), problem({u: sp.sin(x), v: 0, w: -sp.cos(x)}))
    assert says(snapshot.warnings, "given for w contradicts the constraints")
    np.testing.assert_allclose(snapshot.fields["w"][0], np.cos(points), atol=1e-13)


def test_evolving_data_that_break_a_constraint_are_reported():
    given = problem({"phi": sp.sin(x), u: sp.sin(x)})
    assert says(setup_of(msgen.load("kdv").model, given).warnings, "phi, u break a constraint")


@pytest.mark.parametrize(
    ("space", "cells", "boundary"),
    [(Fourier(), 64, Periodic()), (Gauss(2), 32, Periodic()), (Gauss(1), 64, Dirichlet({w: 0}))],
)
@pytest.mark.parametrize("amplitude", [1e-200, 1e200])
def test_a_solution_that_outgrows_the_grid_is_reported(space, cells, boundary, amplitude):
    setup = setup_of(wave(), problem({u: amplitude * sp.cos(2 * x), v: 0}, cells, boundary=boundary), space)
    state, W = stored(wave(), setup, 2), np.zeros((2, 1))
    state[:, 1] = 1e-6 * amplitude * np.random.default_rng(0).normal(size=64)
    assert not setup.observe(state, 0.5, W).warnings
    state[1, 0] += 0.05 * amplitude * np.cos(28 * setup.grid.points[0])
    assert gives(setup.observe(state, 0.5, W).warnings, msgen.GridWarning)
    rough = problem({u: amplitude * sp.cos(28 * x), v: 0}, cells, boundary=boundary)
    assert says(setup_of(wave(), rough, space).warnings, "does not resolve the initial data")


def test_labels_are_judged_by_their_gradient():
    file = msgen.load("camassa_holm")
    setup = setup_of(file.model, file.problem)
    state = stored(file.model, setup)
    state[0, 1] += 1e-3 * np.sin(100 * setup.grid.points[0])
    assert says(setup.observe(state, 0.5, np.zeros((1, 1))).warnings, "label or potential has outgrown")


def test_an_integral_or_an_exact_solution_that_is_not_finite_is_reported():
    given = problem({u: sp.sin(x), v: 0})
    snapshot = start(wave(), given, densities={"root": sp.sqrt(u)})[1]
    assert np.isnan(snapshot.integrals["root"]).all() and says(
        snapshot.warnings, "integral root is not finite"
    )
    snapshot = start(wave(), problem({u: 0, v: 0}, exact={u: sp.log(x - 1)}))[1]
    assert np.isnan(snapshot.error).all() and says(snapshot.warnings, "exact solution is not finite")


def test_a_parameter_that_changes_nothing_is_reported():
    a, b, idle = sp.symbols("a b idle")
    model = msgen.Model(v * msgen.d(u) - a * v**2 * msgen.dt, [u, v], {a: 1, b: 1, idle: 1})
    assert setup_of(model, problem({u: b, v: 0}, parameters={a: 2, b: 2, idle: 1})).warnings == []
    (message,) = setup_of(model, problem({u: b, v: 0}, parameters={idle: 2})).warnings
    assert "Setting idle changes nothing" in message
