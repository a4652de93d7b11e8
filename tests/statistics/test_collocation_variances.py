"""Under collocation a damped linear field has its stationary variance in every mode, or the run names it.

The equations are linear, so a mode's variance is the sum of its squared responses to unit impulses, over the
Brownian motions and the steps. That has no sampling error.
"""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy as sp
from scipy import fft

import msgen
from msgen import Dirichlet, Fourier, Gauss, d, dt, t, x, y, z

pytestmark = pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")  # they are read from the results
LENGTH = 6
sigma = sp.Symbol("sigma", real=True)
dA, dB = msgen.wiener("A B", modes="white")
AREA = Gauss(2, area=True)
# The stationary variance of each saved field, by the square of the wavenumber.
EXACT = {
    "heat": {"u": lambda k2: 1 / (2 + 2 * k2)},
    "schrodinger": {"psi": lambda k2: np.ones_like(k2)},
    "wave": {"u": lambda k2: 1 / (2 + 2 * k2), "u_t": lambda k2: np.full_like(k2, 0.5)},
    "conserved": {"u": lambda k2: 0.5 * (k2 > 0)},
    "advected": {"u": lambda k2: 1 / (2 + 2 * k2)},
}


def field_of(name, dimension=1):
    is_complex = name == "schrodinger"
    return msgen.fields("psi" if is_complex else "u", coords=(x, y, z)[:dimension], complex=is_complex)[0]


@cache
def solver(name, space, time, dimension=1):
    u = field_of(name, dimension)
    v = u.diff(t)
    laplacian = sum(u.diff(coordinate, 2) for coordinate in (x, y, z)[:dimension])
    equation = {
        "heat": sp.Eq(d(u), (laplacian - u) * dt + sigma * dB),
        "schrodinger": sp.Eq(d(u), (sp.I * laplacian - u) * dt + sigma * (dA + sp.I * dB)),
        "wave": sp.Eq(d(v), (laplacian - u - v) * dt + sigma * dB),
        "conserved": sp.Eq(d(u), laplacian * dt + sigma * dB.diff(x)),
        "advected": sp.Eq(d(u), (laplacian - u - u.diff(x)) * dt + sigma * dB),
    }[name]
    return msgen.generate(msgen.Model.from_equations([equation], [u], {sigma: 1}), space, time)


def problem_of(name, cells, kinds, step=0.1, t_end=60):
    """Return a problem that starts at rest, with a kind of boundary for each direction."""
    u = field_of(name, len(cells))
    conditions = {}
    for coordinate, kind in zip((x, y, z), kinds, strict=False):
        if kind != "periodic":
            conditions.setdefault(u if kind == "sine" else u.diff(coordinate), {})[coordinate] = 0
    initial = {u: 0, u.diff(t): 0} if name == "wave" else {u: 0}
    domain = dict.fromkeys((x, y, z)[: len(cells)], (0, LENGTH))
    boundary = Dirichlet(conditions) if conditions else msgen.Periodic()
    return msgen.Problem(domain, cells, initial, t_end, step, boundary)


def responses(solver, problem, channels, area=False):
    """Run one member for each increment and each area of the first step, at its standard deviation."""
    impulses = np.sqrt(problem.dt) * np.eye(channels)
    first_halves = [impulses / 2]
    second_halves = [impulses / 2]
    if area:  # the halves δ and −δ have the area δ/2
        first_halves.append(2 * impulses / np.sqrt(12))
        second_halves.append(-2 * impulses / np.sqrt(12))
    path = np.zeros((channels * len(first_halves), 2 * problem.steps, channels))
    path[:, 0] = np.vstack(first_halves)
    path[:, 1] = np.vstack(second_halves)
    return solver.run(problem, increments=path, save_every=1, threads=1)


def in_modes(values, kinds):
    """Return the coefficients of orthonormal waves along the last axes, and their squared wavenumbers."""
    k2 = 0.0
    for axis, kind in zip(range(-len(kinds), 0), kinds, strict=True):
        n = values.shape[axis]
        transform, numbers = {
            "periodic": (fft.fft, 2 * fft.fftfreq(n, 1 / n)),
            "sine": (fft.dst, np.arange(1, n + 1)),
            "cosine": (fft.dct, np.arange(n)),
        }[kind]
        values = transform(values, axis=axis, norm="ortho") * np.sqrt(LENGTH / n)
        k2 = np.add.outer(k2, (np.pi * numbers / LENGTH) ** 2)
    return values, k2


def said_of_noise(result):
    classes = result.attrs.get("warning_classes", "").splitlines()
    notices = zip(classes, result.attrs["warnings"].splitlines(), strict=True)
    return "\n".join(text for name, text in notices if name == "NoiseWarning")


def errors_by_mode(name, space, time, cells, kinds, fields=None, **options):
    """Return each mode's wavenumber and relative error of variance, and what the run said of the noise."""
    problem = problem_of(name, cells, kinds, **options)
    channels = np.prod(cells) * (2 if name == "schrodinger" else 1)
    result = responses(solver(name, space, time, len(cells)), problem, channels, time.area)
    errors = []
    for field in fields or EXACT[name]:
        coefficients, k2 = in_modes(result[field].values, kinds)
        exact = EXACT[name][field](k2)
        errors.append(abs((abs(coefficients) ** 2).sum(axis=(0, 1)) - exact) / np.where(exact, exact, 1))
    return np.sqrt(k2), np.max(errors, axis=0), said_of_noise(result)


def number_after(words, text):
    return float(re.search(words + r" (\d+(\.\d+)?(e-\d+)?)", text)[1])


GRIDS = [((9,), ("periodic",)), ((8,), ("periodic",)), ((8,), ("sine",)), ((7,), ("cosine",))]


@pytest.mark.parametrize(
    ("name", "time", "cells", "kinds"),
    [
        *((name, Gauss(1), *grid) for name in ("heat", "schrodinger", "wave") for grid in GRIDS),
        *(("wave", AREA, *grid) for grid in GRIDS[1:3]),
        ("schrodinger", AREA, *GRIDS[1]),
        ("conserved", Gauss(1), *GRIDS[0]),
        ("conserved", Gauss(1), *GRIDS[3]),
        ("advected", Gauss(1), *GRIDS[0]),
        ("heat", Gauss(1), (4, 6), ("periodic", "periodic")),
        ("heat", Gauss(1), (3, 2, 4), ("sine", "cosine", "periodic")),
    ],
    ids=str,
)
def test_every_mode_of_a_fourier_grid_has_its_variance(name, time, cells, kinds):
    t_end = 30 if len(cells) == 1 else 10
    _, errors, said = errors_by_mode(name, Fourier(), time, cells, kinds, t_end=t_end)
    assert errors.max() < 1e-6 and not said


@pytest.mark.parametrize(
    ("name", "space", "cells", "kinds"),
    [
        ("conserved", Fourier(), *GRIDS[1]),
        ("conserved", Fourier(), *GRIDS[2]),
        ("advected", Fourier(), *GRIDS[1]),
        ("schrodinger", Gauss(1), (4,), ("periodic",)),
        ("schrodinger", Gauss(1), (4,), ("sine",)),
    ],
    ids=str,
)
def test_a_highest_mode_that_takes_no_noise_is_named(name, space, cells, kinds):
    """The other tests try the remedies: an odd count, or Fourier() between the same ends."""
    k, errors, said = errors_by_mode(name, space, Gauss(1), cells, kinds)
    assert errors[k == k.max()] == pytest.approx(1) and errors[k < k.max()].max() < 1e-8
    assert number_after("wavenumber", said) == pytest.approx(k.max(), rel=1e-3)
    assert len(said.splitlines()) == 1 and ("odd number" in said) == (kinds == ("periodic",))


@pytest.mark.parametrize("time", [Gauss(2), Gauss(3), Gauss(3, area=True)], ids=str)
def test_other_tableaux_name_the_modes_that_lack_variance_and_a_step_that_gives_it(time):
    grid = (11,), ("periodic",)
    k, errors, said = errors_by_mode("schrodinger", Fourier(), time, *grid, t_end=20)
    assert errors.max() > 0.04
    assert number_after("wavenumber", said) == pytest.approx(k[errors > 0.02].min(), rel=5e-3)
    step = number_after("dt =", said)
    _, errors, said = errors_by_mode("schrodinger", Fourier(), time, *grid, step=step, t_end=6)
    assert errors.max() < 0.02 and not said


def test_modes_that_fill_up_too_slowly_are_named_and_both_remedies_work():
    case = "schrodinger", Fourier(), Gauss(1), (13,), ("periodic",)
    k, errors, said = errors_by_mode(*case, step=0.2, t_end=4)
    assert number_after("wavenumber", said) == pytest.approx(k[errors > 0.05].min(), rel=5e-3)
    for step, t_end in [(0.2, 4 * number_after("Run", said)), (number_after("dt =", said), 4)]:
        _, errors, still_said = errors_by_mode(*case, step=step, t_end=t_end)
        assert errors.max() < 0.05 and not still_said


@pytest.mark.parametrize(
    ("name", "field", "kind"),
    [("schrodinger", "psi", "periodic"), ("schrodinger", "psi", "cosine"), ("wave", "u_t", "periodic")],
)
def test_every_mode_on_cells_has_its_share_of_equipartition(name, field, kind):
    _, errors, said = errors_by_mode(name, Gauss(1), Gauss(1), (5,), (kind,), [field])
    assert errors.max() < 1e-6 and not said


def test_cells_of_two_stages_between_unlike_ends_keep_white_noise_white():
    u = field_of("wave")
    ends = Dirichlet({u: (0, None), u.diff(x): (None, 0)})
    problem = replace(problem_of("wave", (3,), ("periodic",)), boundary=ends)
    result = responses(solver("wave", Gauss(2), AREA), problem, 6, area=True)
    velocities = (result["u_t"].values * np.sqrt(result["weights"].values)).reshape(-1, 6)
    np.testing.assert_allclose(velocities.T @ velocities, np.eye(6) / 2, atol=1e-6)
    assert not result.attrs["warnings"]


def test_cells_name_the_modes_that_they_diffuse_at_a_wrong_rate():
    k, errors, said = errors_by_mode("heat", Gauss(1), Gauss(1), (21,), ("periodic",), step=0.02, t_end=20)
    assert number_after("wavenumber", said) == pytest.approx(k[errors > 0.02].min(), rel=5e-3)


@pytest.mark.parametrize("space", [Fourier(), Gauss(1)], ids=str)
def test_a_noise_with_modes_gives_the_fast_ones_their_variance_and_otherwise_keeps_the_exact_decay(space):
    psi = field_of("schrodinger")
    wave = sp.Symbol("wave", real=True)
    modes = [sp.cos(2 * sp.pi * wave * x / LENGTH), sp.sin(2 * sp.pi * wave * x / LENGTH)]
    equation = sp.Eq(d(psi), (sp.I * psi.diff(x, 2) - psi) * dt + msgen.wiener("B", modes=modes))
    stepped = msgen.generate(msgen.Model.from_equations([equation], [psi], {wave: 1}), space, Gauss(1))
    problem = problem_of("schrodinger", (33,), ("periodic",), t_end=30)

    result = responses(stepped, replace(problem, parameters={wave: 4}), 2)
    np.testing.assert_allclose((abs(result["psi"].values) ** 2).sum(axis=(0, 1)), 0.5, rtol=1e-8)
    assert not said_of_noise(result)

    free = replace(problem, initial={psi: 1}, t_end=1, parameters={wave: [4, 1]})
    fast, slow = stepped.run(free, increments=np.zeros((2, 10, 2)))["psi"].values[:, -1, 0]
    assert slow == pytest.approx(np.exp(-1), rel=1e-12) and fast == pytest.approx((19 / 21) ** 10, rel=1e-12)


def test_a_member_without_noise_keeps_the_exact_rate_of_pure_damping():
    psi = field_of("schrodinger")
    problem = problem_of("schrodinger", (9,), ("periodic",), t_end=1)
    problem = replace(problem, initial={psi: sp.exp(2 * sp.pi * sp.I * x / 3)}, parameters={sigma: [1, 0]})
    end = solver("schrodinger", Fourier(), Gauss(1)).run(problem, seed=0)["psi"].values[1, -1]
    np.testing.assert_allclose(abs(end), np.exp(-1), rtol=1e-12)


def test_a_later_member_of_a_sweep_is_judged_too():
    problem = problem_of("heat", (4, 3), ("periodic", "periodic"), t_end=0.2)
    problem = replace(problem, parameters={sigma: [0, 1]})
    result = solver("conserved", Fourier(), Gauss(1), 2).run(problem, seed=0, threads=1)
    assert number_after("wavenumber", said_of_noise(result)) == pytest.approx(4 * np.pi / LENGTH, rel=1e-3)


@pytest.mark.parametrize(("space", "cells"), [(Fourier(), 8), (Gauss(1), 5)], ids=str)
def test_the_midpoint_rule_has_an_exact_balance_of_the_two_form_under_white_noise(space, cells):
    report = solver("wave", space, Gauss(1)).verify_discrete(problem_of("wave", (cells,), ("periodic",)))
    assert 0 < report.residuals["2-form"] < 1e-11


def test_a_run_with_its_highest_mode_filled_continues_exactly():
    u = field_of("wave")
    stepped = solver("wave", Fourier(), Gauss(1))
    whole = problem_of("wave", (8,), ("sine",), t_end=2)
    path = np.random.default_rng(0).normal(scale=0.3, size=(1, 20, 8))
    states = stepped.run(whole, increments=path, save_every=10).isel(member=0)
    halfway = {u: states["u"].values[1], u.diff(t): states["u_t"].values[1]}
    rest = stepped.run(replace(whole, initial=halfway, t_start=1), increments=path[:, 10:])
    np.testing.assert_allclose(rest["u"].values[0, -1], states["u"].values[-1], atol=1e-13)


def test_a_sampled_ensemble_has_equipartition_in_every_sine_mode():
    problem = problem_of("wave", (8,), ("sine",), step=0.25, t_end=15)
    result = solver("wave", Fourier(), Gauss(1)).run(problem, members=4000, seed=0, threads=1)
    coefficients, _ = in_modes(result["u_t"].values[:, -1], ("sine",))
    np.testing.assert_allclose((coefficients**2).mean(axis=0), 0.5, rtol=3.5 * np.sqrt(2 / 4000))
