"""The half of a sweep that works mode by mode. Once a step, each block is solved for its responses."""

import itertools
from collections.abc import Iterator
from typing import Any

from msgen.kernels.complex import Complex, read, read_row, write, write_row
from msgen.kernels.elimination import ONE, Row, eliminate
from msgen.kernels.fourier.mathematics import FourierWork
from msgen.kernels.fourier.points import AtPoints, weighted
from msgen.kernels.lanes import Index, Mask, Real, compare, where
from msgen.kernels.layout import share
from msgen.kernels.tracing import loop, routine, when


class AtModes(AtPoints):
    @routine
    def factorise(self, work: FourierWork, rank: Index) -> None:
        m, step, directions = self.mathematics, self.this_step(work), range(self.system.dimension)
        frozen = [self.freeze(work, i, work.per_point[0]) for i in range(len(m.frozen))]
        for i, value in enumerate(frozen):
            work.frozen[rank, i] = value
        for mode in self._each_mode(work, rank):
            k = [work.k[i, mode] for i in directions]
            state = [read_row(work.state, e, mode) for e in range(len(self.system.evolving))]
            jump = [[work.drive[i, a] * work.mean[0, mode] for a in range(m.size)] for i in directions]
            for flat, pivots in m.plans:
                applies, solved = compare(sum(abs(k[i]) for i in flat), "==", 0.0), []
                with when(applies.any()):
                    for eigenvalue, stages in m.blocks:
                        equations = m.mode_equations(k, Complex.of(eigenvalue), frozen, state, jump, step)
                        solved.append(eliminate(self._rows(work, *equations, stages[0]), pivots))
                    responses = [
                        solved[b].get(column, {}).get(source, 0.0) for b, column, source in m.responses
                    ]
                    _set_responses(work, mode, responses, applies if flat else None)
            with when((static := work.static[0, mode] > 0).any()):
                _set_responses(work, mode, [0.0] * len(m.responses), static)

    @routine
    def respond(self, work: FourierWork, rank: Index) -> None:
        """From the spectrum of the outputs to that of the inputs, in place."""
        m, evolving = self.mathematics, self.system.evolving
        for mode in self._each_mode(work, rank):
            change = self._solve_mode(work, mode)
            for (v, (a, direction)), mixture in itertools.product(enumerate(m.inputs), range(m.stages)):
                value = change[mixture][a]
                if a in evolving:
                    copies = sum(mixture in stage for _, stages in m.blocks for stage in stages)
                    value += read_row(work.state, evolving.index(a), mode) * (copies * m.constant[mixture])
                value = _differentiated(work, mode, direction, value)
                write_row(work.spectrum, v * m.stages + mixture, mode, value)
            if len(m.inputs) * m.stages % 2:
                write_row(work.spectrum, len(m.inputs) * m.stages, mode, Complex(0.0))

    @routine
    def update_state(self, work: FourierWork, rank: Index) -> None:
        m, step = self.mathematics, self.this_step(work)
        for mode in self._each_mode(work, rank):
            change = self._solve_mode(work, mode)
            z = [weighted(m.update, [mixture[a] for mixture in change[: m.stages]]) for a in range(m.size)]
            for e, (a, moved) in enumerate(
                zip(self.system.evolving, self.system.carried(z, step), strict=True)
            ):
                forced = change[m.stages][a] if m.mixtures > m.stages else 0.0
                write_row(work.state, e, mode, read_row(work.state, e, mode) + (moved + forced))

    @routine
    def keep_real(self, work: FourierWork) -> None:
        """Where the half spectrum holds both k and −k, round-off that is not conjugate could grow unseen."""
        for i in loop(0, work.mirrors.shape[0]):
            for row in range(2 * len(self.system.evolving)):
                here, there = ((row, 0, work.mirrors[i, side]) for side in range(2))
                sign = -1 if row % 2 else 1
                value = (work.state[here] + sign * work.state[there]) / 2
                work.state[there], work.state[here] = sign * value, value

    def _each_mode(self, work: FourierWork, rank: Index) -> Iterator[Index]:
        return loop(*share(work, rank, work.k.shape[1]))

    def _rows(self, work: FourierWork, matrix: list[Row], driving: list[Any], stage: Row) -> list[Row]:
        m = self.mathematics
        rows = [{column: Complex.of(value) for column, value in row.items()} for row in matrix]
        for i, row in enumerate(rows):
            row[ONE] = Complex.of(driving[i]) * -sum(c * m.constant[mixture] for mixture, c in stage.items())
            if i in m.forced:
                row["forcing", i] = Complex(-work.per_point[0])
        return rows

    def _solve_mode(self, work: FourierWork, mode: Index) -> list[list[Complex]]:
        """Z − z₀, by mixture and component. A mixture that two blocks share comes out doubled."""
        m, place = self.mathematics, itertools.count()
        forcing, change = ([[Complex(0.0)] * m.size for _ in range(m.mixtures)] for _ in range(2))
        for (o, (a, direction)), mixture in itertools.product(enumerate(m.outputs), range(m.mixtures)):
            output = read_row(work.spectrum, o * m.mixtures + mixture, mode)
            forcing[mixture][a] += _differentiated(work, mode, direction, output)
        for _, stages in m.blocks:
            sources = [
                sum(forcing[n][i % m.size] * c for n, c in stages[i // m.size].items()) for i in m.forced
            ]
            for column in m.needed:
                *responses, value = (read(work.response, mode, next(place)) for _ in [*sources, ONE])
                for response, source in zip(responses, sources, strict=True):
                    value = value.plus_product(response, source)
                for mixture, c in stages[column // m.size].items():
                    change[mixture][column % m.size] += value * c.conjugate()
        return change


def _set_responses(work: FourierWork, mode: Index, responses: list[Real], mask: Mask | None) -> None:
    for i, new in enumerate(map(Complex.of, responses)):
        if mask is not None:
            old = read(work.response, mode, i)
            new = Complex(where(mask, new.real, old.real), where(mask, new.imag, old.imag))
        write(work.response, mode, i, value=new)


def _differentiated(work: FourierWork, mode: Index, direction: int | None, value: Complex) -> Complex:
    return value if direction is None else value * Complex(0.0, work.k[direction, mode])
