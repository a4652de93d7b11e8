"""The certificate: it holds for true models, needs no msgen, and fails when the derivation is wrong."""

import re
import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Eq, I, conjugate
from typer.testing import CliRunner

import msgen
from msgen import InputError, Model, d, dt, dW, t, x, y
from msgen.algebra import chain, polynomial
from msgen.cli import app
from msgen.laws.certificate.script import certificate
from msgen.modelfile import bundled

u, v, h = msgen.fields("u v h")
psi, chi = msgen.fields("psi chi", complex=True)
omega, stream = msgen.fields("omega s", coords=(x, y))
gamma = sp.Symbol("gamma", real=True)
NLS = I * conjugate(psi) * d(psi) - Abs(psi.diff(x)) ** 2 * dt
WAVE = (u.diff(t) ** 2 - u.diff(x) ** 2) / 2 * dt


def text_of(model):
    laws = model.conservation_laws()
    text, omitted = certificate(model._variational, laws | laws.destroyed, model._clebsch)
    assert not omitted
    return text


@pytest.fixture
def run(tmp_path, capsys):
    """Run a script, and return its exit status and what it prints."""

    def run(text):
        path = tmp_path / "check.py"
        path.write_text(text, encoding="utf-8")
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(path))
        return stop.value.code, capsys.readouterr().out

    return run


def verdicts(printed, word):
    return set(re.findall(rf"(?m)^{word}: (.*)$", printed))


def assert_holds(run, text, claims=()):
    status, printed = run(text)
    assert status == 0, printed
    assert {"the equations", "1-form law", "2-form law", *claims} <= verdicts(printed, "holds")


def assert_fails(run, text, claim, reason):
    status, printed = run(text)
    assert status == 1
    assert re.search(rf"(?m)^FAILS: {claim}\n(    .*\n)*    .*{re.escape(reason)}", printed), printed


def altered(text, old, new):
    """Return the text with the last `old` replaced, which is in the model's part and not in the checker's."""
    before, found, after = text.rpartition(old)
    assert found
    return before + new + after


def with_laws(model, **densities):
    """Return the certificate of these laws alone."""
    laws = {name: model.conserves(density) for name, density in densities.items()}
    assert all(law or law.balance for law in laws.values())
    text, omitted = certificate(model._structure, laws)
    assert not omitted
    return text


@pytest.mark.parametrize("name", bundled())
def test_the_certificate_of_a_bundled_model_holds(name, run):
    model = msgen.load(name).model
    laws = model.conservation_laws()
    text, omitted = certificate(model._variational, laws | laws.destroyed, model._clebsch)
    assert not omitted
    assert_holds(run, text, laws)


MODELS = {
    "a force with d()": lambda: Model(NLS, [psi], {gamma: 1}, forces={psi: -gamma * d(psi)}),
    "a nonlinear constraint": lambda: Model(WAVE + WAVE.subs(u, v) + h * (u**2 + v**2 - 1) * dt, [u, v, h]),
    "a table": lambda: Model(WAVE + msgen.tabulated({x: [0, 1, 2]}, np.ones(3)) * u.diff(x) * dW, [u]),
    "a convolution": lambda: Model(
        NLS - Abs(psi) ** 2 * msgen.multiplier(lambda k: 1 / (1 + k**2))(Abs(psi) ** 2) * dt, [psi]
    ),
    "a law of some modes only": lambda: Model(WAVE + u * msgen.wiener("B", modes=[sp.sin(x)]), [u]),
    "an inverse derivative": lambda: Model.from_equations((u.diff(t) + u * u.diff(x)).diff(x) - u, [u]),
    "a modulus in a logarithm": lambda: Model.from_equations(
        Eq(I * d(psi), (psi * sp.log(Abs(psi) ** 2) - I * psi) * dt), [psi]
    ),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_certificate_covers(make, run):
    assert_holds(run, text_of(make()))


def slope(f, order=1):
    return f.diff(x, order)


m = u - slope(u, 2)
dB = msgen.wiener("B", modes=[sp.sin(x), sp.cos(2 * x)])
dF = msgen.wiener("F", modes=msgen.fourier_modes({x: (0, 6)}, length=2.5))
smoothed = msgen.multiplier(lambda k: 1 / (1 + k**2))
hilbert = msgen.multiplier(lambda k: -I * sp.sign(k))
KDV = d(u) + (6 * u * slope(u) + slope(u, 3) + gamma * u) * dt
TYPED = {
    "damped KdV": ([KDV], [u], {"mass": u, "square": u**2}),
    "KdV with a modulus": ([d(u) + slope(u * Abs(u) + slope(u, 2)) * dt], [u], {"square": u**2}),
    "BBM": ([d(m) + slope(u + u**2) * dt], [u], {"mass": u, "cubic": 3 * u**2 + 2 * u**3}),
    "BBM with an inverse": ([d(u) + smoothed(slope(u + u**2)) * dt], [u], {"energy": u**2 + slope(u) ** 2}),
    "Camassa-Holm": (
        [d(m) + (u * slope(m) + 2 * m * slope(u) + gamma * m) * dt + slope(m) * dW],
        [u],
        {"mass": u, "energy": u * m},
    ),
    "Benjamin-Ono": ([d(u) + (hilbert(slope(u, 2)) + u * slope(u)) * dt], [u], {"square": u**2}),
    "Benjamin-Ono with modes": ([d(u) + hilbert(slope(u, 2)) * dt + dB], [u], {"mass": u}),
    "derivative NLS": (
        [I * d(psi) + (slope(psi, 2) + I * slope(Abs(psi) ** 2 * psi)) * dt],
        [psi],
        {"mass": Abs(psi) ** 2},
    ),
    "a power that is a parameter": ([d(u) - slope(u**gamma, 2) * dt], [u], {"mass": u}),
    "shallow water": (
        [
            d(h) + slope(h * u) * dt + slope(h) * dW,
            d(h * u) + slope(h * u**2 + h**2 / 2) * dt + slope(h * u) * dW,
        ],
        [h, u],
        {"energy": h * u**2 + h**2, "velocity": u},
    ),
    "Euler": (
        [
            d(omega) + (stream.diff(x) * omega.diff(y) - stream.diff(y) * omega.diff(x)) * dt,
            omega - stream.diff(x, 2) - stream.diff(y, 2),
        ],
        [omega, stream],
        {"enstrophy": omega**2, "energy": omega * stream},
    ),
    "coupled NLS": (
        [I * d(f) + (slope(f, 2) + (Abs(psi) ** 2 + Abs(chi) ** 2) * f) * dt + f * dB for f in (psi, chi)],
        [psi, chi],
        {"mass": Abs(psi) ** 2, "overlap": sp.re(psi * conjugate(chi))},
    ),
}
ITO = {
    "heat": ([d(u) - slope(u, 2) * dt - u * dW], [u], {"mass": u}),
    "modes under a derivative": ([d(u) - slope(u, 2) * dt - slope(u * dB)], [u], {"mass": u}),
    "modes with floats": ([I * d(psi) + slope(psi, 2) * dt - psi * dF], [psi], {"mass": Abs(psi) ** 2}),
    "a nonlinear d()": ([d(sp.exp(u)) - slope(u) * dW], [u], {"mass": sp.exp(u)}),
    "a coefficient of d()": (
        [d(h) + slope(h) * dW, h * d(u) + u * d(h) + slope(h**2) * dt + slope(h * u) * dW],
        [h, u],
        {"mass": h},
    ),
    "second order": ([d(u.diff(t)) - slope(u, 2) * dt - u.diff(t) * dW], [u], {"velocity": u.diff(t)}),
    "a field without d()": ([d(u) - slope(v) * dt - v * dW, v - slope(u)], [u, v], {"mass": u}),
}


def typed_model(equations, fields, ito=False):
    parameters = {gamma: 1} if sp.Tuple(*equations).has(gamma) else None
    return Model.from_equations(equations, fields, parameters, ito=ito)


@pytest.mark.parametrize(("equations", "fields", "densities"), TYPED.values(), ids=TYPED)
def test_laws_are_checked_against_the_typed_equations(equations, fields, densities, run):
    text = with_laws(typed_model(equations, fields), **densities)
    assert_holds(run, text, ["the typed equations", *densities])


@pytest.mark.parametrize(("equations", "fields", "densities"), ITO.values(), ids=ITO)
def test_itos_conversion_is_checked(equations, fields, densities, run):
    text = with_laws(typed_model(equations, fields, ito=True), **densities)
    assert_holds(run, text, ["Itô's conversion", *densities])

    # The conversion is not idle: these are not the typed equations read as Stratonovich's.
    typed = "[(sides(d)[0] + sp.conjugate(sides(d)[0]))/2, (sides(d)[0] - sp.conjugate(sides(d)[0]))/2/sp.I]"
    typed = typed if fields == [psi] else "sides(d)"
    assert_fails(run, altered(text, ", stratonovich)", f", {typed})"), "Itô's conversion", "is off by")


def test_a_wrong_conversion_in_msgen_fails_the_certificate(monkeypatch, run):
    monkeypatch.setattr("msgen.symbolic.inverse.ito._differential_products", lambda *_: [])
    equations, fields, _ = ITO["a coefficient of d()"]
    assert_fails(run, with_laws(typed_model(equations, fields, ito=True)), "Itô's conversion", "is off by")


def test_an_added_equation_fails_itos_conversion(run):
    text = with_laws(typed_model(*ITO["heat"][:2], ito=True))
    assert_fails(run, altered(text, ", stratonovich)", ", stratonovich + [u])"), "Itô's conversion", "number")


def test_a_wrong_derivative_in_the_derivation_fails_the_certificate(monkeypatch, run):
    def flipped(f, k, guarded=False, outer=chain.outer):
        return -outer(f, k, guarded) if isinstance(f, sp.cos) else outer(f, k, guarded)

    def forget():
        chain._differentiate.cache_clear()
        polynomial.partial.cache_clear()

    for module in (chain, polynomial):
        monkeypatch.setattr(module, "outer", flipped)
    forget()
    try:
        model = msgen.load("sine_gordon").model
        assert model.grad_H[0] == -sp.sin(model.fields[0])
        text = text_of(model)
    finally:
        forget()
    assert {"the equations", "energy"} <= verdicts(run(text)[1], "FAILS")


@pytest.fixture(scope="module")
def nls():
    model = msgen.load("nls_dispersion").model
    return with_laws(model, mass=sum(z**2 for z in model.fields[:2]))


@pytest.mark.parametrize(
    ("old", "new", "claim", "reason"),
    [
        ("density = p**2 + q**2", "density = p**2 + 2*q**2", "mass", "not that of the claim"),
        ("`p**2 + q**2`", "`p**4`", "mass", "not that of the claim"),
        ("flux = [", "flux = [p + ", "mass", "the identity is false"),
        ("one_form = ", "one_form = 2*", "1-form law", "the identity is false"),
        ("two_form = ", "two_form = p*", "2-form law", "the identity is false"),
        ("(two_form, flux,", "(0, [0],", "2-form law", "the form is zero"),
        ("(two_form, flux,", "(two_form, [],", "2-form law", "there is no flux"),
        ("flux, first, second)", "flux, first, first)", "the script", "not arbitrary"),
        ("\nrows = [", "\nrows = [p + ", "the equations", "not the variations"),
        ("\naction = ", "\naction = p**3 + ", "the typed action", "differ"),
        ("\ntyped_constraints = [", "\ntyped_constraints = [2*", "mass", "not derived"),
        ("constraint(typed, {2: 1}", "constraint(typed, {0: 1}", "the script", "holds d(field)"),
        ("constraint(typed, {2: 1}", "constraint(typed, {2: 1/(v - D(p, x))}", "the script", "singular"),
        ("combination, typed,", "combination, typed + (p,),", "the script", "not derived"),
        ("combination, typed, typed_constraints", "combination, E, C", "mass", "as they were typed"),
        ("\nE = ", "\nother = typed_action(0, [], fields)\nE = ", "the script", "declared twice"),
        ("\nE = ", "\nsilent = modes(W, [0])\nE = ", "the script", "no part of the model"),
        ("check_rows(rows)", "", "the equations", "nothing checked it"),
        ("\ncheck_law('mass'", "\ncheck_law('other'", "mass", "nothing checked it"),
        ("\ncheck_law('mass'", "\ncheck_law('other'", "other", "not in the list"),
        ("\n    'mass':", "\n    'mass': 'Anything is conserved.',\n    'mass':", "the script", "twice"),
        ("\ndensity = ", "\nd = lambda E: 0\ndensity = ", "the script", "rebinds d"),
        ("\ndensity = ", "\n[q] = [p]\ndensity = ", "the script", "rebinds q"),
        ("\ndensity = ", "\nall = lambda E: True\ndensity = ", "the script", "rebinds all"),
        ("\ndensity = ", "\nagain = path('p')\ndensity = ", "the script", "not free"),
        ("\ndensity = ", "\ntyped_constraints[0] = p\ndensity = ", "the script", "alters a value"),
        ("\ndensity = ", "\ntyped.constraints.append(p)\ndensity = ", "the script", "uses typed.constraints"),
        ("\ndensity = ", "\nreport(0, [])\ndensity = ", "the script", "uses report"),
        ("\ndensity = ", "\nD('p', x)\ndensity = ", "the script", "no plain formula"),
        ("finish(WITHOUT_IDENTITY)", "", "the script", "does not end with finish"),
    ],
)
def test_an_altered_certificate_fails(nls, run, old, new, claim, reason):
    assert_fails(run, altered(nls, old, new), claim, reason)


def test_a_certificate_without_claims_and_checks_fails(nls, run):
    text = re.sub(r"(?ms)^CLAIMS = \{.*?^\}", "CLAIMS = {}", nls)
    text = text[: text.index("# The first-order action")] + "finish([])\n"
    assert_fails(run, text, "2-form law", "nothing checked it")


def claiming(text, density, flux, combination, source="0", caveat=""):
    """Return the certificate with one more law, which is duly listed among its claims."""
    verdict = "is conserved" if source == "0" else f"has the source `{source}`"
    claim = f"The density `{density}` {verdict}.{caveat}"
    check = (
        f"check_law('new', d({density}) + div([{flux}]) - ({source}), lambda E, C: {combination}, "
        "typed, typed_constraints)\n"
    )
    text = text.replace("CLAIMS = {\n", f"CLAIMS = {{\n    'new': {claim!r},\n", 1)
    if "= wavenumbers(" not in text:
        check = "[k_x] = wavenumbers('k_x')\n" + check
    return altered(text, "finish(", check + "finish(")


@pytest.fixture(scope="module")
def damped():
    """The action of du + γu dt = 0 with a typed potential. It conserves neither ∫u nor ∫u⁷."""
    phi, w = msgen.fields("phi w")
    action = u * d(phi) + w * (slope(phi) - u) * dt
    return with_laws(Model(action, [phi, u, w], {gamma: 1}, forces={phi: -gamma * u * dt}))


# Its equations are E = [−uₜ − wₓ − γu, φₜ − w, φₓ − u], and C = [φₓ − u].
TOTAL = " It holds for the integral alone."
FALSE_LAWS = {
    "a potential": (("u", "w + gamma*phi", "gamma*C[0] - E[0]"), "holds phi, so it need not be periodic"),
    "a potential's rate": (("u", "-d(phi)", "-d(C[0])"), "holds phi, so it need not be periodic"),
    "a potential in total": (("u", "", "gamma*C[0] - E[0]", "0", TOTAL), "need not be periodic"),
    "a coordinate": (("u", "w + x", "-E[0]", "1 - gamma*u"), "holds x, so it need not be periodic"),
    "a foreign field": (("u", "w + a_u", "-E[0]", "-gamma*u"), "holds a_u, which is no typed field"),
    "an antiderivative": (("u", "w + gamma*multiplier(-sp.I/k_x, u)", "-E[0]"), "not local"),
    "an angle": (("u", "w + sp.atan2(u, w)", "-E[0]", "-gamma*u"), "may wind"),
    "a quotient that cancels": (("u**7", "0", "C[0]*d(u**7)/(D(phi, x) - u)"), "it divides by"),
    "a quotient of equations": (("u**7", "0", "C[0]*d(u**7)/E[2]"), "divides by an equation"),
    "a step": (("u**7", "0", "sp.sign(C[0])**2*d(u**7)"), "jumps where one is zero"),
    "a singular density": (("u/(D(phi, x) - u)", "0", "0"), "it divides by"),
    "a parameter": (("u", "w", "-E[0] + (C[0] - E[2])/gamma", "-gamma*u"), "divides by gamma"),
    "no combination": (("u**7", "0", "d(u**7)"), "does not vanish with the equations"),
    "a missing constraint": (("u", "w", "-E[0] - gamma*C[1]"), "that there is not"),
    "a source that absorbs all": (("u**7", "0", "0", "d(u**7)"), "the source holds the differential"),
    "a rate of a field without d()": (("w", "0", "0", "d(w)"), "the source holds the differential"),
    "a zero density": (("0", "0", "0"), "holds no field"),
    "no flux": (("u", "", "-E[0]", "-gamma*u"), "does not say that it is about the integral"),
    "no divergence": (("u", "", "-E[0]", "0", TOTAL), "no divergence"),
    "a source with a mean": (("u + t*sp.cos(x)**2", "", "-E[0]", "-gamma*u", TOTAL), "no divergence"),
    "round-off": (("u", "w", "-E[0] + 1e30*(C[0] - E[2])"), "floating-point"),
}


@pytest.mark.parametrize(("law", "reason"), FALSE_LAWS.values(), ids=FALSE_LAWS)
def test_a_false_law_is_refused_for_its_own_reason(damped, run, law, reason):
    assert_fails(run, claiming(damped, *law), "new", reason)


@pytest.mark.parametrize(
    "law",
    [
        ("u", "w", "-E[0]", "-gamma*u"),
        ("u", "", "-E[0]", "-gamma*u", TOTAL),
        ("u", "w + gamma*phi", "gamma*C[0] - E[0]", "0", " The flux holds `phi`, and need not be periodic."),
        ("u/gamma", "w/gamma", "-E[0]/gamma", "-u", " It holds where `gamma` is not zero."),
    ],
)
def test_a_true_law_passes_with_its_caveat(damped, run, law):
    assert_holds(run, claiming(damped, *law), ["new"])


def test_an_invented_potential_is_no_flux(run):
    text = with_laws(typed_model([KDV], [u]))
    false = claiming(text, "u", "3*u**2 + D(u, x, x) + gamma*phi_u", "E[0]")
    assert_fails(run, false, "new", "holds phi_u, which is no typed field")
    assert_fails(run, altered(text, "\nC = [", "\nC = [u, "), "the typed equations", "not derived")


def test_with_multipliers_a_flux_is_checked_if_it_is_printed(run):
    text = with_laws(typed_model(*TYPED["Benjamin-Ono"][:2]), square=u**2)
    assert set(re.findall(r"(?m)^flux = .*", text)) == {"flux = []"}
    false = altered(text, "flux = []\ncheck_two", "flux = [17*u**5*a_u]\ncheck_two")
    assert_fails(run, false, "2-form law", "the identity is false")
    cubic = claiming(text, "u**3", "", "3*u**2*E[0]", caveat=TOTAL)
    assert_fails(run, cubic, "new", "no divergence")


def test_a_law_of_the_solved_form_must_say_so(run):
    text = with_laws(MODELS["an inverse derivative"](), square=u**2)
    silent = re.sub(
        r"(?ms)^    'square':.*?^\}", f"    'square': 'The density `u**2` is conserved.{TOTAL}',\n}}", text
    )
    assert_fails(run, silent, "square", "as they were typed")
    false = altered(text, "solved_rows = [", "solved_rows = [u + ")
    assert_fails(run, false, "the typed equations", "does not follow")


def test_a_law_without_an_identity_is_named_and_keeps_the_script_from_passing(run):
    model = Model(WAVE, [u])
    false = replace(model.conservation_laws()["energy"], density=u**2)
    text, omitted = certificate(model._structure, {"false": false})
    assert omitted == ["false"]
    status, printed = run(text)
    assert (status, verdicts(printed, "NOT CHECKED")) == (2, {"false"})


def test_no_name_becomes_code(run):
    a, b, c = msgen.fields(["E", "x); raise SystemExit(3) #", "lambda"])
    pi, same = sp.Symbol("pi"), sp.Symbol("D", positive=True)
    action = a * d(b) - (sp.pi * pi * a**2 + sp.sqrt(same) * b**2 + 0.1 * (c - b) ** 2) * dt
    assert_holds(run, text_of(Model(action, [a, b, c], {pi: 1, same: 1}, name='"""\nraise')))


def test_the_command_writes_a_script_that_runs_without_msgen(tmp_path):
    path = tmp_path / "check.py"
    assert CliRunner().invoke(app, ["verify", "wave_additive", "--certificate", str(path)]).exit_code == 0
    blocked = f"import runpy, sys; sys.modules['msgen'] = None; runpy.run_path({str(path)!r})"
    done = subprocess.run([sys.executable, "-c", blocked], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "All checks hold.")

    with pytest.raises(InputError, match="already exists"):
        Model(WAVE, [u]).verify(certificate=path)
    assert Model(WAVE, [u]).verify(certificate=path, overwrite=True).ok
