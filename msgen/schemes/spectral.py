"""The stage equations of one Fourier mode.

The forces are split into a linear part with constant coefficients, which acts on each mode alone, and a
rest, which is evaluated at the points. The rest's derivatives, frozen at one value for all of space, are
moved into the linear part. Only the variables that the rest holds (the inputs) and its nonzero entries (the
outputs) are ever transformed.

Where the time tableau can be diagonalised, the stages decouple into blocks of one stage each, one block for
each eigenvalue. Otherwise one block holds them all.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp

from msgen.algebra.chain import derivative
from msgen.schemes.equations import carried, forces, varying_symbols
from msgen.schemes.linear import split_linear
from msgen.schemes.stages import DT, PER_DT, Row, entry
from msgen.schemes.time import Array, TimeStages, number, real_eigenbasis
from msgen.symbolic.structure import Structure

EIGENVALUE = sp.Symbol("eigenvalue")
Place = tuple[int, int | None]  # a component, and the direction in which it is differentiated, if any


@dataclass(frozen=True)
class Block:
    eigenvalue: complex
    stages: list[dict[int, complex]]  # each as a combination of the real mixtures that are transformed


class Mode:
    """The equations of a block. Equation i is matrix[i] · unknowns = driving[i] + the rest's share.

    The unknowns are Z − z₀, by stage and component; then, if the update evaluates forces, their sum.

    rest, derivatives   the outputs, pointwise; their derivatives by (output, input), in the order of `frozen`
    to_mixtures         for each output, from its stage values to its mixtures
    from_mixtures       from an input's mixtures to its stage values
    constant, update    the mixtures of a value that is the same at all stages; their weights in μ₁ − μ₀
    """

    def __init__(self, structure: Structure, stages: TimeStages) -> None:
        self._structure, self._terms, r = structure, forces(structure, stages), stages.count
        owners = self._split()
        plain = all(np.array_equal(term.weights, np.eye(r + 1, r)) for term in self._terms)
        if plain and (eigenbasis := real_eigenbasis(stages.difference)):
            basis, inverse, eigenvalues = eigenbasis
            self.blocks, self.to_mixtures = _decouple(eigenvalues), [inverse for _ in owners]
            self._assemble(sp.Matrix([[EIGENVALUE]]), [np.eye(1) for _ in self._terms])
        else:
            basis = inverse = np.eye(r)
            mixtures = r + any(term.weights[r].any() for term in self._terms)
            self.blocks = [Block(0, [{i: 1} for i in range(mixtures)])]
            self.to_mixtures = [self._terms[n].weights[:mixtures] for n in owners]
            self._assemble(sp.Matrix(stages.difference).applyfunc(number), [t.weights for t in self._terms])
        copies = [
            sum(mixture in stage for block in self.blocks for stage in block.stages) for mixture in range(r)
        ]
        self.from_mixtures, self.constant = basis / copies, inverse.sum(axis=1)
        self.update = (stages.update[:, None] * self.from_mixtures).sum(axis=0)

    def _split(self) -> list[int]:
        """Part each force into its linear symbol and its rest. Returns the force that owns each output."""
        jet, varying = self._structure.jet, varying_symbols(self._structure)
        places: dict[sp.Symbol, Place] = {z: (a, None) for a, z in enumerate(jet.z)}
        places |= {z: (a, i) for i in range(jet.dimension) for a, z in enumerate(jet.slopes(i))}
        self._symbols = sp.zeros(len(self._terms), jet.size)
        self._ramps = sp.zeros(len(self._terms), 1)  # each linear part, on the ramps that carry the jumps
        owners, self.outputs, self.rest = [], list[Place](), []
        for n, term in enumerate(self._terms):
            for outer, expression in [(None, term.source), *enumerate(term.flux)]:
                linear, remainder = split_linear(expression, places, varying)
                for variable, coefficient in linear.items():
                    b, inner = places[variable]
                    self._symbols[n, b] += coefficient * _ik(outer) * _ik(inner)
                    if (direction := inner if outer is None else outer) is not None:
                        self._ramps[n] += coefficient * entry("jump", direction, b)
                if remainder != 0:
                    owners.append(n)
                    self.outputs.append((term.row, outer))
                    self.rest.append(remainder)
        variables = [variable for variable in places if any(rest.has(variable) for rest in self.rest)]
        self.inputs = [places[variable] for variable in variables]
        self.derivatives: dict[tuple[int, int], sp.Expr] = {}
        for (o, rest), (v, variable) in product(enumerate(self.rest), enumerate(variables)):
            if rest.has(variable) and (value := derivative(rest, variable)) != 0:
                (b, inner), frozen = places[variable], entry("frozen", len(self.derivatives))
                self._symbols[owners[o], b] += frozen * _ik(self.outputs[o][1]) * _ik(inner)
                self.derivatives[o, v] = value
        return owners

    def _assemble(self, difference: sp.Matrix, weights: list[Array]) -> None:
        size, evolving, mu = self._structure.jet.size, self._structure.evolving, carried(self._structure)
        state = sp.Matrix([entry("state", e) for e in range(len(evolving))])
        at_start = self._ramps + self._symbols[:, list(evolving)] * state
        self.matrix, self.driving = list[Row](), []
        for i, a in product(range(len(self.blocks[0].stages)), range(size)):
            row, drive = sp.zeros(difference.rows + 1, size), sp.S.Zero
            for n, j in product(range(len(self._terms)), range(difference.rows)):
                if self._terms[n].row == a:
                    row[j, :] -= number(weights[n][i, j]) * self._symbols[n, :]
                    drive += number(weights[n][i, j]) * at_start[n]
            if i == difference.rows:
                row[i, a] = 1 / DT
            elif a in evolving:
                row[:-1, :] += PER_DT * difference[i, :].T * mu[evolving.index(a), :]
            self.matrix.append({column: value for column, value in enumerate(row) if value != 0})
            self.driving.append(drive)


def _ik(direction: int | None) -> sp.Expr:
    return sp.S.One if direction is None else sp.I * entry("k", direction)


def _decouple(eigenvalues: list[complex]) -> list[Block]:
    blocks: list[Block] = []
    for value in eigenvalues:
        mixture = len(blocks)
        if value.imag:
            blocks += [
                Block(value, [{mixture: 1, mixture + 1: 1j}]),
                Block(value.conjugate(), [{mixture: 1, mixture + 1: -1j}]),
            ]
        else:
            blocks.append(Block(value, [{mixture: 1}]))
    return blocks
