import pytest
import sympy as sp
from lawbook import a, b, bundled, differ_by_a_divergence, imbalance, model, schrodinger, symbols, wave

import msgen
from msgen import MsgenWarning, d, dt, dW, t, x, y
from msgen.algebra.budget import spend
from msgen.laws import search, symmetry
from msgen.symbolic.translate import to_user

(u,) = msgen.fields("u")
psi, chi = msgen.fields("psi chi", complex=True)
(plane,) = msgen.fields("psi", (x, y), complex=True)
NLS = schrodinger(psi) - a * sp.Abs(psi) ** 4 * dt


@pytest.mark.parametrize(
    ("name", "kept", "destroyed"),
    [
        ("nls_transport", "mass momentum energy boost", ""),
        ("nls_dispersion", "mass momentum boost", "energy"),
        (
            "nls_2d",
            "mass momentum_x momentum_y angular_momentum boost_x boost_y",
            "energy dilation pseudoconformal",
        ),
        ("sine_gordon", "momentum energy boost", ""),
        ("kdv", "mass momentum energy boost", ""),
        ("gross_pitaevskii", "mass", "energy boost"),
        ("wave_additive", "shift_u mean_u", "momentum energy boost dilation"),
        ("camassa_holm", "shift_l scaling_l_pi", "momentum energy"),
    ],
)
def test_the_laws_of_a_bundled_model(name, kept, destroyed):
    laws = bundled(name).conservation_laws()
    assert set(laws) == set(kept.split()) and all(laws.values())
    assert {key: law.destroyed_by for key, law in laws.destroyed.items()} == dict.fromkeys(
        destroyed.split(), ("W",)
    )


def test_the_densities_are_the_papers_and_their_fluxes_balance():
    p, q, kappa, epsilon = symbols(bundled("nls_dispersion"), "p q kappa epsilon")
    laws, mass = bundled("nls_dispersion").conservation_laws(), p**2 + q**2
    assert laws["mass"].density == mass
    assert laws["momentum"].density == p * q.diff(x) - q * p.diff(x)
    drift = {p: -q.diff(x, 2) + 2 * kappa * mass * q, q: p.diff(x, 2) - 2 * kappa * mass * p}
    for law in (laws["mass"], laws["momentum"]):
        assert imbalance(law.density, law.flux, drift) == 0
        assert (
            imbalance(law.density, law.flux_tilde[0], {p: -epsilon * q.diff(x, 2), q: epsilon * p.diff(x, 2)})
            == 0
        )


def test_angular_momentum_balances_in_the_plane():
    p, q, epsilon = symbols(bundled("nls_2d"), "p q epsilon")
    law = bundled("nls_2d").conservation_laws()["angular_momentum"]
    rates = {p: -epsilon * (q.diff(x, 2) + q.diff(y, 2)), q: epsilon * (p.diff(x, 2) + p.diff(y, 2))}
    assert differ_by_a_divergence(law.density, 2 * p * (x * q.diff(y) - y * q.diff(x)), [p, q])
    assert imbalance(law.density, law.flux_tilde[0], rates, (x, y)) == 0


def test_manakov_keeps_mass_and_each_stokes_density_falls_to_two_noises():
    p1, q1, p2, q2 = symbols(bundled("manakov"), "p1 q1 p2 q2")
    laws = bundled("manakov").conservation_laws()
    assert set(laws) == {"mass", "momentum", "energy", "boost"}
    assert laws["mass"].density == p1**2 + q1**2 + p2**2 + q2**2
    assert {law.destroyed_by for law in laws.destroyed.values()} == {("W1", "W2"), ("W2", "W3"), ("W1", "W3")}


def test_epdiff_has_periodic_fluxes_and_its_noise_fixes_a_direction():
    laws, labels = bundled("epdiff_2d").conservation_laws(), symbols(bundled("epdiff_2d"), "l1 l2")
    assert set(laws.destroyed) == {"angular_momentum"}
    for name in ("momentum_x", "momentum_y", "energy"):
        for flux in (*laws[name].flux, *laws[name].flux_tilde[0]):
            assert not flux.replace(sp.Derivative, lambda *_: sp.Dummy()).has(*labels)


def test_a_mixture_survives_where_its_parts_do_not():
    laws = model(
        schrodinger(plane) + sp.Abs(plane) ** 4 * dt + sp.sin(x - y) * sp.Abs(plane) ** 2 * dW, plane
    ).conservation_laws()
    assert set(laws) == {"mass", "momentum", "boost_y"}
    assert {"momentum_x", "momentum_y"} <= set(laws.destroyed)
    assert laws["momentum"].density.has(plane.diff(x)) and laws["momentum"].density.has(plane.diff(y))


def test_mass_is_weighted_as_the_phases_require():
    action = schrodinger(psi) + schrodinger(chi) + sp.re(psi**2 * sp.conjugate(chi)) * dt
    assert (
        model(action, psi, chi).conservation_laws()["mass"].density == sp.Abs(psi) ** 2 + 2 * sp.Abs(chi) ** 2
    )


def test_the_integral_of_a_potentials_slope_is_found_but_not_tracked():
    slope = u.diff(x)
    kdv = model((slope * u.diff(t) / 2 + slope**3 - u.diff(x, 2) ** 2 / 2) * dt, u)
    law = kdv.conservation_laws()["shift_u"]
    assert law.density == slope and law.flux == (3 * slope**2 + u.diff(x, 3),)
    assert set(kdv._densities()) == {"momentum", "energy"}


def test_a_dependent_law_is_dropped():
    p, q = msgen.fields("p q")
    advection = model(p * d(q) + p * q.diff(x) * dt + p**3 * q**2 * dW, p, q)
    assert len({"momentum", "energy"} & set(advection.conservation_laws())) == 1


def test_only_modes_that_vary_destroy_momentum():
    def laws(*modes):
        return set(model(NLS + sp.Abs(psi) ** 2 * msgen.wiener("B", modes=modes), psi).conservation_laws())

    assert laws(1, 2) == {"mass", "momentum", "energy", "boost"}
    assert laws(1, sp.cos(x)) == {"mass"}


def test_a_user_names_and_adds_densities():
    named = {"power": 2 * sp.Abs(psi) ** 2, "energy": sp.Abs(psi) ** 4, "centre": x * sp.Abs(psi) ** 2}
    system = model(NLS, psi, densities=named)
    laws = system.conservation_laws()
    assert set(laws) == {"power", "momentum", "energy_2", "boost"}
    assert {name: law.status for name, law in laws.destroyed.items()} == {
        "energy": "refuted",
        "centre": "refuted",
    }
    assert set(system._densities()) == {*laws, *named} - {"boost"}


@pytest.mark.parametrize("name", ["nls_transport", "nls_dispersion", "kdv", "zakharov", "gross_pitaevskii"])
def test_runs_track_the_laws_that_hold(name):
    system = bundled(name)
    assert set(system._densities()) == set(system.conservation_laws()) - {"boost", "mean_phi"}
    assert all(system.conserves(to_user(system._structure, e)) for e in system._densities().values())


def test_runs_do_not_track_a_density_that_jumps_with_a_label():
    assert set(bundled("camassa_holm")._densities()) == {"shift_l"}


def test_a_search_beyond_its_budget_warns_and_leaves_the_named_densities(monkeypatch):
    monkeypatch.setattr(search, "_WORK_BEFORE_A_RUN", 50)
    with pytest.warns(MsgenWarning, match="densities="):
        assert set(model(wave(u) + b * u * dW, u, densities={"size": u**2})._densities()) == {"size"}


def test_a_symmetry_that_rests_on_an_identity_is_found():
    mass = sp.re(psi) ** 2 * (sp.sin(sp.im(psi)) ** 2 + sp.cos(sp.im(psi)) ** 2) + sp.im(psi) ** 2
    assert set(model(NLS + mass * dt, psi)._densities()) >= {"momentum", "energy"}


def test_a_model_too_large_for_all_linear_maps_keeps_its_phases(monkeypatch):
    monkeypatch.setattr(symmetry, "_LARGEST_ANSATZ", 0)
    action = schrodinger(psi) + schrodinger(chi) + sp.Abs(psi * chi) ** 2 * dt
    assert set(model(action, psi, chi)._densities()) == {"mass", "rotation_psi", "momentum", "energy"}


def test_one_hard_law_does_not_cost_the_others(monkeypatch):
    original = search.decide

    def costly_energy(system, density, part, Q, refute):
        spend(10**9 if Q is None and part == 0 and len(density) > 2 else 0)
        return original(system, density, part, Q, refute)

    monkeypatch.setattr(search, "decide", costly_energy)
    monkeypatch.setattr(search, "_WORK_BEFORE_A_RUN", 10**10)
    with pytest.warns(MsgenWarning, match="do not track energy"):
        assert set(model(NLS, psi)._densities()) == {"mass", "momentum"}


@pytest.mark.filterwarnings("ignore:The term .* may jump")
def test_no_energy_is_claimed_across_a_jump_of_the_potential():
    for potential in (u * sp.floor(u), sp.Heaviside(u - 1)):
        system = model(wave(u) - potential * dt, u)
        assert system.verify().ok
        assert system.conservation_laws().destroyed["energy"].status == "undecided"
