"""Slopes of noises, vector modes, modes from data and filters: what is derived and proved, without a run."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from sympy import I, cos, exp, sin

import msgen
from msgen import DataWarning, InputError, Model, ProofWarning, d, dt, x, y
from msgen.schemes.advice import advise

(u,) = msgen.fields("u")
(q,) = msgen.fields("q", (x, y))
typed = Model.from_equations
POINTS = 2 * np.pi * np.arange(16) / 16
SMOOTH = msgen.multiplier(lambda k: 1 / (1 + k**2))
WHITE = msgen.wiener("V", modes="white")
STREAMS = [sin(x) * sin(y), cos(2 * x + y) / 3]
SWIRLS = [(-stream.diff(y), stream.diff(x)) for stream in STREAMS]


def jacobian(a, b):
    return a.diff(x) * b.diff(y) - a.diff(y) * b.diff(x)


def advected(modes, **options):
    xi = msgen.wiener("Z", modes=modes)
    return typed(d(q) + xi[0] * q.diff(x) + xi[1] * q.diff(y), [q], **options)


def sampled(vectors):
    mesh = np.meshgrid(POINTS, POINTS, indexing="ij")
    values = [[sp.lambdify((x, y), entry)(*mesh) + 0 * mesh[0] for entry in vector] for vector in vectors]
    return xr.DataArray(values, dims=("mode", "component", "x", "y"), coords={"x": POINTS, "y": POINTS})


def certify(model, folder):
    model.verify(certificate=folder / "check.py")
    return subprocess.run([sys.executable, folder / "check.py"], capture_output=True, text=True)


def same_integral(first, second, state):
    """Whether two densities have one integral over the periodic box, for this state."""
    values = sp.lambdify((x, y), (first - second).subs(state).doit())(*np.meshgrid(POINTS, POINTS))
    return abs(np.mean(values)) < 1e-12


def test_vector_modes_give_a_column_that_can_be_differentiated_and_pickled():
    xi = msgen.wiener("Z", modes=[sp.Matrix(SWIRLS[0]), list(SWIRLS[1])])
    assert xi.shape == (2, 1) and list(map(str, xi.diff(y))) == ["dZ_1_y", "dZ_2_y"]
    assert pickle.loads(pickle.dumps(xi)) == xi == msgen.wiener("Z", modes=SWIRLS)


def test_enstrophy_is_proved_only_if_every_mode_is_free_of_divergence():
    assert advected(SWIRLS).conserves(q**2)
    assert advected([*SWIRLS, (sin(x), 0)]).conserves(q**2).status == "refuted"
    assert advected([(0.1 * 3 * sin(x) * cos(y), -0.3 * cos(x) * sin(y))]).conserves(q**2)
    assert advected([(0.3001 * sin(x) * cos(y), -0.3 * cos(x) * sin(y))]).conserves(q**2).status == "refuted"


def test_components_share_their_brownian_motions():
    """Each component alone would break ∫q·(anything), and two independent ones would diffuse otherwise."""
    model = advected([(1, 1)])
    assert model.conserves(q * sin(x - y))
    assert model.conserves(q * sin(x + y)).status == "refuted"
    assert same_integral(model.mean_rate(q * sin(x + y)), -2 * q * sin(x + y), {q: sin(x + y)})


def test_data_count_as_free_of_divergence_only_to_round_off():
    assert advected(sampled(SWIRLS)).conserves(q**2)
    assert not advected(sampled([(sin(x), cos(y))])).conserves(q**2)
    with pytest.warns(DataWarning, match="nearly free of divergence"):
        model = advected(sampled([(sin(y) + sin(x) / 1000, cos(x)), *SWIRLS]) + sampled([SWIRLS[0]] * 3))
    assert not model.conserves(q**2)


@pytest.mark.parametrize("ito", [False, True])
def test_a_noise_with_slopes_has_the_mean_rates_of_its_modes_written_out(ito):
    separate = sum(jacobian(s, q) * dB for s, dB in zip(STREAMS, msgen.wiener("A B"), strict=True))
    expected = typed(d(q) + separate, [q], ito=ito).mean_rate(q.diff(x) ** 2)
    by_streams = typed(d(q) + jacobian(msgen.wiener("Z", modes=STREAMS), q), [q], ito=ito)
    state = {q: cos(x) + sin(x + 2 * y) + cos(x - y)}
    assert not same_integral(expected, 0, state)
    for model in (by_streams, advected(SWIRLS, ito=ito)):
        assert same_integral(model.mean_rate(q.diff(x) ** 2), expected, state)


def test_itos_correction_of_modes_from_data_keeps_the_mass():
    xi = msgen.wiener("Z", modes=sampled([(sin(x), cos(y)), *SWIRLS]))
    assert typed(d(q) + (q * xi[0]).diff(x) + (q * xi[1]).diff(y), [q], ito=True).conserves(q)
    assert advected(sampled(SWIRLS), ito=True).conserves(q)


def test_a_force_of_an_action_may_hold_slopes_of_any_order():
    dB = msgen.wiener("B", modes=[sin(x), cos(2 * x)])
    wave = (u.diff(msgen.t) ** 2 - u.diff(x) ** 2) / 2 * dt
    model = Model(wave, [u], forces={u: dB.diff(x, 3) + (u**2 * WHITE).diff(x)})
    assert model.verify().ok and model.verify(model.equations).ok
    assert model.noises == (dB, WHITE)
    assert model.conserves(u.diff(msgen.t))


@pytest.mark.parametrize("case", ["swirls", "ito", "conserved", "filtered"])
def test_the_certificate_holds(case, tmp_path):
    xi = msgen.wiener("Z", modes=[(sin(y), cos(x)), (sin(x), 0)])
    dB = msgen.wiener("B", modes=[sin(x), cos(2 * x)])
    models = {
        "swirls": lambda: advected(SWIRLS),
        "ito": lambda: typed(d(q) + (q * xi[0]).diff(x) + (q * xi[1]).diff(y), [q], ito=True),
        "conserved": lambda: typed(d(q) + (q**2 * WHITE).diff(y) + (q * dB).diff(x), [q]),
        "filtered": lambda: typed(d(u) - u * SMOOTH(dB) - u.diff(x, 2) * dt, [u]),
    }
    checked = certify(models[case](), tmp_path)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_the_certificate_checks_the_divergence_or_says_that_it_cannot(tmp_path):
    advected([(sin(y), cos(x))]).verify(certificate=tmp_path / "true.py")
    text = (tmp_path / "true.py").read_text()
    assert "[sp.sin(y)]" in text
    (tmp_path / "false.py").write_text(text.replace("[sp.sin(y)]", "[sp.sin(x)]"))
    checked = subprocess.run([sys.executable, tmp_path / "false.py"], capture_output=True, text=True)
    assert "FAILS: the divergence" in checked.stdout
    with pytest.warns(ProofWarning, match="the divergence"):
        assert certify(advected(sampled(SWIRLS)), tmp_path).returncode == 2


@pytest.mark.parametrize("noise", [WHITE, SMOOTH(msgen.wiener("B", modes=[sin(x)])), "data"], ids=str)
def test_a_correction_that_no_script_can_work_out_gets_no_certificate(noise, tmp_path):
    noise = msgen.wiener("B", modes=GOOD) if noise == "data" else noise
    model = typed(d(u) - u * noise, [u], ito=True)
    with pytest.raises(InputError, match=r"Call verify\(\) without one"):
        model.verify(certificate=tmp_path / "check.py")
    assert model.verify().ok


def test_strong_orders_follow_the_brackets_of_whole_modes():
    def order(model):
        return msgen.Gauss(2).strong_order(model._evolution, advise(model._evolution).noise)

    assert order(advected([(1, 0), (1, 2)])) == 2  # translations commute
    assert order(advected(SWIRLS[:1])) == 2  # one flow, though its components would not commute
    assert order(advected(SWIRLS)) == sp.Rational(1, 2)
    assert order(typed(d(q) + jacobian(msgen.wiener("Z", modes=STREAMS[:1]), q), [q])) == 2


def test_white_noise_has_the_correction_delta_of_zero():
    model = typed(d(u) - u.diff(x, 2) * dt - u * WHITE, [u], ito=True)
    assert model.parameters == {} and model.mean_rate(u) == 0
    assert "delta(0)*u(t, x)**2" in str(model.mean_rate(u**2))
    assert model.verify().ok


def test_a_complex_white_noise_and_a_conserved_one_need_no_correction():
    (psi,) = msgen.fields("psi", complex=True)
    other = msgen.wiener("U", modes="white")
    for field, noise in [(psi, psi * (WHITE + I * other)), (u, (sp.sqrt(u) * WHITE).diff(x))]:
        ito, stratonovich = (typed(d(field) - noise, [field], ito=flag) for flag in (True, False))
        assert (ito.action, ito.forces) == (stratonovich.action, stratonovich.forces)


def test_a_conserved_additive_noise_keeps_the_mass_if_its_modes_are_periodic():
    ramp = xr.DataArray([POINTS], dims=("mode", "x"), coords={"x": POINTS})
    for modes, is_kept in [("white", True), (GOOD, True), ([sin(x)], True), (ramp, False), ([x], False)]:
        model = typed(d(u) - (u**3).diff(x, 2) * dt - msgen.wiener("B", modes=modes).diff(x), [u])
        assert bool(model.conserves(u)) == is_kept


def test_split_takes_a_conserved_additive_noise_as_a_filtered_one():
    with pytest.raises(InputError, match=r"multiplier\(lambda k: I\*k\)"):
        msgen.generate(typed(d(u) - u.diff(x, 2) * dt - WHITE.diff(x), [u]), time=msgen.Split())
    model = typed(d(u) - u.diff(x, 2) * dt - msgen.multiplier(lambda k: I * k)(WHITE), [u])
    assert model.conserves(u) and msgen.generate(model, time=msgen.Split())


GOOD = xr.DataArray([np.sin(POINTS)], dims=("mode", "x"), coords={"x": POINTS})
# The words of the refusal, what is refused, and what its remedy asks for.
BAD_DATA = [
    ("none is named 'mode'", GOOD.rename(mode="eof"), lambda bad: bad.rename(eof="mode")),
    ("expand_dims", GOOD[0], lambda bad: bad.expand_dims("mode")),
    ("no points along 'x'", GOOD.drop_vars("x"), lambda bad: bad.assign_coords(x=POINTS)),
    (
        "NaN or infinite, the first at the index mode 0, x 0",
        GOOD.where(GOOD.x > 0),
        lambda bad: bad.fillna(0),
    ),
    ("Dataset", GOOD.to_dataset(name="psi"), lambda bad: bad["psi"]),
    ("depend on time", GOOD.expand_dims(time=[0.0, 1.0]), lambda bad: bad.isel(time=0)),
    ("dimension 'lon'", GOOD.rename(x="lon"), lambda bad: bad.rename(lon="x")),
    ("twice", xr.concat([GOOD, GOOD], "x"), lambda bad: bad.drop_duplicates("x")),
    ("squeeze", GOOD.expand_dims(y=[0.0]), lambda bad: bad.squeeze("y")),
    ("must be real", GOOD * 1j, lambda bad: bad.imag),
    ("same number of components", [(1, 2), sin(x)], lambda bad: [1, sin(x)]),
    ("xarray.DataArray", np.ones((2, 32)), lambda bad: GOOD),
]


@pytest.mark.parametrize(("words", "bad", "remedy"), BAD_DATA, ids=[case[0] for case in BAD_DATA])
def test_bad_modes_are_refused_and_the_remedy_works(words, bad, remedy):
    with pytest.raises(InputError, match=words):
        typed(d(u) - u * msgen.wiener("B", modes=bad), [u])
    assert typed(d(u) - u * msgen.wiener("B", modes=remedy(bad)), [u]).noises


def test_a_filter_must_take_as_many_wavenumbers_as_the_fields_have():
    with pytest.raises(InputError, match="lambda kx, ky"):
        typed(d(q) - SMOOTH(WHITE), [q])
    variadic = msgen.multiplier(lambda *k: exp(-sum(each**2 for each in k)))
    named = msgen.multiplier(lambda kx, ky: exp(-(kx**2) - ky**2))
    assert typed(d(q) - variadic(WHITE), [q]).noises == typed(d(q) - named(WHITE), [q]).noises


def test_a_sum_over_data_that_a_typed_term_cancels_refutes_nothing():
    """The two modes have Σ ξ² = 1, so the diffusion below is exactly Itô's correction."""
    xi = msgen.wiener("Z", modes=sampled([(sin(y), 0 * y), (cos(y), 0 * y)]))
    model = typed(d(q) + xi[0] * q.diff(x) + xi[1] * q.diff(y) - q.diff(x, 2) / 2 * dt, [q], ito=True)
    assert model.conserves(q**2).status != "refuted"
