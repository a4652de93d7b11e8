"""What the arguments of a user's Python function receive, and the libraries in which it may be written."""

import math
from functools import cache, partial

import numpy as np
import pytest
import sympy as sp
from prepared import c, problem, setup_of, start, u, v, wave
from scipy.interpolate import CubicSpline

import msgen
from msgen import DataWarning, Dirichlet, Gauss, InputError, d, dt, dW, t, x, y, z

a, nu, r, s = sp.symbols("a nu r s", real=True)


@cache
def model(dimension):
    p, q = msgen.fields("p q", coords=(x, y, z)[:dimension])
    return msgen.Model(p * d(q) - (a * p**2 + nu * q**2) * dt + q * dW, [p, q], {a: 3, nu: 5})


def prepared(dimension, function, **options):
    """The start of a problem that begins at t = 2, on a box whose sides differ."""
    box = {coordinate: (i + 1, 2 * i + 2) for i, coordinate in enumerate((x, y, z)[:dimension])}
    given = problem({"p": function, "q": 0}, 3, box, t_start=2, t_end=3, **options)
    return setup_of(model(dimension), given)


def initial(dimension, function, **options):
    return prepared(dimension, function, **options).inputs.initial[0]


def about_arguments(setup):
    return [text for text in setup.warnings if text.category is DataWarning and "contradict" not in text]


def shifted(x, shift, y):
    return x + shift * y


@pytest.mark.parametrize(
    ("dimension", "function", "meaning"),
    [
        (1, lambda r: r**2, x**2),
        (1, lambda r, a: a * r, 3 * x),
        (1, lambda t, x, W: t * x + W, 2 * x),
        (1, lambda x=0, width=4: width * x, 4 * x),
        (1, lambda x, y=7: x * y, 7 * x),
        (1, lambda: 4, 4),
        (1, np.sin, sp.sin(x)),
        (1, math.log, sp.log(x)),
        (1, sp.erf, sp.erf(x)),
        (1, np.ones_like, 1),  # its argument is called a
        (1, CubicSpline([0, 1, 2], [0, 1, 4]), x**2),  # it has an argument nu
        (1, partial(np.hypot, 2), sp.sqrt(4 + x**2)),
        (1, lambda x, a: a * sp.exp(x), 3 * sp.exp(x)),
        (1, lambda x, a: a * math.exp(x), 3 * sp.exp(x)),
        (2, lambda x, a: a * x, 3 * x),
        (2, lambda a, y: a * y, 3 * y),
        (2, lambda y: y, y),
        (2, lambda x, t: t * x, 2 * x),
        (2, lambda x, width=4: width * x, 4 * x),
        (2, lambda x, a=3, y=0: a * x + y, 3 * x + y),
        (2, lambda *, y, nu, x: nu * x + y, 5 * x + y),
        (2, lambda y, x, /: x / y, x / y),
        (2, lambda r, s: r / s, x / y),
        (2, lambda r, s, a: a * r / s, 3 * x / y),
        (2, lambda x, y, **unused: x / y, x / y),
        (2, partial(shifted, shift=6), x + 6 * y),
        (2, partial(lambda x, y, a: a * x + y, y=1, a=8), 8 * x + 1),
        (2, np.arctan2, sp.atan2(x, y)),
        (2, np.vectorize(lambda y, a: max(y, a)), sp.Max(y, 3)),
        (2, sp.lambdify((x, a), a * x), 3 * x),
        (2, sp.Lambda((x, a), a * x), 3 * x),
        (2, sp.Lambda((r, s), r / s), x / y),
        (3, lambda x, a, nu: a * x + nu, 3 * x + 5),
        (3, lambda z, x: z / x, z / x),
        (3, lambda *xs: xs[0] + xs[1] / xs[2], x + y / z),
        (3, lambda x, *rest, a: a * x + rest[0] / rest[1], 3 * x + y / z),
        (3, lambda rng, z, a: a * z + 0 * rng.normal(), 3 * z),
    ],
)
def test_initial_data_receive_what_they_mean(dimension, function, meaning):
    setup = prepared(dimension, function)
    np.testing.assert_allclose(setup.inputs.initial[0], initial(dimension, meaning), atol=1e-14)
    assert not about_arguments(setup)


@pytest.mark.parametrize(
    ("dimension", "function", "message"),
    [
        (1, lambda a: a, "may mean the problem's a, or x"),
        (1, lambda t: t, "may mean the problem's t, or x"),
        (1, lambda width=2: width, "names none of its variables"),
        (1, lambda x, *, width: x, "symbol width, which has no value"),
        (1, np.hypot, "function of 1 coordinate"),
        (2, lambda a, nu: a, "may mean the problem's a, nu, or x, y"),
        (2, lambda r: r, "not clear what it should receive as r"),
        (2, lambda r, a: r, "not clear what it should receive as r"),
        (2, np.sin, "function of 2 coordinates"),
        (2, lambda y, r: r, "out of their order"),
        (3, lambda z, *rest: z, "out of their order"),
        (1, lambda x: a * x, "take each symbol that it needs as an argument"),
        (1, lambda x: np.sin(sp.pi * x), "no SymPy value into a function of NumPy"),
        (1, lambda x, rng: sp.sin(x) * rng.normal(), "use NumPy's functions"),
    ],
)
def test_what_is_ambiguous_or_cannot_be_called_is_refused(dimension, function, message):
    with pytest.raises(InputError, match=message):
        prepared(dimension, function)


@pytest.mark.parametrize(
    ("function", "meaning", "doubt"),
    [
        (lambda x, a=1: a * x, x, "keeps its own default a = 1"),
        (lambda x, t=0: t + x, x, "keeps its own default t = 0"),
        (lambda x, r: r * x, x * y, "r, which is no parameter, so it receives y"),
    ],
)
def test_a_function_that_may_be_misread_gets_a_warning(function, meaning, doubt):
    setup = prepared(2, function)
    np.testing.assert_allclose(setup.inputs.initial[0], initial(2, meaning))
    (message,) = about_arguments(setup)
    assert doubt in message


def test_a_keyword_only_argument_takes_each_value_of_a_parameter_of_the_problem_alone():
    setup = prepared(2, lambda x, *, amp: amp * x, parameters={"amp": [2, 7]})
    starts = setup.of([0, 1], [(0, 0), (0, 1)]).inputs.initial[:, 0]
    np.testing.assert_allclose(starts, [initial(2, 2 * x), initial(2, 7 * x)])


@pytest.mark.parametrize(
    "exact",
    [
        lambda x, t=0: np.sin(x + t),
        lambda x, *, t, c: c * math.sin(x + t),
        lambda W, t, x: sp.sin(x + t) + W,
        partial(lambda k, x, t: np.sin(k * x + t), 1),
        sp.Lambda((x, t), sp.sin(x + t)),
    ],
)
def test_an_exact_solution_receives_what_it_names(exact):
    given = problem({u: sp.sin(x + 2), v: 0}, 8, exact={u: exact}, t_start=2, t_end=3)
    assert start(wave(), given)[1].error < 1e-14


@pytest.mark.parametrize("exact", [lambda *args: 0, lambda r, s: 0, np.hypot])
def test_an_exact_solution_without_names_is_refused(exact):
    with pytest.raises(InputError, match="Name its arguments, as in `lambda t, x:"):
        setup_of(wave(), problem({u: 0, v: 0}, exact={u: exact}))


def between_ends(function, **options):
    given = problem({u: 0, v: 0}, 8, {x: (1, 2)}, boundary=Dirichlet({u: function}), **options)
    return setup_of(wave(), given, Gauss(1))


def right_end(setup):
    return setup.inputs.dirichlet[1][2](np.array([0.5]))[0]


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (np.sin, math.sin(0.5)),
        (math.sin, math.sin(0.5)),
        (lambda time: sp.exp(time), math.exp(0.5)),
        (lambda x, t: x + t, 2.5),
        (lambda t, *, c: c * t, 2),
        (sp.Lambda((c, t), c * t), 2),
    ],
)
def test_a_boundary_value_receives_the_time_the_end_and_the_parameters(function, value):
    setup = between_ends(function, parameters={c: 4})
    assert right_end(setup) == pytest.approx(value)
    assert not about_arguments(setup)


def test_the_sole_argument_of_a_boundary_value_is_the_time_and_a_misleading_name_gets_a_warning():
    setup = between_ends(lambda x: x)
    assert right_end(setup) == 0.5
    (message,) = about_arguments(setup)
    assert "its argument x receives t" in message


def test_members_whose_boundary_values_differ_do_not_share_a_stepper():
    setup = between_ends(lambda t, drive: drive * t, parameters={"drive": [2, 2, 6]})
    assert setup.together([0, 1, 2]) == 2
    assert right_end(setup.of([2], [(0, 2)])) == 3


@pytest.mark.parametrize(
    ("spectrum", "with_numpy"),
    [
        (lambda k: sp.exp(-2 * k**2), lambda k: np.exp(-2 * k**2)),
        (lambda k, ell=2: math.exp(-ell * k**2), lambda k: np.exp(-2 * k**2)),
        (lambda *, k: 1 / math.cosh(k), lambda k: 1 / np.cosh(k)),
        (lambda k: math.pow(k, -2), lambda k: k**-2),
        (lambda k: 0 if k == 0 else sp.exp(-k), lambda k: np.exp(-k) * (k > 0)),
        (
            lambda k: sp.Piecewise((1, k < 0.5), (sp.pi / k**4, True)),
            lambda k: np.where(k < 0.5, 1, np.pi / k**4),
        ),
        (sp.sech, lambda k: 1 / np.cosh(k)),
    ],
)
def test_a_spectrum_may_be_written_with_any_library(spectrum, with_numpy):
    modes, expected = (
        msgen.fourier_modes({x: (-10, 10)}, spectrum=f, count=9) for f in (spectrum, with_numpy)
    )
    assert [float(mode.subs(x, 1)) for mode in modes] == pytest.approx(
        [float(e.subs(x, 1)) for e in expected]
    )


@pytest.mark.parametrize(
    ("spectrum", "message"),
    [
        (lambda k: sp.exp(-a * k), "with no symbols"),
        (lambda k: np.exp(sp.pi) / k, "one of them alone"),
        (lambda k: math.exp(k), "OverflowError"),
        (lambda kx, ky: kx, "lambda k:"),
    ],
)
def test_a_spectrum_that_cannot_be_called_is_refused(spectrum, message):
    with pytest.raises(InputError, match=message):
        msgen.fourier_modes({x: (-10, 10)}, spectrum=spectrum, count=9)
