"""The half of a sweep that works mode by mode. Once a step, each block is solved for its responses."""

import itertools
from collections.abc import Iterator
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex, read, read_row, write
from msgen.kernels.elimination import ONE, Row, eliminate
from msgen.kernels.fourier.mathematics import DAMPING_RATE, DECAY, STRETCH, FourierWork
from msgen.kernels.fourier.points import AtPoints, weighted
from msgen.kernels.lanes import Index, Mask, Real, compare, where
from msgen.kernels.layout import share
from msgen.kernels.system import At
from msgen.kernels.tracing import Variable, compiled, loop, routine, when


class AtModes(AtPoints):
    @compiled
    def tabulate_symbols(self, work: FourierWork, rank: Index) -> None:
        at = self.this_step(work)
        for mode in self._each_mode(work, rank):
            for i, value in enumerate(self.mathematics.multipliers(self._wavenumbers(work, mode), at)):
                work.symbols[i, mode] = value

    @routine
    def factorise(self, work: FourierWork, rank: Index) -> None:
        m, at, directions = self.mathematics, self.this_step(work), range(self.system.dimension)
        frozen = [work.frozen[rank, n] for n in range(len(m.freezings))]
        at.rates, at.damping = [self.this_stage(work, at, j).rate for j in range(m.stages)], 0.0
        if m.damping:
            at.damping, at.dt = work.factor[DAMPING_RATE], at.dt * work.factor[STRETCH]
            at.per_dt = 1 / at.dt
        growth = self.growth(work)
        for mode in self._each_mode(work, rank):
            k = self._wavenumbers(work, mode)
            state = [self._read(work.state, e, mode, "state", e) for e in range(len(self.system.evolving))]
            jump = [[work.drive[i, a] * work.mean[0, mode] for a in range(m.size)] for i in directions]
            at.symbol = [work.symbols[i, mode] for i in range(m.multiplier_count)]
            at.uniform = [work.uniform[n, mode] for n in range(len(m.potentials))]
            for flat, pivots in m.plans:
                applies, solved = compare(sum(abs(k[i]) for i in flat), "==", 0.0), []
                with when(applies.any()):
                    for eigenvalue, stages, _ in m.solved_blocks:
                        at.constant, at.growth = (
                            self._in_block(stages, g) for g in ([1.0] * m.stages, growth)
                        )
                        equations = m.mode_equations(k, Complex.of(eigenvalue), frozen, state, jump, at)
                        solved.append(eliminate(self._rows(work, *equations), pivots))
                    responses = [
                        solved[b].get(column, {}).get(source, 0.0) for b, column, source in m.responses
                    ]
                    _set_responses(work, mode, responses, applies if flat else None)
            with when((static := work.static[0, mode] > 0).any()):
                _set_responses(work, mode, [0.0] * len(m.responses), static)

    @routine
    def measure_gains(self, work: FourierWork, rank: Index) -> None:
        """How strongly each group of inputs responds to each output, on average over the modes."""
        m = self.mathematics
        found = {name: Variable(0.0) for name in m.columns if name[0] == "gain"}
        last = min(len(m.blocks[0][1]), m.stages) - 1
        for mode in self._each_mode(work, rank):
            steepness: dict[int | None, Real] = dict(enumerate(map(abs, self._wavenumbers(work, mode))))
            for _, g, o in found:
                (a, inner), (row, outer) = m.inputs[m.groups[g][0]], m.outputs[o]
                places = [(0, last * m.size + a, ("forcing", i)) for i in m.forced if i % m.size == row]
                responses = [read(work.response, mode, m.responses.index(place)) for place in places]
                gain = sum(abs(response.real) + abs(response.imag) for response in responses)
                for direction in (inner, *outer):
                    gain *= steepness.get(direction, 1.0)
                found["gain", g, o].value += gain
        self.publish(work, rank, found)

    @routine
    def respond(self, work: FourierWork, rank: Index, *, driven: bool) -> None:
        """From the spectrum of the outputs to that of the inputs, in place. Unless driven, the state is 0."""
        m, evolving = self.mathematics, self.system.evolving
        for mode in self._each_mode(work, rank):
            change = self._solve_mode(work, mode, driven)
            for (v, (a, direction)), n in itertools.product(enumerate(m.inputs), range(m.stages)):
                value = change[n][a]
                if driven and a in evolving:
                    copies = sum(n in stage for _, stages in m.blocks for stage in stages)
                    e = evolving.index(a)
                    value += self._read(work.state, e, mode, "state", e) * (copies * sum(m.mixing[n]))
                if direction is not None:
                    potential = m.potential_of(a, direction)
                    slope = 0.0 if potential is None else work.uniform[potential, mode]
                    value *= Complex(slope, work.k[direction, mode])
                self._write(work.spectrum, v * m.stages + n, mode, "inputs", v, value)

    @routine
    def update_state(self, work: FourierWork, rank: Index) -> None:
        m, at = self.mathematics, self.this_step(work)
        for mode in self._each_mode(work, rank):
            change = self._solve_mode(work, mode, driven=True)
            z = [weighted(m.update, [mixture[a] for mixture in change[: m.stages]]) for a in range(m.size)]
            for e, (a, moved) in enumerate(
                zip(self.system.evolving, self._carried(work, mode, z, at), strict=True)
            ):
                forced = change[m.stages][a] if m.mixtures > m.stages else 0.0
                value = read_row(work.state, e, mode) + (moved + forced)
                self._write(
                    work.state, e, mode, "state", e, value * work.factor[DECAY] if m.damping else value
                )

    @routine
    def keep_real(self, work: FourierWork) -> None:
        """Where the half spectrum holds both k and −k, round-off that is not conjugate could grow unseen."""
        for i in loop(0, work.mirrors.shape[0]):
            for row in range(2 * len(self.system.evolving)):
                here, there = ((row, 0, work.mirrors[i, side]) for side in range(2))
                sign = work.signs[i, row // 2] * (-1 if row % 2 else 1)
                value = (work.state[here] + sign * work.state[there]) / 2
                work.state[there], work.state[here] = sign * value, value

    def _read(self, array: Buffer, row: int, mode: Index, kind: str, i: int) -> Complex:
        if self.mathematics.imaginary is None:
            return read_row(array, row, mode)
        part = self.mathematics.imaginary[kind][i]
        return Complex(array[2 * row + part, mode]) * 1j**part

    def _write(self, array: Buffer, row: int, mode: Index, kind: str, i: int, value: Complex) -> None:
        for part in range(2) if self.mathematics.imaginary is None else [self.mathematics.imaginary[kind][i]]:
            array[2 * row + part, mode] = (value.real, value.imag)[part]

    def _each_mode(self, work: FourierWork, rank: Index) -> Iterator[Index]:
        return loop(*share(work, rank, work.k.shape[1]))

    def _wavenumbers(self, work: FourierWork, mode: Index) -> list[Real]:
        return [work.k[i, mode] for i in range(self.system.dimension)]

    def _in_block(self, stages: list[dict[int, complex]], values: list[Real]) -> list[Complex]:
        """From values at the stages of the step to those at the stages of a block."""
        mixtures = [Complex(weighted(weights, values)) for weights in self.mathematics.mixing]
        return [weighted([*stage.values()], [mixtures[n] for n in stage]) for stage in stages[: len(values)]]

    def _rows(
        self, work: FourierWork, matrix: list[Row], driving: list[Any], shares: list[Real]
    ) -> list[Row]:
        rows = [{column: Complex.of(value) for column, value in row.items()} for row in matrix]
        for i, row in enumerate(rows):
            row[ONE] = -Complex.of(driving[i])
            if i in self.mathematics.forced:
                row["forcing", i] = Complex(-work.per_point[0] * shares[i])
        return rows

    def _carried(self, work: FourierWork, mode: Index, z: list[Any], at: At) -> list[Any]:
        """μ. Where it stands for the slope of a potential, the periodic components have no part in it."""
        mu = self.system.carried(z, at)
        for n, (own, _, _) in enumerate(self.mathematics.potentials):
            periodic = self.system.carried([0.0 if b in own else value for b, value in enumerate(z)], at)
            for e in (e for e, a in enumerate(self.system.evolving) if a in own):
                mu[e] -= Complex.of(periodic[e]) * work.uniform[n, mode]
        return mu

    def _solve_mode(self, work: FourierWork, mode: Index, driven: bool) -> list[list[Complex]]:
        """Z − z₀, by mixture and component. A mixture that two blocks share comes out doubled."""
        m, place = self.mathematics, itertools.count()
        forcing, change = ([[Complex(0.0)] * m.size for _ in range(m.mixtures)] for _ in range(2))
        for (o, (a, directions)), n in itertools.product(enumerate(m.outputs), range(m.mixtures)):
            output = self._read(work.spectrum, o * m.mixtures + n, mode, "outputs", o)
            for direction in directions:
                output *= Complex(0.0, work.k[direction, mode])
            forcing[n][a] += output
        for _, stages, count in m.solved_blocks:
            sources: list[Any] = [
                sum(forcing[n][i % m.size] * c for n, c in stages[i // m.size].items()) for i in m.forced
            ]
            for column in m.needed:
                *responses, to_state = (read(work.response, mode, next(place)) for _ in [*sources, ONE])
                value = to_state if driven else Complex(0.0)
                for response, source in zip(responses, sources, strict=True):
                    value = value.plus_product(response, source)
                for n, c in stages[column // m.size].items():
                    change[n][column % m.size] += value * (count * c.conjugate())
        return change


def _set_responses(work: FourierWork, mode: Index, responses: list[Real], mask: Mask | None) -> None:
    for i, new in enumerate(map(Complex.of, responses)):
        if mask is not None:
            old = read(work.response, mode, i)
            new = Complex(where(mask, new.real, old.real), where(mask, new.imag, old.imag))
        write(work.response, mode, i, value=new)
