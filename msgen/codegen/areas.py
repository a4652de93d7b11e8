"""The generated text that tells a collocation method which noises must do without their areas."""

from textwrap import indent

from msgen.codegen.printer import Printer, literal
from msgen.schemes.analysis.brackets import commuting_flows
from msgen.schemes.time_step import TimeStages
from msgen.symbolic.structure import Structure

_SOURCE = '''\
from msgen.kernels.areas import CommutingFlows


def conditions_to_commute(at):
    """For each flow, what is left of its Lie brackets with the drift and with the other noises."""
{conditions}


COMMUTING = CommutingFlows(
{flows},
    conditions=conditions_to_commute,
)'''


def commuting_source(structure: Structure, stages: TimeStages, printer: Printer) -> str:
    """Return the text that defines COMMUTING."""
    commuting = commuting_flows(structure) if stages.tableau.area else {}
    if not commuting:
        return "COMMUTING = None"
    flows = [(flow.noise, None if flow.modes is None else list(flow.modes)) for flow in commuting]
    return _SOURCE.format(
        flows=indent(f"flows={literal(flows)}", "    "),
        conditions=printer.body(conditions=list(commuting.values())),
    )
