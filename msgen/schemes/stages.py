"""The stage equations of the paper's Runge–Kutta methods, and the symbols in which a step is written.

In a cell, at time stage i and space stage m, the paper's (3.3) and (3.4) read

    Z = runge_kutta(z at the left end,  (space, Δx δₓZ)),                which also gives z at the right end,
    Z = runge_kutta(z at the old time,  (time, Δt δᴬZ), (noise, ΔW δᴹZ)),  which also gives z at the new time,
    M δᴬZ + K δₓZ = ∇H(Z),    M δᴹZ + K̃ δₓZ = ∇H̃(Z).

`cell.py` applies the first line and `time.py` the second, each to solve for the slopes. `equations.py` has
the third.
"""

from typing import Any

import sympy as sp

from msgen.schemes.tableau import Tableau

DT, PER_DT, PER_DX = sp.symbols("dt per_dt per_dx", real=True)
Row = dict[int, sp.Expr]  # column -> coefficient


def runge_kutta(start: Any, *terms: tuple[Tableau, Any]) -> tuple[Any, Any]:
    """Zᵢ = z₀ + Σⱼ aᵢⱼ h δZⱼ and z₁ = z₀ + Σⱼ bⱼ h δZⱼ, with one sum for each term (tableau, h δZ)."""
    stages = start + sum(tableau.a.astype(object) @ steps for tableau, steps in terms)
    end = start + sum(tableau.b.astype(object) @ steps for tableau, steps in terms)
    return stages, end


def entry(name: str, *index: int) -> sp.Symbol:
    """A symbol that prints as an item of a nested list."""
    return sp.Symbol(name + "".join(f"[{i}]" for i in index), real=True)
