import json
import re
import shutil
import subprocess

import pytest
import sympy as sp
from lawbook import a, bundled, model, schrodinger, symbols, wave

import msgen
from msgen import InputError, d, dt, dW, t, x
from msgen.laws.display.printing import over_modes
from msgen.laws.eliminated import eliminated
from msgen.modelfile import bundled as bundled_names
from msgen.report.derivation import render

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
ODD = [
    r"\sigma", "ξ", "lambda", "lambda_", "_", "a_b_c", "u_{1,2}", r"\tilde{u}", r"\input{secret}",
    "50%", "a&b#$", "{", "x^2", "é", "波", "ψ̃₁", "a b", "a*b", "~", "line\nbreak", "\\",
    "[", "i", "q'", "<b>",
]  # fmt: skip


def report(system, format):
    form = system._structure if system._clebsch is None else system._evolution
    return render(form, format, system._named, clebsch=system._clebsch)


def odd_model():
    """Each odd name once as a parameter, and some as fields, noises, densities and the model's own."""
    u, v, w = msgen.fields([r"\hat{u}_1", "v%&", "W_$"])
    (psi,) = msgen.fields(["ψ_\\"], complex=True)
    parameters = [sp.Symbol(name, real=True) for name in ODD]
    dA, dB = msgen.wiener([r"\beta_#", "Ω^"], modes=[sp.cos(x), 1])
    action = schrodinger(psi) + wave(w) + u * d(v) + sum(parameters) * u**2 * dt + u * v * dA + w * dB
    densities = {"a_b \\end{document} $": u * v}
    return msgen.Model(
        action, [u, v, w, psi], dict.fromkeys(parameters, 1), "50% of \\é_{", densities=densities
    )


def compile_latex(source, folder):
    (folder / "report.tex").write_text(source, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "report.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]
    return done.stdout


def test_the_text_holds_every_section_and_fits_a_terminal():
    text = report(bundled("gross_pitaevskii"), "text")
    for title in (
        "Action",
        "Lift to real",
        "Matrices",
        "Equations",
        "Itô form",
        "Conservation laws",
        "Proofs",
    ):
        assert f"\n{title}" in text
    assert "energy: destroyed by W" in text and "d(|psi|^2) + ∂x(im(conj(psi) psi_x) dt) = 0" in text
    assert max(map(len, text.splitlines())) <= 100
    assert not re.search(r"_z\d|_p\d|_x\d|Dummy|Derivative", text)


@pytest.mark.parametrize("name", [name for name in bundled_names() if "2d" not in name])
def test_the_json_of_a_bundled_model(name):
    data, system = json.loads(report(bundled(name), "json")), bundled(name)
    assert data["ok"] is True and data["name"] == name
    assert sp.Matrix(data["M"]).applyfunc(sp.sympify) == system.M
    assert len(data["equations"]) == len(data["grad_H"]) == len(system.fields)
    assert data["laws"] or data["forces"]
    assert all(law["status"] == "proved" for law in data["laws"].values())
    assert data["eliminated"]["ito"]


def test_the_ito_correction_of_transport_is_diffusion():
    p, q, kappa, xi = symbols(bundled("nls_transport"), "p q kappa xi")
    solved = eliminated(bundled("nls_transport")._structure)
    drift, noise = -q.diff(x, 2) + 2 * kappa * (p**2 + q**2) * q, -xi * p.diff(x) * dW
    assert solved.stratonovich[0].lhs == d(p)
    assert sp.expand(solved.stratonovich[0].rhs - drift * dt - noise) == 0
    assert sp.expand(solved.ito[0].rhs - (drift + xi**2 * p.diff(x, 2) / 2) * dt - noise) == 0


def test_the_ito_correction_of_a_complex_field():
    (psi,) = msgen.fields("psi", complex=True)
    (equation,) = eliminated(model(schrodinger(psi) + a * sp.Abs(psi) ** 2 * dW, psi)._structure).ito
    assert sp.expand(equation.rhs - (sp.I * psi.diff(x, 2) - a**2 * psi / 2) * dt - sp.I * a * psi * dW) == 0


def test_the_ito_correction_sums_over_modes_and_noises():
    assert "Σ_k(-sigma^2 psi sigma_W^2)/2" in report(bundled("gross_pitaevskii"), "text")
    p1, sigma = symbols(bundled("manakov"), "p1 sigma")
    solved = eliminated(bundled("manakov")._structure)
    assert sp.expand(solved.ito[0].rhs - solved.stratonovich[0].rhs) == -3 * sigma**2 * p1 * dt / 2


def test_a_multiplier_is_eliminated_where_it_can_be():
    u, xi = symbols(bundled("kdv"), "u xi")
    rate = eliminated(bundled("kdv")._structure).stratonovich[1].rhs
    assert sp.expand(rate + (6 * u * u.diff(x) + u.diff(x, 3)) * dt + xi * u.diff(x) * dW) == 0


def test_an_inconsistent_model_is_reported_as_such():
    p, q, v = msgen.fields("p q v")
    system = model(p * d(q) + v * p.diff(x) * (dt + a * dW) - v**2 / 2 * dt, p, q, v)
    assert "constraints: FAILED" in report(system, "text")
    assert json.loads(report(system, "json"))["ok"] is False


@needs_latex
@pytest.mark.parametrize("name", ["camassa_holm", "gross_pitaevskii", "manakov", "maxwell_2d"])
def test_the_latex_compiles_and_stays_on_the_page(name, tmp_path):
    assert "Overfull" not in compile_latex(report(bundled(name), "latex"), tmp_path)


@needs_latex
def test_odd_names_and_functions_compile(tmp_path):
    source = report(odd_model(), "latex")
    assert r"\input" not in source and source.count(r"\end{document}") == 1
    compile_latex(source, tmp_path)
    (u,) = msgen.fields("u")
    potential = (
        sp.Piecewise((u**4, u > 1), (1, True))
        + sp.sech(u)
        + sp.Max(u, 0) ** 2
        + sp.erf(sp.pi * u)
        + sp.Abs(u) ** 3
    )
    compile_latex(
        report(model(wave(u) - sp.exp(-t) * potential * dt + sp.sqrt(1 + u**2) * dW, u), "latex"), tmp_path
    )


def test_the_ito_correction_of_a_noise_with_modes_is_half_the_sum_over_them():
    u, v = msgen.fields("u v")
    # du = σ u ∘ dB is du = σ² u/2 dt + σ u dB.
    system = model(v * d(u) - u * v * msgen.wiener("B", modes=[sp.cos(x), 1]), u, v)
    equations = eliminated(system._structure).ito
    square = sp.Function("sigma_B", real=True)(x) ** 2
    assert [e.rhs.coeff(dt) for e in equations] == [over_modes(square * f) / 2 for f in (u, v)]


def test_odd_names_survive_text_json_and_jupyter():
    system = odd_model()
    assert set(json.loads(report(system, "json"))["parameters"]) == set(ODD)
    text = report(system, "text")
    assert all(name in text for name in ("a*b", "波", r"\sigma", "'line\\nbreak'"))
    for markdown in (system._repr_markdown_(), system.conservation_laws()._repr_markdown_()):
        assert all(len(re.findall(r"(?<!\\)\$", line)) % 2 == 0 for line in markdown.splitlines())
        assert "<b>" not in markdown


def test_models_and_results_render_in_jupyter():
    system = bundled("nls_transport")
    p, q = symbols(system, "p q")
    assert r"\begin{pmatrix}" in system._repr_markdown_()
    assert r"\wedge" in system.verify()._repr_markdown_()
    assert "momentum: proved" in system.conservation_laws()._repr_markdown_()
    assert "obstruction" in system.conserves(p**2)._repr_markdown_()
    assert r"\partial" in system.noether({p: -q, q: p})._repr_markdown_()


def test_a_field_named_like_a_derivative_is_told_apart():
    u, v, slope = msgen.fields("u v u_x")
    system = model(v * d(u) + (slope**2 / 2 - slope * u.diff(x) - v**2 / 2) * dt, u, v, slope)
    assert "[u_x] = u_x" in report(system, "text")


def test_an_unknown_format_is_refused():
    with pytest.raises(InputError, match="text, json or latex"):
        report(bundled("kdv"), "html")
