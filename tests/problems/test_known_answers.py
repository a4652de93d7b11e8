"""Whole runs against solutions that are known in closed form, or from an ordinary differential equation."""

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from prepared import bundled_problem, bundled_solver, order, problem, u, v, w

import msgen
from msgen import Dirichlet, Fourier, Gauss, Periodic, d, dt, t, x

W, xi, epsilon = sp.symbols("W xi epsilon")
PHASE = 2 * x - 4 * (t + epsilon * W) + t / 2
PLANE_WAVE = {"p": sp.cos(PHASE) / 2, "q": sp.sin(PHASE) / 2}
KINK = 4 * sp.atan(sp.exp((x - xi * W - 0.6 * t) / 0.8))
COHERENT = sp.exp(-((x - sp.cos(t)) ** 2) / 2 - sp.I * (t / 2 + x * sp.sin(t) - sp.sin(2 * t) / 4))


def solved_by(exact):
    return {"initial": exact, "exact": exact}


CLOSED_FORMS = {
    "nls_transport": ("nls_transport", {"domain": {x: (-25, 55)}}),
    "nls_dispersion": ("nls_dispersion", {"domain": {x: (0, 2 * sp.pi)}, **solved_by(PLANE_WAVE)}),
    "breather": ("sine_gordon", {}),
    "kink": (
        "sine_gordon",
        {
            "domain": {x: (-25, 25)},
            "boundary": Periodic({u: 2 * sp.pi}),
            **solved_by({u: KINK, v: KINK.diff(t)}),
        },
    ),
    "kdv": ("kdv", {}),
    "zakharov": ("zakharov", {}),
    "gross_pitaevskii": (
        "gross_pitaevskii",
        {"parameters": {"g": 0, "sigma": 0}, **solved_by({"psi": COHERENT})},
    ),
}


@pytest.mark.filterwarnings("error::msgen.MsgenWarning")
@pytest.mark.parametrize(("name", "changes"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_the_box_scheme_converges_to_each_closed_form(name, changes):
    solver, errors = bundled_solver(name, Gauss(1), 1), []
    for cells in (300, 600):
        given = bundled_problem(name, **changes, cells=cells, t_end=0.25, dt=0.25 / 400)
        errors.append(solver.run(given, members=2, seed=0)["error"].values[:, -1].max())
    assert order(errors) == pytest.approx(2, abs=0.2) and errors[-1] < 3e-3


@pytest.mark.filterwarnings("error::msgen.MsgenWarning")
@pytest.mark.parametrize(("name", "changes"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_the_fourier_path_reaches_each_closed_form(name, changes):
    result = bundled_solver(name, Fourier(), 2).run(
        bundled_problem(name, **changes, cells=384, dt=0.002), 4, 0
    )
    assert result["error"].values[:, -1].max() < 1e-6


def test_the_potential_and_the_multiplier_of_kdv_match_the_soliton():
    result = bundled_solver("kdv", Fourier(), 2).run(bundled_problem("kdv", dt=0.002), members=2, seed=0)
    last = result.isel(time=-1)
    soliton = np.tanh((last["x"] - 0.5 * last["W"].sel(noise="W") - 1) / 2)
    assert abs(last["phi"] - soliton).max() < 1e-7
    assert abs(last["w"] - (1 - soliton**2) / 4).max() < 1e-6


def manakov_error(space, stages, cells, steps):
    """The soliton's polarisation turns by exp(−iσ σ·ΔW) in a step, along the path that the scheme sees."""
    increments = np.random.default_rng(0).normal(size=(1, steps, 3)) / np.sqrt(steps)
    given = bundled_problem("manakov", cells=cells, dt=1 / steps)
    last = bundled_solver("manakov", space, stages).run(given, increments=increments).isel(member=0, time=-1)
    pauli, polarisation = (
        np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]),
        np.array([1, 0]),
    )
    for increment in increments[0]:
        polarisation = scipy.linalg.expm(-0.3j * np.tensordot(increment, pauli, 1)) @ polarisation
    points = last["x"].values
    exact = np.outer(polarisation, np.exp(1j * (points / 4 + 15 / 16)) / np.cosh(points - 0.5))
    psi = np.array([last["p1"] + 1j * last["q1"], last["p2"] + 1j * last["q2"]])
    return np.linalg.norm(psi - exact) / np.linalg.norm(exact)


def test_manakov_is_a_soliton_times_a_turning_polarisation():
    assert order([manakov_error(Gauss(1), 1, cells, 400) for cells in (120, 240)]) == pytest.approx(
        2, abs=0.2
    )
    assert manakov_error(Fourier(), 2, 384, 400) < 1e-6


def test_the_shaken_string_converges_to_its_forced_oscillator():
    steps, errors = 2000, []
    increments = np.random.default_rng(0).normal(size=(1, steps, 1)) / np.sqrt(steps)
    amplitude = 0.5 * np.sin(1 - (np.arange(steps) + 0.5) / steps) @ increments[0, :, 0]
    for cells in (40, 80):
        given = bundled_problem("wave_additive", cells=cells, dt=1 / steps)
        last = (
            bundled_solver("wave_additive", Gauss(1), 1)
            .run(given, increments=increments)
            .isel(member=0, time=-1)
        )
        errors.append(
            float(abs(last["u"] - np.cos(2) * np.sin(2 * last["x"]) - amplitude * np.sin(last["x"])).max())
        )
    assert order(errors) == pytest.approx(2, abs=0.1)


def test_the_mean_energy_of_the_shaken_string_grows_at_the_midpoint_rules_rate():
    # The energy is a quadratic form in the increments, so a kick at each step in turn gives its mean.
    solver, step, steps = bundled_solver("wave_additive", Gauss(1), 1), 0.5, 8
    given = bundled_problem("wave_additive", initial={u: 0, v: 0}, cells=400, dt=step, t_end=step * steps)
    options = {"observables": {"E": (v**2 + w**2) / 2}, "keep": "integrals"}
    expected = np.pi * 0.5**2 / 4 / (1 + step**2 / 4) * step * steps
    kicked = solver.run(given, increments=np.sqrt(step) * np.eye(steps)[:, :, None], **options)
    assert kicked["E"].values[:, -1].sum() == pytest.approx(expected, rel=1e-5)
    sampled = solver.run(given, members=2000, seed=0, **options).isel(time=-1)
    assert abs(sampled["E_mean"] - expected) < 3 * sampled["E_stderr"] < 0.1 * expected


@pytest.mark.parametrize(
    ("boundary", "wave"),
    [
        (lambda f: Dirichlet({w: 0}), sp.cos(2 * x) * sp.cos(2 * t)),
        (lambda f: Dirichlet({u: f}), sp.sin(x - t + 1)),
        (lambda f: Dirichlet({u: (f, None), u.diff(x): (None, f.diff(x))}), sp.exp(-((x - t - 2) ** 2))),
    ],
    ids=["Neumann", "moving ends", "mixed"],
)
@pytest.mark.filterwarnings("ignore:The solution has outgrown")  # moving ends leave a ripple of order Δx in v
def test_ends_hold_their_values_or_their_fluxes(boundary, wave):
    errors = []
    for cells in (50, 100):
        changes = solved_by({u: wave, v: wave.diff(t)}) | {"exact": {u: wave}, "boundary": boundary(wave)}
        given = bundled_problem(
            "wave_additive", **changes, cells=cells, dt=1 / cells, parameters={"sigma": 0}
        )
        errors.append(bundled_solver("wave_additive", Gauss(1), 1).run(given)["error"].values[0, -1])
    assert order(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("cells", [24, 25])
@pytest.mark.parametrize("boundary", [Periodic(), Dirichlet({u: 0}), Dirichlet({w: 0})], ids=str)
def test_the_energy_of_a_linear_wave_is_conserved_to_round_off(boundary, cells):
    options = {"initial": {u: 0, v: sp.sin(x) ** 4}, "boundary": boundary, "parameters": {"sigma": 0}}
    given = bundled_problem("wave_additive", **options, cells=cells)
    solver = bundled_solver("wave_additive", Gauss(1), 1)
    energy = solver.run(given, save_every=10, observables={"E": (v**2 + w**2) / 2})["E"].values
    assert np.ptp(energy) < 1e-13


def test_one_constant_mode_multiplies_the_condensate_by_a_phase():
    (psi,) = msgen.fields("psi", complex=True)
    density = sp.Abs(psi) ** 2
    energy = (sp.Abs(psi.diff(x)) ** 2 + x**2 * density + 5 * density**2) / 2
    action = sp.I * sp.conjugate(psi) * d(psi) - energy * dt - density * msgen.wiener("W", modes=[0.3])
    solver = msgen.generate(msgen.Model(action, [psi]), Fourier(), Gauss(2))
    given = problem({psi: sp.exp(-((x - 1) ** 2))}, 192, {x: (-12, 12)}, dt=0.001)
    quiet = solver.run(given, increments=np.zeros((1, 1000, 1)))["psi"].values[0, -1]
    last = solver.run(given, members=4, seed=0).isel(time=-1)
    np.testing.assert_allclose(last["psi"], np.exp(-0.3j * last["W"].values) * quiet, atol=1e-6)


@pytest.mark.parametrize("amplitude", [1e-140, 1e140])
def test_a_linear_problem_scales_to_any_amplitude(amplitude):
    def solve(scale):
        given = bundled_problem("wave_additive", initial={"u": scale * sp.sin(x), "v": 0}, exact=None)
        quiet = np.zeros((1, given.steps, 1))
        return bundled_solver("wave_additive", Gauss(1), 1).run(given, increments=quiet)["u"] / scale

    np.testing.assert_allclose(solve(amplitude), solve(1), atol=1e-12)


def test_a_member_under_whose_root_the_field_goes_negative_fails_alone():
    u, v = msgen.fields("u v")
    model = msgen.Model(v * msgen.d(u) + sp.sqrt(u) * msgen.dt - v * msgen.dW, [u, v])
    given = msgen.Problem({x: (0, 1)}, 3, {u: 1, v: 0}, t_end=0.3, dt=0.1)
    with pytest.warns(msgen.FailureWarning, match="member 1 at step 2.*domain of a function"):
        result = msgen.generate(model).run(given, increments=[[[0], [0], [0]], [[0], [-3], [3]]])
    np.testing.assert_allclose(result["v"][:, -1, 0], [0.15, np.nan])
