"""The generated text that describes a model's uniform linear damping to a collocation method."""

from textwrap import indent

from msgen.codegen.printer import Printer, literal
from msgen.schemes.analysis.additive import white_strengths
from msgen.schemes.analysis.damping import opposition
from msgen.schemes.fourier.variances import keeps_variances
from msgen.schemes.time import TimeStages
from msgen.symbolic.structure import Structure

_SOURCE = '''\
from msgen.kernels.damping import Damping


def damping_rate(at):
    """γ: the 2-form decays as exp(−2γt)."""
{rate}


def damping_opposition(at):
    """The strengths of the sources, and of what sets friction apart from −γz."""
{opposition}


def white_noise_strengths(at):
    """Where any of these is not 0, the step does without the integrating factor."""
{white_noise}


DAMPING = Damping(
    rate=damping_rate,
    opposition=damping_opposition,
    white_noise=white_noise_strengths,
{a},
{b},
)'''


def damping_source(structure: Structure, stages: TimeStages, printer: Printer) -> str:
    if structure.damping is None or structure.damping == 0:
        return "DAMPING = None"
    a, b = (indent(f"{name}={literal(getattr(stages.tableau, name).tolist())}", "    ") for name in "ab")
    rate, strengths = printer.body(rate=structure.damping), printer.body(strengths=opposition(structure))
    white_noise = printer.body(strengths=white_strengths(structure) if keeps_variances(stages) else [])
    return _SOURCE.format(rate=rate, opposition=strengths, white_noise=white_noise, a=a, b=b)
