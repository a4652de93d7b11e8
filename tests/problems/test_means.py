"""Equations whose time derivative stands under a derivative in x, and the means that they forbid or drop."""

import warnings

import numpy as np
import pytest
import sympy as sp
from sympy import cos, pi, sin

import msgen
from msgen import Fourier, Gauss, Model, Problem, d, dt, dW, t, x, y
from msgen.runtime.setup import prepare

(u,) = msgen.fields("u")
(U,) = msgen.fields("U", (x, y))
OSTROVSKY = d(u.diff(x)) + ((u * u.diff(x) + u.diff(x, 3)).diff(x) - u) * dt
KP = (U.diff(t) + 6 * U * U.diff(x) + U.diff(x, 3)).diff(x) + 3 * U.diff(y, 2)
HUNTER_SAXTON = (u.diff(t) + u * u.diff(x)).diff(x) - u.diff(x) ** 2 / 2
(WAVY,) = msgen.wiener("B", modes=[sin(x), cos(2 * x)])
(RAISED,) = msgen.wiener("B", modes=[sin(x), cos(x) ** 2])


@pytest.mark.parametrize(
    ("equation", "field", "start", "cause"),
    [
        (OSTROVSKY, u, sin(x) / 2, None),
        (OSTROVSKY, u, 0.3 + sin(x) / 2, "initial data"),
        (OSTROVSKY + sin(t) * cos(x) * dt, u, sin(x) / 2, None),
        (OSTROVSKY + sin(t) * dt, u, sin(x) / 2, "source"),
        (OSTROVSKY + dW, u, sin(x) / 2, "noise W"),
        (OSTROVSKY + u.diff(x, 2) * dW, u, sin(x) / 2, None),
        (OSTROVSKY + WAVY, u, sin(x) / 2, None),
        (OSTROVSKY + RAISED, u, sin(x) / 2, "noise B"),
        (OSTROVSKY + RAISED.diff(x), u, sin(x) / 2, None),
        (HUNTER_SAXTON, u, sin(x) / 4, "the equation's derivative"),
        (HUNTER_SAXTON.diff(x), u, sin(x) / 4, None),
        (KP, U, 1 + sin(x), None),
        (KP, U, 1 + sin(x + y), None),
        (KP, U, sin(x) + cos(y) / 10, "initial data"),
    ],
)
def test_a_forbidden_mean_is_named_before_the_first_step(equation, field, start, cause):
    model = Model.from_equations(equation, [field])
    problem = Problem(dict.fromkeys(model.coords, (0, 2 * pi)), 16, {field: start}, 0.5, 0.01)
    said = prepare(model._evolution, Fourier(), problem, {}).warnings
    assert [notice.category for notice in said] == ([msgen.ConstraintWarning] if cause else [])
    assert all(cause in notice for notice in said)


def test_a_dropped_mean_is_named_and_the_remedy_keeps_it():
    """Hunter–Saxton's equation is Galilean, so a mean c carries the solution along at the speed c."""
    c = sp.Symbol("c", real=True)
    m = u.diff(x, 2)
    model = Model.from_equations(d(m) + ((c + u) * m.diff(x) + 2 * u.diff(x) * m) * dt, [u], {c: 0})
    solver = msgen.generate(model, Fourier(), Gauss(2))

    def run(start, mean):
        problem = Problem({x: (0, 2 * pi)}, 32, {u: start}, 0.5, 0.01, parameters={c: mean})
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = solver.run(problem)
        return result["u"].values[0, -1], any("is dropped" in str(warning.message) for warning in said)

    at_rest, is_dropped = run(0.3 + sin(x) / 4, 0)
    assert is_dropped
    carried, is_dropped = run(sin(x) / 4, pi / 8)
    assert not is_dropped
    np.testing.assert_allclose(carried, np.roll(at_rest, 1), atol=1e-7)
