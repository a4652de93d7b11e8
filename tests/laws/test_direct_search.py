"""The direct search, against published densities. They are compared modulo divergences, in plain SymPy."""

import numpy as np
import pytest
import sympy as sp
from lawbook import a, b, differ_by_a_divergence, imbalance
from sympy import Abs, Eq, I

import msgen
from msgen import InputError, ProofWarning, d, dt, dW, t, x, y
from msgen.laws import search
from msgen.runtime import compat

u, v, h, m = msgen.fields("u v h m")
(psi,) = msgen.fields("psi", complex=True)
omega, stream, A, U, V, H = msgen.fields("omega stream A U V H", (x, y))
ux, uxx, uxxx = (u.diff(x, n) for n in (1, 2, 3))
KDV = d(u) + (6 * u * ux + uxxx) * dt
HIGHER = {"order2_degree4", "order3_degree5"}


def typed(equations, *fields):
    equations = equations if isinstance(equations, list) else [equations]
    return msgen.Model.from_equations(
        equations, fields, {s: 0.5 for s in (a, b) if sp.Tuple(*equations).has(s)}
    )


def jacobian(f, g):
    return f.diff(x) * g.diff(y) - f.diff(y) * g.diff(x)


def laplacian(f):
    return f.diff(x, 2) + f.diff(y, 2)


def squared_gradient(f):
    return f.diff(x) ** 2 + f.diff(y) ** 2


def tracked(model):
    """The laws that runs track, in the user's symbols."""
    laws = model.conservation_laws()
    return {name: sp.expand(laws[name].density) for name in model._densities()}


def test_kdv_has_the_hierarchy_of_miura_gardner_and_kruskal():
    laws = typed(KDV, u).conservation_laws(order=3, degree=5)
    assert set(laws) == {"integral_u", "momentum", "energy", "boost", *HIGHER} and not laws.destroyed
    assert sp.expand(laws["order2_degree4"].density) == 5 * u**4 - 10 * u * ux**2 + uxx**2
    fifth = laws["order3_degree5"]
    assert sp.expand(fifth.density) == -14 * u**5 + 70 * u**2 * ux**2 - 14 * u * uxx**2 + uxxx**2
    assert imbalance(fifth.density, fifth.flux, {u: -6 * u * ux - uxxx}) == 0


def test_the_parameters_of_mkdv_stay_symbols():
    laws = typed(d(u) + (6 * a * u**2 * ux + b * uxxx) * dt, u).conservation_laws(order=2, degree=6)
    published = b**2 * uxx**2 - 10 * a * b * u**2 * ux**2 + 2 * a**2 * u**6
    assert differ_by_a_divergence(laws["order2_degree6"].density, published, [u])


def test_nls_has_its_fourth_law_and_a_quintic_term_ends_it():
    cubic = I * d(psi) + (psi.diff(x, 2) + 2 * Abs(psi) ** 2 * psi) * dt
    model = typed(cubic, psi)
    law = model.conservation_laws(order=2)["order2_degree4"]
    current = sp.im(sp.conjugate(psi) * psi.diff(x))
    published = sp.im(sp.conjugate(psi.diff(x)) * psi.diff(x, 2)) - 3 * Abs(psi) ** 2 * current
    assert sp.cancel(sp.expand_complex(law.density) / sp.expand_complex(published)).is_Rational
    assert "order2_degree4" not in typed(cubic + Abs(psi) ** 4 * psi * dt, psi).conservation_laws(order=2)


def test_an_equation_that_is_not_integrable_gains_no_law():
    model = typed(d(u) + (u**3 * ux + uxxx) * dt, u)
    laws = model.conservation_laws(order=3, degree=6)
    assert set(laws) == set(model.conservation_laws()) and not laws.destroyed


def test_uniform_transport_keeps_the_hierarchy_and_other_noises_do_not():
    waves = msgen.wiener("B", modes=[sp.sin(x)])
    assert set(typed(KDV + ux * dW, u).conservation_laws(order=3, degree=5)) >= HIGHER
    laws = typed(KDV + ux * dW + waves, u).conservation_laws(order=3, degree=5)
    assert {laws.destroyed[name].destroyed_by for name in HIGHER} == {("B",)}


def test_a_combination_survives_where_its_parts_do_not():
    """Advection keeps every function of the fields. The noise turns them along ellipses."""
    first, second = msgen.fields("first second")
    rotation = [d(first) + first.diff(x) * dt - 2 * second * dW, d(second) + second.diff(x) * dt + first * dW]
    laws = typed(rotation, first, second).conservation_laws(order=0, degree=4)
    quartics = [law.density for law in laws.values() if sp.expand(law.density).has(first**4)]
    assert len(quartics) == 1 and sp.cancel(quartics[0] / (first**2 + 2 * second**2) ** 2).is_Rational


def test_the_cubic_law_behind_an_operator_is_found_without_an_action():
    """Degasperis and Procesi's equation keeps ∫u³. The others of its family, with b ≠ 3, do not."""
    momentum = u - uxx
    for factor, count in ((3, 1), (4, 0)):
        model = typed(d(momentum) + (u * momentum.diff(x) + factor * ux * momentum) * dt, u)
        laws = model.conservation_laws(order=1, degree=3)
        assert [law.density for law in laws.values()].count(u**3) == count


def test_camassa_holm_has_three_polynomial_laws_of_first_order():
    model = typed([d(m) + (u * m.diff(x) + 2 * ux * m) * dt, Eq(m, u - uxx)], m, u)
    laws = model.conservation_laws(order=1, degree=3)
    assert set(laws) == {"integral_u", "momentum", "energy"}
    assert differ_by_a_divergence(laws["integral_u"].density, u, [u])
    assert differ_by_a_divergence(laws["energy"].density, -(u**3 + u * ux**2) / 2, [u])


def test_a_linear_wave_has_a_law_in_its_velocity_at_each_order():
    model = msgen.Model((u.diff(t) ** 2 - ux**2 - u**2) / 2 * dt, [u])
    laws = model.conservation_laws(order=2, degree=2)
    higher = [law.density for name, law in laws.items() if name.startswith("order")]
    assert any(law.has(u.diff(t, x) ** 2) and law.has(uxx**2) for law in map(sp.expand, higher))


@pytest.mark.parametrize("noise", [0, omega.diff(x) * dW])
def test_euler_with_a_stream_function(noise):
    vorticity = d(omega) + jacobian(stream, omega) * dt + noise
    model = typed([vorticity, Eq(laplacian(stream), omega)], omega, stream)
    assert tracked(model) == {"square_omega": omega**2, "energy": squared_gradient(stream) / 2}
    assert model.conservation_laws(order=0, degree=3)["order0_degree3"].density == omega**3


def test_euler_with_a_multiplier_tracks_its_energy_and_enstrophy():
    inverse = msgen.multiplier(lambda kx, ky: 1 / (kx**2 + ky**2))
    model = typed(d(omega) - jacobian(inverse(omega), omega) * dt, omega)
    start = {omega: sp.cos(x) + sp.sin(2 * y)}
    problem = msgen.Problem({x: (0, 2 * sp.pi), y: (0, 2 * sp.pi)}, 16, start, 0.02, 0.01)
    result = msgen.generate(model, msgen.Fourier()).run(problem, threads=1)
    assert np.allclose(result["square_omega"], 4 * np.pi**2)
    assert np.allclose(result["energy"], np.pi**2 * (1 + 1 / 4))


def test_magnetohydrodynamics_has_its_three_quadratic_invariants():
    vorticity = d(omega) + (jacobian(stream, omega) - jacobian(A, laplacian(A))) * dt
    equations = [vorticity, d(A) + jacobian(stream, A) * dt, Eq(laplacian(stream), omega)]
    laws = tracked(typed(equations, omega, A, stream))
    assert laws["energy"] == sp.expand(squared_gradient(stream) + squared_gradient(A)) / 2
    assert laws["square_A"] == A**2 and laws["product_omega_A"] == omega * A


def test_shallow_water_names_each_integral_by_its_field():
    in_velocity = tracked(typed([d(h) + (h * u).diff(x) * dt, d(u) + (u**2 / 2 + h).diff(x) * dt], h, u))
    assert (in_velocity["integral_h"], in_velocity["integral_u"]) == (h, u)
    in_discharge = typed([d(h) + m.diff(x) * dt, d(m) + (m**2 / h + a * h**2 / 2).diff(x) * dt], h, m)
    assert tracked(in_discharge) == {"integral_h": h, "integral_m": m, "energy": m**2 / h / 2 + a * h**2 / 2}


def test_rotating_shallow_water_has_its_energy():
    def carried(f):
        return U * f.diff(x) + V * f.diff(y)

    equations = [
        d(H) + ((H * U).diff(x) + (H * V).diff(y)) * dt,
        d(U) + (carried(U) + a * H.diff(x) - b * V) * dt,
        d(V) + (carried(V) + a * H.diff(y) + b * U) * dt,
    ]
    energy = sp.expand(H * (U**2 + V**2) + a * H**2) / 2
    assert tracked(typed(equations, H, U, V)) == {"integral_H": H, "energy": energy}


def test_landau_lifshitz():
    spin = sp.Matrix([u, v, h])
    torque = spin.cross(spin.diff(x, 2))
    laws = tracked(typed([d(s) - rate * dt for s, rate in zip(spin, torque, strict=True)], u, v, h))
    assert laws == {
        "energy": spin.diff(x).dot(spin.diff(x)) / 2,
        "square_u_v_h": spin.dot(spin),
        **{f"integral_{s.name}": s for s in spin},
    }


def test_maxwell_bloch():
    equations = [d(u) + (ux - v) * dt, d(v) - u * h * dt, d(h) + u * v * dt]
    assert tracked(typed(equations, u, v, h)) == {"energy": u**2 / 2 + h, "square_v_h": v**2 + h**2}


def test_born_infeld():
    ut = u.diff(t)
    model = typed(d(ut) - (2 * ux * ut * ut.diff(x) + (1 - ut**2) * uxx) / (1 + ux**2) * dt, u)
    laws = model.conservation_laws()
    root = sp.sqrt(1 + ux**2 - ut**2)
    assert sp.simplify(laws["energy"].density * root) == 1 + ux**2
    assert sp.simplify(laws["momentum"].density * root) == ut * ux


def test_derivative_nls_has_a_quartic_term_in_its_momentum():
    laws = typed(
        I * d(psi) + (psi.diff(x, 2) + I * (Abs(psi) ** 2 * psi).diff(x)) * dt, psi
    ).conservation_laws()
    published = sp.im(sp.conjugate(psi) * psi.diff(x)) + Abs(psi) ** 4 / 2
    assert sp.expand(sp.expand_complex(laws["momentum"].density - published)) == 0
    assert {"mass", "energy"} <= set(laws)


def test_no_law_holds_an_invented_field():
    model = typed([d(u) - (ux - u * v.diff(x)).diff(x) * dt, Eq(v - v.diff(x, 2), u)], u, v)
    laws = model.conservation_laws()
    for law in (laws | laws.destroyed).values():
        assert law.density.atoms(sp.core.function.AppliedUndef) <= {u, v}
    assert len(laws) == 1 and next(iter(laws)).startswith("integral")


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ({"order": -1}, "whole number"),
        ({"order": 1.5}, "whole number"),
        ({"order": True}, "whole number"),
        ({"order": 1, "degree": 0}, "whole number"),
        ({"degree": 3}, "order=2"),
        ({"order": 12, "degree": 12}, "Lower the order"),
        ({"order": 10**9, "degree": 10**9}, "Lower the order"),
    ],
)
def test_bad_arguments_are_refused(arguments, remedy):
    with pytest.raises(InputError, match=remedy):
        typed(KDV, u).conservation_laws(**arguments)


def test_a_search_beyond_its_budget_warns_and_a_smaller_one_succeeds(monkeypatch):
    monkeypatch.setattr(search, "_WORK_FOR_HIGHER_LAWS", 30_000)
    model = typed(KDV, u)
    with pytest.warns(ProofWarning):
        assert set(model.conservation_laws(order=4, degree=6)) == set(model.conservation_laws())
    assert "order2_degree4" in model.conservation_laws(order=2)


def test_a_store_of_an_earlier_release_goes_on_with_the_densities_that_it_began_with():
    """Those releases stored ∫h as integral_u, and ∫u as integral_h."""
    model = typed([d(h) + (h * u).diff(x) * dt, d(u) + (u**2 / 2 + h).diff(x) * dt], h, u)
    now = model._densities()
    stored = {"normalisation": 2, "variables": [("integral", name, name) for name in now]}
    resumed = compat.tracked_in_store(stored, now, model._former_densities())
    assert resumed == now | {"integral_u": now["integral_h"], "integral_h": now["integral_u"]}
    assert compat.tracked_in_store(stored | {compat.SHOWS_CASES: True}, now, model._former_densities()) == now


def test_a_report_says_when_the_direct_search_was_cut_short(monkeypatch):
    assert "too large" not in str(typed(KDV, u).conservation_laws())
    monkeypatch.setattr(search, "_WORK_FOR_AN_ANSATZ", 1)
    assert "direct search for quadratic invariants" in str(typed(KDV, u).conservation_laws())
