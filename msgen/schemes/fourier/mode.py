"""The stage equations of one Fourier mode.

Each right side is split into a linear part with constant coefficients, which acts on each mode alone, and
*pointwise terms*, which are evaluated at the points. Those that hold a field are the *outputs*, and the
variables in them are the *inputs*. The outputs' derivatives, frozen at one value for all of space, are moved
into the linear part. The other pointwise terms are the *sources*, which no iteration changes.

For du = (−D(3u²) − D³u) dt + dW/10 the linear part is ik³, the input is u, the output is −3u², and the source
is rate[0]/10. The derivative −6u is frozen at a value f. With the midpoint rule, the matrix is
2/Δt − ik³ − ikf.

Where the time tableau can be diagonalised, the stages decouple into blocks of one stage each, one block for
each eigenvalue. Otherwise one block holds them all. So it does if areas give each stage its own linear part.

On the modes along which a potential's jump is uniform, its unknown is its slope and not its mean, and the
equations that hold it undifferentiated are those of its ramp: see analysis/potentials.py. Under uniform
damping the unknowns are gⱼ Zⱼ: see kernels/damping.py.

The equations are written in these symbols, to which kernels/fourier/modes.py gives their values:

    k[i]            the wavenumber in direction i
    eigenvalue      the block's eigenvalue of `TimeStages.difference`
    frozen[n]       the value at which derivative n is frozen
    state[e]        this mode of μ₀, the state at the start of the step
    jump[i][b]      the slope in direction i of the ramp of component b. It is 0 except in the mean mode.
    at.symbol[n]    the value at k of Fourier multiplier n
    at.uniform[n]   1 if moving jump n is uniform along this mode, and otherwise 0
    at.constant[j]  what a quantity that is 1 at every stage becomes at stage j of the block
    at.growth[j]    the same for the integrating factor g, which is 1 without damping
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

EIGENVALUE = sp.Symbol("eigenvalue")
DAMPING = entry("at.damping")
Place = tuple[int, int | None]  # a component, and the direction in which it is differentiated, if any


@dataclass(frozen=True)
class PointwiseTerm:
    """The term D_J(value) in one equation."""

    force: int  # the number of the force that it belongs to
    row: int
    directions: Directions
    value: sp.Expr


@dataclass
class Transformed:
    """A value that is transformed once, and the terms that are multiples of it, each with its factor."""

    terms: list[tuple[PointwiseTerm, sp.Expr]]

    @property
    def first(self) -> PointwiseTerm:
        """The term whose factor is 1."""
        return self.terms[0][0]


@dataclass(frozen=True)
class StageBlock:
    """Stages that are solved together. A *mixture* is a real combination of the values at the stages."""

    eigenvalue: complex
    stages: list[dict[int, complex]]  # each as a combination of the mixtures, which are what is transformed


class Mode:
    """The equations of a block. Row i is matrix[i] · unknowns = driving[i] + share[i] × its pointwise terms.

    The unknowns are Z − z₀, by stage and component; then, if the update evaluates forces, their sum.

    terms           all the pointwise terms
    inputs          the variables that they hold
    outputs         the values of those that hold an input
    sources         the values of the others
    derivatives     those of the outputs by (output, input), in the order of the array `frozen`
    zero_diagonals  the places in `frozen` of the derivatives of a constraint by its own Lagrange multiplier,
                    if it has no linear part. They are 0, and an iteration may put a small value there.
    multipliers     the symbol of each Fourier multiplier, without its factor i if it is odd
    by_stage        whether each stage has its own rates and frozen derivatives in the linear part
    force_mixing    for each force, the matrix from a pointwise term's stage values to its mixtures
    mixing          the matrix from an input's stage values to its mixtures
    unmixing        the matrix from what the blocks' solves give back to the stage values
    update          the weight of each mixture in μ₁ − μ₀
    """

    def __init__(self, structure: Structure, stages: TimeStages) -> None:
        self._structure = structure
        self._forces = forces(structure, stages)
        self.moving_jumps = potentials_of(structure).moving_jumps

        jet = structure.jet
        self._places: dict[sp.Expr, Place] = {z: (a, None) for a, z in enumerate(jet.z)}
        for i in range(jet.dimension):
            self._places |= {slope: (a, i) for a, slope in enumerate(jet.slopes(i))}
        # Each term N(z) in which a Fourier multiplier N acts on a field, and the distinct symbols N(k).
        self._nonlocal_terms = nodes(sp.Tuple(*(force.source for force in self._forces)))
        self._nonlocal_symbols = list(dict.fromkeys(term.symbol for term in self._nonlocal_terms))
        as_printed = {sp.I: sp.S.One} | {WAVENUMBERS[i]: entry("k", i) for i in range(jet.dimension)}
        self.multipliers = [symbol.xreplace(as_printed) for symbol in self._nonlocal_symbols]

        self._linear = sp.zeros(len(self._forces), jet.size)  # the symbol of each force, by component
        self._on_ramps = sp.zeros(len(self._forces), 1)  # that linear part, on the ramps of the fixed jumps
        self.terms: list[PointwiseTerm] = []
        self._split_forces()

        variables = [v for v in self._places if any(term.value.has(v) for term in self.terms)]
        self.inputs = [self._places[variable] for variable in variables]
        self.outputs = self._transformed([term for term in self.terms if term.value.has(*variables)])
        self.sources = self._transformed([term for term in self.terms if not term.value.has(*variables)])
        self.derivatives: dict[tuple[int, int], sp.Expr] = {}
        self.zero_diagonals: list[int] = []
        self._freeze_derivatives(variables)

        self.by_stage = stages.tableau.area and self._has_stiff_noise()
        self._arrange_stages(stages)

    def _split_forces(self) -> None:
        """Part each force into its linear symbol and its pointwise terms."""
        variables = [*self._places, *self._nonlocal_terms]
        varying = varying_symbols(self._structure)
        for n, force in enumerate(self._forces):
            for outer, expression in force.terms:
                linear, rest = split_linear(expression, variables, varying)
                for variable, coefficient in linear.items():
                    self._add_linear_term(n, outer, variable, coefficient)
                if rest.has(Multiplier):
                    raise InputError(
                        f"The equations hold {to_user(self._structure, nodes(rest)[0])} with a factor that "
                        "varies. Give that term a field of its own, tied to it by a constraint."
                    )
                if rest != 0:
                    self.terms.append(PointwiseTerm(n, force.row, outer, rest))

    def _transformed(self, terms: list[PointwiseTerm]) -> list[Transformed]:
        """Return the distinct values among some terms, such as uv once for Dₓ(uv) in one row and D_y(uv)."""
        distinct: list[Transformed] = []
        for term in terms:
            for earlier in distinct:
                factor = self._factor_between(earlier.first, term)
                if factor is not None:
                    earlier.terms.append((term, factor))
                    break
            else:
                distinct.append(Transformed([(term, sp.S.One)]))
        return distinct

    def _factor_between(self, first: PointwiseTerm, second: PointwiseTerm) -> sp.Expr | None:
        """Return the number that takes one term's value to another's, if one transform can serve both.

        Between walls a source or a function of x takes the parity of the place where it stands, so it is
        never shared.
        """
        structure = self._structure
        if first.row in structure.auxiliary or second.row in structure.auxiliary:
            return None
        if not np.array_equal(self._forces[first.force].weights, self._forces[second.force].weights):
            return None
        coefficients = varying_symbols(structure) - set(self._places) - {structure.jet.t}
        if not first.value.has(*self._places) or first.value.free_symbols & coefficients:
            return None
        first_size, first_core = first.value.as_content_primitive()
        second_size, second_core = second.value.as_content_primitive()
        if second_core in (first_core, -first_core):
            return (1 if second_core == first_core else -1) * second_size / first_size
        return None

    def _add_linear_term(self, n: int, outer: Directions, variable: sp.Expr, coefficient: sp.Expr) -> None:
        """Add D_outer(coefficient × variable) to force n. The variable may stand under a multiplier."""
        if isinstance(variable, Multiplier):
            coefficient *= entry("at.symbol", self._nonlocal_symbols.index(variable.symbol))
            if variable.odd:
                coefficient *= sp.I
            variable = variable.argument
        row = self._forces[n].row
        b, inner = self._places[variable]
        self._linear[n, b] += coefficient * self._operator((row, outer), (b, inner))
        directions = (*outer, *_as_directions(inner))
        if len(directions) == 1:  # a higher derivative of a ramp is zero
            self._on_ramps[n] += coefficient * entry("jump", *directions, b) * self._share(row)

    def _freeze_derivatives(self, variables: list[sp.Expr]) -> None:
        """Add frozen[i] to the linear part for each derivative of an output by an input."""
        without_linear_part = {f.row for n, f in enumerate(self._forces) if not any(self._linear[n, :])}
        curved_constraints = without_linear_part & set(self._structure.auxiliary)
        for (o, output), (v, variable) in product(enumerate(self.outputs), enumerate(variables)):
            first = output.first
            b, direction = self.inputs[v]
            value = derivative(first.value, variable) if first.value.has(variable) else sp.S.Zero
            is_diagonal = first.row == b and not first.directions and direction is None
            if value == 0 and not (is_diagonal and b in curved_constraints):
                continue
            place = len(self.derivatives)
            self.derivatives[o, v] = value
            for term, factor in output.terms:
                operator = self._operator((term.row, term.directions), self.inputs[v])
                self._linear[term.force, b] += factor * entry("frozen", place) * operator
            if value == 0:
                self.zero_diagonals.append(place)

    def _arrange_stages(self, stages: TimeStages) -> None:
        """Decouple the stages if the tableau allows it, and write the equations of a block."""
        r = stages.count
        weights = [force.weights for force in self._forces]
        own_stage_only = all(np.array_equal(each, np.eye(r + 1, r)) for each in weights)
        eigenbasis = real_eigenbasis(stages.difference) if own_stage_only and not self.by_stage else None
        if eigenbasis is not None:
            basis, self.mixing, eigenvalues = eigenbasis
            self.blocks = _decouple(eigenvalues)
            self.force_mixing = [self.mixing for _ in weights]
            self._assemble(sp.Matrix([[EIGENVALUE]]), [np.eye(1) for _ in weights])
        else:
            basis = np.eye(r)
            self.mixing = basis
            update_has_forces = any(each[r].any() for each in weights)
            mixtures = r + 1 if update_has_forces else r
            self.blocks = [StageBlock(0, [{i: 1} for i in range(mixtures)])]
            self.force_mixing = [each[:mixtures] for each in weights]
            self._assemble(sp.Matrix(stages.difference).applyfunc(number), weights)
        # A complex pair of blocks shares two mixtures, and each block gives both back. So those are halved.
        copies = [sum(n in stage for block in self.blocks for stage in block.stages) for n in range(r)]
        self.unmixing = basis / copies
        self.update = (stages.update[:, None] * self.unmixing).sum(axis=0)  # without BLAS, whose sums vary

    def _operator(self, slot: tuple[int, Directions], variable: Place) -> sp.Expr:
        """Return what a term with the coefficient 1 multiplies its variable's unknown by.

        The `slot` is the term's equation, and the derivative that acts on the term there. The answer is ik
        for each derivative, whether it acts on the term or on the variable. So D(uₓ) gives −k².
        Only a component whose jump moves, and the equation of its ramp, need more.
        """
        row, outer = slot
        b, direction = variable
        inner = _ik(*_as_directions(direction))
        for n, jump in enumerate(self.moving_jumps):
            if b in jump.components and row in jump.rows:
                return _ik(*outer) * inner
            if b in jump.components and direction == jump.direction:
                return _ik(*outer) * (inner + entry("at.uniform", n)) * self._share(row)
        return _ik(*outer) * inner * self._share(row)

    def _share(self, row: int) -> sp.Expr:
        """Return 0 in the modes where the equation is a ramp's, which holds no periodic term, and else 1."""
        ramps = [entry("at.uniform", n) for n, jump in enumerate(self.moving_jumps) if row in jump.rows]
        return sp.S.One - sum(ramps)

    def _has_stiff_noise(self) -> bool:
        """Tell whether a rate that differs between stages is in the linear part, or multiplies a derivative.

        No iteration would converge if it left that difference out.
        """
        differentiating = []
        for (of_output, by_input), value in self.derivatives.items():
            _, inner = self.inputs[by_input]
            if inner is not None or any(term.directions for term, _ in self.outputs[of_output].terms):
                differentiating.append(value)
        symbols = sp.Tuple(*self._linear, *differentiating).free_symbols
        stiff = {k for k, rate in enumerate(rates(self._structure)) if rate in symbols}
        return bool(stiff) and bool(stiff - noises_without_areas(self._structure))

    def _at_stage(self, j: int) -> tuple[sp.Matrix, sp.Matrix]:
        """Return the linear parts of the forces at one stage, on the unknowns and on the ramps."""
        renamed: dict[sp.Symbol, sp.Symbol] = {}
        if self.by_stage:
            count = len(self.derivatives)
            renamed |= {rate: entry("at.rates", j, k) for k, rate in enumerate(rates(self._structure))}
            renamed |= {entry("frozen", i): entry("frozen", j * count + i) for i in range(count)}
        return self._linear.xreplace(renamed), self._on_ramps.xreplace(renamed)

    def _assemble(self, difference: sp.Matrix, weights: list[Array]) -> None:
        """Write the equations of TimeStages for one block, whose stages have this difference matrix.

        Let Aⱼ be the linear part of a force at stage j, and let Yⱼ = Zⱼ − z₀. Apart from pointwise terms,
        and without ramps or damping, the equation of stage i is

            Σⱼ difference[i, j] μ(Yⱼ)/Δt − Σⱼ weights[i, j] Aⱼ Yⱼ = Σⱼ weights[i, j] Aⱼ z₀.

        The left side is `matrix`, and the right side is `driving`. z₀ has μ₀ for its evolving components,
        and 0 for the others.
        """
        structure = self._structure
        size = structure.jet.size
        evolving = structure.evolving
        stages = range(difference.rows)
        # μ of a component stands in the row of the first of its forces, which is the drift.
        first_force: dict[int, int] = {}
        for n, force in enumerate(self._forces):
            first_force.setdefault(force.row, n)
        mu = sp.zeros(*self._linear.shape)
        for (e, a), b in product(enumerate(evolving), range(size)):
            mu[first_force[a], b] = carried(structure)[e, b] * self._operator((a, ()), (b, None))

        state = sp.Matrix([entry("state", e) for e in range(len(evolving))])
        linear = []
        at_start = []
        for j in stages:
            symbols, on_ramps = self._at_stage(j)
            if structure.damping is not None:
                symbols = symbols + DAMPING * mu
            on_state = symbols[:, list(evolving)] * state
            linear.append(symbols)
            at_start.append(entry("at.growth", j) * on_ramps + entry("at.constant", j) * on_state)

        self.matrix: list[Row] = []
        self.driving = []
        self.share = []
        for i, a in product(range(len(self.blocks[0].stages)), range(size)):
            row = sp.zeros(difference.rows + 1, size)  # by stage and component, and last the update's sum
            drive = sp.S.Zero
            for (n, force), j in product(enumerate(self._forces), stages):
                if force.row == a:
                    weight = number(weights[n][i, j])
                    row[j, :] -= weight * linear[j][n, :]
                    drive += weight * at_start[j][n]
            if i == difference.rows:  # this equation is no stage's: it defines the update's sum
                row[i, a] = 1 / DT
            elif a in evolving:
                row[:-1, :] += PER_DT * difference[i, :].T * mu[first_force[a], :]
            self.matrix.append({column: value for column, value in enumerate(row) if value != 0})
            self.driving.append(drive)
            self.share.append(self._share(a))


def _ik(*directions: int) -> sp.Expr:
    """Return the symbol of the derivative in these directions."""
    return sp.Mul(*(sp.I * entry("k", i) for i in directions))


def _as_directions(direction: int | None) -> Directions:
    return () if direction is None else (direction,)


def _decouple(eigenvalues: list[complex]) -> list[StageBlock]:
    """Return a block of one stage for each eigenvalue. A complex one stands for its conjugate too."""
    blocks: list[StageBlock] = []
    for value in eigenvalues:
        n = len(blocks)
        if value.imag:
            blocks.append(StageBlock(value, [{n: 1, n + 1: 1j}]))
            blocks.append(StageBlock(value.conjugate(), [{n: 1, n + 1: -1j}]))
        else:
            blocks.append(StageBlock(value, [{n: 1}]))
    return blocks
