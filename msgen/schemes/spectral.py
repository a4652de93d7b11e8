"""The stage equations of one Fourier mode.

The forces are split into a linear part with constant coefficients, which acts on each mode alone, and a rest,
which is evaluated at the points. The rest's derivatives, averaged over space, are moved into the linear part.
Only the variables that the rest holds (the inputs) and its nonzero entries (the outputs) are ever transformed.

Where the time tableau can be diagonalised, the stages decouple into blocks of one line each, one block for each
eigenvalue. Otherwise there is one block, whose lines are the stages.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp

from msgen.schemes.cell import DT, PER_DT, Row, entry
from msgen.schemes.equations import carried, forces, varying_symbols
from msgen.schemes.linear import split_linear
from msgen.schemes.time import Array, TimeStages, number, real_eigenbasis
from msgen.symbolic.calculus import derivative
from msgen.symbolic.structure import Structure

EIGENVALUE = sp.Symbol("eigenvalue")
Place = tuple[int, int | None]  # a component, and the direction in which it is differentiated, if any


@dataclass(frozen=True)
class Block:
    eigenvalue: complex
    lines: list[dict[int, complex]]  # each as a combination of the real slots that are transformed


@dataclass(frozen=True, eq=False)
class Mode:
    inputs: list[Place]
    outputs: list[Place]
    rest: list[sp.Expr]  # the outputs, pointwise
    derivatives: dict[
        tuple[int, int], sp.Expr
    ]  # by (output, input); their means are frozen[0], frozen[1], ...
    to_slots: list[Array]  # for each output, from its stage values to its slots
    from_slots: Array  # from an input's slots to its stage values
    constant: Array  # the slots of a value that is the same at all stages
    update: Array  # the weights of the slots in μ₁ − μ₀
    blocks: list[Block]
    # Columns: Z − z₀ by line and component; then, if the update evaluates forces, their sum. Equation i is
    # matrix[i] · unknowns = forcing[i] + weights · driving, with forcing the rest's share.
    matrix: list[Row]
    driving: list[sp.Expr]


def mode_equations(structure: Structure, stages: TimeStages) -> Mode:
    jet, r, varying = structure.jet, stages.count, varying_symbols(structure)
    terms, mu, evolving = forces(structure, stages), carried(structure), structure.evolving
    places: dict[sp.Symbol, Place] = {z: (a, None) for a, z in enumerate(jet.z)}
    places |= {z: (a, i) for i in range(jet.dimension) for a, z in enumerate(jet.slopes(i))}

    def ik(direction: int | None) -> sp.Expr:
        return sp.S.One if direction is None else sp.I * entry("k", direction)

    # For each force: its linear part's symbol by component, and that part's value on the ramp of the jumps.
    symbols, ramps = [defaultdict(lambda: sp.S.Zero) for _ in terms], [sp.S.Zero for _ in terms]
    owners, outputs, rest = [], [], []
    for n, term in enumerate(terms):
        for outer, expression in zip([None, *range(jet.dimension)], [term.source, *term.flux], strict=True):
            linear, remainder = split_linear(expression, places, varying)
            for variable, coefficient in linear.items():
                b, inner = places[variable]
                symbols[n][b] += coefficient * ik(outer) * ik(inner)
                if (outer, inner) != (None, None):
                    ramps[n] += coefficient * entry("jump", inner if outer is None else outer, b)
            if remainder != 0:
                owners.append(n)
                outputs.append((term.row, outer))
                rest.append(remainder)
    variables = [variable for variable in places if any(expression.has(variable) for expression in rest)]
    derivatives = {}
    for (o, expression), (v, variable) in product(enumerate(rest), enumerate(variables)):
        if expression.has(variable) and (value := derivative(expression, variable)) != 0:
            b, inner = places[variable]
            symbols[owners[o]][b] += entry("frozen", len(derivatives)) * ik(outputs[o][1]) * ik(inner)
            derivatives[o, v] = value

    plain = all(np.array_equal(term.weights, np.eye(r + 1, r)) for term in terms)
    eigenbasis = real_eigenbasis(stages.difference) if plain else None
    slots = r + any(term.weights[r].any() for term in terms)
    if eigenbasis is None:
        basis, inverse, blocks = np.eye(r), np.eye(r), [Block(0, [{i: 1} for i in range(slots)])]
        difference = sp.Matrix(stages.difference).applyfunc(number)
        weights = [term.weights for term in terms]
    else:
        basis, inverse, blocks = _decouple(*eigenbasis)
        difference, weights = sp.Matrix([[EIGENVALUE]]), [np.eye(1) for _ in terms]

    lines, matrix, driving = difference.rows, [], []
    for i, a in product(range(len(blocks[0].lines)), range(jet.size)):
        row, drive = defaultdict(lambda: sp.S.Zero), sp.S.Zero
        for n, j in product((n for n, term in enumerate(terms) if term.row == a), range(lines)):
            weight = number(weights[n][i, j])
            drive += weight * (
                ramps[n] + sum(symbols[n][b] * entry("state", e) for e, b in enumerate(evolving))
            )
            for b, symbol in symbols[n].items():
                row[j * jet.size + b] -= weight * symbol
        if i == lines:
            row[i * jet.size + a] = 1 / DT
        elif a in evolving:
            for j, b in product(range(lines), range(jet.size)):
                row[j * jet.size + b] += PER_DT * difference[i, j] * mu[evolving.index(a), b]
        matrix.append({column: value for column, value in sorted(row.items()) if value != 0})
        driving.append(drive)

    to_slots = [inverse if eigenbasis else terms[n].weights[:slots] for n in owners]
    halves = np.array([1 / sum(slot in line for b in blocks for line in b.lines) for slot in range(r)])
    return Mode(
        [places[variable] for variable in variables], outputs, rest, derivatives, to_slots, basis * halves,
        inverse.sum(axis=1), (stages.update[:, None] * basis).sum(axis=0) * halves, blocks, matrix, driving,
    )  # fmt: skip


def _decouple(basis: Array, inverse: Array, eigenvalues: list[complex]) -> tuple[Array, Array, list[Block]]:
    blocks: list[Block] = []
    for value in eigenvalues:
        slot = len(blocks)
        if value.imag:
            blocks += [
                Block(value, [{slot: 1, slot + 1: 1j}]),
                Block(value.conjugate(), [{slot: 1, slot + 1: -1j}]),
            ]
        else:
            blocks.append(Block(value, [{slot: 1}]))
    return basis, inverse, blocks
