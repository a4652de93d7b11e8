import json
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from ensembles import RING, assert_same, contents, increments, problem, run, solver
from matplotlib.figure import Figure

import msgen
from msgen.cli import main, options
from msgen.report import figures


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert exit.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return call


def numbers(output, label):
    line = next(line.strip() for line in output.splitlines() if line.strip().startswith(label))
    return [float(word) for word in line.removeprefix(label).split() if word != "-"]


def ring_with(folder, text):
    (path := folder / "mon modèle.py").write_text(RING.read_text(encoding="utf-8") + text, encoding="utf-8")
    return path


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["list"], ["--version"]], ids=" ".join)
def test_help_imports_neither_sympy_nor_numba(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "msgen", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout
    assert "typer" in imported
    assert not imported & {"sympy", "numba", "numpy", "xarray", "matplotlib"}


def test_list_describes_the_bundled_models(cli):
    listed = dict(line.split(maxsplit=1) for line in cli("list").out.splitlines())
    assert listed["nls_transport"] == msgen.load("nls_transport").description


def test_derive_gives_text_json_and_latex(cli, tmp_path):
    assert "mass" in cli("derive", RING).out
    printed = json.loads(cli("derive", RING, "--format", "json").out)
    assert printed == json.loads(cli("derive", RING, "--json").out)
    cli("derive", RING, "--out", "ring.tex")
    assert (tmp_path / "ring.tex").read_text(encoding="utf-8").endswith("\\end{document}\n")
    assert "already exists" in cli("derive", RING, "--out", "ring.tex", status=2).err


def test_derive_finds_higher_laws_up_to_an_order_and_a_degree(cli):
    assert "order2_degree4: destroyed by" in cli("derive", "kdv_additive", "--order", 2).out
    assert "order2_degree4" not in cli("derive", "kdv_additive", "--order", 2, "--degree", 3).out
    assert "order" in cli("derive", "kdv_additive", "--degree", 3, status=2).err


def test_verify_proves_and_measures(cli):
    proved, measured = cli("verify", RING).out, cli("verify", RING, "--discrete", "--cells", 9).out
    assert "2-form" in proved
    assert "2-form" in measured.removeprefix(proved)


def test_verify_exits_with_1_when_the_discrete_law_fails(cli, tmp_path):
    path = ring_with(tmp_path, "time = msgen.Tableau([[1]], [1])\n")
    assert "not symplectic" in cli("verify", path, "--discrete", status=2).err
    assert "2-form" in cli("verify", path, "--discrete", "--allow-nonsymplectic", status=1).out


def test_generate_writes_the_solver(cli, tmp_path):
    cli("generate", RING, "--out", "a b")
    assert (tmp_path / "a b" / "ring.py").read_text(encoding="utf-8") == solver().source
    assert "already exists" in cli("generate", RING, "--time", "gauss2", "--out", "a b", status=2).err
    cli("generate", RING, "--out", "named.py")
    assert (tmp_path / "named.py").read_text(encoding="utf-8") == solver().source


def test_the_scheme_comes_from_the_flags_and_else_from_the_model_file(cli, tmp_path):
    path = ring_with(tmp_path, "space, time = msgen.Fourier(), msgen.Gauss(3)\n")
    model = msgen.load(path).model
    assert (
        cli("generate", path, "-o", "-").out == msgen.generate(model, msgen.Fourier(), msgen.Gauss(3)).source
    )
    assert cli("generate", path, "-o", "-", "--space", "gauss1", "--time", "Gauss(1)").out == solver().source


def test_generate_does_not_replace_the_model_file_itself(cli, tmp_path):
    (tmp_path / "ring.py").write_bytes(RING.read_bytes())
    assert "model file" in cli("generate", "ring.py", "--overwrite", status=2).err
    assert (tmp_path / "ring.py").read_bytes() == RING.read_bytes()


def test_run_reports_and_writes_the_result_and_its_figures(cli, tmp_path):
    shown = cli("run", RING)
    result = msgen.open_result(tmp_path / "ring.nc")
    assert_same(result, run(members=32, seed=result.attrs["seed"], save_every=1))
    assert "100%" in shown.err
    assert f"seed {result.attrs['seed']}" in shown.out
    drift = float(abs(result["mass"] - result["mass"][:, 0]).max())
    assert numbers(shown.out, "mass")[:2] == pytest.approx([2 * np.pi, drift], rel=0.01, abs=0)
    assert numbers(shown.out, "relative L2 error")[0] == pytest.approx(
        result["error"].values[:, -1].mean(), rel=0.01
    )
    assert numbers(shown.out, "overlap")[1] == pytest.approx(result["overlap_stderr"].values[-1], rel=0.06)
    images = sorted(
        path.name for path, content in contents(tmp_path).items() if content.startswith(b"\x89PNG")
    )
    assert images == ["ring-conservation.png", "ring-ensemble.png", "ring-solution.png"]
    assert "already exists" in cli("run", RING, status=2).err


def test_flags_change_the_problem_and_the_ensemble(cli):
    flags = "--members 2 --seed 5 --set sigma=1/4 --cells 9 --dt 0.1 --t-end 0.3 --save-every 2 --truncate 1"
    cli("run", RING, *flags.split(), "--no-plots", "--out", "été 1/a b.nc")
    case = problem(parameters={"sigma": 0.25}, cells=9, dt=0.1, t_end=0.3)
    assert_same(msgen.open_result("été 1/a b.nc"), run(case, members=2, seed=5, save_every=2, truncate=1))


def test_a_failed_member_gives_status_1_and_the_others_are_kept(cli):
    with pytest.warns(msgen.FailureWarning):
        run(increments=increments(3, failing=[(0, 7)]), out="paths.nc")
    shown = cli("run", RING, "--replay", "paths.nc", "--no-plots", status=1)
    assert "Warning: 1 of 3 members failed: member 0 at step 7" in shown.err
    assert np.isfinite(numbers(shown.out, "mass") + numbers(shown.out, "overlap")).all()
    assert msgen.open_result("ring.nc")["status"].values.tolist() == [7, 0, 0]


def test_ctrl_c_leaves_a_store_that_resume_finishes(cli, tmp_path):
    job = ["run", str(RING), "--t-end", "2", "--out", "run.zarr", "--no-plots"]
    slowly = ["--members", "40", "--seed", "2", "--save-every", "5", "--checkpoint-seconds", "0"]
    with subprocess.Popen(
        [sys.executable, "-m", "msgen", *job, *slowly],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as child:
        while child.poll() is None and not list(tmp_path.glob("run.zarr/.msgen/batch-*")):
            time.sleep(0.05)
        child.send_signal(signal.SIGINT)
        message = child.stderr.read()
    assert child.returncode == 130, message
    assert "--resume" in message
    assert "Traceback" not in message
    assert "unfinished" in cli("plot", "run.zarr", status=2).err
    assert "parameters" in cli(*job, "--resume", "--set", "sigma=1", status=2).err
    cli(*job, "--resume")
    assert_same(msgen.open_result("run.zarr"), run(problem(t_end=2), members=40, seed=2, save_every=5))


def test_converge_prints_the_orders_and_draws_them(cli, tmp_path):
    study = solver().converge(problem(), levels=3, members=8, seed=1, reference="finest")
    flags = ["--levels", 3, "--members", 8, "--seed", 1, "--reference", "finest"]
    assert "order" in cli("converge", RING, *flags).out
    assert (tmp_path / "ring-convergence.png").read_bytes().startswith(b"\x89PNG")
    printed = json.loads(cli("converge", RING, *flags, "--json", "--no-plots").out)
    assert printed["strong"] == study.to_dict()["strong"]


def test_plot_replaces_its_own_figures_and_no_other_file(cli, tmp_path):
    run(seed=0, save_every=2, out="a.nc")
    for name in ("all.pdf", "all.svg", "all.png"):
        assert cli("plot", "a.nc", "--out", name, "--field", "p").out == f"Wrote {name}\n"
        assert figures.save(Figure(), tmp_path / name).stat().st_size < 10_000
    (tmp_path / "a-solution.png").write_bytes(b"a holiday")
    assert "already exists" in cli("plot", "a.nc", status=2).err
    assert "already exists" in cli("run", RING, "--out", "a.zarr", status=2).err
    assert (tmp_path / "a-solution.png").read_bytes() == b"a holiday"
    cli("plot", "a.nc", "--overwrite")
    assert (tmp_path / "a-solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["derive", "nls_transprot"], "nls_transport"),
        (["derive", RING, "--format", "xml"], "xml"),
        (["derive", RING, "--json", "--latex"], "one format"),
        (["verify", RING, "--time", "gauss2"], "--discrete"),
        (["verify", RING, "--discrete", "--steps", 0], "steps"),
        (["generate", RING, "--space", "upwind"], "--space"),
        (["generate", RING, "--time", "fourier"], "--time"),
        (["generate", RING, "--time", "gauss0"], "stages"),
        (["run", "absent.py"], "absent.py"),
        (["run", RING, "--set", "sigma"], "NAME=VALUE"),
        (["run", RING, "--set", "xi=1"], "parameters are sigma"),
        (["run", RING, "--set", "sigma=big"], "number"),
        (["run", RING, "--set", "sigma=1/0"], "number"),
        (["run", RING, "--set", "sigma=nan"], "finite"),
        (["run", RING, "--cells", "many"], "--cells"),
        (["run", RING, "--cells", "4,4"], "cells"),
        (["run", RING, "--dt", 0.03], "multiple"),
        (["run", RING, "--members", 0], "members"),
        (["run", RING, "--members", 10**10], "memory"),
        (["run", RING, "--keep", "some"], "keep"),
        (["run", RING, "--out", "run.txt"], ".nc"),
        (["run", RING, "--resume"], ".zarr"),
        (["run", RING, "--replay", "absent.nc"], "absent.nc"),
        (["converge", RING, "--levels", 1], "levels"),
        (["converge", RING, "--out", "plot.doc"], ".png"),
        (["plot", "absent.nc"], "absent.nc"),
        (["plot", RING], "not a NetCDF"),
        (["plot", RING.parent], "Zarr store"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_a_mistake_gets_one_message_and_status_2(cli, tmp_path, arguments, named):
    shown = cli(*arguments, status=2)
    assert shown.err.startswith("Error: ")
    assert shown.err.count("\n") == 1
    assert named in shown.err
    assert not list(tmp_path.iterdir())


def test_a_model_without_a_problem_cannot_be_run(cli, tmp_path):
    assert "no `problem`" in cli("run", ring_with(tmp_path, "del problem\n"), status=2).err


def test_an_unknown_flag_gets_status_2(cli):
    assert "memebrs" in cli("run", RING, "--memebrs", 2, status=2).err


def test_set_reaches_the_problems_own_parameters(cli, tmp_path):
    text = """
import dataclasses
a = sp.Symbol("a")
problem = dataclasses.replace(problem, initial={p: a, q: 0}, parameters={a: 1, sp.Symbol("sigma"): 0})
"""
    cli("run", ring_with(tmp_path, text), "--set", "a=0.25", "--set", "sigma=2", "--no-plots")
    result = msgen.open_result("ring.nc")
    assert (result["p"][:, 0] == 0.25).all()
    assert json.loads(result.attrs["parameters"]) == {"sigma": 2}


def test_a_drift_through_the_ends_is_explained(cli):
    flags = ["--members", 1, "--no-plots"]
    assert "shift_u changes by whatever flows" in cli("run", "wave_additive", "--t-end", 0.1, *flags).out
    assert "flows" not in cli("run", RING, *flags).out


def test_converge_gives_status_1_if_a_member_fails(cli, tmp_path):
    (tmp_path / "root.py").write_text("""
from msgen import *
from sympy import sqrt
p, q = fields("p q")
model = Model(p * d(q) - (p**2 / 2 + 2 * q * sqrt(q) / 3) * dt + p * dW, [p, q])
problem = Problem({x: (0, 1)}, 2, {p: 0, q: 1.5}, 1, 0.25)
""")
    shown = cli("converge", "root.py", "--space", "fourier", "--seed", 0, "--no-plots", status=1)
    assert "order" in shown.out and "of 32 members failed" in shown.err


def test_a_sweep_is_run_reported_drawn_and_resumed(cli, tmp_path):
    flags = ["run", RING, "--set", "sigma=0:0.4:5", "--out", "a.zarr"]
    shown = cli(*flags, "--repeats", 2, "--shared-paths", "--seed", 1, "--t-start", 0.1).out
    case = problem(parameters={"sigma": [0, 0.1, 0.2, 0.3, 0.4]}, t_start=0.1)
    expected = run(case, repeats=2, shared_paths=True, seed=1, save_every=1)
    assert_same(msgen.open_result("a.zarr"), expected)
    mean = float(expected["overlap_mean"].sel(sweep=0.3)[-1])
    assert numbers(shown, "overlap, sigma = 0.3")[0] == pytest.approx(mean, rel=1e-7)
    assert "5 sets of parameters" in shown and (tmp_path / "a-ensemble.png").exists()
    assert "10 members" in cli(*flags, "--t-start", 0.1, "--resume", "--no-plots").out
    assert "FIRST:LAST:COUNT" in cli("run", RING, "--set", "sigma=0:1", status=2).err
    cli("plot", "a.zarr", "--animate", "--member", 7)
    assert (tmp_path / "a.gif").read_bytes().startswith(b"GIF")


@pytest.mark.parametrize(
    ("own", "flags", "expected"),
    [
        ("space = msgen.Gauss(2)", (None, "split", True), "space=Fourier(), time=Split(area=True)"),
        ("time = msgen.Split(area=True)", (None, None, False), "space=Fourier(), time=Split()"),
        ("time = msgen.Split(area=True)", ("gauss1", None, None), "space=Gauss(1), time=Gauss(2)"),
        ("time = msgen.Gauss(2, area=True)", (None, "gauss1", None), "space=Gauss(1), time=Gauss(1)"),
        ("time = msgen.Gauss(2)", (None, None, True), "space=Gauss(1), time=Gauss(2, area=True)"),
    ],
)
def test_flags_and_the_model_file_make_a_scheme_that_a_store_can_name(tmp_path, own, flags, expected):
    file, (space, time, area) = msgen.load(ring_with(tmp_path, own)), flags
    assert repr(options.solver_of(file, space, time, False, area)).endswith(f"{expected}>")
    stored = options.with_schemes(file, expected)
    assert f"space={stored.space!r}, time={stored.time!r}" == expected


def test_the_midpoint_rule_takes_no_areas(cli):
    assert "--time gauss2 or --time split" in cli("run", RING, "--area", status=2).err


def test_a_resumed_store_keeps_its_scheme_though_the_model_file_has_a_new_one(cli, tmp_path):
    shutil.unpack_archive(RING.with_name("format1-stores.zip"), tmp_path)
    model = ring_with(tmp_path, "time = msgen.Split(area=True)")
    cli("run", model, "--out", "gauss.zarr", "--resume", "--no-plots")
    assert_same(msgen.open_result("gauss.zarr"), run(members=11, seed=3, save_every=8))
