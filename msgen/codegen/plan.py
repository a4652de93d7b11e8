"""What a Kernel asks of the pair of a space scheme and a time scheme."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import sympy as sp
from numpy.typing import NDArray

from msgen.codegen.printer import Printer
from msgen.codegen.profiles import Profiles
from msgen.schemes.inputs import StepperInputs


class Plan(ABC):
    """Each plan is made from a Structure, the scheme in space and the TimeStages. See PLANS in kernel.py."""

    template: str  # the file that solver.py.j2 includes, and that defines Stepper
    sensitive: set[sp.Symbol] | None = None  # the parameters that `suits` and `check` look at, if not all
    static: Sequence[int] = ()  # the directions whose highest mode a step leaves out

    @abstractmethod
    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        """Return the variables of the template."""

    @abstractmethod
    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        """Return about how many numbers a stepper holds for one member, on a grid of this shape."""

    @abstractmethod
    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Tell whether the generated text is valid at these values."""

    @abstractmethod
    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        """Refuse a grid or a boundary on which there is no step. The answer is remembered."""

    def check_inputs(self, inputs: StepperInputs) -> None:  # noqa: B027
        """Refuse any other input of a stepper."""

    def stepper_options(self, inputs: StepperInputs) -> dict[str, Any]:
        """Return the further arguments of a stepper that follow from these."""
        return {}

    def doubts(self, inputs: StepperInputs, steps: int, final: NDArray | None = None) -> list[str]:
        """Return the reasons to distrust a run of so many steps from these inputs, each as a Notice.

        They are those at its start, or those at its end if the members' `final` states are given.
        """
        return []
