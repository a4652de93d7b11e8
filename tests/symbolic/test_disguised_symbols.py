"""Symbols with complex powers or functions, or with a hidden parity, against NumPy's values on each wave."""

import numpy as np
import pytest
import sympy as sp
from scipy import special
from sympy import Abs, Eq, I, Piecewise, exp, gamma, log

import msgen
from msgen import InputError, Model, Problem, d, dt, multiplier, x
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.symbols import symbol_values
from msgen.symbolic.multipliers import real_operators

(u,) = msgen.fields("u")
(psi,) = msgen.fields("psi", complex=True)
a = sp.Symbol("a", positive=True)
b = sp.Symbol("b", real=True)
k, ky = WAVENUMBERS[:2]
BOX = {x: (0, 2 * sp.pi)}
K = np.array([0.3, -0.3, 2, -2, 11, -11])


def lindhard(k, log=log, modulus=Abs):
    return (1 + (1 - k**2) / (2 * k) * log(modulus((1 + k) / (1 - k)))) / 2


def tempered(k, a, gamma=gamma, i=I):
    return gamma(-a) * ((1 + i * k) ** a + (1 - i * k) ** a - 2)


# Each keeps a real field real. The second of a pair is its value for a = 1.5 and b = −0.5.
REAL_OPERATORS = {
    "weyl": (lambda k: (I * k) ** a, lambda k: (1j * k) ** 1.5),
    "root": (lambda k: sp.sqrt(I * k), lambda k: (1j * k) ** 0.5),
    "shifted": (lambda k: (1 + I * k) ** a - 1, lambda k: (1 + 1j * k) ** 1.5 - 1),
    "tempered": (lambda k: tempered(k, a), lambda k: tempered(k, 1.5, special.gamma, 1j)),
    "log": (lambda k: log(1 + I * k), lambda k: np.log(1 + 1j * k)),
    "across the cut": (lambda k: (b + I * k) ** a, lambda k: (-0.5 + 1j * k) ** 1.5),
    "exponent": (lambda k: a ** (I * k), lambda k: 1.5 ** (1j * k)),
    "quotient": (lambda k: log(1 + I * a * k) / (I * k), lambda k: np.log(1 + 1.5j * k) / (1j * k)),
    "gamma": (lambda k: gamma(a + I * k), lambda k: special.gamma(1.5 + 1j * k)),
    "bessel": (lambda k: sp.besselk(0, 1 + I * k), lambda k: special.kv(0, 1 + 1j * k)),
    "arctangent": (lambda k: sp.atan(a + I * k), lambda k: np.arctan(1.5 + 1j * k)),
    "modulus": (lambda k: Abs((1 + I * k) ** a), lambda k: (1 + k**2) ** 0.75),
    "hypergeometric": (lambda k: sp.hyper([1], [2], I * k), lambda k: np.expm1(1j * k) / (1j * k)),
    "lindhard": (lindhard, lambda k: lindhard(k, np.log, abs)),
    "scaled": (lambda k: lindhard(k / a), lambda k: lindhard(k / 1.5, np.log, abs)),
    "of the modulus": (lambda k: lindhard(Abs(k) / a), lambda k: lindhard(k / 1.5, np.log, abs)),
    "with a case": (
        lambda k: Piecewise((1, Eq(k, 0)), (lindhard(k), True)),
        lambda k: lindhard(k, np.log, abs),
    ),
    "bernoulli": (lambda k: k / (1 - exp(-k)) - k / 2, lambda k: k / np.tanh(k / 2) / 2),
}


def assert_waves_evolve(model, time, parameters, exact):
    """Compare the run from cos 2x with exp(t s(k)) on its two waves."""
    (field,) = {u, psi} & model.action.atoms(sp.core.function.AppliedUndef)
    problem = Problem(BOX, 9, {field: sp.cos(2 * x)}, t_end=0.1, dt=0.005, parameters=parameters)
    result = msgen.generate(model, msgen.Fourier(), time).run(problem, threads=1)
    waves = sum(np.exp(0.1 * exact(n) + 1j * n * result["x"].values) for n in (2.0, -2.0)) / 2
    assert result[field.name].values[0, -1] == pytest.approx(waves, abs=1e-8)


@pytest.mark.parametrize("name", REAL_OPERATORS)
def test_a_real_operator_is_recognised_and_has_its_values(name):
    symbol, exact = REAL_OPERATORS[name]
    operators = real_operators(symbol(k), 1, {a: 1.5, b: -0.5}, {a: a, b: b})
    assert all(unit == 1 for unit, _ in operators)
    values = sum(symbol_values(part, [K], {a: 1.5, b: -0.5}) for _, part in operators)
    assert values == pytest.approx(exact(K), rel=1e-10)


@pytest.mark.parametrize("name", REAL_OPERATORS)
def test_a_model_is_built_on_a_real_and_on_a_complex_field(name):
    L = multiplier(REAL_OPERATORS[name][0])
    assert Model.from_equations(Eq(d(u), L(u) * dt), [u], {a: 1.5, b: -0.5}).forces
    model = Model.from_equations(Eq(I * d(psi), L(psi) * dt), [psi], {a: 1.5, b: -0.5})
    is_even = np.allclose(REAL_OPERATORS[name][1](K).imag, 0)
    assert bool(model.forces) != is_even


@pytest.mark.parametrize(
    ("name", "field", "time"),
    [
        ("weyl", psi, msgen.Split()),
        ("weyl", u, msgen.Gauss(2)),
        ("tempered", u, msgen.Split()),
        ("log", psi, msgen.Gauss(2)),
        ("gamma", u, msgen.Split()),
        ("lindhard", u, msgen.Split()),
    ],
)
def test_a_run_follows_the_symbol(name, field, time):
    symbol, exact = REAL_OPERATORS[name]
    model = Model.from_equations(Eq(d(field), multiplier(symbol)(field) * dt), [field], {a: 1.5})
    assert_waves_evolve(model, time, {}, exact)


@pytest.mark.parametrize(
    "odd",
    [exp(-((k - 1000) ** 2)), sp.tanh(k - 1000), k / 10**30, Abs(k - 50) + Abs(k - 51) - Abs(2 * k - 101)],
)
def test_a_faint_or_distant_odd_part_is_not_dropped(odd):
    with pytest.raises(InputError):
        Model.from_equations(Eq(d(u), multiplier(sp.Lambda(k, lindhard(k) + odd))(u) * dt), [u])


def test_a_formula_that_sympy_rejects_is_refused():
    with pytest.raises(InputError, match="function failed"):
        multiplier(lambda k: sp.Max(1 + I, k))(u)


def test_a_complex_power_in_two_dimensions():
    operators = real_operators((b + I * (k + 2 * ky)) ** a, 2, {a: 1.5, b: 1}, {a: a, b: b})
    assert all(unit == 1 for unit, _ in operators)
    values = sum(symbol_values(part, [K, K[::-1]], {a: 1.5, b: -1}) for _, part in operators)
    assert values == pytest.approx((-1 + 1j * (K + 2 * K[::-1])) ** 1.5)


def test_a_limit_in_a_parameter_is_that_of_the_whole_symbol():
    L = multiplier(lambda k: 1 - b * k**2 * exp(b * k**2) * sp.expint(1, b * k**2))
    model = Model.from_equations(Eq(I * d(psi), L(psi) * dt), [psi], {b: 1})
    assert_waves_evolve(model, msgen.Split(), {b: 0}, lambda k: -1j)


def test_the_mean_takes_the_value_at_zero_before_the_limit_in_a_parameter():
    L = multiplier(lambda k: b**2 / (k**2 + b**2))
    model = Model.from_equations(Eq(d(u), -L(u) * dt), [u], {b: 1})
    problem = Problem(BOX, 9, {u: 1 + sp.cos(x)}, t_end=1, dt=0.5, parameters={b: 0})
    result = msgen.generate(model, msgen.Fourier(), msgen.Split()).run(problem, threads=1)
    assert result["u"].values[0, -1] == pytest.approx(np.exp(-1) + np.cos(result["x"].values))
