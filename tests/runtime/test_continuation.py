"""Runs that go on from some members of a result, against the unbroken run."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import msgen
from msgen import InputError, Model, Problem, d, dt, dW, x

(u,) = msgen.fields("u")
sigma = sp.Symbol("sigma", real=True)
PROBLEM = Problem({x: (0, 1)}, 8, {u: 1}, t_end=2, dt=0.1)


@pytest.fixture(scope="module")
def solver():
    model = Model.from_equations(sp.Eq(d(u), u.diff(x, 2) * dt + sigma * u * dW), [u], {sigma: 1})
    return msgen.generate(model, msgen.Fourier(), msgen.Split())


def from_halfway(result, **changes):
    return replace(PROBLEM, initial={u: result["u"].sel(time=1)}, t_start=1, **changes)


def assert_same_end(later, whole):
    assert later["member"].values.tolist() == np.ravel(whole["member"]).tolist()
    assert later["u"].sel(time=2).values.ravel() == pytest.approx(whole["u"].sel(time=2).values.ravel())


@pytest.mark.parametrize("members", [[2, 3], [3, 0], [2], 2])
def test_selected_members_keep_their_numbers_and_paths(solver, members):
    chosen = solver.run(PROBLEM, members=4, seed=0, save_every=10, threads=1).sel(member=members)
    assert_same_end(solver.run(from_halfway(chosen), seed=0, threads=1), chosen)


@pytest.mark.parametrize(("members", "seed"), [([2, 3], 1), ([2, 2], 0)], ids=["another seed", "twice"])
def test_other_members_are_numbered_afresh(solver, members, seed):
    chosen = solver.run(PROBLEM, members=4, seed=0, save_every=10, threads=1).sel(member=members)
    later = solver.run(from_halfway(chosen), seed=seed, threads=1)
    assert later["member"].values.tolist() == [0, 1]
    assert later["W"].values[0, -1] != later["W"].values[1, -1]


@pytest.mark.parametrize("shared", [False, True])
def test_the_remedy_continues_a_sweep_with_repeats(solver, shared):
    swept = {sigma: [0.5, 1]}
    options = {"seed": 0, "repeats": 2, "shared_paths": shared, "threads": 1}
    whole = solver.run(replace(PROBLEM, parameters=swept), save_every=10, **options)
    with pytest.raises(InputError, match=r'parameters={"sigma": end\["sigma"\]}'):
        solver.run(from_halfway(whole, parameters=swept), **options)
    for end in (whole, whole.sel(member=[1, 2])):
        later = solver.run(from_halfway(end, parameters={"sigma": end["sigma"]}), seed=0, threads=1)
        assert_same_end(later, end)
