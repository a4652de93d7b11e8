"""Prove the stochastic 1-form and 2-form laws of the paper's section 2.2, with forms on the jet space.

With θ = L⁰·δz, θⁱ = Lⁱ·δz, ω = ½ M δz∧δz, κⁱ = ½ Kⁱ δz∧δz and the Lagrangian L, the laws are

    dθ + Dᵢθⁱ = δL    and    dω + Dᵢκⁱ = 0,

in the dt part and in each dW part. The 1-forms come from the action, while the 2-forms and the equations come
from the matrices, so a fault in either shows. Forces f that no action gives add the sources −f·δz and
−δ(f·δz). With Fourier multipliers there is no local flux, and the laws hold for the integrals.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from operator import mul
from typing import Any

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import places, variable
from msgen.algebra.forms import Form, add, one_form, scalar, two_form
from msgen.algebra.polynomial import Poly, dot, poly, total
from msgen.algebra.relations import express
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.smoothness import is_singular
from msgen.algebra.zero import vanishes, without_deltas
from msgen.errors import InputError
from msgen.laws.casimirs import casimirs, shown
from msgen.laws.display.document import EQUALS, Label, Line, as_text
from msgen.laws.display.printing import delta
from msgen.laws.given import are_as_found, read_equations
from msgen.laws.pullback import pullbacks
from msgen.laws.results import Check, Verification
from msgen.laws.system import System
from msgen.laws.translator import Translator
from msgen.symbolic.arguments import differences
from msgen.symbolic.inverse.equations import read_equations as read_equations_as_typed
from msgen.symbolic.notation import dt
from msgen.symbolic.poisson.balances import are_equivalent
from msgen.symbolic.poisson.clebsch import Clebsch
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import first_order_action, with_constants

Pieces = tuple[str | Label | sp.Basic, ...]
_WORK_FOR_GIVEN_EQUATIONS = 8_000_000
_WORK_FOR_THE_PULLBACK = 5_000_000
_MATRICES = Label("M, K, K~", r"M, K, \tilde K")
_RECOVERED = "The action that was found and the forces give back the equations as written:"
_LIFTED = "With the new fields eliminated, the lifted equations are those of the action as written:"


def verify(structure: Structure, equations: Any = None) -> Verification:
    if equations is not None:
        equations = differences(equations)
        structure = with_constants(structure, *equations)
    prover = _Prover(structure)
    checks = [*prover.origin(), prover.skewness(), prover.closedness()]
    if equations is None or are_as_found(prover.user, equations):
        checks += [prover.constraints(), *prover.laws(prover.residuals(prover.rows)), *prover.pullbacks()]
        return Verification(tuple(checks), structure)
    judged = within(_WORK_FOR_GIVEN_EQUATIONS, lambda: prover.judge(equations))
    if judged is None:
        raise InputError(
            "These equations grew too large while they were being solved. Write them in first-order "
            "form, with one d() in each, as model.equations does."
        )
    return Verification((*checks, *judged), structure)


def verify_clebsch(clebsch: Clebsch, stepped: Structure, equations: Any = None) -> Verification:
    """Return the proofs for a Clebsch action, with those of its bracket.

    Given equations in the user's own fields say nothing of the labels. Unless they are another spelling of
    the typed ones, they are judged by the form that is `stepped`, which has the same solutions.
    """
    structure = clebsch.structure
    hidden = [field.user for field in structure.fields if field.lifted]
    if equations is not None:
        equations = differences(equations)
        if not sp.Tuple(*equations).has(*hidden):
            if _are_as_typed(clebsch, equations):
                return verify_clebsch(clebsch, stepped)
            report = verify(stepped, equations)
            return verify_clebsch(clebsch, stepped) if report.ok else report
    report = verify(structure, equations)
    system = clebsch.system
    name = system.bracket.family.name
    statement = f"The typed equations have the Lie–Poisson bracket of {name}."
    lines: list[Pieces] = [(statement,)]
    lines += [("Casimir: ", shown(system, casimir)) for casimir in casimirs(system.bracket)]
    if system.forces:
        lines.append(("The forces act through pushes χ, which the momentum map takes to them.",))
    misses = [miss for miss in system.residuals() if not vanishes(miss)]
    residual = sp.Add(*(system.equations.vocabulary.write(miss.expr()) ** 2 for miss in misses))
    bracket = Check("bracket", statement, None, residual, tuple(lines), structure)
    return Verification((bracket, *report.checks), report._structure)


def _are_as_typed(clebsch: Clebsch, sides: list[sp.Expr]) -> bool:
    typed = clebsch.system.equations
    try:
        return are_equivalent(typed, read_equations_as_typed(sides, typed.vocabulary))
    except InputError:  # they are no whole system in these fields and parameters
        return False


class _Prover:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.system = System(structure)
        self.user = Translator(self.system)
        self.calculus = self.system.calculus
        system = self.system
        z = structure.jet.z
        self.K = [[self._K(p, i) for i in self.calculus.directions] for p in system.parts]
        self.theta = one_form(z, system.L0)
        self.omega = two_form(z, system.M)
        self.thetas = [[one_form(z, system.L(p, i)) for i in self.calculus.directions] for p in system.parts]
        self.kappas = [[two_form(z, K) for K in matrices] for matrices in self.K]
        self.sources = [one_form(z, system.applied(p)) for p in system.parts]
        self.local = all(row.is_local() for rows in system.F for row in rows)

    def _K(self, part: int, i: int) -> list[list[Poly]]:
        """Return σKⁱ, summed over the views of a noise."""
        terms = self.system.terms(part)
        size = range(self.system.size)
        return [[total(sigma * poly(own.K[i][a, b]) for sigma, own in terms) for b in size] for a in size]

    @cached_property
    def rows(self) -> list[list[Poly]]:
        """M η + σ(Kⁱ z_{,i} − force) − Lⁱ σ_{,i} − D_J(σ flux_J), from the matrices that solvers use."""
        return [[self._row(p, a) for a in range(self.system.size)] for p in self.system.parts]

    def _row(self, part: int, a: int) -> Poly:
        system = self.system
        row = dot(system.M[a], self.calculus.block(1 + part)) - without_deltas(system.fluxes(part, a))
        for i, K in enumerate(self.K[part]):
            row += dot(K[a], [variable(b, i) for b in range(system.size)])
        for sigma, own in system.terms(part):
            row -= sigma * poly(own.force[a])
            row -= total(self.calculus.D(sigma, i) * poly(L[a]) for i, L in enumerate(own.L))
        return row

    def _check(
        self, name: str, claim: Pieces, left: Iterable[sp.Expr], notes: Iterable[Pieces] = ()
    ) -> Check:
        nonzero = [e for e in left if e != 0]
        residual = sp.ImmutableMatrix(nonzero) if len(nonzero) > 1 else sp.Add(*nonzero)
        lines = (claim, *notes, *([("residual: ", residual)] if nonzero else []))
        equation = claim[0] if isinstance(claim[0], sp.Eq) else None
        statement = " ".join(as_text(self.structure, [Line(*claim)]).split())
        return Check(name, statement, equation, residual, lines, self.structure)

    def origin(self) -> list[Check]:
        """Return what the derivation proved of its own steps."""
        origin = self.structure.origin
        recovered = origin.found.recovered if origin.found else ()
        steps = [("equations", _RECOVERED, recovered), ("lift", _LIFTED, origin.proof)]
        return [
            self._check(name, (claim,), (left for _, left in proof), ((eq,) for eq, _ in proof))
            for name, claim, proof in steps
            if proof
        ]

    def skewness(self) -> Check:
        matrices = [self.system.M, *(K for part in self.K for K in part)]
        sums = (A[a][b] + A[b][a] for A in matrices for a in range(len(A)) for b in range(a + 1))
        left = [self.user.write(s, natural=False) for s in sums if not vanishes(s)]
        return self._check("skewness", (_MATRICES, " are skew-symmetric."), left)

    def closedness(self) -> Check:
        pairs = zip([self.theta, *sum(self.thetas, [])], [self.omega, *sum(self.kappas, [])], strict=True)
        forms = (form for theta, kappa in pairs for form in (kappa.delta(), kappa - theta.delta()))
        claim = ("The 2-forms of ", _MATRICES, " are closed, and each is δ of its 1-form in the action.")
        return self._check("closedness", claim, (self.user.form({None: form.pruned()}) for form in forms))

    def constraints(self, restrictions: Sequence[Poly] = ()) -> Check:
        """Each null vector of M gives a row without dz, whose parts must all follow from the constraints."""
        structure = self.structure
        system = self.system
        rules = Rules(self.calculus, system.constraints, structure.auxiliary)
        left = []
        for vector in structure.null_vectors:
            rows = {p: dot(map(poly, vector), self.rows[p]) for p in system.parts}
            broken = {p: r for p, r in rows.items() if not rules.implies(r) or (r and not places(r))}
            if structure.inconsistencies or not rules.unsolved:  # otherwise a remainder shows nothing
                left.append(self.user.by_parts({p: rules.reduce(row) for p, row in broken.items()}, False))
        if structure.inconsistencies and not any(e != 0 for e in left):
            left = [self.user.write(c, natural=False) for c in system.constraints]
        notes: list[Pieces] = [(message,) for message in structure.inconsistencies]
        if restrictions:
            notes.append(("The given equations restrict the fields in a way that the action does not.",))
        claim = "Each row without d() says the same in its dt part and in every dW part."
        if not structure.null_vectors:
            claim = "M is invertible, so there are none."
        left += [self.user.write(r, natural=False) for r in restrictions]
        return self._check("constraints", (claim,), left, notes)

    @cached_property
    def _remainders(self) -> list[Form]:
        """Dᵢθⁱ − δL + f·δz for each part."""
        system = self.system
        return [
            self._divergence(self.thetas[p])
            - scalar(dot(system.L0, self.calculus.block(1 + p)) + system.lagrangian(p)).delta()
            + self.sources[p]
            for p in system.parts
        ]

    def _divergence(self, forms: Sequence[Form]) -> Form:
        return add(form.derive(lambda f, i=i: self.calculus.D(f, i)) for i, form in enumerate(forms))  # type: ignore[misc]

    def residuals(self, known: Sequence[Sequence[Poly]]) -> list[list[Form]]:
        """Return both laws in each part, less the multiples E δz and δE ∧ δz of the rows E that are known."""
        first = []
        second = []
        for p, rows in enumerate(known):
            equations = one_form(self.structure.jet.z, rows)
            increment = partial(self.calculus.d, part=p)
            first.append(self.theta.derive(increment) + self._remainders[p] + equations)
            transport = self.omega.derive(increment) + self._divergence(self.kappas[p])
            second.append(transport + (equations + self.sources[p]).delta())
        return [[form.pruned() for form in law] for law in (first, second)]

    def laws(self, residuals: list[list[Form]]) -> list[Check]:
        """A row that only defines a slope for the forces is zero on solutions, so no source shows it."""
        system = self.system
        user = self.user
        z = self.structure.jet.z
        used = [any(row) or any(rows[a] for rows in system.variations) for a, row in enumerate(system.M)]
        sources = [one_form(z, list(map(mul, system.applied(p), used))) for p in system.parts]
        curls = [source.delta().pruned() for source in sources]
        action = delta(first_order_action(self.structure)) - user.form(dict(enumerate(sources)))
        work = -user.form(dict(enumerate(curls)))
        checks = [
            self._law("1-form law", self.theta, self.thetas, action, residuals[0], self.local),
            self._law("2-form law", self.omega, self.kappas, work, residuals[1], self.local),
        ]
        if self.structure.damping is not None:
            decay = scalar(poly(2 * self.structure.damping)).wedge(self.omega)
            excess = [(curls[0] - decay).pruned(), *curls[1:]]
            right = -user.write(2 * self.structure.damping) * user.form({None: self.omega}) * dt
            left = [(residual - extra).pruned() for residual, extra in zip(residuals[1], excess, strict=True)]
            local = self.local and not any(form.terms for form in excess)
            checks.append(self._law("conformal law", self.omega, self.kappas, right, left, local))
        return checks

    def _law(
        self,
        name: str,
        density: Form,
        fluxes: list[list[Form]],
        right: sp.Expr,
        left: list[Form],
        local: bool,
    ) -> Check:
        user = self.user
        flux = (user.form(dict(enumerate(forms))) for forms in zip(*fluxes, strict=True))
        statement = user.law(user.form({None: density}), flux if local else None, right)
        left = [form if local or not form.vanishes_in_total(self.calculus) else Form() for form in left]
        zeros = (f"{user.differentials[p]} part {'not ' * bool(f.terms)}0" for p, f in enumerate(left))
        notes = [f"Reduced by the equations: {', '.join(zeros)}."]
        if self.structure.forced:
            notes.append("This is a balance law. The forces give its source.")
        if any(is_singular(g) for rows in self.system.F for row in rows for g in row.generators()):
            notes.append("It holds away from the jumps of the action.")
        return self._check(name, (statement,), [user.form(dict(enumerate(left)))], zip(notes))

    def _is_zero(self, form: Form) -> bool:
        return not form.terms or (not self.local and form.vanishes_in_total(self.calculus))

    def pullbacks(self) -> list[Check]:
        checks = []
        for pullback in within(_WORK_FOR_THE_PULLBACK, lambda: pullbacks(self.user, self._remainders)) or ():
            x = self.structure.coords[pullback.direction]
            (m, *values) = pullback.momentum
            left = {p: r for p, r in pullback.residuals.items() if not vanishes(r)}
            notes: list[Pieces] = [
                ("where ", m, *(piece for value in values for piece in (EQUALS, value))),
                (f"This is the 1-form law with the derivative by {x} in place of δ.",),
            ]
            residual = self.user.by_parts(left)
            checks.append(self._check(f"pullback to {x}", (pullback.equation,), [residual], notes))
        return checks

    def judge(self, equations: Sequence[sp.Expr]) -> list[Check]:
        """Return the last three checks, with the user's equations in place of the derived ones."""
        system = self.system
        calculus = self.calculus
        given, rough = read_equations(self.user, equations)
        self.local &= all(relation.is_local() for relation in given)
        on_fields = sorted((r for r in given if not calculus.increments_in(r)), key=complexity)
        increments = {calculus.increment(p, a) for p in system.parts for a in self.structure.evolving}
        rules = Rules(calculus, on_fields, {*self.structure.auxiliary, *increments})
        for relation in filter(calculus.increments_in, given):
            rules.add(relation)
        restrictions = self._restrictions(rules)
        # A multiplier's dW part belongs to the laws as its dt part does, and so leaves each residual.
        known = [
            [row if self._is_among(row + extra, given) else -extra for row, extra in zip(*pair, strict=True)]
            for pair in zip(self.rows, rough, strict=True)
        ]
        residuals = self.residuals(known)
        residuals = [[form.pull_back(rules.reduce).pruned() for form in law] for law in residuals]

        if system.multipliers and not restrictions and not all(map(self._is_zero, sum(residuals, []))):
            # An eliminated multiplier comes back only through the differentials of the constraints.
            for p in system.parts:
                for relation in on_fields:
                    rules.add(calculus.d(relation, p))
            again = [[form.pull_back(rules.reduce).pruned() for form in law] for law in residuals]
            if not self._restrictions(rules) and all(map(self._is_zero, sum(again, []))):
                residuals = again
        return [self.constraints(restrictions), *self.laws(residuals)]

    def _is_among(self, row: Poly, given: Sequence[Poly]) -> bool:
        """Tell whether the row is a combination of the given relations, with constant weights."""
        return express(self.calculus, {0: row}, [{0: relation} for relation in given]) is not None

    def _restrictions(self, rules: Rules) -> list[Poly]:
        """Return what only the rules say of the fields alone. A law would then hold vacuously."""
        return [r for r in rules.on_fields() if not self.system.holds(r)]
