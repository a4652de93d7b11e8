"""Whether collocation gives each mode that is damped, and driven by additive noise, its stationary variance.

A mode with dc = λc dt + dW has the variance −1/(2 Re λ). With z = λΔt, a step is c₁ = R c₀ + φ ΔW + ψ A, and
the area A has the variance Δt/12. So the scheme gives the share

    −2 Re z (|φ|² + |ψ|²/12) / (1 − |R|²)

of that variance. It is 1 for every z under the midpoint rule and under Gauss(2, area=True), if they
do without the integrating factor of uniform damping. Other tableaux lose the modes with |z| of 1 or more.
Even a right variance is approached only as 1 − |R|²ⁿ, and |R| is close to 1 where |z| is large.

Where damping is uniform, the midpoint rule has a way out. The noise kicks the state before the step, and the
step takes the damping by its integrating factor. Then |R| = exp(−γΔt) and |φ| = exp(−γΔt/2) for every mode,
which therefore fills at its true rate, to the share γΔt/sinh(γΔt). That share is not exactly 1, so only cells
take this way, and only for one real field. They make its shortest waves so fast that no practical step would
fill them.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.errors import NoiseWarning, Notice
from msgen.schemes.analysis.additive import at_rest, is_additive, kicks
from msgen.schemes.analysis.damping import uniform_damping
from msgen.schemes.fourier.driven_modes import DrivenModes
from msgen.schemes.fourier.exponents import exponents, midpoint_mode
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.tableau import Gauss, Tableau
from msgen.schemes.time_step import TimeStages, time_stages
from msgen.symbolic.structure import Structure

TOLERANCE = 0.02  # of a mode's variance
_UNFILLED = 0.05  # of a mode's variance, which may still be missing at the end of a run
_SAMPLED = 256  # modes of a larger grid, which stand for the others
_LARGEST_EXPONENT = 1e4  # beyond it, an exponent may be the round-off of a constraint's
_MOST_HALVINGS = 40
_SLOWEST_FILLING = 0.8  # of a mode's true rate, which just leaves `_UNFILLED` when `TOLERANCE` should be left
_NO_NOISE = "takes no noise, so it lacks all of its stationary variance"
_SOME_NOISE = (
    "takes no noise that stands under an odd derivative, so it lacks some of its stationary variance"
)

KICK_FIRST = Tableau([[1]], [1])  # for the noise: the one stage sees all of ΔW


class Response(NamedTuple):
    share: NDArray  # of its stationary variance that a mode gets
    memory: NDArray  # |R|²


def response(stages: TimeStages, z: NDArray, damping: float = 0.0) -> Response:
    """Return what the scheme does to a mode, for each z = λΔt.

    `damping` is the γΔt of an integrating factor. The step is that of time_step.py.
    """
    r = stages.count
    stretch = 1.0
    growth = np.ones(r)
    if damping:
        from msgen.kernels.damping import stepped_factor  # this loads Numba

        (stretch,), columns = stepped_factor(stages.tableau.a, stages.tableau.b, np.array([damping]))
        growth = columns[:, 0]
    slope = stretch * (z + damping)[..., None, None]
    # Each column is the response to one of c₀, ΔW and A.
    start = np.array([1.0, 0.0, 0.0])
    tilt = 6 * (1 - 2 * stages.nodes) * stages.tableau.area
    kicked = stretch * stages.noise @ (growth[:, None] * np.column_stack([np.zeros(r), np.ones(r), tilt]))
    known = np.outer(stages.difference.sum(axis=1), start) + kicked[:r]
    values = np.linalg.inv(stages.difference - slope * stages.drift[:r]) @ known
    end = start + stages.update @ (values - start) + stages.drift[r] @ (slope * values) + kicked[r]
    memory, by_increment, by_area = np.moveaxis(np.abs(np.exp(-damping) * end) ** 2, -1, 0)
    return Response(-2 * z.real * (by_increment + by_area / 12) / (1 - memory), memory)


def keeps_variances(stages: TimeStages) -> bool:
    """Tell whether the tableau gives every mode its variance at any step, if it has no integrating factor."""
    return bool(np.abs(response(stages, np.array([-0.7 + 1.3j, -9.0])).share - 1).max() < 1e-10)


def may_kick_first(evolution: Structure) -> bool:
    """Tell whether a kick before the midpoint rule gives the modes of this model their variances.

    A step turns a mode that it does not resolve by a wrong angle. That leaves the variance of one real field
    as it is, since the noise drives its modes equally in all directions.
    """
    damping = uniform_damping(evolution)
    if damping is None or damping.has_other_forces or not damping.white_noise:
        return False
    return len(evolution.evolving) == 1 and is_additive(evolution)


class Variances:
    """For one model and scheme. `cells` is the tableau in space, or None on a Fourier grid."""

    def __init__(self, structure: Structure, cells: Tableau | None, stages: TimeStages) -> None:
        self._structure = structure
        self._cells = cells
        self._stages = stages

    def stepper_options(self, inputs: StepperInputs) -> dict[str, Any]:
        """Tell a stepper for which members the integrating factor would cost a mode its variance.

        Under white noise the solver knows that by itself.
        """
        has_modes = any(not kick.white for kick in kicks(self._structure))
        if not (self._structure.damping and has_modes):
            return {}
        rows = inputs.parameter_rows
        _, firsts, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        plain = [self._member(inputs, first).needs_plain_step(inputs.dt) for first in firsts]
        return {"without_factor": np.array(plain)[kinds.ravel()]}

    def gains_by_kicking_first(self, inputs: StepperInputs) -> bool:
        """Tell whether some member's modes fill too slowly, and a kick before the step suits all members."""
        _, firsts = np.unique(inputs.parameter_rows, axis=0, return_index=True)
        members = [self._member(inputs, first) for first in firsts]
        if not any(member.fills_slowly(inputs.dt) for member in members):
            return False
        kicked = time_stages(Gauss(1), KICK_FIRST)
        return not any(_Member(member.driven, kicked).lacking(inputs.dt).size for member in members)

    def doubts(self, inputs: StepperInputs, steps: int, static: Sequence[int] = (0,)) -> list[Notice]:
        """Name the modes that lack their variance. The highest is not stepped in the `static` directions.

        Only white noise and noise with modes call for this. A single Brownian motion is an ordinary source.
        """
        if not self._may_have_variances():
            return []
        _, firsts = np.unique(inputs.parameter_rows, axis=0, return_index=True)
        texts: list[str] = []
        for first in firsts:
            member = self._member(inputs, first)
            if member.is_damped(inputs.dt):
                texts += self._about_highest_mode(member.driven, static)
                texts += self._about_cells(member, inputs.dt)
                texts += self._about_step(member, inputs.dt)
                texts += self._about_duration(member, inputs.dt, steps)
        return [Notice(NoiseWarning, text) for text in dict.fromkeys(texts)]

    def missed_by_odd_derivatives(self, inputs: StepperInputs, static: Sequence[int]) -> list[Notice]:
        """Name the highest mode if it lacks its variance under a scheme that gives all others theirs.

        Such a scheme steps that mode, except in the `static` directions. But an odd derivative is 0 there.
        """
        under_derivative = any(kick.directions for kick in kicks(self._structure))
        if not ((static or under_derivative) and self._may_have_variances()):
            return []
        _, firsts = np.unique(inputs.parameter_rows, axis=0, return_index=True)
        texts: list[str] = []
        for first in firsts:
            member = self._member(inputs, first)
            of_member: list[str] = []
            for i in range(inputs.dimension):
                is_odd = [kick.directions.count(i) % 2 == 1 for kick in member.driven.kicks]
                if i in static or all(is_odd):
                    of_member += self._about_highest_mode(member.driven, [i])
                elif any(is_odd):
                    of_member += self._about_highest_mode(member.driven, [i], _SOME_NOISE)
            if of_member and member.is_damped(inputs.dt):
                texts += of_member
        return [Notice(NoiseWarning, text) for text in dict.fromkeys(texts)]

    def _may_have_variances(self) -> bool:
        """Tell whether the model has forces, which may damp, and additive noise that varies in space."""
        noises = [self._structure.noises[kick.noise] for kick in kicks(self._structure)]
        return self._structure.forced and any(noise.modes is not None for noise in noises)

    def _member(self, inputs: StepperInputs, number: int) -> "_Member":
        return _Member(DrivenModes(self._structure, self._cells, inputs, number), self._stages)

    def _about_highest_mode(
        self, driven: DrivenModes, static: Sequence[int], lack: str = _NO_NOISE
    ) -> Iterator[str]:
        reached = driven.is_highest(driven.wavevectors)
        for i in static:
            if not reached[i].any():
                continue
            name = self._structure.coords[i]
            if not driven.white:
                remedy = f"Use more cells in {name}."
            elif not driven.space.walled[i] and self._cells is None:
                remedy = f"Use an odd number of points in {name}."
            elif not driven.space.walled[i]:
                remedy = "Use an odd number of cells and of stages in space."
            elif self._cells is None:
                remedy = "No number of points mends that, so leave this mode out of any statistics."
            else:
                remedy = (
                    "If the ends are at 0, use space=Fourier(). Otherwise leave it out of any statistics."
                )
            wavenumber = driven.highest[i]
            yield f"The grid's highest mode in {name}, of wavenumber {wavenumber:.4g}, {lack}. {remedy}"

    def _about_cells(self, member: "_Member", dt: float) -> Iterator[str]:
        if self._cells is None or not member.driven.white:
            return
        misjudged = member.misjudged(dt)
        if misjudged.size:
            yield (
                f"{self._cells!r} in space damps short waves at a wrong rate, so the modes of wavenumber "
                f"{misjudged.min():.3g} and above miss their stationary variance by more than "
                f"{TOLERANCE:.0%}. Use space=Fourier(), or more cells to raise that wavenumber."
            )

    def _about_step(self, member: "_Member", dt: float) -> Iterator[str]:
        if keeps_variances(self._stages):
            return
        lacking = member.lacking(dt)
        if not lacking.size:
            return
        steps = (dt / 2**n for n in range(1, _MOST_HALVINGS))
        shorter = next((step for step in steps if not member.lacking(step).size), 0.0)
        yield (
            f"With {self._stages.tableau!r} in time, modes of wavenumber {lacking.min():.3g} and above miss "
            f"their stationary variance by more than {TOLERANCE:.0%}, since the step does not resolve them. "
            f"Use time=Gauss(1) or Gauss(2, area=True), which give it at any step, or dt = {shorter:.15g}."
        )

    def _about_duration(self, member: "_Member", dt: float, steps: int) -> Iterator[str]:
        """A tableau that does not keep the variances has had its warning, whose remedies lead here."""
        if not keeps_variances(self._stages):
            return
        unfilled = member.unfilled(dt, steps)
        if not unfilled.size:
            return
        factors = [2**n for n in range(1, _MOST_HALVINGS)]
        longer = next(n for n in factors if n == factors[-1] or not member.unfilled(dt, steps * n).size)
        finer = next(n for n in factors if n == factors[-1] or not member.unfilled(dt / n, steps * n).size)
        yield (
            f"With {self._stages.tableau!r} in time, modes that the step does not resolve fill up too "
            f"slowly. Those of wavenumber {unfilled.min():.3g} and above should have their stationary "
            f"variance by the end of this run, but still lack over {_UNFILLED:.0%} of it. Run {longer} "
            f"times as long, or use dt = {dt / finer:.15g}."
        )


class _Member:
    """The driven modes of one member, under the equations linearised about fields that are 0."""

    def __init__(self, driven: DrivenModes, stages: TimeStages) -> None:
        self.driven = driven
        self._stages = stages

    def is_damped(self, dt: float) -> bool:
        return bool(self.driven.kicks) and not np.isnan(self._damped_exponents(self._effective, dt)).all()

    @np.errstate(all="ignore")
    def needs_plain_step(self, dt: float) -> bool:
        """Tell whether the factor costs a mode its variance. Beyond |γΔt| = 1 it would in every mode."""
        if abs(self._damping * dt) > 1:
            return bool(self.driven.kicks)
        return keeps_variances(self._stages) and self.lacking(dt).size > 0

    @np.errstate(all="ignore")
    def lacking(self, dt: float) -> NDArray:
        """Return the wavenumbers of the modes to which this step, with its factor, gives a wrong variance."""
        z = self._damped_exponents(self._effective, dt)
        damped = ~np.isnan(z)
        damping = self._damping * dt
        errors = np.zeros(z.shape)
        errors[damped] = response(self._stages, z[damped], damping if abs(damping) <= 1 else 0.0).share - 1
        return self._sizes[(np.abs(errors) > TOLERANCE).any(axis=1)]

    @np.errstate(all="ignore")
    def fills_slowly(self, dt: float) -> bool:
        """Tell whether white noise drives a mode that forgets its past well below its true rate."""
        if not self.driven.white:
            return False
        z = self._damped_exponents(self._effective, dt)
        z = z[~np.isnan(z)]
        shares_of_rate = np.log(response(self._stages, z).memory) / (2 * z.real)
        return bool((shares_of_rate < _SLOWEST_FILLING).any())

    @np.errstate(all="ignore")
    def unfilled(self, dt: float, steps: int) -> NDArray:
        """Return the wavenumbers of the modes that start empty, and that the scheme alone fails to fill."""
        z = self._damped_exponents(self._effective, dt)
        stationary = np.exp(2 * z.real * steps) < TOLERANCE
        missing = np.zeros(z.shape)
        missing[stationary] = response(self._stages, z[stationary]).memory ** steps
        sizes = self._sizes[(missing > _UNFILLED).any(axis=1)]
        return sizes[sizes > self.driven.reach_of_start] if sizes.size else sizes

    @np.errstate(all="ignore")
    def misjudged(self, dt: float) -> NDArray:
        """Return the wavenumbers at which cells upset the balance of white noise and damping."""
        balances = []
        for k in (self._sample, self._effective):
            power = sum(
                np.mean(self.driven.at_points(kick.profile) ** 2) * k[0] ** (2 * len(kick.directions))
                for kick in self.driven.kicks
                if kick.white
            )
            rate = -np.nansum(self._damped_exponents(k, dt).real, axis=1)
            balances.append(np.where(rate > 0, power / rate, np.nan))
        return self._sizes[np.abs(balances[1] / balances[0] - 1) > TOLERANCE]

    @cached_property
    def _damping(self) -> float:
        return float(self.driven.constants(sp.sympify(self.driven.structure.damping or 0)))

    @cached_property
    def _sample(self) -> NDArray:
        """Driven wavevectors from the shortest to the longest. Cells give the highest mode no finite one."""
        k = self.driven.wavevectors
        if self.driven.cells is not None:
            k = k[:, ~self.driven.is_highest(k)[0]]
        ranks = np.argsort(np.linalg.norm(k, axis=0), kind="stable")
        if len(ranks) > _SAMPLED:
            spread = [spacing(1, len(ranks), _SAMPLED // 2) for spacing in (np.linspace, np.geomspace)]
            ranks = ranks[np.unique(np.round(spread).astype(int)) - 1]
        return k[:, ranks]

    @cached_property
    def _sizes(self) -> NDArray:
        return np.linalg.norm(self._sample, axis=0)

    @cached_property
    def _effective(self) -> NDArray:
        return self.driven.effective(self._sample)

    @cached_property
    @np.errstate(all="ignore")
    def _frozen(self) -> list[float]:
        """The means over space of the forces' derivatives at rest, without their terms that depend on t."""
        structure = self.driven.structure
        means = []
        for value in midpoint_mode(structure).derivatives.values():
            steady, _ = at_rest(structure, value).as_independent(structure.jet.t, as_Add=True)
            finite = not steady.has(sp.nan, sp.zoo, sp.oo, -sp.oo)
            mean = np.mean(self.driven.at_points(steady)).real if finite else 0.0
            means.append(float(mean) if np.isfinite(mean) else 0.0)
        return means

    def _damped_exponents(self, k: NDArray, dt: float) -> NDArray:
        """Return the z of each mode, as (modes, components), with NaN for those that are not damped."""
        z = exponents(self.driven.structure, self.driven.parameters[None], dt, k, self._frozen)[0]
        damped = (z.real < -1e-9 * (1 + np.abs(z) ** 2)) & (np.abs(z) < _LARGEST_EXPONENT)
        return np.where(damped, z, np.nan)
