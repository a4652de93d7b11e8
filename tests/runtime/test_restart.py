"""A result's fields as the initial data of another run."""

import dataclasses

import numpy as np
import pytest
import sympy as sp
import xarray as xr
from ensembles import assert_same, increments, problem, run
from prepared import problem as posed
from prepared import start, u
from sympy import Abs, I

import msgen
from msgen import InputError, dt, t, x, y

(psi,) = msgen.fields("psi", complex=True)


def test_a_run_continues_from_a_saved_state():
    given = increments(1)
    whole = run(increments=given, save_every=10)
    middle = whole.isel(member=0, time=1)
    rest = problem(initial={name: middle[name] for name in "pqvw"}, t_end=0.2 - middle["time"], exact=None)
    np.testing.assert_allclose(run(rest, increments=given[:, 10:])["p"][0, -1], whole["p"][0, -1], atol=1e-13)


def test_a_run_continues_in_time_along_the_path_of_its_seed():
    whole = run(members=3, seed=5, save_every=5, observables={"clock": t})
    middle = whole.sel(time=0.05)
    rest = problem(initial={name: middle[name] for name in "pq"}, t_start=middle["time"], exact=None)
    for paths in ({"seed": 5}, {"replay": whole}):
        later = run(rest, **paths, save_every=5, observables={"clock": t})
        assert later["time"].values.tolist() == [0.05, 0.1, 0.15, 0.2] and later.attrs["t_start"] == 0.05
        assert_same(later[["p", "clock"]].drop_vars("entry"), whole[["p", "clock"]].isel(time=slice(1, None)))
        np.testing.assert_allclose(later["W"], whole["W"][:, 1:] - middle["W"], atol=1e-15)
    assert_same(run(rest, replay=later, save_every=5, observables={"clock": t}), later)


def test_a_later_start_replays_the_later_part_of_given_increments():
    given = increments(2)
    whole = run(increments=given)
    np.testing.assert_array_equal(run(problem(t_start=0.05), replay=whole)["increments"], given[:, 5:])
    with pytest.raises(InputError, match="start at t = 0, and none of their steps at t_start = -0.1"):
        run(problem(t_start=-0.1, t_end=0), replay=whole)


def test_a_second_order_field_is_saved_with_its_velocity_and_continues_from_it():
    action = ((2 + sp.sin(x)) * Abs(psi.diff(t)) ** 2 - Abs(psi.diff(x)) ** 2) * dt
    solver = msgen.generate(msgen.Model(action, [psi]), msgen.Fourier())
    first = posed({psi: sp.exp(I * x), psi.diff(t): I * sp.cos(x)})
    whole = solver.run(first, save_every=5).isel(member=0)
    np.testing.assert_allclose(whole["psi_t"][0], 1j * np.cos(whole["x"]), atol=1e-14)
    rest = dataclasses.replace(first, t_end=0.5, initial={name: whole[name][1] for name in ("psi", "psi_t")})
    np.testing.assert_allclose(solver.run(rest)["psi"][0, -1], whole["psi"][-1], atol=1e-12)


def test_a_velocity_does_not_take_the_name_of_another_field():
    (other,) = msgen.fields("u_t")
    model = msgen.Model(sum(f.diff(t) ** 2 - f.diff(x) ** 2 for f in (u, other)) * dt, [u, other])
    given = {"u": 1, "u_t": 2, "u_t_": 3, "u_t_t": 4}
    assert {name: v[0, 0] for name, v in start(model, posed(given))[1].fields.items()} == given


def test_saved_values_of_another_grid_are_refused():
    saved = run(seed=0)["p"][0, -1]
    with pytest.raises(InputError, match=r"p stands on another grid.*\.values"):
        run(problem(domain={x: (1, 1 + 2 * sp.pi)}, initial={"p": saved, "q": 0}))


def test_labelled_axes_and_named_arguments_may_come_in_any_order():
    p, q = msgen.fields("p q", coords=(x, y))
    model, box = msgen.Model(p * msgen.d(q) - (p**2 + q**2) * dt, [p, q]), {x: (0, 4), y: (0, 4)}
    table = np.arange(16).reshape(4, 4)
    initial = {p: xr.DataArray(table.T, dims=("y", "x")), q: lambda y, x: 4 * x + y}
    for values in start(model, posed(initial, 4, box))[1].fields.values():
        np.testing.assert_array_equal(values[0], table)
