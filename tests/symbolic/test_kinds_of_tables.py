"""The kinds of interpolation: their values and derivatives, the swings of a spline, and runs with each."""

import hashlib
import pickle
import runpy

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

import msgen
from msgen import DataWarning, InputError, Model, Problem, d, dt, t, tabulated, x, y, z
from msgen.algebra.evaluate import Values

pytestmark = pytest.mark.filterwarnings("error::msgen.MsgenWarning")
(u,) = msgen.fields("u")
UNEVEN = np.r_[0, np.logspace(-3, 2, 12)]
EVEN = np.linspace(0, 6, 31)


def random_table(dimension):
    """Uneven points, values between 0 and 1 of which many are at those bounds, and places to ask for."""
    rng = np.random.default_rng(dimension)
    axes = {
        s: np.cumsum(rng.uniform(0.01, 1, n)) for s, n in zip((x, y, z)[:dimension], (9, 2, 5), strict=False)
    }
    values = rng.normal(0.5, 1, [len(line) for line in axes.values()]).clip(0, 1)
    return axes, values, {s: rng.uniform(line[0], line[-1], 2000) for s, line in axes.items()}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_linear_table_agrees_with_scipy(dimension):
    axes, values, where = random_table(dimension)
    values = values + 1j * values[::-1]
    array = xr.DataArray(values, {s.name: line for s, line in axes.items()})
    expected = RegularGridInterpolator(list(axes.values()), values)(tuple(where.values()))
    np.testing.assert_allclose(Values(where)(tabulated(array, kind="linear")), expected, atol=1e-13)


def test_a_monotone_table_and_its_derivatives_agree_with_scipy():
    axes, values, where = random_table(1)
    V = tabulated(axes, values, kind="monotone")
    for order in range(3):
        expected = PchipInterpolator(axes[x], values)(where[x], nu=order)
        np.testing.assert_allclose(Values(where)(V.diff(x, order)), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_monotone_table_meets_its_data_stays_in_their_range_and_has_a_continuous_slope(dimension):
    axes, values, where = random_table(dimension)
    V = pickle.loads(pickle.dumps(tabulated(axes, values, kind="monotone")))
    mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    np.testing.assert_allclose(Values(mesh)(V), values, atol=1e-14)
    between = Values(where)(V)
    assert between.min() >= 0 and between.max() <= 1 + 1e-14
    for s, line in axes.items():
        knot = line[len(line) // 2] if len(line) > 2 else line.mean()
        below, above = (Values(where | {s: knot + offset})(V) for offset in (-1e-8, 1e-8))
        np.testing.assert_allclose(Values(where | {s: knot})(V.diff(s)), (above - below) / 2e-8, atol=1e-4)


def test_a_slope_that_jumps_is_the_mean_of_its_sides_whatever_the_round_off():
    V = tabulated({x: [0, 0.3, 1]}, [0, 0.3, -1.8], kind="linear")
    where = np.array([0, 0.2, 0.3, 0.1 + 0.2, 0.7 - 0.4, 0.4, 1])
    np.testing.assert_allclose(Values({x: where})(V.diff(x)), [1, 1, -1, -1, -1, -3, -3])


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 7, 20])
def test_a_spline_is_exact_for_a_polynomial_in_every_derivative(count):
    polynomial = (1 + x) ** min(count - 1, 5)
    points = np.linspace(0, 1, count)
    V = tabulated({x: points}, sp.lambdify(x, polynomial)(points))
    for order in range(9):
        expected = float(polynomial.diff(x, order).subs(x, 0.5))
        assert float(V.diff(x, order).subs(x, 0.5)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "highest", "remedy"),
    [("linear", 1, 'kind="monotone"'), ("monotone", 2, 'Use kind="spline"'), ("spline", 5, "Tabulate")],
)
def test_a_derivative_that_holds_deltas_is_refused(kind, highest, remedy):
    V = tabulated({x: EVEN}, np.sin(EVEN), kind=kind)
    assert abs(Values({x: EVEN})(V.diff(x, highest))).max() > 0.9
    with pytest.raises(InputError, match=f"delta functions.*{remedy}"):
        Values({x: 1.0})(V.diff(x, highest + 1))


def test_a_run_refuses_the_curvature_of_a_linear_table_and_no_proof_drops_it():
    def curvature(kind):
        V = tabulated({x: EVEN}, np.sin(EVEN), name="V", kind=kind)
        return Model.from_equations([sp.Eq(d(u), V.diff(x, 2) * u * dt)], [u])

    def run(kind):
        solver = msgen.generate(curvature(kind), msgen.Fourier(), msgen.Split())
        return solver.run(Problem({x: (0, 6)}, 4, {u: 1}, t_end=0.1, dt=0.1))

    assert not curvature("linear").conserves(u)
    with pytest.raises(InputError, match='V_xx is needed.*kind="spline"'):
        run("linear")
    result = run("spline")
    np.testing.assert_allclose(result["u"][0, -1], np.exp(-0.1 * np.sin(result["x"])), rtol=1e-3)


@pytest.mark.parametrize(
    ("axes", "values", "place"),
    [
        ({t: UNEVEN}, 1 / (1 + UNEVEN), "between t = 35.1119 and 100"),
        ({t: UNEVEN}, 1e9 + 1j / (1 + UNEVEN), "imaginary part.*between t = 35.1119 and 100"),
        ({x: [0, 1], y: UNEVEN}, np.outer([1, 2], 1 / (1 + UNEVEN)), "at x = 1, between y = 35.1119 and 100"),
        ({t: [0, 0.1, 10]}, [1, 0.9, 0], "between t = 0.1 and 10"),
        ({x: EVEN}, 1e-30 * (EVEN > 3.1), "between x = (2.8|3.2) and"),
    ],
)
def test_a_spline_that_leaves_its_data_says_where_and_the_other_kinds_cure_it(axes, values, place):
    with pytest.warns(DataWarning, match=f'{place}.*kind="monotone" or kind="linear"'):
        tabulated(axes, values)
    where = {s: np.linspace(line[0], line[-1], 999) for s, line in axes.items()}
    for kind in ("monotone", "linear"):
        between = abs(Values(where)(tabulated(axes, values, kind=kind)))
        assert between.max() <= np.abs(values).max() * (1 + 1e-12)


def test_well_sampled_data_raise_no_alarm():
    noise = np.random.default_rng(0).normal(size=31)
    logarithmic = np.geomspace(1e-3, 1e3, 60)
    cases = [
        (EVEN, np.sin(7.8 * EVEN + 0.8)),  # four points to a wavelength
        (EVEN, np.exp(-((EVEN - 3.1) ** 2) / 0.2)),
        (EVEN, np.tanh(4 * (EVEN - 3))),
        (EVEN, np.sin(EVEN) + 0.02 * noise),
        (EVEN, np.sin(EVEN) + 1e-16j * noise),
        (EVEN, 1 + 1e-16 * noise),
        (EVEN, 0 * EVEN),
        (logarithmic, 1 / (1 + logarithmic)),
    ]
    for points, values in cases:
        np.testing.assert_allclose(Values({x: points})(tabulated({x: points}, values)), values, atol=1e-12)


def test_an_unknown_kind_is_refused():
    with pytest.raises(InputError, match="'spline', 'monotone', 'linear', but got 'cubic'"):
        tabulated({x: EVEN}, EVEN, kind="cubic")


def driven(kind, points, values):
    model = Model.from_equations([sp.Eq(d(u), tabulated({t: points}, values, kind=kind) * dt)], [u])
    return msgen.generate(model, msgen.Fourier(), msgen.Split())


def test_runs_integrate_each_kind_and_a_store_knows_its_own(tmp_path):
    points = np.array([0, 0.1, 0.3, 1, 3, 10])
    values = 1 / (1 + points)
    problem = Problem({x: (0, 1)}, 4, {u: 0}, t_end=10, dt=0.01)
    areas = {
        "linear": np.trapezoid(values, points),
        "monotone": PchipInterpolator(points, values).integrate(0, 10),
    }
    for kind, area in areas.items():
        result = driven(kind, points, values).run(problem, out=tmp_path / f"{kind}.zarr")
        np.testing.assert_allclose(result["u"][0, -1], area, rtol=1e-5)
    driven("linear", points, values).run(problem, out=tmp_path / "linear.zarr", resume=True)
    with pytest.raises(InputError, match="These differ: table"):
        driven("monotone", points, values).run(problem, out=tmp_path / "linear.zarr", resume=True)


def test_a_spline_keeps_the_digest_that_released_stores_hold():
    released = hashlib.sha256(b"(31,)" + EVEN.tobytes() + (2 * EVEN).tobytes()).hexdigest()
    assert tabulated({x: EVEN}, 2 * EVEN).table.digest == released


def test_a_written_solver_is_the_same_for_every_kind_and_takes_the_table_as_a_function(tmp_path):
    solver = driven("linear", [0, 1, 2], [0, 1, 0])
    assert solver.source == driven("spline", EVEN, EVEN).source
    written = runpy.run_path(str(solver.write(tmp_path)))
    start = np.zeros((len(written["COMPONENTS"]), 4))
    ramp = [lambda times: np.interp(times, [0, 1, 2], [0, 1, 0])]
    states = written["solve"](start, np.zeros((1, 20, 0)), [(0, 1)], 0.1, tables=ramp)
    np.testing.assert_allclose(states[0, -1, 0], 1)
    np.testing.assert_allclose(solver.run(Problem({x: (0, 1)}, 4, {u: 0}, 2, 0.1))["u"][0, -1], 1)
