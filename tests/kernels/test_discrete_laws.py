"""The discrete 2-form and momentum laws: they hold for symplectic schemes, and their check can fail."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
from reference import gauss

import msgen
from msgen import d, dt, dW, x

pytestmark = pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
SPACES = [msgen.Gauss(1), msgen.Gauss(2), msgen.Fourier()]
RADAU = msgen.Tableau([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4])


def linear_system():
    """Of dimension four, with a drift and a noise that do not commute."""
    fields = p1, q1, p2, q2 = msgen.fields("p1 q1 p2 q2")
    drift = p1 * q2.diff(x) + p2 * q1.diff(x) - (p1**2 + 2 * q1**2 + p2**2 + 3 * q2**2) / 2 - q1 * q2
    noise = p1 * q1.diff(x) / 2 - p1 * q2 - 2 * p2 * q1 - p2**2
    model = msgen.Model(p1 * d(q1) + p2 * d(q2) + drift * dt + noise * dW, fields)
    return model, msgen.Problem({x: (0, 2 * sp.pi)}, 15, dict.fromkeys(fields, sp.cos(x)), 1, 0.25)


@pytest.mark.parametrize(
    "name", ["nls_dispersion", "sine_gordon", "kdv", "zakharov", "manakov", "wave_additive"]
)
@pytest.mark.parametrize(("space", "r"), [(msgen.Gauss(1), 1), (msgen.Fourier(), 2)], ids=str)
def test_two_form_law_of_bundled_models(name, space, r):
    file = msgen.load(name)
    if name == "wave_additive":
        space = msgen.Gauss(r)
    report = msgen.generate(file.model, space, msgen.Gauss(r)).verify_discrete(file.problem)
    assert report.ok and 0 < report.residuals["2-form"] < 1e-11


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_momentum_law_needs_quadratic_hamiltonians(space):
    model, problem = linear_system()
    report = msgen.generate(model, space, msgen.Gauss(2)).verify_discrete(problem)
    assert set(report.residuals) == {"2-form", "momentum"} and max(report.residuals.values()) < 1e-11
    file = msgen.load("nls_transport")
    assert "does not apply" in str(msgen.generate(file.model).verify_discrete(file.problem))


@pytest.mark.parametrize(
    ("space", "time"), [(msgen.Gauss(1), RADAU), (RADAU, msgen.Gauss(1)), (msgen.Fourier(), RADAU)], ids="tsf"
)
def test_non_symplectic_tableau_breaks_both_laws(space, time):
    model, problem = linear_system()
    report = msgen.generate(model, space, time, allow_nonsymplectic=True).verify_discrete(problem)
    assert not report.ok and min(report.residuals.values()) > 1e-6 and "FAILS" in str(report)


@pytest.mark.parametrize("space", SPACES[::2], ids=str)
def test_tableau_that_meets_the_misprinted_conditions_breaks_the_two_form(space):
    a, b = gauss(3)
    alpha = a + np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / (20 * b[:, None])
    np.testing.assert_allclose(np.outer(b, b) - alpha.T * b - b[:, None] * alpha, 0, atol=1e-14)
    (model, problem), scheme = linear_system(), (space, msgen.Gauss(3), msgen.Tableau(alpha, b))
    with pytest.raises(msgen.InputError, match="mixed condition"):
        msgen.generate(model, *scheme)
    assert (
        msgen.generate(model, *scheme, allow_nonsymplectic=True).verify_discrete(problem).residuals["2-form"]
        > 1e-6
    )


@pytest.mark.parametrize("space", SPACES[::2], ids=str)
def test_symplectic_pair_of_different_tableaux(space):
    """Two midpoint steps, which share the time evenly and the increment unevenly."""
    time = msgen.Tableau([[1 / 4, 0], [1 / 2, 1 / 4]], [1 / 2, 1 / 2])
    noise = msgen.Tableau([[1 / 8, 0], [1 / 4, 3 / 8]], [1 / 4, 3 / 4])
    file = msgen.load("sine_gordon")
    problem = dataclasses.replace(file.problem, cells=128)
    assert msgen.generate(file.model, space, time, noise).verify_discrete(problem).ok


def test_laws_of_a_splitting_that_rebuilds_a_potential():
    (u,) = msgen.fields("u")
    model = msgen.Model.from_equations([sp.Eq(d(u), -u.diff(x, 3) * dt - u.diff(x) * dW)], [u])
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {u: sp.cos(x)}, 1, 0.01)
    report = msgen.generate(model, msgen.Fourier(), msgen.Split()).verify_discrete(problem)
    assert report.ok and set(report.residuals) == {"2-form", "momentum"}


def random_model(random):
    """Canonical pairs with a convex H, some with a slope, in variables mixed by a unimodular matrix."""

    def number():
        return sp.Rational(random.choice([-3, -2, -1, 1, 2, 3]), 8)

    pairs = random.integers(1, 3)
    size = 2 * pairs + random.integers(1, 3)
    fields = msgen.fields(" ".join(f"f{a}" for a in range(size)))
    mixing = sp.Matrix(np.triu(random.integers(-1, 2, (size, size)), 1)) + sp.eye(size)
    z = list(mixing * sp.Matrix(fields))
    canonical, slopes = z[: 2 * pairs], z[2 * pairs :]
    q, p = canonical[:pairs], canonical[pairs:]
    H = sum(f**2 / 2 + abs(number()) * f**4 for f in canonical) + number() * sp.cos(q[0] - p[-1] + sp.sin(x))
    H += sum(w * f.diff(x) - w**2 / 2 for w, f in zip(slopes, canonical, strict=False))
    action = sum(a * d(b) for a, b in zip(p, q, strict=True)) - H * dt
    for noise in msgen.wiener("W1 W2")[: random.integers(1, 3)]:
        transport = sum(a * b.diff(x) for a, b in zip(p, q, strict=True))
        action += (number() * transport * random.integers(2) + number() * sp.sin(q[-1]) * p[0]) * noise
    return msgen.Model(action, fields), {f: number() * sp.cos(x + number()) for f in fields}


@pytest.mark.parametrize("seed", range(9))
def test_two_form_law_of_random_actions(seed):
    random = np.random.default_rng(seed)
    model, initial = random_model(random)
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, int(random.integers(9, 15)), initial, 1, 0.05)
    solver = msgen.generate(model, SPACES[seed % 3], msgen.Gauss(1 + seed % 2))
    assert 0 < solver.verify_discrete(problem, seed).residuals["2-form"] < 1e-11
