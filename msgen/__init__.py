"""From a stochastic action in SymPy to proved conservation laws and fast multisymplectic solvers.

The names below are the whole public interface; every submodule is private. They load on first use,
so that `msgen --help` starts without SymPy or Numba.
"""

from importlib import import_module
from typing import Any

from msgen._version import __version__

_PUBLIC = {
    "errors": ["InputError", "MsgenError", "MsgenWarning", "RunError"],
    "symbolic.notation": ["d", "dt", "dW", "fields", "t", "wiener", "x", "y", "z"],
    "model": ["Model"],
    "modelfile": ["load"],
    "schemes.tableau": ["Fourier", "Gauss", "Tableau"],
    "solver": ["Solver", "generate"],
    "runtime.problem": ["Dirichlet", "Periodic", "Problem"],
    "runtime.modes": ["fourier_modes"],
    "runtime.results": ["open_result"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = ["__version__", *_HOME]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'msgen' has no attribute {name!r}")
    return getattr(import_module(f"msgen.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
