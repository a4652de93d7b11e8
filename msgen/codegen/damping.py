"""The generated text that describes a model's uniform linear damping to a collocation method."""

from textwrap import indent

from msgen.codegen.printer import Printer, literal
from msgen.schemes.analysis.damping import uniform_damping
from msgen.schemes.fourier.variances import keeps_variances
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure

_SOURCE = '''\
from msgen.kernels.damping import Damping


def damping_rate(at):
    """γ: the 2-form decays as exp(−2γt)."""
{rate}


def non_damping_terms(at):
    """The strengths of the sources, and of what sets friction apart from −γz."""
{non_damping_terms}


def white_noise_strengths(at):
    """Where any of these is not 0, the step does without the integrating factor."""
{white_noise}


DAMPING = Damping(
    rate=damping_rate,
    non_damping_terms=non_damping_terms,
    white_noise=white_noise_strengths,
{a},
{b},
)'''


def damping_source(structure: Structure, stages: TimeStages, printer: Printer) -> str:
    """Return the text that defines DAMPING."""
    damping = uniform_damping(structure)
    if damping is None:
        return "DAMPING = None"
    return _SOURCE.format(
        rate=printer.body(rate=damping.rate),
        non_damping_terms=printer.body(strengths=damping.non_damping_terms),
        white_noise=printer.body(strengths=damping.white_noise if keeps_variances(stages) else []),
        a=indent(f"a={literal(stages.tableau.a.tolist())}", "    "),
        b=indent(f"b={literal(stages.tableau.b.tolist())}", "    "),
    )
