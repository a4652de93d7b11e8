"""Derived matrices against matrices that are written out by hand from the paper's equations."""

import pickle

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from sympy.calculus.euler import euler_equations

import msgen
from msgen import InputError, Model, d, dt, dW, t, x, y, z

p, q, v, w = msgen.fields("p q v w")
kappa, eps, lam = sp.symbols("kappa epsilon lambda")


def same(a, b):
    return (sp.Matrix([a]) - sp.Matrix([b])).expand().is_zero_matrix


def skew(size, entries):
    matrix = sp.zeros(size)
    for (a, b), value in entries.items():
        matrix[a, b], matrix[b, a] = value, -value
    return matrix


def sides(equations):
    return [equation.lhs - equation.rhs for equation in equations]


@pytest.mark.parametrize("noise", ["transport", "dispersion"])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_nls_has_the_papers_matrices(n, noise):
    X, xi = (x, y, z)[:n], sp.symbols(f"xi:{n}")
    p, q = msgen.fields("p q", X)
    v, w = (msgen.fields([f"{name}{j}" for j in range(n)], X) for name in "vw")
    dispersion = sum(
        v[j] * p.diff(X[j]) + w[j] * q.diff(X[j]) - (v[j] ** 2 + w[j] ** 2) / 2 for j in range(n)
    )
    transport = sum(xi[j] * p * q.diff(X[j]) for j in range(n))
    action = p * d(q) + (dispersion + kappa * (p**2 + q**2) ** 2 / 2) * dt
    action += (transport if noise == "transport" else eps * dispersion) * dW
    model = Model(action, [p, q, *v, *w], dict.fromkeys([kappa, eps, *xi], 0.1))

    size = 2 + 2 * n
    assert (model.fields, model.coords, model.noises) == ((p, q, *v, *w), X, (dW,))
    assert skew(size, {(0, 1): 1}) == model.M
    for j in range(n):
        K = skew(size, {(0, 2 + j): -1, (1, 2 + n + j): -1})
        assert model.K[j] == K
        assert model.K_tilde[0][j] == (skew(size, {(0, 1): xi[j]}) if noise == "transport" else eps * K)
    density, slopes = p**2 + q**2, sum(f**2 for f in (*v, *w))
    assert same(model.H, -(kappa * density**2 - slopes) / 2)
    assert same(model.grad_H, sp.Matrix([-2 * kappa * density * p, -2 * kappa * density * q, *v, *w]))
    block = -2 * kappa * sp.Matrix([[3 * p**2 + q**2, 2 * p * q], [2 * p * q, p**2 + 3 * q**2]])
    assert same(model.hess_H, sp.diag(block, sp.eye(2 * n)))
    scale = 0 if noise == "transport" else eps
    assert same(model.H_tilde[0], scale * slopes / 2)
    assert same(model.grad_H_tilde[0], scale * sp.Matrix([0, 0, *v, *w]))
    assert same(model.hess_H_tilde[0], scale * sp.diag(0, 0, sp.eye(2 * n)))
    expected = [f.diff(X[j]) - slope[j] for f, slope in ((p, v), (q, w)) for j in range(n)]
    assert sides(model.constraints) == expected
    assert not model._structure.inconsistencies


@pytest.mark.parametrize("n", [1, 2, 3])
def test_epdiff_has_the_papers_matrices_and_equations(n):
    X, xi, N = (x, y, z)[:n], sp.symbols(f"xi:{n}"), range(n)
    u, l, pi = (msgen.fields([f"{name}{i}" for i in N], X) for name in ("u", "l", "pi"))
    w = [msgen.fields([f"w{i}{j}" for j in N], X) for i in N]
    pairs = [(i, j) for i in N for j in N]
    L = sum(f**2 for f in u) / 2 + lam**2 * sum(w[i][j] * (u[i].diff(X[j]) - w[i][j] / 2) for i, j in pairs)
    advected = [d(l[k]) + sum((u[j] * dt + xi[j] * dW) * l[k].diff(X[j]) for j in N) for k in N]
    action = L * dt + sum(pi[k] * advected[k] for k in N)
    model = Model(action, [u, l, pi, w], dict.fromkeys([lam, *xi], 1))

    size = 3 * n + n**2
    assert skew(size, {(n + k, 2 * n + k): -1 for k in N}) == model.M
    for j in N:
        entries = {(j, n + k): pi[k] for k in N} | {(n + k, 2 * n + k): -u[j] for k in N}
        entries |= {(i, 3 * n + n * i + j): -(lam**2) for i in N}
        assert model.K[j] == skew(size, entries)
        assert model.K_tilde[0][j] == skew(size, {(n + k, 2 * n + k): -xi[j] for k in N})
    assert same(model.hess_H, sp.diag(-sp.eye(n), sp.zeros(2 * n), lam**2 * sp.eye(n**2)))
    expected = [
        *((u[i] + sum(pi[k] * l[k].diff(X[i]) - lam**2 * w[i][k].diff(X[k]) for k in N)) * dt for i in N),
        *(-d(pi[k]) - sum((pi[k] * (u[j] * dt + xi[j] * dW)).diff(X[j]) for j in N) for k in N),
        *advected,
        *(lam**2 * (u[i].diff(X[j]) - w[i][j]) * dt for i, j in pairs),
    ]
    assert same(sp.Matrix(sides(model.equations)), sp.Matrix(expected))
    assert len(model.constraints) == n + n**2


FACTORS = [1, p, q, v, p * q, v**2, sp.sin(q), x * p, sp.exp(t) * v, sp.cos(x * t) * q]


@given(st.lists(st.sampled_from(FACTORS), min_size=6, max_size=6))
def test_equations_are_sympys_euler_lagrange_equations(c):
    L = p * q.diff(t) + c[0] * v.diff(t) + c[1] * p.diff(x) + c[2] * v.diff(x) + c[3] * c[4] + v**4
    rate = sp.Function("rate")(t)
    noise = c[5] * q.diff(x) + c[4] * p
    model = Model(L * dt + noise * dW, [p, q, v])
    for field, ours in zip((p, q, v), sides(model.equations), strict=True):
        (theirs,) = euler_equations(L + rate * noise + kappa * field**2 / 2, field, [t, x])
        ours = ours.replace(d, lambda f: f.diff(t)).xreplace({dt: 1, dW: rate})
        assert same(ours, theirs.lhs - kappa * field)


@pytest.mark.parametrize(
    "term",
    [p * q.diff(t) * dt, -q * d(p), d(p * q) / 2 + (p * d(q) - q * d(p)) / 2, p * sp.Derivative(q, t) * dt],
)
def test_spellings_of_one_time_term_agree(term):
    assert skew(2, {(0, 1): 1}) == Model(term - p**2 * dt, [p, q]).M


def test_constraints_come_from_the_null_space_and_not_from_zero_rows():
    model = Model((p + 2 * v) * d(q) - (p**2 + v**2 + q**2) / 2 * dt, [p, q, v])
    assert all(any(row) for row in model.M.tolist())
    assert sides(model.constraints) == [2 * p - v]


def test_dispersion_noise_without_its_hamiltonian_names_the_rows():
    slopes = v * p.diff(x) + w * q.diff(x)
    action = p * d(q) + (slopes - (v**2 + w**2) / 2) * dt + eps * slopes * dW
    model = Model(action, [p, q, v, w], {eps: 0.1})
    first, second = model._structure.inconsistencies
    assert "row of v" in first and "row of w" in second
    with pytest.raises(InputError, match="row of v"):
        msgen.generate(model)


def test_a_noise_row_may_follow_from_several_constraints():
    a, b = p.diff(x) - v, q.diff(x) - w
    action = p * d(q) + (v * p.diff(x) + w * q.diff(x) - (v**2 + w**2) / 2) * dt
    assert not Model(action + (a * b - p.diff(x) * q.diff(x)) * dW, [p, q, v, w])._structure.inconsistencies
    assert Model(action + v * w * dW, [p, q, v, w])._structure.inconsistencies


def test_a_constraint_may_stand_in_a_noise_alone():
    structure = Model(p * d(q) + (v * p.diff(x) - v**2 / 2) * dW, [p, q, v])._structure
    assert structure.constraint_parts == (1,) and not structure.inconsistencies


def test_the_equation_one_equals_zero_is_not_lost():
    (message,) = Model(p * d(q) + v * dt, [p, q, v])._structure.inconsistencies
    assert "row of v" in message and "1 = 0" in message


def test_a_state_dependent_M_derives_but_has_no_solver():
    model = Model(sp.cos(p) * d(q) + (v * p.diff(x) - v**2 / 2) * dt, [p, q, v])
    assert skew(3, {(0, 1): -sp.sin(p)}) == model.M
    with pytest.raises(InputError, match="M depends on the fields"):
        msgen.generate(model)


def test_noises_are_in_natural_order():
    d10, d2, dB = msgen.wiener("W10 W2 B")
    model = Model(p * d(q) + p * d10 + q * d2 + p * q * dB, [p, q])
    assert model.noises == (dB, d2, d10)
    assert model.H_tilde == (-p * q, -q, -p)
    assert msgen.wiener("W") == dW != sp.Symbol("dW", real=True)


def test_modes_stay_out_of_the_derivation():
    def structure(count):
        dB = msgen.wiener("B", modes=[eps * sp.cos(k * x) for k in range(1, count + 1)])
        return Model(p * d(q) + p * q.diff(x) * dB, [p, q], {eps: 1})._structure

    one, many = structure(1), structure(256)
    assert one.parts == many.parts and many.noises[0].channels == 256
    assert many.noises[0].modes[9] == many.parameters[0].symbol * sp.cos(10 * many.jet.x[0])
    assert pickle.loads(pickle.dumps(many)) == many


def test_the_equations_of_transport_by_modes_hold_the_slope_of_the_noise():
    (dB,) = msgen.wiener("B", modes=[sp.sin(x)])
    equation = sides(Model(p * d(q) + p * q.diff(x) * dB, [p, q]).equations)[1]
    assert same(equation, -d(p) - p.diff(x) * dB - p * sp.Derivative(dB, x))


def test_a_constraint_cannot_depend_on_the_slopes_of_the_modes():
    dB = msgen.wiener("B", modes=[sp.sin(x), sp.cos(x)])
    assert not Model(p * d(q) + (v * p.diff(x) - v**2 / 2) * dB, [p, q, v])._structure.inconsistencies
    (message,) = Model(p * d(q) - (p * v.diff(x) + v**2 / 2) * dB, [p, q, v])._structure.inconsistencies
    assert "row of v" in message and "modes" in message
