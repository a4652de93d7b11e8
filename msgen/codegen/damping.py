"""The generated text that describes a model's uniform linear damping to a collocation method."""

from textwrap import indent

from msgen.codegen.printer import Printer, literal
from msgen.schemes.damping import is_pure
from msgen.schemes.time import TimeStages
from msgen.symbolic.structure import Structure

_SOURCE = '''\
from msgen.kernels.damping import Damping


def damping_rate(at):
    """γ: the 2-form decays as exp(−2γt)."""
{rate}


DAMPING = Damping(
    rate=damping_rate,
    pure={pure},
{a},
{b},
)'''


def damping_source(structure: Structure, stages: TimeStages, printer: Printer) -> str:
    if structure.damping is None or structure.damping == 0:
        return "DAMPING = None"
    a, b = (indent(f"{name}={literal(getattr(stages.tableau, name).tolist())}", "    ") for name in "ab")
    return _SOURCE.format(rate=printer.body(rate=structure.damping), pure=is_pure(structure), a=a, b=b)
