"""From a Structure and a scheme to the text of a solver, and from the text to steppers."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import jinja2
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen._version import __version__
from msgen.algebra.operators import sparing_limits
from msgen.codegen import cache
from msgen.codegen.action_fields import conversion_context
from msgen.codegen.bundle import bundle
from msgen.codegen.fourier import FourierPlan
from msgen.codegen.gauss import GaussPlan
from msgen.codegen.plan import Plan
from msgen.codegen.printer import LIBRARY, VECTORISED, Printer, identifiers
from msgen.codegen.profiles import Profiles
from msgen.codegen.split import SplitPlan
from msgen.errors import InputError
from msgen.kernels.spectral.space import FourierSpace
from msgen.resources import TEMPLATES
from msgen.schemes.analysis.equations import carried
from msgen.schemes.tableau import Fourier, Gauss, Split, Tableau, check_schemes
from msgen.schemes.time import time_stages
from msgen.symbolic.structure import Structure


def build_kernel(
    structure: Structure,
    space: Tableau | Fourier,
    time: Tableau | Split,
    noise: Tableau | None = None,
    allow_nonsymplectic: bool = False,
) -> "Kernel":
    check_schemes(space, time, noise, allow_nonsymplectic)
    return Kernel(structure, space, time, noise or time)


class Kernel:
    """A generated solver: its text, and what must be checked before that text is run."""

    def __init__(self, structure: Structure, space: Tableau | Fourier, time: Any, noise: Any) -> None:
        """The schemes have passed check_schemes. Without a tableau of its own, `noise` is `time`."""
        self.structure, self.space, self.time, self.noise = structure, space, time, noise
        self.name = identifiers([structure.name], "solver")[0]
        self.plan: Plan
        # A split step takes its pointwise flows at the Gauss points.
        tableaux = [Gauss(1 + time.area)] * 2 if isinstance(time, Split) else [time, noise]
        self.stages = time_stages(*tableaux)
        if isinstance(time, Split):
            self.plan = SplitPlan(structure, self.stages.nodes.tolist())
        elif isinstance(space, Tableau):
            self.plan = GaussPlan(structure, space, self.stages)
        else:
            self.plan = FourierPlan(structure, self.stages)
        self.source = self._render()
        self._variants: dict[tuple[float, ...], Kernel] = {}
        self._checked: set[Any] = set()

    @cached_property
    def batch(self) -> int:
        return int(self.module.BATCH)

    @property
    def module(self) -> ModuleType:
        return cache.load(self.source)

    @property
    def stepper_class(self) -> Any:
        """The generated stepper whose arguments and states have the components of `structure`."""
        return getattr(self.module, "OwnStepper", self.module.Stepper)

    @cached_property
    def in_action_fields(self) -> "Kernel":
        """The same schemes for the multisymplectic form, if this kernel steps another."""
        action = self.structure.multisymplectic
        return self if action is None else Kernel(action, self.space, self.time, self.noise)

    def working_bytes(self, shape: Sequence[int]) -> int:
        return 8 * self.batch * self.plan.doubles_per_lane(shape)

    def for_parameters(self, values: Sequence[float]) -> "Kernel":
        """This kernel, or one generated for the values if they make a pivot vanish or change a rank."""
        key = self._key(values)
        if key not in self._variants:
            parameters = self._by_symbol(values)
            mass = self.structure.M.xreplace(parameters)
            if mass != self.structure.M and (
                mass.has(sp.nan, sp.zoo, sp.oo) or mass.rank() < len(self.structure.evolving)
            ):
                given = ", ".join(f"{p.name} = {parameters[p.symbol]:g}" for p in self.structure.parameters)
                raise InputError(
                    f"At {given}, M loses rank, so other fields evolve. Write the value into the action and "
                    "make a new Model."
                )
            suited = not key or self.plan.suits(parameters)
            # The other parameters stay arguments, since the variant serves all their values.
            fixed = {symbol: value for symbol, value in parameters.items() if symbol in self._sensitive}
            schemes = self.space, self.time, self.noise
            self._variants[key] = self if suited else Kernel(_specialise(self.structure, fixed), *schemes)
        variant = self._variants[key]
        return variant if variant._sensitive <= self._sensitive else variant.for_parameters(values)

    def stepper(self, members: int, **arguments: Any) -> Any:
        """`initial` and `parameters` may have a first axis of members."""
        shape = np.shape(arguments["initial"])[-self.structure.jet.dimension :]
        dirichlet = arguments.get("dirichlet")
        for values in np.atleast_2d(arguments["parameters"]).tolist():
            key = (
                shape,
                self._key(values),
                None if dirichlet is None else tuple(entry[:2] for entry in dirichlet),
            )
            if key not in self._checked:
                self.plan.check(shape, self._by_symbol(values), dirichlet)
                self._checked.add(key)
        self.plan.check_arguments(arguments)
        arguments |= self.plan.stepper_options(arguments)
        tables = self.tables.functions(arguments["parameters"])
        if isinstance(self.space, Fourier):
            arguments["symbols"] = self.symbols.functions()
        return self.stepper_class(members=members, tables=tables, **arguments)

    def check_symbols(self, arguments: Mapping[str, Any], parameters: Sequence[Any]) -> None:
        """Refuse a sweep in which a multiplier has no value. Each parameter is a number or an array."""
        if not any(self.symbols.functions()) or not any(map(np.ndim, parameters)):
            return
        shape = np.shape(arguments["initial"])[-self.structure.jet.dimension :]
        walls = arguments.get("walls")
        walled = None if walls is None else np.any(walls[0], axis=1).tolist()
        k = FourierSpace(shape, arguments["domain"], walled=walled).k
        rows = np.unique(np.column_stack(np.broadcast_arrays(*parameters)), axis=0)
        self.symbols.check(k.reshape(len(k), -1), rows)

    def doubts(self, arguments: Mapping[str, Any], steps: int, final: NDArray | None = None) -> list[str]:
        return self.plan.doubts(arguments, steps, final)

    def _key(self, values: Sequence[float]) -> tuple[float, ...]:
        """The values that can change a rank or a pivot. A sweep over the others is checked once."""
        return tuple(value for symbol, value in self._by_symbol(values).items() if symbol in self._sensitive)

    @cached_property
    def _sensitive(self) -> set[sp.Symbol]:
        if self.plan.sensitive is None:
            return {parameter.symbol for parameter in self.structure.parameters}
        return self.plan.sensitive | self.structure.M.free_symbols

    def _by_symbol(self, values: Sequence[float]) -> dict[sp.Symbol, float]:
        return {
            parameter.symbol: value
            for parameter, value in zip(self.structure.parameters, values, strict=True)
        }

    def _render(self) -> str:
        structure = self.structure
        printer, profiles = Printer(structure), Profiles(structure)
        self.tables = printer.tables
        self.symbols = printer.symbols
        context = self.plan.context(printer, profiles)
        context |= {
            "profiles": printer.body(common=True, profile=profiles.found),
            "conversion": conversion_context(structure, printer),
            "carried": printer.body(mu=list(carried(structure) * sp.Matrix(structure.jet.z))),
        }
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
            time=repr(self.time) + f", with {self.noise!r} for the noise" * (self.noise != self.time),
            components=printer.components,
            parameters=printer.parameters,
            defaults=[float(parameter.default) for parameter in structure.parameters],
            evolving=list(structure.evolving),
            correlated=[noise.modes is not None for noise in structure.noises],
            dimension=structure.jet.dimension,
            time_nodes=self.stages.nodes.tolist(),
            area=self.time.area,
            tables=self.tables.kinds(),
            table_names=self.tables.names(),
            symbol_names=self.symbols.names(),
            profile_count=len(profiles.found),
            library=[(name, LIBRARY[name]) for name in sorted(printer.library - VECTORISED)],
            vectorised=sorted(printer.library & VECTORISED),
        )
        return bundle(source)


def _specialise(structure: Structure, parameters: dict[sp.Symbol, float]) -> Structure:
    held = sp.Tuple(*structure.constraints, *(e for part in structure.parts for e in (part.H, part.terms)))
    exact = sparing_limits({symbol: sp.Rational(value) for symbol, value in parameters.items()}, held)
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
            raise InputError(
                f"At these parameters the equation for {structure.names[a]} vanishes, which leaves it "
                "undetermined. Take the vanishing term out of the action and make a new Model."
            )
    return special
