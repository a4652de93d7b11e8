"""Every cell of the tables of strong orders in schemes.md and split.md, read from the pages.

Each row has a problem on which its orders are sharp, and a reference that is written here in NumPy. The
reference has the scheme's own derivative in space, so all of the error comes from the step. Every scheme and
every step follow the same fine paths.
"""

import dataclasses
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import msgen
from msgen import Exponential, Fourier, Gauss, Split, d, dt, dW, t, x

# The grids are tiny, so that no mode is stiff. A reference on the same grid does not need them resolved.
pytestmark = pytest.mark.filterwarnings("ignore::msgen.GridWarning")

DOCS = Path(__file__).parents[2] / "docs" / "reference"
BAND = 0.2  # Orders lie 1/2 apart, so no measurement passes for two of them.
MEMBERS = 128
FINE_STEPS = 4096
FINE_STEP = 1 / FINE_STEPS
SPACES = {"fourier": Fourier(), "cells": Gauss(1)}
STAGES = {"fourier": (1, 2, 3), "cells": (1, 2)}  # Three stages are slow to compile on cells.

(psi,) = msgen.fields("psi", complex=True)
(u,) = msgen.fields("u")
dW1, dW2 = msgen.wiener("W1 W2")
sigma = sp.Symbol("sigma", real=True)

DISPERSION = 0.1
PACKET = (1 + sp.cos(x) / 3) * sp.exp(sp.I * sp.sin(x) / 2)


class Grid:
    """The points of a scheme on [0, 2π), and the symbol iκ of its derivative."""

    def __init__(self, space, size):
        self.size = size
        spacing = 2 * np.pi / size
        k = np.fft.fftfreq(size, 1 / size)
        if space == "fourier":
            self.x = spacing * np.arange(size)
            self.kappa = k
        else:
            # The box scheme divides the difference of a cell's ends by Δx, and holds their mean.
            self.x = spacing * (np.arange(size) + 0.5)
            self.kappa = 2 / spacing * np.tan(k * spacing / 2)

    def sample(self, expression):
        return sp.lambdify(x, expression)(self.x)


def multiplied(symbol, values):
    return np.fft.ifft(symbol * np.fft.fft(values))


@cache
def fine_increments(noises):
    normal = np.random.default_rng(1).normal(size=(MEMBERS, FINE_STEPS, noises))
    return normal * np.sqrt(FINE_STEP)


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A key of SPACES, and Gauss's method with so many stages in time, or else an explicit scheme."""

    space: str
    stages: int | None
    area: bool
    explicit: type = Split

    def time(self):
        if self.stages is None:
            return self.explicit(area=self.area)
        return Gauss(self.stages, area=self.area)

    def __str__(self):
        return f"{self.space}, {self.time()}"


@dataclasses.dataclass(frozen=True)
class Row:
    """A problem up to t = 1. `reference` gives the first field at that time, from a grid."""

    model: msgen.Model
    initial: dict
    size: int
    reference: Callable
    step_counts: tuple


def nls(potential=0, speed=0, parameters=None):
    """i dψ = −(a ψₓₓ + |ψ|²ψ) dt + ψ potential − i ψₓ speed, where the last two hold the noises."""
    drift = (DISPERSION * psi.diff(x, 2) + sp.Abs(psi) ** 2 * psi) * dt
    equation = sp.Eq(sp.I * d(psi), -drift + psi * potential - sp.I * psi.diff(x) * speed)
    return msgen.Model.from_equations(equation, [psi], parameters or {})


def noiseless_nls(grid, start):
    def rate(_, values):
        return 1j * (multiplied(-DISPERSION * grid.kappa**2, values) + abs(values) ** 2 * values)

    return solve_ivp(rate, (0, 1), grid.sample(start), "DOP853", rtol=3e-14, atol=3e-14).y[:, -1]


def noisy_nls(grid, noises, potential, shift):
    """Strang's splitting on the fine steps. The two functions take the increments, one row for each noise.

    A kick in the middle of each step gives ∫W of the piecewise linear path, and the Brownian mean of ∫W².
    So the reference adds no bias of order 1 to a scheme of order 3/2.
    """
    values = grid.sample(PACKET)
    for increments in fine_increments(noises).transpose(1, 2, 0)[..., None]:
        half_step = np.exp(-0.5j * (DISPERSION * grid.kappa**2 * FINE_STEP + grid.kappa * shift(*increments)))
        values = multiplied(half_step, values)
        values = values * np.exp(1j * (abs(values) ** 2 * FINE_STEP - potential(*increments)))
        values = multiplied(half_step, values)
    return values


def no_noise(space):
    return Row(nls(), {psi: PACKET}, 7, lambda grid: noiseless_nls(grid, PACKET), (8, 16, 32))


def all_flows_commute(space):
    """The noises shift the noiseless solution and turn its phase.

    On a grid, a shift commutes with |ψ|²ψ only if the data are resolved. On cells that takes a plane wave.
    """
    start = PACKET if space == "fourier" else sp.exp(sp.I * x)
    size = 45 if space == "fourier" else 7

    def reference(grid):
        W1, W2 = fine_increments(2).sum(axis=1).T[..., None]
        return multiplied(np.exp(-1j * (W1 + grid.kappa * W2 / 4)), noiseless_nls(grid, start))

    return Row(nls(dW1, dW2 / 4), {psi: start}, size, reference, (16, 32, 64, 128))


def noises_commute(space, strength=1):
    """Two random potentials, which commute with each other and not with the dispersion."""

    def reference(grid):
        def potential(first, second):
            return strength * (np.cos(grid.x) * first + np.sin(2 * grid.x) * second / 2)

        return noisy_nls(grid, 2, potential, shift=lambda first, second: 0)

    model = nls(sigma * (sp.cos(x) * dW1 + sp.sin(2 * x) * dW2 / 2), parameters={sigma: strength})
    return Row(model, {psi: PACKET}, 7, reference, (32, 64, 128, 256))


def weak_noises_commute(space):
    return noises_commute(space, strength=0.2)


def noises_do_not_commute(space):
    """A random potential, and a random shift that moves it."""

    def reference(grid):
        return noisy_nls(
            grid,
            noises=2,
            potential=lambda first, second: np.cos(grid.x) * first / 2,
            shift=lambda first, second: second / 4,
        )

    return Row(nls(sp.cos(x) * dW1 / 2, dW2 / 4), {psi: PACKET}, 7, reference, (32, 64, 128, 256))


def one_noise_in_both_parts(space):
    """The same potential and shift, under one Brownian motion."""

    def reference(grid):
        return noisy_nls(grid, 1, potential=lambda step: np.cos(grid.x) * step, shift=lambda step: step / 2)

    return Row(nls(sp.cos(x) * dW, dW / 2), {psi: PACKET}, 7, reference, (16, 32, 64, 128))


def additive_noise_in_a_wave(space):
    """Sine-Gordon, beside leapfrog on the fine steps."""

    def reference(grid):
        values = np.sin(grid.x)
        velocity = 0
        for increments in fine_increments(1).swapaxes(0, 1):
            values = values + FINE_STEP / 2 * velocity
            force = multiplied(-(grid.kappa**2), values).real - np.sin(values)
            velocity = velocity + FINE_STEP * force + np.cos(grid.x) * increments
            values = values + FINE_STEP / 2 * velocity
        return values

    equation = sp.Eq(d(u.diff(t)), (u.diff(x, 2) - sp.sin(u)) * dt + sp.cos(x) * dW)
    model = msgen.Model.from_equations(equation, [u])
    return Row(model, {u: sp.sin(x), u.diff(t): 0}, 7, reference, (16, 32, 64, 128))


# The first cell of each row of the tables, and the problem that measures that row.
ROWS = {
    "None": [no_noise],
    "All the flows commute, as with constant transport": [all_flows_commute],
    "The noises commute with each other": [noises_commute],
    "They do not": [noises_do_not_commute],
    "None, or commutes with everything": [no_noise, all_flows_commute],
    "Commutes with the other noises": [noises_commute],
    "Additive, in the velocity of a wave": [additive_noise_in_a_wave],
    "One noise with terms in both parts": [one_noise_in_both_parts],
    "Does not commute with the other noises": [noises_do_not_commute],
}


@cache
def prepared(make_row, space):
    row = make_row(space)
    return row, row.reference(Grid(space, row.size))


@cache
def errors(make_row, scheme):
    """The root mean square error at each count of steps."""
    row, reference = prepared(make_row, scheme.space)
    solver = msgen.generate(row.model, SPACES[scheme.space], scheme.time())
    noises = len(row.model.noises)
    paths = {"increments": fine_increments(noises)} if noises else {}
    field, *_ = row.initial
    found = []
    for steps in row.step_counts:
        problem = msgen.Problem({x: (0, 2 * sp.pi)}, row.size, row.initial, t_end=1, dt=1 / steps)
        values = solver.run(problem, threads=1, **paths)[field.name].values[:, -1]
        found.append(np.sqrt(np.mean(abs(values - reference) ** 2)))
    return np.array(found)


def measured_order(make_row, scheme):
    row, _ = prepared(make_row, scheme.space)
    slope, _ = np.polyfit(np.log(row.step_counts), np.log(errors(make_row, scheme)), 1)
    return -slope


def error_with_area_over_error_without(make_row, space, stages):
    return errors(make_row, Scheme(space, stages, True)) / errors(make_row, Scheme(space, stages, False))


def read_table(page, heading):
    """The cells of the first table under a heading, by the label of the row and the head of the column."""
    section = (DOCS / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")[1]
    table = next(paragraph for paragraph in section.split("\n\n") if paragraph.lstrip().startswith("|"))
    lines = [[cell.strip(" `") for cell in line.strip("|").split("|")] for line in table.strip().splitlines()]
    head, _, *body = lines
    cells = {}
    for label, *texts in body:
        for column, text in zip(head[1:], texts, strict=True):
            cells[label, column] = text
    return cells


def schemes_of(column):
    """The schemes that the head of a column stands for. Gauss's methods take areas from two stages on."""
    area = column.endswith("area=True)")
    for explicit in (Split, Exponential):
        if column == repr(explicit(area)):
            return [Scheme("fourier", None, area, explicit)]
    assert column in ("Gauss(r)", "Gauss(r, area=True)"), f"No scheme is known as {column}."
    fewest = 2 if area else 1
    return [Scheme(space, stages, area) for space in SPACES for stages in STAGES[space] if stages >= fewest]


def stated_order(text, stages):
    """The order in a cell such as "3/2", "2r" or "1, with a smaller error"."""
    order = text.split(",")[0]
    if order.endswith("r"):
        return stages * int(order.removesuffix("r") or 1)
    return float(Fraction(order))


CELLS = read_table("schemes.md", "Strong orders") | read_table("split.md", "Orders")
CLAIMS = [
    pytest.param(label, scheme, text, id=f"{label}: {scheme}")
    for (label, column), text in CELLS.items()
    for scheme in schemes_of(column)
]


@pytest.mark.parametrize(("label", "scheme", "text"), CLAIMS)
def test_a_scheme_has_the_order_that_its_cell_states(label, scheme, text):
    for make_row in ROWS[label]:
        assert measured_order(make_row, scheme) == pytest.approx(stated_order(text, scheme.stages), abs=BAND)


def test_the_tables_hold_these_rows_and_no_remark_that_is_not_measured():
    assert {label for label, _ in CELLS} == set(ROWS)
    remarks = {cell: text.partition(", ")[2] for cell, text in CELLS.items() if "," in text}
    remark = "with a smaller error if r ≥ 3, or if the noise is weak or additive"
    commuting = "All the flows commute, as with constant transport"
    nonlinear = "or 2 if a noise is not linear"  # which tests/exponential measures
    assert remarks == {
        ("The noises commute with each other", "Gauss(r, area=True)"): remark,
        (commuting, "Exponential()"): nonlinear,
        (commuting, "Exponential(area=True)"): nonlinear,
    }


@pytest.mark.parametrize(
    ("make_row", "space", "stages"),
    [
        (noises_commute, "fourier", 3),
        (weak_noises_commute, "fourier", 2),
        (weak_noises_commute, "cells", 2),
        (additive_noise_in_a_wave, "fourier", 2),
    ],
)
def test_the_area_makes_the_error_smaller(make_row, space, stages):
    assert error_with_area_over_error_without(make_row, space, stages).max() < 1 / 2


def test_the_area_helps_the_exponential_scheme_with_a_weak_noise_and_not_with_a_strong_one():
    without, with_area = (Scheme("fourier", None, area, Exponential) for area in (False, True))
    assert (errors(weak_noises_commute, with_area) / errors(weak_noises_commute, without)).max() < 2 / 3
    assert (errors(noises_commute, with_area) / errors(noises_commute, without)).min() > 1


def test_with_two_stages_the_area_can_make_the_error_of_a_strong_noise_larger():
    assert error_with_area_over_error_without(noises_commute, "fourier", 2).min() > 1
