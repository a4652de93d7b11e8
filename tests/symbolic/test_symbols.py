"""A multiplier's symbol where its formula is singular, cancels or overflows, against forms that are safe."""

import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from scipy.special import erfc, erfcx, i0e, i1e, j0, j1, jv, poch, spherical_jn
from sympy import Abs, Eq, I, Piecewise, cos, cosh, coth, exp, pi, sin, sinh, sqrt, tanh

import msgen
from msgen import InputError, Model, Problem, d, dt, multiplier, t, x, y
from msgen.algebra.operators import WAVENUMBERS, Multiplier
from msgen.algebra.symbols import symbol_values
from msgen.runtime.compat import former_text
from msgen.runtime.recording.journal import Journal
from msgen.symbolic.multipliers import real_operators

u, v = msgen.fields("u v")
(psi,) = msgen.fields("psi", complex=True)
h, alpha = sp.symbols("h alpha", real=True)
k, ky, kz = WAVENUMBERS[:3]
BOX = {x: (0, 2 * pi)}
K = np.array([0, 1e-9, 1, 1 + 2e-16, -1, 2, -40])
POINTS = np.linspace(0, 50, 51)
TABLE = msgen.tabulated({x: POINTS}, POINTS**2 + POINTS, name="beta")
MEAN = multiplier(lambda k: Piecewise((1, Eq(k, 0)), (0, True)))
ILW = multiplier(lambda k: k * coth(h * k) - 1 / h)
SCHEMES = pytest.mark.parametrize("time", [msgen.Split(), msgen.Gauss(2)], ids=["split", "gauss"])


def values(symbol, wave, parameters):
    operators = real_operators(symbol, len(wave), {h: 2, alpha: 1.5})
    return sum(complex(unit) * symbol_values(part, wave, parameters) for unit, part in operators)


def sinc(k):
    return np.sinc(k / np.pi)


@pytest.mark.parametrize(
    ("symbol", "parameter", "safe"),
    [
        (k * coth(h * k) - 1 / h, 1e-7, lambda k: 1e-7 * k**2 / 3),
        (k * coth(h * k) - 1 / h, 0, lambda k: 0 * k),
        (k * coth(h * k) / h - 1 / h**2, 0, lambda k: k**2 / 3),
        (tanh(h * k) / h, 0, lambda k: k),
        ((1 - cos(h * k)) / h**2, 0, lambda k: k**2 / 2),
        ((1 - cos(k)) / k**2, 1, lambda k: sinc(k / 2) ** 2 / 2),
        (Abs(k) ** alpha * sin(k) / k, 0, sinc),
        (Abs(k) ** -alpha, 0, lambda k: 1 + 0 * k),
        (sqrt(1 - exp(-(h**2) * k**2)) / Abs(k), -1e-8, lambda k: 1e-8 + 0 * k),
        ((cos(k) - cos(1)) / (k**2 - 1), 1, lambda k: -sinc((k + 1) / 2) * sinc((k - 1) / 2) / 2),
        (
            cos(np.pi * k / 2) / (1 - k**2),
            1,
            lambda k: np.pi / 4 * (np.sinc((k + 1) / 2) + np.sinc((k - 1) / 2)),
        ),
        (exp(k**2) * sp.erfc(Abs(k)), 1, lambda k: erfcx(abs(k))),
        (
            cosh(99 * k) / cosh(100 * k),
            1,
            lambda k: np.exp(np.logaddexp(99 * k, -99 * k) - np.logaddexp(100 * k, -100 * k)),
        ),
        ((cosh(9 * k) - sinh(9 * Abs(k))) * exp(9 * Abs(k)), 1, lambda k: 1 + 0 * k),
        (sp.besseli(1, 50 * k) / sp.besseli(0, 50 * k), 1, lambda k: i1e(50 * k) / i0e(50 * k)),
        (sp.besselj(1, k) / k, 1, lambda k: (j0(k) + jv(2, k)) / 2),
        (sp.jn(1, k) / k, 1, lambda k: (spherical_jn(0, abs(k)) + spherical_jn(2, abs(k))) / 3),
        (
            sp.expint(alpha, 1 + Abs(k)),
            0.5,
            lambda k: erfc(np.sqrt(1 + abs(k))) * np.sqrt(np.pi / (1 + abs(k))),
        ),
        (sp.gamma(9 * Abs(k) + 1) / sp.gamma(9 * Abs(k) + 3), 1, lambda k: 1 / poch(9 * abs(k) + 1, 2)),
        (
            Piecewise((TABLE.subs(x, 2 * Abs(k)), Abs(k) < 9), (7, True)),
            1,
            lambda k: np.where(k < -9, 7, 4 * k**2 + 2 * abs(k)),
        ),
    ],
)
def test_a_symbol_equals_its_safe_form(symbol, parameter, safe):
    found = values(
        symbol.xreplace({f: sp.Rational(f) for f in symbol.atoms(sp.Float)}),
        [K],
        {h: parameter, alpha: parameter},
    )
    assert found == pytest.approx(safe(K), rel=1e-10, abs=1e-14)


@pytest.mark.parametrize(
    ("symbol", "expected"),
    [
        (k / tanh(k), [1, 1, 1, 2 / np.tanh(2)]),
        (sin(k) * sin(ky) / (k * ky), [1, 1, sinc(3), sinc(2)]),
        (k**2 / (k**2 + ky**2), [0, 0, 0, 1]),
        (
            sp.besselj(1, sqrt(k**2 + ky**2)) / sqrt(k**2 + ky**2) * cos(kz),
            [0.5, np.cos(5) / 2, j1(3) / 3, j1(2) / 2],
        ),
        (1 + ky**4 / k**2, [0, 0, 0, 1]),
    ],
)
def test_on_a_plane_or_a_line_the_value_is_the_limit_or_else_zero(symbol, expected):
    wave = np.array([[0, 0, 0], [0, 0, 5], [0, 3, 0], [2, 0, 0]]).T
    assert values(symbol, wave, {}) == pytest.approx(expected, abs=1e-14)


@SCHEMES
def test_a_sweep_passes_through_zero_with_a_table_and_factors_that_overflow(time):
    """Each wave turns at the rate of the symbol, and the observable applies the symbol again."""

    def symbol(k):
        return (k * tanh(h * k) / h + Abs(k) ** h + exp(k**2) * sp.erfc(Abs(k)) + TABLE.subs(x, Abs(k))) / 10

    L = multiplier(symbol)
    model = Model.from_equations(Eq(I * d(psi), L(psi) * dt), [psi], {h: 1})
    problem = Problem(BOX, 64, {psi: 1 + exp(2 * I * x)}, t_end=0.5, dt=0.005, parameters={h: [0, 0.5]})
    solver = msgen.generate(model, msgen.Fourier(), time)
    result = solver.run(problem, observables={"energy": sp.re(sp.conjugate(psi) * L(psi))}, threads=1)

    shared = erfcx(2) + 6
    for member, (mean, wave) in enumerate([(2, 5 + shared), (1, 4 * np.tanh(1) + 2**0.5 + shared)]):
        end = result.isel(member=member, time=-1)
        exact = np.exp(-0.05j * mean) + np.exp(2j * result["x"].values - 0.05j * wave)
        assert end["psi"].values == pytest.approx(exact, abs=1e-9)
        assert float(end["energy"]) == pytest.approx(2 * np.pi * (mean + wave) / 10)


def test_the_intermediate_long_wave_equation_becomes_kdv_at_depth_zero():
    L = multiplier(lambda k: (k * coth(h * k) - 1 / h) / h)
    model = Model.from_equations(d(u) + L(u.diff(x)) * dt, [u], {h: 0})
    exact = {u: 1 + cos(x - t / 3)}
    problem = Problem(BOX, 8, exact, t_end=0.2, dt=0.01, exact=exact, parameters={h: [0, 1e-6]})
    result = msgen.generate(model, msgen.Fourier(), msgen.Gauss(2)).run(problem, threads=1)
    assert float(result["error"].max()) < 1e-10


def test_an_exponent_that_is_declared_positive_needs_no_case_at_zero():
    order = sp.Symbol("order", positive=True)
    model = Model.from_equations(d(u) + multiplier(lambda k: Abs(k) ** -order)(u) * dt, [u], {order: 1})
    assert model.conserves(u).status == "proved"


@SCHEMES
def test_a_plane_between_walls(time):
    (w,) = msgen.fields("w", (x, y))
    L = multiplier(lambda kx, ky: kx * coth(kx) * sinh(99 * ky) / sinh(100 * ky))
    model = Model.from_equations(Eq(d(w), -L(w) * dt), [w])
    rate = np.exp(-1)
    exact = {w: exp(-rate * t) * sin(y) + exp(-rate / np.tanh(1) * t) * cos(x) * sin(y)}
    walls = msgen.Dirichlet({w: {y: 0}})
    problem = Problem({x: (0, 2 * pi), y: (0, pi)}, 12, exact, t_end=1, dt=0.02, exact=exact, boundary=walls)
    result = msgen.generate(model, msgen.Fourier(), time).run(problem, threads=1)
    assert float(result["error"].max()) < 1e-9


def test_a_pole_on_the_grid_is_named_and_its_remedies_work():
    def run(symbol, box):
        model = Model.from_equations(Eq(I * d(psi), multiplier(symbol)(psi) * dt), [psi], {h: 4})
        problem = Problem({x: (0, box)}, 8, {psi: 1}, t_end=1, dt=0.5)
        return (
            msgen.generate(model, msgen.Fourier(), msgen.Split()).run(problem, threads=1)["psi"][0, -1].values
        )

    with pytest.raises(InputError, match=r"k = -?2, the symbol of multiplier\(lambda k: .*is not finite"):
        run(lambda k: 1 / (k**2 - h), 2 * pi)
    assert run(lambda k: 1 / (k**2 - h), 7) == pytest.approx(np.exp(0.25j))
    cut = run(lambda k: Piecewise((0, Abs(k**2 - h) < 1e-6), (1 / (k**2 - h), True)), 2 * pi)
    assert cut == pytest.approx(np.exp(0.25j))


def test_a_pole_late_in_a_sweep_is_named_before_anything_is_stored(tmp_path):
    model = Model.from_equations(
        Eq(I * d(psi), multiplier(lambda k: 1 / (k**2 - h))(psi) * dt), [psi], {h: 4}
    )
    problem = Problem(BOX, 8, {psi: 1}, t_end=1, dt=0.5, parameters={h: np.linspace(3, 4, 40)})
    with pytest.raises(InputError, match="is not finite"):
        msgen.generate(model, msgen.Fourier(), msgen.Split()).run(problem, out=tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


def test_a_symbol_that_is_not_real_or_leaves_its_table_is_named():
    with pytest.raises(InputError, match="Write the imaginary part out"):
        values(sqrt(1 - k**2), [K], {})
    written_out = Piecewise((sqrt(1 - k**2), k**2 < 1), (I * sqrt(k**2 - 1), True))
    assert values(written_out, [K], {}) == pytest.approx(np.emath.sqrt(1 - K**2), abs=1e-7)
    with pytest.raises(InputError, match=r"k = -40, the symbol of multiplier.*beta covers"):
        values(TABLE.subs(x, 2 * Abs(k)), [K], {})


@pytest.mark.parametrize(
    ("operator", "status"),
    [(ILW, "proved"), (multiplier(lambda k: k * coth(h * k)), "refuted"), (MEAN, "refuted")],
)
def test_proofs_take_the_value_at_zero_that_runs_take(operator, status):
    model = Model.from_equations(Eq(d(u), -operator(u) * dt), [u], {h: 1})
    assert model.conserves(u).status == status


@pytest.mark.parametrize("operator", [ILW, lambda f: f - MEAN(f)], ids=["limit", "case"])
def test_a_certificate_knows_the_value_at_zero(operator, tmp_path):
    model = Model.from_equations(
        [Eq(d(u), operator(v) * dt), Eq(d(v), -u * dt)], [u, v], {h: 1}, densities={"mass": u}
    )
    assert model.conservation_laws()["mass"]
    model.verify(certificate=tmp_path / "check.py")
    assert subprocess.run([sys.executable, tmp_path / "check.py"], capture_output=True).returncode == 0


def test_an_antiderivative_keeps_the_cases_of_a_symbol():
    band = multiplier(lambda k: Piecewise((I * k, Eq(k**2, 1)), (0, True)))
    model = Model.from_equations(Eq(d(u), (band(u) + u * u.diff(x)) * dt), [u])
    assert sp.Tuple(model.action, *model.forces.values()).has(Multiplier)


def test_a_case_is_printed_if_the_formula_alone_would_mean_something_else():
    def printed(operator):
        return str(Model.from_equations(Eq(d(u), -operator(u**2) * u * dt), [u], {h: 1}).forces)

    assert "lambda k: Piecewise((1, Eq(k, 0)), (0, True))" in printed(MEAN)
    assert "Piecewise((5, Eq(k, 0))" in printed(
        multiplier(lambda k: Piecewise((5, Eq(k, 0)), (1 / k**2, True)))
    )
    assert "Piecewise" not in printed(ILW)
    assert r"\begin{cases}" in sp.latex(MEAN(u))


def test_a_python_test_for_zero_becomes_a_case():
    assert multiplier(lambda k: 1 if k == 0 else 0)(u) == MEAN(u)
    assert not multiplier(lambda k: h * (1 + k) ** 2 / (2 + cos(k)))(u).symbol.has(Piecewise)


def test_a_store_tells_the_cases_of_a_symbol_apart_unless_it_is_older(tmp_path):
    def run(value, **options):
        L = multiplier(lambda k: Piecewise((value, Eq(k, 0)), (Abs(k), True)))
        model = Model(I * sp.conjugate(psi) * d(psi) - sp.conjugate(psi) * L(psi) * dt, [psi])
        problem = Problem(BOX, 8, {psi: 1}, t_end=1, dt=0.5)
        solver = msgen.generate(model, msgen.Fourier(), msgen.Split())
        return solver.run(problem, seed=1, threads=1, out=tmp_path / "run.zarr", **options)

    run(1)
    run(1, resume=True)
    with pytest.raises(InputError, match="These differ: action"):
        run(2, resume=True)

    journal = Journal(tmp_path / "run.zarr")
    stored = dict(np.load(journal.folder / "identity.npz"))
    text = str(stored["settings"]).replace("Piecewise((1, Eq(k, 0)), (Abs(k), True))", "Abs(k)")
    stored["settings"] = np.array(text.replace(', "multipliers show their cases": true', ""))
    np.savez(journal.folder / "identity.npz", **stored)
    assert run(1, resume=True)["psi"][0, -1].values == pytest.approx(np.exp(-1j))


def test_an_older_store_holds_a_symbol_taken_apart():
    L = multiplier(lambda k: k * tanh(h * k) / h)
    model = Model.from_equations(d(u) + L(u) * u * dt, [u], {h: 1})
    released = "-dt*u(t, x)*multiplier(lambda k: -I*tanh(h*k))(Derivative(u(t, x), x))/h"
    assert former_text(model._structure, str(model.forces[u])) == released


@SCHEMES
def test_a_written_solver_says_when_it_needs_a_symbol(time):
    L = multiplier(lambda k: k * sinh(h * k) / cosh(h * k) / (k**2 + 1))
    model = Model(I * sp.conjugate(psi) * d(psi) - sp.conjugate(psi) * L(psi) * dt, [psi], {h: 1})
    written = msgen.generate(model, msgen.Fourier(), time)._kernel.module
    points = np.arange(16) * np.pi / 8
    start = np.zeros((len(written.COMPONENTS), 16))
    start[:2] = np.cos(points), np.sin(points)

    def end(**options):
        states = written.solve(start, np.zeros((1, 20, 0)), [(0, 2 * np.pi)], 0.05, **options)
        return states[0, -1, 0] + 1j * states[0, -1, 1]

    assert end() == pytest.approx(np.exp(1j * (points - np.tanh(1) / 2)), abs=1e-8)
    with pytest.raises(ValueError, match=r"sinh.* is not finite at the wavevector .*`symbols`"):
        end(parameters=[200])
    (formula,) = written.SYMBOLS

    def safe(k, parameters):
        return eval(formula, {"k": k, "h": parameters[0], "sinh": np.tanh, "cosh": np.ones_like})

    assert end(parameters=[200], symbols=[safe]) == pytest.approx(np.exp(1j * (points - 0.5)), abs=1e-8)


@pytest.mark.parametrize("symbol", [lambda k: sqrt(4 + 4 * k**2), lambda k: sqrt(1 + h * (k**2 + k**4))])
def test_a_root_keeps_its_form_beside_other_linear_terms(symbol):
    equation = Eq(I * d(psi), (-psi.diff(x, 2) + psi + multiplier(symbol)(psi)) * dt)
    assert Model.from_equations(equation, [psi], {h: 1}).verify([equation]).ok
