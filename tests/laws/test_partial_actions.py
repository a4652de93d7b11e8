"""The laws of typed equations of which the action gives only a part."""

import pytest
import sympy as sp

import msgen
from msgen import d, dt, dW, t, x, y
from msgen.runtime import compat

a, b = sp.symbols("a b", real=True)
u, v = msgen.fields("u v")
omega, psi, U, V, P = msgen.fields("omega psi U V P", (x, y))
ux = u.diff(x)
m = u - u.diff(x, 2)
KINETIC = (psi.diff(x) ** 2 + psi.diff(y) ** 2) / 2


def typed(equations, *fields):
    equations = equations if isinstance(equations, list) else [equations]
    parameters = {s: 0.5 for s in (a, b) if sp.Tuple(*equations).has(s)}
    return msgen.Model.from_equations(equations, fields or [u], parameters)


def vorticity(extra):
    advection = psi.diff(x) * omega.diff(y) - psi.diff(y) * omega.diff(x)
    return typed([d(omega) + (advection + extra) * dt, omega - psi.diff(x, 2) - psi.diff(y, 2)], omega, psi)


def peakons(stretching, extra=0):
    return typed(d(m) + (u * m.diff(x) + stretching * ux * m) * dt + extra)


def is_multiple(density, expected):
    return sp.simplify(density / expected).is_Rational


@pytest.mark.parametrize("beta", [a, -3, a + b, a / b])
def test_the_energy_of_the_beta_plane_does_not_hold_beta(beta):
    model = vorticity(beta * psi.diff(x))
    assert sp.expand(model.conservation_laws()["energy"].density - KINETIC) == 0
    assert not model._densities()["energy"].has(*(p.symbol for p in model._evolution.parameters))


def test_the_hamiltonian_of_a_whole_equation_keeps_its_parameter():
    assert typed(d(u) + a * u.diff(x, 3) * dt).conservation_laws()["energy"].density.has(a)


@pytest.mark.parametrize("settings", [{}, {"normalisation": 2}])
def test_a_store_of_a_release_goes_on_with_beta_in_its_energy(settings):
    model = vorticity(a * psi.diff(x))
    (beta,) = model._evolution.parameters
    now = model._densities()
    former = model._former_densities()
    stored = settings | {"variables": [("integral", "energy", "energy")]}
    assert (
        sp.expand(compat.tracked_in_store(stored, now, former)["energy"] - beta.symbol * now["energy"]) == 0
    )
    stored |= {"normalisation": 2, compat.SHOWS_CASES: True}
    assert compat.tracked_in_store(stored, now, former) == {"energy": now["energy"]}


def test_hirota_satsuma_lists_its_own_laws_and_no_others():
    first = d(u) - (a * (u.diff(x, 3) + 6 * u * ux) + 2 * b * v * v.diff(x)) * dt
    laws = typed([first, d(v) + (v.diff(x, 3) + 3 * u * v.diff(x)) * dt], u, v).conservation_laws()
    assert set(laws) == {"integral_u", "square_u_v", "energy"} and not laws.destroyed
    published = (1 + a) * (u**3 - ux**2 / 2) + b * (u * v**2 - v.diff(x) ** 2)
    assert is_multiple(laws["energy"].density, published)


def test_degasperis_procesi_loses_only_what_damping_or_noise_takes():
    assert not peakons(3).conservation_laws().destroyed
    assert set(peakons(3, a * m * dt).conservation_laws().destroyed) == {"integral_u"}
    assert set(peakons(3, m * dW).conservation_laws().destroyed) == {"integral_u"}


def test_rotating_euler_loses_nothing():
    def carried(f):
        return d(f) + (U * f.diff(x) + V * f.diff(y)) * dt

    equations = [carried(U) + (P.diff(x) - a * V) * dt, carried(V) + (P.diff(y) + a * U) * dt]
    laws = typed([*equations, U.diff(x) + V.diff(y)], U, V, P).conservation_laws()
    assert sp.expand(laws["energy"].density) == U**2 / 2 + V**2 / 2 and not laws.destroyed


@pytest.mark.parametrize("loss", [-u.diff(x, 2), u**3, -((2 + sp.cos(x)) * ux).diff(x), u * ux**2])
def test_a_law_that_damping_breaks_is_still_listed(loss):
    assert "momentum" in typed(d(u) + (u * ux + u.diff(x, 3) + loss) * dt).conservation_laws().destroyed


def test_a_law_of_degree_n_decays_n_times_as_fast_as_the_field():
    laws = peakons(2, a * m * dt).conservation_laws()
    assert is_multiple(laws["compensated_integral_u"].density, m * sp.exp(a * t))
    assert is_multiple(laws["compensated_momentum"].density, m * u * sp.exp(2 * a * t))
    assert is_multiple(laws["compensated_energy"].density, (u**3 + u * ux**2) * sp.exp(3 * a * t))
    laws = peakons(3, a * m * dt).conservation_laws(order=0, degree=3)
    assert laws["compensated_order0_degree3"].density == u**3 * sp.exp(3 * a * t)


@pytest.mark.parametrize("beta", [0, 1, b])
def test_drag_makes_the_energy_and_the_enstrophy_decay(beta):
    laws = vorticity(a * omega + beta * psi.diff(x)).conservation_laws()
    assert sp.expand(laws["compensated_energy"].density - KINETIC * sp.exp(2 * a * t)) == 0
    assert laws["compensated_square_omega"].density == omega**2 * sp.exp(2 * a * t)


def test_viscosity_gives_no_constant_rate_of_decay():
    laws = vorticity(-a * (omega.diff(x, 2) + omega.diff(y, 2))).conservation_laws()
    assert not any(name.startswith("compensated") for name in laws)


def test_a_mean_that_the_typed_equation_excludes_refutes_nothing():
    kdv = u.diff(t) + u * ux + u.diff(x, 3) + u / 10
    ostrovsky = typed(kdv.diff(x) - u)
    law = ostrovsky.conserves(u)
    assert law.status == "undecided" and "force to be zero" in law.reason
    assert ostrovsky.conserves(u**2).status == "refuted"
    assert ostrovsky.conserves(u + t).status == "refuted"
    assert typed(kdv - msgen.multiplier(lambda k: -sp.I / k)(u)).conserves(u).status == "refuted"


def test_kadomtsev_petviashvili_excludes_only_the_means_that_vary_across():
    model = typed((U.diff(t) + U * U.diff(x) + U.diff(x, 3) + U).diff(x) + U.diff(y, 2), U)
    assert model.conserves(U * sp.cos(y)).status == "undecided"
    assert model.conserves(U).status == "refuted"
