"""The symbols in which a step is written. Each prints as a name of the generated code."""

import sympy as sp

from msgen.symbolic.structure import Structure

DT, PER_DT, PER_DX = sp.symbols("dt per_dt per_dx", real=True)  # Δt, 1/Δt and 1/Δx
Row = dict[int, sp.Expr]  # a sparse row of a matrix: column -> coefficient


def entry(name: str, *index: int) -> sp.Symbol:
    """Return a symbol that prints as an item of a nested list, such as stage[0][2]."""
    return sp.Symbol(name + "".join(f"[{i}]" for i in index), real=True)


def number(value: float) -> sp.Expr:
    """Return a coefficient for SymPy. A whole one is exact, so that 0 and 1 drop out."""
    return sp.Integer(int(value)) if value == int(value) else sp.Float(float(value))


def rates(structure: Structure) -> tuple[sp.Symbol, ...]:
    """Return the symbol of ΔW/Δt for each noise. That of a noise with modes is a function of x."""
    return tuple(entry("rate", k) for k in range(len(structure.noises)))
