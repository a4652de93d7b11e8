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
from msgen.algebra.operators import Multiplier
from msgen.errors import ConservationWarning, InputError, Notice
from msgen.laws.search import Fluxes
from msgen.runtime.auxiliary.auxiliaries import Auxiliaries
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.observing.scales import Scales
from msgen.schemes.analysis.constraints import Reduction
from msgen.schemes.scheme import TimeScheme
from msgen.schemes.tableau import Gauss
from msgen.symbolic.structure import Structure

if TYPE_CHECKING:
    from msgen.codegen.kernel import Kernel


_EXACTLY, _LOOSELY, _ROUGHLY = 1e-7, 1e-3, 0.1
_MIDPOINT = Gauss(1)


@dataclass(frozen=True)
class Promise:
    """What the scheme of a run should achieve, for the checks to hold it to."""

    laws: Mapping[str, Fluxes] = field(default_factory=dict)  # the integrands that are proved to be conserved
    time: TimeScheme = _MIDPOINT
    tolerance: float | None = None  # of the implicit solve, if it is not round-off

    @classmethod
    def of(cls, kernel: "Kernel", laws: Mapping[str, Fluxes], tolerance: float | None) -> "Promise":
        """Return the promise of a solver. A scheme that is not symplectic promises no law."""
        kept = laws if kernel.is_symplectic else {}
        return cls(kept, kernel.time, tolerance if kernel.time.is_implicit else None)

    @property
    def nodes(self) -> tuple[float, ...]:
        """The times within a step at which the equations are evaluated."""
        return tuple(self.time.stage_tableau.c)


@dataclass(frozen=True, eq=False)
class Drift:
    shared: Auxiliaries
    densities: Mapping[str, tuple[sp.Expr, bool]]  # reduced, and whether they take the own derivative
    limits: Mapping[str, float]  # of the change, against the size of the density's terms
    damping: sp.Expr  # γ: the integrals decay as exp(−2γt)

    def broken(self, frame: Frame, integrals: Mapping[str, NDArray]) -> Iterator[str]:
        exponent = -2 * frame.smooth(self.damping) * (frame.time - self.shared.span[0])
        factor = np.exp(np.ravel(exponent))
        for name, limit in self.limits.items():
            start = frame.by_member(self._start[name]) * factor
            change = (abs(integrals[name] - start) - 1e-280) / limit  # below that, a decay has underflowed
            # Each size costs more to find than the one before.
            if (
                (over := change > abs(start)).any()
                and (over := over & (change > frame.by_member(self._first_sizes[name]) * factor)).any()
                and (over & (change > self._size(frame, name, Scales(frame)))).any()
            ):
                yield _message(name, limit, self.damping != 0)

    @cached_property
    def _start(self) -> dict[str, NDArray]:
        frame, grid = Frame.first(self.shared), self.shared.grid
        views = [frame.smooth, frame.values(own=grid.has_own_derivative)]
        values = {name: views[own](e) for name, (e, own) in self.densities.items() if name in self.limits}
        return {name: grid.integral(grid.spread(value, frame.members)).real for name, value in values.items()}

    @cached_property
    def _first_sizes(self) -> dict[str, NDArray]:
        scales = Scales(frame := Frame.first(self.shared))
        return {name: self._size(frame, name, scales) for name in self.limits}

    def _size(self, frame: Frame, name: str, scales: Scales) -> NDArray:
        """The integral of the moduli of its terms, or more if those happen to vanish."""
        density = self.densities[name][0]
        terms = frame.size(sum(abs(frame.smooth(term)) for term in sp.Add.make_args(density)))
        return frame.grid.lengths.prod() * np.fmax(terms, 0.1 * scales.of(density))


def watch_laws(
    structure: Structure,
    shared: Auxiliaries,
    densities: Mapping[str, tuple[sp.Expr, bool]],
    promise: Promise,
    steps: int,
    rough: bool,
) -> Drift:
    """Those from which nothing can leak. On a `rough` solution only the exact ones mean anything."""
    limits, exactly = {}, float(np.clip(steps * (promise.tolerance or 0), _EXACTLY, _LOOSELY))
    for name, fluxes in promise.laws.items():
        if name not in densities:
            continue
        density = densities[name][0]
        if all(_is_sealed(shared, density, fluxes, i) for i in range(structure.jet.dimension)):
            if _is_kept_exactly(structure, promise.time, density, fluxes):
                limits[name] = exactly
            elif not rough:
                limits[name] = _ROUGHLY
    return Drift(shared, densities, limits, sp.sympify(structure.damping or 0))


def _message(name: str, limit: float, damped: bool) -> str:
    law = "follows an exact decay" if damped else "is constant"
    if limit == _ROUGHLY:
        return Notice(
            ConservationWarning,
            f"The integral {name} {law} under the model's equations, but strays by over {limit:.0%} of the "
            "size of its terms, so the solution is inaccurate. Use a smaller dt or more cells.",
        )
    return Notice(
        ConservationWarning,
        f"The integral {name} {law} under the model's equations and under this scheme, but strays by over "
        f"{limit:.0e} of the size of its terms. The steps were not solved closely enough: use a smaller "
        "tolerance or none, or a smaller dt.",
    )


@lru_cache(maxsize=256)
def _is_kept_exactly(structure: Structure, time: TimeScheme, density: sp.Expr, fluxes: Fluxes) -> bool:
    """Tell whether a symplectic solver with this scheme in time keeps the law to round-off."""
    return _is_quadratic(structure, density, fluxes) and time.keeps(structure, density)


def _is_quadratic(structure: Structure, density: sp.Expr, fluxes: Fluxes) -> bool:
    """Tell whether a law's density and fluxes are quadratic, so that the scheme in space keeps it."""
    jet = structure.jet
    if fluxes is None or any(J or a in structure.auxiliary for a, J in places(density).values()):
        return False
    if any(
        n.modes is not None and any(f != 0 for f in flux)
        for n, flux in zip(structure.noises, fluxes[1:], strict=True)
    ):
        return False
    return all(
        not e.has(jet.t, *jet.x, Multiplier)
        and (not (z := list(places(e))) or (e.is_polynomial(*z) and sp.total_degree(e, *z) <= 2))
        for e in (density, *(flux for part in fluxes for flux in part))
    )


def _is_sealed(shared: Auxiliaries, density: sp.Expr, fluxes: Fluxes, i: int) -> bool:
    """Whether what flows out through the two faces across direction i cancels, whatever the solution."""
    reduction, terms = shared.reduction, [part[i] for part in fluxes or ()]
    if not shared.grid.walls[i]:
        z, jumping = reduction.jet.z, np.flatnonzero(shared.jumps[i])
        moving = [a for p in shared.potentials if p.direction == i for a in p.components]
        suspects = {reduction.jet.x[i], *(z[a] for a in (*jumping, *moving))}
        return all(
            held.isdisjoint(z[a] for a in moving) and _is_periodic(shared, term, i)
            for form in (density, *(_reduced(reduction, flux) for flux in terms))
            for term, held in _terms(form)
            if held & suspects
        )
    return fluxes is not None and all(
        _reduced(reduction, flux).xreplace(_vanishing(shared, flux, i, side)) == 0
        for side in (0, 1)
        for flux in terms
    )


@lru_cache(maxsize=1024)
def _reduced(reduction: Reduction, flux: sp.Expr) -> sp.Expr:
    return sp.expand_mul(reduction.reduced(flux))


@lru_cache(maxsize=1024)
def _terms(form: sp.Expr) -> list[tuple[sp.Expr, set[sp.Symbol]]]:
    return [(term, term.free_symbols) for term in sp.Add.make_args(form)]


def _is_periodic(shared: Auxiliaries, term: sp.Expr, i: int) -> bool:
    """Tried at arbitrary values of the fields, on the two faces."""
    jet, grid, jumps = shared.reduction.jet, shared.grid, shared.jumps[i]
    if term.has(Multiplier):
        return False
    inside = [low + 0.37 * (high - low) for low, high in grid.domain]

    def value(x: float, turns: int) -> Any:
        known = {**shared.parameters, jet.t: shared.span[0] + 0.37 * np.ptp(shared.span)}
        known |= {**dict(zip(jet.x, inside, strict=True)), jet.x[i]: x + turns * grid.lengths[i]}
        known |= {jet.z[a]: (0.37 + turns) * jumps[a] for a in np.flatnonzero(jumps)}
        return Values(known, lambda symbol: np.float64(0.61))(term)

    try:
        left, right, size = value(grid.domain[i][0], 0), value(grid.domain[i][0], 1), value(inside[i], 0)
    except InputError:  # a table need not reach the far face
        return False
    return bool(np.all(abs(left - right) <= 1e-9 * np.fmax(abs(left), abs(size))))


def _vanishing(shared: Auxiliaries, flux: sp.Expr, i: int, side: int) -> dict[sp.Symbol, sp.Expr]:
    """The symbols that the conditions on a face make zero for all time."""
    reduction = shared.reduction
    fixed = [
        reduction.reduced(e) for e, s, value in shared.boundary.conditions if s == side and value.source == 0
    ]
    zeros: dict[sp.Symbol, sp.Expr] = {
        symbol: sp.S.Zero
        for symbol, (a, J) in places(_reduced(reduction, flux)).items()
        if a < len(reduction.z)
        and (parity := shared.boundary.parity(a))
        and parity[i] * (-1) ** J.count(i) < 0
    }
    for expression in [*fixed, *map(reduction.rate, fixed)]:
        rest = expression.xreplace(zeros)
        if len(held := list(places(rest))) == 1 and not (rest / held[0]).has(held[0]):
            zeros[held[0]] = sp.S.Zero
    return zeros
