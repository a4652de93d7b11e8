"""The part of Fourier collocation that works mode by mode.

Once in a step, each block's linear system is solved for its *responses*: how much each unknown changes with
each forced equation's right side, and what it is without any. An iteration then only adds those up.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex, read, read_row, write
from msgen.kernels.elimination import ONE, Row, eliminate
from msgen.kernels.fourier.mathematics import DAMPING_RATE, DECAY, STRETCH, BlockStages, FourierWork
from msgen.kernels.fourier.points import AtPoints, weighted
from msgen.kernels.lanes import Index, Mask, Real, compare
from msgen.kernels.layout import share
from msgen.kernels.system import At
from msgen.kernels.tracing import compiled, loop, routine, when

ByMixture = list[list[Complex]]  # in one mode, a value for each mixture and component


class AtModes(AtPoints):
    """The routines that loop over the modes."""

    @compiled
    def tabulate_symbols(self, work: FourierWork, rank: Index) -> None:
        """Evaluate the symbol of each Fourier multiplier in each mode."""
        at = self.this_step(work)
        for mode in self._each_mode(work, rank):
            for i, value in enumerate(self.mathematics.multipliers(self._wavenumbers(work, mode), at)):
                work.symbols[i, mode] = value

    @routine
    def factorise(self, work: FourierWork, rank: Index) -> None:
        """Find the responses of each mode, for this step's state, sources and frozen derivatives."""
        scheme = self.mathematics
        at = self.this_step(work)
        at.rates = [self.this_stage(work, at, j).rate for j in range(scheme.stages)]
        at.damping = 0.0
        if scheme.damping:
            at.damping = work.factor[DAMPING_RATE]
            at.dt = at.dt * work.factor[STRETCH]
            at.per_dt = 1 / at.dt
        frozen = [work.frozen[rank, n] for n in range(len(scheme.freezings))]
        growth = self.growth(work)

        for mode in self._each_mode(work, rank):
            k = self._wavenumbers(work, mode)
            state = [self._read(work.state, e, mode, "state", e) for e in range(len(self.system.evolving))]
            jump = [
                [work.drive[i, a] * work.mean[0, mode] for a in range(scheme.size)] for i in range(len(k))
            ]
            sources = self._forcing(work, mode, "sources")
            at.symbol = [work.symbols[i, mode] for i in range(scheme.multiplier_count)]
            at.uniform = [work.uniform[n, mode] for n in range(len(scheme.potentials))]
            for zero_axes, pivots in scheme.pivots:
                applies = compare(sum(abs(k[i]) for i in zero_axes), "==", 0.0)
                with when(applies.any()):
                    solved = []
                    for eigenvalue, stages, _ in scheme.solved_blocks:
                        at.constant = self._in_block(stages, [1.0] * scheme.stages)
                        at.growth = self._in_block(stages, growth)
                        equations = scheme.mode_equations(k, Complex.of(eigenvalue), frozen, state, jump, at)
                        rows = self._rows(work, equations, _for_block(sources, stages))
                        solved.append(eliminate(rows, pivots))
                    responses = [
                        solved[block].get(unknown, {}).get(cause, 0.0)
                        for block, unknown, cause in scheme.responses
                    ]
                    _set_responses(work, mode, responses, applies if zero_axes else None)
            is_static = work.static[0, mode] > 0
            with when(is_static.any()):
                _set_responses(work, mode, [0.0] * len(scheme.responses), is_static)

    @routine
    def measure_gains(self, work: FourierWork, rank: Index) -> None:
        """Sum up over the modes how strongly each group of inputs responds to each output."""
        scheme = self.mathematics
        sums = self.new_sums("gain")
        last_stage = min(len(scheme.blocks[0][1]), scheme.stages) - 1
        for mode in self._each_mode(work, rank):
            steepness = [abs(k) for k in self._wavenumbers(work, mode)]
            for (_, g, o), total in sums.items():
                a, inner = scheme.inputs[scheme.groups[g][0]]
                unknown = last_stage * scheme.size + a
                for equation, outer, factor in scheme.outputs[o]:
                    places = [
                        (0, unknown, ("forcing", i)) for i in scheme.forced if i % scheme.size == equation
                    ]
                    responses = [read(work.response, mode, scheme.responses.index(place)) for place in places]
                    gain = sum(abs(response.real) + abs(response.imag) for response in responses)
                    for direction in outer if inner is None else (inner, *outer):
                        gain *= steepness[direction]
                    total.value += gain * abs(factor)
        self.publish(work, rank, sums)

    def remove_aliased_means(self, work: FourierWork, rank: Index) -> None:
        """Take out of the outputs' spectrum the mean of each divergence, which only aliasing gives it."""
        scheme = self.mathematics
        if not scheme.divergences:
            return
        with when(rank.equals(0)):  # which has the mode k = 0 in the loops that follow
            for (d, (output, _)), n in itertools.product(
                enumerate(scheme.divergences), range(scheme.mixtures)
            ):
                aliased = self.total(work, "divergence", d, n) * work.has_no_mean[d]
                work.spectrum[2 * (output * scheme.mixtures + n), 0] -= aliased * work.mean[0, 0]

    @routine
    def respond(self, work: FourierWork, rank: Index, *, driven: bool) -> None:
        """Turn the spectrum of the outputs into that of the inputs, in place.

        Unless the system is `driven`, the state and the sources count as 0.
        """
        scheme = self.mathematics
        evolving = self.system.evolving
        for mode in self._each_mode(work, rank):
            change = self._solve_mode(work, mode, driven)
            for (v, (a, direction)), n in itertools.product(enumerate(scheme.inputs), range(scheme.stages)):
                value = change[n][a]
                if driven and a in evolving:
                    e = evolving.index(a)
                    copies = sum(n in stage for _, stages in scheme.blocks for stage in stages)
                    value += self._read(work.state, e, mode, "state", e) * (copies * sum(scheme.mixing[n]))
                if direction is not None:
                    potential = scheme.potential_of(a, direction)
                    is_slope = 0.0 if potential is None else work.uniform[potential, mode]
                    value *= Complex(is_slope, work.k[direction, mode])
                self._write(work.spectrum, v * scheme.stages + n, mode, "inputs", v, value)

    @routine
    def update_state(self, work: FourierWork, rank: Index) -> None:
        """Move the state to the end of the step, with the stages that the latest outputs give."""
        scheme = self.mathematics
        at = self.this_step(work)
        for mode in self._each_mode(work, rank):
            change = self._solve_mode(work, mode, driven=True)
            mixtures = change[: scheme.stages]
            z = [weighted(scheme.update, [mixture[a] for mixture in mixtures]) for a in range(scheme.size)]
            moved = self._carried(work, mode, z, at)
            for e, a in enumerate(self.system.evolving):
                by_forces = change[scheme.stages][a] if scheme.mixtures > scheme.stages else 0.0
                value = read_row(work.state, e, mode) + (moved[e] + by_forces)
                if scheme.damping:
                    value *= work.factor[DECAY]
                self._write(work.state, e, mode, "state", e, value)

    def _read(self, array: Buffer, row: int, mode: Index, kind: str, i: int) -> Complex:
        """Return a mode of a complex row, which belongs to quantity i of this kind: see `imaginary`."""
        if self.mathematics.imaginary is None:
            return read_row(array, row, mode)
        part = self.mathematics.imaginary[kind][i]
        return Complex(array[2 * row + part, mode]) * 1j**part

    def _write(self, array: Buffer, row: int, mode: Index, kind: str, i: int, value: Complex) -> None:
        imaginary = self.mathematics.imaginary
        for part in range(2) if imaginary is None else [imaginary[kind][i]]:
            array[2 * row + part, mode] = value.imag if part else value.real

    def _each_mode(self, work: FourierWork, rank: Index) -> Iterator[Index]:
        return loop(*share(work, rank, work.k.shape[1]))

    def _wavenumbers(self, work: FourierWork, mode: Index) -> list[Real]:
        return [work.k[i, mode] for i in range(self.system.dimension)]

    def _in_block(self, stages: BlockStages, values: list[Real]) -> list[Complex]:
        """Return the values at the stages of a block, from those at the stages of the step."""
        mixtures = [Complex(weighted(weights, values)) for weights in self.mathematics.mixing]
        return [weighted([*stage.values()], [mixtures[n] for n in stage]) for stage in stages[: len(values)]]

    def _forcing(self, work: FourierWork, mode: Index, kind: str) -> ByMixture:
        """Return what the "outputs" or the "sources" add to each equation, times the number of points."""
        scheme = self.mathematics
        spectrum = work.spectrum if kind == "outputs" else work.source_spectrum
        forcing = [[Complex(0.0)] * scheme.size for _ in range(scheme.mixtures)]
        for (term, entries), n in itertools.product(enumerate(getattr(scheme, kind)), range(scheme.mixtures)):
            for equation, directions, factor in entries:
                value = self._read(spectrum, term * scheme.mixtures + n, mode, kind, term) * factor
                for direction in directions:
                    value *= Complex(0.0, work.k[direction, mode])
                forcing[n][equation] += value
        return forcing

    def _rows(self, work: FourierWork, equations: Any, sources: list[Any]) -> list[Row]:
        """Return a block's equations as `eliminate` takes them, with a column for each right side."""
        matrix, driving, shares = equations
        rows = [{column: Complex.of(value) for column, value in row.items()} for row in matrix]
        for i, row in enumerate(rows):
            weight = work.per_point[0] * shares[i]
            row[ONE] = -(Complex.of(driving[i]) + sources[i] * weight)
            if i in self.mathematics.forced:
                row["forcing", i] = Complex(-weight)
        return rows

    def _carried(self, work: FourierWork, mode: Index, z: list[Any], at: At) -> list[Any]:
        """Return μ. Where it stands for a potential's slope, the periodic components have no part in it."""
        mu = self.system.carried(z, at)
        for n, (components, _, _) in enumerate(self.mathematics.potentials):
            periodic = self.system.carried([0.0 if b in components else z[b] for b in range(len(z))], at)
            for e, a in enumerate(self.system.evolving):
                if a in components:
                    mu[e] -= Complex.of(periodic[e]) * work.uniform[n, mode]
        return mu

    def _solve_mode(self, work: FourierWork, mode: Index, driven: bool) -> ByMixture:
        """Return Z − z₀. A mixture that two blocks share comes out doubled."""
        scheme = self.mathematics
        forcing = self._forcing(work, mode, "outputs")
        change = [[Complex(0.0)] * scheme.size for _ in range(scheme.mixtures)]
        place = itertools.count()  # in the order of Collocation.responses
        for _, stages, count in scheme.solved_blocks:
            right_sides = _for_block(forcing, stages)
            for unknown in scheme.needed:
                responses = [read(work.response, mode, next(place)) for _ in scheme.forced]
                unforced = read(work.response, mode, next(place))
                value = unforced if driven else Complex(0.0)
                for response, equation in zip(responses, scheme.forced, strict=True):
                    value = value.plus_product(response, right_sides[equation])
                stage, a = divmod(unknown, scheme.size)
                for n, weight in stages[stage].items():
                    change[n][a] += value * (count * weight.conjugate())
        return change


def _for_block(forcing: ByMixture, stages: BlockStages) -> list[Any]:
    """Return the right side of each equation of a block, stage after stage."""
    components = range(len(forcing[0]))
    return [
        sum(forcing[n][a] * weight for n, weight in stage.items()) for stage in stages for a in components
    ]


def _set_responses(work: FourierWork, mode: Index, responses: list[Real], mask: Mask | None) -> None:
    """Store a mode's responses. With a mask, the other lanes keep theirs."""
    for i, new in enumerate(map(Complex.of, responses)):
        if mask is not None:
            new = read(work.response, mode, i).unless(mask, new)
        write(work.response, mode, i, value=new)
