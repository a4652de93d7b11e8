"""How Fourier collocation solves a step: in any units, at singular forces, and by Newton–Krylov."""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from periodic import Box, draw

import msgen
from msgen import d, dt, dW, t, x
from msgen.algebra.jet import Jet
from msgen.schemes.analysis.removable import continued
from msgen.schemes.inputs import StepperInputs

PERIOD = (0, 2 * sp.pi)
a, b = msgen.fields("a b", complex=True)
unit, depth, g = sp.symbols("unit depth g", real=True)


@cache
def pair():
    """Two uncoupled fields: a is in a potential and has a logarithm, and b is measured in `unit`s."""
    n, m = sp.Abs(a) ** 2, sp.Abs(b) ** 2 / unit**2
    H = sp.Abs(a.diff(x)) ** 2 + depth * sp.cos(x) * n - g * n * (sp.log(n) - 1)
    H += sp.Abs(b.diff(x)) ** 2 / unit**2 - m**2
    action = sp.I * (sp.conjugate(a) * d(a) + sp.conjugate(b) * d(b) / unit**2) - H * dt + sp.sin(x) * m * dW
    model = msgen.Model(action, [a, b], {unit: 1, depth: 0, g: 0})
    return msgen.generate(model, msgen.Fourier(), msgen.Gauss(3))


def run_pair(initial, steps=10, size=0.02, members=1, domain=PERIOD, cells=45, **parameters):
    problem = msgen.Problem({x: domain}, cells, initial, steps * size, size, parameters=parameters)
    return pair().run(problem, increments=draw(steps, size, members=members))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_field_converges_in_any_units(scale):
    ends = [
        run_pair({a: 1e-3, b: e * (1 + sp.cos(x) / 2)}, unit=e)["b"].values[0, -1] / e for e in (1, scale)
    ]
    assert np.abs(ends[0] - ends[1]).max() < 1e-13


def test_field_that_is_zero_stays_zero_beside_its_logarithm():
    result = run_pair({a: 0, b: 1 + sp.cos(x) / 2}, g=1)
    assert not result["a"].values.any() and np.isfinite(result["b"].values).all()


def test_logarithmic_soliton_is_not_stopped_by_its_tails():
    end = run_pair({a: sp.exp(-(x**2) / 2), b: 0}, 50, domain=(-12, 12), cells=96, g=1).isel(
        member=0, time=-1
    )
    assert np.abs(end["a"] - np.exp(-(end["x"] ** 2) / 2 - 1j)).max(skipna=False) < 1e-8


def test_only_removable_singularities_are_given_a_value():
    jet = Jet(2, 1)
    p, q = jet.z
    n = p**2 + q**2
    for term in (p * sp.log(n), p * (2 * p**2 + q**2) / n, p**2 * sp.sign(p) / sp.Abs(p)):
        assert continued(term, jet).subs({p: 0, q: 0}) == 0
        assert continued(term, jet).subs({p: 2, q: 1}) == term.subs({p: 2, q: 1})
    for term in (sp.log(n), p / n, p * q / n, q * sp.log(p), (p + q) * sp.log(p - q)):
        assert continued(term, jet) == term


def test_field_that_is_only_round_off_settles():
    """At this equilibrium the force on v cancels, and v, which is an input, has no scale of its own."""
    u, v = msgen.fields("u v")
    rest = 1 + sp.sin(x) / 3
    load = sp.expand(rest**3 - rest.diff(x, 2))
    H = v**2 / 2 + v**4 + u.diff(x) ** 2 / 2 + u**4 / 4 - load * u
    solver = msgen.generate(msgen.Model(v * d(u) - H * dt, [u, v]), msgen.Fourier(), msgen.Gauss(1))
    start = np.zeros((3, 30))
    start[0] = 1 + np.sin(Box(30).x[0]) / 3
    stepper = solver._kernel.stepper(
        1, StepperInputs(np.array(start), np.zeros(0), [(0, 2 * np.pi)], np.zeros((1, len(start))), dt=0.05)
    )
    stepper.advance(np.zeros((1, 40, 0)))
    assert stepper.rescued == 0 and np.abs(stepper.state()[0] - start).max() < 1e-13


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_fallback_solves_one_member_and_leaves_the_others_to_the_last_bit():
    initial = {a: sp.exp(sp.cos(x)), b: 1e-9 * (1 + sp.cos(x) / 2)}
    options = {"steps": 3, "size": 0.1, "members": 2, "unit": 1e-9}
    mixed, mild = (run_pair(initial, depth=depths, **options) for depths in ([1.0, 150.0], [1.0, 2.0]))
    for name in "ab":
        np.testing.assert_array_equal(mixed[name].values[0], mild[name].values[0])
    assert np.abs(mixed["b"].values[1] - mild["b"].values[1]).max() < 1e-12 * 1e-9

    box = Box(45)
    H = np.diag(150 * np.cos(box.x[0])) - box.D(np.eye(45), 2)
    powers = [np.linalg.matrix_power(-0.1j * H, n) / c for n, c in enumerate([1, 2, 10, 120])]
    step = np.linalg.solve(sum(powers[::2]) - sum(powers[1::2]), sum(powers))  # Padé's (3, 3) approximant
    expected = np.linalg.matrix_power(step, 3) @ np.exp(np.cos(box.x[0]))
    assert np.abs(mixed["a"].values[1, -1] - expected).max() < 1e-11


@pytest.mark.filterwarnings("ignore:The fast iteration")
@pytest.mark.parametrize("winding", [0, 1])
def test_wave_map_keeps_to_its_circle(winding):
    """The angle obeys the wave equation. When it winds, the constraint's gradient has no mean to freeze."""
    lam, p, q, solver = wave_map()
    angle = winding * x + sp.sin(x) * sp.cos(t) / 2
    exact = {p: sp.cos(angle), q: sp.sin(angle)}
    problem = msgen.Problem({x: PERIOD}, 33, {**exact, p.diff(t): 0, q.diff(t): 0}, 0.5, 0.01)
    end = solver.run(problem).isel(member=0, time=-1)
    expected = {"q": exact[q], "q_t": exact[q].diff(t), "lam": angle.diff(x) ** 2 - angle.diff(t) ** 2}
    for name, value in expected.items():
        assert np.abs(end[name].values - sp.lambdify(x, value.subs(t, 0.5))(end["x"].values)).max() < 1e-3, (
            name
        )


@cache
def wave_map():
    lam, p, q = msgen.fields("lam p q")
    L = sum(f.diff(t) ** 2 - f.diff(x) ** 2 for f in (p, q)) / 2 + lam * (p**2 + q**2 - 1) / 2
    return lam, p, q, msgen.generate(msgen.Model(L * dt, [lam, p, q]), msgen.Fourier(), msgen.Gauss(2))
