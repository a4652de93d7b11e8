"""One small model for the tests of the runtime and of the command line, so that it compiles once."""

import dataclasses
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import msgen

STORED = Path(__file__).parent / "runtime" / "stored"
RING = STORED / "ring.py"


@cache
def ring():
    return msgen.load(RING)


@cache
def solver():
    return msgen.generate(ring().model)


def problem(**changes):
    return dataclasses.replace(ring().problem, **changes)


def run(case=None, **options):
    return solver().run(case or ring().problem, **{"observables": ring().observables, **options})


def increments(members, failing=()):
    """Paths for the ring, in which each (member, step) that is named gets a kick that overflows."""
    values = np.random.default_rng(5).normal(scale=0.1, size=(members, ring().problem.steps, 1))
    for member, step in failing:
        values[member, step - 1] = 1e308
    return values


def interrupt(fraction, **options):
    """Start a run with a checkpoint after every call of the kernel, and press Ctrl-C part of the way."""

    def press(done, total):
        if done >= fraction * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(progress=press, checkpoint_seconds=0, **options)


def assert_same(result, expected, tolerance=1e-12):
    assert set(result.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        assert result[name].dims == variable.dims, name
        if variable.dtype.kind in "fc":
            np.testing.assert_allclose(result[name], variable, rtol=0, atol=tolerance, err_msg=name)
        else:
            assert result[name].values.tolist() == variable.values.tolist(), name


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
