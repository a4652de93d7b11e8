"""From a problem to its ground state: choose the unknowns, descend, judge the end, and write it down."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import NDArray

from msgen.algebra.calculus import fields_in, places, substitute
from msgen.algebra.chain import partial
from msgen.algebra.evaluate import Values
from msgen.algebra.jet import locate, path_of
from msgen.algebra.operators import Multiplier
from msgen.errors import DataWarning, GridWarning, InputError, RunError, warn
from msgen.runtime.auxiliary.first_state import FirstState
from msgen.runtime.auxiliary.frame import Frame
from msgen.runtime.ground.cells import CellSpace
from msgen.runtime.ground.descent import Descent, Landscape, Point
from msgen.runtime.ground.fourier import FourierSpace
from msgen.runtime.ground.functional import Functional
from msgen.runtime.ground.point import PointSpace
from msgen.runtime.ground.space import Space
from msgen.runtime.inputs.fields import saved_fields, uniform_fields
from msgen.runtime.inputs.grid import make_grid
from msgen.runtime.inputs.members import member_inputs
from msgen.runtime.inputs.regrid import SERIES, series_text
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.machine import require_memory
from msgen.runtime.problem import GROUND_STATE, Problem, real_number
from msgen.schemes.analysis.constraints import Reduction, complete
from msgen.schemes.scheme import SpaceScheme
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import to_user

_CONVERGED = 1e-7  # the residual of a search that has stalled, relative to the typical force
_STALLED = 1e-4  # the same, up to which a result is still given, with a warning
_LOCALISED = 0.01  # the size of a start at the edge of the box, relative to its peak
_SPREAD = 0.05  # the same for an end that has reached the edge
_ARRAYS = 60  # of the size of a component, that a search holds


@np.errstate(all="ignore")
def find(
    structure: Structure,
    scheme: SpaceScheme,
    problem: Problem,
    energy: sp.Expr,
    fixed: Mapping[str, tuple[sp.Expr, Any]],
    tolerance: float,
) -> xr.Dataset:
    """Return the ground state. The energy, and the density beside each fixed value, are on the jet."""
    if member_inputs(structure, scheme, problem).count is not None:
        raise InputError(
            "A ground state is found for one value of each parameter, from one start. Call ground_state once "
            "for each, perhaps with the last state as the next start."
        )
    if problem.t_end is None or problem.dt is None:  # boundaries are examined over a span of time
        instant = 1e-6 * max(1, abs(problem.t_start))
        problem = replace(problem, t_end=problem.t_start + instant, dt=instant)
    scope = Scope(structure, problem)
    targets = np.array([_target(scope, name, value) for name, (_, value) in fixed.items()])
    unknown = _Fields(scope, scheme, problem, [energy, *(density for density, _ in fixed.values())])
    space = unknown.space
    functional, *constraints = (Functional(density, space) for density in unknown.densities)
    if isinstance(space, FourierSpace):
        space.filtered = functional.blind_to_the_highest_mode()
    landscape = Landscape(space, functional, constraints, targets, unknown.solved())

    start = _start(landscape, unknown.start(), list(fixed))
    if landscape.solved is not None:
        _check_gradient(landscape, start)
    landscape = replace(landscape, sign=_sign(landscape, start))
    start = _start(landscape, start.unknowns, list(fixed))
    descent = Descent(landscape, start)
    # The variation by the conjugate of a complex field is half that by its parts.
    unit = 0.5 if all(len(group) == 2 for group in space.groups) else 1.0
    descent.minimise(tolerance / unit)
    _judge(descent, space, start, tolerance / unit)

    unknown.warn_of_one_way_couplings(descent.point.unknowns)
    result = unknown.dataset(descent.point.unknowns)
    _add_numbers(result, descent.point, list(fixed), unit * descent.residual)
    result.attrs["iterations"] = descent.iterations
    result.attrs["hamiltonian"] = str(to_user(structure, int(landscape.sign) * energy))
    return result


def _target(scope: Scope, name: str, value: Any) -> float:
    """Return a fixed value, which may be an expression in the parameters."""
    what = f"The fixed value of {name}"
    return real_number(what, scope.number(what, value))


class _Fields:
    """Which components are varied, on which space, and how the others follow from them."""

    def __init__(
        self, scope: Scope, scheme: SpaceScheme, problem: Problem, densities: Sequence[sp.Expr]
    ) -> None:
        self._structure = structure = scope.structure
        self._time = problem.t_start
        self._grid = grid = make_grid(scope, scheme, problem)
        points = int(np.prod(grid.shape))
        cause = f"the search for a ground state on {points:,} points"
        require_memory(8 * _ARRAYS * len(structure.evolving) * points, cause, "Use fewer cells.")
        self._first = first = FirstState(scope, grid, problem, [0], [(0, 0)])
        self._reduction = _reduction(structure, densities)
        reduced = [self._reduction.reduced(density) for density in densities]
        guess = np.concatenate([first.z, first.given[:, structure.jet.size :]], axis=1)
        self._shared = replace(first.shared, reduction=self._reduction, guess=guess, jumps=first.jumps)

        self._solved = {a for block in self._reduction.blocks for a in block.unknowns}
        held = fields_in(*reduced)
        self._needs_blocks = bool(held & self._solved)
        if held & set(self._reduction.undetermined) or not fields_in(reduced[0]) - self._solved:
            raise InputError(
                "The energy is no function of the model's fields alone, so it has no least value. Give one "
                "with Model(..., densities={'energy': ...})."
            )
        # The search has one set of unknowns for both parts of a complex field.
        groups = [f.components for f in structure.fields if set(f.components) & (held - self._solved)]
        self._jumps = first.jumps.copy()
        for row, (a, i) in enumerate(first.shared.moving, structure.jet.size):
            self._jumps[i, a] = first.given[0, row].mean()
        self._ramps = {a: self._ramp(a) for group in groups for a in group}
        periodic_parts = {a: structure.jet.z[a] + ramp for a, ramp in self._ramps.items() if ramp != 0}
        self.densities = [substitute(density, structure.jet, periodic_parts) for density in reduced]

        known = Values(scope.values | dict(zip(structure.jet.x, grid.mesh, strict=True)))
        known[structure.jet.t] = problem.t_start
        known.update({s: 0.0 for s in sp.Tuple(*reduced).free_symbols if path_of(s)})
        self.space = self._space(groups, known)

    def _ramp(self, a: int) -> sp.Expr:
        """Return the linear function that has a component's jumps across the box."""
        sides = zip(self._structure.jet.x, self._grid.domain, self._jumps[:, a], strict=True)
        return sp.Add(*(jump / (high - low) * (x - low) for x, (low, high), jump in sides if jump))

    def _space(self, groups: list[tuple[int, ...]], known: Values) -> Space:
        structure = self._structure
        if not structure.coords:
            return PointSpace(self._grid, groups, known, structure)
        in_x = [entry for entry in structure.M if entry.has(*structure.jet.x) and not fields_in(entry)]
        weight = np.abs(known(in_x[0])) if in_x else 1.0
        if not np.all(weight > 0):
            weight = 1.0
        if self._grid.space.is_fourier:
            return FourierSpace(self._grid, groups, weight, known, self._first.boundary)
        variables = places(sp.Tuple(*self.densities))
        is_first_order = all(len(directions) <= 1 for _, directions in variables.values())
        if self._needs_blocks or not is_first_order or sp.Tuple(*self.densities).has(Multiplier):
            raise InputError(
                "On cells, a ground state needs densities in the fields and their first derivatives, with no "
                "multiplier and no field that a differential equation determines. Use space=Fourier()."
            )
        continuous = {a for a, directions in variables.values() if directions}
        return CellSpace(self._grid, groups, weight, known, continuous, self._ends())

    def _ends(self) -> dict[tuple[int, int], float]:
        """Return the values that conditions fix, by component and side. Any other end must be free.

        At a free end of a minimum, the derivative of the energy's density by the slope is 0.
        """
        energy = self.densities[0]
        ends = {}
        for expression, side, source in self._first.boundary.conditions:
            value = float(source(self._time))
            factor, variable = self._reduction.reduced(expression).as_independent(
                *places(sp.Tuple(*self._reduction.z)), as_Add=False
            )
            place = locate(variable) if variable.is_Symbol else None
            if place is not None and not place[1] and factor.is_number:
                ends[place[0], side] = value / float(factor)
                continue
            is_slope = place is not None and value == 0
            if not is_slope or partial(energy, variable).xreplace({variable: 0}) != 0:
                raise InputError(
                    f"A ground state takes ends at which a field is given, or its slope is 0 and no energy "
                    f"flows. The condition on {to_user(self._structure, expression)} is neither. Give the "
                    "field's value there."
                )
        return ends

    def start(self) -> NDArray:
        """Return the unknowns of the initial data."""
        known = self.space.known
        return self.space.unknowns({a: self._first.z[0, a] - known(r) for a, r in self._ramps.items()})

    def _frame(self, unknowns: NDArray) -> Frame:
        """Return every component, as the constraints make it of these unknowns."""
        stored = self._shared.guess.copy()
        for a, ramp in self._ramps.items():
            stored[0, a] = self.space.sample(unknowns, a) + self.space.known(ramp)
        return Frame(self._shared, stored, self._time)

    def solved(self) -> Any:
        """Return what gives a `State` the fields that differential equations determine, if it needs any."""

        def lookup_at(unknowns: NDArray) -> Any:
            frame = self._frame(unknowns)
            return lambda variable: frame.smooth(variable)[0]

        return lookup_at if self._needs_blocks else None

    def warn_of_one_way_couplings(self, unknowns: NDArray) -> None:
        """Warn of each field that the energy does not hold, and that yet exerts a force on the state."""
        structure = self._structure
        varied = set(self.space.components)
        forces = [self._reduction.reduced(structure.drift.applied[a]) for a in varied]
        frame = self._frame(unknowns)
        for field in structure.fields:
            components = set(field.components)
            if field.lifted or components & varied or not components <= set(structure.evolving):
                continue
            at_zero = dict.fromkeys(components, sp.S.Zero)
            shares = [force - substitute(force, structure.jet, at_zero) for force in forces]
            values = [frame.smooth(share) for share in shares if fields_in(share)]
            if any((np.abs(value) > 0).any() for value in values):
                warn(
                    DataWarning,
                    f"The energy does not hold {field.name}, so that keeps its initial value. The force that "
                    "it exerts on the other fields is left out, and a run from this state will not stay "
                    f"still. Start {field.name} at 0, or find the state in a model with a parameter for it.",
                )
            rests = [force - share for force, share in zip(forces, shares, strict=True)]
            if fields_in(*shares) and self._turns_a_phase(frame, dict(zip(varied, rests, strict=True))):
                warn(
                    DataWarning,
                    f"The energy leaves out a force that acts even where {field.name} is 0, since it may "
                    f"have been typed in one term with {field.name}. If it belongs in the energy, as a trap "
                    "does, pass the equation through sympy.expand.",
                )

    def _turns_a_phase(self, frame: Frame, forces: Mapping[int, sp.Expr]) -> bool:
        """Tell whether the forces turn the phase of a complex field, as a potential does and damping not."""
        z = self._reduction.z
        for re, im in (group for group in self.space.groups if len(group) == 2):
            block = self._structure.M[[re, im], [re, im]]
            velocity = block.adjugate() * sp.Matrix([forces[re], forces[im]])
            turning = frame.smooth(z[re] * velocity[1] - z[im] * velocity[0])
            growing = frame.smooth(z[re] * velocity[0] + z[im] * velocity[1])
            if np.abs(turning).max() > 1e-6 * np.abs(growing).max():
                return True
        return False

    def dataset(self, unknowns: NDArray) -> xr.Dataset:
        """Return the fields at the points. A potential that the energy does not hold is left to the run."""
        grid = self._grid
        frame = self._frame(unknowns)
        dims = [coordinate.name for coordinate in self._structure.coords]
        coordinates = {**dict(zip(dims, grid.points, strict=True)), "time": self._time}
        result = xr.Dataset(coords=coordinates, attrs={"model": self._structure.name, GROUND_STATE: 1})
        left_out = {*self._reduction.undetermined, *(() if self._needs_blocks else self._solved)}
        for name, parts in saved_fields(self._structure).items():
            reduced = [self._reduction.reduced(part) for part in parts]
            if fields_in(*reduced) & left_out:
                continue
            values = [grid.spread(frame.smooth(part), 1)[0] for part in reduced]
            parities = [self._first.boundary.parity_of(part) for part in reduced]
            jumps = [self._jumps_of(part) for part in parts]
            attrs = {"long_name": name, "role": "field", SERIES: series_text(grid, parities, jumps)}
            joined = np.array(values[0]) if len(values) == 1 else values[0] + 1j * values[1]
            variable = (dims, joined, attrs)
            if not dims or name in uniform_fields(self._structure):
                variable = ([], joined.flat[0], {"long_name": name, "role": "field"})
            result[_free_name(name, [*_NUMBERS, *result.variables])] = variable
        if dims:
            result["weights"] = (dims, np.array(grid.weights), {"long_name": "quadrature weights"})
        return result

    def _jumps_of(self, part: sp.Expr) -> list[float]:
        z = self._structure.jet.z
        return self._jumps[:, z.index(part)].tolist() if part in z else [0.0] * len(self._jumps)


_NUMBERS = ("energy", "chemical_potential", "multipliers", "fixed", "residual", "weights")


def _free_name(name: str, taken: Sequence[Any]) -> str:
    while name in taken:
        name += "_"
    return name


def _reduction(structure: Structure, densities: Sequence[sp.Expr]) -> Reduction:
    """Return the components in terms of some that no constraint ties together.

    Those are the evolving ones, or else the ones that the densities hold, as u without its potential.
    """
    held = fields_in(*densities)
    unheld = tuple(a for a in range(structure.jet.size) if a not in held)
    choices = [structure.auxiliary, unheld]
    if not held & set(structure.evolving):
        choices.reverse()
    for missing in choices:
        reduction = complete(structure, frozenset(), missing)
        if not reduction.restrictions:
            return reduction
    restriction = to_user(structure, reduction.restrictions[0])
    raise InputError(
        f"The fields in the energy must meet {restriction} = 0 at every point, and ground_state fixes only "
        "integrals. Write the model in fields that meet it by themselves, such as a potential."
    )


def _start(landscape: Landscape, unknowns: NDArray, names: Sequence[str]) -> Point:
    """Return the first point of the search, or say why there is none."""
    start = landscape.onto_surface(unknowns)
    if start is None:
        state = landscape.state(unknowns)
        values = [constraint(state).value for constraint in landscape.constraints]
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        raise InputError(
            f"No state with the fixed values was found from the initial data, which have {listed}. Check "
            "that the values can hold together, and start from data that come closer and are not 0."
        )
    if not (np.isfinite(start.energy) and np.isfinite(start.residual).all()):
        raise InputError(
            "The energy or its gradient is not finite at the initial data. Start from data at which no root, "
            "logarithm or quotient in it is singular."
        )
    return start


def _check_gradient(landscape: Landscape, start: Point) -> None:
    """Refuse densities whose integrals change through a field that a differential equation determines.

    An action's Hamiltonian is stationary in such a field, so its gradient may hold that field fixed.
    """
    space = landscape.space
    noise = np.random.default_rng(0).uniform(size=start.unknowns.size)
    change = space.as_change(1e-5 * start.unknowns * noise)
    for functional in (landscape.energy, *landscape.constraints):
        here, above, below = (functional(landscape.state(start.unknowns + s * change)) for s in (0, 1, -1))
        gap = (above.value - below.value) / 2 - space.dot(here.gradient, change)
        if abs(gap) > 1e-9 * here.size:
            raise InputError(
                "The energy or a fixed density holds a field that a differential equation determines, and "
                "is not stationary in it. Write that field with msgen.multiplier, as the inverse operator."
            )


def _sign(landscape: Landscape, start: Point) -> float:
    """Return the sign that makes short waves cost energy. An action and its negative have one motion."""
    space = landscape.space
    curvatures = landscape.curvatures(start.unknowns, 0 * start.multipliers)
    with_derivatives = [curvature for curvature in curvatures if curvature.stiffness[0]]
    signs = {space.leading_sign(curvature) for curvature in with_derivatives or curvatures} - {0}
    if len(signs) > 1:
        raise RunError(
            "The energy has no minimum: short waves raise it in one field and lower it in another. Check the "
            "signs of the terms with derivatives."
        )
    return signs.pop() if signs else 1.0


def _judge(descent: Descent, space: Space, start: Point, tolerance: float) -> None:
    """Refuse an end that is no minimum of the equations' energy, and warn of one that is doubtful."""
    end = descent.point
    if descent.run_away:
        raise RunError(
            f"The energy has no minimum: it has fallen to {end.energy:.3g}, and the state grows without "
            "bound. Fix an integral that limits its size, as with fixed={'mass': 1}, or check the signs in "
            "the energy."
        )
    is_zero = space.norm(end.unknowns) < 1e-6 * descent.size
    roughness = 0.0 if is_zero else _roughness(space, end.unknowns, 1e-3 * space.norm(start.unknowns))
    finer = "Use more cells" if space.grid.space.is_fourier else "Use more cells, or space=Gauss(3)"
    if roughness > space.too_rough:
        raise RunError(
            f"No minimum was found that the grid resolves: the state has narrowed to the spacing of the "
            f"points, at the energy {end.energy:.6g}. {finer}. If the energy then falls further, the state "
            "collapses and there is no minimum: lower the fixed mass or the attraction, or start from a "
            "wider state."
        )
    accepted = max(tolerance, _CONVERGED * descent.typical_force, 1e3 * descent.round_off)
    if not descent.residual <= max(accepted, _STALLED * descent.typical_force):
        raise RunError(
            f"The search for a ground state did not converge: after {descent.iterations:,} iterations the "
            f"residual is {descent.residual:.2g}, at the energy {end.energy:.10g}. Start from data that are "
            "closer to the state, smooth any corner in the energy, or accept a larger `tolerance`."
        )
    if descent.residual > accepted:
        warn(
            DataWarning,
            f"The search for a ground state stalled at the residual {descent.residual:.2g}. The energy may "
            "be almost flat in some direction, as for the place of a kink far from both ends. Start from "
            "data that are closer to the state, or accept a larger `tolerance`.",
        )
    if roughness > space.rough:
        message = f"The grid barely resolves the ground state. {finer}, and see how far the energy changes."
        warn(GridWarning, message)
    if end.multipliers.size and _at_edge(space, start) < _LOCALISED and _at_edge(space, end) > _SPREAD:
        warn(
            GridWarning,
            "The state has spread to the edge of the box, so it is a minimum of this box only, and there may "
            "be no localised one. Use a larger box, a trap, or a stronger attraction. If it is meant to fill "
            "the box, start from data that do.",
        )


def _roughness(space: Space, unknowns: NDArray, negligible: float) -> float:
    """Return the roughness of the roughest field. A large and smooth one would hide it in their sum."""
    roughest = space.roughness(unknowns)
    if len(space.groups) == 1 or not isinstance(space, FourierSpace):
        return roughest
    values = {a: space.sample(unknowns, a) for a in space.components}
    for group in space.groups:
        alone = space.unknowns({a: value * (a in group) for a, value in values.items()})
        if space.norm(alone) >= negligible:
            roughest = max(roughest, space.roughness(alone))
    return roughest


def _at_edge(space: Space, point: Point) -> float:
    """Return the largest modulus of a state on the open faces of the box, relative to its peak."""
    modulus = np.sqrt(sum(space.sample(point.unknowns, a) ** 2 for a in space.components))
    on_faces = [modulus.take(index, direction).max() for direction, index in space.open_faces()]
    return float(max(on_faces, default=0) / (modulus.max() or 1))


def _add_numbers(result: xr.Dataset, point: Point, names: list[str], residual: float) -> None:
    """Give the result its energy, its multipliers and its residual."""

    def add(name: str, dims: tuple[str, ...], values: Any, meaning: str) -> None:
        result[name] = (dims, values, {"long_name": meaning, "role": "property"})

    add("energy", (), point.energy, "the least energy")
    if "mass" in names or len(names) == 1:
        place = names.index("mass") if "mass" in names else 0
        add("chemical_potential", (), point.multipliers[place], f"the multiplier of {names[place]}")
    elif names:
        add("chemical_potential", ("fixed",), point.multipliers, "the multiplier of each fixed integral")
    else:
        add("chemical_potential", (), 0.0, "0, since nothing is fixed")
    if names:
        result.coords["fixed"] = names
        add("multipliers", ("fixed",), point.multipliers, "the slope of the energy by each fixed value")
    add("residual", (), residual, "the L2 norm of the variation of the energy, less the multipliers' terms")
