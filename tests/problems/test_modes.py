import math
from itertools import product

import numpy as np
import pytest
import sympy as sp
from prepared import problem, setup_of, stored

import msgen
from msgen import InputError, d, dt, fourier_modes, x, y, z

k = sp.Symbol("k")
BOX = {x: (-5, 5)}


def table(modes, coords, points):
    return np.array(np.broadcast_arrays(*sp.lambdify(coords, modes)(*points), points[0])[:-1])


def kicked(modes):
    """dp = dW(x), so p is the noise itself."""
    p, q = msgen.fields("p q")
    return msgen.Model(p * d(q) - 0 * dt + q * msgen.wiener("W", modes=modes), [p, q])


@pytest.mark.parametrize("sides", [(10,), (6, 4), (3, 4, 3.5)])
def test_a_length_gives_a_gaussian_covariance_repeated_with_the_box(sides):
    coords = (x, y, z)[: len(sides)]
    modes = fourier_modes({c: (1, 1 + side) for c, side in zip(coords, sides, strict=True)}, 0.9, variance=2)
    points = np.random.default_rng(0).uniform(0, 3, (len(sides), 12))
    values, apart = table(modes, coords, points), points[:, :, None] - points[:, None]
    images = np.array(list(product(range(-2, 3), repeat=len(sides)))) * sides
    expected = sum(
        np.exp(-((apart + image[:, None, None]) ** 2).sum(axis=0) / (2 * 0.9**2)) for image in images
    )
    np.testing.assert_allclose((values**2).sum(axis=0), 2, rtol=1e-13)
    np.testing.assert_allclose(values.T @ values, 2 * expected / expected[0, 0], atol=4e-3)


@pytest.mark.parametrize("spectrum", [k**-2, lambda k: 3 / k**2, lambda k: math.pow(k, -2) if k else 0])
def test_a_spectrum_sets_the_amplitudes(spectrum):
    modes = fourier_modes({x: (0, 2 * sp.pi)}, spectrum=spectrum, count=5)
    points = np.linspace(0, 1, 5)
    expected = [f(n * points) / n / np.sqrt(1.25) for n in (1, 2) for f in (np.cos, np.sin)]
    np.testing.assert_allclose(table(modes, [x], [points]), expected, atol=1e-15)


def test_a_count_keeps_the_noise_isotropic():
    assert len(fourier_modes({x: (0, 1), y: (0, 1)}, 0.1, count=8)) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either length"),
        ({"length": 1, "spectrum": k}, "not both"),
        ({"length": -1}, "greater than 0"),
        ({"length": 1e-5}, "over 262,144 modes"),
        ({"spectrum": sp.S.One}, 'modes="white"'),
        ({"spectrum": 1 - k}, "not negative"),
        ({"spectrum": 0 * k}, "zero at every wavenumber"),
        ({"spectrum": k * x}, "one symbol"),
        ({"spectrum": k, "count": 1}, "has 2 modes"),
        ({"length": 1, "count": 0}, "count must be"),
        ({"length": 1, "variance": -1}, "negative"),
        ({"length": 1, "domain": (0, 1)}, "domain must give"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fourier_modes(**{"domain": BOX} | arguments)


def test_an_exact_solution_may_hold_the_whole_noise_or_one_mode():
    model, W = kicked([sp.cos(x), 2]), np.array([[0.3, -0.4]])
    for path in (sp.Symbol("W"), sp.Symbol("W[0]") * sp.cos(x) + 2 * sp.Symbol("W[1]")):
        setup = setup_of(model, problem({"p": 0.3 * sp.cos(x) - 0.8, "q": 0}, exact={"p": path}))
        assert setup.observe(stored(model, setup), 1.0, W).error < 1e-15


def test_the_sampled_covariance_matches_its_formula_on_two_grids():
    solver, members = msgen.generate(kicked(fourier_modes(BOX, 0.8, variance=3)), msgen.Fourier()), 2000
    samples = {}
    for cells in (40, 120):
        given = problem({"p": 0, "q": 0}, cells, BOX, t_end=0.5, dt=0.25)
        samples[cells] = p = solver.run(given, members=members, seed=1)["p"].values[:, -1]
        lags = np.arange(cells // 2)
        products = np.array([(p * np.roll(p, lag, axis=1)).mean(axis=1) for lag in lags])
        expected = 0.5 * 3 * np.exp(-((lags * 10 / cells) ** 2) / (2 * 0.8**2))
        assert (abs(products.mean(axis=1) - expected) < 4 * products.std(axis=1) / np.sqrt(members)).all()
    np.testing.assert_allclose(samples[120][:, ::3], samples[40], atol=1e-12)


def test_thousands_of_modes_follow_their_own_brownian_motions():
    modes = fourier_modes(BOX, spectrum=1 / (1 + k), count=4201)
    increments = np.zeros((2, 1, len(modes)))
    increments[0, 0, [0, 1, 4200]], increments[1, 0, [2, 777]] = (1, -2, 300), (3, 50)
    given = problem({"p": 0, "q": 0}, 4400, BOX, t_end=1, dt=1, exact={"p": sp.Symbol("W")})
    result = msgen.generate(kicked(modes), msgen.Gauss(2)).run(given, increments=increments)
    used = np.flatnonzero(increments.any(axis=(0, 1)))
    expected = increments[:, 0, used] @ table([modes[j] for j in used], [x], [result["x"].values])
    np.testing.assert_allclose(result["p"][:, -1], expected, atol=1e-10)
    assert result["error"][:, -1].max() < 1e-12


def test_white_noise_has_the_variance_of_the_step_over_each_weight():
    given = problem({"p": 0, "q": 0}, 5, BOX, t_end=0.5, dt=0.25)
    result = msgen.generate(kicked("white"), msgen.Gauss(3)).run(given, members=2000, seed=3)
    scaled = result["p"].values[:, -1] * np.sqrt(result["weights"].values / 0.5)
    np.testing.assert_allclose(np.cov(scaled.T), np.eye(15), atol=4.5 * np.sqrt(2 / 2000))
