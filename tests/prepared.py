"""Problems prepared and observed at t = 0, which takes no kernel."""

import dataclasses
from functools import cache

import numpy as np
import sympy as sp

import msgen
from msgen import d, dt, dW, x
from msgen.errors import category_of
from msgen.runtime.setup import prepare
from msgen.symbolic.translate import real_form

TURN = {x: (0, 2 * sp.pi)}
u, v, w = msgen.fields("u v w")
c, sigma = sp.symbols("c sigma", real=True)


@cache
def wave():
    action = v * d(u) + (-(v**2) / 2 + c**2 * (w**2 / 2 - w * u.diff(x))) * dt + sigma * u * dW
    return msgen.Model(action, fields=[u, v, w], parameters={c: 1, sigma: 0.5})


def problem(initial, cells=32, domain=TURN, **options):
    return msgen.Problem(domain, cells, initial, **{"t_end": 1, "dt": 0.1} | options)


def setup_of(model, problem, space=None, densities=(), invariants=None):
    structure = model._structure
    integrands = {name: real_form(structure, density) for name, density in dict(densities).items()}
    return prepare(structure, space or msgen.Fourier(), problem, integrands, invariants)


def stored(model, setup, members=1):
    """The initial state as a stepper would return it."""
    state = np.repeat(setup.observe.auxiliaries.guess, members, axis=0)
    state[:, list(model._structure.auxiliary)] = 0
    return state


def start(model, problem, space=None, densities=()):
    """The points of the first direction, and the snapshot of one member with every warning so far."""
    setup = setup_of(model, problem, space, densities)
    channels = sum(noise.channels for noise in model._structure.noises)
    snapshot = setup.observe(stored(model, setup), setup.t_start, np.zeros((1, channels)))
    snapshot.warnings.extend(setup.warnings)
    return setup.grid.mesh[0], snapshot


def says(notices, text):
    """Whether a warning holds these words. For its kind alone, see `gives`."""
    assert all(category_of(notice) is not msgen.MsgenWarning for notice in notices)
    return any(text in notice for notice in notices)


def gives(notices, category):
    return any(category_of(notice) is category for notice in notices)


def order(errors):
    """From the last two of some errors, between which the size was halved."""
    return np.log2(errors[-2] / errors[-1])


@cache
def bundled_solver(name, space, stages):
    return msgen.generate(msgen.load(name).model, space, msgen.Gauss(stages))


def bundled_problem(name, **changes):
    return dataclasses.replace(msgen.load(name).problem, **{"t_end": 1} | changes)
