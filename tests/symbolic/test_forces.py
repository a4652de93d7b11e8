"""Forces beside an action: where they enter, their first-order form, and the rate of uniform damping."""

import pytest
import sympy as sp
from sympy import Abs, I, conjugate

import msgen
from msgen import InputError, Model, d, dt, dW, t, x

p, q, u, phi = msgen.fields("p q u phi")
(psi,) = msgen.fields("psi", complex=True)
g = sp.Symbol("g", real=True)
NLS = I * conjugate(psi) * d(psi) - (Abs(psi.diff(x)) ** 2 + Abs(psi) ** 4 / 2) * dt
WAVE = (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt
KDV = phi.diff(x) * d(phi) / 2 + (phi.diff(x) ** 3 - phi.diff(x, 2) ** 2 / 2) * dt
HILBERT = msgen.multiplier(lambda k: -I * sp.sign(k))


def rate(model, field):
    """The drift of a real component, solved from the model's equations with the lift's fields put back."""
    equations = [(e.lhs - e.rhs).subs(dW, 0) for e in model.equations if e.has(d)]
    unknowns = list(sp.Tuple(*equations).atoms(d))
    return sp.expand(sp.solve(equations, unknowns)[d(field)].subs(dt, 1))


def test_a_force_joins_the_variation_by_its_field():
    model = Model(p * d(q) - (p**2 + q**2) / 2 * dt, [q, p], {g: 1}, forces={q: -g * p * dt + q * dW})
    assert model.forces == {q: -g * p * dt + q * dW}
    assert model.noises == (dW,)
    assert rate(model, p) == -q - g * p
    assert rate(model, q) == p
    assert Model(WAVE, [u]).forces == Model(WAVE, [u], forces={u: 0}).forces == {}


def test_a_force_on_a_complex_field_joins_its_equation():
    for key in (psi, conjugate(psi), "psi"):
        model = Model(I * conjugate(psi) * d(psi), [psi], {g: 1}, forces={key: I * g * psi * dt})
        assert [rate(model, z) for z in model.fields] == [-g * z for z in model.fields]
    with pytest.warns(msgen.ModelWarning, match="holds only its conjugate"):
        Model(NLS, [psi], forces={psi: -I * conjugate(psi) * dt})


def test_a_differential_in_a_force_is_solved_for():
    """(i − g) dψ = ψ dt."""
    model = Model(I * conjugate(psi) * d(psi) - Abs(psi) ** 2 * dt, [psi], {g: 1}, forces={psi: -g * d(psi)})
    a, b = model.fields
    assert sp.simplify(rate(model, a) + I * rate(model, b) - (a + I * b) / (I - g)) == 0


def test_higher_derivatives_and_multipliers_become_auxiliary_fields():
    force = (u.diff(x, 4) + u * HILBERT(u**2)) * dt + g * d(u.diff(x, 2))
    model = Model(WAVE, [u], {g: 1}, forces={u: force})
    applied, jet = model._structure.drift.applied, model._structure.jet
    assert max(len(J) for _, J in jet.variables(applied).values()) == 1
    drift = rate(model, model.fields[1])
    for _ in range(2):
        drift = drift.subs(model.lift).doit()
    expected = u.diff(x, 2) + u.diff(x, 4) + u * HILBERT(u**2) + g * u.diff(t, x, x)
    assert sp.expand(drift - expected) == 0


@pytest.mark.parametrize(
    ("action", "field", "force", "expected"),
    [
        (NLS, psi, I * g * psi * dt, g),
        (NLS, psi, (I * g * psi + sp.cos(x - t)) * dt + psi * dW, g),
        (x * NLS, psi, I * g * x * psi * dt, g),
        (WAVE, u, -g * d(u), g / 2),
        (KDV, phi, -g * phi.diff(x) * dt, g),
        (NLS, psi, I * g * x**2 * psi * dt, None),
        (NLS, psi, I * g * Abs(psi) ** 2 * psi * dt, None),
        (NLS, psi, I * g * psi * (dt + dW), None),
        (WAVE, u, g * d(u.diff(x, 2)), None),
        (WAVE, u, g * u * dt, None),
    ],
)
def test_only_uniform_linear_damping_has_a_rate(action, field, force, expected):
    structure = Model(action, [field], {g: 1}, forces={field: force})._structure
    assert structure.damping == (expected and expected.subs(g, structure.parameters[0].symbol))


@pytest.mark.parametrize(
    ("action", "forces", "message"),
    [
        (WAVE, [u], "`forces` must be like"),
        (WAVE, {p: u * dt}, "not one of the fields"),
        (WAVE, {u: u}, "has no differential"),
        (WAVE, {u: I * u * dt}, "u.* is real, but its force"),
        (WAVE, {u: g * u * dt}, "The symbol g has no value"),
        (WAVE, {u: u.diff(t, 2) * dt}, "changes which fields evolve|cannot be used"),
        (-(u.diff(x) ** 2) / 2 * dt, {u: -d(u)}, "Model.from_equations"),
    ],
)
def test_a_force_that_cannot_be_used_is_refused(action, forces, message):
    with pytest.raises(InputError, match=message):
        Model(action, [u], forces=forces)


def test_the_refusal_of_a_complex_action_leads_to_the_damped_equation():
    with pytest.raises(InputError, match=r"forces=\{psi: I\*gamma\*psi\*dt\}.*from_equations"):
        Model(NLS + I * g * Abs(psi) ** 2 * dt, [psi], {g: 1})
    damped = Model(NLS, [psi], {g: 1}, forces={psi: I * g * psi * dt})
    assert damped.verify([I * d(psi) + (psi.diff(x, 2) - Abs(psi) ** 2 * psi + I * g * psi) * dt]).ok
