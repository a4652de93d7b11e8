import json

import numpy as np
import pytest
import sympy as sp
from prepared import bundled_problem, bundled_solver, u, v, w

import msgen
from msgen import Fourier, Gauss, InputError, RunError, t, x
from msgen.runtime.convergence.orders import strong_errors, weak_errors

SIZES = 0.5 ** np.arange(4)
STANDING = sp.sin(2 * x) * sp.cos(2 * t)


def string(**changes):
    return bundled_solver("wave_additive", Gauss(1), 1), bundled_problem("wave_additive", **changes)


@pytest.mark.parametrize(
    ("name", "space", "stages", "changes", "expected"),
    [
        ("sine_gordon", Fourier(), 1, {"cells": 256, "dt": 1 / 32, "parameters": {"xi": 1}}, 1),
        ("sine_gordon", Fourier(), 2, {"cells": 384, "dt": 1 / 8, "parameters": {"xi": 1}}, 2),
        ("wave_additive", Gauss(1), 1, {"cells": 16, "dt": 1 / 16, "initial": {u: 0, v: 0}}, 1),
        ("nls_dispersion", Fourier(), 2, {"cells": 96, "dt": 1 / 16, "parameters": {"epsilon": 0.2}}, 1),
        ("manakov", Fourier(), 2, {"cells": 192, "dt": 1 / 8}, 0.5),
    ],
    ids=[
        "commuting, one stage",
        "commuting, two stages",
        "additive",
        "one noise",
        "three that do not commute",
    ],
)
def test_strong_orders_are_those_of_the_theory(name, space, stages, changes, expected):
    solver, given = bundled_solver(name, space, stages), bundled_problem(name, **changes)
    study = solver.converge(
        given, levels=5 if given.exact else 4, members=128 if expected == 2 else 32, seed=0
    )
    assert study.strong.order == pytest.approx(expected, abs=0.2)
    assert study.strong.order_stderr < 0.1


def test_the_weak_error_is_that_of_the_midpoint_rules_energy():
    solver, given = string(initial={u: 0, v: 0}, cells=16, dt=1, t_end=4)
    study = solver.converge(given, levels=3, members=2000, seed=0, observables={"E": (v**2 + w**2) / 2})
    energy = np.pi * 0.5**2 / (1 + np.array([1, 1 / 2, 1 / 4, 1 / 32]) ** 2 / 4)
    weak = study.weak["E"]
    assert (abs(weak.errors - (energy[-1] - energy[:-1])) < 3 * weak.stderr).all()
    assert abs(weak.order - 1.9) < 3 * weak.order_stderr < 0.5


@pytest.mark.parametrize("cells", [16, 17])
def test_a_finer_grid_stands_in_for_the_exact_solution(cells):
    exact = {u: STANDING, v: STANDING.diff(t)}
    solver, given = string(cells=cells, dt=0.001, exact=exact, parameters={"sigma": 0})
    options = {"members": 1, "observables": {"strain": w**2}}
    known, finest = (solver.converge(given, "cells", reference=r, **options) for r in (None, "finest"))
    assert known.reference == "exact" and [n % 2 for (n,) in known.counts] == [cells % 2] * 4
    np.testing.assert_allclose(finest.strong.errors, known.strong.errors, rtol=0.08)
    np.testing.assert_allclose(finest.weak["strain"].errors, known.weak["strain"].errors, rtol=0.08)
    assert known.strong.order == pytest.approx(2, abs=0.03)


@pytest.mark.filterwarnings("ignore::msgen.MsgenWarning")
def test_fourier_grids_are_compared_despite_a_jump_and_a_gauge():
    soliton = sp.tanh((x - sp.Symbol("xi") * sp.Symbol("W") - t) / 2)
    given = bundled_problem("kdv", cells=45, dt=0.002, t_end=0.1, exact={"phi": soliton, u: soliton.diff(x)})
    solver = bundled_solver("kdv", Fourier(), 2)
    known, finest = (solver.converge(given, "cells", 2, 2, 0, reference=r) for r in ("exact", "finest"))
    np.testing.assert_allclose(finest.strong.errors, known.strong.errors, rtol=1e-3)
    assert list(finest.weak) == ["u**2"]


def test_an_observable_that_the_exact_solution_lacks_is_measured_from_a_finer_run():
    solver, given = string(cells=64, dt=0.001, exact={u: STANDING}, parameters={"sigma": 0})
    study = solver.converge(given, "cells", members=1, observables={"kinetic": v**2})
    assert study.weak["kinetic"].order == pytest.approx(2, abs=0.15)


def test_the_study_does_not_depend_on_how_the_members_are_split(monkeypatch):
    solver, given = string(cells=16, dt=0.25)
    calls = []
    whole = solver.converge(given, members=20, seed=3)
    monkeypatch.setattr("msgen.runtime.convergence.levels._CHUNK", 1)
    split = solver.converge(given, members=20, seed=3, progress=lambda *counts: calls.append(counts))
    np.testing.assert_allclose(split.strong.errors, whole.strong.errors, rtol=1e-10)
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]


def test_the_report_is_a_table_a_plot_and_plain_data(tmp_path):
    solver, given = string(cells=16, dt=0.1, exact={u: STANDING}, parameters={"sigma": 0})
    study = solver.converge(given, levels=5, members=1, observables={"length": 1})
    assert f"{study.strong.errors[0]:.3e}" in str(study) and "levels off" in str(study)
    data = json.loads(json.dumps(study.to_dict(), allow_nan=False))
    assert data["sizes"][:2] == [0.1, 0.05] and data["weak"]["length"]["order"] is None
    assert len(study.plot(tmp_path / "orders.png").axes) == 2 and (tmp_path / "orders.png").stat().st_size


def test_a_member_that_fails_at_one_level_is_left_out_of_all():
    (p, q) = msgen.fields("p q")
    action = p * msgen.d(q) - (p**2 / 2 + 2 * q * sp.sqrt(q) / 3) * msgen.dt + p * msgen.dW
    solver = msgen.generate(msgen.Model(action, [p, q]), Fourier())
    given = msgen.Problem({x: (0, 1)}, 2, {p: 0, q: 1.5}, 1, 0.25)
    with pytest.warns(msgen.FailureWarning, match="of 32 members failed"):
        study = solver.converge(given, seed=0)
    assert 0 < study.members == 32 - study.failed < 32 and np.isfinite(study.strong.errors).all()
    with pytest.raises(RunError, match="No member finished"):
        solver.converge(msgen.Problem({x: (0, 1)}, 2, {p: -50, q: 1}, 1, 0.25), seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": "dx"}, "refine must be"),
        ({"levels": 1}, "levels must lie"),
        ({"members": 0}, "members must be"),
        ({"reference": "exact"}, "no exact solution"),
        ({"refine": "cells"}, "fits one grid only"),
        ({"observables": {"bad": sp.Symbol("a")}}, "observable 'bad'"),
    ],
)
def test_bad_options_are_refused(options, message):
    solver, given = string(cells=16, initial={u: np.zeros(16), v: 0})
    with pytest.raises(InputError, match=message):
        solver.converge(given, **options)


def test_the_uncertainty_of_an_order_is_its_scatter_over_ensembles():
    random = np.random.default_rng(0)
    fits = [
        strong_errors(SIZES, SIZES[:, None] ** 0.5 * random.normal(size=(4, 64)), np.ones(64))
        for _ in range(60)
    ]
    orders, claimed = np.array([(fit.order, fit.order_stderr) for fit in fits]).T
    assert orders.mean() == pytest.approx(0.5, abs=0.02) and 0.8 < claimed.mean() / orders.std() < 1.7


def test_no_order_is_claimed_from_sampling_noise_or_round_off():
    noise = np.random.default_rng(0).normal(size=(4, 100)) * SIZES[:, None]
    assert np.isnan(weak_errors(SIZES, noise, np.zeros(100)).order)
    assert np.isnan(strong_errors(SIZES, 1e-15 * noise, np.ones(100)).order)


def test_a_finer_grid_is_interpolated_between_walls_and_across_a_jump_that_moves():
    (phi,) = msgen.fields("phi")
    drift = phi.diff(x) ** 3 - phi.diff(x, 2) ** 2 / 2
    action = phi.diff(x) * msgen.d(phi) / 2 + drift * msgen.dt + phi * msgen.dW / 3
    moving = msgen.Problem({x: (0, 2 * sp.pi)}, 7, {phi: sp.sin(x) / 4}, 0.1, 0.01)
    wave = msgen.Model((u.diff(t) ** 2 - u.diff(x) ** 2 - u**4) * msgen.dt, [u])
    walled = msgen.Problem(
        {x: (0, sp.pi)}, 8, {u: sp.sin(x), u.diff(t): 0}, 0.1, 0.01, msgen.Dirichlet({u: 0})
    )
    for model, given in [(msgen.Model(action, [phi]), moving), (wave, walled)]:
        study = msgen.generate(model, Fourier()).converge(given, "cells", levels=2, members=2, seed=0)
        assert study.strong.errors[1] < 1e-7


def test_an_observable_that_no_formula_gives_is_measured_against_a_finer_run():
    solver, given = string(cells=16, dt=0.25, exact={u: STANDING}, parameters={"sigma": 0})
    study = solver.converge(given, levels=2, members=2, observables={"with W": sp.Symbol("W") ** 2 * u**2})
    assert study.weak["with W"].errors[1] < study.weak["with W"].errors[0] / 3
