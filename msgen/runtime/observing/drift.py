"""Whether the integrals that the equations conserve stay constant in a run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.calculus import places
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import Multiplier, linear_terms
from msgen.errors import ConservationWarning, InputError, Notice
from msgen.laws.search import Fluxes
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.observing.scales import Scales
from msgen.schemes.analysis.constraints import Reduction
from msgen.schemes.fourier.invariants import galerkin_keeps, is_aliased
from msgen.schemes.scheme import TimeScheme
from msgen.schemes.tableau import Gauss
from msgen.symbolic.structure import Structure

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


# How far an integral may stray, against the size of its terms:
_EXACTLY = 1e-7  # if the scheme keeps it
_LOOSELY = 1e-3  # the same at most, if the steps are solved only to a tolerance
_ROUGHLY = 0.1  # if the scheme keeps it only to its order
_UNDERFLOW = 1e-280  # a smaller change is that of a decay which has underflowed
_GENERIC = 0.37  # a fraction at which no symmetry makes a formula vanish
_MIDPOINT = Gauss(1)


@dataclass(frozen=True)
class ExpectedInvariants:
    """What the scheme of a run should achieve, for the checks to hold it to."""

    laws: Mapping[str, Fluxes] = field(default_factory=dict)  # the integrands that are proved to be conserved
    time: TimeScheme = _MIDPOINT
    tolerance: float | None = None  # of the implicit solve, if it is not round-off

    @classmethod
    def of(
        cls, kernel: "Kernel", laws: Mapping[str, Fluxes], tolerance: float | None
    ) -> "ExpectedInvariants":
        """Return what to expect of a solver. A scheme that is not symplectic is held to no law."""
        kept = laws if kernel.is_symplectic else {}
        return cls(kept, kernel.time, tolerance if kernel.time.is_implicit else None)

    @property
    def nodes(self) -> tuple[float, ...]:
        """The times within a step at which the equations are evaluated."""
        return tuple(self.time.stage_tableau.c)


@dataclass(frozen=True, eq=False)
class Drift:
    """Holds each watched integral I to I(t) = I(t₀) exp(−2γ(t − t₀))."""

    shared: Auxiliaries
    densities: Mapping[str, tuple[sp.Expr, bool]]  # reduced, and whether each takes the tableau's derivative
    limits: Mapping[str, float]  # of the change, against the size of the density's terms
    damping: sp.Expr  # γ
    structure: Structure
    integrands: Mapping[str, sp.Expr]  # the densities before they were reduced

    def broken(self, frame: Frame, integrals: Mapping[str, NDArray]) -> Iterator[Notice]:
        """Yield a warning for each integral that has strayed in some member."""
        exponent = -2 * frame.smooth(self.damping) * (frame.time - self.shared.span[0])
        decay = np.exp(np.ravel(exponent))
        for name, limit in self.limits.items():
            if self._has_strayed(frame, name, integrals[name], decay):
                yield _message(name, limit, self.damping != 0, bool(frame.grid.axes), self._remedy(name))

    def _remedy(self, name: str) -> str:
        """Return what to do about a law that the scheme keeps only to its order."""
        grid = self.shared.grid
        if not grid.axes:
            return "Use a smaller dt."
        if (
            grid.space.is_fourier
            and not grid.space.dealias
            and is_aliased(self.structure, self.integrands[name])
        ):
            return "Aliasing breaks it. Use space=Fourier(dealias=True) with time=Gauss(r), or more cells."
        return "Use a smaller dt or more cells."

    def _has_strayed(self, frame: Frame, name: str, integral: NDArray, decay: NDArray) -> bool:
        """Tell whether a change is too large against the integral, its first terms and its present ones.

        Each of these three sizes costs more to find than the one before.
        """
        expected = frame.by_member(self._start[name]) * decay
        excusing_size = (abs(integral - expected) - _UNDERFLOW) / self.limits[name]
        suspects = excusing_size > abs(expected)
        if not suspects.any():
            return False
        suspects = suspects & (excusing_size > frame.by_member(self._first_sizes[name]) * decay)
        if not suspects.any():
            return False
        return bool((suspects & (excusing_size > self._size(frame, name, Scales(frame)))).any())

    @cached_property
    def _start(self) -> dict[str, NDArray]:
        """The watched integrals of the initial data."""
        frame = Frame.first(self.shared)
        by_tableau = frame.values(own=frame.grid.has_own_derivative)
        integrals = {}
        for name in self.limits:
            density, takes_tableau = self.densities[name]
            integrals[name] = frame.integral(density, by_tableau if takes_tableau else frame.smooth)
        return integrals

    @cached_property
    def _first_sizes(self) -> dict[str, NDArray]:
        frame = Frame.first(self.shared)
        scales = Scales(frame)
        return {name: self._size(frame, name, scales) for name in self.limits}

    def _size(self, frame: Frame, name: str, scales: Scales) -> NDArray:
        """Return ∫ Σ|terms| of a density, or a tenth of its natural size if the terms happen to vanish."""
        density, _ = self.densities[name]
        terms = frame.size(sum(abs(frame.smooth(term)) for term in sp.Add.make_args(density)))
        return frame.grid.lengths.prod() * np.fmax(terms, 0.1 * scales.of(density))


def watch_laws(
    structure: Structure,
    shared: Auxiliaries,
    integrands: Mapping[str, sp.Expr],
    densities: Mapping[str, tuple[sp.Expr, bool]],
    invariants: ExpectedInvariants,
    steps: int,
    rough: bool,
) -> Drift:
    """Return the check of those conservation laws from which nothing can leak through the boundary.

    `densities` are the `integrands` as they are observed. If the solution is `rough`, it holds only the laws
    that the scheme keeps exactly.
    """
    exactly = float(np.clip(steps * (invariants.tolerance or 0), _EXACTLY, _LOOSELY))
    has_exact_products = shared.padded is not None and shared.padded.is_exact
    limits = {}
    for name, fluxes in invariants.laws.items():
        if name not in densities:
            continue
        density = densities[name][0]
        if all(_is_sealed(shared, density, fluxes, i) for i in range(structure.jet.dimension)):
            is_kept_in_space = _is_quadratic(structure, density, fluxes) or (
                has_exact_products and galerkin_keeps(structure, integrands[name])
            )
            is_kept_in_space = is_kept_in_space and _is_even_about_walls(shared, integrands[name])
            if is_kept_in_space and _is_kept_in_time(structure, invariants.time, density):
                limits[name] = exactly
            elif not rough:
                limits[name] = _ROUGHLY
    return Drift(shared, densities, limits, sp.sympify(structure.damping or 0), structure, integrands)


def _message(name: str, limit: float, damped: bool, in_space: bool, remedy: str) -> Notice:
    subject = f"The integral {name}" if in_space else f"The quantity {name}"
    law = "follows an exact decay" if damped else "is constant"
    if limit == _ROUGHLY:
        return Notice(
            ConservationWarning,
            f"{subject} {law} under the model's equations, but strays by over {limit:.0%} of the "
            f"size of its terms, so the solution is inaccurate. {remedy}",
        )
    return Notice(
        ConservationWarning,
        f"{subject} {law} under the model's equations and under this scheme, but strays by over "
        f"{limit:.0e} of the size of its terms. The steps were not solved closely enough: use a smaller "
        "dt, and if you gave an implicit scheme a tolerance, use a smaller one or none.",
    )


@lru_cache(maxsize=256)
def _is_kept_in_time(structure: Structure, time: TimeScheme, density: sp.Expr) -> bool:
    """Tell whether a symplectic solver with this scheme in time keeps a quadratic law to round-off."""
    return time.keeps(structure, density)


@lru_cache(maxsize=256)
def _is_quadratic(structure: Structure, density: sp.Expr, fluxes: Fluxes) -> bool:
    """Tell whether a law's density and fluxes are quadratic, so that the scheme in space keeps it."""
    jet = structure.jet
    if fluxes is None or any(J or a in structure.auxiliary for a, J in places(density).values()):
        return False
    # Without space no flux shows that a law rests on a nonlinear constraint, which a step keeps only roughly.
    if not structure.coords and not all(linear_terms(c) is not None for c in structure.constraints):
        return False
    for noise, of_noise in zip(structure.independent, fluxes[1:], strict=True):
        if noise.modes is not None and any(flux != 0 for flux in of_noise):
            return False
    expressions = [density, *(flux for part in fluxes for flux in part)]
    return all(not e.has(jet.t, *jet.x, Multiplier) and _is_of_degree_two_at_most(e) for e in expressions)


def _is_even_about_walls(shared: Auxiliaries, density: sp.Expr) -> bool:
    """Tell whether a density is even about any walls of a Fourier grid.

    The scheme keeps the integral over the box and its reflection. That of an odd density is 0 in any case, so
    nothing holds its integral over the box alone.
    """
    try:
        parity = shared.boundary.parity_of(density)
    except InputError:  # it has even and odd terms
        return False
    return parity is None or -1 not in parity


def _is_of_degree_two_at_most(expression: sp.Expr) -> bool:
    z = list(places(expression))
    if not z:
        return True
    return bool(expression.is_polynomial(*z) and sp.total_degree(expression, *z) <= 2)


def _is_sealed(shared: Auxiliaries, density: sp.Expr, fluxes: Fluxes, i: int) -> bool:
    """Tell whether what flows out through the two faces across direction i cancels, whatever the solution."""
    across = [part[i] for part in fluxes or ()]
    if shared.grid.walls[i]:
        return fluxes is not None and _vanish_on_walls(shared, across, i)
    reduced = [_reduced(shared.reduction, flux) for flux in across]
    return _are_periodic(shared, [density, *reduced], i)


def _vanish_on_walls(shared: Auxiliaries, fluxes: list[sp.Expr], i: int) -> bool:
    """Tell whether the boundary conditions make these fluxes zero on both walls of direction i."""
    return all(
        _reduced(shared.reduction, flux).xreplace(_vanishing(shared, flux, i, side)) == 0
        for side in (0, 1)
        for flux in fluxes
    )


def _are_periodic(shared: Auxiliaries, expressions: list[sp.Expr], i: int) -> bool:
    """Tell whether reduced expressions are periodic in direction i, although x and some fields jump."""
    jet = shared.reduction.jet
    moving = {jet.z[a] for p in shared.potentials if p.direction == i for a in p.components}
    jumping = {jet.x[i], *(jet.z[a] for a in np.flatnonzero(shared.jumps[i]))}
    for expression in expressions:
        for term, symbols in _terms(expression):
            if symbols & moving:
                return False
            if symbols & jumping and not _is_periodic(shared, term, i):
                return False
    return True


@lru_cache(maxsize=1024)
def _reduced(reduction: Reduction, flux: sp.Expr) -> sp.Expr:
    return sp.expand_mul(reduction.reduced(flux))


@lru_cache(maxsize=1024)
def _terms(form: sp.Expr) -> list[tuple[sp.Expr, set[sp.Symbol]]]:
    return [(term, term.free_symbols) for term in sp.Add.make_args(form)]


def _is_periodic(shared: Auxiliaries, term: sp.Expr, i: int) -> bool:
    """Tell whether a term is the same on the two faces of direction i, at arbitrary values of the fields."""
    jet = shared.reduction.jet
    grid = shared.grid
    jumps = shared.jumps[i]
    if term.has(Multiplier):
        return False
    inside = [low + _GENERIC * (high - low) for low, high in grid.domain]

    def value(x: float, turns: int) -> Any:
        known = {**shared.parameters, jet.t: shared.span[0] + _GENERIC * np.ptp(shared.span)}
        known |= {**dict(zip(jet.x, inside, strict=True)), jet.x[i]: x + turns * grid.lengths[i]}
        known |= {jet.z[a]: (_GENERIC + turns) * jumps[a] for a in np.flatnonzero(jumps)}
        return Values(known, lambda symbol: np.float64(0.61))(term)

    try:
        left = value(grid.domain[i][0], turns=0)
        right = value(grid.domain[i][0], turns=1)
        size = value(inside[i], turns=0)
    except InputError:  # a table need not reach the far face
        return False
    return bool(np.all(abs(left - right) <= 1e-9 * np.fmax(abs(left), abs(size))))


def _vanishing(shared: Auxiliaries, flux: sp.Expr, i: int, side: int) -> dict[sp.Symbol, sp.Expr]:
    """Return {symbol: 0} for the symbols that the conditions on a face make zero for all time."""
    reduction = shared.reduction
    zeros: dict[sp.Symbol, sp.Expr] = {}
    for symbol, (a, J) in places(_reduced(reduction, flux)).items():
        parity = shared.boundary.parity(a) if a < len(reduction.z) else None
        if parity and parity[i] * (-1) ** J.count(i) < 0:  # each derivative across the wall flips it
            zeros[symbol] = sp.S.Zero
    conditions = shared.boundary.conditions
    fixed = [
        reduction.reduced(e) for e, its_side, value in conditions if its_side == side and value.source == 0
    ]
    for expression in [*fixed, *map(reduction.rate, fixed)]:
        rest = expression.xreplace(zeros)
        symbols = list(places(rest))
        if len(symbols) == 1 and not (rest / symbols[0]).has(symbols[0]):
            zeros[symbols[0]] = sp.S.Zero
    return zeros
