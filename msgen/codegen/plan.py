"""What a Kernel asks of the pair of a space scheme and a time scheme."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from numpy.typing import NDArray

from msgen.codegen.printer import Printer
from msgen.codegen.profiles import Profiles


class Plan(ABC):
    template: str  # which solver.py.j2 includes, and which defines Stepper
    sensitive: set[sp.Symbol] | None = None  # the parameters that `suits` and `check` look at, if not all

    @abstractmethod
    def context(self, printer: Printer, profiles: Profiles) -> dict[str, Any]:
        """What the template needs."""

    @abstractmethod
    def doubles_per_lane(self, shape: Sequence[int]) -> int:
        """About how much memory a stepper takes."""

    @abstractmethod
    def suits(self, parameters: dict[sp.Symbol, float]) -> bool:
        """Whether the generated text is valid at these values."""

    @abstractmethod
    def check(self, shape: Sequence[int], parameters: dict[sp.Symbol, float], dirichlet: Any) -> None:
        """Refuse a grid or a boundary on which there is no step. The answer is remembered."""

    def check_arguments(self, arguments: Mapping[str, Any]) -> None:  # noqa: B027
        """Refuse any other argument of a stepper."""

    def stepper_options(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the further arguments of a stepper that follow from these."""
        return {}

    def doubts(self, arguments: Mapping[str, Any], steps: int, final: NDArray | None = None) -> list[str]:
        """Reasons to distrust a run of so many steps from these arguments of a stepper.

        Those at its start, or if the members' `final` states are given, those at its end.
        """
        return []
