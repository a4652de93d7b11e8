"""The stage equations of one Fourier mode.

The forces are split into a linear part with constant coefficients, which acts on each mode alone, and a
rest, which is evaluated at the points. The rest's derivatives, frozen at one value for all of space, are
moved into the linear part. Only the variables that the rest holds (the inputs) and its nonzero entries (the
outputs) are ever transformed.

Where the time tableau can be diagonalised, the stages decouple into blocks of one stage each, one block for
each eigenvalue. Otherwise one block holds them all. So it does if areas give each stage its own linear part.

On the modes along which a potential's jump is uniform, its unknown is its slope and not its mean, and the
equations that hold it undifferentiated are those of its ramp: see potentials.py. Under uniform damping the
unknowns are gⱼ Zⱼ: see kernels/damping.py.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp

from msgen.algebra.chain import derivative
from msgen.algebra.operators import WAVENUMBERS, Multiplier, nodes
from msgen.errors import InputError
from msgen.schemes.analysis.brackets import noises_without_areas
from msgen.schemes.analysis.equations import carried, forces, varying_symbols
from msgen.schemes.analysis.linear import split_linear
from msgen.schemes.analysis.potentials import potentials_of
from msgen.schemes.symbols import DT, PER_DT, Row, entry, number, rates
from msgen.schemes.time_step import Array, TimeStages, real_eigenbasis
from msgen.symbolic.structure import Directions, Structure
from msgen.symbolic.translate import to_user

EIGENVALUE, DAMPING = sp.Symbol("eigenvalue"), entry("at.damping")
Place = tuple[int, int | None]  # a component, and the direction in which it is differentiated, if any
Output = tuple[int, Directions]  # an equation, and the derivative that acts on a pointwise term in it


@dataclass(frozen=True)
class Block:
    eigenvalue: complex
    stages: list[dict[int, complex]]  # each as a combination of the real mixtures that are transformed


class Mode:
    """The equations of a block. Equation i is matrix[i] · unknowns = driving[i] + share[i] × its outputs.

    The unknowns are Z − z₀, by stage and component; then, if the update evaluates forces, their sum.

    rest, derivatives   the outputs, pointwise; their derivatives by (output, input), in the order of `frozen`
    ties                those, all 0, of a constraint that has no linear part by its own Lagrange multiplier
    multipliers         the symbol of each, without its factor i if it is odd
    by_stage            whether each stage has its own rates and frozen derivatives in the linear part
    to_mixtures         for each output, from its stage values to its mixtures
    mixing, unmixing    from an input's stage values to its mixtures, and back from what a solve gives
    update              the weight of each mixture in μ₁ − μ₀
    """

    def __init__(self, structure: Structure, stages: TimeStages) -> None:
        self._structure, self._terms, r = structure, forces(structure, stages), stages.count
        self.potentials = potentials_of(structure).moving_jumps
        owners = self._split()
        self.by_stage = stages.tableau.area and self._has_stiff_noise()
        plain = all(np.array_equal(term.weights, np.eye(r + 1, r)) for term in self._terms)
        if plain and not self.by_stage and (eigenbasis := real_eigenbasis(stages.difference)):
            basis, self.mixing, eigenvalues = eigenbasis
            self.blocks, self.to_mixtures = _decouple(eigenvalues), [self.mixing for _ in owners]
            self._assemble(sp.Matrix([[EIGENVALUE]]), [np.eye(1) for _ in self._terms])
        else:
            basis = self.mixing = np.eye(r)
            mixtures = r + any(term.weights[r].any() for term in self._terms)
            self.blocks = [Block(0, [{i: 1} for i in range(mixtures)])]
            self.to_mixtures = [self._terms[n].weights[:mixtures] for n in owners]
            self._assemble(sp.Matrix(stages.difference).applyfunc(number), [t.weights for t in self._terms])
        copies = [sum(n in stage for block in self.blocks for stage in block.stages) for n in range(r)]
        self.unmixing = basis / copies
        self.update = (stages.update[:, None] * self.unmixing).sum(axis=0)  # without BLAS, whose sums vary

    def _split(self) -> list[int]:
        """Part each force into its linear symbol and its rest. Returns the force that owns each output."""
        structure, jet = self._structure, self._structure.jet
        places: dict[sp.Expr, Place] = {z: (a, None) for a, z in enumerate(jet.z)}
        places |= {z: (a, i) for i in range(jet.dimension) for a, z in enumerate(jet.slopes(i))}
        found = nodes(sp.Tuple(*(term.source for term in self._terms)))
        symbols = list(dict.fromkeys(node.symbol for node in found))
        real = {sp.I: sp.S.One} | {WAVENUMBERS[i]: entry("k", i) for i in range(jet.dimension)}
        self.multipliers = [symbol.xreplace(real) for symbol in symbols]
        self._symbols = sp.zeros(len(self._terms), jet.size)
        self._ramps = sp.zeros(len(self._terms), 1)  # each linear part, on the static ramps
        owners, self.outputs, self.rest = [], list[Output](), []
        for n, term in enumerate(self._terms):
            for outer, expression in term.terms:
                linear, remainder = split_linear(expression, [*places, *found], varying_symbols(structure))
                for variable, coefficient in linear.items():
                    if isinstance(variable, Multiplier):
                        coefficient *= entry("at.symbol", symbols.index(variable.symbol)) * sp.I ** int(
                            variable.odd
                        )
                    b, inner = places[variable.argument if isinstance(variable, Multiplier) else variable]
                    self._symbols[n, b] += coefficient * self._operator((term.row, outer), (b, inner))
                    directions = (*outer, *_as_directions(inner))
                    if len(directions) == 1:  # a higher derivative of a ramp is zero
                        self._ramps[n] += coefficient * entry("jump", *directions, b) * self._share(term.row)
                if remainder.has(Multiplier):
                    raise InputError(
                        f"The equations hold {to_user(structure, nodes(remainder)[0])} with a factor that "
                        "varies. Give that term a field of its own, tied to it by a constraint."
                    )
                if remainder != 0:
                    owners.append(n)
                    self.outputs.append((term.row, outer))
                    self.rest.append(remainder)
        variables = [variable for variable in places if any(rest.has(variable) for rest in self.rest)]
        self.inputs = [places[variable] for variable in variables]
        self.derivatives: dict[tuple[int, int], sp.Expr] = {}
        self.ties: list[int] = []
        curved = {t.row for n, t in enumerate(self._terms) if not any(self._symbols[n, :])}
        for (o, rest), (v, variable) in product(enumerate(self.rest), enumerate(variables)):
            output, (b, _), place = self.outputs[o], self.inputs[v], len(self.derivatives)
            value = derivative(rest, variable) if rest.has(variable) else sp.S.Zero
            is_plain = output == (b, ()) and self.inputs[v] == (b, None)
            own = is_plain and b in curved and b in structure.auxiliary
            if value != 0 or own:
                self._symbols[owners[o], b] += entry("frozen", place) * self._operator(output, self.inputs[v])
                self.derivatives[o, v] = value
                self.ties += [place] if value == 0 else []
        return owners

    def _operator(self, output: Output, variable: Place) -> sp.Expr:
        """What a term with the coefficient 1 multiplies its variable's unknown by."""
        (row, outer), (b, inner) = output, variable
        for n, potential in enumerate(self.potentials):
            if b in potential.components and row in potential.rows:
                return _ik(*outer) * _ik(*_as_directions(inner))
            if b in potential.components and inner == potential.direction:
                return _ik(*outer) * (_ik(*_as_directions(inner)) + entry("at.uniform", n)) * self._share(row)
        return _ik(*outer) * _ik(*_as_directions(inner)) * self._share(row)

    def _share(self, row: int) -> sp.Expr:
        """0 where the equation is that of a ramp, to which periodic terms add nothing; else 1."""
        return sp.S.One - sum(entry("at.uniform", n) for n, p in enumerate(self.potentials) if row in p.rows)

    def _has_stiff_noise(self) -> bool:
        """Whether a rate that differs between the stages is in the linear part, or multiplies a derivative.

        No sweep could leave that difference out.
        """
        differentiating = [
            value
            for (o, v), value in self.derivatives.items()
            if (self.outputs[o][1], self.inputs[v][1]) != ((), None)
        ]
        held = sp.Tuple(*self._symbols, *differentiating).free_symbols
        stiff = {k for k, rate in enumerate(rates(self._structure)) if rate in held}
        return bool(stiff) and bool(stiff - noises_without_areas(self._structure))

    def _at_stage(self, j: int) -> tuple[sp.Matrix, sp.Matrix]:
        """The linear parts of the forces, on the unknowns and on the ramps."""
        count, own = len(self.derivatives), dict[sp.Symbol, sp.Symbol]()
        if self.by_stage:
            own |= {rate: entry("at.rates", j, k) for k, rate in enumerate(rates(self._structure))}
            own |= {entry("frozen", i): entry("frozen", j * count + i) for i in range(count)}
        return self._symbols.xreplace(own), self._ramps.xreplace(own)

    def _assemble(self, difference: sp.Matrix, weights: list[Array]) -> None:
        structure = self._structure
        size, evolving, mu = structure.jet.size, structure.evolving, sp.zeros(*self._symbols.shape)
        to_mu = carried(structure)
        drifts = {term.row: n for n, term in reversed(list(enumerate(self._terms)))}
        for (e, a), b in product(enumerate(evolving), range(size)):
            mu[drifts[a], b] = to_mu[e, b] * self._operator((a, ()), (b, None))
        state = sp.Matrix([entry("state", e) for e in range(len(evolving))])
        linear, at_start = [], []
        for j in range(difference.rows):
            symbols, ramps = self._at_stage(j)
            linear.append(symbols + DAMPING * mu if structure.damping is not None else symbols)
            on_state = linear[j][:, list(evolving)] * state
            at_start.append(entry("at.growth", j) * ramps + entry("at.constant", j) * on_state)
        self.matrix, self.driving, self.share = list[Row](), [], []
        for i, a in product(range(len(self.blocks[0].stages)), range(size)):
            row, drive = sp.zeros(difference.rows + 1, size), sp.S.Zero
            for n, j in product(range(len(self._terms)), range(difference.rows)):
                if self._terms[n].row == a:
                    row[j, :] -= number(weights[n][i, j]) * linear[j][n, :]
                    drive += number(weights[n][i, j]) * at_start[j][n]
            if i == difference.rows:
                row[i, a] = 1 / DT
            elif a in evolving:
                row[:-1, :] += PER_DT * difference[i, :].T * mu[drifts[a], :]
            self.matrix.append({column: value for column, value in enumerate(row) if value != 0})
            self.driving.append(drive)
            self.share.append(self._share(a))


def _ik(*directions: int) -> sp.Expr:
    """Return the symbol of the derivative in these directions."""
    return sp.Mul(*(sp.I * entry("k", i) for i in directions))


def _as_directions(direction: int | None) -> Directions:
    return () if direction is None else (direction,)


def _decouple(eigenvalues: list[complex]) -> list[Block]:
    blocks: list[Block] = []
    for value in eigenvalues:
        n = len(blocks)
        if value.imag:
            blocks += [Block(value, [{n: 1, n + 1: 1j}]), Block(value.conjugate(), [{n: 1, n + 1: -1j}])]
        else:
            blocks.append(Block(value, [{n: 1}]))
    return blocks
