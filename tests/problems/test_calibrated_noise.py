"""Runs with slopes of noises, vector modes and modes from data, against a plain solver on the same path."""

import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from periodic import Box, draw, integrate
from sympy import cos, exp, sin

import msgen
from msgen import InputError, Model, Problem, d, dt, x, y

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")

(u,) = msgen.fields("u")
(q,) = msgen.fields("q", (x, y))
TURN = (0, 2 * sp.pi)
STEP = 0.01
STEPS = 20
LINE = Box(45)
ON_A_LINE = Problem({x: TURN}, 45, {u: 1 + sin(x) / 2}, STEPS * STEP, STEP)
SHAPES = [exp(sin(x)) / 40, cos(2 * x) / 30, sin(x) / 20]
SCHEME = (msgen.Fourier(), msgen.Gauss(2))


def values_of(formulas, *points):
    symbols = (x, y)[: len(points)]
    return np.array([sp.lambdify(symbols, formula)(*points) + 0 * points[0] for formula in formulas])


def as_data(formulas, points):
    return xr.DataArray(values_of(formulas, points), dims=("mode", "x"), coords={"x": points})


def stirred(modes, ito=False):
    """A conserved noise, and slopes of two orders that no flux can take."""
    dB = msgen.wiener("B", modes=modes)
    equation = d(u) - u.diff(x, 2) * dt / 10 - (u * dB).diff(x) - u * dB.diff(x, 2) - dB.diff(x)
    return Model.from_equations(equation, [u], ito=ito)


def plainly_stirred(increments, ito):
    shapes = values_of(SHAPES, *LINE.x)

    def linear(field):
        return LINE.D(field * shapes) + field * LINE.D(shapes, 2)

    def rate(time, field, drive):
        kicks = linear(field) + LINE.D(shapes)
        return LINE.D(field, 2) / 10 + drive @ kicks - ito * linear(kicks).sum(axis=0) / 2

    return integrate(rate, 1 + np.sin(LINE.x[0]) / 2, STEP, increments[0])


OWN_GRIDS = {
    "periodic": 2 * np.pi * np.arange(32) / 32,
    "with both ends, descending": np.linspace(np.pi, -np.pi, 38),
    "uneven": 2 * np.pi * np.linspace(0, 1, 300) ** 1.1,
}


@pytest.mark.parametrize("grid", ["formulas", *OWN_GRIDS])
def test_slopes_of_modes_agree_with_a_plain_solver(grid):
    modes = SHAPES if grid == "formulas" else as_data(SHAPES, OWN_GRIDS[grid])
    increments = draw(STEPS, STEP, 3)
    result = msgen.generate(stirred(modes), *SCHEME).run(ON_A_LINE, increments=increments)
    assert list(result.noise.values) == ["B[0]", "B[1]", "B[2]"]
    assert abs(result.u.values[0, -1] - plainly_stirred(increments, False)).max() < 1e-7


def test_itos_correction_sums_over_modes_from_data():
    increments = draw(STEPS, STEP, 3)
    solver = msgen.generate(stirred(as_data(SHAPES, OWN_GRIDS["periodic"]), ito=True), *SCHEME)
    final = solver.run(ON_A_LINE, increments=increments).u.values[0, -1]
    assert abs(final - plainly_stirred(increments, True)).max() < 1e-7
    assert abs(final - plainly_stirred(increments, False)).max() > 1e-4


def test_itos_correction_over_many_formulas_is_left_to_the_run():
    size = sp.Symbol("size", real=True)
    shapes = [size * exp(cos(x + j) / (j + 1)) for j in range(70)]
    model = Model.from_equations(
        d(u) - (u * msgen.wiener("B", modes=shapes)).diff(x), [u], {size: 1}, ito=True
    )
    assert sp.count_ops(model.action) + sp.count_ops(model.forces[u]) < 100 and model.conserves(u)
    increments = draw(STEPS, STEP, 70)
    table = values_of([shape.subs(size, 0.01) for shape in shapes], *LINE.x)

    def rate(time, field, drive):
        kicks = LINE.D(field * table)
        return drive @ kicks - LINE.D(kicks * table).sum(axis=0) / 2

    result = msgen.generate(model, *SCHEME).run(
        replace(ON_A_LINE, parameters={size: 0.01}), increments=increments
    )
    expected = integrate(rate, 1 + np.sin(LINE.x[0]) / 2, STEP, increments[0])
    assert abs(result.u.values[0, -1] - expected).max() < 1e-8


def test_a_store_knows_its_modes_by_their_values(tmp_path):
    data = as_data(SHAPES, OWN_GRIDS["periodic"])
    options = {"seed": 1, "out": tmp_path / "run.zarr", "resume": True}
    first = msgen.generate(stirred(data), *SCHEME).run(ON_A_LINE, **options).load()
    again = msgen.generate(stirred(data.copy()), *SCHEME).run(ON_A_LINE, **options)
    assert np.array_equal(first.u, again.u)
    with pytest.raises(msgen.MsgenError, match="modes"):
        msgen.generate(stirred(data * [[1], [1], [1.001]]), *SCHEME).run(ON_A_LINE, **options)


def test_data_must_cover_the_box_or_have_its_period():
    solver = msgen.generate(stirred(as_data(SHAPES, OWN_GRIDS["periodic"])), *SCHEME)
    with pytest.raises(InputError, match=r"repeat with the period 6.28.*assign_coords"):
        solver.run(replace(ON_A_LINE, domain={x: (0, 10)}))


def test_many_vector_modes_from_data_agree_with_a_plain_solver():
    """A table this long is summed for several steps at once, which the saves must not disturb."""
    box = Box(21, 21)
    streams = [exp(cos(a * x + b * y + a) / 4) / 60 for a in range(-2, 3) for b in range(1, 3) for _ in "abc"]
    streams = [stream.subs(x, x + j) for j, stream in enumerate(streams)]
    vectors = np.stack([values_of([s.diff(y) for s in streams], *box.x), values_of(streams, *box.x)], axis=1)
    points = box.x[0][:, 0]
    data = xr.DataArray(vectors, dims=("mode", "component", "x", "y"), coords={"x": points, "y": points})
    xi = msgen.wiener("Z", modes=data.transpose("y", "component", "x", "mode"))
    model = Model.from_equations(d(q) + xi[0] * q.diff(x) + xi[1] * q.diff(y), [q])
    solver = msgen.generate(model, time=msgen.Exponential())
    problem = Problem({x: TURN, y: TURN}, 21, {q: sin(x) * cos(y)}, 40 * STEP, STEP)
    increments = draw(40, STEP, len(streams))

    def rate(time, field, drive):
        velocity = np.tensordot(drive, vectors, 1)
        return -velocity[0] * box.D(field) - velocity[1] * box.D(field, direction=1)

    expected = integrate(rate, np.sin(box.x[0]) * np.cos(box.x[1]), STEP, increments[0])
    finals = [solver.run(problem, increments=increments, save_every=n).q.values[0, -1] for n in (40, 5)]
    assert abs(finals[0] - expected).max() < 1e-7
    assert np.array_equal(*finals)


def test_a_written_solver_takes_the_slopes_of_modes(tmp_path):
    solver = msgen.generate(stirred(SHAPES), *SCHEME)
    written = runpy.run_path(str(solver.write(tmp_path)))
    shapes = values_of(SHAPES, *LINE.x)
    modes = [LINE.D(shapes, name.count("x")) if "x" in name else shapes for name in written["NOISES"]]
    assert len(modes) > 1
    initial = np.zeros((len(written["COMPONENTS"]), 45))
    initial[0] = 1 + np.sin(LINE.x[0]) / 2
    increments = draw(STEPS, STEP, len(SHAPES))
    states = solver._kernel.module.solve(initial, increments, [(0, 2 * np.pi)], STEP, modes=modes)
    assert abs(states[0, -1, 0] - plainly_stirred(increments, False)).max() < 1e-7


def test_a_written_solver_takes_vector_modes():
    xi = msgen.wiener("Z", modes=[(1, 2), (0, 1)])
    model = Model.from_equations(d(q) + xi[0] * q.diff(x) + xi[1] * q.diff(y), [q])
    written = msgen.generate(model, time=msgen.Exponential())._kernel.module
    X, Y = Box(9, 9).x
    initial = np.zeros((len(written.COMPONENTS), 9, 9))
    initial[0] = np.sin(X + Y)
    modes = [np.multiply.outer(component, np.ones_like(X)) for component in ([1, 0], [2, 1])]
    increments = draw(STEPS, STEP, 2) / 10
    states = written.solve(initial, increments, [(0, 2 * np.pi)] * 2, STEP, modes=modes)
    first, second = increments[0].sum(axis=0)
    assert abs(states[0, -1, 0] - np.sin(X + Y - 3 * first - second)).max() < 1e-6


def test_sums_left_to_runs_are_written_out_for_a_certificate_a_source_and_a_store(tmp_path, monkeypatch):
    def solver():
        dB = msgen.wiener("B", modes=[sin(k * x) / (9 * k**2) for k in range(1, 4)])
        return msgen.generate(Model.from_equations(d(u) - (u * dB).diff(x), [u], ito=True), msgen.Fourier())

    in_formulas = solver()
    store = tmp_path / "run.zarr"
    first = in_formulas.run(ON_A_LINE, seed=0, out=store).u.values
    monkeypatch.setattr("msgen.symbolic.inverse.ito._LONGEST_SUM", 0)
    with_tables = solver()
    assert "sum_B_B" in str(with_tables._model.forces)
    assert with_tables.source == in_formulas.source
    assert np.array_equal(with_tables.run(ON_A_LINE, seed=0, out=store, resume=True).u.values, first)
    with_tables._model.verify(certificate=tmp_path / "check.py")
    assert (
        subprocess.run([sys.executable, tmp_path / "check.py"], capture_output=True, check=False).returncode
        == 0
    )


def test_a_sum_over_modes_that_cancels_is_not_taken_for_a_rough_coefficient():
    """The pairs of sines and cosines make Σ σσₓ zero, so that Itô's correction is a plain diffusion."""
    shapes = [wave(k * x) / 10 for k in (1, 2) for wave in (cos, sin)]
    dB = msgen.wiener("B", modes=as_data(shapes, OWN_GRIDS["periodic"]))
    model = Model.from_equations(d(u) - u.diff(x) * dB, [u], ito=True)
    increments = np.zeros((1, STEPS, len(shapes)))
    result = msgen.generate(model, msgen.Fourier()).run(replace(ON_A_LINE, cells=15), increments=increments)
    expected = 1 + np.exp(0.01 * STEPS * STEP) * np.sin(result.x.values) / 2
    assert abs(result.u.values[0, -1] - expected).max() < 1e-9
