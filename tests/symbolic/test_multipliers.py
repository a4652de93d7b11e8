"""Fourier multipliers in actions. The derived force is compared with the gradient of the discrete action."""

import numpy as np
import pytest
import sympy as sp
from sympy import Abs, I, conjugate

import msgen
from msgen import InputError, Model, d, dt, multiplier, t, x, y
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.zero import is_zero
from msgen.symbolic.multipliers import real_operators
from msgen.symbolic.translate import from_user

p, q = msgen.fields("p q")
(psi,) = msgen.fields("psi", complex=True)
a = sp.Symbol("a", real=True)
HILBERT, SMOOTH = multiplier(lambda k: -I * sp.sign(k)), multiplier(lambda k: 1 / (1 + k**2))
POINTS = 63
K = np.fft.fftfreq(POINTS, 1 / POINTS)
X = 2 * np.pi * np.arange(POINTS) / POINTS


def sampled(e, values):
    """An expression in the user's symbols on a periodic grid, by plain NumPy."""
    if e in values:
        return values[e]
    if isinstance(e, Multiplier | sp.Derivative):
        nonlocal_ = isinstance(e, Multiplier)
        symbol = e.symbol if nonlocal_ else (I * WAVENUMBERS[0]) ** e.derivative_count
        weights = [complex(symbol.subs(WAVENUMBERS[0], int(k))) for k in K]
        return np.fft.ifft(weights * np.fft.fft(sampled(e.argument if nonlocal_ else e.expr, values)))
    if not e.args:
        return complex(e)
    dummies = [sp.Dummy() for _ in e.args]
    return sp.lambdify(dummies, e.func(*dummies))(*(sampled(argument, values) for argument in e.args))


@pytest.mark.parametrize(
    "H",
    [
        q * HILBERT(q.diff(x)) + p * HILBERT(q),
        q**2 * SMOOTH(q**2),
        q**2 * HILBERT(p * q),
        SMOOTH(q) * HILBERT(p),
        sp.cos(x) * q * SMOOTH(q),
        sp.cos(HILBERT(q)) + q * SMOOTH(q * HILBERT(q)),
    ],
    ids=str,
)
def test_the_force_is_the_gradient_of_the_hamiltonian(H):
    model = Model(p * d(q) - H * dt, [q, p])
    structure = model._structure
    assert all(node.argument.is_Symbol for node in structure.drift.force.atoms(Multiplier))
    values = {x: X, q: 0.3 + np.sin(X) / 2, p: np.cos(2 * X) / 3, dt: 1}
    values |= {field: sampled(definition, values) for field, definition in model.lift.items()}
    rows = [sampled((e.lhs - e.rhs).subs({d(p): 0, d(q): 0}), values) for e in model.equations]
    assert all(np.abs(row).max() < 1e-12 for row in rows[2:])
    change = np.exp(np.sin(X + 1))
    for field, row in zip((q, p), rows, strict=False):
        up, down = (sampled(H, values | {field: values[field] + h * change}).mean() for h in (1e-5, -1e-5))
        assert -np.mean(row * change) == pytest.approx((up - down) / 2e-5, abs=1e-8)


def test_a_symbol_without_parity_acts_on_a_complex_field():
    """k is −i∂ₓ, so a polynomial symbol leaves nothing nonlocal."""
    nonlocal_ = Model(
        I * conjugate(psi) * d(psi) - conjugate(psi) * multiplier(lambda k: k + k**2)(psi) * dt, [psi]
    )
    assert not nonlocal_._structure.nonlocal_
    assert nonlocal_.verify([I * d(psi) + (I * psi.diff(x) + psi.diff(x, 2)) * dt]).ok


@pytest.mark.parametrize(
    ("symbol", "at_zero"),
    [
        (lambda k: sp.sqrt(sp.tanh(a * k) / k), sp.sqrt(2)),
        (lambda k: k * sp.coth(a * k), sp.S.Half),
        (lambda k: 1 / k**2, 0),
        (lambda k: sp.log(Abs(k)), 0),
        (lambda k: -I / k, 0),
        (lambda k: Abs(k) ** -a, 0),
        (lambda k: Abs(k) ** (a - 2), 1),
    ],
)
def test_a_singular_symbol_takes_its_limit_or_zero(symbol, at_zero):
    k = WAVENUMBERS[0]
    ((unit, operator),) = real_operators(symbol(k), 1, {a: sp.Integer(2)})
    assert (unit * operator).subs(a, 2).subs(k, 0) == at_zero
    assert sp.simplify((unit * operator - symbol(k)).subs(k, -3)) == 0


def test_a_symbol_is_zero_on_a_plane_where_it_is_singular():
    kx, ky = WAVENUMBERS[:2]
    ((_, operator),) = real_operators(ky**2 / kx**2, 2, {})
    assert [operator.subs({kx: i, ky: j}) for i, j in ((0, 0), (0, 3), (2, 4))] == [0, 0, 4]


def test_the_algebra_does_not_forget_the_mean():
    structure = Model(p * d(q), [p, q])._structure
    assert is_zero(from_user(structure, HILBERT(q.diff(x)) - multiplier(Abs)(q)))
    assert not is_zero(from_user(structure, HILBERT(HILBERT(q)) + q))
    assert not is_zero(from_user(structure, multiplier(lambda k: 1 / k**2)(q.diff(x, 2)) + q))
    assert not is_zero(from_user(structure, HILBERT(p) * HILBERT(q) + p * q))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: multiplier(2), "takes a function"),
        (lambda: SMOOTH(sp.sin(x)), "applies to an expression in the fields"),
        (lambda: SMOOTH(msgen.fields("w", coords=(x, y))[0]), "lambda kx, ky"),
        (lambda: multiplier(lambda k: np.sqrt(k))(q), "SymPy's functions"),
        (lambda: multiplier(lambda k: k if k > 0 else -k)(q), "SymPy's functions"),
        (lambda: q * multiplier(lambda k: x * Abs(k))(q) * dt, "only wavenumbers and parameters"),
        (lambda: q * SMOOTH(q) * msgen.wiener("B", modes=[x]), "a noise for each mode"),
        (lambda: q.diff(t) * SMOOTH(q.diff(t)) * dt, r"p\*d\(q\) - H\*dt"),
        (lambda: q * multiplier(lambda k: I * Abs(k))(q) * dt, "imaginary part"),
    ],
)
def test_a_multiplier_that_cannot_be_used_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        Model(p * d(q) + term(), [p, q])


def test_a_constant_factor_does_not_hide_a_quotient_from_the_lift():
    smoothed = multiplier(lambda k: 1 / (1 + a * k**2))
    assert not Model.from_equations(d(q) + (smoothed(q.diff(x)) + q * q.diff(x)) * dt, [q], {a: 1}).forces
