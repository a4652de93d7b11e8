"""From a Structure and a scheme to the text of a solver, and from the text to steppers."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import jinja2
import sympy as sp

from msgen._version import __version__
from msgen.codegen import cache
from msgen.codegen.bundle import bundle
from msgen.codegen.fourier import FourierPlan
from msgen.codegen.gauss import GaussPlan
from msgen.codegen.printer import LIBRARY, Printer, identifiers
from msgen.codegen.profiles import Profiles
from msgen.errors import InputError
from msgen.resources import TEMPLATES
from msgen.schemes.equations import carried
from msgen.schemes.tableau import MAX_STAGES, Fourier, Tableau, broken_conditions
from msgen.schemes.time import time_stages
from msgen.symbolic.structure import Structure


def build_kernel(
    structure: Structure,
    space: Tableau | Fourier,
    time: Tableau,
    noise: Tableau | None = None,
    allow_nonsymplectic: bool = False,
) -> "Kernel":
    noise = time if noise is None else noise
    for argument, scheme in {"space": space, "time": time, "noise": noise}.items():
        if not isinstance(scheme, Tableau | Fourier if argument == "space" else Tableau):
            choices = "Gauss(s), Fourier()" if argument == "space" else "Gauss(s)"
            raise InputError(f"`{argument}` must be {choices} or a Tableau(a, b), but got {scheme!r}.")
        if isinstance(scheme, Tableau) and scheme.stages > MAX_STAGES:
            raise InputError(
                f"`{argument}` has {scheme.stages} stages, and the limit is {MAX_STAGES}. Use fewer."
            )
    if noise.stages != time.stages:
        raise InputError(
            f"`noise` has {noise.stages} stages and `time` has {time.stages}. They must have as many."
        )
    if (broken := broken_conditions(space, time, noise)) and not allow_nonsymplectic:
        raise InputError(
            f"The scheme is not symplectic: it fails {' and '.join(broken)}. Use Gauss(s), or pass "
            "allow_nonsymplectic=True to run it without the discrete conservation laws."
        )
    return Kernel(structure, space, time, noise)


class Kernel:
    """A generated solver: its text, and what must be checked before that text is run."""

    def __init__(self, structure: Structure, space: Tableau | Fourier, time: Tableau, noise: Tableau) -> None:
        self.structure, self.space, self.time, self.noise = structure, space, time, noise
        self.name = identifiers([structure.name], "solver")[0]
        self.stages = time_stages(time, noise)
        self.plan = (
            GaussPlan(structure, space, self.stages)
            if isinstance(space, Tableau)
            else FourierPlan(structure, self.stages)
        )
        self.source = self._render()
        self._variants: dict[tuple[float, ...], Kernel] = {}
        self._checked: set[Any] = set()

    @cached_property
    def batch(self) -> int:
        return int(self.module.BATCH)

    @property
    def module(self) -> ModuleType:
        return cache.load(self.source)

    def working_bytes(self, shape: Sequence[int]) -> int:
        return 8 * self.batch * self.plan.doubles_per_lane(shape)

    def for_parameters(self, values: Sequence[float]) -> "Kernel":
        """This kernel, or one generated for the values if they make a pivot vanish or change a rank."""
        key = tuple(values)
        if key not in self._variants:
            parameters = self._by_symbol(values)
            mass = self.structure.M.xreplace(parameters)
            if mass.has(sp.nan, sp.zoo, sp.oo) or mass.rank() < len(self.structure.evolving):
                given = ", ".join(f"{p.name} = {parameters[p.symbol]:g}" for p in self.structure.parameters)
                raise InputError(
                    f"At {given}, M loses rank, so other fields evolve. Write the value into the action and "
                    "make a new Model."
                )
            self._variants[key] = self
            if parameters and not self.plan.suits(parameters):
                self._variants[key] = Kernel(
                    _specialise(self.structure, parameters), self.space, self.time, self.noise
                )
        return self._variants[key]

    def stepper(
        self, members: int, tolerance: float | None = None, threads: int = 1, **arguments: Any
    ) -> Any:
        shape, dirichlet = arguments["initial"].shape[1:], arguments.get("dirichlet")
        key = (shape, tuple(arguments["parameters"]), dirichlet and tuple(entry[:2] for entry in dirichlet))
        if key not in self._checked:
            self.plan.check(shape, self._by_symbol(arguments["parameters"]), dirichlet)
            self._checked.add(key)
        return self.module.Stepper(members=members, tolerance=tolerance, threads=threads, **arguments)

    def _by_symbol(self, values: Sequence[float]) -> dict[sp.Symbol, float]:
        return {
            parameter.symbol: value
            for parameter, value in zip(self.structure.parameters, values, strict=True)
        }

    def _render(self) -> str:
        structure = self.structure
        printer, profiles = Printer(structure), Profiles(structure)
        context = self.plan.context(printer, profiles)
        context |= {
            "profiles": printer.body(common=True, profile=profiles.found),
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
            profile_count=len(profiles.found),
            library=[(name, LIBRARY[name]) for name in sorted(printer.library)],
        )
        return bundle(source)


def _specialise(structure: Structure, parameters: dict[sp.Symbol, float]) -> Structure:
    exact = {symbol: sp.Rational(value) for symbol, value in parameters.items()}
    special = dataclasses.replace(
        structure,
        M=structure.M.xreplace(exact),
        drift=structure.drift.xreplace(exact),
        noises=tuple(dataclasses.replace(n, part=n.part.xreplace(exact)) for n in structure.noises),
        null_vectors=tuple(vector.xreplace(exact) for vector in structure.null_vectors),
    )
    for a, constraint in zip(structure.auxiliary, structure.constraints, strict=True):
        if constraint != 0 and sp.expand(constraint.xreplace(exact)) == 0:
            raise InputError(
                f"At these parameters the equation for {structure.names[a]} vanishes, which leaves it "
                "undetermined. Take the vanishing term out of the action and make a new Model."
            )
    return special
