"""Each relation must notice a fault that is planted in msgen."""

from dataclasses import replace

import numpy as np
import pytest
from net import relations, soak
from net.cases import Case
from net.trial import Finding, Trial, require_close

import msgen

CASE = (
    "family=schrodinger scheme=split boundary=periodic dimension=1 force=damping noise=uniform "
    "calculus=ito table=none multiplier=none sweep=nonlinear saving=netcdf spelling=stratonovich "
    "names=plain start=formula clock=later paths=seed grid=odd threads=1 seed=1"
)
RUN = msgen.Solver.run


def case(changes=""):
    return Case.parse(f"{CASE} {changes}")


@pytest.fixture(scope="module")
def trial():
    """A trial whose first run was made before any fault was planted."""
    trial = Trial(case())
    relations.it_runs(trial)
    return trial


def every_member_gets_the_first_value(solver, problem, **options):
    parameters = {
        name: np.full_like(value, np.ravel(value)[0]) if np.ndim(value) else value
        for name, value in problem.parameters.items()
    }
    return RUN(solver, replace(problem, parameters=parameters), **options)


def replay_takes_the_first_path(solver, problem, replay, **options):
    return RUN(solver, problem, seed=replay.attrs["seed"], shared_paths=True, **options).isel(member=[-1])


def the_paths_start_again(solver, problem, **options):
    return RUN(solver, replace(problem, t_start=0, t_end=problem.t_end - problem.t_start), **options)


def a_file_gets_another_seed(solver, problem, **options):
    return RUN(solver, problem, **options | {"seed": 0})


def increments_are_a_percent_too_large(solver, problem, increments, **options):
    return RUN(solver, problem, increments=1.01 * increments, **options)


@pytest.mark.parametrize(
    ("relation", "fault"),
    [
        (relations.a_sweep_equals_its_single_runs, every_member_gets_the_first_value),
        (relations.a_member_does_not_depend_on_the_others, replay_takes_the_first_path),
        (relations.a_continued_run_equals_the_unbroken_one, the_paths_start_again),
        (relations.a_check_changes_nothing_and_finds_finite_errors, a_file_gets_another_seed),
        (relations.saving_changes_nothing, a_file_gets_another_seed),
        (relations.the_plain_solver_agrees, increments_are_a_percent_too_large),
    ],
)
def test_a_relation_holds_until_its_fault_is_planted(trial, monkeypatch, relation, fault):
    relation(trial)
    monkeypatch.setattr(msgen.Solver, "run", fault)
    with pytest.raises(Finding, match="difference"):
        relation(trial)


def test_a_wrong_mean_is_inconsistent(trial, monkeypatch):
    relations.the_result_is_consistent(trial)
    monkeypatch.setattr(trial, "result", trial.result.assign(size_mean=trial.result["size_mean"] * 1.000001))
    with pytest.raises(Finding, match="its mean"):
        relations.the_result_is_consistent(trial)


def test_a_forgotten_ito_correction_is_seen_by_the_other_spelling_and_by_the_plain_solver(monkeypatch):
    assert relations.findings(case()) == []
    from_equations = msgen.Model.from_equations
    monkeypatch.setattr(msgen.Model, "from_equations", lambda *arguments, ito: from_equations(*arguments))
    broken = [line.split(":")[0] for line in relations.findings(case())]
    assert broken == ["two_spellings_agree", "the_plain_solver_agrees"]


def test_a_name_that_changes_the_result_is_seen(trial, monkeypatch):
    def name_matters(solver, problem, **options):
        return RUN(solver, problem, **options | {"seed": len(solver.source)})

    monkeypatch.setattr(trial, "case", case("spelling=scaled names=awkward"))
    monkeypatch.setattr(msgen.Solver, "run", name_matters)
    with pytest.raises(Finding, match="difference"):
        relations.two_spellings_agree(trial)


def one_nan(trial):
    result = trial.result.copy(deep=True)
    result["psi"][0, -1, 0] = np.nan
    return result


def a_failed_member(trial):
    return trial.result.assign(status=trial.result["status"] + 1)


def a_refusal(trial):
    raise msgen.InputError("No.")


def a_traceback(trial):
    raise KeyError("profile")


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        (one_nan, "not finite"),
        (a_failed_member, "failed"),
        (a_refusal, "does not predict"),
        (a_traceback, "KeyError"),
    ],
)
def test_a_bad_outcome_is_a_finding(trial, monkeypatch, outcome, words):
    monkeypatch.setattr(msgen.Solver, "run", lambda *arguments, **options: outcome(trial))
    (line,) = relations.findings(case())
    assert words in line


def test_a_missing_refusal_is_a_finding(trial):
    with pytest.raises(Finding, match="it ran"):
        relations.it_is_refused(trial)


@pytest.mark.parametrize("found", [[0, np.nan], [0, 1e-8], [0]])
def test_nan_and_another_shape_agree_with_nothing(found):
    with pytest.raises(Finding):
        require_close("it", found, [0, 0])


def test_the_soak_counts_its_findings_and_prints_a_command_that_repeats_each(monkeypatch, capsys):
    tried = []

    def planted(case):
        tried.append(case)
        return ["planted"]

    monkeypatch.setattr(soak, "findings", planted)
    assert soak.main(["--minutes", "0", "--seed", "3"]) == 1
    printed = capsys.readouterr().out
    assert "Cases: 1. Findings: 1." in printed

    text = printed.split('make soak CASE="')[1].split('"')[0]
    assert soak.main(["--case", text]) == 1
    assert tried[0] == tried[1]

    monkeypatch.setattr(soak, "findings", lambda case: [])
    assert soak.main(["--case", text]) == 0
