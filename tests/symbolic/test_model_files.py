"""Model files as editors save them, and the bundled ones."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import InputError, d, dt, t
from msgen.modelfile import bundled

SOURCE = '''"""Un modèle à ressort.

More text.
"""
import sympy as sp
import msgen
from msgen import d, dt, x

p, q = msgen.fields("p q")
é = sp.Symbol("é")
model = msgen.Model(p * d(q) - é * q**2 * dt, [p, q], {é: 3})
problem = msgen.Problem({x: (0, 1)}, 8, {p: 0, q: 1}, t_end=1, dt=0.5)
'''


def load(tmp_path, data):
    path = tmp_path / "mes modèles" / "le ressort.py"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return msgen.load(path)


@pytest.mark.parametrize(
    "data",
    [
        SOURCE.encode(),
        SOURCE.encode("utf-8-sig"),
        SOURCE.replace("\n", "\r\n").encode("utf-8-sig"),
        SOURCE.replace("\n", "\r").encode(),
        SOURCE.encode("utf-16"),
        ("\ufeff" + SOURCE).encode("utf-16-be"),
        ("# coding: cp1252\n" + SOURCE).encode("cp1252"),
        (SOURCE + "\nimport time\nif __name__ == '__main__':\n    1 / 0").encode(),
    ],
    ids=["plain", "mark", "CRLF", "CR", "UTF-16", "UTF-16 BE", "coding line", "script"],
)
def test_a_file_means_the_same_however_it_is_saved(tmp_path, data):
    file = load(tmp_path, data)
    assert (file.description, file.time) == ("Un modèle à ressort.", None)
    result = msgen.generate(file.model, space=msgen.Fourier()).run(file.problem)
    np.testing.assert_allclose(result.p[0, -1], -6)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SOURCE.replace("p, q =", "p, q = ="), r"line 9: SyntaxError: .*\n +p, q = = msgen"),
        (SOURCE.replace("p, q =", " p, q =").replace("\n", "\r\n"), "line 9: IndentationError"),
        (SOURCE.replace("* q**2", "* r**2"), r"line 11: NameError: name 'r'"),
        (SOURCE.replace("{é: 3}", "{}"), "line 11: The symbol é has no value"),
        (SOURCE + "raise SystemExit(3)", "line 13: SystemExit"),
        (SOURCE.replace("model =", "spring ="), "defines no `model`. Write `model = spring`"),
        (SOURCE + "model = 3", "its `model` is of type int"),
        (SOURCE + "problem = {}", "its `problem` is of type dict"),
        (SOURCE + "time = msgen.Fourier()", "`time`"),
        ("", "defines no `model`"),
        (SOURCE.encode("cp1252"), "line 1: .* Save it as UTF-8"),
        (b"\x01\x00\x02", "null bytes"),
    ],
    ids=lambda value: value[:20] if len(value) < 60 else "",
)
def test_a_fault_in_a_file_is_located(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, data)


def test_a_wrong_name_or_path_gets_advice(tmp_path):
    with pytest.raises(InputError, match="Did you mean nls_transport"):
        msgen.load("nls_transprot")
    with pytest.raises(InputError, match="Cannot read"):
        msgen.load(tmp_path)


def test_a_file_may_import_its_neighbours_and_define_dataclasses(tmp_path):
    (tmp_path / "spring_constants.py").write_text("STIFFNESS = 7")
    head = "from __future__ import annotations\nimport dataclasses\nfrom spring_constants import STIFFNESS\n"
    head += "@dataclasses.dataclass\nclass Spring:\n    k: int\n"
    (tmp_path / "spring.py").write_bytes((head + SOURCE.replace("é: 3", "é: Spring(STIFFNESS).k")).encode())
    before = list(sys.path)
    assert list(msgen.load(tmp_path / "spring.py").model.parameters.values()) == [7]
    assert sys.path == before


def test_the_bundled_models_are_listed_without_sympy():
    assert {"nls_transport", "nls_dispersion"} < bundled().keys() and all(bundled().values())
    code = "import sys, msgen.modelfile as m; m.bundled(); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("name", ["nls_transport", "sine_gordon", "kdv", "zakharov", "maxwell_2d"])
def test_an_exact_solution_satisfies_the_equations(name):
    file = msgen.load(name)
    model, W = file.model, sp.Symbol("W")
    exact = dict(file.problem.exact)
    if name == "kdv":  # the file gives no φ, which is fixed only up to a gauge
        phi, u, _, w = model.fields
        exact |= {phi: sp.tanh((model.coords[0] - t - sp.Symbol("xi", real=True) * W) / 2), w: exact[u] / 2}
    for constraint in model.constraints:
        for field in constraint.atoms(sp.core.function.AppliedUndef) - exact.keys():
            exact[field] = sp.solve(constraint, field)[0].subs(exact).doit()
    point = dict(zip((t, W, *model.coords), (0.3, 0.7, 0.4, 1.1), strict=False)) | model.parameters
    point[model.coords[0]] += 15 * (name == "nls_transport")
    for equation in model.equations:
        row = (equation.lhs - equation.rhs).xreplace(exact)
        row = row.replace(d, lambda f: f.diff(t) * dt + f.diff(W) * msgen.dW).doit()
        for rates in ({dt: 1, msgen.dW: 0}, {dt: 0, msgen.dW: 1}):
            assert abs(row.xreplace(rates | point).evalf()) < 1e-12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", bundled())
def test_a_bundled_model_starts_without_warnings(name):
    file = msgen.load(name)
    assert file.model.name == name
    solver = msgen.generate(file.model, space=file.space, time=file.time or msgen.Gauss(1))
    problem = replace(file.problem, t_end=4 * file.problem.dt)
    result = solver.run(problem, seed=0, observables=file.observables)
    assert not result.status.any()
    assert "error" not in result or result.error.max() < 1e-3
