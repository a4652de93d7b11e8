"""One Fourier mode in traced code: its rows, its operands, and the matrices that act on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex, read_row, write_row
from msgen.kernels.exponential.mathematics import Entries, ExponentialWork, Semilinear
from msgen.kernels.exponential.weights import (
    WHOLE,
    MatrixTable,
    Weights,
    as_matrix,
    multiple_of_identity,
    unitary_exponential,
    weights_without_linear_part,
)
from msgen.kernels.lanes import Index, Real
from msgen.kernels.spectral.matrices import Matrix, exponential, times_vector
from msgen.kernels.system import At, System
from msgen.kernels.tracing import Variable, when


class Rows:
    """A complex number for each row of the state."""

    def __init__(self, values: Sequence[Complex]) -> None:
        self.values = list(values)

    def __add__(self, other: "Rows") -> "Rows":
        return Rows([a + b for a, b in zip(self.values, other.values, strict=True)])

    def __sub__(self, other: "Rows") -> "Rows":
        return Rows([a - b for a, b in zip(self.values, other.values, strict=True)])

    def size(self) -> Real:
        return sum(abs(value.real) + abs(value.imag) for value in self.values)


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where things lie in the arrays. It follows from which entries of the generated matrices are zero."""

    system: System
    mathematics: Semilinear

    @cached_property
    def _anywhere(self) -> At:
        """Arguments for which the generated functions show their entries, and only true zeros are numbers."""
        unknown = np.array([np.nan])
        speeds = [unknown] * self.mathematics.speed_count
        return At(
            parameters=[unknown] * len(self.system.defaults),
            table=[unknown] * len(self.system.tables),
            symbol=[unknown] * len(self.system.symbols),
            speed=speeds,
            mean_speed=speeds,
            span=speeds,
        )

    @cached_property
    def sizes(self) -> list[int]:
        """The number of rows of each block."""
        return [len(block) for block in self.mathematics.blocks]

    @cached_property
    def weights(self) -> MatrixTable:
        return MatrixTable.for_functions_of(self.mathematics.linear(self._anywhere), self.sizes)

    @cached_property
    def factors(self) -> MatrixTable:
        return MatrixTable.for_functions_of(self.mathematics.factor(self._anywhere), self.sizes)

    @cached_property
    def forced(self) -> set[int]:
        """The rows in which N may differ from zero. The integrating factor spreads it over a block."""
        rows = {row for row, form in enumerate(self.mathematics.rate_forms(self._anywhere)) if form}
        for block, pattern in zip(self.mathematics.blocks, self.factors.patterns, strict=True):
            if pattern and rows & set(block):
                rows.update(block)
        return rows

    @cached_property
    def keeps_stage(self) -> bool:
        """Whether a stage is needed again after its first inputs have been formed."""
        operands = [operand for form in self.mathematics.rate_forms(self._anywhere) for operand in form]
        return len(self.mathematics.levels) > 1 or any(operand[0] == "state" for operand in operands)

    @cached_property
    def kicked(self) -> list[tuple[int, int]]:
        """Each kick with each block that it enters."""
        kicks = self.mathematics.kicks
        pairs = []
        for kick, column in enumerate(kicks.columns(self._anywhere) if kicks else []):
            pairs += [
                (kick, b) for b, block in enumerate(self.mathematics.blocks) if set(block) & set(column)
            ]
        return pairs

    @property
    def kick_parts(self) -> int:
        """How many numbers a kick has in a step: the mean of its rate, and with areas its tilt."""
        return 1 + self.system.area

    @property
    def spreads(self) -> bool:
        """Whether the middle stages are spread, which they are under white noise."""
        kicks = self.mathematics.kicks
        return kicks is not None and kicks.white

    @property
    def kick_kinds(self) -> int:
        """How many kinds of weights the kicks have."""
        return 2 + self.spreads

    @cached_property
    def kick_entries(self) -> list[tuple[int, int, int]]:
        """The kick, the row of the state and the part for which each complex weight of a kick stands."""
        entries = []
        for kick, b in self.kicked:
            for row in self.mathematics.blocks[b]:
                entries += [(kick, row, part) for part in range(self.kick_parts)]
        return entries

    @cached_property
    def spectrum_starts(self) -> list[int]:
        """The first complex row of each level in work.spectrum, and the end. Outputs replace inputs."""
        widths = (max(len(level.inputs), len(level.outputs)) for level in self.mathematics.levels)
        return [0, *accumulate(widths)]

    @cached_property
    def physical_starts(self) -> list[int]:
        """The first row of each level's inputs in work.physical, and the end."""
        return [0, *accumulate(len(level.inputs) for level in self.mathematics.levels)]

    @property
    def first_output_row(self) -> int:
        """All outputs are written over the last level's inputs, which are then not formed or not needed."""
        return self.physical_starts[-2] if self.mathematics.levels else 0


class Mode:
    """`at` holds the parameters and the speeds. With `jumping`, the components have ramps."""

    def __init__(
        self, arrangement: Arrangement, work: ExponentialWork, index: Index, at: At, jumping: bool
    ) -> None:
        self._arrangement = arrangement
        self._mathematics = arrangement.mathematics
        self._work = work
        self._jumping = jumping
        self.index = index
        self.at = At(**vars(at))
        self.at.symbol = [work.symbols[i, index] for i in range(len(arrangement.system.symbols))]

    def read(self, array: Buffer) -> Rows:
        return Rows([read_row(array, row, self.index) for row in range(len(self._mathematics.rows))])

    def write(self, array: Buffer, rows: Rows) -> None:
        for row, value in enumerate(rows.values):
            write_row(array, row, self.index, value)

    def read_rate(self, array: Buffer) -> Rows:
        """Read a value of N, which is known to be zero in some rows."""
        forced = self._arrangement.forced
        return Rows(
            [value if row in forced else Complex(0.0) for row, value in enumerate(self.read(array).values)]
        )

    def write_rate(self, array: Buffer, rows: Rows) -> None:
        for row in sorted(self._arrangement.forced):
            write_row(array, row, self.index, rows.values[row])

    def projected(self, rows: Rows) -> Rows:
        """Return the nearest state that obeys the restrictions, which round-off may have broken."""
        projector = self._mathematics.projector
        return rows if projector is None else Rows(times_vector(as_matrix(projector(self.at)), rows.values))

    def start_stage(self, stage: Rows) -> None:
        """Form the first level's inputs from a stage."""
        if self._arrangement.keeps_stage:
            self.write(self._work.stage, stage)
        if self._mathematics.levels:
            self.form_inputs(0, stage)

    def form_inputs(self, level: int, stage: Rows) -> None:
        forms = self._mathematics.input_forms(self.at)
        values = [self._sum(forms[n], stage) for n in self._mathematics.levels[level].inputs]
        for row, value in enumerate(values, self._arrangement.spectrum_starts[level]):
            write_row(self._work.spectrum, row, self.index, value)

    def rate(self) -> Rows:
        """Return N at the latest stage, whose outputs have come back."""
        stage = self.read(self._work.stage)
        stepped = self._work.stepped[0, self.index] if self._mathematics.dropped else 1.0
        return Rows([self._sum(form, stage) * stepped for form in self._mathematics.rate_forms(self.at)])

    def weighted(self, span: int, name: str, rows: Rows) -> Rows:
        """Return one of the Weights, over HALF a step or the WHOLE of it, times the rows."""
        table = self._arrangement.weights
        function = Weights._fields.index(name)
        time = self.at.dt if span == WHOLE else self.at.dt / 2
        matrices = []
        for b, size in enumerate(self._arrangement.sizes):
            if table.patterns[b]:
                matrices.append(table.read(self._work.weights, self.index, span + function, b))
            else:
                matrices.append(weights_without_linear_part(time, size)[function])
        return self.times(matrices, rows)

    def kicks(self, kind: int) -> Rows:
        """Return what the additive noises add with one kind of weights, which kicks.py lists."""
        work = self._work
        entries = self._arrangement.kick_entries
        sums = {row: (Variable(0.0), Variable(0.0)) for _, row, _ in entries}
        with when(self.index < work.kick_reach[0]):
            for place, (kick, row, part) in enumerate(entries, kind * len(entries)):
                weight = Complex(*(work.kick_weights[self.index, 2 * place + i] for i in range(2)))
                rate = read_row(work.kick_modes, kick * self._arrangement.kick_parts + part, self.index)
                real, imag = sums[row]
                total = Complex(real.value, imag.value).plus_product(weight, rate)
                real.value = total.real
                imag.value = total.imag
        kicks = [Complex(0.0)] * len(self._mathematics.rows)
        for row, (real, imag) in sums.items():
            kicks[row] = Complex(real.value, imag.value)
        return Rows(kicks)

    def factor(self, spans: list[Real]) -> list[Matrix]:
        """Return the integrating factor over a time in which the speeds have these integrals."""
        exponents = self._mathematics.factor(At(**vars(self.at), span=spans))
        function = unitary_exponential if self._mathematics.factor_is_skew else exponential
        matrices = []
        for exponent, size in zip(exponents, self._arrangement.sizes, strict=True):
            matrices.append(
                function(as_matrix(exponent), size) if exponent else multiple_of_identity(1.0, size)
            )
        return matrices

    def inverse_factor(self, factor: list[Matrix], spans: list[Real]) -> list[Matrix]:
        if not self._mathematics.factor_is_skew:
            return self.factor([-span for span in spans])
        return [{(j, i): entry.conjugate() for (i, j), entry in matrix.items()} for matrix in factor]

    def keep_factor(self, factor: list[Matrix]) -> None:
        for b, matrix in enumerate(factor):
            self._arrangement.factors.write(self._work.factors, self.index, 0, b, matrix)

    def kept_factor(self) -> list[Matrix]:
        table = self._arrangement.factors
        matrices = []
        for b, size in enumerate(self._arrangement.sizes):
            kept = table.read(self._work.factors, self.index, 0, b)
            matrices.append(kept or multiple_of_identity(1.0, size))
        return matrices

    def times(self, matrices: Sequence[Matrix], rows: Rows) -> Rows:
        """Return a matrix, given block by block, times the rows."""
        result = list(rows.values)
        for matrix, block in zip(matrices, self._mathematics.blocks, strict=True):
            product = times_vector(matrix, [rows.values[row] for row in block])
            for row, value in zip(block, product, strict=True):
                result[row] = value
        return Rows(result)

    def _sum(self, form: Entries, stage: Rows) -> Complex:
        total = Complex(0.0)
        for operand, parts in form.items():
            total = total.plus_product(Complex(*parts), self._operand(stage, *operand))
        return total

    def _operand(self, stage: Rows, kind: str, *place: int) -> Complex:
        work = self._work
        if kind == "state":
            return stage.values[place[0]]
        if kind == "source":
            return read_row(work.source_modes, place[0], self.index)
        if kind == "ramp":
            return Complex(work.slopes[place] * work.mean[0, self.index] if self._jumping else 0.0)
        for level, start in zip(self._mathematics.levels, self._arrangement.spectrum_starts, strict=False):
            if place[0] in level.outputs:
                return read_row(work.spectrum, start + list(level.outputs).index(place[0]), self.index)
        raise AssertionError(f"no level has the output {place[0]}")
