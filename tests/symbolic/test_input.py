"""Names and expressions as people write them, each checked by the value that a solver computes.

For the action p dq − H(q) dt, q stands still and p = −t H′(q), which every scheme gets exactly.
"""

import math

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import InputError, Model, Problem, d, dt, dW, t, x

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(outgrown|finest scales|No constraint determines|raise SystemExit)"
)

p, q, u = msgen.fields("p q u")
k, n = sp.symbols("k n")
VALUES = np.round(2 * np.sin(np.arange(16) * np.pi / 8), 3)  # with two exact zeros


def run(model, initial, space=None, **options):
    problem = Problem({x: (0, 1)}, len(VALUES), initial, t_end=1, dt=0.5, **options)
    solver = msgen.generate(model, space=space or msgen.Fourier())
    return solver.run(problem, seed=0).isel(member=0, time=-1)


def safe(values):
    return np.where(values == 0, 1, values)


# H(q), and H′ written separately in NumPy.
EXPRESSIONS = {
    "Abs cubed": (lambda q: sp.Abs(q) ** 3, lambda q: 3 * q * abs(q)),
    "Abs to a parameter": (lambda q: sp.Abs(q) ** k, lambda q: 2.5 * np.sign(q) * abs(q) ** 1.5),
    "Abs to a float": (
        lambda q: sp.Abs(q) ** (math.pi),
        lambda q: math.pi * np.sign(q) * abs(q) ** (math.pi - 1),
    ),
    "Abs of a function": (lambda q: sp.Abs(sp.log(q + 2.2)), lambda q: np.sign(q + 1.2) / (q + 2.2)),
    "sign": (lambda q: sp.sign(q) * q**2, lambda q: 2 * abs(q)),
    "sech": (sp.sech, lambda q: -np.tanh(q) / np.cosh(q)),
    "Max": (lambda q: sp.Max(q, 0) ** 2 + sp.Min(q, 1, q**2 + 5), lambda q: 2 * np.maximum(q, 0) + (q < 1)),
    "Heaviside": (lambda q: sp.Heaviside(q - 0.5) * (q - 0.5) ** 2, lambda q: np.maximum(2 * q - 1, 0)),
    "idle branch divides by zero": (
        lambda q: sp.Piecewise((1 / q, sp.Abs(q) > 0.5), (q, True)),
        lambda q: np.where(abs(q) > 0.5, -1 / safe(q) ** 2, 1),
    ),
    "no default branch": (
        lambda q: sp.Piecewise((q**2, q < 0), (q**3, q < 10)),
        lambda q: np.where(q < 0, 2 * q, 3 * q**2),
    ),
    "sinc": (sp.sinc, lambda q: (np.cos(q) - np.sinc(q / np.pi)) / safe(q)),
    "huge integer": (lambda q: q**21 / sp.factorial(21), lambda q: q**20 / float(math.factorial(20))),
    "Derivative": (lambda q: sp.Derivative(q**3, q), lambda q: 6 * q),
    "Sum": (lambda q: sp.Sum(q**n, (n, 1, 3)), lambda q: 1 + 2 * q + 3 * q**2),
    "Integral": (lambda q: sp.Integral(sp.cos(n), (n, 0, q)), np.cos),
    "0.1 + 0.2": (lambda q: (0.1 + 0.2) * q, lambda q: 0.1 + 0.2 + 0 * q),
}


SWITCHES = {name: sp.Symbol(f"c{index}") for index, name in enumerate(EXPRESSIONS)}


@pytest.fixture(scope="module")
def switched():
    """One solver for all the expressions, each behind a parameter that is 0 by default."""
    H = sum(SWITCHES[name] * H(q) for name, (H, _) in EXPRESSIONS.items())
    model = Model(p * d(q) - H * dt, [p, q], dict.fromkeys(SWITCHES.values(), 0) | {k: 2.5})
    return msgen.generate(model, space=msgen.Fourier())


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_has_its_value(switched, name):
    expected = EXPRESSIONS[name][1](VALUES)
    scale = 1 / abs(expected).max()
    problem = Problem({x: (0, 1)}, 16, {p: 0, q: VALUES}, t_end=1, dt=0.5, parameters={SWITCHES[name]: scale})
    np.testing.assert_allclose(-switched.run(problem).p[0, -1], scale * expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("number", [0.1 + 0.2, 1 / 3, 1e-300, 6.02e23, np.float64(0.7), np.float32(0.1)])
def test_a_float_keeps_every_bit(number):
    assert float(Model(p * d(q) - sp.Float(float(number)) * q * dt, [p, q]).grad_H[1]) == float(number)


@pytest.mark.parametrize("space", [msgen.Fourier(), msgen.Gauss(1)])
def test_an_odd_power_of_a_modulus_is_solved_where_the_field_is_zero(space):
    (psi,) = msgen.fields("psi", complex=True)
    model = Model(sp.I * sp.conjugate(psi) * d(psi) - sp.Abs(psi) ** 3 * dt / 100, [psi])
    expected = VALUES * np.exp(-0.015j * abs(VALUES))
    np.testing.assert_allclose(run(model, {psi: VALUES}, space).psi, expected, atol=1e-4)


def test_an_unevaluated_derivative_of_a_product_is_carried_out():
    lazy = Model(p * sp.Derivative(q, t) * dt + p * sp.Derivative(sp.sin(x) * q**2, x) * dt, [p, q])
    eager = Model(p * d(q) + p * (sp.sin(x) * q**2).diff(x) * dt, [p, q])
    assert [
        sp.expand(a.lhs - a.rhs - b.lhs + b.rhs) for a, b in zip(lazy.equations, eager.equations, strict=True)
    ] == [0, 0]


def test_an_unused_field_is_pointed_out_and_harms_nothing():
    with pytest.warns(msgen.ModelWarning, match="field u is not in the action"):
        model = Model(p * d(q) - q**2 * dt, [p, q, u])
    np.testing.assert_allclose(run(model, {p: 0, q: VALUES}).p, -2 * VALUES, atol=1e-13)


def test_a_function_that_cannot_be_compiled_derives_and_is_named_by_generate():
    model = Model(p * d(q) - sp.besselj(0, q) * dt, [p, q])
    assert sp.simplify(model.grad_H[1] + sp.besselj(1, q)) == 0
    with pytest.raises(InputError, match="besselj"):
        msgen.generate(model)


def test_awkward_names_keep_their_values():
    names = ["lambda", "lambda_", r"\sigma", "ξ", "x0", "np", "E", "I", "_z0", "_p0", "dt", "x", "a b"]
    hostile = '"""\nraise SystemExit("ran")\n"""'
    symbols = [*map(sp.Symbol, [*names, hostile]), k, sp.Symbol("k", positive=True), sp.Dummy("k")]
    values = np.linspace(0.1, 0.9, len(symbols))
    momentum, position = msgen.fields([hostile, "time"])
    H = sum(symbol * sp.sin((n + 1) * position) for n, symbol in enumerate(symbols))
    parameters = dict(zip(symbols, values, strict=True))
    model = Model(momentum * d(position) - H * dt, [momentum, position], parameters, name=hostile)
    assert "SystemExit" not in msgen.generate(model, space=msgen.Fourier()).source
    assert sp.expand(model.H - H) == 0

    values[-2] = 5.0
    result = run(model, {momentum: 0, position: VALUES}, parameters={symbols[-2]: 5.0})
    expected = -sum(value * (n + 1) * np.cos((n + 1) * VALUES) for n, value in enumerate(values))
    assert any(np.shape(a) == VALUES.shape and np.allclose(a, expected) for a in result.data_vars.values())


def test_two_fields_of_one_name_stay_apart():
    twin = sp.Function("q")(t, x)
    model = Model(twin * d(q) - q**2 * dt, [twin, q])
    result = run(model, {twin: 0, q: VALUES})
    np.testing.assert_allclose(result.q, -2 * VALUES, atol=1e-13)
    np.testing.assert_allclose(result.q_2, VALUES, atol=1e-13)


def test_the_users_own_coordinates_serve_throughout():
    tau, s = sp.symbols("tau s")
    f = sp.Function("f")(tau, s)
    model = Model((f.diff(tau) ** 2 - f.diff(s) ** 2) / 2 * dt, [f])
    start = {f: sp.sin(s), f.diff(tau): -sp.cos(s)}
    problem = Problem({s: (0, 2 * sp.pi)}, 8, start, t_end=1, dt=0.1, exact={f: sp.sin(s - tau)})
    assert model.coords == (s,)
    assert msgen.generate(model, space=msgen.Fourier(), time=msgen.Gauss(2)).run(problem).error.max() < 1e-6


def test_the_users_own_x_is_our_x():
    own = sp.Symbol("x")
    with pytest.warns(msgen.ModelWarning, match="another symbol named x"):
        slope = q.diff(own)
    theirs = Model(p * d(q) + sp.sin(own) * p * slope * dt + sp.Derivative(p * own, own) * q * dW, [p, q])
    ours = Model(p * d(q) + sp.sin(x) * p * q.diff(x) * dt + (p * x).diff(x) * q * dW, [p, q])
    assert theirs.equations == ours.equations


GOOD = p * d(q) - q**2 * dt


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GOOD + p * dW**2, [p, q]), r"dW\*\*2\*p\(t, x\) is not linear"),
        ((GOOD + d(p) * d(q), [p, q]), r"d\(p\(t, x\)\)\*d\(q\(t, x\)\) is not linear"),
        ((GOOD + sp.sin(p * dt), [p, q]), "sin.* is not linear"),
        ((GOOD + p**4, [p, q]), r"p\(t, x\)\*\*4 has no differential"),
        ((GOOD + k * p * dt, [p, q]), "symbol k has no value"),
        ((GOOD + k * p * dt, [p, q], {sp.Symbol("k", real=True): 1}), "same name but other assumptions"),
        ((GOOD + p * sp.Symbol("dW"), [p, q]), "from msgen import dW"),
        ((GOOD + u * dt, [p, q]), r"u\(t, x\) is not one of the fields"),
        ((GOOD + sp.Function("V")(q) * dt, [p, q]), r"V\(q\(t, x\)\) is not one of the fields"),
        ((GOOD + q.subs(x, 0) * p * dt, [p, q]), r"q\(t, 0\) is not one of the fields"),
        ((GOOD + sp.Integral(q, x) * p * dt, [p, q]), "only local terms"),
        ((GOOD + sp.oo * p * dt, [p, q]), "holds oo"),
        ((GOOD + p * dt / 0, [p, q]), "division by zero"),
        (("p*d(q)", [p, q]), "action must be one SymPy expression"),
        ((sp.Eq(d(p), q * dt), [p, q]), "action must be one SymPy expression"),
        ((x * dt, [p, q]), "none of the fields"),
        ((GOOD, []), "empty"),
        ((GOOD, {p, q}), "no order"),
        ((GOOD, "p q"), "not a field"),
        ((GOOD, [p, q, p]), "listed twice"),
        ((GOOD, [p, q, sp.Function("f")(x, t)]), "first argument of a field is time"),
        ((GOOD, [p, q, sp.Function("f")(x)]), "time and then on space"),
        ((GOOD, [p, q, sp.Function("f")(t, x, k)]), "different arguments"),
        ((GOOD, [p, q], [k]), "must map symbols to values"),
        ((GOOD, [p, q], {x: 1}), "x is a coordinate"),
        ((GOOD, [p, q], {k: float("nan")}), "finite real number"),
        ((GOOD, [p, q], {k: 1j}), "finite real number"),
        ((GOOD, [p, q], {k: "1"}), "value of k"),
        ((GOOD, [p, q], {sp.Symbol("a", positive=True): -1}), "declared positive"),
        ((GOOD + p * msgen.wiener("B", modes=[sp.sin(t)]), [p, q]), r"mode sin\(t\)"),
        ((GOOD + p * msgen.wiener("B", modes=[sp.exp(sp.I * x)]), [p, q]), "real function"),
        ((GOOD + p * msgen.wiener("B", modes=[k]), [p, q]), "symbol k has no value"),
        ((GOOD + p * msgen.wiener("W", modes=[x]) + q * dW, [p, q]), "both named W"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Model(*arguments)


@pytest.mark.parametrize(
    "call",
    [
        lambda: msgen.fields(""),
        lambda: msgen.fields("u u"),
        lambda: msgen.fields("u", coords=(t, x)),
        lambda: msgen.fields("u", coords="x"),
        lambda: msgen.wiener(3),
        lambda: msgen.wiener("t"),
        lambda: msgen.wiener("W", modes=[]),
        lambda: msgen.wiener("W", modes=["cos(x)"]),
        lambda: msgen.wiener("W", modes=[np.cos]),
        lambda: Model(GOOD, [p, q], densities={"mass": sp.I * p}),
    ],
)
def test_bad_notation_is_refused(call):
    with pytest.raises(InputError):
        call()


def nested(function, depth):
    expression = q
    for _ in range(depth):
        expression = function(expression)
    return expression


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(GOOD, [p, q, *msgen.fields([f"f{n}" for n in range(63)])]), "limit is 64"),
        (lambda: Model(GOOD + p * sum(msgen.wiener([f"W{n}" for n in range(65)])), [p, q]), "limit is 64"),
        (lambda: Model(GOOD + q.diff(x, 9) * p * dt, [p, q]), "limit is 8"),
        (lambda: Model(GOOD + q**1000 * dt, [p, q]), "beyond 200"),
        (lambda: Model(GOOD + (p + q + x + t + 1) ** 100 * dt, [p, q]), "20,000 terms"),
        (lambda: Model(GOOD + nested(sp.Function("f"), 70) * dt, [p, q]), "60 levels"),
        (lambda: Model(GOOD + nested(lambda e: sp.Function("f")(e, e), 14) * dt, [p, q]), "50,000"),
    ],
)
def test_limits_are_stated(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_delta_function_is_not_dropped_in_silence():
    with pytest.warns(msgen.ModelWarning, match=r"Heaviside\(x\) multiplies a derivative by x"):
        Model(GOOD + sp.Heaviside(x) * q.diff(x) * dt, [p, q])


def test_a_plain_function_is_not_taken_for_a_complex_field():
    f = sp.Function("f")(t, x)
    with pytest.raises(InputError, match="complex=True"):
        Model(sp.I * sp.conjugate(f) * d(f) - sp.Abs(f) ** 4 * dt, [f])
    assert f**2 == Model(p * d(f) - f * sp.conjugate(f) * dt, [p, f]).H


def test_a_bad_term_in_a_complex_field_is_named_as_it_was_written():
    (wave,) = msgen.fields("psi", complex=True)
    free = sp.I * sp.conjugate(wave) * d(wave) - sp.Abs(wave.diff(x)) ** 2 * dt
    for term in (sp.I * sp.Abs(wave) ** 4 * dt, sp.Abs(wave) ** 2, sp.Abs(wave) ** 2 * dt * dW):
        with pytest.raises(InputError) as error:
            msgen.Model(free + term, [wave])
        assert str(term) in str(error.value)


def test_a_quantity_with_units_is_refused_by_name():
    from sympy.physics.units import speed_of_light

    with pytest.raises(InputError, match="speed_of_light is a .*Write a plain number"):
        Model(p * d(q) - speed_of_light * q**2 * dt, [p, q])


def test_deeply_nested_functions_are_refused_at_once():
    nested = [q]
    for _ in range(25):
        nested.append(sp.sin(nested[-1] + q))
    with pytest.raises(InputError, match="nested more than 12 deep"):
        Model(p * d(q) - nested[25] * dt, [p, q])
    assert nested[12] == Model(p * d(q) - nested[12] * dt, [p, q]).H


@pytest.mark.parametrize("delta", [sp.DiracDelta(x - 0.5), sp.Derivative(sp.Heaviside(x - 0.5), x)])
def test_a_delta_in_an_action_is_never_zero(delta):
    model = Model(p * d(q) - delta * q**2 * dt, [p, q])
    assert model.grad_H[1].has(sp.DiracDelta)
    with pytest.raises(InputError, match="DiracDelta"):
        msgen.generate(model)


def test_a_hamiltonian_that_jumps_with_a_field_gets_a_warning():
    with pytest.warns(msgen.ModelWarning, match="may jump as a field changes"):
        Model(p * d(q) - sp.Heaviside(q) * dt, [p, q])


def test_a_noise_with_modes_has_a_slope():
    dB = msgen.wiener("B", modes=[sp.sin(x)])
    moved = Model(p * d(q) - (p * q).diff(x) * dB, [p, q])
    for term in (
        p * q * dB.diff(x),
        p * q * sp.Derivative(dB, x),
        (p * q * dB).diff(x) - (p * q).diff(x) * dB,
    ):
        assert Model(p * d(q) + term, [p, q]).equations == moved.equations
    assert dW.diff(x) == dB.diff(t) == 0


def test_white_noise_varies_in_every_direction():
    (noise,) = Model(p * d(q) + q * msgen.wiener("B", modes="white"), [p, q])._structure.noises
    assert noise.white
    assert noise.differential.diff(x) != 0
    with pytest.raises(InputError, match='or "white"'):
        msgen.wiener("B", modes="pink")
