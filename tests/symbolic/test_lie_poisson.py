"""Typed equations with a Lie–Poisson bracket: what is found, what is refused, and what is proved of it."""

import json
import subprocess
import sys
from functools import cache

import pytest
import sympy as sp
from sympy import Eq, Matrix, cos, sin

import msgen
from msgen import Model, d, dt, dW, x, y
from msgen.algebra.calculus import variable
from msgen.algebra.jet import Jet
from msgen.algebra.polynomial import ONE
from msgen.laws.casimirs import Casimir, is_casimir
from msgen.report.bracket import describe
from msgen.report.derivation import render
from msgen.symbolic.poisson.brackets import Block, Bracket, Diffeomorphisms, Jacobian

u, v, m, h = msgen.fields("u v m h")
q, psi, b, q2, psi2 = msgen.fields("q psi b q2 psi2", (x, y))
spin = Matrix(msgen.fields("m1 m2 m3"))
body = Matrix(msgen.fields("p1 p2 p3", coords=()))
a, nu = sp.symbols("a nu", real=True)
f = sp.Function("f")
XI = 2 + sin(x)
STREAM = sin(x) * cos(y)
E1, E3 = Matrix([1, 0, 0]), Matrix([0, 0, 1])


def J(first, second):
    return first.diff(x) * second.diff(y) - first.diff(y) * second.diff(x)


def laplacian(field):
    return field.diff(x, 2) + field.diff(y, 2)


def lie(velocity, momentum):
    return velocity * momentum.diff(x) + 2 * momentum * velocity.diff(x)


def typed(equations, fields, **options):
    parameters = {symbol: 2 for symbol in (a, nu) if sp.Tuple(*equations).has(symbol)}
    return Model.from_equations(list(equations), list(fields), parameters, **options)


def carried(scalar):
    return d(scalar) + J(psi, scalar) * dt + J(STREAM, scalar) * dW


SMOOTHED = u - u.diff(x, 2)
DEPTH = 2 + h - cos(x)
KINETIC = (psi.diff(x) ** 2 + psi.diff(y) ** 2) / 2
POISSON = Eq(laplacian(psi), q)
EXCHANGE = spin.diff(x, 2) + a * spin[2] * E3 + E1.cross(spin.diff(x)) + E3
RIESZ = [msgen.multiplier(lambda k, l, i=i: sp.I * (k, l)[i] / sp.sqrt(k**2 + l**2)) for i in (0, 1)]
VECTORS = msgen.wiener("V", modes=[(sin(y), 1), (STREAM.diff(y), -STREAM.diff(x))])

# Each has its equations, its fields, the density of its Hamiltonian in dt, and its Casimirs.
CONSERVATIVE = {
    "camassa_holm": (
        [d(m) + lie(u, m) * dt + lie(XI, m) * dW, Eq(m, SMOOTHED)],
        [m, u],
        (u**2 + u.diff(x) ** 2) / 2,
        [sp.sqrt(m)],
    ),
    "camassa_holm_in_u_with_dispersion": (
        [-3 * (d(SMOOTHED) + lie(u, SMOOTHED + a) * dt + lie(XI, SMOOTHED + a) * dW)],
        [u],
        3 * (u**2 + u.diff(x) ** 2) / 2,
        [sp.sqrt(3) * sp.sqrt(SMOOTHED + a)],
    ),
    "burgers": ([d(u) + u * u.diff(x) * dt + lie(XI, u) * dW], [u], u**2 / 6, [sp.sqrt(u)]),
    "shallow_water_in_momentum_over_a_bottom": (
        [
            d(h) + m.diff(x) * dt + (XI * DEPTH).diff(x) * dW,
            d(m) + ((m**2 / DEPTH).diff(x) + DEPTH * h.diff(x)) * dt + lie(XI, m) * dW,
        ],
        [m, h],
        m**2 / (2 * DEPTH) + h**2 / 2 + 2 * h,
        [DEPTH, m / DEPTH],
    ),
    "rotating_shallow_water_in_velocity": (
        [
            d(u) + (u * u.diff(x) + h.diff(x) - a * v) * dt + (XI * u).diff(x) * dW,
            d(v) + (v.diff(x) + a) * (u * dt + XI * dW),
            d(h) + (h * u).diff(x) * dt + (h * XI).diff(x) * dW,
        ],
        [h, u, v],
        h * (u**2 + v**2 + h) / 2,
        [h * f(v + a * x)],
    ),
    "hasegawa_mima": (
        [d(laplacian(psi) - psi) + (J(psi, laplacian(psi)) - a * psi.diff(y)) * dt],
        [psi],
        KINETIC + psi**2 / 2,
        [f(laplacian(psi) - psi + a * x)],
    ),
    "euler_with_vector_modes": (
        [d(q) + J(psi, q) * dt + VECTORS.dot(Matrix([q.diff(x), q.diff(y)])), POISSON],
        [q, psi],
        KINETIC,
        [f(q)],
    ),
    "two_layers": (
        [
            carried(q),
            d(q2) + J(psi2, q2) * dt,
            Eq(q, laplacian(psi) + psi2 - psi),
            Eq(q2, laplacian(psi2) + (psi - psi2) / 3),
        ],
        [q, q2, psi, psi2],
        KINETIC + 3 * KINETIC.subs(psi, psi2) + (psi - psi2) ** 2 / 2,
        [f(q), f(q2)],
    ),
    "boussinesq": (
        [carried(q) - b.diff(x) * dt, carried(b), POISSON],
        [q, b, psi],
        KINETIC - y * b,
        [f(b), q * f(b)],
    ),
    "thermal_quasi_geostrophic": (
        [d(q) + J(psi, q - b) * dt, d(q2) + J(psi, q2) * dt, d(b) + J(psi, b) * dt, POISSON],
        [q, q2, b, psi],
        KINETIC,
        [f(b, q2)],  # with a second scalar, (q + b) f is no Casimir
    ),
    "landau_lifshitz": (
        d(spin) + spin.cross(EXCHANGE * dt + cos(x) * E1 * dW),
        spin,
        spin.diff(x).dot(spin.diff(x)) / 2 - a * spin[2] ** 2 / 2 - spin[2] * spin[1].diff(x) - spin[2],
        [f(spin.dot(spin))],
    ),
    "rigid_body": (
        d(body) - body.cross(Matrix([body[0] / a, body[1] / nu, 0]) * dt + E3 * dW),
        body,
        (body[0] ** 2 / a + body[1] ** 2 / nu) / 2,
        [f(body.dot(body))],
    ),
}


@cache
def conservative(name):
    equations, fields, _, _ = CONSERVATIVE[name]
    return typed(equations, fields)


@pytest.mark.parametrize("name", CONSERVATIVE)
def test_the_bracket_gives_all_of_the_equations(name):
    _, _, energy, casimirs = CONSERVATIVE[name]
    model = conservative(name)
    assert model.forces == {}
    found = describe(model._clebsch)
    difference = sp.expand(found.hamiltonian).coeff(dt) - energy
    assert sp.simplify(difference) == 0
    assert [sp.simplify(own / known) for own, known in zip(found.casimirs, casimirs, strict=True)] == [
        1
    ] * len(casimirs)


@pytest.mark.parametrize("name", ["camassa_holm", "euler_with_vector_modes", "landau_lifshitz"])
def test_the_laws_of_the_paper_are_proved(name):
    model = conservative(name)
    report = model.verify()
    assert report.ok
    assert {"bracket", "equations", "1-form law", "2-form law"} <= {check.name for check in report}
    assert "balance" not in str(report)
    assert model.M.shape == (len(model.fields),) * 2


def test_camassa_holm_gets_the_action_of_the_paper():
    model = typed([d(SMOOTHED) + lie(u, SMOOTHED) * dt + lie(XI, SMOOTHED) * dW], [u])
    label, momentum = model.fields[1:3]
    paper = (u**2 + u.diff(x) ** 2) / 2 * dt + momentum * (d(label) + label.diff(x) * (u * dt + XI * dW))
    assert sp.expand(model.action - paper) == 0
    assert model.verify()["pullback to x"].ok


def test_a_velocity_from_riesz_transforms_has_a_stream_function():
    velocity = -RIESZ[1](q) * q.diff(x) + RIESZ[0](q) * q.diff(y)
    assert typed([d(q) + velocity * dt], [q]).forces == {}


def test_camassa_holm_may_be_solved_for_du_with_a_multiplier():
    inverse = msgen.multiplier(lambda k: 1 / (1 + k**2))
    pressure = inverse(u**2 + u.diff(x) ** 2 / 2)
    equation = d(u) + (u * u.diff(x) + pressure.diff(x)) * dt + inverse(lie(XI, SMOOTHED)) * dW
    assert typed([equation], [u]).forces == {}


def test_gilbert_damping_may_hold_the_differential():
    damping = a * spin.cross(d(spin))
    model = typed(d(spin) + spin.cross(E3) * dt - damping, spin)
    assert sp.expand(Matrix([model.forces[component] for component in spin]) - damping).is_zero_matrix


def test_ito_noise_is_converted_first():
    equation = d(u) + (u * u.diff(x) - lie(XI, lie(XI, u)) / 2) * dt + lie(XI, u) * dW
    assert typed([equation], [u], ito=True).forces == {}
    assert typed([equation], [u]).forces


@cache
def viscous():
    dB = msgen.wiener("B", modes=[cos(x), sin(x)])
    losses = (nu * m.diff(x, 2) - a * u) * dt + dB
    return typed([Eq(d(m) + lie(u, m) * dt + lie(XI, m) * dW, losses), Eq(m, SMOOTHED)], [m, u]), losses


def test_only_viscosity_drag_and_forcing_stay_forces():
    model, losses = viscous()
    assert list(model.forces) == [m]
    assert sp.expand(model.forces[m] - losses) == 0
    assert len(model.K_tilde) == len(model.noises) == 2
    report = model.verify()
    assert report.ok
    assert "balance law" in str(report["2-form law"])


def test_a_drag_is_not_taken_for_a_shift():
    model = typed([d(u) + (3 * u * u.diff(x) + u / 5) * dt + lie(XI, u) * dW], [u])
    assert model.forces == {u: -u * dt / 5}
    assert describe(model._clebsch).casimirs == [sp.sqrt(u)]


def test_the_certificate_of_a_nonlocal_flow_uses_that_its_noise_has_no_divergence(tmp_path):
    stream = msgen.multiplier(lambda k, l: 1 / sp.sqrt(k**2 + l**2))(q)
    model = typed([d(q) + J(stream, q) * dt + VECTORS.dot(Matrix([q.diff(x), q.diff(y)]))], [q])
    path = tmp_path / "check.py"
    model.verify(certificate=path)
    assert subprocess.run([sys.executable, path], capture_output=True, check=False).returncode == 0
    head, start, rest = path.read_text(encoding="utf-8").partition("# The law of square_q")
    false = rest.replace("lambda E, C: ", "lambda E, C: D(q, x)*E[0] + ", 1)
    path.write_text(head + start + false, encoding="utf-8")
    checked = subprocess.run([sys.executable, path], capture_output=True, text=True, check=False)
    assert "FAILS: square_q" in checked.stdout


def test_only_gilbert_damping_stays_a_force():
    field = spin.diff(x, 2) + E3
    damping = -a * spin.cross(spin.cross(field)) * dt
    model = typed(d(spin) + spin.cross(field) * dt - damping, spin)
    assert sp.expand(Matrix([model.forces[component] for component in spin]) - damping).is_zero_matrix


NEAR_MISSES = {
    "degasperis_procesi": (
        [d(m) + (lie(u, m) + m * u.diff(x)) * dt + lie(XI, m) * dW, Eq(m, SMOOTHED)],
        [m, u],
    ),
    "burgers_carried_as_a_scalar": ([d(u) + u.diff(x) * (u * dt + XI * dW)], [u]),
    "a_density_at_twice_the_speed": (
        [d(m) + (lie(m, m) + h * h.diff(x)) * dt + lie(XI, m) * dW, d(h) + 2 * (h * m).diff(x) * dt],
        [m, h],
    ),
    "a_stream_function_that_is_no_gradient": ([d(q) + J(q.diff(x), q) * dt], [q]),
    "one_component_that_turns_too_fast": (
        d(spin) + sp.diag(2, 1, 1) * spin.cross(spin.diff(x, 2)) * dt + spin.cross(E3) * dW,
        spin,
    ),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_has_no_bracket(name):
    model = typed(*NEAR_MISSES[name])
    assert model.forces
    assert "bracket" not in model.verify()


def test_a_noise_that_is_no_lie_transport_stays_a_force():
    compressible = sin(x) * q.diff(x) * dW
    model = typed([d(q) + J(psi, q) * dt + compressible, POISSON], [q, psi])
    assert model.forces == {q: -compressible}


def test_a_canonical_action_is_kept():
    for equation in (d(u) + u * u.diff(x) * dt, d(u) + (u * u.diff(x) - nu * u.diff(x, 2)) * dt):
        assert [field.name for field in typed([equation], [u]).fields[:3]] == ["u", "phi_u", "w_u"]


def test_given_equations_are_compared_with_the_typed_ones():
    model = conservative("burgers")
    assert "bracket" in model.verify([2 * d(u) + (u**2).diff(x) * dt + 2 * lie(XI, u) * dW])
    assert model.verify(model.equations).ok
    assert not model.verify([d(u) + u * u.diff(x) * dt + XI * u.diff(x) * dW]).ok


def test_another_spelling_of_a_noisy_vorticity_equation_is_verified():
    model = conservative("euler_with_vector_modes")
    velocity = Matrix([-psi.diff(y), psi.diff(x)]) * dt + VECTORS
    transport = (velocity[0] * q).diff(x) + (velocity[1] * q).diff(y)
    assert model.verify([POISSON, -2 * (d(laplacian(psi)) + transport)]).ok
    assert not model.verify([POISSON, d(q) - transport]).ok


def test_false_casimirs_are_rejected():
    plane = Jacobian(Jet(2, 2))
    enstrophy = Casimir(variable(0) ** 2)
    assert is_casimir(Bracket(plane, (Block((0,)),)), enstrophy)
    assert not is_casimir(Bracket(plane, (Block((0,), scalars=(1,)),)), enstrophy)
    line = Bracket(Diffeomorphisms(Jet(1, 1)), (Block((0,)),))
    assert not is_casimir(line, Casimir(ONE, (variable(0),)))
    assert conservative("camassa_holm").conserves(m).status == "refuted"


def test_reports_name_the_bracket_and_its_casimirs():
    model = conservative("rigid_body")
    assert "a vector with the cross product" in model._repr_markdown_()
    text = " ".join(render(model._evolution, "text", {}, clebsch=model._clebsch).split())
    assert "Casimirs, which are proved" in text
    assert "keeps no 2-form" in text
    assert "mathtt" not in render(model._evolution, "latex", {}, clebsch=model._clebsch)  # an unknown sign
    record = json.loads(render(model._evolution, "json", {}, clebsch=model._clebsch))
    assert record["bracket"]["casimirs"] == [str(f(body.dot(body)))]
    assert list(model.conservation_laws()) == ["square_p1_p2_p3"]


def test_a_casimir_that_drag_makes_decay_is_tracked():
    model = typed([d(q) + (J(psi, q) + a * q) * dt, POISSON], [q, psi])
    assert {"square_q", "energy"} <= model._densities().keys()
    assert "λ = 2*a" in model._tracked.caveats["square_q"]
    assert "square_q" not in model._conserved()


def test_the_certificate_checks_the_clebsch_action_and_rejects_changes(tmp_path):
    model, _ = viscous()
    path = tmp_path / "check.py"
    model.verify(certificate=path)
    text = path.read_text(encoding="utf-8")

    def output(changed):
        path.write_text(changed, encoding="utf-8")
        return subprocess.run([sys.executable, path], capture_output=True, text=True, check=False).stdout

    assert "All checks hold." in output(text)
    head, start, typed_part = text.partition("sides = ")
    assert "FAILS: the typed equations" in output(head + start + typed_part.replace("2*m*", "3*m*", 1))
