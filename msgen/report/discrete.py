"""The Casimirs of a Lie–Poisson bracket, measured on a generated kernel.

Such a kernel steps the typed fields and no labels, so it has no 2-form. Its discrete laws are the linear and
quadratic Casimirs, as far as the equations conserve them and the scheme claims to keep them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from msgen.codegen.kernel import Kernel
from msgen.errors import RunError
from msgen.laws.casimirs import degree_in_fields, polynomial_casimirs
from msgen.laws.density import conserves
from msgen.laws.names import by_density
from msgen.laws.system import System
from msgen.report.bracket import kept_degree, what_is_kept
from msgen.runtime.discrete import DiscreteReport
from msgen.runtime.problem import Problem
from msgen.runtime.setup import prepare
from msgen.symbolic.poisson.brackets import CrossProduct
from msgen.symbolic.poisson.search import LiePoisson
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user
from msgen.symbolic.vocabulary import distinct

if TYPE_CHECKING:
    import xarray as xr


class _Residuals(dict[str, float]):
    """The residuals of the Casimirs. Asked for "2-form", as every other report may be, it says: not kept."""

    def __missing__(self, law: str) -> float:
        if law == "2-form":
            return float("inf")
        raise KeyError(law)


def verify_casimirs(
    system: LiePoisson,
    form: Structure,
    kernel: Kernel,
    run: Callable[..., "xr.Dataset"],
    problem: Problem,
    seed: int,
    steps: int,
) -> DiscreteReport:
    """Take a few steps with `run`, and report how far each Casimir moves. `form` is the evolution form."""
    setup = prepare(kernel.structure, kernel.space, problem, {})
    casimirs = polynomial_casimirs(system)
    names = distinct(by_density(System(form), casimir) for casimir in casimirs)
    densities = [to_user(form, casimir.expr()) for casimir in casimirs]
    short = replace(problem, dt=setup.dt, t_end=setup.t_start + steps * setup.dt)
    changes = _relative_changes(densities, run, short, seed)

    residuals = _Residuals()
    remarks = [what_is_kept(system, kernel)]
    is_closed = setup.grid.periodic or isinstance(system.bracket.family, CrossProduct)
    for name, casimir, density, change in zip(names, casimirs, densities, changes, strict=True):
        if not conserves(form, density):
            remarks.append(f"The equations are not proved to conserve {name}. It changed by {change:.1e}.")
        elif is_closed and degree_in_fields(casimir) <= kept_degree(system, kernel):
            residuals[name] = change
        else:
            remarks.append(f"Nothing is claimed for {name} on this grid. It changed by {change:.1e}.")
    if not residuals:
        remarks.append("So there is no discrete law to verify.")
    scheme = f"{kernel.space!r} in space and {kernel.time!r} in time"
    return DiscreteReport(
        residuals, f"{form.name} with {scheme}, in total, over {steps} steps", tuple(remarks)
    )


def _relative_changes(
    densities: list[sp.Expr], run: Callable[..., "xr.Dataset"], problem: Problem, seed: int
) -> list[float]:
    """Return the largest change of the integral of each density, over the integral of its modulus."""
    observables = {}
    for k, density in enumerate(densities):
        observables[f"casimir_{k}"] = density
        observables[f"size_of_casimir_{k}"] = sp.Abs(density)
    result = run(problem, seed=seed, save_every=1, observables=observables, keep="integrals")
    if result["status"].values.any():
        raise RunError("A step could not be solved, so no law can be measured. Use a smaller dt.")
    changes = []
    for k in range(len(densities)):
        values = result[f"casimir_{k}"].values
        size = result[f"size_of_casimir_{k}"].values.max()
        changes.append(float(np.abs(values - values[:, :1]).max() / size) if size else 0.0)
    return changes
