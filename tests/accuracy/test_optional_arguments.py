"""A problem may leave out what is not needed, and what needs it says so."""

from dataclasses import replace

import pytest
import sympy as sp

import msgen
from msgen import d, dt, x

(u,) = msgen.fields("u")
WHOLE = {"domain": {x: (0, 1)}, "cells": 8, "initial": {u: sp.sin(2 * sp.pi * x)}, "t_end": 1, "dt": 0.5}


@pytest.mark.parametrize("missing", [["cells"], ["dt"], ["t_end"], ["domain", "cells"]])
def test_a_run_names_what_is_missing(missing):
    solver = msgen.generate(msgen.Model.from_equations(d(u) - u.diff(x, 2) * dt, [u]), msgen.Fourier())
    problem = msgen.Problem(**{name: value for name, value in WHOLE.items() if name not in missing})
    for call in (solver.run, solver.converge, solver.verify_discrete):
        with pytest.raises(msgen.InputError, match=f"The problem has no {missing[0]}"):
            call(problem)
    assert replace(problem, **{name: WHOLE[name] for name in missing}) == msgen.Problem(*WHOLE.values())


def test_what_is_given_is_still_checked():
    with pytest.raises(msgen.InputError, match="by that keyword"):
        msgen.Problem(WHOLE["domain"], WHOLE["initial"], t_end=1)
    with pytest.raises(msgen.InputError, match="cells but no domain"):
        msgen.Problem(cells=8, initial={})
    with pytest.raises(msgen.InputError, match="dt must be greater than 0"):
        msgen.Problem(initial={}, dt=-1)
    with pytest.raises(msgen.InputError, match="t_end must be greater than 0"):
        msgen.Problem(initial={}, t_end=-1)
