"""The proof that a lifted action has the equations of the original one.

The equations of the new fields are solved for those fields, uniquely. With the solutions put in, those
equations must vanish, and the others must be the Euler–Lagrange equations of the original action. Each dW
enters as r dt, where the rate r is an arbitrary function of time, and of space if the noise has modes.
"""

from dataclasses import dataclass

import sympy as sp

from msgen.algebra.calculus import Calculus, euler, substitute, variable
from msgen.algebra.expressions import collect, shortest
from msgen.algebra.jet import Jet
from msgen.algebra.operators import extracted
from msgen.algebra.polynomial import poly
from msgen.algebra.rules import Rules
from msgen.algebra.zero import is_zero
from msgen.errors import InputError
from msgen.symbolic.action import Action, velocities_in
from msgen.symbolic.lift import Lifted, NewFields
from msgen.symbolic.notation import d, dt
from msgen.symbolic.vocabulary import Vocabulary


@dataclass(frozen=True)
class Equivalence:
    definitions: tuple[sp.Expr, ...]  # of the new fields in the original ones, between kicks of noise
    proof: tuple[tuple[sp.Eq, sp.Expr], ...]  # as in Origin


def prove_equivalent(original: Action, lifted: Lifted, vocabulary: Vocabulary) -> Equivalence:
    """Raise InputError if the proof fails, so that no model is ever built on a wrong lift."""
    return _Prover(original, lifted, vocabulary).run()


class _Prover:
    def __init__(self, original: Action, lifted: Lifted, vocabulary: Vocabulary) -> None:
        self.original = original
        self.lifted = lifted
        self.vocabulary = vocabulary
        self.jet = vocabulary.jet
        self.size = self.jet.size + len(lifted.sources)
        self.rates = [self.jet.symbol(self.size + k) for k in range(len(original.noises))]
        self.solved: dict[int, sp.Expr] = {}

    def run(self) -> Equivalence:
        rows = self._equations(self.lifted.action, self.size)
        pending = list(self.lifted.blocks)
        while any(self._solve(block, rows) for block in (*pending, _coupled(pending)) if block.unknowns):
            pending = [block for block in pending if block.unknowns[0] not in self.solved]
        if len(self.solved) < len(self.lifted.sources):
            raise _failure("its equations do not determine the new fields")

        expected = self._equations(self.original, self.jet.size)
        proof = []
        for a, row in enumerate(rows):
            residual = self._substituted(row) - (expected[a] if a < self.jet.size else 0)
            if not is_zero(residual):
                raise _failure(f"an equation is off by {self._shown(sp.expand(residual))}")
            if a < self.jet.size:
                proof.append((sp.Eq(self._shown(expected[a]), 0, evaluate=False), sp.S.Zero))
        definitions = (
            self._by_rate(self.solved[a]).get(1, sp.S.Zero) for a in range(self.jet.size, self.size)
        )
        return Equivalence(tuple(definitions), tuple(proof))

    def _equations(self, action: Action, count: int) -> list[sp.Expr]:
        lagrangian = sp.Add(*(r * L for r, L in zip((1, *self.rates), action.lagrangians, strict=True)))
        return [self._flattened(euler(lagrangian, self.jet, a)) for a in range(count)]

    def _flattened(self, expression: sp.Expr) -> sp.Expr:
        """Drop the slopes of the rates in the directions in which their noises do not vary."""
        zeros = {
            symbol: sp.S.Zero
            for symbol, (a, J) in self.jet.variables(expression).items()
            for i, x in enumerate(self.jet.x)
            if a >= self.size and i in J and not self.original.varies(a - self.size + 1, x)
        }
        return extracted(expression.xreplace(zeros), self.rates)  # no noise with modes meets a multiplier

    def _substituted(self, expression: sp.Expr) -> sp.Expr:
        return self._flattened(substitute(expression, self.jet, self.solved))

    def _by_rate(self, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        return collect(
            expression, [s for s, (a, _) in self.jet.variables(expression).items() if a >= self.size]
        )

    def _solve(self, block: NewFields, rows: list[sp.Expr]) -> bool:
        """Solve for a block's fields, if its rows are linear in them and hold no other unsolved field."""
        unknowns = [self.jet.symbol(a) for a in block.unknowns]
        system = sp.Matrix([rows[a] for a in block.rows])
        open_fields = set(range(self.jet.size, self.size)) - self.solved.keys()
        if any(a in open_fields and s not in unknowns for s, (a, _) in self.jet.variables(system).items()):
            return False
        parts = [self._by_rate(self._substituted(row)) for row in system]
        # A constraint that parts share holds in each. Otherwise the noise terms belong to its solution.
        holding = [r for r in (1, *self.rates) if any(p.get(r, sp.S.Zero).has(*unknowns) for p in parts)]
        if holding == [1]:
            relations = [self._substituted(row) for row in system]
        else:
            relations = [part.get(holding[0], 0) if holding else 0 for part in parts]
        calculus = Calculus(Jet(self.size + len(self.rates), self.jet.dimension))
        rules = Rules(calculus, map(poly, relations), block.unknowns, implicit=False)
        if len(rules.explicit) < len(unknowns):
            return False
        self.solved |= {a: shortest(rules.reduce(variable(a)).expr()) for a in block.unknowns}
        return True

    def _shown(self, equation: sp.Expr) -> sp.Expr:
        """Return the equation times dt, in the user's symbols, with d(u) for uₜ dt and dW for r dt."""
        jet = self.jet
        shown = sp.S.Zero
        for rate, coefficient in self._by_rate(equation).items():
            if rate in jet.variables(rate):
                a, J = jet.variables(rate)[rate]
                noise = self.original.noises[a - self.size]
                axes = (*jet.x, jet.t)
                shown += coefficient * (sp.Derivative(noise, *(axes[i] for i in J)) if J else noise)
                continue
            drift = sp.S.Zero
            for monomial, c in collect(rate * coefficient, velocities_in(coefficient, jet)).items():
                if monomial.is_Symbol:
                    a, J = jet.variables(monomial)[monomial]
                    shown += c * d(jet.symbol(a, *J[:-1]))
                else:
                    drift += c * monomial
            shown += drift * dt
        return self.vocabulary.write(shown)


def _coupled(blocks: list[NewFields]) -> NewFields:
    """Return the Legendre transforms as one.

    In (uₜ + V(x) uₓ)² − uₓ², the equation of each holds both fields.
    """
    fields = tuple(a for block in blocks if block.rows == block.unknowns for a in block.unknowns)
    return NewFields(fields, fields)


def _failure(reason: str) -> InputError:
    return InputError(
        f"The lift to first order could not be proved: {reason}. Write the action in first-order form, as "
        "p*d(q) + (w*q.diff(x) - H)*dt."
    )
