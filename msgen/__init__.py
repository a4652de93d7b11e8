"""From a stochastic action in SymPy to proved conservation laws and fast multisymplectic solvers.

The names below are the whole public interface; every submodule is private. They load on first use,
so that `msgen --help` starts without SymPy or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msgen._version import __version__ as __version__

if TYPE_CHECKING:  # what editors and mypy read
    from msgen.accuracy.solve import solve
    from msgen.errors import (
        ConservationWarning,
        ConstraintWarning,
        DataWarning,
        FailureWarning,
        GridWarning,
        InputError,
        ModelWarning,
        MsgenError,
        MsgenWarning,
        NoiseWarning,
        ProofWarning,
        RunError,
        SpeedWarning,
        StepWarning,
    )
    from msgen.ground import ground_state
    from msgen.model import Model
    from msgen.modelfile import load
    from msgen.report.animation import animate
    from msgen.report.plots import plot
    from msgen.runtime.modes import fourier_modes
    from msgen.runtime.problem import Dirichlet, Periodic, Problem
    from msgen.runtime.results import open_result
    from msgen.schemes.exponential.scheme import Exponential
    from msgen.schemes.fourier.scheme import Fourier
    from msgen.schemes.split.scheme import Split
    from msgen.schemes.tableau import Gauss, Tableau
    from msgen.solver import Solver, generate
    from msgen.symbolic.integrals import integral
    from msgen.symbolic.multipliers import multiplier
    from msgen.symbolic.notation import d, dt, dW, fields, t, wiener, x, y, z
    from msgen.symbolic.observables import profile, spectrum
    from msgen.symbolic.tabulated import tabulated
else:
    _PUBLIC = {
        "accuracy.solve": "solve",
        "errors": "InputError MsgenError MsgenWarning RunError ConservationWarning ConstraintWarning "
        "DataWarning FailureWarning GridWarning ModelWarning NoiseWarning ProofWarning "
        "SpeedWarning StepWarning",
        "ground": "ground_state",
        "model": "Model",
        "modelfile": "load",
        "report.animation": "animate",
        "report.plots": "plot",
        "runtime.modes": "fourier_modes",
        "runtime.problem": "Dirichlet Periodic Problem",
        "runtime.results": "open_result",
        "schemes.exponential.scheme": "Exponential",
        "schemes.fourier.scheme": "Fourier",
        "schemes.split.scheme": "Split",
        "schemes.tableau": "Gauss Tableau",
        "solver": "Solver generate",
        "symbolic.integrals": "integral",
        "symbolic.multipliers": "multiplier",
        "symbolic.notation": "d dt dW fields t wiener x y z",
        "symbolic.observables": "profile spectrum",
        "symbolic.tabulated": "tabulated",
    }

    def __getattr__(name: str) -> Any:
        for module, names in _PUBLIC.items():
            if name in names.split():
                return getattr(import_module(f"msgen.{module}"), name)
        raise AttributeError(f"module 'msgen' has no attribute {name!r}")


__all__ = [
    "Dirichlet", "Exponential", "Fourier", "Gauss", "InputError", "Model", "MsgenError", "MsgenWarning",
    "Periodic", "Problem", "RunError", "Solver", "Split", "Tableau", "__version__", "animate", "d", "dW",
    "dt", "fields", "fourier_modes", "generate", "integral", "load", "multiplier", "open_result", "plot",
    "t", "ground_state", "profile", "spectrum", "tabulated", "wiener", "x", "y", "z",
    "solve",
    "ConservationWarning", "ConstraintWarning", "DataWarning", "FailureWarning", "GridWarning",
    "ModelWarning", "NoiseWarning", "ProofWarning", "SpeedWarning", "StepWarning",
]  # fmt: skip


def __dir__() -> list[str]:
    return __all__
