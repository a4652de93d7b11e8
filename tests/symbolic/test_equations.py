"""From equations to an action and forces. SymPy's own Euler operator is the judge."""

import random

import pytest
import sympy as sp
from sympy import Abs, Eq, I, conjugate, cos, sin

import msgen
from msgen import InputError, Model, d, dt, dW, multiplier, t, x, y

u, v, n = msgen.fields("u v n")
psi, chi = msgen.fields("psi chi", complex=True)
(U,) = msgen.fields("U", coords=(x, y))
a, g = sp.symbols("a g", real=True)
PARAMETERS = {a: 1.5, g: 0.1}
dB, WHITE = msgen.wiener("B", modes=[1, sin(x)]), msgen.wiener("V", modes="white")
HILBERT, GAUSSIAN = multiplier(lambda k: -I * sp.sign(k)), multiplier(lambda k: sp.exp(-(k**2)))
RHO = Abs(psi) ** 2


def D(f, order=1):
    return f.diff(x, order)


def found(equations, fields, ito=False):
    return Model.from_equations(equations, fields, PARAMETERS, ito)


def same(first, second):
    return sp.expand(first - second) == 0


def test_the_action_is_the_one_in_the_textbook():
    model = found(Eq(I * d(psi), (-D(psi, 2) - 2 * RHO * psi) * dt + a * psi * dB), [psi])
    assert same(model.action, I * conjugate(psi) * d(psi) + (RHO**2 - Abs(D(psi)) ** 2) * dt - a * RHO * dB)
    model = found(Eq(d(u.diff(t)), (D(u, 2) - sin(u)) * dt + WHITE), [u])
    assert same(model.action, ((u.diff(t) ** 2 - D(u) ** 2) / 2 + cos(u)) * dt + u * WHITE)
    equations = [Eq(d(u), v * dt), Eq(d(v), a * D(u, 2) * dt)]
    assert same(found(equations, [u, v]).action, v * d(u) - (v**2 + a * D(u) ** 2) / 2 * dt)
    assert same(found(equations, [v, u]).action, -u * d(v) - (v**2 + a * D(u) ** 2) / 2 * dt)


HAMILTONIAN = {
    "saturating NLS": ([Eq(d(psi), I * (D(psi, 2) + psi / (1 + RHO) + Abs(psi) ** a * psi) * dt)], [psi]),
    "third order": ([Eq(d(psi), (D(psi, 3) + RHO * D(psi) + sp.exp(I * t)) * dt + D(psi) * dW)], [psi]),
    "unequal couplings": (
        [Eq(I * d(psi), a * Abs(chi) ** 2 * psi * dt), Eq(I * d(chi), (g * RHO * chi - D(chi, 2)) * dt)],
        [psi, chi],
    ),
    "Hartree": ([Eq(I * d(psi), (multiplier(lambda k: Abs(k) ** a)(psi) + GAUSSIAN(RHO) * psi) * dt)], [psi]),
    "Poisson": ([Eq(I * d(psi), (v * psi - D(psi, 2)) * dt), Eq(v - D(v, 2), RHO)], [psi, v]),
    "radial NLS": ([Eq(I * d(psi), (RHO * psi - D(psi, 2) - D(psi) / x) * dt)], [psi]),
    "string": ([Eq(u.diff(t, 2), D(sp.exp(D(u))) - D(u, 4))], [u]),
    "varying speed": ([Eq(u.diff(t, 2), (2 + sin(x)) * D(u, 2))], [u]),
    "varying mass": ([Eq((1 + u**2) * u.diff(t, 2) + u * u.diff(t) ** 2, D(u, 2))], [u]),
    "a slope with a name": ([Eq(d(u), v * dt), Eq(d(v), D(n) * (dt + dW)), Eq(n, D(u))], [u, v, n]),
    "KdV, noise with a mean": ([Eq(d(u), (1 - 6 * u * D(u) - D(u, 3)) * dt + dB + D(u) * dW)], [u]),
    "a group of terms": ([Eq(d(u), D(u * D(u, 2) + D(u) ** 2 / 2) * dt + D(u * dB))], [u]),
    "BBM": ([Eq(d(u) - d(D(u, 2)), -(1 + u) * D(u) * dt + dW)], [u]),
    "BBM, solved": ([Eq(d(u), -multiplier(lambda k: 1 / (1 + k**2))((1 + u) * D(u)) * dt + dW)], [u]),
    "BBM, transported": ([d(u - D(u, 2)) + D(u - D(u, 2)) * dW + u * D(u) * dt], [u]),
    "Schamel": ([Eq(d(u), -(Abs(u) ** a * D(u) + D(u, 3)) * dt)], [u]),
    "a step": ([Eq(I * d(psi), sp.Piecewise((psi / x, x > 1), (0, True)) * dt)], [psi]),
    "Camassa-Holm": ([Eq(d(n), -(u * D(n) + 2 * n * D(u)) * dt), Eq(n, u - D(u, 2))], [u, n]),
    "Benjamin-Ono": ([Eq(d(u), -(HILBERT(D(u, 2)) + u * D(u)) * dt)], [u]),
    "shallow water": ([Eq(d(n), -D(n * u) * dt), Eq(d(u), -(u * D(u) + a * D(n)) * dt)], [n, u]),
    "long and short waves": ([Eq(I * d(psi), n * psi * dt), Eq(d(n), D(RHO - D(n, 2)) * dt)], [psi, n]),
    "Zakharov-Kuznetsov": ([U.diff(t) + U * D(U) + D(D(U, 2) + U.diff(y, 2))], [U]),
    "Kadomtsev-Petviashvili": ([D(U.diff(t) + 6 * U * D(U) + D(U, 3)) + 3 * U.diff(y, 2)], [U]),
}


@pytest.mark.parametrize(("equations", "fields"), HAMILTONIAN.values(), ids=HAMILTONIAN)
def test_a_hamiltonian_equation_has_no_forces(equations, fields):
    model = found(equations, fields)
    assert model.forces == {}
    assert not model._structure.inconsistencies
    assert [field.user for field in model._structure.fields if not field.lifted] == fields


FORCED = {
    "Ginzburg-Landau": (
        Eq(d(psi), (psi + (1 + I * a) * D(psi, 2) - (g + I) * RHO * psi) * dt),
        I * (g * RHO * psi - psi - D(psi, 2)) * dt,
    ),
    "damped condensate": (Eq((I - g) * d(psi), (RHO * psi - D(psi, 2)) * dt), -g * d(psi)),
    "absorbing layer": (Eq(d(psi), (I * D(psi, 2) - x**2 * psi) * dt + a * dW), I * x**2 * psi * dt),
    "Langevin": (Eq(d(u.diff(t)), (D(u, 2) - u**3) * dt - g * d(u) + WHITE), -g * u.diff(t) * dt),
    "KdV-Burgers": (Eq(d(u), (g * D(u, 2) - u * D(u) - D(u, 3)) * dt + u * dW), g * D(u, 2) * dt + u * dW),
    "half a group": (Eq(d(u), D(u * D(u, 2) + D(u) ** 2 / 2 + a * D(u) ** 2) * dt), a * D(D(u) ** 2) * dt),
    "drift": (Eq(u.diff(t, 2), D(u, 2) + (2 + sin(x)) * D(u)), (2 + sin(x)) * D(u) * dt),
    "Allen-Cahn": (Eq(d(u), (D(u, 2) + u - u**3) * dt + dB), (D(u, 2) + u - u**3) * dt),
}


@pytest.mark.parametrize(("equation", "force"), FORCED.values(), ids=FORCED)
def test_exactly_the_rest_is_a_force(equation, force):
    field = psi if equation.has(psi) else u
    ((key, value),) = found(equation, [field]).forces.items()
    assert key == field
    assert same(value, force)


def test_an_equation_is_integrated_in_space_only_where_that_keeps_its_meaning():
    assert not found(D(u.diff(t) + u * D(u)) - u, [u]).forces
    assert not found(D(u.diff(t) + u * D(u)) - sin(u), [u])._structure.nonlocal_


def variation(H, field):
    """δH/δfield, by SymPy alone."""
    return sum((-1) ** k * H.diff(field.diff(x, k)).diff(x, k) for k in range(3))


@pytest.mark.parametrize("seed", range(12))
def test_the_equations_of_a_random_action_give_it_back(seed):
    draw, kind = random.Random(seed), seed % 4
    fields = [[u], [u], [u, v], [u, v]][kind]

    def density(terms, order):
        jets = [D(field, k) for field in fields for k in range(order + 1)]
        factors = [1, 1, a, 2 + cos(x), sin(fields[0])][: 4 + (kind != 3)]
        return sum(
            sp.Rational(draw.randint(1, 9), draw.choice([-2, 3]))
            * draw.choice(factors)
            * sp.Mul(*draw.choices(jets, k=draw.randint(1, 3)))
            for _ in range(terms)
        )

    H = (density(3, 1) + sum(D(field) ** 2 for field in fields)) * dt + density(2, 0) * dW
    field, force = u, None
    if kind == 0:
        left, right, damping = [d(u.diff(t))], [-variation(H, u)], [-g * u.diff(t)]
    elif kind == 1:
        left, right, damping = [d(u)], [D(variation(H, u))], [-g * u]
    elif kind == 2:
        left, right, damping = [d(v), d(u)], [-variation(H, u), variation(H, v)], [-g * v, 0]
    else:  # ψ = u + iv
        jets = {
            D(f, k): part(D(psi, k), evaluate=False) for f, part in ((u, sp.re), (v, sp.im)) for k in range(3)
        }
        gradient = (variation(H, u) + I * variation(H, v)).xreplace(jets)
        left, right, damping = [d(psi)], [-I * gradient], [-g * psi]
        field, fields, force = psi, [psi], I * g * psi

    equations = [Eq(dz, f) for dz, f in zip(left, right, strict=True)]
    model = found(equations, fields)
    assert model.forces == {}
    assert all(residual == 0 for _, residual in model._structure.origin.found.recovered)
    if kind in (0, 2):
        action = model.action.replace(d, lambda f: f.diff(t) * dt)
        in_time = action.diff(u.diff(t)).diff(t)
        assert same(variation(action, u) - in_time, (right[0] - left[0]).replace(d, lambda f: f.diff(t) * dt))

    damped = found([Eq(e.lhs, e.rhs + f * dt) for e, f in zip(equations, damping, strict=True)], fields)
    assert damped.action == model.action
    assert list(damped.forces) == [field]
    assert same(damped.forces[field], (force or damping[0]) * dt)


@pytest.mark.parametrize("name", ["nls_dispersion", "kdv", "camassa_holm", "gross_pitaevskii"])
def test_a_models_own_equations_come_back(name):
    model = msgen.load(name).model
    again = Model.from_equations(model.equations, model.fields, model.parameters)
    assert again.forces == {}
    assert (again.M, again.K, again.K_tilde) == (model.M, model.K, model.K_tilde)
    assert all(same(e.rhs, f.rhs) for e, f in zip(again.equations, model.equations, strict=True))


def test_ito_noise_is_converted():
    stratonovich = found(Eq(I * d(psi), -D(psi, 2) * dt + a * psi * dW), [psi])
    model = found(Eq(I * d(psi), -(D(psi, 2) + I * a**2 * psi / 2) * dt + a * psi * dW), [psi], ito=True)
    assert (model.action, model.forces) == (stratonovich.action, {})
    assert same(found(Eq(d(u), a * u * dW), [u], ito=True).forces[u], a * u * dW - a**2 * u / 2 * dt)
    assert same(found(Eq(d(u.diff(t)), u * WHITE), [u], ito=True).action.coeff(dt), u.diff(t) ** 2 / 2)
    friction = found(Eq(d(u.diff(t)), u.diff(t) * dW), [u], ito=True).forces[u]
    assert same(friction, u.diff(t) * (dW - dt / 2))


def test_ito_noise_is_summed_over_its_modes():
    correction = -sum(mode * D(mode * D(u)) for mode in dB.modes) / 2
    force = found(Eq(d(u), D(u) * dB), [u], ito=True).forces[u]
    assert sp.simplify(force - D(u) * dB - correction * dt) == 0

    modes = msgen.fourier_modes({x: (0, 7)}, length=1.3)
    variance = sum(float(mode.subs(x, 0.3)) ** 2 for mode in modes)
    equation = Eq(I * d(psi), -I * variance / 2 * psi * dt + psi * msgen.wiener("Q", modes=modes))
    assert found(equation, [psi], ito=True).forces == {}


@pytest.mark.parametrize(
    ("equations", "fields", "message"),
    [
        (Eq(d(u), D(u)), [u], r"term.*Derivative\(u.*has no differential"),
        (Eq(d(u), u * dW * dt), [u], "not linear in the differentials"),
        (Eq(d(u), v * dt), [u, v], "1 real equations for 2 real fields"),
        (Eq(d(u), v * dt), [u], "v.* is not one of the fields"),
        (Eq(d(u), u * dt), [u, v], "No equation holds the field v"),
        (Eq(d(u), I * D(u, 2) * dt), [u], "complex=True"),
        (Eq(u, D(u, 2)), [u], "nothing evolves"),
        (Eq(u.diff(t, 3), u), [u], "third order in time"),
        (Eq(u.diff(t) ** 2, u), [u], "not linear in the highest time derivative"),
        (Eq(sin(u.diff(t)), u), [u], "not linear in the highest time derivative"),
        (Eq(d(u), u.diff(t) * dW), [u], "Solve the equation for d"),
        (
            [Eq(d(u) + d(v), u * dt), Eq(d(u) + d(v), u * dt)],
            [u, v],
            "Equation number 2 follows from those before",
        ),
        (d(u) == u * dt, [u], "not with ==|must be a list"),
    ],
)
def test_an_equation_that_cannot_be_used_is_refused(equations, fields, message):
    with pytest.raises(InputError, match=message):
        found(equations, fields)


def test_white_noise_beside_a_slope_has_no_stratonovich_form():
    with pytest.raises(InputError, match=r"dV\*Derivative.*no correction at each point"):
        found(Eq(d(u), D(u, 2) * dt + D(u) * WHITE), [u], ito=True)


def test_a_wrong_action_is_caught_by_the_proof(monkeypatch):
    from msgen.symbolic.inverse import building

    monkeypatch.setattr(
        building, "lagrangian", lambda *arguments, right=building.lagrangian: right(*arguments) * 2
    )
    with pytest.raises(InputError, match="could not be proved"):
        found(Eq(u.diff(t, 2), D(u, 2)), [u])
