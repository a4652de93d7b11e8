"""Laws of typed equations, which are decided in the user's own fields and also behind operators."""

import pytest
import sympy as sp
from lawbook import differ_by_a_divergence, imbalance

import msgen
from msgen import d, dt, dW, multiplier, t, x, y

u, c = msgen.fields("u c")
q, psi = msgen.fields("q psi", (x, y))
ux, ut = u.diff(x), u.diff(t)
m = u - u.diff(x, 2)
KDV = d(u) + (6 * u * ux + u.diff(x, 3)) * dt
CAMASSA_HOLM = d(m) + (u * m.diff(x) + 2 * ux * m) * dt
BBM = d(m) + (1 + u) * ux * dt
hilbert = multiplier(lambda k: -sp.I * sp.sign(k))
inverse_laplacian = multiplier(lambda k, n: -1 / (k**2 + n**2))


def typed(equations, *fields):
    return msgen.Model.from_equations(equations, fields or [u])


def jacobian(f, g):
    return f.diff(x) * g.diff(y) - f.diff(y) * g.diff(x)


def invented_names(model):
    return [field.name for field in model.fields[1:] if field not in model.lift]


def test_damping_does_not_hide_in_the_jump_of_an_invented_field():
    model = typed(CAMASSA_HOLM + m / 2 * dt)
    law = model.conserves(u)
    assert law.status == "refuted" and law.balance.source == -u / 2
    assert model.conserves(sp.exp(t / 2) * u)


@pytest.mark.parametrize("equation", [KDV + dW, CAMASSA_HOLM + m / 2 * dt, BBM + u * dW, BBM + ux * dW])
def test_no_invented_field_is_named_in_a_verdict(equation):
    model = typed(equation)
    verdicts = [model.conserves(density) for density in (u, u**2, u * m, u**3)]
    verdicts += [model.noether({u: change}) for change in (ux, ut, u, 1)]
    assert invented_names(model)
    assert not [name for name in invented_names(model) for law in verdicts if name in str(law)]


def test_a_density_may_use_the_lift_but_no_invented_field():
    model = typed(KDV)
    potential = model.fields[1]
    (slope,) = model.lift
    assert model.conserves(potential.diff(x) ** 3 - slope**2 / 2)
    with pytest.raises(msgen.InputError, match="Write the expression in u"):
        model.conserves(potential)


def test_a_potential_that_the_user_declared_keeps_its_jump():
    assert not typed([d(u) + (u * ux + u) * dt, c.diff(x) - u], u, c).conserves(u)
    assert typed([d(u) + u * ux * dt, c.diff(x) - u], u, c).conserves(u)


@pytest.mark.parametrize(
    ("equation", "change", "density"),
    [
        (KDV, ux, u**2 / 2),
        (KDV, ut, ux**2 / 2 - u**3),
        (KDV, 1 - 6 * t * ux, x * u - 3 * t * u**2),
        (CAMASSA_HOLM, ux, u * m / 2),
        (CAMASSA_HOLM, ut, -(u**3 + u * ux**2) / 2),
        (BBM, ut, -(u**2) / 2 - u**3 / 6),
    ],
)
def test_a_symmetry_need_not_say_how_the_potential_changes(equation, change, density):
    law = typed(equation).noether({u: change})
    assert law and differ_by_a_divergence(law.density, density, [u])


def test_a_symmetry_of_equations_without_an_action_of_their_own_gives_no_law():
    heat = typed(d(u) - u.diff(x, 2) * dt)
    assert {heat.noether({u: change}).status for change in (ux, ut)} == {"undecided"}


def test_an_integral_behind_an_operator_is_proved_without_a_local_flux():
    model = typed(d(m + u.diff(x, 4)) + u.diff(x, 3) * dt)
    assert model.conserves(u**2).in_total and model.conserves(ux**2)
    assert model.conserves(u**3).status == "refuted"


def test_the_kinetic_energy_of_a_flow_is_proved_in_each_spelling():
    stream = inverse_laplacian(q)
    by_multiplier = typed(d(q) + jacobian(stream, q) * dt, q)
    assert by_multiplier.conserves(stream.diff(x) ** 2 + stream.diff(y) ** 2)
    assert by_multiplier.conserves(stream.diff(x) ** 2 + 2 * stream.diff(y) ** 2).status == "refuted"
    by_constraint = typed([d(q) + jacobian(psi, q) * dt, q - psi.diff(x, 2) - psi.diff(y, 2)], q, psi)
    assert by_constraint.conserves(q * psi) and by_constraint.conserves(psi.diff(x) ** 2 + psi.diff(y) ** 2)


def test_the_fourth_law_of_benjamin_ono_needs_an_identity_of_the_hilbert_transform():
    model = typed(d(u) + (hilbert(u.diff(x, 2)) + 2 * u * ux) * dt)
    assert model.conserves(u**4 / 2 + 3 * u**2 * hilbert(ux) / 2 + ux**2)
    assert model.conserves(u**4 / 2 + u**2 * hilbert(ux) + ux**2).status == "refuted"


def test_the_mean_counts_where_an_operator_loses_it():
    # H² u = mean(u) − u, so this equation changes the mean of u and nothing else.
    model = typed(d(u) - (hilbert(hilbert(u)) + u) * dt)
    assert model.conserves(hilbert(u) ** 2)
    assert not model.conserves(u**2) and not model.conserves(u)


def test_a_flux_with_a_root_is_found_in_closed_form():
    v = msgen.fields("v")[0]
    acceleration = (2 * u * v * v.diff(x) + (1 - v**2) * ux) / (1 + u**2)
    born_infeld = typed([d(u) - v.diff(x) * dt, d(v) - acceleration * dt], u, v)
    law = born_infeld.conserves((1 + u**2) / sp.sqrt(1 + u**2 - v**2))
    assert sp.simplify(law.flux[0] + u * v / sp.sqrt(1 + u**2 - v**2)) == 0
    assert typed(CAMASSA_HOLM).conserves(sp.sqrt(m)).flux == (u * sp.sqrt(m),)


def test_a_source_that_changes_sign_breaks_a_law_if_it_has_a_mean():
    assert typed(KDV - (1 + 3 * sp.sin(x)) * dt).conserves(u).status == "refuted"
    law = typed(KDV - 3 * sp.sin(x) * dt).conserves(u)
    assert imbalance(u, law.flux, {u: 3 * sp.sin(x) - 6 * u * ux - u.diff(x, 3)}) == 0


def test_damping_does_not_hide_in_a_multiplier_of_the_lift():
    hunter_saxton = d(ux) + (u * u.diff(x, 2) + ux**2 / 2) * dt
    law = typed(hunter_saxton).conserves(ux**2)
    assert law and not law.caveat
    assert not typed(hunter_saxton + ux * dt).conserves(ux**2)


def test_a_multiplier_of_a_sine_is_no_obstacle_to_a_verdict():
    model = typed(d(u) + multiplier(lambda k: 1 / (1 + k**2))(sp.sin(u)).diff(x) * dt)
    assert model.conserves(sp.cos(u))
    assert model.conserves(u**2).status == model.conserves(sp.sin(u)).status == "refuted"
