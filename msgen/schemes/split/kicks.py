"""The additive noises that drive damped fields, whose kicks are weighted mode by mode."""

from dataclasses import dataclass

import sympy as sp

from msgen.algebra.zero import is_zero
from msgen.schemes.split.linear import LinearPart
from msgen.schemes.symbols import entry


@dataclass(frozen=True)
class Kicks:
    """
    losses   the uniform losses that the pointwise part takes, which the weights must allow for
    fields   the transformed fields that are kicked
    rates    the additive noise in each place of μ that belongs to those fields, in their order
    """

    losses: sp.Matrix
    fields: list[int]
    rates: dict[int, sp.Expr]

    @classmethod
    def of(cls, linear: LinearPart, losses: sp.Matrix, additive: sp.Matrix) -> "Kicks":
        """Choose the fields that have an additive noise and lie in a block with a loss."""
        fields = []
        for block, entries in zip(linear.blocks, linear.entries(linear.drift + losses), strict=True):
            real_trace = sp.Add(*(real for (i, j), (real, _) in entries.items() if i == j))
            noisy = [field for field in block if any(additive[e] != 0 for e in linear.places_of(field))]
            if noisy and not is_zero(real_trace):
                fields += noisy
        rates = {e: additive[e] for field in fields for e in linear.places_of(field)}
        return cls(losses, fields, rates)

    def filtered(self, noise: sp.Matrix) -> sp.Matrix:
        """Return the pointwise noise with at.kick, the filtered kicks, in place of the plain ones."""
        noise = sp.Matrix(noise)
        for i, (e, rate) in enumerate(self.rates.items()):
            noise[e] += entry("at.kick", i) - rate
        return noise
