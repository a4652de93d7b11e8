"""How the members of a run differ, apart from their paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.inputs.functions import takes_rng
from msgen.runtime.inputs.sample import members_first, members_in, spread_in_space
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem
from msgen.symbolic.structure import Structure


@dataclass(frozen=True, eq=False)
class MemberInputs:
    """The inputs that differ from member to member. It is false if there are none."""

    count: int | None  # the entries in the arrays of parameters and of initial data, if there are any
    swept: dict[str, NDArray]  # the parameters that were given as arrays, by name
    random: bool  # whether some initial data take a generator

    def __bool__(self) -> bool:
        return self.count is not None or self.random


def member_inputs(structure: Structure, space: Any, problem: Problem) -> MemberInputs:
    """Return how the members of a problem differ, without making any array of the grid's size."""
    scope = Scope(structure, problem)
    names = {p.symbol: p.name for p in structure.parameters}
    swept = {
        names.get(scope.parameter(key), str(key)): values  # type: ignore[arg-type]
        for key, values in problem.parameters.items()
        if np.ndim(values) == 1
    }
    counts = {f"the parameter {name}": len(values) for name, values in swept.items()}
    for key, value in problem.initial.items():
        what = f"initial value of {getattr(key, 'name', key)}"
        value = spread_in_space(scope, key, value, [1] * structure.jet.dimension)
        count = members_in(members_first(scope, f"The {what}", value), structure.jet.dimension)
        if count == 0:
            raise InputError(f"The {what} is an empty array. Give a row for each member.")
        if count is not None:
            counts[f"the {what}"] = count
    # As in NumPy, a single row of initial data serves for all.
    if len({count for what, count in counts.items() if count > 1 or what.startswith("the parameter")}) > 1:
        listed = ", ".join(f"{what} has {count}" for what, count in counts.items())
        raise InputError(
            f"The arrays disagree about the number of members: {listed}. {_remedy(problem, swept)}"
        )
    return MemberInputs(
        max(counts.values(), default=None), swept, any(map(takes_rng, problem.initial.values()))
    )


def _remedy(problem: Problem, swept: dict[str, NDArray]) -> str:
    """Return what to do about arrays of different lengths. A saved field knows its members' parameters."""
    for value in problem.initial.values():
        names = [name for name in swept if name in getattr(value, "coords", ())]
        if names:
            entries = ", ".join(f'"{name}": end["{name}"]' for name in names)
            return (
                f"To continue a sweep, give each member its own value, with parameters={{{entries}}}, where "
                "end holds the initial data. Leave out repeats and shared_paths."
            )
    return "Give each as many."
