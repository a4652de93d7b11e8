"""Laws that hold t, x or the paths of the noises."""

import pytest
import sympy as sp
from lawbook import a, b, bundled, imbalance, model, schrodinger, symbols, wave

import msgen
from msgen import InputError, MsgenWarning, d, dt, dW, t, x
from msgen.laws import search

u, p, q = msgen.fields("u p q")
(psi,) = msgen.fields("psi", complex=True)
W = sp.Symbol("W")
MASS, MOMENTUM = sp.Abs(psi) ** 2, sp.im(sp.conjugate(psi) * psi.diff(x))
KDV = u.diff(x) * d(u) / 2 + (u.diff(x) ** 3 - u.diff(x, 2) ** 2 / 2) * dt


def same(first, second):
    return sp.expand(first - second) == 0


def test_the_centre_of_mass_follows_the_path():
    system = bundled("nls_transport")
    p, q, kappa, xi = symbols(system, "p q kappa xi")
    mass, law = p**2 + q**2, system.conservation_laws()["boost"]
    assert same(law.density, (x - xi * W) * mass - 2 * t * (p * q.diff(x) - q * p.diff(x)))
    drift = {p: -q.diff(x, 2) + 2 * kappa * mass * q, q: p.diff(x, 2) - 2 * kappa * mass * p}
    assert imbalance(law.density, law.flux, drift, explicit=True) == 0
    assert same(imbalance(law.density, law.flux_tilde[0], {f: -xi * f.diff(x) for f in (p, q)}), xi * mass)
    assert system.conserves(law.density)
    assert system.conserves(law.density.subs(W, -W)).destroyed_by == ("W",)
    assert system.noether({p: 2 * t * p.diff(x) + (x - xi * W) * q, q: 2 * t * q.diff(x) - (x - xi * W) * p})


def test_a_mode_has_a_path_of_its_own():
    system = model(schrodinger(psi) - MASS * msgen.wiener("B", modes=[1, x]), psi)
    first, second, whole = (sp.Symbol(name) for name in ("B[0]", "B[1]", "B"))
    assert same(system.conservation_laws()["compensated_momentum"].density, MOMENTUM + second * MASS)
    for density in (MOMENTUM + first * MASS, second * MASS, MOMENTUM + whole * MASS):
        assert system.conserves(density).status == "refuted"
    assert system.conserves(MASS * (whole - first - x * second + 1))  # only these modes make it so
    with pytest.raises(InputError, match="no path"):
        system.conserves(sp.Symbol("B[2]") * MASS)


@pytest.mark.parametrize("modes", ["white", [sp.exp(-k * x**2) for k in range(1, 7)]])
def test_an_additive_noise_is_taken_off_whole(modes):
    system = model(wave(u) + a * u * msgen.wiener("B", modes=modes), u)
    laws = system.conservation_laws()
    assert laws["compensated_shift_u"].density == u.diff(t) - a * sp.Function("B", real=True)(x)
    assert laws.destroyed["shift_u"].destroyed_by == ("B",)
    assert system.conserves(u.diff(t) - a * sp.Symbol("B"))
    assert not system.conserves(u.diff(t) + a * sp.Symbol("B"))


def test_only_the_critical_power_has_a_dilation():
    critical, cubic = (model(schrodinger(psi) + MASS**n * dt, psi).conservation_laws() for n in (3, 2))
    assert set(critical) - set(cubic) == {"dilation", "pseudoconformal"}
    energy = sp.Abs(psi.diff(x)) ** 2 - MASS**3
    assert same(critical["dilation"].density, x * MOMENTUM - 2 * t * energy)
    assert same(critical["pseudoconformal"].density, x**2 * MASS - 4 * t * x * MOMENTUM + 4 * t**2 * energy)


def test_a_wave_has_a_lorentz_boost():
    law = model(wave(u) - u**4 * dt, u).conservation_laws()["boost"]
    assert same(law.density, x * ((u.diff(t) ** 2 + u.diff(x) ** 2) / 2 + u**4) + t * u.diff(t) * u.diff(x))


@pytest.mark.parametrize(("sign", "even", "odd"), [(1, sp.cos, sp.sin), (-1, sp.cosh, sp.sinh)])
def test_the_centre_of_mass_swings_in_a_trap_and_falls_off_a_hill(sign, even, odd):
    laws = model(schrodinger(psi) - (sign * a * x**2 * MASS + MASS**2) * dt, psi).conservation_laws()
    w = sp.sqrt(a)
    assert same(laws["boost"].density, even(2 * w * t) * x * MASS - odd(2 * w * t) / w * MOMENTUM)
    assert set(laws) == {"mass", "energy", "boost", "compensated_momentum"}


def test_a_law_whose_flux_holds_a_potential_says_so():
    system = model(KDV + a * u * dW, u)
    laws = system.conservation_laws()
    assert laws["momentum"].flux_tilde == ((-a * u,),)
    assert "potential u" in laws["momentum"].caveat and "not constant" in " ".join(str(laws).split())
    assert "momentum" in system._densities() and "momentum" not in system._conserved()
    assert system._tracked.caveats == {"momentum": laws["momentum"].caveat}
    assert laws["compensated_shift_u"].density == u.diff(x) - a * W
    assert not system.conserves(u.diff(x) - 2 * a * W)
    quiet = model(KDV, u)
    assert not any(law.caveat for law in quiet.conservation_laws().values())
    assert set(quiet._conserved()) == {"momentum", "energy"}
    assert not model(schrodinger(psi), psi).conserves(MASS).caveat


def test_a_wider_search_beyond_its_budget_warns_and_keeps_the_rest(monkeypatch):
    monkeypatch.setattr(search, "_WORK_FOR_MOMENTS", 50)
    with pytest.warns(MsgenWarning, match="boosts"):
        assert set(model(wave(u) - u**4 * dt, u).conservation_laws()) == {"momentum", "energy"}


@pytest.mark.parametrize("hbar", [b, sp.Rational(3, 7), 1.0545718e-34])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_energy_is_the_hamiltonian_as_written(hbar, sign):
    H = sign * sp.Abs(psi.diff(x)) ** 2 / 5 + a * MASS**2
    laws = model(sp.I * hbar * sp.conjugate(psi) * d(psi) - H * dt, psi).conservation_laws()
    assert same(laws["energy"].density, H)
    assert laws["mass"].density == MASS


def test_results_of_format_1_keep_their_energy():
    system = bundled("nls_transport")
    now, former = system._densities(), system._former_densities()
    assert {name: sp.cancel(former[name] / now[name]) for name in now} == {
        "mass": 1,
        "momentum": 1,
        "energy": -2,
    }
