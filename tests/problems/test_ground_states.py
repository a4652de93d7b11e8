"""Ground states against closed forms and published values, and as the start of runs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import Dirichlet, Fourier, Gauss, InputError, Problem, RunError, d, dt, ground_state, t, x, y
from msgen.report import plots

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")
(u,) = msgen.fields("u")
psi, phi = msgen.fields("psi phi", complex=True)
BUMP = sp.exp(-(x**2))
MASS = {"mass": 1}
typed = msgen.Model.from_equations


@cache
def bundled(name):
    return msgen.load(name).model


def trap(coupling=400, start=BUMP, cells=256, **options):
    return Problem({x: (-16, 16)}, cells, {psi: start}, parameters={"g": coupling, "sigma": 0}, **options)


def oscillator(field):
    return -field.diff(x, 2) / 2 + x**2 * field / 2


@pytest.mark.parametrize(
    ("space", "boundary"),
    [(None, msgen.Periodic()), (None, Dirichlet({psi: 0})), (Gauss(3), Dirichlet({psi: 0}))],
)
def test_the_chemical_potential_in_a_trap(space, boundary):
    state = ground_state(bundled("gross_pitaevskii"), trap(boundary=boundary), MASS, space=space)
    assert float(state["chemical_potential"]) == pytest.approx(35.57746, abs=2e-6)
    assert float((abs(state["psi"]) ** 2 * state["weights"]).sum()) == pytest.approx(1, abs=1e-13)
    assert state["residual"] < 1e-10


def test_an_odd_start_leaves_the_excited_state():
    state = ground_state(bundled("gross_pitaevskii"), trap(0, x * BUMP), MASS)
    np.testing.assert_allclose(abs(state["psi"]), np.exp(-(state["x"] ** 2) / 2) / np.pi**0.25, atol=1e-10)


@pytest.mark.parametrize(
    ("space", "cells", "change"), [(None, 256, 1e-9), (Gauss(1), 255, 1e-9), (Gauss(3), 300, 1e-9)]
)
def test_a_run_stays_still_even_on_another_grid(space, cells, change):
    model = bundled("gross_pitaevskii")
    state = ground_state(model, trap(5, cells=cells), MASS, space=space)
    later = replace(trap(5, t_end=0.1, dt=0.002), initial=state, cells=255 if space == Gauss(1) else 320)
    solver = msgen.generate(model, space if space == Gauss(1) else Fourier(), Gauss(2))
    field = solver.run(later, seed=0)["psi"].values[0]
    turned = np.exp(-0.1j * float(state["chemical_potential"])) * field[0]
    np.testing.assert_allclose(field[-1], turned, atol=1e-4 if space == Gauss(3) else change)
    assert list(plots.figures(state)) == ["solution"]


def test_solitons_keep_their_place_whatever_the_sign_of_the_action():
    line = {x: (-30, 30)}
    state = ground_state(bundled("damped_nls"), Problem(line, 384, {psi: BUMP}), {"mass": 2})
    np.testing.assert_allclose(state["psi"], 1 / np.cosh(state["x"]), atol=1e-9)
    assert [state["energy"], state["chemical_potential"]] == pytest.approx([-2 / 3, -1])
    state = ground_state(bundled("nls_transport"), Problem(line, 384, {"p": BUMP, "q": 0}), {"mass": 2})
    assert float(state["energy"]) == pytest.approx(-1 / 3)
    kdv = typed(d(u) + (6 * u * u.diff(x) + u.diff(x, 3)) * dt, [u])
    state = ground_state(kdv, Problem(line, 512, {u: BUMP}), {u**2: sp.Rational(16, 3)})
    np.testing.assert_allclose(state["u"], 2 / np.cosh(state["x"]) ** 2, atol=1e-9)


def test_kinks_between_fixed_ends_and_with_a_jump():
    ends = Problem({x: (-12, 12)}, 100, {u: x / 12, u.diff(t): 0}, boundary=Dirichlet({u: (-1, 1)}))
    state = ground_state(bundled("langevin_phi4"), ends, space=Gauss(3))
    np.testing.assert_allclose(state["u"], np.tanh(state["x"] / np.sqrt(2)), atol=1e-5)
    start = {u: sp.pi * (1 + sp.tanh(x)), "v": 0}
    ring = Problem({x: (-20, 20)}, 256, start, boundary=msgen.Periodic({u: 2 * sp.pi}))
    assert float(ground_state(bundled("sine_gordon"), ring)["energy"]) == pytest.approx(8)


def test_a_radial_oscillator_and_its_collapse():
    g = sp.Symbol("g", real=True)
    force = oscillator(psi) - psi.diff(x) / x + g * abs(psi) ** 2 * psi
    model = typed(sp.I * d(psi) - force * dt, [psi], {g: 0})
    ball = Problem({x: (0, 8)}, 64, {psi: BUMP}, boundary=Dirichlet({psi: (None, 0)}))
    assert float(ground_state(model, ball, MASS, space=Gauss(3))["energy"]) == pytest.approx(1.5, abs=1e-8)
    with pytest.raises(RunError, match="collapses"):
        ground_state(model, replace(ball, parameters={g: -2}), MASS)


def test_two_components_with_a_nonlocal_coupling_have_the_density_of_one():
    """The multiplier is 1 − k²/10⁶, which moves the chemical potential in its seventh decimal."""
    smooth = msgen.multiplier(lambda k: sp.exp(-(k**2) / 10**6))
    mean_field = 400 * smooth(abs(psi) ** 2 + abs(phi) ** 2)
    model = typed([sp.I * d(f) - (oscillator(f) + mean_field * f) * dt for f in (psi, phi)], [psi, phi])
    both = Problem({x: (-16, 16)}, 128, {psi: BUMP, phi: BUMP})
    state = ground_state(model, both, {abs(psi) ** 2: 0.25, abs(phi) ** 2: 0.75})
    np.testing.assert_allclose(state["chemical_potential"], [35.57746] * 2, atol=3e-6)


def test_rotation_brings_in_a_vortex():
    """A weak coupling g at Ω near 1 favours the lowest Landau level's state with one unit of rotation."""
    (w,) = msgen.fields("w", coords=(x, y), complex=True)
    force = -(w.diff(x, 2) + w.diff(y, 2)) / 2 + ((x**2 + y**2) / 2 + abs(w) ** 2) * w
    force += sp.I * sp.Rational(968, 1000) * (x * w.diff(y) - y * w.diff(x))
    plane = Problem({x: (-7, 7), y: (-7, 7)}, 40, {w: sp.exp(-(x**2 + y**2) / 2)})
    state = ground_state(typed(sp.I * d(w) - force * dt, [w]), plane, MASS, tolerance=1e-8)
    assert abs(state["w"].sel(x=0, y=0, method="nearest")) < 1e-4
    assert float(state["energy"]) == pytest.approx(2 - 0.968 + 1 / (8 * np.pi), abs=1e-3)


def test_it_says_when_there_is_no_minimum():
    model = bundled("nls_transport")
    line = Problem({x: (-30, 30)}, 256, {"p": 3 * BUMP, "q": 0})
    with pytest.raises(RunError, match="without bound"):
        ground_state(model, line)
    with pytest.warns(msgen.GridWarning, match="spread"):
        ground_state(model, replace(line, parameters={"kappa": 1}), MASS)
    with pytest.warns(msgen.GridWarning, match="barely"):
        ground_state(model, replace(line, cells=96), {"mass": 2})


@pytest.mark.parametrize(
    ("problem", "fixed", "message"),
    [
        (trap(), {"norm": 1}, "laws are mass"),
        (trap(), {"mass": -1}, "No state"),
        (trap(start=0), MASS, "not 0"),
        (trap([1, 2]), MASS, "one value of each"),
    ],
)
def test_what_cannot_be_fixed_is_refused(problem, fixed, message):
    with pytest.raises(InputError, match=message):
        ground_state(bundled("gross_pitaevskii"), problem, fixed)


def test_a_study_of_the_cells_and_a_check_start_from_a_ground_state():
    """The state is interpolated to each grid, where it stays still once that grid resolves it."""
    model = bundled("gross_pitaevskii")
    state = ground_state(model, trap(5), MASS)
    solver = msgen.generate(model, Fourier(), Gauss(2))
    later = replace(trap(5, t_end=0.1, dt=0.002), initial=state)
    checked = solver.run(later, seed=0, check=True)
    assert checked["grid_error"].max() < 1e-9
    study = solver.converge(replace(later, cells=48), refine="cells", levels=3, members=1, seed=0)
    assert study.strong.errors[0] > 1e-4
    assert study.strong.errors[-1] < 1e-6


def test_solve_chooses_a_finer_grid_than_a_ground_states_if_a_quench_needs_one(capsys):
    model = bundled("gross_pitaevskii")
    state = ground_state(model, trap(0, cells=96), MASS)
    quench = replace(trap(100, t_end=0.1), initial=state, cells=None)
    observables = {"density": msgen.profile(sp.Abs(psi) ** 2)}
    result = msgen.solve(model, quench, 1e-4, members=2, seed=0, observables=observables)
    assert result.sizes["x"] > 96
    exact_start = sp.exp(-(x**2) / 2) / sp.pi**0.25
    fine = trap(100, exact_start, 2 * result.sizes["x"], t_end=0.1, dt=5e-4)
    reference = msgen.generate(model, Fourier(), Gauss(2)).run(fine, seed=0)["psi"].values[0, -1, ::2]
    assert result["density_mean"].values[-1] == pytest.approx(abs(reference) ** 2, abs=1e-4)


def test_friction_beside_the_differential_leaves_the_ground_state_as_it_is():
    gamma = sp.Symbol("gamma", real=True)
    energy = oscillator(psi) + 400 * sp.Abs(psi) ** 2 * psi
    model = typed(sp.Eq((sp.I - gamma) * d(psi), energy * dt), [psi], {gamma: 0.1})
    state = ground_state(model, Problem({x: (-16, 16)}, 256, {psi: BUMP}), MASS)
    assert float(state["chemical_potential"]) == pytest.approx(35.57746, abs=2e-6)
    assert set(model.conservation_laws().destroyed) == {"mass", "energy"}


def test_a_force_by_a_field_outside_the_energy_is_named():
    (shift,) = msgen.fields("eta", coords=())
    equations = [sp.Eq(sp.I * d(psi), (oscillator(psi) - shift * x * psi) * dt), sp.Eq(d(shift), -shift * dt)]
    model = typed(equations, [psi, shift])
    fixed = {sp.Abs(psi) ** 2: 1}
    with pytest.warns(msgen.DataWarning, match="does not hold eta.*Start eta at 0"):
        ground_state(model, Problem({x: (-10, 10)}, 64, {psi: BUMP, shift: 0.7}), fixed)
    state = ground_state(model, Problem({x: (-10, 10)}, 64, {psi: BUMP, shift: 0}), fixed)
    assert float(state["energy"]) == pytest.approx(0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dimer_without_space_traps_itself_beyond_its_critical_attraction(sign):
    """E = −2 Re(a*b) + g (|a|⁴ + |b|⁴)/2 at unit mass is −√(1 − z²) + g (1 + z²)/4, with the imbalance z."""
    a, b = msgen.fields("a b", coords=(), complex=True)
    g = sp.Symbol("g", real=True)
    energy = -(a.conjugate() * b + b.conjugate() * a) + g * (sp.Abs(a) ** 4 + sp.Abs(b) ** 4) / 2
    action = sp.I * (a.conjugate() * d(a) + b.conjugate() * d(b)) - energy * dt
    model = msgen.Model(sign * action, [a, b], {g: 1})
    mass = {sp.Abs(a) ** 2 + sp.Abs(b) ** 2: 1}
    for coupling, imbalance in [(1, 0), (-4, np.sqrt(3) / 2)]:
        state = ground_state(model, Problem(initial={a: 1, b: -1}, parameters={g: coupling}), mass)
        assert abs(float(abs(state["a"]) ** 2 - abs(state["b"]) ** 2)) == pytest.approx(imbalance, abs=1e-9)
        least = -np.sqrt(1 - imbalance**2) + coupling * (1 + imbalance**2) / 4
        assert float(state["energy"]) == pytest.approx(least)
    assert not state.sizes.keys() - {"fixed"}


def test_a_field_that_collapses_is_not_hidden_by_an_amplitude_that_grows():
    """In a cavity, |a|²(3 − ∫cos²x |ψ|²) has no lower bound once the mass exceeds 3."""
    (a,) = msgen.fields("a", coords=(), complex=True)
    n = abs(psi) ** 2
    light = (2 * (a + sp.conjugate(a)) - abs(a) ** 2 * sp.cos(x)) * sp.cos(x)
    atoms = sp.I * sp.conjugate(psi) * d(psi) - (abs(psi.diff(x)) ** 2 + n**2 / 2 + light * n) * dt
    model = msgen.Model(
        msgen.integral(atoms) + sp.I * sp.conjugate(a) * d(a) - 3 * abs(a) ** 2 * dt, [psi, a]
    )
    problem = Problem({x: (0, 2 * sp.pi)}, 32, {psi: 0.4 + 0.1 * sp.cos(x), a: 0.1j})
    with pytest.raises(msgen.RunError, match="no minimum"):
        ground_state(model, problem, {n: 4})


def test_a_trap_that_is_typed_with_a_noise_of_its_place_is_not_dropped_in_silence():
    (eta,) = msgen.fields("eta", coords=())
    trapped = sp.I * d(psi) + (psi.diff(x, 2) - (x - eta) ** 2 * psi) / 2 * dt
    problem = Problem({x: (-6, 6)}, 48, {psi: sp.exp(-(x**2) / 4), eta: 0})

    def state(equation):
        model = msgen.Model.from_equations([equation, d(eta) + eta * dt - msgen.dW], [psi, eta])
        return ground_state(model, problem, {abs(psi) ** 2: 1})

    with pytest.warns(msgen.MsgenWarning) as said:
        state(trapped)
    assert any("sympy.expand" in str(warning.message) for warning in said)
    assert float(state(sp.expand(trapped))["energy"]) == pytest.approx(0.5)
