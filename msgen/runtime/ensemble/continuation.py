"""Members that go on from a selection of an earlier result, and so keep their numbers and their paths."""

from dataclasses import replace

from msgen.runtime.ensemble.history import members_under_seed
from msgen.runtime.ensemble.members import Ensemble
from msgen.runtime.problem import Problem


def continued(ensemble: Ensemble, problem: Problem) -> Ensemble:
    """Return the members with the numbers and the paths that they had in the run that made the initial data.

    That needs the same seed, and one earlier member for each member. A member that was selected twice is
    meant to branch, so then all are numbered afresh, as they are if the fields come from different members.
    """
    seed = ensemble.paths.seed
    if seed is None or ensemble.paths.given is not None:
        return ensemble
    selections = {members_under_seed(value, seed) for value in problem.initial.values()}
    fitting = [(labels, numbers) for labels, numbers in selections if len(labels) == len(ensemble)]
    if len(fitting) != 1:
        return ensemble
    labels, numbers = fitting[0]
    if len(set(labels)) < len(labels):
        return ensemble
    return replace(ensemble, labels=labels, numbers=numbers)
