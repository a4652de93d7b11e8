"""The algebra by itself, against SymPy's own derivatives and against numbers."""

import numpy as np
import pytest
import sympy as sp

from msgen.algebra.budget import spend, within
from msgen.algebra.calculus import Calculus, euler, substitute, total_derivative, variable
from msgen.algebra.jet import Jet, symbol
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.polynomial import poly
from msgen.algebra.primitive import primitive
from msgen.algebra.rules import Rules
from msgen.algebra.smoothness import is_singular
from msgen.algebra.zero import is_zero, vanishes

JET = Jet(3, 1)
CALCULUS, (x,), k = Calculus(JET), JET.x, WAVENUMBERS[0]
u, v, w = JET.z
u_x, u_xx, v_x = symbol(0, 0), symbol(0, 0, 0), symbol(1, 0)
PROFILES = {0: 2 + sp.sin(x), 1: sp.exp(sp.cos(x))}
DENSITIES = [x * u**3 * v_x, sp.sqrt(1 + u_x**2) / v, sp.atan(u * v_x) * u_xx, u**v + sp.log(u) * u_xx**2]


def along(f, profiles=PROFILES):
    """f as a function of x alone."""
    return f.xreplace({s: profiles[a].diff(x, len(J)) for s, (a, J) in JET.variables(f).items()})


@pytest.mark.parametrize("f", DENSITIES, ids=str)
def test_both_forms_of_the_total_derivative_are_the_derivative_along_a_profile(f):
    expected = float(along(f).diff(x).subs(x, 0.3))
    for slope in (total_derivative(f, JET, 0), total_derivative(poly(f), JET, 0).expr()):
        assert float(along(slope).subs(x, 0.3)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("f", DENSITIES[1:], ids=str)
def test_both_forms_of_the_euler_operator_give_the_change_of_the_integral(f):
    points, change, size = np.arange(512) * np.pi / 256, sp.cos(x + 1), sp.Rational(1, 10**5)

    def integral(e):
        return sp.lambdify(x, e)(points).mean()

    moved = [integral(along(f, {**PROFILES, 0: PROFILES[0] + s * change})) for s in (size, -size)]
    for varied in (euler(f, JET, 0), euler(poly(f), JET, 0).expr()):
        assert integral(along(varied) * change) == pytest.approx((moved[0] - moved[1]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        (sp.Abs(u), False),
        (u * sp.sign(u), False),
        (sp.Piecewise((u**2, u > 1), (1, True)), False),
        (sp.Piecewise((u**2, sp.Abs(u) < 1), (2 * sp.Abs(u) - 1, True)), False),
        (sp.Piecewise((u, u**2 < 1), (1, True)), True),
        (u / sp.sqrt(u**2 + v**2), False),
        (sp.sqrt(u * v), False),
        (sp.tanh(1 / sp.cosh(u)), False),
        (sp.Piecewise((u**2, u > 1), (0, True)), True),
        (sp.Abs(u) / u, True),
        (sp.tanh(1 / u), True),
        (sp.atan2(u, v), True),
        (sp.polylog(3, u), True),
    ],
    ids=str,
)
def test_a_jump_leaves_a_mark_in_the_derivative(f, jumps):
    assert any(map(is_singular, total_derivative(poly(f), JET, 0).generators())) == jumps


def test_the_zero_test_proves_refutes_or_gives_up():
    assert vanishes(poly(sp.cosh(u) ** 2 - sp.sinh(u) ** 2 - 1)) is True
    assert vanishes(poly(1 / (1 + u) + u / (1 + u) - 1)) is True
    assert vanishes(poly(sp.sqrt(u**2) - u)) is False
    assert vanishes(poly(sp.sin(u) * sp.exp(-(10**3) * (1 + v**2)))) is False
    assert vanishes(poly(sp.sign(sp.Max(u - 100, 0) - sp.Max(u - 200, 0)) ** 2 - 1)) is not True
    assert vanishes(poly(sp.gamma(u + 1) - u * sp.gamma(u))) is not False
    assert is_zero((u + sp.I * v) * (u - sp.I * v) - u**2 - v**2) and not is_zero(sp.I * u)


def test_a_multiplier_is_judged_on_whole_fields():
    def smooth(f):
        return Multiplier(1 / (1 + k**2), f)

    assert vanishes(poly(smooth(u - u_xx) - u)) is not False
    assert vanishes(poly(smooth(u + u_xx) - u)) is False
    assert vanishes(poly(smooth(u * v) - u * smooth(v))) is False
    assert vanishes(poly(2 * smooth(sp.cos(x)) - sp.cos(x))) is not False


def test_rules_apply_to_derivatives_and_find_what_follows():
    rules = Rules(CALCULUS, [poly(v - u_x), poly(w - v_x + u**2)], preferred=[1, 2])
    assert rules.reduce(variable(2, 0)).expr() == symbol(0, 0, 0, 0) - 2 * u * u_x
    assert rules.implies(poly(w + u**2 - u_xx)) and not rules.implies(poly(w - u_xx))
    formulas = Rules(CALCULUS, [poly(v - v_x - u), poly(w - u * v)], preferred=[1, 2], implicit=False)
    assert list(formulas.explicit) == [2] and len(formulas.unsolved) == 1
    assert substitute(v_x * w, JET, {1: u**2}) == 2 * u * u_x * w


def test_a_primitive_gives_back_its_rate_and_a_winding_has_none():
    rate = total_derivative(poly(x * sp.exp(u) * v + u_x / v), JET, 0) + poly(sp.cos(x))
    flux, source = primitive(CALCULUS, rate, [])
    assert vanishes(CALCULUS.divergence(flux) + source - rate) and source.expr() == sp.cos(x)
    assert primitive(CALCULUS, poly((u * v_x - v * u_x) / (u**2 + v**2)), []) is None


def test_work_inside_a_limit_counts_against_the_one_around_it():
    def twice():
        return [within(10, lambda: spend(6) or "done") for _ in range(2)]

    assert within(20, twice) == ["done", "done"]
    assert within(8, twice) == ["done", None]
