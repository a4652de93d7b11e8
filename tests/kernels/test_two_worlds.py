"""Generated functions are traced on lanes, and are also called on NumPy arrays while a stepper is set up."""

import dataclasses

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import d, dt, x
from msgen.codegen.printer import LIBRARY
from msgen.kernels.arrays import Work, aligned
from msgen.kernels.elementary import cos, exp, sin
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import compare, libm, maximum, minimum, sqrt, where
from msgen.kernels.tracing import compiled, loop


def of_library(name):
    return libm(name) if name in ("atan2", "pow") else lambda a, b: libm(name)(a)


def of_relation(relation):
    return lambda a, b: where(compare(a, relation, b), 1.0, 0.0)


PRIMITIVES = {
    "maximum": maximum,
    "minimum": minimum,
    "maximum with a number": lambda a, b: maximum(0, a),
    "sqrt": lambda a, b: sqrt(a),
    "arithmetic": lambda a, b: abs(-a) ** 3 - 2 / b + (1 - a) * b,
    "own sin": lambda a, b: sin(a),
    "own cos": lambda a, b: cos(a),
    "own exp": lambda a, b: exp(a),
    "where": lambda a, b: where(compare(a, ">", 0), sqrt(a), b),
    "and, or, not": lambda a, b: where(compare(a, ">", 0) & ~compare(b, "<", 1) | compare(a, "==", b), a, 7),
    "known condition": lambda a, b: where(compare(exp(0.0), ">", 0), a, b),
    "partly known condition": lambda a, b: where(compare(exp(0.0), ">", 0) & compare(a, "<", b), a, b),
    **{relation: of_relation(relation) for relation in ("<", "<=", ">", ">=", "==", "!=")},
    **{name: of_library(name) for name in LIBRARY.values()},
}
VALUES = [-2.0, -0.5, 0.0, 0.3, 1.0, 2.5, 800.0, np.nan]
A, B = (values.reshape(-1, LANES) for values in np.meshgrid(VALUES, VALUES))


@pytest.fixture(scope="module")
def traced():
    @compiled
    def apply(work):
        for i in loop(0, work.a.shape[0]):
            for row, primitive in enumerate(PRIMITIVES.values()):
                work.out[row, i] = primitive(work.a[i], work.b[i])

    work = Work(a=A, b=B, out=aligned(len(PRIMITIVES), *A.shape))
    apply(work)
    return dict(zip(PRIMITIVES, work.out, strict=True))


@pytest.mark.parametrize("name", PRIMITIVES)
def test_a_primitive_gives_the_same_on_lanes_on_arrays_and_on_numpys_numbers(name, traced):
    with np.errstate(all="ignore"):
        on_arrays = PRIMITIVES[name](A, B)
        one_by_one = [PRIMITIVES[name](a, b) for a, b in zip(A.flat, B.flat, strict=True)]
    np.testing.assert_allclose(on_arrays, traced[name], rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(one_by_one, traced[name].ravel(), rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("space", [msgen.Gauss(1), msgen.Fourier()])
def test_a_damping_rate_may_hold_branches_and_tables_of_a_parameter(space):
    (psi,) = msgen.fields("psi", complex=True)
    g = sp.Symbol("g", real=True)
    table = msgen.tabulated({g: np.linspace(-2, 2, 9)}, np.linspace(0, 0.4, 9))
    rate = sp.Max(g, 0) + sp.sign(g) / 10 + sp.Piecewise((sp.log(g), g > 1), (0, True)) + table
    action = sp.I * sp.conjugate(psi) * d(psi) - sp.Abs(psi.diff(x)) ** 2 * dt
    model = msgen.Model(action, [psi], {g: 0.1}, forces={psi: sp.I * rate * psi * dt})
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 16, {psi: sp.exp(sp.I * x)}, 1, 0.1)
    problem = dataclasses.replace(problem, parameters={g: [-0.5, 0.0, 0.3, 1.5]})
    ends = msgen.generate(model, space).run(problem)["psi"].values[:, -1]
    rates = np.array([0.05, 0.2, 0.63, 1.95 + np.log(1.5)])
    np.testing.assert_allclose(abs(ends), np.exp(-rates)[:, None] * np.ones(16), rtol=1e-12)


def test_a_table_of_a_parameter_may_scale_a_function_of_x():
    (u,) = msgen.fields("u")
    g = sp.Symbol("g", real=True)
    table = msgen.tabulated({g: np.linspace(0, 2, 9)}, np.linspace(0, 6, 9))
    model = msgen.Model((u.diff(msgen.t) ** 2 / 2 + table * sp.cos(x) * u) * dt, [u], {g: 1})
    problem = msgen.Problem({x: (0, 2 * sp.pi)}, 9, {u: 0, u.diff(msgen.t): 0}, 1, 0.5)
    result = msgen.generate(model, msgen.Fourier()).run(problem)
    np.testing.assert_allclose(result["u"].values[0, -1], 1.5 * np.cos(result["x"].values), atol=1e-12)
