"""From a Structure and its schemes to the text of a solver, and from the text to steppers."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import jinja2
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen._version import __version__
from msgen.algebra.means import VOLUME
from msgen.algebra.operators import sparing_limits
from msgen.codegen import cache
from msgen.codegen.action_fields import conversion_context
from msgen.codegen.bundle import bundle
from msgen.codegen.exponential import ExponentialPlan
from msgen.codegen.fourier import FourierPlan
from msgen.codegen.gauss import GaussPlan
from msgen.codegen.ordinary import (
    OrdinaryCollocationPlan,
    OrdinaryExponentialPlan,
    OrdinarySplitPlan,
    barriers,
)
from msgen.codegen.plan import Plan
from msgen.codegen.printer import LIBRARY, VECTORISED, Printer, identifiers
from msgen.codegen.profiles import Profiles
from msgen.codegen.split import SplitPlan
from msgen.errors import InputError
from msgen.kernels.spectral.space import FourierSpace
from msgen.kernels.system import STRICTNESS
from msgen.resources import TEMPLATES
from msgen.schemes.analysis.equations import carried
from msgen.schemes.choice import broken_conditions
from msgen.schemes.exponential.scheme import Exponential
from msgen.schemes.fourier.galerkin import padding_of
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.no_space import NoSpace
from msgen.schemes.scheme import SpaceScheme, TimeScheme
from msgen.schemes.split.scheme import Split
from msgen.schemes.tableau import Tableau
from msgen.schemes.time_step import TimeStages, time_stages
from msgen.schemes.white import WhiteCorrection
from msgen.symbolic.naming import shown_name
from msgen.symbolic.structure import Structure

# The plan for each pair of a scheme in space and a scheme in time.
PLANS: dict[tuple[type, type], Callable[[Structure, Any, TimeStages], Plan]] = {
    (Tableau, Tableau): GaussPlan,
    (Fourier, Tableau): FourierPlan,
    (Fourier, Split): SplitPlan,
    (Fourier, Exponential): ExponentialPlan,
    (NoSpace, Tableau): OrdinaryCollocationPlan,
    (NoSpace, Split): OrdinarySplitPlan,
    (NoSpace, Exponential): OrdinaryExponentialPlan,
}


class Kernel:
    """A generated solver: its text, and what must be checked before that text is run.

    The schemes have passed the checks of schemes/choice.py. `noise` is the tableau of the dW terms, if they
    have one of their own.

    The pivots of its linear solves are fixed in the text. A parameter is *sensitive* if some value of it may
    zero a pivot or change the rank of M. Values that zero a pivot get a *variant*, which is another Kernel
    with those values written into its equations.
    """

    def __init__(
        self, structure: Structure, space: SpaceScheme, time: TimeScheme, noise: Tableau | None
    ) -> None:
        self.structure = structure
        self.space = space
        self.time = time
        self.noise = noise
        self.name = identifiers([structure.name], "solver")[0]
        self.stages = time_stages(time.stage_tableau, noise or time.stage_tableau)
        self.plan = _make_plan(structure, space, time, self.stages)

        printer = Printer(structure)
        self.source = self._render(printer)
        self.tables = printer.tables
        self.symbols = printer.symbols
        self._variants: dict[tuple[float, ...], Kernel] = {}
        self._checked: set[Any] = set()

    @cached_property
    def batch(self) -> int:
        """The most members that one stepper takes."""
        return int(self.module.BATCH)

    @property
    def module(self) -> ModuleType:
        """The text, run as a Python module."""
        return cache.load(self.source)

    @property
    def stepper_class(self) -> Any:
        """The generated stepper whose arguments and states have the components of `structure`."""
        # A text that has an `OwnStepper` keeps the name `Stepper` for one in the action's components.
        return getattr(self.module, "OwnStepper", self.module.Stepper)

    @property
    def schemes(self) -> str:
        """The schemes in space and in time, as `generate` takes them."""
        time = f"time={self.time!r}"
        return f"space={self.space!r}, {time}" if self.structure.coords else time

    @property
    def is_symplectic(self) -> bool:
        return not broken_conditions(self.space, self.time, self.noise)

    @cached_property
    def in_action_fields(self) -> "Kernel":
        """The same schemes for the multisymplectic form, if this kernel steps another."""
        action = self.structure.multisymplectic
        return self if action is None else self._for_structure(action)

    def working_bytes(self, shape: Sequence[int]) -> int:
        """Return about how much memory a stepper takes on a grid of this shape."""
        if self.space.dealias:
            box = FourierSpace(shape, [(0, 1)] * len(shape))
            shape = padding_of(self.structure).shape(box)
        return 8 * self.batch * self.plan.doubles_per_lane(shape)

    def for_parameters(self, values: Sequence[float]) -> "Kernel":
        """Return this kernel, or one generated for the values if they zero a pivot or change a rank."""
        key = self._sensitive_values(values)
        if key not in self._variants:
            self._variants[key] = self._variant(self._by_symbol(values))
        variant = self._variants[key]
        if variant._sensitive <= self._sensitive:
            return variant
        return variant.for_parameters(values)  # its pivots rest on further parameters

    def stepper(self, members: int, inputs: StepperInputs, strictness: float = 1, **options: Any) -> Any:
        """Return a stepper for up to `batch` members. The options are `tolerance`, `threads` and `alone`.

        `strictness` divides the errors that a step's own substeps may have.
        """
        if inputs.dimension:
            stepper = self._stepper_on_grid(members, inputs, options)
        else:
            stepper = self._ordinary_stepper(members, inputs, options.get("tolerance"))
        stepper.work.settings[STRICTNESS] = strictness
        return stepper

    def _stepper_on_grid(self, members: int, inputs: StepperInputs, options: dict[str, Any]) -> Any:
        self._check_step(inputs)
        self.plan.check_inputs(inputs)
        inputs = self._white.as_stepped(inputs)
        options |= self.plan.stepper_options(inputs)
        options["tables"] = self.tables.functions(inputs.parameters)
        if self.space.is_fourier:
            options["symbols"] = self.symbols.functions()
        return self.stepper_class(members=members, **inputs.keywords(), **options)

    def check_symbols(self, inputs: StepperInputs, parameters: Sequence[Any]) -> None:
        """Refuse a sweep in which a multiplier has no value. Each parameter is a number or an array."""
        is_sweep = any(np.ndim(value) for value in parameters)
        if not (is_sweep and any(self.symbols.functions())):
            return
        wavevectors = inputs.fourier_space().k.reshape(inputs.dimension, -1)
        rows = np.column_stack(np.broadcast_arrays(*parameters))
        self.symbols.check(wavevectors, np.unique(rows, axis=0))

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        """Return the reasons to distrust a run, as `Plan.doubts` describes them."""
        of_white_noise = self._white.doubts(inputs, steps) if final is None else []
        return [*self.plan.doubts(inputs, steps, final), *of_white_noise]

    @cached_property
    def _white(self) -> WhiteCorrection:
        return WhiteCorrection(self.structure, self.space, self.time, self.noise, self.plan.static)

    def _ordinary_stepper(self, members: int, inputs: StepperInputs, tolerance: float | None) -> Any:
        """Return the stepper of a model without space, which takes nothing about a grid."""
        tables = self.tables.functions(inputs.parameters)
        arguments = (inputs.initial, inputs.dt, inputs.parameters, members, tolerance)
        return self.stepper_class(*arguments, t_start=inputs.t_start, tables=tables)

    def _for_structure(self, structure: Structure) -> "Kernel":
        return Kernel(structure, self.space, self.time, self.noise)

    def _variant(self, parameters: dict[sp.Symbol, float]) -> "Kernel":
        """Return this kernel if its pivots hold at these values, and otherwise one generated for them."""
        _check_rank_of_M(self.structure, parameters)
        # The other parameters stay arguments, since the variant serves all their values.
        fixed = {symbol: value for symbol, value in parameters.items() if symbol in self._sensitive}
        if not fixed or self.plan.suits(parameters):
            return self
        return self._for_structure(_specialise(self.structure, fixed))

    def _check_step(self, inputs: StepperInputs) -> None:
        """Refuse a grid or a boundary on which there is no step. Each case is examined only once."""
        ends = None
        if inputs.dirichlet is not None:
            ends = tuple(condition[:2] for condition in inputs.dirichlet)
        for values in inputs.parameter_rows.tolist():
            case = (inputs.shape, self._sensitive_values(values), ends)
            if case not in self._checked:
                self.plan.check(inputs.shape, self._by_symbol(values), inputs.dirichlet)
                self._checked.add(case)

    @cached_property
    def _sensitive(self) -> set[sp.Symbol]:
        """The parameters that can change a rank or a pivot. A sweep over the others is checked once."""
        if self.plan.sensitive is None:
            return {parameter.symbol for parameter in self.structure.parameters}
        return self.plan.sensitive | self.structure.M.free_symbols

    def _sensitive_values(self, values: Sequence[float]) -> tuple[float, ...]:
        return tuple(value for symbol, value in self._by_symbol(values).items() if symbol in self._sensitive)

    def _by_symbol(self, values: Sequence[float]) -> dict[sp.Symbol, float]:
        symbols = [parameter.symbol for parameter in self.structure.parameters]
        return dict(zip(symbols, values, strict=True))

    def _render(self, printer: Printer) -> str:
        """Fill the templates, and join them with the modules of kernels/ that they import."""
        structure = self.structure
        profiles = Profiles(structure)
        # The plan comes first, since printing its functions collects the profiles, tables and symbols.
        context = self.plan.context(printer, profiles)
        context["profiles"] = printer.body(common=True, profile=profiles.found)
        has_spectrum = self.space.is_fourier and structure.jet.dimension > 0
        context["conversion"] = conversion_context(structure, printer) if has_spectrum else None
        poles = barriers(structure)
        context["barriers"] = printer.body(values=poles) if poles else None
        context["carried"] = printer.body(mu=list(carried(structure) * sp.Matrix(structure.jet.z)))

        time = repr(self.time)
        if self.noise is not None:
            time += f", with {self.noise!r} for the noise"
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(TEMPLATES),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        source = environment.get_template("solver.py.j2").render(
            context,
            template=self.plan.template,
            version=__version__,
            name=self.name,
            space=repr(self.space),
            time=time,
            components=printer.components,
            parameters=printer.parameters,
            defaults=[float(p.default) if p.summand is None else None for p in structure.parameters],
            delta=next((i for i, p in enumerate(structure.parameters) if p.summand == 1), None),
            volume=next((i for i, p in enumerate(structure.parameters) if p.symbol == VOLUME), None),
            evolving=list(structure.evolving),
            correlated=[noise.modes is not None for noise in structure.noises],
            views=_views(structure),
            dimension=structure.jet.dimension,
            time_nodes=self.stages.nodes.tolist(),
            area=self.time.area,
            padding=padding_of(structure) if self.space.dealias else None,
            tables=printer.tables.kinds(),
            table_names=printer.tables.names(),
            symbol_names=printer.symbols.names(),
            profile_count=len(profiles.found),
            library=[(name, LIBRARY[name]) for name in sorted(printer.library - VECTORISED)],
            vectorised=sorted(printer.library & VECTORISED),
        )
        return bundle(source)


def _views(structure: Structure) -> dict[str, Any]:
    """Return what a solver must know of the noises that share their Brownian motions."""
    noises = dict(enumerate(structure.noises))
    return {
        "names": [str(noise.differential) for noise in structure.noises],
        "of": {k: noise.view_of for k, noise in noises.items() if noise.view_of is not None},
        "idle": [k for k, noise in noises.items() if noise.part.is_empty],
        "filtered": [k for k, noise in noises.items() if noise.white and noise.filter is not None],
    }


def _make_plan(structure: Structure, space: SpaceScheme, time: TimeScheme, stages: TimeStages) -> Plan:
    """Return the plan that PLANS lists for these kinds of scheme."""
    for (in_space, in_time), plan in PLANS.items():
        if isinstance(space, in_space) and isinstance(time, in_time):
            return plan(structure, space, stages)
    raise InputError(f"There is no solver with {space!r} in space and {time!r} in time.")


def _check_rank_of_M(structure: Structure, parameters: dict[sp.Symbol, float]) -> None:
    """Refuse values of the parameters at which other fields would evolve."""
    M = structure.M.xreplace(parameters)
    if M == structure.M:
        return
    if M.has(sp.nan, sp.zoo, sp.oo) or M.rank() < len(structure.evolving):
        given = ", ".join(f"{p.name} = {parameters[p.symbol]:g}" for p in structure.parameters)
        raise InputError(
            f"At {given}, M loses rank, so other fields evolve. Write the value into the action and make a "
            "new Model."
        )


def _specialise(structure: Structure, parameters: dict[sp.Symbol, float]) -> Structure:
    """Return the structure with these values written into it as exact numbers."""
    expressions = list(structure.constraints)
    for part in structure.parts:
        expressions += [part.H, part.terms]
    rationals = {symbol: sp.Rational(value) for symbol, value in parameters.items()}
    exact = sparing_limits(rationals, sp.Tuple(*expressions))

    special = dataclasses.replace(
        structure,
        M=structure.M.xreplace(exact),
        drift=structure.drift.xreplace(exact),
        noises=tuple(dataclasses.replace(n, part=n.part.xreplace(exact)) for n in structure.noises),
        damping=None if structure.damping is None else structure.damping.xreplace(exact),
        constraints=tuple(constraint.xreplace(exact) for constraint in structure.constraints),
        null_vectors=tuple(vector.xreplace(exact) for vector in structure.null_vectors),
    )
    for a, constraint in zip(structure.auxiliary, structure.constraints, strict=True):
        if constraint != 0 and sp.expand(constraint.xreplace(exact)) == 0:
            name = shown_name(structure, a) or "a field"
            raise InputError(
                f"At these parameters the equation for {name} vanishes, which leaves it undetermined. Take "
                "the vanishing term out of the action and make a new Model."
            )
    return special
