"""The equations of one component at one place over a step, in symbols.

Where damping is uniform, they are those of g μ, with the integrating factor g of kernels/damping.py.
"""

from collections.abc import Sequence

import sympy as sp

from msgen.schemes.analysis.equations import rates
from msgen.schemes.stages import DT, PER_DT, entry
from msgen.schemes.time import Array, TimeStages, number
from msgen.symbolic.structure import Structure

Terms = Sequence[tuple[Array, Sequence[sp.Expr]]]  # the weights of a force, and its value at each stage


class TimeStep:
    def __init__(self, structure: Structure, stages: TimeStages) -> None:
        self.stages, damped = stages, structure.damping not in (None, 0)
        self.growth = [entry("at.growth", j) if damped else sp.S.One for j in range(stages.count)]
        self.damping = entry("at.damping") if damped else sp.S.Zero
        self.stretch, self.decay = (
            entry(f"at.{name}") if damped else sp.S.One for name in ("stretch", "decay")
        )
        self.rates = [
            {rate: entry("at.stage_rate", j, k) for k, rate in enumerate(rates(structure))}
            for j in range(stages.count)
        ]

    def change(self, j: int, mu: sp.Expr, start: sp.Expr) -> sp.Expr:
        return self.growth[j] * mu - start

    def residual(self, i: int, changes: Sequence[sp.Expr], start: sp.Expr, terms: Terms) -> sp.Expr:
        """Of stage i. A constraint has no changes."""
        if not changes:
            return -sum(values[i] for _, values in terms)
        return PER_DT / self.stretch * _dot(self.stages.difference[i], changes) - self._drive(
            i, changes, start, terms
        )

    def end(self, changes: Sequence[sp.Expr], start: sp.Expr, terms: Terms) -> sp.Expr:
        """μ₁."""
        drive = DT * self.stretch * self._drive(self.stages.count, changes, start, terms)
        return self.decay * (start + _dot(self.stages.update, changes) + drive)

    def _drive(self, i: int, changes: Sequence[sp.Expr], start: sp.Expr, terms: Terms) -> sp.Expr:
        """The forces, with the damping that the factor accounts for taken out again."""
        total = self.damping * _dot(self.stages.drift[i], [change + start for change in changes])
        for weights, values in terms:
            total += _dot(weights[i], [g * value for g, value in zip(self.growth, values, strict=True)])
        return total

    def stand_ins(self) -> dict[sp.Symbol, sp.Expr]:
        """For the symbols that it brings in, what they are without areas or an integrating factor."""
        plain = dict.fromkeys([*self.growth, self.stretch, self.decay], sp.S.One) | {self.damping: sp.S.Zero}
        plain |= {symbol: rate for by_rate in self.rates for rate, symbol in by_rate.items()}
        return {symbol: value for symbol, value in plain.items() if symbol.is_Symbol}


def _dot(weights: Array, values: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(number(weight) * value for weight, value in zip(weights, values, strict=True) if weight))
